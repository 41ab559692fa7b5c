"""Large caches as many small ones. NumPy.

The items are split into shards, and each shard gets an equal part of every cache. A request then costs time for the
slots of one shard only. The shards share nothing, so one of them is also a sample of the whole.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.model.demand.arrivals import Arrivals, Drawn, Numbers, UserDemand
from gec_jax.model.demand.catalogue import Catalogue

# A shard of a cache has between this many slots and twice as many, unless large items need more.
SLOTS_PER_SHARD = 128
# A large item takes a greater part of its shard than of a whole cache, and so is evicted too soon. If the typical
# requested byte is in an item that takes a share s of a shard, the byte hit rate is low by up to this times s, and the
# hit rate in requests is high by about an eighth of that. Measured with Zipf popularity and lognormal sizes.
_BIAS_PER_SHARE = 0.2
# The bias of the byte hit rate that is allowed; and likewise for items that fit a cache but not one of its shards.
TOLERANCE = 2e-3
_OVERSIZED_SHARE = 1e-3
# Under a target in requests, neither large items nor small nodes make the shards of the mean node longer than this.
# A sample has shorter ones, since its requests grow with them too.
_LONGEST_SHARD = 4096
_LONGEST_SAMPLED_SHARD = 512
# A node's shards never have fewer slots than this.
_SHORTEST_SHARD = 32
# A sample takes this many of the most popular items from each shard to be equally popular.
_HEAD_PER_SHARD = 4


class NodeCapacities(NamedTuple):
    """The capacities of the smallest node that has a cache, of the mean node and of the largest."""

    smallest: float
    mean: float
    largest: float


def typical_slots(catalogue: Catalogue, capacity: float) -> float:
    """About how many items a cache holds."""
    size = 1 if catalogue.sizes is None else np.average(catalogue.sizes, weights=catalogue.popularity)
    return float(min(capacity / size, len(catalogue)))


def shard_count(catalogue: Catalogue, capacities: NodeCapacities, weigh: str, *, is_sampled: bool = False) -> int:
    """The most shards, as a power of two, that leave the hit rate within about `TOLERANCE` of that of whole caches."""
    slots = typical_slots(catalogue, capacities.smallest)
    shards = _power_of_two(slots / SLOTS_PER_SHARD)
    if catalogue.sizes is not None:
        shards = _power_of_two(min(shards, TOLERANCE / max(size_bias(catalogue, capacities, 1), 1e-300)))
        while shards > 1 and max(oversized_shares(catalogue, capacities, shards)) > _OVERSIZED_SHARE:
            shards //= 2
        if weigh == "bytes":
            return shards
    longest = _LONGEST_SAMPLED_SHARD if is_sampled else _LONGEST_SHARD
    for_speed = typical_slots(catalogue, capacities.mean) / longest
    return max(shards, _power_of_two(min(for_speed, slots / _SHORTEST_SHARD)))


def size_bias(catalogue: Catalogue, capacities: NodeCapacities, shards: int) -> float:
    """About how far shards lower the byte hit rate of full caches by evicting large items too soon."""
    if (sizes := catalogue.sizes) is None or not 0 < capacities.smallest < sizes.sum():
        return 0.0
    requested = catalogue.popularity * sizes * (sizes <= capacities.largest)
    size_of_typical_byte = requested @ sizes / max(requested.sum(), 1e-300)
    return _BIAS_PER_SHARE * min(1.0, float(size_of_typical_byte * shards / capacities.smallest))


def oversized_shares(catalogue: Catalogue, capacities: NodeCapacities, shards: int) -> tuple[float, float]:
    """At most these shares of the requests and of the bytes are for items that fit a cache but not its shards."""
    if (sizes := catalogue.sizes) is None or catalogue.byte_share is None or capacities.smallest >= sizes.sum():
        return 0.0, 0.0
    is_oversized = (sizes > capacities.smallest // shards) & (sizes <= capacities.largest)
    return float(catalogue.popularity @ is_oversized), float(catalogue.byte_share @ is_oversized)


def shards_remark(shards: int, is_sampled: bool) -> str:
    text = f"The items are split into {shards:,} shards, each with its share of every cache"
    sampled = ", and each realization replays one shard, drawn at random" if is_sampled else ""
    return f"{text}{sampled}. --shards none is exact, and slower."


class Sharding(NamedTuple):
    """The `shard` of each rank, and its item's `number` in that shard. Both end with the items that were cut off."""

    shard: Numbers
    number: Numbers


