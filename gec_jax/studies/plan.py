"""`gec plan`: finding a plan, setting it against the baseline, and writing it."""

import abc
import bisect
import copy
import dataclasses
import logging
import math
from typing import Generic, cast

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.errors import InputError, flag
from gec_jax.engine.estimates import Estimate
from gec_jax.engine.hosts import on_first
from gec_jax.model.places import alike_mix, site_mix
from gec_jax.replay.counts import NodeFilter, ReplayNetwork, ReplayTotals
from gec_jax.replay.rules import EvictionRule, rule_name
from gec_jax.settings.base import Values
from gec_jax.settings.planning import PlanSettings
from gec_jax.settings.running import Sampling
from gec_jax.sizing.plan import Constraints, Planned, Planner, SitePlan
from gec_jax.sizing.plan_evicting import EvictingPlanner, Observe, ReplayedPlan
from gec_jax.sizing.plan_placed import PlacedPlan, PlacedPlanner
from gec_jax.studies.build import build_simulator, effort_of
from gec_jax.studies.held_out import PERIODS
from gec_jax.studies.notes import without_notes
from gec_jax.studies.place import shared_fields, site_fields
from gec_jax.studies.place_files import write_results
from gec_jax.studies.place_result import BackhaulMeter, rounded_up
from gec_jax.studies.plan_result import CurvePoint, StoragePlan
from gec_jax.studies.replay import (
    LEAST_REQUESTS,
    SiteCounts,
    build_replayer,
    build_rule,
    replay_effort,
    site_columns,
    user_columns,
)
from gec_jax.studies.request import Request
from gec_jax.studies.results import with_errors
from gec_jax.studies.wording import at_least, joined, percent

# The curve's other totals, as multiples of the plan's. A large problem gets only the first three.
_CURVE_MULTIPLES = (0.5, 2.0, 0.25, 1.5, 0.75)
# Sums of floats can fall this far short of a hit rate that is reached exactly, such as 1.
_ROUNDING = 1e-9
_log = logging.getLogger("gec_jax")


def run(request: Request[PlanSettings]) -> StoragePlan:
    plan = (_PlacedStudy if request.settings.policy is None else _EvictingStudy)(request).result()
    new = {"new": plan.is_candidate.astype(np.int64)} if plan.is_candidate.any() else {}
    on_first(lambda: write_results(request, plan, request.settings.out, new))
    if request.settings.plot is not None:
        from gec_jax.studies.place_map import plot_plan
        from gec_jax.studies.style import save_figure

        save_figure(plot_plan(plan), request.settings.plot)
    return plan


