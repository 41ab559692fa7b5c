"""What each place asks for, and the bundles that suit those tastes. NumPy."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.sparse import csr_array, diags_array

from gec_jax.model.grouping import ALLOWED_LOSS, Columns, Values, density, first_fit, grouped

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
Items = NDArray[np.intp]
# So many bundles are tried in turn. They tell apart the tastes of one region of sites for every few of them.
_COUNTS = (480, 960, 1920, 3840)
_BUNDLES_FOR_A_REGION = 15
# What bundles may lose in a trial on fresh requests. That loss includes a margin for its own noise.
_ALLOWED_IN_TRIAL = 0.0025
# A site may want items as far down its order as its own cache and this many times the others that its users hear.
_DEPTH = 1.5
# A site's order is cut into so many bands for each cache. Items in the same band at every site are interchangeable.
_BANDS, _FEW_BANDS = 32, 8
# One bundle in so many is split at these shares, so that small pieces fill what whole bundles leave of a cache.
_SPLIT_EVERY, _SPLIT_AT = 8, np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2])
# Curves of demand against storage have so many points for each halving of the demand per unit, and so many in all.
_STEPS, _POINTS = 16, 1536
_BLOCK_CELLS, _MOST_TASTE_CELLS = 1 << 22, 1 << 25
_ITEMS_FOR_A_DIRECTION = 1024
_ABOVE_EXPECTED = 1.15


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


class _Trial(NamedTuple):
    """Each site's demand, once to choose by and once to score the choice, and each place's to choose by."""

    chosen_by: LocalDemand
    scored_by: LocalDemand
    at_places: LocalDemand


class LocalBundler:
    """Groups items for sites that the places of these `tastes` hear with the chances in `hears` (places, sites).

    Sites are in spatial order. Columns leave out the items that no site wants, and those of size 0. With `per_cache`,
    a typical cache holds about that many bundles, whatever they lose.
    """

    def __init__(
        self, tastes: Tastes, weigh: str, sizes: Values | None, hears: csr_array, per_cache: int | None
    ) -> None:
        assert tastes.borrowing is not None
        self._borrowing = tastes.borrowing
        self._tastes, self._weigh, self._hears, self._per_cache = tastes, weigh, hears, per_cache
        self._sizes = np.ones(tastes.shares[weigh].shape[1]) if sizes is None else sizes
        self.sites = hears.shape[1]
        self._load = hears.T @ tastes.weight
        self._heard = np.maximum(self._depth(np.ones(self.sites), 1), 1)
        self._expected = 0.0
        self._trial = functools.cache(self._make_trial)
        self._curves = functools.lru_cache(8)(self._find_curves)
        self._clustered: dict[tuple[float, int, bool, bool], Columns] = {}

    def expect(self, caches: Values) -> None:
        """Let the sizes that a search tries around these share one clustering. Each is still checked by itself."""
        self._expected = _ABOVE_EXPECTED * self._typical(caches)

    def columns(self, caches: Values, *, are_fixed: bool, must_fill: bool = True) -> Columns:
        """For sites with these `caches`. Unless those `are_fixed`, they are only a guess at what the sites get.

        Where a site's size follows from what it stores, no bundles `must_fill` it, and coarser ones do.
        """
        if self._per_cache is not None:
            return self._clusters(caches, _COUNTS[-1], are_fixed, on_part=False)
        alike = functools.cache(lambda: self._interchangeable(caches, are_fixed, _BANDS if must_fill else _FEW_BANDS))
        for count in _COUNTS:
            if self._loss(caches, count, are_fixed, on_part=False) <= ALLOWED_LOSS:
                return self._clusters(caches, count, are_fixed, on_part=False)
            # Estimated tastes hold some noise, which single items seem to profit from. Fresh requests show if they do.
            if (loss := self._loss(caches, count, are_fixed, on_part=True)) <= _ALLOWED_IN_TRIAL:
                return self._clusters(caches, count, are_fixed, on_part=False)
            # The loss falls at best with the square of the count, so the finest bundles may be hopeless too.
            if alike().count <= 4 * count or loss * (count / _COUNTS[-1]) ** 2 > _ALLOWED_IN_TRIAL:
                break
        return alike()

    def shared_out(self, total: float, largest: float) -> Values:
        """A guess at each site's part of a `total`: all fill up to the same demand per unit, or to the `largest`."""
        storage = np.minimum(self._curves(False, self._limit(largest))[0] / self._heard[:, None], largest)
        point = np.interp(total, storage.sum(axis=0), np.arange(_POINTS))
        return np.array([np.interp(point, np.arange(_POINTS), row) for row in storage])

    def _interchangeable(self, caches: Values, are_fixed: bool, bands: int) -> Columns:
        """Single items, but for those that no site tells apart."""
        sizes, random = self._sizes, np.random.default_rng(0)
        caches = np.floor(caches + 1e-6)
        depth = self._depth(caches, _DEPTH)
        # A site on its own stores just its best items, so it need not tell those apart.
        is_plain = (depth <= caches * (1 + 1e-9)) & are_fixed & bool(np.all(sizes == 1))
        depth = np.where(is_plain, caches, np.maximum(depth, _DEPTH * caches))
        # Sums of random 64-bit words agree only if the bands do.
        sums, own = np.zeros(len(sizes), np.uint64), random.integers(2**64, size=len(sizes), dtype=np.uint64)
        for site, (items, before, _) in enumerate(self._best(self._trial(False).chosen_by, caches, depth)):
            width = max(1, caches[site] / (1 if is_plain[site] else bands))
            band = (before // width).astype(int)
            words = random.integers(2**64, size=band.max(initial=0) + 1, dtype=np.uint64)
            sums[items] += np.where(sizes[items] > width, own[items], words[band])
        wanted = np.flatnonzero(sums)
        return self._columns_of(wanted, np.unique(sums[wanted], return_inverse=True)[1])

    def _clusters(self, caches: Values, count: int, are_fixed: bool, on_part: bool) -> Columns:
        """About `count` bundles of items that the same regions want. Caches of like sizes share them."""
        typical = self._typical(caches)
        is_expected = self._expected / 2 <= typical <= self._expected
        rounded = self._expected if is_expected else 2 ** (math.ceil(2 * math.log2(typical)) / 2)
        if (key := (rounded, count, are_fixed, on_part)) not in self._clustered:
            scale = rounded / typical * (1 if are_fixed else _DEPTH)
            width = None if self._per_cache is None else rounded / self._per_cache
            self._clustered[key] = self._cluster(self._trial(on_part), scale * caches, count, width)
        return self._clustered[key]

    def _typical(self, caches: Values) -> float:
        return max(1.0, float(np.average(caches, weights=self._load * caches + 1e-300)))

    def _cluster(self, trial: _Trial, caches: Values, count: int, width: float | None) -> Columns:
        sizes = self._sizes
        regions = min(count // _BUNDLES_FOR_A_REGION, max(16, _MOST_TASTE_CELLS // len(sizes)))
        members = _in_regions(np.arange(self.sites), regions)
        load = members @ self._load + 1e-300
        depth, largest = members @ (self._load * self._depth(caches, _DEPTH)) / load, np.full(len(load), caches.max())
        is_wanted, least = np.zeros(len(sizes), bool), np.ones(len(load))
        for region, (items, _, worth) in enumerate(self._best(trial.chosen_by.summed(members), largest, depth)):
            is_wanted[items], least[region] = True, worth.min(initial=load[region]) / load[region]
        wanted = np.flatnonzero(is_wanted)
        width = max(1.0, width or np.minimum(sizes[wanted], caches.max()).sum() / count)
        large, small = wanted[sizes[wanted] >= width], wanted[sizes[wanted] < width]
        # Neighbouring sites see much the same demand, so tastes are told apart by where requests arise.
        members = _in_regions(self._borrowing.area, regions) @ diags_array(np.sign(self._hears.sum(axis=1)))
        asked = (members @ self._tastes.weight + 1e-300)[:, None]
        density = trial.at_places.summed(members).table(self._columns_of(small, np.arange(len(small)))) / sizes[small]
        margin = np.exp(np.average(np.log(least), weights=load * depth + 1e-300))
        taste = (np.log1p(density / (margin * asked)) * np.sqrt(asked)).T.astype(np.float32, order="C")
        bundle = _bundles_by_taste(taste, sizes[small], width)
        return self._columns_of(np.append(large, small), np.append(np.arange(len(large)), len(large) + bundle))

    def _loss(self, caches: Values, count: int, are_fixed: bool, on_part: bool) -> float:
        """What the sites lose by choosing bundles: for their own caches, or for all that their users hear."""
        columns, limit = self._clusters(caches, count, are_fixed, on_part), self._limit(caches.max())
        assert columns.sizes is not None
        is_checked = columns.sizes <= max(limit, 1)
        chosen_by, scored_by = (demand.table(columns)[:, is_checked] for demand in self._trial(on_part)[:2])
        sizes, (storage, found) = columns.sizes[is_checked], self._curves(on_part, limit)
        hits = np.zeros((self.sites, 2, 2))
        for site, amounts in enumerate(np.floor(np.column_stack([caches, self._depth(caches, 1)]) + 1e-6)):
            order = np.argsort(-chosen_by[site] / sizes)
            hits[site, 0] = np.interp(amounts, storage[site], found[site])
            hits[site, 1] = [scored_by[site, order[first_fit(sizes[order], amount)]].sum() for amount in amounts]
        by_items, by_bundles = np.moveaxis(hits / self._heard[:, None, None], 1, 0)
        lost = by_items - by_bundles
        if not on_part:
            return float(lost.sum(axis=0).max())
        # A trial is noisy. Its error shows in how the sites differ, and is at least that of counting its hits.
        variance = self.sites * lost.var(axis=0) + by_items.sum(axis=0) / self._borrowing.requests
        return float(np.max(lost.sum(axis=0) + np.sqrt(variance)))

    def _limit(self, largest: float) -> float:
        """Items above this size are in no bundle, so the check leaves them out."""
        return math.inf if self._sizes.max() <= largest else 2.0 ** math.floor(math.log2(max(largest, 1)))

    def _make_trial(self, on_part: bool) -> _Trial:
        """The estimated demand on its own, or that of a part of the requests against the rest."""
        parts = self._tastes.split() if on_part else (self._tastes,)
        demands = [tastes.demand(self._weigh) for tastes in parts]
        at_sites = [demand.summed(csr_array(self._hears.T)) for demand in demands]
        return _Trial(at_sites[0], at_sites[-1], demands[0])

    def _find_curves(self, on_part: bool, limit: float) -> tuple[Values, Values]:
        """For each site and each falling demand per unit: the size of the items above that, and their demand."""
        sizes = np.where(self._sizes <= limit, self._sizes, 0)
        is_counted, per_unit = sizes > 0, 1 / np.maximum(sizes, 1)
        chosen_by, scored_by, _ = self._trial(on_part)
        curves = np.zeros((2, self.sites, _POINTS))
        for site, demand in enumerate(_rows(chosen_by)):
            point = np.minimum(-_STEPS * np.log2((demand * per_unit + 1e-30).astype(np.float32)), _POINTS - 2)
            point = np.maximum(point, 0).astype(np.intp) + 1
            curves[0, site] = np.bincount(point, sizes, _POINTS)
            scored = scored_by.own[[site]] if on_part else None
            items, values = (slice(None), demand) if scored is None else (scored.indices, scored.data)
            curves[1, site] = np.bincount(point[items], values * (is_counted & (demand > 0))[items], _POINTS)
        return curves[0].cumsum(axis=1), curves[1].cumsum(axis=1)

    def _best(self, demand: LocalDemand, caches: Values, depth: Values) -> Iterator[tuple[Items, Values, Values]]:
        """Each row's best items down to its `depth`, the storage ahead of each, and their demand per unit.

        A large item may be passed over, so it counts for little of that storage.
        """
        sizes = self._sizes
        per_unit, least = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0), max(1, sizes.mean() / 2)
        for row, cache, amount in zip(_rows(demand), caches, depth, strict=True):
            density = row * per_unit
            for doublings in itertools.count():
                first = max(0, len(sizes) - math.ceil(amount / least + 1) * 4**doublings)
                items = np.flatnonzero((density >= np.partition(density, first)[first]) & (density > 0))
                items = items[np.argsort(-density[items], kind="stable")]
                taken = np.where(sizes[items] <= cache, np.minimum(sizes[items], max(1, cache / _BANDS)), 0)
                if first == 0 or taken.sum() >= amount:
                    break
            before = np.cumsum(taken) - taken
            kept = items[: np.searchsorted(before, amount)]
            yield kept, before[: len(kept)], density[kept]

    def _depth(self, caches: Values, others: float) -> Values:
        """Each site's cache, and a multiple of the `others` that its users hear on average."""
        heard = self._hears.T @ (self._tastes.weight * (self._hears @ caches)) / np.maximum(self._load, 1e-300)
        return (caches + others * np.maximum(heard - caches, 0)) * (caches > 0) * (self._load > 0)

    def _columns_of(self, items: Items, column: Items) -> Columns:
        member = np.full(len(self._sizes), column.max(initial=-1) + 1, np.int32)
        member[items] = column
        return grouped(member, int(column.max(initial=-1)) + 1, self._sizes)


def _in_regions(number: Items, most: int) -> csr_array:
    """The matrix that adds up runs of neighbours, given their `number` in spatial order."""
    regions = min(most, number.max() + 1)
    return membership(number * regions // (number.max() + 1), regions)


def _rows(demand: LocalDemand) -> Iterator[Values]:
    """Each row's demand for every item, made a few rows at a time."""
    rows, items = demand.own.shape
    for first in range(0, rows, step := max(1, _BLOCK_CELLS // items)):
        some = slice(first, first + step)
        yield from demand._replace(own=demand.own[some], in_area=demand.in_area[some]).table(Columns(items))


def _bundles_by_taste(taste: NDArray[np.float32], sizes: Values, width: float) -> Items:
    """Each item's bundle. The items are cut in two across the main axis of their `taste`, until parts are that wide."""
    bundle, bundles = np.zeros(len(sizes), np.intp), itertools.count()
    waiting = [(np.arange(len(sizes)), round(sizes.sum() / width))]
    while waiting:
        items, parts = waiting.pop()
        if parts < 2 or len(items) < 2:
            number, share = next(bundles), np.cumsum(sizes[items]) / max(1, sizes[items].sum())
            piece = np.searchsorted(_SPLIT_AT, share) * (number % _SPLIT_EVERY == 0)
            bundle[items] = number * (len(_SPLIT_AT) + 1) + piece
            continue
        sample = taste[items[:: 1 + len(items) // _ITEMS_FOR_A_DIRECTION]]
        sample = sample - sample.mean(axis=0)
        axis = sample[:, sample.var(axis=0).argmax()] @ sample
        axis = sample @ (axis / (np.abs(axis).max() or 1)) @ sample
        along = taste[items] @ axis
        items, along = items[order := np.argsort(along)], along[order]
        ends, left = np.cumsum(sizes[items]), np.arange(1, parts)
        cuts = np.minimum(np.searchsorted(ends, ends[-1] * left / parts), len(items) - 2)
        # Of the cuts between whole bundles, take the one that leaves least variance within the two sides.
        excess = np.cumsum(sizes[items] * (along - sizes[items] @ along / ends[-1]))[cuts]
        best = int(np.argmax(excess**2 / (left * (parts - left))))
        waiting += [(items[: cuts[best] + 1], best + 1), (items[cuts[best] + 1 :], parts - best - 1)]
    return np.unique(bundle, return_inverse=True)[1]
