"""The rows of any log as numbered requests, in memory that follows its distinct items, clients and viewings."""

import hashlib
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.cells import as_arrow, as_text, is_text
from gec_jax.files.columns import RowBatch, Table, TextColumn, is_not_in_bytes, stated_bytes, words
from gec_jax.files.delimited import report_cut, text_bytes
from gec_jax.files.log_columns import LogColumns
from gec_jax.files.log_formats import Times, columns_named, joined, operation_named, plain_numbers, status_named
from gec_jax.files.notations import MISSING
from gec_jax.files.output import LineCount, listing, quoted
from gec_jax.settings.units import BYTE_UNITS, parse_bytes

_log = logging.getLogger("gec_jax")
ROWS_AT_ONCE = 2**18
_UNKNOWN = ("", "-", "?", "null", "NULL", "None", "NaN", "nan", "NA", "N/A", "n/a", "\\N", "unknown")
_LONGEST_PAUSE = 1800.0
# A `pair` is a client and an item. The `row` and the `repeats` are those of the earliest part.
_VIEWING = np.dtype([("pair", "i8"), ("start", "f8"), ("end", "f8"), ("sent", "f8"), ("row", "i8"), ("repeats", "f8")])
_WITH_UNIT = re.compile(r"(.*\d) ?([^\W\d]+)")
_USUAL_PORT = re.compile(r"\.?(:80|:443)?$")
_WITH_PORT = r"^(\d+\.\d+\.\d+\.\d+):\d+$|^\[([^\]]+)\](?::\d+)?$"
_FIRST_ADDRESS = r"""^[\["' ]*(?:(?:-|unknown|null)\b|-|(?P<found>[^\s,"'\]+%]*))"""
_DEGREES = {"lon": ("EW", -180, 360), "lat": ("NS", -90, 90)}
_MIX, _STIR = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)
_LOW_BYTES = np.array([256**count - 1 for count in range(9)], np.uint64)
_LONG_NAME = 512
_ALL_READS = "To count every row as a read, give --operation-column none."
# What is said of the rows that were left out, or not taken at face value.
_NOTES = {
    "failed": "left out {rows} requests that failed.",
    "method": "left out {rows} requests that were neither GET nor HEAD.",
    "range": "{rows} requests are for a range of bytes. Each range is an item of its own.",
    "query": "{rows} requests keep their query strings. To drop them, give --item-column {path}.",
    "part": "{rows} partial answers (206) have no range. One client's parts of one file are one request.",
    "no client": "{rows} rows name no client, so each arises at a place of its own.",
}
_WARNINGS = {
    "write": "left out {rows} writes ({texts}), which leave stored copies valid. " + _ALL_READS,
    "delete": "{rows} rows delete an item ({texts}). In a trace, later requests are for a new one. " + _ALL_READS,
    "unknown": "{rows} rows have an unknown operation ({texts}) and count as reads.",
    "unnamed": "left out {rows} rows without an item: {lines}.",
    "cut": "{rows} URLs were cut after the question mark, so each is an item of its own and a miss. To see which "
    "repeat, set strip_query_terms off in Squid.",
    "lone part": "{rows} partial answers (206) name no client, and are taken as one client's. That may understate "
    "the hit rate. Log the client or the Range header.",
}

Rows = dict[str, np.ndarray]
"""Consecutive rows. Each has its `item`, and those of these that the log gives:

`client`, `place`: numbered from 0 as they first come, like the items, or -1 if unknown.
`time`: seconds from the first row.
`size`, `sent`: the bytes of the item, and those that were sent in answer. NaN if the row does not tell.
`repeats`: how many requests the row stands for. It is 0 for a part of one of the `viewings`, and -1 for a deletion.
`line`: with a column of counts.
"""


