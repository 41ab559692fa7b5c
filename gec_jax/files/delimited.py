"""Rows as people lay them out, and delimited text: its separator is found, and `pyarrow.csv` cuts it into cells."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.arrays import as_arrow, as_numpy, stripped, take, text_bytes
from gec_jax.files.columns import (
    BATCH_ROWS,
    ROLES,
    SAMPLE_ROWS,
    Row,
    RowBatch,
    Table,
    check_width,
    is_count,
    is_detail,
    is_item,
    is_order,
    is_total,
    words,
)
from gec_jax.files.notations import MISSING, is_number, is_position, is_time, mostly_numbers
from gec_jax.files.output import LineCount, listing, quoted
from gec_jax.files.source import Source

BLANKS = " \t"  # As a separator, any run of them, as between aligned columns.
_log = logging.getLogger("gec_jax")
_TITLE_ROWS = 50
_METADATA_ROWS = 4  # Lines such as "Rows,125" above a header look like data.
SEPARATORS = (*"\t;|, ", BLANKS)
RARE_SEPARATORS = (":::", "::", "|~|", "||", "~~", "@@", "<SEP>", "\x01", "\x1f", "~", "^")
NO_SEPARATOR = "\x1e"  # A control code that names do not hold, so that each line stays one cell.
_STAND_IN = "\x1f"  # For a separator of several bytes, which Arrow does not take.
_QUOTED_TEXT = re.compile(r'(?:[^"]++|"")*+')
# Those at the ends of a line, and all but one of a run, unless they are inside a quoted cell.
_SPARE_SPACES = re.compile(rb'(?m)^ +|(?<![^ \n])("(?:[^"\n]|"")*+")(?![^ \n])| +(?= |$)')
_TRIAL_BYTES = 2**18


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
class RowShape:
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
) -> tuple[RowShape, list[Row]]:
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
    return RowShape(name, separator, width, header, data[0][0], trailing, leads_with_numbers, may_be_short), data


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


def delimited_table(source: Source, vocabulary: Vocabulary, may_be_list: bool) -> Table:
    """`may_be_list` allows for one name, spaces and all, a line."""
    _, head = next(source.blocks(), (1, b""))
    declared = re.match(rb'(?i)"?sep=([^"\n\x80-\xff])"?[,;\t]* *\n', head)
    separator = declared[1].decode() if declared else find_separator(_trials(head), vocabulary, may_be_list)
    top = _csv_blocks(_from_line(source, 2 if declared else 1), separator)
    layout, _ = find_layout(source.name, (row for block in top for row in block.rows()), vocabulary, separator)

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
        yield from split_rows(_from_line(source, layout.first_line), layout, columns, is_log)
        layout.report()

    # A copy of the layout notes what the sample skips, so that nothing is reported twice.
    sample = first_rows_of(
        split_rows(_from_line(source, layout.first_line), replace(layout), range(layout.width), True)
    )
    return Table(source.name, layout.names, sample, batches, {";": ",", ",": "."}.get(separator))


def split_rows(
    blocks: Iterable[tuple[int, bytes]], layout: RowShape, columns: Sequence[int], is_log: bool
) -> Iterator[RowBatch]:
    """Those columns of the data in blocks of text. With `is_log`, a last line that was cut is left out."""
    for block in _csv_blocks(blocks, str(layout.separator)):
        width = layout.width + layout.trailing
        cells, regular = block.columns(width, {0, *columns, *range(layout.width, width)})
        is_data = layout.is_plain_data(cells)
        others = list(block.rows(np.delete(np.arange(len(block.lines)), regular[is_data])))
        open_line = 0 if block.is_ended else block.lines[-1]
        is_short = bool(others) and others[-1][0] == open_line and len(others[-1][1]) < layout.width
        if is_log and open_line > layout.first_line and (is_short or block.unclosed == open_line):
            layout.cut = open_line
            is_data &= block.lines[regular] != open_line
            others = [row for row in others if row[0] != open_line]
        if block.unclosed not in (0, layout.cut):
            raise InputError(
                f"{layout.name}, line {block.unclosed}: a quoted field is not closed or is too long. "
                "Close the quote, and double any quote inside a field."
            )
        lines, cells = block.lines[regular], {column: cells[column] for column in columns}
        if not is_data.all() or others:
            mended = list(batches_of(layout.regular(others), columns))
            is_kept = np.concatenate([is_data, *(np.ones(len(part.lines), bool) for part in mended)])
            lines = np.concatenate([lines, *(part.lines for part in mended)])
            order = np.flatnonzero(is_kept)[np.argsort(lines[is_kept], kind="stable")]
            cells = {i: take(pa.concat_arrays([cells[i], *(part.cells[i] for part in mended)]), order) for i in columns}
            lines = lines[order]
        if len(lines):
            yield RowBatch(lines, cells, may_be_cut=lines[-1] == open_line)


def _from_line(source: Source, first_line: int) -> Iterator[tuple[int, bytes]]:
    for line, block in source.blocks():
        if (skipped := first_line - line) <= 0:
            yield line, block
        elif len(parts := block.split(b"\n", skipped)) > skipped:
            yield first_line, parts[-1]


def _csv_blocks(blocks: Iterable[tuple[int, bytes]], separator: str) -> Iterator["_CsvBlock"]:
    """A row whose quoted cell runs on past the end of a block moves to the next one."""
    rest = b""
    for (line, text), (_, following) in pairwise(chain(blocks, [(0, b"")])):
        line, text = line - rest.count(b"\n"), rest + text
        block, rest = _CsvBlock(line, text, separator), b""
        if following and block.running_on:
            start = block.lines[block.lines <= block.running_on][-1]
            rest = text.split(b"\n", start - line)[-1]
            block = _CsvBlock(line, text.removesuffix(rest), separator)
        if len(block.lines):
            yield block


class _CsvBlock:
    """Lines of delimited text, rewritten as the strict CSV that Arrow reads. `lines` numbers the rows."""

    def __init__(self, first_line: int, text: bytes, separator: str) -> None:
        self._first_line = first_line
        self._delimiter = " " if separator == BLANKS else separator if len(separator) == 1 else _STAND_IN
        self._has_quoting = separator in (BLANKS, self._delimiter)
        # The first line with a quote that is not closed, and the line of one that the next block may close; or 0.
        self.unclosed = self.running_on = 0
        if b"\x1a" in text[-2:]:  # DOS programs end a file with that code.
            text = text.rstrip(b"\n").removesuffix(b"\x1a") + b"\n"
        self.is_ended = not text[text.rfind(b"\n") + 1 :].strip()
        if separator == BLANKS:
            text = text.replace(b"\t", b" ")
            if b"  " in b" %b " % text.removesuffix(b"\n").replace(b"\n", b" "):
                text = _SPARE_SPACES.sub(rb"\1", text)
        elif separator != self._delimiter:
            text = text.replace(separator.encode(), _STAND_IN.encode())
        if self._has_quoting and b'"' in text:
            text = self._well_quoted(text)
        self._text = text if text.endswith(b"\n") else text + b"\n"
        codes = np.frombuffer(self._text, np.uint8)
        ends = np.flatnonzero(codes == ord("\n"))
        starts = np.r_[0, ends[:-1] + 1]
        filled = np.flatnonzero(ends > starts)
        self._starts, self._ends = starts[filled], ends[filled]
        self.lines = first_line + filled
        if b"\r" in text:
            self.lines += np.searchsorted(np.flatnonzero(codes == ord("\r")), self._starts)

    def columns(self, width: int, wanted: Iterable[int]) -> tuple[dict[int, pa.Array], np.ndarray]:
        """Those columns of the rows that have `width` cells, and which rows those are."""
        cells, others = self._parse(self._text, width, wanted)
        regular = np.delete(np.arange(len(self.lines)), list(others))
        return {column: stripped(values) for column, values in cells.items()}, regular

    def rows(self, which: np.ndarray | None = None) -> Iterator[Row]:
        """Those rows, or all, each with as many cells as it has."""
        which = np.arange(len(self.lines)) if which is None else which
        for start in range(0, len(which), 2 * SAMPLE_ROWS):
            some = which[start : start + 2 * SAMPLE_ROWS]
            text = b"".join(self._text[self._starts[row] : self._ends[row] + 1] for row in some)
            _, widths = self._parse(text, 1, [0])
            # Arrow gives rows of one width only, so each cell is put on a line of its own.
            column, _ = self._parse(text.replace(self._delimiter.encode(), b"\n"), 1, [0], is_column=True)
            cells = iter(column[0].to_pylist())
            for index, line in enumerate(self.lines[some].tolist()):
                yield line, list(islice(cells, widths.get(index, 1)))

    def _parse(
        self, text: bytes, width: int, wanted: Iterable[int], is_column: bool = False
    ) -> tuple[dict[int, pa.Array], dict[int, int]]:
        """The columns of the rows of that width, and the width of each other row."""
        others: dict[int, int] = {}

        def skip(row: csv.InvalidRow) -> str:
            others[row.number - 1] = row.actual_columns
            return "skip"

        types = {str(column): pa.large_string() for column in wanted}
        table = csv.read_csv(
            pa.py_buffer(text),
            csv.ReadOptions(column_names=list(map(str, range(width))), use_threads=False, block_size=len(text) + 1),
            csv.ParseOptions(
                delimiter=self._delimiter,
                quote_char=self._has_quoting and b'"' in text and '"',
                ignore_empty_lines=not is_column,
                invalid_row_handler=skip,
            ),
            csv.ConvertOptions(include_columns=list(types), column_types=types, check_utf8=False),
        )
        cells = {int(name): table[name].chunk(0) if len(table) else as_arrow([]) for name in types}
        for stand_in, original in [("\n", self._delimiter)] * is_column + [("\r", "\n")] * (b"\r" in text):
            cells = {column: pc.replace_substring(values, stand_in, original) for column, values in cells.items()}
        return cells, others

    def _well_quoted(self, text: bytes) -> bytes:
        """Arrow takes no spaces around quotes, and lets a quote that is part of a name swallow the rows below.

        A line break inside a cell becomes a carriage return, which the source's text never holds.
        """
        gap = f"\\x{ord(self._delimiter):02x}\\n"
        strict = rf'^(?:(?:"(?:[^"\n]|"")*"| *(?:[^" {gap}][^{gap}]*)?)[{gap}])*$'
        if pc.match_substring_regex(as_arrow([whole := text.decode()]), strict)[0].as_py():
            return text
        spaces = "" if self._delimiter == " " else " *+"
        start = rf'(?<![^{gap}]){spaces}"'
        bare = re.compile(rf"{start}[^{gap}]*")
        quoted = re.compile(rf'{start}(?:(?P<inside>{_QUOTED_TEXT.pattern})"{spaces}(?![^{gap}])|[^{gap}]*)')

        def mended(cell: re.Match[str]) -> str:
            inside = cell["inside"]
            if inside is None:
                self._note_open_quote(cell)
            elif "\n" not in inside or not self._swallows_rows(cell):
                return '"' + inside.replace("\n", "\r") + '"'
            return bare.sub(lambda name: '"' + name[0].replace('"', '""') + '"', cell[0])

        return quoted.sub(mended, whole).encode()

    def _note_open_quote(self, cell: re.Match[str]) -> None:
        text, opening = cell.string, cell.start() + cell[0].index('"')
        end = _QUOTED_TEXT.match(text, opening + 1).end()  # type: ignore[union-attr]
        runs_on = end == len(text)
        is_open = runs_on or "\n" in text[opening:end]
        # Dumps with other separators quote nothing, so there it is part of a name, unless the file ends in it.
        is_mistake = self._delimiter in ",;" or (runs_on and "\n" not in text[opening:])
        if is_open and is_mistake and not self.unclosed:
            self.unclosed = self._first_line + text.count("\n", 0, opening)
        if runs_on and not self.running_on and end - opening < limits.MAX_LINE_BYTES:
            self.running_on = self._first_line + text.count("\n", 0, opening)

    def _swallows_rows(self, cell: re.Match[str]) -> bool:
        """Whether the lines from one quote to the next are each a row like the first, so that both are in names."""
        text = cell.string
        before = text[text.rfind("\n", 0, cell.start()) + 1 : cell.start()]
        after = text[cell.end() : text.find("\n", cell.end()) + 1 or None]
        lines = filter(str.strip, (before + cell[0] + after).split("\n", 10)[:10])
        first, *others = (list(map(is_number, line.split(self._delimiter))) for line in lines)
        fits_either_way = (before + after).count(self._delimiter) + 1 == len(first)
        return all(shape == first for shape in others) and (any(first) or fits_either_way)


def _trials(head: bytes) -> dict[str, list[list[str]]]:
    """The first rows, without comments, as each usual separator and each rare one that occurs would cut them."""
    lines = head.split(b"\n", 10 * SAMPLE_ROWS)[: 10 * SAMPLE_ROWS]
    text = b"\n".join(lines)
    text = text[: text.find(b"\n", max(_TRIAL_BYTES, sum(map(len, lines[:11])))) + 1 or None]
    trials = {}
    for mark in (*SEPARATORS, *(mark for mark in RARE_SEPARATORS if mark.encode() in text)):
        first = (cells for _, cells in islice(_CsvBlock(1, text, mark).rows(), 2 * SAMPLE_ROWS))
        rows = [[cell.strip() for cell in cells] for cells in first if "".join(cells).strip()]
        trials[mark] = [cells for cells in rows if not is_comment(cells)] or rows
    return trials


def find_separator(trials: dict[str, list[list[str]]], vocabulary: Vocabulary, may_be_list: bool) -> str:
    """The separator, given the first rows as each of `SEPARATORS` and some of `RARE_SEPARATORS` split them."""
    usual = _usual_separator(trials, vocabulary, may_be_list)
    is_sure = usual in trials and _known_names(trials[usual], vocabulary, usual) > 0
    for rare in filter(trials.__contains__, RARE_SEPARATORS):
        rows = trials[rare] or [[""]]
        # A word that every row has, as in Film::7, is no heading.
        has_header = _known_names(rows, vocabulary, rare) and len(rows[0]) > 1 and not {*rows[0]} & {*rows[-1]} - {""}
        if usual in rare or not is_sure:
            is_rival = usual in "\t;|," and usual not in rare and _evenness(trials[usual]) > 0.9
            if has_header or (not is_rival and _splits_a_table(rows, usual)):
                return rare
    return usual


def _splits_a_table(rows: list[list[str]], usual: str) -> bool:
    """Whether a rare mark is between cells, and not inside names such as `Film::7`."""
    is_counts = usual == NO_SEPARATOR and len({row[0] for row in rows if not is_number(row[0])}) == len(rows)
    return len(rows[0]) > (1 if is_counts else 2) and _evenness(rows) > 0.9 and _has_numbers(rows)


def _usual_separator(trials: dict[str, list[list[str]]], vocabulary: Vocabulary, may_be_list: bool) -> str:
    # A single space is the separator when only that keeps empty cells in their columns.
    spaces = " " if _width_count(trials[" "]) == 1 < _width_count(trials[BLANKS]) else BLANKS
    trials = {separator: rows for separator, rows in trials.items() if separator in (*"\t;|,", spaces)}
    known = {separator: _known_names(rows, vocabulary, separator) for separator, rows in trials.items()}
    if any(known.values()):
        best = max("\t;|,", key=known.__getitem__)
        return best if known[best] else spaces
    scores = {separator: _evenness(rows) for separator, rows in trials.items()}
    if not _spaces_separate(trials[spaces], may_be_list):
        scores[spaces] = 0
    if _commas_are_in_numbers(trials[spaces], trials[","], scores[spaces]):
        scores[","] = 0
    # Commas are common inside cells, and spaces more so, so each needs a clear lead over rarer marks.
    for separator in "\t;|,":
        if scores[separator] > max(0.7, scores[","] - 0.2):
            return separator
    if scores[spaces] > 0.7:
        return spaces
    best = max("\t;|,", key=scores.__getitem__)
    return best if scores[best] > 0.5 else NO_SEPARATOR


def _width_count(rows: list[list[str]]) -> int:
    """How many different widths the rows have, leaving out the first few, which may be a title."""
    return len({len(cells) for cells in rows[min(len(rows) // 3, 5) :]})


def _evenness(rows: list[list[str]]) -> float:
    """From 0 to 1, how many of the rows below any title are split, and split alike."""
    title = next((index for index, cells in enumerate(rows[:30]) if len(cells) > 1), 0)
    # One split row under several whole ones is a name with a comma in a list, not a table under a title.
    body = rows[title:] if len(rows) - title > max(1, title / 2) else rows
    widths = Counter(len(cells) for cells in body if len(cells) > 1)
    return (widths.total() + max(widths.values())) / (2 * len(body)) if widths else 0.0


def _known_names(rows: list[list[str]], vocabulary: Vocabulary, separator: str) -> int:
    """The most expected names in a header as wide as the rows below it: the surest sign of a separator."""
    most = 0
    for index, cells in enumerate(rows[:30]):
        names, below = [cell for cell in cells if cell], rows[index + 1 :]
        if len(names) < 2 or not 10 * sum(len(row) == len(cells) for row in below) >= 8 * len(below) > 0:
            continue
        if " " in separator and len(names) == 2 and is_item(names[0]) and names[1].lower() in ("name", "id"):
            continue  # One name of two words.
        sure = [vocabulary.is_sure_of(name) and not re.search("[\t;|,]", name) for name in names]
        # Any title has spaces, so there every word must be a column name.
        if " " not in separator or all(map(_is_column_word, names, sure)):
            most = max(most, sum(sure))
    return most


def _is_column_word(word: str, is_sure: bool) -> bool:
    return is_sure or (word.isidentifier() and (is_order(word) or is_detail(word) or ROLES["id"].fits(word)))


def _spaces_separate(rows: list[list[str]], may_be_list: bool) -> bool:
    """Whether words are cells: some column holds numbers."""
    lower = rows[len(rows) // 2 :]
    if may_be_list and all(len(cells) == 2 and not is_number(cells[0]) for cells in lower):
        has_header = any(len(cells) == 2 and is_count(cells[1]) for cells in rows[:5])
        if not has_header and len(set(map(tuple, rows))) < len(rows):  # Requests for "Episode 4", again.
            return False
    return _has_numbers(rows)


def _has_numbers(rows: list[list[str]]) -> bool:
    columns = zip(*rows[len(rows) // 2 :], strict=False)
    return any(10 * sum(map(is_number, column)) >= 8 * len(column) for column in columns)


def _commas_are_in_numbers(words: list[list[str]], cells: list[list[str]], spaces_score: float) -> bool:
    """Whether lines are like `1,5 2,5`, or like `1,234` in a single column."""
    if any(
        len(row) > 1 and all(cell[:1].isalpha() for cell in row) and len(row) == len(cells[-1]) for row in cells[:30]
    ):
        return False
    lower = words[len(words) // 2 :]
    if not all(is_number(word) and word[-1] != "," for row in lower for word in row if "," in word):
        return False
    grouped = all(re.fullmatch(r"\d{1,3}(,\d{3})*", " ".join(row)) for row in words[1:])
    return spaces_score > 0.7 or (grouped and any(len(row) == 1 for row in cells))


Layout = RowShape
