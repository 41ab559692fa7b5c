"""What every rule for caches that evict provides."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from gec_jax.policies.evicting.exclusion import Exclusion


class Lookup(eqx.Module):
    """One request as one node that hears it sees it, before any cache has changed.

    The user hears `heard` nodes, of which `nearer` are nearer than this one. `holders` of them hold the item,
    `nearer_holders` of those are nearer, and `holds` says whether this one does. `coin` is uniform on (0, 1) and the
    node's own. `share` is the part of the node's cache that the item would take.
    """

    heard: Int[Array, ""]
    nearer: Int[Array, ""]
    holders: Int[Array, ""]
    nearer_holders: Int[Array, ""]
    holds: Bool[Array, ""]
    coin: Float[Array, ""]
    share: Float[Array, ""]


class EvictionRule(eqx.Module):
    """A rule for caches that are lists, which evict from the back. Its annotated fields are its parameters.

    Subclass it and write `keeps`. A request is a hit if a node that is asked holds the item.
    """

    # How many of the nearest nodes are asked; None for all that are heard.
    asks: ClassVar[int | None] = None
    # What nodes need to run it, for the table of `compare`.
    coordination: ClassVar[str] = "lookups"

    @abc.abstractmethod
    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        """Whether the node puts the item at the front of its list: a holder refreshes, and any other inserts.

        It must be pure, since it is jitted and vmapped.
        """

    @property
    def lifetime(self) -> float | None:
        """The hours for which a copy lives after it was last kept; None for ever."""
        return None

    @property
    def exclusion(self) -> Exclusion | None:
        """What lets copies at other nodes forbid an insertion."""
        return None

    @property
    def slowness(self) -> float:
        """How many times longer than LRU it takes to settle."""
        return 1.0
