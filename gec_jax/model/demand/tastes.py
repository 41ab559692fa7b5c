"""What each place asks for: as counted in a log, or as estimated from those counts for later requests. NumPy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.sparse import csr_array, diags_array

from gec_jax.model.demand.columns import Columns, Values, density

# Adjacent places are grouped into at most this many areas, which bounds the table of weights between them.
_MOST_AREAS = 1024
# A place borrows from this many nearest areas, its own included, with a weight for each number.
_NEIGHBOURHOODS = (1, 4, 16, 64, 256)
# The weights are fitted on a sample of this many pairs of a place and an item, taken in blocks to bound memory.
_MOST_CHECKED_PAIRS = 20_000
_PAIRS_AT_ONCE = 2000
# A count is a place's own affair where it passes what the other places suggest by so many deviations and
# so many requests. The latter keep out the rare items that one place happens to ask for twice.
_DEVIATIONS, _REQUESTS = 3, 2
# Such counts are believed if, on average, this share of them is still in excess among later requests.
_RECURRING = 0.15
# A trial estimates from this share of the requests, and is scored on the others.
_TRIAL_SHARE = 2 / 3


class Borrowing(NamedTuple):
    """How far a place's estimate rests on its own requests, on those of nearby places, and on all of them.

    The estimate for place u is in proportion to `own` · (u's requests) + Σ_a `nearby`[area[u], a] · (area a's
    requests), with requests counted as shares of all the `requests`.
    """

    area: NDArray[np.intp]
    own: float
    nearby: Values
    requests: float
    # Whether what is peculiar to a place stays there.
    keeps_peculiar: bool


class LocalDemand(NamedTuple):
    """The share of the whole demand that each row has for each item: `own` + `in_area` @ `nearby` @ `by_area`.

    Only `nearby` is dense, so the memory follows the pairs of a place and an item that occur.
    """

    own: csr_array
    in_area: csr_array
    nearby: Values
    by_area: csr_array

    def summed(self, parts: csr_array) -> "LocalDemand":
        """The demand of new rows, each of which has those `parts` of the present ones."""
        return self._replace(own=parts @ self.own, in_area=parts @ self.in_area)

    def table(self, columns: Columns) -> Values:
        if columns.member is None:
            return self._dense(self.own, self.by_area)
        member = columns.member

        def by_column(shares: csr_array) -> csr_array:
            """Entries of one column are left apart, since they are added up when the table is made dense."""
            shares = shares.tocsr()
            return csr_array((shares.data, member[shares.indices], shares.indptr), (shares.shape[0], columns.count + 1))

        return self._dense(by_column(self.own), by_column(self.by_area).toarray())[:, :-1]

    def greatest_density(self, columns: Columns, sizes: Values | None) -> Values:
        """For each row and column, bound the demand per slot or byte for any one of the column's items."""

        def greatest(shares: csr_array) -> csr_array:
            pairs, table = shares.tocoo(), np.zeros((shares.shape[0], columns.count + 1))
            column = pairs.col if columns.member is None else columns.member[pairs.col]
            np.maximum.at(table, (pairs.row, column), density(pairs.data, None if sizes is None else sizes[pairs.col]))
            return csr_array(table[:, :-1])

        return self._dense(greatest(self.own), greatest(self.by_area))

    def _dense(self, own: csr_array, by_area: csr_array | Values) -> Values:
        if self.in_area.shape[0] < len(self.nearby):
            return own.toarray() + self.in_area @ self.nearby @ by_area
        return own.toarray() + self.in_area @ (self.nearby @ by_area)


