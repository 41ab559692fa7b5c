"""What a file says of each place besides its position: its id, its weight and the columns that flags ask for."""

import logging
from typing import NamedTuple

import numpy as np

from gec_jax.files.tables import headings
from gec_jax.files.tables.numerals import MISSING, mostly_numbers, parse_numbers
from gec_jax.files.tables.table import Column, Table
from gec_jax.settings.errors import InputError
from gec_jax.space.places import Attribute

_log = logging.getLogger("gec_jax")


class Kept(NamedTuple):
    """The places that were kept: their positions, their lines, their row numbers and some of their cells."""

    positions: np.ndarray
    lines: np.ndarray
    rows: np.ndarray
    cells: dict[int, list[str]]


def id_columns(table: Table, others: list[int], wanted: Column | None) -> list[int]:
    if wanted is not None:
        return [table.column(wanted, "--id-column")]
    ranks = {i: rank for i in others if (rank := headings.id_rank(table.header[i])) is not None}
    return sorted(ranks, key=ranks.__getitem__)[:6]


def read_ids(table: Table, kept: Kept, columns: list[int], *, required: bool) -> tuple[str, tuple[str, ...]]:
    """Where the ids come from, and the ids: the first column that names each place once, else row numbers."""
    for column in columns:
        seen = {""}
        for line, name in zip(kept.lines.tolist(), kept.cells[column], strict=True):
            if name in seen:
                if required:
                    problem = "is empty or repeated. Give --id-column a column that names each site once."
                    raise InputError(table.complaint(line, column, name, problem))
                break
            seen.add(name)
        else:
            return f"ids from column {table.label(column)}", tuple(kept.cells[column])
    reason = f", as {table.labels(columns)} has gaps or repeats" if columns else ""
    return f"ids are row numbers{reason}", tuple(map(str, kept.rows.tolist()))


def weight_column(table: Table, others: list[int], wanted: Column | None) -> int | None:
    if wanted is not None:
        return None if table.means_none(wanted) else table.column(wanted, "--weight-column")
    ranks = {i: rank for i in others if (rank := headings.weight_rank(table.header[i])) is not None}
    # A map's first rows may all be empty land.
    ranks = {i: rank for i, rank in ranks.items() if not rank or mostly_numbers(table.filled(i) or ["0"])}
    ranks = {i: rank for i, rank in ranks.items() if not rank or table.filled(i)} or ranks
    found = [i for i in ranks if ranks[i] == min(ranks.values())]
    if len(found) > 1:
        raise InputError(
            f"{table.name}: several columns could be the weight: {table.labels(found)}. "
            "Choose one with --weight-column, or give --weight-column none."
        )
    if not found and (numeric := [i for i in others if table.is_numeric(i)]):
        _log.info(f"{table.name}: to weight users by {table.labels(numeric)}, give --weight-column.")
    return found[0] if found else None


def read_weights(table: Table, kept: Kept, column: int, *, required: bool) -> np.ndarray | None:
    """A blank weight is 0. A column that was not asked for and is blank throughout gives no weights."""
    filled = np.flatnonzero([cell.lower() not in MISSING for cell in kept.cells[column]])
    if not filled.size and not required:
        _log.warning(f"{table.name}: column {table.label(column)} is blank, so all users weigh the same.")
        return None
    weights = np.zeros(len(kept.lines))
    weights[filled] = _numbers(table, kept, column, filled, counts=True)
    if not weights.any():
        raise InputError(f"{table.name}: every weight in column {table.label(column)} is 0. One must be above 0.")
    if blank := len(weights) - len(filled):
        _log.info(f"{table.name}: {blank:,} blank weights in column {table.label(column)} count as 0.")
    return weights


def read_attribute(table: Table, kept: Kept, column: int, *, is_text: bool) -> Attribute:
    """A text must be there. A number must be at least 0, and a blank one is NaN."""
    cells, name = kept.cells[column], table.header[column]
    if is_text:
        values, problem = np.array(cells, object), "is empty. Fill it in or remove the row."
        bad = values == ""
    else:
        values, filled = np.full(len(cells), np.nan), np.flatnonzero([cell.lower() not in MISSING for cell in cells])
        values[filled] = _numbers(table, kept, column, filled, counts=False)
        bad, problem = values < 0, "is negative. Give a number of at least 0."
    for index in np.flatnonzero(bad):
        raise InputError(table.complaint(kept.lines[index], column, cells[index], problem))
    return Attribute(values, None if is_text else headings.stated_unit(name) or headings.stated_bytes(name))


def _numbers(table: Table, kept: Kept, column: int, places: np.ndarray, *, counts: bool) -> np.ndarray:
    cells = [kept.cells[column][place] for place in places.tolist()]

    def complain(index: int, problem: str) -> str:
        return table.complaint(kept.lines[places[index]], column, cells[index], problem)

    return parse_numbers(cells, complain, decimal=table.decimal, counts=counts)
