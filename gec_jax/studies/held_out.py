"""What a log requests and where, split into the requests to learn from and those to score. Free of JAX."""

import dataclasses
import itertools
import logging
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.columns import stated_unit
from gec_jax.files.coordinates import KM_PER_UNIT, find_projection
from gec_jax.files.logs import CountedCatalogue, SomeNames, Trace
from gec_jax.files.notations import find_names
from gec_jax.files.output import listing, quoted
from gec_jax.model.catalogue import Catalogue
from gec_jax.model.places import ListedLinks, Places
from gec_jax.model.tastes import Tastes, fit_borrowing
from gec_jax.replay.requests import Logged
from gec_jax.settings.nodes import Sites
from gec_jax.settings.scenario import Tracing
from gec_jax.studies.results import ScoredOn

if TYPE_CHECKING:
    from gec_jax.model.hearing import Discs

_MOST_UNPLACED = 0.1
_log = logging.getLogger("gec_jax")
PERIODS = 8
# How far to trust local counts is found by predicting the rest of the learning part from this share of it.
_PREDICTING_SHARE = 2 / 3
_LEAST_WEIGHT = 1e-12
# The requests, and the bytes sent, of each place for each item.
Counts = dict[str, csr_array]


class Demand(NamedTuple):
    """What is requested, and where. With `tastes`, the `users` differ in what they ask for.

    `periods` has the same for consecutive parts of the requests, at the same users.
    """

    catalogue: Catalogue
    users: Places | None
    links: ListedLinks | None
    tastes: "Tastes | None" = None
    periods: tuple["Demand", ...] = ()


class HeldOut(NamedTuple):
    """A `whole` log, what is `learnt` from its first requests, and the `later` requests for the same items.

    `unseen` is the share of the later requests that are for other items. Item k of both is the whole log's item
    `ranks[k]`. Where the log has places, its user u is the later user `later_row[u]`.
    """

    whole: Demand
    learnt: Demand
    later: Demand
    learnt_requests: int
    scored_requests: int
    unseen: float
    scored_on: ScoredOn
    ranks: NDArray[np.integer]
    later_row: NDArray[np.intp] | None = None


def locate(
    trace: "Trace", settings: Tracing, sites: Places | None, users: Places | None, candidates: int
) -> tuple["Trace", Places]:
    """The requests that have a known place, and the users at those places, weighted by their requests.

    No request arises at the `candidates`, which are the last of the sites.
    """
    columns, site_settings = settings.location_columns, settings.part(Sites)
    place = np.concatenate([records["place"] for records in trace.batches(0, trace.count)])
    no_fix = np.zeros(len(place), bool)
    noun, remedy, is_part = next(iter(columns)), "Check the columns.", site_settings.bbox is not None
    if trace.place_labels is None:
        users, user_of_place = _at_coordinates(trace, columns, site_settings, sites)
        unknown = "lie outside --bbox"
        # Receivers write 0, 0 where they have no fix. That is at sea, so it is a place only beside a site.
        if sites is not None and sites.degrees and np.abs(sites.coordinates).max(axis=1).min() > 1:
            no_fix = np.isin(place, np.flatnonzero(~np.any(trace.place_coordinates, axis=1)))
    else:
        users = sites if noun == "site" else users
        assert users is not None
        user_of_place = find_names(
            trace.place_labels, users.ids[: len(users) - candidates * (noun == "site")], users.aliases
        )
        strangers = listing((quoted(trace.place_labels[row]) for row in np.flatnonzero(user_of_place < 0)), 3)
        # A user's id may be an address, which a report must not repeat.
        unknown = f"name a {noun} that is not in --{noun}s" + f" ({strangers})" * (noun == "site")
        flag = "--id-column" if noun == "site" else "--user-id-column"
        remedy = f"The log has {strangers or 'blanks'}, and --{noun}s has {quoted(users.ids[0])}. Check it, and {flag}."
        is_part |= noun == "site" and bool(site_settings.site_filter)

    user = np.where(no_fix, -1, np.append(user_of_place, -1)[place])
    blank, unknown_count = int(np.sum(place < 0)), int(np.sum((user < 0) & (place >= 0) & ~no_fix))
    problems = {"have no place": blank, "have latitude and longitude both 0": int(no_fix.sum()), unknown: unknown_count}
    if summary := " and ".join(f"{count:,} {problem}" for problem, count in problems.items() if count):
        summary = f"--location: of {trace.count:,} requests, {summary}."
        # Where only a part of the sites or users was asked for, the requests of the others are no fault of the log.
        faulty = blank + unknown_count * (not is_part)
        if user.max() < 0 or faulty > _MOST_UNPLACED * trace.count:
            raise InputError(f"{summary} That is more than a tenth. {remedy}")
        _log.log(logging.WARNING if faulty or no_fix.any() else logging.INFO, f"{summary} They are left out.")
    trace = dataclasses.replace(trace, user_of_place=user_of_place)
    if user.min() < 0:
        trace = trace.only(np.flatnonzero(user >= 0))
    weights = np.bincount(user[user >= 0], minlength=len(users)).astype(float)
    return trace, users.weighted(weights)


def _at_coordinates(
    trace: "Trace", columns: dict[str, str], settings: Sites, sites: Places | None
) -> tuple[Places, NDArray[np.int32]]:
    """A user at each distinct position inside the box, and each position's user or -1."""
    coordinates, degrees = trace.place_coordinates, "lat" in columns
    assert coordinates is not None
    projection = None if degrees else find_projection("--trace", None, settings.site_crs, "--site-crs")
    if projection is not None:
        coordinates, degrees = projection.to_degrees(coordinates), True
    elif not degrees:
        unit = stated_unit(columns["x"]) or settings.unit or "km"
        if unit not in KM_PER_UNIT:
            raise InputError(f"--location has coordinates in {unit}. Convert them to km, m or ft.")
        coordinates = coordinates * KM_PER_UNIT[unit]
    if sites is not None and sites.degrees != degrees:
        kinds = ("degrees", "x=A,y=B") if degrees else ("planar x and y", "lat=A,lon=B")
        raise InputError(f"--location is in {kinds[0]}, but --sites is not. Give --location {kinds[1]}.")

    inside = np.ones(len(coordinates), bool)
    if sites is not None and sites.box is not None:
        low, high = sites.box.min(axis=(0, 1)), sites.box.max(axis=(0, 1))
        is_within = (coordinates >= low) & (coordinates <= high)
        crosses_date_line = degrees and high[0] - low[0] > 180
        inside = is_within[:, 1] & (is_within[:, 0] | crosses_date_line)
    if inside.sum() > limits.MAX_USERS:
        raise InputError(
            f"--location gives {inside.sum():,} distinct positions, and the limit is {limits.MAX_USERS:,}. "
            "Round the coordinates in the log."
        )
    users = Places(coordinates[inside], degrees, tuple(map(str, range(1, inside.sum() + 1))))
    return users, np.where(inside, np.cumsum(inside) - 1, -1).astype(np.int32)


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
        from gec_jax.model.radio import in_spatial_order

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
