"""Sizing each policy, side by side, and finding the limit."""

import dataclasses
import functools
import itertools
import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.engine.estimates import Estimate
from gec_jax.engine.hosts import run_side_by_side
from gec_jax.engine.simulator import Progress, Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.files.logs import CountedCatalogue
from gec_jax.files.output import check_writable, make_folder
from gec_jax.policies import POLICIES, policy_class, policy_name
from gec_jax.policies.adaptive import AdaptiveGEC
from gec_jax.policies.base import Policy, with_fields
from gec_jax.replay.requests import Logged
from gec_jax.replay.rules import EvictionRule, rule_name
from gec_jax.settings.base import Values
from gec_jax.settings.commands import ROWS, CompareSettings
from gec_jax.sizing.capacity import size_given
from gec_jax.sizing.closed_forms import exact_size
from gec_jax.sizing.limit import Limit
from gec_jax.sizing.score import Hearing
from gec_jax.sizing.search import (
    Goal,
    Outcome,
    Sizing,
    coordinated_budget,
    hit_when_cut,
    independent_budget,
    smallest_cache,
)
from gec_jax.studies.build import build_simulator, effort_of, warn_of_truncation
from gec_jax.studies.compare_result import Ceiling, Comparison, Equipment, PolicySize
from gec_jax.studies.notes import without_notes
from gec_jax.studies.replay import size_refitted, size_rule
from gec_jax.studies.request import Request
from gec_jax.studies.results import plain
from gec_jax.studies.saved import restore_policy, write_policy
from gec_jax.tuning.tuner import TUNED_ROWS

_KINDS: dict[str, type[Policy]] = {**POLICIES, "gec-tuned": POLICIES["gec"], "gec-adaptive": AdaptiveGEC}
# A fitted policy needs about this much of the way from the limit to independent placement.
_FITTED_LAG = 0.17
_FEWEST_SCORED, _COVERAGE_REALIZATIONS = 6, 64
# With listed sites and users only a policy's own coins vary, so this many realizations are often enough.
_LISTED_FIRST_LOOK = 8
# Sizes are searched in steps of which independent placement needs at least about this many.
_FINE_STEPS = 300
_MOST_SHUFFLED = 50_000_000
# A curve starts from these multiples of the size that reaches the target. A line may miss a large size by this share.
_MULTIPLES, _MOST_POINTS, _ALLOWED_BEND = (0.25, 0.55, 1.0, 1.7, 3.0), 32, 0.01
Point = dict[str, float]
_log = logging.getLogger("gec_jax")


class _Limit(NamedTuple):
    slots: float | None
    curve: list[Point] | None


def run(request: Request[CompareSettings]) -> Comparison:
    if request.trace is None and request.settings.warmup == 0:
        # Caches that evict must still fill before they are scored.
        request = request.asking(request.settings.replace(warmup=None))
    settings, simulator = request.settings, build_simulator(request, share=True)
    mix, parts = simulator.scenario.node_mix, _parts_of_a_size(simulator, settings)
    if parts > 1:
        finer = dataclasses.replace(request.mix, rows=request.mix.rows._replace(size=request.mix.rows.size / parts))
        request = dataclasses.replace(request, mix=finer)
        with without_notes():
            simulator = build_simulator(request, share=True)
    policies, names = _named_policies(request)
    if settings.save_rules is not None:
        _prepare_folder(settings.save_rules, names, settings.params)
    effort = effort_of(settings)
    is_listed = simulator.scenario.has_fixed_nodes and simulator.scenario.listed_users
    first_look = _LISTED_FIRST_LOOK if is_listed else effort.first_look
    effort = effort._replace(first_look=simulator.rough_effort(first_look, _FEWEST_SCORED).realizations or 0)
    goal = Goal(settings.hit, settings.quantile, effort)
    rows: list[PolicySize] = []
    limits: list[_Limit] = []

    def size(number: int, progress: Progress) -> PolicySize:
        return _row(simulator.fork(progress), request, goal, names[number], policies[number])

    def keep(number: int, outcome: Callable[[], PolicySize | _Limit]) -> None:
        try:
            row = outcome()
        except InputError as refusal:
            # A policy that the user did not name, and that is past a limit, should not cost them the others.
            if settings.is_given(CompareSettings.policies) or not rows or number >= len(settings.rows):
                raise
            _log.warning(f"{names[number]} is left out. {refusal}")
            return
        if not isinstance(row, PolicySize):
            limits.append(row if parts == 1 else _Limit(_divided(row.slots, parts), _divided_curve(row.curve, parts)))
            return
        row = row if parts == 1 else _in_multiples(row, parts)
        rows.append(row)
        if settings.on_row is not None:
            settings.on_row(row)

    # The first row has the machine to itself. The others then share one survey.
    keep(0, lambda: _row(simulator, request, goal, names[0], policies[0]))
    _expect(simulator, goal)
    jobs: list[Callable[[Progress], PolicySize | _Limit]] = [functools.partial(size, n) for n in range(1, len(names))]
    jobs.append(lambda progress: _limit(simulator.fork(progress), settings))
    run_side_by_side(jobs, simulator.progress, lambda number, outcome: keep(number + 1, outcome))
    reached = [row.slots is not None for row in rows]
    ceiling = None if (all if request.held_out else any)(reached) else _ceiling(simulator)
    comparison = Comparison(
        target=goal.hit,
        quantile=goal.quantile,
        limit=limits[0].slots,
        items=len(request.catalogue),
        policies=rows,
        unit=request.catalogue.unit,
        weigh=settings.weigh,
        limit_curve=limits[0].curve,
        equipment=Equipment.of(mix, simulator.scenario.nodes, request.sites is not None),
        _has_sizes=mix.has_sizes,
        _ceiling=ceiling,
        **request.basis,
    )
    if settings.save_rules is not None:
        _save_rules(settings.save_rules, rows, request)
    if settings.plot is not None:
        from gec_jax.studies.compare_figure import plot_comparison
        from gec_jax.studies.style import save_figure

        save_figure(plot_comparison(comparison, bands=settings.bands), settings.plot)
    return comparison


