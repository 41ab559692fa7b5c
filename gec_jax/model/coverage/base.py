"""Coverage in which, given the nodes, every link is heard independently of the others."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Coverage(eqx.Module):
    """Subclass it and write `chance`. Its annotated fields are its parameters, and it is a pytree."""

    @abc.abstractmethod
    def chance(self, ratio: Float[Array, " links"]) -> Float[Array, " links"]:
        """The probability that a node is heard from `ratio` times its range away. It is jitted."""


class Disc(Coverage):
    """A node is heard within its range and not beyond."""

    def chance(self, ratio: Float[Array, " links"]) -> Float[Array, " links"]:
        return jnp.where(ratio <= 1, 1.0, 0.0)
