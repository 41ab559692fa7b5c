"""The rows of `gec compare` for caches that evict."""

from gec_jax.engine.simulator import Simulator
from gec_jax.policies.evicting.base import EvictionRule
from gec_jax.settings.errors import InputError
from gec_jax.sizing.evicting import seconds_to_size, smallest_evicting, usual_realizations
from gec_jax.sizing.search import Goal, Sizing, independent_budget
from gec_jax.studies.compare.settings import CompareSettings
from gec_jax.studies.replay.rules import build_rule, drawing_replayer

_LEAST_REQUESTS = 400_000
# Only the steady state matters here, so this share of the warm-up may hasten it.
_PRIMED = 0.6
# Rules that look at every node in range need about this share of what independent placement does.
_FIRST_GUESS = 0.9
# The other default rows take about this many seconds of one core, and more for each realization that is asked for.
_OTHER_ROWS, _OTHER_ROWS_EACH = 30, 0.1


def size_rule(
    simulator: Simulator, settings: CompareSettings, goal: Goal, name: str, chosen: object
) -> tuple[EvictionRule, Sizing]:
    replayer = drawing_replayer(simulator, settings, _LEAST_REQUESTS, primed=_PRIMED * settings.warmup)
    budget = independent_budget(simulator, goal.hit)
    start = simulator.survey.ample if budget.budget is None else _FIRST_GUESS * budget.budget
    allowed = _OTHER_ROWS + _OTHER_ROWS_EACH * (goal.effort.realizations or 0)
    if "policies" not in settings.given:
        replayer.longest = replayer.length_for(start) * allowed / seconds_to_size(replayer, goal, start)
        if "precision" not in settings.given:
            # Where a network's luck is large, the row has a larger error sooner than hold up the table.
            replayer.most_requests = replayer.longest * usual_realizations(goal)
    if replayer.length_for(start) > replayer.longest:
        raise InputError(
            "Filling these caches request by request would take longer than the other rows together. For its row, "
            f"run `gec compare --policies {name}` with the same other flags."
        )
    rule = build_rule(chosen, settings, replayer, round(start))
    return rule, smallest_evicting(replayer, rule, goal, start=start, label=name)
