"""A scenario: where nodes and users are and what is requested. It sizes layouts, outside `jit`."""

import abc
import copy
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, UInt32
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from gec_jax.core.errors import InputError
from gec_jax.core.marks import uniform_pair_at
from gec_jax.core.network import Links, PaddedLinks, Users, Window, fold_links
from gec_jax.core.sample import Audience, Finder, Hearing, Layout, Needed, NodeProcess, Nodes, Stage, bucket
from gec_jax.core.xla import rows_at
from gec_jax.limits import MAX_INTERFERERS
from gec_jax.model.hearing import HeardSizes
from gec_jax.model.places import Mix, Places, alike_mix
from gec_jax.model.radio import Reception, nearest_first, profile_of
from gec_jax.model.survey import HeardByKind
from gec_jax.model.traffic import Requests, Traffic

# From a buffer's name and its usual size to the size that it is given.
BufferSize = Callable[[str, float], float]
# Far from the small numbers that a stage folds into its key.
_NEAREST_STREAMS = {"scoring": 1 << 30, "fitting": (1 << 30) + 1}
# Up to this many nodes, a network spends longer compiling than running.
_SMALL_NETWORK = 4096
# Under interference, buffers start with space for this many nodes heard by one user.
_USUAL_HEARD = 16


class Sampling(NamedTuple):
    """How many users and realizations stand for the demand. These trade noise against time, and bias nothing."""

    # Independent samples behind a bound, on random nodes and on real sites.
    random_samples: int = 64
    site_samples: int = 16
    # Sample users that cannot be merged are drawn this many times more thinly, but not below the usual number.
    merging_gain: int = 8
    usual_users_per_disc: int = 32
    # One sample on real sites aims at this many users, or at this many links if that is fewer users.
    usual_users: int = 2048
    usual_links: int = 1 << 16
    # The hard limits of such a sample.
    fewest_users: int = 256
    most_users: int = 1 << 18
    most_links: int = 1 << 24
    # Placing a crowded city costs far more than scoring it, so it is scored on more users in fewer realizations: up
    # to `most_crowding` times as many, in proportion to the links of a user and to the number of sites.
    crowded_links: int = 12
    most_crowding: int = 4
    city_sites: int = 1000
    # The nodes whose distances to their neighbours are surveyed.
    surveyed_nodes: int = 4096


SAMPLING = Sampling()


