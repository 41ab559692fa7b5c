"""Scoring placements for given users, on the host in float64."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.core.network import Users
from gec_jax.core.sample import Audience
from gec_jax.engine.estimates import Estimate, Moments
from gec_jax.engine.scenario import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.grouping import Columns
from gec_jax.model.places import Floats
from gec_jax.model.survey import HeardSizes, covered_shares, heard_sizes, link_matrix, sizes_of_counts
from gec_jax.model.traffic import Requests

Stored = NDArray[np.bool_]

# Columns are taken in blocks with about this many pairs of a user and a column, or of a link and a copy.
_BLOCK_CELLS, _BLOCK_COPIES = 1 << 22, 1 << 17
# Sampled hit rates aim at this standard error. Too few users in all could hide a rare miss, and show no error.
_PRECISION, _FEWEST_USERS, _MOST_SAMPLES = 1e-3, 1024, 512
# A sure link is missed this rarely, so that its logarithm is finite.
LEAST_MISS = 1e-16


class ExactDemand(NamedTuple):
    """Users and their requests. `hears` (users, nodes) holds the probability of each link.

    `weight` sums to 1, and `popularity` has one row for all users or one for each. A node's capacity is the slots
    times its `node_size`, if given. A column takes `sizes` of a cache, or else one slot. Where a column holds
    several items, `spread` bounds their least and greatest popularity per size, as multiples of the column's.
    """

    hears: csr_array
    weight: Floats
    popularity: Floats
    sizes: Floats | None = None
    spread: tuple[Floats, Floats] | None = None
    node_size: Floats | None = None

    @classmethod
    def of(cls, users: Users, nodes: int) -> Self:
        weight = np.asarray(users.weight, float)
        return cls(link_matrix(users, nodes), weight / weight.sum(), np.asarray(users.popularity, float))

    def found(self, stored: Stored) -> Iterator[tuple[NDArray[np.intp], NDArray]]:
        """Blocks of the columns that some node stores, each with the chance that each user finds each of them."""
        is_sure = self.is_deterministic
        strength = self.hears.astype(np.float32 if is_sure else float)
        if not is_sure:
            strength.data = -np.log(np.maximum(1 - strength.data, LEAST_MISS))
        for block in _blocks(max(self.hears.shape) * stored.any(axis=0), _BLOCK_CELLS):
            heard = strength @ stored.take(block, axis=1).astype(strength.dtype)
            yield block, heard > 0 if is_sure else -np.expm1(-heard)

    def user_hit(self, stored: Stored) -> Floats:
        """The share of each user's requests that a placement (nodes, columns) serves."""
        hits = (np.einsum("uc,uc->u", found, self.popularity[:, block]) for block, found in self.found(stored))
        return sum(hits, np.zeros(len(self.weight)))

    @property
    def is_deterministic(self) -> bool:
        return bool(np.all(self.hears.data == 1))

    def counting_bound(self, slots: float) -> float:
        """Bound the hit rate: a user who hears k nodes finds at best the most popular items that fit k × `slots`.

        One who hears some node with chance c counts with that chance, and with the mean of k when it does.
        """
        utility, sizes = np.broadcast_arrays(self.popularity, 1.0 if self.sizes is None else self.sizes)
        if self.spread is not None:  # The best case is that every item is at one extreme or the other.
            low, high = self.spread
            dense_share = np.divide(1 - low, high - low, out=np.ones_like(utility), where=high > low)
            utility = np.hstack([utility * dense_share * high, utility * (1 - dense_share) * low])
            sizes = np.hstack([sizes * dense_share, sizes * (1 - dense_share)])
        order = np.argsort(-np.divide(utility, sizes, out=np.full(utility.shape, np.inf), where=sizes > 0), axis=1)
        utility, sizes = np.take_along_axis(utility, order, 1), np.take_along_axis(sizes, order, 1)
        covered = covered_shares(self.hears)
        heard = self.hears.sum(axis=1) if self.node_size is None else self.hears @ self.node_size
        space = slots * heard / np.maximum(covered, 1e-300)
        if len(utility) == 1:
            found = np.interp(space, np.append(0, np.cumsum(sizes)), np.append(0, np.cumsum(utility)))
        else:
            left = space[:, None] - (np.cumsum(sizes, axis=1) - sizes)
            found = np.sum(utility * np.divide(left, sizes, out=np.ones_like(left), where=sizes > 0).clip(0, 1), axis=1)
        return float((self.weight * covered * (heard > 0)) @ found)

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
        order = np.argsort(first)  # So that neighbours in space stay adjacent in memory.
        return self._replace(hears=hears[first[order]], weight=totals(group, self.weight[heard], len(first))[order])


