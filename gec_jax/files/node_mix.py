"""How nodes differ: the ranges, sizes and tiers in a site file, and the mix that they and --tier give. Free of JAX."""

import logging
import re
import shlex
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.errors import InputError, suggestion
from gec_jax.files.columns import ROLES, Column, Table, TextColumn, candidates, stated_bytes, stated_unit, worded
from gec_jax.files.coordinates import KM_PER_UNIT
from gec_jax.files.notations import comparable, is_number, mostly
from gec_jax.files.output import listing, printable, quoted, unescaped
from gec_jax.limits import MAX_TIERS
from gec_jax.model.places import Attribute, Mix, Places, alike_mix, site_mix, tier_mix
from gec_jax.settings.kinds import LENGTH, NODE_SIZE
from gec_jax.settings.scenario import Setup

_KM_PER_LENGTH = KM_PER_UNIT | {"mi": 1.609344}
_mentions_range = worded("range radius reach")
_log = logging.getLogger("gec_jax")


class SiteColumns(NamedTuple):
    """The columns in which sites differ, and the flags that say how to read them."""

    range: Column | None = None
    size: Column | None = None
    tier: Column | None = None
    range_unit: str | None = None
    tier_names: Sequence[str] = ()  # As --tier spells them.
    uses_ranges: bool = True  # Whether the run has a use for ranges, so that a column of them is worth a note.
    lacks_range: bool = False  # Whether no flag gives a range, so that the file's own are taken.


class SiteTraits:
    """Reads the columns that flags ask for, and points out unused ones that look as if they matter."""

    def __init__(self, table: Table, others: list[int], asked: SiteColumns) -> None:
        self._table, self._asked = table, asked
        own_range = _own_range(table, others) if asked.lacks_range else asked.range
        named = {"--range-column": own_range, "--size-column": asked.size, "--tier-column": asked.tier}
        self._used = {flag: table.column(column, flag) for flag, column in named.items() if column is not None}
        self._unused = [column for column in others if column not in self._used.values()]
        self._tiers, self._networks = (candidates(table, ROLES[role], self._unused) for role in ("tier", "network"))
        self.columns = {*self._used.values(), *self._tiers, *self._networks}

    def read(self, cells: Mapping[int, TextColumn]) -> dict[str, Attribute]:
        """`cells` are those of the `columns`."""
        attributes = {}
        for flag, column in self._used.items():
            if flag == "--tier-column":
                attributes[flag] = Attribute(_read_tiers(cells[column], self._asked.tier_names), None)
            elif flag == "--range-column":
                attributes[flag] = Attribute(_read_ranges(cells[column], self._asked.range_unit), "km")
            else:
                attributes[flag] = Attribute(cells[column].numbers(), stated_bytes(self._table.header[column]))
        for column in self._unused:
            if advice := self._advice(column, cells[column].texts if column in self.columns else []):
                _log.info(f"{self._table.name}: column {self._table.label(column)} is not used. {advice}.")
        return attributes

    def _advice(self, column: int, kinds: list[str]) -> str | None:
        name, argument, values = self._table.header[column], self._table.argument(column), self._table.filled(column)
        if column in self._tiers and self._asked.tier is None and 1 < len(kinds) <= MAX_TIERS and all(kinds):
            return f"To tell its kinds of site apart, give --tier-column {argument}"
        if column in self._networks and len(kinds := list(filter(None, kinds))) > 1:
            return (
                f"The sites of all its values ({listing(map(quoted, kinds), 5)}) count as one network. "
                f"To keep some, give --site-filter {argument}={shlex.quote(printable(kinds[0]))}"
            )
        lacks_ranges = self._asked.uses_ranges and "--range-column" not in self._used
        if lacks_ranges and _mentions_range(name) and _holds_ranges(self._table, column):
            return f"To give each site its own range, give --range-column {argument}"
        are_sizes = all(re.fullmatch(r"\d{1,9}(\.\d+)?", cell) and float(cell) <= NODE_SIZE.high for cell in values)
        if ROLES["size"].fits(name) and self._asked.size is None and values and are_sizes:
            return f"To multiply each site's capacity by it, give --size-column {argument}"
        return None


def _own_range(table: Table, others: list[int]) -> int | None:
    """The number of the column that plainly holds the sites' own ranges."""
    found = [column for column in candidates(table, ROLES["range"], others) if _holds_ranges(table, column)]
    if not found:
        return None
    # Without a unit, a few km are no doubt meant as such.
    lengths = map(_split_length, table.filled(found[0]))
    is_clear = all(unit or re.fullmatch(r"\d([.,]\d+)?", number) for number, unit in lengths)
    if len(found) > 1 or not (is_clear or stated_unit(table.header[found[0]])):
        raise InputError(
            f"{table.name}: {table.labels(found)} may hold each site's range, but the column or its unit is in doubt. "
            f"Give --range-column {table.argument(found[0])} and, unless it is in km, --range-unit; or one --range."
        )
    _log.info(f"{table.name}: each site has its range from column {table.label(found[0])}.")
    return found[0] + 1


def _holds_ranges(table: Table, column: int) -> bool:
    are_lengths = mostly(is_number, [_split_length(cell)[0] for cell in table.filled(column)])
    return are_lengths and not _is_opencellid_range(table, column)


def _is_opencellid_range(table: Table, column: int) -> bool:
    names = [name.lower() for name in table.header]
    if any(names):
        return names[column] == "range" and {"radio", "mcc", "cell"}.issubset(names)
    # Its downloads for one country have no header.
    return (len(names), column) == (14, 8) and {"GSM", "UMTS", "CDMA", "LTE", "NR"}.issuperset(table.filled(0))


