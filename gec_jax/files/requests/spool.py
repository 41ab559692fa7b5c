"""A trace, read once into a temporary file of numbers, from which it is replayed as often as needed."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import overload

import numpy as np
import pyarrow as pa

from gec_jax import limits
from gec_jax.files.requests import record_file
from gec_jax.files.requests.counting import ItemSizes
from gec_jax.files.requests.record_file import RecordFile, Records
from gec_jax.files.requests.roles import location_hint
from gec_jax.files.requests.stream import Requests, RequestStream
from gec_jax.files.requests.viewings import Viewings
from gec_jax.files.tables.arrays import take
from gec_jax.files.tables.coding import grown
from gec_jax.model.demand.arrivals import Logged
from gec_jax.model.demand.catalogue import counted_catalogue
from gec_jax.settings.errors import InputError

_log = logging.getLogger("gec_jax")
_FIELDS = {"item": np.int32, "client": np.int32, "place": np.int32, "time": np.float64, "sent": np.float64}
_DELETION = -1  # In place of a row's number of repeats.
_FEW_CLIENTS, _MANY_REQUESTS = 8, 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class Trace(Logged):
    """The reads of a log in time order, with repeats written out.

    Each record has an `item` and, where the log gives them, a `time` in seconds from the first request, a `client`,
    a `place` and the bytes `sent`. An unknown client or place is -1.
    """

    place_labels: list[str] | None = None
    """The site or user of each place, as the log spells it."""
    place_coordinates: np.ndarray | None = None
    """The longitude and latitude, or the x and y in the log's own unit, of each place."""
    location_hint: str | None = None
    """A value for --location, if none was given and the log seems to have places."""


def spool_trace(stream: RequestStream) -> Trace:
    """Reads the whole stream, in memory that follows its distinct items, clients and places."""
    try:
        return _spooled(stream)
    except OSError as error:
        raise InputError(
            f"{stream.table.name} could not be copied to the temporary folder: {error.strerror}. "
            "Set TMPDIR to a folder with space for 64 bytes a request."
        ) from None


def _spooled(stream: RequestStream) -> Trace:
    sizes, order = ItemSizes(), _TimeOrder()
    file, totals = None, _Totals()
    for batch in stream:
        records = _records(stream, batch, order)
        file = file or RecordFile(records.dtype)
        file.append(records)
        totals.add(records)
        sizes.add(batch)
    assert file is not None
    _check_count(stream, totals.requests)
    order.report(stream)
    if stream.roles.size is not None and (stream.viewings.count or np.isnan(totals.sent).any()):
        file, totals = _with_bytes_sent(file, sizes.filled(stream), stream.viewings)
    codes, clients = np.arange(totals.items), len(stream.clients)
    if order.steps_back or totals.has_repeats:
        file, totals, codes, clients = _rewritten(file, totals.items, clients, needs_sorting=order.steps_back > 0)
    stream.report(file.count, totals.items, clients)
    counts = totals.counts[: totals.items]
    by_rank = np.argsort(-counts, kind="stable")
    rank = np.empty(totals.items, np.int32)
    rank[by_rank] = np.arange(totals.items)
    catalogue = counted_catalogue(counts, sizes=None if stream.roles.size is None else sizes.of(codes, stream))
    catalogue = replace(
        catalogue, names=_ItemNames(take(stream.item_names(), codes[by_rank]), _versions(codes, by_rank))
    )
    if totals.sent.any():
        catalogue = replace(catalogue, byte_share=totals.sent[by_rank] / totals.sent.sum())
    return Trace(
        catalogue,
        file.count,
        file.read,
        rank,
        _usable_clients(stream, clients),
        stream.roles.time is not None,
        place_labels=stream.locations.labels(),
        place_coordinates=stream.locations.coordinates(),
        location_hint=location_hint(stream.table, stream.roles),
    )


def _records(stream: RequestStream, batch: Requests, order: "_TimeOrder") -> Records:
    fields = {name: values for name in _FIELDS if (values := getattr(batch, name)) is not None}
    if batch.time is not None:
        fields["time"] = order.from_first(batch.line, batch.time)
    if batch.repeats is not None:
        for row in np.flatnonzero((batch.repeats % 1 > 0) | (batch.repeats > limits.MAX_LINES))[:1].tolist():
            problem = f"is not a whole number of up to {limits.MAX_LINES:,} repeats. Give --count-column none."
            value = f"{batch.repeats[row]:g}"
            raise InputError(stream.table.complaint(batch.line[row], stream.roles.count or 0, value, problem))
        fields["repeats"] = batch.repeats
    if batch.is_deletion is not None:
        fields["repeats"] = np.where(batch.is_deletion, _DELETION, fields.get("repeats", 1))
    records = np.empty(len(batch.item), [(name, _FIELDS.get(name, np.int32)) for name in fields])
    for name, values in fields.items():
        records[name] = values
    return records


