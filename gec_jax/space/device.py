"""What the device is like. Only this file asks JAX for its back end; everything else asks `device()`."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax


class Device(NamedTuple):
    """A CPU works through small pieces that stay in its cache. An accelerator wants few, large kernels."""

    # Whether realizations go one after another, not side by side. Such a device also takes XLA's CPU options, and
    # loops where the other sorts or does needless work at once.
    sequential: bool
    # The most realizations at a time, and their bytes; None stands for a quarter of the device's memory.
    chunk: int
    chunk_bytes: int | None
    # Rows in a tile of a loop over links; None leaves that to each loop.
    tile_rows: int | None
    # Links × columns in a chunk of a sum, and the links of each row that one pass of a loop takes.
    link_chunk: int
    pass_slots: int
    # Nodes that are offered a turn at once.
    turn_window: int


CPU = Device(True, 16, 256 << 20, None, 1 << 16, 4, 32)
ACCELERATOR = Device(False, 64, None, 8192, 1 << 23, 8, 512)

_replacements: list[Device] = []


def device() -> Device:
    return _replacements[-1] if _replacements else _present()


@contextmanager
def acting_as(other: Device) -> Iterator[None]:
    """Take another device's paths on this one. Programs that were traced for either are dropped."""
    _replacements.append(other)
    jax.clear_caches()
    try:
        yield
    finally:
        _replacements.pop()
        jax.clear_caches()


@functools.cache
def _present() -> Device:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR
