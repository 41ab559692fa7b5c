"""What a policy is given: one realization of the network, and a survey of what is typical."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, UInt32
from numpy.typing import NDArray

from gec_jax.model.demand.columns import Rounding, density
from gec_jax.model.demand.hearing import HeardSizes, sizes_of_counts
from gec_jax.model.demand.users import Users
from gec_jax.model.reach import TOO_SHORT, ReachCheck
from gec_jax.model.records import Record
from gec_jax.model.traits import Mix, Traits
from gec_jax.space.derivatives import fail_if
from gec_jax.space.links import Links, rows_at
from gec_jax.space.window import Window


class Network(Record):
    """One pattern of nodes, as a policy sees it.

    Rows where `present` is false are padding, and what a policy stores there is ignored. `neighbours` links
    each node to the others within `reach` km. `popularity` is each item's share of all requests.
    `users` is a sample of the demand for policies that ask for one, drawn apart from the users that score
    them; a file of users is the demand itself, and serves as both. `sizes` holds the size of each item, in
    the unit of the policy's budget, or None if each takes one slot. For a policy that takes bundles, the items
    may be bundles. `traits` gives each node's tier, range and size, or is None if all nodes are alike.
    """

    position: Float[Array, "nodes 2"]
    present: Bool[Array, " nodes"]
    neighbours: Links
    reach: Float[Array, ""]
    popularity: Float[Array, " items"]
    users: Users | None
    sizes: Float[Array, " items"] | None = None
    # Set where `neighbours` holds only the nearest few: 3-D points from which all other distances are computed.
    space: Float[Array, "nodes 3"] | None = None
    traits: Traits[Array] | None = None
    _rounding: Rounding | None = None
    # Set where `neighbours` may have been built for another policy than the one that is given the network.
    reach_check: ReachCheck | None = None
    # Set where `neighbours` is empty because the policy finds its own: the square in which distances are measured.
    window: Window | None = None

    _fields: ClassVar[tuple[str, ...]] = ("position", "present", "neighbours", "reach", "popularity", "users")

    @property
    def shape(self) -> tuple[int, int]:
        """(nodes, items): the shape of a placement."""
        return self.present.shape[0], self.popularity.shape[0]

    def require_reach(self, reach: ArrayLike) -> "Network":
        """Return the network, with a check that raises if its neighbour lists were built for less than `reach` km."""
        if self.reach_check is None:
            return self
        distance = fail_if(self.neighbours.distance, reach > self.reach * (1 + 1e-6), TOO_SHORT)
        return self._replace(neighbours=self.neighbours._replace(distance=distance))

    def slots(self, capacity: ArrayLike) -> Float[Array, "*nodes"]:
        """The whole slots that this `capacity` gives: one number, or one for each node where nodes differ."""
        capacity = jnp.asarray(capacity, float)
        if self.traits is None:
            return jnp.floor(capacity)
        size = self.traits.size
        error = 2 * jnp.finfo(capacity.dtype).eps
        # 0.1 × 30 must be 3 whichever way it was rounded, but a large cache must not gain a byte by that.
        nudge = jnp.where(size * capacity < 4096, error, jnp.where(size == jnp.round(size), 0, -error))
        estimate = jnp.floor(size * capacity * (1 + nudge))
        if self._rounding is None:
            return estimate
        return jnp.where(capacity == self._rounding.budget, self._of_nodes(self._rounding.slots), estimate)

    def _of_nodes(self, values: ArrayLike) -> Array:
        """Look up each node's value in a table that has one for each distinct node size."""
        assert self._rounding is not None
        values = jnp.asarray(values)
        sizes = jnp.asarray(self._rounding.node_sizes)
        if self.traits is None:
            return values[0]
        row = jnp.searchsorted(sizes, self.traits.size, method="compare_all" if len(sizes) <= 64 else "scan")
        return jnp.take(values, row, mode="clip")


class Remainders(NamedTuple):
    """The `spare` of each node and the `slack` of each item, as `Rounding` describes them."""

    spare: UInt32[Array, "*nodes"]
    slack: UInt32[Array, " items"]

    def at(self, node: Array) -> "Remainders":
        return self._replace(spare=rows_at(self.spare, node)) if self.spare.ndim else self


def remainders_of(network: Network, capacity: ArrayLike) -> Remainders | None:
    """Return what `network.slots(capacity)` and `network.sizes` lost in rounding, or None if they lost nothing."""
    rounding = network._rounding
    if rounding is None or rounding.spare is None:
        return None
    spare = jnp.where(jnp.asarray(capacity, float) == rounding.budget, network._of_nodes(rounding.spare), 0)
    return Remainders(spare, jnp.asarray(rounding.slack))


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
    sizes: NDArray[np.float64] | None = None
    # The tiers, ranges and sizes of the nodes; None if all are alike.
    mix: Mix | None = None
    _by_kind: HeardByKind | None = None
    _rooms: HeardSizes | None = None
    _is_coupled: bool = False
    # True if the items are bundles or levels that stand for a larger catalogue.
    grouped: bool = False

    @property
    def couples_links(self) -> bool:
        """True under interference, where even Poisson nodes are not heard in Poisson numbers."""
        return self._is_coupled

    @property
    def heard_by_kind(self) -> HeardByKind | None:
        """Where nodes differ, how many of each kind the users hear."""
        return self._by_kind

    @property
    def total(self) -> float:
        """The total size of all items."""
        return self.items if self.sizes is None else float(self.sizes.sum())

    @property
    def max_budget(self) -> float:
        """The budget with which every node could store everything."""
        return self.total if self.mix is None else math.ceil(self.total / self.mix.smallest)

    @property
    def ample(self) -> float:
        """Another name for `max_budget`."""
        return self.max_budget

    @functools.cached_property
    def best_first(self) -> NDArray[np.intp]:
        """The items in order of falling popularity for their size."""
        return np.argsort(-density(self.popularity, self.sizes), kind="stable")

    @property
    def largest(self) -> float | None:
        """The greatest size of a node; None if every size is 1."""
        return None if self.mix is None else self.mix.largest

    @property
    def rooms(self) -> HeardSizes:
        return self._rooms or sizes_of_counts(self.coverage)

    def mean_budget(self, budget: float) -> float:
        """The mean capacity of a node, if one of size 1 has this `budget` and none has more than it can fill."""
        if self.mix is None:
            return min(budget, self.total)
        return float(self.mix.share @ np.minimum(self.mix.rows.size * budget, self.total))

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


def room_of(survey: Survey) -> NDArray[np.float64]:
    """The size of each item, which is 1 where the survey has no sizes."""
    return np.ones(survey.items) if survey.sizes is None else survey.sizes
