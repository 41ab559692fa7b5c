"""Derivatives that JAX cannot work out by itself, and clear errors where there is none."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Float, PyTree

from gec_jax.core.errors import InputError

Tree = TypeVar("Tree")
# From the fixed arrays and a list of arrays to a list of arrays, linearly in the latter.
Linear = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]

# In km². The second derivative of its root still fits float32.
_LEAST_SQUARE = 1e-20
is_descending = ContextVar("is_descending", default=False)


def fail_if(value: Tree, is_wrong: ArrayLike, message: str) -> Tree:
    """`value`, unless `is_wrong`: that raises `InputError` at once, or if it is traced, an error at run time.

    A program from `jax.export` cannot raise. There, every float of the value becomes NaN, and every other entry 0.
    """
    if not isinstance(is_wrong, jax.core.Tracer):
        if is_wrong:
            raise InputError(message)
        return value
    failed = _failure.bind(is_wrong.any(), message=message)

    def spoiled(leaf: Array) -> Array:
        return jnp.where(failed, jnp.nan if eqx.is_inexact_array(leaf) else jnp.zeros_like(leaf), leaf)

    return jax.tree.map(lambda leaf: spoiled(leaf) if eqx.is_array(leaf) else leaf, value)


def without_gradient(value: Array, causes: PyTree, message: str, when: ArrayLike | None = None) -> Array:
    """`value`, declared to jump when the floats in `causes` change. A derivative that passes through that raises.

    It may jump only `when` something holds, which can be traced. Booleans have no derivative that could be passed on,
    so they raise as soon as a cause is differentiated.
    """
    causes = [leaf for leaf in jax.tree.leaves(causes) if isinstance(leaf, jax.core.Tracer)]
    is_traced = isinstance(when, jax.core.Tracer)
    if not causes or (when is not None and (is_descending.get() or not (is_traced or when))):
        return value
    return _without_gradient(message, *varying((value, causes)), [when] if is_traced else [])


@contextmanager
def descending() -> Iterator[None]:
    """Leave out each `without_gradient` that has a condition, since a check at run time would slow every step.

    A descent keeps its temperature above 0, and at the other edges it needs only a direction.
    """
    token = is_descending.set(True)
    try:
        yield
    finally:
        is_descending.reset(token)


@jax.custom_jvp
def lifted(value: Array, floor: Array) -> Array:
    """`value`, but raised to the `floor` while it is being differentiated.

    A smooth function of its square root then has its true slope at 0, where the chain rule gives 0 × ∞.
    """
    return value


@functools.partial(lifted.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    value, floor = primals
    if not is_moving(tangents[0]):
        return lifted(value, floor), tangents[0]
    return value + lax.stop_gradient(jnp.maximum(floor - value, 0)), tangents[0]


def safe_sqrt(value: Array) -> Array:
    """A square root whose gradient at zero is zero instead of infinite."""
    positive = value > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, value, 1)), 0)


def length(gap: Float[Array, "*points 2"]) -> Float[Array, "*points"]:
    """Of each vector. At 0 its gradient is 0, the mean over directions, and a smooth function of it has its Hessian."""
    return safe_sqrt(lifted(jnp.sum(gap * gap, axis=-1), jnp.asarray(_LEAST_SQUARE, gap.dtype)))


def at_temperature_0(value: Array, causes: PyTree, temperature: ArrayLike) -> Array:
    """`value`, from a smoothed rule that moves in steps at temperature 0. There, a gradient in the `causes` raises."""
    message = "At temperature 0 this rule is the exact one, which has no gradient. Give a temperature above 0."
    return without_gradient(value, causes, message, temperature == 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def only_once(value: Array, message: str) -> Array:
    """`value`, whose first derivative is right though its second would not be. That raises."""
    return value


@only_once.defjvp
def _(message: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    def same(fixed: Sequence[Array], linear: Sequence[Array]) -> list[Array]:
        return [linear[0] * without_gradient(jnp.ones_like(fixed[0]), fixed, message)]

    return primals[0], linear_map(same, same, primals, tangents, primals)[0]


def varying(tree: Tree) -> Tree:
    """The same arrays, marked as differing between devices. Under `jax.shard_map`, a loop must start from such."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    is_any_device = lax.axis_index(axes) >= 0 if axes else None
    # Where `shard_map` does not track such marks, as in the engine, there is nothing to do.
    if is_any_device is None or jax.typeof(is_any_device) == jax.typeof(jnp.zeros((), bool)):
        return tree
    return jax.tree.map(lambda leaf: lax.select(is_any_device, leaf, leaf) if eqx.is_array(leaf) else leaf, tree)


