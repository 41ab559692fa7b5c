"""Uniform random numbers, two for each call of the block cipher."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, Float, PRNGKeyArray

from gec_jax.space.device import device


def uniform_pair(key: PRNGKeyArray, shape: tuple[int, ...]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Two independent arrays of uniforms in the open interval (0, 1).

    Threefry yields two words at a time and `jax.random.uniform` makes one number of them; using both halves
    the cost. An entry depends only on its flat position, so adding rows leaves the earlier ones unchanged.
    """
    secret = jax.random.key_data(key)
    if secret.shape != (2,):
        secret = jax.random.bits(key, (2,), jnp.uint32)
    size, dtype = math.prod(shape), jnp.result_type(float)
    bits = min(32, jnp.finfo(dtype).nmant)
    runs = -(-size // (device().noise_run or size or 1))
    length = -(-size // max(runs, 1))

    def run(first: Array) -> list[Array]:
        position = first + jnp.arange(length, dtype=jnp.uint32)
        words = threefry2x32_p.bind(secret[0], secret[1], jnp.zeros_like(position), position)
        return [((word >> (32 - bits)).astype(dtype) + 0.5) * 2.0**-bits for word in words]

    halves = lax.map(run, jnp.arange(runs, dtype=jnp.uint32) * length) if runs > 1 else run(jnp.uint32(0))
    first, second = (half.ravel()[:size].reshape(shape) for half in halves)
    return first, second
