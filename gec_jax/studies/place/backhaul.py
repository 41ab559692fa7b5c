"""The bytes that sites fetch from the origin, with caches and without. Free of JAX."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from gec_jax.model.places import Places
from gec_jax.settings.units import readable_bytes
from gec_jax.studies.results import Record

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from gec_jax.studies.request import Request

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
