"""Splitting requests into those that policies learn from and those that score them. Free of JAX."""

import itertools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax.core.errors import InputError
from gec_jax.files.requests import CountedCatalogue, SomeNames
from gec_jax.model.demand.catalogue import Catalogue
from gec_jax.model.demand.tastes import Tastes, fit_borrowing
from gec_jax.model.places import ListedLinks, Places
from gec_jax.replay.requests import Logged
from gec_jax.studies.demand import Demand, HeldOut

if TYPE_CHECKING:
    from gec_jax.model.demand.joining import Discs

PERIODS = 8
# How far to trust local counts is found by predicting the rest of the learning part from this share of it.
_PREDICTING_SHARE = 2 / 3
_LEAST_WEIGHT = 1e-12

# The requests, and the bytes sent, of each place for each item.
Counts = dict[str, csr_array]


def hold_out(
    trace: Logged,
    whole: Demand,
    warmup: float,
    *,
    discs: "Discs | None" = None,
    most: int | None = None,
    deployed: NDArray[np.integer] | None = None,
) -> HeldOut:
    """Nothing in the learnt demand depends on the later requests, but the size of an item that grew.

    With a `warmup` of 0, both are the whole log. `most` and `deployed` are as for `learn`.
    """
    if trace.count < 2 and warmup:
        raise InputError("The log has one request, and needs some to learn from and some to score. Give a longer one.")
    first = max(1, trace.warmup_requests(warmup)) if warmup else 0
    learnt, known, items = learn(trace, whole, first or trace.count, discs=discs, most=most, deployed=deployed)
    periods = _counts(trace, whole, np.unique(np.linspace(first, trace.count, PERIODS + 1).astype(int)).tolist())
    scored, count = _added(periods), trace.count - first
    places = _PlacesInUse.of(trace, whole, scored["requests"], discs)
    later = places.demand(scored, known, items)
    later = later._replace(periods=tuple(places.demand(period, known, items) for period in periods))
    unseen = float(1 - scored["requests"].sum(axis=0)[items[known.popularity > 0]].sum() / count)
    later_row = (np.arange(places.joining.shape[0]) @ places.joining).astype(np.intp) if places.is_located else None
    ranks, scored_on = trace.rank_of_item[items], "later" if first else "same"
    return HeldOut(whole, learnt, later, first or count, count, unseen, scored_on, ranks, later_row)  # type: ignore[arg-type]


def hold_out_at_random(counted: CountedCatalogue, whole: Demand, warmup: float, seed: int) -> HeldOut:
    """Deal the requests that a file counts into those to learn from and those to score.

    The catalogue keeps its length, so that saved parameters suit the file. Items that were not learnt have no share.
    """
    random, every = np.random.default_rng(seed), counted.uncut
    counts, total = np.rint(every.popularity * counted.requests).astype(np.int64), int(counted.requests)
    learning = int(np.clip(round(warmup * total), 1, total - 1))
    first = random.multivariate_hypergeometric(counts, learning)
    # The file's order would break ties by the requests that are scored.
    ranks = np.lexsort((random.random(len(first)), -first))[: len(counted)]
    names, sizes = SomeNames(every.names, ranks), None if every.sizes is None else every.sizes[ranks]

    def demand(part: NDArray[np.int64]) -> Demand:
        known = np.where(first > 0, part, 0)[ranks]
        byte_share = None if every.sizes is None else known * sizes / (part @ every.sizes or 1)
        return whole._replace(catalogue=Catalogue(names, known / part.sum(), sizes, byte_share))

    later = demand(counts - first)
    unseen = max(0.0, 1 - float(later.catalogue.popularity.sum()))
    return HeldOut(whole, demand(first), later, learning, total - learning, unseen, "random", ranks)


