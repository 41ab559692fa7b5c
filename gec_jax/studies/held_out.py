"""Splitting a log into the requests that policies learn from and the later ones that score them. Free of JAX."""

import itertools
import logging
import math
from collections.abc import Sequence
from typing import NamedTuple, overload

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax.model.demand.arrivals import Logged
from gec_jax.model.demand.catalogue import Catalogue
from gec_jax.model.demand.tastes import Tastes, fit_borrowing
from gec_jax.model.places import ListedLinks, Places
from gec_jax.settings.errors import InputError
from gec_jax.studies.demand import Demand, HeldOut

PERIODS = 8
# How far to trust local counts is found by predicting the rest of the learning part from this share of it.
_PREDICTING_SHARE = 2 / 3
# Tables of places × bundles are dense, so more places than this are joined on a grid.
_MOST_PLACES = 10_000
_LEAST_WEIGHT = 1e-12
_log = logging.getLogger("gec_jax")

# The requests, and the bytes sent, of each place for each item.
Counts = dict[str, csr_array]


def hold_out(trace: Logged, whole: Demand, warmup: float) -> HeldOut:
    """Nothing in the learnt demand depends on the later requests, but the size of an item that grew."""
    if trace.count < 2:
        raise InputError("--trace has one request, and needs some to learn from and some to score. Give a longer log.")
    split = max(1, trace.warmup_requests(warmup))
    learnt, known, items = learn(trace, whole, split)
    periods = _counts(trace, whole, np.unique(np.linspace(split, trace.count, PERIODS + 1).astype(int)).tolist())
    scored = _added(periods)
    later_places = _PlacesInUse.of(trace, whole, scored["requests"])
    later = later_places.demand(scored, known, items)
    later = later._replace(periods=tuple(later_places.demand(period, known, items) for period in periods))
    unseen = 1 - scored["requests"].sum(axis=0)[items].sum() / (trace.count - split)
    return HeldOut(whole, learnt, later, split, trace.count - split, float(unseen))


def learn(
    trace: Logged, whole: Demand, requests: int, half_life: float = math.inf
) -> tuple[Demand, Catalogue, NDArray[np.intp]]:
    """The demand that so many first requests show, their counts, and the log's numbers of their items.

    A request loses half its weight in `half_life` seconds.
    """
    early, late = _counts(trace, whole, [0, round(_PREDICTING_SHARE * requests), requests], half_life)
    learning = _added([early, late])
    # Items are numbered by their first request, which therefore breaks ties.
    counts = learning["requests"].sum(axis=0)
    items = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    ranks, sizes = trace.rank_of_item[items], trace.catalogue.sizes
    known = Catalogue(_Names(trace.catalogue.names, ranks), counts[items], None if sizes is None else sizes[ranks])

    places = _PlacesInUse.of(trace, whole, learning["requests"])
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
    def of(cls, trace: Logged, whole: Demand, requests: csr_array) -> "_PlacesInUse":
        if whole.users is None or trace.user_of_place is None:
            return cls(whole.users, whole.links, csr_array(np.ones((1, 1))), False)
        by_place = requests.sum(axis=1)
        used = np.flatnonzero(by_place)
        kept, group = np.arange(len(used)), np.arange(len(used))
        if len(used) > _MOST_PLACES and whole.links is None:
            kept, group = _on_a_grid(whole.users.take(used).planar())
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


def _on_a_grid(position: NDArray[np.float64]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first place in each cell of the finest grid that has few enough in use, and each place's cell."""
    cell = float(np.ptp(np.quantile(position, [0.05, 0.95], axis=0), axis=0).max()) / 1024 or 1e-6
    while True:
        corner = np.floor(position / cell)
        _, first, group = np.unique(corner[:, 0] + 1j * corner[:, 1], return_index=True, return_inverse=True)
        if len(first) <= _MOST_PLACES:
            _log.info(
                f"--location: {len(position):,} positions are joined in {len(first):,} cells of {1000 * cell:.3g} m, "
                "each at its first position."
            )
            return first, group
        cell *= max(1.2, (len(first) / _MOST_PLACES) ** 0.5)


def _links_of(links: ListedLinks, used: NDArray[np.intp], users: int) -> ListedLinks:
    row = np.full(users, -1)
    row[used] = np.arange(len(used))
    kept = row[links.user] >= 0
    return ListedLinks(row[links.user[kept]], links.site[kept], links.chance[kept])


class _Names(Sequence[str]):
    """Some of a long list of names, looked up only when they are read."""

    def __init__(self, names: Sequence[str], indices: NDArray) -> None:
        self._names, self._indices = names, indices

    def __len__(self) -> int:
        return len(self._indices)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[str, ...]: ...
    def __getitem__(self, index: int | slice) -> str | tuple[str, ...]:
        if isinstance(index, slice):
            return tuple(self._names[each] for each in self._indices[index].tolist())
        return self._names[int(self._indices[index])]
