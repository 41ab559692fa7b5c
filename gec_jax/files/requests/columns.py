"""Which columns of a file of requests mean what, judged by their names and their contents."""

import logging
from typing import NamedTuple

from gec_jax.files.requests.times import holds_times
from gec_jax.files.tables import headings
from gec_jax.files.tables.notations import DATE
from gec_jax.files.tables.table import Column, Table
from gec_jax.files.text import quoted
from gec_jax.settings.errors import InputError

_log = logging.getLogger("gec_jax")


class Roles(NamedTuple):
    """Columns by index. Without an `item` ranks are the names, and without a `weight` each row is one request."""

    item: int | None = None
    time: int | None = None
    client: int | None = None
    size: int | None = None
    weight: int | None = None


def popularity_roles(table: Table, item: Column | None, count: Column | None, size: Column | None) -> Roles:
    roles = _given(table, item=item, size=size, weight=count)
    if "item" in table.roles:
        return roles
    if count is None:
        roles = roles._replace(weight=_named_count(table, _free(table, roles)))
    if item is not None:
        return roles
    free = [i for i in _free(table, roles) if _may_be_item_or_count(table, i, roles.weight is not None)]
    roles = roles._replace(item=(found := _item(table, free, has_count=roles.weight is not None)))
    possible = [i for i in free if i != found and table.is_numeric(i) and not headings.is_detail(table.header[i])]
    if found is not None and _is_log(table, found):
        possible = [i for i in possible if not headings.describes_a_request(table.header[i])]
    elif (
        count is None
        and table.header == ["", ""]
        and any(holds_times(table, i) for i in (0, 1) if table.is_numeric(1 - i))
    ):
        raise doubt(table, "item", [0, 1])  # A number for each day may be a count.
    if roles.weight is not None or count is not None or found is None or not possible:
        return roles
    # Names that come once, each with one number, are counts. With repeats the number could be a time.
    if len(free) == 2 and len({row[found] for row in table.sample}) == len(table.sample) and not _is_log(table, found):
        return roles._replace(weight=possible[0])
    raise doubt(table, "count", possible)


def trace_roles(
    table: Table, item: Column | None, time: Column | None, client: Column | None, size: Column | None
) -> Roles:
    roles = _given(table, item=item, time=time, client=client, size=size)
    if time is None:
        roles = roles._replace(time=table.roles.get("time", _time(table, _free(table, roles))))
    if client is None:
        ranks = {i: rank for i in _free(table, roles) if (rank := headings.client_rank(table.header[i])) is not None}
        roles = roles._replace(client=table.roles.get("client", min(ranks, key=ranks.__getitem__, default=None)))
    counts = [i for i in _free(table, roles) if headings.counts_requests(table.header[i]) and table.is_numeric(i)]
    if counts and roles.time is None and roles.client is None:
        raise InputError(f"{table.name} has the counts {table.labels(counts)}, not a row for each request. Give a log.")
    if counts:
        _log.warning(f"{table.name}: each row is one request, whatever column {table.labels(counts)} says.")
    if roles.item is not None:
        return roles
    free = [i for i in _free(table, roles) if i not in counts and _may_be_item_or_count(table, i, False)]
    return roles._replace(item=_item(table, free, has_count=False))


def doubt(table: Table, role: str, columns: list[int]) -> InputError:
    """The refusal to guess which column is the `item` or the `count`."""
    flags = f"--{role}-column" + (" and --count-column" if role == "item" and not any(table.header) else "")
    otherwise = " If each row is one request, give --count-column none." if role == "count" else ""
    return InputError(
        f"{table.name}: cannot tell which column is the {role}. It could be {table.labels(columns)}. "
        f"Choose with {flags}, by name or by number from 1.{otherwise}"
    )


def doubt_single_requests(table: Table, roles: Roles, item_is_guessed: bool) -> None:
    """No item twice is more likely a table of counts, or the wrong column, than a log."""
    item, columns = roles.item or 0, range(len(table.header))
    others = [i for i in columns if i != roles.size and not headings.is_order(table.header[i])]
    others = [i for i in others if table.filled(i) and not holds_times(table, i)]
    repeating = [i for i in others if len(set(table.filled(i))) < len(table.filled(i))]
    rivals = [i for i in repeating if not headings.is_detail(table.header[i])]
    if item_is_guessed and rivals and headings.words(table.header[item]) in (("id",), ("key",)):
        raise doubt(table, "item", [item, *rivals])
    is_bare = len(columns) == 1 or not (any(table.header) or _is_log(table, item))
    if possible := [i for i in others if table.is_numeric(i) and (i != item or is_bare)]:
        raise doubt(table, "count", possible)
    _log.warning(
        f"{table.name}: no item comes twice, so all are equally popular. The first is "
        f"{quoted(table.sample[0][item])}. If the rows hold counts, separate them with commas or tabs."
    )


