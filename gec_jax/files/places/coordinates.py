"""Which columns hold the coordinates, and what they are: degrees, lengths on a plane, or those of a named system."""

import dataclasses
import logging
import math
import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.files.columns import Cells, RowBatch, Table, axis, is_vague_axis, names_a_grid, stated_unit, words
from gec_jax.files.notations import MISSING, SHAPE, is_number, is_position, parse_degrees, parse_numbers, split_pair
from gec_jax.files.output import quoted
from gec_jax.files.places.spec import (
    FARTHEST,
    KM_PER_UNIT,
    Columns,
    Frame,
    Projection,
    Spec,
    declared_frame,
    find_projection,
)

Form = Literal["columns", "shape", "east first", "north first"]
_log = logging.getLogger("gec_jax")
_PAIRS = (("lon", "lat"), ("x", "y"))
_SHAPE_NAME = re.compile(r"(the|wkt|wkb)?(wkt|wkb|geom|geometry|geometrie|shape|geoshape)")
_NORTH_FIRST_NAME = re.compile(r"lat(itude)?(lon|lng)|geopoint")
_EAST_FIRST_NAME = re.compile(r"(lon|long|longitude|lng)lat")
_ANGLE_PARTS = {
    "hemisphere": {"dir", "direction", "hem", "hemisphere", "ns", "ew", "ref"},
    "minutes": {"m", "mn", "min", "mins", "minute", "minutes"},
    "seconds": {"s", "sc", "sec", "secs", "second", "seconds"},
    "degrees": {"d", "dg", "deg", "degree", "degrees"},
}
_BEYOND_EARTH_KM = 20_000  # No two places are farther apart.


class Axes(NamedTuple):
    """The columns of the coordinates: east, north and perhaps up. A column of whole positions is listed twice.

    `degrees` is None when the names do not tell, and `crs` is what the file declares for these columns.
    """

    columns: tuple[int, ...]
    degrees: bool | None
    form: Form = "columns"
    crs: str | None = None

    @property
    def east(self) -> int:
        return self.columns[0]

    @property
    def north(self) -> int:
        return self.columns[1]

    def described(self, table: Table) -> str:
        if self.east == self.north:
            return f"column {table.label(self.east)}"
        return f"columns {table.label(self.east)} and {table.label(self.north)}"


def is_position_name(name: str) -> bool:
    return bool(_SHAPE_NAME.fullmatch(_joined(name)) or _NORTH_FIRST_NAME.match(_joined(name)))


def split_columns(columns: Columns, flag: str) -> list[tuple[str | None, str]]:
    """The role, if stated, and the column in each part of `lat=A,lon=B`, `x=A,y=B`, `A,B` or `A`."""
    if columns is None:
        return []
    halves = columns if isinstance(columns, list | tuple) else str(columns).split(",")
    given: list[tuple[str | None, str]] = []
    for half in map(str, halves):
        role, equals, name = half.partition("=")
        meaning = axis(role) if equals else None
        given.append((meaning[0], name.strip()) if meaning else (None, half.strip()))
    if len(given) not in (1, 2) or {role for role, _ in given} not in ({None}, *map(set, _PAIRS)):
        raise InputError(
            f"{flag} cannot be {quoted(columns)}. Write lat=A,lon=B for degrees or x=A,y=B for a plane, "
            "where A and B are column names or numbers from 1."
        )
    return given


def find_axes(table: Table, spec: Spec) -> tuple[Axes, Projection | None]:
    """The columns given, else the format's own geometry, else those that names or contents point to."""
    asked = find_projection(table.name, None, spec.crs, spec.crs_flag)
    is_planar = spec.unit is not None or (asked is not None and not asked.is_angular)
    if given := split_columns(spec.columns, spec.columns_flag):
        axes = _given(table, given, spec, is_planar)
    elif len(table.position) == 1:
        axes = _one_cell(table, table.position[0], spec, is_planar)
    elif table.position:
        axes = Axes(table.position[:2], None, crs=table.crs)
    else:
        axes = _named(table, spec, is_planar and asked is not None) or _unnamed(table, spec, is_planar)
    projection = find_projection(table.name, axes.crs, spec.crs, spec.crs_flag) if axes.crs else asked
    if projection and projection.crs.is_geocentric and axes.form != "shape":
        heights = [*table.position[2:], *(i for i, name in enumerate(table.header) if "z" in words(name))]
        if not heights or axes.form != "columns":
            raise InputError(f"{table.name}: {projection.name} needs x, y and z. Add a column z.")
        axes = axes._replace(columns=(*axes.columns, heights[0]))
    return axes, projection


