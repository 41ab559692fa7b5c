"""Smooth figures of a policy on one realization: its cost and its utility, and the expected cache sizes behind them.

Every node tosses an independent coin for every item. That is how GEC's nodes decide once marks and weights are drawn,
so these are exact expectations over the coins.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import descending, varying
from gec_jax.core.hit_rate import found_items, hit_rates
from gec_jax.core.network import Network, Users
from gec_jax.core.sample import Realization
from gec_jax.core.sums import linked_nodes
from gec_jax.core.xla import rows_at
from gec_jax.engine.steps import MultiHop
from gec_jax.policies.base import Policy
from gec_jax.policies.choice import rising_root

# From the policy, its smoothed placement and the realization to the number that is to be made small.
Loss = Callable[[Policy, Float[Array, "nodes items"], Realization], ArrayLike]
# Cache sizes are blurred by this many typical items, so that a quantile moves smoothly.
_BLUR = 0.5
_LEAST_VARIANCE_KEPT = 0.02
# Tiers whose quantiles are within about this share of the greatest all get some of the gradient.
_NEAR_FULLEST = 0.05


def smoothed_placement(
    policy: Policy, key: PRNGKeyArray, network: Network, temperature: ArrayLike
) -> Float[Array, "nodes items"]:
    """`policy.smoothed`, with 0 in the rows of padding.

    It is the probability that each node stores each item, given the marks and weights that `policy.place` draws
    from the same key, and it is differentiable in the policy's parameters. The `temperature` is in km for `GEC`,
    `HEC` and `AdaptiveGEC`, and in units of score for `CappedGEC`. At 0, each of these is its exact rule.
    """
    stored = policy.smoothed(key, network, temperature)
    shape, dtype = getattr(stored, "shape", None), getattr(stored, "dtype", type(stored).__name__)
    if shape != network.shape or not jnp.issubdtype(dtype, jnp.floating):
        raise InputError(
            f"{type(policy).__name__}.smoothed returned {dtype} of shape {shape}. "
            f"It must return probabilities of shape network.shape = {network.shape}."
        )
    return jnp.where(network.present[:, None], stored, 0)


def expected_cache_size(stored: Float[Array, "nodes items"], scored: Bool[Array, " nodes"]) -> Float[Array, ""]:
    """The mean of Σ_i `stored`_xi over the `scored` nodes, in items; 0 if there are none."""
    return jnp.sum(_shares(scored, stored) * stored.sum(axis=1))


def cache_size_distribution(
    stored: Float[Array, "nodes items"], scored: Bool[Array, " nodes"]
) -> Float[Array, " items+1"]:
    """The probability that a `scored` node holds 0, 1, ... items: a mixture of Poisson binomials.

    It is exact, in time nodes × items². Without a scored node, every entry is 0.
    """
    nodes, items = stored.shape

    def toss(sizes: Array, chance: Array) -> tuple[Array, None]:
        return sizes + chance[:, None] * (jnp.roll(sizes, 1, axis=1) - sizes), None

    @jax.checkpoint
    def of_nodes(total: Array, tile: tuple[Array, Array]) -> tuple[Array, None]:
        chances, shares = tile
        empty = jnp.zeros((shares.shape[0], items + 1), stored.dtype).at[:, 0].set(shares)
        return total + lax.scan(toss, varying(empty), chances.T)[0].sum(axis=0), None

    # A few nodes at a time, since the backward pass keeps items² numbers for each.
    rows = max(1, min(nodes, (1 << 22) // items**2))
    padding = (0, -nodes % rows)
    tiles = jnp.pad(stored, (padding, (0, 0))).reshape(-1, rows, items)
    shares = jnp.pad(_shares(scored, stored), padding).reshape(-1, rows)
    return lax.scan(of_nodes, varying(jnp.zeros(items + 1, stored.dtype)), (tiles, shares))[0]


def cache_size_quantile(
    stored: Float[Array, "nodes items"],
    scored: Bool[Array, " nodes"],
    level: ArrayLike,
    *,
    blur: ArrayLike = 0.5,
    copies: ArrayLike = 1.0,
) -> Float[Array, ""]:
    """The size q, in items, with mean_x Φ((q − μ_x) / σ_x) = `level`: a smooth stand-in for that quantile.

    Node x holds μ_x = Σ_i n_i p_xi items on average, with variance σ_x² = Σ_i n_i p_xi (1 − p_xi) + `blur`².
    Column i stands for n_i = `copies` like items. It is 0 if no node is scored.
    """
    counted = stored * jnp.broadcast_to(jnp.asarray(copies, stored.dtype), stored.shape[1:])[None, :]
    sd = jnp.sqrt(jnp.sum(counted * (1 - stored), axis=1) + jnp.square(blur))
    return _mixture_quantile(counted.sum(axis=1), sd, scored, level)


def _mixture_quantile(mean: Array, sd: Array, scored: Array, level: ArrayLike) -> Float[Array, ""]:
    """That quantile of the mixture of a normal law for each `scored` node."""
    share = _shares(scored, mean)

    def excess(size: Array) -> Array:
        return jnp.sum(share * ndtr((size - mean) / sd)) - level

    size = rising_root(excess, jnp.min(mean - 6 * sd), jnp.max(mean + 6 * sd), 1e-6 / sd.max())
    return jnp.where(scored.any(), size, 0)


def _shares(scored: Array, like: Array) -> Array:
    counted = scored.astype(like.dtype)
    return counted / jnp.maximum(counted.sum(), 1)


class Objective(eqx.Module):
    """The cost is the mean cache size, or its `quantile`. The utility is the hit rate, or the `multi_hop` gain.

    Attributes:
        loss: It replaces the cost if `loss_is_cost`, and otherwise its negative replaces the utility.
        covered: The true share of the requests with a node in range. If it is given, only such requests are sampled,
            at most `users` of them, so that the coverage of a small network adds no noise to its hit rate.
        nodes: If given, about that many stand for the cost, and only they and the nodes that the users hear look at
            their neighbours.
        unit: The size of a typical item.
        squares: For each column, the sum of the squares of its items' sizes in that unit. Only a quantile needs it.
    """

    loss: Loss | None = None
    loss_is_cost: bool = eqx.field(static=True, default=False)
    quantile: float | None = None
    multi_hop: MultiHop | None = None
    covered: float | None = None
    users: int = eqx.field(static=True, default=0)
    nodes: int | None = eqx.field(static=True, default=None)
    unit: float = 1.0
    squares: ArrayLike = 1.0
    tiers: int = eqx.field(static=True, default=1)

    def __call__(self, policy: Policy, key: PRNGKeyArray, drawn: Realization, temperature: ArrayLike) -> Array:
        """The cost and the utility."""
        policy_key, user_key, path_key = jax.random.split(key, 3)
        network, users, scored = drawn.network, drawn.users, drawn.scored
        if self.covered is not None:
            weight = users.weight if self.multi_hop else jnp.where(users.heard > 0, users.weight, 0)
            users = _sample_users(user_key, users, weight, self.users)
        if self.nodes is not None:
            stride = -(-len(scored) // self.nodes)
            scored &= (jnp.arange(len(scored)) + jax.random.randint(path_key, (), 0, stride)) % stride == 0
            looking = scored | linked_nodes(users.coverage, len(scored))
            network = network._replace(neighbours=network.neighbours.of_rows(looking))
        with descending():
            stored = smoothed_placement(policy, policy_key, network, temperature)
            moments = None if self.quantile is None else policy.smoothed_moments(policy_key, network, temperature)
        sizes = jnp.ones_like(network.popularity) if network.sizes is None else network.sizes
        if self.quantile is None:
            cost = expected_cache_size(stored * sizes[None, :], scored)
        else:
            cost = self.unit * self._size_quantile(stored, moments, sizes / self.unit, network, scored)
        utility = self._utility(path_key, stored, network, users)
        if self.loss is None:
            return jnp.stack([cost, utility])
        loss = self.loss(policy, stored, drawn)
        if not isinstance(loss, jax.Array) or loss.shape != ():
            found = f"shape {loss.shape}" if isinstance(loss, jax.Array) else f"a {type(loss).__name__}"
            raise InputError(f"loss returned {found}. It must return one number, computed with JAX.")
        return jnp.array([loss, utility] if self.loss_is_cost else [cost, -loss], stored.dtype)

    def _utility(self, key: PRNGKeyArray, stored: Array, network: Network, users: Users) -> Array:
        if self.multi_hop is not None:
            return self.multi_hop.paths(key, network, users).gain(stored)
        hit = _hit_rate(stored, users) * (1 if self.covered is None else self.covered)
        if self.covered is None or users.chance is None:
            return hit
        heard = _hit_rate(jnp.ones((len(stored), 1)), users._replace(popularity=jnp.ones((1, 1))))
        return hit / jnp.maximum(heard, 1e-9)

    def _size_quantile(self, stored: Array, moments: PyTree, sizes: Array, network: Network, scored: Array) -> Array:
        """That of the fullest tier, relative to its size. Over all nodes, a small tier could hold anything for free."""
        assert self.quantile is not None
        squares, traits = jnp.asarray(self.squares), network.traits
        if moments is None:
            mean, sd = _sizes_from_one_draw(stored, sizes, squares, scored)
        else:
            mean = jnp.sum(moments[0] * sizes[None, :], axis=1)
            sd = jnp.sqrt(jnp.sum(moments[1] * squares[None, :], axis=1) + _BLUR**2)
        if traits is None:
            return _mixture_quantile(mean, sd, scored, self.quantile)
        node_size = jnp.where(traits.size > 0, traits.size, 1)
        tiers = jnp.arange(self.tiers, dtype=traits.tier.dtype)
        members = (traits.tier[None, :] == tiers[:, None]) & (scored & (traits.size > 0))[None, :]
        of_tier = jax.vmap(_mixture_quantile, (None, None, 0, None))
        each = of_tier(mean / node_size, sd / node_size, members, self.quantile)
        return jnp.sum(each * lax.stop_gradient(jax.nn.softmax(each / (_NEAR_FULLEST * each.max() + 1e-9))))


def _hit_rate(stored: Array, users: Users) -> Array:
    """`expected_hit_rate` without its checks of a user's input, which would call back to the host at every step."""
    return hit_rates(found_items(stored, users), users)[0]


