"""A realization's requests, and the counts of what became of them."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from gec_jax.core.network import Links, Users
from gec_jax.core.sample import Parts
from gec_jax.engine.estimates import Estimate
from gec_jax.engine.scenario import Needs, Scenario
from gec_jax.engine.stream import FOR_PLACING, Purpose, Streams
from gec_jax.model.catalogue import Catalogue
from gec_jax.model.grouping import Values
from gec_jax.replay.requests import Numbers, Source, UserDemand, requested_sizes

# Requests arise at about this many places for each node. With few, caches would fit themselves to those places.
PLACES_PER_NODE = 48
_MOST_PLACES = 2_000_000
# Links that may fail are drawn for about this many at a time.
_LINKS_AT_ONCE = 1 << 22
_BLOCKS = 20
# A stratum has at least this share of the requests, and this many of them in every realization.
_LEAST_SHARE = 0.03
_LEAST_REQUESTS = 30
# Caches are cold if scoring begins while they hold less than this share of their later contents.
_NEARLY_FULL = 0.9
# They are also cold if their hit rate or their contents still rise by this much, and by that many standard errors.
NOTABLE_RISE = 1e-3
_NOTABLE_GROWTH = 7e-3
_CLEAR = 3.5


class CoveringNodes(NamedTuple):
    """Row r, a user or a request, hears `node[start[r] : start[r] + heard[r]]`, the nearest first."""

    start: Numbers
    heard: Numbers
    node: Numbers

    def rows(self, which: slice | NDArray[np.integer]) -> "CoveringNodes":
        return CoveringNodes(self.start[which], self.heard[which], self.node)

    def entries(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The row of each link, and its place in `node`."""
        row = np.repeat(np.arange(len(self.heard)), self.heard)
        return row, np.arange(len(row)) + (self.start - (np.cumsum(self.heard) - self.heard))[row]

    def nearest(self) -> Numbers:
        """The nearest node of each row, or -1."""
        return np.where(self.heard > 0, np.append(self.node, 0)[self.start], -1).astype(np.int32)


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


class ReplayNetwork(NamedTuple):
    """`size` multiplies each node's capacity, and `chance` is that of each link of `covering`, if links may fail.

    Figures are taken over the `scored_nodes`, and over the `scored_users` unless all of them count. By the
    `checksum` of its positions, two runs can tell whether they met the same nodes.
    """

    purpose: Purpose
    number: int
    size: Values
    scored_nodes: NDArray[np.bool_]
    neighbours: Links | None
    demand: UserDemand
    covering: CoveringNodes
    chance: Values | None = None
    scored_users: NDArray[np.bool_] | None = None
    checksum: float = 0.0

    def busiest_share(self) -> float:
        """The greatest share of the requests that any node is the nearest for."""
        weight = self.demand.weight
        return float(np.bincount(self.covering.nearest() + 1, weight)[1:].max(initial=0) / weight.sum())


class RequestBatch(NamedTuple):
    """Consecutive requests. One for an item that is not on offer asks no node, however many are `in_range`."""

    item: Numbers
    rank: Numbers
    user: Numbers
    time: Values | None
    sent: Values | None
    covering: CoveringNodes
    in_range: Numbers
    random_bits: NDArray[np.uint32] | None


