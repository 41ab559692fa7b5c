"""The rows of a file of requests as batches of numbers, in memory that follows its distinct items and clients."""

import logging
import re
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.files.requests.amounts import Amounts, Sizes
from gec_jax.files.requests.columns import Roles
from gec_jax.files.requests.times import Times
from gec_jax.files.tables.arrays import as_arrow, as_numpy, take
from gec_jax.files.tables.coding import Coder, fingerprints
from gec_jax.files.tables.delimited import report_cut
from gec_jax.files.tables.table import Batch, Table
from gec_jax.files.text import Tally
from gec_jax.settings.errors import InputError

_log = logging.getLogger("gec_jax")
_READ_AHEAD = 8
_Work = tuple[Batch, np.ndarray]


class Requests(NamedTuple):
    """Consecutive rows. Items and clients are numbered from 0 as they first come. A column that is not read is None."""

    line: NDArray[np.int64]
    item: NDArray[np.int32]
    time: NDArray[np.float64] | None  # In seconds.
    client: NDArray[np.int32] | None
    size: NDArray[np.float64] | None  # In whole bytes. A missing one is 0 in a log and NaN beside a count.
    weight: NDArray[np.float64] | None  # The count, in a table of counts.


class RequestStream:
    """Can be iterated once, while its file is open."""

    def __init__(self, table: Table, roles: Roles) -> None:
        self.table, self.roles = table, roles
        self._items, self._clients, self._blank = Coder(), Coder(), Tally()
        self._times = None if roles.time is None else Times(table, roles.time)
        self._sizes = None if roles.size is None else Sizes(table, roles.size)
        self._counts = None if roles.weight is None else Amounts(table, roles.weight)
        self._rows = 0
        batches = table.batches([i for i in roles if i is not None], roles.weight is None)
        self._source = _read_ahead(map(self._prepared, batches))

    def __iter__(self) -> Iterator[Requests]:
        for batch, prints in self._source:
            rows = len(batch.lines)
            if rows and batch.is_open and self.roles.weight is None and self._ends_too_soon(batch):
                report_cut(self.table.name, batch.lines[rows := rows - 1])
            if rows:
                cells = {column: cells[:rows] for column, cells in batch.cells.items()}
                yield self._requests(batch.lines[:rows], cells, prints[:rows])
        if not self._rows:
            raise InputError(
                f"{self.table.name} has no request to count in column {self.table.label(self.roles.item or 0)}. "
                "Give --item-column another, or another file."
            )
        if self._blank:
            _log.warning(
                f"{self.table.name}: left out {len(self._blank):,} rows without an item: "
                f"{self.table.row_word} {self._blank}."
            )

    def item_names(self) -> list[str]:
        """The names of the items so far, by code."""
        return self._items.names().to_pylist()

    def where(self, line: int) -> str:
        """How a message about that row begins."""
        return f"{self.table.name}, {self.table.row_word} {line}"

    def close(self) -> None:
        self._source.close()

    def _requests(self, lines: np.ndarray, cells: dict[int, pa.Array], prints: np.ndarray) -> Requests:
        def numbers(reader: Times | Amounts | None, column: int | None) -> np.ndarray | None:
            return None if reader is None or column is None else reader.read(lines, cells[column])

        roles, start = self.roles, self._rows
        self._rows += len(lines)
        if roles.item is None:
            items = np.arange(start, self._rows, dtype=np.int32)
        else:
            items = self._items.encode(cells[roles.item], prints)
        clients = None if roles.client is None else self._clients.encode(cells[roles.client])
        for noun, codes in (("item", items), ("client", clients)):
            if codes is not None and codes.max() >= limits.MAX_DISTINCT_ITEMS:
                raise InputError(
                    f"{self.table.name} has more than the limit of {limits.MAX_DISTINCT_ITEMS:,} distinct {noun}s. "
                    f"Check --{noun}-column, or give a shorter log."
                )
        sizes = numbers(self._sizes, roles.size)
        if sizes is not None and roles.weight is None:
            sizes = np.nan_to_num(sizes)
        return Requests(
            lines, items, numbers(self._times, roles.time), clients, sizes, numbers(self._counts, roles.weight)
        )

    def _prepared(self, batch: Batch) -> _Work:
        """The batch without a log's rows that have no item, and the fingerprints of its items."""
        lines, cells = batch.lines, {column: as_arrow(cells) for column, cells in batch.cells.items()}
        if (item := self.roles.item) is None:
            return Batch(lines, cells), lines
        kept = as_numpy(pc.binary_length(cells[item])) > 0
        if self.roles.weight is None and not kept.all():
            self._blank.add(*lines[~kept].tolist())
            lines, cells = lines[kept], {column: take(text, np.flatnonzero(kept)) for column, text in cells.items()}
        return Batch(lines, cells, batch.is_open and kept[-1]), fingerprints(cells[item])

    def _ends_too_soon(self, batch: Batch) -> bool:
        """Whether the very last cell is only the start of a time, or of names that all go on in another shape."""
        last = len(self.table.header) - 1
        if not last or last not in (self.roles.item, self.roles.time):
            return False
        cells = as_arrow(batch.cells[last])
        text, earlier = cells[-1].as_py(), cells[:-1]
        if last == self.roles.time:
            return len(earlier) > 0 and len(text.partition(".")[0]) < len(earlier[-1].as_py().partition(".")[0])
        names = pa.concat_arrays([self._items.names(), earlier.unique()])
        longer = names.filter(pc.starts_with(names, text))
        shapes = pc.replace_substring_regex(longer, r"\d+", "0").unique().to_pylist()
        return self._rows + len(cells) > 20 and bool(shapes) and re.sub(r"\d+", "0", text) not in shapes


def _read_ahead(batches: Iterator[_Work]) -> Generator[_Work, None, None]:
    """The same batches, made on another thread while these are used."""
    pool = ThreadPoolExecutor(1)
    try:
        coming = deque(pool.submit(next, batches, None) for _ in range(_READ_AHEAD))
        while (batch := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, batches, None))
            yield batch
    finally:
        pool.shutdown(cancel_futures=True)
