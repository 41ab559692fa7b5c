"""Resizes a policy until it has a given capacity or hit rate. A capacity is a hard cap if it has one, else a mean."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable

import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.engine.planning import Planner, PreparedPolicy
from gec_jax.engine.simulator import Effort, Evaluation, Simulator
from gec_jax.engine.steps import MultiHop
from gec_jax.engine.stream import Purpose
from gec_jax.model.survey import Survey
from gec_jax.policies.base import MAX_SCALE, Option, Policy, with_capacity, with_fields
from gec_jax.policies.independent import Rescaled
from gec_jax.sizing.limit import ROUNDING
from gec_jax.sizing.search import SEARCH_REALIZATIONS, Goal, Sizing, rough_then_precise, smallest_cache
from gec_jax.sizing.solver import SATURATING, least_budget

# A plan for each cap, or for each factor on the cache size.
PlanAt = Callable[[float], PreparedPolicy]
# A figure, its standard error and the number of realizations.
_Measured = tuple[float, float, int]

# As shares of the capacity: how closely a mean is matched by closed form, by simulation and after tuning.
_EXACT_SLACK, _SIMULATED_SLACK, _TUNED_ERROR = 2e-4, 4e-3, 2e-3
# A mean cache may pass the capacity by this share, and the user is told if it falls short by more.
_NOTABLE_MISS = 0.01
# The mean cache and the difference between like policies vary little, so a few realizations are enough.
_FEW_REALIZATIONS, _PAIRED_REALIZATIONS, _MOST_REALIZATIONS = 32, 16, 4096
_log = logging.getLogger("gec_jax")


def plan_with_capacity(
    simulator: Simulator, kind: type[Policy], capacity: float, options: dict[str, Option]
) -> PreparedPolicy:
    """Plan `kind.from_budget` at the budget whose mean cache is `capacity`.

    The two differ where `from_budget` is not exact: GEC's marks exclude more than the HEC radii they come from.
    """
    survey, capacity = simulator.survey, within_catalogue(simulator.survey, capacity)
    plan_at = functools.cache(lambda budget: simulator.planner.sized(kind, budget, **options))
    if kind.capped or capacity == 0:
        return _with_whole_slots(plan_at(capacity), capacity)
    is_exact, wanted = plan_at(capacity).exact_mean() is not None, survey.mean_budget(capacity)

    def mean_cache(budget: float) -> float:
        if is_exact:
            return plan_at(budget).exact_mean() or 0.0
        effort = simulator.rough_effort(_FEW_REALIZATIONS)
        return float(simulator.evaluate(plan_at(budget), effort, Purpose.SURVEY, label="sizing").mean_size.value)

    slack, most = wanted * (_EXACT_SLACK if is_exact else _SIMULATED_SLACK), survey.max_budget
    means = least_budget(mean_cache, wanted - slack / 2, start=capacity, most=most, slack=slack, elasticity=1.0).values
    # Where the mean jumps past the capacity, as on a lattice, the side that fits is taken.
    budget = min(means, key=lambda tried: (means[tried] > (1 + _NOTABLE_MISS) * wanted, abs(means[tried] - wanted)))
    _check_mean(means[budget], wanted, "Raise --capacity.")
    return plan_at(budget)


def capped_plan(planner: Planner, policy: Policy, slots: float) -> PreparedPolicy:
    """The plan of a policy that has a cap, with that many slots."""
    plan = planner.given(with_capacity(policy, slots))
    return _with_whole_slots(dataclasses.replace(plan, capacity=slots if slots % 1 else int(slots)), slots)


def _with_whole_slots(plan: PreparedPolicy, capacity: float) -> PreparedPolicy:
    """Only where the nodes' sizes multiply it may a cap be a fraction."""
    if capacity % 1 and not plan.survey.node_mix.has_sizes:
        raise InputError(f"--capacity is {capacity:g}, but {type(plan.policy).__name__} needs a whole number of slots.")
    return plan


