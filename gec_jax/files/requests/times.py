"""Times in a log, as seconds."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from functools import partial

import numpy as np
import pyarrow as pa

from gec_jax.files.tables import headings
from gec_jax.files.tables.arrays import as_floats, as_numpy, joined
from gec_jax.files.tables.notations import DATE, TIME_OF_DAY, WITH_WEEKDAY, is_time, month_number
from gec_jax.files.tables.table import Cells, Table
from gec_jax.files.tables.typed import as_text
from gec_jax.settings.errors import InputError

_UNITS = {"s sec seconds": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min minutes": 60, "h hours": 3600, "days": 86400}
_SECONDS = {name: seconds for names, seconds in _UNITS.items() for name in names.split()}
_SPREADSHEET_DAYS = (34_000, 55_000)  # 1993 to 2050.
_EPOCH_YEARS = (6e8, 4.2e9)  # 1989 to 2103.
_WINDOWS_TICKS = (1.22e17, 1.6e17)  # The same years, in steps of 100 ns from 1601.
_FROM_1601 = 11_644_473_600
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d[0-5]\d[0-5]\d)?")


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

    def join(day: Cells, clock: Cells) -> Cells:
        return joined([as_text(day), as_text(clock)], " ")

    return table.with_column(clocks[0], table.header[clocks[0]], days + clocks, join)


class Times:
    """Reads a column of times batch by batch, in the notation of its first rows."""

    def __init__(self, table: Table, column: int) -> None:
        self._table, self._column = table, column
        cells = table.filled(column) or ["0"]
        numbers = [cell for cell in cells if re.fullmatch(r"[-+\d.,eE]+", cell) and not DATE.fullmatch(cell)]
        self._is_number = 2 * len(numbers) > len(cells)
        self._is_number &= not all(map(_COMPACT.fullmatch, cells))
        self._unit: tuple[float, float] | None = None
        self._day_first: bool | None = None

    def read(self, lines: np.ndarray, cells: pa.Array) -> np.ndarray:
        if pa.types.is_timestamp(cells.type):
            seconds = as_floats(cells)
        else:
            seconds = self._numbers(cells) if self._is_number else self._dates(as_text(cells))
        if (bad := np.flatnonzero(~np.isfinite(seconds))).size:
            problem = (
                "is not a time, or its day and month could be either way round. Write seconds, or dates like "
                "2024-03-05 10:00:00, or give --time-column none."
            )
            raise InputError(
                self._table.complaint(lines[bad[0]], self._column, as_text(cells)[bad[0]].as_py(), problem)
            )
        return seconds

    def _numbers(self, cells: pa.Array) -> np.ndarray:
        try:
            values = as_floats(cells)
        except pa.ArrowInvalid:
            values = np.array([_number(cell, self._table.decimal) for cell in cells.to_pylist()])
        self._unit = self._unit or _unit(self._table, self._column, values)
        return values * self._unit[0] - self._unit[1]

    def _dates(self, cells: pa.Array) -> np.ndarray:
        # Arrow reads ISO dates only if all or none have a zone, and no other notation without a fixed pattern.
        if re.match(r"\d{4}-", cells[0].as_py()):
            for zone in ("UTC", None):
                with suppress(pa.ArrowInvalid):
                    return as_floats(cells.cast(pa.timestamp("ns", zone)))
        distinct = cells.dictionary_encode()
        texts = distinct.dictionary.to_pylist()
        if self._day_first is None and re.match(r"\d\d?[-/]\d", texts[0]):
            dates = [date for date in map(DATE.fullmatch, texts) if date and date["first"] and date["second"].isdigit()]
            first, second = (any(int(date[part]) > 12 for date in dates) for part in ("first", "second"))
            self._day_first = first if first != second else None
        return np.array(list(map(partial(_seconds, day_first=self._day_first), texts)))[as_numpy(distinct.indices)]


def _number(cell: str, decimal: str | None) -> float:
    with suppress(ValueError):
        return float(cell.replace(",", ".") if decimal == "," else cell)
    return np.nan


def _unit(table: Table, column: int, values: np.ndarray) -> tuple[float, float]:
    """The seconds in one step of a column of numbers, and those to take off to count from 1970."""
    for word in headings.words(table.header[column]):
        if word in _SECONDS:
            return _SECONDS[word], 0
    first = float(values[0])
    is_unix = not {"unix", "unixtime", "epoch"}.isdisjoint(headings.words(table.header[column]))
    if not is_unix and _SPREADSHEET_DAYS[0] < values.min() <= values.max() < _SPREADSHEET_DAYS[1]:
        raise InputError(
            f"{table.name}: times such as {first:g} in column {table.label(column)} could be seconds or a "
            "spreadsheet's days. Name the column time_s or time_days."
        )
    if _WINDOWS_TICKS[0] < first < _WINDOWS_TICKS[1]:
        return 1e-7, _FROM_1601
    return next((step for step in (1e-3, 1e-6, 1e-9) if _EPOCH_YEARS[0] < first * step < _EPOCH_YEARS[1]), 1), 0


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
