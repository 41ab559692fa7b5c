"""One LRU cache at every capacity in one pass, by stack distances (Mattson and others, 1970). NumPy."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gec_jax.engine.replay.cache_states import whole_capacities
from gec_jax.engine.replay.network import RequestBatch
from gec_jax.engine.replay.policy import ReplayPolicy, Run, Served, Server
from gec_jax.model.demand.arrivals import Numbers
from gec_jax.model.demand.columns import Values

_NEVER = np.iinfo(np.int64).max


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
