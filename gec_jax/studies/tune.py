"""Fit a policy's parameters by gradient descent, then calibrate and score it by the exact rule."""

import dataclasses
import logging

from gec_jax.core.errors import InputError
from gec_jax.engine.planning import PreparedPolicy
from gec_jax.engine.simulator import Simulator
from gec_jax.policies import policy_class, policy_name
from gec_jax.policies.base import Policy, named_leaves
from gec_jax.settings.base import Values
from gec_jax.settings.commands import TuneSettings
from gec_jax.sizing.capacity import within_catalogue
from gec_jax.sizing.limit import ROUNDING, Limit
from gec_jax.sizing.search import coordinated_budget
from gec_jax.studies.build import build_simulator, effort_of, multi_hop_for
from gec_jax.studies.request import Request
from gec_jax.studies.results import plain
from gec_jax.studies.saved import write_policy
from gec_jax.studies.simulate import score
from gec_jax.studies.tune_result import Tuning, plot_tuning
from gec_jax.tuning.steps import Target, check_optimizer
from gec_jax.tuning.tuner import Tuner

_OPTIONS = ("marks", "mark_mean", "mark_scale", "decay", "p0", "batch", "exchanges", "loss", "steps", "optimizer")
_log = logging.getLogger("gec_jax")


def run(request: Request[TuneSettings]) -> Tuning:
    settings, name = request.settings, _name(request.settings)
    check_optimizer(settings.optimizer)
    simulator = build_simulator(request, share=True)
    objective = settings.objective or ("loss" if settings.loss else "mean" if settings.capacity is None else "hit")
    tuner = _tuner(request, simulator, objective)

    def save(plan: PreparedPolicy, **state: bool | Values) -> None:
        if settings.out is not None:
            asked = {"objective": objective, **settings.among(["hit", "capacity"]), "range": request.range}
            record = plain(asked | {"steps": len(tuner.history)} | state)
            write_policy(settings.out, plan.rule(), catalogue=request.catalogue, name=name, record=record)

    interrupted = False
    try:
        tuner.descend("tuning")
    except KeyboardInterrupt:
        interrupted = True
        save(tuner.uncalibrated(), interrupted=True, calibrated=False)
        _log.warning("Interrupted. Keeping the best parameters so far; Ctrl-C again skips calibrating and scoring.")
    calibrated = None
    try:
        calibrated = tuner.calibrated(effort_of(settings))
        scored = score(request, simulator, name, calibrated, settings.capacity)
    except KeyboardInterrupt:
        save(calibrated or tuner.uncalibrated(), interrupted=True, calibrated=calibrated is not None)
        raise
    save(calibrated, interrupted=interrupted, calibrated=True, score=scored.to_dict())
    tuning = Tuning(
        **{field.name: getattr(scored, field.name) for field in dataclasses.fields(scored)},
        objective=objective,
        target=settings.hit or settings.capacity or 0.0,
        history=tuner.curves(),
        interrupted=interrupted,
        tuned=tuple(tuner.start),
        held=_held_numbers(settings.policy, tuple(tuner.start)),
        _constraint="hit" if settings.hit is not None else None if settings.capacity is None else "capacity",
    )
    if settings.plot is not None:
        from gec_jax.studies.style import save_figure

        save_figure(plot_tuning(tuning), settings.plot)
    return tuning


def _name(settings: TuneSettings) -> str:
    if isinstance(policy := settings.policy, str):
        return policy
    kind = policy_class(type(policy) if isinstance(policy, Policy) else policy)
    if isinstance(settings.bundles, int) and not kind.takes_bundles:
        raise InputError(f"--bundles does not apply to {kind.__name__}, which does not set `takes_bundles`.")
    return policy_name(kind)


def _held_numbers(policy: object, tuned: tuple[str, ...]) -> tuple[str, ...]:
    """The Python floats of a policy object that a user might have expected to be tuned."""
    if not isinstance(policy, Policy):
        return ()
    numbers = [name for name, leaf in named_leaves(policy).items() if type(leaf) is float]
    known = {*tuned, *policy.fixed_parameters, "capacity"}
    return tuple(name for name in numbers if name not in known and name.partition(".")[0] not in known)


def _tuner(request: Request[TuneSettings], simulator: Simulator, objective: str) -> Tuner:
    settings = request.settings
    capacity = settings.capacity and within_catalogue(simulator.survey, settings.capacity)
    if (hit := settings.hit) is not None:
        if (limit := Limit(simulator).counting(int(simulator.survey.max_budget))) < hit - ROUNDING:
            remedy = "Lower --hit, or raise --range."
            if (split := request.held_out) is not None:
                remedy = f"{split.unseen:.1%} of the later requests are for items that were not seen before. {remedy}"
            raise InputError(
                f"--hit {hit:g} is out of reach: with every item at every node, the limit is {limit:.4f}. {remedy}"
            )
        simulator.planner.expect(lambda: coordinated_budget(simulator, hit, 0.5))
    if getattr(settings.policy, "capped", settings.policy == "capped-gec"):
        if settings.loss is not None and hit is not None:
            raise InputError("A policy with a cap cannot seek both --hit and a loss. Give --capacity with the loss.")
    elif isinstance(settings.policy, Policy) and capacity == 0:
        raise InputError("--capacity is 0, which leaves nothing to tune. Give a capacity above 0.")
    hops = settings.hops if objective == "gain" else None
    multi_hop = multi_hop_for(simulator.scenario, hops, settings.exponent) if hops else None
    options = settings.among(_OPTIONS)
    if settings.shared:
        options["shared"] = tuple(name.replace("-", "_").replace("radius", "mark_mean") for name in settings.shared)
    if settings.adapt is not None:  # In the first of two exchanges, a node learns how crowded it is.
        options["exchanges"] = 2
    quantile = 0.95 if objective == "p95" else None
    target = Target(settings.hit, capacity)
    return Tuner(simulator, settings.policy, target, quantile=quantile, multi_hop=multi_hop, **options)
