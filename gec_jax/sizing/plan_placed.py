"""Plans for caches that are filled ahead, and the bound on all such plans."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.core.network import Users
from gec_jax.engine.estimates import Estimate
from gec_jax.engine.scenario import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.grouping import Columns, grouped, level_of_items
from gec_jax.model.places import Floats
from gec_jax.sizing.limit import WORK, affordable_demand, solve_dual
from gec_jax.sizing.plan import HEADROOM, Constraints, Resizing, SitePlan, StoragePlanner
from gec_jax.sizing.plan_moves import Allocation, Covers, LoadedAllocation, anneal, consolidate, perturb
from gec_jax.sizing.score import ExactDemand, Scorer, links_by_distance

Items = NDArray[np.intp]

# How hard a quick search and a thorough one work. Work counts array elements visited, so that the same seed gives the
# same plan anywhere.
_WORK, _ROUNDS, _PERTURBATIONS, _FEWEST_ROUNDS = (1.5e8, 2e9), (24, 400), (15, 200), 3
# One visit to a site costs about as much as this many array elements.
_VISIT = 6000
# Up to this many items are placed one by one, if a round of that costs no more than this.
_FEW_ITEMS, _SMALL_ROUND = 4096, 2e7
# Other items are cut into bundles of one size, and those again where one of so many levels of popularity ends.
_LEVELS, _EVEN_BUNDLES, _MOST_EVEN_BUNDLES, _MOST_ASKED_BUNDLES = 64, 32, 128, 4096
# The fewest bundles that the largest cache holds, and the most that it needs.
_PER_CACHE = (4, 32)
# A plan may want this many times the items that a greedy plan without limits stores.
_SPARE_ITEMS = 3
# The search leaves out links with a smaller chance. Scoring and the bound do not.
_FAINT = 1e-3
# Where users are sampled, a plan is fitted to a sample with about this many links, within these users for each disc.
_SAMPLED_LINKS, _USERS_PER_DISC = 400_000, (16, 1024)
# The bound's solver should have so many steps, or the second number to choose sites for a thorough plan.
_BOUND_STEPS = (100, 1000)
# A sample's bound is raised by this many standard errors, so that it falls short about one time in 200.
_SAFETY = 2.6


def sample_users(simulator: Simulator, links: float = _SAMPLED_LINKS) -> Users:
    """Users to fit a plan to: the listed ones, or else a sample with about so many `links`."""
    per_disc = int(np.clip(links / (simulator.scenario.nodes * simulator.scenario.cutoff**2), *_USERS_PER_DISC))
    needs = Needs(users_per_disc=per_disc, with_faint_links=True)
    audience = next(iter(simulator.streams.each(needs, Purpose.TUNE, 0, 1))).fitting
    assert audience is not None
    return audience.users


class PlacedPlan(SitePlan):
    """Which of the `columns` each site has `stored`. It is scored when that is first asked for."""

    def __init__(self, scorer: Scorer, columns: Columns, stored: NDArray[np.bool_], sizes: Floats, fit: float) -> None:
        self.scorer, self.columns, self.stored, self.sizes, self.fit = scorer, columns, stored, sizes, fit

    @functools.cached_property
    def hit(self) -> Estimate[float]:  # type: ignore[override]
        return self.scorer.hit(self.columns, self.stored)

    @functools.cached_property
    def served(self) -> Floats:  # type: ignore[override]
        return self.scorer.served(self.columns, self.stored)

    @functools.cached_property
    def parts(self) -> tuple[float, float]:  # type: ignore[override]
        """The periods of a log, or the samples of users, are dealt out as ABBA BAAB, so that a trend favours neither
        part. A single one is both."""
        hits = self.scorer.part_hits(self.columns, self.stored)
        is_second = np.array([number.bit_count() % 2 for number in range(len(hits))], bool)
        return (hits[~is_second].mean(), hits[is_second].mean()) if len(hits) > 1 else (self.hit.value,) * 2


class PlacedPlanner(StoragePlanner):
    """Plans are fitted to the simulator's requests. They are scored, and bounded, on those of its `Scorer`."""

    def __init__(self, simulator: Simulator, constraints: Constraints, today: Floats) -> None:
        self._scorer, self._bundles = Scorer(simulator), simulator.bundles
        self._requests = requests = simulator.scenario.requests
        self._limits_load = constraints.max_load < 1
        sampled_links = _SAMPLED_LINKS / (8 if self._limits_load else 1)
        self._scored_users = self._scorer.exact_users or sample_users(simulator.scored, sampled_links)
        # The places of a log's first part are not those of its later part.
        self._users = self._scored_users if requests.tastes is None else sample_users(simulator)
        links = ExactDemand.of(self._users, len(today))._replace(popularity=np.ones((1, 1)))
        links.hears.data[links.hears.data < _FAINT * links.hears.data.max(initial=0)] = 0
        links.hears.eliminate_zeros()
        self._links = links.merged() if requests.is_same_everywhere and not self._limits_load else links
        self._covering = constraints.covering_order(self._links.hears, self._links.weight)

        self._sizes = sizes = requests.catalogue.item_sizes
        self._density = requests.popularity / np.where(sizes > 0, sizes, np.inf)
        self._ranked = np.argsort(-self._density, kind="stable")[: np.count_nonzero(self._density)]
        self._free_items = np.flatnonzero((sizes == 0) & (requests.popularity > 0))
        self._local = None
        if requests.tastes is not None and not self._goes_by_item(len(sizes)):
            self._local = requests.local_bundler(self._links.hears, None if self._bundles == "none" else self._bundles)
        ample = sizes[self._fitting(constraints.largest_size(math.inf))].sum()
        super().__init__(simulator, constraints, today, ample, ExactDemand.of(self._scored_users, len(today)))
        self.precision, self.is_large = 1e-3, 3 * self._round_cost(_LEVELS + _EVEN_BUNDLES) > _WORK[0]
        self.can_confirm = bool(self._scorer.requests.periods) or self._scorer.exact_users is None

    def ceiling(self) -> float:
        """That of every known item at every site."""
        columns, everywhere = self._columns_of(self._ranked, np.zeros(1, np.intp)), np.ones(len(self._today))
        return self._plan(columns, everywhere[:, None] > 0, everywhere, 1.0).hit.value

    def with_sizes(self, sizes: Floats) -> PlacedPlan:
        """Each site in turn stores what adds most, as the policy `best-response` does."""
        largest, random = sizes.max(), np.random.default_rng(self.simulator.seed)
        if self._local is None:
            smallest = sizes.min(where=sizes > 0, initial=largest)
            columns = self._columns(largest, self._useful_storage(sizes.sum(), largest), smallest, smallest)[1]
        else:
            columns = self._local.columns(sizes, are_fixed=True)
        plan = Allocation(self._demand_on(columns), Constraints(self.constraints.is_candidate))
        rounds = self._rounds(columns, is_thorough=False) * (columns.count > 0)
        # A random start ends a little better than an empty one, but takes more rounds.
        for site in np.flatnonzero(sizes * (rounds == _ROUNDS[0])).tolist():
            chances = plan.demand.popularity.mean(axis=0) / plan.sizes / random.exponential(size=columns.count)
            plan.store(site, plan.fill(chances, [sizes[site]])[0])
        plan.settle(sizes, rounds, random)
        return self._plan(columns, plan.stored, sizes, plan.hit_rate())

    def plans_around(self, total: float, *, is_thorough: bool) -> Resizing:
        self.simulator.progress("plan", 0, 1)
        planned = self.usable(total)
        coarse, fine = self._columns_for(planned)
        if fine.count == 0 or self._links.hears.nnz == 0:
            return lambda total: self.with_sizes(0 * self._today)
        covers, plan = Covers(len(self._today), *self._covering), Allocation(self._demand_on(coarse), self.constraints)
        if self._limits_load:
            links = links_by_distance(self._users, self.simulator.scenario.site_order)
            plan = LoadedAllocation(plan.demand, self.constraints, links.user, links.site)
        random = np.random.default_rng(self.simulator.seed)
        plan = anneal(plan, covers, planned, self._rounds(coarse, is_thorough=is_thorough), random)
        if fine is not coarse:
            parent = fine.extremes(np.asarray(coarse.member))[0].astype(np.intp)
            plan = Allocation(self._demand_on(fine), self.constraints, plan.stored[:, parent])
            plan.resize(planned)
        if self._requests.is_same_everywhere and not self._limits_load:
            by_covers = covers.assign(plan.demand.popularity[0], plan.sizes, planned)[0]
            plan = max([plan, *plan.start_from(by_covers, planned)], key=Allocation.hit_rate)
        plan = self._polished(plan, fine, planned, is_thorough=is_thorough)
        if is_thorough and not self._limits_load:
            plan = consolidate(plan, planned, int(_WORK[is_thorough] / 8 / self._round_cost(fine.count)))

        def resized(total: float) -> PlacedPlan:
            other, total = plan.copy(), self.usable(total)
            if total != planned:
                other.resize(total, other.used > 0)
                other.resize(total)
                other = self._polished(other, fine, total, is_thorough=False)
            return self._plan(fine, other.stored, other.site_sizes, other.hit_rate())

        return resized

    def bound(self, plan: SitePlan, total: float, *, is_thorough: bool) -> Callable[[float], Estimate[float]]:
        """The best plan for a sample does at least as well on it as any fixed plan, so a sample's bound errs high."""
        assert isinstance(plan, PlacedPlan)
        self.simulator.progress("bound", 0, 1)
        constraints, users, ones, se = self.constraints, self._scored_users, np.ones(len(plan.sizes)), 0.0
        if self._scorer.exact_users is None:  # As if the users were drawn independently. Even samples do better.
            shares = self._scorer.requests.shares(plan.columns, self._requests.weigh).of(users, np)
            sample = ExactDemand.of(users, len(ones))._replace(popularity=np.asarray(shares, float))
            user_hit = sample.user_hit(plan.stored)
            se = float(np.linalg.norm(sample.weight * (user_hit - sample.weight @ user_hit)))
        largest, work = constraints.largest_size(total), WORK / (1 if is_thorough else 12)
        work /= 1 if self._requests.tastes else 3 if constraints.limits_sites else 6
        enough = _BOUND_STEPS[is_thorough and constraints.limits_sites]
        demand, steps = affordable_demand(self.simulator.scored, users, ones, largest, work, enough)
        # Doubling the storage adds about a fifth to the hit rate.
        dual = solve_dual(demand, constraints, largest * ones, constraints.round_down(total), plan.hit.value / 4, steps)

        def at(total: float) -> Estimate[float]:
            value = dual.at(constraints.largest_size(total) * ones, constraints.round_down(total))
            value += _SAFETY * se + self.simulator.scenario.coverage_bias
            return Estimate(min(1.0, max(value, plan.hit.value) if se and total >= plan.total else value), se)

        return at

    def _polished(self, plan: Allocation, columns: Columns, total: float, *, is_thorough: bool) -> Allocation:
        random = np.random.default_rng(self.simulator.seed)
        plan.settle(plan.site_sizes, 2, random)
        if isinstance(plan, LoadedAllocation):
            plan.shed_load(lambda stored: self._plan(columns, stored, stored @ plan.sizes, 0.0).served, total)
            return plan
        # One try visits every site several times, and a large plan would gain little from a few tries.
        tries = min(_PERTURBATIONS[is_thorough], int(_WORK[is_thorough] / 32 / self._round_cost(columns.count)))
        return perturb(plan, total, tries, random)

    def _plan(self, columns: Columns, stored: NDArray[np.bool_], sizes: Floats, fit: float) -> PlacedPlan:
        """Items of size 0 go to every site that has a cache."""
        if len(self._free_items):
            member = np.where(columns.member == columns.count, columns.count + 1, np.asarray(columns.member))
            member[self._free_items] = columns.count
            columns, stored = grouped(member, columns.count + 1, self._sizes), np.column_stack([stored, sizes > 0])
        return PlacedPlan(self._scorer, columns, stored, sizes, fit)

    def _demand_on(self, columns: Columns) -> ExactDemand:
        popularity = self._requests.shares(columns, self._requests.weigh).of(self._users, np)
        return self._links._replace(popularity=np.asarray(popularity, float), sizes=columns.column_sizes)

    def _round_cost(self, columns: int) -> float:
        """The work of visiting every site once."""
        passes = 2 - self._requests.is_same_everywhere + 2 * (not self._links.is_deterministic) + 8 * self._limits_load
        return self._links.hears.shape[1] * (_VISIT + 4 * columns) + passes * self._links.hears.nnz * columns

    def _rounds(self, columns: Columns, *, is_thorough: bool) -> int:
        fewest = _ROUNDS[0] if self._limits_load else _FEWEST_ROUNDS
        return int(np.clip(_WORK[is_thorough] // self._round_cost(columns.count), fewest, _ROUNDS[is_thorough]))

    def _goes_by_item(self, items: int) -> bool:
        """Whether so many items are placed one by one."""
        is_small = items <= _LEVELS or (items <= _FEW_ITEMS and self._round_cost(items) <= _SMALL_ROUND)
        return is_small if self._bundles is None else self._bundles == "none"

    def _fitting(self, largest: float) -> Items:
        """The requested items that take storage and fit a cache of this size, by falling popularity for their size."""
        return self._ranked[self._sizes[self._ranked] <= largest]

    def _columns_for(self, total: float) -> tuple[Columns, Columns]:
        """Coarse columns to anneal a plan of this total, and fine ones to finish it with."""
        constraints, largest = self.constraints, self.constraints.largest_size(total)
        mean = total / max(1, constraints.most_sites)
        if self._local is None:
            storage = min(HEADROOM * total, self._useful_storage(total, largest))
            return self._columns(largest, storage, constraints.step if constraints.step > 1 else largest, mean)
        # Any site may be among the few that get a cache.
        guess = self._local.shared_out(mean * len(constraints.is_candidate), largest)
        must_fill = bool(constraints.step > 1 or guess.max() >= largest / 2)
        caches = (guess // constraints.step + 1) * constraints.step
        return (self._local.columns(caches, are_fixed=False, must_fill=must_fill),) * 2

    def _useful_storage(self, total: float, largest: float) -> float:
        """How much of the catalogue a plan may want. No user finds more than the caches in range hold."""
        items, findable = self._fitting(largest), largest * max(1, np.diff(self._links.hears.indptr).max())
        # The greedy plan copies items until their next copy gains less than a price for its size.
        added, falling = self._covering[1], -self._density[items]
        prices = -falling[np.geomspace(1, len(items), 256).astype(int) - 1] if len(items) and len(added) else []
        used = np.append(0, np.cumsum(self._sizes[items]))
        stored = (used[np.searchsorted(falling, -price * added[0] / added * (1 - 1e-9))] for price in prices)
        wanted = next((copies[0] for copies in stored if copies.sum() >= total), used[-1])
        return min(findable, _SPARE_ITEMS * wanted)

    def _columns(self, largest: float, storage: float, unit: float, mean_size: float) -> tuple[Columns, Columns]:
        """Coarse and fine columns for caches up to the `largest`, in steps of a `unit`.

        Of a large catalogue, they cover the best items up to this much `storage`.
        """
        items, has_tastes = self._fitting(largest), not self._requests.is_same_everywhere
        if not self._goes_by_item(len(items)):
            items = items[: 1 + np.searchsorted(np.cumsum(self._sizes[items]), storage)]
        by_item = self._goes_by_item(len(items))
        if by_item and (cells := len(items) * max(self._links.hears.shape)) > limits.MAX_NODE_ITEMS / 4:
            raise InputError(
                f"--bundles none would track {cells:,} pairs of an item and a site or user, and the limit for a plan "
                f"is {limits.MAX_NODE_ITEMS // 4:,}. Leave it out, or lower --items."
            )
        singly = functools.partial(self._columns_of, items, np.arange(len(items)))
        if not len(items) or (by_item and (has_tastes or self._limits_load or len(items) <= _LEVELS)):
            return (singly(),) * 2
        # A small network can afford more bundles, and users with different tastes need more.
        affordable = 1 if by_item else int(_SMALL_ROUND / 20 / self._round_cost(_LEVELS + _EVEN_BUNDLES))
        finer, span = int(np.clip(affordable, 4 if has_tastes else 1, 12)), min(storage, self._sizes[items].sum())
        most = finer * _MOST_EVEN_BUNDLES
        size = min(span / (finer * _EVEN_BUNDLES), max(largest / _PER_CACHE[1], span / most), largest / _PER_CACHE[0])
        if isinstance(self._bundles, int):
            size, most = max(mean_size / self._bundles, span / _MOST_ASKED_BUNDLES), _MOST_ASKED_BUNDLES
        starts = _bundle_starts(self._sizes[items], _divisor_near(max(1, size), unit), 2 * most)
        levels = level_of_items(self._requests.popularity[items], self._density[items], min(finer, 4) * _LEVELS)
        items = items if by_item else items[: starts[-1]]
        coarse = self._columns_of(items, np.union1d(starts[:-1], 1 + np.flatnonzero(np.diff(levels[: len(items)]))))
        return coarse, singly() if by_item else coarse

    def _columns_of(self, items: Items, starts: Items) -> Columns:
        """A column for each run of the `items` that begins at one of the `starts`."""
        member = np.full(len(self._sizes), len(starts), np.int32)
        member[items] = np.searchsorted(starts, np.arange(len(items)), side="right") - 1
        return grouped(member, len(starts), self._sizes)


def _bundle_starts(sizes: Floats, size: float, most: int) -> Items:
    """Where at `most` so many runs of the items begin, each of at most this size or of one item, and where they end."""
    before, starts = np.append(0, np.cumsum(sizes)), [0]
    while starts[-1] < len(sizes) and len(starts) <= most:
        starts.append(max(starts[-1] + 1, int(np.searchsorted(before, before[starts[-1]] + size, side="right")) - 1))
    return np.array(starts)


def _divisor_near(size: float, unit: float) -> float:
    """About that size, but a divisor or a multiple of the unit in which caches come, so that they fill up."""
    if size >= unit:
        return size // unit * unit
    parts = np.arange(math.ceil(unit / size), 2 * math.ceil(unit / size))[:64]
    sizes = np.maximum(unit // parts, 1)
    return float(sizes[np.argmax(unit % sizes <= max(0.002 * unit, (unit % sizes).min()))])
