"""Features as a table of x, y and their properties: GeoJSON, KML, and the answers of ArcGIS and Overpass.

The shapes are left to shapely and GDAL, but GDAL (3.12) is not given whole documents. It fetches a `crs` that is a
link, reads an unknown `crs` as degrees, and drops features without a `type` and coordinates in quotes in silence.
It also rewrites text that looks like a date, and does not say whether a server cut its answer short.
GDAL's wheels mostly lack the driver that reads KML's `ExtendedData`, and a plain XML parser follows no link.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from gec_jax.core.errors import InputError
from gec_jax.files.columns import Table, cell_text
from gec_jax.files.formats import Record, record_table
from gec_jax.files.output import listing, quoted
from gec_jax.files.source import Json, Source, member

_AXES = ("coordinates[0]", "coordinates[1]", "coordinates[2]")
_CORNERS = (("min", "min"), ("max", "min"), ("max", "max"), ("min", "max"))
# Where WFS, OGC API Features, GeoServer, Opendatasoft and CKAN state how many rows match a query, and where those are.
_TOTALS = {
    "numberMatched": "features",
    "totalFeatures": "features",
    "total_count": "results",
    "nhits": "records",
    "total": "records",
}
_log = logging.getLogger("gec_jax")


def check_complete(name: str, document: Json) -> None:
    """Refuse an answer that its server marked as cut short or failed, or that counts more than it has."""
    if member(document, "exceededTransferLimit") or member(document, "properties", "exceededTransferLimit"):
        raise InputError(
            f"{name} has exceededTransferLimit, so the server sent only a part of the features. Fetch the other "
            "pages with resultOffset, or export the whole layer. If this part is all you want, delete that key."
        )
    remark = member(document, "remark")
    if isinstance(member(document, "elements"), list) and "error" in str(remark).lower():
        raise InputError(
            f"{name} has the remark {quoted(remark)}, so Overpass cut its answer short and it is incomplete. Ask again "
            "with a higher timeout or maxsize, or for a smaller area. If this part is all you want, delete the remark."
        )
    if message := member(document, "error", "message"):
        raise InputError(f"{name} is a server's error message: {quoted(message)}. Download it again.")
    page = member(document, "result") or document
    for key, rows_key in _TOTALS.items():
        total = member(page, key)
        rows = member(page, rows_key)
        if isinstance(total, int) and isinstance(rows, list) and total > len(rows):
            raise InputError(
                f"{name} holds {len(rows):,} rows, but its {key} is {total:,}, so it seems to be one page of a longer "
                "answer. Download all of it. If this part is all you want, delete that key."
            )


def features_table(name: str, document: Json) -> Table | None:
    """The features of a document as `feature_rows`, or None if it is a document of another kind."""
    elements = _entries(document, "elements")
    if elements and member(elements[0], "type"):
        return feature_rows(name, _overpass_features(elements), None)
    features = document.get("features", [document]) if isinstance(document, dict) else document
    if not isinstance(features, list) or not all(map(_is_feature, features[:1])):
        return None
    return feature_rows(name, features, _declared_crs(document))


def _declared_crs(document: Json) -> str | None:
    first = next(iter(_entries(document, "features")), None)
    if reference := member(document, "spatialReference") or member(first, "geometry", "spatialReference"):
        code = cell_text(member(reference, "latestWkid") or member(reference, "wkid"))
        return str(member(reference, "wkt") or f"{'ESRI' if len(code) > 5 else 'EPSG'}:{code}")
    crs = member(document, "crs")
    if code := cell_text(member(crs, "properties", "code")):
        return f"EPSG:{code}"
    return None if crs is None else str(member(crs, "properties", "name") or crs)


def feature_rows(name: str, features: list[Json], crs: str | None) -> Table:
    """One row for each place, and one with empty coordinates for a feature that has none."""
    geometries = []
    properties = []
    for number, feature in enumerate(features, 1):
        if not isinstance(feature, dict) or not {"geometry", "coordinates", "attributes"} & feature.keys():
            raise InputError(f"{name}, feature {number} is not GeoJSON. Give a FeatureCollection of points.")
        own = feature.get("properties", feature.get("attributes"))
        properties.append(({"id": feature["id"]} if "id" in feature else {}) | (own if isinstance(own, dict) else {}))
        geometries.append(feature.get("geometry", feature if "coordinates" in feature else None))
    rows: list[Record] = []
    for number, (positions, values) in enumerate(zip(_positions(name, geometries), properties, strict=True), 1):
        for position in positions or [None]:
            if not isinstance(position := position or [None, None], list) or len(position) < 2:
                raise InputError(
                    f"{name}, feature {number}: {quoted(position)} is not a position. Write [longitude, latitude]."
                )
            height = {_AXES[2]: position[2]} if crs and position[2:] else {}
            rows.append((number, {_AXES[0]: position[0], _AXES[1]: position[1], **values, **height}))
    if not rows:
        raise InputError(f"{name} has no features. Give a file with at least one point.")
    table = record_table(name, rows, "feature")
    return replace(table, position=tuple(table.header.index(axis) for axis in _AXES if axis in table.header), crs=crs)


def _positions(name: str, geometries: list[Json]) -> list[list[Json]]:
    """The places of each geometry. Points stay as they were written, so that numbers in quotes are read too."""
    positions = list(map(_points, geometries))
    if outlines := {index: geometries[index] for index, points in enumerate(positions) if points is None}:
        from gec_jax.files.places.shapes import json_shapes, places_of

        def complain(index: int, problem: str) -> str:
            geometry = outlines[index]
            return f"{name}, feature {index + 1}: the geometry {quoted(member(geometry, 'type') or geometry)} {problem}"

        owners, centres = places_of(json_shapes(outlines, complain))
        indices = list(outlines)
        for owner, centre in zip(owners.tolist(), centres.tolist(), strict=True):
            positions[indices[owner]] = [*(positions[indices[owner]] or []), centre]
    return [points or [] for points in positions]


def _points(geometry: Json) -> list[Json] | None:
    """The points of a geometry, or None if it is made of something else."""
    if geometry is None:
        return []
    if not isinstance(geometry, dict):
        return None
    if geometry.get("type") in ("Point", "MultiPoint"):
        points = geometry.get("coordinates")
    elif "type" not in geometry and not any(geometry.get(key) for key in ("rings", "curveRings")):  # As in ArcGIS.
        points = geometry.get("points", [geometry.get("x"), geometry.get("y")])
    else:
        return None
    return points if isinstance(points, list) and any(isinstance(inner, list) for inner in points[:1]) else [points]


def _is_feature(value: Json) -> bool:
    if not isinstance(value, dict):
        return False
    is_geometry = "coordinates" in value and str(value.get("type")).endswith(("Point", "Polygon", "String"))
    is_bare = "geometry" in value and value.keys() <= {"geometry", "id", "type"}
    has_parts = "geometry" in value and bool({"properties", "attributes"} & value.keys())
    return is_geometry or is_bare or has_parts or value.get("type") == "Feature"


def _overpass_features(elements: list[Json]) -> list[Json]:
    """OpenStreetMap's elements as features: each once, and without the untagged ones that only outline another."""
    known: dict[str, Json] = {}
    for number, element in enumerate(elements):
        key = f"{member(element, 'type')}/{member(element, 'id')}" if member(element, "id") is not None else str(number)
        known[key] = known[key] if member(known.get(key), "tags") else element
    parts = {f"node/{node}" for element in elements for node in _entries(element, "nodes")}
    parts |= {f"{member(m, 'type')}/{member(m, 'ref')}" for element in elements for m in _entries(element, "members")}
    return [
        {
            "id": member(element, "id"),
            "geometry": _overpass_geometry(element, known),
            "properties": member(element, "tags"),
        }
        for key, element in known.items()
        if key not in parts or member(element, "tags")
    ]


