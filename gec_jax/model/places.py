"""Real positions on the Earth or on a plane, and how nodes differ. In float64, and free of JAX."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.traits import Traits

Floats = NDArray[np.float64]

_EQUATORIAL_RADIUS_KM, _ECCENTRICITY_SQUARED = 6378.137, 6.6943799901413165e-3  # Of WGS84.
# Lengths in km. An edge that bends by less than the first is straight; one shorter than the second is no edge.
_STRAIGHT, _POINT = 1e-9, 1e-6
# Sites with their own sizes and ranges are grouped into few kinds, since each kind has its own parameters.
_MAX_KINDS, _MAX_SIZE_GROUPS = 6, 4


class Attribute(NamedTuple):
    """A number or a text for each place, and the unit that its column's name states, such as m, mi or gb."""

    values: np.ndarray
    unit: str | None


class ListedLinks(NamedTuple):
    """User `user[k]` hears site `site[k]` with `chance[k]`. Both are counted from 0 in their files' order."""

    user: np.ndarray
    site: np.ndarray
    chance: np.ndarray


@dataclass(frozen=True, eq=False)
class Places:
    """Sites or users: (longitude, latitude) on WGS84 if `degrees`, else (x, y) in km, not centred."""

    coordinates: Float64[np.ndarray, "n 2"]
    degrees: bool
    ids: Sequence[str]
    weights: Float64[np.ndarray, " n"] | None = None
    rows: np.ndarray | None = None  # Each one's row number in its file, from 1.
    attributes: Mapping[str, Attribute] = field(default_factory=dict)
    # The bounding box that they were cut to, in the same coordinates: its points at west, middle and east (first
    # axis) and at south, middle and north (second axis). The middle points show how its edges bend.
    box: Float64[np.ndarray, "3 3 2"] | None = None
    file_rows: int | None = None  # How many the file has, counting those that were left out. None for an array.
    aliases: Mapping[str, str] = field(default_factory=dict)  # For each id that was merged away, the one that stays.

    def __len__(self) -> int:
        return len(self.coordinates)

    @property
    def shares(self) -> Floats:
        """Each one's share of the requests."""
        return np.full(len(self), 1 / len(self)) if self.weights is None else self.weights / self.weights.sum()

    def take(self, indices: np.ndarray) -> "Places":
        weights, rows = (None if values is None else values[indices] for values in (self.weights, self.rows))
        columns = {name: Attribute(values[indices], unit) for name, (values, unit) in self.attributes.items()}
        ids, coordinates = tuple(self.ids[index] for index in indices.tolist()), self.coordinates[indices]
        return replace(self, coordinates=coordinates, ids=ids, weights=weights, rows=rows, attributes=columns)

    def weighted(self, weights: np.ndarray) -> "Places":
        return replace(self, weights=weights)

    def cartesian(self) -> Float64[np.ndarray, "n 3"]:
        """Positions in km: earth-centred for degrees, else (x, y, 0).

        A chord of length d is shorter than the geodesic by the fraction (d / R)² / 24, which is 1e-5 at
        100 km, wherever on Earth it lies.
        """
        if not self.degrees:
            return np.column_stack([self.coordinates, np.zeros(len(self))])
        up = self._up()
        normal_radius = _EQUATORIAL_RADIUS_KM / np.sqrt(1 - _ECCENTRICITY_SQUARED * up[:, 2:] ** 2)
        return normal_radius * up * np.array([1, 1, 1 - _ECCENTRICITY_SQUARED])

    def tangent_axes(self) -> Float64[np.ndarray, "n 2 3"]:
        """Unit vectors east and north at each place, in the frame of `cartesian`."""
        if not self.degrees:
            return np.tile(np.eye(2, 3), (len(self), 1, 1))
        longitude = np.radians(self.coordinates[:, 0])
        east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(self))])
        return np.stack([east, np.cross(self._up(), east)], axis=1)

    def planar(self, about: "Places | None" = None) -> Float64[np.ndarray, "n 2"]:
        """Map positions in km: unchanged on a plane, else azimuthal equidistant about the middle of `about`.

        Lengths at a distance d from that middle stretch by up to (d / R)² / 6, which is 0.1% at 500 km, so
        distances between places come from `cartesian`.
        """
        return (about or self)._mapped(self.coordinates) if self.degrees else self.coordinates

    def at(self, planar: Float64[np.ndarray, "n 2"]) -> "Places":
        """The places at these positions on the map of `planar()`, numbered from 1."""
        coordinates = self._mapped(planar, inverse=True) if self.degrees else np.asarray(planar, float)
        return Places(coordinates, self.degrees, tuple(map(str, range(1, len(planar) + 1))))

    def _up(self) -> Float64[np.ndarray, "n 3"]:
        longitude, latitude = np.radians(self.coordinates).T
        across = np.cos(latitude)
        return np.column_stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)])

    def _mapped(self, points: Floats, inverse: bool = False) -> Floats:
        """The map is about the median direction, which neither the date line nor a few far places can move."""
        from pyproj import Proj

        x, y, z = np.median(self._up(), axis=0)
        longitude, latitude = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        projection = Proj(proj="aeqd", lon_0=longitude, lat_0=latitude, ellps="WGS84", units="km")
        # Lists, because pyproj mistakes an array of one element for a scalar.
        return np.column_stack(projection(points[:, 0].tolist(), points[:, 1].tolist(), inverse=inverse))


