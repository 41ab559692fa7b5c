"""Statistics of point patterns, real or simulated. NumPy on the host, in float64; lengths are in km.

Each statistic is a ratio of sums, which add up over patterns and hold for any number of points. A mean of each
pattern's own K would be biased for clustered nodes, and undefined whenever thinning leaves fewer than two.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import cKDTree

from gec_jax.core.errors import InputError
from gec_jax.settings.base import Values

Points = Float[np.ndarray, "points 2"]
# A value for each distance, which is NaN where the window holds nothing to estimate it from.
Curve = Float[np.ndarray, " r"]

_MAX_PAIRS = 1_000_000_000
_PAIRS_AT_ONCE = 500_000
# Stoyan's half-width of the ring over which the pair correlation is averaged, in node spacings.
_RING = 0.15
# The places at which F is probed in a single pattern. A quarter as many discs are counted.
_PROBES = 16_384
# Patterns are dealt into this many groups for the jackknife, so that memory does not grow with their number.
_GROUPS = 64
_LEVEL = 0.05


class Rectangle(NamedTuple):
    """[x0, x1] × [y0, y1]. On a `torus` opposite edges meet, so no edge correction is needed.

    Its points may be off by a `slack`, beyond the rounding of float64.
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
    def sides(self) -> Float[np.ndarray, " 2"]:
        return np.array([self.x1 - self.x0, self.y1 - self.y0], dtype=float)

    @property
    def area(self) -> float:
        return float(self.sides.prod())

    @property
    def reach(self) -> float:
        """Pair statistics exist for distances below this."""
        return float(self.sides.min()) / (2 if self.torus else 1)

    def at(self, shares: Points, inset: float = 0.0) -> Points:
        """The places at these shares of the width and the height, of what is at least `inset` from every edge."""
        return np.array([self.x0, self.y0]) + inset + shares * (self.sides - 2 * inset)

    def margin(self, points: Points) -> Float[np.ndarray, " points"]:
        """Each point's distance to the nearest edge: negative outside, infinite on a torus."""
        x, y = points.T
        nearest = np.minimum(np.minimum(x - self.x0, self.x1 - x), np.minimum(y - self.y0, self.y1 - y))
        return np.where(self.torus, np.inf, nearest)

    def tree(self, points: Points) -> cKDTree:
        """A search tree that measures distance as this window does."""
        # Wrapped twice, because a tiny negative coordinate rounds up to the side itself.
        return cKDTree(points % self.sides % self.sides, boxsize=self.sides) if self.torus else cKDTree(points)


