"""Where requests arise, and which nodes each can hear."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from gec_jax.model.records import Record
from gec_jax.space.links import Links
from gec_jax.space.window import Window


class Users(Record):
    """Points that stand for the demand.

    `weight` is each one's share of the requests and sums to 1. `coverage` links it to the nodes in range, and
    `heard` counts those. Where links are uncertain, `chance` has the probability of each entry of `coverage`.
    `popularity` has one row for all users, or one each where their `taste` tilts it.
    """

    position: Float[Array, "users 2"]
    weight: Float[Array, " users"]
    coverage: Links
    heard: Int[Array, " users"]
    popularity: Float[Array, "#users items"] = eqx.field(default_factory=lambda: np.zeros((1, 0), np.float32))
    taste: Float[Array, " #users"] | None = None
    chance: Float[Array, " links"] | None = None
    # The rows of the network that `coverage` points into, so that a placement's shape can be checked.
    nodes: int | None = eqx.field(default=None, static=True)

    _fields: ClassVar[tuple[str, ...]] = ("position", "weight", "coverage", "heard", "popularity")

    @property
    def chances(self) -> Links:
        """`coverage` with each link's chance in place of its distance, for loops over the links."""
        if self.chance is None:
            return self.coverage
        return self.coverage._replace(distance=jnp.where(self.chance > 0, self.chance, jnp.inf))


def uniform_positions(key: PRNGKeyArray, window: Window, per_side: int) -> Float[Array, "users 2"]:
    """One uniform point in each cell of a grid over the scored square: unbiased, and quieter than i.i.d."""
    cell = jnp.arange(per_side**2)
    corner = jnp.stack([cell % per_side, cell // per_side], axis=1)
    inside = jax.random.uniform(key, corner.shape)
    return window.margin + (corner.astype(inside.dtype) + inside) * (window.scored_side / per_side)
