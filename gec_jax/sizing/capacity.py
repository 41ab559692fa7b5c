"""Finds the policy of a given capacity: a hard cap where the policy has one, and otherwise a mean."""

import dataclasses
import functools
import logging

from gec_jax.core.errors import InputError
from gec_jax.engine.planning import Plan, Planner
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.survey import Survey
from gec_jax.policies.base import Policy, with_capacity
from gec_jax.settings.base import Values
from gec_jax.sizing.solver import least_budget

# The mean cache is matched to the capacity to this relative tolerance, by closed form and by simulation.
_EXACT_SLACK = 2e-4
_SIMULATED_SLACK = 4e-3
# A mean cache may pass the capacity by this share, and the user is told if it falls short by more.
_NOTABLE_MISS = 0.01
# The mean cache varies little between realizations, so a few are enough.
_SIZING_REALIZATIONS = 32
_log = logging.getLogger("gec_jax")


def plan_with_capacity(simulator: Simulator, kind: type[Policy], capacity: float, options: Values) -> Plan:
    """Plan `kind.from_budget` at the budget whose mean cache is `capacity`.

    The two differ where `from_budget` is not exact: GEC's marks exclude more than the HEC radii they come from.
    """
    capacity = within_catalogue(simulator.survey, capacity)
    if kind.capped and capacity != int(capacity):
        raise InputError(f"--capacity is {capacity:g}, but {kind.__name__} needs a whole number of slots.")
    plan_at = functools.cache(lambda budget: simulator.planner.sized(kind, budget, **options))
    if kind.capped or capacity == 0:
        return plan_at(capacity)
    exact = plan_at(capacity).exact_mean() is not None

    def mean_cache(budget: float) -> float:
        if exact:
            return plan_at(budget).exact_mean() or 0.0
        effort = simulator.few(_SIZING_REALIZATIONS)
        return float(simulator.evaluate(plan_at(budget), effort, Purpose.SURVEY, label="sizing").mean_size.value)

    start = capacity
    capacity = simulator.survey.mean_budget(capacity)
    slack = capacity * (_EXACT_SLACK if exact else _SIMULATED_SLACK)
    means = least_budget(
        mean_cache, capacity - slack / 2, start=start, most=simulator.survey.max_budget, slack=slack, elasticity=1.0
    ).values
    # Where the mean jumps past the capacity, as on a lattice, the side that fits is taken.
    too_large = (1 + _NOTABLE_MISS) * capacity
    budget = min(means, key=lambda tried: (means[tried] > too_large, abs(means[tried] - capacity)))
    nearest = f"With these settings the mean cache comes no nearer to --capacity {start:g} than {means[budget]:.4g}"
    if means[budget] > too_large:
        raise InputError(f"{nearest}. Raise --capacity.")
    if means[budget] < (1 - _NOTABLE_MISS) * capacity:
        _log.warning(f"{nearest} without passing it.")
    return plan_at(budget)


def capped_plan(planner: Planner, policy: Policy, slots: float) -> Plan:
    """The plan of a policy that has a cap, with that many slots."""
    return dataclasses.replace(planner.given(with_capacity(policy, slots)), capacity=int(slots))


def within_catalogue(survey: Survey, capacity: float) -> float:
    if capacity > survey.max_budget:
        everything = f"{survey.items:,} items" if survey.sizes is None else f"{survey.total:,.0f} bytes of the items"
        _log.info(f"--capacity {capacity:g} is more than the {everything}, so it counts as that many.")
    return min(capacity, survey.max_budget)
