"""Rows as people lay them out: a title, a header, and among the data comments, totals and empty rows."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax.files.tables.arrays import as_arrow, as_numpy, text_bytes
from gec_jax.files.tables.header import Vocabulary, find_start, is_comment, usual_width
from gec_jax.files.tables.headings import is_total
from gec_jax.files.tables.numerals import mostly_numbers
from gec_jax.files.tables.table import BATCH_ROWS, SAMPLE_ROWS, Row, RowBatch, Table, check_width
from gec_jax.files.text import LineCount, listing, quoted
from gec_jax.settings.errors import InputError

BLANKS = " \t"  # As a separator, any run of them, as between aligned columns.

_log = logging.getLogger("gec_jax")


@dataclass
class Layout:
    """The shape of a table's rows, and a record of those that did not have it. A workbook has no `separator`."""

    name: str
    separator: str | None
    width: int
    header: Sequence[str] = ()
    first_line: int = 0
    # The empty cells after most rows, where lines end in a separator.
    trailing: int = 0
    leads_with_numbers: bool = False
    # Whether the cells that a short row lacks are surely its last ones.
    may_be_short: bool = False
    cut: int = field(default=0, init=False)
    _skipped: LineCount = field(default_factory=LineCount, init=False)
    _short: LineCount = field(default_factory=LineCount, init=False)

    @property
    def names(self) -> list[str]:
        return [name.lstrip("# ") or name for name in self.header] + [""] * (self.width - len(self.header))

    def is_plain_data(self, cells: Mapping[int, pa.Array]) -> np.ndarray:
        """Which rows need not pass through `regular`, judged by their first and their trailing cells."""
        data, offsets = text_bytes(cells[0])
        first, last = data.take(offsets[:-1], mode="clip"), data.take(offsets[1:] - 1, mode="clip")
        is_plain = (offsets[1:] > offsets[:-1]) & (first != ord("#"))
        if self.leads_with_numbers:
            is_plain &= (last >= ord("0")) & (last <= ord("9"))
        if len(self.header) > 1:
            is_plain &= as_numpy(pc.not_equal(cells[0], as_arrow(self.header)[0]))
        for column in range(self.width, self.width + self.trailing):
            is_plain &= as_numpy(pc.binary_length(cells[column])) == 0
        return is_plain

    def regular(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Rows of one width, without empty ones, comments, totals or the headers of files that were joined."""
        width = self.width
        for line, raw in rows:
            if not (cells := _trimmed(raw)):
                continue
            is_remark = is_comment(cells) if len(cells) > 1 else cells[0].startswith("#")
            is_named = self.leads_with_numbers and not cells[0][:1].isdigit()
            if (
                (len(cells) > 1 and cells == self.header)
                or (is_remark and width > 1 and not mostly_numbers(cells[1:2]))
                or (is_named and (is_total(cells[0]) or not "".join(cells).strip("-")))
            ):
                self._skipped.add(line)
                continue
            if len(cells) > width or (len(raw) < width and not self.may_be_short):
                raise InputError(
                    f"{self.name}, line {line} has {len(cells)} cells but the table has {width}: "
                    f"{listing(map(quoted, cells), 8)}. Put quotes around names and numbers that contain the "
                    "separator, such as decimal commas, give every column a name, and leave no cell out."
                )
            if len(raw) < width and self.separator:
                self._short.add(line)
            yield line, cells + [""] * (width - len(cells))

    def report(self) -> None:
        if self._skipped:
            _log.warning(f"{self.name}: skipped a comment, a total or a repeated header on line {self._skipped}.")
        if self._short:
            _log.warning(
                f"{self.name}: fewer than {self.width} cells on line {self._short}. Check for a cut or a shift."
            )
        if self.cut:
            report_cut(self.name, self.cut)


def find_layout(
    name: str, rows: Iterable[Row], vocabulary: Vocabulary, separator: str | None
) -> tuple[Layout, list[Row]]:
    """The layout that the first rows show, helped by the names that the reader expects; and their rows of data."""
    raw = list(islice((row for row in rows if _trimmed(row[1])), SAMPLE_ROWS))
    top = [_trimmed(cells) for _, cells in raw]
    if not top:
        raise InputError(f"{name} is empty. Give a file with at least one row.")
    check_width(max(map(len, top)), name)
    if separator == BLANKS:  # NumPy writes a header as a comment.
        top = [cells[1:] if cells[0] == "#" and len(cells) == len(top[-1]) + 1 else cells for cells in top]
    start, has_header = find_start(top, vocabulary)
    if start:
        _log.info(f"{name}: skipped the title {quoted(' '.join(top[0]))}, above line {raw[start][0]}.")
    header, body, data = top[start] if has_header else [], top[start + has_header :], raw[start + has_header :]
    if not body:
        raise InputError(f"{name} has a header but no rows. Give a file with at least one row.")
    if separator in (BLANKS, "\t") and _has_unnamed_row_numbers(header, body):
        header = ["", *header]
    width = len(header) or usual_width(body)
    if separator is None:  # A cell beside the table cannot have shifted the others, as a stray separator does.
        width = max([width, *map(len, body)])
    [(usual, _)] = Counter(len(cells) for _, cells in data).most_common(1)
    check_width(usual, name)
    leads_with_numbers = width > 1 and mostly_numbers(cells[0] for cells in body)
    trailing, may_be_short = max(0, usual - width), separator != BLANKS
    return Layout(name, separator, width, header, data[0][0], trailing, leads_with_numbers, may_be_short), data


def grid_table(name: str, rows: Iterator[Row], vocabulary: Vocabulary) -> Table:
    """The table in rows that the format has already split into cells."""
    layout, first_rows = find_layout(name, rows, vocabulary, None)

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
        yield from batches_of(layout.regular(chain(first_rows, rows)), columns)
        layout.report()

    return Table(name, layout.names, [cells for _, cells in replace(layout).regular(first_rows)], batches)


def batches_of(rows: Iterable[Row], columns: Sequence[int]) -> Iterator[RowBatch]:
    stream = iter(rows)
    while some := list(islice(stream, BATCH_ROWS)):
        cells = {column: as_arrow([row[column] for _, row in some]) for column in columns}
        yield RowBatch(np.array([line for line, _ in some]), cells)


def first_rows_of(batches: Iterable[RowBatch]) -> list[list[str]]:
    """A table's sample, from batches of all its columns."""
    columns = ([cells[:SAMPLE_ROWS].to_pylist() for cells in batch.cells.values()] for batch in batches)
    return list(islice((list(row) for batch in columns for row in zip(*batch, strict=True)), SAMPLE_ROWS))


def report_cut(name: str, line: int) -> None:
    _log.warning(f"{name}: left out line {line}, the last, which is cut short.")


def _has_unnamed_row_numbers(header: list[str], body: list[list[str]]) -> bool:
    """As in tables that R writes."""
    return bool(header) and all(
        len(cells) == len(header) + 1 and cells[0] == str(number) for number, cells in enumerate(body, 1)
    )


def _trimmed(cells: list[str]) -> list[str]:
    stripped = [cell.strip() for cell in cells]
    while stripped and not stripped[-1]:
        stripped.pop()
    return stripped
