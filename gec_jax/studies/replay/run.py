"""Serving requests one after another, under one policy."""

import functools
import logging
import math
from typing import cast

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.engine.hosts import on_first
from gec_jax.engine.planning import Plan
from gec_jax.engine.replay.cache_states import check_slots
from gec_jax.engine.replay.placed import PlacedPolicy
from gec_jax.engine.replay.policy import ReplayPolicy
from gec_jax.engine.replay.replayer import FIRST_LOOK, Replayer
from gec_jax.engine.replay.shards import shards_remark
from gec_jax.engine.replay.totals import ReplayTotals
from gec_jax.engine.simulator import Simulator
from gec_jax.policies.base import Policy
from gec_jax.policies.evicting.base import EvictionRule, WithOrder
from gec_jax.policies.evicting.named import rule_name
from gec_jax.policies.evicting.timers import TTL
from gec_jax.policies.named import POLICIES, policy_class, policy_name
from gec_jax.settings.base import Values
from gec_jax.settings.commands import ReplaySettings
from gec_jax.settings.names import takes_order
from gec_jax.studies.build import build_plan, build_simulator, effort_of
from gec_jax.studies.place_files import write_tables
from gec_jax.studies.place_result import BackhaulMeter
from gec_jax.studies.replay.by_site import SiteCounts, site_columns, user_columns
from gec_jax.studies.replay.checks import check_refits
from gec_jax.studies.replay.learning import placed_policy
from gec_jax.studies.replay.result import Replay
from gec_jax.studies.replay.rules import build_replayer, build_rule
from gec_jax.studies.request import Request
from gec_jax.studies.saved import restore_policy
from gec_jax.studies.simulate.result import Draws

_LEAST_REQUESTS = 1_000_000
_LEAST_REFITS = 10
_CURVE_MULTIPLES = (0.25, 0.5, 0.75, 1.25, 1.5)
# The curve of one LRU cache has every size up to this, and then steps of 1%.
_EVERY_SIZE_UP_TO = 256
_log = logging.getLogger("gec_jax")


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
    from gec_jax.studies.replay.plot import plot_replay
    from gec_jax.studies.style import save_figure

    assert settings.plot is not None
    save_figure(plot_replay(result), settings.plot)
