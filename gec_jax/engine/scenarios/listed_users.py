"""The users of a file, linked to real sites once, on the host."""

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from gec_jax.model.coverage.reception import Reception
from gec_jax.model.coverage.sinr import SINR
from gec_jax.model.demand.users import Users
from gec_jax.space.links import Links
from gec_jax.space.places import ListedLinks, Places
from gec_jax.space.site_links import in_spatial_order, links_of_pairs, site_links


class ListedUsers:
    """Row r is user `order[r]` of the file. `position` has their places on the map, in the file's order."""

    def __init__(self, users: Places, position: NDArray[np.float64]) -> None:
        self.order, self._tree = in_spatial_order(users)
        weight = np.ones(len(users)) if users.weights is None else users.weights[self.order]
        self._weight, self._position = weight / weight.sum(), position[self.order]

    def within(self, sites: cKDTree, ranges: NDArray, cutoff: float, model: Reception | SINR) -> Users:
        """Linked to the sites within `cutoff` times their ranges."""
        remedy = "Lower --range, or pass --bbox." + " Or raise --truncation." * (cutoff > 1)
        links = site_links(sites, cutoff * ranges, self._tree, remedy=remedy)
        users = self._linked(links)
        if isinstance(model, SINR) or model.is_deterministic:
            return users
        return users._replace(chance=jax.device_get(_chances(model, users, ranges)))

    def measured(self, sites: cKDTree, site_order: NDArray, listed: ListedLinks, up: float | None) -> Users:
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
