"""Loops and sums for realizations that run side by side."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Shaped

from gec_jax.space.device import device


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

    is_last, totals = jnp.append(jnp.diff(group) != 0, True), jax.lax.associative_scan(join, (group, values))[1]
    return jnp.zeros(groups, values.dtype).at[jnp.where(is_last, group, groups)].set(totals, mode="drop")
