"""The rows of any log as batches of typed requests, in memory that follows its distinct items and clients."""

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
from gec_jax.files.requests.known_headings import columns_named
from gec_jax.files.requests.origins import Clients, Locations
from gec_jax.files.requests.roles import Roles
from gec_jax.files.requests.selection import Selected, Selector
from gec_jax.files.requests.times import Times
from gec_jax.files.requests.viewings import Viewings
from gec_jax.files.tables.arrays import is_text, take
from gec_jax.files.tables.coding import Coder
from gec_jax.files.tables.delimited import report_cut
from gec_jax.files.tables.table import Table
from gec_jax.settings.errors import InputError

_log = logging.getLogger("gec_jax")
_READ_AHEAD = 8


class Requests(NamedTuple):
    """Consecutive rows of a file. A field is None if the file does not give it or it was not asked for.

    Items, clients and places are numbered from 0 as they first come. An unknown client or place is -1.
    """

    line: NDArray[np.int64]
    item: NDArray[np.int32]
    time: NDArray[np.float64] | None  # In seconds.
    client: NDArray[np.int32] | None
    place: NDArray[np.int32] | None
    size: NDArray[np.float64] | None  # The item's size in bytes, or NaN if this row does not tell.
    sent: NDArray[np.float64] | None  # The bytes of the item that were sent in answer, or NaN if not logged.
    is_deletion: NDArray[np.bool_] | None  # Every other row is a read.
    repeats: NDArray[np.float64] | None  # How many requests the row stands for.


