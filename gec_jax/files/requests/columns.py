"""Which columns hold the item, the count, the time and the client, judged by their names and their contents."""

import logging
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gec_jax.files.requests.known_headings import columns_named
from gec_jax.files.requests.roles import Roles, with_details, with_forwarded, with_location, with_operation
from gec_jax.files.requests.times import holds_times
from gec_jax.files.tables import headings
from gec_jax.files.tables.notations import DATE
from gec_jax.files.tables.table import Column, Table
from gec_jax.files.text import quoted
from gec_jax.settings.errors import InputError

_log = logging.getLogger("gec_jax")
_SIZE = re.compile(r"\d[\d.,'\s]*(?:[eE][+-]?\d+)? ?(?:[kKMGT]?i?B|[Bb]ytes?)?")

Given = Mapping[str, Column | None]
"""The column that a flag gives for each role, or None."""


def popularity_roles(table: Table, given: Given, with_clients: bool) -> Roles:
    """The item, the count and the client, without their details."""
    roles = with_operation(table, _given(table, given))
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
    roles = with_operation(table, with_location(table, _given(table, given), location))
    if "time" not in roles.given:
        time = table.roles["time"] if "time" in table.roles else _time(table, roles.unused(table))
        roles = replace(roles, time=time)
    roles = _with_client(table, roles)
    repeats = [i for i in columns_named(table, "repeats", roles.unused(table)) if table.is_numeric(i)]
    counts = [i for i in roles.unused(table) if headings.counts_requests(table.header[i]) and table.is_numeric(i)]
    counts = list(dict.fromkeys(repeats + counts))
    if "count" not in roles.given:
        roles = _with_repeats(table, roles, [i for i in counts if not _is_serial_number(table, i)], repeats)
    if roles.item is None:
        free = [i for i in _candidates(table, roles) if i not in counts and _may_be_item_or_count(table, i, False)]
        roles = replace(roles, item=_item(table, free, has_count=False, may_have_count=False))
    return detailed(table, roles)


def detailed(table: Table, roles: Roles) -> tuple[Table, Roles]:
    if "size" not in roles.given and (size := _likely_size(table, roles.unused(table))) is not None:
        _log.info(
            f"{table.name}: all items count as one size. To use column {table.label(size)} as their sizes, "
            f"write any capacity in bytes, like 500MB, and give --bytes-column {table.argument(size)}."
        )
    return with_details(table, roles)


def is_log(table: Table, roles: Roles) -> bool:
    """Whether the rows are requests, as opposed to totals for each item or period."""
    if roles.count is None:
        return True
    is_repeat = not {"op", "repeat", "repeats"}.isdisjoint(headings.words(table.header[roles.count]))
    return is_repeat and _describes_requests(table, roles.item)


def doubt(table: Table, role: str, columns: list[int], may_have_count: bool = True) -> InputError:
    """The refusal to guess which column is the `item`, the `count` or the `time`."""
    flags = f"--{role}-column"
    if role == "item" and may_have_count and not any(table.header):
        flags += " and, if the rows hold counts, --count-column"
    otherwise = " If each row is one request, give --count-column none." if role == "count" else ""
    return InputError(
        f"{table.name}: cannot tell which column is the {role}. It could be {table.labels(columns)}. "
        f"Choose with {flags}, by name or by number from 1.{otherwise}"
    )


def doubt_single_requests(table: Table, roles: Roles, requests: int, items: int) -> None:
    """No item twice is more likely a table of counts, or the wrong column, than a log."""
    if "count" in roles.given or "item" in table.roles or not requests == items > 1:
        return
    item, columns = roles.item or 0, range(len(table.header))
    others = [i for i in columns if i != roles.size and not headings.is_order(table.header[i])]
    others = [i for i in others if table.filled(i) and not holds_times(table, i)]
    repeating = [i for i in others if len(set(table.filled(i))) < len(table.filled(i))]
    rivals = [i for i in repeating if not headings.is_detail(table.header[i])]
    if "item" not in roles.given and rivals and headings.words(table.header[item]) in (("id",), ("key",)):
        raise doubt(table, "item", [item, *rivals])
    is_bare = len(columns) == 1 or not (any(table.header) or _describes_requests(table, item))
    if possible := [i for i in others if table.is_numeric(i) and (i != item or is_bare)]:
        raise doubt(table, "count", possible)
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
    is_plain = headings.counts_requests(name) and not (are_flags and "hits" in headings.words(name))
    is_doubtful_in_a_log = _describes_requests(table, item) and (never_changes or not is_plain)
    is_serial = len(items) < len(table.sample) and _is_serial_number(table, count, without_gaps=True)
    if (are_flags and not is_plain) or is_doubtful_in_a_log or is_serial:
        raise doubt(table, "count", [count])


