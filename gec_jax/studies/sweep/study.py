"""What `gec sweep` takes: from a TOML file or a dict of settings to its checked points."""

import hashlib
import itertools
import json
import logging
import math
import os
import re
import tomllib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gec_jax import limits
from gec_jax.core.errors import InputError, NoEffectError, flag, suggestion
from gec_jax.files.output import as_path, printable, quoted
from gec_jax.files.source import check_size, file_digest, open_source
from gec_jax.settings.base import Setting, Settings, Values, declared
from gec_jax.settings.commands import CompareSettings, ReplaySettings, SimulateSettings, TuneSettings
from gec_jax.settings.kinds import Box, Choice, File, Kind, Object, Pairs, Several, Text, shown
from gec_jax.settings.names import is_rule
from gec_jax.settings.nodes import Tier, Tiers
from gec_jax.settings.policy import Marks
from gec_jax.settings.running import Bundling, Folder, Plotting, Reporting, Sampling
from gec_jax.settings.scenario import AnySetup, Setup
from gec_jax.studies.digests import digest_of

_COMMANDS: dict[str, type[Setup]] = {
    group.command: group for group in (SimulateSettings, ReplaySettings, CompareSettings, TuneSettings)
}
# These name or shape a command's own files, for which the sweep's folder stands.
_NOT_IN_A_STUDY = declared("plot", "bands", "report", "save_rules", "out", "capacities", "site_table", "user_table")
_NEED_REPLAY = declared("trace", "lifetime", "refit")
# The parser's memory grows with the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){16}""")
_EFFORT = declared("realizations", "precision")
_TAKE_NUMBERS = declared("sites", "users", "popularity", "sizes")
_TAKE_ARRAYS = declared(*_TAKE_NUMBERS, "nodes")
_TAKE_MAPPINGS = (Tiers, Box, Pairs)
_log = logging.getLogger("gec_jax")

# Each setting's clean values. A fixed setting has one, and None leaves the setting out.
Axes = dict[str, list[Any]]
# For each setting, the index of a value on its axis, and that value.
_Combination = dict[str, tuple[int, Any]]


class Part(NamedTuple):
    """One of several processes that share a study. `number` counts from 1."""

    number: int
    parts: int


@dataclass(frozen=True)
class _PartOfStudy:
    metavar: str = "I/N"

    def clean(self, flag: str, value: object) -> Part:
        text = "/".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", text)
        if match is None or not 1 <= int(match[1]) <= int(match[2]):
            raise InputError(f"{flag} is {shown(text)}. Give I/N with I from 1 to N, such as 2/8.")
        return Part(int(match[1]), int(match[2]))


class _FileOrMapping(File):
    def clean(self, flag: str, value: object) -> object:
        return dict(value) if isinstance(value, Mapping) else super().clean(flag, value)


class _Study(Settings, kw_only=False):
    study: Setting[str | os.PathLike[str] | Mapping[str, Any], Path | dict[str, Any]] = Setting(
        _FileOrMapping(), Path(), "TOML file of settings, or in Python a dict of them.", required=True
    )


class Everywhere(AnySetup, Bundling, Sampling):
    """The settings that replace a study's own at every point."""


class SweepSettings(_Study, Folder, Plotting, Everywhere, Reporting):
    command = "sweep"

    # The flag's name hides the method `part`, which nothing calls on a sweep's settings.
    part: Setting[str | tuple[int, int], Part | None] = Setting(  # type: ignore[assignment]
        _PartOfStudy(), None, "Run only the Ith of N parts of the study, beside other processes with the same --out."
    )

    def check(self) -> None:
        """The study may supply what these need, so each point is checked in their place."""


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
        given = ((name, value) for name, value in self.values.items() if name != "command")
        return {name: value.source if isinstance(value, Input) else value for name, value in given}

    @property
    def _implied_command(self) -> str:
        is_replayed = is_rule(self.arguments.get("policy")) or any(name in self.values for name in _NEED_REPLAY)
        return "replay" if is_replayed else "simulate"

    @cached_property
    def settings(self) -> Setup:
        command = self.values.get("command", "simulate")
        group = _COMMANDS[self._implied_command if command == "simulate" else command]
        for name in (name for name in self.arguments if name not in group.table):
            how = "to" if group is ReplaySettings else "without"
            raise NoEffectError(name, f"does not apply {how} caches that evict, --trace, --lifetime or --refit.")
        return group(**self.arguments)

    @property
    def inputs(self) -> list[Input]:
        return [value for value in self.values.values() if isinstance(value, Input)]

    @cached_property
    def identity(self) -> Values:
        """All that decides the result. Defaults are left out, and files are known by their content."""
        settings = self.settings
        # Where marks are tuned, giving the usual value holds it.
        held = Marks.table if isinstance(settings, CompareSettings | TuneSettings) else {}
        command = {} if settings.command == self._implied_command else {"command": settings.command}
        return command | {
            name: value.digest if isinstance(value, Input) else cell(value)
            for name, value in sorted(self.values.items())
            if name != "command" and (name in held or not settings.is_default(settings.table[name]))
        }

    @cached_property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.identity).encode()).hexdigest()[:20]

    def record(self, result: Values) -> Values:
        """What is saved of a finished point."""
        files = {entry.name: entry.digest for entry in self.inputs}
        return {"settings": self.identity, "files": files, "result": result}


