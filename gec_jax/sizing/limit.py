"""Bounds on every placement: the hit rate for a size or a total, and the least size for a hit rate.

The counting bound lets each user find the best items that fit all the caches it hears. The dual of the linear
relaxation is tighter. Let m be the sum of a user's link chances to the sites that store an item. The user finds the
item with a chance of at most φ(m), where φ is concave: it is min(1, m) for sure links. For any θ in [0, 1],
φ(m) ≤ A(θ) + θm, where A(θ) is the greatest value of φ(m) − θm. With one θ for each user and column, the hit rate is
therefore at most a constant plus a sum over the copies stored, whose maximum under the limits is a fractional
knapsack. This holds for every θ. The primal-dual method of Chambolle and Pock only looks for a good one.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.sparse import csr_array

from gec_jax.core.network import Users
from gec_jax.core.sample import Audience, Nodes
from gec_jax.engine.estimates import Estimate, Moments
from gec_jax.engine.scenario import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.grouping import Columns, density
from gec_jax.model.places import Floats, node_capacities
from gec_jax.model.survey import Survey, covered_shares
from gec_jax.model.traffic import Requests
from gec_jax.sizing.plan import Constraints
from gec_jax.sizing.score import ExactDemand, Hearing
from gec_jax.sizing.solver import least_budget
from gec_jax.theory.independent import best_found

# float32 sums can fall this far short of a hit rate that is reached exactly, such as 1.
ROUNDING = 1e-6
# The most array elements that the solver visits in one solution.
WORK = 2.5e9
# Bounds are raised by this factor, so that rounding cannot put one under a placement that attains it; and by the
# second where links have chances, which were computed in float32.
_ROUNDED_UP, _ROUNDED_CHANCES = 1 + 1e-10, 1 + 2e-7
# Items are merged into ever fewer levels until the solver can afford enough steps. Levels lose more where tastes
# differ, so fewer steps are enough there.
_LEVELS, _ENOUGH_STEPS, _ENOUGH_WITH_TASTES = (None, 128, 64, 32), 200, 50
# The solver's steps, and the most pairs of a column and a user or site that it may hold.
_FEWEST_STEPS, _MOST_STEPS, _STEPS_PER_CHECK, _MOST_CELLS = 10, 1500, 25, 40_000_000
# The solver stops once so many checks have lowered the bound by less than this.
_STALLED_CHECKS, _CLOSE_ENOUGH = 4, 1e-4
# φ follows a user's strongest links exactly, up to this many.
_EXACT_LINKS = 3
# The dual step as a share of the first θ, for the square root of a user's links; the share of each primal step that
# is set aside for opening sites; and the bisections for each price.
_DUAL_STEP, _OPENING_SHARE, _BISECTIONS = 0.27, 0.3, 7
# A column's θ is scaled up to its densest item only if that is at most this many times the column's density.
_NARROW_SPREAD = 2.0
# A costly bound is searched for only to this relative precision in the size, and solved at most so many times.
_SIZE_TOLERANCE, _MOST_SOLUTIONS = 0.004, 6
# The dual is solved for the items that fit a cache this many times larger, so that it also holds for nearby sizes.
_SIZE_HEADROOM = 1.15
# Sampled demand is solved once for each of a few dense samples, at this multiple of the counting limit, which is
# about where the final limit will be.
_SAMPLES, _USERS_PER_DISC, _EXPECTED_GAIN = 4, 64, 1.05

# From a capacity to a hit rate that no placement within it passes.
Bound = Callable[[float], float]


def rough_bound(survey: Survey, slots: float) -> float:
    """Return the counting bound from the survey alone, which may rest on a small sample."""
    heard, share = survey.heard_sizes
    return float(share @ best_found(survey.popularity, slots, heard, survey.sizes, survey.node_mix.max_size))


class Certificate(NamedTuple):
    """No placement within the slots passes `bound`. `counting` is the counting bound alone.

    For sampled demand, both include a margin for the sampling, and `se` is the standard error of `bound`.
    `solved` is false if the problem was too large for the dual, which leaves the counting bound.
    """

    bound: float
    counting: float
    se: float
    solved: bool


class Limit:
    """Bounds every placement: by the dual on a site file or with `certify`, and otherwise by the counting bound.

    The counting bound is a closed form for Poisson nodes under one popularity. For other random nodes it is
    simulated, and raised by two standard errors to stay on the safe side. With a log, the limit bounds placements
    of the items that were learnt, on the later requests. A `quick` dual stops early, and is a little looser.
    """

    def __init__(
        self, simulator: Simulator, label: str = "limit", *, certify: bool = False, quick: bool = False
    ) -> None:
        self._simulator, self._label = simulator.scored, label
        self._most_steps = _ENOUGH_WITH_TASTES if quick else _MOST_STEPS
        self._scenario = self._simulator.scenario
        self._purpose = Purpose.SCORE if self._scenario.has_fixed_nodes else Purpose.SEARCH
        self._certifies = certify or self._scenario.has_fixed_nodes
        self._hearing = functools.cache(lambda: Hearing(self._simulator, self._purpose, self._scenario.samples))
        # For each solution: the most slots for which it holds, and each sample's dual bound and counting bound.
        self._solutions: list[tuple[float, list[tuple[Bound, Bound]]]] = []

    def hit_rate(self, slots: float) -> float:
        """Bound the hit rate with caches of that size. The dual is solved again only if the problem is small."""
        is_cheap = self._scenario.samples == 1 and self._simulator.planner.bounding(slots).member is None
        return (self.certificate(slots) if is_cheap else self._best_known(slots)).bound

    def certificate(self, slots: float) -> Certificate:
        is_trivial = not 0 < slots < self._simulator.survey.max_budget
        solved = is_trivial or self._solve(slots, slots)
        return self._best_known(slots)._replace(solved=solved)

    def counting(self, slots: float) -> float:
        scenario, requests = self._scenario, self._scenario.requests
        if requests.is_same_everywhere:
            hearing, largest = self._hearing(), self._simulator.survey.node_mix.max_size
            found = best_found(requests.popularity, slots, hearing.sizes, requests.catalogue.sizes, largest)
            bounds = hearing.each(found)
        else:
            columns = self._simulator.planner.bounding(slots)
            links = ((audience.users, _links_of(audience.users, size)) for audience, size in self._audiences)
            bounds = np.array([_demand_on(columns, requests, *each, slots).counting_bound(slots) for each in links])
        if len(bounds) == 1 or scenario.has_fixed_nodes:
            highest = _surely_above(bounds).value
        else:
            moments = Moments()
            moments.add({"hit": bounds, "controls": [audience.controls for audience, _ in self._audiences]})
            mean, se = moments.mean("hit")
            highest = float(mean + 2 * se)
        return min(1.0, _ROUNDED_UP * highest + scenario.coverage_bias)

    def slots(self, target: float) -> int | None:
        """Return the size below which no policy with a hard cap reaches `target`, or None if no size reaches it."""
        survey, target, is_exact = self._simulator.survey, target - ROUNDING, self._scenario.samples == 1
        search = functools.partial(least_budget, target=target, most=survey.max_budget)
        guess = survey.total / (1 + survey.mean_heard)
        rough = search(lambda slots: rough_bound(survey, slots), start=guess, slack=1e-4 * target, whole=True)

        def least(start: float) -> int | None:
            narrow = 0 if self._scenario.requests.is_same_everywhere and not self._solutions else _SIZE_TOLERANCE / 4
            near = functools.partial(search, start=start, slack=None, elasticity=rough.elasticity, narrow=narrow)
            found = near(lambda slots: self._best_known(slots).bound)
            return None if found.budget is None else int(found.short + 1)

        # The θ for one size gives a bound at every size. Each solution raises the limit or confirms it.
        slots, tried = least(rough.budget or survey.max_budget), 0
        if self._certifies and is_exact and slots is not None and slots < survey.max_budget:
            # The counting limit may be far too low, so the first solution need only show where to look.
            self._solve(slots, math.ceil(_SIZE_HEADROOM * slots), _ENOUGH_WITH_TASTES)
            slots = max(slots, least(slots) or slots)
        for _ in range(self._certifies * (_MOST_SOLUTIONS if is_exact else 1)):
            if slots is None or not (1 + _SIZE_TOLERANCE) * tried < slots < survey.max_budget:
                break
            tried = slots if is_exact else round(_EXPECTED_GAIN * slots)
            self._solve(tried, math.ceil(_SIZE_HEADROOM * tried))
            slots = max(slots, least(slots) or slots)
        return slots

    def _best_known(self, slots: float) -> Certificate:
        """Return the tightest of the counting bound and the dual bounds that have been solved so far.

        The best placement for a sample does at least as well on it as any fixed one, so the mean of the samples'
        bounds errs high. Where nodes or traffic are random, only what the dual gains on the counting bound is sampled.
        """
        scenario, counting = self._scenario, self.counting(slots)
        best = Estimate(counting, 0.0)
        for most, samples in self._solutions:
            if slots <= most or scenario.requests.catalogue.unit == "items":
                is_direct = scenario.has_fixed_nodes and (scenario.traffic is None or len(samples) == 1)
                bias = scenario.coverage_bias
                bounds = [dual(slots) + (bias if is_direct else counting - own(slots)) for dual, own in samples]
                best = min(best, _surely_above(np.array(bounds)))
        return Certificate(best.value, counting, best.se, True)

    def _solve(self, slots: float, most: float, most_steps: int = _MOST_STEPS) -> bool:
        """Solve the dual at `slots`, for the items that fit `most` slots. Return False if the problem is too large."""
        samples = list[tuple[Bound, Bound]]()
        for audience, size in self._dense_audiences:
            self._simulator.progress(self._label, len(samples), len(self._dense_audiences))
            demand, steps = affordable_demand(self._simulator, audience.users, size, most, WORK)
            if steps < _FEWEST_STEPS:
                return False
            dual = dual_bound(demand, slots, min(steps, most_steps, self._most_steps))
            samples.append((dual, functools.cache(demand.counting_bound)))
        self._solutions.append((most, samples))
        return True

    @functools.cached_property
    def _audiences(self) -> list[tuple[Audience, Floats]]:
        """The users that score each sample, and the sizes of its nodes."""
        drawn = self._simulator.streams.each(Needs(), self._purpose, 0, self._scenario.samples)
        return [(parts.scoring, _node_sizes(parts.nodes)) for parts in drawn if parts.scoring and parts.nodes]

    @functools.cached_property
    def _dense_audiences(self) -> list[tuple[Audience, Floats]]:
        """A few samples with many users each, since the dual is tighter only where users share nodes."""
        if self._scenario.samples == 1:
            return self._audiences
        needs = Needs(users_per_disc=_USERS_PER_DISC, with_faint_links=True)
        drawn = self._simulator.streams.each(needs, Purpose.CALIBRATE, 0, _SAMPLES)
        return [(parts.fitting, _node_sizes(parts.nodes)) for parts in drawn if parts.fitting and parts.nodes]


def _node_sizes(nodes: Nodes) -> Floats:
    return np.ones(len(nodes.present)) if nodes.traits is None else np.asarray(nodes.traits.size, float)


def _surely_above(samples: Floats) -> Estimate[float]:
    """A value that the true mean passes one time in 200, and the standard error. One sample is exact."""
    if len(samples) == 1:
        return Estimate(float(samples[0]), 0.0)
    se = float(np.std(samples, ddof=1)) / math.sqrt(len(samples))
    return Estimate(float(np.mean(samples) + special.stdtrit(len(samples) - 1, 0.995) * se), se)


def affordable_demand(
    simulator: Simulator, users: Users, node_size: Floats, slots: float, work: float, enough: int = _ENOUGH_STEPS
) -> tuple[ExactDemand, int]:
    """These users' demand for the items that fit the `slots`, in as many columns as leave the solver `enough` steps
    within the `work`, and how many steps that is."""
    requests = simulator.scenario.requests
    links = _links_of(users, node_size).merged() if requests.is_same_everywhere else _links_of(users, node_size)
    for levels in _LEVELS:
        demand = _demand_on(simulator.planner.bounding(slots, levels), requests, users, links, slots)
        (count, nodes), width = demand.hears.shape, max(1, demand.popularity.shape[1])
        steps = work / (width * (demand.hears.nnz / 4 + 2 * count + 8 * nodes))
        if steps >= (enough if requests.tastes is None else _ENOUGH_WITH_TASTES):
            break
    return demand, int(min(steps, _MOST_STEPS)) * ((count + nodes) * width <= _MOST_CELLS)


def _links_of(users: Users, node_size: Floats) -> ExactDemand:
    return ExactDemand.of(users, len(node_size))._replace(popularity=np.ones((1, 1)), node_size=node_size)


def _demand_on(columns: Columns, requests: Requests, users: Users, links: ExactDemand, slots: float) -> ExactDemand:
    popularity, sizes = np.asarray(requests.shares(columns, requests.weigh).of(users, np), float), columns.column_sizes
    if columns.member is not None:
        is_mixed = (popularity > 0) & (sizes > 0)
        with np.errstate(all="ignore"):
            low, high = (each * sizes / popularity for each in requests.density_range(columns, users))
        spread = np.where(is_mixed, np.minimum(low, 1), 1), np.where(is_mixed, np.clip(high, 1, 1e100), 1)
        return links._replace(popularity=popularity, sizes=sizes, spread=spread)
    # Items that every user wants alike for their size are one column to the relaxation. Only those agree in a random
    # sum over the users.
    wanted = np.flatnonzero(popularity.any(axis=0) & (sizes <= max(1, slots * np.asarray(links.node_size).max())))
    mixed = np.random.default_rng(0).random(len(popularity)) @ popularity
    kinds, kind = np.unique(density(mixed, sizes)[wanted], return_inverse=True)
    into = csr_array((np.ones(len(wanted)), (wanted, kind)), (len(sizes), len(kinds)))
    return links._replace(popularity=np.ascontiguousarray(popularity @ into), sizes=sizes @ into)


def dual_bound(demand: ExactDemand, slots: float, steps: int) -> Bound:
    """The dual for nodes of fixed sizes: tight at these `slots`, and true at any."""
    size, no_limits = np.asarray(demand.node_size), Constraints(np.zeros(demand.hears.shape[1], bool))
    price = (demand.counting_bound(1.1 * slots) - demand.counting_bound(0.9 * slots)) / 0.2
    dual = solve_dual(demand, no_limits, node_capacities(size, slots), math.inf, price, steps)
    return functools.cache(lambda slots: dual.at(node_capacities(size, slots), math.inf))


def solve_dual(
    demand: ExactDemand, constraints: Constraints, caches: Floats, total: float, price: float, steps: int
) -> "Dual":
    """The tightest dual found for sites of at most these `caches`, which together have at most the `total`.

    The `price` of storage is a guess at how fast the hit rate rises with its logarithm.
    """
    curve = _FindingCurve(demand)
    best = Dual(demand, constraints, curve, np.zeros((len(demand.weight), demand.popularity.shape[1])))
    if not (demand.hears.nnz and demand.popularity.any() and caches.any()):
        return best
    thetas = _thetas(demand, constraints, curve, caches, min(total, caches.sum()), max(price, 1e-3))
    values = [best.ceiling]
    for theta in itertools.islice(thetas, _STEPS_PER_CHECK - 1, max(steps, _STEPS_PER_CHECK), _STEPS_PER_CHECK):
        dual = Dual(demand, constraints, curve, theta)
        value = dual.at(caches, total)
        best = dual if value < values[-1] else best
        values.append(min(value, values[-1]))
        before = values[-1 - _STALLED_CHECKS :][0]
        if before - _CLOSE_ENOUGH < values[-1] < before < values[0]:
            break
    return best


class _FindingCurve:
    """The corners of each user's φ, with the slope that leads to each.

    For a given sum of chances, a user finds most if the strongest links make up that sum.
    """

    def __init__(self, demand: ExactDemand) -> None:
        hears, lengths = demand.hears, np.diff(demand.hears.indptr)
        self.covered = covered_shares(hears)[:, None]
        strongest = np.append(hears.data[np.lexsort((-hears.data, np.repeat(np.arange(len(lengths)), lengths)))], 0)
        # The sum of chances, the height and the slope of each corner.
        self._corners: list[tuple[Floats, Floats, Floats]] = []
        chances, found = np.zeros_like(self.covered), np.zeros_like(self.covered)
        for rank in range(0 if demand.is_deterministic else _EXACT_LINKS):
            chance = strongest[np.where(rank < lengths, hears.indptr[:-1] + rank, -1)][:, None]
            self._corners.append((chances + chance, found + (1 - found) * chance, 1 - found))
            chances, found, _ = self._corners[-1]
        rest = np.maximum(self.covered - found, 0)
        self._corners.append((chances + rest / np.maximum(1 - found, 1e-300), found + rest, 1 - found))

    def intercept(self, theta: Floats, scale: Floats | float = 1.0) -> Floats:
        """A(θ), for a φ that is `scale` times as high."""
        lines = (scale * height - theta * chances for chances, height, _ in self._corners)
        return functools.reduce(np.maximum, lines, np.zeros(theta.shape))

    def step(self, theta: NDArray, heard: NDArray, size: NDArray) -> NDArray:
        """The proximal step: θ rises where the user hears too few copies, and falls where it hears too many."""
        best = np.zeros_like(theta)
        for chances, _, slope in self._corners:
            moved = theta + size * (chances.astype(theta.dtype) - heard)
            np.maximum(best, np.minimum(moved, slope.astype(theta.dtype), out=moved), out=best)
        return best


class Dual:
    """The bound for one θ, in float64. `ceiling` is the hit rate if every site stores everything."""

    def __init__(self, demand: ExactDemand, constraints: Constraints, curve: _FindingCurve, theta: NDArray) -> None:
        theta = np.clip(np.nan_to_num(theta.astype(float)), 0, 1)
        requests, sizes = demand.weight[:, None] * demand.popularity, np.asarray(demand.sizes)
        if demand.spread is None:
            intercept = curve.intercept(theta)
        else:
            # In a column of several items, θ applies for each unit of size. The intercept is convex in an item's
            # density, so it is greatest if every item is at one extreme. A θ of 1 is raised to the densest item.
            low, high = demand.spread
            past = np.maximum(theta - low, 0) / np.maximum(1 - low, 1e-300)
            theta = theta + (high <= _NARROW_SPREAD) * past * (high - 1)
            dense = (1 - low) / np.maximum(high - low, 1e-300)
            intercept = dense * curve.intercept(theta, high) + (1 - dense) * curve.intercept(theta, low)
        self._constant, self.ceiling = float(np.sum(requests * intercept)), float(np.sum(requests * curve.covered))
        self._constraints = constraints
        self._rounded_up = _ROUNDED_UP if demand.is_deterministic else _ROUNDED_CHANCES
        gains = demand.hears.T @ (requests * theta)
        self._free = gains[:, sizes == 0].sum(axis=1)
        per_unit = gains[:, sizes > 0] / sizes[sizes > 0]
        order = np.argsort(-per_unit, axis=1)
        self._density, self._sizes = np.take_along_axis(per_unit, order, axis=1), sizes[sizes > 0][order]

    def at(self, caches: Floats, total: float) -> float:
        """The bound for sites of at most these `caches`. Every multiplier on the `total` gives one, and bisection
        finds the least."""
        before = np.cumsum(self._sizes, axis=1) - self._sizes
        fitting = np.clip(caches[:, None] - before, 0, self._sizes)

        def with_multiplier(multiplier: float) -> tuple[float, float]:
            """The most that the sites gain beyond what their storage costs, and the storage that they use."""
            taken = fitting * (self._density > multiplier)
            used = taken.sum(axis=1)
            surplus = self._free + np.einsum("sc,sc->s", taken, self._density) - multiplier * used
            sites = self._constraints.best_sites(surplus, total)
            return float(surplus[sites].sum()), float(used[sites].sum())

        best, used = with_multiplier(0.0)
        high = float(self._density.max(initial=0))
        low = 1e-20 * high
        while used > total and high > low * (1 + 1e-7):
            middle = math.sqrt(low) * math.sqrt(high)
            surplus, needed = with_multiplier(middle)
            best = min(best, surplus + middle * total)
            low, high = (middle, high) if needed > total else (low, middle)
        return self._rounded_up * min(self.ceiling, self._constant + best)


def _thetas(
    demand: ExactDemand, constraints: Constraints, curve: _FindingCurve, caches: Floats, total: float, guess: float
) -> Iterator[NDArray]:
    """θ after each step of the primal-dual method. Each site stores a share of each column, and is open to a degree.

    The limits on the total, on each site's size and on the number of sites are kept by projection. That a site stores
    no more of a column than it is open has dual variables. Sizes are counted as shares of the total.
    """
    constraints = constraints._replace(max_sites=min(constraints.max_sites, total // constraints.step))
    is_candidate, limits_sites = constraints.is_candidate, constraints.limits_sites
    hears, links = demand.hears.astype(np.float32), demand.hears.sum(axis=1)[:, None]
    sizes, largest = (np.asarray(demand.sizes) / total).astype(np.float32), caches / total
    requests = (demand.weight[:, None] * demand.popularity).astype(np.float32)
    mean_gains = demand.hears @ (hears.T @ requests) / np.maximum(links, 1e-300)
    theta = np.clip(guess * sizes / np.maximum(mean_gains, 1e-300), 1e-6, 1).astype(np.float32)
    # The primal steps are as long as convergence allows.
    dual_step = (_DUAL_STEP * np.sqrt(np.maximum(links, 4))).astype(np.float32) * theta
    curvature = hears.T @ (dual_step * requests * links)
    curvature = np.maximum(curvature, 1e-9 * curvature.max(axis=0) + 1e-20).astype(np.float32)
    rate, open_step = 1 / (curvature * (1 + 2 * _OPENING_SHARE * limits_sites)), _OPENING_SHARE * curvature
    slope, open_rate = sizes * rate, 0.5 / open_step.sum(axis=1, dtype=float)
    (share, open_dual, tried), is_open = np.zeros((3, *curvature.shape), np.float32), np.zeros(len(caches))
    of_space, of_storage, of_site, of_candidate = (_Multiplier(guess, count) for count in (len(caches), 1, 1, 1))

    def shares(price: Floats, least: Floats | float = 0) -> Floats:
        # In place, since the bisections spend most of the solver's time here.
        np.multiply(np.maximum(price, least)[:, None].astype(np.float32), slope, out=tried)
        return np.clip(np.subtract(wanted, tried, out=tried), np.float32(0), np.float32(1), out=tried)

    def space_used(price: Floats, least: Floats | float = 0) -> Floats:
        return np.einsum("sc,c->s", shares(price, least), sizes)

    def opened(price: Floats, least: Floats | float = 0) -> Floats:
        return np.clip(wanted_open - np.maximum(price, least) * open_rate, 0, 1)

    # Each site pays the price at which the total is kept, or more if that would overfill it. Candidates do likewise.
    price = least = np.zeros(1)
    while True:
        wanted = share + rate * (hears.T @ (requests * theta) - open_dual)
        if largest.min() < 1:
            least = of_space.update(lambda price: space_used(price) > largest)
        if largest.sum() > 1 + 1e-9:
            price = of_storage.update(lambda price, least=least: space_used(price, least).sum() > 1)
        before, share = share, shares(price, least).copy()
        ahead = 2 * share - before
        theta = curve.step(theta, hears @ ahead, dual_step)
        if limits_sites:
            was_open, wanted_open = is_open, is_open + open_rate * open_dual.sum(axis=1)
            new = is_candidate * of_candidate.update(lambda fee: opened(fee) @ is_candidate > constraints.max_new)
            is_open = opened(of_site.update(lambda fee, new=new: opened(fee, new).sum() > constraints.max_sites), new)
            beyond = ahead - (2 * is_open - was_open)[:, None].astype(np.float32)
            open_dual = np.maximum(open_dual + open_step * beyond, 0)
        yield theta


class _Multiplier:
    """So many least prices at which a limit is kept. They change little from step to step, so a few bisections
    around the last ones find them."""

    def __init__(self, guess: float, count: int) -> None:
        self._logarithm, self._width = np.full(count, math.log(guess)), np.full(count, 8.0)

    def update(self, is_too_low: Callable[..., NDArray[np.bool_] | np.bool_]) -> Floats:
        logarithm = self._logarithm
        for halvings in range(1, _BISECTIONS + 1):
            logarithm = logarithm + np.where(is_too_low(np.exp(logarithm)), 1, -1) * self._width / 2**halvings
        logarithm = np.clip(logarithm, -30, 20)
        self._width = np.clip(np.maximum(0.7 * self._width, 4 * np.abs(logarithm - self._logarithm)), 1e-4, 8)
        self._logarithm = logarithm
        return np.exp(logarithm)
