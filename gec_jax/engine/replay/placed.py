"""Policies that place ahead, over time: placed once, or again and again from the requests so far."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.sample import Parts
from gec_jax.engine.planning import Plan
from gec_jax.engine.replay.network import ReplayNetwork, RequestBatch
from gec_jax.engine.replay.policy import ReplayPolicy, Run, Served, Server
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.steps import Keys, place_once
from gec_jax.engine.stream import FOR_PLACING, Streams
from gec_jax.model.demand.arrivals import HOUR, Numbers
from gec_jax.model.demand.catalogue import Catalogue
from gec_jax.model.demand.columns import Values
from gec_jax.model.demand.requests import Requests

_FEWEST_ITEMS = 128


@dataclass(eq=False)
class PlacedPolicy(ReplayPolicy):
    """`plan_for` sizes the policy for a simulator's catalogue and a capacity.

    If it `learns`, that catalogue is what has been asked for so far, with counts that halve every `memory` hours. It
    is then placed every `refit` hours, or else once, when the warm-up ends. For a log with places, `learnt_from`
    gives the simulator of what so many first requests show, and the items of its catalogue. Every cache is
    `cut_to` a size, if one is given.
    """

    simulator: Simulator
    plan_for: Callable[[Simulator, float], Plan]
    capacities: Values
    learns: bool
    refit: float | None = None
    memory: float | None = None
    learnt_from: Callable[[int], tuple[Simulator, NDArray[np.intp]]] | None = None
    cut_to: float | None = None

    def __post_init__(self) -> None:
        self.needs_times = self.refit is not None or self.memory is not None
        self.evicts = False

    def start(self, run: Run) -> Server:
        placements = [_Placements(self, run, network) for network in run.networks]

        def serve(batches: list[RequestBatch], *, with_held: bool) -> Callable[[], list[Served]]:
            return lambda: [each.serve(batch) for each, batch in zip(placements, batches, strict=True)]

        return serve

    @functools.cached_property
    def known_plans(self) -> list[Plan]:
        return self.plans(self.simulator)

    def plans(self, simulator: Simulator) -> list[Plan]:
        plans = (self.plan_for(simulator, capacity) for capacity in self.capacities.tolist())
        return [simulator.planner.item_by_item(plan) for plan in plans]


def padding_for(items: int) -> int:
    """How many items that nobody wants a catalogue gets, so that most refits share a compilation."""
    return max(_FEWEST_ITEMS, 2 * 4 ** math.ceil(math.log(items / 2, 4) + 1e-9)) - items


class _Contents(NamedTuple):
    """Whether each node has `stored` each column, the `column` of each item, and the space `held` at each node.

    The last column is stored nowhere, and the last entry of `column` stands for every later item.
    """

    stored: NDArray[np.bool_]
    column: NDArray[np.intp]
    held: Values

    def columns(self, item: NDArray) -> NDArray[np.intp]:
        return self.column.take(item, mode="clip")


class _Placements:
    """The placement at each capacity in one realization, and the counts from which the next is made."""

    def __init__(self, policy: PlacedPolicy, run: Run, network: ReplayNetwork) -> None:
        self._policy, self._source, self._network = policy, run.source, network
        self._warmup, self._names_holder = run.warmup, run.names_holder
        self._served = 0
        nodes = len(network.size)
        empty = _Contents(np.zeros((nodes, 1), bool), np.zeros(1, np.intp), np.zeros(nodes))
        self._contents = [empty] * len(policy.capacities)
        self._writes = np.zeros(len(policy.capacities))
        self._counts: Values = np.zeros(0)
        self._ranks: Numbers = np.zeros(0, np.int32)
        self._period = self._counted_at = 0.0
        self._drawn = functools.lru_cache(maxsize=4)(self._draw)
        if not policy.learns:
            self._place(policy.simulator, policy.known_plans, np.arange(len(run.source.catalogue)))

    def serve(self, batch: RequestBatch) -> Served:
        policy, count = self._policy, len(batch.item)
        period = np.full(count, float(self._served >= self._warmup))
        if policy.refit is not None and batch.time is not None:
            period = np.floor(batch.time / (policy.refit * HOUR) * (1 + 1e-14))
        holder = np.full((count, len(self._contents)), -1, np.int32)
        edges = [0, *np.flatnonzero(np.diff(period)) + 1, count]
        for part in map(slice, edges, edges[1:]):
            if policy.learns and period[part.start] > self._period:
                self._period = period[part.start]
                self._refit(self._served + int(part.start))
            row, entry = batch.covering.rows(part).entries()
            node = batch.covering.node[entry]
            for index, contents in enumerate(self._contents):
                holding = np.flatnonzero(contents.stored[node, contents.columns(batch.item[part])[row]])
                nearest = holding[np.diff(row[holding], prepend=-1) > 0]
                holder[part.start + row[nearest], index] = node[nearest]
            if policy.learns and policy.learnt_from is None:
                self._count(batch.item[part], batch.rank[part], None if batch.time is None else batch.time[part])
        self._served += count
        writes, self._writes = self._writes, np.zeros_like(self._writes)
        held = np.column_stack([contents.held for contents in self._contents])
        return Served(holder >= 0, writes, held, holder if self._names_holder else None)

    def _count(self, item: Numbers, rank: Numbers, time: Values | None) -> None:
        if (more := int(item.max()) + 1 - len(self._counts)) > 0:
            self._counts, self._ranks = np.pad(self._counts, (0, 2 * more)), np.pad(self._ranks, (0, 2 * more))
        weight = 1.0 * (rank < len(self._source.catalogue))
        if self._policy.memory is not None and time is not None:
            half_life = self._policy.memory * HOUR
            self._counts *= 0.5 ** ((time[-1] - self._counted_at) / half_life)
            weight, self._counted_at = weight * 0.5 ** ((time[-1] - time) / half_life), time[-1]
        np.add.at(self._counts, item, weight)
        self._ranks[item] = rank

    def _refit(self, requests: int) -> None:
        """Place from that many first requests."""
        if self._policy.learnt_from is not None and requests:
            learnt, items = self._policy.learnt_from(requests)
            self._place(learnt, self._policy.plans(learnt), items)
            return
        simulator, sizes = self._policy.simulator, self._source.catalogue.sizes
        seen = np.flatnonzero(self._counts > 1e-12 * self._counts.max(initial=0))
        if not seen.size:
            return
        seen = seen[np.argsort(-self._counts[seen], kind="stable")]
        padding = 0, padding_for(len(seen))
        popularity = np.pad(self._counts[seen] / self._counts[seen].sum(), padding)
        catalogue = Catalogue((), popularity)
        if sizes is not None:
            sizes = np.pad(sizes[self._ranks[seen]], padding, constant_values=max(1, sizes[self._ranks[seen]].max()))
            catalogue = Catalogue((), popularity, sizes, popularity * sizes / (popularity @ sizes or 1))
        learnt = copy.copy(simulator)
        learnt.scenario = copy.copy(simulator.scenario)
        learnt.scenario.requests = Requests(catalogue, "none", simulator.scenario.requests.weigh)
        vars(learnt).pop("planner", None)
        learnt.survey = dataclasses.replace(
            simulator.survey, popularity=learnt.scenario.requests.popularity, sizes=sizes
        )
        self._place(learnt, self._policy.plans(learnt), seen)

    def _place(self, simulator: Simulator, plans: list[Plan], items: NDArray[np.intp]) -> None:
        """`items` are those of the simulator's catalogue, in its order."""
        sizes, nodes = simulator.survey.sizes, len(self._network.size)
        for index, (plan, old) in enumerate(zip(plans, self._contents, strict=True)):
            needs, columns = simulator.needs(plan)[0], plan.columns
            keys, parts = self._drawn(simulator.streams, needs)
            cut = None if self._policy.cut_to is None else columns.under(self._policy.cut_to, simulator.survey.mix)
            placed = place_once(plan.policy, keys, parts, simulator.offer(plan), needs.reach, cut).stored[:nodes]
            stored = np.pad(placed, [(0, nodes - len(placed)), (0, 1)]) & (self._network.size > 0)[:, None]
            member = np.arange(len(items)) if columns.member is None else columns.member[: len(items)]
            column = np.full(items.max() + 2, columns.count)
            column[items] = member
            held = stored @ np.bincount(member, None if sizes is None else sizes[: len(items)], columns.count + 1)
            simulator.check_cap(
                type(plan.policy).__name__, plan, held, self._network.size if simulator.survey.mix else None
            )
            # The items that go from one old column to one new column are written to the same nodes.
            moves, many = np.unique(member * old.stored.shape[1] + old.columns(items), return_counts=True)
            now, before = np.divmod(moves, old.stored.shape[1])
            self._writes[index] += np.count_nonzero(stored[:, now] & ~old.stored[:, before], axis=0) @ many
            self._contents[index] = _Contents(stored, column, held.astype(float))

    def _draw(self, streams: Streams, needs: Needs) -> tuple[Keys, Parts]:
        number = self._network.number
        return next(streams.keyed(needs, self._network.purpose, range(number, number + 1), only=FOR_PLACING))
