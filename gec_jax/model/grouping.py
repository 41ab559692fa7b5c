"""The columns that stand for a catalogue in a simulation: single items, levels or bundles. NumPy."""

import dataclasses
import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gec_jax.core.traits import Rounding
from gec_jax.model.places import Floats, Mix, node_capacities

Indices = NDArray[np.intp]

# The hit rate by which bundles may differ from single items, as far as a check without a placement can tell.
ALLOWED_LOSS = 0.0015
# float32 adds whole numbers exactly up to twice this, so a sum that passes a cap is never taken for one that fits.
_MOST_UNITS = 1 << 23
# A level's cost is its popularity times the variance of its log density, which is about what one parameter for all
# its items loses. This multiple of its squared popularity is added for the noise of one sample for all its items.
_NOISE = 0.2
# The usual numbers of bundles. Only small caches beside large ones need the last two.
_COUNTS = (96, 144, 256, 384, 768, 1536)
_MOST_BUNDLES = 16_384
# There are enough bundles for all but this share of the requests to find different ones at each node that they hear.
_CROWDED_SHARE = 0.002
# The bundles are chosen by a rough estimate of the hit rate that they lose. With K bundles in a cache, that is
# _COARSENESS / K², plus _WASTE times the share of the cache that stays empty.
_COARSENESS, _WASTE, _NEGLIGIBLE_LOSS = 0.03, 0.2, 2e-4
# The check against single items looks at so many typical users, and so many further items that may fill a gap.
_TYPICAL_USERS, _FILLING_ITEMS = 16, 4096


