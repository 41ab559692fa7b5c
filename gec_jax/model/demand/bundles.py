"""Packing items of similar popularity into bundles, of which a cache holds a whole number. NumPy."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.model.demand.columns import (
    ALLOWED_LOSS,
    Columns,
    Values,
    density,
    first_fit,
    grouped,
    padded_count,
    unit_for,
)
from gec_jax.model.traits import Mix, node_capacities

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
