"""Which columns hold the coordinates, in what units, and their values."""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gec_jax.errors import InputError, suggestion
from gec_jax.io.tables import headings
from gec_jax.io.tables.numerals import is_number, parse_degrees, parse_numbers
from gec_jax.io.tables.table import Table
from gec_jax.io.text import printable, quoted

KM_PER_UNIT = {"km": 1.0, "m": 0.001, "ft": 0.0003048}
FARTHEST = 1e12  # Squared distances stay finite in float32.

_log = logging.getLogger("gec_jax")
_PAIRS = (("lon", "lat"), ("x", "y"))
_WHOLE_POSITION = re.compile(r"(?:POINT ?)?[(\[]? ?-?\d+\.\d+(?:, ?| )-?\d+\.\d+ ?[)\]]?", re.IGNORECASE)


class Axes(NamedTuple):
    """The columns that point east and north. `degrees` is None when only the values can tell."""

    east: int
    north: int
    degrees: bool | None


def check_unit(unit: str | None) -> None:
    if unit is not None and unit not in list(KM_PER_UNIT):
        raise InputError(f"--unit cannot be {quoted(unit)}. {suggestion(str(unit), KM_PER_UNIT)}")


def split_columns(columns: str | Sequence[str | int] | None, flag: str) -> list[tuple[str | None, str]]:
    """The role, if stated, and the column in each half of `lat=A,lon=B`, `x=A,y=B` or `A,B`."""
    if columns is None:
        return []
    halves = columns if isinstance(columns, list | tuple) else str(columns).split(",")
    given: list[tuple[str | None, str]] = []
    for half in map(str, halves):
        role, equals, name = half.partition("=")
        meaning = headings.axis(role) if equals else None
        given.append((meaning[0], name.strip()) if meaning else (None, half.strip()))
    if len(given) != 2 or {role for role, _ in given} not in ({None}, *map(set, _PAIRS)):
        raise InputError(
            f"{flag} cannot be {quoted(columns)}. Write lat=A,lon=B for degrees or x=A,y=B for a plane, "
            "where A and B are column names or numbers from 1."
        )
    return given


def find_axes(table: Table, given: list[tuple[str | None, str]], flag: str) -> Axes:
    """The columns given, else those with the usual names, else the only two columns of numbers."""
    meanings = [headings.axis(name) for name in table.header]
    if given:
        columns = [table.column(name, flag) for _, name in given]
        if columns[0] == columns[1]:
            raise InputError(f"{flag} names column {table.label(columns[0])} twice. Give two columns.")
        roles = [role or (meanings[i] or [None])[0] for (role, _), i in zip(given, columns, strict=True)]
        for pair in _PAIRS:
            if set(roles) == set(pair):
                return Axes(columns[roles.index(pair[0])], columns[roles.index(pair[1])], pair[0] == "lon")
        return Axes(columns[0], columns[1], None)
    for pair in _PAIRS:
        east, north = (
            [i for i, meaning in enumerate(meanings) if meaning == (role, True)]
            or [i for i, meaning in enumerate(meanings) if meaning == (role, False) and table.is_numeric(i)]
            for role in pair
        )
        if len(east) == len(north) == 1:
            return Axes(east[0], north[0], pair[0] == "lon")
        if east and north:
            raise InputError(
                f"{table.name}: several columns could be the coordinates: "
                f"{table.labels(sorted(east + north))}. Choose with {flag} {pair[0]}=A,{pair[1]}=B, "
                "by name or by number from 1."
            )
    numeric = [i for i in range(len(table.header)) if table.is_numeric(i)]
    if len(numeric) == 2 and not any(table.header[i] for i in numeric):
        return Axes(numeric[0], numeric[1], None)
    for column, cell in enumerate(table.sample[-1]):
        if _WHOLE_POSITION.fullmatch(cell):
            raise InputError(
                f"{table.name}: column {table.label(column)} holds both coordinates, as in {quoted(cell)}. "
                "Split it into a column for each, or export the file as GeoJSON."
            )
    if len(table.header) == 1:
        raise InputError(
            f"{table.name}: no separator splits rows such as {quoted(table.sample[0][0])} into even columns. "
            "Save it as CSV with a column for each coordinate."
        )
    cause = "no columns are named as coordinates" if any(table.header) else "there is no header"
    raise InputError(
        f"{table.name}: {cause}. "
        f"The columns are {table.labels()}. Choose two with {flag} lat=A,lon=B for degrees or {flag} x=A,y=B "
        "for a plane, by name or by number from 1."
    )


