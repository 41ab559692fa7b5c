"""Many steps of a descent in one compiled call, each on a numbered batch of realizations that all devices share."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from gec_jax.core.network import listed_for
from gec_jax.core.sample import CatalogueArrays, Layout, Needed, Parts
from gec_jax.core.xla import OptimizationLevel, device, map_realizations
from gec_jax.engine import devices
from gec_jax.engine.scenario import Needs
from gec_jax.engine.steps import Keys, as_key, derive_keys
from gec_jax.engine.stream import Purpose, Streams
from gec_jax.tuning.objective import Objective
from gec_jax.tuning.parametrization import Parameters
from gec_jax.tuning.updates import DescentState, Updater

Output = TypeVar("Output")

# Lists are built to the next of these steps in area, so that marks can move a little without new ones.
_REACH_STEP = 2**0.5


class Problem(NamedTuple):
    objective: Objective
    catalogue: CatalogueArrays


class Leg(NamedTuple):
    """So many `steps` from a `state`, with neighbours up to `reach` km. Unless it `moves`, it only takes gradients."""

    updater: Updater
    state: DescentState
    steps: int | np.int32
    reach: float
    moves: bool


class Trail(NamedTuple):
    """For each step: the mean gradient, each realization's cost and utility, and the parameters after the step."""

    gradient: Parameters
    figures: Array
    parameters: Parameters


Shared = tuple[Problem, Layout, Leg, Keys]
# The number of steps that were taken, the state after them, and their trail.
Outcome = tuple[Array, DescentState, Trail]


def lagrangian(problem: Problem, leg: Leg, parameters: Parameters, key: Array, parts: Parts) -> tuple[Array, Array]:
    """Its value on one realization, and the cost and utility there."""
    drawn = parts.realization(problem.catalogue, jnp.asarray(leg.reach))
    drawn = drawn._replace(network=listed_for(problem.objective.parametrization.policy(parameters), drawn.network))
    figures = problem.objective(parameters, as_key(key), drawn, leg.state.cooling)
    return jnp.sum(leg.state.weights * figures), figures


def take_steps(shared: Shared, own_keys: Keys, map_each: Callable = map_realizations) -> tuple[Needed, Outcome]:
    """What the buffers needed and the outcome of a leg, once for each device.

    Keys are by realization and then by step, and `shared` has those of the whole batch. A leg that moves ends early
    after a step that is not finite.
    """
    problem, layout, leg, every_key = shared
    size, most = every_key.policy.shape[:2]

    def draw(keys: Keys, step: Array) -> tuple[tuple[Array, Parts], Needed]:
        def one(data: Array) -> tuple[Parts, Needed]:
            parts, needed = layout.draw(as_key(data))
            return parts.only(*layout.stages), needed

        drawn, needed = map_each(one, keys.stages[:, step])
        return (keys.policy[:, step], drawn), needed

    def on_one(state: DescentState, parameters: Parameters, one: tuple[Array, Parts]) -> tuple[Array, Array]:
        return lagrangian(problem, leg._replace(state=state), parameters, one[0], one[1].joined(layout.fixed))

    def advance(carry: tuple[Array, Array, DescentState, Trail, Needed]) -> tuple:
        step, _, state, trail, most_needed = carry

        def on_batch(parameters: Parameters) -> Array:
            # A line search may differentiate this, so every device works all of it out by itself.
            return map_each(functools.partial(on_one, state, parameters), draw(every_key, step)[0])[0].mean()

        batch, needed = draw(own_keys, step)
        own = map_each(functools.partial(jax.grad(on_one, 1, has_aux=True), state, state.parameters), batch)
        gradients, figures = _of_whole_batch(own, size)
        gradient = {name: each.mean(axis=0) for name, each in gradients.items()}
        state = lax.cond(
            leg.moves, lambda: leg.updater.update(state, gradient, figures.mean(axis=0), on_batch), lambda: state
        )
        latest = Trail(gradient, figures, state.parameters)
        trail = jax.tree.map(lambda rows, row: rows.at[step].set(row), trail, latest)
        most_needed = {name: jnp.maximum(so_far, needed[name].max()) for name, so_far in most_needed.items()}
        has_failed = leg.moves & ~jnp.isfinite(ravel_pytree(latest)[0]).all()
        return step + 1, has_failed, state, trail, most_needed

    rows = {name: jnp.zeros((most, *value.shape)) for name, value in leg.state.parameters.items()}
    zero = jnp.zeros((), jnp.int32)
    trail, needed = Trail(rows, jnp.zeros((most, size, 2)), rows), dict.fromkeys(layout.buffer_sizes, zero)
    steps, first = jnp.int32(leg.steps), (zero, jnp.zeros((), bool), leg.state, trail, needed)
    taken, _, state, trail, needed = lax.while_loop(lambda carry: (carry[0] < steps) & ~carry[1], advance, first)
    return jax.tree.map(lambda array: array[None], (needed, (taken, state, trail)))


