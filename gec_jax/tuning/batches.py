"""Numbered batches of realizations, spread over every device, and the gradient on each."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from gec_jax.network import Survey
from gec_jax.simulation import devices
from gec_jax.simulation.layout import Layout, Realization
from gec_jax.simulation.scenario import Scenario
from gec_jax.simulation.stream import Purpose, draw_chunk, realization_keys
from gec_jax.tuning.objective import Objective
from gec_jax.tuning.space import Point

# Neighbour lists are built this much farther than needed, so that marks can grow without a new compilation.
_ROOM_TO_GROW = 1.5


class Query(NamedTuple):
    """Where to take the gradient of `weights` · (cost, worth), with neighbours up to `reach` km."""

    point: Point
    weights: Any
    heat: Any
    reach: Any


class Batch(NamedTuple):
    """Realizations and their numbers, on the devices. Any beyond the batch's size only fill the devices evenly."""

    numbers: Array
    drawn: Realization


def loss(fixed: tuple[Objective, Array], query: Query, one: Batch) -> tuple[Array, Array]:
    """The loss on one realization, and its cost and worth."""
    objective, (seed, purpose) = fixed
    network = one.drawn.network
    network = network._replace(neighbours=network.neighbours.within(query.reach), reach=query.reach)
    key = realization_keys(seed, purpose, one.numbers)[1]
    figures = objective(query.point, key, one.drawn._replace(network=network), query.heat)
    return (query.weights * figures).sum(), figures


def gradient_chunk(shared: tuple[tuple[Objective, Array], Query], batch: Batch) -> tuple[Point, Array]:
    fixed, query = shared
    gradient = jax.grad(lambda point, one: loss(fixed, query._replace(point=point), one), has_aux=True)
    return devices.map_realizations(lambda one: gradient(query.point, one), batch)


class Batches:
    """Batch b holds realizations b × `size` onwards of the tuning stream, whatever the number of devices."""

    def __init__(self, scenario: Scenario, survey: Survey, objective: Objective, seed: int, size: int) -> None:
        self.size = size
        self.fixed = devices.replicate((objective, np.array([seed, Purpose.TUNE], np.uint32)))
        self._scenario, self._popularity = scenario, survey.popularity
        self._built_reach = 0.0
        self._layouts: tuple[Layout, Layout] | None = None

    def make_room(self, reach: float) -> None:
        """See that neighbour lists hold every pair within `reach` km."""
        if min(reach, self._scenario.diameter) > self._built_reach:
            self._built_reach, self._layouts = min(_ROOM_TO_GROW * reach, self._scenario.diameter), None

    def draw(self, number: int) -> Batch:
        """If a buffer fills, it is regrown and the same realizations are drawn again."""
        padded = np.minimum(np.arange(self.size + -self.size % jax.device_count()), self.size - 1)
        numbers = devices.split((number * self.size + padded).astype(np.uint32))
        while True:
            if self._layouts is None:
                layout = self._scenario.layout(self._built_reach, 0, self._popularity, headroom=1.15)
                self._layouts = layout, devices.replicate(layout)
            drawn = devices.sharded(draw_chunk, quick=True)((self._layouts[1], self.fixed[1]), numbers)
            shortfall = self._layouts[0].shortfall(devices.fetch(drawn.needed))
            if not shortfall:
                return Batch(numbers, drawn)
            self._scenario.grow(self._built_reach, 0, shortfall)
            self._layouts = None

    def gradient(self, query: Query, batch: Batch) -> tuple[Point, NDArray[np.float64]]:
        """The mean gradient, and each realization's cost and worth: (size, 2). Sums are in the batch's order."""
        results = devices.fetch(devices.sharded(gradient_chunk)((self.fixed, devices.replicate(query)), batch))
        gradients, figures = jax.tree.map(lambda array: np.asarray(array[: self.size], float), results)
        return {name: values.mean(axis=0) for name, values in gradients.items()}, figures
