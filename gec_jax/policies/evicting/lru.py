"""LRU, FIFO and their forms for users who hear several nodes."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from gec_jax.policies.evicting.base import EvictionRule, Lookup


class LRU(EvictionRule):
    """Only the nearest node is asked. It refreshes on a hit and inserts on a miss."""

    asks: ClassVar[int | None] = 1
    coordination: ClassVar[str] = "none"

    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        return jnp.ones_like(lookup.holds)


class FIFO(LRU):
    """Only the nearest node is asked. It inserts on a miss."""

    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        return ~lookup.holds


class MultiLRUOne(EvictionRule):
    """The nearest holder refreshes; without one, the nearest node inserts (Giovanidis and Avranas, 2016)."""

    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        return jnp.where(lookup.holders > 0, lookup.holds & (lookup.nearer_holders == 0), lookup.nearer == 0)


class MultiLRUAll(EvictionRule):
    """Every holder refreshes; without one, every node inserts (Giovanidis and Avranas, 2016)."""

    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        return lookup.holds | (lookup.holders == 0)


class QLRUDelta(EvictionRule):
    """A sole holder refreshes; without a holder, each node inserts with chance `q` (Neglia and others, 2019)."""

    q: ArrayLike = 0.1

    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        return jnp.where(lookup.holders > 0, lookup.holds & (lookup.holders == 1), lookup.coin < self.q)

    @property
    def slowness(self) -> float:
        return max(1.0, 0.2 / np.asarray(self.q, float).item())
