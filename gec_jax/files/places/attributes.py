"""What a file says of each place besides its position: its id, its weight and the columns that flags ask for."""

import logging
import re
import shlex
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gec_jax import limits
from gec_jax.files.places.axes import as_argument
from gec_jax.files.places.frame import KM_PER_UNIT
from gec_jax.files.places.spec import SiteColumns, Spec
from gec_jax.files.tables import headings
from gec_jax.files.tables.numerals import MISSING, is_number, mostly_numbers, parse_numbers
from gec_jax.files.tables.table import Column, RowBatch, Table, as_list
from gec_jax.files.text import listing, printable, quoted
from gec_jax.model.places import Attribute
from gec_jax.settings.errors import InputError
from gec_jax.settings.kinds import NODE_SIZE

_KM_PER_LENGTH = KM_PER_UNIT | {"mi": 1.609344}
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\W\d_]+)\.?")
_OPENCELLID = {"radio", "mcc", "cell", "range"}
_CELL_RADIOS = {"GSM", "UMTS", "CDMA", "LTE", "NR"}
# Words in the names of columns that a flag could use.
_RANGE_WORDS = {"range", "radius", "reach"}
_SIZE_WORDS = {"capacity", "storage", "slots", "size"}
_TIER_NAMES = {("tier",), ("layer",), ("site", "type"), ("cell", "type"), ("site", "class")}
_FILTER_WORDS = {"radio", "net", "mnc", "operator", "carrier", "technology", "status", "active"}
_log = logging.getLogger("gec_jax")


class Kept(NamedTuple):
    """The places that were kept, with their lines, their row numbers and the cells of the columns that are needed."""

    positions: np.ndarray
    lines: np.ndarray
    rows: np.ndarray
    cells: dict[int, list[str]]
    # How many places each one's feature has, counting any that were not kept.
    feature_size: np.ndarray
    file_rows: int


class RowFilter:
    """--site-filter. Text is compared without regard to case, and numbers by their value, so that 01 is 1."""

    def __init__(self, table: Table, spec: Spec) -> None:
        self._table = table
        self._wanted: dict[int, set[str]] = {}
        for name, values in spec.row_filter.items():
            self._wanted.setdefault(table.column(name, "--site-filter"), set()).update(map(_comparable, values))
        self._seen: dict[int, dict[str, str]] = {column: {} for column in self._wanted}

    @property
    def columns(self) -> list[int]:
        return list(self._wanted)

    def matches(self, batch: RowBatch) -> np.ndarray:
        kept = np.ones(len(batch.lines), bool)
        for column, wanted in self._wanted.items():
            cells = as_list(batch.cells[column])
            keys = {cell: _comparable(cell) for cell in dict.fromkeys(cells)}
            seen = self._seen[column]
            seen |= {key: cell for cell, key in keys.items() if key in wanted or len(seen) < 100}
            kept &= np.array([keys[cell] in wanted for cell in cells], bool)
        return kept

    def check_values(self, count: int) -> None:
        """Once all rows are read and `count` of them matched, name any value that no row has."""
        for column, wanted in self._wanted.items():
            if absent := sorted(wanted - self._seen[column].keys()):
                problem = (
                    f"{self._table.name}: no row has {listing(map(quoted, absent))} in column "
                    f"{self._table.label(column)}. Give --site-filter one of its values, such as "
                    f"{listing(map(quoted, list(self._seen[column].values())[:10]))}."
                )
                if not count:
                    raise InputError(problem)
                _log.warning(problem)
        if self._wanted and not count:
            raise InputError(
                f"{self._table.name}: no row with coordinates has all the values of --site-filter. Drop one."
            )


def _comparable(text: str) -> str:
    if number := re.fullmatch(r"0*(\d+)(?:\.0*)?", text):
        return number[1]
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removesuffix(".")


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
    weights[filled] = _numbers(table, kept, column, kept.cells[column], filled, counts=True)
    if (kept.feature_size > 1).any():
        weights /= kept.feature_size
        _log.info(f"{table.name}: the points of a feature that has several share its weight equally.")
    if not weights.any():
        raise InputError(f"{table.name}: every weight in column {table.label(column)} is 0. One must be above 0.")
    if blank := len(weights) - len(filled):
        _log.info(f"{table.name}: {blank:,} blank weights in column {table.label(column)} count as 0.")
    return weights


def site_column_indices(table: Table, asked: SiteColumns) -> dict[str, int]:
    """The columns in which sites differ, by the flag that names each."""
    named = {"--range-column": asked.range, "--size-column": asked.size, "--tier-column": asked.tier}
    return {flag: table.column(column, flag) for flag, column in named.items() if column is not None}


def read_site_columns(table: Table, kept: Kept, asked: SiteColumns) -> dict[str, Attribute]:
    attributes = {}
    for flag, column in site_column_indices(table, asked).items():
        if flag == "--tier-column":
            attributes[flag] = _tiers(table, kept, column, asked.tier_names)
        elif flag == "--range-column":
            attributes[flag] = _ranges(table, kept, column, asked.range_unit)
        else:
            name = table.header[column]
            unit = headings.stated_unit(name) or headings.stated_bytes(name)
            attributes[flag] = Attribute(_amounts(table, kept, column, kept.cells[column]), unit)
    return attributes


