"""One realization on the host, and its requests with the nodes that each hears. NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from gec_jax.engine import devices
from gec_jax.engine.layout import Parts
from gec_jax.engine.scenarios.base import Needs, Scenario
from gec_jax.engine.scenarios.random import RandomScenario
from gec_jax.engine.stream import Purpose, Streams
from gec_jax.model.demand.arrivals import Crowd, Numbers, Source
from gec_jax.model.demand.columns import Values
from gec_jax.model.demand.users import Users
from gec_jax.space.links import Links

# Requests arise at about this many places for each node. With few, caches would fit themselves to those places.
_PLACES_PER_NODE, _MOST_PLACES = 48, 2_000_000
# Unsure links are drawn for about this many at a time.
_LINKS_AT_ONCE = 1 << 22


class CoveringNodes(NamedTuple):
    """Row r hears `node[start[r] : start[r] + heard[r]]`, the nearest first."""

    start: Numbers
    heard: Numbers
    node: Numbers

    def entries(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The row of each link, and its place in `node`."""
        row = np.repeat(np.arange(len(self.heard)), self.heard)
        return row, np.arange(len(row)) + (self.start - (np.cumsum(self.heard) - self.heard))[row]


class Ground(NamedTuple):
    """`size` multiplies each node's capacity. `counted` marks the users that are scored, unless all are."""

    purpose: Purpose
    number: int
    size: Values
    scored: NDArray[np.bool_]
    neighbours: Links | None
    crowd: Crowd
    hearers: CoveringNodes
    chance: Values | None
    counted: NDArray[np.bool_] | None


class Batch(NamedTuple):
    """Consecutive requests. One for an item that is not on offer asks no node, however many are `in_range`."""

    item: Numbers
    rank: Numbers
    time: Values | None
    hearers: CoveringNodes
    in_range: Numbers
    counted: NDArray[np.bool_] | None
    luck: NDArray[np.uint32] | None


class Grounds:
    """The realizations of a scenario, with the same nodes as every other study meets under that seed."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._scenario = scenario
        with_dense_users, self._per_disc = scenario.with_dense_users(
            min(_PLACES_PER_NODE, _MOST_PLACES / scenario.nodes)
        )
        self._streams = Streams(with_dense_users, seed)

    def draw(self, purpose: Purpose, numbers: range, reach: float) -> list[Ground]:
        """With a `reach` in km, nodes know their neighbours."""
        needs = Needs(min(reach, self._scenario.diameter), self._per_disc)
        dealt = np.arange(numbers.start, numbers.stop + -len(numbers) % jax.device_count(), dtype=np.uint32)
        drawn = devices.fetch(self._streams.on_devices(needs, purpose, dealt)[1].only("nodes", "fitting", "neighbours"))
        fixed = self._streams.layout(needs).fixed
        each = (jax.tree.map(lambda rows, row=row: rows[row], drawn).joined(fixed) for row in range(len(numbers)))
        return [self._ground(purpose, number, parts, reach) for number, parts in zip(numbers, each, strict=True)]

    def _ground(self, purpose: Purpose, number: int, parts: Parts, reach: float) -> Ground:
        assert parts.nodes is not None and parts.fitting is not None
        nodes, users, scenario = parts.nodes, parts.fitting.users, self._scenario
        scored, counted = np.asarray(nodes.scored), None
        if isinstance(scenario, RandomScenario) and scenario.window.margin:
            inner = scenario.window.margin, scenario.window.side - scenario.window.margin
            scored = np.asarray(nodes.present) & _within(np.asarray(nodes.position), *inner)
            counted = None if scenario.listed_users else _within(np.asarray(users.position), *inner)
        size = np.asarray(nodes.present) * (1.0 if nodes.traits is None else np.asarray(nodes.traits.size, float))
        weight, taste = np.asarray(users.weight, float), None if users.taste is None else np.asarray(users.taste, float)
        (hearers, chance), copies = _nearest_first(users), len(weight) // (scenario.listed_users or len(weight))
        crowd = Crowd(weight, taste, copies, lambda: _evened(weight, hearers))
        neighbours = parts.neighbours.links if reach and parts.neighbours is not None else None
        return Ground(purpose, number, size, scored, neighbours, crowd, hearers, chance, counted)


def _evened(weight: Values, hearers: CoveringNodes) -> Values:
    nearest = np.where(hearers.heard > 0, np.append(hearers.node, 0)[hearers.start] + 1, 0)
    return weight / np.maximum(np.bincount(nearest, weight), 1e-300)[nearest]


def _within(position: NDArray, low: float, high: float) -> NDArray[np.bool_]:
    return np.asarray(np.all((position >= low) & (position <= high), axis=1))


def _nearest_first(users: Users) -> tuple[CoveringNodes, Values | None]:
    start, length, node, distance = map(np.asarray, users.coverage)
    user, entry = CoveringNodes(start, length, node).entries()
    chance = None if users.chance is None else np.asarray(users.chance, float)
    is_real = np.isfinite(distance[entry]) & (True if chance is None else chance[entry] > 0)
    user, entry = user[is_real], entry[is_real]
    # The bits of a float32 that is not negative rise with it.
    entry = entry[np.argsort(user << 32 | distance[entry].astype(np.float32).view(np.uint32), kind="stable")]
    return _listed(np.bincount(user, minlength=len(length)), node[entry]), None if chance is None else chance[entry]


def _listed(heard: NDArray, node: NDArray) -> CoveringNodes:
    return CoveringNodes((np.cumsum(heard) - heard).astype(np.int32), heard.astype(np.int32), node.astype(np.int32))


def batches_of(source: Source, ground: Ground, seed: int, *, timed: bool, lucky: bool) -> Callable[[int], Batch]:
    """What gives the next so many requests. Unsure links are drawn anew for each."""
    for_requests, for_links, for_luck = np.random.default_rng([seed, ground.purpose, ground.number]).spawn(3)
    arrivals, (start, heard, node) = source.open(for_requests, ground.crowd, timed), ground.hearers
    offered = len(source.catalogue)

    def take(count: int) -> Batch:
        item, rank, user, time = arrivals(count)
        hearers = CoveringNodes(start.take(user), heard.take(user), node)
        if ground.chance is not None:
            hearers = _thinned(hearers, ground.chance, for_links)
        asked = hearers._replace(heard=hearers.heard * (rank < offered))
        luck = for_luck.integers(1 << 32, size=count, dtype=np.uint32) if lucky else None
        counted = None if ground.counted is None else ground.counted[user]
        return Batch(item, rank, time, asked, hearers.heard, counted, luck)

    return take


def _thinned(hearers: CoveringNodes, chance: Values, random: np.random.Generator) -> CoveringNodes:
    heard, node, pieces = [], [], 1 + int(hearers.heard.sum()) // _LINKS_AT_ONCE
    for start, length in zip(*(np.array_split(rows, pieces) for rows in hearers[:2]), strict=True):
        row, entry = CoveringNodes(start, length, hearers.node).entries()
        is_up = random.random(len(entry)) < chance[entry]
        heard.append(np.bincount(row[is_up], minlength=len(length)))
        node.append(hearers.node[entry[is_up]])
    return _listed(np.concatenate(heard), np.concatenate(node))
