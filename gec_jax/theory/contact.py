"""The contact distribution H(R), the chance of a retained node within R km of a user, on Poisson nodes.

It is exact for independent thinning. For exclusion it goes through the conditional thinning probability η(r), the
chance that the node at distance r is retained when no nearer one is. The η here treat the disc of radius r as
empty of all nodes, not just of retained ones, so they are approximations. Arguments broadcast; lengths are in km.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from gec_jax.core.marks import MarkFamily
from gec_jax.model.marks import mark_family
from gec_jax.theory.discs import alike, integral, lens_area
from gec_jax.theory.intensity import survival
from gec_jax.theory.kernel import mark_strata

# Gauss–Laguerre points over the exponential tail of the soft kernel.
_TAIL_POINTS = 8


def hit_rate_from_contact(popularity: Float[ArrayLike, " items"], contact: ArrayLike) -> Array:
    """Σ p_i H_i(R), with one `contact` for all items or one for each. It is as exact as the H_i are."""
    popularity, contact = alike(popularity, contact)
    return jnp.sum(popularity * contact, axis=-1)


def poisson_contact(density: ArrayLike, r: ArrayLike, kept: ArrayLike = 1.0) -> Array:
    """Exact H(r) = 1 − exp(−λ b πr²) when each node is `kept` independently with probability b, which is its η."""
    density, r, kept = alike(density, r, kept)
    return -jnp.expm1(-density * kept * jnp.pi * r**2)


def approximate_matern2_eta(density: ArrayLike, radius: ArrayLike, r: ArrayLike) -> Array:
    """η(r) ≈ φ(λ[πδ² − l(r, δ)]), where l is the part of the node's exclusion disc that is within r of the user."""
    density, radius, r = alike(density, radius, r)
    return survival(density * _exposed_area(radius, r))


def approximate_matern2_contact(density: ArrayLike, radius: ArrayLike, r: ArrayLike) -> Array:
    """H(r) ≈ 1 − exp(−∫ λ η(s) 2πs ds) for Matérn II with hard-core distance `radius`. It runs low."""
    density, radius, r = alike(density, radius, r)

    def ring(s: Array) -> Array:
        return s * approximate_matern2_eta(density[..., None], radius[..., None], s)

    kink = jnp.minimum(radius / 2, r)
    return -jnp.expm1(-2 * jnp.pi * density * (integral(ring, jnp.zeros_like(r), kink) + integral(ring, kink, r)))


def approximate_gec_eta(
    density: ArrayLike,
    mark_mean: ArrayLike,
    r: ArrayLike,
    mark_scale: ArrayLike = 1.0,
    decay: ArrayLike = 10.0,
    p0: ArrayLike = 1.0,
    *,
    marks: str | MarkFamily = "gamma",
) -> Array:
    """η(r) ≈ p0 E_m φ(λ E_T[πT² − l(r, T)]), with l as for Matérn II.

    A rival with mark n deletes the node just when it lies within T = m + n + X, where X is exponential with rate
    `decay`: that is the soft tail of f. At r = 0 this is the exact retention, up to the error of quadrature.
    """

    def one(density: Array, mean: Array, r: Array, scale: Array, decay: Array, p0: Array) -> Array:
        return p0 * _gec_eta(mark_family(marks), density, mean, scale, decay, r[None])[0]

    return _for_each(one, density, mark_mean, r, mark_scale, decay, p0)


def approximate_gec_contact(
    density: ArrayLike,
    mark_mean: ArrayLike,
    r: ArrayLike,
    mark_scale: ArrayLike = 1.0,
    decay: ArrayLike = 10.0,
    p0: ArrayLike = 1.0,
    *,
    marks: str | MarkFamily = "gamma",
) -> Array:
    """H(r) ≈ 1 − exp(−∫ λ η(s) 2πs ds) with the η of `approximate_gec_eta`."""

    def one(density: Array, mean: Array, r: Array, scale: Array, decay: Array, p0: Array) -> Array:
        eta = functools.partial(_gec_eta, mark_family(marks), density, mean, scale, decay)
        return -jnp.expm1(-2 * jnp.pi * density * p0 * integral(lambda s: s * eta(s), jnp.zeros_like(r), r))

    return _for_each(one, density, mark_mean, r, mark_scale, decay, p0)


def _exposed_area(reach: Array, r: Array) -> Array:
    return jnp.pi * reach**2 - lens_area(reach, r, r)


def _gec_eta(
    family: MarkFamily, density: Array, mean: Array, scale: Array, decay: Array, r: Float[Array, " r"]
) -> Float[Array, " r"]:
    mark, chance = mark_strata(family, mean, scale)
    tail, tail_chance = map(jnp.asarray, np.polynomial.laguerre.laggauss(_TAIL_POINTS))
    reach = mark[:, None, None] + mark[None, :, None] + tail[None, None, :] / decay
    exposed = _exposed_area(reach[None], r[:, None, None, None])
    return survival(density * (exposed @ tail_chance @ chance)) @ chance


def _for_each(function: Callable[..., Array], *arguments: ArrayLike) -> Array:
    """Apply a function of scalars to each entry in turn, which bounds the memory of its quadrature."""
    arrays = alike(*arguments)
    return lax.map(lambda entry: function(*entry), [array.ravel() for array in arrays]).reshape(arrays[0].shape)
