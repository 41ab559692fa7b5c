"""The file of a policy's parameters, which `gec tune` writes and `--params` reads. Free of JAX."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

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

_FORMAT = "gec-parameters"
_VERSION = 3
_AGAIN = "Correct it, or run `gec tune` again."
# With more numbers than this, a file could pass the size up to which documents are read.
_MOST_NUMBERS = 4 * limits.MAX_SAVED_ITEMS
_MOST_KINDS = 16 * limits.MAX_TIERS


class Saved(NamedTuple):
    """A policy by its name on the command line, and its parameters for a catalogue of that many `items`.

    `items` and `unit` are None where they are not known. `rescaled` holds the chances "keep" and "add" of a policy
    that was resized by dropping and adding copies. `class_name` is that of a `CUSTOM` policy.
    """

    policy: str
    items: int | None
    parameters: Values
    unit: Unit | None = "items"
    rescaled: Values | None = None
    class_name: str | None = None

    @property
    def is_adaptive(self) -> bool:
        return self.policy in ("gec", "hec") and "slopes" in self.parameters


class Field(NamedTuple):
    """A number of that `kind`; or with `per_item`, one for all items or a list; or a list of that `length`.

    `rows` is how many such lists there are: a fixed count, or "tiers" for one for each tier or one for all, or
    "exchanges" for one for each after the first, or "kinds" for either no rows or one for each kind of node.
    """

    kind: Number
    per_item: bool = False
    length: int | None = None
    rows: int | str | None = None
    optional: bool = False


_SCORE = Number(-1e12, 1e12)
_DISTANCE = Number(0, 1e7)
_POSITIVE_DISTANCE = Number(0, 1e7, above=True)
_DISTANCES = Field(_DISTANCE, per_item=True, rows="kinds")
_CHANCES = Field(Number(0, 1), per_item=True, rows="kinds")
_CAPACITY = Field(Number(0, limits.MAX_BYTES, whole=True))
_COUNT = Field(Number(0, 1e9, whole=True))
# None stands for the name of a mark family.
FIELDS: dict[str, dict[str, Field | None]] = {
    "gec": {
        "marks": None,
        "mark_mean": _DISTANCES,
        "mark_scale": _DISTANCES,
        "decay": Field(Number(0, 1e16, above=True, infinite=True)),
        "p0": _CHANCES,
    },
    "hec": {"radius": _DISTANCES, "p0": _CHANCES},
    "capped-gec": {
        "capacity": _CAPACITY,
        "reach": Field(_POSITIVE_DISTANCE),
        "bias": Field(_SCORE, per_item=True),
        "prior": Field(_SCORE, per_item=True),
        "keenness": Field(_SCORE),
        **dict.fromkeys(("overlap", "theirs", "mine", "offset"), Field(_SCORE, length=4)),
        "revisions": Field(_SCORE, length=26, rows="exchanges", optional=True),
    },
    "matern1": {"radius": _DISTANCES, "p0": _CHANCES},
    "most-popular": {"capacity": _CAPACITY},
    "independent": {"marginals": _CHANCES, "capacity": _CAPACITY._replace(optional=True)},
    "bernoulli": {"marginals": _CHANCES},
    "pivotal": {"marginals": _CHANCES},
    "best-response": {"capacity": _CAPACITY},
    "annealed": {"capacity": _CAPACITY, "rounds": _COUNT._replace(optional=True), "patience": Field(Number(0, 1e9))},
    "pipage": {"capacity": _CAPACITY, "gap": Field(Number(0, 1)), "steps": _COUNT},
}
# Those of gec and hec where they follow the node. They also have `tiers` and `evenly`, which are not numbers.
ADAPTIVE_FIELDS: dict[str, Field | None] = FIELDS["gec"] | {
    **dict.fromkeys(("mark_mean", "mark_scale"), _DISTANCES._replace(rows="tiers")),
    "p0": _CHANCES._replace(rows="tiers"),
    "reach": Field(_DISTANCE),
    "range": Field(_POSITIVE_DISTANCE),
    "offsets": Field(_SCORE, length=4, rows="tiers"),
    "slopes": Field(_SCORE, length=7, rows=4),
    "spans": Field(_POSITIVE_DISTANCE, length=2),
    "usual": Field(_SCORE, length=2),
}
_RESCALED: dict[str, Field | None] = {"keep": _CHANCES, "add": _CHANCES}


def write_parameters(path: FilePath, saved: Saved, tuning: Values) -> None:
    """`tuning` says how the parameters came about. It is for people, and nothing depends on it."""
    name, values = f"The policy for {printable(path)}", [*saved.parameters.values(), *(saved.rescaled or {}).values()]
    if (count := sum(map(np.size, values))) > _MOST_NUMBERS:
        raise InputError(f"{name} has {count:,} parameters, and a file holds {_MOST_NUMBERS:,}. Lower --items.")
    document: Values = {"format": _FORMAT, "version": _oldest_version(saved), "policy": saved.policy}
    document |= {} if saved.class_name is None else {"class": saved.class_name}
    document |= {"items": saved.items, "unit": saved.unit, "tuning": tuning}
    for key, part in (("parameters", saved.parameters), ("rescaled", saved.rescaled)):
        if part is not None:
            document[key] = {field: _encoded(f"{name}: {field}", value) for field, value in part.items()}
    _checked(name, document)  # What could not be read back is not written.
    write_json(path, document)


def read_parameters(path: FilePath, items: int, unit: Unit = "items") -> Saved:
    """The checked contents of `--params`, which must suit a catalogue of `items` items."""
    name, saved = f"--params {printable(path)}", read_saved(path, "--params")
    if saved.policy == CUSTOM:
        raise InputError(
            f"{name} holds a policy of the class {quoted(saved.class_name)}, which only your own code can rebuild. "
            "In Python, pass gec_jax.load_policy(path, like=policy) as the policy."
        )
    if saved.items not in (None, items):
        raise InputError(
            f"{name} was tuned for a catalogue of {saved.items:,} items, but this one has {items:,}, and parameters "
            f"belong to items by rank. Give --items {saved.items}, or tune again for this catalogue."
        )
    if saved.unit not in (None, unit) and "capacity" in saved.parameters:
        remedy = "Add" if unit == "items" else "Leave out"
        raise InputError(f"{name} has a capacity in {saved.unit}, not {unit}. {remedy} --bytes-column, or tune again.")
    return saved


def read_saved(path: FilePath, flag: str) -> Saved:
    """The checked contents of a parameter file, whatever its catalogue."""
    return _checked(f"{flag} {printable(path)}", read_json(path, flag))


def _oldest_version(saved: Saved) -> int:
    """A file is written in version 2 if it can be, so that more installations read it."""
    if saved.policy not in ("gec", "hec", "capped-gec") or None in (saved.items, saved.unit) or saved.rescaled:
        return _VERSION
    if saved.is_adaptive:
        return 2 if saved.parameters["reach"] > 0 else _VERSION
    return _VERSION if any(np.ndim(value) > 1 for key, value in saved.parameters.items() if key != "revisions") else 2


def _encoded(where: str, value: Any) -> Any:
    """Lists and plain numbers, with the infinities as text, since JSON has none."""
    array = np.asarray(value)
    if array.dtype.kind not in "biufU":
        raise InputError(f"{where} holds values of type {array.dtype}, which cannot be saved. Use real numbers.")
    if array.dtype.kind != "f" or np.isfinite(array).all():
        return array.tolist()
    if np.isnan(array).any():
        raise InputError(f"{where} is not a number (NaN), so it cannot be saved.")
    return np.where(np.isinf(array), np.where(array > 0, "inf", "-inf").astype(object), array.astype(object)).tolist()


def _checked(name: str, document: Any) -> Saved:
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError(f'{name} is not a parameter file: it lacks "format": "{_FORMAT}". Give one from `gec tune`.')
    version = _number(f"{name}: version", document.get("version"), Number(1, 1e9, whole=True))
    if version > _VERSION:
        raise InputError(
            f"{name} is in format version {version}, which is newer than this gec_jax reads ({_VERSION}). "
            "Upgrade gec_jax, or run `gec tune` again."
        )
    is_custom = version > 2 and document.get("policy") == CUSTOM
    required = ["format", "version", "policy", "items", "parameters", *["unit"] * (version > 1), *["class"] * is_custom]
    _check_keys(name, document, required, ["tuning", *["rescaled"] * (version > 2)])
    if not isinstance(document.get("tuning", {}), dict):
        raise InputError(f"{name}: tuning must be an object. Correct it or leave it out.")
    policy = CUSTOM if is_custom else _name(f"{name}: policy", document["policy"], FIELDS)
    items, unit = document["items"], document.get("unit", "items")
    if items is not None or version < 3:
        items = _number(f"{name}: items", items, Number(1, limits.MAX_ITEMS, whole=True))
    if unit is not None or version < 3:
        _name(f"{name}: unit", unit, ("items", "bytes"))
    rescaled = None
    if "rescaled" in document:
        _check_keys(f"{name}: rescaled", document["rescaled"], list(_RESCALED))
        rescaled = _values(name, document["rescaled"], _RESCALED, items, 0)
    given = document["parameters"]
    if not is_custom:
        return Saved(policy, items, _built_in_parameters(name, policy, given, items), unit, rescaled)
    if not isinstance(given, dict) or not isinstance(document["class"], str):
        raise InputError(f"{name}: parameters must be an object, and class a name. Save the policy again.")
    return Saved(policy, items, given, unit, rescaled, document["class"])


def _built_in_parameters(name: str, policy: str, given: Any, items: int | None) -> Values:
    is_adaptive = policy in ("gec", "hec") and isinstance(given, dict) and "slopes" in given
    fields = ADAPTIVE_FIELDS if is_adaptive else FIELDS[policy]
    optional = [key for key, field in fields.items() if field is not None and field.optional]
    required = [*(key for key in fields if key not in optional), *["tiers", "evenly"] * is_adaptive]
    _check_keys(f"{name}: parameters", given, required, optional)
    others = _tiers_and_evenly(name, given) if is_adaptive else {}
    return others | _values(name, given, fields, items, len(others.get("tiers", ())))


def _tiers_and_evenly(name: str, given: Values) -> Values:
    match given:
        case {"tiers": list(tiers), "evenly": bool(evenly)} if all(isinstance(tier, str) for tier in tiers):
            if len(set(tiers)) == len(tiers) <= limits.MAX_TIERS:
                return {"tiers": tuple(tiers), "evenly": evenly}
    raise InputError(f"{name}: tiers must be a list of different names, and evenly true or false. {_AGAIN}")


def _check_keys(where: str, given: Any, required: list[str], optional: Collection[str] = ()) -> None:
    if not isinstance(given, dict):
        raise InputError(f"{where} must be an object with {', '.join(required)}. {_AGAIN}")
    for key in given:
        if key not in required and key not in optional:
            raise InputError(f"{where} has an unknown field {quoted(key)}. {suggestion(key, [*required, *optional])}")
    for key in required:
        if key not in given:
            raise InputError(f"{where} lacks the field {key}. {_AGAIN}")


def _values(name: str, given: Values, fields: dict[str, Field | None], items: int | None, tiers: int) -> Values:
    return {key: _value(f"{name}: {key}", given[key], fields[key], items, tiers) for key in fields if key in given}


def _value(where: str, value: Any, field: Field | None, items: int | None, tiers: int) -> str | float | np.ndarray:
    if field is None:
        return _name(where, value, names.MARKS)
    has_rows = isinstance(value, list) and bool(value) and all(isinstance(row, list) for row in value)
    if field.rows is None or (field.rows == "kinds" and not has_rows):
        return _row(where, value, field, items)
    counts: dict[int | str, Any] = {
        "tiers": (1, tiers or 1),
        "exchanges": range(1, limits.MAX_EXCHANGES),
        "kinds": range(1, _MOST_KINDS + 1),
    }
    allowed = counts.get(field.rows, (field.rows,))
    if not has_rows or len(value) not in allowed:
        at_most = "at most " * isinstance(allowed, range)
        raise InputError(f"{where} must be a list of {at_most}{max(allowed)} lists. {_AGAIN}")
    return np.array([_row(f"{where}, row {place}", row, field, items) for place, row in enumerate(value, 1)])


def _row(where: str, value: Any, field: Field, items: int | None) -> float | np.ndarray:
    length = (items or 1) if field.per_item and isinstance(value, list) else field.length
    if length is None:
        return _number(where, value, field.kind)
    if not isinstance(value, list) or len(value) != length:
        found = f"has {len(value):,} values" if isinstance(value, list) else "is not a list"
        raise InputError(f"{where} {found}, and needs {length:,} numbers. {_AGAIN}")
    is_plain = all(type(each) is float for each in value) and not math.isnan(sum(value))
    if is_plain and field.kind.low <= min(value) and max(value) <= field.kind.high and not field.kind.above:
        return np.array(value)
    return np.array([_number(f"{where}, value {place}", each, field.kind) for place, each in enumerate(value, 1)])


def _number(where: str, value: Any, kind: Number) -> Any:
    if not isinstance(value, int | float) and not (kind.infinite and value == "inf"):
        raise InputError(f"{where} is {'missing' if value is None else quoted(value)}, and must be a number. {_AGAIN}")
    return kind.clean(where, value)


def _name(where: str, value: Any, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{where} {quoted(value)} is not known. {suggestion(str(value), known)}")
    return value
