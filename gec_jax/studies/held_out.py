"""What a log requests and where, split into the requests to learn from and those to score. Free of JAX."""

import dataclasses
import itertools
import logging
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.columns import stated_unit
from gec_jax.files.coordinates import KM_PER_UNIT, find_projection
from gec_jax.files.logs import CountedCatalogue, Trace
from gec_jax.files.notations import find_names
from gec_jax.files.output import listing, quoted
from gec_jax.model.catalogue import Catalogue, SomeNames
from gec_jax.model.places import ListedLinks, Places
from gec_jax.replay.requests import Logged
from gec_jax.settings.nodes import Sites
from gec_jax.settings.scenario import Tracing
from gec_jax.studies.results import ScoredOn

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from gec_jax.model.radio import Discs
    from gec_jax.model.tastes import Tastes

PERIODS = 8
# How far to trust local counts is found by predicting the rest of the learning part from this share of it.
_PREDICTING_SHARE = 2 / 3
_log = logging.getLogger("gec_jax")

# The requests, and the bytes sent, of each place for each item.
Counts = dict[str, "csr_array"]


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
    trace: Trace, settings: Tracing, sites: Places | None, users: Places | None, candidates: int
) -> tuple[Trace, Places]:
    """The requests that have a known place, and the users at those places, weighted by their requests.

    No request arises at the `candidates`, which are the last of the sites.
    """
    noun, site_settings = next(iter(settings.location_columns)), settings.part(Sites)
    place = np.concatenate([records["place"] for records in trace.batches(0, trace.count)])
    no_fix = np.zeros(len(place), bool)
    if trace.place_coordinates is not None:
        users, user_of_place = _at_coordinates(trace.place_coordinates, settings.location_columns, site_settings, sites)
        unknown, remedy = "lie outside --bbox", "Check the columns."
        # Receivers write 0, 0 where they have no fix. That is at sea, so it is a place only beside a site.
        if sites is not None and sites.degrees and np.abs(sites.coordinates).max(axis=1).min() > 1:
            no_fix = np.isin(place, np.flatnonzero(~np.any(trace.place_coordinates, axis=1)))
    else:
        users, labels = sites if noun == "site" else users, trace.place_labels or []
        assert users is not None
        user_of_place = find_names(labels, users.ids[: len(users) - candidates * (noun == "site")], users.aliases)
        strangers = listing((quoted(labels[row]) for row in np.flatnonzero(user_of_place < 0)), 3)
        # A user's id may be an address, which a report must not repeat.
        unknown = f"name a {noun} that is not in --{noun}s" + f" ({strangers})" * (noun == "site")
        flag = "--id-column" if noun == "site" else "--user-id-column"
        remedy = f"The log has {strangers or 'blanks'}, and --{noun}s has {quoted(users.ids[0])}. Check it, and {flag}."

    user = np.where(no_fix, -1, np.append(user_of_place, np.int32(-1))[place])
    blank, lost = np.sum(place < 0), np.sum((user < 0) & (place >= 0) & ~no_fix)
    problems = {"have no place": blank, "have latitude and longitude both 0": no_fix.sum(), unknown: lost}
    trace = dataclasses.replace(trace, user_of_place=user_of_place)
    if summary := " and ".join(f"{count:,} {problem}" for problem, count in problems.items() if count):
        summary = f"--location: of {trace.count:,} requests, {summary}."
        # Where only a part of the sites or users was asked for, the requests of the others are no fault of the log.
        is_part = site_settings.bbox is not None or (noun == "site" and site_settings.site_filter)
        faulty = blank + lost * (not is_part)
        if user.max() < 0 or faulty > trace.count / 10:
            raise InputError(f"{summary} That is more than a tenth. {remedy}")
        _log.log(logging.WARNING if faulty or no_fix.any() else logging.INFO, f"{summary} They are left out.")
        trace = trace.only(np.flatnonzero(user >= 0))
    return trace, users.weighted(np.bincount(user[user >= 0], minlength=len(users)).astype(float))


