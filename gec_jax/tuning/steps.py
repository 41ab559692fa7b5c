"""Projected gradient descent with a Lagrange multiplier, as pure functions that `tune` and `descent` both use."""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from gec_jax.core.errors import InputError
from gec_jax.core.sample import Realization
from gec_jax.core.xla import map_realizations
from gec_jax.model.survey import Survey
from gec_jax.policies.base import Policy, StepUnit, named_leaves, with_capacity, with_leaves
from gec_jax.settings.kinds import SHARE, Number
from gec_jax.sizing.solver import SATURATING
from gec_jax.tuning.objective import Loss, Objective

# The numbers that an optimiser moves, by name: NumPy arrays on the host, and JAX arrays under `jit`.
Parameters = dict[str, PyTree]

DEFAULT_STEPS = 300
# The temperature falls to this share of the first.
LAST_COOLING = 0.15
_LEARNING_RATE = 0.03
# Adam's decay of the second moment. The gradient of a raw logit fades as it saturates, so Adam must forget sooner.
_B2, _B2_WITHOUT_UNITS = 0.98, 0.92
# The multiplier's logarithm follows the relative shortfall of cache, by proportional and integral control.
# Stronger or later feedback, or more momentum in the optimiser, makes it oscillate with the parameters.
_PROPORTIONAL, _INTEGRAL, _MEMORY = 1.0, 0.07, 0.3
_LARGEST_SHORTFALL, _LARGEST_LOG = 0.2, 8.0
# A change of every array by its step size changes the cache size by about this share.
_CHANGE_PER_UNIT = 1.2
# An optimiser may hold everything still for some steps, to warm up or to gather gradients.
_LEAST_PROBES = 100
# Each transform of a `StepUnit` and its inverse, the range of its parameter, and the value under which that ends as 0.
# The gradient vanishes at a root or an inverse of 0, so the descent stays just above.
_TRANSFORMS: dict[str, tuple[Callable, Callable, tuple[float, float], float]] = {
    "none": (lambda value: value, lambda x: x, (-math.inf, math.inf), -math.inf),
    "sqrt": (np.sqrt, lambda x: x * x, (1e-3, math.inf), 0.05),
    "inverse": (np.reciprocal, lambda x: 1 / x, (1e-3, math.inf), 0.01),
    "logit": (lambda p: np.log(p / (1 - p)), lambda x: 1 / (1 + math.e**-x), (-8.0, 8.0), -math.inf),
}
_POSITIVE = Number(0, 1e18, above=True)


