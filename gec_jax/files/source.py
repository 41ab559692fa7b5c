"""The one place that opens input files: unpacking, size limits, text encodings and JSON."""

import bz2
import codecs
import gzip
import hashlib
import json
import logging
import lzma
import math
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from io import BufferedIOBase, BufferedReader
from itertools import chain, pairwise
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.output import FilePath, as_path, listing, printable, quoted

Json = dict[str, "Json"] | list["Json"] | str | float | None

ZIP = b"PK\x03\x04"
TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
SHAPEFILE = b"\0\0\x27\x0a"
COMPANIONS = (".shx", ".dbf", ".cpg", ".prj", ".tfw")
"""The only files beside a shapefile or a raster that are read with it."""
RASTER_COMPANIONS = (".aux.xml", ".msk")
"""Those whose endings follow a raster's whole name, as in people.tif.msk."""

CHUNK_BYTES = 2**22

_log = logging.getLogger("gec_jax")
# Windows-1252 is the only Latin one, since a few names cannot tell it from the others.
_CODE_PAGES = ["cp1252", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "gb18030", "cp932", "cp949", "cp950"]
_LIKELIEST = b"charset=cp1252"  # The detector tries a declared code page first.
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# A byte-order mark, or ASCII letters that are two bytes wide. A damaged file has its zeros in runs.
_WIDE_TEXT = re.compile(rb"\A(?:\xff\xfe|(?:\0\0)?\xfe\xff)|[^\0]\0[^\0]\0")
_ISO_2022 = b"\x1b$"  # Starts Japanese text in an encoding whose bytes are all ASCII.
# Files said to be in one of these usually hold a few characters of its extension.
_EXTENSIONS = {"gb2312": "gb18030", "gbk": "gb18030", "shift_jis": "cp932", "euc_kr": "cp949", "big5": "cp950"}
_LAYER_KEY = re.compile(r"(?:^|,\s*)(sites|users|popularity|trace|links|start)=")
_MOST_NESTED = 3
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.[^/]*$|Thumbs\.db$)|/$", re.IGNORECASE)
_NOT_DATA = re.compile(
    r"(^|/)(read_?me|lisez.?moi|licen[cs]e|copying|citation)[^/]*$"
    r"|\.(md|pdf|docx?|html?|xml|png|jpe?g|gif|shx|dbf|prj|cpg|sb[nx]|qix|qmd|qml|qpj|lyrx?|tfw|ovr|msk)$",
    re.IGNORECASE,
)
_JSON_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)


class FileOptions:
    """Remembers which options were used by some file, so that `check_used` can refuse the others."""

    def __init__(self, encoding: str | None = None, layer: str | None = None) -> None:
        try:
            b"text".decode(encoding or "utf-8", "ignore")
        except (LookupError, ValueError):
            raise InputError(f"--encoding {quoted(encoding)} is not known. Give a name such as cp1251.") from None
        self._encoding = encoding
        self._has_text = False
        plain, *keyed = _LAYER_KEY.split(layer or "")
        self._layers = {f"--{key}": name for key, name in zip(keyed[::2], keyed[1::2], strict=True)}
        if plain:
            self._layers = {"": str(layer)}
        self._unused = dict(self._layers)
        self._offered: list[str] = []

    def text_encoding(self) -> str | None:
        self._has_text = True
        return self._encoding

    def wanted_layer(self, flag: str) -> str | None:
        return self._layers.get(flag, self._layers.get(""))

    def find_layer(self, flag: str, names: Sequence[str]) -> str | None:
        """The one of `names` that --layer asks of the file of `flag`. It may be MEMBER:LAYER."""
        self._offered += names
        if (wanted := self.wanted_layer(flag)) is None:
            return None
        parts = {part.casefold() for part in (wanted, *wanted.rsplit(":", 1))}
        found = [name for name in names if name == wanted] or [
            name for name in names if parts & {(path := PurePosixPath(name.casefold())).name, path.stem, str(path)}
        ]
        if len(found) != 1:
            return None
        self._unused.pop(flag if flag in self._layers else "", None)
        return found[0]

    def check_used(self) -> None:
        """To be called once every file has been read."""
        if self._encoding is not None and not self._has_text:
            raise InputError("--encoding has no effect, since no file is text. Leave it out.")
        for flag, name in self._unused.items():
            remedy = f"The files hold {listing(map(quoted, self._offered))}." if self._offered else "Leave it out."
            raise InputError(f"--layer {quoted(name)} is no layer, sheet or member of {flag or 'any file'}. {remedy}")


