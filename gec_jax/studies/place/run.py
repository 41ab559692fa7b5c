"""Making one placement, bounding it and writing it."""

import logging

import numpy as np

from gec_jax import limits
from gec_jax.engine.hosts import on_first
from gec_jax.model.traits import Mix
from gec_jax.settings.errors import InputError
from gec_jax.space.places import Places
from gec_jax.studies.place.result import Placement
from gec_jax.studies.place.settings import PlaceSettings
from gec_jax.studies.place.writing import check_format, write_placement
from gec_jax.studies.request import Request

_log = logging.getLogger("gec_jax")


def run(request: Request[PlaceSettings]) -> Placement:
    settings, sites = request.settings, request.sites
    assert sites is not None
    if settings.out is not None:
        check_format(settings.out, sites)
    placement = _place(request)
    on_first(lambda: _write(request.settings, sites, placement))
    return placement


def _write(settings: PlaceSettings, sites: Places, placement: Placement) -> None:
    if settings.out is not None:
        if placement.copies > limits.MAX_COPIES:
            raise InputError(
                f"--out would list {placement.copies:,} copies, and the limit is {limits.MAX_COPIES:,}. "
                "Lower --capacity, or take fewer sites with --bbox."
            )
        write_placement(settings.out, sites, placement.item_names, map(placement.items_at, range(len(sites))))
    if settings.plot is not None:
        from gec_jax.studies.place.plot import plot_placement
        from gec_jax.studies.style import save_figure

        save_figure(plot_placement(placement), settings.plot)


def _tier_of_sites(mix: Mix) -> list[str]:
    return [mix.tier_names[number] for number in mix.rows.tier]


def _place(request: Request[PlaceSettings]) -> Placement:
    # These load JAX, which a refusal of --out should not wait for.
    from gec_jax.engine.scenarios.sites import SiteScenario
    from gec_jax.sizing.deployment import Decision, decide, serve
    from gec_jax.sizing.limit import Limit
    from gec_jax.studies.build import build_plan, build_simulator
    from gec_jax.studies.place.start import move_from

    settings, simulator = request.settings, build_simulator(request, once=True)
    scenario = simulator.scenario
    assert isinstance(scenario, SiteScenario)
    extras: dict[str, float] = {}
    if request.start is None:
        name, plan = build_plan(settings, request.saved, simulator)
        plan = simulator.planner.item_by_item(plan)
        simulator.progress(name, 0, 1)
        decision = decide(simulator, plan)
    else:
        plan, start, stored = move_from(simulator, request.start, settings.capacity, settings.changes)
        name, decision = str(settings.policy or "best-response"), Decision(stored, stored, None)
        extras["hit_start"], extras["hit_start_se"] = serve(simulator, plan, start)[:2]
        extras["changes"] = int(np.sum(stored & ~start))
    service = serve(simulator, plan, decision.stored)
    extras |= service.hits
    if settings.cut_to is not None:
        extras["hit_uncut"], extras["hit_uncut_se"] = serve(simulator, plan, decision.uncut)[:2]
    if decision.gap is not None:
        extras["gap"] = decision.gap

    columns = plan.columns
    used = (
        decision.stored.sum(axis=1) if columns.sizes is None else np.einsum("sc,c->s", decision.stored, columns.sizes)
    )
    node_size = None if scenario.mix is None else scenario.mix.rows.size
    simulator.check_cap(name, plan, used, node_size)
    slots = int(
        used.max() if node_size is None else np.ceil(np.max(used[node_size > 0] / node_size[node_size > 0]) - 1e-6)
    )
    if plan.capacity is not None:
        slots = max(
            slots,
            int(min(simulator.survey.ample, plan.capacity, np.inf if settings.cut_to is None else settings.cut_to)),
        )
    if scenario.coverage_bias > 1e-8:
        extras["coverage_bias"] = scenario.coverage_bias
    certificate = Limit(simulator, "bound").certificate(slots)
    if not certificate.solved:
        _log.info("At this size the bound is the counting bound alone. Fewer --items or a --bbox may tighten it.")
    rows = np.argsort(scenario.site_order)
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
        _held=decision.stored[rows],
        _column_of_item=columns.member,
        cache_sizes=used[rows].astype(np.int64),
        unit=request.catalogue.unit,
        bundled=plan.bundled if request.start is None else None,
        site_ids=scenario.sites.ids,
        item_names=request.catalogue.names,
        site_position=scenario.sites.planar(),
        user_position=service.position[users] + scenario.origin[None, :],
        user_hit=service.user_hit[users],
        extras=extras,
        site_tiers=None if request.mix is None or not request.mix.tier_names else _tier_of_sites(request.mix),
    )
