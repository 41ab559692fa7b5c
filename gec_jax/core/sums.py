"""A sum over links that JAX can differentiate, at a cost that follows the number of links."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array, PyTree

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import forward_mode_only, is_moving, linear_map, varying
from gec_jax.core.network import Links, fold_links
from gec_jax.core.xla import device, in_step, rows_at, unfused

Tree = TypeVar("Tree")
Term = Callable[[PyTree, PyTree, PyTree, Array], Array]
_SECOND_ORDER = (
    "A sum over links cannot be differentiated twice in reverse mode. Take the outer derivative in forward mode, as "
    "jax.hessian and jax.jvp(jax.grad(f), ...) do."
)


def sum_over_links(term: Term, links: Links, own: PyTree = (), other: PyTree = (), shared: PyTree = ()) -> Array:
    """For each row, the sum over its links of `term(own[row], other[node], shared, distance)`: (rows, width).

    `own` and `other` are pytrees of arrays with a leading entry for each row and for each node. `term` gets a chunk
    of links at a time, with distances (links, 1) in km, and returns floats (links, width).

    Derivatives reach `own`, `other`, `shared`, the distances and whatever `term` closes over, in forward and in
    reverse mode. Nothing is stored for the backward pass, which visits the links again.
    """
    links, own, other = varying(jax.tree.map(jnp.asarray, (links, own, other)))
    arrays, constants = eqx.partition(varying(shared), eqx.is_array)

    def of_arrays(own: PyTree, other: PyTree, arrays: PyTree, distance: Array) -> Array:
        return term(own, other, eqx.combine(arrays, constants), distance)

    traced = jax.make_jaxpr(of_arrays)(*_one_link(links, own, other, arrays))
    if [(len(each.shape), each.shape[:1]) for each in traced.out_avals] != [(2, (1,))]:
        shapes = ", ".join(str(each.shape) for each in traced.out_avals)
        raise InputError(f"The term of sum_over_links must return one array (links, width). One link gave {shapes}.")
    if any(isinstance(each, jax.core.Tracer) for each in traced.consts):
        # A custom derivative cannot see what a function closes over, so those values become arguments.
        closed_over = varying(list(traced.consts))
        return _sum(functools.partial(_link_by_link, traced.jaxpr), links, own, other, (arrays, closed_over))
    return _sum(of_arrays, links, own, other, arrays)


def max_over_links(term: Term, links: Links, own: PyTree = (), other: PyTree = (), shared: PyTree = ()) -> Array:
    """Like `sum_over_links`, but each column's greatest term, or 0 for a row without links.

    Derivatives are those of the greatest term, and where several are equal, of the first.
    """
    if not jax.tree.leaves(other):
        links = links._replace(node=jnp.arange(len(links.node), dtype=jnp.int32))
    number = jnp.arange(len([*jax.tree.leaves(other), links.node][0]), dtype=jnp.int32)[:, None]

    def if_greatest(own: tuple, other: tuple, shared: PyTree, distance: Array) -> Array:
        return jnp.where(own[1] == other[1], term(own[0], other[0], shared, distance), 0)

    winner = _greatest(term, links, own, other, shared)[1]
    return sum_over_links(if_greatest, links, (own, winner), (other, number), shared)


def softmax_over_links(
    score: Term, term: Term, links: Links, own: PyTree = (), other: PyTree = (), shared: PyTree = ()
) -> Array:
    """Like `sum_over_links`, with each row's terms weighted by the softmax of their `score`, as in attention.

    `score` takes the same arguments as `term`, and returns one column or as many as that. A row without links gets 0.
    """

    def weighted(own: tuple, other: PyTree, shared: PyTree, distance: Array) -> Array:
        # Padding may score above the row's real links.
        excess = score(own[0], other, shared, distance) - own[1]
        weight = jnp.exp(jnp.where(excess < 1, excess, 0))
        return jnp.concatenate(jnp.broadcast_arrays(weight * term(own[0], other, shared, distance), weight), axis=1)

    peak = _greatest(score, links, own, other, shared)[0]
    total, weight = jnp.split(sum_over_links(weighted, links, (own, peak), other, shared), 2, axis=1)
    return total / jnp.where(weight > 0, weight, 1)


def _greatest(term: Term, links: Links, own: PyTree, other: PyTree, shared: PyTree) -> tuple[Array, Array]:
    """Each row's greatest terms, without derivatives, and the nodes that they come from."""
    links, own, other = lax.stop_gradient(jax.tree.map(jnp.asarray, (links, own, other)))
    shared = jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, shared)

    def step(best: tuple[Array, Array], tile_own: PyTree, node: Array, distance: Array) -> tuple[Array, Array]:
        values = term(tile_own, _at(other, node), shared, distance[:, None])
        is_greater = jnp.isfinite(distance)[:, None] & ((values > best[0]) | jnp.isnan(values))
        return jnp.where(is_greater, values, best[0]), jnp.where(is_greater, node[:, None], best[1])

    zeros = _zeros(lambda own, other, _, distance: term(own, other, shared, distance), links, own, other, ())
    nothing = zeros - jnp.inf, jnp.full(zeros.shape, -1, links.node.dtype)
    return lax.stop_gradient(fold_links(links, step, nothing, own))


