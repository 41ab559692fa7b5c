"""Numbered batches of realizations, spread over every device, and the gradient on each."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from gec_jax.simulation import devices
from gec_jax.simulation.compiling import Care
from gec_jax.simulation.layout import Offer, Parts
from gec_jax.simulation.scenario import Needs
from gec_jax.simulation.steps import Keys, as_key
from gec_jax.simulation.stream import Purpose, Streams
from gec_jax.tuning.objective import Objective
from gec_jax.tuning.space import Point

# Lists are built to the next of these steps in area, so that marks can move a little without new ones.
_REACH_STEP = 2**0.5
_RUN = 32


class Query(NamedTuple):
    """Where to take the gradient of `weights` · (cost, worth), with neighbours up to `reach` km."""

    point: Point
    weights: Any
    heat: Any
    reach: Any


class Batch(NamedTuple):
    """Realizations and their keys, on the devices. Any beyond the batch's size only fill the devices evenly."""

    key: Array
    drawn: Parts
    fixed: Parts


class Task(NamedTuple):
    objective: Objective
    offer: Offer


def loss(task: Task, query: Query, one: Batch) -> tuple[Array, Array]:
    """The loss on one realization, and its cost and worth."""
    drawn = one.drawn.joined(one.fixed).realization(task.offer, query.reach)
    figures = task.objective(query.point, as_key(one.key), drawn, query.heat)
    return (query.weights * figures).sum(), figures


def gradient_chunk(shared: tuple[Task, Query, Parts], batch: tuple[Array, Parts]) -> tuple[Point, Array]:
    task, query, fixed = shared
    gradient = jax.grad(lambda point, one: loss(task, query._replace(point=point), one), has_aux=True)
    return devices.map_realizations(lambda one: gradient(query.point, Batch(*one, fixed)), batch)


class Batches:
    """Batch b holds realizations b × `size` onwards of the tuning stream, whatever the number of devices."""

    def __init__(self, streams: Streams, offer: Offer, objective: Objective, size: int) -> None:
        self.size, self._streams = size, streams
        self.task: Task = devices.replicate(Task(objective, offer))
        self._next, self._coming = (Needs(), -1), iter(list[tuple[Keys, Parts]]())

    def draw(self, number: int, reach: float) -> Batch:
        """With neighbours up to `reach` km."""
        scenario, first = self._streams.scenario, number * self.size
        needs = Needs(max(min(scenario.reach_class(reach, 4, _REACH_STEP), scenario.diameter), 1e-9))
        drawn = list(itertools.islice(self._coming, self.size)) if self._next == (needs, number) else []
        # A buffer that has grown on the way leaves realizations of two shapes, and they are drawn again.
        while len(drawn) < self.size or len({str(jax.tree.map(np.shape, each)) for each in (drawn[0], drawn[-1])}) > 1:
            self._coming = self._streams.keyed(needs, Purpose.TUNE, first, first + _RUN * self.size)
            drawn = list(itertools.islice(self._coming, self.size))
        self._next = needs, number + 1
        drawn += drawn[-1:] * (-self.size % jax.device_count())
        keys, parts = jax.tree.map(lambda *leaves: devices.split(np.stack(leaves)), *drawn)
        return Batch(keys.policy, parts, self._streams.fixed(self._streams.layout(needs)))

    def gradient(self, query: Query, batch: Batch) -> tuple[Point, NDArray[np.float64]]:
        """The mean gradient, and each realization's cost and worth: (size, 2). Sums are in the batch's order."""
        shared = self.task, devices.replicate(query), batch.fixed
        results = devices.fetch(devices.sharded(gradient_chunk, Care.SOME)(shared, batch[:2]))
        gradients, figures = jax.tree.map(lambda array: np.asarray(array[: self.size], float), results)
        return {name: values.mean(axis=0) for name, values in gradients.items()}, figures
