"""A policy's smoothed rule, checked."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gec_jax.core.errors import InputError
from gec_jax.core.network import Network
from gec_jax.policies.base import Policy


def smoothed_placement(
    policy: Policy, key: PRNGKeyArray, network: Network, temperature: ArrayLike
) -> Float[Array, "nodes items"]:
    """`policy.smoothed`, with 0 in the rows of padding.

    It is the probability that each node stores each item, given the marks and weights that `policy.place` draws
    from the same key, and it is differentiable in the policy's parameters. The `temperature` is in km for `GEC`,
    `HEC` and `AdaptiveGEC`, and in units of score for `CappedGEC`. At 0, each of these is its exact rule.
    """
    stored = policy.smoothed(key, network, temperature)
    shape, dtype = getattr(stored, "shape", None), getattr(stored, "dtype", type(stored).__name__)
    if shape != network.shape or not jnp.issubdtype(dtype, jnp.floating):
        raise InputError(
            f"{type(policy).__name__}.smoothed returned {dtype} of shape {shape}. "
            f"It must return probabilities of shape network.shape = {network.shape}."
        )
    return jnp.where(network.present[:, None], stored, 0)
