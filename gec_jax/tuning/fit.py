"""A whole descent on fresh realizations: where it starts, its steps, and the choice among its checkpoints."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import NDArray
from optax import GradientTransformation

from gec_jax.core.errors import InputError
from gec_jax.core.xla import OptimizationLevel, compiler_options
from gec_jax.engine import devices
from gec_jax.model.survey import Survey
from gec_jax.settings.base import Values
from gec_jax.sizing.solver import least_budget
from gec_jax.tuning import updates
from gec_jax.tuning.batches import Batches, Leg, Trail
from gec_jax.tuning.parametrization import Bounds, Fields, Parameters, Recipe, clipped, on_host
from gec_jax.tuning.updates import HIT_ELASTICITY, LAST_COOLING, DescentState, Multiplier, Target, Updater

Output = TypeVar("Output")

_CHECKPOINTS, _CHECK_BATCHES = 6, 4
_BRIEF_CHECKPOINTS, _BRIEF_CHECK_BATCHES = 3, 2
_MOST_AVERAGED = 100
# Checkpoints are compared at this share of the first temperature. At 0, a user's rule might divide by it.
_CHECK_COOLING = 0.002
# An earlier checkpoint beats the latest only by this many standard errors.
_CLEAR = 2
# A descent has settled if its caches need to change by less than this share to meet the target.
_SETTLED = 0.05
# A policy without a recipe is resized by at most e to this power.
_FARTHEST_MOVE = 4.0


class Fit:
    """Minimises cost − multiplier × utility, and steers the multiplier until the target is met.

    `history` has a row for each step: the smoothed cost and utility on its batch. The first few batches are never
    stepped on, and checkpoints are compared on them. `best` may be called at any moment. `budget` is about the mean
    cache that the target needs. A `brief` fit compares fewer checkpoints, on fewer batches.
    """

    def __init__(
        self,
        family: Recipe | Fields,
        survey: Survey,
        batches: Batches,
        target: Target,
        budget: float,
        *,
        has_loss: bool = False,
        brief: bool = False,
    ) -> None:
        self.history: list[NDArray[np.float64]] = []
        self.budget = budget
        # Where the descent starts, once it has been sized for the target.
        self.start = first_parameters(family, survey, budget)[0]
        self._family, self._survey, self._batches, self._target = family, survey, batches, target
        self._has_loss = has_loss
        self._checkpoints = _BRIEF_CHECKPOINTS if brief else _CHECKPOINTS
        self._check_batches = _BRIEF_CHECK_BATCHES if brief else _CHECK_BATCHES
        self._checked: list[tuple[Parameters, NDArray]] = []
        self._multiplier = Multiplier(1.0, 1.0, 0.0)
        self._use(1, None)

    def run(self, steps: int, optimizer: GradientTransformation | None, progress: Callable[[int], None]) -> None:
        progress(0)
        self._use(steps, optimizer)
        state, recent = self._initial_state(*self._start()), list[Parameters]()
        interval, period = self._family.reach_interval, math.ceil(min(steps / self._checkpoints, _MOST_AVERAGED))
        new_reaches, checkpoints = {*range(0, steps, interval), interval // 2}, {*range(period, steps, period), steps}
        step, reach = 0, 0.0
        while step < steps:
            if step in new_reaches:
                reach = self.reach(on_host(state.parameters), float(state.cooling))
            stop = min(each for each in (*new_reaches, *checkpoints, step + self._batches.most_steps) if each > step)
            leg = Leg(self._updater, state, stop - step, reach, moves=True)
            state, trail = self._batches.run(leg, _CHECK_BATCHES + step)
            where = f" at step {step + len(trail.figures)}"
            _check_gradient(trail, where)
            if not _is_finite(trail.parameters):
                raise InputError(f"The optimizer gave parameters that are not finite{where}. Lower its rate.")
            self.history.extend(trail.figures.mean(axis=1))
            self._multiplier = Multiplier(*map(float, state.multiplier))
            recent.append(trail.parameters)
            if stop in checkpoints:
                # The mean of the latest steps has less of the gradient's noise than any one of them.
                mean = on_host(jax.tree.map(lambda *rows: np.concatenate(rows).mean(axis=0), *recent))
                self._checked.append((mean, self._figures(mean)))
                recent = []
            progress(step := stop)

    def best(self) -> Parameters:
        """The latest checkpoint, unless another is clearly better."""
        if not self._checked:
            return self.start
        losses = np.array([self.merit(figures) for _, figures in self._checked])
        least = int(np.argmin(np.nan_to_num(losses.mean(axis=1), nan=np.inf)))
        lead = losses[-1] - losses[least]
        return self._checked[least if lead.mean() > _CLEAR * lead.std(ddof=1) / math.sqrt(len(lead)) else -1][0]

    def merit(self, figures: NDArray) -> NDArray[np.float64]:
        """The Lagrangian for each row of cost and utility, with a penalty for missing the target.

        The latest multiplier means nothing if the descent has strayed from the target, and the first is used then.
        """
        multiplier, target = self._multiplier, self._target
        if abs(multiplier.shortfall(target, self._checked[-1][1].mean(axis=0))) >= _SETTLED:
            multiplier = multiplier._replace(log_value=0.0)
        return figures @ np.array(multiplier.weights(target)) + multiplier.shortfall(target, figures.mean(axis=0)) ** 2

    def curves(self) -> tuple[NDArray, NDArray, NDArray]:
        """Each step's cost and utility, and its Lagrangian at the latest multiplier, in units of the cost."""
        cost, utility = np.reshape(self.history, (-1, 2)).T
        if not self._target.is_constraint:
            return cost, utility, -utility
        return cost, utility, cost - math.exp(self._multiplier.log_value) / self._multiplier.slope * utility

    def reach(self, parameters: Parameters, cooling: float) -> float:
        return reach_of(self._family, self._survey, parameters, cooling)

    def resized(self, parameters: Parameters, cooling: float = LAST_COOLING) -> Callable[[float], Parameters]:
        """From a factor to parameters whose caches are about that many times as large, by a move along the gradient."""
        direction = functools.cache(lambda: self._growth(parameters, cooling)[1])

        def at(factor: float) -> Parameters:
            if factor == 1:
                return parameters
            distance = np.clip(math.log(factor), -_FARTHEST_MOVE, _FARTHEST_MOVE)
            moved = {name: value + distance * direction()[name] for name, value in parameters.items()}
            return on_host(clipped(moved, self._family.bounds))

        return at

    def _use(self, steps: int, optimizer: GradientTransformation | None) -> None:
        family = self._family
        self._updater = Updater(
            family.bounds, self._target, float(steps), optimizer, self._has_loss, family.is_only_arrays
        )
        # Checks go through the program that takes the steps, so they need a state, though they leave it alone.
        blank = self.start, dict.fromkeys(self.start, 1.0), np.ones(2), np.ones(2)
        self._idle_state = functools.cache(lambda: self._initial_state(*blank))
        self._free = functools.cache(lambda: _run_once(Updater.free_entries, self._updater, self.start))

    def _initial_state(self, *inputs: Parameters | NDArray) -> DescentState:
        return _run_once(Updater.init, self._updater, *jax.tree.map(lambda value: np.asarray(value, float), inputs))

    def _start(self) -> tuple[Parameters, Parameters, NDArray, NDArray]:
        """The arguments of `Updater.init`. Each untuned policy is sized for the target, and becomes a checkpoint."""
        family, survey, target = self._family, self._survey, self._target
        firsts, least, most = first_parameters(family, survey, self.budget), 0.0, survey.max_budget
        starts: Callable[[float], list[Parameters]] = functools.partial(first_parameters, family, survey)
        if isinstance(family, Fields) and target.is_constraint:
            resized, given = self.resized(firsts[0], 1.0), self.budget
            starts = lambda budget: [resized(budget / given)]  # noqa: E731
            least, most = given * math.exp(-_FARTHEST_MOVE), given * math.exp(_FARTHEST_MOVE)

        @functools.cache
        def checked(number: int, budget: float) -> tuple[Parameters, NDArray]:
            parameters = starts(budget)[number]
            return parameters, self._figures(parameters)

        def sized(number: int) -> float:
            which, wanted = (0, target.capacity) if target.hit is None else (1, target.hit)
            if wanted is None:
                return self.budget
            found = least_budget(
                lambda budget: checked(number, max(budget, least))[1][:, which].mean(),
                0.985 * wanted,
                start=self.budget,
                most=most,
                slack=0.03 * wanted,
                elasticity=1.0 if target.hit is None else HIT_ELASTICITY,
            )
            return max(found.budget or most, least)

        others = [checked(number, sized(number)) for number in range(1, len(firsts))]
        budget = sized(0)
        self._checked = [*others, checked(0, budget)]
        self.start, figures = self._checked[-1][0], self._checked[-1][1].mean(axis=0)
        changes = figures - checked(0, 0.85 * budget)[1].mean(axis=0) if target.is_constraint else np.zeros(2)
        return self.start, self._step_sizes(self.start), figures, changes

    def _step_sizes(self, parameters: Parameters) -> Parameters:
        family = self._family
        if not family.arrays:
            return dict.fromkeys(parameters, 1.0)
        if isinstance(family, Fields) and not family.start.capped:
            return self._growth(parameters, 1.0)[0]
        return _run_once(updates.step_sizes, parameters, family.arrays, family.bounds, None)

    def _growth(self, parameters: Parameters, cooling: float) -> tuple[Parameters, Parameters]:
        """The step sizes there, and the direction in which the caches grow."""
        weights = np.array([1.0, 0.0] if self._target.hit is None else [0.0, 1.0])
        trail = self._on_check_batches(parameters, weights, cooling)
        _check_gradient(trail, "")
        gradient = {name: rows.mean(axis=0) for name, rows in trail.gradient.items()}
        if self._updater.optimizer is not None:
            gradient = jax.tree.map(np.multiply, gradient, self._free())
        family, figures = self._family, trail.figures.mean(axis=(0, 1))
        inputs = self._target, parameters, family.arrays, family.bounds, figures, gradient
        sizes, direction = _run_once(_sizes_and_direction, *inputs)
        return on_host(sizes), on_host(direction)

    def _figures(self, parameters: Parameters) -> NDArray[np.float64]:
        trail = self._on_check_batches(parameters, np.zeros(2), _CHECK_COOLING)
        return np.concatenate(trail.figures)

    def _on_check_batches(self, parameters: Parameters, weights: NDArray, cooling: float) -> Trail:
        asked: Values = {"parameters": parameters, "weights": weights, "cooling": cooling}
        state = self._idle_state()._replace(**asked)
        leg = Leg(self._updater, state, self._check_batches, self.reach(parameters, cooling), moves=False)
        return self._batches.run(leg, 0)[1]


