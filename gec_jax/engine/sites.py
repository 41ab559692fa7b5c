"""Real sites and their users, prepared in float64 for stages that may run in float32."""

import functools
import math
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from gec_jax.core.neighbours import WORD_BITS
from gec_jax.core.network import Links, Users, Window, row_sums
from gec_jax.core.sample import Audience, Layout, Needed, Neighbours, Nodes, Parts, Searching, Stage, bucket
from gec_jax.core.xla import rows_at
from gec_jax.engine.scenario import SURVEYED_NODES, Buffer, Needs, RadioLinker, Scenario, merged
from gec_jax.limits import MAX_LINKS
from gec_jax.model.places import Floats, ListedLinks, LocalBoxes, Places, local_boxes
from gec_jax.model.radio import Reception, close_pairs, in_spatial_order, links_of_pairs, site_links
from gec_jax.model.survey import (
    count_shares,
    link_matrix,
)
from gec_jax.model.traffic import TrafficMap

# Sites in one cube of this side, in ranges, share a patch.
_PATCH_SIDE = 0.25
# The steps of a low-discrepancy sequence in two dimensions (the plastic number's inverse powers), as shares of 2³².
_LATTICE = np.array([3242174889, 2447445414], np.uint32)
# With at most this many pairs of a user and a site, links are kept until they matter by less than the tolerance here.
_FEW_PAIRS, _FEW_PAIRS_TOLERANCE = 1 << 17, 1e-9
# Among at most so many sites, neighbour lists longer than this may give way to a pass over all pairs.
_MOST_PAIRED_SITES, _LONG_LIST = 100_000, 256
# The km between sites at the same place, and the km within which every site lies.
_SAME_MAST, _EVERYWHERE = 1e-12, 1e12
# The independent samples of users behind a bound.
_SAMPLES = 16
# One sample aims at this many users, or at this many links if that is fewer users. The others are its hard limits.
_USUAL_USERS, _USUAL_LINKS = 2048, 1 << 16
_FEWEST_USERS, _MOST_USERS, _MOST_LINKS = 256, 1 << 18, 1 << 24
# Placing a crowded city costs far more than scoring it, so it is scored on more users in fewer realizations: up to
# `_MOST_CROWDING` times as many, in proportion to the links of a user and to the number of sites.
_CROWDED_LINKS, _MOST_CROWDING, _CITY_SITES = 12, 4, 1000


