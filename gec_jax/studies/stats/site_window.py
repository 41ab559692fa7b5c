"""The rectangle in which a file's sites were observed, from `--window` or from the sites themselves."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.model.places import Places
from gec_jax.studies.stats.pairs import Points, Rectangle

Bounds = tuple[float, float, float, float]

# A map that distorts distances by more than this share gets a warning.
_NOTED_DISTORTION = 0.02

_log = logging.getLogger("gec_jax")


class ObservedSites(NamedTuple):
    """Sites and their window in km, and the window's `bounds` in the file's own coordinates."""

    points: Points
    window: Rectangle
    bounds: Bounds


def observe(sites: Places, window: Sequence[float] | None) -> ObservedSites:
    """Put the sites on a plane inside a rectangle. Sites outside it are refused."""
    if len(sites) < 2:
        raise InputError(f"Pattern statistics need at least two sites, and --sites has {len(sites)}.")
    bounds = _estimated(sites) if window is None else _checked(window, sites.degrees)
    x0, x1, y0, y1 = bounds
    x, y = sites.coordinates.T
    if sites.degrees:  # Longitudes count eastwards from the west edge, across the date line if need be.
        x, x0, x1 = (x - x0) % 360, 0.0, (x1 - x0) % 360 or 360.0
    inside = (x0 <= x) & (x <= x1) & (y0 <= y) & (y <= y1)
    if not inside.all():
        first = int(np.argmin(inside))
        raise InputError(
            f"--window {_spelled(bounds)} leaves out {(~inside).sum():,} of the {len(sites):,} sites, first "
            f"site {sites.ids[first]} at {_spelled(sites.coordinates[first].tolist())}. Widen it to cover "
            f"{_spelled(_extent(sites))} ({'degrees' if sites.degrees else 'km'}), "
            "or drop those sites with --bbox."
        )
    points = np.column_stack([x, y])
    if not sites.degrees:
        return ObservedSites(points, Rectangle(*bounds), bounds)
    return ObservedSites(*_equal_area(points, x1, y0, y1), bounds)


def _extent(sites: Places) -> Bounds:
    """The smallest box around the sites; east is above 180 if it crosses the date line."""
    (x0, y0), (x1, y1) = sites.coordinates.min(axis=0), sites.coordinates.max(axis=0)
    if sites.degrees:
        longitude = np.sort(sites.coordinates[:, 0])
        widest = np.argmax(np.diff(longitude))
        if longitude[widest + 1] - longitude[widest] > 360 - (x1 - x0):
            x0, x1 = longitude[widest + 1], longitude[widest] + 360
    return float(x0), float(x1), float(y0), float(y1)


def _estimated(sites: Places) -> Bounds:
    """The extent, widened on each side by 1/(n − 1) of itself, which is unbiased for uniform sites."""
    x0, x1, y0, y1 = _extent(sites)
    if x0 == x1 or y0 == y1:
        raise InputError("The sites lie on one line, so they span no area. Give --window X0,X1,Y0,Y1.")
    dx, dy = (x1 - x0) / (len(sites) - 1), (y1 - y0) / (len(sites) - 1)
    if not sites.degrees:
        return x0 - dx, x1 + dx, y0 - dy, y1 + dy
    dx = min(dx, (360 - (x1 - x0)) / 4)  # The edges must not meet behind the globe.
    return x0 - dx, x1 + dx, max(y0 - dy, -90.0), min(y1 + dy, 90.0)


def _checked(window: Sequence[float], degrees: bool) -> Bounds:
    form = "WEST,EAST,SOUTH,NORTH in degrees, like the sites" if degrees else "X0,X1,Y0,Y1 in km"
    if len(window) != 4 or not np.isfinite(window).all():
        raise InputError(f"--window is {_spelled(window)}. Give four finite numbers, {form}.")
    x0, x1, y0, y1 = map(float, window)
    if y0 >= y1 or x0 == x1 or (x0 > x1 and not degrees):
        raise InputError(f"--window {_spelled(window)} is empty. Give {form}, each pair in rising order.")
    if degrees and (y0 < -90 or y1 > 90 or abs(x1 - x0) > 360):
        raise InputError(f"--window {_spelled(window)} is not on the globe. Give {form}.")
    return x0, x1, y0, y1


def _equal_area(degrees: Points, width: float, south: float, north: float) -> tuple[Points, Rectangle]:
    """The cylindrical equal-area map, on which a box in degrees is a rectangle of the right area."""
    from pyproj import Proj

    middle = (south + north) / 2
    project = Proj(proj="cea", lat_ts=middle, ellps="WGS84", units="km")
    longitude, latitude = np.vstack([[0, south], [width, north], degrees]).T
    mapped = np.column_stack(project(longitude - width / 2, latitude))
    low, high = mapped[:2]
    scale = np.cos(np.radians([south, north])) / np.cos(np.radians(middle))
    if np.abs(scale - 1).max() > _NOTED_DISTORTION:
        _log.warning(
            "The window spans latitudes %.4g to %.4g, so distances near its edges are off by %.0f%% or more. "
            "Cut out a smaller part with --bbox.",
            south,
            north,
            100 * np.abs(scale - 1).max(),
        )
    sides = high - low
    return np.clip(mapped[2:] - low, 0, sides), Rectangle(0.0, float(sides[0]), 0.0, float(sides[1]))


def _spelled(numbers: Sequence[float]) -> str:
    return ",".join(f"{number:.10g}" for number in numbers)
