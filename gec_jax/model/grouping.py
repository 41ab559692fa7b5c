"""The columns that stand for a catalogue in a simulation: single items, levels or bundles. NumPy."""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gec_jax.core.traits import Rounding
from gec_jax.model.places import Mix, node_capacities

Values = NDArray[np.float64]
# The hit rate by which bundles may differ from single items, as far as a check without a placement can tell.
ALLOWED_LOSS = 0.0015
# float32 adds whole numbers exactly up to twice this, so a sum that passes a cap is never taken for one that fits.
_MOST_UNITS = 1 << 23
# A level's cost is its popularity times the variance of its log density, which is about what one parameter for all
# its items loses. This multiple of its squared popularity is added for the noise of one sample for all its items.
_NOISE = 0.2
# To keep the search short, levels are split only at steps of this size in log density, or at one of this many
# equal steps in cumulative popularity.
_FINEST_STEP = 0.005
_EVEN_CUTS = 2048
Items = NDArray[np.intp]
_COLUMN_COUNTS = (96, 144, 256, 384)
# Small caches beside large ones need more bundles.
_MORE_COLUMN_COUNTS = (*_COLUMN_COUNTS, 768, 1536)
_MOST_COLUMNS = 16_384
# There are enough columns for all but this share of the requests to find different ones at each node that they hear.
_CROWDED_SHARE = 0.002
# The bundles are chosen by a rough estimate of the hit rate that they lose. With K bundles in a cache, that is
# _COARSENESS / K², plus _WASTE times the share of the cache that stays empty.
_COARSENESS = 0.03
_WASTE = 0.2
_NEGLIGIBLE_LOSS = 2e-4
_TRIED_PACKINGS = 6
_TRIED_BUNDLES = 32
_LEAST_LOOK_AHEAD = 64
_MOST_NODE_SIZES = 32
# The check against single items looks at so many typical users, and so many further items that may fill a gap.
_HEARD_SAMPLES = 16
_FILLING_ITEMS = 4096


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


def levels_of(popularity: Values, sizes: Values | None, most: int) -> Columns:
    """At most `most` columns, each of which is a sample of items that are about equally popular for their size."""
    level = level_of_items(popularity, density(popularity, sizes), most)
    return grouped(level, int(level.max()) + 1, sizes, sampled=True)


def level_of_items(popularity: Values, densities: Values, most: int) -> NDArray[np.int32]:
    """Return each item's level, from 0 for the densest, by greedily splitting into at most `most` levels.

    Items of size 0 have a level of their own, and so do items of popularity 0.
    """
    order = np.argsort(-densities, kind="stable")
    ranked = densities[order]
    free = np.count_nonzero(np.isinf(ranked))
    requested = np.count_nonzero(ranked)
    log_density = np.log(np.where(np.isfinite(ranked) & (ranked > 0), ranked, 1))
    weight = np.maximum(popularity[order], 1e-12 * popularity.mean())
    sums = np.pad(np.cumsum([weight, weight * log_density, weight * log_density**2], axis=1), ((0, 0), (1, 0)))
    steps = 1 + np.flatnonzero(np.diff(np.floor(log_density / _FINEST_STEP)))
    even = np.searchsorted(sums[0], np.linspace(0, sums[0, -1], _EVEN_CUTS))
    cuts = np.unique(np.concatenate([steps, even, even - 1]))

    def cost(first: NDArray | int, stop: NDArray | int) -> Values:
        mass, moment, square = (row[stop] - row[first] for row in sums)
        return square - moment**2 / np.maximum(mass, 1e-300) + _NOISE * mass**2

    def queue_best_split(first: int, stop: int) -> None:
        inside = cuts[(cuts > first) & (cuts < stop)]
        if inside.size and first < requested:
            saving = cost(first, stop) - cost(first, inside) - cost(inside, stop)
            heapq.heappush(splits, (-saving.max(), first, int(inside[saving.argmax()]), stop))

    splits: list[tuple[float, int, int, int]] = []
    edges = sorted({0, int(free), int(requested), len(order)})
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


