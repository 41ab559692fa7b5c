"""Requests in time: independent ones, those for items that come and go, and those of a log. NumPy."""

import abc
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.model.demand.catalogue import Catalogue
from gec_jax.model.demand.categorical import CategoricalSampler, RowCategoricalSampler
from gec_jax.model.demand.columns import Values
from gec_jax.settings.errors import InputError

HOUR = 3600.0
Numbers = NDArray[np.int32]


class Crowd(NamedTuple):
    """The users' weights and tastes. Each place is listed `copies` times in a row, with other draws of its links.

    Under the `even` weights, every node is the nearest for equally many requests.
    """

    weight: Values
    taste: Values | None = None
    copies: int = 1
    even: Callable[[], Values] | None = None


class Arrivals(NamedTuple):
    """Consecutive requests, at `time` seconds from the start. A `rank` past the catalogue's end is not on offer."""

    item: Numbers
    rank: Numbers
    user: Numbers
    time: Values | None


@dataclass(frozen=True, eq=False)
class Source(abc.ABC):
    """`count` requests for the items of a `catalogue`."""

    catalogue: Catalogue
    count: int

    @abc.abstractmethod
    def open(self, random: np.random.Generator, crowd: Crowd, timed: bool) -> Callable[[int], Arrivals]:
        """What gives the next so many requests. They do not depend on how many are taken at a time."""

    @abc.abstractmethod
    def hours_at(self, request: int) -> float | None:
        """About when that many requests have come; None if there are no times."""

    @property
    @abc.abstractmethod
    def span(self) -> float:
        """No time is later than this."""

    @property
    def identities(self) -> int:
        """No item's number is this high."""
        return len(self.catalogue) + 1

    def first(self, count: int) -> Self:
        return dataclasses.replace(self, count=count)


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

    def open(self, random: np.random.Generator, crowd: Crowd, timed: bool) -> Callable[[int], Arrivals]:
        for_users, for_ranks, for_times, for_deaths = random.spawn(4)
        users, ranks_of, now = CategoricalSampler(crowd.weight), self._ranks(crowd), 0.0
        early = round(self.primed * self.count)
        first_users = CategoricalSampler(crowd.even()) if early and crowd.even else users
        turnover = None if self.lifetime is None else _Turnover(len(self.catalogue) + 1, self.lifetime * HOUR)

        def take(count: int) -> Arrivals:
            nonlocal now, early
            level, time = for_users.random(count), None
            user, early = np.append(first_users.draw(level[:early]), users.draw(level[early:])), max(0, early - count)
            rank = ranks_of(user, for_ranks.random(count))
            if timed or turnover is not None:
                time = np.cumsum(np.append(now, for_times.exponential(HOUR / self.rate, count)))[1:]
                now = time[-1]
            if turnover is None or time is None:
                return Arrivals(rank, rank, user, time)
            return Arrivals(turnover.items(rank, time, for_deaths.standard_exponential(count)), rank, user, time)

        return take

    def hours_at(self, request: int) -> float:
        return request / self.rate

    @property
    def span(self) -> float:
        return (self.count + 12 * math.sqrt(self.count) + 60) * HOUR / self.rate

    @property
    def identities(self) -> int:
        return len(self.catalogue) + 1 if self.lifetime is None else self.count

    def _ranks(self, crowd: Crowd) -> Callable[[Numbers, Values], Numbers]:
        popularity = self.catalogue.popularity
        rest, items = max(0.0, 1 - popularity.sum() - 1e-12), len(popularity)
        if crowd.taste is None:
            lottery = CategoricalSampler(np.append(popularity, rest))
            return lambda user, level: lottery.draw(level)
        tastes, row = np.unique(np.broadcast_to(crowd.taste, crowd.weight.shape), return_inverse=True)
        if len(tastes) * items > limits.MAX_TASTE_ITEMS:
            raise InputError(
                f"--tilt gives {len(tastes):,} tastes × {items:,} items, and a replay's limit is "
                f"{limits.MAX_TASTE_ITEMS:,}. Lower --items, or raise --pixel."
            )
        from gec_jax.model.demand.tilts import local_popularity, trait_of_ranks  # A trace is read before JAX is loaded.

        local = local_popularity(popularity, trait_of_ranks(self.tilt, np.arange(1.0, items + 1), items), tastes, np)
        lotteries = RowCategoricalSampler(np.column_stack([local, np.full(len(tastes), rest)]))
        return lambda user, level: lotteries.draw(row[user], level)


class _Turnover:
    """Lifetimes have no memory, so whether a rank has a new item depends only on when it was last asked for."""

    def __init__(self, ranks: int, lifetime: float) -> None:
        self._lifetime, self._born = lifetime, 0
        self._item, self._asked = np.zeros(ranks, np.int32), np.full(ranks, -np.inf)

    def items(self, rank: Numbers, time: Values, luck: Values) -> Numbers:
        order = np.argsort(rank.astype(np.min_scalar_type(len(self._item))), kind="stable")
        rank, time = rank[order], time[order]
        is_first = np.append(True, rank[1:] != rank[:-1])
        is_new = time - np.where(is_first, self._asked[rank], np.roll(time, 1)) > self._lifetime * luck[order]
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
    """A log. `read(first, count)` gives records with an `item`, and perhaps a `time` and one of so many `clients`."""

    read: Callable[[int, int], NDArray[np.void]]
    rank_of_item: Numbers
    clients: int
    has_times: bool

    def open(self, random: np.random.Generator, crowd: Crowd, timed: bool) -> Callable[[int], Arrivals]:
        users, done = CategoricalSampler(crowd.weight), 0
        home = users.draw(random.random(self.clients)) // crowd.copies * crowd.copies

        def take(count: int) -> Arrivals:
            nonlocal done
            records, level, done = self.read(done, count), random.random(count), done + count
            user = (
                home[records["client"]] + (level * crowd.copies).astype(np.int32) if self.clients else users.draw(level)
            )
            item = np.ascontiguousarray(records["item"])
            return Arrivals(item, self.rank_of_item[item], user, records["time"] if timed else None)

        return take

    def hours_at(self, request: int) -> float | None:
        return float(self.read(max(0, request - 1), 1)["time"][0]) / HOUR if self.has_times else None

    @property
    def span(self) -> float:
        return (self.hours_at(self.count) or 0.0) * HOUR
