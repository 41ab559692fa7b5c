"""`gec plan`: finding a plan, setting it against the baseline, and writing it. Sites are in the network's order."""

import bisect
import copy
import dataclasses
import logging
import math
from typing import cast

import numpy as np

from gec_jax.core.errors import InputError, flag
from gec_jax.engine.estimates import Estimate
from gec_jax.engine.hosts import on_first
from gec_jax.model.places import site_mix
from gec_jax.replay.counts import NodeFilter, ReplayNetwork
from gec_jax.replay.rules import EvictionRule, rule_name
from gec_jax.settings.base import Values
from gec_jax.settings.planning import PlanSettings
from gec_jax.sizing.plan import SUM_ERROR, Constraints, SitePlan, StoragePlanner
from gec_jax.sizing.plan_evicting import EvictingPlanner
from gec_jax.sizing.plan_placed import PlacedPlan, PlacedPlanner
from gec_jax.studies import replay
from gec_jax.studies.build import build_simulator
from gec_jax.studies.held_out import PERIODS
from gec_jax.studies.notes import without_notes
from gec_jax.studies.place import shared_fields, site_fields
from gec_jax.studies.place_files import write_results
from gec_jax.studies.place_result import BackhaulMeter, rounded_up
from gec_jax.studies.plan_result import CurvePoint, StoragePlan
from gec_jax.studies.request import Request
from gec_jax.studies.results import with_errors
from gec_jax.studies.wording import at_least, joined, percent

# The curve's other totals, as multiples of the plan's. A large problem gets only the first three.
_CURVE_MULTIPLES = (0.5, 2.0, 0.25, 1.5, 0.75)
_log = logging.getLogger("gec_jax")


def run(request: Request[PlanSettings]) -> StoragePlan:
    result = _result(request, _planner_for(request))
    new = {"new": result.is_candidate.astype(np.int64)} if request.candidates else {}
    on_first(lambda: write_results(request, result, request.settings.out, new))
    if request.settings.plot is not None:
        from gec_jax.studies.place_map import plot_plan
        from gec_jax.studies.style import save_figure

        save_figure(plot_plan(result), request.settings.plot)
    return result


def _planner_for(request: Request[PlanSettings]) -> StoragePlanner:
    """The sizes of the site file serve only as the proportions of the baseline."""
    assert request.sites is not None
    settings, ones = request.settings, np.ones(len(request.sites))
    mix = request.mix

    def with_sizes(sizes: np.ndarray) -> Request[PlanSettings]:
        return dataclasses.replace(request, mix=site_mix(mix.tier_names, mix.rows.tier, mix.rows.range, sizes))

    simulator = build_simulator(with_sizes(ones) if mix.has_sizes else request, once=settings.policy is None)
    order = simulator.scenario.site_order
    constraints = Constraints(
        is_candidate=order >= len(order) - request.candidates,
        max_size=settings.max_size or math.inf,
        step=settings.step or 1,
        max_sites=settings.max_sites or math.inf,
        max_new=settings.add or 0,
        max_load=(settings.max_load or math.inf) + SUM_ERROR,
    )
    if settings.policy is None:
        return PlacedPlanner(simulator, constraints, mix.rows.size[order])
    replayer = replay.build_replayer(simulator, settings, request.trace, least_requests=replay.LEAST_REQUESTS)
    replayer.periods = PERIODS

    def rule_for(sizes: np.ndarray) -> EvictionRule:
        """Timers and marks that are not given are fitted to these sizes, as `gec replay` would fit them."""
        sized = replayer
        if settings.policy in ("ttl", "gec-ttl") and sizes.any():
            with without_notes():
                sized = dataclasses.replace(replayer, simulator=build_simulator(with_sizes(sizes[np.argsort(order)])))
        return replay.build_rule(settings.policy, settings, sized, 1)

    return EvictingPlanner(replayer, rule_for, replay.replay_effort, constraints, mix.rows.size[order])


