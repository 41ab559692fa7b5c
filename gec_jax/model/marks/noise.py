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
    size = math.prod(shape)
    runs = -(-size // (device().noise_run or size or 1))
    length = -(-size // max(runs, 1))

    def run(first: Array) -> tuple[Array, Array]:
        position = first + jnp.arange(length, dtype=jnp.uint32)
        return uniform_pair_at(key, jnp.zeros_like(position), position)

    halves = lax.map(run, jnp.arange(runs, dtype=jnp.uint32) * length) if runs > 1 else run(jnp.uint32(0))
    first, second = (half.ravel()[:size].reshape(shape) for half in halves)
    return first, second


def uniform_pair_at(key: PRNGKeyArray, row: Array, column: Array) -> tuple[Array, Array]:
    """Two uniforms for each pair of whole numbers, which depend on nothing else."""
    secret = jax.random.key_data(key)
    if secret.shape != (2,):
        secret = jax.random.bits(key, (2,), jnp.uint32)
    counters = jnp.broadcast_arrays(row.astype(jnp.uint32), column.astype(jnp.uint32))
    first, second = threefry2x32_p.bind(secret[0], secret[1], *counters)
    return _as_uniform(first, secret), _as_uniform(second, secret)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """`jax.random.uniform`, but with the digits near 0 that a rare event needs."""
    if jnp.result_type(float) == jnp.float64:
        return jax.random.uniform(key, shape)
    return _as_uniform(jax.random.bits(key, shape, jnp.uint32), jax.random.key_data(key))


def _as_uniform(word: Array, secret: Array) -> Array:
    """The key adds a fraction to the word's 31 bits, so that a chance under 2⁻³¹ comes up as often as it should."""
    dtype = jnp.result_type(float)
    fraction = (((secret[0] ^ secret[-1]) >> 9).astype(dtype) + 0.5) * 2.0**-23
    return jnp.minimum(((word >> 1).astype(jnp.int32).astype(dtype) + fraction) * 2.0**-31, 1 - jnp.finfo(dtype).epsneg)
