"""Popularity from a table of counts, a request log or a bare list of requests."""

import logging
from array import array
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from gec_jax import limits
from gec_jax.demand.catalogue import Catalogue, check_items, counted_catalogue
from gec_jax.errors import InputError
from gec_jax.io.requests.columns import choose_columns, doubt
from gec_jax.io.requests.sizes import LargestSizes
from gec_jax.io.source import FilePath, open_source
from gec_jax.io.tables import headings
from gec_jax.io.tables.header import Vocabulary
from gec_jax.io.tables.numerals import parse_numbers
from gec_jax.io.tables.table import Table, read_table
from gec_jax.io.text import Tally, quoted

_log = logging.getLogger("gec_jax")
_BATCH_ROWS = 200_000


def read_popularity(
    path: FilePath,
    *,
    items: int | None = None,
    item_column: str | int | None = None,
    count_column: str | int | None = None,
    bytes_column: str | int | None = None,
) -> Catalogue:
    """The catalogue in a file, in time linear in its rows and memory linear in its distinct items.

    `items` keeps the most popular, and the rest count as misses. `count_column="none"` makes each row one
    request. docs/files.md gives the formats.
    """
    if items is not None:
        check_items(items)
    vocabulary = Vocabulary(lambda name: headings.is_item(name) or headings.is_count(name), (item_column, count_column))
    with open_source(path, "--popularity") as source:
        may_be_list = count_column in (None, "none") and str(item_column) != "2"
        table = read_table(source, vocabulary, may_be_list=may_be_list)
        size = None if bytes_column is None else table.column(bytes_column, "--bytes-column")
        item, count = choose_columns(table, item_column, count_column, size)
        largest = LargestSizes(table, item, size)
        table = largest.watching()
        if count is not None:
            names, counts = _add_counts(table, item, count)
            how = f"counts from column {table.label(count)}"
        else:
            names, counts = _count_requests(table, item or 0)
            how = f"each of {counts.sum():,.0f} rows is one request"
            if count_column is None and len(counts) > 1 and counts.max() == 1:
                _doubt_single_requests(table, item or 0)
    named = "named by rank" if item is None else f"named in column {table.label(item)}"
    headless = "" if any(table.header) else "; no header"
    _log.info(f"{table.name}: {len(counts):,} items {named}; {how}{headless}.")
    return counted_catalogue(counts, None if item is None else names, items, largest.of(names))


def _doubt_single_requests(table: Table, item: int) -> None:
    """No item twice is more likely a table of counts that was misread than a log."""
    columns = range(len(table.header))
    numeric = [i for i in columns if table.is_numeric(i) and (i != item or len(columns) == 1)]
    if possible := [i for i in numeric if not headings.is_order(table.header[i])]:
        raise doubt(table, "count", possible)
    _log.warning(
        f"{table.name}: no item comes twice, so all are equally popular. The first is "
        f"{quoted(table.sample[0][item])}. If the rows hold counts, separate them with commas or tabs."
    )


def _count_requests(table: Table, item: int) -> tuple[list[str], np.ndarray]:
    blank = Tally()

    def requests() -> Iterator[str]:
        for line, cells in table.rows:
            if name := cells[item].strip():
                yield name
            else:
                blank.add(line)

    counts: Counter[str] = Counter()
    stream = requests()
    while batch := list(islice(stream, _BATCH_ROWS)):
        counts.update(batch)
        _check_distinct(table, len(counts))
    if not counts:
        raise InputError(f"{table.name}: column {table.label(item)} is empty. Give --item-column another.")
    if blank:
        _log.warning(f"{table.name}: left out {len(blank):,} rows without an item: line {blank}.")
    return list(counts), np.fromiter(counts.values(), np.float64)


def _add_counts(table: Table, item: int | None, count: int) -> tuple[list[str], np.ndarray]:
    """Sum by item. Counts stay text until all are seen, since any of them may settle the decimal mark."""
    items: dict[str, int] = {}
    spellings: dict[str, int] = {}
    first_lines, row_items, row_spellings = array("q"), array("i"), array("i")
    for line, cells in table.rows:
        name, text = str(line) if item is None else cells[item].strip(), cells[count].strip()
        if not name and item is not None:
            raise InputError(table.complaint(line, item, name, "is empty. Name the item or remove the row."))
        if text not in spellings:
            spellings[text] = len(spellings)
            first_lines.append(line)
        if name not in items:
            items[name] = len(items)
            _check_distinct(table, len(items))
        row_items.append(items[name])
        row_spellings.append(spellings[text])
    texts, names = list(spellings), list(items)

    def complain(index: int, problem: str) -> str:
        return table.complaint(first_lines[index], count, texts[index], problem)

    values = parse_numbers(texts, complain, decimal=table.decimal, counts=True)
    counts = np.bincount(np.asarray(row_items, dtype=np.intp), values[np.asarray(row_spellings, dtype=np.intp)])
    if not counts.any():
        raise InputError(f"{table.name}: every count in column {table.label(count)} is 0. One must be above 0.")
    if len(names) > 2 and headings.is_total(names[-1]) and np.isclose(counts[-1], counts[:-1].sum()):
        _log.warning(f"{table.name}: left out the last row, {quoted(names[-1])}, which is the sum of the others.")
        return names[:-1], counts[:-1]
    return names, counts


def _check_distinct(table: Table, distinct: int) -> None:
    if distinct > limits.MAX_DISTINCT_ITEMS:
        raise InputError(
            f"{table.name} has more than the limit of {limits.MAX_DISTINCT_ITEMS:,} distinct items. "
            "Check --item-column, or give a shorter log."
        )