def _with_bytes_sent(rows: RecordFile, sizes: np.ndarray, viewings: Viewings) -> tuple[RecordFile, "_Totals"]:
    """A request was sent the bytes of all its parts, and its whole item where the log leaves that blank."""
    file, totals = RecordFile(rows.dtype), _Totals()
    for part in map(np.copy, rows.in_file_order()):
        row = viewings.request[: viewings.count] - file.count
        own = np.flatnonzero((row >= 0) & (row < len(part)) & (viewings.sent[: viewings.count] > 0))
        part["sent"][row[own]] = viewings.sent[own]
        part["sent"] = np.where(np.isnan(part["sent"]), sizes[part["item"]], part["sent"])
        file.append(part)
        totals.add(part)
    return file, totals


def _check_count(stream: RequestStream, requests: int) -> None:
    if not requests:
        raise InputError(f"{stream.table.name} has no request to count: no row reads an item. Give another file.")
    if requests > limits.MAX_LINES:
        raise InputError(
            f"{stream.table.name} stands for {requests:,} requests with its repeats, and the limit is "
            f"{limits.MAX_LINES:,}. Give a shorter log, or --count-column none."
        )


def _usable_clients(stream: RequestStream, clients: int) -> int:
    """How many clients to keep at fixed places. A lone one is far more often a proxy than a person."""
    if stream.roles.place:
        return clients
    name, is_given = stream.table.name, "client" in stream.roles.given
    if clients == 1 and not is_given:
        column = stream.roles.forwarded if stream.roles.client is None else stream.roles.client
        _log.warning(
            f"{name}: the only client is probably a proxy, so each request arises at a place of its own. To keep them "
            f"all at one place, give --client-column {stream.table.argument(column or 0)}."
        )
        return 0
    if 1 < clients <= _FEW_CLIENTS and stream.rows >= _MANY_REQUESTS and not is_given:
        _log.warning(
            f"{name}: all requests arise at {clients} places, one for each client. If those are proxies, give "
            "--client-column none."
        )
    if stream.clients.unknown:
        _log.info(f"{name}: {stream.clients.unknown:,} rows name no client, so each arises at a place of its own.")
    return clients


class _TimeOrder:
    """Watches whether the times of a log ever step back."""

    def __init__(self) -> None:
        self.steps_back = 0
        self._origin: float | None = None
        self._latest, self._longest_step, self._first_line = -np.inf, 0.0, 0

    def from_first(self, lines: np.ndarray, times: np.ndarray) -> np.ndarray:
        steps = np.diff(times, prepend=self._latest)
        if (back := np.flatnonzero(steps < 0)).size:
            self._first_line = self._first_line or int(lines[back[0]])
            self._longest_step = max(self._longest_step, -steps.min())
            self.steps_back += len(back)
        self._latest = times[-1]
        self._origin = times[0] if self._origin is None else self._origin
        return times - self._origin

    def report(self, stream: RequestStream) -> None:
        if self.steps_back:
            table = stream.table
            # A few late lines are usual. Many may mean that the column holds durations.
            _log.log(
                logging.WARNING if self.steps_back > stream.rows / 4 else logging.INFO,
                f"{table.name}: sorted the rows into time order. Column {table.label(stream.roles.time or 0)} steps "
                f"back {self.steps_back:,} times, first at {table.row_word} {self._first_line} and by up to "
                f"{self._longest_step:.6g} s. To keep the file's order, give --time-column none.",
            )


class _Totals:
    """The records and the bytes sent for each item, and the requests that the records stand for."""

    def __init__(self) -> None:
        self.items, self.requests, self.has_repeats = 0, 0, False
        self.counts, self.sent = np.zeros(0), np.zeros(0)

    def add(self, records: Records) -> None:
        item, fields = records["item"].astype(np.intp), records.dtype.names or ()
        self.items = max(self.items, int(item.max()) + 1)
        self.counts = grown(self.counts, self.items)
        np.add.at(self.counts, item, 1.0)
        if "sent" in fields:
            self.sent = grown(self.sent, self.items)
            np.add.at(self.sent, item, np.ascontiguousarray(records["sent"]))
        self.has_repeats |= "repeats" in fields
        self.requests += int(records["repeats"].clip(0).sum()) if self.has_repeats else len(records)


