"""Large caches as many small ones. NumPy.

The items are split into shards, and each shard gets an equal part of every cache. The shards share nothing, so one of
them is a sample of the whole, and settles after that part of the requests.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.model.demand.arrivals import Arrivals, Drawn, Numbers, UserDemand
from gec_jax.model.demand.catalogue import Catalogue
from gec_jax.model.demand.columns import Values

# A sample leaves the smallest node this many slots, or fewer, down to the least, while the mean node has the most.
SLOTS_PER_SHARD, _LEAST_SLOTS, _MOST_SLOTS = 128, 32, 512
# By how much a sample may move the hit rate and the byte hit rate.
_TOLERANCE = 2e-3
# What is in under one of this many shards may be missed by all that are drawn.
_RARE = 4
# Times in a cache, counted in requests.
_TIMES = np.geomspace(0.01, 1e20, 600)
# Like items differ in popularity by at most this factor.
_ALIKE = 1.2


class NodeCapacities(NamedTuple):
    """The capacities of the smallest node that has a cache, of the mean node and of the largest."""

    smallest: float
    mean: float
    largest: float


class _Che:
    """Che's approximation: an LRU cache holds the items that were asked for within a time that just fills it."""

    def __init__(self, popularity: Values, sizes: Values) -> None:
        level = (-50 * np.log(np.clip(popularity, 1e-20, 1))).astype(np.intp)
        space, asked = np.bincount(level, sizes), np.bincount(level, sizes * popularity)
        self._filled = _asked_within(_TIMES[:, None], asked[space > 0] / space[space > 0]) @ space[space > 0]

    def time(self, capacity: Values | float) -> Values:
        return np.asarray(np.interp(capacity, self._filled, _TIMES, left=0))


def _asked_within(time: Values, popularity: Values) -> Values:
    return -np.expm1(-time * popularity)


def typical_slots(catalogue: Catalogue, capacity: float) -> float:
    """About how many items a cache holds."""
    if (sizes := catalogue.sizes) is None:
        return float(min(capacity, len(catalogue)))
    fits = sizes <= capacity
    return float(_asked_within(_Che(catalogue.popularity, sizes * fits).time(capacity), catalogue.popularity) @ fits)


class Conditions(NamedTuple):
    """What decides whether a sample will do, apart from the items.

    A user hears `heard` nodes, a cache admits items up to one of so many `parts` of it, and a copy is of use for at
    most `longest` requests to its node.
    """

    capacities: NodeCapacities
    heard: float
    parts: int
    longest: float


def shard_count(catalogue: Catalogue, conditions: Conditions, most: float) -> int:
    """The most shards, as a power of two, of which one hits as often as the whole, in requests and in bytes.

    That is judged by Che's approximation, for the smallest node alone and for mean nodes that pool their space.
    """
    smallest, mean = (typical_slots(catalogue, each) for each in conditions.capacities[:2])
    most = min(most, max(smallest / SLOTS_PER_SHARD, min(mean / _MOST_SLOTS, smallest / _LEAST_SLOTS)))
    shards = 1 << max(0, int(most).bit_length() - 1)
    pooled = conditions.capacities.mean, max(1.0, conditions.heard)
    for capacity, nodes in {(conditions.capacities.smallest, 1.0), pooled}:
        model = functools.cache(functools.partial(_modelled, catalogue, conditions, capacity, nodes))
        while shards > 1 and np.abs(model(shards) - model(1)).max() > _TOLERANCE:
            shards //= 2
    return shards


def _modelled(catalogue: Catalogue, conditions: Conditions, capacity: float, nodes: float, shards: int) -> Values:
    """The hit rate and the byte hit rate of a `SampledShard`, and the same without its rarest sizes."""
    order = _like_items_together(catalogue)
    sizes = np.ones(len(order)) if catalogue.sizes is None else catalogue.sizes[order]
    popularity = _run_means(catalogue.popularity[order], shards)
    sent = _run_means(catalogue.popularity[order] * sizes, shards)
    capacity = capacity if capacity < sizes.sum() else np.inf

    def modelled(sizes: Values) -> tuple[list[Values], Values]:
        fits = sizes * shards * conditions.parts <= capacity
        che = _Che(popularity, sizes * fits)
        held = fits * _asked_within(che.time(nodes * capacity), popularity)
        # A large item takes a greater part of its shard than of the whole, and so is evicted too soon.
        excess = np.maximum(sizes - held @ sizes / max(held.sum(), 1e-300), 0)
        time = np.minimum(che.time(nodes * (capacity - (shards - 1) * excess)), nodes * conditions.longest)
        hit = fits * _asked_within(time, popularity)
        return [popularity @ hit, sent @ hit / max(sent.sum(), 1e-300)], held

    hits, held = modelled(sizes)
    if catalogue.sizes is None or shards < _RARE:
        return np.array([hits])
    # No standard error shows the items that take most space if no shard that was drawn has one of them.
    usual = -np.partition(-held * sizes, shards // _RARE)[shards // _RARE]
    return np.array([hits, modelled(np.minimum(sizes, usual / np.maximum(held, 1e-9)))[0]])


def _run_means(values: Values, length: int) -> Values:
    """Each value replaced by the mean of its run of that length."""
    run = np.arange(len(values)) // length
    return (np.bincount(run, values) / np.bincount(run))[run]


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
    order = np.append(_like_items_together(catalogue), len(catalogue))
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order))
    number, shard = np.divmod(position, shards)
    return Sharding(np.where(number % 2, shards - 1 - shard, shard), number)


@functools.lru_cache(maxsize=1)
def _like_items_together(catalogue: Catalogue) -> NDArray[np.intp]:
    """The ranks in order, or with sizes, sorted by size within bands of popularity, up and down in turn."""
    if catalogue.sizes is None:
        return np.arange(len(catalogue))
    band = np.floor(-np.log(np.maximum(catalogue.popularity, 1e-300)) / np.log(_ALIKE))
    return np.lexsort([np.where(band % 2, catalogue.sizes, -catalogue.sizes), band])


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledShard(Drawn):
    """The requests for one of so many `shards`, which come at the `rate`.

    Each realization draws one item from each run of so many like items. That item gets the mean popularity and the
    mean bytes of its run, or else the figures would depend on whether a very popular or very large item was drawn.
    """

    shards: int

    @property
    def sampled_shards(self) -> int:
        return self.shards

    @property
    def identities(self) -> int:
        return -(-len(self.catalogue) // self.shards) + 1 if self.lifetime is None else self.count

    def open(self, random: np.random.Generator, demand: UserDemand, timed: bool) -> Callable[[int], Arrivals]:
        catalogue, order = self.catalogue, _like_items_together(self.catalogue)
        position = np.arange(0, len(order), self.shards)
        position += random.integers(self.shards, size=len(position))
        position = position[position < len(order)]
        ranks = np.append(order[position], len(order))
        own = np.maximum(catalogue.popularity[order], 1e-300)
        mean = _run_means(own, self.shards)[position]
        popularity, row = self._popularity(demand)
        weights = popularity[:, ranks] * np.append(mean / own[position], 1 / self.shards)[None, :]
        sent = None
        if catalogue.sizes is not None:
            sent = _run_means(own * catalogue.sizes[order], self.shards)[position] / mean
            sent = np.append(sent, requested_sizes(catalogue)[-1])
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
