"""GEC's rule without neighbour lists, for random networks in which nodes have many neighbours and few copies survive.

Nodes come in an order that keeps each tile of 64 compact. The nodes of a copy's own tile delete most copies. Only the
survivors then meet the other tiles within reach, whose distances cost less to compute than to list.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from numpy.typing import NDArray

from gec_jax.core.gec import FactoredKernel
from gec_jax.core.neighbours import nth_set_bit, pack_bits
from gec_jax.core.network import Network, Window
from gec_jax.core.xla import rows_at
from gec_jax.model.survey import Survey

_TILE = 64
_SQUARINGS = 4
# One pass of a loop takes this many rivals of the own tile, or this many survivors and other tiles.
_RIVALS_AT_ONCE = 8
_SURVIVORS_AT_ONCE = 128
_TILES_AT_ONCE = 4
# Tiles pay from this many neighbours on, if at most this share of the copies survives. With many more items than
# this, which share one search for neighbours, they need twice the neighbours.
_LEAST_NEIGHBOURS = 150
_MOST_SURVIVING = 0.15
_FEW_ITEMS = 128


def is_faster_by_tiles(survey: Survey, reach: float, mark_mean: NDArray, p0: NDArray, decay: float) -> bool:
    if FactoredKernel(decay, reach, _SQUARINGS).is_too_steep:  # type: ignore[arg-type]
        return False
    radii = np.linspace(0, reach, 9)
    counts = survey.neighbours_within(radii)
    surviving = np.mean(p0 / (1 + np.interp(2 * mark_mean, radii, counts)))
    least = _LEAST_NEIGHBOURS * 2 / (1 + min(1, _FEW_ITEMS / survey.items))
    return bool(counts[-1] >= least and surviving <= _MOST_SURVIVING)


def survives_by_tiles(
    network: Network,
    marks: Float[Array, "nodes items"],
    weights: Float[Array, "nodes items"],
    coins: Float[Array, "nodes items"],
    decay: ArrayLike,
) -> Bool[Array, "nodes items"]:
    """Whether each coin is under `retention_probability` with lists of `network.reach`, in `network.window`."""
    window, (nodes, items) = network.window, marks.shape
    assert window is not None
    kernel, tiles = FactoredKernel(jnp.asarray(decay, marks.dtype), network.reach, _SQUARINGS), nodes // _TILE

    def by_tile(array: Array) -> Float[Array, "tiles items 64"]:
        return array.reshape(tiles, _TILE, items).transpose(0, 2, 1)

    factors, weights = by_tile(kernel.of_marks(marks)), by_tile(weights)
    coins = by_tile(jnp.where(network.present[:, None], coins, jnp.inf))
    # Padding has NaN coordinates, which fail every comparison and so are never near.
    axes = [jnp.where(network.present, axis, jnp.nan).reshape(tiles, _TILE) for axis in network.position.T]
    extents = [_extent(window, axis) for axis in axes]

    def link_factors(here: Sequence[Array], there: Sequence[Array]) -> Float[Array, "tiles 64 64"]:
        """From each node of a tile to each node of another, given their x and y (tiles, 64)."""
        x, y = (window.separation(own[:, :, None], other[:, None, :]) for own, other in zip(here, there, strict=True))
        distance = jnp.sqrt(x * x + y * y)
        return jnp.where(distance <= network.reach, kernel.of_links(distance), 0)

    def spared(own: Sequence[Array], other: Sequence[Array], link: Array) -> Array:
        (factor, weight), (other_factor, other_weight) = own, other
        # The comparison is strict so that no node deletes itself. Other weights are equal only by rounding.
        return 1 - jnp.where(other_weight < weight, kernel.deletes(factor, other_factor, link), 0)

    def of_tile(arrays: tuple[Array, ...]) -> Array:
        tile, factor, weight, coin = arrays
        here = [rows_at(axis, tile)[None, :] for axis in axes]
        within = link_factors(here, here)[0]

        def own_rivals(number: Array, retention: Array) -> Array:
            for offset in range(_RIVALS_AT_ONCE):
                rival = number * _RIVALS_AT_ONCE + offset
                theirs = [rows_at(each.T, rival)[:, None] for each in (factor, weight)]
                retention *= spared((factor, weight), theirs, rows_at(within, rival)[None, :])
            return retention

        retention = lax.fori_loop(0, _TILE // _RIVALS_AT_ONCE, own_rivals, jnp.ones_like(factor))
        survivors, chunks = _in_chunks(coin < retention)
        own_factors, own_weights = (rows_at(each.ravel(), survivors) for each in (factor, weight))
        places = jnp.divmod(survivors, _TILE)
        near, passes = _tiles_within(window, extents, tile, network.reach)

        def other_tiles(number: Array, products: Array) -> Array:
            others = lax.dynamic_slice_in_dim(near, number * _TILES_AT_ONCE, _TILES_AT_ONCE)
            there = [jnp.take(axis, others, axis=0, mode="fill", fill_value=np.nan) for axis in axes]
            links = link_factors(here, there).reshape(-1, _TILE)

            def some_survivors(chunk: Array, products: Array) -> Array:
                item, node = (rows_at(each, chunk) for each in places)
                own = [rows_at(each, chunk)[:, None] for each in (own_factors, own_weights)]
                product = jnp.ones((), factor.dtype)
                for slot in range(_TILES_AT_ONCE):
                    theirs = [
                        rows_at(each.reshape(-1, _TILE), others[slot] * items + item) for each in (factors, weights)
                    ]
                    product *= spared(own, theirs, rows_at(links, slot * _TILE + node))
                # XLA fuses a reduction over 16 columns with the work above, and not one over 64.
                first, second, third, fourth = jnp.split(product, 4, axis=1)
                updated = rows_at(products, chunk) * jnp.prod(first * second * third * fourth, axis=1)
                return lax.dynamic_update_index_in_dim(products, updated, chunk, 0)

            return lax.fori_loop(jnp.zeros_like(chunks), chunks, some_survivors, products)

        products = lax.fori_loop(jnp.zeros_like(passes), passes, other_tiles, jnp.ones(survivors.shape, factor.dtype))

        def multiply(chunk: Array, flat: Array) -> Array:
            return flat.at[rows_at(survivors, chunk)].multiply(rows_at(products, chunk), mode="drop")

        return coin < lax.fori_loop(jnp.zeros_like(chunks), chunks, multiply, retention.ravel()).reshape(coin.shape)

    kept = lax.map(of_tile, (jnp.arange(tiles, dtype=jnp.int32), factors, weights, coins))
    return kept.transpose(0, 2, 1).reshape(nodes, items)


def _in_chunks(flags: Bool[Array, "items 64"]) -> tuple[Int[Array, "chunks survivors"], Int[Array, ""]]:
    """The flat indices of the flags that are set, padded with one past the last, and how many chunks they fill."""
    words = pack_bits(flags).ravel()
    ends = jnp.cumsum(lax.population_count(words), dtype=jnp.int32)

    def fill(chunk: Array, indices: Array) -> Array:
        rank = chunk * _SURVIVORS_AT_ONCE + jnp.arange(_SURVIVORS_AT_ONCE, dtype=jnp.int32)
        places = nth_set_bit(words[:, None], ends[:, None], rank[:, None])[:, 0]
        return lax.dynamic_update_index_in_dim(indices, jnp.where(rank < ends[-1], places, flags.size), chunk, 0)

    chunks = -(-ends[-1] // _SURVIVORS_AT_ONCE)
    empty = jnp.zeros((-(-flags.size // _SURVIVORS_AT_ONCE), _SURVIVORS_AT_ONCE), jnp.int32)
    return lax.fori_loop(jnp.zeros_like(chunks), chunks, fill, empty), chunks


def _extent(window: Window, axis: Float[Array, "tiles 64"]) -> tuple[Array, Array]:
    """Each tile's middle and half its width along one axis. On a torus a tile may lie across the edge."""
    offset = axis - axis[:, :1]
    if window.periodic:
        offset -= window.side * jnp.round(offset / window.side)
    low, high = jnp.nanmin(offset, axis=1), jnp.nanmax(offset, axis=1)
    middle = axis[:, 0] + (low + high) / 2
    return middle % window.side if window.periodic else middle, (high - low) / 2


def _tiles_within(window: Window, extents: list[tuple[Array, Array]], tile: Array, reach: Array) -> tuple[Array, Array]:
    """The other tiles that may have a node within reach of this one, padded, and the passes that they take."""
    x, y = (jnp.maximum(window.separation(middle, middle[tile]) - half - half[tile], 0) for middle, half in extents)
    # The margin covers the rounding of the extents.
    is_near = (jnp.hypot(x, y) <= reach + 1e-5 * window.side) & (jnp.arange(len(x)) != tile)
    near = jnp.nonzero(is_near, size=len(x) + _TILES_AT_ONCE, fill_value=len(x))[0].astype(jnp.int32)
    return near, -(-is_near.sum(dtype=jnp.int32) // _TILES_AT_ONCE)
