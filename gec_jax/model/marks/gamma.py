"""Gamma marks without rejection sampling.

A Gamma(a) variable is Gamma(a + 1) · U^(1/a) with U uniform. For shapes of at least 1 the log-quantile is a
smooth function of the normal score z and of spread = shape^(-1/2), so one Chebyshev series in both gives it
for every shape, to a relative error under 1e-6 for |z| ≤ 6.5. That needs no loop and no table look-up, and it
is differentiable in the shape.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy import special

from gec_jax.model.marks.base import MarkFamily, safe_sqrt
from gec_jax.model.marks.series import as_tree, tree_sum
from gec_jax.space.fusion import unfused

_MAX_SCORE = 6.5
_SCORE_TERMS = 32
_SPREAD_TERMS = 20
# Below this share of mean + scale, a mean counts as this share: the mark is zero either way.
_TINY = 1e-12


class Gamma(MarkFamily):
    """Gamma(shape = mean / scale, scale)."""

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
    return unfused(functools.partial(_series, _coefficients()), score, spread)


@_standard_log_quantile.defjvp
def _standard_log_quantile_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # One more series in place of a pass back through every term. The score is noise and has no tangent.
    slope = unfused(functools.partial(_series, 2 * chebyshev.chebder(_coefficients(), axis=0)), *primals)
    return _standard_log_quantile(*primals), slope * tangents[1]


def _series(coefficients: NDArray, score: Array, spread: Array) -> Array:
    """Summed first over the spread (once for each item) and then over the score."""
    table = jnp.asarray(
        as_tree(as_tree(coefficients).T).T.reshape(coefficients.shape + (1,) * spread.ndim), spread.dtype
    )
    return tree_sum(tree_sum(table, 2 * spread[None] - 1), score)


@functools.cache
def _coefficients() -> NDArray:
    """(spread terms, score terms), interpolating SciPy's quantiles at the Chebyshev points."""
    across, along = chebyshev.chebpts1(_SPREAD_TERMS), chebyshev.chebpts1(_SCORE_TERMS)
    spread, score = (across[:, None] + 1) / 2, along[None, :] * _MAX_SCORE
    shape, tail = spread**-2, special.ndtr(-np.abs(score))
    quantile = np.where(score < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    by_spread = chebyshev.chebfit(across, np.log(quantile / shape) / spread, _SPREAD_TERMS - 1)
    return chebyshev.chebfit(along, by_spread.T, _SCORE_TERMS - 1).T
