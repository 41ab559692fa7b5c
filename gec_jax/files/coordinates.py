"""Which columns hold the coordinates, and what they are: degrees, lengths on a plane, or those of a named system."""

import json
import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.files.columns import (
    ROLES,
    Cells,
    Column,
    Role,
    RowBatch,
    Table,
    Vocabulary,
    axis,
    either,
    is_vague_axis,
    spelt,
    stated_unit,
    words,
)
from gec_jax.files.notations import MISSING, SHAPE, Complaint, is_position, parse_degrees, parse_numbers, split_pair
from gec_jax.files.output import quoted
from gec_jax.files.source import Source
from gec_jax.model.places import Places
from gec_jax.settings.kinds import NamedEdges

if TYPE_CHECKING:
    import pyproj
    import shapely

KM_PER_UNIT = {"km": 1.0, "m": 0.001, "ft": 0.0003048}
FARTHEST = 1e12  # Squared distances stay finite in float32.
_BEYOND_EARTH_KM = 20_000  # No two places are farther apart.
_PAIRS = (("lon", "lat"), ("x", "y"))
# Where west, east, south and north stand in the boxes of GeoJSON and most maps, and in those of Overpass.
_OTHER_ORDERS = {"west,south,east,north": [0, 2, 1, 3], "south,west,north,east": [1, 3, 0, 2]}
_ANGLE_PARTS = {
    "hemisphere": {"dir", "direction", "hem", "hemisphere", "ns", "ew", "ref"},
    "minutes": {"m", "mn", "min", "mins", "minute", "minutes"},
    "seconds": {"s", "sc", "sec", "secs", "second", "seconds"},
    "degrees": {"d", "dg", "deg", "degree", "degrees"},
}
# An O is west in French and east in German, so an angle that has one is refused.
_is_hemisphere = spelt("n s e w o north south east west nord sud est ouest norte sur este oeste")
_names_a_shape = spelt("wkt wkb geom the_geom geometry geometrie wkb_geometry wkt_geom shape geo_shape")
_names_a_pair = spelt("lat_lon lat_long lat_lng latitude_longitude geo_point geo_point_2d")
_names_a_position = either(_names_a_shape, _names_a_pair, lambda name: axis(name) is not None)
# The unit in a name such as `x_mp_1km` is that of a grid's cells.
_names_a_grid = re.compile(r"(?i)(?<![a-z\d])(1|2|5|25|125)0* ?k?m(?![a-z])").search
_SHAPE_FAILURES = (ValueError, TypeError, LookupError, AttributeError, RuntimeError, OverflowError)
_log = logging.getLogger("gec_jax")


@dataclass(frozen=True)
class Reading:
    """How to read one file of sites or of users. Most fields are flags, which docs/files.md describes."""

    noun: str  # "site" or "user", as in the names of the flags.
    unit: str | None = None
    columns: str | None = None
    crs: str | None = None
    bbox: Sequence[float] | None = None
    id_column: Column | None = None
    log_column: str | None = None  # The column in which a log names these places.
    weight_column: Column | None = None
    merge_coincident: bool = False
    conditions: Sequence[str] = ()  # The parts of --site-filter, such as "radio=LTE".
    sites: Places | None = None  # Those that users are read for.
    reach: float = 0.0  # How far those sites reach, in km.

    @property
    def id_role(self) -> Role:
        return ROLES[f"{self.noun}'s id"]


class Frame(NamedTuple):
    """What a file's coordinates are: places on Earth, or lengths on a plane in a unit of `km`."""

    name: str
    km: float | None = None
    crs: "pyproj.CRS | None" = None
    transformer: "pyproj.Transformer | None" = None  # To degrees on WGS84, unless they are that already.
    is_assumed: bool = False  # Neither the file nor a flag states it.

    @property
    def degrees(self) -> bool:
        return self.km is None

    @property
    def scale(self) -> float:
        return self.km or 1.0

    @property
    def has_angles(self) -> bool:
        return self.degrees and (self.crs is None or self.crs.is_geographic)

    def is_own(self, bbox: Sequence[float]) -> bool:
        """Whether a box is in these planar or projected coordinates, as one that cannot be in degrees is."""
        return not self.has_angles and not (self.degrees and _could_be_degrees(bbox))

    def to_degrees(self, positions: np.ndarray, direction: str = "FORWARD") -> np.ndarray:
        """Longitude and latitude, not finite where there is no such place. A plane stays as it is."""
        if self.transformer is None or not len(positions):
            return positions
        # A second row, because pyproj mistakes an array of one element for a scalar.
        x, y = np.vstack([positions, positions[:1]]).T
        return np.column_stack(self.transformer.transform(x, y, direction=direction))[:-1]


