"""Rules for caches that evict: which nodes store a copy."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gec_jax.core.marks import Gamma, MarkFamily
from gec_jax.model.marks import mark_family
from gec_jax.model.survey import Survey
from gec_jax.policies.thinning import GEC
from gec_jax.replay.orders import BeladyOrder, EvictionOrder, FIFOOrder, LFUOrder, QueuedOrder, S3FIFOOrder, SieveOrder

Order = EvictionOrder | QueuedOrder


class Exclusion(eqx.Module):
    """The parameters of `GEC`. In place of the copy of least weight, the one that came first prevails."""

    mark_mean: ArrayLike
    mark_scale: ArrayLike
    decay: ArrayLike
    p0: ArrayLike
    marks: MarkFamily

    def draw(self, first: Array, second: Array, rank: Int[Array, " requests"]) -> Float[Array, " requests"]:
        """The mark that a copy would get, from two uniforms."""
        return self.marks.from_noise(ndtri(first), second, _of(self.mark_mean, rank), _of(self.mark_scale, rank))

    def allowed(self, rank: Int[Array, " requests"]) -> Float[Array, " requests"]:
        """The chance of an insertion that no copy forbids."""
        return _of(self.p0, rank)

    def spared(self, marks: Array, distance: Array) -> Array:
        """The chance that a copy that far away does not forbid another, where their two `marks` add up to that."""
        gap = distance - marks
        return jnp.where(gap > 0, 1 - jnp.exp(-gap * self.decay), (marks == 0) & jnp.isinf(self.decay))

    def reach(self, survey: Survey) -> float:
        """That of the same marks placed at once, where a node also meets the copies that are later deleted."""
        return GEC(self.mark_mean, self.mark_scale, self.decay, self.p0, self.marks).neighbourhood(survey).reach


def _of(values: ArrayLike, rank: Array) -> Array:
    return jnp.take(jnp.atleast_1d(jnp.asarray(values, float)), rank, mode="clip")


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
    def slowness(self) -> float:
        return max(1.0, 0.2 / np.asarray(self.q, float).item())


class TTL(MultiLRUOne):
    """A copy lives for `ttl` hours after it was written or last served. A full cache drops the next to expire."""

    ttl: ArrayLike

    @property
    def lifetime(self) -> float | None:
        hours = np.asarray(self.ttl, float).item()
        return hours if np.isfinite(hours) else None


class GECTTL(TTL):
    """`TTL` in which each copy has a mark, and a node declines an item that a live copy's exclusion forbids.

    A copy r km away with mark n forbids one with mark m with probability exp(−`decay` · max(0, r − m − n)).
    The parameters are those of `GEC`.
    """

    mark_mean: ArrayLike
    mark_scale: ArrayLike = 1.0
    decay: ArrayLike = 10.0
    p0: ArrayLike = 1.0
    marks: MarkFamily = eqx.field(default=Gamma(), converter=mark_family)

    @property
    def exclusion(self) -> Exclusion:
        return Exclusion(self.mark_mean, self.mark_scale, self.decay, self.p0, self.marks)


RULES: dict[str, type[EvictionRule]] = {
    "lru": LRU,
    "fifo": FIFO,
    "multi-lru-one": MultiLRUOne,
    "multi-lru-all": MultiLRUAll,
    "qlru-delta": QLRUDelta,
    "ttl": TTL,
    "gec-ttl": GECTTL,
}
# As a policy, an order stands for caches that do not cooperate: only the nearest node is asked.
ORDERS: dict[str, type[QueuedOrder]] = {
    "fifo": FIFOOrder,
    "lfu": LFUOrder,
    "sieve": SieveOrder,
    "s3-fifo": S3FIFOOrder,
    "belady": BeladyOrder,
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
