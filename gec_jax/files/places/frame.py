"""What the numbers of a position mean: degrees, lengths on a plane, or coordinates in a named system."""

import logging
import re
from typing import NamedTuple

import numpy as np

from gec_jax.files.places.axes import Axes
from gec_jax.files.places.projection import Projection
from gec_jax.files.places.spec import Spec
from gec_jax.files.tables import headings
from gec_jax.files.tables.numerals import is_number
from gec_jax.files.tables.table import Table
from gec_jax.settings.errors import InputError

KM_PER_UNIT = {"km": 1.0, "m": 0.001, "ft": 0.0003048}

_log = logging.getLogger("gec_jax")
_BEYOND_EARTH_KM = 20_000


class Frame(NamedTuple):
    """`unit` is a unit of length, or `degrees` if the positions are those or a `projection` makes them so."""

    unit: str
    projection: Projection | None = None
    is_assumed: bool = False

    @property
    def degrees(self) -> bool:
        return self.unit == "degrees"

    @property
    def has_angles(self) -> bool:
        return self.projection.is_angular if self.projection else self.degrees


def settle_frame(table: Table, axes: Axes, projection: Projection | None, spec: Spec) -> Frame:
    unit, flag, columns = spec.unit, spec.columns_flag, axes.described(table)
    if unit is not None and (projection or axes.degrees):
        system = projection.name if projection else "degrees"
        raise InputError(
            f"--unit {unit} does not apply to {table.name}, which has {system} in {columns}. "
            f"Leave --unit out, or choose planar columns with {flag} x=A,y=B."
        )
    if projection or axes.degrees:
        return Frame("degrees", projection)
    if axes.east == axes.north or table.position[:1] == axes.columns[:1]:
        return Frame(unit or "degrees")
    names = [table.header[column] for column in axes.columns]
    stated = {headings.stated_unit(name) for name in names}
    if all(map(headings.names_a_grid, names)) and (unit or _largest(table, axes) > _BEYOND_EARTH_KM):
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


def doubt_kilometres(table: Table, axes: Axes, spec: Spec, some: np.ndarray) -> None:
    """Refuse, or warn of, values that were taken as km by default but look like something else."""
    size, span, gap = np.abs(some).max(axis=0), np.ptp(some, axis=0).max(), np.abs(some).min(axis=0).max()
    if size.max() > _BEYOND_EARTH_KM:
        _log.warning(
            f"{table.name}: coordinates up to {size.max():,.0f} were read as km. "
            f"If they are metres or feet, give --unit m or --unit ft, or their system with {spec.crs_flag}."
        )
    if size.max() > 180 or size.min() > 90:
        return
    # A plane is usually filled from its origin, while a town is a speck far from the Gulf of Guinea.
    is_town = 0 < span < size.max() / 5
    is_region = len(some) >= 10 and (gap > span / 2 > 0 or span > 200)
    if not (is_town or is_region):
        return
    names = [table.header[column] for column in axes.columns]
    is_exported = is_town or names != ["x", "y"] or some.min() < 0 < gap - span / 2
    is_exported &= names != ["x", "y"] or size[1] <= 90 or span < size.max() / 25  # Else y would be the longitude.
    is_exported &= len(some) >= 4 or span < size.max() / 25  # A few points may lie close by chance.
    is_settled = spec.columns is not None or (spec.sites is not None and not spec.sites.degrees)
    east, north = names if size[1] <= 90 else names[::-1]
    remedy = f"If they are, give {spec.columns_flag} lon={east},lat={north}. If not, --unit km says so."
    if is_exported and not is_settled and (some % 0.25).any():
        raise InputError(f"{table.name}: {axes.described(table)} could be km, but look like degrees. {remedy}")
    _log.warning(f"{table.name}: the coordinates were read as km but look like degrees. {remedy}")


def doubt_projection(table: Table, axes: Axes, projection: Projection, spec: Spec, some: np.ndarray) -> None:
    """Refuse, or warn of, values that do not fit their system, as when the wrong one was given."""
    if not projection.is_angular and spec.crs is not None and np.abs(some[:, :2]).max() <= 180:
        raise InputError(
            f"{table.name}: {axes.described(table)} look like degrees, not like {projection.name}. "
            f"Leave {spec.crs_flag} out, or give EPSG:4326."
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
