"""Replaying realizations until there are enough, and for long enough; also under policies that place ahead."""

import copy
import dataclasses
import functools
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.engine.planning import PreparedPolicy
from gec_jax.engine.scenario import Needs
from gec_jax.engine.simulator import Effort, Simulator, next_look
from gec_jax.engine.steps import place_once
from gec_jax.engine.stream import FOR_PLACING, Purpose, Streams
from gec_jax.model.catalogue import Catalogue
from gec_jax.model.places import Floats
from gec_jax.model.survey import row_entries
from gec_jax.model.traffic import Requests
from gec_jax.replay import counts
from gec_jax.replay.counts import Observer, ReplayNetwork, ReplayPolicy, ReplayTotals, Run, Served, Timetable
from gec_jax.replay.evicting import LONGEST_LIST, EvictingPolicy, OneCache
from gec_jax.replay.loop import host_cores
from gec_jax.replay.orders import EvictionOrder
from gec_jax.replay.requests import HOUR, SLOTS_PER_SHARD, Drawn, Logged, Source, shard_count, typical_slots
from gec_jax.replay.rules import LRU, EvictionRule, MultiLRUAll, MultiLRUOne

FIRST_LOOK = 8
# Requests arise at about this many places for each node. With few, caches would fit themselves to those places.
_PLACES_PER_NODE, _MOST_PLACES = 48, 2_000_000
# A run has this many requests for each slot of each node, and fewer if its source is primed.
_REQUESTS_PER_SLOT, _REQUESTS_PER_PRIMED_SLOT = 150, 50
# It is doubled up to this many times while the caches are cold.
_DOUBLINGS = 3
# If it would have more requests than this, each realization serves a sample of the items. A primed one is one of
# many in a search, and takes a sample whenever that shortens it.
_LONGEST_UNSAMPLED = 2e7
_MOST_REALIZATIONS, _KEPT_NODES = 128, 50_000
_log = logging.getLogger("gec_jax")


