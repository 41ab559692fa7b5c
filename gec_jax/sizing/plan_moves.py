"""The search for the best placement within a total: a greedy start, simulated annealing, and random perturbations."""

import heapq
import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax.model.places import Floats
from gec_jax.sizing.changes import Contents
from gec_jax.sizing.plan import Constraints, concave_corners
from gec_jax.sizing.score import ExactDemand

Row = NDArray[np.bool_]
# The hit rate that new contents for a site gain or lose for each unit of storage, and those contents.
_Move = tuple[float, Row]

# A change must gain this share more than it loses, so that rounding errors cannot make two moves undo each other.
_LEAST_IMPROVEMENT = 1e-6
# The noise on each gain in the last noisy round, as a share of what the storage costs.
_LAST_NOISE = 0.05
_USELESS_SHARE, _AMPLE_ROUNDS = 0.4, 200
# Noise helps only if there are enough rounds to remove its effects again.
_FEWEST_NOISY_ROUNDS, _QUIET_ROUNDS = 12, 4
_RELOCATION_PERIOD, _RELOCATION_NOISE, _NEARBY_TRIES = 3, 0.3, 4
# A site is left without a cache if its storage, moved to the other sites, loses only this share of the hits.
_SITE_COST = 4e-5


class Covers:
    """The best known set of sites for each number of copies of an item: at first, the start of the `order`.

    Where all users have the same tastes and only the total is limited, items do not interact: each takes the set of k
    sites that covers most users, and one multiplier on storage decides every item's k.
    """

    def __init__(self, sites: int, order: NDArray[np.intp], added: Floats) -> None:
        self.coverage = np.pad(np.cumsum(added), (1, sites - len(added)))
        self._sites = [order[:copies] for copies in range(sites + 1)]

    def record(self, state: Contents) -> None:
        """Keep the sites of each column that covers more users than any set of as many so far."""
        copies, coverage = state.stored.sum(axis=0), state.coverage()
        for column in np.flatnonzero(coverage > self.coverage[copies]).tolist():
            if coverage[column] > self.coverage[copies[column]]:
                self.coverage[copies[column]] = coverage[column]
                self._sites[copies[column]] = np.flatnonzero(state.stored[:, column])

    def assign(self, utility: Floats, sizes: Floats, total: float) -> tuple[Row, float]:
        """The best set for each column within the total, as a placement, and the multiplier that chooses them."""
        copies = concave_corners(np.arange(len(self.coverage)), self.coverage)
        slopes = np.diff(self.coverage[copies]) / np.diff(copies)
        rates = np.outer(utility / sizes, slopes).ravel()
        order = np.argsort(-rates, kind="stable")
        taken = np.searchsorted(np.cumsum(np.outer(sizes, np.diff(copies)).ravel()[order]), total, side="right")
        stored = np.zeros((len(self._sites) - 1, len(sizes)), bool)
        for column, steps in enumerate(np.bincount(order[:taken] // max(1, len(slopes)), minlength=len(sizes))):
            stored[self._sites[copies[steps]], column] = True
        return stored, float(rates[order[: taken + 1]].min(initial=rates.max(initial=0)))


class Allocation(Contents):
    """A placement in which each site's size is whatever its contents need. Every column has a size above 0.

    Each of its moves changes one or two sites, and keeps every limit but perhaps the total and the load.
    """

    precision = np.float32

    def __init__(self, demand: ExactDemand, constraints: Constraints, stored: Row | None = None) -> None:
        super().__init__(demand, stored)
        self.constraints = constraints
        self._max_size, self._limits_sites = constraints.largest_size(math.inf), constraints.limits_sites

    @property
    def site_sizes(self) -> Floats:
        return -(-self.used // self.constraints.step) * self.constraints.step

    @property
    def total(self) -> float:
        return float(self.site_sizes.sum())

    def may_store(self, site: int) -> bool:
        return not self._limits_sites or self.used[site] > 0 or bool(self.constraints.may_open(self.used > 0)[site])

    def choose(self, gains: Floats, multiplier: float) -> Row:
        """The contents that gain most if each unit of storage costs the `multiplier`."""
        density = gains / self.sizes
        wanted = density > multiplier
        used, step = float(self.sizes @ wanted), self.constraints.step
        if used <= self._max_size and used % step == 0:
            return wanted
        lower = min(used // step * step, self._max_size)
        rows = self.fill(density, {lower, min(lower + step, self._max_size)})
        return rows[0] if len(rows) == 1 else max(rows, key=lambda row: self.surplus(gains, row, multiplier))

    def surplus(self, gains: Floats, row: Row, multiplier: float) -> float:
        return float(gains @ row) - multiplier * self.constraints.round_up(float(self.sizes @ row))

    def fill(self, density: Floats, capacities: Iterable[float]) -> list[Row]:
        """The columns that a cache of each capacity takes, in falling order of their gain for their size.

        This is `first_fit` for short rows, which most of the search's time would otherwise go to.
        """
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

    def refill(self, site: int, size: float) -> bool:
        """Give a site the best contents that fit this size. True if they changed."""
        gains = self.gains(site)
        rows = self.fill(gains / self.sizes, [size])
        # Choosing by gain per byte can leave out one large item that gains more than all the small ones.
        largest = int(np.argmax(gains * (self.sizes <= size)))
        if not rows[0][largest] and gains[largest] > 0:
            rows += self.fill(np.where(np.arange(len(gains)) == largest, np.inf, gains / self.sizes), [size])
        row = max(rows, key=gains.dot)
        if self.used[site] <= size and gains @ row <= (1 + _LEAST_IMPROVEMENT) * (gains @ self.stored[site]):
            return False
        self.store(site, row)
        return True

    def settle(self, sizes: Floats, rounds: int, random: np.random.Generator) -> None:
        """Sites of these sizes take turns to store what gains most, until none changes or the rounds end."""
        order = random.permutation(np.flatnonzero((sizes > 0) | (self.used > 0))).tolist()
        for _ in range(rounds):
            if not sum(self.refill(site, sizes[site]) for site in order):
                break

    def relocate(self, site: int, multiplier: float, far: int, noise: float, random: np.random.Generator) -> None:
        """Move a site's cache to an empty site nearby, or to the `far` one, if it gains more there.

        The gains are compared with this `noise`, as a share of the present one.
        """
        near = self.sites_near(site)
        near = near[self.used[near] == 0]
        tries = near[random.integers(len(near), size=_NEARBY_TRIES)].tolist() if len(near) else []
        options = {site: (self.gains(site), self.stored[site].copy())}
        self.store(site, np.zeros(len(self.sizes), bool))
        for other in (*tries, far):
            if other not in options and self.used[other] == 0 and self.may_store(other):
                gains = self.gains(other)
                options[other] = gains, self.choose(gains, multiplier)
        surplus = np.array([self.surplus(gains, row, multiplier) for gains, row in options.values()])
        best = list(options)[np.argmax(surplus + noise * abs(surplus[0]) * random.gumbel(size=len(options)))]
        self.store(best, options[best][1])

    def resize(self, total: float, changeable: Row | bool = True) -> None:
        """The `changeable` sites drop what gains least until the plan fits the total, and then add what gains most."""
        excess, step = self.total - total, self.constraints.step
        queue = [(0.0, site) for site in np.flatnonzero((self.used > 0) & changeable).tolist()]
        while excess > 0 and queue:
            site = heapq.heappop(queue)[1]
            rate, row = self._reduction(site, excess)
            # Losses only rise as other sites drop items, so a move that still beats the queue is the best one.
            if not queue or rate <= queue[0][0]:
                excess += self._apply(site, row)
            if self.used[site] > 0:
                heapq.heappush(queue, (rate, site))

        spare = self.constraints.round_down(total) - self.total
        has_space = (self.site_sizes > self.used) | (spare > 0)
        queue = [(-math.inf, site) for site in np.flatnonzero(has_space & changeable).tolist()]
        while queue and (spare > 0 or step > 1):
            site = heapq.heappop(queue)[1]
            if self.may_store(site) and (addition := self._addition(site, spare)) is not None:
                if not queue or addition[0] >= -queue[0][0]:
                    spare -= self._apply(site, addition[1])
                heapq.heappush(queue, (-addition[0], site))

    def start_from(self, stored: Row, total: float) -> "list[Allocation]":
        """That placement resized to the total, unless it has too many sites or a site that is too large."""
        used = stored @ self.sizes
        if used.max() > self._max_size or np.count_nonzero(used[self.constraints.best_sites(used)]) < sum(used > 0):
            return []
        plan = self.copy()
        plan.reset(stored)
        plan.resize(total)
        return [plan]

    def _reduction(self, site: int, excess: float) -> _Move:
        """The least loss that makes the site smaller."""
        gains, row, used = self.gains(site), self.stored[site].copy(), self.used[site]
        held, size = np.flatnonzero(row), self.constraints.round_up(used)
        held = held[np.argsort(gains[held] / self.sizes[held], kind="stable")]
        dropped = held[: 1 + np.searchsorted(np.cumsum(self.sizes[held]), used - size + self._portion(excess))]
        row[dropped] = False
        return gains[dropped].sum() / min(excess, size - self.constraints.round_up(self.sizes @ row)), row

    def _addition(self, site: int, spare: float) -> _Move | None:
        """The best column that the site could still take, and whatever else then fits its size."""
        gains, held, used, round_up = self.gains(site), self.stored[site], self.used[site], self.constraints.round_up
        size = round_up(used)
        density = np.where(~held & (self.sizes <= min(self._max_size, size + spare) - used), gains / self.sizes, 0)
        best = int(np.argmax(density))
        if density[best] <= 0:
            return None
        larger = max(round_up(used + self.sizes[best]), size + self._portion(spare) - self.constraints.step)
        space = min(larger, self._max_size) - used
        added = np.arange(len(held)) == best if space == self.sizes[best] else self.fill(density, [space])[0]
        growth = round_up(used + self.sizes @ added) - size
        return float(gains @ added) / growth if growth else math.inf, held | added

    def _portion(self, storage: float) -> float:
        """How much of this storage one move handles: one step, or more where that would take very many moves."""
        return max(self.constraints.step, self.constraints.round_down(storage / (8 * len(self.used))))

    def _apply(self, site: int, row: Row) -> float:
        """Store the row, and return how much the site's size grew."""
        before = self.constraints.round_up(self.used[site])
        self.store(site, row)
        return self.constraints.round_up(self.used[site]) - before


class LoadedAllocation(Allocation):
    """One in which a hit is worth less at a site that serves too much, so that nearer sites take over its requests.

    The links of each `user` to a `site` come nearest first. Where they may fail, loads are only estimated.
    """

    def __init__(self, demand: ExactDemand, constraints: Constraints, user: NDArray, site: NDArray) -> None:
        super().__init__(demand, constraints)
        self._worth, rank = np.ones(len(self.used) + 1), 1 + np.arange(len(user)) - np.searchsorted(user, user)
        # A user's site of rank k counts 2^-(k + 1), so the exponent of a sum over holders tells the nearest of them.
        self._nearest = np.full((len(demand.weight), 1 + rank.max()), -1)
        self._nearest[user, rank] = site
        nearness = csr_array((0.5 ** (rank + 1), (user, site)), demand.hears.shape)
        self._nearness = [nearness[users] for users in self.users_of]
        self._own = [rows[:, [site]].toarray() for site, rows in enumerate(self._nearness)]

    def gains(self, site: int) -> Floats:
        served, second = self._requests_taken(site)
        relief = np.einsum("uc,uc->c", served, self._worth[site] - np.where(second < 0, 1, self._worth[second]))
        return (super().gains(site) + relief) * (served.sum(axis=0) <= self.constraints.max_load)

    def reprice(self) -> None:
        """Lower the worth of the sites that serve too much, and let that of the others recover."""
        loads = np.array([self._requests_taken(site)[0][:, row].sum() for site, row in enumerate(self.stored)])
        change = np.clip(self.constraints.max_load / (loads + 1e-12), 0.5, 1.5) ** 0.3
        self._worth[:-1] = np.minimum(1, self._worth[:-1] * change)

    def shed_load(self, served: Callable[[Row], Floats], total: float) -> None:
        """Sites drop what gains least until what they have `served` is within the limit. Others get that storage."""
        is_full = np.zeros(len(self.used), bool)
        while (excess := served(self.stored) - self.constraints.max_load).max() > 0:
            for site in np.flatnonzero(excess > 0).tolist():
                row, held = self.stored[site].copy(), np.flatnonzero(self.stored[site])
                held = held[np.argsort((self.gains(site) / self.sizes)[held], kind="stable")]
                loads = self._requests_taken(site)[0].sum(axis=0)
                row[held[: 1 + np.searchsorted(np.cumsum(loads[held]), excess[site])]] = False
                self.store(site, row)
            is_full |= excess > 0
            self.resize(total, ~is_full & (excess < -0.1 * self.constraints.max_load))

    def _requests_taken(self, site: int) -> tuple[Floats, NDArray[np.intp]]:
        """For each of the site's users and each column: what a copy there serves, and who else would, or -1."""
        users, own, popularity = self.users_of[site], self._own[site], self.demand.popularity
        others = self._nearness[site] @ self.stored - own * self.stored[site]
        asked = self._weight_of[site][:, None] * (popularity if len(popularity) == 1 else popularity[users])
        return asked * (others < own), np.take_along_axis(self._nearest[users], -np.frexp(others)[1], axis=1)


def anneal(plan: Allocation, covers: Covers, total: float, rounds: int, random: np.random.Generator) -> Allocation:
    """The best plan found within the total, from one with no contents. The `covers` learn the best sets of sites.

    In each of the `rounds`, every site in turn stores what gains more than a multiplier times its size, with noise
    that fades. The multiplier is adjusted between rounds until the sites together use the total.
    """
    constraints, popularity = plan.constraints, plan.demand.popularity
    utility = popularity[0] if len(popularity) == 1 else plan.demand.weight @ popularity
    stored, multiplier = covers.assign(utility, plan.sizes, total)
    greedy = [] if isinstance(plan, LoadedAllocation) else plan.start_from(stored, total)
    plan.reset(stored)
    sites = np.flatnonzero([len(users) for users in plan.users_of])
    # What a site that the limits keep empty would gain, and the least gain per unit that a full site stores.
    surplus, threshold = np.zeros((2, len(plan.used)))
    exponent, last_error = 0.7, 0.0
    for number, noise in enumerate(_noise_levels(plan, total, rounds)):
        jitter = random.logistic(0, noise, plan.stored.shape) * plan.sizes if noise else None
        for site in random.permutation(sites).tolist():
            gains = plan.gains(site)
            if not plan.may_store(site):
                surplus[site] = plan.surplus(gains, plan.choose(gains, multiplier), multiplier)
                continue
            if jitter is not None:
                gains += max(multiplier, threshold[site]) * jitter[site]
            plan.store(site, plan.choose(gains, multiplier))
            if jitter is not None and constraints.max_size < math.inf:
                threshold[site] = np.max(gains / plan.sizes, where=~plan.stored[site], initial=0)
        if number % _RELOCATION_PERIOD == 1 and (constraints.limits_sites or (constraints.step > 1 and noise)):
            # A cache cannot move item by item if it is a single step, or if it keeps another site empty.
            is_stuck = constraints.is_candidate | ((constraints.step > 1) & (plan.used <= constraints.step))
            is_stuck |= np.count_nonzero(plan.used) >= constraints.max_sites
            for site in random.permutation(np.flatnonzero(is_stuck & (plan.used > 0))).tolist():
                best_empty = int(np.argmax(np.where(plan.used > 0, -1, surplus)))
                plan.relocate(site, multiplier, best_empty, _RELOCATION_NOISE * noise, random)
                if constraints.limits_sites and not plan.used[site]:
                    covers.coverage[:] = 0
        if isinstance(plan, LoadedAllocation):
            plan.reprice()
        elif len(popularity) == 1:
            covers.record(plan)
        # The multiplier's step shrinks when the total is overshot by much, and grows while it is missed on one side.
        error = math.log(max(plan.total, 1e-3 * total) / total)
        exponent = min(1.0, 1.3 * exponent) if error * last_error >= 0 else exponent / (2 if abs(error) > 0.05 else 1)
        multiplier, last_error = multiplier * math.exp(np.clip(exponent * error, -1, 1)), error
    plan.resize(total)
    return max([plan, *greedy], key=Allocation.hit_rate)


def _noise_levels(plan: Allocation, total: float, rounds: int) -> list[float]:
    """Noise adds a copy that gains nothing with a chance of exp(−1 / noise), and those must be a small part of the
    total. A short search starts lower still, because it has less time to remove them."""
    noisy = rounds - _QUIET_ROUNDS if rounds >= _FEWEST_NOISY_ROUNDS else 0
    highest = 1 / math.log(math.e**3 + len(plan.used) * plan.sizes.sum() / (_USELESS_SHARE * total))
    levels = np.geomspace(highest * min(1, max(1, noisy) / _AMPLE_ROUNDS) ** 0.3, _LAST_NOISE, noisy)
    return levels.tolist() + [0.0] * (rounds - noisy)


def perturb(plan: Allocation, total: float, tries: int, random: np.random.Generator) -> Allocation:
    """Give a random site random contents, let the others adapt, and keep the result if it is no worse.

    This finds the exchanges of whole disks and large items that no single move makes.
    """
    constraints, best = plan.constraints, plan.hit_rate()
    is_heard = np.array([len(users) > 0 for users in plan.users_of])
    useful = np.flatnonzero(is_heard & constraints.may_open(np.zeros_like(is_heard)))
    largest = constraints.largest_size(total)
    for _ in range(tries if len(useful) and total > 0 else 0):
        trial, site = plan.copy(), int(random.choice(useful))
        while not trial.may_store(site):
            rivals = (trial.used > 0) & (constraints.is_candidate | ~constraints.is_candidate[site])
            trial.refill(int(random.choice(np.flatnonzero(rivals if rivals.any() else trial.used))), 0)
        if random.random() < 0.5:
            trial.refill(site, constraints.round_down(min(largest, 1.5 * random.random() * plan.site_sizes.max())))
        else:
            row = trial.stored[site] ^ (random.random(len(trial.sizes)) < 2 / max(len(trial.sizes), 3))
            trial.store(site, trial.fill(row * random.random(len(row)), [largest])[0])
        is_other = np.arange(len(trial.used)) != site
        for other in random.permutation(np.flatnonzero(is_other & (trial.used > 0))).tolist():
            trial.refill(other, constraints.round_up(trial.used[other]))
        trial.resize(total, is_other)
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