def doubt_counts_in_a_log(table: Table, roles: Roles, are_flags: bool) -> None:
    """Where items repeat, a column that sounds like a count may describe the request or the item instead."""
    item, count = roles.item or 0, roles.weight or 0
    name = table.header[count]
    items, pairs = {row[item] for row in table.sample}, {(row[item], row[count]) for row in table.sample}
    never_changes = len(pairs) == len(items) < len(table.sample) - 5
    is_plain = headings.counts_requests(name) and not (are_flags and "hits" in headings.words(name))
    if (are_flags and not is_plain) or (_is_log(table, item) and (never_changes or not is_plain)):
        raise doubt(table, "count", [count])


def _given(table: Table, **wanted: Column | None) -> Roles:
    """The columns that flags name, and the item that the format fixes."""
    flags = {role: f"--{ {'size': 'bytes', 'weight': 'count'}.get(role, role) }-column" for role in wanted}
    found: dict[str, int] = {}
    for role, column in wanted.items():
        if column is not None and (role == "item" or not table.means_none(column)):
            index = table.column(column, flags[role])
            for other in (other for other in found if found[other] == index):
                raise InputError(f"{flags[other]} and {flags[role]} are both {table.label(index)}. Give two columns.")
            found[role] = index
    roles = Roles(**{"item": table.roles.get("item"), **found})
    sizes = [i for i in _free(table, roles) if headings.is_size(table.header[i]) and _holds_sizes(table, i)]
    if wanted["size"] is None and (sizes := [table.roles["size"]] if "size" in table.roles else sizes):
        _log.info(
            f"{table.name}: all items count as one size. To use column {table.labels(sizes)} as their sizes, "
            "give --bytes-column."
        )
    return roles


def _holds_sizes(table: Table, column: int) -> bool:
    return any(cell[0].isdigit() for cell in table.filled(column))


def _free(table: Table, roles: Roles) -> list[int]:
    return [i for i in range(len(table.header)) if i not in roles]


def _is_log(table: Table, item: int) -> bool:
    """Whether rows say who asked, or when to within an hour."""

    def has_moments(column: int) -> bool:
        if not (headings.is_time(table.header[column]) or holds_times(table, column)):
            return False
        dates = [DATE.fullmatch(cell) for cell in table.filled(column)]
        if dates and all(dates):
            return any((date["clock"] or "")[2:].strip(":0.") for date in dates if date)
        return not all(cell.endswith("00") for cell in table.filled(column))

    others = (i for i in range(len(table.header)) if i != item)
    return any(has_moments(i) or headings.client_rank(table.header[i]) is not None for i in others)


def _time(table: Table, free: list[int]) -> int | None:
    named = [i for i in free if headings.is_time(table.header[i]) and table.filled(i)]
    found = named or [i for i in free if holds_times(table, i) and not headings.is_item(table.header[i])]
    if len(found) > 1:  # A day beside the whole time adds nothing.
        found = [i for i in found if not all(DATE.fullmatch(c) and len(c) <= 11 for c in table.filled(i))] or found
    if len(found) > 1:
        raise doubt(table, "time", found)
    return found[0] if found else None


def _named_count(table: Table, free: list[int]) -> int | None:
    named = [i for i in free if headings.is_count(table.header[i])]
    # Text under `count` is a mistake to report, but under `requests` it names what was requested.
    found = [i for i in named if table.is_numeric(i)] or [
        i for i in named if len(table.header) > 1 and table.header[i].lower() in ("count", "views", "hits")
    ]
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


def _item(table: Table, free: list[int], has_count: bool) -> int | None:
    found = [i for i in free if headings.is_item(table.header[i])]
    if not has_count:
        found = [i for i in found if not _numbers_rows(table, i)] or found
    addresses = [i for i in free if headings.is_address(table.header[i]) and not table.is_numeric(i)]
    if len(found) != 1 and len(addresses) == 1 and not has_count:
        found = addresses
    if not found:
        text = [i for i in free if not table.is_numeric(i)]
        found = text if len(free) == 2 and len(text) == 1 and not has_count else free
        if not has_count and len(table.header) > 1 and all(headings.is_detail(table.header[i]) for i in found):
            found = []
    if len(found) > 1 or not (found or has_count):
        raise doubt(table, "item", found or list(range(len(table.header))))
    return found[0] if found else None
