"""Policies that place ahead, over time: placed once, or again and again from the requests so far."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from gec_jax.engine.compiling import OptimizationLevel, compiler_options
from gec_jax.engine.layout import CatalogueArrays, Parts
from gec_jax.engine.planning import Plan
from gec_jax.engine.replay.contender import Contender, Served, Server
from gec_jax.engine.replay.ground import Batch, CoveringNodes, Ground
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.steps import Keys, as_key, checked_placement
from gec_jax.model.demand.arrivals import HOUR, Numbers, Source
from gec_jax.model.demand.catalogue import Catalogue
from gec_jax.model.demand.columns import Values
from gec_jax.model.demand.requests import Requests
from gec_jax.policies.base import Policy

_FEWEST_ITEMS = 128


@dataclass(eq=False)
class Placing(Contender):
    """`plan_for` sizes the policy for a simulator's catalogue and a capacity.

    If it `learns`, that catalogue is what has been asked for so far, with counts that halve every `memory` hours. It
    is then placed every `refit` hours, or else once, when the warm-up ends.
    """

    simulator: Simulator
    plan_for: Callable[[Simulator, float], Plan]
    capacities: Values
    learns: bool
    refit: float | None = None
    memory: float | None = None

    def __post_init__(self) -> None:
        self.needs_times, self.evicts = self.refit is not None or self.memory is not None, False

    def start(self, source: Source, grounds: list[Ground], warmup: int) -> Server:
        planners = [_Planner(self, source, ground, warmup) for ground in grounds]
        return lambda batches: lambda: [each.serve(batch) for each, batch in zip(planners, batches, strict=True)]

    @functools.cached_property
    def known_plans(self) -> list[Plan]:
        return self.plans(self.simulator)

    def plans(self, simulator: Simulator) -> list[Plan]:
        plans = (self.plan_for(simulator, capacity) for capacity in self.capacities.tolist())
        return [simulator.planner.item_by_item(plan) for plan in plans]


class _Stock(NamedTuple):
    """What each node has `stored` of each column, and the room that it takes. The last column is stored nowhere,
    and the last of `column` stands for every later item.
    """

    stored: NDArray[np.bool_]
    column: NDArray[np.intp]
    held: Values

    def columns(self, item: NDArray) -> NDArray[np.intp]:
        return self.column.take(item, mode="clip")


class _Planner:
    """One realization."""

    def __init__(self, placing: Placing, source: Source, ground: Ground, warmup: int) -> None:
        self._placing, self._source, self._ground, self._until_scored = placing, source, ground, warmup
        nothing = _Stock(np.zeros((len(ground.size), 1), bool), np.zeros(1, np.intp), np.zeros(len(ground.size)))
        self._stocks, self._writes = [nothing] * len(placing.capacities), np.zeros(len(placing.capacities))
        self._counts: Values = np.zeros(0)
        self._ranks: Numbers = np.zeros(0, np.int32)
        self._period = self._counted_at = 0.0
        self._drawn = functools.lru_cache(maxsize=4)(self._draw)
        if not placing.learns:
            self._restock(placing.simulator, placing.known_plans, np.arange(len(source.catalogue)))

    def serve(self, batch: Batch) -> Served:
        placing, count = self._placing, len(batch.item)
        period = np.full(count, float(self._until_scored <= 0))
        if placing.refit is not None and batch.time is not None:
            period = np.floor(batch.time / (placing.refit * HOUR) * (1 + 1e-14))
        self._until_scored -= count
        hit, edges = np.zeros((count, len(self._stocks)), bool), [0, *np.flatnonzero(np.diff(period)) + 1, count]
        for part in map(slice, edges, edges[1:]):
            if placing.learns and period[part.start] > self._period:
                self._period = period[part.start]
                self._refit()
            row, entry = CoveringNodes(
                batch.hearers.start[part], batch.hearers.heard[part], batch.hearers.node
            ).entries()
            node = batch.hearers.node[entry]
            for lane, stock in enumerate(self._stocks):
                hit[part.start + row[stock.stored[node, stock.columns(batch.item[part])[row]]], lane] = True
            if placing.learns:
                self._count(batch.item[part], batch.rank[part], None if batch.time is None else batch.time[part])
        writes, self._writes = self._writes, np.zeros_like(self._writes)
        return Served(hit, writes, np.column_stack([stock.held for stock in self._stocks]))

    def _count(self, item: Numbers, rank: Numbers, time: Values | None) -> None:
        if (more := int(item.max()) + 1 - len(self._counts)) > 0:
            self._counts, self._ranks = np.pad(self._counts, (0, 2 * more)), np.pad(self._ranks, (0, 2 * more))
        weight = 1.0 * (rank < len(self._source.catalogue))
        if self._placing.memory is not None and time is not None:
            half_life = self._placing.memory * HOUR
            self._counts *= 0.5 ** ((time[-1] - self._counted_at) / half_life)
            weight, self._counted_at = weight * 0.5 ** ((time[-1] - time) / half_life), time[-1]
        np.add.at(self._counts, item, weight)
        self._ranks[item] = rank

    def _refit(self) -> None:
        """The catalogue is padded with items that nobody wants, so that most refits share a compilation."""
        simulator, sizes = self._placing.simulator, self._source.catalogue.sizes
        seen = np.flatnonzero(self._counts > 1e-12 * self._counts.max(initial=0))
        if not seen.size:
            return
        seen = seen[np.argsort(-self._counts[seen], kind="stable")]
        padding = 0, max(_FEWEST_ITEMS, 2 * 4 ** math.ceil(math.log(len(seen) / 2, 4) + 1e-9)) - len(seen)
        popularity = np.pad(self._counts[seen] / self._counts[seen].sum(), padding)
        catalogue = Catalogue((), popularity)
        if sizes is not None:
            sizes = np.pad(sizes[self._ranks[seen]], padding, constant_values=max(1, sizes[self._ranks[seen]].max()))
            catalogue = Catalogue((), popularity, sizes, popularity * sizes / (popularity @ sizes or 1))
        learnt = copy.copy(simulator)
        learnt.scenario = copy.copy(simulator.scenario)
        learnt.scenario.requests = requests = Requests(catalogue, "none", simulator.scenario.requests.weigh)
        vars(learnt).pop("planner", None)
        learnt.survey = dataclasses.replace(simulator.survey, popularity=requests.worth, sizes=sizes)
        self._restock(learnt, self._placing.plans(learnt), seen)

    def _restock(self, simulator: Simulator, plans: list[Plan], items: NDArray[np.intp]) -> None:
        """`items` are those of the simulator's catalogue, in its order."""
        sizes, nodes = simulator.survey.sizes, len(self._ground.size)
        for lane, (plan, old) in enumerate(zip(plans, self._stocks, strict=True)):
            needs, columns = simulator.needs(plan)[0], plan.columns
            keys, parts = self._drawn(needs)
            placed = np.asarray(_placer()(plan.policy, keys.policy, parts, simulator.offer(plan), needs.reach))[:nodes]
            stored = np.pad(placed, [(0, nodes - len(placed)), (0, 1)]) & (self._ground.size > 0)[:, None]
            member = np.arange(len(items)) if columns.member is None else columns.member[: len(items)]
            column = np.full(items.max() + 2, columns.count)
            column[items] = member
            held = stored @ np.bincount(member, None if sizes is None else sizes[: len(items)], columns.count + 1)
            simulator.check_cap(
                type(plan.policy).__name__, plan, held, self._ground.size if simulator.survey.mix else None
            )
            moves, many = np.unique(member * old.stored.shape[1] + old.columns(items), return_counts=True)
            now, before = np.divmod(moves, old.stored.shape[1])
            self._writes[lane] += np.count_nonzero(stored[:, now] & ~old.stored[:, before], axis=0) @ many
            self._stocks[lane] = _Stock(stored, column, held.astype(float))

    def _draw(self, needs: Needs) -> tuple[Keys, Parts]:
        streams, (purpose, number) = self._placing.simulator.streams, self._ground[:2]
        keys, parts = next(streams.keyed(needs, purpose, number, number + 1))
        return keys, parts.joined(streams.layout(needs).fixed).only("nodes", "fitting", "neighbours")


def _place(policy: Policy, key: Array, parts: Parts, offer: CatalogueArrays, reach: Array) -> Array:
    return checked_placement(policy, as_key(key), parts.network(offer, reach))


def _placer() -> Callable[[Policy, Array, Parts, CatalogueArrays, float], Array]:
    return jax.jit(_place, compiler_options=compiler_options(OptimizationLevel.FULL))
