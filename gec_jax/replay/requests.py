"""Requests in time: independent ones, those for items that come and go, and those of a log. NumPy.

Large caches may be taken as many small ones: the items are split into shards, and each shard gets an equal part of
every cache. The shards share nothing, so one of them is a sample of the whole, and settles after that part of the
requests.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.model.catalogue import Catalogue, CategoricalSampler
from gec_jax.model.places import Floats

Numbers = NDArray[np.int32]
# From a count to the item, rank, user, time and bytes of so many further requests, as in `RequestBatch`. They do not
# depend on how many are taken at a time.
Arrivals = Callable[[int], tuple[Numbers, Numbers, Numbers, Floats | None, Floats | None]]
HOUR = 3600.0
_RECORDS_AT_ONCE = 1 << 20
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


class NetworkUsers(Protocol):
    """Where a `ReplayNetwork` lets requests arise."""

    weight: Floats
    even: Floats
    taste: Floats | None
    copies: int
    user_order: NDArray[np.intp] | None


@dataclass(frozen=True, eq=False)
class _Source:
    """`count` requests for the items of a `catalogue`, or for one of so many `sampled_shards` of them.

    With a `lifetime`, the item at each rank gives way to a new one after an exponential time of that mean in hours.
    That is shot noise with flat pulses, held to a steady total rate.
    """

    catalogue: Catalogue
    count: int
    lifetime: float | None = field(default=None, kw_only=True)
    sampled_shards: int = field(default=1, kw_only=True)

    @property
    def identities(self) -> int:
        """How many numbers the items can have."""
        return -(-len(self.catalogue) // self.sampled_shards) + 1 if self.lifetime is None else self.count

    def first(self, count: int) -> Self:
        return dataclasses.replace(self, count=count)

    def warmup_requests(self, share: float) -> int:
        """How many requests that share is. At least one is left to score."""
        return min(self.count - 1, round(self.count * share))

    def known_ranks(self, warmup: int) -> Numbers:
        """For each rank, the rank that can be known after the first `warmup` requests."""
        return np.arange(len(self.catalogue) + 1, dtype=np.int32)

    def _sizes(self) -> Floats | None:
        """The size at each rank, and then one that gives the items that were cut off their share of the bytes."""
        popularity, sizes, byte_share = self.catalogue.popularity, self.catalogue.sizes, self.catalogue.byte_share
        if sizes is None or byte_share is None:
            return None
        cut_off = (popularity @ sizes) * max(0, 1 / max(byte_share.sum(), 1e-300) - 1)
        return np.append(sizes, cut_off / max(1e-12, 1 - popularity.sum()))


@dataclass(frozen=True, eq=False)
class Drawn(_Source):
    """A Poisson stream of `rate` requests an hour, each for a rank drawn by popularity.

    The first `primed` share of the requests comes evenly to the nodes. That hastens the steady state, since a node
    that is nearest to few users would take very long to fill.
    """

    rate: float
    tilt: str = "none"
    primed: float = 0.0

    def open(self, random: np.random.Generator, network: NetworkUsers, timed: bool) -> Arrivals:
        weights, row = self._popularity(network)
        ranks, sizes = self.known_ranks(0), self._sizes()
        if self.sampled_shards > 1:
            ranks, factors, sizes = self._shard(random, sizes)
            weights = weights[:, ranks] * factors
        for_users, for_ranks, for_times, for_deaths = random.spawn(4)
        early, now = round(self.primed * self.count), 0.0
        users, items = CategoricalSampler(network.weight), CategoricalSampler(weights)
        first_users = CategoricalSampler(network.even) if early else users
        turnover = None if self.lifetime is None else _Turnover(len(ranks), self.lifetime * HOUR)

        def take(count: int) -> tuple[Numbers, Numbers, Numbers, Floats | None, Floats | None]:
            nonlocal now, early
            level, time = for_users.random(count), None
            user, early = np.append(first_users.draw(level[:early]), users.draw(level[early:])), max(0, early - count)
            level = for_ranks.random(count)
            item = index = items.draw(level, row[user] if len(weights) > 1 else 0)
            if timed or turnover:
                time = np.cumsum(np.append(now, for_times.exponential(HOUR / self.rate, count)))[1:]
                now = time[-1]
                item = turnover.items(index, time, for_deaths.standard_exponential(count)) if turnover else index
            return item, ranks.take(index), user, time, None if sizes is None else sizes.take(index)

        return take

    def hours_at(self, request: int) -> float:
        """About when that many requests have come."""
        return request / self.rate

    @property
    def span(self) -> float:
        """A time in seconds that no request comes after."""
        return (self.count + 12 * math.sqrt(self.count) + 60) * HOUR / self.rate

    def _popularity(self, network: NetworkUsers) -> tuple[Floats, NDArray[np.intp]]:
        """A row of popularities for each taste, which ends with the items that were cut off; and each user's row."""
        popularity, items = self.catalogue.popularity, len(self.catalogue)
        rest = max(0.0, 1 - popularity.sum() - 1e-12)
        if network.taste is None:
            return np.append(popularity, rest)[None, :], np.zeros(len(network.weight), np.intp)
        tastes, row = np.unique(np.broadcast_to(network.taste, network.weight.shape), return_inverse=True)
        if len(tastes) * items > limits.MAX_TASTE_ITEMS:
            raise InputError(
                f"--tilt gives {len(tastes):,} tastes × {items:,} items, and a replay's limit is "
                f"{limits.MAX_TASTE_ITEMS:,}. Lower --items, or raise --pixel."
            )
        from gec_jax.model.traffic import local_popularity, trait_of_ranks  # Logs are read before JAX is loaded.

        local = local_popularity(popularity, trait_of_ranks(self.tilt, np.arange(1.0, items + 1), items), tastes, np)
        return np.column_stack([local, np.full(len(tastes), rest)]), row

    def _shard(self, random: np.random.Generator, sizes: Floats | None) -> tuple[Numbers, Floats, Floats | None]:
        """The rank of one item from each run of like items, a factor for its popularity, and its bytes.

        It gets the mean popularity and the mean bytes of its run, or else the figures would depend on whether a very
        popular or very large item was drawn. The items that were cut off come last.
        """
        order, shards = _like_items_together(self.catalogue), self.sampled_shards
        position = np.arange(0, len(order), shards) + random.integers(shards, size=-(-len(order) // shards))
        position, own = position[position < len(order)], np.maximum(self.catalogue.popularity[order], 1e-300)
        mean = _run_means(own, shards)[position]
        if sizes is not None:
            sizes = np.append(_run_means(own * sizes[order], shards)[position] / mean, sizes[-1])
        ranks = np.append(order[position], len(order)).astype(np.int32)
        return ranks, np.append(mean / own[position], 1 / shards), sizes


class _Turnover:
    """Lifetimes have no memory, so whether a rank has a new item depends only on when it was last asked for."""

    def __init__(self, ranks: int, lifetime: float) -> None:
        self._lifetime, self._born = lifetime, 0
        self._item, self._asked = np.zeros(ranks, np.int32), np.full(ranks, -np.inf)

    def items(self, rank: Numbers, time: Floats, exponential: Floats) -> Numbers:
        """The item that each request is for. `exponential` has a standard exponential number for each."""
        order = np.argsort(rank.astype(np.min_scalar_type(len(self._item))), kind="stable")
        rank, time = rank[order], time[order]
        is_first = np.append(True, rank[1:] != rank[:-1])
        is_new = time - np.where(is_first, self._asked[rank], np.roll(time, 1)) > self._lifetime * exponential[order]
        in_time = np.empty_like(is_new)
        in_time[order] = is_new
        known = np.where(is_new, (self._born + np.cumsum(in_time) - 1)[order], self._item[rank])
        latest = known[np.maximum.accumulate(np.where(is_new | is_first, np.arange(len(rank)), 0))]
        is_last, item = np.roll(is_first, -1), np.empty(len(rank), np.int32)
        self._item[rank[is_last]], self._asked[rank[is_last]] = latest[is_last], time[is_last]
        self._born += int(is_new.sum())
        item[order] = latest
        return item


@dataclass(frozen=True, eq=False)
class Logged(_Source):
    """A log. `read(first, count)` gives records with an `item`.

    They may also have a `time`, the bytes that were `sent`, one of so many `clients` (or -1) and a `place`. With
    `user_of_place`, a request arises at that row of the users' file. Otherwise a client stays at one place, drawn by
    weight, and a request without a client draws its own.
    """

    read: Callable[[int, int], NDArray[np.void]]
    rank_of_item: Numbers
    clients: int
    has_times: bool
    user_of_place: Numbers | None = field(default=None, kw_only=True)

    def open(self, random: np.random.Generator, network: NetworkUsers, timed: bool) -> Arrivals:
        users, sizes, done = CategoricalSampler(network.weight), self._sizes(), 0
        if self.user_of_place is None or network.user_order is None:
            column, place = "client", users.draw(random.random(self.clients)) // network.copies
        else:
            column, place = "place", np.argsort(network.user_order)[self.user_of_place].astype(np.int32)
        # The first copy of each one's place. The last entry is for a client that is not known.
        home = np.append(place * network.copies, np.int32(-1))

        def take(count: int) -> tuple[Numbers, Numbers, Numbers, Floats | None, Floats | None]:
            nonlocal done
            records, level, done = self.read(done, count), random.random(count), done + count
            first = home[records[column]] if len(place) else np.full(count, home[-1])
            user, item = first + (level * network.copies).astype(np.int32), np.ascontiguousarray(records["item"])
            user[first < 0] = users.draw(level[first < 0])
            rank, has_sent = self.rank_of_item[item], "sent" in (records.dtype.names or ())
            sent = None if sizes is None else records["sent"].astype(float) if has_sent else sizes[rank]
            return item, rank, user, records["time"] if timed else None, sent

        return take

    def known_ranks(self, warmup: int) -> Numbers:
        """Items that the warm-up lacks share the rank after its last."""
        counts = np.zeros(len(self.rank_of_item))
        for records in self.batches(0, warmup):
            np.add.at(counts, records["item"], 1.0)
        seen = np.count_nonzero(counts)
        known = np.full(len(self.catalogue) + 1, seen, np.int32)
        known[self.rank_of_item[np.argsort(-counts, kind="stable")[:seen]]] = np.arange(seen)
        return known

    def hours_at(self, request: int) -> float | None:
        return float(self.read(max(0, request - 1), 1)["time"][0]) / HOUR if self.has_times else None

    @property
    def span(self) -> float:
        return (self.hours_at(self.count) or 0.0) * HOUR

    def batches(self, first: int, stop: int) -> Iterator[NDArray[np.void]]:
        for start in range(first, stop, _RECORDS_AT_ONCE):
            yield self.read(start, min(_RECORDS_AT_ONCE, stop - start))

    def only(self, kept: NDArray[np.intp]) -> Self:
        """The log of the requests with these rising numbers."""

        def read(first: int, count: int) -> NDArray[np.void]:
            wanted = kept[first : first + count]
            pieces = np.split(wanted, 1 + np.flatnonzero(np.diff(wanted // _RECORDS_AT_ONCE)))
            return np.concatenate([self.read(rows[0], rows[-1] + 1 - rows[0])[rows - rows[0]] for rows in pieces])

        return dataclasses.replace(self, count=len(kept), read=read)


Source = Drawn | Logged


def _che(popularity: Floats, sizes: Floats) -> Callable[[Floats | float], Floats]:
    """Che's approximation: an LRU cache holds the items that were asked for within a time, given here by capacity."""
    level = (-50 * np.log(np.clip(popularity, 1e-20, 1))).astype(np.intp)
    space, asked = np.bincount(level, sizes), np.bincount(level, sizes * popularity)
    filled = -np.expm1(-np.outer(_TIMES, asked[space > 0] / space[space > 0])) @ space[space > 0]
    return lambda capacity: np.asarray(np.interp(capacity, filled, _TIMES, left=0))


def typical_slots(catalogue: Catalogue, capacity: float) -> float:
    """About how many items a cache holds."""
    if (sizes := catalogue.sizes) is None:
        return float(min(capacity, len(catalogue)))
    time = _che(catalogue.popularity, sizes * (sizes <= capacity))(capacity)
    return float(-np.expm1(-time * catalogue.popularity) @ (sizes <= capacity))


def shard_count(
    catalogue: Catalogue, smallest: float, mean: float, *, heard: float, parts: int, longest: float, most: float
) -> int:
    """The `most` shards, or a lower power of two, of which one hits as often as the whole, in requests and in bytes.

    That is judged by Che's approximation, for the `smallest` cache alone and for the `heard` caches of `mean` capacity
    that pool their space. A cache admits items up to one of so many `parts` of it, and a copy is of use for at most
    `longest` requests to its node.
    """
    order = _like_items_together(catalogue)
    whole_sizes = catalogue.item_sizes[order]

    def modelled(capacity: float, nodes: float, shards: int, sizes: Floats = whole_sizes) -> Floats:
        """The hit rate and the byte hit rate of a sample, and then the same without its rarest sizes."""
        popularity, sent = (_run_means(catalogue.popularity[order] * each, shards) for each in (1, whole_sizes))
        capacity = capacity if capacity < whole_sizes.sum() else np.inf
        fits = sizes * shards * parts <= capacity
        time_at = _che(popularity, sizes * fits)
        held = fits * -np.expm1(-time_at(nodes * capacity) * popularity)
        # A large item takes a greater part of its shard than of the whole, and so is evicted too soon.
        excess = np.maximum(sizes - held @ sizes / max(held.sum(), 1e-300), 0)
        time = np.minimum(time_at(nodes * (capacity - (shards - 1) * excess)), nodes * longest)
        hit = fits * -np.expm1(-time * popularity)
        hits = np.array([[popularity @ hit, sent @ hit / max(sent.sum(), 1e-300)]])
        if catalogue.sizes is None or shards < _RARE or sizes is not whole_sizes:
            return hits
        # No standard error shows the items that take most space if no shard that was drawn has one of them.
        usual = np.sort(held * sizes)[-1 - shards // _RARE]
        return np.vstack([hits, modelled(capacity, nodes, shards, np.minimum(sizes, usual / np.maximum(held, 1e-9)))])

    fewest_slots, mean_slots = (typical_slots(catalogue, each) for each in (smallest, mean))
    most = min(most, max(fewest_slots / SLOTS_PER_SHARD, min(mean_slots / _MOST_SLOTS, fewest_slots / _LEAST_SLOTS)))
    shards = 1 << max(0, int(most).bit_length() - 1)
    for capacity, nodes in {(smallest, 1.0), (mean, max(1.0, heard))} if shards > 1 else ():
        whole = modelled(capacity, nodes, 1)
        while shards > 1 and np.abs(modelled(capacity, nodes, shards) - whole).max() > _TOLERANCE:
            shards //= 2
    return shards


def _run_means(values: Floats, length: int) -> Floats:
    """Each value replaced by the mean of its run of that length."""
    run = np.arange(len(values)) // length
    return (np.bincount(run, values) / np.bincount(run))[run]


def shard_of_ranks(catalogue: Catalogue, shards: int) -> Numbers:
    """Deal like items out in turn, back and forth, which makes the shards more alike than a hash would.

    The last entry is for the items that were cut off.
    """
    turn, shard = np.divmod(np.argsort(np.append(_like_items_together(catalogue), len(catalogue))), shards)
    return np.where(turn % 2, shards - 1 - shard, shard).astype(np.int32)


@functools.lru_cache(maxsize=1)
def _like_items_together(catalogue: Catalogue) -> NDArray[np.intp]:
    """The ranks in order, or with sizes, sorted by size within bands of popularity, up and down in turn."""
    if catalogue.sizes is None:
        return np.arange(len(catalogue))
    band = np.floor(-np.log(np.maximum(catalogue.popularity, 1e-300)) / np.log(_ALIKE))
    return np.lexsort([np.where(band % 2, catalogue.sizes, -catalogue.sizes), band])
