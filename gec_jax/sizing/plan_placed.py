"""Plans for caches that are filled ahead."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.core.network import Users
from gec_jax.model.grouping import Columns, grouped
from gec_jax.model.traffic import Requests
from gec_jax.settings.running import Progress
from gec_jax.sizing.limit import upper_bound
from gec_jax.sizing.plan import Constraints
from gec_jax.sizing.plan_moves import Allocation, Covers, anneal, consolidate, finish, perturb
from gec_jax.sizing.score import ExactDemand
from gec_jax.sizing.solver import least_budget

Floats = NDArray[np.float64]
_BISECTIONS = 40
# One visit to a site costs about as much as this many array elements.
_VISIT = 6000
_FEWEST_ROUNDS = 3
# Up to this many items are placed one by one, if a round of that costs no more than this.
_FEW_ITEMS = 4096
_SMALL_ROUND = 2e7
_GRADED_BUNDLES = 64
_EVEN_BUNDLES = 32
_MOST_EVEN_BUNDLES = 128
_MOST_ASKED_BUNDLES = 4096
_BUNDLES_PER_CACHE = (4, 32)
# Bundles are made finer until they cost no more than this in hit rate.
_MOST_BUNDLING_LOSS = 0.0015
_LEVELS = 48
# The search leaves out links with a smaller chance. Scoring and the bound do not.
_FAINT = 1e-3
# The search for the least total stops at this relative width: first roughly, and then from a thorough plan.
_ROUGH = 0.04
_FINE = 1e-3
# The same for equal sizes.
_EQUAL = 8e-3
# Columns are made for totals up to this many times the one that is planned, so that a plan can still grow.
_HEADROOM = 1.5
_SPARE_ITEMS = 3


class RankedItems:
    """The items that are requested and take storage, by falling utility for their size."""

    def __init__(self, utility: Floats, sizes: Floats | None) -> None:
        self.sizes = np.ones(len(utility)) if sizes is None else sizes
        self.free = np.flatnonzero((self.sizes == 0) & (utility > 0))
        self.utility = utility
        wanted = np.flatnonzero((self.sizes > 0) & (utility > 0))
        self._order = wanted[np.argsort(-utility[wanted] / self.sizes[wanted], kind="stable")]

    def fitting(self, largest: float) -> NDArray[np.intp]:
        """Those that fit a cache of this size, in order."""
        return self._order[self.sizes[self._order] <= largest]

    def first(self, largest: float, storage: float) -> NDArray[np.intp]:
        """The best of those that fit, until they fill this much storage."""
        items = self.fitting(largest)
        return items[: 1 + np.searchsorted(np.cumsum(self.sizes[items]), storage)]

    def columns(self, items: NDArray[np.intp], starts: NDArray[np.intp]) -> Columns:
        """A column for each run of the `items` that begins at one of the `starts`."""
        member = np.full(len(self.sizes), len(starts), np.int32)
        member[items] = np.searchsorted(starts, np.arange(len(items)), side="right") - 1
        return grouped(member, len(starts), self.sizes)

    def bundle_starts(self, items: NDArray[np.intp], size: float, graded: int, most: int) -> NDArray[np.intp]:
        """Bundles of at most this size, or of one item. After twice the `most` of them, one bundle takes the rest.

        The first are split into about `graded` more, which grow from single items, because the most popular items
        differ most in how many copies they deserve.
        """
        ends, starts = np.cumsum(self.sizes[items]), [0]
        while starts[-1] < len(items) and len(starts) <= 2 * most:
            filled = ends[starts[-1] - 1] if starts[-1] else 0
            starts.append(max(starts[-1] + 1, int(np.searchsorted(ends, filled + size, side="right"))))
        starts += [len(items)] * (starts[-1] < len(items))
        head = starts[min(len(starts) - 1, max(1, graded // 4))]
        return np.union1d(starts[:-1], _growing(head, graded)).astype(np.intp)

    def bundling_loss(self, items: NDArray[np.intp], starts: NDArray[np.intp], gains: Floats, total: float) -> float:
        """How much less these bundles serve than their items, if an item's copies in turn cover the falling `gains`."""
        utility, sizes = self.utility[items], self.sizes[items]
        bundles = np.add.reduceat(utility, starts), np.add.reduceat(sizes, starts)
        return _best_fractional(utility, sizes, gains, total) - _best_fractional(*bundles, gains, total)

    def levels(self, largest: float, storage: float, count: int) -> tuple[Floats, Floats]:
        """The utility and the size of about `count` columns on which the best plan does no worse than on the items.

        Each item is split between the two levels around its own utility per size, keeping its size and its utility.
        A plan may then treat both parts as it treats the item, so a bound for the levels holds for the items. Levels
        are dense among the items that fill the `storage`, and the last level has utility 0.
        """
        items = self.fitting(largest)
        sizes = self.sizes[items]
        density = self.utility[items] / sizes
        ends = np.cumsum(sizes)
        head = min(len(items), 1 + int(np.searchsorted(ends, storage)))
        ranks = np.arange(head)
        if head > count:
            even = np.searchsorted(ends, np.linspace(0, ends[head - 1], count // 4))
            ranks = np.union1d(_growing(head, count - count // 4), np.minimum(even, head - 1))
        levels = np.unique(np.append(density[ranks], 0))
        upper = np.searchsorted(levels, density)
        part = (density - levels[upper - 1]) / (levels[upper] - levels[upper - 1])
        mass = np.zeros(len(levels))
        np.add.at(mass, upper, sizes * part)
        np.add.at(mass, upper - 1, sizes * (1 - part))
        utility, mass = (levels * mass)[1:], mass[1:]
        if len(self.free):
            return np.append(utility, self.utility[self.free].sum()), np.append(mass, 0)
        return utility, mass


def bundle_size(wanted: float, unit: float) -> float:
    """About the wanted size, but a divisor or a multiple of the unit in which sizes come, so that caches fill up."""
    if wanted >= unit:
        return wanted // unit * unit
    parts = np.arange(math.ceil(unit / wanted), 2 * math.ceil(unit / wanted))[:64]
    sizes = np.maximum(unit // parts, 1)
    return float(sizes[np.argmax(unit % sizes <= max(0.002 * unit, (unit % sizes).min()))])


def _best_fractional(utility: Floats, sizes: Floats, gains: Floats, total: float) -> float:
    """The most that copies within a total serve, if they may be cut. Items come by falling utility for their size."""
    falling = -utility / sizes
    served, used = (np.append(0, np.cumsum(values)) for values in (utility, sizes))
    low, high = -falling[-1] * gains[-1] / 2, -falling[0] * gains[0]
    for _ in range(_BISECTIONS):
        # Every copy that serves more than this price for its size is taken.
        price = math.sqrt(low) * math.sqrt(high)
        taken = np.searchsorted(falling, -price / gains)
        spare = total - used[taken].sum()
        low, high = (low, price) if spare >= 0 else (price, high)
    return float(min(gains @ served[taken] + price * spare, gains.sum() * served[-1]))


def _growing(stop: int, count: int) -> NDArray[np.intp]:
    """About `count` ranks under `stop`: every one at first, and then in geometric steps."""
    if stop <= count:
        return np.arange(stop)
    singles = next(first for first in range(1, count + 1) if first * (1 + math.log(stop / first)) >= count)
    steps = np.geomspace(singles, stop, max(2, count - singles + 1))[:-1]
    return np.union1d(np.arange(singles), steps.astype(np.intp))


class Effort(NamedTuple):
    """How hard to work. `work` counts array elements visited, so that the same seed gives the same plan anywhere."""

    work: float
    rounds: int
    perturbations: int
    bound_steps: int
    consolidates: bool


THOROUGH = Effort(work=2e9, rounds=400, perturbations=200, bound_steps=1500, consolidates=True)
QUICK = Effort(work=1.5e8, rounds=24, perturbations=15, bound_steps=200, consolidates=False)


@dataclass(frozen=True, eq=False)
class SitePlan:
    """Each site's size, and which of the `columns` it stores."""

    columns: Columns
    stored: NDArray[np.bool_]
    sizes: NDArray[np.float64]

    @property
    def total(self) -> int:
        return int(self.sizes.sum())


class Demand:
    """Some users of so many sites, and what they request."""

    def __init__(self, requests: Requests, users: Users, sites: int, least_chance: float = 0.0) -> None:
        self.requests = requests
        self.users = users
        self.items = RankedItems(requests.popularity, requests.catalogue.sizes)
        self.has_tastes = not requests.is_same_everywhere
        links = ExactDemand.of(users, sites)._replace(popularity=np.ones((1, 1)))
        links.hears.data[links.hears.data < least_chance * links.hears.data.max(initial=0)] = 0
        links.hears.eliminate_zeros()
        self.links = links if self.has_tastes else links.merged()

    def on(self, columns: Columns) -> ExactDemand:
        popularity = self.requests.shares(columns, self.requests.weigh).of(self.users, np)
        return self.links._replace(popularity=np.asarray(popularity, float), sizes=columns.sizes)

    def standard_error(self, columns: Columns, stored: NDArray[np.bool_]) -> float:
        """That of a placement's hit rate, if the users were drawn independently. Even samples do better."""
        popularity = self.requests.shares(columns, self.requests.weigh).of(self.users, np)
        demand = ExactDemand.of(self.users, len(stored))._replace(popularity=np.asarray(popularity, float))
        user_hit = demand.user_hit(stored)
        return float(np.linalg.norm(demand.weight * (user_hit - demand.weight @ user_hit)))

    def round_cost(self, columns: int) -> float:
        """The work of visiting every site once."""
        passes = 1 + self.has_tastes + 2 * (not self.links.is_deterministic)
        return self.links.hears.shape[1] * (_VISIT + 4 * columns) + passes * self.links.hears.nnz * columns

    def is_small(self, items: int) -> bool:
        """Whether so many items can be placed one by one."""
        return items <= _GRADED_BUNDLES or (items <= _FEW_ITEMS and self.round_cost(items) <= _SMALL_ROUND)

    @functools.cached_property
    def most_heard(self) -> int:
        return int(max(1, np.diff(self.links.hears.indptr).max()))


class _Solution(NamedTuple):
    columns: Columns
    plan: Allocation
    total: float


class StoragePlanner:
    """Plans are fitted to `users` who make the `requests`. Totals are in items or bytes."""

    def __init__(
        self,
        requests: Requests,
        users: Users,
        constraints: Constraints,
        bundles: int | Literal["none"] | None,
        seed: int,
        progress: Progress,
    ) -> None:
        self._demand = Demand(requests, users, len(constraints.is_candidate), _FAINT)
        self._constraints = constraints
        self._bundles = bundles
        is_grouped = not self._demand.is_small(len(requests.popularity)) if bundles is None else bundles != "none"
        self._local = None
        if requests.tastes is not None and is_grouped:
            self._local = requests.local_bundler(self._demand.links.hears, None if bundles == "none" else bundles)
        self._seed = seed
        self._greedy = Covers.greedy(self._demand.links, constraints)
        self._progress = progress
        items = self._demand.items
        everything = items.sizes[items.fitting(constraints.round_down(constraints.max_size))].sum()
        self.largest_size = constraints.largest_size(float(constraints.round_up(everything)))
        self.largest_total = self.largest_size * constraints.most_sites
        # How many quick plans are worth making beside a thorough one.
        self.affordable_plans = int(QUICK.work / self._demand.round_cost(_GRADED_BUNDLES + _EVEN_BUNDLES))

    def best(self, total: float, effort: Effort = THOROUGH, label: str = "plan") -> SitePlan:
        """The best plan that the search finds within this total."""
        return self._resized(self._solve(total, effort, label), total)

    def everything(self) -> SitePlan:
        """Every known item at every site, whatever the limits. No plan does better."""
        items = self._demand.items
        wanted = np.append(items.free, items.fitting(math.inf))
        columns, sites = items.columns(wanted, np.zeros(1, np.intp)), len(self._constraints.is_candidate)
        return SitePlan(columns, np.ones((sites, 1), bool), np.full(sites, items.sizes[wanted].sum()))

    def least(self, target: float, score: Callable[[SitePlan], float]) -> SitePlan:
        """The smallest plan found whose `score` reaches the target, or else the best plan of any total."""
        step, most = self._constraints.step, self.largest_total
        items = self._demand.items
        ranked = items.fitting(self.largest_size)
        needed = np.searchsorted(np.cumsum(items.utility[ranked]), target)
        start = items.sizes[ranked[: 1 + needed]].sum() * max(1, self._constraints.most_sites / 8)
        found = _least_total(lambda total: self.best(total, QUICK, "totals"), score, target, start, most, step, _ROUGH)
        total = most if found is None else max(step, found.total)
        for _ in range(2):
            resized = functools.partial(self._resized, self._solve(total, THOROUGH, "plan"))
            plan = _least_total(resized, score, target, total, min(most, _HEADROOM * total), step, _FINE)
            if plan is None:
                return found or self.best(most)
            found = plan if found is None or plan.total <= found.total else found
            if plan.total > (1 - 2 * _ROUGH) * total:
                break
            total = max(step, plan.total)
        assert found is not None
        return found

    def equal(self, size: float, sites: NDArray[np.bool_]) -> SitePlan:
        """These sites with one size, each in turn storing what adds most, as the policy `best-response` does."""
        sizes = np.where(sites, float(size), 0.0)
        if self._local is None:
            columns = self._columns(size, self._useful_storage(sizes.sum(), size), size, size)[1]
        else:
            columns = self._local.columns(sizes, are_fixed=True)
        if columns.count == 0:
            return self._with_free_items(columns, np.zeros((len(sizes), 0), bool), sizes)
        plan = Allocation(self._demand.on(columns), Constraints(self._constraints.is_candidate))
        rounds = np.clip(QUICK.work // self._demand.round_cost(columns.count), _FEWEST_ROUNDS, QUICK.rounds)
        random = np.random.default_rng(self._seed)
        if rounds == QUICK.rounds:
            # A random start ends a little better than an empty one, but takes more rounds.
            density = plan.demand.popularity.mean(axis=0) / plan.sizes
            for site in np.flatnonzero(sites).tolist():
                plan.store(site, plan.fill(density / random.exponential(size=len(density)), size))
        plan.settle(sizes, int(rounds), random)
        return self._with_free_items(columns, plan.stored, sizes)

    def least_equal(
        self, target: float, score: Callable[[SitePlan], float], sites: NDArray[np.bool_], start: float
    ) -> SitePlan | None:
        """The smallest equal caches at these sites whose `score` reaches the target, in any steps."""
        count = int(sites.sum())
        if target <= 0:
            return self.equal(0, sites)

        def plan_for(total: float) -> SitePlan:
            self._progress("equal sizes", 0, 1)
            return self.equal(total // count, sites)

        return _least_total(plan_for, score, target, start, self.largest_size * count, count, _EQUAL)

    def _solve(self, total: float, effort: Effort, label: str) -> _Solution | None:
        constraints, demand = self._constraints, self._demand
        total = constraints.round_down(min(total, self.largest_total))
        largest = constraints.largest_size(total)
        if self._local is None:
            storage = min(_HEADROOM * total, self._useful_storage(total, largest))
            unit = constraints.step if constraints.step > 1 else largest
            coarse, fine = self._columns(largest, storage, unit, total / max(1, constraints.most_sites))
        else:  # Any site may be among the few that get a cache.
            guess = self._local.shared_out(total * self._local.sites / max(1, constraints.most_sites), largest)
            caches, must_fill = constraints.round_up(guess + 1e-9), constraints.step > 1 or guess.max() >= largest / 2
            coarse = fine = self._local.columns(caches, are_fixed=False, must_fill=bool(must_fill))
        if fine.count == 0 or demand.links.hears.nnz == 0:
            return None
        rounds = int(np.clip(effort.work // demand.round_cost(coarse.count), _FEWEST_ROUNDS, effort.rounds))
        random = np.random.default_rng(self._seed)
        plan, covers = anneal(
            demand.on(coarse),
            constraints,
            self._greedy,
            total,
            rounds,
            random,
            lambda done: self._progress(label, done, rounds),
        )
        if fine is not coarse:
            assert fine.member is not None and coarse.member is not None
            parent = np.zeros(fine.count + 1, np.intp)
            parent[fine.member] = coarse.member
            plan = Allocation(demand.on(fine), constraints, plan.stored[:, parent[:-1]])
        plan = finish(plan, covers, total, random)
        plan = self._perturbed(plan, total, effort)
        if effort.consolidates:
            plan = consolidate(plan, total, int(effort.work / 8 / demand.round_cost(fine.count)))
        return _Solution(fine, plan, total)

    def _resized(self, solution: _Solution | None, total: float) -> SitePlan:
        sites = len(self._constraints.is_candidate)
        if solution is None:
            nothing = self._demand.items.columns(np.zeros(0, np.intp), np.zeros(0, np.intp))
            return SitePlan(nothing, np.zeros((sites, 0), bool), np.zeros(sites))
        columns, plan, planned = solution
        if self._constraints.round_down(min(total, self.largest_total)) != planned:
            plan = plan.copy()
            plan.resize(total, plan.used > 0)
            plan = self._perturbed(finish(plan, None, total, np.random.default_rng(self._seed)), total, QUICK)
        return self._with_free_items(columns, plan.stored, plan.site_sizes)

    def _perturbed(self, plan: Allocation, total: float, effort: Effort) -> Allocation:
        # One try visits every site several times, and a large plan would gain little from a few tries.
        tries = min(effort.perturbations, int(effort.work / 32 / self._demand.round_cost(len(plan.sizes))))
        return perturb(plan, total, tries, np.random.default_rng(self._seed))

    def _useful_storage(self, total: float, largest: float) -> float:
        """How much of the catalogue a plan may want: a few times what a greedy plan without limits stores.

        No user finds more than the caches in range hold.
        """
        ranked = self._demand.items
        items, findable = ranked.fitting(largest), largest * self._demand.most_heard
        if len(items) <= _GRADED_BUNDLES:
            return findable
        columns = ranked.columns(items, ranked.bundle_starts(items, math.inf, _GRADED_BUNDLES, 1))
        assert columns.sizes is not None
        # Among equally popular items, rounding must not put a later and larger column first.
        utility = columns.total(ranked.utility) * (1 - 1e-9 * np.arange(columns.count))
        stored = self._greedy.assign(utility, columns.sizes, total)[0]
        wanted = float(columns.sizes[: 1 + np.count_nonzero(stored.any(axis=0))].sum())
        return min(findable, _SPARE_ITEMS * wanted)

    def _columns(self, largest: float, storage: float, unit: float, mean_size: float) -> tuple[Columns, Columns]:
        """Coarse columns to anneal and fine ones to finish with, for caches up to the `largest` in steps of a `unit`.

        Of a large catalogue, they cover the best items up to this much `storage`.
        """
        demand, ranked = self._demand, self._demand.items
        items = ranked.fitting(largest)
        if not demand.is_small(len(items)) and self._bundles != "none":
            items = ranked.first(largest, storage)
        by_item = self._bundles == "none" or (self._bundles is None and demand.is_small(len(items)))
        if by_item and (cells := len(items) * max(demand.links.hears.shape)) > limits.MAX_NODE_ITEMS / 4:
            raise InputError(
                f"--bundles none would track {cells:,} pairs of an item and a site or user, and the limit for a plan "
                f"is {limits.MAX_NODE_ITEMS // 4:,}. Leave it out, or lower --items."
            )
        if not len(items) or (by_item and (demand.has_tastes or len(items) <= _GRADED_BUNDLES)):
            singly = ranked.columns(items, np.arange(len(items)))
            return singly, singly
        span = min(storage, ranked.sizes[items].sum())
        # A small network can afford more bundles, and users with different tastes need more.
        affordable = 1 if by_item else int(_SMALL_ROUND / 20 / demand.round_cost(_GRADED_BUNDLES + _EVEN_BUNDLES))
        finer = int(np.clip(affordable, 4 if demand.has_tastes else 1, 12))
        if isinstance(self._bundles, int):
            wanted, most = max(mean_size / self._bundles, span / _MOST_ASKED_BUNDLES), _MOST_ASKED_BUNDLES
        else:
            fewest, many = _BUNDLES_PER_CACHE
            most = finer * _MOST_EVEN_BUNDLES
            wanted = min(span / (finer * _EVEN_BUNDLES), max(largest / many, span / most), largest / fewest)
        size = bundle_size(max(1, wanted), unit)
        if not by_item:
            items = items[: 1 + np.searchsorted(np.cumsum(ranked.sizes[items]), size * most)]
        graded = min(finer, 4) * _GRADED_BUNDLES
        starts = ranked.bundle_starts(items, size, graded, most)
        gains, total = self._greedy.gains, mean_size * self._constraints.most_sites
        is_checked = self._bundles is None and not by_item and len(gains) > 0
        while is_checked and ranked.bundling_loss(items, starts, gains, total) > _MOST_BUNDLING_LOSS:
            size, graded, most = bundle_size(max(1, size / 2), unit), 2 * graded, 2 * most
            starts = ranked.bundle_starts(items, size, graded, most)
        coarse = ranked.columns(items, starts)
        return coarse, ranked.columns(items, np.arange(len(items))) if by_item else coarse

    def _with_free_items(self, columns: Columns, stored: NDArray[np.bool_], sizes: NDArray[np.float64]) -> SitePlan:
        """Items of size 0 go to every site that has a cache."""
        items = self._demand.items
        if not len(items.free):
            return SitePlan(columns, stored, sizes)
        assert columns.member is not None
        member = np.where(columns.member == columns.count, columns.count + 1, columns.member).astype(np.int32)
        member[items.free] = columns.count
        return SitePlan(grouped(member, columns.count + 1, items.sizes), np.column_stack([stored, sizes > 0]), sizes)


def certify(
    demand: Demand, constraints: Constraints, total: float, reached: float, effort: Effort = THOROUGH
) -> Callable[[float], float]:
    """For each total up to this one, a hit rate that no plan beats on this demand."""
    largest, ranked = constraints.largest_size(total), demand.items
    if demand.has_tastes:
        relaxed = _with_tastes(demand, largest)
    else:
        utility, sizes = ranked.levels(largest, 2 * min(total, largest * demand.most_heard), _LEVELS)
        relaxed = demand.links._replace(popularity=utility[None, :], sizes=sizes)
    cost = relaxed.popularity.shape[1] * _bound_step_cost(demand) + 1
    return upper_bound(relaxed, constraints, total, reached, int(np.clip(effort.work / cost, 25, effort.bound_steps)))


def _bound_step_cost(demand: Demand) -> float:
    """The work of one step of the bound's solver, for each column."""
    users, sites = demand.links.hears.shape
    return demand.links.hears.nnz / 4 + 2 * users + 8 * sites


def _with_tastes(demand: Demand, largest: float) -> ExactDemand:
    """Columns in which every item counts, for each user, as much for its size as the best item of its column."""
    ranked = demand.items
    items = np.append(ranked.free, ranked.fitting(largest))
    count = max(_LEVELS, int(_SMALL_ROUND / 10 / _bound_step_cost(demand)))
    # An item of size 0 has no density to lend to others, so it stays alone.
    alone = np.arange(min(len(ranked.free) + 1, len(items)))
    starts = np.union1d(ranked.bundle_starts(items, math.inf, count, 1), alone)
    columns = ranked.columns(items, starts.astype(np.intp))
    exact = demand.on(columns)
    if columns.count == len(items):
        return exact
    with np.errstate(invalid="ignore"):
        highest = demand.requests.density_range(columns, demand.users)[1] * np.asarray(columns.sizes)
    return exact._replace(popularity=np.where(np.diff(starts, append=len(items)) > 1, highest, exact.popularity))


def _least_total(
    plan_for: Callable[[float], SitePlan],
    score: Callable[[SitePlan], float],
    target: float,
    start: float,
    most: float,
    step: float,
    width: float,
) -> SitePlan | None:
    """The smallest plan that reaches the target among totals in these steps, to within this relative width."""
    reaching: list[SitePlan] = []

    def hit_at(steps: float) -> float:
        plan = plan_for(steps * step)
        hit = score(plan)
        if hit >= target:
            reaching[:] = [min([*reaching, plan], key=lambda each: each.total)]
        return hit

    if most >= step:
        least_budget(hit_at, target, start=start / step, most=most // step, slack=None, elasticity=0.25, narrow=width)
    return reaching[0] if reaching else None
