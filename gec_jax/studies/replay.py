"""`gec replay`, and the rows of `gec compare` that are replayed."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax.core.errors import InputError
from gec_jax.engine.hosts import on_first
from gec_jax.engine.planning import PreparedPolicy
from gec_jax.engine.scenario import Scenario
from gec_jax.engine.simulator import Effort, Simulator
from gec_jax.policies import POLICIES, policy_class, policy_name
from gec_jax.policies.base import Policy
from gec_jax.replay.counts import ReplayNetwork, ReplayPolicy, RequestBatch, Served
from gec_jax.replay.evicting import whole_capacities
from gec_jax.replay.orders import EvictionOrder, QueuedOrder
from gec_jax.replay.requests import HOUR, Drawn, Logged
from gec_jax.replay.rules import (
    GECTTL,
    LRU,
    ORDERS,
    RULES,
    TTL,
    EvictionRule,
    MultiLRUOne,
    WithOrder,
    rule_name,
    with_order,
)
from gec_jax.replay.run import FIRST_LOOK, PlacedPolicy, Replayer, padded
from gec_jax.settings import names
from gec_jax.settings.base import Values
from gec_jax.settings.commands import CompareSettings, ReplaySettings
from gec_jax.settings.policy import Refitting, Timing
from gec_jax.sizing.capacity import plan_with_capacity
from gec_jax.sizing.evicting import smallest_evicting, smallest_placed
from gec_jax.sizing.search import Goal, Sizing, independent_budget
from gec_jax.studies.build import build_plan, build_simulator, effort_of
from gec_jax.studies.held_out import PERIODS, Demand, learn
from gec_jax.studies.notes import without_notes
from gec_jax.studies.place_files import write_tables
from gec_jax.studies.place_result import BackhaulMeter
from gec_jax.studies.replay_result import Replay, check_refits, plot_replay
from gec_jax.studies.request import Request
from gec_jax.studies.results import with_errors
from gec_jax.studies.saved import restore_policy
from gec_jax.studies.simulate_result import Draws
from gec_jax.tuning.timers import fitted_timers

# The fewest requests that are drawn, for a replay and for a row of a comparison, and how many a node gets in an hour.
LEAST_REQUESTS, _LEAST_ROW_REQUESTS, _RATE_PER_NODE = 1_000_000, 400_000, 100
# The curve of one LRU cache has every size up to this, and then steps of 1%. Others have these multiples.
_EVERY_SIZE_UP_TO, _CURVE_MULTIPLES = 256, np.array([0.25, 0.5, 0.75, 1.25, 1.5])
# A row that nobody asked for must not hold up the table. One of its realizations may take this many lookups, and a
# precision is pursued for four times as many in all.
_DEFAULT_ROW_LOOKUPS = 5e7
_log = logging.getLogger("gec_jax")


def run(request: Request[ReplaySettings]) -> Replay:
    settings, trace = request.settings, request.trace
    capacity = math.inf if settings.capacity is None else float(settings.capacity)
    name, rule, replayer, policy = _prepared(request, capacity)
    index = int(np.searchsorted(policy.capacities, capacity))
    backhaul = None if trace is None else BackhaulMeter.of(request, trace.warmup_requests(settings.warmup))
    if backhaul is not None or settings.wants_tables:
        replayer.observe = lambda network: SiteCounts(network, replayer.simulator.scenario, index, backhaul)
    effort = replay_effort(replayer, effort_of(settings))
    totals = replayer.run(policy, effort, label=name, index=index)

    columns = with_errors({"capacity": policy.capacities} | totals.figures) | {
        "cache_max": totals.cache_max.astype(np.int64),
        "warm": ~(replayer.is_cold(totals) & policy.evicts),
        "shards": np.full(len(policy.capacities), policy.shards if policy.shards > 1 else None),
    }
    curve = [{name: values.item(at) for name, values in columns.items()} for at in range(len(policy.capacities))]
    if not curve[index]["warm"] and settings.warmup:
        remedy = "Raise --warmup" if settings.trace else "Raise --requests"
        _log.warning(f"The caches were still cold when the warm-up ended, so this is not their steady state. {remedy}.")
    timed = rule.rule if isinstance(rule, WithOrder) else rule
    marks = np.asarray(timed.mark_mean, float) if isinstance(timed, GECTTL) else None
    result = Replay(
        policy=name,
        evict=rule_name(rule.order) if rule is not None and names.takes_order(settings.policy) else None,
        **curve[index],
        requests=totals.schedule.count,
        scored=totals.schedule.count - totals.schedule.warmup,
        realizations=totals.realizations,
        sampled=replayer.source.sampled_shards > 1,
        curve=curve,
        over_time=[
            {"requests": end, "hours": replayer.source.hours_at(end), "hit": hit, "hit_se": se}
            for end, (hit, se) in zip(totals.schedule.edges[1:].tolist(), totals.over_time(index), strict=True)
        ],
        rule=rule,
        ttl=np.asarray(timed.ttl, float).item() if isinstance(timed, TTL) else None,
        mark_mean=None if marks is None else float(marks.mean()),
        mark_range=(float(marks.min()), float(marks.max())) if marks is not None and marks.ndim else None,
        samples=totals.samples(index),
        unit=request.catalogue.unit,
        backhaul=None if backhaul is None else backhaul.result(totals.realizations),
        _draws=Draws(settings.seed, np.zeros((totals.realizations, 0)), totals.checksums),
        _remarks=replayer.remarks(policy, totals, effort, index),
        _shows=("curve", "over_time") if settings.wants_curves else ("curve",) * bool(settings.capacities),
    )
    if settings.wants_tables:
        counts = cast(list[SiteCounts], totals.observers)
        on_first(lambda: write_tables(request, site_columns(counts, capacity), user_columns(counts, trace is not None)))
    if (path := settings.plot) is not None:
        from gec_jax.studies.style import save_figure

        on_first(lambda: save_figure(plot_replay(result), path))
    return result


def replay_effort(replayer: Replayer, effort: Effort) -> Effort:
    """Long realizations vary little, so fewer of them come before the first look at the error."""
    return effort._replace(first_look=FIRST_LOOK // 2 if replayer.source.count > 2 * LEAST_REQUESTS else FIRST_LOOK)


def _prepared(request: Request, capacity: float) -> tuple[str, EvictionRule | None, Replayer, ReplayPolicy]:
    """The policy's name, its rule if its caches evict, and what replays it."""
    settings, chosen, simulator = request.settings, request.settings.policy, build_simulator(request)
    replayer, saved = build_replayer(simulator, settings, request.trace, least_requests=LEAST_REQUESTS), request.saved
    if (name := rule_name(chosen)) is not None:
        largest = max([capacity, *settings.capacities])
        marks = saved and vars(restore_policy(saved._replace(rescaled=None))[1])
        rule = build_rule(chosen, settings, replayer, capacity, marks)
        capacities = _capacities(settings, simulator, capacity, replayer.has_stack(rule))
        # Tables need every request, and so does the curve of one LRU cache, which begins at one slot.
        is_whole = settings.wants_tables or (replayer.has_stack(rule) and settings.wants_curves)
        replayer = replayer.long_enough(rule, None if is_whole else capacities[0], largest)
        return name, rule, replayer, replayer.policy(rule, capacities)

    if settings.refit is not None and replayer.may_grow:  # Long enough for 10 refits, and no longer than 200.
        between = settings.refit / (replayer.source.hours_at(1) or 1)
        replayer = replayer.fixed(int(min(max(LEAST_REQUESTS, 10 * between), 200 * max(1, between), 1e8)))
    check_refits(settings, replayer.source)
    if settings.learns and isinstance(chosen, Policy):
        for name in (name for name in chosen.item_parameters if np.ndim(getattr(chosen, name))):
            raise InputError(f"{name} has a value for each item, but the items are not known beforehand. Give one.")

    def plan_for(simulator: Simulator, capacity: float) -> PreparedPolicy:
        sized: Values = {} if math.isinf(capacity) else {"capacity": min(capacity, simulator.survey.max_budget)}
        return build_plan(settings.replace(**sized), saved, simulator)[1]

    given = restore_policy(saved)[1] if saved else POLICIES[chosen] if isinstance(chosen, str) else chosen
    kind = policy_class(type(given) if isinstance(given, Policy) else given)
    capacities = _capacities(settings, simulator, capacity, False)
    placed = _placed_policy(request, simulator, kind, plan_for, capacities, learns=settings.learns)
    return policy_name(kind) if saved is None else saved.policy, None, replayer, placed


