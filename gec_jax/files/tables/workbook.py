"""Rows of an XLSX workbook."""

import logging
import warnings
import zipfile
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

from gec_jax import limits
from gec_jax.files.source import Source, check_size
from gec_jax.files.tables.table import Row, cell_text
from gec_jax.files.text import listing, quoted

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_log = logging.getLogger("gec_jax")
_SHEET_ROWS = 2**20  # The most that the format allows.


def workbook_rows(source: Source, is_known: Callable[[str], bool]) -> Iterator[Row]:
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
                sheet.title: [cell for _, cells in islice(_rows(sheet), 50) for cell in cells if cell]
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
            yield from _rows(book[chosen])


def _rows(sheet: "ReadOnlyWorksheet") -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    for number, values in enumerate(islice(sheet.iter_rows(values_only=True), _SHEET_ROWS), 1):
        yield number, [cell_text(value) for value in values]
