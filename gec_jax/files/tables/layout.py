"""Rows as people lay them out: a title, a header, and among the data comments, totals and empty rows."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from gec_jax.files.tables.header import Vocabulary, find_start, is_comment, usual_width
from gec_jax.files.tables.headings import is_total
from gec_jax.files.tables.numerals import mostly_numbers
from gec_jax.files.tables.splitting import BLANKS
from gec_jax.files.tables.table import SAMPLE_ROWS, Row, RowBatch, Table, batches_of, check_width
from gec_jax.files.text import LineCount, listing, quoted
from gec_jax.settings.errors import InputError

_log = logging.getLogger("gec_jax")


class Layout:
    """Found from the first rows, helped by the names that the reader expects. A workbook has no `separator`."""

    def __init__(self, name: str, rows: Iterable[Row], vocabulary: Vocabulary, separator: str | None) -> None:
        self._name, self._separator = name, separator
        self._skipped, self._short = LineCount(), LineCount()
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
        header, body = top[start] if has_header else [], top[start + has_header :]
        if not body:
            raise InputError(f"{name} has a header but no rows. Give a file with at least one row.")
        if separator in (BLANKS, "\t") and _has_unnamed_row_numbers(header, body):
            header = ["", *header]
        self.width = len(header) or usual_width(body)
        if separator is None:  # A cell beside the table cannot have shifted the others, as a stray separator does.
            self.width = max([self.width, *map(len, body)])
        self._header, self.first_rows = header, raw[start + has_header :]
        self.names = [name.lstrip("# ") or name for name in header] + [""] * (self.width - len(header))
        self.heading = header[0] if len(header) > 1 else None
        self.leads_with_numbers = self.width > 1 and mostly_numbers(cells[0] for cells in body)

    def is_data(self, lead: str) -> bool:
        """Whether a row of the right width is surely data, by its first cell."""
        if not lead or lead == self.heading or lead[0] in "#\ufeff\x1a":
            return False
        return not self.leads_with_numbers or lead[0].isdigit() or not (is_total(lead) or not lead.strip("-"))

    def sample(self, rows: Iterable[Row]) -> list[list[str]]:
        sample = [[cell.strip() for cell in cells] for _, cells in islice(self.regular(rows), SAMPLE_ROWS)]
        self._skipped, self._short = LineCount(), LineCount()
        return sample

    def regular(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Rows of one width, without empty ones, comments, totals or the headers of files that were joined."""
        width = self.width
        for line, raw in rows:
            if len(raw) == width and self.is_data(raw[0].strip()):
                yield line, raw
                continue
            if not (cells := _trimmed(raw)):
                continue
            cells[0] = cells[0].lstrip("\ufeff")
            is_remark = is_comment(cells) if len(cells) > 1 else cells[0].startswith("#")
            if (
                (self.heading is not None and cells == self._header)
                or (is_remark and width > 1 and not mostly_numbers(cells[1:2]))
                or (self.leads_with_numbers and (is_total(cells[0]) or not "".join(cells).strip("-")))
            ):
                self._skipped.add(line)
                continue
            if len(cells) > width or (len(cells) < width and self._separator == BLANKS):
                raise InputError(
                    f"{self._name}, line {line} has {len(cells)} cells but the table has {width}: "
                    f"{listing(map(quoted, cells), 8)}. Put quotes around names and numbers that contain the "
                    "separator, such as decimal commas, give every column a name, and leave no cell out."
                )
            if len(raw) < width and self._separator:
                self._short.add(line)
            yield line, cells + [""] * (width - len(cells))

    def report(self) -> None:
        if self._skipped:
            _log.warning(f"{self._name}: skipped a comment, a total or a repeated header on line {self._skipped}.")
        if self._short:
            _log.warning(
                f"{self._name}: fewer than {self.width} cells on line {self._short}. Check for a cut or a shift."
            )


def grid_table(name: str, rows: Iterator[Row], vocabulary: Vocabulary) -> Table:
    """The table in rows that the format has already split into cells."""
    layout = Layout(name, rows, vocabulary, None)

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
        yield from batches_of(layout.regular(chain(layout.first_rows, rows)), columns)
        layout.report()

    return Table(name, layout.names, layout.sample(layout.first_rows), batches)


def _has_unnamed_row_numbers(header: list[str], body: list[list[str]]) -> bool:
    """As in tables that R writes."""
    return bool(header) and all(
        len(cells) == len(header) + 1 and cells[0] == str(number) for number, cells in enumerate(body, 1)
    )


def _trimmed(cells: list[str]) -> list[str]:
    stripped = [cell.strip() for cell in cells]
    while stripped and stripped[-1] in ("", "\x1a"):  # DOS programs end a file with that code.
        stripped.pop()
    return stripped
