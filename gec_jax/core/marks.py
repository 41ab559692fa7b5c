"""Random numbers, and the marks (exclusion radii) that are made of them.

A family of marks is given by a mean and a scale: variance = mean × scale.
"""

import abc
import functools
import math
from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpy.polynomial import Chebyshev, chebyshev
from numpy.typing import NDArray
from scipy import optimize, special

from gec_jax.core.errors import InputError, suggestion
from gec_jax.core.gradients import safe_sqrt, without_gradient
from gec_jax.core.xla import unfused

Words = TypeVar("Words", Array, np.ndarray)
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA
# Beyond this variance / mean², all but one mark in millions is as good as zero.
_MOST_RELATIVE_VARIANCE = 1e12
_NO_SCALE_GRADIENT = (
    "Drawn marks have no gradient in a mark_scale of 0, where they grow as its square root. Take a small scale above 0 "
    "and average over keys, or use gec_jax.theory. If the scale is to stay 0, give marks='fixed'."
)
# The series for gamma marks holds up to this normal score, and has so many terms in the score and in the spread.
_MAX_SCORE, _SCORE_TERMS, _SPREAD_TERMS = 6.5, 32, 20
# Below this share of mean + scale, a mean counts as this share: the mark is zero either way.
_TINY = 1e-12
_MOST_SPREAD = float(np.sqrt(np.log1p(_MOST_RELATIVE_VARIANCE)))
_WEIBULL_TERMS = 32


