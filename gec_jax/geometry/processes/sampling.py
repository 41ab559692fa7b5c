"""Small steps that several samplers share."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray


def round_at_random(key: PRNGKeyArray, value: ArrayLike) -> Int[Array, ""]:
    """One of the two integers around `value`, with mean exactly `value`."""
    whole = jnp.floor(value)
    return whole.astype(jnp.int32) + (jax.random.uniform(key) < value - whole).astype(jnp.int32)


def wrap(position: Float[Array, "nodes 2"], side: ArrayLike) -> Float[Array, "nodes 2"]:
    """The same places on the torus, in [0, side)²."""
    wrapped = jnp.mod(position, side)
    # A tiny negative coordinate rounds up to `side` itself.
    return jnp.where(wrapped < side, wrapped, 0)