@dataclass
class Source:
    """A file on disk, perhaps compressed, that can be read many times. Messages begin with `name`."""

    name: str
    path: Path
    flag: str
    options: FileOptions
    cleanup: ExitStack
    # The code page of the text, if it had to be guessed.
    guessed: str | None = None

    @cached_property
    def start(self) -> bytes:
        return self.head(2**16)

    def head(self, size: int) -> bytes:
        with self.path.open("rb") as file:
            return _unpacked(file).read(size)

    def is_json(self) -> bool:
        start = self.start[:4096].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe\x1e \t\r\n")
        return re.match(rb'(?:(?://|```).*\s*)*+(?:\{\s*["}]|\[\s*(?:\{|\[\s*[-\d\["]))', start) is not None

    def is_raster(self) -> bool:
        return self.start.startswith(TIFF) or bool(re.match(rb"(?i)\s*n(cols|rows)\s+\d+\s+n(cols|rows)", self.start))

    def chunks(self, most_bytes: int, *, count_lines: bool = False) -> Iterator[bytes]:
        """The unpacked bytes. A file that is heading for a limit is measured first, so that refusal is quick."""
        size, density = 0, None
        with self.path.open("rb") as file:
            stream, total = _unpacked(file), self.path.stat().st_size
            while chunk := stream.read(CHUNK_BYTES):
                check_size(size := size + len(chunk), self.name, most_bytes)
                density = count_lines * _breaks(chunk) / len(chunk) if density is None else density
                if size * max(1 / most_bytes, density / limits.MAX_LINES) * total > file.tell():
                    total = 0
                    self._measure(most_bytes, count_lines)
                yield chunk

    def _measure(self, most_bytes: int, count_lines: bool) -> None:
        size = lines = 0
        with self.path.open("rb") as file:
            stream = _unpacked(file)
            while chunk := stream.read(CHUNK_BYTES):
                check_size(size := size + len(chunk), self.name, most_bytes)
                check_lines(lines := lines + (count_lines and _breaks(chunk)), self.name)

    def blocks(self, *, is_table: bool = True) -> Iterator[tuple[int, bytes]]:
        """The text as UTF-8 in blocks of whole lines, each with the number of its first line."""
        chunks = self.chunks(limits.MAX_FILE_BYTES if is_table else limits.MAX_DOCUMENT_BYTES, count_lines=True)
        line = 1
        for block in self._whole_lines(self.as_utf8(chunks), is_table):
            if b"\r" in block:
                block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if codecs.BOM_UTF8[0] in block:  # Each of several files that were joined may have had a byte-order mark.
                block = re.sub(rb"\n(?:\xef\xbb\xbf)+", b"\n", b"\n" + block)[1:]
            if (zero := block.find(0)) >= 0:
                raise InputError(
                    f"{self.name}, line {line + _breaks(block[:zero])} has a zero byte, so the file is damaged or "
                    "is not text. Save it as CSV, XLSX or JSON."
                )
            check_lines(line - 1 + (count := _breaks(block)), self.name)
            yield line, block
            line += count

    def text(self) -> str:
        """The whole text, for formats that cannot be streamed."""
        return b"".join(block for _, block in self.blocks(is_table=False)).decode()

    def as_utf8(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """The first chunk that is more than ASCII settles the encoding. A stray byte becomes text such as \\xe9."""
        given = self.options.text_encoding()
        for chunk in chunks:
            if chunk.isascii() and 0 not in chunk and not (given and _ISO_2022 in chunk):
                yield chunk
                continue
            encoding = self._encoding(chunk, given)
            errors = "backslashreplace" if encoding in ("utf-8", self.guessed) else "strict"
            try:
                yield from map(str.encode, codecs.iterdecode(chain([chunk], chunks), encoding, errors))
            except UnicodeError:
                raise InputError(
                    f"{self.name} is not {encoding} text throughout, or is cut short. Check --encoding."
                ) from None

    def _encoding(self, chunk: bytes, given: str | None) -> str:
        is_wide = _WIDE_TEXT.search(chunk, 0, 4096)
        if not is_wide and not (given and _ISO_2022 in chunk):
            with suppress(UnicodeError):
                codecs.utf_8_decode(chunk, "strict", len(chunk) < CHUNK_BYTES)
                return "utf-8"
            if chunk.startswith(codecs.BOM_UTF8) or 0 in chunk:
                return "utf-8"
        if given and (not is_wide or re.match("utf.?(16|32)", given.lower())):
            return _EXTENSIONS.get(name := codecs.lookup(given).name.removesuffix("-sig"), name)
        if self.guessed:
            return self.guessed
        import charset_normalizer

        # Words in ASCII say nothing of a code page, and would crowd out the few others.
        words = [word for word in chunk.split()[: None if len(chunk) < CHUNK_BYTES else -1] if not word.isascii()]
        sample = chunk if is_wide else b" ".join([_LIKELIEST, *words[:10_000]])
        encodings = _WIDE_ENCODINGS if is_wide else _CODE_PAGES
        match = charset_normalizer.from_bytes(sample, threshold=1, cp_isolation=encodings).best()
        if match is None:
            raise InputError(f"{self.name} is not text, is cut short, or is in a rare encoding. Check --encoding.")
        if not is_wide:
            self.guessed = match.encoding
            _log.warning(
                f"{self.name} is not UTF-8, so it is read as {self.guessed}. If names look wrong, give --encoding."
            )
        return match.encoding

    def _whole_lines(self, chunks: Iterable[bytes], is_table: bool) -> Iterator[bytes]:
        rest = b""
        for chunk, following in pairwise(chain(chunks, [b""])):
            # A carriage return at the very end may yet be followed by its line feed.
            end = chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r", 0, -1) + 1
            if is_table and not end and len(rest) + len(chunk) >= limits.MAX_LINE_BYTES:
                raise InputError(
                    f"{self.name} has a line that is longer than the limit of {limits.MAX_LINE_BYTES / 2**20:g} "
                    "MiB. Put each row on a line of its own."
                )
            if not following:
                yield rest + chunk
            elif end:
                yield b"".join([rest, memoryview(chunk)[:end]])
                rest = chunk[end:]
            else:
                rest += chunk

    def scratch(self) -> Path:
        """A new folder that lasts as long as the file is open."""
        return Path(self.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="gec-", ignore_cleanup_errors=True)))

    def companions(self) -> dict[str, Path]:
        if not (self.start.startswith(SHAPEFILE) or self.is_raster()):
            return {}
        beside = {end: self.path.parent / (self.path.stem + end) for low in COMPANIONS for end in (low.upper(), low)}
        if self.is_raster():
            beside |= {end: self.path.with_name(self.path.name + end) for end in RASTER_COMPANIONS}
        return {end.lower(): path for end, path in beside.items() if path.is_file()}

    def on_disk(self, suffix: str = "") -> Path:
        """The unpacked file, alone with its companions in a folder of its own.

        A library then meets no name that it could take for a URL, and no neighbour that refers to other files.
        """
        target = self.scratch() / f"data{suffix}"
        links = self.companions()
        with self.path.open("rb") as file:
            if _unpacked(file) is file:
                links[suffix] = self.path
            else:
                with target.open("wb") as copy:
                    copy.writelines(self.chunks(limits.MAX_FILE_BYTES))
        for end, path in links.items():
            try:
                target.with_suffix(end).symlink_to(path.resolve())
            except OSError:  # Windows allows links only to some users.
                shutil.copyfile(path, target.with_suffix(end))
        return target

    def choose(self, names: Sequence[str], noun: str, likely: Sequence[str] = ()) -> str:
        """The layer or member that --layer names, else the only one, or the only `likely` one."""
        if (found := self.options.find_layer(self.flag, names)) is not None:
            return found
        if len(candidates := likely or names) == 1:
            return candidates[0]
        if not names:
            raise InputError(f"{self.name} holds no {noun}. Give another file.")
        wanted = self.options.wanted_layer(self.flag)
        raise InputError(
            f"{self.name} holds the {noun} {listing(map(quoted, names))}{f', not {quoted(wanted)}' if wanted else ''}. "
            f"Choose one with --layer NAME, or for this file alone with --layer {self.flag.lstrip('-')}=NAME."
        )

    @contextmanager
    def reading(self, *failures: type[Exception], remedy: str = "Export it again.") -> Iterator[None]:
        """Turn the ways in which a library fails on a bad file into InputError."""
        try:
            yield
        except InputError:
            raise
        except failures as error:
            reason = re.sub(r"[^\s'\"]*gec-\w+[/\\]", "", printable(error.__cause__ or error))[:200]
            raise InputError(f"{self.name} is damaged or cannot be read ({reason}). {remedy}") from None


