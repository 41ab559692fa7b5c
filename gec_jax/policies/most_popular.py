"""The same most popular items at every node, and the cut that holds any policy to a size."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.model.demand.columns import first_fit
from gec_jax.model.network import Network, Survey, room_of
from gec_jax.policies.base import Policy
from gec_jax.policies.choice import highest, per_room


class MostPopular(Policy):
    """Every node stores the `capacity` most popular items; where sizes differ, the most popular for their size."""

    capacity: ArrayLike

    capped: ClassVar[bool] = True
    takes_bundles: ClassVar[bool] = True

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        score, slots = per_room(network.popularity, network.sizes), network.slots(self.capacity)
        best = highest(jnp.broadcast_to(score, (slots.size, len(score))), slots, network.sizes)
        return jnp.broadcast_to(best, network.shape)

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Any) -> "MostPopular":
        return cls(budget)

    def exact_marginals(self, survey: Survey) -> NDArray[np.float64] | None:
        if survey.mix is not None:
            return None
        order, stored = survey.best_first, np.zeros(survey.items)
        stored[order[first_fit(room_of(survey)[order], np.asarray(self.capacity, float).item())]] = 1
        return stored


def keep_most_popular(
    placement: Bool[Array, "nodes items"], popularity: Array, slots: ArrayLike, sizes: Array | None = None
) -> Bool[Array, "nodes items"]:
    """Cut each node to `slots`, dropping first what is least popular for its size, and the later of two equals."""
    room = placement.astype(popularity.dtype) * (1 if sizes is None else sizes[None, :])
    return placement & highest(jnp.broadcast_to(per_room(popularity, sizes), placement.shape), slots, room)
