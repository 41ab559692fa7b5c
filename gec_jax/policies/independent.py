"""Nodes that choose without regard to each other."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.network import Network, Survey
from gec_jax.policies.base import Policy
from gec_jax.policies.items import map_item_blocks, per_item, per_item_on_host
from gec_jax.theory.independent import independent_marginals

# Marginals are laid on a circle in whole units, so that rounding can never add or lose an item.
_UNITS = 1 << 24


def best_marginals(survey: Survey, budget: float) -> NDArray[np.float64]:
    """The best independent marginals for the survey's demand and coverage."""
    heard = survey.coverage if survey.poisson_density is None else survey.mean_heard
    return independent_marginals(survey.popularity, budget, heard)


class Bernoulli(Policy):
    """Each node tosses a coin for each item, which it stores with probability `marginals[i]`."""

    marginals: ArrayLike

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        nodes, items = network.shape

        def toss(key: PRNGKeyArray, marginals: Array) -> Array:
            return jax.random.uniform(key, (nodes, marginals.shape[0])) < marginals[None, :]

        return map_item_blocks(toss, key, per_item(self.marginals, items))

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Any) -> Policy:
        return cls(best_marginals(survey, budget))

    def mean_cache(self, survey: Survey) -> float:
        return float(per_item_on_host(self.marginals, survey.items).sum())


class Independent(Bernoulli):
    """The same marginals by systematic sampling: if they sum to a whole N, every node stores exactly N items."""

    capped: ClassVar[bool] = True

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        nodes, items = network.shape
        length = _whole_units(per_item(self.marginals, items))
        start = jnp.cumsum(length) - length  # Overflow is harmless: only the last 24 bits are read.
        pointer = jax.random.randint(key, (nodes, 1), 0, _UNITS, jnp.int32)
        return ((pointer - start[None, :]) & (_UNITS - 1)) < length[None, :]


def _whole_units(marginals: Float[Array, " items"]) -> Int[Array, " items"]:
    """Round to units. If the sum then misses a whole number only by rounding, spread the difference."""
    length = jnp.round(jnp.clip(marginals, 0, 1) * _UNITS).astype(jnp.int32)
    excess = ((jnp.sum(length, dtype=jnp.int32) + _UNITS // 2) & (_UNITS - 1)) - _UNITS // 2
    room = jnp.minimum(jnp.where(excess > 0, length, _UNITS - length), 2)
    moved = jnp.clip(jnp.abs(excess) - (jnp.cumsum(room) - room), 0, room)
    return jnp.where(jnp.abs(excess) <= room.sum(), length - jnp.sign(excess) * moved, length)
