"""Sizing the buffers, grids and control variates of a random network."""

import functools
import math

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.spatial import cKDTree

from gec_jax.demand.catalogue import Catalogue
from gec_jax.demand.requests import Demand
from gec_jax.errors import InputError
from gec_jax.geometry.bits import WORD_BITS
from gec_jax.geometry.places import Places
from gec_jax.geometry.processes.base import NodeProcess, Pattern
from gec_jax.geometry.processes.poisson import Poisson
from gec_jax.geometry.window import Window
from gec_jax.limits import MAX_LINKS
from gec_jax.simulation.layout import Layout, bucket
from gec_jax.simulation.random_layout import KnownMeans, RandomLayout
from gec_jax.simulation.scenario import Room, Scenario

_GUARD_SPACINGS = 8
_SURVEYED_NODES = 4096
# How often a realization may fill a buffer, which costs a new compilation.
_OVERFLOW_CHANCE = 1e-5
# With fewer nodes or covered users than this, controls are too skewed for a regression's standard error.
_LEAST_EVENTS = 30
_REMEDY = {
    "neighbour": "Lower --mark-mean, --mark-scale, --radius or --side, or raise --decay or --truncation.",
    "coverage": "Lower --range, --density or --side.",
}


def window_for(process: NodeProcess, side: float, edge: str, range_km: float) -> Window:
    """A torus, the square scored on its central ninth, or, for a process that cannot wrap, a guarded square."""
    if edge == "middle":
        return Window(side, side / 3, periodic=False)
    guard = 0.0 if process.wraps else range_km + _GUARD_SPACINGS / math.sqrt(process.density)
    return Window(side + 2 * guard, guard, periodic=process.wraps)


class RandomScenario(Scenario):
    """Nodes from a point process, with users uniform over the scored square or listed in a file."""

    def __init__(
        self,
        process: NodeProcess,
        window: Window,
        range_km: float,
        catalogue: Catalogue,
        demand: Demand,
        users: Places | None = None,
    ) -> None:
        super().__init__(range_km, catalogue, demand)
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
        whole_discs = window.periodic or (range_km <= window.margin and users is None)
        self._heard = process.density * window.disc_area(range_km) if whole_discs else None
        if isinstance(process, Poisson):
            self.poisson_density, self.poisson_heard = process.density, self._heard

    def _layout(self, reach: float, sized_for: float, users_per_disc: int, popularity: NDArray, room: Room) -> Layout:
        sizes = {"nodes": bucket(room("nodes", self._rows), 64)}
        scoring = self._users_per_side(2 * min(1, 8 / self._disc_nodes(self.range)))
        fitting = self._users_per_side(min(32, users_per_disc / self._disc_nodes(self.range))) if users_per_disc else 0
        users = max(scoring, fitting) ** 2 if self._users is None else len(self._users[1])

        def size_search(name: str, radius: float, rows: int) -> int:
            across = int(self.window.side / radius)
            cells = across if across >= 3 else 1
            block = self._crowd(self.nodes * min(1, 9 / cells**2), radius, sizes["nodes"])
            sizes[f"{name} candidates"] = bucket(room(f"{name} candidates", block), WORD_BITS)
            slots = self._crowd(self._disc_nodes(radius), radius, sizes["nodes"])
            sizes[f"{name} slots"] = bucket(room(f"{name} slots", slots), 4)
            if rows * sizes[f"{name} slots"] > MAX_LINKS:
                raise InputError(
                    f"Each realization needs room for {rows * sizes[f'{name} slots']:,} {name} links, and the "
                    f"limit is {MAX_LINKS:,}. {_REMEDY[name]}"
                )
            return cells

        coverage_cells = size_search("coverage", self.reach_class(self.range, least_neighbours=3), users)
        neighbour_cells = size_search("neighbour", sized_for, sizes["nodes"]) if reach else 0
        return RandomLayout(
            self.process,
            self.window,
            self.range,
            reach,
            self.demand,
            popularity,  # type: ignore[arg-type]
            self._users,
            self._known_means(scoring**2 if self._users is None else users),
            neighbour_cells,
            coverage_cells,
            scoring,
            fitting,
            room=tuple(sizes.items()),
        )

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
