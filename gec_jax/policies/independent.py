"""Nodes that choose without regard to each other, and the cuts and coins that resize any other policy."""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.gec import map_item_blocks, per_item, per_item_on_host
from gec_jax.core.marks import uniform
from gec_jax.core.network import Network, remainders_of
from gec_jax.core.xla import rows_at
from gec_jax.model.grouping import first_fit
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.policies.base import Bounds, Option, Policy, kind_marginals, with_fields
from gec_jax.policies.choice import fill_caches, highest, per_size
from gec_jax.policies.thinning import Retention, Thinning

# Marginals are laid on a circle in whole units, so that rounding can never add or lose an item.
_UNITS = 1 << 24
# Copies of an item that independent placement would not store are dropped as if it stored this share of it.
_LEAST_SHARE = 1e-6


class MostPopular(Policy):
    """Every node stores the `capacity` most popular items; where sizes differ, the most popular for their size."""

    capacity: ArrayLike

    capped: ClassVar[bool] = True
    takes_bundles: ClassVar[bool] = True

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        return fill_caches(network, _popularity_for_size(network)[None, :], self.capacity)

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Option) -> "MostPopular":
        return cls(budget)

    def exact_marginals(self, survey: Survey) -> NDArray[np.float64] | None:
        order, stored = survey.best_first, np.zeros(survey.items)
        stored[order[first_fit(survey.item_sizes[order], np.asarray(self.capacity, float).item())]] = 1
        return stored if survey.node_mix.are_alike else None


def keep_most_popular(placement: Bool[Array, "nodes items"], network: Network, capacity: ArrayLike) -> Array:
    """Cut each node to its `capacity`, dropping first what is least popular for its size, and the later of equals."""
    score = jnp.broadcast_to(_popularity_for_size(network), placement.shape)
    sizes = placement.astype(score.dtype) * (1 if network.sizes is None else network.sizes[None, :])
    return placement & highest(score, network.slots(capacity), sizes, remainders_of(network, capacity))


def _popularity_for_size(network: Network) -> Float[Array, " items"]:
    sizes, remainders = network.sizes, remainders_of(network, 0)
    if sizes is not None and remainders is not None:  # Rounded up, an item of a few bytes would seem large.
        last_unit = (-remainders.slack).astype(sizes.dtype) * 2.0**-32
        sizes = jnp.where(remainders.slack > 0, sizes - 1 + last_unit, sizes)
    return per_size(network.popularity, sizes)


class Bernoulli(Thinning):
    """Each node stores each item i independently, with probability `marginals[i]`."""

    marginals: ArrayLike

    takes_bundles: ClassVar[bool] = True
    item_parameters: ClassVar[tuple[str, ...]] = ("marginals",)
    parameter_bounds: ClassVar[Bounds] = {"marginals": (0, 1)}

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        def draw(key: PRNGKeyArray, marginals: Array) -> Array:
            return uniform(key, (network.shape[0], len(marginals))) < marginals[None, :]

        return map_item_blocks(draw, key, per_item(self.marginals, network.shape[1]))

    def smoothed(self, key: PRNGKeyArray, network: Network, temperature: ArrayLike) -> Float[Array, "nodes items"]:
        if self.capped:  # Under a cap, the storage probabilities differ from the marginals.
            return super().smoothed(key, network, temperature)
        return jnp.broadcast_to(per_item(self.marginals, network.shape[1]), network.shape)

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Option) -> "Bernoulli":
        return cls(kind_marginals(survey, budget))

    def mean_cache(self, survey: Survey) -> float:
        return float(per_item_on_host(self.marginals, survey.items) @ survey.item_sizes)

    def exact_marginals(self, survey: Survey) -> NDArray[np.float64] | None:
        return per_item_on_host(self.marginals, survey.items) if survey.node_mix.are_alike else None

    def retention(self, survey: Survey) -> Retention:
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

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        (nodes, items), sizes = network.shape, network.sizes
        marginals = jnp.clip(per_item(self.marginals, items), 0, 1)
        if sizes is None:
            drawn = _systematic(key, nodes, marginals)
        else:  # In order of size, every node draws about the same number of each size.
            order = jnp.argsort(sizes)
            drawn = jnp.zeros(network.shape, bool).at[:, order].set(_systematic(key, nodes, marginals[order]))
        score = jnp.where(drawn, 2, 0) + marginals[None, :]
        if self.capacity is not None:
            return fill_caches(network, score, self.capacity)
        return drawn if sizes is None else highest(score, jnp.round(jnp.sum(marginals * sizes)), sizes)

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Option) -> "Independent":
        are_alike = survey.sizes is None and survey.node_mix.are_alike
        return cls(kind_marginals(survey, budget, whole=True), capacity=None if are_alike else budget)

    def for_scenario(self, survey: Survey) -> Self:
        needs_cap = self.capacity is None and survey.sizes is not None
        return with_fields(self, capacity=round(self.mean_cache(survey))) if needs_cap else super().for_scenario(survey)

    def exact_marginals(self, survey: Survey) -> NDArray[np.float64] | None:
        return super().exact_marginals(survey) if self.capacity is None and survey.sizes is None else None


