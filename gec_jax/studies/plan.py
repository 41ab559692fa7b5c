"""Finding a plan, bounding it, setting it against equal sizes, and writing it."""

import bisect
import logging
import math
import weakref
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.errors import InputError, flag
from gec_jax.core.network import Users
from gec_jax.engine.hosts import on_first
from gec_jax.engine.scenario import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.hearing import covered_shares
from gec_jax.settings.planning import PlanSettings
from gec_jax.sizing.plan import Constraints
from gec_jax.sizing.plan_placed import QUICK, THOROUGH, Demand, Effort, SitePlan, StoragePlanner, certify
from gec_jax.sizing.score import Scorer
from gec_jax.studies.build import build_simulator
from gec_jax.studies.place import shared_fields
from gec_jax.studies.place_files import check_format, check_tables, write_results
from gec_jax.studies.place_result import rounded_up
from gec_jax.studies.plan_result import CurvePoint, StoragePlan
from gec_jax.studies.request import Request
from gec_jax.studies.wording import at_least, joined, percent

# The curve's other totals, as multiples of the plan's. A large network gets only the first few.
_CURVE_MULTIPLES = (0.5, 2.0, 0.25, 1.5, 0.75)
_FEWEST_CURVE_POINTS = 3
# Where users are sampled, a plan is fitted to a sample with about this many links, within these users for each disc.
_SAMPLED_LINKS = 400_000
_USERS_PER_DISC = (16, 1024)
# A sample's bound is raised by this many standard errors, so that it falls short about one time in 200.
_SAFETY = 2.6
# Sums of floats can fall this far short of a hit rate that is reached exactly, such as 1.
_ROUNDING = 1e-9
_log = logging.getLogger("gec_jax")


def run(request: Request[PlanSettings]) -> StoragePlan:
    settings = request.settings
    assert request.sites is not None
    if settings.out is not None:
        check_format(settings.out, request.sites)
    check_tables(request, samples_users=True)
    _check_items_fit(request)
    plan = _Study(request).result()
    new = {"new": plan.is_candidate.astype(np.int64)} if plan.is_candidate.any() else {}
    on_first(lambda: write_results(request, plan, settings.out, new))
    if settings.plot is not None:
        from gec_jax.studies.place_map import plot_plan
        from gec_jax.studies.style import save_figure

        save_figure(plot_plan(plan), settings.plot)
    return plan


def _check_items_fit(request: Request[PlanSettings]) -> None:
    settings, catalogue = request.settings, request.catalogue
    if catalogue.sizes is None:
        return
    smallest = catalogue.sizes[(catalogue.sizes > 0) & (catalogue.popularity > 0)].min()
    for name, size in settings.among(["max_size", "total"]).items():
        if size // (settings.step or 1) * (settings.step or 1) < smallest:
            raise InputError(
                f"{flag(name)}{' in whole steps of --step' if settings.step else ''} holds no item, since the "
                f"smallest takes {smallest:,.0f} bytes. Raise it."
            )


