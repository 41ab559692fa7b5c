"""What each column of a log is for, and the columns that refine a request: its host, operation, range and place."""

import logging
import re
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace

import pyarrow.compute as pc

from gec_jax.files.requests.known_headings import Operation, columns_named, mostly_match, operation_named, status_named
from gec_jax.files.tables import headings
from gec_jax.files.tables.arrays import as_arrow, joined
from gec_jax.files.tables.table import Cells, Column, Table
from gec_jax.files.tables.typed import as_text
from gec_jax.files.text import listing, quoted
from gec_jax.settings.errors import InputError

_log = logging.getLogger("gec_jax")
_METHOD = "(?:GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT)"
_IP_ADDRESS = r"\d+\.\d+\.\d+\.\d+|[0-9a-f]*:[0-9a-f]*:"
_LOCATIONS = (("site",), ("user",), ("lon", "lat"), ("x", "y"))


@dataclass(frozen=True)
class Roles:
    """Columns by index. Without an `item` ranks are the names, and without a `count` each row is one request."""

    item: int | None = None
    time: int | None = None
    client: int | None = None
    size: int | None = None
    count: int | None = None
    operation: int | None = None
    status: int | None = None
    sent: int | None = None  # The bytes sent, where `size` is that of the whole object.
    forwarded: int | None = None  # The client's address, as a proxy passed it on.
    host: int | None = None
    item_parts: tuple[int, ...] = ()  # All the columns that name the item, where there are several.
    byte_range: tuple[int, ...] = ()  # One column like `bytes=0-99`, or the first and the last byte.
    place: tuple[int, ...] = ()  # One column of labels, or two of coordinates.
    place_kind: str = ""  # Which of site, user, lon and x the first of those is.
    given: frozenset[str] = frozenset()  # The roles that a flag decided.

    def columns(self) -> list[int]:
        single = [column for column in astuple(self) if isinstance(column, int)]
        return sorted({*single, *self.item_parts, *self.byte_range, *self.place})

    def unused(self, table: Table) -> list[int]:
        used = self.columns()
        return [column for column in range(len(table.header)) if column not in used]


def with_operation(table: Table, roles: Roles) -> Roles:
    """Finds the column that says whether a row reads, writes or deletes."""
    if "operation" in roles.given or len(table.header) == 1:
        return roles
    if "method" in table.roles:
        return replace(roles, operation=table.roles["method"])
    unused = roles.unused(table)
    for column in columns_named(table, "method", unused):
        if mostly_match(table, column, rf"(?i){_METHOD}\W*$"):
            return replace(roles, operation=column)
    named = columns_named(table, "operation", unused)
    vague = columns_named(table, "operation or other", unused) + [i for i in unused if not table.header[i]]
    for column in named + vague:
        values = set(table.filled(column))
        known = {value for value in values if operation_named(value) != Operation.UNKNOWN}
        are_bare_words = all(value.isalpha() and len(headings.words(value)) == 1 < len(value) for value in known)
        if known and (column in named or (known == values and are_bare_words)):
            return replace(roles, operation=column)
    for column in filter(table.filled, named):
        _log.warning(
            f"{table.name}: every row counts as a read, since column {table.label(column)} has no known operation: "
            f"{listing(map(quoted, sorted(set(table.filled(column)))), 5)}. Remove the rows that are not reads."
        )
    return roles


def with_location(table: Table, roles: Roles, location: Mapping[str, Column] | None) -> Roles:
    if not location:
        return roles
    keys = next((keys for keys in _LOCATIONS if set(keys) == set(location)), None)
    if keys is None:
        raise InputError("--location must be site=COLUMN, user=COLUMN, lat=A,lon=B or x=A,y=B.")
    columns = tuple(table.column(location[key], "--location") for key in keys)
    if len(set(columns)) < len(columns):
        raise InputError(f"--location names {table.label(columns[0])} twice. Give two columns.")
    return replace(roles, place=columns, place_kind=keys[0])


def location_hint(table: Table, roles: Roles) -> str | None:
    """A value for --location, if none was given and some column looks like a serving cell or a position."""
    if roles.place:
        return None
    unused = [column for column in roles.unused(table) if table.filled(column)]
    for column in columns_named(table, "site", unused):
        return f"site={table.argument(column)}"
    axes = {axis[0]: i for i in reversed(unused) if (axis := headings.axis(table.header[i])) and table.is_numeric(i)}
    for pair in (("lat", "lon"), ("x", "y")):
        if set(pair) <= set(axes):
            return ",".join(f"{axis}={table.argument(axes[axis])}" for axis in pair)
    return None


def with_forwarded(table: Table, roles: Roles) -> Roles:
    """Behind a proxy, the client is the first address that the proxy passed on."""
    if "client" in roles.given:
        if roles.client in columns_named(table, "forwarded"):
            return replace(roles, client=None, forwarded=roles.client)
        return roles
    clients = set() if roles.client is None else set(table.filled(roles.client))
    if clients and not any(re.search(_IP_ADDRESS, client) for client in clients) and not table.roles:
        return roles  # The log knows its users by name.
    for column in columns_named(table, "forwarded", roles.unused(table)):
        cells = table.filled(column)
        is_the_server = len(cells) == len(table.sample) and len(set(cells)) == 1 < len(clients)
        if cells and not is_the_server:
            return replace(roles, forwarded=column)
    return roles


