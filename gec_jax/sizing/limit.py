"""Bounds on every placement: the hit rate for a size or a total, and the least size for a hit rate."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike
from numpy.typing import NDArray
from scipy import optimize, special

from gec_jax.core.network import Links, Users
from gec_jax.core.sample import Audience, Nodes, bucket
from gec_jax.core.xla import compiler_options
from gec_jax.engine.estimates import Moments
from gec_jax.engine.scenario import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.grouping import Columns
from gec_jax.model.hearing import covered_shares
from gec_jax.model.survey import Survey
from gec_jax.policies.pipage import relax
from gec_jax.policies.turns import reverse_links
from gec_jax.settings.base import Values
from gec_jax.sizing.plan import Constraints
from gec_jax.sizing.score import ExactDemand, Hearing
from gec_jax.sizing.solver import least_budget
from gec_jax.theory.independent import best_found

# From slots to a hit rate that no placement within them passes.
Bound = Callable[[int], float]
EXACT_GAP = 1e-3
_LEAST_STEPS = 20
_MOST_STEPS = 2000
# The most array elements that the solver may visit.
WORK = 4e10
# The most pairs of an item and a user or node that it may hold.
_MOST_CELLS = 40_000_000
# Bounds are raised by this factor, so that rounding cannot put one under a placement that attains it.
ROUNDED_UP = 1 + 1e-12
# float32 sums can fall this far short of a hit rate that is reached exactly, such as 1.
ROUNDING = 1e-6
# A bound that is costly to compute is searched for only to this relative precision in the size.
_SIZE_TOLERANCE = 0.004
# The dual is solved for the items that fit a cache this many times larger, so that it also holds for nearby sizes.
_SIZE_HEADROOM = 1.15
# For exact demand, the dual is solved again at each improved limit, at most this many times.
_MAX_SOLUTIONS = 6
# Items are merged into ever fewer levels until the solver can afford this many steps.
_LEVELS = (None, 128, 64, 32)
_ENOUGH_STEPS = 100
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
_PLAN_ROUNDED_UP = 1 + 1e-10
# The chances of uncertain links were computed in float32.
_ROUNDED_CHANCES = 1 + 2e-7


def affordable_steps(users: int, nodes: int, links: int, items: int, work: float) -> float:
    """How many steps fit the `work`. A step passes over the links twice, and bisects for each node's multiplier."""
    return 0 if (users + nodes) * items > _MOST_CELLS else work / (items * (2 * links + 3 * users + 32 * nodes))


def dual_bound(demand: ExactDemand, slots: int, *, gap: float = EXACT_GAP, work: float = WORK) -> Bound | None:
    """The relaxation's dual for exactly this demand: tight at these `slots`, and true at any. None if it is too large.

    The solver only proposes multipliers. The bound is computed from them in float64, and holds for any multipliers.
    """
    demand = demand.when_covered().merged()
    count, nodes = demand.hears.shape
    items = demand.popularity.shape[1]
    if (steps := affordable_steps(count, nodes, demand.hears.nnz, items, work)) < _LEAST_STEPS:
        return None
    unit = 1 if demand.sizes is None else max(slots, 1)
    capacity = slots / unit * (np.ones(nodes) if demand.node_size is None else demand.node_size)
    sizes = None if demand.sizes is None else demand.sizes / unit
    multipliers = _solver()(_as_users(demand), capacity, gap, float(min(steps, _MOST_STEPS)), sizes)
    bound = demand.dual_bound(np.asarray(multipliers)[:count])
    return lambda slots: ROUNDED_UP * bound(slots)


def mean_and_error(values: Sequence[float]) -> tuple[float, float]:
    """A single value stands for demand that is known exactly, so its error is 0."""
    return float(np.mean(values)), float(np.std(values, ddof=1) / math.sqrt(len(values))) if len(values) > 1 else 0.0


def _as_users(demand: ExactDemand) -> Users:
    """The demand as the solver takes it, padded so that samples of similar size share a compilation."""
    hears, is_shared = demand.hears, len(demand.popularity) == 1

    def padded(values: np.ndarray, fill: float = 0) -> np.ndarray:
        spare = bucket(len(values), 1 << max(6, len(values).bit_length() - 3)) - len(values)
        return np.pad(values, [(0, spare)] + [(0, 0)] * (values.ndim - 1), constant_values=fill)

    start = padded(hears.indptr[:-1], hears.nnz).astype(np.int32)
    length = padded(np.diff(hears.indptr)).astype(np.int32)
    links = Links._make((start, length, padded(hears.indices).astype(np.int32), padded(hears.data, np.inf)))
    popularity = demand.popularity if is_shared else padded(demand.popularity)
    fields = np.zeros((len(start), 2)), padded(demand.weight), links, length, popularity
    return Users(*fields, chance=None if demand.is_deterministic else padded(hears.data))  # type: ignore[arg-type]


@functools.cache
def _solver() -> Callable[..., Array]:
    return jax.jit(_multipliers, compiler_options=compiler_options())


