"""The model's closed forms, approximations and bounds. A function is exact unless its name says otherwise.

Arguments broadcast, and lengths are in km. In order, this file has the intensity after thinning, second-order
properties, the contact distribution, bounds on the hit rate, variances, bounds on overflow, and the costs of hops.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from gec_jax.core.gradients import lifted, only_once, safe_sqrt, without_gradient
from gec_jax.core.marks import MarkFamily, mark_family
from gec_jax.theory.independent import counting_bound, independent_hit_rate, independent_marginals

__all__ = [
    "approximate_gec_contact",
    "approximate_gec_eta",
    "approximate_matern2_contact",
    "approximate_matern2_eta",
    "bernoulli_gain_variance",
    "bernstein_overflow_bound",
    "boolean_covariance",
    "cantelli_overflow_bound",
    "chernoff_overflow_bound",
    "counting_bound",
    "deletion_probability",
    "gain_variance_bound",
    "gec_cache_variance",
    "gec_hit_rate_bounds",
    "gec_intensity",
    "hit_rate_from_contact",
    "independent_hit_rate",
    "independent_marginals",
    "matern1_intensity",
    "matern1_second_order",
    "matern2_cache_variance",
    "matern2_hit_rate_bounds",
    "matern2_intensity",
    "matern2_second_order",
    "poisson_contact",
    "poisson_hop_costs",
    "poisson_second_order",
    "sampled_gain_variance",
]

# Gauss–Legendre points in each integral.
_POINTS = 48
_STRATA = 32
# The probability of exceeding each stratum's lower edge. Strata are narrow at both ends, where marks change fast.
_EXCEEDING = np.cos(np.linspace(0, np.pi / 2, _STRATA + 1)) ** 3
_NO_CURVATURE = (
    "This formula has no second derivative in mark_mean or mark_scale, since its quadrature bends in small steps. Take "
    "the difference of two gradients a few percent apart."
)
# With fewer rivals than this, the closed form of Matérn II cancels and a series takes over.
_SERIES_BELOW = 0.1
# Gauss–Laguerre points over the exponential tail of the soft kernel.
_TAIL_POINTS = 8
# Edges of the rings over which two items' deletion chances are multiplied, as shares of the outermost.
_RING_EDGES = np.concatenate([[0.0], np.geomspace(1e-3, 1, 1024)])
# The soft kernel is followed until it has fallen to exp(-_SOFT_TAIL).
_SOFT_TAIL = 16.0
# This many terms of the series leave out less than 1e-6 of it.
_TERMS = 1024


def _broadcast(*values: ArrayLike) -> list[Array]:
    """The values as floating-point arrays of one shape."""
    return list(jnp.broadcast_arrays(*(jnp.asarray(value, float) for value in values)))


def lens_area(first: ArrayLike, second: ArrayLike, distance: ArrayLike) -> Array:
    """The exact area in km² common to discs of radii `first` and `second` whose centres are `distance` km apart."""
    a, b, d = _broadcast(first, second, distance)
    heron = (a + b - d) * (d + a - b) * (d - a + b) * (d + a + b)
    crossing = heron > 0
    kite = jnp.sqrt(jnp.where(crossing, heron, 1))
    lens = a**2 * jnp.arctan2(kite, d**2 + a**2 - b**2) + b**2 * jnp.arctan2(kite, d**2 + b**2 - a**2) - kite / 2
    # The last terms are 0, and give the derivatives as equal discs part, and as a disc grows on the other's edge.
    smaller = jnp.minimum(a, b)
    inside = jnp.pi * smaller**2 - jnp.where((a == b) & (d == 0), (a + b) * d, 0)
    apart = jnp.where((smaller == 0) & (d == a + b), jnp.pi * smaller**2 / 2, 0)
    return jnp.where(crossing, jnp.maximum(lens, 0), jnp.where(d < a + b, inside, apart))


def _integral(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """∫ from `low` to `high` by Gauss–Legendre. `function` is given points along a new last axis."""
    unit, weight = np.reshape(np.polynomial.legendre.leggauss(_POINTS), (2, *[1] * low.ndim, -1))
    half = (high - low)[..., None] / 2
    return jnp.sum(half * weight * function(low[..., None] + half * (unit + 1)), axis=-1)


def _survival(rivals: Array) -> Array:
    """φ(q) = (1 − e^−q) / q: the chance of the lowest weight among oneself and Poisson(q) rivals."""
    is_small = rivals < 1e-2
    series = 1 - rivals / 2 * (1 - rivals / 3 * (1 - rivals / 4 * (1 - rivals / 5)))
    safe = jnp.where(is_small, 1, rivals)
    return jnp.where(is_small, series, -jnp.expm1(-safe) / safe)


def _differentiable_scale(mean: Array, scale: Array) -> Array:
    """The scale, for an expectation over the marks. That is smooth at a scale of 0, though no single mark is."""
    return lifted(scale, mean * max(float(jnp.finfo(scale.dtype).eps) ** 0.5, 1e-6))


def matern1_intensity(density: ArrayLike, radius: ArrayLike) -> Array:
    """λ exp(−λπδ²), where every node within `radius` δ of another is deleted."""
    return jnp.exp(-jnp.pi * jnp.square(radius) * density) * density


def matern2_intensity(density: ArrayLike, radius: ArrayLike) -> Array:
    """λ φ(λπδ²), where a node within `radius` δ of one with a lower weight is deleted."""
    return _survival(jnp.pi * jnp.square(radius) * density) * density


def gec_intensity(
    density: ArrayLike,
    mark_mean: ArrayLike,
    mark_scale: ArrayLike = 1.0,
    decay: ArrayLike = 10.0,
    p0: ArrayLike = 1.0,
    *,
    marks: str | MarkFamily = "gamma",
) -> Array:
    """λ p0 E φ(q(m)), with q(m) = λπ[(m + m̄)² + s² + 2(m + m̄)/c + 2/c²].

    The marks m have mean m̄ and variance s², and c is the `decay` per km. The expectation is a quadrature with a
    relative error under 1e-4, differentiable in every argument.
    """
    family = mark_family(marks)
    density, mean, scale, decay, p0 = _broadcast(density, mark_mean, mark_scale, decay, p0)
    scale = _differentiable_scale(mean, scale)
    mark, weight = family.quadrature(mean, scale)
    conflict = mark + mean[..., None]
    tail = 1 / decay[..., None]
    area = jnp.pi * (conflict**2 + family.variance(mean, scale)[..., None] + 2 * tail * (conflict + tail))
    return density * p0 * jnp.sum(weight * _survival(density[..., None] * area), axis=-1)


def deletion_probability(distance: ArrayLike, mark: ArrayLike, other_mark: ArrayLike, decay: ArrayLike = 10.0) -> Array:
    """f(r, m, n) = exp(−c · max(0, r − m − n)): the chance that a node of lower weight, r km away, deletes another.

    Marks are in km and the `decay` c is per km; it may be infinite. Arguments broadcast.
    """
    distance, mark, other_mark, decay = _broadcast(distance, mark, other_mark, decay)
    gap = distance - mark - other_mark
    hard = jnp.isinf(decay)
    return jnp.where(gap <= 0, 1, jnp.where(hard, 0, jnp.exp(-jnp.where(hard, 0, decay) * jnp.maximum(gap, 0))))


def _mark_strata(family: MarkFamily, mean: Array, scale: Array) -> tuple[Float[Array, " strata"], Array]:
    """The mean mark in each of a few strata, largest first, and each stratum's probability, for one item."""
    mark, weight = family.quadrature(mean, _differentiable_scale(mean, scale))
    order = jnp.argsort(-mark)
    weight = jnp.broadcast_to(weight, mark.shape)[order]
    upto = jnp.cumsum(weight)[None, :]
    edges = jnp.asarray(_EXCEEDING[::-1])[:, None]
    share = jnp.maximum(jnp.minimum(upto, edges[1:]) - jnp.maximum(upto - weight[None, :], edges[:-1]), 0)
    return only_once(share @ mark[order] / share.sum(axis=1), _NO_CURVATURE), jnp.diff(edges[:, 0])