def _overpass_geometry(element: Json, known: dict[str, Json]) -> Json:
    corners = _entries(element, "geometry") or [known.get(f"node/{node}") for node in _entries(element, "nodes")]
    centre = member(element, "center")
    box = member(element, "bounds")
    if not centre and len(corners) > 1 and all(corners):
        return {"type": "LineString", "coordinates": list(map(_position, corners))}
    if not centre and box:
        ring: Json = [[member(box, f"{x}lon"), member(box, f"{y}lat")] for x, y in _CORNERS]
        return {"type": "Polygon", "coordinates": [ring]}
    return {"type": "Point", "coordinates": _position(centre or element)}


def _entries(value: Json, key: str) -> list[Json]:
    return found if isinstance(found := member(value, key), list) else []


def _position(value: Json) -> Json:
    return [member(value, "lon"), member(value, "lat")]


def is_kml(source: Source) -> bool:
    start = source.start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return start.startswith(b"<") and re.search(rb"<(\w+:)?(kml|Placemark)\b", start) is not None


def kml_table(source: Source) -> Table:
    """The placemarks of the folder that --layer names, else all."""
    text = re.sub(r"^\s*<\?xml[^>]*>", "", source.text())
    if "<!ENTITY" in text:
        raise InputError(f"{source.name} defines XML entities, which KML does not use. Export it again.")
    with source.reading(ElementTree.ParseError):
        root = ElementTree.fromstring(text)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    folders = [(folder.findtext("name", "").strip(), folder) for folder in root.iter("Folder")]
    filled = [name for name, folder in folders if folder.find("Placemark") is not None]
    chosen = source.options.find_layer(source.flag, list(dict(folders)))
    if chosen is None and len(filled) > 1:
        _log.warning(f"{source.name}: read all of the folders {listing(map(quoted, filled))}. --layer names one.")
    if root.find(".//NetworkLink") is not None:
        _log.warning(f"{source.name} links to other files, which are not read.")
    scopes = [folder for name, folder in folders if name == chosen] or [root]
    placemarks = dict.fromkeys(placemark for scope in scopes for placemark in scope.iter("Placemark"))
    with source.reading(ValueError, remedy="Write coordinates as longitude,latitude."):
        features: list[Json] = [{"geometry": _geometry(mark), "properties": dict(_data(mark))} for mark in placemarks]
    return feature_rows(source.name, features, "OGC:CRS84")


def _data(placemark: Element) -> Iterator[tuple[str, Json]]:
    yield from ((tag, placemark.findtext(tag)) for tag in ("name", "description"))
    yield from ((data.get("name", ""), data.findtext("value")) for data in placemark.iter("Data"))
    yield from ((data.get("name", ""), data.text) for data in placemark.iter("SimpleData"))


def _geometry(placemark: Element) -> Json:
    """Its points, which also label an outline, else its outlines or its line."""

    def positions(element: Element, path: str) -> list[Json]:
        texts = (re.sub(r"\s*,\s*", ",", found.text or "") for found in element.iterfind(f".//{path}"))
        return [[[float(number) for number in word.split(",")[:2]] for word in text.split()] for text in texts]

    if points := [
        point for found in positions(placemark, "Point/coordinates") if isinstance(found, list) for point in found
    ]:
        return {"type": "MultiPoint", "coordinates": points}
    if polygons := list(placemark.iter("Polygon")):
        return {"type": "MultiPolygon", "coordinates": [positions(polygon, "coordinates") for polygon in polygons]}
    lines = positions(placemark, "coordinates")
    return {"type": "MultiLineString", "coordinates": lines} if lines else None