class ReplayNetworks:
    """The realizations of a scenario, with the same nodes as every other study meets under that seed."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._scenario = scenario
        dense, self._users_per_disc = scenario.with_dense_users(min(PLACES_PER_NODE, _MOST_PLACES / scenario.nodes))
        self._streams = Streams(dense, seed)

    def draw(self, purpose: Purpose, numbers: range, reach: float) -> list[ReplayNetwork]:
        """With a `reach` in km, nodes know their neighbours."""
        needs = Needs(min(reach, self._scenario.diameter), self._users_per_disc)
        each = (parts for _, parts in self._streams.keyed(needs, purpose, numbers, only=FOR_PLACING))
        return [self._network(purpose, number, parts, reach) for number, parts in zip(numbers, each, strict=True)]

    def _network(self, purpose: Purpose, number: int, parts: Parts, reach: float) -> ReplayNetwork:
        assert parts.nodes is not None and parts.fitting is not None
        nodes, users, scenario = parts.nodes, parts.fitting.users, self._scenario
        scored_nodes, scored_users = np.asarray(nodes.scored), None
        if scenario.window is not None and scenario.window.margin:
            inner = scenario.window.margin, scenario.window.side - scenario.window.margin
            scored_nodes = np.asarray(nodes.present) & _within(np.asarray(nodes.position), *inner)
            scored_users = None if scenario.listed_users else _within(np.asarray(users.position), *inner)
        size = np.asarray(nodes.present) * (1.0 if nodes.traits is None else np.asarray(nodes.traits.size, float))
        covering, chance = _nearest_first(users)
        weight = np.asarray(users.weight, float)
        demand = UserDemand(
            weight,
            taste=None if users.taste is None else np.asarray(users.taste, float),
            copies=len(weight) // (scenario.listed_users or len(weight)),
            even=lambda: _evened(weight, NodeFilter(size > 0)(covering)),
            order=scenario.user_order if scenario.listed_users else None,
        )
        neighbours = parts.neighbours.links if reach and parts.neighbours is not None else None
        checksum = float(np.square(np.asarray(nodes.position, float)[np.asarray(nodes.present)]).sum())
        return ReplayNetwork(
            purpose, number, size, scored_nodes, neighbours, demand, covering, chance, scored_users, checksum
        )


def _evened(weight: Values, covering: CoveringNodes) -> Values:
    nearest = covering.nearest() + 1
    return weight / np.maximum(np.bincount(nearest, weight), 1e-300)[nearest]


def _within(position: NDArray, low: float, high: float) -> NDArray[np.bool_]:
    return np.asarray(np.all((position >= low) & (position <= high), axis=1))


def _nearest_first(users: Users) -> tuple[CoveringNodes, Values | None]:
    start, length, node, distance = map(np.asarray, users.coverage)
    user, entry = CoveringNodes(start, length, node).entries()
    chance = None if users.chance is None else np.asarray(users.chance, float)
    is_real = np.isfinite(distance[entry]) & (True if chance is None else chance[entry] > 0)
    user, entry = user[is_real], entry[is_real]
    # The bits of a float32 that is not negative rise with it, so one sort orders by user and then by distance.
    entry = entry[np.argsort(user << 32 | distance[entry].astype(np.float32).view(np.uint32), kind="stable")]
    return _listed(np.bincount(user, minlength=len(length)), node[entry]), None if chance is None else chance[entry]


def _listed(heard: NDArray, node: NDArray) -> CoveringNodes:
    return CoveringNodes((np.cumsum(heard) - heard).astype(np.int32), heard.astype(np.int32), node.astype(np.int32))


def request_batches(
    source: Source, network: ReplayNetwork, seed: int, *, with_times: bool, with_random_bits: bool
) -> Callable[[int], RequestBatch]:
    """A function that gives the next so many requests. Links that may fail are drawn anew for each request."""
    for_requests, for_links, for_bits = np.random.default_rng([seed, network.purpose, network.number]).spawn(3)
    arrivals = source.open(for_requests, network.demand, with_times)
    start, heard, node = network.covering

    def take(count: int) -> RequestBatch:
        item, rank, user, time, sent = arrivals(count)
        covering = CoveringNodes(start.take(user), heard.take(user), node)
        if network.chance is not None:
            covering = _with_links_drawn(covering, network.chance, for_links)
        asked = covering._replace(heard=covering.heard * (rank < len(source.catalogue)))
        random_bits = for_bits.integers(1 << 32, size=count, dtype=np.uint32) if with_random_bits else None
        return RequestBatch(item, rank, user, time, sent, asked, covering.heard, random_bits)

    return take


def _with_links_drawn(covering: CoveringNodes, chance: Values, random: np.random.Generator) -> CoveringNodes:
    heard, node = [], []
    for rows in np.array_split(np.arange(len(covering.heard)), 1 + int(covering.heard.sum()) // _LINKS_AT_ONCE):
        row, entry = covering.rows(rows).entries()
        is_up = random.random(len(entry)) < chance[entry]
        heard.append(np.bincount(row[is_up], minlength=len(rows)))
        node.append(covering.node[entry[is_up]])
    return _listed(np.concatenate(heard), np.concatenate(node))


class Run(NamedTuple):
    """The requests of a `source` in some realizations. The first `warmup` of them are not scored.

    `preview` gives a function that reads a realization's requests from the start, apart from those being served.
    """

    source: Source
    networks: list[ReplayNetwork]
    warmup: int
    preview: Callable[[ReplayNetwork], Callable[[int], RequestBatch]]
    names_holder: bool = False


class Served(NamedTuple):
    """What became of a batch at each capacity: the copies that it wrote, and the space then `held` at each node.

    `hit` is (requests, capacities). Where a hit at one capacity is a hit at all larger ones, it may instead give the
    index of the least capacity at which each request hits. If the run asks for it, `holder` is the nearest node that
    had the item, or -1.
    """

    hit: NDArray[np.bool_] | NDArray[np.intp]
    writes: Values
    held: Values | None
    holder: Numbers | None = None

    def hits_by(self, group: NDArray[np.intp], groups: int, weight: Values) -> Values:
        """The weight of the hits in each group of requests at each capacity."""
        if self.hit.ndim == 2:
            return csc_array((weight, group, np.arange(len(group) + 1)), (groups, len(group))) @ self.hit
        width = len(self.writes) + 1
        return np.bincount(group * width + self.hit, weight, groups * width).reshape(groups, -1).cumsum(axis=1)[:, :-1]


class Server(Protocol):
    def __call__(self, batches: list[RequestBatch], *, with_held: bool) -> Callable[[], list[Served]]:
        """Begin to serve a batch in each realization. The result waits for the outcomes, and must be called before
        the next batches are given. Without `with_held`, the outcomes need not say what the nodes hold.
        """


class ReplayPolicy(abc.ABC):
    """A policy at some rising `capacities`, which are infinite where no capacity sizes it."""

    capacities: Values
    # How far in km nodes must know their neighbours.
    reach: float = 0.0
    needs_times: bool = False
    is_random: bool = True
    # Whether its caches fill as requests come, so that they can be cold.
    evicts: bool = True

    @abc.abstractmethod
    def start(self, run: Run) -> Server:
        """Begin with empty caches."""

    def shards_at(self, index: int) -> int:
        """The parts into which the items are split at that capacity."""
        return 1


class Observer(Protocol):
    def add(self, batch: RequestBatch, served: Served) -> None:
        """Called with each scored batch of one realization."""


class Piece(NamedTuple):
    """`length` requests of a block, which end before the request `stop`."""

    block: int
    length: int
    stop: int
    needs_held: bool


class Schedule:
    """A run cut into blocks at its `edges`, of which the first `warm` are not scored.

    Where the `coverage` is known exactly, requests are put in strata by the number of nodes that they hear. Weighing
    each stratum by its true share removes most of the variance that comes from where a realization's nodes are.
    The scored requests may also be counted in so many equal `periods`.
    """

    def __init__(
        self, catalogue: Catalogue, count: int, warmup: int, coverage: Values | None, periods: int = 0
    ) -> None:
        warming = np.unique(np.linspace(0, warmup, _BLOCKS + 1).astype(int))
        scored = np.unique(np.linspace(warmup, count, _BLOCKS + 1).astype(int))
        self.edges = np.append(warming[:-1], scored)
        self.warm, self.warmup = len(warming) - 1, warmup
        self.period_edges = np.unique(np.linspace(warmup, count, periods + 1).astype(int))
        self.sizes = None if catalogue.sizes is None else requested_sizes(catalogue)
        coverage = np.ones(1) if coverage is None else coverage
        self.stratum = np.zeros(len(coverage), np.intp)
        share = 0.0
        for heard in range(1, len(coverage)):
            share += coverage[heard - 1]
            is_new = min(share, coverage[heard:].sum()) >= _LEAST_SHARE
            self.stratum[heard] = self.stratum[heard - 1] + is_new
            share = 0.0 if is_new else share
        self.shares = np.bincount(self.stratum, coverage) / coverage.sum()

    def pieces(self, longest: int) -> list[Piece]:
        """The contents of the caches are measured when the warm-up ends, and at the end of each later block."""
        pieces = []
        for block, (start, end) in enumerate(zip(self.edges[:-1].tolist(), self.edges[1:].tolist(), strict=True)):
            for first in range(start, end, longest):
                stop = min(first + longest, end)
                pieces.append(Piece(block, stop - first, stop, stop == end and block >= self.warm - 1))
        return pieces


class RealizationCounts:
    """`asked` and `hits` are in requests and then in bytes, for each block and stratum. Most have a capacity last."""

    def __init__(self, schedule: Schedule, network: ReplayNetwork, capacities: int, observer: Observer | None) -> None:
        self._schedule, self.observer = schedule, observer
        self._scored_nodes, self._scored_users = network.scored_nodes, network.scored_users
        blocks = len(schedule.edges) - 1
        self.asked = np.zeros((1 if schedule.sizes is None else 2, blocks, len(schedule.shares)))
        self.hits = np.zeros((*self.asked.shape, capacities))
        self.nodes, self.checksum = float(network.scored_nodes.sum()), network.checksum
        # The weight of the scored requests that ask some cache.
        self.heard, self._with_cache = 0.0, NodeFilter(network.size > 0)
        self.writes, self.held, self.most = np.zeros((3, blocks, capacities))
        self.period_asked = np.zeros(len(schedule.period_edges) - 1)
        self.period_hits = np.zeros((len(self.period_asked), capacities))
        self.band = np.zeros((2, capacities))
        # What each scored node with a cache holds at the end, divided by its size.
        self.relative_held = np.zeros((0, capacities))
        self._size = network.size[network.scored_nodes]

    def add(self, piece: Piece, batch: RequestBatch, served: Served, *, by_bytes: bool) -> None:
        schedule, block, strata = self._schedule, piece.block, self.asked.shape[-1]
        stratum = schedule.stratum.take(batch.in_range, mode="clip")
        weights = [np.ones(len(stratum))]
        if self._scored_users is not None:
            weights[0] *= self._scored_users[batch.user]
        if schedule.sizes is not None:
            weights.append(weights[0] * (schedule.sizes[batch.rank] if batch.sent is None else batch.sent))
        for measure, weight in enumerate(weights):
            self.asked[measure, block] += np.bincount(stratum, weight, strata)
            self.hits[measure, block] += served.hits_by(stratum, strata, weight)
        self.writes[block] += served.writes
        if (periods := len(self.period_asked)) and block >= schedule.warm:
            period = (
                np.searchsorted(schedule.period_edges, np.arange(piece.stop - piece.length, piece.stop), "right") - 1
            )
            self.period_asked += np.bincount(period, weights[by_bytes], periods)
            self.period_hits += served.hits_by(period, periods, weights[by_bytes])
        if block >= schedule.warm:
            self.heard += weights[by_bytes][self._with_cache(batch.covering).heard > 0].sum()
        if self.observer is not None and block >= schedule.warm:
            self.observer.add(batch, served)
        if served.held is None:
            return
        held = served.held[self._scored_nodes]
        self.held[block], self.most[block] = held.sum(axis=0), held.max(axis=0, initial=0)
        if block == len(self.held) - 1 and held.size:
            self.band = np.quantile(held, [0.025, 0.975], axis=0)
            self.relative_held = held[self._size > 0] / self._size[self._size > 0, None]


class ReplayTotals:
    """Figures at each capacity. `hit` is in bytes if `by_bytes`.

    A single realization has no error if it `is_exact`. If it `is_steady`, its blocks differ only by chance, and give
    the error. Otherwise its error is unknown.
    """

    def __init__(
        self, schedule: Schedule, counts: list[RealizationCounts], *, by_bytes: bool, is_exact: bool, is_steady: bool
    ) -> None:
        self.schedule, self.realizations = schedule, len(counts)
        self.observers = [each.observer for each in counts]
        self._measure, self._is_exact, self._is_steady = int(by_bytes), is_exact, is_steady
        self._scored = slice(schedule.warm, None)
        self._asked = np.array([each.asked for each in counts])
        self._hits = np.array([each.hits for each in counts])
        self._nodes = np.array([each.nodes for each in counts])
        self.checksums = np.array([each.checksum for each in counts])
        self._heard = sum(each.heard for each in counts)
        self._writes = np.array([each.writes for each in counts])
        self._held = np.array([each.held for each in counts])
        self._most = np.array([each.most for each in counts])
        # The central 95% of the nodes at the end, in the mean over realizations.
        self.cache_band = np.mean([each.band for each in counts], axis=0)
        self._period_asked = np.sum([each.period_asked for each in counts], axis=0)
        self._period_hits = np.sum([each.period_hits for each in counts], axis=0)
        self._relative_held = [each.relative_held for each in counts]

    @property
    def hit(self) -> Estimate:
        return self._ratio(*self._strata(self._measure, self._scored, self._units))

    @property
    def hits_with_sizes(self) -> dict[str, Estimate]:
        """Where items have sizes, the hit rate in requests and in bytes."""
        names = () if self.schedule.sizes is None else ("request_hit", "byte_hit")
        return {
            name: self._ratio(*self._strata(measure, self._scored, self._units)) for measure, name in enumerate(names)
        }

    @property
    def has_requests(self) -> bool:
        return bool(self._asked[:, 0, self._scored].any())

    @property
    def writes(self) -> Estimate:
        requests = np.broadcast_to(np.diff(self.schedule.edges), self._writes.shape[:2])
        return self._pooled(self._writes[:, self._scored], requests[:, self._scored])

    @property
    def cache_mean(self) -> Estimate:
        """Over the nodes, and the ends of the scored blocks."""
        held = self._held[:, self._scored]
        return self._pooled(held, np.broadcast_to(self._nodes[:, None], held.shape[:2]))

    @property
    def cache_max(self) -> Values:
        return self._most[:, self._scored].max(axis=(0, 1))

    def samples(self, capacity_index: int) -> dict[str, Values]:
        """The figures of each realization."""
        scored, requests = self._scored, self.schedule.edges[-1] - self.schedule.warmup
        rates = {"hit": self._measure} | {name: measure for measure, name in enumerate(self.hits_with_sizes)}
        figures = {
            name: _linearized(*self._strata(measure, scored, lambda values: values.sum(axis=1)))
            for name, measure in rates.items()
        }
        figures["writes"] = self._writes[:, scored].sum(axis=1) / requests
        figures["cache_mean"] = self._held[:, scored].mean(axis=1) / np.maximum(self._nodes, 1)[:, None]
        return {name: values[:, capacity_index] for name, values in figures.items()} | {"nodes": self._nodes}

    def may_yet_reach(self, hit: float) -> NDArray[np.bool_]:
        """Whether the caches went on filling while they were scored, and enough requests ask them for that hit rate."""
        held, warm = self._held.sum(axis=0), self.schedule.warm
        is_heard = self._heard >= hit * self._asked[:, self._measure, self._scored].sum()
        return is_heard & (held[-1] > (held[warm - 1] if warm else 0))

    def size_quantile(self, level: float) -> Values:
        """The capacity that holds what that share of the nodes held at the end."""
        held = np.concatenate(self._relative_held)
        return np.quantile(held, level, axis=0, method="inverted_cdf") if len(held) else np.zeros(held.shape[1])

    @property
    def period_hits(self) -> Values:
        """The hit rate in each of the schedule's periods, at each capacity."""
        return self._period_hits / np.maximum(self._period_asked, 1e-300)[:, None]

    def over_time(self, capacity_index: int) -> Estimate:
        """The hit rate of each block."""
        blocks = (slice(block, block + 1) for block in range(self._asked.shape[2]))
        each = [self._ratio(*self._strata(self._measure, block, lambda values: values[:, 0])) for block in blocks]
        return Estimate(*np.array(each)[:, :, capacity_index].T)

    def is_cold(self, *, is_stationary: bool) -> NDArray[np.bool_]:
        """Whether the caches were still filling when scoring began, or under steady demand, still improving."""
        warm, held = self.schedule.warm, self._held.sum(axis=0)
        nearly_full = _NEARLY_FULL * held[self._scored].mean(axis=0) - _CLEAR * _noise(held[self._scored])
        is_filling = held[warm - 1] < nearly_full if warm else held.any(axis=0)
        hits, asked = (each[:, self._measure, self._scored].sum(axis=(0, 2)) for each in (self._hits, self._asked))
        if not is_stationary or len(asked) < _BLOCKS or not asked.all():
            return is_filling
        held = held[self._scored] / np.maximum(held[-1], 1e-300)
        return is_filling | _rises(hits / asked[:, None], NOTABLE_RISE) | _rises(held, _NOTABLE_GROWTH)

    def _strata(self, measure: int, blocks: slice, units: Callable[[NDArray], NDArray]) -> tuple[NDArray, ...]:
        """The hits and the requests of each unit in each stratum, and the strata's shares."""
        hits, asked = self._hits[:, measure, blocks], self._asked[:, measure, blocks]
        if self._asked[:, 0, blocks].sum(axis=1).min() < _LEAST_REQUESTS or not asked.sum(axis=(0, 1)).all():
            hits, asked = (each.sum(axis=2, keepdims=True) for each in (hits, asked))
            return units(hits), units(asked), np.ones(1)
        return units(hits), units(asked), self.schedule.shares

    def _units(self, values: NDArray) -> NDArray:
        """From realizations and blocks to independent units."""
        return values[0] if self.realizations == 1 and self._is_steady else values.sum(axis=1)

    def _pooled(self, sums: NDArray, bases: NDArray) -> Estimate:
        return self._ratio(self._units(sums)[:, None], self._units(bases)[:, None], np.ones(1))

    def _ratio(self, sums: NDArray, bases: NDArray, shares: NDArray) -> Estimate:
        each = _linearized(sums, bases, shares)
        value = each.mean(axis=0)
        if len(each) == 1:
            return Estimate(value, np.full(value.shape, 0.0 if self._is_exact else np.nan))
        se = each.std(axis=0, ddof=1) / np.sqrt(len(each))
        return Estimate(value, np.where(se < 1e-12 * value, 0.0, se))


def _linearized(sums: NDArray, bases: NDArray, shares: NDArray) -> Values:
    """A value for each unit. Their mean is Σ share × sums / bases over the strata, with the delta method's error."""
    base = np.maximum(bases.mean(axis=0), 1e-300)[:, None]
    rate = sums.mean(axis=0) / base
    return np.einsum("s,usl->ul", shares, rate + (sums - rate * bases[:, :, None]) / base)


def _rises(blocks: Values, least: float) -> NDArray[np.bool_]:
    """Whether the second half is clearly above the first, and by that much."""
    rise = blocks[_BLOCKS // 2 :].mean(axis=0) - blocks[: _BLOCKS // 2].mean(axis=0)
    return rise > np.maximum(_CLEAR * _noise(blocks) * np.sqrt(4 / _BLOCKS), least)


def _noise(blocks: Values) -> Values:
    """The standard deviation of one block, from the steps between neighbours, which a slow trend hardly affects."""
    return np.sqrt(np.sum(np.diff(blocks, axis=0) ** 2, axis=0) / max(2, 2 * len(blocks) - 2))
