"""The file of a policy's parameters, which `gec tune` writes and `--params` reads. Free of JAX.

Version 1 had no `unit`, and version 2 no `class` or `rescaled`. With their defaults, both are files of version 3.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from gec_jax import limits
from gec_jax.core.errors import InputError, suggestion
from gec_jax.files.output import FilePath, printable, quoted, write_json
from gec_jax.files.source import read_json
from gec_jax.settings import names
from gec_jax.settings.base import Values
from gec_jax.settings.kinds import Number
from gec_jax.settings.units import Unit

# In place of a policy's name: a class of the user's, whose parameters are the leaves of its pytree.
CUSTOM = "custom"
AGAIN = "Correct it, or save the policy again."
_FORMAT, _VERSION = "gec-parameters", 3
_DEFAULTS: Values = {"unit": "items", "tuning": {}, "class": None, "rescaled": None}
# With more numbers than this, a file could pass the size up to which documents are read.
_MOST_NUMBERS = 4 * limits.MAX_SAVED_ITEMS


class Saved(NamedTuple):
    """A policy by its name on the command line, and its parameters for a catalogue of that many `items`.

    `items` and `unit` are None where they are not known. `rescaled` holds the chances "keep" and "add" of a policy
    that was resized by dropping and adding copies. `class_name` is that of a `CUSTOM` policy. The values are as in the
    file, which messages call `source`, and are checked when a policy is made of them.
    """

    policy: str
    items: int | None
    parameters: Values
    unit: Unit | None = "items"
    rescaled: Values | None = None
    class_name: str | None = None
    source: str = ""

    @property
    def is_adaptive(self) -> bool:
        return self.policy in ("gec", "hec") and "slopes" in self.parameters


def write_parameters(path: FilePath, saved: Saved, tuning: Values) -> None:
    """`tuning` says how the parameters came about. It is for people, and nothing depends on it."""
    name, values = f"The policy for {printable(path)}", [*saved.parameters.values(), *(saved.rescaled or {}).values()]
    if (count := sum(map(np.size, values))) > _MOST_NUMBERS:
        raise InputError(f"{name} has {count:,} parameters, and a file holds {_MOST_NUMBERS:,}. Lower --items.")
    document: Values = {"format": _FORMAT, "version": _VERSION, "policy": saved.policy}
    document |= {} if saved.class_name is None else {"class": saved.class_name}
    document |= {"items": saved.items, "unit": saved.unit, "tuning": tuning}
    for key, part in (("parameters", saved.parameters), ("rescaled", saved.rescaled)):
        if part is not None:
            document[key] = {field: _encoded(f"{name}: {field}", np.asarray(value)) for field, value in part.items()}
    write_json(path, document)


def read_parameters(path: FilePath, items: int, unit: Unit = "items") -> Saved:
    """The contents of `--params`, which must suit a catalogue of `items` items."""
    saved = read_saved(path, "--params")
    if saved.policy == CUSTOM:
        raise InputError(
            f"{saved.source} holds a policy of the class {quoted(saved.class_name)}, which only your own code can "
            "rebuild. In Python, pass gec_jax.load_policy(path, like=policy) as the policy."
        )
    if saved.items not in (None, items):
        raise InputError(
            f"{saved.source} was tuned for a catalogue of {saved.items:,} items, but this one has {items:,}, and "
            f"parameters belong to items by rank. Give --items {saved.items}, or tune again for this catalogue."
        )
    if saved.unit not in (None, unit) and "capacity" in saved.parameters:
        remedy = f"{'Add' if unit == 'items' else 'Leave out'} --bytes-column, or tune again."
        raise InputError(f"{saved.source} has a capacity in {saved.unit}, not {unit}. {remedy}")
    return saved


def read_saved(path: FilePath, flag: str) -> Saved:
    """The contents of a parameter file, whatever its catalogue."""
    name, document = f"{flag} {printable(path)}", read_json(path, flag)
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError(f'{name} is not a parameter file: it lacks "format": "{_FORMAT}". Give one from `gec tune`.')
    if (version := Number(1, 1e9, whole=True).clean(f"{name}: version", document.get("version", "missing"))) > _VERSION:
        newer = f"{name} is in format version {version}, which is newer than this gec_jax reads ({_VERSION})"
        raise InputError(f"{newer}. Upgrade gec_jax, or run `gec tune` again.")
    check_keys(name, document, ["format", "version", "policy", "items", "parameters"], _DEFAULTS)
    given = _DEFAULTS | document
    for key in ("tuning", "parameters", "rescaled"):
        if not isinstance(document.get(key, {}), dict):
            raise InputError(f"{name}: {key} must be an object. {AGAIN}")
    check_name(f"{name}: policy", given["policy"], [*names.POLICIES, CUSTOM])
    check_name(f"{name}: unit", "items" if given["unit"] is None else given["unit"], ("items", "bytes"))
    count = Number(1, limits.MAX_ITEMS, whole=True)
    items = None if given["items"] is None else int(count.clean(f"{name}: items", given["items"]))
    return Saved(given["policy"], items, given["parameters"], given["unit"], given["rescaled"], given["class"], name)


def check_keys(where: str, given: Values, required: Collection[str], optional: Collection[str] = ()) -> None:
    for key in given:
        if key not in required and key not in optional:
            raise InputError(f"{where} has an unknown field {quoted(key)}. {suggestion(key, [*required, *optional])}")
    for key in required:
        if key not in given:
            raise InputError(f"{where} lacks the field {key}. {AGAIN}")


def check_name(where: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{where} {quoted(value)} is not known. {suggestion(str(value), known)}")


def _encoded(where: str, array: np.ndarray) -> object:
    """Lists and plain numbers, with the infinities as text, since JSON has none."""
    if array.dtype.kind not in "biufU":
        raise InputError(f"{where} holds values of type {array.dtype}, which cannot be saved. Use real numbers.")
    if array.dtype.kind != "f" or np.isfinite(array).all():
        return array.tolist()
    if np.isnan(array).any():
        raise InputError(f"{where} is not a number (NaN), so it cannot be saved.")
    return np.where(np.isinf(array), np.where(array > 0, "inf", "-inf").astype(object), array.astype(object)).tolist()


def decoded(where: str, value: object, dtype: np.dtype) -> np.ndarray:
    """The array that a file's value stands for."""
    cells = np.array(value, object)
    found = set(map(type, cells.flat))
    if dtype.kind == "f" and str in found and {cell for cell in cells.flat if type(cell) is str} <= {"inf", "-inf"}:
        found.remove(str)
    if not found.issubset((int, float) if dtype.kind == "f" else (bool,) if dtype.kind == "b" else (int,)):
        raise InputError(f"{where} must be a number or an array of type {dtype}. {AGAIN}")
    try:
        return cells.astype(dtype)
    except OverflowError:
        raise InputError(f"{where} has a number that does not fit {dtype}. {AGAIN}") from None
