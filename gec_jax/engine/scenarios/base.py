"""A scenario: where nodes and users are and what is requested. It sizes layouts, outside `jit`."""

import abc
import copy
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from gec_jax.engine.layout import Layout, Nodes
from gec_jax.model.coverage.reception import Reception, profile_of
from gec_jax.model.coverage.sinr import SINR
from gec_jax.model.demand.hearing import Rooms
from gec_jax.model.demand.requests import Requests
from gec_jax.model.demand.traffic import Traffic
from gec_jax.model.network import HeardByKind
from gec_jax.model.traits import Mix

# From a buffer's name and its usual size to the size that it is given.
Room = Callable[[str, float], float]

_SMALL_NETWORK = 4096
_USUAL_USERS, _MERGING_GAIN = 32, 8


class Needs(NamedTuple):
    """What a policy needs of each realization: neighbours within `reach` km, and sample users.

    With `all_pairs`, it makes do with the nearest few neighbours and the nodes' places in space.
    If `rough`, the scoring users lose their faintest links. Sample users do, unless `with_faint_links`.
    """

    reach: float = 0.0
    users_per_disc: int = 0
    all_pairs: bool = False
    rough: bool = False
    # Whether sample users who hear the same nodes may be merged. Where they cannot be, far fewer are drawn.
    merged: bool = False
    with_faint_links: bool = False

    def is_rough(self, role: str) -> bool:
        return not self.with_faint_links if role == "fitting" else self.rough


class Radio(NamedTuple):
    """How nodes are heard, at a typical `range` in km, and the bias that cutting off faint links may cause."""

    model: Reception | SINR
    range: float
    tolerance: float
    mix: Mix | None = None


class Scenario(abc.ABC):
    """What random networks and site files have in common. Lengths are in km."""

    # A typical distance between nodes, the greatest one, and the greatest that edges or wrapping leave true.
    spacing: float
    diameter: float
    true_reach: float
    # The mean number of nodes, scored or not.
    nodes: float
    # Set where the nodes are Poisson; the second only if every user's disc is whole.
    poisson_density: float | None = None
    poisson_heard: float | None = None
    # Set where users are given: the most weight that any one node covers, times the number of nodes.
    copy_gain: float | None = None
    # Set where it is known exactly: the share of the requests that hear some node.
    covered: float | None = None
    # Whether the nodes are many real sites.
    is_city: bool = False
    # Users are linked to nodes within this many of their ranges, which moves a hit rate by at most the bias.
    cutoff: float = 1.0
    coverage_bias: float = 0.0
    # How many users a file lists; 0 without one.
    listed_users: int = 0
    _keeps_faint_links: bool = False

    def __init__(self, radio: Radio, requests: Requests, traffic: Traffic | None) -> None:
        self.radio, self.requests, self.traffic = radio, requests, traffic
        self.range, self.mix = radio.range, radio.mix
        self._profile = profile_of(radio.model) if isinstance(radio.model, Reception) else None
        self._ranges = np.array([radio.range]) if radio.mix is None else radio.mix.rows.range

    @property
    def is_deterministic(self) -> bool:
        """Whether a user hears exactly the nodes that it is linked to, with no chance in that."""
        return isinstance(self.radio.model, Reception) and self.radio.model.is_deterministic

    @property
    def effective_node_count(self) -> float:
        """As many equal nodes would average out as much luck. Where a few cover most users, those few decide."""
        if self.mix is None:
            return self.nodes
        area = self.mix.rows.range**2
        return float(self.nodes * (self.mix.share @ area) ** 2 / (self.mix.share @ area**2))

    def sample_users(self, needs: Needs) -> tuple[int, bool]:
        """How many to draw for each disc, and whether to merge them."""
        asked, can_merge = (
            needs.users_per_disc,
            self.is_deterministic and (self.traffic is None or self.traffic.tilt == "none"),
        )
        if needs.merged and not can_merge:
            return max(min(asked, _USUAL_USERS), asked // _MERGING_GAIN), False
        return asked, needs.merged

    def cutoff_for(self, *, rough: bool) -> float:
        rough = rough and not self._keeps_faint_links
        return min(self.cutoff, self._profile.rough_cutoff) if rough and self._profile else self.cutoff

    def with_dense_users(self, per_node: float) -> tuple[Self, int]:
        """The same nodes with sample users who stand for all the demand, as caches that evict must meet it, and the
        `users_per_disc` that give so many `per_node`.
        """
        other = copy.copy(self)
        other._keeps_faint_links = True
        return other, math.ceil(per_node)

    def exact_by_kind(self) -> tuple[HeardByKind, Rooms] | None:
        """Where nodes differ, what users hear of each kind and of all; None where only simulation can tell."""
        return None

    def exact_coverage(self) -> NDArray[np.float64] | None:
        """The share of the requests that hear 0, 1, 2, ... nodes, or None where only simulation can tell."""
        return None

    def prefers_all_pairs(self, reach: float) -> bool:
        """Whether lists of that reach would hold a large part of all pairs."""
        return False

    def reach_class(self, reach: float, least_neighbours: int = 16, area_step: float = 2) -> float:
        """The next radius up on a ladder of growing discs. Reaches on one rung share a compilation."""
        if reach == 0:
            return 0.0
        smallest = self.spacing * math.sqrt(least_neighbours / math.pi)
        return smallest * area_step ** (max(0, math.ceil(2 * math.log(reach / smallest, area_step) - 1e-9)) / 2)

    def buffer_reach(self, reach: float, coarse: bool) -> float:
        """The reach for which buffers are sized. A small network spends longer compiling than running, so its
        sizes take longer steps; with `coarse`, so long that a search over reaches seldom compiles."""
        if self.nodes > _SMALL_NETWORK:
            return self.reach_class(reach)
        return self.reach_class(reach, least_neighbours=128 if coarse else 16, area_step=4)

    @abc.abstractmethod
    def layout(self, needs: Needs, sized_for: float, room: Room) -> Layout:
        """A sampler whose neighbour lists have room for a reach of `sized_for` km."""

    @abc.abstractmethod
    def tree(self, nodes: Nodes) -> cKDTree:
        """The nodes of one realization on the host, without the padding."""

    @abc.abstractmethod
    def neighbours_within(self, radii: NDArray[np.float64]) -> NDArray[np.float64]:
        """The mean number of other nodes within each radius of a node."""

    @abc.abstractmethod
    def nearest_distances(self, neighbours: int) -> NDArray[np.float64]:
        """For a sample of nodes, the distances to that many nearest neighbours; infinite where they run out."""
