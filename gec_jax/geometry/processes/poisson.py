"""Nodes placed independently of each other."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from gec_jax.geometry.processes.base import NodeProcess, Pattern


class Poisson(NodeProcess):
    """The homogeneous Poisson process: K(r) = πr²."""

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        count_key, position_key = jax.random.split(key)
        count = jax.random.poisson(count_key, self.density * jnp.square(side), dtype=jnp.int32)
        return Pattern(jax.random.uniform(position_key, (size, 2)) * side, count)

    def ripley_k(self, r: ArrayLike) -> Array:
        return jnp.pi * jnp.square(r)