class Cap(NamedTuple):
    """A capacity as a policy is given it: the `sizes` of the columns and the `budget` of size 1, in whole units."""

    sizes: Floats | None
    budget: float
    rounding: Rounding | None


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """Item i is in column `member[i]`, or in none if that is `count`. Without `member`, each item is a column.

    `sizes` is what a column takes of a cache, in items or bytes; None if each takes one slot. A column that is
    `sampled` is not stored whole: it shows what happens to each of its items, which all toss their own coins.
    The `base` items or bytes of column 0 are set aside in every cache. Bundles are near multiples of the `unit`.
    """

    count: int
    member: NDArray[np.int32] | None = None
    sizes: Floats | None = None
    sampled: bool = False
    base: float = 0.0
    unit: float | None = None

    @property
    def column_sizes(self) -> Floats:
        """What each column takes of a cache, also where each takes one slot."""
        return np.ones(self.count) if self.sizes is None else self.sizes

    def under(self, capacity: float, mix: Mix) -> Cap:
        """The columns and the caches in units that float32 adds exactly. What fits in those fits the `capacity`."""
        node_sizes, caches = mix.distinct_sizes, node_capacities(mix.distinct_sizes, capacity)
        if self.sizes is None:
            slots = np.minimum(caches, self.count)
            budget = capacity if mix.has_sizes else int(slots[0])
            return Cap(None, budget, Rounding(budget, node_sizes, slots) if mix.has_sizes else None)

        net = self.sizes - self.base * (np.arange(self.count) == 0)
        caches = np.clip(caches - self.base, 0, net.sum())
        fits = net <= caches[-1]
        unit = self.unit or _unit(_common_divisor(net[fits]), caches[-1])
        sizes = np.where(fits, -(-net // unit), caches[-1] // unit + 2)
        slots = np.where(caches == net.sum(), sizes.sum(), caches // unit)
        budget = max(0.0, capacity - self.base / node_sizes[-1]) / unit if mix.has_sizes else int(slots[0])

        slack = np.where(fits, -net % unit, 0)
        # Bundles leave more than the fractions empty, so those matter only to one that fills a whole cache.
        if not slack.any() or (self.member is not None and not np.any(sizes == slots[-1] + 1)):
            return Cap(sizes, budget, Rounding(budget, node_sizes, slots) if mix.has_sizes else None)
        divisor = _common_divisor(np.append(net[fits], unit))
        fractions = (np.ldexp(amount // divisor / (unit // divisor), 32) for amount in (caches % unit, slack))
        return Cap(sizes, budget, Rounding(budget, node_sizes, slots, *(each.astype(np.uint32) for each in fractions)))

    def total(self, values: Floats) -> Floats:
        return values if self.member is None else np.bincount(self.member, values, self.count + 1)[:-1].astype(float)

    def mean(self, values: Floats) -> Floats:
        """The mean over each column's items; that of the last item for a column without any."""
        items = self.total(np.ones(len(values)))
        return np.where(items > 0, self.total(values) / np.maximum(items, 1), values[-1])

    def extremes(self, values: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest value among each column's items."""
        if self.member is None:
            return values, values
        least, greatest = np.full(self.count + 1, np.inf), np.full(self.count + 1, -np.inf)
        np.minimum.at(least, self.member, values)
        np.maximum.at(greatest, self.member, values)
        return least[:-1], greatest[:-1]

    def for_items(self, values: ArrayLike, unplaced: float = 0.0) -> Floats:
        """Each item's value, from one for each column or one for all."""
        each = np.broadcast_to(np.asarray(values, float), self.count)
        return each if self.member is None else np.append(each, unplaced)[self.member]


def grouped(member: NDArray[np.int32], count: int, sizes: Floats | None, *, sampled: bool = False) -> Columns:
    return Columns(count, member, np.bincount(member, sizes, count + 1)[:-1].astype(float), sampled)


def columns_of(items: Indices, column: Indices, sizes: Floats, count: int | None = None) -> Columns:
    """Each of the `items` goes into its `column`, and the others into none."""
    count = int(column.max(initial=-1)) + 1 if count is None else count
    member = np.full(len(sizes), count, np.int32)
    member[items] = column
    return grouped(member, count, sizes)


def padded_count(columns: int) -> int:
    """The next of two counts in each doubling, so that like capacities share a compilation."""
    return math.ceil(2 ** (math.ceil(2 * math.log2(columns) + 1e-9) / 2))


def _unit(divisor: int, capacity: float) -> int:
    """The divisor, doubled until the capacity can be counted in float32."""
    return divisor << int(capacity // divisor // _MOST_UNITS).bit_length()


def _common_divisor(sizes: Floats) -> int:
    return max(1, int(np.gcd.reduce(sizes.astype(np.int64))))


def density(popularity: Floats, sizes: Floats | None) -> Floats:
    """Popularity for each slot or byte; infinite for an item of size 0."""
    if sizes is None:
        return popularity
    return np.divide(popularity, sizes, out=np.full(len(popularity), np.inf), where=sizes > 0)


def first_fit(sizes: Floats, capacity: float) -> Indices:
    """The indices of the sizes that are taken when each in turn is taken if it still fits."""
    taken, waiting = [np.zeros(0, np.intp)], np.flatnonzero(sizes <= capacity)
    while waiting.size:
        used = np.cumsum(sizes[waiting])
        fitting = int(np.searchsorted(used, capacity, side="right"))
        taken.append(waiting[:fitting])
        capacity -= used[fitting - 1]
        waiting = waiting[fitting:][sizes[waiting[fitting:]] <= capacity]
    return np.concatenate(taken)


def served(chosen_by: Floats, scored_by: Floats, sizes: Floats, caches: Floats) -> Floats:
    """The demand that each of the `caches` serves, if it is filled with what seems best for its size."""
    order = np.argsort(-density(chosen_by, sizes), kind="stable")
    return np.array([scored_by[order[first_fit(sizes[order], cache)]].sum() for cache in caches])


def levels_of(popularity: Floats, sizes: Floats | None, most: int) -> Columns:
    """At most `most` columns, each of which is a sample of items that are about equally popular for their size."""
    level = level_of_items(popularity, density(popularity, sizes), most)
    return grouped(level, int(level.max()) + 1, sizes, sampled=True)


def level_of_items(popularity: Floats, densities: Floats, most: int) -> NDArray[np.int32]:
    """Return each item's level, from 0 for the densest, by greedily splitting into at most `most` levels.

    Items of size 0 have a level of their own, and so do items of popularity 0.
    """
    order = np.argsort(-densities, kind="stable")
    ranked, weight = densities[order], np.maximum(popularity[order], 1e-12 * popularity.mean())
    free, requested = int(np.isinf(ranked).sum()), int(np.count_nonzero(ranked))
    log_density = np.log(np.where(np.isfinite(ranked) & (ranked > 0), ranked, 1))
    sums = np.pad(np.cumsum([weight, weight * log_density, weight * log_density**2], axis=1), ((0, 0), (1, 0)))
    # To keep the search short, levels are split only at fine steps in log density or in cumulative popularity.
    even = np.searchsorted(sums[0], np.linspace(0, sums[0, -1], 2048))
    cuts = np.unique(np.concatenate([1 + np.flatnonzero(np.diff(np.floor(log_density / 0.005))), even, even - 1]))

    def cost(first: NDArray | int, stop: NDArray | int) -> Floats:
        mass, moment, square = (row[stop] - row[first] for row in sums)
        return square - moment**2 / np.maximum(mass, 1e-300) + _NOISE * mass**2

    def queue_best_split(first: int, stop: int) -> None:
        inside = cuts[(cuts > first) & (cuts < stop)]
        if inside.size and first < requested:
            saving = cost(first, stop) - cost(first, inside) - cost(inside, stop)
            heapq.heappush(splits, (-saving.max(), first, int(inside[saving.argmax()]), stop))

    splits: list[tuple[float, int, int, int]] = []
    edges = sorted({0, free, requested, len(order)})
    for first, stop in itertools.pairwise(edges):
        queue_best_split(first, stop)
    while splits and len(edges) <= most:
        _, first, middle, stop = heapq.heappop(splits)
        edges.append(middle)
        queue_best_split(first, middle)
        queue_best_split(middle, stop)
    level = np.empty(len(order), np.int32)
    level[order] = np.repeat(np.arange(len(edges) - 1), np.diff(sorted(edges)))
    return level


class Bundler:
    """Packs items of like popularity into bundles, of which a cache holds a whole number, for any capacity.

    `heard` is the survey's `heard_sizes`. `per_cache` is about how many bundles the smallest cache is to hold; without
    it, that is chosen. With `by_rank`, a bundle's items have like ranks.
    """

    def __init__(
        self, popularity: Floats, sizes: Floats | None, heard: tuple, mix: Mix, per_cache: int | None, by_rank: bool
    ) -> None:
        self._popularity, self._items = popularity, Columns(len(popularity), sizes=sizes)
        self._heard, self._share = (np.append(0, values) for values in heard)
        self._per_cache, self._by_rank = per_cache, by_rank
        self._sizes, self._density = self._items.column_sizes, density(popularity, sizes)
        self._order = np.argsort(-self._density, kind="stable")
        self._grain = _common_divisor(self._sizes)
        self._nodes_are_equal = len(mix.distinct_sizes) == 1
        self._node_sizes, self._node_weight = _typical_sizes(mix)

    def count_for(self, capacity: float) -> int:
        """The fewest of the usual numbers of columns that loses next to nothing, or those for `per_cache`."""
        if self._per_cache:
            crowded = np.searchsorted(np.cumsum(self._share), 1 - _CROWDED_SHARE * self._share[self._heard > 0].sum())
            smallest, largest = self._node_sizes[[0, -1]]
            heard = max(self._heard.take(crowded, mode="clip"), largest)
            # Past this many small caches, the later bundles grow instead.
            small = math.ceil(min(heard / smallest, max(64, 4 * heard / largest)) - 1e-6)
            return min(_MOST_BUNDLES, -(-self._per_cache * max(small + 1, 4) // 16) * 16, len(self._popularity) + 1)
        caches, fitting = self._caches(capacity), self._fitting(capacity)
        if not fitting.size or not caches.any():
            return _COUNTS[0]
        counts = _COUNTS[:-2] if len(caches) == 1 else _COUNTS
        first = np.maximum(caches[caches > 0][0] / np.unique(np.geomspace(1, counts[-1], 48).round()), self._grain)
        losses = [self._losses(fitting, capacity, first, _growths(caches, count - 1)).min() for count in counts]
        return next(count for count, loss in zip(counts, losses, strict=True) if loss <= losses[-1] + _NEGLIGIBLE_LOSS)

    def pack(self, capacity: float, count: int, cut_to: float | None = None) -> Columns:
        """Column 0 holds what every node stores: items of size 0, and the best that fit what bundles leave over."""
        largest, fitting = self._caches(capacity)[-1], self._fitting(capacity)
        unit = _unit(self._grain, largest)
        sizes, left_over = self._bundle_sizes(fitting, capacity, count - 1, unit, cut_to)
        base = first_fit(self._sizes[fitting], left_over)
        bundles = [fitting[base], *self._bundles(np.delete(fitting, base), sizes, largest - left_over)]
        column = np.repeat(np.arange(len(bundles)), list(map(len, bundles)))
        columns = columns_of(np.concatenate(bundles), column, self._sizes, count)
        return dataclasses.replace(columns, base=float(columns.column_sizes[0]), unit=unit)

    def single_items(self, capacity: float) -> Columns:
        """A column for each item that some user could find, and for the further ones that may fill a gap."""
        items = self._findable(capacity, max(self._caches(capacity)[-1], self._heard[-1] * capacity))
        count = padded_count(max(1, len(items)))
        if count >= self._items.count:
            return self._items
        return columns_of(items, np.arange(len(items)), self._sizes, count)

    def agrees(self, columns: Columns, capacity: float) -> bool:
        """Whether the best of these columns serve what the best single items do, in one cache and in all heard."""
        typical = np.searchsorted(np.cumsum(self._share), (np.arange(_TYPICAL_USERS) + 0.5) / _TYPICAL_USERS)
        heard, repeats = np.unique(np.floor(self._heard[typical] * capacity + 1e-6), return_counts=True)
        amounts, popularity = np.append(heard, self._caches(capacity)), columns.total(self._popularity)
        items = self._findable(capacity, amounts.max())
        lost = served(self._popularity[items], self._popularity[items], self._sizes[items], amounts)
        lost -= served(popularity, popularity, columns.column_sizes, amounts)
        in_all_heard, in_one = repeats @ lost[: len(heard)] / _TYPICAL_USERS, self._node_weight @ lost[len(heard) :]
        return bool(max(abs(in_all_heard), abs(in_one)) <= ALLOWED_LOSS)

    def _caches(self, capacity: float) -> Floats:
        """The capacities of typical nodes, rising. No cache needs more than the whole catalogue."""
        return np.minimum(node_capacities(self._node_sizes, capacity), self._sizes.sum())

    def _fitting(self, capacity: float) -> Indices:
        return self._order[self._sizes[self._order] <= self._caches(capacity)[-1]]

    def _findable(self, capacity: float, storage: float) -> Indices:
        items = self._fitting(capacity)
        return items[: np.searchsorted(np.cumsum(self._sizes[items]), 3 * storage) + _FILLING_ITEMS]

    def _bundle_sizes(
        self, fitting: Indices, capacity: float, count: int, unit: int, cut_to: float | None
    ) -> tuple[Floats, float]:
        """The multiples of the `unit` with the least estimated loss, and what they leave over in every cache."""
        caches, wanted = self._caches(capacity), self._per_cache
        cut = caches if cut_to is None else np.minimum(caches, self._caches(cut_to))
        holds_all = self._nodes_are_equal and self._sizes[fitting].sum() <= cut[0]
        if holds_all or caches[-1] < unit:
            return np.full(count, float(unit)), cut[0] * holds_all
        smallest, growths = caches[caches > 0][0], _growths(caches, count)
        held = np.arange(1, count + 1) if wanted is None else np.arange(math.ceil(0.85 * wanted), 1.2 * wanted)
        first = np.unique(np.maximum(smallest // held // unit, 1) * unit)

        # The loss has a row for each way to grow, and a column for each size of the first bundles.
        amounts, weight = self._stored_amounts(capacity)
        twice = np.tile(caches, 2)
        loss = _WASTE * (twice % _size_at(amounts, first, growths) / np.maximum(twice, 1)) @ weight
        left_over = caches[0] % first * self._nodes_are_equal
        if np.any(cut < caches):
            left_over = np.where(left_over <= cut[0], left_over, 0)
            empty = (cut - left_over[:, None]) % _size_at(cut, first, growths)
            loss += _WASTE * empty / np.maximum(cut, 1) @ self._node_weight
        if wanted is not None:
            loss += 1e-4 * np.abs(np.log(smallest / first / wanted))
        if wanted is None or len(caches) > 1:
            loss += self._losses(fitting, capacity, first, growths)
        rows, columns = np.unravel_index(np.argsort(loss, axis=None, kind="stable")[:6], loss.shape)
        # Items of unequal sizes may fill some sizes of bundle badly, so the best few are tried.
        unfilled = [self._unfilled(fitting, size, caches[-1]) for size in first[columns]] if np.ptp(self._sizes) else 0
        best = np.argmin(loss[rows, columns] + _WASTE * np.array(unfilled))
        return first[columns[best]] * growths[rows[best]], float(left_over[columns[best]])

    def _losses(self, fitting: Indices, capacity: float, first: Floats, growths: Floats) -> Floats:
        """Large bundles are coarse. Small ones use up the columns before they cover what users could find."""
        amount, popularity = np.cumsum(self._sizes[fitting]), np.cumsum(self._popularity[fitting])
        findable = np.interp(self._heard * capacity, amount, popularity)
        bundled = np.interp(np.outer(growths.sum(axis=1), first), amount, popularity)
        # Σ share · max(findable − bundled, 0), which is linear between the rising values of `findable`.
        excess = np.cumsum((self._share * findable)[::-1])[::-1] - np.cumsum(self._share[::-1])[::-1] * findable
        amounts, weight = self._stored_amounts(capacity)
        size = _size_at(amounts, first, growths)
        coarse = np.minimum(size / np.maximum(np.tile(self._caches(capacity), 2), 1), 2) ** 2 * (size > self._grain)
        mean_heard = self._share @ self._heard / (self._node_weight @ self._node_sizes)
        return np.interp(bundled, findable, excess) + _COARSENESS * 3 / max(mean_heard, 3) * coarse @ weight

    def _stored_amounts(self, capacity: float) -> tuple[Floats, Floats]:
        """How far down the bundles each typical node stores, first alone and then among others, and weights for those.

        Among others, a node counts by its capacity.
        """
        caches, weight = self._caches(capacity), self._node_weight
        amounts = np.append(caches, np.maximum(caches, self._share @ self._heard * capacity))
        return amounts, np.append(weight, weight * self._node_sizes / (weight @ self._node_sizes)) / 2

    def _unfilled(self, fitting: Indices, size: float, largest: float) -> float:
        """The share of their size that the first bundles leave empty."""
        first = self._bundles(fitting[self._sizes[fitting] > 0], np.full(32, size), largest)
        filled = np.array([self._sizes[items].sum() for items in first[:-1] or first])
        return 1 - filled.sum() / (np.ceil(filled / size) * size).sum() if filled.size else 0.0

    def _bundles(self, waiting: Indices, bundle_sizes: Floats, largest: float) -> list[Indices]:
        """Each takes the best item left, and then the next that fit. A large item gets a multiple of its size."""
        if self._by_rank:
            waiting = self._in_bands(waiting, float(bundle_sizes.mean()), len(bundle_sizes))
        sizes, is_left = self._sizes[waiting], np.ones(len(waiting), bool)
        ends, first, bundles = np.cumsum(sizes), 0, []
        for size in bundle_sizes:
            if first >= len(waiting):
                break
            space = max(sizes[first], min(math.ceil(sizes[first] / size) * size, largest))
            # Items that fill the last gap are sought a little way down the order.
            ahead = first + np.flatnonzero(is_left[first : np.searchsorted(ends, ends[first] + 3 * space) + 64])
            taken = ahead[first_fit(sizes[ahead], space)]
            bundles.append(waiting[taken])
            is_left[taken] = False
            first += int(is_left[first:].argmax()) or len(waiting)
        return bundles

    def _in_bands(self, waiting: Indices, size: float, count: int) -> Indices:
        """The items that will fill whole bundles by bands of rank and then by density, and after them the rest."""
        ends = np.cumsum(np.minimum(self._sizes[waiting], size))
        filling = int(np.searchsorted(ends, size * min(count, ends.max(initial=0) // size), side="right"))
        kept = np.sort(waiting[:filling])
        band = (np.cumsum(self._sizes[kept]) - self._sizes[kept]) // (size * math.isqrt(count))
        return np.append(kept[np.lexsort((-self._density[kept], band))], waiting[filling:])


def _growths(caches: Floats, count: int) -> Floats:
    """Ways for `count` bundles to grow, as multiples of the first: a row for each number of doublings.

    Bundles double each time that the bundled amount has doubled. The most popular items then fit the smallest cache,
    and the bundles still add up to more than the largest.
    """
    ratio = caches[-1] / caches[caches > 0][0]
    most = 0 if ratio == 1 else min(math.ceil(math.log2(ratio)) + 1, max(0, count // 2 - 2))
    doublings = np.arange(most + 1)[:, None]
    steps = np.arange(count)[None, :] // np.maximum(count // (2 + doublings), 1) - 1
    return np.ldexp(1.0, np.clip(steps, 0, doublings))


def _size_at(amounts: Floats, first: Floats, growths: Floats) -> Floats:
    """The size of the bundle with which each of the `amounts` is reached: (growths, first sizes, amounts)."""
    multiples = amounts[None, :] / first[:, None]
    grown = np.array([row.take(np.searchsorted(np.cumsum(row), multiples), mode="clip") for row in growths])
    return first[:, None] * grown


def _typical_sizes(mix: Mix) -> tuple[Floats, Floats]:
    """Up to 32 rising sizes of nodes, from the least above 0 to the greatest, and a weight for each.

    Half of the weight goes by how often users hear such nodes. The rest is even, so that no rare size is neglected.
    """
    has_cache = mix.rows.size > 0
    sizes, which = np.unique(mix.rows.size[has_cache], return_inverse=True)
    kept = np.unique(np.linspace(0, len(sizes) - 1, 32).round().astype(int))
    heard = np.add.reduceat(np.bincount(which, (mix.share * mix.rows.range**2)[has_cache]) + 1e-300, kept)
    return sizes[kept], (heard / heard.sum() + 1 / len(kept)) / 2
