"""A log's requests one after another, to be replayed."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager

from gec_jax.files.archives import open_data
from gec_jax.files.options import FileOptions
from gec_jax.files.requests.columns import trace_roles
from gec_jax.files.requests.formats import request_table
from gec_jax.files.requests.stream import RequestStream
from gec_jax.files.requests.times import with_whole_times
from gec_jax.files.source import FilePath
from gec_jax.files.tables.table import Column

_log = logging.getLogger("gec_jax")


@contextmanager
def open_trace(
    path: FilePath,
    *,
    flag: str = "--trace",
    item_column: Column | None = None,
    time_column: Column | None = None,
    client_column: Column | None = None,
    bytes_column: Column | None = None,
    options: FileOptions | None = None,
) -> Iterator[RequestStream]:
    """The requests in the file's order. Times and clients are found by name unless given, or `none`."""
    with open_data(path, flag, options) as source:
        table = with_whole_times(request_table(source, item_column, None))
        roles = trace_roles(table, item_column, time_column, client_column, bytes_column)
        taken = [f"{role}s from column {table.label(i)}" for role, i in roles._asdict().items() if i is not None]
        _log.info(f"{table.name}: {'; '.join(taken)}.")
        with closing(RequestStream(table, roles)) as stream:
            yield stream
