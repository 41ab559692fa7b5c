"""Telling the format of a table by its first bytes, and reading workbooks, Parquet, layers and JSON records."""

import json
import logging
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.arrays import PER_SECOND, as_arrow, is_text, stripped
from gec_jax.files.columns import BATCH_ROWS, SAMPLE_ROWS, Row, RowBatch, Table, cell_text, check_width
from gec_jax.files.delimited import Vocabulary, batches_of, delimited_table, grid_table, report_cut
from gec_jax.files.output import listing, quoted
from gec_jax.files.source import SHAPEFILE, ZIP, Json, Source, check_lines, check_size, member, parse_json

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet
    from pyarrow.parquet import ParquetFile

_log = logging.getLogger("gec_jax")
_SHEET_ROWS = 2**20  # The most that the format allows.
# Some of GDAL's drivers for text follow links to other files. They stop looking at a zero byte, which each of these
# formats has near its start.
_LAYERS = {b"SQLite format 3\0": ".gpkg", SHAPEFILE: ".shp", rb"(?s)fgb\x03fgb.{4}\0": ".fgb"}
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old or a locked Excel file. Save it as plain XLSX or CSV",
    b"7z\xbc\xaf": "a 7z archive. Unpack it",
    b"Rar!\x1a": "a RAR archive. Unpack it",
    b"<?xml": "XML. Save it as CSV, or places as KML or GeoPackage",
    b"<OGRVRT": "a reference to other files. Give one of those",
    b"<VRTDataset": "a reference to other files. Give one of those",
}
_FAILURES = (pa.ArrowException, OSError, ValueError, OverflowError)
# GeoParquet's encodings as nested lists of coordinates. Its native points are simply columns of x and y.
_NESTED = ("multipoint", "linestring", "multilinestring", "polygon", "multipolygon")
_DEFAULT_CRS = "OGC:CRS84"
_KEY_LINES = 10_000

Reader = Callable[[list[str] | None, int], Iterable[pa.RecordBatch]]
"""Gives at least the named columns, or all, in batches of so many rows."""
Record = tuple[int, dict[str, Json]]
"""A line or a record number, and the record's values by column."""


def read_table(
    source: Source,
    vocabulary: Vocabulary,
    *,
    may_be_list: bool = False,
    spatial: bool = False,
    keep_types: bool = False,
) -> Table:
    """The table in a file. `vocabulary` helps to find its header. With `keep_types`, Parquet's numbers stay numbers."""
    for magic, problem in _NOT_READ.items():
        if source.start.startswith(magic):
            raise InputError(f"{source.name} is {problem}.")
    if source.start[257:263] in (b"ustar\0", b"ustar ") and b"\0" in source.start[:257]:
        raise InputError(f"{source.name} is a tar archive. Unpack it.")
    if source.is_raster():
        raise InputError(f"{source.name} is a raster, which only --users takes. Give a table.")
    if source.start.startswith(ZIP):
        return grid_table(source.name, _workbook_rows(source, vocabulary.knows), vocabulary)
    if source.start.startswith(b"PAR1") and b"\0" in source.start:
        return _parquet_table(source, keep_types)
    for magic, suffix in _LAYERS.items():
        if re.match(magic, source.start):
            return _layer_table(source, suffix, spatial=spatial)
    if not source.is_json():
        return delimited_table(source, vocabulary, may_be_list)
    if is_json_lines(source):
        return lines_table(source)
    return document_table(source, parse_json(source.text(), source.name), vocabulary)


def _workbook_rows(source: Source, is_known: Callable[[str], bool]) -> Iterator[Row]:
    """The rows of the sheet that --layer names, else of the first visible one with a known column name or any cell."""
    import openpyxl

    # openpyxl passes on whatever its ZIP and XML parsers raise.
    with source.reading(Exception, remedy="Save it again as XLSX, or as CSV."):
        file = source.cleanup.enter_context(source.on_disk().open("rb"))
        unpacked = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        check_size(unpacked, source.name, limits.MAX_DOCUMENT_BYTES)
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, which are not read.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            tops = {
                sheet.title: [cell for _, cells in islice(_sheet_rows(sheet), 50) for cell in cells if cell]
                for sheet in book.worksheets
                if sheet.sheet_state == "visible"
            }
        chosen = source.options.find_layer(source.flag, [sheet.title for sheet in book.worksheets])
        if chosen is None and (filled := [title for title, cells in tops.items() if cells]):
            chosen = max(filled, key=lambda title: any(map(is_known, tops[title])))
            if others := [quoted(title) for title in filled if title != chosen]:
                _log.warning(
                    f"{source.name}: read the sheet {quoted(chosen)}, not {listing(others)}. --layer names another."
                )
        if chosen is not None:
            yield from _sheet_rows(book[chosen])


def _sheet_rows(sheet: "ReadOnlyWorksheet") -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    for number, values in enumerate(islice(sheet.iter_rows(values_only=True), _SHEET_ROWS), 1):
        yield number, [cell_text(value) for value in values]


def _layer_table(source: Source, suffix: str, *, spatial: bool) -> Table:
    """The layer that --layer names, else the only one that has a geometry, or unless `spatial` that has none.

    GDAL picks a driver by the first bytes and the name. Both are fixed here, so none that follows links is reached.
    """
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    path, beside = source.on_disk(suffix), source.companions()
    if suffix == ".shp" and ".shx" not in beside:
        raise InputError(f"{source.name} is one part of a shapefile. Put its .shx, .dbf and .prj files beside it.")
    encoding = source.options.text_encoding() if suffix == ".shp" and ".cpg" not in beside else None
    failures = (DataSourceError, DataLayerError, *_FAILURES)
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

    table = _typed_table(source, read, "feature")
    return replace(table, position=(len(table.header) - 1,), crs=about["crs"]) if kinds[layer] else table


