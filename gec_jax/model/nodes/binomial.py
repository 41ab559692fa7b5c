"""A fixed number of nodes, placed independently of each other."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from gec_jax.model.nodes.base import NodeProcess, Pattern, round_at_random


class Binomial(NodeProcess):
    """n = density · side² uniform nodes; a fractional n is rounded at random, which keeps the mean.

    K(r) = πr² on the plane, and (1 − 1/n) πr² on a torus with n nodes.
    """

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        count_key, position_key = jax.random.split(key)
        count = round_at_random(count_key, self.density * jnp.square(side))
        return Pattern(jax.random.uniform(position_key, (size, 2)) * side, count)

    def ripley_k(self, r: ArrayLike) -> Array:
        return jnp.pi * jnp.square(r)

    def buffer_size(self, side: float) -> int:
        return math.floor(self.density * side**2) + 1
