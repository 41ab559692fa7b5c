"""Formats whose columns have types, which arrive through Arrow: Parquet, and GDAL's layers."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax import limits
from gec_jax.files.source import Source, check_lines, check_size
from gec_jax.files.tables.arrays import PER_SECOND, as_arrow, is_text, stripped
from gec_jax.files.tables.table import BATCH_ROWS, SAMPLE_ROWS, RowBatch, Table, as_list, check_width
from gec_jax.settings.errors import InputError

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


def layer_table(source: Source, suffix: str, *, spatial: bool) -> Table:
    """The layer that --layer names, else the only one that has a geometry, or unless `spatial` that has none.

    GDAL picks a driver by the first bytes and the name. Both are fixed here, so none that follows links is reached.
    """
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    path, beside = source.on_disk(suffix), source.companions()
    if suffix == ".shp" and ".shx" not in beside:
        raise InputError(f"{source.name} is one part of a shapefile. Put its .shx, .dbf and .prj files beside it.")
    encoding = source.options.text_encoding() if suffix == ".shp" and ".cpg" not in beside else None
    failures = (DataSourceError, DataLayerError, *FAILURES)
    remedy = "Export it again" + (", or give --encoding." if suffix == ".shp" else ".")
    with source.reading(*failures, remedy=remedy), warnings.catch_warnings(action="ignore"):
        kinds = dict(pyogrio.list_layers(path).tolist())
        layer = "data"
        if suffix != ".shp":
            layer = source.choose(list(kinds), "layers", [name for name in kinds if bool(kinds[name]) == spatial])
        about = pyogrio.read_info(path, layer, encoding=encoding)
    has_own_ids = about["fid_column"] not in ("", "fid")

    def read(names: list[str] | None, rows: int) -> Iterator[pa.RecordBatch]:
        options = {"encoding": encoding, "columns": names, "return_fids": has_own_ids, "batch_size": rows}
        with source.reading(*failures, remedy=remedy):
            with warnings.catch_warnings(action="ignore"):
                opened = pyogrio.raw.open_arrow(path, layer, use_pyarrow=True, **options)
                _, reader = source.cleanup.enter_context(opened)
            yield from reader

    table = typed_table(source, read, "feature")
    return replace(table, position=(len(table.header) - 1,), crs=about["crs"]) if kinds[layer] else table


def typed_table(source: Source, read: Reader, row_word: str, keep_types: bool = False) -> Table:
    """With `keep_types`, batches give numbers and timestamps as they are, and not as text."""

    def as_cells(values: pa.Array) -> pa.Array:
        has_type = pa.types.is_integer(values.type) or pa.types.is_timestamp(values.type) or values.type == pa.float64()
        return values if keep_types and has_type else _as_text(values, source)

    with source.reading(*FAILURES):
        first = next((batch for batch in read(None, SAMPLE_ROWS) if len(batch)), None)
        leaves = _leaves(first) if first else []
        sample = list(map(list, zip(*(as_list(_as_text(cells, source)) for _, _, cells in leaves), strict=True)))

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
        done = 0
        with source.reading(*FAILURES):
            for batch in filter(len, read(list({leaves[column][0] for column in columns}), BATCH_ROWS)):
                named = {name: cells for _, name, cells in _leaves(batch)}
                cells = {column: as_cells(named[leaves[column][1]]) for column in columns}
                yield RowBatch(np.arange(done, done := done + len(batch)) + 1, cells)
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
        joined = b"\f".join(cell.translate(None, b"\0\f") for cell in text.view(pa.large_binary()).to_pylist())
        text = as_arrow(b"".join(source.as_utf8(iter([joined]))).decode().split("\f"))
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