def _is_plain(value: object) -> bool:
    """Whether a clean setting is text, a number, a path or a tuple of such, and not an array or an object."""
    return (
        all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, str | int | float | Path | None)
    )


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


class Study(NamedTuple):
    axes: Axes
    points: list[Point]


def read_study(study: Path | Values, everywhere: Values) -> Study:
    """The checked points of a study file or of a dict. `everywhere` holds clean settings that replace its own."""
    if isinstance(study, Path):
        document = _parse(study)
        folder = as_path(study, "Study").parent
        title = f"Study {printable(study)}"
    else:
        document = study
        folder = Path()
        title = "Study"
    try:
        axes = _overridden(_axes(document), everywhere)
        axes = {name: _inputs(name, values, Path() if name in everywhere else folder) for name, values in axes.items()}
        return Study(axes, _grid(axes))
    except InputError as error:
        raise InputError(f"{title}: {error}") from None


def _parse(path: Path) -> Values:
    with open_source(path, "Study") as source:
        check_size(len(source.head(limits.MAX_STUDY_BYTES + 1)), source.name, limits.MAX_STUDY_BYTES)
        text = source.text()
    too_deep = InputError(f"{source.name} nests too deeply. Write each setting as name = value or name = [values].")
    if _LONG_DOTTED_KEY.search(text):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        raise InputError(
            f"{source.name} is not valid TOML: {printable(error)[:200]}, in {quoted(line.strip())}. Write each "
            "setting once, as name = value, with text in straight quotes ('single' for a path with backslashes), "
            "decimals like 0.5, and lists like [1, 2]."
        ) from None
    if not document:
        raise InputError(f'{source.name} has no settings. Start with policy = "gec" and capacity = [10, 20].')
    return document


def _inputs(name: str, values: list[Any], folder: Path) -> list[Any]:
    """The values of an axis, with each file, array and object as an `Input` that has a name of its own."""
    entries = [_input(name, value, folder) for value in values]
    names = Counter(entry.name for entry in entries if isinstance(entry, Input))
    return [
        entry._replace(name=f"{entry.name} {entry.digest[:6]}")
        if isinstance(entry, Input) and names[entry.name] > 1
        else entry
        for entry in entries
    ]


def _input(name: str, value: Any, folder: Path) -> Any:
    if isinstance(value, Path):
        path = folder / as_path(value, flag(name))
        return Input(path, value.as_posix(), file_digest(path, flag(name)))
    if value is not None and (name in _TAKE_NUMBERS or isinstance(value, np.ndarray)):
        try:
            return Input(value, f"{name} array", digest_of(np.asarray(value, np.float64)))
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{flag(name)} must be a file or an array of numbers.") from None
    if _is_plain(value):
        return value
    return Input(value, _name_of(value), digest_of(value), is_object=True)


