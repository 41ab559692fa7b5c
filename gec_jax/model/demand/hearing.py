"""How many nodes users hear, and how much cache that is. NumPy."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.sparse import csr_array

from gec_jax.core.network import Users

_USERS_AT_ONCE, _MOST_STEPS = 1024, 1000


class HeardSizes(NamedTuple):
    """A `share` of the requests hear nodes whose sizes add up to each `size`, or to less."""

    size: NDArray[np.float64]
    share: NDArray[np.float64]

    @property
    def room(self) -> NDArray[np.float64]:
        """Another name for `size`."""
        return self.size

    def whole(self) -> NDArray[np.float64]:
        """The shares by size, rounded up to 0, 1, 2, ..."""
        return np.bincount(np.ceil(self.size - 1e-9).astype(int), self.share, 2).astype(float)


def link_matrix(users: Users, nodes: int) -> csr_array:
    """The chance that each user hears each node."""
    start, length, node, distance = map(np.asarray, users.coverage)
    user = np.repeat(np.arange(len(length)), length)
    entry = np.arange(len(user)) + (start - (np.cumsum(length) - length))[user]
    chance = np.isfinite(distance[entry]) * (1.0 if users.chance is None else np.asarray(users.chance, float)[entry])
    real = chance > 0
    return csr_array((chance[real], (user[real], node[entry[real]])), shape=(len(length), nodes))


def covered_shares(hears: csr_array) -> NDArray[np.float64]:
    """The chance that each user hears some node."""
    with np.errstate(divide="ignore"):
        log_missed = csr_array((np.log1p(-hears.data), hears.indices, hears.indptr), shape=hears.shape)
    return -np.expm1(log_missed.sum(axis=1))


def count_shares(users: Users) -> NDArray[np.float64]:
    """The share of the requests that hear 0, 1, 2, ... nodes."""
    weight = np.asarray(users.weight, float)
    if users.chance is None:
        return np.bincount(users.heard, weight, 2) / weight.sum()
    hears = link_matrix(users, 1 + int(np.max(users.coverage.node)))
    length, mean = np.diff(hears.indptr), hears.sum(axis=1)
    shares, order = np.zeros(_counts_for(mean.max())), np.argsort(length)
    for first in range(0, len(order), _USERS_AT_ONCE):
        rows = order[first : first + _USERS_AT_ONCE]
        chances = np.zeros((min(_counts_for(mean[rows].max()), length[rows].max() + 2), len(rows)))
        chances[0] = 1
        for slot in range(length[rows].max()):
            done = np.searchsorted(length[rows], slot, side="right")
            moved = chances[:-1, done:] * hears.data[hears.indptr[rows[done:]] + slot][None, :]
            chances[:-1, done:] -= moved
            chances[1:, done:] += moved
        shares[: len(chances)] += chances @ weight[rows]
    return shares / weight.sum()


def heard_sizes(users: Users, sizes: NDArray[np.float64] | None) -> HeardSizes:
    """Where links are uncertain and sizes differ, a covered user counts with its mean, which only raises bounds."""
    if sizes is None:
        return sizes_of_counts(count_shares(users))
    hears, weight = link_matrix(users, len(sizes)), np.asarray(users.weight, float)
    covered = covered_shares(hears)
    total, which = np.unique(np.round(hears @ sizes / np.maximum(covered, 1e-300), 9), return_inverse=True)
    share = np.bincount(which, weight * covered) / weight.sum()
    return HeardSizes(np.append(0, total), np.append(max(0.0, 1 - share.sum()), share))


def sizes_of_counts(shares: NDArray[np.float64]) -> HeardSizes:
    return HeardSizes(np.arange(len(shares), dtype=float), shares)


def poisson_coverage(mean: float) -> NDArray[np.float64]:
    """The probabilities of hearing 0, 1, 2, ... Poisson nodes; the omitted tail is under 1e-15."""
    count = np.arange(_counts_for(mean))
    return np.exp(special.xlogy(count, mean) - mean - special.gammaln(count + 1))


def poisson_sizes(means: NDArray[np.float64], sizes: NDArray[np.float64]) -> HeardSizes:
    """For tiers of which users hear so many on average. Sizes with no common measure are rounded up to a fine one."""
    fractions = [Fraction(size).limit_denominator(_MOST_STEPS) for size in sizes.tolist()]
    common = math.gcd(*(each.numerator for each in fractions)) / math.lcm(*(each.denominator for each in fractions))
    step, shares = max(common, sizes.max() / _MOST_STEPS), np.ones(1)
    for mean, steps in zip(means, np.ceil(sizes / step - 1e-9).astype(int), strict=True):
        counts, before = poisson_coverage(mean), shares
        shares = np.zeros(len(before) + steps * (len(counts) - 1))
        for count, chance in enumerate(counts):
            shares[count * steps : count * steps + len(before)] += chance * before
    return HeardSizes(np.flatnonzero(shares) * step, shares[shares > 0])


def _counts_for(mean: float) -> int:
    return math.ceil(mean + 9 * math.sqrt(mean) + 20)
