"""Numbering names from 0 in the order in which they first come, in memory that follows the distinct ones.

Arrow's own hash tables cannot be kept from one batch to the next, and building one anew took most of a log's time.
"""

import hashlib

import numpy as np
import pyarrow as pa

from gec_jax.files.tables.arrays import as_arrow, as_numpy, take, text_bytes

_MIX, _STIR = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)
_LOW_BYTES = np.array([256**count - 1 for count in range(9)], np.uint64)
_LONG_NAME = 512


class Coder:
    """Knows a name by a fingerprint of 128 bits, since comparing whole names would take half as long again."""

    def __init__(self) -> None:
        self.count = 0
        self._slots = np.full(1, -1, np.int32)  # The code at each place of the table.
        self._prints = np.zeros((1, 2), np.uint64)  # By code.
        self._names = [as_arrow([])]

    def encode(self, names: pa.Array, prints: np.ndarray | None = None) -> np.ndarray:
        """The code of each name. `fingerprints` may have been called beforehand, on another thread."""
        prints, known = fingerprints(names) if prints is None else prints, self.count
        self._make_room(len(names))
        codes = self._find(prints)
        if (fresh := np.flatnonzero(codes < 0)).size:
            distinct = take(names, fresh).dictionary_encode()
            codes[fresh] = known + (local := as_numpy(distinct.indices))
            self._names.append(distinct.dictionary)
            self.count += len(distinct.dictionary)
            self._prints = grown(self._prints, self.count)
            self._prints[known : self.count] = prints[fresh[first_rows(local)]]
            self._seat(np.arange(known, self.count))
        return codes

    def names(self) -> pa.Array:
        """The names so far, by code."""
        self._names = [pa.concat_arrays(self._names)]
        return self._names[0]

    def _find(self, prints: np.ndarray) -> np.ndarray:
        """The code of each name, or -1. A place that holds another name sends the search on to the next."""

        def is_another(codes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            differences = self._prints.take(codes, axis=0) ^ wanted
            return (codes >= 0) & (differences[:, 0] | differences[:, 1] != 0)

        places = self._places(prints)
        codes = self._slots.take(places)
        astray = np.flatnonzero(is_another(codes, prints))
        while astray.size:
            places[astray] += 1
            found = codes[astray] = self._slots.take(places[astray], mode="wrap")
            astray = astray[is_another(found, prints[astray])]
        return codes

    def _make_room(self, coming: int) -> None:
        if 2 * (self.count + coming) > len(self._slots):
            self._slots = np.full(2 ** (4 * (self.count + coming)).bit_length(), -1, np.int32)
            self._seat(np.arange(self.count))

    def _seat(self, codes: np.ndarray) -> None:
        places = self._places(self._prints.take(codes, axis=0))
        while codes.size:
            is_free = self._slots[places] < 0
            self._slots[places[is_free]] = codes[is_free]
            waiting = self._slots[places] != codes
            codes, places = codes[waiting], (places[waiting] + 1) % len(self._slots)

    def _places(self, prints: np.ndarray) -> np.ndarray:
        return (prints[:, 1] >> np.uint64(32)).astype(np.intp) & (len(self._slots) - 1)


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Where each code first comes, given that they first come in rising order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def grown(array: np.ndarray, size: int) -> np.ndarray:
    """The array with zeros after it, to at least that size and with room to spare."""
    if len(array) >= size:
        return array
    larger = np.zeros((2 * size, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def fingerprints(names: pa.Array) -> np.ndarray:
    """Two words for each name: its state after mixing in eight bytes at a time, and a digest of all its states."""
    text, offsets = text_bytes(names)
    words = np.ndarray(len(text) + 1, np.uint64, np.concatenate([text, np.zeros(8, np.uint8)]), strides=(1,))
    start, left = offsets[:-1], np.diff(offsets)
    state, digest = left.astype(np.uint64) * _STIR, np.zeros(len(names), np.uint64)
    for row in np.flatnonzero(left > _LONG_NAME).tolist():
        state[row], digest[row] = np.frombuffer(hashlib.sha256(names[row].as_buffer()).digest(), np.uint64)[:2]
        left[row] = 0
    rows: slice | np.ndarray = slice(None)
    while left.size:
        mixed = (state[rows] ^ (words[start] & _LOW_BYTES.take(left, mode="clip"))) * _MIX
        mixed ^= mixed >> np.uint64(32)
        state[rows], digest[rows] = mixed, (digest[rows] + mixed) * _STIR
        start, left = start + 8, left - 8
        if left.min() <= 0:
            longer = np.flatnonzero(left > 0)
            start, left, rows = start[longer], left[longer], longer if isinstance(rows, slice) else rows[longer]
    return np.column_stack([state, digest])
