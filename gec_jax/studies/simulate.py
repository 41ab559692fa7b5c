"""Scoring one policy by its exact rule."""

import numpy as np
from numpy.typing import NDArray

from gec_jax.engine.estimates import CacheSizes, Moments, UserHits
from gec_jax.engine.planning import PreparedPolicy
from gec_jax.engine.scenario import Scenario
from gec_jax.engine.simulator import Evaluation, Simulator
from gec_jax.settings.commands import Scoring, SimulateSettings
from gec_jax.studies.build import build_plan, build_simulator, effort_of, multi_hop_for, warn_of_truncation
from gec_jax.studies.request import Request
from gec_jax.studies.results import with_errors
from gec_jax.studies.simulate_result import CacheFigures, Draws, Simulation, TierFigures

# The figures that are means over realizations, of which a run measures those that were asked for.
_MEANS = "request_hit", "byte_hit", "hit_uncut", "gain", "gain_share"


def run(request: Request[SimulateSettings], simulator: Simulator | None = None) -> Simulation:
    simulator = simulator or build_simulator(request)
    settings = request.settings
    name, plan = build_plan(settings, request.saved, simulator)
    return score(request, simulator, name, plan, settings.capacity)


def score(
    request: Request[Scoring], simulator: Simulator, name: str, plan: PreparedPolicy, capacity: float | None
) -> Simulation:
    """Evaluate a policy by its exact rule, with the effort and the extra figures that the request asks for."""
    settings = request.settings
    hops = multi_hop_for(simulator.scenario, settings.hops, settings.exponent) if settings.hops else None
    if settings.by_user:
        # Where one item stands for many, the mean is right but a single user's hit rate is too noisy.
        plan = simulator.planner.item_by_item(plan)
    evaluation = simulator.evaluate(
        plan, effort_of(settings), label=name, multi_hop=hops, is_result=True, by_user=settings.by_user
    )
    return simulation_of(request, simulator, name, evaluation, capacity)


def simulation_of(
    request: Request[Scoring], simulator: Simulator, name: str, evaluation: Evaluation, capacity: float | None
) -> Simulation:
    settings, scenario, plan = request.settings, simulator.scenario, evaluation.plan
    cache, moments, bounds = evaluation.cache, evaluation.moments, evaluation.neighbourhood
    warn_of_truncation(name, bounds, cache.mean, simulator)
    overflow_at = np.arange(len(request.catalogue) + 1.0)
    if request.catalogue.sizes is not None:
        overflow_at = cache.grid[: np.searchsorted(cache.grid, cache.max) + 1]
    overflow = cache.above(overflow_at)
    item_hit = moments.mean("item_hit")
    optional = {name: moments.mean(name).as_floats() for name in _MEANS if name in moments}
    if capacity is not None and not plan.policy.capped:
        optional["over_capacity"] = evaluation.caches.relative.above(int(capacity)).as_floats()
    users = UserHits(moments) if settings.by_user else None
    if users is not None:
        optional["user_hit_median"], optional["user_hit_p10"] = users.quantile(0.5), users.quantile(0.1)
        optional["worst_tenth_hit"] = users.mean_of_worst(0.1)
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
        hit_bias=min(1.0, float(bounds.hit_bias) + scenario.coverage_bias),
        item_hit=plan.columns.for_items(np.clip(item_hit.value, 0, 1)).copy(),
        item_hit_se=plan.columns.for_items(item_hit.se).copy(),
        overflow=overflow.value,
        overflow_se=overflow.se,
        rule=plan.rule(),
        unit=request.catalogue.unit,
        bundled=plan.bundled,
        overflow_at=overflow_at,
        **with_errors(optional),
        user_hits=users,
        samples=_samples(moments),
        _draws=Draws(simulator.seed, moments.samples("controls"), moments.samples("checksum")),
        coverage_reach=scenario.cutoff * scenario.range if scenario.coverage_bias else None,
        coverage_bias=scenario.coverage_bias or None,
        tiers=_tiers(evaluation, scenario),
        period_hits=evaluation.period_hits or None,
        details="details" in settings.given,
        **request.basis,
    )


def _samples(moments: Moments) -> dict[str, NDArray[np.float64]]:
    samples = {name: moments.samples(name) for name in ("hit", *_MEANS, "nodes") if name in moments}
    return samples | {"cache_mean": moments.samples("stored") / np.maximum(samples["nodes"], 1)}


def _tiers(evaluation: Evaluation, scenario: Scenario) -> list[TierFigures]:
    tiers = zip(scenario.node_mix.tier_names, evaluation.caches.tiers, strict=True)
    return [{"name": name, "nodes": cache.nodes, **_cache_figures(cache)} for name, cache in tiers]


def _cache_figures(cache: CacheSizes) -> CacheFigures:
    return CacheFigures(
        cache_mean=cache.mean,
        cache_mean_se=cache.mean_se,
        cache_sd=cache.sd,
        cache_sd_se=cache.sd_se,
        cache_p95=cache.quantile(0.95),
        cache_p95_se=cache.quantile_se(0.95),
        cache_max=cache.max,
    )
