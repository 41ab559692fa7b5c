"""The normal quantile in float32, in fewer steps than `ndtri`."""

import functools

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy import special

from gec_jax.model.marks.series import as_tree, tree_sum

# Φ⁻¹(u) / (2u − 1) is a smooth function of √(_SHIFT − ln 4u(1 − u)). This span reaches down to u = 3e-12.
_SHIFT, _LOW, _HIGH, _TERMS = 1.0, 1.0, 5.125, 18


def normal_score(uniform: Array) -> Array:
    """Φ⁻¹, to within 2e-6 for scores between ±6.8, where it stops."""
    if uniform.dtype != jnp.float32:
        return ndtri(uniform)
    depth = jnp.minimum(jnp.sqrt(_SHIFT - jnp.log(4 * uniform * (1 - uniform))), _HIGH)
    across = depth * (2 / (_HIGH - _LOW)) - (_HIGH + _LOW) / (_HIGH - _LOW)
    return (2 * uniform - 1) * tree_sum(jnp.asarray(_coefficients(), uniform.dtype), across)


@functools.cache
def _coefficients() -> NDArray[np.float64]:
    def ratio(across: NDArray) -> NDArray:
        product = np.exp(_SHIFT - (_LOW + (across + 1) / 2 * (_HIGH - _LOW)) ** 2)
        centred = np.sqrt(1 - product)
        return -special.ndtri(product / 2 / (1 + centred)) / centred

    points = chebyshev.chebpts1(_TERMS)
    return as_tree(chebyshev.chebfit(points, ratio(points), _TERMS - 1))