def _given(table: Table, given: list[tuple[str | None, str]], spec: Spec, is_planar: bool) -> Axes:
    flag = spec.columns_flag
    columns = [table.column(name, flag) for _, name in given]
    roles = [role or (axis(table.header[i]) or [None])[0] for (role, _), i in zip(given, columns, strict=True)]
    if columns[0] == columns[-1]:
        if not any(SHAPE.match(cell) or split_pair(cell) for cell in table.filled(columns[0])):
            problem = "twice" if len(given) == 2 else "alone, which holds one coordinate at most"
            raise InputError(f"{flag} names column {table.label(columns[0])} {problem}. Give two columns.")
        return _one_cell(table, columns[0], spec, is_planar, given[0][0])
    for pair in _PAIRS:
        if set(roles) == set(pair):
            return Axes((columns[roles.index(pair[0])], columns[roles.index(pair[1])]), pair[0] == "lon")
    return Axes(tuple(columns), None)


def _named(table: Table, spec: Spec, prefers_plane: bool) -> Axes | None:
    meanings = [axis(name) for name in table.header]
    prefers_plane |= any(map(is_vague_axis, table.header)) and not {("lat", True), ("lon", True)} & {
        meaning for meaning, name in zip(meanings, table.header, strict=True) if not is_vague_axis(name)
    }
    for pair in _PAIRS[::-1] if prefers_plane else _PAIRS:
        east, north = (
            [i for i, meaning in enumerate(meanings) if meaning == (role, True)]
            or [i for i, meaning in enumerate(meanings) if meaning == (role, False) and table.is_numeric(i)]
            for role in pair
        )
        if len(east) == len(north) == 1:
            return Axes((east[0], north[0]), pair[0] == "lon")
        if east and north:
            raise InputError(
                f"{table.name}: several columns could be the coordinates: "
                f"{table.labels(sorted(east + north))}. Choose with {spec.columns_flag} {pair[0]}=A,{pair[1]}=B, "
                "by name or by number from 1."
            )
    return None


def _unnamed(table: Table, spec: Spec, is_planar: bool) -> Axes:
    """The one column whose cells are whole positions, else the only two columns of numbers."""
    columns = range(len(table.header))
    flag = spec.columns_flag
    whole = [i for i in columns if 2 * sum(map(is_position, table.filled(i))) > len(table.filled(i))]
    shapes = [i for i in whole if any(map(SHAPE.match, table.filled(i)))]
    found = [i for i in shapes if _SHAPE_NAME.fullmatch(_joined(table.header[i]))] or shapes or whole
    if len(found) > 1:
        raise InputError(f"{table.name}: columns {table.labels(found)} all hold positions. Give {flag} one of them.")
    if found:
        return _one_cell(table, found[0], spec, is_planar)
    numeric = [i for i in columns if table.is_numeric(i)]
    if len(numeric) == 2 and not any(table.header[i] for i in numeric):
        return Axes(tuple(numeric), None)
    if len(columns) == 1:
        raise InputError(
            f"{table.name}: no separator splits rows such as {quoted(table.sample[0][0])} into even columns. "
            "Save it as CSV with a column for each coordinate."
        )
    cause = "no columns are named as coordinates" if any(table.header) else "there is no header"
    raise InputError(
        f"{table.name}: {cause}. The columns are {table.labels()}. Choose two with {flag} lat=A,lon=B for degrees "
        f"or {flag} x=A,y=B for a plane, by name or by number from 1."
    )


