"""The distribution of the hit rate over users, pooled over realizations and weighted by requests. NumPy."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.engine.estimators.moments import Estimate, Moments

_STEPS = 1000
_GRID = np.linspace(0, 1, _STEPS + 1)
# Hit rates come in float32, whose rounding must not move 0.3 past the grid's 0.3.
_ROUNDING = 1e-6


def user_hit_sums(hits: NDArray, weights: NDArray) -> dict[str, NDArray[np.float64]]:
    """What `Moments` must sum for `user_hits`, from arrays of (realizations, users).

    At each rate t of the grid, these are the share of the users at or below t, and the mean of max(0, t − hit).
    """
    hits = np.clip(np.asarray(hits, float), 0, 1)
    weights = np.asarray(weights, float)
    steps = np.ceil((hits - _ROUNDING) * _STEPS).astype(np.intp)

    def cumulated(values: NDArray) -> NDArray:
        return np.cumsum([np.bincount(*one, _STEPS + 1) for one in zip(steps, values, strict=True)], axis=1)

    share = cumulated(weights)
    return {"user_share": share, "user_shortfall": _GRID * share - cumulated(weights * hits)}


@dataclass(frozen=True, eq=False)
class UserHits:
    """`share[k]` of the requests come from users whose own hit rate is at most `rates[k]`, in steps of 0.001."""

    rates: NDArray[np.float64] = field(repr=False)
    share: NDArray[np.float64] = field(repr=False)
    share_se: NDArray[np.float64] = field(repr=False)
    _shortfall: Estimate = field(repr=False)

    def quantile(self, share: float) -> Estimate[float]:
        """The hit rate at or below which that share of the users lies, to within one step."""
        step = _first_reaching(self.share, share)
        if np.isnan(self.share_se[step]):
            return Estimate(self._mean_in(step), np.nan)
        low = _first_reaching(self.share + self.share_se, share)
        high = _first_reaching(self.share - self.share_se, share)
        return Estimate(self._mean_in(step), (self._mean_in(high) - self._mean_in(low)) / 2)

    def mean_of_worst(self, share: float) -> Estimate[float]:
        """The mean hit rate of that share of the users, the worst served. For all users it is the hit rate."""
        step = _first_reaching(self.share, share)
        surplus = (self.share[step] - share) * self._mean_in(step)
        mean = np.clip((self._hits_up_to(step) - surplus) / share, 0, 1)
        return Estimate(mean, self._shortfall.se[step] / share).as_floats()

    def _hits_up_to(self, step: int) -> float:
        return self.rates[step] * self.share[step] - self._shortfall.value[step]

    def _mean_in(self, step: int) -> float:
        """The mean hit rate of the users in one step, which is exact if they all have the same."""
        if step == 0:
            return 0.0
        inside = self.share[step] - self.share[step - 1]
        if inside <= 0:
            return float(self.rates[step])
        mean = (self._hits_up_to(step) - self._hits_up_to(step - 1)) / inside
        return float(np.clip(mean, self.rates[step - 1], self.rates[step]))


def user_hits(moments: Moments) -> UserHits:
    share = moments.mean("user_share")
    return UserHits(_GRID.copy(), share.value, share.se, moments.mean("user_shortfall"))


def _first_reaching(cumulated: NDArray[np.float64], share: float) -> int:
    if not 0 < share <= 1:
        raise InputError(f"The share of the users is {share:g}. Give a number above 0 and at most 1, such as 0.1.")
    return int(np.argmax(cumulated >= min(share, cumulated[-1]) - _ROUNDING))
