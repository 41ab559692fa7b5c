"""The columns that stand for a catalogue in a simulation. NumPy."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gec_jax.core.traits import Rounding
from gec_jax.model.traits import Mix, node_capacities

Values = NDArray[np.float64]

# The hit rate by which bundles may differ from single items, as far as a check without a placement can tell.
ALLOWED_LOSS = 0.0015
# float32 adds whole numbers exactly up to twice this, so a sum that passes a cap is never taken for one that fits.
_MOST_UNITS = 1 << 23


class Cap(NamedTuple):
    """A capacity as a policy is given it: the `sizes` of the columns and the `budget` of size 1, in whole units."""

    sizes: Values | None
    budget: float
    rounding: Rounding | None

    def fitting(self) -> NDArray[np.bool_] | bool:
        """Whether each column may fit the largest cache. Those that cannot are at least two units too large."""
        largest = self.budget if self.rounding is None else self.rounding.slots[-1]
        return True if self.sizes is None else self.sizes <= largest + 1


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

    @property
    def column_sizes(self) -> Values:
        """What each column takes of a cache, also where each takes one slot."""
        return np.ones(self.count) if self.sizes is None else self.sizes

    def under(self, capacity: float, mix: Mix | None = None) -> Cap:
        """The columns and the caches in units that float32 adds exactly. What fits in those fits the `capacity`."""
        node_sizes = np.ones(1) if mix is None else mix.distinct_sizes
        caches, are_alike = node_capacities(node_sizes, capacity), mix is None or not mix.largest
        if self.sizes is None:
            slots = np.minimum(caches, self.count)
            if are_alike:
                return Cap(None, int(slots[0]), None)
            return Cap(None, int(capacity), Rounding(int(capacity), node_sizes, slots))

        net = self.sizes - self.base * (np.arange(self.count) == 0)
        caches = np.clip(caches - self.base, 0, net.sum())
        fits = net <= caches[-1]
        unit = self.unit or unit_for(net, caches[-1])
        slots = caches // unit
        sizes = np.where(fits, -(-net // unit), slots[-1] + 2)
        holds_all = caches == net.sum()
        slots = np.where(holds_all, sizes.sum(), slots)
        budget = int(slots[0]) if are_alike else max(0.0, capacity - self.base / node_sizes[-1]) / unit

        slack = np.where(fits, -net % unit, 0)
        # Bundles leave more than the fractions empty, so those matter only to one that fills a whole cache.
        if not slack.any() or (self.member is not None and not np.any(sizes == slots[-1] + 1)):
            return Cap(sizes, budget, None if are_alike else Rounding(budget, node_sizes, slots))
        divisor = _common_divisor(np.append(net[fits], unit))
        spare, slack = (
            np.ldexp(amount // divisor / (unit // divisor), 32).astype(np.uint32) for amount in (caches % unit, slack)
        )
        return Cap(sizes, budget, Rounding(budget, node_sizes, slots, spare, slack))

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


def padded_count(columns: int) -> int:
    """The next of two counts in each doubling, so that like capacities share a compilation."""
    return math.ceil(2 ** (math.ceil(2 * math.log2(columns) + 1e-9) / 2))


def unit_for(sizes: Values, capacity: float) -> float:
    """The greatest common divisor of the sizes, doubled until the capacity can be counted in float32."""
    divisor = _common_divisor(sizes[sizes <= capacity])
    return float(divisor << int(capacity // divisor // _MOST_UNITS).bit_length())


def _common_divisor(sizes: Values) -> int:
    return max(1, int(np.gcd.reduce(sizes.astype(np.int64))))


def density(popularity: Values, sizes: Values | None) -> Values:
    """Popularity for each slot or byte; infinite for an item of size 0."""
    return (
        popularity
        if sizes is None
        else np.divide(popularity, sizes, out=np.full(len(popularity), np.inf), where=sizes > 0)
    )


def first_fit(sizes: Values, capacity: float) -> NDArray[np.intp]:
    """The indices of the sizes that are taken when each in turn is taken if it still fits."""
    taken, waiting = [np.zeros(0, np.intp)], np.flatnonzero(sizes <= capacity)
    while waiting.size:
        used = np.cumsum(sizes[waiting])
        fitting = int(np.searchsorted(used, capacity, side="right"))
        taken.append(waiting[:fitting])
        capacity -= used[fitting - 1]
        waiting = waiting[fitting:][sizes[waiting[fitting:]] <= capacity]
    return np.concatenate(taken)
