"""The rows of any log as numbered requests, in memory that follows its distinct items, clients and viewings."""

import logging
import re
from collections import Counter
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.arrays import Numbering, as_arrow, as_numpy, from_numpy, is_text, joined, take
from gec_jax.files.columns import RowBatch, Table, words
from gec_jax.files.delimited import report_cut
from gec_jax.files.formats import as_text
from gec_jax.files.log_cells import (
    Amounts,
    Operation,
    Sizes,
    Times,
    clients,
    distinct,
    labels,
    operation_named,
    positions,
    status_named,
)
from gec_jax.files.log_columns import Roles
from gec_jax.files.log_formats import columns_named, mostly_match
from gec_jax.files.notations import MISSING
from gec_jax.files.output import LineCount, listing, quoted

_log = logging.getLogger("gec_jax")
BYTES_AT_ONCE = 2**23
_SEPARATOR = "\0"  # Between the parts of an item's name. No text file holds one, so parts cannot run together.
_UNKNOWN = ("", "-", "?", "null", "NULL", "None", "NaN", "nan", "NA", "N/A", "n/a", "\\N", "unknown")
_LONGEST_PAUSE = 1800.0
# A `pair` is a client and an item. The `row` and the `repeats` are those of the earliest part.
_VIEWING = np.dtype([("pair", "i8"), ("start", "f8"), ("end", "f8"), ("sent", "f8"), ("row", "i8"), ("repeats", "f8")])

Rows = dict[str, np.ndarray]
"""Consecutive rows. Each has its `item`, and those of these that the log gives:

`client`, `place`: numbered from 0 as they first come, like the items, or -1 if unknown.
`time`: seconds from the first row.
`size`, `sent`: the bytes of the item, and those that were sent in answer. NaN if the row does not tell.
`repeats`: how many requests the row stands for. With it comes its `line`, for refusals.
`is_deletion`: in a trace. Every other row is a read.
`is_part`: a partial answer without its range. It is no request of its own, but belongs to one of the `viewings`.
"""


