"""What every node process provides, and the process that draws from given patterns."""

import abc
import math
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpy import ndarray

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
    """Random nodes, `density` per km² on average. Its annotated fields are its parameters, and it is a pytree.

    Subclass it and write `sample`.
    """

    density: float

    # False for a process that cannot live on a torus; it is then simulated inside a guard region.
    wraps: ClassVar[bool] = True
    # True if the mean density is exactly `density` at every place, in a square of any side. Control variates then
    # lower the standard errors, and tuning may use a smaller square.
    is_stationary: ClassVar[bool] = False
    # True if nodes are otherwise random, but their number is not. Pattern statistics allow for that.
    has_fixed_count: ClassVar[bool] = False

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        """Draw the nodes in [0, side)² into `size` rows. It is jitted. A larger `size` should give the same nodes."""

    def ripley_k(self, r: ArrayLike) -> Array | None:
        """Exact K(r) in km²: a typical node has density · K(r) others within r km. Without it, K is estimated."""
        return None

    def with_density(self, density: ArrayLike) -> Self:
        """The same process at another density, which may be traced. Its other parameters stay as they are."""
        return eqx.tree_at(lambda process: process.density, self, density)

    @property
    def is_poisson(self) -> bool:
        """Whether the closed forms for Poisson nodes hold."""
        return False

    @property
    def has_ties(self) -> bool:
        """Whether pairs lie at exactly some distances."""
        return False

    def buffer_size(self, side: float) -> int:
        """Rows that nearly every pattern fits into. Called outside `jit`."""
        mean = self.density * side**2
        return math.ceil(mean + 4.5 * math.sqrt(mean) + 4)


class StationaryProcess(NodeProcess):
    """A stationary process whose K has a closed form, as all the named ones are."""

    is_stationary: ClassVar[bool] = True

    @abc.abstractmethod
    def ripley_k(self, r: ArrayLike) -> Array: ...


class GivenPatterns(NodeProcess):
    """Each realization is one of the `patterns`, chosen at random."""

    patterns: Float[ndarray, "patterns nodes 2"]

    has_fixed_count: ClassVar[bool] = True

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        patterns, nodes, _ = self.patterns.shape
        chosen = jnp.asarray(self.patterns)[jax.random.randint(key, (), 0, patterns)]
        return Pattern(jnp.pad(chosen, ((0, max(0, size - nodes)), (0, 0)))[:size], jnp.int32(nodes))

    @property
    def has_ties(self) -> bool:
        return True

    def buffer_size(self, side: float) -> int:
        return self.patterns.shape[1]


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
