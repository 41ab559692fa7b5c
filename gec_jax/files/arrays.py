"""Between Arrow's arrays and NumPy's, by their buffers.

Arrow's own conversions load pandas if it is installed, which takes longer than counting a million requests.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MIX, _STIR = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)
_LOW_BYTES = np.array([256**count - 1 for count in range(9)], np.uint64)
_LONG_NAME = 512


def as_arrow(cells: Sequence[str] | pa.Array) -> pa.LargeStringArray:
    if isinstance(cells, pa.Array):
        return cells
    encoded = [cell.encode(errors="backslashreplace") for cell in cells]  # JSON can spell half of a character.
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    return pa.LargeStringArray.from_buffers(len(encoded), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))


def as_numpy(values: pa.Array) -> np.ndarray:
    """Numbers or booleans, none of them null."""
    is_bool = pa.types.is_boolean(values.type)
    values = values.cast(pa.uint8()) if is_bool else values
    kind = np.dtype(bool if is_bool else str(values.type))
    return np.frombuffer(values.buffers()[1] or b"", kind, len(values), values.offset * kind.itemsize)


def from_numpy(values: np.ndarray) -> pa.Array:
    buffer = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.type_for_alias(values.dtype.name), len(values), [None, buffer])


def as_floats(values: pa.Array) -> np.ndarray:
    """Numbers, text that spells them, or timestamps as seconds since 1970. A null is NaN."""
    if values.null_count:
        floats = np.full(len(values), np.nan)
        floats[as_numpy(values.is_valid())] = as_floats(values.drop_null())
        return floats
    if pa.types.is_timestamp(values.type):
        seconds, rest = np.divmod(as_numpy(values.view(pa.int64())), PER_SECOND[values.type.unit])
        return seconds + rest / PER_SECOND[values.type.unit]
    return as_numpy(values.cast(pa.float64(), safe=False))


def is_text(values: pa.Array) -> bool:
    return pa.types.is_large_string(values.type)


def joined(parts: Sequence[pa.Array], separator: str) -> pa.LargeStringArray:
    return pc.binary_join_element_wise(*parts, as_arrow([separator])[0])


def take(values: pa.Array, rows: np.ndarray) -> pa.Array:
    return values.take(from_numpy(rows))


def text_bytes(cells: pa.LargeStringArray) -> tuple[np.ndarray, np.ndarray]:
    """The bytes behind an array, and the offsets in them at which its cells start and the last one ends."""
    _, offsets, data = cells.buffers()
    return np.frombuffer(data or b"\0", np.uint8), np.frombuffer(offsets, np.int64, len(cells) + 1, 8 * cells.offset)


def stripped(cells: pa.LargeStringArray) -> pa.LargeStringArray:
    data, offsets = text_bytes(cells)
    data = data[offsets[0] : offsets[-1]].view(np.int8)  # Bytes beyond ASCII are negative.
    return cells if data.min(initial=127) > ord(" ") else pc.utf8_trim_whitespace(cells)


class Numbering:
    """Numbers values from 0 in the order in which they first come. A null, or a text that is `unknown`, is -1.

    This is a hash table, because Arrow's cannot be kept from one batch to the next: with `dictionary_encode` on the
    known values and three times as many new rows, five million requests took 1.4 to 1.5 times as long to read. A value
    is known by a fingerprint of 128 bits, since comparing whole names would take half as long again.
    """

    def __init__(self, unknown: Sequence[str] = ()) -> None:
        self._unknown, self._count, self._names = unknown, 0, list[pa.Array]()
        self._slots = np.full(1, -1, np.int32)  # The code in each slot of the table.
        self._prints = np.zeros((1, 2), np.uint64)  # By code.

    def __len__(self) -> int:
        return max(0, self._count - len(self._unknown))

    @property
    def names(self) -> pa.Array:
        """The values so far, by code."""
        return pa.concat_arrays(self._names)[len(self._unknown) :]

    def encode(self, names: pa.Array) -> np.ndarray:
        if not self._names:  # What is unknown takes the first codes. Typed values have no spelling for it.
            self._unknown = self._unknown if is_text(names) else ()
            self._codes(as_arrow(self._unknown) if is_text(names) else names[:0])
        if not names.null_count:
            return np.maximum(self._codes(names) - len(self._unknown), -1)
        codes = np.full(len(names), -1, np.int32)
        codes[as_numpy(names.is_valid())] = self.encode(names.drop_null())
        return codes

    def _codes(self, names: pa.Array) -> np.ndarray:
        prints, known = _fingerprints(names), self._count
        if 2 * (known + len(names)) > len(self._slots):
            self._slots = np.full(2 ** (4 * (known + len(names))).bit_length(), -1, np.int32)
            earlier, self._prints = self._prints[:known], np.zeros((len(self._slots) // 2, 2), np.uint64)
            self._enter(earlier, 0)
        # Collisions are resolved by linear probing.
        places, waiting = self._places(prints), np.arange(len(names))
        codes = found = self._slots.take(places)
        while waiting.size:
            differences = self._prints.take(found, axis=0) ^ prints.take(waiting, axis=0)
            waiting = waiting[(found >= 0) & (differences[:, 0] | differences[:, 1] != 0)]
            places[waiting] += 1
            found = codes[waiting] = self._slots.take(places[waiting], mode="wrap")
        fresh = np.flatnonzero(codes < 0)
        distinct = take(names, fresh).dictionary_encode()
        codes[fresh] = known + as_numpy(distinct.indices)
        self._names.append(distinct.dictionary)
        self._enter(_fingerprints(distinct.dictionary), known)
        return codes

    def _enter(self, prints: np.ndarray, first: int) -> None:
        self._count = first + len(prints)
        self._prints[first : self._count] = prints
        codes, places = np.arange(first, self._count), self._places(prints)
        while codes.size:
            is_free = self._slots[places] < 0
            self._slots[places[is_free]] = codes[is_free]
            waiting = self._slots[places] != codes
            codes, places = codes[waiting], (places[waiting] + 1) % len(self._slots)

    def _places(self, prints: np.ndarray) -> np.ndarray:
        return (prints[:, 1] >> np.uint64(32)).astype(np.intp) & (len(self._slots) - 1)


def _fingerprints(names: pa.Array) -> np.ndarray:
    """Two words for each name: its state after mixing in eight bytes at a time, and a digest of all its states."""
    if pa.types.is_integer(names.type):
        values = as_numpy(names).astype(np.uint64)
        mixed = ~values * _MIX  # Inverted, so that 0 does not get the fingerprint of empty text.
        return np.column_stack([values, (mixed ^ mixed >> np.uint64(32)) * _STIR])
    text, offsets = text_bytes(names if is_text(names) else names.cast(pa.large_binary()))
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
