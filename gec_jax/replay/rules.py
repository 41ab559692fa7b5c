"""Caches that evict: rules for which nodes store a copy, and orders for which copy a full cache gives up. Pure.

A user's order sees all the slots of a cache as arrays. The built-in ones have the same three hooks, but keep their
copies in queues, so that a request costs no more in a large cache.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from gec_jax.core.marks import Gamma, MarkFamily, mark_family

if TYPE_CHECKING:
    from gec_jax.replay.caches import Queues

State = TypeVar("State")
# Marks some of the slots of a cache.
Mask = Bool[Array, " slots"]
# A record is known by the address of its first word. This one stands for none, and may be written to.
NONE = 0
# Indices are never negative, and checking that would slow the loop.
IN_BOUNDS = {"allow_negative_indices": False}
# S3-FIFO's queues, and the hits that it counts.
_SMALL, _MAIN, _GHOSTS = range(3)
_HITS_TO_MOVE, _MOST_HITS = 2, 3


class CacheView(eqx.Module):
    """One cache while it serves a request. Under --shards, it is the shard of the requested item.

    `held` marks the slots that have a copy, and `item` and `size` describe those copies. Sizes and the `capacity` are
    in bytes, or else every size is 1. `requested` is the item that is asked for, and
    `clock` is the number of the request, from 0. `next_use` is the number of the next request to this cache for that
    item, if the order `knows_future`.
    """

    held: Mask
    item: Int[Array, " slots"]
    size: Int[Array, " slots"]
    capacity: Int[Array, ""]
    requested: Int[Array, ""]
    clock: Int[Array, ""]
    next_use: Int[Array, ""] | None = None

    def least(self, values: Real[Array, " slots"], among: Mask | None = None) -> Mask:
        """Mark the copies with the least value, of all the copies or of those that `among` marks."""
        among = self.held if among is None else among & self.held
        # With the very greatest integer here, LLVM rewrites the minimum into a form that it cannot vectorize.
        highest = jnp.iinfo(values.dtype).max - 1 if jnp.issubdtype(values.dtype, jnp.integer) else jnp.inf
        values = jnp.minimum(values, highest)
        return among & (values == jnp.min(jnp.where(among, values, highest)))

    def total_size(self, among: Mask) -> Int[Array, ""]:
        """The space that the marked copies take."""
        return jnp.sum(jnp.where(among & self.held, self.size, 0), dtype=self.size.dtype)


class EvictionOrder(eqx.Module, Generic[State]):
    """Which copy a full cache gives up. Its annotated fields are its parameters.

    The state of a cache is any pytree of arrays, usually with an entry for each slot. The methods are jitted, so they
    must be pure and keep the shapes and types of the state. Entries of slots that are not `held` mean nothing.
    """

    # Whether it reads `CacheView.next_use`.
    knows_future: ClassVar[bool] = False

    @abc.abstractmethod
    def start(self, slots: int) -> State:
        """The state of an empty cache. Slots that are added later begin with their entries in this state."""

    @abc.abstractmethod
    def on_insert(self, state: State, slot: Mask, cache: CacheView) -> State:
        """The state after the requested item was written to the one slot that `slot` marks."""

    def on_hit(self, state: State, slot: Mask, cache: CacheView) -> State:
        """The state after the rule refreshed the copy in the one slot that `slot` marks."""
        return state

    @abc.abstractmethod
    def evict(self, state: State, cache: CacheView) -> tuple[State, Mask]:
        """Mark the copy that must go. Of several, the one in the first slot goes.

        It is called until the new item fits, so it may mark none and only change the state, as a second chance does.
        """


class Memory:
    """Records in one array: `memory[record, field]` is one of the `words`, and a record has a word for each field.

    Code that uses it reads as if it changed memory. It only traces a chain of updates, which XLA then makes in place.
    """

    def __init__(self, words: Int[Array, " words"], fields: tuple[str, ...]) -> None:
        self.words, self.fields = words, fields
        self._reads: list[Array] = []

    def __getitem__(self, place: tuple[ArrayLike, str]) -> Array:
        address = place[0] + self.fields.index(place[1])
        self._reads.append(lax.dynamic_index_in_dim(self.words, address, 0, False, **IN_BOUNDS))
        return self._reads[-1]

    def __setitem__(self, place: tuple[ArrayLike, str], value: ArrayLike) -> None:
        self._finish_reads()
        word, address = jnp.asarray(value, self.words.dtype), place[0] + self.fields.index(place[1])
        self.words = lax.dynamic_update_index_in_dim(self.words, word, address, 0, **IN_BOUNDS)

    def branch(self, condition: Array, then: Callable, otherwise: Callable[[], None] | None = None) -> None:
        """Each arm is a loop of at most one pass, since XLA would copy the array for the arms of a conditional."""
        self.repeat(lambda is_due: is_due, lambda _: then() or (False,), condition)
        if otherwise is not None:
            self.branch(~condition, otherwise)

    def repeat(self, goes_on: Callable[..., Array], step: Callable[..., tuple | None], *values: Array) -> list[Array]:
        """A while loop. Both functions take the `values`, and `step` returns the next ones, if there are any."""

        def run(action: Callable, state: tuple) -> Array | tuple | None:
            self.words, self._reads = state[0], []
            return action(*state[1:])

        def body(state: tuple) -> tuple:
            values = run(step, state)
            return self.words, *(values or ())

        self._finish_reads()
        self.words, *last = lax.while_loop(functools.partial(run, goes_on), body, (self.words, *values))
        self._reads = []
        return last

    def follow(self, record: Array, goes_on: Callable[[Array], Array]) -> Array:
        """The first record along the links in the field `chain` at which it no longer `goes_on`."""
        reads, self._reads = self._reads, []
        last = lax.while_loop(goes_on, lambda record: self[record, "chain"], record)
        self._reads = [*reads, last]
        return last

    def _finish_reads(self) -> None:
        """XLA would copy the array if a read might come after a write. So their sum is written first, to `NONE`."""
        reads, self._reads = self._reads, []
        if reads:
            self[NONE, "item"] = functools.reduce(lax.add, reads)


class QueuedOrder(eqx.Module):
    """FIFO, and the base of the other built-in orders. Its `fields` are 0 in a new copy and in a new cache's head."""

    fields: ClassVar[tuple[str, ...]] = ()
    # Copies are in so many queues, and ghosts in one more.
    queues: ClassVar[int] = 1
    has_ghosts: ClassVar[bool] = False
    # With sizes, it admits only items that are smaller than one of so many parts of the cache.
    parts: ClassVar[int] = 1
    knows_future: ClassVar[bool] = False

    def on_insert(self, cache: "Queues", copy: Array, was_ghost: Array) -> None:
        cache.push(copy)

    def on_hit(self, cache: "Queues", copy: Array) -> None:
        pass

    def evict(self, cache: "Queues") -> None:
        """It is called until the new item fits."""
        cache.drop(cache.front())