def check_size(size: int, name: str, most_bytes: int) -> None:
    """Refuse a file that is, or unpacks to, more than `most_bytes`."""
    if size > most_bytes:
        raise InputError(
            f"{name} is above the size limit of {most_bytes / 2**20:,.0f} MiB, unpacked. Give a smaller file."
        )


def check_lines(lines: int, name: str) -> None:
    if lines > limits.MAX_LINES:
        raise InputError(f"{name} has more than the limit of {limits.MAX_LINES:,} lines. Give a part of it.")


@contextmanager
def open_source(path: FilePath, flag: str, options: FileOptions | None = None) -> Iterator[Source]:
    """Open a file or a pipe, known by its content and not its name. Failures to read become InputError."""
    try:
        with ExitStack() as stack:
            source = Source(f"{flag} {printable(path)}", as_path(path, flag), flag, options or FileOptions(), stack)
            with source.path.open("rb") as file:
                if not source.path.is_file():
                    source.path = source.scratch() / "data"
                    with source.path.open("wb") as copy:
                        while chunk := file.read(CHUNK_BYTES):
                            check_size(copy.tell() + len(chunk), source.name, limits.MAX_FILE_BYTES)
                            copy.write(chunk)
                elif file.read(4) not in TIFF:  # Of which only a window is read.
                    check_size(source.path.stat().st_size, source.name, limits.MAX_FILE_BYTES)
            yield source
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"{flag} {printable(path)} cannot be read: {reason}. Check the path.") from None
        raise InputError(
            f"{flag} {printable(path)} is damaged or cut short ({printable(error)}). Get a new copy."
        ) from None


