"""The rows of any log as numbered requests, in memory that follows its distinct items, clients and viewings."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.arrays import Numbering, as_arrow, as_numpy, from_numpy, is_text, joined, take
from gec_jax.files.columns import RowBatch, words
from gec_jax.files.delimited import report_cut
from gec_jax.files.formats import as_text
from gec_jax.files.log_cells import Amounts, Times, clients, labels, operation_named, positions, status_named, texts_of
from gec_jax.files.log_columns import LogColumns
from gec_jax.files.log_formats import columns_named
from gec_jax.files.notations import MISSING
from gec_jax.files.output import LineCount, listing, quoted

_log = logging.getLogger("gec_jax")
ROWS_AT_ONCE = 2**18
_UNKNOWN = ("", "-", "?", "null", "NULL", "None", "NaN", "nan", "NA", "N/A", "n/a", "\\N", "unknown")
_LONGEST_PAUSE = 1800.0
# A `pair` is a client and an item. The `row` and the `repeats` are those of the earliest part.
_VIEWING = np.dtype([("pair", "i8"), ("start", "f8"), ("end", "f8"), ("sent", "f8"), ("row", "i8"), ("repeats", "f8")])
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
        self.items, self.clients, self.places = Numbering(), Numbering(_UNKNOWN), Numbering(_UNKNOWN)
        self.counts, self.largest, self.viewings = np.zeros(0), np.zeros(0), np.zeros(0, _VIEWING)
        self.times = None if columns.time is None else Times(table, columns.time)
        amounts = {"size": columns.size, "sent": columns.sent, "repeats": columns.count}
        self._amounts = {k: Amounts(table, i, are_sizes=k != "repeats") for k, i in amounts.items() if i is not None}
        self.noted: Counter[str] = Counter()  # How many rows each note is about.
        self._operations: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._hosts, self._unnamed = set[str](), LineCount()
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
            if self._unnamed:
                raise InputError(f"{start}: it is empty. Choose another with --item-column.")
            raise InputError(f"{start}: every request failed or is not a read. Give another file.")

    def item_names(self, codes: np.ndarray) -> pa.Array:
        """A host is part of a name only if there are several. A code that comes again is like `key (2)`."""
        names = take(as_text(self.items.names), codes)
        if self.columns.item_parts and len(self._hosts) <= 1 and "item" not in self.columns.given:
            names = pc.replace_substring_regex(names, r"^[^\x00]*\x00", "")
        elif self.columns.item_parts:
            names = pc.replace_substring_regex(pc.replace_substring_regex(names, r"^-?\x00|\x00$", ""), r"\x00/?", "/")
        if (most := np.bincount(codes).max()) == 1:
            return names
        earlier = np.argsort(np.argsort(codes, kind="stable")) - np.searchsorted(np.sort(codes), codes)
        return joined([names, take(as_arrow(["", *(f" ({n})" for n in range(2, most + 1))]), earlier)], "")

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
            texts = texts_of(table, batch, columns.status)
            status = np.array(list(map(self._status, texts.texts)))[texts.codes]
            kept &= ~self._note("failed", status >= 400)
        is_head, is_deletion, is_read = self._read_operations(batch, kept)
        kept &= is_read | (is_deletion & self._is_trace)
        if columns.item is not None and not self._holds_counts:
            is_unnamed = self._note("unnamed", kept & _is_empty(batch.cells[columns.item]))
            self._unnamed.add(*batch.lines[is_unnamed].tolist())
            kept &= ~is_unnamed
        if not kept.any():
            return {}
        batch, status = batch if kept.all() else batch.take(np.flatnonzero(kept)), status[kept]

        names, is_range, is_part = self._with_ranges(self._names(batch), batch, status)
        rows = {"item": names} | {name: amounts.read(batch) for name, amounts in self._amounts.items()}
        if columns.count is not None:
            rows["line"] = batch.lines
        if columns.status is not None or columns.operation is not None:
            rows["repeats"] = np.where(is_deletion[kept], -1, rows.get("repeats", 1))
            rows["is_part"] = is_part & ~is_deletion[kept]
        if columns.client is not None or columns.forwarded is not None:
            rows["client"] = clients(table, batch, columns.client, columns.forwarded)
        if len(columns.place) == 2:
            rows["place"] = positions(table, batch, columns.place)
        elif columns.place:
            rows["place"] = labels(batch.cells[min(columns.place.values())])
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
        column = texts_of(self.table, batch, self.columns.operation)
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
            return from_numpy(batch.lines)
        if self._cuts_queries:
            is_cut = pc.ends_with(cells[item], "?")
            self._note("cut", as_numpy(is_cut))
            cells[item] = pc.if_else(
                is_cut, joined([cells[item], as_text(from_numpy(batch.lines))], " line "), cells[item]
            )
        elif "path" in self.table.header and item == self.table.roles.get("item"):
            self._note("query", as_numpy(pc.match_substring(cells[item], "?")))
        if columns.host is not None:
            column = texts_of(self.table, batch, columns.host)
            # A site is the same over HTTP and HTTPS, and in any case of letters.
            hosts = [
                "" if text in MISSING else re.sub(r"\.?(:80|:443)?$", "", text) for text in map(str.lower, column.texts)
            ]
            self._hosts.update(filter(None, hosts))
            cells[columns.host] = take(as_arrow(hosts), column.codes)
        if not columns.item_parts:
            return as_text(cells[item]) if columns.byte_range or self._holds_counts else labels(cells[item])
        # No text file holds a zero byte, so parts cannot run together. A row of totals may have no name at all.
        names, own = joined([as_text(cells[part]) for part in columns.item_parts], "\0"), as_text(cells[item])
        return pc.if_else(pc.binary_length(own).cast(pa.bool_()), names, own)

    def _with_ranges(
        self, names: pa.Array, batch: RowBatch, status: np.ndarray
    ) -> tuple[pa.Array, np.ndarray, np.ndarray]:
        """The names with the range of each partial answer after them, which rows have one, and which lack it."""
        if not (columns := self.columns.byte_range):
            return names, np.zeros(len(status), bool), status == 206
        pattern = r"(?:bytes[= ]|^)(?P<found>\d+-\d*|-\d+)|$" if len(columns) == 1 else r"^(?P<found>\d+-\d*)|$"
        ranges = pc.extract_regex(joined([as_text(batch.cells[i]) for i in columns], "-"), pattern).field("found")
        # A server may answer a request for a range with the whole item.
        is_range = np.isin(status, (206, 304)) | (self.columns.status is None)
        is_range = self._note("range", is_range & ~as_numpy(pc.is_in(ranges, as_arrow(["", "0-"]))))
        is_wanted = from_numpy(is_range.view(np.uint8)).cast(pa.bool_())
        return (
            pc.if_else(is_wanted, joined([names, ranges], " bytes="), names),
            is_range,
            (status == 206) & _is_empty(ranges),
        )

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
                note = note.format(rows=f"{rows:,}", texts=texts, path=path, lines=f"{table.row_word} {self._unnamed}")
                _log.log(logging.WARNING if kind in _WARNINGS else logging.INFO, f"{table.name}: {note}")


def _is_empty(cells: pa.Array) -> np.ndarray:
    return as_numpy(pc.binary_length(cells)) == 0 if is_text(cells) else as_numpy(cells.is_null(nan_is_null=True))
