"""Between Arrow's arrays and NumPy's, by their buffers.

Arrow's own conversions load pandas if it is installed, which takes longer than counting a million requests.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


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


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Where each code first comes, given that they first come in rising order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


class Numbering:
    """Numbers values from 0 in the order in which they first come. A null, or a text that is `unknown`, is -1.

    Arrow's hash table cannot be kept, so each call enters the `names` so far again. It should bring many more values.
    """

    def __init__(self, unknown: Sequence[str] = ()) -> None:
        self._unknown, self.names = unknown, as_arrow([])

    def __len__(self) -> int:
        return len(self.names)

    def encode(self, parts: Sequence[pa.Array]) -> np.ndarray:
        unknown = as_arrow(self._unknown) if is_text(parts[0]) else parts[0][:0]
        known = [unknown, self.names] if len(self) else [unknown]
        encoded = pa.chunked_array([*known, *parts]).dictionary_encode().combine_chunks()
        self.names, codes = encoded.dictionary[len(unknown) :], encoded.indices[sum(map(len, known)) :]
        codes = codes.fill_null(from_numpy(np.array([-1], np.int32))[0]) if codes.null_count else codes
        return np.maximum(as_numpy(codes) - len(unknown), -1)
