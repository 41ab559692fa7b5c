"""Preparing real sites and users, in float64, for layouts that may run in float32."""

import functools
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from gec_jax.core.neighbours import WORD_BITS
from gec_jax.core.network import Links, Users, Window
from gec_jax.core.sample import Audience, Layout, Needed, Neighbours, Nodes, Parts, Searching, Stage, bucket
from gec_jax.engine.scenario import (
    SAMPLING,
    BufferSize,
    Interfered,
    Needs,
    Radio,
    Scenario,
    check_interferers,
    merged,
    nearest,
)
from gec_jax.limits import MAX_LINKS
from gec_jax.model.hearing import CoveredArea, count_shares, covered_area, link_matrix
from gec_jax.model.places import ListedLinks, Places
from gec_jax.model.radio import Reception, in_spatial_order, links_of_pairs, nearest_first, site_links
from gec_jax.model.traffic import Requests, Traffic

# With at most this many pairs of a user and a site, links are kept until they matter by less than the tolerance here.
_FEW_PAIRS, _FEW_PAIRS_TOLERANCE = 1 << 17, 1e-9
# Neighbour lists longer than this may give way to a pass over all pairs.
_LONG_LIST = 256
_MOST_PAIRED_SITES = 100_000
# The km between sites at the same place.
_SAME_MAST = 1e-12
_TRAFFIC_KEY = 0
_USER_KEYS = {"scoring": 1, "fitting": 2}
# A distance in km within which every site lies.
_EVERYWHERE = 1e12


