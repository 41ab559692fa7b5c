"""Sites and users, from files or arrays. Arrow is loaded only when a file is read."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gec_jax import limits
from gec_jax.core.errors import InputError, suggestion
from gec_jax.files.columns import Column
from gec_jax.files.output import FilePath, quoted
from gec_jax.files.places.spec import FARTHEST, KM_PER_UNIT, BoundingBox, Columns, SiteColumns, Spec
from gec_jax.files.source import FileOptions, open_data
from gec_jax.model.places import Places

_log = logging.getLogger("gec_jax")


def read_sites(
    path: FilePath,
    *,
    unit: str | None = None,
    columns: Columns = None,
    id_column: Column | None = None,
    log_column: str | None = None,
    bbox: Sequence[float] | None = None,
    merge_coincident: bool = False,
    crs: str | None = None,
    site_columns: SiteColumns | None = None,
    conditions: Sequence[str] = (),
    options: FileOptions | None = None,
) -> Places:
    """Node positions from a file. docs/files.md gives the formats and the options.

    The result has the `site_columns` in its `attributes`, each under its flag. `conditions` are the parts of
    --site-filter, such as "radio=LTE". `log_column` is that in which a log names the sites.
    """
    from gec_jax.files.places.rows import read_places

    spec = _spec("site", limits.MAX_NODES, unit, columns, crs, bbox)
    row_filter: dict[str, list[str]] = {}
    for name, _, value in (condition.partition("=") for condition in conditions):
        row_filter.setdefault(name, []).append(value)
    spec = spec._replace(id_column=id_column, site_columns=site_columns or SiteColumns(), row_filter=row_filter)
    spec = spec._replace(log_column=log_column, merges=merge_coincident)
    with open_data(path, "--sites", options) as source:
        sites = read_places(source, spec)
    first = np.unique(mast := _first_at_place(sites))
    if len(first) < len(sites):
        summary = f"{len(sites):,} sites stand at {len(first):,} distinct places"
        if merge_coincident:
            _log.info(f"{summary}. Kept the first at each.")
            aliases = {
                sites.ids[site]: sites.ids[mast[site]] for site in np.setdiff1d(range(len(mast)), first).tolist()
            }
            return dataclasses.replace(sites.take(first), aliases={**sites.aliases, **aliases})
        _log.info(f"{summary}. Each is a cache of its own; --merge-coincident keeps one at each place.")
    return sites


def read_users(
    path: FilePath,
    *,
    unit: str | None = None,
    columns: Columns = None,
    id_column: Column | None = None,
    log_column: str | None = None,
    weight_column: Column | None = None,
    bbox: Sequence[float] | None = None,
    crs: str | None = None,
    sites: Places | None = None,
    reach: float = 0.0,
    options: FileOptions | None = None,
) -> Places:
    """Where requests arise, with the file's weights as they stand, or None if it has none.

    Of a raster only `bbox` is read, or without one the box around `sites`, widened by `reach` km.
    """
    from gec_jax.files.places.rows import read_places

    spec = _spec("user", limits.MAX_USERS, unit, columns, crs, bbox)
    spec = spec._replace(
        id_column=id_column, log_column=log_column, weight_column=weight_column, sites=sites, reach=reach
    )
    with open_data(path, "--users", options) as source:
        if not source.is_raster():
            return read_places(source, spec)
        from gec_jax.files.places.raster import read_raster

        if id_column is not None:
            raise InputError("--user-id-column does not apply to a raster, whose cells have no ids. Leave it out.")
        return read_raster(source, spec)


def _spec(
    noun: str, limit: int, unit: str | None, columns: Columns, crs: str | None, bbox: Sequence[float] | None
) -> Spec:
    if unit is not None and unit not in list(KM_PER_UNIT):
        raise InputError(f"--unit cannot be {quoted(unit)}. {suggestion(str(unit), KM_PER_UNIT)}")
    return Spec(noun, limit, unit, columns, crs, None if bbox is None else BoundingBox(bbox))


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
    rows = np.arange(1, len(coordinates) + 1)
    return Places(coordinates, False, tuple(map(str, rows.tolist())), rows=rows)


def check_comparable(sites: Places, users: Places | None) -> None:
    if users is not None and users.degrees != sites.degrees:
        degrees, planar = ("--sites", "--users") if sites.degrees else ("--users", "--sites")
        remedy = f"Give its system with {planar[:-1]}-crs, or if it holds degrees, {planar[:-1]}-columns lon=A,lat=B."
        if (users if sites.degrees else sites).file_rows is None:
            remedy = "An array is always planar, so give both as files or both as arrays."
        raise InputError(f"{degrees} is in degrees but {planar} is in planar x and y. {remedy}")


def check_range(sites: Places, users: Places | None, range_km: float) -> None:
    """Warn of a range that suggests a mistake in units. If ranges differ, `range_km` is a typical one."""
    from scipy.spatial import KDTree

    points = sites.cartesian()[np.unique(_first_at_place(sites))]
    tree = KDTree(points)
    hint = "--range is in km."
    if not sites.degrees and sites.file_rows is not None:
        hint = "--range is in km, and --unit (km, m or ft) is that of a file that does not state its own."
    if "--range-column" in sites.attributes:
        hint += " --range-unit is that of --range-column."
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


def _first_at_place(places: Places) -> np.ndarray:
    """For each place, the index of the first one at its position."""
    east, north = places.coordinates.T
    if places.degrees:  # 180 and -180 are one meridian, and a pole has no longitude.
        east = np.where(np.abs(north) == 90, 0, np.where(east >= 180, east - 360, east))
    _, first, position = np.unique(east + 1j * north, return_index=True, return_inverse=True)
    return first[position]