def settle_unit(table: Table, axes: Axes, unit: str | None, flag: str) -> str:
    """`degrees` or a unit of length."""
    columns = f"columns {table.label(axes.east)} and {table.label(axes.north)}"
    if axes.degrees:
        if unit is not None:
            raise InputError(
                f"--unit {unit} does not apply to {table.name}, whose {columns} are in degrees. "
                f"Leave --unit out, or choose planar columns with {flag} x=A,y=B."
            )
        return "degrees"
    stated = {headings.stated_unit(table.header[column]) for column in axes[:2]}
    units = sorted(filter(None, {unit, *stated}))
    if len(units) > 1:
        raise InputError(
            f"{table.name}: {columns}{f' with --unit {unit}' if unit else ''} mix {' and '.join(units)}. "
            "Make the names and --unit agree."
        )
    if not units and axes.degrees is None and _could_be_degrees(table, axes):
        first, second = axes.east + 1, axes.north + 1
        raise InputError(
            f"{table.name}: no header says whether {columns} are degrees or lengths. Give {flag} "
            f"lat={first},lon={second} or lon={first},lat={second} for degrees, "
            f"or x={first},y={second} for a plane."
        )
    return units[0] if units else "km"


def parse_coordinates(
    table: Table,
    axes: Axes,
    degrees: bool,
    lines: Sequence[int],
    cells: tuple[list[str], list[str]],
    flag: str,
) -> np.ndarray:
    """The (n, 2) values of the east and north cells, in the file's own unit."""
    both, count = cells[0] + cells[1], len(lines)

    def complain(index: int, problem: str) -> str:
        return table.complaint(lines[index % count], (axes.east, axes.north)[index // count], both[index], problem)

    if degrees:
        east = parse_degrees(cells[0], "EW", complain)
        north = parse_degrees(cells[1], "NS", lambda index, problem: complain(count + index, problem))
        values = np.concatenate([east, north])
        bad = np.flatnonzero(np.concatenate([(east < -180) | (east > 360), np.abs(north) > 90]))
    else:
        values = parse_numbers(both, complain, decimal=table.decimal, counts=False)
        bad = np.flatnonzero(np.abs(values) > FARTHEST)
    if bad.size:
        index = int(bad[0])
        raise InputError(complain(index, _out_of_range(table, axes, degrees, index >= count, values[index], flag)))
    return np.ascontiguousarray(values.reshape(2, count).T)


def doubt_kilometres(name: str, coordinates: np.ndarray, flag: str) -> None:
    """Warn when planar values that were taken as km by default look like something else."""
    size, span = np.abs(coordinates).max(axis=0), np.ptp(coordinates, axis=0)
    if size.max() > 20_000:
        _log.warning(
            f"{name}: coordinates up to {size.max():,.0f} were read as km. "
            "If they are metres or feet, give --unit m or --unit ft."
        )
    elif size.max() <= 180 and size.min() <= 90 and 0 < span.max() < size.max() / 5:
        _log.warning(
            f"{name}: the coordinates were read as km but look like degrees. "
            f"If they are, name the columns with {flag} lon=A,lat=B. If not, --unit km says so."
        )


def _could_be_degrees(table: Table, axes: Axes) -> bool:
    cells = [row[column] for row in table.sample for column in axes[:2]]
    leads = [re.match(r"\W?([0-9]*)", cell) for cell in cells if is_number(cell)]
    return all(float(lead[1] or 0) <= 360 for lead in leads if lead)


def _out_of_range(table: Table, axes: Axes, degrees: bool, is_north: bool, value: float, flag: str) -> str:
    if not degrees:
        return f"is beyond the limit of {FARTHEST:g}. Correct it or remove the row."
    span = "a latitude from -90 to 90" if is_north else "a longitude from -180 to 360"
    if is_north and abs(value) <= 360:
        east, north = (printable(table.header[column]) or column + 1 for column in axes[:2])
        swap = "" if table.row_word == "feature" else f", or give {flag} lat={east},lon={north}"
        return f"is not {span}. Are latitude and longitude swapped? Correct the file{swap}."
    return f"is not {span}. Correct it, or for projected coordinates give {flag} x=A,y=B and --unit."
