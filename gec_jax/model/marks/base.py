"""What every family of marks provides."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpy.typing import NDArray
from scipy import special

from gec_jax.model.marks.noise import uniform_pair
from gec_jax.model.marks.normal import normal_score
from gec_jax.space.fusion import unfused

# Beyond this variance / mean², all but one mark in millions is as good as zero.
MOST_RELATIVE_VARIANCE = 1e12


class MarkFamily(eqx.Module):
    """Non-negative marks with a given `mean` (km) and variance `mean × scale`; scale 0 is fixed marks.

    A family may have fields of its own, and `tune` fits those that are floating-point arrays.
    """

    @abc.abstractmethod
    def from_noise(self, normal: Array, uniform: Array, mean: Array, scale: Array) -> Array:
        """Marks as a differentiable function of a standard normal and a uniform. All four have one rank."""

    @abc.abstractmethod
    def exceeded_with(self, probability: NDArray, mean: NDArray, scale: NDArray) -> NDArray:
        """The mark that is exceeded with that probability, in NumPy, for positive mean and scale."""

    def variance(self, mean: Array, scale: Array) -> Array:
        """In km². A family that cannot reach `mean × scale` says here what it has instead."""
        return mean * scale

    def sample(
        self, key: PRNGKeyArray, mean: Float[Array, " items"], scale: Float[Array, " items"], nodes: int
    ) -> Float[Array, "nodes items"]:
        """Independent marks in km, reparameterised: gradients reach `mean` and `scale`."""
        return self._draw(key, mean, scale, nodes, None)

    def _sample_padded(self, key: PRNGKeyArray, mean: Array, scale: Array, nodes: int, real: int | None) -> Array:
        """`sample`, where items past the first `real` are padding and do not change the marks of the others."""
        if type(self).sample is not MarkFamily.sample:
            return self.sample(key, mean, scale, nodes)
        return self._draw(key, mean, scale, nodes, real)

    def _draw(self, key: PRNGKeyArray, mean: Array, scale: Array, nodes: int, real: int | None) -> Array:
        first, second = uniform_pair(key, (nodes, mean.shape[0]), real)
        return self.from_noise(unfused(normal_score, first), second, mean[None, :], scale[None, :])

    def quadrature(self, mean: ArrayLike, scale: ArrayLike) -> tuple[Float[Array, "*items points"], Array]:
        """Marks and weights with which `sum(weights * g(marks), axis=-1)` is E g(mark), for smooth g."""
        normal = np.linspace(-6.4, 6.4, 33)
        # The tanh-sinh rule crowds its points at 0 and 1, where small gamma shapes have all their structure.
        step = np.linspace(-3, 3, 49)
        uniform = special.expit(np.pi * np.sinh(step))
        weights = np.outer(np.exp(-(normal**2) / 2), uniform * (1 - uniform) * np.cosh(step)).ravel()
        inside = np.minimum(uniform, 1 - jnp.finfo(jnp.result_type(float)).eps)
        mean, scale = jnp.broadcast_arrays(jnp.asarray(mean, float)[..., None], jnp.asarray(scale, float)[..., None])
        shape = (1,) * (mean.ndim - 1) + (-1,)
        noise = (jnp.asarray(grid.reshape(shape)) for grid in np.meshgrid(normal, inside, indexing="ij"))
        marks = self.from_noise(next(noise), next(noise), mean, scale)
        return marks, jnp.asarray(weights.reshape(shape) / weights.sum())


def relative_variance(mean: Array, scale: Array) -> Array:
    """variance / mean², finite and with a finite gradient where the mean is zero."""
    floor = jnp.maximum(scale / MOST_RELATIVE_VARIANCE, 1e-15)
    return scale / jnp.maximum(mean, floor)


def safe_sqrt(value: Array) -> Array:
    """A square root whose gradient at zero is zero instead of infinite."""
    positive = value > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, value, 1)), 0)
