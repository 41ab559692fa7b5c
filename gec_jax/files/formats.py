"""A file as a table: the format is told by its first bytes, and each has its reader here.

GDAL (3.12) reads the binary layers, but is given no GeoJSON or KML. It fetches a `crs` that is a link, reads an unknown
`crs` as degrees, and drops features without a `type` and coordinates in quotes in silence. It also rewrites text that
looks like a date, and does not say whether a server cut its answer short.
"""

import logging
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from itertools import islice
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.cells import as_arrow, as_text, cell_text
from gec_jax.files.columns import BATCH_ROWS, SAMPLE_ROWS, RowBatch, Table, Vocabulary
from gec_jax.files.delimited import Row, batches_of, delimited_table, first_rows, grid_table, report_cut
from gec_jax.files.notations import MISSING
from gec_jax.files.output import listing, quoted
from gec_jax.files.source import SHAPEFILE, ZIP, Json, Source, check_lines, check_size, member, parse_json

Record = tuple[int, dict[str, Json]]
"""A line or a record number, and the record's values by column."""

_log = logging.getLogger("gec_jax")
# Some of GDAL's drivers for text follow links to other files. They stop looking at a zero byte, which each of these
# formats has near its start.
_LAYERS = {b"SQLite format 3\0": ".gpkg", SHAPEFILE: ".shp", rb"(?s)fgb\x03fgb.{4}\0": ".fgb"}
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old or a locked Excel file. Save it as plain XLSX or CSV",
    rb"(?s)7z\xbc\xaf|Rar!\x1a|.{256}\0ustar": "an archive other than ZIP. Unpack it",
    rb"<\?xml|<OGRVRT|<VRTDataset": "XML. Save it as CSV, or places as KML or GeoPackage",
}
_FAILURES = (pa.ArrowException, OSError, ValueError, TypeError, OverflowError, RuntimeError)  # The last is pyogrio's.
_KEY_LINES = 10_000
# Where WFS, OGC API Features, GeoServer, Opendatasoft and CKAN state how many rows match a query.
_TOTALS = ("numberMatched", "totalFeatures", "total_count", "nhits", "total")


def read_table(
    source: Source,
    vocabulary: Vocabulary,
    *,
    may_be_list: bool = False,
    spatial: bool = False,
    keep_types: bool = False,
) -> Table:
    """The table in a file. `vocabulary` helps to find its header. With `keep_types`, Parquet's numbers stay numbers."""
    if spatial and re.match(rb"(?s)(?=<).*?<(\w+:)?(kml|Placemark)\b", source.letters):
        return _kml_table(source)
    for magic, problem in _NOT_READ.items():
        if re.match(magic, source.start):
            raise InputError(f"{source.name} is {problem}.")
    if source.is_raster():
        raise InputError(f"{source.name} is a raster, which only --users takes. Give a table.")
    if source.start.startswith(ZIP):
        return grid_table(source.name, _workbook_rows(source, vocabulary), vocabulary)
    if source.start.startswith(b"PAR1") and 0 in source.start:
        return _parquet_table(source, keep_types)
    for magic, suffix in _LAYERS.items():
        if re.match(magic, source.start):
            return _layer_table(source, suffix, spatial)
    if not re.match(rb'(?:(?://|```).*\s*)*+(?:\{\s*["}]|\[\s*(?:\{|\[\s*[-\d\["]))', source.letters):
        return delimited_table(source, vocabulary, may_be_list)
    if not re.match(rb"\s*\x1e?\{.*\}[ \t]*\n\s*\x1e?\{", next(source.blocks(is_table=False))[1]):
        document = parse_json(source.text(), source.name)
        if spatial:
            _check_complete(source.name, document)
        return _document_table(source, document, vocabulary)
    if spatial and b'"Feature"' in source.letters:
        features: Json = [value for _, value in _json_lines(source, source.blocks(is_table=False))]
        return _document_table(source, features, vocabulary)
    return _lines_table(source)


