"""The rows of `gec compare` for caches that evict."""

import dataclasses

from gec_jax.engine.simulator import Simulator
from gec_jax.model.demand.arrivals import Logged
from gec_jax.policies.evicting.base import EvictionRule
from gec_jax.policies.evicting.lru import MultiLRUOne
from gec_jax.settings.errors import InputError
from gec_jax.sizing.evicting import smallest_evicting
from gec_jax.sizing.search import Goal, Sizing, independent_budget
from gec_jax.studies.compare.settings import CompareSettings
from gec_jax.studies.replay.rules import build_replayer, build_rule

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