def _one_cell(table: Table, column: int, spec: Spec, is_planar: bool, first_role: str | None = None) -> Axes:
    cells = table.filled(column)
    both = (column, column)
    if (column,) == table.position or any(map(SHAPE.match, cells)):
        from gec_jax.files.places.shapes import stated_crs

        own = table.crs if (column,) == table.position else None
        return Axes(both, None, "shape", own or next(filter(None, map(stated_crs, cells)), None))
    if first_role:
        return Axes(both, first_role in _PAIRS[0], "east first" if first_role in ("lon", "x") else "north first")
    if is_planar:
        return Axes(both, None, "east first")
    pairs = list(filter(None, map(split_pair, cells)))
    name = _joined(table.header[column])
    first, second = (any(_is_longitude(pair[half]) for pair in pairs) for half in (0, 1))
    if first or second or _EAST_FIRST_NAME.search(name) or _NORTH_FIRST_NAME.search(name):
        is_east_first = first if first or second else _EAST_FIRST_NAME.search(name)
        return Axes(both, None, "east first" if is_east_first else "north first")
    label = table.argument(column)
    flag = spec.columns_flag
    doubt = f"{table.name}: column {table.label(column)} holds both coordinates, as in {quoted(cells[0])}"
    remedy = f"Give {flag} lat={label},lon={label} if latitude is first, or lon={label},lat={label} if longitude is."
    if cells[0].startswith("[") or not re.search("[,;]", cells[0]):  # As programs write them, in either order.
        raise InputError(f"{doubt}. {remedy}")
    _log.warning(f"{doubt}, and latitude was taken to be first. {remedy}")
    return Axes(both, None, "north first")


def _is_longitude(text: str) -> bool:
    degrees = re.search(r"\d{1,9}", text)
    return bool(re.search("[EW]", text) or (degrees and int(degrees[0]) > 90))


def _joined(name: str) -> str:
    return "".join(words(name))


def join_angle_parts(table: Table) -> Table:
    """Join angles that are spread over columns of degrees, minutes, seconds and hemisphere, as in official registers.

    The whole angle replaces the column of degrees, and the other columns lose their names.
    """
    angles = [parts for kind in ("lat", "lon") if len(parts := _angle_parts(table, kind)) > 1]
    if not angles:
        return table
    for parts in angles:
        _log.info(f"{table.name}: columns {table.labels(sorted(parts.values()))} are the parts of one angle.")
        table = table.with_column(parts["degrees"], table.header[parts["degrees"]], [*parts.values()], _joiner(parts))
        used = set(parts.values()) - {parts["degrees"]}
        table = dataclasses.replace(table, header=["" if i in used else name for i, name in enumerate(table.header)])
    return table


def _joiner(parts: dict[str, int]) -> Callable[..., list[str]]:
    def join(*columns: Cells) -> list[str]:
        rows = zip(*(cells.to_pylist() for cells in columns), strict=True)
        return [_angle(**dict(zip(parts, row, strict=True))) for row in rows]

    return join


def _angle_parts(table: Table, kind: str) -> dict[str, int]:
    found: dict[str | None, list[int]] = {}
    for column, name in enumerate(table.header):
        if (axis(name) or [None])[0] == kind and "total" not in words(name):
            part = next((part for part, names in _ANGLE_PARTS.items() if names.intersection(words(name))), None)
            found.setdefault(part, []).append(column)
    degrees = found.get("degrees") or found.get(None, [])
    if len(degrees) != 1:
        return {}
    parts = {part: columns[0] for part, columns in found.items() if part and len(columns) == 1}
    # Beside decimal degrees, `lat_min` is a minimum.
    if any(mark in row[degrees[0]].rstrip("0").rstrip(".,") for row in table.sample for mark in ".,"):
        parts.pop("minutes", None)
    if "minutes" not in parts:
        parts.pop("seconds", None)
    if "hemisphere" in parts and not any(row[parts["hemisphere"]].upper() in set("NSEW") for row in table.sample):
        del parts["hemisphere"]
    return parts | {"degrees": degrees[0]}


