"""The rows of `gec compare` that are tuned before they are sized, and those of policies that are given."""

import functools
import math
from collections.abc import Callable
from typing import Any

from gec_jax.engine.planning import Plan
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.policies.adaptive import AdaptiveGEC
from gec_jax.policies.base import MAX_SCALE, Policy
from gec_jax.policies.independent import Rescaled
from gec_jax.sizing.capacity import capped_plan
from gec_jax.sizing.search import SEARCH_REALIZATIONS, Goal, Sizing, independent_budget, smallest_cache
from gec_jax.tuning.tuner import Tuner
from gec_jax.tuning.updates import Target

# A row of a comparison gets a shorter descent than `gec tune` makes.
_STEPS, _CAPPED_STEPS, _ADAPTIVE_STEPS = 120, 50, 280


def size_tuned_gec(simulator: Simulator, goal: Goal, *, label: str) -> Sizing:
    """GEC with the least quantile of cache size that reaches the goal."""
    tuner = Tuner(simulator, "gec", Target(hit=goal.hit), quantile=goal.quantile, brief=True)
    tuner.descend(tuner.affordable(_STEPS), label=f"tuning {label}")
    return _size_by_scale(simulator, goal, tuner.resized(), label)


def size_adaptive_gec(simulator: Simulator, goal: Goal, *, label: str) -> Sizing:
    """The same with marks that follow each node's crowding, or their untuned form where that needs less."""
    tuner = Tuner(simulator, "gec", Target(hit=goal.hit), quantile=goal.quantile, crowding=True, mark_scale=0.0)
    tuner.descend(tuner.affordable(_ADAPTIVE_STEPS), label=f"tuning {label}")
    tuned = _size_by_scale(simulator, goal, tuner.resized(), label)
    independent = independent_budget(simulator, goal.hit).budget or math.inf
    # Only with even draws does the untuned form keep to a whole number of slots. Later requests must not choose.
    can_choose = not tuner.best().policy.has_independent_items() and simulator.later is None
    if not can_choose or (tuned.slots or math.inf) < 0.97 * independent:
        return tuned

    def untuned_at(slots: float) -> Plan:
        return simulator.planner.given(AdaptiveGEC.from_budget(simulator.survey, slots))

    untuned = smallest_cache(simulator, untuned_at, goal, capped=True, label=label)
    return min(tuned, untuned, key=lambda sizing: sizing.slots or math.inf)


def size_after_tuning(simulator: Simulator, goal: Goal, kind: type[Policy], *, label: str, **options: Any) -> Sizing:
    """A class that asks for it is tuned at about the size that it needs, and then sized."""
    # Several exchanges have more parameters than a brief run can fit.
    brief = options.get("exchanges", 1) == 1
    tuner = Tuner(simulator, kind, Target(hit=goal.hit), quantile=goal.quantile, brief=brief, **options)
    tuner.descend(tuner.affordable(_CAPPED_STEPS if kind.capped else _STEPS), label=f"tuning {label}")
    if not kind.capped:
        return _size_by_scale(simulator, goal, tuner.resized(), label)
    return smallest_cache(simulator, tuner.with_slots(), goal, capped=True, label=label, start=tuner.budget)


def size_given(simulator: Simulator, goal: Goal, policy: Policy, *, label: str) -> Sizing:
    """A policy object is not tuned again. It gets another cap, or is scaled, or has copies dropped or added."""
    planner, survey = simulator.planner, simulator.survey
    policy = (policy.policy if isinstance(policy, Rescaled) else policy).for_scenario(survey)
    if policy.capped and (capacity := getattr(policy, "capacity", None)) is not None:
        plan_at = functools.partial(capped_plan, planner, policy)
        return smallest_cache(simulator, plan_at, goal, capped=True, label=label, start=float(capacity))
    if policy.scaled(1.0) is not None:
        return _size_by_scale(simulator, goal, lambda scale: planner.given(policy.scaled(scale) or policy), label)

    effort = simulator.few(SEARCH_REALIZATIONS)
    mean = simulator.evaluate(planner.given(policy), effort, Purpose.SURVEY, label=label).mean_size.value
    mean_node_size = 1.0 if survey.mix is None else float(survey.mix.share @ survey.mix.rows.size)
    own = min(max(float(mean) / mean_node_size, 1e-6 * survey.max_budget), survey.max_budget)

    def rescaled_at(budget: float) -> Plan:
        return planner.given(policy if budget == own else Rescaled.between(policy, survey, own, budget))

    return smallest_cache(simulator, rescaled_at, goal, capped=False, label=label, start=own)


def _size_by_scale(simulator: Simulator, goal: Goal, plan_at: Callable[[float], Plan], label: str) -> Sizing:
    # The search ends at a budget of all items, which must stand for the greatest scale.
    unscaled = simulator.survey.max_budget / MAX_SCALE
    return smallest_cache(
        simulator, lambda budget: plan_at(budget / unscaled), goal, capped=False, label=label, start=unscaled
    )


TUNED_ROWS: dict[str, Callable[..., Sizing]] = {"gec-tuned": size_tuned_gec, "gec-adaptive": size_adaptive_gec}
