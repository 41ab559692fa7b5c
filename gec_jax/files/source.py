"""The one place that opens input files: unpacking, size limits, text encodings and JSON."""

import bz2
import codecs
import gzip
import hashlib
import json
import logging
import lzma
import math
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from io import BufferedIOBase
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
CHUNK_BYTES = 2**22

_log = logging.getLogger("gec_jax")
# Windows-1252 is the only Latin one, since a few names cannot tell it from the others.
_CODE_PAGES = ["cp1252", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "gb18030", "cp932", "cp949", "cp950"]
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# A byte-order mark, or ASCII letters that are two bytes wide. A damaged file has its zeros in runs.
_WIDE_TEXT = re.compile(rb"\A(?:\xff\xfe|(?:\0\0)?\xfe\xff)|[^\0]\0[^\0]\0")
# Files said to be in one of these usually hold a few characters of its extension.
_EXTENSIONS = {"gb2312": "gb18030", "gbk": "gb18030", "shift_jis": "cp932", "euc_kr": "cp949", "big5": "cp950"}
_JSON_STRING = r'(?s)"[^"\\]*+(?:\\.[^"\\]*+)*+"?'
_CLUTTER = re.compile(r"(?i)(^|/)(__MACOSX/|\.[^/]*$|Thumbs\.db$)|/$")
_NOT_DATA = re.compile(
    r"(?i)(^|/)(read_?me|lisez.?moi|licen[cs]e|copying|citation)[^/]*$"
    r"|\.(md|pdf|docx?|html?|xml|png|jpe?g|gif|shx|dbf|prj|cpg|sb[nx]|qix|qmd|qml|qpj|lyrx?|tfw|ovr|msk)$"
)


class FileOptions:
    """--encoding and --layer. Remembers which were used by some file, so that `check_used` can refuse the others."""

    def __init__(self, encoding: str | None = None, layer: str | None = None) -> None:
        try:
            b"text".decode(encoding or "utf-8", "ignore")
        except (LookupError, ValueError):
            raise InputError(f"--encoding {quoted(encoding)} is not known. Give a name such as cp1251.") from None
        self.encoding, self.has_text = encoding, False
        plain, *keyed = re.split(r"(?:^|,\s*)(sites|users|popularity|trace|links|start)=", layer or "")
        by_flag = {f"--{key}": name for key, name in zip(keyed[::2], keyed[1::2], strict=True)}
        self.layers = {"any file": str(layer)} if plain else by_flag
        self._unused = dict(self.layers)
        self._seen: list[str] = []

    def find_layer(self, flag: str, names: Sequence[str]) -> str | None:
        """The one of `names` that --layer asks of the file of `flag`. It may be MEMBER:LAYER."""
        self._seen += names
        key = flag if flag in self.layers else "any file"
        if (wanted := self.layers.get(key)) is None:
            return None
        parts = {part.casefold() for part in (wanted, *wanted.rsplit(":", 1))}
        paths = {name: PurePosixPath(name.casefold()) for name in names}
        alike = [name for name, path in paths.items() if parts & {path.name, path.stem, str(path)}]
        if wanted not in names and len(alike) != 1:
            return None
        self._unused.pop(key, None)
        return wanted if wanted in names else alike[0]

    def check_used(self) -> None:
        """To be called once every file has been read."""
        if self.encoding is not None and not self.has_text:
            raise InputError("--encoding has no effect, since no file is text. Leave it out.")
        for flag, name in self._unused.items():
            remedy = f"The files hold {listing(map(quoted, self._seen))}." if self._seen else "Leave it out."
            raise InputError(f"--layer {quoted(name)} is no layer, sheet or member of {flag}. {remedy}")