def _sizes_from_one_draw(stored: Array, sizes: Array, squares: Array, scored: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of each node's cache size.

    One draw stands for a whole group of items, which spreads the sizes more than a draw for each item would. The
    differences between a node's draws for adjacent groups show by how much, and that much is taken out.
    """

    def mean(values: Array) -> Array:
        return jnp.nan_to_num(jnp.mean(values, axis=0, where=scored[:, None] if values.ndim > 1 else scored))

    centred = stored - mean(stored)[None, :]
    steps = mean(jnp.square(jnp.diff(centred, axis=1))) / 2 if stored.shape[1] > 1 else jnp.zeros(1)
    noise = jnp.minimum(jnp.append(steps, steps[-1]), jnp.append(steps[0], steps))[: stored.shape[1]]
    deviation = jnp.sum(centred * sizes[None, :], axis=1)
    variance = mean(jnp.square(deviation)) + 1e-6
    kept = jnp.maximum(1 - jnp.sum(noise * (sizes**2 - squares)) / variance, _LEAST_VARIANCE_KEPT)
    # Under a hard rule the coins add no spread, and without blur one node alone would carry the gradient.
    blur = _BLUR + 0.15 * lax.stop_gradient(jnp.sqrt(kept * variance))
    coins = jnp.sum(squares[None, :] * stored * (1 - stored), axis=1)
    return jnp.sum(mean(stored) * sizes) + jnp.sqrt(kept) * deviation, jnp.sqrt(coins + blur**2)


def _sample_users(key: PRNGKeyArray, users: Users, weight: Array, count: int) -> Users:
    """The users under a new `weight`, or a stratified sample of `count` in proportion to it."""
    share = weight / jnp.maximum(weight.sum(), jnp.finfo(weight.dtype).tiny)
    if share.shape[0] <= count:
        return users._replace(weight=share)
    total = jnp.cumsum(share)
    level = (jnp.arange(count, dtype=share.dtype) + jax.random.uniform(key, (count,), share.dtype)) / count
    chosen = jnp.searchsorted(total, level * total[-1])
    position, start, length, heard = (
        rows_at(array, chosen) for array in (users.position, users.coverage.start, users.coverage.length, users.heard)
    )
    popularity = users.popularity if users.popularity.shape[0] == 1 else rows_at(users.popularity, chosen)
    coverage = users.coverage._replace(start=start, length=length)
    return Users(position, jnp.full(count, total[-1] / count), coverage, heard, popularity, chance=users.chance)