class Needs(NamedTuple):
    """What a policy needs of each realization: neighbours within `reach` km, and sample users.

    With `all_pairs`, it finds its neighbours by itself, and gets no lists.
    If `rough`, the scoring users lose their faintest links. Sample users always do, unless `with_faint_links`.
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

    reception: Reception
    range: float
    tolerance: float
    mix: Mix | None = None
    # Whether a user keeps only its link to the nearest node that it hears.
    nearest_only: bool = False


class Scenario(abc.ABC):
    """What the rest of the package may ask of a random network or of real sites. Lengths are in km."""

    # A typical distance between nodes, the greatest one, and the greatest that edges or wrapping do not distort.
    spacing: float
    diameter: float
    true_reach: float
    # No path through a user's nearest nodes has a longer link than this.
    longest_link: float
    # The mean number of nodes, scored or not.
    nodes: float
    # The users of a file, and how many those are.
    users: Places | None = None
    listed_users: int = 0

    # Random nodes: their process, and the square that they are drawn in.
    process: NodeProcess | None = None
    window: Window | None = None
    # Whether that square stands for the endless plane, and not for itself.
    is_plane: bool = False
    # Set where the nodes are Poisson; the second only if every user's disc is whole.
    poisson_density: float | None = None
    poisson_heard: float | None = None

    # Real sites. Row r of a network is site `site_order[r]` of the file, and listed users follow `user_order`.
    sites: Places | None = None
    site_order: NDArray[np.intp]
    user_order: NDArray[np.intp]
    # The map position from which the positions of real sites are measured.
    origin: NDArray[np.float64]

    # Set where users are given: the most weight that any one node covers, times the number of nodes.
    copy_gain: float | None = None
    # Set where it is known exactly: the share of the requests that hear some node.
    covered: float | None = None
    # Users are linked to nodes within this many of their ranges, which moves a hit rate by at most the bias.
    cutoff: float = 1.0
    coverage_bias: float = 0.0
    # How far real sites are on the way to a city, from 0 to 1 by their number. A city needs denser samples of users.
    city_share: float = 0.0
    _keeps_faint_links: bool = False

    def __init__(self, radio: Radio, requests: Requests, traffic: Traffic | None) -> None:
        self.radio = radio
        self.requests = requests
        self.traffic = traffic
        self.range = radio.range
        self.mix = radio.mix
        self._profile = None if self.has_interference else profile_of(radio.reception)
        self._ranges = np.array([radio.range]) if radio.mix is None else radio.mix.rows.range
        self._usual_heard = min(radio.reception.coverage.most_heard, _USUAL_HEARD)

    @property
    def node_mix(self) -> Mix:
        return self.mix or alike_mix(self.range, 1 if self.sites is None else len(self.sites))

    @property
    def has_fixed_nodes(self) -> bool:
        """Whether every realization has the same nodes, as with real sites."""
        return self.sites is not None

    @property
    def has_interference(self) -> bool:
        return self.radio.reception.couples_links

    @property
    def couples_links(self) -> bool:
        """Whether a user's links are uncertain and depend on each other, so that they must be drawn."""
        return self.has_interference or (self.radio.nearest_only and not self.is_deterministic)

    @property
    def is_deterministic(self) -> bool:
        """Whether a user hears exactly the nodes that it is linked to, with no chance in that."""
        return self.radio.reception.is_deterministic

    @property
    def samples(self) -> int:
        """1 if nodes and demand are known exactly, and otherwise how many independent samples stand for them."""
        return SAMPLING.random_samples

    @property
    def effective_node_count(self) -> float:
        """The number of equal nodes that would be as noisy. It is low where a few nodes cover most of the users."""
        if self.mix is None:
            return self.nodes
        area = self.mix.rows.range**2
        return float(self.nodes * (self.mix.share @ area) ** 2 / (self.mix.share @ area**2))

    def cropped(self, reach: float, least_nodes: float) -> "Scenario":
        """A cheaper scenario that looks the same within `reach` km of a node, if there is one."""
        return self

    def exact_k(self, radii: NDArray[np.float64]) -> NDArray[np.float64] | None:
        """Ripley's K of the nodes, where it has a closed form."""
        return None

    def sample_users(self, needs: Needs) -> tuple[int, bool]:
        """How many to draw for each disc, and whether to merge them."""
        asked = needs.users_per_disc
        can_merge = self.is_deterministic and self.requests.is_same_everywhere
        if needs.merged and not can_merge:
            return max(min(asked, SAMPLING.usual_users_per_disc), asked // SAMPLING.merging_gain), False
        return asked, needs.merged

    def cutoff_for(self, *, rough: bool) -> float:
        rough = rough and not self._keeps_faint_links
        return min(self.cutoff, self._profile.rough_cutoff) if rough and self._profile else self.cutoff

    def with_dense_users(self, per_node: float) -> tuple[Self, int]:
        """A copy whose sample users keep all their links, as a replay of requests needs, and the `users_per_disc`
        that give so many users `per_node`.
        """
        other = copy.copy(self)
        other._keeps_faint_links = True
        return other, math.ceil(per_node)

    def exact_by_kind(self) -> tuple[HeardByKind, HeardSizes] | None:
        """Where nodes differ, what users hear of each kind and of all; None where only simulation can tell."""
        return None

    def exact_coverage(self) -> NDArray[np.float64] | None:
        """The share of the requests that hear 0, 1, 2, ... nodes, or None where only simulation can tell."""
        return None

    def listed_links(self) -> csr_array | None:
        """The chance that each listed user hears each real site. Under interference, whether it is in range."""
        return None

    def nearest_links(self, users: Users) -> csr_array:
        """The chance that each real site is the nearest one that each of these users hears. Of sites that are
        equally near, the first in the file counts.

        A row's entries exclude each other, so `nearest_links @ stored` is the chance that the nearest has each item.
        """
        user, entry, chance = nearest_first(users, self.site_order)
        site = np.asarray(users.coverage.node)[entry]
        return csr_array((chance, (user, site)), shape=(len(users.weight), len(self.site_order)))

    def prefers_all_pairs(self, reach: float) -> bool:
        """Whether lists of that reach would hold a large part of all pairs."""
        return False

    def reach_class(self, reach: float, least_neighbours: int = 16, area_step: float = 2) -> float:
        """The reach, rounded up to a geometric series of disc areas, so that like reaches share a compilation."""
        if reach == 0:
            return 0.0
        smallest = self.spacing * math.sqrt(least_neighbours / math.pi)
        return smallest * area_step ** (max(0, math.ceil(2 * math.log(reach / smallest, area_step) - 1e-9)) / 2)

    def buffer_reach(self, reach: float, coarse: bool) -> float:
        """The reach for which buffers are sized, which changes no result.

        A small network rounds it up further, to compile less often; with `coarse`, so far that a search seldom does.
        """
        if self.nodes > _SMALL_NETWORK:
            return self.reach_class(reach)
        return self.reach_class(reach, least_neighbours=128 if coarse else 16, area_step=4)

    @abc.abstractmethod
    def layout(self, needs: Needs, sized_for: float, buffer_size: BufferSize) -> Layout:
        """A sampler whose neighbour lists are sized for a reach of `sized_for` km."""

    @abc.abstractmethod
    def tree(self, nodes: Nodes) -> cKDTree:
        """The nodes of one realization on the host, without the padding."""

    @abc.abstractmethod
    def neighbours_within(self, radii: NDArray[np.float64]) -> NDArray[np.float64]:
        """The mean number of other nodes within each radius of a node."""

    @abc.abstractmethod
    def nearest_distances(self, neighbours: int) -> NDArray[np.float64]:
        """For a sample of nodes, the distances to that many nearest neighbours; infinite where they run out."""


class Merged(Stage):
    """The users of a `source`, whose links must be certain. The last two buffers are for the merged users and links."""

    source: Stage

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Audience, Needed]:
        audience, needed = self.source.draw(keys, nodes)
        assert isinstance(audience, Audience)
        users, (names, (most, entries)) = audience.users, zip(*self.buffer_sizes[-2:], strict=True)
        *fingerprints, order = lax.sort((*_fingerprints(users.coverage), jnp.arange(len(users.weight))), num_keys=2)
        is_new = jnp.append(True, (jnp.diff(fingerprints[0]) != 0) | (jnp.diff(fingerprints[1]) != 0))
        group = jnp.cumsum(is_new, dtype=jnp.int32) - 1
        weight = _sum_of_runs(users.weight[order], group, most)
        first = jnp.zeros(most, order.dtype).at[jnp.where(is_new, group, most)].set(order, mode="drop")
        exists = jnp.arange(most) <= group[-1]
        length, heard = (jnp.where(exists, each[first], 0) for each in (users.coverage.length, users.heard))
        start = jnp.cumsum(length, dtype=jnp.int32) - length
        entry = jnp.arange(entries, dtype=jnp.int32)
        source = entry + jnp.repeat(users.coverage.start[first] - start, length, total_repeat_length=entries)
        distance = jnp.where(entry < length.sum(), rows_at(users.coverage.distance, source), jnp.inf)
        links = Links(start, length, rows_at(users.coverage.node, source), distance)
        sizes = group[-1] + 1, jnp.sum(jnp.where(is_new, users.coverage.length[order], 0))
        merged = Users(users.position[first], weight, links, heard)
        return Audience(merged, audience.controls), needed | dict(zip(names, sizes, strict=True))


