"""Logs of requests and tables of counts. Arrow is loaded only when a file is read."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import overload

import numpy as np

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.columns import Column, Table, is_weight
from gec_jax.files.output import FilePath
from gec_jax.files.source import FileOptions, open_data
from gec_jax.model.catalogue import Catalogue, check_items, counted_catalogue
from gec_jax.replay.requests import Logged

_log = logging.getLogger("gec_jax")
# Popularity does not depend on the clients, so they are counted for the note only where that takes no time.
_MOST_BYTES_FOR_CLIENTS = 2**23


@dataclass(frozen=True, eq=False, kw_only=True)
class CountedCatalogue(Catalogue):
    """A catalogue from a file, with what tells how far its counts hold for later requests."""

    from_log: bool
    requested_once: float | None
    """The share of all requests that are for items requested once. None for weights, which count no requests."""
    requests: float
    uncut: Catalogue
    """All the file's items, where only the most popular are kept."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Trace(Logged):
    """The reads of a log in time order, with repeats written out.

    Each record has an `item` and, where the log gives them, a `time` in seconds from the first request, a `client`,
    a `place` and the bytes `sent`. An unknown client or place is -1.
    """

    place_labels: list[str] | None = None
    """The site or user of each place, as the log spells it."""
    place_coordinates: np.ndarray | None = None
    """The longitude and latitude, or the x and y in the log's own unit, of each place."""
    location_hint: str | None = None
    """A value for --location, if none was given and the log seems to have places."""


class SomeNames(Sequence[str]):
    """Some of a long list of names, which may stay in Arrow's compact form. They are looked up when they are read."""

    def __init__(self, names: Sequence[object], indices: np.ndarray) -> None:
        self._names, self._indices = names, indices

    def __len__(self) -> int:
        return len(self._indices)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[str, ...]: ...
    def __getitem__(self, index: int | slice) -> str | tuple[str, ...]:
        if isinstance(index, slice):
            return tuple(str(self._names[each]) for each in self._indices[index].tolist())
        return str(self._names[int(self._indices[index])])


def read_popularity(
    path: FilePath,
    *,
    items: int | None = None,
    item_column: Column | None = None,
    count_column: Column | None = None,
    bytes_column: Column | None = None,
    operation_column: Column | None = None,
    options: FileOptions | None = None,
    keeps_order: bool = False,
) -> CountedCatalogue | Trace:
    """The catalogue in a file, in time linear in its rows and memory linear in its distinct items.

    `items` keeps the most popular, and the rest count as misses. `count_column="none"` makes each row one
    request. An item's size is the largest in `bytes_column`. docs/logs.md gives the formats.
    With `keeps_order`, a log is read as a trace instead, with all its items.
    """
    from gec_jax.files.log_columns import detailed, doubt_single_requests, is_log, popularity_roles
    from gec_jax.files.log_formats import request_table
    from gec_jax.files.log_rows import Log
    from gec_jax.files.log_totals import add_counts, count_requests

    if items is not None:
        check_items(items)
    given = {"item": item_column, "size": bytes_column, "count": count_column, "operation": operation_column}
    with open_data(path, "--popularity", options) as source, np.errstate(over="ignore", invalid="ignore"):
        table = request_table(source, item_column, count_column)
        roles = popularity_roles(table, given, source.path.stat().st_size <= _MOST_BYTES_FOR_CLIENTS)
        if (from_log := is_log(table, roles)) and keeps_order:
            _log.info(f"{table.name} is a log, so it is read as --trace reads it.")
            trace = _trace(table, given, None)
            doubt_single_requests(table, roles, trace.count, len(trace.catalogue))
            return trace
        log = Log(*detailed(table, roles), is_trace=False)
        names, counts, sizes = count_requests(log) if roles.count is None else add_counts(log)
    catalogue = counted_catalogue(counts, names, items, sizes)
    uncut = catalogue if items is None else counted_catalogue(counts, names, min(len(counts), limits.MAX_ITEMS), sizes)
    are_weights = roles.count is not None and is_weight(table.header[roles.count])
    are_counts = not are_weights and not (counts % 1).any() and counts.max() < 2**53
    requests = float(counts.sum()) if are_counts else math.nan
    once = float(np.count_nonzero(counts == 1) / requests) if are_counts else None
    return CountedCatalogue(**vars(catalogue), from_log=from_log, requested_once=once, requests=requests, uncut=uncut)


def read_trace(
    path: FilePath,
    *,
    item_column: Column | None = None,
    time_column: Column | None = None,
    client_column: Column | None = None,
    bytes_column: Column | None = None,
    count_column: Column | None = None,
    operation_column: Column | None = None,
    location: Mapping[str, Column] | None = None,
    options: FileOptions | None = None,
) -> Trace:
    """The requests in a log. A column that is not given is looked for, unless it is `none`.

    `location` maps `site` or `user` to a column of labels, or `lat` and `lon`, or `x` and `y`, to two of coordinates.
    """
    from gec_jax.files.log_formats import request_table

    given = {"item": item_column, "time": time_column, "client": client_column, "size": bytes_column}
    given |= {"count": count_column, "operation": operation_column}
    with open_data(path, "--trace", options) as source:
        return _trace(request_table(source, item_column, None), given, location)


def _trace(table: Table, given: Mapping[str, Column | None], location: Mapping[str, Column] | None) -> Trace:
    from gec_jax.files.log_columns import location_hint, trace_roles
    from gec_jax.files.log_rows import Log
    from gec_jax.files.log_totals import spool

    log = Log(*trace_roles(table, given, location), is_trace=True)
    try:
        file, names, sizes, clients = spool(log)
    except OSError as error:
        raise InputError(
            f"{table.name} could not be copied to the temporary folder: {error.strerror}. "
            "Set TMPDIR to a folder with space for 64 bytes a request."
        ) from None
    counts, sent = np.zeros(len(names)), np.zeros(len(names))
    for _, part in file.parts():
        np.add.at(counts, item := part["item"].astype(np.intp), 1.0)
        if sizes is not None:
            np.add.at(sent, item, np.ascontiguousarray(part["sent"]))
    by_rank, rank = np.argsort(-counts, kind="stable"), np.empty(len(names), np.int32)
    rank[by_rank] = np.arange(len(names))
    catalogue = replace(counted_catalogue(counts, sizes=sizes), names=SomeNames(names, by_rank))
    if sent.any():
        catalogue = replace(catalogue, byte_share=sent[by_rank] / sent.sum())
    return Trace(
        catalogue,
        file.count,
        file.read,
        rank,
        clients,
        log.times is not None,
        place_labels=log.place_labels(),
        place_coordinates=log.place_coordinates(),
        location_hint=location_hint(log.table, log.roles),
    )
