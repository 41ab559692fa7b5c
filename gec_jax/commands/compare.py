"""`gec compare`: how large each cache must be under each policy."""

import logging
from collections.abc import Callable
from typing import Any

from gec_jax import registry
from gec_jax.commands.build import build_simulator, effort_of, policy_class, policy_name, warn_of_truncation
from gec_jax.commands.request import Request
from gec_jax.errors import InputError
from gec_jax.provisioning.curves import size_curve
from gec_jax.provisioning.limit import slot_limit
from gec_jax.provisioning.search import Goal, Sizing, smallest_cache
from gec_jax.reports.comparison import Comparison, PolicySize
from gec_jax.settings.checks import Settings
from gec_jax.simulation.simulator import Simulator

_ENTRIES = {**registry.POLICIES, **registry.TUNED_POLICIES}
_log = logging.getLogger("gec_jax")


def run(request: Request, on_row: Callable[[PolicySize], None] | None = None) -> Comparison:
    settings = request.settings
    names = [policy if isinstance(policy, str) else policy_name(policy_class(policy)) for policy in settings.policies]
    simulator = build_simulator(request, share=True)
    goal = Goal(settings.hit, settings.quantile, effort_of(settings), slot_limit(simulator, settings.hit))
    rows: list[PolicySize] = []
    for name, policy in zip(names, settings.policies, strict=True):
        try:
            sizing = _size(simulator, settings, goal, name, policy)
            curve = size_curve(simulator, sizing, label=name) if settings.among(["curves", "plot"]) else None
        except InputError as refusal:
            # A policy that the user did not name, and that is past a limit, should not cost them the others.
            if "policies" in settings.given or not rows:
                raise
            _log.warning(f"{name} is left out. {refusal}")
            continue
        warn_of_truncation(name, sizing.evaluation, simulator)
        rows.append(_row(name, sizing, curve and [point._asdict() for point in curve]))
        if on_row is not None:
            on_row(rows[-1])
    comparison = Comparison(goal.hit, goal.quantile, goal.limit, len(request.catalogue), rows)
    if settings.plot is not None:
        from gec_jax.plots.comparison import plot_comparison
        from gec_jax.plots.style import save_figure

        save_figure(plot_comparison(comparison), settings.plot)
    return comparison


def _size(simulator: Simulator, settings: Settings, goal: Goal, name: str, policy: Any) -> Sizing:
    kind, options = policy, {}
    if isinstance(policy, str):
        entry = _ENTRIES[policy]
        kind, options = entry.load(), settings.among(entry.options)
        if entry.provision is not None and goal.limit is not None:
            return registry.load(entry.provision)(simulator, goal, label=name, **options)
    return smallest_cache(
        simulator, lambda budget: kind.from_budget(simulator.survey, budget, **options), goal, label=name
    )


def _row(name: str, sizing: Sizing, curve: Any) -> PolicySize:
    evaluation = sizing.evaluation
    return PolicySize(
        policy=name,
        slots=sizing.slots,
        hit=evaluation.hit,
        hit_se=evaluation.hit_se,
        cache_mean=evaluation.cache.mean,
        cache_mean_se=evaluation.cache.mean_se,
        cache_max=evaluation.cache.max,
        capped=evaluation.policy.capped,
        coordination=evaluation.policy.coordination,
        also=sizing.also,
        hit_bias=evaluation.neighbourhood.hit_bias,
        realizations=evaluation.moments.count,
        curve=curve,
    )
