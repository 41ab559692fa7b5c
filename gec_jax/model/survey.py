"""How many nodes users hear, and what else is typical of a scenario. Policies size themselves from that. NumPy."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.sparse import csr_array

from gec_jax.core.network import Users
from gec_jax.model.grouping import density
from gec_jax.model.places import Floats, Mix

_MOST_STEPS = 1000


class HeardSizes(NamedTuple):
    """A `share` of the requests hear nodes whose sizes add up to each `size`, or to less."""

    size: Floats
    share: Floats


def host_links(users: Users) -> tuple[NDArray[np.intp], NDArray, NDArray, Floats]:
    """The user, node, distance and chance of each link that may be heard, in the order of the users."""
    start, length, node, distance = map(np.asarray, users.coverage)
    user, entry = row_entries(start, length)
    chance = np.isfinite(distance[entry]) * (1.0 if users.chance is None else np.asarray(users.chance, float)[entry])
    user, entry, chance = (values[chance > 0] for values in (user, entry, chance))
    return user, node[entry], distance[entry], chance


def row_entries(start: NDArray, length: NDArray) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The row of each link in a table of compressed rows, and its place in that table."""
    row = np.repeat(np.arange(len(length)), length)
    return row, np.arange(len(row)) + (start - (np.cumsum(length) - length))[row]


def link_matrix(users: Users, nodes: int) -> csr_array:
    """The chance that each user hears each node."""
    user, node, _, chance = host_links(users)
    return csr_array((chance, (user, node)), shape=(len(users.weight), nodes))


def covered_shares(hears: csr_array) -> Floats:
    """The chance that each user hears some node."""
    with np.errstate(divide="ignore"):
        log_missed = csr_array((np.log1p(-hears.data), hears.indices, hears.indptr), shape=hears.shape)
    return -np.expm1(log_missed.sum(axis=1))


def count_shares(users: Users) -> Floats:
    """The share of the requests that hear 0, 1, 2, ... nodes."""
    weight = np.asarray(users.weight, float)
    if users.chance is None:
        return np.bincount(users.heard, weight, 2) / weight.sum()
    hears = link_matrix(users, 1 + int(np.max(users.coverage.node)))
    counts, is_linked = _counts_for(hears.sum(axis=1).max()), np.diff(hears.indptr) > 0
    starts, weight = hears.indptr[:-1][is_linked], weight / weight.sum()
    # A link multiplies a user's generating function by 1 − p + p·z. At the roots of 1, that is a Fourier transform.
    roots = np.exp(-2j * np.pi * np.fft.rfftfreq(counts))
    transform = [weight[is_linked] @ np.multiply.reduceat(1 + hears.data * (z - 1), starts) for z in roots]
    shares = np.fft.irfft(weight[~is_linked].sum() + np.array(transform), counts)
    return np.where(shares > 1e-14, shares, 0)


def heard_sizes(users: Users, sizes: Floats | None) -> HeardSizes:
    """Where links are uncertain and sizes differ, a covered user counts with its mean, which only raises bounds."""
    if sizes is None:
        return sizes_of_counts(count_shares(users))
    hears, weight = link_matrix(users, len(sizes)), np.asarray(users.weight, float)
    covered = covered_shares(hears)
    total, which = np.unique(np.round(hears @ sizes / np.maximum(covered, 1e-300), 9), return_inverse=True)
    share = np.bincount(which, weight * covered) / weight.sum()
    return HeardSizes(np.append(0, total), np.append(max(0.0, 1 - share.sum()), share))


def sizes_of_counts(shares: Floats) -> HeardSizes:
    return HeardSizes(np.arange(len(shares), dtype=float), shares)


def poisson_coverage(mean: float) -> Floats:
    """The probabilities of hearing 0, 1, 2, ... Poisson nodes; the omitted tail is under 1e-15."""
    count = np.arange(_counts_for(mean))
    return np.exp(special.xlogy(count, mean) - mean - special.gammaln(count + 1))


def poisson_sizes(means: Floats, sizes: Floats) -> HeardSizes:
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


class HeardByKind(NamedTuple):
    """How many nodes of each kind users hear.

    Each row of `counts` is one combination, with probability `weight`. Without weights, the one row holds Poisson
    means.
    """

    counts: Floats
    weight: Floats | None = None


@dataclass(frozen=True)
class Survey:
    """What holds for a scenario as a whole, in NumPy: policies size themselves from it. Lengths are in km."""

    range: float
    # Each item's share of all requests, averaged over tilted demand; not necessarily in order.
    popularity: Floats
    # The share of requests that hear 0, 1, 2, ... nodes.
    coverage: Floats
    # A typical distance between nodes.
    spacing: float
    # Nodes per km² where they are Poisson and unbounded by edges, so that the closed forms hold; else None.
    poisson_density: float | None
    # The mean number of other nodes within each of the given radii of a node.
    neighbours_within: Callable[[Floats], Floats]
    # For a sample of nodes, the distances to their nearest neighbours in order: (nodes, neighbours).
    nearest_distances: Callable[[], Floats]
    # The greatest distance between two nodes, and the greatest within which no pair is lost to wrapping.
    diameter: float
    true_reach: float
    # An extra copy of every item at every node with small probability ε raises the hit rate by at most this × ε.
    copy_gain: float
    # The bias that truncated neighbour lists may cause: in the hit rate, and relative to the mean cache.
    tolerance: float
    # The size of each item, in the unit of the budget; None if each takes one slot.
    sizes: Floats | None
    # The tiers, ranges and sizes of the nodes, and the total size of those that a request hears.
    node_mix: Mix
    heard_sizes: HeardSizes
    # How many nodes of each kind the users hear; None if all nodes are alike.
    heard_by_kind: HeardByKind | None
    # True under interference or `serve="nearest"`, where even Poisson nodes are not heard in Poisson numbers.
    couples_links: bool
    # True if the items are bundles or levels that stand for a larger catalogue.
    grouped: bool = False

    @functools.cached_property
    def item_sizes(self) -> Floats:
        """What each item takes of a cache, in the unit of the budget: its size, or 1."""
        return np.ones(self.items) if self.sizes is None else self.sizes

    @property
    def total(self) -> float:
        """The total size of all items."""
        return self.items if self.sizes is None else float(self.sizes.sum())

    @property
    def max_budget(self) -> float:
        """The budget with which every node could store everything."""
        return math.ceil(self.total / self.node_mix.smallest) if self.node_mix.has_sizes else self.total

    @functools.cached_property
    def best_first(self) -> NDArray[np.intp]:
        """The items in order of falling popularity for their size."""
        return np.argsort(-density(self.popularity, self.sizes), kind="stable")

    @property
    def largest(self) -> float | None:
        """The greatest size of a node; None if every size is 1."""
        return self.node_mix.max_size if self.node_mix.has_sizes else None

    def mean_budget(self, budget: float) -> float:
        """The mean capacity of a node, if one of size 1 has this `budget` and none has more than it can fill."""
        return float(self.node_mix.share @ np.minimum(self.node_mix.rows.size * budget, self.total))

    @property
    def items(self) -> int:
        return len(self.popularity)

    @property
    def mean_heard(self) -> float:
        """The mean number of nodes in range of a request."""
        return float(self.coverage @ np.arange(len(self.coverage)))


class Neighbourhood(NamedTuple):
    """How far a policy looks, in km, and upper bounds on what it loses by looking no farther.

    `missed_deletions` is the expected number of items a node keeps that a farther node would have deleted,
    and `hit_bias` is what those add to the hit rate.
    """

    reach: float
    missed_deletions: float = 0.0
    hit_bias: float = 0.0
