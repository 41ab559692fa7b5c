"""The smallest cache with which a policy reaches a hit rate."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from gec_jax.core.xla import device
from gec_jax.engine.estimates import CacheSizes, Estimate
from gec_jax.engine.planning import PreparedPolicy
from gec_jax.engine.simulator import Effort, Evaluation, Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.policies.base import Policy, hit_rate_of
from gec_jax.policies.independent import Bernoulli
from gec_jax.settings.units import MANY_IN_DOUBT
from gec_jax.sizing.limit import ROUNDING, rough_bound
from gec_jax.sizing.solver import SATURATING, Solution, least_budget

SEARCH_REALIZATIONS = 24
# On fixed sites the nodes add no noise, so fewer realizations do.
_SITE_REALIZATIONS = 8
_ROUGHER = 4
_CUT_REALIZATIONS = 16
# A difference within this many standard errors cannot be told from none.
_UNCLEAR = 2
# Past this size, whole slots no longer hide the slack of a search, which is then narrowed.
_LARGE = 200


class Goal(NamedTuple):
    """Reach hit rate `hit`, with caches that hold everything at a `quantile` of the nodes, measured with `effort`."""

    hit: float
    quantile: float
    effort: Effort


class Outcome(NamedTuple):
    """What a policy does at one budget. `slots` is its cap, or the goal's quantile of its cache size.

    `cache_low` to `cache_high` holds the central 95% of the nodes. `hits` has the hit rate by requests and by bytes.
    `rule` builds the policy that was measured, and `sizes` is the distribution from which a quantile was read.
    """

    slots: int
    slots_se: float
    hit: float
    hit_se: float
    cache_mean: float
    cache_mean_se: float
    cache_low: int
    cache_high: int
    cache_max: int
    hits: dict[str, float]
    realizations: int = 0
    bundled: int | None = None
    neighbourhood: Neighbourhood = Neighbourhood(0.0)
    rule: Callable[[], Policy] | None = None
    sizes: CacheSizes | None = None
    # For caches that evict: the shards into which they were split, and whether only a sample of those was replayed.
    shards: int | None = None
    sampled: bool = False
    # Whether they miss the goal only because a log ended while they were filling.
    still_filling: bool = False
    # The hit rate in consecutive parts of a log's scored requests.
    periods: Sequence[float] = ()
    # Without a cap: the hit rate when every cache is cut to `slots`, where the search has measured it.
    hit_cut: Estimate[float] | None = None


class Sizing(NamedTuple):
    """The `slots` that reach the goal (None if none do), and how the policy did there or at its best.

    `also` is a neighbouring size that the realizations cannot tell from `slots`, if there is just one. `around`
    gives a rough outcome at any multiple of the budget.
    """

    slots: int | None
    slots_se: float | None
    also: int | None
    outcome: Outcome
    around: Callable[[float], Outcome]


class HitCurve(abc.ABC):
    """A policy's hit rate against its budget, estimated one budget at a time. A `capped` policy's budgets are whole.

    A search may stop at a hit rate up to `slack` above the goal's; with None it goes on to the exact whole budget.
    """

    def __init__(self, survey: Survey, goal: Goal, *, capped: bool, slack: float | None) -> None:
        self.survey, self.goal, self.capped, self.slack = survey, goal, capped, slack

    @abc.abstractmethod
    def rough_hit(self, budget: float) -> float:
        """A cheap estimate, by which the search finds where to look."""

    @abc.abstractmethod
    def hit(self, budget: float) -> Estimate[float]:
        """An estimate that is precise enough to tell on which side of the goal the hit rate is."""

    @abc.abstractmethod
    def outcome(self, budget: float, *, rough: bool = False) -> Outcome:
        """Every figure, at the goal's effort unless `rough`."""

    def trusted_elasticity(self, measured: float) -> float:
        """d log hit rate / d log budget near the answer, given the value that the search measured."""
        return measured


