"""From the rows of a table to places: missing coordinates, the bounding box, ids and weights."""

import logging
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from gec_jax.errors import InputError
from gec_jax.geometry.places import Places
from gec_jax.io.places import coordinates
from gec_jax.io.places.angle_parts import join_angle_parts
from gec_jax.io.places.bounding_box import checked_box, inside_box
from gec_jax.io.places.coordinates import Axes
from gec_jax.io.places.geojson import geojson_table
from gec_jax.io.source import FilePath, open_source
from gec_jax.io.tables import headings
from gec_jax.io.tables.header import Vocabulary
from gec_jax.io.tables.numerals import MISSING, parse_numbers
from gec_jax.io.tables.table import Table, read_table
from gec_jax.io.text import Tally, listing

Columns = str | Sequence[str | int] | None

_log = logging.getLogger("gec_jax")
_BATCH_ROWS = 200_000  # Rows outside the box are dropped batch by batch, so a world file fits in memory.


class Kind(NamedTuple):
    """What a file lists: its noun, from which the flags are spelt, and the limit on its rows."""

    noun: str
    most: int
    weighted: bool


class _Kept(NamedTuple):
    positions: np.ndarray
    lines: list[int]
    row_numbers: list[int]
    extras: dict[int, list[str]]


def read_places(
    path: FilePath,
    kind: Kind,
    unit: str | None,
    columns: Columns,
    bbox: Sequence[float] | None,
    *,
    id_column: str | int | None = None,
    weight_column: str | int | None = None,
) -> Places:
    """Read a file of sites or of users, and note what was taken from it."""
    flag = f"--{kind.noun}-columns"
    coordinates.check_unit(unit)
    given, box = coordinates.split_columns(columns, flag), checked_box(bbox)
    vocabulary = Vocabulary(lambda name: bool(headings.axis(name)), [name for _, name in given])
    with open_source(path, f"--{kind.noun}s") as source:
        if source.is_json():
            table = geojson_table(source)
            axes = coordinates.find_axes(table, given, flag) if given else Axes(0, 1, True)
        else:
            table = join_angle_parts(read_table(source, vocabulary))
            axes = coordinates.find_axes(table, given, flag)
        settled = coordinates.settle_unit(table, axes, unit, flag)
        degrees = settled == "degrees"
        id_columns = _id_columns(table, axes, id_column)
        weight_columns = _weight_columns(table, axes, weight_column) if kind.weighted else []
        kept = _keep(table, axes._replace(degrees=degrees), box, id_columns + weight_columns, kind)
    id_source, ids = _ids(table, kept, id_columns, required=id_column is not None)
    weights = _weights(table, kept, weight_columns[0]) if weight_columns else None
    places = Places(kept.positions * coordinates.KM_PER_UNIT.get(settled, 1.0), degrees, ids, weights)
    east, north = ("longitude", "latitude") if degrees else ("x", "y")
    width, height = np.ptp(places.planar(), axis=0)
    weighting = f"weights from column {table.label(weight_columns[0])}" if weight_columns else "equal weights"
    _log.info(
        f"{table.name}: {len(places):,} {kind.noun}s over {width:,.2f} by {height:,.2f} km; "
        f"{east} from column {table.label(axes.east)} and {north} from {table.label(axes.north)}, "
        f"in {settled}; {weighting if kind.weighted else id_source}."
    )
    if degrees and (zeros := np.flatnonzero(~kept.positions.any(axis=1))).size and max(width, height) > 500:
        _log.warning(
            f"{table.name}: latitude and longitude are both 0 on {table.row_word} "
            f"{listing((kept.lines[i] for i in zeros), 5)}. If that means unknown, remove them or use --bbox."
        )
    if settled == "km" and unit is None and headings.stated_unit(table.header[axes.east]) is None:
        coordinates.doubt_kilometres(table.name, kept.positions, flag)
    return places


def _located(table: Table, axes: Axes, extras: list[int]) -> Iterator[tuple]:
    """Line, row number, east, north and the extra cells of each row that has coordinates."""
    missing, number = Tally(), 0
    columns = [axes.east, axes.north, *extras]
    for number, (line, row) in enumerate(table.rows, 1):
        cells = [row[column].strip() for column in columns]
        if cells[0].lower() in MISSING and cells[1].lower() in MISSING:
            missing.add(line)
        else:
            yield line, number, *cells
    if len(missing) == number:
        raise InputError(
            f"{table.name}: no row has coordinates in columns {table.labels(axes[:2])}. Fill them in. "
            "If they are formulas, save the values."
        )
    if missing:
        _log.warning(
            f"{table.name}: left out {len(missing):,} of {number:,} rows, which have no coordinates: "
            f"{table.row_word} {missing}."
        )