class RequestStream:
    """Can be iterated once, while its file is open. Only a trace keeps its deletions.

    Without `with_clients`, clients are read only where they join partial answers.
    """

    def __init__(self, table: Table, roles: Roles, *, is_trace: bool, with_clients: bool = True) -> None:
        self.table, self.roles = table, roles
        self.clients = Clients(table, roles)
        self.locations = Locations(table, roles)
        self.viewings = Viewings()
        self.rows = 0
        self.with_clients = with_clients
        self._holds_counts = roles.count is not None and not is_trace
        self._selector = Selector(table, roles, keeps_deletions=is_trace, keeps_unnamed=self._holds_counts)
        self._items = Coder()
        self._times = None if roles.time is None else Times(table, roles.time)
        self._sizes = None if roles.size is None else Sizes(table, roles.size)
        self._sent = None if roles.sent is None else Sizes(table, roles.sent)
        self._counts = None if roles.count is None else Amounts(table, roles.count)
        batches = table.batches(roles.columns(), not self._holds_counts)
        self._source = _read_ahead(map(self._selector.select, batches))

    def __iter__(self) -> Iterator[Requests]:
        for batch in self._source:
            if len(batch.lines) and batch.may_be_cut and not self._holds_counts and self._ends_too_soon(batch):
                report_cut(self.table.name, batch.lines[-1])
                batch = batch.without_last()
            if len(batch.lines) and len((requests := self._requests(batch)).line):
                yield requests
        self._selector.report()
        self.viewings.report(self.table.name)
        if not self.rows:
            raise InputError(
                f"{self.table.name} has no request to count in column {self.table.label(self.roles.item or 0)}: "
                f"{self._selector.why_empty()}"
            )

    def item_names(self) -> pa.Array:
        """The names of the items so far, by code. A host is part of a name only if there are several."""
        names = self._items.names()
        if not self.roles.item_parts:
            return names
        if len(self._selector.hosts) <= 1 and "item" not in self.roles.given:
            return pc.replace_substring_regex(names, r"^[^\x00]*\x00", "")
        return pc.replace_substring_regex(pc.replace_substring_regex(names, r"^-?\x00|\x00$", ""), r"\x00/?", "/")

    def report(self, requests: int, items: int, clients: int) -> None:
        """Says what the log was found to hold."""
        hosts = len(self._selector.hosts) or self._hosts_in_names()
        found = f"{_counted(requests, 'request')} for {_counted(items, 'item')}"
        found += f" from {_counted(clients, 'client')}" if clients else ""
        found += f" on {_counted(hosts, 'host')}" if hosts else ""
        _log.info(f"{self.table.name}: {found}.")
        if hosts > 1 and self.roles.item_parts and "item" not in self.roles.given:
            _log.info(
                f"{self.table.name}: an item is a host and a path. If all hosts serve the same items, give "
                f"--item-column {self.table.argument(self.roles.item or 0)}."
            )

    def close(self) -> None:
        self._source.close()

    def _hosts_in_names(self) -> int:
        if self.roles.item is None or not re.match("https?://", self.table.sample[0][self.roles.item]):
            return 0
        hosts = pc.extract_regex(self._items.names(), r"^[a-z]+://(?P<host>[^/:?]+)").drop_null()
        return len(hosts.field("host").unique())

    def _requests(self, batch: Selected) -> Requests:
        def numbers(reader: Times | Amounts | None, column: int | None) -> np.ndarray | None:
            return None if reader is None or column is None else reader.read(batch.lines, batch.cells[column])

        roles, start = self.roles, self.rows
        self.rows += len(batch.lines)
        if batch.names is None:
            items = np.arange(start, self.rows, dtype=np.int32)
        else:
            items = self._items.encode(batch.names, batch.fingerprints)
        clients = self.clients.read(batch.cells) if self.with_clients else None
        places = self.locations.read(batch.lines, batch.cells)
        counted = {"items": items, "clients": clients, "places": places}
        for noun, codes in counted.items():
            if codes is not None and codes.max() >= limits.MAX_DISTINCT_ITEMS:
                raise InputError(
                    f"{self.table.name} has more than the limit of {limits.MAX_DISTINCT_ITEMS:,} distinct {noun}. "
                    "Check that the right column is read, or give a shorter log."
                )
        size, sent = numbers(self._sizes, roles.size), numbers(self._sent, roles.sent)
        if size is not None and not self._holds_counts:
            size, sent = self._sizes_and_bytes_sent(batch, size, size if sent is None else sent)
        times, repeats = numbers(self._times, roles.time), numbers(self._counts, roles.count)
        requests = Requests(batch.lines, items, times, clients, places, size, sent, batch.is_deletion, repeats)
        if batch.is_part is None or not (parts := np.flatnonzero(batch.is_part)).size:
            return requests
        if self._holds_counts:
            raise InputError(
                f"{self.table.name}, {self.table.row_word} {batch.lines[parts[0]]} counts partial answers (206), many "
                "of which may be one viewing. Give the log itself, or count viewings and remove the statuses."
            )
        if clients is None:
            clients = self.clients.read({column: take(cells, parts) for column, cells in batch.cells.items()})
        else:
            clients = clients[parts]
        times, sent = (np.zeros(len(parts)) if values is None else values[parts] for values in (times, sent))
        clients = np.full(len(parts), -1) if clients is None else clients
        later = parts[self.viewings.join(start + parts, items[parts], clients, times, sent)]
        self.rows -= len(later)
        return Requests(*(None if values is None else np.delete(values, later) for values in requests))  # type: ignore[arg-type]

    def _sizes_and_bytes_sent(
        self, batch: Selected, logged: np.ndarray, sent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """An answer without a body says nothing about its item's size."""
        size = logged if batch.is_range is None else np.where(batch.is_range, sent, logged)
        if self.table.roles:  # A server writes a dash where it sent nothing.
            sent = np.fmax(sent, 0)
        if batch.has_no_body is None or not batch.has_no_body.any():
            return size, sent
        if self.roles.size in columns_named(self.table, "object size"):
            is_telling = logged > 0
        elif self.table.roles or self.roles.operation is not None:
            is_telling = np.zeros(len(size), bool)  # A server logs 0, or the size of its headers.
        else:
            is_telling = ~np.isnan(logged)
        return np.where(batch.has_no_body & ~is_telling, np.nan, size), np.where(batch.has_no_body, 0, sent)

    def _ends_too_soon(self, batch: Selected) -> bool:
        """Whether the file's last cell was cut: a time with too few digits, or the start of the longer names."""
        last = len(self.table.header) - 1
        if not last or last not in (self.roles.item, self.roles.time) or not is_text(batch.cells[last]):
            return False
        cells = batch.cells[last] if last == self.roles.time or batch.names is None else batch.names
        text, earlier = cells[-1].as_py(), cells[:-1]
        if last == self.roles.time:
            return len(earlier) > 0 and len(text.partition(".")[0]) < len(earlier[-1].as_py().partition(".")[0])
        names = pa.concat_arrays([self._items.names(), earlier.unique()])
        longer = names.filter(pc.starts_with(names, text))
        shapes = pc.replace_substring_regex(longer, r"\d+", "0").unique().to_pylist()
        return self.rows + len(cells) > 20 and bool(shapes) and re.sub(r"\d+", "0", text) not in shapes


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _read_ahead(batches: Iterator[Selected]) -> Generator[Selected, None, None]:
    """The same batches, made on another thread while these are used."""
    pool = ThreadPoolExecutor(1)
    try:
        coming = deque(pool.submit(next, batches, None) for _ in range(_READ_AHEAD))
        while (batch := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, batches, None))
            yield batch
    finally:
        pool.shutdown(cancel_futures=True)
