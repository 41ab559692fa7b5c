"""The one place that opens input files: unpacking, size limits and text encodings."""

import bz2
import gzip
import hashlib
import io
import json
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
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from gec_jax import limits
from gec_jax.errors import InputError
from gec_jax.io.decoding import find_encoding
from gec_jax.io.text import printable, quoted

FilePath = str | os.PathLike[str]

_CHUNK = 2**20
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ": lzma.open}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_JSON_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)


@dataclass(frozen=True)
class Source:
    """The unpacked, seekable bytes of a file. `name` is the flag and the path, with which messages begin."""

    name: str
    stream: IO[bytes]
    cleanup: ExitStack

    def head(self, size: int = 4096) -> bytes:
        self.stream.seek(0)
        head = self.stream.read(size)
        self.stream.seek(0)
        return head

    def is_json(self) -> bool:
        start = self.head().replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
        return re.match(rb'(?:(?://|```).*\s*)*+(?:\{\s*["}]|\[\s*(?:\{|\[\s*[-\d\[]))', start) is not None

    def lines(self) -> IO[str]:
        """The text as a stream of lines with any ending."""
        encoding = self._encoding(is_table=True)
        return self.cleanup.enter_context(io.TextIOWrapper(self.stream, encoding, "backslashreplace"))

    def text(self) -> str:
        """The whole text, for formats that cannot be streamed."""
        encoding = self._encoding(is_table=False)
        text = self.stream.read().decode(encoding, "backslashreplace")
        return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")

    def json(self, *, strict: bool) -> Any:
        """The parsed document. Unless `strict`, it may hold NaN and repeated keys, as GeoJSON often does."""
        text = self.text()
        if _depth(text) > limits.MAX_JSON_DEPTH:
            raise InputError(f"{self.name} nests deeper than the limit of {limits.MAX_JSON_DEPTH}. Flatten it.")
        finite = partial(_finite, text)
        checks: dict[str, Any] = {
            "parse_float": finite,
            "parse_constant": finite,
            "object_pairs_hook": _unique,
        }
        try:
            return json.loads(text, parse_int=partial(_whole, text), **(checks if strict else {}))
        except json.JSONDecodeError as error:
            raise InputError(
                f"{self.name}, line {error.lineno}, column {error.colno}: not valid JSON at "
                f"{quoted(text[error.pos : error.pos + 20])} ({error.msg}). Correct it or export it again."
            ) from None
        except ValueError as error:
            raise InputError(f"{self.name}: {error}") from None

    def _encoding(self, *, is_table: bool) -> str:
        def chunks() -> Iterator[bytes]:
            self.stream.seek(0)
            return _chunks(self.stream, self.name, limits.MAX_FILE_BYTES if is_table else limits.MAX_DOCUMENT_BYTES)

        encoding = find_encoding(chunks, self.name, is_table=is_table)
        self.stream.seek(0)
        return encoding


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
            head = Source(name, stream, stack).head()
            for magic, unpack in _PACKED.items():
                if re.match(magic, head):
                    stream = stack.enter_context(unpack(stream))
            yield Source(name, stream, stack)
    except (OSError, *_DAMAGE) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"{name} cannot be read: {reason}. Check the path.") from None
        raise InputError(f"{name} is damaged or cut short ({printable(error)}). Get a new copy.") from None


def read_text(path: FilePath, flag: str) -> str:
    """The text of a file in any supported encoding, with plain line endings."""
    with open_source(path, flag) as source:
        return source.text()


def file_digest(path: FilePath, flag: str) -> str:
    """The SHA-256 of a file's unpacked bytes. A pipe is refused, since nothing would be left to read."""
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):  # noqa: PTH110, PTH112, PTH113
        raise InputError(f"{flag} {printable(path)} is not an ordinary file, and is needed again. Save it as one.")
    digest = hashlib.sha256()
    with open_source(path, flag) as source:
        for chunk in _chunks(source.stream, source.name, limits.MAX_FILE_BYTES):
            digest.update(chunk)
    return digest.hexdigest()


def read_json(path: FilePath, flag: str) -> Any:
    """A JSON document within the size and nesting limits, without NaN, infinities or repeated keys."""
    with open_source(path, flag) as source:
        return source.json(strict=True)


def _chunks(stream: IO[bytes], name: str, most_bytes: int) -> Iterator[bytes]:
    size = 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        check_size(size, name, most_bytes)
        yield chunk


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


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if members.setdefault(key, value) != value:
            raise ValueError(f"the key {quoted(key)} has two different values. Keep one.")
    return members
