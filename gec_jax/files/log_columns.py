"""What each column of a log or of a table of counts is for, judged by its name and its first rows."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.files.columns import (
    Column,
    Role,
    Table,
    axis,
    client_rank,
    counts_requests,
    describes_a_request,
    doubt,
    is_address,
    is_count,
    is_detail,
    is_in_bytes,
    is_item,
    is_order,
    is_size,
    is_time,
    pick,
    words,
)
from gec_jax.files.log_cells import (
    Operation,
    holds_statuses,
    holds_times,
    operation_named,
    with_query,
    with_whole_times,
)
from gec_jax.files.log_formats import columns_named, mostly_match, with_request_targets
from gec_jax.files.notations import DATE
from gec_jax.files.output import listing, quoted

_log = logging.getLogger("gec_jax")
_SIZE = re.compile(r"\d[\d.,'\s]*(?:[eE][+-]?\d+)? ?(?:[kKMGT]?i?B|[Bb]ytes?)?")
_METHOD = "(?:GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT)"
_IP_ADDRESS = r"\d+\.\d+\.\d+\.\d+|[0-9a-f]*:[0-9a-f]*:"
_LOCATIONS = (("site",), ("user",), ("lon", "lat"), ("x", "y"))

Given = Mapping[str, Column | None]
"""The column that a flag gives for each role, or None."""

# The roles that a flag can decide. Their candidates depend on contents too, so they test no names themselves.
_ROLES = {
    "item": Role("item", "--item-column "),
    "count": Role("count, or whether each row is one request", "--count-column "),
    "time": Role("time", "--time-column "),
    "client": Role("client", "--client-column "),
    "size": Role("size", "--bytes-column "),
    "operation": Role("operation", "--operation-column "),
}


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
    place: dict[str, int] = field(default_factory=dict)  # By the keys of one of `_LOCATIONS`.
    given: frozenset[str] = frozenset()  # The roles that a flag decided.

    def columns(self) -> list[int]:
        single = [column for column in vars(self).values() if isinstance(column, int)]
        return sorted({*single, *self.item_parts, *self.byte_range, *self.place.values()})

    def unused(self, table: Table) -> list[int]:
        used = self.columns()
        return [column for column in range(len(table.header)) if column not in used]


def popularity_roles(table: Table, given: Given, with_clients: bool) -> Roles:
    """The item, the count and the client, without their details."""
    roles = _with_operation(table, _given(table, given))
    if "item" not in table.roles:
        if "count" not in roles.given:
            roles = replace(roles, count=_named_count(table, roles.unused(table)))
        if roles.item is None:
            roles = _with_guessed_item(table, roles)
    # Partial answers are joined by client.
    if roles.count is None and (with_clients or columns_named(table, "status")):
        roles = _with_client(table, roles)
    return roles


def trace_roles(table: Table, given: Given, location: Mapping[str, Column] | None) -> tuple[Table, Roles]:
    table = with_whole_times(table)
    roles = _with_operation(table, _with_location(table, _given(table, given), location))
    if "time" not in roles.given:
        time = table.roles["time"] if "time" in table.roles else _time(table, roles.unused(table))
        roles = replace(roles, time=time)
    roles = _with_client(table, roles)
    repeats = [i for i in columns_named(table, "repeats", roles.unused(table)) if table.is_numeric(i)]
    counts = [i for i in roles.unused(table) if counts_requests(table.header[i]) and table.is_numeric(i)]
    counts = list(dict.fromkeys(repeats + counts))
    if "count" not in roles.given:
        roles = _with_repeats(table, roles, [i for i in counts if not _is_serial_number(table, i)], repeats)
    if roles.item is None:
        free = [i for i in _candidates(table, roles) if i not in counts and _may_be_item_or_count(table, i, False)]
        roles = replace(roles, item=_item(table, free, has_count=False))
    table, roles = detailed(table, roles)
    taken = {
        "items": roles.item_parts or [roles.item],
        "times": [roles.time],
        "clients": [roles.forwarded, roles.client],
        "places": roles.place.values(),
        "sizes": [roles.size],
        "bytes sent": [roles.sent],
        "operations": [roles.operation],
        "repeats": [roles.count],
    }
    labels = {noun: [table.label(i) for i in columns if i is not None] for noun, columns in taken.items()}
    parts = [f"{noun} from column {' and '.join(names)}" for noun, names in labels.items() if names]
    _log.info(f"{table.name}: {'; '.join(parts)}.")
    return table, roles


def detailed(table: Table, roles: Roles) -> tuple[Table, Roles]:
    if "size" not in roles.given and (size := _likely_size(table, roles.unused(table))) is not None:
        _log.info(
            f"{table.name}: all items count as one size. To use column {table.label(size)} as their sizes, "
            f"write any capacity in bytes, like 500MB, and give --bytes-column {table.argument(size)}."
        )
    return _with_details(table, roles)


def is_log(table: Table, roles: Roles) -> bool:
    """Whether the rows are requests, as opposed to totals for each item or period."""
    if roles.count is None:
        return True
    is_repeat = not {"op", "repeat", "repeats"}.isdisjoint(words(table.header[roles.count]))
    return is_repeat and _describes_requests(table, roles.item)


def doubt_single_requests(table: Table, roles: Roles, requests: int, items: int) -> None:
    """No item twice is more likely a table of counts, or the wrong column, than a log."""
    if "count" in roles.given or "item" in table.roles or not requests == items > 1:
        return
    item, columns = roles.item or 0, range(len(table.header))
    others = [i for i in columns if i != roles.size and not is_order(table.header[i])]
    others = [i for i in others if table.filled(i) and not holds_times(table, i)]
    repeating = [i for i in others if len(set(table.filled(i))) < len(table.filled(i))]
    rivals = [i for i in repeating if not is_detail(table.header[i])]
    if "item" not in roles.given and rivals and words(table.header[item]) in (("id",), ("key",)):
        raise doubt(table, _ROLES["item"], [item, *rivals], required=True)
    is_bare = len(columns) == 1 or not (any(table.header) or _describes_requests(table, item))
    if possible := [i for i in others if table.is_numeric(i) and (i != item or is_bare)]:
        raise doubt(table, _ROLES["count"], possible)
    _log.warning(
        f"{table.name}: no item comes twice, so all are equally popular. The first is "
        f"{quoted(table.sample[0][item])}. If the rows hold counts, separate them with commas or tabs."
    )


def doubt_counts_in_a_log(table: Table, roles: Roles, are_flags: bool) -> None:
    """Where items repeat, a column that sounds like a count may describe the request or the item instead."""
    item, count = roles.item or 0, roles.count or 0
    name = table.header[count]
    items, pairs = {row[item] for row in table.sample}, {(row[item], row[count]) for row in table.sample}
    never_changes = len(pairs) == len(items) < len(table.sample) - 5
    is_plain = counts_requests(name) and not (are_flags and "hits" in words(name))
    is_doubtful_in_a_log = _describes_requests(table, item) and (never_changes or not is_plain)
    is_serial = len(items) < len(table.sample) and _is_serial_number(table, count, without_gaps=True)
    if (are_flags and not is_plain) or is_doubtful_in_a_log or is_serial:
        raise doubt(table, _ROLES["count"], [count])


def _given(table: Table, given: Given) -> Roles:
    """The columns that flags name, and the item that the format fixes."""
    flags = {role: _ROLES[role].flag.strip() for role in given}
    found: dict[str, int] = {}
    parts: tuple[int, ...] = ()
    for role, column in given.items():
        if column is None or (role != "item" and table.means_none(column)):
            continue
        if role == "item" and "+" in str(column) and column not in table.header:
            parts = tuple(table.column(part, flags[role]) for part in str(column).split("+"))
            index = _main_part(table, parts)
        else:
            index = table.column(column, flags[role])
        for other in (other for other in found if found[other] == index):
            raise InputError(f"{flags[other]} and {flags[role]} are both {table.label(index)}. Give two columns.")
        found[role] = index
    decided = frozenset(role for role, column in given.items() if column is not None)
    return replace(Roles(table.roles.get("item"), item_parts=parts, given=decided), **found)  # type: ignore[arg-type]


def _main_part(table: Table, parts: tuple[int, ...]) -> int:
    """Of the columns that name an item together, the one that every request must fill."""
    minor = columns_named(table, "part of item") + columns_named(table, "query")
    main = [part for part in parts if part not in minor] or list(parts)
    return next((part for part in main if is_address(table.header[part])), main[-1])


def _likely_size(table: Table, free: list[int]) -> int | None:
    known = columns_named(table, "object size", free) + columns_named(table, "sent", free)
    named = sorted((i for i in free if is_size(table.header[i])), key=lambda i: len(table.header[i]))
    named = [i for i in named if {"key", "header", "headers", "meta"}.isdisjoint(words(table.header[i]))]
    for column in known + named:
        cells = table.filled(column)
        are_sizes = all(_SIZE.fullmatch(cell) for cell in cells) and re.search("[1-9]", "".join(cells))
        if are_sizes and is_in_bytes(table.header[column]):
            return column
    return None


def _candidates(table: Table, roles: Roles) -> list[int]:
    """The columns that may be the item. One that a flag has set aside, as with --client-column none, is not."""
    unused = roles.unused(table)
    set_aside = columns_named(table, "time") + columns_named(table, "operation") * ("operation" in roles.given)
    if "client" in roles.given:
        set_aside += [i for i in unused if client_rank(table.header[i]) is not None]
    if "count" in roles.given and roles.count is None:
        set_aside += [i for i in unused if counts_requests(table.header[i]) and table.is_numeric(i)]
    return [i for i in unused if i not in set_aside] or unused


def _with_guessed_item(table: Table, roles: Roles) -> Roles:
    """Finds the item of a popularity file, and the count where no heading names one."""
    has_count, count_is_given = roles.count is not None, "count" in roles.given
    free = [i for i in _candidates(table, roles) if _may_be_item_or_count(table, i, has_count)]
    item = _item(table, free, has_count)
    roles = replace(roles, item=item)
    possible = [i for i in free if i != item and table.is_numeric(i) and not is_detail(table.header[i])]
    if any(map(is_time, table.header)):  # Where a request arose is no count.
        possible = [i for i in possible if not axis(table.header[i]) and i not in columns_named(table, "site")]
    if item is not None and _describes_requests(table, item):
        possible = [i for i in possible if not describes_a_request(table.header[i])]
        possible = [i for i in possible if not (is_count(table.header[i]) and _is_serial_number(table, i))]
        if roles.operation is not None or item in columns_named(table, "request"):
            return roles
    elif not count_is_given and _is_number_for_each_day(table):
        raise doubt(table, _ROLES["item"], [0, 1], required=True)  # The number may be a count.
    if has_count or count_is_given or item is None or not possible:
        return roles
    # Names that come once, each with one number, are counts. With repeats the number could be a time.
    come_once = len({row[item] for row in table.sample}) == len(table.sample)
    if len(free) == 2 and come_once and not _describes_requests(table, item):
        return replace(roles, count=possible[0])
    raise doubt(table, _ROLES["count"], possible)


def _is_number_for_each_day(table: Table) -> bool:
    return table.header == ["", ""] and any(holds_times(table, i) for i in (0, 1) if table.is_numeric(1 - i))


def _with_client(table: Table, roles: Roles) -> Roles:
    if "client" not in roles.given:
        # Where requests arise at a user's place, that user is the client as well.
        free = roles.unused(table) + [column for key, column in roles.place.items() if key == "user"]
        ranks = {i: rank for i in free if (rank := client_rank(table.header[i])) is not None}
        known = columns_named(table, "client", free)
        named = min(ranks, key=ranks.__getitem__, default=known[0] if known else None)
        roles = replace(roles, client=table.roles.get("client", named))
    return _with_forwarded(table, roles)


def _with_repeats(table: Table, roles: Roles, counts: list[int], sure: list[int]) -> Roles:
    """Finds the column that says how many requests a row of a trace stands for."""
    if not counts:
        return roles
    is_set_aside = not roles.given.isdisjoint(["time", "client", "operation"])
    if roles.time is None and roles.client is None and roles.operation is None and not is_set_aside:
        raise InputError(f"{table.name} has the counts {table.labels(counts)}, not a row for each request. Give a log.")
    if counts[0] not in sure:
        _log.warning(
            f"{table.name}: each row is one request, whatever column {table.labels(counts)} says. If a row stands for "
            f"that many, give --count-column {table.argument(counts[0])}."
        )
        return roles
    if set(table.filled(counts[0])) != {"1"}:
        _log.warning(
            f"{table.name}: each row stands for as many requests in a row as column {table.label(counts[0])} says. "
            "To take each row once, give --count-column none."
        )
    return replace(roles, count=counts[0])


def _is_serial_number(table: Table, column: int, *, without_gaps: bool = False) -> bool:
    """Whether a column numbers the rows. A server may write them slightly out of order, or to several logs."""
    cells = table.filled(column)
    if len(set(cells)) < max(10, len(cells)) or not all(cell.isdecimal() and len(cell) < 18 for cell in cells):
        return False
    steps = np.diff(list(map(int, cells)))
    if without_gaps and np.median(np.abs(steps)) > 1:
        return False
    return bool((steps > 0).mean() > 0.7 or (steps == -1).mean() > 0.9)


def _describes_requests(table: Table, item: int | None) -> bool:
    """Whether rows say who asked, or when to within an hour."""
    known = columns_named(table, "time")

    def has_moments(column: int) -> bool:
        if not (is_time(table.header[column]) or column in known or holds_times(table, column)):
            return False
        dates = [DATE.fullmatch(cell) for cell in table.filled(column)]
        if dates and all(dates):
            return any((date["clock"] or "")[2:].strip(":0.") for date in dates if date)
        return not all(cell.endswith("00") for cell in table.filled(column))

    others = (i for i in range(len(table.header)) if i != item)
    return any(has_moments(i) or client_rank(table.header[i]) is not None for i in others)


def _time(table: Table, free: list[int]) -> int | None:
    named = [i for i in free if is_time(table.header[i]) and table.filled(i)]
    known = [i for i in columns_named(table, "time", free) if table.filled(i)]
    unnamed = [i for i in free if holds_times(table, i) and not is_item(table.header[i])]
    # A day beside the whole time adds nothing.
    exact, exact_unnamed = ([i for i in columns if not _holds_days(table, i)] for columns in (named, unnamed))
    # Beside a start time that is a date, plain numbers under `time` are durations.
    if known and (len(exact) != 1 or (known[0] in unnamed and exact[0] not in unnamed)):
        return known[0]
    found = exact or exact_unnamed or named or unnamed
    return pick(table, _ROLES["time"], among=found)


def _holds_days(table: Table, column: int) -> bool:
    """Whether a column has dates without a clock, or under `date` days such as 5 or 20240305."""
    number = r"\d\d?|(?:19|20)\d{6}" if "date" in words(table.header[column]) else "(?!)"
    return all(
        (DATE.fullmatch(cell) and len(cell) <= 11) or re.fullmatch(number, cell) for cell in table.filled(column)
    )


def _named_count(table: Table, free: list[int]) -> int | None:
    named = [i for i in free if is_count(table.header[i])]
    for column in [i for i in named if _is_serial_number(table, i) and _describes_requests(table, None)]:
        if not _is_serial_number(table, column, without_gaps=True):
            raise doubt(table, _ROLES["count"], [column])  # These could be counts in rising order.
        named.remove(column)
        _log.info(
            f"{table.name}: column {table.label(column)} numbers the rows, so it is not taken as a count. "
            f"If it is one, give --count-column {table.argument(column)}."
        )
    # Text under `count` is a mistake to report, but under `requests` it names what was requested.
    found = [i for i in named if table.is_numeric(i)] or [
        i for i in named if len(table.header) > 1 and table.header[i].lower() in ("count", "views", "hits")
    ]
    found = [i for i in found if words(table.header[i]) == ("op", "count")] or found
    return pick(table, _ROLES["count"], among=found)


def _may_be_item_or_count(table: Table, column: int, has_count: bool) -> bool:
    name, cells = table.header[column], [row[column] for row in table.sample]
    if len(table.header) == 1 or is_item(name):
        return True
    is_index = column == 0 and not name and any(table.header) and table.is_numeric(column)
    return any(cells) and not is_index and not is_order(name) and (has_count or not holds_times(table, column))


def _numbers_rows(table: Table, column: int) -> bool:
    cells = table.filled(column)
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 20]
    return words(table.header[column]) == ("id",) and len(cells) == len(numbers) > 2 and numbers == sorted({*numbers})


def _item(table: Table, free: list[int], has_count: bool) -> int | None:
    if not has_count and (requests := columns_named(table, "request", free)):
        return requests[0]
    found = [i for i in free if is_item(table.header[i])]
    # A heading such as `op_name` or `server_name` ends like an item's, but is one only if nothing else is.
    others = [i for kind in ("operation", "host", "host or machine") for i in columns_named(table, kind, found)]
    found = [i for i in found if i not in others] or columns_named(table, "block", free)[:1]
    if not has_count:
        found = [i for i in found if not _numbers_rows(table, i)] or found
    addresses = [i for i in free if is_address(table.header[i]) and not table.is_numeric(i)]
    if len(found) != 1 and len(addresses) == 1 and not has_count:
        found = addresses
    if not found and has_count:
        found = others
    if not found:
        text = [i for i in free if not table.is_numeric(i)]
        found = text if len(free) == 2 and len(text) == 1 and not has_count else free
        if not has_count and len(table.header) > 1 and all(is_detail(table.header[i]) for i in found):
            found = []
    return pick(table, _ROLES["item"], among=found, required=bool(found) or not has_count)


def _with_operation(table: Table, roles: Roles) -> Roles:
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
        are_bare_words = all(value.isalpha() and len(words(value)) == 1 < len(value) for value in known)
        if known and (column in named or (known == values and are_bare_words)):
            return replace(roles, operation=column)
    for column in filter(table.filled, named):
        _log.warning(
            f"{table.name}: every row counts as a read, since column {table.label(column)} has no known operation: "
            f"{listing(map(quoted, sorted(set(table.filled(column)))), 5)}. Remove the rows that are not reads."
        )
    return roles


def _with_location(table: Table, roles: Roles, location: Mapping[str, Column] | None) -> Roles:
    if not location:
        return roles
    keys = next((keys for keys in _LOCATIONS if set(keys) == set(location)), None)
    if keys is None:
        raise InputError("--location must be site=COLUMN, user=COLUMN, lat=A,lon=B or x=A,y=B.")
    place = {key: table.column(location[key], "--location") for key in keys}
    if len(set(place.values())) < len(place):
        raise InputError(f"--location names {table.label(place[keys[0]])} twice. Give two columns.")
    return replace(roles, place=place)


def location_hint(table: Table, roles: Roles) -> str | None:
    """A value for --location, if none was given and some column looks like a serving cell or a position."""
    if roles.place:
        return None
    unused = [column for column in roles.unused(table) if table.filled(column)]
    for column in columns_named(table, "site", unused):
        return f"site={table.argument(column)}"
    axes = {found[0]: i for i in reversed(unused) if (found := axis(table.header[i])) and table.is_numeric(i)}
    for pair in (("lat", "lon"), ("x", "y")):
        if set(pair) <= set(axes):
            return ",".join(f"{key}={table.argument(axes[key])}" for key in pair)
    return None


def _with_forwarded(table: Table, roles: Roles) -> Roles:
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


def _with_details(table: Table, roles: Roles) -> tuple[Table, Roles]:
    """Once the item's column is known, finds the columns that tell its items apart or describe the answers."""
    if roles.item is None:
        return table, roles
    item = roles.item
    if mostly_match(table, item, rf"{_METHOD} (?:\S+ HTTP/[\d.]+$|/|https?://)"):
        table = with_request_targets(table, item)
        if roles.operation is None and "operation" not in roles.given:
            roles = replace(roles, operation=len(table.header) - 1)
    # A path and its query string are one address, unless the path has the query already.
    if "item" not in roles.given and not table.roles and mostly_match(table, item, r"(?:/|https?://)[^?]*$"):
        for query in columns_named(table, "query", roles.unused(table))[:1]:
            table = table.with_column(item, table.header[item], [item, query], with_query)
    statuses = (i for i in columns_named(table, "status", roles.unused(table)) if holds_statuses(table, i))
    roles = replace(roles, status=table.roles.get("status", next(statuses, None)))
    roles = _with_host(table, roles, item)
    roles = replace(roles, byte_range=_byte_range(table, roles))
    if roles.size in columns_named(table, "object size"):
        roles = replace(roles, sent=next(filter(table.filled, columns_named(table, "sent", roles.unused(table))), None))
    _note_unused(table, roles, item)
    return table, roles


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
    names = ["".join(words(name)) for name in table.header]
    if any(client_rank(name) is not None and "user" not in name for name in names) or "client" in table.roles:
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
