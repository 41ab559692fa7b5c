"""A request is a hit if a node that its user hears stores the item."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gec_jax.model.demand.users import Users
from gec_jax.space.bits import pack_bits, unpack_bits
from gec_jax.space.links import fold_links, rows_at


def found_items(placement: Bool[Array, "nodes items"], users: Users) -> Array:
    """Whether each user finds each item at some node; or where links are not sure, the chance of that."""
    if users.chance is not None:
        held = placement.astype(users.weight.dtype)

        def thin(missed: Array, own: tuple[()], node: Array, chance: Array) -> Array:
            return missed * (1 - jnp.where(jnp.isfinite(chance), chance, 0)[:, None] * rows_at(held, node))

        return 1 - fold_links(users.chances, thin, jnp.ones((len(users.weight), held.shape[1]), held.dtype))
    stored = pack_bits(placement)

    def step(found: Array, own: tuple[()], node: Array, distance: Array) -> Array:
        return jnp.where(jnp.isfinite(distance)[:, None], found | rows_at(stored, node), found)

    nothing = jnp.zeros((users.weight.shape[0], stored.shape[1]), jnp.uint32)
    return unpack_bits(fold_links(users.coverage, step, nothing), placement.shape[1])


def hit_rates(found: Array, users: Users) -> tuple[Float[Array, ""], Float[Array, " items"]]:
    """Σ_u w_u Σ_i p_ui found_ui, and for each item the share of the traffic that can reach it.

    `found` (users, items) is boolean, or the probability of finding the item.
    """
    weighted = users.weight[:, None] * found.astype(users.weight.dtype)
    by_item = weighted.sum(axis=0)
    if users.popularity.shape[0] == 1:
        return jnp.sum(by_item * users.popularity[0]), by_item
    return jnp.sum(weighted * users.popularity), by_item


def hit_rate(placement: Bool[Array, "nodes items"], users: Users) -> Float[Array, ""]:
    """The share of the users' requests that a node in range can serve."""
    return hit_rates(found_items(placement, users), users)[0]
