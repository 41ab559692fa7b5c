"""What every search for the sizes of sites shares: the limits, and the least total for a hit rate."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Constraints(NamedTuple):
    """Each size is a multiple of `step` and at most `max_size`, in items or bytes.

    At most `max_sites` sites have a cache, and at most `max_new` of those are among the sites marked `is_candidate`.
    """

    is_candidate: NDArray[np.bool_]
    max_size: float = math.inf
    step: float = 1.0
    max_sites: float = math.inf
    max_new: float = math.inf

    def round_up(self, used: NDArray[np.float64] | float) -> NDArray[np.float64]:
        """The size of a cache that holds this much."""
        return -(-np.asarray(used) // self.step) * self.step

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
        if np.count_nonzero(is_open) >= self.max_sites:
            return is_open
        if np.count_nonzero(is_open & self.is_candidate) >= self.max_new:
            return is_open | ~self.is_candidate
        return np.ones(len(is_open), bool)

    def best_sites(self, value: NDArray[np.float64], total: float) -> NDArray[np.intp]:
        """The allowed set of at most `most` sites whose values have the greatest sum."""
        order = np.argsort(-value, kind="stable")
        is_candidate = self.is_candidate[order]
        allowed = order[~is_candidate | (np.cumsum(is_candidate) <= self.max_new)]
        return allowed[: int(min(self.most_sites, total / self.step))]
