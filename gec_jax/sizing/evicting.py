"""The smallest cache with which a rule for caches that evict reaches a hit rate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gec_jax.engine.replay.replayer import Replayer
from gec_jax.engine.replay.tally import NOTABLE_RISE, Tally
from gec_jax.engine.simulator import Effort
from gec_jax.engine.stream import Purpose
from gec_jax.model.demand.columns import Values
from gec_jax.policies.evicting.base import EvictionRule
from gec_jax.settings.errors import InputError
from gec_jax.settings.units import MANY_IN_DOUBT
from gec_jax.sizing.limit import ROUNDING
from gec_jax.sizing.search import Goal, Outcome, Sizing

# Capacities side by side, as multiples of a guess: for a rough look, and around a size that is not counted in slots.
_WIDE, _NARROW = np.array([0.75, 0.9, 1.1, 1.35]), np.array([0.96, 0.987, 1.013, 1.04])
_LARGE, _ROUGH_REALIZATIONS, _FIRST_LOOK, _MOST_ROUNDS, _UNCLEAR = 100, 2, 4, 60, 2
# Nanoseconds of one core, about: for each request, each list that is searched, each slot of it, and each
# unsure link. Lists with sizes are longer and wider.
_REQUEST_COST, _LIST_COST, _SLOT_COST, _LINK_COST, _WITH_SIZES = 150, 15, 0.15, 20, 4


class _Look(NamedTuple):
    sizes: Values
    tally: Tally

    def reaching(self, target: float) -> int:
        """The first lane that reaches the target, or the number of lanes."""
        return int(np.argmax(np.append(self.tally.hit.value >= target, True)))

    def crossing(self, target: float) -> tuple[float, float]:
        """Where the hit rate meets the target, between two lanes, and its slope there."""
        lane = self.reaching(target)
        (low, high), (under, over) = self.sizes[lane - 1 : lane + 1], self.tally.hit.value[lane - 1 : lane + 1]
        slope = (over - under) / (high - low)
        return low + (target - under) / slope, slope


def seconds_to_size(replayer: Replayer, goal: Goal, start: float) -> float:
    """A rough price of `smallest_evicting` in seconds of one core, if the answer is near `start`."""
    scenario, survey = replayer.simulator.scenario, replayer.simulator.survey
    lists = len(_WIDE) * (1 + survey.mean_heard)
    slots = replayer.slots_in(start) * (1 if survey.sizes is None else _WITH_SIZES)
    drawn = (
        0
        if scenario.is_deterministic or survey._is_coupled
        else min(scenario.nodes, survey.mean_heard * scenario.cutoff**2)
    )
    each = _REQUEST_COST + lists * (_LIST_COST + _SLOT_COST * slots) + _LINK_COST * drawn
    return 1e-9 * each * replayer.length_for(start) * (usual_realizations(goal) + _ROUGH_REALIZATIONS)


def usual_realizations(goal: Goal) -> float:
    return goal.effort.realizations or _FIRST_LOOK * max(1, (5e-4 / goal.effort.precision) ** 2)


def smallest_evicting(replayer: Replayer, rule: EvictionRule, goal: Goal, *, start: float, label: str) -> Sizing:
    """Bracket the size in short runs, then measure the sizes around it at the goal's effort.

    A large size, or one in bytes, lies between two that were measured, and so do its figures.
    """
    survey, target = replayer.simulator.survey, goal.hit - ROUNDING
    most = math.ceil(survey.ample)

    def look(wanted: Values, effort: Effort, purpose: Purpose, *, is_brief: bool = False) -> _Look:
        sizes = np.unique(np.clip(np.round(wanted), 0, most))
        runner, count = replayer, replayer.length_for(float(np.median(sizes)), rule.slowness)
        if is_brief and replayer.may_grow:
            runner, count = replayer.fixed(), count // 2
        return _Look(sizes, runner.run(replayer.contender(rule, sizes), count, effort, purpose, label=label))

    def bracketed(measure: Callable[[float], _Look], guess: float, leap: float) -> _Look:
        for _ in range(_MOST_ROUNDS):
            seen = measure(guess)
            lane, (low, high), hits = seen.reaching(target), seen.sizes[[0, -1]], seen.tally.hit.value
            if (lane > 0 or low == 0) and (lane < len(seen.sizes) or high == most):
                return seen
            # Along the slope, but far enough to see new sizes, and with some overlap.
            aim = low + (target - hits[0]) * (high - low) / max(hits[-1] - hits[0], 1e-9)
            guess = np.clip(aim, high, leap * high + 1) if lane else np.clip(aim, low / leap - 1, low)
        raise InputError(f"{label}: the hit rate is too noisy to find a size. Raise --requests or --realizations.")

    def wide(guess: float) -> _Look:
        wanted = min(guess, most) * _WIDE + np.array([-1, -0.3, 0.3, 1])
        return look(wanted, Effort(_ROUGH_REALIZATIONS), Purpose.SEARCH, is_brief=True)

    def narrow(guess: float) -> _Look:
        guess = min(guess, most)
        is_whole = guess <= _LARGE
        wanted = math.ceil(guess) + np.arange(-2.0, 2) if is_whole else guess * _NARROW
        return look(wanted, goal.effort._replace(first_look=_FIRST_LOOK), Purpose.SCORE)

    rough = bracketed(wide, start, 3.0)
    is_inside = 0 < rough.reaching(target) < len(rough.sizes)
    guess = rough.crossing(target)[0] if is_inside else rough.sizes[0 if rough.reaching(target) == 0 else -1]
    fine = bracketed(narrow, guess, 1.3)
    lane, (hits, errors) = fine.reaching(target), fine.tally.hit
    if lane < len(hits) and replayer.is_cold(fine.tally)[lane]:
        raise InputError(
            f"The caches were still cold after a warm-up of {fine.tally.schedule.warmup:,} requests. Run `gec compare "
            f"--policies {label} --requests {4 * fine.tally.schedule.edges[-1]}` with the same other flags."
        )
    slots, se, also = int(fine.sizes[min(lane, len(fine.sizes) - 1)]), 0.0, None
    if 0 < lane < len(fine.sizes):
        crossing, slope = fine.crossing(target)
        slots, se = max(math.ceil(crossing), int(fine.sizes[lane - 1]) + 1), errors[lane] / slope
        slots = min(slots, int(fine.sizes[lane]))
        if se < MANY_IN_DOUBT and survey.sizes is None:
            also = slots + 1 if slots - crossing < _UNCLEAR * se and slots < most else None
            # A rise too slow to be seen can only have made the hit rate low.
            also = slots - 1 if crossing - (slots - 1) < _UNCLEAR * se + NOTABLE_RISE / slope and slots > 1 else also
    outcome, curve = _outcome(fine, slots, survey.sizes is not None), dict[float, Outcome]()

    def around(multiple: float) -> Outcome:
        if (size := min(most, max(1, round(multiple * slots)))) != slots and size not in curve:
            seen = look(np.array([size], float), Effort(_ROUGH_REALIZATIONS), Purpose.SEARCH, is_brief=True)
            curve[size] = _outcome(seen, size, survey.sizes is not None)
        return curve.get(size, outcome)

    return Sizing(slots, se, also, outcome, around) if lane < len(hits) else Sizing(None, None, None, outcome, around)


def _outcome(seen: _Look, slots: int, has_sizes: bool) -> Outcome:
    def at(values: Values) -> float:
        return float(np.interp(slots, seen.sizes, values))

    tally, names = seen.tally, ("request_hit", "byte_hit") * has_sizes
    hits = {
        name + end: at(part)
        for way, name in enumerate(names)
        for end, part in zip(("", "_se"), tally.hit_by(way), strict=True)
    }
    (hit, hit_se), (mean, mean_se) = map(at, tally.hit), map(at, tally.cache_mean)
    low, high = (int(at(values)) for values in tally.cache_band)
    return Outcome(
        slots, 0.0, hit, hit_se, mean, mean_se, low, high, int(at(tally.cache_max)), hits, tally.realizations
    )
