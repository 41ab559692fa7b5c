"""The further exchanges of capped GEC, in which nodes send how sure they are of each item and then think again."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import NDArray

from gec_jax.model.network import Network
from gec_jax.policies.choice import cut_off
from gec_jax.space.link_sums import sum_over_links

_MARGIN_UNIT, _NEAR_CUT = 0.1, 0.03
# A revision is six cubics of four coefficients (overlap, theirs, mine, offset, their weight, my weight),
# and then the factors on the bias and on the node's own margin.
# Rounded from a descent in the default scenario: the revision that is followed by others, and the last one.
_EARLIER = (
    *(2.4, 0.73, 0.25, 0.05, 2.4, 2.1, 2.9, 5.0, 2.0, 1.3, 0.4, 0.2, -1.2, -3.1, -2.5, 0.4),
    *(-0.15, -0.1, 0.15, 0.6, -0.2, -0.75, -0.8, -0.1, 2.9, 0.024),
)
_LAST = (
    *(2.3, 0.95, 0.41, 0.1, 4.7, 5.2, 5.1, 6.1, 4.1, 5.1, 5.3, 4.1, -1.3, -1.1, -0.2, -0.3),
    *(-0.1, -0.45, -0.3, 0.25, -0.4, -0.3, -0.25, 0.05, 2.7, 0.025),
)


def usual_revisions(exchanges: int) -> NDArray[np.float64] | None:
    return None if exchanges == 1 else np.array([*[_EARLIER] * (exchanges - 2), _LAST], float)


def revise(
    network: Network, slots: Array, reach: Array, bias: Array, weights: Array, scores: Array, revisions: Array
) -> Float[Array, "nodes items"]:
    """The scores after each row of `revisions` in turn."""

    def once(scores: Array, revision: Array) -> tuple[Array, None]:
        sent = jnp.arcsinh(_margins(scores, slots, network.sizes) / _MARGIN_UNIT), weights
        rivalry = sum_over_links(_rivalry, network.neighbours, sent, sent, (reach, revision[:-2].reshape(-1, 4)))
        return revision[-2] * bias[None, :] + revision[-1] * sent[0] - rivalry, None

    return lax.scan(once, scores, revisions)[0]


def cubics_at(t: Array, cubics: Array | list[Array]) -> list[Array]:
    """Each cubic is given by its four Bernstein coefficients."""
    basis = ((1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3)
    return [sum((cubic[k] * basis[k] for k in range(1, 4)), cubic[0] * basis[0]) for cubic in cubics]


def _margins(scores: Array, slots: Array, sizes: Array | None) -> Float[Array, "nodes items"]:
    """How far each score lies above the line between what its node would store and what not."""
    fixed = lax.stop_gradient(scores - scores.min(axis=1, keepdims=True))
    below = cut_off(fixed, slots, sizes)[:, None]
    above = jnp.min(jnp.where(fixed > below, fixed, fixed.max(axis=1, keepdims=True)), axis=1, keepdims=True)
    margins, moved = fixed - (below + above) / 2, scores - lax.stop_gradient(scores)
    # The line moves with the scores that are near it.
    return margins + moved - jnp.sum(jax.nn.softmax(-jnp.abs(margins) / _NEAR_CUT) * moved, axis=1, keepdims=True)


def _rivalry(own: tuple[Array, Array], other: tuple[Array, Array], shared: tuple, distance: Array) -> Array:
    t = distance / shared[0]
    overlap, theirs, mine, offset, their_weight, my_weight = cubics_at(t, shared[1])
    odds = theirs * other[0] - mine * own[0] + offset + their_weight * other[1] - my_weight * own[1]
    return jnp.where(t <= 1, overlap, 0) * jax.nn.sigmoid(odds)