def within_catalogue(survey: Survey, capacity: float) -> float:
    if capacity > survey.max_budget:
        everything = f"{survey.items:,} items" if survey.sizes is None else f"{survey.total:,.0f} bytes of the items"
        _log.info(f"--capacity {capacity:g} is more than the {everything}, so it counts as that many.")
    return min(capacity, survey.max_budget)


def size_given(simulator: Simulator, goal: Goal, policy: Policy, *, label: str) -> Sizing:
    """The row of `compare` for a policy object. It gets another cap, or is scaled, or has copies dropped or added."""
    planner, survey = simulator.planner, simulator.survey
    policy = (policy.policy if isinstance(policy, Rescaled) else policy).for_scenario(survey)
    if policy.capped and (capacity := getattr(policy, "capacity", None)) is not None:
        plan_at = functools.partial(capped_plan, planner, policy)
        return smallest_cache(simulator, plan_at, goal, capped=True, label=label, start=float(capacity))
    if policy.scaled(1.0) is not None:
        return size_by_scale(simulator, goal, lambda scale: planner.given(policy.scaled(scale) or policy), label)
    mean = simulator.evaluate(
        planner.given(policy), simulator.rough_effort(SEARCH_REALIZATIONS), Purpose.SURVEY, label=label
    )
    own = float(np.clip(mean.mean_size.value / survey.node_mix.mean_size, 1e-6 * survey.max_budget, survey.max_budget))

    def rescaled_at(budget: float) -> PreparedPolicy:
        return planner.given(policy if budget == own else Rescaled.between(policy, survey, own, budget))

    return smallest_cache(simulator, rescaled_at, goal, capped=False, label=label, start=own)


def size_by_scale(simulator: Simulator, goal: Goal, plan_at: PlanAt, label: str) -> Sizing:
    # The search ends at a budget of all items, which must stand for the greatest scale.
    unit = simulator.survey.max_budget / MAX_SCALE
    return smallest_cache(simulator, lambda budget: plan_at(budget / unit), goal, capped=False, label=label, start=unit)


def meet_hit(simulator: Simulator, plan_at: PlanAt, hit: float, effort: Effort) -> PreparedPolicy:
    """`plan_at` the scale whose hit rate is `hit`, on realizations of its own. The `effort` is that of the score."""

    def measure(scale: float, effort: Effort) -> _Measured:
        result = _evaluate(simulator, plan_at(scale), effort)
        return result.hit, result.hit_se, result.moments.count

    slack = max(min(0.2 * effort.precision, 0.005 * hit), 2 * ROUNDING)
    scale, reached, se = _scale_for(measure, hit, slack, lambda _: _finer(effort), SATURATING)
    if scale == MAX_SCALE and reached + 3 * se < hit - slack:
        nearest = f"With these settings the hit rate comes no nearer to --hit {hit:g} than {reached:.4f}"
        raise InputError(f"{nearest}. Lower --hit, or hold fewer parameters.")
    return plan_at(scale)


def meet_capacity(simulator: Simulator, plan_at: PlanAt, capacity: float, proportional: list[str]) -> PreparedPolicy:
    """`plan_at` the scale whose mean cache is `capacity`, by closed form where there is one.

    On a lattice or on sites the mean can jump past the capacity. A field to which it is `proportional` is then lowered.
    """

    def measure(scale: float, effort: Effort) -> _Measured:
        plan = plan_at(scale)
        if plan.policy.mean_cache_error() < _TUNED_ERROR and (exact := plan.exact_mean()) is not None:
            return exact, 0.0, 0
        result = _evaluate(simulator, plan, effort)
        return float(result.mean_size.value), float(result.mean_size.se), result.moments.count

    def enough(se: float) -> Effort:
        shortage = math.ceil((se / (_TUNED_ERROR * capacity)) ** 2)
        return Effort(min(_MOST_REALIZATIONS, _FEW_REALIZATIONS * max(1, shortage)))

    scale, mean, _ = _scale_for(measure, capacity, 0.5 * _TUNED_ERROR * capacity, enough, 1.0)
    plan = plan_at(scale)
    if mean <= capacity or not proportional:
        _check_mean(mean, capacity, "Raise --capacity, or hold fewer parameters.")
        return plan

    def thinned(policy: Policy) -> Policy:
        return with_fields(policy, **{proportional[0]: getattr(policy, proportional[0]) * (capacity / mean)})

    return dataclasses.replace(plan, policy=thinned(plan.policy), rule=lambda: thinned(plan.rule()))


