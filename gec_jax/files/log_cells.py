"""What the cells of a log say: operations, statuses, times, counts, sizes, clients and positions."""

import logging
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax.core.errors import InputError
from gec_jax.files.arrays import as_arrow, as_floats, is_text
from gec_jax.files.columns import RowBatch, Table, TextColumn, is_in_bytes, stated_bytes, words
from gec_jax.files.formats import as_text
from gec_jax.files.notations import DATE, MISSING, WITH_WEEKDAY, month_number, parse_degrees
from gec_jax.settings.units import BYTE_UNITS, parse_bytes

_log = logging.getLogger("gec_jax")
_UNITS = {"s sec seconds": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min minutes": 60, "h hours": 3600, "days": 86400}
_SECONDS = {name: seconds for names, seconds in _UNITS.items() for name in names.split()}
# The times since 1989 and up to 2103, in each step: from 1970, or for Windows' steps of 100 ns from 1601.
_EPOCHS = {1e-3: (6e11, 4.2e12), 1e-6: (6e14, 4.2e15), 1e-7: (1.22e17, 1.6e17), 1e-9: (6e17, 4.2e18)}
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d[0-5]\d[0-5]\d)?")
_WITH_UNIT = re.compile(r"(.*\d) ?([^\W\d]+)")
_WITH_PORT = r"^(\d+\.\d+\.\d+\.\d+):\d+$|^\[([^\]]+)\](?::\d+)?$"
_FIRST_ADDRESS = r"""^[\["' ]*(?:(?:-|unknown|null)\b|-|(?P<found>[^\s,"'\]+%]*))"""
_DEGREES = {"lon": ("EW", -180, 360), "lat": ("NS", -90, 90)}
_OPERATIONS = {
    "delete": "delete del remove purge erase unlink invalidate trim discard",
    "write": "set mset put post patch write w add replace cas append prepend incr decr update insert",
    "head": "head",  # A read that is answered without the item's bytes.
    "read": "get gets mget read r fetch lookup",
}


def operation_named(text: str) -> str:
    """What a value such as `GET`, `putChunk` or `REST.DELETE.OBJECT` does."""
    return next((kind for kind, names in _OPERATIONS.items() if set(words(text)) & set(names.split())), "unknown")


def status_named(text: str) -> int:
    """The HTTP status in a cell such as `304`, `304 Not Modified`, `TCP_HIT/304` or a spreadsheet's `304.0`, or 0."""
    number = re.match(r"(?:HTTP\S* |[A-Z_]+/)?(\d{3}(?!\d)|\d\.\d*[eE]\+?0*2$)", text)
    return round(float(number[1])) if number else 0


def texts_of(table: Table, batch: RowBatch, column: int) -> TextColumn:
    """A column by its distinct texts, whatever its type."""
    return table.text_column(RowBatch(batch.lines, {column: as_text(batch.cells[column])}), column)


def _plain_numbers(cells: pa.Array, *, are_digits: bool = False) -> np.ndarray | None:
    """The values, with NaN for a missing one, if they are typed or written as programs write them."""
    if is_text(cells) and not pc.all(pc.ascii_is_decimal(cells)).as_py():
        is_missing = pc.is_in(pc.ascii_lower(cells), as_arrow([*MISSING]))
        cells = pc.if_else(is_missing, pa.nulls(len(cells), cells.type), cells)
        if are_digits and not pc.all(pc.ascii_is_decimal(cells), min_count=0).as_py():
            return None
    with suppress(pa.ArrowInvalid):
        return as_floats(cells)
    return None