def take_steps_in_turn(shared: Shared, own_keys: Keys) -> tuple[Needed, Outcome]:
    """`take_steps` in the memory of one realization."""
    return take_steps(shared, own_keys, lax.map)


def _of_whole_batch(own: tuple[Parameters, Array], size: int) -> tuple[Parameters, Array]:
    """Every device's rows in the batch's order, by one exchange, so that no sum depends on the number of devices."""
    unravel = ravel_pytree(jax.tree.map(lambda rows: rows[0], own))[1]
    flat = jax.vmap(lambda row: ravel_pytree(row)[0])(own)
    return jax.vmap(unravel)(lax.all_gather(flat, devices.AXIS, tiled=True)[:size])


class Batches:
    """Batch b holds realizations b × `size` onwards of the tuning stream, whatever the number of devices.

    `needs` says what the policy needs besides its neighbours.
    """

    def __init__(self, streams: Streams, problem: Problem, needs: Needs, size: int) -> None:
        self.size = size
        # Progress is shown, and Ctrl-C is heard, only between calls.
        self.most_steps = 5 if device().sequential else 25
        self.problem: Problem = devices.replicate(problem)
        self._streams, self._needs = streams, needs
        self._is_short_of_memory = False

    def run(self, leg: Leg, first: int) -> tuple[DescentState, Trail]:
        """The last state and the trail of a leg of at most `most_steps`, on the batches from `first` on."""
        numbers = np.add.outer(np.arange(self.size), (first + np.arange(self.most_steps)) * self.size)
        keys = derive_keys(Purpose.TUNE, self._streams.seed, numbers.ravel().astype(np.uint32))
        keys = jax.tree.map(lambda data: data.reshape(*numbers.shape, *data.shape[1:]), keys)
        # The last realization is repeated to fill the devices evenly.
        padded = np.minimum(np.arange(self.size + -self.size % jax.device_count()), self.size - 1)
        own_keys = devices.split(jax.tree.map(lambda data: data[padded], keys))
        # As an array, the count shares one compilation with every other.
        counted = leg._replace(steps=np.int32(leg.steps))

        def start(layout: Layout) -> tuple[Needed, Outcome]:
            shared = self.problem, layout, devices.replicate(counted), devices.replicate(keys)
            if not self._is_short_of_memory:
                try:
                    program = devices.sharded(take_steps, OptimizationLevel.SOME)
                    return devices.fetch(program.if_it_fits(shared, own_keys))
                except Exception as error:
                    if not devices.is_out_of_memory(error):
                        raise
                    self._is_short_of_memory = True
            return devices.fetch(devices.sharded(take_steps_in_turn, OptimizationLevel.SOME)(shared, own_keys))

        results = self.with_layout(leg.reach, start)
        taken, state, trail = jax.tree.map(lambda copies: copies[0], results)
        return state, jax.tree.map(lambda rows: np.asarray(rows[:taken], float), trail)

    def with_layout(self, reach: float, run: Callable[[Layout], tuple[Needed, Output]]) -> Output:
        """What `run` makes of a layout with neighbours up to at least `reach` km, once its buffers suffice."""
        scenario = self._streams.scenario
        reach = max(min(scenario.reach_class(reach, 4, _REACH_STEP), scenario.diameter), 1e-9)
        return self._streams.with_layout(self._needs._replace(reach=reach), run)
