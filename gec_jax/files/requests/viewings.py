"""Partial answers whose ranges are not logged. One client's parts of one file are a viewing, which is one request."""

import logging

import numpy as np

from gec_jax.files.tables.arrays import from_numpy
from gec_jax.files.tables.coding import Coder, grown

_LONGEST_PAUSE = 1800.0
_log = logging.getLogger("gec_jax")


class Viewings:
    """Viewing v is for `item[v]`, has `sent[v]` bytes so far, and is the log's request number `request[v]`."""

    def __init__(self) -> None:
        self.count = 0
        self.item, self.request, self.sent = np.zeros(0, np.int32), np.zeros(0, np.int64), np.zeros(0)
        self._parts = self._anonymous = 0
        # For each pair of a client and an item, the time of its latest part and the viewing that this was in.
        self._pairs, self._time, self._viewing = Coder(), np.zeros(0), np.zeros(0, np.int64)

    def join(
        self, request: np.ndarray, item: np.ndarray, client: np.ndarray, time: np.ndarray, sent: np.ndarray
    ) -> np.ndarray:
        """Which of these parts go on with a viewing. `request` is each one's number if none before it does."""
        self._parts += len(item)
        self._anonymous += int(np.count_nonzero(client < 0))
        known = self._pairs.count
        pair = self._pairs.encode(from_numpy(client.astype(np.int64) << 32 | item))
        self._time, self._viewing = grown(self._time, self._pairs.count), grown(self._viewing, self._pairs.count)
        self._time[known:] = -np.inf
        rows = np.argsort(pair, kind="stable")
        pair = pair[rows]
        is_first = np.diff(pair, prepend=-1) > 0
        is_last = np.roll(is_first, -1)
        is_new = np.abs(time[rows] - np.where(is_first, self._time[pair], np.roll(time[rows], 1))) > _LONGEST_PAUSE
        viewing = np.where(is_new, self.count + np.cumsum(is_new) - 1, self._viewing[pair])
        viewing = viewing[np.maximum.accumulate(np.where(is_first | is_new, np.arange(len(rows)), 0))]
        self._time[pair[is_last]], self._viewing[pair[is_last]] = time[rows[is_last]], viewing[is_last]
        goes_on = np.empty(len(rows), bool)
        goes_on[rows] = ~is_new

        self.count += int(is_new.sum())
        self.item, self.request, self.sent = (grown(each, self.count) for each in (self.item, self.request, self.sent))
        self.item[viewing[is_new]] = item[rows[is_new]]
        self.request[viewing[is_new]] = (request - np.cumsum(goes_on))[rows[is_new]]
        np.add.at(self.sent, viewing, np.fmax(sent[rows], 0))
        return goes_on

    def report(self, name: str) -> None:
        if self._parts:
            _log.info(
                f"{name}: {self._parts:,} partial answers (206) have no range. One client's parts of one file are one "
                f"request, so they make {self.count:,}."
            )
        if self._anonymous:
            _log.warning(
                f"{name}: {self._anonymous:,} partial answers (206) name no client, and are taken as one client's. "
                "That may understate the hit rate. Log the client or the Range header."
            )