def _workbook_rows(source: Source, vocabulary: Vocabulary) -> Iterator[Row]:
    """The rows of the sheet that --layer names, else of the first visible one with a known column name or any cell."""
    import openpyxl

    def rows(title: str) -> Iterator[Row]:
        book[title].reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
        values = islice(book[title].iter_rows(values_only=True), 2**20)  # The most that the format allows.
        return enumerate((list(map(cell_text, row)) for row in values), 1)

    # openpyxl passes on whatever its ZIP and XML parsers raise.
    with source.reading(Exception, remedy="Save it again as XLSX, or as CSV."):
        file = source.cleanup.enter_context(source.on_disk().open("rb"))
        unpacked = sum(part.file_size for part in zipfile.ZipFile(file).infolist())
        check_size(unpacked, source.name, limits.MAX_DOCUMENT_BYTES)
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, which are not read.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            visible = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
            tops = {title: [cell for _, cells in islice(rows(title), 50) for cell in cells] for title in visible}
        chosen = source.options.find_layer(source.flag, [sheet.title for sheet in book.worksheets])
        if chosen is None and (filled := [title for title in tops if any(tops[title])]):
            chosen = max(filled, key=lambda title: any(map(vocabulary.knows, tops[title])))
            if others := listing(quoted(title) for title in filled if title != chosen):
                _log.warning(f"{source.name}: read the sheet {quoted(chosen)}, not {others}. --layer names another.")
        yield from () if chosen is None else rows(chosen)


def _layer_table(source: Source, suffix: str, spatial: bool) -> Table:
    """The layer that --layer names, else the only one that has a geometry, or unless `spatial` that has none.

    GDAL picks a driver by the first bytes and the name. Both are fixed here, so none that follows links is reached.
    """
    import pyogrio

    path, beside, encoding = source.on_disk(suffix), source.companions(), None
    if suffix == ".shp" and ".shx" not in beside:
        raise InputError(f"{source.name} is one part of a shapefile. Put its .shx, .dbf and .prj files beside it.")
    if suffix == ".shp" and ".cpg" not in beside:
        encoding, source.options.has_text = source.options.encoding, True
    source.cleanup.enter_context(warnings.catch_warnings(action="ignore"))
    with source.reading(*_FAILURES):
        kinds = dict(pyogrio.list_layers(path).tolist())
        likely = [name for name in kinds if bool(kinds[name]) == spatial]
        layer = "data" if suffix == ".shp" else source.choose(list(kinds), "layers", likely)
        about = pyogrio.read_info(path, layer, encoding=encoding)

    def read(names: list[str] | None, rows: int) -> Iterator[pa.RecordBatch]:
        options = {"encoding": encoding, "columns": names, "return_fids": about["fid_column"] not in ("", "fid")}
        opened = pyogrio.raw.open_arrow(path, layer, use_pyarrow=True, batch_size=rows, **options)
        return source.cleanup.enter_context(opened)[1]

    table = _typed_table(source, read, "feature", False)
    return replace(table, geometry=len(table.header) - 1, crs=about["crs"]) if kinds[layer] else table


def _parquet_table(source: Source, keep_types: bool) -> Table:
    import pyarrow.parquet as pq

    with source.reading(*_FAILURES):
        file = source.cleanup.enter_context(closing(pq.ParquetFile(source.on_disk())))
        check_lines(file.metadata.num_rows, source.name)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups), source.name, limits.MAX_FILE_BYTES)
        geo = parse_json((file.schema_arrow.metadata or {}).get(b"geo", b"{}").decode(), source.name)
    name = str(member(geo, "primary_column"))
    about = member(geo, "columns", name)
    encoding = str(member(about, "encoding") or "wkb").lower()

    def coordinates(value: Json) -> Json:
        """GeoParquet's other encodings are nested lists of x and y."""
        if isinstance(value, dict):
            return [value.get("x"), value.get("y")]
        return list(map(coordinates, value)) if isinstance(value, list) else value

    def read(names: list[str] | None, rows: int) -> Iterator[pa.RecordBatch]:
        for batch in file.iter_batches(rows, columns=names):
            if encoding != "wkb" and name in batch.schema.names:
                shapes = [{"type": encoding, "coordinates": coordinates(value)} for value in batch[name].to_pylist()]
                batch = batch.set_column(batch.schema.names.index(name), name, as_arrow(list(map(_shape_text, shapes))))
            yield batch

    table = _typed_table(source, read, "row", keep_types)
    if not isinstance(about, dict) or name not in table.header:
        return table
    # Null, unlike a missing key, means that the system is not known.
    return replace(table, geometry=table.header.index(name), crs=cell_text(about.get("crs", "OGC:CRS84")) or None)