def with_details(table: Table, roles: Roles) -> tuple[Table, Roles]:
    """Once the item's column is known, finds the columns that tell its items apart or describe the answers."""
    if roles.item is None:
        return table, roles
    item = roles.item
    if mostly_match(table, item, rf"{_METHOD} (?:\S+ HTTP/[\d.]+$|/|https?://)"):
        table, roles = _split_request_lines(table, roles, item)
    # A path and its query string are one address, unless the path has the query already.
    if "item" not in roles.given and not table.roles and mostly_match(table, item, r"(?:/|https?://)[^?]*$"):
        for query in columns_named(table, "query", roles.unused(table))[:1]:
            table = table.with_column(item, table.header[item], [item, query], with_query)
    statuses = [i for i in columns_named(table, "status", roles.unused(table)) if _holds_statuses(table, i)]
    roles = replace(roles, status=table.roles.get("status", statuses[0] if statuses else None))
    roles = _with_host(table, roles, item)
    roles = replace(roles, byte_range=_byte_range(table, roles))
    if roles.size in columns_named(table, "object size"):
        roles = replace(roles, sent=next(filter(table.filled, columns_named(table, "sent", roles.unused(table))), None))
    _note_unused(table, roles, item)
    return table, roles


def with_query(paths: Cells, queries: Cells) -> Cells:
    paths = as_text(as_arrow(paths))
    marked = pc.replace_substring_regex(as_text(as_arrow(queries)), r"^-$|^\??(.+)", r"?\1")
    return pc.if_else(pc.match_substring(paths, "?"), paths, pc.utf8_rtrim(joined([paths, marked], ""), "?"))


def _holds_statuses(table: Table, column: int) -> bool:
    cells = table.filled(column)
    return 2 * sum(100 <= (status_named(cell) or 0) < 600 for cell in cells) >= len(cells) > 0


def _split_request_lines(table: Table, roles: Roles, item: int) -> tuple[Table, Roles]:
    """Turns `GET /a HTTP/1.1` into a method and an item. Any other text leaves both empty."""

    def method(lines: Cells) -> Cells:
        return pc.extract_regex(as_arrow(lines), r"^(?:(?P<found>[A-Z]+) )?").field("found")

    def target(lines: Cells) -> Cells:
        return pc.extract_regex(as_arrow(lines), r"^(?:[A-Z]+ +(?P<found>.*?)(?: +HTTP/[\d.]+)?$)?").field("found")

    if roles.operation is None and "operation" not in roles.given:
        roles = replace(roles, operation=len(table.header))
        table = table.with_column(len(table.header), "method", [item], method)
    return table.with_column(item, table.header[item], [item], target), roles


def _with_host(table: Table, roles: Roles, item: int) -> Roles:
    """The item is the host and the path, unless a flag names its columns or the host could be something else."""
    candidates = [*roles.unused(table), *(part for part in roles.item_parts if part != item)]
    sure = [i for i in columns_named(table, "host", candidates) if table.filled(i)]
    vague = [i for i in columns_named(table, "host or machine", candidates) if table.filled(i)]
    domains = [i for i in vague if mostly_match(table, i, r"[\w.-]+\.[^\W\d]") and not _holds_clients(table, i)]
    is_path = bool(table.roles) or mostly_match(table, item, "/")
    hosts = [i for i in roles.item_parts if i in sure + vague] or sure or domains[:1]
    # CloudFront logs both its own name and the one that was asked for. Either may be the one that varies.
    host = max(hosts, key=lambda column: len(set(table.filled(column))), default=None)
    if host is not None and (host in roles.item_parts or (is_path and "item" not in roles.given)):
        return replace(roles, host=host, item_parts=roles.item_parts or (host, item))
    doubtful = [i for i in vague if table.header[i] != "identity"] if host is None else [host]
    for column in doubtful[:1]:
        if len(set(table.filled(column))) > 1 and not mostly_match(table, item, "[a-z]+://"):
            parts = [column, *(roles.item_parts or [item])]
            _log.warning(
                f"{table.name}: column {table.label(column)} is no part of the item. If it names hosts that each have "
                f"their own items, give --item-column {table.argument(*parts)}."
            )
    return replace(roles, host=host)


def _holds_clients(table: Table, column: int) -> bool:
    """In the common log format, and in tables made from it, `host` is the client."""
    names = ["".join(headings.words(name)) for name in table.header]
    if any(headings.client_rank(name) is not None and "user" not in name for name in names) or "client" in table.roles:
        return False
    addresses = {cell for cell in table.filled(column) if re.match(_IP_ADDRESS, cell)}
    return len(addresses) > 1 or not {"logname", "ident", "rfc931", "authuser"}.isdisjoint(names)


def _byte_range(table: Table, roles: Roles) -> tuple[int, ...]:
    unused = roles.unused(table)
    starts, ends = columns_named(table, "range start", unused), columns_named(table, "range end", unused)
    if starts and ends:
        return starts[0], ends[0]
    named = columns_named(table, "range", unused)
    # A column that is empty so far may be filled later, but in a line's last fields it is too slow to look for.
    empty = [] if "time" in table.roles else [i for i in named if not table.filled(i)]
    return tuple([i for i in named if mostly_match(table, i, r"\W*(?:bytes|\d+-\d*$)")] + empty)[:1]


def _note_unused(table: Table, roles: Roles, item: int) -> None:
    unused = [column for column in roles.unused(table) if table.filled(column)]
    if "item" not in roles.given and not any("?" in cell for cell in table.filled(item)):
        for column in columns_named(table, "part of item", unused) + columns_named(table, "query", unused):
            if len({row[column] for row in table.sample}) > 1:
                parts = [*(roles.item_parts or [item]), column]
                _log.warning(
                    f"{table.name}: column {table.label(column)} is no part of the item. If it tells items apart, "
                    f"give --item-column {table.argument(*parts)}."
                )
    for column in columns_named(table, "sampling", unused):
        if set(table.filled(column)) != {"1"}:
            _log.warning(
                f"{table.name}: column {table.label(column)} suggests that the log is a sample. Each row counts once, "
                "so items repeat less often here than in the whole log."
            )
