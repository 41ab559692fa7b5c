"""Nodes in clusters that fill discs."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from gec_jax.geometry.processes.cluster import ClusterProcess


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
