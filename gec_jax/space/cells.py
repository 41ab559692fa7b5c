"""Near pairs of a random pattern by cell lists, under `jit`, in time linear in the number of nodes."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from gec_jax.space.bits import WORD_BITS, pack_bits
from gec_jax.space.device import device
from gec_jax.space.links import Links, map_tiles, rows_at
from gec_jax.space.window import Window

_POINTS_PER_TILE, _PAIRS_PER_TILE = 1024, 1 << 20


class Search(NamedTuple):
    """Static sizes of a search.

    `cells` along each side (1, or at least 3, each as wide as the radius), room for the `candidates` in a
    block of 3 × 3 cells (a multiple of 32), and `slots` for the links of one point.
    """

    cells: int
    candidates: int
    slots: int


class Found(NamedTuple):
    """The links, valid only if the `candidates` and `slots` that were needed fit the search's sizes."""

    links: Links
    candidates: Int[Array, ""]
    slots: Int[Array, ""]


def find_links(
    window: Window,
    nodes: Float[Array, "nodes 2"],
    present: Bool[Array, " nodes"],
    radius: ArrayLike,
    search: Search,
    points: Float[Array, "points 2"] | None = None,
    choose: Callable[[Array, Array, Array], Array] | None = None,
) -> Found:
    """Link each point to the nodes within `radius` km; without `points`, each node to the other nodes.

    `radius` is one for all nodes or one for each. `choose(point, node, squared distance)` says which of a point's
    nodes are linked after all. The distance that it gets is not finite for those that are too far.
    """
    node_cell = _cell_of(nodes, window, search.cells)
    table, listed = _candidates(jnp.where(present, node_cell, search.cells**2), window, search)
    exists = jnp.arange(search.candidates)[None, :] < listed[:, None]
    # A NaN coordinate fails every comparison, so an empty place in the table is never near.
    table_x, table_y = (jnp.where(exists, rows_at(nodes[:, axis], table), jnp.nan) for axis in range(2))
    limit = jnp.square(radius if window.slack is None else radius + window.slack)
    limit = rows_at(limit, table) if limit.ndim else limit

    def squared_distance(x: Array, y: Array, other_x: Array, other_y: Array) -> Array:
        return jnp.square(window.separation(x, other_x)) + jnp.square(window.separation(y, other_y))

    def link_tile(tile: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, cell, itself, active = tile
        x, y = point[:, 0], point[:, 1]
        squared = squared_distance(x[:, None], y[:, None], rows_at(table_x, cell), rows_at(table_y, cell))
        near = squared <= (rows_at(limit, cell) if limit.ndim else limit)
        near &= active[:, None] & (rows_at(table, cell) != itself[:, None])
        if choose is not None:
            near = choose(-itself[:, None], rows_at(table, cell), jnp.where(near, squared, jnp.inf))
        words = pack_bits(near).T
        ends = jnp.cumsum(lax.population_count(words).astype(jnp.int32), axis=0)

        def link_to(column: Array) -> tuple[Array, Array]:
            other = rows_at(table.ravel(), cell[None, :] * search.candidates + column)
            there = (rows_at(nodes[:, axis], other) for axis in range(2))
            return other, jnp.sqrt(squared_distance(x[None, :], y[None, :], *there))

        def fill(slot: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            left, column = _peel(words, ends, slot, state[0])
            index, distance = link_to(column[None, :])
            return left, state[1].at[slot].set(index[0]), state[2].at[slot].set(distance[0])

        if device().in_turn:
            shape = (search.slots, cell.shape[0])
            empty = (jnp.zeros_like(words[0]), jnp.zeros(shape, jnp.int32), jnp.zeros(shape, nodes.dtype))
            used = jnp.minimum(ends[-1].max(), search.slots)
            _, index, distance = lax.fori_loop(jnp.zeros_like(used), used, fill, empty)
        else:
            index, distance = link_to(_set_bits(words, ends, search.slots))
        return ends[-1], index.T, distance.T

    if points is None:
        rows = (nodes, node_cell, jnp.arange(nodes.shape[0], dtype=jnp.int32), present)
    else:
        nobody = -1 - jnp.arange(points.shape[0], dtype=jnp.int32)
        rows = (points, _cell_of(points, window, search.cells), nobody, nobody < 0)
    count, index, distance = map_tiles(link_tile, rows, min(_POINTS_PER_TILE, 1 + _PAIRS_PER_TILE // search.candidates))
    distance = distance if window.slack is None else jnp.maximum(distance - window.slack, 0)
    start = jnp.arange(count.shape[0], dtype=jnp.int32) * search.slots
    links = Links(start, jnp.minimum(count, search.slots), index.ravel(), distance.ravel())
    return Found(links, listed.max(), count.max())


def _cell_of(position: Float[Array, "points 2"], window: Window, cells: int) -> Int[Array, " points"]:
    column_and_row = jnp.clip((position * (cells / window.side)).astype(jnp.int32), 0, cells - 1)
    return column_and_row[:, 1] * cells + column_and_row[:, 0]


def _candidates(cell: Int[Array, " nodes"], window: Window, search: Search) -> tuple[Array, Array]:
    """For each cell, the nodes in the 3 × 3 block around it, and how many those are."""
    cells = search.cells
    order = jnp.argsort(cell).astype(jnp.int32)
    population = jnp.zeros(cells**2, jnp.int32).at[cell].add(1, mode="drop")
    first = jnp.cumsum(population) - population
    place = jnp.arange(search.candidates, dtype=jnp.int32)[None, :]
    listed = jnp.zeros((cells**2, 1), jnp.int32)
    offset = jnp.zeros((cells**2, search.candidates), jnp.int32)

    def beside(values: Array, rows: int, columns: int) -> Array:
        grid = jnp.pad(values.reshape(cells, cells), 1, mode="wrap" if window.periodic else "constant")
        return grid[rows : rows + cells, columns : columns + cells].reshape(-1, 1)

    for shift in itertools.product(range(3) if cells > 1 else [1], repeat=2):
        offset = jnp.where(place >= listed, beside(first, *shift) - listed, offset)
        listed = listed + beside(population, *shift)
    return rows_at(order, place + offset), listed[:, 0]


def _set_bits(words: UInt32[Array, "words points"], ends: Array, slots: int) -> Int[Array, "slots points"]:
    """The places of each point's first set bits, all at once. `ends` counts its bits up to the end of each word."""
    slot = jnp.arange(slots, dtype=jnp.int32)[:, None]
    word = jnp.sum(ends[None] <= slot[:, None], axis=1, dtype=jnp.int32)
    bits, end = (jnp.take_along_axis(each, word, axis=0, mode="clip") for each in (words, ends))
    from_top, place = (end - slot).astype(jnp.uint32), jnp.zeros_like(bits)
    for step in (16, 8, 4, 2, 1):
        place = jnp.where(lax.population_count(bits >> (place + step)) >= from_top, place + step, place)
    return word * WORD_BITS + place.astype(jnp.int32)


def _peel(
    words: UInt32[Array, "words points"], ends: Array, slot: Array, left: UInt32[Array, " points"]
) -> tuple[Array, Array]:
    """Take each point's next set bit. `left` holds the bits of its current word that are not taken yet."""
    points = left.shape[0]
    word = jnp.sum(ends <= slot, axis=0, dtype=jnp.int32)
    left = jnp.where(left == 0, rows_at(words.ravel(), word * points + jnp.arange(points)), left)
    lowest = lax.population_count(~left & (left - 1)).astype(jnp.int32)
    return left & (left - 1), word * WORD_BITS + lowest
