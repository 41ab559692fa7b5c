"""The loop of `tune` as pure `init` and `step` functions, for realizations of your own."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from gec_jax.core.errors import InputError
from gec_jax.core.sample import Realization
from gec_jax.core.xla import map_realizations
from gec_jax.policies.base import Policy, with_capacity
from gec_jax.settings.kinds import SHARE, Number
from gec_jax.tuning import updates
from gec_jax.tuning.objective import Loss, Objective
from gec_jax.tuning.parametrization import Fields, Parameters
from gec_jax.tuning.updates import DEFAULT_STEPS, DescentState, Target, Updater

_POSITIVE = Number(0, 1e18, above=True)


class DescentInfo(NamedTuple):
    """The smoothed figures before a step. They show how a descent goes, and are not results.

    The `cost` is the mean cache size, and the `utility` the hit rate. A loss replaces the cost where there is a hit
    rate to reach, and otherwise its negative replaces the utility.
    """

    cost: Array
    utility: Array


class Descent(NamedTuple):
    """`state = init(key, drawn)`, then `state, info = step(key, state, drawn)` again and again, then `policy(state)`.

    All three are pure. `drawn` is one realization, or several along a leading axis.
    """

    init: Callable[[PRNGKeyArray, Realization], DescentState]
    step: Callable[[PRNGKeyArray, DescentState, Realization], tuple[DescentState, DescentInfo]]
    policy: Callable[[DescentState], Policy]


def descent(
    policy: Policy,
    *,
    capacity: float | None = None,
    hit: float | None = None,
    loss: Loss | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = DEFAULT_STEPS,
    temperature: float = 0.25,
) -> Descent:
    """The gradient steps that `tune` takes on a policy that has `smoothed`, without its calibration and scoring.

    Args:
        policy: Its floating-point arrays are tuned.
        capacity: Seek the best hit rate at this mean cache size, or under this cap for a policy that has one.
        hit: Or seek the least mean cache size that reaches this hit rate.
        loss: `loss(policy, stored, drawn)`, a number to make small in place of either aim. It may be given alone.
        optimizer: Any from Optax. By default it is Adam, with a rate that falls to zero over the `steps`.
        steps: How many steps you will take.
        temperature: That of the first step. It falls to 15% of this.
    """
    updates.check_optimizer(optimizer)
    target = _target(policy, capacity, hit, loss)
    if policy.capped and capacity is not None:
        policy = with_capacity(policy, capacity)
    fields = Fields.of(policy, _POSITIVE.clean("temperature", temperature))
    objective = Objective(fields, loss, loss_is_cost=hit is not None)
    length = _POSITIVE.clean("steps", steps)
    updater = Updater(fields.bounds, target, length, optimizer, loss is not None, fields.is_only_arrays)

    def figures_at(parameters: Parameters, key: PRNGKeyArray, drawn: Realization, cooling: Array) -> Array:
        if drawn.scored.ndim == 1:
            return objective(parameters, key, drawn, cooling)
        keyed = jax.random.split(key, len(drawn.scored)), drawn
        return map_realizations(lambda one: objective(parameters, *one, cooling), keyed).mean(axis=0)

    def init(key: PRNGKeyArray, drawn: Realization) -> DescentState:
        parameters = {name: jnp.asarray(value, float) for name, value in fields.initial().items()}
        figures, pull_back = jax.vjp(lambda values: figures_at(values, key, drawn, jnp.ones(())), parameters)
        gradients = [pull_back(weights)[0] for weights in jnp.eye(2, dtype=figures.dtype)]
        growth = updates.growth_of(target, figures, *gradients)
        sizes = updates.step_sizes(parameters, fields.arrays, fields.bounds, None if policy.capped else growth)
        direction = updates.growth_direction(parameters, sizes, fields.bounds, growth)
        changes = jnp.stack([updates.inner_product(direction, gradient) for gradient in gradients])
        return updater.init(parameters, sizes, figures, changes)

    def step(key: PRNGKeyArray, state: DescentState, drawn: Realization) -> tuple[DescentState, DescentInfo]:
        def lagrangian(parameters: Parameters) -> tuple[Array, Array]:
            figures = figures_at(parameters, key, drawn, state.cooling)
            return jnp.sum(state.weights * figures), figures

        gradient, figures = jax.grad(lagrangian, has_aux=True)(state.parameters)
        return updater.update(state, gradient, figures, lambda values: lagrangian(values)[0]), DescentInfo(*figures)

    return Descent(init, step, lambda state: fields.policy(state.parameters))


def _target(policy: Policy, capacity: float | None, hit: float | None, loss: Loss | None) -> Target:
    if not isinstance(policy, Policy):
        raise InputError(f"policy is {policy!r:.60}. Give an instance of a gec_jax.Policy.")
    if hit is not None and (capacity is not None or policy.capped):
        raise InputError("hit does not go with a capacity, or with a policy that has a cap. Leave one of them out.")
    if policy.capped:
        return Target()
    if hit is None and capacity is None and loss is None:
        raise InputError("Give capacity, hit or loss, to say what the descent is to seek.")
    return Target(
        None if hit is None else SHARE.clean("hit", hit),
        None if capacity is None else _POSITIVE.clean("capacity", capacity),
    )