def rough_then_precise(
    rough: Callable[[float], float],
    precise: Callable[[float], float],
    target: float,
    *,
    start: float,
    most: float,
    slack: float | None,
    whole: bool = False,
    elasticity: float = SATURATING,
    rough_slack: float | None = None,
) -> Solution:
    """`least_budget` on cheap estimates, and then from that answer on precise ones."""
    search = functools.partial(least_budget, target=target, most=most, whole=whole)
    guess = search(rough, start=start, elasticity=elasticity, slack=rough_slack or slack)
    return search(precise, start=guess.budget or most, elasticity=guess.elasticity, slack=slack)


def least_size(curve: HitCurve, start: float, elasticity: float = SATURATING) -> Sizing:
    """Search the curve roughly from `start`, and then confirm the answer, or correct it, at the goal's effort."""
    goal, most = curve.goal, curve.survey.max_budget
    target = goal.hit - ROUNDING
    found = rough_then_precise(
        curve.rough_hit,
        lambda budget: curve.hit(budget).value,
        target,
        start=start,
        most=most,
        slack=curve.slack,
        whole=curve.capped,
        elasticity=elasticity,
    )
    budget = found.budget or most
    outcome = curve.outcome(budget)

    @functools.cache
    def around(multiple: float) -> Outcome:
        other = min(most, max(1, round(multiple * budget)) if curve.capped else multiple * budget)
        return outcome if other == budget else curve.outcome(other, rough=True)

    if found.budget is None:
        return Sizing(None, None, None, outcome, around)
    # The error of the hit rate moves the budget by this share, and cache sizes with it.
    budget_error = outcome.hit_se / (goal.hit * curve.trusted_elasticity(found.elasticity))
    if outcome.sizes is not None:
        return Sizing(outcome.slots, *_quantile_error(outcome.sizes, goal, budget_error), outcome, around)
    slots, se, also = outcome.slots, budget_error * outcome.slots, None
    if 0 < se < MANY_IN_DOUBT and curve.survey.sizes is None:
        if slots < most and outcome.hit - target < _UNCLEAR * outcome.hit_se:
            also = slots + 1
        if slots > 1 and target - (below := curve.hit(slots - 1)).value < _UNCLEAR * below.se:
            also = slots - 1
    return Sizing(slots, se, also, outcome, around)


def smallest_cache(
    simulator: Simulator,
    plan_at: Callable[[float], PreparedPolicy],
    goal: Goal,
    *,
    capped: bool,
    label: str,
    start: float | None = None,
) -> Sizing:
    """The least size of the policy that `plan_at` gives for each budget, by simulation."""
    curve = _SimulatedCurve(simulator, plan_at, goal, capped, label)
    independent = curve.independent
    first = simulator.survey.max_budget if independent.budget is None else start or independent.budget
    return least_size(curve, first, independent.elasticity if curve.is_large else SATURATING)


