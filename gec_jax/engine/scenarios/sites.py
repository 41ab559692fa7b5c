"""Preparing real sites and users, in float64, for layouts that may run in float32."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from gec_jax.engine.layout import Audience, Layout, Needed, Neighbours, Nodes, Parts, Stage, bucket
from gec_jax.engine.scenarios.base import Needs, Room, Scenario
from gec_jax.limits import MAX_LINKS
from gec_jax.model.coverage import Coverage
from gec_jax.model.demand.covered_area import CoveredArea, covered_area
from gec_jax.model.demand.requests import Requests
from gec_jax.model.demand.traffic import Traffic
from gec_jax.model.demand.users import Users
from gec_jax.space.places import Places
from gec_jax.space.site_links import link_rows, nearest_links, site_links

_SURVEYED_SITES = 4096
_SAMPLES = 16
_LEAST_USERS = 2048
_MOST_SAMPLED_USERS = 1 << 18
# Where everyone hears many sites, the least sample is cut to about this many links, but not under this many users.
_LEAST_LINKS, _FEWEST_USERS = 1 << 16, 256
_LONG_LIST, _NEAREST, _MOST_PAIRED_SITES = 256, 24, 100_000


class SiteScenario(Scenario):
    """Nodes from a file. Rows are put in spatial order: row r is site `site_order[r]` of the file.

    Listed users are ordered likewise, by `user_order`.
    """

    def __init__(
        self,
        sites: Places,
        coverage: Coverage,
        requests: Requests,
        traffic: Traffic | None,
        users: Places | None = None,
    ) -> None:
        super().__init__(coverage, requests, traffic)
        self.sites, self.users = sites, users
        self.site_order, self._tree = _in_spatial_order(sites)
        # The map position from which the network's positions are measured.
        self.origin = np.median(sites.planar(), axis=0)
        self._position = sites.planar()[self.site_order] - self.origin
        self.nodes = len(sites)
        self.diameter = float(np.linalg.norm(self._tree.maxes - self._tree.mins))
        self.true_reach = np.inf
        self.spacing = self._typical_spacing()
        self._counted: dict[float, float] = {}
        self._neighbours = functools.lru_cache(maxsize=3)(self._find_neighbours)
        present = np.ones(len(sites), bool)
        self._nodes = Nodes._make((self._position, present, present))
        self._listed = None if users is None else Audience._make((self._listed_users(users), np.zeros(0)))
        if users is None:
            self.covered = 1.0
        elif (shares := self.exact_coverage()) is not None:
            self.covered = float(shares[1:].sum())

    @property
    def samples(self) -> int:
        """1 if the demand is known exactly, and otherwise the number of independent samples that stand for it."""
        is_steady = self.traffic is None or self.traffic.map_key is not None
        return 1 if self.users is not None and is_steady else _SAMPLES

    def exact_coverage(self) -> NDArray[np.float64] | None:
        if self._listed is None or self.traffic is not None:
            return None
        return np.bincount(self._listed.users.heard, self._listed.users.weight, 2).astype(float)

    def prefers_all_pairs(self, reach: float) -> bool:
        if not _LONG_LIST < self.nodes <= _MOST_PAIRED_SITES:
            return False
        listed = self.neighbours_within(np.array([2 ** (np.ceil(4 * np.log2(reach)) / 4)]))[0]
        return bool(listed > max(_LONG_LIST, min(self.nodes / 8, MAX_LINKS / 8 / self.nodes)))

    def layout(self, needs: Needs, sized_for: float, room: Room) -> Layout:
        neighbours = self._neighbours(None if needs.all_pairs else needs.reach)
        per_disc = {"scoring": 1, "fitting": needs.users_per_disc} if needs.users_per_disc else {"scoring": 1}
        if self._listed is not None and self.traffic is None:
            fitting = self._listed if needs.users_per_disc else None
            return Layout(Parts(self._nodes, self._listed, fitting, neighbours), {}, needs.reach)
        stages = {role: self._users_stage(role, users, room) for role, users in per_disc.items()}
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
        return self._tree if self.nodes <= _SURVEYED_SITES else cKDTree(self._tree.data[:: len(self.sites) // 1500])

    def _users_stage(self, role: str, per_disc: int, room: Room) -> Stage:
        if self._listed is not None:
            return SiteUsers(self._listed.users, self.coverage, self.traffic, role, 0, room=())
        area = self._covered_area
        least = np.clip(_LEAST_LINKS * _LEAST_USERS / area.links_for(_LEAST_USERS), _FEWEST_USERS, _LEAST_USERS)
        count = bucket(min(_MOST_SAMPLED_USERS, max(least, per_disc * area.discs)), 256)
        links = bucket(room(f"{role} links", area.links_for(count)), 1024)
        return SiteUsers(area, self.coverage, self.traffic, role, count, room=((f"{role} links", links),))

    def _typical_spacing(self) -> float:
        """That of Poisson nodes with the same median distance to the fourth nearest distinct place."""
        places = np.unique(self._tree.data, axis=0)
        rank = min(4, len(places) - 1)
        if rank == 0:
            return self.coverage.range
        distances = cKDTree(places).query(places[:: 1 + len(places) // _SURVEYED_SITES], [rank + 1])[0]
        return float(np.median(distances) * np.sqrt(np.pi / rank))

    def _find_neighbours(self, reach: float | None) -> Neighbours:
        if reach is None:
            space = self._tree.data - np.median(self._tree.data, axis=0)
            return Neighbours._make((nearest_links(self._tree, _NEAREST), space))
        remedy = "Lower --radius, --mark-mean or --mark-scale, raise --decay, or pass --merge-coincident or --bbox."
        return Neighbours(site_links(self._tree, reach, remedy=remedy))

    @functools.cached_property
    def _covered_area(self) -> CoveredArea:
        return covered_area(self._tree, self.sites.tangent_axes()[self.site_order], self._position, self.coverage.reach)

    def _listed_users(self, users: Places) -> Users:
        order, tree = _in_spatial_order(users)
        self.user_order = order
        weight = np.ones(len(users)) if users.weights is None else users.weights[order]
        weight = weight / weight.sum()
        links = site_links(self._tree, self.coverage.reach, tree, remedy="Lower --range, or pass --bbox.")
        rows = link_rows(links)
        served = np.bincount(np.asarray(links.node)[: len(rows)], weight[rows], 1)
        self.copy_gain = float(served.max() * self.nodes)
        position = users.planar(self.sites)[order] - self.origin
        return self.coverage.hear(Users(position, weight, links, links.length))


def _in_spatial_order(places: Places) -> tuple[NDArray[np.intp], cKDTree]:
    """A k-d tree's order puts dense clusters in the same tiles, so that they slow down no others."""
    points = places.cartesian()
    order = cKDTree(points).indices
    return order, cKDTree(points[order])


_TRAFFIC_KEY = 0
_USER_KEYS = {"scoring": 1, "fitting": 2}


class SiteUsers(Stage):
    """Users for a `role`: those of a file, or `count` from the area that the sites cover."""

    source: Users | CoveredArea
    coverage: Coverage
    traffic: Traffic | None
    role: str = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Audience, Needed]:
        users, needed = self.source, {}
        if isinstance(users, CoveredArea):
            ((buffer, links),) = self.room
            users, needed[buffer] = users.sample(keys[_USER_KEYS[self.role]], self.count, links)
            users = self.coverage.hear(users)
        if self.traffic is not None:
            users = self.traffic.shape(keys[_TRAFFIC_KEY], users)
        return Audience(users, jnp.zeros(0)), needed