class Times:
    """A column of times in the notation of its first rows, as seconds from the first. It counts its `steps_back`."""

    def __init__(self, table: Table, column: int) -> None:
        self._table, self._column, cells = table, column, table.filled(column) or ["0"]
        numbers = [cell for cell in cells if re.fullmatch(r"[-+\d.,eE]+", cell) and not DATE.fullmatch(cell)]
        self._is_number = 2 * len(numbers) > len(cells) and not all(map(_COMPACT_DATE.fullmatch, cells))
        self._step, self._origin, self._latest, self.steps_back = 0.0, np.nan, -np.inf, 0
        self._day_first: bool | None = None

    def read(self, batch: RowBatch) -> np.ndarray:
        cells = batch.cells[self._column]
        if pa.types.is_timestamp(cells.type):
            seconds = as_floats(cells)
        else:
            seconds = self._numbers(batch) if self._is_number else self._dates(batch)
        for row in np.flatnonzero(~np.isfinite(seconds)):
            raise texts_of(self._table, batch, self._column).error(
                row,
                "is not a time, or its day and month could be either way round. Write seconds, or dates like "
                "2024-03-05 10:00:00, or give --time-column none.",
            )
        self.steps_back += int(np.count_nonzero(np.diff(seconds, prepend=self._latest) < 0))
        self._origin, self._latest = seconds[0] if np.isnan(self._origin) else self._origin, seconds[-1]
        return seconds - self._origin

    def _numbers(self, batch: RowBatch) -> np.ndarray:
        """In the unit that the heading states, or that makes them dates of our age."""
        table, cells = self._table, batch.cells[self._column]
        if (values := _plain_numbers(cells)) is None:
            cells = pc.replace_substring(cells, ",", ".") if table.decimal == "," else cells
            number = pc.extract_regex(cells, r"^(?P<found>[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)$")
            values = as_floats(pc.struct_field(number, "found"))
        if not self._step:
            name = words(table.header[self._column])
            stated = [_SECONDS[word] for word in name if word in _SECONDS]
            is_unix = not {"unix", "unixtime", "epoch"}.isdisjoint(name)
            if not (stated or is_unix) and 34_000 < values.min() <= values.max() < 55_000:  # 1993 to 2050.
                raise InputError(
                    f"{table.name}: times such as {values[0]:g} in column {table.label(self._column)} could be "
                    "seconds or a spreadsheet's days. Name the column time_s or time_days."
                )
            epochs = (step for step, (low, high) in _EPOCHS.items() if low < values[0] < high)
            self._step = stated[0] if stated else next(epochs, 1)
        return values * self._step

    def _dates(self, batch: RowBatch) -> np.ndarray:
        # Arrow reads ISO dates only if all or none have a zone, and no other notation without a fixed pattern.
        cells = as_text(batch.cells[self._column])
        for zone in ("UTC", None) if re.match(r"\d{4}-", cells[0].as_py()) else ():
            with suppress(pa.ArrowInvalid):
                return as_floats(cells.cast(pa.timestamp("ns", zone)))
        column = texts_of(self._table, batch, self._column)
        if self._day_first is None:
            starts = [start.groups() for text in column.texts if (start := re.match(r"(\d\d?)[-/ ](\d\d?)\b", text))]
            first, second = (any(int(start[part]) > 12 for start in starts) for part in range(2))
            self._day_first = first if first != second else None
        return np.array([_seconds(text, self._day_first) for text in column.texts])[column.codes]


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
    hours = hours % 12 + 12 * (date["half"].upper() == "PM") if date["half"] else hours
    with suppress(ValueError, OverflowError):
        midnight = f"{date['year'] or date['last']}-{month_number(month):02}-{int(day):02}T00:00{date['zone'] or 'Z'}"
        return (datetime.fromisoformat(midnight) + timedelta(0, seconds, 0, 0, minutes, hours)).timestamp()
    return np.nan


