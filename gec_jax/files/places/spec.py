"""What is asked of a file of places: which columns to read, and which part of the file to keep."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gec_jax.files.tables.table import Column
from gec_jax.files.text import quoted
from gec_jax.model.places import Places
from gec_jax.settings.errors import InputError
from gec_jax.settings.kinds import NamedEdges

Columns = str | Sequence[Column] | None

# Where west, east, south and north stand in the boxes of GeoJSON and most maps, and in those of Overpass.
_OTHER_ORDERS = {"west,south,east,north": [0, 2, 1, 3], "south,west,north,east": [1, 3, 0, 2]}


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
