"""A trace, read once into a temporary file of numbers, from which it is replayed as often as needed."""

import logging
import os
import tempfile
import threading
import weakref

import numpy as np
from numpy.typing import NDArray

from gec_jax.files.requests.stream import Requests, RequestStream
from gec_jax.files.tables.coding import grown
from gec_jax.model.demand.arrivals import Logged
from gec_jax.model.demand.catalogue import counted_catalogue
from gec_jax.settings.errors import InputError

_log = logging.getLogger("gec_jax")


class _Spool:
    """Records in a file without a name, which goes when this does."""

    def __init__(self, fields: list[tuple[str, type]]) -> None:
        self.dtype, self.count, self._lock = np.dtype(fields), 0, threading.Lock()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, records: NDArray[np.void]) -> None:
        self._file.seek(0, os.SEEK_END)
        self._file.write(records.tobytes())
        self._file.flush()
        self.count += len(records)

    def read(self, first: int, count: int) -> NDArray[np.void]:
        with self._lock:
            self._file.seek(first * self.dtype.itemsize)
            return np.frombuffer(self._file.read(count * self.dtype.itemsize), self.dtype)


def spool_trace(stream: RequestStream) -> Logged:
    """Memory follows the distinct items. Times, which must be in order, are counted from the first."""
    try:
        return _spooled(stream)
    except OSError as error:
        raise InputError(
            f"{stream.table.name} could not be copied to the temporary folder: {error.strerror}. "
            "Set TMPDIR to a folder with room for 16 bytes a request."
        ) from None


def _spooled(stream: RequestStream) -> Logged:
    roles = stream.roles
    fields: list[tuple[str, type]] = [("item", np.int32), ("client", np.int32), ("time", np.float64)]
    spool = _Spool([field for field in fields if field[0] == "item" or getattr(roles, field[0]) is not None])
    counts, sizes, items, clients, origin, latest = np.zeros(0), np.zeros(0), 0, 0, 0.0, -np.inf
    for batch in stream:
        records, items = np.empty(len(batch.item), spool.dtype), max(items, int(batch.item.max()) + 1)
        records["item"] = batch.item
        np.add.at(counts := grown(counts, items), batch.item, 1.0)
        if batch.size is not None:
            np.maximum.at(sizes := grown(sizes, items), batch.item, batch.size)
        if batch.client is not None:
            records["client"], clients = batch.client, max(clients, int(batch.client.max()) + 1)
        if batch.time is not None:
            _check_order(stream, batch, np.diff(batch.time, prepend=latest))
            origin, latest = origin if spool.count else batch.time[0], batch.time[-1]
            records["time"] = batch.time - origin
        spool.append(records)
    counts, rank = counts[:items], np.empty(items, np.int32)
    rank[np.argsort(-counts, kind="stable")] = np.arange(items)
    _log.info(f"{stream.table.name}: {spool.count:,} requests for {items:,} items.")
    catalogue = counted_catalogue(counts, sizes=None if roles.size is None else sizes[:items])
    return Logged(catalogue, spool.count, spool.read, rank, clients, roles.time is not None)


def _check_order(stream: RequestStream, batch: Requests, steps: NDArray[np.float64]) -> None:
    for row in np.flatnonzero(steps < 0)[:1].tolist():
        raise InputError(
            f"{stream.where(batch.line[row])}, column {stream.table.label(stream.roles.time or 0)}: the times are out "
            f"of order. This one is {-steps[row]:.6g} s before that of the row above. Sort the rows by time, or give "
            "--time-column none to take them as they come."
        )