def _capacities(settings: ReplaySettings, simulator: Simulator, capacity: float, has_stack: bool) -> NDArray:
    if not settings.wants_curves or settings.capacities or math.isinf(capacity):
        return np.unique([capacity, *settings.capacities])
    most = max(capacity, simulator.survey.max_budget if settings.lifetime is None else 3 * capacity)
    # A fraction is a capacity of its own only where it multiplies the nodes' sizes.
    others = np.round(capacity * _CURVE_MULTIPLES, 2 * simulator.survey.node_mix.has_sizes)
    if has_stack:
        steps = _EVERY_SIZE_UP_TO * 1.01 ** np.arange(math.log(max(1, most / _EVERY_SIZE_UP_TO), 1.01) + 1)
        others = np.append(np.arange(_EVERY_SIZE_UP_TO), np.ceil(steps))
    return np.union1d([capacity], np.minimum(others[others > 0], most))


def build_replayer(simulator: Simulator, settings: Timing, trace: Logged | None, *, least_requests: int) -> Replayer:
    """One for the trace, or else for requests that are drawn: those of --requests, or else as many as caches need."""
    requests, rate = simulator.scenario.requests, settings.rate or _RATE_PER_NODE * simulator.scenario.nodes
    # Only the steady state matters to a comparison, so a share of the warm-up may hasten it.
    primed = 0.6 * settings.warmup if isinstance(settings, CompareSettings) else 0.0
    count, lifetime = settings.requests or least_requests, getattr(settings, "lifetime", None)
    drawn = Drawn(requests.catalogue, count, rate, requests.tilt, primed, lifetime=lifetime)
    may_grow, is_binding = trace is None and settings.requests is None, "precision" in settings.given
    return Replayer(simulator, trace or drawn, settings.warmup, may_grow, is_binding, settings.shards)


