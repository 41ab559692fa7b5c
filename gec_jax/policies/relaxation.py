"""The concave relaxation of the hit rate, and its dual.

With c_ui = w_u p_ui, and s_ui the sum of the shares z_xi over the nodes x in range of user u:

    L(z) = Σ_ui c_ui min(1, s_ui),                          for 0 ≤ z ≤ 1 with Σ_i z_xi ≤ N,
    D(θ) = Σ_ui c_ui (1 − θ_ui) + Σ_x top_N(Σ_u c_ui θ_ui),   for 0 ≤ θ ≤ 1,

where top_N sums a node's N largest values. With sizes s_i, a node has Σ_i s_i z_xi ≤ N, and top_N takes values by
their ratio to size while they fit, and a part of the next. Since min(1, s) ≤ 1 − θ + θs, L(z) ≤ D(θ) for every z and
θ, and L of a whole placement is its hit rate. With unsure links, w_u counts only the times when u hears some node, and
s_ui weighs each share by its link's chance at those times. L is then no less than the hit rate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from gec_jax.model.demand.users import Users
from gec_jax.policies.choice import cut_off, least_level, per_room
from gec_jax.policies.fitted import SUREST, expected_gain, sum_in_range
from gec_jax.space.links import Links, rows_at
from gec_jax.space.reverse_links import reverse_links

_STEPS_PER_CHECK = 10
# The dual step; the primal one is as long as convergence then allows.
_PRICE_STEP = 0.1


class Relaxation(NamedTuple):
    """The best `share` z and `price` θ found, with `value` L(z) ≤ the relaxation's optimum ≤ `bound` D(θ)."""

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
    If `is_covered`, weights and chances are already those given that a user hears some node.
    """
    coverage, is_deterministic = reverse_links(served, users.weight.shape[0]), users.chance is None
    if not (is_deterministic or is_covered):
        users, coverage = _when_covered(users, coverage)
        served = reverse_links(coverage, len(served.length))
    term = None if is_deterministic else jnp.multiply

    def heard_of(amounts: Array) -> Array:
        return sum_in_range(coverage, amounts, term)

    demand = users.weight[:, None] * users.popularity
    slots = jnp.broadcast_to(jnp.asarray(slots, demand.dtype), served.length.shape)
    links, room_heard = heard_of(jnp.stack([jnp.ones_like(slots), slots], axis=1)).T
    load = expected_gain(
        users._replace(weight=users.weight * links), served, lambda user, own, q: 1 if is_deterministic else q
    )
    stiffness = _PRICE_STEP * load
    room = (jnp.ones(load.shape[1], load.dtype) if sizes is None else sizes)[None, :]

    def income(price: Array) -> Array:
        return expected_gain(users, served, lambda user, own, q: rows_at(price, user) * (1 if is_deterministic else q))

    def step(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        share, heard, price, earned = state
        share = _ascend(share, earned, stiffness, slots, room)
        now_heard = heard_of(share)
        price = jnp.clip(price + _PRICE_STEP * (1 - 2 * now_heard + heard), 0, 1)
        return share, now_heard, price, income(price)

    def dual(price: Array, earned: Array) -> Array:
        level = cut_off(per_room(earned, room), slots, room)
        surplus = jnp.maximum(earned - level[:, None] * room, 0)
        return jnp.sum(demand * (1 - price)) + jnp.sum(surplus) + jnp.sum(slots * level)

    def check(carry: tuple) -> tuple:
        taken, state, best = carry
        share, heard, price, earned = state = lax.fori_loop(0, _STEPS_PER_CHECK, step, state)
        value, bound = jnp.sum(demand * jnp.minimum(heard, 1)), dual(price, earned)
        best = Relaxation(
            jnp.where(value > best.value, share, best.share),
            jnp.where(bound < best.bound, price, best.price),
            jnp.maximum(value, best.value),
            jnp.minimum(bound, best.bound),
        )
        return taken + _STEPS_PER_CHECK, state, best

    share, price = jnp.zeros_like(load), _counting_price(users, room_heard, room)
    earned = income(price)
    first = Relaxation(share, price, jnp.zeros((), load.dtype), dual(price, earned))
    carry = (0, (share, jnp.zeros_like(price), price, earned), first)
    return lax.while_loop(lambda carry: jnp.less(carry[0], steps) & (carry[2].gap > gap), check, carry)[2]


def _when_covered(users: Users, coverage: Links) -> tuple[Users, Links]:
    """Weights and chances given that a user hears some node. `coverage` holds chances, in rows without gaps."""
    everywhere = jnp.ones((1, 1), users.weight.dtype)
    missed = sum_in_range(coverage, everywhere, lambda one, chance: jnp.log1p(-jnp.minimum(chance, SUREST)))
    covered = -jnp.expm1(missed[:, 0])
    user = jnp.repeat(jnp.arange(len(covered)), coverage.length, total_repeat_length=len(coverage.node))
    return users._replace(weight=users.weight * covered), coverage._replace(distance=coverage.distance / covered[user])


def _ascend(share: Array, slope: Array, stiffness: Array, slots: ArrayLike, room: Array) -> Array:
    """A step up the `slope`, less the least toll for each node that keeps it within its slots."""
    wanted = stiffness > 0
    rate = 1 / jnp.where(wanted, stiffness, 1)

    def after(toll: Array) -> Array:
        return jnp.where(wanted, jnp.clip(share + (slope - toll[:, None] * room) * rate, 0, 1), 0)

    return after(least_level(lambda toll: jnp.sum(after(toll) * room, axis=1) <= slots, share[:, 0]))


def _counting_price(users: Users, heard: Array, room: Array) -> Float[Array, "users items"]:
    """The θ that proves the counting bound: it caps each user's popularities at the first that cannot fit."""
    popularity = jnp.broadcast_to(users.popularity, (len(heard), users.popularity.shape[1]))
    level = room * cut_off(per_room(popularity, room), heard, room)[:, None]
    return jnp.where(popularity > level, level / popularity, 1)
