"""What the cells of a log say: operations, statuses, times, counts, sizes, clients and positions."""

import logging
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax.core.errors import InputError
from gec_jax.files.arrays import as_arrow, as_floats, as_numpy, first_rows, is_text, joined, take
from gec_jax.files.columns import Table, is_in_bytes, stated_bytes, words
from gec_jax.files.formats import as_text
from gec_jax.files.notations import (
    DATE,
    MISSING,
    TIME_OF_DAY,
    WITH_WEEKDAY,
    is_time,
    month_number,
    parse_degrees,
    parse_numbers,
)
from gec_jax.settings.units import BYTE_UNITS, parse_bytes

_log = logging.getLogger("gec_jax")
_UNITS = {"s sec seconds": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min minutes": 60, "h hours": 3600, "days": 86400}
_SECONDS = {name: seconds for names, seconds in _UNITS.items() for name in names.split()}
_SPREADSHEET_DAYS = (34_000, 55_000)  # 1993 to 2050.
_EPOCH_YEARS = (6e8, 4.2e9)  # 1989 to 2103.
_WINDOWS_TICKS = (1.22e17, 1.6e17)  # The same years, in steps of 100 ns from 1601.
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d[0-5]\d[0-5]\d)?")
_SHAPE = str.maketrans("12345678", "9" * 8)
_WITH_UNIT = re.compile(r"(.*\d) ?([^\W\d]+)")
_WITH_PORT = r"^(\d+\.\d+\.\d+\.\d+):\d+$|^\[([^\]]+)\](?::\d+)?$"
_FIRST_ADDRESS = r"""^[\["' ]*(?:(?:-|unknown|null)\b|-|(?P<found>[^\s,"'\]+%]*))"""
_DEGREES = {"lon": ("EW", -180, 360), "lat": ("NS", -90, 90)}


class Operation(IntEnum):
    READ = 0
    HEAD = 1  # A read that is answered without the item's bytes.
    WRITE = 2
    DELETE = 3
    UNKNOWN = 4


_OPERATION_WORDS = {
    Operation.DELETE: "delete del remove purge erase unlink invalidate trim discard",
    Operation.WRITE: "set mset put post patch write w add replace cas append prepend incr decr update insert",
    Operation.HEAD: "head",
    Operation.READ: "get gets mget read r fetch lookup",
}


def operation_named(text: str) -> Operation:
    """What a value such as `GET`, `putChunk` or `REST.DELETE.OBJECT` does."""
    parts = set(words(text))
    found = (operation for operation, names in _OPERATION_WORDS.items() if parts.intersection(names.split()))
    return next(found, Operation.UNKNOWN)


def status_named(text: str) -> int | None:
    """The HTTP status in a cell such as `304`, `304 Not Modified`, `TCP_HIT/304` or a spreadsheet's `304.0`."""
    number = re.match(r"(?:HTTP\S* |[A-Z_]+/)?(\d{3}(?!\d)|\d\.\d*[eE]\+?0*2$)", text)
    return round(float(number[1])) if number else None


def holds_statuses(table: Table, column: int) -> bool:
    cells = table.filled(column)
    return 2 * sum(100 <= (status_named(cell) or 0) < 600 for cell in cells) >= len(cells) > 0


def with_query(paths: pa.Array, queries: pa.Array) -> pa.Array:
    paths = as_text(paths)
    marked = pc.replace_substring_regex(as_text(queries), r"^-$|^\??(.+)", r"?\1")
    return pc.if_else(pc.match_substring(paths, "?"), paths, pc.utf8_rtrim(joined([paths, marked], ""), "?"))


