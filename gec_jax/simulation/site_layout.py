"""The stage that draws users on real sites. The nodes stay, and only sampled users and traffic change."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from gec_jax.demand.covered_area import CoveredArea
from gec_jax.demand.traffic import Traffic
from gec_jax.demand.users import Users
from gec_jax.simulation.layout import Audience, Needed, Nodes, Stage

_TRAFFIC_KEY = 0
_USER_KEYS = {"scoring": 1, "fitting": 2}


class SiteUsers(Stage):
    """Users for a `role`: those of a file, or `count` from the area that the sites cover."""

    source: Users | CoveredArea
    traffic: Traffic | None
    role: str = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Audience, Needed]:
        users, needed = self.source, {}
        if isinstance(users, CoveredArea):
            ((buffer, links),) = self.room
            users, needed[buffer] = users.sample(keys[_USER_KEYS[self.role]], self.count, links)
        if self.traffic is not None:
            users = self.traffic.shape(keys[_TRAFFIC_KEY], users)
        return Audience(users, jnp.zeros(0)), needed
