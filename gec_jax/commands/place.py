"""`gec place`: the placement that an operator would deploy."""

import logging

import numpy as np

from gec_jax.commands.request import Request
from gec_jax.geometry.places import Places
from gec_jax.hosts import on_first
from gec_jax.io.placements import check_format, write_placement
from gec_jax.reports.placement import Placement
from gec_jax.settings.checks import Settings

_log = logging.getLogger("gec_jax")


def run(request: Request) -> Placement:
    settings, sites = request.settings, request.sites
    assert sites is not None
    if settings.out is not None:
        check_format(settings.out, sites)
    placement = _place(request)
    on_first(lambda: _write(request.settings, sites, placement))
    return placement


def _write(settings: Settings, sites: Places, placement: Placement) -> None:
    if settings.out is not None:
        write_placement(settings.out, sites, placement.item_names, map(np.flatnonzero, placement.stored))
    if settings.plot is not None:
        from gec_jax.plots.placement import plot_placement
        from gec_jax.plots.style import save_figure

        save_figure(plot_placement(placement), settings.plot)


def _place(request: Request) -> Placement:
    # These load JAX, which a refusal of --out should not wait for.
    from gec_jax.commands.build import build_policy, build_simulator
    from gec_jax.provisioning.certificate import certify_sites
    from gec_jax.provisioning.deployment import decide, serve
    from gec_jax.simulation.site_draws import hold_traffic
    from gec_jax.simulation.site_scenario import SiteScenario

    settings, simulator = request.settings, build_simulator(request)
    scenario = simulator.scenario
    assert isinstance(scenario, SiteScenario)
    scenario.demand = hold_traffic(scenario.demand, settings.seed)
    name, policy = build_policy(request, simulator)
    simulator.progress(name, 0, 1)
    decision = decide(simulator, policy, settings.cut_to)
    service, extras = serve(simulator, decision.stored), {}
    if settings.cut_to is not None:
        extras["hit_uncut"], extras["hit_uncut_se"] = serve(simulator, decision.uncut)[:2]
    if decision.gap is not None:
        extras["gap"] = decision.gap

    slots = int(decision.stored.sum(axis=1).max())
    if policy.capped and settings.capacity is not None:
        slots = max(slots, int(min(len(request.catalogue), *settings.among(["capacity", "cut_to"]).values())))
    certificate = certify_sites(simulator, slots, label="bound")
    if not certificate.solved:
        _log.info("At this size the bound is the counting bound alone. Fewer --items or a --bbox may tighten it.")
    users = slice(None) if scenario.users is None else np.argsort(scenario.user_order)
    return Placement(
        policy=name,
        hit=service.hit,
        hit_se=service.hit_se,
        slots=slots,
        bound=certificate.bound,
        bound_se=certificate.se,
        counting_bound=certificate.counting,
        sampled=scenario.users is None,
        stored=decision.stored[np.argsort(scenario.site_order)],
        site_ids=scenario.sites.ids,
        item_names=request.catalogue.names,
        site_position=scenario.sites.planar(),
        user_position=service.position[users] + scenario.origin[None, :],
        user_hit=service.user_hit[users],
        extras=extras,
    )
