"""Nodes that choose without regard to each other."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.core.gec import map_item_blocks, per_item, per_item_on_host
from gec_jax.core.marks import uniform
from gec_jax.core.network import Network
from gec_jax.model.survey import Survey, room_of
from gec_jax.policies.base import Policy, Retention, with_fields
from gec_jax.policies.choice import fill_caches, highest
from gec_jax.policies.marginals import kind_marginals
from gec_jax.policies.thinning import Thinning

# Marginals are laid on a circle in whole units, so that rounding can never add or lose an item.
_UNITS = 1 << 24


class Bernoulli(Thinning):
    """Each node stores each item i independently, with probability `marginals[i]`."""

    marginals: ArrayLike

    takes_bundles: ClassVar[bool] = True
    item_parameters: ClassVar[tuple[str, ...]] = ("marginals",)
    parameter_bounds: ClassVar[dict[str, tuple[float, float]]] = {"marginals": (0, 1)}

    def placement_of_kind(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        nodes, items = network.shape

        def draw(key: PRNGKeyArray, marginals: Array) -> Array:
            return uniform(key, (nodes, marginals.shape[0])) < marginals[None, :]

        return map_item_blocks(draw, key, per_item(self.marginals, items))

    def smoothed_of_kind(
        self, key: PRNGKeyArray, network: Network, temperature: ArrayLike
    ) -> Float[Array, "nodes items"]:
        if self.capped:  # Under a cap, the storage probabilities differ from the marginals.
            return super().smoothed_of_kind(key, network, temperature)
        return jnp.broadcast_to(per_item(self.marginals, network.shape[1]), network.shape)

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Any) -> Policy:
        return cls(kind_marginals(survey, budget))

    def mean_cache_of_kind(self, survey: Survey) -> float:
        return float(per_item_on_host(self.marginals, survey.items) @ room_of(survey))

    def exact_marginals(self, survey: Survey) -> NDArray[np.float64] | None:
        return per_item_on_host(self.marginals, survey.items) if survey.mix is None else None

    def retention_of_kind(self, survey: Survey) -> Retention:
        return lambda counts: per_item_on_host(self.marginals, survey.items) + 0 * counts(np.zeros(1))


class Independent(Bernoulli):
    """The same marginals by systematic sampling: if they sum to a whole N, every node stores exactly N items.

    Where items or nodes differ in size, a node that has drawn more than its `capacity` drops the items with the
    lowest marginals, and one with space left adds those with the highest.
    """

    capacity: ArrayLike | None = eqx.field(default=None, kw_only=True)

    capped: ClassVar[bool] = True
    takes_bundles: ClassVar[bool] = True
    # Marginals that add up to a cache of items would not add up to a cache of bundles.
    averages_parameters: ClassVar[bool] = False

    def placement_of_kind(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        nodes, items = network.shape
        sizes = network.sizes
        marginals = jnp.clip(per_item(self.marginals, items), 0, 1)
        if sizes is None:
            drawn = _systematic(key, nodes, marginals)
            if self.capacity is None:
                return drawn
        else:
            # In order of size, every node draws about the same number of each size.
            order = jnp.argsort(sizes)
            drawn = jnp.zeros(network.shape, bool).at[:, order].set(_systematic(key, nodes, marginals[order]))
        score = jnp.where(drawn, 2, 0) + marginals[None, :]
        if self.capacity is None:
            assert sizes is not None
            return highest(score, jnp.round(jnp.sum(marginals * sizes)), sizes)
        return fill_caches(network, score, self.capacity)

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Any) -> Policy:
        marginals = kind_marginals(survey, budget, whole=True)
        return cls(marginals) if survey.sizes is None and survey.mix is None else cls(marginals, capacity=budget)

    def for_scenario(self, survey: Survey) -> Self:
        if self.capacity is None and survey.sizes is not None:
            return with_fields(self, capacity=round(self.mean_cache(survey) or 0))
        return self

    def exact_marginals(self, survey: Survey) -> NDArray[np.float64] | None:
        return super().exact_marginals(survey) if self.capacity is None and survey.sizes is None else None


def _systematic(key: PRNGKeyArray, nodes: int, marginals: Float[Array, " items"]) -> Bool[Array, "nodes items"]:
    length = _whole_units(marginals)
    start = jnp.cumsum(length) - length  # Overflow is harmless: only the last 24 bits are read.
    pointer = jax.random.randint(key, (nodes, 1), 0, _UNITS, jnp.int32)
    return ((pointer - start[None, :]) & (_UNITS - 1)) < length[None, :]


def _whole_units(marginals: Float[Array, " items"]) -> Int[Array, " items"]:
    """Round to units. If the sum then misses a whole number only by rounding, spread the difference."""
    length = jnp.round(marginals * _UNITS).astype(jnp.int32)
    excess = ((jnp.sum(length, dtype=jnp.int32) + _UNITS // 2) & (_UNITS - 1)) - _UNITS // 2
    adjustable = jnp.minimum(jnp.where(excess > 0, length, _UNITS - length), 2)
    moved = jnp.clip(jnp.abs(excess) - (jnp.cumsum(adjustable) - adjustable), 0, adjustable)
    return jnp.where(jnp.abs(excess) <= adjustable.sum(), length - jnp.sign(excess) * moved, length)
