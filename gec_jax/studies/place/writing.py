"""Writing which site stores which item, a site at a time."""

import json
import re
import shutil
import struct
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.files.output import whole_file
from gec_jax.files.text import inert, printable
from gec_jax.model.places import Places

if TYPE_CHECKING:
    import pyarrow as pa

Held = Iterable[np.ndarray]
"""For each site in turn, the indices of the items that it holds."""

# CSV under one of these names would fail to open, or be read as something else.
_OTHER_FORMATS = (".json", ".xlsx", ".xls", ".ods", ".tsv", ".gz", ".zip", ".png", ".pdf", ".svg", ".shp", ".kml")
_GROUP_ROWS = 2**19


def check_format(path: Path, sites: Places, flag: str = "--out") -> None:
    """Refuse, before a run, a name whose format cannot be written for these sites."""
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"{flag} {printable(path)}: the file can be Parquet, GeoPackage, CSV or GeoJSON. "
            "End the name in .parquet, .gpkg, .csv or .geojson."
        )
    if path.suffix.lower() == ".geojson" and not sites.degrees:
        raise InputError(
            f"{flag} {printable(path)}: GeoJSON needs latitude and longitude, but --sites has x and y. "
            "End the name in .csv."
        )


def write_placement(path: Path, sites: Places, items: Sequence[str], held: Held) -> None:
    """Write in the format that the name ends in, by default CSV. docs/files.md describes each."""
    writers = {".geojson": _write_geojson, ".parquet": _write_parquet, ".gpkg": _write_geopackage}
    with whole_file(path) as file:
        writers.get(path.suffix.lower(), _write_csv)(file, sites, items, held)


def _write_csv(file: BinaryIO, sites: Places, items: Sequence[str], held: Held) -> None:
    def cell(text: str) -> bytes:
        text = inert(text)
        text = '"' + text.replace('"', '""') + '"' if re.search('[",\r\n]', text) else text
        return text.encode(errors="backslashreplace")

    ending = cache(lambda item: b"," + cell(items[item]) + b"\n")
    file.write(b"site,item\n")
    for site, indices in zip(sites.ids, held, strict=True):
        file.write(cell(site).join([b"", *map(ending, indices.tolist())]))


def _write_geojson(file: BinaryIO, sites: Places, items: Sequence[str], held: Held) -> None:
    names = ([items[item] for item in indices.tolist()] for indices in held)
    write_features(file, sites, ({"site": site, "items": each} for site, each in zip(sites.ids, names, strict=True)))


def write_features(file: BinaryIO, places: Places, properties: Iterable[dict[str, object]]) -> None:
    """Write GeoJSON with a point for each place."""
    file.write(b'{"type": "FeatureCollection", "features": [')
    for number, (position, own) in enumerate(zip(positions(places), properties, strict=True)):
        feature = {"type": "Feature", "geometry": {"type": "Point", "coordinates": position}, "properties": own}
        file.write((",\n" if number else "\n").encode() + json.dumps(feature).encode())
    file.write(b"\n]}\n")


def _write_parquet(file: BinaryIO, sites: Places, items: Sequence[str], held: Held) -> None:
    import pyarrow.parquet as pq

    copies = _copies(sites, items, held, [])
    first = next(copies)
    with pq.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for table in copies:
            writer.write_table(table)


def _write_geopackage(file: BinaryIO, sites: Places, items: Sequence[str], held: Held) -> None:
    import pyarrow as pa
    from pyogrio.raw import write_arrow

    from gec_jax.files.arrays import as_arrow

    counts: list[int] = []
    with geopackage(file) as draft:
        for number, table in enumerate(_copies(sites, items, held, counts)):
            write_arrow(table, draft, "placement", append=number > 0)
        write_points(draft, "sites", sites, pa.table({"site": as_arrow(sites.ids), "items": counts}))


@contextmanager
def geopackage(file: BinaryIO) -> Iterator[str]:
    """A path to which layers can be written. GDAL needs a path, so the result is then copied to the file."""
    from pyogrio.errors import DataLayerError, DataSourceError

    # GDAL warns that places on a plane have no coordinate system.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        draft = Path(folder, "draft.gpkg")
        try:
            yield str(draft)
        except (DataLayerError, DataSourceError) as error:
            raise OSError(printable(error)[:200]) from None
        with draft.open("rb") as finished:
            shutil.copyfileobj(finished, file)


def write_points(draft: str, layer: str, places: Places, table: "pa.Table") -> None:
    """Add a layer with a point and a row of the table for each place."""
    import pyarrow as pa
    from pyogrio.raw import write_arrow

    points = [struct.pack("<BIdd", 1, 1, *position) for position in positions(places)]
    table = table.append_column("geom", pa.array(points, pa.binary()))
    crs = "EPSG:4326" if places.degrees else None
    write_arrow(table, draft, layer, geometry_name="geom", geometry_type="Point", crs=crs)


def positions(sites: Places) -> Iterator[list[float]]:
    """East and north, with longitudes from -180 to 180."""
    for east, north in sites.coordinates.tolist():
        yield [east - 360 if sites.degrees and east > 180 else east, north]


def _copies(sites: Places, items: Sequence[str], held: Held, counts: list[int]) -> Iterator["pa.Table"]:
    """Rows of site and item, in groups. `counts` gains each site's number of items."""
    import pyarrow as pa

    from gec_jax.files.arrays import as_arrow

    ids, names = as_arrow(sites.ids), as_arrow(items)
    group: list[np.ndarray] = []
    rows = 0
    for site, indices in zip(range(len(sites)), held, strict=True):
        group.append(np.array(indices, np.int64))
        counts.append(len(indices))
        if (rows := rows + len(indices)) >= _GROUP_ROWS or site == len(sites) - 1:
            owners = np.repeat(np.arange(site + 1 - len(group), site + 1), counts[-len(group) :])
            yield pa.table({"site": ids.take(owners), "item": names.take(np.concatenate(group))})
            group, rows = [], 0
