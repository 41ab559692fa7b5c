"""Marks that are not random."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from gec_jax.model.marks.base import MarkFamily


class Fixed(MarkFamily):
    """Every mark equals the mean, whatever the scale."""

    def from_noise(self, normal: Array, uniform: Array, mean: Array, scale: Array) -> Array:
        return mean + jnp.zeros_like(normal)

    def exceeded_with(self, probability: NDArray, mean: NDArray, scale: NDArray) -> NDArray:
        return mean + np.zeros_like(probability)

    def variance(self, mean: Array, scale: Array) -> Array:
        return jnp.zeros_like(mean)
