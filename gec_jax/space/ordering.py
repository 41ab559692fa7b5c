"""Sorting by whole numbers."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from gec_jax.space.device import device
from gec_jax.space.links import rows_at


def stable_order(keys: Int[Array, " rows"], bits: int = 31) -> Int[Array, " rows"]:
    """`argsort` of keys from 0 to below 2^`bits`.

    A CPU sorts bare numbers many times faster than pairs, so it sorts by digits, each with its row in its low bits.
    """
    row = jnp.arange(len(keys), dtype=jnp.int32)
    row_bits = len(keys).bit_length()
    if not device().sequential or row_bits > 24:
        return jnp.argsort(keys, stable=True).astype(jnp.int32)
    order, digit_bits = row, 31 - row_bits
    for shift in range(0, bits, digit_bits):
        digit = (rows_at(keys, order) >> shift) & ((1 << digit_bits) - 1)
        order = rows_at(
            order, lax.sort((digit.astype(jnp.int32) << row_bits) | row, is_stable=False) & ((1 << row_bits) - 1)
        )
    return order