class PatternPool:
    """Statistics at the distances `r` of patterns in one `window`, which has about `nodes` nodes.

    Where the number of nodes is a `fixed` n, K is normalised by n(n − 1). Fewer places are probed than for a single
    pattern, since the error comes mostly from the patterns themselves.
    """

    def __init__(self, window: Rectangle, r: Curve, nodes: float, fixed: float, probes: int = _PROBES // 4) -> None:
        self.count = 0
        self._window, self._r, self._probes = window, r, probes
        # The pair correlation is [K(r + h) − K(r − h)] / 4πrh.
        half = np.minimum(_RING * math.sqrt(window.area / nodes), np.minimum(r, window.reach - r) / 2)
        self._rings = np.stack([r, r - half, r + half])
        self._distinct_pairs = 1 - 1 / fixed
        self._groups: dict[str, np.ndarray] = {}

    def add(self, points: Points, *, discs: bool = True, shared: np.ndarray | None = None) -> None:
        """Take in one pattern, with its `shared_items` if it has any. `discs` adds the count variance."""
        window, r = self._window, self._r
        tree, places = window.tree(points), window.at(_lattice(self._probes))
        sums = {
            "patterns": np.array(1.0),
            "points": np.array(len(points)),
            "pairs": _pairs_within(tree, window, self._rings),
            "f": _away_from_border(tree.query(places)[0], places, window, r),
            "g": _away_from_border(tree.query(tree.data, k=2)[0][:, 1], points, window, r),
            "discs": _disc_moments(tree, window, r, self._probes // 4) if discs else None,
            "shared": shared,
        }
        for name, value in sums.items():
            if value is not None:
                self._groups.setdefault(name, np.zeros((_GROUPS, *value.shape)))[self.count % _GROUPS] += value
        self.count += 1

    def statistics(self, without: int | None = None) -> Values:
        """Each statistic by its name in the JSON, from all patterns or `without` one group of them."""
        kept = np.arange(_GROUPS) != without
        total = {name: groups[kept].sum(axis=0) for name, groups in self._groups.items()}
        sites, area = float(total["points"] / total["patterns"]), self._window.area
        k, inner, outer = _ratio(area * total["pairs"] / total["patterns"], sites**2 * self._distinct_pairs)
        found = {
            "sites": sites,
            "intensity": sites / area,
            "k": k,
            "l": np.sqrt(k / np.pi),
            "pair_correlation": _ratio(outer - inner, np.pi * (self._rings[2] ** 2 - self._rings[1] ** 2)),
            "f": _ratio(*total["f"]),
            "g": _ratio(*total["g"]),
        }
        if "discs" in total:
            mean, square = total["discs"] / total["patterns"]
            found["count_variance"] = square - mean**2
        if "shared" in total:
            per_pair = _ratio(*total["shared"])
            found["association"] = _ratio(per_pair[:-1], per_pair[-1])
        return found

    def errors(self) -> Values:
        """The jackknife's standard error of each statistic, as `<name>_se`. It is NaN after one pattern."""
        whole, groups = self.statistics(), min(self.count, _GROUPS)
        if groups == 1:
            return {f"{name}_se": np.nan * value for name, value in whole.items()}
        parts = [self.statistics(without=group) for group in range(groups)]
        return {
            f"{name}_se": np.sqrt((groups - 1) * np.var([part[name] - value for part in parts], axis=0))
            for name, value in whole.items()
        }


def statistics_of(points: Points, window: Rectangle, r: Curve, *, discs: bool = True) -> Values:
    """The statistics of one pattern of at least two points."""
    pool = PatternPool(window, r, len(points), len(points), _PROBES)
    pool.add(points, discs=discs)
    return pool.statistics() | {"sites": len(points)}


def against_poisson(points: Points, window: Rectangle, r: Curve, simulations: int, seed: int) -> Values:
    """Envelopes of uniform patterns of as many points, and a test at the 5% level, by their names in the JSON.

    The test ranks T = max_r |L(r) − r| among the simulated T. A rejected pattern is clustered if L is too high where
    it deviates most, and regular if it is too low.
    """
    if not simulations:
        return {"envelopes": None, "verdict": None, "p_value": None, "simulations": 0}
    random = np.random.default_rng(seed)
    uniform = (window.at(random.random(points.shape)) for _ in range(simulations))
    observed, *runs = (statistics_of(each, window, r, discs=False) for each in itertools.chain([points], uniform))
    simulated = np.sort([np.abs(run["l"] - r).max() for run in runs])
    critical = simulated[-math.floor(_LEVEL * (simulations + 1))]
    deviation = max(observed["l"] - r, key=abs)
    bands = {name: _pointwise([run[name] for run in runs]) for name in ("k", "l", "pair_correlation", "f", "g")}
    return {
        "envelopes": bands | {"global_l": {"low": r - critical, "high": r + critical}},
        "verdict": "poisson" if abs(deviation) <= critical else "clustered" if deviation > 0 else "regular",
        "p_value": (1 + int(np.count_nonzero(simulated >= abs(deviation)))) / (simulations + 1),
        "simulations": simulations,
    }


def _pointwise(curves: list[Curve]) -> dict[str, Curve]:
    """From the 2.5% to the 97.5% order statistic, or the extremes of fewer than 39; NaN where any has no estimate."""
    ordered = np.sort(curves, axis=0)
    rank = max(1, math.floor(_LEVEL / 2 * (len(curves) + 1)))
    low, high = np.where(np.isnan(ordered[-1]), np.nan, ordered[[rank - 1, -rank]])
    return {"low": low, "high": high}


def shared_items(points: Points, window: Rectangle, r: Curve, stored: Bool[np.ndarray, "points items"]) -> np.ndarray:
    """Items that pairs have in common, and the pairs: in the ring out to each `r`, and last at any distance."""
    edges, order = np.unique(r, return_inverse=True)
    packed = np.packbits(np.pad(stored, ((0, 0), (0, -stored.shape[1] % 64))), axis=1)
    words = np.ascontiguousarray(packed).view(np.uint64).T
    sums = np.zeros((2, len(edges)))
    for first, second, ring, weight in _close_pairs(window.tree(points), window, edges):
        common = sum(np.bitwise_count(word[first] & word[second]).astype(float) for word in words)
        sums += [np.bincount(ring, each, len(edges)) for each in (weight * common, weight)]
    copies = stored.sum(axis=0, dtype=float)
    return np.column_stack([sums[:, order], [np.sum(copies * (copies - 1)), len(points) * (len(points) - 1)]])


def _pairs_within(tree: cKDTree, window: Rectangle, r: np.ndarray) -> np.ndarray:
    """Ordered pairs at most r apart, each with its translation weight."""
    edges, sums = np.unique(r), np.zeros(r.size)
    for _, _, ring, weight in _close_pairs(tree, window, edges):
        sums += np.bincount(ring, weight, r.size)
    return 2 * np.cumsum(sums)[np.searchsorted(edges, r)]


def _close_pairs(tree: cKDTree, window: Rectangle, edges: Curve) -> Iterator[tuple[np.ndarray, ...]]:
    """Every pair within the last of the rising `edges`, once, in batches that bound the memory used.

    A pair is given by its two rows, its ring, and its translation weight |W| / |W ∩ (W + offset)|.
    """
    search, batches = edges[-1] + 2 * window.rounding, [tree.indices]
    if tree.n**2 > 2 * _MAX_PAIRS and tree.count_neighbors(tree, search) > 2 * _MAX_PAIRS:
        raise InputError(f"More than {_MAX_PAIRS:,} pairs of sites lie within {edges[-1]:g} km. Lower --r.")
    if tree.n**2 > _PAIRS_AT_ONCE:
        neighbours = tree.query_ball_point(tree.data[tree.indices], search, return_length=True)
        batches = np.split(tree.indices, np.flatnonzero(np.diff(np.cumsum(neighbours) // _PAIRS_AT_ONCE)) + 1)
    (x, y), (width, height) = np.ascontiguousarray(tree.data.T), window.sides
    for rows in batches:
        found = window.tree(tree.data[rows]).sparse_distance_matrix(tree, search, output_type="ndarray")
        first, second, distance = rows[found["i"]], found["j"], found["v"] - window.rounding
        keep = np.flatnonzero((first < second) & (distance <= edges[-1]))
        first, second = first[keep], second[keep]
        if window.torus:
            weight = np.ones(len(keep))
        else:
            weight = window.area / ((width - abs(x[first] - x[second])) * (height - abs(y[first] - y[second])))
        yield first, second, np.searchsorted(edges, distance[keep]), weight


def _away_from_border(distance: np.ndarray, places: Points, window: Rectangle, r: Curve) -> np.ndarray:
    """Of the places at least r from the edge: those whose `distance` to a point is at most r, and all."""
    distance, margin = distance - window.rounding, window.margin(places) + window.rounding
    seen = [np.count_nonzero((distance <= radius) & (margin >= radius)) for radius in r]
    return np.array([seen, [np.count_nonzero(margin >= radius) for radius in r]], float)


def _disc_moments(tree: cKDTree, window: Rectangle, r: Curve, discs: int) -> np.ndarray:
    """The mean and the mean square of the count in evenly spread discs of radius r; NaN if none fits."""
    moments = np.full((2, len(r)), np.nan)
    for index in np.flatnonzero(2 * r < window.sides.min()):
        centres = window.at(_lattice(discs), 0 if window.torus else r[index])
        counts = tree.query_ball_point(centres, r[index], return_length=True).astype(float)
        moments[:, index] = counts.mean(), np.mean(counts**2)
    return moments


def _lattice(count: int) -> Points:
    """Even places in the unit square. The golden ratio makes no rows that could fall in step with gridded sites."""
    index = np.arange(count) + 0.5
    return np.column_stack([index / count, index * (math.sqrt(5) - 1) / 2 % 1])


def _ratio(top: np.ndarray, bottom: np.ndarray | float) -> np.ndarray:
    """`top / bottom`, and NaN where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=np.greater(bottom, 0))
