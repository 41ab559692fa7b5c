"""The placemarks of a KML file as a table.

GDAL's wheels mostly lack the driver that reads `ExtendedData`, and a plain XML parser follows no link.
"""

import logging
import re
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from gec_jax.files.json_text import Json
from gec_jax.files.places.features import feature_rows
from gec_jax.files.source import Source
from gec_jax.files.tables.table import Table
from gec_jax.files.text import listing, quoted
from gec_jax.settings.errors import InputError

_log = logging.getLogger("gec_jax")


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
