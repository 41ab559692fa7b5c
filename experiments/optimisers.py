"""Gradient descent beside the paper's recipe and two derivative-free searches that get the same time.

The searches leave from the descent's first point and use its parameters, its batches and its final loss, by the
exact rule and without a backward pass. Compilation is timed for nobody. Each result is calibrated to the target
and scored on other realizations.
"""

import itertools
import time

import cma
import jax
import numpy as np
from scipy import optimize

import gec_jax
from gec_jax.core.xla import map_realizations
from gec_jax.engine import devices
from gec_jax.engine.simulator import Effort
from gec_jax.engine.steps import as_key, derive_keys
from gec_jax.engine.stream import Purpose
from gec_jax.settings.commands import TuneSettings
from gec_jax.sizing.capacity import meet_hit
from gec_jax.studies.build import build_simulator
from gec_jax.studies.request import prepare
from gec_jax.tuning.steps import DEFAULT_STEPS, Target
from gec_jax.tuning.tuner import Tuner

HIT = 0.7
PROBLEMS = [("mean", {"zipf": 0.8}), ("p95", {"zipf": 0.1})]
EFFORT = Effort(realizations=128)


def figures_chunk(shared, keys):
    stepper, catalogue, layout, point, reach = shared

    def one(key):
        parts, needed = layout.draw(as_key(key.stages))
        drawn = parts.realization(catalogue, reach)
        return needed, stepper.objective(stepper.form.policy(point), as_key(key.policy), drawn, 0.0)

    return map_realizations(one, keys)


class Search:
    """The loss as a function of a flat vector, and a clock."""

    def __init__(self, tuner, seconds):
        self.tuner, self.stepper = tuner, devices.replicate(tuner.stepper)
        self.first = tuner.start
        self.sizes = [np.size(value) for value in self.first.values()]
        self.loss(np.zeros(sum(self.sizes)), 0)
        self.end = time.process_time() + seconds

    def point(self, change):
        parts = zip(self.first.items(), np.split(change, np.cumsum(self.sizes)[:-1]), strict=True)
        return self.tuner.form.clipped({name: value + part.reshape(np.shape(value)) for (name, value), part in parts})

    def loss(self, change, number):
        point, batches = self.point(change), self.tuner.batches
        reach = self.tuner.reach(point, 0)
        count = batches.size + -batches.size % jax.device_count()
        keys = devices.split(derive_keys(Purpose.TUNE, 0, number * batches.size + np.arange(count, dtype=np.uint32)))

        def run(layout):
            shared = self.stepper, batches.catalogue, layout, *devices.replicate((point, reach))
            return devices.fetch(devices.sharded(figures_chunk)(shared, keys))

        figures = batches.with_layout(reach, run)
        return float(self.tuner.state.multiplier.merit(self.tuner.stepper.target, figures[: batches.size]).mean())

    def by_cma(self):
        """Every parameter, with a diagonal covariance and a fresh batch for each generation."""
        strategy = cma.CMAEvolutionStrategy(
            np.zeros(sum(self.sizes)), 0.1, {"CMA_diagonal": True, "seed": 1, "verbose": -9}
        )
        for number in itertools.count():
            tried = strategy.ask()
            strategy.tell(tried, [self.loss(change, number) for change in tried])
            if time.process_time() > self.end:
                break
        return self.point(strategy.mean)

    def by_nelder_mead(self):
        """One shift for all items in each of the four parameters, on four fixed batches."""
        count = len(self.sizes)

        def stop(intermediate_result):
            if time.process_time() > self.end:
                raise StopIteration

        found = optimize.minimize(
            lambda shifts: np.mean([self.loss(np.repeat(shifts, self.sizes), number) for number in range(4)]),
            np.zeros(count),
            method="Nelder-Mead",
            callback=stop,
            options={"initial_simplex": np.vstack([np.zeros(count), -0.2 * np.eye(count)])},
        )
        return self.point(np.repeat(found.x, self.sizes))


def report(name, simulator, policy_at):
    result = simulator.evaluate(
        meet_hit(simulator, lambda scale: simulator.planner.given(policy_at(scale)), HIT, EFFORT), EFFORT
    )
    cache = result.cache
    print(
        f"  {name:12} hit {result.hit:.4f} ± {result.hit_se:.4f}  mean {cache.mean:.2f} ± {cache.mean_se:.2f}"
        f"  p95 {cache.quantile(0.95)} ± {cache.quantile_se(0.95):g}",
        flush=True,
    )


def solve(objective, scenario):
    simulator = build_simulator(prepare(TuneSettings(**{"hit": HIT, **scenario})), share=True)
    survey = simulator.survey
    for steps in (1, DEFAULT_STEPS):
        tuner = Tuner(simulator, "gec", Target(hit=HIT), quantile=0.95 if objective == "p95" else None, steps=steps)
        began = time.process_time()
        tuner.descend("")
        seconds = time.process_time() - began
    print(f"least {objective} for hit rate {HIT} at Zipf {scenario['zipf']}, in {seconds:.1f} s of processor time each")
    report(
        "recipe", simulator, lambda s: gec_jax.policies.GEC.from_budget(survey, min(survey.items, 2 * s * tuner.budget))
    )
    points = {"first point": tuner.start, "gradient": tuner.best()}
    points["CMA-ES"] = Search(tuner, seconds).by_cma()
    points["Nelder-Mead"] = Search(tuner, seconds).by_nelder_mead()
    for name, point in points.items():
        report(name, simulator, tuner.form.final(point).scaled)


if __name__ == "__main__":
    for problem in PROBLEMS:
        solve(*problem)
