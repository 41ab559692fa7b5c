"""GeoJSON features as a table: x, y, then the properties. Other documents of features are turned into them."""

from collections.abc import Iterator
from dataclasses import replace

from gec_jax.files.json_text import Json, member
from gec_jax.files.places.overpass import overpass_features
from gec_jax.files.tables.records import Record, record_table
from gec_jax.files.tables.table import Table
from gec_jax.files.text import quoted
from gec_jax.settings.errors import InputError

_AXES = ("coordinates[0]", "coordinates[1]", "coordinates[2]")


def features_table(name: str, document: Json) -> Table | None:
    """One row for each place, with empty coordinates for a feature that has none. None if there are no features."""
    crs = member(document, "crs")
    if isinstance(elements := member(document, "elements"), list) and member(elements[0] if elements else 0, "type"):
        features: Json = overpass_features(elements)
    else:
        features = document.get("features", [document]) if isinstance(document, dict) else document
        if not isinstance(features, list) or not all(map(_is_feature, features[:1])):
            return None
    if reference := member(document, "spatialReference"):
        code = member(reference, "latestWkid") or member(reference, "wkid")
        crs = member(reference, "wkt") or f"{'ESRI' if len(str(code)) > 5 else 'EPSG'}:{code}"
    elif code := member(crs, "properties", "code"):
        crs = f"EPSG:{code}"
    assert isinstance(features, list)
    return feature_rows(name, features, None if crs is None else str(member(crs, "properties", "name") or crs))


def feature_rows(name: str, features: list[Json], crs: str | None) -> Table:
    rows: list[Record] = []
    for number, feature in enumerate(features, 1):
        if not isinstance(feature, dict) or not {"geometry", "coordinates", "attributes"} & feature.keys():
            raise InputError(f"{name}, feature {number} is not GeoJSON. Give a FeatureCollection of points.")
        given = feature.get("properties", feature.get("attributes"))
        properties = {"id": feature["id"]} if "id" in feature else {}
        properties |= given if isinstance(given, dict) else {}
        geometry = feature.get("geometry", feature if "coordinates" in feature else None)
        for x, y, *z in _positions(geometry, f"{name}, feature {number}"):
            rows.append((number, {_AXES[0]: x, _AXES[1]: y, **properties, **({_AXES[2]: z[0]} if z and crs else {})}))
    if not rows:
        raise InputError(f"{name} has no features. Give a file with at least one point.")
    table = record_table(name, rows, "feature")
    return replace(table, position=tuple(table.header.index(axis) for axis in _AXES if axis in table.header), crs=crs)


def _is_feature(value: Json) -> bool:
    if not isinstance(value, dict):
        return False
    is_geometry = "coordinates" in value and str(value.get("type")).endswith(("Point", "Polygon", "String"))
    is_bare = "geometry" in value and value.keys() <= {"geometry", "id", "type"}
    has_parts = "geometry" in value and bool({"properties", "attributes"} & value.keys())
    return is_geometry or is_bare or has_parts or value.get("type") == "Feature"


def _positions(geometry: Json, where: str) -> Iterator[list[Json]]:
    if isinstance(geometry, dict) and "type" not in geometry:  # As ArcGIS writes them.
        rings, point = geometry.get("rings"), [geometry.get("x"), geometry.get("y")]
        geometry = {"type": "Polygon" if rings else "Point", "coordinates": rings or geometry.get("points", point)}
    kind, coordinates = member(geometry, "type"), member(geometry, "coordinates")
    if geometry is not None and kind not in ("Point", "MultiPoint"):
        from gec_jax.files.places.shapes import geojson_centre

        if (centre := geojson_centre(geometry)) is None:
            raise InputError(f"{where}: the geometry {quoted(kind or geometry)} is malformed. Correct or remove it.")
        coordinates = list(centre)
    is_several = isinstance(coordinates, list) and any(isinstance(inner, list) for inner in coordinates[:1])
    for position in coordinates if is_several and isinstance(coordinates, list) else [coordinates]:
        if position in (None, []):
            position = [None, None]
        if not isinstance(position, list) or len(position) < 2:
            raise InputError(f"{where}: {quoted(position)} is not a position. Write it as [longitude, latitude].")
        yield position
