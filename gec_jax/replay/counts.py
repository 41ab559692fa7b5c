"""What goes into a replay and what comes out: a realization's requests with the nodes that each hears, what became of
them, and figures with errors. NumPy.

Requests depend on each other through the caches, so errors come from whole realizations, or else from long blocks.
"""

import abc
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from gec_jax.core.sample import Parts
from gec_jax.engine.estimates import Estimate
from gec_jax.engine.scenario import Scenario
from gec_jax.engine.stream import Purpose
from gec_jax.model.places import Floats
from gec_jax.model.survey import host_links, row_entries
from gec_jax.replay.requests import Numbers, Source

# The warm-up has this many blocks, and so have the scored requests. A block is served in batches.
BLOCKS, LONGEST_BATCH = 20, 1 << 16
# Links that may fail are drawn for about this many at a time.
_LINKS_AT_ONCE = 1 << 22
# A stratum has at least this share of the requests, and this many of them in every realization.
_LEAST_SHARE, _LEAST_REQUESTS = 0.03, 30
# Caches are cold if scoring begins while they hold less than this share of their later contents.
_NEARLY_FULL = 0.9
# They are also cold if their hit rate or their contents still rise by this much, and by that many standard errors.
_NOTABLE_RISE, _NOTABLE_GROWTH, _CLEAR = 1e-3, 7e-3, 3.5


class CoveringNodes(NamedTuple):
    """Row r, a user or a request, hears `node[start[r] : start[r] + heard[r]]`, the nearest first."""

    start: Numbers
    heard: Numbers
    node: Numbers

    def rows(self, which: slice | NDArray[np.integer]) -> "CoveringNodes":
        return CoveringNodes(self.start[which], self.heard[which], self.node)

    def nearest(self) -> Numbers:
        """The nearest node of each row, or -1."""
        return np.where(self.heard > 0, np.append(self.node, np.int32(0))[self.start], -1).astype(np.int32)


def _listed(heard: NDArray, node: NDArray) -> CoveringNodes:
    return CoveringNodes((np.cumsum(heard) - heard).astype(np.int32), heard.astype(np.int32), node.astype(np.int32))


class NodeFilter:
    """Takes nodes out of `CoveringNodes`. What it finds for one list of links serves again for the same list."""

    def __init__(self, is_kept: NDArray[np.bool_]) -> None:
        self._is_kept = is_kept
        self._links = self._kept_links = self._kept_before = np.zeros(0, np.int32)

    def __call__(self, covering: CoveringNodes) -> CoveringNodes:
        if covering.node is not self._links:
            is_kept = self._is_kept[covering.node]
            self._links, self._kept_links = covering.node, covering.node[is_kept]
            self._kept_before = np.append(0, np.cumsum(is_kept)).astype(np.int32)
        if len(self._kept_links) == len(self._links):
            return covering
        start = self._kept_before[covering.start]
        return CoveringNodes(start, self._kept_before[covering.start + covering.heard] - start, self._kept_links)


class RequestBatch(NamedTuple):
    """Consecutive requests, at `time` seconds from the start, each of which counts for the bytes `sent`.

    One whose `rank` is past the catalogue's end asks no node, however many are `in_range`.
    """

    item: Numbers
    rank: Numbers
    user: Numbers
    time: Floats | None
    sent: Floats | None
    covering: CoveringNodes
    in_range: Numbers
    random_bits: NDArray[np.uint32] | None


# From a count to the next so many requests.
Batches = Callable[[int], RequestBatch]


