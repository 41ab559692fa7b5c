"""A plain table with named columns, such as a list of links or a placement."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gec_jax.files.names import find_names
from gec_jax.files.source import Source
from gec_jax.files.tables.arrays import Numbering, as_arrow, first_rows
from gec_jax.files.tables.formats import read_table
from gec_jax.files.tables.header import Vocabulary
from gec_jax.files.tables.headings import words
from gec_jax.files.tables.numerals import parse_numbers
from gec_jax.files.tables.table import Table
from gec_jax.settings.errors import InputError


@dataclass(frozen=True, eq=False)
class NamedColumn:
    """Row r holds the text `texts[codes[r]]`."""

    texts: list[str]
    codes: np.ndarray
    table: Table
    column: int
    lines: np.ndarray

    def error(self, row: int, problem: str) -> InputError:
        """The refusal of that row's cell, with its file, line and column."""
        return InputError(self.table.complaint(self.lines[row], self.column, self.texts[self.codes[row]], problem))

    def numbers(self, low: float = -np.inf, high: float = np.inf) -> np.ndarray:
        """Each row's number. A percentage is a share of 1."""
        rows = first_rows(self.codes)
        texts = [text.removesuffix("%").rstrip() for text in self.texts]

        def complain(index: int, problem: str) -> str:
            return str(self.error(rows[index], problem))

        values = parse_numbers(texts, complain, decimal=self.table.decimal, counts=False)
        values = values / np.where([text.endswith("%") for text in self.texts], 100, 1)
        for index in np.flatnonzero((values < low) | (values > high)):
            raise self.error(rows[index], f"is out of range. Give a number from {low:g} to {high:g}.")
        return values[self.codes]

    def indices(self, names: Sequence[str], aliases: Mapping[str, str] | None = None) -> np.ndarray:
        """Where in `names` each row's text is, or -1."""
        return find_names(self.texts, names, aliases or {})[self.codes]


def columns_of(source: Source, required: Sequence[str]) -> dict[str, NamedColumn]:
    """The columns with those names, in any case and order, and perhaps with `id` after the name."""
    spellings = {name: (words(name), (*words(name), "id")) for name in required}
    table = read_table(source, Vocabulary(lambda _: False, [" ".join(w) for ws in spellings.values() for w in ws]))
    found = {name: [i for i, cell in enumerate(table.header) if words(cell) in ws] for name, ws in spellings.items()}
    for name in (name for name, columns in found.items() if len(columns) != 1):
        raise InputError(
            f"{table.name} needs one column named {name}, but has {table.labels()}. "
            f"Give it the header {','.join(required)}."
        )
    return named_columns(table, {name: columns[0] for name, columns in found.items()})


def named_columns(table: Table, wanted: dict[str, int]) -> dict[str, NamedColumn]:
    """Read those columns of an open table, each under the name given."""
    batches = list(table.batches(list(wanted.values()), False))
    lines, found = np.concatenate([batch.lines for batch in batches]), {}
    for name, column in wanted.items():
        codes = (numbering := Numbering()).encode([as_arrow(batch.cells[column]) for batch in batches])
        found[name] = NamedColumn(numbering.names.to_pylist(), codes, table, column, lines)
    return found