def first_parameters(family: Recipe | Fields, survey: Survey, budget: float) -> list[Parameters]:
    return family.starts(survey, budget) if isinstance(family, Recipe) else [family.initial()]


def reach_of(family: Recipe | Fields, survey: Survey, parameters: Parameters, cooling: float) -> float:
    return float(family.policy(parameters).smoothed_reach(survey, cooling * family.temperature))


def _is_finite(arrays: PyTree) -> bool:
    return all(np.isfinite(values).all() for values in jax.tree.leaves(arrays))


def _check_gradient(trail: Trail, where: str) -> None:
    if not _is_finite(trail.figures):
        raise InputError(
            f"The smoothed rule or the loss is not finite{where}. Look for a logarithm of 0 or a division by 0, also "
            "in the rows of padding, or lower the optimizer's rate."
        )
    if names := [name for name, rows in trail.gradient.items() if not _is_finite(rows)]:
        raise InputError(
            f"The gradient is not finite in {', '.join(names[:3])}{where}, though the value is. Look for a sqrt, a "
            "norm or a power at 0, and for a where whose other branch is not finite, also in the rows of padding. "
            "Make their input safe first, as in jnp.sqrt(jnp.where(x > 0, x, 1))."
        )


def _run_once(function: Callable[..., Output], *inputs: object) -> Output:
    """For small functions, which take far longer to compile than to run."""
    options = compiler_options(OptimizationLevel.LEAST) or {}
    return jax.device_get(_jitted(function, tuple(options.items()))(*inputs))


@functools.cache
def _jitted(function: Callable[..., Output], options: tuple) -> Callable[..., Output]:
    return devices.jit(function, compiler_options=dict(options) or None)


def _sizes_and_direction(
    target: Target, parameters: Parameters, arrays: Parameters, bounds: Bounds, figures: jax.Array, gradient: Parameters
) -> tuple[Parameters, Parameters]:
    growth = updates.growth_of(target, figures, gradient, gradient)
    sizes = updates.step_sizes(parameters, arrays, bounds, growth)
    return sizes, updates.growth_direction(parameters, sizes, bounds, growth)
