"""A central planner: the concave relaxation of the hit rate, its dual, and its rounding by pipage.

With c_ui = w_u p_ui, and s_ui the sum of the shares z_xi over the nodes x in range of user u:

    L(z) = Σ_ui c_ui min(1, s_ui),                          for 0 ≤ z ≤ 1 with Σ_i z_xi ≤ N,
    D(θ) = Σ_ui c_ui (1 − θ_ui) + Σ_x top_N(Σ_u c_ui θ_ui),   for 0 ≤ θ ≤ 1,

where top_N sums a node's N largest values. With sizes s_i, a node has Σ_i s_i z_xi ≤ N, and top_N takes values by
their ratio to size while they fit, and a part of the next. Since min(1, s) ≤ 1 − θ + θs, L(z) ≤ D(θ) for every z and
θ, and L of a whole placement is its hit rate. With random links, w_u counts only the times when u hears some node, and
s_ui weighs each share by its link's chance at those times. L is then no less than the hit rate.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from gec_jax.core.gradients import varying
from gec_jax.core.network import Links, Network, Remainders, Users, remainders_of
from gec_jax.core.xla import rows_at
from gec_jax.policies import fitted
from gec_jax.policies.base import Bounds
from gec_jax.policies.choice import cut_off, highest, least_level, per_size
from gec_jax.policies.fitted import SUREST, FittedPolicy, add_at_users, reverse_links, slots_at, sum_in_range

# The duality gap is checked only at this interval, since the bound needs a search for each node's threshold.
_STEPS_PER_CHECK = 10
# The step size for the multipliers. The step for the shares is then the largest that still converges.
_DUAL_STEP = 0.1


class Relaxation(NamedTuple):
    """The best `share` z and multipliers θ (`price`) found, with `value` L(z) ≤ the optimum of L ≤ `bound` D(θ)."""

    share: Float[Array, "nodes items"]
    price: Float[Array, "users items"]
    value: Float[Array, ""]
    bound: Float[Array, ""]

    @property
    def gap(self) -> Float[Array, ""]:
        """The duality gap as a share of the bound: `value` is at least 1 − gap times the optimum."""
        return jnp.where(self.bound > self.value, 1 - self.value / self.bound, 0)


def relax(
    users: Users,
    served: Links,
    slots: ArrayLike,
    gap: ArrayLike,
    steps: ArrayLike,
    sizes: Array | None = None,
    *,
    is_covered: bool = False,
) -> Relaxation:
    """Maximise L by the primal-dual method of Chambolle and Pock, down to that `gap` or for that many `steps`.

    `served` is the reverse of the users' chances, and `slots` one number or one for each node. Step sizes are set for
    each node and item, so that neither rare items nor crowded sites slow the rest.
    With `is_covered`, weights and chances are already conditional on a user hearing some node.
    """
    coverage = reverse_links(served, users.weight.shape[0])
    is_deterministic = users.chance is None
    if not (is_deterministic or is_covered):
        users, coverage = _when_covered(users, coverage)
        served = reverse_links(coverage, len(served.length))
    term = None if is_deterministic else jnp.multiply

    demand = users.weight[:, None] * users.popularity
    slots = jnp.broadcast_to(jnp.asarray(slots, demand.dtype), served.length.shape)
    links, slots_heard = sum_in_range(coverage, jnp.stack([jnp.ones_like(slots), slots], axis=1), term).T
    item_size = (jnp.ones(demand.shape[1], demand.dtype) if sizes is None else sizes)[None, :]

    def utility_at(multiplier: Array) -> Array:
        """Σ_u c_ui θ_ui over each node's users: the gradient of the Lagrangian in the shares."""
        return sum_in_range(served, demand * multiplier, term)

    inverse_step = _DUAL_STEP * utility_at(links[:, None])

    def step(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        share, heard, multiplier, utility = state
        share = _ascend(share, utility, inverse_step, slots, item_size)
        now_heard = sum_in_range(coverage, share, term)
        multiplier = jnp.clip(multiplier + _DUAL_STEP * (1 - 2 * now_heard + heard), 0, 1)
        return share, now_heard, multiplier, utility_at(multiplier)

    def dual(multiplier: Array, utility: Array) -> Array:
        level = cut_off(per_size(utility, item_size), slots, item_size)
        surplus = jnp.maximum(utility - level[:, None] * item_size, 0)
        return jnp.sum(demand * (1 - multiplier)) + jnp.sum(surplus) + jnp.sum(slots * level)

    def check(carry: tuple) -> tuple:
        taken, state, best = carry
        state = lax.fori_loop(0, _STEPS_PER_CHECK, step, state)
        share, heard, multiplier, utility = state
        value = jnp.sum(demand * jnp.minimum(heard, 1))
        bound = dual(multiplier, utility)
        best = Relaxation(
            jnp.where(value > best.value, share, best.share),
            jnp.where(bound < best.bound, multiplier, best.price),
            jnp.maximum(value, best.value),
            jnp.minimum(bound, best.bound),
        )
        return taken + _STEPS_PER_CHECK, state, best

    share, multiplier = jnp.zeros_like(inverse_step), _counting_multiplier(users, slots_heard, item_size)
    utility = utility_at(multiplier)
    first = Relaxation(share, multiplier, jnp.zeros((), share.dtype), dual(multiplier, utility))
    carry = varying((0, (share, jnp.zeros_like(multiplier), multiplier, utility), first))
    return lax.while_loop(lambda carry: jnp.less(carry[0], steps) & (carry[2].gap > gap), check, carry)[2]


def _when_covered(users: Users, coverage: Links) -> tuple[Users, Links]:
    """Condition weights and chances on a user hearing some node. `coverage` holds chances, in rows without gaps."""
    everywhere = jnp.ones((1, 1), users.weight.dtype)
    missed = sum_in_range(coverage, everywhere, lambda one, chance: jnp.log1p(-jnp.minimum(chance, SUREST)))
    covered = -jnp.expm1(missed[:, 0])
    user = jnp.repeat(jnp.arange(len(covered)), coverage.length, total_repeat_length=len(coverage.node))
    return users._replace(weight=users.weight * covered), coverage._replace(distance=coverage.distance / covered[user])


def _ascend(share: Array, slope: Array, inverse_step: Array, slots: ArrayLike, item_size: Array) -> Array:
    """Take a projected gradient step. Each node's `slope` is lowered by the least penalty that makes it fit."""
    wanted = inverse_step > 0
    rate = 1 / jnp.where(wanted, inverse_step, 1)

    def after(penalty: Array) -> Array:
        return jnp.where(wanted, jnp.clip(share + (slope - penalty[:, None] * item_size) * rate, 0, 1), 0)

    return after(least_level(lambda penalty: jnp.sum(after(penalty) * item_size, axis=1) <= slots, share[:, 0]))


def _counting_multiplier(users: Users, heard: Array, item_size: Array) -> Float[Array, "users items"]:
    """Return the θ that proves the counting bound. It caps each user's popularities at the first that cannot fit."""
    popularity = jnp.broadcast_to(users.popularity, (len(heard), users.popularity.shape[1]))
    level = item_size * cut_off(per_size(popularity, item_size), heard, item_size)[:, None]
    return jnp.where(popularity > level, level / popularity, 1)


class Pipage(FittedPolicy):
    """Maximise L(z) = Σ_ui w_u p_ui min(1, Σ_x z_xi) with `capacity` slots a node, and round z by pipage.

    The solver stops at a relative duality `gap`, or after `steps`. With g the gap that it reached, the hit rate
    on `network.users` is at least (1 − 1/e)(1 − g) times that of the best placement, if all items have one size.
    """

    gap: ArrayLike = 0.005
    steps: ArrayLike = 2000

    coordination: ClassVar[str] = "central planner"
    takes_bundles: ClassVar[bool] = True
    parameter_bounds: ClassVar[Bounds] = {"gap": (0, 1), "steps": (0, 1e9)}
    most_cells: ClassVar[int] = 80_000_000

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        return self.solve(key, network)[0]

    def place_with_figures(self, key: PRNGKeyArray, network: Network) -> tuple[Array, dict[str, Array]]:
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
        return fitted.as_count((share >= 1) & is_deterministic, nodes)

    def log_miss(share: Array, chance: Array) -> Array:
        return jnp.log1p(-(jnp.where(share < 1, share, 0) if is_deterministic else share * jnp.minimum(chance, SUREST)))

    def move(state: _PipageState, node: Array, links: Links) -> _PipageState:
        own_share = rows_at(share, node)

        def missed_elsewhere(user: Array, chance: Array) -> Array:
            missed = jnp.exp(rows_at(state.log_miss, user) - log_miss(own_share[None], chance))
            return jnp.where(rows_at(state.copies, user) == 0, missed, 0) if is_deterministic else chance * missed

        gain = fitted.gain_at_nodes(users, links, missed_elsewhere)
        slope = jnp.maximum(per_size(gain, sizes), jnp.finfo(share.dtype).tiny)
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
    return fitted.take_turns(served, len(first.copies), order, nodes, move, first).stored
