"""Telling the format of a table by its first bytes, and reading workbooks."""

import logging
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

from gec_jax import limits
from gec_jax.files.archives import ZIP
from gec_jax.files.json_text import parse_json
from gec_jax.files.source import SHAPEFILE, Source, check_size
from gec_jax.files.tables import records
from gec_jax.files.tables.delimited import delimited_table
from gec_jax.files.tables.header import Vocabulary
from gec_jax.files.tables.layout import grid_table
from gec_jax.files.tables.table import Row, Table, cell_text
from gec_jax.files.text import listing, quoted
from gec_jax.settings.errors import InputError

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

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
        from gec_jax.files.tables.typed import parquet_table

        return parquet_table(source, keep_types)
    for magic, suffix in _LAYERS.items():
        if re.match(magic, source.start):
            from gec_jax.files.tables.typed import layer_table

            return layer_table(source, suffix, spatial=spatial)
    if not source.is_json():
        return delimited_table(source, vocabulary, may_be_list)
    if records.is_json_lines(source):
        return records.lines_table(source)
    return records.document_table(source, parse_json(source.text(), source.name), vocabulary)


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
