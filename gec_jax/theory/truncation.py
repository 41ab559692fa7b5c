"""GEC among a scenario's own nodes: how far a list of neighbours must reach, and what a node then keeps. NumPy."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

from gec_jax.core.marks import MarkFamily
from gec_jax.limits import MAX_NODES
from gec_jax.model.survey import Neighbourhood, Survey

# Marks are cut into bands at these probabilities of being exceeded, and each is rounded to the safe end of its band.
_LEVELS = np.concatenate([np.arange(15, 4, -1) / 16, 2 ** -np.arange(2, 20, 0.5), 2 ** -np.arange(20.0, 48, 3)])
_BAND_PROBABILITY = -np.diff(_LEVELS, prepend=1)
# The chance that any node at all has a mark beyond the last band.
_BEYOND_BANDS = _LEVELS[-1] * MAX_NODES
# Items whose mean and scale agree to this ratio are bounded together.
_GROUP_RATIO = 1.05
# The soft kernel is followed until it has fallen to exp(-_SOFT_TAIL).
_SOFT_TAIL = 40.0
_RINGS_PER_DOUBLING = 16
_DOUBLINGS = 12
# Quadrature points over the node's own mark.
_OWN_MARKS = 10
# A neighbour's mark is followed far into its tail, since a rare long mark reaches many nodes.
_TAIL_BANDS = np.concatenate([np.linspace(1, 0.125, 29), 2 ** -np.arange(3.25, 24, 0.25)])
# Neighbours are counted in rings 4.4% apart, down to 1/512 of the reach.
_NODE_RINGS = 2 ** (np.arange(-9 * 16, 1) / 16)
# G is tabulated at this many points and interpolated between them.
_GAP_STEPS = 512


def thinning_neighbourhood(
    survey: Survey, family: MarkFamily, mean: NDArray, scale: NDArray, decay: float, p0: NDArray
) -> Neighbourhood:
    """The shortest reach at which GEC thinning stays within the survey's tolerance, with its bounds."""
    cached = p0 > 0
    if not cached.any():
        return Neighbourhood(0.0)
    amounts = np.stack([p0 * survey.item_sizes, p0 * survey.popularity])
    low_marks, high_marks, grouped = _group(family, mean[cached], scale[cached], amounts[:, cached])
    full_reach = 2 * high_marks.max() + _SOFT_TAIL / decay
    if full_reach == 0:
        return Neighbourhood(0.0)
    rings = _rings(min(full_reach, survey.diameter) or full_reach)
    within = survey.neighbours_within(rings)
    bounded = np.isinf(decay) and not np.any(scale[cached] * mean[cached])
    if survey.poisson_density is None:
        missed = _missed_among_any(high_marks, grouped, decay, rings, within, survey, full_reach)
    else:
        missed = _missed_among_poisson(low_marks, high_marks, grouped, decay, survey.poisson_density)

    def at(reach: float) -> Neighbourhood:
        seen = min(reach, survey.true_reach)
        if survey.diameter <= seen or (bounded and full_reach <= seen):
            return Neighbourhood(reach)
        deletions, requests = missed(seen) + _BEYOND_BANDS * grouped.sum(axis=1)
        return Neighbourhood(reach, float(deletions), min(1.0, float(requests * survey.copy_gain)))

    rough_cache = np.sum(amounts[0] / (1 + np.interp(2 * mean, rings, within)))

    def suffices(reach: float) -> bool:
        bounds = at(reach)
        return bounds.hit_bias <= survey.tolerance and bounds.missed_deletions <= survey.tolerance * rough_cache

    exact = min(full_reach, survey.diameter)
    if not suffices(exact):
        return at(exact)
    low, high = 0.0, exact
    while high - low > 0.01 * high and high > rings[1]:
        middle = (low + high) / 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    # A hard core is kept whole unless a few rare items would make that far more costly.
    return at(exact if bounded and exact < max(2 * high, 10 * survey.spacing) else high)