def build_rule(
    chosen: object, settings: Timing, replayer: Replayer, capacity: float, marks: Values | None = None
) -> EvictionRule:
    """`chosen` is a name, a class or an object. A timer or `marks` that are not given are fitted at the `capacity`."""
    order = _made(settings.evict, EvictionOrder) if names.takes_order(chosen) else None
    if chosen == "belady" and replayer.source.catalogue.sizes is not None:
        raise InputError("belady is a bound only for items of one size. Leave out --bytes-column, or the sizes.")
    if isinstance(chosen, str) and chosen in RULES:
        kind, given = RULES[chosen], settings.among(names.RULES[chosen]) | (marks or {})
        if issubclass(kind, TTL):
            return fitted_timers(replayer, kind, order, capacity, given, label=f"fitting {chosen}")
        return with_order(kind(**given), order)
    if not hasattr(chosen, "keeps"):
        return with_order(LRU(), _made(chosen, EvictionOrder))
    rule = _made(chosen, EvictionRule)
    if rule.order is not None and settings.is_given(Timing.evict):
        raise InputError(f"{rule_name(rule)} has an eviction order of its own. Leave --evict out.")
    return with_order(rule, order)


def _made(chosen: object, base: type) -> Any:
    """A rule or an order from its class or an instance, or an order from its name. LRU is no order of its own."""
    if isinstance(chosen, str):
        return None if chosen == "lru" else ORDERS[chosen]()
    if not issubclass(chosen if isinstance(chosen, type) else type(chosen), (base, QueuedOrder)):
        raise InputError(f"{chosen!r:.60} is not a known name or a subclass of gec_jax.{base.__name__}.")
    try:
        return chosen() if isinstance(chosen, type) else chosen
    except TypeError as error:
        raise InputError(f"{rule_name(chosen)} cannot be made as it is: {error}. Pass an instance.") from None


