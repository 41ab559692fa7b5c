"""Counts and sizes, read batch by batch with one decimal mark throughout."""

import logging
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax.files.tables import headings
from gec_jax.files.tables.arrays import as_arrow, as_floats, as_numpy, is_text, take
from gec_jax.files.tables.coding import first_rows
from gec_jax.files.tables.numerals import MISSING, parse_numbers
from gec_jax.files.tables.table import Table
from gec_jax.files.tables.typed import as_text
from gec_jax.settings.errors import InputError
from gec_jax.settings.units import BYTE_UNITS, parse_bytes

_log = logging.getLogger("gec_jax")
_SHAPE = str.maketrans("12345678", "9" * 8)
_WITH_UNIT = re.compile(r"(.*\d) ?([^\W\d]+)")


class Amounts:
    """A column of numbers of at least 0."""

    def __init__(self, table: Table, column: int) -> None:
        self._table, self._column = table, column
        # For each pattern of digits and marks, the line, text and value of an earlier cell. Later batches are parsed
        # together with these, so that the whole column has one decimal mark.
        self._examples: dict[str, tuple[int, str, float]] = {}

    def read(self, lines: np.ndarray, cells: pa.Array) -> np.ndarray:
        if (values := self._plain(lines, cells)) is not None:
            return values
        distinct = as_text(cells).dictionary_encode()
        codes = as_numpy(distinct.indices)
        return self._values(lines[first_rows(codes)].tolist(), distinct.dictionary.to_pylist())[codes]

    def _plain(self, lines: np.ndarray, cells: pa.Array) -> np.ndarray | None:
        """The values, if all are valid typed numbers or bare digits."""
        if not is_text(cells):
            values = as_floats(cells)
            return values if (np.isfinite(values) & (values >= 0)).all() else None
        if pc.all(pc.ascii_is_decimal(cells)).as_py() and pc.max(pc.binary_length(cells)).as_py() < 300:
            self._values(lines[:1].tolist(), [cells[0].as_py()])
            return as_floats(cells)
        return None

    def _values(self, lines: list[int], texts: list[str], are_whole: bool = True) -> np.ndarray:
        earlier = list(self._examples.values())
        lines, texts = [line for line, _, _ in earlier] + lines, [text for _, text, _ in earlier] + texts

        def complain(index: int, problem: str) -> str:
            return self._table.complaint(lines[index], self._column, texts[index], problem)

        values = parse_numbers(texts, complain, decimal=self._table.decimal, counts=are_whole, seen=len(earlier))
        for index in np.flatnonzero(values < 0).tolist():
            raise InputError(complain(index, "is negative. Give a number of at least 0."))
        for index, (_, _, value) in enumerate(earlier):
            if values[index] != value:
                raise InputError(complain(index, "has another decimal mark than later rows. Use one throughout."))
        for index in range(len(earlier), len(texts)):
            shape = texts[index][:2].translate(_SHAPE) + re.sub(r"\d", "9", texts[index][2:])
            self._examples.setdefault(shape, (lines[index], texts[index], values[index]))
        return values[len(earlier) :]


class Sizes(Amounts):
    """A column of sizes, in bytes whatever unit its name or a cell states. A missing one is NaN."""

    def __init__(self, table: Table, column: int) -> None:
        super().__init__(table, column)
        self._unit = BYTE_UNITS.get(headings.stated_bytes(table.header[column]) or "", 1)
        if not headings.is_in_bytes(table.header[column]):
            raise InputError(f"{table.name}: column {table.label(column)} is not in bytes. Convert it to them.")
        self._has_warned = False

    def read(self, lines: np.ndarray, cells: pa.Array) -> np.ndarray:
        if (sizes := self._plain(lines, cells)) is None:
            sizes = np.full(len(cells), np.nan)
            if is_text(cells):
                is_missing = as_numpy(pc.is_in(pc.ascii_lower(cells), as_arrow([*MISSING])))
            else:
                is_missing = np.isnan(as_floats(cells))
            if (known := np.flatnonzero(~is_missing)).size:
                sizes[known] = super().read(lines[known], take(cells, known))
        return np.ceil(np.minimum(sizes * self._unit, 1e100).round(4))

    def _values(self, lines: list[int], texts: list[str], are_whole: bool = True) -> np.ndarray:
        numbers, factors = list(texts), np.ones(len(texts))
        for index, text in enumerate(texts):
            if stated := _WITH_UNIT.fullmatch(text):
                if not (unit := parse_bytes("1" + re.sub("(?i)^bytes?$", "B", stated[2]))):
                    problem = "is not a size. Write bytes, or add a unit such as kB, MB or MiB."
                    raise InputError(self._table.complaint(lines[index], self._column, text, problem))
                numbers[index], factors[index] = stated[1], unit / self._unit
        in_bytes = self._unit == 1 and (factors == 1).all()
        values = super()._values(lines, numbers, in_bytes)
        if in_bytes and not self._has_warned and (broken := np.flatnonzero(values % 1)).size:
            self._has_warned, index = True, broken[0]
            problem = f"was read as {values[index]:g} bytes. For another unit, name the column like size_mb."
            _log.warning(self._table.complaint(lines[index], self._column, texts[index], problem))
        return values * factors