def _link_by_link(program: Jaxpr, own: PyTree, other: PyTree, shared: tuple[PyTree, list], distance: Array) -> Array:
    """Run a term that was traced for one link. `shared` has its arguments and then the values it closed over."""
    arrays, closed_over = shared

    def of_link(*link: PyTree) -> Array:
        own, other, distance = jax.tree.map(lambda array: array[None], link)
        return jaxpr_as_fun(ClosedJaxpr(program, closed_over))(*jax.tree.leaves((own, other, arrays, distance)))[0][0]

    return jax.vmap(of_link)(own, other, distance)


def linked_nodes(links: Links, nodes: int) -> Array:
    """Whether any link leads to each of the `nodes`."""

    def mark(seen: Array, row: Array, node: Array, entry: Array, distance: Array, real: Array) -> Array:
        return seen.at[node].max(real[:, 0])

    return _visit(links, 1, mark, jnp.zeros(nodes, bool))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum(term: Term, links: Links, own: PyTree, other: PyTree, shared: PyTree) -> Array:
    def add(total: Array, tile_own: PyTree, node: Array, distance: Array) -> Array:
        real = jnp.isfinite(distance)[:, None]
        values = term(tile_own, _at(other, node), shared, jnp.where(real, distance[:, None], 1))
        return total + jnp.where(real, values, 0)

    return fold_links(links, add, _zeros(term, links, own, other, shared), own)


