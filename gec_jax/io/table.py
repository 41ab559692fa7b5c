"""A stream of rows under a header, from text or a workbook."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from gec_jax import limits
from gec_jax.errors import InputError, suggestion
from gec_jax.io.delimited import SAMPLE_ROWS, Row, delimited_rows
from gec_jax.io.headings import words
from gec_jax.io.numerals import is_number
from gec_jax.io.source import Source
from gec_jax.io.text import listing, quoted
from gec_jax.io.workbook import workbook_rows

_log = logging.getLogger("gec_jax")
_TITLE_ROWS = 50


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
        return _mostly_numbers([cells[column] for cells in self.sample])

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


def read_table(source: Source, is_known: Callable[[str], bool]) -> Table:
    """Find the header, helped by the column names that `is_known` expects, and stream the rows below it."""
    if source.head(4) == b"PK\x03\x04":
        separator, rows = "", workbook_rows(source, is_known)
    elif source.head(4) == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{source.name} is an old or a locked Excel file. Save it as plain XLSX or CSV.")
    elif source.is_json():
        raise InputError(f"{source.name} is JSON, not a table. Save it as CSV or XLSX.")
    else:
        separator, rows = delimited_rows(source.lines(), source.name)
    top = list(islice(_trimmed(rows, source.name), SAMPLE_ROWS))
    if not top:
        raise InputError(f"{source.name} is empty. Give a file with at least one row.")
    if separator == " ":
        top = [
            (line, cells[1:] if cells[0] == "#" and _fits(cells[1:], top) else cells) for line, cells in top
        ]
    start, has_header = _first_row([cells for _, cells in top], is_known)
    if start:
        _log.info(
            f"{source.name}: skipped the title above line {top[start][0]}, {quoted(' '.join(top[0][1]))}."
        )
    header, body = top[start][1] if has_header else [], top[start + has_header :]
    if not body:
        raise InputError(f"{source.name} has a header but no rows. Give a file with at least one row.")
    if header and all(len(c) == len(header) + 1 and c[0] == str(i) for i, (_, c) in enumerate(body, 1)):
        header = ["", *header] if separator in " \t" else header  # R writes no name over its row numbers.
    width = len(header) or _usual_width([cells for _, cells in body])
    if separator == "":  # A cell beside the table cannot have shifted the others, as a stray separator does.
        width = max(width, *(len(cells) for _, cells in body))
    names = [name.lstrip("# ") or name for name in header] + [""] * (width - len(header))
    sample = [(cells + [""] * width)[:width] for _, cells in body]
    regular = _regular(chain(body, rows), header, width, source.name)
    return Table(source.name, names, sample, regular, {";": ",", ",": "."}.get(separator))


def _trimmed(rows: Iterator[Row], name: str) -> Iterator[Row]:
    for line, cells in rows:
        stripped = [cell.strip() for cell in cells]
        while stripped and stripped[-1] in ("", "\x1a"):
            stripped.pop()
        if len(stripped) > limits.MAX_COLUMNS:
            raise InputError(
                f"{name}, line {line} has more than the limit of {limits.MAX_COLUMNS:,} columns. "
                "Put each row on a line of its own."
            )
        if stripped:
            yield line, stripped


def _regular(rows: Iterator[Row], header: list[str], width: int, name: str) -> Iterator[Row]:
    """Rows of one width, without empty ones, comments, or the header again where files were joined."""
    skipped = []
    first = header[0] if len(header) > 1 else None
    for row in rows:
        line, cells = row
        lead = cells[0].strip() if cells else ""
        if len(cells) == width and lead and lead != first and lead[0] not in "\ufeff\x1a#":
            yield row
            continue
        for _, cells in _trimmed(iter([row]), name):
            again = first is not None and [cells[0].lstrip("\ufeff"), *cells[1:]] == header
            if again or (
                width > 1
                and lead.startswith("#")
                and (len(cells) == 1 or lead[:2] in ("#", "# "))
                and len(cells) != width
            ):
                skipped.append(line)
            elif len(cells) > width:
                raise InputError(
                    f"{name}, line {line} has {len(cells)} cells but the table has {width}: "
                    f"{listing(map(quoted, cells), 8)}. Put quotes around names and numbers that contain the "
                    "separator, such as decimal commas, and give every column a name."
                )
            else:
                yield line, cells + [""] * (width - len(cells))
    if skipped:
        _log.info(f"{name}: skipped comments or repeated headers on lines {listing(skipped, 5)}.")


def _mostly_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(is_number, filled)) >= len(filled) > 0


def _usual_width(rows: list[list[str]]) -> int:
    """The greatest width that is common, since empty cells at the end shorten a row."""
    widths = Counter(map(len, rows))
    return max(width for width, count in widths.items() if 4 * count >= max(widths.values()))


def _fits(cells: list[str], rows: list[Row]) -> bool:
    return len(cells) == len(rows[-1][1])


def _first_row(rows: list[list[str]], is_known: Callable[[str], bool]) -> tuple[int, bool]:
    """Where the table starts below any title, and whether that row is a header."""
    lower = rows[len(rows) // 2 :]
    width = _usual_width(lower)
    numeric = [i for i in range(width) if _mostly_numbers([cells[i] for cells in lower if i < len(cells)])]
    seen = Counter(cell for cells in rows for cell in cells)
    wide, named = [], []
    for index, cells in enumerate(rows[:_TITLE_ROWS]):
        numbers = [i < len(cells) and is_number(cells[i]) for i in numeric]
        if len(cells) < min(2, width):
            continue
        known = sum(is_known(cell) and not is_number(cell) for cell in cells)
        if numbers and all(numbers):
            # Years can head columns of numbers, but then the name beside them is not like those below it.
            if known and len(numeric) > 1 and all(re.fullmatch(r"(19|20)\d\d", cells[i]) for i in numeric):
                return index, True
            wide.append(index)
            break
        if not numeric:  # Rows look like headers here, so a name must be short and must not come again.
            known = sum(is_known(c) and seen[c] == 1 and _is_bare(c, index == 0) for c in cells if index < 6)
        if known and 2 * sum(map(is_number, cells)) < len(cells):
            named.append((len(cells) >= width, known, -index))
        if not cells[0].startswith("#") or any(numbers):
            wide.append(index)
    if named:
        return -max(named)[2], True
    start = next((index for index in wide if 2 * len(rows[index]) > width), wide[0] if wide else 0)
    over_numbers = [rows[start][i] for i in numeric if i < len(rows[start])]
    return start, any(over_numbers) and not any(map(is_number, over_numbers))


def _is_bare(name: str, is_first: bool) -> bool:
    """Whether text reads as `url` or `Item name` do, and not as `Main Page` or `/video` do."""
    parts = words(name)
    single = (
        len(parts) == 1 or parts[-1:] in (("id",), ("name",)) or (is_first and "_" in name and name.islower())
    )
    return single and name[0].isalpha()
