"""Adding up a file of requests by item."""

import logging
import math
import re
from collections.abc import Sequence
from contextlib import closing

import numpy as np

from gec_jax.files.requests import columns
from gec_jax.files.requests.known_headings import columns_named
from gec_jax.files.requests.roles import Roles
from gec_jax.files.requests.stream import Requests, RequestStream
from gec_jax.files.tables.arrays import take
from gec_jax.files.tables.coding import first_rows, grown
from gec_jax.files.tables.headings import is_total, mentions_total
from gec_jax.files.tables.table import Table
from gec_jax.files.text import listing, quoted
from gec_jax.settings.errors import InputError

_log = logging.getLogger("gec_jax")
_LARGEST = 200  # Totals and subtotals are looked for among this many of the largest counts.
_ROUNDING = 0.005


class ItemSizes:
    """The largest size that a log gives each item."""

    def __init__(self) -> None:
        self._largest, self._is_known = np.zeros(0), np.zeros(0, bool)

    def add(self, batch: Requests) -> None:
        if batch.size is None:
            return
        items = int(batch.item.max()) + 1
        self._largest, self._is_known = grown(self._largest, items), grown(self._is_known, items)
        is_telling = ~np.isnan(batch.size)
        np.maximum.at(self._largest, batch.item, np.fmax(batch.size, 0))
        self._is_known[batch.item[is_telling]] = True

    def filled(self, stream: RequestStream) -> np.ndarray:
        """The size of each item. One that no row tells is given the median, since with size 0 it would be free."""
        sizes, viewings = self._largest.copy(), stream.viewings
        if stream.roles.size not in columns_named(stream.table, "object size"):
            np.maximum.at(sizes, viewings.item, viewings.sent)
        if sizes.any():
            sizes[~self._is_known & (sizes == 0)] = np.ceil(np.median(sizes[sizes > 0]))
        return sizes

    def of(self, items: np.ndarray, stream: RequestStream) -> np.ndarray:
        """The sizes of those items, with a warning of any that the log does not give."""
        name, sizes, is_unknown = stream.table.name, self.filled(stream)[items], ~self._is_known[items]
        if not sizes.any():
            return sizes
        if is_unknown.any():
            _log.warning(
                f"{name}: {is_unknown.sum():,} items have no size in any row, or only answers without a body (304 or "
                f"HEAD). Each is given the median size, {sizes[is_unknown][0]:,.0f} bytes."
            )
        if empty := np.count_nonzero(sizes == 0):
            _log.warning(f"{name}: {empty:,} items have size 0, so every cache can store them at no cost.")
        return sizes


def count_items(
    table: Table, roles: Roles, with_clients: bool
) -> tuple[list[str] | None, np.ndarray, np.ndarray | None]:
    """Each item's name, requests and largest size. Equally popular items are in the order of their first rows."""
    stream = RequestStream(table, roles, is_trace=False, with_clients=with_clients)
    with closing(stream), np.errstate(over="ignore", invalid="ignore"):
        return _count_log(stream) if roles.count is None else _add_counts(stream)


def _count_log(stream: RequestStream) -> tuple[list[str], np.ndarray, np.ndarray | None]:
    table, roles = stream.table, stream.roles
    counts, sizes, items = np.zeros(0), ItemSizes(), 0
    for batch in stream:
        items = max(items, int(batch.item.max()) + 1)
        counts = grown(counts, items)
        np.add.at(counts, batch.item, 1.0)
        sizes.add(batch)
    columns.doubt_single_requests(table, roles, stream.rows, items)
    _report_columns(table, roles, items, f"each of {stream.rows:,} rows is one request")
    stream.report(stream.rows, items, len(stream.clients) * stream.with_clients)
    order = np.argsort(-counts[:items], kind="stable")  # Names are reordered far sooner in Arrow than in a list.
    item_sizes = None if roles.size is None else sizes.of(order, stream)
    return take(stream.item_names(), order).to_pylist(), counts[order], item_sizes