class Parametrization(eqx.Module):
    """How parameters within `bounds` make a policy: each is a leaf of `start`, in its unit if it has one."""

    start: Policy
    units: dict[str, StepUnit]
    bounds: dict[str, tuple[PyTree, PyTree]]

    @classmethod
    def of(cls, policy: Policy, survey: Survey | None, held: Collection[str] = ()) -> "Parametrization":
        """The policy's finite floating-point arrays or, if it has none, its numbers. A layer's state is no weight."""
        fixed = {*policy.fixed_parameters, *["capacity"] * policy.capped}
        leaves = named_leaves(policy, whole=(eqx.nn.State, eqx.nn.StateIndex))
        free = {name: leaves[name] for name in leaves if name.partition(".")[0] not in fixed and name not in held}
        arrays = [name for name, leaf in free.items() if eqx.is_inexact_array(leaf) and leaf.size]
        types = dict.fromkeys(vars(policy), (float,)) | dict.fromkeys(policy.parameter_bounds, (float, int))
        numbers = [name for name, leaf in free.items() if type(leaf) in types.get(name, ())]
        names = [name for name in arrays or numbers if np.isfinite(free[name]).all()]
        if not names and not held:
            raise InputError(f"{type(policy).__name__} has nothing to tune. Give it a floating-point array.")
        units = {name: unit for name, unit in (policy.step_units(survey) if survey else {}).items() if name in names}
        bounds = {}
        for name in names:
            unit, value = units.get(name, StepUnit(1.0)), np.asarray(free[name], float)
            # A unit's bounds give way to a start that lies beyond them.
            wide = np.minimum(unit.low, value), np.maximum(unit.high, value)
            ends = [_in_unit(np.clip(end, *policy.parameter_bounds.get(name, (None, None))), unit) for end in wide]
            bounds[name] = np.minimum(*ends), np.maximum(*ends)
        return cls(policy, units, bounds)

    def parameters(self, policy: Policy) -> Parameters:
        """Those of a policy that has the structure of `start`."""
        leaves = named_leaves(policy)
        return self.clipped({name: _in_unit(leaves[name], self.units.get(name, StepUnit(1.0))) for name in self.bounds})

    def clipped(self, parameters: Parameters) -> Parameters:
        return {name: value.clip(*self.bounds[name]) for name, value in parameters.items()}

    def policy(self, parameters: Parameters) -> Policy:
        values = {name: _TRANSFORMS[u.transform][1](parameters[name] * u.size) for name, u in self.units.items()}
        return with_leaves(self.start, parameters | values)

    def final(self, parameters: Parameters) -> Policy:
        """`policy` on the host, with values near a limit put at that limit, and leaves in their first types."""
        parameters, old = jax.tree.map(np.float64, parameters), named_leaves(self.start)
        for name, unit in self.units.items():
            parameters[name] = np.where(parameters[name] < _TRANSFORMS[unit.transform][3], 0, parameters[name])
        with np.errstate(divide="ignore"):
            new = named_leaves(self.policy(parameters))
        # Float32 may have carried a value just past its bound.
        new = {name: np.clip(new[name], *self.start.parameter_bounds.get(name, (None, None))) for name in parameters}
        return with_leaves(self.start, {name: _typed_like(old[name], value) for name, value in new.items()})

    def step_sizes(self, parameters: Parameters, growth: Parameters) -> Parameters:
        """How far each parameter moves for a given learning rate: 1 if it has a unit.

        Any other is measured by `growth`, the gradient of the logarithm of the cache size, unless that is 0.
        """
        sizes = dict.fromkeys(self.units, jnp.ones(()))
        for name in parameters.keys() - self.units.keys():
            typical = jnp.sqrt(jnp.mean(jnp.square(parameters[name])))
            if name in self.start.parameter_bounds:
                width = jnp.max(self.bounds[name][1] - self.bounds[name][0])
                largest = jnp.where(jnp.isfinite(width), width, jnp.where(typical > 0, 2 * typical, 1))
            else:  # The weights of a matrix act together, so each must move less.
                largest = jnp.maximum(typical, 1) * (4 if parameters[name].ndim < 2 else 1)
            effect = math.sqrt(len(parameters)) * jnp.sum(jnp.abs(growth[name])) * (not self.start.capped)
            sizes[name] = jnp.where(effect > 0, jnp.minimum(_CHANGE_PER_UNIT / effect, largest), largest / 4)
        return sizes

    def direction(self, parameters: Parameters, sizes: Parameters, growth: Parameters) -> Parameters:
        """A change of the parameters that, to first order, adds 1 to the logarithm of the cache size.

        As in a step of Adam, entries move by about their step `sizes`. Those at a bound stay if the others suffice.
        """
        every, inside = {}, {}
        for name, (low, high) in self.bounds.items():
            steepness = jnp.abs(growth[name])
            move = sizes[name] * growth[name] / (steepness + 0.1 * steepness.mean() + 1e-30)
            every[name] = jnp.where(low < high, move, 0)
            inside[name] = jnp.where((parameters[name] > low) & (parameters[name] < high), every[name], 0)
        of_every, of_inside = optax.tree.vdot(every, growth), optax.tree.vdot(inside, growth)
        suffices = of_inside > 0.1 * of_every
        total = jnp.maximum(jnp.where(suffices, of_inside, of_every), 1e-30)
        return {name: jnp.where(suffices, inside[name], every[name]) / total for name in growth}


