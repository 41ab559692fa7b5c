"""One tuning run, from a scenario and a target to a calibrated policy. One compiled call takes many steps."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from numpy.typing import NDArray
from optax import GradientTransformation

from gec_jax.core.errors import InputError
from gec_jax.core.network import listed_for
from gec_jax.core.sample import CatalogueArrays, Layout, Needed, Parts
from gec_jax.core.xla import OptimizationLevel, compiler_options, device, map_realizations
from gec_jax.engine import devices
from gec_jax.engine.planning import Plan, uncapped_plan
from gec_jax.engine.scenario import Needs
from gec_jax.engine.simulator import Effort, Simulator
from gec_jax.engine.steps import Keys, MultiHop, as_key, derive_keys
from gec_jax.engine.stream import NetworkCache, Purpose, Streams
from gec_jax.model.grouping import Columns, density, grouped, level_of_items
from gec_jax.policies import POLICIES, AdaptiveGEC
from gec_jax.policies.base import Option, Policy, best_marginals, named_leaves, with_fields
from gec_jax.sizing import capacity as sizing
from gec_jax.sizing.search import (
    Goal,
    Sizing,
    coordinated_budget,
    hit_while_learning,
    independent_budget,
    smallest_cache,
)
from gec_jax.sizing.solver import SATURATING, least_budget
from gec_jax.tuning.objective import Loss, Objective
from gec_jax.tuning.steps import DEFAULT_STEPS, LAST_COOLING, DescentState, Parameters, Parametrization, Stepper, Target

# Exclusion needs about this share of the cache that independent placement does.
_FIRST_GUESS = 0.72
# Capped GEC needs about this much of the way from the limit to independent placement.
_CAPPED_LAG = 0.42
# A step looks at a torus with at least so many nodes, and so many of each tier. Of more than the most, it samples some.
_LEAST_NODES, _LEAST_OF_A_TIER, _MOST_NODES = 160, 24, 1500
_MOST_GROUPS, _LEAST_BATCH = 128, 2
# The reach of the lists is worked out again after so many steps, and sooner at first.
_ROUND = 25
# Checkpoints are compared at this share of the first temperature. At 0, a user's rule might divide by it.
_CHECK_COOLING = 0.002
# A policy is resized along its gradient by at most e to this power.
_FARTHEST_MOVE = 4.0


class _Allowance(NamedTuple):
    """Work is counted in pairs of a link and a group of items. Past `most_work` a step, groups are merged."""

    work: float
    most_work: float
    least_groups: int
    largest_batch: int
    least_users: int
    checkpoints: int
    check_batches: int


_THOROUGH, _BRIEF = _Allowance(6e6, 24e6, 24, 8, 384, 6, 4), _Allowance(3e6, 1.5e6, 12, 4, 192, 3, 2)


class Leg(NamedTuple):
    """So many `steps` from a `state`, with neighbours up to `reach` km. Unless it `moves`, it only takes gradients."""

    state: DescentState
    steps: np.int32
    reach: float
    moves: bool


class Trail(NamedTuple):
    """Each realization's cost and utility at each step, and the sums over the steps of the gradient and parameters."""

    figures: PyTree
    gradient: Parameters
    parameters: Parameters


