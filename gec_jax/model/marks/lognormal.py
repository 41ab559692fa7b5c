"""Lognormal marks: a heavier tail than gamma marks of the same mean and variance."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from scipy import special

from gec_jax.model.marks.base import MarkFamily, relative_variance, safe_sqrt


class Lognormal(MarkFamily):
    """mean · exp(σZ − σ²/2), with Z standard normal and σ² = ln(1 + scale / mean)."""

    def from_noise(self, normal: Array, uniform: Array, mean: Array, scale: Array) -> Array:
        log_variance = jnp.log1p(relative_variance(mean, scale))
        return mean * jnp.exp(safe_sqrt(log_variance) * normal - log_variance / 2)

    def exceeded_with(self, probability: NDArray, mean: NDArray, scale: NDArray) -> NDArray:
        log_variance = np.log1p(scale / mean)
        return mean * np.exp(-np.sqrt(log_variance) * special.ndtri(probability) - log_variance / 2)
