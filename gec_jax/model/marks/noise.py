"""Uniform random numbers, two for each call of the block cipher."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from gec_jax.space.fusion import unfused

Words = TypeVar("Words", Array, np.ndarray)

_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA


def uniform_pair(
    key: PRNGKeyArray, shape: tuple[int, ...], columns: int | None = None
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Two independent arrays of uniforms in the open interval (0, 1).

    Threefry yields two words at a time and `jax.random.uniform` makes one number of them; using both halves
    the cost. An entry depends only on its flat position, so adding rows leaves the earlier ones unchanged.
    With `columns`, any further ones are padding, which takes up no positions.
    """
    flat = math.prod(shape[:-1]), math.prod(shape[-1:])

    def draw(secret: Array) -> tuple[Array, Array]:
        row, column = (lax.broadcasted_iota(jnp.uint32, flat, axis) for axis in range(2))
        return _uniforms(secret, jnp.zeros_like(row), row * (columns or flat[1]) + column)

    first, second = unfused(draw, _secret(key))
    return first.reshape(shape), second.reshape(shape)


def uniform_pair_at(key: PRNGKeyArray, row: Array, column: Array) -> tuple[Array, Array]:
    """Two uniforms for each pair of whole numbers, which depend on nothing else."""
    return _uniforms(_secret(key), row, column)


def _secret(key: PRNGKeyArray) -> Array:
    secret = jax.random.key_data(key)
    return secret if secret.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def _uniforms(secret: Array, row: Array, column: Array) -> tuple[Array, Array]:
    counters = jnp.broadcast_arrays(row.astype(jnp.uint32), column.astype(jnp.uint32))
    first, second = jax.jit(threefry)(secret, *counters)
    return _as_uniform(first, secret), _as_uniform(second, secret)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """`jax.random.uniform`, but accurate for very small probabilities."""
    if jnp.result_type(float) == jnp.float64:
        return jax.random.uniform(key, shape)
    return _as_uniform(jax.random.bits(key, shape, jnp.uint32), jax.random.key_data(key))


def threefry(secret: Words, first: Words, second: Words) -> tuple[Words, Words]:
    """JAX's Threefry-2×32, written out for JAX's arrays and NumPy's.

    On a CPU, JAX's own is a loop that passes over memory at each of five trips.
    """
    keys = secret[0], secret[1], secret[0] ^ secret[1] ^ np.uint32(_PARITY)
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            first = first + second
            second = ((second << bits) | (second >> (32 - bits))) ^ first
        first, second = first + keys[group % 3], second + (keys[(group + 1) % 3] + group)
    return first, second


def _as_uniform(word: Array, secret: Array) -> Array:
    """The key adds a fraction to the word's 31 bits, so that a chance under 2⁻³¹ comes up as often as it should."""
    dtype = jnp.result_type(float)
    fraction = (((secret[0] ^ secret[-1]) >> 9).astype(dtype) + 0.5) * 2.0**-23
    return jnp.minimum(((word >> 1).astype(jnp.int32).astype(dtype) + fraction) * 2.0**-31, 1 - jnp.finfo(dtype).epsneg)
