"""Drawn networks, kept for other policies and budgets."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
from jaxtyping import PyTree

from gec_jax.core.xla import device
from gec_jax.engine import devices

Drawn = TypeVar("Drawn")


class NetworkCache:
    """A least-recently-used cache of network parts. On accelerators it holds at least the largest chunk."""

    def __init__(self, most_bytes: int = 256 << 20) -> None:
        self._most_bytes = max(most_bytes, 0 if device().sequential else devices.chunk_bytes() * jax.device_count())
        self._kept: collections.OrderedDict[Hashable, PyTree] = collections.OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, name: Hashable, draw: Callable[[], Drawn]) -> Drawn:
        with self._lock:
            if name in self._kept:
                self._kept.move_to_end(name)
                return self._kept[name]
        drawn = draw()
        with self._lock:
            if name not in self._kept and bytes_of(drawn) <= self._most_bytes:
                self._kept[name] = drawn
                self._bytes += bytes_of(drawn)
            while self._bytes > self._most_bytes:
                self._bytes -= bytes_of(self._kept.popitem(last=False)[1])
        return drawn

    def clear(self) -> None:
        with self._lock:
            self._kept.clear()
            self._bytes = 0


def bytes_of(tree: PyTree) -> int:
    return sum(getattr(leaf, "nbytes", 8) for leaf in jax.tree.leaves(tree))