def _parts_of_a_size(simulator: Simulator, settings: CompareSettings) -> int:
    """Where whole multiples of a --size-column would be coarse, the search counts in tenths of it, or finer parts."""
    if settings.size_column is None:
        return 1
    rough = independent_budget(simulator, settings.hit).budget or simulator.survey.max_budget
    useful = min(_FINE_STEPS / rough, simulator.scenario.node_mix.max_size)
    return 10 ** max(0, math.ceil(math.log10(useful)))


def _in_multiples(row: PolicySize, parts: int) -> PolicySize:
    """A row that was sized in so many parts of the sites' sizes, in multiples of those."""
    rule = row.rule
    if isinstance(rule, Policy) and "capacity" in vars(rule):
        rule = with_fields(rule, capacity=float(vars(rule)["capacity"]) / parts)
    sizes: Values = {name: _divided(getattr(row, name), parts) for name in ("slots", "slots_se", "also")}
    return dataclasses.replace(row, **sizes, curve=_divided_curve(row.curve, parts), rule=rule)


def _divided(size: float | None, parts: int) -> float | None:
    return None if size is None else size / parts


def _divided_curve(curve: list[Point] | None, parts: int) -> list[Point] | None:
    return curve and [{name: value / (parts if "slots" in name else 1) for name, value in at.items()} for at in curve]


def _named_policies(request: Request[CompareSettings]) -> tuple[list[object], list[str]]:
    """The policy and the name of each row. A policy object or file whose name is taken gets a number after it."""
    policies: list[object] = list(request.settings.rows)
    names = list(map(_name, policies))
    if request.saved is not None:
        name, policy = restore_policy(request.saved)
        policies.append(policy)
        names.append(name)
    taken = {name for name, policy in zip(names, policies, strict=True) if not isinstance(policy, Policy)}
    for row, chosen in enumerate(policies):
        if isinstance(chosen, Policy):
            choices = [names[row], *(f"{names[row]}-{number}" for number in range(2, len(names) + 2))]
            names[row] = next(name for name in choices if name not in taken)
            taken.add(names[row])
    return policies, names


def _prepare_folder(folder: Path, names: list[str], params: Path | None) -> None:
    if params is not None and params.resolve() in [(folder / f"{name}.json").resolve() for name in names]:
        raise InputError("--save-rules would overwrite the file of --params. Choose another folder.")
    make_folder(folder, "--save-rules")
    check_writable(folder / f"{names[0]}.json", "--save-rules")


def _save_rules(folder: Path, rows: list[PolicySize], request: Request[CompareSettings]) -> None:
    """Rules that evict have no parameters to save, and a row without a size has no rule to recommend."""
    for row in rows:
        if row.slots is not None and isinstance(row.rule, Policy):
            record = plain({"hit": request.settings.hit, "range": request.range, "slots": row.slots})
            try:
                write_policy(folder / f"{row.policy}.json", row.rule, catalogue=request.catalogue, record=record)
            except InputError as refusal:  # One rule that is too large should not cost the user the comparison.
                _log.warning(f"The rule of {row.policy} is not saved. {refusal}")