def _rewritten(
    rows: RecordFile, items: int, clients: int, *, needs_sorting: bool
) -> tuple[RecordFile, _Totals, np.ndarray, int]:
    """The requests that the rows stand for, their totals, each item's code in the stream, and the number of clients.

    Items and clients are numbered anew, so that the result is that of a file which was written in time order.
    """
    fields = [name for name in rows.dtype.names or () if name != "repeats"]
    file, totals = RecordFile(np.dtype([(name, _FIELDS[name]) for name in fields])), _Totals()
    item_numbers, client_numbers, origin = _Renumbering(items), _Renumbering(clients), None
    for part in rows.in_time_order() if needs_sorting else rows.in_file_order():
        repeats = None
        if "repeats" in (part.dtype.names or ()):
            part = part[part["repeats"] != 0]
            repeats = part["repeats"]
        item = item_numbers.apply(part["item"], None if repeats is None else repeats == _DELETION)
        if repeats is not None:
            part, item, repeats = part[repeats > 0], item[repeats > 0], repeats[repeats > 0]
        if not len(part):
            continue
        records = part if repeats is None else part[fields].astype(file.dtype)
        records["item"] = item
        if "client" in fields:
            client = records["client"].copy()
            client[client >= 0] = client_numbers.apply(client[client >= 0], None)
            records["client"] = client
        if "time" in fields:
            origin = records["time"][0] if origin is None else origin
            records["time"] -= origin
        for requests in [records] if repeats is None else _repeated(records, repeats):
            file.append(requests)
            totals.add(requests)
    return file, totals, item_numbers.old_codes(), client_numbers.count


def _repeated(records: Records, repeats: np.ndarray) -> Iterator[Records]:
    ends = np.cumsum(repeats, dtype=np.int64)
    for first in range(0, ends[-1], record_file.SORTED_AT_ONCE):
        requests = np.arange(first, min(first + record_file.SORTED_AT_ONCE, ends[-1]))
        yield records.take(np.searchsorted(ends, requests, "right"))


class _Renumbering:
    """Numbers codes from 0 in the order in which they come. A code that comes after its deletion gets a new number."""

    def __init__(self, codes: int) -> None:
        self.count = 0
        self._current = np.full(codes, -1, np.int32)
        self._old_codes: list[np.ndarray] = []

    def old_codes(self) -> np.ndarray:
        return np.concatenate(self._old_codes)

    def apply(self, codes: np.ndarray, is_deletion: np.ndarray | None) -> np.ndarray:
        """The number of each row, or -1 for a deletion."""
        numbers = self._current.take(codes)
        may_change = numbers < 0 if is_deletion is None else (numbers < 0) | np.isin(codes, codes[is_deletion])
        rows = np.flatnonzero(may_change)
        if not rows.size:
            return numbers
        # Those rows by code and then by time. Sorting both as one integer is several times faster than argsort.
        rows = np.sort(codes[rows].astype(np.int64) << 32 | rows) & (2**32 - 1)
        code = codes[rows]
        deletes = np.zeros(len(rows), bool) if is_deletion is None else is_deletion[rows]
        is_first = np.append(True, code[1:] != code[:-1])
        is_new = ~deletes & np.where(is_first, numbers[rows] < 0, np.roll(deletes, 1))
        new_rows = np.sort(rows[is_new])
        numbers[new_rows] = self.count + np.arange(len(new_rows))
        numbers[rows[deletes]] = -1
        latest_change = np.maximum.accumulate(np.where(is_first | is_new | deletes, np.arange(len(rows)), 0))
        numbers[rows] = numbers[rows[latest_change]]
        is_last = np.roll(is_first, -1)
        self._current[code[is_last]] = numbers[rows[is_last]]
        self._old_codes.append(codes[new_rows])
        self.count += len(new_rows)
        return numbers


def _versions(codes: np.ndarray, by_rank: np.ndarray) -> np.ndarray | None:
    """For each rank, how many earlier items had the same name. None if no name came back after a deletion."""
    if np.bincount(codes).max() == 1:
        return None
    order = np.argsort(codes, kind="stable")
    versions = np.empty(len(codes), np.int32)
    versions[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return versions[by_rank]


class _ItemNames(Sequence[str]):
    """Names that stay in Arrow's compact form until they are read. A later version is like `key (2)`."""

    def __init__(self, names: pa.Array, versions: np.ndarray | None) -> None:
        self._names, self._versions = names, versions

    def __len__(self) -> int:
        return len(self._names)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[str, ...]: ...
    def __getitem__(self, index: int | slice) -> str | tuple[str, ...]:
        if isinstance(index, slice):
            return tuple(self[each] for each in range(len(self))[index])
        name, version = self._names[index].as_py(), 0 if self._versions is None else self._versions[index]
        return f"{name} ({version + 1})" if version else name
