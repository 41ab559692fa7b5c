"""The same most popular items at every node, and the cut that holds any policy to a size."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from gec_jax.network import Network, Survey
from gec_jax.policies.base import Policy


class MostPopular(Policy):
    """Every node stores the `capacity` most popular items."""

    capacity: ArrayLike

    capped: ClassVar[bool] = True

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        everything = jnp.ones((1, network.shape[1]), bool)
        return jnp.broadcast_to(keep_most_popular(everything, network.popularity, self.capacity), network.shape)

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Any) -> "MostPopular":
        return cls(budget)


def keep_most_popular(
    placement: Bool[Array, "nodes items"], popularity: Array, slots: ArrayLike
) -> Bool[Array, "nodes items"]:
    """Cut each node to `slots` items, dropping the least popular first and the later of two equals."""
    order = jnp.argsort(-popularity, stable=True)
    held = jnp.cumsum(placement[:, order], axis=1, dtype=jnp.int32)[:, jnp.argsort(order)]
    return placement & (held <= jnp.asarray(slots).astype(jnp.int32))
