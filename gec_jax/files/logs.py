"""Logs of requests and tables of counts, as catalogues and as traces. Arrow is loaded only when a file is read."""

import itertools
import logging
import math
import re
import tempfile
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.columns import Column, is_total, is_weight, mentions_total
from gec_jax.files.output import FilePath, listing, quoted
from gec_jax.files.source import FileOptions, open_data
from gec_jax.model.catalogue import Catalogue, SomeNames, counted_catalogue, weighted_catalogue
from gec_jax.replay.requests import Logged

if TYPE_CHECKING:
    from gec_jax.files.log_rows import Log, Rows

_log = logging.getLogger("gec_jax")
_FIELDS = {"item": "i4", "client": "i4", "place": "i4", "time": "f8", "sent": "f8"}
RECORDS_AT_ONCE = 2**17

Records = NDArray[np.void]


@dataclass(frozen=True, eq=False, kw_only=True)
class CountedCatalogue(Catalogue):
    """A catalogue from a file, with what tells how far its counts hold for later requests."""

    from_log: bool
    requested_once: float | None  # The share of the requests that are for such items. None for mere weights.
    requests: float
    uncut: Catalogue  # All the file's items, where only the most popular are kept.


@dataclass(frozen=True, eq=False, kw_only=True)
class Trace(Logged):
    """The reads of a log in time order, with repeats written out. Times are in seconds from the first request."""

    place_labels: list[str] | None  # The site or user of each place, as the log spells it.
    place_coordinates: np.ndarray | None  # Or its longitude and latitude, or its x and y in the log's own unit.
    location_hint: str | None  # A value for --location, if none was given and the log seems to have places.


def read_popularity(
    path: FilePath,
    *,
    items: int | None = None,
    options: FileOptions | None = None,
    keeps_order: bool = False,
    **flags: Column | None,
) -> CountedCatalogue | Trace:
    """The catalogue in a file, of which `items` keeps the most popular. docs/logs.md gives the formats.

    The `flags` name columns, as `item_column` does. With `keeps_order`, a log is read as a trace, with all its items.
    """
    from gec_jax.files.log_columns import LogColumns
    from gec_jax.files.log_formats import request_table
    from gec_jax.files.log_rows import Log

    with open_data(path, "--popularity", options) as source, np.errstate(over="ignore", invalid="ignore"):
        table = request_table(source, flags.get("item_column"), flags.get("count_column"))
        columns = LogColumns(table, flags)
        if (from_log := columns.find_for_popularity()) and keeps_order:
            _log.info(f"{table.name} is a log, so it is read as --trace reads it.")
            trace = _trace(Log(LogColumns(table, flags).find_for_trace(None), is_trace=True))
            if trace.count == len(trace.catalogue) > 1:
                columns.doubt_single_requests()
            return trace
        columns.find_details()
        log = Log(columns, is_trace=False)
        kept = _count_requests(log) if columns.count is None else _add_counts(log, columns.count)
    named = " and ".join(map(columns.table.label, columns.item_parts or [columns.item or 0]))
    named = "by rank" if columns.item is None else f"in column {named}"
    how = "each row is one request" if columns.count is None else f"counts from column {table.label(columns.count)}"
    _log.info(f"{table.name}: {len(kept):,} items named {named}; {how}{'' if any(table.header) else '; no header'}.")
    names = None if columns.item is None else log.item_names(kept).to_pylist()
    counts, sizes = log.counts[kept], _reported_sizes(log, kept)
    catalogue = counted_catalogue(counts, names, items, sizes)
    uncut = catalogue if items is None else counted_catalogue(counts, names, min(len(counts), limits.MAX_ITEMS), sizes)
    are_weights = columns.count is not None and is_weight(table.header[columns.count])
    are_counts = not are_weights and not (counts % 1).any() and counts.max() < 2**53
    requests = float(counts.sum()) if are_counts else math.nan
    once = float(np.count_nonzero(counts == 1) / requests) if are_counts else None
    return CountedCatalogue(**vars(catalogue), from_log=from_log, requested_once=once, requests=requests, uncut=uncut)


