"""GEC's rule over all pairs of nodes, for cities where marks reach so far that no neighbour list could hold them."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from gec_jax.geometry.links import rows_at

_SURVIVORS_AT_ONCE, _RIVALS_AT_ONCE = 32, 256


def survives_all(
    space: Float[Array, "nodes 3"],
    alive: Bool[Array, "nodes items"],
    marks: Float[Array, "nodes items"],
    weights: Float[Array, "nodes items"],
    coins: Float[Array, "nodes items"],
    decay: ArrayLike,
) -> Bool[Array, "nodes items"]:
    """Whether each coin is under the retention probability, where that is known to be false if not `alive`.

    Near neighbours have deleted most copies already. The rest have low weights, and only lower ones can delete
    them, so in order of weight a small corner of all pairs is left to visit.
    """
    nodes, decay = space.shape[0], jnp.asarray(decay, marks.dtype)
    place = jnp.arange(nodes, dtype=jnp.int32)

    def one_item(item: tuple[Array, Array, Array, Array]) -> Array:
        alive, mark, weight, coin = item
        order = lax.sort((weight, place), num_keys=1)[1]
        ranked = jnp.pad(rows_at(jnp.column_stack([space, mark]), order).T, ((0, 0), (0, -nodes % _RIVALS_AT_ONCE)))
        living = rows_at(alive, order)
        listed = jnp.zeros(nodes + _SURVIVORS_AT_ONCE, jnp.int32)
        listed = listed.at[jnp.where(living, jnp.cumsum(living) - 1, len(listed))].set(place, mode="drop")

        def some_survivors(tile: Array, retention: Array) -> Array:
            rank = lax.dynamic_slice_in_dim(listed, tile * _SURVIVORS_AT_ONCE, _SURVIVORS_AT_ONCE)
            own = jnp.take(ranked, rank, axis=1, mode="clip")[:, :, None]

            def some_rivals(block: Array, spared: Array) -> Array:
                first = block * _RIVALS_AT_ONCE
                other = lax.dynamic_slice_in_dim(ranked, first, _RIVALS_AT_ONCE, axis=1)[:, None, :]
                distance = jnp.sqrt(sum(jnp.square(own[axis] - other[axis]) for axis in range(3)))
                # The floor makes the hard rule, in which two marks of 0 never conflict, the limit of the soft one.
                gap = jnp.maximum(distance, jnp.finfo(distance.dtype).tiny) - own[3] - other[3]
                chance = jnp.where(gap > 0, 1 - jnp.exp(-decay * gap), 0)
                is_lower = first + jnp.arange(_RIVALS_AT_ONCE, dtype=jnp.int32)[None, :] < rank[:, None]
                return jnp.where(is_lower, spared * chance, spared)

            blocks, whole = -(-rank.max() // _RIVALS_AT_ONCE), jnp.ones((len(rank), _RIVALS_AT_ONCE), mark.dtype)
            spared = lax.fori_loop(jnp.zeros_like(blocks), blocks, some_rivals, whole)
            return retention.at[rank].set(spared.prod(axis=1))

        tiles = -(-living.sum(dtype=jnp.int32) // _SURVIVORS_AT_ONCE)
        retention = lax.fori_loop(jnp.zeros_like(tiles), tiles, some_survivors, jnp.zeros_like(mark))
        return alive & (coin < jnp.zeros_like(mark).at[order].set(retention))

    return lax.map(one_item, (alive.T, marks.T, weights.T, coins.T)).T
