"""The hit rate in JAX: a request is a hit if a node that its user hears stores the item."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import fail_if, lifted, without_gradient
from gec_jax.core.neighbours import pack_bits, unpack_bits
from gec_jax.core.network import Links, Users, fold_links
from gec_jax.core.sums import sum_over_links
from gec_jax.core.xla import rows_at

NO_GRADIENT = (
    "This hit rate has no gradient in positions, ranges or density: under a hard disc or interference, a link is "
    "either heard or not, so the hit rate moves in steps. Use radio=gec_jax.SmoothDisc(), or radio='snr' with fading "
    "or shadowing."
)
# Arithmetic in float32 can leave a probability this far outside [0, 1].
_ROUNDING = 1e-5


def hit_rate(placement: Bool[Array, "nodes items"], users: Users) -> Float[Array, ""]:
    """The share of the users' requests that a placement serves. For probabilities, use `tuning.expected_hit_rate`."""
    placement = _checked(placement, users)
    if jnp.issubdtype(placement.dtype, jnp.floating):
        placement = fail_if(
            placement,
            jnp.any(~(jnp.minimum(jnp.abs(placement), jnp.abs(placement - 1)) <= _ROUNDING)),
            "hit_rate takes a placement of booleans, and was given values other than 0 and 1. For the probabilities "
            "of independent coins, use gec_jax.tuning.expected_hit_rate.",
        )
    return hit_rates(found_items(placement, users), users)[0]


def expected_hit_rate(stored: Float[Array, "nodes items"], users: Users) -> Float[Array, ""]:
    """Σ_u w_u Σ_i p_ui (1 − ∏_x (1 − c_ux · `stored`_xi)), where c_ux is the chance that user u hears node x.

    This is the mean hit rate if each node stores each item independently, with these probabilities.
    """
    return hit_rates(found_items(_checked(stored, users), users), users)[0]


def user_hit_rates(stored: Float[Array, "nodes items"], users: Users) -> Float[Array, " users"]:
    """Each user's part of `expected_hit_rate`, whose mean under `users.weight` is that. `stored` may be boolean."""
    found = found_items(_checked(stored, users), users).astype(users.weight.dtype)
    return _jumping_with_links(jnp.sum(found * users.popularity, axis=1), users)


def found_items(stored: Array, users: Users) -> Array:
    """Whether each user finds each item, or where `stored` or the links are probabilities, the chance of that."""
    stored = stored if stored.dtype == bool else _below_1(stored)
    if users.chance is not None:
        # Links carry chances here. Unlike in `users.chances`, one of 0 stays, since the hit rate has a gradient in it.
        chance = jnp.where(jnp.isfinite(users.coverage.distance), _below_1(users.chance), jnp.inf)
        missed = _missed_by_products if stored.dtype == bool else _missed_by_logarithms
        return 1 - missed(users.coverage._replace(distance=chance), stored)
    if stored.dtype != bool:
        links, log_absent = lax.stop_gradient(users.coverage), _log_absent(stored)
        return 1 - jnp.exp(sum_over_links(lambda own, other, shared, distance: other, links, other=log_absent))
    words = pack_bits(stored)

    def step(found: Array, own: tuple[()], node: Array, distance: Array) -> Array:
        return jnp.where(jnp.isfinite(distance)[:, None], found | rows_at(words, node), found)

    nothing = jnp.zeros((users.weight.shape[0], words.shape[1]), jnp.uint32)
    return unpack_bits(fold_links(users.coverage, step, nothing), stored.shape[1])


def hit_rates(found: Array, users: Users) -> tuple[Float[Array, ""], Float[Array, " items"]]:
    """Σ_u w_u Σ_i p_ui found_ui, and for each item the share of the traffic that can reach it."""
    weighted = _jumping_with_links(users.weight, users)[:, None] * found.astype(users.weight.dtype)
    by_item = weighted.sum(axis=0)
    if users.popularity.shape[0] == 1:
        return jnp.sum(by_item * users.popularity[0]), by_item
    return jnp.sum(weighted * users.popularity), by_item


def _jumping_with_links(values: Array, users: Users) -> Array:
    """Links without a probability appear and vanish as distances change, which a gradient would miss."""
    return values if users.chance is not None else without_gradient(values, users.coverage.distance, NO_GRADIENT)


def _missed_by_logarithms(chances: Links, stored: Array) -> Array:
    """The chance that each user misses each item. The links hold their chances in place of distances."""
    return jnp.exp(sum_over_links(lambda own, other, shared, chance: _log_absent(chance * other), chances, (), stored))


@jax.custom_jvp
def _missed_by_products(chances: Links, placement: Bool[Array, "nodes items"]) -> Array:
    """The same without a logarithm for every link and item, which would slow a simulation."""
    held = placement.astype(chances.distance.dtype)

    def step(missed: Array, own: tuple[()], node: Array, chance: Array) -> Array:
        return missed * (1 - jnp.where(jnp.isfinite(chance), chance, 0)[:, None] * rows_at(held, node))

    return fold_links(chances, step, jnp.ones((len(chances.length), held.shape[1]), held.dtype))


@_missed_by_products.defjvp
def _(primals: tuple[Links, Array], tangents: tuple[Links, Array]) -> tuple[Array, Array]:
    chances, placement = primals

    def missed(chance: Array) -> Array:
        return _missed_by_logarithms(chances._replace(distance=chance), placement.astype(chance.dtype))

    return jax.jvp(missed, (chances.distance,), (tangents[0].distance,))


def _log_absent(present: Array) -> Array:
    return jnp.log(jnp.maximum(1 - present, jnp.finfo(present.dtype).eps ** 2))


def _below_1(chance: Array) -> Array:
    """Under differentiation, a chance of 1 is lowered a little, so that its logarithm keeps both derivatives right."""
    return -lifted(-jnp.asarray(chance), jnp.asarray(max(64 * jnp.finfo(chance.dtype).eps, 1e-9) - 1, chance.dtype))


def _checked(placement: ArrayLike, users: Users) -> Array:
    """The placement as an array, once it is known to belong to these users."""
    stored, items = jnp.asarray(placement), users.popularity.shape[1]
    if stored.ndim != 2 or stored.shape[1] != items or len(stored) > (users.nodes or len(stored)):
        raise InputError(
            f"The placement has shape {stored.shape}. It must have a row for each node and a column for each item: "
            f"network.shape = ({users.nodes or 'nodes'}, {items})."
        )
    if len(stored) != users.nodes:
        # Rows of padding may be left out, since no user is linked to them.
        message = f"The placement has {len(stored)} rows, but users hear later nodes. Give it the shape network.shape."
        _, _, node, distance = users.coverage
        stored = fail_if(stored, jnp.any(jnp.isfinite(distance) & (node >= len(stored))), message)
    return stored != 0 if jnp.issubdtype(stored.dtype, jnp.integer) else stored
