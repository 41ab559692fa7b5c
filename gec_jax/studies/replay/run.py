"""Serving requests one after another, under one policy."""

import logging
import math

import numpy as np
from numpy.typing import NDArray

from gec_jax.engine.hosts import on_first
from gec_jax.engine.planning import Plan
from gec_jax.engine.replay.contender import Contender
from gec_jax.engine.replay.placed import Placing
from gec_jax.engine.replay.replayer import FIRST_LOOK, Replayer
from gec_jax.engine.replay.tally import Tally
from gec_jax.engine.simulator import Simulator
from gec_jax.policies.base import Policy
from gec_jax.policies.evicting.base import EvictionRule
from gec_jax.policies.evicting.named import rule_name
from gec_jax.policies.evicting.timers import GECTTL, TTL
from gec_jax.policies.named import policy_name
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError
from gec_jax.studies.build import build_plan, build_simulator, effort_of
from gec_jax.studies.replay.checks import check_refits
from gec_jax.studies.replay.result import Replay
from gec_jax.studies.replay.rules import build_rule, drawing_replayer
from gec_jax.studies.replay.settings import ReplaySettings
from gec_jax.studies.request import Request

_LEAST_REQUESTS, _LEAST_REFITS = 1_000_000, 10
_CURVE_MULTIPLES = (0.25, 0.5, 0.75, 1.25, 1.5)
# The curve of one LRU cache has every size up to this, and then steps of 1%.
_EVERY_SIZE_UP_TO = 256
_log = logging.getLogger("gec_jax")