@dataclass
class Source:
    """A file on disk, perhaps compressed, that can be read many times. Messages begin with `name`."""

    name: str
    path: Path
    flag: str
    options: FileOptions
    cleanup: ExitStack
    guessed: str | None = None  # The code page of the text, if it had to be guessed.

    @cached_property
    def start(self) -> bytes:
        return self.head(2**16)

    @property
    def letters(self) -> bytes:
        """The start of the text, legible as far as it is ASCII, whatever its encoding."""
        return self.start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe\x1e \t\r\n")

    def head(self, size: int) -> bytes:
        with self.path.open("rb") as file:
            return _unpacked(file).read(size)

    def is_raster(self) -> bool:
        return self.start.startswith(TIFF) or bool(re.match(rb"(?i)\s*n(cols|rows)\s+\d+\s+n(cols|rows)", self.start))

    def chunks(self, most_bytes: int) -> Iterator[bytes]:
        """The unpacked bytes."""
        with self.path.open("rb") as file:
            for count, chunk in enumerate(iter(partial(_unpacked(file).read, CHUNK_BYTES), b"")):
                check_size(count * CHUNK_BYTES + len(chunk), self.name, most_bytes)
                yield chunk

    def blocks(self, *, is_table: bool = True) -> Iterator[tuple[int, bytes]]:
        """The text as UTF-8 in blocks of whole lines, each with the number of its first line."""
        chunks = self.as_utf8(self.chunks(limits.MAX_FILE_BYTES if is_table else limits.MAX_DOCUMENT_BYTES))
        line, rest = 1, b""
        for chunk, following in pairwise(chain(filter(None, chunks), [b""])):
            # A carriage return at the very end may yet be followed by its line feed.
            end = chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r", 0, -1) + 1
            if is_table and not end and len(rest) + len(chunk) >= limits.MAX_LINE_BYTES:
                raise InputError(
                    f"{self.name} has a line that is longer than the limit of {limits.MAX_LINE_BYTES / 2**20:g} "
                    "MiB. Put each row on a line of its own."
                )
            if following and not end:
                rest += chunk
                continue
            text, rest = b"".join([rest, memoryview(chunk)[: end if following else None]]), chunk[end:]
            if b"\r" in text:
                text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if codecs.BOM_UTF8[0] in text:  # Each of several files that were joined may have had a byte-order mark.
                text = re.sub(rb"\n(?:\xef\xbb\xbf)+", b"\n", b"\n" + text)[1:]
            if 0 in text:
                line += text.count(b"\n", 0, text.find(0))
                raise InputError(
                    f"{self.name}, line {line} has a zero byte, so the file is damaged or is not text. "
                    "Save it as CSV, XLSX or JSON."
                )
            breaks = int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
            check_lines(line - 1 + breaks, self.name)
            yield line, text
            line += breaks

    def text(self) -> str:
        """The whole text, for formats that cannot be streamed."""
        return b"".join(block for _, block in self.blocks(is_table=False)).decode()

    def as_utf8(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """The first chunk that is more than ASCII settles the encoding. A stray byte becomes text such as \\xe9."""
        self.options.has_text = True
        for chunk in chunks:
            # The last two bytes start Japanese text in ISO 2022, whose bytes are all ASCII.
            if chunk.isascii() and 0 not in chunk and not (self.options.encoding and b"\x1b$" in chunk):
                yield chunk
                continue
            encoding = self._encoding(chunk)
            errors = "backslashreplace" if encoding in ("utf-8", self.guessed) else "strict"
            with self.reading(UnicodeError, problem=f"is not {encoding} or is cut short", remedy="Check --encoding."):
                yield from map(str.encode, codecs.iterdecode(chain([chunk], chunks), encoding, errors))

    def _encoding(self, chunk: bytes) -> str:
        """Unicode where the bytes show it, else --encoding, else the detector's choice."""
        given, is_wide = self.options.encoding or self.guessed, _WIDE_TEXT.search(chunk, 0, 4096)
        if not is_wide and not (given and chunk.isascii()):
            with suppress(UnicodeError):
                if 0 not in chunk and not chunk.startswith(codecs.BOM_UTF8):
                    codecs.utf_8_decode(chunk, "strict", len(chunk) < CHUNK_BYTES)
                return "utf-8"
        if given and (not is_wide or re.match("utf.?(16|32)", given.lower())):
            name = codecs.lookup(given).name.removesuffix("-sig")
            return _EXTENSIONS.get(name, name)
        import charset_normalizer

        # Words in ASCII say nothing of a code page, and would crowd out the few others. A declared one is tried first.
        words = [word for word in chunk.split()[: None if len(chunk) < CHUNK_BYTES else -1] if not word.isascii()]
        sample = chunk if is_wide else b" ".join([b"charset=cp1252", *words[:10_000]])
        encodings = _WIDE_ENCODINGS if is_wide else _CODE_PAGES
        match = charset_normalizer.from_bytes(sample, threshold=1, cp_isolation=encodings).best()
        if match is None:
            raise InputError(f"{self.name} is not text, is cut short, or is in a rare encoding. Check --encoding.")
        if not is_wide:
            self.guessed = name = match.encoding
            _log.warning(f"{self.name} is not UTF-8, so it is read as {name}. If names look wrong, give --encoding.")
        return match.encoding

    def scratch(self) -> Path:
        """A new folder that lasts as long as the file is open."""
        return Path(self.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="gec-", ignore_cleanup_errors=True)))

    def companions(self) -> dict[str, Path]:
        """The files that are read with a shapefile or a raster, by their endings."""
        names = _companion_names(self.path.name) if self.start.startswith(SHAPEFILE) or self.is_raster() else {}
        return {end: self.path.parent / name for name, end in names.items() if (self.path.parent / name).is_file()}

    def on_disk(self, suffix: str = "") -> Path:
        """The unpacked file, alone with its companions in a folder of its own.

        A library then meets no name that it could take for a URL, and no neighbour that refers to other files.
        """
        target, links = self.scratch() / f"data{suffix}", self.companions()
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
        found = self.options.find_layer(self.flag, names)
        if found or len(likely or names) == 1:
            return found or (likely or names)[0]
        if not names:
            raise InputError(f"{self.name} holds no {noun}. Give another file.")
        wanted = self.options.layers.get(self.flag, self.options.layers.get("any file"))
        raise InputError(
            f"{self.name} holds the {noun} {listing(map(quoted, names))}{f', not {quoted(wanted)}' if wanted else ''}. "
            f"Choose one with --layer NAME, or for this file alone with --layer {self.flag.lstrip('-')}=NAME."
        )

    @contextmanager
    def reading(
        self, *failures: type[Exception], problem: str = "is damaged or cut short", remedy: str = "Export it again."
    ) -> Iterator[None]:
        """Turn the ways in which a library fails on a bad file into InputError."""
        try:
            yield
        except InputError:
            raise
        except failures as error:
            if isinstance(error, OSError) and error.strerror:
                raise InputError(f"{self.name} cannot be read: {error.strerror}. Check the path.") from None
            reason = re.sub(r"[^\s'\"]*gec-\w+[/\\]", "", printable(error.__cause__ or error))[:200]
            raise InputError(f"{self.name} {problem} ({reason}). {remedy}") from None