@dataclass(eq=False)
class Replayer:
    """The requests of a `source` in a simulator's scenario, with the nodes that every other study meets under its seed.

    The first `warmup` share of them is not scored. If the run `may_grow`, the source's count is only the least, and it
    is made long enough for the caches to settle. A precision is met however long that takes if it `is_binding`, and
    else pursued for at most so many `lookups` in all. Caches are split only into `shards` that are given, or for a
    sample. `periods` is as for `Timetable`, and `observe` makes an observer for each realization. `narrow`
    may take away some of the nodes that each request hears.
    """

    simulator: Simulator
    source: Source
    warmup: float = 0.5
    may_grow: bool = False
    is_binding: bool = True
    shards: int | Literal["none"] | None = None
    periods: int = 0
    most_lookups: float = 1e9
    observe: Callable[[ReplayNetwork], Observer] | None = None
    narrow: Callable[[counts.CoveringNodes], counts.CoveringNodes] = lambda covering: covering

    def __post_init__(self) -> None:
        scenario = self.simulator.scenario
        dense, users = scenario.with_dense_users(min(_PLACES_PER_NODE, _MOST_PLACES / scenario.nodes))
        streams = Streams(dense, self.simulator.seed)

        def networks(purpose: Purpose, numbers: range, reach: float) -> list[ReplayNetwork]:
            drawn = streams.keyed(Needs(min(reach, scenario.diameter), users), purpose, numbers, only=FOR_PLACING)
            return [ReplayNetwork(scenario, purpose, number, next(drawn)[1], reach) for number in numbers]

        # A search replays the same networks many times, and keeps them while they are small. Copies share them.
        self._networks = functools.lru_cache(int(_KEPT_NODES / scenario.nodes / len(host_cores())))(networks)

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
        slots = (_REQUESTS_PER_PRIMED_SLOT if source.primed else _REQUESTS_PER_SLOT) * self.slots_in(typical)
        needed = rule.slowness * slots * self.simulator.scenario.nodes / max(0.2, 2 * self.warmup)
        shards = 1 if smallest is None else self._sampled_shards(rule, source, smallest, needed)
        needed /= shards
        if needed > limits.MAX_REQUESTS:
            raise InputError(
                f"These caches would need about {needed:.2g} requests to settle, and the limit is "
                f"{limits.MAX_REQUESTS:,}. Take smaller caches or fewer nodes, or give --requests."
            )
        step = 10 ** int(math.log10(max(needed, 10)) - 1)  # Two significant digits.
        count = max(source.count, math.ceil(needed / step) * step)
        other.source = dataclasses.replace(source, count=count, rate=source.rate / shards, sampled_shards=shards)
        return other

    def policy(self, rule: EvictionRule, capacities: Floats) -> ReplayPolicy:
        """Each capacity multiplies the nodes' sizes, or is a row with the slots or bytes of each node."""
        if self.has_stack(rule) and capacities.ndim == 1:
            return OneCache(capacities)
        largest = float(capacities[-1].mean())
        shards = max(self._shards_for(float(each.mean())) for each in capacities)
        if (lookups := self.lookups(rule, largest)) > limits.MAX_LOOKUPS:
            raise InputError(
                f"With caches of {self.slots_in(largest) / shards:,.0f} slots, one realization would take "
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

    def has_stack(self, rule: EvictionRule) -> bool:
        """Whether one pass gives every capacity."""
        scenario, source = self.simulator.scenario, self.source
        is_whole = self.shards in (None, "none", 1) and source.sampled_shards == 1
        # A subclass may keep other copies, so only these very classes are known to be LRU at a single node.
        is_lru = type(rule) in (LRU, MultiLRUOne, MultiLRUAll) and source.catalogue.sizes is None
        return scenario.has_fixed_nodes and scenario.nodes == 1 and is_whole and is_lru

    def slots_in(self, capacity: float) -> float:
        """About how many items a cache of that capacity holds, at a node of mean size."""
        return typical_slots(self.source.catalogue, capacity * self.simulator.survey.node_mix.mean_size)

    def lookups(self, rule: EvictionRule, capacity: float) -> float:
        """The work of one realization: one for each request, and one for each short cache or doubtful link it tries."""
        scenario, heard = self.simulator.scenario, self.simulator.survey.mean_heard
        slots = min(self.slots_in(capacity), self.source.count) / self._shards_for(capacity)
        read = slots if isinstance(rule.order, EvictionOrder) else min(slots, LONGEST_LIST)
        are_drawn = not scenario.is_deterministic and not scenario.couples_links
        drawn_links = min(scenario.nodes, heard * scenario.cutoff**2) / 4 if are_drawn else 0
        return self.source.count * ((1 + min(heard, rule.asks or heard)) * (1 + read / SLOTS_PER_SHARD) + drawn_links)

    def remarks(self, policy: ReplayPolicy, totals: ReplayTotals, effort: Effort, index: int) -> list[str]:
        """Sentences on a precision that was not met, and on shards. Warn if those cannot store what a cache can."""
        se, catalogue, mix, remarks = totals.hit.se[index], self.source.catalogue, self.simulator.survey.node_mix, []
        if effort.realizations is None and se > effort.precision:
            needed = float(f"{totals.realizations * (se / effort.precision) ** 2:.2g}")
            remarks.append(
                f"The replay stopped after {totals.realizations:,} realizations, with a standard error of {se:.2g}. "
                f"--precision {effort.precision:g} would take about {needed:,.0f}."
            )
        if policy.shards == 1:
            return remarks
        sizes, capacity = catalogue.item_sizes, policy.capacities[index]
        is_lost = (sizes > capacity * mix.smallest // policy.shards) & (sizes <= capacity * mix.max_size)
        if self.shards and catalogue.byte_share is not None and is_lost.any() and capacity * mix.smallest < sizes.sum():
            _log.warning(
                f"Some items do not fit one of the {policy.shards:,} shards and are never stored, which lowers the hit "
                f"rate by at most {catalogue.popularity @ is_lost:.2g} in requests and "
                f"{catalogue.byte_share @ is_lost:.2g} in bytes. Leave --shards out."
            )
        sampled = ", and each realization replays one shard, drawn at random" * (self.source.sampled_shards > 1)
        split = f"The items are split into {policy.shards:,} shards, each with its share of every cache"
        return [*remarks, f"{split}{sampled}. --shards none is exact, and slower."]

    def is_cold(self, totals: ReplayTotals) -> NDArray[np.bool_]:
        return totals.is_cold(is_stationary=isinstance(self.source, Drawn))

    def run(
        self, policy: ReplayPolicy, effort: Effort, purpose: Purpose = Purpose.SCORE, *, label: str, index: int = -1
    ) -> ReplayTotals:
        """The effort's precision is met at the capacity with that `index`, or else at all."""
        scenario, source, cores = self.simulator.scenario, self.source, len(host_cores())
        watched = slice(None) if index < 0 else [index]
        doublings = _DOUBLINGS if self.may_grow and self.warmup > 0 and policy.evicts else 0
        coverage = None if scenario.has_fixed_nodes or scenario.listed_users else scenario.exact_coverage()
        # Whether one realization differs from another only by its requests.
        is_steady = scenario.has_fixed_nodes and scenario.traffic is None and policy.evicts
        is_steady &= isinstance(source, Drawn) and source.sampled_shards == 1
        is_exact = self._is_exact(policy)
        target = 1 if is_exact else effort.realizations or effort.first_look
        done: list[counts.RealizationCounts] = []
        while True:
            schedule = Timetable(source, self.warmup, coverage, self.periods, scenario.requests.weigh == "bytes")
            # A short warm-up shows in the first few realizations, before the rest are paid for.
            stop = min(target, FIRST_LOOK) if doublings and not done else target
            for first in range(len(done), stop, cores):
                networks = self._networks(purpose, range(first, min(stop, first + cores)), policy.reach)
                done += self._replay(policy, schedule, networks, label, target)
            totals = ReplayTotals(schedule, done, is_exact, is_steady)
            if not totals.has_requests:
                raise InputError("No request fell in the part of the network that is scored. Give more requests.")
            if doublings and 2 * source.count <= limits.MAX_REQUESTS and self.is_cold(totals)[watched].any():
                source, done, doublings = source.first(2 * source.count), [], doublings - 1
                continue
            doublings = 0
            if effort.realizations is None and not is_exact:
                se = float(totals.hit.se[watched].max())
                most = math.inf if self.is_binding else self._most_realizations(policy, source)
                is_past_most = len(done) * (se / effort.precision) ** 2 > most
                target = int(most if is_past_most else min(most, next_look(len(done), se, effort)))
            if len(done) >= target:
                return totals

    def _sampled_shards(self, rule: EvictionRule, source: Drawn, capacity: float, needed: float) -> int:
        """Of how many shards to serve one, if the whole would take the `needed` requests."""
        is_long, survey = needed > _LONGEST_UNSAMPLED, self.simulator.survey
        if self.shards is not None or not (is_long or source.primed):
            return self._shards_for(capacity) if is_long else 1
        hours = min(rule.lifetime or math.inf, source.lifetime or math.inf)
        return shard_count(
            source.catalogue,
            capacity * survey.node_mix.smallest,
            capacity * survey.node_mix.mean_size,
            heard=min(survey.mean_heard, rule.asks or math.inf),
            parts=getattr(rule.order, "parts", 1),
            longest=hours * source.rate / self.simulator.scenario.nodes,
            # More shards than bring the run down to its least length gain nothing, unless every slot is read.
            most=math.inf if isinstance(rule.order, EvictionOrder) else needed / source.count,
        )

    def _shards_for(self, capacity: float) -> int:
        shards = self.shards
        if self.source.sampled_shards > 1 or not isinstance(shards, int):
            return self.source.sampled_shards
        smallest = capacity * self.simulator.survey.node_mix.smallest
        if 1 <= smallest < shards or shards > len(self.source.catalogue):
            what = f"a cache of {smallest:,.0f}" if smallest < shards else f"{len(self.source.catalogue):,} items"
            raise InputError(f"--shards {shards:,} is too many for {what}. Give fewer, or leave it out.")
        return shards

    def _most_realizations(self, policy: ReplayPolicy, source: Source) -> int:
        rule = policy.rule if isinstance(policy, EvictingPolicy) else MultiLRUOne()
        lookups = self.lookups(rule, policy.capacities[-1].mean() if isinstance(policy, EvictingPolicy) else 0)
        # Drawing a network costs about as much as serving 25 requests at each of its places.
        requests = source.count + 25 * _PLACES_PER_NODE * self.simulator.scenario.nodes
        return int(min(_MOST_REALIZATIONS, self.most_lookups * self.source.count / lookups / requests))

    def _is_exact(self, policy: ReplayPolicy) -> bool:
        """Whether nothing is left to chance: a log, a rule without coins, and requests whose nodes are known."""
        scenario, source = self.simulator.scenario, self.source
        if policy.is_random or not isinstance(source, Logged) or not scenario.has_fixed_nodes:
            return False
        is_alone = scenario.nodes == 1 and (scenario.covered or 0) > 1 - 1e-12
        is_placed = source.user_of_place is not None
        return scenario.is_deterministic and (is_alone or scenario.listed_users == 1 or is_placed)

    def _replay(
        self, policy: ReplayPolicy, schedule: Timetable, networks: list[ReplayNetwork], label: str, target: int
    ) -> list[counts.RealizationCounts]:
        source, seed, stops, observe = schedule.source, self.simulator.seed, schedule.stops, self.observe
        timed = policy.needs_times or (observe is not None and source.hours_at(1) is not None)
        with_coins = policy.is_random and policy.evicts

        def requests_in(network: ReplayNetwork) -> counts.Batches:
            return network.requests(source, seed, self.narrow, timed=timed, with_coins=with_coins)

        sums = [counts.RealizationCounts(schedule, each, len(policy.capacities), observe) for each in networks]
        serve = policy.start(Run(source, networks, schedule.warmup, requests_in, observe is not None))
        takers, before = list(map(requests_in, networks)), networks[0].number * source.count
        batches = [take(stops[0]) for take in takers]
        waiting = serve(batches, stops[0] in schedule.measured_at)
        for stop, following in zip(stops, [*stops[1:], 0], strict=True):
            # The host makes the next batch, and adds up the last, while the devices serve.
            coming = [take(following - stop) for take in takers if following]
            outcomes = waiting()
            waiting = serve(coming, following in schedule.measured_at) if following else list
            for own, batch, served in zip(sums, batches, outcomes, strict=True):
                own.add(stop, batch, served)
            batches = coming
            self.simulator.progress(label, before + len(networks) * stop, target * source.count)
        return sums


@dataclass(eq=False)
class PlacedPolicy(ReplayPolicy):
    """`plan_for` sizes the policy for a simulator's catalogue and a capacity.

    If it `learns`, that catalogue is what has been asked for so far, with counts that halve every `memory` hours. It
    is then placed every `refit` hours, or else once, when the warm-up ends. For a log with places, `learnt_from`
    gives the simulator of what so many first requests show, and the items of its catalogue. Every cache is
    `cut_to` a size, if one is given.
    """

    simulator: Simulator
    plan_for: Callable[[Simulator, float], PreparedPolicy]
    capacities: Floats
    learns: bool
    refit: float | None = None
    memory: float | None = None
    learnt_from: Callable[[int], tuple[Simulator, NDArray[np.intp]]] | None = None
    cut_to: float | None = None
    evicts = False

    def __post_init__(self) -> None:
        self.needs_times = self.refit is not None or self.memory is not None
        self.known_plans = [] if self.learns else self.plans(self.simulator)

    def start(self, run: Run) -> counts.Server:
        placements = [_Placements(self, run, network) for network in run.networks]
        return lambda batches, with_held: lambda: list(map(_Placements.serve, placements, batches))

    def plans(self, simulator: Simulator) -> list[PreparedPolicy]:
        return [simulator.planner.item_by_item(self.plan_for(simulator, each)) for each in self.capacities.tolist()]


def padded(catalogue: Catalogue) -> Catalogue:
    """With items that nobody wants, so that most refits share a compilation."""
    padding = 0, max(128, 2 * 4 ** math.ceil(math.log(len(catalogue) / 2, 4) + 1e-9)) - len(catalogue)
    if catalogue.sizes is None or catalogue.byte_share is None:
        return Catalogue((), np.pad(catalogue.popularity, padding))
    sizes = np.pad(catalogue.sizes, padding, constant_values=max(1, catalogue.sizes.max()))
    return Catalogue((), np.pad(catalogue.popularity, padding), sizes, np.pad(catalogue.byte_share, padding))


class _Placements:
    """The placement at each capacity in one realization, and the counts from which the next is made.

    A placement says whether each node stores each column, and has the column of each item. Its last column is stored
    nowhere, and its last item stands for every later one.
    """

    def __init__(self, policy: PlacedPolicy, run: Run, network: ReplayNetwork) -> None:
        self._policy, self._run, self._network = policy, run, network
        nodes, capacities = len(network.size), len(policy.capacities)
        self._placements: list = [(np.zeros((nodes, 1), bool), np.zeros(1, np.intp))] * capacities
        self._held, self._writes = np.zeros((nodes, capacities)), np.zeros(capacities)
        self._counts, self._ranks = np.zeros(0), np.zeros(0, np.int32)
        self._served, self._period, self._counted_at = 0, 0.0, 0.0
        own = network.purpose, range(network.number, network.number + 1)
        self._drawn = functools.lru_cache(4)(lambda streams, needs: next(streams.keyed(needs, *own, only=FOR_PLACING)))
        self._place(policy.simulator, policy.known_plans, np.arange(len(run.source.catalogue)))

    def serve(self, batch: counts.RequestBatch) -> Served:
        policy, count = self._policy, len(batch.item)
        period = np.full(count, float(self._served >= self._run.warmup))
        if policy.refit is not None and batch.time is not None:
            period = np.floor(batch.time / (policy.refit * HOUR) * (1 + 1e-14))
        holder = np.full((count, len(self._placements)), -1, np.int32)
        edges = [0, *np.flatnonzero(np.diff(period)) + 1, count]
        for part in map(slice, edges, edges[1:]):
            if policy.learns and period[part.start] > self._period:
                self._period = period[part.start]
                self._refit(self._served + int(part.start))
            row, entry = row_entries(batch.covering.start[part], batch.covering.heard[part])
            node = batch.covering.node[entry]
            for index, (stored, column) in enumerate(self._placements):
                holding = np.flatnonzero(stored[node, column.take(batch.item[part], mode="clip")[row]])
                nearest = holding[np.diff(row[holding], prepend=-1) > 0]
                holder[part.start + row[nearest], index] = node[nearest]
            if policy.learns and policy.learnt_from is None:
                self._count(batch.item[part], batch.rank[part], None if batch.time is None else batch.time[part])
        writes, self._writes, self._served = self._writes, np.zeros_like(self._writes), self._served + count
        return Served(holder >= 0, writes, self._held.copy(), holder)

    def _count(self, item: NDArray, rank: NDArray, time: Floats | None) -> None:
        if (more := int(item.max()) + 1 - len(self._counts)) > 0:
            self._counts, self._ranks = np.pad(self._counts, (0, 2 * more)), np.pad(self._ranks, (0, 2 * more))
        weight = 1.0 * (rank < len(self._run.source.catalogue))
        if self._policy.memory is not None and time is not None:
            half_life = self._policy.memory * HOUR
            self._counts *= 0.5 ** ((time[-1] - self._counted_at) / half_life)
            weight, self._counted_at = weight * 0.5 ** ((time[-1] - time) / half_life), time[-1]
        np.add.at(self._counts, item, weight)
        self._ranks[item] = rank

    def _refit(self, requests: int) -> None:
        """Place from that many first requests."""
        if self._policy.learnt_from is not None and requests:
            learnt, seen = self._policy.learnt_from(requests)
        elif self._counts.any():
            seen = np.flatnonzero(self._counts > 1e-12 * self._counts.max())
            seen = seen[np.argsort(-self._counts[seen], kind="stable")]
            popularity, sizes = self._counts[seen] / self._counts[seen].sum(), self._run.source.catalogue.sizes
            sizes = None if sizes is None else sizes[self._ranks[seen]]
            byte_share = None if sizes is None else popularity * sizes / (popularity @ sizes or 1)
            catalogue, known = padded(Catalogue((), popularity, sizes, byte_share)), self._policy.simulator
            learnt = copy.copy(known)  # It keeps what was surveyed and drawn of the nodes.
            learnt.scenario = copy.copy(known.scenario)
            learnt.scenario.requests = counted = Requests(catalogue, "none", known.scenario.requests.weigh)
            learnt.survey = dataclasses.replace(known.survey, popularity=counted.popularity, sizes=catalogue.sizes)
            vars(learnt).pop("planner", None)
        else:
            return
        self._place(learnt, self._policy.plans(learnt), seen)

    def _place(self, simulator: Simulator, plans: list[PreparedPolicy], items: NDArray[np.intp]) -> None:
        """`items` are those of the simulator's catalogue, in its order."""
        survey, size = simulator.survey, self._network.size
        for index, (plan, (old, old_column)) in enumerate(zip(plans, self._placements, strict=False)):
            needs, columns = simulator.needs(plan)[0], plan.columns
            cut = None if self._policy.cut_to is None else columns.under(self._policy.cut_to, survey.node_mix)
            keys, parts = self._drawn(simulator.streams, needs)
            placed = place_once(plan.policy, keys, parts, simulator.catalogue_arrays(plan), needs.reach, cut).stored[
                : len(size)
            ]
            stored = np.pad(placed, [(0, len(size) - len(placed)), (0, 1)]) & (size > 0)[:, None]
            member = np.arange(len(items)) if columns.member is None else columns.member[: len(items)]
            column = np.full(items.max() + 2, columns.count)
            column[items] = member
            held = stored @ np.bincount(member, survey.item_sizes[: len(items)], columns.count + 1)
            simulator.check_cap(type(plan.policy).__name__, plan, held, size)
            # The items that go from one old column to one new column are written to the same nodes.
            moves, many = np.unique(member * old.shape[1] + old_column.take(items, mode="clip"), return_counts=True)
            now, before = np.divmod(moves, old.shape[1])
            self._writes[index] += np.count_nonzero(stored[:, now] & ~old[:, before], axis=0) @ many
            self._placements[index], self._held[:, index] = (stored, column), held
