"""A bounding box on the Earth or on a plane, as it looks from each of some places inside it. NumPy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.model.places import Places

# Lengths in km. An edge that bends by less than the first is straight; one shorter than the second is no edge.
_STRAIGHT, _POINT = 1e-9, 1e-6


class LocalBoxes(NamedTuple):
    """For each place, in km east (x) and north (y) of it.

    A point is in the box if `edges` @ (x, y, x² + y², 1) ≤ 0 throughout. The rectangle from `low` to `high` holds
    all such points within some radius of the place.
    """

    low: NDArray[np.float64]
    high: NDArray[np.float64]
    edges: NDArray[np.float64]


def local_boxes(places: Places, rows: NDArray[np.intp], radius: NDArray[np.float64]) -> LocalBoxes:
    """`places.box` as seen from those of its `rows`, each out to its `radius`."""
    normals, levels = _planes(places)
    centres, axes = places.cartesian()[rows], places.tangent_axes()[rows]
    # The ground drops below the tangent plane by (x² + y²) / 2R, which is how a parallel comes to bend.
    drop = -centres / (2 * np.sum(centres**2, axis=1, keepdims=True)) if places.degrees else np.zeros_like(centres)
    terms = np.concatenate([axes, drop[:, None], centres[:, None]], axis=1)
    edges = np.einsum("ek,ptk->pet", normals, terms)
    edges[:, :, 3] -= levels[None, :]

    low, high = -np.tile(radius[:, None], 2), np.tile(radius[:, None], 2)
    # Each edge bounds one coordinate given the other's bounds, so a few rounds tighten the rectangle.
    for _ in range(4):
        for edge, axis in np.ndindex(len(levels), 2):
            own, other, bend, constant = edges[:, edge, [axis, 1 - axis, 2, 3]].T
            squared = np.sum(np.maximum(low**2, high**2), axis=1)
            least = constant + np.minimum(other * low[:, 1 - axis], other * high[:, 1 - axis])
            bound = -(least + np.minimum(bend * squared, 0)) / np.where(own == 0, 1, own)
            high[:, axis] = np.where(own > 0, np.clip(bound, 0, high[:, axis]), high[:, axis])
            low[:, axis] = np.where(own < 0, np.clip(bound, low[:, axis], 0), low[:, axis])
    return LocalBoxes(low, high, edges)


def _planes(places: Places) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Half-spaces normal · point ≤ level that make up the box. Meridians and parallels each lie in one plane."""
    assert places.box is not None
    outline = Places(places.box.reshape(9, 2), places.degrees, tuple("123456789"))
    points = outline.cartesian().reshape(3, 3, 3)
    up = np.cross(*outline.tangent_axes().transpose(1, 0, 2)).reshape(3, 3, 3)
    if min(np.linalg.norm(points[0, 1] - points[1, 1]), np.linalg.norm(points[1, 0] - points[1, 1])) < _POINT:
        raise InputError("--bbox has no area for users to stand in. Widen it, or give --users.")
    normals, levels = [np.zeros(3)], [0.0]
    inner = places.cartesian()
    for edge in (np.s_[0, :], np.s_[2, :], np.s_[:, 0], np.s_[:, 2]):
        start, middle, end = points[edge]
        if (length := np.linalg.norm(end - start)) < _POINT:  # A pole, or a parallel all round the Earth.
            continue
        along = (end - start) / length
        normal = np.cross(along, middle - start)
        if not places.degrees or np.linalg.norm(normal) < _STRAIGHT:
            normal = np.cross(along, up[edge][1])
        normal *= -np.sign(normal @ (points[1, 1] - middle)) / np.linalg.norm(normal)
        # The side of a box that spans over half the Earth is no half-space. It would cut off sites, and is left out.
        if np.max((inner - middle) @ normal) < 1e-3 * length:
            normals.append(normal)
            levels.append(float(normal @ middle))
    return np.array(normals), np.array(levels)
