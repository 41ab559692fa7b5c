"""GEC's rule over all pairs of nodes, for cities where marks reach so far that no neighbour list could hold them."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from gec_jax.core.xla import rows_at

# Pairs are compared in tiles of this shape, which are small enough that most can be skipped.
_SURVIVORS_AT_ONCE = 32
_RIVALS_AT_ONCE = 32


def survives_all(
    space: Float[Array, "nodes 3"],
    alive: Bool[Array, "nodes items"],
    marks: Float[Array, "nodes items"],
    weights: Float[Array, "nodes items"],
    uniforms: Float[Array, "nodes items"],
    decay: ArrayLike,
) -> Bool[Array, "nodes items"]:
    """Whether each uniform draw is below the retention probability. Only copies that are `alive` can be.

    Near neighbours have deleted most copies already. The rest are taken a few at a time, against each block of nodes
    whose longest mark and lowest weight could delete one of them. The other blocks change nothing, to rounding.
    """
    nodes = space.shape[0]
    floats = jnp.finfo(marks.dtype)
    decay = jnp.asarray(decay, marks.dtype)
    tail = -math.log(floats.eps / 4) / decay

    def blocks_of(values: Array) -> Array:
        return jnp.pad(values, (0, -nodes % _RIVALS_AT_ONCE), mode="edge").reshape(-1, _RIVALS_AT_ONCE)

    axes = [blocks_of(space[:, axis]) for axis in range(3)]
    boxes = [(axis.min(axis=1)[:, None], axis.max(axis=1)[:, None]) for axis in axes]

    def one_item(item: tuple[Array, Array, Array, Array]) -> Array:
        alive, mark, weight, uniform = item
        their_marks = blocks_of(mark)
        their_weights = blocks_of(weight)
        longest = their_marks.max(axis=1)[:, None]
        lowest = their_weights.min(axis=1)[:, None]
        survivors, count = _listed(alive, _SURVIVORS_AT_ONCE)

        def some_survivors(tile: Array, retention: Array) -> Array:
            row = lax.dynamic_slice_in_dim(survivors, tile * _SURVIVORS_AT_ONCE, _SURVIVORS_AT_ONCE)
            *here, own_mark, own_weight = (rows_at(values, row)[None, :] for values in (*space.T, mark, weight))
            squared_distance = sum(jnp.square(x - jnp.clip(x, *box)) for x, box in zip(here, boxes, strict=True))
            matters = (
                (squared_distance <= jnp.square(own_mark + longest + tail))
                & (lowest <= own_weight)
                & (row < nodes)[None, :]
            )
            blocks, block_count = _listed(matters.any(axis=1), 0)

            def some_rivals(number: Array, spared: Array) -> Array:
                block = lax.dynamic_index_in_dim(blocks, number, keepdims=False)
                *there, other_mark, other_weight = (
                    lax.dynamic_index_in_dim(values, block, keepdims=False, allow_negative_indices=False)[:, None]
                    for values in (*axes, their_marks, their_weights)
                )
                distance = jnp.sqrt(sum(jnp.square(x - y) for x, y in zip(here, there, strict=True)))
                # The floor makes the hard rule, in which two marks of 0 never conflict, the limit of the soft one.
                gap = jnp.maximum(distance, floats.tiny) - own_mark - other_mark
                other = block * _RIVALS_AT_ONCE + jnp.arange(_RIVALS_AT_ONCE, dtype=jnp.int32)[:, None]
                deletes = (other_weight <= own_weight) & (other != row[None, :]) & (other < nodes)
                return jnp.where(deletes, spared * jnp.where(gap > 0, 1 - jnp.exp(-decay * gap), 0), spared)

            whole = jnp.ones((_RIVALS_AT_ONCE, _SURVIVORS_AT_ONCE), mark.dtype)
            spared = lax.fori_loop(jnp.zeros_like(block_count), block_count, some_rivals, whole)
            return retention.at[row].set(spared.prod(axis=0), mode="drop")

        tiles = -(-count // _SURVIVORS_AT_ONCE)
        return alive & (uniform < lax.fori_loop(jnp.zeros_like(tiles), tiles, some_survivors, jnp.zeros_like(mark)))

    return lax.map(one_item, (alive.T, marks.T, weights.T, uniforms.T)).T


def _listed(flags: Bool[Array, " rows"], spare: int) -> tuple[Array, Array]:
    """Return the indices of the set flags, padded with at least `spare` indices past the last, and their count."""
    rows = len(flags)
    before = jnp.cumsum(flags, dtype=jnp.int32)
    listed = jnp.full(rows + spare, rows, jnp.int32)
    place = jnp.where(flags, before - 1, rows + spare)
    return listed.at[place].set(jnp.arange(rows, dtype=jnp.int32), mode="drop"), before[-1]
