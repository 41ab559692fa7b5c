"""How the numbers that an optimiser moves make a policy."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.model.survey import Survey
from gec_jax.policies.base import Policy, named_leaves, with_leaves

# The free parameters by name: NumPy arrays on the host, and JAX arrays under `jit`.
Parameters = dict[str, Any]
Bounds = dict[str, tuple[ArrayLike, ArrayLike]]


class Parametrization(eqx.Module):
    """A family of policies, with the `bounds` of its parameters and the first `temperature` of a descent.

    `arrays` has the first values of the parameters that are leaves of the policy as they stand. All other
    parameters are scaled to be of order 1.
    """

    arrays: Parameters
    bounds: Bounds
    temperature: float
    # How many independent draws stand for each column.
    draws: int = eqx.field(static=True, default=1, kw_only=True)

    # How many steps may pass before the reach of the neighbour lists is worked out again.
    reach_interval: ClassVar[int] = 5

    @abc.abstractmethod
    def build(self, parameters: Parameters) -> Policy:
        """The policy of the scaled parameters. It must work both on the host and under `jit`."""

    @property
    def is_only_arrays(self) -> bool:
        return False

    def policy(self, parameters: Parameters) -> Policy:
        return with_leaves(self.build(parameters), {name: parameters[name] for name in self.arrays})

    def for_draws(self, policy: Policy) -> Policy:
        """The policy for a catalogue in which each column is repeated `draws` times."""
        return policy

    def typed(self, policy: Policy, parameters: Parameters) -> Policy:
        """The policy with its tuned leaves in the types that they came in."""
        return with_leaves(policy, {name: _like(old, parameters[name]) for name, old in self.arrays.items()})


class Recipe(Parametrization):
    """A family that can make an untuned member for any budget. `held` names the fields that are not tuned."""

    held: tuple[str, ...] = eqx.field(static=True, kw_only=True)

    reach_interval: ClassVar[int] = 25

    @abc.abstractmethod
    def starts(self, survey: Survey, budget: float) -> list[Parameters]:
        """Untuned parameters with about that mean cache. The descent starts from the first, and must beat the rest."""

    @abc.abstractmethod
    def final(self, parameters: Parameters) -> Policy:
        """`policy`, with values that are close to a limit put at that limit."""

    def thinned(self, policy: Policy, share: float) -> Policy | None:
        """A policy that stores exactly that share of what this one stores, if the family has one."""
        return None


class Fields(Parametrization):
    """The floating-point arrays of any policy, and its own adjustments if it has some."""

    start: Policy

    @classmethod
    def of(cls, policy: Policy, temperature: float) -> "Fields":
        adjustments = policy.initial_adjustments()
        arrays = tunable_arrays(policy, tuple(adjustments))
        if not arrays and not adjustments:
            arrays = _tunable_numbers(policy)
        bounds: Bounds = {name: policy.parameter_bounds[name] for name in arrays if name in policy.parameter_bounds}
        return cls(arrays, bounds, temperature, policy)

    @property
    def is_only_arrays(self) -> bool:
        return not self.start.initial_adjustments()

    def initial(self) -> Parameters:
        return on_host(self.start.initial_adjustments() | self.arrays)

    def build(self, parameters: Parameters) -> Policy:
        return self._adjusted(self.start, parameters)

    def applied_to(self, policy: Policy, parameters: Parameters, spread: Callable[[NDArray], NDArray]) -> Policy:
        """The same changes made to `policy`, which is for items where `start` is for groups of them.

        `spread` gives each item the value of its group.
        """
        values = dict(parameters)
        for name in set(policy.item_parameters) & set(parameters):
            if np.shape(getattr(policy, name))[-1:] > (1,):
                change = spread(values[name] - np.asarray(self.arrays.get(name, 0)))
                values[name] = np.asarray(getattr(policy, name), float) + change if name in self.arrays else change
        return self.typed(self._adjusted(policy, values), clipped(values, self.bounds))

    def _adjusted(self, policy: Policy, parameters: Parameters) -> Policy:
        adjustments = {name: value for name, value in parameters.items() if name not in self.arrays}
        return policy.adjusted(adjustments) if adjustments else policy


def clipped(parameters: Parameters, bounds: Bounds) -> Parameters:
    return {name: value.clip(*bounds[name]) if name in bounds else value for name, value in parameters.items()}


def on_host(parameters: Parameters) -> Parameters:
    return {name: np.asarray(value, float) for name, value in parameters.items()}


def tunable_arrays(policy: Policy, left_out: tuple[str, ...] = ()) -> Parameters:
    """The finite floating-point arrays among the policy's leaves, except in the fields that are fixed or `left_out`.

    The state of a layer, such as BatchNorm's running means, is no weight.
    """
    fixed = {*_fixed_fields(policy), *left_out}
    return {
        name: leaf
        for name, leaf in named_leaves(policy, whole=(eqx.nn.State, eqx.nn.StateIndex)).items()
        if eqx.is_inexact_array(leaf) and name.partition(".")[0] not in fixed and leaf.size and np.isfinite(leaf).all()
    }


def _tunable_numbers(policy: Policy) -> Parameters:
    """The Python floats in the fields of a policy that has no arrays."""
    numbers = {
        name: float(leaf)
        for name, leaf in named_leaves(policy).items()
        if (type(leaf) is float or (type(leaf) is int and name in policy.parameter_bounds)) and math.isfinite(leaf)
        if name in vars(policy) and name not in _fixed_fields(policy)
    }
    if not numbers:
        raise InputError(f"{type(policy).__name__} has nothing to tune. Give it a field with a floating-point array.")
    return numbers


def _fixed_fields(policy: Policy) -> tuple[str, ...]:
    return (*policy.fixed_parameters, "capacity") if policy.capped else policy.fixed_parameters


def _like(old: Any, value: Any) -> Any:
    if isinstance(old, jax.Array):
        return jnp.asarray(np.asarray(value, old.dtype))
    return float(value) if type(old) is float else np.asarray(value, old.dtype)
