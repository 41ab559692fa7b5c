"""The path-loss weights of the multi-hop gain, for Poisson nodes."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

# This many terms of the series leave out less than 1e-6 of it.
_TERMS = 1024


def poisson_hop_costs(density: ArrayLike, path_loss: ArrayLike, hops: int) -> Float[Array, " hops"]:
    """Exact w_k = E‖q_k − q_{k+1}‖^α in km^α for k = 1 … `hops`, where q_k is a user's k-th nearest Poisson node.

    With a = α/2, w_k = Γ(k + 1 + a) / (k! (πλ)^a) · Σ_j C(a, j)² k / (k + j). The sum ends for even α, which
    gives (2k + 1)/(πλ) at α = 2; otherwise the terms left out are under 1e-6 of it. `density` λ (per km²) and
    `path_loss` α are scalars.
    """
    half = jnp.asarray(path_loss, float) / 2
    k = jnp.arange(1.0, hops + 1)
    j = jnp.arange(1.0, _TERMS)
    # A scan, because the gradient of a long cumprod takes seconds to compile.
    binomial = lax.scan(lambda last, step: (last * step,) * 2, jnp.ones_like(half), (half + 1 - j) / j)[1]
    chord = 1 + jnp.sum(binomial[None, :] ** 2 * k[:, None] / (k[:, None] + j[None, :]), axis=1)
    return jnp.exp(gammaln(1 + half) - half * jnp.log(jnp.pi * density)) * jnp.cumprod(1 + half / k) * chord
