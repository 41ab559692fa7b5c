"""One step of projected gradient descent with a Lagrange multiplier, as pure functions."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float

from gec_jax.core.errors import InputError
from gec_jax.tuning.parametrization import Bounds, Parameters, clipped

DEFAULT_STEPS = 300
# The temperature falls to this share of the first.
LAST_COOLING = 0.15
# A hit rate grows about as this power of the cache size.
HIT_ELASTICITY = 0.6

_LEARNING_RATE = 0.03
# Adam's decay of the second moment. The gradient of a raw logit fades as it saturates, so Adam must forget sooner.
_B2, _B2_FOR_ARRAYS = 0.98, 0.92
# The multiplier's logarithm follows the relative shortfall of cache, by proportional and integral control.
# Stronger or later feedback, or more momentum in the optimiser, makes it oscillate with the parameters.
_PROPORTIONAL, _INTEGRAL, _MEMORY = 1.0, 0.07, 0.3
_LARGEST_SHORTFALL, _LARGEST_LOG_MULTIPLIER = 0.2, 8.0
# A change of every array by its step size changes the cache size by about this share.
_CHANGE_PER_UNIT = 1.2
# An optimiser may hold everything still for some steps, to warm up or to gather gradients.
_LEAST_PROBES = 100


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

    cost: Any
    slope: Any
    log_value: Any

    def weights(self, target: Target) -> tuple[Any, Any]:
        """Of the cost and the utility, scaled so that the Lagrangian is of order 1 at any multiplier."""
        root = math.e ** (self.log_value / 2)
        return float(target.is_constraint) / (self.cost * root), -root / (self.cost * self.slope)

    def shortfall(self, target: Target, figures: Any) -> Any:
        """By what share the caches must grow to meet the target, given a cost and a utility."""
        if target.hit is not None:
            return (target.hit - figures[1]) / (self.slope * self.cost)
        return 0 * self.cost if target.capacity is None else (target.capacity - figures[0]) / self.cost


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


class Updater(eqx.Module):
    """Moves parameters within their `bounds` towards a `target`, over about so many `steps`.

    Without an `optimizer`, it uses Adam with a rate that falls to zero. With `has_loss`, the cost or the utility is a
    user's loss, whose zero has no meaning. With `moves_arrays`, every parameter is a policy's array as it stands.
    """

    bounds: Bounds
    target: Target
    steps: float
    optimizer: optax.GradientTransformation | None
    has_loss: bool = eqx.field(static=True)
    moves_arrays: bool = eqx.field(static=True, default=False)

    def init(self, parameters: Parameters, step_sizes: Parameters, figures: Array, changes: Array) -> DescentState:
        """`figures` are the first cost and utility, and `changes` how both move when the caches grow a little."""
        parameters, step_sizes = jax.tree.map(lambda value: jnp.asarray(value, float), (parameters, step_sizes))
        optimizer, zero = self._optimizer(), jnp.zeros(())
        slow = parameters if _name(optimizer) == "lookahead" else None
        with _named_if_it_fails(optimizer):
            inner = optimizer.init(parameters if slow is None else optax.LookaheadParams(parameters, slow))
        cost, slope = self._scales(figures, changes)
        multiplier = Multiplier(zero + cost, zero + slope, zero)
        weights = jnp.stack(multiplier.weights(self.target))
        return DescentState(parameters, zero, weights, zero + 1, multiplier, zero, step_sizes, inner, slow)

    def update(
        self, state: DescentState, gradient: Parameters, figures: Array, lagrangian: Callable[[Parameters], Array]
    ) -> DescentState:
        """Given a batch's mean `gradient` and `figures`. Only optimisers that search a line call `lagrangian`."""
        value = jnp.sum(state.weights * figures)
        change, inner, slow = self._optimizer_step(state, gradient, value, lagrangian)
        if self.optimizer is None:
            rate = (
                _LEARNING_RATE * jnp.minimum(1, 0.2 + state.steps / 10) * jnp.maximum(1 - state.steps / self.steps, 0)
            )
            change = {name: rate * state.step_sizes[name] * change[name] for name in change}
        parameters = clipped(optax.apply_updates(state.parameters, change), self.bounds)

        shortfall = jnp.clip(state.multiplier.shortfall(self.target, figures), -_LARGEST_SHORTFALL, _LARGEST_SHORTFALL)
        recent = _MEMORY * state.recent_shortfall + (1 - _MEMORY) * shortfall
        log_value = state.multiplier.log_value + _INTEGRAL * shortfall
        log_value = jnp.clip(log_value, -_LARGEST_LOG_MULTIPLIER, _LARGEST_LOG_MULTIPLIER)
        ahead = state.multiplier._replace(log_value=log_value + _PROPORTIONAL * recent)
        return state._replace(
            parameters=parameters,
            steps=state.steps + 1,
            weights=jnp.stack(ahead.weights(self.target)),
            cooling=LAST_COOLING ** jnp.minimum(1, 1.3 * (state.steps + 1) / self.steps),
            multiplier=state.multiplier._replace(log_value=log_value),
            recent_shortfall=recent,
            optimizer_state=inner,
            slow=slow,
        )

    def free_entries(self, parameters: Parameters) -> Parameters:
        """False for each entry that the optimiser freezes: it never moves it, on a loss that pulls at every entry."""

        def pull(values: Parameters) -> Array:
            return sum((jnp.sum(jnp.square(value - 1)) for value in values.values()), jnp.zeros(()))

        unbounded, figures = dataclasses.replace(self, bounds={}), jnp.ones(2)

        def step(_: Array, state: DescentState) -> DescentState:
            return unbounded.update(state, jax.grad(pull)(state.parameters), figures, pull)

        zeros = {name: jnp.zeros(jnp.shape(value)) for name, value in parameters.items()}
        first = unbounded.init(zeros, dict.fromkeys(zeros, 1.0), figures, figures)
        last = jax.lax.fori_loop(0, jnp.maximum(self.steps, _LEAST_PROBES).astype(int), step, first)
        return {name: value != 0 for name, value in last.parameters.items()}

    def _optimizer(self) -> optax.GradientTransformation:
        return self.optimizer or optax.adam(1.0, b1=0.5, b2=_B2_FOR_ARRAYS if self.moves_arrays else _B2, eps=1e-12)

    def _scales(self, figures: Array, changes: Array) -> tuple[ArrayLike, ArrayLike]:
        cost, utility = jnp.maximum(figures, 1e-9)
        if not self.target.is_constraint:
            return 1.0, 1.0 if self.has_loss else utility
        typical_cost = cost if self.target.capacity is None else jnp.maximum(self.target.capacity, 1e-9)
        slope = changes[1] / jnp.where(changes[0] == 0, 1, changes[0])
        if self.has_loss:
            slope = jnp.where((changes == 0).any(), 1 / typical_cost, jnp.abs(slope))
            return typical_cost if self.target.hit is None else HIT_ELASTICITY * utility / slope, slope
        average = utility / cost
        return typical_cost, jnp.clip(jnp.where(changes[0] > 0, slope, average), 0.01 * average, 2 * average)

    def _optimizer_step(
        self, state: DescentState, gradient: Parameters, value: Array, lagrangian: Callable[[Parameters], Array]
    ) -> tuple[Parameters, optax.OptState, Parameters | None]:
        optimizer: Any = self._optimizer()
        if isinstance(optimizer, optax.MultiSteps):
            optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
        # A line search refuses any extra argument that its `value_fn` does not take.
        extras: dict[str, object] = {"value_fn": lambda values, obj_fn=None: lagrangian(values), "obj_fn": lagrangian}
        extras |= {"value": value, "grad": gradient}
        update: Any = optax.with_extra_args_support(optimizer).update
        update = functools.partial(update, gradient, state.optimizer_state, **extras)
        with _named_if_it_fails(optimizer):
            if state.slow is None:
                change, inner = update(state.parameters)
                return change, inner, None
            change, inner = update(optax.LookaheadParams(state.parameters, state.slow))
            return change.fast, inner, optax.apply_updates(state.slow, change.slow)


