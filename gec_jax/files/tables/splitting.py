"""Finding the separator of a text table, and splitting its lines one by one.

`pyarrow.csv` must be told the separator, takes only one byte for it, and lets a stray quote swallow the rows below.
So this reads the first rows and any irregular block, and bulk.py reads the regular ones.
"""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator

from gec_jax import limits
from gec_jax.files.tables.header import Vocabulary
from gec_jax.files.tables.headings import id_rank, is_count, is_detail, is_item, is_order
from gec_jax.files.tables.numerals import is_number
from gec_jax.files.tables.table import Row
from gec_jax.files.text import quoted
from gec_jax.settings.errors import InputError

BLANKS = " \t"  # Any run of them, as between aligned columns.
SEPARATORS = (*"\t;|, ", BLANKS)
RARE_SEPARATORS = (":::", "::", "|~|", "||", "~~", "@@", "<SEP>", "\x01", "\x1f", "~", "^")
NO_SEPARATOR = "\0"  # Text files hold none, so each line stays one cell.


class Splitter:
    """Splits blocks of text. A last line with no break and under `least_cells` cells is left out, as `cut`."""

    def __init__(self, name: str, separator: str, has_quoting: bool = True, least_cells: int = 0) -> None:
        self.name, self.separator, self.least_cells = name, separator, least_cells
        self.has_quoting = has_quoting and (len(separator) == 1 or separator == BLANKS)
        self.cut: int | None = None

    def rows(self, number: int, block: bytes, following: Iterator[tuple[int, bytes]]) -> Iterator[Row]:
        """The rows of a block that starts at that line. A quoted cell may run on into the `following` blocks."""
        lines = _lines(block)
        while lines:
            taken = [line := lines.popleft()]
            may_be_cut = self.least_cells and line[-1] != "\n" and number > 2
            cells = self._quoted(taken, lines, following) if self.has_quoting and '"' in line else self._plain(line)
            if may_be_cut and len(cells or ()) < self.least_cells and line.strip(" \t\x1a"):
                self.cut = number
                return
            if cells is None:
                raise InputError(
                    f"{self.name}, line {number}: a quoted field in {quoted(line.strip())} is not closed or is "
                    "too long. Close the quote, and double any quote inside a field."
                )
            yield number, cells
            number += len(taken)

    def _plain(self, line: str) -> list[str]:
        if self.separator != BLANKS:
            return line.split(self.separator)
        # Bare split() would also cut at the no-break spaces between thousands.
        return line.split() if line.isascii() else re.findall(r"[^ \t\n]+", line)

    def _quoted(self, taken: list[str], lines: deque[str], following: Iterator[tuple[int, bytes]]) -> list[str] | None:
        """The cells of the row that starts with the one line in `taken`, which gains the row's other lines."""
        line, is_spaced, is_closed = taken[0], self.separator == BLANKS, True

        def record() -> Iterator[str]:
            nonlocal is_closed
            yield line.strip(" ") if is_spaced else line
            is_closed = False
            while lines or (more := next(following, None)):
                if not lines and more:
                    lines.extend(_lines(more[1]))
                taken.append(lines.popleft())
                yield taken[-1]

        reader = csv.reader(record(), delimiter=self.separator[0], skipinitialspace=self.separator != " ", strict=True)
        usual_limit = csv.field_size_limit(limits.MAX_LINE_BYTES)
        try:
            cells: list[str] | None = next(reader)
        except csv.Error:
            cells = self._loosely_quoted(line) if is_closed else None
        finally:
            csv.field_size_limit(usual_limit)
        if not is_closed and line[-1] == "\n" and self._are_rows(taken, cells):
            lines.extendleft(reversed(taken[1:]))
            del taken[1:]
            # Dumps quote nothing, but a CSV file may have one stray quote among proper ones.
            self.has_quoting = self.separator in ",;\0"
            return self._plain(line)
        if cells and is_spaced and line.rstrip("\n").endswith(" ") and not cells[-1]:
            cells.pop()
        return cells

    def _are_rows(self, lines: list[str], as_one: list[str] | None) -> bool:
        """Whether lines that a quote would swallow are each a row like the first, so that it is part of a name."""
        if as_one is None and self.separator in ",;":
            return False
        shape = list(map(is_number, self._plain(lines[0])))
        alike = all(list(map(is_number, self._plain(line))) == shape for line in lines[1:10] if line.strip())
        if len(shape) == 1:
            return alike and (as_one is None or len(as_one) == 1)
        return as_one is None or (alike and (any(shape) or len(as_one) == len(shape)))

    def _loosely_quoted(self, line: str) -> list[str]:
        """A line that is not CSV: spaces follow a closing quote, or quotes are part of a name."""
        if " " in self.separator:
            return [inner or bare for inner, bare in re.findall(r'"([^"]*)"(?!\S)|(\S+)', line)]
        gap = re.escape(self.separator)
        fields = re.findall(rf'(?:^|{gap})(?: *+"((?:[^"]|"")*+)" *+(?={gap}|$)|([^{gap}]*))', line.rstrip("\n"))
        return [inner.replace('""', '"') or bare for inner, bare in fields]


def _lines(block: bytes) -> deque[str]:
    return deque(io.StringIO(block.decode(), newline="\n"))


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
    return is_sure or (word.isidentifier() and (is_order(word) or is_detail(word) or id_rank(word) is not None))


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
