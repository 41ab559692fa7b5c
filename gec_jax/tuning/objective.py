"""What a point costs and what it is worth, on one realization."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.engine.estimators.hit_rate import expected_hit_rate
from gec_jax.engine.estimators.multi_hop import MultiHop
from gec_jax.engine.layout import Realization
from gec_jax.model.demand.users import Users
from gec_jax.model.traits import Traits
from gec_jax.space.link_sums import linked_nodes
from gec_jax.space.links import rows_at
from gec_jax.tuning.expectations import expected_cache_size, mixture_quantile
from gec_jax.tuning.space import Point, Space

_LEAST_KEPT, _BLUR, _NEAR_FULLEST = 0.02, 0.5, 0.05


class Objective(eqx.Module):
    """The cost is the mean cache size, or its `quantile`. The worth is the hit rate, or the `multi_hop` gain.

    `covered` is the true share of requests with a node in range. Only those are sampled, at most `users` of
    them, which takes the luck of a small network's coverage out of its hit rate. With `nodes`, about that many
    stand for the cost, and only they and the nodes that the users hear look at their neighbours. `unit` is the size
    of a typical item, and `squares` sums the squares of each class's sizes in it.
    """

    space: Space
    covered: float
    quantile: float | None
    multi_hop: MultiHop | None
    users: int = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)
    unit: float
    squares: NDArray[np.float64]
    tiers: int = eqx.field(static=True, default=1)

    def __call__(self, point: Point, key: PRNGKeyArray, drawn: Realization, heat: Array) -> Float[Array, "2"]:
        """The cost and the worth."""
        classes = self.space.classes
        policy_key, user_key, path_key = jax.random.split(key, 3)
        network = drawn.network._replace(popularity=classes.total(drawn.network.popularity[None, :])[0], sizes=None)
        served = drawn.users.weight if self.multi_hop else jnp.where(drawn.users.heard > 0, drawn.users.weight, 0)
        users, scored = _sample_users(user_key, drawn.users, served, self.users), drawn.scored
        users = users._replace(popularity=classes.total(users.popularity))
        if self.nodes is not None:
            stride = -(-len(scored) // self.nodes)
            scored &= (jnp.arange(len(scored)) + jax.random.randint(path_key, (), 0, stride)) % stride == 0
            length = jnp.where(scored | linked_nodes(users.coverage, len(scored)), network.neighbours.length, 0)
            network = network._replace(neighbours=network.neighbours._replace(length=length))
        stored = self.space.stored(point, policy_key, network, heat)
        draws = self.space.draws
        users = users._replace(popularity=jnp.repeat(users.popularity, draws, axis=1) / draws)
        if self.multi_hop is not None:
            worth = self.multi_hop.paths(path_key, network, users).gain(stored)
        elif users.chance is None:
            worth = self.covered * expected_hit_rate(stored, users)
        else:
            everywhere = jnp.ones((len(scored), 1)), users._replace(popularity=jnp.ones((1, 1)))
            worth = self.covered * expected_hit_rate(stored, users) / jnp.maximum(expected_hit_rate(*everywhere), 1e-9)
        moments = None if self.quantile is None else self.space.moments(point, policy_key, network, heat)
        if moments is not None:
            return jnp.stack([self.unit * self._tiers_quantile(*moments, network.traits, scored), worth])
        by_class = stored.reshape(len(stored), -1, draws).mean(axis=2)
        return jnp.stack([self.unit * self._cost(by_class, scored), worth])

    def _tiers_quantile(self, mean: Array, variance: Array, traits: Traits[Array] | None, scored: Array) -> Array:
        """That of the fullest tier. Over all nodes, the few of a small tier could hold anything for nothing."""
        size = jnp.sum(mean * (self.space.classes.copies / self.unit)[None, :], axis=1)
        sd = jnp.sqrt(jnp.sum(variance * self.squares[None, :], axis=1) + _BLUR**2)
        assert self.quantile is not None
        if traits is None:
            return mixture_quantile(size, sd, scored, self.quantile)
        room, tiers = jnp.where(traits.size > 0, traits.size, 1), jnp.arange(self.tiers, dtype=traits.tier.dtype)
        members = (traits.tier[None, :] == tiers[:, None]) & (scored & (traits.size > 0))[None, :]
        each = jax.vmap(mixture_quantile, (None, None, 0, None))(size / room, sd / room, members, self.quantile)
        return jnp.sum(each * lax.stop_gradient(jax.nn.softmax(each / (_NEAR_FULLEST * each.max() + 1e-9))))

    def _cost(self, stored: Array, scored: Array) -> Array:
        room = self.space.classes.copies / self.unit
        if self.quantile is None:
            return expected_cache_size(stored * room[None, :], scored)

        def mean(values: Array) -> Array:
            return jnp.nan_to_num(jnp.mean(values, axis=0, where=scored[:, None] if values.ndim > 1 else scored))

        # One draw stands for a whole class, which spreads the sizes more than a draw for each item would. How much
        # shows in the differences between a node's draws for adjacent classes, and that much is taken out.
        centred = stored - mean(stored)[None, :]
        steps = mean(jnp.square(jnp.diff(centred, axis=1))) / 2 if stored.shape[1] > 1 else jnp.zeros(1)
        noise = jnp.minimum(jnp.append(steps, steps[-1]), jnp.append(steps[0], steps))[: stored.shape[1]]
        deviation = jnp.sum(centred * room[None, :], axis=1)
        variance = mean(jnp.square(deviation)) + 1e-6
        kept = jnp.maximum(1 - jnp.sum(noise * (room**2 - self.squares)) / variance, _LEAST_KEPT)
        sizes = jnp.sum(mean(stored) * room) + jnp.sqrt(kept) * deviation
        # Under a hard rule the coins add no spread, and without blur one node alone would carry the gradient.
        blur = 0.5 + 0.15 * lax.stop_gradient(jnp.sqrt(kept * variance))
        coins = jnp.sum(self.squares[None, :] * stored * (1 - stored), axis=1)
        return mixture_quantile(sizes, jnp.sqrt(coins + blur**2), scored, self.quantile)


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
