"""Nodes that take turns storing what adds most for their own users."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from gec_jax.model.network import Network
from gec_jax.policies.fitted import FittedPolicy
from gec_jax.policies.responses import game_of


class BestResponse(FittedPolicy):
    """Each node in turn stores the `capacity` items that add most to the hit rate, until none changes.

    Item i adds Σ w_u p_ui over the node's users u that find it nowhere else. Every change raises the hit rate
    on `network.users`, so the rounds end, and then no node can do better alone: that is at least half of the
    optimum. Nodes start from a random draw by popularity, and a node with no user stores the most popular items.
    """

    coordination: ClassVar[str] = "rounds"
    takes_bundles: ClassVar[bool] = True
    users_per_disc: ClassVar[int] = 32
    most_cells: ClassVar[int] = 500_000_000

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        game = game_of(network, self)
        order_key, start_key = jax.random.split(key)
        order = jax.random.permutation(order_key, network.shape[0]).astype(jnp.int32)
        return game.settle(game.start(start_key, network), order).stored
