"""The hit rate of a replay against the size of the caches, for the search in `search.py`."""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.engine.estimates import Estimate
from gec_jax.engine.simulator import Effort
from gec_jax.engine.stream import Purpose
from gec_jax.model.grouping import Values
from gec_jax.replay.counts import ReplayPolicy, ReplayTotals
from gec_jax.replay.requests import Logged, shards_remark
from gec_jax.replay.rules import EvictionRule
from gec_jax.replay.run import PlacedPolicy, Replayer
from gec_jax.sizing.search import Goal, HitCurve, Outcome, Sizing, least_size

# Capacities side by side, as multiples of a guess: for a rough look, and for a precise one around a large size.
_WIDE = np.array([0.75, 0.9, 1.1, 1.35])
_NARROW = np.array([0.96, 0.987, 1.013, 1.04])
# A scan or a large file makes a step in the hit rate. A gap between sizes in which one of this height may lie is
# divided again, until it is this share of the size.
_MOST_BEND = 3e-3
_FINEST = 1e-3
# Up to this size a precise look takes consecutive whole sizes.
_LARGE = 100
_ROUGH_REALIZATIONS = 2
_FIRST_LOOK = 4
# From some sizes, and whether a rough look will do, to what replays them.
_Prepare = Callable[[Values, bool], tuple[Replayer, ReplayPolicy]]
_log = logging.getLogger("gec_jax")


