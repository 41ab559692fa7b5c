"""What makes two points the same, and when a study does not belong with finished points."""

import hashlib
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from gec_jax.settings.base import Values, declared
from gec_jax.settings.errors import InputError, NoEffectError, flag
from gec_jax.settings.evicting import is_rule
from gec_jax.settings.kinds import File, Numbers, Object
from gec_jax.settings.tiers import Tier
from gec_jax.studies.replay.settings import ReplaySettings
from gec_jax.studies.simulate.settings import SimulateSettings

SETTINGS = {
    name: setting
    for name, setting in (SimulateSettings.table | ReplaySettings.table).items()
    if not isinstance(setting.kind, Object) and name not in ("plot", "capacities", "site_table", "user_table")
}
INPUTS = tuple(name for name, setting in SETTINGS.items() if isinstance(setting.kind, File | Numbers))
_NEED_REPLAY = declared("trace", "lifetime", "refit")


class Input(NamedTuple):
    """A file, an array or an object: what to pass on, what the study calls it, and the SHA-256 of its content."""

    source: Any
    name: str
    digest: str
    # An object may be edited between runs, and its points are then run again. Changed data is refused.
    is_object: bool = False


@dataclass(frozen=True, eq=False)
class Point:
    """One combination. `values` holds clean settings, with an `Input` for each file, array or object."""

    values: Values

    @property
    def arguments(self) -> Values:
        return {name: value.source if isinstance(value, Input) else value for name, value in self.values.items()}

    @property
    def is_replayed(self) -> bool:
        return is_rule(self.arguments.get("policy")) or any(name in self.values for name in _NEED_REPLAY)

    @cached_property
    def settings(self) -> SimulateSettings | ReplaySettings:
        group = ReplaySettings if self.is_replayed else SimulateSettings
        for name in (name for name in self.values if name not in group.table):
            how = "to" if self.is_replayed else "without"
            raise NoEffectError(name, f"does not apply {how} caches that evict, --trace, --lifetime or --refit.")
        return group(**self.arguments)

    @property
    def inputs(self) -> list[Input]:
        return [value for value in self.values.values() if isinstance(value, Input)]

    @property
    def identity(self) -> Values:
        """All that decides the result. Defaults are left out, and files are known by their content."""
        return {
            name: value.digest if isinstance(value, Input) else cell(value)
            for name, value in sorted(self.values.items())
            if not self.settings.is_default(self.settings.table[name])
        }

    @cached_property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.identity).encode()).hexdigest()[:20]

    def record(self, result: Values) -> Values:
        """What is saved of a finished point."""
        files = {entry.name: entry.digest for entry in self.inputs}
        return {"settings": self.identity, "files": files, "result": result}


def is_plain(value: object) -> bool:
    """Whether a clean setting is text, a number, a path or a tuple of such, and not an array or an object."""
    return value is None or isinstance(value, str | int | float | Path | tuple)


def cell(value: Any) -> Any:
    """A setting as one value that both CSV and strict JSON can hold."""
    if isinstance(value, Input):
        return value.name
    if isinstance(value, tuple):
        return (";" if isinstance(value[0], Tier) else ",").join(str(cell(part)) for part in value)
    if isinstance(value, float):
        return "inf" if math.isinf(value) else int(value) if value.is_integer() else value
    return value


def _is_digest(value: object) -> bool:
    return re.fullmatch("[0-9a-f]{64}", str(value)) is not None


def check_continues(points: Sequence[Point], finished: Mapping[str, Values]) -> None:
    """Refuse a study whose files have changed since points were `finished`, or that shares none of those points."""
    digests = {entry.name: entry.digest for point in points for entry in point.inputs if not entry.is_object}
    for record in finished.values():
        for name, digest in record["files"].items():
            if digests.get(name, digest) != digest:
                raise InputError(f"was made from another version of {name!r}. Restore that, or choose another --out.")
    objects = {name for point in points for name, each in point.values.items() if getattr(each, "is_object", False)}

    def without_objects(identity: Values) -> Values:
        return {name: value for name, value in identity.items() if not (name in objects and _is_digest(value))}

    olds = [without_objects(record["settings"]) for record in finished.values()]
    news = [without_objects(point.identity) for point in points]
    is_shared = any(point.key in finished for point in points)
    if not olds or is_shared or set(map(json.dumps, olds)) & set(map(json.dumps, news)):
        return
    old = olds[0]
    nearest = max(news, key=lambda new: len(new.items() & old.items()))
    changes = [
        f"another {flag(name)}"
        if _is_digest(old.get(name)) or _is_digest(nearest.get(name))
        else f"{flag(name)} {old.get(name, 'unset')} (now {nearest.get(name, 'unset')})"
        for name in sorted(old | nearest)
        if old.get(name) != nearest.get(name)
    ]
    raise InputError(
        f"holds a different study, with {', '.join(changes)}. "
        "Choose another --out, or list the old values beside the new ones."
    )
