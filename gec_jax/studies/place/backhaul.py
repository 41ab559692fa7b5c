"""The bytes that sites fetch from the origin, with caches and without. Free of JAX."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gec_jax.settings.units import readable_bytes
from gec_jax.studies.results import Record

_HOUR = 3600.0


@dataclass(frozen=True)
class Traffic(Record):
    """Bytes a day on average, and in the hour that has most, with the caches and if there were none."""

    per_day: float
    per_day_uncached: float
    busiest_hour: float
    busiest_hour_uncached: float


@dataclass(frozen=True)
class Backhaul(Record):
    """Over the `hours` that the scored requests span: `in_all`, and at the `busiest_site`, which is asked for most.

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
        if self.hours >= 24:
            return []
        return [
            f"The scored requests span only {self.hours:.3g} hours, so the backhaul of a day is scaled up from those."
        ]


def _against(cached: float, uncached: float) -> str:
    return f"{readable_bytes(cached)}, against {readable_bytes(uncached)} without caches"


def _by_hour(seconds: NDArray) -> list[NDArray[np.intp]]:
    """The indices of the times in each hour."""
    hour = seconds // _HOUR
    order = np.argsort(hour, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(hour[order])))


class BackhaulMeter:
    """Adds up the bytes that are requested and missed, for each site and each hour from the start of the log."""

    def __init__(self, site_ids: Sequence[str]) -> None:
        self._site_ids = site_ids
        # For each hour, the bytes missed and the bytes requested at each site. The last column is for no site.
        self._by_hour: dict[int, NDArray[np.float64]] = {}
        self._first = np.inf
        self._last = -np.inf

    def add(self, seconds: NDArray, site: NDArray, size: NDArray, missed: NDArray) -> None:
        """Count requests at these times, each with its nearest site or -1, its bytes, and the share that is missed."""
        if not len(seconds):
            return
        self._first, self._last = min(self._first, seconds.min()), max(self._last, seconds.max())
        columns = len(self._site_ids) + 1
        site = np.where(site < 0, columns - 1, site)
        for rows in _by_hour(seconds):
            counts = self._by_hour.setdefault(int(seconds[rows[0]] // _HOUR), np.zeros((2, columns)))
            counts[0] += np.bincount(site[rows], size[rows] * missed[rows], columns)
            counts[1] += np.bincount(site[rows], size[rows], columns)

    def add_spread(
        self, seconds: NDArray, kind: NDArray, size: NDArray, site: NDArray, share: NDArray, missed: NDArray
    ) -> None:
        """Count requests of which each `site` gets a `share`. `missed` is a table by site and `kind` of item."""
        for rows in _by_hour(seconds):
            requested = np.bincount(kind[rows], size[rows], missed.shape[1])
            times = np.where(np.arange(len(site)) == 0, seconds[rows].min(), seconds[rows].max())
            self.add(times, site, share * requested.sum(), missed @ requested / (requested.sum() or 1))

    def result(self, repeats: int = 1) -> Backhaul | None:
        """The mean of so many `repeats` of the same requests. None if they span no time."""
        if not self._last > self._first:
            return None
        hours = float(self._last - self._first) / _HOUR
        counts = list(self._by_hour.values())
        site = int(np.argmax(sum(each[1, :-1] for each in counts)))

        def traffic(hourly: list[NDArray[np.float64]]) -> Traffic:
            mean = np.array(hourly) / repeats
            return Traffic(*(mean.sum(axis=0) * 24 / hours).tolist(), *mean.max(axis=0).tolist())

        in_all = traffic([each.sum(axis=1) for each in counts])
        return Backhaul(hours, in_all, self._site_ids[site], traffic([each[:, site] for each in counts]))
