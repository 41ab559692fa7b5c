"""Rows of an XLSX workbook."""

import logging
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from gec_jax import limits
from gec_jax.errors import InputError
from gec_jax.io.source import Source, check_size
from gec_jax.io.tables.delimited import Row
from gec_jax.io.text import listing, printable, quoted

_log = logging.getLogger("gec_jax")
_SHEET_ROWS = 2**20  # The most that the format allows.


def workbook_rows(source: Source, is_known: Callable[[str], bool]) -> Iterator[Row]:
    """The rows of the first visible sheet that has a known column name, else of the first with any cells."""
    import openpyxl

    with _refusing_damage(source):
        members = zipfile.ZipFile(source.stream).infolist()
        check_size(sum(member.file_size for member in members), source.name, limits.MAX_DOCUMENT_BYTES)
        if not any(member.filename.startswith("xl/") for member in members):
            raise InputError(f"{source.name} is a ZIP archive but not XLSX. Unpack it, or save it as CSV.")
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, which are not read.
            book = openpyxl.load_workbook(source.stream, read_only=True, data_only=True, keep_links=False)
            tops = {
                sheet: [cell for _, cells in islice(_rows(sheet), 50) for cell in cells if cell]
                for sheet in book.worksheets
                if sheet.sheet_state == "visible"
            }
        filled = [sheet for sheet, cells in tops.items() if cells]
        if not filled:
            return
        chosen = max(filled, key=lambda sheet: any(map(is_known, tops[sheet])))
        if others := [quoted(sheet.title) for sheet in filled if sheet is not chosen]:
            _log.warning(
                f"{source.name}: read the sheet {quoted(chosen.title)}, not {listing(others)}. "
                "To read another, save it as a file of its own."
            )
        yield from _rows(chosen)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    for number, values in enumerate(islice(sheet.iter_rows(values_only=True), _SHEET_ROWS), 1):
        yield number, [cell_text(value) for value in values]


def cell_text(value: Any) -> str:
    """A typed value as text. A fraction never gets three decimals, which could pass for thousands."""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return "" if value is None else str(value)


@contextmanager
def _refusing_damage(source: Source) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML parsers raise.
        raise InputError(
            f"{source.name} is not a readable XLSX workbook ({printable(error)[:200]}). Save it again, or as CSV."
        ) from None
