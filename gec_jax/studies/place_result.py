"""The result of `gec place`, what it shares with that of `gec plan`, and the backhaul of real sites. Free of JAX."""

import functools
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.model.places import Floats, Places
from gec_jax.settings.units import Unit, readable_bytes
from gec_jax.studies.request import Request
from gec_jax.studies.results import NOT_IN_JSON, FittedResult, Record, amount, bundling_remark, figure, with_error
from gec_jax.studies.wording import at_least, bit_rate, counted, course, duration, percent

_HOUR = 3600.0
# An hour may start at any multiple of so many seconds.
_STEP, _MOST_STEPS = 5.0, 2**50
# An unscored request counts at one of so many nearest sites.
_NEAREST = 16


@dataclass(frozen=True)
class Traffic(Record):
    """Bytes a day on average, and in the hour that has most, with the caches and if there were none."""

    per_day: float
    per_day_uncached: float
    busiest_hour: float
    busiest_hour_uncached: float


@dataclass(frozen=True)
class Backhaul(Record):
    """Over the `hours` that the log spans: `in_all`, and at the `busiest_site`, which is asked for most.

    A miss counts at the user's nearest site. Requests out of every site's range count only in all.
    """

    hours: float
    in_all: Traffic
    busiest_site: str
    at_busiest_site: Traffic

    def rows(self) -> list[list[str]]:
        rows = []
        for where, traffic in (("", self.in_all), (f" of site {self.busiest_site}", self.at_busiest_site)):
            day, day_uncached, hour, hour_uncached = map(readable_bytes, astuple(traffic))
            rows.append([f"backhaul{where}, a day", f"{day}, against {day_uncached} without caches"])
            rows.append([f"backhaul{where}, busiest hour", f"{hour}, against {hour_uncached} without caches"])
        return rows

    def remarks(self) -> list[str]:
        remark = f"The log spans only {self.hours:.3g} hours, so the backhaul of a day is scaled up from those."
        return [remark] if round(self.hours) < 24 else []