class _Study:
    """A plan is fitted to the scenario's requests. It is scored, and bounded, on those of the `Scorer`."""

    def __init__(self, request: Request[PlanSettings]) -> None:
        assert request.sites is not None
        settings, sites = request.settings, len(request.sites)
        self._request = request
        self._settings = settings
        self._simulator = build_simulator(request, once=True)
        self._scenario = self._simulator.scenario
        self._scorer = Scorer(self._simulator)
        self._learning_scorer = self._scorer if request.held_out is None else Scorer(self._simulator.without_later())
        self._scores = weakref.WeakKeyDictionary[SitePlan, tuple[float, float]]()
        self._equal_plans: dict[tuple[float, bytes], SitePlan] = {}
        self._is_candidate = np.arange(sites) >= sites - request.candidates
        self._constraints = Constraints(
            is_candidate=self._is_candidate[self._scenario.site_order],
            max_size=settings.max_size or math.inf,
            step=settings.step or 1,
            max_sites=settings.max_sites or math.inf,
            max_new=settings.add or 0,
        )
        users = scored_users = self._scorer.exact_users or self._sample_users(self._simulator.scored)
        if request.tastes is not None:  # The users of a log's first part are not those of its later part.
            users = self._learning_scorer.exact_users or self._sample_users(self._simulator)
        self._planner = StoragePlanner(
            self._scenario.requests, users, self._constraints, settings.bundles, settings.seed, settings.tell
        )
        self._scored = Demand(self._scorer.requests, scored_users, sites)

    def result(self) -> StoragePlan:
        settings = self._settings
        plan = self._planner.best(settings.total or 0) if settings.hit is None else self._least(settings.hit)
        budget = plan.total if settings.total is None else settings.total
        if settings.total is not None:
            plan = self._or_equal(plan, budget)
        sites, goal = self._equal_sites(plan), (settings.hit or self._hit(plan)) - _ROUNDING
        matching = self._planner.least_equal(goal, self._hit, sites, 1.2 * plan.total)
        if settings.hit is not None and matching is not None and matching.total < plan.total and self._allows(matching):
            plan, budget = matching, matching.total
        equal = plan if plan is matching else self._equal(plan.total // sites.sum(), sites)
        if plan.total < self._constraints.round_down(budget) * 0.99:
            _log.info(
                f"The plan uses only {at_least(plan.total, self._request.catalogue.unit)} of --total, because more "
                "would serve no further request within the limits."
            )
        bound, bound_se = self._bound(plan, budget, THOROUGH)
        point = CurvePoint(plan.total, *self._score(plan), bound(budget), *self._score(equal))
        fields = shared_fields(self._request, self._scorer, plan.columns, plan.stored, plan.sizes, with_loads=True)
        is_bundled = plan.columns.member is not None and np.sum(plan.columns.member < plan.columns.count) > (
            plan.columns.count + len(self._scored.items.free)
        )
        return StoragePlan(
            **fields,
            total=plan.total,
            bound=point.bound,
            bound_se=bound_se,
            bundled=plan.columns.count if is_bundled else None,
            equal_hit=point.equal_hit,
            equal_hit_se=point.equal_hit_se,
            equal_total=None if matching is None else matching.total,
            equal_sites=int(sites.sum()),
            curve=self._curve(point),
            target=settings.hit,
            lower_bound=None if settings.hit is None else self._lower_bound(bound, goal, plan.total),
            weigh=settings.weigh,
            is_candidate=self._is_candidate,
            _has_steps=not self._allows(equal),
        )

    def _sample_users(self, simulator: Simulator) -> Users:
        links_per_user = self._scenario.nodes * self._scenario.cutoff**2
        per_disc = int(np.clip(_SAMPLED_LINKS / links_per_user, *_USERS_PER_DISC))
        needs = Needs(users_per_disc=per_disc, with_faint_links=True)
        audience = next(iter(simulator.streams.each(needs, Purpose.TUNE, 0, 1))).fitting
        assert audience is not None
        return audience.users

    def _score(self, plan: SitePlan) -> tuple[float, float]:
        if plan not in self._scores:
            self._scores[plan] = self._scorer.hit(plan.columns, plan.stored)
        return self._scores[plan]

    def _hit(self, plan: SitePlan) -> float:
        return self._score(plan)[0]

    def _fitted_hit(self, plan: SitePlan) -> float:
        """The hit rate on the requests to learn from. Plans of one total are chosen by it, not by later requests."""
        return self._learning_scorer.hit(plan.columns, plan.stored)[0]

    def _least(self, target: float) -> SitePlan:
        """The plan of least total for the target. A target that no total reaches is refused, with the reason."""
        planner, limits = self._planner, [*self._settings.among(["max_size", "max_sites", "add"])]
        links = self._scored.links
        covered = float(links.weight @ covered_shares(links.hears))
        ceiling = self._hit(planner.everything())
        if ceiling < target - _ROUNDING:
            causes = [f"{percent(covered)} of the users hear a site"] if covered < 1 - _ROUNDING else []
            if (split := self._request.held_out) is not None and split.unseen:
                causes.append(f"{percent(split.unseen)} of the later requests are for items not requested before")
            elif ceiling < 0.995 * covered:
                causes.append(f"the items that could be stored draw {percent(ceiling / covered)} of the demand")
            reachable = math.floor(1000 * ceiling + 1e-6) / 1000
            remedy = f"Lower --hit to {reachable:g} or less." if reachable else "Check --range and the files."
            raise InputError(f"No total reaches --hit {target:g}: {joined(causes or ['some always miss'])}. {remedy}")
        plan = planner.least(target - _ROUNDING, self._hit)
        if (hit := self._hit(plan)) >= target - _ROUNDING:
            return plan
        bound = self._bound(plan, planner.largest_total, THOROUGH)[0](planner.largest_total)
        verdict = "No total reaches" if bound < target else "No plan was found that reaches"
        within = f" within {joined([flag(name) for name in limits])}" if limits else ""
        raise InputError(
            f"{verdict} --hit {target:g}{within}. The best plan found reaches {math.floor(1000 * hit + 1e-6) / 1000:g},"
            f" and none can pass {rounded_up(bound, 3):g}. Lower --hit{' or relax those limits' if limits else ''}."
        )

    def _equal_sites(self, plan: SitePlan) -> NDArray[np.bool_]:
        """All existing sites and those that the plan builds; or only the plan's, if so many cannot have a cache."""
        sites = ~self._constraints.is_candidate | (plan.sizes > 0)
        is_allowed = sites.sum() <= min(self._constraints.max_sites, plan.total)
        return sites if is_allowed or plan.total == 0 else plan.sizes > 0

    def _equal(self, size: float, sites: NDArray[np.bool_]) -> SitePlan:
        """The size need not be a whole number of steps, since rounding it down would flatter the plan."""
        self._settings.tell("equal sizes", 0, 1)
        if (key := (size, sites.tobytes())) not in self._equal_plans:
            self._equal_plans[key] = self._planner.equal(min(self._planner.largest_size, size), sites)
        return self._equal_plans[key]

    def _allows(self, plan: SitePlan) -> bool:
        return not np.any(plan.sizes % self._constraints.step)

    def _or_equal(self, plan: SitePlan, total: float) -> SitePlan:
        """Now and then the search does not beat equal sizes within the same limits."""
        sites = self._equal_sites(plan)
        sites = sites if sites.sum() * self._constraints.step <= total or not plan.total else plan.sizes > 0
        equal = self._equal(self._constraints.round_down(total // sites.sum()), sites)
        return equal if self._fitted_hit(equal) > self._fitted_hit(plan) + _ROUNDING else plan

    def _bound(self, plan: SitePlan, total: float, effort: Effort) -> tuple[Callable[[float], float], float]:
        """The bound as a function of the total, and its standard error where users are sampled.

        The best plan for a sample does at least as well on it as any fixed plan, so a sample's bound errs high.
        """
        self._settings.tell("bound", 0, 1)
        hit, se = self._hit(plan), 0.0
        if self._scorer.exact_users is None:
            se = self._scored.standard_error(plan.columns, plan.stored)
        on_sample = certify(self._scored, self._constraints, total, hit, effort)

        def bound(smaller: float) -> float:
            value = on_sample(smaller) + _SAFETY * se + self._scenario.coverage_bias
            return min(1.0, max(value, hit) if se and smaller >= plan.total else value)

        return bound, se

    def _lower_bound(self, bound: Callable[[float], float], target: float, total: int) -> int:
        step = int(self._constraints.step)
        return step * bisect.bisect_left(range(0, total, step), True, key=lambda smaller: bound(smaller) >= target)

    def _curve(self, planned: CurvePoint) -> list[CurvePoint]:
        """The plan's own point, and quicker plans for other totals."""
        points, most = {planned.total: planned}, self._planner.largest_total
        multiples = _CURVE_MULTIPLES[: max(_FEWEST_CURVE_POINTS, self._planner.affordable_plans)]
        for number, multiple in enumerate(multiples):
            self._settings.tell("curve", number, len(multiples))
            total = int(self._constraints.round_down(min(most, math.ceil(multiple * planned.total))))
            if total > 0 and total not in points:
                plan = self._or_equal(self._planner.best(total, QUICK, "curve plan"), total)
                sites = self._equal_sites(plan)
                equal = self._equal(total // sites.sum(), sites)
                bound = self._bound(plan, total, QUICK)[0](total)
                points[total] = CurvePoint(total, *self._score(plan), bound, *self._score(equal))
        return sorted(points.values())
