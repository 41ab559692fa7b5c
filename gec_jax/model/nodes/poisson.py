"""Nodes placed independently of each other."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from gec_jax.model.nodes.base import NodeProcess, Pattern


class Poisson(NodeProcess):
    """The homogeneous Poisson process: K(r) = πr²."""

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        # The count is that of unit-rate arrivals before the mean. `jax.random.poisson` takes seconds to compile.
        noise = jax.random.uniform(key, (size + 1, 3))
        lateness = jnp.cumsum(-jnp.log1p(-noise[:, 2]) - 1)
        spare = self.density * jnp.square(side) - jnp.arange(1, size + 2, dtype=noise.dtype)
        return Pattern(noise[:size, :2] * side, jnp.sum(lateness < spare, dtype=jnp.int32))

    @property
    def is_poisson(self) -> bool:
        return True

    def ripley_k(self, r: ArrayLike) -> Array:
        return jnp.pi * jnp.square(r)
