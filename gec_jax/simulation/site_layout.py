"""One realization on real sites: the nodes stay, and only sampled users and traffic change."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from gec_jax.demand.covered_area import CoveredArea
from gec_jax.demand.requests import Demand
from gec_jax.demand.users import Users
from gec_jax.network import Network
from gec_jax.simulation.layout import Layout, Realization


class SiteLayout(Layout):
    """A fixed `network`, whose `audience` is a file of users or the area that the sites cover."""

    network: Network
    audience: Users | CoveredArea
    demand: Demand
    # Users drawn from a covered area for scoring, and for the policy's own sample (0 for none).
    scoring_users: int = eqx.field(static=True)
    fitting_users: int = eqx.field(static=True)

    def draw(self, key: PRNGKeyArray) -> Realization:
        traffic_key, scoring_key, fitting_key = jax.random.split(key, 3)
        needed = {}

        def users(key: PRNGKeyArray, count: int, buffer: str) -> Users:
            if isinstance(self.audience, Users):
                return self.demand.shape(traffic_key, self.audience)
            drawn, needed[buffer] = self.audience.sample(key, self.demand.popularity, count, dict(self.room)[buffer])
            return self.demand.shape(traffic_key, drawn)

        scoring = users(scoring_key, self.scoring_users, "scoring links")
        fitting = users(fitting_key, self.fitting_users, "fitting links") if self.fitting_users else None
        return Realization(self.network._replace(users=fitting), scoring, self.network.present, jnp.zeros(0), needed)
