"""Exact second-order properties of Poisson and Matérn nodes. Arguments broadcast; lengths are in km."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from gec_jax.theory.discs import alike, integral, lens_area
from gec_jax.theory.intensity import matern1_intensity, matern2_intensity, survival

# With fewer rivals than this, the closed form of Matérn II cancels and a series takes over.
_FEW_RIVALS = 0.1


class SecondOrder(NamedTuple):
    """A process of intensity λ_th at distance r.

    `product_density` ρ(r) is in km⁻⁴, and the `pair_correlation` is g = ρ / λ_th². Ripley's `k` is ∫ g 2πs ds up
    to r, in km². `count_variance` is the variance of the number of nodes in a disc of radius r:
    λ_th πr² + λ_th² ∫ (g(s) − 1) lens(r, s) 2πs ds.
    """

    product_density: Array
    pair_correlation: Array
    k: Array
    count_variance: Array


def poisson_second_order(density: ArrayLike, r: ArrayLike) -> SecondOrder:
    """ρ = λ², g = 1, K = πr², and counts have variance λπr²."""
    density, r = alike(density, r)
    return SecondOrder(density**2, jnp.ones_like(r), jnp.pi * r**2, density * jnp.pi * r**2)


def matern1_second_order(density: ArrayLike, radius: ArrayLike, r: ArrayLike) -> SecondOrder:
    """ρ(r) = λ² exp(−λV) beyond the `radius` δ, where V is the area that two discs of radius δ, r apart, cover."""
    density, radius, r = alike(density, radius, r)
    return _hard_core(lambda disc, shared: jnp.exp(shared), matern1_intensity(density, radius), density, radius, r)


def matern2_second_order(density: ArrayLike, radius: ArrayLike, r: ArrayLike) -> SecondOrder:
    """ρ(r) = [2V(1 − e^−λa) − 2a(1 − e^−λV)] / [aV(V − a)] beyond the `radius` δ, with a = πδ² and V as in Matérn I."""
    density, radius, r = alike(density, radius, r)
    return _hard_core(_matern2_correlation, matern2_intensity(density, radius), density, radius, r)


def boolean_covariance(density: ArrayLike, radius: ArrayLike, r: ArrayLike) -> Array:
    """The exact chance that two places r km apart are both within `radius` R of some Poisson node.

    C(r) = 2p − 1 + (1 − p)² exp(λ lens(R, r)), where p = 1 − exp(−λπR²) is the share of the plane covered.
    """
    density, radius, r = alike(density, radius, r)
    disc = density * jnp.pi * radius**2
    shared = density * lens_area(radius, radius, r)
    return jnp.expm1(-disc) ** 2 - jnp.exp(shared - 2 * disc) * jnp.expm1(-shared)


def _matern2_correlation(disc: Array, shared: Array) -> Array:
    union = 2 * disc - shared
    few = disc < _FEW_RIVALS
    both = disc + union
    series = 1 - both / 3 + (both**2 - disc * union) / 12 - both * (disc**2 + union**2) / 60
    closed = 2 * (survival(disc) - survival(union)) / jnp.where(few, 1, disc - shared)
    return jnp.where(few, series, closed) / survival(disc) ** 2


def _hard_core(
    correlation: Callable[[Array, Array], Array], intensity: Array, density: Array, radius: Array, r: Array
) -> SecondOrder:
    """`correlation` gives g from the mean numbers of nodes in one exclusion disc and in two discs' overlap."""

    def beyond_core(s: Array) -> Array:
        core = radius[..., None]
        mother = density[..., None]
        return correlation(mother * jnp.pi * core**2, mother * lens_area(core, core, jnp.maximum(s, core)))

    def excess(weight: Callable[[Array], Array], upto: Array) -> Array:
        """∫ (g − 1) weight 2πs ds, in which g is 0 up to δ and 1 from 2δ."""
        inner = jnp.minimum(radius, upto)
        outer = jnp.minimum(2 * radius, upto)
        ring = integral(lambda s: (beyond_core(s) - 1) * weight(s) * s, inner, outer)
        return 2 * jnp.pi * (ring - integral(lambda s: weight(s) * s, jnp.zeros_like(inner), inner))

    g = jnp.where(r < radius, 0, beyond_core(r[..., None])[..., 0])
    disc = jnp.pi * r**2
    k = jnp.where(r <= radius, 0, disc + excess(jnp.ones_like, r))
    pairs = excess(lambda s: lens_area(r[..., None], r[..., None], s), 2 * r)
    return SecondOrder(intensity**2 * g, g, k, intensity * (disc + intensity * pairs))
