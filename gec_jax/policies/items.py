"""Parameters that are given per item, and work that is done a block of items at a time."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.settings.errors import InputError

# Working arrays for this many items stay in the processor's cache.
_BLOCK_ITEMS = 128
# The number of float32 values in the widest vector register. XLA uses it only for rows that fill it exactly.
_VECTOR_WIDTH = 16


def per_item(values: ArrayLike, items: int) -> Float[Array, " items"]:
    """Broadcast one value for all items, or one for each, to an array with one for each."""
    _check_length(jnp.shape(values), items)
    return jnp.broadcast_to(jnp.asarray(values, float), (items,))


def per_item_on_host(values: ArrayLike, items: int) -> NDArray[np.float64]:
    """`per_item` in NumPy, for use outside `jit`."""
    _check_length(np.shape(values), items)
    return np.broadcast_to(np.asarray(values, float), (items,))


def _check_length(shape: tuple[int, ...], items: int) -> None:
    if shape not in ((), (1,), (items,)):
        raise InputError(
            f"A policy parameter has shape {shape}, but the catalogue has {items} items. "
            "Give one value for all, or one for each."
        )


def whole_vectors(*parameters: Float[Array, " items"]) -> list[Float[Array, " padded"]]:
    """Pad with zeros to a multiple of the vector width, since a CPU handles leftover items one at a time."""
    return [jnp.pad(values, (0, -len(values) % _VECTOR_WIDTH)) for values in parameters]


def map_item_blocks(function: Callable[..., Array], key: PRNGKeyArray, *parameters: Array) -> Array:
    """Call `function(key, *parameters)` on blocks of items and join its (nodes, block) results.

    Working arrays then stay in the cache however large the catalogue is. The last block is padded with zeros.
    """
    items = parameters[0].shape[0]
    blocks = -(-items // _BLOCK_ITEMS)
    if blocks == 1:
        return function(key, *parameters)
    width = -(-items // (16 * blocks)) * 16
    split = [jnp.pad(values, (0, blocks * width - items)).reshape(blocks, width) for values in parameters]
    results = lax.map(lambda block: function(*block), (jax.random.split(key, blocks), *split))
    return jnp.moveaxis(results, 0, 1).reshape(results.shape[1], -1)[:, :items]


def prime_above(number: int) -> int:
    return next(n for n in itertools.count(number + 1) if all(n % divisor for divisor in range(2, math.isqrt(n) + 1)))
