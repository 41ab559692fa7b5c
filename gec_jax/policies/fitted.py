"""What the policies that are fitted to users have in common."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Num, PyTree

from gec_jax.core.errors import InputError
from gec_jax.core.network import Links, Network, Users, fold_links
from gec_jax.core.xla import rows_at
from gec_jax.model.survey import Survey
from gec_jax.policies.base import Policy

# What a link adds to a sum, given its node's amounts and the link's distance or probability.
Term = Callable[[Array, Array], Array]
# Link probabilities are capped at this, so that the logarithm of a miss is finite.
SUREST = 1 - 1e-6


class FittedPolicy(Policy):
    """A policy that fills `capacity` slots at every node to suit `network.users`."""

    capacity: ArrayLike

    capped: ClassVar[bool] = True
    # The most (users + nodes) × items, which keeps the working arrays to a few GB.
    most_cells: ClassVar[int]

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Any) -> Self:
        return cls(budget, **options)

    def slots(self, network: Network) -> Int[Array, "*nodes"]:
        most = network.shape[1] if network.sizes is None else 2**30
        return jnp.clip(network.slots(self.capacity), 0, most).astype(jnp.int32)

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


def slots_at(slots: Array, node: Array) -> Array:
    return rows_at(slots, node) if slots.ndim else slots


def expected_gain(
    users: Users, served: Links, missed: Callable[[Array, PyTree, Array], ArrayLike], own: PyTree = ()
) -> Float[Array, "rows items"]:
    """Σ_u w_u p_ui m_ui over the users of each row of `served`.

    `missed(user, own, value)` gives m for one user of each row. `own` holds arrays with an entry for each row, and
    `value` (rows, 1) is what the table has for that link.
    """
    shared = users.popularity.shape[0] == 1

    def step(total: Array, own: PyTree, user: Array, value: Array) -> Array:
        weight, value = (
            jnp.where(jnp.isfinite(value), each, 0)[:, None] for each in (rows_at(users.weight, user), value)
        )
        return total + (weight if shared else weight * rows_at(users.popularity, user)) * missed(user, own, value)

    nothing = jnp.zeros((served.length.shape[0], users.popularity.shape[1]), users.weight.dtype)
    total = fold_links(served, step, nothing, own)
    return total * users.popularity if shared else total


def sum_in_range(
    coverage: Links, amount: Num[Array, "nodes items"], term: Term | None = None
) -> Num[Array, "users items"]:
    """For each user and item, the sum over the nodes in range of `amount`, or of a `term` of it and the link."""

    def step(total: Array, own: PyTree, node: Array, value: Array) -> Array:
        real, each = jnp.isfinite(value)[:, None], rows_at(amount, node)
        return total + jnp.where(real, each if term is None else term(each, jnp.where(real, value[:, None], 0)), 0)

    return fold_links(coverage, step, jnp.zeros((coverage.length.shape[0], amount.shape[1]), amount.dtype))


def as_count(stored: Array, nodes: int) -> Array:
    """Booleans in the narrowest type that can count a copy at each of the `nodes`."""
    return stored.astype(jnp.int16 if nodes < 2**15 else jnp.int32)
