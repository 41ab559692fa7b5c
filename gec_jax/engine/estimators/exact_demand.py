"""Hit rates and their bounds for given users, on the host in float64."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax.model.demand.hearing import covered_shares, link_matrix
from gec_jax.model.demand.users import Users

_BLOCK_CELLS = 1 << 23
_NARROW_SPREAD = 2.0


class ExactDemand(NamedTuple):
    """`hears` (users, nodes) is the chance of each link. `weight` sums to 1, and `popularity` has one row or one each.

    A node's cache is `node_size` times the slots, or just the slots.
    A column takes `sizes` of a cache, or one slot. Where it holds several items, `spread` bounds the least and the
    greatest worth for their size, as multiples of the column's.
    """

    hears: csr_array
    weight: NDArray[np.float64]
    popularity: NDArray[np.float64]
    sizes: NDArray[np.float64] | None = None
    spread: tuple[NDArray[np.float64], NDArray[np.float64]] | None = None
    node_size: NDArray[np.float64] | None = None

    @classmethod
    def of(cls, users: Users, nodes: int) -> Self:
        weight = np.asarray(users.weight, float)
        return cls(link_matrix(users, nodes), weight / weight.sum(), np.asarray(users.popularity, float))

    def user_hit(self, stored: NDArray[np.bool_]) -> NDArray[np.float64]:
        """The share of each user's requests that a placement (nodes, items) serves."""
        hit, strength = np.zeros(len(self.weight)), self.hears.astype(np.float32 if self.is_deterministic else float)
        if not self.is_deterministic:
            strength.data = -np.log(np.maximum(1 - strength.data, 1e-300))
        for block in self._item_blocks():
            if stored[:, block].any():
                heard = strength @ stored[:, block].astype(strength.dtype)
                hit += np.sum(
                    self.popularity[:, block] * (heard > 0 if self.is_deterministic else -np.expm1(-heard)), axis=1
                )
        return hit

    @property
    def is_deterministic(self) -> bool:
        return bool(np.all(self.hears.data == 1))

    def when_covered(self) -> Self:
        """The same demand at those times when a user hears some node, which is all that the bounds look at.

        A user who hears one with chance c has a hit with chance at most c · min(1, Σ chance / c · stored).
        """
        if self.is_deterministic:
            return self
        covered, hears = covered_shares(self.hears), self.hears.copy()
        hears.data /= np.repeat(covered, np.diff(hears.indptr))
        return self._replace(hears=hears, weight=self.weight * covered)

    def counting_bound(self, slots: int) -> float:
        """Who hears k nodes finds at best what is worth most to them in k × `slots`."""
        worth, room = np.broadcast_arrays(self.popularity, self._room)
        if self.spread is not None:  # The best case is that every item is at one extreme or the other.
            low, high = self.spread
            rich = np.divide(1 - low, high - low, out=np.ones_like(worth), where=high > low)
            worth, room = (
                np.hstack([worth * rich * high, worth * (1 - rich) * low]),
                np.hstack([room * rich, room * (1 - rich)]),
            )
        heard = self.hears @ self._node_size
        return float((self.weight * (heard > 0)) @ _best_within(worth, room, heard * float(slots)))

    def dual_bound(self, price: NDArray) -> Callable[[int], float]:
        """D(θ) of `policies.relaxation`, as a function of the slots. It holds whatever the `price` θ (users, items).

        In a column of several items, θ is a price for room. An item pays it, and keeps what it is worth beyond.
        """
        demand, price = self.weight[:, None] * self.popularity, np.clip(np.nan_to_num(np.asarray(price, float)), 0, 1)
        kept = 1 - price
        if self.spread is not None:
            low, high = self.spread
            # Past the poorest item's worth, a price rises towards the richest's, and what is kept follows a chord.
            past = np.divide(price - low, 1 - low, out=np.zeros_like(price), where=(price > low) & (low < 1))
            is_narrow = high <= _NARROW_SPREAD
            chord = (1 - low) * np.divide(high - price, high - low, out=np.zeros_like(price), where=high > low)
            kept = np.where(is_narrow | (price <= low), kept, chord)
            price = price + is_narrow * past * (high - 1)
        earned, unpaid, room, size = self.hears.T @ (demand * price), np.sum(demand * kept), self._room, self._node_size
        return functools.cache(lambda slots: float(unpaid + _best_within(earned, room, slots * size).sum()))

    def merged(self) -> Self:
        """Without the users who hear nothing, and with one user for all who have the same links and tastes."""
        heard = np.flatnonzero((np.diff(self.hears.indptr) > 0) & (self.weight > 0))
        if len(self.popularity) > 1 or not heard.size:
            return self
        hears = self.hears[heard]
        hears.sort_indices()
        sums = hears @ np.random.default_rng(0).random((hears.shape[1], 2))
        _, first, group = np.unique(sums[:, 0] + 1j * sums[:, 1], return_index=True, return_inverse=True)
        # The order of the users is kept, since it is that of space.
        order = np.argsort(first)
        return self._replace(
            hears=hears[first[order]], weight=np.bincount(group, self.weight[heard])[order].astype(float)
        )

    @property
    def _node_size(self) -> NDArray[np.float64]:
        return np.ones(self.hears.shape[1]) if self.node_size is None else self.node_size

    @property
    def _room(self) -> NDArray[np.float64]:
        return np.ones((1, self.popularity.shape[1])) if self.sizes is None else self.sizes[None, :]

    def _item_blocks(self) -> Iterator[slice]:
        width = max(1, _BLOCK_CELLS // max(self.hears.shape))
        return (slice(first, first + width) for first in range(0, self.popularity.shape[1], width))


def _best_within(worth: NDArray, room: NDArray, slots: NDArray) -> NDArray[np.float64]:
    """The most that each of the `slots` holds of its row, or of the one row, if items may be split."""
    worth, room = np.broadcast_arrays(worth, room)
    order = np.argsort(-np.divide(worth, room, out=np.full(worth.shape, np.inf), where=room > 0), axis=1)
    worth, room = np.take_along_axis(worth, order, 1), np.take_along_axis(room, order, 1)
    if len(worth) == 1 and len(slots) > 1:
        free = room[0] == 0
        used, held = (np.append(0, np.cumsum(row[0, ~free])) for row in (room, worth))
        return worth[0, free].sum() + np.interp(slots, used, held)
    left = slots[:, None] - (np.cumsum(room, axis=1) - room)
    return np.sum(worth * np.clip(np.divide(left, room, out=np.ones_like(left), where=room > 0), 0, 1), axis=1)
