"""A scenario: where nodes and users are and what is requested. It sizes the stages that draw it, outside `jit`."""

import abc
import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from gec_jax.core.errors import InputError
from gec_jax.core.marks import uniform_pair_at
from gec_jax.core.network import Links, PaddedLinks, Users, Window, fold_links
from gec_jax.core.sample import Audience, Finder, Layout, Linker, Needed, NodeProcess, Nodes, Stage
from gec_jax.core.xla import rows_at
from gec_jax.limits import MAX_INTERFERERS
from gec_jax.model.places import Floats, Mix, Places
from gec_jax.model.radio import Profile, Reception, profile_of
from gec_jax.model.survey import HeardByKind, HeardSizes
from gec_jax.model.traffic import Requests, TrafficMap

# From a buffer's name, its usual size and a number that the size must be a multiple of, to its name and size.
Buffer = Callable[[str, float, int], tuple[str, int]]
# About this many nodes have their distances to their neighbours surveyed.
SURVEYED_NODES = 4096
# Sample users that cannot be merged are drawn this many times more thinly, but not below the usual number for a disc.
_MERGING_GAIN, _USUAL_USERS_PER_DISC = 8, 32
# Fitting and tuning see the links that make up all but this share of what is heard. Scoring sees the others too.
_FAINT_SHARE = 0.05


class Needs(NamedTuple):
    """What a policy needs of each realization: neighbours within `reach` km, and sample users.

    With `all_pairs`, it finds its neighbours by itself, and gets no lists. If `rough`, the scoring users lose their
    faintest links. Sample users always do, unless `with_faint_links`, and those who hear the same nodes may be
    `merged`. With `scored_in`, the scoring users are those of that scenario, which has the same nodes.
    """

    reach: float = 0.0
    users_per_disc: int = 0
    all_pairs: bool = False
    rough: bool = False
    merged: bool = False
    with_faint_links: bool = False
    scored_in: "Scenario | None" = None


class _Derived:
    """What a scenario works out from its fields."""

    # The mean number of nodes, scored or not.
    nodes: float
    # A typical distance between nodes, the greatest one, and the greatest that edges or wrapping do not distort.
    spacing: float
    diameter: float
    true_reach: float = math.inf
    # Whether the window stands for the endless plane, and not for itself.
    is_plane: bool = False
    # Set where the nodes are Poisson; the mean number heard only if every user's disc is whole.
    poisson_density: float | None = None
    poisson_heard: float | None = None
    # Set where users are given: the most weight that any one node covers, times the number of nodes.
    copy_gain: float | None = None
    # Set where it is known exactly: the share of the requests that hear some node, and that hear each number of them.
    covered: float | None = None
    _coverage: Floats | None = None
    # Users are linked to nodes within this many of their ranges, which moves a hit rate by at most the bias.
    cutoff: float = 1.0
    coverage_bias: float = 0.0
    # How far real sites are on the way to a city, from 0 to 1 by their number. A city needs denser samples of users.
    city_share: float = 0.0
    # 1 if nodes and demand are known exactly, and otherwise how many independent samples stand for them in a bound.
    samples: int = 64
    # Row r of a network of real sites is site `site_order[r]` of the file, and listed users follow `user_order`.
    site_order: NDArray[np.intp]
    user_order: NDArray[np.intp]
    # The map position from which the positions of real sites are measured.
    origin: Floats


