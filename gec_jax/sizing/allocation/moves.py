"""The moves of the search. Each changes one or two sites, and keeps every limit but perhaps the total."""

import heapq
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.sizing.allocation.constraints import Constraints
from gec_jax.sizing.changes import PlacementState
from gec_jax.sizing.score import ExactDemand

Row = NDArray[np.bool_]

# A change must gain this share more than it loses, so that rounding errors cannot make two moves undo each other.
_MARGIN = 1e-6
_NEARBY_TRIES = 4


class _Move(NamedTuple):
    """New contents for a site, and the hit rate that they gain or lose for each unit of storage."""

    rate: float
    row: Row


class Allocation(PlacementState):
    """A placement in which each site's size is whatever its contents need. Every column has a size above 0."""

    precision = np.float32

    def __init__(self, demand: ExactDemand, constraints: Constraints, stored: Row | None = None) -> None:
        super().__init__(demand, stored)
        self.constraints = constraints
        self._max_size = constraints.round_down(constraints.max_size)
        self._limits_sites = constraints.limits_sites

    @property
    def site_sizes(self) -> NDArray[np.float64]:
        return self.constraints.round_up(self.used)

    @property
    def total(self) -> float:
        return float(self.site_sizes.sum())

    def may_store(self, site: int) -> bool:
        return not self._limits_sites or self.used[site] > 0 or bool(self.constraints.may_open(self.used > 0)[site])

    def choose(self, gains: NDArray[np.float64], multiplier: float) -> Row:
        """The contents that gain most if each unit of storage costs the `multiplier`."""
        density = gains / self.sizes
        wanted = density > multiplier
        used, step = float(self.sizes @ wanted), self.constraints.step
        if used <= self._max_size and used % step == 0:
            return wanted
        lower = min(used // step * step, self._max_size)
        rows = self._fill_each(density, {lower, min(lower + step, self._max_size)})
        return rows[0] if len(rows) == 1 else max(rows, key=lambda row: self.surplus(gains, row, multiplier))

    def surplus(self, gains: NDArray[np.float64], row: Row, multiplier: float) -> float:
        return float(gains @ row) - multiplier * self._round_up(float(self.sizes @ row))

    def refill(self, site: int, size: float) -> bool:
        """Give a site the best contents that fit this size. True if they changed."""
        gains, held = self.gains(site), self.stored[site]
        row = self.fill(gains / self.sizes, size)
        # Choosing by gain per byte can leave out one large item that gains more than all the small ones.
        largest = int(np.argmax(gains * (self.sizes <= size)))
        if not row[largest] and self.sizes[largest] <= size:
            with_largest = self.fill(np.where(np.arange(len(gains)) == largest, np.inf, gains / self.sizes), size)
            row = with_largest if gains @ with_largest > gains @ row else row
        if self.used[site] <= size and gains @ row <= (1 + _MARGIN) * (gains @ held):
            return False
        self.store(site, row)
        return True

    def settle(self, sizes: NDArray[np.float64], rounds: int, random: np.random.Generator) -> None:
        """Sites of these sizes take turns to store what gains most, until none changes or the rounds end."""
        order = random.permutation(np.flatnonzero((sizes > 0) | (self.used > 0))).tolist()
        for _ in range(rounds):
            if not sum(self.refill(site, sizes[site]) for site in order):
                break

    def relocate(self, site: int, multiplier: float, far: int, noise: float, random: np.random.Generator) -> bool:
        """Move a site's cache to an empty site nearby, or to the `far` one, if it gains more there.

        The gains are compared with this `noise`, as a share of the present one.
        """
        near = self.sites_near(site)
        near = near[self.used[near] == 0]
        tries = near[random.integers(len(near), size=_NEARBY_TRIES)].tolist() if len(near) else []
        held, gains = self.stored[site].copy(), self.gains(site)
        best, best_site, best_row = self.surplus(gains, held, multiplier), site, held
        scale = noise * abs(best)
        best += scale * random.gumbel()
        self.store(site, np.zeros_like(held))
        for other in dict.fromkeys([*tries, far]):
            if other != site and self.used[other] == 0 and self.may_store(other):
                gains = self.gains(other)
                row = self.choose(gains, multiplier)
                if (surplus := self.surplus(gains, row, multiplier) + scale * random.gumbel()) > best:
                    best, best_site, best_row = surplus, other, row
        self.store(best_site, best_row)
        return best_site != site

    def resize(self, total: float, changeable: Row | bool = True) -> None:
        """Drop what gains least until the plan fits the total, and then add what gains most while it still fits.

        Only the `changeable` sites do so.
        """
        self._shrink(total, changeable)
        self._grow(total, changeable)

    def _shrink(self, total: float, changeable: Row | bool) -> None:
        excess = self.total - total
        queue = [(0.0, site) for site in np.flatnonzero((self.used > 0) & changeable).tolist()]
        while excess > 0 and queue:
            site = heapq.heappop(queue)[1]
            move = self._reduction(site, excess)
            # Losses only rise as other sites drop items, so a move that still beats the queue is the best one.
            if not queue or move.rate <= queue[0][0]:
                excess += self._apply(site, move.row)
            if self.used[site] > 0:
                heapq.heappush(queue, (move.rate, site))

    def _grow(self, total: float, changeable: Row | bool) -> None:
        spare = self.constraints.round_down(total) - self.total
        has_space = (self.site_sizes > self.used) | (spare > 0)
        queue = [(-math.inf, site) for site in np.flatnonzero(has_space & changeable).tolist()]
        while queue and (spare > 0 or self.constraints.step > 1):
            site = heapq.heappop(queue)[1]
            if not self.may_store(site) or (move := self._addition(site, spare)) is None:
                continue
            if not queue or move.rate >= -queue[0][0]:
                spare -= self._apply(site, move.row)
            heapq.heappush(queue, (-move.rate, site))

    def _reduction(self, site: int, excess: float) -> _Move:
        """The least loss that makes the site smaller."""
        gains, row, used = self.gains(site), self.stored[site].copy(), self.used[site]
        held = np.flatnonzero(row)
        held = held[np.argsort(gains[held] / self.sizes[held], kind="stable")]
        size = self._round_up(used)
        dropped = held[: 1 + np.searchsorted(np.cumsum(self.sizes[held]), used - size + self._portion(excess))]
        row[dropped] = False
        return _Move(gains[dropped].sum() / min(excess, size - self._round_up(self.sizes @ row)), row)

    def _addition(self, site: int, spare: float) -> _Move | None:
        """The best column that the site could still take, and whatever else then fits its size."""
        gains, held, used = self.gains(site), self.stored[site], self.used[site]
        size = self._round_up(used)
        density = np.where(~held & (self.sizes <= min(self._max_size, size + spare) - used), gains / self.sizes, 0)
        best = int(np.argmax(density))
        if density[best] <= 0:
            return None
        larger = max(self._round_up(used + self.sizes[best]), size + self._portion(spare) - self.constraints.step)
        larger = min(larger, self._max_size)
        is_full = larger == used + self.sizes[best]
        added = np.arange(len(held)) == best if is_full else self.fill(density, larger - used)
        growth = self._round_up(used + self.sizes @ added) - size
        return _Move(float(gains @ added) / growth if growth else math.inf, held | added)

    def _portion(self, storage: float) -> float:
        """How much of this storage one move handles: one step, or more where that would take very many moves."""
        return max(self.constraints.step, self.constraints.round_down(storage / (8 * len(self.used))))

    def _apply(self, site: int, row: Row) -> float:
        """Store the row, and return how much the site's size grew."""
        before = self._round_up(self.used[site])
        self.store(site, row)
        return self._round_up(self.used[site]) - before

    def fill(self, density: NDArray[np.float64], size: float) -> Row:
        """The columns that a cache of this size takes, in falling order of their gain for their size."""
        return self._fill_each(density, [size])[0]

    def _fill_each(self, density: NDArray[np.float64], capacities: Iterable[float]) -> list[Row]:
        """This is `first_fit` for short rows, which most of the search's time would otherwise go to."""
        order = (-density).argsort(kind="stable")[: np.count_nonzero(density > 0)]
        sizes = self.sizes[order]
        ends, rows = sizes.cumsum(), []
        for capacity in capacities:
            count = ends.searchsorted(capacity, side="right")
            row = np.zeros(len(density), bool)
            row[order[:count]] = True
            left = capacity - (ends[count - 1] if count else 0)
            small = order[count:][sizes[count:] <= left]
            for column, size in zip(small.tolist(), self.sizes[small].tolist(), strict=True):
                if size <= left:
                    row[column] = True
                    left -= size
            rows.append(row)
        return rows

    def _round_up(self, used: float) -> float:
        return -(-float(used) // self.constraints.step) * self.constraints.step
