"""Derivatives that JAX cannot work out by itself, and clear errors where there is none."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike

from gec_jax.core.errors import InputError

Tree = TypeVar("Tree")
# From the fixed arrays and a list of arrays to a list of arrays, linearly in the latter.
Linear = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]


def fail_if(value: Tree, is_wrong: ArrayLike, message: str) -> Tree:
    """`value`, unless `is_wrong`: that raises `InputError` at once, or if it is traced, an error at run time."""
    if isinstance(is_wrong, jax.core.Tracer):
        return eqx.error_if(value, is_wrong, message)
    if is_wrong:
        raise InputError(message)
    return value


def without_gradient(value: Array, causes: Any, message: str) -> Array:
    """`value`, declared to jump when the floats in `causes` change. A derivative that passes through that raises."""
    return _without_gradient(message, value, causes)


def forward_mode_only(tree: Tree, message: str) -> Tree:
    """The same arrays, but reverse-mode differentiation through them raises with the `message`."""
    return jax.tree.map(lambda leaf: _forward_mode_only(message, leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def is_moving(tangent: Any) -> bool:
    """Whether a tangent of a `custom_jvp` rule with symbolic zeros may be other than zero."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def linear_map(
    forward: Linear, transpose: Linear, fixed: Sequence[Array], tangents: Sequence[Array], like: Sequence[Array]
) -> Sequence[Array]:
    """`forward(fixed, tangents)`, with results shaped `like` those arrays, for use in a `custom_jvp` rule.

    Reverse mode runs `transpose(fixed, cotangents)` in its place. So one rule serves both modes, where `custom_vjp`
    would rule out forward mode. Each function is traced only if its mode is used, and may close over no traced value.
    """
    shapes = tuple((jnp.shape(each), jnp.result_type(each)) for each in like)
    return _linear_map.bind(*fixed, *tangents, forward=forward, transpose=transpose, fixed=len(fixed), shapes=shapes)


def _raise(message: str, fixed: Sequence[Array], linear: Sequence[Array]) -> NoReturn:
    raise InputError(message)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_gradient(message: str, value: Array, causes: Any) -> Array:
    return value


@functools.partial(_without_gradient.defjvp, symbolic_zeros=True)
def _(message: str, primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    value = _without_gradient(message, *primals)
    if not any(map(is_moving, jax.tree.leaves(tangents[1]))):
        return value, tangents[0]
    # The error waits until the derivative is used, since a loss may report an exact figure beside a smooth one.
    refuse = functools.partial(_raise, message)
    moving = list(filter(is_moving, jax.tree.leaves(tangents[1])))
    change = linear_map(refuse, refuse, [], moving, [value])[0]
    return value, change + tangents[0] if is_moving(tangents[0]) else change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _forward_mode_only(message: str, value: Array) -> Array:
    return value


@_forward_mode_only.defjvp
def _(message: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    change = linear_map(lambda fixed, same: same, functools.partial(_raise, message), [], tangents, primals)[0]
    return _forward_mode_only(message, *primals), change


_linear_map = Primitive("linear_map")
_linear_map.multiple_results = True


@_linear_map.def_impl
def _evaluate(*arrays: Array, forward: Linear, fixed: int, **unused: Any) -> list[Array]:
    return list(forward(arrays[:fixed], arrays[fixed:]))


@_linear_map.def_abstract_eval
def _result_shapes(*arrays: Any, shapes: tuple, **unused: Any) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(shape, dtype) for shape, dtype in shapes]


def _transposed(cotangents: list, *arrays: Any, transpose: Linear, fixed: int, **unused: Any) -> list[Array | None]:
    if all(type(each) is ad.Zero for each in cotangents):
        return [None] * len(arrays)
    pulled = transpose(arrays[:fixed], [ad.instantiate_zeros(each) for each in cotangents])
    wanted = map(ad.is_undefined_primal, arrays[fixed:])
    return [None] * fixed + [each if is_wanted else None for each, is_wanted in zip(pulled, wanted, strict=True)]


def _batched(
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    *,
    forward: Linear,
    transpose: Linear,
    fixed: int,
    shapes: tuple,
) -> tuple[Sequence[Array], list[int]]:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes, strict=True) if axis is not None)
    pairs = zip(arrays[fixed:], axes[fixed:], strict=True)
    tangents = [
        jnp.broadcast_to(array, (size, *jnp.shape(array))) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in pairs
    ]

    def mapped(function: Linear) -> Linear:
        return lambda given, linear: jax.vmap(function, (list(axes[:fixed]), 0))(list(given), list(linear))

    results = _linear_map.bind(
        *arrays[:fixed],
        *tangents,
        forward=mapped(forward),
        transpose=mapped(transpose),
        fixed=fixed,
        shapes=tuple(((size, *shape), dtype) for shape, dtype in shapes),
    )
    return results, [0] * len(results)


def _second_derivative(primals: Sequence[Array], tangents: Sequence[Any], **parameters: Any) -> tuple[list, list]:
    changes = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_evaluate, **parameters), tuple(primals), changes)


ad.primitive_transposes[_linear_map] = _transposed
ad.primitive_jvps[_linear_map] = _second_derivative
batching.primitive_batchers[_linear_map] = _batched
mlir.register_lowering(_linear_map, mlir.lower_fun(_evaluate, multiple_results=True))