def _given(table: Table, given: Given) -> Roles:
    """The columns that flags name, and the item that the format fixes."""
    flags = {role: f"--{'bytes' if role == 'size' else role}-column" for role in given}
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
    return next((part for part in main if headings.is_address(table.header[part])), main[-1])


def _likely_size(table: Table, free: list[int]) -> int | None:
    known = columns_named(table, "object size", free) + columns_named(table, "sent", free)
    named = sorted((i for i in free if headings.is_size(table.header[i])), key=lambda i: len(table.header[i]))
    named = [i for i in named if {"key", "header", "headers", "meta"}.isdisjoint(headings.words(table.header[i]))]
    for column in known + named:
        cells = table.filled(column)
        are_sizes = all(_SIZE.fullmatch(cell) for cell in cells) and re.search("[1-9]", "".join(cells))
        if are_sizes and headings.is_in_bytes(table.header[column]):
            return column
    return None


def _candidates(table: Table, roles: Roles) -> list[int]:
    """The columns that may be the item. One that a flag has set aside, as with --client-column none, is not."""
    unused = roles.unused(table)
    set_aside = columns_named(table, "time") + columns_named(table, "operation") * ("operation" in roles.given)
    if "client" in roles.given:
        set_aside += [i for i in unused if headings.client_rank(table.header[i]) is not None]
    if "count" in roles.given and roles.count is None:
        set_aside += [i for i in unused if headings.counts_requests(table.header[i]) and table.is_numeric(i)]
    return [i for i in unused if i not in set_aside] or unused


def _with_guessed_item(table: Table, roles: Roles) -> Roles:
    """Finds the item of a popularity file, and the count where no heading names one."""
    has_count, count_is_given = roles.count is not None, "count" in roles.given
    free = [i for i in _candidates(table, roles) if _may_be_item_or_count(table, i, has_count)]
    item = _item(table, free, has_count)
    roles = replace(roles, item=item)
    possible = [i for i in free if i != item and table.is_numeric(i) and not headings.is_detail(table.header[i])]
    if any(map(headings.is_time, table.header)):  # Where a request arose is no count.
        possible = [i for i in possible if not headings.axis(table.header[i]) and i not in columns_named(table, "site")]
    if item is not None and _describes_requests(table, item):
        possible = [i for i in possible if not headings.describes_a_request(table.header[i])]
        possible = [i for i in possible if not (headings.is_count(table.header[i]) and _is_serial_number(table, i))]
        if roles.operation is not None or item in columns_named(table, "request"):
            return roles
    elif not count_is_given and _is_number_for_each_day(table):
        raise doubt(table, "item", [0, 1])  # The number may be a count.
    if has_count or count_is_given or item is None or not possible:
        return roles
    # Names that come once, each with one number, are counts. With repeats the number could be a time.
    come_once = len({row[item] for row in table.sample}) == len(table.sample)
    if len(free) == 2 and come_once and not _describes_requests(table, item):
        return replace(roles, count=possible[0])
    raise doubt(table, "count", possible)


def _is_number_for_each_day(table: Table) -> bool:
    return table.header == ["", ""] and any(holds_times(table, i) for i in (0, 1) if table.is_numeric(1 - i))


def _with_client(table: Table, roles: Roles) -> Roles:
    if "client" not in roles.given:
        # Where requests arise at a user's place, that user is the client as well.
        free = roles.unused(table) + list(roles.place if roles.place_kind == "user" else ())
        ranks = {i: rank for i in free if (rank := headings.client_rank(table.header[i])) is not None}
        known = columns_named(table, "client", free)
        named = min(ranks, key=ranks.__getitem__, default=known[0] if known else None)
        roles = replace(roles, client=table.roles.get("client", named))
    return with_forwarded(table, roles)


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
        if not (headings.is_time(table.header[column]) or column in known or holds_times(table, column)):
            return False
        dates = [DATE.fullmatch(cell) for cell in table.filled(column)]
        if dates and all(dates):
            return any((date["clock"] or "")[2:].strip(":0.") for date in dates if date)
        return not all(cell.endswith("00") for cell in table.filled(column))

    others = (i for i in range(len(table.header)) if i != item)
    return any(has_moments(i) or headings.client_rank(table.header[i]) is not None for i in others)