def _in_unit(value: PyTree, unit: StepUnit) -> np.ndarray:
    transform, _, limits, _ = _TRANSFORMS[unit.transform]
    with np.errstate(divide="ignore"):
        return np.asarray(np.clip(transform(np.asarray(value, float)) / np.asarray(unit.size), *limits))


def _typed_like(old: PyTree, value: np.ndarray) -> PyTree:
    if isinstance(old, int | float):
        return float(value)
    return jnp.asarray(np.asarray(value, old.dtype)) if isinstance(old, jax.Array) else np.asarray(value, old.dtype)


class Target(NamedTuple):
    """The least cost that reaches `hit`, or else the most utility, at a mean cache of `capacity` if that is given."""

    hit: float | None = None
    capacity: float | None = None

    @property
    def is_constraint(self) -> bool:
        return self.hit is not None or self.capacity is not None


class Multiplier(NamedTuple):
    """The Lagrangian is cost − exp(`log_value`) × utility / `slope`.

    `cost` is a typical cost, and `slope` the utility that one more unit of it bought at the start. Its methods work
    both on the host and under `jit`.
    """

    cost: PyTree
    slope: PyTree
    log_value: PyTree

    def weights(self, target: Target) -> tuple[PyTree, PyTree]:
        """Of the cost and the utility, scaled so that the Lagrangian is of order 1 at any multiplier."""
        root = math.e ** (self.log_value / 2)
        return float(target.is_constraint) / (self.cost * root), -root / (self.cost * self.slope)

    def shortfall(self, target: Target, figures: PyTree) -> PyTree:
        """By what share the caches must grow to meet the target, given a cost and a utility."""
        if target.hit is not None:
            return (target.hit - figures[1]) / (self.slope * self.cost)
        return 0 * self.cost if target.capacity is None else (target.capacity - figures[0]) / self.cost

    def merit(self, target: Target, figures: np.ndarray) -> np.ndarray:
        """The Lagrangian for each row of cost and utility, with a penalty for missing the target."""
        return figures @ np.array(self.weights(target)) + self.shortfall(target, figures.mean(axis=0)) ** 2


class DescentState(NamedTuple):
    """The `parameters` by name after so many `steps`, and what the next step needs. Every leaf is an array.

    The next gradient is that of `weights` · (cost, utility), at `cooling` times the first temperature.
    """

    parameters: Parameters
    steps: Array
    weights: Float[Array, "2"]
    cooling: Array
    multiplier: Multiplier
    recent_shortfall: Array
    step_sizes: Parameters
    optimizer_state: optax.OptState
    # The slow parameters of `optax.lookahead`.
    slow: Parameters | None


