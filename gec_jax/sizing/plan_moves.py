"""The search for the best placement within a total: its moves, a greedy start, and simulated annealing."""

import heapq
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.sizing.changes import PlacementState
from gec_jax.sizing.plan import Constraints
from gec_jax.sizing.score import ExactDemand

Row = NDArray[np.bool_]
# A change must gain this share more than it loses, so that rounding errors cannot make two moves undo each other.
_MARGIN = 1e-6
_NEARBY_TRIES = 4
# The noise on each gain in the last noisy round, as a share of what the storage costs.
_LAST_NOISE = 0.05
_USELESS_SHARE = 0.4
_AMPLE_ROUNDS = 200
# Noise helps only if there are enough rounds to remove its effects again.
_FEWEST_NOISY_ROUNDS = 12
_QUIET_ROUNDS = 4
_RELOCATION_PERIOD = 3
_RELOCATION_NOISE = 0.3
# A site is left without a cache if its storage, moved to the other sites, loses only this share of the hits.
_SITE_COST = 4e-5


class Covers:
    def __init__(self, sites: int) -> None:
        self._coverage = np.zeros(sites + 1)
        self._sites = [np.zeros(0, np.intp)] * (sites + 1)

    @classmethod
    def greedy(cls, demand: ExactDemand, constraints: Constraints) -> "Covers":
        """Each set is the one before it, and the allowed site that covers most of the remaining users."""
        by_site, missed = demand.hears.T.tocsr(), demand.weight.copy()
        sites = by_site.shape[0]
        covers, order, is_open = cls(sites), np.zeros(sites, np.intp), np.zeros(sites, bool)
        queue = sorted(zip((-(by_site @ missed)).tolist(), range(sites), strict=True))
        count = 0
        while queue:
            site = heapq.heappop(queue)[1]
            links = slice(by_site.indptr[site], by_site.indptr[site + 1])
            users, chance = by_site.indices[links], by_site.data[links]
            gain = float(missed[users] @ chance)
            if gain <= 0 or (constraints.limits_sites and not constraints.may_open(is_open)[site]):
                continue
            if queue and gain < -queue[0][0]:
                heapq.heappush(queue, (-gain, site))
                continue
            missed[users] *= 1 - chance
            order[count], is_open[site] = site, True
            count += 1
            covers._coverage[count] = covers._coverage[count - 1] + gain
            covers._sites[count] = order[:count]
        return covers

    @property
    def gains(self) -> NDArray[np.float64]:
        """The share of the users that each further copy adds, while it adds any."""
        added = np.diff(self._coverage)
        return added[added > 0]

    def copy(self) -> "Covers":
        other = Covers(0)
        other._coverage = self._coverage.copy()
        other._sites = self._sites.copy()
        return other

    def record(self, state: PlacementState) -> None:
        """Keep the sites of each column that covers more users than any set of as many so far."""
        copies, coverage = state.stored.sum(axis=0), state.coverage()
        for column in np.flatnonzero(coverage > self._coverage[copies]).tolist():
            if coverage[column] > self._coverage[copies[column]]:
                self._coverage[copies[column]] = coverage[column]
                self._sites[copies[column]] = np.flatnonzero(state.stored[:, column])

    def assign(
        self, utility: NDArray[np.float64], sizes: NDArray[np.float64], total: float
    ) -> tuple[NDArray[np.bool_], float]:
        """The best set for each column within the total, as a placement, and the multiplier that chooses them."""
        copies = self._concave_envelope()
        stored = np.zeros((len(self._sites) - 1, len(sizes)), bool)
        if len(copies) == 1:
            return stored, 0.0
        slopes = np.diff(self._coverage[copies]) / np.diff(copies)
        rates = np.outer(utility / sizes, slopes).ravel()
        order = np.argsort(-rates, kind="stable")
        costs = np.cumsum(np.outer(sizes, np.diff(copies)).ravel()[order])
        taken = int(np.searchsorted(costs, total, side="right"))
        for column, steps in enumerate(np.bincount(order[:taken] // len(slopes), minlength=len(sizes)).tolist()):
            stored[self._sites[copies[steps]], column] = True
        return stored, float(rates[order[min(taken, len(order) - 1)]])

    def _concave_envelope(self) -> NDArray[np.intp]:
        """The numbers of copies at the corners of the least concave curve above the coverage."""
        coverage, corners = self._coverage, [0]
        for copies in np.flatnonzero(coverage).tolist():
            if coverage[copies] <= coverage[corners[-1]] * (1 + 1e-12):
                continue
            while len(corners) > 1:
                first, last = corners[-2:]
                slope = (coverage[last] - coverage[first]) / (last - first)
                if slope >= (1 - 1e-9) * (coverage[copies] - coverage[last]) / (copies - last):
                    break
                corners.pop()
            corners.append(copies)
        return np.array(corners)


class _Move(NamedTuple):
    """New contents for a site, and the hit rate that they gain or lose for each unit of storage."""

    rate: float
    row: Row


class Allocation(PlacementState):
    """A placement in which each site's size is whatever its contents need. Every column has a size above 0."""

    precision = np.float32

    def __init__(self, demand: ExactDemand, constraints: Constraints, stored: Row | None = None) -> None:
        super().__init__(demand, stored)
        self.constraints = constraints
        self._max_size = constraints.round_down(constraints.max_size)
        self._limits_sites = constraints.limits_sites

    @property
    def site_sizes(self) -> NDArray[np.float64]:
        return self.constraints.round_up(self.used)

    @property
    def total(self) -> float:
        return float(self.site_sizes.sum())

    def may_store(self, site: int) -> bool:
        return not self._limits_sites or self.used[site] > 0 or bool(self.constraints.may_open(self.used > 0)[site])

    def choose(self, gains: NDArray[np.float64], multiplier: float) -> Row:
        """The contents that gain most if each unit of storage costs the `multiplier`."""
        density = gains / self.sizes
        wanted = density > multiplier
        used, step = float(self.sizes @ wanted), self.constraints.step
        if used <= self._max_size and used % step == 0:
            return wanted
        lower = min(used // step * step, self._max_size)
        rows = self._fill_each(density, {lower, min(lower + step, self._max_size)})
        return rows[0] if len(rows) == 1 else max(rows, key=lambda row: self.surplus(gains, row, multiplier))

    def surplus(self, gains: NDArray[np.float64], row: Row, multiplier: float) -> float:
        return float(gains @ row) - multiplier * self._round_up(float(self.sizes @ row))

    def refill(self, site: int, size: float) -> bool:
        """Give a site the best contents that fit this size. True if they changed."""
        gains, held = self.gains(site), self.stored[site]
        row = self.fill(gains / self.sizes, size)
        # Choosing by gain per byte can leave out one large item that gains more than all the small ones.
        largest = int(np.argmax(gains * (self.sizes <= size)))
        if not row[largest] and self.sizes[largest] <= size:
            with_largest = self.fill(np.where(np.arange(len(gains)) == largest, np.inf, gains / self.sizes), size)
            row = with_largest if gains @ with_largest > gains @ row else row
        if self.used[site] <= size and gains @ row <= (1 + _MARGIN) * (gains @ held):
            return False
        self.store(site, row)
        return True

    def settle(self, sizes: NDArray[np.float64], rounds: int, random: np.random.Generator) -> None:
        """Sites of these sizes take turns to store what gains most, until none changes or the rounds end."""
        order = random.permutation(np.flatnonzero((sizes > 0) | (self.used > 0))).tolist()
        for _ in range(rounds):
            if not sum(self.refill(site, sizes[site]) for site in order):
                break

    def relocate(self, site: int, multiplier: float, far: int, noise: float, random: np.random.Generator) -> bool:
        """Move a site's cache to an empty site nearby, or to the `far` one, if it gains more there.

        The gains are compared with this `noise`, as a share of the present one.
        """
        near = self.sites_near(site)
        near = near[self.used[near] == 0]
        tries = near[random.integers(len(near), size=_NEARBY_TRIES)].tolist() if len(near) else []
        held, gains = self.stored[site].copy(), self.gains(site)
        best, best_site, best_row = self.surplus(gains, held, multiplier), site, held
        scale = noise * abs(best)
        best += scale * random.gumbel()
        self.store(site, np.zeros_like(held))
        for other in dict.fromkeys([*tries, far]):
            if other != site and self.used[other] == 0 and self.may_store(other):
                gains = self.gains(other)
                row = self.choose(gains, multiplier)
                if (surplus := self.surplus(gains, row, multiplier) + scale * random.gumbel()) > best:
                    best, best_site, best_row = surplus, other, row
        self.store(best_site, best_row)
        return best_site != site

    def resize(self, total: float, changeable: Row | bool = True) -> None:
        """Drop what gains least until the plan fits the total, and then add what gains most while it still fits.

        Only the `changeable` sites do so.
        """
        self._shrink(total, changeable)
        self._grow(total, changeable)

    def _shrink(self, total: float, changeable: Row | bool) -> None:
        excess = self.total - total
        queue = [(0.0, site) for site in np.flatnonzero((self.used > 0) & changeable).tolist()]
        while excess > 0 and queue:
            site = heapq.heappop(queue)[1]
            move = self._reduction(site, excess)
            # Losses only rise as other sites drop items, so a move that still beats the queue is the best one.
            if not queue or move.rate <= queue[0][0]:
                excess += self._apply(site, move.row)
            if self.used[site] > 0:
                heapq.heappush(queue, (move.rate, site))

    def _grow(self, total: float, changeable: Row | bool) -> None:
        spare = self.constraints.round_down(total) - self.total
        has_space = (self.site_sizes > self.used) | (spare > 0)
        queue = [(-math.inf, site) for site in np.flatnonzero(has_space & changeable).tolist()]
        while queue and (spare > 0 or self.constraints.step > 1):
            site = heapq.heappop(queue)[1]
            if not self.may_store(site) or (move := self._addition(site, spare)) is None:
                continue
            if not queue or move.rate >= -queue[0][0]:
                spare -= self._apply(site, move.row)
            heapq.heappush(queue, (-move.rate, site))

    def _reduction(self, site: int, excess: float) -> _Move:
        """The least loss that makes the site smaller."""
        gains, row, used = self.gains(site), self.stored[site].copy(), self.used[site]
        held = np.flatnonzero(row)
        held = held[np.argsort(gains[held] / self.sizes[held], kind="stable")]
        size = self._round_up(used)
        dropped = held[: 1 + np.searchsorted(np.cumsum(self.sizes[held]), used - size + self._portion(excess))]
        row[dropped] = False
        return _Move(gains[dropped].sum() / min(excess, size - self._round_up(self.sizes @ row)), row)

    def _addition(self, site: int, spare: float) -> _Move | None:
        """The best column that the site could still take, and whatever else then fits its size."""
        gains, held, used = self.gains(site), self.stored[site], self.used[site]
        size = self._round_up(used)
        density = np.where(~held & (self.sizes <= min(self._max_size, size + spare) - used), gains / self.sizes, 0)
        best = int(np.argmax(density))
        if density[best] <= 0:
            return None
        larger = max(self._round_up(used + self.sizes[best]), size + self._portion(spare) - self.constraints.step)
        larger = min(larger, self._max_size)
        is_full = larger == used + self.sizes[best]
        added = np.arange(len(held)) == best if is_full else self.fill(density, larger - used)
        growth = self._round_up(used + self.sizes @ added) - size
        return _Move(float(gains @ added) / growth if growth else math.inf, held | added)

    def _portion(self, storage: float) -> float:
        """How much of this storage one move handles: one step, or more where that would take very many moves."""
        return max(self.constraints.step, self.constraints.round_down(storage / (8 * len(self.used))))

    def _apply(self, site: int, row: Row) -> float:
        """Store the row, and return how much the site's size grew."""
        before = self._round_up(self.used[site])
        self.store(site, row)
        return self._round_up(self.used[site]) - before

    def fill(self, density: NDArray[np.float64], size: float) -> Row:
        """The columns that a cache of this size takes, in falling order of their gain for their size."""
        return self._fill_each(density, [size])[0]

    def _fill_each(self, density: NDArray[np.float64], capacities: Iterable[float]) -> list[Row]:
        """This is `first_fit` for short rows, which most of the search's time would otherwise go to."""
        order = (-density).argsort(kind="stable")[: np.count_nonzero(density > 0)]
        sizes = self.sizes[order]
        ends, rows = sizes.cumsum(), []
        for capacity in capacities:
            count = ends.searchsorted(capacity, side="right")
            row = np.zeros(len(density), bool)
            row[order[:count]] = True
            left = capacity - (ends[count - 1] if count else 0)
            small = order[count:][sizes[count:] <= left]
            for column, size in zip(small.tolist(), self.sizes[small].tolist(), strict=True):
                if size <= left:
                    row[column] = True
                    left -= size
            rows.append(row)
        return rows

    def _round_up(self, used: float) -> float:
        return -(-float(used) // self.constraints.step) * self.constraints.step


def anneal(
    demand: ExactDemand,
    constraints: Constraints,
    greedy: Covers,
    total: float,
    rounds: int,
    random: np.random.Generator,
    progress: Callable[[int], None],
) -> tuple[Allocation, Covers | None]:
    """A plan within the total, and the best sets of sites that were seen, if all users have the same tastes.

    In each round, every site in turn stores what gains more than a multiplier times its size. The multiplier is
    adjusted between rounds until the sites together use the total.
    """
    plan = Allocation(demand, constraints)
    covers = greedy.copy()
    utility = demand.popularity[0] if len(demand.popularity) == 1 else demand.weight @ demand.popularity
    stored, multiplier = covers.assign(utility, plan.sizes, total)
    start = _within_limits(plan, stored, total)
    plan.reset(stored)
    state = _Rounds(plan, multiplier, total, random)
    noisy = rounds - _QUIET_ROUNDS if rounds >= _FEWEST_NOISY_ROUNDS else 0
    moves_caches = constraints.limits_sites or (constraints.step > 1 and noisy > 0)
    for number, noise in enumerate([*_noise_levels(plan, total, noisy), *[0.0] * (rounds - noisy)]):
        progress(number)
        state.respond(noise)
        is_due = moves_caches and number % _RELOCATION_PERIOD == 1
        if is_due and state.relocate(_RELOCATION_NOISE * noise) and constraints.limits_sites:
            covers = Covers(len(plan.used))
        if len(demand.popularity) == 1:
            covers.record(plan)
        state.adjust_multiplier()
    end = _within_limits(plan, plan.stored, total)
    best = max((each for each in (end, start) if each is not None), key=Allocation.hit_rate)
    return best, covers if len(demand.popularity) == 1 else None


def _noise_levels(plan: Allocation, total: float, rounds: int) -> np.ndarray:
    """Noise adds a copy that gains nothing with a chance of exp(−1 / noise), and those must be a small part of the
    total. A short search starts lower still, because it has less time to remove them."""
    highest = 1 / math.log(math.e**3 + len(plan.used) * plan.sizes.sum() / (_USELESS_SHARE * total))
    return np.geomspace(highest * min(1, max(1, rounds) / _AMPLE_ROUNDS) ** 0.3, _LAST_NOISE, rounds)


def finish(plan: Allocation, covers: Covers | None, total: float, random: np.random.Generator) -> Allocation:
    """A copy of the plan for this total, or the best sets of sites for each item where that does better."""
    plans = [plan.copy()]
    plans[0].resize(total)
    if covers is not None:
        stored = covers.assign(plan.demand.popularity[0], plan.sizes, total)[0]
        plans += filter(None, [_within_limits(plan, stored, total)])
    best = max(plans, key=Allocation.hit_rate)
    best.settle(best.site_sizes, 2, random)
    return best


def perturb(plan: Allocation, total: float, tries: int, random: np.random.Generator) -> Allocation:
    """Give a random site random contents, let the others adapt, and keep the result if it is no worse.

    This finds the exchanges of whole disks and large items that no single move makes.
    """
    constraints, best = plan.constraints, plan.hit_rate()
    useful = np.flatnonzero([len(users) for users in plan.users_of])
    largest = constraints.largest_size(total)
    for _ in range(tries if len(useful) and total > 0 else 0):
        trial, site = plan.copy(), int(random.choice(useful))
        if not trial.may_store(site):
            rivals = (trial.used > 0) & (constraints.is_candidate | ~constraints.is_candidate[site])
            if not rivals.any():
                rivals = trial.used > 0
            if rivals.any():
                trial.refill(int(random.choice(np.flatnonzero(rivals))), 0)
            if not trial.may_store(site):
                continue
        if random.random() < 0.5:
            trial.refill(site, constraints.round_down(min(largest, 1.5 * random.random() * plan.site_sizes.max())))
        else:
            row = trial.stored[site] ^ (random.random(len(trial.sizes)) < 2 / max(len(trial.sizes), 3))
            while trial.sizes @ row > largest:
                row[random.choice(np.flatnonzero(row))] = False
            trial.store(site, row)
        others = np.where(np.arange(len(trial.used)) == site, 0, trial.site_sizes)
        for other in random.permutation(np.flatnonzero(others)).tolist():
            trial.refill(other, others[other])
        trial.resize(total, np.arange(len(others)) != site)
        trial.settle(trial.site_sizes, 2, random)
        trial.resize(total)
        if (hit := trial.hit_rate()) >= best:
            plan, best = trial, hit
    return plan


def consolidate(plan: Allocation, total: float, tries: int) -> Allocation:
    """Close those of the smallest caches that gain next to nothing, since each site to equip has a cost."""
    best = plan.hit_rate()
    for site in np.argsort(np.where(plan.used > 0, plan.used, np.inf))[: min(tries, np.count_nonzero(plan.used))]:
        trial = plan.copy()
        trial.refill(site, 0)
        trial.resize(total, trial.used > 0)
        if (hit := trial.hit_rate()) >= best * (1 - _SITE_COST) and trial.total >= plan.total:
            plan, best = trial, hit
    return plan


def _within_limits(like: Allocation, stored: np.ndarray, total: float) -> Allocation | None:
    """This placement resized to the total; None if it has too many sites, or a site that is too large."""
    constraints, used = like.constraints, stored @ like.sizes
    is_open = used > 0
    if used.max() > constraints.round_down(constraints.max_size) or is_open.sum() > constraints.max_sites:
        return None
    if np.sum(is_open & constraints.is_candidate) > constraints.max_new:
        return None
    plan = like.copy()
    plan.reset(stored)
    plan.resize(total)
    return plan


class _Rounds:
    def __init__(self, plan: Allocation, multiplier: float, total: float, random: np.random.Generator) -> None:
        self._plan = plan
        self._multiplier = multiplier
        self._total = total
        self._random = random
        self._sites = np.flatnonzero([len(users) for users in plan.users_of])
        # What a site that the limits keep empty would gain, and the least gain per unit that a full site stores.
        self._surplus = np.zeros(len(plan.used))
        self._threshold = np.zeros(len(plan.used))
        self._exponent = 0.7
        self._last_error = 0.0

    def respond(self, noise: float) -> None:
        plan, multiplier = self._plan, self._multiplier
        jitter = self._random.logistic(0, noise, plan.stored.shape) * plan.sizes if noise else None
        may_fill = math.isfinite(plan.constraints.max_size)
        for site in self._random.permutation(self._sites).tolist():
            gains = plan.gains(site)
            if not plan.may_store(site):
                self._surplus[site] = plan.surplus(gains, plan.choose(gains, multiplier), multiplier)
                continue
            if jitter is not None:
                gains += max(multiplier, self._threshold[site]) * jitter[site]
            row = plan.choose(gains, multiplier)
            plan.store(site, row)
            if may_fill and jitter is not None:
                self._threshold[site] = np.max(gains / plan.sizes, where=~row, initial=0)

    def relocate(self, noise: float) -> bool:
        plan, has_moved = self._plan, False
        for site in self._random.permutation(np.flatnonzero(plan.used > 0)).tolist():
            if not self._is_stuck(site):
                continue
            best_empty = int(np.argmax(np.where(plan.used > 0, -1, self._surplus)))
            has_moved |= plan.relocate(site, self._multiplier, best_empty, noise, self._random)
        return has_moved

    def adjust_multiplier(self) -> None:
        """The step shrinks when the total is overshot by much, and grows while it is missed on one side."""
        error = math.log(max(self._plan.total, 1e-3 * self._total) / self._total)
        if error * self._last_error >= 0:
            self._exponent = min(1.0, 1.3 * self._exponent)
        elif abs(error) > 0.05:
            self._exponent /= 2
        self._multiplier *= math.exp(np.clip(self._exponent * error, -1, 1))
        self._last_error = error

    def _is_stuck(self, site: int) -> bool:
        """Whether this cache cannot move item by item: it is a single step, or it keeps another site empty."""
        constraints, used = self._plan.constraints, self._plan.used
        if 1 < constraints.step >= used[site]:
            return True
        return bool(constraints.is_candidate[site] or np.count_nonzero(used) >= constraints.max_sites)
