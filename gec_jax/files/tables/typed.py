"""Formats whose columns have types, which arrive through Arrow: Parquet, and GDAL's layers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax import limits
from gec_jax.files.source import Source, check_lines, check_size
from gec_jax.files.tables.arrays import PER_SECOND, as_arrow, is_text, stripped
from gec_jax.files.tables.table import BATCH_ROWS, SAMPLE_ROWS, Batch, Table, as_list, check_width

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile

FAILURES = (pa.ArrowException, OSError, ValueError, OverflowError)

Reader = Callable[[list[str] | None, int], Iterable[pa.RecordBatch]]
"""Gives at least the named columns, or all, in batches of so many rows."""


def open_parquet(source: Source) -> "ParquetFile":
    import pyarrow.parquet as pq

    with source.reading(*FAILURES):
        file = source.cleanup.enter_context(closing(pq.ParquetFile(source.on_disk())))
        check_lines(file.metadata.num_rows, source.name)
        check_width(file.metadata.num_columns, source.name)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups), source.name, limits.MAX_FILE_BYTES)
    return file


def parquet_table(source: Source, keep_types: bool = False) -> Table:
    file = open_parquet(source)
    return typed_table(source, lambda names, rows: file.iter_batches(rows, columns=names), "row", keep_types)


def typed_table(source: Source, read: Reader, row_word: str, keep_types: bool = False) -> Table:
    """With `keep_types`, batches give numbers and timestamps as they are, and not as text."""

    def as_cells(values: pa.Array) -> pa.Array:
        has_type = pa.types.is_integer(values.type) or pa.types.is_timestamp(values.type) or values.type == pa.float64()
        return values if keep_types and has_type else _as_text(values, source)

    with source.reading(*FAILURES):
        first = next((batch for batch in read(None, SAMPLE_ROWS) if len(batch)), None)
        leaves = _leaves(first) if first else []
        sample = list(map(list, zip(*(as_list(_as_text(cells, source)) for _, _, cells in leaves), strict=True)))

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[Batch]:
        done = 0
        with source.reading(*FAILURES):
            for batch in filter(len, read(list({leaves[column][0] for column in columns}), BATCH_ROWS)):
                named = {name: cells for _, name, cells in _leaves(batch)}
                cells = {column: as_cells(named[leaves[column][1]]) for column in columns}
                yield Batch(np.arange(done, done := done + len(batch)) + 1, cells)
                check_lines(done, source.name)

    return Table(source.name, [name for _, name, _ in leaves], sample, batches, row_word=row_word)


def as_text(cells: list[str] | pa.Array) -> pa.LargeStringArray:
    """Cells of any kind as Arrow's text."""
    values = as_arrow(cells)
    return values if is_text(values) else _as_text(values, None)


def _as_text(values: pa.Array, source: Source | None) -> pa.LargeStringArray:
    """Values as `cell_text` would spell them. Bytes that are not text, such as a geometry, become hexadecimal."""
    if isinstance(values, pa.DictionaryArray):
        values = values.dictionary_decode()
    kind = values.type
    if pa.types.is_timestamp(kind):
        values = values.view(pa.timestamp(kind.unit))  # In UTC, for which no table of zones is needed.
    elif pa.types.is_nested(kind) or pa.types.is_boolean(kind) or "binary" in str(kind):
        values = as_arrow(list(map(_spelt, values.to_pylist())))
    elif pa.types.is_duration(kind):
        values = pc.divide(values.view(pa.int64()).cast(pa.float64(), safe=False), float(PER_SECOND[kind.unit]))
    text = values.cast(pa.large_string()).fill_null("")
    if pa.types.is_floating(values.type) or pa.types.is_decimal(kind):
        return pc.replace_substring_regex(text, r"(\.\d{3})$", r"\10")
    try:
        text.validate(full=True)
    except pa.ArrowInvalid:
        if source is None:
            raise
        joined = b"\0".join(cell.replace(b"\0", b"") for cell in text.view(pa.large_binary()).to_pylist())
        text = as_arrow(source.decoder.as_utf8(joined).decode().split("\0"))
    return stripped(text)


def _spelt(value: bytes | bool | list | None) -> str:
    if isinstance(value, bytes):
        text = value.decode(errors="surrogateescape")
        return text if text.isprintable() else value.hex()
    return "" if value is None else str(value)


def _leaves(batch: pa.RecordBatch) -> list[tuple[str, str, pa.Array]]:
    """The column that each leaf lies in, its dotted name and its values."""

    def below(name: str, values: pa.Array) -> Iterator[tuple[str, pa.Array]]:
        values = values.storage if isinstance(values, pa.ExtensionArray) else values
        if not pa.types.is_struct(values.type):
            yield name, values
            return
        for field, inner in zip(values.type, values.flatten(), strict=True):
            yield from below(f"{name}.{field.name}", inner)

    columns = zip(batch.schema.names, batch.columns, strict=True)
    return [(column, *leaf) for column, values in columns for leaf in below(column, values)]
