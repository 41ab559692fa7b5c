"""Nodes that take turns storing what adds most for their own users."""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from gec_jax.model.demand.users import Users
from gec_jax.model.network import Network
from gec_jax.policies.choice import highest, per_room
from gec_jax.policies.fitted import FittedPolicy, as_count, sum_in_range
from gec_jax.policies.turns import add_at_users, movers_gain, only, take_turns
from gec_jax.space.links import Links, fold_links, rows_at
from gec_jax.space.reverse_links import reverse_links


class _Caches(NamedTuple):
    stored: Bool[Array, "nodes items"]
    # How many nodes in range of each user store each item.
    copies: Int[Array, "users items"]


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
        users, slots, nodes = self.users(network), self.slots(network), network.shape[0]
        served = reverse_links(users.coverage, nodes)
        order_key, start_key = jax.random.split(key)
        order = jax.random.permutation(order_key, nodes).astype(jnp.int32)
        move = functools.partial(_respond, users, slots, network.sizes)

        def one_round(state: tuple[Array, _Caches]) -> tuple[Array, _Caches]:
            due, before = state
            ahead = jnp.cumsum(due[order], dtype=jnp.int32)
            queue = jnp.zeros_like(order).at[jnp.where(due[order], ahead - 1, nodes)].set(order, mode="drop")
            after = take_turns(served, len(before.copies), queue, ahead[-1], move, before)
            # A node is due again if one that shares a user with it has changed since its own turn.
            turn = jnp.where(due, jnp.zeros_like(order).at[order].set(ahead), 0)
            changed = jnp.where(jnp.any(after.stored != before.stored, axis=1), turn, 0)
            return _latest(served, _latest(users.coverage, changed)) > turn, after

        busy = served.length > 0
        # Exponential clocks draw without replacement. The floor keeps 0 / 0 away.
        clocks = jnp.where(busy[:, None], jnp.maximum(jax.random.exponential(start_key, network.shape), 1e-9), 1)
        start = highest(per_room(network.popularity, network.sizes)[None, :] / clocks, slots, network.sizes)
        caches = _Caches(start, sum_in_range(users.coverage, as_count(start, nodes)))
        return lax.while_loop(lambda state: state[0].any(), one_round, (busy, caches))[1].stored


def _respond(users: Users, slots: Array, sizes: Array | None, caches: _Caches, node: Array, served: Links) -> _Caches:
    held = rows_at(caches.stored, node)
    own_copies = held.astype(caches.copies.dtype)
    gain = movers_gain(users, served, lambda user: rows_at(caches.copies, user) == own_copies[None])
    # An item must beat a stored one by more than the sums' rounding, or two nodes could swap for ever.
    floats = jnp.finfo(gain.dtype)
    margin = (served.length[:, None] + 4).astype(gain.dtype) * floats.eps
    score = per_room(gain, sizes)
    best = highest(jnp.where(held, jnp.maximum(score * (1 + margin), floats.tiny), score), slots, sizes)
    if sizes is not None:  # Choosing by gain for size can pack a cache worse than it was.
        won, lost = (
            jnp.sum(jnp.where(items, gain, 0), axis=1, keepdims=True) for items in (best & ~held, held & ~best)
        )
        best = jnp.where(won > lost * (1 + margin + gain.shape[1] * floats.eps), best, held)
    change = best.astype(own_copies.dtype) - own_copies
    copies = add_at_users(caches.copies, only(served, jnp.any(change != 0, axis=1)), change)
    return _Caches(caches.stored.at[node].set(best, mode="drop"), copies)


def _latest(links: Links, turn: Int[Array, " others"]) -> Int[Array, " rows"]:
    def step(latest: Array, own: tuple[()], other: Array, distance: Array) -> Array:
        return jnp.maximum(latest, jnp.where(jnp.isfinite(distance), rows_at(turn, other), 0))

    return fold_links(links, step, jnp.zeros(links.length.shape, turn.dtype))