def read_trace(
    path: FilePath,
    *,
    location: Mapping[str, Column] | None = None,
    options: FileOptions | None = None,
    **flags: Column | None,
) -> Trace:
    """The requests in a log. A column that the `flags` do not give is looked for.

    `location` maps `site` or `user` to a column of labels, or `lat` and `lon`, or `x` and `y`, to two of coordinates.
    """
    from gec_jax.files.log_columns import LogColumns
    from gec_jax.files.log_formats import request_table
    from gec_jax.files.log_rows import Log

    with open_data(path, "--trace", options) as source:
        table = request_table(source, flags.get("item_column"), None)
        return _trace(Log(LogColumns(table, flags).find_for_trace(location), is_trace=True))


def _count_requests(log: "Log") -> np.ndarray:
    """Reads a log in which each row is one request. Returns its items by falling count."""
    for _ in log:
        pass
    if log.counts.sum() == len(log.counts) > 1:
        log.columns.doubt_single_requests()
    log.report(int(log.counts.sum()), len(log.counts), len(log.clients))
    return np.argsort(-log.counts, kind="stable")  # Names are reordered far sooner in Arrow than in a list.


def _add_counts(log: "Log", column: int) -> np.ndarray:
    """Reads a table of counts. Returns the items that are no totals, each of which must have a name and a size."""
    table, columns, are_flags, without_size = log.table, log.columns, True, dict[int, int]()
    for rows in log:
        are_flags &= bool(np.isin(rows["repeats"], (0, 1)).all())
        for row in np.flatnonzero(np.isnan(rows.get("size", 0))):
            without_size.setdefault(rows["item"][row], rows["line"][row])
    if log.rows > len(log.counts) and log.counts.sum() != log.rows:
        columns.doubt_counts(column, are_flags)
    if not log.counts.any():
        raise InputError(f"{table.name}: every count in column {table.label(column)} is 0. One must be above 0.")
    every = np.arange(len(log.counts))
    names = None if columns.item is None else log.item_names(every).to_pylist()
    totals = _find_totals(table.name, names, log.counts) if log.counts.max() < 1e290 else []
    if names and "" in names and names.index("") not in totals:
        raise InputError(table.complaint(str(log.unnamed), columns.item or 0, "", "is empty. Name it or remove it."))
    if lines := [line for item, line in without_size.items() if item not in totals]:
        raise InputError(
            f"{table.name}, {table.row_word} {min(lines)}, column {table.label(columns.size or 0)}: the size is "
            "missing. Fill it in or remove the row."
        )
    return np.delete(every, totals)


def _find_totals(file: str, names: Sequence[str] | None, counts: np.ndarray) -> list[int]:
    """Which of the 200 largest items are totals: by their labels and their size, or as the sum of all the others."""
    order = np.argsort(-counts, kind="stable")[:200].tolist()
    top, whole = order[0], float(counts.sum())
    labels = {i: f"{counts[i]:g}" if names is None else names[i] for i in order}
    plain = [i for i in order if is_total(labels[i]) or not labels[i]]
    loose = [i for i in order if i in plain or mentions_total(labels[i])]

    def add_up(found: list[int]) -> bool:
        total = float(counts[found].sum())
        times = total / (whole - total) if 0 < total < whole and len(found) < len(counts) - 1 else 0
        # A report that lists only its top items still has the total of all. Subtotals count the others again.
        is_partial = found == plain and times > 1 and bool(labels[found[0]])
        return is_partial or any(abs(times - levels) <= 0.005 * levels for levels in range(1, len(found) + 1))

    totals = next(filter(add_up, (loose, plain, [top] * (top in loose))), [])
    if not totals and len(counts) > 3 and math.isclose(2 * counts[top], whole, rel_tol=1e-4 * (counts % 1).any()):
        # By design, the first of 50, 25, 15 and 10, or of 8, 4, 2, 1 and 1, is the sum of the others.
        is_round = any(abs(power - round(power)) < 1e-4 for power in (math.log10(whole), math.log2(whole)))
        shapes = [re.sub(r"\d+", "0", labels[i]) for i in order]
        is_like_the_rest = top not in (0, len(counts) - 1) if names is None else shapes[0] in shapes[1:]
        totals = [] if len(counts) < 5 or is_round or is_like_the_rest else [top]
        if not totals:
            _log.warning(f"{file}: {quoted(labels[top])} equals the sum of the others. If it is a total, remove it.")
    if totals:
        _log.warning(
            f"{file}: left out {listing((quoted(labels[i]) for i in totals), 5)}, the total of the other rows."
        )
    return totals


