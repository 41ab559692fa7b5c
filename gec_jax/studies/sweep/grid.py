"""From a study's keys and lists to its checked points."""

import itertools
import logging
import math
from numbers import Real
from typing import Any

import numpy as np

from gec_jax import limits
from gec_jax.settings.base import Values, declared
from gec_jax.settings.errors import InputError, NoEffectError, flag, suggestion
from gec_jax.settings.kinds import Box, Pairs, Several, shown
from gec_jax.settings.tiers import Tiers
from gec_jax.studies.sweep.digests import digest_of
from gec_jax.studies.sweep.points import SETTINGS, Point, is_plain

Axes = dict[str, list[Any]]
"""Each setting's clean values. A fixed setting has one, and None leaves the setting out."""

# For each setting, the index of a value on its axis, and that value.
_Combination = dict[str, tuple[int, Any]]

_EFFORT = declared("realizations", "precision")
_TAKE_ARRAYS = declared("sites", "users", "popularity", "sizes", "nodes")
_TAKE_MAPPINGS = (Tiers, Box, Pairs)
_log = logging.getLogger("gec_jax")


def study_axes(document: Values) -> Axes:
    """Check each key and value of a study by itself."""
    axes: Axes = {}
    for key, entry in document.items():
        name = str(key).removeprefix("--").replace("-", "_")
        if isinstance(entry, dict) and not (name in SETTINGS and isinstance(SETTINGS[name].kind, _TAKE_MAPPINGS)):
            raise InputError(f"{shown(key)} is a table, but a study is flat. Write each setting as name = value.")
        if name not in SETTINGS:
            raise InputError(f"A study has no setting {shown(key)}. {suggestion(name, SETTINGS)}")
        if name in axes:
            raise InputError(f"{flag(name)} is set twice. Keep one, with a list for several values.")
        if entry is not None:
            axes[name] = _axis(name, entry)
    return axes


def _axis(name: str, entry: Any) -> list[Any]:
    kind = SETTINGS[name].kind
    given = _listed(name, entry)
    if not given:
        raise InputError(f"{flag(name)} is an empty list. Give at least one value, or leave it out.")
    is_compound = isinstance(kind, (Several, *_TAKE_MAPPINGS)) or name in _TAKE_ARRAYS
    if not is_compound and any(isinstance(value, list | dict) for value in given):
        raise InputError(f"{flag(name)} has a list or a table inside its list. Give one flat list of values.")
    values = [None if value is None else kind.clean(flag(name), value) for value in given]
    distinct = list({value if is_plain(value) else digest_of(value): value for value in values}.values())
    if len(distinct) < len(given):
        _log.info(f"{flag(name)} lists a value more than once. Each is run once.")
    return distinct


def _listed(name: str, entry: Any) -> list[Any]:
    """The values of an entry. Where one value is itself a list or an array, only a list of such is an axis."""
    kind = SETTINGS[name].kind
    if getattr(entry, "ndim", 0) > 0 and name not in _TAKE_ARRAYS:
        entry = np.asarray(entry).tolist()
    if not isinstance(entry, list | tuple | range):
        return [entry]
    first = next(iter(entry), None)
    if name in _TAKE_ARRAYS:
        # A position is a part of one value, as a count is, while an array of them is a whole value.
        least_dimensions = 1 if name in ("popularity", "sizes") else 2
        is_one_value = isinstance(first, Real | list | tuple) or getattr(first, "ndim", 9) < least_dimensions
    elif isinstance(kind, Tiers):
        is_one_value = isinstance(first, str)
    else:
        is_one_value = isinstance(kind, Several) and isinstance(first, Real)
    return [entry] if is_one_value else list(entry)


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
    return Point({name: value for name, (_, value) in combination.items() if value is not None})


def _without_effect(combination: _Combination) -> list[NoEffectError]:
    """The command's own refusals of the settings that have no effect at this point. Other mistakes are raised."""
    try:
        _ = _point(combination).settings
    except NoEffectError as error:
        return [error, *_without_effect({name: entry for name, entry in combination.items() if name != error.setting})]
    return []