def check_size(size: int, name: str, most_bytes: int) -> None:
    """Refuse a file that is, or unpacks to, more than `most_bytes`."""
    if size > most_bytes:
        raise InputError(f"{name} is above the size limit of {most_bytes >> 20:,} MiB, unpacked. Give a smaller file.")


def check_lines(lines: int, name: str) -> None:
    if lines > limits.MAX_LINES:
        raise InputError(f"{name} has more than the limit of {limits.MAX_LINES:,} lines. Give a part of it.")


@contextmanager
def open_source(path: FilePath, flag: str, options: FileOptions | None = None) -> Iterator[Source]:
    """Open a file or a pipe, known by its content and not its name. Failures to read become InputError."""
    source = Source(f"{flag} {printable(path)}", as_path(path, flag), flag, options or FileOptions(), ExitStack())
    with source.reading(OSError, EOFError, zlib.error, lzma.LZMAError, remedy="Get a new copy."), source.cleanup:
        with source.path.open("rb") as file:
            if not source.path.is_file():
                source.path = source.scratch() / "data"
                with source.path.open("wb") as copy:
                    while copy.tell() <= limits.MAX_FILE_BYTES and (chunk := file.read(CHUNK_BYTES)):
                        copy.write(chunk)
        if not source.start.startswith(TIFF):  # Of which only a window is read.
            check_size(source.path.stat().st_size, source.name, limits.MAX_FILE_BYTES)
        yield source


@contextmanager
def open_data(path: FilePath, flag: str, options: FileOptions | None) -> Iterator[Source]:
    """Open a file, or the data that it holds if it is an archive. That may be an archive too, as a KMZ is."""
    with open_source(path, flag, options) as outer:
        source = _unzipped(_unzipped(outer))
        try:
            yield source
        except InputError as error:
            if source.guessed and not str(error).isascii():
                raise InputError(f"{error} If the text looks garbled, give --encoding.") from None
            raise


