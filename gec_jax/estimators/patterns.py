"""Statistics of one point pattern, real or simulated. NumPy on the host, in float64.

Each takes `points` (n, 2) in km, their `window` and distances `r` in km, and gives one value for each
distance: NaN where the window holds nothing to estimate it from.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gec_jax.errors import InputError
from gec_jax.estimators.pairs import Points, Rectangle, close_pairs

Distances = Sequence[float] | Float[np.ndarray, " r"]
Curve = Float[np.ndarray, " r"]

_RING = 0.15  # Stoyan's half-width for the pair correlation, in node spacings.
_EMPTY_SPACE_PROBES = 16_384
_DISC_PROBES = 4_096


class SecondOrder(NamedTuple):
    """K in km², L = √(K/π) in km, and the pair correlation. A Poisson pattern has πr², r and 1."""

    k: Curve
    l: Curve  # noqa: E741
    pair_correlation: Curve


def ripley_k(points: Points, window: Rectangle, r: Distances) -> Curve:
    """K(r) = |W| / (n(n − 1)) · Σ_{i ≠ j} 1{d_ij ≤ r} |W| / |W ∩ (W + x_i − x_j)|: translation correction."""
    points, r = _checked(points, window, r)
    edges, original_order = np.unique(r, return_inverse=True)
    sums = np.zeros(len(edges))
    for pairs in close_pairs(points, window, edges[-1]):
        sums += np.bincount(np.searchsorted(edges, pairs.distance), pairs.weight, len(edges))
    return 2 * window.area / (len(points) * (len(points) - 1)) * np.cumsum(sums)[original_order]


def second_order(points: Points, window: Rectangle, r: Distances) -> SecondOrder:
    """K, L and the pair correlation from one pass over the pairs, all with translation correction.

    The pair correlation is its mean over a ring, [K(r + h) − K(r − h)] / 4πrh. The half-width h is
    0.15 node spacings, but at most r/2 and half the way from r to the window's reach.
    """
    points, r = _checked(points, window, r)
    half = np.minimum(_RING * math.sqrt(window.area / len(points)), np.minimum(r, window.reach - r) / 2)
    half = np.maximum(half, 0)
    k, inner, outer = ripley_k(points, window, np.concatenate([r, r - half, r + half])).reshape(3, -1)
    return SecondOrder(k, np.sqrt(k / np.pi), _ratio(outer - inner, 4 * np.pi * r * half))


def empty_space(points: Points, window: Rectangle, r: Distances) -> Curve:
    """F(r), the share of places with a point within r, from evenly spread places with border correction."""
    points, r = _checked(points, window, r)
    probes = _probes(window, 0, _EMPTY_SPACE_PROBES)
    return _border_corrected(window.tree(points).query(probes)[0], window.margin(probes), r)


def nearest_neighbour(points: Points, window: Rectangle, r: Distances) -> Curve:
    """G(r), the share of points with another point within r, with border correction."""
    points, r = _checked(points, window, r)
    tree = window.tree(points)
    return _border_corrected(tree.query(tree.data, k=2)[0][:, 1], window.margin(points), r)


def count_variance(points: Points, window: Rectangle, r: Distances) -> Curve:
    """The variance of the number of points in a disc of radius r, over evenly spread discs in the window.

    Counts are compared with their own mean, so a disc that fills a share s of the window reads low by
    about that share. A Poisson pattern has intensity · πr².
    """
    points, r = _checked(points, window, r)
    tree = window.tree(points)
    variance = np.full(len(r), np.nan)
    for index in np.flatnonzero(2 * r < window.sides.min()):
        centres = _probes(window, 0 if window.torus else r[index], _DISC_PROBES)
        variance[index] = tree.query_ball_point(centres, r[index], return_length=True).var()
    return variance


def content_association(
    points: Points, window: Rectangle, r: Distances, placement: Bool[np.ndarray, "points items"]
) -> Curve:
    """Items shared by two nodes at a distance in (r[k − 1], r[k]], over those shared by any two nodes.

    This is the mark correlation function of the nodes' contents; the first ring starts at 0 inclusive.
    It is 1 when contents ignore position, below 1 when neighbours avoid each other's items, and 0 inside
    a hard core. Pairs carry translation weights.
    """
    points, r = _checked(points, window, r)
    stored = np.asarray(placement, dtype=bool)
    if stored.ndim != 2 or len(stored) != len(points):
        raise InputError(f"The placement has shape {stored.shape}. Give one row for each of {len(points)} nodes.")
    if np.any(np.diff(r) <= 0):
        raise InputError("--r gives the outer edges of rings here. List the distances in increasing order.")
    packed = np.packbits(np.pad(stored, ((0, 0), (0, -stored.shape[1] % 64))), axis=1)
    words = np.ascontiguousarray(packed).view(np.uint64).T
    shared, weight = np.zeros((2, len(r)))
    for pairs in close_pairs(points, window, r[-1]):
        ring = np.searchsorted(r, pairs.distance)
        common = np.zeros(len(ring))
        for word in words:
            common += np.bitwise_count(word[pairs.first] & word[pairs.second])
        shared += np.bincount(ring, pairs.weight * common, len(r))
        weight += np.bincount(ring, pairs.weight, len(r))
    copies = stored.sum(axis=0)
    return _ratio(shared, weight * np.sum(copies * (copies - 1)) / (len(points) * (len(points) - 1)))


def _checked(points: Points, window: Rectangle, r: Distances) -> tuple[Points, Curve]:
    points, r = np.asarray(points, dtype=float), np.atleast_1d(np.asarray(r, dtype=float))
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2:
        raise InputError(f"The points have shape {points.shape}. Give at least two rows of x and y.")
    if not (np.all(window.sides > 0) and 0 < window.area < math.inf):
        raise InputError(f"The window {window[:4]} has no finite area. Give x0 < x1 and y0 < y1.")
    if not (np.isfinite(points).all() and np.all(window.margin(points) >= 0)):
        raise InputError(f"Some points lie outside the window {window[:4]}. Drop them or widen it.")
    if r.ndim != 1 or len(r) == 0 or not np.all(np.isfinite(r) & (r >= 0)):
        raise InputError(f"--r is {r.tolist()}. Give one or more finite distances in km, none negative.")
    return points, r


def _probes(window: Rectangle, inset: float, count: int) -> Points:
    """Evenly spread places at least `inset` km from every edge.

    A golden-ratio lattice has no rows that could fall in step with gridded sites or with the border.
    """
    index = np.arange(count) + 0.5
    unit = np.column_stack([index / count, index * (math.sqrt(5) - 1) / 2 % 1])
    return window.corner + inset + unit * (window.sides - 2 * inset)


def _border_corrected(distance: np.ndarray, margin: np.ndarray, r: Curve) -> Curve:
    """The reduced-sample estimate: at each r, only places at least r from the edge count."""
    seen = [np.count_nonzero((distance <= radius) & (margin >= radius)) for radius in r]
    return _ratio(np.array(seen), np.array([np.count_nonzero(margin >= radius) for radius in r]))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> Curve:
    return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 0)