def read_text(path: FilePath, flag: str) -> str:
    """The text of a file in any supported encoding, with plain line endings."""
    with open_source(path, flag) as source:
        return source.text()


def read_json(path: FilePath, flag: str) -> Any:
    """A JSON document within the size and nesting limits, without NaN, infinities or repeated keys."""
    with open_source(path, flag) as source:
        return parse_json(source.text(), source.name, strict=True)


def file_digest(path: FilePath, flag: str) -> str:
    """The SHA-256 of a file's unpacked bytes and its companions'. A pipe is refused, since it is read only once."""
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):  # noqa: PTH110, PTH112, PTH113
        raise InputError(f"{flag} {printable(path)} is not an ordinary file, and is needed again. Save it as one.")
    digest = hashlib.sha256()
    with open_source(path, flag) as source:
        for chunk in source.chunks(max(limits.MAX_FILE_BYTES, source.path.stat().st_size)):
            digest.update(chunk)
        for companion in source.companions().values():
            with companion.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _unpacked(file: BufferedReader) -> BufferedIOBase:
    magic = file.read(10)
    file.seek(0)
    if magic.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if re.match(rb"BZh\d1AY&SY", magic):
        return bz2.BZ2File(file)
    if magic.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(file)
    if magic.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        import pyarrow as pa

        return pa.CompressedInputStream(file, "zstd")
    return file


def _breaks(text: bytes) -> int:
    codes = np.frombuffer(text, np.uint8)
    return int(np.count_nonzero(codes == ord("\n")) or np.count_nonzero(codes == ord("\r")))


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


def parse_json(text: str, name: str, *, strict: bool = False, first_line: int = 1) -> Json:
    """The parsed document. Unless `strict`, it may hold NaN and repeated keys, as GeoJSON often does."""
    if text.count("[") + text.count("{") > limits.MAX_JSON_DEPTH < _depth(text):
        raise InputError(f"{name} nests deeper than the limit of {limits.MAX_JSON_DEPTH}. Flatten it.")
    try:
        if not strict:
            return json.loads(text)
        finite, whole = partial(_finite, text), partial(_whole, text)
        return json.loads(text, parse_int=whole, parse_float=finite, parse_constant=finite, object_pairs_hook=_unique)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {first_line - 1 + error.lineno}, column {error.colno}: not valid JSON at "
            f"{quoted(text[error.pos : error.pos + 20])} ({error.msg}). Correct it or export it again."
        ) from None
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def member(value: Json, *keys: str) -> Json:
    """What lies under those keys, each inside the one before, or None."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _depth(text: str) -> int:
    """How deep brackets nest, found without the recursion that a parser would overflow."""
    brackets = np.frombuffer(re.sub(r"[^\[\]{}]+", "", _JSON_STRING.sub("", text)).encode(), np.uint8)
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    return int(steps.cumsum(dtype=np.int32).max(initial=0))


def _finite(document: str, number: str) -> float:
    if not math.isfinite(value := float(number)):
        position = _JSON_STRING.sub(lambda string: " " * len(string[0]), document).find(number)
        raise json.JSONDecodeError("Expecting a finite number", document, position)
    return value


def _whole(document: str, number: str) -> int:
    _finite(document, number)
    return int(number)


def _unique(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    members: dict[str, Json] = {}
    for key, value in pairs:
        if members.setdefault(key, value) != value:
            raise ValueError(f"the key {quoted(key)} has two different values. Keep one.")
    return members
