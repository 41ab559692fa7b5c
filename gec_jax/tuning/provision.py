"""The rows of `gec compare` that are tuned before they are sized."""

from gec_jax.provisioning.search import Goal, Sizing, smallest_cache
from gec_jax.simulation.simulator import Simulator
from gec_jax.tuning.descent import Target
from gec_jax.tuning.exclusion_space import MOST_STRETCH
from gec_jax.tuning.tuner import Tuner

_STEPS = 200


def size_tuned_gec(simulator: Simulator, goal: Goal, *, label: str) -> Sizing:
    """GEC with the least quantile of cache size that reaches the goal."""
    tuner = Tuner(simulator, "gec", Target(hit=goal.hit), quantile=goal.quantile)
    tuner.descend(_STEPS, label=f"tuning {label}")
    # The search ends at a budget of all items, which must be the greatest stretch.
    policy_at, as_tuned = tuner.stretched(), simulator.survey.items / MOST_STRETCH
    sizing = smallest_cache(simulator, lambda budget: policy_at(budget / as_tuned), goal, label=label, start=as_tuned)
    return sizing._replace(policy_at=None)


def size_capped_gec(simulator: Simulator, goal: Goal, *, label: str) -> Sizing:
    """Capped GEC, tuned at the size that it needs without tuning and then sized again."""
    tuner = Tuner(simulator, "capped-gec", Target(hit=goal.hit))
    tuner.descend(_STEPS, label=f"tuning {label}")
    return smallest_cache(simulator, tuner.with_slots(), goal, label=label, start=tuner.budget)