class Tastes(NamedTuple):
    """The share of all requests, and of all bytes, that each place asks of each item: sparse (places, items).

    `weight` is each place's share of the requests, and `asked` its share under each way of weighing. Those count
    the items outside the catalogue too. With `borrowing`, the tastes are estimates for later requests.
    """

    shares: dict[str, csr_array]
    asked: dict[str, Values]
    weight: Values
    borrowing: Borrowing | None = None

    def demand(self, weigh: str) -> LocalDemand:
        shares = self.shares[weigh]
        if self.borrowing is None:
            places, items = shares.shape
            return LocalDemand(shares, csr_array((places, 0)), np.zeros((0, 0)), csr_array((0, items)))
        area, own, nearby, requests, keeps_peculiar = self.borrowing
        members, peculiar = (
            membership(area, len(nearby)),
            keeps_peculiar * _peculiar(self.shares["requests"] * requests),
        )
        kept = shares.multiply(peculiar)
        weight = self.weight - self.shares["requests"].multiply(peculiar).sum(axis=1)
        scale = diags_array(weight / (own * weight + (nearby @ (members @ weight))[area]))
        lent = shares - kept
        return LocalDemand(csr_array(kept + own * scale @ lent), csr_array(scale @ members.T), nearby, members @ lent)

    def split(self) -> tuple["Tastes", "Tastes"]:
        """The estimates from a random part of the requests, and the plain shares of the others."""
        assert self.borrowing is not None
        counts = self.shares["requests"] * self.borrowing.requests
        whole = np.ceil(counts.data - 1e-6).astype(int).clip(1)
        counts.data = np.random.default_rng(0).binomial(whole, _TRIAL_SHARE) / whole
        part = {weigh: csr_array(shares.multiply(counts)) for weigh, shares in self.shares.items()}
        rest = {weigh: (shares - part[weigh]) / (1 - _TRIAL_SHARE) for weigh, shares in self.shares.items()}
        weight = part["requests"].sum(axis=1)
        return self._replace(shares=part, weight=weight), self._replace(shares=rest, borrowing=None)


def _peculiar(counts: csr_array) -> csr_array:
    """The share of each count that the other places' requests cannot explain.

    That share stays at its place in full. Borrowing would dilute it there, and spread it where nobody wants it.
    """
    pairs = counts.tocoo()
    here = counts.sum(axis=1)[pairs.row]
    elsewhere = np.maximum(counts.sum(axis=0)[pairs.col] - pairs.data, 0) / np.maximum(counts.sum() - here, 1)
    usual = here * elsewhere + _DEVIATIONS * np.sqrt(here * elsewhere) + _REQUESTS
    above = pairs.data > usual * (1 + 1e-9)
    return csr_array((1 - usual[above] / pairs.data[above], (pairs.row[above], pairs.col[above])), shape=counts.shape)


def fit_borrowing(position: Values, order: NDArray[np.intp], earlier: csr_array, later: csr_array) -> Borrowing:
    """The borrowing under which the `earlier` counts (places, items) make the `later` ones most likely.

    The places are at `position`, and `order` lists them so that neighbours in space are mostly adjacent.
    """
    places, all_requests, peculiar = len(position), earlier.sum() + later.sum(), _peculiar(earlier)
    keeps_peculiar = _recurs(peculiar, earlier, later)
    earlier, later = (csr_array(counts - counts.multiply(keeps_peculiar * peculiar)) for counts in (earlier, later))
    areas = min(places, _MOST_AREAS)
    area = np.empty(places, np.intp)
    area[order] = np.arange(places) * areas // places
    members = membership(area, areas)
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
    weights = weights * all_requests
    nearby = np.ones((areas, areas))
    for count, weight in zip(neighbourhoods, weights[1:], strict=True):
        nearby += weight * (rank < count)
    return Borrowing(area, float(weights[0]), nearby, float(all_requests), keeps_peculiar)


def _recurs(peculiar: csr_array, earlier: csr_array, later: csr_array) -> bool:
    """Whether the peculiar counts stay high, as they do not if all places have the same tastes."""
    pairs = peculiar.tocoo()
    if not pairs.nnz:
        return False
    before, after = (counts[pairs.row, pairs.col] / max(counts.sum(), 1) for counts in (earlier, later))
    usual = later.sum(axis=1)[pairs.row] * later.sum(axis=0)[pairs.col] / max(later.sum(), 1) ** 2
    return bool(np.mean((after - usual) / before) > _RECURRING)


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


def membership(group: NDArray, groups: int) -> csr_array:
    """The matrix (groups, members) that adds up each group's rows."""
    return csr_array((np.ones(len(group)), (group, np.arange(len(group)))), shape=(groups, len(group)))
