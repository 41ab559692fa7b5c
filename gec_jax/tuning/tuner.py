"""One tuning run, from a scenario and a target to a calibrated policy."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from optax import GradientTransformation

from gec_jax.engine.estimators.multi_hop import MultiHop
from gec_jax.engine.planning import Plan, uncapped_plan
from gec_jax.engine.simulator import Effort, Simulator
from gec_jax.engine.stream import NetworkCache, Streams
from gec_jax.model.network import Survey, room_of
from gec_jax.policies.capped_gec import CappedGEC
from gec_jax.policies.even_draws import MOST_EVEN_ITEMS
from gec_jax.policies.independent import Bernoulli, best_marginals
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError
from gec_jax.sizing.search import coordinated_budget, independent_budget
from gec_jax.tuning import calibration
from gec_jax.tuning.adaptive_space import DRAWS, AdaptiveSpace, adaptive_space
from gec_jax.tuning.batches import Batches
from gec_jax.tuning.capped_space import CappedSpace, capped_space
from gec_jax.tuning.classes import item_classes
from gec_jax.tuning.descent import Descent, Target
from gec_jax.tuning.exclusion_space import ExclusionSpace, exclusion_space
from gec_jax.tuning.objective import Objective
from gec_jax.tuning.workload import BRIEF, MOST_CLASSES, THOROUGH, Workload, workload_of

DEFAULT_STEPS = 300

_BANK_BYTES = 32 << 20
# Exclusion needs about this share of the cache that independent placement does.
_FIRST_GUESS = 0.72
# Capped GEC needs about this much of the way from the limit to independent placement.
_CAPPED_LAG = 0.42
# About this many faint links stand for one that is heard.
_UNSURE_LINKS = 3


class Tuner:
    """Fits `policy` ("gec", "hec" or "capped-gec") to a `target`.

    The cost is the mean cache or its `quantile`, and the worth is the hit rate or the `multi_hop` gain. `batch`
    is the number of realizations for each step, and a `brief` run looks at less. Exclusion follows the node where
    nodes differ, and with `crowding` also that. `options` go to `exclusion_space`.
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
        brief: bool = False,
        crowding: bool = False,
        exchanges: int = 1,
        **options: Any,
    ) -> None:
        survey, capped = simulator.survey, policy == "capped-gec"
        self._simulator, self._target, self._multi_hop, self._exchanges = simulator, target, multi_hop, exchanges
        self._horizon = survey.spacing * math.sqrt((multi_hop.hops + 1) / math.pi) if multi_hop else survey.range
        self.budget = budget = self._first_budget(capped)
        # The descent sees the columns of this plan, and a cap in their units.
        self._plan = plan = self._untuned(budget) if capped else simulator.planner.sized(Bernoulli, budget)
        survey, budget = plan.survey, float(getattr(plan.policy, "capacity", budget))
        marginals = best_marginals(survey, budget)

        adapts = not capped and (crowding or survey.mix is not None)
        draws = DRAWS if adapts and quantile is not None else 1
        if adapts and (brief or plan.columns.sampled):
            options = _with_fixed_marks(options)

        def space_of(most: int) -> CappedSpace | ExclusionSpace | AdaptiveSpace:
            classes = item_classes(survey.popularity, marginals, max(BRIEF.least_classes, most // draws), survey.sizes)
            if isinstance(plan.policy, CappedGEC):
                return capped_space(plan.policy, classes)
            # Less exclusion spreads the cache sizes less.
            settings = {"hard": policy == "hec", "first_share": 1.0 if quantile is None else 0.5, **options}
            plain = exclusion_space(survey, classes, budget, horizon=self._horizon, **settings)
            evenly = plan.columns.sizes is None and survey.items <= MOST_EVEN_ITEMS
            return adaptive_space(plain, survey, crowding=crowding, evenly=evenly, draws=draws) if adapts else plain

        rough = space_of(MOST_CLASSES)
        starts = rough.starts(survey, budget)
        reach = max(rough.reach(survey, point, 0) for point in starts)
        allowance, heard = BRIEF if brief else THOROUGH, survey.mean_heard
        every_node = multi_hop is not None or crowding or exchanges > 1
        heard *= 1 if simulator.scenario.is_deterministic else _UNSURE_LINKS
        load = workload_of(simulator.scenario, reach, self._horizon, heard, allowance, every_node=every_node)
        self.space, self._work = space_of(load.classes), load.work
        objective = self._objective(
            load, None if capped else quantile, _typical_size(simulator.survey, plan, marginals)
        )
        streams = simulator.streams
        if load.scenario is not simulator.scenario:
            streams = Streams(load.scenario, simulator.seed, NetworkCache(_BANK_BYTES))
        self.batches = Batches(streams, simulator.offer(plan), objective, batch or load.batch)
        self.descent = Descent(self.space, survey, self.batches, target, budget, brief)
        self._has_choices = len(starts[0]) > 0 and 0 < self.budget < simulator.survey.ample

    @property
    def is_even(self) -> bool:
        """Whether nodes spread their draws evenly over the items."""
        return isinstance(self.space, AdaptiveSpace) and self.space.untuned.evenly

    def affordable(self, steps: int) -> int:
        """That many steps, or down to a third of them where each is dear."""
        return round(steps * np.clip(BRIEF.work / self._work, 1 / 3, 1))

    def descend(
        self, steps: int = DEFAULT_STEPS, optimizer: GradientTransformation | None = None, *, label: str
    ) -> None:
        """If this is interrupted, the other methods use the best point so far."""
        if self._has_choices:
            self.descent.run(steps, optimizer, lambda done: self._simulator.progress(label, done, steps))

    def best(self) -> Plan:
        """The best policy so far, not yet calibrated."""
        return self.resized()(self.budget if self.space.capped else 1.0)

    def resized(self) -> Callable[[float], Plan]:
        """The best policy so far, as a function of its cap, or without one of its stretch; 1 is as tuned."""
        space, point, (columns, survey) = self.space, self.descent.best(), (self._plan.columns, self._plan.survey)
        if isinstance(space, ExclusionSpace | AdaptiveSpace):
            return functools.cache(lambda stretch: uncapped_plan(space.policy(point, stretch), columns, survey))
        untuned = self._plan.rule()
        assert isinstance(untuned, CappedGEC)
        tuned = space.policy(
            point, untuned, lambda values: columns.for_items(space.classes.for_items(values), values[-1])
        )
        return functools.cache(
            lambda slots: self._simulator.planner.given(dataclasses.replace(tuned, capacity=int(slots)))
        )

    def with_slots(self) -> Callable[[float], Plan]:
        """The best capped policy, as a function of its slots. It is the untuned one if that does better."""
        tuned = self.resized()
        is_better = calibration.first_is_better(self._simulator, tuned(self.budget), self._plan, self._multi_hop)
        return tuned if is_better else self._untuned

    def calibrated(self, effort: Effort) -> Plan:
        simulator, (hit, capacity) = self._simulator, self._target
        if self.space.capped:
            plan_at = self.with_slots()
            if hit is None:
                return plan_at(self.budget)
            return plan_at(
                calibration.least_slots(simulator, plan_at, hit, calibration.finer(effort), start=self.budget)
            )
        if hit is not None:
            return calibration.meet_hit(simulator, self.resized(), hit, effort)
        if not capacity:
            return self.best()
        p0_is_free = isinstance(self.space, ExclusionSpace) and "p0" in self.descent.best()
        mean = simulator.survey.mean_budget(capacity)
        return calibration.meet_capacity(simulator, self.resized(), mean, p0_is_free=p0_is_free)

    def _first_budget(self, capped: bool) -> float:
        simulator, (hit, capacity) = self._simulator, self._target
        if hit is None:
            return capacity or 0.0
        if capped:
            return math.ceil(coordinated_budget(simulator, hit, _CAPPED_LAG / math.sqrt(self._exchanges)))
        return _FIRST_GUESS * (independent_budget(simulator, hit).budget or simulator.survey.ample)

    def _untuned(self, slots: float) -> Plan:
        return self._simulator.planner.sized(CappedGEC, slots, horizon=self._horizon, exchanges=self._exchanges)

    def _objective(self, load: Workload, quantile: float | None, unit: float) -> Objective:
        multi_hop, scenario = self._multi_hop, load.scenario
        if multi_hop is not None and scenario.window is not None:
            multi_hop = MultiHop(multi_hop.hops, multi_hop.path_loss, scenario.window, multi_hop.costs)
        if quantile is not None:
            # The smooth quantile is infinite at 0 and 1.
            margin = np.clip(0.5 / scenario.nodes, 1e-4, 0.01)
            quantile = float(np.clip(quantile, margin, 1 - margin))
        survey = self._simulator.survey
        squares = np.bincount(
            self.space.classes.member, self._plan.columns.total((room_of(survey) / unit) ** 2)
        ).astype(float)
        covered, tiers = 1 - survey.coverage[0], 1 if survey.mix is None else survey.mix.tiers
        return Objective(self.space, covered, quantile, multi_hop, load.users, load.nodes, unit, squares, tiers)


def _with_fixed_marks(options: Values) -> Values:
    """Only then does a node's chance of storing an item follow from the nodes alone, as bundles need."""
    if options.get("mark_scale"):
        raise InputError(
            "Marks that follow the node must be fixed in bundles. Drop --mark-scale, or add --bundles none."
        )
    return options | {"mark_scale": 0.0}


def _typical_size(survey: Survey, plan: Plan, marginals: NDArray[np.float64]) -> float:
    """That of equal items whose coins would spread a cache's size as much."""
    if plan.policy.capped:
        return 1.0
    stored = room_of(survey) * plan.columns.for_items(marginals)
    return float(stored @ room_of(survey) / stored.sum()) if stored.any() else 1.0