def distinct(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """The distinct values of a column as text, and which of them each row has."""
    encoded = cells.dictionary_encode(null_encoding="encode")
    return as_text(encoded.dictionary).to_pylist(), as_numpy(encoded.indices)


def _filled_rows(cells: pa.Array) -> np.ndarray:
    if is_text(cells):
        return np.flatnonzero(~as_numpy(pc.is_in(pc.ascii_lower(cells), as_arrow([*MISSING]))))
    return np.flatnonzero(~np.isnan(as_floats(cells)))


def holds_times(table: Table, column: int) -> bool:
    """Whether a column has dates, or numbers that rise or fall as the seconds since 1970 do in a log."""
    cells = table.filled(column)
    if not cells or all(map(is_time, cells)):
        return bool(cells)
    if len(cells) < 2 or not all(re.fullmatch(r"[1-4]\d{9}(\d{3}){0,3}(\.\d+)?", cell) for cell in cells):
        return False
    values = np.array(list(map(float, cells)))
    steps = np.diff(values)
    return bool(np.ptp(values) < values[0] / 20 and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.7)


def with_whole_times(table: Table) -> Table:
    """The table with the date added to the time of day, if each has a column."""
    columns = [i for i in range(len(table.header)) if table.filled(i)]
    days = [i for i in columns if all((date := DATE.fullmatch(c)) and not date["clock"] for c in table.filled(i))]
    clocks = [i for i in columns if all(map(TIME_OF_DAY.fullmatch, table.filled(i)))]
    if not len(days) == len(clocks) == 1:
        return table

    def join(day: pa.Array, clock: pa.Array) -> pa.Array:
        return joined([as_text(day), as_text(clock)], " ")

    return table.with_column(clocks[0], table.header[clocks[0]], days + clocks, join)


class Times:
    """A column of times in the notation of its first rows, as seconds from the first. It counts its `steps_back`."""

    def __init__(self, table: Table, column: int) -> None:
        self._table, self._column = table, column
        cells = table.filled(column) or ["0"]
        numbers = [cell for cell in cells if re.fullmatch(r"[-+\d.,eE]+", cell) and not DATE.fullmatch(cell)]
        self._is_number = 2 * len(numbers) > len(cells) and not all(map(_COMPACT.fullmatch, cells))
        self._step: float | None = None
        self._day_first: bool | None = None
        self._origin: float | None = None
        self.steps_back, self._latest, self._longest_step, self._first_late_line = 0, -np.inf, 0.0, 0

    def read(self, lines: np.ndarray, cells: pa.Array) -> np.ndarray:
        if pa.types.is_timestamp(cells.type):
            seconds = as_floats(cells)
        else:
            seconds = self._numbers(cells) if self._is_number else self._dates(as_text(cells))
        for row in np.flatnonzero(~np.isfinite(seconds))[:1].tolist():
            problem = (
                "is not a time, or its day and month could be either way round. Write seconds, or dates like "
                "2024-03-05 10:00:00, or give --time-column none."
            )
            raise InputError(self._table.complaint(lines[row], self._column, as_text(cells)[row].as_py(), problem))
        steps, self._latest = np.diff(seconds, prepend=self._latest), seconds[-1]
        if (back := np.flatnonzero(steps < 0)).size:
            self._first_late_line = self._first_late_line or int(lines[back[0]])
            self._longest_step = max(self._longest_step, -steps.min())
            self.steps_back += len(back)
        self._origin = seconds[0] if self._origin is None else self._origin
        return seconds - self._origin

    def report(self, rows: int) -> None:
        if self.steps_back:
            table = self._table
            # A few late lines are usual. Many may mean that the column holds durations.
            _log.log(
                logging.WARNING if self.steps_back > rows / 4 else logging.INFO,
                f"{table.name}: sorted the rows into time order. Column {table.label(self._column)} steps back "
                f"{self.steps_back:,} times, first at {table.row_word} {self._first_late_line} and by up to "
                f"{self._longest_step:.6g} s. To keep the file's order, give --time-column none.",
            )

    def _numbers(self, cells: pa.Array) -> np.ndarray:
        try:
            values = as_floats(cells)
        except pa.ArrowInvalid:
            values = np.array([_number(cell, self._table.decimal) for cell in cells.to_pylist()])
        self._step = self._step or _seconds_in_a_step(self._table, self._column, values)
        return values * self._step

    def _dates(self, cells: pa.Array) -> np.ndarray:
        # Arrow reads ISO dates only if all or none have a zone, and no other notation without a fixed pattern.
        if re.match(r"\d{4}-", cells[0].as_py()):
            for zone in ("UTC", None):
                with suppress(pa.ArrowInvalid):
                    return as_floats(cells.cast(pa.timestamp("ns", zone)))
        texts, codes = distinct(cells)
        if self._day_first is None and re.match(r"\d\d?[-/]\d", texts[0]):
            dates = [date for date in map(DATE.fullmatch, texts) if date and date["first"] and date["second"].isdigit()]
            first, second = (any(int(date[part]) > 12 for date in dates) for part in ("first", "second"))
            self._day_first = first if first != second else None
        return np.array([_seconds(text, self._day_first) for text in texts])[codes]


def _number(cell: str, decimal: str | None) -> float:
    with suppress(ValueError):
        return float(cell.replace(",", ".") if decimal == "," else cell)
    return np.nan


def _seconds_in_a_step(table: Table, column: int, values: np.ndarray) -> float:
    """The unit of times that are numbers: the one that the heading states, or that makes them dates of our age."""
    for word in words(table.header[column]):
        if word in _SECONDS:
            return _SECONDS[word]
    first = float(values[0])
    is_unix = not {"unix", "unixtime", "epoch"}.isdisjoint(words(table.header[column]))
    if not is_unix and _SPREADSHEET_DAYS[0] < values.min() <= values.max() < _SPREADSHEET_DAYS[1]:
        raise InputError(
            f"{table.name}: times such as {first:g} in column {table.label(column)} could be seconds or a "
            "spreadsheet's days. Name the column time_s or time_days."
        )
    if _WINDOWS_TICKS[0] < first < _WINDOWS_TICKS[1]:
        return 1e-7
    return next((step for step in (1e-3, 1e-6, 1e-9) if _EPOCH_YEARS[0] < first * step < _EPOCH_YEARS[1]), 1)


def _seconds(text: str, day_first: bool | None) -> float:
    """A date's seconds since 1970, or NaN. Without a zone it is in UTC."""
    with suppress(ValueError, OverflowError):
        parse = parsedate_to_datetime if WITH_WEEKDAY.fullmatch(text) else datetime.fromisoformat
        moment = parse(f"{text[:8]}T{text[8:]}" if text.isdigit() and text[8:] else text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    if not (date := DATE.fullmatch(text)):
        return np.nan
    day, month = date["day"] or date["first"], date["month"] or date["second"]
    if date["first"] and month.isdigit() and date["mark"] != "." and day != month:
        if day_first is None:
            return np.nan
        day, month = (day, month) if day_first else (month, day)
    hours, minutes, seconds, *_ = map(float, f"{date['clock'] or '0:0'}:0".replace(",", ".").split(":"))
    if date["half"]:
        hours = hours % 12 + 12 * (date["half"].upper() == "PM")
    with suppress(ValueError, OverflowError):
        midnight = f"{date['year'] or date['last']}-{month_number(month):02}-{int(day):02}T00:00{date['zone'] or 'Z'}"
        return (datetime.fromisoformat(midnight) + timedelta(0, seconds, 0, 0, minutes, hours)).timestamp()
    return np.nan


class Amounts:
    """A column of numbers of at least 0."""

    def __init__(self, table: Table, column: int) -> None:
        self._table, self._column = table, column
        # For each pattern of digits and marks, the line, text and value of an earlier cell. Later batches are parsed
        # together with these, so that the whole column has one decimal mark.
        self._examples: dict[str, tuple[int, str, float]] = {}

    def read(self, lines: np.ndarray, cells: pa.Array) -> np.ndarray:
        if (values := self._plain(lines, cells)) is not None:
            return values
        texts, codes = distinct(cells)
        return self._values(lines[first_rows(codes)].tolist(), texts)[codes]

    def _plain(self, lines: np.ndarray, cells: pa.Array) -> np.ndarray | None:
        """The values, if all are valid typed numbers or bare digits."""
        if not is_text(cells):
            values = as_floats(cells)
            return values if (np.isfinite(values) & (values >= 0)).all() else None
        if pc.all(pc.ascii_is_decimal(cells)).as_py() and pc.max(pc.binary_length(cells)).as_py() < 300:
            self._values(lines[:1].tolist(), [cells[0].as_py()])
            return as_floats(cells)
        return None

    def _values(self, lines: list[int], texts: list[str], are_whole: bool = True) -> np.ndarray:
        earlier = list(self._examples.values())
        lines, texts = [line for line, _, _ in earlier] + lines, [text for _, text, _ in earlier] + texts

        def complain(index: int, problem: str) -> str:
            return self._table.complaint(lines[index], self._column, texts[index], problem)

        values = parse_numbers(texts, complain, decimal=self._table.decimal, counts=are_whole, seen=len(earlier))
        for index in np.flatnonzero(values < 0).tolist():
            raise InputError(complain(index, "is negative. Give a number of at least 0."))
        for index, (_, _, value) in enumerate(earlier):
            if values[index] != value:
                raise InputError(complain(index, "has another decimal mark than later rows. Use one throughout."))
        for index in range(len(earlier), len(texts)):
            shape = texts[index][:2].translate(_SHAPE) + re.sub(r"\d", "9", texts[index][2:])
            self._examples.setdefault(shape, (lines[index], texts[index], values[index]))
        return values[len(earlier) :]


class Sizes(Amounts):
    """A column of sizes, in bytes whatever unit its name or a cell states. A missing one is NaN."""

    def __init__(self, table: Table, column: int) -> None:
        super().__init__(table, column)
        self._unit = BYTE_UNITS.get(stated_bytes(table.header[column]) or "", 1)
        if not is_in_bytes(table.header[column]):
            raise InputError(f"{table.name}: column {table.label(column)} is not in bytes. Convert it to them.")
        self._has_warned = False

    def read(self, lines: np.ndarray, cells: pa.Array) -> np.ndarray:
        if (sizes := self._plain(lines, cells)) is None:
            sizes = np.full(len(cells), np.nan)
            if (known := _filled_rows(cells)).size:
                sizes[known] = super().read(lines[known], take(cells, known))
        return np.ceil((np.minimum(sizes, 1e100) * self._unit).round(4))

    def _values(self, lines: list[int], texts: list[str], are_whole: bool = True) -> np.ndarray:
        numbers, factors = list(texts), np.ones(len(texts))
        for index, text in enumerate(texts):
            if stated := _WITH_UNIT.fullmatch(text):
                if not (unit := parse_bytes("1" + re.sub("(?i)^bytes?$", "B", stated[2]))):
                    problem = "is not a size. Write bytes, or add a unit such as kB, MB or MiB."
                    raise InputError(self._table.complaint(lines[index], self._column, text, problem))
                numbers[index], factors[index] = stated[1], unit / self._unit
        in_bytes = self._unit == 1 and (factors == 1).all()
        values = super()._values(lines, numbers, in_bytes)
        if in_bytes and not self._has_warned and (broken := np.flatnonzero(values % 1)).size:
            self._has_warned, index = True, broken[0]
            problem = f"was read as {values[index]:g} bytes. For another unit, name the column like size_mb."
            _log.warning(self._table.complaint(lines[index], self._column, texts[index], problem))
        return np.minimum(values, 1e100) * factors


def clients(table: Table, cells: dict[int, pa.Array], client: int | None, forwarded: int | None) -> pa.Array:
    """A client is the first forwarded address if there is one. A port is no part of an address."""
    names = None if client is None else cells[client]
    if forwarded is not None:
        first = pc.extract_regex(as_text(cells[forwarded]), _FIRST_ADDRESS).field("found")
        is_forwarded = pc.binary_length(first).cast(pa.bool_())
        names = first if names is None else pc.if_else(is_forwarded, first, as_text(names))
    sample = [cell for column in (client, forwarded) if column is not None for cell in table.filled(column)]
    if any(re.match(r"\d+\.\d+\.\d+\.\d+:\d|\[[0-9a-f:]+\]", cell) for cell in sample):
        return pc.replace_substring_regex(names, _WITH_PORT, r"\1\2")
    return labels(names)


def labels(cells: pa.Array) -> pa.Array:
    """Names as text, but integers as they are, since those are numbered sooner."""
    return cells if pa.types.is_integer(cells.type) else as_text(cells)


def positions(table: Table, lines: np.ndarray, cells: dict[int, pa.Array], axes: dict[str, int]) -> pa.Array:
    """Each row's two coordinates as one value of 16 bytes, which is null if either is missing."""
    pairs = np.full((len(lines), 2), np.nan)
    for values, (axis, column) in zip(pairs.T, axes.items(), strict=True):
        rows = _filled_rows(cells[column])
        values[rows] = _coordinates(table, lines[rows], take(cells[column], rows), column, axis)
        _, low, high = _DEGREES.get(axis, ("", -1e15, 1e15))
        for row in np.flatnonzero((values < low) | (values > high))[:1].tolist():
            problem = f"is out of range for {axis}. Give a number from {low:g} to {high:g}."
            raise InputError(table.complaint(lines[row], column, as_text(cells[column])[row].as_py(), problem))
    is_valid = np.packbits(~np.isnan(pairs).any(axis=1), bitorder="little")
    return pa.Array.from_buffers(pa.binary(16), len(lines), [pa.py_buffer(is_valid), pa.py_buffer(pairs)])


def _coordinates(table: Table, lines: np.ndarray, cells: pa.Array, column: int, axis: str) -> np.ndarray:
    if axis in _DEGREES or table.decimal != "," or not is_text(cells):
        with suppress(pa.ArrowInvalid):
            return as_floats(cells)
    texts, codes = distinct(cells)

    def complain(index: int, problem: str) -> str:
        return table.complaint(lines[first_rows(codes)[index]], column, texts[index], problem)

    if axis in _DEGREES:
        return parse_degrees(texts, _DEGREES[axis][0], complain)[codes]
    return parse_numbers(texts, complain, decimal=table.decimal, counts=False)[codes]
