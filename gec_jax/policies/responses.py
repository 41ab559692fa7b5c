"""One node's best answer to the others, and rounds of such answers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from gec_jax.model.demand.users import Users
from gec_jax.model.network import Network, Remainders, remainders_of
from gec_jax.policies.choice import highest, per_room
from gec_jax.policies.fitted import SUREST, FittedPolicy, as_count, slots_at, sum_in_range
from gec_jax.policies.turns import add_at_users, movers_gain, only, take_turns
from gec_jax.space.links import Links, fold_links, rows_at
from gec_jax.space.lockstep import in_step
from gec_jax.space.reverse_links import reverse_links

# An unsure link counts as so many copies for each unit of −ln(1 − chance). Whole numbers never drift.
_COPIES = 4096
# With unsure links every change moves every gain a little, and one under this share is not worth another round.
_UNSURE_MARGIN = 2e-3


class Caches(NamedTuple):
    stored: Bool[Array, "nodes items"]
    # How many nodes in range of each user store each item.
    copies: Int[Array, "users items"]


class Game(NamedTuple):
    """`links` leads from users to nodes and `served` back. Unsure links hold the copies that they count as."""

    users: Users
    links: Links
    served: Links
    slots: Int[Array, "*nodes"]
    sizes: Array | None
    remainders: Remainders | None = None

    def start(self, key: PRNGKeyArray, network: Network) -> Caches:
        """A random draw by popularity. A node with no user takes the most popular items."""
        # Exponential clocks draw without replacement. The floor keeps 0 / 0 away.
        clocks = jnp.maximum(jax.random.exponential(key, network.shape), 1e-9)
        clocks = jnp.where((self.served.length > 0)[:, None], clocks, 1)
        score = per_room(network.popularity, self.sizes)[None, :] / clocks
        return self.caches(highest(score, self.slots, self.sizes, self.remainders))

    def caches(self, stored: Bool[Array, "nodes items"]) -> Caches:
        if self.users.chance is None:
            return Caches(stored, sum_in_range(self.links, as_count(stored, len(stored))))
        return Caches(stored, sum_in_range(self.links, stored.astype(jnp.int32), self._counted))

    def gain(self, caches: Caches, node: Array, served: Links) -> Float[Array, "movers items"]:
        """What each item adds at each of some nodes, whose rows of `served` these are."""
        own = rows_at(caches.stored, node).astype(caches.copies.dtype)[None]

        def missed(user: Array, copies: Array) -> Array:
            elsewhere = rows_at(caches.copies, user) - self._counted(own, copies)
            if self.users.chance is None:
                return (elsewhere == 0).astype(copies.dtype)
            return -jnp.expm1(-copies / _COPIES) * jnp.exp(elsewhere.astype(copies.dtype) * (-1 / _COPIES))

        return movers_gain(self.users, served, missed)

    def hit_rate(self, caches: Caches) -> Float[Array, ""]:
        weight, copies = self.users.weight[:, None], caches.copies
        found = copies > 0 if self.users.chance is None else -jnp.expm1(copies.astype(weight.dtype) * (-1 / _COPIES))
        return jnp.sum(jnp.sum(self.users.popularity * found.astype(weight.dtype), axis=1, keepdims=True) * weight)

    def store(self, caches: Caches, node: Array, served: Links, chosen: Bool[Array, "movers items"]) -> Caches:
        change = chosen.astype(caches.copies.dtype) - rows_at(caches.stored, node).astype(caches.copies.dtype)
        changed = only(served, jnp.any(change != 0, axis=1))
        copies = add_at_users(caches.copies, changed, lambda copies: self._counted(change[None], copies))
        return Caches(caches.stored.at[node].set(chosen, mode="drop"), copies)

    def respond(self, caches: Caches, node: Array, served: Links) -> Caches:
        held, gain, sizes = rows_at(caches.stored, node), self.gain(caches, node, served), self.sizes
        # An item must beat a stored one by more than the sums' rounding, or two nodes could swap for ever.
        floats = jnp.finfo(gain.dtype)
        margin = (served.length[:, None] + 4).astype(gain.dtype) * floats.eps
        margin += 0 if self.users.chance is None else _UNSURE_MARGIN
        score = per_room(gain, sizes)
        score = jnp.where(held, jnp.maximum(score * (1 + margin), floats.tiny), score)
        best = highest(score, slots_at(self.slots, node), sizes, self.remainders and self.remainders.at(node))
        if sizes is not None:  # Choosing by gain for size can pack a cache worse than it was.
            won, lost = (
                jnp.sum(jnp.where(items, gain, 0), axis=1, keepdims=True) for items in (best & ~held, held & ~best)
            )
            best = jnp.where(won > lost * (1 + margin + gain.shape[1] * floats.eps), best, held)
        return self.store(caches, node, served, best)

    def settle(self, caches: Caches, order: Int[Array, " nodes"]) -> Caches:
        """Nodes answer in that order until none changes."""
        nodes = len(order)

        def one_round(state: tuple[Array, Caches]) -> tuple[Array, Caches]:
            due, before = state
            ahead = jnp.cumsum(due[order], dtype=jnp.int32)
            queue = jnp.zeros_like(order).at[jnp.where(due[order], ahead - 1, nodes)].set(order, mode="drop")
            after = take_turns(self.served, len(before.copies), queue, ahead[-1], self.respond, before)
            # A node is due again if one that shares a user with it has changed since its own turn.
            turn = jnp.where(due, jnp.zeros_like(order).at[order].set(ahead), 0)
            changed = jnp.where(jnp.any(after.stored != before.stored, axis=1), turn, 0)
            return _latest(self.served, _latest(self.links, changed)) > turn, after

        return lax.while_loop(lambda state: in_step(state[0].any()), one_round, (self.served.length > 0, caches))[1]

    def _counted(self, held: Array, copies: Array) -> Array:
        return held if self.users.chance is None else held * copies.astype(held.dtype)


def game_of(network: Network, policy: FittedPolicy) -> Game:
    users = policy.users(network)
    links = users.coverage
    if users.chance is not None:
        copies = jnp.round(-_COPIES * jnp.log1p(-jnp.minimum(users.chance, SUREST)))
        links = links._replace(distance=jnp.where(copies > 0, copies, jnp.inf))
    served = reverse_links(links, network.shape[0])
    return Game(users, links, served, policy.slots(network), network.sizes, remainders_of(network, policy.capacity))


def _latest(links: Links, turn: Int[Array, " others"]) -> Int[Array, " rows"]:
    def step(latest: Array, own: tuple[()], other: Array, distance: Array) -> Array:
        return jnp.maximum(latest, jnp.where(jnp.isfinite(distance), rows_at(turn, other), 0))

    return fold_links(links, step, jnp.zeros(links.length.shape, turn.dtype))
