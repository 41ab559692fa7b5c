"""Node processes with a given number of nodes, and the steps that several processes share."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpy import ndarray

from gec_jax.core.gradients import varying
from gec_jax.core.sample import NodeProcess, Pattern, StationaryProcess

_LARGE_MEAN = 2048.0


class GivenPatterns(NodeProcess):
    """Each realization is one of the `patterns`, chosen at random."""

    patterns: Float[ndarray, "patterns nodes 2"]

    has_fixed_count: ClassVar[bool] = True

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        patterns, nodes, _ = self.patterns.shape
        chosen = jnp.asarray(self.patterns)[jax.random.randint(key, (), 0, patterns)]
        return Pattern(jnp.pad(chosen, ((0, max(0, size - nodes)), (0, 0)))[:size], jnp.int32(nodes))

    @property
    def has_ties(self) -> bool:
        return True

    def buffer_size(self, side: float) -> int:
        return self.patterns.shape[1]


def round_at_random(key: PRNGKeyArray, value: ArrayLike) -> Int[Array, ""]:
    """One of the two integers around `value`, with mean exactly `value`."""
    whole = jnp.floor(value)
    return whole.astype(jnp.int32) + (jax.random.uniform(key) < value - whole).astype(jnp.int32)


def poisson_count(key: PRNGKeyArray, mean: ArrayLike) -> Int[Array, ""]:
    """`jax.random.poisson`, whose test of acceptance drowns in the rounding of float32 when the mean is large.

    There the count is the quantile of a normal score, by its Cornish-Fisher series, which is off by about mean^-1.5.
    """
    small = jax.random.poisson(key, varying(jnp.minimum(mean, _LARGE_MEAN)), dtype=jnp.int32)
    z, large = jax.random.normal(key), jnp.maximum(mean, _LARGE_MEAN)
    root, whole = jnp.sqrt(large), jnp.floor(large)
    rest = root * z + (2 + z**2) / 6 - (2 * z + z**3) / (72 * root) + (3 * z**4 + 7 * z**2 - 16) / (810 * large)
    count = whole.astype(jnp.int32) + jnp.floor(large - whole + rest).astype(jnp.int32)
    return jnp.where(large > _LARGE_MEAN, count, small)


def wrap(position: Float[Array, "nodes 2"], side: ArrayLike) -> Float[Array, "nodes 2"]:
    """The same places on the torus, in [0, side)²."""
    wrapped = jnp.mod(position, side)
    # A tiny negative coordinate rounds up to `side` itself.
    return jnp.where(wrapped < side, wrapped, 0)


class Binomial(StationaryProcess):
    """n = density · side² uniform nodes; a fractional n is rounded at random, which keeps the mean.

    K(r) = πr² on the plane, and (1 − 1/n) πr² on a torus with n nodes.
    """

    has_fixed_count: ClassVar[bool] = True

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        count_key, position_key = jax.random.split(key)
        count = round_at_random(count_key, self.density * jnp.square(side))
        return Pattern(jax.random.uniform(position_key, (size, 2)) * side, count)

    def ripley_k(self, r: ArrayLike) -> Array:
        return jnp.pi * jnp.square(r)

    def buffer_size(self, side: float) -> int:
        return math.floor(self.density * side**2) + 1
