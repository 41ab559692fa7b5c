"""Nodes in clusters: the Thomas and Matérn cluster processes."""

import abc
import math
from numbers import Real
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gec_jax.core.errors import InputError, flag
from gec_jax.core.sample import Pattern, StationaryProcess
from gec_jax.model.nodes.base import poisson_count, wrap

DEFAULT_CLUSTER_SIZE = 5.0
_MAX_CENTRES = 1_000_000_000  # Centres are numbered in 32 bits.


class ClusterProcess(StationaryProcess):
    """Poisson centres, each with a Poisson number of nodes (mean `cluster_size`) scattered around it.

    K(r) = πr² + (cluster_size / density) · P(two nodes of one cluster lie within r). Centres are not nodes.
    """

    cluster_size: float
    cluster_radius: float

    # The default `cluster_radius`, in node spacings 1/√density.
    default_radius: ClassVar[float]

    def __init__(self, density: float, cluster_size: float | None = None, cluster_radius: float | None = None) -> None:
        self.density = density
        self.cluster_size = DEFAULT_CLUSTER_SIZE if cluster_size is None else cluster_size
        self.cluster_radius = self.default_radius / density**0.5 if cluster_radius is None else cluster_radius

    def __check_init__(self) -> None:
        for name in ("cluster_size", "cluster_radius"):
            value = getattr(self, name)
            if isinstance(value, Real) and not 0 < float(value) < math.inf:
                raise InputError(f"{flag(name)} is {value}. Give a finite number above 0.")

    @abc.abstractmethod
    def scatter(self, key: PRNGKeyArray, size: int) -> Float[Array, "size 2"]:
        """Offsets of nodes from their centres, in cluster radii."""

    @abc.abstractmethod
    def sibling_within(self, distance: Array) -> Array:
        """The probability that two nodes of one cluster lie within `distance` cluster radii."""

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        centres_key, count_key, choice_key, place_key, scatter_key = jax.random.split(key, 5)
        mean_centres = self.density * jnp.square(side) / self.cluster_size
        centres = poisson_count(centres_key, mean_centres)
        # A Poisson total dealt out uniformly gives each centre an independent Poisson count. A centre's
        # place follows from its number, so centres need no buffer of their own.
        count = poisson_count(count_key, centres.astype(float) * self.cluster_size)
        chosen = jax.random.randint(choice_key, (size,), 0, jnp.maximum(centres, 1), dtype=jnp.int32)
        centre = jax.vmap(lambda number: jax.random.uniform(jax.random.fold_in(place_key, number), (2,)))
        position = centre(chosen) * side + self.scatter(scatter_key, size) * self.cluster_radius
        return Pattern(wrap(position, side), count)

    def ripley_k(self, r: ArrayLike) -> Array:
        siblings = self.cluster_size * self.sibling_within(jnp.asarray(r) / self.cluster_radius)
        return jnp.pi * jnp.square(r) + siblings / self.density

    def buffer_size(self, side: float) -> int:
        mean = self.density * side**2
        if mean / self.cluster_size > _MAX_CENTRES:
            raise InputError(
                f"--cluster-size {self.cluster_size:g} needs more than {_MAX_CENTRES:,} clusters. "
                "Raise it, or use --nodes poisson, which such small clusters amount to."
            )
        variance_ratio = 1 + self.cluster_size
        return math.ceil(mean + 4.5 * math.sqrt(mean * variance_ratio) + 4 * variance_ratio)


class MaternCluster(ClusterProcess):
    """The Matérn cluster process: each node is uniform within `cluster_radius` km of its centre.

    K(r) = πr² + (cluster_size / density) h(z) with z = r / (2 cluster_radius), where h(z) = 1 past z = 1 and
    h(z) = (2/π)[4z² arccos z + arcsin z − z(1 + 2z²)√(1 − z²)] before. By default a cluster has 5 nodes on
    average and its radius is the node spacing 1/√density, which is the spread of the default `Thomas`.
    """

    default_radius: ClassVar[float] = 1.0

    def scatter(self, key: PRNGKeyArray, size: int) -> Float[Array, "size 2"]:
        area, turn = jax.random.uniform(key, (size, 2)).T
        angle = 2 * jnp.pi * turn
        return jnp.sqrt(area)[:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)

    def sibling_within(self, distance: Array) -> Array:
        inside = distance < 2
        z = jnp.where(inside, distance / 2, 0)  # Keeps the gradient finite past the diameter.
        h = 4 * z**2 * jnp.arccos(z) + jnp.arcsin(z) - z * (1 + 2 * z**2) * jnp.sqrt(1 - z**2)
        return jnp.where(inside, 2 / jnp.pi * h, 1)


class Thomas(ClusterProcess):
    """The Thomas process. `cluster_radius` is the standard deviation σ of each coordinate, in km.

    K(r) = πr² + (cluster_size / density)(1 − exp(−r²/4σ²)). By default a cluster has 5 nodes on average
    and σ is half the node spacing 1/√density.
    """

    default_radius: ClassVar[float] = 0.5

    def scatter(self, key: PRNGKeyArray, size: int) -> Float[Array, "size 2"]:
        return jax.random.normal(key, (size, 2))

    def sibling_within(self, distance: Array) -> Array:
        return -jnp.expm1(-jnp.square(distance) / 4)
