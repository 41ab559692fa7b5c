"""Draws that are spread evenly over a node's items, so that the size of its cache varies little."""

import itertools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from gec_jax.core.marks import uniform
from gec_jax.policies.choice import cut_off, highest

# The shuffle multiplies two numbers up to about the number of items, and the product must fit 32 bits.
MOST_EVEN_ITEMS = 60_000
# A margin that keeps rounding errors from changing the number of candidates.
_ROUNDING = 1e-3


def lattices(key: PRNGKeyArray, nodes: int, items: int) -> Float[Array, "2 nodes items"]:
    """Draw two sets of uniforms as arithmetic progressions modulo a prime.

    One node's values are evenly spread, and two nodes' values form a lattice. Each node therefore wins its share of
    their conflicts far more exactly than with independent draws.
    """
    prime = prime_above(max(items, 100))
    order_key, shift_key = jax.random.split(key)
    first, stride = jax.random.bits(order_key, (2, 2, nodes, 1), jnp.uint32)
    rank = (first % prime + (1 + stride % (prime - 1)) * jnp.arange(items, dtype=jnp.uint32)[None, None, :]) % prime
    shift = uniform(shift_key, (2, nodes, 1))
    return jnp.minimum((rank.astype(shift.dtype) + shift) / prime, 1 - jnp.finfo(shift.dtype).epsneg)


def with_fixed_count(key: PRNGKeyArray, margin: Array, p0: Array) -> Float[Array, "nodes items"]:
    """Shift each node's margins so that it has its expected number of candidates, rounded at random."""
    count = jnp.floor(p0.sum(axis=1) + jnp.clip(uniform(key, p0.shape[:1]), _ROUNDING, 1 - _ROUNDING))
    odds = jnp.exp(lax.stop_gradient(margin))
    shifted = margin - jnp.log(jnp.maximum(cut_off(odds, count), jnp.finfo(odds.dtype).tiny))[:, None]
    return jnp.where(highest(odds, count), jnp.maximum(shifted, _ROUNDING), jnp.minimum(shifted, -_ROUNDING))


def prime_above(number: int) -> int:
    return next(n for n in itertools.count(number + 1) if all(n % divisor for divisor in range(2, math.isqrt(n) + 1)))
