"""The caches of some realizations on the devices, in lists that are lengthened whenever one fills."""

import logging
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.engine import devices
from gec_jax.engine.layout import bucket
from gec_jax.engine.replay.contender import Contender, Served, Server
from gec_jax.engine.replay.ground import Batch, Ground
from gec_jax.engine.replay.kernel import Ending, fits_one_kernel, kernel
from gec_jax.engine.replay.lists import BEYOND, EMPTY, Lists
from gec_jax.engine.replay.serving import Queue, Wiring
from gec_jax.model.demand.arrivals import HOUR, Source
from gec_jax.model.demand.columns import Values
from gec_jax.model.network import Survey
from gec_jax.policies.evicting.base import EvictionRule, Lookup
from gec_jax.settings.errors import InputError
from gec_jax.space.links import Links

LONGEST_QUEUE = 1 << 16
_SHORT_QUEUE, _VECTOR, _FIRST_SLOTS, _FEW_SLOTS, _FINE_TICKS = 1 << 12, 16, 256, 1 << 23, 100
_BLANK = Lists(*(np.array(value) for value in (EMPTY, BEYOND, 0, 0.0)))
_log = logging.getLogger("gec_jax")


class Evicting(Contender):
    def __init__(self, rule: EvictionRule, capacities: Values, survey: Survey) -> None:
        self.rule, self.capacities, (self.is_plain, has_coins) = rule, capacities, _inspect(rule)
        self.reach = 0.0 if rule.exclusion is None else max(1e-6, float(rule.exclusion.reach(survey)))
        self.needs_times, self.is_random = rule.lifetime is not None, has_coins or rule.exclusion is not None
        self._largest, self._noted = survey.largest or 1, set[str]()

    def start(self, source: Source, grounds: list[Ground], warmup: int) -> Server:
        return _Fleet(self, source, grounds).serve

    def unit(self, source: Source) -> float:
        """The bytes in which sizes are counted."""
        if (sizes := source.catalogue.sizes) is None:
            return 1.0
        most = self.most_room(source)
        exact = max(1, int(np.gcd.reduce(sizes[sizes <= most].astype(np.int64))))
        unit = exact << int(most // exact // (BEYOND - 2)).bit_length()
        if unit > exact:
            self._note(f"Caches this large count in blocks of {unit:,} bytes, and each item takes whole blocks.")
        return float(unit)

    def most_room(self, source: Source) -> float:
        """No cache can use more."""
        sizes, catalogue = source.catalogue.sizes, source.catalogue
        whole = source.identities * (1 if sizes is None else sizes.max())
        is_steady = sizes is not None and source.identities == len(catalogue) + 1
        return float(
            min(self.capacities[-1] * self._largest, sizes.sum() if sizes is not None and is_steady else whole)
        )

    def tick(self, source: Source) -> float:
        """The seconds in which times are counted: a power of two, so that whole seconds stay exact."""
        tick = 2.0 ** math.ceil(math.log2(max(source.span, 1e-9) / (BEYOND - 2)))
        if (self.rule.lifetime or math.inf) * HOUR < _FINE_TICKS * tick:
            self._note(f"Over so long a run, timers count in steps of {tick:.3g} s, which is coarse for this --ttl.")
        return tick

    def _note(self, text: str) -> None:
        if text not in self._noted:
            _log.info(text)
        self._noted.add(text)


def _inspect(rule: EvictionRule) -> tuple[bool, bool]:
    """Whether the rule fits one kernel, and whether it looks at its coin. One that returns the wrong thing is named."""

    def keeps(coin: Array, count: Array, holds: Array, share: Array) -> Array:
        return rule.keeps(Lookup(count, count, count, count, holds, coin, share))

    traced = jax.jit(keeps).trace(np.float32(0), np.int32(0), np.False_, np.float32(0))
    if (getattr(traced.out_info, "shape", None), getattr(traced.out_info, "dtype", None)) != ((), bool):
        raise InputError(f"{type(rule).__name__}.keeps returned {traced.out_info}. It must return one boolean.")
    program = traced.jaxpr.jaxpr
    is_random = any(operand is program.invars[0] for step in program.eqns for operand in step.invars)
    has_no_blanks = all(map(np.size, jax.tree.leaves(rule)))
    return has_no_blanks and fits_one_kernel(traced.lower().as_text()), is_random


class _Fleet:
    def __init__(self, contender: Evicting, source: Source, grounds: list[Ground]) -> None:
        rule, sizes = contender.rule, source.catalogue.sizes
        self._contender, self._count, self._rule = contender, len(grounds), devices.replicate(rule)
        self._unit, self._tick, self._identities = contender.unit(source), contender.tick(source), source.identities
        self._sizes = None if sizes is None else np.minimum(np.ceil(sizes / self._unit), BEYOND - 1).astype(np.int32)
        wanted = [np.outer(ground.size, np.minimum(contender.capacities, 1e30)) for ground in grounds]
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
        self._enough = self._slots_for(int(min(contender.most_room(source) / self._unit, np.max(room)) + 0.5))
        first, rows = self._enough, math.prod(self._shape)
        if rule.lifetime is not None or rows * first > _FEW_SLOTS:
            first = min(first, _FIRST_SLOTS)
        if self._sizes is not None:
            typical = max(1.0, float(source.catalogue.popularity @ self._sizes))
            first = min(first, 1 << int(min(2 * np.max(room) / typical, _FEW_SLOTS / rows) + 32).bit_length())
        kinds = np.int32, self._sizes is not None and np.int32, self._lifetime is not None and np.int32
        empty = Lists._make(
            np.zeros((len(self._room), rows, 0), kind) if kind else None
            for kind in (*kinds, rule.exclusion is not None and jax.dtypes.canonicalize_dtype(float))
        )
        self._lengthen(empty, first)

    def serve(self, batches: list[Batch]) -> Callable[[], list[Served]]:
        count = len(batches[0].item)
        self._most_heard = max(self._most_heard, _power_of_two(max(each.hearers.heard.max() for each in batches), 32))
        queue, node = self._queue(batches), self._nodes([batch.hearers.node for batch in batches])

        def start() -> Ending:
            wiring = Wiring(node, self._room, self._slot, self._neighbours, self._lifetime)
            return kernel(self._most_heard, is_plain=self._contender.is_plain)(self._rule, self._caches, wiring, queue)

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

    def _slots_for(self, room: int) -> int:
        """Slots with which no list can overflow."""
        if self._sizes is not None and self._identities == len(self._sizes) + 1:
            room = int(np.searchsorted(np.cumsum(np.sort(self._sizes), dtype=np.int64), room, side="right"))
        elif self._sizes is not None:
            room = room // int(self._sizes.min()) if self._sizes.min() else self._identities
        return _VECTOR * math.ceil(bucket(min(room, self._identities), _VECTOR) / _VECTOR)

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
            table[(number, *map(slice, row.shape))] = row
        return devices.split(table)


def _power_of_two(size: int, least: int) -> int:
    return max(least, 1 << int(size).bit_length())
