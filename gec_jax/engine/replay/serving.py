"""The loop that serves requests, one by one, at several capacities side by side. Pure."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from gec_jax.engine.replay.lists import Lists
from gec_jax.policies.evicting.base import EvictionRule, Lookup
from gec_jax.space.links import Links

T = TypeVar("T")
# From a loop's length to the length that it runs for. Realizations that go side by side run for the longest.
Trips = Callable[[Array], Array]


class Queue(NamedTuple):
    """The first `length` entries are requests. Each hears `heard` nodes, listed nearest first from `start` on.

    `luck` gives its coins. Sizes, times and ranks are there only if they matter.
    """

    length: Int[Array, ""]
    item: Int[Array, " requests"]
    start: Int[Array, " requests"]
    heard: Int[Array, " requests"]
    luck: UInt32[Array, " requests"] | None
    size: Int[Array, " requests"] | None
    time: Int[Array, " requests"] | None
    rank: Int[Array, " requests"] | None


class Wiring(NamedTuple):
    """The nodes that the queue points into, each node's `room`, and under exclusion its `neighbours`.

    `slot` counts the slots of a list. Given as data, it is compared in narrow vectors, where an iota would not be.
    """

    node: Int[Array, " links"]
    room: Int[Array, "nodes lanes"]
    slot: Int[Array, " slots"]
    neighbours: Links | None
    lifetime: Int[Array, ""] | None


class Outcome(NamedTuple):
    """`held` is as at the end. If a list `overflowed`, it may have lost a copy for want of slots."""

    hit: Bool[Array, "requests lanes"]
    writes: Int[Array, " lanes"]
    overflowed: Bool[Array, ""]
    held: Int[Array, "nodes lanes"]


class _Request(NamedTuple):
    """Under exclusion, a new copy would get the `mark`, and its chance of being spared must pass the `bar`."""

    item: Array
    start: Array
    heard: Array
    luck: Array | None
    size: Array | None
    now: Array | None
    mark: Array | None
    bar: Array | None


class _Changes(NamedTuple):
    """Lists that get the item in front, each with the last slot that moves."""

    row: Array
    last: Array


class _State(NamedTuple):
    caches: Lists
    found: Array
    changes: _Changes
    hit: Array
    writes: Array
    overflowed: Array


_Deciding = tuple[_Changes, Array, Array, Array]


def coin(luck: Array, number: Array | int) -> Array:
    """A request's uniforms, by a hash that mixes well and costs a hundredth of a block cipher."""
    word = luck + jnp.asarray(number).astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
    for shift, factor in ((16, 0x7FEB352D), (15, 0x846CA68B)):
        word = (word ^ (word >> shift)) * jnp.uint32(factor)
    return (((word ^ (word >> 16)) >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


def serve(
    rule: EvictionRule, caches: Lists, wiring: Wiring, queue: Queue, most_heard: int, trips: Trips = lambda own: own
) -> tuple[Lists, Outcome]:
    """`caches` has a list for each node and lane. A lane is the same network at another capacity."""
    lanes, exclusion = wiring.room.shape[1], rule.exclusion
    mark = bar = None
    if exclusion is not None and queue.luck is not None and queue.rank is not None:
        first, second, third = (coin(queue.luck, -number) for number in (1, 2, 3))
        mark, bar = exclusion.draw(first, second, queue.rank), third / exclusion.allowed(queue.rank)
    requests = _Request(queue.item, queue.start, queue.heard, queue.luck, queue.size, queue.time, mark, bar)

    def one_request(number: Array, state: _State) -> _State:
        request = _at(requests, number)
        step = _Step(rule, wiring, request, trips)
        found, holders = step.look(state.caches, state.found)
        changes, count, writes = step.decide(state.caches, found, holders, state.changes, state.writes)
        caches, overflowed = step.change(state.caches, changes, count, state.overflowed)
        return _State(caches, found, changes, _put(state.hit, holders > 0, number), writes, overflowed)

    slot, room = caches.item.dtype, most_heard * lanes + 1
    state = _State(
        caches,
        jnp.zeros((most_heard, lanes), slot),
        _Changes(jnp.zeros(room, jnp.int32), jnp.zeros(room, slot)),
        jnp.zeros((len(queue.item), lanes), bool),
        jnp.zeros(lanes, jnp.int32),
        jnp.zeros((), bool),
    )
    state = lax.fori_loop(jnp.int32(0), trips(queue.length), one_request, state)
    now = _at(queue.time, queue.length - 1)
    overflowed = state.overflowed | jnp.any(state.caches.is_live(now)[:, -1])
    return state.caches, Outcome(state.hit, state.writes, overflowed, state.caches.held(now).reshape(-1, lanes))


class _Step(NamedTuple):
    """One request, in three loops whose lengths follow the nodes that it hears and the lists that it changes."""

    rule: EvictionRule
    wiring: Wiring
    request: _Request
    trips: Trips

    def look(self, caches: Lists, found: Array) -> tuple[Array, Array]:
        """The item's slot at each node and lane, or the number of slots; and the holders in each lane."""
        slots, request = len(self.wiring.slot), self.request

        def at_node(link: Array, seen: tuple[Array, Array]) -> tuple[Array, Array]:
            matches = self._lists(caches, self._node(link)).matches(request.item, request.now)
            slot = jnp.min(jnp.where(matches, self.wiring.slot[None, :], slots), axis=1)
            return _put(seen[0], slot, link), seen[1] + ((slot < slots) & (link < self._asked))

        return self._loop(self._asked, at_node, (found, jnp.zeros(found.shape[1], jnp.int32)))

    def decide(
        self, caches: Lists, found: Array, holders: Array, changes: _Changes, writes: Array
    ) -> tuple[_Changes, Array, Array]:
        """The changes that the rule wants, how many they are, and the copies written so far."""
        request, lanes = self.request, len(holders)
        size = 1 if request.size is None else request.size

        def at_node(link: Array, state: _Deciding) -> _Deciding:
            changes, count, writes, nearer_holders = state
            node, slot = self._node(link), _at(found, link)
            room, holds = _at(self.wiring.room, node), slot < len(self.wiring.slot)
            toss = jnp.float32(0.5) if request.luck is None else coin(request.luck, link)

            def ask(holders: Array, nearer: Array, holds: Array, room: Array) -> Array:
                return self.rule.keeps(Lookup(request.heard, link, holders, nearer, holds, toss, size / room))

            keeps = jax.vmap(ask)(holders, nearer_holders, holds, room) & (size <= room) & (link < self._asked)
            if request.bar is not None:
                keeps &= holds | (request.bar < self._spared(caches, node, jnp.any(keeps & ~holds)))
            last = jnp.minimum(slot, room - 1).astype(slot.dtype) if request.size is None else slot
            for lane in range(lanes):
                changes, count = _put(changes, _Changes(node * lanes + lane, last[lane]), count), count + keeps[lane]
            return changes, count, writes + (keeps & ~holds), nearer_holders + holds

        return self._loop(self._asked, at_node, (changes, jnp.int32(0), writes, jnp.zeros_like(holders)))[:3]

    def change(self, caches: Lists, changes: _Changes, count: Array, overflowed: Array) -> tuple[Lists, Array]:
        request, wiring = self.request, self.wiring
        expires = None if request.now is None or wiring.lifetime is None else request.now + wiring.lifetime
        copy = Lists(request.item, request.size, expires, request.mark)

        def changed(caches: Lists, number: Array) -> Lists:
            row, last = _at(changes, number)
            moves = wiring.slot <= jnp.where(number < count, last, -1)
            return _at(caches, row).with_first(copy, moves, _at(wiring.room.ravel(), row), request.now)

        # Each list is made a turn before it is written, or XLA would copy all the caches to keep reads from writes.
        def write(number: Array, state: tuple[Lists, Lists, Array]) -> tuple[Lists, Lists, Array]:
            caches, made, overflowed = state
            if made.filled is not None or made.expires is not None:
                overflowed |= made.is_live(request.now)[-1]
            caches = _put(caches, made, _at(changes.row, number))
            return caches, changed(caches, number + 1), overflowed

        caches, _, overflowed = self._loop(count, write, (caches, changed(caches, jnp.int32(0)), overflowed))
        return caches, overflowed

    def _spared(self, caches: Lists, node: Array, is_wanted: Array) -> Float[Array, " lanes"]:
        """The chance that no live copy at a neighbour forbids this one."""
        exclusion, neighbours, request, own = (
            self.rule.exclusion,
            self.wiring.neighbours,
            self.request,
            self.request.mark,
        )
        assert exclusion is not None and neighbours is not None and own is not None
        start, length = _at((neighbours.start, neighbours.length), node)

        def meet(link: Array, chance: Array) -> Array:
            other, distance = _at((neighbours.node, neighbours.distance), start + link)
            mark = self._lists(caches, other).mark_of(request.item, request.now)
            return chance * jnp.where((mark >= 0) & (link < length), exclusion.spared(mark + own, distance), 1)

        return self._loop(jnp.where(is_wanted, length, 0), meet, jnp.ones(self.wiring.room.shape[1], float))

    @property
    def _asked(self) -> Array:
        return self.request.heard if self.rule.asks is None else jnp.minimum(self.request.heard, self.rule.asks)

    def _node(self, link: Array) -> Array:
        return _at(self.wiring.node, self.request.start + link)

    def _lists(self, caches: Lists, node: Array) -> Lists:
        lanes = self.wiring.room.shape[1]
        return jax.tree.map(
            lambda rows: lax.dynamic_slice_in_dim(rows, node * lanes, lanes, allow_negative_indices=False), caches
        )

    def _loop(self, count: Array, body: Callable[[Array, T], T], first: T) -> T:
        return lax.fori_loop(jnp.int32(0), self.trips(count), body, first)


def _at(tree: T, index: Array) -> T:
    return jax.tree.map(
        lambda rows: lax.dynamic_index_in_dim(rows, index, 0, False, allow_negative_indices=False), tree
    )


def _put(tree: T, row: T, index: Array) -> T:
    def put(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, tree, row)