class LRUOrder(QueuedOrder):
    """The copy that was least recently written or refreshed goes."""

    def on_hit(self, cache: "Queues", copy: Array) -> None:
        cache.move(copy)


class LFUOrder(QueuedOrder):
    """The copy with the fewest hits since it was written goes, and of several the least recently used.

    Copies wait in the queue, where most go without a hit. A hit can only move a copy back, so it is sorted only once
    it has come to the front.
    """

    fields = ("key", "hits", "last_used")

    def on_hit(self, cache: "Queues", copy: Array) -> None:
        cache[copy, "hits"], cache[copy, "last_used"] = cache[copy, "hits"] + 1, cache.request["clock"]

    def evict(self, cache: "Queues") -> None:
        copy = jnp.where(cache.is_empty(0), cache.least(), cache.front())
        hits, last_used = cache[copy, "hits"], cache[copy, "last_used"]
        cache.branch(hits > cache[copy, "key"], lambda: cache.sort(copy, hits, last_used), lambda: cache.drop(copy))


class BeladyOrder(QueuedOrder):
    """The copy whose next request is farthest off goes (Belady, 1966).

    For items of one size, no order that stores every missed item has more hits in one cache.
    """

    fields = ("key",)
    knows_future = True

    def on_insert(self, cache: "Queues", copy: Array, was_ghost: Array) -> None:
        cache.push(copy)
        self.on_hit(cache, copy)

    def on_hit(self, cache: "Queues", copy: Array) -> None:
        cache.sort(copy, -cache.request["next_use"], 0)

    def evict(self, cache: "Queues") -> None:
        cache.drop(cache.least())


