"""From a study's keys and lists to its checked points."""

import itertools
import logging
import math
from typing import Any

from gec_jax import limits
from gec_jax.settings.base import Values, declared
from gec_jax.settings.errors import InputError, NoEffectError, flag, suggestion
from gec_jax.settings.kinds import Several, shown
from gec_jax.settings.tiers import Tiers
from gec_jax.studies.sweep.points import SETTINGS, Point

Axes = dict[str, list[Any]]
"""Each setting's clean values. A fixed setting has one."""

# For each setting, the index of a value on its axis, and that value.
_Combination = dict[str, tuple[int, Any]]

_EFFORT = declared("realizations", "precision")
_log = logging.getLogger("gec_jax")


def study_axes(document: Values) -> Axes:
    """Check each key and value of a study by itself."""
    axes: Axes = {}
    for key, entry in document.items():
        name = key.removeprefix("--").replace("-", "_")
        if isinstance(entry, dict):
            raise InputError(f"{shown(key)} is a table, but a study is flat. Write each setting as name = value.")
        if name not in SETTINGS:
            raise InputError(f"A study has no setting {shown(key)}. {suggestion(name, SETTINGS)}")
        if name in axes:
            raise InputError(f"{flag(name)} is set twice. Keep one, with a list for several values.")
        axes[name] = _axis(name, entry)
    return axes


def _axis(name: str, entry: Any) -> list[Any]:
    kind = SETTINGS[name].kind
    if entry == []:
        raise InputError(f"{flag(name)} is an empty list. Give at least one value, or leave it out.")
    # Where one value is itself a list, an axis is a list of such.
    nested = list if isinstance(kind, Tiers) else list | str if isinstance(kind, Several) else object
    is_axis = isinstance(entry, list) and isinstance(entry[0], nested)
    given = entry if is_axis else [entry]
    for value in given:
        if isinstance(value, dict) or (isinstance(value, list) and nested is object):
            raise InputError(f"{flag(name)} has a list or a table inside its list. Give one flat list of values.")
    values = list(dict.fromkeys(kind.clean(flag(name), value) for value in given))
    if len(values) < len(given):
        _log.info(f"{flag(name)} lists a value more than once. Each is run once.")
    return values


def overridden(axes: Axes, everywhere: Values) -> Axes:
    """The study with settings that hold at every point in place of its own."""
    kept = dict(axes)
    for name in everywhere:
        for replaced in _EFFORT if name in _EFFORT else [name]:
            if kept.pop(replaced, None):
                _log.info(f"{flag(name)} replaces the study's {replaced}.")
    return kept | {name: [value] for name, value in everywhere.items()}


def grid(axes: Axes) -> list[Point]:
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
    refusals = {line(error.setting, each): error for each in combinations for error in _without_effect(each)}
    points: dict[tuple, Point] = {}
    for combination in combinations:
        kept = {name: entry for name, entry in combination.items() if line(name, combination) not in refusals}
        points[tuple((name, index) for name, (index, _) in kept.items())] = _point(kept)
    used = {name for point in points.values() for name in point.values}
    for error in refusals.values():
        if error.setting not in used:
            raise error
    refused = {error.setting for error in refusals.values()}
    if left_out := [flag(name) for name in axes if name in refused]:
        _log.info(f"Left out of the points to which they do not apply: {', '.join(left_out)}.")
    return list(points.values())


def _point(combination: _Combination) -> Point:
    return Point({name: value for name, (_, value) in combination.items()})


def _without_effect(combination: _Combination) -> list[NoEffectError]:
    """The command's own refusals of the settings that have no effect at this point. Other mistakes are raised."""
    try:
        _ = _point(combination).settings
    except NoEffectError as error:
        return [error, *_without_effect({name: entry for name, entry in combination.items() if name != error.setting})]
    return []
