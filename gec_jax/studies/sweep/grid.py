"""From a study's keys and lists to its checked points."""

import itertools
import logging
import math
from typing import Any

from gec_jax import limits
from gec_jax.settings import names
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError, flag, suggestion
from gec_jax.settings.evicting import RULES
from gec_jax.settings.kinds import Several, shown
from gec_jax.settings.policy import POLICY_PARAMETERS
from gec_jax.settings.radio import RADIOS
from gec_jax.settings.tiers import Tiers
from gec_jax.studies.replay.settings import ReplaySettings
from gec_jax.studies.simulate.settings import SimulateSettings
from gec_jax.studies.sweep.points import SETTINGS, Point

Axes = dict[str, list[Any]]
"""Each setting's clean values. A fixed setting has one."""

_EFFORT = ("realizations", "precision")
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
    positions = list(itertools.product(*(range(len(values)) for values in axes.values())))
    crossed = [{name: axes[name][i] for name, i in zip(axes, position, strict=True)} for position in positions]
    # One that applies nowhere stays in, to be refused as it is on the command line.
    partial = [name for name in axes if len({_applies(name, point) for point in crossed}) == 2]
    if partial:
        _log.info(f"Left out of the points to which they do not apply: {', '.join(map(flag, partial))}.")
    points = {}
    for position, point in zip(positions, crossed, strict=True):
        idle = [name for name in partial if not _applies(name, point)]
        place = tuple(None if name in idle else i for name, i in zip(axes, position, strict=True))
        points[place] = Point({name: value for name, value in point.items() if name not in idle})
    for distinct in points.values():
        distinct.settings()
    return list(points.values())


def _applies(name: str, point: Values) -> bool:
    policy, is_replayed = point.get("policy"), Point(point).is_replayed
    if name not in (ReplaySettings if is_replayed else SimulateSettings).table:
        return False
    if name in ("refit", "memory", "bundles"):
        return policy not in RULES
    if name in ("q", "ttl"):
        return name in RULES.get(policy or "", ())
    if name == "rate":
        return "lifetime" in point or _applies("ttl", point) or ("refit" in point and policy not in RULES)
    if name in names.PROCESS_OPTIONS:
        return name in names.PROCESSES[point.get("nodes", SETTINGS["nodes"].default)]
    if name in RADIOS["sinr"]:
        return name in RADIOS[point.get("radio", "disc")]
    if name == "path_loss":
        return "hops" in point or point.get("radio", "disc") != "disc"
    if name in ("tilt", "pixel"):
        return point.get("traffic", "uniform") != "uniform"
    if name in POLICY_PARAMETERS and "policy" in point:
        entry = names.POLICIES.get(point["policy"])
        own = (entry.uniform_size, *entry.options) if entry else RULES[point["policy"]]
        return name in ("capacity", *own) and not (name == "mark_scale" and point.get("marks") == "fixed")
    return True
