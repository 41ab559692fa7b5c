"""The demand as a whole: a catalogue, and optionally a traffic field that weights and tilts it."""

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from gec_jax.demand.tilts import local_popularity
from gec_jax.demand.traffic import TrafficField
from gec_jax.demand.users import Users


class Demand(eqx.Module):
    """`popularity` by rank, under a traffic `field` drawn on a grid of `pixels` a side, with its `tilt`."""

    popularity: Float[Array, " items"]
    field: TrafficField | None = None
    pixels: int = eqx.field(default=0, static=True)
    tilt: str = eqx.field(default="none", static=True)

    def shape(self, key: PRNGKeyArray, users: Users) -> Users:
        """Weight the users by local traffic and give them local popularity. One key is one traffic map."""
        if self.field is None:
            return users
        traffic = self.field.relative_traffic(key, users.position, self.pixels)
        weight = users.weight * traffic
        busy = users._replace(weight=weight / weight.sum())
        if self.tilt == "none":
            return busy
        return busy._replace(popularity=local_popularity(self.tilt, self.popularity, traffic, users.weight))