class _Study(abc.ABC, Generic[Planned]):
    """Finds a plan, and sets it against the baseline. Sites are in the order of the network."""

    _planner: Planner[Planned]
    # Whether some requests can be kept out of the search.
    _can_confirm = True

    def __init__(self, request: Request[PlanSettings]) -> None:
        assert request.sites is not None
        settings, sites = request.settings, len(request.sites)
        # The sizes of the site file serve only as the proportions of the baseline.
        self._request = request if request.mix is None else _with_sizes(request, np.ones(sites))
        self._settings = settings
        self._simulator = build_simulator(self._request, once=settings.policy is None)
        order = self._simulator.scenario.site_order
        self._today = np.ones(sites) if request.mix is None else request.mix.rows.size[order]
        self._constraints = Constraints(
            is_candidate=order >= sites - request.candidates,
            max_size=settings.max_size or math.inf,
            step=settings.step or 1,
            max_sites=settings.max_sites or math.inf,
            max_new=settings.add or 0,
            max_load=(settings.max_load or math.inf) + _ROUNDING,
        )

    @abc.abstractmethod
    def _figures(self, plan: Planned, budget: float) -> Values:
        """The fields of the result that depend on how the caches are filled."""

    @abc.abstractmethod
    def _ceiling(self) -> float:
        """A hit rate that no storage passes, whatever the limits."""

    def _bound(self, plan: Planned, total: float, *, is_thorough: bool) -> float | None:
        """A hit rate that no plan within the total passes, if one is known."""
        return None

    def _other_remedy(self, target: float) -> str:
        return ""

    def result(self) -> StoragePlan:
        settings, planner = self._settings, self._planner
        if settings.hit is None:
            budget, searched = settings.total or 0, None
            plan = planner.final(self._or_baseline(planner.plans_around(budget, is_thorough=True)(budget), budget))
            goal = plan.hit.value
        else:
            searched, plan = self._least(settings.hit)
            # The baseline gets the same margin.
            budget, goal = plan.total, settings.hit + max(0, plan.hit.value - (searched or plan).hit.value)
        proportions = self._proportions(plan)
        matching = planner.least_baseline(goal - _ROUNDING, proportions, 1.2 * plan.total)
        if matching and matching.total < plan.total and self._reaches(matching, settings.hit or math.inf):
            searched, plan, budget = None, planner.final(matching), matching.total
        baseline = matching if matching and matching.total == plan.total else planner.baseline(plan.total, proportions)
        if plan.total < self._constraints.round_down(budget) * 0.99:
            _log.info(
                f"The plan uses only {at_least(plan.total, self._request.catalogue.unit)} of --total, because more "
                "would serve no further request within the limits."
            )
        figures = self._figures(plan, budget)
        return StoragePlan(
            **figures,
            **with_errors({"equal_hit": baseline.hit}),
            total=plan.total,
            target=settings.hit,
            total_searched=min((searched or plan).total, plan.total) if settings.hit else None,
            hit_confirmed=searched.parts[1] if searched else None,
            equal_total=matching.total if matching else None,
            equal_sites=int(np.sum(proportions > 0)),
            curve=self._curve(CurvePoint(plan.total, *plan.hit, figures.get("bound"), *baseline.hit)),
            is_candidate=np.arange(len(plan.sizes)) >= len(plan.sizes) - self._request.candidates,
            _is_proportional=len(set(proportions[proportions > 0])) > 1,
            _baseline_is_allowed=self._allows(baseline),
        )

    def _least(self, target: float) -> tuple[Planned | None, Planned]:
        """As `Planner.least`. A target that no total reaches is refused, with what can be reached."""
        self._check_within_reach(target)
        planner, limits = self._planner, [*self._settings.among(["max_size", "max_sites", "add", "max_load"])]
        searched, plan = planner.least(target - _ROUNDING, confirms=self._can_confirm)
        if plan is not None:
            return searched, plan
        best = planner.final(planner.quick(planner.largest_total))
        baseline = planner.least_baseline(target - _ROUNDING, self._proportions(best), best.total / 8, in_steps=True)
        if baseline and self._reaches(baseline, target):
            return None, planner.final(baseline)
        bound = self._bound(best, planner.largest_total, is_thorough=True) or 1.0
        verdict = "No total reaches" if bound < target else "No plan was found that reaches"
        within = f" within {joined([flag(name) for name in limits])}" if limits else ""
        ceiling = f", and none can pass {rounded_up(bound, 3):g}" if bound < 1 and "max_load" not in limits else ""
        remedy = " or relax those limits" if limits else ""
        if baseline and "max_load" in limits:
            load = baseline.served.max()
            remedy = (
                f", or raise --max-load to {rounded_up(load, 1 - math.floor(math.log10(load))):g}, which reaches it"
            )
        raise InputError(
            f"{verdict} --hit {target:g}{within}. The best plan found reaches {_rounded_down(best.hit.value):g}"
            f"{ceiling}. Lower --hit{remedy}.{self._other_remedy(target)}"
        )

    def _check_within_reach(self, target: float) -> None:
        if (ceiling := self._ceiling()) >= target - _ROUNDING:
            return
        covered = self._planner.covered
        causes = [f"{percent(covered)} of the users hear a site"] if covered < 1 - _ROUNDING else []
        if (split := self._request.held_out) is not None and split.unseen:
            causes.append(f"{percent(split.unseen)} of the later requests are for items not requested before")
        elif ceiling < 0.995 * covered:
            causes.append(f"the items that could be stored draw {percent(ceiling / covered)} of the demand")
        reachable = _rounded_down(ceiling)
        remedy = f"Lower --hit to {reachable:g} or less." if reachable else "Check --range and the files."
        raise InputError(
            f"No total reaches --hit {target:g}: {joined(causes or ['some always miss'])}. "
            f"{remedy}{self._other_remedy(target)}"
        )

    def _proportions(self, plan: SitePlan) -> NDArray[np.float64]:
        """Today's, at all existing sites and those that the plan builds; or if so many cannot have a cache, at its."""
        sites = ~self._constraints.is_candidate | (plan.sizes > 0)
        is_allowed = np.count_nonzero(self._today * sites) <= min(self._constraints.max_sites, plan.total)
        return self._today * (sites if is_allowed or plan.total == 0 else plan.sizes > 0)

    def _allows(self, plan: SitePlan) -> bool:
        is_light = self._settings.max_load is None or plan.served.max() <= self._constraints.max_load
        return is_light and not np.any(plan.sizes % self._constraints.step)

    def _reaches(self, plan: Planned, target: float) -> bool:
        return target <= 1 and self._allows(plan) and self._planner.final(plan).hit.value >= target - _ROUNDING

    def _or_baseline(self, plan: Planned, total: float) -> Planned:
        """Now and then the search does not beat the baseline within the same limits."""
        proportions, step = self._proportions(plan), self._constraints.step
        if np.count_nonzero(proportions) * step > total:
            proportions = proportions * (plan.sizes > 0)
        baseline = self._planner.baseline(total, proportions, in_steps=True)
        return baseline if baseline.fit > plan.fit + _ROUNDING and self._allows(baseline) else plan

    def _curve(self, planned: CurvePoint) -> list[CurvePoint]:
        """The plan's own point, and quicker plans for other totals."""
        planner, points = self._planner, {planned.total: planned}
        for number, multiple in enumerate(multiples := _CURVE_MULTIPLES[: 3 if planner.is_large else None]):
            planner.progress("curve", number, len(multiples))
            total = int(self._constraints.round_down(min(planner.largest_total, math.ceil(multiple * planned.total))))
            if total > 0 and total not in points:
                plan = self._or_baseline(planner.quick(total), total)
                baseline = planner.baseline(total, self._proportions(plan))
                points[total] = CurvePoint(total, *plan.hit, self._bound(plan, total, is_thorough=False), *baseline.hit)
        return sorted(points.values())


