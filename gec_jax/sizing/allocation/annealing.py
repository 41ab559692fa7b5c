"""The search for the best plan within a total: a greedy start, simulated annealing, and random perturbations."""

import math
from collections.abc import Callable

import numpy as np

from gec_jax.sizing.allocation.constraints import Constraints
from gec_jax.sizing.allocation.covers import Covers
from gec_jax.sizing.allocation.moves import Allocation
from gec_jax.sizing.score import ExactDemand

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