def _angle(degrees: str, minutes: str = "", seconds: str = "", hemisphere: str = "") -> str:
    if degrees.lower() in MISSING:
        return degrees
    degrees, minutes = (part.removesuffix(".0") for part in (degrees, minutes))
    side = "" if degrees.startswith("-") else hemisphere.upper()
    return f"{degrees}°" + (f"{minutes or 0}'" if minutes or seconds else "") + (seconds and f'{seconds}"') + side


def settle_frame(table: Table, axes: Axes, projection: Projection | None, spec: Spec) -> Frame:
    unit = spec.unit
    flag = spec.columns_flag
    columns = axes.described(table)
    if projection:
        return declared_frame(table.name, projection, unit)
    if axes.degrees:
        if unit is not None:
            raise InputError(
                f"--unit {unit} does not apply to {table.name}, which has degrees in {columns}. "
                f"Leave --unit out, or choose planar columns with {flag} x=A,y=B."
            )
        return Frame("degrees")
    if _is_geometry(table, axes):
        return Frame(unit or "degrees", is_assumed=unit is None)
    names = [table.header[column] for column in axes.columns]
    stated = {stated_unit(name) for name in names}
    if all(map(names_a_grid, names)) and (unit or _largest(table, axes) > _BEYOND_EARTH_KM):
        stated = {unit or "m"}
    units = sorted(filter(None, {unit, *stated}))
    if len(units) > 1:
        raise InputError(
            f"{table.name}: {columns}{f' with --unit {unit}' if unit else ''} mix {' and '.join(units)}. "
            "Make the names and --unit agree."
        )
    if units and units[0] not in KM_PER_UNIT:
        raise InputError(f"{table.name}: {columns} are in miles. Convert them to km, m or ft.")
    if not units and axes.degrees is None and _largest(table, axes) <= 360:
        first, second = axes.east + 1, axes.north + 1
        raise InputError(
            f"{table.name}: no header says whether {columns} are degrees or lengths. Give {flag} "
            f"lat={first},lon={second} or lon={first},lat={second} for degrees, "
            f"or x={first},y={second} for a plane."
        )
    return Frame(units[0]) if units else Frame("km", is_assumed=True)


def check_frame(table: Table, axes: Axes, frame: Frame, spec: Spec, some: np.ndarray) -> None:
    """Refuse, or warn of, coordinates that do not look like what they were read as. `some` is a sample of them."""
    if frame.projection:
        _check_projection(table, axes, frame.projection, spec, some)
    elif frame.is_assumed and not frame.degrees:
        _check_kilometres(table, axes, spec, some)
    elif frame.is_assumed and (table.position or axes.form == "shape") and _looks_like_a_grid(some):
        _log.warning(
            f"{table.name} declares no system, so its coordinates were read as degrees, which spread it over "
            "thousands of km. If they are lengths on a local grid, give --unit m or --unit ft."
        )


def _looks_like_a_grid(some: np.ndarray) -> bool:
    """A local grid usually starts near its origin, and in degrees it would cover a continent."""
    span = np.ptp(some[:, :2], axis=0).max()
    # 20 degrees are over 2,000 km, which few networks span.
    return bool(span > 20 and np.abs(some[:, :2]).min(axis=0).max() < span)


def _is_geometry(table: Table, axes: Axes) -> bool:
    """Whether the coordinates come as whole positions, and not from columns that a flag could choose otherwise."""
    return axes.east == axes.north or table.position[:1] == axes.columns[:1]