class CoveredArea(eqx.Module):
    """The union of the sites' discs, sampled by importance.

    Sites that lie close together share a patch: a disc about one of them, its `anchor`, that holds all their discs.
    A user is a uniform point in a patch, weighted by 1 over the density with which all patches give that point, or
    by 0 if it hears no site. So weights stay even, and a dense cluster costs no more than its area deserves. Each
    patch lists the sites that matter to it, with their offsets east and north: that is exact wherever on Earth they
    lie. A site's `radius` and `density` are those of the patch that it anchors, or 0.

    With a bounding box, each patch draws from its rectangle in `boxes`, and a point outside the patch or the box has
    weight 0. A range far longer than the box then wastes no users.
    """

    position: Float[Array, "sites 2"]
    range: Float[Array, " sites"]
    # Users are linked to the sites within this many of their ranges.
    cutoff: float
    radius: Float[Array, " sites"]
    density: Float[Array, " sites"]
    anchor: Int[Array, " patches"]
    cumulative_chance: Float[Array, " patches"]
    near: Links
    offset: Float[Array, "links 2"]
    boxes: LocalBoxes | None

    def sample(self, key: PRNGKeyArray, users: int, links: int) -> tuple[Users, Int[Array, ""]]:
        """Draw `users` users into a table of `links` entries, and say how many entries they need."""
        # A shifted lattice leaves each point uniform, and spreads those of one patch evenly.
        shift = jax.random.bits(key, (users + 2,), jnp.uint32)
        lattice = jnp.arange(users, dtype=jnp.uint32)[None, :] * _LATTICE[:, None] + shift[:2, None]
        level, uniforms = (((bits >> 9).astype(float) + 0.5) * 2.0**-23 for bits in (shift[2:], lattice))
        strata = (jnp.arange(users, dtype=level.dtype) + level) / users
        patch = jnp.minimum(jnp.searchsorted(self.cumulative_chance, strata), self.anchor.shape[0] - 1)
        anchor = self.anchor[patch].astype(jnp.int32)
        point, is_inside = self._points(patch, self.radius[anchor], uniforms)

        count = self.near.length[patch]
        start = jnp.cumsum(count) - count
        user = jnp.repeat(jnp.arange(users), count, total_repeat_length=links)
        entry = jnp.arange(links)
        source, real = entry + (self.near.start[patch] - start)[user], entry < count.sum()
        site = rows_at(self.near.node, source)
        distance = jnp.linalg.norm(rows_at(self.offset, source) - point[user], axis=1)
        in_range, linked = ((distance <= ratio * rows_at(self.range, site)) & real for ratio in (1, self.cutoff))
        covering, heard = (jax.ops.segment_sum(each.astype(jnp.int32), user, users) for each in (in_range, linked))
        in_other_patch = real & (distance <= rows_at(self.radius, site)) & (site != anchor[user])
        # In place of its distance, each link carries the density of the patch that its site anchors.
        others = row_sums(Links(start, count, site, jnp.where(in_other_patch, rows_at(self.density, site), 0)))
        weight = jnp.where(is_inside & (covering > 0), 1 / (self.density[anchor] + others), 0)
        coverage = Links(start, count, site, jnp.where(linked, distance, jnp.inf))
        return Users(self.position[anchor] + point, weight / weight.sum(), coverage, heard), count.sum()

    def _points(self, patch: Array, radius: Array, uniforms: Float[Array, "2 users"]) -> tuple[Array, Array]:
        """Each user's offset from its anchor, and whether that lies in the patch and the box."""
        if self.boxes is None:
            length, angle = radius * jnp.sqrt(uniforms[0]), 2 * jnp.pi * uniforms[1]
            return length[:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], 1), jnp.ones(len(patch), bool)
        low, high, edges = (rows_at(jnp.asarray(each), patch) for each in self.boxes)
        point = low + uniforms.T * (high - low)
        squared = jnp.sum(point * point, axis=1)
        terms = jnp.column_stack([point, squared, jnp.ones_like(squared)])
        return point, jnp.all(jnp.sum(edges * terms[:, None, :], axis=2) <= 0, axis=1) & (squared <= radius * radius)

    @property
    def discs(self) -> float:
        """Roughly how many separate discs would have the same area."""
        return float(np.sum(np.asarray(self.density) ** 0.6 * np.asarray(self.radius / self.range) ** 2))

    def links_for(self, users: int) -> int:
        """Entries that nearly every sample of that many users fits into."""
        count = np.asarray(self.near.length)
        return math.ceil(1.1 * users * (np.diff(self.cumulative_chance, prepend=0) @ count) + 4 * count.max())


def covered_area(places: Places, sites: cKDTree, position: NDArray, ranges: NDArray, cutoff: float) -> CoveredArea:
    """Prepare the sampler. The `places`, their tree and their map `position` are in the same order."""
    axes = places.tangent_axes()
    ranges = np.maximum(ranges, 1e-9 * ranges.max())
    octave = np.ceil(np.log2(ranges.max() / ranges))
    cubes = np.floor((sites.data - sites.mins) / (_PATCH_SIDE * ranges.max() / 2**octave)[:, None])
    _, anchor, patch = np.unique(np.column_stack([cubes, octave]), axis=0, return_index=True, return_inverse=True)
    own_anchor, anchor, radius = anchor[patch.ravel()], np.sort(anchor), np.zeros(sites.n)
    np.maximum.at(radius, own_anchor, ranges + np.linalg.norm(sites.data - sites.data[own_anchor], axis=1))
    felt, remedy = np.maximum(max(1, cutoff) * ranges, radius), "Lower --range, raise --truncation, or pass --bbox."
    pairs = close_pairs(cKDTree(sites.data[anchor]), sites, radius[anchor], felt, remedy)
    order = np.argsort(pairs[0].astype(np.int64) * sites.n + pairs[1])
    row, site, distance = (values[order] for values in pairs)
    density = np.zeros(sites.n)
    density[anchor] = 1 / np.bincount(row, (distance <= ranges[site]) & (radius[site] > 0))
    near = links_of_pairs(np.bincount(row), site, distance)
    chord = sites.data[site] - sites.data[anchor[row]]
    offset = np.stack([np.einsum("lk,lk->l", axes[anchor[row], axis], chord) for axis in range(2)], axis=1)
    boxes = None if places.box is None else local_boxes(places, anchor, radius[anchor])
    areas = radius[anchor] ** 2 if boxes is None else np.prod(boxes.high - boxes.low, axis=1)
    chance = np.cumsum(density[anchor] * areas)
    fields = (position, ranges, cutoff, radius, density, anchor.astype(np.int32), chance / chance[-1], near, offset)
    return CoveredArea(*fields, boxes)  # type: ignore[arg-type]