def _with_sizes(request: Request[PlanSettings], sizes: NDArray[np.float64]) -> Request[PlanSettings]:
    mix = request.mix or alike_mix(request.range, len(sizes))
    return dataclasses.replace(request, mix=site_mix(mix.tier_names, mix.rows.tier, mix.rows.range, sizes))


def _rounded_down(hit: float) -> float:
    return math.floor(1000 * hit + 1e-6) / 1000


class _PlacedStudy(_Study[PlacedPlan]):
    _planner: PlacedPlanner

    def __init__(self, request: Request[PlanSettings]) -> None:
        super().__init__(request)
        self._planner = PlacedPlanner(self._simulator, self._constraints)
        split = request.held_out
        self._can_confirm = split.scored_on == "later" if split else self._planner.scorer.exact_users is None

    def _figures(self, plan: PlacedPlan, budget: float) -> Values:
        (bound, se), columns, target = (
            self._planner.bound(plan, budget, is_thorough=True),
            plan.columns,
            self._settings.hit,
        )
        figures = shared_fields(self._request, self._planner.scorer, columns, plan.stored, plan.sizes)
        if target is not None:
            totals = range(0, plan.total, int(self._constraints.step))
            figures["lower_bound"] = totals.step * bisect.bisect_left(totals, target - _ROUNDING, key=bound)
        is_bundled = np.any((columns.total(np.ones(len(self._request.catalogue))) > 1) & (columns.column_sizes > 0))
        return figures | {"bound": bound(budget), "bound_se": se, "bundled": columns.count if is_bundled else None}

    def _ceiling(self) -> float:
        return self._planner.everything().hit.value

    def _bound(self, plan: PlacedPlan, total: float, *, is_thorough: bool) -> float:
        return self._planner.bound(plan, total, is_thorough=is_thorough)[0](total)

    def _other_remedy(self, target: float) -> str:
        """Whether caches that evict reach the target, since they also store what a log's first part lacks."""
        request, policy = self._request, "lru" if self._settings.serve == "nearest" else "multi-lru-one"
        if request.trace is None or request.held_out is None:
            return ""
        settings = self._settings.replace(policy=policy, out=None, bundles=None)
        planner = _EvictingStudy(request.with_demand(request.held_out.whole).asking(settings))._planner
        hit = planner.final(planner.quick(planner.largest_total)).hit.value
        return f" Caches that evict can do it: with --policy {policy} they reach {_rounded_down(hit):g}." * (
            hit >= target
        )