def _placed_policy(
    request: Request, simulator: Simulator, kind: type[Policy], plan_for: Callable, capacities: NDArray, *, learns: bool
) -> PlacedPolicy:
    """Where a log has places, a single placement is that of `gec place`. Later ones use them if the policy can."""
    settings, trace = request.settings.part(Refitting), request.trace
    placed = PlacedPolicy(simulator, plan_for, capacities, learns, settings.refit, settings.memory)
    if trace is None or trace.user_of_place is None or (settings.refit is not None and not kind.users_per_disc):
        return placed

    @functools.lru_cache(maxsize=32)
    def learnt_from(requests: int) -> tuple[Simulator, NDArray[np.intp]]:
        whole, half_life = Demand(request.catalogue, request.users, request.links), (settings.memory or math.inf) * HOUR
        with without_notes():
            demand, _, items = learn(trace, whole, requests, half_life, request.discs)
            if settings.refit is not None and (tastes := demand.tastes) is not None:
                catalogue = padded(demand.catalogue)
                shares = {
                    weigh: csr_array((table.data, table.indices, table.indptr), shape=(table.shape[0], len(catalogue)))
                    for weigh, table in tastes.shares.items()
                }
                demand = demand._replace(catalogue=catalogue, tastes=tastes._replace(shares=shares))
            return build_simulator(request.with_demand(demand)), items

    return dataclasses.replace(placed, learnt_from=learnt_from)


