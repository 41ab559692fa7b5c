"""The positions in a batch of rows."""

from collections.abc import Sequence

import numpy as np

from gec_jax.files.places.axes import Axes
from gec_jax.files.places.frame import Frame
from gec_jax.files.places.spec import Spec
from gec_jax.files.tables.notations import split_pair
from gec_jax.files.tables.numerals import MISSING, parse_degrees, parse_numbers
from gec_jax.files.tables.table import Batch, Table, as_list
from gec_jax.files.text import printable
from gec_jax.settings.errors import InputError

FARTHEST = 1e12  # Squared distances stay finite in float32.


class Locator:
    def __init__(self, table: Table, axes: Axes, frame: Frame, spec: Spec) -> None:
        self._table, self._axes, self._frame, self._spec = table, axes, frame, spec

    def locate(self, batch: Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row that each place is in, its position as the file has it, and that in degrees or the file's unit."""
        table, axes, frame = self._table, self._axes, self._frame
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
            raise InputError(complain(rows[index], axis, self._out_of_range(axis, positions[index, axis])))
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
        axes, spec, projection = self._axes, self._spec, self._frame.projection
        if not self._frame.degrees:
            return f"is beyond the limit of {FARTHEST:g}. Correct it or remove the row."
        if projection and not projection.is_wgs84:
            return f"is no place on Earth in {projection.name}. Correct it or {spec.crs_flag}."
        span = "a latitude from -90 to 90" if axis else "a longitude from -180 to 360"
        is_own = axes.east == axes.north or self._table.position[:1] == axes.columns[:1]
        if axis and abs(value) <= 360:
            east, north = (printable(self._table.header[column]) or column + 1 for column in axes.columns[:2])
            swap = "" if is_own else f", or give {spec.columns_flag} lat={east},lon={north}"
            return f"is not {span}. Are latitude and longitude swapped? Correct the file{swap}."
        planar = "" if is_own else f"{spec.columns_flag} x=A,y=B and "
        return f"is not {span}. Correct it, or for projected coordinates give {spec.crs_flag}, or {planar}--unit."


def _is_filled(cell: str) -> bool:
    return cell.lower() not in MISSING
