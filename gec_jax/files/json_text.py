"""Parsing JSON within the limits."""

import json
import math
import re
from functools import partial

import numpy as np

from gec_jax import limits
from gec_jax.files.text import quoted
from gec_jax.settings.errors import InputError

Json = dict[str, "Json"] | list["Json"] | str | float | None

_JSON_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)


def parse_json(text: str, name: str, *, strict: bool = False, first_line: int = 1) -> Json:
    """The parsed document. Unless `strict`, it may hold NaN and repeated keys, as GeoJSON often does."""
    if text.count("[") + text.count("{") > limits.MAX_JSON_DEPTH < _depth(text):
        raise InputError(f"{name} nests deeper than the limit of {limits.MAX_JSON_DEPTH}. Flatten it.")
    try:
        if not strict:
            return json.loads(text)
        finite, whole = partial(_finite, text), partial(_whole, text)
        return json.loads(text, parse_int=whole, parse_float=finite, parse_constant=finite, object_pairs_hook=_unique)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {first_line - 1 + error.lineno}, column {error.colno}: not valid JSON at "
            f"{quoted(text[error.pos : error.pos + 20])} ({error.msg}). Correct it or export it again."
        ) from None
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def member(value: Json, *keys: str) -> Json:
    """What lies under those keys, each inside the one before, or None."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _depth(text: str) -> int:
    """How deep brackets nest, found without the recursion that a parser would overflow."""
    brackets = np.frombuffer(re.sub(r"[^\[\]{}]+", "", _JSON_STRING.sub("", text)).encode(), np.uint8)
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    return int(steps.cumsum(dtype=np.int32).max(initial=0))


def _finite(document: str, number: str) -> float:
    if not math.isfinite(value := float(number)):
        position = _JSON_STRING.sub(lambda string: " " * len(string[0]), document).find(number)
        raise json.JSONDecodeError("Expecting a finite number", document, position)
    return value


def _whole(document: str, number: str) -> int:
    _finite(document, number)
    return int(number)


def _unique(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    members: dict[str, Json] = {}
    for key, value in pairs:
        if members.setdefault(key, value) != value:
            raise ValueError(f"the key {quoted(key)} has two different values. Keep one.")
    return members
