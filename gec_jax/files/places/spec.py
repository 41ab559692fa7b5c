"""What is asked of a file of places, and the systems of coordinates in which it may answer."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.files.columns import Column
from gec_jax.files.output import quoted
from gec_jax.model.places import Places
from gec_jax.settings.kinds import NamedEdges

Columns = str | Sequence[Column] | None
# Where west, east, south and north stand in the boxes of GeoJSON and most maps, and in those of Overpass.
_OTHER_ORDERS = {"west,south,east,north": [0, 2, 1, 3], "south,west,north,east": [1, 3, 0, 2]}
_MARGIN = 3  # Degrees by which places may lie outside the area that a system is meant for.
KM_PER_UNIT = {"km": 1.0, "m": 0.001, "ft": 0.0003048}
FARTHEST = 1e12  # Squared distances stay finite in float32.


class SiteColumns(NamedTuple):
    """The columns in which sites differ, and the flags that say how to read them."""

    range: Column | None = None
    size: Column | None = None
    tier: Column | None = None
    range_unit: str | None = None
    # The tiers as --tier spells them.
    tier_names: Sequence[str] = ()
    # Whether the run has a use for ranges, so that a column of them is worth a note.
    uses_ranges: bool = True
    # Whether no flag gives a range, so that the file's own are taken.
    lacks_range: bool = False


class Spec(NamedTuple):
    """How to read one file of sites or of users."""

    # "site" or "user", as in the names of the flags.
    noun: str
    limit: int
    unit: str | None
    columns: Columns
    crs: str | None
    box: "BoundingBox | None"
    id_column: Column | None = None
    # The column in which a log names these places.
    log_column: str | None = None
    merges: bool = False
    weight_column: Column | None = None
    site_columns: SiteColumns = SiteColumns()
    # A row is kept if each of these columns has one of its values.
    row_filter: Mapping[str, Sequence[str]] = {}
    # The sites that users are read for, and how far they reach in km.
    sites: Places | None = None
    reach: float = 0.0

    @property
    def columns_flag(self) -> str:
        return f"--{self.noun}-columns"

    @property
    def id_flag(self) -> str:
        return "--id-column" if self.noun == "site" else "--user-id-column"

    @property
    def crs_flag(self) -> str:
        return f"--{self.noun}-crs"


class BoundingBox:
    def __init__(self, bbox: Sequence[float]) -> None:
        self._order_is_sure = isinstance(bbox, NamedEdges)
        try:
            self.edges = np.asarray(bbox.split(",") if isinstance(bbox, str) else bbox, dtype=np.float64)
        except (TypeError, ValueError, OverflowError):
            self.edges = np.zeros(0)
        if self.edges.shape != (4,) or not np.isfinite(self.edges).all() or self.edges[2] > self.edges[3]:
            raise InputError(
                f"--bbox cannot be {quoted(bbox)}. Give four finite numbers, west,east,south,north, with south "
                "not above north, or name them: west=W,south=S,east=E,north=N."
            )

    def holds(self, positions: np.ndarray, degrees: bool) -> np.ndarray:
        """Which positions lie in the box. One that was plainly meant in another order is refused."""
        west, east, south, north = self.edges
        is_valid = could_be_degrees(self.edges) if degrees else west <= east
        area = ((east - west) % 360 or east - west if degrees else east - west) * (north - south)
        for order, edges in self._other_readings(degrees):
            is_tighter = (edges[1] - edges[0]) * (edges[3] - edges[2]) * (4 if degrees else 100) < area
            if (is_tighter or not is_valid) and inside(positions, edges, degrees).any():
                raise InputError(
                    f"--bbox is west,east,south,north, but these numbers look like {order}. "
                    f"For that box give --bbox {_named(edges)}"
                    + (f", and for the other --bbox {_named(self.edges)}." if is_valid else ".")
                )
        if degrees and not is_valid:
            raise InputError("--bbox is not in degrees, as the file is. Give west,east,south,north: longitudes first.")
        if not is_valid:
            raise InputError(f"--bbox has X0 = {west:g} above X1 = {east:g}. Give X0,X1,Y0,Y1.")
        return inside(positions, self.edges, degrees)

    def _other_readings(self, degrees: bool) -> Iterator[tuple[str, np.ndarray]]:
        for order, places in () if self._order_is_sure else _OTHER_ORDERS.items():
            west, east, south, north = edges = self.edges[places]
            if west < east and south < north and (could_be_degrees(edges) or not degrees):
                yield order, edges


def could_be_degrees(edges: np.ndarray) -> bool:
    west, east, south, north = edges
    return bool(max(-south, north) <= 90 and min(west, east) >= -180 and max(west, east) <= 360)


def inside(positions: np.ndarray, edges: np.ndarray, degrees: bool) -> np.ndarray:
    """Edges are included. In degrees, west above east crosses the date line."""
    west, east, south, north = edges
    x, y = positions.T
    if degrees:  # noqa: SIM108
        across = (east - west >= 360) | ((x - west) % 360 <= (east - west) % 360)
    else:
        across = (west <= x) & (x <= east)
    return across & (south <= y) & (y <= north)


def _named(edges: np.ndarray) -> str:
    return ",".join(f"{name}={edge:.10g}" for name, edge in zip(NamedEdges._fields, edges, strict=True))


class Projection:
    """A coordinate reference system. A local one has no position on Earth, and may state its unit in `local_km`."""

    def __init__(self, text: str) -> None:
        import pyproj

        self.crs = pyproj.CRS.from_user_input(text)
        self.is_local = self.crs.is_engineering or self.crs.name.lower().startswith("undefined")
        self.local_km: float | None = None
        if self.crs.is_engineering and not self.crs.name.lower().startswith("undefined"):
            axis = self.crs.axis_info[0]
            self.local_km = None if axis.unit_name == "unknown" else axis.unit_conversion_factor / 1000
        if not self.is_local:
            if not (self.crs.is_geographic or self.crs.is_projected or self.crs.is_geocentric):
                raise ValueError("It gives no position on Earth.")
            self._transformer = pyproj.Transformer.from_crs(self.crs, "OGC:CRS84", always_xy=True)
        self.name = quoted(self.crs.name if self.crs.name != "unknown" else text)
        self.is_angular = self.crs.is_geographic
        self.is_wgs84 = any(self.crs.equals(code, ignore_axis_order=True) for code in ("EPSG:4326", "OGC:CRS84"))

    def agrees_with(self, other: "Projection") -> bool:
        if (self.is_wgs84 and other.is_wgs84) or self.crs.equals(other.crs, ignore_axis_order=True):
            return True
        return self.crs.to_epsg() is not None and self.crs.to_epsg() == other.crs.to_epsg()

    def to_degrees(self, positions: np.ndarray) -> np.ndarray:
        """Positions of x, y and perhaps z, as longitude and latitude; not finite where there is no such place."""
        if self.is_wgs84:
            return positions[:, :2]
        return self._transform(positions[:, : 3 if self.crs.is_geocentric else 2], "FORWARD")

    def from_degrees(self, positions: np.ndarray) -> np.ndarray:
        return self._transform(positions, "INVERSE")

    def is_meant_for(self, degrees: np.ndarray) -> bool:
        """Whether most of these places lie in or near the area that the system was made for."""
        if (area := self.crs.area_of_use) is None:
            return True
        edges = np.array([area.west, area.east, area.south, area.north]) + _MARGIN * np.array([-1, 1, -1, 1])
        return bool(inside(np.nan_to_num(degrees, posinf=999, neginf=999), edges, True).mean() >= 0.5)

    def _transform(self, positions: np.ndarray, direction: str) -> np.ndarray:
        # A second row, because pyproj mistakes an array of one element for a scalar.
        x, y, *z = np.vstack([positions, positions[:1]]).T
        moved = self._transformer.transform(x, y, z[0] if z else None, direction=direction)
        return np.column_stack(moved[:2])[:-1]


@lru_cache(maxsize=16)  # Finding the way between two systems takes a search of their database.
def _projection(text: str) -> Projection | None:
    try:
        return Projection(text)
    except (ValueError, TypeError, RuntimeError):
        return None


def find_projection(file: str, declared: str | None, given: str | None, flag: str) -> Projection | None:
    """The system that the file declares, else the one that `flag` gives."""
    own = None if declared is None else _projection(declared)
    if declared is not None and own is None:
        raise InputError(f"{file} has the unknown crs {quoted(declared)}. Export it in EPSG:4326.")
    if given is None:
        return None if own and own.is_local and own.local_km is None else own
    if (asked := _projection(given)) is None or asked.is_local:
        raise InputError(f"{flag} {quoted(given)} is not a known system of coordinates. Give a code such as EPSG:2154.")
    if own and not own.is_local and not own.agrees_with(asked):
        raise InputError(f"{flag} is {asked.name}, but {file} declares {own.name}. Leave {flag} out.")
    return asked


class Frame(NamedTuple):
    """What a file's coordinates are.

    `unit` is a unit of length, or "degrees" if the positions are degrees or a `projection` converts them to degrees.
    `is_assumed` is set when neither the file nor a flag states it.
    """

    unit: str
    projection: Projection | None = None
    is_assumed: bool = False
    # The length of the unit of a local grid.
    local_km: float | None = None

    @property
    def degrees(self) -> bool:
        return self.unit == "degrees"

    @property
    def has_angles(self) -> bool:
        return self.projection.is_angular if self.projection else self.degrees

    @property
    def scale(self) -> float:
        """The factor that gives km, or leaves degrees as they are."""
        return self.local_km or KM_PER_UNIT.get(self.unit, 1.0)


def declared_frame(file: str, projection: Projection, unit: str | None) -> Frame:
    """The frame of a named system, which --unit must not contradict."""
    km = projection.local_km
    if unit is not None and not (km and math.isclose(km, KM_PER_UNIT[unit], rel_tol=1e-5)):
        raise InputError(f"--unit {unit} does not apply to {file}, which is in {projection.name}. Leave --unit out.")
    if km is None:
        return Frame("degrees", projection)
    return Frame(f"the local grid {projection.name} ({projection.crs.axis_info[0].unit_name})", local_km=km)
