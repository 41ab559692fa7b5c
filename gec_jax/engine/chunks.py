"""Cutting a run of realizations into chunks, and into narrower ones when memory is short."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from gec_jax.core.xla import device
from gec_jax.engine import devices
from gec_jax.settings.errors import InputError

T = TypeVar("T")
Numbers = NDArray[np.uint32]


def fetched_chunks(
    start: Callable[[Numbers], T], each: int, first: int, stop: int, origin: int
) -> Iterator[tuple[int, T]]:
    """Run realizations `first` to `stop` in chunks, and yield where each chunk ends and its results on the host.

    A chunk has `each` realizations for every device, and chunks are counted from `origin`. A CPU always runs whole
    chunks, since a few extra realizations cost less than compiling for another count. An accelerator's chunks are
    too large for that.
    """
    size = each * jax.device_count()

    def started(low: int) -> tuple[int, int, T]:
        high = low + size
        if not device().sequential:
            low, high = max(low, first), min(high, stop)
            high += (low - high) % jax.device_count()
        return low, high, start(np.arange(low, high, dtype=np.uint32))

    for low, high, results in _one_ahead(map(started, range(first - (first - origin) % size, stop, size))):
        wanted = slice(max(first - low, 0), stop - low)
        yield min(high, stop), jax.tree.map(lambda array, wanted=wanted: array[wanted], devices.fetch(results))


def narrower(each: int, left: int, error: Exception) -> int:
    """Return a smaller number of realizations for each device, after `each` ran out of memory with `left` to go."""
    tried = each if device().sequential else min(each, math.ceil(left / jax.device_count()))
    if tried == 1:
        raise InputError(
            "Even one realization at a time does not fit the device's memory. Lower --items or --bundles, or take a "
            "smaller area, with --side or --bbox."
        ) from error
    times = error.times if isinstance(error, devices.TooLargeError) else 2
    return 1 << int(math.log2(max(1, tried / times)))


def _one_ahead(chunks: Iterator[T]) -> Iterator[T]:
    """Start each chunk before the one before it is read, so that the devices never wait for the host."""
    waiting = next(chunks)
    for chunk in chunks:
        yield waiting
        waiting = chunk
    yield waiting
