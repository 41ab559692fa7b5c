"""Replaying realizations until there are enough, and for long enough."""

import copy
import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.core.sample import Parts
from gec_jax.engine.planning import Plan
from gec_jax.engine.scenario import Needs
from gec_jax.engine.simulator import Effort, Simulator, next_look
from gec_jax.engine.steps import Keys, place_once
from gec_jax.engine.stream import FOR_PLACING, Purpose, Streams
from gec_jax.model.catalogue import Catalogue
from gec_jax.model.grouping import Values
from gec_jax.model.traffic import Requests
from gec_jax.replay.counts import (
    PLACES_PER_NODE,
    Observer,
    RealizationCounts,
    ReplayNetwork,
    ReplayNetworks,
    ReplayPolicy,
    ReplayTotals,
    RequestBatch,
    Run,
    Schedule,
    Served,
    Server,
    request_batches,
)
from gec_jax.replay.evicting import LONGEST_LIST, LONGEST_QUEUE, EvictingPolicy, OneCache
from gec_jax.replay.loop import host_cores
from gec_jax.replay.orders import EvictionOrder
from gec_jax.replay.requests import (
    HOUR,
    SLOTS_PER_SHARD,
    Conditions,
    Drawn,
    Logged,
    NodeCapacities,
    Numbers,
    SampledShard,
    Source,
    oversized_shares,
    shard_count,
    typical_slots,
)
from gec_jax.replay.rules import LRU, EvictionRule, MultiLRUAll, MultiLRUOne

FIRST_LOOK = 8
_log = logging.getLogger("gec_jax")
_FEWEST_ITEMS = 128


@dataclass(frozen=True)
class Workload:
    """How much a replay does unless it is told otherwise. Work is counted in lookups, as `Replayer.lookups` does."""

    # A run has this many requests for each slot of each node, and fewer if its source is primed.
    requests_per_slot: int = 150
    requests_per_primed_slot: int = 50
    # It is doubled up to this many times while the caches are cold.
    doublings: int = 3
    # If it would have more requests than this, each realization serves a sample of the items. A primed one is
    # one of many in a search, and takes a sample whenever that shortens it.
    longest_unsampled: float = 2e7
    # A precision that nobody asked for is pursued for this many realizations, or until they took that many lookups.
    most_realizations: int = 128
    most_lookups: float = 1e9


