"""Improving a deployed placement by a limited number of new copies. NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax.engine.estimators.exact_demand import ExactDemand
from gec_jax.sizing.gains import PlacementState

_LEAST_GAIN = 1e-10
# A sure link is missed this rarely, so that its logarithm is finite.
_LEAST_MISS = 1e-16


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
    # Hopes may be too low once the changes run out or are freed again, so each pass looks at every site.
    while search.improve(progress):
        pass
    return search.stored


class _Search:
    """`_gains[s, c]` is what column c adds at site s. No move at site s is expected to gain more than `_hope[s]`."""

    def __init__(self, demand: ExactDemand, start: NDArray[np.bool_], capacity: NDArray, changes: float) -> None:
        state = PlacementState(demand, start)
        self._demand, self._start, self._capacity, self._changes = demand, start, capacity, changes
        self._sizes, self._users_of, self._used = state.sizes, state.users_of, start @ state.sizes
        self._gains = np.array([state.gains(site) for site in range(len(start))])
        self._hope = np.zeros(len(start))
        self.stored = start.copy()
        self.new_copies = 0

    def evict(self) -> None:
        """Each site that holds too much drops the items that gain least for their size."""
        for site in np.flatnonzero(self._used > self._capacity).tolist():
            order = self._least_first(self._gains[site], np.flatnonzero(self.stored[site] & (self._sizes > 0)))
            excess = self._used[site] - self._capacity[site]
            self._flip(site, order[: 1 + np.searchsorted(np.cumsum(self._sizes[order]), excess)])

    def improve(self, progress: Callable[[int], None]) -> bool:
        """Make the best move until none is hoped for, and say whether there was any."""
        hope, has_moved = self._hope, False
        hope[:] = np.where(self._capacity > 0, np.inf, -np.inf)
        while hope[site := int(np.argmax(hope))] > _LEAST_GAIN:
            move = self._best_move(site)
            hope[site] = max(move.gain, 0)
            if move.gain > _LEAST_GAIN and move.gain >= hope.max():
                self._flip(site, np.append(move.dropped, move.item))
                self.new_copies += int(not self._start[site, move.item]) - int(np.sum(~self._start[site, move.dropped]))
                hope[site], has_moved = np.inf, True
                progress(self.new_copies)
        return has_moved

    def _flip(self, site: int, columns: NDArray[np.intp]) -> None:
        """Add or drop these columns. Only their gains change, and only through this site's users."""
        users, popularity = self._users_of[site], self._demand.popularity
        links = self._demand.hears[users]
        user = np.repeat(np.arange(len(users)), np.diff(links.indptr))
        near, other = np.unique(links.indices, return_inverse=True)
        log_miss = np.log(np.maximum(1 - links.data.astype(float), _LEAST_MISS))[:, None]
        worth = csr_array(
            (self._demand.weight[users][user] * links.data, (other, np.arange(len(user)))), (len(near), len(user))
        )
        asked = popularity[0, columns] if len(popularity) == 1 else popularity[np.ix_(users, columns)][user]

        def missed_elsewhere() -> NDArray:
            own = log_miss * self.stored[np.ix_(near, columns)][other]
            return np.exp(np.add.reduceat(own, links.indptr[:-1])[user] - own)

        before = missed_elsewhere()
        self.stored[site, columns] ^= True
        self._used[site] = self._sizes @ self.stored[site]
        change = worth @ (asked * (missed_elsewhere() - before))
        self._gains[np.ix_(near, columns)] += change
        # A move gains more only if what it adds gains more, or what it drops gains less.
        self._hope[near] += np.maximum(np.where(self.stored[np.ix_(near, columns)], -change, change), 0).sum(axis=1)

    def _best_move(self, site: int) -> _Move:
        gains, held, is_old = self._gains[site], self.stored[site], self._start[site]
        droppable = self._least_first(gains, np.flatnonzero(held & (self._sizes > 0)))
        if self.new_copies < self._changes:
            return self._exchange(site, ~held, droppable, 0)
        back = self._exchange(site, ~held & is_old, droppable, 0)
        return max(back, self._exchange(site, ~held, droppable[~is_old[droppable]], 1), key=lambda move: move.gain)

    def _exchange(self, site: int, wanted: NDArray, droppable: NDArray, fewest: int) -> _Move:
        """The best of the `wanted` items to add, for which at least the `fewest` first `droppable` are dropped."""
        sizes, gains = self._sizes, np.where(wanted, self._gains[site], -np.inf)
        top = np.argmax(gains)
        # Only a smaller item can beat the one that gains most.
        items = np.append(top, np.flatnonzero((sizes < sizes[top]) & (gains > 0)))
        freed = self._capacity[site] - self._used[site] + np.append(0, np.cumsum(sizes[droppable]))
        count = np.maximum(np.searchsorted(freed, sizes[items]), fewest)
        net = gains[items] - np.concatenate([[0], np.cumsum(self._gains[site, droppable]), [np.inf]])[count]
        best = np.argmax(net)
        return _Move(float(net[best]), int(items[best]), droppable[: count[best]])

    def _least_first(self, gains: NDArray, items: NDArray[np.intp]) -> NDArray[np.intp]:
        return items[np.argsort(gains[items] / self._sizes[items], kind="stable")]
