"""Best response: nodes take turns storing what adds most for their own users."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from gec_jax.core.gradients import varying
from gec_jax.core.network import Links, Network, Remainders, Users, fold_links, remainders_of
from gec_jax.core.xla import in_step, rows_at
from gec_jax.policies.choice import highest, per_room
from gec_jax.policies.fitted import SUREST, FittedPolicy, as_count, slots_at, sum_in_range
from gec_jax.policies.turns import add_at_users, gain_at_nodes, keep_rows, reverse_links, take_turns

# A link that is heard with probability q counts as this many copies for each unit of −ln(1 − q). Integer counts can be
# added and subtracted any number of times without rounding errors building up.
_COPIES = 4096
# With random links, every change moves every gain a little. A relative gain under this does not justify another round.
_RANDOM_LINK_MARGIN = 2e-3


class BestResponse(FittedPolicy):
    """Each node in turn stores the `capacity` items that add most to the hit rate, until none changes.

    Item i adds Σ w_u p_ui over the node's users u that find it nowhere else. Every change raises the hit rate
    on `network.users`, so the rounds end, and then no node can do better alone: that is at least half of the
    optimum. Nodes start from a random draw by popularity, and a node with no user stores the most popular items.
    """

    coordination: ClassVar[str] = "rounds"
    takes_bundles: ClassVar[bool] = True
    has_small_loops: ClassVar[bool] = True
    users_per_disc: ClassVar[int] = 32
    most_cells: ClassVar[int] = 500_000_000

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        problem = placement_problem(network, self)
        order_key, start_key = jax.random.split(key)
        order = jax.random.permutation(order_key, network.shape[0]).astype(jnp.int32)
        return problem.settle(problem.start(start_key, network), order).stored


class PlacementState(NamedTuple):
    """A placement, with the counts that make a node's gains cheap to compute."""

    stored: Bool[Array, "nodes items"]
    # How many nodes in range of each user store each item.
    copies: Int[Array, "users items"]


