"""Buffers of a size that an earlier run had, so that its compiled code serves again."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# By how much a buffer may be too large. Empty rows cost time in every realization, and a compilation once.
_MOST_EXCESS = {"nodes": 8.0, "neighbour slots": 1.5}
_MOST_SIZE = 8192


class SharedSizes:
    def __init__(self) -> None:
        self._seen: dict[str, set[float]] = {name: set() for name in _MOST_EXCESS}

    def buffer_size(self, name: str, size: float) -> float:
        if name not in self._seen or size > _MOST_SIZE:
            return size
        size = min((each for each in self._seen[name] if size <= each <= _MOST_EXCESS[name] * size), default=size)
        self._seen[name].add(size)
        return size

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """For the simulators that are made meanwhile. Their draws must not depend on the number of rows."""
        token = SHARED_SIZES.set(self)
        try:
            yield
        finally:
            SHARED_SIZES.reset(token)


SHARED_SIZES: ContextVar[SharedSizes | None] = ContextVar("shared_sizes", default=None)