def _group(family: MarkFamily, mean: NDArray, scale: NDArray, amounts: NDArray) -> tuple[NDArray, ...]:
    """Groups of similar items: the low and the high end of each band of their marks, and their summed `amounts`."""
    parameters = np.stack([mean, scale], axis=1)
    cells = np.floor(np.log(np.maximum(parameters, 1e-30)) / np.log(_GROUP_RATIO))
    group = np.unique(cells @ [1, 1j], return_inverse=True)[1]
    order = np.argsort(group, kind="stable")
    first = np.flatnonzero(np.diff(group[order], prepend=-1))
    ends = np.stack([pick.reduceat(parameters[order], first) for pick in (np.minimum, np.maximum)])
    # Quantiles are slow to compute, so a parameter that is the same within each group is taken once.
    mean_ends, scale_ends = (both[:1] if np.array_equal(*both) else both for both in (ends[..., :1], ends[..., 1:]))
    means, scales = np.broadcast_arrays(mean_ends[:, None], scale_ends[None, :])
    random = (means > 0) & (scales > 0)
    quantiles = family.exceeded_with(_LEVELS, np.where(random, means, 1), np.where(random, scales, 1))
    corners = np.where(random, quantiles, means)
    least = np.where(random, 0, means).min(axis=(0, 1))
    low = np.concatenate([least, corners.min(axis=(0, 1))[:, :-1]], axis=1)
    return low, corners.max(axis=(0, 1)), np.add.reduceat(amounts[:, order], first, axis=1)


def _rings(outermost: float) -> NDArray:
    """Return radii from one fixed geometric sequence, so that a survey can cache its counts for them."""
    top = np.ceil(np.log2(outermost)) * _RINGS_PER_DOUBLING
    steps = np.arange(top - _DOUBLINGS * _RINGS_PER_DOUBLING, top + 1)
    return np.concatenate([[0.0], 2 ** (steps / _RINGS_PER_DOUBLING)])


def _missed_among_poisson(
    low: NDArray, high: NDArray, amounts: NDArray, decay: float, density: float
) -> Callable[[float], NDArray]:
    """A node with `near` rivals within reach and `far` beyond is kept wrongly with chance φ(near) − φ(near + far)."""
    low, high = (marks[:, :, None] + marks[:, None, :] for marks in (low, high))
    whole = _area_beyond(low, 0.0, decay) @ _BAND_PROBABILITY

    def missed(reach: float) -> NDArray:
        near = density * (whole - _area_beyond(low, reach, decay) @ _BAND_PROBABILITY)
        far = density * (_area_beyond(high, reach, decay) @ _BAND_PROBABILITY)
        return amounts @ ((special.exprel(-near) - special.exprel(-near - far)) @ _BAND_PROBABILITY)

    return missed


def _area_beyond(conflict: NDArray, reach: float, decay: float) -> NDArray:
    """∫ f(r) 2πr dr from `reach` outwards, where f is 1 up to `conflict` and then falls as exp(−decay · gap)."""
    edge = np.maximum(conflict, reach)
    hard = np.pi * (edge**2 - reach**2)
    if np.isinf(decay):
        return hard
    return hard + 2 * np.pi / decay * (edge + 1 / decay) * np.exp(-np.minimum(decay * (edge - conflict), 100))


def _missed_among_any(
    high: NDArray, amounts: NDArray, decay: float, rings: NDArray, within: NDArray, survey: Survey, full_reach: float
) -> Callable[[float], NDArray]:
    """A union bound: each pair beyond reach has the lower weight half the time, and then deletes with chance f."""
    if survey.true_reach < survey.diameter < full_reach:
        # The torus stands for the plane, which has pairs beyond the window's diameter.
        rings = _rings(full_reach)
        within = survey.neighbours_within(rings)
    conflict = high[:, :, None] + high[:, None, :]
    ring = np.minimum(np.searchsorted(rings, conflict), len(rings) - 1).ravel()
    chance = np.outer(_BAND_PROBABILITY, _BAND_PROBABILITY)
    by_ring = [np.bincount(ring, np.multiply.outer(amount, chance).ravel(), len(rings)) for amount in amounts]
    gap = rings[None, :-1] - rings[:, None]
    kernel = (gap < 0).astype(float) if np.isinf(decay) else np.exp(-decay * np.maximum(gap, 0))
    deletions = np.stack(by_ring) @ kernel * np.diff(within) / 2
    return lambda reach: np.minimum(deletions[:, rings[1:] > reach].sum(axis=1), amounts.sum(axis=1))


