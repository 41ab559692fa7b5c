"""Fit a policy's parameters by gradient descent, then calibrate and score it by the exact rule."""

import logging

from gec_jax.engine.hops import multi_hop_for
from gec_jax.engine.planning import Plan
from gec_jax.engine.simulator import Simulator
from gec_jax.files.parameters import Saved, write_parameters
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError
from gec_jax.sizing.capacity import within_catalogue
from gec_jax.sizing.limit import ROUNDING, Limit
from gec_jax.sizing.search import coordinated_budget
from gec_jax.studies.build import build_simulator, effort_of
from gec_jax.studies.request import Request
from gec_jax.studies.results import plain
from gec_jax.studies.saved import family_name, plain_parameters
from gec_jax.studies.simulate.run import score
from gec_jax.studies.tune.result import Tuning
from gec_jax.studies.tune.settings import TuneSettings
from gec_jax.tuning.descent import Target
from gec_jax.tuning.tuner import DEFAULT_STEPS, Tuner
from gec_jax.tuning.updates import check_optimizer

_HELD = ("marks", "mark_mean", "mark_scale", "decay", "p0", "batch", "exchanges")
_log = logging.getLogger("gec_jax")


def run(request: Request[TuneSettings]) -> Tuning:
    settings = request.settings
    check_optimizer(settings.optimizer)
    if settings.out is not None and settings.marks is not None:
        family_name(settings.marks)
    simulator = build_simulator(request, share=True)
    objective = settings.objective or ("mean" if settings.capacity is None else "hit")
    tuner = _tuner(settings, simulator, objective)

    def save(plan: Plan, **state: bool | Values) -> None:
        if settings.out is not None:
            asked = {"objective": objective, **settings.among(["hit", "capacity"]), "range": request.range}
            saved = Saved(
                settings.policy, len(request.catalogue), plain_parameters(plan.rule()), request.catalogue.unit
            )
            write_parameters(settings.out, saved, plain(asked | {"steps": len(tuner.descent.history)} | state))

    interrupted = False
    try:
        tuner.descend(settings.steps or DEFAULT_STEPS, settings.optimizer, label="tuning")
    except KeyboardInterrupt:
        interrupted = True
        save(tuner.best(), interrupted=True, calibrated=False)
        _log.warning("Interrupted. Keeping the best parameters so far; Ctrl-C again skips calibrating and scoring.")
    calibrated = None
    try:
        calibrated = tuner.calibrated(effort_of(settings))
        scored = score(request, simulator, settings.policy, calibrated, settings.capacity)
    except KeyboardInterrupt:
        save(calibrated or tuner.best(), interrupted=True, calibrated=calibrated is not None)
        raise
    save(calibrated, interrupted=interrupted, calibrated=True, score=scored.to_dict())
    history = dict(zip(("cost", "worth", "loss"), tuner.descent.curves(), strict=True))
    target = settings.hit or settings.capacity or 0.0
    tuning = Tuning(**vars(scored), objective=objective, target=target, history=history, interrupted=interrupted)
    if settings.plot is not None:
        from gec_jax.studies.style import save_figure
        from gec_jax.studies.tune.plot import plot_tuning

        save_figure(plot_tuning(tuning), settings.plot)
    return tuning


def _tuner(settings: TuneSettings, simulator: Simulator, objective: str) -> Tuner:
    capacity = settings.capacity and within_catalogue(simulator.survey, settings.capacity)
    if (hit := settings.hit) is not None:
        if (limit := Limit(simulator).counting(int(simulator.survey.ample))) < hit - ROUNDING:
            raise InputError(
                f"--hit {hit:g} is out of reach: with every item at every node, the limit is {limit:.4f}. "
                "Lower --hit, or raise --range."
            )
        simulator.planner.expect(lambda: coordinated_budget(simulator, hit, 0.5))
    hops = settings.hops if objective == "gain" else None
    multi_hop = multi_hop_for(simulator.scenario, hops, settings.exponent) if hops else None
    options = settings.among(_HELD)
    if settings.shared:
        options["shared"] = tuple(name.replace("-", "_") for name in settings.shared)
    options["crowding"] = settings.adapt == "crowding"
    quantile = 0.95 if objective == "p95" else None
    target = Target(settings.hit, capacity)
    return Tuner(simulator, settings.policy, target, quantile=quantile, multi_hop=multi_hop, **options)
