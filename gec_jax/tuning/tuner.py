"""One tuning run, from a scenario and a target to a calibrated policy, and the rows of `compare` that are tuned."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import NDArray
from optax import GradientTransformation

from gec_jax.core.errors import InputError
from gec_jax.core.xla import OptimizationLevel, compiler_options
from gec_jax.engine import devices
from gec_jax.engine.planning import PreparedPolicy, uncapped_plan
from gec_jax.engine.simulator import Effort, Simulator
from gec_jax.engine.steps import MultiHop
from gec_jax.model.survey import Survey
from gec_jax.policies import HEC, POLICIES, AdaptiveGEC
from gec_jax.policies.base import Option, Policy, best_marginals, named_leaves, with_fields
from gec_jax.sizing import capacity as resize
from gec_jax.sizing import search
from gec_jax.sizing.solver import SATURATING, least_budget
from gec_jax.tuning.batches import BRIEF, THOROUGH, Batches, Leg, Trail
from gec_jax.tuning.objective import Loss, Objective
from gec_jax.tuning.steps import DEFAULT_STEPS, LAST_COOLING, DescentState, Parameters, Parametrization, Stepper, Target

# Exclusion needs about this share of the cache that independent placement does.
_FIRST_GUESS = 0.72
# Capped GEC needs about this much of the way from the limit to independent placement.
_CAPPED_LAG = 0.42
# Candidates are compared at this share of the first temperature. At 0, a user's rule might divide by it.
_CHECK_COOLING = 0.002
# A policy is resized along its gradient by at most this factor.
_FARTHEST = 50.0
# Each row's policy, steps and options. Left free, GEC ends at fixed marks and a hard kernel, which is HEC.
_ROWS: dict[str, tuple[str, int, dict[str, Option]]] = {
    "gec-tuned": ("hec", 120, {}),
    "gec-adaptive": ("gec", 280, {"mark_scale": 0.0, "exchanges": 2}),
    "capped-gec": ("capped-gec", 50, {}),
}


class Tuner:
    """Fits a policy to a `target`: an instance, or a class or its name, whose `starts` or `from_budget` get `options`.

    The cost is the mean cache or its `quantile`, and the utility is the hit rate or the `multi_hop` gain. A `loss`
    replaces the one that the target leaves free. `batch` is the number of realizations for each step, and a `brief`
    run looks at less. "gec" and "hec" follow the node where nodes differ, or if they get two `exchanges`.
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
        optimizer: GradientTransformation | None = None,
        steps: int = DEFAULT_STEPS,
        batch: int | None = None,
        brief: bool = False,
        **options: Option,
    ) -> None:
        survey = simulator.survey
        # A user's nodes lie within this many km.
        self._horizon = survey.spacing * math.sqrt((multi_hop.hops + 1) / math.pi) if multi_hop else survey.range
        source, options = _resolved(policy, options, survey, self._horizon)
        self._source, self._options, is_class = source, options, not isinstance(source, Policy)
        self._simulator, self._target, self._multi_hop = simulator, target, multi_hop
        self._quantile, self._allowance = None if source.capped else quantile, BRIEF if brief else THOROUGH
        self._makes_starts = is_class and not source.capped
        self.budget = self._first_budget()
        self._plan = plan = self._untuned(self.budget)
        # The policy to which the descent's changes are made: for the plan's columns if it is a start, else for items.
        self._base = self._starts(self.budget)[0] if self._makes_starts else plan.rule()
        start = self._base if self._makes_starts else plan.policy

        # A cap is counted in the units of the plan's columns.
        marginals = best_marginals(plan.survey, float(getattr(start, "capacity", 0) if source.capped else self.budget))
        reach = max(start.smoothed_reach(plan.survey, 0.0), self._horizon)
        # Only after a single exchange does a node's choice not depend on what its neighbours have heard.
        is_local = is_class and options.get("exchanges", source.coordination) in (1, "one exchange")
        # A loss may look at every node, and treat items of like popularity differently. Moments cost several steps.
        has_moments = self._quantile is not None and type(start).smoothed_moments is not Policy.smoothed_moments
        detail = None if loss or not source.takes_bundles else 0.5 if has_moments else 1
        is_local = is_local and not (multi_hop or loss)
        self.batches = Batches(simulator, plan, marginals, reach, self._allowance, batch, is_local, detail)
        self._survey = self.batches.plan.survey
        self._groups = self.batches.levels if self._makes_starts else self.batches.plan.columns
        start = with_fields(start, **_by_item(self._base, self._groups.mean))
        self.form = Parametrization.of(start, dataclasses.replace(self._survey, range=self._horizon), options)

        hit, capacity = (None, None) if source.capped else target
        aim = Target(hit and search.hit_while_learning(simulator, hit), capacity and survey.mean_budget(capacity))
        objective, temperature = self._objective(marginals, loss), start.start_temperature(self._survey)
        self.stepper = Stepper(self.form, objective, aim, temperature, float(steps), optimizer)
        self.start = self._latest = self.form.parameters(start)
        # Checks go through the program that takes the steps, so they need a state, though they leave it alone.
        self.state = self._idle = _once(Stepper.init, self.stepper, self.start, np.ones(2), [self.start] * 2)[0]
        self._free: Parameters = dict.fromkeys(self.start, True)
        if optimizer is not None:
            self._free = _once(Stepper.free_entries, self.stepper, self._idle)
        # Each step's smoothed cost and utility.
        self.history: list[NDArray[np.float64]] = []

    def descend(self, label: str, share: float = 1.0) -> None:
        """Take that share of the steps. If this is interrupted, the other methods use the best parameters so far."""
        steps = round(share * self.stepper.steps)
        self._on_devices = devices.replicate(dataclasses.replace(self.stepper, steps=float(steps)))
        is_given = isinstance(self._source, Policy) and not self._source.capped
        # With no cache or room for everything, the untuned policy is already the best.
        if not (self.start and (is_given or 0 < self.budget < self._simulator.survey.max_budget)):
            return
        self._simulator.progress(label, 0, steps)
        self._untuned_figures = self._sized_starts()
        self.start = self._latest = self._untuned_figures[0][0]
        self.state = self._init(self.start, 1.0)[0]
        # The reach of the lists is worked out at these steps. The mean of the last ones has less noise than any one.
        rounds, last, sums = {5, 12, *range(0, steps, 25)}, steps - min(math.ceil(steps / 5), 100), list[Parameters]()
        while (step := len(self.history)) < steps:
            if step in rounds:
                reach = self.reach(self._latest, float(self.state.cooling))
            stop = min(each for each in (*rounds, last, steps, step + self.batches.most_steps) if each > step)
            leg = Leg(self.state, np.int32(stop - step), reach, moves=True)
            self.state, trail = self.batches.run(self._on_devices, leg, THOROUGH.check_batches + step)
            _check_finite(trail, f" at step {step + len(trail.figures)}")
            self.history.extend(trail.figures.mean(axis=1))
            sums, count = ([*sums, trail.parameters], stop - last) if step > last else ([trail.parameters], stop - step)
            self._latest = self.form.clipped({name: sum(each[name] for each in sums) / count for name in self.start})
            self._simulator.progress(label, stop, steps)

    def best(self) -> Parameters:
        """The latest parameters, unless an untuned policy is better by two standard errors."""
        if not self.history:
            return self.start
        candidates = [*self._untuned_figures, self._with_figures(self._latest)]
        # The multiplier means nothing if the descent has strayed from the target, and the first is used then.
        has_strayed = abs(self.state.multiplier.shortfall(self.stepper.target, candidates[-1][1].mean(axis=0))) >= 0.05
        multiplier = self.state.multiplier._replace(log_value=0.0) if has_strayed else self.state.multiplier
        losses = np.array([multiplier.merit(self.stepper.target, figures) for _, figures in candidates])
        least = int(np.argmin(np.nan_to_num(losses.mean(axis=1), nan=np.inf)))
        lead = losses[-1] - losses[least]
        return candidates[least if lead.mean() > 2 * lead.std(ddof=1) / math.sqrt(len(lead)) else -1][0]

    def curves(self) -> dict[str, NDArray]:
        """Each step's cost and utility, and its Lagrangian at the latest multiplier, in units of the cost."""
        (cost, utility), (_, slope, log_value) = np.reshape(self.history, (-1, 2)).T, self.state.multiplier
        loss = cost - math.exp(log_value) / float(slope) * utility if self.stepper.target.is_constraint else -utility
        return {"cost": cost, "worth": utility, "loss": loss}

    def reach(self, parameters: Parameters, cooling: float) -> float:
        return float(self.form.policy(parameters).smoothed_reach(self._survey, cooling * self.stepper.temperature))

    def uncalibrated(self) -> PreparedPolicy:
        return self._plan_of(self.form.final(self.best()), self.budget)

    def resized(self) -> resize.PlanAt:
        """The best policy, as a function of its cap, or without one of a factor on its cache size.

        A policy's `scaled` resizes it if that changes nothing that is held, and otherwise a move along the gradient.
        """
        policy = self.form.final(self.best())
        if policy.capped:
            tuned = functools.cache(functools.partial(self._plan_of, policy))
            # Later requests of a log are for scoring, and must not choose between the tuned and the untuned policy.
            learner, has_loss = self._simulator.without_later(), self.stepper.objective.loss is not None
            is_better = has_loss or resize.is_better(learner, tuned(self.budget), self._plan, self._multi_hop)
            return tuned if is_better else self._untuned
        old, new = named_leaves(policy), named_leaves(policy.scaled(3.0))
        if new and all(np.all(self._free.get(name, 0)) or np.array_equal(new[name], old.get(name, ())) for name in new):
            return functools.cache(lambda factor: self._plan_of(policy.scaled(factor) or policy))
        moved = self._along_gradient(self.form.parameters(policy), LAST_COOLING)
        return functools.cache(lambda factor: self._plan_of(self.form.final(moved(factor))))

    def calibrated(self, effort: Effort) -> PreparedPolicy:
        """The best policy, resized by the exact rule until it meets the target."""
        simulator, (hit, capacity), plan_at = self._simulator, self._target, self.resized()
        if self._source.capped:
            return plan_at(resize.least_slots(simulator, plan_at, hit, effort, self.budget) if hit else self.budget)
        if hit or not capacity:
            return resize.meet_hit(simulator, plan_at, hit, effort) if hit else plan_at(1.0)
        fields = [name for name, unit in self.form.units.items() if unit.proportional and np.all(self._free[name])]
        return resize.meet_capacity(simulator.without_later(), plan_at, simulator.survey.mean_budget(capacity), fields)

    def _first_budget(self) -> float:
        simulator, source, (hit, capacity) = self._simulator, self._source, self._target
        if capacity is not None:
            return capacity
        if hit is None:
            quarter = simulator.survey.max_budget / 4
            return float(getattr(source, "capacity", quarter)) if source.capped else quarter
        if source.capped:
            lag = _CAPPED_LAG / math.sqrt(self._options.get("exchanges", 1))
            return math.ceil(search.coordinated_budget(simulator, hit, lag))
        return _FIRST_GUESS * (search.independent_budget(simulator, hit).budget or simulator.survey.max_budget)

    def _untuned(self, budget: float) -> PreparedPolicy:
        planner, source = self._simulator.planner, self._source
        if isinstance(source, Policy):
            return resize.capped_plan(planner, source, budget) if source.capped else planner.given(source)
        return planner.sized(source, budget, **({} if self._makes_starts else self._options))

    def _starts(self, budget: float) -> list[Policy]:
        survey = dataclasses.replace(self._plan.survey, range=self._horizon)
        return self._source.starts(survey, min(budget, survey.max_budget), self._quantile, **self._options)

    def _objective(self, marginals: NDArray, loss: Loss | None) -> Objective:
        batches, survey, hops = self.batches, self._simulator.survey, self._multi_hop
        if hops is not None and batches.scenario.window is not None:
            hops = MultiHop(hops.hops, hops.path_loss, batches.scenario.window, hops.costs)
        # The smooth quantile is infinite at 0 and 1.
        margin = np.clip(0.5 / batches.scenario.nodes, 1e-4, 0.01)
        level = None if self._quantile is None else float(np.clip(self._quantile, margin, 1 - margin))
        # The unit is the size of equal items whose coins would spread a cache's size as much.
        stored = survey.item_sizes * self._plan.columns.for_items(marginals)
        unit = float(stored @ survey.item_sizes / stored.sum()) if stored.any() else 1.0
        squares = batches.plan.columns.total((survey.item_sizes / unit) ** 2)
        sampling, tiers = (1 - survey.coverage[0], batches.users, batches.nodes), survey.node_mix.tiers
        return Objective(loss, self._target.hit is not None, level, hops, *sampling, unit, squares, tiers)

    def _plan_of(self, policy: Policy, slots: float = 0.0) -> PreparedPolicy:
        """From a policy for the groups. An item that is in no bundle goes with the least popular group."""
        spread = functools.partial(_by_item, change=lambda row: self._groups.for_items(row, row[-1]))
        new, old = spread(policy), spread(self.form.start)
        if self._makes_starts:
            return uncapped_plan(with_fields(policy, **new), self._plan.columns, self._plan.survey)
        for name in new if self._groups.member is not None else ():  # Items keep their differences within a group.
            values, bounds = getattr(self._base, name) + (new[name] - old[name]), policy.parameter_bounds.get(name)
            policy = with_fields(policy, **{name: np.clip(values, *bounds) if bounds else values})
        planner = self._simulator.planner
        return resize.capped_plan(planner, policy, slots) if policy.capped else planner.given(policy)

    def _sized_starts(self) -> list[tuple[Parameters, NDArray]]:
        """Each untuned policy, sized to within 1.5% of the target, with its figures."""
        (hit, capacity), starts = self.stepper.target, functools.cache(self._starts)
        moved, elasticity = self._along_gradient(self.start, 1.0), SATURATING if hit else 1.0

        @functools.cache
        def checked(number: int, factor: float) -> tuple[Parameters, NDArray]:
            if not self._makes_starts:
                return self._with_figures(moved(factor))
            policy = starts(factor * self.budget)[number]
            return self._with_figures(self.form.parameters(with_fields(policy, **_by_item(policy, self._groups.mean))))

        def share_met(number: int, factor: float) -> float:
            cost, utility = checked(number, factor)[1].mean(axis=0)
            return utility / hit if hit else cost / capacity if capacity else 1.0

        solve = functools.partial(least_budget, start=1, most=_FARTHEST, slack=0.03, elasticity=elasticity)
        numbers = range(len(starts(self.budget)) if self._makes_starts else 1)
        return [checked(n, solve(functools.partial(share_met, n), 0.985).budget or _FARTHEST) for n in numbers]

    def _along_gradient(self, parameters: Parameters, cooling: float) -> Callable[[float], Parameters]:
        """From a factor to parameters whose caches are about that many times as large."""
        direction = functools.cache(lambda: self._init(parameters, cooling)[1])

        def at(factor: float) -> Parameters:
            distance = math.log(max(factor, 1 / _FARTHEST))
            moved = {name: value + distance * direction()[name] for name, value in parameters.items() if distance}
            return self.form.clipped(parameters | moved)

        return at

    def _init(self, parameters: Parameters, cooling: float) -> tuple[DescentState, Parameters]:
        """`Stepper.init` on the check batches."""
        trails = [self._probe(parameters, weights, cooling) for weights in np.eye(2)]
        for trail in trails:
            _check_finite(trail, "")
        shares = {name: free / len(trail.figures) for name, free in self._free.items()}
        gradients = [jax.tree.map(np.multiply, trail.gradient, shares) for trail in trails]
        return _once(Stepper.init, self.stepper, parameters, trail.figures.mean(axis=(0, 1)), gradients)

    def _with_figures(self, parameters: Parameters) -> tuple[Parameters, NDArray[np.float64]]:
        return parameters, np.concatenate(self._probe(parameters, np.zeros(2), _CHECK_COOLING).figures)

    def _probe(self, parameters: Parameters, weights: PyTree, cooling: PyTree) -> Trail:
        state = self._idle._replace(parameters=parameters, weights=weights, cooling=cooling)
        leg = Leg(state, np.int32(self._allowance.check_batches), self.reach(parameters, cooling), moves=False)
        return self.batches.run(self._on_devices, leg, 0)[1]


