"""Cache sizes when every node tosses an independent coin for every item.

That is how GEC's nodes decide once marks and weights are drawn, so these are exact expectations over the coins.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float

from gec_jax.core.gradients import varying
from gec_jax.policies.choice import rising_root


def expected_cache_size(stored: Float[Array, "nodes items"], scored: Bool[Array, " nodes"]) -> Float[Array, ""]:
    """The mean of Σ_i `stored`_xi over the `scored` nodes, in items; 0 if there are none."""
    return jnp.sum(_shares(scored, stored) * stored.sum(axis=1))


def cache_size_distribution(
    stored: Float[Array, "nodes items"], scored: Bool[Array, " nodes"]
) -> Float[Array, " items+1"]:
    """The probability that a `scored` node holds 0, 1, ... items: a mixture of Poisson binomials.

    It is exact, in time nodes × items². Without a scored node, every entry is 0.
    """
    nodes, items = stored.shape

    def toss(sizes: Array, chance: Array) -> tuple[Array, None]:
        return sizes + chance[:, None] * (jnp.roll(sizes, 1, axis=1) - sizes), None

    @jax.checkpoint
    def of_nodes(total: Array, tile: tuple[Array, Array]) -> tuple[Array, None]:
        chances, shares = tile
        empty = jnp.zeros((shares.shape[0], items + 1), stored.dtype).at[:, 0].set(shares)
        return total + lax.scan(toss, varying(empty), chances.T)[0].sum(axis=0), None

    # A few nodes at a time, since the backward pass keeps items² numbers for each.
    rows = max(1, min(nodes, (1 << 22) // items**2))
    padding = (0, -nodes % rows)
    tiles = jnp.pad(stored, (padding, (0, 0))).reshape(-1, rows, items)
    shares = jnp.pad(_shares(scored, stored), padding).reshape(-1, rows)
    return lax.scan(of_nodes, varying(jnp.zeros(items + 1, stored.dtype)), (tiles, shares))[0]


def cache_size_quantile(
    stored: Float[Array, "nodes items"],
    scored: Bool[Array, " nodes"],
    level: ArrayLike,
    *,
    blur: ArrayLike = 0.5,
    copies: ArrayLike = 1.0,
) -> Float[Array, ""]:
    """The size q, in items, with mean_x Φ((q − μ_x) / σ_x) = `level`: a smooth stand-in for that quantile.

    Node x holds μ_x = Σ_i n_i p_xi items on average, with variance σ_x² = Σ_i n_i p_xi (1 − p_xi) + `blur`².
    Column i stands for n_i = `copies` like items. It is 0 if no node is scored.
    """
    counted = stored * jnp.broadcast_to(jnp.asarray(copies, stored.dtype), stored.shape[1:])[None, :]
    sd = jnp.sqrt(jnp.sum(counted * (1 - stored), axis=1) + jnp.square(blur))
    return mixture_quantile(counted.sum(axis=1), sd, scored, level)


def mixture_quantile(
    mean: Float[Array, " nodes"], sd: Float[Array, " nodes"], scored: Bool[Array, " nodes"], level: ArrayLike
) -> Float[Array, ""]:
    """That quantile of the mixture of a normal law for each `scored` node."""
    share = _shares(scored, mean)

    def excess(size: Array) -> Array:
        return jnp.sum(share * ndtr((size - mean) / sd)) - level

    size = rising_root(excess, jnp.min(mean - 6 * sd), jnp.max(mean + 6 * sd), 1e-6 / sd.max())
    return jnp.where(scored.any(), size, 0)


def _shares(scored: Array, like: Array) -> Array:
    counted = scored.astype(like.dtype)
    return counted / jnp.maximum(counted.sum(), 1)
