"""Hit rates and their bounds for given users, on the host in float64."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax.core.network import Users
from gec_jax.model.demand.hearing import covered_shares, link_matrix

# Items are taken in blocks of this many cells, to bound memory.
_BLOCK_CELLS = 1 << 23
# A column's multiplier is scaled up to its densest item only if that is at most this many times the column's density.
_NARROW_SPREAD = 2.0


class ExactDemand(NamedTuple):
    """Users and their requests. `hears` (users, nodes) holds the probability of each link.

    `weight` sums to 1, and `popularity` has one row for all users or one for each. A node's capacity is the slots
    times its `node_size`, if given. A column takes `sizes` of a cache, or else one slot. Where a column holds
    several items, `spread` bounds their least and greatest popularity per size, as multiples of the column's.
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
        hit = np.zeros(len(self.weight))
        strength = self.hears.astype(np.float32 if self.is_deterministic else float)
        if not self.is_deterministic:
            strength.data = -np.log(np.maximum(1 - strength.data, 1e-300))
        for block in self._item_blocks():
            if stored[:, block].any():
                heard = strength @ stored[:, block].astype(strength.dtype)
                found = heard > 0 if self.is_deterministic else -np.expm1(-heard)
                hit += np.sum(self.popularity[:, block] * found, axis=1)
        return hit

    @property
    def is_deterministic(self) -> bool:
        return bool(np.all(self.hears.data == 1))

    def when_covered(self) -> Self:
        """Condition each user's links on hearing some node, which is all that the bounds depend on.

        A user who hears some node with chance c has a hit with chance at most c · min(1, Σ chance / c · stored).
        """
        if self.is_deterministic:
            return self
        covered = covered_shares(self.hears)
        hears = self.hears.copy()
        hears.data /= np.repeat(covered, np.diff(hears.indptr))
        return self._replace(hears=hears, weight=self.weight * covered)

    def counting_bound(self, slots: int) -> float:
        """Bound the hit rate: a user who hears k nodes finds at best the most popular items that fit k × `slots`."""
        utility, sizes = np.broadcast_arrays(self.popularity, self._item_sizes)
        if self.spread is not None:  # The best case is that every item is at one extreme or the other.
            low, high = self.spread
            dense_share = np.divide(1 - low, high - low, out=np.ones_like(utility), where=high > low)
            utility = np.hstack([utility * dense_share * high, utility * (1 - dense_share) * low])
            sizes = np.hstack([sizes * dense_share, sizes * (1 - dense_share)])
        heard = self.hears @ self._node_size
        return float((self.weight * (heard > 0)) @ _best_within(utility, sizes, heard * float(slots)))

    def dual_bound(self, multiplier: NDArray) -> Callable[[int], float]:
        """Return D(θ) of `policies.relaxation` as a function of the slots. It is a bound for any `multiplier` θ.

        θ is (users, items). In a column of several items it applies per unit of size, and each item contributes
        whatever popularity it has above that.
        """
        demand = self.weight[:, None] * self.popularity
        multiplier = np.clip(np.nan_to_num(np.asarray(multiplier, float)), 0, 1)
        kept = 1 - multiplier
        if self.spread is not None:
            low, high = self.spread
            # Above the least dense item, θ is scaled towards the densest, or the remainder is bounded by a chord.
            past = np.divide(
                multiplier - low, 1 - low, out=np.zeros_like(multiplier), where=(multiplier > low) & (low < 1)
            )
            is_narrow = high <= _NARROW_SPREAD
            chord = (1 - low) * np.divide(
                high - multiplier, high - low, out=np.zeros_like(multiplier), where=high > low
            )
            kept = np.where(is_narrow | (multiplier <= low), kept, chord)
            multiplier = multiplier + is_narrow * past * (high - 1)
        node_utility = self.hears.T @ (demand * multiplier)
        user_term = np.sum(demand * kept)
        sizes = self._item_sizes
        size = self._node_size
        return functools.cache(lambda slots: float(user_term + _best_within(node_utility, sizes, slots * size).sum()))

    def merged(self) -> Self:
        """Drop the users who hear nothing, and merge those who have the same links and the same popularity."""
        heard = np.flatnonzero((np.diff(self.hears.indptr) > 0) & (self.weight > 0))
        if len(self.popularity) > 1 or not heard.size:
            return self
        hears = self.hears[heard]
        hears.sort_indices()
        # Rows are compared by two random projections, which agree only if the links do.
        sums = hears @ np.random.default_rng(0).random((hears.shape[1], 2))
        _, first, group = np.unique(sums[:, 0] + 1j * sums[:, 1], return_index=True, return_inverse=True)
        # Keep the users in order, so that neighbours in space stay adjacent in memory.
        order = np.argsort(first)
        return self._replace(
            hears=hears[first[order]], weight=np.bincount(group, self.weight[heard])[order].astype(float)
        )

    @property
    def _node_size(self) -> NDArray[np.float64]:
        return np.ones(self.hears.shape[1]) if self.node_size is None else self.node_size

    @property
    def _item_sizes(self) -> NDArray[np.float64]:
        return np.ones((1, self.popularity.shape[1])) if self.sizes is None else self.sizes[None, :]

    def _item_blocks(self) -> Iterator[slice]:
        width = max(1, _BLOCK_CELLS // max(self.hears.shape))
        return (slice(first, first + width) for first in range(0, self.popularity.shape[1], width))


def _best_within(utility: NDArray, sizes: NDArray, slots: NDArray) -> NDArray[np.float64]:
    """Solve a fractional knapsack for each of the `slots`, on its own row of items or on the only row."""
    utility, sizes = np.broadcast_arrays(utility, sizes)
    order = np.argsort(-np.divide(utility, sizes, out=np.full(utility.shape, np.inf), where=sizes > 0), axis=1)
    utility = np.take_along_axis(utility, order, 1)
    sizes = np.take_along_axis(sizes, order, 1)
    if len(utility) == 1 and len(slots) > 1:
        free = sizes[0] == 0
        used, held = (np.append(0, np.cumsum(row[0, ~free])) for row in (sizes, utility))
        return utility[0, free].sum() + np.interp(slots, used, held)
    left = slots[:, None] - (np.cumsum(sizes, axis=1) - sizes)
    return np.sum(utility * np.clip(np.divide(left, sizes, out=np.ones_like(left), where=sizes > 0), 0, 1), axis=1)
