"""Records in a temporary file, which can be sorted by time in bounded memory."""

import tempfile
import threading
import weakref
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Records = NDArray[np.void]

SORTED_AT_ONCE = 2**20


class RecordFile:
    """The file has no name, and is removed with this object."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, self.count = dtype, 0
        self._lock = threading.Lock()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, records: Records) -> None:
        self._write(self.count, records)
        self.count += len(records)

    def read(self, first: int, count: int) -> Records:
        with self._lock:
            self._file.seek(first * self.dtype.itemsize)
            return np.frombuffer(self._file.read(count * self.dtype.itemsize), self.dtype)

    def in_file_order(self) -> Iterator[Records]:
        return (self.read(first, SORTED_AT_ONCE) for first in range(0, self.count, SORTED_AT_ONCE))

    def in_time_order(self) -> Iterator[Records]:
        """A stable external merge sort: parts of the file are sorted in place, and then merged.

        Arrow and NumPy sort only what fits in memory.
        """
        starts = list(range(0, self.count, SORTED_AT_ONCE))
        for first in starts:
            self._write(first, _by_time(self.read(first, SORTED_AT_ONCE)))
        ends = [*starts[1:], self.count]
        buffer_size = max(1, SORTED_AT_ONCE // len(starts))
        buffers = [self.read(0, 0) for _ in starts]
        while True:
            for part, buffer in enumerate(buffers):
                if count := min(buffer_size - len(buffer), ends[part] - starts[part]):
                    buffers[part] = _joined([buffer, self.read(starts[part], count)])
                    starts[part] += count
            unread = [(buffer["time"][-1], part) for part, buffer in enumerate(buffers) if starts[part] < ends[part]]
            if not unread:
                yield _by_time(_joined(buffers))
                return
            # No unread record comes before this time. At that very time, those of earlier parts come first.
            time, limiting_part = min(unread)
            ready = []
            for part, buffer in enumerate(buffers):
                count = np.searchsorted(buffer["time"], time, "right" if part <= limiting_part else "left")
                ready.append(buffer[:count])
                buffers[part] = buffer[count:]
            yield _by_time(_joined(ready))

    def _write(self, first: int, records: Records) -> None:
        self._file.seek(first * self.dtype.itemsize)
        self._file.write(np.ascontiguousarray(records).view(np.uint8).data)
        self._file.flush()


def _joined(parts: list[Records]) -> Records:
    """As bytes, since NumPy copies records one field at a time."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def _by_time(records: Records) -> Records:
    """The records in stable order of time.

    Sorting integers that hold a rounded time above a row's number is ten times as fast as a stable `argsort`.
    That is then needed only where times were too close for the rounding.
    """
    times, row_bits = records["time"].copy(), len(records).bit_length()
    rounded = (times - times.min()) / (np.ptp(times) or 1) * 2 ** (62 - row_bits)
    keys = np.sort(rounded.astype(np.int64) << row_bits | np.arange(len(times)))
    records = records.take(keys & (2**row_bits - 1))
    if (np.diff(records["time"]) < 0).any():
        return records.take(np.argsort(records["time"], kind="stable"))
    return records