def _result(request: Request[PlanSettings], planner: StoragePlanner) -> StoragePlan:
    budget, target, searched = request.settings.total, request.settings.hit, None
    if target is None:
        best = planner.best(budget or 0, is_thorough=True)
        plan, matching = planner.final(best), planner.least_baseline(best.hit.value, best)
    else:
        searched, plan, matching = _least(request, planner, target)
    baseline = matching if matching and matching.total == plan.total else planner.baseline(plan.total, plan)
    if plan.total < 0.99 * planner.constraints.round_down(budget or 0):
        _log.info(
            f"The plan uses only {at_least(plan.total, request.catalogue.unit)} of --total, because more would serve "
            "no further request within the limits."
        )
    if isinstance(plan, PlacedPlan):
        figures = _placed_figures(request, planner, plan)
    else:
        figures = _replayed_figures(request, cast(EvictingPlanner, planner), plan)
    proportions = planner.proportions(plan)
    return StoragePlan(
        **figures,
        **with_errors({"equal_hit": baseline.hit}),
        total=plan.total,
        target=target,
        total_searched=None if target is None else min((searched or plan).total, plan.total),
        hit_confirmed=searched.confirmed if searched else None,
        equal_total=matching.total if matching else None,
        equal_sites=int(np.sum(proportions > 0)),
        curve=_curve(planner, CurvePoint(plan.total, *plan.hit, figures.get("bound"), *baseline.hit)),
        is_candidate=np.sort(planner.constraints.is_candidate),
        _is_proportional=len(set(proportions) - {0}) > 1,
        _baseline_is_allowed=planner.allows(baseline),
    )


def _least(
    request: Request[PlanSettings], planner: StoragePlanner, target: float
) -> tuple[SitePlan | None, SitePlan, SitePlan | None]:
    """The plans of `planner.least`, and the least baseline with as much margin. That is the plan if it is smaller.

    A target that no total reaches is refused, with what can be reached.
    """
    ceiling, covered, split = planner.ceiling(), planner.covered, request.held_out
    if ceiling < target - SUM_ERROR:
        causes = [f"{percent(covered)} of the users hear a site"] if covered < 1 - SUM_ERROR else []
        if split is not None and split.unseen:
            causes.append(f"{percent(split.unseen)} of the later requests are for items not requested before")
        elif ceiling < 0.995 * covered:
            causes.append(f"the items that could be stored draw {percent(ceiling / covered)} of the demand")
        remedy = f"Lower --hit to {_reached(ceiling)} or less" if ceiling >= 1e-3 else "Check --range and the files"
        cause = joined(causes or ["some always miss"])
        raise InputError(f"No total reaches --hit {target:g}: {cause}. {remedy}.{_by_eviction(request, target)}")

    confirms = planner.can_confirm and (split is None or split.scored_on == "later")
    searched, found = planner.least(target - SUM_ERROR, confirms=confirms)
    plan = found or planner.final(planner.best(planner.largest_total))
    matching = planner.least_baseline(target + max(0, plan.hit.value - (searched or plan).hit.value), plan)
    is_better = matching and (found is None or matching.total < plan.total) and planner.allows(matching)
    if matching and is_better and planner.final(matching).hit.value >= target - SUM_ERROR:
        searched, plan = None, planner.final(matching)
    if plan.hit.value >= target - SUM_ERROR:
        return searched, plan, matching

    limits = [flag(name) for name in request.settings.among(["max_size", "max_sites", "add", "max_load"])]
    bound = planner.bound(plan, planner.largest_total, is_thorough=True)(planner.largest_total).value
    verdict = "No total reaches" if bound < target else "No plan was found that reaches"
    within, remedy = (f" within {joined(limits)}", " or relax those limits") if limits else ("", "")
    most = f", and none can pass {rounded_up(bound, 3):g}" if bound < (target if "--max-load" in limits else 1) else ""
    if matching and "--max-load" in limits:
        load = matching.served.max()
        remedy = f", or raise --max-load to {rounded_up(load, 1 - math.floor(math.log10(load))):g}"
    raise InputError(
        f"{verdict} --hit {target:g}{within}. The best plan found reaches {_reached(plan.hit.value)}"
        f"{most}. Lower --hit{remedy}.{_by_eviction(request, target)}"
    )


def _reached(hit: float) -> str:
    return f"{math.floor(1000 * hit + 1e-6) / 1000:g}"