@lru_cache(maxsize=16)  # Finding the way between two systems takes a search of their database.
def _named_frame(text: str, origin: str) -> Frame | None:
    """None for a local grid that states no unit."""
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(text)
        name, unit = quoted(crs.name if crs.name != "unknown" else text), crs.axis_info[0]
        if crs.name.lower().startswith("undefined") or (crs.is_engineering and unit.unit_name == "unknown"):
            return None
        if crs.is_engineering:
            return Frame(f"the local grid {name} ({unit.unit_name})", unit.unit_conversion_factor / 1000)
        if crs.equals("OGC:CRS84", ignore_axis_order=True):
            return Frame(name, crs=crs)
        if crs.is_geographic or crs.is_projected:
            return Frame(name, crs=crs, transformer=pyproj.Transformer.from_crs(crs, "OGC:CRS84", always_xy=True))
    except (ValueError, TypeError, IndexError, RuntimeError):
        pass
    raise InputError(f"{origin} {quoted(text)} is not a known system for maps. Use one such as EPSG:4326 or EPSG:2154.")


def find_projection(
    file: str, declared: str | None, given: str | None, flag: str, unit: str | None = None
) -> Frame | None:
    """The system that the file declares, else the one that `flag` gives. `unit` must not contradict it."""
    own = _named_frame(declared, f"{file}: its crs") if declared else None
    frame = own if given is None else _named_frame(given, flag)
    if own and own.crs and frame and not (frame.crs and _are_alike(own.crs, frame.crs)):
        raise InputError(f"{flag} is {frame.name}, but {file} declares {own.name}. Leave {flag} out.")
    if frame and unit and not math.isclose(frame.km or 0, KM_PER_UNIT[unit], rel_tol=1e-5):
        raise InputError(f"--unit {unit} does not apply to {file}, which is in {frame.name}. Leave --unit out.")
    return frame


def _are_alike(one: "pyproj.CRS", other: "pyproj.CRS") -> bool:
    return one.equals(other, ignore_axis_order=True) or one.to_epsg() == (other.to_epsg() or 0)


def _could_be_degrees(edges: Sequence[float]) -> bool:
    west, east, south, north = edges
    return bool(max(-south, north) <= 90 and min(west, east) >= -180 and max(west, east) <= 360)


def inside(positions: np.ndarray, edges: Sequence[float], degrees: bool) -> np.ndarray:
    """Edges are included. In degrees, west above east crosses the date line."""
    (west, east, south, north), (x, y) = edges, positions.T
    across = (east - west >= 360) | ((x - west) % 360 <= (east - west) % 360) if degrees else (west <= x) & (x <= east)
    return across & (south <= y) & (y <= north)


def in_bbox(positions: np.ndarray, bbox: Sequence[float], degrees: bool) -> np.ndarray:
    """Which positions lie in --bbox. Four bare numbers that were plainly meant in another order are refused."""
    west, east, south, north = bbox
    is_valid = south <= north and (_could_be_degrees(bbox) if degrees else west <= east)
    area = ((east - west) % 360 or east - west if degrees else east - west) * (north - south)
    for order, places in () if isinstance(bbox, NamedEdges) else _OTHER_ORDERS.items():
        other = NamedEdges(*(bbox[place] for place in places))
        width, height = other.east - other.west, other.north - other.south
        # A wrong order pairs a longitude with a latitude, which makes the box far larger. On a plane, both may be near.
        is_likelier = not is_valid or width * height * (4 if degrees else 100) < area
        is_box = min(width, height) > 0 and (_could_be_degrees(other) or not degrees)
        if is_box and is_likelier and inside(positions, other, degrees).any():
            named = "--bbox west={:.10g},east={:.10g},south={:.10g},north={:.10g}".format
            raise InputError(
                f"--bbox is west,east,south,north, but these numbers look like {order}. For that box give "
                f"{named(*other)}{f', and for the other {named(*bbox)}' if is_valid else ''}."
            )
    if not is_valid:
        raise InputError(
            f"--bbox is no box in {'degrees, as the file is' if degrees else 'the plane'}. Give west,east,south,north, "
            f"{'longitudes' if degrees else 'x'} first, or name the edges: west=W,south=S,east=E,north=N."
        )
    return inside(positions, bbox, degrees)


