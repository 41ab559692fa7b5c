"""What `gec sweep` takes: from a TOML file or a dict of settings to its checked points, and what tells them apart."""

import dataclasses
import dis
import hashlib
import importlib
import inspect
import itertools
import json
import logging
import math
import os
import re
import site
import sys
import sysconfig
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from numbers import Real
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from gec_jax import limits
from gec_jax.core.errors import InputError, NoEffectError, flag, suggestion
from gec_jax.files.output import as_path, printable, quoted
from gec_jax.files.source import check_size, file_digest, open_source
from gec_jax.settings.base import Setting, Settings, Values, declared
from gec_jax.settings.commands import CompareSettings, ReplaySettings, SimulateSettings, TuneSettings
from gec_jax.settings.kinds import Box, Choice, File, Kind, Object, Output, Pairs, Several, Text, shown
from gec_jax.settings.names import is_rule
from gec_jax.settings.nodes import Tier, Tiers
from gec_jax.settings.policy import Marks
from gec_jax.settings.running import Bundling, Folder, Plotting, Reporting, Sampling
from gec_jax.settings.scenario import AnySetup, Setup

_COMMANDS: dict[str, type[Setup]] = {
    group.command: group for group in (SimulateSettings, ReplaySettings, CompareSettings, TuneSettings)
}
# Like every `Output`, these name or shape a command's own files, for which the sweep's folder stands.
_NOT_IN_A_STUDY = declared("bands", "save_rules", "capacities")
_NEED_REPLAY = declared("trace", "lifetime", "refit")
# The parser's memory grows with the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){16}""")
_DIGEST = re.compile("[0-9a-f]{64}")
_EFFORT = declared("realizations", "precision")
_TAKE_NUMBERS = declared("sites", "users", "popularity", "sizes")
_TAKE_ARRAYS = declared(*_TAKE_NUMBERS, "nodes")
_TAKE_MAPPINGS = (Tiers, Box, Pairs)
# Code from these places changes only by an installation, so its own source stands for all that it calls.
_INSTALLED = (
    "<frozen",
    f"{Path(__file__).parents[1]}{os.sep}",
    sysconfig.get_path("stdlib"),
    site.getusersitepackages(),
    *site.getsitepackages(),
)
_log = logging.getLogger("gec_jax")

# Each setting's clean values. A fixed setting has one, and None leaves the setting out.
Axes = dict[str, list]


@dataclass(frozen=True)
class _PartOfStudy:
    metavar: str = "I/N"

    def clean(self, flag: str, value: object) -> tuple[int, int]:
        text = "/".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", text)
        if match is None or not 1 <= int(match[1]) <= int(match[2]):
            raise InputError(f"{flag} is {shown(text)}. Give I/N with I from 1 to N, such as 2/8.")
        return int(match[1]), int(match[2])


class _FileOrMapping(File):
    def clean(self, flag: str, value: object) -> object:
        return dict(value) if isinstance(value, Mapping) else super().clean(flag, value)


class _Study(Settings, kw_only=False):
    study: Setting[str | os.PathLike[str] | Mapping[str, object], Path | Values] = Setting(
        _FileOrMapping(), Path(), "TOML file of settings, or in Python a dict of them.", required=True
    )


class Everywhere(AnySetup, Bundling, Sampling):
    """The settings that replace a study's own at every point."""


class SweepSettings(_Study, Folder, Plotting, Everywhere, Reporting):
    command = "sweep"

    # The flag's name hides the method `part`, which nothing calls on a sweep's settings.
    part: Setting[str | tuple[int, int], tuple[int, int] | None] = Setting(  # type: ignore[assignment]
        _PartOfStudy(), None, "Run only the Ith of N parts of the study, beside other processes with the same --out."
    )

    def check(self) -> None:
        """The study may supply what these need, so each point is checked in their place."""


class Input(NamedTuple):
    """A file, an array or an object: what to pass on, what the study calls it, and the SHA-256 of its content."""

    source: object
    name: str
    digest: str
    # An object may be edited between runs, and its points are then run again. Changed data is refused.
    is_object: bool = False


