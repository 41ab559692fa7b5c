"""--site-table and --user-table: a row of results for each site or user, as a table or a GIS layer. Free of JAX."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.output import whole_file, write_csv
from gec_jax.model.places import Places
from gec_jax.settings.planning import Tables
from gec_jax.studies.place.result import SiteResult
from gec_jax.studies.place.writing import (
    check_format,
    geopackage,
    positions,
    write_features,
    write_placement,
    write_points,
)
from gec_jax.studies.request import Request

if TYPE_CHECKING:
    import pyarrow as pa

# Numbers or texts by the name of their column, with a value for each place in its file's order. NaN is a blank.
Table = Mapping[str, NDArray | Sequence[str]]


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
