"""Loops, sums and sorts that take one form on a CPU, and another where realizations run side by side."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, Shaped

from gec_jax.space.device import device

Function = TypeVar("Function", bound=Callable)


def in_step(trips: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """A loop's count or condition, raised to the greatest under `vmap`. Further trips must change nothing.

    A loop whose realizations may stop at different times copies its whole state at each trip, to keep theirs.
    """
    return trips if device().sequential else _greatest(trips)


@jax.custom_batching.custom_vmap
def _greatest(value: Array) -> Array:
    return value


@_greatest.def_vmap
def _greatest_of_batch(size: int, is_batched: list[bool], value: Array) -> tuple[Array, bool]:
    return _greatest(value.max(axis=0) if is_batched[0] else value), False


def sum_by_group(values: Shaped[Array, "rows *rest"], group: Int[Array, " rows"], groups: int) -> Array:
    """`segment_sum` for few groups. A GPU adds what is scattered in no fixed order, so there it is a masked sum."""
    if device().sequential:
        return jax.ops.segment_sum(values, group, groups)
    belongs = jnp.arange(groups, dtype=group.dtype)[:, None] == group[None, :]
    return jnp.where(belongs.reshape(belongs.shape + (1,) * (values.ndim - 1)), values[None], 0).sum(axis=1)


def sum_of_runs(values: Shaped[Array, " rows"], group: Int[Array, " rows"], groups: int) -> Array:
    """`sum_by_group` for any number of groups, whose rows come in order."""
    if device().sequential:
        return jax.ops.segment_sum(values, group, groups, indices_are_sorted=True)

    def join(before: tuple[Array, Array], after: tuple[Array, Array]) -> tuple[Array, Array]:
        return after[0], after[1] + jnp.where(before[0] == after[0], before[1], 0)

    is_last, totals = jnp.append(jnp.diff(group) != 0, True), lax.associative_scan(join, (group, values))[1]
    return jnp.zeros(groups, values.dtype).at[jnp.where(is_last, group, groups)].set(totals, mode="drop")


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
        digit = (jnp.take(keys, order, mode="clip") >> shift) & ((1 << digit_bits) - 1)
        ranked = lax.sort((digit.astype(jnp.int32) << row_bits) | row, is_stable=False) & ((1 << row_bits) - 1)
        order = jnp.take(order, ranked, mode="clip")
    return order


def one_at_a_time(function: Function) -> Function:
    """A `function` that needs much memory, which a CPU then runs in turn even under `vmap`."""
    return jax.custom_batching.sequential_vmap(function) if device().sequential else function
