"""The rows of `gec compare` that are tuned before they are sized."""

import math
from collections.abc import Callable

from gec_jax.engine.planning import Plan
from gec_jax.engine.simulator import Simulator
from gec_jax.policies.adaptive import AdaptiveGEC
from gec_jax.sizing.search import Goal, Sizing, independent_budget, smallest_cache
from gec_jax.tuning.descent import Target
from gec_jax.tuning.exclusion_space import MOST_STRETCH
from gec_jax.tuning.tuner import Tuner

# A row of a comparison gets a shorter descent than `gec tune` makes.
_STEPS, _CAPPED_STEPS, _ADAPTIVE_STEPS = 120, 50, 280


def size_tuned_gec(simulator: Simulator, goal: Goal, *, label: str) -> Sizing:
    """GEC with the least quantile of cache size that reaches the goal."""
    tuner = Tuner(simulator, "gec", Target(hit=goal.hit), quantile=goal.quantile, brief=True)
    return _stretched(simulator, goal, tuner, _STEPS, label)


def size_adaptive_gec(simulator: Simulator, goal: Goal, *, label: str) -> Sizing:
    """The same with marks that follow each node's crowding, or their untuned form where that needs less."""
    tuner = Tuner(simulator, "gec", Target(hit=goal.hit), quantile=goal.quantile, crowding=True, mark_scale=0.0)
    tuned, independent = (
        _stretched(simulator, goal, tuner, _ADAPTIVE_STEPS, label),
        independent_budget(simulator, goal.hit),
    )
    if not tuner.is_even or (tuned.slots or math.inf) < 0.97 * (independent.budget or math.inf):
        return tuned

    def untuned_at(slots: float) -> Plan:
        return simulator.planner.given(AdaptiveGEC.from_budget(simulator.survey, slots))

    untuned = smallest_cache(simulator, untuned_at, goal, capped=True, label=label)
    return min(tuned, untuned, key=lambda sizing: sizing.slots or math.inf)


def _stretched(simulator: Simulator, goal: Goal, tuner: Tuner, steps: int, label: str) -> Sizing:
    tuner.descend(tuner.affordable(steps), label=f"tuning {label}")
    # The search ends at a budget of all items, which must be the greatest stretch.
    plan_at, as_tuned = tuner.resized(), simulator.survey.ample / MOST_STRETCH
    return smallest_cache(
        simulator, lambda size: plan_at(size / as_tuned), goal, capped=False, label=label, start=as_tuned
    )


def size_capped_gec(simulator: Simulator, goal: Goal, *, label: str, exchanges: int = 1) -> Sizing:
    """Capped GEC, tuned at about the size that it needs and then sized."""
    tuner = Tuner(simulator, "capped-gec", Target(hit=goal.hit), brief=exchanges == 1, exchanges=exchanges)
    tuner.descend(tuner.affordable(_CAPPED_STEPS), label=f"tuning {label}")
    return smallest_cache(simulator, tuner.with_slots(), goal, capped=True, label=label, start=tuner.budget)


TUNED_ROWS: dict[str, Callable[..., Sizing]] = {
    "gec-tuned": size_tuned_gec,
    "gec-adaptive": size_adaptive_gec,
    "capped-gec": size_capped_gec,
}