def _blocks(cost: NDArray, most: float) -> list[NDArray[np.intp]]:
    """The columns that have a cost, in blocks that cost about `most` each."""
    columns = np.flatnonzero(cost)
    return np.split(columns, 1 + np.flatnonzero(np.diff(np.cumsum(cost[columns]) // most)))


class Hearing:
    """The distribution of the total size of the nodes that a request hears.

    It is exact where the scenario has a closed form, and is otherwise estimated from the users of `realizations`.
    """

    def __init__(self, simulator: Simulator, purpose: Purpose, realizations: int) -> None:
        self._simulator, self._purpose, scenario = simulator.scored, purpose, simulator.scored.scenario
        self._by_size = scenario.node_mix.has_sizes
        self._samples, self._controls = list[HeardSizes](), list[Floats]()
        self.realizations = 0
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
            traits = parts.nodes.traits if self._by_size and parts.nodes else None
            self._samples.append(heard_sizes(parts.scoring.users, traits and np.asarray(traits.size, float)))
            self._controls.append(np.asarray(parts.scoring.controls))
        self.realizations = realizations

    @property
    def sizes(self) -> Floats:
        """Every total size of nodes that some request hears, in rising order."""
        return np.unique(np.concatenate([size for size, _ in self._samples]))

    def each(self, by_size: Floats) -> Floats:
        """Average a figure that is given for each of the `sizes` over the requests of each realization."""
        sizes = self.sizes
        return np.array([share @ by_size[np.searchsorted(sizes, size)] for size, share in self._samples])

    def mean(self, each: Floats) -> Estimate:
        if not self.realizations:
            return Estimate(each[0], np.zeros(()))
        moments = Moments()
        moments.add({"figure": each, "controls": self._controls})
        return moments.mean("figure")


class OrderedLinks(NamedTuple):
    """The `user`, the `site` and the `chance` of each link, by user and then from the nearest site outwards."""

    user: NDArray[np.intp]
    site: NDArray[np.intp]
    chance: Floats

    def shares(self, stored: Stored, popularity: Floats) -> Floats:
        """Three rows with the share of each link's user's requests for which its site is heard and is: the nearest
        holder; the only holder; a holder and the nearest of all sites.

        Only the pairs of a link and a copy at its site are visited, so empty space in `stored` costs nothing.
        """
        shares, users = np.zeros((3, len(self.user))), self.user.max(initial=0) + 1
        cost = np.einsum("sc,s->c", stored, np.bincount(self.site, minlength=len(stored)))
        for block in _blocks(cost, max(_BLOCK_COPIES, 4 * len(self.user))):
            # In order of column and then of link, the holders that one user hears are adjacent and nearest first.
            pairs = csr_array(stored.take(block, axis=1))[self.site].tocsc()
            link, column = pairs.indices.astype(np.intp), np.repeat(block, np.diff(pairs.indptr))
            user = self.user[link]
            asked = popularity[0][column] if len(popularity) == 1 else popularity[user, column]
            first, only = _first_and_only(column * users + user, self.chance[link])
            shares += [np.bincount(link, share, len(self.user)) for share in (asked * first, asked * only, asked)]
        shares[2] *= _first_and_only(self.user, self.chance)[0]
        return shares


def _first_and_only(group: NDArray, chance: Floats) -> tuple[NDArray, NDArray]:
    """For links in groups of adjacent ones, the chance that each is the first heard of its group, and the only one."""
    starts = np.diff(group, prepend=-1) != 0
    if np.all(chance == 1):
        return starts, starts & np.roll(starts, -1)
    log_miss, own_group = np.log(np.maximum(1 - chance, LEAST_MISS)), np.cumsum(starts) - 1
    before, in_all = np.cumsum(log_miss) - log_miss, np.bincount(own_group, log_miss)[own_group]
    return chance * np.exp(before - before[starts][own_group]), chance * np.exp(in_all - log_miss)


def links_by_distance(users: Users, site_order: NDArray[np.intp]) -> OrderedLinks:
    """Of sites that are equally near, the first in their file comes first."""
    start, length, node, distance = map(np.asarray, users.coverage)
    user = np.repeat(np.arange(len(length)), length)
    entry = np.arange(len(user)) + (start - (np.cumsum(length) - length))[user]
    entry = entry[np.lexsort((site_order[node[entry]], distance[entry], user))]
    chance = np.isfinite(distance[entry]) * (1.0 if users.chance is None else np.asarray(users.chance, float)[entry])
    return OrderedLinks(user[chance > 0], node[entry[chance > 0]].astype(np.intp), chance[chance > 0])


class Service(NamedTuple):
    """What users get, in shares of all that is weighed. Each array has a row for each sample of users.

    For each site: what it has `served` as the nearest holder, what is `lost` without its cache, what it would serve
    if each request went to the nearest site `alone`, the `load` of the users whose nearest site it is, and how much of
    that is a `load_hit` at any site. For each user: its `nearest` site or -1, what it `asked` for, and its hit rate.
    """

    served: Floats
    lost: Floats
    alone: Floats
    load: Floats
    load_hit: Floats
    nearest: NDArray[np.intp]
    asked: Floats
    user_hit: Floats


class Scorer:
    """Scores placements on real sites: exactly on a file of users, and otherwise on samples of the covered area.

    The first placement decides how many samples there are, and all later ones are scored on the same.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator.scored
        self.scenario, self.requests = self._simulator.scenario, self._simulator.scenario.requests
        self.samples, self.links, self._has_enough = list[tuple[Users, ExactDemand]](), list[OrderedLinks](), False
        self._draw(self.scenario.samples)
        # The users, if they are the demand itself and not a sample of it.
        self.exact_users = self.samples[0][0] if self.scenario.samples == 1 else None

    def hit(self, columns: Columns, stored: Stored) -> Estimate[float]:
        """The hit rate that is aimed at."""
        return mean_of(self._sample_hits(columns, stored, self.requests)).as_floats()

    def part_hits(self, columns: Columns, stored: Stored) -> Floats:
        """The hit rate in each period of a log, or else in each sample of users."""
        periods = self.requests.periods
        if not periods or not self._has_enough:
            hits = self._sample_hits(columns, stored, self.requests)
        if periods and self.requests.is_same_everywhere:
            found = self.found(stored, [csr_array(demand.weight[None]) for _, demand in self.samples])[0]
            return np.array([found @ columns.total(period.popularity) for period in periods])
        return np.array([np.mean(self._sample_hits(columns, stored, each)) for each in periods] or hits)

    def served(self, columns: Columns, stored: Stored) -> Floats:
        """The share of what is weighed for which each site is the nearest holder."""
        return self.serve(columns, stored, self.requests.weigh, np.ones(len(stored), bool)).served.mean(axis=0)

    def serve(self, columns: Columns, stored: Stored, weigh: str, exists: NDArray[np.bool_]) -> Service:
        """What users get from the sites that exist."""
        if not self._has_enough:
            self.hit(columns, stored)
        shares, rows = self.requests.shares(columns, weigh), []
        for (users, demand), every in zip(self.samples, self.links, strict=True):
            links = OrderedLinks._make(values[exists[every.site]] for values in every)
            weight, nearest = demand.weight, np.full(len(demand.weight), -1)
            linked, first = np.unique(links.user, return_index=True)
            nearest[linked] = links.site[first]
            by_link = links.shares(stored, np.asarray(shares.of(users, np), float))
            hit, asked = totals(links.user, by_link[0], len(weight)), shares.asked(users)
            by_site = [totals(links.site, weight[links.user] * share, len(stored)) for share in by_link]
            by_site += [totals(nearest, weight * share, len(stored)) for share in (asked, hit)]
            rows.append([*by_site, nearest, weight * asked, np.minimum(hit / np.maximum(asked, 1e-300), 1)])
        return Service._make(map(np.array, zip(*rows, strict=True)))

    def found(self, stored: Stored, groups: Sequence[csr_array]) -> Floats:
        """The chance of finding each column, summed by `groups` (groups, users) of each sample; the mean of those."""
        found = np.zeros((groups[0].shape[0], stored.shape[1]))
        for (_, demand), members in zip(self.samples, groups, strict=True):
            for block, by_user in demand.found(stored):
                found[:, block] += members @ by_user / len(groups)
        return found

    def _draw(self, count: int) -> None:
        for parts in self._simulator.streams.each(Needs(), Purpose.SCORE, len(self.samples), count):
            assert parts.scoring is not None
            self._simulator.progress("hit rate", len(self.samples), count)
            users, order = parts.scoring.users, self.scenario.site_order
            self.samples.append((users, ExactDemand.of(users, len(order))))
            self.links.append(links_by_distance(users, order))

    def _sample_hits(self, columns: Columns, stored: Stored, requests: Requests) -> list[float]:
        shares = requests.shares(columns, self.requests.weigh)

        def score(users: Users, demand: ExactDemand) -> float:
            if users.taste is not None and len(users.taste) * columns.count > limits.MAX_NODE_ITEMS / 10:
                raise InputError("--tilt gives too many pairs of a user and an item to score. Lower --items.")
            demand = demand._replace(popularity=np.asarray(shares.of(users, np), float))
            return min(1.0, float(demand.weight @ demand.user_hit(stored)))

        hits = [score(*sample) for sample in self.samples]
        if not self._has_enough:
            self._has_enough = True
            fewest = 0 if self.exact_users else _FEWEST_USERS // len(self.samples[0][1].weight)
            needed = math.ceil(1.1 * len(hits) * (mean_of(hits).se / _PRECISION) ** 2)
            self._draw(min(_MOST_SAMPLES, max(fewest, needed)))
            hits += [score(*sample) for sample in self.samples[len(hits) :]]
        return hits


def totals(group: NDArray[np.intp], values: Floats, groups: int) -> Floats:
    """The sum of the values in each group. Group -1 is none."""
    return np.bincount(group + 1, values, groups + 1)[1:].astype(float)


def mean_of(samples: ArrayLike) -> Estimate:
    """A single sample stands for demand that is known exactly, so its error is 0."""
    values = np.array(samples, float)
    return Estimate(values.mean(axis=0), values.std(axis=0) / math.sqrt(max(1, len(values) - 1)))