def take_steps(
    shared: tuple[Stepper, CatalogueArrays, Layout, Leg, Keys], own_keys: Keys, map_each: Callable = map_realizations
) -> tuple[Needed, tuple[Array, DescentState, Trail]]:
    """What the buffers needed, the number of steps taken, the state after them and their trail, once for each device.

    Keys are by realization and then by step, and `shared` has those of the whole batch. A leg that moves ends early
    after a step that is not finite.
    """
    stepper, catalogue, layout, leg, every_key = shared
    size, most = every_key.policy.shape[:2]

    def draw(keys: Keys, step: Array) -> tuple[tuple[Array, Parts], Needed]:
        def one(data: Array) -> tuple[Parts, Needed]:
            parts, needed = layout.draw(as_key(data))
            return parts.only(*layout.stages), needed

        drawn, needed = map_each(one, keys.stages[:, step])
        return (keys.policy[:, step], drawn), needed

    def lagrangian(state: DescentState, parameters: Parameters, one: tuple[Array, Parts]) -> tuple[Array, Array]:
        policy = stepper.form.policy(parameters)
        drawn = one[1].joined(layout.fixed).realization(catalogue, jnp.asarray(leg.reach))
        drawn = drawn._replace(network=listed_for(policy, drawn.network))
        figures = stepper.objective(policy, as_key(one[0]), drawn, state.cooling * stepper.temperature)
        return jnp.sum(state.weights * figures), figures

    def advance(carry: tuple[Array, Array, DescentState, Trail, Needed]) -> tuple:
        step, _, state, trail, most_needed = carry

        def on_batch(parameters: Parameters) -> Array:
            # A line search may differentiate this, so every device works all of it out by itself.
            return map_each(functools.partial(lagrangian, state, parameters), draw(every_key, step)[0])[0].mean()

        batch, needed = draw(own_keys, step)
        own = map_each(functools.partial(jax.grad(lagrangian, 1, has_aux=True), state, state.parameters), batch)
        # Every device's rows come in the batch's order, by one exchange, so that no sum depends on the number of devices.
        rows = lax.all_gather(jax.vmap(lambda row: ravel_pytree(row)[0])(own), devices.AXIS, tiled=True)[:size]
        gradient, figures = ravel_pytree((state.parameters, state.weights))[1](rows.mean(axis=0))
        state = lax.cond(leg.moves, lambda: stepper.update(state, gradient, figures, on_batch), lambda: state)
        sums = jax.tree.map(jnp.add, trail[1:], (gradient, state.parameters))
        trail = Trail(trail.figures.at[step].set(rows[:, -2:]), *sums)
        most_needed = {name: jnp.maximum(so_far, needed[name].max()) for name, so_far in most_needed.items()}
        return step + 1, leg.moves & ~jnp.isfinite(ravel_pytree((figures, sums))[0]).all(), state, trail, most_needed

    zero, zeros = jnp.zeros((), jnp.int32), jax.tree.map(jnp.zeros_like, leg.state.parameters)
    trail, needed = Trail(jnp.zeros((most, size, 2)), zeros, zeros), dict.fromkeys(layout.buffer_sizes, zero)
    first = zero, jnp.zeros((), bool), leg.state, trail, needed
    taken, _, state, trail, needed = lax.while_loop(lambda carry: (carry[0] < leg.steps) & ~carry[1], advance, first)
    return jax.tree.map(lambda array: array[None], (needed, (taken, state, trail)))


def take_steps_in_turn(shared: tuple, own_keys: Keys) -> tuple:
    """`take_steps` in the memory of one realization."""
    return take_steps(shared, own_keys, lax.map)


