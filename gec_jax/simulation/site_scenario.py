"""Preparing real sites and users, in float64, for layouts that may run in float32."""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from gec_jax.demand.catalogue import Catalogue
from gec_jax.demand.covered_area import CoveredArea, covered_area
from gec_jax.demand.requests import Demand
from gec_jax.demand.users import Users
from gec_jax.geometry.links import Links
from gec_jax.geometry.places import Places
from gec_jax.geometry.site_links import link_rows, site_links
from gec_jax.network import Network
from gec_jax.simulation.layout import Layout, bucket
from gec_jax.simulation.scenario import Room, Scenario
from gec_jax.simulation.site_layout import SiteLayout

_SURVEYED_SITES = 4096
_LEAST_USERS = 2048
_MOST_SAMPLED_USERS = 1 << 18


class SiteScenario(Scenario):
    """Nodes from a file. Rows are put in spatial order: row r is site `site_order[r]` of the file.

    Listed users are ordered likewise, by `user_order`.
    """

    def __init__(
        self, sites: Places, range_km: float, catalogue: Catalogue, demand: Demand, users: Places | None = None
    ) -> None:
        super().__init__(range_km, catalogue, demand)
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
        self._neighbours = functools.lru_cache(maxsize=2)(self._find_neighbours)
        self._audience = self._covered_area() if users is None else self._listed_users(users)

    def _layout(self, reach: float, sized_for: float, users_per_disc: int, popularity: NDArray, room: Room) -> Layout:
        present = np.ones(len(self.sites), bool)
        network = Network._make((self._position, present, self._neighbours(reach), reach, popularity, None))
        area = self._audience
        if isinstance(area, Users):
            return SiteLayout(network, area, self.demand, 1, int(users_per_disc > 0), room=())
        scoring, fitting = (
            bucket(min(_MOST_SAMPLED_USERS, max(_LEAST_USERS, per_disc * area.discs)), 256) if per_disc else 0
            for per_disc in (1, users_per_disc)
        )
        counts = {"scoring links": scoring, "fitting links": fitting}
        sizes = tuple((name, bucket(room(name, area.links_for(n)), 1024)) for name, n in counts.items() if n)
        return SiteLayout(network, area, self.demand, scoring, fitting, room=sizes)

    def neighbours_within(self, radii: NDArray[np.float64]) -> NDArray[np.float64]:
        new = np.array(sorted(set(radii.tolist()) - self._counted.keys()))
        if new.size:
            pairs = np.cumsum(self._tree.count_neighbors(self._tree, new, cumulative=False))
            self._counted.update(zip(new.tolist(), pairs / self.nodes - 1, strict=True))
        return np.array([self._counted[radius] for radius in radii.tolist()])

    def nearest_distances(self, neighbours: int) -> NDArray[np.float64]:
        sample = self._tree.data[:: 1 + len(self.sites) // _SURVEYED_SITES]
        return self._tree.query(sample, neighbours + 1)[0][:, 1:]

    def _typical_spacing(self) -> float:
        """That of Poisson nodes with the same median distance to the fourth nearest distinct place."""
        places = np.unique(self._tree.data, axis=0)
        rank = min(4, len(places) - 1)
        if rank == 0:
            return self.range
        distances = cKDTree(places).query(places[:: 1 + len(places) // _SURVEYED_SITES], [rank + 1])[0]
        return float(np.median(distances) * np.sqrt(np.pi / rank))

    def _find_neighbours(self, reach: float) -> Links:
        remedy = "Lower --radius, --mark-mean or --mark-scale, raise --decay, or pass --merge-coincident or --bbox."
        return site_links(self._tree, reach, remedy=remedy)

    def _covered_area(self) -> CoveredArea:
        return covered_area(self._tree, self.sites.tangent_axes()[self.site_order], self._position, self.range)

    def _listed_users(self, users: Places) -> Users:
        order, tree = _in_spatial_order(users)
        self.user_order = order
        weight = np.ones(len(users)) if users.weights is None else users.weights[order]
        weight = weight / weight.sum()
        links = site_links(self._tree, self.range, tree, remedy="Lower --range, or pass --bbox.")
        rows = link_rows(links)
        served = np.bincount(np.asarray(links.node)[: len(rows)], weight[rows], 1)
        self.copy_gain = float(served.max() * self.nodes)
        position = users.planar(self.sites)[order] - self.origin
        return Users._make((position, weight, links, links.length, self.catalogue.popularity[None, :]))


def _in_spatial_order(places: Places) -> tuple[NDArray[np.intp], cKDTree]:
    """A k-d tree's order puts dense clusters in the same tiles, so that they slow down no others."""
    points = places.cartesian()
    order = cKDTree(points).indices
    return order, cKDTree(points[order])
