"""A stream of rows under a header, from text or a workbook."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from gec_jax import limits
from gec_jax.errors import InputError, suggestion
from gec_jax.io.source import Source
from gec_jax.io.tables.delimited import SAMPLE_ROWS, Row, delimited_rows
from gec_jax.io.tables.header import Vocabulary, find_start, is_comment, usual_width
from gec_jax.io.tables.headings import is_total, words
from gec_jax.io.tables.numerals import mostly_numbers
from gec_jax.io.tables.separators import BLANKS
from gec_jax.io.tables.workbook import workbook_rows
from gec_jax.io.text import Tally, listing, quoted

_log = logging.getLogger("gec_jax")


@dataclass(frozen=True)
class Table:
    """`rows` can be read once. Each has a cell for every column, not yet stripped of spaces."""

    name: str
    header: list[str]  # Empty names where the file has none.
    sample: list[list[str]]  # The first rows, stripped.
    rows: Iterator[Row]
    decimal: str | None  # The decimal mark that files of this kind usually have.
    row_word: str = "line"

    def label(self, column: int) -> str:
        return quoted(self.header[column]) if self.header[column] else str(column + 1)

    def labels(self, columns: Sequence[int] | None = None) -> str:
        """Columns for a message, by default all. Those without a name show their first value."""
        return listing(
            self.label(column) + ("" if self.header[column] else f" ({quoted(self.sample[0][column])})")
            for column in (range(len(self.header)) if columns is None else columns)
        )

    def complaint(self, line: int, column: int, value: str, problem: str) -> str:
        return f"{self.name}, {self.row_word} {line}, column {self.label(column)}: {quoted(value)} {problem}"

    def is_numeric(self, column: int) -> bool:
        return mostly_numbers(cells[column] for cells in self.sample)

    def means_none(self, wanted: str | int | None) -> bool:
        """Whether a flag asks for no column at all."""
        return wanted == "none" and wanted not in self.header

    def column(self, wanted: str | int, flag: str) -> int:
        """The index of the column that a flag gives by name, in any case, or by number from 1."""
        name = str(wanted).strip()
        found = [i for i, heading in enumerate(self.header) if name and heading == name] or [
            i for i, heading in enumerate(self.header) if words(name) and words(heading) == words(name)
        ]
        if len(found) == 1:
            return found[0]
        if found:
            numbers = listing(column + 1 for column in found)
            raise InputError(f"{self.name}: columns {numbers} are all {quoted(name)}. Give {flag} a number.")
        if re.fullmatch("[0-9]{1,6}", name) and 1 <= int(name) <= len(self.header):
            return int(name) - 1
        hint = suggestion(quoted(name), map(quoted, filter(None, self.header)))
        raise InputError(
            f"{self.name} has no column {quoted(name)} for {flag}. {hint + ' ' if hint.endswith('?') else ''}"
            f"Give a name or a number from 1. The columns are {self.labels()}."
        )


def read_table(source: Source, vocabulary: Vocabulary, *, may_be_list: bool = False) -> Table:
    """Find the header, helped by the column names that the reader expects, and stream the rows below it."""
    separator, rows = _raw_rows(source, vocabulary, may_be_list)
    raw = list(islice((row for row in rows if _trimmed(row[1])), SAMPLE_ROWS))
    top = [_trimmed(cells) for _, cells in raw]
    if not top:
        raise InputError(f"{source.name} is empty. Give a file with at least one row.")
    if max(map(len, top)) > limits.MAX_COLUMNS:
        raise InputError(f"{source.name} has over {limits.MAX_COLUMNS:,} columns, the limit. Remove some.")
    if separator == BLANKS:  # NumPy writes a header as a comment.
        top = [cells[1:] if cells[0] == "#" and len(cells) == len(top[-1]) + 1 else cells for cells in top]
    start, has_header = find_start(top, vocabulary)
    if start:
        _log.info(f"{source.name}: skipped the title {quoted(' '.join(top[0]))}, above line {raw[start][0]}.")
    header, body = top[start] if has_header else [], top[start + has_header :]
    if separator in (BLANKS, "\t") and _has_unnamed_row_numbers(header, body):
        header = ["", *header]
    width = len(header) or usual_width(body)
    if separator is None:  # A cell beside the table cannot have shifted the others, as a stray separator does.
        width = max([width, *map(len, body)])
    names = [name.lstrip("# ") or name for name in header] + [""] * (width - len(header))
    leads_with_numbers = width > 1 and mostly_numbers(cells[0] for cells in body)
    regular = _regular(
        chain(raw[start + has_header :], rows), header, width, source.name, leads_with_numbers, separator
    )
    first = list(islice(regular, SAMPLE_ROWS))
    if not first:
        raise InputError(f"{source.name} has a header but no rows. Give a file with at least one row.")
    sample = [[cell.strip() for cell in cells] for _, cells in first]
    return Table(source.name, names, sample, chain(first, regular), {";": ",", ",": "."}.get(separator or ""))


def _raw_rows(source: Source, vocabulary: Vocabulary, may_be_list: bool) -> tuple[str | None, Iterator[Row]]:
    """The separator, which a workbook lacks, and every row."""
    if source.head(4) == b"PK\x03\x04":
        return None, workbook_rows(source, vocabulary.knows)
    if source.head(4) == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{source.name} is an old or a locked Excel file. Save it as plain XLSX or CSV.")
    if source.is_json():
        raise InputError(f"{source.name} is JSON, not a table. Save it as CSV or XLSX.")
    return delimited_rows(source.lines(), source.name, vocabulary, may_be_list)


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


def _regular(
    rows: Iterator[Row],
    header: list[str],
    width: int,
    name: str,
    leads_with_numbers: bool,
    separator: str | None,
) -> Iterator[Row]:
    """Rows of one width, without empty ones, comments, totals or the headers of files that were joined."""
    skipped, short = Tally(), Tally()
    heading = header[0] if len(header) > 1 else None
    suspect = "#\ufeff\x1a" + ("TtSsGg" if leads_with_numbers else "")
    for row in rows:
        line, raw = row
        lead = raw[0].strip() if raw else ""
        if len(raw) == width and lead and lead != heading and lead[0] not in suspect and lead != "-":
            yield row
            continue
        if not (cells := _trimmed(raw)):
            continue
        cells[0] = cells[0].lstrip("\ufeff")
        is_remark = is_comment(cells) if len(cells) > 1 else cells[0].startswith("#")
        if (
            (heading is not None and cells == header)
            or (is_remark and width > 1 and not mostly_numbers(cells[1:2]))
            or (leads_with_numbers and (is_total(cells[0]) or not "".join(cells).strip("-")))
        ):
            skipped.add(line)
            continue
        if len(cells) > width or (len(cells) < width and separator == BLANKS):
            raise InputError(
                f"{name}, line {line} has {len(cells)} cells but the table has {width}: "
                f"{listing(map(quoted, cells), 8)}. Put quotes around names and numbers that contain the "
                "separator, such as decimal commas, "
                "give every column a name, and leave no cell out."
            )
        if len(raw) < width and separator:
            short.add(line)
        yield line, cells + [""] * (width - len(cells))
    if skipped:
        _log.warning(f"{name}: skipped a comment, a total or a repeated header on line {skipped}.")
    if short:
        _log.warning(f"{name}: fewer than {width} cells on line {short}. Check for a cut or a shift.")
