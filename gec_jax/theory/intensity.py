"""Exact intensities of thinned Poisson nodes, in nodes per km². Arguments broadcast; lengths are in km."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from gec_jax.core.gradients import lifted
from gec_jax.core.marks import MarkFamily
from gec_jax.model.marks import mark_family


def survival(rivals: ArrayLike) -> Array:
    """φ(q) = (1 − e^−q) / q: the chance of the lowest weight among oneself and Poisson(q) rivals."""
    rivals = jnp.asarray(rivals, float)
    few = rivals < 1e-2
    series = 1 - rivals / 2 * (1 - rivals / 3 * (1 - rivals / 4 * (1 - rivals / 5)))
    many = jnp.where(few, 1, rivals)
    return jnp.where(few, series, -jnp.expm1(-many) / many)


def differentiable_scale(mean: Array, scale: Array) -> Array:
    """The scale, for an expectation over the marks. That is smooth at a scale of 0, though no single mark is."""
    return lifted(scale, mean * max(float(jnp.finfo(scale.dtype).eps) ** 0.5, 1e-6))


def matern1_intensity(density: ArrayLike, radius: ArrayLike) -> Array:
    """λ exp(−λπδ²), where every node within `radius` δ of another is deleted."""
    return jnp.exp(-jnp.pi * jnp.square(radius) * density) * density


def matern2_intensity(density: ArrayLike, radius: ArrayLike) -> Array:
    """λ φ(λπδ²), where a node within `radius` δ of one with a lower weight is deleted."""
    return survival(jnp.pi * jnp.square(radius) * density) * density


def gec_intensity(
    density: ArrayLike,
    mark_mean: ArrayLike,
    mark_scale: ArrayLike = 1.0,
    decay: ArrayLike = 10.0,
    p0: ArrayLike = 1.0,
    *,
    marks: str | MarkFamily = "gamma",
) -> Array:
    """λ p0 E φ(q(m)), with q(m) = λπ[(m + m̄)² + s² + 2(m + m̄)/c + 2/c²].

    The marks m have mean m̄ and variance s², and c is the `decay` per km. The expectation is a quadrature with a
    relative error under 1e-4, differentiable in every argument.
    """
    family = mark_family(marks)
    arrays = (jnp.asarray(value, float) for value in (density, mark_mean, mark_scale, decay, p0))
    density, mean, scale, decay, p0 = jnp.broadcast_arrays(*arrays)
    scale = differentiable_scale(mean, scale)
    mark, weight = family.quadrature(mean, scale)
    conflict = mark + mean[..., None]
    tail = 1 / decay[..., None]
    area = jnp.pi * (conflict**2 + family.variance(mean, scale)[..., None] + 2 * tail * (conflict + tail))
    return density * p0 * jnp.sum(weight * survival(density[..., None] * area), axis=-1)
