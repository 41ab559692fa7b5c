"""Requests in time, and samples of them. NumPy."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.model.catalogue import Catalogue, CategoricalSampler, RowCategoricalSampler
from gec_jax.model.grouping import Values

HOUR = 3600.0
_RECORDS_AT_ONCE = 1 << 20
Numbers = NDArray[np.int32]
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


class UserDemand(NamedTuple):
    """The users' weights and tastes. Each place is listed `copies` times in a row, with other draws of its links.

    Under the `even` weights, every node is the nearest for equally many requests. Where the users come from a file,
    place r is the user `order[r]` of that file.
    """

    weight: Values
    taste: Values | None = None
    copies: int = 1
    even: Callable[[], Values] | None = None
    order: NDArray[np.intp] | None = None


class Arrivals(NamedTuple):
    """Consecutive requests, at `time` seconds from the start. A `rank` past the catalogue's end is not on offer.

    `sent` is the bytes that each request counts for, where that is not simply the size of its item.
    """

    item: Numbers
    rank: Numbers
    user: Numbers
    time: Values | None
    sent: Values | None = None


@dataclass(frozen=True, eq=False)
class Source(abc.ABC):
    """`count` requests for the items of a `catalogue`."""

    catalogue: Catalogue
    count: int

    @abc.abstractmethod
    def open(self, random: np.random.Generator, demand: UserDemand, timed: bool) -> Callable[[int], Arrivals]:
        """A function that gives the next so many requests. They do not depend on how many are taken at a time."""

    @abc.abstractmethod
    def hours_at(self, request: int) -> float | None:
        """About when that many requests have come; None if there are no times."""

    @property
    @abc.abstractmethod
    def span(self) -> float:
        """A time in seconds that no request comes after."""

    @property
    def identities(self) -> int:
        """How many numbers the items can have."""
        return len(self.catalogue) + 1

    @property
    def has_fixed_items(self) -> bool:
        """Whether each rank has one item throughout."""
        return True

    @property
    def sampled_shards(self) -> int:
        """The requests are those of one of this many shards of the catalogue."""
        return 1

    def first(self, count: int) -> Self:
        return dataclasses.replace(self, count=count)

    def known_ranks(self, warmup: int) -> Numbers:
        """For each rank, the rank that can be known after the first `warmup` requests."""
        return np.arange(len(self.catalogue) + 1, dtype=np.int32)


@dataclass(frozen=True, eq=False)
class Drawn(Source):
    """A Poisson stream of `rate` requests an hour, each for a rank drawn by popularity.

    With a `lifetime`, the item at each rank gives way to a new one after an exponential time of that mean in hours.
    That is shot noise with flat pulses, held to a steady total rate.

    The first `primed` share of the requests comes evenly to the nodes. That hastens the steady state, since a node
    that is nearest to few users would take very long to fill.
    """

    rate: float
    lifetime: float | None = None
    tilt: str = "none"
    primed: float = 0.0

    def open(self, random: np.random.Generator, demand: UserDemand, timed: bool) -> Callable[[int], Arrivals]:
        return self._stream(random, demand, timed, *self._popularity(demand))

    def _stream(
        self, random: np.random.Generator, demand: UserDemand, timed: bool, weights: Values, row: NDArray[np.intp]
    ) -> Callable[[int], Arrivals]:
        """Each user draws a rank by the `weights` in its `row`."""
        for_users, for_ranks, for_times, for_deaths = random.spawn(4)
        users = CategoricalSampler(demand.weight)
        ranks = CategoricalSampler(weights[0]) if len(weights) == 1 else RowCategoricalSampler(weights)
        early = round(self.primed * self.count)
        first_users = CategoricalSampler(demand.even()) if early and demand.even else users
        turnover = None if self.lifetime is None else _Turnover(weights.shape[1], self.lifetime * HOUR)
        now = 0.0

        def take(count: int) -> Arrivals:
            nonlocal now, early
            level = for_users.random(count)
            user = np.append(first_users.draw(level[:early]), users.draw(level[early:]))
            early = max(0, early - count)
            level = for_ranks.random(count)
            rank = ranks.draw(level) if isinstance(ranks, CategoricalSampler) else ranks.draw(row[user], level)
            if not timed and turnover is None:
                return Arrivals(rank, rank, user, None)
            time = np.cumsum(np.append(now, for_times.exponential(HOUR / self.rate, count)))[1:]
            now = time[-1]
            item = rank if turnover is None else turnover.items(rank, time, for_deaths.standard_exponential(count))
            return Arrivals(item, rank, user, time)

        return take

    def hours_at(self, request: int) -> float:
        return request / self.rate

    @property
    def span(self) -> float:
        return (self.count + 12 * math.sqrt(self.count) + 60) * HOUR / self.rate

    @property
    def identities(self) -> int:
        return len(self.catalogue) + 1 if self.lifetime is None else self.count

    @property
    def has_fixed_items(self) -> bool:
        return self.lifetime is None

    def _popularity(self, demand: UserDemand) -> tuple[Values, NDArray[np.intp]]:
        """A row of popularities for each taste, which ends with the items that were cut off; and each user's row."""
        popularity, items = self.catalogue.popularity, len(self.catalogue)
        rest = max(0.0, 1 - popularity.sum() - 1e-12)
        if demand.taste is None:
            return np.append(popularity, rest)[None, :], np.zeros(len(demand.weight), np.intp)
        tastes, row = np.unique(np.broadcast_to(demand.taste, demand.weight.shape), return_inverse=True)
        if len(tastes) * items > limits.MAX_TASTE_ITEMS:
            raise InputError(
                f"--tilt gives {len(tastes):,} tastes × {items:,} items, and a replay's limit is "
                f"{limits.MAX_TASTE_ITEMS:,}. Lower --items, or raise --pixel."
            )
        from gec_jax.model.traffic import local_popularity, trait_of_ranks

        local = local_popularity(popularity, trait_of_ranks(self.tilt, np.arange(1.0, items + 1), items), tastes, np)
        return np.column_stack([local, np.full(len(tastes), rest)]), row