class SieveOrder(QueuedOrder):
    """A hand moves from the oldest copy to the newest and starts again. It evicts the first copy that has had no hit
    since the hand last passed it (Zhang and others, 2024).

    One queue has the copies that are `ahead` of the hand, and the other those behind it.
    """

    fields = ("visited", "ahead")
    queues = 2

    def on_insert(self, cache: "Queues", copy: Array, was_ghost: Array) -> None:
        cache.push(copy, self._ahead(cache))

    def on_hit(self, cache: "Queues", copy: Array) -> None:
        cache[copy, "visited"] = 1

    def evict(self, cache: "Queues") -> None:
        ahead = self._ahead(cache)
        copy = cache.front(ahead)
        was_visited, cache[copy, "visited"] = cache[copy, "visited"] > 0, 0
        cache.branch(was_visited, lambda: cache.move(copy, 1 - ahead), lambda: cache.drop(copy))

    def _ahead(self, cache: "Queues") -> Array:
        """A hand that has passed the newest copy starts again, and does not wait for a newer one."""
        ahead = cache[cache.head, "ahead"]
        cache[cache.head, "ahead"] = ahead = ahead ^ cache.is_empty(ahead)
        return ahead


class S3FIFOOrder(QueuedOrder):
    """New copies enter a small queue with a tenth of the cache, and move on to the main queue if they get two hits.

    The main queue gives a copy another round for each of up to three hits. Items that leave the small queue are
    ghosts, as many as would fill nine tenths of the cache, and a ghost returns straight to the main queue (Yang and
    others, 2023). The details are those of libCacheSim.
    """

    fields = ("hits", "has_evicted")
    queues = 2
    has_ghosts = True
    parts = 10

    def on_insert(self, cache: "Queues", copy: Array, was_ghost: Array) -> None:
        # While the cache fills for the first time, what the small queue cannot take goes to the main queue.
        overflows = (cache[cache.head, "has_evicted"] == 0) & (cache.filled(_SMALL) >= cache.capacity // self.parts)
        cache.push(copy, jnp.where(was_ghost | overflows, _MAIN, _SMALL))

    def on_hit(self, cache: "Queues", copy: Array) -> None:
        cache[copy, "hits"] = jnp.minimum(cache[copy, "hits"] + 1, _MOST_HITS)

    def evict(self, cache: "Queues") -> None:
        cache[cache.head, "has_evicted"] = 1
        from_main = (cache.filled(_MAIN) > cache.capacity - cache.capacity // self.parts) | (cache.filled(_SMALL) == 0)
        queue, hits_to_stay = jnp.where(from_main, _MAIN, _SMALL), jnp.where(from_main, 1, _HITS_TO_MOVE)

        def spare() -> None:
            copy = cache.front(queue)
            cache[copy, "hits"] = jnp.where(from_main, cache[copy, "hits"] - 1, 0)
            cache.move(copy, _MAIN)

        def leave_small() -> None:
            cache.branch(cache.filled(_SMALL) > 0, lambda: cache.make_ghost(cache.front(_SMALL)))
            most = cache.capacity + -cache.capacity // self.parts
            cache.repeat(lambda: cache.filled(_GHOSTS) > most, lambda: cache.drop(cache.front(_GHOSTS)))

        cache.repeat(lambda: (cache.filled(queue) > 0) & (cache[cache.front(queue), "hits"] >= hits_to_stay), spare)
        cache.branch(from_main, lambda: cache.drop(cache.front(_MAIN)), leave_small)


Order = EvictionOrder | QueuedOrder
# As a policy, an order stands for caches that do not cooperate: only the nearest node is asked.
ORDERS = {"fifo": QueuedOrder, "lfu": LFUOrder, "sieve": SieveOrder, "s3-fifo": S3FIFOOrder, "belady": BeladyOrder}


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
