"""Adding up a file of requests by item."""

import logging
from contextlib import closing

import numpy as np

from gec_jax.files.requests import columns
from gec_jax.files.requests.columns import Roles
from gec_jax.files.requests.stream import RequestStream
from gec_jax.files.requests.totals import find_totals
from gec_jax.files.tables.coding import first_rows, grown
from gec_jax.files.tables.table import Table
from gec_jax.settings.errors import InputError

_log = logging.getLogger("gec_jax")


def count_items(
    table: Table, roles: Roles, item_is_guessed: bool, count_is_guessed: bool
) -> tuple[list[str] | None, np.ndarray, np.ndarray | None]:
    """Each item's name, requests and largest size, in the order in which items first come."""
    counts, sizes, lines = np.zeros(0), np.zeros(0), np.zeros(0, np.int64)
    rows, items, are_flags = 0, 0, True
    with closing(RequestStream(table, roles)) as stream, np.errstate(over="ignore", invalid="ignore"):
        for batch in stream:
            known, items, rows = items, max(items, int(batch.item.max()) + 1), rows + len(batch.item)
            np.add.at(counts := grown(counts, items), batch.item, 1.0 if batch.weight is None else batch.weight)
            if batch.size is not None:
                np.maximum.at(sizes := grown(sizes, items), batch.item, batch.size)
            if batch.weight is not None:
                are_flags &= bool(np.isin(batch.weight, (0, 1)).all())
                lines = grown(lines, items)
                lines[known:items] = batch.line[first_rows(np.maximum(batch.item - known, -1))]
                if batch.size is not None:  # The line to name is the one without a size.
                    lacking = np.isnan(batch.size)
                    lines[batch.item[lacking]] = batch.line[lacking]
        counts, sizes, lines = counts[:items], sizes[:items], lines[:items]
        names = None if roles.item is None else stream.item_names()
    if roles.weight is None:
        how = f"each of {rows:,} rows is one request"
        if count_is_guessed and rows == len(counts) > 1 and "item" not in table.roles:
            columns.doubt_single_requests(table, roles, item_is_guessed)
    else:
        how = f"counts from column {table.label(roles.weight)}"
        if count_is_guessed and rows > len(counts) and counts.sum() != rows:
            columns.doubt_counts_in_a_log(table, roles, are_flags)
        kept = _real_items(table, roles, names, counts, sizes, lines)
        if len(kept) < len(counts):
            names = names and [names[i] for i in kept.tolist()]
            counts, sizes = counts[kept], sizes[kept] if sizes.size else sizes
    named = "named by rank" if roles.item is None else f"named in column {table.label(roles.item)}"
    headless = "" if any(table.header) else "; no header"
    _log.info(f"{table.name}: {len(counts):,} items {named}; {how}{headless}.")
    return names, counts, sizes if sizes.size else None


def _real_items(
    table: Table, roles: Roles, names: list[str] | None, counts: np.ndarray, sizes: np.ndarray, lines: np.ndarray
) -> np.ndarray:
    """The items of a table of counts that are no totals. Each must have a name and a size."""
    if not counts.any():
        raise InputError(
            f"{table.name}: every count in column {table.label(roles.weight or 0)} is 0. One must be above 0."
        )
    is_real = np.ones(len(counts), bool)
    if counts.max() < 1e290:
        is_real[find_totals(table.name, names, counts)] = False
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
