"""Rows as people lay them out, with a title, a header, comments and totals; and the cutting of text into cells."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.cells import as_arrow
from gec_jax.files.columns import BATCH_ROWS, SAMPLE_ROWS, RowBatch, Table, Vocabulary, check_width, is_count, is_total
from gec_jax.files.notations import MISSING, is_number, is_position, is_time, mostly
from gec_jax.files.output import LineCount, listing, quoted
from gec_jax.files.source import Source

Row = tuple[int, list[str]]
"""A line number and the cells that start on that line."""
Blocks = Iterable[tuple[int, bytes]]

BLANKS = " \t"  # As a separator, any run of them, as between aligned columns.
_USUAL = "\t;|,"
_RARE = (":::", "::", "|~|", "||", "~~", "@@", "<SEP>", "\x01", "\x1f", "~", "^")
_NO_SEPARATOR = "\x1e"  # A control code that names do not hold, so that each line stays one cell.
# Those at the ends of a line, and all but one of a run, unless they are inside a quoted cell.
_SPARE_SPACES = re.compile(rb'(?m)^ +|(?<![^ \n])("(?:[^"\n]|"")*+")(?![^ \n])| +(?= |$)')
_TITLE_ROWS = 50
_METADATA_ROWS = 4  # Lines such as "Rows,125" above a header look like data.
_log = logging.getLogger("gec_jax")
csv.field_size_limit(max(csv.field_size_limit(), 4 * limits.MAX_LINE_BYTES))


@dataclass
class RowShape:
    """The shape of a table's rows, and a record of those that did not have it. A workbook has no `separator`."""

    name: str
    separator: str | None
    width: int
    header: Sequence[str] = ()
    first_line: int = 0
    trailing: int = 0  # The empty cells after most rows, where lines end in a separator.
    leads_with_numbers: bool = False
    may_be_short: bool = False  # Whether the cells that a short row lacks are surely its last ones.
    cut: int = 0  # The last line, if it was left out since it is cut short.
    _skipped: LineCount = field(default_factory=LineCount, init=False)
    _short: LineCount = field(default_factory=LineCount, init=False)

    @property
    def names(self) -> list[str]:
        return [name.lstrip("# ") or name for name in self.header] + [""] * (self.width - len(self.header))

    def is_plain_data(self, cells: Mapping[int, pa.Array]) -> np.ndarray:
        """Which rows need not pass through `regular`, judged by some columns, the first and the trailing among them."""
        text, offsets = text_bytes(cells[0])
        first, last = text.take(offsets[:-1], mode="clip"), text.take(offsets[1:] - 1, mode="clip")
        is_filled = {column: np.diff(text_bytes(values)[1]) > 0 for column, values in cells.items()}
        is_plain = np.any(list(is_filled.values()), axis=0) & ~(is_filled[0] & (first == ord("#")))
        if self.leads_with_numbers:
            is_plain &= is_filled[0] & (last >= ord("0")) & (last <= ord("9"))
        if len(self.header) > 1 and (not self.leads_with_numbers or self.header[0][-1:].isdigit()):
            is_plain &= np.asarray(pc.not_equal(cells[0], self.header[0]))
        return is_plain & ~np.any([is_filled[self.width + extra] for extra in range(self.trailing)], axis=0)

    def regular(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Rows of one width, without empty ones, comments, totals or the headers of files that were joined."""
        for line, raw in rows:
            if not (cells := _trimmed(raw)):
                continue
            is_remark = _is_comment(cells) if len(cells) > 1 else cells[0].startswith("#")
            is_named = self.leads_with_numbers and not cells[0][:1].isdigit()
            if (
                (len(cells) > 1 and cells == self.header)
                or (is_remark and self.width > 1 and not mostly(is_number, cells[1:2]))
                or (is_named and (is_total(cells[0]) or not "".join(cells).strip("-")))
            ):
                self._skipped.add(line)
                continue
            if len(cells) > self.width or (len(raw) < self.width and not self.may_be_short):
                raise InputError(
                    f"{self.name}, line {line} has {len(cells)} cells but the table has {self.width}: "
                    f"{listing(map(quoted, cells), 8)}. Put quotes around names and numbers that contain the "
                    "separator, such as decimal commas, give every column a name, and leave no cell out."
                )
            if len(raw) < self.width and self.separator:
                self._short.add(line)
            yield line, cells + [""] * (self.width - len(cells))

    def report(self) -> None:
        if self._skipped:
            _log.warning(f"{self.name}: skipped a comment, a total or a repeated header on line {self._skipped}.")
        if self._short:
            _log.warning(f"{self.name}: fewer than {self.width} cells on line {self._short}. Check for a cut or shift.")
        if self.cut:
            report_cut(self.name, self.cut)


def first_rows(columns: Iterable[pa.Array]) -> list[list[str]]:
    return list(map(list, zip(*(cells[:SAMPLE_ROWS].to_pylist() for cells in columns), strict=True)))


def text_bytes(cells: pa.LargeStringArray) -> tuple[np.ndarray, np.ndarray]:
    """The bytes behind an array, and the offsets in them at which its cells start and the last one ends."""
    _, offsets, data = cells.buffers()
    return np.frombuffer(data or b"\0", np.uint8), np.frombuffer(offsets, np.int64, len(cells) + 1, 8 * cells.offset)


def _stripped(cells: pa.LargeStringArray) -> pa.LargeStringArray:
    data = np.frombuffer(cells.buffers()[2] or b"", np.int8)  # Bytes beyond ASCII are negative.
    return cells if data.min(initial=127) > ord(" ") else pc.utf8_trim_whitespace(cells)


def report_cut(name: str, line: int) -> None:
    _log.warning(f"{name}: left out line {line}, the last, which is cut short.")


def grid_table(name: str, rows: Iterator[Row], vocabulary: Vocabulary) -> Table:
    """The table in rows that the format has already split into cells."""
    shape, top = _find_shape(name, rows, vocabulary, None)

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
        yield from batches_of(shape.regular(chain(top, rows)), columns)
        shape.report()

    # A copy of the shape notes what the sample skips, so that nothing is reported twice.
    return Table(name, shape.names, [cells for _, cells in replace(shape).regular(top)], batches)


def delimited_table(source: Source, vocabulary: Vocabulary, may_be_list: bool) -> Table:
    """`may_be_list` allows for one name, spaces and all, a line."""
    _, head = next(source.blocks(), (1, b""))
    cut = head.find(b"\n", 2**16) + 1 or len(head)

    def from_the_top() -> Blocks:
        """The first rows as a block of their own, so that looking at them takes no time."""
        yield 1, head[:cut]
        if cut < len(head):
            yield 1 + head.count(b"\n", 0, cut), head[cut:]
        yield from islice(source.blocks(), 1, None)

    declared = re.match(rb'(?i)"?sep=([^"\n\x80-\xff])"?[,;\t]* *\n', head)
    separator = declared[1].decode() if declared else _find_separator(head, vocabulary, may_be_list)
    top = (row for block in _csv_blocks(from_the_top(), separator, 2 if declared else 1) for row in block.rows())
    shape, _ = _find_shape(source.name, top, vocabulary, separator)

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
        yield from split_rows(source.blocks(), shape, columns, is_log)
        shape.report()

    first = split_rows(from_the_top(), replace(shape), range(shape.width), True)
    sample = list(islice((row for batch in first for row in first_rows(batch.cells.values())), SAMPLE_ROWS))
    return Table(source.name, shape.names, sample, batches, {";": ",", ",": "."}.get(separator))


def batches_of(rows: Iterable[tuple[int, list[str] | dict[int, str]]], columns: Sequence[int]) -> Iterator[RowBatch]:
    stream = iter(rows)
    while some := list(islice(stream, BATCH_ROWS)):
        cells = {column: as_arrow([row[column] for _, row in some]) for column in columns}
        yield RowBatch(np.array([line for line, _ in some]), cells)


def split_rows(blocks: Blocks, shape: RowShape, columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
    """Those columns of the data in blocks of text. With `is_log`, a last line that was cut is left out."""
    width = shape.width + shape.trailing
    for block in _csv_blocks(blocks, str(shape.separator), shape.first_line):
        cells, even = block.columns(width, {0, *columns, *range(shape.width, width)})
        is_plain = shape.is_plain_data(cells)
        last = 0 if block.is_ended else block.lines[-1]
        is_short = last and len(next(block.rows([-1]))[1]) < shape.width
        if is_log and last > shape.first_line and (is_short or block.unclosed == last):
            shape.cut = last
        if block.unclosed not in (0, shape.cut):
            raise InputError(
                f"{shape.name}, line {block.unclosed}: a quoted field is not closed or is too long. "
                "Close the quote, and double any quote inside a field."
            )
        batch = RowBatch(block.lines[even], {column: cells[column] for column in columns})
        if shape.cut or is_plain.sum() < len(block.lines):
            is_plain &= batch.lines != shape.cut
            odd = block.rows(np.delete(np.arange(len(block.lines) - bool(shape.cut)), even[is_plain]))
            parts = [batch.take(np.flatnonzero(is_plain)), *batches_of(shape.regular(odd), columns)]
            batch = RowBatch.joined(parts)
            batch = batch.take(np.argsort(batch.lines, kind="stable"))
        if len(batch.lines):
            yield batch._replace(may_be_cut=batch.lines[-1] == last)


def _csv_blocks(blocks: Blocks, separator: str, first_line: int) -> Iterator["_CsvBlock"]:
    """The text from that line on. A row whose quoted cell runs on past the end of a block moves to the next one."""
    rest = b""
    for (line, text), (_, following) in pairwise(chain(blocks, [(0, b"")])):
        line, text, rest = line - rest.count(b"\n"), rest + text, b""
        if line < first_line:
            line, text = first_line, b"".join(text.split(b"\n", first_line - line)[first_line - line :])
        block = _CsvBlock(line, text, separator)
        if following and block.running_on:
            rest = text.split(b"\n", block.lines[block.lines <= block.running_on][-1] - line)[-1]
            block = _CsvBlock(line, text.removesuffix(rest), separator)
        if len(block.lines):
            yield block


class _CsvBlock:
    """Lines of delimited text, rewritten as strict CSV with a row on each line. `lines` numbers the rows."""

    def __init__(self, first_line: int, text: bytes, separator: str) -> None:
        if b"\x1a" in text[-2:]:  # DOS programs end a file with that code.
            text = text.rstrip(b"\x1a\n") + b"\n"
        self.is_ended = not text[text.rfind(b"\n") + 1 :].strip()
        # The first line with a quote that is not closed, and the line of one that the next block may close; or 0.
        self.unclosed = self.running_on = 0
        self._delimiter = separator[0] if separator == BLANKS or len(separator) == 1 else "\x1f"
        if separator == BLANKS:
            text = text.replace(b"\t", b" ")
            if b"  " in b" %b " % text.removesuffix(b"\n").replace(b"\n", b" "):
                text = _SPARE_SPACES.sub(rb"\1", text)
        elif len(separator) > 1:
            text = text.replace(separator.encode(), self._delimiter.encode())
        text = text if text.endswith(b"\n") else text + b"\n"
        self._text = self._well_quoted(text.decode(), first_line).encode() if b'"' in text else text
        codes = np.frombuffer(self._text, np.uint8)
        ends = np.flatnonzero(codes == ord("\n"))
        starts = np.r_[0, ends[:-1] + 1]
        filled = slice(None) if (ends > starts).all() else ends > starts
        self._starts, self._ends = starts[filled], ends[filled]
        self.lines = np.arange(first_line, first_line + len(ends))[filled]
        if b"\r" in self._text:
            self.lines += np.searchsorted(np.flatnonzero(codes == ord("\r")), self._starts)

    def columns(self, width: int, wanted: Iterable[int]) -> tuple[dict[int, pa.Array], np.ndarray]:
        """Those columns of the rows that have `width` cells, and which rows those are."""
        uneven, quote = [], b'"' in self._text and '"'  # Arrow is faster where it looks for no quotes.

        def skip(row: pyarrow.csv.InvalidRow) -> str:
            uneven.append(row.number - 1)
            return "skip"

        names, types = list(map(str, range(width))), {str(column): pa.large_string() for column in wanted}
        table = pyarrow.csv.read_csv(
            pa.py_buffer(self._text),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(self._text) + 1),
            pyarrow.csv.ParseOptions(delimiter=self._delimiter, quote_char=quote, invalid_row_handler=skip),
            pyarrow.csv.ConvertOptions(include_columns=list(types), column_types=types, check_utf8=False),
        )
        cells = {int(name): _stripped(table[name].chunk(0)) if len(table) else as_arrow([]) for name in types}
        if b"\r" in self._text:
            cells = {column: pc.replace_substring(values, "\r", "\n") for column, values in cells.items()}
        return cells, np.delete(np.arange(len(self.lines)), uneven)

    def rows(self, which: Iterable[int] | None = None) -> Iterator[Row]:
        """Those rows, or all, each with as many cells as it has. Arrow gives rows of one width only."""
        for row in range(len(self.lines)) if which is None else which:
            text = self._text[self._starts[row] : self._ends[row]].decode().replace("\r", "\n")
            yield int(self.lines[row]), next(csv.reader([text], delimiter=self._delimiter))

    def _well_quoted(self, text: str, first_line: int) -> str:
        """Arrow takes no spaces around quotes, and lets a quote that is part of a name swallow the rows below.

        A line break inside a cell becomes a carriage return, which the source's text never holds.
        """
        gap = f"\\x{ord(self._delimiter):02x}\\n"
        strict = rf'^(?:(?:"(?:[^"\n]|"")*"| *(?:[^" {gap}][^{gap}]*)?)[{gap}])*$'
        if pc.match_substring_regex(as_arrow([text]), strict)[0].as_py():
            return text
        spaces = "" if self._delimiter == " " else " *+"
        start = rf'(?<![^{gap}]){spaces}"'
        runs_on = re.compile(r' *"(?:[^"]++|"")*+').fullmatch

        def mended(cell: re.Match[str]) -> str:
            inside = cell["inside"]
            if inside is not None and not ("\n" in inside and self._swallows_rows(cell)):
                return '"' + inside.replace("\n", "\r") + '"'
            if not self.running_on and cell.start() > len(text) - limits.MAX_LINE_BYTES and runs_on(text, cell.start()):
                self.running_on = first_line + text.count("\n", 0, cell.start())
            # Dumps with other separators quote nothing, so there it is part of a name.
            if cell["open"] is not None and self._delimiter in ",;" and not self.unclosed:
                self.unclosed = first_line + text.count("\n", 0, cell.start())
            return re.sub(rf"{start}[^{gap}]*", lambda name: '"' + name[0].replace('"', '""') + '"', cell[0])

        closed = rf'(?P<inside>(?:[^"]++|"")*+)"{spaces}(?=[{gap}])'
        return re.sub(rf'{start}(?:{closed}|(?P<open>(?=(?:[^"\n]|"")*+\n))?[^{gap}]*)', mended, text)

    def _swallows_rows(self, cell: re.Match[str]) -> bool:
        """Whether the lines from one quote to the next are each a row like the first, so that both are in names."""
        text = cell.string
        before = text[text.rfind("\n", 0, cell.start()) + 1 : cell.start()]
        after = text[cell.end() : text.find("\n", cell.end()) + 1]
        lines = filter(str.strip, (before + cell[0] + after).split("\n", 10)[:10])
        first, *others = (list(map(is_number, line.split(self._delimiter))) for line in lines)
        fits_either_way = (before + after).count(self._delimiter) + 1 == len(first)
        return all(shape == first for shape in others) and (any(first) or fits_either_way)


def _find_separator(head: bytes, vocabulary: Vocabulary, may_be_list: bool) -> str:
    """The mark that splits a header into known names, else the first that splits most of the first rows evenly."""
    lines = head.split(b"\n", 10 * SAMPLE_ROWS)[: 10 * SAMPLE_ROWS]
    text = b"\n".join(lines)
    text = text[: text.find(b"\n", max(2**16, sum(map(len, lines[:11])))) + 1 or None]
    rare = [mark for mark in _RARE if mark.encode() in text]
    trials = {mark: _trial_rows(text, mark) if mark.encode() in text else [] for mark in (*rare, *_USUAL)}
    known = {mark: _known_names(rows, vocabulary, mark) for mark, rows in trials.items()}
    if any(known.values()):
        return max(known, key=known.__getitem__)
    trials |= {mark: _trial_rows(text, mark) for mark in (",", " ", BLANKS)}
    # A single space is the separator when only that keeps empty cells in their columns. A title may be on top.
    widths = {mark: set(map(len, rows[min(len(rows) // 3, 5) :])) for mark, rows in trials.items()}
    spaces = " " if len(widths[" "]) == 1 < len(widths[BLANKS]) else BLANKS
    if _known_names(trials[spaces], vocabulary, spaces):
        return spaces
    scores = {mark: _evenness(rows) for mark, rows in trials.items()}
    scores[spaces] *= _has_numbers(trials[spaces]) and not (may_be_list and _are_numbered_names(trials[spaces]))
    scores[","] *= not _commas_are_in_numbers(trials[spaces], trials[","], scores[spaces])
    # Rare marks also stand inside names such as Film::7, so they must give three columns, or each name once.
    rare = [mark for mark in rare if scores[mark] > 0.9 and _has_numbers(trials[mark])]
    unrivalled = [mark for mark in rare if all(scores[usual] <= 0.9 or usual in mark for usual in _USUAL)]
    found = [mark for mark in unrivalled if len(trials[mark][0]) > 2]
    # Commas are common inside cells, and spaces more so, so each needs a clear lead over rarer marks.
    found += [mark for mark in _USUAL if scores[mark] > max(0.7, scores[","] - 0.2)]
    found += [spaces] * (scores[spaces] > 0.7)
    found += [mark for mark in sorted(_USUAL, key=scores.__getitem__, reverse=True) if scores[mark] > 0.5]
    names = {mark: {row[0] for row in trials[mark] if not is_number(row[0])} for mark in rare}
    found += [mark for mark in rare if len(names[mark]) == len(trials[mark])]
    return found[0] if found else _NO_SEPARATOR


def _trial_rows(text: bytes, separator: str) -> list[list[str]]:
    """The first rows, without comments, as that separator would cut them."""
    first = (cells for _, cells in islice(_CsvBlock(1, text, separator).rows(), 2 * SAMPLE_ROWS))
    rows = [[cell.strip() for cell in cells] for cells in first if "".join(cells).strip()]
    return [cells for cells in rows if not _is_comment(cells)] or rows


def _evenness(rows: list[list[str]]) -> float:
    """From 0 to 1, how many of the rows below any title are split, and split alike."""
    title = next((index for index, cells in enumerate(rows[:30]) if len(cells) > 1), 0)
    # One split row under several whole ones is a name with a comma in a list, not a table under a title.
    body = rows[title:] if len(rows) - title > max(1, title / 2) else rows
    widths = Counter(len(cells) for cells in body if len(cells) > 1)
    return (widths.total() + max(widths.values())) / (2 * len(body)) if widths else 0.0


def _known_names(rows: list[list[str]], vocabulary: Vocabulary, separator: str) -> int:
    """The most expected names in a header as wide as most rows below it: the surest sign of a separator."""
    counts = [0]
    for index, cells in enumerate(rows[:30]):
        names, below = [cell for cell in cells if cell], rows[index + 1 :]
        if len(names) < 2 or not 10 * list(map(len, below)).count(len(cells)) >= 8 * len(below) > 0:
            continue
        # Every title has spaces, so there every word must be a column name. And `Film::7` starts every row.
        is_title = " " in separator and not vocabulary.are_all_names(names)
        if not is_title and not (separator in _RARE and names[0] == below[-1][0]):
            counts.append(sum(vocabulary.is_sure_of(name) and not re.search("[\t;|,]", name) for name in names))
    return max(counts)


def _has_numbers(rows: list[list[str]]) -> bool:
    columns = zip(*rows[len(rows) // 2 :], strict=False)
    return any(10 * sum(map(is_number, column)) >= 8 * len(column) for column in columns)


def _are_numbered_names(words: list[list[str]]) -> bool:
    """Whether lines are repeated requests for names like `Episode 4`, and not a name and a count each."""
    are_pairs = all(len(cells) == 2 and not is_number(cells[0]) for cells in words[len(words) // 2 :])
    has_header = any(len(cells) == 2 and is_count(cells[1]) for cells in words[:5])
    return are_pairs and not has_header and len(set(map(tuple, words))) < len(words)


def _commas_are_in_numbers(words: list[list[str]], cells: list[list[str]], spaces_score: float) -> bool:
    """Whether lines are like `1,5 2,5`, or like `1,234` in a single column, and no header has commas."""
    has_header = any(1 < len(row) == len(cells[-1]) and all(cell[:1].isalpha() for cell in row) for row in cells[:30])
    with_commas = [word for row in words[len(words) // 2 :] for word in row if "," in word]
    are_numbers = not has_header and all(is_number(word) and word[-1] != "," for word in with_commas)
    are_grouped = all(re.fullmatch(r"\d{1,3}(,\d{3})*", " ".join(row)) for row in words[1:])
    return are_numbers and (spaces_score > 0.7 or (are_grouped and any(len(row) == 1 for row in cells)))


def _find_shape(
    name: str, rows: Iterable[Row], vocabulary: Vocabulary, separator: str | None
) -> tuple[RowShape, list[Row]]:
    """The shape that the first rows show, helped by the names that the reader expects; and their rows of data."""
    raw = list(islice((row for row in rows if _trimmed(row[1])), SAMPLE_ROWS))
    top = [_trimmed(cells) for _, cells in raw]
    if not top:
        raise InputError(f"{name} is empty. Give a file with at least one row.")
    check_width(max(len(cells) for _, cells in raw), name)
    if separator == BLANKS:  # NumPy writes a header as a comment.
        top = [cells[1:] if cells[0] == "#" and len(cells) == len(top[-1]) + 1 else cells for cells in top]
    start, has_header = _find_start(top, vocabulary)
    if start:
        _log.info(f"{name}: skipped the title {quoted(' '.join(top[0]))}, above line {raw[start][0]}.")
    header, body, data = top[start] if has_header else [], top[start + has_header :], raw[start + has_header :]
    if not body:
        raise InputError(f"{name} has a header but no rows. Give a file with at least one row.")
    has_row_numbers = all((len(cells), cells[0]) == (len(header) + 1, str(n)) for n, cells in enumerate(body, 1))
    if separator in (BLANKS, "\t") and header and has_row_numbers:  # R gives that column no name.
        header = ["", *header]
    width = len(header) or _usual_width(body)
    if separator is None:  # A cell beside the table cannot have shifted the others, as a stray separator does.
        width = max([width, *map(len, body)])
    [(usual, _)] = Counter(len(cells) for _, cells in data).most_common(1)
    leads_with_numbers = width > 1 and mostly(is_number, [cells[0] for cells in body])
    trailing, may_be_short = max(0, usual - width), separator != BLANKS
    return RowShape(name, separator, width, header, data[0][0], trailing, leads_with_numbers, may_be_short), data


def _find_start(rows: list[list[str]], vocabulary: Vocabulary) -> tuple[int, bool]:
    """Where the table starts below any title, and whether that row is a header."""
    lower = [cells for cells in rows[len(rows) // 2 :] if not _is_comment(cells)] or rows
    width = _usual_width(lower)
    typed = [i for i in range(width) if mostly(_is_value, [cells[i] for cells in lower if i < len(cells)])]
    are_values = [_is_value(cells[0]) for cells in rows if width == 1]
    if width == 1 and (rows[0][0].lower() in MISSING or are_values != sorted(are_values)):
        typed = []  # Text is among the entries of this list of numbers, and not just its heading.
    top = {index: cells for index, cells in enumerate(rows[:_TITLE_ROWS]) if len(cells) >= min(2, width)}
    named = _header_over_values(top, typed, width, vocabulary) if typed else _header_over_text(rows, width, vocabulary)
    if named is not None:
        return named, True
    plain = [index for index, cells in top.items() if not _is_comment(cells)]
    start = next((index for index in plain if 2 * len(rows[index]) > width), plain[0] if plain else 0)
    above = [rows[start][i] for i in typed if i < len(rows[start])]
    return start, any(above) and not any(map(_is_value, above))


def _header_over_values(top: dict[int, list[str]], typed: list[int], width: int, vocabulary: Vocabulary) -> int | None:
    """The row with the most known names among those above the values. Its headings may be years."""
    scores: dict[int, tuple[bool, int, int]] = {}
    data_rows = 0
    for index, cells in top.items():
        above = [cells[i] if i < len(cells) else "" for i in typed]
        known, sure = sum(map(vocabulary.knows, cells)), sum(map(vocabulary.is_sure_of, cells))
        heads_years = sure and not (scores or data_rows) and all(re.fullmatch(r"(19|20)\d\d", cell) for cell in above)
        if all(map(_is_value, above)) and not heads_years:
            data_rows += 1
        elif heads_years or (known > bool(data_rows) and 2 * sum(map(_is_value, cells)) < len(cells)):
            scores[index] = (len(cells) >= width, known, sure)
        if data_rows > _METADATA_ROWS:
            break
    return max(scores, key=scores.__getitem__, default=None)


def _header_over_text(rows: list[list[str]], width: int, vocabulary: Vocabulary) -> int | None:
    """Every row of text could pass for a header. So it must have a well-known name, and no row above may be data."""
    seen = Counter(cell for cells in rows for cell in cells)
    for index, cells in enumerate(rows[:_TITLE_ROWS]):
        if len(cells) >= min(2, width) and any(vocabulary.is_sure_of(cell) and seen[cell] == 1 for cell in cells):
            return index
        is_prose = " " in cells[0] and seen[cells[0]] == 1 and index < _METADATA_ROWS
        if not (is_prose or _is_comment(cells) or len(cells) < width):
            break
    return None


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_time(cell) or is_position(cell)


def _usual_width(rows: list[list[str]]) -> int:
    """The greatest width that is common, since empty cells at the end shorten a row."""
    widths = Counter(map(len, rows))
    return max(width for width, count in widths.items() if 4 * count >= max(widths.values()))


def _trimmed(cells: list[str]) -> list[str]:
    filled = [cell.strip() for cell in cells]
    while filled and not filled[-1]:
        filled.pop()
    return filled


def _is_comment(cells: list[str]) -> bool:
    """A hash and a space, unlike a hashtag."""
    return cells[0] == "#" or cells[0].startswith(("# ", "##"))
