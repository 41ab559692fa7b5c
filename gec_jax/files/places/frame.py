"""Reading coordinates, and settling what they are: degrees, lengths on a plane, or those of a named system."""

import logging
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gec_jax.files.places.axes import Axes, as_argument
from gec_jax.files.places.projection import Projection
from gec_jax.files.places.spec import Spec
from gec_jax.files.tables import headings
from gec_jax.files.tables.notations import split_pair
from gec_jax.files.tables.numerals import MISSING, is_number, parse_degrees, parse_numbers
from gec_jax.files.tables.table import RowBatch, Table, as_list
from gec_jax.settings.errors import InputError

KM_PER_UNIT = {"km": 1.0, "m": 0.001, "ft": 0.0003048}
FARTHEST = 1e12  # Squared distances stay finite in float32.

_log = logging.getLogger("gec_jax")
_BEYOND_EARTH_KM = 20_000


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
    return bool(span > 20 and np.abs(some[:, :2]).min(axis=0).max() < span)


def _is_geometry(table: Table, axes: Axes) -> bool:
    """Whether the coordinates come as whole positions, and not from columns that a flag could choose otherwise."""
    return axes.east == axes.north or table.position[:1] == axes.columns[:1]


def _check_kilometres(table: Table, axes: Axes, spec: Spec, some: np.ndarray) -> None:
    """Refuse, or warn of, values that were taken as km by default but look like something else."""
    size = np.abs(some).max(axis=0)
    span = np.ptp(some, axis=0).max()
    gap = np.abs(some).min(axis=0).max()
    # --unit applies to both files, so it cannot be given beside sites in degrees.
    is_on_earth = spec.sites is not None and spec.sites.degrees
    if size.max() > _BEYOND_EARTH_KM and not is_on_earth:
        raise InputError(
            f"{table.name}: coordinates up to {size.max():,.0f} have no unit, and are too large for km. "
            f"If they are metres or feet, give --unit m or --unit ft, or their system with {spec.crs_flag}."
        )
    if size.max() > 180 or size.min() > 90:
        return
    # Planar coordinates usually start near 0, while a town in degrees is a small area far from 0.
    is_town = 0 < span < size.max() / 5
    is_region = len(some) >= 10 and (gap > span / 2 > 0 or span > 200)
    if not (is_town or is_region):
        return
    names = [table.header[column] for column in axes.columns]
    is_exported = is_town or names != ["x", "y"] or some.min() < 0 < gap - span / 2
    is_exported &= names != ["x", "y"] or size[1] <= 90 or span < size.max() / 25  # Else y would be the longitude.
    is_exported &= len(some) >= 4 or span < size.max() / 25  # A few points may lie close by chance.
    is_settled = spec.columns is not None or (spec.sites is not None and not spec.sites.degrees)
    east, north = (as_argument(table, column) for column in axes.columns[:: 1 if size[1] <= 90 else -1])
    remedy = f"If they are, give {spec.columns_flag} lon={east},lat={north}."
    if not is_on_earth:
        remedy += " If not, --unit km says so."
    if is_exported and not is_settled and (some % 0.25).any():
        raise InputError(f"{table.name}: {axes.described(table)} could be km, but look like degrees. {remedy}")
    _log.warning(f"{table.name}: the coordinates were read as km but look like degrees. {remedy}")


def _check_projection(table: Table, axes: Axes, projection: Projection, spec: Spec, some: np.ndarray) -> None:
    """Refuse, or warn of, values that do not fit their system, as when the wrong one was given."""
    if not projection.is_angular and spec.crs is not None and np.abs(some[:, :2]).max() <= 180:
        raise InputError(
            f"{table.name}: {axes.described(table)} look like degrees, not like {projection.name}. "
            f"Leave {spec.crs_flag} out, or give EPSG:4326."
        )
    stated = headings.stated_unit(table.header[axes.east])
    own_km = projection.crs.axis_info[0].unit_conversion_factor / 1000
    is_other_unit = stated in KM_PER_UNIT and not math.isclose(KM_PER_UNIT[str(stated)], own_km, rel_tol=1e-5)
    if is_other_unit and projection.crs.is_projected and not headings.names_a_grid(table.header[axes.east]):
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
        cells = [as_list(batch.cells[column]) for column in axes.columns]

        def complain(row: int, axis: int, problem: str) -> str:
            return table.complaint(batch.lines[row], axes.columns[axis], cells[axis][row], problem)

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
        for axis, index in np.argwhere(~((positions >= low) & (positions <= high)).T):
            row = rows[index]
            problem = self._out_of_range(axis, positions[index, axis])
            # A shape's cell may be binary, which nobody can read.
            shown = f"{own[index, axis]:.10g}" if axes.form == "shape" else cells[axis][row]
            raise InputError(table.complaint(batch.lines[row], axes.columns[axis], shown, problem))
        return rows, own, positions

    def _parse(self, texts: list[list[str]], lines: np.ndarray, cells: Sequence[list[str]]) -> np.ndarray:
        count = len(lines)

        def complain(index: int, problem: str) -> str:
            axis, row = divmod(index, count)
            return self._table.complaint(lines[row], self._axes.columns[axis], cells[axis][row], problem)

        if not count:
            return np.zeros((0, 2))
        if self._frame.has_angles:
            east = parse_degrees(texts[0], "EW", complain)
            north = parse_degrees(texts[1], "NS", lambda index, problem: complain(count + index, problem))
            return np.column_stack([east, north])
        flat = [text for column in texts for text in column]
        return parse_numbers(flat, complain, decimal=self._table.decimal, counts=False).reshape(-1, count).T

    def _out_of_range(self, axis: int, value: float) -> str:
        table = self._table
        axes = self._axes
        spec = self._spec
        projection = self._frame.projection
        if not self._frame.degrees:
            return f"is beyond the limit of {FARTHEST:g}. Correct it or remove the row."
        system = "the system that the file declares" if axes.crs and spec.crs is None else spec.crs_flag
        if projection and not projection.is_wgs84:
            return f"is no place on Earth in {projection.name}. Correct it or {system}."
        span = "a latitude from -90 to 90" if axis else "a longitude from -180 to 360"
        if axis and abs(value) <= 360:
            east, north = (as_argument(table, column) for column in axes.columns[:2])
            swap = "" if _is_geometry(table, axes) else f", or give {spec.columns_flag} lat={east},lon={north}"
            return f"is not {span}. Are latitude and longitude swapped? Correct the file{swap}."
        if projection:
            return f"is not {span}. Correct it or {system}."
        east, north = (as_argument(table, column) for column in axes.columns[:2])
        planar = "" if _is_geometry(table, axes) else f"{spec.columns_flag} x={east},y={north} and "
        return f"is not {span}. Correct it, or for projected coordinates give {spec.crs_flag}, or {planar}--unit."


def _is_filled(cell: str) -> bool:
    return cell.lower() not in MISSING