class SecondOrder(NamedTuple):
    """A process of intensity λ_th at distance r.

    `product_density` ρ(r) is in km⁻⁴, and the `pair_correlation` is g = ρ / λ_th². Ripley's `k` is ∫ g 2πs ds up
    to r, in km². `count_variance` is the variance of the number of nodes in a disc of radius r:
    λ_th πr² + λ_th² ∫ (g(s) − 1) lens(r, s) 2πs ds.
    """

    product_density: Array
    pair_correlation: Array
    k: Array
    count_variance: Array


def poisson_second_order(density: ArrayLike, r: ArrayLike) -> SecondOrder:
    """ρ = λ², g = 1, K = πr², and counts have variance λπr²."""
    density, r = _broadcast(density, r)
    return SecondOrder(density**2, jnp.ones_like(r), jnp.pi * r**2, density * jnp.pi * r**2)


def matern1_second_order(density: ArrayLike, radius: ArrayLike, r: ArrayLike) -> SecondOrder:
    """ρ(r) = λ² exp(−λV) beyond the `radius` δ, where V is the area that two discs of radius δ, r apart, cover."""
    density, radius, r = _broadcast(density, radius, r)
    return _hard_core(lambda disc, shared: jnp.exp(shared), matern1_intensity(density, radius), density, radius, r)


