"""Upper bounds on the probability that a node holds more than `slots` items.

Chernoff's and Bernstein's bounds need independent items, which they are only given the node pattern. They take
`chance` (nodes, items), each node's probability of storing each item given the pattern, bound each node, and
average. One row of overall probabilities is right only for policies that ignore the pattern.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from gec_jax.theory.discs import alike


def chernoff_overflow_bound(chance: ArrayLike, slots: ArrayLike) -> Array:
    """The mean over nodes of exp(ε − (N + ε) ln(1 + ε/N)), where N = Σ_i chance_i and N + ε is one item too many."""
    mean, _, excess = _by_node(chance, slots)
    some = jnp.where(mean > 0, mean, 1)
    return jnp.mean(jnp.where(mean > 0, jnp.exp(excess - (some + excess) * jnp.log1p(excess / some)), 0), axis=-1)


def bernstein_overflow_bound(chance: ArrayLike, slots: ArrayLike) -> Array:
    """The mean over nodes of exp(−ε² / 2(σ² + ε/3)), with σ² = Σ_i chance_i (1 − chance_i) and ε as for Chernoff."""
    _, variance, excess = _by_node(chance, slots)
    return jnp.mean(jnp.exp(-(excess**2) / (2 * jnp.where(excess > 0, variance + excess / 3, 1))), axis=-1)


def cantelli_overflow_bound(mean: ArrayLike, variance: ArrayLike, slots: ArrayLike) -> Array:
    """σ² / (σ² + ε²), where `mean` + ε is one item too many. It needs no independence, but the total `variance`."""
    mean, variance, slots = alike(mean, variance, slots)
    excess = jnp.floor(slots) + 1 - mean
    return jnp.where(excess > 0, variance / jnp.where(excess > 0, variance + excess**2, 1), 1)


def _by_node(chance: ArrayLike, slots: ArrayLike) -> tuple[Array, Array, Array]:
    """Each node's mean, variance and spare capacity, with nodes on a last axis after those of `slots`."""
    chance = jnp.atleast_2d(jnp.asarray(chance, float))
    mean, variance, slots = alike(
        chance.sum(axis=1), jnp.sum(chance * (1 - chance), axis=1), jnp.asarray(slots)[..., None]
    )
    return mean, variance, jnp.maximum(jnp.floor(slots) + 1 - mean, 0)