@dataclass(frozen=True, eq=False)
class Point:
    """One combination. `values` holds clean settings, with an `Input` for each file, array or object."""

    values: Values

    @property
    def inputs(self) -> dict[str, Input]:
        return {name: value for name, value in self.values.items() if isinstance(value, Input)}

    @property
    def _implied_command(self) -> str:
        policy = self.inputs["policy"].source if "policy" in self.inputs else self.values.get("policy")
        return "replay" if is_rule(policy) or any(name in self.values for name in _NEED_REPLAY) else "simulate"

    @cached_property
    def settings(self) -> Setup:
        arguments: Values = self.values | {name: entry.source for name, entry in self.inputs.items()}
        command = arguments.pop("command", "simulate")
        group = _COMMANDS[self._implied_command if command == "simulate" else command]
        for name in (name for name in arguments if name not in group.table):
            how = "to" if group is ReplaySettings else "without"
            raise NoEffectError(name, f"does not apply {how} caches that evict, --trace, --lifetime or --refit.")
        return group(**arguments)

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


class Study(NamedTuple):
    axes: Axes
    points: list[Point]

    @property
    def varying(self) -> list[str]:
        return [name for name, values in self.axes.items() if len(values) > 1]


def cell(value: object) -> object:
    """A setting as one value that both CSV and strict JSON can hold."""
    if isinstance(value, Input):
        return value.name
    if isinstance(value, tuple):
        return (";" if isinstance(value[0], Tier) else ",").join(str(cell(part)) for part in value)
    if isinstance(value, float):
        return "inf" if math.isinf(value) else int(value) if value.is_integer() else value
    return value


def read_study(study: Path | Values, everywhere: Values) -> Study:
    """The checked points of a study file or of a dict. `everywhere` holds clean settings that replace its own."""
    document, folder = (_parse(study), as_path(study, "Study").parent) if isinstance(study, Path) else (study, Path())
    try:
        axes = _axes(document)
        for name in everywhere:
            for replaced in _EFFORT if name in _EFFORT else [name]:
                if axes.pop(replaced, None):
                    _log.info(f"{flag(name)} replaces the study's {replaced}.")
        axes = {name: _distinct(name, values, folder) for name, values in axes.items()}
        axes |= {name: [_input(name, value, Path())] for name, value in everywhere.items()}
        return Study(axes, _grid(axes))
    except InputError as error:
        raise InputError(f"Study{f' {printable(study)}' if isinstance(study, Path) else ''}: {error}") from None


def _parse(path: Path) -> Values:
    with open_source(path, "Study") as source:
        check_size(len(source.head(limits.MAX_STUDY_BYTES + 1)), source.name, limits.MAX_STUDY_BYTES)
        text = source.text()
    try:
        document = None if _LONG_DOTTED_KEY.search(text) else tomllib.loads(text)
    except RecursionError:
        document = None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        raise InputError(
            f"{source.name} is not valid TOML: {printable(error)[:200]}, in {quoted(line.strip())}. Write each "
            "setting once, as name = value, with text in straight quotes ('single' for a path with backslashes), "
            "decimals like 0.5, and lists like [1, 2]."
        ) from None
    if document is None:
        raise InputError(f"{source.name} nests too deeply. Write each setting as name = value or name = [values].")
    if not document:
        raise InputError(f'{source.name} has no settings. Start with policy = "gec" and capacity = [10, 20].')
    return document


def _kinds_of(command: str) -> dict[str, Kind]:
    """What a study of that command may set. One of `simulate` may have points that are replayed."""
    table = _COMMANDS[command].table | (ReplaySettings.table if command == "simulate" else {})
    kinds = {name: setting.kind for name, setting in table.items() if name not in _NOT_IN_A_STUDY}
    return {name: kind for name, kind in kinds.items() if not isinstance(kind, Object | Output)}


def _axes(document: Values) -> Axes:
    """Check each key and value of a study by itself."""
    axes: Axes = {}
    if isinstance(command := document.get("command", document.get("--command")) or "simulate", list | tuple):
        raise InputError("command is a list, but a study has one command. Write a study for each.")
    kinds = _kinds_of(str(Choice(_COMMANDS).clean("command", command))) | {"command": Text()}
    for key, entry in document.items():
        name = str(key).removeprefix("--").replace("-", "_")
        if isinstance(entry, dict) and not isinstance(kinds.get(name), _TAKE_MAPPINGS):
            raise InputError(f"{shown(key)} is a table, but a study is flat. Write each setting as name = value.")
        if name not in kinds:
            others = " or ".join(f'"{other}"' for other in _COMMANDS if name in _kinds_of(other))
            remedy = f"It goes with command = {others}." if others else suggestion(name, kinds)
            raise InputError(f"A study of {command} has no setting {shown(key)}. {remedy}")
        if name in axes:
            raise InputError(f"{flag(name)} is set twice. Keep one, with a list for several values.")
        if entry is not None:
            axes[name] = _axis(name, kinds[name], entry)
    return axes


