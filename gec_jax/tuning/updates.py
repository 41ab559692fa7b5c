"""One update by an Optax optimiser."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
import numpy as np
import optax

from gec_jax.engine import devices
from gec_jax.engine.compiling import OptimizationLevel, compiler_options
from gec_jax.settings.errors import InputError
from gec_jax.tuning.batches import Batch, Batches, Query, Task, loss
from gec_jax.tuning.space import Point

_LEARNING_RATE = 0.03
_ADAM = optax.adam(1.0, b1=0.5, b2=0.98, eps=1e-12)


class State(NamedTuple):
    """The optimiser's `own` state, and the `slow` parameters of `optax.lookahead`."""

    own: optax.OptState
    slow: Point | None


class Updates:
    """The state of `optimizer`. Without one, it is Adam with a rate that falls to zero over the `steps`."""

    def __init__(self, optimizer: optax.GradientTransformation | None, point: Point, steps: int) -> None:
        self._scheduled, self._steps = optimizer is None, steps
        self._optimizer = _ADAM if optimizer is None else optimizer
        # Adam on a few hundred numbers takes no time, but a user's optimiser may run the whole loss.
        options = compiler_options(OptimizationLevel.LEAST if optimizer is None else OptimizationLevel.SOME)
        self._update = _compiled_update(tuple((options or {}).items()))
        start = jax.jit(functools.partial(_start, self._optimizer), compiler_options=options)
        self._state = jax.device_get(start(point))

    def apply(self, step: int, query: Query, gradient: Point, value: float, batches: Batches, batch: Batch) -> Point:
        """The next point, given the `gradient` and the `value` of the loss at `query` on `batch`."""
        inputs = (self._state, query, gradient, value, batches.task, batch)
        change, self._state = jax.device_get(self._update(self._optimizer, batches.size, *inputs))
        rate = _LEARNING_RATE * min(1, 0.2 + step / 10) * (1 - step / self._steps) if self._scheduled else 1
        point = {name: query.point[name] + rate * change[name].astype(float) for name in change}
        if not all(np.isfinite(values).all() for values in point.values()):
            raise InputError(f"The optimizer gave parameters that are not finite at step {step + 1}. Lower its rate.")
        return point


def check_optimizer(optimizer: optax.GradientTransformation | None) -> None:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation | optax.MultiSteps):
        raise InputError(f"optimizer is {optimizer!r:.60}. Give an Optax optimiser, such as optax.adam(0.02).")


@functools.cache
def _compiled_update(options: tuple) -> Callable[..., tuple[Point, State]]:
    return jax.jit(_update, static_argnums=(0, 1), compiler_options=dict(options) or None)


def _start(optimizer: optax.GradientTransformation, point: Point) -> State:
    with _named_if_it_fails(optimizer):
        if _name(optimizer) == "lookahead":
            return State(optimizer.init(optax.LookaheadParams(point, point)), point)
        return State(optimizer.init(point), None)


def _name(optimizer: optax.GradientTransformation) -> str:
    return getattr(optimizer.update, "__qualname__", type(optimizer).__name__).split(".")[0]


@contextmanager
def _named_if_it_fails(optimizer: optax.GradientTransformation) -> Iterator[None]:
    try:
        with jax.numpy_dtype_promotion("standard"):
            yield
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise InputError(
            f"The optimizer ({_name(optimizer)}) cannot be used: {error!s:.200}. It is given the gradient, the "
            "parameters, value, grad, value_fn and obj_fn, and optax.lookahead must be outermost."
        ) from error


def _update(
    optimizer: optax.GradientTransformation,
    size: int,
    state: State,
    query: Query,
    gradient: Point,
    value: float,
    task: Task,
    batch: Batch,
) -> tuple[Point, State]:
    def loss_at(point: Point) -> jax.Array:
        """Traced only by an optimiser that searches along a line or measures curvature."""
        moved = query._replace(point=point)
        losses = devices.map_realizations(
            lambda one: loss(task, moved, Batch(one[0], one[1], batch.fixed))[0], batch[:2]
        )
        return losses[:size].mean()

    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    extras = {"value": value, "grad": gradient, "value_fn": loss_at, "obj_fn": loss_at}
    update = functools.partial(optax.with_extra_args_support(optimizer).update, gradient, state.own, **extras)
    with _named_if_it_fails(optimizer):
        if state.slow is None:
            change, own = update(query.point)
            return change, State(own, None)
        change, own = update(optax.LookaheadParams(query.point, state.slow))
        return change.fast, State(own, optax.apply_updates(state.slow, change.slow))
