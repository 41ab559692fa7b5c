"""What each place asks for: as counted in a log, or as estimated from those counts for later requests. NumPy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.sparse import csr_array

from gec_jax.model.demand.columns import Columns, Values

# Adjacent places are grouped into at most this many areas, which bounds the table of weights between them.
_MOST_AREAS = 1024
# A place borrows from this many nearest areas, its own included, with a weight for each number.
_NEIGHBOURHOODS = (1, 4, 16, 64, 256)
# The weights are fitted on a sample of this many pairs of a place and an item, taken in blocks to bound memory.
_MOST_CHECKED_PAIRS = 20_000
_PAIRS_AT_ONCE = 2000
# An item belongs to an area if it is this many times as popular there as everywhere.
_LOCAL_RATIO = 1.5


class Borrowing(NamedTuple):
    """How far a place's estimate rests on its own requests, on those of nearby places, and on all of them.

    The estimate for place u is in proportion to `own` · (u's requests) + Σ_a `nearby`[area[u], a] · (area a's
    requests) + (all requests), with requests counted as shares of the whole.
    """

    area: NDArray[np.intp]
    own: float
    nearby: Values

    def pooled(self, table: Values) -> Values:
        """Apply that weighted sum to a table with a row for each place."""
        by_area = _membership(self.area, len(self.nearby)) @ table
        return self.own * table + (self.nearby @ by_area)[self.area] + table.sum(axis=0, keepdims=True)


class Tastes(NamedTuple):
    """The share of all requests, and of all bytes, that each place asks of each item: sparse (places, items).

    `weight` is each place's share of the requests, and `asked` its share under each way of weighing. Those count
    the items outside the catalogue too. With `borrowing`, the tastes are estimates for later requests.
    """

    shares: dict[str, csr_array]
    asked: dict[str, Values]
    weight: Values
    borrowing: Borrowing | None = None

    def table(self, columns: Columns, weigh: str) -> Values:
        """A row for each place, whose mean under `weight` is each column's share."""
        shares = self.shares[weigh]
        if columns.member is not None:
            shares = (shares @ _membership(columns.member, columns.count + 1).T)[:, :-1]
        if self.borrowing is None:
            return shares.toarray() / self.weight[:, None]
        return self.borrowing.pooled(shares.toarray()) / self.borrowing.pooled(self.weight[:, None])

    def greatest_density(self, columns: Columns, weigh: str, sizes: Values | None) -> Values:
        """For each place and column, bound the requests per slot or byte of any one of the column's items."""
        pairs = self.shares[weigh].tocoo()
        column = pairs.col if columns.member is None else columns.member[pairs.col]
        greatest = np.zeros((len(self.weight), columns.count + 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            density = pairs.data if sizes is None else np.nan_to_num(pairs.data / sizes[pairs.col], posinf=np.inf)
        np.maximum.at(greatest, (pairs.row, column), density)
        if self.borrowing is None:
            return greatest[:, :-1] / self.weight[:, None]
        return self.borrowing.pooled(greatest[:, :-1]) / self.borrowing.pooled(self.weight[:, None])

    def homes(self) -> tuple[NDArray[np.intp], Values]:
        """The area that asks most for each item, and how many times as popular the item is there as everywhere.

        An item that is about equally popular everywhere has the area -1 and the ratio 1.
        """
        assert self.borrowing is not None
        area, own, nearby = self.borrowing
        by_item = csr_array(self.shares["requests"].T)
        place = by_item.indices
        share = by_item.data
        total = by_item.sum(axis=1)
        item = np.repeat(np.arange(len(total)), np.diff(by_item.indptr))
        top = np.zeros(len(total))
        np.maximum.at(top, item, share)
        home = np.zeros(len(total), np.intp)
        is_top = share == top[item]
        home[item[is_top]] = place[is_top]
        near_home = np.bincount(item, nearby[area[home[item]], area[place]] * share, len(total))
        at_home = (own * top + near_home + total) / self.borrowing.pooled(self.weight[:, None])[home, 0]
        is_local = at_home > _LOCAL_RATIO * total
        return np.where(is_local, area[home], -1), np.divide(at_home, total, out=np.ones(len(total)), where=is_local)


def fit_borrowing(position: Values, order: NDArray[np.intp], earlier: csr_array, later: csr_array) -> Borrowing:
    """The borrowing under which the `earlier` counts (places, items) make the `later` ones most likely.

    The places are at `position`, and `order` lists them so that neighbours in space are mostly adjacent.
    """
    places = len(position)
    areas = min(places, _MOST_AREAS)
    area = np.empty(places, np.intp)
    area[order] = np.arange(places) * areas // places
    members = _membership(area, areas)
    centre = members @ position / members.sum(axis=1)[:, None]
    distance = np.linalg.norm(centre[:, None] - centre[None], axis=2) - np.eye(areas)
    rank = np.argsort(np.argsort(distance, axis=1, kind="stable"), axis=1)
    neighbourhoods = np.array([count for count in _NEIGHBOURHOODS if count < areas])

    # Each column is one source of requests: the place itself, then each neighbourhood.
    requests = earlier.sum(axis=1)
    totals = np.column_stack([requests, *(((rank < count) @ (members @ requests))[area] for count in neighbourhoods)])
    weights = 1 / np.maximum(totals.mean(axis=0), 1) / totals.shape[1]
    place, item, repeats = _checked_pairs(later, earlier.sum(axis=0) > 0)
    if len(place):
        near = _near_counts(csr_array((members @ earlier).T), rank, neighbourhoods, area[place], item)
        counts = np.column_stack([earlier[place, item], near])
        popularity = earlier.sum(axis=0)[item] / earlier.sum()
        weights = _most_likely(counts, totals[place], popularity, repeats / repeats.sum(), weights)
    # Those weights are for counts, so that more requests are trusted more.
    weights = weights * (earlier.sum() + later.sum())
    nearby = np.zeros((areas, areas))
    for count, weight in zip(neighbourhoods, weights[1:], strict=True):
        nearby += weight * (rank < count)
    return Borrowing(area, float(weights[0]), nearby)


def _checked_pairs(later: csr_array, is_known: NDArray[np.bool_]) -> tuple[NDArray, NDArray, Values]:
    """Return the place, item and count of the later requests for known items, or a sample if they are many."""
    pairs = later.tocoo()
    kept = is_known[pairs.col]
    place = pairs.row[kept]
    item = pairs.col[kept]
    repeats = pairs.data[kept]
    if len(place) <= _MOST_CHECKED_PAIRS:
        return place, item, repeats
    drawn = np.random.default_rng(0).multinomial(_MOST_CHECKED_PAIRS, repeats / repeats.sum())
    return place[drawn > 0], item[drawn > 0], drawn[drawn > 0].astype(float)


def _near_counts(by_item: csr_array, rank: NDArray, neighbourhoods: NDArray, area: NDArray, item: NDArray) -> Values:
    """How often each `item` was requested in each neighbourhood of its `area`."""
    counts = np.zeros((len(item), len(neighbourhoods)))
    for first in range(0, len(item), _PAIRS_AT_ONCE):
        rows = slice(first, first + _PAIRS_AT_ONCE)
        requested = by_item[item[rows]].toarray()
        ranks = rank[area[rows]]
        for column, count in enumerate(neighbourhoods):
            counts[rows, column] = np.sum(requested * (ranks < count), axis=1)
    return counts


def _most_likely(counts: Values, totals: Values, popularity: Values, share: Values, start: Values) -> Values:
    """The weights w that maximise Σ share · log((counts · w + popularity) / (totals · w + 1))."""

    def loss(log_weights: Values) -> tuple[float, Values]:
        weights = np.exp(log_weights)
        found = counts @ weights + popularity
        asked = totals @ weights + 1
        slope = (share / asked) @ totals - (share / found) @ counts
        return float(share @ np.log(asked / found)), slope * weights

    bounds = optimize.Bounds(np.log(start) - 12, np.log(start) + 12)
    return np.exp(optimize.minimize(loss, np.log(start), jac=True, method="L-BFGS-B", bounds=bounds).x)


def _membership(group: NDArray, groups: int) -> csr_array:
    """The matrix (groups, members) that adds up each group's rows."""
    return csr_array((np.ones(len(group)), (group, np.arange(len(group)))), shape=(groups, len(group)))
