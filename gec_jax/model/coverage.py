"""Who hears whom. Scenarios find the nodes near each user, and a `Coverage` says what those links are worth."""

import abc

import equinox as eqx

from gec_jax.model.demand.users import Users
from gec_jax.space.window import Window


class Coverage(eqx.Module):
    """`range` is the typical distance in km at which a node is heard. Policies scale their own radii by it."""

    range: float

    @property
    @abc.abstractmethod
    def reach(self) -> float:
        """The distance in km beyond which no node is heard."""

    @abc.abstractmethod
    def area(self, window: Window) -> float:
        """The mean area in km² over which one node is heard."""

    @abc.abstractmethod
    def hear(self, users: Users) -> Users:
        """From users linked to every node within `reach` to users linked to those that they hear."""


class Disc(Coverage):
    """A node is heard within `range` and not beyond."""

    @property
    def reach(self) -> float:
        return self.range

    def area(self, window: Window) -> float:
        return window.disc_area(self.range)

    def hear(self, users: Users) -> Users:
        return users
