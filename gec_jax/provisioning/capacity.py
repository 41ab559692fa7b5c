"""A policy of a given capacity: a hard cap where it has one, and otherwise a mean."""

import functools
import logging
from typing import Any

from gec_jax.errors import InputError
from gec_jax.policies.base import Policy
from gec_jax.provisioning.solver import least_budget
from gec_jax.simulation.simulator import Simulator
from gec_jax.simulation.stream import Purpose

# How near the mean cache comes to the capacity, by closed form and by simulation.
_EXACT_SLACK = 2e-4
_SIMULATED_SLACK = 4e-3
_NOTABLE_MISS = 0.01
_SIZING_REALIZATIONS = 32
_log = logging.getLogger("gec_jax")


def policy_with_capacity(simulator: Simulator, kind: type[Policy], capacity: float, options: dict[str, Any]) -> Policy:
    """`kind.from_budget`, at the budget whose mean cache is `capacity`.

    The two differ where a recipe is not exact: GEC's marks exclude more than the HEC radii they come from.
    """
    survey = simulator.survey
    if capacity > survey.items:
        _log.info(f"--capacity {capacity:g} is more than the {survey.items:,} items, so it counts as that many.")
        capacity = survey.items
    if kind.capped:
        if capacity != int(capacity):
            raise InputError(f"--capacity is {capacity:g}, but {kind.__name__} needs a whole number of slots.")
        return kind.from_budget(survey, int(capacity), **options)
    policy_at = functools.cache(lambda budget: kind.from_budget(survey, budget, **options))
    if capacity == 0:
        return policy_at(capacity)
    exact = policy_at(capacity).mean_cache(survey) is not None

    def mean_cache(budget: float) -> float:
        if exact:
            return policy_at(budget).mean_cache(survey) or 0.0
        effort = simulator.few(_SIZING_REALIZATIONS)
        return simulator.evaluate(policy_at(budget), effort, Purpose.SURVEY, label="sizing").cache.mean

    slack = capacity * (_EXACT_SLACK if exact else _SIMULATED_SLACK)
    means = least_budget(
        mean_cache, capacity - slack / 2, start=capacity, most=survey.items, slack=slack, elasticity=1.0
    ).values
    budget = min(means, key=lambda tried: abs(means[tried] - capacity))
    if abs(means[budget] - capacity) > _NOTABLE_MISS * capacity:
        _log.warning(
            f"With these settings the mean cache comes no nearer to --capacity {capacity:g} than {means[budget]:.4g}."
        )
    return policy_at(budget)