def _split_length(cell: str) -> tuple[str, str | None]:
    match = re.fullmatch(r"(.*\d)\s*([^\W\d_]+)\.?", cell[:100])
    unit = stated_unit(f"in {match[2]}") if match else None
    return (match[1], unit) if match and unit else (cell, None)


def _read_ranges(cells: TextColumn, given_unit: str | None) -> np.ndarray:
    """In km. A unit in a cell holds for that cell. The others are in the header's unit, or in that of --range-unit."""
    table, column = cells.table, cells.column
    unit = stated_unit(table.header[column]) or given_unit
    if _is_opencellid_range(table, column):
        unit = "m"
        _log.warning(
            f"{table.name}: OpenCelliD's range, which is in metres, is the uncertainty of a cell's position and not "
            "the radius that it covers. Consider one --range for all sites in place of --range-column."
        )
    if given_unit not in (None, unit):
        raise InputError(f"--range-unit is {given_unit}, but column {table.label(column)} is in {unit}. Leave it out.")
    numbers, units = zip(*map(_split_length, cells.texts), strict=True)
    if unit is None and any(units):
        problem = "has no unit, while other cells have one. Add it, or give --range-unit for such cells."
        cells.refuse(list(map(is_number, cells.texts)), problem)
    if unit in ("m", "ft") and table.decimal == ",":  # No range is a few metres, to the millimetre.
        numbers = tuple(re.sub(r"^([1-9]\d?)\.(\d{3})$", r"\1\2", number) for number in numbers)
    return cells.numbers(numbers) * np.array([_KM_PER_LENGTH[own or unit or "km"] for own in units])[cells.codes]


def _read_tiers(cells: TextColumn, given: Sequence[str]) -> np.ndarray:
    """Names that differ only in case or spacing are one tier, spelt as --tier spells it, or else as it comes first."""
    names = list(map(unescaped, cells.texts))
    cells.refuse([not name for name in names], "is empty. Fill it in or remove the row.")
    spellings = {comparable(name): name for name in reversed([*given, *names])}
    return np.array([name if name in given else spellings[comparable(name)] for name in names], object)[cells.codes]


def read_mix(settings: Setup, sites: Places | None) -> Mix:
    """The traits of each site, or of each tier of random nodes."""
    if sites is None:
        rows = [(t.density, t.range or settings.range, 1.0 if t.size is None else t.size) for t in settings.tier]
        names = [tier.name for tier in settings.tier]
        return tier_mix(names, *np.array(rows, float).T) if rows else alike_mix(settings.range)
    mix = _of_sites(settings, sites) if sites.attributes else alike_mix(settings.range, len(sites))
    described = {tier.name for tier in settings.tier if tier.range}
    has_ranges = "--range-column" in sites.attributes or (mix.tier_names and described >= set(mix.tier_names))
    if settings.command == "plan" and not (has_ranges or settings.among(["range", "links"])):
        raise InputError(
            "plan needs to know how far each site is heard, since that decides where the storage goes. "
            "Give --range in km, --range-column, a range for every --tier, or --links."
        )
    return mix


def _of_sites(settings: Setup, sites: Places) -> Mix:
    names, tier = _tiers(settings, sites)
    ranges = np.full(len(sites), settings.range if settings.is_given(Setup.range) else np.nan)
    sizes = np.ones(len(sites))
    for described in settings.tier:
        for values, value in ((ranges, described.range), (sizes, described.size)):
            if value is not None:
                values[tier == names.index(described.name)] = value
    if (column := sites.attributes.get("--range-column")) is None:
        ranges = np.where(np.isnan(ranges), settings.range, ranges)
    else:
        ranges = _filled("range", sites, column.values, ranges, LENGTH.high)
    if (column := sites.attributes.get("--size-column")) is not None:
        sizes = _filled("size", sites, column.values, sizes, NODE_SIZE.high)
    if not sizes.any():
        raise InputError("--size-column or --tier gives every site size 0, so none has a cache. Give one a size.")
    return site_mix(names, tier, ranges, sizes)


def _tiers(settings: Setup, sites: Places) -> tuple[list[str], NDArray[np.int32]]:
    if (column := sites.attributes.get("--tier-column")) is None:
        return [], np.zeros(len(sites), np.int32)
    number = {name: place for place, name in enumerate(dict.fromkeys(column.values.tolist()))}
    if len(number) > MAX_TIERS:
        raise InputError(
            f"--tier-column has {len(number):,} different values ({listing(map(quoted, number), 3)}), and the limit "
            f"is {MAX_TIERS} tiers. Choose a column with fewer."
        )
    for tier in settings.tier:
        if tier.name not in number:
            raise InputError(f"--tier {quoted(tier.name)} is not in --tier-column. {suggestion(tier.name, number)}")
    return list(number), np.array([number[name] for name in column.values.tolist()], np.int32)


def _filled(noun: str, sites: Places, values: NDArray, defaults: NDArray, most: float) -> NDArray[np.float64]:
    """A blank cell takes the value of its tier, or that of all nodes."""
    blank, filled = np.isnan(values), np.where(np.isnan(values), defaults, values)
    for site in np.flatnonzero(~(filled <= most)).tolist():
        problem = "is blank. Fill it in, or give --range for such sites" if blank[site] else f"is above {most:,.0f}"
        raise InputError(f"--{noun}-column: the {noun} of site {quoted(sites.ids[site])} {problem}.")
    if not filled.any():
        raise InputError(f"--{noun}-column is 0 for every site. Choose another column.")
    if blank.any():
        _log.info(f"--{noun}-column: {blank.sum():,} blank cells take the {noun} of their tier, or the usual one.")
    shown = f"{filled.min():.4g} to {filled.max():.4g}, with a median of {np.median(filled):.4g}"
    _log.info(f"--{noun}-column: from {shown}{' km' * (noun == 'range')}.")
    return filled
