"""The one place that opens input files: unpacking, size limits and text encodings."""

import bz2
import codecs
import gzip
import io
import json
import logging
import lzma
import math
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NoReturn

import numpy as np

from gec_jax import limits
from gec_jax.errors import InputError
from gec_jax.io.text import printable, quoted

FilePath = str | os.PathLike[str]

_log = logging.getLogger("gec_jax")
_CHUNK = 2**20
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_JSON_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)


@dataclass(frozen=True)
class Source:
    """The unpacked, seekable bytes of a file. `name` is the flag and the path, with which messages begin."""

    name: str
    stream: IO[bytes]

    def head(self, size: int = 4096) -> bytes:
        self.stream.seek(0)
        head = self.stream.read(size)
        self.stream.seek(0)
        return head

    def is_json(self) -> bool:
        start = self.head().replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
        return re.match(rb'\{\s*["}]|\[\s*[\[{]', start) is not None

    def lines(self) -> IO[str]:
        """The text as a stream of lines with any ending."""
        encoding = self._encoding(limits.MAX_FILE_BYTES, limits.MAX_LINE_BYTES)
        return io.TextIOWrapper(self.stream, encoding)

    def text(self) -> str:
        """The whole text, for formats that cannot be streamed."""
        encoding = self._encoding(limits.MAX_DOCUMENT_BYTES, math.inf)
        return self.stream.read().decode(encoding).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")

    def json(self) -> Any:
        """The parsed document, with finite numbers only."""
        text = self.text()
        bare = np.frombuffer(re.sub(r"[^\[\]{}]+", "", _JSON_STRING.sub("", text)).encode(), np.uint8)
        steps = np.where((bare == ord("[")) | (bare == ord("{")), np.int8(1), np.int8(-1))
        if steps.cumsum(dtype=np.int32).max(initial=0) > limits.MAX_JSON_DEPTH:
            raise InputError(
                f"{self.name} nests deeper than the limit of {limits.MAX_JSON_DEPTH}. Flatten it."
            )
        try:
            return json.loads(
                text, parse_float=_finite, parse_constant=_finite, parse_int=_whole, object_pairs_hook=_unique
            )
        except json.JSONDecodeError as error:
            raise InputError(
                f"{self.name}, line {error.lineno}, column {error.colno}: not valid JSON "
                f"({error.msg}: {quoted(text[error.pos : error.pos + 20])}). Correct it or export it again."
            ) from None
        except ValueError as error:
            raise InputError(f"{self.name}: {error}") from None

    def _encoding(self, most_bytes: int, longest_line: float) -> str:
        """Go through the file once, for its size and for an encoding in which all of it is valid."""
        head = self.head()
        marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
        even, odd = head[::2].count(0), head[1::2].count(0)
        if marked is None and abs(even - odd) > len(head) / 8:
            marked = "utf-16-be" if even > odd else "utf-16-le"
        for encoding in [marked] if marked else ["utf-8", "cp1252", "latin-1"]:
            try:
                self._scan(encoding, most_bytes, longest_line)
            except UnicodeError:
                continue
            if not marked and encoding != "utf-8":
                _log.info(
                    f"{self.name} is not UTF-8: read as {encoding}. If names look wrong, save it as UTF-8."
                )
            return encoding
        raise InputError(
            f"{self.name} starts as {marked} text but is damaged or cut short. Save it as UTF-8."
        )

    def _scan(self, encoding: str, most_bytes: int, longest_line: float) -> None:
        decoder = codecs.getincrementaldecoder(encoding)()
        unbroken = 0
        self.stream.seek(0)
        for chunk in _chunks(self.stream, self.name, most_bytes):
            text = decoder.decode(chunk)
            if "\0" in text:
                raise InputError(f"{self.name} holds binary data, not text. Save it as CSV, XLSX or JSON.")
            unbroken = 0 if "\n" in text or "\r" in text else unbroken + len(chunk)
            if unbroken >= longest_line:
                raise InputError(
                    f"{self.name} has a line above the limit of {longest_line / 2**20:g} MiB. "
                    "Put each row on a line of its own."
                )
        decoder.decode(b"", final=True)
        self.stream.seek(0)


def as_path(path: FilePath, flag: str) -> Path:
    """The path, refused if no file could have it."""
    try:
        if os.fsencode(path) and "\0" not in os.fspath(path):
            return Path(path).expanduser()
    except RuntimeError:  # A name that starts with a tilde but is nobody's home.
        return Path(path)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{flag} must be the path of a file, not {quoted(path)}.")


def check_size(size: int, name: str, most_bytes: int) -> None:
    """Refuse a file that is, or unpacks to, more than `most_bytes`."""
    if size > most_bytes:
        raise InputError(
            f"{name} is above the size limit of {most_bytes / 2**20:,.0f} MiB, unpacked. Give a smaller file."
        )


@contextmanager
def open_source(path: FilePath, flag: str) -> Iterator[Source]:
    """Open a file or a pipe, known by its content and not its name. Failures to read become InputError."""
    file, name = as_path(path, flag), f"{flag} {printable(path)}"
    try:
        with ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(file.open("rb"))
            check_size(os.fstat(stream.fileno()).st_size, name, limits.MAX_FILE_BYTES)
            if not stream.seekable():
                pipe, stream = stream, stack.enter_context(tempfile.TemporaryFile())
                stream.writelines(_chunks(pipe, name, limits.MAX_FILE_BYTES))
            head = Source(name, stream).head()
            for magic, unpack in _PACKED.items():
                if re.match(magic, head):
                    stream = stack.enter_context(unpack(stream))
            yield Source(name, stream)
    except (OSError, *_DAMAGE) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"{name} cannot be read: {reason}. Check the path.") from None
        raise InputError(f"{name} is damaged or cut short ({printable(error)}). Get a new copy.") from None


def read_text(path: FilePath, flag: str) -> str:
    """The text of a file in any supported encoding, with plain line endings."""
    with open_source(path, flag) as source:
        return source.text()


def read_json(path: FilePath, flag: str) -> Any:
    """A JSON document within the size and nesting limits, without NaN, infinities or repeated keys."""
    with open_source(path, flag) as source:
        return source.json()


def _chunks(stream: IO[bytes], name: str, most_bytes: int) -> Iterator[bytes]:
    size = 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        check_size(size, name, most_bytes)
        yield chunk


def _refuse_number(text: str) -> NoReturn:
    raise ValueError(f"{quoted(text)} is not a finite number. Replace it with one.")


def _finite(text: str) -> float:
    return value if math.isfinite(value := float(text)) else _refuse_number(text)


def _whole(text: str) -> int:
    _finite(text)
    return int(text)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if members.setdefault(key, value) != value:
            raise ValueError(f"the key {quoted(key)} has two different values. Keep one.")
    return members
