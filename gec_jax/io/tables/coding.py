"""Numbering names from 0 in the order in which they first come, in memory that follows the distinct ones."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from gec_jax.io.tables.bulk import text_bytes

# Names are dealt out to several hash tables, since one that outgrows the processor's cache is three times slower.
_SHARD_BITS = 5
_MIX = np.uint64(0x9E3779B97F4A7C15)
_LOW_BYTES = np.array([256**count - 1 for count in range(9)], np.uint64)


class Coder:
    """A call takes time for every known name too, so it should bring more rows than there are names."""

    def __init__(self) -> None:
        self._names = [pa.array([], pa.large_string())] * 2**_SHARD_BITS
        self._codes = [np.zeros(0, np.int32)] * 2**_SHARD_BITS
        self.count = 0

    def encode(self, parts: Sequence[pa.Array]) -> np.ndarray:
        """The code of each name in the arrays, one after another."""
        dealt = [_deal(part) for part in parts]
        starts = np.cumsum([0, *map(len, parts)])
        shards = []
        for shard, known in enumerate(self._names):
            spans = [slice(*bounds[shard : shard + 2]) for _, _, bounds in dealt]
            rows = np.concatenate(
                [order[span] + at for (order, _, _), span, at in zip(dealt, spans, starts, strict=False)]
            )
            names = [known, *(names[span] for (_, names, _), span in zip(dealt, spans, strict=True))]
            encoded = pa.concat_arrays(names).dictionary_encode()
            local = np.asarray(encoded.indices)
            shards.append((rows, local[len(known) :], rows[first_rows(local)[len(known) :] - len(known)]))
            self._names[shard] = encoded.dictionary
        codes = np.empty(starts[-1], np.int32)
        firsts = np.sort(np.concatenate([new for _, _, new in shards]))
        codes[firsts] = np.arange(self.count, self.count + len(firsts))
        self.count += len(firsts)
        for shard, (rows, local, new) in enumerate(shards):
            self._codes[shard] = np.concatenate([self._codes[shard], codes[new]])
            codes[rows] = self._codes[shard].take(local)
        return codes

    def names(self) -> pa.Array:
        """The names so far, by code."""
        places = np.empty(self.count, np.int32)
        places[np.concatenate(self._codes)] = np.arange(self.count)
        return pa.concat_arrays(self._names).take(places)


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Where each code first comes, given that they first come in rising order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _deal(names: pa.Array) -> tuple[np.ndarray, pa.Array, list[int]]:
    """The order of the rows by shard, the names in that order, and where each shard starts.

    The shard depends on a name's last 16 bytes. Names that end alike cost time, but are still told apart.
    """
    data, offsets = text_bytes(names)
    padded = np.concatenate([data, np.zeros(8, np.uint8)])
    words = np.ndarray(len(data) + 1, np.uint64, padded, strides=(1,))
    start, end = offsets[:-1], offsets[1:]
    mixed = words[np.maximum(start, end - 8)] + words[np.maximum(start, end - 16)] * np.uint64(2**32 + 3)
    mixed &= _LOW_BYTES.take(end - start, mode="clip")
    shards = (mixed * _MIX >> np.uint64(64 - _SHARD_BITS)).astype(np.uint8)
    order = np.argsort(shards, kind="stable")
    return order, names.take(order), np.searchsorted(shards[order], np.arange(2**_SHARD_BITS + 1)).tolist()