class Log:
    """The rows of a table that a cache could serve. They can be iterated once, while the file is open.

    After that, each item has its `counts` of requests and its `largest` size, which is NaN if no row tells it.
    """

    def __init__(self, columns: LogColumns, *, is_trace: bool) -> None:
        table, item = columns.table, columns.item or 0
        self.table, self.columns, self.rows, self._is_trace = table, columns, 0, is_trace
        self.items, self.clients, self.places = _Numbering(), _Numbering(_UNKNOWN), _Numbering(_UNKNOWN)
        self.counts, self.largest, self.viewings = np.zeros(0), np.zeros(0), np.zeros(0, _VIEWING)
        self.times = None if columns.time is None else Times(table, columns.time)
        amounts = {"size": columns.size, "sent": columns.sent, "repeats": columns.count}
        self._amounts = {k: _Amounts(table, i, are_sizes=k != "repeats") for k, i in amounts.items() if i is not None}
        self.noted: Counter[str] = Counter()  # How many rows each note is about.
        self._operations: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._hosts, self.unnamed = set[str](), LineCount()
        self._holds_counts = columns.count is not None and not is_trace
        self._is_web_log = bool(table.roles)  # Binary traces have roles too, but neither statuses nor methods.
        self._has_object_sizes = columns.size in columns_named(table, "object size")
        # By default Squid ends each URL at its question mark.
        is_proxy = "proxied" in table.roles or columns.mostly_match(item, "https?://")
        self._cuts_queries = is_proxy and not any(re.search(r"\?.", cell) for cell in table.filled(item))

    def __iter__(self) -> Iterator[Rows]:
        batches = filter(None, map(self._requests, self.table.batches(self.columns.used(), not self._holds_counts)))
        with ThreadPoolExecutor(1) as reader:  # It reads the next rows while these are numbered.
            coming = reader.submit(self._next_batches, batches)
            while some := coming.result():
                coming = reader.submit(self._next_batches, batches)
                yield self._numbered(some)
        item, sent = self.viewings["pair"].astype(np.int32), self.viewings["sent"]
        np.add.at(self.counts, item, self.viewings["repeats"])
        if not self._has_object_sizes:
            np.fmax.at(self.largest, item[sent > 0], sent[sent > 0])
        self._report_rows()
        if not self.rows:
            start = f"{self.table.name} has no request to count in column {self.table.label(self.columns.item or 0)}"
            if self.unnamed:
                raise InputError(f"{start}: it is empty. Choose another with --item-column.")
            raise InputError(f"{start}: every request failed or is not a read. Give another file.")

    def item_names(self, codes: np.ndarray) -> pa.Array:
        """A host is part of a name only if there are several. A code that comes again is like `key (2)`."""
        names = as_text(self.items.names).take(codes)
        if self.columns.item_parts and len(self._hosts) <= 1 and "item" not in self.columns.given:
            names = pc.replace_substring_regex(names, r"^[^\x00]*\x00", "")
        elif self.columns.item_parts:
            names = pc.replace_substring_regex(pc.replace_substring_regex(names, r"^-?\x00|\x00$", ""), r"\x00/?", "/")
        if (most := np.bincount(codes).max()) == 1:
            return names
        earlier = np.argsort(np.argsort(codes, kind="stable")) - np.searchsorted(np.sort(codes), codes)
        return joined([names, as_arrow(["", *(f" ({n})" for n in range(2, most + 1))]).take(earlier)], "")

    def place_labels(self) -> list[str] | None:
        return as_text(self.places.names).to_pylist() if len(self.columns.place) == 1 else None

    def place_coordinates(self) -> np.ndarray | None:
        if len(self.columns.place) != 2:
            return None
        return np.ndarray((len(self.places), 2), float, self.places.names.buffers()[1] or b"").copy()

    def report(self, requests: int, items: int, clients: int) -> None:
        """Says what the log was found to hold."""
        table, columns = self.table, self.columns
        found = {"": (requests, "request"), " for ": (items, "item"), " from ": (clients, "client")}
        found[" on "] = len(self._hosts), "host"
        parts = (f"{word}{count:,} {noun}{'s' * (count > 1)}" for word, (count, noun) in found.items() if count)
        _log.info(f"{table.name}: {''.join(parts)}.")
        if len(self._hosts) > 1 and "item" not in columns.given:
            _log.info(
                f"{table.name}: an item is a host and a path. If all hosts serve the same items, give "
                f"--item-column {table.argument(columns.item or 0)}."
            )

    def _next_batches(self, batches: Iterator[Rows]) -> list[Rows]:
        """Adding rows up goes through all items and viewings so far, so it waits for more rows as those grow."""
        some, wanted = [], max(ROWS_AT_ONCE, len(self.items) // 4 + 2 * len(self.viewings))
        while wanted > 0 and (batch := next(batches, None)):
            some.append(batch)
            wanted -= len(batch["item"])
        return some

    def _numbered(self, batches: list[Rows]) -> Rows:
        numberings, rows = {"item": self.items, "client": self.clients, "place": self.places}, {}
        for name in list(batches[0]):
            parts = [batch.pop(name) for batch in batches]
            rows[name] = np.concatenate(list(map(numberings[name].encode, parts)) if name in numberings else parts)
            if len(numberings.get(name, ())) > limits.MAX_DISTINCT_ITEMS:
                raise InputError(
                    f"{self.table.name} has more than the limit of {limits.MAX_DISTINCT_ITEMS:,} distinct {name}s. "
                    "Check that the right column is read, or give a shorter log."
                )
        if self._is_trace and "client" in rows and "place" not in rows:
            self._note("no client", rows["client"] < 0)
        if np.any(is_part := rows.pop("is_part", np.zeros(0, bool))):
            self._join_viewings(rows, np.flatnonzero(is_part))
        new = len(self.items) - len(self.counts)
        repeats = rows["repeats"].clip(0) if "repeats" in rows else None
        self.counts = np.pad(self.counts, (0, new)) + np.bincount(rows["item"], repeats, len(self.items))
        self.largest = np.append(self.largest, np.full(new, np.nan))
        if "size" in rows:
            np.fmax.at(self.largest, rows["item"], rows["size"])
        self.rows += len(rows["item"])
        return rows

    def _join_viewings(self, rows: Rows, at: np.ndarray) -> None:
        """One client's partial answers from one file are a viewing, until a long pause. They may come in any order."""
        if self._holds_counts:
            raise InputError(
                f"{self.table.name}, {self.table.row_word} {rows['line'][at[0]]} counts partial answers (206), many "
                "of which may be one viewing. Give the log itself, or count viewings and remove the statuses."
            )
        client = rows["client"][at] if "client" in rows else np.full(len(at), -1)
        self.noted.update({"part": len(at), "lone part": np.count_nonzero(client < 0)})
        parts = np.zeros(len(at), _VIEWING)
        parts["pair"], parts["row"] = client.astype(np.int64) << 32 | rows["item"][at], self.rows + at
        parts["start"] = parts["end"] = rows["time"][at] if "time" in rows else 0
        parts["sent"] = np.nan_to_num(rows["sent"][at]) if "sent" in rows else 0
        parts["repeats"], rows["repeats"][at] = rows["repeats"][at], 0
        parts = np.concatenate([self.viewings, parts])  # Each earlier viewing joins in as one long part.
        parts = parts.take(np.lexsort((parts["start"], parts["pair"])))
        is_new_pair = np.append(True, np.diff(parts["pair"]) != 0)
        # Complex numbers compare by their real parts first, so this is the latest end so far within each pair.
        end = np.maximum.accumulate(np.cumsum(is_new_pair) + 1j * parts["end"]).imag
        firsts = np.flatnonzero(is_new_pair | (parts["start"] - np.roll(end, 1) > _LONGEST_PAUSE))
        self.viewings = parts.take(firsts)
        self.viewings["end"] = np.maximum.reduceat(parts["end"], firsts)
        self.viewings["sent"] = np.add.reduceat(parts["sent"], firsts)

    def _note(self, kind: str, rows: np.ndarray) -> np.ndarray:
        self.noted[kind] += int(np.count_nonzero(rows))
        return rows

    def _requests(self, batch: RowBatch) -> Rows:
        """The rows that are kept, with items, clients and places still by name."""
        table, columns = self.table, self.columns
        kept, status = np.ones(len(batch.lines), bool), np.zeros(len(batch.lines), int)
        if batch.may_be_cut and not self._holds_counts and self._ends_too_soon(batch):
            report_cut(table.name, batch.lines[-1])
            kept[-1] = False
        if columns.status is not None:
            texts = table.text_column(batch, columns.status)
            status = np.array(list(map(self._status, texts.texts)))[texts.codes]
            kept &= ~self._note("failed", status >= 400)
        is_head, is_deletion, is_read = self._read_operations(batch, kept)
        kept &= is_read | (is_deletion & self._is_trace)
        if columns.item is not None:
            is_unnamed = kept & _is_empty(batch.cells[columns.item])
            self.unnamed.add(*batch.lines[is_unnamed].tolist())
            # Among counts, such a row may be their total.
            kept &= ~self._note("unnamed", is_unnamed & (not self._holds_counts))
        if not kept.any():
            return {}
        batch, status = batch if kept.all() else batch.take(np.flatnonzero(kept)), status[kept]

        names, is_range, is_part = self._names_and_ranges(batch, status)
        rows = {"item": names} | {name: amounts.read(batch) for name, amounts in self._amounts.items()}
        if columns.count is not None:
            rows["line"] = batch.lines
        if columns.status is not None or columns.operation is not None:
            rows["repeats"] = np.where(is_deletion[kept], -1, rows.get("repeats", 1))
            rows["is_part"] = is_part & ~is_deletion[kept]
        if columns.client is not None or columns.forwarded is not None:
            rows["client"] = _clients(table, batch, columns.client, columns.forwarded)
        if len(columns.place) == 2:
            rows["place"] = _positions(table, batch, columns.place)
        elif columns.place:
            rows["place"] = _labels(batch.cells[min(columns.place.values())])
        if "size" in rows and not self._holds_counts:
            rows |= self._size_and_sent(rows, is_range, has_no_body=(status == 304) | is_head[kept])
        if self.times:
            rows["time"] = self.times.read(batch)
        return rows

    def _ends_too_soon(self, batch: RowBatch) -> bool:
        """Whether the file's last cell was cut: a time with too few digits, or the start of the longer names."""
        last = len(self.table.header) - 1
        if not last or last not in (self.columns.item, self.columns.time) or not is_text(batch.cells[last]):
            return False
        text, earlier = batch.cells[last][-1].as_py(), batch.cells[last][:-1]
        if last == self.columns.time:
            return len(earlier) > 0 and len(text.partition(".")[0]) < len(earlier[-1].as_py().partition(".")[0])
        names = pa.concat_arrays([as_arrow([row[last] for row in self.table.sample[:-1]]), earlier])
        shapes = pc.replace_substring_regex(names.filter(pc.starts_with(names, text)), r"\d+", "0").unique().to_pylist()
        return len(self.table.sample) > 20 and bool(shapes) and re.sub(r"\d+", "0", text) not in shapes

    def _status(self, text: str) -> int:
        """A server writes a status such as 000 where it gave no answer."""
        return 500 if self._is_web_log and not text.startswith(("1", "2", "3", "-")) else status_named(text)

    def _read_operations(self, batch: RowBatch, kept: np.ndarray) -> np.ndarray:
        """Which rows are answered without a body, which delete, and which read. Those that are `kept` are counted."""
        if self.columns.operation is None or self.columns.item is None:
            return np.repeat([[False], [False], [True]], len(kept), axis=1)
        column = self.table.text_column(batch, self.columns.operation)
        kinds = list(map(operation_named, column.texts))
        if self.columns.operation in columns_named(self.table, "method"):
            reads = {("get",): "read", ("head",): "head", (): "read"}
            kinds = [
                reads.get(words(text), "method") if text or not self._is_web_log else "method" for text in column.texts
            ]
        for kind, text, rows in zip(kinds, column.texts, np.bincount(column.codes, kept).astype(int), strict=True):
            self.noted[kind] += rows
            if rows and len(self._operations[kind]) < 100:
                self._operations[kind][text] += rows
        groups = ["head"], ["delete"], ["read", "head", "unknown"]
        return np.array([np.isin(kinds, group) for group in groups])[:, column.codes]

    def _names(self, batch: RowBatch) -> pa.Array:
        columns, item, cells = self.columns, self.columns.item, dict(batch.cells)
        if item is None:  # Each line is an item.
            return pa.array(batch.lines)
        if self._cuts_queries:
            is_cut = pc.ends_with(cells[item], "?")
            self._note("cut", np.asarray(is_cut))
            cells[item] = pc.if_else(is_cut, joined([cells[item], pa.array(batch.lines)], " line "), cells[item])
        elif "path" in self.table.header and item == self.table.roles.get("item"):
            self._note("query", np.asarray(pc.match_substring(cells[item], "?")))
        if columns.host is not None:
            column = self.table.text_column(batch, columns.host)
            # A site is the same over HTTP and HTTPS, and in any case of letters.
            hosts = ["" if text.lower() in MISSING else _USUAL_PORT.sub("", text.lower()) for text in column.texts]
            self._hosts.update(filter(None, hosts))
            cells[columns.host] = as_arrow(hosts).take(column.codes)
        if not columns.item_parts:
            return as_text(cells[item]) if columns.byte_range or self._holds_counts else _labels(cells[item])
        # No text file holds a zero byte, so parts cannot run together. A row of totals may have no name at all.
        names, own = joined([cells[part] for part in columns.item_parts], "\0"), as_text(cells[item])
        return pc.if_else(pc.not_equal(own, ""), names, own)

    def _names_and_ranges(self, batch: RowBatch, status: np.ndarray) -> tuple[pa.Array, np.ndarray, np.ndarray]:
        """The names with the range of each partial answer after them, which rows have one, and which lack it."""
        names = self._names(batch)
        if not (columns := self.columns.byte_range):
            return names, np.zeros(len(status), bool), status == 206
        pattern = r"(?:bytes[= ]|^)(?P<found>\d+-\d*|-\d+)|$" if len(columns) == 1 else r"^(?P<found>\d+-\d*)|$"
        ranges = pc.extract_regex(joined([batch.cells[i] for i in columns], "-"), pattern).field("found")
        # A server may answer a request for a range with the whole item.
        is_range = np.isin(status, (206, 304)) | (self.columns.status is None)
        is_range = self._note("range", is_range & ~np.asarray(pc.is_in(ranges, as_arrow(["", "0-"]))))
        names = pc.if_else(is_range, joined([names, ranges], " bytes="), names)
        return names, is_range, (status == 206) & _is_empty(ranges)

    def _size_and_sent(self, rows: Rows, is_range: np.ndarray, has_no_body: np.ndarray) -> Rows:
        """A range is as large as what was sent of it. An answer without a body says nothing about its item's size."""
        logged, sent = rows["size"], rows.get("sent", rows["size"])
        # Unless sizes are the objects' own, a server then logs 0, or the size of its headers.
        is_void = ~(logged > 0) if self._has_object_sizes else self._is_web_log or self.columns.operation is not None
        size = np.where(has_no_body & is_void, np.nan, np.where(is_range, sent, logged))
        sent = np.fmax(sent, 0) if self._is_web_log else sent  # A server writes a dash where it sent nothing.
        return {"size": size, "sent": np.where(has_no_body, 0, sent)}

    def _report_rows(self) -> None:
        table, columns = self.table, self.columns
        has_hosts = len(self._hosts) > 1 and columns.host is not None
        path = f"{table.argument(columns.host or 0)}+path" if has_hosts else "path"
        for kind, note in (_NOTES | _WARNINGS).items():
            if rows := self.noted[kind]:
                texts = listing((quoted(text) for text, _ in self._operations[kind].most_common()), 5)
                note = note.format(rows=f"{rows:,}", texts=texts, path=path, lines=f"{table.row_word} {self.unnamed}")
                _log.log(logging.WARNING if kind in _WARNINGS else logging.INFO, f"{table.name}: {note}")


def _is_empty(cells: pa.Array) -> np.ndarray:
    return np.asarray(pc.equal(cells, "") if is_text(cells) else cells.is_null(nan_is_null=True))


class _Amounts:
    """A column of counts, or of sizes in bytes whatever unit its name or a cell states. A missing size is NaN."""

    def __init__(self, table: Table, column: int, *, are_sizes: bool) -> None:
        if are_sizes and is_not_in_bytes(table.header[column]):
            raise InputError(f"{table.name}: column {table.label(column)} is not in bytes. Convert it to them.")
        self._table, self._column, self._are_sizes = table, column, are_sizes
        self._unit = BYTE_UNITS.get(stated_bytes(table.header[column]) or "", 1)
        # The first rows that had to be parsed. They are parsed again with later ones, which then keep their marks.
        self._examples: list[RowBatch] = []

    def read(self, batch: RowBatch) -> np.ndarray:
        cells = batch.cells[self._column]
        values = plain_numbers(cells, are_digits=True)
        if values is None or np.any((values < 0) | np.isinf(values) | (np.isnan(values) & (not self._are_sizes))):
            rows = RowBatch.joined([*self._examples, RowBatch(batch.lines, {self._column: as_text(cells)})])
            values = self._parsed(self._table.text_column(rows, self._column))[-len(cells) :]
            self._examples = self._examples or [rows.take(np.arange(min(len(cells), 10_000)))]
        return np.ceil((np.minimum(values, 1e100) * self._unit).round(4)) if self._are_sizes else values

    def _parsed(self, column: TextColumn) -> np.ndarray:
        if not self._are_sizes:
            column.refuse([text.lower() in MISSING for text in column.texts], "is not a count. Correct or remove it.")
            return column.numbers(counts=True)
        cells = [stated.groups() if (stated := _WITH_UNIT.fullmatch(text)) else (text, "") for text in column.texts]
        numbers, names = zip(*cells, strict=True)
        known = {name: parse_bytes("1" + re.sub("(?i)^bytes?$", "B", name)) for name in {*names}} | {"": self._unit}
        units = np.array([known[name] or 0 for name in names], float)
        column.refuse(units == 0, "is not a size. Write bytes, or add a unit such as kB, MB or MiB.")
        values = column.numbers(numbers, counts=bool(np.all(units == 1)))
        if not self._examples and np.all(units == 1) and (broken := np.flatnonzero(values % 1 > 0)).size:
            problem = f"was read as {values[broken[0]]:g} bytes. For another unit, name the column like size_mb."
            _log.warning(column.error(broken[0], problem))
        return np.minimum(values, 1e100) * units[column.codes] / self._unit


def _clients(table: Table, batch: RowBatch, client: int | None, forwarded: int | None) -> pa.Array:
    """A client is the first forwarded address if there is one. A port is no part of an address."""
    names = None if client is None else batch.cells[client]
    if forwarded is not None:
        first = pc.extract_regex(as_text(batch.cells[forwarded]), _FIRST_ADDRESS).field("found")
        names = first if names is None else pc.if_else(pc.not_equal(first, ""), first, as_text(names))
    sample = [cell for column in (client, forwarded) if column is not None for cell in table.filled(column)]
    has_ports = any(re.match(r"\d+\.\d+\.\d+\.\d+:\d|\[[0-9a-f:]+\]", cell) for cell in sample)
    return pc.replace_substring_regex(names, _WITH_PORT, r"\1\2") if has_ports else _labels(names)


def _labels(cells: pa.Array) -> pa.Array:
    """Names as text, but integers as they are, since those are numbered sooner."""
    return cells if pa.types.is_integer(cells.type) else as_text(cells)


def _positions(table: Table, batch: RowBatch, axes: dict[str, int]) -> pa.Array:
    """Each row's two coordinates as one value of 16 bytes, which is null if either is missing."""
    pairs = np.column_stack([_coordinates(table, batch, column, axis) for axis, column in axes.items()])
    return pa.array(pairs.view("S16").ravel(), pa.binary(16), mask=np.isnan(pairs).any(axis=1))


def _coordinates(table: Table, batch: RowBatch, column: int, axis: str) -> np.ndarray:
    hemispheres, low, high = _DEGREES.get(axis, ("", -1e15, 1e15))
    values = plain_numbers(batch.cells[column], are_digits=not hemispheres and table.decimal == ",")
    if values is None:
        values = table.text_column(batch, column).numbers(signed=True, hemispheres=hemispheres)
    for row in np.flatnonzero((values < low) | (values > high)):
        problem = f"is out of range for {axis}. Give a number from {low:g} to {high:g}."
        raise table.text_column(batch, column).error(row, problem)
    return values


class _Numbering:
    """Numbers values from 0 in the order in which they first come. A null, or a text that is `unknown`, is -1.

    This is a hash table, because Arrow's cannot be kept from one batch to the next: with `dictionary_encode` on the
    known values and three times as many new rows, five million requests took 1.4 to 1.5 times as long to read. A value
    is known by a fingerprint of 128 bits, since comparing whole names would take half as long again.
    """

    def __init__(self, unknown: Sequence[str] = ()) -> None:
        self._unknown, self._count, self._names = unknown, 0, list[pa.Array]()
        self._slots = np.full(1, -1, np.int32)  # The code in each slot of the table.
        self._prints = np.zeros((1, 2), np.uint64)  # By code.

    def __len__(self) -> int:
        return max(0, self._count - len(self._unknown))

    @property
    def names(self) -> pa.Array:
        """The values so far, by code."""
        return pa.concat_arrays(self._names)[len(self._unknown) :]

    def encode(self, names: pa.Array) -> np.ndarray:
        if not self._names:  # What is unknown takes the first codes. Typed values have no spelling for it.
            self._unknown = self._unknown if is_text(names) else ()
            self._codes(as_arrow(self._unknown) if is_text(names) else names[:0])
        if not names.null_count:
            return np.maximum(self._codes(names) - len(self._unknown), -1)
        codes = np.full(len(names), -1, np.int32)
        codes[np.asarray(names.is_valid())] = self.encode(names.drop_null())
        return codes

    def _codes(self, names: pa.Array) -> np.ndarray:
        prints, known = _fingerprints(names), self._count
        if 2 * (known + len(names)) > len(self._slots):
            self._slots = np.full(2 ** (4 * (known + len(names))).bit_length(), -1, np.int32)
            earlier, self._prints = self._prints[:known], np.zeros((len(self._slots) // 2, 2), np.uint64)
            self._enter(earlier, 0)
        # Collisions are resolved by linear probing.
        places, waiting = self._places(prints), np.arange(len(names))
        codes = found = self._slots.take(places)
        while waiting.size:
            differences = self._prints.take(found, axis=0) ^ prints.take(waiting, axis=0)
            waiting = waiting[(found >= 0) & (differences[:, 0] | differences[:, 1] != 0)]
            places[waiting] += 1
            found = codes[waiting] = self._slots.take(places[waiting], mode="wrap")
        fresh = np.flatnonzero(codes < 0)
        distinct = names.take(fresh).dictionary_encode()
        codes[fresh] = known + np.asarray(distinct.indices)
        self._names.append(distinct.dictionary)
        self._enter(_fingerprints(distinct.dictionary), known)
        return codes

    def _enter(self, prints: np.ndarray, first: int) -> None:
        self._count = first + len(prints)
        self._prints[first : self._count] = prints
        codes, places = np.arange(first, self._count), self._places(prints)
        while codes.size:
            is_free = self._slots[places] < 0
            self._slots[places[is_free]] = codes[is_free]
            waiting = self._slots[places] != codes
            codes, places = codes[waiting], (places[waiting] + 1) % len(self._slots)

    def _places(self, prints: np.ndarray) -> np.ndarray:
        return (prints[:, 1] >> np.uint64(32)).astype(np.intp) & (len(self._slots) - 1)


def _fingerprints(names: pa.Array) -> np.ndarray:
    """Two words for each name: its state after mixing in eight bytes at a time, and a digest of all its states."""
    if pa.types.is_integer(names.type):
        values = np.asarray(names).astype(np.uint64)
        mixed = ~values * _MIX  # Inverted, so that 0 does not get the fingerprint of empty text.
        return np.column_stack([values, (mixed ^ mixed >> np.uint64(32)) * _STIR])
    text, offsets = text_bytes(names if is_text(names) else names.cast(pa.large_binary()))
    words = np.ndarray(len(text) + 1, np.uint64, np.concatenate([text, np.zeros(8, np.uint8)]), strides=(1,))
    start, left = offsets[:-1], np.diff(offsets)
    state, digest = left.astype(np.uint64) * _STIR, np.zeros(len(names), np.uint64)
    for row in np.flatnonzero(left > _LONG_NAME).tolist():
        state[row], digest[row] = np.frombuffer(hashlib.sha256(names[row].as_buffer()).digest(), np.uint64)[:2]
        left[row] = 0
    rows: slice | np.ndarray = slice(None)
    while left.size:
        mixed = (state[rows] ^ (words[start] & _LOW_BYTES.take(left, mode="clip"))) * _MIX
        mixed ^= mixed >> np.uint64(32)
        state[rows], digest[rows] = mixed, (digest[rows] + mixed) * _STIR
        start, left = start + 8, left - 8
        if left.min() <= 0:
            longer = np.flatnonzero(left > 0)
            start, left, rows = start[longer], left[longer], longer if isinstance(rows, slice) else rows[longer]
    return np.column_stack([state, digest])
