"""Sites and users, from tables, GeoJSON or arrays."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gec_jax import limits
from gec_jax.errors import InputError
from gec_jax.geometry.places import Places
from gec_jax.io.places.coordinates import FARTHEST
from gec_jax.io.places.rows import Columns, Kind, read_places
from gec_jax.io.source import FilePath

_log = logging.getLogger("gec_jax")


def read_sites(
    path: FilePath,
    *,
    unit: str | None = None,
    columns: Columns = None,
    id_column: str | int | None = None,
    bbox: Sequence[float] | None = None,
    merge_coincident: bool = False,
) -> Places:
    """Node positions from a table or GeoJSON. docs/files.md gives the formats and the options."""
    kind = Kind("site", limits.MAX_NODES, weighted=False)
    sites = read_places(path, kind, unit, columns, bbox, id_column=id_column)
    first = _distinct(sites)
    if len(first) < len(sites):
        summary = f"{len(sites):,} sites stand at {len(first):,} distinct places"
        if merge_coincident:
            _log.info(f"{summary}. Kept the first at each.")
            return replace(sites, coordinates=sites.coordinates[first], ids=tuple(sites.ids[i] for i in first))
        _log.info(f"{summary}. Each is a cache of its own; --merge-coincident keeps one at each place.")
    return sites


def read_users(
    path: FilePath,
    *,
    unit: str | None = None,
    columns: Columns = None,
    weight_column: str | int | None = None,
    bbox: Sequence[float] | None = None,
) -> Places:
    """Where requests arise, with the file's weights as they stand, or None if it has none."""
    kind = Kind("user", limits.MAX_USERS, weighted=True)
    return read_places(path, kind, unit, columns, bbox, weight_column=weight_column)


def places_from_array(array: ArrayLike, *, flag: str) -> Places:
    """Planar places from an (n, 2) array in km, numbered from 1. `flag` is --sites or --users."""
    try:
        values = np.asarray(array)
        if values.dtype.kind not in "iufO":
            raise TypeError
        coordinates = values.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{flag} must be a file or an (n, 2) array of real numbers in km.") from None
    if coordinates.ndim != 2 or coordinates.shape[1] != 2 or not len(coordinates):
        raise InputError(f"{flag} must have the shape (n, 2) with n of at least 1, not {coordinates.shape}.")
    most = limits.MAX_USERS if "users" in flag else limits.MAX_NODES
    if len(coordinates) > most:
        raise InputError(f"{flag} has {len(coordinates):,} rows, above the limit of {most:,}. Give fewer.")
    bad = np.flatnonzero(~(np.abs(coordinates) <= FARTHEST).all(axis=1))
    if bad.size:
        raise InputError(
            f"{flag}, row {bad[0] + 1} is {coordinates[bad[0]].tolist()}. "
            f"Coordinates must be finite and at most {FARTHEST:g} km."
        )
    return Places(coordinates, False, tuple(map(str, range(1, len(coordinates) + 1))))


def check_range(sites: Places, users: Places | None, range_km: float) -> None:
    """Refuse places that cannot be compared, and warn of a range that suggests a mistake in units."""
    from scipy.spatial import KDTree

    if users is not None and users.degrees != sites.degrees:
        degrees, planar = ("--sites", "--users") if sites.degrees else ("--users", "--sites")
        raise InputError(
            f"{degrees} is in degrees but {planar} is in planar x and y. Give both in the same kind of "
            "coordinates, or say what the columns are with --site-columns and --user-columns."
        )
    points = sites.cartesian()[_distinct(sites)]
    tree = KDTree(points)
    hint = "--range is in km" + ("." if sites.degrees else ", and --unit (km, m or ft) is that of the file.")
    extent = float(np.linalg.norm(np.ptp(points, axis=0)))
    if len(points) > 1:
        some = points[:: len(points) // 10_000 + 1]
        spacing = float(np.median(tree.query(some, k=2)[0][:, 1]))
        if range_km > extent:
            _log.warning(
                f"--range {range_km:g} exceeds the {extent:.3g} km that the sites span, so all of them are "
                f"in range of each other. Check the units: {hint}"
            )
        elif range_km < spacing / 15:
            _log.warning(
                f"--range {range_km:g} is tiny beside the {spacing:,.4g} km between neighbouring sites. "
                f"Check the units: {hint}"
            )
    if users is not None and (gap := tree.query(users.cartesian())[0].min()) > range_km:
        _log.warning(
            f"No user is within --range {range_km:g} of a site: the nearest is {gap:,.4g} km away. "
            f"Check that both files cover one area, the order of their columns, and the units: {hint}"
        )


def _distinct(places: Places) -> np.ndarray:
    """The index of the first place at each position, in order."""
    east, north = places.coordinates.T
    if places.degrees:  # 180 and -180 are one meridian, and a pole has no longitude.
        east = np.where(np.abs(north) == 90, 0, np.where(east >= 180, east - 360, east))
    return np.sort(np.unique(east + 1j * north, return_index=True)[1])
