"""A central planner: the concave relaxation, rounded by pipage."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from gec_jax.core.network import Links, Network, Remainders, Users, remainders_of
from gec_jax.core.xla import rows_at
from gec_jax.policies.choice import highest, per_room
from gec_jax.policies.fitted import SUREST, FittedPolicy, as_count, slots_at, sum_in_range
from gec_jax.policies.relaxation import Relaxation, relax
from gec_jax.policies.turns import add_at_users, gain_at_nodes, reverse_links, take_turns


class Pipage(FittedPolicy):
    """Maximise L(z) = Σ_ui w_u p_ui min(1, Σ_x z_xi) with `capacity` slots a node, and round z by pipage.

    The solver stops at a relative duality `gap`, or after `steps`. With g the gap that it reached, the hit rate
    on `network.users` is at least (1 − 1/e)(1 − g) times that of the best placement, if all items have one size.
    """

    gap: ArrayLike = 0.005
    steps: ArrayLike = 2000

    coordination: ClassVar[str] = "central planner"
    takes_bundles: ClassVar[bool] = True
    users_per_disc: ClassVar[int] = 32
    most_cells: ClassVar[int] = 80_000_000

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        return self.solve(key, network)[0]

    def place_with_figures(
        self, key: PRNGKeyArray, network: Network
    ) -> tuple[Bool[Array, "nodes items"], dict[str, Array]]:
        placement, relaxation = self.solve(key, network)
        return placement, {"gap": relaxation.gap}

    def solve(self, key: PRNGKeyArray, network: Network) -> tuple[Bool[Array, "nodes items"], Relaxation]:
        """The placement, and the relaxation that it was rounded from, with its `value`, `bound` and `gap`."""
        users = self.users(network)
        slots = self.slots(network)
        served = reverse_links(users.chances, network.shape[0])
        sizes = network.sizes
        remainders = remainders_of(network, self.capacity)
        if sizes is not None:  # A share of an item that can never fit would waste storage.
            largest = slots.max().astype(sizes.dtype) + (0 if remainders is None else 1)
            users = users._replace(popularity=jnp.where((sizes <= largest)[None, :], users.popularity, 0))
        relaxation = relax(users, served, slots, self.gap, self.steps, sizes)
        return round_by_pipage(key, relaxation.share, users, served, slots, sizes, remainders), relaxation


class _PipageState(NamedTuple):
    stored: Bool[Array, "nodes items"]
    # Over each user's nodes: how many shares are 1, and Σ log(1 − z) of the others.
    copies: Int[Array, "users items"]
    log_miss: Float[Array, "users items"]


def round_by_pipage(
    key: PRNGKeyArray,
    share: Float[Array, "nodes items"],
    users: Users,
    served: Links,
    slots: ArrayLike,
    sizes: Array | None = None,
    remainders: Remainders | None = None,
) -> Bool[Array, "nodes items"]:
    """A whole placement whose hit rate is at least F(z) = Σ_ui w_u p_ui (1 − Π_x (1 − z_xi)) ≥ (1 − 1/e) L(z).

    A pipage step moves share between two fractional items of one node, the way that F rises, until one is whole.
    F is linear in one node's shares, so the slopes stay as they are. Moving from the lowest slope to the highest
    therefore ends with the steepest fractional items stored, and all of a node's steps are taken at once.
    """
    nodes = share.shape[0]
    is_deterministic = users.chance is None

    def certain_copies(share: Array) -> Array:
        """Count the certain copies: only a share of 1 on a deterministic link leaves no chance of a miss."""
        return as_count((share >= 1) & is_deterministic, nodes)

    def log_miss(share: Array, chance: Array) -> Array:
        return jnp.log1p(-(jnp.where(share < 1, share, 0) if is_deterministic else share * jnp.minimum(chance, SUREST)))

    def move(state: _PipageState, node: Array, links: Links) -> _PipageState:
        own_share = rows_at(share, node)

        def missed_elsewhere(user: Array, chance: Array) -> Array:
            missed = jnp.exp(rows_at(state.log_miss, user) - log_miss(own_share[None], chance))
            return jnp.where(rows_at(state.copies, user) == 0, missed, 0) if is_deterministic else chance * missed

        gain = gain_at_nodes(users, links, missed_elsewhere)
        slope = jnp.maximum(per_room(gain, sizes), jnp.finfo(share.dtype).tiny)
        score = jnp.where(own_share >= 1, jnp.inf, jnp.where(own_share > 0, slope, 0))
        stored = highest(score, slots_at(jnp.asarray(slots), node), sizes, remainders and remainders.at(node))
        before = own_share[None]
        after = stored[None].astype(share.dtype)
        return _PipageState(
            state.stored.at[node].set(stored, mode="drop"),
            add_at_users(state.copies, links, lambda chance: certain_copies(after) - certain_copies(before)),
            add_at_users(state.log_miss, links, lambda chance: log_miss(after, chance) - log_miss(before, chance)),
        )

    first = _PipageState(
        stored=jnp.zeros(share.shape, bool),
        copies=sum_in_range(users.coverage, certain_copies(share)),
        log_miss=sum_in_range(users.chances, share, log_miss),
    )
    order = jax.random.permutation(key, nodes).astype(jnp.int32)
    return take_turns(served, len(first.copies), order, nodes, move, first).stored