def _item_sizes(log: "Log") -> np.ndarray:
    """An item whose size no row tells gets the median, since with size 0 it would be free."""
    known = log.largest[log.largest > 0]
    return np.nan_to_num(log.largest, nan=np.ceil(np.median(known)) if known.size else 0)


def _reported_sizes(log: "Log", codes: np.ndarray) -> np.ndarray | None:
    """The sizes of those items, with a warning of any that the log does not give."""
    if log.columns.size is None:
        return None
    sizes, is_unknown = _item_sizes(log)[codes], np.isnan(log.largest)[codes]
    if sizes.any() and is_unknown.any():
        _log.warning(
            f"{log.table.name}: {is_unknown.sum():,} items have no size in any row, or only answers without a body "
            f"(304 or HEAD). Each is given the median size, {sizes[is_unknown][0]:,.0f} bytes."
        )
    if sizes.any() and (empty := np.count_nonzero(sizes == 0)):
        _log.warning(f"{log.table.name}: {empty:,} items have size 0, so every cache can store them at no cost.")
    return sizes


class _RecordFile:
    """Records in a file that has no name, and is removed with this object."""

    def __init__(self) -> None:
        self.dtype, self.count, self._lock = np.dtype([]), 0, threading.Lock()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def write(self, first: int, records: Records) -> None:
        self._file.seek(first * records.itemsize)
        self._file.write(records.view(np.uint8).data)
        self._file.flush()
        self.dtype, self.count = records.dtype, max(self.count, first + len(records))

    def read(self, first: int, count: int) -> Records:
        with self._lock:
            self._file.seek(first * self.dtype.itemsize)
            return np.frombuffer(self._file.read(count * self.dtype.itemsize), self.dtype)

    def parts(self) -> Iterator[tuple[int, Records]]:
        return ((first, self.read(first, RECORDS_AT_ONCE)) for first in range(0, self.count, RECORDS_AT_ONCE))


def _trace(log: "Log") -> Trace:
    try:
        file = _copied(log)
        codes, clients = np.arange(len(log.items)), len(log.clients)
        if steps_back := log.times.steps_back if log.times else 0:
            # A few late lines are usual. Many may mean that the column holds durations.
            _log.log(
                logging.WARNING if steps_back > log.rows / 4 else logging.INFO,
                f"{log.table.name}: sorted the rows into time order, since column "
                f"{log.table.label(log.columns.time or 0)} steps back {steps_back:,} times. To keep the file's order, "
                "give --time-column none.",
            )
        if steps_back or "repeats" in (file.dtype.names or ()):
            file, codes, clients = _written_out(file, log, steps_back > 0)
    except OSError as error:
        raise InputError(
            f"{log.table.name} could not be copied to the temporary folder: {error.strerror}. "
            "Set TMPDIR to a folder with space for 64 bytes a request."
        ) from None
    log.report(file.count, len(codes), clients)
    counts, sent, sizes = np.zeros(len(codes)), np.zeros(len(codes)), _reported_sizes(log, codes)
    for _, part in file.parts():
        np.add.at(counts, item := part["item"].astype(np.intp), 1.0)
        if sizes is not None:
            np.add.at(sent, item, np.ascontiguousarray(part["sent"]))
    by_rank, rank = np.argsort(-counts, kind="stable"), np.empty(len(codes), np.int32)
    rank[by_rank] = np.arange(len(codes))
    catalogue = weighted_catalogue(SomeNames(log.item_names(codes), by_rank), counts, sizes, by_rank)
    return Trace(
        replace(catalogue, byte_share=sent[by_rank] / sent.sum()) if sent.any() else catalogue,
        file.count,
        file.read,
        rank,
        _usable_clients(log, clients),
        log.times is not None,
        place_labels=log.place_labels(),
        place_coordinates=log.place_coordinates(),
        location_hint=log.columns.location_hint(),
    )