def _check_kilometres(table: Table, axes: Axes, spec: Spec, some: np.ndarray) -> None:
    """Refuse values that were taken as km by default but look like something else."""
    size = np.abs(some).max(axis=0)
    # --unit applies to both files, so it cannot be given beside sites in degrees.
    is_on_earth = spec.sites is not None and spec.sites.degrees
    if size.max() > _BEYOND_EARTH_KM and not is_on_earth:
        raise InputError(
            f"{table.name}: coordinates up to {size.max():,.0f} have no unit, and are too large for km. "
            f"If they are metres or feet, give --unit m or --unit ft, or their system with {spec.crs_flag}."
        )
    is_settled = spec.columns is not None or (spec.sites is not None and not spec.sites.degrees)
    if not is_settled and _look_like_degrees(some, [table.header[column] for column in axes.columns] == ["x", "y"]):
        east, north = map(table.argument, axes.columns[:: 1 if size[1] <= 90 else -1])
        raise InputError(
            f"{table.name}: {axes.described(table)} could be km, but look like degrees. If they are, give "
            f"{spec.columns_flag} lon={east},lat={north}.{'' if is_on_earth else ' If not, --unit km says so.'}"
        )


def _look_like_degrees(some: np.ndarray, is_y_north: bool) -> bool:
    """Planar coordinates usually start near 0, while places in degrees lie far from 0 for the area that they span."""
    size, gap = np.abs(some).max(axis=0), np.abs(some).min(axis=0).max()
    span = np.ptp(some, axis=0).max()
    # No longitude passes 180 and no latitude 90. Steps of a quarter are drawn by hand, not surveyed.
    if size.max() > 180 or size.min() > 90 or not span or not (some % 0.25).any():
        return False
    if span < size.max() / 25:  # A town. Even two points of a plane are seldom so close.
        return True
    if is_y_north and size[1] > 90:
        return False
    # Chance puts fewer points that close, so wider areas need more of them: a province, then a country or the world.
    return bool((len(some) >= 4 and span < size.max() / 5) or (len(some) >= 10 and (gap > span / 2 or span > 200)))


def _check_projection(table: Table, axes: Axes, projection: Projection, spec: Spec, some: np.ndarray) -> None:
    """Refuse, or warn of, values that do not fit their system, as when the wrong one was given."""
    if not projection.is_angular and spec.crs is not None and np.abs(some[:, :2]).max() <= 180:
        raise InputError(
            f"{table.name}: {axes.described(table)} look like degrees, not like {projection.name}. "
            f"Leave {spec.crs_flag} out, or give EPSG:4326."
        )
    stated = stated_unit(table.header[axes.east])
    own_km = projection.crs.axis_info[0].unit_conversion_factor / 1000
    is_other_unit = stated in KM_PER_UNIT and not math.isclose(KM_PER_UNIT[str(stated)], own_km, rel_tol=1e-5)
    if is_other_unit and projection.crs.is_projected and not names_a_grid(table.header[axes.east]):
        raise InputError(
            f"{table.name}: {axes.described(table)} are in {stated}, but the unit of {projection.name} is the "
            f"{projection.crs.axis_info[0].unit_name}. Convert them, or leave {spec.crs_flag} out."
        )
    if projection.is_wgs84 or projection.is_meant_for(projection.to_degrees(some)):
        return
    problem = f"{table.name}: the {spec.noun}s lie outside the area that {projection.name} is meant for"
    swapped = projection.to_degrees(some[:, [1, 0, *range(2, some.shape[1])]])
    if spec.columns is None and not table.position and axes.east != axes.north and projection.is_meant_for(swapped):
        other = f"x={axes.north + 1},y={axes.east + 1}"
        raise InputError(f"{problem}, unless x is the northing. If so, give {spec.columns_flag} {other}.")
    _log.warning(f"{problem}. Check {spec.crs_flag if spec.crs else 'the file'}.")


def _largest(table: Table, axes: Axes) -> float:
    """The largest whole part in the sample, which no decimal mark can change."""
    cells = [row[column] for row in table.sample for column in axes.columns]
    leads = [re.match(r"\W?([0-9]*)", cell) for cell in cells if is_number(cell)]
    return max((float(lead[1] or 0) for lead in leads if lead), default=0)