def _tiers(table: Table, kept: Kept, column: int, given: Sequence[str]) -> Attribute:
    """Names that differ only in case or spacing are one tier, spelt as --tier spells it, or else as it comes first."""
    cells = kept.cells[column]
    if "" in cells:
        line = kept.lines[cells.index("")]
        raise InputError(table.complaint(line, column, "", "is empty. Fill it in or remove the row."))
    names = dict.fromkeys(cells)
    spellings = {_comparable(name): name for name in reversed([*given, *names])}
    tier_of = {name: name if name in given else spellings[_comparable(name)] for name in names}
    if changed := [f"{quoted(name)} as {quoted(tier)}" for name, tier in tier_of.items() if name != tier]:
        _log.info(f"{table.name}: in column {table.label(column)}, read {listing(changed, 5)}.")
    return Attribute(np.array([tier_of[cell] for cell in cells], object), None)


def _ranges(table: Table, kept: Kept, column: int, given_unit: str | None) -> Attribute:
    """A unit in a cell holds for that cell. The others are in the header's unit, or in that of --range-unit."""
    cells = kept.cells[column]
    unit = headings.stated_unit(table.header[column])
    if _is_opencellid_range(table, column):
        unit = "m"
        _log.warning(
            f"{table.name}: OpenCelliD's range, which is in metres, is the uncertainty of a cell's position and not "
            "the radius that it covers. Consider one --range for all sites in place of --range-column."
        )
    if unit is not None and given_unit not in (None, unit):
        raise InputError(f"--range-unit is {given_unit}, but column {table.label(column)} is in {unit}. Leave it out.")
    unit = unit or given_unit
    numbers, units = zip(*map(_split_length, cells), strict=True)
    if unit is None and any(units):
        for line, cell, own in zip(kept.lines, cells, units, strict=True):
            if own is None and is_number(cell):
                problem = "has no unit, while other cells have one. Add it, or give --range-unit for such cells."
                raise InputError(table.complaint(line, column, cell, problem))
    values = _amounts(table, kept, column, numbers)
    if unit == "mi" or any(units):
        target = unit if unit in KM_PER_UNIT else "km"
        factors = [_KM_PER_LENGTH[own or unit or "km"] / KM_PER_UNIT[str(target)] for own in units]
        return Attribute(values * factors, target)
    return Attribute(values, unit)


def _split_length(cell: str) -> tuple[str, str | None]:
    match = _WITH_UNIT.fullmatch(cell[:100])
    unit = headings.stated_unit(f"in {match[2]}") if match else None
    return (match[1], unit) if match and unit else (cell, None)


def _is_opencellid_range(table: Table, column: int) -> bool:
    names = [name.lower() for name in table.header]
    if any(names):
        return names[column] == "range" and _OPENCELLID.issubset(names)
    # Its downloads for one country have no header.
    return (len(names), column) == (14, 8) and all(row[0] in _CELL_RADIOS for row in table.sample)


def note_unused_columns(table: Table, others: list[int], spec: Spec, cells: dict[int, list[str]]) -> None:
    """Point out columns of a site file that look as if they matter, each with the flag that would use it."""
    asked = spec.site_columns
    for column in others:
        words = headings.words(table.header[column])
        values = table.filled(column)
        argument = as_argument(table, column)
        start = f"{table.name}: column {table.label(column)} is not used."
        if column in cells and len(kinds := list(dict.fromkeys(filter(None, cells[column])))) > 1:
            if words in _TIER_NAMES:
                if asked.tier is None and len(kinds) <= limits.MAX_TIERS and all(cells[column]):
                    _log.info(f"{start} To tell its kinds of site apart, give --tier-column {argument}.")
            else:
                example = shlex.quote(f"{argument}={printable(kinds[0])}")
                _log.info(
                    f"{start} The sites of all its values ({listing(map(quoted, kinds), 5)}) count as one network. "
                    f"To keep some, give --site-filter {example}."
                )
        elif not values or not all(is_number(_split_length(value)[0]) for value in values):
            continue
        elif _RANGE_WORDS.intersection(words):
            if asked.range is None and asked.uses_ranges and not _is_opencellid_range(table, column):
                _log.info(f"{start} To give each site its own range, give --range-column {argument}.")
        elif _SIZE_WORDS.intersection(words) and asked.size is None and all(map(_could_be_size, values)):
            _log.info(f"{start} To multiply each site's capacity by it, give --size-column {argument}.")


def category_columns(table: Table, others: list[int]) -> list[int]:
    """The columns whose names suggest that they split the sites into networks or tiers."""
    named = {column: headings.words(table.header[column]) for column in others}
    return [column for column, words in named.items() if words in _TIER_NAMES or _FILTER_WORDS.intersection(words[-1:])]


def _could_be_size(cell: str) -> bool:
    return re.fullmatch(r"\d{1,9}(\.\d+)?", cell) is not None and float(cell) <= NODE_SIZE.high


def _amounts(table: Table, kept: Kept, column: int, texts: Sequence[str]) -> np.ndarray:
    """Numbers of at least 0, with NaN for a blank."""
    values = np.full(len(texts), np.nan)
    filled = np.flatnonzero([text.lower() not in MISSING for text in texts])
    values[filled] = _numbers(table, kept, column, texts, filled, counts=False)
    for index in np.flatnonzero(values < 0):
        problem = "is negative. Give a number of at least 0."
        raise InputError(table.complaint(kept.lines[index], column, kept.cells[column][index], problem))
    return values


def _numbers(
    table: Table, kept: Kept, column: int, texts: Sequence[str], places: np.ndarray, *, counts: bool
) -> np.ndarray:
    def complain(index: int, problem: str) -> str:
        return table.complaint(kept.lines[places[index]], column, kept.cells[column][places[index]], problem)

    return parse_numbers([texts[place] for place in places.tolist()], complain, decimal=table.decimal, counts=counts)