def _multipliers(users: Users, slots: Array, gap: ArrayLike, steps: ArrayLike, sizes: Array | None) -> Array:
    served = reverse_links(users.chances, len(slots))
    return relax(users, served, slots, gap, steps, sizes, is_covered=True).price


class _SampledDual(NamedTuple):
    """How much effort goes into the dual where demand is sampled. It is solved once for each sample."""

    samples: int
    users_per_disc: int
    work: float
    # It is solved at this multiple of the counting limit, which is about where the final limit will be.
    expected_gain: float


_SAMPLED = _SampledDual(samples=4, users_per_disc=64, work=1e10, expected_gain=1.05)


def _margin_in_errors(samples: int) -> float:
    """Return the number of standard errors by which a mean of so many samples falls short one time in 200."""
    return float(special.stdtrit(samples - 1, 0.995)) if samples > 1 else 0.0


def rough_bound(survey: Survey, slots: float) -> float:
    """Return the counting bound from the survey alone, which may rest on a small sample."""
    heard, share = survey.rooms
    return float(share @ best_found(survey.popularity, slots, heard, survey.sizes, survey.largest))


class Certificate(NamedTuple):
    """No placement within the slots passes `bound`. `counting` is the counting bound alone.

    For sampled demand, both include a margin for the sampling, and `se` is the standard error of `bound`.
    `solved` is false if the problem was too large for the dual, which leaves the counting bound.
    """

    bound: float
    counting: float
    se: float
    solved: bool


class _Duals(NamedTuple):
    """The dual bound and the counting bound of each sample. They hold for up to `most` slots."""

    samples: list[tuple[Bound, Bound]]
    most: float


