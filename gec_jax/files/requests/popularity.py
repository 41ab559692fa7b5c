"""Popularity from a table of counts, a request log or a bare list of requests."""

from gec_jax.files.archives import open_data
from gec_jax.files.options import FileOptions
from gec_jax.files.source import FilePath
from gec_jax.files.tables.table import Column
from gec_jax.model.demand.catalogue import Catalogue, check_items, counted_catalogue


def read_popularity(
    path: FilePath,
    *,
    items: int | None = None,
    item_column: Column | None = None,
    count_column: Column | None = None,
    bytes_column: Column | None = None,
    options: FileOptions | None = None,
) -> Catalogue:
    """The catalogue in a file, in time linear in its rows and memory linear in its distinct items.

    `items` keeps the most popular, and the rest count as misses. `count_column="none"` makes each row one
    request. An item's size is the largest in `bytes_column`. docs/files.md gives the formats.
    """
    if items is not None:
        check_items(items)
    with open_data(path, "--popularity", options) as source:
        # These load Arrow.
        from gec_jax.files.requests.columns import popularity_roles
        from gec_jax.files.requests.counting import count_items
        from gec_jax.files.requests.formats import request_table

        table = request_table(source, item_column, count_column)
        roles = popularity_roles(table, item_column, count_column, bytes_column)
        names, counts, sizes = count_items(table, roles, item_column is None, count_column is None)
    return counted_catalogue(counts, names, items, sizes)
