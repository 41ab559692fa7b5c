"""GEC's rule for one pair of nodes, and its marks in a form that double integrals can afford."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gec_jax.core.gradients import only_once
from gec_jax.core.marks import MarkFamily
from gec_jax.theory.discs import alike
from gec_jax.theory.intensity import differentiable_scale

_STRATA = 32
# The probability of exceeding each stratum's lower edge. Strata are narrow at both ends, where marks change fast.
_EXCEEDING = np.cos(np.linspace(0, np.pi / 2, _STRATA + 1)) ** 3
_NO_CURVATURE = (
    "This formula has no second derivative in mark_mean or mark_scale, since its quadrature bends in small steps. Take "
    "the difference of two gradients a few percent apart."
)


def deletion_probability(distance: ArrayLike, mark: ArrayLike, other_mark: ArrayLike, decay: ArrayLike = 10.0) -> Array:
    """f(r, m, n) = exp(−c · max(0, r − m − n)): the chance that a node of lower weight, r km away, deletes another.

    Marks are in km and the `decay` c is per km; it may be infinite. Arguments broadcast.
    """
    distance, mark, other_mark, decay = alike(distance, mark, other_mark, decay)
    gap = distance - mark - other_mark
    hard = jnp.isinf(decay)
    return jnp.where(gap <= 0, 1, jnp.where(hard, 0, jnp.exp(-jnp.where(hard, 0, decay) * jnp.maximum(gap, 0))))


def mark_strata(family: MarkFamily, mean: Array, scale: Array) -> tuple[Float[Array, " strata"], Array]:
    """The mean mark in each of a few strata, largest first, and each stratum's probability, for one item."""
    mark, weight = family.quadrature(mean, differentiable_scale(mean, scale))
    order = jnp.argsort(-mark)
    weight = jnp.broadcast_to(weight, mark.shape)[order]
    upto = jnp.cumsum(weight)[None, :]
    edges = jnp.asarray(_EXCEEDING[::-1])[:, None]
    share = jnp.maximum(jnp.minimum(upto, edges[1:]) - jnp.maximum(upto - weight[None, :], edges[:-1]), 0)
    return only_once(share @ mark[order] / share.sum(axis=1), _NO_CURVATURE), jnp.diff(edges[:, 0])