def _split_columns(reading: Reading) -> list[tuple[str | None, str]]:
    """The role, if stated, and the column in each part of `lat=A,lon=B`, `x=A,y=B`, `A,B` or `A`."""
    given: list[tuple[str | None, str]] = []
    for part in reading.columns.split(",") if reading.columns else []:
        role, equals, name = part.partition("=")
        meaning = axis(role) if equals else None
        given.append((meaning[0], name.strip()) if meaning else (None, part.strip()))
    if len(given) > 2 or {role for role, _ in given} not in (set(), {None}, *map(set, _PAIRS)):
        raise InputError(
            f"--{reading.noun}-columns cannot be {quoted(reading.columns)}. Write lat=A,lon=B for degrees or x=A,y=B "
            "for a plane, where A and B are column names or numbers from 1."
        )
    return given


class Locator:
    """Finds the columns `east` and `north` of a file's `table` and their `frame`, and reads the rows' positions.

    A column of whole positions is both. It holds shapes, or else pairs of numbers.
    """

    def __init__(self, source: Source, reading: Reading) -> None:
        from gec_jax.files.formats import read_table

        given = _split_columns(reading)
        vocabulary = Vocabulary(_names_a_position, [name for _, name in given])
        self.table = table = _join_angle_parts(read_table(source, vocabulary, spatial=True))
        self.reading, self._flag, self._crs_flag = reading, f"--{reading.noun}-columns", f"--{reading.noun}-crs"
        asked = find_projection(table.name, None, reading.crs, self._crs_flag)
        is_projected = asked is not None and not asked.has_angles
        if given:
            self.east, self.north, are_degrees = self._given(given)
        elif table.geometry is not None:
            self.east, self.north, are_degrees = table.geometry, table.geometry, None
        else:
            self.east, self.north, are_degrees = self._by_name(is_projected) or self._by_content()
        self.described = f"column{'s' * (self.east != self.north)} {table.labels(sorted({self.east, self.north}))}"
        cells = table.filled(self.east) if self.east == self.north else []
        self.has_shapes = self.east == table.geometry or any(map(SHAPE.match, cells))
        systems = [table.crs if self.east == table.geometry else None, *map(_stated_crs, cells)]
        self._crs = next(filter(None, systems), None)
        self._is_north_first = bool(given) and given[0][0] in ("lat", "y")
        if cells and not (self.has_shapes or (given and given[0][0]) or reading.unit or is_projected):
            self._is_north_first = self._pairs_start_with_latitude(cells)
        declared = find_projection(table.name, self._crs, reading.crs, self._crs_flag, reading.unit)
        self.frame = declared or self._undeclared_frame(are_degrees)

    def _given(self, given: list[tuple[str | None, str]]) -> tuple[int, int, bool | None]:
        """The columns that the flag gives, and whether they are degrees, if anything says so."""
        table = self.table
        columns = [table.column(name, self._flag) for _, name in given]
        if columns[0] == columns[-1] and not any(SHAPE.match(c) or split_pair(c) for c in table.filled(columns[0])):
            problem = "twice" if len(given) == 2 else "alone, which holds one coordinate at most"
            raise InputError(f"{self._flag} names column {table.label(columns[0])} {problem}. Give two columns.")
        roles = [role or (axis(table.header[i]) or [None])[0] for (role, _), i in zip(given, columns, strict=True)]
        for east, north in (pair for pair in _PAIRS if set(pair) == set(roles)):
            return columns[roles.index(east)], columns[roles.index(north)], east == "lon"
        return columns[0], columns[-1], None

    def _by_name(self, prefers_plane: bool) -> tuple[int, int, bool] | None:
        """Plain names come first, then those with other words in them, such as `site_lat`."""
        table = self.table
        meanings = [axis(name) for name in table.header]
        for pair in _PAIRS[::-1] if prefers_plane or any(map(is_vague_axis, table.header)) else _PAIRS:
            east, north = (
                [i for i, meaning in enumerate(meanings) if meaning == (role, True)]
                or [i for i, meaning in enumerate(meanings) if meaning == (role, False) and table.is_numeric(i)]
                for role in pair
            )
            if len(east) == len(north) == 1:
                return east[0], north[0], pair[0] == "lon"
            if east and north:
                raise self._doubt(f"several columns could be the coordinates: {table.labels(sorted(east + north))}")
        return None

    def _by_content(self) -> tuple[int, int, None]:
        """The one column whose cells are whole positions, else the only two columns of numbers without a name."""
        table, columns = self.table, range(len(self.table.header))
        whole = [i for i in columns if 2 * sum(map(is_position, table.filled(i))) > len(table.filled(i))]
        shapes = [i for i in whole if any(map(SHAPE.match, table.filled(i)))]
        found = [i for i in shapes if _names_a_shape(table.header[i])] or shapes or whole
        if len(found) > 1:
            raise InputError(f"{table.name}: {table.labels(found)} all hold positions. Give {self._flag} one of them.")
        numeric = [i for i in columns if table.is_numeric(i)]
        if found or (len(numeric) == 2 and not any(table.header[i] for i in numeric)):
            return (found or numeric)[0], (found or numeric)[-1], None
        if len(columns) == 1:
            raise InputError(
                f"{table.name}: no separator splits rows such as {quoted(table.sample[0][0])} into even columns. "
                "Save it as CSV with a column for each coordinate."
            )
        cause = "no columns are named as coordinates" if any(table.header) else "there is no header"
        raise self._doubt(f"{cause}. The columns are {table.labels()}")

    def _doubt(self, cause: str) -> InputError:
        return InputError(
            f"{self.table.name}: {cause}. Choose two with {self._flag} lat=A,lon=B for degrees or x=A,y=B for a "
            "plane, by name or by number from 1."
        )

    def _pairs_start_with_latitude(self, cells: list[str]) -> bool:
        """By a hemisphere or a value that only a longitude has, else by the header, else as people write them."""
        pairs = list(filter(None, map(split_pair, cells)))
        first, second = (any(re.search(r"[EW]|^\D*0*(9[1-9]|[1-9]\d\d)", p[half]) for p in pairs) for half in (0, 1))
        heading = "".join(words(self.table.header[self.east]))
        named = re.search("(lon|long|longitude|lng)lat|lat(itude)?(lon|lng)|geopoint", heading)
        if first or second or named:
            return not (first or (not second and named and named[1]))
        label = self.table.argument(self.east)
        doubt = f"{self.table.name}: {self.described} holds both coordinates, as in {quoted(cells[0])}"
        remedy = f"Give {self._flag} lat={label},lon={label} if latitude is first, or else lon={label},lat={label}."
        if cells[0].startswith("[") or not re.search("[,;]", cells[0]):  # As programs write them, in either order.
            raise InputError(f"{doubt}. {remedy}")
        _log.warning(f"{doubt}, and latitude was taken to be first. {remedy}")
        return True

    def _undeclared_frame(self, are_degrees: bool | None) -> Frame:
        table, unit = self.table, self.reading.unit
        if are_degrees and unit:
            raise InputError(
                f"--unit {unit} does not apply to {table.name}, which has degrees in {self.described}. "
                f"Leave --unit out, or choose planar columns with {self._flag} x=A,y=B."
            )
        if are_degrees or (self.east == self.north and not unit and are_degrees is None):
            return Frame("degrees", is_assumed=not are_degrees)
        names = [table.header[self.east], table.header[self.north]]
        # Whole parts, which no decimal mark can change.
        leads = (re.match(r"\W?([0-9]+)", row[i]) for row in table.sample for i in (self.east, self.north))
        largest = max((float(lead[1]) for lead in leads if lead), default=0)
        is_grid = all(map(_names_a_grid, names)) and (unit or largest > _BEYOND_EARTH_KM)
        units = [unit or "m"] if is_grid else sorted(filter(None, {unit, *map(stated_unit, names)}))
        if len(units) > 1 or "mi" in units:
            problem = f"mix {' and '.join(units)}" if len(units) > 1 else "are in miles"
            raise InputError(f"{table.name}: {self.described} {problem}. Use km, m or ft, in the names and in --unit.")
        if not units and are_degrees is None and largest <= 360:
            first, second = self.east + 1, self.north + 1
            raise InputError(
                f"{table.name}: no header says whether {self.described} are degrees or lengths. Give {self._flag} "
                f"lat={first},lon={second} or lon={first},lat={second} for degrees, "
                f"or x={first},y={second} for a plane."
            )
        return Frame(units[0], KM_PER_UNIT[units[0]]) if units else Frame("km", 1.0, is_assumed=True)

    def locate(self, batch: RowBatch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row that each place is in, its position as the file has it, and that in degrees or the file's unit."""
        table, columns = self.table, (self.east, self.north)
        cells = [batch.cells[column].to_pylist() for column in columns]
        filled = [row for row, (x, y) in enumerate(zip(*cells, strict=True)) if {x.lower(), y.lower()} - MISSING]

        def complain(index: int, problem: str) -> str:
            """The east of all filled rows is counted first, and then their north."""
            dimension, row = index // len(filled), filled[index % len(filled)]
            return table.complaint(batch.lines[row], columns[dimension], cells[dimension][row], problem)

        east, north = ([column[row] for row in filled] for column in cells)
        owners = np.arange(len(filled))
        if self.east == self.north and not self.has_shapes:  # A cell that is no pair becomes two that are no numbers.
            pairs = [split_pair(cell) or ("", "") for cell in east]
            east, north = ([pair[half ^ self._is_north_first] for pair in pairs] for half in (0, 1))
        if self.has_shapes:
            owners, own = _places_of(east, self._crs, complain)
        elif self.frame.has_angles:
            latitudes = parse_degrees(north, "NS", lambda index, problem: complain(len(east) + index, problem))
            own = np.column_stack([parse_degrees(east, "EW", complain), latitudes])
        else:
            own = parse_numbers(east + north, complain, decimal=table.decimal, counts=False).reshape(2, -1).T
        rows, positions = np.array(filled, int)[owners], self.frame.to_degrees(own)
        low, high = ([-180, -90], [360, 90]) if self.frame.degrees else (-FARTHEST, FARTHEST)
        for dimension, index in np.argwhere(~((positions >= low) & (positions <= high)).T):
            value, problem = f"{own[index, dimension]:.10g}", self._out_of_range(dimension, positions[index, dimension])
            raise InputError(table.complaint(batch.lines[rows[index]], columns[dimension], value, problem))
        return rows, own, positions

    def _out_of_range(self, dimension: int, value: float) -> str:
        east, north = map(self.table.argument, (self.east, self.north))
        system = "the system that the file declares" if self._crs else self._crs_flag
        if not self.frame.degrees:
            return f"is beyond the limit of {FARTHEST:g}. Correct it or remove the row."
        if dimension and abs(value) <= 360 and not self.frame.transformer:
            swap = "" if east == north else f", or give {self._flag} lat={east},lon={north}"
            return f"is not a latitude from -90 to 90. Are latitude and longitude swapped? Correct the file{swap}."
        if self.frame.crs:
            return f"is no place on Earth in {self.frame.name}. Correct it or {system}."
        planar = "" if east == north else f"{self._flag} x={east},y={north} and "
        span = "a latitude from -90 to 90" if dimension else "a longitude from -180 to 360"
        return f"is not {span}. Correct it, or for projected coordinates give {system}, or {planar}--unit."

    def check(self, some: np.ndarray) -> None:
        """Refuse, or warn of, coordinates that do not look like what they were read as. `some` is a sample of them."""
        if self.frame.crs and self.frame.transformer:
            self._check_system(self.frame.crs, some)
        elif self.frame.is_assumed and not self.frame.degrees:
            self._check_kilometres(some)
        # A local grid usually starts near its origin. 20 degrees are over 2,000 km, which few networks span.
        elif self.frame.is_assumed and self.has_shapes and np.ptp(some, axis=0).max() > max(20, *np.abs(some).min(0)):
            _log.warning(
                f"{self.table.name} declares no system, so its coordinates were read as degrees, which spread it over "
                "thousands of km. If they are lengths on a local grid, give --unit m or --unit ft."
            )

    def _check_kilometres(self, some: np.ndarray) -> None:
        table, sites, size = self.table, self.reading.sites, np.abs(some).max(axis=0)
        # --unit applies to both files, so it cannot be given beside sites in degrees.
        is_on_earth = sites is not None and sites.degrees
        if size.max() > _BEYOND_EARTH_KM and not is_on_earth:
            raise InputError(
                f"{table.name}: coordinates up to {size.max():,.0f} have no unit, and are too large for km. "
                f"If they are metres or feet, give --unit m or --unit ft, or their system with {self._crs_flag}."
            )
        is_y_north = (table.header[self.east], table.header[self.north]) == ("x", "y")
        if not self.reading.columns and (sites is None or is_on_earth) and _look_like_degrees(some, is_y_north):
            east, north = map(table.argument, (self.east, self.north)[:: 1 if size[1] <= 90 else -1])
            raise InputError(
                f"{table.name}: {self.described} could be km, but look like degrees. If they are, give "
                f"{self._flag} lon={east},lat={north}.{'' if is_on_earth else ' If not, --unit km says so.'}"
            )

    def _check_system(self, crs: "pyproj.CRS", some: np.ndarray) -> None:
        """Values may not fit their system, as when the wrong one was given."""
        reading, area, heading = self.reading, crs.area_of_use, self.table.header[self.east]
        unit = None if _names_a_grid(heading) else stated_unit(heading)
        own_km = crs.axis_info[0].unit_conversion_factor / 1000
        is_other_unit = not math.isclose(KM_PER_UNIT.get(str(unit), own_km), own_km, rel_tol=1e-5)
        if crs.is_projected and reading.crs and (is_other_unit or np.abs(some).max() <= 180):
            raise InputError(
                f"{self.table.name}: {self.described} look like {unit if is_other_unit else 'degrees'}, not like "
                f"{self.frame.name}. Leave {self._crs_flag} out, or give EPSG:4326 for degrees."
            )
        if area is None:
            return
        # Systems are often used a few degrees outside the area that they were made for.
        edges = area.west - 3, area.east + 3, area.south - 3, area.north + 3
        both_orders = (np.nan_to_num(self.frame.to_degrees(some[:, ::step]), posinf=999) for step in (1, -1))
        fits, fits_swapped = (inside(degrees, edges, True).mean() >= 0.5 for degrees in both_orders)
        problem = f"{self.table.name}: the {reading.noun}s lie outside the area that {self.frame.name} is meant for"
        if not fits and fits_swapped and not reading.columns and self.east != self.north:
            other = f"{self._flag} x={self.north + 1},y={self.east + 1}"
            raise InputError(f"{problem}, unless x is the northing. If so, give {other}.")
        if not fits:
            _log.warning(f"{problem}. Check {self._crs_flag if reading.crs else 'the file'}.")


def _look_like_degrees(some: np.ndarray, is_y_north: bool) -> bool:
    """Planar coordinates usually start near 0, while places in degrees lie far from 0 for the area that they span."""
    size, gap, span = np.abs(some).max(axis=0), np.abs(some).min(axis=0).max(), np.ptp(some, axis=0).max()
    # No longitude passes 180 and no latitude 90. Steps of a quarter are drawn by hand, not surveyed.
    if size.max() > 180 or size.min() > 90 or not span or not (some % 0.25).any():
        return False
    # Two points of a plane lie within a 25th of their distance from the origin once in 150 times, and four within a
    # fifth once in 1,500. So the first is a town, and the second a province.
    is_town, is_province = span < size.max() / 25, len(some) >= 4 and span < size.max() / 5
    # Ten points of a plane hardly ever keep half their span clear of an axis, or reach 100 to both sides of it.
    is_country_or_world = len(some) >= 10 and (gap > span / 2 or span > 200)
    return bool(is_town or ((is_province or is_country_or_world) and not (is_y_north and size[1] > 90)))


def _join_angle_parts(table: Table) -> Table:
    """Join angles that are spread over columns of degrees, minutes, seconds and hemisphere, as in official registers.

    The whole angle replaces the column of degrees, and the other columns lose their names.
    """
    for kind in ("lat", "lon"):
        found: dict[str | None, list[int]] = {}
        for column, name in enumerate(table.header):
            if (axis(name) or [None])[0] == kind and "total" not in words(name):
                part = next((part for part, names in _ANGLE_PARTS.items() if names.intersection(words(name))), None)
                found.setdefault(part, []).append(column)
        found.setdefault("degrees", found.get(None, []))
        parts = {part: columns[0] for part, columns in found.items() if part and len(columns) == 1}
        if (at := parts.get("degrees")) is None:
            continue
        # Beside decimal degrees, `lat_min` is a minimum.
        if "minutes" not in parts or any(re.search(r"[.,]\d*[1-9]", cell) for cell in table.filled(at)):
            parts = {part: parts[part] for part in parts.keys() - {"minutes", "seconds"}}
        if "hemisphere" in parts and not any(map(_is_hemisphere, table.filled(parts["hemisphere"]))):
            del parts["hemisphere"]
        if len(parts) > 1:
            _log.info(f"{table.name}: columns {table.labels(sorted(parts.values()))} are the parts of one angle.")
            header = ["" if i != at and i in parts.values() else name for i, name in enumerate(table.header)]
            table = replace(table.with_column(at, "", [*parts.values()], partial(_angles, [*parts])), header=header)
    return table


def _angles(parts: list[str], *columns: Cells) -> list[str]:
    def angle(degrees: str, minutes: str = "", seconds: str = "", hemisphere: str = "") -> str:
        finer = f"{minutes.removesuffix('.0') or 0}'{seconds}" if minutes or seconds else ""
        letter = hemisphere[:1] if _is_hemisphere(hemisphere) else hemisphere
        side = "" if degrees.startswith("-") else letter.upper()
        return degrees if degrees.lower() in MISSING else f"{degrees.removesuffix('.0')}°{finer}{side}"

    rows = zip(*(cells.to_pylist() for cells in columns), strict=True)
    return [angle(**dict(zip(parts, row, strict=True))) for row in rows]


def _stated_crs(cell: str) -> str | None:
    """The system that a shape from PostGIS carries, as text or in binary."""
    stated = re.match(r"(?i)SRID=(\d{1,9});|(?:\\x|0x)?01..0000[26ae]0([0-9a-f]{8})", cell)
    code = stated and (int(stated[1]) if stated[1] else int.from_bytes(bytes.fromhex(stated[2]), "little"))
    return f"EPSG:{code}" if code else None


def _places_of(cells: list[str], crs: str | None, complain: Complaint) -> tuple[np.ndarray, np.ndarray]:
    """The cell that each place comes from, and its position. An outline is its centre, and an open line is no place."""
    import shapely

    texts, shapes = np.array(cells, object), np.full(len(cells), None)
    for index, cell in enumerate(cells):
        if cell[0] in "Ss0\\" and _stated_crs(cell) not in (None, crs):
            raise InputError(complain(index, "has another SRID than the first rows. Export all in one system."))
        # GEOS would overflow its stack on collections that are nested very deeply.
        is_deep = len(cell) > 999 and len(re.findall("(?i)COLLECTION|01070000|00000007", cell)) > 1000
        texts[index] = "" if is_deep else cell.rpartition(";")[2].removeprefix("\\x").removeprefix("0x")
    kinds = texts.astype("U1")
    is_json, is_binary = kinds == "{", kinds == "0"
    shapes[is_json] = [_from_json(text) for text in texts[is_json]]
    for parse, chosen in (shapely.from_wkb, is_binary), (shapely.from_wkt, ~is_json & ~is_binary):
        try:
            shapes[chosen] = parse(texts[chosen], on_invalid="ignore")
        except NotImplementedError:
            raise InputError(complain(chosen.argmax(), "or a later shape has curves. Make them straight.")) from None
    is_wrong = shapely.is_missing(shapes)
    corners, owners = shapely.get_coordinates(shapes, return_index=True)
    is_wrong[owners[~np.isfinite(corners).all(axis=1)]] = True
    for index in np.flatnonzero(is_wrong).tolist():
        raise InputError(complain(index, "is malformed or has curves. Correct it or remove the row."))
    shapes[shapely.is_empty(shapes) | ((shapely.get_dimensions(shapes) == 1) & ~shapely.is_closed(shapes))] = None
    outlines = np.flatnonzero(shapely.get_dimensions(shapes) > 0)
    west, _, east, _ = shapely.bounds(shapes[outlines]).T
    split = outlines[(west >= -180) & (west < -170) & (east > 170) & (east <= 180)]  # By the date line.
    shapes[split] = shapely.transform(shapes[split], lambda corners: corners + np.outer(corners[:, 0] < 0, [360, 0]))
    shapes[outlines] = shapely.centroid(shapes[outlines])
    return shapely.get_coordinates(shapes, return_index=True)[::-1]


def _from_json(text: str) -> "shapely.Geometry | None":
    import shapely

    try:
        geometry = json.loads(text.replace("'", '"'))  # Python prints its own quotes.
        if "rings" not in geometry:
            return shapely.geometry.shape(geometry)
        # ArcGIS lists the rings of all parts and holes together.
        rings = [shapely.linearrings(np.array(ring, float)[:, :2]) for ring in geometry["rings"]]
        return shapely.make_valid(shapely.multipolygons(shapely.polygons(rings))) if rings else shapely.Point()
    except (shapely.errors.ShapelyError, *_SHAPE_FAILURES):
        return None
