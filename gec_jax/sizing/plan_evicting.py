"""Plans for caches that evict, which only a replay can score.

The sites that get a cache are the first in the order in which they cover users, and a search decides how many. One
replay at several multiples of their sizes then shows how much each site serves at each size, and a knapsack over
those curves shares the total out again. That is exact if only the nearest site answers. Otherwise the sites affect
each other, so new sizes are kept only if their own replay gains.
"""

import copy
import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import cast

import numpy as np
from scipy import optimize

from gec_jax.engine.estimates import Estimate
from gec_jax.engine.simulator import Effort
from gec_jax.engine.stream import Purpose
from gec_jax.model.places import Floats
from gec_jax.replay.counts import CoveringNodes, NodeFilter, Observer, ReplayNetwork, ReplayTotals, RequestBatch, Served
from gec_jax.replay.requests import Drawn
from gec_jax.replay.rules import EvictionRule
from gec_jax.replay.run import Replayer
from gec_jax.settings.running import Sampling
from gec_jax.sizing.plan import Constraints, Resizing, SitePlan, StoragePlanner, concave_corners
from gec_jax.sizing.plan_placed import sample_users
from gec_jax.sizing.score import ExactDemand

# In turn, each site's size is tried at so many multiples, from one over each of these factors up to that factor.
# Sites that affect each other gain nothing from the finer ones.
_MULTIPLES, _SPREADS, _FINER_SPREADS = 8, (4.0, 1.7), (1.25, 1.06)
# Every so many-th request of a log is kept out of the search, to confirm its sizes.
_CONFIRMING = 4
# Where chance decides where requests arise, a search replays about so many, in at most so many realizations.
_SEARCHED_REQUESTS, _MOST_REALIZATIONS = 300_000, 8
# Only the steady state of drawn requests matters, so this share of their warm-up may hasten it.
_PRIMED = 0.6
# When sites are put in order, each covers only this share of its users, so that the order goes on once all are covered.
_COVERED_SHARE = 0.9
# A cache that serves too much shrinks by this power of its excess, since its load falls far more slowly than its size.
_SHRINKING = 3
# An order may admit only items under a tenth of the cache.
_AMPLE_ITEMS = 12
_FIT = operator.attrgetter("fit")
_Narrow = Callable[[CoveringNodes], CoveringNodes]


class _HolderCounts:
    """What each site has `served` of each part of one realization's scored requests, under each of so many `plans`.
    The last site is the origin."""

    def __init__(self, network: ReplayNetwork, plans: int, by_bytes: bool) -> None:
        self._by_bytes, self._seen, self.served = by_bytes, 0, np.zeros((plans, 2, len(network.size) + 1))

    def add(self, batch: RequestBatch, served: Served) -> None:
        assert served.holder is not None
        width, weight = self.served.shape[-1], batch.sent if self._by_bytes else None
        first = width * ((self._seen + np.arange(len(batch.item))) % _CONFIRMING == _CONFIRMING - 1)
        self._seen += len(first)
        for counts, holder in zip(self.served, served.holder.T, strict=True):
            counts += np.bincount(first + holder % width, weight, 2 * width).reshape(2, width)


