"""Which rows of a log are requests that a cache could serve, and which item each of them asks for."""

import logging
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax.files.requests.known_headings import Operation, columns_named, mostly_match, operation_named, status_named
from gec_jax.files.requests.roles import Roles
from gec_jax.files.tables.arrays import as_arrow, as_numpy, from_numpy, is_text, joined, take
from gec_jax.files.tables.coding import fingerprints
from gec_jax.files.tables.headings import words
from gec_jax.files.tables.numerals import MISSING
from gec_jax.files.tables.table import RowBatch, Table
from gec_jax.files.tables.typed import as_text
from gec_jax.files.text import LineCount, listing, quoted

_log = logging.getLogger("gec_jax")
_SEPARATOR = "\0"  # Between the parts of an item's name. No text file holds one, so parts cannot run together.
_MOST_NAMED = 5


class Selected(NamedTuple):
    """The rows of a batch that are kept. A field is None if the log has no column for it."""

    lines: np.ndarray
    cells: dict[int, pa.Array]
    may_be_cut: bool  # No line break follows the last row, so it may have been cut.
    names: pa.Array | None
    fingerprints: np.ndarray | None
    has_no_body: np.ndarray | None
    is_range: np.ndarray | None
    is_part: np.ndarray | None  # A partial answer whose range is not logged.
    is_deletion: np.ndarray | None

    def without_last(self) -> "Selected":
        arrays = [None if values is None else values[:-1] for values in self[3:]]
        return Selected(self.lines[:-1], {column: cells[:-1] for column, cells in self.cells.items()}, False, *arrays)


