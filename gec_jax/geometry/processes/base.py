"""What every node process provides."""

import abc
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray


class Pattern(NamedTuple):
    """Nodes in a buffer of fixed size.

    The first `count` rows of `position` (km) are nodes and the rest is finite padding. A `count` above the
    number of rows means that the buffer was too small, and the pattern must be drawn again in a larger one.
    """

    position: Float[Array, "nodes 2"]
    count: Int[Array, ""]  # type: ignore[assignment]


class NodeProcess(eqx.Module):
    """A stationary point process with `density` nodes per km²."""

    density: float

    # False for a process that cannot live on a torus; it is then simulated inside a guard region.
    wraps: ClassVar[bool] = True

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        """Draw the nodes in [0, side)² into `size` rows. A larger `size` gives the same nodes."""

    @abc.abstractmethod
    def ripley_k(self, r: ArrayLike) -> Array:
        """Exact K(r) on the plane, in km²: a typical node has density · K(r) others within r km."""

    def buffer_size(self, side: float) -> int:
        """Rows that nearly every pattern fits into. Called outside `jit`."""
        mean = self.density * side**2
        return math.ceil(mean + 4.5 * math.sqrt(mean) + 4)
