"""From any coordinate reference system to longitude and latitude on WGS84."""

from functools import lru_cache

import numpy as np

from gec_jax.files.places.spec import inside
from gec_jax.files.text import quoted
from gec_jax.settings.errors import InputError

_MARGIN = 3  # Degrees by which places may lie outside the area that a system is meant for.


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