class _SimulatedCurve(HitCurve):
    def __init__(
        self, simulator: Simulator, plan_at: Callable[[float], PreparedPolicy], goal: Goal, capped: bool, label: str
    ) -> None:
        survey = simulator.survey
        self.independent = independent_budget(simulator, goal.hit)
        self.is_large = survey.sizes is not None or (self.independent.budget or survey.max_budget) > _LARGE
        slack = min(goal.effort.precision, 0.01 * goal.hit) / (4 if self.is_large or capped else 1)
        super().__init__(survey, goal, capped=capped, slack=slack)
        self._simulator, self._label = simulator, label
        self._plan_at = functools.cache(plan_at)
        self._rough_effort, self._rough_purpose = _rough_look(simulator, goal.effort, capped)
        self._rough: dict[float, Evaluation] = {}
        self._precise: dict[float, Evaluation] = {}

    def rough_hit(self, budget: float) -> float:
        if budget not in self._rough:
            self._rough = self._evaluate(budget, self._rough_effort, self._rough_purpose) | self._rough
        return self._rough[budget].hit

    def hit(self, budget: float) -> Estimate[float]:
        # A whole size that is clearly wrong need not be measured finely.
        is_whole = self.capped and not self.is_large
        found = self._scored(
            budget, self.goal.effort._replace(clear_of=self.goal.hit - ROUNDING if is_whole else math.nan)
        )
        return Estimate(found.hit, found.hit_se)

    def outcome(self, budget: float, *, rough: bool = False) -> Outcome:
        if not rough:
            return outcome_of(self._scored(budget, self.goal.effort), self.goal)
        on_sites = self._simulator.scenario.has_fixed_nodes
        effort = self._rough_effort if on_sites else self._simulator.rough_effort(SEARCH_REALIZATIONS)
        return outcome_of(self._evaluate(budget, effort, Purpose.SEARCH, " curve")[budget], self.goal)

    def trusted_elasticity(self, measured: float) -> float:
        if not self.is_large:
            return measured
        # Between large sizes that lie close together, a measured slope is mostly noise.
        return float(np.clip(measured, 0.7 * self.independent.elasticity, 2 * self.independent.elasticity))

    def _scored(self, budget: float, effort: Effort) -> Evaluation:
        """On the scoring realizations, and only once if that met the effort."""
        earlier = self._precise.get(budget) or (
            self._rough.get(budget) if self._rough_purpose is Purpose.SCORE else None
        )
        if earlier is not None and effort.is_met_by(earlier):
            return earlier
        found = self._evaluate(budget, effort, Purpose.SCORE)
        self._precise = found | self._precise | {budget: found[budget]}
        return found[budget]

    def _evaluate(self, budget: float, effort: Effort, purpose: Purpose, suffix: str = "") -> dict[float, Evaluation]:
        """An accelerator also tries the whole sizes on either side, which the search will ask for next."""
        budgets = [budget]
        if self.capped and not self.is_large and not device().sequential:
            budgets += [max(1, budget - 1), min(self.survey.max_budget, budget + 1)]
        found = self._simulator.evaluate_beside(
            list(map(self._plan_at, budgets)), effort, purpose, self._label + suffix
        )
        return dict(zip(budgets, found, strict=False))


def outcome_of(evaluation: Evaluation, goal: Goal) -> Outcome:
    cache, relative, _ = evaluation.caches
    plan = evaluation.plan
    return Outcome(
        slots=relative.quantile(goal.quantile) if plan.capacity is None else int(plan.capacity),
        slots_se=relative.smooth_quantile_se(goal.quantile) if plan.capacity is None else 0.0,
        hit=evaluation.hit,
        hit_se=evaluation.hit_se,
        cache_mean=cache.mean,
        cache_mean_se=cache.mean_se,
        cache_low=cache.quantile(0.025),
        cache_high=cache.quantile(0.975),
        cache_max=cache.max,
        hits=evaluation.figures("request_hit", "byte_hit"),
        realizations=evaluation.moments.count,
        bundled=plan.bundled,
        neighbourhood=evaluation.neighbourhood,
        rule=plan.rule,
        periods=evaluation.period_hits,
        sizes=relative if plan.capacity is None else None,
    )


def hit_when_cut(simulator: Simulator, rule: Policy, outcome: Outcome, label: str) -> Estimate[float]:
    """What caches of the outcome's size deliver under a rule without a cap.

    The loss by the cut varies far less than the hit rate, so a few realizations measure it, each with and without.
    """
    cutting = simulator.cutting_to(outcome.slots)
    effort = cutting.rough_effort(_CUT_REALIZATIONS)
    moments = cutting.evaluate(cutting.planner.given(rule), effort, label=f"{label} cut", is_result=True).moments
    loss = moments.samples("hit_uncut") - moments.samples("hit")
    se = math.hypot(outcome.hit_se, loss.std(ddof=1) / math.sqrt(len(loss)))
    return Estimate(max(0.0, outcome.hit - float(loss.mean())), se)