def matern2_second_order(density: ArrayLike, radius: ArrayLike, r: ArrayLike) -> SecondOrder:
    """ρ(r) = [2V(1 − e^−λa) − 2a(1 − e^−λV)] / [aV(V − a)] beyond the `radius` δ, with a = πδ² and V as in Matérn I."""
    density, radius, r = _broadcast(density, radius, r)
    return _hard_core(_matern2_correlation, matern2_intensity(density, radius), density, radius, r)


def boolean_covariance(density: ArrayLike, radius: ArrayLike, r: ArrayLike) -> Array:
    """The exact chance that two places r km apart are both within `radius` R of some Poisson node.

    C(r) = 2p − 1 + (1 − p)² exp(λ lens(R, r)), where p = 1 − exp(−λπR²) is the share of the plane covered.
    """
    density, radius, r = _broadcast(density, radius, r)
    disc = density * jnp.pi * radius**2
    shared = density * lens_area(radius, radius, r)
    return jnp.expm1(-disc) ** 2 - jnp.exp(shared - 2 * disc) * jnp.expm1(-shared)


def _matern2_correlation(disc: Array, shared: Array) -> Array:
    union = 2 * disc - shared
    is_small = disc < _SERIES_BELOW
    both = disc + union
    series = 1 - both / 3 + (both**2 - disc * union) / 12 - both * (disc**2 + union**2) / 60
    closed = 2 * (_survival(disc) - _survival(union)) / jnp.where(is_small, 1, disc - shared)
    return jnp.where(is_small, series, closed) / _survival(disc) ** 2


def _hard_core(
    correlation: Callable[[Array, Array], Array], intensity: Array, density: Array, radius: Array, r: Array
) -> SecondOrder:
    """`correlation` gives g from the mean numbers of nodes in one exclusion disc and in two discs' overlap."""

    def beyond_core(s: Array) -> Array:
        core, mother = radius[..., None], density[..., None]
        return correlation(mother * jnp.pi * core**2, mother * lens_area(core, core, jnp.maximum(s, core)))

    def excess(weight: Callable[[Array], Array], upto: Array) -> Array:
        """∫ (g − 1) weight 2πs ds, in which g is 0 up to δ and 1 from 2δ."""
        inner = jnp.minimum(radius, upto)
        ring = _integral(lambda s: (beyond_core(s) - 1) * weight(s) * s, inner, jnp.minimum(2 * radius, upto))
        return 2 * jnp.pi * (ring - _integral(lambda s: weight(s) * s, jnp.zeros_like(inner), inner))

    g = jnp.where(r < radius, 0, beyond_core(r[..., None])[..., 0])
    disc = jnp.pi * r**2
    k = jnp.where(r <= radius, 0, disc + excess(jnp.ones_like, r))
    pairs = excess(lambda s: lens_area(r[..., None], r[..., None], s), 2 * r)
    return SecondOrder(intensity**2 * g, g, k, intensity * (disc + intensity * pairs))


def hit_rate_from_contact(popularity: Float[ArrayLike, " items"], contact: ArrayLike) -> Array:
    """Σ p_i H_i(R), with one `contact` for all items or one for each. It is as exact as the H_i are."""
    popularity, contact = _broadcast(popularity, contact)
    return jnp.sum(popularity * contact, axis=-1)


