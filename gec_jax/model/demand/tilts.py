"""How local traffic changes which items are popular.

With t = D_x / E[D] the relative traffic, a user asks for the item of rank i = 1 … M in proportion to p_i · w_i:

- "exponential": w_i = t^i. Quiet places ask for the first items and busy places for the last.
- "zipf": w_i = i^(ln t), the same on a logarithmic scale of rank. Zipf γ becomes Zipf γ − ln t.
- "two-level": for every user, w_i = (traffic where t > 1) / (traffic elsewhere) if i ≤ M/2, and 1 after.
  If all users are on one side of 1 there is no such ratio, and no tilt.

Each is w_i = exp(taste · trait_i), with a taste for each user and a trait for each rank.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy.sparse import csr_array

Reals = Array | NDArray

# A larger catalogue is tilted only at knots whose ranks grow by this ratio, and is interpolated between them.
_EVERY_RANK_UP_TO = 2048
_KNOT_RATIO = 1.04


def taste_of_users(
    tilt: str, traffic: Float[Array, " users"], user_weight: Float[Array, " users"]
) -> Float[Array, " #users"]:
    """`user_weight` is each user's share of space before traffic, 0 for padding."""
    if tilt != "two-level":
        return _log(traffic)
    busy = jnp.sum(user_weight * traffic, where=traffic > 1)
    quiet = jnp.sum(user_weight * traffic, where=traffic <= 1)
    return jnp.where((busy > 0) & (quiet > 0), _log(busy) - _log(quiet), 0)[None]


def trait_of_ranks(tilt: str, rank: NDArray[np.float64], items: int) -> NDArray[np.float64]:
    return {"exponential": rank, "zipf": np.log(rank), "two-level": 1.0 * (2 * rank <= items)}[tilt]


def local_popularity(popularity: Reals, trait: Reals, taste: Reals, xp: ModuleType) -> Float[Array, "users ranks"]:
    """Every row sums to `popularity.sum()`, and popularity 0 stays 0. `xp` is NumPy or `jax.numpy`."""
    # Counting traits from the favoured end keeps the exponents that matter small, and so exact in float32.
    favoured = xp.where(taste > 0, trait.max(), trait.min())
    log_popularity = xp.where(popularity > 0, xp.log(xp.where(popularity > 0, popularity, 1)), -xp.inf)
    logits = log_popularity[None, :] + taste[:, None] * (trait[None, :] - favoured[:, None])
    weight = xp.exp(logits - logits.max(axis=1, keepdims=True))
    return popularity.sum() * weight / weight.sum(axis=1, keepdims=True)


def knots_of(items: int) -> tuple[NDArray[np.float64], csr_array]:
    """Ranks between which a tilt is taken as linear, and each item's part in each of them: (knots, items).

    They are 4% apart, counted from the nearer end. That changes a w_i that matters by about 0.01%.
    """
    rank = np.arange(1.0, items + 1)
    knots = rank
    if items > _EVERY_RANK_UP_TO:
        steps = np.floor(_KNOT_RATIO ** np.arange(np.log(items / 2) / np.log(_KNOT_RATIO)))
        knots = np.unique(np.concatenate([steps, items + 1 - steps, [items // 2, items // 2 + 1]]))
    place = np.interp(rank, knots, np.arange(len(knots)))
    below = np.floor(place).astype(np.int32)
    rows = np.concatenate([below, np.minimum(below + 1, len(knots) - 1)])
    parts = np.concatenate([1 - (place - below), place - below])
    return knots, csr_array((parts, (rows, np.tile(np.arange(items, dtype=np.int32), 2))), (len(knots), items))


def _log(traffic: Array) -> Array:
    """A finite logarithm, since padding may carry no traffic."""
    return jnp.log(jnp.where(traffic > 0, traffic, jnp.finfo(jnp.result_type(traffic, float)).tiny))
