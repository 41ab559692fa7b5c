"""Taking a file out of a ZIP archive."""

import re
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from gec_jax import limits
from gec_jax.files.options import FileOptions
from gec_jax.files.source import COMPANIONS, RASTER_COMPANIONS, FilePath, Source, check_size, open_source
from gec_jax.files.text import printable
from gec_jax.settings.errors import InputError

ZIP = b"PK\x03\x04"

_MOST_NESTED = 3
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.[^/]*$|Thumbs\.db$)|/$", re.IGNORECASE)
_NOT_DATA = re.compile(
    r"(^|/)(read_?me|lisez.?moi|licen[cs]e|copying|citation)[^/]*$"
    r"|\.(md|pdf|docx?|html?|xml|png|jpe?g|gif|shx|dbf|prj|cpg|sb[nx]|qix|qmd|qml|qpj|lyrx?|tfw|ovr|msk)$",
    re.IGNORECASE,
)


@contextmanager
def open_data(path: FilePath, flag: str, options: FileOptions | None) -> Iterator[Source]:
    """Open a file, or the data that it holds if it is an archive."""
    with open_source(path, flag, options) as source:
        for _ in range(_MOST_NESTED):
            if not source.start.startswith(ZIP) or (member := _member(source)) is None:
                break
            source = member
        try:
            yield source
        except InputError as error:
            if source.guessed and not str(error).isascii():
                raise InputError(f"{error} If the text looks garbled, give --encoding.") from None
            raise


def _member(source: Source) -> Source | None:
    """The member to read, unpacked beside its companions. None for a workbook, which is an archive too."""
    with source.reading(zipfile.BadZipFile, RuntimeError, ValueError), zipfile.ZipFile(source.on_disk()) as archive:
        names = [name for name in archive.namelist() if not _CLUTTER.search(name)]
        if any(name.startswith("xl/") for name in names):
            return None
        if "content.xml" in names:
            raise InputError(f"{source.name} is an OpenDocument file. Save it as XLSX or CSV.")
        chosen = source.choose([name for name in names if not _NOT_DATA.search(name)] or names, "files")
        stem = chosen.removesuffix(PurePosixPath(chosen).suffix)
        # Names from the archive never reach the disk.
        targets = {name: f"data{end}" for name in names for end in COMPANIONS if name.lower() == stem.lower() + end}
        targets |= {chosen + end: f"data{end}" for end in RASTER_COMPANIONS if chosen + end in names}
        targets[chosen] = "data"
        check_size(sum(archive.getinfo(name).file_size for name in targets), source.name, limits.MAX_FILE_BYTES)
        folder: Path = source.scratch()
        for name, target in targets.items():
            with archive.open(name) as packed, (folder / target).open("wb") as file:
                shutil.copyfileobj(packed, file)
    return Source(f"{source.name} ({printable(chosen)})", folder / "data", source.flag, source.options, source.cleanup)
