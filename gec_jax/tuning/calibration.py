"""The last adjustment, by the exact rule on realizations of its own, that makes a tuned policy meet its target."""

import functools
import logging
import math
from collections.abc import Callable
from typing import NamedTuple

from gec_jax.core.errors import InputError
from gec_jax.engine.planning import Plan
from gec_jax.engine.simulator import Effort, Evaluation, Simulator
from gec_jax.engine.steps import MultiHop
from gec_jax.engine.stream import Purpose
from gec_jax.policies.base import MAX_SCALE
from gec_jax.sizing.limit import ROUNDING
from gec_jax.sizing.search import rough_then_precise
from gec_jax.tuning.updates import HIT_ELASTICITY

# Calibration has this share of the score's error, so that its own error hardly shows there.
_FINER = 0.4
_FIRST_REALIZATIONS, _MOST_REALIZATIONS = 32, 4096
_PAIRED_REALIZATIONS = 16
# As shares of the target: the error of a mean cache that is aimed at, a miss that is a failure, and a rough answer.
_CACHE_ERROR, _CACHE_MISS, _ROUGH_SLACK = 2e-3, 0.01, 0.02
_log = logging.getLogger("gec_jax")


class _Figure(NamedTuple):
    value: float
    se: float
    realizations: int


def meet_hit(simulator: Simulator, plan_at: Callable[[float], Plan], hit: float, effort: Effort) -> Plan:
    """`plan_at` the scale whose hit rate is `hit`. The `effort` is that of the score."""

    def measure(scale: float, effort: Effort) -> _Figure:
        result = _evaluate(simulator, plan_at(scale), effort)
        return _Figure(result.hit, result.hit_se, result.moments.count)

    slack = max(min(0.2 * effort.precision, 0.005 * hit), 2 * ROUNDING)
    scale, reached = _scale_for(measure, hit, slack, lambda pilot: _finer(effort), HIT_ELASTICITY)
    if scale == MAX_SCALE and reached.value + 3 * reached.se < hit - slack:
        raise InputError(
            f"With these settings the hit rate comes no nearer to --hit {hit:g} than {reached.value:.4f}. "
            "Lower --hit, or hold fewer parameters."
        )
    return plan_at(scale)


def meet_capacity(
    simulator: Simulator,
    plan_at: Callable[[float], Plan],
    capacity: float,
    thinned: Callable[[float, float], Plan | None],
) -> Plan:
    """`plan_at` the scale whose mean cache is `capacity`, by closed form where there is one.

    On a lattice or on sites the mean can jump past the capacity. `thinned(scale, share)` may then keep just a share.
    """

    def measure(scale: float, effort: Effort) -> _Figure:
        plan = plan_at(scale)
        if plan.policy.mean_cache_error() < _CACHE_ERROR and (exact := plan.exact_mean()) is not None:
            return _Figure(exact, 0.0, 0)
        result = _evaluate(simulator, plan, effort)
        return _Figure(float(result.mean_size.value), float(result.mean_size.se), result.moments.count)

    def enough(pilot: _Figure) -> Effort:
        shortage = (pilot.se / (_CACHE_ERROR * capacity)) ** 2
        return Effort(min(_MOST_REALIZATIONS, _FIRST_REALIZATIONS * max(1, math.ceil(shortage))))

    scale, (mean, _, _) = _scale_for(measure, capacity, 0.5 * _CACHE_ERROR * capacity, enough, 1.0)
    if mean > capacity and (plan := thinned(scale, capacity / mean)) is not None:
        return plan
    nearest = f"With these settings the mean cache comes no nearer to --capacity {capacity:g} than {mean:.4g}."
    if mean > (1 + _CACHE_MISS) * capacity:
        raise InputError(f"{nearest} Raise --capacity, or hold fewer parameters.")
    if mean < (1 - _CACHE_MISS) * capacity:
        _log.warning(nearest)
    return plan_at(scale)


def least_slots(
    simulator: Simulator, plan_at: Callable[[float], Plan], hit: float, effort: Effort, *, start: float
) -> int:
    """The fewest slots with which a capped policy reaches `hit`; all the items if none do."""
    most, finer = simulator.survey.max_budget, _finer(effort)
    found = rough_then_precise(
        lambda slots: _evaluate(simulator, plan_at(slots), simulator.few(_PAIRED_REALIZATIONS, fewest=2)).hit,
        lambda slots: _evaluate(simulator, plan_at(slots), finer).hit,
        hit - ROUNDING,
        start=start,
        most=most,
        slack=min(finer.precision, 0.01 * hit) / 2,
        whole=True,
    )
    return int(found.budget or most)


def first_is_better(simulator: Simulator, first: Plan, second: Plan, multi_hop: MultiHop | None) -> bool:
    """By hit rate, or by the `multi_hop` gain, on the same realizations."""
    effort = simulator.few(_PAIRED_REALIZATIONS, fewest=2)
    results = [_evaluate(simulator, each, effort, multi_hop) for each in (first, second)]
    utility = [result.moments.mean("hit" if multi_hop is None else "gain").value for result in results]
    return bool(utility[0] >= utility[1])


def _scale_for(
    measure: Callable[[float, Effort], _Figure],
    target: float,
    slack: float,
    enough: Callable[[_Figure], Effort],
    elasticity: float,
) -> tuple[float, _Figure]:
    """The scale at which a figure is `target`, or the nearest that there is, and the figure there.

    A few realizations give the differences between nearby scales well, so `enough` are needed at only one.
    """
    measure, first = functools.cache(measure), Effort(_FIRST_REALIZATIONS)
    anchors: list[tuple[float, _Figure]] = []

    def precise(scale: float) -> _Figure:
        if not anchors:
            anchors.append((scale, measure(scale, enough(measure(scale, first)))))
        anchor_scale, anchor = anchors[0]
        few = Effort(max(_FIRST_REALIZATIONS, anchor.realizations // 16))
        return anchor._replace(value=anchor.value + measure(scale, few).value - measure(anchor_scale, few).value)

    found = rough_then_precise(
        # The offset makes the rough search stop on either side of the target.
        lambda scale: measure(scale, first).value + _ROUGH_SLACK * target / 2,
        lambda scale: precise(scale).value,
        target - slack / 2,
        start=1.0,
        most=MAX_SCALE,
        slack=slack,
        rough_slack=_ROUGH_SLACK * target,
        elasticity=elasticity,
    )
    scale = found.budget or MAX_SCALE
    return scale, precise(scale)


def _finer(effort: Effort) -> Effort:
    return Effort(effort.realizations and max(_FIRST_REALIZATIONS, effort.realizations), _FINER * effort.precision)


def _evaluate(simulator: Simulator, plan: Plan, effort: Effort, multi_hop: MultiHop | None = None) -> Evaluation:
    return simulator.evaluate(plan, effort, Purpose.CALIBRATE, label="calibrating", multi_hop=multi_hop)
