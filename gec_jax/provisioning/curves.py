"""Cache size against hit rate, around the size that a search found."""

from typing import NamedTuple

from gec_jax.provisioning.search import SEARCH_REALIZATIONS, Sizing
from gec_jax.simulation.simulator import Evaluation, Simulator
from gec_jax.simulation.stream import Purpose

_MULTIPLES = (0.25, 0.45, 0.7, 1.0, 1.3, 1.7, 2.2, 3.0)


class CurvePoint(NamedTuple):
    """The mean items per node at a hit rate, and the range that holds the central 95% of the nodes."""

    hit: float
    hit_se: float
    cache_mean: float
    cache_mean_se: float
    cache_low: int
    cache_high: int


def curve_point(evaluation: Evaluation) -> CurvePoint:
    cache = evaluation.cache
    band = cache.quantile(0.025), cache.quantile(0.975)
    return CurvePoint(evaluation.hit, evaluation.hit_se, cache.mean, cache.mean_se, *band)


def size_curve(simulator: Simulator, sizing: Sizing, *, label: str) -> list[CurvePoint]:
    """Points in order of budget. A policy that was tuned for its one target has one point."""
    if sizing.policy_at is None:
        return [curve_point(sizing.evaluation)]
    budgets = {min(simulator.survey.items, sizing.budget * multiple) for multiple in _MULTIPLES}
    if sizing.evaluation.policy.capped:
        budgets = {max(1, round(budget)) for budget in budgets}
    effort = simulator.few(SEARCH_REALIZATIONS)
    return [
        curve_point(
            sizing.evaluation
            if budget == sizing.budget
            else simulator.evaluate(sizing.policy_at(budget), effort, Purpose.SEARCH, label=f"{label} curve")
        )
        for budget in sorted(budgets)
    ]