def _name(policy: object) -> str:
    if isinstance(policy, Policy):
        return policy_name(type(policy))
    return policy if isinstance(policy, str) else rule_name(policy) or policy_name(policy_class(policy))


def _expect(simulator: Simulator, goal: Goal) -> None:
    simulator.planner.expect(lambda: coordinated_budget(simulator, goal.hit, _FITTED_LAG))


def _ceiling(simulator: Simulator) -> Ceiling:
    hearing = Hearing(simulator, Purpose.SCORE, _COVERAGE_REALIZATIONS)
    covered, se = map(float, hearing.mean(hearing.each(np.sign(hearing.sizes))))
    survey = simulator.scored.survey
    offered = float(survey.popularity.sum())
    if simulator.scored.scenario.requests.tastes is not None and covered > 0:
        # The places that are covered may ask for more or fewer of the learnt items than the others.
        offered = Limit(simulator).counting(int(survey.max_budget)) / covered
    return Ceiling(min(1.0, max(0.0, covered)), se, offered)


def _limit(simulator: Simulator, settings: CompareSettings) -> _Limit:
    limit = Limit(simulator, certify=settings.certify)
    slots = limit.slots(settings.hit)
    if slots is None or not settings.wants_curves:
        return _Limit(slots, None)

    @functools.cache
    def point_at(size: int) -> Point:
        return {"hit": limit.hit_rate(size), "slots": size}

    most = simulator.survey.max_budget
    return _Limit(slots, _curve(lambda multiple: point_at(int(min(most, max(1, round(slots * multiple))))), settings))


def _size(simulator: Simulator, goal: Goal, name: str, kind: type[Policy], options: Values) -> Sizing:
    if (exact := exact_size(simulator, kind, goal, options)) is not None:
        return exact
    _expect(simulator, goal)
    if name in TUNED_ROWS and _KINDS[name] is kind and independent_budget(simulator, goal.hit).budget is not None:
        return TUNED_ROWS[name](simulator, goal, label=name, **options)
    start = coordinated_budget(simulator, goal.hit, _FITTED_LAG) if kind.users_per_disc else None
    plan_at = functools.partial(simulator.planner.sized, kind, **options)
    return smallest_cache(simulator, plan_at, goal, capped=kind.capped, label=name, start=start)


def _row(simulator: Simulator, request: Request[CompareSettings], goal: Goal, name: str, policy: object) -> PolicySize:
    settings = request.settings
    is_refitted = settings.is_refitted and rule_name(policy) is None
    if is_refitted and (isinstance(policy, Policy) or (isinstance(policy, str) and policy not in POLICIES)):
        raise InputError(f"{name} has tuned parameters, so --refit and --memory cannot place it again. Leave it out.")
    rule: Policy | EvictionRule | None
    if isinstance(policy, Policy):
        _expect(simulator, goal)
        sizing = size_given(simulator, goal, policy, label=name)
        capped, coordination = sizing.outcome.sizes is None, policy.coordination
        rule = sizing.outcome.rule and sizing.outcome.rule()
    elif rule_name(policy) is None:
        kind = _KINDS[policy] if isinstance(policy, str) else policy_class(policy)
        options = settings.among(ROWS[policy].options) if isinstance(policy, str) else {}
        if is_refitted:
            sizing = size_refitted(_for_replay(simulator, request), request, goal, name, kind, options)
        else:
            sizing = _size(simulator, goal, name, kind, options)
        capped, coordination = kind.capped, kind.coordination
        rule = sizing.outcome.rule and sizing.outcome.rule()
    else:
        is_dealt = request.held_out is not None and request.held_out.scored_on == "random"
        log = _in_random_order(request) if is_dealt else request.trace
        rule, sizing = size_rule(_for_replay(simulator, request), settings, goal, name, policy, log)
        capped, coordination = True, rule.coordination
    outcome, curve = sizing.outcome, None
    sees_users = isinstance(rule, Policy) and rule.users_per_disc > 0
    if coordination == "none" and (outcome.neighbourhood.reach > 0 or sees_users):
        coordination = "one exchange"  # At least: it looks at other nodes or at users, and has not said how.
    warn_of_truncation(name, outcome.neighbourhood, outcome.cache_mean, simulator)
    cut = outcome.hit_cut or Estimate(outcome.hit, outcome.hit_se)
    if not capped and isinstance(rule, Policy) and not is_refitted:
        cut = hit_when_cut(simulator, rule, outcome, name)
    if settings.wants_curves:
        # Caches that had not filled say nothing about sizes.
        curve = [] if outcome.still_filling else _curve(lambda multiple: _point(sizing.around(multiple)), settings)
    return PolicySize(
        policy=name,
        slots=sizing.slots,
        slots_se=sizing.slots_se,
        hit=outcome.hit,
        hit_se=outcome.hit_se,
        hit_cut=cut.value,
        hit_cut_se=cut.se,
        cache_mean=float(outcome.cache_mean),
        cache_mean_se=outcome.cache_mean_se,
        cache_max=outcome.cache_max,
        capped=capped,
        coordination=f"{settings.exchanges} exchanges"
        if policy == "capped-gec" and (settings.exchanges or 1) > 1
        else coordination,
        also=sizing.also,
        hit_bias=min(1.0, outcome.neighbourhood.hit_bias + simulator.scenario.coverage_bias),
        realizations=outcome.realizations,
        curve=curve,
        rule=rule,
        period_hits=(list(outcome.periods) or None) if request.trace else None,
        bounded=None if request.held_out is None else rule_name(policy) is None and not is_refitted,
        bundled=outcome.bundled,
        _has_periods=request.held_out is not None and request.trace is not None,
        shards=outcome.shards,
        sampled=outcome.sampled,
        still_filling=outcome.still_filling,
        unit=simulator.scenario.requests.catalogue.unit,
        **outcome.hits,
    )


