"""Fading and shadowing, and coverage that is limited by noise alone."""

import math
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float
from numpy.typing import NDArray

from gec_jax.core.xla import rows_at
from gec_jax.model.coverage.base import Coverage

# With this many, a straight line between knots is within 10⁻⁶ of the curve.
_KNOTS = 1 << 14
# No fading reaches exp(this). Stopping there keeps the gradient of a very long link finite.
_UNHEARD = 10.0


class Gain(eqx.Module):
    """A link's factor S: exponential with mean 1 if `rayleigh`, times exp(`sigma` × a standard normal)."""

    rayleigh: bool = eqx.field(static=True)
    sigma: float | None

    @classmethod
    def of(cls, fading: str, shadowing_db: float) -> "Gain":
        is_shadowed = isinstance(shadowing_db, jax.core.Tracer) or shadowing_db != 0
        return cls(fading == "rayleigh", shadowing_db * math.log(10) / 10 if is_shadowed else None)

    @property
    def is_random(self) -> bool:
        return self.rayleigh or self.sigma is not None

    def moment(self, order: float) -> float:
        return math.gamma(1 + order * self.rayleigh) * math.exp((order * (self.sigma or 0)) ** 2 / 2)

    def log_from(self, first: Array, second: Array) -> Array:
        """ln S, from two uniforms."""
        faded = jnp.log(-jnp.log(first)) if self.rayleigh else jnp.zeros_like(first)
        return faded if self.sigma is None else faded + self.sigma * ndtri(second)


class SNR(Coverage):
    """A node is heard if S · (range / distance)^`path_loss` ≥ 1."""

    path_loss: float
    gain: Gain
    # Fading and shadowing together have no closed form: P(ln S ≥ t) at even steps of t over the `span`.
    table: NDArray[np.float64] | None
    span: tuple[float, float] | None

    def __init__(self, path_loss: float, gain: Gain) -> None:
        span, table = None, None
        if gain.rayleigh and gain.sigma is not None:
            xp: ModuleType = jnp if isinstance(gain.sigma, jax.Array) else np
            span, normal = (-18 - 5 * gain.sigma, 4 + 8 * gain.sigma), np.linspace(-9, 9, 257)
            weight = np.exp(-(normal**2) / 2)
            needed = xp.linspace(*span, _KNOTS)[:-1, None] - gain.sigma * normal[None, :]
            heard = xp.exp(-xp.exp(xp.minimum(needed, _UNHEARD)))
            table = xp.append(xp.sum(heard * weight[None, :], axis=1) / weight.sum(), 0)
        self.path_loss = path_loss
        self.gain = gain
        self.table = table
        self.span = span

    def chance(self, ratio: Float[Array, " links"]) -> Float[Array, " links"]:
        needed = self.path_loss * jnp.log(jnp.maximum(ratio, 1e-30))
        if self.gain.sigma is None:
            return jnp.exp(-jnp.exp(jnp.minimum(needed, _UNHEARD)))
        if self.span is None:
            return ndtr(-needed / self.gain.sigma)
        place = jnp.clip((needed - self.span[0]) / (self.span[1] - self.span[0]), 0, 1) * (_KNOTS - 1)
        return _interpolated(jnp.asarray(self.table, ratio.dtype), place)


def _between_knots(table: Array, place: Array) -> Array:
    knot = jnp.floor(place)
    before, after = (rows_at(table, knot.astype(jnp.int32) + step) for step in range(2))
    return before + (place - knot) * (after - before)


_interpolated = jax.custom_jvp(_between_knots)


@_interpolated.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The slope is interpolated too, since a straight line between knots has no curvature."""
    table, place = primals
    slope = _interpolated(jnp.asarray(jnp.gradient(table)), place)
    return _interpolated(table, place), _between_knots(tangents[0], place) + slope * tangents[1]