def _axis(name: str, kind: Kind, entry: object) -> list:
    given = _listed(name, kind, entry)
    if not given:
        raise InputError(f"{flag(name)} is an empty list. Give at least one value, or leave it out.")
    is_compound = isinstance(kind, (Several, *_TAKE_MAPPINGS)) or name in _TAKE_ARRAYS
    if not is_compound and any(isinstance(value, list | dict) for value in given):
        raise InputError(f"{flag(name)} has a list or a table inside its list. Give one flat list of values.")
    return [None if value is None else kind.clean(flag(name), value) for value in given]


def _listed(name: str, kind: Kind, entry: object) -> list:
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


def _distinct(name: str, values: list, folder: Path) -> list:
    """The values of an axis, each once. Every file, array and object is an `Input` that has a name of its own."""
    entries = [_input(name, value, folder) for value in values]
    distinct = list({entry[1:] if isinstance(entry, Input) else entry: entry for entry in entries}.values())
    if len(distinct) < len(entries):
        _log.info(f"{flag(name)} lists a value more than once. Each is run once.")
    names = Counter(entry.name for entry in distinct if isinstance(entry, Input))
    return [
        entry._replace(name=f"{entry.name} {entry.digest[:6]}")
        if isinstance(entry, Input) and names[entry.name] > 1
        else entry
        for entry in distinct
    ]


def _input(name: str, value: object, folder: Path) -> object:
    if isinstance(value, Path):
        path = folder / as_path(value, flag(name))
        return Input(path, value.as_posix(), file_digest(path, flag(name)))
    if value is not None and (name in _TAKE_NUMBERS or isinstance(value, np.ndarray)):
        try:
            numbers = np.asarray(value, np.float64)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{flag(name)} must be a file or an array of numbers.") from None
        patterns = str(len(numbers)).encode() if numbers.ndim > 2 else b""
        return Input(value, f"{name} array", hashlib.sha256(numbers.tobytes() + patterns).hexdigest())
    parts = value if isinstance(value, tuple) else (value,)
    if all(isinstance(part, str | int | float | Tier | None) for part in parts):
        return value
    names = (part if isinstance(part, str) else getattr(part, "__name__", type(part).__name__) for part in parts)
    digest = hashlib.sha256(repr(_described(value, {})).encode()).hexdigest()
    return Input(value, ",".join(names), digest, is_object=True)


def _grid(axes: Axes) -> list[Point]:
    """Every combination, the last axis changing fastest.

    A setting that applies to only some combinations is left out of the others, which then count once.
    """
    size = math.prod(map(len, axes.values()))
    if size > limits.MAX_SWEEP_POINTS:
        raise InputError(f"The lists make {size:,} points, and the limit is {limits.MAX_SWEEP_POINTS:,}. Shorten them.")
    # A combination names each of its settings, with the index of its value on that axis.
    grid = list(itertools.product(*([(name, index) for index in range(len(axes[name]))] for name in axes)))

    @cache
    def point(combination: tuple) -> Point:
        return Point({name: axes[name][index] for name, index in combination if axes[name][index] is not None})

    def without(combination: tuple, *names: str) -> tuple:
        return tuple(entry for entry in combination if entry[0] not in names)

    # If one value of a setting has no effect, neither has a default or a zero that the checks let pass.
    refusals = {without(each, error.setting): error for each in grid for error in _without_effect(point(each))}
    refused = {error.setting: error for error in reversed(refusals.values())}
    kept = (without(each, *(name for name in refused if without(each, name) in refusals)) for each in grid)
    points = list(map(point, dict.fromkeys(kept)))
    for name, error in refused.items():
        if not any(name in each.values for each in points):
            raise error
    if left_out := [flag(name) for name in axes if name in refused]:
        _log.info(f"Left out of the points to which they do not apply: {', '.join(left_out)}.")
    return points


def _without_effect(point: Point) -> list[NoEffectError]:
    """The command's own refusals of the settings that have no effect at this point. Other mistakes are raised."""
    try:
        _ = point.settings
    except NoEffectError as error:
        rest = {name: value for name, value in point.values.items() if name != error.setting}
        return [error, *_without_effect(Point(rest))]
    return []


