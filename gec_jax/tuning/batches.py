"""Numbered batches of realizations, spread over every device, and the gradient on each."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike
from numpy.typing import NDArray

from gec_jax.core.sample import CatalogueArrays, Parts
from gec_jax.core.xla import map_realizations
from gec_jax.engine import devices
from gec_jax.engine.compiling import OptimizationLevel
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.steps import as_key
from gec_jax.engine.stream import Purpose, Streams
from gec_jax.tuning.objective import Objective
from gec_jax.tuning.parametrization import Parameters

# Lists are built to the next of these steps in area, so that marks can move a little without new ones.
_REACH_STEP = 2**0.5


class Query(NamedTuple):
    """Where to take the gradient of `weights` · (cost, utility), with neighbours up to `reach` km."""

    parameters: Parameters
    weights: ArrayLike
    cooling: ArrayLike
    reach: ArrayLike


class Realizations(NamedTuple):
    """A batch and its keys, on the devices. Any realizations beyond the batch's size only fill the devices evenly."""

    key: Array
    drawn: Parts
    fixed: Parts


class Problem(NamedTuple):
    objective: Objective
    catalogue: CatalogueArrays


def lagrangian(problem: Problem, query: Query, one: Realizations) -> tuple[Array, Array]:
    """Its value on one realization, and the cost and utility there."""
    drawn = one.drawn.joined(one.fixed).realization(problem.catalogue, jnp.asarray(query.reach))
    figures = problem.objective(query.parameters, as_key(one.key), drawn, query.cooling)
    return jnp.sum(query.weights * figures), figures


def gradient_chunk(shared: tuple[Problem, Query, Parts], batch: tuple[Array, Parts]) -> tuple[Parameters, Array]:
    problem, query, fixed = shared

    def at(parameters: Parameters, one: tuple[Array, Parts]) -> tuple[Array, Array]:
        return lagrangian(problem, query._replace(parameters=parameters), Realizations(*one, fixed))

    return map_realizations(functools.partial(jax.grad(at, has_aux=True), query.parameters), batch)


def sequential_gradients(shared: tuple[Problem, Query, Parts], batch: tuple[Array, Parts]) -> tuple[Parameters, Array]:
    """`gradient_chunk` in the memory of one realization."""
    results = lax.map(functools.partial(gradient_chunk, shared), jax.tree.map(lambda array: array[:, None], batch))
    return jax.tree.map(lambda array: array[:, 0], results)


class Batches:
    """Batch b holds realizations b × `size` onwards of the tuning stream, whatever the number of devices.

    `needs` says what the policy needs besides its neighbours.
    """

    def __init__(self, streams: Streams, problem: Problem, needs: Needs, size: int) -> None:
        self.size = size
        self.problem: Problem = devices.replicate(problem)
        self._streams, self._needs = streams, needs
        self._is_short_of_memory = False

    def draw(self, number: int, reach: float) -> Realizations:
        """With neighbours up to at least `reach` km."""
        scenario = self._streams.scenario
        reach = max(min(scenario.reach_class(reach, 4, _REACH_STEP), scenario.diameter), 1e-9)
        padded = np.minimum(np.arange(self.size + -self.size % jax.device_count()), self.size - 1)
        numbers = (number * self.size + padded).astype(np.uint32)
        keys, drawn, fixed = self._streams.on_devices(self._needs._replace(reach=reach), Purpose.TUNE, numbers)
        return Realizations(keys.policy, drawn, fixed)

    def gradient(self, query: Query, batch: Realizations) -> tuple[Parameters, NDArray[np.float64]]:
        """The mean gradient, and each realization's cost and utility: (size, 2). Sums are in the batch's order."""
        shared = self.problem, devices.replicate(query), batch.fixed
        if not self._is_short_of_memory:
            try:
                program = devices.sharded(gradient_chunk, OptimizationLevel.SOME)
                results = devices.fetch(program.if_it_fits(shared, batch[:2]))
            except Exception as error:
                if not devices.is_out_of_memory(error):
                    raise
                self._is_short_of_memory = True
        if self._is_short_of_memory:
            results = devices.fetch(devices.sharded(sequential_gradients, OptimizationLevel.SOME)(shared, batch[:2]))
        gradients, figures = jax.tree.map(lambda array: np.asarray(array[: self.size], float), results)
        return {name: values.mean(axis=0) for name, values in gradients.items()}, figures