def _typed_table(
    source: Source, read: Callable[[list[str] | None, int], Iterable[pa.RecordBatch]], row_word: str, keep_types: bool
) -> Table:
    """`read` gives at least the named columns, or all, in batches of so many rows."""

    def as_cells(values: pa.Array, may_keep_type: bool) -> pa.Array:
        has_type = pa.types.is_integer(values.type) or pa.types.is_timestamp(values.type) or values.type == pa.float64()
        if may_keep_type and has_type:
            return values
        text = as_text(values)
        try:
            text.validate(full=True)
        except pa.ArrowInvalid:  # A shapefile may not name its code page.
            joined = b"\f".join(cell.translate(None, b"\0\f") for cell in text.view(pa.large_binary()).to_pylist())
            text = as_arrow(b"".join(source.as_utf8(iter([joined]))).decode().split("\f"))
        return pc.utf8_trim_whitespace(text)

    with source.reading(*_FAILURES):
        first = next(filter(len, read(None, SAMPLE_ROWS)), pa.record_batch([], names=[]))
        leaves = [(top, *leaf) for i, top in enumerate(first.schema.names) for leaf in _leaves(top, first[i])]
        sample = first_rows(as_cells(cells, False) for _, _, cells in leaves)

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
        done, wanted = 0, list({leaves[column][0] for column in columns})
        with source.reading(*_FAILURES):
            for batch in filter(len, read(wanted, BATCH_ROWS)):
                named = dict(leaf for top in wanted for leaf in _leaves(top, batch[top]))
                cells = {column: as_cells(named[leaves[column][1]], keep_types) for column in columns}
                yield RowBatch(done + 1 + np.arange(len(batch)), cells)
                done += len(batch)
                check_lines(done, source.name)

    return Table(source.name, [name for _, name, _ in leaves], sample, batches, row_word=row_word)


