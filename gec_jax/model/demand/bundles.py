"""Packing like items into bundles of one size, of which a cache holds a whole number. NumPy."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from gec_jax.model.demand.columns import Columns, Values, density, first_fit, grouped, unit_for

Items = NDArray[np.intp]

_COLUMNS = (96, 144, 256, 384)
_MOST_COLUMNS = 16_384
# Columns are there for all but this share of the requests to find different ones at each node that they hear.
_CROWDED_SHARE = 0.002
# Rough losses of hit rate, by which the number of bundles is chosen: K in a cache lose the first over K², and
# room that goes unused loses the second times its share.
_COARSENESS, _WASTE = 0.03, 0.2
_NEGLIGIBLE = 2e-4
_TRIED_PACKINGS, _TRIED_BUNDLES = 6, 32
_LEAST_LOOK_AHEAD = 64


class Bundler:
    """Bundles one catalogue for any capacity.

    `coverage` is the share of the requests that hear 0, 1, 2, ... nodes. `per_cache` is about how many bundles a
    cache is to hold; by default that is chosen. With `by_rank`, bundles keep to like ranks, as tilted demand needs.
    Where nodes differ in size, up to the `largest`, `coverage` counts their sizes, and they share no base.
    """

    def __init__(
        self,
        worth: Values,
        sizes: Values | None,
        coverage: Values,
        per_cache: int | None,
        *,
        by_rank: bool,
        largest: float | None = None,
    ) -> None:
        self._largest = largest
        self._worth, self._coverage, self._per_cache, self._by_rank = worth, coverage, per_cache, by_rank
        self._sizes = np.ones(len(worth)) if sizes is None else sizes
        self._density = density(worth, sizes)
        self._order = np.argsort(-self._density, kind="stable")
        self._grain = max(1, int(np.gcd.reduce(self._sizes.astype(np.int64))))
        crowd = max(1, int(np.searchsorted(np.cumsum(coverage), 1 - _CROWDED_SHARE * (1 - coverage[0]))))
        self._asked_count = per_cache and min(_MOST_COLUMNS, -(-per_cache * max(crowd + 1, 4) // 16) * 16)

    def count_for(self, capacity: float) -> int:
        """The fewest of a few usual numbers of columns that loses next to nothing at that capacity."""
        if self._asked_count:
            return min(self._asked_count, len(self._worth) + 1)
        fitting, sizes = self._fitting(capacity), capacity / np.unique(np.geomspace(1, _COLUMNS[-1], 48).round())
        if not fitting.size or capacity == 0:
            return _COLUMNS[0]
        sizes = np.maximum(sizes, self._grain)
        losses = [self._loss(fitting, capacity, sizes, count).min() for count in _COLUMNS]
        return next(count for count, loss in zip(_COLUMNS, losses, strict=True) if loss <= losses[-1] + _NEGLIGIBLE)

    def pack(self, capacity: int, count: int, cut_to: int | None = None) -> Columns:
        """Column 0 holds what every node stores: items of size 0, and the best that fit what bundles leave over."""
        fitting, most = self._fitting(capacity), capacity * (self._largest or 1)
        grain = self._grain * max(1, int(unit_for(np.array([self._grain], float), most)) // self._grain)
        size, spare = self._bundle_size(fitting, capacity, count, grain, cut_to)
        spare = 0 if self._largest else spare
        base = first_fit(self._sizes[fitting], spare)
        member = np.full(len(self._worth), count, np.int32)
        member[fitting[base]] = 0
        for column, items in enumerate(self._bundles(np.delete(fitting, base), size, most - spare, count - 1)):
            member[items] = column + 1
        columns = grouped(member, count, self._sizes)
        assert columns.sizes is not None
        return dataclasses.replace(columns, base=float(columns.sizes[0]), unit=grain)

    def _fitting(self, capacity: float) -> Items:
        return self._order[self._sizes[self._order] <= capacity * (self._largest or 1)]

    def _bundle_size(
        self, fitting: Items, capacity: int, count: int, grain: int, cut_to: int | None
    ) -> tuple[float, float]:
        """The multiple of the `grain` with the least estimated loss, and the room that it leaves over."""
        if not self._largest and self._sizes[fitting].sum() <= (capacity if cut_to is None else min(capacity, cut_to)):
            return grain, capacity
        if capacity < grain:
            return grain, 0.0
        wanted = self._per_cache
        counts = np.arange(1, count) if wanted is None else np.arange(math.ceil(0.85 * wanted), 1.2 * wanted)
        sizes = np.unique(np.maximum(capacity // counts // grain, 1) * grain).astype(float)
        spare = capacity % sizes
        unused = spare / capacity
        if cut_to is not None and cut_to < capacity:
            spare = np.where(spare <= cut_to, spare, 0)
            unused = unused + (cut_to - spare) % sizes / max(cut_to, 1)
        loss = _WASTE * unused
        if wanted is None:
            loss = loss + self._loss(fitting, capacity, sizes, count)
        else:
            loss = loss + 1e-4 * np.abs(np.log(capacity / sizes / wanted))
        best = np.argsort(loss)[:_TRIED_PACKINGS]
        if self._sizes.min() < self._sizes.max():
            best = best[np.argsort([loss[i] + _WASTE * self._unfilled(fitting, sizes[i], capacity) for i in best])]
        return float(sizes[best[0]]), float(spare[best[0]])

    def _loss(self, fitting: Items, capacity: float, sizes: Values, count: int) -> Values:
        """Large bundles are coarse. Small ones fill the columns before the catalogue is covered."""
        room, worth = np.cumsum(self._sizes[fitting]), np.cumsum(self._worth[fitting])
        heard = np.arange(len(self._coverage))
        found = np.interp(heard * float(capacity), room, worth)
        offered = np.interp(sizes * (count - 1), room, worth)
        coarse = _COARSENESS * (sizes / capacity) ** 2 * min(1, 3 / max(float(self._coverage @ heard), 1e-9))
        return np.maximum(found[None, :] - offered[:, None], 0) @ self._coverage + coarse * (sizes > self._grain)

    def _unfilled(self, fitting: Items, size: float, capacity: int) -> float:
        """The share of their room that the first bundles leave empty."""
        first = self._bundles(fitting[self._sizes[fitting] > 0], size, capacity, _TRIED_BUNDLES)
        filled = np.array([self._sizes[items].sum() for items in first[:-1] or first])
        return 1 - filled.sum() / (np.ceil(filled / size) * size).sum() if filled.size else 0.0

    def _bundles(self, waiting: Items, size: float, largest: float, count: int) -> list[Items]:
        """Each takes the best item left, and then the next that fit. A large item's is a multiple of `size`."""
        if self._by_rank:
            waiting = self._in_bands(waiting, size, count)
        sizes, bundles = self._sizes[waiting], list[Items]()
        ends, left, first = np.cumsum(sizes), np.ones(len(waiting), bool), 0
        while first < len(waiting) and len(bundles) < count:
            room = max(sizes[first], min(math.ceil(sizes[first] / size) * size, largest))
            stop = int(np.searchsorted(ends, ends[first] + 3 * room)) + _LEAST_LOOK_AHEAD
            ahead = first + np.flatnonzero(left[first:stop])
            taken = ahead[first_fit(sizes[ahead], room)]
            bundles.append(waiting[taken])
            left[taken] = False
            first += int(left[first:].argmax()) or len(waiting)
        return bundles

    def _in_bands(self, waiting: Items, size: float, count: int) -> Items:
        """The items that will fill whole bundles by bands of rank and then by density, and after them the rest."""
        ends = np.cumsum(np.minimum(self._sizes[waiting], size))
        filling = int(np.searchsorted(ends, size * min(count, ends.max(initial=0) // size), side="right"))
        kept = np.sort(waiting[:filling])
        band = (np.cumsum(self._sizes[kept]) - self._sizes[kept]) // (size * math.isqrt(count))
        return np.append(kept[np.lexsort((-self._density[kept], band))], waiting[filling:])