class PlacementProblem(NamedTuple):
    """The users, links and capacities of one network, and the moves by which nodes improve their caches.

    `links` leads from users to nodes, and `served` from nodes to users. Where links are random, each holds the
    number of copies that it counts as in place of a distance.
    """

    users: Users
    links: Links
    served: Links
    slots: Int[Array, "*nodes"]
    sizes: Array | None
    remainders: Remainders | None = None

    def start(self, key: PRNGKeyArray, network: Network) -> PlacementState:
        """Draw a first placement at random by popularity. A node with no user takes the most popular items."""
        # Exponential clocks draw without replacement. The floor keeps 0 / 0 away.
        clocks = jnp.maximum(jax.random.exponential(key, network.shape), 1e-9)
        clocks = jnp.where((self.served.length > 0)[:, None], clocks, 1)
        score = per_room(network.popularity, self.sizes)[None, :] / clocks
        return self.state_of(highest(score, self.slots, self.sizes, self.remainders))

    def state_of(self, stored: Bool[Array, "nodes items"]) -> PlacementState:
        if self.users.chance is None:
            return PlacementState(stored, sum_in_range(self.links, as_count(stored, len(stored))))
        return PlacementState(stored, sum_in_range(self.links, stored.astype(jnp.int32), self._as_copies))

    def gain(self, placement: PlacementState, node: Array, served: Links) -> Float[Array, "rows items"]:
        """Return what each item would add to the hit rate at each `node`. `served` holds those nodes' links."""
        own = rows_at(placement.stored, node).astype(placement.copies.dtype)[None]

        def missed(user: Array, copies: Array) -> Array:
            elsewhere = rows_at(placement.copies, user) - self._as_copies(own, copies)
            if self.users.chance is None:
                return (elsewhere == 0).astype(copies.dtype)
            return -jnp.expm1(-copies / _COPIES) * jnp.exp(elsewhere.astype(copies.dtype) * (-1 / _COPIES))

        return gain_at_nodes(self.users, served, missed)

    def hit_rate(self, placement: PlacementState) -> Float[Array, ""]:
        weight = self.users.weight[:, None]
        copies = placement.copies
        found = copies > 0 if self.users.chance is None else -jnp.expm1(copies.astype(weight.dtype) * (-1 / _COPIES))
        return jnp.sum(jnp.sum(self.users.popularity * found.astype(weight.dtype), axis=1, keepdims=True) * weight)

    def store(
        self, placement: PlacementState, node: Array, served: Links, chosen: Bool[Array, "rows items"]
    ) -> PlacementState:
        """Replace the contents of each `node` by the `chosen` items, and update its users' counts."""
        change = chosen.astype(placement.copies.dtype) - rows_at(placement.stored, node).astype(placement.copies.dtype)
        changed = keep_rows(served, jnp.any(change != 0, axis=1))
        copies = add_at_users(placement.copies, changed, lambda copies: self._as_copies(change[None], copies))
        return PlacementState(placement.stored.at[node].set(chosen, mode="drop"), copies)

    def respond(self, placement: PlacementState, node: Array, served: Links) -> PlacementState:
        """Let each `node` store the items that add most, given what all other nodes store."""
        held = rows_at(placement.stored, node)
        gain = self.gain(placement, node, served)
        sizes = self.sizes
        # An item must beat a stored one by more than the sums' rounding, or two nodes could swap for ever.
        floats = jnp.finfo(gain.dtype)
        margin = (served.length[:, None] + 4).astype(gain.dtype) * floats.eps
        margin += 0 if self.users.chance is None else _RANDOM_LINK_MARGIN
        score = per_room(gain, sizes)
        score = jnp.where(held, jnp.maximum(score * (1 + margin), floats.tiny), score)
        best = highest(score, slots_at(self.slots, node), sizes, self.remainders and self.remainders.at(node))
        if sizes is not None:  # Greedy packing by gain per size can be worse than what the cache holds.
            won = jnp.sum(jnp.where(best & ~held, gain, 0), axis=1, keepdims=True)
            lost = jnp.sum(jnp.where(held & ~best, gain, 0), axis=1, keepdims=True)
            best = jnp.where(won > lost * (1 + margin + gain.shape[1] * floats.eps), best, held)
        return self.store(placement, node, served, best)

    def settle(self, placement: PlacementState, order: Int[Array, " nodes"]) -> PlacementState:
        """Let the nodes respond in this `order`, round after round, until none changes."""
        nodes = len(order)

        def one_round(state: tuple[Array, PlacementState]) -> tuple[Array, PlacementState]:
            due, before = state
            ahead = jnp.cumsum(due[order], dtype=jnp.int32)
            queue = jnp.zeros_like(order).at[jnp.where(due[order], ahead - 1, nodes)].set(order, mode="drop")
            after = take_turns(self.served, len(before.copies), queue, ahead[-1], self.respond, before)
            # A node is due again if one that shares a user with it has changed since its own turn.
            turn = jnp.where(due, jnp.zeros_like(order).at[order].set(ahead), 0)
            changed = jnp.where(jnp.any(after.stored != before.stored, axis=1), turn, 0)
            return _latest(self.served, _latest(self.links, changed)) > turn, after

        first = varying((self.served.length > 0, placement))
        return lax.while_loop(lambda state: in_step(state[0].any()), one_round, first)[1]

    def _as_copies(self, held: Array, copies: Array) -> Array:
        return held if self.users.chance is None else held * copies.astype(held.dtype)


def placement_problem(network: Network, policy: FittedPolicy) -> PlacementProblem:
    users = policy.users(network)
    links = users.coverage
    if users.chance is not None:
        copies = jnp.round(-_COPIES * jnp.log1p(-jnp.minimum(users.chance, SUREST)))
        links = links._replace(distance=jnp.where(copies > 0, copies, jnp.inf))
    served = reverse_links(links, network.shape[0])
    return PlacementProblem(
        users, links, served, policy.slots(network), network.sizes, remainders_of(network, policy.capacity)
    )


def _latest(links: Links, turn: Int[Array, " others"]) -> Int[Array, " rows"]:
    """For each row, return the latest `turn` among those that it is linked to."""

    def step(latest: Array, own: tuple[()], other: Array, distance: Array) -> Array:
        return jnp.maximum(latest, jnp.where(jnp.isfinite(distance), rows_at(turn, other), 0))

    return fold_links(links, step, jnp.zeros(links.length.shape, turn.dtype))