def poisson_contact(density: ArrayLike, r: ArrayLike, kept: ArrayLike = 1.0) -> Array:
    """H(r) = 1 − exp(−λ b πr²), the chance of a node within r, if each is `kept` independently with probability b."""
    density, r, kept = _broadcast(density, r, kept)
    return -jnp.expm1(-density * kept * jnp.pi * r**2)


def approximate_matern2_eta(density: ArrayLike, radius: ArrayLike, r: ArrayLike) -> Array:
    """η(r) ≈ φ(λ[πδ² − l(r, δ)]), where l is the part of the node's exclusion disc that is within r of the user.

    η(r) is the chance that the node at distance r from a user is retained when no nearer one is. This treats the disc
    of radius r as empty of all nodes, not just of retained ones, and so is an approximation.
    """
    density, radius, r = _broadcast(density, radius, r)
    return _survival(density * _exposed_area(radius, r))


def approximate_matern2_contact(density: ArrayLike, radius: ArrayLike, r: ArrayLike) -> Array:
    """H(r) ≈ 1 − exp(−∫ λ η(s) 2πs ds) for Matérn II with hard-core distance `radius`. It runs low."""
    density, radius, r = _broadcast(density, radius, r)

    def ring(s: Array) -> Array:
        return s * approximate_matern2_eta(density[..., None], radius[..., None], s)

    kink = jnp.minimum(radius / 2, r)
    return -jnp.expm1(-2 * jnp.pi * density * (_integral(ring, jnp.zeros_like(r), kink) + _integral(ring, kink, r)))


def approximate_gec_eta(
    density: ArrayLike,
    mark_mean: ArrayLike,
    r: ArrayLike,
    mark_scale: ArrayLike = 1.0,
    decay: ArrayLike = 10.0,
    p0: ArrayLike = 1.0,
    *,
    marks: str | MarkFamily = "gamma",
) -> Array:
    """η(r) ≈ p0 E_m φ(λ E_T[πT² − l(r, T)]), with l as for Matérn II.

    A rival with mark n deletes the node just when it lies within T = m + n + X, where X is exponential with rate
    `decay`: that is the soft tail of f. At r = 0 this is the exact retention, up to the error of quadrature.
    """
    tail, tail_chance = map(jnp.asarray, np.polynomial.laguerre.laggauss(_TAIL_POINTS))

    def eta(entry: list[Array]) -> Array:
        density, mean, r, scale, decay, p0 = entry
        mark, chance = _mark_strata(mark_family(marks), mean, scale)
        reach = mark[:, None, None] + mark[None, :, None] + tail[None, None, :] / decay
        return p0 * _survival(density * (_exposed_area(reach, r) @ tail_chance @ chance)) @ chance

    # One entry at a time, which bounds the memory of the quadrature.
    arrays = _broadcast(density, mark_mean, r, mark_scale, decay, p0)
    return lax.map(eta, [array.ravel() for array in arrays]).reshape(arrays[0].shape)


def approximate_gec_contact(
    density: ArrayLike,
    mark_mean: ArrayLike,
    r: ArrayLike,
    mark_scale: ArrayLike = 1.0,
    decay: ArrayLike = 10.0,
    p0: ArrayLike = 1.0,
    *,
    marks: str | MarkFamily = "gamma",
) -> Array:
    """H(r) ≈ 1 − exp(−∫ λ η(s) 2πs ds) with the η of `approximate_gec_eta`."""
    density, mean, r, *others = _broadcast(density, mark_mean, r, mark_scale, decay, p0)

    def ring(s: Array) -> Array:
        rest = (values[..., None] for values in others)
        return s * approximate_gec_eta(density[..., None], mean[..., None], s, *rest, marks=marks)

    return -jnp.expm1(-2 * jnp.pi * density * _integral(ring, jnp.zeros_like(r), r))


def _exposed_area(reach: Array, r: Array) -> Array:
    return jnp.pi * reach**2 - lens_area(reach, r, r)


class Bounds(NamedTuple):
    """The true value lies from `low` to `high`."""

    low: Array
    high: Array