def smallest_evicting(replayer: Replayer, rule: EvictionRule, goal: Goal, *, start: float, label: str) -> Sizing:
    def prepare(sizes: Values, is_rough: bool) -> tuple[Replayer, ReplayPolicy]:
        own = replayer.long_enough(rule, sizes[0], float(np.median(sizes)))
        if is_rough and own.may_grow:
            own = own.fixed(own.source.count // 2)
        return own, own.policy(rule, sizes)

    curve = _ReplayedCurve(replayer, prepare, goal, label, getattr(rule.order, "parts", None))
    sizing = least_size(curve, start)
    look = curve.precise_look(sizing.outcome.slots)
    index, totals = look.index_of(sizing.outcome.slots), look.totals
    is_cold = sizing.slots is not None and look.replayer.is_cold(totals)[index]
    if is_cold and not isinstance(replayer.source, Logged):
        requests = 4 * totals.schedule.edges[-1] * look.replayer.source.sampled_shards
        raise InputError(
            f"The caches were still cold after a warm-up of {totals.schedule.warmup:,} requests. Run `gec compare "
            f"--policies {label} --requests {requests}` with the same other flags."
        )
    if is_cold:
        _log.info(f"{label}: the caches were still filling when the warm-up ended. A longer trace may need less.")
    if sizing.slots is None and isinstance(replayer.source, Logged) and totals.may_yet_reach(goal.hit)[index]:
        # Under a timer, contents also rise and fall with the traffic.
        is_filling = rule.lifetime is None or bool(look.replayer.is_cold(totals)[index])
        sizing = sizing._replace(outcome=sizing.outcome._replace(still_filling=is_filling))
    if sizing.outcome.shards is not None:
        _log.info(f"{label}: {shards_remark(sizing.outcome.shards, sizing.outcome.sampled)}")
    if remark := look.replayer.precision_remark(totals, goal.effort, index):
        _log.info(f"{label}: {remark}")
    look.replayer.warn_of_large_items(sizing.outcome.slots)
    return sizing


def smallest_placed(
    replayer: Replayer, placed: PlacedPolicy, goal: Goal, *, capped: bool, start: float, label: str
) -> Sizing:
    """The same for a policy that is placed again and again. Without a cap, its size is the goal's quantile."""

    def prepare(sizes: Values, is_rough: bool) -> tuple[Replayer, ReplayPolicy]:
        return replayer, dataclasses.replace(placed, capacities=np.unique(np.maximum(sizes, 1)))

    curve = _ReplayedCurve(replayer, prepare, goal, label)
    sizing = least_size(curve, start)
    if capped:
        return sizing

    def with_quantile(outcome: Outcome) -> Outcome:
        look = curve.any_look(outcome.slots)
        return outcome._replace(slots=math.ceil(look.at(outcome.slots, look.totals.size_quantile(goal.quantile))))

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

    def index_of(self, size: float) -> int:
        return int(np.searchsorted(self.policy.capacities, size))

    def gap_around(self, size: float) -> Values:
        index = self.index_of(size)
        return self.policy.capacities[max(0, index - 1) : index + 1]

    def is_smooth_at(self, size: float) -> bool:
        """Whether the hit rates rise across the gap around a size as they do across the gaps beside it."""
        sizes, gap = self.policy.capacities, self.index_of(size) - 1
        if size in sizes:
            return True
        rates = np.array([each.value for each in (self.totals.hit, *self.totals.hits_with_sizes.values())])
        rises = np.diff(rates) / np.diff(sizes) * (sizes[gap + 1] - sizes[gap])
        beside = rises[:, max(0, gap - 1) : gap + 2] if len(sizes) > 2 else 0.0
        return bool(np.abs(rises[:, [gap]] - beside).max() <= _MOST_BEND)

    def is_finest_at(self, size: float) -> bool:
        return bool(np.ptp(self.gap_around(size)) <= max(1, _FINEST * size))

    def at(self, size: float, values: Values) -> float:
        if self.is_finest_at(size) and not self.is_smooth_at(size):  # Only the smaller size is sure to deliver.
            size = self.gap_around(size)[0]
        return float(np.interp(size, self.policy.capacities, values))

    def estimate_at(self, size: float, estimate: Estimate) -> Estimate[float]:
        return Estimate(self.at(size, estimate.value), self.at(size, estimate.se))


class _ReplayedCurve(HitCurve):
    """A size that lies between two that were replayed together gets figures between theirs.

    Caches may admit only items under one of so many `parts` of their size.
    """

    def __init__(self, replayer: Replayer, prepare: _Prepare, goal: Goal, label: str, parts: int | None = None) -> None:
        survey, catalogue = replayer.simulator.survey, replayer.source.catalogue
        if isinstance(replayer.source, Logged):  # The caches also store the items that only come later.
            survey = dataclasses.replace(survey, popularity=catalogue.popularity, sizes=catalogue.sizes)
        if parts is not None and survey.sizes is not None:  # The search must go on until every item is admitted.
            scale = max(1.0, parts * (survey.sizes.max() + 2) / max(survey.total, 1))
            survey = dataclasses.replace(survey, sizes=scale * survey.sizes)
        super().__init__(survey, goal, capped=True, slack=None)
        self._prepare, self._label = prepare, label
        self._rough: list[_Look] = []
        self._precise: list[_Look] = []
        self._latest_size = 0.0

    def rough_hit(self, budget: float) -> float:
        look = self._rough_look(budget, budget * _WIDE + np.array([-1, -0.3, 0.3, 1]))
        return look.at(budget, look.totals.hit.value)

    def hit(self, budget: float) -> Estimate[float]:
        look = self.precise_look(budget)
        return look.estimate_at(budget, look.totals.hit)

    def outcome(self, budget: float, *, rough: bool = False) -> Outcome:
        look = self._rough_look(budget, np.array([budget])) if rough else self.precise_look(budget)
        totals, shards = look.totals, look.policy.shards_at(look.index_of(budget))
        hits = {}
        for name, estimate in totals.hits_with_sizes.items():
            hits[name], hits[f"{name}_se"] = look.estimate_at(budget, estimate)
        hit, mean = look.estimate_at(budget, totals.hit), look.estimate_at(budget, totals.cache_mean)
        return Outcome(
            slots=math.ceil(budget),
            slots_se=0.0,
            hit=hit.value,
            hit_se=hit.se,
            cache_mean=mean.value,
            cache_mean_se=mean.se,
            cache_low=int(look.at(budget, totals.cache_band[0])),
            cache_high=int(look.at(budget, totals.cache_band[1])),
            cache_max=round(look.at(budget, totals.cache_max)),
            hits=hits,
            realizations=totals.realizations,
            periods=[look.at(budget, hits) for hits in totals.period_hits],
            shards=shards if shards > 1 else None,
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
        look = next((look for look in reversed(self._precise) if look.covers(size)), None)
        if look is None:
            wanted = size + np.arange(-2.0, 2) if size <= _LARGE else size * _NARROW
        elif look.is_smooth_at(size) or look.is_finest_at(size):
            return look
        else:
            low, high = look.gap_around(size)
            wanted = np.linspace(low, high, len(_NARROW))
        self._precise.append(self._look(wanted, self.goal.effort._replace(first_look=_FIRST_LOOK), Purpose.SCORE))
        return self.precise_look(size)

    def _rough_look(self, size: float, wanted: Values) -> _Look:
        if not any(look.covers(size) for look in self._rough):
            self._rough.append(self._look(wanted, Effort(_ROUGH_REALIZATIONS), Purpose.SEARCH))
        return next(look for look in self._rough if look.covers(size))

    def any_look(self, size: float) -> _Look:
        return next(look for look in (*reversed(self._precise), *self._rough) if look.covers(size))

    def _look(self, wanted: Values, effort: Effort, purpose: Purpose) -> _Look:
        sizes = np.unique(np.clip(np.round(wanted), 0, math.ceil(self.survey.max_budget)))
        replayer, policy = self._prepare(sizes, purpose is Purpose.SEARCH)
        return _Look(replayer, policy, replayer.run(policy, effort, purpose, label=self._label))
