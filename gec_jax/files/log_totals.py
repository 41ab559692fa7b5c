"""Adding up the rows of a log: into counts for each item, or into a temporary file of requests in time order."""

import logging
import math
import re
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.arrays import as_arrow, as_numpy, from_numpy, joined, take
from gec_jax.files.columns import is_total, mentions_total
from gec_jax.files.log_columns import doubt_counts_in_a_log, doubt_single_requests
from gec_jax.files.log_formats import columns_named
from gec_jax.files.log_rows import Log, Rows
from gec_jax.files.output import listing, quoted

_log = logging.getLogger("gec_jax")
_LARGEST = 200  # Totals and subtotals are looked for among this many of the largest counts.
_ROUNDING = 0.005
_FIELDS = {"item": "i4", "client": "i4", "place": "i4", "time": "f8", "sent": "f8"}
_DELETION = -1  # In place of a row's number of repeats.
_FEW_CLIENTS, _MANY_REQUESTS = 8, 1000
RECORDS_AT_ONCE = 2**17

Records = NDArray[np.void]
Counted = tuple[list[str] | None, np.ndarray, np.ndarray | None]
"""Each item's name, requests and largest size. Equally popular items are in the order of their first rows."""


def count_requests(log: Log) -> Counted:
    """For a log in which each row is one request."""
    counts, largest = np.zeros(0), np.zeros(0)
    for rows in log:
        is_request = ~rows["is_part"] if "is_part" in rows else None
        counts = _padded(counts, log) + np.bincount(rows["item"], is_request, len(log.items))
        largest = _with_sizes(largest, log, rows)
    counts += np.bincount(log.viewings["pair"].astype(np.int32), minlength=len(counts))
    requests = int(counts.sum())
    doubt_single_requests(log.table, log.roles, requests, len(counts))
    _report_columns(log, len(counts), f"each of {requests:,} rows is one request")
    log.report(requests, len(counts), len(log.clients))
    order = np.argsort(-counts, kind="stable")  # Names are reordered far sooner in Arrow than in a list.
    return take(log.item_names(), order).to_pylist(), counts[order], _reported_sizes(log, largest, order)


def add_counts(log: Log) -> Counted:
    """For a table of counts. Rows of totals are left out, and every other must have a name and a size."""
    table, roles, are_flags = log.table, log.roles, True
    counts, largest, first_line, line_without_size = (np.zeros(0) for _ in range(4))
    for rows in log:
        counts = _padded(counts, log) + np.bincount(rows["item"], rows["repeats"], len(log.items))
        are_flags &= bool(np.isin(rows["repeats"], (0, 1)).all())
        np.fmin.at(first_line := _padded(first_line, log, np.nan), rows["item"], lines := rows["line"].astype(float))
        if "size" in rows:
            largest, lines = _with_sizes(largest, log, rows), np.where(np.isnan(rows["size"]), lines, np.inf)
            np.fmin.at(line_without_size := _padded(line_without_size, log, np.inf), rows["item"], lines)
    if "count" not in roles.given and log.rows > len(counts) and counts.sum() != log.rows:
        doubt_counts_in_a_log(table, roles, are_flags)
    column = table.label(roles.count or 0)
    if not counts.any():
        raise InputError(f"{table.name}: every count in column {column} is 0. One must be above 0.")
    names = None if roles.item is None else log.item_names().to_pylist()
    kept = np.delete(np.arange(len(counts)), _find_totals(table.name, names, counts) if counts.max() < 1e290 else [])
    names = names and [names[i] for i in kept.tolist()]
    if names and "" in names:
        line = int(first_line[kept[names.index("")]])
        raise InputError(table.complaint(line, roles.item or 0, "", "is empty. Name the item or remove the row."))
    if roles.size is not None and np.isfinite(line := line_without_size[kept].min()):
        raise InputError(
            f"{table.name}, {table.row_word} {line:.0f}, column {table.label(roles.size)}: the size is "
            "missing. Fill it in or remove the row."
        )
    _report_columns(log, len(kept), f"counts from column {column}")
    return names, counts[kept], None if roles.size is None else largest[kept]


def _padded(by_item: np.ndarray, log: Log, blank: float = 0) -> np.ndarray:
    """The figures with a place for each item that has come since."""
    return np.pad(by_item, (0, len(log.items) - len(by_item)), constant_values=blank)


