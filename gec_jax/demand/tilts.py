"""How local traffic changes which items are popular."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gec_jax.errors import InputError, suggestion


def local_popularity(
    tilt: str,
    popularity: Float[Array, " items"],
    relative_traffic: Float[Array, " users"],
    user_weight: Float[Array, " users"],
) -> Float[Array, "users items"]:
    """Each user's request probabilities, ∝ popularity_i · w_i, with items ranked i = 1 … M.

    With t = `relative_traffic` = D_x / E[D]:

    - "none": w_i = 1.
    - "exponential": w_i = t^i. Quiet places ask for the first items and busy places for the last.
    - "zipf": w_i = i^(ln t), the same on a logarithmic scale of rank. Zipf γ becomes Zipf γ − ln t.
    - "two-level": for every user, w_i = (traffic where t > 1) / (traffic elsewhere) if i ≤ M/2, and 1 after.
      If all users are on one side of 1 there is no such ratio, and no tilt.

    `user_weight` is each user's share of space before traffic, 0 for padding. Every row sums to
    `popularity.sum()`, and an item of popularity 0 stays at 0. `tilt` is static under `jit`.
    """
    if tilt == "none":
        return jnp.broadcast_to(popularity, (len(relative_traffic), len(popularity)))
    if tilt not in _LOG_WEIGHTS:
        raise InputError(f"--tilt {tilt} is not known. {suggestion(tilt, ['none', *_LOG_WEIGHTS])}")
    requested = popularity > 0
    rank = jnp.arange(1, len(popularity) + 1)
    log_weight = _LOG_WEIGHTS[tilt](rank, relative_traffic, user_weight)
    logits = jnp.log(jnp.where(requested, popularity, 1))[None, :] + log_weight
    local = jnp.sum(popularity) * jax.nn.softmax(logits, axis=1, where=requested[None, :])
    return jnp.broadcast_to(local, (len(relative_traffic), len(popularity)))


def _log(traffic: Array) -> Array:
    """A finite logarithm, since padding may carry no traffic."""
    return jnp.log(jnp.where(traffic > 0, traffic, jnp.finfo(jnp.result_type(traffic, float)).tiny))


def _exponential(rank: Array, traffic: Array, user_weight: Array) -> Array:
    theta = _log(traffic)[:, None]
    # Counting ranks from the favoured end keeps the exponents that matter small, and so exact in float32.
    return theta * (rank[None, :] - jnp.where(theta > 0, len(rank), 1))


def _zipf(rank: Array, traffic: Array, user_weight: Array) -> Array:
    return _log(traffic)[:, None] * jnp.log(rank)[None, :]


def _two_level(rank: Array, traffic: Array, user_weight: Array) -> Array:
    busy = jnp.sum(user_weight * traffic, where=traffic > 1)
    quiet = jnp.sum(user_weight * traffic, where=traffic <= 1)
    log_ratio = jnp.where((busy > 0) & (quiet > 0), _log(busy) - _log(quiet), 0)
    return jnp.where(2 * rank <= len(rank), log_ratio, 0)[None, :]


_LOG_WEIGHTS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "exponential": _exponential,
    "two-level": _two_level,
    "zipf": _zipf,
}