def learn(
    trace: Logged,
    whole: Demand,
    requests: int,
    half_life: float = math.inf,
    discs: "Discs | None" = None,
    most: int | None = None,
    deployed: NDArray[np.integer] | None = None,
) -> tuple[Demand, Catalogue, NDArray[np.intp]]:
    """The demand that so many first requests show, their counts, and the log's numbers of their items.

    A request loses half its weight in `half_life` seconds. At `most` so many items are learnt, and the ranks of the
    log that are `deployed` are known too. Positions that the `discs` cannot tell apart may be joined.
    """
    early, late = _counts(trace, whole, [0, round(_PREDICTING_SHARE * requests), requests], half_life)
    learning = _added([early, late])
    # Items are numbered by their first request, which therefore breaks ties.
    counts = learning["requests"].sum(axis=0)
    items = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)][:most]
    if deployed is not None:
        # By name, since their ranks would tell of the later requests.
        stored = np.argsort(trace.rank_of_item)[sorted(set(deployed.tolist()), key=trace.catalogue.names.__getitem__)]
        items = np.append(items, stored[counts[stored] == 0])
    ranks, sizes = trace.rank_of_item[items], trace.catalogue.sizes
    known = Catalogue(SomeNames(trace.catalogue.names, ranks), counts[items], None if sizes is None else sizes[ranks])

    places = _PlacesInUse.of(trace, whole, learning["requests"], discs)
    learnt = places.demand(learning, known, items)
    if learnt.tastes is not None and learnt.users is not None:
        from gec_jax.model.site_links import in_spatial_order

        halves = (places.joining @ part["requests"] for part in (early, late))
        borrowing = fit_borrowing(learnt.users.cartesian(), in_spatial_order(learnt.users)[0], *halves)
        learnt = learnt._replace(tastes=learnt.tastes._replace(borrowing=borrowing))
    return learnt, known, items


def _counts(trace: Logged, whole: Demand, edges: list[int], half_life: float = math.inf) -> list[Counts]:
    """For the requests between each two `edges`, in memory that follows the pairs of place and item that occur."""
    places = 1 if whole.users is None or trace.user_of_place is None else len(whole.users)
    shape, sizes = (places, len(trace.rank_of_item)), trace.catalogue.sizes
    parts = []
    for first, stop in itertools.pairwise(edges):
        counts = {weigh: csr_array(shape) for weigh in (("requests",) if sizes is None else ("requests", "bytes"))}
        for records in trace.batches(first, stop):
            item = np.ascontiguousarray(records["item"])
            place = np.zeros_like(item) if trace.user_of_place is None else trace.user_of_place[records["place"]]
            weight = np.ones(len(item))
            if math.isfinite(half_life):
                age = trace.first(edges[-1]).span - records["time"]
                weight = np.maximum(0.5 ** (age / half_life), _LEAST_WEIGHT)
            counts["requests"] += csr_array((weight, (place, item)), shape=shape)
            if sizes is not None:
                counts["bytes"] += csr_array((weight * records["sent"], (place, item)), shape=shape)
        parts.append(counts)
    return parts


def _added(parts: list[Counts]) -> Counts:
    return {weigh: sum((part[weigh] for part in parts[1:]), parts[0][weigh]) for weigh in parts[0]}


class _PlacesInUse(NamedTuple):
    """The `users` at which some requests arise. `joining` adds up the rows of all the log's places into theirs."""

    users: Places | None
    links: ListedLinks | None
    joining: csr_array
    is_located: bool

    @classmethod
    def of(cls, trace: Logged, whole: Demand, requests: csr_array, discs: "Discs | None") -> "_PlacesInUse":
        if whole.users is None or trace.user_of_place is None:
            return cls(whole.users, whole.links, csr_array(np.ones((1, 1))), False)
        by_place = requests.sum(axis=1)
        used = np.flatnonzero(by_place)
        kept, group = np.arange(len(used)), np.arange(len(used))
        if discs is not None and whole.links is None:
            kept, group = discs.join(whole.users.take(used))
        joining = csr_array((np.ones(len(used)), (group, used)), shape=(len(kept), len(by_place)))
        users = whole.users.take(used[kept]).weighted(joining @ by_place)
        return cls(users, whole.links and _links_of(whole.links, used, len(by_place)), joining, True)

    def demand(self, counts: Counts, known: Catalogue, items: NDArray[np.intp]) -> Demand:
        """These counts as shares of their own totals, for the `items` of the `known` catalogue."""
        everything = {weigh: self.joining @ table / (table.sum() or 1) for weigh, table in counts.items()}
        shares = {weigh: table[:, items] for weigh, table in everything.items()}
        byte_share = shares["bytes"].sum(axis=0) if "bytes" in shares else None
        catalogue = Catalogue(known.names, shares["requests"].sum(axis=0), known.sizes, byte_share)
        if not self.is_located:
            return Demand(catalogue, self.users, self.links)
        assert self.users is not None and self.users.weights is not None
        asked = {weigh: table.sum(axis=1) for weigh, table in everything.items()}
        tastes = Tastes(shares, asked, self.users.weights / self.users.weights.sum())
        return Demand(catalogue, self.users, self.links, tastes)


def _links_of(links: ListedLinks, used: NDArray[np.intp], users: int) -> ListedLinks:
    row = np.full(users, -1)
    row[used] = np.arange(len(used))
    kept = row[links.user] >= 0
    return ListedLinks(row[links.user[kept]], links.site[kept], links.chance[kept])
