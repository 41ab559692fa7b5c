"""The result of `gec place`, and what it shares with that of `gec plan`. Free of JAX."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.model.places import Places
from gec_jax.settings.units import Unit, readable_bytes
from gec_jax.studies.results import (
    NOT_IN_JSON,
    FittedResult,
    Record,
    amount,
    bundling_remark,
    optional_figures,
    with_error,
)

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from gec_jax.studies.request import Request

Floats = NDArray[np.float64]
_HOUR = 3600.0
# An hour may start at any multiple of so many seconds.
_STEP = 5.0
_MOST_STEPS = 2**50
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
            rows.append([f"backhaul{where}, a day", _against(traffic.per_day, traffic.per_day_uncached)])
            rows.append(
                [f"backhaul{where}, busiest hour", _against(traffic.busiest_hour, traffic.busiest_hour_uncached)]
            )
        return rows

    def remarks(self) -> list[str]:
        if round(self.hours) >= 24:
            return []
        return [f"The log spans only {self.hours:.3g} hours, so the backhaul of a day is scaled up from those."]


def _against(cached: float, uncached: float) -> str:
    return f"{readable_bytes(cached)}, against {readable_bytes(uncached)} without caches"


class BackhaulMeter:
    """Adds up the bytes that are requested and missed, for each site and each step of time from the log's start."""

    def __init__(self, site_ids: Sequence[str]) -> None:
        from scipy.sparse import csr_array

        self._site_ids = site_ids
        # The last row is for no site. The `unscored` requests count towards a day's traffic too.
        self._missed = self._scored = self._unscored = csr_array((len(site_ids) + 1, _MOST_STEPS))
        self._first, self._last = np.inf, -np.inf
        self._is_spread = False

    @classmethod
    def of(cls, request: "Request", first_scored: int) -> Self | None:
        """A meter that has counted the requests before that one. None without real sites, times or sizes."""
        trace, sites, mix = request.trace, request.sites, request.mix
        if sites is None or trace is None or not trace.has_times or trace.catalogue.sizes is None:
            return None
        meter, users = cls(sites.ids), (request if request.held_out is None else request.held_out.whole).users
        meter._is_spread, site_of_place = trace.user_of_place is None, None
        if trace.user_of_place is not None and users is not None:
            site_of_place = _nearest_in_range(users, sites, request.range if mix is None else mix.rows.range)
            site_of_place = site_of_place[trace.user_of_place]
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
        if not self._last > self._first:
            return None
        hours = float(self._last - self._first) / _HOUR
        scored, missed = self._scored / repeats, self._missed / repeats
        site = int(np.argmax((scored + self._unscored).sum(axis=1)[:-1]))

        def traffic(rows: slice) -> Traffic:
            asked, unscored = scored[rows].sum(), self._unscored[rows]
            if self._is_spread and rows.start is not None:
                unscored = self._unscored[-1:] * (asked / (scored.sum() or 1))
            # Requests that were not scored miss as often as those that were.
            miss_rate = missed[rows].sum() / asked if asked else 1.0
            tables = missed[rows] + miss_rate * unscored, scored[rows] + unscored
            return Traffic(*(float(each.sum()) * 24 / hours for each in tables), *map(_busiest_hour, tables))

        return Backhaul(hours, traffic(slice(None)), self._site_ids[site], traffic(slice(site, site + 1)))

    def _table(self, seconds: NDArray, site: NDArray, size: NDArray) -> "csr_array":
        from scipy.sparse import csr_array

        self._first, self._last = seconds.min(initial=self._first), seconds.max(initial=self._last)
        step = np.minimum(seconds // _STEP, _MOST_STEPS - 1).astype(np.int64)
        return csr_array((size.astype(float), (site % self._scored.shape[0], step)), self._scored.shape)


def _busiest_hour(table: "csr_array") -> float:
    """The most bytes in any hour, whenever it starts."""
    entries = table.tocoo()
    steps, which = np.unique(entries.col, return_inverse=True)
    before = np.append(0, np.cumsum(np.bincount(which, entries.data)))
    return float(np.max(before[np.searchsorted(steps, steps + _HOUR / _STEP)] - before[:-1], initial=0))


def _nearest_in_range(users: Places, sites: Places, ranges: NDArray | float) -> NDArray[np.intp]:
    """Each user's nearest site that has it in range, or -1."""
    from scipy.spatial import KDTree

    count = min(len(sites), _NEAREST)
    distance, site = KDTree(sites.cartesian()).query(users.cartesian(), np.arange(1, count + 1))
    is_heard = distance <= np.broadcast_to(ranges, len(sites))[site]
    return np.where(is_heard.any(axis=1), site[np.arange(len(site)), is_heard.argmax(axis=1)], -1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SiteResult(FittedResult):
    """What real sites store, and what their users get.

    `stored[s, i]` says whether site `site_ids[s]` stores the item `item_names[i]`. `sizes` is each site's capacity
    and `cache_sizes` how much of it is filled, both in the `unit`. `user_hit` is the hit rate at each
    `user_position`, and `user_weight` its share of the requests. Sites and listed users are in their files' order,
    items by popularity, and positions in km on a map. `site_figures` has the columns of --site-table that say what
    each site serves.
    """

    hit: float
    hit_se: float
    bound: float
    bound_se: float
    sampled: bool
    request_hit: float | None = None
    request_hit_se: float | None = None
    byte_hit: float | None = None
    byte_hit_se: float | None = None
    coverage_bias: float | None = None
    period_hits: list[float] | None = None
    unit: Unit = "items"
    bundled: int | None = None
    backhaul: Backhaul | None = None
    sizes: NDArray[np.int64] = field(metadata=NOT_IN_JSON)
    cache_sizes: NDArray[np.int64] = field(metadata=NOT_IN_JSON)
    item_names: Sequence[str] = field(metadata=NOT_IN_JSON)
    site_tiers: Sequence[str] | None = field(metadata=NOT_IN_JSON)
    site_figures: dict[str, Floats] = field(metadata=NOT_IN_JSON)
    user_position: Floats = field(metadata=NOT_IN_JSON)
    user_hit: Floats = field(metadata=NOT_IN_JSON)
    user_weight: Floats = field(metadata=NOT_IN_JSON)
    places: Places = field(metadata=NOT_IN_JSON)
    _held: NDArray[np.bool_]
    _column_of_item: NDArray[np.int32] | None

    @functools.cached_property
    def stored(self) -> NDArray[np.bool_]:
        if self._column_of_item is None:
            return self._held
        if self.sites * self.items > limits.MAX_NODE_ITEMS:
            raise InputError(f"`stored` would have {self.sites * self.items:,} entries. Call items_at(site) instead.")
        return np.pad(self._held, ((0, 0), (0, 1)))[:, self._column_of_item]

    def items_at(self, site: int) -> NDArray[np.intp]:
        """The indices in `item_names` of what the site with that index in `site_ids` stores."""
        held = self._held[site]
        if self._column_of_item is None:
            return np.flatnonzero(held)
        placed, columns = self._placed_items
        return placed[held[columns]]

    @functools.cached_property
    def _placed_items(self) -> tuple[NDArray[np.intp], NDArray[np.int32]]:
        """The items that some site stores, and their columns. They may be few of a large catalogue."""
        assert self._column_of_item is not None
        placed = np.flatnonzero(np.append(self._held.any(axis=0), False)[self._column_of_item])
        return placed, self._column_of_item[placed]

    @property
    def item_counts(self) -> NDArray[np.int64]:
        """How many items each site stores."""
        if self._column_of_item is None:
            return self._held.sum(axis=1)
        members = np.bincount(self._column_of_item, minlength=self._held.shape[1] + 1)[:-1]
        return np.einsum("sc,c->s", self._held, members)

    @property
    def copies(self) -> int:
        """The number of copies of all items at all sites."""
        return int(self.item_counts.sum())

    @property
    def site_ids(self) -> Sequence[str]:
        return self.places.ids

    @functools.cached_property
    def site_position(self) -> Floats:
        return self.places.planar()

    @property
    def sites(self) -> int:
        return len(self.places)

    @property
    def items(self) -> int:
        return len(self.item_names)

    def _json_keys(self) -> list[str]:
        return [*super()._json_keys(), "sites", "items"]

    def _hit_rows(self) -> list[list[str]]:
        if self.unit == "items":
            return [["hit rate", with_error(self.hit, self.hit_se, 4)]]
        return [
            ["request hit rate", with_error(self.request_hit, self.request_hit_se, 4)],
            ["byte hit rate", with_error(self.byte_hit, self.byte_hit_se, 4)],
        ]

    def remarks(self) -> list[str]:
        return self._basis_remarks(self.period_hits) + self.method_remarks()

    def method_remarks(self) -> list[str]:
        """What was bundled, left out, sampled or scaled up."""
        remarks = bundling_remark(self.bundled)
        if self.coverage_bias is not None:
            remarks.append(
                f"Faint links are left out. They would add at most {self.coverage_bias:.2g} to the hit rate."
            )
        if self.sampled:
            remarks.append(
                "Users are sampled from the covered area. ± is one standard error, and the bound allows for it."
            )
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
    slots: int
    counting_bound: float
    hit_uncut: float | None = None
    hit_uncut_se: float | None = None
    hit_start: float | None = None
    hit_start_se: float | None = None
    changes: int | None = None
    deletions: int | None = None
    gap: float | None = None

    @property
    def cache_mean(self) -> float:
        return float(self.cache_sizes.mean())

    @property
    def cache_max(self) -> int:
        return int(self.cache_sizes.max())

    @property
    def extras(self) -> dict[str, float]:
        return optional_figures(self)

    def _json_keys(self) -> list[str]:
        return list(dict.fromkeys(["policy", *super()._json_keys(), "cache_mean", "cache_max"]))

    def table(self) -> tuple[list[str], list[list[str]]]:
        rows = self._hit_rows()
        if self.hit_uncut is not None:
            rows.append(["hit rate before the cut", with_error(self.hit_uncut, self.hit_uncut_se, 4)])
        if self.hit_start is not None:
            rows.append(["hit rate at the start", with_error(self.hit_start, self.hit_start_se, 4)])
        capacity = f"capacity {amount(self.slots, 0, 0, self.unit)}" if np.ptp(self.sizes) == 0 else "these capacities"
        rows.append([f"upper bound at {capacity}", f"{rounded_up(self.bound):.4f}"])
        if self.changes is not None:
            rows += [["new copies", f"{self.changes:,}"], ["deleted copies", f"{self.deletions:,}"]]
        if self.gap is not None:
            rows.append(["duality gap of the relaxation", f"{self.gap:.2%}"])
        return ["policy", self.policy], [
            *rows,
            [f"{self.unit} per site: mean", amount(self.cache_mean, 0, 2, self.unit)],
            [f"{self.unit} per site: most", amount(self.cache_max, 0, 0, self.unit)],
            *([] if self.backhaul is None else self.backhaul.rows()),
            ["sites", f"{self.sites:,}"],
            ["items", f"{self.items:,}"],
        ]

    def remarks(self) -> list[str]:
        known = "" if self.scored_requests is None else " of the items that were learnt"
        return [f"At that capacity, no placement{known} passes the bound.", *super().remarks()]