def _resolved(source: PyTree, options: dict[str, Option], survey: Survey, horizon: float) -> tuple[PyTree, dict]:
    """The class that a name stands for in this scenario, and its options."""
    if source in ("gec", "hec") and ("exchanges" in options or not survey.node_mix.are_alike):
        hard = {"mark_scale": 0.0, "decay": math.inf} if source == "hec" else {}
        return AdaptiveGEC, {"exchanges": 1} | hard | options
    options = options | {"horizon": horizon} if source == "capped-gec" else options
    return POLICIES[source] if isinstance(source, str) else source, options


def _by_item(policy: Policy, change: Callable[[NDArray], NDArray]) -> dict[str, NDArray]:
    """Each item parameter with its rows changed. One that has one value for all items keeps that."""
    fields = {name: getattr(policy, name) for name in policy.item_parameters}
    rows = {name: np.asarray(values, float) for name, values in fields.items() if np.shape(values)[-1:] > (1,)}
    return fields | {name: np.apply_along_axis(change, -1, values) for name, values in rows.items()}


def _check_finite(trail: Trail, where: str) -> None:
    if not np.isfinite(trail.figures).all():
        raise InputError(
            f"The smoothed rule or the loss is not finite{where}. Look for a logarithm of 0 or a division by 0, also "
            "in the rows of padding, or lower the optimizer's rate."
        )
    if names := [name for name, total in trail.gradient.items() if not np.isfinite(total).all()]:
        raise InputError(
            f"The gradient is not finite in {', '.join(names[:3])}{where}, though the value is. Look for a sqrt, a "
            "norm or a power at 0, and for a where whose other branch is not finite, also in the rows of padding. "
            "Make their input safe first, as in jnp.sqrt(jnp.where(x > 0, x, 1))."
        )
    if not all(np.isfinite(total).all() for total in trail.parameters.values()):
        raise InputError(f"The optimizer gave parameters that are not finite{where}. Lower its rate.")