class Tuner:
    """Fits a policy to a `target`: an instance, or a class or its name, whose `starts` or `from_budget` get `options`.

    The cost is the mean cache or its `quantile`, and the utility is the hit rate or the `multi_hop` gain. A `loss`
    replaces the one that the target leaves free. `batch` is the number of realizations for each step, and a `brief`
    run looks at less. Items of like popularity are tuned as one group, so that a large catalogue costs no more.
    """

    def __init__(
        self,
        simulator: Simulator,
        source: str | type[Policy] | Policy,
        target: Target,
        *,
        quantile: float | None = None,
        multi_hop: MultiHop | None = None,
        loss: Loss | None = None,
        batch: int | None = None,
        brief: bool = False,
        **options: Option,
    ) -> None:
        survey = simulator.survey
        # A user's nodes lie within this many km.
        self._horizon = survey.spacing * math.sqrt((multi_hop.hops + 1) / math.pi) if multi_hop else survey.range
        if source == "capped-gec":
            options["horizon"] = self._horizon
        elif source in ("gec", "hec") and ("exchanges" in options or not survey.node_mix.are_alike):
            hard = {"mark_scale": 0.0, "decay": math.inf} if source == "hec" else {}
            source, options = AdaptiveGEC, {"exchanges": 1} | hard | options
        self._source = source = POLICIES[source] if isinstance(source, str) else source
        if source.capped and loss is not None and target.hit is not None:
            raise InputError("A policy with a cap cannot seek both --hit and a loss. Give --capacity with the loss.")
        if not source.capped and isinstance(source, Policy) and target.capacity == 0:
            raise InputError("--capacity is 0, which leaves nothing to tune. Give a capacity above 0.")
        self._simulator, self._target, self._options, self._multi_hop = simulator, target, options, multi_hop
        self._quantile, self._allowance = None if source.capped else quantile, _BRIEF if brief else _THOROUGH
        self._makes_starts = isinstance(source, type) and not source.capped
        self.budget = self._first_budget()
        self._plan = self._untuned(self.budget)
        # The policy that the descent's changes are made to, and the columns of that policy that make each group.
        self._base = self._starts(self.budget)[0] if self._makes_starts else self._plan.rule()
        self._prepare(loss, batch)
        self.history: list[NDArray[np.float64]] = []
        self._checked: list[tuple[Parameters, NDArray]] = []
        self._use(self.stepper)

    def descend(
        self, steps: int = DEFAULT_STEPS, optimizer: GradientTransformation | None = None, *, label: str
    ) -> None:
        """`history` gets each step's smoothed cost and utility. If this is interrupted, the best so far is kept."""
        is_given = isinstance(self._source, Policy) and not self._source.capped
        # With no cache or room for everything, the untuned policy is already the best.
        if not (self.start and (is_given or 0 < self.budget < self._simulator.survey.max_budget)):
            return
        self._simulator.progress(label, 0, steps)
        self._use(dataclasses.replace(self.stepper, steps=float(steps), optimizer=optimizer))
        self._checked = self._sized_starts()
        self.start = self._checked[-1][0]
        state, sums, reach = self._init(self.start, 1.0)[0], list[Parameters](), 0.0
        period = math.ceil(min(steps / self._allowance.checkpoints, 100))
        rounds, checkpoints = {5, 12, *range(0, steps, _ROUND)}, {*range(period, steps, period), steps}
        while (step := len(self.history)) < steps:
            reach = self.reach(state.parameters, float(state.cooling)) if step in rounds else reach
            stop = min(each for each in (*rounds, *checkpoints, step + self._most_steps) if each > step)
            # The first few batches are never stepped on, and checkpoints are compared on them.
            state, trail = self._run(Leg(state, np.int32(stop - step), reach, True), _THOROUGH.check_batches + step)
            _check_finite(trail, f" at step {step + len(trail.figures)}")
            self.history.extend(trail.figures.mean(axis=1))
            self._multiplier, sums = state.multiplier, [*sums, trail.parameters]
            if stop in checkpoints:  # The mean of the latest steps has less of the gradient's noise than any one.
                mean = {name: sum(each[name] for each in sums) / ((stop - 1) % period + 1) for name in self.start}
                self._checked, sums = [*self._checked, self._with_figures(self.form.clipped(mean))], []
            self._simulator.progress(label, stop, steps)

    def best(self) -> Parameters:
        """The latest checkpoint, unless another is better by two standard errors."""
        if not self._checked:
            return self.start
        losses = np.array([self.merit(figures) for _, figures in self._checked])
        least = int(np.argmin(np.nan_to_num(losses.mean(axis=1), nan=np.inf)))
        lead = losses[-1] - losses[least]
        return self._checked[least if lead.mean() > 2 * lead.std(ddof=1) / math.sqrt(len(lead)) else -1][0]

    def merit(self, figures: NDArray) -> NDArray[np.float64]:
        """The Lagrangian for each row of cost and utility, with a penalty for missing the target.

        The latest multiplier means nothing if the descent has strayed 5% from the target, and the first is used then.
        """
        multiplier, target = self._multiplier, self.stepper.target
        if abs(multiplier.shortfall(target, self._checked[-1][1].mean(axis=0))) >= 0.05:
            multiplier = multiplier._replace(log_value=0.0)
        return figures @ np.array(multiplier.weights(target)) + multiplier.shortfall(target, figures.mean(axis=0)) ** 2

    def curves(self) -> dict[str, NDArray]:
        """Each step's cost and utility, and its Lagrangian at the latest multiplier, in units of the cost."""
        (cost, utility), (_, slope, log_value) = np.reshape(self.history, (-1, 2)).T, self._multiplier
        loss = cost - math.exp(log_value) / float(slope) * utility if self.stepper.target.is_constraint else -utility
        return {"cost": cost, "worth": utility, "loss": loss}

    def reach(self, parameters: Parameters, cooling: float) -> float:
        return float(self.form.policy(parameters).smoothed_reach(self._survey, cooling * self.stepper.temperature))

    def uncalibrated(self) -> Plan:
        return self._plan_of(self.form.final(self.best()), self.budget)

    def resized(self) -> Callable[[float], Plan]:
        """The best policy, as a function of its cap, or without one of a factor on its cache size.

        A policy's `scaled` resizes it if that changes nothing that is held, and otherwise a move along the gradient.
        """
        policy = self.form.final(self.best())
        if policy.capped:
            tuned = functools.cache(functools.partial(self._plan_of, policy))
            if self.stepper.objective.loss is not None:
                return tuned
            # Later requests of a log are for scoring, and must not choose between the two.
            learner = self._simulator.without_later()
            return (
                tuned if sizing.is_better(learner, tuned(self.budget), self._plan, self._multi_hop) else self._untuned
            )
        if (larger := policy.scaled(3.0)) is not None:
            old, new = named_leaves(policy), named_leaves(larger)
            if all(np.all(self._free().get(name, False)) or np.array_equal(new[name], old.get(name)) for name in new):
                return functools.cache(lambda factor: self._plan_of(policy.scaled(factor) or policy))
        moved = self._along_gradient(self.form.parameters(policy), LAST_COOLING)
        return functools.cache(lambda factor: self._plan_of(self.form.final(moved(factor))))

    def calibrated(self, effort: Effort) -> Plan:
        """The best policy, resized by the exact rule until it meets the target."""
        simulator, (hit, capacity), plan_at = self._simulator, self._target, self.resized()
        if self._source.capped:
            return plan_at(
                self.budget if hit is None else sizing.least_slots(simulator, plan_at, hit, effort, self.budget)
            )
        if hit is not None:
            return sizing.meet_hit(simulator, plan_at, hit, effort)
        if not capacity:
            return plan_at(1.0)
        proportional = [
            name for name, unit in self.form.units.items() if unit.proportional and np.all(self._free()[name])
        ]
        return sizing.meet_capacity(
            simulator.without_later(), plan_at, simulator.survey.mean_budget(capacity), proportional
        )

    def _first_budget(self) -> float:
        simulator, (hit, capacity) = self._simulator, self._target
        if capacity is not None:
            return capacity
        if hit is None:
            own_cap = getattr(self._source, "capacity", None) if self._source.capped else None
            return simulator.survey.max_budget / 4 if own_cap is None else float(own_cap)
        if self._source.capped:
            return math.ceil(coordinated_budget(simulator, hit, _CAPPED_LAG / self._options.get("exchanges", 1) ** 0.5))
        return _FIRST_GUESS * (independent_budget(simulator, hit).budget or simulator.survey.max_budget)

    def _untuned(self, budget: float) -> Plan:
        planner, source = self._simulator.planner, self._source
        if isinstance(source, Policy):
            return sizing.capped_plan(planner, source, budget) if source.capped else planner.given(source)
        return planner.sized(source, budget, **({} if self._makes_starts else self._options))

    def _starts(self, budget: float) -> list[Policy]:
        survey = dataclasses.replace(self._plan.survey, range=self._horizon)
        return self._source.starts(survey, budget, self._quantile, **self._options)

    def _prepare(self, loss: Loss | None, batch: int | None) -> None:
        """Choose how much each step looks at. The number of devices does not enter, so it cannot change the result."""
        simulator, plan, source, allowance = self._simulator, self._plan, self._source, self._allowance
        survey, start, multi_hop = simulator.survey, self._base if self._makes_starts else plan.policy, self._multi_hop
        reach = start.smoothed_reach(plan.survey, 0.0)
        wanted = np.clip(_LEAST_OF_A_TIER / simulator.scenario.node_mix.share.min(), _LEAST_NODES, _MOST_NODES)
        small = simulator.scenario.cropped(max(reach, self._horizon), float(wanted))
        # About three faint links stand for one that is heard.
        heard = survey.mean_heard * (1 if small.is_deterministic else 3)
        users, nodes, looking = max(allowance.least_users, int(1.5 * small.nodes)), None, small.nodes
        # Only after a single exchange does a node's choice not depend on what its neighbours have heard.
        is_local = isinstance(source, type) and self._options.get("exchanges", source.coordination) in (
            1,
            "one exchange",
        )
        if small.nodes > _MOST_NODES and is_local and multi_hop is None and loss is None:
            users = nodes = allowance.least_users
            looking = min(small.nodes, nodes + users * heard)
        # A node's own marks cost about as much as four links.
        links = (
            4 * small.nodes + looking * min(small.nodes, small.neighbours_within(np.array([reach]))[0]) + users * heard
        )
        most = int(np.clip(allowance.most_work / (_LEAST_BATCH * links), allowance.least_groups, _MOST_GROUPS))
        # A loss may treat items of like popularity differently.
        most = most if source.takes_bundles and loss is None else plan.survey.items
        affordable = np.clip(allowance.work / (links * most), _LEAST_BATCH, allowance.largest_batch)
        self.batch = batch or 1 << int(np.log2(affordable))
        self.work = links * most * self.batch

        # A cap is counted in the units of the plan's columns.
        marginals = best_marginals(
            plan.survey, float(vars(start).get("capacity") or 0) if source.capped else self.budget
        )
        levels, for_groups = _groups_of(plan, marginals, most)
        self._groups, self._survey = levels if self._makes_starts else for_groups.columns, for_groups.survey
        self._first = start = with_fields(start, **self._by_item(self._base, self._groups.mean))
        self.form = Parametrization.of(start, dataclasses.replace(self._survey, range=self._horizon), self._options)
        self.start = self.form.parameters(start)

        if multi_hop is not None and small.window is not None:
            multi_hop = MultiHop(multi_hop.hops, multi_hop.path_loss, small.window, multi_hop.costs)
        # The smooth quantile is infinite at 0 and 1.
        margin = np.clip(0.5 / small.nodes, 1e-4, 0.01)
        level = self._quantile and float(np.clip(self._quantile, margin, 1 - margin))
        # The unit is the size of equal items whose coins would spread a cache's size as much.
        unit = float(
            np.average(survey.item_sizes, weights=survey.item_sizes * plan.columns.for_items(marginals) + 1e-300)
        )
        squares = for_groups.columns.total((survey.item_sizes / (unit or 1)) ** 2)
        (hit, capacity), tiers, covered = self._target, survey.node_mix.tiers, 1 - survey.coverage[0]
        objective = Objective(
            loss, hit is not None, level, multi_hop, covered, users, nodes, unit or 1.0, squares, tiers
        )
        aim = Target(hit and hit_while_learning(simulator, hit), capacity and survey.mean_budget(capacity))
        self.stepper = Stepper(
            self.form, objective, Target() if source.capped else aim, start.start_temperature(self._survey)
        )
        self.catalogue: CatalogueArrays = devices.replicate(simulator.offer(for_groups))
        is_same = small is simulator.scenario
        self._streams = simulator.streams if is_same else Streams(small, simulator.seed, NetworkCache(32 << 20))
        # Progress is shown, and Ctrl-C is heard, only between calls.
        self._most_steps, self._program = 5 if device().sequential else _ROUND, take_steps

    def _by_item(self, policy: Policy, change: Callable[[NDArray], NDArray]) -> dict[str, NDArray]:
        """Each item parameter with its rows changed. One that has one value for all items keeps that."""
        fields = {name: getattr(policy, name) for name in policy.item_parameters}
        rows = {name: np.asarray(values, float) for name, values in fields.items() if np.shape(values)[-1:] > (1,)}
        return fields | {name: np.apply_along_axis(change, -1, values) for name, values in rows.items()}

    def _plan_of(self, policy: Policy, slots: float = 0.0) -> Plan:
        """From a policy for the groups. An item that is in no bundle goes with the least popular group."""
        spread, first = (
            self._by_item(each, lambda row: self._groups.for_items(row, row[-1])) for each in (policy, self._first)
        )
        if self._makes_starts:
            return uncapped_plan(with_fields(policy, **spread), self._plan.columns, self._plan.survey)
        for name in spread if self._groups.member is not None else ():  # Items keep their differences within a group.
            values = getattr(self._base, name) + (spread[name] - first[name])
            spread[name] = (
                np.clip(values, *policy.parameter_bounds.get(name, (None, None))) if np.ndim(values) else values
            )
        policy = with_fields(policy, **spread) if self._groups.member is not None else policy
        return (
            sizing.capped_plan(self._simulator.planner, policy, slots)
            if policy.capped
            else self._simulator.planner.given(policy)
        )

    def _use(self, stepper: Stepper) -> None:
        # Checks go through the program that takes the steps, so they need a state, though they leave it alone.
        self.stepper, self._on_devices = stepper, devices.replicate(stepper)
        self._idle = _once(Stepper.init, stepper, self.start, np.ones(2), [self.start, self.start])[0]
        self._multiplier = self._idle.multiplier
        free = functools.partial(_once, Stepper.free_entries, stepper, self._idle)
        self._free = functools.cache(free if stepper.optimizer else lambda: dict.fromkeys(self.start, True))

    def _sized_starts(self) -> list[tuple[Parameters, NDArray]]:
        """Each untuned policy, sized for the target, with its figures. The one to descend from comes last."""
        (hit, capacity), budget, survey = self.stepper.target, self.budget, self._survey
        if hit is None and capacity is None:
            return [self._with_figures(self.start)]
        moved, starts = self._along_gradient(self.start, 1.0), functools.cache(self._starts)

        @functools.cache
        def checked(number: int, tried: float) -> tuple[Parameters, NDArray]:
            if not self._makes_starts:
                return self._with_figures(moved(tried / budget))
            policy = starts(tried)[number]
            return self._with_figures(
                self.form.parameters(with_fields(policy, **self._by_item(policy, self._groups.mean)))
            )

        def sized(number: int) -> tuple[Parameters, NDArray]:
            wanted, most = (
                hit or capacity or 0.0,
                survey.max_budget if self._makes_starts else budget * math.exp(_FARTHEST_MOVE),
            )
            found = least_budget(
                lambda tried: checked(number, max(tried, budget * math.exp(-_FARTHEST_MOVE)))[1][
                    :, int(bool(hit))
                ].mean(),
                0.985 * wanted,
                start=budget,
                most=most,
                slack=0.03 * wanted,
                elasticity=SATURATING if hit else 1.0,
            )
            return checked(number, max(found.budget or most, budget * math.exp(-_FARTHEST_MOVE)))

        return [sized(number) for number in reversed(range(len(starts(budget)) if self._makes_starts else 1))]

    def _along_gradient(self, parameters: Parameters, cooling: float) -> Callable[[float], Parameters]:
        """From a factor to parameters whose caches are about that many times as large."""
        direction = functools.cache(lambda: self._init(parameters, cooling)[1])

        def at(factor: float) -> Parameters:
            distance = np.clip(math.log(factor), -_FARTHEST_MOVE, _FARTHEST_MOVE)
            moved = {name: value + distance * direction()[name] for name, value in parameters.items() if distance}
            return self.form.clipped(parameters | moved)

        return at

    def _init(self, parameters: Parameters, cooling: float) -> tuple[DescentState, Parameters]:
        """`Stepper.init` on the check batches."""
        trails = [self._probe(parameters, weights, cooling) for weights in np.eye(2)]
        for trail in trails:
            _check_finite(trail, "")
        free, count = self._free(), len(trails[0].figures)
        gradients = [{name: total * free[name] / count for name, total in trail.gradient.items()} for trail in trails]
        return _once(Stepper.init, self.stepper, parameters, trails[0].figures.mean(axis=(0, 1)), gradients)

    def _with_figures(self, parameters: Parameters) -> tuple[Parameters, NDArray[np.float64]]:
        return parameters, np.concatenate(self._probe(parameters, np.zeros(2), _CHECK_COOLING).figures)

    def _probe(self, parameters: Parameters, weights: PyTree, cooling: PyTree) -> Trail:
        state = self._idle._replace(parameters=parameters, weights=weights, cooling=cooling)
        return self._run(
            Leg(state, np.int32(self._allowance.check_batches), self.reach(parameters, cooling), False), 0
        )[1]

    def _run(self, leg: Leg, first: int) -> tuple[DescentState, Trail]:
        """On the batches from `first` on. Batch b holds realizations b × `batch` onwards, however many devices share it."""
        numbers = np.add.outer(np.arange(self.batch), (first + np.arange(self._most_steps)) * self.batch)
        keys = derive_keys(Purpose.TUNE, self._streams.seed, numbers.ravel().astype(np.uint32))
        keys = jax.tree.map(lambda data: data.reshape(*numbers.shape, *data.shape[1:]), keys)
        # The last realization is repeated to fill the devices evenly.
        padded = np.minimum(np.arange(self.batch + -self.batch % jax.device_count()), self.batch - 1)
        own_keys = devices.split(jax.tree.map(lambda data: data[padded], keys))

        def run(layout: Layout) -> tuple:
            shared = self._on_devices, self.catalogue, layout, *devices.replicate((leg, keys))
            if self._program is take_steps:
                try:
                    return devices.fetch(
                        devices.sharded(take_steps, OptimizationLevel.SOME).if_it_fits(shared, own_keys)
                    )
                except Exception as error:
                    if not devices.is_out_of_memory(error):
                        raise
                    self._program = take_steps_in_turn
            return devices.fetch(devices.sharded(take_steps_in_turn, OptimizationLevel.SOME)(shared, own_keys))

        taken, state, trail = jax.tree.map(lambda copies: copies[0], self.with_layout(leg.reach, run))
        return state, jax.tree.map(
            lambda array: np.asarray(array, float), trail._replace(figures=trail.figures[:taken])
        )

    def with_layout(self, reach: float, run: Callable[[Layout], tuple]) -> PyTree:
        """What `run` makes of a layout whose buffers suffice. Lists come in steps of area, so marks can move a little."""
        scenario, source = self._streams.scenario, self._source
        reach = max(min(scenario.reach_class(reach, 4, 2**0.5), scenario.diameter), 1e-9)
        return self._streams.with_layout(
            Needs(reach, source.users_per_disc, rough=True, merged=source.merges_users), run
        )


