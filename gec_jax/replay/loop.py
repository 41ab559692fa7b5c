"""The loop that serves requests."""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from gec_jax.core.errors import InputError
from gec_jax.core.network import Links
from gec_jax.core.xla import as_one_kernel, one_kernel_options
from gec_jax.replay.caches import Caches, Change, Copy, Linked, Lists, Search, Slots
from gec_jax.replay.orders import EvictionOrder
from gec_jax.replay.rules import EvictionRule, Lookup

T = TypeVar("T")
_SPLIT = PartitionSpec("realizations")


class Status(enum.IntEnum):
    """Why the loop stopped."""

    DONE = 0
    NEEDS_SLOTS = 1
    ORDER_IS_STUCK = 2


class Request(NamedTuple):
    """A request hears `heard` nodes, which `Topology.node` lists from `start` on, the nearest first.

    With shards, the caches of its item's shard begin at the node `offset`. Fields that nothing reads are None.
    """

    item: Int[Array, "*requests"]
    start: Int[Array, "*requests"]
    heard: Int[Array, "*requests"]
    offset: Int[Array, "*requests"] | None = None
    random_bits: UInt32[Array, "*requests"] | None = None
    size: Int[Array, "*requests"] | None = None
    time: Int[Array, "*requests"] | None = None
    rank: Int[Array, "*requests"] | None = None
    clock: Int[Array, "*requests"] | None = None
    next_use: Int[Array, "*requests"] | None = None


class Queue(NamedTuple):
    """The `requests` from `first` to `stop` are to be served."""

    requests: Request
    first: Int[Array, ""]
    stop: Int[Array, ""]


class Topology(NamedTuple):
    """What stays the same from request to request. With shards, every shard has its own `capacity` for each node.

    `largest` is the size up to which a cache admits items. `slot_numbers` counts the slots of a row. Given as data, it
    is compared in narrow vectors, and an iota is not. If the caches `may_grow`, the loop stops as soon as the next
    request might find no free slot. Times count in ticks.
    """

    node: Int[Array, " links"]
    capacity: Int[Array, "caches capacities"]
    largest: Int[Array, "caches capacities"]
    whole_capacity: Float[Array, "nodes capacities"]
    slot_numbers: Int[Array, " slots"]
    may_grow: Bool[Array, ""]
    neighbours: Links | None = None
    lifetime: Int[Array, ""] | None = None
    hours_per_tick: Float[Array, ""] | None = None
    reach: Float[Array, ""] | None = None


class Outcome(NamedTuple):
    """What became of the requests before `stop`. `holder`, if asked for, is the nearest holder or -1."""

    hit: Bool[Array, "requests capacities"]
    holder: Int[Array, "requests capacities"] | None
    writes: Int[Array, " capacities"]
    stop: Int[Array, ""]
    status: Int[Array, ""]


class _Changes(NamedTuple):
    """The caches that keep the item, each with the slot where it has a copy, or else `Caches.absent`."""

    row: Array
    slot: Array


class _State(NamedTuple):
    caches: Caches
    found: Array
    changes: _Changes
    outcome: Outcome


_Deciding = tuple[_Changes, Array, Array, Array]