def gec_node_retention(
    survey: Survey, family: MarkFamily, mean: NDArray, scale: NDArray, decay: float, p0: NDArray, reach: float
) -> Callable[[Callable[[NDArray], NDArray[np.int64]]], NDArray]:
    """Return a function that gives some nodes' chances to keep each item, given only where the other nodes are.

    Its argument is a function that counts those nodes' neighbours within given radii. With
    G(t) = E exp(−c · max(0, t − n)) over a neighbour's mark n, the chance is p0 · E_m ∫₀¹ ∏_y (1 − v · G(r_y − m)) dv.
    """
    laws, law_of_item = np.unique(np.column_stack([mean, scale]) * (p0 > 0)[:, None], axis=0, return_inverse=True)
    steps = 2 * laws[laws[:, 1] == 0, 0]  # Fixed marks make a step, and no ring may straddle it.
    radii = np.unique(np.concatenate([[0.0], reach * _NODE_RINGS, steps[steps < reach]]))
    middle = np.append(0.0, np.sqrt((radii[1:] ** 2 + radii[:-1] ** 2) / 2))
    own, own_weight = special.roots_sh_legendre(_OWN_MARKS)
    deletion = np.stack([_deletion(family, law[0, ...], law[1, ...], decay, middle, own) for law in laws], axis=1)

    # The product falls within v of about 1 / rivals, so the points are concentrated near 0 to match.
    rivals = np.diff(survey.neighbours_within(radii), prepend=0) @ deletion.max(axis=(1, 2))
    log_rivals = np.log(2 + 4 * rivals)
    along, along_weight = special.roots_sh_legendre(4 + int(log_rivals))
    weight = np.expm1(log_rivals * along) / np.expm1(log_rivals)
    slope = along_weight * np.exp(log_rivals * along)
    points = np.outer(own_weight, slope / slope.sum()).ravel().astype(np.float32)
    log_spared = np.log1p(-deletion[..., None] * weight).reshape(len(radii), -1).astype(np.float32)

    def retention(counts: Callable[[NDArray], NDArray[np.int64]]) -> NDArray:
        in_ring = np.diff(counts(radii), axis=1, prepend=0).astype(np.float32)
        used = in_ring.any(axis=0)
        spared = np.exp(np.maximum(in_ring[:, used] @ log_spared[used], -50))
        return p0 * np.minimum(spared.reshape(len(in_ring), len(laws), len(points)) @ points, 1)[:, law_of_item.ravel()]

    return retention


def _deletion(
    family: MarkFamily, mean: NDArray, scale: NDArray, decay: float, distance: NDArray, own: NDArray
) -> NDArray:
    """G(r − m) at each distance r, for the own marks m that are exceeded with these chances."""

    def kernel(gap: NDArray) -> NDArray:
        return np.where(gap <= 0, float(mean > 0), 0) if np.isinf(decay) else np.exp(-decay * np.maximum(gap, 0))

    if mean == 0 or scale == 0:
        return np.repeat(kernel(distance - 2 * mean)[:, None], len(own), axis=1)
    others = family.exceeded_with(np.sqrt(_TAIL_BANDS[1:] * _TAIL_BANDS[:-1]), mean, scale)
    gaps = distance[-1] * np.linspace(0, 1, _GAP_STEPS) ** 2
    table = kernel(gaps[:, None] - others[None, :]) @ -np.diff(_TAIL_BANDS)
    return np.interp(distance[:, None] - family.exceeded_with(own, mean, scale)[None, :], gaps, table)
