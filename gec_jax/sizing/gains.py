"""A placement that changes one site at a time, and what each item would add at a site. NumPy."""

import copy
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from gec_jax.engine.estimators.exact_demand import ExactDemand

# An uncertain link counts as −ln(1 − chance), rounded to whole steps so that deleting a copy exactly undoes adding it.
_STEPS = 1 << 14
_STRONGEST = 30


class PlacementState:
    """`stored[s, c]` says whether site s stores column c, and `used` is how much storage each site fills."""

    # The type in which gains are summed.
    precision: ClassVar[type[np.floating]] = np.float64

    def __init__(self, demand: ExactDemand, stored: NDArray[np.bool_] | None = None) -> None:
        self.demand = demand
        columns = demand.popularity.shape[1]
        self.sizes = np.ones(columns) if demand.sizes is None else demand.sizes
        self._is_deterministic = demand.is_deterministic
        is_few = self._is_deterministic and np.diff(demand.hears.indptr).max(initial=0) < 2**15
        self._strength = demand.hears.astype(np.int16 if is_few else np.int32)
        if not self._is_deterministic:
            strength = -np.log(np.maximum(1 - demand.hears.data, 1e-300))
            self._strength.data = np.round(_STEPS * np.minimum(strength, _STRONGEST)).astype(np.int32)
        by_site = self._strength.T.tocsr()
        chance = 1.0 if self._is_deterministic else -np.expm1(-by_site.data / _STEPS)
        ends = by_site.indptr[1:-1]
        self.users_of = np.split(by_site.indices.astype(np.intp), ends)
        self._strength_of = np.split(by_site.data[:, None], ends)
        self._weight_of = np.split((demand.weight[by_site.indices] * chance).astype(self.precision), ends)
        self.reset(np.zeros((demand.hears.shape[1], columns), bool) if stored is None else stored)

    def reset(self, stored: NDArray[np.bool_]) -> None:
        """Replace the whole placement."""
        self.stored = np.array(stored, order="C")
        self.used = self.stored @ self.sizes
        self._heard = self._strength @ self.stored.astype(self._strength.dtype)

    def copy(self) -> Self:
        other = copy.copy(self)
        other.stored = self.stored.copy()
        other.used = self.used.copy()
        other._heard = self._heard.copy()
        return other

    def gains(self, site: int) -> NDArray[np.float64]:
        """What a copy of each column at this site adds to the hit rate, given what the other sites store."""
        users, popularity = self.users_of[site], self.demand.popularity
        heard, held = self._heard.take(users, axis=0), self.stored[site].astype(self._heard.dtype)
        if self._is_deterministic:
            missed = (heard == held).astype(self.precision)
        else:
            missed = np.exp((self._strength_of[site] * held - heard).astype(self.precision) / _STEPS)
        if len(popularity) == 1:
            return np.dot(self._weight_of[site], missed) * popularity[0]
        return np.dot(self._weight_of[site], missed * popularity[users])

    def store(self, site: int, row: NDArray[np.bool_]) -> None:
        """Replace the contents of one site."""
        change = np.subtract(row, self.stored[site], dtype=self._heard.dtype)
        if change.any():
            self._heard[self.users_of[site]] += change if self._is_deterministic else self._strength_of[site] * change
            self.stored[site] = row
            self.used[site] = self.sizes @ row

    def coverage(self) -> NDArray[np.float64]:
        """For each column, the share of the users who find it."""
        return np.einsum("u,uc->c", self.demand.weight, self._found())

    def hit_rate(self) -> float:
        if len(self.demand.popularity) == 1:
            return float(self.coverage() @ self.demand.popularity[0])
        return float(np.einsum("u,uc,uc->", self.demand.weight, self._found(), self.demand.popularity))

    def sites_near(self, site: int) -> NDArray[np.intp]:
        """The sites that share a user with this one, once for each user that they share."""
        starts = self._strength.indptr[self.users_of[site]]
        lengths = self._strength.indptr[self.users_of[site] + 1] - starts
        entries = np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
        return self._strength.indices[entries]

    def _found(self) -> NDArray:
        return self._heard > 0 if self._is_deterministic else -np.expm1(-self._heard / _STEPS)
