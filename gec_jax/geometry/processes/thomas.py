"""Nodes in Gaussian clusters."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from gec_jax.geometry.processes.cluster import ClusterProcess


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
