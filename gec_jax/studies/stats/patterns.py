"""Statistics of one point pattern, real or simulated. NumPy on the host, in float64.

Each takes `points` (n, 2) in km, their `window` and distances `r` in km, and gives one value for each
distance: NaN where the window holds nothing to estimate it from.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gec_jax.core.errors import InputError
from gec_jax.studies.stats import sums
from gec_jax.studies.stats.pairs import Points, Rectangle, check_distance

Distances = Sequence[float] | Float[np.ndarray, " r"]
Curve = Float[np.ndarray, " r"]

_RING = 0.15  # Stoyan's half-width for the pair correlation, in node spacings.
_EMPTY_SPACE_PROBES = 16_384
_DISC_PROBES = 4_096
_DEFAULT_STEPS = 25
_DEFAULT_SPACINGS = 5  # A site of a random pattern has about 80 neighbours within that many spacings.


class SecondOrder(NamedTuple):
    """K in km², L = √(K/π) in km, and the pair correlation. A Poisson pattern has πr², r and 1."""

    k: Curve
    l: Curve  # noqa: E741
    pair_correlation: Curve


def ripley_k(points: Points, window: Rectangle, r: Distances) -> Curve:
    """K(r) = |W| / (n(n − 1)) · Σ_{i ≠ j} 1{d_ij ≤ r} |W| / |W ∩ (W + x_i − x_j)|: translation correction."""
    points, r = _checked(points, window, r)
    return window.area / (len(points) * (len(points) - 1)) * sums.pairs_within(points, window, r)


def second_order(points: Points, window: Rectangle, r: Distances) -> SecondOrder:
    """K, L and the pair correlation from one pass over the pairs, all with translation correction.

    The pair correlation is its mean over a ring, [K(r + h) − K(r − h)] / 4πrh. The half-width h is
    0.15 node spacings, but at most r/2 and half the way from r to the window's reach.
    """
    points, r = _checked(points, window, r)
    rings = rings_around(r, window, len(points))
    return from_rings(rings, ripley_k(points, window, rings.ravel()).reshape(3, -1))


def rings_around(r: Curve, window: Rectangle, count: float) -> Float[np.ndarray, "3 r"]:
    """The distances r, r − h and r + h at which `second_order` needs K, for a pattern of `count` points."""
    half = np.maximum(np.minimum(_RING * math.sqrt(window.area / count), np.minimum(r, window.reach - r) / 2), 0)
    return np.stack([r, r - half, r + half])


def from_rings(rings: Float[np.ndarray, "3 r"], k: Float[np.ndarray, "3 r"]) -> SecondOrder:
    """The statistics that follow from K at `rings_around`."""
    ring_area = np.pi * (rings[2] ** 2 - rings[1] ** 2)
    return SecondOrder(k[0], np.sqrt(k[0] / np.pi), ratio(k[2] - k[1], ring_area))


def empty_space(points: Points, window: Rectangle, r: Distances) -> Curve:
    """F(r), the share of places with a point within r, from evenly spread places with border correction."""
    points, r = _checked(points, window, r)
    return ratio(*sums.covered_places(points, window, r, _EMPTY_SPACE_PROBES))


def nearest_neighbour(points: Points, window: Rectangle, r: Distances) -> Curve:
    """G(r), the share of points with another point within r, with border correction."""
    points, r = _checked(points, window, r)
    return ratio(*sums.points_with_neighbour(points, window, r))


def count_variance(points: Points, window: Rectangle, r: Distances) -> Curve:
    """The variance of the number of points in a disc of radius r, over evenly spread discs in the window.

    Counts are compared with their own mean, so a disc that fills a share s of the window reads low by
    about that share. A Poisson pattern has intensity · πr².
    """
    points, r = _checked(points, window, r)
    mean, square = sums.disc_moments(points, window, r, _DISC_PROBES)
    return square - mean**2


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
    return association_from(sums.shared_items(points, window, r, stored))


def association_from(shared: Float[np.ndarray, "2 rings"]) -> Curve:
    """The association in each ring, from `sums.shared_items`."""
    per_pair = ratio(*shared)
    return ratio(per_pair[:-1], per_pair[-1])


def ratio(top: np.ndarray, bottom: np.ndarray | float) -> np.ndarray:
    """`top / bottom`, and NaN where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=np.greater(bottom, 0))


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


def distances_for(r: Distances | None, window: Rectangle, nodes: float) -> Curve:
    """`r`, or else 25 steps to a quarter of the window's reach or five node spacings, whichever is less."""
    if r is not None:
        for distance in r:
            check_distance(window, distance)
        return np.asarray(r, dtype=float)
    step = min(window.reach / 4, _DEFAULT_SPACINGS * math.sqrt(window.area / nodes)) / _DEFAULT_STEPS
    # Two significant figures make a table that is easy to read.
    return np.array([float(f"{float(f'{step:.2g}') * count:.6g}") for count in range(1, _DEFAULT_STEPS + 1)])