class _Sizing(NamedTuple):
    """Ways to size `count` bundles, one for each row of `first` and `doublings`.

    Bundles start at the `first` size and double so many times, each time that the bundled amount has doubled. The
    most popular items then fit the smallest cache, and the bundles still add up to more than the largest.
    """

    first: Values
    doublings: NDArray[np.int64]
    bundles: int

    @property
    def step(self) -> NDArray[np.int64]:
        """How many bundles have each size. Twice as many have the first, and the last size takes the rest."""
        return np.maximum(self.bundles // (2 + self.doublings), 1)

    @property
    def total(self) -> Values:
        rest = self.bundles - self.step * (2 + self.doublings)
        return self.first * 2.0**self.doublings * (2 * self.step + rest)

    def size_at(self, amount: Values) -> Values:
        """The size of the bundle with which each `amount` is reached: (rows, amounts)."""
        doubled = np.ceil(np.log2(np.maximum(amount, 1)[None, :] / (2 * self.step * self.first)[:, None]))
        return self.first[:, None] * 2.0 ** np.clip(doubled, 0, self.doublings[:, None])

    def sizes(self, row: int) -> Values:
        return self.first[row] * 2.0 ** np.clip(np.arange(self.bundles) // self.step[row] - 1, 0, self.doublings[row])


class Bundler:
    """Bundles one catalogue for any capacity.

    A `share` of the requests hear nodes whose sizes add up to each amount in `heard`. `per_cache` is about how many
    bundles the smallest cache is to hold; by default that is chosen. Only the capacities
    of the nodes matter, not how they split into size and capacity. With `by_rank`, a bundle's items have like ranks.
    """

    def __init__(
        self,
        popularity: Values,
        sizes: Values | None,
        heard: Values,
        share: Values,
        per_cache: int | None,
        *,
        mix: Mix | None = None,
        by_rank: bool = False,
    ) -> None:
        self._popularity = popularity
        self._given_sizes = sizes
        self._sizes = np.ones(len(popularity)) if sizes is None else sizes
        self._heard, self._heard_share = np.append(0, heard), np.append(0, share)
        self._per_cache = per_cache
        self._by_rank = by_rank
        self._density = density(popularity, sizes)
        self._order = np.argsort(-self._density, kind="stable")
        self._grain = max(1, int(np.gcd.reduce(self._sizes.astype(np.int64))))
        self._nodes_are_equal = mix is None or len(mix.distinct_sizes) == 1
        self._node_sizes, self._node_weight = _typical_sizes(mix)

    def count_for(self, capacity: float) -> int:
        """The fewest of a few usual numbers of columns that loses next to nothing at that capacity."""
        if self._per_cache:
            return min(self._count_to_hold(self._per_cache), len(self._popularity) + 1)
        caches = self._caches(capacity)
        fitting = self._fitting(caches)
        if not fitting.size or not caches.any():
            return _COLUMN_COUNTS[0]
        counts = _COLUMN_COUNTS if len(caches) == 1 else _MORE_COLUMN_COUNTS
        first = np.maximum(caches[caches > 0][0] / np.unique(np.geomspace(1, counts[-1], 48).round()), self._grain)
        losses = [self._loss(fitting, capacity, _sizings(first, caches, count - 1)).min() for count in counts]
        return next(count for count, loss in zip(counts, losses, strict=True) if loss <= losses[-1] + _NEGLIGIBLE_LOSS)

    def pack(self, capacity: int, count: int, cut_to: int | None = None) -> Columns:
        """Column 0 holds what every node stores: items of size 0, and the best that fit what bundles leave over."""
        caches = self._caches(capacity)
        fitting = self._fitting(caches)
        grain = self._grain * max(1, int(unit_for(np.array([self._grain], float), caches[-1])) // self._grain)
        sizes, left_over = self._bundle_sizes(fitting, capacity, count - 1, grain, cut_to)
        base = first_fit(self._sizes[fitting], left_over)
        member = np.full(len(self._popularity), count, np.int32)
        member[fitting[base]] = 0
        for column, items in enumerate(self._bundles(np.delete(fitting, base), sizes, caches[-1] - left_over)):
            member[items] = column + 1
        columns = grouped(member, count, self._sizes)
        assert columns.sizes is not None
        return dataclasses.replace(columns, base=float(columns.sizes[0]), unit=grain)

    def single_items(self, capacity: int) -> Columns:
        """A column for each item that some user could find, and for the further ones that may fill a gap."""
        caches = self._caches(capacity)
        items = self._fitting(caches)
        findable = max(caches[-1], self._heard[-1] * capacity)
        count = padded_count(int(np.searchsorted(np.cumsum(self._sizes[items]), 3 * findable)) + _FILLING_ITEMS)
        if count >= len(self._popularity):
            return Columns(len(self._popularity), sizes=self._given_sizes)
        member = np.full(len(self._popularity), count, np.int32)
        member[items[:count]] = np.arange(len(items[:count]))
        return grouped(member, count, self._sizes)

    def agrees(self, columns: Columns, capacity: int) -> bool:
        """Whether the best of these columns serve what the best single items do, in one cache and in all heard."""
        assert columns.sizes is not None
        caches, popularity = self._caches(capacity), columns.total(self._popularity)
        items, bundles = self._fitting(caches), np.argsort(-density(popularity, columns.sizes), kind="stable")
        ends, sizes = np.cumsum(self._sizes[items]), columns.sizes[bundles]

        def lost(amount: float) -> float:
            near = items[: np.searchsorted(ends, 3 * amount) + _FILLING_ITEMS]
            by_items = self._popularity[near[first_fit(self._sizes[near], amount)]].sum()
            return by_items - popularity[bundles[first_fit(sizes, amount)]].sum()

        typical = np.searchsorted(np.cumsum(self._heard_share), (np.arange(_HEARD_SAMPLES) + 0.5) / _HEARD_SAMPLES)
        heard, repeats = np.unique(np.floor(self._heard[typical] * capacity + 1e-6), return_counts=True)
        weighted = (caches, self._node_weight), (heard, repeats / _HEARD_SAMPLES)
        return all(abs(weight @ list(map(lost, amounts))) <= ALLOWED_LOSS for amounts, weight in weighted)

    def _caches(self, capacity: float) -> Values:
        """The capacities of typical nodes, rising. No cache needs more than the whole catalogue."""
        return np.minimum(node_capacities(self._node_sizes, capacity), self._sizes.sum())

    def _fitting(self, caches: Values) -> Items:
        return self._order[self._sizes[self._order] <= caches[-1]]

    def _count_to_hold(self, per_cache: int) -> int:
        covered = self._heard_share[self._heard > 0].sum()
        crowded = np.searchsorted(np.cumsum(self._heard_share), 1 - _CROWDED_SHARE * covered)
        smallest, largest = self._node_sizes[[0, -1]]
        heard = max(self._heard[min(crowded, len(self._heard) - 1)], largest)
        # Past this many small caches, the later bundles grow instead.
        caches = math.ceil(min(heard / smallest, max(64, 4 * heard / largest)) - 1e-6)
        return min(_MOST_COLUMNS, -(-per_cache * max(caches + 1, 4) // 16) * 16)

    def _bundle_sizes(
        self, fitting: Items, capacity: int, count: int, grain: int, cut_to: int | None
    ) -> tuple[Values, float]:
        """The multiples of the `grain` with the least estimated loss, and what they leave over in every cache."""
        caches, wanted = self._caches(capacity), self._per_cache
        cut = caches if cut_to is None else np.minimum(caches, self._caches(cut_to))
        if self._nodes_are_equal and self._sizes[fitting].sum() <= cut[0]:
            return np.full(count, float(grain)), cut[0]
        if caches[-1] < grain:
            return np.full(count, float(grain)), 0.0
        smallest = caches[caches > 0][0]
        held = np.arange(1, count + 1) if wanted is None else np.arange(math.ceil(0.85 * wanted), 1.2 * wanted)
        sizing = _sizings(np.unique(np.maximum(smallest // held // grain, 1) * grain), caches, count)

        loss = _WASTE * self._over_nodes(sizing, capacity, lambda size: caches % size / np.maximum(caches, 1))
        left_over = caches[0] % sizing.first if self._nodes_are_equal else np.zeros_like(sizing.first)
        if np.any(cut < caches):
            left_over = np.where(left_over <= cut[0], left_over, 0)
            loss += _WASTE * (cut - left_over[:, None]) % sizing.size_at(cut) / np.maximum(cut, 1) @ self._node_weight
        if wanted is not None:
            loss += 1e-4 * np.abs(np.log(smallest / sizing.first / wanted))
        if wanted is None or len(caches) > 1:
            loss += self._loss(fitting, capacity, sizing)
        best = np.argsort(loss, kind="stable")[:_TRIED_PACKINGS]
        if self._sizes.min() < self._sizes.max():
            unfilled = np.array([self._unfilled(fitting, sizing.first[row], caches[-1]) for row in best])
            best = best[np.argsort(loss[best] + _WASTE * unfilled, kind="stable")]
        return sizing.sizes(best[0]), float(left_over[best[0]])

    def _loss(self, fitting: Items, capacity: float, sizing: _Sizing) -> Values:
        """Large bundles are coarse. Small ones use up the columns before they cover what users could find."""
        amount, popularity = np.cumsum(self._sizes[fitting]), np.cumsum(self._popularity[fitting])
        findable = np.interp(self._heard * capacity, amount, popularity)
        offered = np.interp(sizing.total, amount, popularity)
        # Σ share · max(findable − offered, 0), which is linear between the rising values of `findable`.
        share_above = np.cumsum(self._heard_share[::-1])[::-1]
        excess = np.cumsum((self._heard_share * findable)[::-1])[::-1] - share_above * findable
        uncovered = np.interp(offered, findable, excess)

        caches = np.maximum(self._caches(capacity), 1)
        mean_heard = float(self._heard_share @ self._heard / (self._node_weight @ self._node_sizes))
        coarse = self._over_nodes(
            sizing, capacity, lambda size: np.minimum(size / caches, 2) ** 2 * (size > self._grain)
        )
        return uncovered + _COARSENESS * min(1, 3 / max(mean_heard, 1e-9)) * coarse

    def _over_nodes(self, sizing: _Sizing, capacity: float, figure: Callable[[Values], Values]) -> Values:
        """The mean over typical nodes of a `figure` of the size of the bundles that they store.

        A node on its own stores the first bundles. Among others it stores later ones, and counts by its capacity.
        """
        caches, weight = self._caches(capacity), self._node_weight
        with_others = np.maximum(caches, float(self._heard_share @ self._heard) * capacity)
        storage = weight * self._node_sizes / (weight @ self._node_sizes)
        return (figure(sizing.size_at(caches)) @ weight + figure(sizing.size_at(with_others)) @ storage) / 2

    def _unfilled(self, fitting: Items, size: float, largest: float) -> float:
        """The share of their size that the first bundles leave empty."""
        first = self._bundles(fitting[self._sizes[fitting] > 0], np.full(_TRIED_BUNDLES, size), largest)
        filled = np.array([self._sizes[items].sum() for items in first[:-1] or first])
        return 1 - filled.sum() / (np.ceil(filled / size) * size).sum() if filled.size else 0.0

    def _bundles(self, waiting: Items, bundle_sizes: Values, largest: float) -> list[Items]:
        """Each takes the best item left, and then the next that fit. A large item gets a multiple of its size."""
        if self._by_rank:
            waiting = self._in_bands(waiting, float(bundle_sizes.mean()), len(bundle_sizes))
        sizes = self._sizes[waiting]
        ends = np.cumsum(sizes)
        is_left = np.ones(len(waiting), bool)
        bundles: list[Items] = []
        first = 0
        for size in bundle_sizes:
            if first >= len(waiting):
                break
            space = max(sizes[first], min(math.ceil(sizes[first] / size) * size, largest))
            stop = int(np.searchsorted(ends, ends[first] + 3 * space)) + _LEAST_LOOK_AHEAD
            ahead = first + np.flatnonzero(is_left[first:stop])
            taken = ahead[first_fit(sizes[ahead], space)]
            bundles.append(waiting[taken])
            is_left[taken] = False
            first += int(is_left[first:].argmax()) or len(waiting)
        return bundles

    def _in_bands(self, waiting: Items, size: float, count: int) -> Items:
        """The items that will fill whole bundles by bands of rank and then by density, and after them the rest."""
        ends = np.cumsum(np.minimum(self._sizes[waiting], size))
        filling = int(np.searchsorted(ends, size * min(count, ends.max(initial=0) // size), side="right"))
        kept = np.sort(waiting[:filling])
        band = (np.cumsum(self._sizes[kept]) - self._sizes[kept]) // (size * math.isqrt(count))
        return np.append(kept[np.lexsort((-self._density[kept], band))], waiting[filling:])


def _sizings(first: Values, caches: Values, count: int) -> _Sizing:
    """Each `first` size with every number of doublings that these caches could need."""
    ratio = caches[-1] / caches[caches > 0][0]
    most = 0 if ratio == 1 else min(math.ceil(math.log2(ratio)) + 1, max(0, count // 2 - 2))
    return _Sizing(np.tile(first, most + 1), np.repeat(np.arange(most + 1), len(first)), count)


def _typical_sizes(mix: Mix | None) -> tuple[Values, Values]:
    """A few rising sizes of nodes, from the least above 0 to the greatest, and a weight for each.

    Half of the weight goes by how often users hear such nodes. The rest is even, so that no rare size is neglected.
    """
    if mix is None:
        return np.ones(1), np.ones(1)
    has_cache = mix.rows.size > 0
    sizes, which = np.unique(mix.rows.size[has_cache], return_inverse=True)
    heard = np.bincount(which, (mix.share * mix.rows.range**2)[has_cache]) + 1e-300
    kept = np.unique(np.linspace(0, len(sizes) - 1, _MOST_NODE_SIZES).round().astype(int))
    heard = np.add.reduceat(heard, kept)
    return sizes[kept], (heard / heard.sum() + 1 / len(kept)) / 2
