"""The smallest cache with which a policy reaches a hit rate."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gec_jax.engine.estimators.cache_size import CacheSizes
from gec_jax.engine.planning import Plan
from gec_jax.engine.scenarios.sites import SiteScenario
from gec_jax.engine.simulator import Effort, Evaluation, Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.network import Neighbourhood
from gec_jax.policies.independent import Bernoulli, hit_rate_of
from gec_jax.settings.units import MANY_IN_DOUBT
from gec_jax.sizing.limit import ROUNDING, rough_bound
from gec_jax.sizing.solver import SATURATING, Solution, least_budget

SEARCH_REALIZATIONS = 24
# Fixed sites take the luck of the nodes out of a realization, so a few tell as much.
_SITE_REALIZATIONS, _ROUGHER = 8, 4
# A difference within this many standard errors cannot be told from none.
_UNCLEAR = 2
# Past this size, whole slots no longer hide the slack of a search, which is then narrowed.
_LARGE = 200


class Goal(NamedTuple):
    """Reach hit rate `hit`, with room for everything at a `quantile` of the nodes, measured with `effort`."""

    hit: float
    quantile: float
    effort: Effort


class Outcome(NamedTuple):
    """What a policy does at one budget. `slots` is its cap, or the goal's quantile of its cache size.

    `cache_low` to `cache_high` holds the central 95% of the nodes. `hits` has the hit rate by requests and by bytes.
    """

    slots: int
    slots_se: float
    hit: float
    hit_se: float
    cache_mean: float
    cache_mean_se: float
    cache_low: int
    cache_high: int
    cache_max: int
    hits: dict[str, float]
    realizations: int = 0
    bundled: int | None = None
    neighbourhood: Neighbourhood = Neighbourhood(0.0)


class Sizing(NamedTuple):
    """The `slots` that reach the goal (None if none do), and how the policy did there or at its best.

    `also` is a neighbouring size that the realizations cannot tell from `slots`, if there is just one. `around`
    gives a rough outcome at any multiple of the budget.
    """

    slots: int | None
    slots_se: float | None
    also: int | None
    outcome: Outcome
    around: Callable[[float], Outcome]


def smallest_cache(
    simulator: Simulator,
    plan_at: Callable[[float], Plan],
    goal: Goal,
    *,
    capped: bool,
    label: str,
    start: float | None = None,
) -> Sizing:
    """Search budgets on a few realizations, then confirm the answer, or correct it, at the goal's effort."""
    total, target, plan_at = simulator.survey.ample, goal.hit - ROUNDING, functools.cache(plan_at)
    independent = independent_budget(simulator, goal.hit)
    is_large = simulator.survey.sizes is not None or (independent.budget or total) > _LARGE
    slack = min(goal.effort.precision, 0.01 * goal.hit) / (4 if is_large or capped else 1)
    rough, rough_purpose = _rough_look(simulator, goal.effort, capped)

    @functools.cache
    def roughly(budget: float) -> Evaluation:
        return simulator.evaluate(plan_at(budget), rough, rough_purpose, label=label)

    @functools.cache
    def enough(budget: float) -> Evaluation:
        """A whole size that is clearly too small or large enough need not be measured finely."""
        if rough_purpose is Purpose.SCORE and budget in found.values:
            first = roughly(budget)
            if goal.effort.is_met_by(first.moments.count, first.hit_se):
                return first
        effort = goal.effort._replace(clear_of=target) if capped and not is_large else goal.effort
        return simulator.evaluate(plan_at(budget), effort, label=label)

    def search(evaluate: Callable[[float], Evaluation], start: float, elasticity: float) -> Solution:
        options = {"start": start, "most": total, "slack": slack, "elasticity": elasticity}
        return least_budget(lambda budget: evaluate(budget).hit, target, whole=capped, **options)

    first = total if independent.budget is None else start or independent.budget
    found = search(roughly, first, independent.elasticity if is_large else SATURATING)
    confirmed = search(enough, found.budget or total, found.elasticity)
    budget = confirmed.budget or total
    final = enough(budget)
    if not goal.effort.is_met_by(final.moments.count, final.hit_se):
        final = simulator.evaluate(plan_at(budget), goal.effort, label=label)
    outcome = outcome_of(final, goal)

    def around(multiple: float) -> Outcome:
        other = min(total, max(1, round(multiple * budget)) if capped else multiple * budget)
        if other == budget:
            return outcome
        effort = rough if isinstance(simulator.scenario, SiteScenario) else simulator.few(SEARCH_REALIZATIONS)
        return outcome_of(simulator.evaluate(plan_at(other), effort, Purpose.SEARCH, label=f"{label} curve"), goal)

    if confirmed.budget is None:
        return Sizing(None, None, None, outcome, around)
    # Between large sizes that lie close together, a measured slope is mostly noise.
    elasticity = float(np.clip(confirmed.elasticity, *independent.elasticity * np.array([0.7, 2])))
    elasticity = elasticity if is_large else confirmed.elasticity
    # The error of the hit rate moves the budget by this share, and cache sizes with it.
    drift, slots = outcome.hit_se / (goal.hit * elasticity), outcome.slots
    if not capped:
        return Sizing(slots, *doubt_of_quantile(final.caches.relative, goal, drift), outcome, around)
    se, also = drift * slots, None
    if se < MANY_IN_DOUBT and simulator.survey.sizes is None:
        if slots < total and outcome.hit - target < _UNCLEAR * outcome.hit_se:
            also = slots + 1
        if slots > 1 and target - (below := enough(slots - 1)).hit < _UNCLEAR * below.hit_se:
            also = slots - 1
    return Sizing(slots, se, also, outcome, around)


