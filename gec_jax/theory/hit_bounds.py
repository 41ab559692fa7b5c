"""Bounds on the hit rate of exclusion on Poisson nodes, from two moments of the copies in range.

With μ copies in range on average and S ordered pairs of them, the chance of at least one is at most μ, and for
every whole k ≥ 1 at least 2μ/(k + 1) − S/(k(k + 1)) (Dawson and Sankoff); k = 1 gives μ − S/2. It is also at
most the chance of any node in range. Parameters are one value for all items or one for each; lengths are in km.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gec_jax.core.marks import MarkFamily
from gec_jax.theory.contact import hit_rate_from_contact, poisson_contact
from gec_jax.theory.discs import alike
from gec_jax.theory.intensity import gec_intensity, matern2_intensity
from gec_jax.theory.second_order import matern2_second_order


class Bounds(NamedTuple):
    """The true value lies from `low` to `high`."""

    low: Array
    high: Array


def matern2_hit_rate_bounds(
    popularity: Float[ArrayLike, " items"], density: ArrayLike, radius: ArrayLike, r: ArrayLike, p0: ArrayLike = 1.0
) -> Bounds:
    """Bounds for HEC at range `r`, with S from the product density. They meet where `radius` ≥ 2r."""
    density, radius, r, p0 = alike(density, radius, r, p0)
    copies = matern2_intensity(density, radius) * jnp.pi * r**2
    pairs = matern2_second_order(density, radius, r).count_variance + copies**2 - copies
    pairs = jnp.where(radius < 2 * r, jnp.maximum(pairs, 0), 0)
    return _bounds(popularity, p0 * copies, p0**2 * pairs, poisson_contact(density, r, p0))


def gec_hit_rate_bounds(
    popularity: Float[ArrayLike, " items"],
    density: ArrayLike,
    mark_mean: ArrayLike,
    r: ArrayLike,
    mark_scale: ArrayLike = 1.0,
    decay: ArrayLike = 10.0,
    p0: ArrayLike = 1.0,
    *,
    marks: str | MarkFamily = "gamma",
) -> Bounds:
    """Bounds for GEC at range `r`. The lower one is loose: it uses S ≤ μ · p0 λπr², since a rival never helps."""
    density, mean, r, scale, decay, p0 = alike(density, mark_mean, r, mark_scale, decay, p0)
    disc = jnp.pi * r**2
    copies = gec_intensity(density, mean, scale, decay, p0, marks=marks) * disc
    return _bounds(popularity, copies, copies * p0 * density * disc, poisson_contact(density, r, p0))


def _bounds(popularity: ArrayLike, copies: Array, pairs: Array, unthinned: Array) -> Bounds:
    k = 1 + jnp.floor(pairs / jnp.where(copies > 0, copies, 1))
    low = (2 * copies - pairs / k) / (k + 1)
    return Bounds(*(hit_rate_from_contact(popularity, bound) for bound in (low, jnp.minimum(copies, unthinned))))