def _by_eviction(request: Request[PlanSettings], target: float) -> str:
    """A sentence if caches that evict reach the target, since they also store what a log's first part lacks."""
    if request.trace is None or request.held_out is None:
        return ""
    policy = "lru" if request.settings.serve == "nearest" else "multi-lru-one"
    settings = request.settings.replace(policy=policy, out=None, bundles=None)
    planner = _planner_for(request.with_demand(request.held_out.whole).asking(settings))
    hit = planner.final(planner.best(planner.largest_total)).hit.value
    return f" Caches that evict can do it: with --policy {policy} they reach {_reached(hit)}." if hit >= target else ""


def _curve(planner: StoragePlanner, planned: CurvePoint) -> list[CurvePoint]:
    """The plan's own point, and quicker plans for other totals."""
    points = {planned.total: planned}
    for multiple in _CURVE_MULTIPLES[: 3 if planner.is_large else None]:
        total = int(planner.usable(math.ceil(multiple * planned.total)))
        if total > 0 and total not in points:
            plan = planner.best(total)
            bound = None if planned.bound is None else planner.bound(plan, total, is_thorough=False)(total).value
            points[total] = CurvePoint(total, *plan.hit, bound, *planner.baseline(total, plan).hit)
    return sorted(points.values())


def _placed_figures(request: Request[PlanSettings], planner: StoragePlanner, plan: PlacedPlan) -> Values:
    budget, target, columns = request.settings.total or plan.total, request.settings.hit, plan.columns
    bound = planner.bound(plan, budget, is_thorough=True)
    figures = shared_fields(request, plan.scorer, columns, plan.stored, plan.sizes)
    if target is not None:
        totals = range(0, plan.total, int(planner.constraints.step))
        figures["lower_bound"] = totals.step * bisect.bisect_left(totals, target - SUM_ERROR, key=lambda n: bound(n)[0])
    is_bundled = np.any((columns.total(np.ones(len(request.catalogue))) > 1) & (columns.column_sizes > 0))
    return figures | with_errors({"bound": bound(budget), "bundled": columns.count if is_bundled else None})


def _replayed_figures(request: Request[PlanSettings], planner: EvictingPlanner, plan: SitePlan) -> Values:
    trace, settings, scenario = request.trace, request.settings, planner.simulator.scenario
    meter = None if trace is None else BackhaulMeter.of(request, trace.warmup_requests(settings.warmup))
    built, rows = NodeFilter(~planner.constraints.is_candidate | (plan.sizes > 0)), np.argsort(scenario.site_order)

    def observe(network: ReplayNetwork) -> replay.SiteCounts:
        network = copy.copy(network)
        network.covering = built(network.covering)
        return replay.SiteCounts(network, scenario, 0, meter)

    totals, losses = planner.replay_in_full(plan.sizes, observe), planner.lost_without(plan)[rows]
    if totals.is_cold(is_stationary=trace is None)[0] and settings.warmup:
        _log.warning("The caches were still filling when the warm-up ended. With more requests, less may do.")
    counts, worst = cast(list[replay.SiteCounts], totals.observers), int(np.nanargmax(losses))
    columns = replay.site_columns(counts, 1)
    figures = site_fields(request, {name: columns[name] for name in columns if not name.startswith(("size", "stored"))})
    if request.users is not None:
        weight, hit, *_ = replay.user_columns(counts, True).values()
        figures |= {"user_position": request.users.planar(), "user_hit": hit, "user_weight": weight / weight.sum()}
    lost = {"hit": 0, "hit_nearest": planner.lost_if_nearest(plan, built), "hit_worst_outage": losses[worst]}
    figures |= {name: Estimate(max(0.0, plan.hit.value - loss), plan.hit.se) for name, loss in lost.items()}
    figures |= {name: Estimate(float(hit[0]), float(se[0])) for name, (hit, se) in totals.hits_with_sizes.items()}
    return with_errors(figures) | {
        "worst_site": figures["places"].ids[worst],
        "policy": rule_name(settings.policy),
        "evict": rule_name(settings.evict) if settings.among(["evict"]) else None,
        "sizes": plan.sizes[rows].astype(np.int64),
        "cache_sizes": np.round(columns["stored"]).astype(np.int64),
        "site_loss": losses,
        "period_hits": None if trace is None else totals.period_hits[:, 0].tolist(),
        "backhaul": meter and meter.result(totals.realizations),
    }