class SiteCounts:
    """The scored requests of one realization at the capacity with that `index`, in requests or bytes as they are
    weighed. Sites and users are in the order of their files. All realizations add to one `backhaul`.

    `by_site` has what each site served, what was asked where it is the nearest, the hits among those, and the bytes
    that it served. Its first column is for no site. `by_user` has what each user asked, and its hits.
    """

    def __init__(self, network: ReplayNetwork, scenario: Scenario, index: int, backhaul: BackhaulMeter | None) -> None:
        self._index, self._backhaul, self._by_bytes = index, backhaul, scenario.requests.weigh == "bytes"
        self._row_of_site, self._site_of_row = np.argsort(scenario.site_order), np.append(scenario.site_order, -1)
        self._network, self._nearest_site = network, self._site_of_row[network.covering.nearest()]
        self.size = self.stored = network.size[self._row_of_site]
        self.gives_bytes_too = backhaul is not None and not self._by_bytes
        self.by_site, self.by_user = np.zeros((4, len(self._site_of_row))), np.zeros((2, scenario.listed_users))

    def add(self, batch: RequestBatch, served: Served) -> None:
        assert served.holder is not None
        holder, nearest = self._site_of_row[served.holder[:, self._index]], self._nearest_site[batch.user]
        asked = batch.sent if self._by_bytes and batch.sent is not None else np.ones(len(holder))
        hits = asked * (holder >= 0)
        pairs = (holder, asked), (nearest, asked), (nearest, hits), (holder, batch.sent)
        self.by_site += [np.bincount(site + 1, weight, len(self._site_of_row)) for site, weight in pairs]
        if self._network.user_order is not None:
            user = self._network.user_order[batch.user // self._network.copies]
            self.by_user += [np.bincount(user, weight, self.by_user.shape[1]) for weight in (asked, hits)]
        if served.held is not None:
            self.stored = served.held[self._row_of_site, self._index]
        if self._backhaul is not None and batch.time is not None and batch.sent is not None:
            self._backhaul.add(batch.time, nearest, batch.sent, holder < 0)


def site_columns(counts: list[SiteCounts], capacity: float) -> dict[str, NDArray]:
    """`stored` is as at the end. `load` and `hit` are of the requests whose nearest site it is."""
    served, load, hits, sent = np.stack([each.by_site for each in counts], axis=1)
    total, size = load.sum(axis=1, keepdims=True), whole_capacities(counts[0].size, np.array([capacity]))[:, 0]
    return {
        "size": size.astype(np.int64) if capacity < 2**62 else np.full(len(size), np.nan),
        **_ratio("stored", np.array([each.stored for each in counts]), np.ones_like(total)),
        **_ratio("served", served[:, 1:], total),
        **_ratio("load", load[:, 1:], total),
        **_ratio("hit", hits[:, 1:], load[:, 1:]),
        **(_ratio("byte_served", sent[:, 1:], sent.sum(axis=1, keepdims=True)) if counts[0].gives_bytes_too else {}),
    }


def user_columns(counts: list[SiteCounts], is_logged: bool) -> dict[str, NDArray]:
    """With a log, a user weighs what it asked for while it was scored, so that the users add up to the total."""
    load, hits = np.stack([each.by_user for each in counts], axis=1)
    return ({"weight": load.mean(axis=0)} if is_logged else {}) | _ratio("hit", hits, load)


@np.errstate(invalid="ignore", divide="ignore")
def _ratio(name: str, sums: NDArray, bases: NDArray) -> dict[str, NDArray]:
    """A ratio of sums over the realizations, and its standard error if there are several. Without a base it is NaN."""
    value, count = sums.sum(axis=0) / bases.sum(axis=0), len(sums)
    se = np.linalg.norm(sums - value * bases, axis=0) / np.sqrt(count * (count - 1)) / bases.mean(axis=0)
    return {name: value} | ({f"{name}_se": se} if count > 1 else {})


def size_rule(
    simulator: Simulator, settings: CompareSettings, goal: Goal, name: str, chosen: object, trace: Logged | None = None
) -> tuple[EvictionRule, Sizing]:
    """Size a rule on independent requests, or on the requests of a `trace` that follow its warm-up."""
    replayer = build_replayer(simulator, settings, trace, least_requests=_LEAST_ROW_REQUESTS)
    replayer.periods = 0 if trace is None else PERIODS
    # Rules that look at every node in range need about 0.9 of what independent placement does.
    start = 0.9 * (independent_budget(simulator, goal.hit).budget or 0) or simulator.survey.max_budget
    if not settings.is_given(CompareSettings.policies):
        replayer.most_lookups = 4 * _DEFAULT_ROW_LOOKUPS
        if replayer.long_enough(MultiLRUOne(), start, start).lookups(MultiLRUOne(), start) > _DEFAULT_ROW_LOOKUPS:
            raise InputError(
                "Filling these caches request by request would take longer than the other rows together. For its row, "
                f"run `gec compare --policies {name}` with the same other flags."
            )
    rule = build_rule(chosen, settings, replayer, round(start))
    return rule, smallest_evicting(replayer, rule, goal, start=start, label=name)


def size_refitted(
    simulator: Simulator, request: Request[CompareSettings], goal: Goal, name: str, kind: type[Policy], options: Values
) -> Sizing:
    """Size a policy under --refit or --memory, as `gec replay` places it. The simulator has the whole log."""
    assert request.trace is not None and request.held_out is not None
    check_refits(request.settings, request.trace)
    replayer = build_replayer(simulator, request.settings, request.trace, least_requests=_LEAST_ROW_REQUESTS)
    replayer.periods = PERIODS

    def plan_for(learnt: Simulator, capacity: float) -> PreparedPolicy:
        return plan_with_capacity(learnt, kind, min(capacity, learnt.survey.max_budget), options)

    whole = request.with_demand(request.held_out.whole)
    placed = _placed_policy(whole, simulator, kind, plan_for, np.zeros(0), learns=True)
    start = independent_budget(simulator, goal.hit).budget or simulator.survey.max_budget
    return smallest_placed(replayer, placed, goal, capped=kind.capped, start=start, label=name)
