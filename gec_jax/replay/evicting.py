"""Caches that evict, made ready to be replayed."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.core.sample import bucket
from gec_jax.core.xla import fits_one_kernel
from gec_jax.model.grouping import Values
from gec_jax.model.survey import Survey
from gec_jax.replay.caches import EMPTY, INTEGER_LIMIT, Caches, Linked, Lists, Slots, limit_of
from gec_jax.replay.counts import NodeFilter, ReplayPolicy, RequestBatch, Run, Served, Server
from gec_jax.replay.loop import (
    Outcome,
    Queue,
    Request,
    Status,
    Topology,
    fetch,
    kernel,
    mesh_for,
    parameters_of,
    space_held,
    split,
)
from gec_jax.replay.orders import CacheView, EvictionOrder, LRUOrder, QueuedOrder
from gec_jax.replay.requests import HOUR, Numbers, Sharding, Source, split_items, typical_slots
from gec_jax.replay.rules import EvictionRule, Lookup

# A queue has one of two lengths, so that few are compiled.
LONGEST_QUEUE = 1 << 16
_SHORT_QUEUE = 1 << 12
# Caches have a multiple of this many slots, which fills the processor's vectors.
_VECTOR = 16
# Where timers decide how much caches hold, they begin with this many slots.
_SLOTS_WITH_TIMERS = 256
# Past this many slots in all, caches begin with no more than the requests are likely to fill.
_FEW_SLOTS = 1 << 23
# Up to this many slots, reading them all is quicker than following links. Small items may lengthen a list 8 times.
LONGEST_LIST = 512
# A timer of fewer ticks than this could move the hit rate by 0.001, so it gets finer ones.
_FINE_TICKS = 400
_FEWEST_RECORDS = 1 << 16
# Sizes and times that pass int32 need JAX's wide types. JAX 0.7 has the switch elsewhere.
_wide_types = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
_NEVER = np.iinfo(np.int32).max


class RuleNeeds(NamedTuple):
    """The costly fields of `Lookup` that a rule reads. `holder_reach` is how far `holder_distance` must look."""

    coin: bool
    rank: bool
    age: bool
    holder_reach: float | None
    fits_one_kernel: bool


class CacheLayout(NamedTuple):
    """Each cache has so many `shards`. Without a `sharding`, the requests are all for one of them."""

    shards: int
    sharding: Sharding | None


def whole_capacities(size: Values, capacities: Values) -> Values:
    """The slots or bytes of nodes of each size at each capacity."""
    if capacities.ndim == 2:
        return np.pad(np.floor(capacities).T, [(0, len(size) - capacities.shape[1]), (0, 0)])
    wanted = np.outer(size, np.minimum(capacities, 1e30))
    # 0.1 × 30 must be 3 whichever way it was rounded, in float32 too.
    return np.floor(np.where(wanted < 4096, wanted * (1 + 3e-7), wanted))


class CacheStates:
    """The caches have a row for each realization, shard, node and capacity, in that order."""

    _caches: Caches

    def __init__(self, rule: EvictionRule, needs: RuleNeeds, capacities: Values, run: Run, layout: CacheLayout) -> None:
        self._rule, self._needs, self._run, self._layout = rule, needs, run, layout
        self._mesh, self._parameters = mesh_for(len(run.networks)), parameters_of(rule)
        source, sharding = run.source, layout.sharding
        self._is_renumbered = sharding is not None and source.has_fixed_items
        self._identities = -(-source.identities // layout.shards) if self._is_renumbered else source.identities
        self._ranks = source.known_ranks(run.warmup) if needs.rank else None

        whole = [whole_capacities(network.size, capacities) for network in run.networks]
        sizes = source.catalogue.sizes
        # Times count in ticks of so many seconds: a power of two, so that whole seconds stay exact.
        self._tick = 2.0 ** math.ceil(math.log2(max(source.span, 1e-9) / (INTEGER_LIMIT - 2)))
        is_wide = sizes is not None and max(each.max(initial=0) for each in whole) >= INTEGER_LIMIT - 2
        if (rule.lifetime or math.inf) * HOUR < _FINE_TICKS * self._tick:
            is_wide, self._tick = True, self._tick / INTEGER_LIMIT
        self._word = np.int64 if is_wide else np.int32
        self._types = functools.partial(_wide_types, bool(is_wide) or jax.config.values["jax_enable_x64"])
        self._unlimited = min(limit_of(self._word) - 2, 1 << 60)
        self._sizes = None if sizes is None else np.minimum(np.ceil(sizes), self._unlimited + 1).astype(self._word)
        self._with_cache = [NodeFilter(each.any(axis=1)) for each in whole]
        parts = [self._divided(each, network.number) for each, network in zip(whole, run.networks, strict=True)]
        self._shape = parts[0].shape
        self._next_use = self._next_uses() if rule.order is not None and rule.order.knows_future else None

        self._uploaded_links: list[Numbers] = []
        self._most_heard = self._most_links = 1
        self._served = 0
        largest = int(max(each.max(initial=0) for each in parts))
        self._enough_slots = self._slots_for(largest)
        slots = self._first_slots(largest)
        is_short = slots <= LONGEST_LIST and self._enough_slots <= LONGEST_LIST * (8 if rule.lifetime is None else 1)
        self._is_linked = isinstance(rule.order, QueuedOrder) or (rule.order is None and not is_short)
        with self._types():
            self._topology = self._fixed_topology(whole, parts)
            self._resize(self._first_records(parts[0]) if self._is_linked else slots, None)

    def serve(self, batches: list[RequestBatch], *, with_held: bool) -> Callable[[], list[Served]]:
        """As `Server`."""
        count, realizations = len(batches[0].item), len(batches)
        batches = [
            batch._replace(covering=with_cache(batch.covering))
            for batch, with_cache in zip(batches, self._with_cache, strict=True)
        ]
        heard = min(max(each.covering.heard.max() for each in batches), self._rule.asks or math.inf)
        self._most_heard = max(self._most_heard, _power_of_two(heard, 32))
        requests, orders = zip(*map(self._requests, range(realizations), batches), strict=True)
        length = _SHORT_QUEUE if count <= _SHORT_QUEUE else LONGEST_QUEUE
        self._served += count
        with self._types():
            self._upload_links([batch.covering.node for batch in batches])
            columns = jax.tree.map(lambda *rows: self._stacked(rows, length), *requests)
            queue = Queue(columns, self._for_each(np.int32(0)), self._for_each(np.int32(count)))
            started = self._launch(queue)

        def finish() -> list[Served]:
            with self._types():
                hit, holder, writes, _, _ = jax.tree.map(np.asarray, self._completed(fetch(started), queue))
                held = self._held(batches) if with_held else [None] * realizations
            return [
                Served(
                    _unsorted(hit[row, :count], order),
                    writes[row].astype(float),
                    held[row],
                    None if holder is None else _unsorted(holder[row, :count], order),
                )
                for row, order in enumerate(orders)
            ]

        return finish

    def _launch(self, queue: Queue) -> Outcome:
        options = {"names_holder": self._run.names_holder, "fits_one_kernel": self._needs.fits_one_kernel}
        options["is_linked"] = self._is_linked
        parameters, rest = self._parameters
        output = kernel(self._mesh, rest, self._most_heard, **options)(parameters, self._caches, self._topology, queue)
        self._caches = output.caches
        return output.outcome

    def _completed(self, outcome: Outcome, queue: Queue) -> Outcome:
        """If the loop stopped for want of slots, add some and serve the rest. The outcomes are on the host."""
        if np.any(outcome.status == Status.ORDER_IS_STUCK):
            raise InputError(
                f"{type(self._rule.order).__name__}.evict was called many times over and marked no copy. "
                "It must in the end mark a slot that is held."
            )
        if not np.any(outcome.status == Status.NEEDS_SLOTS):
            return outcome
        slots = self._slots * (4 if self._slots_in_all(self._slots) < _FEW_SLOTS else 2)
        self._resize(slots if self._is_linked else min(self._enough_slots, slots), fetch(self._caches))
        rest = fetch(self._launch(queue._replace(first=split(np.asarray(outcome.stop), self._mesh))))
        rest = self._completed(rest, queue)
        # Each part has zeros for the requests that it did not serve.
        holder = None if outcome.holder is None or rest.holder is None else outcome.holder + rest.holder
        return rest._replace(hit=outcome.hit | rest.hit, holder=holder, writes=outcome.writes + rest.writes)

    def _held(self, batches: list[RequestBatch]) -> Values:
        now = None
        if self._rule.lifetime is not None:
            now = self._stacked([self._ticks(np.asarray(batch.time)[-1]) for batch in batches])
        held = fetch(space_held(self._caches, now, self._mesh.size))
        in_all = held.reshape(self._mesh.size, *self._shape).sum(axis=1, dtype=float)
        return in_all * self._run.source.sampled_shards

    def _requests(self, realization: int, batch: RequestBatch) -> tuple[Request, NDArray[np.intp] | None]:
        """The requests for the device, and the order into which they were put, if any."""
        sharding, numbers = self._layout.sharding, slice(self._served, self._served + len(batch.item))
        item = sharding.number.take(batch.rank) if sharding is not None and self._is_renumbered else batch.item
        on_host: dict[str, Any] = {
            "item": item.astype(self._item_type),
            "start": batch.covering.start,
            "heard": batch.covering.heard,
            "random_bits": batch.random_bits,
            "size": None if self._sizes is None else self._sizes.take(batch.rank, mode="clip"),
            "time": self._ticks(batch.time) if self._rule.lifetime is not None or self._needs.age else None,
            "rank": None if self._ranks is None else self._ranks.take(batch.rank),
            "clock": None if self._rule.order is None else np.arange(numbers.start, numbers.stop, dtype=np.int32),
            "next_use": None if self._next_use is None else self._next_use[realization][numbers],
        }
        requests = Request(**on_host)
        if sharding is None:
            return requests, None
        # Requests for different shards do not affect each other. Shard by shard, they find their caches in memory
        # that the processor has just read.
        shard = sharding.shard.take(batch.rank)
        order = np.argsort(shard.astype(np.min_scalar_type(self._layout.shards)), kind="stable")
        return jax.tree.map(lambda values: values.take(order), requests._replace(offset=shard * self._shape[1])), order

    def _ticks(self, seconds: Values | None) -> Numbers:
        return np.asarray(np.asarray(seconds) // self._tick, self._word)

    def _divided(self, whole: Values, realization: int) -> Numbers:
        """The capacity of each shard of each node. They add up to the node's."""
        source, shards = self._run.source, self._layout.shards
        shard = np.arange(shards) if self._layout.sharding is not None else np.array([realization])
        # Which shards get what is left over differs from node to node, in steps of the golden ratio.
        turn = (shard[:, None] + np.round((np.arange(len(whole)) + realization) * 0.618 * shards)) % shards
        parts = np.minimum((whole + turn[:, :, None]) // shards, self._unlimited)
        if source.has_fixed_items and shards > 1:
            # A cache with space for every item evicts none, although its shards are not quite equal.
            sizes = source.catalogue.sizes
            parts[:, whole >= (len(source.catalogue) if sizes is None else sizes.sum())] = self._unlimited
        parts[:, whole == 0] = -1  # Without a cache, not even an item of no size fits.
        return parts.astype(self._word)

    def _fixed_topology(self, whole: list[Values], parts: list[Numbers]) -> Topology:
        """The fields that depend on the requests or on the number of slots are filled in later."""
        rule, needs, tick = self._rule, self._needs, self._tick
        neighbours = lifetime = None
        if rule.exclusion is not None or needs.holder_reach is not None:
            lists = (network.neighbours for network in self._run.networks)
            neighbours = jax.tree.map(lambda *rows: self._stacked(rows), *lists)
        if rule.lifetime is not None:
            lifetime = self._for_each(self._word(min(max(1, round(rule.lifetime * HOUR / tick)), self._unlimited + 1)))
        later = self._for_each(np.int32(0))
        largest = capacity = [each.reshape(-1, each.shape[-1]) for each in parts]
        if isinstance(rule.order, QueuedOrder) and rule.order.parts and self._sizes is not None:
            largest = [each // rule.order.parts - 1 for each in capacity]
        return Topology(
            node=later,
            capacity=self._stacked(capacity),
            largest=self._stacked(largest),
            whole_capacity=self._stacked(whole),
            slot_numbers=later,
            may_grow=later,
            neighbours=neighbours,
            lifetime=lifetime,
            hours_per_tick=self._for_each(np.float64(tick / HOUR)) if needs.age else None,
            reach=None if needs.holder_reach is None else self._for_each(np.float64(needs.holder_reach)),
        )

    def _next_uses(self) -> list[Numbers]:
        """For each request, the number of the next one for the same item with the same nearest node."""
        count, uses = self._run.source.count, []
        for network, with_cache in zip(self._run.networks, self._with_cache, strict=True):
            take, key = self._run.preview(network), np.empty(count, np.int64)
            for first in range(0, count, LONGEST_QUEUE):
                batch = take(min(LONGEST_QUEUE, count - first))
                nearest = with_cache(batch.covering).nearest().astype(np.int64)
                key[first : first + LONGEST_QUEUE] = nearest << 32 | batch.item
            order = np.argsort(key, kind="stable")
            is_again = np.diff(key[order]) == 0
            uses.append(np.full(count, _NEVER, np.int32))
            uses[-1][order[:-1][is_again]] = order[1:][is_again]
        return uses

    def _slots_for(self, capacity: int) -> int:
        """So many slots that a cache of that capacity can never lack one."""
        if self._sizes is not None and self._run.source.has_fixed_items:
            capacity = int(np.searchsorted(np.cumsum(np.sort(self._sizes), dtype=np.int64), capacity, side="right"))
        elif self._sizes is not None:
            capacity = capacity // int(self._sizes.min()) if self._sizes.min() else self._identities
        return bucket(min(capacity, self._identities), _VECTOR)

    def _first_slots(self, capacity: int) -> int:
        """Rows begin with fewer slots where timers or sizes decide how many they need, or where they may not fill."""
        source, slots, shards = self._run.source, self._enough_slots, self._layout.shards
        if self._rule.lifetime is not None:
            slots = min(slots, _SLOTS_WITH_TIMERS)
        if self._sizes is not None:
            slots = min(slots, _power_of_two(1.5 * typical_slots(source.catalogue, capacity * shards) / shards, 64))
        if math.prod(self._shape) * slots > _FEW_SLOTS:
            requests = source.count * max(each.busiest_share() for each in self._run.networks) / self._shape[0]
            slots = min(slots, bucket(requests + 4 * math.sqrt(requests), _VECTOR))
        return slots

    def _first_records(self, capacity: NDArray) -> int:
        """As many as the caches are likely to fill, with their ghosts and their heads."""
        source, shards, order = self._run.source, self._layout.shards, self._rule.order
        caches, mean = capacity[..., 0].size, np.maximum(capacity, 0).mean(axis=(0, 1))
        slots = np.array([typical_slots(source.catalogue, each * shards) / shards for each in mean])
        has_ghosts = isinstance(order, QueuedOrder) and order.has_ghosts
        copies = np.minimum(caches * slots * (1 + has_ghosts), source.count).sum()
        most = _FEW_SLOTS if self._rule.lifetime is None else 4 * _FEWEST_RECORDS
        return _power_of_two(min(1.1 * copies, most / 2) + 3 * capacity.size + 1, _FEWEST_RECORDS)

    def _slots_in_all(self, slots: int) -> int:
        return slots if self._is_linked else slots * math.prod(self._shape)

    def _resize(self, slots: int, old: Caches | None) -> None:
        """Put caches with that many slots in a row, or records in all, on the cores, with the `old` contents."""
        check_slots(self._slots_in_all(slots), is_linked=self._is_linked)
        self._slots, cores = slots, self._mesh.size
        # Half the width is twice as many slots in a vector.
        self._item_type = np.int16 if max(slots, self._identities) < 1 << 15 else np.int32

        def rows(empty: NDArray, old: NDArray | None = None) -> NDArray:
            table = np.repeat(np.asarray(empty)[None], cores * math.prod(self._shape), axis=0)
            if old is not None:
                table[tuple(map(slice, old.shape))] = old
            return table

        if not self._is_linked:
            caches = jax.tree.map(rows, self._empty_row(), *([] if old is None else [old]))
        elif isinstance(old, Linked):
            each = (dataclasses.replace(old, words=words).grown(slots) for words in np.split(old.words, cores))
            caches = jax.tree.map(lambda *words: np.concatenate(words), *each)
        else:
            caches = jax.tree.map(lambda words: np.tile(words, cores), self._no_records().grown(slots))
        self._caches = jax.tree.map(lambda table: split(table, self._mesh), caches)
        self._topology = self._topology._replace(
            slot_numbers=self._for_each(np.arange(1 if self._is_linked else slots, dtype=self._item_type)),
            may_grow=self._for_each(np.bool_(self._is_linked or slots < self._enough_slots)),
        )

    def _kept_fields(self) -> dict[str, bool]:
        rule = self._rule
        return {"expires": rule.lifetime is not None, "mark": rule.exclusion is not None, "written": self._needs.age}

    def _no_records(self) -> Linked:
        order = self._rule.order if isinstance(self._rule.order, QueuedOrder) else LRUOrder()
        kept = [name for name, is_kept in self._kept_fields().items() if is_kept]
        return Linked.empty(order, kept, math.prod(self._shape), self._shape[-1], self._word)

    def _empty_row(self) -> Caches:
        def field(is_kept: bool, value: float = 0, dtype: type = np.int32) -> NDArray | None:
            return np.full(self._slots, value, dtype) if is_kept else None

        order, has_sizes, word = self._rule.order, self._sizes is not None, self._word
        fields = {"item": field(True, EMPTY, self._item_type)}
        for name, is_kept in self._kept_fields().items():
            fields[name] = field(is_kept, dtype=float if name == "mark" else word)
        if not isinstance(order, EvictionOrder):
            return Lists(**fields, filled=field(has_sizes, limit_of(word), word))  # type: ignore[arg-type]
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            state = order.start(self._slots)
        return Slots(**fields, size=field(has_sizes, dtype=word), state=state)  # type: ignore[arg-type]

    def _upload_links(self, lists: list[Numbers]) -> None:
        """Links that never fail are the same for every batch, and are sent once."""
        if list(map(id, lists)) != list(map(id, self._uploaded_links)):
            self._most_links = max(self._most_links, _power_of_two(max(map(len, lists)), 1 << 12))
            self._topology = self._topology._replace(node=self._stacked(lists, self._most_links))
            self._uploaded_links = lists

    def _for_each(self, value: NDArray | np.generic) -> jax.Array:
        return self._stacked([np.asarray(value)] * len(self._run.networks))

    def _stacked(self, rows: Sequence[NDArray], length: int | None = None) -> jax.Array:
        """A row for each realization, dealt out to the cores. Any core that is left over gets zeros."""
        table = np.zeros((self._mesh.size, *(rows[0].shape if length is None else (length,))), rows[0].dtype)
        for number, row in enumerate(rows):
            table[number : number + 1].reshape(-1)[: row.size] = row.ravel()
        return split(table, self._mesh)


def check_slots(total: float, *, is_linked: bool = False) -> None:
    if total > (most := limits.MAX_LINKED_SLOTS if is_linked else limits.MAX_LIST_SLOTS):
        raise InputError(
            f"The caches of this replay would take {total:,.0f} slots in all, and the limit is "
            f"{most:,}. Take smaller or fewer capacities, fewer nodes or fewer --requests."
        )


def _unsorted(values: NDArray, order: NDArray[np.intp] | None) -> NDArray:
    if order is None:
        return values
    restored = np.empty_like(values)
    restored[order] = values
    return restored


def _power_of_two(size: float, least: int) -> int:
    return max(least, 1 << int(size).bit_length())


class EvictingPolicy(ReplayPolicy):
    """Capacities with the same number of `shards` and the same nodes without a cache are served side by side."""

    def __init__(self, rule: EvictionRule, capacities: Values, survey: Survey, shards: list[int] | None = None) -> None:
        self.rule, self.capacities = rule, capacities
        self._shards = shards or [1] * len(capacities)
        self._needs = _needs_of(rule, survey)
        self.reach = self._needs.holder_reach or 0.0
        if rule.exclusion is not None:
            self.reach = max(1e-6, self.reach, float(rule.exclusion.reach(survey)))
        self.needs_times = rule.lifetime is not None or self._needs.age
        self.is_random = self._needs.coin or rule.exclusion is not None
        self._shardings: dict[int, Sharding] = {}

    def shards_at(self, index: int) -> int:
        return self._shards[index]

    def start(self, run: Run) -> Server:
        groups = [
            CacheStates(self.rule, self._needs, self.capacities[group], run, self._layout(run.source, group[-1]))
            for group in self._groups(run)
        ]

        def serve(batches: list[RequestBatch], *, with_held: bool) -> Callable[[], list[Served]]:
            waiting = [group.serve(batches, with_held=with_held) for group in groups]
            return lambda: [_joined(parts) for parts in zip(*(finish() for finish in waiting), strict=True)]

        return serve

    def _groups(self, run: Run) -> list[list[int]]:
        has_cache = np.concatenate([whole_capacities(network.size, self.capacities) for network in run.networks]) > 0
        # A capacity at which no node has a cache hits nothing, in whichever group it is.
        has_cache[:, ~has_cache.any(axis=0)] = has_cache[:, [np.argmax(has_cache.any(axis=0))]]
        keys = [column.tobytes() for column in has_cache.T]
        return [list(group) for _, group in itertools.groupby(range(len(keys)), keys.__getitem__)]

    def _layout(self, source: Source, index: int) -> CacheLayout:
        """For the group that ends with the capacity at that index."""
        shards, sharding = self._shards[index], None
        if shards > source.sampled_shards:
            if shards not in self._shardings:
                self._shardings[shards] = split_items(source.catalogue, shards)
            sharding = self._shardings[shards]
        return CacheLayout(shards, sharding)


def _joined(parts: tuple[Served, ...]) -> Served:
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *values: np.concatenate(values, axis=-1), *parts)


def _needs_of(rule: EvictionRule, survey: Survey) -> RuleNeeds:
    """Trace the rule to see which fields of `Lookup` it reads. One that returns the wrong thing is named."""
    count, real = np.int32(0), np.float32(0)
    lookup = Lookup(count, count, count, count, np.False_, real, real, count, real, real)  # type: ignore[arg-type]
    traced = jax.jit(lambda lookup: rule.keeps(lookup)).trace(lookup)
    if (getattr(traced.out_info, "shape", None), getattr(traced.out_info, "dtype", None)) != ((), bool):
        raise InputError(f"{type(rule).__name__}.keeps returned {traced.out_info}. It must return one boolean.")
    program = traced.jaxpr.jaxpr
    operands = {id(operand) for step in program.eqns for operand in step.invars}
    fields = zip(dataclasses.fields(Lookup), program.invars, strict=True)
    read = {field.name for field, variable in fields if id(variable) in operands}
    is_plain = all(map(np.size, jax.tree.leaves(rule))) and fits_one_kernel(traced.lower())
    if isinstance(rule.order, EvictionOrder):
        is_plain &= fits_one_kernel(_lowered_order(rule.order))
    reach = 2 * survey.range if rule.reach is None else float(rule.reach)
    if not reach > 0:
        raise InputError(f"{type(rule).__name__}.reach is {reach:g}. It must be a distance in km above 0.")
    return RuleNeeds(
        coin="coin" in read,
        rank="rank" in read or rule.exclusion is not None,
        age="age" in read,
        holder_reach=reach if "holder_distance" in read else None,
        fits_one_kernel=is_plain,
    )


def _lowered_order(order: EvictionOrder) -> jax.stages.Lowered:
    """Every method of an order on a small cache. One that returns the wrong thing is named."""
    name, slots = type(order).__name__, 16

    def shapes(state: PyTree) -> PyTree:
        return jax.tree.map(jnp.shape, state)

    def methods(state: PyTree, slot: Array, cache: CacheView) -> PyTree:
        evicted = order.evict(state, cache)
        is_pair = isinstance(evicted, tuple) and len(evicted) == 2
        if not is_pair or (getattr(evicted[1], "shape", None), getattr(evicted[1], "dtype", None)) != ((slots,), bool):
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


class OneCache(ReplayPolicy):
    """LRU at a single node, for items of one size."""

    is_random = False

    def __init__(self, capacities: Values) -> None:
        self.capacities = capacities

    def start(self, run: Run) -> Server:
        slots = np.minimum(whole_capacities(run.networks[0].size[:1], self.capacities)[0], run.source.identities)
        stacks = [Stack(int(slots[-1])) for _ in run.networks]

        def serve_one(stack: Stack, batch: RequestBatch) -> Served:
            asks = batch.covering.heard > 0
            least = np.full(len(batch.item), len(slots))
            least[asks] = np.searchsorted(slots, stack.depths(batch.item[asks]))
            misses = asks.sum() - np.cumsum(np.bincount(least, minlength=len(slots) + 1))[:-1]
            holder = -(np.arange(len(slots)) < least[:, None]).astype(np.int32) if run.names_holder else None
            return Served(least, misses * (slots > 0), np.minimum(slots, len(stack.items))[None, :], holder)

        def serve(batches: list[RequestBatch], *, with_held: bool) -> Callable[[], list[Served]]:
            return lambda: list(map(serve_one, stacks, batches))

        return serve
