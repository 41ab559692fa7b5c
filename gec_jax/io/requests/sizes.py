"""The size of each item: the largest value that a file gives for it."""

import dataclasses
import logging
from collections.abc import Iterator, Sequence

import numpy as np

from gec_jax.io.tables import headings
from gec_jax.io.tables.delimited import Row
from gec_jax.io.tables.numerals import MISSING, parse_numbers
from gec_jax.io.tables.table import Table

_log = logging.getLogger("gec_jax")


class LargestSizes:
    """Notes the sizes in column `size` as the rows go by."""

    def __init__(self, table: Table, item: int | None, size: int | None) -> None:
        self._table, self._item, self._size = table, item, size
        self._first_line: dict[tuple[str, str], int] = {}
        named = [i for i, name in enumerate(table.header) if headings.is_size(name) and table.is_numeric(i)]
        if size is None and named:
            _log.info(
                f"{table.name}: all items count as one size. To use column {table.labels(named)} as their sizes, "
                "give --bytes-column."
            )

    def watching(self) -> Table:
        return self._table if self._size is None else dataclasses.replace(self._table, rows=self._rows(self._size))

    def of(self, names: Sequence[str]) -> np.ndarray | None:
        if (size := self._size) is None:
            return None
        seen = [(*pair, line) for pair, line in self._first_line.items() if pair[1].lower() not in MISSING]

        def complain(index: int, problem: str) -> str:
            return self._table.complaint(seen[index][2], size, seen[index][1], problem)

        values = parse_numbers([text for _, text, _ in seen], complain, decimal=self._table.decimal, counts=True)
        largest: dict[str, float] = {}
        for (name, _, _), value in zip(seen, values.tolist(), strict=True):
            largest[name] = max(value, largest.get(name, 0))
        return np.array([largest.get(name, 0) for name in names])

    def _rows(self, size: int) -> Iterator[Row]:
        for line, cells in self._table.rows:
            name = str(line) if self._item is None else cells[self._item].strip()
            self._first_line.setdefault((name, cells[size].strip()), line)
            yield line, cells
