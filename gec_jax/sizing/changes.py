"""Improving a deployed placement by a limited number of new copies. NumPy."""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.engine.estimators.exact_demand import ExactDemand

# A link's strength, −ln(1 − chance), is counted in whole steps, so that taking a copy away undoes adding it exactly.
_STEPS, _STRONGEST = 1 << 14, 30
_LEAST_GAIN, _FEW_NEIGHBOURS = 1e-10, 48


class _Move(NamedTuple):
    gain: float
    item: int
    dropped: NDArray[np.intp]


def improve(
    demand: ExactDemand, start: NDArray[np.bool_], room: NDArray, changes: float, progress: Callable[[int], None]
) -> NDArray[np.bool_]:
    """Always make the move that gains most: one site stores one more item, and drops what is then worth least.

    `room` is each site's capacity. At most `changes` copies of the result are not in `start`. Once that many are
    used, moves go on that replace one new copy by a better one, or bring an old one back.
    """
    search = _Search(demand, start, room, changes)
    while search.queue_all():
        while search.queue:
            search.take_best()
            progress(search.used)
    return search.stored


class _Search:
    def __init__(self, demand: ExactDemand, start: NDArray[np.bool_], room: NDArray, changes: float) -> None:
        self._demand, self._start, self._room, self._changes = demand, start, room, changes
        self._sizes = np.ones(start.shape[1]) if demand.sizes is None else demand.sizes
        links = demand.hears.copy()
        links.data = np.round(_STEPS * np.minimum(-np.log(np.maximum(1 - links.data, 1e-300)), _STRONGEST))
        self._by_user, self._by_site = links.astype(np.int64), links.astype(np.int64).T.tocsr()
        self.stored, self.used, self.queue = start.copy(), 0, list[tuple[float, int]]()
        self._strength = self._by_user @ start.astype(np.int64)

    def queue_all(self) -> bool:
        for site in range(len(self.stored)):
            self._offer(site)
        return bool(self.queue)

    def take_best(self) -> None:
        """Gains in the queue may be out of date, so the best is worked out again before it is believed."""
        _, site = heapq.heappop(self.queue)
        if (move := self._best_move(site)) is None:
            return
        if self.queue and move.gain < -self.queue[0][0]:
            heapq.heappush(self.queue, (-move.gain, site))
            return
        users, strength = self._links(site)
        self._strength[users, move.item] += strength
        self._strength[np.ix_(users, move.dropped)] -= strength[:, None]
        self.stored[site, move.item], self.stored[site, move.dropped] = True, False
        self.used += int(not self._start[site, move.item]) - int(np.sum(~self._start[site, move.dropped]))
        neighbours = np.unique(self._by_user[users].indices)
        for other in neighbours.tolist() if len(neighbours) <= _FEW_NEIGHBOURS else [site]:
            self._offer(other)

    def _offer(self, site: int) -> None:
        if (move := self._best_move(site)) is not None:
            heapq.heappush(self.queue, (-move.gain, site))

    def _links(self, site: int) -> tuple[NDArray, NDArray]:
        entries = slice(*self._by_site.indptr[site : site + 2])
        return self._by_site.indices[entries], self._by_site.data[entries]

    def _best_move(self, site: int) -> _Move | None:
        (users, strength), held, popularity = self._links(site), self.stored[site], self._demand.popularity
        missed = np.exp((strength[:, None] * held[None, :] - self._strength[users]) / _STEPS)
        weight = self._demand.weight[users] * -np.expm1(-strength / _STEPS)
        gain = weight @ missed * popularity[0] if len(popularity) == 1 else weight @ (missed * popularity[users])
        droppable, is_old = np.flatnonzero(held & (self._sizes > 0)), self._start[site]
        moves = [self._exchange(site, gain, ~held & (is_old | (self.used < self._changes)), droppable, 0)]
        if self.used >= self._changes:
            moves.append(self._exchange(site, gain, ~held, droppable[~is_old[droppable]], 1))
        best = max(moves, key=lambda move: move.gain)
        return best if best.gain > _LEAST_GAIN else None

    def _exchange(self, site: int, gain: NDArray, wanted: NDArray, droppable: NDArray, fewest: int) -> _Move:
        """The best of the `wanted` items, for which at least the `fewest` of the `droppable` give way."""
        order = droppable[np.argsort(gain[droppable] / self._sizes[droppable], kind="stable")]
        freed = self._room[site] - self._sizes @ self.stored[site] + np.append(0, np.cumsum(self._sizes[order]))
        count = np.maximum(np.searchsorted(freed, self._sizes), fewest)
        net = np.where(wanted, gain - np.append(np.append(0, np.cumsum(gain[order])), np.inf)[count], -np.inf)
        item = int(np.argmax(net))
        return _Move(float(net[item]), item, order[: count[item]])