def _systematic(key: PRNGKeyArray, nodes: int, marginals: Float[Array, " items"]) -> Bool[Array, "nodes items"]:
    length = jnp.round(marginals * _UNITS).astype(jnp.int32)
    # If the sum misses a whole number only by that rounding, the difference is spread over the items.
    excess = ((jnp.sum(length, dtype=jnp.int32) + _UNITS // 2) & (_UNITS - 1)) - _UNITS // 2
    adjustable = jnp.minimum(jnp.where(excess > 0, length, _UNITS - length), 2)
    moved = jnp.clip(jnp.abs(excess) - (jnp.cumsum(adjustable) - adjustable), 0, adjustable)
    length = jnp.where(jnp.abs(excess) <= adjustable.sum(), length - jnp.sign(excess) * moved, length)
    start = jnp.cumsum(length) - length  # Overflow is harmless: only the last 24 bits are read.
    pointer = jax.random.randint(key, (nodes, 1), 0, _UNITS, jnp.int32)
    return ((pointer - start[None, :]) & (_UNITS - 1)) < length[None, :]


class Rescaled(Policy):
    """Any `policy`, after which each node keeps a copy with chance `keep` and adds a missing one with chance `add`.

    Both have a value for each item, or a row of those for each kind of node.
    """

    policy: Policy
    keep: ArrayLike
    add: ArrayLike

    parameter_bounds: ClassVar[Bounds] = {"keep": (0, 1), "add": (0, 1)}
    # It needs what the inner policy needs.
    coordination = property(lambda self: self.policy.coordination)
    users_per_disc = property(lambda self: self.policy.users_per_disc)
    _asks_for_neighbours = property(lambda self: self.policy._asks_for_neighbours)

    @classmethod
    def between(cls, policy: Policy, survey: Survey, budget: float, new_budget: float) -> "Rescaled":
        """Change each item's copies as the best independent placement changes them between the two budgets."""
        old, new = kind_marginals(survey, budget), kind_marginals(survey, new_budget)
        keep = (new + _LEAST_SHARE * new_budget / budget) / (old + _LEAST_SHARE)
        add = (new - old + _LEAST_SHARE * new * (1 - budget / new_budget)) / (1 - old + _LEAST_SHARE)
        return cls(policy, np.minimum(keep, 1), np.clip(add, float(new_budget >= survey.max_budget), 1))

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        def for_each_node(chances: ArrayLike) -> Array:
            if np.ndim(chances) < 2 or network.traits is None:
                return per_item(chances, network.shape[1])[None, :]
            return rows_at(jnp.asarray(chances, float), network.traits.kind)

        coins = uniform(jax.random.fold_in(key, 0x5CA1E), network.shape)
        return coins < jnp.where(self.policy.place(key, network), for_each_node(self.keep), for_each_node(self.add))

    def for_scenario(self, survey: Survey) -> Self:
        kinds = 0 if survey.node_mix.are_alike else survey.node_mix.kinds
        if np.ndim(self.keep) == 2 and (rows := np.shape(self.keep)[0]) != kinds:
            raise InputError(f"This policy was rescaled for {rows} kinds of node, not for {kinds}. Size it again.")
        return with_fields(self, policy=self.policy.for_scenario(survey))

    def neighbourhood(self, survey: Survey) -> Neighbourhood:
        return self.policy.neighbourhood(survey)
