"""The files of real sites: reading --start, and writing copies or results as a table or a GIS layer. Free of JAX."""

import dataclasses
import json
import math
import re
import shutil
import struct
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError, flag
from gec_jax.files.links import read_placement
from gec_jax.files.output import inert, printable, whole_file, write_csv
from gec_jax.files.source import FileOptions
from gec_jax.model.places import Places
from gec_jax.settings.planning import PlaceSettings, Tables
from gec_jax.studies.request import Request, prepare

if TYPE_CHECKING:
    import pyarrow as pa

    from gec_jax.studies.place_result import SiteResult

# Numbers or texts by the name of their column, with a value for each place in its file's order. NaN is a blank.
Table = Mapping[str, NDArray | Sequence[str]]

# CSV under one of these names would fail to open, or be read as something else.
_OTHER_FORMATS = (".json", ".xlsx", ".xls", ".ods", ".tsv", ".gz", ".zip", ".png", ".pdf", ".svg", ".shp", ".kml")
_GROUP_ROWS = 2**19


def read(settings: PlaceSettings) -> Request[PlaceSettings]:
    request = prepare(settings, deploy=_with_start)
    check_tables(request, samples_users=True)
    return request


def _with_start(request: Request[PlaceSettings], files: FileOptions) -> Request[PlaceSettings]:
    """The copies of --start. Items that only they name join the catalogue."""
    if request.settings.start is None or request.sites is None:
        return request
    start, catalogue = read_placement(request.settings.start, request.sites, request.catalogue, files)
    if (trace := request.trace) is not None:
        ranks = np.append(trace.rank_of_item, np.arange(len(trace.catalogue), len(catalogue), dtype=np.int32))
        trace = dataclasses.replace(trace, catalogue=catalogue, rank_of_item=ranks)
    return dataclasses.replace(request, start=start, catalogue=catalogue, trace=trace)


def check_tables(request: Request, *, samples_users: bool = False) -> None:
    """Refuse, before a run, tables and --out that cannot be written. A command that `samples_users` can list those."""
    paths = request.settings.among(["out", "changes_out", "site_table", "user_table"])
    for name, path in paths.items():
        if path.suffix.lower() in _OTHER_FORMATS:
            raise InputError(
                f"{flag(name)} {printable(path)}: the file can be Parquet, GeoPackage, CSV or GeoJSON. "
                "End the name in .parquet, .gpkg, .csv or .geojson."
            )
        if path.suffix.lower() == ".geojson" and request.sites is not None and not request.sites.degrees:
            raise InputError(
                f"{flag(name)} {printable(path)}: GeoJSON needs latitude and longitude, but --sites has x and y. "
                "End the name in .csv."
            )
    if "user_table" in paths and request.users is None and not samples_users:
        raise InputError("--user-table has a row for each of the --users. Add that file.")


def write_results(request: Request, result: "SiteResult", out: Path | None, more: Table | None = None) -> None:
    """Write the tables of a placement or a plan, and the list of its copies to `out`. Sites get `more` columns."""
    if out is not None and result.copies > limits.MAX_COPIES:
        raise InputError(
            f"--out would list {result.copies:,} copies, and the limit is {limits.MAX_COPIES:,}. "
            "Ask for less storage, or take fewer sites with --bbox."
        )
    if out is not None:
        write_placement(out, result.places, result.item_names, map(result.items_at, range(result.sites)))
    contents = {"size": result.sizes, "stored": result.cache_sizes}
    contents |= {} if result.item_counts is None else {"items": result.item_counts}
    users = request.users if request.held_out is None else request.held_out.later.users
    if users is None and request.settings.part(Tables).user_table is not None:
        users = result.places.at(result.user_position).weighted(result.user_weight)
    by_user = ({"weight": result.user_weight} if result.weigh == "bytes" else {}) | {"hit": result.user_hit}
    write_tables(request, {**contents, **result.site_figures, **(more or {})}, by_user, users)


def write_tables(request: Request, site_columns: Table, user_columns: Table, users: Places | None = None) -> None:
    """Write the tables that were asked for. Ids, positions, tiers, ranges and the users' weights are added here.

    `users` are those that were scored, if they are not the request's own.
    """
    settings, sites, mix, users = request.settings.part(Tables), request.sites, request.mix, users or request.users
    if settings.site_table is not None and sites is not None:
        traits: dict[str, NDArray | Sequence[str]] = {}
        if mix.tier_names:
            traits["tier"] = [mix.tier_names[number] for number in mix.rows.tier]
        if np.ptp(mix.rows.range) > 0 or "--range-column" in sites.attributes:
            traits["range_km"] = mix.rows.range
        if sites.aliases:
            merged: dict[str, list[str]] = {site: [] for site in sites.ids}
            for sector, site in sites.aliases.items():
                merged.get(site, []).append(sector)
            traits["merged_ids"] = [json.dumps(sectors, ensure_ascii=False) for sectors in merged.values()]
        write_table(settings.site_table, "site", sites, {**traits, **site_columns})
    if settings.user_table is not None and users is not None:
        weight = np.ones(len(users)) if users.weights is None else users.weights
        write_table(settings.user_table, "user", users, {"weight": weight, **user_columns})


