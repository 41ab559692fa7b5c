"""Rows as people lay them out: a title, a header, and among the data comments, totals and empty rows."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax.core.errors import InputError
from gec_jax.files.arrays import as_arrow, as_numpy, text_bytes
from gec_jax.files.columns import BATCH_ROWS, SAMPLE_ROWS, Row, RowBatch, Table, check_width, is_total, words
from gec_jax.files.notations import MISSING, is_number, is_position, is_time, mostly_numbers
from gec_jax.files.text import LineCount, listing, quoted

BLANKS = " \t"  # As a separator, any run of them, as between aligned columns.
_log = logging.getLogger("gec_jax")
_TITLE_ROWS = 50
_METADATA_ROWS = 4  # Lines such as "Rows,125" above a header look like data.


@dataclass(frozen=True)
class Vocabulary:
    """The column names that a reader expects: the usual ones, and those that flags give."""

    is_usual: Callable[[str], bool]
    given: Iterable[object]

    def is_given(self, cell: str) -> bool:
        return any(words(cell) == words(str(name)) != () for name in self.given if name is not None)

    def knows(self, cell: str) -> bool:
        return (self.is_usual(cell) or self.is_given(cell)) and not is_number(cell) and cell.lower() not in MISSING

    def is_sure_of(self, cell: str) -> bool:
        """Whether a cell is a name like `url` or `Item name`, and no item like `Main Page` or `/video`."""
        if not self.knows(cell):
            return False
        parts = words(cell)
        bare = len(parts) == 1 or parts[-1] in ("id", "name") or ("_" in cell and cell.islower())
        return self.is_given(cell) or (bare and cell.lstrip("# ")[:1].isalpha())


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
        """Which rows need not pass through `regular`, judged by some columns, the first and the trailing among them."""
        data, offsets = text_bytes(cells[0])
        first, last = data.take(offsets[:-1], mode="clip"), data.take(offsets[1:] - 1, mode="clip")
        is_filled = offsets[1:] > offsets[:-1]
        if self.leads_with_numbers:
            is_plain = is_filled & (last >= ord("0")) & (last <= ord("9"))
        else:
            is_plain = np.any([as_numpy(pc.binary_length(values)) > 0 for values in cells.values()], axis=0)
        is_plain &= ~is_filled | (first != ord("#"))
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
    start, has_header = _find_start(top, vocabulary)
    if start:
        _log.info(f"{name}: skipped the title {quoted(' '.join(top[0]))}, above line {raw[start][0]}.")
    header, body, data = top[start] if has_header else [], top[start + has_header :], raw[start + has_header :]
    if not body:
        raise InputError(f"{name} has a header but no rows. Give a file with at least one row.")
    if separator in (BLANKS, "\t") and _has_unnamed_row_numbers(header, body):
        header = ["", *header]
    width = len(header) or _usual_width(body)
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


def _usual_width(rows: list[list[str]]) -> int:
    """The greatest width that is common, since empty cells at the end shorten a row."""
    widths = Counter(map(len, rows))
    return max(width for width, count in widths.items() if 4 * count >= max(widths.values()))


def _find_start(rows: list[list[str]], vocabulary: Vocabulary) -> tuple[int, bool]:
    """Where the table starts below any title, and whether that row is a header."""
    lower = [cells for cells in rows[len(rows) // 2 :] if not is_comment(cells)] or rows
    width = _usual_width(lower)
    numeric = [i for i in range(width) if mostly_numbers(cells[i] for cells in lower if i < len(cells))]
    if width == 1 and _is_mixed_list([cells[0] for cells in rows]):
        numeric = []
    top = {index: cells for index, cells in enumerate(rows[:_TITLE_ROWS]) if len(cells) >= min(2, width)}
    if numeric:
        named = _header_over_numbers(top, numeric, width, vocabulary)
    else:
        named = _header_over_text(rows, top, width, vocabulary)
    if named is not None:
        return named, True
    plain = [index for index, cells in top.items() if not is_comment(cells)]
    start = next((index for index in plain if 2 * len(rows[index]) > width), plain[0] if plain else 0)
    over_numbers = [rows[start][i] for i in numeric if i < len(rows[start])]
    if not numeric:
        return start, _heads_values(rows[start], lower, is_time) or _heads_values(rows[start], lower, is_position)
    return start, any(over_numbers) and not any(map(is_number, over_numbers))


def _heads_values(top: list[str], lower: list[list[str]], is_value: Callable[[str], bool]) -> bool:
    """Whether a row has a word above a column of such values."""
    columns = zip(top, *lower, strict=False)
    return any(not re.search(r"\d\d|^$", name) and all(map(is_value, cells)) for name, *cells in columns)


def is_comment(cells: list[str]) -> bool:
    """A hash and a space, unlike a hashtag."""
    return cells[0] == "#" or cells[0].startswith(("# ", "##"))


def _is_mixed_list(entries: list[str]) -> bool:
    """Whether text is among the entries of a list of numbers, and not just its heading."""
    first_number = next((index for index, entry in enumerate(entries) if is_number(entry)), 0)
    return entries[0].lower() in MISSING or not all(map(is_number, entries[first_number:]))


def _header_over_numbers(
    top: dict[int, list[str]], numeric: list[int], width: int, vocabulary: Vocabulary
) -> int | None:
    """The row with the most known names among those above the numbers."""
    scores: dict[int, tuple[bool, int, int]] = {}
    data_rows = 0
    for index, cells in top.items():
        over_numbers = [cells[i] if i < len(cells) else "" for i in numeric]
        known, sure = sum(map(vocabulary.knows, cells)), sum(map(vocabulary.is_sure_of, cells))
        years = all(re.fullmatch(r"(19|20)\d\d", cell) for cell in over_numbers)
        if years and not scores and not data_rows and sure:
            scores[index] = (len(cells) >= width, known, sure)
        elif all(map(is_number, over_numbers)):
            data_rows += 1
            if data_rows > _METADATA_ROWS:
                break
        elif known > bool(data_rows) and 2 * sum(map(is_number, cells)) < len(cells):
            scores[index] = (len(cells) >= width, known, sure)
    return max(scores, key=scores.__getitem__, default=None)


def _header_over_text(
    rows: list[list[str]], top: dict[int, list[str]], width: int, vocabulary: Vocabulary
) -> int | None:
    """Any row of text could pass for a header. So it must have a well-known name, and no row above may be data."""
    seen = Counter(cell for cells in rows for cell in cells)
    for index, cells in top.items():
        if any(vocabulary.is_sure_of(cell) and seen[cell] == 1 for cell in cells):
            return index
        is_prose = " " in cells[0] and seen[cells[0]] == 1 and index < _METADATA_ROWS
        if not (is_prose or is_comment(cells) or len(cells) < width):
            break
    return None