def _once(function: Callable, *inputs: PyTree) -> PyTree:
    """For small functions, which take far longer to compile than to run."""
    return jax.device_get(devices.jit(function, compiler_options=compiler_options(OptimizationLevel.LEAST))(*inputs))


def size_tuned(simulator: Simulator, goal: search.Goal, *, label: str, **options: Option) -> search.Sizing:
    """The row `label` of `compare`: a shorter descent than `gec tune` makes, and then a search for the size."""
    source, steps, usual = _ROWS[label]
    options = usual | options | {"steps": steps}
    # Several exchanges have more parameters than a brief run can fit.
    brief = options.get("exchanges", 1) == 1
    tuner = Tuner(simulator, source, Target(goal.hit), quantile=goal.quantile, brief=brief, **options)
    # Costly steps are fewer, and HEC starts so near its optimum that half of them do.
    share = np.clip(BRIEF.work / tuner.batches.work, 1 / 3, 0.5 if isinstance(tuner.form.start, HEC) else 1)
    tuner.descend(f"tuning {label}", share)
    if source == "capped-gec":
        return search.smallest_cache(simulator, tuner.resized(), goal, capped=True, label=label, start=tuner.budget)
    tuned = resize.size_by_scale(simulator, goal, tuner.resized(), label)
    if isinstance(rule := tuned.outcome.rule and tuned.outcome.rule(), HEC):
        return tuned._replace(outcome=tuned.outcome._replace(rule=rule.as_gec))
    # With even draws the untuned form fills whole slots, and may need less. Later requests must not choose.
    can_choose = not (brief or simulator.later or tuner.form.start.has_independent_items())
    if not can_choose or (tuned.slots or math.inf) < 0.97 * tuner.budget / _FIRST_GUESS:
        return tuned

    def untuned_at(slots: float) -> PreparedPolicy:
        return simulator.planner.given(AdaptiveGEC.from_budget(simulator.survey, slots))

    untuned = search.smallest_cache(simulator, untuned_at, goal, capped=True, label=label)
    return min(tuned, untuned, key=lambda found: found.slots or math.inf)


TUNED_ROWS = dict.fromkeys(_ROWS, size_tuned)
