"""Caches that evict, made ready to be replayed: on the host's cores, or for one LRU cache by stack distances."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, PyTree
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.core.sample import bucket
from gec_jax.core.xla import fits_one_kernel
from gec_jax.engine.devices import fetch
from gec_jax.model.places import Floats, node_capacities
from gec_jax.model.survey import Survey
from gec_jax.policies.thinning import GEC
from gec_jax.replay.caches import ORDER_IS_STUCK, Caches, Linked, Lists, Rows, Slots, limit_of
from gec_jax.replay.counts import BLOCKS, LONGEST_BATCH, NodeFilter, ReplayPolicy, RequestBatch, Run, Served, Server
from gec_jax.replay.loop import SPLIT, Outcomes, Topology, host_cores, kernel, space_held
from gec_jax.replay.orders import ABSENT, CacheView, EvictionOrder, LRUOrder, QueuedOrder
from gec_jax.replay.requests import HOUR, Numbers, shard_of_ranks, typical_slots
from gec_jax.replay.rules import EvictionRule, Lookup

# Batches are padded to this length in a short run, and else to the longest, so that few loops are compiled.
_SHORT_BATCH = 1 << 12
# Rows have a multiple of this many slots, which fills the processor's vectors, and under timers begin with so many.
_VECTOR, _SLOTS_WITH_TIMERS = 16, 256
# Past this many slots in all, caches begin with no more than the requests are likely to fill.
_MANY_SLOTS = 1 << 23
# Up to this many slots, reading them all is quicker than following links. Small items may lengthen a list 8 times.
LONGEST_LIST = 512
# A timer of fewer ticks than this could move the hit rate by 0.001, so it gets finer ones.
_FINE_TICKS = 400
_FEWEST_RECORDS, _NEVER = 1 << 16, np.iinfo(np.int32).max
# Sizes and times that pass int32 need JAX's wide types. JAX 0.7 has the switch elsewhere.
_wide_types = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


def whole_capacities(size: Floats, capacities: Floats) -> Floats:
    """The slots or bytes of nodes of each size at each capacity. Capacities that are rows have them already."""
    if capacities.ndim == 2:
        return np.pad(np.floor(capacities).T, [(0, len(size) - capacities.shape[1]), (0, 0)])
    return np.column_stack([node_capacities(size, min(each, 1e30)) for each in capacities])


class EvictingPolicy(ReplayPolicy):
    """A rule, which is traced to see which fields of `Lookup` it `reads`. One that returns the wrong thing is named."""

    def __init__(self, rule: EvictionRule, capacities: Floats, survey: Survey, shards: int = 1) -> None:
        self.rule, self.capacities, self.shards = rule, capacities, shards
        count, real = np.int32(0), np.float32(0)
        lookup = Lookup(count, count, count, count, np.False_, real, real, count, real, real)  # type: ignore[arg-type]
        traced = jax.jit(lambda lookup: rule.keeps(lookup)).trace(lookup)
        if not _is_mask(traced.out_info, ()):
            raise InputError(f"{type(rule).__name__}.keeps returned {traced.out_info}. It must return one boolean.")
        operands = {id(operand) for step in traced.jaxpr.eqns for operand in step.invars}
        fields = zip(dataclasses.fields(Lookup), traced.jaxpr.jaxpr.invars, strict=True)
        self.reads = {field.name for field, variable in fields if id(variable) in operands}
        self.fits_one_kernel = all(map(np.size, jax.tree.leaves(rule))) and fits_one_kernel(traced.lower())
        if isinstance(rule.order, EvictionOrder):
            self.fits_one_kernel &= fits_one_kernel(_lowered_order(rule.order))
        self.holder_reach = 2 * survey.range if rule.reach is None else float(rule.reach)
        if not self.holder_reach > 0:
            raise InputError(f"{type(rule).__name__}.reach is {rule.reach:g}. It must be a distance in km above 0.")
        self.reach = self.holder_reach if "holder_distance" in self.reads else 0.0
        if (marked := rule.exclusion) is not None:
            # The reach is that of the same marks placed at once, where a node also meets copies that are later deleted.
            at_once = GEC(marked.mark_mean, marked.mark_scale, marked.decay, marked.p0, marked.marks)
            self.reach = max(1e-6, self.reach, float(at_once.neighbourhood(survey).reach))
            self.reads |= {"coin", "rank"}
        self.needs_times, self.is_random = rule.lifetime is not None or "age" in self.reads, "coin" in self.reads

    def start(self, run: Run) -> Server:
        """Capacities at which the same nodes have a cache are served side by side."""
        whole = np.array([whole_capacities(network.size, self.capacities) for network in run.networks])
        has_cache = whole.reshape(-1, len(self.capacities)).T > 0
        # A capacity at which no node has a cache hits nothing, in whichever group it is.
        has_cache[~has_cache.any(axis=1)] = has_cache[np.argmax(has_cache.any(axis=1))]
        alike = itertools.groupby(range(len(has_cache)), lambda index: has_cache[index].tobytes())
        groups = [CachesOnCores(self, whole[..., list(group)], run) for _, group in alike]

        def serve(batches: list[RequestBatch], with_held: bool) -> Callable[[], list[Served]]:
            waiting, joined = [group.serve(batches, with_held) for group in groups], lambda *parts: np.hstack(parts)
            return waiting[0] if len(groups) == 1 else lambda: jax.tree.map(joined, *(each() for each in waiting))

        return serve


class CachesOnCores:
    """The caches of some realizations, with the `whole` capacities of their nodes. They grow as they run out of slots.

    Each realization has a cache for each shard, node and capacity, in that order.
    """

    _caches: Caches

    def __init__(self, policy: EvictingPolicy, whole: Floats, run: Run) -> None:
        self._policy, self._run = policy, run
        rule, source, sizes = policy.rule, run.source, run.source.catalogue.sizes
        # All cores, so that one program serves any number of realizations. A lone one spares the others' memory.
        is_alone = len(whole) == jax.process_count() == 1
        self._mesh = Mesh(np.array(host_cores()[: 1 if is_alone else None]), tuple(SPLIT))
        # The arrays and floats of a rule, whose values share a compilation, and the rest.
        numbers, self._rest = eqx.partition(rule, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float))
        self._parameters = jax.device_get(numbers)

        # Times count in ticks of so many seconds: a power of two, so that whole seconds stay exact.
        self._tick = 2.0 ** math.ceil(math.log2(max(source.span, 1e-9) / (limit_of(np.int32) - 2)))
        is_wide = sizes is not None and whole.max(initial=0) >= limit_of(np.int32) - 2
        if (rule.lifetime or math.inf) * HOUR < _FINE_TICKS * self._tick:
            is_wide, self._tick = True, self._tick / limit_of(np.int32)
        self._word = np.int64 if is_wide else np.int32
        self._types = functools.partial(_wide_types, bool(is_wide) or jax.config.values["jax_enable_x64"])
        self._unlimited = min(limit_of(self._word) - 2, 1 << 60)
        # Half the width is twice as many slots in a vector.
        self._item_type = np.int16 if source.identities < 30_000 else np.int32

        # Fields of a request that follow from the rank of its item.
        self._by_rank: dict[str, NDArray] = {}
        if sizes is not None:
            self._by_rank["size"] = np.minimum(np.ceil(sizes), self._unlimited + 1).astype(self._word)
        if "rank" in policy.reads:
            self._by_rank["rank"] = source.known_ranks(run.warmup)
        if policy.shards > source.sampled_shards:
            self._by_rank["offset"] = shard_of_ranks(source.catalogue, policy.shards) * whole.shape[1]
        kept = {"size": sizes, "expires": rule.lifetime, "mark": rule.exclusion, "time": "age" in policy.reads or None}
        self._kept = [field for field, needed_for in kept.items() if needed_for is not None]
        self._with_cache = [NodeFilter(each.any(axis=1)) for each in whole]
        self._next_use = list(map(self._next_uses, range(len(whole)))) if rule.order and rule.order.knows_future else []
        self._links: list[Numbers] = []
        self._served = self._most_heard = self._most_links = 0

        self._capacity = list(map(self._divided, whole, [network.number for network in run.networks]))
        self._slots, self._enough_slots = self._row_lengths(int(np.max(self._capacity, initial=0)))
        is_short = self._slots <= LONGEST_LIST and self._enough_slots <= LONGEST_LIST * (1 if rule.lifetime else 8)
        # Plans for sites differ much in size, and would each compile lists of their own.
        is_listed = rule.order is None and is_short and policy.capacities.ndim == 1
        self._is_linked = not is_listed and not isinstance(rule.order, EvictionOrder)
        reach = np.array([policy.holder_reach]) if "holder_distance" in policy.reads else None
        hours = np.array([self._tick / HOUR]) if "age" in policy.reads else None
        with self._types():
            fixed = [(None, own, each.neighbours, reach, hours) for own, each in zip(whole, run.networks, strict=True)]
            self._topology = Topology(*self._spread(fixed))
            self._resize(self._first_records() if self._is_linked else self._slots, [None] * len(whole))

    def serve(self, batches: list[RequestBatch], with_held: bool) -> Callable[[], list[Served]]:
        """As `Server`."""
        count, links, requests = len(batches[0].item), [], []
        for number, batch in enumerate(batches):
            start, heard, node = self._with_cache[number](batch.covering)
            asked = min(heard.max(), self._policy.rule.asks or math.inf)
            self._most_heard = max(self._most_heard, _power_of_two(asked, 32))
            requests.append(self._fields(batch, number) | {"start": start, "heard": heard})
            links.append(node)
        self._served += count
        with self._types():
            if list(map(id, links)) != list(map(id, self._links)):  # Links that never fail are sent once.
                self._links, self._most_links = links, max(self._most_links, _power_of_two(max(map(len, links)), 4096))
                self._topology = self._topology._replace(node=self._spread(links, self._most_links))
            is_short = self._run.source.count <= BLOCKS * _SHORT_BATCH
            padded = self._spread(requests, _SHORT_BATCH if is_short else LONGEST_BATCH)
            started = self._launch(padded, [0] * len(batches), count)

        def finish() -> list[Served]:
            with self._types():
                holder, writes, stop, status = fetch(started)
                while status.any():
                    self._grow(status)
                    more, written, stop, status = fetch(self._launch(padded, stop[: len(batches)], count))
                    holder, writes = np.maximum(holder, more), writes + written
                held = self._held(requests) if with_held else [None] * len(batches)
            rows = zip(holder[:, :count], writes.astype(float), held[: len(batches)], strict=False)
            return [Served(holder >= 0, writes, held, holder) for holder, writes, held in rows]

        return finish

    def _fields(self, batch: RequestBatch, realization: int) -> dict[str, NDArray]:
        """What the loop must know of each request, but for its nodes."""
        rule, numbers = self._policy.rule, slice(self._served, self._served + len(batch.item))
        fields = {name: values.take(batch.rank, mode="clip") for name, values in self._by_rank.items()}
        fields["item"] = batch.item.astype(self._item_type)
        if batch.random_bits is not None:
            fields["random_bits"] = batch.random_bits
        if self._policy.needs_times:
            fields["time"] = np.asarray(np.asarray(batch.time) // self._tick, self._word)
        if rule.lifetime is not None:
            ticks = max(1, round(rule.lifetime * HOUR / self._tick))
            fields["expires"] = fields["time"] + min(ticks, self._unlimited + 1)
        if rule.order is not None:
            fields["clock"] = np.arange(numbers.start, numbers.stop, dtype=np.int32)
        return fields | ({"next_use": self._next_use[realization][numbers]} if self._next_use else {})

    def _launch(self, requests: PyTree, first: Sequence[int], stop: int) -> Outcomes:
        spans = np.zeros((self._mesh.size, 2), np.int32)
        spans[: len(first), 0], spans[: len(first), 1] = first, stop
        loop = kernel(self._mesh, self._rest, self._most_heard, self._policy.fits_one_kernel, self._is_linked)
        self._caches, outcomes, _ = loop(self._caches, self._parameters, self._topology, requests, self._spread(spans))
        return outcomes

    def _held(self, requests: list[dict[str, NDArray]]) -> Floats:
        now = self._spread([each["time"][-1:] for each in requests]) if "expires" in self._kept else None
        held = fetch(space_held(self._caches, now, self._mesh.size))
        by_shard = held.reshape(self._mesh.size, -1, len(self._run.networks[0].size), self._capacity[0].shape[1])
        return by_shard.sum(axis=1, dtype=float) * self._run.source.sampled_shards

    def _divided(self, whole: Floats, realization: int) -> NDArray:
        """The capacity of each shard of each node. They add up to the node's."""
        source, shards = self._run.source, self._policy.shards
        shard = np.arange(shards) if "offset" in self._by_rank else np.array([realization])
        # Which shards get what is left over differs from node to node, in steps of the golden ratio.
        turn = (shard[:, None] + np.round((np.arange(len(whole)) + realization) * 0.618 * shards)) % shards
        parts = np.minimum((whole + turn[:, :, None]) // shards, self._unlimited)
        if source.lifetime is None and shards > 1:
            # A cache with space for every item evicts none, although its shards are not quite equal.
            parts[:, whole >= source.catalogue.item_sizes.sum()] = self._unlimited
        parts[:, whole == 0] = -1  # Without a cache, not even an item of no size fits.
        return parts.astype(self._word).reshape(-1, whole.shape[1])

    def _next_uses(self, realization: int) -> Numbers:
        """For each request, the number of the next one for the same item with the same nearest node."""
        count, take = self._run.source.count, self._run.preview(self._run.networks[realization])
        batches = (take(min(LONGEST_BATCH, count - first)) for first in range(0, count, LONGEST_BATCH))
        nearest = ((self._with_cache[realization](each.covering).nearest(), each.item) for each in batches)
        key = np.concatenate([node.astype(np.int64) << 32 | item for node, item in nearest])
        order, uses = np.argsort(key, kind="stable"), np.full(count, _NEVER, np.int32)
        is_again = np.diff(key[order]) == 0
        uses[order[:-1][is_again]] = order[1:][is_again]
        return uses

    def _row_lengths(self, capacity: int) -> tuple[int, int]:
        """The slots with which a row begins, and so many that a cache of that capacity can never lack one."""
        source, shards, most, likely = self._run.source, self._policy.shards, capacity, math.inf
        if (sizes := self._by_rank.get("size")) is not None:
            # Where items come and go, a cache may fill with the smallest.
            smallest = np.sort(sizes) if source.lifetime is None else np.full(8 * LONGEST_LIST + 1, sizes.min())
            most = int(np.searchsorted(np.cumsum(smallest, dtype=float), capacity, side="right"))
            most = most if most < len(smallest) else source.identities
            likely = _power_of_two(1.5 * typical_slots(source.catalogue, capacity * shards) / shards, 64)
        enough = bucket(min(most, source.identities), _VECTOR)
        slots = min(enough, likely, _SLOTS_WITH_TIMERS if "expires" in self._kept else enough)
        if self._capacity[0].size * slots > _MANY_SLOTS:
            slots = min(slots, _power_of_two(4 * source.count / len(self._capacity[0]), _VECTOR))
        return int(slots), enough

    def _first_records(self) -> int:
        """As many as the caches are likely to fill, with their ghosts and their heads."""
        source, shards, capacity = self._run.source, self._policy.shards, self._capacity[0]
        slots = np.array([typical_slots(source.catalogue, each * shards) for each in capacity.clip(0).mean(axis=0)])
        has_ghosts = getattr(self._policy.rule.order, "has_ghosts", False)
        copies = np.minimum(len(capacity) * slots / shards * (1 + has_ghosts), source.count).sum()
        most = 2 * _FEWEST_RECORDS if "expires" in self._kept else _MANY_SLOTS / 2
        return _power_of_two(min(1.1 * copies, most) + 3 * capacity.size + 1, _FEWEST_RECORDS)

    def _grow(self, status: Numbers) -> None:
        if np.any(status & ORDER_IS_STUCK):
            raise InputError(
                f"{type(self._policy.rule.order).__name__}.evict was called many times over and marked no copy. "
                "It must in the end mark a slot that is held."
            )
        slots = self._slots * (4 if self._slots_in_all < _MANY_SLOTS else 2)
        old = jax.tree.map(lambda rows: rows.reshape(self._mesh.size, -1, *rows.shape[1:]), fetch(self._caches))
        each = (jax.tree.map(operator.itemgetter(core), old) for core in range(self._mesh.size))
        self._resize(slots if self._is_linked else min(slots, self._enough_slots), each)

    def _resize(self, slots: int, old: Iterable[Caches | None]) -> None:
        """Put caches with that many slots in a row, or records in all, on the cores, with the `old` contents."""
        in_all = slots if self._is_linked else slots * self._capacity[0].size
        if in_all > (most := limits.MAX_LINKED_SLOTS if self._is_linked else limits.MAX_LIST_SLOTS):
            raise InputError(
                f"The caches of this replay would take {in_all:,} slots in all, and the limit is {most:,}. Take "
                "smaller or fewer capacities, fewer nodes or fewer --requests."
            )
        self._slots, self._slots_in_all = slots, in_all
        self._caches = self._spread(list(map(self._linked if self._is_linked else self._rows, self._capacity, old)))

    def _linked(self, capacity: NDArray, old: Caches | None) -> Linked:
        order = self._policy.rule.order if isinstance(self._policy.rule.order, QueuedOrder) else LRUOrder()
        return (old if isinstance(old, Linked) else Linked.empty(capacity, order, self._kept)).grown(self._slots)

    def _rows(self, capacity: NDArray, old: Caches | None) -> Rows:
        order, slots = self._policy.rule.order, self._slots
        row = {field: np.full(slots, limit_of(self._word), self._word) for field in self._kept}
        row["item"] = np.full(slots, ABSENT, self._item_type)
        if isinstance(order, EvictionOrder):
            with jax.default_device(jax.local_devices(backend="cpu")[0]):
                row["state"] = order.start(slots)
        columns = jax.tree.map(lambda empty: np.repeat(np.asarray(empty)[None], capacity.size, axis=0), row)
        if isinstance(old, Rows):
            for table, contents in zip(jax.tree.leaves(columns), jax.tree.leaves(old.columns), strict=True):
                table[tuple(map(slice, contents.shape))] = contents
        kind = Lists if order is None else Slots
        return kind(capacity, columns, np.arange(slots, dtype=self._item_type), slots < self._enough_slots)

    def _spread(self, trees: Sequence[PyTree] | NDArray, length: int | None = None) -> PyTree:
        """Deal a tree to each core, perhaps padded to a length. Any core that is left over gets the last again."""

        def dealt(*parts: NDArray) -> jax.Array:
            shape, kind = parts[0].shape if length is None else (length,), jax.dtypes.canonicalize_dtype(parts[0].dtype)
            table = np.zeros((self._mesh.size, *shape), kind)
            for core, own in enumerate(table):
                part = parts[min(core, len(parts) - 1)]
                own[: len(part)] = part
            table = table.reshape(self._mesh.size * shape[0], *shape[1:])
            return jax.make_array_from_callback(table.shape, NamedSharding(self._mesh, SPLIT), table.__getitem__)

        return jax.tree.map(dealt, *trees)


def _power_of_two(size: float, least: int) -> int:
    return max(least, 1 << int(size).bit_length())


def _is_mask(value: object, shape: tuple[int, ...]) -> bool:
    return (getattr(value, "shape", None), getattr(value, "dtype", None)) == (shape, bool)


def _lowered_order(order: EvictionOrder) -> jax.stages.Lowered:
    """Every method of an order on a small cache. One that returns the wrong thing is named."""
    name, slots, shapes = type(order).__name__, _VECTOR, functools.partial(jax.tree.map, jnp.shape)

    def methods(state: PyTree, slot: Array, cache: CacheView) -> PyTree:
        evicted = order.evict(state, cache)
        if not (isinstance(evicted, tuple) and len(evicted) == 2 and _is_mask(evicted[1], (slots,))):
            raise InputError(f"{name}.evict must return the state and a boolean for each slot, as `cache.least` gives.")
        states = {"on_insert": order.on_insert(state, slot, cache), "on_hit": order.on_hit(state, slot, cache)}
        for method, new in (states | {"evict": evicted[0]}).items():
            if shapes(new) != shapes(state):
                raise InputError(
                    f"{name}.{method} returned a state of shape {shapes(new)}. It must be that of `start`, "
                    f"which is {shapes(state)} for {slots} slots."
                )
        return states, evicted

    mask, numbers, zero = jnp.zeros(slots, bool), jnp.zeros(slots, jnp.int32), jnp.int32(0)
    cache = CacheView(mask, numbers, numbers, zero, zero, zero, zero if order.knows_future else None)
    return jax.jit(methods).lower(order.start(slots), mask, cache)


class Stack:
    """The `deepest` items that were last asked for, the oldest first."""

    def __init__(self, deepest: int) -> None:
        self._deepest, self.items = deepest, np.zeros(0, np.int32)

    def depths(self, item: Numbers) -> NDArray[np.int64]:
        """The least capacity at which each request is a hit. Where that is past the deepest, it is not exact."""
        known, line = len(self.items), np.concatenate([self.items, item])
        keys = np.sort(line.astype(np.int64) << 32 | np.arange(len(line)))
        place, is_again = keys & 0xFFFFFFFF, keys[1:] >> 32 == keys[:-1] >> 32
        before = np.full(len(line), -1)
        before[place[1:][is_again]] = place[:-1][is_again]
        again, is_latest = np.flatnonzero(before >= 0), np.ones(len(line), bool)
        is_latest[before[again]] = False
        self.items = line[is_latest][max(0, len(line) - len(again) - self._deepest) :]
        # Between two requests for an item, each request whose item has come again since does not count.
        depth = np.full(len(line), _NEVER)
        depth[again] = again - before[again] - _earlier_and_greater(np.cumsum(~is_latest)[before[again]] - 1)
        return depth[known:]


def _earlier_and_greater(values: NDArray[np.int64]) -> NDArray[np.int64]:
    """For a permutation, how many greater values come before each. It is sorted a bit at a time, the highest first."""
    value, count = values.astype(np.int32), np.zeros(len(values), np.int32)
    place = np.arange(len(values), dtype=np.int32)
    for bit in reversed(range(max(0, len(values) - 1).bit_length())):
        # Values that agree in the higher bits lie together, and every earlier group has had half of its bits set.
        is_set, group = value >> bit & 1, place >> bit + 1 << bit + 1
        set_before = np.cumsum(is_set, dtype=np.int32) - is_set - (group >> 1)
        count += set_before * (1 - is_set)
        target = np.where(is_set, group + (1 << bit) + set_before, place - set_before).astype(np.intp)
        value[target], count[target] = value.copy(), count.copy()
    return count[values].astype(np.int64)


@dataclasses.dataclass(eq=False)
class OneCache(ReplayPolicy):
    """LRU at a single node, for items of one size, at every capacity in one pass (Mattson and others, 1970)."""

    capacities: Floats
    is_random = False

    def start(self, run: Run) -> Server:
        slots = np.minimum(whole_capacities(run.networks[0].size[:1], self.capacities)[0], run.source.identities)
        stacks = [Stack(int(slots[-1])) for _ in run.networks]

        def serve(stack: Stack, batch: RequestBatch) -> Served:
            asks, least = batch.covering.heard > 0, np.full(len(batch.item), len(slots))
            least[asks] = np.searchsorted(slots, stack.depths(batch.item[asks]))
            misses = asks.sum() - np.cumsum(np.bincount(least, minlength=len(slots) + 1))[:-1]
            holder = -(np.arange(len(slots)) < least[:, None]).astype(np.int32) if run.names_holder else None
            return Served(least, misses * (slots > 0), np.minimum(slots, len(stack.items))[None, :], holder)

        return lambda batches, with_held: lambda: list(map(serve, stacks, batches))