def _with_sizes(largest: np.ndarray, log: Log, rows: Rows) -> np.ndarray:
    """The largest size of each item so far, or NaN while no row has told."""
    if "size" in rows:
        np.fmax.at(largest := _padded(largest, log, np.nan), rows["item"], rows["size"])
    return largest


def _item_sizes(log: Log, largest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each item's size, and whether no row tells it. It is then the median, since with size 0 it would be free."""
    if log.roles.size not in columns_named(log.table, "object size"):
        viewings = log.viewings[log.viewings["sent"] > 0]
        np.fmax.at(largest, viewings["pair"].astype(np.int32), viewings["sent"])
    median = np.ceil(np.median(largest[largest > 0])) if (largest > 0).any() else 0
    return np.nan_to_num(largest, nan=median), np.isnan(largest)


def _reported_sizes(log: Log, largest: np.ndarray, codes: np.ndarray) -> np.ndarray | None:
    """The sizes of those items, with a warning of any that the log does not give."""
    if log.roles.size is None:
        return None
    sizes, is_unknown = (values[codes] for values in _item_sizes(log, largest))
    if sizes.any() and is_unknown.any():
        _log.warning(
            f"{log.table.name}: {is_unknown.sum():,} items have no size in any row, or only answers without a body "
            f"(304 or HEAD). Each is given the median size, {sizes[is_unknown][0]:,.0f} bytes."
        )
    if sizes.any() and (empty := np.count_nonzero(sizes == 0)):
        _log.warning(f"{log.table.name}: {empty:,} items have size 0, so every cache can store them at no cost.")
    return sizes


def _report_columns(log: Log, items: int, how: str) -> None:
    table, roles, named = log.table, log.roles, "named by rank"
    if roles.item is not None:
        named = f"named in column {' and '.join(map(table.label, roles.item_parts or [roles.item]))}"
    headless = "" if any(table.header) else "; no header"
    _log.info(f"{table.name}: {items:,} items {named}; {how}{headless}.")


def _find_totals(file: str, names: Sequence[str] | None, counts: np.ndarray) -> list[int]:
    """The items that are really totals: by their labels and their size, or by being the sum of all the others."""
    order = np.argsort(-counts, kind="stable")[:_LARGEST].tolist()
    top, whole = order[0], float(counts.sum())
    labels = {i: f"{counts[i]:g}" if names is None else names[i] for i in order}
    plain = [i for i in order if is_total(labels[i]) or not labels[i]]
    loose = [i for i in order if i in plain or mentions_total(labels[i])]
    for found in (loose, plain, [top] * (top in loose)):
        total = float(counts[found].sum())
        times = total / (whole - total) if 0 < total < whole and len(found) < len(counts) - 1 else 0
        # A report that lists only its top items still has the total of all.
        is_partial = found == plain and times > 1 and labels[found[0]]
        if is_partial or any(abs(times - levels) <= _ROUNDING * levels for levels in range(1, len(found) + 1)):
            return _reported(file, [labels[i] for i in found], found)
    is_exact = not (counts % 1).any()
    if len(counts) < 4 or not math.isclose(2 * counts[top], whole, rel_tol=0 if is_exact else 1e-4):
        return []
    # By design, the first of 50, 25, 15 and 10, or of 8, 4, 2, 1 and 1, is the sum of the others.
    is_round = any(abs(power - round(power)) < 1e-4 for power in (math.log10(whole), math.log2(whole)))
    shapes = [re.sub(r"\d+", "0", labels[i]) for i in order]
    is_like_the_rest = top not in (0, len(counts) - 1) if names is None else shapes[0] in shapes[1:]
    if len(counts) < 5 or is_round or is_like_the_rest:
        _log.warning(f"{file}: {quoted(labels[top])} equals the sum of the others. If it is a total, remove it.")
        return []
    return _reported(file, [labels[top]], [top])


def _reported(file: str, labels: list[str], totals: list[int]) -> list[int]:
    _log.warning(f"{file}: left out {listing(map(quoted, labels), 5)}, the total of the other rows.")
    return totals


class RecordFile:
    """Records in a file that has no name, and is removed with this object."""

    def __init__(self) -> None:
        self.dtype, self.count = np.dtype([]), 0
        self._lock = threading.Lock()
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


def spool(log: Log) -> tuple[RecordFile, pa.Array, np.ndarray | None, int]:
    """The requests in a temporary file, each item's name and size, and how many clients stay at fixed places."""
    file, largest, requests, deletions = RecordFile(), np.zeros(0), 0, 0
    for rows in log:
        file.write(file.count, records := _records(log, rows))
        largest = _with_sizes(largest, log, rows)
        requests += int(rows["repeats"].clip(0).sum()) if "repeats" in rows else len(records)
        deletions += int(np.count_nonzero(rows.get("is_deletion", False)))
    _check_count(log, requests + int(log.viewings["repeats"].sum()))
    if log.roles.size is not None or len(log.viewings):
        _complete(file, log.viewings, None if log.roles.size is None else _item_sizes(log, largest)[0])
    names, codes, clients = log.item_names(), np.arange(len(log.items)), len(log.clients)
    if log.times:
        log.times.report(log.rows)
    steps_back = log.times and log.times.steps_back
    if steps_back or "repeats" in (file.dtype.names or ()):
        parts = _in_time_order(file) if steps_back else (part for _, part in file.parts())
        file, codes, clients = _written_out(parts, len(codes), clients, deletions)
        names = _with_versions(take(names, codes), codes)
    log.report(file.count, len(names), clients)
    return file, names, _reported_sizes(log, largest, codes), _usable_clients(log, clients)


def _records(log: Log, rows: Rows) -> Records:
    if (repeats := rows.get("repeats")) is not None:
        for row in np.flatnonzero((repeats % 1 > 0) | (repeats > limits.MAX_LINES))[:1].tolist():
            problem = f"is not a whole number of up to {limits.MAX_LINES:,} repeats. Give --count-column none."
            raise InputError(log.table.complaint(rows["line"][row], log.roles.count or 0, f"{repeats[row]:g}", problem))
    if "is_part" in rows:
        rows["repeats"] = np.where(rows["is_part"], 0, rows.get("repeats", 1))
    if "is_deletion" in rows:
        rows["repeats"] = np.where(rows["is_deletion"], _DELETION, rows.get("repeats", 1))
    return _packed(rows, _FIELDS | {"repeats": "i4"})


def _packed(rows: Rows, fields: dict[str, str]) -> Records:
    records = np.empty(len(rows["item"]), [(name, kind) for name, kind in fields.items() if name in rows])
    for name in fields.keys() & rows:
        records[name] = rows[name]
    return records


def _check_count(log: Log, requests: int) -> None:
    if not requests:
        raise InputError(f"{log.table.name} has no request to count: no row reads an item. Give another file.")
    if requests > limits.MAX_LINES:
        raise InputError(
            f"{log.table.name} stands for {requests:,} requests with its repeats, and the limit is "
            f"{limits.MAX_LINES:,}. Give a shorter log, or --count-column none."
        )


def _usable_clients(log: Log, clients: int) -> int:
    """How many clients to keep at fixed places. A lone one is far more often a proxy than a person."""
    if log.roles.place:
        return clients
    name, is_given = log.table.name, "client" in log.roles.given
    if clients == 1 and not is_given:
        column = log.roles.forwarded if log.roles.client is None else log.roles.client
        _log.warning(
            f"{name}: the only client is probably a proxy, so each request arises at a place of its own. To keep them "
            f"all at one place, give --client-column {log.table.argument(column or 0)}."
        )
        return 0
    if 1 < clients <= _FEW_CLIENTS and log.rows >= _MANY_REQUESTS and not is_given:
        _log.warning(
            f"{name}: all requests arise at {clients} places, one for each client. If those are proxies, give "
            "--client-column none."
        )
    if unknown := log.counted["no client"]:
        _log.info(f"{name}: {unknown:,} rows name no client, so each arises at a place of its own.")
    return clients


def _complete(file: RecordFile, viewings: Records, sizes: np.ndarray | None) -> None:
    """The earliest part of a viewing becomes its request. Where no bytes are logged, the whole item was sent."""
    viewings = viewings.take(np.argsort(viewings["row"]))
    rows = viewings["row"].copy()
    for first, part in file.parts():
        part, own = part.copy(), viewings[slice(*np.searchsorted(rows, [first, first + len(part)]))]
        if len(own):
            part["repeats"][own["row"] - first] = own["repeats"]
        if sizes is not None:
            own = own[own["sent"] > 0]
            part["sent"] = np.where(np.isnan(part["sent"]), sizes[part["item"]], part["sent"])
            part["sent"][own["row"] - first] = own["sent"]
        file.write(first, part)


def _in_time_order(file: RecordFile) -> Iterator[Records]:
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
    for firsts, stops in pairwise(np.transpose(starts)):
        pieces = [file.read(first, stop - first) for first, stop in zip(firsts, stops, strict=True)]
        # As bytes, since NumPy copies records one field at a time.
        records = np.concatenate([piece.view(np.uint8) for piece in pieces]).view(file.dtype)
        yield records.take(np.argsort(records["time"], kind="stable"))


def _written_out(
    parts: Iterator[Records], items: int, clients: int, deletions: int
) -> tuple[RecordFile, np.ndarray, int]:
    """The requests that the rows stand for, the old code of each item, and the number of clients.

    Items and clients are numbered anew, so that the result is that of a file which was written in time order.
    """
    file, origin = RecordFile(), None
    item_numbers, client_numbers = np.full(items + deletions, -1, np.int32), np.full(clients, -1, np.int32)
    # Each deletion starts a version of its item, which takes the next code after those of the items.
    version_of_item, item_of_version = np.arange(items), [np.arange(items)]
    for part in parts:
        rows = {name: part[name].copy() for name in part.dtype.names or ()}
        if deletions:
            item_of_version.append(_split_at_deletions(rows, version_of_item, sum(map(len, item_of_version))))
        if "repeats" in rows:
            rows = {name: values[rows["repeats"] > 0] for name, values in rows.items()}
        if not len(rows["item"]):
            continue
        rows["item"] = _renumbered(rows["item"], item_numbers)
        if "client" in rows:
            is_known = rows["client"] >= 0
            rows["client"][is_known] = _renumbered(rows["client"][is_known], client_numbers)
        if "time" in rows:
            origin = rows["time"][0] if origin is None else origin
            rows["time"] -= origin
        records = _packed(rows, _FIELDS)
        for requests in _repeated(records, rows["repeats"]) if "repeats" in rows else [records]:
            file.write(file.count, requests)
    in_order = np.argsort(item_numbers)[np.count_nonzero(item_numbers < 0) :]
    return file, np.concatenate(item_of_version)[in_order], int(np.count_nonzero(client_numbers >= 0))


def _split_at_deletions(rows: Rows, version_of_item: np.ndarray, versions: int) -> np.ndarray:
    """Puts each row's version in place of its item. Returns the items of the versions that these rows start."""
    item = rows["item"].astype(np.int64) << 32
    item_and_row = item | np.arange(len(item))
    deletions = np.sort(item_and_row[rows["repeats"] == _DELETION])
    before = np.searchsorted(deletions, item_and_row)
    is_deleted = before > np.searchsorted(deletions, item)
    rows["item"] = np.where(is_deleted, versions + before - 1, version_of_item[rows["item"]])
    np.maximum.at(version_of_item, deletions >> 32, versions + np.arange(len(deletions)))
    return deletions >> 32


def _renumbered(codes: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The `numbers` of these codes. Those that still have -1 take the next ones, as they come."""
    new = as_numpy(from_numpy(codes[numbers[codes] < 0]).unique())
    numbers[new] = numbers.max(initial=-1) + 1 + np.arange(len(new))
    return numbers[codes]


def _repeated(records: Records, repeats: np.ndarray) -> Iterator[Records]:
    """In parts, since one row may stand for millions."""
    ends = np.cumsum(repeats, dtype=np.int64)
    for first in range(0, ends[-1], RECORDS_AT_ONCE):
        yield records.repeat(np.diff(ends.clip(first, first + RECORDS_AT_ONCE), prepend=first))


def _with_versions(names: pa.Array, codes: np.ndarray) -> pa.Array:
    """A name that comes back after its deletion is like `key (2)`."""
    if (most := np.bincount(codes).max()) == 1:
        return names
    order = np.argsort(codes, kind="stable")
    earlier = np.empty(len(codes), np.intp)
    earlier[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return joined([names, take(as_arrow(["", *(f" ({n})" for n in range(2, most + 1))]), earlier)], "")
