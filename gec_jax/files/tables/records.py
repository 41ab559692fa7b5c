"""JSON records as a table, from a document or one to a line. A nested key is a column such as `request.url`."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from gec_jax.files.json_text import Json, parse_json
from gec_jax.files.source import Source
from gec_jax.files.tables.header import Vocabulary
from gec_jax.files.tables.layout import batches_of, grid_table, report_cut
from gec_jax.files.tables.table import SAMPLE_ROWS, RowBatch, Table, cell_text
from gec_jax.files.text import quoted
from gec_jax.settings.errors import InputError

Record = tuple[int, dict[str, Json]]
"""A line or a record number, and the record's values by column."""

_KEY_LINES = 10_000


def is_json_lines(source: Source) -> bool:
    _, head = next(source.blocks(is_table=False))
    return re.match(rb"\s*\x1e?\{.*\}[ \t]*\n\s*\x1e?\{", head) is not None


def document_table(source: Source, document: Json, vocabulary: Vocabulary) -> Table:
    """The list that a document is, or else the list of records that it holds."""
    if isinstance(document, dict):
        lists = {key: value for key, value in flattened(document).items() if _holds_records(value)}
        if lists:
            document = lists[source.choose(list(lists), "lists")]
        elif len(document) > 1 and _holds_records(list(document.values())):
            document = [{"id": key, **value} for key, value in document.items() if isinstance(value, dict)]
    if not isinstance(document, list):
        raise InputError(f"{source.name} is JSON, but is not GeoJSON and holds no list of records. Save it as CSV.")
    rows = [row for row in document if isinstance(row, list)]
    if 0 < len(rows) == len(document):
        return grid_table(source.name, enumerate((list(map(_text, row)) for row in rows), 1), vocabulary)
    records = [(number, _record(value, source.name, "record", number)) for number, value in enumerate(document, 1)]
    return record_table(source.name, records, "record")


def record_table(name: str, records: Sequence[Record], row_word: str) -> Table:
    keys = list(dict.fromkeys(key for _, record in records for key in record))
    sample = [[_text(record.get(key)) for key in keys] for _, record in records[:SAMPLE_ROWS] if keys]
    return Table(name, keys, sample, lambda columns, _: _batches(records, keys, columns), row_word=row_word)


def lines_table(source: Source) -> Table:
    """Its columns are the keys of the first lines."""
    first = list(islice(_flat_lines(source, source.blocks(), []), _KEY_LINES))
    head = record_table(source.name, first, "line")

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
        cut: list[int] = []
        for line, block in source.blocks():
            if batch := _in_bulk(line, block, head.header, columns, first):
                yield batch
            else:
                records = _flat_lines(source, [(line, block)], cut if is_log else None)
                yield from _batches(records, head.header, columns)
        if cut:
            report_cut(source.name, cut[0])

    return Table(source.name, head.header, head.sample, batches)


def json_lines(
    source: Source, blocks: Iterable[tuple[int, bytes]], cut: list[int] | None
) -> Iterator[tuple[int, Json]]:
    """The value on each line. A last line that was cut is added to `cut`, or without that list refused."""
    for first, block in blocks:
        lines = block.decode().split("\n")
        for number, line in enumerate(lines, first):
            if text := line.strip().lstrip("\ufeff"):
                try:
                    yield number, parse_json(text, source.name, first_line=number)
                except InputError:
                    if cut is None or number < first + len(lines) - 1:
                        raise
                    cut.append(number)


def flattened(record: dict[str, Json], prefix: str = "") -> dict[str, Json]:
    flat: dict[str, Json] = {}
    for key, value in record.items():
        if isinstance(value, dict) and not ("type" in value and "coordinates" in value):
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _flat_lines(source: Source, blocks: Iterable[tuple[int, bytes]], cut: list[int] | None) -> Iterator[Record]:
    return ((line, _record(value, source.name, "line", line)) for line, value in json_lines(source, blocks, cut))


def _holds_records(value: Json) -> bool:
    return isinstance(value, list) and any(isinstance(entry, dict) for entry in value[:1])


def _record(value: Json, name: str, row_word: str, number: int) -> dict[str, Json]:
    if not isinstance(value, dict):
        raise InputError(f'{name}, {row_word} {number}: {quoted(value)} is not a record like {{"name": 1}}. Remove it.')
    return flattened(value)


def _text(value: Json) -> str:
    return json.dumps(value) if isinstance(value, list | dict) else cell_text(value).strip()


def _batches(records: Iterable[Record], keys: list[str], columns: Sequence[int]) -> Iterator[RowBatch]:
    wanted = [keys[column] for column in columns]
    rows = ((number, [_text(record.get(key)) for key in wanted]) for number, record in records)
    for batch in batches_of(rows, range(len(wanted))):
        yield RowBatch(batch.lines, dict(zip(columns, batch.cells.values(), strict=True)))


def _in_bulk(line: int, block: bytes, keys: list[str], columns: Sequence[int], first: list[Record]) -> RowBatch | None:
    """The block by Arrow, if the wanted keys have the types that the first lines give them."""
    import pyarrow as pa
    import pyarrow.json

    from gec_jax.files.tables.typed import as_text

    cells = {}
    with suppress(pa.ArrowException, KeyError, OverflowError, UnicodeError):
        example: dict = {}
        for key in (keys[column] for column in columns):
            *outer, inner = key.split(".")
            level = example
            for part in outer:
                level = level.setdefault(part, {})
            level[inner] = next((record[key] for _, record in first if record.get(key) is not None), "")
        options = pa.json.ParseOptions(pa.schema(pa.scalar(example).type), unexpected_field_behavior="ignore")
        table = pa.json.read_json(pa.py_buffer(block), pa.json.ReadOptions(False, len(block) + 1), options)
        while any(map(pa.types.is_struct, table.schema.types)):
            table = table.flatten()
        # Arrow looks for `a.b` inside `a`, so it finds nothing if the key itself has a dot in it.
        is_lost = any("." in name and table[name].null_count == len(table) for name in table.column_names)
        if len(table) == block.count(b"\n") and not is_lost:
            cells = {column: as_text(table[keys[column]].combine_chunks()) for column in columns}
    return RowBatch(line + np.arange(len(table)), cells) if cells else None