class Nearest(Stage):
    """The users of a `source`, each with only its link to the nearest node that it hears. Uncertain links are drawn."""

    source: Stage
    role: str = eqx.field(static=True)

    @property
    def user_count(self) -> int:
        return self.source.user_count

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Audience, Needed]:
        audience, needed = self.source.draw(keys, nodes)
        assert isinstance(audience, Audience)
        users, links = audience.users, audience.users.coverage
        key = jax.random.fold_in(keys[-1], _NEAREST_STREAMS[self.role])

        def nearer(best: tuple[Array, Array], user: Array, entry: Array, distance: Array) -> tuple[Array, Array]:
            node = rows_at(links.node, entry)
            is_nearer = distance < best[1]
            if users.chance is not None:
                is_nearer &= uniform_pair_at(key, user, node)[0] < rows_at(users.chance, entry)
            return jnp.where(is_nearer, node, best[0]), jnp.where(is_nearer, distance, best[1])

        user = jnp.arange(len(users.weight), dtype=jnp.int32)
        entries = links._replace(node=jnp.arange(len(links.node), dtype=jnp.int32))
        node, distance = fold_links(entries, nearer, (0 * user, jnp.full(len(user), jnp.inf, float)), user)
        heard = jnp.isfinite(distance).astype(jnp.int32)
        users = users._replace(coverage=PaddedLinks(user, heard, node, distance), heard=heard, chance=None)
        return audience._replace(users=users), needed


