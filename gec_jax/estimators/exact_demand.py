"""Hit rates and their bounds for given users, on the host in float64."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax.demand.users import Users

_BLOCK_CELLS = 1 << 23


class ExactDemand(NamedTuple):
    """`hears` (users, nodes) is 1 in range. `weight` sums to 1, and `popularity` has one row or one each."""

    hears: csr_array
    weight: NDArray[np.float64]
    popularity: NDArray[np.float64]

    @classmethod
    def of(cls, users: Users, nodes: int) -> Self:
        start, length, node, distance = map(np.asarray, users.coverage)
        user = np.repeat(np.arange(len(length)), length)
        entry = np.arange(len(user)) + (start - (np.cumsum(length) - length))[user]
        real = np.isfinite(distance[entry])
        hears = csr_array((np.ones(real.sum()), (user[real], node[entry[real]])), shape=(len(length), nodes))
        weight = np.asarray(users.weight, float)
        return cls(hears, weight / weight.sum(), np.asarray(users.popularity, float))

    def user_hit(self, stored: NDArray[np.bool_]) -> NDArray[np.float64]:
        """The share of each user's requests that a placement (nodes, items) serves."""
        hit = np.zeros(len(self.weight))
        for block in self._item_blocks():
            hit += np.sum(self.popularity[:, block] * (self.hears @ stored[:, block].astype(float) > 0), axis=1)
        return hit

    def counting_bound(self, slots: int) -> float:
        """Who hears k nodes finds at best their own k × `slots` most popular items."""
        top = np.pad(np.cumsum(np.sort(self.popularity, axis=1)[:, ::-1], axis=1), ((0, 0), (1, 0)))
        reached = np.minimum(np.diff(self.hears.indptr).astype(np.int64) * slots, self.popularity.shape[1])
        return float(self.weight @ top[np.arange(len(reached)) % len(top), reached])

    def dual_bound(self, price: NDArray, slots: int) -> float:
        """D(θ) of `policies.relaxation`. It bounds every placement whatever the `price` θ (users, items) is."""
        demand = self.weight[:, None] * self.popularity
        paid = demand * np.clip(np.nan_to_num(np.asarray(price, float)), 0, 1)
        earned = np.sort(self.hears.T @ paid, axis=1)[:, ::-1]
        return float(np.sum(demand - paid) + earned[:, :slots].sum())

    def _item_blocks(self) -> Iterator[slice]:
        width = max(1, _BLOCK_CELLS // max(self.hears.shape))
        return (slice(first, first + width) for first in range(0, self.popularity.shape[1], width))