@dataclass(eq=False, kw_only=True)
class Scenario(_Derived, abc.ABC):
    """What the rest of the package may ask of a random network or of real sites. Lengths are in km."""

    node_mix: Mix
    # How nodes are heard at a typical `range`, and whether a user keeps only its link to the nearest that it hears.
    reception: Reception
    range: float
    nearest_only: bool
    # The bias in a hit rate that cutting off faint links may cause.
    tolerance: float
    requests: Requests
    traffic: TrafficMap | None = None
    # The users of a file.
    users: Places | None = None

    # Random nodes: their process, and the square that they are drawn in.
    process: NodeProcess | None = None
    window: Window | None = None
    # Or real sites.
    sites: Places | None = None

    @property
    def has_fixed_nodes(self) -> bool:
        return self.sites is not None

    @property
    def listed_users(self) -> int:
        return len(self.users or ())

    @property
    def is_deterministic(self) -> bool:
        """Whether a user hears exactly the nodes that it is linked to, with no chance in that."""
        return self.reception.is_deterministic

    @property
    def couples_links(self) -> bool:
        """Whether a user's links are uncertain and depend on each other, so that they must be drawn."""
        return self._profile is None or (self.nearest_only and not self.is_deterministic)

    @functools.cached_property
    def _profile(self) -> Profile | None:
        """None under interference."""
        return None if self.reception.coverage.couples_links else profile_of(self.reception)

    @functools.cached_property
    def _rough_cutoff(self) -> float:
        profile = self._profile
        return self.cutoff if profile is None else min(self.cutoff, profile.leaving(_FAINT_SHARE * profile.beyond[0]))

    def _cutoffs(self, needs: Needs) -> dict[str, float]:
        """The cutoff of each role of users that is needed."""
        roles = {"scoring": needs.rough} | ({"fitting": not needs.with_faint_links} if needs.users_per_disc else {})
        return {role: self._rough_cutoff if is_rough else self.cutoff for role, is_rough in roles.items()}

    def cropped(self, reach: float, least_nodes: float) -> "Scenario":
        """A cheaper scenario that looks the same within `reach` km of a node, if there is one."""
        return self

    def exact_k(self, radii: Floats) -> Floats | None:
        """Ripley's K of the nodes, where it has a closed form."""
        return None

    def exact_by_kind(self) -> tuple[HeardByKind, HeardSizes] | None:
        """What users hear of each kind of node and of all; None where only simulation can tell."""
        return None

    def exact_coverage(self) -> Floats | None:
        """The share of the requests that hear 0, 1, 2, ... nodes, or None where only simulation can tell."""
        return self._coverage

    def listed_links(self) -> csr_array | None:
        """The chance that each listed user hears each real site. Under interference, whether it is in range."""
        return None

    def prefers_all_pairs(self, reach: float) -> bool:
        """Whether lists of that reach would hold a large part of all pairs."""
        return False

    def sample_users(self, needs: Needs) -> tuple[int, bool]:
        """How many to draw for each disc, and whether to merge them. Where they cannot be, far fewer are drawn."""
        asked = needs.users_per_disc
        if needs.merged and not (self.is_deterministic and self.requests.is_same_everywhere):
            return max(min(asked, _USUAL_USERS_PER_DISC), asked // _MERGING_GAIN), False
        return asked, needs.merged

    def with_dense_users(self, per_node: float) -> tuple[Self, int]:
        """A copy whose sample users keep all their links, as a replay of requests needs, and the `users_per_disc`
        that give so many users `per_node`.
        """
        other = copy.copy(self)
        other._rough_cutoff = self.cutoff
        return other, math.ceil(other._spread_users(per_node))

    def reach_class(self, reach: float, least_neighbours: int = 16, area_step: float = 2) -> float:
        """The reach, rounded up to a geometric series of disc areas, so that like reaches share a compilation."""
        smallest = self.spacing * math.sqrt(least_neighbours / math.pi)
        steps = max(0, math.ceil(2 * math.log(reach / smallest, area_step) - 1e-9)) if reach else -math.inf
        return smallest * area_step ** (steps / 2)

    def neighbours_within(self, radii: Floats) -> Floats:
        """The mean number of other nodes within each radius of a node."""
        pairs = sum(surveyed.count_neighbors(nodes, radii) for nodes, surveyed in self._patterns)
        return np.maximum(pairs / max(1, sum(surveyed.n for _, surveyed in self._patterns)) - 1, 0)

    def nearest_distances(self, neighbours: int) -> Floats:
        """For a sample of nodes, the distances to that many nearest neighbours; infinite where they run out."""
        return np.concatenate([nodes.query(some.data, neighbours + 1)[0][:, 1:] for nodes, some in self._patterns])

    @property
    @abc.abstractmethod
    def _patterns(self) -> list[tuple[cKDTree, cKDTree]]:
        """A few patterns, the same under every seed: all their nodes, and the sample that is surveyed."""

    @abc.abstractmethod
    def _spread_users(self, per_node: float) -> float:
        """Make this copy ready for so many users `per_node`, and say how many that is for each disc."""

    @abc.abstractmethod
    def layout(self, needs: Needs, sized_for: float, buffer: Buffer) -> Layout:
        """A sampler whose neighbour lists are sized for a reach of `sized_for` km."""

    @abc.abstractmethod
    def tree(self, nodes: Nodes) -> cKDTree:
        """The nodes of one realization on the host, without the padding."""

    def _served(self, users: Stage, role: str) -> Stage:
        nearest = _Nearest(users, role, buffer_sizes=users.buffer_sizes, user_count=users.user_count)
        return nearest if self.nearest_only else users

    def _most_heard(self, pairs: int) -> float:
        """Under interference among so many pairs, how many nodes a user's buffer is first to hold."""
        if pairs > MAX_INTERFERERS:
            raise InputError(
                f"Interference would take {pairs:,} pairs of a user and a sender in each realization, and the limit is "
                f"{MAX_INTERFERERS:,}. Take a smaller area, with --side or --bbox."
            )
        return min(self.reception.coverage.most_heard, 16)


class RadioLinker(Linker):
    """Each link has the chance that the radio gives it. Under interference, who is heard is drawn instead, among the
    senders within the cutoff and over the `far_field` of all others.
    """

    reception: Reception
    far_field: float = 0.0

    def link(self, key: PRNGKeyArray, nodes: Nodes, position: Array, weight: Array, find: Finder) -> Users:
        if not self.reception.coverage.couples_links:
            return self.reception.hear(super().link(key, nodes, position, weight, find), self.ranges(nodes))

        def choose(user: Array, node: Array, squared: Array) -> Array:
            ranges = self.range if nodes.traits is None else rows_at(nodes.traits.range, node)
            return self.reception.draw(key, user, node, jnp.sqrt(squared) / ranges, self.far_field)

        links = find(self.cutoff * self.range, choose)
        return Users(position, weight, links, links.length)


class _Nearest(Stage):
    """The users of a `source`, each with only its link to the nearest node that it hears. Uncertain links are drawn."""

    source: Stage
    role: str = eqx.field(static=True)

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Audience, Needed]:
        audience, needed = self.source.draw(keys, nodes)
        users, links = audience.users, audience.users.coverage
        # Far from the small numbers that a stage folds into its key.
        key = jax.random.fold_in(keys[-1], (1 << 30) + (self.role == "fitting"))

        def nearer(best: tuple[Array, Array], user: Array, entry: Array, distance: Array) -> tuple[Array, Array]:
            node, is_nearer = rows_at(links.node, entry), distance < best[1]
            if users.chance is not None:
                is_nearer &= uniform_pair_at(key, user, node)[0] < rows_at(users.chance, entry)
            return jnp.where(is_nearer, node, best[0]), jnp.where(is_nearer, distance, best[1])

        user = jnp.arange(len(users.weight), dtype=jnp.int32)
        entries = links._replace(node=jnp.arange(len(links.node), dtype=jnp.int32))
        node, distance = fold_links(entries, nearer, (0 * user, jnp.full(len(user), jnp.inf, float)), user)
        heard = jnp.isfinite(distance).astype(jnp.int32)
        nearest = users._replace(coverage=PaddedLinks(user, heard, node, distance), heard=heard, chance=None)
        return Audience(nearest, audience.controls), needed