def nearest(source: Stage, role: str) -> Nearest:
    return Nearest(source, role, buffer_sizes=source.buffer_sizes)


def merged(source: Stage, users: float, links: float, buffer_size: BufferSize) -> Merged:
    """With buffers for about that many distinct users and their links."""
    sizes = (
        ("merged users", bucket(buffer_size("merged users", users), 256)),
        ("merged links", bucket(buffer_size("merged links", links), 1024)),
    )
    return Merged(source, buffer_sizes=(*source.buffer_sizes, *sizes))


def _sum_of_runs(values: Array, group: Array, groups: int) -> Array:
    """`segment_sum` of groups that come in order. A GPU would add what that scatters in no fixed order."""

    def join(before: tuple[Array, Array], after: tuple[Array, Array]) -> tuple[Array, Array]:
        return after[0], after[1] + jnp.where(before[0] == after[0], before[1], 0)

    is_last, totals = jnp.append(jnp.diff(group) != 0, True), lax.associative_scan(join, (group, values))[1]
    return jnp.zeros(groups, values.dtype).at[jnp.where(is_last, group, groups)].set(totals, mode="drop")


def _fingerprints(links: Links) -> tuple[UInt32[Array, " rows"], ...]:
    """64 bits for each row's set of nodes."""

    def add(sums: tuple[Array, ...], own: tuple[()], node: Array, distance: Array) -> tuple[Array, ...]:
        words = (_scrambled(2 * node.astype(jnp.uint32) + salt) for salt in (1, 2))
        return tuple(
            total + jnp.where(jnp.isfinite(distance), word, 0) for total, word in zip(sums, words, strict=True)
        )

    return fold_links(links, add, (jnp.zeros(len(links.length), jnp.uint32),) * 2)


def _scrambled(word: Array) -> Array:
    """The finaliser of MurmurHash3."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = (word ^ (word >> shift)) * jnp.uint32(factor)
    return word ^ (word >> 16)


class ByChance(Hearing):
    """Each link has the chance that the radio gives it."""

    reception: Reception

    def link(self, key: PRNGKeyArray, nodes: Nodes, position: Array, weight: Array, find: Finder) -> Users:
        return self.reception.hear(super().link(key, nodes, position, weight, find), self.ranges(nodes))


class Interfered(Hearing):
    """One draw of who is heard, among the senders within the cutoff and over the `far_field` of all others."""

    reception: Reception
    far_field: float

    def link(self, key: PRNGKeyArray, nodes: Nodes, position: Array, weight: Array, find: Finder) -> Users:
        def choose(user: Array, node: Array, squared: Array) -> Array:
            ranges = self.range if nodes.traits is None else rows_at(nodes.traits.range, node)
            return self.reception.draw(key, user, node, jnp.sqrt(squared) / ranges, self.far_field)

        links = find(self.cutoff * self.range, choose)
        return Users(position, weight, links, links.length)


def check_interferers(pairs: int) -> None:
    if pairs > MAX_INTERFERERS:
        raise InputError(
            f"Interference would take {pairs:,} pairs of a user and a sender in each realization, and the limit is "
            f"{MAX_INTERFERERS:,}. Take a smaller area, with --side or --bbox."
        )
