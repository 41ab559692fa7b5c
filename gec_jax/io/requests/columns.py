"""Which columns of a popularity file hold the item and the count."""

from gec_jax.errors import InputError
from gec_jax.io.tables import headings
from gec_jax.io.tables.table import Table


def choose_columns(
    table: Table, item_column: str | int | None, count_column: str | int | None, size: int | None
) -> tuple[int | None, int | None]:
    """The item column, None if ranks name the items, and the count column, None in a log."""
    is_log = table.means_none(count_column)
    item = None if item_column is None else table.column(item_column, "--item-column")
    count = None if count_column is None or is_log else table.column(count_column, "--count-column")
    if item is not None and item == count:
        raise InputError(f"--item-column and --count-column are both {table.label(item)}. Give two columns.")
    if size is not None and size in (item, count):
        raise InputError(f"--bytes-column {table.label(size)} is also the item or the count. Give another column.")
    free = [i for i in range(len(table.header)) if i not in (item, count, size)]
    if count is None and not is_log:
        count = _named_count(table, free)
    if item is not None:
        return item, count
    free = [i for i in free if i != count and _may_be_item_or_count(table, i)]
    item = _item(table, free, has_count=count is not None)
    possible = [i for i in free if i != item and table.is_numeric(i) and not headings.is_detail(table.header[i])]
    if count is not None or is_log or item is None or not possible:
        return item, count
    # Names that come once, each with one number, are counts. With repeats the number could be a time.
    if len(free) == 2 and len({row[item] for row in table.sample}) == len(table.sample):
        return item, possible[0]
    raise doubt(table, "count", possible)


def doubt(table: Table, role: str, columns: list[int]) -> InputError:
    """The refusal to guess which column is the `item` or the `count`."""
    flags = f"--{role}-column" + (" and --count-column" if role == "item" and not any(table.header) else "")
    otherwise = " If each row is one request, give --count-column none." if role == "count" else ""
    return InputError(
        f"{table.name}: cannot tell which column is the {role}. It could be {table.labels(columns)}. "
        f"Choose with {flags}, by name or by number from 1.{otherwise}"
    )


def _named_count(table: Table, free: list[int]) -> int | None:
    named = [i for i in free if headings.is_count(table.header[i])]
    # Text under `count` is a mistake to report, but under `requests` it names what was requested.
    found = [i for i in named if table.is_numeric(i)] or [
        i for i in named if len(table.header) > 1 and table.header[i].lower() in ("count", "views", "hits")
    ]
    if len(found) > 1:
        raise doubt(table, "count", found)
    return found[0] if found else None


def _may_be_item_or_count(table: Table, column: int) -> bool:
    name = table.header[column]
    if len(table.header) == 1 or headings.is_item(name):
        return True
    numbers_rows = column == 0 and not name and any(table.header) and table.is_numeric(column)
    return any(row[column] for row in table.sample) and not numbers_rows and not headings.is_order(name)


def _item(table: Table, free: list[int], has_count: bool) -> int | None:
    found = [i for i in free if headings.is_item(table.header[i])]
    if not found:
        text = [i for i in free if not table.is_numeric(i)]
        found = text if len(free) == 2 and len(text) == 1 and not has_count else free
    if len(found) > 1 or not (found or has_count):
        raise doubt(table, "item", found or list(range(len(table.header))))
    return found[0] if found else None