def independent_budget(simulator: Simulator, hit: float) -> Solution:
    """Where the best independent placement reaches `hit`, by its closed form: a free first guess."""
    survey = simulator.survey
    start = survey.total / max(1.0, float(survey.heard_sizes.size @ survey.heard_sizes.share))
    hit_at = functools.partial(_independent_hit, simulator)
    return least_budget(hit_at, hit - ROUNDING, start=start, most=survey.max_budget, slack=1e-3 * hit)


def hit_while_learning(simulator: Simulator, hit: float) -> float:
    """About what a policy must reach on the requests that it learns from, to reach `hit` on those that score it."""
    if simulator.later is None:
        return hit
    budget = independent_budget(simulator, hit).budget or simulator.survey.max_budget
    return _independent_hit(simulator.without_later(), budget)


def _independent_hit(simulator: Simulator, budget: float) -> float:
    plan = simulator.planner.sized(Bernoulli, budget)
    scored = plan.survey
    if simulator.later is not None:
        scored = dataclasses.replace(
            simulator.later.survey, popularity=plan.columns.total(simulator.later.survey.popularity)
        )
    return hit_rate_of(scored, np.asarray(cast(Bernoulli, plan.policy).marginals))


def coordinated_budget(simulator: Simulator, hit: float, lag: float) -> float:
    """A first guess at `lag` of the way from the counting bound's size to independent placement's, in logarithms."""
    survey, independent = simulator.survey, independent_budget(simulator, hit)
    start = independent.budget or survey.max_budget
    bound = least_budget(
        lambda slots: rough_bound(survey, slots),
        hit_while_learning(simulator, hit) - ROUNDING,
        start=start,
        most=survey.max_budget,
        slack=1e-3 * hit,
        whole=survey.sizes is not None or start < 2,
    )
    return (bound.budget or start) ** (1 - lag) * start**lag


def _rough_look(simulator: Simulator, effort: Effort, capped: bool) -> tuple[Effort, Purpose]:
    """The effort and realizations of the rough search.

    Noise seldom changes a whole cap, so a capped policy's rough estimates use the scoring realizations and are reused.
    """
    most = effort.realizations or SEARCH_REALIZATIONS
    if simulator.scenario.has_fixed_nodes:
        few = simulator.rough_effort(min(_SITE_REALIZATIONS, most), fewest=2)
        coarse = Effort(None, _ROUGHER * effort.precision, min(few.realizations or 2, effort.first_look // 2))
        return (few if effort.realizations else coarse), Purpose.SEARCH
    if capped:
        return Effort(min(effort.first_look, effort.realizations or effort.first_look)), Purpose.SCORE
    return simulator.rough_effort(min(SEARCH_REALIZATIONS, most)), Purpose.SEARCH


def _quantile_error(cache: CacheSizes, goal: Goal, budget_error: float) -> tuple[float, int | None]:
    """The error of the slots, and a neighbour that cannot be told from them. `budget_error` is relative."""
    slots, allowed = cache.quantile(goal.quantile), 1 - goal.quantile
    se = math.hypot(cache.smooth_quantile_se(goal.quantile), budget_error * min(slots, 2 * cache.mean))
    if slots == 0 or se >= MANY_IN_DOUBT:
        return se, None
    below, at = cache.above(slots - 1), cache.above(slots)
    moved = (below.value - at.value) * min(slots, cache.mean) * budget_error
    margins = {
        other: abs(edge.value - allowed) - _UNCLEAR * math.hypot(edge.se, moved)
        for other, edge in ((slots - 1, below), (slots + 1, at))
        if other <= cache.grid[-1]
    }
    nearest = min(margins, key=margins.__getitem__)
    return se, nearest if margins[nearest] < 0 else None