def _groups_of(plan: Plan, marginals: NDArray, most: int) -> tuple[Columns, Plan]:
    """At most `most` groups of a plan's columns, and a plan with the groups as its columns.

    Groups are small where items are much requested, or much stored by their `marginals`.
    """
    survey, columns, levels = plan.survey, plan.columns, Columns(plan.survey.items)
    if survey.items > most:
        stored = survey.item_sizes * marginals
        weight = survey.popularity + stored * (survey.popularity.sum() / max(stored.sum(), 1e-300))
        level = level_of_items(weight, density(survey.popularity, survey.sizes), most)
        levels = grouped(level, int(level.max()) + 1, survey.sizes)
        member = level if columns.member is None else np.append(level, levels.count)[columns.member]
        columns = Columns(levels.count, member.astype(np.int32), levels.sizes)
        survey = dataclasses.replace(
            survey, popularity=levels.total(survey.popularity), sizes=levels.sizes, grouped=True
        )
    # The fractions of a unit that single columns leave empty mean nothing for groups.
    rounding = plan.rounding and plan.rounding._replace(spare=None, slack=None)
    return levels, dataclasses.replace(plan, columns=columns, survey=survey, rounding=rounding)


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


def size_tuned(simulator: Simulator, goal: Goal, *, label: str, **options: Option) -> Sizing:
    """The row `label` of `compare`: a shorter descent than `gec tune` makes, and then a search for the size."""
    source, steps, usual = _ROWS[label]
    # Several exchanges have more parameters than a brief run can fit.
    brief = (usual | options).get("exchanges", 1) == 1
    tuner = Tuner(simulator, source, Target(goal.hit), quantile=goal.quantile, brief=brief, **usual | options)
    tuner.descend(round(steps * np.clip(_BRIEF.work / tuner.work, 1 / 3, 1)), label=f"tuning {label}")
    if source == "capped-gec":
        return smallest_cache(simulator, tuner.resized(), goal, capped=True, label=label, start=tuner.budget)
    tuned = sizing.size_by_scale(simulator, goal, tuner.resized(), label)
    # With even draws the untuned form keeps to a whole number of slots, and may need less. Later requests must not choose.
    can_choose = not brief and simulator.later is None and not tuner.form.start.has_independent_items()
    if not can_choose or (tuned.slots or math.inf) < 0.97 * (
        independent_budget(simulator, goal.hit).budget or math.inf
    ):
        return tuned

    def untuned_at(slots: float) -> Plan:
        return simulator.planner.given(AdaptiveGEC.from_budget(simulator.survey, slots))

    untuned = smallest_cache(simulator, untuned_at, goal, capped=True, label=label)
    return min(tuned, untuned, key=lambda found: found.slots or math.inf)


# Each row's policy, steps and options. Left free, the scale of the marks falls to 0.
_ROWS: dict[str, tuple[str, int, dict[str, Option]]] = {
    "gec-tuned": ("gec", 120, {"mark_scale": 0.0}),
    "gec-adaptive": ("gec", 280, {"mark_scale": 0.0, "exchanges": 2}),
    "capped-gec": ("capped-gec", 50, {}),
}
TUNED_ROWS = dict.fromkeys(_ROWS, size_tuned)
size_after_tuning: Callable[..., Sizing] = size_tuned
