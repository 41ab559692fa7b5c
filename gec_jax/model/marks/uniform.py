"""Uniform marks: the one random family that is bounded."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from gec_jax.model.marks.base import MarkFamily, safe_sqrt


class Uniform(MarkFamily):
    """Uniform on mean ± √(3 · variance). Marks cannot be negative, so a scale above mean / 3 counts as that."""

    def from_noise(self, normal: Array, uniform: Array, mean: Array, scale: Array) -> Array:
        return jnp.maximum(mean + safe_sqrt(3 * self.variance(mean, scale)) * (2 * uniform - 1), 0)

    def exceeded_with(self, probability: NDArray, mean: NDArray, scale: NDArray) -> NDArray:
        return mean + np.sqrt(mean * np.minimum(3 * scale, mean)) * (1 - 2 * probability)

    def variance(self, mean: Array, scale: Array) -> Array:
        return mean * jnp.minimum(scale, mean / 3)