def uniform_pair(
    key: PRNGKeyArray, shape: tuple[int, ...], columns: int | None = None
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Two independent arrays of uniforms in the open interval (0, 1).

    Threefry yields two words at a time and `jax.random.uniform` makes one number of them; using both halves
    the cost. An entry depends only on its flat position, so adding rows leaves the earlier ones unchanged.
    With `columns`, any further ones are padding, which takes up no positions.
    """
    flat = math.prod(shape[:-1]), math.prod(shape[-1:])

    def draw(secret: Array) -> tuple[Array, Array]:
        row, column = (lax.broadcasted_iota(jnp.uint32, flat, axis) for axis in range(2))
        return _uniforms(secret, jnp.zeros_like(row), row * (columns or flat[1]) + column)

    first, second = unfused(draw, _secret(key))
    return first.reshape(shape), second.reshape(shape)


def uniform_pair_at(key: PRNGKeyArray, row: Array, column: Array) -> tuple[Array, Array]:
    """Two uniforms for each pair of whole numbers, which depend on nothing else."""
    return _uniforms(_secret(key), row, column)


def _secret(key: PRNGKeyArray) -> Array:
    secret = jax.random.key_data(key)
    return secret if secret.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def _uniforms(secret: Array, row: Array, column: Array) -> tuple[Array, Array]:
    counters = jnp.broadcast_arrays(row.astype(jnp.uint32), column.astype(jnp.uint32))
    first, second = jax.jit(threefry)(secret, *counters)
    return _as_uniform(first, secret), _as_uniform(second, secret)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """`jax.random.uniform`, but accurate for very small probabilities."""
    if jnp.result_type(float) == jnp.float64:
        return jax.random.uniform(key, shape)
    return _as_uniform(jax.random.bits(key, shape, jnp.uint32), jax.random.key_data(key))


def threefry(secret: Words, first: Words, second: Words) -> tuple[Words, Words]:
    """JAX's Threefry-2×32, written out for JAX's arrays and NumPy's.

    On a CPU, JAX's own is a loop that passes over memory at each of five trips.
    """
    keys = secret[0], secret[1], secret[0] ^ secret[1] ^ np.uint32(_PARITY)
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            first = first + second
            second = ((second << bits) | (second >> (32 - bits))) ^ first
        first, second = first + keys[group % 3], second + (keys[(group + 1) % 3] + group)
    return first, second


def _as_uniform(word: Array, secret: Array) -> Array:
    """The key adds a fraction to the word's 31 bits, so that a chance under 2⁻³¹ comes up as often as it should."""
    dtype = jnp.result_type(float)
    fraction = (((secret[0] ^ secret[-1]) >> 9).astype(dtype) + 0.5) * 2.0**-23
    return jnp.minimum(((word >> 1).astype(jnp.int32).astype(dtype) + fraction) * 2.0**-31, 1 - jnp.finfo(dtype).epsneg)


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
        return self._sample_padded(key, mean, scale, nodes, None)

    def _sample_padded(self, key: PRNGKeyArray, mean: Array, scale: Array, nodes: int, real: int | None) -> Array:
        """`sample`, where items past the first `real` are padding and do not change the marks of the others."""
        first, second = uniform_pair(key, (nodes, mean.shape[0]), real)
        return self.drawn_from(unfused(ndtri, first), second, mean[None, :], scale[None, :])

    def drawn_from(self, normal: Array, uniform: Array, mean: Array, scale: Array) -> Array:
        """`from_noise` for random draws, which grow as √scale and so have no gradient in a scale of 0."""
        is_steep = jnp.any((scale == 0) & (self.variance(mean, jnp.ones_like(scale)) > 0))
        return without_gradient(self.from_noise(normal, uniform, mean, scale), scale, _NO_SCALE_GRADIENT, is_steep)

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


def _relative_variance(mean: Array, scale: Array) -> Array:
    """variance / mean², finite and with a finite gradient where the mean is zero."""
    floor = jnp.maximum(scale / _MOST_RELATIVE_VARIANCE, 1e-15)
    return scale / jnp.maximum(mean, floor)


class Gamma(MarkFamily):
    """Gamma(shape = mean / scale, scale), without rejection sampling.

    A Gamma(a) variable is Gamma(a + 1) · U^(1/a) with U uniform. For shapes of at least 1 the log-quantile is a
    smooth function of the normal score z and of spread = shape^(-1/2), so one Chebyshev series in both gives it
    for every shape, to a relative error under 1e-6 for |z| ≤ 6.5. That needs no loop and no table look-up, and it
    is differentiable in the shape.
    """

    def from_noise(self, normal: Array, uniform: Array, mean: Array, scale: Array) -> Array:
        total = mean + scale
        divisor = jnp.where(total > 0, total, 1)
        spread = safe_sqrt(scale / divisor)
        inverse_shape = scale / divisor / jnp.maximum(mean / divisor, _TINY)
        score = jnp.clip(normal / _MAX_SCORE, -1, 1)
        return total * jnp.exp(spread * _standard_log_quantile(score, spread) + inverse_shape * jnp.log(uniform))

    def exceeded_with(self, probability: NDArray, mean: NDArray, scale: NDArray) -> NDArray:
        return scale * special.gammainccinv(mean / scale, probability)


@jax.custom_jvp
def _standard_log_quantile(score: Array, spread: Array) -> Array:
    """log(quantile / shape) / spread at the normal score `score × _MAX_SCORE`."""
    return unfused(functools.partial(_series, _gamma_coefficients()), score, spread)


@_standard_log_quantile.defjvp
def _standard_log_quantile_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # One more series in place of a pass back through every term. The score is noise and has no tangent.
    slope = unfused(functools.partial(_series, 2 * chebyshev.chebder(_gamma_coefficients(), axis=0)), *primals)
    return _standard_log_quantile(*primals), slope * tangents[1]


def _series(coefficients: NDArray, score: Array, spread: Array) -> Array:
    """Summed first over the spread (once for each item) and then over the score."""
    table = _as_tree(_as_tree(coefficients).T).T.reshape(coefficients.shape + (1,) * spread.ndim)
    return _tree_sum(_tree_sum(jnp.asarray(table, spread.dtype), 2 * spread[None] - 1), score)


@functools.cache
def _gamma_coefficients() -> NDArray:
    """(spread terms, score terms), interpolating SciPy's quantiles at the Chebyshev points."""
    across, along = chebyshev.chebpts1(_SPREAD_TERMS), chebyshev.chebpts1(_SCORE_TERMS)
    spread, score = (across[:, None] + 1) / 2, along[None, :] * _MAX_SCORE
    shape, tail = spread**-2, special.ndtr(-np.abs(score))
    quantile = np.where(score < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    by_spread = chebyshev.chebfit(across, np.log(quantile / shape) / spread, _SPREAD_TERMS - 1)
    return chebyshev.chebfit(along, by_spread.T, _SCORE_TERMS - 1).T


def _as_tree(coefficients: NDArray) -> NDArray:
    """What `_tree_sum` needs for Σ_k coefficients[k] · T_k."""
    if len(coefficients) == 1:
        return coefficients
    low, high = np.split(coefficients.copy(), [1 << _level(len(coefficients))])
    low[: -len(high) : -1] -= high[1:]
    high[1:] *= 2
    return np.concatenate([_as_tree(low), _as_tree(high)])


def _tree_sum(tree: Array, x: Array) -> Array:
    """A Chebyshev series. With h a power of two, T_(h+k) = 2 T_h T_k − T_(h−k) splits it into low + T_h · high.

    That takes one product a term, and they need not wait for each other as those of Clenshaw's recurrence do.
    """
    doubled = [x]
    for _ in range(_level(len(tree))):
        doubled.append(2 * doubled[-1] * doubled[-1] - 1)

    def total(terms: Sequence[int]) -> Array:
        if len(terms) == 1:
            return tree[terms[0]]
        level = _level(len(terms))
        return total(terms[: 1 << level]) + doubled[level] * total(terms[1 << level :])

    return total(range(len(tree)))


def _level(terms: int) -> int:
    return (terms - 1).bit_length() - 1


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
        log_variance = jnp.log1p(_relative_variance(mean, scale))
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
        spread = safe_sqrt(jnp.log1p(_relative_variance(mean, scale)))
        series = jnp.asarray(_as_tree(_power_per_spread().coef), spread.dtype)
        power = spread * _tree_sum(series, 2 * spread / _MOST_SPREAD - 1)
        return mean * jnp.exp(power * jnp.log(-jnp.log(uniform)) - jnp.where(power > 0, gammaln(1 + power), 0))

    def exceeded_with(self, probability: NDArray, mean: NDArray, scale: NDArray) -> NDArray:
        spread = np.sqrt(np.log1p(np.minimum(scale / mean, _MOST_RELATIVE_VARIANCE)))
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
    if isinstance(marks, str) and marks not in MARKS:
        raise InputError(f"--marks: there is no family {marks!r}. {suggestion(marks, MARKS)}")
    return MARKS[marks]() if isinstance(marks, str) else marks
