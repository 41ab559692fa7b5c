"""One tuning run, from a scenario and a target to a calibrated policy."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from optax import GradientTransformation

from gec_jax.core.errors import InputError
from gec_jax.engine.planning import Plan, map_item_parameters, uncapped_plan
from gec_jax.engine.scenario import Needs
from gec_jax.engine.simulator import Effort, Simulator
from gec_jax.engine.steps import MultiHop
from gec_jax.engine.stream import NetworkCache, Streams
from gec_jax.model.survey import room_of
from gec_jax.policies import POLICIES
from gec_jax.policies.adaptive import MOST_EVEN_ITEMS
from gec_jax.policies.base import Policy, best_marginals
from gec_jax.policies.independent import Bernoulli
from gec_jax.settings.base import Values
from gec_jax.sizing.capacity import capped_plan
from gec_jax.sizing.search import coordinated_budget, hit_while_learning, independent_budget
from gec_jax.tuning import calibration
from gec_jax.tuning.adaptive import adaptive_for
from gec_jax.tuning.batches import Batches, Problem
from gec_jax.tuning.exclusion import exclusion_for
from gec_jax.tuning.fit import Fit, first_parameters, reach_of
from gec_jax.tuning.groups import Groups, groups_of
from gec_jax.tuning.objective import Loss, Objective
from gec_jax.tuning.parametrization import Fields, Recipe
from gec_jax.tuning.updates import DEFAULT_STEPS, Target
from gec_jax.tuning.workload import BRIEF, MOST_GROUPS, THOROUGH, Workload, workload_of

# These names stand for families of exclusion rules, with starting points of their own.
_RECIPES = ("gec", "hec")
_CACHE_BYTES = 32 << 20
# Exclusion needs about this share of the cache that independent placement does.
_FIRST_GUESS = 0.72
# Capped GEC needs about this much of the way from the limit to independent placement.
_CAPPED_LAG = 0.42
# About this many faint links stand for one that is heard.
_UNSURE_LINKS = 3
# Draws for each group where marks follow the node and a quantile is tuned, which needs fewer and quieter groups.
_QUANTILE_DRAWS = 4


class Tuner:
    """Fits a policy to a `target`. `policy` is an instance, or a class or a name to start `from_budget`.

    The cost is the mean cache or its `quantile`, and the utility is the hit rate or the `multi_hop` gain. A `loss`
    replaces the one that the target leaves free. `batch` is the number of realizations for each step, and a `brief`
    run looks at less. "gec" and "hec" follow the node where nodes differ, and with `crowding` also follow that.
    `options` go to `exclusion_for` for those two, and otherwise to `from_budget`.
    """

    def __init__(
        self,
        simulator: Simulator,
        policy: str | type[Policy] | Policy,
        target: Target,
        *,
        quantile: float | None = None,
        multi_hop: MultiHop | None = None,
        loss: Loss | None = None,
        batch: int | None = None,
        brief: bool = False,
        crowding: bool = False,
        **options: Any,
    ) -> None:
        survey = simulator.survey
        self._simulator, self._target, self._options = simulator, target, options
        self._multi_hop, self._loss, self._brief, self._crowding = multi_hop, loss, brief, crowding
        self._recipe = policy if isinstance(policy, str) and policy in _RECIPES else None
        # A recipe is tuned on the columns that independent coins have.
        self._source = Bernoulli if self._recipe else POLICIES[policy] if isinstance(policy, str) else policy
        self.capped = self._source.capped
        self._quantile = None if self.capped else quantile
        self._horizon = survey.spacing * math.sqrt((multi_hop.hops + 1) / math.pi) if multi_hop else survey.range
        if multi_hop is not None and policy == "capped-gec":
            options["horizon"] = self._horizon
        self._check()

        self.budget = self._first_budget()
        self._plan = self._untuned(self.budget)
        # A cap is counted in the units of the plan's columns.
        budget = float(getattr(self._plan.policy, "capacity", self.budget)) if self.capped else self.budget
        self._marginals = best_marginals(self._plan.survey, budget)
        load = self._workload(budget)
        self._groups, self.family = self._family(load.groups, budget)
        self._work = load.work

        streams = simulator.streams
        if load.scenario is not simulator.scenario:
            streams = Streams(load.scenario, simulator.seed, NetworkCache(_CACHE_BYTES))
        problem = Problem(self._objective(load), simulator.offer(self._groups.plan))
        needs = Needs(0.0, self._source.users_per_disc, rough=True, merged=self._source.merges_users)
        self.batches = Batches(streams, problem, needs, batch or load.batch)
        mean = None if target.capacity is None else survey.mean_budget(target.capacity)
        aim = Target() if self.capped else Target(target.hit and hit_while_learning(simulator, target.hit), mean)
        has_loss = loss is not None
        self.fit = Fit(self.family, self._groups.plan.survey, self.batches, aim, budget, has_loss=has_loss, brief=brief)

    @property
    def tuned_fields(self) -> tuple[str, ...]:
        return tuple(self.fit.best())

    def affordable(self, steps: int) -> int:
        """That many steps, or down to a third of them where each is costly."""
        return round(steps * np.clip(BRIEF.work / self._work, 1 / 3, 1))

    def descend(
        self, steps: int = DEFAULT_STEPS, optimizer: GradientTransformation | None = None, *, label: str
    ) -> None:
        """If this is interrupted, the other methods use the best parameters so far."""
        is_given = isinstance(self._source, Policy) and not self.capped
        # With no cache or room for everything, the untuned policy is already the best.
        if self.tuned_fields and (is_given or 0 < self.budget < self._simulator.survey.max_budget):
            self.fit.run(steps, optimizer, lambda done: self._simulator.progress(label, done, steps))

    def best(self) -> Plan:
        """The best policy so far, not yet calibrated."""
        return self.resized()(self.budget if self.capped else 1.0)

    def resized(self) -> Callable[[float], Plan]:
        """The best policy so far, as a function of its cap, or without one of a scale at which 1 is as tuned."""
        family, parameters, planner = self.family, self.fit.best(), self._simulator.planner
        if isinstance(family, Recipe):
            policy = family.final(parameters)
            held = (*family.held, *["radius"] * ("mark_mean" in family.held))
            return functools.cache(lambda scale: self._recipe_plan(policy.scaled(scale, held) or policy))
        rule, spread = self._plan.rule(), self._groups.for_items
        if self.capped:
            return functools.cache(functools.partial(capped_plan, planner, family.applied_to(rule, parameters, spread)))
        moved = self.fit.resized(parameters)
        return functools.cache(lambda scale: planner.given(family.applied_to(rule, moved(scale), spread)))

    def with_slots(self) -> Callable[[float], Plan]:
        """The best capped policy, as a function of its slots. It is the untuned one if that does better."""
        tuned = self.resized()
        if self._loss is not None:
            return tuned
        # Later requests of a log are for scoring, and must not choose between the two.
        learner = self._simulator.without_later()
        is_better = calibration.first_is_better(learner, tuned(self.budget), self._plan, self._multi_hop)
        return tuned if is_better else self._untuned

    def calibrated(self, effort: Effort) -> Plan:
        simulator, (hit, capacity) = self._simulator, self._target
        if self.capped:
            plan_at = self.with_slots()
            if hit is None:
                return plan_at(self.budget)
            return plan_at(calibration.least_slots(simulator, plan_at, hit, effort, start=self.budget))
        plan_at = self.resized()
        if hit is not None:
            return calibration.meet_hit(simulator, plan_at, hit, effort)
        if not capacity:
            return plan_at(1.0)

        def thinned(scale: float, share: float) -> Plan | None:
            plan = plan_at(scale)
            policy = self.family.thinned(plan.policy, share) if isinstance(self.family, Recipe) else None
            return None if policy is None else uncapped_plan(policy, plan.columns, plan.survey)

        mean = simulator.survey.mean_budget(capacity)
        return calibration.meet_capacity(simulator.without_later(), plan_at, mean, thinned)

    def _check(self) -> None:
        if self.capped and self._loss is not None and self._target.hit is not None:
            raise InputError("A policy with a cap cannot seek both --hit and a loss. Give --capacity with the loss.")
        if not self.capped and isinstance(self._source, Policy) and self._target.capacity == 0:
            raise InputError("--capacity is 0, which leaves nothing to tune. Give a capacity above 0.")

    def _first_budget(self) -> float:
        simulator, (hit, capacity) = self._simulator, self._target
        if capacity is not None:
            return capacity
        if hit is None:
            own_cap = getattr(self._source, "capacity", None) if self.capped else None
            return simulator.survey.max_budget / 4 if own_cap is None else float(own_cap)
        if self.capped:
            lag = _CAPPED_LAG / math.sqrt(self._options.get("exchanges", 1))
            return math.ceil(coordinated_budget(simulator, hit, lag))
        return _FIRST_GUESS * (independent_budget(simulator, hit).budget or simulator.survey.max_budget)

    def _untuned(self, budget: float) -> Plan:
        planner, source = self._simulator.planner, self._source
        if isinstance(source, Policy):
            return capped_plan(planner, source, budget) if self.capped else planner.given(source)
        return planner.sized(source, budget, **({} if self._recipe else self._options))

    def _recipe_plan(self, policy: Policy) -> Plan:
        for_columns = map_item_parameters(policy, self._groups.levels.for_items)
        return uncapped_plan(for_columns, self._plan.columns, self._plan.survey)

    def _family(self, most_groups: int, budget: float) -> tuple[Groups, Recipe | Fields]:
        plan, quantile = self._plan, self._quantile
        adapts = self._recipe is not None and (self._crowding or plan.survey.mix is not None)
        draws = _QUANTILE_DRAWS if adapts and quantile is not None else 1
        most = max(BRIEF.least_groups, most_groups // draws) if self._can_group else plan.survey.items
        groups = groups_of(plan, self._marginals, most)
        survey, start = groups.plan.survey, groups.plan.policy
        if self._recipe is None:
            return groups, Fields.of(start, start.start_temperature(survey))
        options = (
            _with_fixed_marks(self._options) if adapts and (self._brief or plan.columns.sampled) else self._options
        )
        # Less exclusion spreads the cache sizes less.
        first_share = 1.0 if quantile is None else 0.5
        hard = self._recipe == "hec"
        plain = exclusion_for(survey, budget, hard=hard, horizon=self._horizon, first_share=first_share, **options)
        if not adapts:
            return groups, plain
        evenly = plan.columns.sizes is None and plan.survey.items <= MOST_EVEN_ITEMS
        return groups, adaptive_for(plain, survey, crowding=self._crowding, evenly=evenly, draws=draws)

    @property
    def _can_group(self) -> bool:
        """A loss may treat items of like popularity differently."""
        return self._source.takes_bundles and self._loss is None

    def _workload(self, budget: float) -> Workload:
        simulator, (groups, family) = self._simulator, self._family(MOST_GROUPS, budget)
        survey = groups.plan.survey
        reach = max(reach_of(family, survey, start, 0.0) for start in first_parameters(family, survey, budget))
        heard = survey.mean_heard * (1 if simulator.scenario.is_deterministic else _UNSURE_LINKS)
        # Only after a single exchange does a node's choice not depend on what its neighbours have heard.
        is_one_exchange = not isinstance(self._source, Policy) and self._source.coordination == "one exchange"
        is_local = not self._crowding if self._recipe else is_one_exchange and self._options.get("exchanges", 1) == 1
        return workload_of(
            simulator.scenario,
            reach,
            self._horizon,
            heard,
            BRIEF if self._brief else THOROUGH,
            every_node=not is_local or self._multi_hop is not None or self._loss is not None,
            columns=None if self._can_group else survey.items,
        )

    def _objective(self, load: Workload) -> Objective:
        multi_hop, quantile, scenario, survey = self._multi_hop, self._quantile, load.scenario, self._simulator.survey
        if multi_hop is not None and scenario.window is not None:
            multi_hop = MultiHop(multi_hop.hops, multi_hop.path_loss, scenario.window, multi_hop.costs)
        unit, squares = 1.0, None
        if quantile is not None:
            # The smooth quantile is infinite at 0 and 1.
            margin = np.clip(0.5 / scenario.nodes, 1e-4, 0.01)
            quantile = float(np.clip(quantile, margin, 1 - margin))
            # The unit is the size of equal items whose coins would spread a cache's size as much.
            stored = room_of(survey) * self._plan.columns.for_items(self._marginals)
            unit = float(stored @ room_of(survey) / stored.sum()) if stored.any() else 1.0
            squares = self._groups.plan.columns.total((room_of(survey) / unit) ** 2)
        return Objective(
            self.family,
            loss=self._loss,
            loss_is_cost=self._target.hit is not None,
            quantile=quantile,
            multi_hop=multi_hop,
            covered=1 - survey.coverage[0],
            users=load.users,
            nodes=load.nodes,
            unit=unit,
            squares=squares,
            tiers=1 if survey.mix is None else survey.mix.tiers,
        )


def _with_fixed_marks(options: Values) -> Values:
    """Only then does a node's chance of storing an item follow from the nodes alone, as bundles need."""
    if options.get("mark_scale"):
        raise InputError(
            "Marks that follow the node must be fixed in bundles. Drop --mark-scale, or add --bundles none."
        )
    return options | {"mark_scale": 0.0}