class Stepper(eqx.Module):
    """Moves the parameters towards a `target` over about so many `steps`, while the `temperature` falls.

    Without an `optimizer`, it uses Adam with a rate that falls to zero.
    """

    form: Parametrization
    objective: Objective
    target: Target
    temperature: float
    steps: float = float(DEFAULT_STEPS)
    optimizer: optax.GradientTransformation | None = None

    def init(self, parameters: Parameters, figures: Array, gradients: list) -> tuple[DescentState, Parameters]:
        """The first state and the direction in which caches grow, from the cost, the utility and their `gradients`."""
        held = int(self.target.hit is not None)
        scale = jnp.maximum(figures[held], 1e-9) * (SATURATING if held else 1)
        growth = {name: value / scale for name, value in gradients[held].items()}
        sizes, zero = self.form.step_sizes(parameters, growth), jnp.zeros(())
        direction = self.form.direction(parameters, sizes, growth)
        cost, slope = self._scales(figures, jnp.array([optax.tree.vdot(direction, each) for each in gradients], float))
        multiplier = Multiplier(zero + cost, zero + slope, zero)
        with self._optimizer() as (optimizer, name):
            slow = parameters if name == "lookahead" else None
            inner = optimizer.init(parameters if slow is None else optax.LookaheadParams(parameters, slow))
        weights = jnp.stack(multiplier.weights(self.target))
        return DescentState(parameters, zero, weights, zero + 1, multiplier, zero, sizes, inner, slow), direction

    def update(self, state: DescentState, gradient: Parameters, figures: Array, value_at: Callable) -> DescentState:
        """Given a batch's mean `gradient` and `figures`. Only a line search calls `value_at(parameters)`."""
        # A line search refuses any extra argument that its `value_fn` does not take.
        extras = {"value_fn": lambda values, obj_fn=None: value_at(values), "obj_fn": value_at}
        known = {"value": jnp.sum(state.weights * figures), "grad": gradient}
        current = state.parameters if state.slow is None else optax.LookaheadParams(state.parameters, state.slow)
        with self._optimizer() as (optimizer, _):
            change, inner = optimizer.update(gradient, state.optimizer_state, current, **extras, **known)
        if self.optimizer is None:
            rate = jnp.minimum(1, 0.2 + state.steps / 10) * jnp.maximum(1 - state.steps / self.steps, 0)
            change = {name: _LEARNING_RATE * rate * state.step_sizes[name] * change[name] for name in change}
        moved = optax.apply_updates(current, change)
        parameters, slow = (moved, None) if state.slow is None else moved

        shortfall = jnp.clip(state.multiplier.shortfall(self.target, figures), -_LARGEST_SHORTFALL, _LARGEST_SHORTFALL)
        recent = _MEMORY * state.recent_shortfall + (1 - _MEMORY) * shortfall
        log_value = jnp.clip(state.multiplier.log_value + _INTEGRAL * shortfall, -_LARGEST_LOG, _LARGEST_LOG)
        multiplier = state.multiplier._replace(log_value=log_value)
        ahead = multiplier._replace(log_value=multiplier.log_value + _PROPORTIONAL * recent)
        weights, steps = jnp.stack(ahead.weights(self.target)), state.steps + 1
        cooling = LAST_COOLING ** jnp.minimum(1, 1.3 * steps / self.steps)
        parameters = self.form.clipped(parameters)
        return DescentState(parameters, steps, weights, cooling, multiplier, recent, state.step_sizes, inner, slow)

    def free_entries(self, state: DescentState) -> Parameters:
        """False for each entry that the optimiser freezes: it never moves it, on a loss that pulls at every entry."""
        bounds = dict.fromkeys(state.parameters, (-jnp.inf, jnp.inf))
        unbounded = dataclasses.replace(self, form=dataclasses.replace(self.form, bounds=bounds))

        def pull(values: Parameters) -> Array:
            return jnp.sum(jnp.square(ravel_pytree(values)[0] - ravel_pytree(state.parameters)[0] - 1))

        def step(_: Array, state: DescentState) -> DescentState:
            return unbounded.update(state, jax.grad(pull)(state.parameters), jnp.ones(2), pull)

        last = jax.lax.fori_loop(0, jnp.maximum(self.steps, _LEAST_PROBES).astype(int), step, state)
        return jax.tree.map(jnp.not_equal, last.parameters, state.parameters)

    def _scales(self, figures: Array, changes: Array) -> tuple[PyTree, PyTree]:
        """A typical cost and a slope, from how both figures change as caches grow. A loss's zero means nothing."""
        (cost, utility), has_loss = jnp.maximum(figures, 1e-9), self.objective.loss is not None
        if not self.target.is_constraint:
            return 1.0, 1.0 if has_loss else utility
        typical_cost = cost if self.target.capacity is None else jnp.maximum(self.target.capacity, 1e-9)
        slope, average = changes[1] / jnp.where(changes[0] == 0, 1, changes[0]), utility / cost
        if has_loss:
            slope = jnp.where((changes == 0).any(), 1 / typical_cost, jnp.abs(slope))
            return typical_cost if self.target.hit is None else SATURATING * utility / slope, slope
        return typical_cost, jnp.clip(jnp.where(changes[0] > 0, slope, average), 0.01 * average, 2 * average)

    @contextmanager
    def _optimizer(self) -> Iterator[tuple[optax.GradientTransformationExtraArgs, str]]:
        """The optimiser and its name, which its errors are given."""
        chosen = self.optimizer or optax.adam(1.0, b1=0.5, b2=_B2 if self.form.units else _B2_WITHOUT_UNITS, eps=1e-12)
        if isinstance(chosen, optax.MultiSteps):
            chosen = optax.GradientTransformationExtraArgs(chosen.init, chosen.update)
        name = getattr(chosen.update, "__qualname__", type(chosen).__name__).split(".")[0]
        try:
            with jax.numpy_dtype_promotion("standard"):
                yield optax.with_extra_args_support(chosen), name
        except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
            raise InputError(
                f"The optimizer ({name}) cannot be used: {error!s:.200}. It is given the gradient, the "
                "parameters, value, grad, value_fn and obj_fn, and optax.lookahead must be outermost."
            ) from error


