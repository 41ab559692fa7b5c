"""The chance that a node keeps an item under GEC, given only where the other nodes are. NumPy.

With G(t) = E exp(−c · max(0, t − n)) over a neighbour's mark n, it is p0 · E_m ∫₀¹ ∏_y (1 − v · G(r_y − m)) dv.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray

from gec_jax.core.marks import MarkFamily
from gec_jax.model.survey import Survey

Values = NDArray[np.float64]

# Quadrature points over the node's own mark.
_OWN_MARKS = 10
# A neighbour's mark is followed far into its tail, since a rare long mark reaches many nodes.
_TAIL_BANDS = np.concatenate([np.linspace(1, 0.125, 29), 2 ** -np.arange(3.25, 24, 0.25)])
# Neighbours are counted in rings 4.4% apart, down to 1/512 of the reach.
_RINGS = 2 ** (np.arange(-9 * 16, 1) / 16)
# G is tabulated at this many points and interpolated between them.
_GAP_STEPS = 512


def gec_node_retention(
    survey: Survey, family: MarkFamily, mean: Values, scale: Values, decay: float, p0: Values, reach: float
) -> Callable[[Callable[[Values], NDArray[np.int64]]], Values]:
    """Return a function that gives some nodes' retention probabilities, (nodes, items).

    Its argument is a function that counts those nodes' neighbours within given radii.
    """
    laws, law_of_item = np.unique(np.column_stack([mean, scale]) * (p0 > 0)[:, None], axis=0, return_inverse=True)
    steps = 2 * laws[laws[:, 1] == 0, 0]  # Fixed marks make a step, and no ring may straddle it.
    radii = np.unique(np.concatenate([[0.0], reach * _RINGS, steps[steps < reach]]))
    middle = np.append(0.0, np.sqrt((radii[1:] ** 2 + radii[:-1] ** 2) / 2))
    own, own_weight = _gauss(_OWN_MARKS)
    deletion = np.stack([_deletion(family, law[0], law[1], decay, middle, own) for law in laws], axis=1)

    # The product falls within v of about 1 / rivals, so the points are concentrated near 0 to match.
    rivals = np.diff(survey.neighbours_within(radii), prepend=0) @ deletion.max(axis=(1, 2))
    log_rivals = np.log(2 + 4 * rivals)
    along, along_weight = _gauss(4 + int(log_rivals))
    weight = np.expm1(log_rivals * along) / np.expm1(log_rivals)
    slope = along_weight * np.exp(log_rivals * along)
    points = np.outer(own_weight, slope / slope.sum()).ravel().astype(np.float32)
    log_spared = np.log1p(-deletion[..., None] * weight).reshape(len(radii), -1).astype(np.float32)

    def retention(counts: Callable[[Values], NDArray[np.int64]]) -> Values:
        in_ring = np.diff(counts(radii), axis=1, prepend=0).astype(np.float32)
        used = in_ring.any(axis=0)
        spared = np.exp(np.maximum(in_ring[:, used] @ log_spared[used], -50))
        return p0 * np.minimum(spared.reshape(len(in_ring), len(laws), len(points)) @ points, 1)[:, law_of_item.ravel()]

    return retention


def _gauss(points: int) -> tuple[Values, Values]:
    place, weight = leggauss(points)
    return (place + 1) / 2, weight / 2


def _deletion(family: MarkFamily, mean: float, scale: float, decay: float, distance: Values, own: Values) -> Values:
    """G(r − m) at each distance r, for the own marks m that are exceeded with these chances."""

    def kernel(gap: Values) -> Values:
        return np.where(gap <= 0, float(mean > 0), 0) if np.isinf(decay) else np.exp(-decay * np.maximum(gap, 0))

    def marks(chance: Values) -> Values:
        return family.exceeded_with(chance, np.asarray(mean), np.asarray(scale))

    if mean == 0 or scale == 0:
        return np.repeat(kernel(distance - 2 * mean)[:, None], len(own), axis=1)
    others = marks(np.sqrt(_TAIL_BANDS[1:] * _TAIL_BANDS[:-1]))
    gaps = distance[-1] * np.linspace(0, 1, _GAP_STEPS) ** 2
    table = kernel(gaps[:, None] - others[None, :]) @ -np.diff(_TAIL_BANDS)
    return np.interp(distance[:, None] - marks(own)[None, :], gaps, table)