class BackhaulMeter:
    """Adds up the bytes that are requested and missed, for each site and each step of time from the log's start."""

    def __init__(self, site_ids: Sequence[str], is_spread: bool = False) -> None:
        self._site_ids, self._is_spread, self._first, self._last = site_ids, is_spread, np.inf, -np.inf
        # The last row is for no site. The `unscored` requests count towards a day's traffic too.
        self._missed = self._scored = self._unscored = csr_array((len(site_ids) + 1, _MOST_STEPS))

    @classmethod
    def of(cls, request: Request, first_scored: int, exists: NDArray[np.bool_] | bool = True) -> "BackhaulMeter | None":
        """A meter that has counted the requests before that one. None without real sites, times or sizes."""
        trace, sites, mix = request.trace, request.sites, request.mix
        if sites is None or trace is None or not trace.has_times or trace.catalogue.sizes is None:
            return None
        meter, site_of_place = cls(sites.ids, trace.user_of_place is None), None
        users = (request if request.held_out is None else request.held_out.whole).users
        if trace.user_of_place is not None and users is not None:
            ranges = np.where(exists, mix.rows.range, -1)
            site_of_place = _nearest_in_range(users, sites, ranges)[trace.user_of_place]
        for records in trace.batches(0, first_scored):
            site = np.full(len(records), -1) if site_of_place is None else site_of_place[records["place"]]
            meter._unscored = meter._unscored + meter._table(records["time"], site, records["sent"])
        return meter

    def add(self, seconds: NDArray, site: NDArray, size: NDArray, missed: NDArray) -> None:
        """Count requests at these times, each with its nearest site or -1, its bytes, and the share that is missed."""
        self._scored = self._scored + self._table(seconds, site, size)
        self._missed = self._missed + self._table(seconds, site, size * missed)

    def result(self, repeats: int = 1) -> Backhaul | None:
        """The mean of so many `repeats` of the scored requests. None if the log spans no time."""
        hours, scored, missed = float(self._last - self._first) / _HOUR, self._scored / repeats, self._missed / repeats
        site = int(np.argmax((scored + self._unscored).sum(axis=1)[:-1]))

        def traffic(rows: slice) -> Traffic:
            asked, unscored = scored[rows].sum(), self._unscored[rows]
            if self._is_spread and rows.start is not None:
                unscored = self._unscored[-1:] * (asked / (scored.sum() or 1))
            # Requests that were not scored miss as often as those that were.
            miss_rate = missed[rows].sum() / asked if asked else 1.0
            tables = missed[rows] + miss_rate * unscored, scored[rows] + unscored
            return Traffic(*(float(each.sum()) * 24 / hours for each in tables), *map(_busiest_hour, tables))

        if not hours > 0:
            return None
        return Backhaul(hours, traffic(slice(None)), self._site_ids[site], traffic(slice(site, site + 1)))

    def _table(self, seconds: NDArray, site: NDArray, size: NDArray) -> csr_array:
        self._first, self._last = seconds.min(initial=self._first), seconds.max(initial=self._last)
        step = np.minimum(seconds // _STEP, _MOST_STEPS - 1).astype(np.int64)
        return csr_array((size.astype(float), (site % self._scored.shape[0], step)), self._scored.shape)


def _busiest_hour(table: csr_array) -> float:
    """The most bytes in any hour, whenever it starts."""
    steps, which = np.unique(table.indices, return_inverse=True)
    before = np.append(0, np.cumsum(np.bincount(which, table.data)))
    return float(np.max(before[np.searchsorted(steps, steps + _HOUR / _STEP)] - before[:-1], initial=0))


def _nearest_in_range(users: Places, sites: Places, ranges: NDArray) -> NDArray[np.intp]:
    """Each user's nearest site that has it in range, or -1."""
    distance, site = KDTree(sites.cartesian()).query(users.cartesian(), np.arange(1, min(len(sites), _NEAREST) + 1))
    is_heard = distance <= np.broadcast_to(ranges, len(sites))[site]
    return np.where(is_heard.any(axis=1), site[np.arange(len(site)), is_heard.argmax(axis=1)], -1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SiteResult(FittedResult):
    """What real sites store, and what their users get. Shares are of what is weighed.

    `hit_nearest` is the hit rate if only the nearest site may answer, and `hit_worst_outage` that without the cache
    of the `worst_site`. `load_max` is the most that one site serves, and `load_max_today` the most that arises at one.
    Caches that are filled from `learnt_hours` of a log were tested for the next `refill_hours`, and refilling them so
    often writes at most `refill_per_day`.

    `stored[s, i]` says whether site `site_ids[s]` stores the item `item_names[i]`. `sizes` is each site's capacity
    and `cache_sizes` how much of it is filled, both in the `unit`. `site_figures` has further columns of --site-table,
    among them `site_served` and `site_load`, and `site_loss` is the hit rate that is lost without each cache.
    `user_hit` is the hit rate at each `user_position`, and `user_weight` its share. Sites and listed users are in their
    files' order, items by popularity, and positions in km on a map.
    """

    hit: float = field(metadata=figure("hit rate"))
    hit_se: float
    bound: float | None = None
    bound_se: float | None = None
    sampled: bool
    request_hit: float | None = field(default=None, metadata=figure("request hit rate"))
    request_hit_se: float | None = None
    byte_hit: float | None = field(default=None, metadata=figure("byte hit rate"))
    byte_hit_se: float | None = None
    hit_nearest: float = field(metadata=figure("if only the nearest site answers"))
    hit_nearest_se: float
    hit_worst_outage: float = field(metadata=figure("if the worst cache fails"))
    hit_worst_outage_se: float
    worst_site: str
    load_max: float = field(metadata=figure("most that one site serves"))
    load_max_se: float
    load_max_site: str
    load_max_today: float = field(metadata=figure("most that one site carries today"))
    load_max_today_se: float = 0.0
    refill_hours: float | None = field(default=None, metadata=figure("hours between refills", 1))
    refill_per_day: float | None = None
    learnt_hours: float | None = None
    coverage_bias: float | None = None
    period_hits: list[float] | None = None
    unit: Unit = "items"
    weigh: str = "requests"
    bundled: int | None = None
    backhaul: Backhaul | None = None
    sites: int
    items: int
    site_ids: Sequence[str] = field(metadata=NOT_IN_JSON)
    site_position: Floats = field(metadata=NOT_IN_JSON)
    sizes: NDArray[np.int64] = field(metadata=NOT_IN_JSON)
    cache_sizes: NDArray[np.int64] = field(metadata=NOT_IN_JSON)
    item_counts: NDArray[np.int64] | None = field(default=None, metadata=NOT_IN_JSON)
    item_names: Sequence[str] = field(metadata=NOT_IN_JSON)
    site_tiers: Sequence[str] | None = field(metadata=NOT_IN_JSON)
    site_figures: dict[str, Floats] = field(metadata=NOT_IN_JSON)
    site_served: Floats = field(metadata=NOT_IN_JSON)
    site_load: Floats = field(metadata=NOT_IN_JSON)
    site_loss: Floats | None = field(default=None, metadata=NOT_IN_JSON)
    user_position: Floats = field(metadata=NOT_IN_JSON)
    user_hit: Floats = field(metadata=NOT_IN_JSON)
    user_weight: Floats = field(metadata=NOT_IN_JSON)
    places: Places = field(metadata=NOT_IN_JSON)
    # What each site holds of each column, and each item's column if items are grouped. None for caches that evict.
    _held: NDArray[np.bool_] | None = None
    _column_of_item: NDArray[np.int32] | None = None

    @functools.cached_property
    def stored(self) -> NDArray[np.bool_]:
        if self.sites * self.items > limits.MAX_NODE_ITEMS:
            raise InputError(f"`stored` would have {self.sites * self.items:,} entries. Call items_at(site) instead.")
        (held, placed, columns), stored = self._contents, np.zeros((self.sites, self.items), bool)
        stored[:, placed] = held[:, columns]
        return stored

    def items_at(self, site: int) -> NDArray[np.intp]:
        """The indices in `item_names` of what the site with that index in `site_ids` stores."""
        held, placed, columns = self._contents
        return placed[held[site][columns]]

    @functools.cached_property
    def _contents(self) -> tuple[NDArray[np.bool_], NDArray[np.intp], NDArray]:
        """`_held`, the items that some site stores, and their columns. They may be few of a large catalogue."""
        if self._held is None:
            raise InputError("Caches that evict have no fixed contents. Leave out `policy` to place items ahead.")
        column = np.arange(self.items) if self._column_of_item is None else self._column_of_item
        placed = np.flatnonzero(np.append(self._held.any(axis=0), False)[column])
        return self._held, placed, column[placed]

    @property
    def copies(self) -> int:
        """The number of copies of all items at all sites."""
        return 0 if self.item_counts is None else int(self.item_counts.sum())

    def site_rate(self, site: int) -> str | None:
        """What the site with that index serves on average in Mbit/s, if the log has times and bytes."""
        shares = self.site_figures.get("byte_served", self.site_served if self.weigh == "bytes" else None)
        if shares is None or self.backhaul is None:
            return None
        return bit_rate(shares[site] * self.backhaul.in_all.per_day_uncached, 24)

    def figure_rows(self) -> list[list[str]]:
        # With sizes, `hit` repeats one of the two rows after it.
        return super().figure_rows()[self.request_hit is not None :]

    def rests_on(self) -> list[str]:
        """What the hit rate depends on, in sentences for the opening of a recommendation."""
        busiest = int(self.site_served.argmax())
        rate = self.site_rate(busiest)
        sentences = [
            f"If only each user's nearest site may answer, the hit rate is {percent(self.hit_nearest)}."
            if percent(self.hit_nearest) != percent(self.hit)
            else "This holds if only each user's nearest site may answer.",
            f"The busiest cache, at site {self.load_max_site}, serves {percent(self.load_max)} of all {self.weigh}"
            f"{f' ({rate} on average)' if rate else ''}, while {percent(self.site_load[busiest])} arise there and "
            f"today's busiest site carries {percent(self.load_max_today)}.",
            f"The worst failure, at site {self.worst_site}, leaves a hit rate of {percent(self.hit_worst_outage)}.",
        ]
        if self.refill_hours and self.learnt_hours and self.refill_per_day:
            traffic = counted(round(self.refill_per_day), "item") + " a day"
            if self.unit == "bytes":
                traffic = f"{at_least(self.refill_per_day, 'bytes')} a day, or {bit_rate(self.refill_per_day, 24)}"
            sentences.append(
                f"Refill the caches every {duration(self.refill_hours)}, the longest that was tested, from the "
                f"requests of the latest {duration(self.learnt_hours)}. That takes at most {traffic}."
            )
        if self.period_hits and (trend := course(self.period_hits)).startswith("falls"):
            sentences.append(f"Over the time that was tested, the hit rate {trend}.")
        return sentences

    def remarks(self) -> list[str]:
        remarks = self._basis_remarks(self.period_hits) + bundling_remark(self.bundled)
        if self.coverage_bias is not None:
            remarks.append(f"Faint links are left out. They add at most {self.coverage_bias:.2g} to the hit rate.")
        if self.sampled:
            remarks.append("Users are sampled from the covered area. ± is one standard error, which bounds allow for.")
        return remarks + ([] if self.backhaul is None else self.backhaul.remarks())


def rounded_up(bound: float, decimals: int = 4) -> float:
    """An upper bound with fewer decimals, which is still a bound."""
    return float(np.ceil(round(bound * 10**decimals, 5)) / 10**decimals)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Placement(SiteResult):
    """One placement. `hit` is its hit rate, and no placement with `slots` at a site of size 1 passes `bound`.

    Both are exact for a file of users, unless `sampled`. `hit_uncut` is the hit rate before a cut, and `gap` the
    duality gap of pipage. After a start, `hit_start` is the hit rate of the deployed copies, `changes` counts the new
    copies and `deletions` the deleted ones.
    """

    policy: str
    slots: float
    counting_bound: float
    hit_uncut: float | None = field(default=None, metadata=figure("hit rate before the cut"))
    hit_uncut_se: float | None = None
    hit_start: float | None = field(default=None, metadata=figure("hit rate at the start"))
    hit_start_se: float | None = None
    changes: int | None = field(default=None, metadata=figure("new copies", 0))
    deletions: int | None = field(default=None, metadata=figure("deleted copies", 0))
    gap: float | None = field(default=None, metadata=figure("duality gap of the relaxation"))
    cache_mean: float = field(metadata=figure("{unit} per site: mean", 2, is_size=True))
    cache_max: int = field(metadata=figure("{unit} per site: most", 0, is_size=True))

    def table(self) -> tuple[list[str], list[list[str]]]:
        capacity = f"capacity {amount(self.slots, 0, 0, self.unit)}" if np.ptp(self.sizes) == 0 else "these capacities"
        return ["policy", self.policy], [
            *self.figure_rows(),
            [f"upper bound at {capacity}", with_error(self.bound and rounded_up(self.bound), 0, 4)],
            *([] if self.backhaul is None else self.backhaul.rows()),
            ["sites", f"{self.sites:,}"],
            ["items", f"{self.items:,}"],
        ]

    def remarks(self) -> list[str]:
        known = "" if self.scored_requests is None else " of the items that were learnt"
        bounded = f"At that capacity, no placement{known} passes the bound."
        return [bounded, *super().remarks(), " ".join(self.rests_on())]
