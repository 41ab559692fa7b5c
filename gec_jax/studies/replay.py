"""Serving requests one after another."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax.core.errors import InputError
from gec_jax.engine.hosts import on_first
from gec_jax.engine.planning import Plan
from gec_jax.engine.scenario import Scenario
from gec_jax.engine.simulator import Simulator
from gec_jax.model.catalogue import Catalogue
from gec_jax.model.hearing import Discs
from gec_jax.policies import POLICIES, policy_class, policy_name
from gec_jax.policies.base import Policy
from gec_jax.replay.counts import ReplayNetwork, ReplayPolicy, ReplayTotals, RequestBatch, Served
from gec_jax.replay.evicting import check_slots, whole_capacities
from gec_jax.replay.orders import EvictionOrder, QueuedOrder
from gec_jax.replay.requests import HOUR, Drawn, Logged, Source, requested_sizes, shards_remark
from gec_jax.replay.rules import (
    LRU,
    ORDERS,
    RULES,
    TTL,
    EvictionRule,
    MultiLRUOne,
    Order,
    WithOrder,
    rule_name,
    with_order,
)
from gec_jax.replay.run import FIRST_LOOK, PlacedPolicy, Replayer, padding_for
from gec_jax.settings import names
from gec_jax.settings.base import Values
from gec_jax.settings.commands import CompareSettings, ReplaySettings
from gec_jax.settings.names import takes_order
from gec_jax.settings.policy import Refitting, Timing
from gec_jax.settings.running import Sampling
from gec_jax.sizing.capacity import plan_with_capacity
from gec_jax.sizing.evicting import smallest_evicting, smallest_placed
from gec_jax.sizing.search import Goal, Sizing, independent_budget
from gec_jax.studies.build import build_plan, build_simulator, effort_of
from gec_jax.studies.held_out import PERIODS, Demand, learn
from gec_jax.studies.notes import without_notes
from gec_jax.studies.place_files import write_tables
from gec_jax.studies.place_result import BackhaulMeter
from gec_jax.studies.replay_checks import check_refits
from gec_jax.studies.replay_result import Replay
from gec_jax.studies.request import Request
from gec_jax.studies.saved import restore_policy
from gec_jax.studies.simulate_result import Draws
from gec_jax.tuning.timers import fitted_timers

_LEAST_REQUESTS = 1_000_000
_LEAST_REFITS = 10
_CURVE_MULTIPLES = (0.25, 0.5, 0.75, 1.25, 1.5)
# The curve of one LRU cache has every size up to this, and then steps of 1%.
_EVERY_SIZE_UP_TO = 256
_log = logging.getLogger("gec_jax")
_RATE_PER_NODE = 100
Kind = TypeVar("Kind")
_KEPT_SIMULATORS = 32
_LEAST_ROW_REQUESTS = 400_000
# Only the steady state matters here, so this share of the warm-up may hasten it.
_PRIMED = 0.6
# Rules that look at every node in range need about this share of what independent placement does.
_FIRST_GUESS = 0.9
# A row that nobody asked for must not hold up the table. One of its realizations may take this many lookups, and a
# precision is pursued for four times as many in all.
_DEFAULT_ROW_LOOKUPS = 5e7


def run(request: Request[ReplaySettings]) -> Replay:
    settings = request.settings
    capacity = math.inf if settings.capacity is None else float(settings.capacity)
    replayer = _replayer(request)
    rule: EvictionRule | None = None
    policy: ReplayPolicy
    if (name := rule_name(settings.policy)) is not None:
        largest = max([capacity, *settings.capacities])
        if replayer.may_grow and math.isfinite(largest):
            check_slots(replayer.slots_in(largest) * replayer.simulator.scenario.nodes)
        rule = build_rule(settings.policy, settings, replayer, capacity, request.saved and request.saved.parameters)
        capacities = _capacities(settings, replayer, capacity, replayer.has_stack(rule))
        # Tables need every request, and so does the curve of one LRU cache, which begins at one slot.
        is_whole = settings.wants_tables or (replayer.has_stack(rule) and settings.wants_curves)
        replayer = replayer.long_enough(rule, None if is_whole else capacities[0], largest)
        policy = replayer.policy(rule, capacities)
    else:
        name, policy = _placed(request, replayer, _capacities(settings, replayer, capacity, False))
    index = int(np.searchsorted(policy.capacities, capacity))
    backhaul = _observe_sites(request, replayer, index)
    is_long = replayer.source.count > 2 * _LEAST_REQUESTS
    effort = effort_of(settings)._replace(first_look=FIRST_LOOK // 2 if is_long else FIRST_LOOK)
    totals = replayer.run(policy, effort, label=name, capacity_index=index)
    replayer.warn_of_large_items(capacity)

    curve = _curve(replayer, policy, totals)
    if not curve[index]["warm"] and settings.warmup:
        remedy = "Raise --warmup" if settings.trace else "Raise --requests"
        _log.warning(f"The caches were still cold when the warm-up ended, so this is not their steady state. {remedy}.")
    shards, is_sampled = policy.shards_at(index), replayer.source.sampled_shards > 1
    most_shards = shards if shards > 1 else policy.shards_at(-1)
    remarks = [replayer.precision_remark(totals, effort, index)]
    if most_shards > 1:
        remarks.append("At the larger capacities: " * (shards == 1) + shards_remark(most_shards, is_sampled))
    requests = int(totals.schedule.edges[-1])
    result = Replay(
        policy=name,
        evict=rule_name(rule.order) if rule is not None and takes_order(settings.policy) else None,
        **curve[index],
        requests=requests,
        scored=requests - totals.schedule.warmup,
        realizations=totals.realizations,
        sampled=is_sampled,
        curve=curve,
        over_time=_over_time(replayer, totals, index),
        rule=rule,
        samples=totals.samples(index),
        _draws=Draws(replayer.simulator.seed, np.zeros((totals.realizations, 0)), totals.checksums),
        **_fitted_parameters(rule),
        unit=request.catalogue.unit,
        backhaul=None if backhaul is None else backhaul.result(totals.realizations),
        _remarks=tuple(filter(None, remarks)),
        _shows=("curve", "over_time") if settings.wants_curves else ("curve",) * bool(settings.capacities),
    )
    if settings.wants_tables:
        counts = cast(list[SiteCounts], totals.observers)
        on_first(
            lambda: write_tables(
                request, site_columns(counts, capacity), user_columns(counts, request.trace is not None)
            )
        )
    if settings.plot is not None:
        on_first(lambda: _draw(result, settings))
    return result


def _replayer(request: Request[ReplaySettings]) -> Replayer:
    settings = request.settings
    replayer = build_replayer(
        build_simulator(request), settings, request.trace, least_requests=_LEAST_REQUESTS, lifetime=settings.lifetime
    )
    if settings.refit is not None and replayer.may_grow:
        # Long enough for some refits, and no longer than a few hundred.
        between = settings.refit / (replayer.source.hours_at(1) or 1)
        count = int(np.clip(_LEAST_REQUESTS, _LEAST_REFITS * between, 20 * _LEAST_REFITS * max(1, between)))
        replayer = replayer.fixed(min(count, 100 * _LEAST_REQUESTS))
    check_refits(settings, replayer.source)
    return replayer


def _observe_sites(request: Request[ReplaySettings], replayer: Replayer, index: int) -> BackhaulMeter | None:
    """Count what each site meets, if that is needed for the tables or for the backhaul of a timed trace in bytes."""
    trace = request.trace
    backhaul = None if trace is None else BackhaulMeter.of(request, trace.warmup_requests(replayer.warmup))
    if backhaul is not None or request.settings.wants_tables:
        replayer.observe = functools.partial(
            SiteCounts, scenario=replayer.simulator.scenario, source=replayer.source, index=index, backhaul=backhaul
        )
    return backhaul


def _capacities(settings: ReplaySettings, replayer: Replayer, capacity: float, has_stack: bool) -> NDArray[np.float64]:
    sizes = [capacity, *settings.capacities]
    if settings.wants_curves and not settings.capacities and math.isfinite(capacity):
        most = max(capacity, replayer.simulator.survey.max_budget if settings.lifetime is None else 3 * capacity)
        others = np.round(capacity * np.array(_CURVE_MULTIPLES))
        if has_stack:
            steps = _EVERY_SIZE_UP_TO * 1.01 ** np.arange(math.log(max(1, most / _EVERY_SIZE_UP_TO), 1.01) + 1)
            others = np.append(np.arange(1, _EVERY_SIZE_UP_TO), np.ceil(steps))
        sizes += np.minimum(others[others > 0], most).tolist()
    return np.unique(np.array(sizes, float))


def _placed(
    request: Request[ReplaySettings], replayer: Replayer, sizes: NDArray[np.float64]
) -> tuple[str, PlacedPolicy]:
    settings, chosen = request.settings, request.settings.policy
    if settings.learns and isinstance(chosen, Policy):
        for name in (name for name in chosen.item_parameters if np.ndim(getattr(chosen, name))):
            raise InputError(f"{name} has a value for each item, but the items are not known beforehand. Give one.")

    def plan_for(simulator: Simulator, capacity: float) -> Plan:
        sized: Values = {} if math.isinf(capacity) else {"capacity": min(capacity, simulator.survey.max_budget)}
        return build_plan(settings.replace(**sized), request.saved, simulator)[1]

    if request.saved is not None:
        name, kind = request.saved.policy, type(restore_policy(request.saved)[1])
    elif isinstance(chosen, str):
        name, kind = chosen, POLICIES[chosen]
    else:
        kind = policy_class(type(chosen) if isinstance(chosen, Policy) else chosen)
        name = policy_name(kind)
    return name, placed_policy(request, replayer.simulator, kind, plan_for, sizes, learns=settings.learns)


def _curve(replayer: Replayer, policy: ReplayPolicy, totals: ReplayTotals) -> list[Values]:
    """The figures at each capacity."""
    estimates = {"hit": totals.hit, "writes": totals.writes, "cache_mean": totals.cache_mean} | totals.hits_with_sizes
    columns: dict[str, NDArray] = {"capacity": policy.capacities}
    for figure, (value, se) in estimates.items():
        columns |= {figure: value, f"{figure}_se": se}
    columns["cache_max"] = totals.cache_max.astype(np.int64)
    columns["warm"] = ~(replayer.is_cold(totals) & policy.evicts)
    curve = []
    for index in range(len(policy.capacities)):
        shards = policy.shards_at(index)
        point = {figure: values[index].item() for figure, values in columns.items()}
        curve.append(point | {"shards": shards if shards > 1 else None})
    return curve


def _over_time(replayer: Replayer, totals: ReplayTotals, index: int) -> list[Values]:
    ends, (hits, errors) = totals.schedule.edges[1:].tolist(), totals.over_time(index)
    return [
        {"requests": end, "hours": replayer.source.hours_at(end), "hit": hit, "hit_se": se}
        for end, hit, se in zip(ends, hits.tolist(), errors.tolist(), strict=True)
    ]


def _fitted_parameters(rule: EvictionRule | None) -> Values:
    """The timer and the marks, which may have been fitted."""
    rule = rule.rule if isinstance(rule, WithOrder) else rule
    parameters: Values = {"ttl": rule.ttl} if isinstance(rule, TTL) else {}
    if rule is not None and rule.exclusion is not None:
        marks = np.asarray(rule.exclusion.mark_mean, float)
        parameters["mark_mean"] = float(marks.mean())
        if marks.ndim:
            parameters["mark_range"] = float(marks.min()), float(marks.max())
    return parameters


def _draw(result: Replay, settings: ReplaySettings) -> None:
    from gec_jax.studies.replay_result import plot_replay
    from gec_jax.studies.style import save_figure

    assert settings.plot is not None
    save_figure(plot_replay(result), settings.plot)


def build_replayer(
    simulator: Simulator,
    settings: Timing,
    trace: Logged | None,
    *,
    least_requests: int,
    lifetime: float | None = None,
    primed: float = 0.0,
) -> Replayer:
    """One for the trace, or else for requests that are drawn: those of --requests, or else as many as caches need."""
    source: Source | None = trace
    if source is None:
        requests = simulator.scenario.requests
        rate = settings.rate or _RATE_PER_NODE * simulator.scenario.nodes
        source = Drawn(requests.catalogue, settings.requests or least_requests, rate, lifetime, requests.tilt, primed)
    return Replayer(
        simulator,
        source,
        settings.warmup,
        may_grow=trace is None and settings.requests is None,
        is_binding=settings.is_given(Sampling.precision),
        shards=settings.shards,
    )


def build_rule(
    chosen: object, settings: Timing, replayer: Replayer, capacity: float, marks: Values | None = None
) -> EvictionRule:
    """`chosen` is a name, a class or an object. A timer or `marks` that are not given are fitted at the `capacity`."""
    order = _order(settings.evict) if names.takes_order(chosen) else None
    if isinstance(chosen, str) and chosen in RULES:
        kind, given = RULES[chosen], settings.among(names.RULES[chosen]) | (marks or {})
        if issubclass(kind, TTL):
            return fitted_timers(replayer, kind, order, capacity, given, label=f"fitting {chosen}")
        rule = with_order(kind(**given), order)
    elif isinstance(chosen, str) or not hasattr(chosen, "keeps"):
        rule = with_order(LRU(), _order(chosen))
    else:
        rule = _instance(chosen, EvictionRule)  # type: ignore[type-abstract]
        if rule.order is not None and settings.is_given(Timing.evict):
            raise InputError(f"{rule_name(rule)} has an eviction order of its own. Leave --evict out.")
        rule = with_order(rule, order)
    if chosen == "belady" and replayer.source.catalogue.sizes is not None:
        raise InputError("belady is a bound only for items of one size. Leave out --bytes-column, or the sizes.")
    return rule


def _order(chosen: object) -> Order | None:
    if isinstance(chosen, str):
        return None if chosen == "lru" else ORDERS[chosen]()
    return chosen if isinstance(chosen, QueuedOrder) else _instance(chosen, EvictionOrder)  # type: ignore[type-abstract]


def _instance(chosen: object, base: type[Kind]) -> Kind:
    if isinstance(chosen, type) and issubclass(chosen, base):
        try:
            return chosen()
        except TypeError as error:
            raise InputError(f"{chosen.__name__} cannot be made as it is: {error}. Pass an instance.") from None
    if not isinstance(chosen, base):
        raise InputError(f"{chosen!r:.60} is not a known name or a subclass of gec_jax.{base.__name__}.")
    return chosen


def placed_policy(
    request: Request,
    simulator: Simulator,
    kind: type[Policy],
    plan_for: Callable[[Simulator, float], Plan],
    capacities: NDArray[np.float64],
    *,
    learns: bool,
) -> PlacedPolicy:
    """Where a log has places, a single placement is that of `gec place`. Later ones use them if the policy can."""
    settings, trace = request.settings.part(Refitting), request.trace
    placed = PlacedPolicy(simulator, plan_for, capacities, learns, settings.refit, settings.memory)
    if trace is None or trace.user_of_place is None or (settings.refit is not None and not kind.users_per_disc):
        return placed
    whole = Demand(request.catalogue, request.users, request.links)
    discs = Discs.of(request.settings.radio, request.sites, request.mix, request.settings.range)
    half_life = math.inf if settings.memory is None else settings.memory * HOUR

    @functools.lru_cache(_KEPT_SIMULATORS)
    def learnt_from(requests: int) -> tuple[Simulator, NDArray[np.intp]]:
        with without_notes():
            demand, _, items = learn(trace, whole, requests, half_life, discs)
            demand = demand if settings.refit is None else _padded(demand)
            return build_simulator(request.with_demand(demand)), items

    placed.learnt_from = learnt_from
    return placed


def _padded(demand: Demand) -> Demand:
    """With items that nobody wants, so that most refits share a compilation."""
    catalogue, tastes = demand.catalogue, demand.tastes
    assert tastes is not None
    padding = 0, padding_for(len(catalogue))
    sizes = byte_share = None
    if catalogue.sizes is not None and catalogue.byte_share is not None:
        sizes = np.pad(catalogue.sizes, padding, constant_values=max(1, catalogue.sizes.max()))
        byte_share = np.pad(catalogue.byte_share, padding)
    padded = Catalogue((), np.pad(catalogue.popularity, padding), sizes, byte_share)
    shares = {
        weigh: csr_array((table.data, table.indices, table.indptr), shape=(table.shape[0], len(padded)))
        for weigh, table in tastes.shares.items()
    }
    return demand._replace(catalogue=padded, tastes=tastes._replace(shares=shares))


class SiteCounts:
    """The scored requests of one realization at the capacity with that `index`, in requests or bytes as they are
    weighed. Sites and users are in the order of their files. All realizations add to one `backhaul`.
    """

    def __init__(
        self, network: ReplayNetwork, *, scenario: Scenario, source: Source, index: int, backhaul: BackhaulMeter | None
    ) -> None:
        self._index, self._backhaul, self._by_bytes = index, backhaul, scenario.requests.weigh == "bytes"
        self._sizes = None if source.catalogue.sizes is None else requested_sizes(source.catalogue)
        self._network, self._row_of_site = network, np.argsort(scenario.site_order)
        self._site_of_row = np.append(scenario.site_order, -1)
        self._nearest_site = self._site_of_row[network.covering.nearest()]
        self.size = network.size[self._row_of_site]
        self.total = 0.0
        self.stored, self.served, self.load, self.load_hit = np.zeros((4, len(self._row_of_site)))
        self.user_load, self.user_hit = np.zeros((2, scenario.listed_users))

    def add(self, batch: RequestBatch, served: Served) -> None:
        assert served.holder is not None
        holder = self._site_of_row[served.holder[:, self._index]]
        nearest, is_hit = self._nearest_site[batch.user], holder >= 0
        sent = batch.sent if batch.sent is not None or self._sizes is None else self._sizes[batch.rank]
        weight = sent if self._by_bytes and sent is not None else np.ones(len(holder))
        self.total += weight.sum()
        self.served += np.bincount(holder + 1, weight, len(self.size) + 1)[1:]
        self.load += np.bincount(nearest + 1, weight, len(self.size) + 1)[1:]
        self.load_hit += np.bincount(nearest + 1, weight * is_hit, len(self.size) + 1)[1:]
        if (demand := self._network.demand).order is not None:
            user = demand.order[batch.user // demand.copies]
            self.user_load += np.bincount(user, weight, len(self.user_load))
            self.user_hit += np.bincount(user, weight * is_hit, len(self.user_load))
        if served.held is not None:
            self.stored = served.held[self._row_of_site, self._index]
        if self._backhaul is not None and batch.time is not None and sent is not None:
            self._backhaul.add(batch.time, nearest, sent, ~is_hit)


def site_columns(counts: list[SiteCounts], capacity: float) -> dict[str, NDArray]:
    """`stored` is as at the end. `load` and `hit` are of the requests whose nearest site it is."""
    totals = [np.full(len(each.size), each.total) for each in counts]
    size = whole_capacities(counts[0].size, np.array([capacity]))[:, 0]
    return {
        "size": size.astype(np.int64) if capacity < 2**62 else np.full(len(size), np.nan),
        **_ratio("stored", [each.stored for each in counts], [np.ones(len(size))] * len(counts)),
        **_ratio("served", [each.served for each in counts], totals),
        **_ratio("load", [each.load for each in counts], totals),
        **_ratio("hit", [each.load_hit for each in counts], [each.load for each in counts]),
    }


def user_columns(counts: list[SiteCounts], is_logged: bool) -> dict[str, NDArray]:
    """With a log, a user weighs what it asked for while it was scored, so that the users add up to the total."""
    weight = {"weight": np.mean([each.user_load for each in counts], axis=0)} if is_logged else {}
    return weight | _ratio("hit", [each.user_hit for each in counts], [each.user_load for each in counts])


def _ratio(name: str, sums: list[NDArray], bases: list[NDArray]) -> dict[str, NDArray]:
    """A ratio of sums over the realizations, and its standard error if there are several. Without a base it is NaN."""
    count = len(sums)
    with np.errstate(invalid="ignore", divide="ignore"):
        base = np.mean(bases, axis=0)
        value = np.mean(sums, axis=0) / base
        if count == 1:
            return {name: value}
        squares = sum((own - value * own_base) ** 2 for own, own_base in zip(sums, bases, strict=True))
        return {name: value, f"{name}_se": np.sqrt(squares / count / (count - 1)) / base}


def size_rule(
    simulator: Simulator, settings: CompareSettings, goal: Goal, name: str, chosen: object, trace: Logged | None = None
) -> tuple[EvictionRule, Sizing]:
    """Size a rule on independent requests, or on the requests of a `trace` that follow its warm-up."""
    primed = _PRIMED * settings.warmup
    replayer = build_replayer(simulator, settings, trace, least_requests=_LEAST_ROW_REQUESTS, primed=primed)
    replayer.periods = 0 if trace is None else PERIODS
    budget = independent_budget(simulator, goal.hit).budget
    start = simulator.survey.max_budget if budget is None else _FIRST_GUESS * budget
    if not settings.is_given(CompareSettings.policies):
        replayer.workload = dataclasses.replace(replayer.workload, most_lookups=4 * _DEFAULT_ROW_LOOKUPS)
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

    def plan_for(learnt: Simulator, capacity: float) -> Plan:
        return plan_with_capacity(learnt, kind, min(capacity, learnt.survey.max_budget), options)

    whole = request.with_demand(request.held_out.whole)
    placed = placed_policy(whole, simulator, kind, plan_for, np.zeros(0), learns=True)
    start = independent_budget(simulator, goal.hit).budget or simulator.survey.max_budget
    return smallest_placed(replayer, placed, goal, capped=kind.capped, start=start, label=name)
