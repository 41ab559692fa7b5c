"""Scoring one policy by its exact rule."""

import dataclasses

import numpy as np

from gec_jax.engine.estimators.cache_size import CacheSizes
from gec_jax.engine.hops import multi_hop_for
from gec_jax.engine.planning import Plan
from gec_jax.engine.scenarios.base import Scenario
from gec_jax.engine.simulator import Evaluation, Simulator
from gec_jax.settings.base import Values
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
    hops = multi_hop_for(simulator.scenario, settings.hops, settings.exponent) if settings.hops else None
    evaluation = simulator.evaluate(plan, effort_of(settings), label=name, multi_hop=hops, is_result=True)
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
        **_cache_figures(cache),
        nodes=float(moments.total("nodes")) / moments.count,
        items=len(request.catalogue),
        realizations=moments.count,
        reach=float(bounds.reach),
        missed_deletions=float(bounds.missed_deletions),
        hit_bias=min(1.0, float(bounds.hit_bias) + simulator.scenario.coverage_bias),
        item_hit=plan.columns.for_items(np.clip(item_hit.value, 0, 1)).copy(),
        item_hit_se=plan.columns.for_items(item_hit.se).copy(),
        overflow=overflow.value,
        overflow_se=overflow.se,
        rule=plan.rule(),
        unit=request.catalogue.unit,
        bundled=plan.bundled,
        overflow_at=overflow_at,
        extras=_extras(evaluation, capacity) | _coverage(simulator.scenario),
        tiers=_tiers(evaluation, simulator.scenario),
    )


def _extras(evaluation: Evaluation, capacity: float | None) -> dict[str, float]:
    extras = evaluation.figures("request_hit", "byte_hit", "hit_uncut", "gain", "gain_share")
    if capacity is not None and not evaluation.plan.policy.capped:
        extras["over_capacity"], extras["over_capacity_se"] = map(
            float, evaluation.caches.relative.above(int(capacity))
        )
    return extras


def _coverage(scenario: Scenario) -> dict[str, float]:
    if not scenario.coverage_bias:
        return {}
    return {"coverage_reach": scenario.cutoff * scenario.range, "coverage_bias": scenario.coverage_bias}


def _tiers(evaluation: Evaluation, scenario: Scenario) -> list[Values]:
    tiers = zip(() if scenario.mix is None else scenario.mix.tier_names, evaluation.caches.tiers, strict=True)
    return [{"name": name, "nodes": nodes, **_cache_figures(cache)} for name, (nodes, cache) in tiers]


def _cache_figures(cache: CacheSizes) -> Values:
    figures = {f"cache_{name}": getattr(cache, name) for name in ("mean", "mean_se", "sd", "sd_se")}
    return figures | {
        "cache_p95": cache.quantile(0.95),
        "cache_p95_se": cache.quantile_se(0.95),
        "cache_max": cache.max,
    }