class LocalBoxes(NamedTuple):
    """For each place, in km east (x) and north (y) of it.

    A point is in the box if `edges` @ (x, y, x² + y², 1) ≤ 0 throughout. The rectangle from `low` to `high` holds
    all such points within some radius of the place.
    """

    low: Floats
    high: Floats
    edges: Floats


def local_boxes(places: Places, rows: NDArray[np.intp], radius: Floats) -> LocalBoxes:
    """`places.box` as seen from those of its `rows`, each out to its `radius`."""
    normals, levels = _planes(places)
    centres, axes = places.cartesian()[rows], places.tangent_axes()[rows]
    # The ground drops below the tangent plane by (x² + y²) / 2R, which is how a parallel comes to bend.
    drop = -centres / (2 * np.sum(centres**2, axis=1, keepdims=True)) if places.degrees else np.zeros_like(centres)
    terms = np.concatenate([axes, drop[:, None], centres[:, None]], axis=1)
    edges = np.einsum("ek,ptk->pet", normals, terms) - np.outer(levels, [0, 0, 0, 1])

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


def _planes(places: Places) -> tuple[Floats, Floats]:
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


@dataclass(eq=False)
class Mix:
    """The nodes of a scenario: `rows` holds the traits of each tier or each site, and `share` its part of the nodes.

    If they `are_alike`, no traits were given: there is one tier of size 1, and compiled code is spared the traits.
    """

    tier_names: tuple[str, ...]
    rows: Traits[NDArray]
    share: Floats
    are_alike: bool = False

    def __post_init__(self) -> None:
        _, kind, _, size = self.rows
        self.kind_share: Floats = np.bincount(kind, self.share).astype(float)
        self.kind_size: Floats = np.round(np.bincount(kind, self.share * size) / self.kind_share, 12)
        self.kinds, self.tiers = len(self.kind_share), max(1, len(self.tier_names))
        # Whether some node's size is not 1, and the least size of a node that has a cache.
        self.has_sizes, self.smallest = bool(np.any(size != 1)), float(size.min(initial=np.inf, where=size > 0))
        self.distinct_sizes, self.max_size = np.unique(size), float(size.max())
        self.mean_size = float(self.share @ size) if self.has_sizes else 1.0

    @functools.cached_property
    def typical_range(self) -> float:
        """The median range of the nodes that users hear, leaving out the longest hundredth of the sites."""
        order = np.argsort(self.rows.range)[: len(self.share) - len(self.share) // 100]
        area = np.cumsum((self.share * self.rows.range**2)[order])
        return float(self.rows.range[order[np.searchsorted(area, area[-1] / 2)]] or self.rows.range.max())

    def mean_by_tier(self, values: Floats) -> Floats:
        """Average values that have a row for each kind into a row for each tier."""
        weight = np.zeros((self.tiers, self.kinds))
        np.add.at(weight, (self.rows.tier, self.rows.kind), self.share)
        return weight / weight.sum(axis=1, keepdims=True) @ values

    def ordered(self, order: NDArray[np.intp]) -> "Mix":
        return Mix(self.tier_names, Traits(*(values[order] for values in self.rows)), self.share[order], self.are_alike)


def node_capacities(sizes: Floats, capacity: float) -> Floats:
    """The whole items or bytes that nodes of these sizes hold. 0.29 × 100 is 29, whichever way it was rounded."""
    product = sizes * capacity
    return np.where(np.abs(product - np.round(product)) <= 4e-16 * product, np.round(product), np.floor(product))


def alike_mix(range: float, sites: int = 1) -> Mix:
    """The mix of random nodes, or of so many real `sites`, that all have this range in km."""
    tier = np.zeros(sites, np.int32)
    return Mix((), Traits(tier, tier, np.full(sites, range), np.ones(sites)), np.full(sites, 1 / sites), are_alike=True)


def tier_mix(names: Sequence[str], densities: Floats, ranges: Floats, sizes: Floats) -> Mix:
    tier = np.arange(len(names), dtype=np.int32)
    return Mix(tuple(names), Traits(tier, tier, ranges, sizes), densities / densities.sum())


def site_mix(names: Sequence[str], tier: NDArray[np.int32], ranges: Floats, sizes: Floats) -> Mix:
    """Return the mix of these sites. Each tier is split into kinds by size and then by range, where those vary."""
    label = np.column_stack([tier, np.zeros((len(tier), 2), int)])
    allowed = max(1, _MAX_KINDS // max(1, len(names)))
    for own in (tier == number for number in range(max(1, len(names)))):
        by_size = _groups(sizes[own], min(_MAX_SIZE_GROUPS, max(2, allowed)))
        label[own, 1] = np.where(sizes[own] > 0, by_size, -1)
        label[own, 2] = _groups(ranges[own], min(3, max(1, allowed // (by_size.max() + 1))))
    kind = np.unique(label, axis=0, return_inverse=True)[1].ravel().astype(np.int32)
    return Mix(tuple(names), Traits(tier, kind, ranges, sizes), np.full(len(tier), 1 / len(tier)))


def _groups(values: Floats, most: int) -> NDArray[np.intp]:
    """Number the values by group: one group for each distinct value, or else `most` groups of about equal count."""
    distinct, which = np.unique(values, return_inverse=True)
    if len(distinct) <= most:
        return which
    return np.unique(np.searchsorted(np.quantile(values, np.arange(1, most) / most), values), return_inverse=True)[1]
