"""What every rule for caches that evict provides: it decides which nodes store a copy."""

import abc
import math
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gec_jax.policies.evicting.exclusion import Exclusion
from gec_jax.policies.evicting.order import EvictionOrder
from gec_jax.policies.evicting.queued import QueuedOrder

Order = EvictionOrder | QueuedOrder


class Lookup(eqx.Module):
    """One request as one node that hears it sees it, before any cache has changed. Nodes without a cache are left out.

    The user hears `heard` nodes, of which `nearer` are nearer than this one. `holders` of them hold the item,
    `nearer_holders` of those are nearer, and `holds` says whether this one does. `coin` is uniform on (0, 1) and the
    node's own. `share` is the part of the node's cache that the item would take.

    `rank` is 0 for the most popular item; in a trace, only the requests of the warm-up count for that.
    `holder_distance` is the distance in km from this node to the nearest other holder within the rule's `reach`, and
    is infinite if there is none. `age` is the hours since this node's copy was written, and 0 if it has none.
    """

    heard: Int[Array, ""]
    nearer: Int[Array, ""]
    holders: Int[Array, ""]
    nearer_holders: Int[Array, ""]
    holds: Bool[Array, ""]
    coin: Float[Array, ""]
    share: Float[Array, ""]
    rank: Int[ArrayLike, ""] = 0
    holder_distance: Float[ArrayLike, ""] = math.inf
    age: Float[ArrayLike, ""] = 0.0


class EvictionRule(eqx.Module):
    """A rule for which nodes store a requested item. Its annotated fields are its parameters.

    Subclass it and write `keeps`. A request is a hit if a node that is asked holds the item.
    """

    # How many of the nearest nodes are asked; None for all that are heard.
    asks: ClassVar[int | None] = None
    # What nodes need to run it, for the table of `compare`.
    coordination: ClassVar[str] = "lookups"

    @abc.abstractmethod
    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        """Whether the node keeps the item: a holder refreshes its copy, and any other node inserts one.

        It must be pure, since it is jitted and vmapped.
        """

    @property
    def order(self) -> Order | None:
        """Which copy a full cache gives up; None for the one that was least recently kept."""
        return None

    @property
    def lifetime(self) -> float | None:
        """The hours for which a copy lives after it was last kept; None for ever."""
        return None

    @property
    def exclusion(self) -> Exclusion | None:
        """What lets copies at other nodes forbid an insertion."""
        return None

    @property
    def reach(self) -> float | None:
        """How far in km `Lookup.holder_distance` looks; None for twice the range."""
        return None

    @property
    def slowness(self) -> float:
        """How many times longer than LRU it takes to settle."""
        return 1.0


class WithOrder(EvictionRule):
    """A `rule` whose caches evict in another order."""

    rule: EvictionRule
    evict: Order

    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        return self.rule.keeps(lookup)

    @property
    def order(self) -> Order:
        return self.evict

    @property
    def asks(self) -> int | None:  # type: ignore[override]
        return self.rule.asks

    @property
    def coordination(self) -> str:  # type: ignore[override]
        return self.rule.coordination

    @property
    def lifetime(self) -> float | None:
        return self.rule.lifetime

    @property
    def exclusion(self) -> Exclusion | None:
        return self.rule.exclusion

    @property
    def reach(self) -> float | None:
        return self.rule.reach

    @property
    def slowness(self) -> float:
        return self.rule.slowness


def with_order(rule: EvictionRule, order: Order | None) -> EvictionRule:
    return rule if order is None else WithOrder(rule, order)