def outcome_of(evaluation: Evaluation, goal: Goal) -> Outcome:
    (cache, relative, _), plan = evaluation.caches, evaluation.plan
    return Outcome(
        relative.quantile(goal.quantile) if plan.capacity is None else int(plan.capacity),
        relative.smooth_quantile_se(goal.quantile) if plan.capacity is None else 0.0,
        evaluation.hit,
        evaluation.hit_se,
        cache.mean,
        cache.mean_se,
        cache.quantile(0.025),
        cache.quantile(0.975),
        cache.max,
        evaluation.figures("request_hit", "byte_hit"),
        evaluation.moments.count,
        plan.bundled,
        evaluation.neighbourhood,
    )


def independent_budget(simulator: Simulator, hit: float) -> Solution:
    """Where the best independent placement reaches `hit`, by its closed form: a free first guess."""
    survey = simulator.survey

    def hit_at(budget: float) -> float:
        plan = simulator.planner.sized(Bernoulli, budget)
        assert isinstance(plan.policy, Bernoulli)
        return hit_rate_of(plan.survey, np.asarray(plan.policy.marginals))

    start = survey.total / max(1.0, float(survey.rooms.room @ survey.rooms.share))
    return least_budget(hit_at, hit - ROUNDING, start=start, most=survey.ample, slack=1e-3 * hit)


def coordinated_budget(simulator: Simulator, hit: float, lag: float) -> float:
    """A first guess at `lag` of the way from the counting bound's size to independent placement's, in logarithms."""
    survey, independent = simulator.survey, independent_budget(simulator, hit)
    start = independent.budget or survey.ample
    bound = least_budget(
        lambda slots: rough_bound(survey, slots),
        hit - ROUNDING,
        start=start,
        most=survey.ample,
        slack=1e-3 * hit,
        whole=survey.sizes is not None or start < 2,
    )
    return (bound.budget or start) ** (1 - lag) * start**lag


def _rough_look(simulator: Simulator, effort: Effort, capped: bool) -> tuple[Effort, Purpose]:
    """A cap is a whole number, and one is seldom chosen by luck, so its first looks may as well count."""
    most = effort.realizations or SEARCH_REALIZATIONS
    if isinstance(simulator.scenario, SiteScenario):
        few = simulator.few(min(_SITE_REALIZATIONS, most), fewest=2)
        return few if effort.realizations else Effort(
            None, _ROUGHER * effort.precision, few.realizations or 2
        ), Purpose.SEARCH
    if capped:
        return Effort(min(effort.first_look, effort.realizations or effort.first_look)), Purpose.SCORE
    return simulator.few(min(SEARCH_REALIZATIONS, most)), Purpose.SEARCH


def doubt_of_quantile(cache: CacheSizes, goal: Goal, drift: float) -> tuple[float, int | None]:
    """The error of the slots, and a neighbour that cannot be told from them. `drift` is the budget's relative error."""
    slots, allowed = cache.quantile(goal.quantile), 1 - goal.quantile
    se = math.hypot(cache.smooth_quantile_se(goal.quantile), drift * min(slots, 2 * cache.mean))
    if slots == 0 or se >= MANY_IN_DOUBT:
        return se, None
    below, at = cache.above(slots - 1), cache.above(slots)
    moved = (below.value - at.value) * min(slots, cache.mean) * drift
    margins = {
        other: abs(edge.value - allowed) - _UNCLEAR * math.hypot(edge.se, moved)
        for other, edge in ((slots - 1, below), (slots + 1, at))
        if other <= cache.grid[-1]
    }
    nearest = min(margins, key=margins.__getitem__)
    return se, nearest if margins[nearest] < 0 else None
