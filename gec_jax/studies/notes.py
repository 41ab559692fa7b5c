"""Keeping the notes and warnings of a run, without changing what the user's own logging sees."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger("gec_jax")


@contextmanager
def recording() -> Iterator[list[logging.LogRecord]]:
    records, level, shown = list[logging.LogRecord](), _log.level, _log.getEffectiveLevel()

    def keep(record: logging.LogRecord) -> bool:
        records.append(record)
        return record.levelno >= shown

    _log.addFilter(keep)
    _log.setLevel(min(shown, logging.INFO))
    try:
        yield records
    finally:
        _log.setLevel(level)
        _log.removeFilter(keep)


@contextmanager
def without_notes() -> Iterator[None]:
    """Drop the notes and warnings of work that repeats what has been reported already."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    _log.filters.insert(0, drop)
    try:
        yield
    finally:
        _log.removeFilter(drop)