def least_slots(simulator: Simulator, plan_at: PlanAt, hit: float, effort: Effort, start: float) -> float:
    """The fewest slots with which a capped policy reaches `hit`; all the items if none do."""
    most, efforts = (
        simulator.survey.max_budget,
        (simulator.rough_effort(_PAIRED_REALIZATIONS, fewest=2), _finer(effort)),
    )
    rough, precise = (lambda slots, each=each: _evaluate(simulator, plan_at(slots), each).hit for each in efforts)
    slack = min(efforts[1].precision, 0.01 * hit) / 2
    found = rough_then_precise(rough, precise, hit - ROUNDING, start=start, most=most, slack=slack, whole=True)
    return found.budget or most


def is_better(simulator: Simulator, first: PreparedPolicy, second: PreparedPolicy, multi_hop: MultiHop | None) -> bool:
    """Whether the first is no worse in hit rate, or in the `multi_hop` gain, on the same realizations."""
    effort, figure = simulator.rough_effort(_PAIRED_REALIZATIONS, fewest=2), "hit" if multi_hop is None else "gain"
    means = [_evaluate(simulator, each, effort, multi_hop).moments.mean(figure).value for each in (first, second)]
    return bool(means[0] >= means[1])


def _scale_for(measure: Callable, target: float, slack: float, enough: Callable, elasticity: float) -> tuple:
    """The scale at which a figure is `target`, or the nearest that there is, and the figure there with its error.

    A few realizations give the differences between nearby scales well, so `enough(their error)` are needed at only one.
    """
    measure, first = functools.cache(measure), Effort(_FEW_REALIZATIONS)
    search = functools.partial(least_budget, most=MAX_SCALE, elasticity=elasticity)
    rough = search(lambda scale: measure(scale, first)[0], 0.99 * target, start=1.0, slack=0.02 * target)
    near = rough.budget or MAX_SCALE
    value, se, realizations = measure(near, enough(measure(near, first)[1]))
    some = Effort(max(_FEW_REALIZATIONS, realizations // 16))

    def precise(scale: float) -> float:
        return value + measure(scale, some)[0] - measure(near, some)[0]

    found = search(precise, target - slack / 2, start=near, slack=slack, elasticity=rough.elasticity)
    return found.budget or MAX_SCALE, precise(found.budget or MAX_SCALE), se


def _check_mean(mean: float, capacity: float, remedy: str) -> None:
    nearest = f"With these settings the mean cache comes no nearer to --capacity {capacity:g} than {mean:.4g}"
    if mean > (1 + _NOTABLE_MISS) * capacity:
        raise InputError(f"{nearest}. {remedy}")
    if mean < (1 - _NOTABLE_MISS) * capacity:
        _log.warning(f"{nearest} without passing it.")


def _finer(effort: Effort) -> Effort:
    """Calibration has 0.4 of the score's error, so that its own error hardly shows there."""
    return Effort(effort.realizations and max(_FEW_REALIZATIONS, effort.realizations), 0.4 * effort.precision)


def _evaluate(
    simulator: Simulator, plan: PreparedPolicy, effort: Effort, multi_hop: MultiHop | None = None
) -> Evaluation:
    return simulator.evaluate(plan, effort, Purpose.CALIBRATE, label="calibrating", multi_hop=multi_hop)
