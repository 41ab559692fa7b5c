"""Sizing the buffers, grids and control variates of a random network."""

import functools
import math

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.spatial import cKDTree

from gec_jax.engine.layout import Layout, Nodes, Parts, Stage, bucket
from gec_jax.engine.scenarios.base import Needs, Room, Scenario
from gec_jax.engine.scenarios.random_stages import KnownMeans, RandomNeighbours, RandomNodes, RandomUsers
from gec_jax.limits import MAX_LINKS
from gec_jax.model.coverage import Coverage
from gec_jax.model.demand.requests import Requests
from gec_jax.model.demand.traffic import Traffic
from gec_jax.model.nodes.base import NodeProcess, Pattern
from gec_jax.model.nodes.poisson import Poisson
from gec_jax.settings.errors import InputError
from gec_jax.space.bits import WORD_BITS
from gec_jax.space.places import Places
from gec_jax.space.window import Window
from gec_jax.theory.limit import poisson_coverage

_GUARD_SPACINGS = 8
_SURVEYED_NODES = 4096
# How often a realization may fill a buffer, which costs a new compilation.
_OVERFLOW_CHANCE = 1e-5
# With fewer nodes or covered users than this, controls are too skewed for a regression's standard error.
_LEAST_EVENTS = 30
_REMEDY = {
    "neighbour": "Lower --mark-mean, --mark-scale, --radius or --side, or raise --decay or --truncation.",
    **dict.fromkeys(("scoring", "fitting"), "Lower --range, --density or --side."),
}


def window_for(process: NodeProcess, side: float, edge: str, reach: float) -> Window:
    """A torus, the square scored on its central ninth, or, for a process that cannot wrap, a guarded square."""
    if edge == "middle":
        return Window(side, side / 3, periodic=False)
    guard = 0.0 if process.wraps else reach + _GUARD_SPACINGS / math.sqrt(process.density)
    return Window(side + 2 * guard, guard, periodic=process.wraps)


