"""One tuning run, from a scenario and a target to a calibrated policy."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gec_jax.estimators.multi_hop import MultiHop
from gec_jax.policies.base import Policy
from gec_jax.policies.independent import best_marginals
from gec_jax.provisioning.search import independent_budget
from gec_jax.simulation.random_scenario import RandomScenario
from gec_jax.simulation.simulator import Effort, Simulator
from gec_jax.tuning import calibration, workload
from gec_jax.tuning.batches import Batches
from gec_jax.tuning.classes import item_classes
from gec_jax.tuning.descent import Descent, Target
from gec_jax.tuning.exclusion_space import exclusion_space
from gec_jax.tuning.objective import Objective
from gec_jax.tuning.space import Space

DEFAULT_STEPS = 300

_MOST_CLASSES = 128
_LEAST_USERS = 384
# Exclusion needs about this share of the cache that independent placement does.
_FIRST_GUESS = 0.72


class Tuner:
    """Fits `policy` ("gec", "hec" or "capped-gec") to a `target`.

    The cost is the mean cache or its `quantile`, and the worth is the hit rate or the `multi_hop` gain. `batch`
    is the number of realizations for each step. `options` go to `exclusion_space`.
    """

    def __init__(
        self,
        simulator: Simulator,
        policy: str,
        target: Target,
        *,
        quantile: float | None = None,
        multi_hop: MultiHop | None = None,
        batch: int | None = None,
        **options: Any,
    ) -> None:
        survey, scenario = simulator.survey, simulator.scenario
        self._simulator, self._target = simulator, target
        budget = _FIRST_GUESS * independent_budget(simulator, target.hit) if target.hit else target.capacity or 0.0
        marginals = best_marginals(survey, budget)
        horizon = survey.spacing * math.sqrt((multi_hop.hops + 1) / math.pi) if multi_hop else survey.range

        def space_of(classes: int) -> Space:
            grouped = item_classes(survey.popularity, marginals, classes)
            # Less exclusion spreads the cache sizes less.
            share = 1.0 if quantile is None else 0.5
            return exclusion_space(
                survey, grouped, budget, hard=policy == "hec", horizon=horizon, first_share=share, **options
            )

        rough = space_of(_MOST_CLASSES)
        reach = max(rough.reach(survey, point, 0) for point in rough.starts(survey, budget))
        small = workload.small_scenario(scenario, max(reach, horizon))
        self.space = space_of(workload.affordable_classes(small, reach, _MOST_CLASSES))
        if multi_hop is not None and isinstance(small, RandomScenario):
            multi_hop = MultiHop(multi_hop.hops, multi_hop.path_loss, small.window, multi_hop.costs)
        level = (
            None
            if quantile is None
            else float(np.clip(quantile, 0.5 / small.nodes, 1 - 0.5 / small.nodes).clip(0.01, 0.9999))
        )
        users = max(_LEAST_USERS, int(1.5 * small.nodes))
        self.objective = Objective(self.space, 1 - survey.coverage[0], level, multi_hop, users)
        size = batch or workload.batch_size(small, reach, len(self.space.classes.copies))
        self.batches = Batches(small, survey, self.objective, simulator.seed, size)
        self.descent = Descent(self.space, survey, self.batches, target, budget)
        self._worth_tuning = 0 < budget < survey.items and bool(self.descent.best())

    def descend(self, steps: int = DEFAULT_STEPS, optimizer: Any = None, *, label: str) -> None:
        """If this is interrupted, the other methods use the best point so far."""
        if self._worth_tuning:
            self.descent.run(steps, optimizer, lambda done: self._simulator.progress(label, done, steps))

    @property
    def policy_at(self) -> Callable[[float], Policy]:
        """The best policy so far, as a function of its stretch; 1 is the policy as tuned."""
        return functools.cache(functools.partial(self.space.policy, self.descent.best()))

    def best(self) -> Policy:
        """The best policy so far, not yet calibrated."""
        return self.policy_at(1.0)

    def calibrated(self, effort: Effort) -> Policy:
        hit, capacity = self._target
        if hit is not None:
            return calibration.meet_hit(self._simulator, self.policy_at, hit, effort)
        if not capacity:
            return self.best()
        return calibration.meet_capacity(self._simulator, self.policy_at, capacity)