def uniform(random_bits: Array, number: Array | int) -> Array:
    """A request's uniform numbers, by a hash that mixes well and costs a hundredth of a block cipher."""
    word = random_bits + jnp.asarray(number).astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
    for shift, factor in ((16, 0x7FEB352D), (15, 0x846CA68B)):
        word = (word ^ (word >> shift)) * jnp.uint32(factor)
    return (((word ^ (word >> 16)) >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


def serve(
    caches: Caches,
    rule: EvictionRule,
    topology: Topology,
    queue: Queue,
    *,
    most_heard: int,
    names_holder: bool = False,
) -> tuple[Caches, Outcome]:
    """`caches` has a row for each node and capacity. Each capacity is a separate copy of the whole network."""
    requests, exclusion = queue.requests, rule.exclusion
    capacities = topology.capacity.shape[1]
    marks = thresholds = None
    if exclusion is not None and requests.random_bits is not None and requests.rank is not None:
        first, second, third = (uniform(requests.random_bits, -number) for number in (1, 2, 3))
        marks = exclusion.draw(first, second, requests.rank)
        thresholds = third / exclusion.allowed(requests.rank)

    def goes_on(state: _State) -> Array:
        return (state.outcome.stop < queue.stop) & (state.outcome.status == Status.DONE.value)

    def one_request(state: _State) -> _State:
        hit, holder, writes, number, _ = state.outcome
        request, mark, threshold = _at((requests, marks, thresholds), number)
        step = _Step(rule, topology, request, mark, threshold)
        found, holders, nearest = step.look(state.caches, state.found)
        changes, count, writes = step.decide(state.caches, found, holders, state.changes, writes)
        caches, status = step.change(state.caches, changes, count)
        holder = None if holder is None else _put(holder, nearest, number)
        outcome = Outcome(_put(hit, holders > 0, number), holder, writes, number + 1, status)
        return _State(caches, found, changes, outcome)

    shape = len(requests.item), capacities
    most_changes = most_heard * capacities + 1
    outcome = Outcome(
        hit=jnp.zeros(shape, bool),
        holder=jnp.zeros(shape, jnp.int32) if names_holder else None,
        writes=jnp.zeros(capacities, jnp.int32),
        stop=queue.first,
        status=_status(topology, isinstance(caches, Linked) and caches.free < most_changes),
    )
    found = jnp.zeros((most_heard, capacities), caches.absent.dtype)
    changes = _Changes(jnp.zeros(most_changes, jnp.int32), jnp.zeros(most_changes, caches.absent.dtype))
    state = lax.while_loop(goes_on, one_request, _State(caches, found, changes, outcome))
    return state.caches, state.outcome


class _Step(NamedTuple):
    """One request, in three loops whose lengths follow the nodes that it hears and the caches that it changes.

    Under exclusion a new copy gets the `mark`, and is written if its chance of being spared passes the `threshold`.
    """

    rule: EvictionRule
    topology: Topology
    request: Request
    mark: Array | None
    threshold: Array | None

    def look(self, caches: Caches, found: Array) -> tuple[Array, Array, Array]:
        """The item's slot at each node, the number of holders, and the nearest holder."""

        def at_node(link: Array, seen: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            found, holders, nearest = seen
            node = self._node(link)
            slot = caches.slots_of(self._search(node))
            holds = slot != caches.absent
            return _put(found, slot, link), holders + holds, jnp.where(holds & (holders == 0), node, nearest)

        none = jnp.zeros(found.shape[1], jnp.int32)
        return self._loop(self._asked, at_node, (found, none, none - 1))

    def decide(
        self, caches: Caches, found: Array, holders: Array, changes: _Changes, writes: Array
    ) -> tuple[_Changes, Array, Array]:
        """The changes that the rule wants, how many they are, and the copies written so far."""
        request, capacities = self.request, len(holders)
        size = 1 if request.size is None else request.size
        rank = jnp.int32(0) if request.rank is None else request.rank

        def at_node(link: Array, state: _Deciding) -> _Deciding:
            changes, count, writes, nearer_holders = state
            node, slot = self._node(link), _at(found, link)
            holds = slot != caches.absent
            coin = jnp.float32(0.5) if request.random_bits is None else uniform(request.random_bits, link)

            def ask(holders: Array, nearer: Array, holds: Array, share: Array, distance: Array, age: Array) -> Array:
                lookup = Lookup(request.heard, link, holders, nearer, holds, coin, share, rank, distance, age)
                return self.rule.keeps(lookup)

            share = size / _at(self.topology.whole_capacity, node)
            distance, age = self._holder_distance(caches, node), self._age(caches, node)
            keeps = jax.vmap(ask)(holders, nearer_holders, holds, share, distance, age)
            keeps &= size <= _at(self.topology.largest, self._in_shard(node))
            if self.threshold is not None:
                keeps &= holds | (self.threshold < self._spared(caches, node, jnp.any(keeps & ~holds)))
            for index in range(capacities):
                changes = _put(changes, _Changes(self._in_shard(node) * capacities + index, slot[index]), count)
                count += keeps[index]
            return changes, count, writes + (keeps & ~holds), nearer_holders + holds

        return self._loop(self._asked, at_node, (changes, jnp.int32(0), writes, jnp.zeros_like(holders)))[:3]

    def change(self, caches: Caches, changes: _Changes, count: Array) -> tuple[Caches, Array]:
        """The caches after the first `count` changes, and the status of the loop."""
        request, lifetime = self.request, self.topology.lifetime
        expires = None if request.time is None or lifetime is None else request.time + lifetime
        copy = Copy(request.item, request.size, expires, self.mark, request.time)
        if isinstance(caches, Slots):
            return self._change_slots(caches, copy, changes, count)
        if isinstance(caches, Linked):
            return self._change_linked(caches, copy, changes, count)
        assert isinstance(caches, Lists)
        return self._change_lists(caches, copy, changes, count)

    def _change_lists(self, caches: Lists, copy: Copy, changes: _Changes, count: Array) -> tuple[Lists, Array]:
        topology, now = self.topology, self.request.time

        def changed(caches: Lists, number: Array) -> Lists:
            row, slot = _at(changes, number)
            capacity = _at(topology.capacity.ravel(), row)
            last = jnp.minimum(slot, capacity - 1).astype(slot.dtype) if copy.size is None else slot
            moves = topology.slot_numbers <= jnp.where(number < count, last, -1)
            return _at(caches, row).with_first(copy, moves, capacity, now)

        # Each list is made a turn before it is written, or XLA would copy all the caches to keep reads from writes.
        def write(number: Array, state: tuple[Lists, Lists, Array]) -> tuple[Lists, Lists, Array]:
            caches, made, is_full = state
            caches = _put(caches, made, _at(changes.row, number))
            return caches, changed(caches, number + 1), is_full | made.is_live(now)[-1]

        caches, _, is_full = self._loop(count, write, (caches, changed(caches, jnp.int32(0)), jnp.bool_(False)))
        return caches, _status(self.topology, is_full)

    def _change_slots(self, caches: Slots, copy: Copy, changes: _Changes, count: Array) -> tuple[Slots, Array]:
        topology, request, order = self.topology, self.request, self.rule.order
        assert isinstance(order, EvictionOrder)

        def write(number: Array, state: tuple[Slots, Array]) -> tuple[Slots, Array]:
            caches, status = state
            row, change = self._change(copy, changes, number)
            made, is_stuck = _at(caches, row).after(change, order, topology.slot_numbers)
            # The first free slot is taken, so no cache is full before its last slot is.
            own = jnp.where(is_stuck, Status.ORDER_IS_STUCK.value, _status(topology, made.is_live(request.time)[-1]))
            return _put(caches, made, row), jnp.maximum(status, own)

        return self._loop(count, write, (caches, jnp.int32(Status.DONE.value)))

    def _change_linked(self, caches: Linked, copy: Copy, changes: _Changes, count: Array) -> tuple[Linked, Array]:
        caches = self._loop(count, lambda number, caches: caches.after(*self._change(copy, changes, number)), caches)
        return caches, _status(self.topology, caches.free < len(changes.row))

    def _change(self, copy: Copy, changes: _Changes, number: Array) -> tuple[Array, Change]:
        (row, slot), request = _at(changes, number), self.request
        capacity = _at(self.topology.capacity.ravel(), row)
        return row, Change(copy, slot, capacity, request.time, request.clock, request.next_use)

    def _age(self, caches: Caches, node: Array) -> Float[Array, " capacities"]:
        if self.request.time is None or self.topology.hours_per_tick is None:
            return jnp.zeros(self.topology.capacity.shape[1])
        written = caches.values_of("written", self._search(node))
        return jnp.where(written >= 0, self.request.time - written, 0) * self.topology.hours_per_tick

    def _holder_distance(self, caches: Caches, node: Array) -> Float[Array, " capacities"]:
        none, reach = jnp.full(self.topology.capacity.shape[1], jnp.inf, float), self.topology.reach
        if reach is None:
            return none

        def nearer(nearest: Array, theirs: Search, distance: Array) -> Array:
            holds = caches.slots_of(theirs) != caches.absent
            return jnp.where(holds & (distance <= reach), jnp.minimum(nearest, distance), nearest)

        return self._over_neighbours(node, nearer, none)

    def _spared(self, caches: Caches, node: Array, is_wanted: Array) -> Float[Array, " capacities"]:
        """The chance that no live copy at a neighbour forbids this one."""

        def lessened(chance: Array, theirs: Search, distance: Array) -> Array:
            assert self.rule.exclusion is not None and self.mark is not None
            mark = caches.values_of("mark", theirs)
            return chance * jnp.where(mark >= 0, self.rule.exclusion.spared(mark + self.mark, distance), 1)

        certain = jnp.ones(self.topology.capacity.shape[1], float)
        return self._over_neighbours(node, lessened, certain, is_wanted)

    def _over_neighbours(
        self,
        node: Array,
        update: Callable[[Array, Search, Array], Array],
        first: Array,
        is_wanted: Array | bool = True,
    ) -> Array:
        """Update a value with a search at, and the distance of, each neighbour of a node."""
        neighbours = self.topology.neighbours
        assert neighbours is not None
        start, length = _at((neighbours.start, neighbours.length), node)

        def meet(link: Array, value: Array) -> Array:
            other, distance = _at((neighbours.node, neighbours.distance), start + link)
            return update(value, self._search(other), distance)

        return self._loop(jnp.where(is_wanted, length, 0), meet, first)

    @property
    def _asked(self) -> Array:
        return self.request.heard if self.rule.asks is None else jnp.minimum(self.request.heard, self.rule.asks)

    def _node(self, link: Array) -> Array:
        return _at(self.topology.node, self.request.start + link)

    def _in_shard(self, node: Array) -> Array:
        return node if self.request.offset is None else node + self.request.offset

    def _search(self, node: Array) -> Search:
        count, request = self.topology.capacity.shape[1], self.request
        return Search(self._in_shard(node) * count, count, request.item, request.time, self.topology.slot_numbers)

    def _loop(self, count: Array, body: Callable[[Array, T], T], first: T) -> T:
        return lax.fori_loop(jnp.int32(0), count, body, first)


def _status(topology: Topology, is_full: Array | bool) -> Array:
    return jnp.where(is_full & topology.may_grow, jnp.int32(Status.NEEDS_SLOTS.value), Status.DONE.value)


def _at(tree: T, index: Array) -> T:
    return jax.tree.map(
        lambda rows: lax.dynamic_index_in_dim(rows, index, 0, False, allow_negative_indices=False), tree
    )


def _put(tree: T, row: T, index: Array) -> T:
    def put(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, tree, row)


class KernelOutput(NamedTuple):
    caches: Caches
    outcome: Outcome
    # What `as_one_kernel` needs the program to return.
    checksum: jax.Array | None = None


def host_cores() -> list[jax.Device]:
    try:
        return jax.devices("cpu")
    except RuntimeError:
        raise InputError(
            "Caches that evict are replayed on the processor, but JAX has no CPU back end. Add it to JAX_PLATFORMS, "
            "as in JAX_PLATFORMS=cuda,cpu, or unset that variable."
        ) from None


def mesh_for(realizations: int) -> Mesh:
    """All cores, so that one program serves any number of realizations. A lone one spares the others' memory."""
    is_alone = realizations == jax.process_count() == 1
    return Mesh(np.array(host_cores()[: 1 if is_alone else None]), tuple(_SPLIT))


def split(table: np.ndarray, mesh: Mesh) -> jax.Array:
    """Deal the rows out to the cores."""
    table = table.astype(jax.dtypes.canonicalize_dtype(table.dtype), copy=False)
    return jax.make_array_from_callback(table.shape, NamedSharding(mesh, _SPLIT), table.__getitem__)


def fetch(tree: PyTree) -> PyTree:
    """The rows of all cores, in every process."""
    return multihost_utils.process_allgather(tree, tiled=True) if jax.process_count() > 1 else jax.device_get(tree)


def parameters_of(rule: EvictionRule) -> tuple[EvictionRule, EvictionRule]:
    """The arrays and floats of a rule, whose values share a compilation, and the rest."""
    numbers, rest = eqx.partition(rule, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float))
    return jax.device_get(numbers), rest


@functools.cache
def kernel(
    mesh: Mesh, rule: EvictionRule, most_heard: int, *, names_holder: bool, fits_one_kernel: bool, is_linked: bool
) -> jax.stages.Wrapped:
    """`serve` along a leading axis of realizations, for a `rule` without its parameters.

    It takes those, the caches, the topology and the queue, and writes over the caches that it is given. They have no
    axis for the realizations, whose rows follow one another: with one, XLA would copy them all in every call.
    """

    def loop(caches: Caches, parameters: EvictionRule, topology: Topology, queue: Queue) -> tuple[Caches, Outcome]:
        whole = eqx.combine(parameters, rule)
        return serve(caches, whole, topology, queue, most_heard=most_heard, names_holder=names_holder)

    def replay(parameters: EvictionRule, caches: Caches, topology: Topology, queue: Queue) -> KernelOutput:
        topology, queue = jax.tree.map(lambda rows: rows[0], (topology, queue))
        arguments = caches, parameters, topology, queue
        (caches, outcome), checksum = as_one_kernel(loop, *arguments) if fits_one_kernel else (loop(*arguments), None)
        return KernelOutput(caches, *jax.tree.map(lambda values: values[None], (outcome, checksum)))

    specs = PartitionSpec(), _SPLIT, _SPLIT, _SPLIT
    mapped = jax.shard_map(replay, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)
    return jax.jit(mapped, donate_argnums=1, compiler_options=one_kernel_options(in_place=is_linked))


@functools.partial(jax.jit, static_argnums=2)
def space_held(caches: Caches, now: jax.Array | None, realizations: int) -> jax.Array:
    """What each cache of each realization holds, at that realization's time."""
    each = jax.tree.map(lambda rows: rows.reshape(realizations, -1, *rows.shape[1:]), caches)
    return jax.vmap(lambda own, now: own.held(now))(each, now)
