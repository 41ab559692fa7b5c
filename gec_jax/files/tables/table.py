"""What every format is read as: a header, a sample of rows, and batches of the columns that are wanted."""

import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from gec_jax import limits
from gec_jax.files.tables.headings import leaf, words
from gec_jax.files.tables.numerals import MISSING, mostly_numbers
from gec_jax.files.text import listing, printable, quoted
from gec_jax.settings.errors import InputError, suggestion

if TYPE_CHECKING:
    import pyarrow as pa

SAMPLE_ROWS = 300
BATCH_ROWS = 100_000

Column = str | int
"""A column's name, or its number from 1."""
Row = tuple[int, list[str]]
"""A line number and the cells that start on that line."""
Cells: TypeAlias = "pa.Array"
"""Text without the spaces around it. A reader that asks to keep types may also get numbers and timestamps."""


class RowBatch(NamedTuple):
    lines: np.ndarray
    cells: dict[int, Cells]
    may_be_cut: bool = False  # No line break follows the last row, so it may have been cut.


@dataclass(frozen=True)
class Table:
    """`batches(columns, is_log)` reads the rows, once. With `is_log`, a last line that was cut is left out."""

    name: str
    header: list[str]  # Empty names where the file has none.
    sample: list[list[str]]
    batches: Callable[[Sequence[int], bool], Iterator[RowBatch]]
    decimal: str | None = None  # The decimal mark that files of this kind usually have.
    row_word: str = "line"
    roles: Mapping[str, int] = field(default_factory=dict)  # The columns whose meaning the format fixes.
    position: tuple[int, ...] = ()  # The format's own geometry, as one column of shapes or as x, y and z.
    crs: str | None = None  # Of `position`.

    def __post_init__(self) -> None:
        check_width(len(self.header), self.name)
        if not self.sample:
            raise InputError(f"{self.name} has no rows. Give a file with at least one row.")

    def label(self, column: int) -> str:
        return quoted(self.header[column]) if self.header[column] else str(column + 1)

    def labels(self, columns: Sequence[int] | None = None) -> str:
        """Columns for a message, by default all. Those without a name show their first value."""
        return listing(
            self.label(column) + ("" if self.header[column] else f" ({quoted(self.sample[0][column])})")
            for column in (range(len(self.header)) if columns is None else columns)
        )

    def argument(self, *columns: int) -> str:
        """What to type after a flag to choose a column, or several that together name the item."""

        def name(column: int) -> str:
            heading = self.header[column]
            is_usable = heading == printable(heading) and re.fullmatch(r"\w[^+,=']{0,59}", heading)
            return heading if is_usable and self.header.count(heading) == 1 else str(column + 1)

        return shlex.quote("+".join(map(name, columns)))

    def complaint(self, line: int, column: int, value: str, problem: str) -> str:
        return f"{self.name}, {self.row_word} {line}, column {self.label(column)}: {quoted(value)} {problem}"

    def filled(self, column: int) -> list[str]:
        """The sample's cells that hold a value."""
        return [row[column] for row in self.sample if row[column].lower() not in MISSING]

    def is_numeric(self, column: int) -> bool:
        return mostly_numbers(cells[column] for cells in self.sample)

    def means_none(self, wanted: Column | None) -> bool:
        """Whether a flag asks for no column at all."""
        return wanted == "none" and wanted not in self.header

    def column(self, wanted: Column, flag: str) -> int:
        """The index of the column that a flag gives by name, in any case, or by number from 1."""
        name = str(wanted).strip()
        found = (
            [i for i, heading in enumerate(self.header) if name and heading == name]
            or [i for i, heading in enumerate(self.header) if words(name) and words(heading) == words(name)]
            or [i for i, heading in enumerate(self.header) if name.isidentifier() and leaf(heading) == name]
        )
        if len(found) == 1:
            return found[0]
        if found:
            numbers = listing(column + 1 for column in found)
            raise InputError(f"{self.name}: columns {numbers} are all {quoted(name)}. Give {flag} a number.")
        if re.fullmatch("[0-9]{1,6}", name) and 1 <= int(name) <= len(self.header):
            return int(name) - 1
        if (role := name.lower().replace("bytes", "size")) in self.roles:
            return self.roles[role]
        hint = suggestion(quoted(name), map(quoted, filter(None, self.header)))
        raise InputError(
            f"{self.name} has no column {quoted(name)} for {flag}. {hint + ' ' if hint.endswith('?') else ''}"
            f"Give a name or a number from 1. The columns are {self.labels()}."
        )

    def with_column(self, at: int, name: str, parts: Sequence[int], join: Callable[..., Cells]) -> "Table":
        """The table with a column, new or in place of an old one, that `join` makes from the cells of `parts`."""
        from gec_jax.files.tables.arrays import as_arrow

        def batches(columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
            needed = {*columns} - {at} | {*parts} if at in columns else {*columns}
            for batch in self.batches(sorted(needed), is_log):
                if at in columns:
                    batch.cells[at] = as_arrow(join(*(batch.cells[part] for part in parts)))
                yield batch

        made = as_arrow(join(*(as_arrow([row[part] for row in self.sample]) for part in parts))).to_pylist()
        sample = [[*row[:at], cell, *row[at + 1 :]] for row, cell in zip(self.sample, made, strict=True)]
        return replace(self, header=[*self.header[:at], name, *self.header[at + 1 :]], sample=sample, batches=batches)


def check_width(width: int, name: str) -> None:
    if width > limits.MAX_COLUMNS:
        raise InputError(f"{name} has over {limits.MAX_COLUMNS:,} columns, the limit. Remove some.")


def as_list(cells: Cells) -> list[str]:
    return cells if isinstance(cells, list) else cells.to_pylist()


def cell_text(value: object) -> str:
    """A typed value as text. A fraction never gets three decimals, which could pass for thousands."""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return "" if value is None else str(value)
