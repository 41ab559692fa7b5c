"""The cost and the utility of a policy on one realization, as smooth functions of its parameters."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import descending
from gec_jax.core.hit_rate import found_items, hit_rates
from gec_jax.core.network import Network, Users
from gec_jax.core.sample import Realization
from gec_jax.core.sums import linked_nodes
from gec_jax.core.xla import rows_at
from gec_jax.engine.steps import MultiHop
from gec_jax.policies.base import Policy
from gec_jax.tuning.expectations import expected_cache_size, mixture_quantile
from gec_jax.tuning.parametrization import Parameters, Parametrization
from gec_jax.tuning.smoothing import smoothed_placement

# From the policy, its smoothed placement and the realization to the number that is to be made small.
Loss = Callable[[Policy, Float[Array, "nodes items"], Realization], ArrayLike]

# Cache sizes are blurred by this many typical items, so that a quantile moves smoothly.
_BLUR = 0.5
_LEAST_VARIANCE_KEPT = 0.02
# Tiers whose quantiles are within about this share of the greatest all get some of the gradient.
_NEAR_FULLEST = 0.05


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

    parametrization: Parametrization
    loss: Loss | None = None
    loss_is_cost: bool = eqx.field(static=True, default=False)
    quantile: float | None = None
    multi_hop: MultiHop | None = None
    covered: float | None = None
    users: int = eqx.field(static=True, default=0)
    nodes: int | None = eqx.field(static=True, default=None)
    unit: float = 1.0
    squares: NDArray[np.float64] | None = None
    tiers: int = eqx.field(static=True, default=1)

    def __call__(
        self, parameters: Parameters, key: PRNGKeyArray, drawn: Realization, cooling: ArrayLike
    ) -> Float[Array, "2"]:
        """The cost and the utility, at `cooling` times the first temperature."""
        policy_key, user_key, path_key = jax.random.split(key, 3)
        policy, draws = self.parametrization.policy(parameters), self.parametrization.draws
        temperature = cooling * self.parametrization.temperature
        users = self._sampled_users(user_key, drawn.users)
        network, scored = self._sampled_nodes(path_key, drawn, users)
        repeated = network._replace(popularity=_repeated(network.popularity, draws))
        if draws > 1:
            repeated = repeated._replace(sizes=_repeated(_sizes(network), draws))
        with descending():
            stored = smoothed_placement(self.parametrization.for_draws(policy), policy_key, repeated, temperature)
        by_column = stored.reshape(len(stored), -1, draws).mean(axis=2)

        if self.loss is not None and self.loss_is_cost:
            cost = _checked_loss(self.loss, policy, by_column, drawn)
        elif self.quantile is None:
            cost = expected_cache_size(by_column * _sizes(network)[None, :], scored)
        else:
            with descending():
                moments = policy.smoothed_moments(policy_key, network, temperature)
            cost = self.unit * self._size_quantile(by_column, moments, network, scored)
        if self.loss is not None and not self.loss_is_cost:
            return jnp.stack([cost, -_checked_loss(self.loss, policy, by_column, drawn)])
        users = users._replace(popularity=_repeated(users.popularity, draws))
        return jnp.stack([cost, self._utility(path_key, stored, network, users)])

    def _sampled_users(self, key: PRNGKeyArray, users: Users) -> Users:
        if self.covered is None:
            return users
        weight = users.weight if self.multi_hop else jnp.where(users.heard > 0, users.weight, 0)
        return _sample_users(key, users, weight, self.users)

    def _sampled_nodes(self, key: PRNGKeyArray, drawn: Realization, users: Users) -> tuple[Network, Array]:
        network, scored = drawn.network, drawn.scored
        if self.nodes is None:
            return network, scored
        stride = -(-len(scored) // self.nodes)
        scored &= (jnp.arange(len(scored)) + jax.random.randint(key, (), 0, stride)) % stride == 0
        looking = scored | linked_nodes(users.coverage, len(scored))
        return network._replace(neighbours=network.neighbours.of_rows(looking)), scored

    def _utility(self, key: PRNGKeyArray, stored: Array, network: Network, users: Users) -> Array:
        if self.multi_hop is not None:
            return self.multi_hop.paths(key, network, users).gain(stored)
        hit = _hit_rate(stored, users)
        if self.covered is None:
            return hit
        if users.chance is None:
            return self.covered * hit
        heard = _hit_rate(jnp.ones((len(stored), 1)), users._replace(popularity=jnp.ones((1, 1))))
        return self.covered * hit / jnp.maximum(heard, 1e-9)

    def _size_quantile(
        self, stored: Array, moments: tuple[Array, Array] | None, network: Network, scored: Array
    ) -> Array:
        """That of the fullest tier, relative to its size. Over all nodes, a small tier could hold anything for free."""
        assert self.quantile is not None and self.squares is not None
        sizes, squares, traits = _sizes(network) / self.unit, jnp.asarray(self.squares), network.traits
        if moments is None:
            mean, sd = _sizes_from_one_draw(stored, sizes, squares, scored)
        else:
            mean = jnp.sum(moments[0] * sizes[None, :], axis=1)
            sd = jnp.sqrt(jnp.sum(moments[1] * squares[None, :], axis=1) + _BLUR**2)
        if traits is None:
            return mixture_quantile(mean, sd, scored, self.quantile)
        node_size = jnp.where(traits.size > 0, traits.size, 1)
        tiers = jnp.arange(self.tiers, dtype=traits.tier.dtype)
        members = (traits.tier[None, :] == tiers[:, None]) & (scored & (traits.size > 0))[None, :]
        of_tier = jax.vmap(mixture_quantile, (None, None, 0, None))
        each = of_tier(mean / node_size, sd / node_size, members, self.quantile)
        return jnp.sum(each * lax.stop_gradient(jax.nn.softmax(each / (_NEAR_FULLEST * each.max() + 1e-9))))


def _hit_rate(stored: Array, users: Users) -> Array:
    """`expected_hit_rate` without its checks of a user's input, which would call back to the host at every step."""
    return hit_rates(found_items(stored, users), users)[0]


def _checked_loss(loss: Loss, policy: Policy, stored: Array, drawn: Realization) -> Array:
    value = loss(policy, stored, drawn)
    if not isinstance(value, jax.Array) or value.shape != ():
        found = f"shape {value.shape}" if isinstance(value, jax.Array) else f"a {type(value).__name__}"
        raise InputError(f"loss returned {found}. It must return one number, computed with JAX.")
    return value.astype(stored.dtype)


def _sizes(network: Network) -> Array:
    return jnp.ones_like(network.popularity) if network.sizes is None else network.sizes


def _repeated(values: Array, draws: int) -> Array:
    """Each column's value, split evenly over its draws."""
    return jnp.repeat(values, draws, axis=-1) / draws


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
