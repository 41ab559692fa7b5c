"""What each place asks for, as counted in a log or estimated from it, and bundles that suit those tastes. NumPy."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from gec_jax.model.grouping import ALLOWED_LOSS, Columns, Indices, columns_of, density, served
from gec_jax.model.places import Floats

# Adjacent places are grouped into at most this many areas, which bounds the table of weights between them.
_MOST_AREAS = 1024
# A place borrows from this many nearest areas, its own included, with a weight for each number.
_NEIGHBOURHOODS = (1, 4, 16, 64, 256)
# The weights are fitted on a sample of at most this many pairs of a place and an item.
_MOST_CHECKED_PAIRS = 20_000
# A count is a place's own affair where it passes what the other places suggest by so many deviations and
# so many requests. The latter keep out the rare items that one place happens to ask for twice.
_DEVIATIONS, _REQUESTS = 3, 2
# Such counts are believed if, on average, this share of them is still in excess among later requests.
_RECURRING = 0.15
# A trial estimates from this share of the requests. On the others bundles may lose so much, with a margin for noise.
_TRIAL_SHARE, _ALLOWED_IN_TRIAL = 2 / 3, 0.0025
# So many bundles are tried in turn. They tell apart the tastes of one region of sites for every few of them.
_COUNTS, _BUNDLES_FOR_A_REGION = (480, 960, 1920, 3840), 15
# A site may want items as far down its order as its own cache and this many times the others that its users hear.
_DEPTH = 1.5
# A site's order is cut into so many bands for each cache. Items in the same band at every site are interchangeable.
_BANDS, _COARSE_BANDS = 32, 8
# One bundle in so many is split at these shares, so that small pieces fill what whole bundles leave of a cache.
_SPLIT_EVERY, _SPLIT_AT = 8, np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2])
# Curves of demand against storage have so many points for each halving of the demand per unit, and so many in all.
_STEPS, _POINTS = 16, 1536
_CELLS_AT_ONCE, _MOST_TASTE_CELLS = 1 << 22, 1 << 25


class Borrowing(NamedTuple):
    """How far a place's estimate rests on its own requests, on those of nearby places, and on all of them.

    The estimate for place u is in proportion to `own` · (u's requests) + Σ_a `nearby`[area[u], a] · (area a's
    requests), with requests counted as shares of all the `requests`. What is peculiar to a place may stay there.
    """

    area: NDArray[np.intp]
    own: float
    nearby: Floats
    requests: float
    keeps_peculiar: bool


class LocalDemand(NamedTuple):
    """The share of the whole demand that each row has for each item: `own` + `in_area` @ `nearby` @ `by_area`.

    Only `nearby` is dense, so the memory follows the pairs of a place and an item that occur.
    """

    own: csr_array
    in_area: csr_array
    nearby: Floats
    by_area: csr_array

    def summed(self, parts: csr_array) -> "LocalDemand":
        """The demand of new rows, each of which has those `parts` of the present ones."""
        return self._replace(own=parts @ self.own, in_area=parts @ self.in_area)

    def rows(self) -> Iterator[Floats]:
        """Each row's demand for every item, made a few rows at a time."""
        rows, items = self.own.shape
        for some in np.array_split(np.arange(rows), min(rows, 1 + rows * items // _CELLS_AT_ONCE)):
            yield from self.own[some].toarray() + self.in_area[some] @ self.nearby @ self.by_area

    def table(self, columns: Columns) -> Floats:
        own, by_area = _by_column(self.own, columns), _by_column(self.by_area, columns)
        return self._with_borrowed(own.toarray(), by_area if columns.member is None else by_area.toarray())

    def greatest_density(self, columns: Columns, sizes: Floats) -> Floats:
        """For each row and column, bound the demand per slot or byte for any one of the column's items."""

        def greatest(shares: csr_array) -> Floats:
            pairs, table = _by_column(shares, columns).tocoo(), np.zeros((shares.shape[0], columns.count + 1))
            np.maximum.at(table, (pairs.row, pairs.col), density(shares.data, sizes[shares.indices]))
            return table

        return self._with_borrowed(greatest(self.own), greatest(self.by_area))

    def _with_borrowed(self, own: Floats, by_area: Floats | csr_array) -> Floats:
        if self.in_area.shape[0] < len(self.nearby):
            return (own + self.in_area @ self.nearby @ by_area)[:, :-1]
        return (own + self.in_area @ (self.nearby @ by_area))[:, :-1]


def _by_column(shares: csr_array, columns: Columns) -> csr_array:
    """The same entries, not yet added up, under their items' columns. One more column takes the items in none."""
    column = shares.indices if columns.member is None else columns.member[shares.indices]
    return csr_array((shares.data, column, shares.indptr), (shares.shape[0], columns.count + 1))


class Tastes(NamedTuple):
    """The share of all requests, and of all bytes, that each place asks of each item: sparse (places, items).

    `weight` is each place's share of the requests, and `asked` its share under each way of weighing. Those count
    the items outside the catalogue too. With `borrowing`, the tastes are estimates for later requests.
    """

    shares: dict[str, csr_array]
    asked: dict[str, Floats]
    weight: Floats
    borrowing: Borrowing | None = None

    def demand(self, weigh: str) -> LocalDemand:
        shares = self.shares[weigh]
        if self.borrowing is None:
            places, items = shares.shape
            return LocalDemand(shares, csr_array((places, 0)), np.zeros((0, 0)), csr_array((0, items)))
        area, own, nearby, requests, keeps_peculiar = self.borrowing
        members = membership(area, len(nearby))
        peculiar = keeps_peculiar * _peculiar(self.shares["requests"] * requests)
        weight = self.weight - (self.shares["requests"] * peculiar).sum(axis=1)
        scale = diags_array(weight / (own * weight + (nearby @ (members @ weight))[area]))
        kept = shares * peculiar
        lent = shares - kept
        return LocalDemand(csr_array(kept + own * scale @ lent), csr_array(scale @ members.T), nearby, members @ lent)

    def split(self, requests: float) -> tuple["Tastes", "Tastes"]:
        """The estimates from a random part of so many `requests`, and the plain shares of the others."""
        drawn = self.shares["requests"] * requests
        whole = np.ceil(drawn.data - 1e-6).astype(int).clip(1)
        drawn.data = np.random.default_rng(0).binomial(whole, _TRIAL_SHARE) / whole
        part = {weigh: shares * drawn for weigh, shares in self.shares.items()}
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


def fit_borrowing(position: Floats, order: NDArray[np.intp], earlier: csr_array, later: csr_array) -> Borrowing:
    """The borrowing under which the `earlier` counts (places, items) make the `later` ones most likely.

    The places are at `position`, and `order` lists them so that neighbours in space are mostly adjacent.
    """
    all_requests, peculiar = float(earlier.sum() + later.sum()), _peculiar(earlier)
    keeps_peculiar = peculiar.nnz > 0 and _recurs(peculiar, earlier, later)
    earlier, later = (counts - counts * (keeps_peculiar * peculiar) for counts in (earlier, later))
    areas = min(len(position), _MOST_AREAS)
    area = np.argsort(order) * areas // len(position)
    members = membership(area, areas)
    centre = members @ position / members.sum(axis=1)[:, None]
    distance = np.linalg.norm(centre[:, None] - centre[None], axis=2) - np.eye(areas)
    rank = np.argsort(np.argsort(distance, axis=1, kind="stable"), axis=1)
    neighbourhoods = [rank < count for count in _NEIGHBOURHOODS if count < areas]

    # Each column is one source of requests: the place itself, then each neighbourhood.
    requests, popularity = earlier.sum(axis=1), earlier.sum(axis=0) / (earlier.sum() or 1)
    totals = np.column_stack([requests, *((is_near @ (members @ requests))[area] for is_near in neighbourhoods)])
    weights = 1 / np.maximum(totals.mean(axis=0), 1) / totals.shape[1]
    pairs = later.tocoo()
    repeats = pairs.data * (popularity[pairs.col] > 0)
    if np.count_nonzero(repeats) > _MOST_CHECKED_PAIRS:
        repeats = np.random.default_rng(0).multinomial(_MOST_CHECKED_PAIRS, repeats / repeats.sum())
    place, item, repeats = (values[repeats > 0] for values in (pairs.row, pairs.col, repeats))
    if len(place):
        asked = csr_array((members @ earlier).T)[item].tocoo()  # Each pair's item, by area.
        near = (asked.data * is_near[area[place][asked.row], asked.col] for is_near in neighbourhoods)
        counts = np.column_stack([earlier[place, item], *(np.bincount(asked.row, each, len(item)) for each in near)])
        weights = _most_likely(counts, totals[place], popularity[item], repeats / repeats.sum(), weights)
    own, *others = weights * all_requests  # Those weights are for counts, so that more requests are trusted more.
    nearby = sum(map(np.multiply, others, neighbourhoods), np.ones((areas, areas)))
    return Borrowing(area, float(own), nearby, all_requests, keeps_peculiar)


def _recurs(peculiar: csr_array, earlier: csr_array, later: csr_array) -> bool:
    """Whether the peculiar counts stay high, as they do not if all places have the same tastes."""
    place, item = peculiar.nonzero()
    before, after = (counts[place, item] / max(counts.sum(), 1) for counts in (earlier, later))
    usual = later.sum(axis=1)[place] * later.sum(axis=0)[item] / max(later.sum(), 1) ** 2
    return bool(np.mean((after - usual) / before) > _RECURRING)


def _most_likely(counts: Floats, totals: Floats, popularity: Floats, share: Floats, start: Floats) -> Floats:
    """The weights w that maximise Σ share · log((counts · w + popularity) / (totals · w + 1))."""

    def loss(log_weights: Floats) -> tuple[float, Floats]:
        weights = np.exp(log_weights)
        found, asked = counts @ weights + popularity, totals @ weights + 1
        return float(share @ np.log(asked / found)), ((share / asked) @ totals - (share / found) @ counts) * weights

    bounds = scipy.optimize.Bounds(np.log(start) - 12, np.log(start) + 12)
    return np.exp(scipy.optimize.minimize(loss, np.log(start), jac=True, method="L-BFGS-B", bounds=bounds).x)


def membership(group: NDArray, groups: int) -> csr_array:
    """The matrix (groups, members) that adds up each group's rows."""
    return csr_array((np.ones(len(group)), (group, np.arange(len(group)))), shape=(groups, len(group)))


class LocalBundler:
    """Groups items for sites that the places of these `tastes` hear with the chances in `hears` (places, sites).

    Sites are in spatial order. Columns leave out the items that no site wants, and those of size 0. With `per_cache`,
    a typical cache holds about that many bundles, whatever they lose. Otherwise they are made finer until they lose
    next to nothing: of the estimated demand, or `on_trial`, where they are made from a part of the requests.
    """

    def __init__(self, tastes: Tastes, weigh: str, sizes: Floats, hears: csr_array, per_cache: int | None) -> None:
        assert tastes.borrowing is not None
        self._area, self._requests = tastes.borrowing.area, tastes.borrowing.requests
        self._tastes, self._weigh, self._sizes, self._hears, self._per_cache = tastes, weigh, sizes, hears, per_cache
        self.sites, self._load = hears.shape[1], hears.T @ tastes.weight
        self._heard, self._expected = np.maximum(self._depth(np.ones(self.sites), 1), 1), 0.0
        self._demands, self._curves = functools.cache(self._find_demands), functools.lru_cache(8)(self._find_curves)
        self._clustered: dict[tuple[float, int, bool, bool], Columns] = {}

    def expect(self, caches: Floats) -> None:
        """Let the sizes that a search tries around these share one clustering. Each is still checked by itself."""
        self._expected = 1.15 * self._typical(caches)

    def columns(self, caches: Floats, *, are_fixed: bool, must_fill: bool = True) -> Columns:
        """For sites with these `caches`. Unless those `are_fixed`, they are only a guess at what the sites get.

        Where a site's size follows from what it stores, no bundles `must_fill` it, and coarser ones do.
        """
        if self._per_cache is not None:
            return self._clusters(caches, _COUNTS[-1], are_fixed)
        bands = _BANDS if must_fill else _COARSE_BANDS
        alike = functools.cache(lambda: self._interchangeable(caches, are_fixed, bands))
        for count in _COUNTS:
            columns = self._clusters(caches, count, are_fixed)
            if self._loss(columns, caches, on_trial=False) <= ALLOWED_LOSS:
                return columns
            # Estimated tastes hold some noise, which single items seem to profit from. Fresh requests show if they do.
            loss = self._loss(self._clusters(caches, count, are_fixed, on_trial=True), caches, on_trial=True)
            if loss <= _ALLOWED_IN_TRIAL:
                return columns
            # The loss falls at best with the square of the count, so the finest bundles may be hopeless too.
            if alike().count <= 4 * count or loss * (count / _COUNTS[-1]) ** 2 > _ALLOWED_IN_TRIAL:
                break
        return alike()

    def shared_out(self, total: float, largest: float) -> Floats:
        """A guess at each site's part of a `total`: all fill up to the same demand per unit, or to the `largest`."""
        storage = np.minimum(self._curves(False, self._limit(largest))[0] / self._heard[:, None], largest)
        point = np.interp(total, storage.sum(axis=0), np.arange(_POINTS))
        return np.array([np.interp(point, np.arange(_POINTS), row) for row in storage])

    def _interchangeable(self, caches: Floats, are_fixed: bool, bands: int) -> Columns:
        """Single items, but for those that no site tells apart."""
        sizes, random, caches = self._sizes, np.random.default_rng(0), np.floor(caches + 1e-6)
        depth = self._depth(caches, _DEPTH)
        # A site on its own stores just its best items, so it need not tell those apart.
        is_plain = (depth <= caches * (1 + 1e-9)) & are_fixed & bool(np.all(sizes == 1))
        depth = np.where(is_plain, caches, np.maximum(depth, _DEPTH * caches))
        widths = np.maximum(1, np.where(is_plain, caches, caches / bands))
        # Sums of random 64-bit words agree only if the bands do.
        sums, own = np.zeros(len(sizes), np.uint64), random.integers(2**64, size=len(sizes), dtype=np.uint64)
        for width, (items, before, _) in zip(widths, self._best(self._demands(False)[1], caches, depth), strict=True):
            band = (before // width).astype(int)
            words = random.integers(2**64, size=band.max(initial=0) + 1, dtype=np.uint64)
            sums[items] += np.where(sizes[items] > width, own[items], words[band])
        return columns_of(np.flatnonzero(sums), np.unique(sums[sums > 0], return_inverse=True)[1], sizes)

    def _clusters(self, caches: Floats, count: int, are_fixed: bool, on_trial: bool = False) -> Columns:
        """About `count` bundles of items that the same regions want. Caches of like sizes share them."""
        typical = self._typical(caches)
        is_expected = self._expected / 2 <= typical <= self._expected
        rounded = self._expected if is_expected else 2 ** (math.ceil(2 * math.log2(typical)) / 2)
        if (key := (rounded, count, are_fixed, on_trial)) not in self._clustered:
            caches = caches * rounded / typical * (1 if are_fixed else _DEPTH)
            self._clustered[key] = self._cluster(caches, count, self._per_cache and rounded / self._per_cache, on_trial)
        return self._clustered[key]

    def _typical(self, caches: Floats) -> float:
        return max(1.0, float(np.average(caches, weights=self._load * caches + 1e-300)))

    def _cluster(self, caches: Floats, count: int, width: float | None, on_trial: bool) -> Columns:
        sizes, (at_places, at_sites, _) = self._sizes, self._demands(on_trial)
        regions = min(count // _BUNDLES_FOR_A_REGION, max(16, _MOST_TASTE_CELLS // len(sizes)))
        members = _in_regions(np.arange(self.sites), regions)
        load = members @ self._load + 1e-300
        depth, largest = members @ (self._load * self._depth(caches, _DEPTH)) / load, np.full(len(load), caches.max())
        is_wanted, least = np.zeros(len(sizes), bool), np.ones(len(load))
        for region, (items, _, worth) in enumerate(self._best(at_sites.summed(members), largest, depth)):
            is_wanted[items], least[region] = True, worth.min(initial=load[region]) / load[region]
        width = max(1.0, width or np.minimum(sizes[is_wanted], caches.max()).sum() / count)
        large, small = np.flatnonzero(is_wanted & (sizes >= width)), np.flatnonzero(is_wanted & (sizes < width))
        # Neighbouring sites see much the same demand, so tastes are told apart by where requests arise.
        members = _in_regions(self._area, regions) @ diags_array(np.sign(self._hears.sum(axis=1)))
        asked = (members @ self._tastes.weight + 1e-300)[:, None]
        worth = at_places.summed(members).table(columns_of(small, np.arange(len(small)), sizes)) / sizes[small]
        margin = np.exp(np.average(np.log(least), weights=load * depth + 1e-300))
        taste = (np.log1p(worth / (margin * asked)) * np.sqrt(asked)).T.astype(np.float32, order="C")
        bundle = len(large) + _bundles_by_taste(taste, sizes[small], width)
        return columns_of(np.append(large, small), np.append(np.arange(len(large)), bundle), sizes)

    def _loss(self, columns: Columns, caches: Floats, on_trial: bool) -> float:
        """What the sites lose by choosing bundles: for their own caches, or for all that their users hear."""
        limit = self._limit(caches.max())
        is_checked = columns.column_sizes <= max(limit, 1)
        tables = [demand.table(columns)[:, is_checked] for demand in self._demands(on_trial)[1:]]
        amounts = np.floor(np.column_stack([caches, self._depth(caches, 1)]) + 1e-6)
        by_items = np.array(list(map(np.interp, amounts, *self._curves(on_trial, limit)))) / self._heard[:, None]
        by_bundles = list(map(served, *tables, itertools.repeat(columns.column_sizes[is_checked]), amounts))
        lost = by_items - by_bundles / self._heard[:, None]
        # A trial is noisy. Its error shows in how the sites differ, and is at least that of counting its hits.
        variance = self.sites * lost.var(axis=0) + by_items.sum(axis=0) / self._requests
        return float(np.max(lost.sum(axis=0) + on_trial * np.sqrt(variance)))

    def _limit(self, largest: float) -> float:
        """Items above this size are in no bundle, so the check leaves them out."""
        return math.inf if self._sizes.max() <= largest else 2.0 ** math.floor(math.log2(max(largest, 1)))

    def _find_demands(self, on_trial: bool) -> tuple[LocalDemand, LocalDemand, LocalDemand]:
        """The demand to choose by at each place and at each site, and each site's demand to score the choice by."""
        parts = self._tastes.split(self._requests) if on_trial else (self._tastes,)
        demands = [tastes.demand(self._weigh) for tastes in parts]
        at_sites = [demand.summed(csr_array(self._hears.T)) for demand in demands]
        return demands[0], at_sites[0], at_sites[-1]

    def _find_curves(self, on_trial: bool, limit: float) -> Floats:
        """For each site and each falling demand per unit: the size of the items above that, and their demand."""
        sizes = np.where(self._sizes <= limit, self._sizes, 0)
        is_counted, per_unit = sizes > 0, 1 / np.maximum(sizes, 1)
        curves, (_, chosen_by, scored_by) = np.zeros((2, self.sites, _POINTS)), self._demands(on_trial)
        for site, demand in enumerate(chosen_by.rows()):
            point = -_STEPS * np.log2((demand * per_unit + 1e-30).astype(np.float32))
            point = np.clip(point, 0, _POINTS - 2).astype(np.intp) + 1
            scored = scored_by.own[[site]]
            items, values = (scored.indices, scored.data) if on_trial else (slice(None), demand)
            curves[0, site] = np.bincount(point, sizes, _POINTS)
            curves[1, site] = np.bincount(point[items], values * (is_counted & (demand > 0))[items], _POINTS)
        return curves.cumsum(axis=2)

    def _best(self, demand: LocalDemand, caches: Floats, depth: Floats) -> Iterator[tuple[Indices, Floats, Floats]]:
        """Each row's best items down to its `depth`, the storage ahead of each, and their demand per unit.

        A large item may be passed over, so it counts for little of that storage.
        """
        sizes = self._sizes
        per_unit, least = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0), max(1, sizes.mean() / 2)
        for row, cache, amount in zip(demand.rows(), caches, depth, strict=True):
            worth = row * per_unit
            for attempt in itertools.count():  # Only as many items are sorted as are likely to be enough.
                first = max(0, len(sizes) - math.ceil(amount / least + 1) * 4**attempt)
                items = np.flatnonzero((worth >= np.partition(worth, first)[first]) & (worth > 0))
                items = items[np.argsort(-worth[items], kind="stable")]
                taken = np.where(sizes[items] <= cache, np.minimum(sizes[items], max(1, cache / _BANDS)), 0)
                if first == 0 or taken.sum() >= amount:
                    break
            before = np.cumsum(taken) - taken
            yield items[before < amount], before[before < amount], worth[items[before < amount]]

    def _depth(self, caches: Floats, others: float) -> Floats:
        """Each site's cache, and a multiple of the `others` that its users hear on average."""
        heard = self._hears.T @ (self._tastes.weight * (self._hears @ caches)) / np.maximum(self._load, 1e-300)
        return (caches + others * np.maximum(heard - caches, 0)) * (caches > 0) * (self._load > 0)


def _in_regions(number: Indices, most: int) -> csr_array:
    """The matrix that adds up runs of neighbours, given their `number` in spatial order."""
    regions = min(most, number.max() + 1)
    return membership(number * regions // (number.max() + 1), regions)


def _bundles_by_taste(taste: NDArray[np.float32], sizes: Floats, width: float) -> Indices:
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
        # Two steps of the power method on about a thousand items find that axis well enough.
        sample = taste[items[:: 1 + len(items) // 1024]]
        sample = sample - sample.mean(axis=0)
        axis = sample[:, sample.var(axis=0).argmax()] @ sample
        along = taste[items] @ (sample @ (axis / (np.abs(axis).max() or 1)) @ sample)
        items, along = items[np.argsort(along)], np.sort(along)
        ends, left = np.cumsum(sizes[items]), np.arange(1, parts)
        cuts = np.minimum(np.searchsorted(ends, ends[-1] * left / parts), len(items) - 2)
        # Of the cuts between whole bundles, take the one that leaves least variance within the two sides.
        excess = np.cumsum(sizes[items] * (along - sizes[items] @ along / ends[-1]))[cuts]
        best = int(np.argmax(excess**2 / (left * (parts - left))))
        waiting += [(items[: cuts[best] + 1], best + 1), (items[cuts[best] + 1 :], parts - best - 1)]
    return np.unique(bundle, return_inverse=True)[1]