def matern2_hit_rate_bounds(
    popularity: Float[ArrayLike, " items"], density: ArrayLike, radius: ArrayLike, r: ArrayLike, p0: ArrayLike = 1.0
) -> Bounds:
    """Bounds for HEC at range `r`, from two moments of the copies in range. They meet where `radius` ≥ 2r."""
    density, radius, r, p0 = _broadcast(density, radius, r, p0)
    copies = matern2_intensity(density, radius) * jnp.pi * r**2
    pairs = matern2_second_order(density, radius, r).count_variance + copies**2 - copies
    pairs = jnp.where(radius < 2 * r, jnp.maximum(pairs, 0), 0)
    return _bounds(popularity, p0 * copies, p0**2 * pairs, poisson_contact(density, r, p0))


def gec_hit_rate_bounds(
    popularity: Float[ArrayLike, " items"],
    density: ArrayLike,
    mark_mean: ArrayLike,
    r: ArrayLike,
    mark_scale: ArrayLike = 1.0,
    decay: ArrayLike = 10.0,
    p0: ArrayLike = 1.0,
    *,
    marks: str | MarkFamily = "gamma",
) -> Bounds:
    """Bounds for GEC at range `r`. The lower is loose: it allows each copy in range p0 λπr² others there."""
    density, mean, r, scale, decay, p0 = _broadcast(density, mark_mean, r, mark_scale, decay, p0)
    disc = jnp.pi * r**2
    copies = gec_intensity(density, mean, scale, decay, p0, marks=marks) * disc
    return _bounds(popularity, copies, copies * p0 * density * disc, poisson_contact(density, r, p0))


def _bounds(popularity: ArrayLike, copies: Array, pairs: Array, unthinned: Array) -> Bounds:
    """Bounds from the mean number μ of `copies` in range, and the mean number S of ordered `pairs` of them.

    The chance of at least one is at most μ, and at most that of any `unthinned` node in range. For every whole k ≥ 1
    it is at least 2μ/(k + 1) − S/(k(k + 1)) (Dawson and Sankoff).
    """
    k = 1 + jnp.floor(pairs / jnp.where(copies > 0, copies, 1))
    low = (2 * copies - pairs / k) / (k + 1)
    return Bounds(*(hit_rate_from_contact(popularity, bound) for bound in (low, jnp.minimum(copies, unthinned))))


class Variance(NamedTuple):
    """The items' own variances summed, which is all that the paper counts, and their covariances summed.

    Items are thinned independently, but on the same nodes: an isolated node keeps most items, and a user far from any
    node misses them all. The term between items is therefore usually the larger.
    """

    within_items: Array
    between_items: Array

    @property
    def total(self) -> Array:
        return self.within_items + self.between_items


def matern2_cache_variance(
    density: ArrayLike, radius: ArrayLike, p0: ArrayLike = 1.0, *, copies: ArrayLike = 1
) -> Variance:
    """The exact variance of the number of items that a Poisson node stores under HEC.

    With q_i = λπδ_i² rivals for item i, both i and j are kept with probability
    p0_i p0_j ∫∫ exp(−u q_i − v q_j + uv min(q_i, q_j)) du dv over the unit square. `radius` δ (km) and `p0` have
    an entry for each item, which stands for that many identical `copies`.
    """
    radius, p0, copies = map(jnp.atleast_1d, _broadcast(radius, p0, copies))
    rivals = jnp.pi * radius**2 * density
    covariance = lax.map(lambda own: _covariance(own, rivals, jnp.minimum(own, rivals)), rivals)
    return _summed(p0 * _survival(rivals), covariance, p0, copies)


