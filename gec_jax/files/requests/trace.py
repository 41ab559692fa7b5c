"""Opening a log whose requests are to be replayed."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager

from gec_jax.files.archives import open_data
from gec_jax.files.options import FileOptions
from gec_jax.files.requests.columns import Given, trace_roles
from gec_jax.files.requests.formats import request_table
from gec_jax.files.requests.stream import RequestStream
from gec_jax.files.requests.times import with_whole_times
from gec_jax.files.source import FilePath
from gec_jax.files.tables.table import Column, Table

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
    count_column: Column | None = None,
    operation_column: Column | None = None,
    location: Mapping[str, Column] | None = None,
    options: FileOptions | None = None,
) -> Iterator[RequestStream]:
    """The requests in the file's order. A column that is not given is looked for, unless it is `none`.

    `location` maps `site` or `user` to a column of labels, or `lat` and `lon`, or `x` and `y`, to two of coordinates.
    """
    given = {"item": item_column, "time": time_column, "client": client_column, "size": bytes_column}
    given |= {"count": count_column, "operation": operation_column}
    with open_data(path, flag, options) as source:
        table = request_table(source, item_column, None)
        with closing(trace_stream(table, given, location)) as stream:
            yield stream


def trace_stream(table: Table, given: Given, location: Mapping[str, Column] | None) -> RequestStream:
    table, roles = trace_roles(with_whole_times(table), given, location)
    taken = {
        "items": roles.item_parts or [roles.item],
        "times": [roles.time],
        "clients": [roles.forwarded, roles.client],
        "places": roles.place,
        "sizes": [roles.size],
        "bytes sent": [roles.sent],
        "operations": [roles.operation],
        "repeats": [roles.count],
    }
    labels = {noun: [table.label(i) for i in columns if i is not None] for noun, columns in taken.items()}
    parts = [f"{noun} from column {' and '.join(names)}" for noun, names in labels.items() if names]
    _log.info(f"{table.name}: {'; '.join(parts)}.")
    return RequestStream(table, roles, is_trace=True)
