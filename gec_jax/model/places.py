"""Real positions on the Earth or on a plane, in float64 and free of JAX."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

_EQUATORIAL_RADIUS_KM = 6378.137
_FLATTENING = 1 / 298.257223563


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

    def take(self, indices: np.ndarray) -> "Places":
        weights, rows = (None if values is None else values[indices] for values in (self.weights, self.rows))
        attributes = {name: Attribute(values[indices], unit) for name, (values, unit) in self.attributes.items()}
        ids = tuple(self.ids[index] for index in indices.tolist())
        coordinates = self.coordinates[indices]
        return replace(self, coordinates=coordinates, ids=ids, weights=weights, rows=rows, attributes=attributes)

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
        eccentricity_squared = _FLATTENING * (2 - _FLATTENING)
        normal_radius = _EQUATORIAL_RADIUS_KM / np.sqrt(1 - eccentricity_squared * up[:, 2:] ** 2)
        return normal_radius * up * np.array([1, 1, 1 - eccentricity_squared])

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
        if not self.degrees:
            return self.coordinates
        from pyproj import Geod

        centre = np.tile((self if about is None else about)._middle(), (len(self), 1))
        # Lists, because pyproj mistakes an array of one element for a scalar.
        azimuth, _, metres = Geod(ellps="WGS84").inv(*centre.T.tolist(), *self.coordinates.T.tolist())
        angle = np.radians(azimuth)
        return np.column_stack([np.sin(angle), np.cos(angle)]) * np.asarray(metres)[:, None] / 1000

    def at(self, planar: Float64[np.ndarray, "n 2"]) -> "Places":
        """The places at these positions on the map of `planar()`, numbered from 1."""
        coordinates, ids = np.asarray(planar, float), tuple(map(str, range(1, len(planar) + 1)))
        if self.degrees:
            from pyproj import Geod

            centre, (east, north) = np.tile(self._middle(), (len(planar), 1)), coordinates.T
            azimuth, metres = np.degrees(np.arctan2(east, north)), 1000 * np.hypot(east, north)
            longitude, latitude = centre.T.tolist()
            ends = Geod(ellps="WGS84").fwd(longitude, latitude, azimuth.tolist(), metres.tolist())
            coordinates = np.column_stack(ends[:2])
        return Places(coordinates, self.degrees, ids)

    def _up(self) -> Float64[np.ndarray, "n 3"]:
        longitude, latitude = np.radians(self.coordinates).T
        across = np.cos(latitude)
        return np.column_stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)])

    def _middle(self) -> Float64[np.ndarray, " 2"]:
        """The median direction, which neither the date line nor a few far places can move."""
        x, y, z = np.median(self._up(), axis=0)
        return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
