"""The users of real sites: those of a file, which are linked once on the host, or a sample of the covered area."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from gec_jax.core.network import Links, Users
from gec_jax.core.sample import Audience, Needed, Nodes, Searching
from gec_jax.engine.scenarios.hearing import Interfered
from gec_jax.model.coverage.reception import Reception
from gec_jax.model.hearing import CoveredArea
from gec_jax.model.places import ListedLinks, Places
from gec_jax.model.site_links import in_spatial_order, links_of_pairs, site_links
from gec_jax.model.traffic import Traffic

_TRAFFIC_KEY = 0
_USER_KEYS = {"scoring": 1, "fitting": 2}
# A distance in km within which every site lies.
_EVERYWHERE = 1e12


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
            links = users.coverage._replace(start=start, length=length)
            users = Users(position, weight, links, heard, chance=users.chance)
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