class _Turnover:
    """Lifetimes have no memory, so whether a rank has a new item depends only on when it was last asked for."""

    def __init__(self, ranks: int, lifetime: float) -> None:
        self._lifetime, self._born = lifetime, 0
        self._item, self._asked = np.zeros(ranks, np.int32), np.full(ranks, -np.inf)

    def items(self, rank: Numbers, time: Values, exponential: Values) -> Numbers:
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
class Logged(Source):
    """A log. `read(first, count)` gives records with an `item`.

    They may also have a `time`, the bytes that were `sent`, one of so many `clients` (or -1) and a `place`. With
    `user_of_place`, a request arises at that row of the users' file. Otherwise a client stays at one place, drawn by
    weight, and a request without a client draws its own.
    """

    read: Callable[[int, int], NDArray[np.void]]
    rank_of_item: Numbers
    clients: int
    has_times: bool
    user_of_place: Numbers | None = dataclasses.field(default=None, kw_only=True)

    def open(self, random: np.random.Generator, demand: UserDemand, timed: bool) -> Callable[[int], Arrivals]:
        users, done = CategoricalSampler(demand.weight), 0
        # The first copy of each place or client. The last entry is for a client that is not known.
        if self.user_of_place is None:
            field, home = "client", users.draw(random.random(self.clients)) // demand.copies * demand.copies
        else:
            assert demand.order is not None, "places need a file of users"
            first_copy = np.argsort(demand.order) * demand.copies
            field, home = "place", first_copy[self.user_of_place].astype(np.int32)
        home = np.append(home, -1).astype(np.int32)

        def take(count: int) -> Arrivals:
            nonlocal done
            records, level = self.read(done, count), random.random(count)
            done += count
            if len(home) == 1:
                user = users.draw(level)
            else:
                user = home[records[field]]
                is_homeless = user < 0
                user += (level * demand.copies).astype(np.int32)
                user[is_homeless] = users.draw(level[is_homeless])
            item = np.ascontiguousarray(records["item"])
            sent = records["sent"].astype(float) if "sent" in (records.dtype.names or ()) else None
            return Arrivals(item, self.rank_of_item[item], user, records["time"] if timed else None, sent)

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

    def warmup_requests(self, share: float) -> int:
        """How many requests that share is. At least one is left to score."""
        return min(self.count - 1, round(self.count * share))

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
