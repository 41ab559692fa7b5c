"""The hit rate of a replay against the size of the caches, for the search in `search.py`."""

import dataclasses
import functools
import logging
import math
from typing import NamedTuple

import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.engine.estimates import Estimate
from gec_jax.engine.simulator import Effort
from gec_jax.engine.stream import Purpose
from gec_jax.model.places import Floats
from gec_jax.replay.counts import ReplayPolicy, ReplayTotals
from gec_jax.replay.requests import Logged
from gec_jax.replay.rules import EvictionRule
from gec_jax.replay.run import PlacedPolicy, Replayer
from gec_jax.sizing.search import Goal, HitCurve, Outcome, Sizing, least_size

# Capacities side by side, as multiples of a guess: for a rough look, and for a precise one around a large size.
_WIDE, _NARROW = np.array([[0.75, 0.9, 1.1, 1.35], [0.96, 0.987, 1.013, 1.04]])
# A scan or a large file makes a step in the hit rate. A gap between sizes in which one of this height may lie is
# divided again, until it is this share of the size.
_MOST_BEND, _FINEST = 3e-3, 1e-3
# Up to this size a precise look takes consecutive whole sizes.
_LARGE = 100
_log = logging.getLogger("gec_jax")


def smallest_evicting(replayer: Replayer, rule: EvictionRule, goal: Goal, *, start: float, label: str) -> Sizing:
    curve = _ReplayedCurve(replayer, rule, goal, label)
    sizing, is_logged = least_size(curve, start), isinstance(replayer.source, Logged)
    own, policy, totals = curve.precise_look(sizing.outcome.slots)
    index = int(np.searchsorted(policy.capacities, sizing.outcome.slots))
    is_cold = bool(own.is_cold(totals)[index])
    if is_cold and sizing.slots is not None:
        if not is_logged:
            raise InputError(
                f"The caches were still cold after a warm-up of {totals.schedule.warmup:,} requests. Run `gec compare "
                f"--policies {label} --requests {4 * totals.schedule.count * own.source.sampled_shards}` with the same "
                "other flags."
            )
        _log.info(f"{label}: the caches were still filling when the warm-up ended. A longer trace may need less.")
    # Under a timer, contents also rise and fall with the traffic.
    if sizing.slots is None and is_logged and totals.may_yet_reach(goal.hit)[index]:
        sizing = sizing._replace(outcome=sizing.outcome._replace(still_filling=rule.lifetime is None or is_cold))
    for remark in own.remarks(policy, totals, goal.effort, index):
        _log.info(f"{label}: {remark}")
    return sizing


def smallest_placed(
    replayer: Replayer, placed: PlacedPolicy, goal: Goal, *, capped: bool, start: float, label: str
) -> Sizing:
    """The same for a policy that is placed again and again. Without a cap, its size is the goal's quantile."""

    def with_quantile(outcome: Outcome) -> Outcome:
        look = next(look for look in curve.precise + curve.rough if look.covers(outcome.slots))
        return outcome._replace(slots=math.ceil(look.at(outcome.slots, look.totals.size_quantile(goal.quantile))))

    curve = _ReplayedCurve(replayer, placed, goal, label)
    sizing = least_size(curve, start)
    if capped:
        return sizing
    outcome = with_quantile(sizing.outcome)
    cut = dataclasses.replace(placed, capacities=np.array([max(1.0, sizing.outcome.slots)]), cut_to=outcome.slots)
    hit, hit_se = replayer.run(cut, Effort(outcome.realizations), label=f"{label} cut").hit
    outcome = outcome._replace(hit_cut=Estimate(float(hit[0]), float(hit_se[0])))
    slots = None if sizing.slots is None else outcome.slots
    se = None if sizing.slots_se is None else sizing.slots_se * outcome.slots / sizing.outcome.slots
    return Sizing(slots, se, None, outcome, lambda multiple: with_quantile(sizing.around(multiple)))


class _Look(NamedTuple):
    """One replay, at several sizes side by side."""

    replayer: Replayer
    policy: ReplayPolicy
    totals: ReplayTotals

    def covers(self, size: float) -> bool:
        return bool(self.policy.capacities[0] <= size <= self.policy.capacities[-1])

    def gap_around(self, size: float) -> tuple[Floats, bool, bool]:
        """The sizes on either side; whether the hit rates rise between them as they do across the gaps beside that
        one; and whether they are as close as sizes need be.
        """
        sizes = self.policy.capacities
        gap = int(np.searchsorted(sizes, size)) - 1
        if size in sizes or not self.covers(size):
            return np.array([size, size]), True, True
        rates = np.array([each.value for each in (self.totals.hit, *self.totals.hits_with_sizes.values())])
        width = sizes[gap + 1] - sizes[gap]
        rises = np.diff(rates) / np.diff(sizes) * width
        bend = rises[:, [gap]] - (rises[:, max(0, gap - 1) : gap + 2] if len(sizes) > 2 else 0.0)
        return sizes[gap : gap + 2], np.abs(bend).max() <= _MOST_BEND, width <= max(1, _FINEST * size)

    def at(self, size: float, values: Floats) -> float:
        """Across a step, only the smaller size is sure to deliver."""
        ends, is_smooth, is_finest = self.gap_around(size)
        return float(np.interp(ends[0] if is_finest and not is_smooth else size, self.policy.capacities, values))


