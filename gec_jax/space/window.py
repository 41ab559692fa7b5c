"""The square that a random network lives in."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Window(eqx.Module):
    """The square [0, side)², in km. Nodes and users within `margin` of its edge are not scored.

    Distances are shortened by the `slack`, so that rounding cannot part a pair at exactly some radius.
    """

    side: float
    margin: float
    periodic: bool = eqx.field(static=True)
    slack: float | None = None

    def separation(self, first: Array, second: Array) -> Array:
        """Distance along one axis, the shorter way round on a torus."""
        gap = jnp.abs(first - second)
        return jnp.minimum(gap, self.side - gap) if self.periodic else gap

    def scores(self, position: Float[Array, "points 2"]) -> Bool[Array, " points"]:
        return jnp.all((position >= self.margin) & (position <= self.side - self.margin), axis=1)

    @property
    def scored_side(self) -> float:
        return self.side - 2 * self.margin

    @property
    def diameter(self) -> float:
        """The greatest distance between two points."""
        return self.side / math.sqrt(2) if self.periodic else self.side * math.sqrt(2)

    def disc_area(self, radius: float) -> float:
        """Area within `radius` of a point. On a torus a disc wider than the window overlaps itself."""
        half = self.side / 2
        if not self.periodic or radius <= half:
            return math.pi * radius**2
        if radius >= self.diameter:
            return self.side**2
        segment = radius**2 * math.acos(half / radius) - half * math.sqrt(radius**2 - half**2)
        return math.pi * radius**2 - 4 * segment
