"""Geometries as places: each point is one, and an outline counts as its centre."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import shapely
from shapely.errors import ShapelyError
from shapely.geometry import shape

from gec_jax import limits
from gec_jax.files.json_text import Json
from gec_jax.files.tables.numerals import MISSING, Complaint
from gec_jax.settings.errors import InputError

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


def geojson_centre(geometry: Json) -> list[float] | None:
    """The place of a GeoJSON geometry, an empty list for a line, or None if it is malformed."""
    try:
        _, positions = places_of(np.array([shape(geometry)]))
    except _FAILURES:
        return None
    return positions.mean(axis=0).tolist() if len(positions) else []


def places_of(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape that each place comes from, and its x, y and z. An open line is no place."""
    shapes = shapes.copy()
    dimensions = shapely.get_dimensions(shapes)
    for index in np.flatnonzero(dimensions > 0):
        outline = shapes[index]
        if outline.is_empty or (dimensions[index] == 1 and not outline.is_closed):
            shapes[index] = None
            continue
        west, _, east, _ = outline.bounds
        if -180 <= west < -170 and 170 < east <= 180:  # Split by the date line.
            outline = shapely.transform(outline, lambda corners: corners + np.outer(corners[:, 0] < 0, [360, 0]))
        heights = shapely.get_coordinates(outline, include_z=True)[:, 2]
        centre = outline.centroid
        shapes[index] = shapely.Point(centre.x, centre.y, heights.mean())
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
