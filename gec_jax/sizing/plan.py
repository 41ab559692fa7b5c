"""What every search for the sizes of sites shares: the limits, the baseline, and the least total for a hit rate."""

import abc
import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.sparse import csr_array

from gec_jax.engine.estimates import Estimate
from gec_jax.engine.simulator import Simulator
from gec_jax.model.places import Floats
from gec_jax.model.survey import covered_shares
from gec_jax.sizing.score import ExactDemand
from gec_jax.sizing.solver import least_budget

# A first search for the least total stops at this relative width, and that for the baseline at the second.
_ROUGH, _BASELINE_WIDTH = 0.04, 8e-3
# A thorough search is made again, up to so many times in all, if it shows that a much smaller total will do.
_THOROUGH_SEARCHES = 3
# A thorough plan can be resized up to this many times its total.
HEADROOM = 1.5
# Sums of floats can fall this far short of a hit rate that is reached exactly, such as 1.
SUM_ERROR = 1e-9
_HIT = operator.attrgetter("hit.value")


class Constraints(NamedTuple):
    """Each size is a multiple of `step` and at most `max_size`, in items or bytes.

    At most `max_sites` sites have a cache, and at most `max_new` of those are among the sites marked `is_candidate`.
    No site serves more than the share `max_load` of the requests.
    """

    is_candidate: NDArray[np.bool_]
    max_size: float = math.inf
    step: float = 1.0
    max_sites: float = math.inf
    max_new: float = math.inf
    max_load: float = math.inf

    def round_up(self, used: float) -> float:
        """The size of a cache that holds this much."""
        return -(-float(used) // self.step) * self.step

    def round_down(self, size: float) -> float:
        return size if math.isinf(size) else size // self.step * self.step

    def largest_size(self, total: float) -> float:
        """The most that one site can have of this total."""
        return self.round_down(min(self.max_size, total))

    @property
    def most_sites(self) -> int:
        """How many sites can have a cache at once."""
        candidates = int(self.is_candidate.sum())
        return int(min(self.max_sites, len(self.is_candidate) - candidates + min(candidates, self.max_new)))

    @property
    def limits_sites(self) -> bool:
        return self.most_sites < len(self.is_candidate)

    def may_open(self, is_open: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which sites have a cache, or could be given one next."""
        may_build = np.count_nonzero(is_open & self.is_candidate) < self.max_new
        return is_open | ((np.count_nonzero(is_open) < self.max_sites) & (may_build | ~self.is_candidate))

    def best_sites(self, value: Floats, total: float = math.inf) -> NDArray[np.intp]:
        """The allowed set of sites whose values have the greatest sum, if each takes a step of the `total`."""
        order = np.argsort(-value, kind="stable")
        is_candidate = self.is_candidate[order]
        allowed = order[~is_candidate | (np.cumsum(is_candidate) <= self.max_new)]
        return allowed[: int(min(self.most_sites, total / self.step))]

    def covering_order(self, hears: csr_array, weight: Floats) -> tuple[NDArray[np.intp], Floats]:
        """Allowed sites, of which each covers most of the users that the earlier ones miss, and what each adds."""
        by_site, missed = hears.T.tocsr(), weight.copy()
        gains, is_open, added = by_site @ missed, np.zeros(hears.shape[1], bool), {}
        while (offered := gains * (self.may_open(is_open) & ~is_open)).max() > 1e-12:
            site = int(offered.argmax())
            links = slice(*by_site.indptr[site : site + 2])
            users, chance = by_site.indices[links], by_site.data[links]
            added[site], is_open[site] = offered[site], True
            gains -= (missed[users] * chance) @ hears[users]
            missed[users] *= 1 - chance
        return np.array(list(added), np.intp), np.array(list(added.values()))


def concave_corners(cost: NDArray, gain: Floats) -> NDArray[np.intp]:
    """The points, from the first to the highest, that lie on the least concave curve above them. `cost` rises."""
    highest = int(np.argmax(gain))
    widths = np.diff(cost[: highest + 1])
    # The slight tilt keeps the points along a straight stretch.
    slopes = np.diff(gain[: highest + 1]) / widths * (1 - 1e-9 * np.arange(highest))
    return optimize.isotonic_regression(slopes, weights=widths, increasing=False).blocks if highest else np.array([0])


@dataclasses.dataclass(eq=False)
class SitePlan:
    """The `sizes` of the network's sites, and what they achieve.

    `hit` is the hit rate on the scored requests, and `served` each site's part of it. Those requests are in two
    `parts`, with a hit rate each: the first may choose a total, and the second confirms it. Plans of one total are
    compared by their `fit`, the hit rate on the requests that they were made for.
    """

    sizes: Floats
    fit: float
    hit: Estimate[float]
    served: Floats
    parts: tuple[float, float]

    @property
    def total(self) -> int:
        return int(self.sizes.sum())

    @property
    def confirmed(self) -> float:
        """The hit rate on the second part, unless that on all the requests is lower."""
        return min(self.hit.value, self.parts[1])


# From a total to a plan within it, and from a plan to one of its hit rates.
Resizing = Callable[[float], SitePlan]
Scoring = Callable[[SitePlan], float]


class StoragePlanner(abc.ABC):
    """Finds plans within the `constraints`. The baseline has the proportions of `today`.

    No site has a use for more than `ample` storage. A share `covered` of the users with those `links` hear some site.
    """

    # The relative width at which the search for the least total stops; whether even quick plans take a while; and
    # whether some of the scored requests can be kept out of the search.
    precision, is_large, can_confirm = 5e-3, True, True

    def __init__(
        self, simulator: Simulator, constraints: Constraints, today: Floats, ample: float, links: ExactDemand
    ) -> None:
        self.simulator, self.constraints, self._today = simulator, constraints, today
        self.covered = float(links.weight @ covered_shares(links.hears))
        self.largest_size = constraints.largest_size(constraints.round_up(ample))
        self.largest_total = self.largest_size * constraints.most_sites
        self._quick = functools.cache(lambda total: self.plans_around(total, is_thorough=False)(total))
        self._with_sizes = functools.lru_cache(16)(lambda sizes: self.with_sizes(np.frombuffer(sizes)))

    @abc.abstractmethod
    def plans_around(self, total: float, *, is_thorough: bool) -> Resizing:
        """Search for the best plan within this total. The result resizes that plan to any total."""

    @abc.abstractmethod
    def with_sizes(self, sizes: Floats) -> SitePlan:
        """The plan with just these sizes, whatever the limits."""

    def final(self, plan: SitePlan) -> SitePlan:
        """The plan as it is reported, where the search scores plans less precisely."""
        return plan

    def ceiling(self) -> float:
        """A hit rate that no storage passes, whatever the limits."""
        return self.covered * float(self.simulator.scenario.requests.popularity.sum())

    def bound(self, plan: SitePlan, total: float, *, is_thorough: bool) -> Callable[[float], Estimate[float]]:
        """A hit rate that no plan beats, for each total up to this one."""
        return lambda total: Estimate(1.0, 0.0)

    def usable(self, total: float) -> float:
        return self.constraints.round_down(min(total, self.largest_total))

    def allows(self, plan: SitePlan) -> bool:
        """Whether a baseline keeps the limits that it ignores."""
        is_light = self.constraints.max_load >= 1 or plan.served.max() <= self.constraints.max_load
        return bool(is_light and not np.any(plan.sizes % self.constraints.step))

    def best(self, total: float, *, is_thorough: bool = False) -> SitePlan:
        """The best plan found. Now and then that is the baseline, within the same limits."""
        plan = self.plans_around(total, is_thorough=True)(total) if is_thorough else self._quick(total)
        baseline = self.baseline(total, plan, self.constraints.step)
        return baseline if baseline.fit > plan.fit + SUM_ERROR and self.allows(baseline) else plan

    def proportions(self, plan: SitePlan, step: float = 1) -> Floats:
        """Today's, at all existing sites and those that the plan builds; or if so many cannot have a cache, at its."""
        sites = ~self.constraints.is_candidate | (plan.sizes > 0)
        affordable = plan.total / step if self.constraints.max_load >= 1 else math.inf
        is_allowed = np.count_nonzero(self._today * sites) <= min(self.constraints.max_sites, affordable)
        return self._today * (sites if is_allowed or plan.total == 0 else plan.sizes > 0)

    def baseline(self, total: float, plan: SitePlan, step: float = 1) -> SitePlan:
        """What to set the plan against. By default it ignores the plan's step, since that would flatter the plan."""
        self.simulator.progress("baseline", 0, 1)
        proportions = self.proportions(plan, step)
        sizes = step * np.floor(proportions * total / (step * proportions.sum() or 1) + 1e-9)
        return self._with_sizes(np.minimum(sizes, self.largest_size).tobytes())

    def least_baseline(self, target: float, plan: SitePlan) -> SitePlan | None:
        """The smallest baseline for the plan that reaches the target."""
        baseline, shares = functools.partial(self.baseline, plan=plan), self.proportions(plan)
        if target <= 0 or not shares.any():
            return baseline(0) if target <= 0 else None
        step, most = shares.sum() / shares.max(), self.largest_size * shares.sum() / shares[shares > 0].min()
        return _least_total(baseline, _HIT, target - SUM_ERROR, (1.2 * plan.total, most, step), _BASELINE_WIDTH)

    def least(self, target: float, *, confirms: bool) -> tuple[SitePlan | None, SitePlan | None]:
        """The smallest plan that reaches the target on the first part of the requests, and the plan to recommend.

        That one has grown until it also reaches the target on the second part. If it cannot, or unless the search
        `confirms`, there is no first plan, and the second reaches the target on all the requests; or it too is None.
        """

        def grown(plan: SitePlan | None, resized: Resizing, score: Scoring) -> SitePlan | None:
            if plan is None or score(plan := self.final(plan)) >= target:
                return plan
            start = plan.total * (target / max(score(plan), target / 1.1)) ** 4
            return self._least_around(start, lambda total: self.final(resized(total)), score, target)

        if confirms:
            searched, resized = self._search(lambda plan: plan.parts[0], target)
            plan = grown(searched, resized, lambda plan: plan.confirmed)
            if searched and plan:
                return self.final(searched), plan
        return None, grown(*self._search(_HIT, target), _HIT)

    def _search(self, score: Scoring, target: float) -> tuple[SitePlan | None, Resizing]:
        """The smallest plan found whose `score` reaches the target, and what resizes the last thorough plan."""
        requests, step = self.simulator.scenario.requests, self.constraints.step
        needed = 1 + np.searchsorted(np.cumsum(requests.popularity), target)
        guess = requests.catalogue.item_sizes[:needed].sum() * max(1, self.constraints.most_sites / 8)
        found = _least_total(self._quick, score, target, (guess, self.largest_total, step), _ROUGH)
        for _ in range(_THOROUGH_SEARCHES):
            total = self.largest_total if found is None else max(step, found.total)
            resized = self.plans_around(total, is_thorough=True)
            plan = self._least_around(total, resized, score, target)
            found = min(filter(None, [plan, found]), key=lambda each: each.total, default=None)
            if plan is None or plan.total > (1 - 2 * _ROUGH) * total:
                break
        return found, resized

    def _least_around(self, total: float, resized: Resizing, score: Scoring, target: float) -> SitePlan | None:
        totals = total, self.usable(HEADROOM * total + self.constraints.step), self.constraints.step
        return _least_total(resized, score, target, totals, self.precision)


def _least_total(
    plan_for: Resizing, score: Scoring, target: float, totals: tuple[float, float, float], width: float
) -> SitePlan | None:
    """The smallest plan whose `score` reaches the target, to within that relative `width`.

    The `totals` are the first to try, the most, and the step.
    """
    step, reaching = totals[2], list[SitePlan]()

    def hit_at(steps: float) -> float:
        if (hit := score(plan := plan_for(steps * step))) >= target:
            reaching.append(plan)
        return hit

    if most := math.floor(totals[1] / step + 1e-9):
        least_budget(hit_at, target, start=totals[0] / step, most=most, slack=None, elasticity=0.25, narrow=width)
    return min(reaching, key=lambda plan: plan.total, default=None)