def _add_counts(stream: RequestStream) -> tuple[list[str] | None, np.ndarray, np.ndarray | None]:
    table, roles = stream.table, stream.roles
    counts, sizes, lines = np.zeros(0), np.zeros(0), np.zeros(0, np.int64)
    items, are_flags = 0, True
    for batch in stream:
        assert batch.repeats is not None
        known, items = items, max(items, int(batch.item.max()) + 1)
        counts, sizes, lines = grown(counts, items), grown(sizes, items), grown(lines, items)
        np.add.at(counts, batch.item, batch.repeats)
        are_flags &= bool(np.isin(batch.repeats, (0, 1)).all())
        lines[known:items] = batch.line[first_rows(np.maximum(batch.item - known, -1))]
        if batch.size is not None:
            np.maximum.at(sizes, batch.item, batch.size)
            lacking = np.isnan(batch.size)
            lines[batch.item[lacking]] = batch.line[lacking]  # A refusal names the line without a size.
    counts, sizes, lines = counts[:items], sizes[:items], lines[:items]
    names = None if roles.item is None else stream.item_names().to_pylist()
    if "count" not in roles.given and stream.rows > items and counts.sum() != stream.rows:
        columns.doubt_counts_in_a_log(table, roles, are_flags)
    kept = _real_items(table, roles, names, counts, sizes, lines)
    if names and len(kept) < items:
        names = [names[i] for i in kept.tolist()]
    _report_columns(table, roles, len(kept), f"counts from column {table.label(roles.count or 0)}")
    return names, counts[kept], None if roles.size is None else sizes[kept]


def _report_columns(table: Table, roles: Roles, items: int, how: str) -> None:
    named = "named by rank"
    if roles.item is not None:
        named = f"named in column {' and '.join(map(table.label, roles.item_parts or [roles.item]))}"
    headless = "" if any(table.header) else "; no header"
    _log.info(f"{table.name}: {items:,} items {named}; {how}{headless}.")


def _real_items(
    table: Table, roles: Roles, names: list[str] | None, counts: np.ndarray, sizes: np.ndarray, lines: np.ndarray
) -> np.ndarray:
    """The items of a table of counts that are no totals. Each must have a name and a size."""
    if not counts.any():
        raise InputError(
            f"{table.name}: every count in column {table.label(roles.count or 0)} is 0. One must be above 0."
        )
    is_real = np.ones(len(counts), bool)
    if counts.max() < 1e290:
        is_real[_find_totals(table.name, names, counts)] = False
    if names and "" in names and is_real[blank := names.index("")]:
        raise InputError(
            table.complaint(lines[blank], roles.item or 0, "", "is empty. Name the item or remove the row.")
        )
    if roles.size is not None and (lacking := lines[is_real & np.isnan(sizes)]).size:
        raise InputError(
            f"{table.name}, {table.row_word} {lacking.min()}, column {table.label(roles.size)}: the size is missing. "
            "Fill it in or remove the row."
        )
    return np.flatnonzero(is_real)


def _find_totals(file: str, names: Sequence[str] | None, counts: np.ndarray) -> list[int]:
    """The items that are really totals: by their labels and their size, or by being the sum of all the others."""
    order = np.argsort(-counts, kind="stable")[:_LARGEST].tolist()
    top, whole = order[0], float(counts.sum())
    labels = {i: f"{counts[i]:g}" if names is None else names[i] for i in order}
    plain = [i for i in order if is_total(labels[i]) or not labels[i]]
    loose = [i for i in order if i in plain or mentions_total(labels[i])]
    for found in (loose, plain, [top] * (top in loose)):
        total = float(counts[found].sum())
        times = total / (whole - total) if 0 < total < whole and len(found) < len(counts) - 1 else 0
        # A report that lists only its top items still has the total of all.
        is_partial = found == plain and times > 1 and labels[found[0]]
        if is_partial or any(abs(times - levels) <= _ROUNDING * levels for levels in range(1, len(found) + 1)):
            return _reported(file, [labels[i] for i in found], found)
    is_exact = not (counts % 1).any()
    if len(counts) < 4 or not math.isclose(2 * counts[top], whole, rel_tol=0 if is_exact else 1e-4):
        return []
    # By design, the first of 50, 25, 15 and 10, or of 8, 4, 2, 1 and 1, is the sum of the others.
    is_round = any(abs(power - round(power)) < 1e-4 for power in (math.log10(whole), math.log2(whole)))
    shapes = [re.sub(r"\d+", "0", labels[i]) for i in order]
    is_like_the_rest = top not in (0, len(counts) - 1) if names is None else shapes[0] in shapes[1:]
    if len(counts) < 5 or is_round or is_like_the_rest:
        _log.warning(f"{file}: {quoted(labels[top])} equals the sum of the others. If it is a total, remove it.")
        return []
    return _reported(file, [labels[top]], [top])


def _reported(file: str, labels: list[str], totals: list[int]) -> list[int]:
    _log.warning(f"{file}: left out {listing(map(quoted, labels), 5)}, the total of the other rows.")
    return totals
