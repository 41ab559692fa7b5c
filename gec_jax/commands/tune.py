"""`gec tune`: fit a policy's parameters by gradient descent, then calibrate and score it by the exact rule."""

import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gec_jax.commands.build import build_simulator, effort_of
from gec_jax.commands.request import Request
from gec_jax.commands.simulate import Simulation, score
from gec_jax.errors import InputError
from gec_jax.io.parameters import Saved, write_parameters
from gec_jax.provisioning.capacity import within_catalogue
from gec_jax.provisioning.limit import ROUNDING, Limit
from gec_jax.provisioning.search import coordinated_budget
from gec_jax.results import plain
from gec_jax.settings.checks import Settings
from gec_jax.simulation.hops import multi_hop_for
from gec_jax.simulation.planning import Plan
from gec_jax.simulation.simulator import Simulator
from gec_jax.tuning.descent import Target
from gec_jax.tuning.saved import family_name, plain_parameters
from gec_jax.tuning.tuner import DEFAULT_STEPS, Tuner
from gec_jax.tuning.updates import check_optimizer

_HELD = ("marks", "mark_mean", "mark_scale", "decay", "p0", "batch")
_EXIT_INTERRUPTED = 130
_log = logging.getLogger("gec_jax")


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Simulation):
    """The `Simulation` of the tuned policy `rule`, on realizations that tuning never saw.

    `objective` and `target` (a hit rate or a capacity) say what was asked. `history` has an entry for each step
    under "cost" (items per node), "worth" (hit rate or gain) and "loss". Those are smoothed values on small
    batches: they show how the descent went, and are not results.
    """

    objective: str = "mean"
    target: float = 0.0
    history: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    interrupted: bool = False

    @property
    def exit_status(self) -> int:
        return _EXIT_INTERRUPTED if self.interrupted else 0

    def remarks(self) -> list[str]:
        ending = "Interrupted after" if self.interrupted else "Tuned in"
        steps = len(self.history["cost"])
        return [f"{ending} {steps:,} steps, and scored by the exact rule on other realizations.", *super().remarks()]


def run(request: Request, optimizer: Any = None) -> Tuning:
    settings = request.settings
    check_optimizer(optimizer)
    if settings.out is not None and settings.marks is not None:
        family_name(settings.marks)
    simulator = build_simulator(request, share=True)
    objective = settings.objective or ("mean" if settings.capacity is None else "hit")
    tuner = _tuner(settings, simulator, objective)

    def save(plan: Plan, **state: Any) -> None:
        if settings.out is not None:
            asked = {"objective": objective, **settings.among(["hit", "capacity"]), "range": settings.range}
            saved = Saved(
                settings.policy, len(request.catalogue), plain_parameters(plan.rule()), request.catalogue.unit
            )
            write_parameters(settings.out, saved, plain(asked | {"steps": len(tuner.descent.history)} | state))

    interrupted = False
    try:
        tuner.descend(settings.steps or DEFAULT_STEPS, optimizer, label="tuning")
    except KeyboardInterrupt:
        interrupted = True
        save(tuner.best(), interrupted=True, calibrated=False)
        _log.warning("Interrupted. Keeping the best parameters so far; Ctrl-C again skips calibrating and scoring.")
    calibrated = None
    try:
        calibrated = tuner.calibrated(effort_of(settings))
        scored = score(request, simulator, settings.policy, calibrated)
    except KeyboardInterrupt:
        save(calibrated or tuner.best(), interrupted=True, calibrated=calibrated is not None)
        raise
    save(calibrated, interrupted=interrupted, calibrated=True, score=scored.to_dict())
    history = dict(zip(("cost", "worth", "loss"), tuner.descent.curves(), strict=True))
    target = settings.hit or settings.capacity
    tuning = Tuning(**vars(scored), objective=objective, target=target, history=history, interrupted=interrupted)
    if settings.plot is not None:
        from gec_jax.plots.style import save_figure
        from gec_jax.plots.tuning import plot_tuning

        save_figure(plot_tuning(tuning), settings.plot)
    return tuning


def _tuner(settings: Settings, simulator: Simulator, objective: str) -> Tuner:
    capacity = settings.capacity and within_catalogue(simulator.survey, settings.capacity)
    if capacity is None and (limit := Limit(simulator).counting(int(simulator.survey.total))) < settings.hit - ROUNDING:
        raise InputError(
            f"--hit {settings.hit:g} is out of reach: with every item at every node, the limit is {limit:.4f}. "
            "Lower --hit, or raise --range."
        )
    if capacity is None:
        simulator.planner.expect(lambda: coordinated_budget(simulator, settings.hit, 0.5))
    multi_hop = multi_hop_for(simulator.scenario, settings.hops, settings.path_loss) if objective == "gain" else None
    options = settings.among(_HELD)
    if settings.shared:
        options["shared"] = tuple(name.replace("-", "_") for name in settings.shared)
    quantile = 0.95 if objective == "p95" else None
    target = Target(settings.hit, capacity)
    return Tuner(simulator, settings.policy, target, quantile=quantile, multi_hop=multi_hop, **options)