class SiteScenario(Scenario):
    """Nodes from a file, in an order that keeps neighbours close in memory."""

    sites: Places

    def __init__(
        self,
        sites: Places,
        radio: Radio,
        requests: Requests,
        traffic: Traffic | None,
        users: Places | None = None,
        links: ListedLinks | None = None,
        *,
        users_are_sites: bool = False,
    ) -> None:
        self.site_order, self._tree = in_spatial_order(sites)
        # Sites at one place keep the order of the file, which settles who is nearest.
        place = np.unique(sites.coordinates, axis=0, return_inverse=True)[1].ravel()
        self.site_order[np.argsort(place[self.site_order], kind="stable")] = np.argsort(place, kind="stable")
        self._links = links
        self._users_are_sites = users_are_sites
        super().__init__(radio._replace(mix=radio.mix and radio.mix.ordered(self.site_order)), requests, traffic)
        self.sites = sites
        self.users = users
        self._ranges = np.broadcast_to(self._ranges, len(sites))
        self.origin = np.median(sites.planar(), axis=0)
        self._position = sites.planar()[self.site_order] - self.origin
        self.nodes = len(sites)
        self.city_share = min(1.0, len(sites) / SAMPLING.city_sites)
        self.diameter = float(np.linalg.norm(self._tree.maxes - self._tree.mins))
        self.longest_link = self.diameter
        self.true_reach = np.inf
        self.spacing = self._typical_spacing()
        self._counted: dict[float, float] = {}
        self._neighbours = functools.lru_cache(maxsize=3)(self._find_neighbours)
        self._covered_area = functools.cache(self._find_area)
        self._listed = functools.cache(self._listed_users)
        present = np.ones(len(sites), bool)
        self._nodes = Nodes._make((self._position, present, present, self.mix and self.mix.rows))
        if self._profile is not None and links is None:
            # The bound on the bias holds even if every site stands just past the cutoff.
            is_small = users is not None and len(users) * len(sites) <= _FEW_PAIRS
            self.cutoff = self._profile.under((_FEW_PAIRS_TOLERANCE if is_small else radio.tolerance) / len(sites))
            self.coverage_bias = len(sites) * float(np.interp(self.cutoff, self._profile.ratio, self._profile.highest))
        if users is not None:
            self.listed_users = len(users)
            self._listing = ListedUsers(users, users.planar(sites) - self.origin)
            self.user_order = self._listing.order
            self.requests = requests.for_users(self.user_order)
            linked = self._listed(self.cutoff).users
            if self._profile is not None:
                self.copy_gain = float((np.asarray(linked.weight) @ link_matrix(linked, len(sites))).max() * self.nodes)
        if users is None and self.is_deterministic:
            self.covered = 1.0
        elif (shares := self.exact_coverage()) is not None:
            self.covered = float(shares[1:].sum())

    @property
    def is_deterministic(self) -> bool:
        return super().is_deterministic and (self._links is None or bool(np.all(self._links.chance == 1)))

    @property
    def samples(self) -> int:
        is_steady = self.traffic is None or self.traffic.map_key is not None
        return 1 if self.users is not None and is_steady and not self.couples_links else SAMPLING.site_samples

    def exact_coverage(self) -> NDArray[np.float64] | None:
        return self._exact_coverage

    @functools.cached_property
    def _exact_coverage(self) -> NDArray[np.float64] | None:
        return count_shares(self._listed(self.cutoff).users) if self._is_fixed else None

    @property
    def _is_fixed(self) -> bool:
        return self.users is not None and self.traffic is None and not self.couples_links

    def listed_links(self) -> csr_array | None:
        return None if self.users is None else link_matrix(self._listed(self.cutoff).users, len(self.sites))

    def prefers_all_pairs(self, reach: float) -> bool:
        if not _LONG_LIST < self.nodes <= _MOST_PAIRED_SITES:
            return False
        listed = self.neighbours_within(np.array([2 ** (np.ceil(4 * np.log2(reach)) / 4)]))[0]
        return bool(listed > max(_LONG_LIST, min(self.nodes / 8, MAX_LINKS / 8 / self.nodes)))

    def with_dense_users(self, per_node: float) -> tuple[Self, int]:
        discs = self.nodes / SAMPLING.site_samples if self.users is not None else self._covered_area(self.cutoff).discs
        return super().with_dense_users(per_node)[0], math.ceil(per_node * self.nodes / discs)

    def layout(self, needs: Needs, sized_for: float, buffer_size: BufferSize) -> Layout:
        neighbours = self._neighbours(None if needs.all_pairs else needs.reach)
        fitting_users, is_merged = self.sample_users(needs)
        per_disc = {"scoring": 1, "fitting": fitting_users} if fitting_users else {"scoring": 1}
        cutoff = {role: self.cutoff_for(rough=needs.is_rough(role)) for role in per_disc}
        if self._is_fixed:
            scoring, fitting = (
                self._listed(cutoff[role]) if role in cutoff else None for role in ("scoring", "fitting")
            )
            return Layout(Parts(self._nodes, scoring, fitting, neighbours), {}, needs.reach)
        stages = {role: self._users_stage(role, users, cutoff[role], buffer_size) for role, users in per_disc.items()}
        if is_merged and self.users is None:
            stage = stages["fitting"]
            crossings = self.nodes * (2 + self.neighbours_within(np.array([2 * self.range]))[0])
            share = min(1, crossings / stage.user_count)
            links = min(1, 1.5 * share) * stage.buffer_sizes[0][1]
            stages["fitting"] = merged(stage, share * stage.user_count, links, buffer_size)
        return Layout(Parts(self._nodes, neighbours=neighbours), stages, needs.reach)

    def tree(self, nodes: Nodes) -> cKDTree:
        return self._tree

    def neighbours_within(self, radii: NDArray[np.float64]) -> NDArray[np.float64]:
        new = np.array(sorted(set(radii.tolist()) - self._counted.keys()))
        if new.size:
            pairs = np.cumsum(self._surveyed.count_neighbors(self._tree, new, cumulative=False))
            self._counted.update(zip(new.tolist(), pairs / self._surveyed.n - 1, strict=True))
        return np.array([self._counted[radius] for radius in radii.tolist()])

    def nearest_distances(self, neighbours: int) -> NDArray[np.float64]:
        return self._tree.query(self._surveyed.data, neighbours + 1)[0][:, 1:]

    @functools.cached_property
    def _surveyed(self) -> cKDTree:
        """All the sites, or of many an even sample, since they are in spatial order."""
        if self.nodes <= SAMPLING.surveyed_nodes:
            return self._tree
        return cKDTree(self._tree.data[:: len(self.sites) // 1500])

    def _users_stage(self, role: str, per_disc: int, cutoff: float, buffer_size: BufferSize) -> Stage:
        listed, area, sizes = None, None, list[tuple[str, int]]()
        if self.users is not None:
            listed, count = self._listed(cutoff).users, len(self.users)
            if self.couples_links:
                # One user is one draw of its links, and fitting needs several draws of each.
                count *= int(np.clip(per_disc * self.nodes // count, 1, per_disc))
        else:
            area = self._covered_area(cutoff)
            count = self._sample_size(area, role, per_disc)
            sizes.append((f"{role} links", bucket(buffer_size(f"{role} links", area.links_for(count)), 1024)))
        if self.has_interference:
            check_interferers(count * len(self.sites))
            slots = bucket(buffer_size(f"{role} slots", min(self._usual_heard, self.nodes)), 4)
            sizes += [(f"{role} candidates", bucket(self.nodes, WORD_BITS)), (f"{role} slots", slots)]
        plane, reception = Window(1.0, 0.0, periodic=False), self.radio.reception
        stage = SiteUsers(
            plane,
            1,
            listed,
            area,
            reception,
            self.range,
            self._nodes,
            self.traffic,
            role,
            count,
            buffer_sizes=tuple(sizes),
        )
        return nearest(stage, role) if self.radio.nearest_only else stage

    def _sample_size(self, area: CoveredArea, role: str, per_disc: int) -> int:
        """How many users to draw from the covered area in one realization."""
        links_each = area.links_for(SAMPLING.usual_users) / SAMPLING.usual_users
        least = np.clip(SAMPLING.usual_links / links_each, SAMPLING.fewest_users, SAMPLING.usual_users)
        if role == "scoring":
            crowding = min(links_each / SAMPLING.crowded_links, SAMPLING.most_crowding)
            least *= max(1, crowding * self.city_share)
        count = bucket(min(SAMPLING.most_users, max(least, per_disc * area.discs)), 256)
        affordable = SAMPLING.most_links * count // area.links_for(count) // 256 * 256
        return min(count, max(SAMPLING.fewest_users, affordable))

    def _typical_spacing(self) -> float:
        """That of Poisson nodes with the same median distance to the fourth nearest distinct place."""
        places = np.unique(self._tree.data, axis=0)
        rank = min(4, len(places) - 1)
        if rank == 0:
            return self.range
        distances = cKDTree(places).query(places[:: 1 + len(places) // SAMPLING.surveyed_nodes], [rank + 1])[0]
        return float(np.median(distances) * np.sqrt(np.pi / rank))

    def _find_neighbours(self, reach: float | None) -> Neighbours:
        if reach is None:
            space = self._tree.data - np.median(self._tree.data, axis=0)
            return Neighbours(None, space)
        remedy = "Lower --radius, --mark-mean or --mark-scale, raise --decay, or pass --merge-coincident or --bbox."
        return Neighbours(site_links(self._tree, reach, remedy=remedy))

    def _find_area(self, cutoff: float) -> CoveredArea:
        places = Places(self.sites.coordinates[self.site_order], self.sites.degrees, (), box=self.sites.box)
        return covered_area(places, self._tree, self._position, self._ranges, cutoff)

    def _listed_users(self, cutoff: float) -> Audience:
        reception, listed = self.radio.reception, self._listing
        if self._links is None:
            users = listed.within(self._tree, self._ranges, cutoff, reception)
        else:
            users = listed.measured(self._tree, self.site_order, self._links, reception.up)
        start, length, node, distance = map(np.asarray, users.coverage)
        if self._users_are_sites and self.users is not None:
            row_of = {self.sites.ids[site]: row for row, site in enumerate(self.site_order.tolist())}
            named = np.repeat([row_of.get(self.users.ids[user], -1) for user in self.user_order.tolist()], length)
            # The site that a log names is nearer than any other on the same mast.
            distance[: len(named)] = np.where(node[: len(named)] == named, 0, distance[: len(named)].clip(_SAME_MAST))
        if self.radio.nearest_only and self.is_deterministic:
            user, entry, _ = nearest_first(users, self.site_order)
            links = links_of_pairs(np.bincount(user, minlength=len(start)), node[entry], distance[entry])
            users = users._replace(coverage=links, heard=links.length)
        return Audience._make((users, np.zeros(0)))


class SiteUsers(Searching):
    """`count` users for a `role`: the `listed` ones, perhaps several times over, or else a sample of the `area`."""

    listed: Users | None
    area: CoveredArea | None
    reception: Reception
    range: float
    sites: Nodes
    traffic: Traffic | None
    role: str = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @property
    def user_count(self) -> int:
        return self.count

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Audience, Needed]:
        users, key, needed = self.listed, keys[_USER_KEYS[self.role]], Needed()
        if self.area is not None:
            buffer, links = self.buffer_sizes[0]
            users, needed[buffer] = self.area.sample(key, self.count, links)
            users = self.reception.hear(users, self.area.range)
        assert users is not None
        if (copies := self.count // len(users.weight)) > 1:
            rows = users.position, users.weight / copies, users.coverage.start, users.coverage.length, users.heard
            position, weight, start, length, heard = (jnp.repeat(values, copies, axis=0) for values in rows)
            coverage = users.coverage._replace(start=start, length=length)
            users = Users(position, weight, coverage, heard, chance=users.chance)
        if self.reception.couples_links:
            points, weight = users.position, users.weight
            hearing = Interfered(self.range, _EVERYWHERE / self.range, self.reception, 0.0)
            find = self.finder(self.sites, points, needed)
            users = hearing.link(jax.random.fold_in(key, 1), self.sites, points, weight, find)
        if self.traffic is not None:
            users = self.traffic.shape(keys[_TRAFFIC_KEY], users)
        return Audience(users, jnp.zeros(0)), needed


class ListedUsers:
    """The users of a file. Row r is user `order[r]`, and `position` is given in the file's order."""

    def __init__(self, users: Places, position: NDArray[np.float64]) -> None:
        self.order, self._tree = in_spatial_order(users)
        weight = np.ones(len(users)) if users.weights is None else users.weights[self.order]
        self._weight, self._position = weight / weight.sum(), position[self.order]

    def within(self, sites: cKDTree, ranges: NDArray, cutoff: float, reception: Reception) -> Users:
        """Linked to the sites within `cutoff` times their ranges."""
        remedy = "Lower --range, or pass --bbox." + " Or raise --truncation." * (cutoff > 1)
        links = site_links(sites, cutoff * ranges, self._tree, remedy=remedy)
        users = self._linked(links)
        if reception.couples_links or reception.is_deterministic:
            return users
        return users._replace(chance=jax.device_get(_chances(reception, users, ranges)))

    def measured(self, sites: cKDTree, site_order: NDArray, listed: ListedLinks, up: ArrayLike | None) -> Users:
        """Linked as a file says, to sites that are `up` with that chance."""
        user, site = np.argsort(self.order)[listed.user], np.argsort(site_order)[listed.site]
        order = np.lexsort((site, user))
        distance = np.linalg.norm(self._tree.data[user] - sites.data[site], axis=1)
        links = links_of_pairs(np.bincount(user, minlength=len(self.order)), site[order], distance[order])
        users = self._linked(links)
        chance = listed.chance[order] * (1 if up is None else up)
        return (
            users if np.all(chance == 1) else users._replace(chance=np.pad(chance, (0, len(links.node) - len(order))))
        )

    def _linked(self, links: Links) -> Users:
        # These stay in float64 on the host, where one placement is scored exactly.
        return Users(self._position, self._weight, links, links.length)  # type: ignore[arg-type]


@jax.jit
def _chances(reception: Reception, users: Users, ranges: Array) -> Array | None:
    return reception.hear(users, ranges).chance
