"""The headings and the words for operations that well-known logs use."""

import re
from collections.abc import Iterable
from enum import IntEnum

from gec_jax.files.tables.headings import leaf, words
from gec_jax.files.tables.table import Table

# From the W3C, Apache, nginx, CloudFront, Cloudflare, Fastly, Caddy, Traefik, Zeek and the public cache traces.
# The best heading comes first. Case and punctuation do not matter, and a nested key is also known by its last part.
_HEADINGS = {
    "request": "cs-uri-stem cs-uri cs-url ClientRequestURI ClientRequestPath request_uri request_url RequestPath "
    "hashed_host_path_query hashed_host_and_path hashed_path_query",
    "url": "url uri",
    "block": "block_id blob_id chunk_id",
    "time": "EdgeStartTimestamp StartUTC time_iso8601 time_local relative_unix op_time start_time time_start",
    "client": "client c-ip cs-ip id.orig_h client_ip remote_ip remote_addr",
    "forwarded": "forwarded x-forwarded-for http_x_forwarded_for cs(X-Forwarded-For) request_X-Forwarded-For "
    "forwarded_for xff cf-connecting-ip http_cf_connecting_ip true-client-ip x-real-ip http_x_real_ip",
    "host": "vhost x-host-header cs-host ClientRequestHost request_host req_host http_host virtual_host bucket "
    "url.domain s-sitename",
    # These may also name the client, or the machine that wrote the log.
    "host or machine": "host authority server_name domain hostname identity",
    "sent": "sc-bytes bytes response_body_len body_bytes_sent bytes_sent EdgeResponseBodyBytes EdgeResponseBytes "
    "response_body_size response_size response_bytes DownstreamContentSize",
    "object size": "object_size obj_size file_size value_size sc-content-len content_length",
    "status": "sc-status status status_code EdgeResponseStatus response_status DownstreamStatus http_status "
    "response_code response",
    "method": "cs-method method ClientRequestMethod request_method http_method req_method verb request",
    "operation": "op operation op_name op_type op_code operation_name operation_type cmd command io_type rw",
    "operation or other": "type action event kind request_type",
    "range": "range http_range cs(Range) request_range content_range sc(Content-Range) sent_http_content_range",
    "range start": "sc-range-start range_start",
    "range end": "sc-range-end range_end",
    "repeats": "op_count repeats repeat repeat_count count cnt requests request_count num_requests",
    "query": "cs-uri-query uri_query url_query query_string request_query query args",
    "part of item": "offset io_offset segment",
    "sampling": "sample_rate sampling_rate sample_interval",
    "site": "serving_cell serving_cell_id cell cell_id site site_id base_station base_station_id bs bs_id station "
    "station_id enb enb_id enodeb enodeb_id gnb gnb_id eci ecgi cgi nci tower tower_id sector sector_id "
    "x-edge-location EdgeColoCode colo pop",
}
_RANKS = {
    kind: {"".join(words(name)): rank for rank, name in enumerate(names.split())} for kind, names in _HEADINGS.items()
}


class Operation(IntEnum):
    READ = 0
    HEAD = 1  # A read that is answered without the item's bytes.
    WRITE = 2
    DELETE = 3
    UNKNOWN = 4


_OPERATION_WORDS = {
    Operation.DELETE: "delete del remove purge erase unlink invalidate trim discard",
    Operation.WRITE: "set mset put post patch write w add replace cas append prepend incr decr update insert",
    Operation.HEAD: "head",
    Operation.READ: "get gets mget read r fetch lookup",
}


def columns_named(table: Table, kind: str, among: Iterable[int] | None = None) -> list[int]:
    """The columns that have one of the headings of that kind, the best first."""
    ranked = []
    for column in range(len(table.header)) if among is None else among:
        name = table.header[column]
        for is_part, spelling in enumerate((name, leaf(name))):
            if (rank := _RANKS[kind].get("".join(words(spelling)))) is not None:
                ranked.append((rank, is_part, column))
                break
    return [column for _, _, column in sorted(ranked)]


def operation_named(text: str) -> Operation:
    """What a value such as `GET`, `putChunk` or `REST.DELETE.OBJECT` does."""
    parts = set(words(text))
    found = (operation for operation, names in _OPERATION_WORDS.items() if parts.intersection(names.split()))
    return next(found, Operation.UNKNOWN)


def status_named(text: str) -> int | None:
    """The HTTP status in a cell such as `304`, `304 Not Modified`, `TCP_HIT/304` or a spreadsheet's `304.0`."""
    number = re.match(r"(?:HTTP\S* |[A-Z_]+/)?(\d{3}(?!\d)|\d\.\d*[eE]\+?0*2$)", text)
    return round(float(number[1])) if number else None


def mostly_match(table: Table, column: int, pattern: str) -> bool:
    """Whether at least half of the values in the first rows start with the pattern."""
    cells = table.filled(column)
    return 2 * sum(bool(re.match(pattern, cell)) for cell in cells) >= len(cells) > 0