def gec_cache_variance(
    density: ArrayLike,
    mark_mean: ArrayLike,
    mark_scale: ArrayLike = 1.0,
    decay: ArrayLike = 10.0,
    p0: ArrayLike = 1.0,
    *,
    marks: str | MarkFamily = "gamma",
    copies: ArrayLike = 1,
) -> Variance:
    """The variance of the number of items that a Poisson node stores under GEC: exact up to quadrature (1%).

    It is `matern2_cache_variance` averaged over the node's own marks m_i, with q_i = λ ∫ F_i and λ ∫ F_i F_j in
    place of the minimum, where F_i(r) = E_n f(r, m_i, n). The time grows with the square of the entries.
    """
    family = mark_family(marks)
    mean, scale, p0, copies = map(jnp.atleast_1d, _broadcast(mark_mean, mark_scale, p0, copies))
    mark, chance = lax.map(lambda item: _mark_strata(family, *item), (mean, scale))
    tail = 1 / jnp.asarray(decay, float)
    # The rings are only a quadrature, and would add its error to a derivative if they moved.
    edges = lax.stop_gradient(2.01 * mark.max() + _SOFT_TAIL * tail + 1e-6) * jnp.asarray(_RING_EDGES)
    area = jnp.pi * jnp.diff(edges**2)

    def deletion_by_ring(mark: Array) -> Array:
        conflict = (mark[:, None] + mark[None, :])[:, None, :]
        return _area_in_rings(conflict, edges[None, :, None], tail) @ chance[0] / area[None, :]

    deletion = lax.map(deletion_by_ring, mark)
    rivals = density * deletion @ area

    def with_every_item(own: tuple[Array, Array]) -> Array:
        shared = density * jnp.einsum("mr,jnr->jmn", own[0] * area[None, :], deletion)
        return _covariance(own[1][None, :, None], rivals[:, None, :], shared) @ chance[0] @ chance[0]

    kept = gec_intensity(density, mean, scale, decay, p0, marks=family) / density
    return _summed(kept, lax.map(with_every_item, (deletion, rivals)), p0, copies)


def bernoulli_gain_variance(popularity: Float[ArrayLike, " items"], marginals: ArrayLike, heard: ArrayLike) -> Variance:
    """The exact variance over users of F = Σ p_i 1{item i is in range}, when nodes store items independently.

    A user hears a Poisson number of nodes with mean `heard` μ = λπR², and misses both i and j with probability
    exp(−μ(b_i + b_j − b_i b_j)).
    """
    popularity, b = _broadcast(popularity, marginals)
    missed = jnp.exp(-b * heard)
    shared = heard * jnp.outer(b, b)
    covariance = -jnp.exp(shared - heard * (b[:, None] + b[None, :])) * jnp.expm1(-shared)
    between = popularity @ covariance @ popularity - popularity**2 @ jnp.diag(covariance)
    return Variance(popularity**2 @ (missed * (1 - missed)), between)


def sampled_gain_variance(popularity: Float[ArrayLike, " items"], found: ArrayLike) -> Variance:
    """The variance of F under any policy, estimated from whether each of some users `found` each item.

    `found` (users, items) is boolean, or the probability given the node pattern if items are then independent.
    """
    popularity, found = jnp.asarray(popularity, float), jnp.asarray(found, float)
    contact = found.mean(axis=0)
    between = jnp.var(found @ popularity) - popularity**2 @ jnp.var(found, axis=0)
    return Variance(popularity**2 @ (contact * (1 - contact)), between)


def gain_variance_bound(popularity: Float[ArrayLike, " items"], contact: ArrayLike) -> Array:
    """Var F ≤ (Σ p_i √(H_i(1 − H_i)))² under any policy, by Cauchy–Schwarz. H_i is the chance of finding item i."""
    popularity, contact = _broadcast(popularity, contact)
    variance = contact * (1 - contact)
    message = "This bound has no gradient in a `contact` of 0 or 1, where its slope is infinite. Stay between them."
    return (popularity @ without_gradient(safe_sqrt(variance), contact, message, jnp.any(variance == 0))) ** 2


def _covariance(first: ArrayLike, second: ArrayLike, shared: ArrayLike) -> Array:
    """The covariance of surviving `first` and `second` Poisson rivals, of whom `shared` are the same nodes."""
    q_first, q_second, q_shared = (values[..., None] for values in _broadcast(first, second, shared))

    def at_weight(root: Array) -> Array:
        # Cubing concentrates the points at low weights, which alone survive many rivals.
        weight = root**3
        return (
            3 * root**2 * jnp.exp(-weight * q_first) * (_survival(q_second - weight * q_shared) - _survival(q_second))
        )

    return _integral(at_weight, jnp.zeros(q_first.shape[:-1]), jnp.ones(q_first.shape[:-1]))