class Selector:
    """Selects rows batch by batch, and counts what it leaves out for `report`."""

    def __init__(self, table: Table, roles: Roles, *, keeps_deletions: bool, keeps_unnamed: bool) -> None:
        self._table, self._roles = table, roles
        self._is_web_log = bool(table.roles)  # Binary traces have roles too, but neither statuses nor methods.
        self._has_methods = roles.operation in columns_named(table, "method")
        self._keeps_deletions = keeps_deletions and not self._has_methods
        self._keeps_unnamed = keeps_unnamed
        self._cuts_queries = roles.item is not None and _cuts_queries(table, roles.item)
        self._unnamed = LineCount()
        self._rows: Counter[str] = Counter()
        self._operations: dict[Operation, Counter[str]] = {operation: Counter() for operation in Operation}
        self.hosts: set[str] = set()

    def select(self, batch: RowBatch) -> Selected:
        roles, cells = self._roles, {column: as_arrow(cells) for column, cells in batch.cells.items()}
        if roles.item is None:
            return Selected(batch.lines, cells, False, *[None] * 6)
        kept = np.ones(len(batch.lines), bool)
        status = None if roles.status is None else self._statuses(cells[roles.status], kept)
        operation = None if roles.operation is None else self._read_operations(cells[roles.operation], kept)
        if not self._keeps_unnamed:
            is_unnamed = _is_empty(cells[roles.item]) & kept
            self._unnamed.add(*batch.lines[is_unnamed].tolist())
            kept &= ~is_unnamed
        lines = batch.lines
        if not kept.all():
            rows = np.flatnonzero(kept)
            lines, cells = lines[rows], {column: take(values, rows) for column, values in cells.items()}
            status, operation = (None if values is None else values[rows] for values in (status, operation))
        if not len(lines):
            return Selected(lines, cells, False, *[None] * 6)
        names, is_range, is_part = self._with_ranges(self._names(cells, roles.item, lines), cells, status)
        has_no_body = None if status is None else status == 304
        is_deletion = None
        if operation is not None:
            has_no_body = (operation == Operation.HEAD) | (False if has_no_body is None else has_no_body)
            is_deletion = operation == Operation.DELETE if self._keeps_deletions else None
        may_be_cut = batch.may_be_cut and bool(kept[-1])
        prints = fingerprints(names)
        return Selected(lines, cells, may_be_cut, names, prints, has_no_body, is_range, is_part, is_deletion)

    def report(self) -> None:
        name, rows, table, roles = self._table.name, self._rows, self._table, self._roles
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
            shown = parts[-1:] if len(self.hosts) <= 1 and "item" not in roles.given else parts
            _log.info(
                f"{name}: {rows['queries']:,} requests keep their query strings. To drop them, give "
                f"--item-column {table.argument(*shown)}."  # type: ignore[arg-type]
            )

    def why_empty(self) -> str:
        """The end of the refusal of a log in which no row was kept."""
        if self._unnamed:
            return "it is empty. Choose another with --item-column."
        return "every request failed or is not a read. Give another file."

    def _report_operations(self) -> None:
        def described(operation: Operation) -> tuple[str, str]:
            counts = self._operations[operation]
            return f"{counts.total():,}", listing((quoted(text) for text, _ in counts.most_common()), _MOST_NAMED)

        start = f"{self._table.name}: "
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

    def _statuses(self, cells: pa.Array, kept: np.ndarray) -> np.ndarray:
        """Each row's status, or 200 where none is given. Failed requests are taken out of `kept`."""
        texts, codes = _distinct(cells)
        status = np.array([status_named(text) or 200 for text in texts], np.int16)[codes]
        has_failed = status >= 400
        if self._is_web_log:
            has_failed = np.array([not text.startswith(("1", "2", "3", "-")) for text in texts])[codes]
        kept &= ~has_failed
        self._rows["failed"] += int(np.count_nonzero(has_failed))
        return status

    def _read_operations(self, cells: pa.Array, kept: np.ndarray) -> np.ndarray:
        """Each row's operation. Those that are left out are taken out of `kept`."""
        texts, codes = _distinct(cells)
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
        roles, parts = self._roles, dict(cells)
        if self._cuts_queries:
            is_cut = pc.ends_with(cells[item], "?")
            self._rows["cut"] += pc.sum(is_cut).as_py()
            parts[item] = pc.if_else(is_cut, joined([cells[item], as_text(from_numpy(lines))], " line "), cells[item])
        elif self._is_web_log and "path" in self._table.header and item == self._table.roles.get("item"):
            self._rows["queries"] += pc.sum(pc.match_substring(cells[item], "?")).as_py()
        if roles.host is not None:
            texts, codes = _distinct(cells[roles.host])
            # A site is the same over HTTP and HTTPS, and in any case of letters.
            hosts = ["" if text.lower() in MISSING else re.sub(r"\.?(:80|:443)?$", "", text.lower()) for text in texts]
            self.hosts.update(filter(None, hosts))
            parts[roles.host] = take(as_arrow(hosts), codes)
        if not roles.item_parts:
            is_plain_integer = pa.types.is_integer(cells[item].type) and not (roles.byte_range or self._keeps_unnamed)
            return cells[item] if is_plain_integer else as_text(parts[item])
        names = joined([as_text(parts[column]) for column in roles.item_parts], _SEPARATOR)
        if self._keeps_unnamed:
            names = pc.if_else(pc.equal(pc.binary_length(as_text(cells[item])), 0), as_text(cells[item]), names)
        return names

    def _with_ranges(
        self, names: pa.Array, cells: dict[int, pa.Array], status: np.ndarray | None
    ) -> tuple[pa.Array, np.ndarray | None, np.ndarray | None]:
        """The names with the range of each partial answer after them, which rows have one, and which lack it."""
        is_part = None if status is None else status == 206
        if not self._roles.byte_range:
            return names, None, is_part
        ends = [as_text(cells[column]) for column in self._roles.byte_range]
        texts, codes = _distinct(ends[0] if len(ends) == 1 else joined(ends, "-"))
        pattern = r"(?:bytes[= ]|^)(\d+-\d*|-\d+)" if len(ends) == 1 else r"^(\d+-\d*)"
        ranges = [found[1] if (found := re.search(pattern, text)) else "" for text in texts]
        if status is not None:  # A server may answer a request for a range with the whole item.
            is_part = (status == 206) & (np.array(ranges) == "")[codes]
            codes = np.where(np.isin(status, (206, 304)), codes, len(ranges))
        suffixes = ["" if text in ("", "0-") else f" bytes={text}" for text in [*ranges, ""]]
        is_range = np.array([bool(suffix) for suffix in suffixes])[codes]
        self._rows["ranges"] += int(np.count_nonzero(is_range))
        return joined([names, take(as_arrow(suffixes), codes)], "") if is_range.any() else names, is_range, is_part


def _cuts_queries(table: Table, item: int) -> bool:
    """Whether this is the log of a proxy that ends each URL at its question mark, as Squid does by default."""
    is_proxy = "proxied" in table.roles or mostly_match(table, item, "https?://")
    return is_proxy and not any(re.search(r"\?.", cell) for cell in table.filled(item))


def _distinct(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """The distinct values of a column as text, and which of them each row has."""
    encoded = cells.dictionary_encode(null_encoding="encode")
    return as_text(encoded.dictionary).to_pylist(), as_numpy(encoded.indices)


def _is_empty(cells: pa.Array) -> np.ndarray:
    return as_numpy(pc.binary_length(cells)) == 0 if is_text(cells) else as_numpy(cells.is_null(nan_is_null=True))
