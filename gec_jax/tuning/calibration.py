"""The last adjustment, by the exact rule on realizations of its own, that makes a tuned policy meet its target."""

import functools
import logging
import math
from collections.abc import Callable
from typing import Any

from gec_jax.errors import InputError
from gec_jax.estimators.multi_hop import MultiHop
from gec_jax.policies.base import Policy
from gec_jax.provisioning.limit import ROUNDING
from gec_jax.provisioning.solver import least_budget
from gec_jax.simulation.simulator import Effort, Evaluation, Simulator
from gec_jax.simulation.stream import Purpose
from gec_jax.tuning.exclusion_space import MOST_STRETCH

# Calibration is this much more precise than the score, so that its own error hardly shows there.
_FINER = 0.4
_FIRST_REALIZATIONS, _MOST_REALIZATIONS = 32, 4096
# Relative to the capacity: the error aimed at, and the miss that counts as failure.
_CACHE_ERROR, _CACHE_MISS = 2e-3, 0.01
_log = logging.getLogger("gec_jax")


def finer(effort: Effort) -> Effort:
    """The effort of a calibration, given that of the score."""
    return Effort(effort.realizations and max(_FIRST_REALIZATIONS, effort.realizations), _FINER * effort.precision)


def meet_hit(simulator: Simulator, policy_at: Callable[[float], Policy], hit: float, effort: Effort) -> Policy:
    """`policy_at` the stretch whose hit rate is `hit`.

    A few realizations give the differences between nearby stretches well, so many are needed at only one.
    """
    slack = min(0.2 * effort.precision, 0.005 * hit)

    @functools.cache
    def roughly(stretch: float) -> float:
        return _evaluate(simulator, policy_at(stretch), Effort(_FIRST_REALIZATIONS)).hit

    def solve(offset: float, start: float, slack: float) -> float | None:
        search = {"start": start, "most": MOST_STRETCH, "slack": slack}
        return least_budget(lambda stretch: roughly(stretch) + offset, hit - max(slack / 2, ROUNDING), **search).budget

    near = solve(0.0, 1.0, 0.02 * hit) or MOST_STRETCH
    anchor = _evaluate(simulator, policy_at(near), finer(effort))
    offset = anchor.hit - roughly(near)
    stretch = solve(offset, near, slack) or MOST_STRETCH
    reached = roughly(stretch) + offset
    if reached + 3 * anchor.hit_se < hit - max(slack, 2 * ROUNDING):
        raise InputError(
            f"With these settings the hit rate comes no nearer to --hit {hit:g} than {reached:.4f}. "
            "Lower --hit, or hold fewer parameters."
        )
    return policy_at(stretch)


def meet_capacity(simulator: Simulator, policy_at: Callable[[float], Policy], capacity: float) -> Policy:
    """`policy_at` the stretch whose mean cache is `capacity`, by closed form where there is one."""
    survey = simulator.survey
    exact = policy_at(1.0).mean_cache(survey) is not None
    effort = Effort(_FIRST_REALIZATIONS)
    if not exact:
        pilot = _evaluate(simulator, policy_at(1.0), effort).cache
        shortage = (pilot.mean_se / (_CACHE_ERROR * capacity)) ** 2
        effort = Effort(min(_MOST_REALIZATIONS, _FIRST_REALIZATIONS * max(1, math.ceil(shortage))))

    def mean_cache(stretch: float) -> float:
        policy = policy_at(stretch)
        return policy.mean_cache(survey) or 0.0 if exact else _evaluate(simulator, policy, effort).cache.mean

    slack = capacity * _CACHE_ERROR * (0.1 if exact else 1)
    search = {"start": 1.0, "most": MOST_STRETCH, "elasticity": 1.0}
    means = least_budget(mean_cache, capacity - slack / 2, slack=slack, **search).values
    stretch = min(means, key=lambda tried: abs(means[tried] - capacity))
    nearest = (
        f"With these settings the mean cache comes no nearer to --capacity {capacity:g} than {means[stretch]:.4g}."
    )
    if means[stretch] > (1 + _CACHE_MISS) * capacity:
        raise InputError(f"{nearest} Raise --capacity, or hold fewer parameters.")
    if means[stretch] < (1 - _CACHE_MISS) * capacity:
        _log.warning(nearest)
    return policy_at(stretch)


def least_slots(
    simulator: Simulator, policy_at: Callable[[float], Policy], hit: float, effort: Effort, *, start: float
) -> int:
    """The fewest slots with which a capped policy reaches `hit`; all the items if none do."""
    items = simulator.survey.items

    def hit_at(slots: float) -> float:
        return _evaluate(simulator, policy_at(int(slots)), effort).hit

    return int(least_budget(hit_at, hit - ROUNDING, start=start, most=items, slack=None).budget or items)


def first_is_better(simulator: Simulator, first: Policy, second: Policy, multi_hop: MultiHop | None) -> bool:
    """By hit rate, or by the `multi_hop` gain, on the same realizations."""
    extras = {} if multi_hop is None else {"multi_hop": multi_hop}
    results = [_evaluate(simulator, each, Effort(_FIRST_REALIZATIONS), **extras) for each in (first, second)]
    worth = [result.moments.mean("gain" if extras else "hit").value for result in results]
    return bool(worth[0] >= worth[1])


def _evaluate(simulator: Simulator, policy: Policy, effort: Effort, **extras: Any) -> Evaluation:
    return simulator.evaluate(policy, effort, Purpose.CALIBRATE, label="calibrating", **extras)
