"""Near pairs of a random pattern by cell lists, under `jit`, in time linear in the number of nodes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from gec_jax.core.network import Links, PaddedLinks, Window
from gec_jax.core.xla import map_tiles, rows_at, stable_order, unfused

_POINTS_PER_TILE, _PAIRS_PER_TILE = 1024, 1 << 20
WORD_BITS = 32
_SHIFTS = np.arange(WORD_BITS, dtype=np.uint32)[None, None, :]
_FEW_WORDS = 40


class Search(NamedTuple):
    """Static sizes of a search.

    `cells` along each side (1, or at least 3, each as wide as the radius), space for the `candidates` in a
    block of 3 × 3 cells (a multiple of 32), and `slots` for the links of one point.
    """

    cells: int
    candidates: int
    slots: int


def find_links(
    window: Window,
    nodes: Float[Array, "nodes 2"],
    present: Bool[Array, " nodes"],
    radius: ArrayLike,
    search: Search,
    points: Float[Array, "points 2"] | None = None,
    choose: Callable[[Array, Array, Array], Array] | None = None,
) -> tuple[Links, Int[Array, ""], Int[Array, ""]]:
    """Link each point to the nodes within `radius` km; without `points`, each node to the other nodes.

    `radius` is one for all nodes or one for each. `choose(point, node, squared distance)` says which of a point's
    nodes are linked after all. The distance that it gets is not finite for those that are too far.
    With the links come the candidates and the slots that were needed. Unless those fit the `search`, links are missing.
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
        near &= active[:, None] & (points is not None or rows_at(table, cell) != itself[:, None])
        if choose is not None:
            near = choose(-itself[:, None], rows_at(table, cell), jnp.where(near, squared, jnp.inf))
        count, column = set_bits(pack_bits(near), search.slots)
        other = _gathered(table.ravel(), cell[:, None] * search.candidates + column, count)
        there = (rows_at(nodes[:, axis], other) for axis in range(2))
        return count, other, jnp.sqrt(squared_distance(x[:, None], y[:, None], *there))

    if points is None:
        rows = (nodes, node_cell, jnp.arange(nodes.shape[0], dtype=jnp.int32), present)
    else:
        nobody = -1 - jnp.arange(points.shape[0], dtype=jnp.int32)
        rows = (points, _cell_of(points, window, search.cells), nobody, nobody < 0)
    count, index, distance = map_tiles(link_tile, rows, min(_POINTS_PER_TILE, 1 + _PAIRS_PER_TILE // search.candidates))
    distance = distance if window.slack is None else jnp.maximum(distance - window.slack, 0)
    start = jnp.arange(count.shape[0], dtype=jnp.int32) * search.slots
    links = PaddedLinks(start, jnp.minimum(count, search.slots), index.ravel(), distance.ravel())
    return links, listed.max(), count.max()


def _cell_of(position: Float[Array, "points 2"], window: Window, cells: int) -> Int[Array, " points"]:
    column_and_row = jnp.clip((position * (cells / window.side)).astype(jnp.int32), 0, cells - 1)
    return column_and_row[:, 1] * cells + column_and_row[:, 0]


def _candidates(cell: Int[Array, " nodes"], window: Window, search: Search) -> tuple[Array, Array]:
    """For each cell, the nodes in the 3 × 3 block around it, and how many those are."""
    cells = search.cells
    order = stable_order(cell, (cells**2).bit_length())
    population = jnp.zeros(cells**2, jnp.int32).at[cell].add(1, mode="drop")
    first = jnp.cumsum(population) - population
    block, exists = _blocks(cells, window.periodic)
    counts = jnp.where(exists, rows_at(population, block), 0)
    places, listed = unfused(functools.partial(_joined_runs, search.candidates), rows_at(first, block), counts)
    return _gathered(order, places, listed), listed


def _gathered(values: Array, index: Int[Array, "rows columns"], count: Int[Array, " rows"]) -> Array:
    """`values[index]` in each row's first `count` columns, and then 0. XLA does not vectorise a bare gather."""
    return jnp.where(jnp.arange(index.shape[1])[None, :] < count[:, None], rows_at(values, index), 0)


def _blocks(cells: int, periodic: bool) -> tuple[Int[Array, "9 cells"], Bool[Array, "9 cells"]]:
    """The cells of the 3 × 3 block around each cell, and which of them exist. A single cell is its own block."""
    if cells == 1:
        return jnp.zeros((1, 1), jnp.int32), jnp.ones((1, 1), bool)
    shift_y, shift_x, y, x = (lax.broadcasted_iota(jnp.int32, (3, 3, cells, cells), axis) for axis in range(4))
    row, column = ((each - 1).reshape(9, -1) for each in (y + shift_y, x + shift_x))
    wrapped_row, wrapped_column = (lax.rem(each + cells, jnp.int32(cells)) for each in (row, column))
    return wrapped_row * cells + wrapped_column, periodic | ((wrapped_row == row) & (wrapped_column == column))


def _joined_runs(width: int, first: Int[Array, "runs rows"], counts: Int[Array, "runs rows"]) -> tuple[Array, Array]:
    """For each row, its runs of consecutive numbers one after another in `width` columns, and their total length."""
    place = jnp.arange(width, dtype=jnp.int32)[None, :]
    listed, offset = counts[0], first[0][:, None]
    for run in range(1, len(first)):
        offset = jnp.where(place >= listed[:, None], (first[run] - listed)[:, None], offset)
        listed = listed + counts[run]
    return place + offset, listed


def pack_bits(flags: Bool[Array, "rows flags"]) -> UInt32[Array, "rows words"]:
    padded = jnp.pad(flags, ((0, 0), (0, -flags.shape[1] % WORD_BITS)))
    bits = padded.reshape(flags.shape[0], -1, WORD_BITS).astype(jnp.uint32)
    return jnp.sum(bits << _SHIFTS, axis=2, dtype=jnp.uint32)


def unpack_bits(words: UInt32[Array, "rows words"], count: int) -> Bool[Array, "rows flags"]:
    bits = (words[:, :, None] >> _SHIFTS) & 1
    return bits.reshape(words.shape[0], -1)[:, :count].astype(bool)


def set_bits(words: UInt32[Array, "rows words"], slots: int) -> tuple[Int[Array, " rows"], Int[Array, "rows slots"]]:
    """How many bits each row has set, and the places of the first `slots` of them. Further entries mean nothing."""
    count = jnp.sum(_ones(words.T), axis=0, dtype=jnp.int32)
    if words.shape[1] <= _FEW_WORDS:
        return count, unfused(functools.partial(_word_by_word, slots), words)
    ends = jnp.cumsum(_ones(words.T), axis=0)
    return count, nth_set_bit(words.T, ends, jnp.arange(slots, dtype=jnp.int32)[:, None]).T


def _word_by_word(slots: int, words: UInt32[Array, "rows words"]) -> Int[Array, "rows slots"]:
    """Each slot selects its word from the few that there are, which needs neither a loop nor a gather."""
    slot = jnp.arange(slots, dtype=jnp.int32)[None, :]
    bits, word = words[:, :1], jnp.zeros((1, 1), jnp.int32)
    end = total = _ones(bits)
    for number in range(1, words.shape[1]):
        is_later, next_bits = total <= slot, words[:, number : number + 1]
        total = total + _ones(next_bits)
        bits = jnp.where(is_later, next_bits, bits)
        word = jnp.where(is_later, number, word)
        end = jnp.where(is_later, total, end)
    return word * WORD_BITS + _place_from_top(bits, end - slot)


def nth_set_bit(
    words: UInt32[Array, "words rows"], ends: Int[Array, "words rows"], slot: Int[Array, "slots 1"]
) -> Int[Array, "slots rows"]:
    """The place of each row's `slot`-th set bit. `ends` counts the bits that are set up to the end of each word."""
    word = jnp.sum(ends[:, None] <= slot[None], axis=0, dtype=jnp.int32)
    bits, end = (jnp.take_along_axis(each, word, axis=0, mode="clip") for each in (words, ends))
    return word * WORD_BITS + _place_from_top(bits, end - slot)


def _place_from_top(bits: Array, rank: Array) -> Array:
    """The place in a word of its set bit of that `rank`, where the highest has rank 1."""
    place = jnp.zeros_like(bits)
    for step in (16, 8, 4, 2, 1):
        place = jnp.where(_ones(bits >> (place + step)) >= rank, place + step, place)
    return place.astype(jnp.int32)


def _ones(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)