def _time(table: Table, free: list[int]) -> int | None:
    named = [i for i in free if headings.is_time(table.header[i]) and table.filled(i)]
    known = [i for i in columns_named(table, "time", free) if table.filled(i)]
    unnamed = [i for i in free if holds_times(table, i) and not headings.is_item(table.header[i])]
    # A day beside the whole time adds nothing.
    exact, exact_unnamed = ([i for i in columns if not _holds_days(table, i)] for columns in (named, unnamed))
    # Beside a start time that is a date, plain numbers under `time` are durations.
    if known and (len(exact) != 1 or (known[0] in unnamed and exact[0] not in unnamed)):
        return known[0]
    found = exact or exact_unnamed or named or unnamed
    if len(found) > 1:
        raise doubt(table, "time", found)
    return found[0] if found else None


def _holds_days(table: Table, column: int) -> bool:
    """Whether a column has dates without a clock, or under `date` days such as 5 or 20240305."""
    number = r"\d\d?|(?:19|20)\d{6}" if "date" in headings.words(table.header[column]) else "(?!)"
    return all(
        (DATE.fullmatch(cell) and len(cell) <= 11) or re.fullmatch(number, cell) for cell in table.filled(column)
    )


def _named_count(table: Table, free: list[int]) -> int | None:
    named = [i for i in free if headings.is_count(table.header[i])]
    for column in [i for i in named if _is_serial_number(table, i) and _describes_requests(table, None)]:
        if not _is_serial_number(table, column, without_gaps=True):
            raise doubt(table, "count", [column])  # These could be counts in rising order.
        named.remove(column)
        _log.info(
            f"{table.name}: column {table.label(column)} numbers the rows, so it is not taken as a count. "
            f"If it is one, give --count-column {table.argument(column)}."
        )
    # Text under `count` is a mistake to report, but under `requests` it names what was requested.
    found = [i for i in named if table.is_numeric(i)] or [
        i for i in named if len(table.header) > 1 and table.header[i].lower() in ("count", "views", "hits")
    ]
    found = [i for i in found if headings.words(table.header[i]) == ("op", "count")] or found
    if len(found) > 1:
        raise doubt(table, "count", found)
    return found[0] if found else None


def _may_be_item_or_count(table: Table, column: int, has_count: bool) -> bool:
    name, cells = table.header[column], [row[column] for row in table.sample]
    if len(table.header) == 1 or headings.is_item(name):
        return True
    is_index = column == 0 and not name and any(table.header) and table.is_numeric(column)
    return any(cells) and not is_index and not headings.is_order(name) and (has_count or not holds_times(table, column))


def _numbers_rows(table: Table, column: int) -> bool:
    cells = table.filled(column)
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 20]
    return (
        headings.words(table.header[column]) == ("id",)
        and len(cells) == len(numbers) > 2
        and numbers == sorted({*numbers})
    )


def _item(table: Table, free: list[int], has_count: bool, may_have_count: bool = True) -> int | None:
    if not has_count and (requests := columns_named(table, "request", free)):
        return requests[0]
    found = [i for i in free if headings.is_item(table.header[i])]
    # A heading such as `op_name` or `server_name` ends like an item's, but is one only if nothing else is.
    others = [i for kind in ("operation", "host", "host or machine") for i in columns_named(table, kind, found)]
    found = [i for i in found if i not in others] or columns_named(table, "block", free)[:1]
    if not has_count:
        found = [i for i in found if not _numbers_rows(table, i)] or found
    addresses = [i for i in free if headings.is_address(table.header[i]) and not table.is_numeric(i)]
    if len(found) != 1 and len(addresses) == 1 and not has_count:
        found = addresses
    if not found and has_count:
        found = others
    if not found:
        text = [i for i in free if not table.is_numeric(i)]
        found = text if len(free) == 2 and len(text) == 1 and not has_count else free
        if not has_count and len(table.header) > 1 and all(headings.is_detail(table.header[i]) for i in found):
            found = []
    if len(found) > 1 or not (found or has_count):
        raise doubt(table, "item", found or list(range(len(table.header))), may_have_count)
    return found[0] if found else None