class Amounts:
    """A column of counts, or of sizes in bytes whatever unit its name or a cell states. A missing size is NaN."""

    def __init__(self, table: Table, column: int, *, are_sizes: bool) -> None:
        if are_sizes and not is_in_bytes(table.header[column]):
            raise InputError(f"{table.name}: column {table.label(column)} is not in bytes. Convert it to them.")
        self._table, self._column, self._are_sizes = table, column, are_sizes
        self._unit = BYTE_UNITS.get(stated_bytes(table.header[column]) or "", 1)
        # The first rows that had to be parsed. They are parsed again with later ones, which then keep their marks.
        self._examples: list[RowBatch] = []

    def read(self, batch: RowBatch) -> np.ndarray:
        cells = batch.cells[self._column]
        values = _plain_numbers(cells, are_digits=True)
        if values is None or np.any((values < 0) | np.isinf(values) | (np.isnan(values) & (not self._are_sizes))):
            rows = RowBatch.joined([*self._examples, RowBatch(batch.lines, {self._column: as_text(cells)})])
            values = self._parsed(texts_of(self._table, rows, self._column))[-len(cells) :]
            self._examples = self._examples or [rows.take(np.arange(min(len(cells), 10_000)))]
        return np.ceil((np.minimum(values, 1e100) * self._unit).round(4)) if self._are_sizes else values

    def _parsed(self, column: TextColumn) -> np.ndarray:
        if not self._are_sizes:
            column.refuse([text.lower() in MISSING for text in column.texts], "is not a count. Correct or remove it.")
            return column.numbers(counts=True)
        cells = [stated.groups() if (stated := _WITH_UNIT.fullmatch(text)) else (text, "") for text in column.texts]
        numbers, names = zip(*cells, strict=True)
        known = {name: parse_bytes("1" + re.sub("(?i)^bytes?$", "B", name)) for name in {*names}} | {"": self._unit}
        units = np.array([known[name] or 0 for name in names], float)
        column.refuse(units == 0, "is not a size. Write bytes, or add a unit such as kB, MB or MiB.")
        values = column.numbers(numbers, counts=bool(np.all(units == 1)))
        if not self._examples and np.all(units == 1) and (broken := np.flatnonzero(values % 1 > 0)).size:
            problem = f"was read as {values[broken[0]]:g} bytes. For another unit, name the column like size_mb."
            _log.warning(column.error(broken[0], problem))
        return np.minimum(values, 1e100) * units[column.codes] / self._unit


def clients(table: Table, batch: RowBatch, client: int | None, forwarded: int | None) -> pa.Array:
    """A client is the first forwarded address if there is one. A port is no part of an address."""
    names = None if client is None else batch.cells[client]
    if forwarded is not None:
        first = pc.extract_regex(as_text(batch.cells[forwarded]), _FIRST_ADDRESS).field("found")
        names = first if names is None else pc.if_else(pc.binary_length(first).cast(pa.bool_()), first, as_text(names))
    sample = [cell for column in (client, forwarded) if column is not None for cell in table.filled(column)]
    has_ports = any(re.match(r"\d+\.\d+\.\d+\.\d+:\d|\[[0-9a-f:]+\]", cell) for cell in sample)
    return pc.replace_substring_regex(names, _WITH_PORT, r"\1\2") if has_ports else labels(names)


def labels(cells: pa.Array) -> pa.Array:
    """Names as text, but integers as they are, since those are numbered sooner."""
    return cells if pa.types.is_integer(cells.type) else as_text(cells)


def positions(table: Table, batch: RowBatch, axes: dict[str, int]) -> pa.Array:
    """Each row's two coordinates as one value of 16 bytes, which is null if either is missing."""
    pairs = np.column_stack([_coordinates(table, batch, column, axis) for axis, column in axes.items()])
    is_valid = np.packbits(~np.isnan(pairs).any(axis=1), bitorder="little")
    return pa.Array.from_buffers(pa.binary(16), len(pairs), [pa.py_buffer(is_valid), pa.py_buffer(pairs)])


def _coordinates(table: Table, batch: RowBatch, column: int, axis: str) -> np.ndarray:
    hemispheres, low, high = _DEGREES.get(axis, ("", -1e15, 1e15))
    values = _plain_numbers(batch.cells[column], are_digits=not hemispheres and table.decimal == ",")
    if values is None and hemispheres:
        texts = texts_of(table, batch, column)
        is_missing = np.array([text.lower() in MISSING for text in texts.texts])
        cells = ["0" if missing else text for missing, text in zip(is_missing, texts.texts, strict=True)]
        degrees = parse_degrees(cells, hemispheres, lambda i, why: str(texts.error(np.argmax(texts.codes == i), why)))
        values = np.where(is_missing, np.nan, degrees)[texts.codes]
    elif values is None:
        values = texts_of(table, batch, column).numbers(signed=True)
    for row in np.flatnonzero((values < low) | (values > high)):
        problem = f"is out of range for {axis}. Give a number from {low:g} to {high:g}."
        raise texts_of(table, batch, column).error(row, problem)
    return values
