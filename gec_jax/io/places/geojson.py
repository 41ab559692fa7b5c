"""GeoJSON points as a table: longitude, latitude, then the properties."""

import logging
from collections.abc import Iterator
from typing import Any

from gec_jax import limits
from gec_jax.errors import InputError
from gec_jax.io.source import Source
from gec_jax.io.tables.delimited import SAMPLE_ROWS
from gec_jax.io.tables.table import Table
from gec_jax.io.tables.workbook import cell_text
from gec_jax.io.text import quoted

_log = logging.getLogger("gec_jax")


def geojson_table(source: Source) -> Table:
    """One row for each point. A feature without a geometry has empty coordinates."""
    document = source.json(strict=False)
    points = list(_points(document, source.name))
    if not points:
        raise InputError(f"{source.name} has no features. Give a file with at least one point.")
    keys = list(dict.fromkeys(key for _, _, properties in points for key in properties))
    if len(keys) > limits.MAX_COLUMNS:
        raise InputError(f"{source.name} has over {limits.MAX_COLUMNS:,} properties, the limit. Remove some.")
    transform = _to_degrees(document.get("crs") if isinstance(document, dict) else None, source.name)

    def cells(position: list[Any], properties: dict[str, Any]) -> list[str]:
        if transform and all(isinstance(value, int | float) for value in position):
            position = transform(*position)
        return [cell_text(value).strip() for value in (*position, *map(properties.get, keys))]

    sample = [cells(position, properties) for _, position, properties in points[:SAMPLE_ROWS]]
    rows = ((number, cells(position, properties)) for number, position, properties in points)
    return Table(source.name, ["coordinates[0]", "coordinates[1]", *keys], sample, rows, None, "feature")


def _points(document: Any, name: str) -> Iterator[tuple[int, list[Any], dict[str, Any]]]:
    features = document.get("features", [document]) if isinstance(document, dict) else document
    for number, feature in enumerate(features if isinstance(features, list) else [None], 1):
        if not isinstance(feature, dict) or not {"geometry", "coordinates"} & feature.keys():
            raise InputError(f"{name}, feature {number} is not GeoJSON. Give a FeatureCollection of points.")
        given = feature.get("properties")
        properties = {"id": feature["id"]} if "id" in feature else {}
        properties |= given if isinstance(given, dict) else {}
        geometry = feature.get("geometry", feature)
        if geometry is None:
            geometry = {"type": "Point"}
        kind = geometry.get("type") if isinstance(geometry, dict) else geometry
        if kind not in ("Point", "MultiPoint") or not isinstance(geometry, dict):
            raise InputError(
                f"{name}, feature {number}: the geometry is {quoted(kind)}, not a point. "
                "Export points only, such as the centroids."
            )
        coordinates = geometry.get("coordinates")
        several = kind == "MultiPoint" and isinstance(coordinates, list) and coordinates
        for position in several or [coordinates]:
            if position in (None, []):
                position = [None, None]
            if not isinstance(position, list) or len(position) < 2:
                raise InputError(
                    f"{name}, feature {number}: {quoted(position)} is not a position. "
                    "Write it as [longitude, latitude]."
                )
            yield number, position[:2], properties


def _to_degrees(crs: Any, name: str) -> Any:
    """The conversion from a projection that the file declares, as older GeoJSON may, or None."""
    if crs is None:
        return None
    import pyproj

    try:
        declared = pyproj.CRS.from_user_input(str(crs["properties"]["name"]))
        if declared.is_geographic:
            return None
        transformer = pyproj.Transformer.from_crs(declared, "OGC:CRS84", always_xy=True)
    except (KeyError, TypeError, ValueError, pyproj.exceptions.ProjError):
        raise InputError(f"{name} has the unknown crs {quoted(crs)}. Export it in EPSG:4326.") from None
    _log.info(f"{name}: converted from {quoted(declared.name)} to longitude and latitude.")
    return transformer.transform
