"""The same most popular items at every node, and the cut that holds any policy to a size."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.core.network import Network, remainders_of
from gec_jax.model.grouping import first_fit
from gec_jax.model.survey import Survey, room_of
from gec_jax.policies.base import Policy
from gec_jax.policies.choice import fill_caches, highest, per_room


class MostPopular(Policy):
    """Every node stores the `capacity` most popular items; where sizes differ, the most popular for their size."""

    capacity: ArrayLike

    capped: ClassVar[bool] = True
    takes_bundles: ClassVar[bool] = True

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        return fill_caches(network, _popularity_for_size(network)[None, :], self.capacity)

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
    placement: Bool[Array, "nodes items"], network: Network, capacity: ArrayLike
) -> Bool[Array, "nodes items"]:
    """Cut each node to its `capacity`, dropping first what is least popular for its size, and the later of equals."""
    score = jnp.broadcast_to(_popularity_for_size(network), placement.shape)
    sizes = placement.astype(score.dtype) * (1 if network.sizes is None else network.sizes[None, :])
    return placement & highest(score, network.slots(capacity), sizes, remainders_of(network, capacity))


def _popularity_for_size(network: Network) -> Float[Array, " items"]:
    sizes, remainders = network.sizes, remainders_of(network, 0)
    if sizes is not None and remainders is not None:  # Rounded up, an item of a few bytes would seem large.
        last_unit = (-remainders.slack).astype(sizes.dtype) * 2.0**-32
        sizes = jnp.where(remainders.slack > 0, sizes - 1 + last_unit, sizes)
    return per_room(network.popularity, sizes)