@dataclass(eq=False)
class Replayer:
    """The requests of a `source` in a simulator's scenario. The first `warmup` share of them is not scored.

    If the run `may_grow`, the source's count is only the least, and it is made long enough for the caches to settle.
    If the precision `is_binding`, it is met however long that takes. Caches are split only into `shards`
    that are given, or for a sample.
    `periods` is as for `Schedule`, and `observe` makes an observer for each realization.
    """

    simulator: Simulator
    source: Source
    warmup: float = 0.5
    may_grow: bool = False
    is_binding: bool = True
    shards: int | Literal["none"] | None = None
    periods: int = 0
    workload: Workload = Workload()
    observe: Callable[[ReplayNetwork], Observer] | None = None

    def __post_init__(self) -> None:
        self._networks = ReplayNetworks(self.simulator.scenario, self.simulator.seed)
        self._by_bytes = self.simulator.scenario.requests.weigh == "bytes"

    def fixed(self, count: int | None = None, warmup: float | None = None) -> Self:
        """One that never lengthens a run, perhaps of only the first `count` requests."""
        other = copy.copy(self)
        other.source, other.may_grow = self.source.first(count or self.source.count), False
        other.warmup = self.warmup if warmup is None else warmup
        return other

    def long_enough(self, rule: EvictionRule, smallest: float | None, typical: float) -> Self:
        """One with the requests that caches of the `typical` capacity need to settle, if its run may grow.

        Where those are very many, it serves one of the shards that suit the `smallest` capacity, unless that is None.
        """
        source, other = self.source, copy.copy(self)
        if not self.may_grow or not isinstance(source, Drawn):
            return other
        per_slot = self.workload.requests_per_primed_slot if source.primed else self.workload.requests_per_slot
        slots = self.slots_in(typical) * self.simulator.scenario.nodes
        needed = per_slot * rule.slowness * slots / max(0.2, 2 * self.warmup)
        if smallest is not None and (shards := self._sampled_shards(rule, source, smallest, needed)) > 1:
            fields = vars(source).copy()
            fields["rate"] /= shards
            source, needed = SampledShard(**fields, shards=shards), needed / shards
        if needed > limits.MAX_REQUESTS:
            raise InputError(
                f"These caches would need about {needed:.2g} requests to settle, and the limit is "
                f"{limits.MAX_REQUESTS:,}. Take smaller caches or fewer nodes, or give --requests."
            )
        # Two significant digits.
        step = 10 ** int(math.log10(max(needed, 10)) - 1)
        other.source = source.first(max(source.count, math.ceil(needed / step) * step))
        return other

    def policy(self, rule: EvictionRule, capacities: Values) -> ReplayPolicy:
        """Refuse a rule that cannot be replayed on these requests, or that would take too long."""
        if self.has_stack(rule):
            return OneCache(capacities)
        shards = [self._shards_for(capacity) for capacity in capacities.tolist()]
        if (lookups := self.lookups(rule, capacities[-1])) > limits.MAX_LOOKUPS:
            raise InputError(
                f"With caches of {self.slots_in(capacities[-1]) / shards[-1]:,.0f} slots, one realization would take "
                f"{lookups:.2g} lookups, and the limit is {limits.MAX_LOOKUPS:.2g}. Take smaller caches or fewer "
                "requests. An order of your own, which reads every slot, is quicker and approximate with --shards."
            )
        if rule.order is not None and rule.order.knows_future and self.source.count > limits.MAX_FORESEEN_REQUESTS:
            raise InputError(
                f"An order that knows the future keeps all {self.source.count:,} requests in memory, and the limit is "
                f"{limits.MAX_FORESEEN_REQUESTS:,}. Take fewer requests."
            )
        policy = EvictingPolicy(rule, capacities, self.simulator.survey, shards)
        if policy.needs_times and self.source.hours_at(1) is None:
            raise InputError("This rule needs the time of each request, but --trace has none. Give --time-column.")
        return policy

    def policy_for_sites(self, rule: EvictionRule, sizes: Values) -> ReplayPolicy:
        """Several plans side by side. Each row of `sizes` has the slots or bytes of the sites, as in their file."""
        return EvictingPolicy(rule, sizes[:, self.simulator.scenario.site_order], self.simulator.survey)

    def has_stack(self, rule: EvictionRule) -> bool:
        """Whether one pass gives every capacity."""
        scenario, source = self.simulator.scenario, self.source
        is_whole = self.shards in (None, "none", 1) and source.sampled_shards == 1
        # A subclass may keep other copies, so only these very classes are known to be LRU at a single node.
        is_lru = type(rule) in (LRU, MultiLRUOne, MultiLRUAll) and source.catalogue.sizes is None
        return scenario.has_fixed_nodes and scenario.nodes == 1 and is_whole and is_lru

    def slots_in(self, capacity: float) -> float:
        """About how many items a cache of that capacity holds, at a node of mean size."""
        return typical_slots(self.source.catalogue, self._node_capacities(capacity).mean)

    def lookups(self, rule: EvictionRule, capacity: float) -> float:
        """The work of one realization: one for each request, and one for each short cache or doubtful link it tries."""
        scenario, heard = self.simulator.scenario, self.simulator.survey.mean_heard
        asked = heard if rule.asks is None else min(heard, rule.asks)
        slots = min(self.slots_in(capacity), self.source.count) / self._shards_for(capacity)
        if not isinstance(rule.order, EvictionOrder):
            slots = min(slots, LONGEST_LIST)
        are_drawn = not scenario.is_deterministic and not scenario.couples_links
        drawn_links = min(scenario.nodes, heard * scenario.cutoff**2) / 4 if are_drawn else 0
        return self.source.count * ((1 + asked) * (1 + slots / SLOTS_PER_SHARD) + drawn_links)

    def warn_of_large_items(self, capacity: float) -> None:
        """Say if the --shards that were given cannot store an item that the whole cache can."""
        shares = oversized_shares(self.source.catalogue, self._node_capacities(capacity), self._shards_for(capacity))
        if isinstance(self.shards, int) and self.shards > 1 and shares[0]:
            _log.warning(
                f"Some items do not fit one of the {self.shards:,} shards and are never stored, which lowers the hit "
                f"rate by at most {shares[0]:.2g} in requests and {shares[1]:.2g} in bytes. Leave --shards out."
            )

    def precision_remark(self, totals: ReplayTotals, effort: Effort, index: int) -> str | None:
        """A sentence for a run that stopped before it met the usual precision."""
        se = totals.hit.se[index]
        if effort.realizations is not None or not se > effort.precision:
            return None
        needed = totals.realizations * (se / effort.precision) ** 2
        return (
            f"The replay stopped after {totals.realizations:,} realizations, with a standard error of {se:.2g}. "
            f"--precision {effort.precision:g} would take about {float(f'{needed:.2g}'):,.0f}."
        )

    def is_cold(self, totals: ReplayTotals) -> NDArray[np.bool_]:
        return totals.is_cold(is_stationary=isinstance(self.source, Drawn))

    def run(
        self,
        policy: ReplayPolicy,
        effort: Effort,
        purpose: Purpose = Purpose.SCORE,
        *,
        label: str,
        capacity_index: int | None = None,
    ) -> ReplayTotals:
        """The effort's precision is met at the capacity with that index, or else at all."""
        watched = slice(None) if capacity_index is None else [capacity_index]
        doublings = self.workload.doublings if self.may_grow and self.warmup > 0 and policy.evicts else 0
        is_exact, is_steady = self._is_exact(policy), self._is_steady(policy)
        target = 1 if is_exact else effort.realizations or effort.first_look
        source = self.source
        counts: list[RealizationCounts] = []
        while True:
            schedule = self._schedule(source)
            # A short warm-up shows in the first few realizations, before the rest are paid for.
            stop = min(target, FIRST_LOOK) if doublings and not counts else target
            for networks in self._groups(policy, purpose, len(counts), stop):
                counts += self._replay(policy, source, schedule, networks, label, target)
            totals = ReplayTotals(schedule, counts, by_bytes=self._by_bytes, is_exact=is_exact, is_steady=is_steady)
            if not totals.has_requests:
                raise InputError("No request fell in the part of the network that is scored. Give more requests.")
            if doublings and 2 * source.count <= limits.MAX_REQUESTS and self.is_cold(totals)[watched].any():
                source, counts = source.first(2 * source.count), []
                doublings -= 1
                continue
            doublings = 0
            if effort.realizations is None and not is_exact:
                se = float(totals.hit.se[watched].max())
                most = math.inf if self.is_binding else self._most_realizations(policy, source)
                is_past_most = len(counts) * (se / effort.precision) ** 2 > most
                target = int(most if is_past_most else min(most, next_look(len(counts), se, effort)))
            if len(counts) >= target:
                return totals

    def _node_capacities(self, capacity: float) -> NodeCapacities:
        if (mix := self.simulator.survey.mix) is None:
            return NodeCapacities(capacity, capacity, capacity)
        mean = float(mix.share @ mix.rows.size)
        return NodeCapacities(capacity * mix.smallest, capacity * mean, capacity * (mix.largest or 1.0))

    def _sampled_shards(self, rule: EvictionRule, source: Drawn, capacity: float, needed: float) -> int:
        """Of how many shards to serve one, if the whole would take the `needed` requests."""
        is_long = needed > self.workload.longest_unsampled
        if self.shards is not None or not (is_long or source.primed):
            return self._shards_for(capacity) if is_long else 1
        hours = min(rule.lifetime or math.inf, source.lifetime or math.inf)
        conditions = Conditions(
            self._node_capacities(capacity),
            heard=min(self.simulator.survey.mean_heard, rule.asks or math.inf),
            parts=getattr(rule.order, "parts", None) or 1,
            longest=hours * source.rate / self.simulator.scenario.nodes,
        )
        # More shards than bring the run down to its least length gain nothing, unless every slot is read.
        most = math.inf if isinstance(rule.order, EvictionOrder) else needed / source.count
        return shard_count(source.catalogue, conditions, most)

    def _shards_for(self, capacity: float) -> int:
        shards = self.shards
        if self.source.sampled_shards > 1 or not isinstance(shards, int):
            return self.source.sampled_shards
        smallest = self._node_capacities(capacity).smallest
        if 1 <= smallest < shards or shards > len(self.source.catalogue):
            what = f"a cache of {smallest:,.0f}" if smallest < shards else f"{len(self.source.catalogue):,} items"
            raise InputError(f"--shards {shards:,} is too many for {what}. Give fewer, or leave it out.")
        return shards

    def _most_realizations(self, policy: ReplayPolicy, source: Source) -> int:
        rule = policy.rule if isinstance(policy, EvictingPolicy) else MultiLRUOne()
        capacity = policy.capacities[-1].mean() if isinstance(policy, EvictingPolicy) else 0.0
        # Drawing a network costs about as much as serving 25 requests at each of its places.
        places = PLACES_PER_NODE * self.simulator.scenario.nodes
        lookups = self.lookups(rule, capacity) / self.source.count * (source.count + 25 * places)
        return int(min(self.workload.most_realizations, self.workload.most_lookups / lookups))

    def _is_exact(self, policy: ReplayPolicy) -> bool:
        """Whether nothing is left to chance: a log, a rule without coins, and requests whose nodes are known."""
        scenario, source = self.simulator.scenario, self.source
        if policy.is_random or not isinstance(source, Logged) or not scenario.has_fixed_nodes:
            return False
        is_alone = scenario.nodes == 1 and (scenario.covered or 0) > 1 - 1e-12
        is_placed = source.user_of_place is not None
        return scenario.is_deterministic and (is_alone or scenario.listed_users == 1 or is_placed)

    def _is_steady(self, policy: ReplayPolicy) -> bool:
        """Whether one realization differs from another only by its requests."""
        scenario, source = self.simulator.scenario, self.source
        is_fixed = scenario.has_fixed_nodes and scenario.traffic is None
        return is_fixed and policy.evicts and isinstance(source, Drawn) and source.sampled_shards == 1

    def _schedule(self, source: Source) -> Schedule:
        scenario = self.simulator.scenario
        is_known = not scenario.has_fixed_nodes and not scenario.listed_users
        warmup = min(source.count - 1, round(source.count * self.warmup))
        coverage = scenario.exact_coverage() if is_known else None
        return Schedule(source.catalogue, source.count, warmup, coverage, self.periods)

    def _groups(self, policy: ReplayPolicy, purpose: Purpose, first: int, stop: int) -> Iterator[list[ReplayNetwork]]:
        size = len(host_cores())
        for low in range(first, stop, size):
            yield self._networks.draw(purpose, range(low, min(stop, low + size)), policy.reach)

    def _replay(
        self,
        policy: ReplayPolicy,
        source: Source,
        schedule: Schedule,
        networks: list[ReplayNetwork],
        label: str,
        target: int,
    ) -> list[RealizationCounts]:
        with_times = policy.needs_times or (self.observe is not None and source.hours_at(1) is not None)
        open_requests = functools.partial(
            request_batches,
            source,
            seed=self.simulator.seed,
            with_times=with_times,
            with_random_bits=policy.is_random and policy.evicts,
        )
        takers = list(map(open_requests, networks))
        observers = [None if self.observe is None else self.observe(network) for network in networks]
        counts = [
            RealizationCounts(schedule, network, len(policy.capacities), observer)
            for network, observer in zip(networks, observers, strict=True)
        ]
        serve = policy.start(Run(source, networks, schedule.warmup, open_requests, self.observe is not None))
        pieces = schedule.pieces(LONGEST_QUEUE)
        batches = [take(pieces[0].length) for take in takers]
        waiting = serve(batches, with_held=pieces[0].needs_held)
        for piece, following in zip(pieces, [*pieces[1:], None], strict=True):
            # The host makes the next batch, and adds up the last, while the devices serve.
            coming = [] if following is None else [take(following.length) for take in takers]
            outcomes = waiting()
            if following is not None:
                waiting = serve(coming, with_held=following.needs_held)
            for own, batch, served in zip(counts, batches, outcomes, strict=True):
                own.add(piece, batch, served, by_bytes=self._by_bytes)
            batches = coming
            done = networks[0].number * source.count + len(networks) * piece.stop
            self.simulator.progress(label, done, target * source.count)
        return counts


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
