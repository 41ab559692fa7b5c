"""Scoring placements for given users, on the host in float64."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.core.network import Users
from gec_jax.core.sample import Audience
from gec_jax.engine.estimates import Estimate, Moments
from gec_jax.engine.scenario import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.grouping import Columns, Values
from gec_jax.model.hearing import HeardSizes, covered_shares, heard_sizes, link_matrix, sizes_of_counts
from gec_jax.model.traffic import Requests

# Items are taken in blocks of this many cells, to bound memory.
_BLOCK_CELLS = 1 << 23
# A column's multiplier is scaled up to its densest item only if that is at most this many times the column's density.
_NARROW_SPREAD = 2.0
Floats = NDArray[np.float64]
_MAPPED_USERS = 30_000
# Sampled hit rates aim at this standard error.
_PRECISION = 1e-3
_MOST_SAMPLES = 512


class ExactDemand(NamedTuple):
    """Users and their requests. `hears` (users, nodes) holds the probability of each link.

    `weight` sums to 1, and `popularity` has one row for all users or one for each. A node's capacity is the slots
    times its `node_size`, if given. A column takes `sizes` of a cache, or else one slot. Where a column holds
    several items, `spread` bounds their least and greatest popularity per size, as multiples of the column's.
    """

    hears: csr_array
    weight: NDArray[np.float64]
    popularity: NDArray[np.float64]
    sizes: NDArray[np.float64] | None = None
    spread: tuple[NDArray[np.float64], NDArray[np.float64]] | None = None
    node_size: NDArray[np.float64] | None = None

    @classmethod
    def of(cls, users: Users, nodes: int) -> Self:
        weight = np.asarray(users.weight, float)
        return cls(link_matrix(users, nodes), weight / weight.sum(), np.asarray(users.popularity, float))

    def user_hit(self, stored: NDArray[np.bool_]) -> NDArray[np.float64]:
        """The share of each user's requests that a placement (nodes, items) serves."""
        hit = np.zeros(len(self.weight))
        strength = self.hears.astype(np.float32 if self.is_deterministic else float)
        if not self.is_deterministic:
            strength.data = -np.log(np.maximum(1 - strength.data, 1e-300))
        for block in self._item_blocks():
            if stored[:, block].any():
                heard = strength @ stored[:, block].astype(strength.dtype)
                found = heard > 0 if self.is_deterministic else -np.expm1(-heard)
                hit += np.sum(self.popularity[:, block] * found, axis=1)
        return hit

    @property
    def is_deterministic(self) -> bool:
        return bool(np.all(self.hears.data == 1))

    def when_covered(self) -> Self:
        """Condition each user's links on hearing some node, which is all that the bounds depend on.

        A user who hears some node with chance c has a hit with chance at most c · min(1, Σ chance / c · stored).
        """
        if self.is_deterministic:
            return self
        covered = covered_shares(self.hears)
        hears = self.hears.copy()
        hears.data /= np.repeat(covered, np.diff(hears.indptr))
        return self._replace(hears=hears, weight=self.weight * covered)

    def counting_bound(self, slots: int) -> float:
        """Bound the hit rate: a user who hears k nodes finds at best the most popular items that fit k × `slots`."""
        utility, sizes = np.broadcast_arrays(self.popularity, self._item_sizes)
        if self.spread is not None:  # The best case is that every item is at one extreme or the other.
            low, high = self.spread
            dense_share = np.divide(1 - low, high - low, out=np.ones_like(utility), where=high > low)
            utility = np.hstack([utility * dense_share * high, utility * (1 - dense_share) * low])
            sizes = np.hstack([sizes * dense_share, sizes * (1 - dense_share)])
        heard = self.hears @ self._node_size
        return float((self.weight * (heard > 0)) @ _best_within(utility, sizes, heard * float(slots)))

    def dual_bound(self, multiplier: NDArray) -> Callable[[int], float]:
        """Return D(θ) of `policies.relaxation` as a function of the slots. It is a bound for any `multiplier` θ.

        θ is (users, items). In a column of several items it applies per unit of size, and each item contributes
        whatever popularity it has above that.
        """
        demand = self.weight[:, None] * self.popularity
        multiplier = np.clip(np.nan_to_num(np.asarray(multiplier, float)), 0, 1)
        kept = 1 - multiplier
        if self.spread is not None:
            low, high = self.spread
            # Above the least dense item, θ is scaled towards the densest, or the remainder is bounded by a chord.
            past = np.divide(
                multiplier - low, 1 - low, out=np.zeros_like(multiplier), where=(multiplier > low) & (low < 1)
            )
            is_narrow = high <= _NARROW_SPREAD
            chord = (1 - low) * np.divide(
                high - multiplier, high - low, out=np.zeros_like(multiplier), where=high > low
            )
            kept = np.where(is_narrow | (multiplier <= low), kept, chord)
            multiplier = multiplier + is_narrow * past * (high - 1)
        node_utility = self.hears.T @ (demand * multiplier)
        user_term = np.sum(demand * kept)
        sizes = self._item_sizes
        size = self._node_size
        return functools.cache(lambda slots: float(user_term + _best_within(node_utility, sizes, slots * size).sum()))

    def merged(self) -> Self:
        """Drop the users who hear nothing, and merge those who have the same links and the same popularity."""
        heard = np.flatnonzero((np.diff(self.hears.indptr) > 0) & (self.weight > 0))
        if len(self.popularity) > 1 or not heard.size:
            return self
        hears = self.hears[heard]
        hears.sort_indices()
        # Rows are compared by two random projections, which agree only if the links do.
        sums = hears @ np.random.default_rng(0).random((hears.shape[1], 2))
        _, first, group = np.unique(sums[:, 0] + 1j * sums[:, 1], return_index=True, return_inverse=True)
        # Keep the users in order, so that neighbours in space stay adjacent in memory.
        order = np.argsort(first)
        return self._replace(
            hears=hears[first[order]], weight=np.bincount(group, self.weight[heard])[order].astype(float)
        )

    @property
    def _node_size(self) -> NDArray[np.float64]:
        return np.ones(self.hears.shape[1]) if self.node_size is None else self.node_size

    @property
    def _item_sizes(self) -> NDArray[np.float64]:
        return np.ones((1, self.popularity.shape[1])) if self.sizes is None else self.sizes[None, :]

    def _item_blocks(self) -> Iterator[slice]:
        width = max(1, _BLOCK_CELLS // max(self.hears.shape))
        return (slice(first, first + width) for first in range(0, self.popularity.shape[1], width))


def _best_within(utility: NDArray, sizes: NDArray, slots: NDArray) -> NDArray[np.float64]:
    """Solve a fractional knapsack for each of the `slots`, on its own row of items or on the only row."""
    utility, sizes = np.broadcast_arrays(utility, sizes)
    order = np.argsort(-np.divide(utility, sizes, out=np.full(utility.shape, np.inf), where=sizes > 0), axis=1)
    utility = np.take_along_axis(utility, order, 1)
    sizes = np.take_along_axis(sizes, order, 1)
    if len(utility) == 1 and len(slots) > 1:
        free = sizes[0] == 0
        used, held = (np.append(0, np.cumsum(row[0, ~free])) for row in (sizes, utility))
        return utility[0, free].sum() + np.interp(slots, used, held)
    left = slots[:, None] - (np.cumsum(sizes, axis=1) - sizes)
    return np.sum(utility * np.clip(np.divide(left, sizes, out=np.ones_like(left), where=sizes > 0), 0, 1), axis=1)


class Hearing:
    """The distribution of the total size of the nodes that a request hears.

    It is exact where the scenario has a closed form, and is otherwise estimated from the users of `realizations`.
    """

    def __init__(self, simulator: Simulator, purpose: Purpose, realizations: int) -> None:
        simulator = simulator.scored
        self._simulator = simulator
        self._purpose = purpose
        scenario = simulator.scenario
        self._by_size = bool(simulator.survey.largest)
        self.realizations = 0
        self._samples = list[HeardSizes]()
        self._controls = list[Values]()
        if not self._by_size and (exact := scenario.exact_coverage()) is not None:
            self._samples = [sizes_of_counts(exact)]
        elif self._by_size and (by_kind := scenario.exact_by_kind()) is not None:
            self._samples = [by_kind[1]]
        else:
            self.extend(realizations)

    def extend(self, realizations: int) -> None:
        for parts in self._simulator.streams.each(Needs(), self._purpose, self.realizations, realizations):
            assert isinstance(parts.scoring, Audience)
            self._simulator.progress("coverage", len(self._samples), realizations)
            users, controls = parts.scoring
            sizes = parts.nodes.traits.size if self._by_size and parts.nodes and parts.nodes.traits else None
            self._samples.append(heard_sizes(users, None if sizes is None else np.asarray(sizes, float)))
            self._controls.append(np.asarray(controls))
        self.realizations = realizations

    @property
    def rooms(self) -> Values:
        """Every total size of nodes that some request hears, in rising order."""
        return np.unique(np.concatenate([size for size, _ in self._samples]))

    def each(self, by_size: Values) -> Values:
        """Average a figure that is given for each of the `rooms` over the requests of each realization."""
        sizes = self.rooms
        return np.array([share @ by_size[np.searchsorted(sizes, size)] for size, share in self._samples])

    def mean(self, each: Values) -> Estimate:
        if not self.realizations:
            return Estimate(each[0], np.zeros(()))
        moments = Moments()
        moments.add({"figure": each, "controls": self._controls})
        return moments.mean("figure")


class Service(NamedTuple):
    """The hit rate with its standard error, and that of each user at `position` (km from the origin).

    `user_weight` is each user's share of what is weighed. `hits` has the hit rate by requests and by bytes with
    their errors, if items have sizes. `period_hits` has the hit rate in consecutive parts of a log.
    """

    hit: float
    hit_se: float
    user_hit: Floats
    user_weight: Floats
    position: Floats
    hits: dict[str, float]
    period_hits: list[float]


class SiteLoads(NamedTuple):
    """Shares of all requests, or of all bytes requested, for each site.

    A site has `served` those for which it is the nearest holder. Its `load` is those whose nearest site in range it
    is, whatever it stores, and `missed` is the part of that load that no cache serves.
    """

    served: Floats
    served_se: Floats
    load: Floats
    missed: Floats


class Scorer:
    """Scores placements exactly on a file of users, and otherwise on samples of the covered area.

    The first placement decides how many samples there are, and all later ones are scored on the same.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator = simulator.scored
        self.scenario = simulator.scenario
        self.requests = simulator.scenario.requests
        self._samples: list[tuple[Users, ExactDemand]] = []
        self._has_enough = False
        self._draw(self.scenario.samples)

    @property
    def exact_users(self) -> Users | None:
        """The users, if they are the demand itself and not a sample of it."""
        return self._samples[0][0] if self.scenario.samples == 1 else None

    def hit(self, columns: Columns, stored: NDArray[np.bool_]) -> tuple[float, float]:
        """The hit rate that is aimed at, and its standard error."""
        return self._mean(self._user_hits(columns, stored, self.requests.weigh))

    def serve(self, columns: Columns, stored: NDArray[np.bool_]) -> Service:
        requests = self.requests
        aimed = self._user_hits(columns, stored, requests.weigh)
        hits = {}
        for weigh, name in requests.hit_names.items():
            each = aimed if weigh == requests.weigh else self._user_hits(columns, stored, weigh)
            hits[name], hits[f"{name}_se"] = self._mean(each)
        periods = [self._mean(self._user_hits(columns, stored, requests.weigh, each))[0] for each in requests.periods]
        shares, is_listed = requests.shares(columns, requests.weigh), self.scenario.users is not None
        shown = len(aimed) if is_listed else math.ceil(_MAPPED_USERS / len(aimed[0]))
        rows = []
        for (users, demand), user_hit in zip(self._samples[:shown], aimed, strict=False):
            weighed = [demand.weight * user_hit, demand.weight * shares.asked(users)]
            table = np.column_stack([*weighed, users.position])
            rows.append(table if is_listed else table[demand.weight > 0])
        # The samples of listed users are the same users, under other draws of their links and traffic.
        table = np.mean(rows, axis=0) if is_listed else np.concatenate(rows)
        position = np.asarray(self._samples[0][0].position, float) if is_listed else table[:, 2:]
        served, asked = table[:, 0], table[:, 1]
        # A listed user of weight 0 has a hit rate too.
        unweighed = np.mean(aimed, axis=0) if is_listed else np.zeros(len(table))
        user_hit = np.minimum(np.divide(served, asked, out=unweighed, where=asked > 0), 1)
        return Service(*self._mean(aimed), user_hit, asked / (asked.sum() or 1), position, hits, periods)

    def loads(self, columns: Columns, stored: NDArray[np.bool_], weigh: str) -> SiteLoads:
        shares, sites = self.requests.shares(columns, weigh), len(stored)
        each_sample = []
        for users, demand in self._samples:
            popularity = np.asarray(shares.of(users, np))
            served, nearest, user_hit = _nearest_holders(users, demand.weight, popularity, stored)
            asked, is_covered = demand.weight * shares.asked(users), nearest >= 0
            missed = np.maximum(asked - demand.weight * user_hit, 0)
            by_site = [np.bincount(nearest[is_covered], each[is_covered], sites) for each in (asked, missed)]
            each_sample.append([served, *by_site])
        served, load, missed = np.mean(each_sample, axis=0)
        served_se = np.std(each_sample, axis=0)[0] / math.sqrt(max(1, len(each_sample) - 1))
        return SiteLoads(served, served_se, load, missed)

    def found(self, stored: NDArray[np.bool_], by_site: bool) -> tuple[NDArray[np.intp], Floats, Floats]:
        """For groups of users: their nearest site or -1, their share of the requests, and their chance of finding
        each column. A group is one listed user, or `by_site` all the users of one nearest site."""
        groups = len(stored) + 1 if by_site else len(self.scenario.user_order)
        share, found, site = np.zeros(groups), np.zeros((groups, stored.shape[1])), np.arange(groups) - 1
        for users, demand in self._samples:
            count, (linked, nearest_sites, _) = len(demand.weight), links_by_distance(users)[0]
            nearest = np.full(count, -1)
            nearest[linked] = nearest_sites
            # Under interference each user is listed several times in a row.
            group = nearest + 1 if by_site else np.arange(count) * groups // count
            site = site if by_site else nearest[:: count // groups]
            share += np.bincount(group, demand.weight, groups)
            members = csr_array((demand.weight, (group, np.arange(count))), shape=(groups, count))
            log_missed = demand.hears.copy()
            log_missed.data = np.log(np.maximum(1 - log_missed.data, 1e-300))
            for block in _blocks(stored, count):
                found[:, block] -= members @ np.expm1(log_missed @ stored[:, block].astype(float))
        return site, share / len(self._samples), found / np.maximum(share, 1e-300)[:, None]

    def _draw(self, count: int) -> None:
        for parts in self._simulator.streams.each(Needs(), Purpose.SCORE, len(self._samples), count):
            assert parts.scoring is not None
            self._simulator.progress("hit rate", len(self._samples), count)
            users = parts.scoring.users
            self._samples.append((users, ExactDemand.of(users, int(self.scenario.nodes))))

    def _user_hits(
        self, columns: Columns, stored: NDArray[np.bool_], weigh: str, period: Requests | None = None
    ) -> list[Floats]:
        shares = (period or self.requests).shares(columns, weigh)

        def score(users: Users, demand: ExactDemand) -> Floats:
            if users.taste is not None and len(users.taste) * columns.count > limits.MAX_NODE_ITEMS / 10:
                raise InputError("--tilt gives too many pairs of a user and an item to score. Lower --items.")
            return demand._replace(popularity=np.asarray(shares.of(users, np), float)).user_hit(stored)

        hits = [score(*sample) for sample in self._samples]
        if not self._has_enough:
            self._has_enough = True
            self._draw(min(_MOST_SAMPLES, math.ceil(1.1 * len(hits) * (self._mean(hits)[1] / _PRECISION) ** 2)))
            hits += [score(*sample) for sample in self._samples[len(hits) :]]
        return hits

    def _mean(self, user_hits: list[Floats]) -> tuple[float, float]:
        weights = (demand.weight for _, demand in self._samples)
        hits = [min(1.0, float(weight @ hit)) for weight, hit in zip(weights, user_hits, strict=False)]
        return float(np.mean(hits)), float(np.std(hits)) / math.sqrt(max(1, len(hits) - 1))


def links_by_distance(users: Users) -> list[tuple[NDArray[np.intp], NDArray[np.intp], Floats]]:
    """The user, the site and the chance of every user's nearest link, then of every user's second, and so on."""
    start, length, node, distance = map(np.asarray, users.coverage)
    user = np.repeat(np.arange(len(length)), length)
    entry = np.arange(len(user)) + (start - (np.cumsum(length) - length))[user]
    chance = np.isfinite(distance[entry]) * (1.0 if users.chance is None else np.asarray(users.chance, float)[entry])
    order = np.lexsort((distance[entry], user))
    order = order[chance[order] > 0]
    user, site, chance = user[order], node[entry[order]].astype(np.intp), chance[order]
    rank = np.arange(len(user)) - np.searchsorted(user, user)
    groups = np.split(np.argsort(rank, kind="stable"), np.cumsum(np.bincount(rank))[:-1])
    return [(user[group], site[group], chance[group]) for group in groups]


def _blocks(stored: NDArray[np.bool_], users: int) -> list[NDArray[np.intp]]:
    """The columns that some site stores, in blocks small enough for a table with a row for each user."""
    held = np.flatnonzero(stored.any(axis=0))
    return np.array_split(held, 1 + len(held) * users // _BLOCK_CELLS)


def _nearest_holders(
    users: Users, weight: Floats, popularity: NDArray, stored: NDArray[np.bool_]
) -> tuple[Floats, NDArray[np.intp], Floats]:
    """What each site serves, each user's nearest site or -1, and each user's hit rate."""
    ranks, count = links_by_distance(users), len(weight)
    served, nearest, user_hit = np.zeros(len(stored)), np.full(count, -1), np.zeros(count)
    nearest[ranks[0][0]] = ranks[0][1]
    for block in _blocks(stored, count):
        holds = stored[:, block]
        unserved = np.array(np.broadcast_to(popularity[:, block], (count, len(block))), float)
        for user, site, chance in ranks:
            found = unserved[user] * holds[site] * chance[:, None]
            unserved[user] -= found
            user_hit[user] += found.sum(axis=1)
            served += np.bincount(site, weight[user] * found.sum(axis=1), len(stored))
    return served, nearest, user_hit
