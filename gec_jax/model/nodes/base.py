"""What every node process provides."""

import abc
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

_LARGE_MEAN = 2048.0


class Pattern(NamedTuple):
    """Nodes in a buffer of fixed size.

    The first `count` rows of `position` (km) are nodes and the rest is finite padding. A `count` above the
    number of rows means that the buffer was too small, and the pattern must be drawn again in a larger one.
    Patterns that were laid over each other give each row its `tier`.
    """

    position: Float[Array, "nodes 2"]
    count: Int[Array, ""]  # type: ignore[assignment]
    tier: Int[Array, " nodes"] | None = None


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

    @property
    def is_poisson(self) -> bool:
        """Whether the closed forms for Poisson nodes hold."""
        return False

    @property
    def side(self) -> float | None:
        """The side in km of the only square that it can be drawn in, or None if any will do."""
        return None

    @property
    def has_ties(self) -> bool:
        """Whether pairs lie at exactly some distances."""
        return False

    def buffer_size(self, side: float) -> int:
        """Rows that nearly every pattern fits into. Called outside `jit`."""
        mean = self.density * side**2
        return math.ceil(mean + 4.5 * math.sqrt(mean) + 4)


def round_at_random(key: PRNGKeyArray, value: ArrayLike) -> Int[Array, ""]:
    """One of the two integers around `value`, with mean exactly `value`."""
    whole = jnp.floor(value)
    return whole.astype(jnp.int32) + (jax.random.uniform(key) < value - whole).astype(jnp.int32)


def poisson_count(key: PRNGKeyArray, mean: ArrayLike) -> Int[Array, ""]:
    """`jax.random.poisson`, whose test of acceptance drowns in the rounding of float32 when the mean is large.

    There the count is the quantile of a normal score, by its Cornish-Fisher series, which is off by about mean^-1.5.
    """
    small = jax.random.poisson(key, jnp.minimum(mean, _LARGE_MEAN), dtype=jnp.int32)
    z, large = jax.random.normal(key), jnp.maximum(mean, _LARGE_MEAN)
    root, whole = jnp.sqrt(large), jnp.floor(large)
    rest = root * z + (2 + z**2) / 6 - (2 * z + z**3) / (72 * root) + (3 * z**4 + 7 * z**2 - 16) / (810 * large)
    count = whole.astype(jnp.int32) + jnp.floor(large - whole + rest).astype(jnp.int32)
    return jnp.where(large > _LARGE_MEAN, count, small)


def wrap(position: Float[Array, "nodes 2"], side: ArrayLike) -> Float[Array, "nodes 2"]:
    """The same places on the torus, in [0, side)²."""
    wrapped = jnp.mod(position, side)
    # A tiny negative coordinate rounds up to `side` itself.
    return jnp.where(wrapped < side, wrapped, 0)
