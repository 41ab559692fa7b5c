"""Scoring one policy by its exact rule."""

import dataclasses

import numpy as np

from gec_jax.engine.hops import multi_hop_for
from gec_jax.engine.planning import Plan
from gec_jax.engine.simulator import Evaluation, Simulator
from gec_jax.studies.build import build_plan, build_simulator, effort_of, warn_of_truncation
from gec_jax.studies.request import Request
from gec_jax.studies.simulate.result import Simulation
from gec_jax.studies.simulate.settings import Scoring, SimulateSettings


def run(request: Request[SimulateSettings]) -> Simulation:
    simulator = build_simulator(request)
    settings = request.settings
    name, plan = build_plan(settings, request.saved, simulator)
    return dataclasses.replace(score(request, simulator, name, plan, settings.capacity), details=settings.details)


def score(request: Request[Scoring], simulator: Simulator, name: str, plan: Plan, capacity: float | None) -> Simulation:
    """Evaluate a policy by its exact rule, with the effort and the extra figures that the request asks for."""
    settings = request.settings
    hops = multi_hop_for(simulator.scenario, settings.hops, settings.path_loss) if settings.hops else None
    evaluation = simulator.evaluate(plan, effort_of(settings), label=name, multi_hop=hops, cut=True)
    cache, moments, bounds = evaluation.cache, evaluation.moments, evaluation.neighbourhood
    warn_of_truncation(name, bounds, cache.mean, simulator)
    overflow_at = np.arange(len(request.catalogue) + 1.0)
    if request.catalogue.sizes is not None:
        overflow_at = cache.grid[: np.searchsorted(cache.grid, cache.max) + 1]
    item_hit, overflow = moments.mean("item_hit"), cache.above(overflow_at)
    return Simulation(
        policy=name,
        hit=evaluation.hit,
        hit_se=evaluation.hit_se,
        cache_mean=cache.mean,
        cache_mean_se=cache.mean_se,
        cache_sd=cache.sd,
        cache_sd_se=cache.sd_se,
        cache_p95=cache.quantile(0.95),
        cache_p95_se=cache.quantile_se(0.95),
        cache_max=cache.max,
        nodes=float(moments.total("nodes")) / moments.count,
        items=len(request.catalogue),
        realizations=moments.count,
        reach=float(bounds.reach),
        missed_deletions=float(bounds.missed_deletions),
        hit_bias=float(bounds.hit_bias),
        item_hit=plan.columns.for_items(np.clip(item_hit.value, 0, 1)).copy(),
        item_hit_se=plan.columns.for_items(item_hit.se).copy(),
        overflow=overflow.value,
        overflow_se=overflow.se,
        rule=plan.rule(),
        unit=request.catalogue.unit,
        bundled=plan.bundled,
        overflow_at=overflow_at,
        extras=_extras(evaluation, capacity),
    )


def _extras(evaluation: Evaluation, capacity: float | None) -> dict[str, float]:
    extras = evaluation.figures("request_hit", "byte_hit", "hit_uncut", "gain", "gain_share")
    if capacity is not None and not evaluation.plan.policy.capped:
        extras["over_capacity"], extras["over_capacity_se"] = map(float, evaluation.cache.above(int(capacity)))
    return extras
