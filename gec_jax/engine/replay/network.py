"""One realization on the host, and its requests with the nodes that each hears. NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.network import Links, Users
from gec_jax.core.sample import Parts
from gec_jax.engine.scenarios.base import Needs, Scenario
from gec_jax.engine.stream import FOR_PLACING, Purpose, Streams
from gec_jax.model.demand.arrivals import Numbers, Source, UserDemand
from gec_jax.model.demand.columns import Values

# Requests arise at about this many places for each node. With few, caches would fit themselves to those places.
PLACES_PER_NODE = 48
_MOST_PLACES = 2_000_000
# Links that may fail are drawn for about this many at a time.
_LINKS_AT_ONCE = 1 << 22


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