class RandomScenario(Scenario):
    """Nodes from a point process, with users uniform over the scored square or listed in a file."""

    def __init__(
        self,
        process: NodeProcess,
        window: Window,
        coverage: Coverage,
        requests: Requests,
        traffic: Traffic | None,
        users: Places | None = None,
    ) -> None:
        super().__init__(coverage, requests, traffic)
        self.process, self.window = process, window
        self.spacing = process.density**-0.5
        self.diameter = window.diameter
        self.true_reach = window.side / 2 if window.periodic else window.margin
        self.nodes = process.density * window.side**2
        self._rows = process.buffer_size(window.side)
        self._users = None
        if users is not None:
            weight = np.ones(len(users)) if users.weights is None else users.weights
            guard = 0.0 if process.wraps else window.margin
            self._users = (users.coordinates + guard, weight / weight.sum())
        whole_discs = window.periodic or (coverage.reach <= window.margin and users is None)
        self._heard = process.density * coverage.area(window) if whole_discs else None
        if isinstance(process, Poisson):
            self.poisson_density, self.poisson_heard = process.density, self._heard
            self.covered = None if self._heard is None else -math.expm1(-self._heard)

    def exact_coverage(self) -> NDArray[np.float64] | None:
        return None if self.poisson_heard is None else poisson_coverage(self.poisson_heard)

    def layout(self, needs: Needs, sized_for: float, room: Room) -> Layout:
        rows, reach = bucket(room("nodes", self._rows), 64), self.coverage.reach

        def search(name: str, radius: float, points: int) -> tuple[int, tuple[tuple[str, int], ...]]:
            across = int(self.window.side / radius)
            cells = across if across >= 3 else 1
            block = self._crowd(self.nodes * min(1, 9 / cells**2), radius, rows)
            slots = bucket(room(f"{name} slots", self._crowd(self._disc_nodes(radius), radius, rows)), 4)
            if points * slots > MAX_LINKS:
                raise InputError(
                    f"Each realization needs room for {points * slots:,} {name} links, and the "
                    f"limit is {MAX_LINKS:,}. {_REMEDY[name]}"
                )
            candidates = bucket(room(f"{name} candidates", block), WORD_BITS)
            return cells, ((f"{name} candidates", candidates), (f"{name} slots", slots))

        def users(role: str, per_node: float) -> Stage:
            per_side = self._users_per_side(per_node)
            count = per_side**2 if self._users is None else len(self._users[1])
            cells, sizes = search(role, self.reach_class(reach, least_neighbours=3), count)
            means = self._known_means(count) if role == "scoring" else None
            listed = self._users
            return RandomUsers(
                self.window, reach, cells, self.coverage, role, per_side, listed, self.traffic, means, room=sizes
            )

        heard = self._disc_nodes(self.coverage.range)
        stages = {
            "nodes": RandomNodes(self.process, self.window, room=(("nodes", rows),)),
            "scoring": users("scoring", 2 * min(1, 8 / heard)),
        }
        if needs.users_per_disc:
            stages["fitting"] = users("fitting", min(32, needs.users_per_disc / heard))
        if needs.reach:
            cells, sizes = search("neighbour", sized_for, rows)
            stages["neighbours"] = RandomNeighbours(self.window, needs.reach, cells, room=sizes)
        return Layout(Parts(), stages, needs.reach)

    def tree(self, nodes: Nodes) -> cKDTree:
        position = np.asarray(nodes.position, float)[np.asarray(nodes.present)] % self.window.side
        return cKDTree(position, boxsize=self.window.side if self.window.periodic else None)

    def neighbours_within(self, radii: NDArray[np.float64]) -> NDArray[np.float64]:
        if self.poisson_density is not None:
            return self.poisson_density * np.pi * radii**2
        return np.maximum.accumulate(self.process.density * np.asarray(_ripley_k(self.process, radii), float))

    def nearest_distances(self, neighbours: int) -> NDArray[np.float64]:
        window, rows, found = self.window, self._rows, [np.empty((0, neighbours))]
        for number in range(min(64, math.ceil(_SURVEYED_NODES / self._scored_nodes))):
            while (pattern := _sample(self.process, number, window.side, rows)).count > rows:
                rows = 2 * int(pattern.count)
            nodes = np.asarray(pattern.position, float)[: int(pattern.count)] % window.side
            scored = nodes[np.all((nodes >= window.margin) & (nodes <= window.side - window.margin), axis=1)]
            tree = cKDTree(nodes, boxsize=window.side if window.periodic else None)
            found.append(tree.query(scored[:: 1 + len(scored) // _SURVEYED_NODES], neighbours + 1)[0][:, 1:])
        return np.concatenate(found)

    @property
    def _scored_nodes(self) -> float:
        return self.process.density * self.window.scored_side**2

    def _disc_nodes(self, radius: float) -> float:
        return max(1e-30, min(self.nodes, self.process.density * math.pi * radius**2))

    def _users_per_side(self, per_node: float) -> int:
        return max(32, bucket(math.sqrt(per_node * self._scored_nodes), 4))

    def _crowd(self, mean: float, radius: float, most: int) -> float:
        """A count of nodes that is seldom exceeded anywhere in the window; clustering widens it."""
        clustering = max(
            0.0, self.neighbours_within(np.array([radius]))[0] - self.process.density * math.pi * radius**2
        )
        clump = 1 + clustering
        return min(most, clump * (1 + special.pdtrik(1 - _OVERFLOW_CHANCE / max(self._rows, 1000), mean / clump)))

    def _known_means(self, users: int) -> KnownMeans | None:
        if self._scored_nodes < _LEAST_EVENTS:
            return None
        heard = self._heard if self._heard and self._heard * users >= _LEAST_EVENTS else None
        if heard is None or self.poisson_heard is None or users < _LEAST_EVENTS:
            return KnownMeans(self._scored_nodes, heard, (), ())
        # E z^K = exp(−μ(1 − z)). Base 0 is the uncovered share; when that is rare, larger bases stand in.
        lowest = max(0.0, 1 - 3 / heard)
        bases = (lowest, (1 + lowest) / 2) if heard > 1 else (lowest,)
        return KnownMeans(self._scored_nodes, heard, bases, tuple(math.exp(-heard * (1 - z)) for z in bases))


@jax.jit
def _ripley_k(process: NodeProcess, radii: jax.Array) -> jax.Array:
    return process.ripley_k(radii)


@functools.partial(jax.jit, static_argnames="rows")
def _sample(process: NodeProcess, seed: int, side: float, rows: int) -> Pattern:
    return process.sample(jax.random.key(seed), side, rows)