@functools.partial(_sum.defjvp, symbolic_zeros=True)
def _(term: Term, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Only the inputs that are being differentiated cost anything: tuning a policy leaves the distances out."""
    arrays, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = [number for number, change in enumerate(changes) if is_moving(change)]

    def with_changed(fixed: Sequence[Array], changed: Sequence[Array]) -> tuple:
        replaced = dict(zip(moving, changed, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(number, array) for number, array in enumerate(fixed)])

    def push(fixed: Sequence[Array], changes: Sequence[Array]) -> list[Array]:
        def total(*changed: Array) -> Array:
            return _sum_in_chunks(term, *with_changed(fixed, changed))

        return [jax.jvp(total, tuple(fixed[number] for number in moving), tuple(changes))[1]]

    def pull(fixed: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
        is_wanted = jax.tree.unflatten(structure, [number in moving for number in range(len(fixed))])
        return _pull_back(term, jax.tree.unflatten(structure, fixed), is_wanted, cotangents[0])

    value = _sum_in_chunks(term, *primals)
    return value, linear_map(push, pull, arrays, [changes[number] for number in moving], [value])[0]


def _sum_in_chunks(term: Term, links: Links, own: PyTree, other: PyTree, shared: PyTree) -> Array:
    """The same sum over flat chunks of links, in which one long row slows no other."""

    def add(total: Array, row: Array, node: Array, entry: Array, distance: Array, real: Array) -> Array:
        values = term(_at(own, row), _at(other, node), shared, distance)
        return total.at[row].add(jnp.where(real, values, 0), mode="clip")

    zeros = _zeros(term, links, own, other, shared)
    return _visit(links, zeros.shape[1], add, zeros)


def _pull_back(term: Term, inputs: tuple, is_wanted: tuple, cotangent: Array) -> list[Array]:
    """The gradient in each wanted leaf of `inputs`, which are the links, `own`, `other` and `shared`."""
    links, own, other, shared = inputs

    def wanted(tree: PyTree, flags: PyTree) -> list:
        return [leaf for leaf, flag in zip(jax.tree.leaves(tree), jax.tree.leaves(flags), strict=True) if flag]

    flags = (is_wanted[0].distance, *is_wanted[1:])
    groups = (links.distance, own, other, shared)

    def add(totals: list, row: Array, node: Array, entry: Array, distance: Array, real: Array) -> list:
        chunk = (distance, _at(own, row), _at(other, node), shared)
        leaves, structure = jax.tree.flatten(chunk)

        def of_wanted(by_group: list[list[Array]]) -> Array:
            given = iter(jax.tree.leaves(by_group))
            merged = [next(given) if flag else leaf for leaf, flag in zip(leaves, jax.tree.leaves(flags), strict=True)]
            distance, *others = jax.tree.unflatten(structure, merged)
            return term(others[0], others[1], others[2], distance)

        _, pull = jax.vjp(of_wanted, list(map(wanted, chunk, flags)))
        by_distance, by_own, by_other, by_shared = pull(jnp.where(real, rows_at(cotangent, row), 0))[0]
        return [
            _add_at(totals[0], entry, [each[:, 0] for each in by_distance]),
            _add_at(totals[1], row, by_own),
            _add_at(totals[2], node, by_other),
            jax.tree.map(jnp.add, totals[3], by_shared),
        ]

    zeros = jax.tree.map(jnp.zeros_like, list(map(wanted, groups, flags)))
    return jax.tree.leaves(_visit(links, cotangent.shape[1], add, zeros))


def _visit(links: Links, width: int, step: Callable[..., Tree], initial: Tree) -> Tree:
    """Fold `step(value, row, node, entry, distance, real)` over chunks of links; `real` is false for padding."""
    size = min(links.distance.shape[0], 1 + device().link_chunk // max(width, 64))
    ends = jnp.cumsum(links.length, dtype=jnp.int32)

    def chunk(links: Links, ends: Array, first: Array) -> tuple[Array, ...]:
        link = first + jnp.arange(size, dtype=jnp.int32)
        row = jnp.minimum(jnp.searchsorted(ends, link, side="right"), ends.shape[0] - 1)
        entry = link + rows_at(links.start + links.length - ends, row)
        distance = rows_at(links.distance, entry)
        real = (link < ends[-1]) & jnp.isfinite(distance)
        # Padding gets a distance of 1, at which a term such as a power law and its derivative are finite.
        return row, rows_at(links.node, entry), entry, jnp.where(real, distance, 1)[:, None], real[:, None]

    def advance(state: tuple) -> tuple:
        first, value = state
        # Fused, the indices would be worked out again for every column.
        return first + size, step(value, *unfused(chunk, links, ends, first))

    first = jnp.zeros((), jnp.int32), initial
    if size == len(links.distance):
        return forward_mode_only(advance(first)[1], _SECOND_ORDER)
    total = in_step(ends[-1])
    return forward_mode_only(lax.while_loop(lambda state: state[0] < total, advance, varying(first))[1], _SECOND_ORDER)


def _one_link(links: Links, own: PyTree, other: PyTree, shared: PyTree) -> tuple:
    def first(array: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((1, *array.shape[1:]), array.dtype)

    return *jax.tree.map(first, (own, other)), shared, jax.ShapeDtypeStruct((1, 1), links.distance.dtype)


def _zeros(term: Term, links: Links, own: PyTree, other: PyTree, shared: PyTree) -> Array:
    result = jax.eval_shape(term, *_one_link(links, own, other, shared))
    return jnp.zeros((links.length.shape[0], result.shape[1]), result.dtype)


def _at(tree: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda array: rows_at(array, index), tree)


def _add_at(totals: Tree, index: Array, values: Tree) -> Tree:
    return jax.tree.map(lambda total, value: total.at[index].add(value, mode="clip"), totals, values)
