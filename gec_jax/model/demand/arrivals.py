"""Requests in time: independent ones, those for items that come and go, and those of a log. NumPy."""

import abc
import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.model.demand.catalogue import Catalogue
from gec_jax.model.demand.categorical import CategoricalSampler, RowCategoricalSampler
from gec_jax.model.demand.columns import Values

HOUR = 3600.0
_RECORDS_AT_ONCE = 1 << 20
Numbers = NDArray[np.int32]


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
        from gec_jax.model.demand.tilts import local_popularity, trait_of_ranks  # A trace is read before JAX is loaded.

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
