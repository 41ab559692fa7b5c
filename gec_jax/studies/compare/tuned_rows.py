"""The rows of `gec compare` that are tuned before they are sized."""

from gec_jax.engine.simulator import Simulator
from gec_jax.sizing.search import Goal, Sizing, smallest_cache
from gec_jax.tuning.descent import Target
from gec_jax.tuning.exclusion_space import MOST_STRETCH
from gec_jax.tuning.tuner import Tuner

# A row of a comparison gets a shorter descent than `gec tune` makes.
_STEPS, _CAPPED_STEPS = 120, 50


def size_tuned_gec(simulator: Simulator, goal: Goal, *, label: str) -> Sizing:
    """GEC with the least quantile of cache size that reaches the goal."""
    tuner = Tuner(simulator, "gec", Target(hit=goal.hit), quantile=goal.quantile, brief=True)
    tuner.descend(tuner.affordable(_STEPS), label=f"tuning {label}")
    # The search ends at a budget of all items, which must be the greatest stretch.
    plan_at, as_tuned = tuner.resized(), simulator.survey.total / MOST_STRETCH
    return smallest_cache(
        simulator, lambda size: plan_at(size / as_tuned), goal, capped=False, label=label, start=as_tuned
    )


def size_capped_gec(simulator: Simulator, goal: Goal, *, label: str) -> Sizing:
    """Capped GEC, tuned at about the size that it needs and then sized."""
    tuner = Tuner(simulator, "capped-gec", Target(hit=goal.hit), brief=True)
    tuner.descend(tuner.affordable(_CAPPED_STEPS), label=f"tuning {label}")
    return smallest_cache(simulator, tuner.with_slots(), goal, capped=True, label=label, start=tuner.budget)


TUNED_ROWS = {"gec-tuned": size_tuned_gec, "capped-gec": size_capped_gec}