def _typed_table(source: Source, read: Reader, row_word: str, keep_types: bool = False) -> Table:
    """With `keep_types`, batches give numbers and timestamps as they are, and not as text."""

    def as_cells(values: pa.Array) -> pa.Array:
        has_type = pa.types.is_integer(values.type) or pa.types.is_timestamp(values.type) or values.type == pa.float64()
        return values if keep_types and has_type else _as_text(values, source)

    with source.reading(*_FAILURES):
        first = next((batch for batch in read(None, SAMPLE_ROWS) if len(batch)), None)
        leaves = _leaves(first) if first else []
        sample = list(map(list, zip(*(_as_text(cells, source).to_pylist() for _, _, cells in leaves), strict=True)))

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
        done = 0
        with source.reading(*_FAILURES):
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


def _open_parquet(source: Source) -> "ParquetFile":
    import pyarrow.parquet as pq

    with source.reading(*_FAILURES):
        file = source.cleanup.enter_context(closing(pq.ParquetFile(source.on_disk())))
        check_lines(file.metadata.num_rows, source.name)
        check_width(file.metadata.num_columns, source.name)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups), source.name, limits.MAX_FILE_BYTES)
    return file


def _parquet_table(source: Source, keep_types: bool) -> Table:
    """The table of a Parquet file, with its geometry as the `position` if it has one."""
    file = _open_parquet(source)
    with source.reading(*_FAILURES):
        geo = parse_json((file.schema_arrow.metadata or {}).get(b"geo", b"{}").decode(), source.name)
        typed = _typed_geometries(file)
    name = str(member(geo, "primary_column") or next(iter(typed), ""))
    about = member(geo, "columns", name)
    encoding = str(member(about, "encoding")).lower()

    def read(names: list[str] | None, rows: int) -> Iterator[pa.RecordBatch]:
        for batch in file.iter_batches(rows, columns=names):
            if encoding in _NESTED and (column := batch.schema.get_field_index(name)) >= 0:
                batch = batch.set_column(column, name, _as_binary(batch[column], encoding))
            yield batch

    table = _typed_table(source, read, "row", keep_types)
    if not isinstance(about, dict) and name not in typed:
        return table
    position = tuple(table.header.index(part) for part in (name, f"{name}.x", f"{name}.y") if part in table.header)
    # Null, unlike a missing key, means that the system is not known.
    crs = about["crs"] if isinstance(about, dict) and "crs" in about else typed.get(name, _DEFAULT_CRS)
    return replace(table, position=position, crs=crs if crs is None or isinstance(crs, str) else json.dumps(crs))


def _typed_geometries(file: "ParquetFile") -> dict[str, Json]:
    """The system of each column that has the type Geometry or Geography. Arrow knows these from version 21."""
    systems: dict[str, Json] = {}
    for column in map(file.schema.column, range(file.metadata.num_columns)):
        if column.logical_type.type in ("GEOMETRY", "GEOGRAPHY"):
            crs = json.loads(column.logical_type.to_json()).get("crs") or _DEFAULT_CRS
            scheme, _, rest = str(crs).partition(":")
            if scheme == "srid":
                crs = None if rest == "0" else f"EPSG:{rest}"
            elif scheme == "projjson":
                crs = (file.metadata.metadata or {}).get(rest.encode(), str(crs).encode()).decode()
            systems[column.path] = crs
    return systems


def _as_binary(values: pa.Array, encoding: str) -> pa.Array:
    """Nested lists of coordinates as well-known binary."""
    import shapely

    values = values.storage if isinstance(values, pa.ExtensionArray) else values
    offsets: list[np.ndarray] = []
    while pa.types.is_list(values.type) or pa.types.is_large_list(values.type):
        lengths = pc.list_value_length(values).fill_null(0).to_numpy()
        offsets.insert(0, np.r_[0, np.cumsum(lengths)])
        values = values.flatten()
    if pa.types.is_fixed_size_list(values.type):
        coordinates = values.flatten().to_numpy(zero_copy_only=False).reshape(-1, values.type.list_size)[:, :2]
    else:
        coordinates = np.column_stack([pc.struct_field(values, axis).to_numpy(zero_copy_only=False) for axis in "xy"])
    try:
        shapes = shapely.from_ragged_array(shapely.GeometryType[encoding.upper()], coordinates, offsets)
    except (shapely.errors.ShapelyError, TypeError, AssertionError) as error:
        raise ValueError(f"its geometry is not of the encoding {encoding}: {error}") from None
    return pa.array(shapely.to_wkb(shapes, hex=True).tolist(), pa.large_string())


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
    import pyarrow.json

    cells = {}
    with suppress(pa.ArrowException, KeyError, OverflowError, UnicodeError):
        example: dict = {}
        for key in (keys[column] for column in columns):
            *outer, inner = key.split(".")
            level = example
            for part in outer:
                level = level.setdefault(part, {})
            level[inner] = next((record[key] for _, record in first if record.get(key) is not None), "")
        options = pyarrow.json.ParseOptions(pa.schema(pa.scalar(example).type), unexpected_field_behavior="ignore")
        table = pyarrow.json.read_json(pa.py_buffer(block), pyarrow.json.ReadOptions(False, len(block) + 1), options)
        while any(map(pa.types.is_struct, table.schema.types)):
            table = table.flatten()
        # Arrow looks for `a.b` inside `a`, so it finds nothing if the key itself has a dot in it.
        is_lost = any("." in name and table[name].null_count == len(table) for name in table.column_names)
        if len(table) == block.count(b"\n") and not is_lost:
            cells = {column: as_text(table[keys[column]].combine_chunks()) for column in columns}
    return RowBatch(line + np.arange(len(table)), cells) if cells else None
