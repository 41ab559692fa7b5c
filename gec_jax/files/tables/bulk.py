"""Splitting a whole block at once, where that is sure to give what `Splitter` would."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from gec_jax.files.tables.arrays import as_arrow, stripped, take, text_bytes
from gec_jax.files.tables.layout import Layout
from gec_jax.files.tables.splitting import BLANKS, NO_SEPARATOR, Splitter
from gec_jax.files.tables.table import RowBatch

_STAND_IN = b"\x1f"  # Replaces a separator of several bytes, which Arrow does not take.


def split_block(
    first_line: int, block: bytes, splitter: Splitter, width: int, columns: Sequence[int], layout: Layout | None
) -> RowBatch | None:
    """Those columns of a block in which every line is empty or an ordinary row; else None."""
    separator, has_quotes = splitter.separator.encode(), splitter.has_quoting and b'"' in block
    if splitter.separator == BLANKS:
        is_blank = np.frombuffer(b" " + block, np.uint8) <= ord(" ")
        if (is_blank[1:] & is_blank[:-1]).any() or (has_quotes and b"\t" in block):
            return None
        block, separator = block.replace(b"\t", b" "), b" "
    elif len(separator) > 1 or splitter.separator == NO_SEPARATOR:
        if _STAND_IN in block:
            return None
        block, separator = block.replace(separator, _STAND_IN), _STAND_IN
    if not block.endswith(b"\n") or (has_quotes and not _quotes_enclose_cells(block, separator)):
        return None
    trailing = block[: block.index(b"\n")].endswith(separator)
    for count in range(width, width + trailing + 1):
        wanted = {0, *columns, *range(width, count)}
        cells = None if has_quotes or count == 1 else _cut(block, separator, count, wanted)
        if cells := cells or _parse(block, separator, has_quotes, count, wanted):
            break
    if cells is None or (count > width and pc.max(pc.binary_length(cells[width])).as_py()):
        return None
    is_break = np.frombuffer(block, np.uint8) == ord("\n")
    if len(cells[0]) == np.count_nonzero(is_break):
        lines = np.arange(len(cells[0]))
    else:
        lines = np.flatnonzero(np.diff(np.flatnonzero(is_break), prepend=-1) > 1)
    if not 0 < len(lines) == len(cells[0]) or (layout and not _all_data(cells[0], layout)):
        return None
    return RowBatch(first_line + lines, {column: stripped(cells[column]) for column in columns})


def _cut(block: bytes, separator: bytes, count: int, columns: set[int]) -> dict | None:
    """The text between separators, in a block without quotes or empty lines.

    For two or three of a log's four columns, `pyarrow.csv` was measured to take 1.2 to 1.5 times as long as this.
    """
    codes = np.frombuffer(block, np.uint8)
    is_break = codes == ord("\n")
    ends, rows = np.flatnonzero(is_break | (codes == ord(separator))), np.count_nonzero(is_break)
    if len(ends) != rows * count or not is_break[ends[count - 1 :: count]].all():
        return None
    cells = {}
    for column in columns:
        offsets = np.zeros(2 * rows, np.int64)  # Of each cell, and of the text up to the next.
        offsets[0 if column else 2 :: 2] = ends[column - 1 if column else count - 1 : -1 : count] + 1
        offsets[1::2] = ends[column::count]
        pieces = pa.LargeStringArray.from_buffers(2 * rows - 1, pa.py_buffer(offsets), pa.py_buffer(block))
        cells[column] = take(pieces, np.arange(0, 2 * rows, 2))
    return cells


def _parse(block: bytes, separator: bytes, has_quotes: bool, count: int, columns: set[int]) -> dict | None:
    types = {str(column): pa.large_string() for column in columns}
    try:
        table = csv.read_csv(
            pa.py_buffer(block),
            csv.ReadOptions(column_names=list(map(str, range(count))), use_threads=False, block_size=len(block) + 1),
            csv.ParseOptions(delimiter=separator.decode(), quote_char=has_quotes and '"'),
            csv.ConvertOptions(include_columns=list(types), column_types=types, check_utf8=False),
        )
    except ValueError:
        return None
    return {column: table[str(column)].chunk(0) for column in columns} if table.num_rows else None


def _quotes_enclose_cells(block: bytes, separator: bytes) -> bool:
    codes = np.frombuffer(block, np.uint8)
    quotes = np.flatnonzero(codes == ord('"'))
    outside = np.concatenate([codes[quotes[::2] - 1], codes[quotes[1::2] + 1]])
    return len(quotes) % 2 == 0 and bool(np.isin(outside, list(separator + b'"\n')).all())


def _all_data(first_cells: pa.LargeStringArray, layout: Layout) -> bool:
    """Whether no row is a comment, a total or a header, given the first cells. The first byte settles most rows."""
    data, offsets = text_bytes(first_cells)
    is_usual = np.zeros(256, bool)
    is_usual[slice(ord("0"), ord("9") + 1) if layout.leads_with_numbers else slice(ord("$"), 127)] = True
    is_usual[list((layout.heading or "").encode()[:1])] = False
    unusual = ~is_usual[data.take(offsets[:-1], mode="clip")] | (offsets[1:] == offsets[:-1])
    if not unusual.any():
        return True
    doubtful = stripped(take(first_cells, np.flatnonzero(unusual)))
    if not layout.leads_with_numbers:
        pattern = r"^([#\x{feff}\x1a]|$)"
        doubtful = doubtful.filter(
            pc.or_(pc.match_substring_regex(doubtful, pattern), pc.equal(doubtful, as_arrow([layout.heading or ""])[0]))
        )
    return all(map(layout.is_data, doubtful.unique().to_pylist()))