class _EvictingStudy(_Study[ReplayedPlan]):
    _planner: EvictingPlanner

    def __init__(self, request: Request[PlanSettings]) -> None:
        super().__init__(request)
        self._replayer = build_replayer(self._simulator, self._settings, request.trace, least_requests=LEAST_REQUESTS)
        self._rows = np.argsort(self._simulator.scenario.site_order)
        self._planner = EvictingPlanner(self._replayer, self._rule_for, self._replay, self._constraints)

    def _rule_for(self, sizes: NDArray[np.float64]) -> EvictionRule:
        """Timers and marks that are not given are fitted to these sizes, as `gec replay` would fit them."""
        settings, replayer = self._settings, self._replayer
        if settings.policy in ("ttl", "gec-ttl") and sizes.any():
            with without_notes():
                simulator = build_simulator(_with_sizes(self._request, sizes[self._rows]))
            replayer = build_replayer(simulator, settings, self._request.trace, least_requests=LEAST_REQUESTS)
        return build_rule(settings.policy, settings, replayer, 1)

    def _replay(self, sizes: NDArray[np.float64], observe: Observe) -> ReplayTotals:
        rule = self._rule_for(sizes)
        replayer = self._replayer.long_enough(rule, sizes[sizes > 0].min(initial=sizes.max()), sizes.mean())
        replayer.observe, replayer.periods = observe, PERIODS
        effort = replay_effort(replayer, effort_of(Sampling()))
        return replayer.run(replayer.policy(rule, sizes[None]), effort, label="final plan")

    def _figures(self, plan: ReplayedPlan, budget: float) -> Values:
        request, trace, settings = self._request, self._request.trace, self._settings
        meter = None if trace is None else BackhaulMeter.of(request, trace.warmup_requests(settings.warmup))
        built = NodeFilter(~self._constraints.is_candidate | (plan.sizes > 0))

        def observe(network: ReplayNetwork) -> SiteCounts:
            network = copy.copy(network)
            network.covering = built(network.covering)
            return SiteCounts(network, self._simulator.scenario, 0, meter)

        totals = self._replay(plan.sizes, observe)
        counts = cast(list[SiteCounts], totals.observers)
        if self._replayer.is_cold(totals)[0] and settings.warmup:
            _log.warning("The caches were still filling when the warm-up ended. With more requests, less may do.")
        columns, losses = site_columns(counts, 1), self._planner.lost_without(plan)[self._rows]
        stored, worst = columns.pop("stored"), int(np.nanargmax(losses))
        fields = site_fields(request, {name: columns[name] for name in columns if name not in ("size", "stored_se")})
        if request.users is not None:
            weight, hit, *_ = user_columns(counts, True).values()
            fields |= {"user_position": request.users.planar(), "user_hit": hit, "user_weight": weight / weight.sum()}
        hits = {name: Estimate(float(value[0]), float(se[0])) for name, (value, se) in totals.hits_with_sizes.items()}
        lost = {"hit": 0, "hit_nearest": self._planner.lost_if_nearest(plan, built), "hit_worst_outage": losses[worst]}
        hits |= {name: Estimate(max(0.0, plan.hit.value - loss), plan.hit.se) for name, loss in lost.items()}
        return (
            fields
            | with_errors(hits)
            | {
                "worst_site": fields["places"].ids[worst],
                "policy": rule_name(settings.policy),
                "evict": rule_name(settings.evict) if settings.among(["evict"]) else None,
                "sizes": plan.sizes[self._rows].astype(np.int64),
                "cache_sizes": np.round(stored).astype(np.int64),
                "site_loss": losses,
                "period_hits": None if trace is None else totals.period_hits[:, 0].tolist(),
                "backhaul": meter and meter.result(totals.realizations),
            }
        )

    def _ceiling(self) -> float:
        return self._planner.covered * float(self._simulator.scenario.requests.popularity.sum())
