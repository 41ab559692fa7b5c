"""Which columns hold the coordinates."""

import dataclasses
import logging
import re
from collections.abc import Callable
from typing import Literal, NamedTuple

from gec_jax.files.places.projection import Projection, find_projection
from gec_jax.files.places.spec import Columns, Spec
from gec_jax.files.tables import headings
from gec_jax.files.tables.notations import SHAPE, is_position, split_pair
from gec_jax.files.tables.numerals import MISSING
from gec_jax.files.tables.table import Cells, Table, as_list
from gec_jax.files.text import quoted
from gec_jax.settings.errors import InputError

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


def as_argument(table: Table, column: int) -> str:
    """How a message spells a column inside a flag, so that it can be pasted: by a simple name, or else by number."""
    name = table.header[column]
    is_simple = re.fullmatch(r"[^\W\d][\w.]{0,39}", name) and table.header.count(name) == 1
    return name if is_simple else str(column + 1)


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
        meaning = headings.axis(role) if equals else None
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
        heights = [*table.position[2:], *(i for i, name in enumerate(table.header) if "z" in headings.words(name))]
        if not heights or axes.form != "columns":
            raise InputError(f"{table.name}: {projection.name} needs x, y and z. Add a column z.")
        axes = axes._replace(columns=(*axes.columns, heights[0]))
    return axes, projection


def _given(table: Table, given: list[tuple[str | None, str]], spec: Spec, is_planar: bool) -> Axes:
    flag = spec.columns_flag
    columns = [table.column(name, flag) for _, name in given]
    roles = [role or (headings.axis(table.header[i]) or [None])[0] for (role, _), i in zip(given, columns, strict=True)]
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
    meanings = [headings.axis(name) for name in table.header]
    prefers_plane |= any(map(headings.is_vague_axis, table.header)) and not {("lat", True), ("lon", True)} & {
        meaning for meaning, name in zip(meanings, table.header, strict=True) if not headings.is_vague_axis(name)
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
    label = as_argument(table, column)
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
    return "".join(headings.words(name))


def join_angle_parts(table: Table) -> Table:
    """Join angles that are spread over columns of degrees, minutes, seconds and hemisphere, as in official registers.

    The whole angle replaces the column of degrees, and the other columns lose their names.
    """
    angles = [parts for axis in ("lat", "lon") if len(parts := _angle_parts(table, axis)) > 1]
    if not angles:
        return table
    for parts in angles:
        _log.info(f"{table.name}: columns {table.labels(sorted(parts.values()))} are the parts of one angle.")
        table = table.with_column(parts["degrees"], table.header[parts["degrees"]], [*parts.values()], _joiner(parts))
        used = set(parts.values()) - {parts["degrees"]}
        table = dataclasses.replace(table, header=["" if i in used else name for i, name in enumerate(table.header)])
    return table


def _joiner(parts: dict[str, int]) -> Callable[..., Cells]:
    def join(*columns: Cells) -> Cells:
        return [_angle(**dict(zip(parts, row, strict=True))) for row in zip(*map(as_list, columns), strict=True)]

    return join


def _angle_parts(table: Table, axis: str) -> dict[str, int]:
    found: dict[str | None, list[int]] = {}
    for column, name in enumerate(table.header):
        if (headings.axis(name) or [None])[0] == axis and "total" not in (words := headings.words(name)):
            part = next((part for part, names in _ANGLE_PARTS.items() if names.intersection(words)), None)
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
