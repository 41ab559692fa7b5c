"""What every search for the sizes of sites shares: the limits, the baseline, and the least total for a hit rate."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.sparse import csr_array

from gec_jax.engine.estimates import Estimate
from gec_jax.engine.simulator import Simulator
from gec_jax.model.grouping import Values
from gec_jax.model.hearing import covered_shares
from gec_jax.sizing.score import ExactDemand
from gec_jax.sizing.solver import least_budget

# A first search for the least total stops at this relative width, and that for the baseline at the second.
_ROUGH, _BASELINE_WIDTH = 0.04, 8e-3
# A thorough search is made again, up to so many times in all, if it shows that a much smaller total will do.
_THOROUGH_SEARCHES = 3
# A thorough plan can be resized up to this many times its total.
HEADROOM = 1.5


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

    def best_sites(self, value: Values, total: float = math.inf) -> NDArray[np.intp]:
        """The allowed set of sites whose values have the greatest sum, if each takes a step of the `total`."""
        order = np.argsort(-value, kind="stable")
        is_candidate = self.is_candidate[order]
        allowed = order[~is_candidate | (np.cumsum(is_candidate) <= self.max_new)]
        return allowed[: int(min(self.most_sites, total / self.step))]

    def covering_order(self, hears: csr_array, weight: Values) -> tuple[NDArray[np.intp], Values]:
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


def concave_corners(cost: NDArray, gain: Values) -> NDArray[np.intp]:
    """The points, from the first to the highest, that lie on the least concave curve above them. `cost` rises."""
    highest = int(np.argmax(gain))
    widths = np.diff(cost[: highest + 1])
    # The slight tilt keeps the points along a straight stretch.
    slopes = np.diff(gain[: highest + 1]) / widths * (1 - 1e-9 * np.arange(highest))
    return optimize.isotonic_regression(slopes, weights=widths, increasing=False).blocks if highest else np.array([0])


class SitePlan:
    """The `sizes` of the network's sites, and what they achieve.

    `hit` is the hit rate on the scored requests, and `served` each site's part of it. Those requests are in two
    `parts`, with a hit rate each: the first may choose a total, and the second confirms it. Plans of one total are
    compared by their `fit`, the hit rate on the requests that they were made for.
    """

    sizes: Values
    hit: Estimate[float]
    served: Values
    parts: tuple[float, float]
    fit: float

    @property
    def total(self) -> int:
        return int(self.sizes.sum())


Planned = TypeVar("Planned", bound=SitePlan)


class Planner(abc.ABC, Generic[Planned]):
    """Finds plans within the `constraints`. No site has a use for more than `ample` storage.

    A share `covered` of the users who have those `links` hear some site. If the problem `is_large`, even quick plans
    take a while.
    """

    is_large: bool
    # The search for the least total stops at this relative width.
    precision = 1e-3

    def __init__(self, constraints: Constraints, ample: float, links: ExactDemand, simulator: Simulator) -> None:
        self.constraints, self._simulator, self.progress = constraints, simulator, simulator.progress
        self.covered = float(links.weight @ covered_shares(links.hears))
        self.largest_size = constraints.largest_size(constraints.round_up(ample))
        self.largest_total = self.largest_size * constraints.most_sites
        self.quick = functools.cache(lambda total: self.plans_around(total, is_thorough=False)(total))
        self._with_sizes = functools.lru_cache(16)(lambda sizes: self.with_sizes(np.frombuffer(sizes)))

    @abc.abstractmethod
    def plans_around(self, total: float, *, is_thorough: bool) -> Callable[[float], Planned]:
        """Search for the best plan within this total. The result resizes that plan to any total."""

    @abc.abstractmethod
    def with_sizes(self, sizes: Values) -> Planned:
        """The plan with just these sizes, whatever the limits."""

    def final(self, plan: Planned) -> Planned:
        """The plan as it is reported, where the search scores plans less precisely."""
        return plan

    def baseline(self, total: float, proportions: Values, *, in_steps: bool = False) -> Planned:
        """Sizes in these proportions. To compare with a plan they ignore the step, which would flatter the plan."""
        self.progress("baseline", 0, 1)
        step = self.constraints.step if in_steps else 1
        sizes = step * np.floor(proportions * total / (step * proportions.sum() or 1) + 1e-9)
        return self._with_sizes(np.minimum(sizes, self.largest_size).tobytes())

    def least_baseline(
        self, target: float, proportions: Values, start: float, *, in_steps: bool = False
    ) -> Planned | None:
        """The smallest sizes in these proportions that reach the target."""
        baseline = functools.partial(self.baseline, proportions=proportions, in_steps=in_steps)
        if target <= 0 or not proportions.any():
            return baseline(0) if target <= 0 else None
        step, most = proportions.sum() / np.array([proportions.max(), proportions[proportions > 0].min()])
        totals = _Totals(start, most * self.largest_size, step, _BASELINE_WIDTH)
        return totals.least(baseline, lambda plan: plan.hit.value, target)

    def least(self, target: float, *, confirms: bool) -> tuple[Planned | None, Planned | None]:
        """The smallest plan that reaches the target on the first part of the requests, and the plan to recommend.

        That one has grown until it also reaches the target on the second part. If none does, or unless the search
        `confirms`, there is no first plan, and the second reaches the target on all the requests; or it too is None.
        """

        def confirmed(plan: Planned) -> float:
            return min(plan.hit.value, plan.parts[1])

        requests = self._simulator.scenario.requests
        needed = 1 + np.searchsorted(np.cumsum(requests.popularity), target)
        guess = requests.catalogue.item_sizes[:needed].sum() * max(1, self.constraints.most_sites / 8)
        if confirms and (first := self._search(lambda plan: plan.parts[0], target, guess))[0] is not None:
            searched, resized = self.final(first[0]), first[1]
            if confirmed(searched) >= target:
                return searched, searched
            start = searched.total * (target / max(confirmed(searched), target / 1.1)) ** 4
            grown = self._totals_around(start).least(lambda total: self.final(resized(total)), confirmed, target)
            if (grown := grown or self._search(confirmed, target, start, self.final)[0]) is not None:
                return searched, grown
        return None, self._search(lambda plan: plan.hit.value, target, guess, self.final)[0]

    def _search(
        self,
        score: Callable[[Planned], float],
        target: float,
        start: float,
        finish: Callable[[Planned], Planned] = lambda plan: plan,
    ) -> tuple[Planned | None, Callable[[float], Planned]]:
        """The smallest plan found whose `score` reaches the target, and what resizes the last thorough plan."""
        rough = _Totals(start, self.largest_total, self.constraints.step, _ROUGH)
        found = rough.least(lambda total: finish(self.quick(total)), score, target)
        for _ in range(_THOROUGH_SEARCHES):
            total = self.largest_total if found is None else max(self.constraints.step, found.total)
            resized = self.plans_around(total, is_thorough=True)
            plan = self._totals_around(total).least(lambda total: finish(resized(total)), score, target)  # noqa: B023
            if plan is not None and (found is None or plan.total <= found.total):
                found = plan
            if plan is None or plan.total > (1 - 2 * _ROUGH) * total:
                break
        return found, resized

    def _totals_around(self, total: float) -> "_Totals":
        return _Totals(total, min(self.largest_total, HEADROOM * total), self.constraints.step, self.precision)


class _Totals(NamedTuple):
    """Multiples of the `step` up to the `most`, which are searched from the `start` down to a relative `width`."""

    start: float
    most: float
    step: float
    width: float

    def least(
        self, plan_for: Callable[[float], Planned], score: Callable[[Planned], float], target: float
    ) -> Planned | None:
        """The smallest plan whose `score` reaches the target."""
        reaching: list[Planned] = []

        def hit_at(steps: float) -> float:
            plan = plan_for(steps * self.step)
            if score(plan) >= target:
                reaching.append(plan)
            return score(plan)

        start, most = self.start / self.step, math.floor(self.most / self.step + 1e-9)
        if most >= 1:
            least_budget(hit_at, target, start=start, most=most, slack=None, elasticity=0.25, narrow=self.width)
        return min(reaching, key=lambda plan: plan.total, default=None)
