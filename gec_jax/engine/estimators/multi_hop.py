"""The multi-hop gain: the cost that caches save on the path through a user's nearest nodes."""

import dataclasses
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from gec_jax.core.gradients import varying, without_gradient
from gec_jax.core.network import Network, Users, Window
from gec_jax.core.xla import map_tiles, rows_at

# Users are taken in tiles of this many distances, to bound memory.
_DISTANCES_AT_ONCE = 1 << 17
_NO_GRADIENT = (
    "The multi-hop gain has no gradient in positions or density, since a user's nearest nodes change in steps. Use a "
    "hit rate under gec_jax.SmoothDisc."
)
_SAMPLED = "A sample of the users has no gradient in their weights. Raise MultiHop's `users` to follow them all."


class Paths(NamedTuple):
    """The nearest nodes of some users in order, and the `cost` w_k of the link onward from the k-th, in km^α.

    `exists` is false where the network has run out of nodes. `weight` and `popularity` are as in `Users`.
    """

    node: Int[Array, "hops users"]
    exists: Array
    cost: Float[Array, " hops"]
    weight: Float[Array, " users"]
    popularity: Float[Array, "#users items"]

    def gain(self, stored: Array) -> Float[Array, ""]:
        """F(Z) = Σ_u w_u Σ_i p_ui Σ_k w_k (1 − ∏_{l ≤ k} (1 − z_{q_l i})), in km^α; at most `cost.sum()`.

        `stored` (nodes, items) is a boolean placement, or the probabilities with which nodes store independently.
        The result is then the expected gain, and differentiable.
        """
        return self._saved(stored, relaxed=False)

    def relaxed_gain(self, stored: Array) -> Float[Array, ""]:
        """L(Z), with min(1, Σ_{l ≤ k} z_{q_l i}) as the bracket: concave, and (1 − 1/e) L ≤ F ≤ L."""
        return self._saved(stored, relaxed=True)

    def _saved(self, stored: Array, *, relaxed: bool) -> Float[Array, ""]:
        def hop(found: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            node, exists = step
            here = jnp.where(exists[:, None], rows_at(stored, node).astype(found.dtype), 0)
            found = jnp.minimum(found + here, 1) if relaxed else found + here * (1 - found)
            return found, jnp.sum(self.weight[:, None] * self.popularity * found)

        nothing = jnp.zeros((self.weight.shape[0], stored.shape[1]), self.weight.dtype)
        return jnp.sum(self.cost * lax.scan(hop, varying(nothing), (self.node, self.exists))[1])


class MultiHop(eqx.Module):
    """A request tries its `hops` nearest nodes in order, and the next node is a source that has every item.

    The link from the k-th node to the next costs w_k = E‖q_k − q_{k+1}‖^α, where α is `path_loss`. `costs` gives
    the w_k; without it they are the means over each realization's own users. Distances are those of `window`,
    or of the network. At most `users` users are followed, which adds noise but leaves each path exact.
    """

    hops: int = eqx.field(static=True)
    path_loss: ArrayLike = 2.0
    window: Window | None = None
    costs: Float[Array, " hops"] | None = None
    users: int = eqx.field(default=1024, static=True)

    def paths(self, key: PRNGKeyArray, network: Network, users: Users) -> Paths:
        """The paths of one realization, in time linear in its nodes. `key` chooses the users to follow."""
        if self.window is None and network.side is not None:
            torus = Window(cast(float, network.side), 0.0, periodic=True)
            return dataclasses.replace(self, window=torus).paths(key, network, users)
        position, weight, popularity = self._followed(key, users)
        weight = without_gradient(weight, (network.position, users.position), _NO_GRADIENT)
        node, exists = self._nearest(network, position)
        cost = self.costs
        if cost is None:
            place = network.position[node]
            length = jnp.sqrt(self._squared_distance(place[:-1], place[1:]))
            cost = jnp.sum(weight[None, :] * jnp.where(exists[1:], length**self.path_loss, 0), axis=1)
        return Paths(node[:-1], exists[:-1], cost, weight, popularity)

    def _followed(self, key: PRNGKeyArray, users: Users) -> tuple[Array, Array, Array]:
        """All the users, or a systematic sample in proportion to their weights."""
        if users.weight.shape[0] <= self.users:
            return users.position, users.weight, users.popularity
        total = jnp.cumsum(users.weight)
        level = (jnp.arange(self.users, dtype=total.dtype) + jax.random.uniform(key, dtype=total.dtype)) / self.users
        chosen = jnp.searchsorted(total, level * total[-1])
        popularity = users.popularity if users.popularity.shape[0] == 1 else rows_at(users.popularity, chosen)
        weight = without_gradient(jnp.full(self.users, 1 / self.users, total.dtype), users.weight, _SAMPLED)
        return rows_at(users.position, chosen), weight, popularity

    def _nearest(self, network: Network, position: Array) -> tuple[Array, Array]:
        """Rows of the `hops` + 1 nearest nodes, and whether each exists: both (hops + 1, users)."""
        nodes = network.shape[0]
        row = jnp.arange(nodes, dtype=jnp.int32)[None, :]

        def of_tile(points: Array) -> tuple[Array, Array]:
            squared = self._squared_distance(points[:, None, :], network.position[None, :, :])

            def take_nearest(squared: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
                # Two plain minima vectorise on a CPU, where argmin and top_k do not.
                least = squared.min(axis=1)
                node = jnp.where(squared == least[:, None], row, nodes - 1).min(axis=1)
                return jnp.where(row == node[:, None], jnp.inf, squared), (node, jnp.isfinite(least))

            among_present = jnp.where(network.present[None, :], squared, jnp.inf)
            node, exists = lax.scan(take_nearest, among_present, length=self.hops + 1)[1]
            return node.T, exists.T

        node, exists = map_tiles(of_tile, position, max(1, _DISTANCES_AT_ONCE // nodes))
        return node.T, exists.T

    def _squared_distance(self, first: Array, second: Array) -> Array:
        gap = jnp.subtract if self.window is None else self.window.separation
        return gap(first[..., 0], second[..., 0]) ** 2 + gap(first[..., 1], second[..., 1]) ** 2
