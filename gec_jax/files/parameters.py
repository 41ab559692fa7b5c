"""The file of tuned parameters that `gec tune` writes and `--params` reads. Free of JAX."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from gec_jax import limits
from gec_jax.files.output import write_json
from gec_jax.files.source import FilePath, read_json
from gec_jax.files.text import printable, quoted
from gec_jax.settings import names
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError, suggestion
from gec_jax.settings.kinds import Number
from gec_jax.settings.units import Unit

_FORMAT = "gec-parameters"
_VERSION = 2
_AGAIN = "Correct it, or run `gec tune` again."


class Saved(NamedTuple):
    """A policy by its name on the command line, and its parameters for a catalogue of that many `items`."""

    policy: str
    items: int
    parameters: Values
    unit: Unit = "items"

    @property
    def is_adaptive(self) -> bool:
        return "slopes" in self.parameters


class _Field(NamedTuple):
    """A number of that `kind`; or with `per_item`, one for all items or a list; or a list of that `length`.

    With `rows`, there is a list of such: that many, or for 0 one for each tier or one for all.
    """

    kind: Number
    per_item: bool = False
    length: int | None = None
    rows: int | None = None


_LENGTHS = _Field(Number(0, 1e7), per_item=True)
_P0 = _Field(Number(0, 1), per_item=True)
_SCORE = Number(-1e12, 1e12)
# None stands for the name of a mark family.
FIELDS: dict[str, dict[str, _Field | None]] = {
    "gec": {
        "marks": None,
        "mark_mean": _LENGTHS,
        "mark_scale": _LENGTHS,
        "decay": _Field(Number(0, 1e12, above=True, infinite=True)),
        "p0": _P0,
    },
    "hec": {"radius": _LENGTHS, "p0": _P0},
    "capped-gec": {
        "capacity": _Field(Number(0, limits.MAX_BYTES, whole=True)),
        "reach": _Field(Number(0, 1e7, above=True)),
        "bias": _Field(_SCORE, per_item=True),
        "prior": _Field(_SCORE, per_item=True),
        "keenness": _Field(_SCORE),
        **dict.fromkeys(("overlap", "theirs", "mine", "offset"), _Field(_SCORE, length=4)),
    },
}
# Those of gec and hec, where they follow the node. `tiers` and `evenly` are not numbers.
_ADAPTIVE: dict[str, _Field | None] = FIELDS["gec"] | {
    **dict.fromkeys(("mark_mean", "mark_scale"), _LENGTHS._replace(rows=0)),
    "p0": _P0._replace(rows=0),
    **dict.fromkeys(("reach", "range"), _Field(Number(0, 1e7, above=True))),
    "offsets": _Field(_SCORE, length=4, rows=0),
    "slopes": _Field(_SCORE, length=7, rows=4),
    "spans": _Field(Number(0, 1e7, above=True), length=2),
    "usual": _Field(_SCORE, length=2),
}


def write_parameters(path: FilePath, saved: Saved, tuning: Values) -> None:
    """`tuning` says how the parameters came about. It is for people, and nothing depends on it."""
    parameters = {name: "inf" if isinstance(v, float) and v == math.inf else v for name, v in saved.parameters.items()}
    head = {"format": _FORMAT, "version": _VERSION, "policy": saved.policy, "items": saved.items, "unit": saved.unit}
    write_json(path, head | {"tuning": tuning, "parameters": parameters})


def read_parameters(path: FilePath, items: int, unit: Unit = "items") -> Saved:
    """The checked contents of a parameter file, which must be for a catalogue of `items` items."""
    name, document = f"--params {printable(path)}", read_json(path, "--params")
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError(f'{name} is not a parameter file: it lacks "format": "{_FORMAT}". Give one from `gec tune`.')
    version = _number(f"{name}: version", document.get("version"), Number(1, 1e9, whole=True))
    if version > _VERSION:
        raise InputError(
            f"{name} is in format version {version}, which is newer than this gec_jax reads ({_VERSION}). "
            "Upgrade gec_jax, or run `gec tune` again."
        )
    known = ["format", "version", "policy", "items", "tuning", "parameters", *["unit"] * (version > 1)]
    _check_keys(name, {"tuning": {}} | document, known)
    if not isinstance(document.get("tuning", {}), dict):
        raise InputError(f"{name}: tuning must be an object. Correct it or leave it out.")
    policy = _name(f"{name}: policy", document["policy"], FIELDS)
    tuned_for = _number(f"{name}: items", document["items"], Number(1, limits.MAX_ITEMS, whole=True))
    if tuned_for != items:
        raise InputError(
            f"{name} was tuned for a catalogue of {tuned_for:,} items, but this one has {items:,}, and parameters "
            f"belong to items by rank. Give --items {tuned_for}, or tune again for this catalogue."
        )
    tuned_in = _name(f"{name}: unit", document.get("unit", "items"), ("items", "bytes"))
    if tuned_in != unit and "capacity" in FIELDS[policy]:
        remedy = "Add" if unit == "items" else "Leave out"
        raise InputError(f"{name} has a capacity in {tuned_in}, not {unit}. {remedy} --bytes-column, or tune again.")
    given = document["parameters"]
    is_adaptive = version > 1 and policy != "capped-gec" and isinstance(given, dict) and "slopes" in given
    fields = _ADAPTIVE if is_adaptive else FIELDS[policy]
    if version > 1 and policy == "capped-gec" and isinstance(given, dict) and isinstance(given.get("revisions"), list):
        rows = int(np.clip(len(given["revisions"]), 1, limits.MAX_EXCHANGES - 1))
        fields = fields | {"revisions": _Field(_SCORE, length=26, rows=rows)}
    _check_keys(f"{name}: parameters", given, [*fields, *["tiers", "evenly"] * is_adaptive])
    parameters = _tiers_and_evenly(name, given) if is_adaptive else {}
    tiers = len(parameters.get("tiers", ()))
    parameters |= {key: _value(f"{name}: {key}", given[key], field, items, tiers) for key, field in fields.items()}
    return Saved(policy, items, parameters, unit)


def _tiers_and_evenly(name: str, given: Values) -> Values:
    match given:
        case {"tiers": list(tiers), "evenly": bool(evenly)} if all(isinstance(tier, str) for tier in tiers):
            if len(set(tiers)) == len(tiers) <= limits.MAX_TIERS:
                return {"tiers": tuple(tiers), "evenly": evenly}
    raise InputError(f"{name}: tiers must be a list of different names, and evenly true or false. {_AGAIN}")


def _check_keys(where: str, given: Any, known: list[str]) -> None:
    if not isinstance(given, dict):
        raise InputError(f"{where} must be an object with {', '.join(known)}. {_AGAIN}")
    for key in given:
        if key not in known:
            raise InputError(f"{where} has an unknown field {quoted(key)}. {suggestion(key, known)}")
    for key in known:
        if key not in given:
            raise InputError(f"{where} lacks the field {key}. {_AGAIN}")


def _value(where: str, value: Any, field: _Field | None, items: int, tiers: int) -> str | float | np.ndarray:
    if field is None:
        return _name(where, value, names.MARKS)
    if field.rows is not None:
        counts = {field.rows} if field.rows else {1, tiers or 1}
        if not isinstance(value, list) or len(value) not in counts or not all(isinstance(row, list) for row in value):
            raise InputError(f"{where} must be a list of {max(counts)} lists. {_AGAIN}")
        one = field._replace(rows=None)
        return np.array([_value(f"{where}, row {place}", row, one, items, 0) for place, row in enumerate(value, 1)])
    length = items if field.per_item and isinstance(value, list) else field.length
    if length is None:
        return _number(where, value, field.kind)
    if not isinstance(value, list) or len(value) != length:
        found = f"has {len(value):,} values" if isinstance(value, list) else "is not a list"
        raise InputError(f"{where} {found}, and needs {length:,} numbers. {_AGAIN}")
    is_plain = all(type(each) is float for each in value)
    if is_plain and field.kind.low <= min(value) and max(value) <= field.kind.high and not math.isnan(sum(value)):
        return np.array(value)
    return np.array([_number(f"{where}, value {place}", each, field.kind) for place, each in enumerate(value, 1)])


def _number(where: str, value: Any, kind: Number) -> float:
    if not isinstance(value, int | float) and not (kind.infinite and value == "inf"):
        raise InputError(f"{where} is {'missing' if value is None else quoted(value)}, and must be a number. {_AGAIN}")
    return kind.clean(where, value)


def _name(where: str, value: Any, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{where} {quoted(value)} is not known. {suggestion(str(value), known)}")
    return value
