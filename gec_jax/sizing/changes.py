"""Improving a deployed placement by a limited number of new copies. NumPy."""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.engine.estimators.exact_demand import ExactDemand
from gec_jax.sizing.gains import PlacementState

_LEAST_GAIN = 1e-10
# After a move, the neighbours' best moves are worked out again at once, if there are no more of them than this.
_FEW_NEIGHBOURS = 48


class _Move(NamedTuple):
    gain: float
    item: int
    dropped: NDArray[np.intp]


def improve(
    demand: ExactDemand, start: NDArray[np.bool_], capacity: NDArray, changes: float, progress: Callable[[int], None]
) -> NDArray[np.bool_]:
    """Evict until each site is within its `capacity`, and then always make the move that gains most.

    In a move, one site stores one more item and drops those that gain least for their size. At most `changes` copies
    of the result are not in `start`. Once that many are used, moves go on that replace one new copy by a better one,
    or bring an old one back.
    """
    search = _Search(demand, start, capacity, changes)
    search.evict()
    while search.queue_all():
        while search.queue:
            search.take_best()
            progress(search.new_copies)
    return search.state.stored


class _Search:
    def __init__(self, demand: ExactDemand, start: NDArray[np.bool_], capacity: NDArray, changes: float) -> None:
        self._start = start
        self._capacity = capacity
        self._changes = changes
        self.state = PlacementState(demand, start)
        self.new_copies = 0
        self.queue: list[tuple[float, int]] = []

    def evict(self) -> None:
        """Each site that holds too much drops the items that gain least for their size."""
        state = self.state
        for site in np.flatnonzero(state.used > self._capacity).tolist():
            row = state.stored[site].copy()
            order = self._least_first(state.gains(site), np.flatnonzero(row & (state.sizes > 0)))
            excess = state.used[site] - self._capacity[site]
            row[order[: 1 + np.searchsorted(np.cumsum(state.sizes[order]), excess)]] = False
            state.store(site, row)

    def queue_all(self) -> bool:
        for site in range(len(self._start)):
            self._queue_best_move(site)
        return bool(self.queue)

    def take_best(self) -> None:
        """Gains in the queue may be out of date, so the best move is worked out again before it is made."""
        _, site = heapq.heappop(self.queue)
        if (move := self._best_move(site)) is None:
            return
        if self.queue and move.gain < -self.queue[0][0]:
            heapq.heappush(self.queue, (-move.gain, site))
            return
        row = self.state.stored[site].copy()
        row[move.item] = True
        row[move.dropped] = False
        self.state.store(site, row)
        self.new_copies += int(not self._start[site, move.item]) - int(np.sum(~self._start[site, move.dropped]))
        neighbours = np.unique(self.state.sites_near(site))
        for other in neighbours.tolist() if len(neighbours) <= _FEW_NEIGHBOURS else [site]:
            self._queue_best_move(other)

    def _queue_best_move(self, site: int) -> None:
        if (move := self._best_move(site)) is not None:
            heapq.heappush(self.queue, (-move.gain, site))

    def _best_move(self, site: int) -> _Move | None:
        if self._capacity[site] == 0:
            return None
        gains, held, is_old = self.state.gains(site), self.state.stored[site], self._start[site]
        droppable = np.flatnonzero(held & (self.state.sizes > 0))
        may_add = self.new_copies < self._changes
        moves = [self._exchange(site, gains, ~held & (is_old | may_add), droppable, 0)]
        if not may_add:
            moves.append(self._exchange(site, gains, ~held, droppable[~is_old[droppable]], 1))
        best = max(moves, key=lambda move: move.gain)
        return best if best.gain > _LEAST_GAIN else None

    def _exchange(self, site: int, gains: NDArray, wanted: NDArray, droppable: NDArray, fewest: int) -> _Move:
        """The best of the `wanted` items to add, for which at least the `fewest` of the `droppable` are dropped."""
        sizes, order = self.state.sizes, self._least_first(gains, droppable)
        freed = self._capacity[site] - self.state.used[site] + np.append(0, np.cumsum(sizes[order]))
        count = np.maximum(np.searchsorted(freed, sizes), fewest)
        losses = np.concatenate([[0], np.cumsum(gains[order]), [np.inf]])
        net = np.where(wanted, gains - losses[count], -np.inf)
        item = int(np.argmax(net))
        return _Move(float(net[item]), item, order[: count[item]])

    def _least_first(self, gains: NDArray, items: NDArray[np.intp]) -> NDArray[np.intp]:
        return items[np.argsort(gains[items] / self.state.sizes[items], kind="stable")]
