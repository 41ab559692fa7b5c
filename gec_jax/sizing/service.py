"""What users get from one placement on real sites, and what each site serves. Scored in float64."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.core.network import Users
from gec_jax.engine.estimators.exact_demand import ExactDemand
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.demand.columns import Columns
from gec_jax.model.demand.requests import Requests
from gec_jax.sizing.certificate import mean_and_error

Floats = NDArray[np.float64]

_MAPPED_USERS = 30_000
# Sampled hit rates aim at this standard error.
_PRECISION = 1e-3
_MOST_SAMPLES = 512
_BLOCK_CELLS = 1 << 22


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
        return mean_and_error([min(1.0, float(weight @ hit)) for weight, hit in zip(weights, user_hits, strict=False)])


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
