"""The families of marks other than gamma, and all families by their names in `settings.names`."""

import functools

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array
from numpy.polynomial import Chebyshev
from numpy.typing import NDArray
from scipy import optimize, special

from gec_jax.core.errors import InputError, suggestion
from gec_jax.core.gradients import safe_sqrt
from gec_jax.core.marks import (
    MOST_RELATIVE_VARIANCE,
    Gamma,
    MarkFamily,
    as_tree,
    relative_variance,
    tree_sum,
)

_MOST_SPREAD = float(np.sqrt(np.log1p(MOST_RELATIVE_VARIANCE)))
_WEIBULL_TERMS = 32


class Fixed(MarkFamily):
    """Every mark equals the mean, whatever the scale."""

    def from_noise(self, normal: Array, uniform: Array, mean: Array, scale: Array) -> Array:
        return mean + jnp.zeros_like(normal)

    def exceeded_with(self, probability: NDArray, mean: NDArray, scale: NDArray) -> NDArray:
        return mean + np.zeros_like(probability)

    def variance(self, mean: Array, scale: Array) -> Array:
        return jnp.zeros_like(mean)


class Uniform(MarkFamily):
    """Uniform on mean ± √(3 · variance). Marks cannot be negative, so a scale above mean / 3 counts as that."""

    def from_noise(self, normal: Array, uniform: Array, mean: Array, scale: Array) -> Array:
        return jnp.maximum(mean + safe_sqrt(3 * self.variance(mean, scale)) * (2 * uniform - 1), 0)

    def exceeded_with(self, probability: NDArray, mean: NDArray, scale: NDArray) -> NDArray:
        return mean + np.sqrt(mean * np.minimum(3 * scale, mean)) * (1 - 2 * probability)

    def variance(self, mean: Array, scale: Array) -> Array:
        return mean * jnp.minimum(scale, mean / 3)


class Lognormal(MarkFamily):
    """mean · exp(σZ − σ²/2), with Z standard normal and σ² = ln(1 + scale / mean). Its tail is heavier than gamma's."""

    def from_noise(self, normal: Array, uniform: Array, mean: Array, scale: Array) -> Array:
        log_variance = jnp.log1p(relative_variance(mean, scale))
        return mean * jnp.exp(safe_sqrt(log_variance) * normal - log_variance / 2)

    def exceeded_with(self, probability: NDArray, mean: NDArray, scale: NDArray) -> NDArray:
        log_variance = np.log1p(scale / mean)
        return mean * np.exp(-np.sqrt(log_variance) * special.ndtri(probability) - log_variance / 2)


class Weibull(MarkFamily):
    """A lighter tail than gamma marks while scale < mean, and a heavier one beyond.

    With shape 1/t, a mark is mean · E^t / Γ(1 + t) for a unit exponential E. The power t follows from
    ln Γ(1 + 2t) − 2 ln Γ(1 + t) = ln(1 + scale / mean), which has no closed inverse. It is a smooth function of the
    root of the right side, and a Chebyshev series gives it to a relative error under 1e-7.
    """

    def from_noise(self, normal: Array, uniform: Array, mean: Array, scale: Array) -> Array:
        spread = safe_sqrt(jnp.log1p(relative_variance(mean, scale)))
        series = jnp.asarray(as_tree(_power_per_spread().coef), spread.dtype)
        power = spread * tree_sum(series, 2 * spread / _MOST_SPREAD - 1)
        return mean * jnp.exp(power * jnp.log(-jnp.log(uniform)) - jnp.where(power > 0, gammaln(1 + power), 0))

    def exceeded_with(self, probability: NDArray, mean: NDArray, scale: NDArray) -> NDArray:
        spread = np.sqrt(np.log1p(np.minimum(scale / mean, MOST_RELATIVE_VARIANCE)))
        power = spread * _power_per_spread()(spread)
        return mean * (-np.log(probability)) ** power / special.gamma(1 + power)


@functools.cache
def _power_per_spread() -> Chebyshev:
    def solve(spread: float) -> float:
        def excess(power: float) -> float:
            return special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power) - spread**2

        return optimize.brentq(excess, spread / 2, 10 * spread, xtol=1e-15) / spread

    return Chebyshev.interpolate(np.vectorize(solve), _WEIBULL_TERMS - 1, domain=[0, _MOST_SPREAD])


MARKS: dict[str, type[MarkFamily]] = {
    "gamma": Gamma,
    "fixed": Fixed,
    "lognormal": Lognormal,
    "weibull": Weibull,
    "uniform": Uniform,
}


def mark_family(marks: str | MarkFamily) -> MarkFamily:
    """The family of that name; a family itself is passed through."""
    if not isinstance(marks, str):
        return marks
    if marks not in MARKS:
        raise InputError(f"--marks: there is no family {marks!r}. {suggestion(marks, MARKS)}")
    return MARKS[marks]()