class Locator:
    """Reads the positions in batches of rows."""

    def __init__(self, table: Table, axes: Axes, frame: Frame, spec: Spec) -> None:
        self._table = table
        self._axes = axes
        self._frame = frame
        self._spec = spec

    def locate(self, batch: RowBatch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row that each place is in, its position as the file has it, and that in degrees or the file's unit."""
        table = self._table
        axes = self._axes
        frame = self._frame
        cells = [batch.cells[column].to_pylist() for column in axes.columns]

        def complain(row: int, dimension: int, problem: str) -> str:
            return table.complaint(batch.lines[row], axes.columns[dimension], cells[dimension][row], problem)

        if axes.form == "shape":
            from gec_jax.files.places.shapes import parse_shapes, places_of

            rows, own = places_of(parse_shapes(cells[0], axes.crs, lambda row, problem: complain(row, 0, problem)))
        else:
            filled = [row for row, (x, y) in enumerate(zip(*cells[:2], strict=True)) if _is_filled(x) or _is_filled(y)]
            rows = np.array(filled, int)
            texts = whole = [[column[row] for row in filled] for column in cells]
            if axes.form != "columns":
                # A cell that is no pair becomes two that are no numbers.
                pairs = [split_pair(cell) or ("", "") for cell in whole[0]]
                texts = [[pair[half] for pair in pairs] for half in ((0, 1) if axes.form == "east first" else (1, 0))]
            own = self._parse(texts, batch.lines[rows], whole)
        if not len(rows):
            return rows, own, own[:, :2]
        positions = frame.projection.to_degrees(own) if frame.projection else own[:, :2]
        low, high = ([[-180, -90]], [[360, 90]]) if frame.degrees else (-FARTHEST, FARTHEST)
        for dimension, index in np.argwhere(~((positions >= low) & (positions <= high)).T):
            row = rows[index]
            problem = self._out_of_range(dimension, positions[index, dimension])
            # A shape's cell may be binary, which nobody can read.
            shown = f"{own[index, dimension]:.10g}" if axes.form == "shape" else cells[dimension][row]
            raise InputError(table.complaint(batch.lines[row], axes.columns[dimension], shown, problem))
        return rows, own, positions

    def _parse(self, texts: list[list[str]], lines: np.ndarray, cells: Sequence[list[str]]) -> np.ndarray:
        count = len(lines)

        def complain(index: int, problem: str) -> str:
            dimension, row = divmod(index, count)
            return self._table.complaint(lines[row], self._axes.columns[dimension], cells[dimension][row], problem)

        if not count:
            return np.zeros((0, 2))
        if self._frame.has_angles:
            east = parse_degrees(texts[0], "EW", complain)
            north = parse_degrees(texts[1], "NS", lambda index, problem: complain(count + index, problem))
            return np.column_stack([east, north])
        flat = [text for column in texts for text in column]
        return parse_numbers(flat, complain, decimal=self._table.decimal, counts=False).reshape(-1, count).T

    def _out_of_range(self, dimension: int, value: float) -> str:
        table = self._table
        axes = self._axes
        spec = self._spec
        projection = self._frame.projection
        if not self._frame.degrees:
            return f"is beyond the limit of {FARTHEST:g}. Correct it or remove the row."
        system = "the system that the file declares" if axes.crs and spec.crs is None else spec.crs_flag
        if projection and not projection.is_wgs84:
            return f"is no place on Earth in {projection.name}. Correct it or {system}."
        span = "a latitude from -90 to 90" if dimension else "a longitude from -180 to 360"
        if dimension and abs(value) <= 360:
            east, north = (table.argument(column) for column in axes.columns[:2])
            swap = "" if _is_geometry(table, axes) else f", or give {spec.columns_flag} lat={east},lon={north}"
            return f"is not {span}. Are latitude and longitude swapped? Correct the file{swap}."
        if projection:
            return f"is not {span}. Correct it or {system}."
        east, north = (table.argument(column) for column in axes.columns[:2])
        planar = "" if _is_geometry(table, axes) else f"{spec.columns_flag} x={east},y={north} and "
        return f"is not {span}. Correct it, or for projected coordinates give {spec.crs_flag}, or {planar}--unit."


def _is_filled(cell: str) -> bool:
    return cell.lower() not in MISSING