class Log:
    """The rows of a table that a cache could serve. They can be iterated once, while the file is open."""

    def __init__(self, table: Table, roles: Roles, *, is_trace: bool) -> None:
        self.table, self.roles, self.rows = table, roles, 0
        self.items, self.clients, self.places = Numbering(), Numbering(_UNKNOWN), Numbering(_UNKNOWN)
        self.times = None if roles.time is None else Times(table, roles.time)
        self.viewings = np.zeros(0, _VIEWING)
        self.counted: Counter[str] = Counter()  # Rows of each kind that a note mentions.
        self._holds_counts = roles.count is not None and not is_trace
        self._is_web_log = bool(table.roles)  # Binary traces have roles too, but neither statuses nor methods.
        self._has_methods = roles.operation in columns_named(table, "method")
        self._keeps_deletions = is_trace and not self._has_methods
        self._cuts_queries = roles.item is not None and _cuts_queries(table, roles.item)
        amounts = {"size": (Sizes, roles.size), "sent": (Sizes, roles.sent), "repeats": (Amounts, roles.count)}
        self._amounts = {name: (kind(table, i), i) for name, (kind, i) in amounts.items() if i is not None}
        self._hosts: set[str] = set()
        self._unnamed = LineCount()
        self._operations: dict[Operation, Counter[str]] = {operation: Counter() for operation in Operation}

    def __iter__(self) -> Generator[Rows, None, None]:
        batches = filter(None, map(self._requests, self.table.batches(self.roles.columns(), not self._holds_counts)))
        with ThreadPoolExecutor(1) as reader:  # It reads the next rows while these are numbered.
            coming = reader.submit(self._next_batches, batches)
            while some := coming.result():
                coming = reader.submit(self._next_batches, batches)
                yield self._numbered(some)
        self._report_rows()
        if not self.rows:
            start = f"{self.table.name} has no request to count in column {self.table.label(self.roles.item or 0)}"
            if self._unnamed:
                raise InputError(f"{start}: it is empty. Choose another with --item-column.")
            raise InputError(f"{start}: every request failed or is not a read. Give another file.")

    def item_names(self) -> pa.Array:
        """By code. A host is part of a name only if there are several."""
        names = as_text(self.items.names)
        if not self.roles.item_parts:
            return names
        if len(self._hosts) <= 1 and "item" not in self.roles.given:
            return pc.replace_substring_regex(names, r"^[^\x00]*\x00", "")
        return pc.replace_substring_regex(pc.replace_substring_regex(names, r"^-?\x00|\x00$", ""), r"\x00/?", "/")

    def place_labels(self) -> list[str] | None:
        return as_text(self.places.names).to_pylist() if len(self.roles.place) == 1 else None

    def place_coordinates(self) -> np.ndarray | None:
        if len(self.roles.place) != 2:
            return None
        return np.ndarray((len(self.places), 2), float, self.places.names.buffers()[1] or b"").copy()

    def report(self, requests: int, items: int, clients: int) -> None:
        """Says what the log was found to hold."""
        table, item, hosts = self.table, self.roles.item or 0, len(self._hosts)
        if not hosts and re.match("https?://", table.sample[0][item]):
            in_names = pc.extract_regex(self.items.names, r"^[a-z]+://(?P<host>[^/:?]+)").drop_null()
            hosts = len(in_names.field("host").unique())
        found = f"{_counted(requests, 'request')} for {_counted(items, 'item')}"
        found += f" from {_counted(clients, 'client')}" if clients else ""
        found += f" on {_counted(hosts, 'host')}" if hosts else ""
        _log.info(f"{table.name}: {found}.")
        if hosts > 1 and self.roles.item_parts and "item" not in self.roles.given:
            _log.info(
                f"{table.name}: an item is a host and a path. If all hosts serve the same items, give "
                f"--item-column {table.argument(item)}."
            )

    def _next_batches(self, batches: Iterator[Rows]) -> list[Rows]:
        """Adding rows up goes through all items and viewings so far, so it waits for more rows as those grow."""
        rows, size = len(self.items) // 8 + 2 * len(self.viewings), BYTES_AT_ONCE
        some = []
        while (rows > 0 or size > 0) and (batch := next(batches, None)):
            some.append(batch)
            rows, size = rows - len(batch["item"]), size - sum(values.nbytes for values in batch.values())
        return some

    def _numbered(self, batches: list[Rows]) -> Rows:
        numberings, rows = {"item": self.items, "client": self.clients, "place": self.places}, {}
        for name in list(batches[0]):
            parts = [batch.pop(name) for batch in batches]
            rows[name] = numberings[name].encode(parts) if name in numberings else np.concatenate(parts)
        for name in (name for name, known in numberings.items() if len(known) > limits.MAX_DISTINCT_ITEMS):
            raise InputError(
                f"{self.table.name} has more than the limit of {limits.MAX_DISTINCT_ITEMS:,} distinct {name}s. "
                "Check that the right column is read, or give a shorter log."
            )
        if "client" in rows:
            self.counted["no client"] += int(np.count_nonzero(rows["client"] < 0))
        if (parts_at := np.flatnonzero(rows.get("is_part", False))).size:
            self._join_viewings(rows, parts_at)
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
        self.counted["parts"] += len(at)
        self.counted["parts without a client"] += int(np.count_nonzero(client < 0))
        parts = np.zeros(len(at), _VIEWING)
        parts["pair"], parts["row"] = client.astype(np.int64) << 32 | rows["item"][at], self.rows + at
        parts["start"] = parts["end"] = rows["time"][at] if "time" in rows else 0
        parts["sent"] = np.nan_to_num(rows["sent"][at]) if "sent" in rows else 0
        parts["repeats"] = rows["repeats"][at] if "repeats" in rows else 1
        parts = np.concatenate([self.viewings, parts])  # Each earlier viewing joins in as one long part.
        parts = parts.take(np.lexsort((parts["start"], parts["pair"])))
        is_new_pair = np.append(True, np.diff(parts["pair"]) != 0)
        # Complex numbers compare by their real parts first, so this is the latest end so far within each pair.
        end = np.maximum.accumulate(np.cumsum(is_new_pair) + 1j * parts["end"]).imag
        firsts = np.flatnonzero(is_new_pair | (parts["start"] - np.roll(end, 1) > _LONGEST_PAUSE))
        self.viewings = parts.take(firsts)
        self.viewings["end"] = np.maximum.reduceat(parts["end"], firsts)
        self.viewings["sent"] = np.add.reduceat(parts["sent"], firsts)

    def _requests(self, batch: RowBatch) -> Rows:
        """The rows that are kept, with items, clients and places still by name."""
        table, roles, lines, cells = self.table, self.roles, batch.lines, batch.cells
        kept = np.ones(len(lines), bool)
        if batch.may_be_cut and not self._holds_counts and self._ends_too_soon(cells):
            report_cut(table.name, lines[-1])
            kept[-1] = False
        status, operation = self._statuses(cells, kept), self._read_operations(cells, kept)
        if roles.item is not None and not self._holds_counts:
            is_unnamed = _is_empty(cells[roles.item]) & kept
            self._unnamed.add(*lines[is_unnamed].tolist())
            kept &= ~is_unnamed
        if not kept.any():
            return {}
        if not kept.all():
            cells = {column: take(values, np.flatnonzero(kept)) for column, values in cells.items()}
            lines, status, operation = lines[kept], status[kept], operation[kept]

        # Without a column of items, each line is an item.
        names = from_numpy(lines) if roles.item is None else self._names(cells, roles.item, lines)
        names, is_range, is_part = self._with_ranges(names, cells, status)
        rows = {"item": names} if roles.count is None else {"item": names, "line": lines}
        if roles.status is not None:
            rows["is_part"] = is_part & (operation != Operation.DELETE)
        if roles.client is not None or roles.forwarded is not None:
            rows["client"] = clients(table, cells, roles.client, roles.forwarded)
        if len(roles.place) == 2:
            rows["place"] = positions(table, lines, cells, roles.place)
        elif roles.place:
            rows["place"] = labels(cells[min(roles.place.values())])
        rows |= {name: amounts.read(lines, cells[column]) for name, (amounts, column) in self._amounts.items()}
        if "size" in rows and not self._holds_counts:
            rows |= self._size_and_sent(rows, is_range, has_no_body=(status == 304) | (operation == Operation.HEAD))
        if self.times and roles.time is not None:
            rows["time"] = self.times.read(lines, cells[roles.time])
        if roles.operation is not None and self._keeps_deletions:
            rows["is_deletion"] = operation == Operation.DELETE
        return rows

    def _ends_too_soon(self, cells: dict[int, pa.Array]) -> bool:
        """Whether the file's last cell was cut: a time with too few digits, or the start of the longer names."""
        last = len(self.table.header) - 1
        if not last or last not in (self.roles.item, self.roles.time) or not is_text(cells[last]):
            return False
        text, earlier = cells[last][-1].as_py(), cells[last][:-1]
        if last == self.roles.time:
            return len(earlier) > 0 and len(text.partition(".")[0]) < len(earlier[-1].as_py().partition(".")[0])
        names = pa.concat_arrays([as_arrow([row[last] for row in self.table.sample[:-1]]), earlier])
        shapes = pc.replace_substring_regex(names.filter(pc.starts_with(names, text)), r"\d+", "0").unique().to_pylist()
        return len(self.table.sample) > 20 and bool(shapes) and re.sub(r"\d+", "0", text) not in shapes

    def _statuses(self, cells: dict[int, pa.Array], kept: np.ndarray) -> np.ndarray:
        """Each row's status, or 0 where none is given. Failed requests are taken out of `kept`."""
        if self.roles.status is None:
            return np.zeros(len(kept), np.int16)
        texts, codes = distinct(cells[self.roles.status])
        status = np.array([status_named(text) or 0 for text in texts], np.int16)[codes]
        has_failed = status >= 400
        if self._is_web_log:
            has_failed = np.array([not text.startswith(("1", "2", "3", "-")) for text in texts])[codes]
        kept &= ~has_failed
        self.counted["failed"] += int(np.count_nonzero(has_failed))
        return status

    def _read_operations(self, cells: dict[int, pa.Array], kept: np.ndarray) -> np.ndarray:
        """Each row's operation. Those that are left out are taken out of `kept`."""
        if self.roles.operation is None or self.roles.item is None:
            return np.full(len(kept), Operation.READ, np.int8)
        texts, codes = distinct(cells[self.roles.operation])
        operations = list(map(self._operation, texts))
        counts = np.bincount(codes[kept], minlength=len(texts)).tolist()
        for text, operation, count in zip(texts, operations, counts, strict=True):
            seen = self._operations[operation]
            if count:
                seen[text if text in seen or len(seen) < 100 else "..."] += count
        by_row = np.array(operations, np.int8)[codes]
        kept &= (by_row != Operation.WRITE) & (self._keeps_deletions | (by_row != Operation.DELETE))
        return by_row

    def _operation(self, text: str) -> Operation:
        if not self._has_methods:
            return operation_named(text)
        if words(text) == ("head",):
            return Operation.HEAD
        is_read = words(text) == ("get",) or text == "-" or not (text or self._is_web_log)
        return Operation.READ if is_read else Operation.WRITE

    def _names(self, cells: dict[int, pa.Array], item: int, lines: np.ndarray) -> pa.Array:
        roles, parts = self.roles, dict(cells)
        if self._cuts_queries:
            is_cut = pc.ends_with(cells[item], "?")
            self.counted["cut"] += pc.sum(is_cut).as_py()
            parts[item] = pc.if_else(is_cut, joined([cells[item], as_text(from_numpy(lines))], " line "), cells[item])
        elif self._is_web_log and "path" in self.table.header and item == self.table.roles.get("item"):
            self.counted["queries"] += pc.sum(pc.match_substring(cells[item], "?")).as_py()
        if roles.host is not None:
            texts, codes = distinct(cells[roles.host])
            # A site is the same over HTTP and HTTPS, and in any case of letters.
            hosts = ["" if text.lower() in MISSING else re.sub(r"\.?(:80|:443)?$", "", text.lower()) for text in texts]
            self._hosts.update(filter(None, hosts))
            parts[roles.host] = take(as_arrow(hosts), codes)
        if not roles.item_parts:
            return as_text(parts[item]) if roles.byte_range or self._holds_counts else labels(parts[item])
        names = joined([as_text(parts[column]) for column in roles.item_parts], _SEPARATOR)
        if self._holds_counts:  # A row of totals may have no name, whatever its other parts.
            names = pc.if_else(pc.equal(pc.binary_length(as_text(cells[item])), 0), as_text(cells[item]), names)
        return names

    def _with_ranges(
        self, names: pa.Array, cells: dict[int, pa.Array], status: np.ndarray
    ) -> tuple[pa.Array, np.ndarray, np.ndarray]:
        """The names with the range of each partial answer after them, which rows have one, and which lack it."""
        if not self.roles.byte_range:
            return names, np.zeros(len(status), bool), status == 206
        ends = [as_text(cells[column]) for column in self.roles.byte_range]
        texts, codes = distinct(joined(ends, "-"))
        pattern = r"(?:bytes[= ]|^)(\d+-\d*|-\d+)" if len(ends) == 1 else r"^(\d+-\d*)"
        ranges = [found[1] if (found := re.search(pattern, text)) else "" for text in texts]
        is_part = (status == 206) & (np.array(ranges) == "")[codes]
        if self.roles.status is not None:  # A server may answer a request for a range with the whole item.
            codes = np.where(np.isin(status, (206, 304)), codes, len(ranges))
        suffixes = ["" if text in ("", "0-") else f" bytes={text}" for text in [*ranges, ""]]
        is_range = np.array([bool(suffix) for suffix in suffixes])[codes]
        self.counted["ranges"] += int(np.count_nonzero(is_range))
        return joined([names, take(as_arrow(suffixes), codes)], ""), is_range, is_part

    def _size_and_sent(self, rows: Rows, is_range: np.ndarray, has_no_body: np.ndarray) -> Rows:
        """A range is as large as what was sent of it. An answer without a body says nothing about its item's size."""
        logged, sent = rows["size"], rows.get("sent", rows["size"])
        if self.roles.size in columns_named(self.table, "object size"):
            tells_nothing = has_no_body & ~(logged > 0)
        else:  # A server logs 0, or the size of its headers.
            tells_nothing = has_no_body & (self._is_web_log or self.roles.operation is not None)
        size = np.where(tells_nothing, np.nan, np.where(is_range, sent, logged))
        if self._is_web_log:  # A server writes a dash where it sent nothing.
            sent = np.fmax(sent, 0)
        return {"size": size, "sent": np.where(has_no_body, 0, sent)}

    def _report_rows(self) -> None:
        """Says which rows were left out, and which were not taken at face value."""
        name, rows, table, roles = self.table.name, self.counted, self.table, self.roles
        if rows["failed"]:
            _log.info(f"{name}: left out {rows['failed']:,} requests that failed.")
        self._report_operations()
        if self._unnamed:
            _log.warning(
                f"{name}: left out {len(self._unnamed):,} rows without an item: {table.row_word} {self._unnamed}."
            )
        if rows["ranges"]:
            _log.info(
                f"{name}: {rows['ranges']:,} requests are for a range of bytes. Each range is an item of its own."
            )
        if rows["cut"]:
            _log.warning(
                f"{name}: {rows['cut']:,} URLs were cut after the question mark, so each is an item of its own and a "
                "miss. To see which repeat, set strip_query_terms off in Squid."
            )
        if rows["queries"]:
            parts = [table.header.index("path") if i == roles.item else i for i in roles.item_parts or [roles.item]]
            shown = parts[-1:] if len(self._hosts) <= 1 and "item" not in roles.given else parts
            _log.info(
                f"{name}: {rows['queries']:,} requests keep their query strings. To drop them, give "
                f"--item-column {table.argument(*shown)}."  # type: ignore[arg-type]
            )
        if rows["parts"]:
            _log.info(
                f"{name}: {rows['parts']:,} partial answers (206) have no range. One client's parts of one file are "
                f"one request, so they make {len(self.viewings):,}."
            )
        if rows["parts without a client"]:
            _log.warning(
                f"{name}: {rows['parts without a client']:,} partial answers (206) name no client, and are taken as "
                "one client's. That may understate the hit rate. Log the client or the Range header."
            )

    def _report_operations(self) -> None:
        def described(operation: Operation) -> tuple[str, str]:
            counts = self._operations[operation]
            return f"{counts.total():,}", listing((quoted(text) for text, _ in counts.most_common()), 5)

        start = f"{self.table.name}: "
        undo = "To count every row as a read, give --operation-column none."
        if self._operations[Operation.WRITE]:
            count, names = described(Operation.WRITE)
            if self._has_methods:
                _log.info(f"{start}left out {count} requests that were neither GET nor HEAD.")
            else:
                _log.warning(f"{start}left out {count} writes ({names}), which leave stored copies valid. {undo}")
        if self._operations[Operation.DELETE]:
            count, names = described(Operation.DELETE)
            effect = " A later request for a deleted item is for a new item." * self._keeps_deletions
            _log.warning(f"{start}{count} rows delete an item ({names}) and are not requests.{effect} {undo}")
        if self._operations[Operation.UNKNOWN]:
            count, names = described(Operation.UNKNOWN)
            _log.warning(f"{start}{count} rows have an unknown operation ({names}) and count as reads.")


def _cuts_queries(table: Table, item: int) -> bool:
    """Whether this is the log of a proxy that ends each URL at its question mark, as Squid does by default."""
    is_proxy = "proxied" in table.roles or mostly_match(table, item, "https?://")
    return is_proxy and not any(re.search(r"\?.", cell) for cell in table.filled(item))


def _is_empty(cells: pa.Array) -> np.ndarray:
    return as_numpy(pc.binary_length(cells)) == 0 if is_text(cells) else as_numpy(cells.is_null(nan_is_null=True))


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