class _ReplayedCurve(HitCurve):
    """A size that lies between two that were replayed together gets figures between theirs."""

    def __init__(self, replayer: Replayer, sized: EvictionRule | PlacedPolicy, goal: Goal, label: str) -> None:
        parts = getattr(sized.order, "parts", 1) if isinstance(sized, EvictionRule) else 1
        survey, catalogue = replayer.simulator.survey, replayer.source.catalogue
        if isinstance(replayer.source, Logged):  # The caches also store the items that only come later.
            survey = dataclasses.replace(survey, popularity=catalogue.popularity, sizes=catalogue.sizes)
        if parts > 1 and survey.sizes is not None:  # The search must go on until every item is admitted.
            scale = max(1.0, parts * (survey.sizes.max() + 2) / max(survey.total, 1))
            survey = dataclasses.replace(survey, sizes=scale * survey.sizes)
        super().__init__(survey, goal, capped=True, slack=None)
        self._replayer, self._sized, self._label, self._latest_size = replayer, sized, label, 0.0
        self.rough: list[_Look] = []
        self.precise: list[_Look] = []  # The latest first.

    def rough_hit(self, budget: float) -> float:
        look = self._rough_look(budget, budget * _WIDE + np.array([-1, -0.3, 0.3, 1]))
        return look.at(budget, look.totals.hit.value)

    def hit(self, budget: float) -> Estimate[float]:
        look = self.precise_look(budget)
        return Estimate(*(look.at(budget, values) for values in look.totals.hit))

    def outcome(self, budget: float, *, rough: bool = False) -> Outcome:
        look = self._rough_look(budget, np.array([budget])) if rough else self.precise_look(budget)
        totals, at = look.totals, functools.partial(look.at, budget)
        (low, high), mean = totals.cache_band, totals.figures["cache_mean"]
        return Outcome(
            slots=math.ceil(budget),
            slots_se=0.0,
            hit=at(totals.hit.value),
            hit_se=at(totals.hit.se),
            cache_mean=at(mean.value),
            cache_mean_se=at(mean.se),
            cache_low=int(at(low)),
            cache_high=int(at(high)),
            cache_max=round(at(totals.cache_max)),
            hits={
                name + suffix: at(values)
                for name, estimate in totals.hits_with_sizes.items()
                for suffix, values in zip(("", "_se"), estimate, strict=True)
            },
            realizations=totals.realizations,
            periods=list(map(at, totals.period_hits)),
            shards=look.policy.shards if look.policy.shards > 1 else None,
            sampled=look.replayer.source.sampled_shards > 1,
        )

    def trusted_elasticity(self, measured: float) -> float:
        """Sizes that were replayed together met the same requests, so the slope between them has little noise."""
        look = self.precise_look(self._latest_size)
        sizes, hits = look.policy.capacities, look.totals.hit.value
        if sizes[0] <= 0 or not hits[-1] > hits[0] > 0:
            return measured
        return math.log(hits[-1] / hits[0]) / math.log(sizes[-1] / sizes[0])

    def precise_look(self, size: float) -> _Look:
        self._latest_size = size
        wanted = size + np.arange(-2.0, 2) if size <= _LARGE else size * _NARROW
        if (look := next((look for look in self.precise if look.covers(size)), None)) is not None:
            ends, is_smooth, is_finest = look.gap_around(size)
            if is_smooth or is_finest:
                return look
            wanted = np.linspace(ends[0], ends[1], len(_NARROW))
        self.precise.insert(0, self._look(wanted, self.goal.effort._replace(first_look=4), Purpose.SCORE))
        return self.precise_look(size)

    def _rough_look(self, size: float, wanted: Floats) -> _Look:
        if not any(look.covers(size) for look in self.rough):
            self.rough.append(self._look(wanted, Effort(2), Purpose.SEARCH))
        return next(look for look in self.rough if look.covers(size))

    def _look(self, wanted: Floats, effort: Effort, purpose: Purpose) -> _Look:
        sizes = np.unique(np.clip(np.round(wanted), 0, math.ceil(self.survey.max_budget)))
        replayer, sized = self._replayer, self._sized
        if isinstance(sized, PlacedPolicy):
            policy: ReplayPolicy = dataclasses.replace(sized, capacities=np.unique(np.maximum(sizes, 1)))
        else:
            replayer = replayer.long_enough(sized, sizes[0], float(np.median(sizes)))
            if purpose is Purpose.SEARCH and replayer.may_grow:
                replayer = replayer.fixed(replayer.source.count // 2)
            policy = replayer.policy(sized, sizes)
        return _Look(replayer, policy, replayer.run(policy, effort, purpose, label=self._label))
