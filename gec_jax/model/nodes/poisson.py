"""Nodes placed independently of each other, in a Poisson number or a fixed one."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from gec_jax.model.nodes.base import Pattern, StationaryProcess, round_at_random


class Poisson(StationaryProcess):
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
