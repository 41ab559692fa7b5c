"""Numbering names from 0 in the order in which they first come, in memory that follows the distinct ones.

Arrow's own hash tables cannot be kept from one batch to the next, and building one anew took most of a log's time.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax.io.tables.arrays import as_numpy, take, text_bytes

_MIX = np.uint64(0x9E3779B97F4A7C15)
_LOW_BYTES = np.array([256**count - 1 for count in range(9)], np.uint64)
_LONG_NAME = 512


class Coder:
    """Finds a name by its hash and then compares it in full, so that two names never share a code."""

    def __init__(self) -> None:
        self.count = 0
        self._slots = np.full(1, -1, np.int32)  # The code at each place of the table.
        self._hashes = np.zeros(1, np.uint64)  # By code.
        self._offsets, self._text = np.zeros(1, np.int64), np.zeros(1, np.uint8)

    def encode(self, names: pa.Array, hashes: np.ndarray | None = None) -> np.ndarray:
        """The code of each name. `hash_names` may have been called beforehand, on another thread."""
        hashes, known = hash_names(names) if hashes is None else hashes, self.count
        self._make_room(len(names))
        codes = self._find(hashes)
        if known:
            differs = as_numpy(pc.not_equal(take(self.names(), np.maximum(codes, 0)), names))
            if (clashes := np.flatnonzero(differs & (codes >= 0))).size:  # Two names with one hash, which is rare.
                codes[clashes] = pc.index_in(names.take(clashes), self.names()).fill_null(-1)
        fresh = np.flatnonzero(codes < 0)
        if fresh.size:
            distinct = take(names, fresh).dictionary_encode()
            local = as_numpy(distinct.indices)
            codes[fresh] = known + local
            self._add(hashes[fresh[first_rows(local)]], distinct.dictionary)
        return codes

    def names(self) -> pa.Array:
        """The names so far, by code."""
        return pa.LargeStringArray.from_buffers(self.count, pa.py_buffer(self._offsets), pa.py_buffer(self._text))

    def _find(self, hashes: np.ndarray) -> np.ndarray:
        """The code of the name with each hash, or -1. A place that holds another sends the search on to the next."""
        places = self._places(hashes)
        codes = self._slots.take(places)
        astray = np.flatnonzero((codes >= 0) & (self._hashes.take(codes) != hashes))
        while astray.size:
            places[astray] += 1
            found = codes[astray] = self._slots.take(places[astray], mode="wrap")
            astray = astray[(found >= 0) & (self._hashes.take(found) != hashes[astray])]
        return codes

    def _add(self, hashes: np.ndarray, names: pa.Array) -> None:
        (text, offsets), first = text_bytes(names), self.count
        self.count, used = first + len(names), self._offsets[first]
        self._hashes, self._offsets = grown(self._hashes, self.count), grown(self._offsets, self.count + 1)
        self._text = grown(self._text, used + offsets[-1])
        self._hashes[first : self.count] = hashes
        self._offsets[first : self.count + 1] = used + offsets
        self._text[used : used + offsets[-1]] = text[: offsets[-1]]
        self._seat(np.arange(first, self.count))

    def _make_room(self, coming: int) -> None:
        if 2 * (self.count + coming) > len(self._slots):
            self._slots = np.full(2 ** (4 * (self.count + coming)).bit_length(), -1, np.int32)
            self._seat(np.arange(self.count))

    def _seat(self, codes: np.ndarray) -> None:
        places = self._places(self._hashes[codes])
        while codes.size:
            is_free = self._slots[places] < 0
            self._slots[places[is_free]] = codes[is_free]
            waiting = self._slots[places] != codes
            codes, places = codes[waiting], (places[waiting] + 1) % len(self._slots)

    def _places(self, hashes: np.ndarray) -> np.ndarray:
        return (hashes >> np.uint64(32)).astype(np.intp) & (len(self._slots) - 1)


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Where each code first comes, given that they first come in rising order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def grown(array: np.ndarray, size: int) -> np.ndarray:
    """The array with zeros after it, to at least that size and with room to spare."""
    return array if len(array) >= size else np.concatenate([array, np.zeros(2 * size - len(array), array.dtype)])


def hash_names(names: pa.Array) -> np.ndarray:
    """Eight bytes at a time, of all names at once."""
    text, offsets = text_bytes(names)
    words = np.ndarray(len(text) + 1, np.uint64, np.concatenate([text, np.zeros(8, np.uint8)]), strides=(1,))
    start, left = offsets[:-1], np.diff(offsets)
    hashes = left.astype(np.uint64)
    for row in np.flatnonzero(left > _LONG_NAME).tolist():
        hashes[row], left[row] = hash(names[row].as_py()) % 2**64, 0
    rows: slice | np.ndarray = slice(None)
    while left.size:
        mixed = (hashes[rows] ^ (words[start] & _LOW_BYTES.take(left, mode="clip"))) * _MIX
        hashes[rows] = mixed ^ (mixed >> np.uint64(32))
        start, left = start + 8, left - 8
        if left.min() <= 0:
            longer = np.flatnonzero(left > 0)
            start, left, rows = start[longer], left[longer], longer if isinstance(rows, slice) else rows[longer]
    return hashes * _MIX
