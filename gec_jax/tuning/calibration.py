"""The last adjustment, by the exact rule on realizations of its own, that makes a tuned policy meet its target."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable
from typing import NamedTuple

from gec_jax.engine.estimators.multi_hop import MultiHop
from gec_jax.engine.planning import Plan, uncapped_plan
from gec_jax.engine.simulator import Effort, Evaluation, Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.policies import GEC, HEC
from gec_jax.settings.errors import InputError
from gec_jax.sizing.limit import ROUNDING
from gec_jax.sizing.solver import least_budget
from gec_jax.tuning.exclusion_space import MOST_STRETCH

# Calibration is this much more precise than the score, so that its own error hardly shows there.
_FINER = 0.4
_FIRST_REALIZATIONS, _MOST_REALIZATIONS = 32, 4096
_PAIRED_REALIZATIONS = 16
# Relative to the capacity: the error aimed at, and the miss that counts as failure.
_CACHE_ERROR, _CACHE_MISS = 2e-3, 0.01
_log = logging.getLogger("gec_jax")


class _Figure(NamedTuple):
    value: float
    se: float
    realizations: int


def finer(effort: Effort) -> Effort:
    """The effort of a calibration, given that of the score."""
    return Effort(effort.realizations and max(_FIRST_REALIZATIONS, effort.realizations), _FINER * effort.precision)


def meet_hit(simulator: Simulator, plan_at: Callable[[float], Plan], hit: float, effort: Effort) -> Plan:
    """`plan_at` the stretch whose hit rate is `hit`."""

    def measure(stretch: float, effort: Effort) -> _Figure:
        result = _evaluate(simulator, plan_at(stretch), effort)
        return _Figure(result.hit, result.hit_se, result.moments.count)

    slack = max(min(0.2 * effort.precision, 0.005 * hit), 2 * ROUNDING)
    stretch, reached = _turn(measure, hit, slack, lambda pilot: finer(effort), elasticity=0.6)
    if stretch == MOST_STRETCH and reached.value + 3 * reached.se < hit - slack:
        raise InputError(
            f"With these settings the hit rate comes no nearer to --hit {hit:g} than {reached.value:.4f}. "
            "Lower --hit, or hold fewer parameters."
        )
    return plan_at(stretch)


def meet_capacity(simulator: Simulator, plan_at: Callable[[float], Plan], capacity: float, *, p0_is_free: bool) -> Plan:
    """`plan_at` the stretch whose mean cache is `capacity`, by closed form where there is one."""

    def measure(stretch: float, effort: Effort) -> _Figure:
        if (exact := plan_at(stretch).exact_mean()) is not None:
            return _Figure(exact, 0.0, 0)
        result = _evaluate(simulator, plan_at(stretch), effort)
        return _Figure(float(result.mean_size.value), float(result.mean_size.se), result.moments.count)

    def enough(pilot: _Figure) -> Effort:
        shortage = (pilot.se / (_CACHE_ERROR * capacity)) ** 2
        return Effort(min(_MOST_REALIZATIONS, _FIRST_REALIZATIONS * max(1, math.ceil(shortage))))

    stretch, (mean, _, _) = _turn(measure, capacity, 0.5 * _CACHE_ERROR * capacity, enough, elasticity=1.0)
    if mean > capacity and p0_is_free:
        # On a lattice or on sites the mean can jump past the capacity, but it is proportional to p0.
        plan = plan_at(stretch)
        assert isinstance(plan.policy, GEC | HEC)
        thinner = dataclasses.replace(plan.policy, p0=plan.policy.p0 * (capacity / mean))
        return uncapped_plan(thinner, plan.columns, plan.survey)
    nearest = f"With these settings the mean cache comes no nearer to --capacity {capacity:g} than {mean:.4g}."
    if mean > (1 + _CACHE_MISS) * capacity:
        raise InputError(f"{nearest} Raise --capacity, or hold fewer parameters.")
    if mean < (1 - _CACHE_MISS) * capacity:
        _log.warning(nearest)
    return plan_at(stretch)


def _turn(
    measure: Callable[[float, Effort], _Figure],
    target: float,
    slack: float,
    enough: Callable[[_Figure], Effort],
    *,
    elasticity: float,
) -> tuple[float, _Figure]:
    """The stretch at which a figure is `target`, or the nearest that there is, and the figure there.

    A few realizations give the differences between nearby stretches well, so `enough` are needed at only one.
    """
    measure = functools.cache(measure)

    def solve(few: Effort, offset: float, start: float, slack: float) -> float:
        search = functools.partial(least_budget, start=start, most=MOST_STRETCH, slack=slack, elasticity=elasticity)
        found = search(lambda stretch: measure(stretch, few).value + offset, target - slack / 2)
        return found.budget or MOST_STRETCH

    few = Effort(_FIRST_REALIZATIONS)
    near = solve(few, 0.0, 1.0, 0.02 * target)
    anchor = measure(near, enough(measure(near, few)))
    few = Effort(max(_FIRST_REALIZATIONS, anchor.realizations // 16))
    offset = anchor.value - measure(near, few).value
    stretch = solve(few, offset, near, slack)
    return stretch, anchor._replace(value=measure(stretch, few).value + offset)


def least_slots(
    simulator: Simulator, plan_at: Callable[[float], Plan], hit: float, effort: Effort, *, start: float
) -> int:
    """The fewest slots with which a capped policy reaches `hit`; all the items if none do."""
    total = simulator.survey.ample

    def hit_at(slots: float) -> float:
        return _evaluate(simulator, plan_at(int(slots)), effort).hit

    slack = min(effort.precision, 0.01 * hit) / 2
    return int(least_budget(hit_at, hit - ROUNDING, start=start, most=total, slack=slack, whole=True).budget or total)


def first_is_better(simulator: Simulator, first: Plan, second: Plan, multi_hop: MultiHop | None) -> bool:
    """By hit rate, or by the `multi_hop` gain, on the same realizations."""
    effort = simulator.few(_PAIRED_REALIZATIONS, fewest=2)
    results = [_evaluate(simulator, each, effort, multi_hop) for each in (first, second)]
    worth = [result.moments.mean("hit" if multi_hop is None else "gain").value for result in results]
    return bool(worth[0] >= worth[1])


def _evaluate(simulator: Simulator, plan: Plan, effort: Effort, multi_hop: MultiHop | None = None) -> Evaluation:
    return simulator.evaluate(plan, effort, Purpose.CALIBRATE, label="calibrating", multi_hop=multi_hop)
