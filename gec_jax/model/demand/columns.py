"""The columns that stand for a catalogue in a simulation. NumPy."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Values = NDArray[np.float64]

# float32 adds whole numbers exactly up to twice this, so a sum that passes a cap is never taken for one that fits.
_MOST_UNITS = 1 << 23


@dataclass(frozen=True, eq=False)
class Columns:
    """Item i is in column `member[i]`, or in none if that is `count`. Without `member`, each item is a column.

    `sizes` is what a column takes of a cache, in items or bytes; None if each takes one slot. A column that is
    `sampled` is not stored whole: it shows what happens to each of its items, which all toss their own coins.
    The `base` items or bytes of column 0 are set aside in every cache.
    """

    count: int
    member: NDArray[np.int32] | None = None
    sizes: Values | None = None
    sampled: bool = False
    base: float = 0.0
    # A size that every bundle's is meant to be a multiple of.
    unit: float | None = None

    def under(self, capacity: float, largest: float | None = None) -> tuple[Values | None, float]:
        """Each column's room in whole units, and a cache's. What fits in those never passes the `capacity`.

        Where nodes differ in size, up to the `largest`, a cache's room is that of size 1 and need not be whole.
        """
        if self.sizes is None:
            return None, int(capacity if largest else min(capacity, self.count))
        if largest:
            unit = self.unit or unit_for(self.sizes, capacity * largest)
            room, slots = np.ceil(self.sizes / unit), capacity / unit
            return np.minimum(room, np.floor(slots * largest) + 2), slots if slots * largest < 4096 else slots // 1
        net, left = self.sizes - self.base * (np.arange(self.count) == 0), max(0.0, capacity - self.base)
        unit = self.unit or unit_for(net, left)
        slots = left // unit
        room = np.where(net <= left, np.minimum(np.ceil(net / unit), max(slots, 1)), slots + 1)
        return room, int(room.sum() if net.sum() <= left else slots)

    def total(self, values: Values) -> Values:
        return values if self.member is None else np.bincount(self.member, values, self.count + 1)[:-1].astype(float)

    def mean(self, values: Values) -> Values:
        """The mean over each column's items; that of the last item for a column without any."""
        items = self.total(np.ones(len(values)))
        return np.where(items > 0, self.total(values) / np.maximum(items, 1), values[-1])

    def extremes(self, values: Values) -> tuple[Values, Values]:
        """The least and the greatest value among each column's items."""
        if self.member is None:
            return values, values
        least, greatest = np.full(self.count + 1, np.inf), np.full(self.count + 1, -np.inf)
        np.minimum.at(least, self.member, values)
        np.maximum.at(greatest, self.member, values)
        return least[:-1], greatest[:-1]

    def for_items(self, values: ArrayLike, unplaced: float = 0.0) -> Values:
        """Each item's value, from one for each column or one for all."""
        each = np.broadcast_to(np.asarray(values, float), self.count)
        return each if self.member is None else np.append(each, unplaced)[self.member]


def grouped(member: NDArray[np.int32], count: int, sizes: Values | None, *, sampled: bool = False) -> Columns:
    return Columns(count, member, np.bincount(member, sizes, count + 1)[:-1].astype(float), sampled)


def unit_for(sizes: Values, capacity: float) -> float:
    """The greatest common divisor of the sizes, doubled until the capacity can be counted in float32."""
    divisor = max(1, int(np.gcd.reduce(sizes[sizes <= capacity].astype(np.int64))))
    return float(divisor << int(capacity // divisor // _MOST_UNITS).bit_length())


def density(worth: Values, sizes: Values | None) -> Values:
    """Worth for each slot or byte; infinite for what takes no room."""
    return worth if sizes is None else np.divide(worth, sizes, out=np.full(len(worth), np.inf), where=sizes > 0)


def first_fit(sizes: Values, room: float) -> NDArray[np.intp]:
    """The places of the sizes that are taken when each in turn is taken if it still fits."""
    taken, waiting = [np.zeros(0, np.intp)], np.flatnonzero(sizes <= room)
    while waiting.size:
        used = np.cumsum(sizes[waiting])
        fitting = int(np.searchsorted(used, room, side="right"))
        taken.append(waiting[:fitting])
        room -= used[fitting - 1]
        waiting = waiting[fitting:][sizes[waiting[fitting:]] <= room]
    return np.concatenate(taken)