def check_optimizer(optimizer: optax.GradientTransformation | None) -> None:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation | optax.MultiSteps):
        raise InputError(f"optimizer is {optimizer!r:.60}. Give an Optax optimiser, such as optax.adam(0.02).")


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
    survey: Survey | None = None,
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
        survey: A sampler's. With it, the policy's `step_units` apply.
    """
    check_optimizer(optimizer)
    if not isinstance(policy, Policy):
        raise InputError(f"policy is {policy!r:.60}. Give an instance of a gec_jax.Policy.")
    if hit is not None and (capacity is not None or policy.capped):
        raise InputError("hit does not go with a capacity, or with a policy that has a cap. Leave one of them out.")
    if hit is None and capacity is None and loss is None and not policy.capped:
        raise InputError("Give capacity, hit or loss, to say what the descent is to seek.")
    capacity = None if capacity is None else _POSITIVE.clean("capacity", capacity)
    target = Target() if policy.capped else Target(None if hit is None else SHARE.clean("hit", hit), capacity)
    form = Parametrization.of(with_capacity(policy, capacity) if policy.capped and capacity else policy, survey)
    temperature, objective = _POSITIVE.clean("temperature", temperature), Objective(loss, hit is not None)
    stepper = Stepper(form, objective, target, temperature, _POSITIVE.clean("steps", steps), optimizer)

    def figures_at(parameters: Parameters, key: PRNGKeyArray, drawn: Realization, cooling: PyTree) -> Array:
        if drawn.scored.ndim == 1:
            return objective(form.policy(parameters), key, drawn, cooling * temperature)
        keyed = jax.random.split(key, len(drawn.scored)), drawn
        return map_realizations(lambda one: figures_at(parameters, *one, cooling), keyed).mean(axis=0)

    def init(key: PRNGKeyArray, drawn: Realization) -> DescentState:
        parameters = {name: jnp.asarray(value, float) for name, value in form.parameters(policy).items()}
        figures, pull_back = jax.vjp(lambda values: figures_at(values, key, drawn, jnp.ones(())), parameters)
        return stepper.init(parameters, figures, [pull_back(row)[0] for row in jnp.eye(2, dtype=figures.dtype)])[0]

    def step(key: PRNGKeyArray, state: DescentState, drawn: Realization) -> tuple[DescentState, DescentInfo]:
        def lagrangian(parameters: Parameters) -> tuple[Array, Array]:
            figures = figures_at(parameters, key, drawn, state.cooling)
            return jnp.sum(state.weights * figures), figures

        gradient, figures = jax.grad(lagrangian, has_aux=True)(state.parameters)
        return stepper.update(state, gradient, figures, lambda values: lagrangian(values)[0]), DescentInfo(*figures)

    return Descent(init, step, lambda state: form.policy(state.parameters))