def _leaves(name: str, values: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    """A column, or those nested in it under dotted names."""
    values = values.storage if isinstance(values, pa.ExtensionArray) else values
    if pa.types.is_struct(values.type):
        for field, inner in zip(values.type, values.flatten(), strict=True):
            yield from _leaves(f"{name}.{field.name}", inner)
    else:
        yield name, values


def _document_table(source: Source, document: Json, vocabulary: Vocabulary) -> Table:
    """The features of a document, else the list that it is, else the list of records that it holds."""
    if (elements := _entries(document, "elements")) and member(elements[0], "type"):
        return _feature_table(source.name, _overpass_features(elements), None)
    features = document.get("features", [document]) if isinstance(document, dict) else document
    if isinstance(features, list) and all(map(_is_feature, features[:1])):
        return _feature_table(source.name, features, _declared_crs(document))
    if isinstance(document, dict):
        lists = {key: value for key, value in _flattened(document).items() if isinstance(value, list)}
        if names := [key for key, value in lists.items() if value and isinstance(value[0], dict)]:
            document = lists[source.choose(names, "lists")]
        elif len(document) > 1 and all(isinstance(value, dict) for value in document.values()):
            document = [{"id": key, **value} for key, value in document.items()]  # type: ignore[dict-item]
    if not isinstance(document, list):
        raise InputError(f"{source.name} is JSON, but is not GeoJSON and holds no list of records. Save it as CSV.")
    if len(rows := [list(map(cell_text, row)) for row in document if isinstance(row, list)]) == len(document):
        return grid_table(source.name, enumerate(rows, 1), vocabulary)
    return record_table(source.name, list(_records(source.name, enumerate(document, 1), "record")), "record")


def record_table(name: str, records: Sequence[Record], row_word: str) -> Table:
    keys = list(dict.fromkeys(key for _, record in records for key in record))
    sample = [[cell_text(record.get(key)) for key in keys] for _, record in records[:SAMPLE_ROWS] if keys]
    return Table(name, keys, sample, lambda columns, _: _record_batches(records, keys, columns), row_word=row_word)


def _record_batches(records: Iterable[Record], keys: list[str], columns: Sequence[int]) -> Iterator[RowBatch]:
    rows = ((number, {i: cell_text(record.get(keys[i])) for i in columns}) for number, record in records)
    return batches_of(rows, columns)


def _records(name: str, values: Iterable[tuple[int, Json]], row_word: str) -> Iterator[Record]:
    for number, value in values:
        if not isinstance(value, dict):
            raise InputError(f'{name}, {row_word} {number}: {quoted(value)} is no record like {{"a": 1}}. Remove it.')
        yield number, _flattened(value)


def _flattened(record: dict[str, Json], prefix: str = "") -> dict[str, Json]:
    """Nested keys under dotted names. A geometry stays whole."""
    flat: dict[str, Json] = {}
    for key, value in record.items():
        if isinstance(value, dict) and not ("type" in value and "coordinates" in value):
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _lines_table(source: Source) -> Table:
    """JSON Lines. The columns are the keys of the first lines."""
    lines = _json_lines(source, source.blocks(), on_cut=lambda name, line: None)
    first = list(islice(_records(source.name, lines, "line"), _KEY_LINES))
    head = record_table(source.name, first, "line")

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
        for line, block in source.blocks():
            if cells := _by_arrow(block, [head.header[column] for column in columns], first):
                yield RowBatch(line + np.arange(len(cells[0])), dict(zip(columns, cells, strict=True)))
            else:
                values = _json_lines(source, [(line, block)], report_cut if is_log else None)
                yield from _record_batches(_records(source.name, values, "line"), head.header, columns)

    return replace(head, batches=batches)


def _json_lines(
    source: Source, blocks: Iterable[tuple[int, bytes]], on_cut: Callable[[str, int], None] | None = None
) -> Iterator[tuple[int, Json]]:
    """The value on each line. A last line that was cut is refused, unless there is something to do `on_cut`."""
    for first, block in blocks:
        lines = block.decode().split("\n")
        for number, line in enumerate(map(str.strip, lines), first):
            try:
                if line:
                    yield number, parse_json(line, source.name, number)
            except InputError:
                if on_cut is None or number < first + len(lines) - 1:
                    raise
                on_cut(source.name, number)


def _by_arrow(block: bytes, keys: list[str], first: list[Record]) -> list[pa.Array]:
    """Those keys of each line, many times faster; or nothing, unless they have the types of the first lines."""
    import pyarrow.json

    with suppress(pa.ArrowException, KeyError, OverflowError, UnicodeError):
        example: dict = {}
        for key in keys:
            *outer, inner = key.split(".")
            level = example
            for part in outer:
                level = level.setdefault(part, {})
            level[inner] = next((record[key] for _, record in first if record.get(key) is not None), "")
        options = pyarrow.json.ParseOptions(pa.schema(pa.scalar(example).type), unexpected_field_behavior="ignore")
        table = pyarrow.json.read_json(pa.py_buffer(block), pyarrow.json.ReadOptions(False, len(block) + 1), options)
        found = dict(leaf for top in example for leaf in _leaves(top, table[top].combine_chunks()))
        # Arrow looks for `a.b` inside `a`, so it finds nothing if the key itself has a dot in it.
        is_lost = any("." in key and found[key].null_count == len(table) for key in keys)
        if len(table) == block.count(b"\n") and not is_lost:
            return [pc.utf8_trim_whitespace(as_text(found[key])) for key in keys]
    return []


def _check_complete(name: str, document: Json) -> None:
    """Refuse an answer that its server marked as cut short or failed, or that counts more than it has."""
    if message := member(document, "error", "message"):
        raise InputError(f"{name} is a server's error message: {quoted(message)}. Download it again.")
    signs = []
    if member(document, "exceededTransferLimit") or member(document, "properties", "exceededTransferLimit"):
        signs.append("has exceededTransferLimit")
    if "error" in str(remark := member(document, "remark")).lower():
        signs.append(f"has the remark {quoted(remark)} from Overpass")
    page = member(document, "result") or document
    rows = len(_entries(page, "features") or _entries(page, "results") or _entries(page, "records"))
    totals = {key: total for key in _TOTALS if isinstance(total := member(page, key), int) and total > rows > 0}
    signs += [f"holds {rows:,} rows, but its {key} is {total:,}" for key, total in totals.items()]
    if signs:
        raise InputError(
            f"{name} {signs[0]}, so the server cut its answer short and it is incomplete. Fetch all its pages, or ask "
            "for a smaller area. If this part is all you want, delete that key."
        )


def _is_feature(value: Json) -> bool:
    if not isinstance(value, dict):
        return False
    is_geometry = "coordinates" in value and str(value.get("type")).endswith(("Point", "Polygon", "String"))
    is_bare = value.keys() <= {"geometry", "id", "type"}
    has_parts = "geometry" in value and (is_bare or "properties" in value or "attributes" in value)
    return is_geometry or has_parts or value.get("type") == "Feature"


def _declared_crs(document: Json) -> str | None:
    first = next(iter(_entries(document, "features")), None)
    if reference := member(document, "spatialReference") or member(first, "geometry", "spatialReference"):
        code = cell_text(member(reference, "latestWkid") or member(reference, "wkid"))
        return str(member(reference, "wkt") or f"{'ESRI' if len(code) > 5 else 'EPSG'}:{code}")
    crs = member(document, "crs")
    if code := cell_text(member(crs, "properties", "code")):
        return f"EPSG:{code}"
    return None if crs is None else str(member(crs, "properties", "name") or crs)


def _feature_table(name: str, features: list[Json], crs: str | None) -> Table:
    """A row for each feature of GeoJSON or ArcGIS: its id, its properties, and its shape under `geometry`."""
    rows: list[Record] = []
    for number, feature in enumerate(features, 1):
        if not isinstance(feature, dict) or not {"geometry", "coordinates", "attributes"} & feature.keys():
            raise InputError(f"{name}, feature {number} is not GeoJSON. Give a FeatureCollection of points.")
        own = feature.get("properties", feature.get("attributes"))
        values = ({"id": feature["id"]} if "id" in feature else {}) | (own if isinstance(own, dict) else {})
        shape = _shape_text(feature.get("geometry", feature if "coordinates" in feature else None))
        rows.append((number, values | {"geometry": shape}))
    table = record_table(name, rows, "feature")
    return replace(table, geometry=table.header.index("geometry"), crs=crs)


def _shape_text(geometry: Json) -> str:
    """A geometry as a cell that `coordinates` reads: a point as WKT, which is quick, and any other as JSON."""
    if not isinstance(geometry, dict) or geometry.keys() & {"rings", "curveRings"}:
        return cell_text(geometry)
    if "points" in geometry:  # ArcGIS writes no type.
        geometry = {"type": "MultiPoint", "coordinates": geometry["points"]}
    position = geometry.get("coordinates") if "type" in geometry else [geometry.get("x"), geometry.get("y")]
    if not isinstance(position, list) or str(geometry.get("type", "point")).lower() != "point":
        return "" if geometry.get("coordinates", True) is None else cell_text(geometry)
    x_and_y = list(map(str, position[:2]))
    return "" if MISSING.issuperset(map(str.lower, x_and_y)) else f"POINT ({' '.join(x_and_y)})"


def _overpass_features(elements: list[Json]) -> list[Json]:
    """OpenStreetMap's elements as features: each once, and without the untagged ones that only outline another."""
    known: dict[str, Json] = {}
    for number, element in enumerate(elements):
        key = f"{member(element, 'type')}/{member(element, 'id') or -number}"
        known[key] = known[key] if member(known.get(key), "tags") else element
    parts = {f"node/{node}" for element in elements for node in _entries(element, "nodes")}
    parts |= {f"{member(m, 'type')}/{member(m, 'ref')}" for element in elements for m in _entries(element, "members")}

    def feature(element: Json) -> Json:
        corners = _entries(element, "geometry") or [known.get(f"node/{node}") for node in _entries(element, "nodes")]
        centre, box = member(element, "center"), member(element, "bounds")
        geometry: Json = {"x": member(centre or element, "lon"), "y": member(centre or element, "lat")}
        if not centre and len(corners) > 1 and all(corners):
            geometry = {"type": "LineString", "coordinates": [[member(c, "lon"), member(c, "lat")] for c in corners]}
        elif not centre and box:  # A closed line along the diagonal has the box's centre.
            ends: list[Json] = [[member(box, f"{end}lon"), member(box, f"{end}lat")] for end in ("min", "max", "min")]
            geometry = {"type": "LineString", "coordinates": ends}
        return {"id": member(element, "id"), "geometry": geometry, "properties": member(element, "tags")}

    return [feature(element) for key, element in known.items() if key not in parts or member(element, "tags")]


def _entries(value: Json, key: str) -> list[Json]:
    return found if isinstance(found := member(value, key), list) else []


def _kml_table(source: Source) -> Table:
    """The placemarks of the folder that --layer names, else all. A plain XML parser follows no link."""
    text = re.sub(r"^\s*<\?xml[^>]*>", "", source.text())
    if "<!ENTITY" in text:
        raise InputError(f"{source.name} defines XML entities, which KML does not use. Export it again.")
    with source.reading(ElementTree.ParseError):
        root = ElementTree.fromstring(text)
    folders = [(folder.findtext("{*}name", "").strip(), folder) for folder in root.iterfind(".//{*}Folder")]
    filled = [name for name, folder in folders if folder.find("{*}Placemark") is not None]
    chosen = source.options.find_layer(source.flag, list(dict(folders)))
    if chosen is None and len(filled) > 1:
        _log.warning(f"{source.name}: read all of the folders {listing(map(quoted, filled))}. --layer names one.")
    if root.find(".//{*}NetworkLink") is not None:
        _log.warning(f"{source.name} links to other files, which are not read.")
    scopes = [folder for name, folder in folders if name == chosen] or [root]
    placemarks = dict.fromkeys(mark for scope in scopes for mark in scope.iterfind(".//{*}Placemark"))
    return _feature_table(source.name, list(map(_kml_feature, placemarks)), "OGC:CRS84")


def _kml_feature(placemark: ElementTree.Element) -> Json:
    """Its geometry is its points, which also label an outline, else its outlines or its line."""

    def lines(element: ElementTree.Element, path: str = "{*}coordinates") -> list[str]:
        texts = (re.sub(r"\s*,\s*", ",", found.text or "") for found in element.iterfind(f".//{path}"))
        return [",".join(" ".join(word.split(",")[:2]) for word in text.split()) for text in texts if text.strip()]

    points, outline = lines(placemark, "{*}Point/{*}coordinates"), "),(".join(lines(placemark))
    polygons = ")),((".join("),(".join(lines(polygon)) for polygon in placemark.iterfind(".//{*}Polygon"))
    shape = f"MULTIPOLYGON ((({polygons})))" if polygons else outline and f"MULTILINESTRING (({outline}))"
    values: dict[str, Json] = {tag: placemark.findtext(f"{{*}}{tag}") for tag in ("name", "description")}
    values |= {data.get("name", ""): data.findtext("{*}value") for data in placemark.iterfind(".//{*}Data")}
    values |= {data.get("name", ""): data.text for data in placemark.iterfind(".//{*}SimpleData")}
    return {"geometry": f"MULTIPOINT ({','.join(points)})" if points else shape, "properties": values}
