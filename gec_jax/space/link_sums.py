"""A sum over links that `jax.grad` can pass through, at a cost that follows the number of links."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from gec_jax.space.device import device
from gec_jax.space.links import Links, fold_links, rows_at
from gec_jax.space.lockstep import in_step

Tree = TypeVar("Tree")

Term = Callable[[PyTree, PyTree, PyTree, Array], Array]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def sum_over_links(term: Term, links: Links, own: PyTree, other: PyTree, shared: PyTree) -> Array:
    """For each row, the sum over its links of `term(own[row], other[node], shared, distance)`.

    `own` and `other` are pytrees of floats with a leading entry for each row and for each node. `term` gets a
    chunk of links at a time, with distances (links, 1) in km, and returns (links, width). It may close over no
    traced value: pass those in `shared`. Gradients reach `own`, `other` and `shared`, but not the distances.

    Under `jax.grad`, links are taken in flat chunks, so that one long row slows no other. Nothing is kept for the
    backward pass, which visits them again.
    """

    def add(total: Array, tile_own: PyTree, node: Array, distance: Array) -> Array:
        real = jnp.isfinite(distance)[:, None]
        values = term(tile_own, _at(other, node), shared, jnp.where(real, distance[:, None], 0))
        return total + jnp.where(real, values, 0)

    return fold_links(links, add, _nothing(term, links, own, other, shared), own)


def _nothing(term: Term, links: Links, own: PyTree, other: PyTree, shared: PyTree) -> Array:
    one_link = _at(own, jnp.zeros(1, int)), _at(other, jnp.zeros(1, int)), shared, links.distance[:1, None]
    result = jax.eval_shape(term, *one_link)
    return jnp.zeros((links.length.shape[0], result.shape[1]), result.dtype)


def _forward(term: Term, links: Links, own: PyTree, other: PyTree, shared: PyTree) -> tuple[Array, tuple]:
    def add(total: Array, row: Array, node: Array, distance: Array, real: Array) -> Array:
        values = term(_at(own, row), _at(other, node), shared, distance)
        return _add_at(total, row, jnp.where(real, values, 0))

    nothing = _nothing(term, links, own, other, shared)
    return _visit(links, nothing.shape[1], add, nothing), (links, own, other, shared)


def _backward(term: Term, inputs: tuple, cotangent: Array) -> tuple:
    links, own, other, shared = inputs

    def add(totals: tuple, row: Array, node: Array, distance: Array, real: Array) -> tuple:
        _, pull_back = jax.vjp(lambda a, b, c: term(a, b, c, distance), _at(own, row), _at(other, node), shared)
        by_own, by_other, by_shared = pull_back(jnp.where(real, rows_at(cotangent, row), 0))
        return (
            _add_at(totals[0], row, by_own),
            _add_at(totals[1], node, by_other),
            jax.tree.map(jnp.add, totals[2], by_shared),
        )

    return None, *_visit(links, cotangent.shape[1], add, jax.tree.map(jnp.zeros_like, (own, other, shared)))


sum_over_links.defvjp(_forward, _backward)


def linked_nodes(links: Links, nodes: int) -> Array:
    """Whether any link leads to each of the `nodes`."""
    return _visit(
        links, 1, lambda seen, row, node, distance, real: seen.at[node].max(real[:, 0]), jnp.zeros(nodes, bool)
    )


def _visit(links: Links, width: int, step: Callable[..., Tree], initial: Tree) -> Tree:
    """Fold `step(value, row, node, distance, real)` over chunks of the links; `real` is false if struck out."""
    budget = device().link_chunk
    size = min(links.distance.shape[0], 1 + budget // max(width, 64))
    ends = jnp.cumsum(links.length, dtype=jnp.int32)

    def chunk(first: Array) -> tuple[Array, ...]:
        link = first + jnp.arange(size, dtype=jnp.int32)
        row = jnp.minimum(jnp.searchsorted(ends, link, side="right"), ends.shape[0] - 1)
        entry = link + rows_at(links.start + links.length - ends, row)
        distance = rows_at(links.distance, entry)
        real = (link < ends[-1]) & jnp.isfinite(distance)
        return row, rows_at(links.node, entry), jnp.where(real, distance, 0)[:, None], real[:, None]

    # Each chunk's indices are carried into its turn, or XLA would work them out again for every column.
    def turn(state: tuple) -> tuple:
        first, indices, value = state
        return first + size, chunk(first + size), step(value, *indices)

    start, total = jnp.zeros((), jnp.int32), in_step(ends[-1])
    return lax.while_loop(lambda state: state[0] < total, turn, (start, chunk(start), initial))[2]


def _at(tree: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda array: rows_at(array, index), tree)


def _add_at(totals: Tree, index: Array, values: Tree) -> Tree:
    return jax.tree.map(lambda total, value: total.at[index].add(value, mode="clip"), totals, values)
