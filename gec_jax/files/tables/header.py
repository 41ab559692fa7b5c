"""Telling a table's title, header and data apart."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from gec_jax.files.tables.headings import words
from gec_jax.files.tables.notations import is_position, is_time
from gec_jax.files.tables.numerals import MISSING, is_number, mostly_numbers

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


def usual_width(rows: list[list[str]]) -> int:
    """The greatest width that is common, since empty cells at the end shorten a row."""
    widths = Counter(map(len, rows))
    return max(width for width, count in widths.items() if 4 * count >= max(widths.values()))


def find_start(rows: list[list[str]], vocabulary: Vocabulary) -> tuple[int, bool]:
    """Where the table starts below any title, and whether that row is a header."""
    lower = [cells for cells in rows[len(rows) // 2 :] if not is_comment(cells)] or rows
    width = usual_width(lower)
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
