"""Splitting a whole block with Arrow, where that is sure to give what `Splitter` would."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from gec_jax.io.tables.layout import Layout
from gec_jax.io.tables.separators import BLANKS, NO_SEPARATOR
from gec_jax.io.tables.splitting import Splitter
from gec_jax.io.tables.table import Batch

_STAND_IN = b"\x1f"  # For the separators that Arrow does not take.


def split_block(
    first_line: int, block: bytes, splitter: Splitter, width: int, columns: Sequence[int], layout: Layout | None
) -> Batch | None:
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
        if (cells := _parse(block, separator, has_quotes, count, {0, *columns, *range(width, count)})) is not None:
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
    return Batch(first_line + lines, {column: stripped(cells[column]) for column in columns})


def text_bytes(cells: pa.LargeStringArray) -> tuple[np.ndarray, np.ndarray]:
    """The bytes behind an array, and the offsets in them at which its cells start and the last one ends."""
    _, offsets, data = cells.buffers()
    return np.frombuffer(data or b"\0", np.uint8), np.frombuffer(offsets, np.int64, len(cells) + 1, 8 * cells.offset)


def stripped(cells: pa.LargeStringArray) -> pa.LargeStringArray:
    data, offsets = text_bytes(cells)
    data = data[offsets[0] : offsets[-1]].view(np.int8)  # Bytes beyond ASCII are negative.
    return cells if data.min(initial=127) > ord(" ") else pc.utf8_trim_whitespace(cells)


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


def _all_data(leads: pa.LargeStringArray, layout: Layout) -> bool:
    """Most rows are cleared by their first byte, and the layout judges the others."""
    data, offsets = text_bytes(leads)
    is_usual = np.zeros(256, bool)
    is_usual[slice(ord("0"), ord("9") + 1) if layout.leads_with_numbers else slice(ord("$"), 127)] = True
    is_usual[list((layout.heading or "").encode()[:1])] = False
    unusual = ~is_usual[data.take(offsets[:-1], mode="clip")] | (offsets[1:] == offsets[:-1])
    if not unusual.any():
        return True
    doubtful = stripped(leads.filter(unusual))
    if not layout.leads_with_numbers:
        pattern = r"^([#\x{feff}\x1a]|$)"
        doubtful = doubtful.filter(
            pc.or_(pc.match_substring_regex(doubtful, pattern), pc.equal(doubtful, layout.heading or ""))
        )
    return all(map(layout.is_data, doubtful.unique().to_pylist()))
