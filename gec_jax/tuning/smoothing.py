"""The exclusion rules with their kinks and steps rounded off. At temperature 0 each is its exact rule."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gec_jax.model.marks.noise import uniform_pair
from gec_jax.model.network import Network
from gec_jax.policies.base import Policy
from gec_jax.policies.capped_gec import CappedGEC
from gec_jax.policies.gec import GEC
from gec_jax.policies.items import map_item_blocks, per_item
from gec_jax.policies.matern import HEC
from gec_jax.settings.errors import InputError
from gec_jax.space.link_sums import sum_over_links
from gec_jax.tuning.roots import rising_root

# A length in km that stands in for zero as a divisor. Its inverse square still fits float32.
_NEXT_TO_NOTHING = 1e-15
# The logistic function of this is 1 to within rounding.
_SATURATED = 40.0


def smoothed_placement(
    policy: Policy, key: PRNGKeyArray, network: Network, temperature: ArrayLike
) -> Float[Array, "nodes items"]:
    """The probability that each node stores each item, given the marks and weights that `policy.place` draws.

    It is differentiable in the policy's parameters. `GEC` and `HEC` give p0 × `smoothed_retention`, with
    `temperature` in km. `CappedGEC` gives a soft choice of its best items, with `temperature` in units of score.
    Rows of padding hold 0.
    """
    nodes, items = network.shape

    def gec(key: PRNGKeyArray, mean: Array, scale: Array, p0: Array) -> Array:
        assert isinstance(policy, GEC)
        marks, weights, _ = policy.draw(key, nodes, mean, scale)
        return p0[None, :] * smoothed_retention(network, marks, weights, policy.decay, temperature)

    def hec(key: PRNGKeyArray, radius: Array, p0: Array) -> Array:
        weights, _ = uniform_pair(key, (nodes, radius.shape[0]))
        marks = jnp.broadcast_to(radius[None, :] / 2, weights.shape)
        return p0[None, :] * smoothed_retention(network, marks, weights, jnp.inf, temperature)

    if isinstance(policy, GEC):
        parameters = (policy.mark_mean, policy.mark_scale, policy.p0)
        stored = map_item_blocks(gec, key, *(per_item(values, items) for values in parameters))
    elif isinstance(policy, HEC):
        stored = map_item_blocks(hec, key, per_item(policy.radius, items), per_item(policy.p0, items))
    elif isinstance(policy, CappedGEC):
        warm = jnp.asarray(temperature) > 0
        soft = soft_highest(policy.scores(key, network), policy.capacity, jnp.where(warm, temperature, 1))
        stored = jnp.where(warm, soft, policy.place(key, network))
    else:
        raise InputError(f"{type(policy).__name__} has no smoothed rule. Give a GEC, an HEC or a CappedGEC.")
    return jnp.where(network.present[:, None], stored, 0)


def smoothed_retention(
    network: Network,
    marks: Float[Array, "nodes items"],
    weights: Float[Array, "nodes items"],
    decay: ArrayLike,
    temperature: ArrayLike,
) -> Float[Array, "nodes items"]:
    """∏_y [1 − 1{v ≥ u_y} f_T(r − m − n_y)], with f_T(g) = exp(−h_T(g + T) / (1 / decay + T)).

    The node has mark m (km) and weight v; each neighbour y is r km away, with mark n_y and weight u_y. h_T is
    max(0, ·) with its corner replaced by a parabola from −T to T, and T is the `temperature` in km. The shift
    by T offsets the longer tail, so that smoothing hardly changes the excluded area. Gradients reach `marks` and
    `decay` (per km), and at an infinite `decay` they need T > 0.
    """
    decay, temperature = (jnp.asarray(value, marks.dtype) for value in (decay, temperature))
    width = 1 / decay + temperature
    rate = 1 / jnp.maximum(width, _NEXT_TO_NOTHING)
    # Under the hard rule two marks of 0 never conflict, even at one place.
    least_distance = jnp.where(width > 0, 0, 100 * _NEXT_TO_NOTHING)
    shared = (rate, temperature, 0.25 / jnp.maximum(temperature, _NEXT_TO_NOTHING), least_distance)
    return jnp.exp(sum_over_links(_log_spared, network.neighbours, (marks, weights), (marks, weights), shared))


def soft_highest(
    scores: Float[Array, "nodes items"], slots: ArrayLike, temperature: ArrayLike, copies: ArrayLike = 1.0
) -> Float[Array, "nodes items"]:
    """σ((score − θ) / `temperature`), with each node's θ such that its row, counting `copies`, sums to `slots`."""
    heated = scores / jnp.asarray(temperature)
    copies = per_item(copies, scores.shape[1])[None, :]

    def room(threshold: Array) -> Array:
        return jnp.asarray(slots) - jnp.sum(copies * jax.nn.sigmoid(heated - threshold[:, None]), axis=1)

    threshold = rising_root(room, heated.min(axis=1) - _SATURATED, heated.max(axis=1) + _SATURATED, 1e-6)
    return jax.nn.sigmoid(heated - threshold[:, None])


def _log_spared(own: tuple[Array, Array], other: tuple[Array, Array], shared: tuple, distance: Array) -> Array:
    (mark, weight), (other_mark, other_weight) = own, other
    rate, temperature, curvature, least_distance = shared
    gap = jnp.maximum(distance, least_distance) - mark - other_mark
    corner = jnp.maximum(gap + 2 * temperature, 0)
    hinge = jnp.where(gap > 0, gap + temperature, curvature * corner * corner)
    spared = jnp.maximum(1 - jnp.exp(-rate * hinge), jnp.finfo(gap.dtype).eps ** 2)
    return jnp.where(other_weight <= weight, jnp.log(spared), 0)
