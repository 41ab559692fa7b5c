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
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from gec_jax.core.gradients import varying
from gec_jax.core.network import Links, Network, Users, remainders_of
from gec_jax.core.xla import rows_at
from gec_jax.policies import fitted
from gec_jax.policies.base import Bounds
from gec_jax.policies.choice import cut_off, highest, least_level, per_size
from gec_jax.policies.fitted import SUREST, FittedPolicy, reverse_links, sum_in_range

# The duality gap is checked only at this interval, since the bound needs a search for each node's threshold.
_STEPS_PER_CHECK = 10
# The step size for the multipliers. The step for the shares is then the largest that still converges.
_DUAL_STEP = 0.1


class Relaxation(NamedTuple):
    """The best `share` z that was found, with `value` L(z) ≤ the optimum of L ≤ `bound` D(θ)."""

    share: Float[Array, "nodes items"]
    value: Float[Array, ""]
    bound: Float[Array, ""]

    @property
    def gap(self) -> Float[Array, ""]:
        """The duality gap as a share of the bound: `value` is at least 1 − gap times the optimum."""
        return jnp.where(self.bound > self.value, 1 - self.value / self.bound, 0)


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
        return self.rounded(key, self.relaxed(network).share, network)

    def place_with_figures(self, key: PRNGKeyArray, network: Network) -> tuple[Array, dict[str, Array]]:
        relaxation = self.relaxed(network)
        return self.rounded(key, relaxation.share, network), {"gap": relaxation.gap}

    def relaxed(self, network: Network) -> Relaxation:
        """Maximise L by the primal-dual method of Chambolle and Pock.

        Step sizes are set for each node and item, so that neither rare items nor crowded sites slow the rest.
        """
        users, (nodes, items) = self.users(network), network.shape
        slots = jnp.broadcast_to(self.slots(network).astype(float), nodes)
        sizes = (jnp.ones(items) if network.sizes is None else network.sizes)[None, :]
        # A share of an item that can never fit would waste storage.
        largest = slots.max() + (0 if remainders_of(network, self.capacity) is None else 1)
        popularity = jnp.where(sizes <= largest, users.popularity, 0)
        served = reverse_links(users.chances, nodes)
        coverage, term = reverse_links(served, len(users.weight)), None if users.chance is None else jnp.multiply
        if users.chance is not None:
            users, coverage = _when_covered(users, coverage)
            served = reverse_links(coverage, nodes)
        demand = users.weight[:, None] * popularity

        def utility_at(multiplier: Array) -> Array:
            """Σ_u c_ui θ_ui over each node's users: the gradient of the Lagrangian in the shares."""
            return sum_in_range(served, demand * multiplier, term)

        def step(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            share, heard, multiplier, utility = state
            share = _ascend(share, utility, inverse_step, slots, sizes)
            now_heard = sum_in_range(coverage, share, term)
            multiplier = jnp.clip(multiplier + _DUAL_STEP * (1 - 2 * now_heard + heard), 0, 1)
            return share, now_heard, multiplier, utility_at(multiplier)

        def dual(multiplier: Array, utility: Array) -> Array:
            level = cut_off(per_size(utility, sizes), slots, sizes)
            surplus = jnp.maximum(utility - level[:, None] * sizes, 0)
            return jnp.sum(demand * (1 - multiplier)) + jnp.sum(surplus) + jnp.sum(slots * level)

        def check(carry: tuple) -> tuple:
            taken, state, best = carry
            share, heard, multiplier, utility = state = lax.fori_loop(0, _STEPS_PER_CHECK, step, state)
            value, bound = jnp.sum(demand * jnp.minimum(heard, 1)), jnp.minimum(dual(multiplier, utility), best.bound)
            best = Relaxation(jnp.where(value > best.value, share, best.share), jnp.maximum(value, best.value), bound)
            return taken + _STEPS_PER_CHECK, state, best

        links, slots_heard = sum_in_range(coverage, jnp.stack([jnp.ones_like(slots), slots], axis=1), term).T
        inverse_step = _DUAL_STEP * utility_at(links[:, None])
        # The first θ proves the counting bound. It caps each user's popularities at the first that cannot fit.
        popularity = jnp.broadcast_to(popularity, demand.shape)
        level = sizes * cut_off(per_size(popularity, sizes), slots_heard, sizes)[:, None]
        multiplier, share = jnp.where(popularity > level, level / popularity, 1), jnp.zeros_like(inverse_step)
        state = share, jnp.zeros_like(multiplier), multiplier, utility_at(multiplier)
        first = varying((0, state, Relaxation(share, jnp.zeros((), share.dtype), dual(*state[2:]))))
        return lax.while_loop(lambda carry: jnp.less(carry[0], self.steps) & (carry[2].gap > self.gap), check, first)[2]

    def rounded(self, key: PRNGKeyArray, share: Float[Array, "nodes items"], network: Network) -> Array:
        """A whole placement whose hit rate is at least F(z) = Σ_ui w_u p_ui (1 − Π_x (1 − z_xi)) ≥ (1 − 1/e) L(z).

        A pipage step moves share between two fractional items of one node, the way that F rises, until one is whole.
        F is linear in one node's shares, so the slopes stay as they are. Moving from the lowest slope to the highest
        therefore ends with the steepest fractional items stored, and all of a node's steps are taken at once.
        """
        users, slots, remainders = self.users(network), self.slots(network), remainders_of(network, self.capacity)

        def log_miss(share: Array, chance: Array) -> Array:
            return jnp.log1p(-jnp.minimum(share * (1 if users.chance is None else chance), SUREST))

        def move(state: tuple[Array, Array], node: Array, links: Links) -> tuple[Array, Array]:
            (stored, log_missed), own = state, rows_at(share, node)

            def missed_elsewhere(user: Array, chance: Array) -> Array:
                missed = jnp.exp(rows_at(log_missed, user) - log_miss(own[None], chance))
                return missed if users.chance is None else chance * missed

            slope = per_size(fitted.gain_at_nodes(users, links, missed_elsewhere), network.sizes)
            score = jnp.where(own >= 1, jnp.inf, jnp.where(own > 0, jnp.maximum(slope, jnp.finfo(own.dtype).tiny), 0))
            chosen = highest(score, fitted.slots_at(slots, node), network.sizes, remainders and remainders.at(node))
            whole = chosen[None].astype(own.dtype)
            log_missed = fitted.add_at_users(log_missed, links, lambda q: log_miss(whole, q) - log_miss(own[None], q))
            return stored.at[node].set(chosen, mode="drop"), log_missed

        served, order = reverse_links(users.chances, len(share)), jax.random.permutation(key, len(share))
        first = jnp.zeros(share.shape, bool), sum_in_range(users.chances, share, log_miss)
        return fitted.take_turns(served, len(users.weight), order.astype(jnp.int32), len(share), move, first)[0]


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