def write_table(path: Path, noun: str, places: Places, columns: Table) -> None:
    """Write a row for each place, in the format that the name ends in, by default CSV."""
    position = dict(
        zip(("lon", "lat") if places.degrees else ("x_km", "y_km"), _positions(places).T.tolist(), strict=True)
    )
    cells = {name: _cells(values) for name, values in {noun: places.ids, **position, **columns}.items()}
    rows, suffix = zip(*cells.values(), strict=True), path.suffix.lower()
    if suffix == ".geojson":
        _write_geojson(path, places, (dict(zip(cells, row, strict=True)) for row in rows))
    elif suffix == ".parquet":
        _write_parquet(path, iter([_arrow_table(cells)]))
    elif suffix == ".gpkg":
        _write_geopackage(path, f"{noun}s", places, cells)
    else:
        write_csv(path, list(cells), rows)


def write_placement(path: Path, sites: Places, items: Sequence[str], held: Iterable[NDArray]) -> None:
    """Write the indices of the `items` that each site has `held`, a site at a time. docs/files.md has the formats."""
    by_site, suffix, counts = zip(sites.ids, held, strict=True), path.suffix.lower(), list[int]()
    if suffix == ".geojson":
        _write_geojson(
            path, sites, ({"site": site, "items": [items[i] for i in own.tolist()]} for site, own in by_site)
        )
    elif suffix == ".parquet":
        _write_parquet(path, _copies(sites, items, held, counts))
    elif suffix == ".gpkg":
        _write_geopackage(
            path, "sites", sites, {"site": list(sites.ids), "items": counts}, _copies(sites, items, held, counts)
        )
    else:
        ending = cache(lambda item: b"," + _csv_cell(items[item]) + b"\n")
        with whole_file(path) as file:
            file.write(b"site,item\n")
            file.writelines(_csv_cell(site).join([b"", *map(ending, own.tolist())]) for site, own in by_site)


def _csv_cell(text: str) -> bytes:
    text = '"' + inert(text).replace('"', '""') + '"' if re.search('[",\r\n]', text) else inert(text)
    return text.encode(errors="backslashreplace")


def _write_geojson(path: Path, places: Places, properties: Iterable[dict[str, object]]) -> None:
    with whole_file(path) as file:
        file.write(b'{"type": "FeatureCollection", "features": [')
        for number, (position, own) in enumerate(zip(_positions(places).tolist(), properties, strict=True)):
            feature = {"type": "Feature", "geometry": {"type": "Point", "coordinates": position}, "properties": own}
            file.write((",\n" if number else "\n").encode() + json.dumps(feature).encode())
        file.write(b"\n]}\n")


def _write_parquet(path: Path, tables: Iterator["pa.Table"]) -> None:
    import pyarrow.parquet as pq

    first = next(tables)
    with whole_file(path) as file, pq.ParquetWriter(file, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def _write_geopackage(
    path: Path, layer: str, places: Places, cells: dict[str, list], copies: Iterable["pa.Table"] = ()
) -> None:
    """Any `copies` as a table, and then a layer of points. GDAL needs a path, so it writes a draft that is copied."""
    from pyogrio.errors import DataLayerError, DataSourceError
    from pyogrio.raw import write_arrow

    points = [struct.pack("<BIdd", 1, 1, *position) for position in _positions(places).tolist()]
    # GDAL warns that places on a plane have no coordinate system.
    with whole_file(path) as file, tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        draft, crs = Path(folder, "draft.gpkg"), "EPSG:4326" if places.degrees else None
        try:
            for number, table in enumerate(copies):
                write_arrow(table, str(draft), "placement", append=number > 0)
            table = _arrow_table(cells, points)
            write_arrow(table, str(draft), layer, geometry_name="geom", geometry_type="Point", crs=crs)
        except (DataLayerError, DataSourceError) as error:
            raise OSError(printable(error)[:200]) from None
        with draft.open("rb") as finished:
            shutil.copyfileobj(finished, file)


def _positions(places: Places) -> NDArray[np.float64]:
    """East and north, with longitudes from -180 to 180."""
    return places.coordinates - np.array([360 * places.degrees, 0]) * (places.coordinates > 180)


def _cells(values: NDArray | Sequence) -> list:
    if not isinstance(values, np.ndarray):
        return list(values)
    if values.dtype.kind != "f":
        return values.tolist()
    return [float(f"{value:.15g}") if math.isfinite(value) else None for value in values.tolist()]


def _arrow_table(cells: dict[str, list], points: list[bytes] | None = None) -> "pa.Table":
    import pyarrow as pa

    from gec_jax.files.cells import as_arrow

    def column(values: list) -> pa.Array:
        if not values or isinstance(values[0], str):
            return as_arrow(values)
        return pa.array(values, pa.int64() if isinstance(values[0], int) else pa.float64())

    table = pa.table({name: column(values) for name, values in cells.items()})
    return table if points is None else table.append_column("geom", pa.array(points, pa.binary()))


def _copies(sites: Places, items: Sequence[str], held: Iterable[NDArray], counts: list[int]) -> Iterator["pa.Table"]:
    """Rows of site and item, in groups. `counts` gains each site's number of items."""
    import pyarrow as pa

    from gec_jax.files.cells import as_arrow

    ids, names, group, rows = as_arrow(sites.ids), as_arrow(items), list[NDArray](), 0
    for site, indices in enumerate(held):
        group.append(np.array(indices, np.int64))
        counts.append(len(indices))
        if (rows := rows + len(indices)) >= _GROUP_ROWS or site == len(sites) - 1:
            owners = np.repeat(np.arange(site + 1 - len(group), site + 1), counts[-len(group) :])
            yield pa.table({"site": ids.take(owners), "item": names.take(np.concatenate(group))})
            group, rows = [], 0
