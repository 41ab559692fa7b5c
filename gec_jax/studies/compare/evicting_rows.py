"""The rows of `gec compare` that are replayed: caches that evict, and policies that are placed again and again."""

import dataclasses

import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.engine.planning import Plan
from gec_jax.engine.simulator import Simulator
from gec_jax.model.demand.arrivals import Logged
from gec_jax.policies.base import Policy
from gec_jax.policies.evicting.base import EvictionRule
from gec_jax.policies.evicting.lru import MultiLRUOne
from gec_jax.settings.base import Values
from gec_jax.settings.commands import CompareSettings
from gec_jax.sizing.capacity import plan_with_capacity
from gec_jax.sizing.evicting import smallest_evicting, smallest_placed
from gec_jax.sizing.search import Goal, Sizing, independent_budget
from gec_jax.studies.held_out import PERIODS
from gec_jax.studies.replay.checks import check_refits
from gec_jax.studies.replay.learning import placed_policy
from gec_jax.studies.replay.rules import build_replayer, build_rule
from gec_jax.studies.request import Request

_LEAST_REQUESTS = 400_000
# Only the steady state matters here, so this share of the warm-up may hasten it.
_PRIMED = 0.6
# Rules that look at every node in range need about this share of what independent placement does.
_FIRST_GUESS = 0.9
# A row that nobody asked for must not hold up the table. One of its realizations may take this many lookups, and a
# precision is pursued for four times as many in all.
_DEFAULT_ROW_LOOKUPS = 5e7


def size_rule(
    simulator: Simulator, settings: CompareSettings, goal: Goal, name: str, chosen: object, trace: Logged | None = None
) -> tuple[EvictionRule, Sizing]:
    """Size a rule on independent requests, or on the requests of a `trace` that follow its warm-up."""
    primed = _PRIMED * settings.warmup
    replayer = build_replayer(simulator, settings, trace, least_requests=_LEAST_REQUESTS, primed=primed)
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
    replayer = build_replayer(simulator, request.settings, request.trace, least_requests=_LEAST_REQUESTS)
    replayer.periods = PERIODS

    def plan_for(learnt: Simulator, capacity: float) -> Plan:
        return plan_with_capacity(learnt, kind, min(capacity, learnt.survey.max_budget), options)

    whole = request.with_demand(request.held_out.whole)
    placed = placed_policy(whole, simulator, kind, plan_for, np.zeros(0), learns=True)
    start = independent_budget(simulator, goal.hit).budget or simulator.survey.max_budget
    return smallest_placed(replayer, placed, goal, capped=kind.capped, start=start, label=name)