def _at_coordinates(
    coordinates: np.ndarray, columns: dict[str, str], settings: Sites, sites: Places | None
) -> tuple[Places, NDArray[np.int32]]:
    """A user at each distinct position inside the box, and each position's user or -1."""
    degrees = "lat" in columns
    if not degrees and (projection := find_projection("--trace", None, settings.site_crs, "--site-crs")) is not None:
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
        is_within, crosses_date_line = (coordinates >= low) & (coordinates <= high), degrees and high[0] - low[0] > 180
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
    scored, *periods = _counts(trace, whole, np.unique(np.linspace(first, trace.count, PERIODS + 1).astype(int)))
    (later, *by_period), row = _demands(trace, whole, [scored, *periods], known, items, discs)
    count, ranks = trace.count - first, trace.rank_of_item[items]
    unseen = float(1 - scored["requests"].sum(axis=0)[items[known.popularity > 0]].sum() / count)
    later = later._replace(periods=tuple(by_period))
    return HeldOut(whole, learnt, later, first or count, count, unseen, "later" if first else "same", ranks, row)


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
    edges = np.array([0, round(_PREDICTING_SHARE * requests), requests])
    learning, early, late = _counts(trace, whole, edges, half_life)
    # Items are numbered by their first request, which therefore breaks ties.
    counts = learning["requests"].sum(axis=0)
    items = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)][:most]
    if deployed is not None:
        # By name, since their ranks would tell of the later requests.
        stored = np.argsort(trace.rank_of_item)[sorted(set(deployed.tolist()), key=trace.catalogue.names.__getitem__)]
        items = np.append(items, stored[counts[stored] == 0])
    ranks, sizes = trace.rank_of_item[items], trace.catalogue.sizes
    known = Catalogue(SomeNames(trace.catalogue.names, ranks), counts[items], None if sizes is None else sizes[ranks])

    [learnt], row = _demands(trace, whole, [learning], known, items, discs)
    if learnt.tastes is not None and learnt.users is not None and row is not None:
        from gec_jax.model.radio import in_spatial_order
        from gec_jax.model.tastes import fit_borrowing, membership

        halves = (membership(row, len(learnt.users)) @ part["requests"] for part in (early, late))
        borrowing = fit_borrowing(learnt.users.cartesian(), in_spatial_order(learnt.users)[0], *halves)
        learnt = learnt._replace(tastes=learnt.tastes._replace(borrowing=borrowing))
    return learnt, known, items


def _counts(trace: Logged, whole: Demand, edges: np.ndarray, half_life: float = math.inf) -> list[Counts]:
    """For all requests from the first of the `edges` to the last, and then for those between each two."""
    from scipy.sparse import csr_array

    places = 1 if whole.users is None or trace.user_of_place is None else len(whole.users)
    shape, parts = (places, len(trace.rank_of_item)), []
    weighs = ["requests"] if trace.catalogue.unit == "items" else ["requests", "bytes"]
    for first, stop in itertools.pairwise(edges.tolist()):
        counts = {weigh: csr_array(shape) for weigh in weighs}
        for records in trace.batches(first, stop):
            item, weight = np.ascontiguousarray(records["item"]), np.ones(len(records))
            place = np.zeros_like(item) if trace.user_of_place is None else trace.user_of_place[records["place"]]
            if math.isfinite(half_life):
                age = trace.first(int(edges[-1])).span - records["time"]
                weight = np.maximum(0.5 ** (age / half_life), 1e-12)
            for weigh in weighs:
                amounts = weight * records["sent"] if weigh == "bytes" else weight
                counts[weigh] += csr_array((amounts, (place, item)), shape=shape)
        parts.append(counts)
    return [{weigh: sum(part[weigh] for part in parts) for weigh in weighs}, *parts]


def _demands(
    trace: Logged, whole: Demand, parts: list[Counts], known: Catalogue, items: np.ndarray, discs: "Discs | None"
) -> tuple[list[Demand], NDArray[np.intp] | None]:
    """Each part's counts as shares of its own totals, for the `items` of the `known` catalogue.

    The users are those at which the first part has requests. With them comes the row that each user of the log joins.
    """
    from gec_jax.model.tastes import Tastes, membership

    users, links, row, by_place = whole.users, whole.links, np.zeros(1, np.intp), parts[0]["requests"].sum(axis=1)
    is_located = users is not None and trace.user_of_place is not None
    if users is not None and is_located:
        kept, row = np.flatnonzero(by_place), np.maximum(np.cumsum(by_place > 0) - 1, 0)
        if links is not None:
            is_used = by_place[links.user] > 0
            links = ListedLinks(row[links.user[is_used]], links.site[is_used], links.chance[is_used])
        # Requests that name a site stay apart: it is their nearest one, even where two share a mast.
        elif discs is not None and users.ids != discs.sites.ids:
            first, group = discs.join(users.take(kept))
            kept, row = kept[first], group[row]
        users = users.take(kept).weighted(np.bincount(row, by_place))
    joining, demands = membership(row, row.max() + 1), []
    for counts in parts:
        everything = {weigh: joining @ table / (table.sum() or 1) for weigh, table in counts.items()}
        shares = {weigh: table[:, items] for weigh, table in everything.items()}
        totals = {weigh: table.sum(axis=0) for weigh, table in shares.items()}
        asked = {weigh: table.sum(axis=1) for weigh, table in everything.items()}
        tastes = Tastes(shares, asked, joining @ by_place / by_place.sum()) if is_located else None
        catalogue = Catalogue(known.names, totals["requests"], known.sizes, totals.get("bytes"))
        demands.append(Demand(catalogue, users, links, tastes))
    return demands, row if is_located else None