def file_digest(path: FilePath, flag: str) -> str:
    """The SHA-256 of a file's unpacked bytes and its companions'. A pipe is refused, since it is read only once."""
    with suppress(OSError):
        if as_path(path, flag).is_fifo() or as_path(path, flag).is_char_device():
            raise InputError(f"{flag} {printable(path)} is not an ordinary file, and is needed again. Save it as one.")
    digest = hashlib.sha256()
    with open_source(path, flag) as source:
        for chunk in source.chunks(max(limits.MAX_FILE_BYTES, source.path.stat().st_size)):
            digest.update(chunk)
        for companion in source.companions().values():
            with companion.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _unpacked(file: BufferedIOBase) -> BufferedIOBase:
    magic = file.read(10)
    file.seek(0)
    if magic.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        import pyarrow as pa

        return pa.CompressedInputStream(file, "zstd")
    openers = {b"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, b"\xfd7zXZ": lzma.open}
    return next((opener(file) for start, opener in openers.items() if re.match(start, magic)), file)  # type: ignore[operator]


def _companion_names(name: str) -> dict[str, str]:
    """The only files beside a shapefile or a raster that are read with it, each with its ending."""
    stem = name.removesuffix(PurePosixPath(name).suffix)
    names = {stem + case(end): end for end in (".shx", ".dbf", ".cpg", ".prj", ".tfw") for case in (str.upper, str)}
    return names | {name + end: end for end in (".aux.xml", ".msk")}


def _unzipped(source: Source) -> Source:
    """An archive's member beside its companions. Another file, or a workbook, stays as it is."""
    if not source.start.startswith(ZIP):
        return source
    with source.reading(zipfile.BadZipFile, RuntimeError, ValueError), zipfile.ZipFile(source.on_disk()) as archive:
        names = [name for name in archive.namelist() if not _CLUTTER.search(name)]
        if any(name.startswith("xl/") for name in names):
            return source
        if "content.xml" in names:
            raise InputError(f"{source.name} is an OpenDocument file. Save it as XLSX or CSV.")
        chosen = source.choose([name for name in names if not _NOT_DATA.search(name)] or names, "files")
        # Names from the archive never reach the disk.
        beside = _companion_names(chosen.lower())
        endings = {name: beside[name.lower()] for name in names if name.lower() in beside} | {chosen: ""}
        check_size(sum(archive.getinfo(name).file_size for name in endings), source.name, limits.MAX_FILE_BYTES)
        folder = source.scratch()
        for name, end in endings.items():
            with archive.open(name) as packed, (folder / f"data{end}").open("wb") as file:
                shutil.copyfileobj(packed, file)
    return replace(source, name=f"{source.name} ({printable(chosen)})", path=folder / "data")


def read_json(path: FilePath, flag: str) -> Any:
    """A JSON document within the size and nesting limits, without NaN, infinities or repeated keys."""
    with open_source(path, flag) as source:
        finite = partial(_finite, text := source.text())
        numbers = {"parse_int": partial(finite, kind=int), "parse_float": finite, "parse_constant": finite}
        return parse_json(text, source.name, 1, object_pairs_hook=_unique, **numbers)


def parse_json(text: str, name: str, first_line: int = 1, **hooks: Any) -> Json:
    """The parsed document. `hooks` are those of `json.loads`."""
    if text.count("[") + text.count("{") > limits.MAX_JSON_DEPTH < _depth(text):
        raise InputError(f"{name} nests deeper than the limit of {limits.MAX_JSON_DEPTH}. Flatten it.")
    try:
        return json.loads(text, **hooks)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {first_line - 1 + error.lineno}, column {error.colno}: not valid JSON at "
            f"{quoted(text[error.pos : error.pos + 20])} ({error.msg}). Correct it or export it again."
        ) from None
    except ValueError as error:
        raise InputError(f"{name} {error}") from None


def member(value: Json, *keys: str) -> Json:
    """What lies under those keys, each inside the one before, or None."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _depth(text: str) -> int:
    """How deep brackets nest, found without the recursion that a parser would overflow."""
    brackets = re.sub(_JSON_STRING + r'|[^\[\]{}"]+', "", text)
    is_opening = np.isin(np.frombuffer(brackets.encode(), np.uint8), list(b"[{"))
    return int(np.where(is_opening, np.int8(1), np.int8(-1)).cumsum(dtype=np.int32).max(initial=0))


def _finite(document: str, number: str, kind: type = float) -> float:
    if not math.isfinite(float(number)):
        position = re.sub(_JSON_STRING, lambda string: " " * len(string[0]), document).find(number)
        raise json.JSONDecodeError("Expecting a finite number", document, position)
    return kind(number)


def _unique(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    members = dict(pairs)
    for key in (key for key, value in pairs if members[key] != value):
        raise ValueError(f"has a repeated key: {quoted(key)} has two different values. Keep one.")
    return members