class ReplayNetwork:
    """One realization. `size` multiplies each node's capacity, and nodes with a `reach` know their `neighbours`.

    Figures are taken over the `scored_nodes`, and over the `scored_users` unless all of them count. By the
    `checksum` of its positions, two runs can tell whether they met the same nodes.

    Users have a `weight` and perhaps a `taste`. Under the `even` weights, every node is the nearest for equally many
    requests. Each place is listed `copies` times in a row, with other draws of its links, and if the users come from a
    file, place r is the user `user_order[r]` of that file.
    """

    def __init__(self, scenario: Scenario, purpose: Purpose, number: int, parts: Parts, reach: float) -> None:
        assert parts.nodes is not None and parts.fitting is not None
        self.purpose, self.number = purpose, number
        self.neighbours = parts.neighbours.links if reach and parts.neighbours is not None else None
        nodes, users, window = parts.nodes, parts.fitting.users, scenario.window
        position, present = np.asarray(nodes.position, float), np.asarray(nodes.present)
        self.checksum = float(np.square(position[present]).sum())
        # The devices have sizes in float32, which would not give a large cache to the byte.
        exact, rounded = scenario.node_mix.distinct_sizes, np.asarray(nodes.traits.size if nodes.traits else 1.0)
        self.size = present * exact.take(np.searchsorted(exact.astype(rounded.dtype), rounded), mode="clip")
        self.scored_nodes, self.scored_users = np.asarray(nodes.scored), None
        if window is not None and window.margin:
            self.scored_nodes = present & window.scores(position)
            self.scored_users = None if scenario.listed_users else window.scores(np.asarray(users.position, float))

        user, node, distance, chance = host_links(users)
        # The bits of a float32 that is not negative rise with it, so one sort orders by user and then by distance.
        order = np.argsort(user << 32 | distance.astype(np.float32).view(np.uint32), kind="stable")
        self.covering = _listed(np.bincount(user, minlength=len(users.weight)), node[order])
        self._chance = None if users.chance is None else chance[order]

        self.weight, nearest = np.asarray(users.weight, float), NodeFilter(self.size > 0)(self.covering).nearest() + 1
        self.even = self.weight / np.maximum(np.bincount(nearest, self.weight), 1e-300)[nearest]
        self.taste = None if users.taste is None else np.asarray(users.taste, float)
        self.copies = len(self.weight) // (scenario.listed_users or len(self.weight))
        self.user_order = scenario.user_order if scenario.listed_users else None

    def requests(self, source: Source, seed: int, narrow: Callable, *, timed: bool, with_coins: bool) -> Batches:
        """Links that may fail are drawn anew for each request."""
        for_requests, for_links, for_bits = np.random.default_rng([seed, self.purpose, self.number]).spawn(3)
        arrivals = source.open(for_requests, self, timed)

        def heard_now(covering: CoveringNodes, chance: Floats) -> tuple[NDArray, NDArray]:
            row, entry = row_entries(covering.start, covering.heard)
            is_up = for_links.random(len(entry)) < chance[entry]
            return np.bincount(row[is_up], minlength=len(covering.heard)), covering.node[entry[is_up]]

        def take(count: int) -> RequestBatch:
            item, rank, user, time, sent = arrivals(count)
            covering = self.covering.rows(user.astype(np.intp))
            if self._chance is not None:
                parts = np.array_split(np.arange(count), 1 + int(covering.heard.sum()) // _LINKS_AT_ONCE)
                each = [heard_now(covering.rows(rows), self._chance) for rows in parts]
                covering = _listed(*map(np.concatenate, zip(*each, strict=True)))
            asked = narrow(covering._replace(heard=covering.heard * (rank < len(source.catalogue))))
            random_bits = for_bits.integers(1 << 32, size=count, dtype=np.uint32) if with_coins else None
            return RequestBatch(item, rank, user, time, sent, asked, covering.heard, random_bits)

        return take


class Run(NamedTuple):
    """The requests of a `source` in some realizations. The first `warmup` of them are not scored.

    `preview` gives a function that reads a realization's requests from the start, apart from those being served.
    """

    source: Source
    networks: list[ReplayNetwork]
    warmup: int
    preview: Callable[[ReplayNetwork], Batches]
    names_holder: bool


class Served(NamedTuple):
    """What became of a batch at each capacity: the copies that it wrote, and the space then `held` at each node.

    `hit` is (requests, capacities). Where a hit at one capacity is a hit at all larger ones, it may instead give the
    index of the least capacity at which each request hits. `holder` is the nearest node that had the item, or -1, and
    may be None unless the run `names_holder`.
    """

    hit: NDArray[np.bool_] | NDArray[np.intp]
    writes: Floats
    held: Floats | None
    holder: Numbers | None = None

    def hits_by(self, group: NDArray[np.intp], groups: int, weight: Floats) -> Floats:
        """The weight of the hits in each group of requests at each capacity."""
        if self.hit.ndim == 2:
            return csc_array((weight, group, np.arange(len(group) + 1)), (groups, len(group))) @ self.hit
        width = len(self.writes) + 1
        return np.bincount(group * width + self.hit, weight, groups * width).reshape(groups, -1).cumsum(axis=1)[:, :-1]


# It begins to serve a batch in each realization. Its result waits for the outcomes, and must be called before the next
# batches are given. Unless its second argument is true, they need not say what the nodes hold.
Server = Callable[[list[RequestBatch], bool], Callable[[], list[Served]]]


class ReplayPolicy(abc.ABC):
    """A policy at some rising `capacities`, which are infinite where no capacity sizes it.

    Its nodes know their neighbours within `reach` km, and its items are split into so many `shards`. If it `evicts`,
    its caches fill as requests come, so that they can be cold.
    """

    capacities: Floats
    reach, shards = 0.0, 1
    needs_times, is_random, evicts = False, True, True

    @abc.abstractmethod
    def start(self, run: Run) -> Server:
        """Begin with empty caches."""


class Observer(Protocol):
    def add(self, batch: RequestBatch, served: Served) -> None:
        """Called with each scored batch of one realization."""


class Timetable:
    """A run cut into blocks at its `edges`, of which the first `warm` are not scored, and into batches at its `stops`.

    Where the `coverage` is known exactly, requests are put in strata by the number of nodes that they hear. Weighing
    each stratum by its true share removes most of the variance that comes from where a realization's nodes are.
    The scored requests may also be counted in so many equal `periods`. The contents of the caches are
    `measured_at` the end of the warm-up and of each later block.
    """

    def __init__(self, source: Source, warmup: float, coverage: Floats | None, periods: int, by_bytes: bool) -> None:
        self.source, self.count, self.warmup = source, source.count, source.warmup_requests(warmup)
        # Requests are measured by their number, and then by their bytes if they have any.
        self.measures, self.measure = 1 + (source.catalogue.sizes is not None), int(by_bytes)
        warming, self.period_edges = _edges(0, self.warmup, BLOCKS), _edges(self.warmup, self.count, periods)
        self.edges, self.warm = np.union1d(warming, _edges(self.warmup, self.count, BLOCKS)), len(warming) - 1
        spans = itertools.pairwise(np.union1d(self.edges, self.period_edges).tolist())
        self.stops = [stop for first, end in spans for stop in (*range(first + LONGEST_BATCH, end, LONGEST_BATCH), end)]
        self.measured_at = set(self.edges[self.warm :].tolist())
        coverage = np.ones(1) if coverage is None else coverage
        self.stratum, first = np.zeros(len(coverage), np.intp), 0
        for heard in range(1, len(coverage)):
            if min(coverage[first:heard].sum(), coverage[heard:].sum()) >= _LEAST_SHARE:
                self.stratum[heard:], first = self.stratum[first] + 1, heard
        self.shares = np.bincount(self.stratum, coverage) / coverage.sum()


class RealizationCounts:
    """`asked` and `hits` are for each measure, block and stratum. Most arrays have a capacity last."""

    def __init__(self, schedule: Timetable, network: ReplayNetwork, capacities: int, observe: Callable | None) -> None:
        self._schedule, self.observer, self.checksum = schedule, observe and observe(network), network.checksum
        self._scored_nodes, self._scored_users = network.scored_nodes, network.scored_users
        blocks, periods = len(schedule.edges) - 1, len(schedule.period_edges) - 1
        self.asked = np.zeros((schedule.measures, blocks, len(schedule.shares)))
        self.hits, self.by_block = np.zeros((*self.asked.shape, capacities)), np.zeros((3, blocks, capacities))
        self.period_asked, self.period_hits = np.zeros((periods, 1)), np.zeros((periods, capacities))
        # The weight of the scored requests that ask some cache.
        self.heard, self._with_cache = 0.0, NodeFilter(network.size > 0)
        # The size of each scored node, and what it held when that was last measured.
        self.size, self.held = network.size[network.scored_nodes], np.zeros((0, capacities))

    def add(self, stop: int, batch: RequestBatch, served: Served) -> None:
        """`by_block` has the copies that were written, the space held in all, and the most at any node."""
        schedule, stratum = self._schedule, np.asarray(self._schedule.stratum.take(batch.in_range, mode="clip"))
        block, period = (np.searchsorted(edges, stop) - 1 for edges in (schedule.edges, schedule.period_edges))
        counted = np.ones(len(stratum)) if self._scored_users is None else 1.0 * self._scored_users[batch.user]
        weights = [counted] if batch.sent is None else [counted, counted * batch.sent]
        asked = np.array([np.bincount(stratum, weight, len(schedule.shares)) for weight in weights])
        hits = np.array([served.hits_by(stratum, len(schedule.shares), weight) for weight in weights])
        self.asked[:, block] += asked
        self.hits[:, block] += hits
        self.by_block[0, block] += served.writes
        if served.held is not None:
            self.held = served.held[self._scored_nodes]
            self.by_block[1:, block] = self.held.sum(axis=0), self.held.max(axis=0, initial=0)
        if 0 <= period < len(self.period_asked):
            self.period_asked[period] += asked[schedule.measure].sum()
            self.period_hits[period] += hits[schedule.measure].sum(axis=0)
        if block >= schedule.warm:
            self.heard += weights[schedule.measure][self._with_cache(batch.covering).heard > 0].sum()
        if block >= schedule.warm and self.observer is not None:
            self.observer.add(batch, served)


@dataclass(eq=False)
class ReplayTotals:
    """Figures at each capacity. `hit` is in the schedule's measure, and `cache_mean` is over the nodes and the ends of
    the scored blocks. `hits_with_sizes` has the hit rate in requests and in bytes, where items have sizes.

    A single realization has no error if it `is_exact`. If it `is_steady`, its blocks differ only by chance, and give
    the error. Otherwise its error is unknown.
    """

    schedule: Timetable
    counts: list[RealizationCounts]
    is_exact: bool
    is_steady: bool

    def __post_init__(self) -> None:
        counts, schedule = self.counts, self.schedule
        self.realizations, self.observers = len(counts), [each.observer for each in counts]
        self.checksums = np.array([each.checksum for each in counts])
        self._asked, self._hits = np.array([each.asked for each in counts]), np.array([each.hits for each in counts])
        writes, self._held, most = np.stack([each.by_block for each in counts], axis=1)
        self._scored = scored = slice(schedule.warm, None)
        self._nodes = np.array([float(len(each.size)) for each in counts])
        self.has_requests, self.cache_max = bool(self._asked[:, 0, scored].any()), most[:, scored].max(axis=(0, 1))
        asked = np.maximum(sum(each.period_asked for each in counts), 1e-300)
        self.period_hits = sum(each.period_hits for each in counts) / asked

        # Each figure is a ratio of sums, which are given for each realization, block and stratum.
        names = ["request_hit", "byte_hit"] if schedule.measures > 1 else []
        measures = {"hit": schedule.measure} | {name: measure for measure, name in enumerate(names)}
        self._ratios = {name: self._strata(measure, scored) for name, measure in measures.items()}
        requests, nodes = np.broadcast_arrays(np.diff(schedule.edges)[scored, None], self._nodes[:, None, None])
        self._ratios["writes"] = writes[:, scored, None], requests, np.ones(1)
        self._ratios["cache_mean"] = self._held[:, scored, None], nodes, np.ones(1)
        self.figures = {name: self._estimate(*ratio, by_block=self.is_steady) for name, ratio in self._ratios.items()}
        self.hit, self.hits_with_sizes = self.figures["hit"], {name: self.figures[name] for name in names}

    @property
    def cache_band(self) -> Floats:
        """The central 95% of the nodes at the end, in the mean over realizations."""
        return np.mean([np.quantile(each.held, [0.025, 0.975], axis=0) for each in self.counts if each.held.size], 0)

    def size_quantile(self, level: float) -> Floats:
        """The capacity that holds what that share of the nodes with a cache held at the end."""
        held = np.concatenate([each.held[each.size > 0] / each.size[each.size > 0, None] for each in self.counts])
        return np.quantile(held, level, axis=0, method="inverted_cdf") if len(held) else np.zeros(held.shape[1])

    def samples(self, index: int) -> dict[str, Floats]:
        """The figures of each realization, at the capacity with that index."""
        figures = {name: _linearized(a.sum(1), b.sum(1), shares) for name, (a, b, shares) in self._ratios.items()}
        figures["cache_mean"] = self._held[:, self._scored].mean(axis=1) / np.maximum(self._nodes, 1)[:, None]
        return {name: values[:, index] for name, values in figures.items()} | {"nodes": self._nodes}

    def over_time(self, index: int) -> list[list[float]]:
        """The hit rate of each block, and its error."""
        blocks = (self._strata(self.schedule.measure, slice(block, block + 1)) for block in range(self._held.shape[1]))
        return np.array([self._estimate(*ratio, by_block=False) for ratio in blocks])[:, :, index].tolist()

    def may_yet_reach(self, hit: float) -> NDArray[np.bool_]:
        """Whether the caches went on filling while they were scored, and enough requests ask them for that hit rate."""
        held, warm = self._held.sum(axis=0), self.schedule.warm
        is_heard = sum(each.heard for each in self.counts) >= hit * self._ratios["hit"][1].sum()
        return is_heard & (held[-1] > (held[warm - 1] if warm else 0))

    def is_cold(self, *, is_stationary: bool) -> NDArray[np.bool_]:
        """Whether the caches were still filling when scoring began, or under steady demand, still improving."""
        warm, held = self.schedule.warm, self._held.sum(axis=0)
        nearly_full = _NEARLY_FULL * held[warm:].mean(axis=0) - _CLEAR * _noise(held[warm:])
        is_filling = held[warm - 1] < nearly_full if warm else held.any(axis=0)
        hits, asked = (each.sum(axis=(0, 2)) for each in self._ratios["hit"][:2])
        if not is_stationary or len(asked) < BLOCKS or not asked.all():
            return is_filling
        growth = held[warm:] / np.maximum(held[-1], 1e-300)
        return is_filling | _rises(hits / asked[:, None], _NOTABLE_RISE) | _rises(growth, _NOTABLE_GROWTH)

    def _strata(self, measure: int, blocks: slice) -> tuple[NDArray, NDArray, Floats]:
        """The hits and the requests, and the strata's shares. Strata are joined if one has too few requests."""
        hits, asked = self._hits[:, measure, blocks], self._asked[:, measure, blocks]
        if self._asked[:, 0, blocks].sum(axis=1).min() < _LEAST_REQUESTS or not asked.sum(axis=(0, 1)).all():
            return hits.sum(axis=2, keepdims=True), asked.sum(axis=2, keepdims=True), np.ones(1)
        return hits, asked, self.schedule.shares

    def _estimate(self, sums: NDArray, bases: NDArray, shares: Floats, *, by_block: bool) -> Estimate:
        sums, bases = (each[0] if by_block and len(each) == 1 else each.sum(axis=1) for each in (sums, bases))
        each = _linearized(sums, bases, shares)
        value = each.mean(axis=0)
        if len(each) == 1:
            return Estimate(value, np.full(value.shape, 0.0 if self.is_exact else np.nan))
        se = each.std(axis=0, ddof=1) / np.sqrt(len(each))
        return Estimate(value, np.where(se < 1e-12 * value, 0.0, se))


def _edges(first: int, stop: int, parts: int) -> NDArray[np.intp]:
    return np.unique(np.linspace(first, stop, parts + 1).astype(int))


def _linearized(sums: NDArray, bases: NDArray, shares: NDArray) -> Floats:
    """A value for each unit. Their mean is Σ share × sums / bases over the strata, with the delta method's error."""
    base = np.maximum(bases.mean(axis=0), 1e-300)[:, None]
    rate = sums.mean(axis=0) / base
    return np.einsum("s,usl->ul", shares, rate + (sums - rate * bases[:, :, None]) / base)


def _rises(blocks: Floats, least: float) -> NDArray[np.bool_]:
    """Whether the second half is clearly above the first, and by that much."""
    rise = blocks[BLOCKS // 2 :].mean(axis=0) - blocks[: BLOCKS // 2].mean(axis=0)
    return rise > np.maximum(_CLEAR * _noise(blocks) * np.sqrt(4 / BLOCKS), least)


def _noise(blocks: Floats) -> Floats:
    """The standard deviation of one block, from the steps between neighbours, which a slow trend hardly affects."""
    return np.sqrt(np.sum(np.diff(blocks, axis=0) ** 2, axis=0) / max(2, 2 * len(blocks) - 2))
