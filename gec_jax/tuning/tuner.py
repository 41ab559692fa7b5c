"""One tuning run, from a scenario and a target to a calibrated policy."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gec_jax.estimators.multi_hop import MultiHop
from gec_jax.policies.base import Policy
from gec_jax.policies.capped_gec import CappedGEC
from gec_jax.policies.independent import best_marginals
from gec_jax.provisioning.search import SEARCH_REALIZATIONS, independent_budget
from gec_jax.simulation.random_scenario import RandomScenario
from gec_jax.simulation.scenario import Scenario
from gec_jax.simulation.simulator import Effort, Simulator
from gec_jax.tuning import calibration, workload
from gec_jax.tuning.batches import Batches
from gec_jax.tuning.capped_space import capped_space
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
        survey, capped = simulator.survey, policy == "capped-gec"
        self._simulator, self._target, self._multi_hop = simulator, target, multi_hop
        self._horizon = survey.spacing * math.sqrt((multi_hop.hops + 1) / math.pi) if multi_hop else survey.range
        budget = _FIRST_GUESS * independent_budget(simulator, target.hit) if target.hit else target.capacity or 0.0
        if capped and target.hit:
            effort = Effort(SEARCH_REALIZATIONS)
            budget = calibration.least_slots(simulator, self._untuned, target.hit, effort, start=budget)
        self.budget = budget

        def space_of(most_classes: int) -> Space:
            classes = item_classes(survey.popularity, best_marginals(survey, budget), most_classes)
            if capped:
                return capped_space(self._untuned(budget), classes)
            # Less exclusion spreads the cache sizes less.
            settings = {"hard": policy == "hec", "first_share": 1.0 if quantile is None else 0.5, **options}
            return exclusion_space(survey, classes, budget, horizon=self._horizon, **settings)

        rough = space_of(_MOST_CLASSES)
        starts = rough.starts(survey, budget)
        reach = max(rough.reach(survey, point, 0) for point in starts)
        small = workload.small_scenario(simulator.scenario, max(reach, self._horizon))
        self.space = space_of(workload.affordable_classes(small, reach, _MOST_CLASSES))
        objective = self._objective(small, None if capped else quantile)
        size = batch or workload.batch_size(small, reach, len(self.space.classes.copies))
        self.batches = Batches(small, survey, objective, simulator.seed, size)
        self.descent = Descent(self.space, survey, self.batches, target, budget)
        self._has_choices = len(starts[0]) > 0 and 0 < budget < survey.items

    def descend(self, steps: int = DEFAULT_STEPS, optimizer: Any = None, *, label: str) -> None:
        """If this is interrupted, the other methods use the best point so far."""
        if self._has_choices:
            self.descent.run(steps, optimizer, lambda done: self._simulator.progress(label, done, steps))

    def best(self) -> Policy:
        """The best policy so far, not yet calibrated."""
        return self.space.policy(self.descent.best())

    def stretched(self) -> Callable[[float], Policy]:
        """The best policy so far, as a function of its stretch; 1 is the policy as tuned."""
        return functools.cache(functools.partial(self.space.policy, self.descent.best()))

    def with_slots(self) -> Callable[[float], Policy]:
        """The best capped policy, as a function of its slots. It is the untuned one if that does better."""
        stretched, budget = self.stretched(), max(1, self.budget)
        rivals = stretched(1.0), self._untuned(self.budget)
        if calibration.first_is_better(self._simulator, *rivals, self._multi_hop):
            return lambda slots: stretched(slots / budget)
        return self._untuned

    def calibrated(self, effort: Effort) -> Policy:
        simulator, (hit, capacity) = self._simulator, self._target
        if self.space.capped:
            policy_at = self.with_slots()
            if hit is None:
                return policy_at(self.budget)
            return policy_at(
                calibration.least_slots(simulator, policy_at, hit, calibration.finer(effort), start=self.budget)
            )
        if hit is not None:
            return calibration.meet_hit(simulator, self.stretched(), hit, effort)
        if not capacity:
            return self.best()
        return calibration.meet_capacity(simulator, self.stretched(), capacity, p0_is_free="p0" in self.descent.best())

    def _untuned(self, slots: float) -> CappedGEC:
        return CappedGEC.from_budget(self._simulator.survey, int(slots), horizon=self._horizon)

    def _objective(self, scenario: Scenario, quantile: float | None) -> Objective:
        multi_hop = self._multi_hop
        if multi_hop is not None and isinstance(scenario, RandomScenario):
            multi_hop = MultiHop(multi_hop.hops, multi_hop.path_loss, scenario.window, multi_hop.costs)
        if quantile is not None:
            # The smooth quantile is infinite at 0 and 1.
            margin = np.clip(0.5 / scenario.nodes, 1e-4, 0.01)
            quantile = float(np.clip(quantile, margin, 1 - margin))
        users = max(_LEAST_USERS, int(1.5 * scenario.nodes))
        return Objective(self.space, 1 - self._simulator.survey.coverage[0], quantile, multi_hop, users)
