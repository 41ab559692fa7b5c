"""The stage that draws the users of real sites."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from gec_jax.engine.layout import Audience, Needed, Nodes
from gec_jax.engine.scenarios.hearing import Interfered
from gec_jax.engine.scenarios.random_stages import Searching
from gec_jax.model.coverage.reception import Reception
from gec_jax.model.demand.covered_area import CoveredArea
from gec_jax.model.demand.traffic import Traffic
from gec_jax.model.demand.users import Users

_TRAFFIC_KEY = 0
_USER_KEYS = {"scoring": 1, "fitting": 2}


class SiteUsers(Searching):
    """`count` users for a `role`: those of a file, perhaps several times over, or from the area that `sites` cover."""

    source: Users | CoveredArea
    hearing: Reception | Interfered
    sites: Nodes
    traffic: Traffic | None
    role: str = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Audience, Needed]:
        users, key, needed = self.source, keys[_USER_KEYS[self.role]], Needed()
        if isinstance(area := users, CoveredArea):
            buffer, links = self.room[0]
            users, needed[buffer] = area.sample(key, self.count, links)
            users = self.hearing.hear(users, area.range) if isinstance(self.hearing, Reception) else users
        assert isinstance(users, Users)
        if isinstance(self.hearing, Interfered):
            copies = self.count // len(users.weight)
            points, weight = (jnp.repeat(values, copies, axis=0) for values in (users.position, users.weight / copies))
            find = self.finder(self.sites, points, needed)
            users = self.hearing.link(jax.random.fold_in(key, 1), self.sites, points, weight, find)
        if self.traffic is not None:
            users = self.traffic.shape(keys[_TRAFFIC_KEY], users)
        return Audience(users, jnp.zeros(0)), needed
