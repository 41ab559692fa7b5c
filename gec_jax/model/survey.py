"""What is typical of a scenario, from which policies size themselves. NumPy."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.model.grouping import density
from gec_jax.model.hearing import HeardSizes
from gec_jax.model.places import Mix


class HeardByKind(NamedTuple):
    """How many nodes of each kind users hear.

    Each row of `counts` is one combination, with probability `weight`. Without weights, the one row holds Poisson
    means.
    """

    counts: NDArray[np.float64]
    weight: NDArray[np.float64] | None = None


@dataclass(frozen=True)
class Survey:
    """What holds for a scenario as a whole, in NumPy: policies size themselves from it. Lengths are in km."""

    range: float
    # Each item's share of all requests, averaged over tilted demand; not necessarily in order.
    popularity: NDArray[np.float64]
    # The share of requests that hear 0, 1, 2, ... nodes.
    coverage: NDArray[np.float64]
    # A typical distance between nodes.
    spacing: float
    # Nodes per km² where they are Poisson and unbounded by edges, so that the closed forms hold; else None.
    poisson_density: float | None
    # The mean number of other nodes within each of the given radii of a node.
    neighbours_within: Callable[[NDArray[np.float64]], NDArray[np.float64]]
    # For a sample of nodes, the distances to their nearest neighbours in order: (nodes, neighbours).
    nearest_distances: Callable[[], NDArray[np.float64]]
    # The greatest distance between two nodes, and the greatest within which no pair is lost to wrapping.
    diameter: float
    true_reach: float
    # An extra copy of every item at every node with small probability ε raises the hit rate by at most this × ε.
    copy_gain: float
    # The bias that truncated neighbour lists may cause: in the hit rate, and relative to the mean cache.
    tolerance: float
    # The size of each item, in the unit of the budget; None if each takes one slot.
    sizes: NDArray[np.float64] | None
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
    def item_sizes(self) -> NDArray[np.float64]:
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
