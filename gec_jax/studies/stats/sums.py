"""The sums behind each pattern statistic. They add up over patterns, and hold for any number of points. NumPy."""

import math

import numpy as np
from jaxtyping import Bool, Float

from gec_jax.studies.stats.pairs import Points, Rectangle, close_pairs

Radii = Float[np.ndarray, " r"]
Sums = Float[np.ndarray, "2 r"]


def pairs_within(points: Points, window: Rectangle, r: Radii) -> Radii:
    """Ordered pairs at most r apart, each with its translation weight."""
    edges, original_order = np.unique(r, return_inverse=True)
    sums = np.zeros(len(edges))
    for pairs in close_pairs(points, window, edges[-1]):
        sums += np.bincount(np.searchsorted(edges, pairs.distance), pairs.weight, len(edges))
    return 2 * np.cumsum(sums)[original_order]


def covered_places(points: Points, window: Rectangle, r: Radii, probes: int) -> Sums:
    """Of evenly spread places at least r from the edge: those with a point within r, and all."""
    places = _probes(window, 0, probes)
    return _away_from_border(window.tree(points).query(places)[0], places, window, r)


def points_with_neighbour(points: Points, window: Rectangle, r: Radii) -> Sums:
    """Of the points at least r from the edge: those with another within r, and all."""
    tree = window.tree(points)
    return _away_from_border(tree.query(tree.data, k=2)[0][:, 1], points, window, r)


def disc_moments(points: Points, window: Rectangle, r: Radii, probes: int) -> Sums:
    """The mean and the mean square of the count in evenly spread discs of radius r; NaN if none fits."""
    tree = window.tree(points)
    moments = np.full((2, len(r)), np.nan)
    for index in np.flatnonzero(2 * r < window.sides.min()):
        centres = _probes(window, 0 if window.torus else r[index], probes)
        counts = tree.query_ball_point(centres, r[index], return_length=True).astype(float)
        moments[:, index] = counts.mean(), np.mean(counts**2)
    return moments


def shared_items(points: Points, window: Rectangle, r: Radii, stored: Bool[np.ndarray, "points items"]) -> Sums:
    """Items that pairs have in common, and the pairs: in each ring out to the rising `r`, and last at any distance."""
    packed = np.packbits(np.pad(stored, ((0, 0), (0, -stored.shape[1] % 64))), axis=1)
    words = np.ascontiguousarray(packed).view(np.uint64).T
    shared, weight = np.zeros((2, len(r) + 1))
    for pairs in close_pairs(points, window, r[-1]):
        ring = np.searchsorted(r, pairs.distance)
        common = np.zeros(len(ring))
        for word in words:
            common += np.bitwise_count(word[pairs.first] & word[pairs.second])
        shared += np.bincount(ring, pairs.weight * common, len(r) + 1)
        weight += np.bincount(ring, pairs.weight, len(r) + 1)
    copies = stored.sum(axis=0, dtype=float)
    shared[-1], weight[-1] = np.sum(copies * (copies - 1)), len(points) * (len(points) - 1)
    return np.stack([shared, weight])


def _probes(window: Rectangle, inset: float, count: int) -> Points:
    """Evenly spread places at least `inset` km from every edge.

    A golden-ratio lattice has no rows that could fall in step with gridded sites or with the border.
    """
    index = np.arange(count) + 0.5
    unit = np.column_stack([index / count, index * (math.sqrt(5) - 1) / 2 % 1])
    return window.corner + inset + unit * (window.sides - 2 * inset)


def _away_from_border(distance: np.ndarray, points: Points, window: Rectangle, r: Radii) -> Sums:
    distance, margin = distance - window.rounding, window.margin(points) + window.rounding
    seen = [np.count_nonzero((distance <= radius) & (margin >= radius)) for radius in r]
    return np.array([seen, [np.count_nonzero(margin >= radius) for radius in r]], float)
