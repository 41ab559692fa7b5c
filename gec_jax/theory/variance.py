"""Variances of a node's cache size and of a user's gain.

Items are thinned independently, but on the same nodes: an isolated node keeps most items, and a user far from any
node misses them all. Each variance therefore has a term between items, which is usually the larger.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from gec_jax.core.gradients import safe_sqrt, without_gradient
from gec_jax.core.marks import MarkFamily
from gec_jax.model.marks import mark_family
from gec_jax.theory.discs import alike, integral
from gec_jax.theory.intensity import gec_intensity, survival
from gec_jax.theory.kernel import mark_strata

# Edges of the rings over which two items' deletion chances are multiplied, as shares of the outermost.
_RINGS = np.concatenate([[0.0], np.geomspace(1e-3, 1, 1024)])
# The soft kernel is followed until it has fallen to exp(-_SOFT_TAIL).
_SOFT_TAIL = 16.0


class Variance(NamedTuple):
    """The items' own variances summed, which is all that the paper counts, and their covariances summed."""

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
    radius, p0, copies = map(jnp.atleast_1d, alike(radius, p0, copies))
    rivals = density * jnp.pi * radius**2
    covariance = lax.map(lambda own: _covariance(own, rivals, jnp.minimum(own, rivals)), rivals)
    return _summed(p0 * survival(rivals), covariance, p0, copies)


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
    mean, scale, p0, copies = map(jnp.atleast_1d, alike(mark_mean, mark_scale, p0, copies))
    mark, chance = lax.map(lambda item: mark_strata(family, *item), (mean, scale))
    tail = 1 / jnp.asarray(decay, float)
    # The rings are only a quadrature, and would add its error to a derivative if they moved.
    edges = lax.stop_gradient(2.01 * mark.max() + _SOFT_TAIL * tail + 1e-6) * jnp.asarray(_RINGS)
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
    popularity, b = alike(popularity, marginals)
    missed = jnp.exp(-b * heard)
    shared = heard * jnp.outer(b, b)
    covariance = -jnp.exp(shared - heard * (b[:, None] + b[None, :])) * jnp.expm1(-shared)
    between = popularity @ covariance @ popularity - popularity**2 @ jnp.diag(covariance)
    return Variance(popularity**2 @ (missed * (1 - missed)), between)


def sampled_gain_variance(popularity: Float[ArrayLike, " items"], found: ArrayLike) -> Variance:
    """The variance of F under any policy, estimated from whether each of some users `found` each item.

    `found` (users, items) is boolean, or the probability given the node pattern if items are then independent.
    """
    popularity = jnp.asarray(popularity, float)
    found = jnp.asarray(found, float)
    contact = found.mean(axis=0)
    between = jnp.var(found @ popularity) - popularity**2 @ jnp.var(found, axis=0)
    return Variance(popularity**2 @ (contact * (1 - contact)), between)


def gain_variance_bound(popularity: Float[ArrayLike, " items"], contact: ArrayLike) -> Array:
    """Var F ≤ (Σ p_i √(H_i(1 − H_i)))² under any policy, by Cauchy–Schwarz. H_i is the chance of finding item i."""
    popularity, contact = alike(popularity, contact)
    variance = contact * (1 - contact)
    message = "This bound has no gradient in a `contact` of 0 or 1, where its slope is infinite. Stay between them."
    return (popularity @ without_gradient(safe_sqrt(variance), contact, message, jnp.any(variance == 0))) ** 2


def _covariance(first: ArrayLike, second: ArrayLike, shared: ArrayLike) -> Array:
    """The covariance of surviving `first` and `second` Poisson rivals, of whom `shared` are the same nodes."""
    q_first, q_second, q_shared = (values[..., None] for values in alike(first, second, shared))

    def at_weight(root: Array) -> Array:
        # Cubing concentrates the points at low weights, which alone survive many rivals.
        weight = root**3
        return 3 * root**2 * jnp.exp(-weight * q_first) * (survival(q_second - weight * q_shared) - survival(q_second))

    return integral(at_weight, jnp.zeros(q_first.shape[:-1]), jnp.ones(q_first.shape[:-1]))


def _area_in_rings(conflict: Array, edges: Array, tail: Array) -> Array:
    """∫ f 2πr dr between `edges` (axis 1), where f is 1 up to `conflict` and then falls by e over each `tail`."""
    outer = jnp.maximum(conflict, edges)
    soft = 2 * tail * (outer + tail) * jnp.exp((conflict - outer) / jnp.where(tail > 0, tail, 1))
    return jnp.pi * (jnp.diff(jnp.minimum(conflict, edges) ** 2, axis=1) - jnp.diff(soft, axis=1))


def _summed(kept: Array, covariance: Float[Array, "items items"], p0: Array, copies: Array) -> Variance:
    between = (copies * p0) @ covariance @ (copies * p0) - (copies * p0**2) @ jnp.diag(covariance)
    return Variance(copies @ (kept * (1 - kept)), between)
