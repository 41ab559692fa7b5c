"""Popularity from a table of counts, a request log or a bare list of requests."""

import logging
import math
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gec_jax import limits
from gec_jax.files.archives import open_data
from gec_jax.files.options import FileOptions
from gec_jax.files.source import FilePath
from gec_jax.files.tables.headings import is_weight
from gec_jax.files.tables.table import Column
from gec_jax.model.demand.catalogue import Catalogue, check_items, counted_catalogue

if TYPE_CHECKING:
    from gec_jax.files.requests.spool import Trace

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
) -> "CountedCatalogue | Trace":
    """The catalogue in a file, in time linear in its rows and memory linear in its distinct items.

    `items` keeps the most popular, and the rest count as misses. `count_column="none"` makes each row one
    request. An item's size is the largest in `bytes_column`. docs/logs.md gives the formats.
    With `keeps_order`, a log is read as a trace instead, with all its items.
    """
    if items is not None:
        check_items(items)
    with open_data(path, "--popularity", options) as source:
        # These load Arrow.
        from gec_jax.files.requests import columns
        from gec_jax.files.requests.counting import count_items
        from gec_jax.files.requests.formats import request_table
        from gec_jax.files.requests.spool import spool_trace
        from gec_jax.files.requests.trace import trace_stream

        given = {"item": item_column, "size": bytes_column, "count": count_column, "operation": operation_column}
        is_small = source.path.stat().st_size <= _MOST_BYTES_FOR_CLIENTS
        table = request_table(source, item_column, count_column)
        roles = columns.popularity_roles(table, given, is_small)
        if (from_log := columns.is_log(table, roles)) and keeps_order:
            _log.info(f"{table.name} is a log, so it is read as --trace reads it.")
            with closing(trace_stream(table, given, None)) as stream:
                trace = spool_trace(stream)
            columns.doubt_single_requests(table, roles, trace.count, len(trace.catalogue))
            return trace
        names, counts, sizes = count_items(*columns.detailed(table, roles), is_small)
    catalogue = counted_catalogue(counts, names, items, sizes)
    uncut = catalogue if items is None else counted_catalogue(counts, names, min(len(counts), limits.MAX_ITEMS), sizes)
    are_weights = roles.count is not None and is_weight(table.header[roles.count])
    are_counts = not are_weights and not (counts % 1).any() and counts.max() < 2**53
    requests = float(counts.sum()) if are_counts else math.nan
    once = float(np.count_nonzero(counts == 1) / requests) if are_counts else None
    return CountedCatalogue(**vars(catalogue), from_log=from_log, requested_once=once, requests=requests, uncut=uncut)
