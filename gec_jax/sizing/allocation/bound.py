"""A hit rate that no plan within a total beats: the dual of the plan's linear relaxation.

Let m be the sum of a user's link chances to the sites that store an item. The user finds the item with a chance of at
most φ(m), where φ is concave: it is min(1, m) for sure links. For any θ in [0, 1], φ(m) ≤ A(θ) + θm, where A(θ) is the
greatest value of φ(m) − θm. With one θ for each user and column, the hit rate is therefore at most a constant plus a
sum over the copies stored, whose maximum under the limits is a fractional knapsack. This holds for every θ. The
primal-dual method of Chambolle and Pock only looks for a good one, and the bound is then computed in float64.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from gec_jax.model.demand.hearing import covered_shares
from gec_jax.sizing.allocation.constraints import Constraints
from gec_jax.sizing.score import ExactDemand

Floats = NDArray[np.float64]

# φ follows a user's strongest links exactly, up to this many.
_EXACT_LINKS = 3
_STEPS_PER_CHECK = 25
# The dual step as a share of the first θ. The primal steps are as long as convergence then allows.
_DUAL_STEP = 0.5
# The share of each primal step that is set aside for the limits on a site.
_SITE_SHARE = 0.3
_CLOSE_ENOUGH = 1e-4
# The bound is raised by this factor, so that rounding cannot put it under a plan that attains it.
_ROUNDED_UP = 1 + 1e-10
# The chances of uncertain links were computed in float32.
_ROUNDED_CHANCES = 1 + 2e-7


def upper_bound(
    demand: ExactDemand, constraints: Constraints, total: float, reached: float, steps: int
) -> Callable[[float], float]:
    """A bound as a function of the total, which is tightest at this `total`. Some plan has `reached` that hit rate."""
    if demand.hears.nnz == 0 or demand.popularity.shape[1] == 0:
        return lambda total: 0.0
    curve = _FindingCurve(demand)
    everything = float(np.sum(demand.weight * covered_shares(demand.hears) * demand.popularity.sum(axis=1)))
    solver = _PrimalDual(demand, constraints, curve, total, reached)
    best = _Dual(demand, constraints, curve, solver.theta)
    values = [min(everything, best.at(total))]
    for _ in range(math.ceil(steps / _STEPS_PER_CHECK)):
        is_stalled = len(values) > 8 and values[-8] - values[-1] < _CLOSE_ENOUGH and values[-1] < values[0]
        if is_stalled or values[-1] - reached < _CLOSE_ENOUGH:
            break
        for _ in range(_STEPS_PER_CHECK):
            solver.step()
        dual = _Dual(demand, constraints, curve, solver.theta)
        value = dual.at(total)
        best = dual if value < values[-1] else best
        values.append(min(value, values[-1]))
    rounded_up = _ROUNDED_UP if demand.is_deterministic else _ROUNDED_CHANCES
    return lambda total: rounded_up * min(everything, best.at(total))


class _FindingCurve:
    """The corners of each user's φ, with the slope that leads to each.

    For a given sum of chances, a user finds most if the strongest links make up that sum.
    """

    def __init__(self, demand: ExactDemand) -> None:
        hears = demand.hears
        lengths = np.diff(hears.indptr)
        covered = covered_shares(hears)[:, None]
        strongest = np.append(hears.data[np.lexsort((-hears.data, np.repeat(np.arange(len(lengths)), lengths)))], 0)
        self.sums, self.heights, self.slopes = list[Floats](), list[Floats](), list[Floats]()
        chances, found = np.zeros_like(covered), np.zeros_like(covered)
        for rank in range(0 if demand.is_deterministic else _EXACT_LINKS):
            chance = strongest[np.where(rank < lengths, hears.indptr[:-1] + rank, -1)][:, None]
            self.slopes.append(1 - found)
            chances = chances + chance
            found = found + (1 - found) * chance
            self.sums.append(chances)
            self.heights.append(found)
        self.slopes.append(1 - found)
        self.sums.append(chances + np.maximum(covered - found, 0) / np.maximum(1 - found, 1e-300))
        self.heights.append(np.maximum(covered, found))

    def intercept(self, theta: Floats) -> Floats:
        """A(θ)."""
        best = np.zeros(theta.shape)
        for chances, height in zip(self.sums, self.heights, strict=True):
            np.maximum(best, height - theta * chances, out=best)
        return best

    def step(self, theta: NDArray, heard: NDArray, size: NDArray) -> NDArray:
        """The proximal step: θ rises where the user hears too few copies, and falls where it hears too many."""
        best = np.zeros_like(theta)
        for chances, slope in zip(self.sums, self.slopes, strict=True):
            moved = theta + size * (chances.astype(theta.dtype) - heard)
            np.maximum(best, np.minimum(moved, slope.astype(theta.dtype), out=moved), out=best)
        return best


class _Dual:
    """The bound for one θ."""

    def __init__(self, demand: ExactDemand, constraints: Constraints, curve: _FindingCurve, theta: NDArray) -> None:
        assert demand.sizes is not None
        theta = np.clip(np.nan_to_num(theta.astype(float)), 0, 1)
        requests = demand.weight[:, None] * demand.popularity
        self._constant = float(np.sum(requests * curve.intercept(theta)))
        self._constraints = constraints
        gains, is_free = demand.hears.T @ (requests * theta), demand.sizes == 0
        self._free = gains[:, is_free].sum(axis=1)
        density = gains[:, ~is_free] / demand.sizes[~is_free]
        order = np.argsort(-density, axis=1)
        self._density = np.take_along_axis(density, order, axis=1)
        self._sizes = demand.sizes[~is_free][order]

    def at(self, total: float) -> float:
        """Every multiplier on the total gives a bound, and bisection finds the least."""
        constraints = self._constraints
        total = constraints.round_down(total)
        before = np.cumsum(self._sizes, axis=1) - self._sizes
        fitting = np.clip(constraints.largest_size(total) - before, 0, self._sizes)

        def with_multiplier(multiplier: float) -> tuple[float, float]:
            taken = fitting * (self._density > multiplier)
            used = taken.sum(axis=1)
            surplus = self._free + np.einsum("sc,sc->s", taken, self._density) - multiplier * used
            sites = constraints.best_sites(surplus, total // constraints.step)
            return multiplier * total + float(surplus[sites].sum()), float(used[sites].sum())

        best, used = with_multiplier(0.0)
        high = float(self._density.max(initial=0))
        low = 1e-20 * high
        while used > total and high > low * (1 + 1e-7):
            middle = math.sqrt(low) * math.sqrt(high)
            value, needed = with_multiplier(middle)
            best = min(best, value)
            low, high = (middle, high) if needed > total else (low, middle)
        return self._constant + best


class _PrimalDual:
    """Each site stores a `share` of each column, and is `open` to some degree.

    The limits on the total and on the number of sites are kept by projection. A site's largest size, and that it
    stores no more of a column than it is open, have dual variables. Sizes are counted as shares of the total.
    """

    def __init__(
        self, demand: ExactDemand, constraints: Constraints, curve: _FindingCurve, total: float, reached: float
    ) -> None:
        assert demand.sizes is not None
        total = max(constraints.round_down(total), constraints.step)
        self._curve = curve
        self._constraints = constraints._replace(max_sites=min(constraints.max_sites, total // constraints.step))
        self._hears = demand.hears.astype(np.float32)
        self._sizes = demand.sizes / total
        self._largest = constraints.largest_size(total) / total
        self._requests = (demand.weight[:, None] * demand.popularity).astype(np.float32)
        # A rough guess of the multiplier: doubling the storage adds about a fifth to the hit rate.
        self._multiplier = 0.25 * max(reached, 1e-3)
        gains = demand.hears.T @ self._requests
        mean_gains = demand.hears @ gains / np.maximum(demand.hears.sum(axis=1), 1e-300)[:, None]
        theta = self._multiplier * self._sizes / np.maximum(mean_gains, 1e-300)
        self.theta = np.clip(theta, 1e-6, 1).astype(np.float32)
        self._dual_step = np.float32(_DUAL_STEP) * self.theta
        links = demand.hears.sum(axis=1)[:, None]
        curvature = demand.hears.T @ (self._dual_step * self._requests * links)
        curvature = np.maximum(curvature, 1e-9 * curvature.max(axis=0) + 1e-30)
        self._limits_sites = self._constraints.limits_sites
        self._limits_size = self._largest < min(1, self._sizes.sum())
        self._rate = 1 / (curvature * (1 + _SITE_SHARE * (self._limits_size + 2 * self._limits_sites)))
        self._size_step = _SITE_SHARE / np.maximum(np.sum(self._sizes**2 / curvature, axis=1), 1e-300)
        self._open_step = _SITE_SHARE * curvature
        self._size_step /= 1 + self._limits_sites
        from_size = self._limits_size * self._size_step * self._largest**2
        self._open_rate = 0.5 / (self._open_step.sum(axis=1) + from_size)
        self._share = np.zeros_like(curvature)
        self._open = np.full(len(curvature), 0.0 if self._limits_sites else 1.0)
        self._size_dual = np.zeros(len(curvature))
        self._open_dual = np.zeros_like(curvature)
        self._site_multiplier = self._candidate_multiplier = 0.0

    def step(self) -> None:
        gains = self._hears.T @ (self._requests * self.theta) - self._open_dual
        if self._limits_size:
            gains -= self._size_dual[:, None] * self._sizes
        start, slope = self._share + gains * self._rate, self._sizes * self._rate

        def shares(multiplier: float) -> Floats:
            return np.clip(start - multiplier * slope, 0, 1)

        self._multiplier = _least_root(lambda value: shares(value).sum(axis=0) @ self._sizes - 1, self._multiplier)
        share = shares(self._multiplier)
        is_open = self._next_open() if self._limits_sites else self._open
        share_ahead, open_ahead = 2 * share - self._share, 2 * is_open - self._open
        self._share, self._open = share, is_open
        self.theta = self._curve.step(self.theta, self._hears @ share_ahead.astype(np.float32), self._dual_step)
        if self._limits_size:
            excess = share_ahead @ self._sizes - self._largest * open_ahead
            self._size_dual = np.maximum(self._size_dual + self._size_step * excess, 0)
        if self._limits_sites:
            self._open_dual = np.maximum(self._open_dual + self._open_step * (share_ahead - open_ahead[:, None]), 0)

    def _next_open(self) -> Floats:
        constraints, is_candidate = self._constraints, self._constraints.is_candidate
        start = self._open + self._open_rate * (self._open_dual.sum(axis=1) + self._largest * self._size_dual)

        def opened(multiplier: float | Floats) -> Floats:
            return np.clip(start - multiplier * self._open_rate, 0, 1)

        self._candidate_multiplier = _least_root(
            lambda value: opened(value)[is_candidate].sum() - constraints.max_new, self._candidate_multiplier
        )
        least = self._candidate_multiplier * is_candidate
        self._site_multiplier = _least_root(
            lambda value: opened(np.maximum(value, least)).sum() - constraints.max_sites, self._site_multiplier
        )
        return opened(np.maximum(self._site_multiplier, least))


def _least_root(excess: Callable[[float], float], guess: float) -> float:
    """The least value from 0 up at which a falling function is not above 0."""
    low, high, factor = guess, guess or 1e-6, 1.05
    if excess(low) <= 0:
        if guess == 0 or excess(0.0) <= 0:
            return 0.0
        while excess(low := low / factor) <= 0:
            high, factor = low, factor**2
    else:
        while excess(high := high * factor) > 0:
            low, factor = high, min(factor**2, 1e6)
    return float(optimize.brentq(excess, low, high, xtol=1e-300, rtol=1e-5, disp=False))
