"""The columns that stand for a catalogue in a plan: bundles for the search, and levels for the bound."""

import math

import numpy as np
from numpy.typing import NDArray

from gec_jax.model.demand.columns import Columns, grouped

Floats = NDArray[np.float64]

_BISECTIONS = 40


class RankedItems:
    """The items that are requested and take storage, by falling utility for their size."""

    def __init__(self, utility: Floats, sizes: Floats | None) -> None:
        self.sizes = np.ones(len(utility)) if sizes is None else sizes
        self.free = np.flatnonzero((self.sizes == 0) & (utility > 0))
        self.utility = utility
        wanted = np.flatnonzero((self.sizes > 0) & (utility > 0))
        self._order = wanted[np.argsort(-utility[wanted] / self.sizes[wanted], kind="stable")]

    def fitting(self, largest: float) -> NDArray[np.intp]:
        """Those that fit a cache of this size, in order."""
        return self._order[self.sizes[self._order] <= largest]

    def first(self, largest: float, storage: float) -> NDArray[np.intp]:
        """The best of those that fit, until they fill this much storage."""
        items = self.fitting(largest)
        return items[: 1 + np.searchsorted(np.cumsum(self.sizes[items]), storage)]

    def columns(self, items: NDArray[np.intp], starts: NDArray[np.intp]) -> Columns:
        """A column for each run of the `items` that begins at one of the `starts`."""
        member = np.full(len(self.sizes), len(starts), np.int32)
        member[items] = np.searchsorted(starts, np.arange(len(items)), side="right") - 1
        return grouped(member, len(starts), self.sizes)

    def bundle_starts(self, items: NDArray[np.intp], size: float, graded: int, most: int) -> NDArray[np.intp]:
        """Bundles of at most this size, or of one item. After twice the `most` of them, one bundle takes the rest.

        The first are split into about `graded` more, which grow from single items, because the most popular items
        differ most in how many copies they deserve.
        """
        ends, starts = np.cumsum(self.sizes[items]), [0]
        while starts[-1] < len(items) and len(starts) <= 2 * most:
            filled = ends[starts[-1] - 1] if starts[-1] else 0
            starts.append(max(starts[-1] + 1, int(np.searchsorted(ends, filled + size, side="right"))))
        starts += [len(items)] * (starts[-1] < len(items))
        head = starts[min(len(starts) - 1, max(1, graded // 4))]
        return np.union1d(starts[:-1], _growing(head, graded)).astype(np.intp)

    def bundling_loss(self, items: NDArray[np.intp], starts: NDArray[np.intp], gains: Floats, total: float) -> float:
        """How much less these bundles serve than their items, if an item's copies in turn cover the falling `gains`."""
        utility, sizes = self.utility[items], self.sizes[items]
        bundles = np.add.reduceat(utility, starts), np.add.reduceat(sizes, starts)
        return _best_fractional(utility, sizes, gains, total) - _best_fractional(*bundles, gains, total)

    def levels(self, largest: float, storage: float, count: int) -> tuple[Floats, Floats]:
        """The utility and the size of about `count` columns on which the best plan does no worse than on the items.

        Each item is split between the two levels around its own utility per size, keeping its size and its utility.
        A plan may then treat both parts as it treats the item, so a bound for the levels holds for the items. Levels
        are dense among the items that fill the `storage`, and the last level has utility 0.
        """
        items = self.fitting(largest)
        sizes = self.sizes[items]
        density = self.utility[items] / sizes
        ends = np.cumsum(sizes)
        head = min(len(items), 1 + int(np.searchsorted(ends, storage)))
        ranks = np.arange(head)
        if head > count:
            even = np.searchsorted(ends, np.linspace(0, ends[head - 1], count // 4))
            ranks = np.union1d(_growing(head, count - count // 4), np.minimum(even, head - 1))
        levels = np.unique(np.append(density[ranks], 0))
        upper = np.searchsorted(levels, density)
        part = (density - levels[upper - 1]) / (levels[upper] - levels[upper - 1])
        mass = np.zeros(len(levels))
        np.add.at(mass, upper, sizes * part)
        np.add.at(mass, upper - 1, sizes * (1 - part))
        utility, mass = (levels * mass)[1:], mass[1:]
        if len(self.free):
            return np.append(utility, self.utility[self.free].sum()), np.append(mass, 0)
        return utility, mass


def bundle_size(wanted: float, unit: float) -> float:
    """About the wanted size, but a divisor or a multiple of the unit in which sizes come, so that caches fill up."""
    if wanted >= unit:
        return wanted // unit * unit
    parts = np.arange(math.ceil(unit / wanted), 2 * math.ceil(unit / wanted))[:64]
    sizes = np.maximum(unit // parts, 1)
    return float(sizes[np.argmax(unit % sizes <= max(0.002 * unit, (unit % sizes).min()))])


def _best_fractional(utility: Floats, sizes: Floats, gains: Floats, total: float) -> float:
    """The most that copies within a total serve, if they may be cut. Items come by falling utility for their size."""
    falling = -utility / sizes
    served, used = (np.append(0, np.cumsum(values)) for values in (utility, sizes))
    low, high = -falling[-1] * gains[-1] / 2, -falling[0] * gains[0]
    for _ in range(_BISECTIONS):
        # Every copy that serves more than this price for its size is taken.
        price = math.sqrt(low) * math.sqrt(high)
        taken = np.searchsorted(falling, -price / gains)
        spare = total - used[taken].sum()
        low, high = (low, price) if spare >= 0 else (price, high)
    return float(min(gains @ served[taken] + price * spare, gains.sum() * served[-1]))


def _growing(stop: int, count: int) -> NDArray[np.intp]:
    """About `count` ranks under `stop`: every one at first, and then in geometric steps."""
    if stop <= count:
        return np.arange(stop)
    singles = next(first for first in range(1, count + 1) if first * (1 + math.log(stop / first)) >= count)
    steps = np.geomspace(singles, stop, max(2, count - singles + 1))[:-1]
    return np.union1d(np.arange(singles), steps.astype(np.intp))