def forward_mode_only(tree: Tree, message: str) -> Tree:
    """The same arrays, but reverse-mode differentiation through them raises with the `message`."""
    return jax.tree.map(lambda leaf: _forward_mode_only(message, leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def is_moving(tangent: Array | SymbolicZero) -> bool:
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
def _without_gradient(message: str, value: Array, causes: list[Array], when: list[Array]) -> Array:
    return value


@functools.partial(_without_gradient.defjvp, symbolic_zeros=True)
def _(message: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, moving = _without_gradient(message, *primals), list(filter(is_moving, tangents[1]))
    if not moving:
        return value, tangents[0]
    if not eqx.is_inexact_array(value):
        raise InputError(message)

    def refusal(results: Sequence[Array]) -> Linear:
        shapes = [(each.shape, each.dtype) for each in results]

        def refuse(when: Sequence[Array], linear: Sequence[Array]) -> list[Array]:
            return fail_if(varying([jnp.zeros(*each) for each in shapes]), when[0] if when else True, message)

        return refuse

    # The error waits until the derivative is used, since a loss may report an exact figure beside a smooth one.
    change = linear_map(refusal([value]), refusal(moving), primals[2], moving, [value])[0]
    return value, change + tangents[0] if is_moving(tangents[0]) else change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _forward_mode_only(message: str, value: Array) -> Array:
    return value


@_forward_mode_only.defjvp
def _(message: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    change = linear_map(lambda fixed, same: same, functools.partial(_raise, message), [], tangents, primals)[0]
    return _forward_mode_only(message, *primals), change


def _check(is_wrong: Array, *, message: str) -> Array:
    return fail_if(is_wrong, np.any(is_wrong), message)


def _lower_check(
    context: mlir.LoweringRuleContext, is_wrong: mlir.ir.Value, *, message: str
) -> Sequence[mlir.ir.Value]:
    def on_host(flags: Array) -> Array:
        raising = functools.partial(_check, message=message)
        result = jax.ShapeDtypeStruct(flags.shape, flags.dtype)
        return lax.cond(flags, lambda: varying(jax.pure_callback(raising, result, flags)), lambda: varying(flags))

    if context.module_context.lowering_parameters.for_export:
        return [is_wrong]
    return mlir.lower_fun(on_host, multiple_results=False)(context, is_wrong)


# It passes on booleans, and raises if any is true. `equinox.error_if` works under neither `shard_map` nor `export`.
_failure = Primitive("failure")
_failure.def_impl(_check)
_failure.def_abstract_eval(lambda is_wrong, message: is_wrong)
# One flag serves a whole batch. Otherwise what its members share, such as a reach, would be copied for each.
batching.primitive_batchers[_failure] = lambda flags, _, **named: (_failure.bind(flags[0].any(), **named), None)
mlir.register_lowering(_failure, _lower_check)

_linear_map = Primitive("linear_map")
_linear_map.multiple_results = True


@_linear_map.def_impl
def _evaluate(*arrays: Array, forward: Linear, fixed: int, **unused: object) -> list[Array]:
    return list(forward(arrays[:fixed], arrays[fixed:]))


@_linear_map.def_abstract_eval
def _result_shapes(*arrays: jax.core.ShapedArray, shapes: tuple, **unused: object) -> list[jax.core.ShapedArray]:
    # Under `shard_map`, results differ between the same devices as the tangents do.
    like, whole = arrays[-1], arrays[-1].sharding.update(spec=jax.sharding.PartitionSpec())
    return [like.update(shape=shape, dtype=dtype, weak_type=False, sharding=whole) for shape, dtype in shapes]


def _transposed(
    cotangents: list, *arrays: Array, transpose: Linear, fixed: int, **unused: object
) -> list[Array | None]:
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


def _second_derivative(primals: Sequence[Array], tangents: Sequence[Array], **parameters: Any) -> tuple[list, list]:
    changes = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_evaluate, **parameters), tuple(primals), changes)


ad.primitive_transposes[_linear_map] = _transposed
ad.primitive_jvps[_linear_map] = _second_derivative
batching.primitive_batchers[_linear_map] = _batched
mlir.register_lowering(_linear_map, mlir.lower_fun(_evaluate, multiple_results=True))