def _for_replay(simulator: Simulator, request: Request[CompareSettings]) -> Simulator:
    """A replay of a log meets all its items and all its places, not only those of the first part."""
    if request.held_out is None:
        return simulator
    whole = request.held_out.whole
    if isinstance(whole.catalogue, CountedCatalogue):
        whole = whole._replace(catalogue=whole.catalogue.uncut)
    with without_notes():
        return build_simulator(request.with_demand(whole), share=True).fork(simulator.progress)


def _in_random_order(request: Request[CompareSettings]) -> Logged:
    """The very requests that a file counts. Drawn from those counts, items that came once would come again and hit."""
    counted = request.held_out and request.held_out.whole.catalogue
    assert isinstance(counted, CountedCatalogue)
    random, counts = np.random.default_rng(request.settings.seed), np.rint(counted.uncut.popularity * counted.requests)
    taken = random.multivariate_hypergeometric(counts.astype(np.int64), min(int(counts.sum()), _MOST_SHUFFLED))
    ranks = np.arange(len(counts), dtype=np.int32)
    records = random.permutation(np.repeat(ranks, taken)).view([("item", np.int32)])
    return Logged(counted.uncut, len(records), lambda first, count: records[first : first + count], ranks, 0, False)


def _point(outcome: Outcome) -> Point:
    names = "hit", "hit_se", "cache_mean", "cache_mean_se", "cache_low", "cache_high", "slots", "slots_se"
    return {name: getattr(outcome, name) for name in names}


def _curve(point_at: Callable[[float], Point], settings: CompareSettings) -> list[Point]:
    """Points at multiples of the size that reaches the target. Without --points, they crowd where the curve bends."""
    multiples = np.array(_MULTIPLES)
    if settings.points is not None:
        multiples = np.interp(np.linspace(0, len(multiples) - 1, settings.points), range(len(multiples)), multiples)
        multiples[np.argmin(np.abs(multiples - 1))] = 1
    points = {multiple: point_at(multiple) for multiple in multiples.tolist()}
    gaps = list(itertools.pairwise(points))
    while gaps and len(points) < (settings.points or _MOST_POINTS):
        low, high = gaps.pop(0)
        sizes = points[low].keys() & {"slots", "cache_mean"}
        if any(points[high][size] - points[low][size] > 1 for size in sizes):
            middle = (low + high) / 2
            points[middle] = point_at(middle)
            if not all(_is_straight(points[low], points[middle], points[high], size) for size in sizes):
                gaps += [(low, middle), (middle, high)]
    in_order = [points[multiple] for multiple in sorted(points)]
    return [point for point, _ in itertools.groupby(in_order)]


def _is_straight(low: Point, middle: Point, high: Point, size: str) -> bool:
    """Whether the line between two points passes within a slot of one between them, as far as its error can tell."""
    if middle in (low, high):  # The sizes ended between them.
        return False
    hits = middle["hit"] + middle.get("hit_se", 0) * np.array([-1, 1])
    least, most = np.interp(hits, [low["hit"], high["hit"]], [low[size], high[size]])
    allowed = max(1, _ALLOWED_BEND * middle[size])
    return bool(least - allowed <= middle[size] <= most + allowed)
