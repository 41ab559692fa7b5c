"""What the descent needs to know of a tunable policy."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from gec_jax.model.network import Network, Survey
from gec_jax.settings.base import Values
from gec_jax.tuning.classes import ItemClasses

# The free parameters by name, without units and of order 1, so that one learning rate suits every scenario.
Point = Values


class Space(eqx.Module):
    """A policy's parameters as a box of points. Only `stored` runs under `jit`."""

    classes: ItemClasses

    # True if every point keeps to its capacity, so that no constraint needs a multiplier.
    capped: ClassVar[bool] = False
    # The columns that `stored` has for each class.
    draws: int = eqx.field(static=True, default=1, kw_only=True)

    @abc.abstractmethod
    def stored(self, point: Point, key: PRNGKeyArray, network: Network, heat: Array) -> Float[Array, "nodes classes"]:
        """The smoothed placement. `heat` falls from 1 during a descent, and 0 is the exact rule."""

    def moments(self, point: Point, key: PRNGKeyArray, network: Network, heat: Array) -> tuple[Array, Array] | None:
        """Given the nodes, the mean and the variance that one item of each class adds to each cache, if known."""
        return None

    @abc.abstractmethod
    def starts(self, survey: Survey, budget: float) -> list[Point]:
        """Untuned points with about that mean cache. The descent leaves from the first; the others are rivals."""

    @abc.abstractmethod
    def clip(self, point: Point) -> Point:
        """The nearest point of the box."""

    @abc.abstractmethod
    def reach(self, survey: Survey, point: Point, heat: float) -> float:
        """How far, in km, neighbours matter."""