def merged(source: Stage, users: float, links: float, buffer: Buffer) -> Stage:
    """Users who hear the same nodes become one, so that a dense sample costs no more than a thin one.

    Their links must be certain. The buffers are for about that many distinct `users` and their `links`.
    """
    sizes = buffer("merged users", users, 256), buffer("merged links", links, 1024)
    return _Merged(source, buffer_sizes=(*source.buffer_sizes, *sizes))


class _Merged(Stage):
    source: Stage

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Audience, Needed]:
        audience, needed = self.source.draw(keys, nodes)
        users, links = audience.users, audience.users.coverage
        (_, most), (_, entries) = self.buffer_sizes[-2:]
        *fingerprints, order = lax.sort((*_fingerprints(links), jnp.arange(len(users.weight))), num_keys=2)
        is_new = jnp.append(True, (jnp.diff(fingerprints[0]) != 0) | (jnp.diff(fingerprints[1]) != 0))
        group = jnp.cumsum(is_new, dtype=jnp.int32) - 1
        # Weights are added as whole numbers, since a GPU adds what is scattered in no fixed order.
        units = jnp.round(users.weight[order] * 2**30).astype(jnp.int32)
        weight, exists = jax.ops.segment_sum(units, group, most).astype(float), jnp.arange(most) <= group[-1]
        first = jnp.zeros(most, order.dtype).at[jnp.where(is_new, group, most)].set(order, mode="drop")
        length, heard = (jnp.where(exists, each[first], 0) for each in (links.length, users.heard))
        start, entry = jnp.cumsum(length, dtype=jnp.int32) - length, jnp.arange(entries, dtype=jnp.int32)
        source = entry + jnp.repeat(links.start[first] - start, length, total_repeat_length=entries)
        distance = jnp.where(entry < length.sum(), rows_at(links.distance, source), jnp.inf)
        coverage = Links(start, length, rows_at(links.node, source), distance)
        needed |= {"merged users": group[-1] + 1, "merged links": jnp.sum(jnp.where(is_new, links.length[order], 0))}
        return audience._replace(users=Users(users.position[first], weight / weight.sum(), coverage, heard)), needed


def _fingerprints(links: Links) -> list[Array]:
    """64 bits for each row's set of nodes: two sums of their numbers, scrambled by the finaliser of MurmurHash3."""

    def add(sums: Array, own: tuple[()], node: Array, distance: Array) -> Array:
        words = 2 * node.astype(jnp.uint32)[:, None] + jnp.array([[1, 2]], jnp.uint32)
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
            words = (words ^ (words >> shift)) * jnp.uint32(factor)
        return sums + jnp.where(jnp.isfinite(distance)[:, None], words, 0)

    return list(fold_links(links, add, jnp.zeros((len(links.length), 2), jnp.uint32)).T)