class Limit:
    """Bounds every placement: by the dual on a site file or with `certify`, and otherwise by the counting bound.

    The counting bound is a closed form for Poisson nodes under one popularity. For other random nodes it is
    simulated, and raised by two standard errors to stay on the safe side. With a log, the limit bounds placements
    of the items that were learnt, on the later requests.
    """

    def __init__(self, simulator: Simulator, label: str = "limit", *, certify: bool = False) -> None:
        simulator = simulator.scored
        self._simulator = simulator
        self._label = label
        self._scenario = simulator.scenario
        self._requests = simulator.scenario.requests
        self._samples = self._scenario.samples
        self._purpose = Purpose.SCORE if self._scenario.has_fixed_nodes else Purpose.SEARCH
        self._certifies = certify or self._scenario.has_fixed_nodes
        self._duals: list[_Duals] = []

    def hit_rate(self, slots: int) -> float:
        """Bound the hit rate with caches of that size. The dual is solved again only if the problem is small."""
        is_cheap = self._samples == 1 and self._simulator.planner.bounding(slots).member is None
        return (self.certificate(slots) if is_cheap else self._best_known(slots)).bound

    def certificate(self, slots: int) -> Certificate:
        is_trivial = not 0 < slots < self._simulator.survey.max_budget
        solved = is_trivial or self._solve(slots, slots)
        return self._best_known(slots)._replace(solved=solved)

    def counting(self, slots: int) -> float:
        requests = self._requests
        hearing = self._hearing
        if requests.is_same_everywhere:
            largest = self._simulator.survey.largest
            bounds = hearing.each(
                best_found(requests.popularity, slots, hearing.rooms, requests.catalogue.sizes, largest)
            )
        else:
            columns = self._simulator.planner.bounding(slots)
            demands = (self._demand(audience.users, nodes, columns, slots) for audience, nodes in self._audiences)
            bounds = np.array([demand.when_covered().counting_bound(slots) for demand in demands])
        if len(bounds) == 1 or self._scenario.has_fixed_nodes:
            mean, se = mean_and_error(bounds.tolist())
            errors = _margin_in_errors(len(bounds))
        else:
            moments = Moments()
            errors = 2.0
            moments.add({"hit": bounds, "controls": [audience.controls for audience, _ in self._audiences]})
            mean, se = map(float, moments.mean("hit"))
        return min(1.0, ROUNDED_UP * mean + errors * se + self._scenario.coverage_bias)

    def slots(self, target: float) -> int | None:
        """Return the size below which no policy with a hard cap reaches `target`, or None if no size reaches it."""
        survey = self._simulator.survey
        target = target - ROUNDING
        rough = least_budget(
            lambda slots: rough_bound(survey, int(slots)),
            target,
            start=survey.total / (1 + survey.mean_heard),
            most=survey.max_budget,
            slack=1e-4 * target,
            whole=True,
        )

        def least(start: float) -> int | None:
            options: Values = {"most": survey.max_budget, "slack": None, "elasticity": rough.elasticity}
            narrow = 0 if self._requests.is_same_everywhere and not self._duals else _SIZE_TOLERANCE / 4
            found = least_budget(
                lambda n: self._best_known(int(n)).bound, target, start=start, narrow=narrow, **options
            )
            return None if found.budget is None else int(found.short + 1)

        # The multipliers for one size give a bound at every size. Each solution raises the limit or confirms it.
        slots = least(rough.budget or survey.max_budget)
        tried = 0.0
        for _ in range(_MAX_SOLUTIONS if self._samples == 1 else 1):
            if (
                slots is None
                or not self._certifies
                or slots <= (1 + _SIZE_TOLERANCE) * tried
                or slots >= survey.max_budget
            ):
                break
            tried = slots if self._samples == 1 else max(slots, round(_SAMPLED.expected_gain * slots))
            if not self._solve(int(tried), math.ceil(_SIZE_HEADROOM * tried)):
                break
            slots = max(slots, least(slots) or slots)
        return slots

    def _best_known(self, slots: int) -> Certificate:
        """Return the tightest of the counting bound and the dual bounds that have been solved so far.

        The best placement for a sample does at least as well on it as any fixed one, so the mean of the samples'
        bounds errs high. Where nodes or traffic are random, only what the dual gains on the counting bound is sampled.
        """
        counting = self.counting(slots)
        best = Certificate(counting, counting, 0.0, True)
        for samples, most in self._duals:
            if slots <= most or self._requests.catalogue.sizes is None:
                if self._scenario.has_fixed_nodes and (self._scenario.traffic is None or len(samples) == 1):
                    bounds = [dual(slots) + self._scenario.coverage_bias for dual, _ in samples]
                else:
                    bounds = [counting + dual(slots) - own(slots) for dual, own in samples]
                mean, se = mean_and_error(bounds)
                best = min(best, Certificate(mean + _margin_in_errors(len(bounds)) * se, counting, se, True))
        return best

    def _solve(self, slots: int, most: int) -> bool:
        """Solve the dual at `slots`, for the items that fit `most` slots. Return False if the problem is too large."""
        samples = list[tuple[Bound, Bound]]()
        work = WORK if self._samples == 1 else _SAMPLED.work
        for users, nodes in self._dense_samples:
            self._simulator.progress(self._label, len(samples), len(self._dense_samples))
            links = ExactDemand.of(users, len(nodes.present))._replace(popularity=np.ones((1, 1)))
            hears = (links.merged() if self._requests.is_same_everywhere else links).hears
            for levels in _LEVELS:
                columns = self._simulator.planner.bounding(most, levels)
                if affordable_steps(hears.shape[0], hears.shape[1], hears.nnz, columns.count, work) >= _ENOUGH_STEPS:
                    break
            demand = self._demand(users, nodes, columns, most)
            if (dual := dual_bound(demand, slots, gap=EXACT_GAP, work=work)) is None:
                return False
            samples.append((dual, functools.cache(demand.when_covered().merged().counting_bound)))
        self._duals.append(_Duals(samples, most))
        return True

    @functools.cached_property
    def _audiences(self) -> list[tuple[Audience, Nodes]]:
        drawn = self._simulator.streams.each(Needs(), self._purpose, 0, self._samples)
        return [(parts.scoring, parts.nodes) for parts in drawn if parts.scoring and parts.nodes]

    @functools.cached_property
    def _dense_samples(self) -> list[tuple[Users, Nodes]]:
        """Draw a few samples with many users each, since the dual is tighter only where users share nodes."""
        if self._samples == 1:
            return [(audience.users, nodes) for audience, nodes in self._audiences]
        needs = Needs(users_per_disc=_SAMPLED.users_per_disc, with_faint_links=True)
        drawn = self._simulator.streams.each(needs, Purpose.CALIBRATE, 0, _SAMPLED.samples)
        return [(audience.users, parts.nodes) for parts in drawn if (audience := parts.fitting) and parts.nodes]

    @functools.cached_property
    def _hearing(self) -> Hearing:
        return Hearing(self._simulator, self._purpose, self._samples)

    def _demand(self, users: Users, nodes: Nodes, columns: Columns, slots: int) -> ExactDemand:
        users = users._replace(popularity=self._requests.shares(columns, self._requests.weigh).of(users, np))
        demand = ExactDemand.of(users, len(nodes.present))
        largest = self._simulator.survey.largest
        if largest and nodes.traits is not None:
            demand = demand._replace(node_size=np.asarray(nodes.traits.size, float))
        if columns.sizes is None:
            return demand
        if columns.member is None:
            fits = columns.sizes <= slots * (largest or 1)
            return demand._replace(popularity=demand.popularity * fits, sizes=columns.sizes)
        is_mixed = (demand.popularity > 0) & (columns.sizes > 0)
        with np.errstate(all="ignore"):
            low, high = (
                each * columns.sizes / demand.popularity for each in self._requests.density_range(columns, users)
            )
        spread = np.where(is_mixed, np.minimum(low, 1), 1), np.where(is_mixed, np.clip(high, 1, 1e100), 1)
        return demand._replace(sizes=columns.sizes, spread=spread)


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
    rounded_up = _PLAN_ROUNDED_UP if demand.is_deterministic else _ROUNDED_CHANCES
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
