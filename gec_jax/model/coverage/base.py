"""What every radio model provides, and the disc model with a hard or a smooth edge."""

import math
from numbers import Real
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float
from numpy.typing import NDArray

from gec_jax.core.errors import InputError


class Coverage(eqx.Module):
    """A radio model: it says which nodes a user hears. Its annotated fields are its parameters, and it is a pytree.

    If links are heard independently of each other, subclass it and write `chance`. If one node can drown another,
    set `couples_links` and write `heard`; the other methods then deal with the nodes that are too far to be listed.
    """

    # True if a node is heard exactly when it is in range. Links then need no probabilities, which is faster.
    is_disc: ClassVar[bool] = False
    # True if whether a node is heard depends on the other nodes, as it does under interference.
    couples_links: ClassVar[bool] = False

    def chance(self, ratio: Float[Array, " links"]) -> Float[Array, " links"]:
        """The probability that a node is heard from `ratio` times its range away. It is jitted."""
        raise InputError(
            f"{type(self).__name__} has no method chance(ratio). Write that, or set couples_links and write heard()."
        )

    def heard(
        self, ratio: Float[Array, "users nodes"], uniforms: tuple[Array, Array, Array], far_field: ArrayLike
    ) -> Bool[Array, "users nodes"]:
        """One draw of which nodes each user hears, for a model that couples links. It is jitted.

        `ratio` is distance over range, and infinite for a node that sends nothing. Each of the three `uniforms` has
        an independent random number for every pair. `far_field` is what the method of that name returned, or 0.
        """
        raise InputError(
            f"{type(self).__name__} sets couples_links, so it needs a method heard(ratio, uniforms, far_field)."
        )

    def far_field(self, density: NDArray, ranges: NDArray, radius: float) -> float:
        """The mean interference from beyond `radius` km, given each tier's senders per km² and range in km."""
        return 0.0

    def far_field_bias(self, density: NDArray, ranges: NDArray, radius: float) -> float:
        """A bound on how far a hit rate moves when `far_field` replaces the senders beyond `radius` km."""
        return 1.0

    @property
    def most_heard(self) -> float:
        """The greatest number of nodes that one user can hear at once."""
        return math.inf


class Disc(Coverage):
    """A node is heard within its range and not beyond."""

    is_disc: ClassVar[bool] = True

    def chance(self, ratio: Float[Array, " links"]) -> Float[Array, " links"]:
        return jnp.where(ratio <= 1, 1.0, 0.0)


class SmoothDisc(Coverage):
    """A disc with a soft edge, so that a hit rate has a gradient in positions and ranges.

    At distance d a node of range R is heard with probability σ((1 − (d / R)²) / (2 · `width`)), where σ is the
    logistic function. The edge is about `width` × R wide. The area covered is the disc's, to 0.2% up to a width of 0.1.
    """

    width: ArrayLike = 0.1

    def __check_init__(self) -> None:
        if isinstance(self.width, Real) and not 0 < float(self.width) < math.inf:
            raise InputError(f"The width of a SmoothDisc is {self.width}. Give a share of the range above 0.")

    def chance(self, ratio: Float[Array, " links"]) -> Float[Array, " links"]:
        return jax.nn.sigmoid((1 - jnp.square(ratio)) / (2 * self.width))