def _name_of(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(part if isinstance(part, str) else _name_of(part) for part in value)
    return (value if isinstance(value, type) else type(value)).__name__


def _keys_of(command: str) -> dict[str, Setting]:
    """What a study of that command may set. One of `simulate` may have points that are replayed."""
    table = _COMMANDS[command].table | (ReplaySettings.table if command == "simulate" else {})
    return {
        name: each for name, each in table.items() if not isinstance(each.kind, Object) and name not in _NOT_IN_A_STUDY
    }


def _axes(document: Values) -> Axes:
    """Check each key and value of a study by itself."""
    axes: Axes = {}
    if isinstance(command := document.get("command", document.get("--command")) or "simulate", list | tuple):
        raise InputError("command is a list, but a study has one command. Write a study for each.")
    keys = _keys_of(str(Choice(_COMMANDS).clean("command", command)))
    keys["command"] = Setting(Text(), None, "What each point runs.")
    for key, entry in document.items():
        name = str(key).removeprefix("--").replace("-", "_")
        if isinstance(entry, dict) and not (name in keys and isinstance(keys[name].kind, _TAKE_MAPPINGS)):
            raise InputError(f"{shown(key)} is a table, but a study is flat. Write each setting as name = value.")
        if name not in keys:
            others = " or ".join(f'"{other}"' for other in _COMMANDS if name in _keys_of(other))
            remedy = f"It goes with command = {others}." if others else suggestion(name, keys)
            raise InputError(f"A study of {command} has no setting {shown(key)}. {remedy}")
        if name in axes:
            raise InputError(f"{flag(name)} is set twice. Keep one, with a list for several values.")
        if entry is not None:
            axes[name] = _axis(name, keys[name].kind, entry)
    return axes


def _axis(name: str, kind: Kind, entry: Any) -> list[Any]:
    given = _listed(name, kind, entry)
    if not given:
        raise InputError(f"{flag(name)} is an empty list. Give at least one value, or leave it out.")
    is_compound = isinstance(kind, (Several, *_TAKE_MAPPINGS)) or name in _TAKE_ARRAYS
    if not is_compound and any(isinstance(value, list | dict) for value in given):
        raise InputError(f"{flag(name)} has a list or a table inside its list. Give one flat list of values.")
    values = [None if value is None else kind.clean(flag(name), value) for value in given]
    distinct = list({value if _is_plain(value) else digest_of(value): value for value in values}.values())
    if len(distinct) < len(given):
        _log.info(f"{flag(name)} lists a value more than once. Each is run once.")
    return distinct


def _listed(name: str, kind: Kind, entry: Any) -> list[Any]:
    """The values of an entry. Where one value is itself a list or an array, only a list of such is an axis."""
    if getattr(entry, "ndim", 0) > 0 and name not in _TAKE_ARRAYS:
        entry = np.asarray(entry).tolist()
    if not isinstance(entry, list | tuple | range):
        return [entry]
    first = next(iter(entry), None)
    if name in _TAKE_ARRAYS:
        # A position is a part of one value, as a count is, while an array of them is a whole value.
        least_dimensions = 1 if name in ("popularity", "sizes") else 2
        is_one_value = isinstance(first, Real | list | tuple) or getattr(first, "ndim", 9) < least_dimensions
    elif isinstance(kind, Several) and isinstance(kind.each, Choice):  # Such as `policies`.
        texts = (each for each in entry if isinstance(each, str))
        is_one_value = not any(isinstance(each, list | tuple | None) for each in entry) and "," not in "".join(texts)
    elif isinstance(kind, Tiers):
        is_one_value = isinstance(first, str)
    else:
        is_one_value = isinstance(kind, Several) and isinstance(first, Real)
    return [entry] if is_one_value else list(entry)


def _overridden(axes: Axes, everywhere: Values) -> Axes:
    """The study with settings that hold at every point in place of its own."""
    kept = dict(axes)
    for name in everywhere:
        for replaced in _EFFORT if name in _EFFORT else [name]:
            if kept.pop(replaced, None):
                _log.info(f"{flag(name)} replaces the study's {replaced}.")
    return kept | {name: [value] for name, value in everywhere.items()}


def _grid(axes: Axes) -> list[Point]:
    """Every combination, the last axis changing fastest.

    A setting that applies to only some combinations is left out of the others, which then count once.
    """
    size = math.prod(map(len, axes.values()))
    if size > limits.MAX_SWEEP_POINTS:
        raise InputError(f"The lists make {size:,} points, and the limit is {limits.MAX_SWEEP_POINTS:,}. Shorten them.")
    crossed = itertools.product(*(enumerate(values) for values in axes.values()))
    combinations = [dict(zip(axes, entries, strict=True)) for entries in crossed]

    def line(name: str, combination: _Combination) -> tuple:
        """What the combinations that differ only in this setting have in common."""
        return name, *(index for other, (index, _) in combination.items() if other != name)

    # If one value of a setting has no effect, neither has a default or a zero that the checks let pass.
    whole = list(map(_point, combinations))
    refusals = {
        line(error.setting, each): error
        for each, point in zip(combinations, whole, strict=True)
        for error in _without_effect(point)
    }
    points: dict[tuple, Point] = {}
    for combination, point in zip(combinations, whole, strict=True):
        kept = {name: entry for name, entry in combination.items() if line(name, combination) not in refusals}
        indices = tuple((name, index) for name, (index, _) in kept.items())
        points[indices] = point if len(kept) == len(combination) else _point(kept)
    used = {name for point in points.values() for name in point.values}
    for error in refusals.values():
        if error.setting not in used:
            raise error
    refused = {error.setting for error in refusals.values()}
    if left_out := [flag(name) for name in axes if name in refused]:
        _log.info(f"Left out of the points to which they do not apply: {', '.join(left_out)}.")
    return list(points.values())


def _point(combination: _Combination) -> Point:
    return Point({name: value for name, (_, value) in combination.items() if value is not None})


def _without_effect(point: Point) -> list[NoEffectError]:
    """The command's own refusals of the settings that have no effect at this point. Other mistakes are raised."""
    try:
        _ = point.settings
    except NoEffectError as error:
        rest = {name: value for name, value in point.values.items() if name != error.setting}
        return [error, *_without_effect(Point(rest))]
    return []
