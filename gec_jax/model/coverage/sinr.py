"""Coverage that is limited by interference. It couples the links, so they are drawn."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float
from numpy.typing import NDArray

from gec_jax.model.coverage.base import Coverage
from gec_jax.model.coverage.snr import Gain

# Powers are held within exp(± this), so that their sum fits float32.
_LARGEST_LOG = 60.0


class SINR(Coverage):
    """A node is heard if P / (`noise` + the others' P on its band) ≥ T, where P = T · S · (range / distance)^α.

    Each node sends on one of the `bands`. Every user has random draws of its own, which leaves the mean over users as
    it is.
    """

    path_loss: float
    gain: Gain
    threshold: float
    noise: float
    bands: int = eqx.field(static=True)

    couples_links: ClassVar[bool] = True

    def heard(
        self, ratio: Float[Array, "users nodes"], uniforms: tuple[Array, Array, Array], far_field: ArrayLike
    ) -> Bool[Array, "users nodes"]:
        sends = jnp.isfinite(ratio)
        log_power = -self.path_loss * jnp.log(ratio)
        if self.gain.is_random:
            log_power += self.gain.log_from(*uniforms[:2])
        band = jnp.zeros(ratio.shape, jnp.int32)
        if self.bands > 1:
            band = jnp.minimum((uniforms[2] * self.bands).astype(band.dtype), self.bands - 1)
        power = jnp.where(sends, jnp.exp(jnp.clip(log_power, -_LARGEST_LOG, _LARGEST_LOG)), 0)

        def on_band(number: Array, heard: Array) -> Array:
            total = jnp.sum(jnp.where(band == number, power, 0), axis=1, keepdims=True)
            # A node's own power is on both sides, so that nothing is subtracted.
            enough = power * (1 + self.threshold) >= self.noise + far_field + self.threshold * total
            return heard | (enough & sends & (band == number))

        return lax.fori_loop(jnp.int32(0), jnp.int32(self.bands), on_band, jnp.zeros_like(sends))

    def far_field(self, density: NDArray, ranges: NDArray, radius: float) -> float:
        """The mean power on one band from beyond `radius` km, of tiers with these densities and ranges."""
        return self._far_cumulant(1, density, ranges, radius)

    def far_field_bias(self, density: NDArray, ranges: NDArray, radius: float) -> float:
        """What taking that mean for the true power can change in a hit rate, to first order, among Poisson nodes.

        A user whose noise and interference are D hears a · D^−δ nodes of a band on average, with δ = 2 / α. So the
        links that change are at most a · δ · E D^(−δ − 1) times the far field's deviation. By Markov's inequality,
        its variance times E (T · D)^−2 bounds the far nodes that are heard themselves.
        """
        delta = 2 / self.path_loss
        heard = math.pi * float(density @ ranges**2) * self.gain.moment(delta) / self.bands
        time = np.exp(np.linspace(-60, 60, 4001))
        laplace = np.exp(-self.noise * time - heard * math.gamma(1 - delta) * (self.threshold * time) ** delta)

        def inverse_moment(order: float) -> float:
            return float(np.trapezoid(time**order * laplace, np.log(time))) / math.gamma(order)

        variance = self._far_cumulant(2, density, ranges, radius)
        changed = heard * delta * inverse_moment(1 + delta) * math.sqrt(variance)
        return min(1.0, self.bands * (changed + variance / self.threshold**2 * inverse_moment(2)))

    @property
    def most_heard(self) -> int:
        """Each node that is heard has at least T / (1 + T) of its band's power."""
        return self.bands * math.ceil(1 / self.threshold)

    def _far_cumulant(self, order: int, density: NDArray, ranges: NDArray, radius: float) -> float:
        decay = order * self.path_loss
        ring = 2 * math.pi * radius**2 * float(density @ (ranges / radius) ** decay) / (decay - 2)
        return self.threshold**order * self.gain.moment(order) * ring / self.bands
