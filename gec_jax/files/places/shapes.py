"""Geometries as places: each point is one, and an outline counts as its centre."""

import json
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import shapely
from shapely.errors import ShapelyError
from shapely.geometry import shape

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.notations import MISSING, Complaint
from gec_jax.files.source import Json, member

Parser = Callable[[np.ndarray], np.ndarray]

_FAILURES = (ShapelyError, ValueError, TypeError, KeyError, IndexError, AttributeError, RuntimeError, OverflowError)
_COLLECTION = re.compile("COLLECTION|01070000|00000007", re.IGNORECASE)


def stated_crs(cell: str) -> str | None:
    """The system that a shape from PostGIS carries."""
    if prefix := re.match(r"SRID=0*([1-9]\d{0,8});", cell, re.IGNORECASE):
        return f"EPSG:{prefix[1]}"
    if binary := re.match(r"(?:\\x|0x)?01..0000[26aeAE]0([0-9a-fA-F]{8})", cell):
        code = int.from_bytes(bytes.fromhex(binary[1]), "little")
        return f"EPSG:{code}" if code else None
    return None


def parse_shapes(cells: Sequence[str], crs: str | None, complain: Complaint) -> np.ndarray:
    """The geometry in each cell of well-known text, well-known binary or GeoJSON; None for an empty cell."""
    shapes = np.full(len(cells), None)
    kinds: dict[Parser, dict[int, str]] = defaultdict(dict)
    for index, cell in enumerate(cells):
        if cell.lower() in MISSING:
            continue
        if cell[0] in "Ss0\\" and stated_crs(cell) not in (None, crs):
            raise InputError(complain(index, "has another SRID than the first rows. Export all in one system."))
        parser, text = _parser(cell)
        kinds[parser][index] = text
    for parser, texts in kinds.items():
        try:
            shapes[list(texts)] = parser(np.array(list(texts.values()), object))
        except _FAILURES:
            index = next(index for index, text in texts.items() if _fails(parser, text))
            problem = "is not a point or a polygon without curves. Correct it or remove the row."
            raise InputError(complain(index, problem)) from None
    return shapes


def json_shapes(geometries: Mapping[int, Json], complain: Complaint) -> np.ndarray:
    """GeoJSON geometries and ArcGIS polygons as shapes, in their order. `complain` is given the key of a bad one."""
    polygons = {key: rings for key, geometry in geometries.items() if (rings := member(geometry, "rings"))}
    shapes = dict(zip(polygons, _arcgis_polygons(list(polygons.values())), strict=True)) if polygons else {}
    for key, geometry in geometries.items():
        if key not in polygons:
            with suppress(*_FAILURES):
                shapes[key] = shape(geometry)
        if shapes.get(key) is None or not np.isfinite(shapely.get_coordinates(shapes[key])).all():
            raise InputError(complain(key, "is malformed or has curves. Correct or remove it."))
    return np.array([shapes[key] for key in geometries])


def _arcgis_polygons(polygons: list[Json]) -> list[shapely.Geometry | None]:
    """ArcGIS lists the rings of all parts and holes together, and GDAL sorts them out. It is given only numbers."""
    import pyogrio

    features = []
    for rings in polygons:
        try:
            closed = [shapely.linearrings(np.array(ring, float)[:, :2]) for ring in rings]  # type: ignore[union-attr]
        except _FAILURES:
            closed = []
        numbers = [shapely.get_coordinates(ring).tolist() for ring in closed]
        features.append({"attributes": {}, "geometry": {"rings": numbers} if numbers else None})
    document = {"geometryType": "esriGeometryPolygon", "spatialReference": {}, "fields": [], "features": features}
    with warnings.catch_warnings(action="ignore"):
        _, _, binary, _ = pyogrio.raw.read(json.dumps(document).encode())
    return shapely.from_wkb(binary, on_invalid="ignore").tolist()


def places_of(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape that each place comes from, and its x, y and z. An open line is no place."""
    shapes = shapes.copy()
    dimensions = shapely.get_dimensions(shapes)
    shapes[shapely.is_empty(shapes) | ((dimensions == 1) & ~shapely.is_closed(shapes))] = None
    outlines = np.flatnonzero(shapely.get_dimensions(shapes) > 0)
    west, _, east, _ = shapely.bounds(shapes[outlines]).T
    split = outlines[(west >= -180) & (west < -170) & (east > 170) & (east <= 180)]  # By the date line.
    shapes[split] = shapely.transform(shapes[split], lambda corners: corners + np.outer(corners[:, 0] < 0, [360, 0]))
    corners, owners = shapely.get_coordinates(shapes[outlines], include_z=True, return_index=True)
    heights = np.bincount(owners, corners[:, 2]) / np.bincount(owners)
    centres = shapely.centroid(shapes[outlines])
    shapes[outlines] = shapely.points(shapely.get_x(centres), shapely.get_y(centres), heights)
    positions, owners = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    return owners, positions


def _parser(cell: str) -> tuple[Parser, str]:
    if len(cell) > 999 and len(_COLLECTION.findall(cell)) > 16 * limits.MAX_JSON_DEPTH:
        return shapely.from_wkt, "nested too deeply for a parser's stack"
    if cell[0] == "{":
        return _from_geojson, cell.replace("'", '"')  # Python prints its own quotes.
    if cell[0] in "0\\":
        return shapely.from_wkb, cell.removeprefix("\\x").removeprefix("0x")
    return shapely.from_wkt, cell.rpartition(";")[2]


def _from_geojson(texts: np.ndarray) -> np.ndarray:
    return np.array([shape(json.loads(text)) for text in texts])


def _fails(parser: Parser, text: str) -> bool:
    try:
        parser(np.array([text], object))
    except _FAILURES:
        return True
    return False