class EvictingPlanner(StoragePlanner):
    """`rule_for` gives the rule for some sizes. Final plans are replayed just as by `gec replay`, with its `replayer`
    and its `effort_for` a run. The search replays less, and with other draws."""

    def __init__(
        self,
        replayer: Replayer,
        rule_for: Callable[[Floats], EvictionRule],
        effort_for: Callable[[Replayer, Effort], Effort],
        constraints: Constraints,
        today: Floats,
    ) -> None:
        links = ExactDemand.of(sample_users(replayer.simulator), len(today))
        sizes = replayer.source.catalogue.item_sizes
        super().__init__(replayer.simulator, constraints, today, max(sizes.sum(), _AMPLE_ITEMS * sizes.max()), links)
        self._replayer, self._rule_for, self._effort_for = replayer, rule_for, effort_for
        self._rule: EvictionRule | None = None
        self._links = links._replace(popularity=np.ones((1, 1))).merged()
        self._order = constraints.covering_order(_COVERED_SHARE * self._links.hears, self._links.weight)[0]
        # The best proportions so far, which quick plans keep.
        self._shape = self._by_load(len(self._order))
        self._plan = functools.cache(self._replayed)

    def with_sizes(self, sizes: Floats) -> SitePlan:
        return self._plan(sizes.tobytes(), is_final=False)

    def final(self, plan: SitePlan) -> SitePlan:
        return self._within_load(plan.sizes, plan.sizes.copy(), plan.total, is_final=True)

    def plans_around(self, total: float, *, is_thorough: bool) -> Resizing:
        if not (is_thorough and len(self._order)):
            return self._resizing(self._shape)
        are_apart = self.simulator.scenario.nearest_only
        most = int(max(1, min(len(self._order), total // self.constraints.step)))
        plans = [self._resizing(shape)(total) for shape in (self._shape, self._by_load(most))]
        curves: list[tuple[Floats, Floats]] = []

        def misses(log_count: float) -> float:
            plans.append(self._resizing(self._by_load(round(math.exp(log_count))))(total))
            return 1 - plans[-1].fit

        def shared_out(total: float) -> SitePlan:
            sizes, served = np.concatenate(curves if are_apart else curves[-1:], axis=1)
            return self._resizing(_knapsack(sizes, np.minimum(served, self.constraints.max_load), total))(total)

        # Fewer caches hold fewer copies of each item, but more of them cover more users.
        if not are_apart:
            optimize.minimize_scalar(misses, bounds=(0, math.log(most)), options={"xatol": 0.15})
        for spread in _SPREADS + _FINER_SPREADS * are_apart:
            wanted = np.outer(np.geomspace(1 / spread, spread, _MULTIPLES), max(plans, key=_FIT).sizes)
            table = np.minimum(np.ceil(wanted / self.constraints.step) * self.constraints.step, self.largest_size)
            # These draws are not those that judge the result, which would favour sizes that follow their noise.
            curves.append((table, _served(self._replay(table, Purpose.TUNE))[:, 0]))
            plans.append(shared_out(total))
        self._shape = (best := max(plans, key=_FIT)).sizes
        return shared_out if are_apart and best not in plans[:2] else self._resizing(self._shape)

    def replay_in_full(self, sizes: Floats, observe: Callable[[ReplayNetwork], Observer] | None = None) -> ReplayTotals:
        rule = self._rule_for(sizes)
        replayer = _counting(self._replayer, rule, sizes[None])
        replayer.observe = observe or replayer.observe
        effort = self._effort_for(replayer, Effort(None, Sampling().precision))
        return replayer.run(replayer.policy(rule, sizes[None]), effort, label="final plan")

    def lost_if_nearest(self, plan: SitePlan, built: NodeFilter) -> float:
        """The hit rate that is lost if only the nearest of the `built` sites may answer."""

        def nearest(covering: CoveringNodes) -> CoveringNodes:
            covering = built(covering)
            return covering._replace(heard=np.minimum(covering.heard, 1))

        alone = self._replay(plan.sizes[None], narrow=nearest).hit.value[0]
        return self.with_sizes(plan.sizes).hit.value - float(alone)

    def lost_without(self, plan: SitePlan) -> Floats:
        """The hit rate that is lost without each new site's cache, and each that may matter most; else NaN.

        A cache that fails costs hardly more than it served, so the others need no replay.
        """
        hit, losses = self.with_sizes(plan.sizes).hit.value, np.where(plan.served > 0, np.nan, 0)
        for site in np.argsort(-plan.served)[: np.count_nonzero(plan.served)].tolist():
            if self.constraints.is_candidate[site] or plan.served[site] > np.nanmax(np.append(losses, 0)):
                losses[site] = hit - self.with_sizes(plan.sizes * (np.arange(len(losses)) != site)).hit.value
        return losses

    def _by_load(self, count: int) -> Floats:
        """What the first so many sites would be asked for, if each user asked evenly among those that it hears."""
        hears, is_open = self._links.hears, np.isin(np.arange(self._links.hears.shape[1]), self._order[:count])
        return is_open * (hears.T @ (self._links.weight / np.maximum(hears @ is_open, 1)))

    def _resizing(self, shape: Floats) -> Resizing:
        return functools.partial(self._within_load, shape, np.full(len(shape), self.largest_size), is_final=False)

    def _within_load(self, shape: Floats, largest: Floats, total: float, *, is_final: bool) -> SitePlan:
        """Sizes in about these proportions. The `largest` size of each site that serves too much is lowered."""
        step, most = self.constraints.step, self.constraints.max_load
        while True:
            plan = self._plan(_scaled(shape, total, step, largest).tobytes(), is_final=is_final)
            if not (is_over := plan.served > most).any():
                return plan
            factor = np.clip((most / plan.served[is_over]) ** _SHRINKING, 0.1, 0.97)
            largest[is_over] = plan.sizes[is_over] * factor // step * step

    def _replayed(self, key: bytes, *, is_final: bool) -> SitePlan:
        """Drawn requests need no second part, since the final replay draws others."""
        sizes = np.frombuffer(key)
        totals = self.replay_in_full(sizes) if is_final else self._replay(sizes[None])
        (first, second, both), hit = _served(totals)[0], Estimate(*(float(each[0]) for each in totals.hit))
        parts = (hit.value,) * 2 if isinstance(self._replayer.source, Drawn) else (first.sum(), second.sum())
        return SitePlan(sizes, parts[0], hit, both, parts)

    def _replay(self, table: Floats, purpose: Purpose = Purpose.SEARCH, narrow: _Narrow | None = None) -> ReplayTotals:
        """Each row of sizes, side by side."""
        self._rule = rule = self._rule or self._rule_for(table[0])
        replayer = copy.copy(self._replayer)
        if replayer.may_grow and isinstance(source := replayer.source, Drawn):
            replayer.source = dataclasses.replace(source, count=_SEARCHED_REQUESTS, primed=_PRIMED * replayer.warmup)
        replayer = _counting(replayer, rule, table).fixed()
        replayer.periods, replayer.narrow = 0, narrow or replayer.narrow
        effort = Effort(min(_MOST_REALIZATIONS, math.ceil(_SEARCHED_REQUESTS / replayer.source.count)))
        return replayer.run(replayer.policy(rule, table), effort, purpose, label="plan")


def _counting(replayer: Replayer, rule: EvictionRule, table: Floats) -> Replayer:
    """One that runs long enough for each row of sizes, and counts what the sites serve."""
    replayer = replayer.long_enough(rule, table[table > 0].min(initial=table.max()), table.mean())
    by_bytes = replayer.simulator.scenario.requests.weigh == "bytes"
    replayer.observe = lambda network: _HolderCounts(network, len(table), by_bytes)
    return replayer


def _served(totals: ReplayTotals) -> Floats:
    """The share that each site serves (plans, 3, sites): of the first part of the requests, the second, and both."""
    counts = np.sum([cast(_HolderCounts, each).served for each in totals.observers], axis=0)
    counts = np.concatenate([counts, counts.sum(axis=1, keepdims=True)], axis=1)
    return counts[..., :-1] / np.maximum(counts.sum(axis=2, keepdims=True), 1e-300)


def _knapsack(sizes: Floats, served: Floats, total: float) -> Floats:
    """The sizes within the total that serve most, by the concave hull of what each site has `served` at its `sizes`."""
    stretches: list[tuple[float, float, int]] = []
    for site in np.flatnonzero(sizes[0]).tolist():
        tried, first = np.unique(np.append(0, sizes[:, site]), return_index=True)
        hits = np.append(0, served[:, site])[first]
        corners = concave_corners(tried, hits)
        widths = np.diff(tried[corners])
        stretches += zip(-np.diff(hits[corners]) / widths, widths, [site] * len(widths), strict=True)
    _, widths, sites = np.array(sorted(stretches)).reshape(-1, 3).T
    taken = np.clip(total - (np.cumsum(widths) - widths), 0, widths)
    return np.bincount(sites.astype(int), taken, sizes.shape[1]).astype(float)


def _scaled(shape: Floats, total: float, step: float, largest: Floats) -> Floats:
    """Whole steps that add up to the total, if the `largest` sizes allow it, in about the proportions of the `shape`.

    Each of its sites gets at least a step, or if there are too few, each of the first in size.
    """
    shape, sizes = shape * (largest > 0), np.zeros(len(shape))
    sites = np.argsort(-shape, kind="stable")[: min(int(np.count_nonzero(shape)), int(total // step))]
    if len(sites):
        shape, most = shape[sites], largest[sites] / step
        bends = np.unique(np.append(1 / shape, most / shape))
        factor = np.interp(total // step, [np.clip(bend * shape, 1, most).sum() for bend in bends], bends)
        ends = np.round(np.cumsum(np.clip(factor * shape, 1, most)))
        sizes[sites] = step * np.minimum(np.diff(ends, prepend=0), most)
    return sizes
