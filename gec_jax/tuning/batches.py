"""Numbered batches of realizations, spread over every device, and the gradient on each."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray

from gec_jax.engine import devices
from gec_jax.engine.compiling import OptimizationLevel
from gec_jax.engine.layout import CatalogueArrays, Parts
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.steps import as_key
from gec_jax.engine.stream import Purpose, Streams
from gec_jax.model.demand.tilts import Reals
from gec_jax.tuning.objective import Objective
from gec_jax.tuning.space import Point

# Lists are built to the next of these steps in area, so that marks can move a little without new ones.
_REACH_STEP = 2**0.5


class Query(NamedTuple):
    """Where to take the gradient of `weights` · (cost, worth)."""

    point: Point
    weights: Reals
    heat: Array | float


class Batch(NamedTuple):
    """Realizations and their keys, on the devices. Any beyond the batch's size only fill the devices evenly."""

    key: Array
    drawn: Parts
    fixed: Parts


class Task(NamedTuple):
    objective: Objective
    offer: CatalogueArrays


def loss(task: Task, query: Query, one: Batch) -> tuple[Array, Array]:
    """The loss on one realization, and its cost and worth."""
    drawn = one.drawn.joined(one.fixed).realization(task.offer, None)
    figures = task.objective(query.point, as_key(one.key), drawn, jnp.asarray(query.heat))
    return jnp.sum(query.weights * figures), figures


def gradient_chunk(shared: tuple[Task, Query, Parts], batch: tuple[Array, Parts]) -> tuple[Point, Array]:
    task, query, fixed = shared
    gradient = jax.grad(lambda point, one: loss(task, query._replace(point=point), one), has_aux=True)
    return devices.map_realizations(lambda one: gradient(query.point, Batch(one[0], one[1], fixed)), batch)


def gradients_in_turn(shared: tuple[Task, Query, Parts], batch: tuple[Array, Parts]) -> tuple[Point, Array]:
    """`gradient_chunk` in the memory of one realization."""
    results = lax.map(functools.partial(gradient_chunk, shared), jax.tree.map(lambda array: array[:, None], batch))
    return jax.tree.map(lambda array: array[:, 0], results)


class Batches:
    """Batch b holds realizations b × `size` onwards of the tuning stream, whatever the number of devices."""

    def __init__(self, streams: Streams, offer: CatalogueArrays, objective: Objective, size: int) -> None:
        self.size, self._streams = size, streams
        self._is_short_of_memory = False
        self.task: Task = devices.replicate(Task(objective, offer))

    def draw(self, number: int, reach: float) -> Batch:
        """With neighbours up to `reach` km."""
        scenario = self._streams.scenario
        needs = Needs(max(min(scenario.reach_class(reach, 4, _REACH_STEP), scenario.diameter), 1e-9), rough=True)
        padded = np.minimum(np.arange(self.size + -self.size % jax.device_count()), self.size - 1)
        keys, drawn, fixed = self._streams.on_devices(
            needs, Purpose.TUNE, (number * self.size + padded).astype(np.uint32)
        )
        return Batch(keys.policy, drawn, fixed)

    def gradient(self, query: Query, batch: Batch) -> tuple[Point, NDArray[np.float64]]:
        """The mean gradient, and each realization's cost and worth: (size, 2). Sums are in the batch's order."""
        shared = self.task, devices.replicate(query), batch.fixed
        if not self._is_short_of_memory:
            try:
                results = devices.fetch(
                    devices.sharded(gradient_chunk, OptimizationLevel.SOME).if_it_fits(shared, batch[:2])
                )
            except Exception as error:
                if not devices.is_out_of_memory(error):
                    raise
                self._is_short_of_memory = True
        if self._is_short_of_memory:
            results = devices.fetch(devices.sharded(gradients_in_turn, OptimizationLevel.SOME)(shared, batch[:2]))
        gradients, figures = jax.tree.map(lambda array: np.asarray(array[: self.size], float), results)
        return {name: values.mean(axis=0) for name, values in gradients.items()}, figures
