"""The further exchanges of capped GEC, in which nodes send the margins of their scores and then score again."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import NDArray

from gec_jax.core.gradients import varying
from gec_jax.core.network import Network
from gec_jax.core.sums import sum_over_links
from gec_jax.policies.choice import cut_off

# Margins are sent as arcsinh(margin / this), so that a few very sure nodes do not drown the others.
_MARGIN_UNIT = 0.1

Cubic = tuple[float, float, float, float]


class Revision(NamedTuple):
    """The weights of one further exchange. A node that has margin m and weight z for an item scores it again by

        bias_factor · bias + margin_factor · m − Σ_y overlap · σ(odds that neighbour y stores it)

    with odds = their_margin · m_y − my_margin · m + offset + their_weight · z_y − my_weight · z. The first six are
    cubics in the distance to y as a share of the reach, each given by its four Bernstein coefficients.
    """

    overlap: Cubic
    their_margin: Cubic
    my_margin: Cubic
    offset: Cubic
    their_weight: Cubic
    my_weight: Cubic
    bias_factor: float
    margin_factor: float

    @classmethod
    def from_row(cls, row: Any) -> "Revision":
        """From a row of `CappedGEC.revisions`."""
        return cls._make([*row[:-2].reshape(-1, 4), *row[-2:]])

    def as_row(self) -> NDArray[np.float64]:
        return np.hstack(self, dtype=float)


# These were fitted in the default scenario and rounded. experiments/fit_revisions.py fits them again.
EARLIER_REVISION = Revision(
    overlap=(2.4, 0.73, 0.25, 0.05),
    their_margin=(2.4, 2.1, 2.9, 5.0),
    my_margin=(2.0, 1.3, 0.4, 0.2),
    offset=(-1.2, -3.1, -2.5, 0.4),
    their_weight=(-0.15, -0.1, 0.15, 0.6),
    my_weight=(-0.2, -0.75, -0.8, -0.1),
    bias_factor=2.9,
    margin_factor=0.024,
)
LAST_REVISION = Revision(
    overlap=(2.3, 0.95, 0.41, 0.1),
    their_margin=(4.7, 5.2, 5.1, 6.1),
    my_margin=(4.1, 5.1, 5.3, 4.1),
    offset=(-1.3, -1.1, -0.2, -0.3),
    their_weight=(-0.1, -0.45, -0.3, 0.25),
    my_weight=(-0.4, -0.3, -0.25, 0.05),
    bias_factor=2.7,
    margin_factor=0.025,
)
# A typical change of each weight, by which tuning scales its steps.
REVISION_UNITS = Revision(
    overlap=(0.2, 0.1, 0.05, 0.02),
    their_margin=(1.0, 1.0, 1.0, 1.0),
    my_margin=(1.0, 1.0, 1.0, 1.0),
    offset=(1.0, 1.0, 1.0, 1.0),
    their_weight=(0.3, 0.3, 0.3, 0.3),
    my_weight=(0.3, 0.3, 0.3, 0.3),
    bias_factor=0.5,
    margin_factor=0.02,
).as_row()


def usual_revisions(exchanges: int) -> NDArray[np.float64] | None:
    """A row for each exchange after the first."""
    if exchanges == 1:
        return None
    return np.array([revision.as_row() for revision in [*[EARLIER_REVISION] * (exchanges - 2), LAST_REVISION]])


def revise(
    network: Network, slots: Array, reach: Array, bias: Array, weights: Array, scores: Array, revisions: Array
) -> Float[Array, "nodes items"]:
    """The scores after each row of `revisions` in turn."""

    def once(scores: Array, row: Array) -> tuple[Array, None]:
        revision = Revision.from_row(row)
        margins = jnp.arcsinh(_margins(scores, slots, network.sizes) / _MARGIN_UNIT)
        sent, cubics = (margins, weights), row[:-2].reshape(-1, 4)
        overlap = sum_over_links(_expected_overlap, network.neighbours, sent, sent, (reach, cubics))
        return revision.bias_factor * bias[None, :] + revision.margin_factor * margins - overlap, None

    return lax.scan(once, varying(scores), revisions)[0]


def cubics_at(t: Array, cubics: Array | list[Array]) -> list[Array]:
    """Each cubic is given by its four Bernstein coefficients."""
    basis = ((1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3)
    return [sum((cubic[k] * basis[k] for k in range(1, 4)), cubic[0] * basis[0]) for cubic in cubics]


def _margins(scores: Array, slots: Array, sizes: Array | None) -> Float[Array, "nodes items"]:
    """How far each score lies above the threshold between the items that its node would store and the rest."""
    scores = scores - scores.min(axis=1, keepdims=True)
    level = cut_off(lax.stop_gradient(scores), slots, sizes)[:, None]
    below = jnp.max(jnp.where(scores > level, 0, scores), axis=1, keepdims=True)
    above = jnp.min(jnp.where(scores > level, scores, scores.max(axis=1, keepdims=True)), axis=1, keepdims=True)
    return scores - (below + above) / 2


def _expected_overlap(own: tuple[Array, Array], other: tuple[Array, Array], shared: tuple, distance: Array) -> Array:
    (margin, weight), (other_margin, other_weight), (reach, cubics) = own, other, shared
    t = distance / reach
    overlap, their_margin, my_margin, offset, their_weight, my_weight = cubics_at(t, cubics)
    odds = their_margin * other_margin - my_margin * margin + offset + their_weight * other_weight - my_weight * weight
    return jnp.where(t <= 1, overlap, 0) * jax.nn.sigmoid(odds)
