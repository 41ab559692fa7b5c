"""One update by an Optax optimiser."""

import functools
from collections.abc import Callable

import jax
import numpy as np
import optax

from gec_jax.engine import devices
from gec_jax.engine.compiling import Care, compiler_options
from gec_jax.settings.errors import InputError
from gec_jax.tuning.batches import Batch, Batches, Query, Task, loss
from gec_jax.tuning.space import Point

_LEARNING_RATE = 0.03
_ADAM = optax.adam(1.0, b1=0.5, b2=0.98, eps=1e-12)


class Updates:
    """The state of `optimizer`. Without one, it is Adam with a rate that falls to zero over the `steps`."""

    def __init__(self, optimizer: optax.GradientTransformation | None, point: Point, steps: int) -> None:
        self._scheduled, self._steps = optimizer is None, steps
        self._optimizer = _ADAM if optimizer is None else optimizer
        # Adam on a few hundred numbers takes no time, but a user's optimiser may run the whole loss.
        options = compiler_options(Care.LEAST if optimizer is None else Care.SOME)
        self._update = _compiled_update(tuple((options or {}).items()))
        self._state = jax.device_get(jax.jit(self._optimizer.init, compiler_options=options)(point))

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
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer is {optimizer!r:.60}. Give an Optax optimiser, such as optax.adam(0.02).")


@functools.cache
def _compiled_update(options: tuple) -> Callable[..., tuple[Point, optax.OptState]]:
    return jax.jit(_update, static_argnums=(0, 1), compiler_options=dict(options) or None)


def _update(
    optimizer: optax.GradientTransformation,
    size: int,
    state: optax.OptState,
    query: Query,
    gradient: Point,
    value: float,
    task: Task,
    batch: Batch,
) -> tuple[Point, optax.OptState]:
    def loss_at(point: Point) -> jax.Array:
        """Traced only by an optimiser that searches along a line."""
        moved = query._replace(point=point)
        losses = devices.map_realizations(
            lambda one: loss(task, moved, Batch(one[0], one[1], batch.fixed))[0], batch[:2]
        )
        return losses[:size].mean()

    update = optax.with_extra_args_support(optimizer).update
    return update(gradient, state, query.point, value=value, grad=gradient, value_fn=loss_at)