def check_continues(points: Sequence[Point], records: Mapping[str, Values], folder: str) -> None:
    """Refuse a study whose files differ from those in the `records` of finished points, or that shares none of them."""
    inputs = [each for point in points for each in point.inputs.items()]
    digests = {entry.name: entry.digest for _, entry in inputs if not entry.is_object}
    for name, digest in (each for record in records.values() for each in record["files"].items()):
        if digests.get(name, digest) != digest:
            raise InputError(f"{folder} was made from another version of {name!r}. Restore that, or change --out.")
    if not records or any(point.key in records for point in points):
        return
    objects = {name for name, entry in inputs if entry.is_object}

    def without_objects(identity: Values) -> Values:
        return {name: value for name, value in identity.items() if not (name in objects and _DIGEST.match(str(value)))}

    olds = [without_objects(record["settings"]) for record in records.values()]
    news = [without_objects(point.identity) for point in points]
    if set(map(json.dumps, olds)).isdisjoint(map(json.dumps, news)):
        old, new = olds[0], max(news, key=lambda new: len(new.items() & olds[0].items()))
        changes = [
            f"{flag(name)} {old.get(name, 'unset')} (now {new.get(name, 'unset')})"
            for name in sorted(old | new)
            if old.get(name) != new.get(name)
        ]
        raise InputError(
            f"{folder} holds a different study, with {_DIGEST.sub(lambda found: found[0][:6], ', '.join(changes))}. "
            "Choose another --out, or list the old values beside the new ones."
        )


def _described(value: object, seen: dict[int, tuple[int, object]]) -> object:
    """An object's fields and all the code that it reaches, described in the same way in every process.

    What was `seen` before is given by its number, and is kept alive there.
    """
    if isinstance(value, str | bytes | int | float | complex | None):
        return value
    if isinstance(value, set | frozenset):
        return sorted(repr(_described(part, dict(seen))) for part in value)
    if id(value) in seen:
        return seen[id(value)][0], "again"
    if not isinstance(value, tuple):
        seen[id(value)] = len(seen), value
    return [_described(part, seen) for part in _parts(value)]


def _parts(value: Any) -> list:
    """All that decides what a value computes."""
    match value:
        case ModuleType():
            return [value.__name__]
        case type() if _is_installed(sys.modules.get(value.__module__)):
            return [value.__qualname__, _source(value)]
        case type():
            members = vars(value).items()
            own = [each for each in members if inspect.isfunction(each[1]) or not each[0].startswith(("__", "_abc_"))]
            return [value.__bases__, own]
        case FunctionType():
            return _of_function(value)
        case CodeType():
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        case list() | tuple() if type(value) in (list, tuple):
            return list(value)
        case Mapping():
            return list(value.items())
        case property():
            return [value.fget]
        case object(__dict__=fields) if dataclasses.is_dataclass(value):
            return [type(value), fields]
        case object(__wrapped__=wrapped):  # Such as a jitted or a cached function, or a class method.
            return [type(value).__name__, wrapped]
    with suppress(AttributeError, TypeError, ValueError):
        array = np.asarray(value.__array__())
        content = array.tolist() if array.dtype == object else hashlib.sha256(array.tobytes()).hexdigest()
        return [array.shape, str(array.dtype), content]
    with suppress(TypeError, ValueError):  # What a copy would be made from, which leaves out caches and locks.
        return [type(value), *(list(part) if isinstance(part, Iterator) else part for part in value.__reduce_ex__(4))]
    return [type(value), vars(value) if hasattr(value, "__dict__") else repr(value)]


def _of_function(function: FunctionType) -> list:
    captured = [cell.cell_contents for cell in function.__closure__ or () if cell != CellType()]
    if function.__code__.co_filename.startswith(_INSTALLED):
        return [function.__qualname__, _source(function.__code__), captured]
    steps = list(_instructions(function.__code__))
    used = {step.argval: function.__globals__.get(step.argval) for step in steps if step.opname == "LOAD_GLOBAL"}
    for name in (step.argval for step in steps if step.opname == "IMPORT_NAME"):
        with suppress(ImportError, ValueError):
            used[name] = importlib.import_module(name)
    # Of a module of the user's own, whatever the function could be naming.
    names = sorted({step.argval for step in steps if step.opcode in dis.hasname})
    modules, members = [each for each in (*used.values(), *captured) if isinstance(each, ModuleType)], []
    for module in modules:
        found = [] if _is_installed(module) else [vars(module)[name] for name in names if name in vars(module)]
        modules += [each for each in found if isinstance(each, ModuleType) and each not in modules]
        members += found
    return [function.__code__, function.__defaults__, function.__kwdefaults__, captured, used, members]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _instructions(inner)


def _is_installed(module: ModuleType | None) -> bool:
    """A notebook's cells and a script are `__main__`, whichever program runs them."""
    if module is None or module.__name__ == "__main__":
        return False
    return module.__name__ in sys.stdlib_module_names or str(vars(module).get("__file__")).startswith(_INSTALLED)


def _source(code: type | CodeType) -> str:
    with suppress(OSError, TypeError):
        return inspect.getsource(code)
    return ""