def _copied(log: "Log") -> _RecordFile:
    """The log's rows in a temporary file, in their own order."""
    file, table = _RecordFile(), log.table
    for rows in log:
        repeats = rows.get("repeats", np.zeros(0))
        for row in np.flatnonzero((repeats % 1 > 0) | (repeats > limits.MAX_LINES)):
            problem = f"is not a whole number of up to {limits.MAX_LINES:,} repeats. Give --count-column none."
            raise InputError(table.complaint(rows["line"][row], log.columns.count or 0, f"{repeats[row]:g}", problem))
        file.write(file.count, _packed(rows, _FIELDS | {"repeats": "i4"}))
    if not log.counts.any():
        raise InputError(f"{table.name} has no request to count: no row reads an item. Give another file.")
    if log.counts.sum() > limits.MAX_LINES:
        raise InputError(
            f"{table.name} stands for {log.counts.sum():,.0f} requests with its repeats, and the limit is "
            f"{limits.MAX_LINES:,}. Give a shorter log, or --count-column none."
        )

    # The earliest part of a viewing becomes its request. Where no bytes are logged, the whole item was sent.
    viewings, sizes = log.viewings.take(np.argsort(log.viewings["row"])), _item_sizes(log)
    starts, has_sizes = viewings["row"].copy(), log.columns.size is not None
    for first, part in file.parts() if has_sizes or len(viewings) else ():
        part, own = part.copy(), viewings[slice(*np.searchsorted(starts, [first, first + len(part)]))]
        if len(own):
            part["repeats"][own["row"] - first] = own["repeats"]
        if has_sizes:
            part["sent"] = np.where(np.isnan(part["sent"]), sizes[part["item"]], part["sent"])
            part["sent"][own["row"][own["sent"] > 0] - first] = own["sent"][own["sent"] > 0]
        file.write(first, part)
    return file


def _packed(rows: "Rows", fields: dict[str, str]) -> Records:
    records = np.empty(len(rows["item"]), [(name, kind) for name, kind in fields.items() if name in rows])
    for name in fields.keys() & rows:
        records[name] = rows[name]
    return records


def _usable_clients(log: "Log", clients: int) -> int:
    """How many clients to keep at fixed places. A lone one is far more often a proxy than a person."""
    table, columns = log.table, log.columns
    is_guess = not columns.place and "client" not in columns.given
    if is_guess and clients == 1:
        column = columns.forwarded if columns.client is None else columns.client
        _log.warning(
            f"{table.name}: the only client is probably a proxy, so each request arises at a place of its own. To keep "
            f"them all at one place, give --client-column {table.argument(column or 0)}."
        )
        return 0
    if is_guess and 1 < clients <= 8 and log.rows >= 1000:
        _log.warning(
            f"{table.name}: all requests arise at {clients} places, one for each client. If those are proxies, give "
            "--client-column none."
        )
    return clients


