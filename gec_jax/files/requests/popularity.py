"""Popularity from a table of counts, a request log or a bare list of requests."""

from dataclasses import dataclass

from gec_jax.files.archives import open_data
from gec_jax.files.options import FileOptions
from gec_jax.files.source import FilePath
from gec_jax.files.tables.table import Column
from gec_jax.model.demand.catalogue import Catalogue, check_items, counted_catalogue

# Popularity does not depend on the clients, so they are counted for the note only where that takes no time.
_MOST_BYTES_FOR_CLIENTS = 2**23


@dataclass(frozen=True, eq=False, kw_only=True)
class CountedCatalogue(Catalogue):
    """A catalogue from a file, with what tells how far its counts hold for later requests."""

    from_log: bool
    requested_once: float | None
    """The share of all requests that are for items requested once. None if the counts are not whole numbers."""


def read_popularity(
    path: FilePath,
    *,
    items: int | None = None,
    item_column: Column | None = None,
    count_column: Column | None = None,
    bytes_column: Column | None = None,
    operation_column: Column | None = None,
    options: FileOptions | None = None,
) -> CountedCatalogue:
    """The catalogue in a file, in time linear in its rows and memory linear in its distinct items.

    `items` keeps the most popular, and the rest count as misses. `count_column="none"` makes each row one
    request. An item's size is the largest in `bytes_column`. docs/logs.md gives the formats.
    """
    if items is not None:
        check_items(items)
    with open_data(path, "--popularity", options) as source:
        # These load Arrow.
        from gec_jax.files.requests.columns import is_log, popularity_roles
        from gec_jax.files.requests.counting import count_items
        from gec_jax.files.requests.formats import request_table

        given = {"item": item_column, "size": bytes_column, "count": count_column, "operation": operation_column}
        is_small = source.path.stat().st_size <= _MOST_BYTES_FOR_CLIENTS
        table, roles = popularity_roles(request_table(source, item_column, count_column), given, is_small)
        names, counts, sizes = count_items(table, roles, is_small)
    catalogue = counted_catalogue(counts, names, items, sizes)
    are_whole = not (counts % 1).any() and counts.max() < 2**53
    once = float((counts == 1).sum() / counts.sum()) if are_whole else None
    return CountedCatalogue(**vars(catalogue), from_log=is_log(table, roles), requested_once=once)