def split_items(catalogue: Catalogue, shards: int) -> Sharding:
    """Deal like items out to the shards in turn, back and forth, which makes them more alike than a hash would."""
    order = np.append(_like_items_together(catalogue, shards), len(catalogue))
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order))
    number, shard = np.divmod(position, shards)
    shard = np.where(number % 2, shards - 1 - shard, shard)
    if catalogue.sizes is not None:  # Each band begins at another shard, or the first would get every largest item.
        band = np.frexp(number // _HEAD_PER_SHARD)[1]
        shard = (shard + np.round(band * 0.618 * shards).astype(np.int32)) % shards
    return Sharding(shard, number)


def _like_items_together(catalogue: Catalogue, shards: int) -> NDArray[np.intp]:
    """The ranks in order, or with sizes, sorted by size within bands of rank that double in length."""
    order = np.arange(len(catalogue))
    first, stop = 0, _HEAD_PER_SHARD * shards
    while catalogue.sizes is not None and first < len(catalogue):
        order[first:stop] = first + np.argsort(-catalogue.sizes[first:stop], kind="stable")
        first, stop = stop, 2 * stop
    return order


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledShard(Drawn):
    """The requests for one of so many `shards`, which come at the `rate`. Each realization draws a shard of its own.

    Whether a shard has one of the very most popular items would decide its hit rate. Caches that are large enough
    for shards hold those items anyway, so with `even_head` they are all given their mean popularity and mean bytes.
    """

    shards: int
    even_head: bool = True

    @property
    def sampled_shards(self) -> int:
        return self.shards

    @property
    def identities(self) -> int:
        return -(-len(self.catalogue) // self.shards) + 1 if self.lifetime is None else self.count

    def open(self, random: np.random.Generator, demand: UserDemand, timed: bool) -> Callable[[int], Arrivals]:
        catalogue, items = self.catalogue, len(self.catalogue)
        # One of each run of like items.
        position = np.arange(0, items, self.shards)
        position += random.integers(self.shards, size=len(position))
        ranks = np.append(_like_items_together(catalogue, self.shards)[position[position < items]], items)
        popularity, row = self._popularity(demand)
        weights = popularity[:, ranks]
        weights[:, -1] /= self.shards
        head = min(items, _HEAD_PER_SHARD * self.shards) * self.even_head
        weights[:, ranks < head] = popularity[:, :head].sum(axis=1, keepdims=True) / max(head, 1)
        sent = None
        if catalogue.sizes is not None:
            sent = requested_sizes(catalogue)[ranks]
            if head:
                sent[ranks < head] = np.average(catalogue.sizes[:head], weights=catalogue.popularity[:head])
        arrivals = self._stream(random, demand, timed, weights, row)

        def take(count: int) -> Arrivals:
            item, index, user, time, _ = arrivals(count)
            return Arrivals(item, ranks[index].astype(np.int32), user, time, None if sent is None else sent[index])

        return take


def requested_sizes(catalogue: Catalogue) -> NDArray[np.float64]:
    """The size at each rank, and then one that gives the items that were cut off their share of the bytes."""
    assert catalogue.sizes is not None and catalogue.byte_share is not None
    offered = catalogue.popularity @ catalogue.sizes
    rest = max(1e-12, 1 - catalogue.popularity.sum())
    return np.append(catalogue.sizes, max(0, offered / max(catalogue.byte_share.sum(), 1e-300) - offered) / rest)


def _power_of_two(most: float) -> int:
    return 1 << max(0, int(most).bit_length() - 1)
