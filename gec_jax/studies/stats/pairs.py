"""The rectangle in which a pattern was observed, and its close pairs. NumPy, in float64."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import cKDTree

from gec_jax.core.errors import InputError

MAX_PAIRS = 1_000_000_000
_PAIRS_AT_ONCE = 500_000

Points = Float[np.ndarray, "points 2"]


class Rectangle(NamedTuple):
    """[x0, x1] × [y0, y1] in km. On a `torus` opposite edges meet, so no edge correction is needed.

    Its points may be off by a `slack` in km, beyond the rounding of float64.
    """

    x0: float
    x1: float
    y0: float
    y1: float
    torus: bool = False
    slack: float = 0.0

    @property
    def rounding(self) -> float:
        """Distances are shortened by this, so that a pair at exactly some radius is within it."""
        return self.slack + 16 * float(np.finfo(float).eps) * max(map(abs, self[:4]))

    @property
    def corner(self) -> Float[np.ndarray, " 2"]:
        return np.array([self.x0, self.y0], dtype=float)

    @property
    def sides(self) -> Float[np.ndarray, " 2"]:
        return np.array([self.x1 - self.x0, self.y1 - self.y0], dtype=float)

    @property
    def area(self) -> float:
        return float(self.sides.prod())

    @property
    def reach(self) -> float:
        """Pair statistics exist for distances below this."""
        return float(self.sides.min()) / (2 if self.torus else 1)

    def margin(self, points: Points) -> Float[np.ndarray, " points"]:
        """Each point's distance to the nearest edge: negative outside, infinite on a torus."""
        if self.torus:
            return np.full(len(points), np.inf)
        x, y = points.T
        return np.minimum(np.minimum(x - self.x0, self.x1 - x), np.minimum(y - self.y0, self.y1 - y))

    def tree(self, points: Points) -> cKDTree:
        """A search tree that measures distance as this window does."""
        if not self.torus:
            return cKDTree(points)
        # Twice, because a tiny negative coordinate rounds up to the side itself.
        return cKDTree(np.asarray(points, dtype=float) % self.sides % self.sides, boxsize=self.sides)


class Pairs(NamedTuple):
    """Unordered pairs of points, by row. `weight` is the translation correction |W| / |W ∩ (W + offset)|."""

    first: Int[np.ndarray, " pairs"]
    second: Int[np.ndarray, " pairs"]
    distance: Float[np.ndarray, " pairs"]
    weight: Float[np.ndarray, " pairs"]


def check_distance(window: Rectangle, r: float) -> None:
    if not 0 <= r < window.reach:
        raise InputError(f"--r {r:g} does not fit this window. Give distances below {window.reach:.6g} km.")


def close_pairs(points: Points, window: Rectangle, within: float) -> Iterator[Pairs]:
    """Every pair at most `within` km apart, once, in batches that bound the memory used."""
    check_distance(window, within)
    if len(points) < 2:
        return
    tree = window.tree(points)
    search = within + 2 * window.rounding
    if tree.n**2 > 2 * MAX_PAIRS and tree.count_neighbors(tree, search) > 2 * MAX_PAIRS:
        raise InputError(f"More than {MAX_PAIRS:,} pairs of sites lie within {within:g} km. Lower --r.")
    x, y = np.ascontiguousarray(tree.data.T)
    width, height = window.sides
    for rows in _batches(tree, search):
        found = window.tree(tree.data[rows]).sparse_distance_matrix(tree, search, output_type="ndarray")
        first, second, distance = rows[found["i"]], found["j"], np.maximum(found["v"] - window.rounding, 0)
        keep = np.flatnonzero((first < second) & (distance <= within))
        first, second = first[keep], second[keep]
        if window.torus:
            weight = np.ones(len(keep))
        else:
            weight = window.area / ((width - abs(x[first] - x[second])) * (height - abs(y[first] - y[second])))
        yield Pairs(first, second, distance[keep], weight)


def _batches(tree: cKDTree, within: float) -> list[Int[np.ndarray, " rows"]]:
    """Groups of nearby rows that each have about the same number of neighbours in all."""
    if tree.n**2 <= _PAIRS_AT_ONCE:
        return [tree.indices]
    neighbours = tree.query_ball_point(tree.data[tree.indices], within, return_length=True)
    batch = np.cumsum(neighbours) // _PAIRS_AT_ONCE
    return np.split(tree.indices, np.flatnonzero(np.diff(batch)) + 1)