def _keep(table: Table, axes: Axes, box: np.ndarray | None, extras: list[int], kind: Kind) -> _Kept:
    rows, total = _located(table, axes, extras), 0
    parts, corners = [], []
    kept: list[list] = [[] for _ in range(2 + len(extras))]
    while batch := list(islice(rows, _BATCH_ROWS)):
        lines, numbers, east, north, *rest = ([row[i] for row in batch] for i in range(len(batch[0])))
        positions = coordinates.parse_coordinates(
            table, axes, bool(axes.degrees), lines, (east, north), f"--{kind.noun}-columns"
        )
        inside = np.flatnonzero(inside_box(positions, box, axes.degrees)).tolist()
        total += len(batch)
        parts.append(positions[inside])
        corners += [positions.min(axis=0), positions.max(axis=0)]
        for column, values in zip(kept, [lines, numbers, *rest], strict=True):
            column.extend(values[i] for i in inside)
        if len(kept[0]) > kind.most:
            raise InputError(
                f"{table.name} has more than the limit of {kind.most:,} {kind.noun}s. Cut out a part with --bbox."
            )
    if not kept[0]:
        (x0, y0), (x1, y1) = np.min(corners, axis=0), np.max(corners, axis=0)
        raise InputError(
            f"--bbox holds none of {table.name}, which spans {x0:.8g},{x1:.8g},{y0:.8g},{y1:.8g}. "
            "Give west,east,south,north in the file's own coordinates."
        )
    if box is not None:
        _log.info(f"{table.name}: --bbox keeps {len(kept[0]):,} of {total:,} {kind.noun}s.")
    return _Kept(np.concatenate(parts), kept[0], kept[1], dict(zip(extras, kept[2:], strict=True)))


def _id_columns(table: Table, axes: Axes, wanted: str | int | None) -> list[int]:
    if wanted is not None:
        return [table.column(wanted, "--id-column")]
    ranks = {i: rank for i, name in enumerate(table.header) if (rank := headings.id_rank(name)) is not None}
    return sorted((i for i in ranks if i not in axes[:2]), key=ranks.__getitem__)[:6]


def _ids(table: Table, kept: _Kept, columns: list[int], *, required: bool) -> tuple[str, tuple[str, ...]]:
    """Where the ids come from, and the ids: the first column that names each place once, else row numbers."""
    for column in columns:
        seen = {""}
        for line, name in zip(kept.lines, kept.extras[column], strict=True):
            if name in seen:
                if required:
                    problem = "is empty or repeated. Give --id-column a column that names each site once."
                    raise InputError(table.complaint(line, column, name, problem))
                break
            seen.add(name)
        else:
            return f"ids from column {table.label(column)}", tuple(kept.extras[column])
    reason = f", as {table.labels(columns)} has gaps or repeats" if columns else ""
    return f"ids are row numbers{reason}", tuple(map(str, kept.row_numbers))


def _weight_columns(table: Table, axes: Axes, wanted: str | int | None) -> list[int]:
    """The column of weights, in a list that is empty if there is none."""
    if wanted is not None:
        return [] if table.means_none(wanted) else [table.column(wanted, "--weight-column")]
    others = [i for i in range(len(table.header)) if i not in axes[:2]]
    found = [i for i in others if headings.words(table.header[i]) in (("weight",), ("weights",))] or [
        i for i in others if headings.is_weight(table.header[i]) and table.is_numeric(i)
    ]
    if len(found) > 1:
        raise InputError(
            f"{table.name}: several columns could be the weight: {table.labels(found)}. "
            "Choose one with --weight-column, or give --weight-column none."
        )
    if not found and (numeric := [i for i in others if table.is_numeric(i)]):
        _log.info(f"{table.name}: to weight users by {table.labels(numeric)}, give --weight-column.")
    return found


def _weights(table: Table, kept: _Kept, column: int) -> np.ndarray:
    cells = kept.extras[column]

    def complain(index: int, problem: str) -> str:
        return table.complaint(kept.lines[index], column, cells[index], problem)

    weights = parse_numbers(cells, complain, decimal=table.decimal, counts=True)
    if not weights.any():
        raise InputError(f"{table.name}: every weight in column {table.label(column)} is 0. One must be above 0.")
    return weights
