"""Projected gradient descent on fresh realizations, with a multiplier that holds the constraint."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from optax import GradientTransformation

from gec_jax.model.network import Survey
from gec_jax.sizing.solver import least_budget
from gec_jax.tuning.batches import Batches, Query
from gec_jax.tuning.space import Point, Space
from gec_jax.tuning.updates import Updates

_LAST_HEAT = 0.15
_STAGE_STEPS = 25
_CHECKS = 6
_CHECK_BATCHES = 4
# The logarithm of the price follows the relative shortfall of cache: at once, and by its running sum.
# Stronger or later feedback, or more momentum in the optimiser, makes price and parameters swing together.
_PROPORTIONAL, _INTEGRAL, _MEMORY = 1.0, 0.07, 0.3
_STRAYED, _LARGEST_GAP, _LARGEST_LOG_PRICE = 0.05, 0.2, 8.0
# An earlier point beats the latest only by this many standard errors.
_CLEAR = 2


class Target(NamedTuple):
    """The least cost that reaches `hit`, or else the most worth within `capacity`."""

    hit: float | None = None
    capacity: float | None = None


class Descent:
    """Minimises cost − price × worth, and steers the price until the target is met.

    `history` has a row for each step: the smoothed cost and worth on its batch. The first few batches are never
    stepped on; points are compared on them by the exact rule, and `best` may be called at any moment.
    A `brief` descent compares fewer points, on fewer batches.
    """

    def __init__(
        self, space: Space, survey: Survey, batches: Batches, target: Target, budget: float, brief: bool = False
    ) -> None:
        self._checks, self._check_batches = (3, 2) if brief else (_CHECKS, _CHECK_BATCHES)
        self.history: list[NDArray[np.float64]] = []
        self._space, self._survey, self._batches, self._target = space, survey, batches, target
        # The mean cache of the untuned policy from which the descent leaves.
        self.budget = budget
        self._checked: list[tuple[Point, NDArray]] = []
        # A typical cost, the worth that one more item per node buys, and the price relative to that.
        self._cost, self._slope, self._log_price = 1.0, 1.0, 0.0

    def run(self, steps: int, optimizer: GradientTransformation | None, progress: Callable[[int], None]) -> None:
        progress(0)
        point = self._leave()
        updates, gap, reach, visited = Updates(optimizer, point, steps), 0.0, 0.0, []
        for step in range(steps):
            heat = _LAST_HEAT ** min(1, 1.3 * step / steps)
            if step % _STAGE_STEPS == 0 or step == _STAGE_STEPS // 2:
                reach = 1.1 * self._space.reach(self._survey, point, heat)
            query = Query(point, self._weights(self._log_price + _PROPORTIONAL * gap), heat)
            batch = self._batches.draw(_CHECK_BATCHES + step, reach)
            gradient, figures = self._batches.gradient(query, batch)
            self.history.append(figures.mean(axis=0))
            value = float(query.weights @ self.history[-1])
            point = self._space.clip(updates.apply(step, query, gradient, value, self._batches, batch))
            shortfall = np.clip(self._gap(self.history[-1]), -_LARGEST_GAP, _LARGEST_GAP)
            gap = _MEMORY * gap + (1 - _MEMORY) * shortfall
            self._log_price = np.clip(self._log_price + _INTEGRAL * shortfall, -_LARGEST_LOG_PRICE, _LARGEST_LOG_PRICE)
            visited.append(point)
            if len(visited) >= min(steps / self._checks, 4 * _STAGE_STEPS) or step == steps - 1:
                # The mean of the latest points has less of the gradient's noise than any one of them.
                mean = {name: np.mean([each[name] for each in visited], axis=0) for name in point}
                self._checked.append((mean, self._exactly(mean)))
                visited = []
            progress(step + 1)

    def best(self) -> Point:
        """The latest point that was checked, unless another is clearly better."""
        if not self._checked:
            return self._space.starts(self._survey, self.budget)[0]
        losses = np.array([self.merit(figures) for _, figures in self._checked])
        least = int(np.argmin(losses.mean(axis=1)))
        lead = losses[-1] - losses[least]
        return self._checked[least if lead.mean() > _CLEAR * lead.std(ddof=1) / math.sqrt(len(lead)) else -1][0]

    def merit(self, figures: NDArray) -> NDArray[np.float64]:
        """The loss for each row of cost and worth, with a penalty for missing the target.

        The latest price means nothing if the descent has strayed from the target, and the first is used then.
        """
        settled = abs(self._gap(self._checked[-1][1].mean(axis=0))) < _STRAYED
        return figures @ self._weights(self._log_price if settled else 0) + self._gap(figures.mean(axis=0)) ** 2

    def curves(self) -> tuple[NDArray, NDArray, NDArray]:
        """Each step's cost and worth, and its loss in items per node at the latest price."""
        cost, worth = np.reshape(self.history, (-1, 2)).T
        return cost, worth, cost - math.exp(self._log_price) / self._slope * worth

    def _leave(self) -> Point:
        """Size each untuned policy for the target, and take the first price from the slope of the first."""
        survey, space, (hit, capacity) = self._survey, self._space, self._target
        first_guesses = space.starts(survey, self.budget)
        which, wanted = (1, hit) if hit is not None else (0, survey.mean_budget(capacity or 0))
        search = functools.partial(least_budget, most=survey.ample, elasticity=1 - 0.4 * which, slack=0.03 * wanted)

        @functools.cache
        def start(number: int, budget: float) -> tuple[Point, NDArray]:
            point = space.starts(survey, budget)[number]
            return point, self._exactly(point)

        def sized(number: int) -> float:
            found = search(lambda budget: start(number, budget)[1][:, which].mean(), 0.985 * wanted, start=self.budget)
            return found.budget or survey.ample

        rivals = [start(number, sized(number)) for number in range(1, len(first_guesses))]
        self.budget = self.budget if space.capped else sized(0)
        cost, worth = start(0, self.budget)[1].mean(axis=0)
        self._cost = max(cost, 1e-9)
        self._slope = max(worth, 1e-9) / self._cost
        if not space.capped:
            less_cost, less_worth = start(0, 0.85 * self.budget)[1].mean(axis=0)
            slope = (worth - less_worth) / (cost - less_cost) if cost > less_cost else self._slope
            self._slope = float(np.clip(slope, 0.01 * self._slope, 2 * self._slope))
        self._checked = [*rivals, start(0, self.budget)]
        return self._checked[-1][0]

    def _exactly(self, point: Point) -> NDArray[np.float64]:
        reach = self._space.reach(self._survey, point, 0)
        query, batches = Query(point, np.zeros(2), 0.0), self._batches
        return np.concatenate([batches.gradient(query, batches.draw(n, reach))[1] for n in range(self._check_batches)])

    def _weights(self, log_price: float) -> NDArray[np.float64]:
        """Of cost and worth, scaled so that the loss is of order 1 at any price."""
        price = math.exp(log_price)
        return np.array([0 if self._space.capped else 1, -price / self._slope]) / (self._cost * math.sqrt(price))

    def _gap(self, figures: NDArray) -> float:
        """By what share the caches must grow to meet the target."""
        (cost, worth), (hit, capacity) = figures, self._target
        if self._space.capped:
            return 0.0
        return (
            (hit - worth) / self._slope if hit is not None else self._survey.mean_budget(capacity or 0) - cost
        ) / self._cost
