"""Who made each request and where, as numbers from 0 in the order of first appearance, or -1 if unknown."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax.files.requests.roles import Roles
from gec_jax.files.tables.arrays import as_arrow, as_floats, as_numpy, is_text, take, text_bytes
from gec_jax.files.tables.coding import Coder, first_rows
from gec_jax.files.tables.numerals import MISSING, parse_degrees, parse_numbers
from gec_jax.files.tables.table import Table
from gec_jax.files.tables.typed import as_text
from gec_jax.settings.errors import InputError

_UNKNOWN = sorted({"", "-", "?", "null", "NULL", "None", "NaN", "nan", "NA", "N/A", "n/a", "\\N", "unknown"})
_WITH_PORT = r"^(\d+\.\d+\.\d+\.\d+):\d+$|^\[([^\]]+)\](?::\d+)?$"
_FIRST_ADDRESS = r"""^[\["' ]*(?:(?:-|unknown|null)\b|-|(?P<found>[^\s,"'\]+%]*))"""
_DEGREES = {"lon": ("EW", -180, 360), "lat": ("NS", -90, 90)}


class _Labels:
    def __init__(self) -> None:
        self._coder = Coder()
        self._coder.encode(as_arrow(_UNKNOWN))  # These take the first codes, so they cost no search of their own.

    def __len__(self) -> int:
        return self._coder.count - len(_UNKNOWN)

    def encode(self, cells: pa.Array) -> np.ndarray:
        if not pa.types.is_integer(cells.type):
            cells = as_text(cells)
        if not cells.null_count:
            return np.maximum(self._coder.encode(cells) - len(_UNKNOWN), -1)
        codes = np.full(len(cells), -1, np.int32)
        codes[as_numpy(cells.is_valid())] = self.encode(cells.drop_null())
        return codes

    def names(self) -> list[str]:
        return self._coder.names()[len(_UNKNOWN) :].to_pylist()


class Clients:
    """A client is the first forwarded address if there is one. A port is no part of an address."""

    def __init__(self, table: Table, roles: Roles) -> None:
        self._roles, self._labels = roles, _Labels()
        cells = [cell for i in (roles.client, roles.forwarded) if i is not None for cell in table.filled(i)]
        self._has_ports = any(re.match(r"\d+\.\d+\.\d+\.\d+:\d|\[[0-9a-f:]+\]", cell) for cell in cells)
        self.unknown = 0

    def __len__(self) -> int:
        return len(self._labels)

    def read(self, cells: dict[int, pa.Array]) -> np.ndarray | None:
        roles = self._roles
        clients = None if roles.client is None else cells[roles.client]
        if roles.forwarded is not None:
            first = pc.extract_regex(as_text(cells[roles.forwarded]), _FIRST_ADDRESS).field("found")
            is_forwarded = pc.binary_length(first).cast(pa.bool_())
            clients = first if clients is None else pc.if_else(is_forwarded, first, as_text(clients))
        if clients is None:
            return None
        if self._has_ports:
            clients = pc.replace_substring_regex(clients, _WITH_PORT, r"\1\2")
        codes = self._labels.encode(clients)
        self.unknown += int(np.count_nonzero(codes < 0))
        return codes


class Locations:
    """The places that --location asks for: the labels in one column, or the pairs of coordinates in two."""

    def __init__(self, table: Table, roles: Roles) -> None:
        self._table, self._columns = table, roles.place
        self._axes = ("lon", "lat") if roles.place_kind == "lon" else ("x", "y")
        self._labels, self._pairs = _Labels(), Coder()

    def labels(self) -> list[str] | None:
        return self._labels.names() if len(self._columns) == 1 else None

    def coordinates(self) -> np.ndarray | None:
        """A row of longitude and latitude, or of x and y, for each code."""
        if len(self._columns) != 2:
            return None
        data, offsets = text_bytes(self._pairs.names())
        return data[offsets[0] : offsets[-1]].view(np.float64).reshape(-1, 2).copy()

    def read(self, lines: np.ndarray, cells: dict[int, pa.Array]) -> np.ndarray | None:
        if len(self._columns) < 2:
            return self._labels.encode(cells[self._columns[0]]) if self._columns else None
        columns = zip(self._columns, self._axes, strict=True)
        pairs = np.column_stack([self._numbers(lines, cells[column], column, axis) for column, axis in columns])
        has_place = ~np.isnan(pairs).any(axis=1)
        codes = np.full(len(lines), -1, np.int32)
        if count := int(has_place.sum()):
            buffers = [None, pa.py_buffer(16 * np.arange(count + 1)), pa.py_buffer(pairs[has_place])]
            codes[has_place] = self._pairs.encode(pa.Array.from_buffers(pa.large_binary(), count, buffers))
        return codes

    def _numbers(self, lines: np.ndarray, cells: pa.Array, column: int, axis: str) -> np.ndarray:
        """The coordinates on one axis, with NaN where one is missing."""
        values = np.full(len(cells), np.nan)
        rows = np.arange(len(cells))
        if is_text(cells):
            rows = np.flatnonzero(~as_numpy(pc.is_in(pc.ascii_lower(cells), as_arrow([*MISSING]))))
        values[rows] = self._parsed(lines[rows], take(cells, rows), column, axis)
        _, low, high = _DEGREES.get(axis, ("", -1e15, 1e15))
        for row in np.flatnonzero((values < low) | (values > high))[:1].tolist():
            problem = f"is out of range for {axis}. Give a number from {low:g} to {high:g}."
            raise InputError(self._table.complaint(lines[row], column, as_text(cells)[row].as_py(), problem))
        return values

    def _parsed(self, lines: np.ndarray, cells: pa.Array, column: int, axis: str) -> np.ndarray:
        if axis in _DEGREES or self._table.decimal != "," or not is_text(cells):
            with suppress(pa.ArrowInvalid):
                return as_floats(cells)
        distinct = cells.dictionary_encode()
        codes, texts = as_numpy(distinct.indices), distinct.dictionary.to_pylist()

        def complain(index: int, problem: str) -> str:
            return self._table.complaint(lines[first_rows(codes)[index]], column, texts[index], problem)

        if axis in _DEGREES:
            return parse_degrees(texts, _DEGREES[axis][0], complain)[codes]
        return parse_numbers(texts, complain, decimal=self._table.decimal, counts=False)[codes]