def run(request: Request[ReplaySettings]) -> Replay:
    settings = request.settings
    replayer, capacity = _replayer(request), math.inf if settings.capacity is None else float(settings.capacity)
    rule: EvictionRule | None = None
    contender: Contender
    if (name := rule_name(settings.policy)) is not None:
        rule = build_rule(settings.policy, settings, replayer, capacity, request.saved and request.saved.parameters)
        if rule.lifetime is not None and replayer.source.hours_at(1) is None:
            raise InputError(f"{name} needs the time of each request, but --trace has none. Give --time-column.")
        contender = replayer.contender(rule, _capacities(settings, replayer, capacity, replayer.has_stack(rule)))
        count = replayer.length_for(max([capacity, *settings.capacities]), rule.slowness)
    else:
        name, contender = _placing(request, replayer, _capacities(settings, replayer, capacity, False))
        count = replayer.source.count
    lane, effort = int(np.searchsorted(contender.capacities, capacity)), effort_of(settings)
    effort = effort._replace(first_look=FIRST_LOOK if count <= 2 * _LEAST_REQUESTS else FIRST_LOOK // 2)
    tally = replayer.run(contender, count, effort, label=name, lane=lane)
    result = _result(request, replayer, name, contender, tally, lane, rule)
    if settings.plot is not None:
        on_first(lambda: _draw(result, settings))
    return result


def _replayer(request: Request[ReplaySettings]) -> Replayer:
    settings, simulator = request.settings, build_simulator(request)
    if request.trace is not None:
        return Replayer(simulator, request.trace, settings.warmup)
    replayer = drawing_replayer(simulator, settings, _LEAST_REQUESTS, settings.lifetime)
    if settings.refit is not None and replayer.may_grow:
        # Long enough for some refits, and no longer than a few hundred.
        between = settings.refit / (replayer.source.hours_at(1) or 1)
        count = int(np.clip(_LEAST_REQUESTS, _LEAST_REFITS * between, 20 * _LEAST_REFITS * max(1, between)))
        replayer = replayer.fixed(min(count, 100 * _LEAST_REQUESTS))
    check_refits(settings, replayer.source)
    return replayer


def _capacities(settings: ReplaySettings, replayer: Replayer, capacity: float, has_stack: bool) -> NDArray[np.float64]:
    sizes = [capacity, *settings.capacities]
    if settings.wants_curves and not settings.capacities and math.isfinite(capacity):
        most = max(capacity, replayer.simulator.survey.ample if settings.lifetime is None else 3 * capacity)
        others = np.round(capacity * np.array(_CURVE_MULTIPLES))
        if has_stack:
            steps = _EVERY_SIZE_UP_TO * 1.01 ** np.arange(math.log(max(1, most / _EVERY_SIZE_UP_TO), 1.01) + 1)
            others = np.append(np.arange(1, _EVERY_SIZE_UP_TO), np.ceil(steps))
        sizes += np.minimum(others[others > 0], most).tolist()
    return np.unique(np.array(sizes, float))


def _placing(request: Request[ReplaySettings], replayer: Replayer, sizes: NDArray[np.float64]) -> tuple[str, Placing]:
    settings, chosen = request.settings, request.settings.policy
    if settings.learns and isinstance(chosen, Policy):
        for name in (name for name in chosen.item_parameters if np.ndim(getattr(chosen, name))):
            raise InputError(f"{name} has a value for each item, but the items are not known beforehand. Give one.")

    def plan_for(simulator: Simulator, capacity: float) -> Plan:
        sized: Values = {} if math.isinf(capacity) else {"capacity": min(capacity, simulator.survey.ample)}
        return build_plan(settings.replace(**sized), request.saved, simulator)[1]

    if request.saved is not None or isinstance(chosen, str):
        name = request.saved.policy if request.saved is not None else str(chosen)
    else:
        name = policy_name(chosen if isinstance(chosen, type) else type(chosen))  # type: ignore[arg-type]
    return name, Placing(replayer.simulator, plan_for, sizes, settings.learns, settings.refit, settings.memory)


def _result(
    request: Request[ReplaySettings],
    replayer: Replayer,
    name: str,
    contender: Contender,
    tally: Tally,
    lane: int,
    rule: EvictionRule | None,
) -> Replay:
    settings, edges = request.settings, tally.schedule.edges.tolist()
    estimates = {"hit": tally.hit, "writes": tally.writes, "cache_mean": tally.cache_mean}
    if request.catalogue.sizes is not None:
        estimates |= {"request_hit": tally.hit_by(0), "byte_hit": tally.hit_by(1)}
    columns: dict[str, NDArray] = {"capacity": contender.capacities}
    for figure, (value, se) in estimates.items():
        columns |= {figure: value, f"{figure}_se": se}
    columns |= {"cache_max": tally.cache_max.astype(np.int64), "warm": ~(replayer.is_cold(tally) & contender.evicts)}
    curve: list[Values] = [
        {figure: values[each].item() for figure, values in columns.items()} for each in range(len(columns["hit"]))
    ]
    if not curve[lane]["warm"] and settings.warmup:
        remedy = "Raise --warmup" if settings.trace else "Raise --requests"
        _log.warning(f"The caches were still cold when the warm-up ended, so this is not their steady state. {remedy}.")
    over_time = [
        {"requests": end, "hours": replayer.source.hours_at(end), "hit": hit, "hit_se": se}
        for end, hit, se in zip(edges[1:], *(values.tolist() for values in tally.over_time(lane)), strict=True)
    ]
    return Replay(
        policy=name,
        **curve[lane],
        requests=edges[-1],
        scored=edges[-1] - tally.schedule.warmup,
        realizations=tally.realizations,
        curve=curve,
        over_time=over_time,
        rule=rule,
        parameters=_parameters(rule),
        unit=request.catalogue.unit,
        _shows=("curve", "over_time") if settings.wants_curves else ("curve",) * bool(settings.capacities),
    )


def _parameters(rule: EvictionRule | None) -> Values:
    """Those that may have been fitted."""
    marks = {"mark_mean": rule.mark_mean} if isinstance(rule, GECTTL) and np.ndim(rule.mark_mean) == 0 else {}
    return {"ttl": rule.ttl, **marks} if isinstance(rule, TTL) else {}


def _draw(result: Replay, settings: ReplaySettings) -> None:
    from gec_jax.studies.replay.plot import plot_replay
    from gec_jax.studies.style import save_figure

    assert settings.plot is not None
    save_figure(plot_replay(result), settings.plot)
