"""Delimited text as a table."""

import io
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from gec_jax.files.source import Source
from gec_jax.files.tables.header import Vocabulary, is_comment
from gec_jax.files.tables.layout import Layout
from gec_jax.files.tables.splitting import RARE_SEPARATORS, SEPARATORS, Splitter, find_separator
from gec_jax.files.tables.table import SAMPLE_ROWS, Row, RowBatch, Table, batches_of
from gec_jax.settings.errors import InputError

BULK_BYTES = 2**20  # A smaller file is split sooner than Arrow is loaded.

_log = logging.getLogger("gec_jax")


def delimited_table(source: Source, vocabulary: Vocabulary, may_be_list: bool) -> Table:
    """`may_be_list` allows for one name, spaces and all, a line."""
    _, head = next(source.blocks(), (1, b""))
    if declared := re.match(rb'(?i)"?sep=([^"\n\x80-\xff])"?[,;\t]* *\n', head):
        separator = declared[1].decode()
    else:
        lines = head.split(b"\n", 10 * SAMPLE_ROWS)[: 10 * SAMPLE_ROWS]
        text = b"\n".join(lines)
        text = text[: text.find(b"\n", max(2**18, sum(map(len, lines[:11])))) + 1 or None]
        rare = [mark for mark in RARE_SEPARATORS if mark.encode() in text]
        separator = find_separator({mark: _trial(text, mark) for mark in (*SEPARATORS, *rare)}, vocabulary, may_be_list)
    splitter = Splitter(source.name, separator, least_cells=1)
    layout = Layout(source.name, _rows(source, splitter, 2 if declared else 1), vocabulary, separator)
    first_line = layout.first_rows[0][0]
    splitter.least_cells = layout.width if len(layout.first_rows) > 1 else 0
    sample = layout.sample(_rows(source, splitter, first_line))

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
        reader = Splitter(source.name, separator, splitter.has_quoting, splitter.least_cells * is_log)
        blocks, in_bulk = _blocks(source, first_line), False
        for line, block in blocks:
            if in_bulk := in_bulk or len(block) >= BULK_BYTES:
                from gec_jax.files.tables.bulk import split_block

                if batch := split_block(line, block, reader, layout.width, columns, layout):
                    yield batch
                    continue
            for batch in batches_of(layout.regular(reader.rows(line, block, blocks)), columns):
                yield batch._replace(may_be_cut=block[-1:] != b"\n" and batch.lines[-1] == line + block.count(b"\n"))
        layout.report()
        if reader.cut:
            report_cut(source.name, reader.cut)

    return Table(source.name, layout.names, sample, batches, {";": ",", ",": "."}.get(separator))


def split_rows(
    name: str, line: int, text: bytes, separator: str, width: int, columns: Sequence[int]
) -> Iterator[RowBatch]:
    """Those columns of rows whose separator and width are known. A last line that was cut is left out."""
    from gec_jax.files.tables.bulk import split_block

    splitter = Splitter(name, separator, True, width)
    if batch := split_block(line, text, splitter, width, columns, None):
        yield batch
        return
    rows = [row for row in splitter.rows(line, text, iter(())) if "".join(row[1]).strip()]
    for number, cells in (row for row in rows if len(row[1]) != width):
        raise InputError(f"{name}, line {number} has {len(cells)} cells but the table has {width}. Remove it.")
    yield from batches_of(rows, columns)
    if splitter.cut:
        report_cut(name, splitter.cut)


def report_cut(name: str, line: int) -> None:
    _log.warning(f"{name}: left out line {line}, the last, which is cut short.")


def _blocks(source: Source, first_line: int) -> Iterator[tuple[int, bytes]]:
    for line, block in source.blocks():
        if (skipped := first_line - line) <= 0:
            yield line, block
        elif len(parts := block.split(b"\n", skipped)) > skipped:
            yield first_line, parts[-1]


def _rows(source: Source, splitter: Splitter, first_line: int) -> Iterator[Row]:
    """For a look at the first rows, which should not wait for a whole block to be split into lines."""

    def pieces() -> Iterator[tuple[int, bytes]]:
        for line, block in _blocks(source, first_line):
            stream = io.BytesIO(block)
            while lines := stream.readlines(2**16):
                yield line, b"".join(lines)
                line += len(lines)

    for line, piece in (following := pieces()):
        for number, cells in splitter.rows(line, piece, following):
            yield number, [cell.lstrip("\ufeff") for cell in cells]


def _trial(text: bytes, separator: str) -> list[list[str]]:
    rows = []
    with suppress(InputError):  # The text may end inside a quoted field.
        for _, cells in islice(Splitter("", separator).rows(1, text, iter(())), 2 * SAMPLE_ROWS):
            if "".join(cells).strip():
                rows.append([cell.strip().lstrip("\ufeff") for cell in cells])
    return [cells for cells in rows if not is_comment(cells)] or rows
