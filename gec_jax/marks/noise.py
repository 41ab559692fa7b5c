"""Uniform random numbers, two for each call of the block cipher."""

import math

import jax
import jax.numpy as jnp
from jax.extend.random import threefry_2x32
from jaxtyping import Array, Float, PRNGKeyArray


def uniform_pair(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "2 *shape"]:
    """Two independent arrays of uniforms in the open interval (0, 1).

    Threefry yields two words at a time and `jax.random.uniform` makes one number of them; using both halves
    the cost. An entry depends only on its flat position, so adding rows leaves the earlier ones unchanged.
    """
    position = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    counters = jnp.stack([jnp.zeros_like(position), position])
    secret = jax.random.key_data(key)
    if secret.shape != (2,):
        secret = jax.random.bits(key, (2,), jnp.uint32)
    words = threefry_2x32(secret, counters).reshape(2, *shape)
    dtype = jnp.result_type(float)
    bits = min(32, jnp.finfo(dtype).nmant)
    return ((words >> (32 - bits)).astype(dtype) + 0.5) * 2.0**-bits
