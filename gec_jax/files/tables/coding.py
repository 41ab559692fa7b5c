"""Numbering names from 0 in the order in which they first come, in memory that follows the distinct ones.

This is a hash table written by hand, because Arrow's cannot be kept from one batch to the next. On two million
requests, calling `dictionary_encode` on the names so far and each new batch took seven times as long as this.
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
        self._slots = np.full(1, -1, np.int32)  # The code in each slot of the table.
        self._hashes = np.zeros((1, 2), np.uint64)  # By code.
        self._names: list[pa.Array] = []

    def encode(self, names: pa.Array, prints: np.ndarray | None = None) -> np.ndarray:
        """The code of each name. `fingerprints` may have been called beforehand, on another thread."""
        prints, known = fingerprints(names) if prints is None else prints, self.count
        self._reserve(len(names))
        codes = self._find(prints)
        if (fresh := np.flatnonzero(codes < 0)).size:
            distinct = take(names, fresh).dictionary_encode()
            codes[fresh] = known + (local := as_numpy(distinct.indices))
            self._names.append(distinct.dictionary)
            self.count += len(distinct.dictionary)
            self._hashes = grown(self._hashes, self.count)
            self._hashes[known : self.count] = prints[fresh[first_rows(local)]]
            self._insert(np.arange(known, self.count))
        return codes

    def names(self) -> pa.Array:
        """The names so far, by code. Integers are spelt out."""
        parts = [part.cast(pa.large_string()) if pa.types.is_integer(part.type) else part for part in self._names]
        self._names = [pa.concat_arrays(parts or [as_arrow([])])]
        return self._names[0]

    def _find(self, prints: np.ndarray) -> np.ndarray:
        """The code of each name, or -1. Collisions are resolved by linear probing."""

        def is_another(codes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            differences = self._hashes.take(codes, axis=0) ^ wanted
            return (codes >= 0) & (differences[:, 0] | differences[:, 1] != 0)

        places = self._places(prints)
        codes = self._slots.take(places)
        colliding = np.flatnonzero(is_another(codes, prints))
        while colliding.size:
            places[colliding] += 1
            found = codes[colliding] = self._slots.take(places[colliding], mode="wrap")
            colliding = colliding[is_another(found, prints[colliding])]
        return codes

    def _reserve(self, coming: int) -> None:
        if 2 * (self.count + coming) > len(self._slots):
            self._slots = np.full(2 ** (4 * (self.count + coming)).bit_length(), -1, np.int32)
            self._insert(np.arange(self.count))

    def _insert(self, codes: np.ndarray) -> None:
        places = self._places(self._hashes.take(codes, axis=0))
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
    """The array with zeros after it, to at least that size and with some to spare."""
    if len(array) >= size:
        return array
    larger = np.zeros((2 * size, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def fingerprints(names: pa.Array) -> np.ndarray:
    """Two words for each name: its state after mixing in eight bytes at a time, and a digest of all its states."""
    if pa.types.is_integer(names.type):
        values = as_numpy(names).astype(np.uint64)
        mixed = ~values * _MIX  # Inverted, so that 0 does not get the fingerprint of empty text.
        return np.column_stack([values, (mixed ^ mixed >> np.uint64(32)) * _STIR])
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
