"""The best known set of sites for each number of copies of an item.

Where all users have the same tastes and only the total is limited, items do not interact: each takes the set of k
sites that covers most users, and one multiplier on storage decides every item's k.
"""

import heapq

import numpy as np
from numpy.typing import NDArray

from gec_jax.sizing.allocation.constraints import Constraints
from gec_jax.sizing.changes import PlacementState
from gec_jax.sizing.score import ExactDemand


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
