"""Writing placements, and a row of results for each site or user. Free of JAX."""

import dataclasses
import json
import math
import re
import shutil
import struct
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.output import inert, printable, whole_file, write_csv
from gec_jax.model.places import Places
from gec_jax.settings.planning import Tables
from gec_jax.studies.place_result import SiteResult
from gec_jax.studies.request import Request

if TYPE_CHECKING:
    import pyarrow as pa

# Numbers or texts by the name of their column, with a value for each place in its file's order. NaN is a blank.
Table = Mapping[str, NDArray | Sequence[str]]
Held = Iterable[np.ndarray]
# CSV under one of these names would fail to open, or be read as something else.
_OTHER_FORMATS = (".json", ".xlsx", ".xls", ".ods", ".tsv", ".gz", ".zip", ".png", ".pdf", ".svg", ".shp", ".kml")
_GROUP_ROWS = 2**19


def check_tables(request: Request, *, samples_users: bool = False) -> None:
    """Refuse, before a run, tables that cannot be written. A command that `samples_users` can list those."""
    settings = request.settings.part(Tables)
    for name, path in (("--site-table", settings.site_table), ("--user-table", settings.user_table)):
        if path is not None and request.sites is not None:
            check_format(path, request.sites, name)
    if settings.user_table is not None and request.users is None and not samples_users:
        raise InputError("--user-table has a row for each of the --users. Add that file.")


def write_tables(request: Request, site_columns: Table, user_columns: Table, users: Places | None = None) -> None:
    """Write the tables that were asked for. Ids, positions, tiers, ranges and the users' weights are added here.

    `users` are those that were scored, if they are not the request's own.
    """
    settings, mix = request.settings.part(Tables), request.mix
    if settings.site_table is not None and request.sites is not None:
        traits: dict[str, NDArray | Sequence[str]] = {}
        if mix is not None and mix.tier_names:
            traits["tier"] = [mix.tier_names[number] for number in mix.rows.tier]
        if mix is not None and (np.ptp(mix.rows.range) > 0 or "--range-column" in request.sites.attributes):
            traits["range_km"] = mix.rows.range
        if request.sites.aliases:
            merged: dict[str, list[str]] = {site: [] for site in request.sites.ids}
            for sector, site in request.sites.aliases.items():
                merged.get(site, []).append(sector)
            traits["merged_ids"] = [json.dumps(sectors, ensure_ascii=False) for sectors in merged.values()]
        write_table(settings.site_table, "site", request.sites, {**traits, **site_columns})
    users = users or request.users
    if settings.user_table is not None and users is not None:
        weight = np.ones(len(users)) if users.weights is None else users.weights
        write_table(settings.user_table, "user", users, {"weight": weight, **user_columns})


def write_results(request: Request, result: SiteResult, out: Path | None, more: Table | None = None) -> None:
    """Write the tables of a placement or a plan, and the list of its copies to `out`. Sites get `more` columns."""
    if out is not None and result.copies > limits.MAX_COPIES:
        raise InputError(
            f"--out would list {result.copies:,} copies, and the limit is {limits.MAX_COPIES:,}. "
            "Ask for less storage, or take fewer sites with --bbox."
        )
    if out is not None:
        write_placement(out, result.places, result.item_names, map(result.items_at, range(result.sites)))
    contents = {"size": result.sizes, "stored": result.cache_sizes, "items": result.item_counts}
    users = request.users if request.held_out is None else request.held_out.later.users
    if users is None and request.settings.part(Tables).user_table is not None:
        users = dataclasses.replace(result.places.at(result.user_position), weights=result.user_weight)
    weights = {"weight": result.user_weight} if request.settings.weigh == "bytes" else {}
    write_tables(
        request, {**contents, **result.site_figures, **(more or {})}, {**weights, "hit": result.user_hit}, users
    )


def write_table(path: Path, noun: str, places: Places, columns: Table) -> None:
    """Write in the format that the name ends in, by default CSV."""
    points, suffix = list(positions(places)), path.suffix.lower()
    east, north = ("lon", "lat") if places.degrees else ("x_km", "y_km")
    cells: dict[str, list] = {noun: list(places.ids)}
    cells[east] = [point[0] for point in points]
    cells[north] = [point[1] for point in points]
    cells |= {name: _cells(values) for name, values in columns.items()}
    if suffix == ".geojson":
        rows = zip(*cells.values(), strict=True)
        with whole_file(path) as file:
            write_features(file, places, (dict(zip(cells, row, strict=True)) for row in rows))
    elif suffix == ".parquet":
        import pyarrow.parquet as pq

        with whole_file(path) as file:
            pq.write_table(_arrow_table(cells), file)
    elif suffix == ".gpkg":
        with whole_file(path) as file, geopackage(file) as draft:
            write_points(draft, f"{noun}s", places, _arrow_table(cells))
    else:
        write_csv(path, list(cells), zip(*cells.values(), strict=True))


def _cells(values: NDArray | Sequence[str]) -> list:
    if not isinstance(values, np.ndarray):
        return list(values)
    if values.dtype.kind != "f":
        return values.tolist()
    return [float(f"{value:.15g}") if math.isfinite(value) else None for value in values.tolist()]


def _arrow_table(cells: dict[str, list]) -> "pa.Table":
    import pyarrow as pa

    from gec_jax.files.arrays import as_arrow

    def column(values: list) -> pa.Array:
        if not values or isinstance(values[0], str):
            return as_arrow(values)
        return pa.array(values, pa.int64() if isinstance(values[0], int) else pa.float64())

    return pa.table({name: column(values) for name, values in cells.items()})


"""For each site in turn, the indices of the items that it holds."""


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
