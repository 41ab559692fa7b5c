"""Rules for caches that evict: which nodes are asked, and which store a copy. Pure."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gec_jax.core.marks import Gamma, MarkFamily, mark_family
from gec_jax.replay.orders import (
    ORDERS,
    Order,
)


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
    # Which copy a full cache gives up; None for the one that was least recently kept.
    order: ClassVar[Order | None] = None
    # The hours for which a copy lives after it was last kept; None for ever.
    lifetime: ClassVar[float | None] = None
    # The rule by whose marks copies at other nodes forbid an insertion.
    exclusion: ClassVar["GECTTL | None"] = None
    # How far in km `Lookup.holder_distance` looks; None for twice the range.
    reach: ClassVar[float | None] = None
    # How many times longer than LRU it takes to settle.
    slowness: ClassVar[float] = 1.0

    @abc.abstractmethod
    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        """Whether the node keeps the item: a holder refreshes its copy, and any other node inserts one.

        It must be pure, since it is jitted and vmapped.
        """


class WithOrder(EvictionRule):
    """A `rule` whose caches evict in another order. All else is as in that rule."""

    rule: EvictionRule
    evict: Order

    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        return self.rule.keeps(lookup)

    def __getattribute__(self, name: str) -> object:
        if name in ("asks", "coordination", "lifetime", "exclusion", "reach", "slowness"):
            return getattr(self.rule, name)
        return super().__getattribute__("evict" if name == "order" else name)


def with_order(rule: EvictionRule, order: Order | None) -> EvictionRule:
    return rule if order is None else WithOrder(rule, order)


class LRU(EvictionRule):
    """Only the nearest node is asked. It refreshes on a hit and inserts on a miss."""

    asks: ClassVar[int | None] = 1
    coordination: ClassVar[str] = "none"

    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        return jnp.ones_like(lookup.holds)


class FIFO(LRU):
    """Only the nearest node is asked. It inserts on a miss."""

    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        return ~lookup.holds


class MultiLRUOne(EvictionRule):
    """The nearest holder refreshes; without one, the nearest node inserts (Giovanidis and Avranas, 2016)."""

    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        return jnp.where(lookup.holders > 0, lookup.holds & (lookup.nearer_holders == 0), lookup.nearer == 0)


class MultiLRUAll(EvictionRule):
    """Every holder refreshes; without one, every node inserts (Giovanidis and Avranas, 2016)."""

    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        return lookup.holds | (lookup.holders == 0)


class QLRUDelta(EvictionRule):
    """A sole holder refreshes; without a holder, each node inserts with chance `q` (Neglia and others, 2019)."""

    q: ArrayLike = 0.1

    def keeps(self, lookup: Lookup) -> Bool[Array, ""]:
        return jnp.where(lookup.holders > 0, lookup.holds & (lookup.holders == 1), lookup.coin < self.q)

    @property
    def slowness(self) -> float:  # type: ignore[override]
        return max(1.0, 0.2 / np.asarray(self.q, float).item())


class TTL(MultiLRUOne):
    """A copy lives for `ttl` hours after it was written or last served. A full cache drops the next to expire."""

    ttl: ArrayLike

    @property
    def lifetime(self) -> float | None:  # type: ignore[override]
        hours = np.asarray(self.ttl, float).item()
        return hours if np.isfinite(hours) else None


class GECTTL(TTL):
    """`TTL` in which each copy has a mark, and a node declines an item that a live copy's exclusion forbids.

    A copy r km away with mark n forbids one with mark m with probability exp(−`decay` · max(0, r − m − n)).
    The parameters are those of `GEC`. In place of the copy of least weight, the one that came first prevails.
    """

    mark_mean: ArrayLike
    mark_scale: ArrayLike = 1.0
    decay: ArrayLike = 10.0
    p0: ArrayLike = 1.0
    marks: MarkFamily = eqx.field(default=Gamma(), converter=mark_family)

    @property
    def exclusion(self) -> "GECTTL":  # type: ignore[override]
        return self

    def draw(self, uniforms: list[Array], rank: Int[Array, " requests"]) -> tuple[Array, Array]:
        """From three uniforms: the mark that a copy would get, and the chance of being spared that it must pass."""
        mean, scale, p0 = (
            jnp.take(jnp.atleast_1d(jnp.asarray(values, float)), rank, mode="clip")
            for values in (self.mark_mean, self.mark_scale, self.p0)
        )
        return self.marks.from_noise(ndtri(uniforms[0]), uniforms[1], mean, scale), uniforms[2] / p0

    def spared(self, marks: Array, distance: Array) -> Array:
        """The chance that a copy that far away does not forbid another, where their two `marks` add up to that."""
        gap = distance - marks
        return jnp.where(gap > 0, 1 - jnp.exp(-gap * self.decay), (marks == 0) & jnp.isinf(self.decay))


RULES: dict[str, type[EvictionRule]] = {
    "lru": LRU,
    "fifo": FIFO,
    "multi-lru-one": MultiLRUOne,
    "multi-lru-all": MultiLRUAll,
    "qlru-delta": QLRUDelta,
    "ttl": TTL,
    "gec-ttl": GECTTL,
}


def rule_name(rule: object) -> str | None:
    """What a rule or an order, its class or its name is called in results; None for a policy that places at once."""
    names = [*RULES.items(), *ORDERS.items()]
    if isinstance(rule, str):
        return rule if rule in dict(names) else None
    if isinstance(rule, WithOrder):
        return rule_name(rule.evict if type(rule.rule) is LRU else rule.rule)
    kind = rule if isinstance(rule, type) else type(rule)
    if not issubclass(kind, EvictionRule | Order):
        return None
    return next((name for name, known in names if known is kind), kind.__name__)
