"""Which format a table is in, by its first bytes."""

import re

from gec_jax.files.archives import ZIP
from gec_jax.files.json_text import parse_json
from gec_jax.files.source import SHAPEFILE, Source
from gec_jax.files.tables import records
from gec_jax.files.tables.delimited import delimited_table
from gec_jax.files.tables.header import Vocabulary
from gec_jax.files.tables.layout import grid_table
from gec_jax.files.tables.table import Table
from gec_jax.files.tables.workbook import workbook_rows
from gec_jax.settings.errors import InputError

# Each has a zero byte early on, past which the drivers for text, some of which follow links, do not look.
_LAYERS = {b"SQLite format 3\0": ".gpkg", SHAPEFILE: ".shp", rb"(?s)fgb\x03fgb.{4}\0": ".fgb"}
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old or a locked Excel file. Save it as plain XLSX or CSV",
    b"7z\xbc\xaf": "a 7z archive. Unpack it",
    b"Rar!\x1a": "a RAR archive. Unpack it",
    b"<?xml": "XML. Save it as CSV, or places as KML or GeoPackage",
    b"<OGRVRT": "a reference to other files. Give one of those",
    b"<VRTDataset": "a reference to other files. Give one of those",
}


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
        return grid_table(source.name, workbook_rows(source, vocabulary.knows), vocabulary)
    if source.start.startswith(b"PAR1") and b"\0" in source.start:
        from gec_jax.files.tables.typed import parquet_table

        return parquet_table(source, keep_types)
    for magic, suffix in _LAYERS.items():
        if re.match(magic, source.start):
            from gec_jax.files.tables.layers import layer_table

            return layer_table(source, suffix, spatial=spatial)
    if not source.is_json():
        return delimited_table(source, vocabulary, may_be_list)
    if records.is_json_lines(source):
        return records.lines_table(source)
    return records.document_table(source, parse_json(source.text(), source.name), vocabulary)
