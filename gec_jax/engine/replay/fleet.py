"""The caches of some realizations on the devices, in lists that are lengthened whenever one fills."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.engine import devices
from gec_jax.engine.layout import bucket
from gec_jax.engine.replay.contender import Served
from gec_jax.engine.replay.ground import Batch, Ground
from gec_jax.engine.replay.kernel import Ending, kernel
from gec_jax.engine.replay.lists import BEYOND, EMPTY, Lists
from gec_jax.engine.replay.serving import Queue, Wiring
from gec_jax.model.demand.arrivals import HOUR, Source
from gec_jax.model.demand.columns import Values
from gec_jax.policies.evicting.base import EvictionRule
from gec_jax.settings.errors import InputError
from gec_jax.space.links import Links

LONGEST_QUEUE = 1 << 16
_SHORT_QUEUE, _VECTOR, _FIRST_SLOTS, _FEW_SLOTS = 1 << 12, 16, 256, 1 << 23
# For each field of `Lists`.
_BLANK, _DTYPES = (EMPTY, BEYOND, 0, 0.0), (np.int32, np.int32, np.int32, float)


class Scales(NamedTuple):
    """Sizes count in a `unit` of bytes and times in a `tick` of seconds. No cache can use more than the `most_room`."""

    unit: float
    tick: float
    most_room: float


class Fleet:
    _caches: Lists
    _slot: Array

    def __init__(
        self,
        rule: EvictionRule,
        capacities: Values,
        source: Source,
        grounds: list[Ground],
        scales: Scales,
        *,
        is_plain: bool,
    ) -> None:
        sizes = source.catalogue.sizes
        self._is_plain, self._count, self._rule = is_plain, len(grounds), devices.replicate(rule)
        self._unit, self._tick, self._identities = scales.unit, scales.tick, source.identities
        self._sizes = None if sizes is None else np.minimum(np.ceil(sizes / self._unit), BEYOND - 1).astype(np.int32)
        wanted = [np.outer(ground.size, np.minimum(capacities, 1e30)) for ground in grounds]
        # 0.1 × 30 must be 3 whichever way it was rounded, in float32 too.
        whole = [np.floor(np.where(each < 4096, each * (1 + 3e-7), each)) for each in wanted]
        room = [np.minimum(each // self._unit, BEYOND - 2).astype(np.int32) for each in whole]
        self._lifetime = None
        if rule.lifetime is not None:
            ticks = round(min(rule.lifetime * HOUR / self._tick, BEYOND - 1))
            self._lifetime = self._stacked([np.array(max(1, ticks), np.int32)] * len(grounds))
        self._room, self._shape = self._stacked(room), room[0].shape
        self._neighbours = None if rule.exclusion is None else self._neighbours_of(grounds)
        self._node: tuple[list[NDArray], jax.Array] | None = None
        self._most_heard = self._links = 1
        self._enough = self._slots_for(int(min(scales.most_room / self._unit, float(np.max(room))) + 0.5))
        kept = True, sizes is not None, rule.lifetime is not None, rule.exclusion is not None
        shape = len(self._room), math.prod(self._shape), 0
        empty = (np.zeros(shape, dtype) if is_kept else None for dtype, is_kept in zip(_DTYPES, kept, strict=True))
        self._lengthen(Lists._make(empty), self._first_slots(source, float(np.max(room))))

    def serve(self, batches: list[Batch]) -> Callable[[], list[Served]]:
        count = len(batches[0].item)
        self._most_heard = max(self._most_heard, _power_of_two(max(each.hearers.heard.max() for each in batches), 32))
        queue, node = self._queue(batches), self._nodes([batch.hearers.node for batch in batches])

        def start() -> Ending:
            wiring = Wiring(node, self._room, self._slot, self._neighbours, self._lifetime)
            return kernel(self._most_heard, is_plain=self._is_plain)(self._rule, self._caches, wiring, queue)

        def finish(started: Ending) -> list[Served]:
            outcome = devices.fetch(started.outcome)
            if outcome.overflowed.any() and self._slots < self._enough:
                self._lengthen(devices.fetch(self._caches), min(self._enough, 4 * self._slots))
                return finish(start())
            self._caches = started.caches
            each = zip(outcome.hit[: self._count], outcome.writes, outcome.held, strict=False)
            return [Served(hit[:count], writes.astype(float), held * self._unit) for hit, writes, held in each]

        started = start()
        return lambda: finish(started)

    def _first_slots(self, source: Source, room: float) -> int:
        """Lists start short where timers or sizes decide their length, or where they may never fill."""
        rows, first = math.prod(self._shape), self._enough
        if self._lifetime is not None or rows * first > _FEW_SLOTS:
            first = min(first, _FIRST_SLOTS)
        if self._sizes is not None:
            typical = max(1.0, float(source.catalogue.popularity @ self._sizes))
            first = min(first, _power_of_two(int(min(2 * room / typical, _FEW_SLOTS / rows)), 64))
        return first

    def _slots_for(self, room: int) -> int:
        """Slots with which no list can overflow."""
        if self._sizes is not None and self._identities == len(self._sizes) + 1:
            room = int(np.searchsorted(np.cumsum(np.sort(self._sizes), dtype=np.int64), room, side="right"))
        elif self._sizes is not None:
            room = room // int(self._sizes.min()) if self._sizes.min() else self._identities
        return bucket(min(room, self._identities), _VECTOR)

    def _lengthen(self, caches: Lists, slots: int) -> None:
        if (total := math.prod(self._shape) * slots) > limits.MAX_LIST_SLOTS:
            raise InputError(
                f"The caches of a replay would take {total:,} slots in all, and the limit is "
                f"{limits.MAX_LIST_SLOTS:,}. Take smaller or fewer capacities, or fewer nodes."
            )
        # Half the width is twice as many slots in a vector.
        self._slots, self._kind = slots, np.int16 if max(slots, self._identities) < 1 << 15 else np.int32
        more = [(0, 0), (0, 0), (0, slots - caches.item.shape[-1])]
        self._caches = Lists._make(
            None if values is None else devices.split(np.pad(values, more, constant_values=blank))
            for values, blank in zip(caches._replace(item=caches.item.astype(self._kind)), _BLANK, strict=True)
        )
        self._slot = self._stacked([np.arange(slots, dtype=self._kind)] * self._count)

    def _queue(self, batches: list[Batch]) -> Queue:
        def fields(batch: Batch) -> tuple[NDArray | None, ...]:
            size = None if self._sizes is None else self._sizes.take(batch.rank, mode="clip")
            is_timed = batch.time is not None and self._lifetime is not None
            time = (np.asarray(batch.time) // self._tick).astype(np.int32) if is_timed else None
            rank = None if self._neighbours is None else batch.rank
            return batch.item.astype(self._kind), *batch.hearers[:2], batch.luck, size, time, rank

        count = len(batches[0].item)
        length = _SHORT_QUEUE if count <= _SHORT_QUEUE else LONGEST_QUEUE
        columns = jax.tree.map(lambda *rows: self._stacked(rows, length), *map(fields, batches))
        return Queue(self._stacked([np.array(count, np.int32)] * self._count), *columns)

    def _nodes(self, lists: list[NDArray]) -> jax.Array:
        """Sure links are the same for every batch, and are sent once."""
        if self._node is None or self._node[0][0] is not lists[0]:
            self._links = max(self._links, _power_of_two(max(map(len, lists)), 1 << 12))
            self._node = lists, self._stacked(lists, self._links)
        return self._node[1]

    def _neighbours_of(self, grounds: list[Ground]) -> Links:
        return jax.tree.map(lambda *rows: self._stacked(rows), *(ground.neighbours for ground in grounds))

    def _stacked(self, rows: Sequence[NDArray], length: int | None = None) -> jax.Array:
        """A row for each realization, dealt out to the devices. Any that is left over gets zeros."""
        shape = rows[0].shape if length is None else (length,)
        table = np.zeros((len(rows) + -len(rows) % jax.device_count(), *shape), rows[0].dtype)
        for number, row in enumerate(rows):
            table[number : number + 1].reshape(-1)[: row.size] = row.ravel()
        return devices.split(table)


def _power_of_two(size: int, least: int) -> int:
    return max(least, 1 << int(size).bit_length())