def _area_in_rings(conflict: Array, edges: Array, tail: Array) -> Array:
    """∫ f 2πr dr between `edges` (axis 1), where f is 1 up to `conflict` and then falls by e over each `tail`."""
    outer = jnp.maximum(conflict, edges)
    soft = 2 * tail * (outer + tail) * jnp.exp((conflict - outer) / jnp.where(tail > 0, tail, 1))
    return jnp.pi * (jnp.diff(jnp.minimum(conflict, edges) ** 2, axis=1) - jnp.diff(soft, axis=1))


def _summed(kept: Array, covariance: Float[Array, "items items"], p0: Array, copies: Array) -> Variance:
    between = (copies * p0) @ covariance @ (copies * p0) - (copies * p0**2) @ jnp.diag(covariance)
    return Variance(copies @ (kept * (1 - kept)), between)


def chernoff_overflow_bound(chance: ArrayLike, slots: ArrayLike) -> Array:
    """The mean over nodes of exp(ε − (N + ε) ln(1 + ε/N)), where N = Σ_i chance_i and N + ε is one item too many.

    It bounds the probability that a node holds more than `slots` items. Items are independent only given the nodes, so
    `chance` (nodes, items) is each node's probability of storing each item given the pattern. One row of overall
    probabilities is right only for policies that ignore the pattern.
    """
    mean, _, excess = _by_node(chance, slots)
    some = jnp.where(mean > 0, mean, 1)
    return jnp.mean(jnp.where(mean > 0, jnp.exp(excess - (some + excess) * jnp.log1p(excess / some)), 0), axis=-1)


def bernstein_overflow_bound(chance: ArrayLike, slots: ArrayLike) -> Array:
    """The mean over nodes of exp(−ε² / 2(σ² + ε/3)), with σ² = Σ_i chance_i (1 − chance_i) and ε as for Chernoff."""
    _, variance, excess = _by_node(chance, slots)
    return jnp.mean(jnp.exp(-(excess**2) / (2 * jnp.where(excess > 0, variance + excess / 3, 1))), axis=-1)


def cantelli_overflow_bound(mean: ArrayLike, variance: ArrayLike, slots: ArrayLike) -> Array:
    """σ² / (σ² + ε²), where `mean` + ε is one item too many. It needs no independence, but the total `variance`."""
    mean, variance, slots = _broadcast(mean, variance, slots)
    excess = jnp.floor(slots) + 1 - mean
    return jnp.where(excess > 0, variance / jnp.where(excess > 0, variance + excess**2, 1), 1)


def _by_node(chance: ArrayLike, slots: ArrayLike) -> tuple[Array, Array, Array]:
    """Each node's mean, variance and spare capacity, with nodes on a last axis after those of `slots`."""
    chance = jnp.atleast_2d(jnp.asarray(chance, float))
    variances = chance * (1 - chance)
    mean, variance, slots = _broadcast(chance.sum(axis=1), variances.sum(axis=1), jnp.asarray(slots)[..., None])
    return mean, variance, jnp.maximum(jnp.floor(slots) + 1 - mean, 0)


def poisson_hop_costs(density: ArrayLike, path_loss: ArrayLike, hops: int) -> Float[Array, " hops"]:
    """Exact w_k = E‖q_k − q_{k+1}‖^α in km^α for k = 1 … `hops`, where q_k is a user's k-th nearest Poisson node.

    With a = α/2, w_k = Γ(k + 1 + a) / (k! (πλ)^a) · Σ_j C(a, j)² k / (k + j). The sum ends for even α, which
    gives (2k + 1)/(πλ) at α = 2; otherwise the terms left out are under 1e-6 of it. `density` λ (per km²) and
    `path_loss` α are scalars.
    """
    half = jnp.asarray(path_loss, float) / 2
    k = jnp.arange(1.0, hops + 1)
    j = jnp.arange(1.0, _TERMS)
    # A scan, because the gradient of a long cumprod takes seconds to compile.
    binomial = lax.scan(lambda last, step: (last * step,) * 2, jnp.ones_like(half), (half + 1 - j) / j)[1]
    chord = 1 + jnp.sum(binomial[None, :] ** 2 * k[:, None] / (k[:, None] + j[None, :]), axis=1)
    return jnp.exp(gammaln(1 + half) - half * jnp.log(jnp.pi * density)) * jnp.cumprod(1 + half / k) * chord
