"""Splitting lines into cells one by one, which copes with whatever people and programs write."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator

from gec_jax import limits
from gec_jax.files.tables.numerals import is_number
from gec_jax.files.tables.separators import BLANKS
from gec_jax.files.tables.table import Row
from gec_jax.files.text import quoted
from gec_jax.settings.errors import InputError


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
