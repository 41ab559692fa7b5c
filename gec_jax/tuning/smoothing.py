"""The exclusion rules with their kinks and steps rounded off. At temperature 0 each is its exact rule."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gec_jax.model.marks.noise import uniform_pair
from gec_jax.model.network import Network
from gec_jax.policies.adaptive import AdaptiveGEC, Draws
from gec_jax.policies.base import Policy
from gec_jax.policies.capped_gec import CappedGEC
from gec_jax.policies.gec import GEC
from gec_jax.policies.items import map_item_blocks, per_item
from gec_jax.policies.matern import HEC
from gec_jax.policies.retention import Kernel
from gec_jax.settings.errors import InputError
from gec_jax.space.link_sums import sum_over_links
from gec_jax.tuning.roots import rising_root

_SHARPEST = 1e-6
# The logistic function of this is 1 to within rounding.
_SATURATED = 40.0


def smoothed_placement(
    policy: Policy, key: PRNGKeyArray, network: Network, temperature: ArrayLike
) -> Float[Array, "nodes items"]:
    """The probability that each node stores each item, given the marks and weights that `policy.place` draws.

    It is differentiable in the policy's parameters. `GEC` and `HEC` give p0 × `smoothed_retention`, with
    `temperature` in km. `AdaptiveGEC` also blurs its candidacies and weights by as much in log-odds.
    `CappedGEC` gives a soft choice of its best items, with `temperature` in units of score.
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
    elif isinstance(policy, AdaptiveGEC):
        seen = policy._seen(network)
        draws, kernel = policy._draw(key, policy._laws(seen)), Kernel.of(policy.decay, temperature)
        stored = smoothed_adaptive(seen, draws, kernel, temperature)
    elif isinstance(policy, CappedGEC):
        warm = jnp.asarray(temperature) > 0
        soft = soft_highest(
            policy.scores(key, network), network.slots(policy.capacity), jnp.where(warm, temperature, 1)
        )
        stored = jnp.where(warm, soft, policy.place(key, network))
    else:
        raise InputError(
            f"{type(policy).__name__} has no smoothed rule. Give a GEC, an HEC, an AdaptiveGEC or a CappedGEC."
        )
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
    kernel = Kernel.of(decay, temperature)
    return jnp.exp(sum_over_links(_log_spared, network.neighbours, (marks, weights), (marks, weights), kernel))


def smoothed_adaptive(network: Network, draws: Draws, kernel: Kernel, blur: ArrayLike) -> Array:
    """`AdaptiveGEC`, with each candidacy and each comparison of two weights blurred by so much in log-odds."""
    sharpness, tiny = 1 / jnp.maximum(blur, _SHARPEST), jnp.finfo(draws.margin.dtype).epsneg
    candidate = jax.nn.sigmoid(sharpness * draws.margin)
    own = draws.marks, sharpness * jnp.log(jnp.maximum(draws.weights, tiny * tiny))
    return candidate * jnp.exp(sum_over_links(_log_outweighed, network.neighbours, own, (*own, candidate), kernel))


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


def _log_spared(own: tuple[Array, Array], other: tuple[Array, Array], kernel: Kernel, distance: Array) -> Array:
    (mark, weight), (other_mark, other_weight) = own, other
    return jnp.where(other_weight <= weight, kernel.log_spared(distance, mark + other_mark), 0)


def _log_outweighed(own: tuple[Array, Array], other: tuple[Array, ...], kernel: Kernel, distance: Array) -> Array:
    (mark, weight), (other_mark, other_weight, candidate) = own, other
    return kernel.log_spared(distance, mark + other_mark, candidate * jax.nn.sigmoid(weight - other_weight))