def share_outside_extent(position: NDArray, ranges: NDArray) -> float:
    """About what share of the covered area lies outside the smallest upright rectangle around the sites."""
    random = np.random.default_rng(0)
    count = int(np.clip(2**23 // len(position), 64, 4096))  # Each point is compared with every site.
    site = random.choice(len(position), count, p=ranges**2 / np.sum(ranges**2))
    step = ranges[site] * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
    points = position[site] + np.column_stack([step.real, step.imag])
    is_outside = np.any((points < position.min(axis=0)) | (points > position.max(axis=0)), axis=1)
    # A point in k discs is k times as likely to be drawn.
    discs = [np.sum(cdist(some, position) <= ranges[None, :], axis=1) for some in np.array_split(points, 16)]
    return float(np.average(is_outside, weights=1 / np.maximum(np.concatenate(discs), 1)))


@dataclass(eq=False, kw_only=True)
class SiteScenario(Scenario):
    """Nodes from a file, in an order that keeps neighbours close in memory.

    `links` say who hears whom in place of a radio. If `users_are_sites`, each user stands at the site of its id.
    """

    sites: Places
    links: ListedLinks | None = None
    users_are_sites: bool = False

    def __post_init__(self) -> None:
        sites, users, position = self.sites, self.users, self.sites.planar()
        self.site_order, self._tree = in_spatial_order(sites)
        # Sites at one place keep the order of the file, which settles who is nearest.
        places, place = np.unique(sites.cartesian(), axis=0, return_inverse=True)
        rows = np.argsort(place.ravel()[self.site_order], kind="stable")
        self.site_order[rows] = np.argsort(place.ravel(), kind="stable")
        self.node_mix = self.node_mix.ordered(self.site_order)
        self.nodes, self.city_share = len(sites), min(1.0, len(sites) / _CITY_SITES)
        self.spacing = _typical_spacing(places) if len(places) > 1 else self.range
        self.diameter = float(np.linalg.norm(self._tree.maxes - self._tree.mins))
        self.origin, present = np.median(position, axis=0), np.ones(len(sites), bool)
        traits = None if self.node_mix.are_alike else self.node_mix.rows
        self._nodes = Nodes._make((position[self.site_order] - self.origin, present, present, traits))
        self._counted: dict[float, float] = {}
        self._neighbours = functools.lru_cache(maxsize=3)(self._find_neighbours)
        self._area, self._listed = functools.cache(self._find_area), functools.cache(self._link_users)
        if self._profile is not None and self.links is None:
            # The bound on the bias holds even if every site stands just past the cutoff.
            is_small = 0 < self.listed_users * len(sites) <= _FEW_PAIRS
            self.cutoff = self._profile.under((_FEW_PAIRS_TOLERANCE if is_small else self.tolerance) / len(sites))
            self.coverage_bias = len(sites) * float(np.interp(self.cutoff, self._profile.ratio, self._profile.highest))
        self.samples = _SAMPLES
        if users is None:
            self.covered = 1.0 if self.is_deterministic else None
            return
        self.user_order, self._user_tree = in_spatial_order(users)
        self.requests = self.requests.for_users(self.user_order)
        linked = self._listed(self.cutoff).users
        if self._profile is not None:
            self.copy_gain = float((np.asarray(linked.weight) @ link_matrix(linked, len(sites))).max() * self.nodes)
        if not self.couples_links and (self.traffic is None or self.traffic.map_key is not None):
            self.samples = 1
        if not self.couples_links and self.traffic is None:
            self._coverage = count_shares(linked)
            self.covered = float(self._coverage[1:].sum())

    @property
    def is_deterministic(self) -> bool:
        return super().is_deterministic and (self.links is None or bool(np.all(self.links.chance == 1)))

    def listed_links(self) -> csr_array | None:
        return None if self.users is None else link_matrix(self._listed(self.cutoff).users, len(self.sites))

    def prefers_all_pairs(self, reach: float) -> bool:
        if not _LONG_LIST < self.nodes <= _MOST_PAIRED_SITES:
            return False
        listed = self.neighbours_within(np.array([2 ** (np.ceil(4 * np.log2(reach)) / 4)]))[0]
        return bool(listed > max(_LONG_LIST, min(self.nodes / 8, MAX_LINKS / 8 / self.nodes)))

    def _spread_users(self, per_node: float) -> float:
        return per_node * (_SAMPLES if self.users is not None else self.nodes / self._area(self.cutoff).discs)

    def layout(self, needs: Needs, sized_for: float, buffer: Buffer) -> Layout:
        fixed = Parts(self._nodes, neighbours=self._neighbours(None if needs.all_pairs else needs.reach))
        cutoffs, (per_disc, is_merged) = self._cutoffs(needs), self.sample_users(needs)
        users = {"scoring": 1, "fitting": per_disc}
        if self._coverage is not None:  # The users and their links are the same in every realization.
            scoring, fitting = (self._listed(cutoffs[role]) if role in cutoffs else None for role in users)
            return Layout(fixed._replace(scoring=scoring, fitting=fitting), {}, needs.reach)
        stages = {role: self._users_stage(role, users[role], cutoff, buffer) for role, cutoff in cutoffs.items()}
        if is_merged and self.users is None:
            stage = stages["fitting"]
            crossings = self.nodes * (2 + self.neighbours_within(np.array([2 * self.range]))[0])
            share = min(1, crossings / stage.user_count)
            links = min(1, 1.5 * share) * stage.buffer_sizes[0][1]
            stages["fitting"] = merged(stage, share * stage.user_count, links, buffer)
        return Layout(fixed, stages, needs.reach)

    def tree(self, nodes: Nodes) -> cKDTree:
        return self._tree

    def neighbours_within(self, radii: Floats) -> Floats:
        """Each radius is counted only once, since that is slow in a city."""
        new = np.array(sorted(set(radii.tolist()) - self._counted.keys()))
        if new.size:
            surveyed = self._patterns[0][1]
            pairs = np.cumsum(surveyed.count_neighbors(self._tree, new, cumulative=False))
            self._counted.update(zip(new.tolist(), pairs / surveyed.n - 1, strict=True))
        return np.array([self._counted[radius] for radius in radii.tolist()])

    @functools.cached_property
    def _patterns(self) -> list[tuple[cKDTree, cKDTree]]:
        """All the sites are surveyed, or of many an even sample, since they are in spatial order."""
        step = 1 if self.nodes <= SURVEYED_NODES else len(self.sites) // 1500
        return [(self._tree, cKDTree(self._tree.data[::step]))]

    def _users_stage(self, role: str, per_disc: int, cutoff: float, buffer: Buffer) -> Stage:
        source: Users | CoveredArea
        if self.users is None:
            source = self._area(cutoff)
            count = self._sample_size(source, role, per_disc)
            sizes = [buffer(f"{role} links", source.links_for(count), 1024)]
        else:
            source, count, sizes = self._listed(cutoff).users, len(self.users), []
            if self.couples_links:  # One user is one draw of its links, and fitting needs several draws of each.
                count *= int(np.clip(per_disc * self.nodes // count, 1, per_disc))
        if self._profile is None:
            heard = min(self._most_heard(count * len(self.sites)), self.nodes)
            sizes += [(f"{role} candidates", bucket(self.nodes, WORD_BITS)), buffer(f"{role} slots", heard, 4)]
        linker = RadioLinker(self.range, _EVERYWHERE / self.range, self.reception)
        fields = Window(1.0, 0.0, periodic=False), 1, source, linker, self._nodes, self.traffic, role
        return self._served(_SiteUsers(*fields, buffer_sizes=tuple(sizes), user_count=count), role)

    def _sample_size(self, area: CoveredArea, role: str, per_disc: int) -> int:
        """How many users to draw from the covered area in one realization."""
        links_each = area.links_for(_USUAL_USERS) / _USUAL_USERS
        least = np.clip(_USUAL_LINKS / links_each, _FEWEST_USERS, _USUAL_USERS)
        if role == "scoring":
            least *= max(1, min(links_each / _CROWDED_LINKS, _MOST_CROWDING) * self.city_share)
        count = bucket(min(_MOST_USERS, max(least, per_disc * area.discs)), 256)
        return min(count, max(_FEWEST_USERS, _MOST_LINKS * count // area.links_for(count) // 256 * 256))

    def _find_neighbours(self, reach: float | None) -> Neighbours:
        if reach is None:
            return Neighbours(None, self._tree.data - np.median(self._tree.data, axis=0))
        remedy = "Lower --radius, --mark-mean or --mark-scale, raise --decay, or pass --merge-coincident or --bbox."
        return Neighbours(site_links(self._tree, reach, remedy=remedy))

    def _find_area(self, cutoff: float) -> CoveredArea:
        places = Places(self.sites.coordinates[self.site_order], self.sites.degrees, (), box=self.sites.box)
        return covered_area(places, self._tree, np.asarray(self._nodes.position), self.node_mix.rows.range, cutoff)

    def _link_users(self, cutoff: float) -> Audience:
        """The users of the file with their links. They stay in float64, so that one placement is scored exactly."""
        assert self.users is not None
        ranges = self.node_mix.rows.range
        if self.links is None:
            remedy = "Lower --range, or pass --bbox." + " Or raise --truncation." * (cutoff > 1)
            links = site_links(self._tree, cutoff * ranges, self._user_tree, remedy=remedy)
        else:
            user, site = np.argsort(self.user_order)[self.links.user], np.argsort(self.site_order)[self.links.site]
            order = np.lexsort((site, user))
            distance = np.linalg.norm(self._user_tree.data[user] - self._tree.data[site], axis=1)
            links = links_of_pairs(np.bincount(user, minlength=len(self.users)), site[order], distance[order])
        start, length, node, distance = map(np.asarray, links)
        if self.users_are_sites:  # The site that a log names is nearer than any other on the same mast.
            row_of = {self.sites.ids[site]: row for row, site in enumerate(self.site_order.tolist())}
            named = np.repeat([row_of.get(self.users.ids[user], -1) for user in self.user_order.tolist()], length)
            distance[: len(named)] = np.where(node[: len(named)] == named, 0, distance[: len(named)].clip(_SAME_MAST))
        position = self.users.planar(self.sites)[self.user_order] - self.origin
        users = Users(position, self.users.shares[self.user_order], links, length)  # type: ignore[arg-type]
        if self.is_deterministic and self.nearest_only:
            rows = np.repeat(np.arange(len(length)), length)
            nearest = np.lexsort((self.site_order[node[: len(rows)]], distance[: len(rows)], rows))[start[length > 0]]
            links = links_of_pairs(np.minimum(length, 1), node[nearest], distance[nearest])
            users = users._replace(coverage=links, heard=links.length)
        elif self.links is not None and not self.is_deterministic:
            chance = self.links.chance[order] * self.reception.share_up
            users = users._replace(chance=np.pad(chance, (0, len(node) - len(chance))))
        elif self._profile is not None and not self.is_deterministic:
            users = users._replace(chance=np.asarray(jax.jit(Reception.hear)(self.reception, users, ranges).chance))
        return Audience._make((users, np.zeros(0)))


def _typical_spacing(places: Floats) -> float:
    """That of Poisson nodes with the same median distance to the fourth nearest of these distinct places."""
    rank = min(4, len(places) - 1)
    distances = cKDTree(places).query(places[:: 1 + len(places) // SURVEYED_NODES], [rank + 1])[0]
    return float(np.median(distances) * np.sqrt(np.pi / rank))


class _SiteUsers(Searching):
    """The users for a `role`: those of a file, perhaps several times over, or a sample of the covered area."""

    source: Users | CoveredArea
    linker: RadioLinker
    sites: Nodes
    traffic: TrafficMap | None
    role: str = eqx.field(static=True)

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Audience, Needed]:
        users, key, needed = self.source, keys[1 if self.role == "scoring" else 2], Needed()
        if isinstance(users, CoveredArea):
            name, links = self.buffer_sizes[0]
            sampled, needed[name] = users.sample(key, self.user_count, links)
            users = self.linker.reception.hear(sampled, users.range)
        if (copies := self.user_count // len(users.weight)) > 1:
            rows = users.position, users.weight / copies, users.coverage.start, users.coverage.length, users.heard
            position, weight, start, length, heard = (jnp.repeat(values, copies, axis=0) for values in rows)
            coverage = users.coverage._replace(start=start, length=length)
            users = Users(position, weight, coverage, heard, chance=users.chance)
        if self.linker.reception.coverage.couples_links:
            find = self.finder(self.sites, users.position, needed)
            users = self.linker.link(jax.random.fold_in(key, 1), self.sites, users.position, users.weight, find)
        if self.traffic is not None:
            users = self.traffic(keys[0], users)
        return Audience(users, jnp.zeros(0)), needed
