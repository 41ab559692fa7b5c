"""The smallest cache with which a policy reaches a hit rate."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from gec_jax.policies.base import Policy
from gec_jax.provisioning.limit import ROUNDING
from gec_jax.provisioning.solver import least_budget
from gec_jax.simulation.simulator import Effort, Evaluation, Simulator
from gec_jax.simulation.stream import Purpose
from gec_jax.theory.independent import independent_hit_rate, independent_marginals

SEARCH_REALIZATIONS = 24
# A difference within this many standard errors cannot be told from none.
_UNCLEAR = 2


class Goal(NamedTuple):
    """Reach hit rate `hit`, with room for everything at a `quantile` of the nodes, measured with `effort`.

    `limit` is the fewest slots that could do, or None if none could.
    """

    hit: float
    quantile: float
    effort: Effort
    limit: int | None


class Sizing(NamedTuple):
    """The `slots` that reach the goal (None if none do), and how the policy did there or at its best.

    `also` is a neighbouring size that the realizations cannot tell from `slots`. `policy_at` gives the policy
    for other budgets than `budget`, where that is cheap.
    """

    slots: int | None
    evaluation: Evaluation
    also: int | None = None
    budget: float = 0.0
    policy_at: Callable[[float], Policy] | None = None


def smallest_cache(
    simulator: Simulator, policy_at: Callable[[float], Policy], goal: Goal, *, label: str, start: float | None = None
) -> Sizing:
    """Search budgets on one set of realizations, then confirm the answer, or correct it, on fresh ones."""
    items = simulator.survey.items
    policy_at = functools.cache(policy_at)
    start = items if goal.limit is None else start or independent_budget(simulator, goal.hit)
    capped = policy_at(max(1, round(start))).capped
    slack = None if capped else min(goal.effort.precision, 0.01 * goal.hit)
    target = goal.hit - ROUNDING

    @functools.cache
    def evaluate(purpose: Purpose, budget: float) -> Evaluation:
        searching = simulator.few(min(SEARCH_REALIZATIONS, goal.effort.realizations or SEARCH_REALIZATIONS))
        effort = goal.effort if purpose is Purpose.SCORE else searching
        return simulator.evaluate(policy_at(int(budget) if capped else budget), effort, purpose, label=label)

    found = least_budget(lambda b: evaluate(Purpose.SEARCH, b).hit, target, start=start, most=items, slack=slack)
    confirmed = least_budget(
        lambda budget: evaluate(Purpose.SCORE, budget).hit,
        target,
        start=found.budget or items,
        most=items,
        slack=slack,
        elasticity=found.elasticity,
    )
    budget = confirmed.budget
    if budget is None:
        return Sizing(None, evaluate(Purpose.SCORE, items), None, items, policy_at)
    evaluation = evaluate(Purpose.SCORE, budget)
    if not capped:
        return size_by_quantile(evaluation, goal, confirmed.elasticity)._replace(budget=budget, policy_at=policy_at)
    slots, also = int(budget), None
    if slots < items and evaluation.hit - target < _UNCLEAR * evaluation.hit_se:
        also = slots + 1
    if slots > 1 and target - (below := evaluate(Purpose.SCORE, slots - 1)).hit < _UNCLEAR * below.hit_se:
        also = slots - 1
    return Sizing(slots, evaluation, also, budget, policy_at)


def size_by_quantile(evaluation: Evaluation, goal: Goal, elasticity: float = 0.6) -> Sizing:
    """The slots of a policy without a cap that has reached the goal.

    The error of its hit rate moves the budget by a share of error / (hit × `elasticity`), and cache sizes with it.
    """
    cache, allowed = evaluation.cache, 1 - goal.quantile
    slots = cache.quantile(goal.quantile)
    if slots == 0:
        return Sizing(slots, evaluation)
    share_at_slots = cache.overflow[slots - 1] - cache.overflow[slots]
    drift = share_at_slots * min(slots, cache.mean) * evaluation.hit_se / (goal.hit * elasticity)
    margins = {
        other: abs(cache.overflow[edge] - allowed) - _UNCLEAR * (cache.overflow_se[edge] ** 2 + drift**2) ** 0.5
        for other, edge in ((slots - 1, slots - 1), (slots + 1, slots))
        if other < len(cache.overflow)
    }
    nearest = min(margins, key=margins.__getitem__)
    return Sizing(slots, evaluation, nearest if margins[nearest] < 0 else None)


def independent_budget(simulator: Simulator, hit: float) -> float:
    """Where the best independent placement reaches `hit`, by its closed form: a free first guess."""
    survey = simulator.survey

    def hit_at(budget: float) -> float:
        marginals = independent_marginals(survey.popularity, budget, survey.coverage)
        return independent_hit_rate(survey.popularity, marginals, survey.coverage)

    start = survey.items / max(1.0, survey.mean_heard)
    return least_budget(hit_at, hit, start=start, most=survey.items, slack=1e-3 * hit).budget or survey.items
