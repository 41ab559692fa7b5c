"""Making one placement, bounding it and writing it."""

import dataclasses
import logging
from typing import TYPE_CHECKING, Any

import numpy as np

from gec_jax.engine.hosts import on_first
from gec_jax.files.links import read_placement
from gec_jax.files.source import FileOptions
from gec_jax.model.places import node_capacities
from gec_jax.settings.planning import PlaceSettings
from gec_jax.studies.place_files import check_format, check_tables, write_results, write_table
from gec_jax.studies.place_result import Placement
from gec_jax.studies.request import Request, prepare

if TYPE_CHECKING:
    from gec_jax.engine.simulator import Simulator

_log = logging.getLogger("gec_jax")


def read(settings: PlaceSettings) -> Request[PlaceSettings]:
    return prepare(settings, deploy=_with_start)


def _with_start(request: Request[PlaceSettings], files: FileOptions) -> Request[PlaceSettings]:
    """The copies of --start. Items that only they name join the catalogue."""
    if request.settings.start is None or request.sites is None:
        return request
    start, catalogue = read_placement(request.settings.start, request.sites, request.catalogue, files)
    if (trace := request.trace) is not None:
        ranks = np.append(trace.rank_of_item, np.arange(len(trace.catalogue), len(catalogue), dtype=np.int32))
        trace = dataclasses.replace(trace, catalogue=catalogue, rank_of_item=ranks)
    return dataclasses.replace(request, start=start, catalogue=catalogue, trace=trace)


def run(request: Request[PlaceSettings], *, with_loads: bool = False) -> Placement:
    """What each site serves takes longer to work out, so it is left out unless `with_loads` or a table asks for it."""
    settings, sites = request.settings, request.sites
    assert sites is not None
    for name, path in (("--out", settings.out), ("--changes-out", settings.changes_out)):
        if path is not None:
            check_format(path, sites, name)
    check_tables(request, samples_users=True)
    with_loads = with_loads or settings.site_table is not None
    placement = _place(request, with_loads) if request.start is None else _update(request, with_loads)
    on_first(lambda: write_results(request, placement, settings.out))
    if settings.plot is not None:
        from gec_jax.studies.place_map import plot_placement
        from gec_jax.studies.style import save_figure

        save_figure(plot_placement(placement), settings.plot)
    return placement


def _place(request: Request[PlaceSettings], with_loads: bool) -> Placement:
    # These load JAX, which a refusal of --out should not wait for.
    from gec_jax.sizing.changes import decide
    from gec_jax.sizing.score import Scorer
    from gec_jax.studies.build import build_plan, build_simulator
    from gec_jax.studies.place_scoring import shared_fields, storage_used

    settings, simulator = request.settings, build_simulator(request, once=True)
    scenario, scorer = simulator.scenario, Scorer(simulator)
    name, plan = build_plan(settings, request.saved, simulator)
    plan = simulator.planner.item_by_item(plan)
    simulator.progress(name, 0, 1)
    decision = decide(simulator, plan)
    used = storage_used(plan.columns, decision.stored)
    node_size = None if scenario.mix is None else scenario.mix.rows.size
    simulator.check_cap(name, plan, used, node_size)

    size = np.ones(len(used)) if node_size is None else node_size
    slots = int(np.ceil(np.max(used[size > 0] / size[size > 0]) - 1e-6))
    sizes = used
    if plan.capacity is not None:
        capacity = min(plan.capacity, np.inf if settings.cut_to is None else settings.cut_to)
        slots = max(slots, int(min(simulator.survey.max_budget, capacity)))
        asked = capacity if settings.capacity is None or settings.cut_to is not None else settings.capacity
        sizes = np.maximum(used, node_capacities(size, asked))
    fields = shared_fields(request, scorer, plan.columns, decision.stored, sizes, with_loads=with_loads)
    if settings.cut_to is not None:
        fields["hit_uncut"], fields["hit_uncut_se"] = scorer.hit(plan.columns, decision.uncut)
    return Placement(policy=name, gap=decision.gap, bundled=plan.bundled, **fields, **_bounds(simulator, slots))


def _update(request: Request[PlaceSettings], with_loads: bool) -> Placement:
    from gec_jax.sizing.score import Scorer
    from gec_jax.studies.build import build_simulator
    from gec_jax.studies.place_scoring import shared_fields
    from gec_jax.studies.place_start import list_changes, update, with_capacities

    request, capacities = with_capacities(request)
    settings, simulator = request.settings, build_simulator(request, once=True)
    scenario, scorer = simulator.scenario, Scorer(simulator)
    changed = update(request, simulator, capacities)
    sizes = capacities.each[scenario.site_order]
    fields = shared_fields(request, scorer, changed.columns, changed.end, sizes, with_loads=with_loads)
    fields["hit_start"], fields["hit_start_se"] = scorer.hit(changed.columns, changed.start)
    bounds = _bounds(simulator, capacities.slots)
    sites, items, kinds = list_changes(request, scenario.site_order, changed)
    if (path := settings.changes_out) is not None:
        on_first(lambda: write_table(path, "site", fields["places"].take(sites), {"item": items, "change": kinds}))
    fields["changes"], fields["deletions"] = kinds.count("add"), kinds.count("delete")
    return Placement(policy=str(settings.policy or "best-response"), **fields | bounds)


def _bounds(simulator: "Simulator", slots: int) -> dict[str, Any]:
    from gec_jax.sizing.limit import Limit

    certificate = Limit(simulator, "bound").certificate(slots)
    if not certificate.solved:
        _log.info("At this size the bound is the counting bound alone. Fewer --items or a --bbox may tighten it.")
    return {
        "slots": slots,
        "bound": certificate.bound,
        "bound_se": certificate.se,
        "counting_bound": certificate.counting,
    }
