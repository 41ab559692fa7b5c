"""What the policies that are fitted to users have in common."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Num, PyTree

from gec_jax.model.demand.users import Users
from gec_jax.model.network import Network, Survey
from gec_jax.policies.base import Policy
from gec_jax.settings.errors import InputError
from gec_jax.space.links import Links, fold_links, rows_at


class FittedPolicy(Policy):
    """A policy that fills `capacity` slots at every node to suit `network.users`."""

    capacity: ArrayLike

    capped: ClassVar[bool] = True
    # The most (users + nodes) × items, which keeps the working arrays to a few GB.
    most_cells: ClassVar[int]

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Any) -> Self:
        return cls(budget, **options)

    def slots(self, network: Network) -> Int[Array, ""]:
        most = network.shape[1] if network.sizes is None else 2**30
        return jnp.clip(jnp.asarray(self.capacity), 0, most).astype(jnp.int32)

    def users(self, network: Network) -> Users:
        name, (nodes, items) = type(self).__name__, network.shape
        if network.users is None:
            raise InputError(f"{name} needs `network.users`. Draw the network for this policy.")
        users = network.users.weight.shape[0]
        if (users + nodes) * items > self.most_cells:
            raise InputError(
                f"{name} would track {items:,} items at {users:,} users and {nodes:,} nodes, and its limit is "
                f"{self.most_cells:,} pairs. Lower --items or --bundles, or take a smaller area."
            )
        return network.users


def expected_gain(
    users: Users, served: Links, missed: Callable[[Array, PyTree], ArrayLike], own: PyTree = ()
) -> Float[Array, "rows items"]:
    """Σ_u w_u p_ui m_ui over the users of each row of `served`.

    `missed(user, own)` gives m for one user of each row, where `own` holds arrays with an entry for each row.
    """
    shared = users.popularity.shape[0] == 1

    def step(total: Array, own: PyTree, user: Array, distance: Array) -> Array:
        weight = jnp.where(jnp.isfinite(distance), rows_at(users.weight, user), 0)[:, None]
        return total + (weight if shared else weight * rows_at(users.popularity, user)) * missed(user, own)

    nothing = jnp.zeros((served.length.shape[0], users.popularity.shape[1]), users.weight.dtype)
    total = fold_links(served, step, nothing, own)
    return total * users.popularity if shared else total


def sum_in_range(coverage: Links, amount: Num[Array, "nodes items"]) -> Num[Array, "users items"]:
    """For each user and item, the sum of `amount` over the nodes in range."""

    def step(total: Array, own: PyTree, node: Array, distance: Array) -> Array:
        return total + jnp.where(jnp.isfinite(distance)[:, None], rows_at(amount, node), 0)

    return fold_links(coverage, step, jnp.zeros((coverage.length.shape[0], amount.shape[1]), amount.dtype))


def as_count(stored: Array, nodes: int) -> Array:
    """Booleans in the narrowest type that can count a copy at each of the `nodes`."""
    return stored.astype(jnp.int16 if nodes < 2**15 else jnp.int32)