def _in_time_order(file: _RecordFile) -> Iterator[Records]:
    """NumPy and Arrow sort only what fits in memory, so the log is cut into periods that do. Ties keep their order."""

    def moments(first: int, part: Records) -> np.ndarray:
        return part["time"] + 1j * np.arange(first, first + len(part))  # These compare by time, and then by row.

    stride = RECORDS_AT_ONCE // 250 + 1
    sample = np.sort(np.concatenate([moments(first, part)[::stride].copy() for first, part in file.parts()]))
    ends = sample[:: RECORDS_AT_ONCE // stride][1:]
    starts = []  # Where each period starts in each part of the file.
    for first, part in file.parts():
        period = np.searchsorted(ends, moments(first, part)).astype(np.uint16)
        file.write(first, part.take(np.argsort(period, kind="stable")))
        starts.append(first + np.cumsum([0, *np.bincount(period, minlength=len(ends) + 1)]))
    for firsts, stops in itertools.pairwise(np.transpose(starts)):
        pieces = (piece.data for piece in map(file.read, firsts, stops - firsts))
        records = np.frombuffer(b"".join(pieces), file.dtype)  # NumPy would join them field by field.
        yield records.take(np.argsort(records["time"], kind="stable"))


def _written_out(copy: _RecordFile, log: "Log", must_sort: bool) -> tuple[_RecordFile, np.ndarray, int]:
    """The requests that the rows stand for, the old code of each item, and the number of clients.

    Items and clients are numbered anew, so that the result is that of a file which was written in time order.
    """
    file, origin, deletions = _RecordFile(), None, log.noted["delete"]
    numbers = {"item": np.full(len(log.items) + deletions, -1), "client": np.full(len(log.clients), -1)}
    # Each deletion starts a version of its item, which takes the next code after those of the items.
    version_of_item, item_of_version = np.arange(len(log.items)), [np.arange(len(log.items))]
    for part in _in_time_order(copy) if must_sort else (part for _, part in copy.parts()):
        rows = {name: part[name].copy() for name in part.dtype.names or ()}
        if deletions:
            item_of_version.append(_split_at_deletions(rows, version_of_item, sum(map(len, item_of_version))))
        ends = np.cumsum(rows["repeats"].clip(0) if "repeats" in rows else np.ones(len(part), int))
        for first in range(0, ends.max(initial=0), RECORDS_AT_ONCE):  # One row may stand for millions.
            repeats = np.diff(ends.clip(first, first + RECORDS_AT_ONCE), prepend=first)
            requests = {name: values.repeat(repeats) for name, values in rows.items()}
            for name in numbers.keys() & requests:
                _renumber(requests[name], numbers[name])
            if "time" in requests:
                origin = requests["time"][0] if origin is None else origin
                requests["time"] -= origin
            file.write(file.count, _packed(requests, _FIELDS))
    in_order = np.argsort(numbers["item"])[np.count_nonzero(numbers["item"] < 0) :]
    return file, np.concatenate(item_of_version)[in_order], int(np.count_nonzero(numbers["client"] >= 0))


def _split_at_deletions(rows: "Rows", version_of_item: np.ndarray, versions: int) -> np.ndarray:
    """Puts each row's version in place of its item. Returns the items of the versions that these rows start."""
    item = rows["item"].astype(np.int64) << 32
    item_and_row = item | np.arange(len(item))
    deletions = np.sort(item_and_row[rows["repeats"] < 0])
    before = np.searchsorted(deletions, item_and_row)
    is_deleted = before > np.searchsorted(deletions, item)
    rows["item"] = np.where(is_deleted, versions + before - 1, version_of_item[rows["item"]])
    np.maximum.at(version_of_item, deletions >> 32, versions + np.arange(len(deletions)))
    return deletions >> 32


def _renumber(codes: np.ndarray, numbers: np.ndarray) -> None:
    """Puts their `numbers` in place of the known codes. Those that still have -1 take the next ones, as they come."""
    known = codes[codes >= 0]
    new, first = np.unique(known[numbers[known] < 0], return_index=True)
    numbers[new[np.argsort(first)]] = numbers.max(initial=-1) + 1 + np.arange(len(new))
    codes[codes >= 0] = numbers[known]