def step_sizes(parameters: Parameters, arrays: Parameters, bounds: Bounds, growth: Parameters | None) -> Parameters:
    """How far each parameter should move for a given learning rate: 1, except for a policy's raw `arrays`.

    Their units are unknown. Each is measured by `growth`, the gradient of the logarithm of the cache size, if given.
    """

    def size_of(name: str, value: Array) -> Array:
        if name not in arrays:
            return jnp.ones(())
        typical = jnp.sqrt(jnp.mean(jnp.square(value)))
        if name in bounds:
            width = jnp.asarray(bounds[name][1] - bounds[name][0], float)  # type: ignore[operator]
            largest = jnp.where(jnp.isfinite(width), width, jnp.where(typical > 0, 2 * typical, 1))
        else:  # The weights of a matrix act together, so each must move less.
            largest = jnp.maximum(typical, 1) * (4 if value.ndim < 2 else 1)
        effect = jnp.zeros(()) if growth is None else math.sqrt(len(arrays)) * jnp.sum(jnp.abs(growth[name]))
        return jnp.where(effect > 0, jnp.minimum(_CHANGE_PER_UNIT / effect, largest), largest / 4)

    return {name: size_of(name, jnp.asarray(value, float)) for name, value in parameters.items()}


def growth_direction(parameters: Parameters, sizes: Parameters, bounds: Bounds, growth: Parameters) -> Parameters:
    """A change of the parameters that, to first order, adds 1 to the logarithm of the cache size.

    As in a step of Adam, entries move by about their step `sizes`. Those at a bound stay there if the others suffice.
    """
    signs = {name: g / (jnp.abs(g) + 0.1 * jnp.mean(jnp.abs(g)) + 1e-30) for name, g in growth.items()}
    every = {name: sizes[name] * signs[name] for name in growth}
    inside = dict(every)
    for name in bounds.keys() & parameters.keys():
        low, high = bounds[name]
        inside[name] = jnp.where((parameters[name] > low) & (parameters[name] < high), every[name], 0)
    of_every, of_inside = inner_product(every, growth), inner_product(inside, growth)
    suffices = of_inside > 0.1 * of_every
    total = jnp.maximum(jnp.where(suffices, of_inside, of_every), 1e-30)
    return {name: jnp.where(suffices, inside[name], every[name]) / total for name in growth}


def growth_of(target: Target, figures: Any, cost_gradient: Parameters, utility_gradient: Parameters) -> Parameters:
    """The gradient of the logarithm of the cache size, from that of the figure which the target holds."""
    if target.hit is None:
        return {name: value / jnp.maximum(figures[0], 1e-9) for name, value in cost_gradient.items()}
    return {name: value / (HIT_ELASTICITY * jnp.maximum(figures[1], 1e-9)) for name, value in utility_gradient.items()}


def inner_product(first: Parameters, second: Parameters) -> Array:
    return sum((jnp.sum(first[name] * second[name]) for name in first), jnp.zeros(()))


def check_optimizer(optimizer: optax.GradientTransformation | None) -> None:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation | optax.MultiSteps):
        raise InputError(f"optimizer is {optimizer!r:.60}. Give an Optax optimiser, such as optax.adam(0.02).")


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
