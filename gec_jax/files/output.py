"""What the program puts out: users' text made safe to show, and files that are written whole or not at all."""

import csv
import errno
import json
import os
import re
import secrets
import shutil
import stat
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from types import SimpleNamespace
from typing import BinaryIO

from gec_jax.core.errors import InputError
from gec_jax.engine import hosts
from gec_jax.settings.base import Values

FilePath = str | os.PathLike[str]
# Controls, invisible formatting such as right-to-left overrides, lone surrogates, and line breaks.
_HIDDEN = {"Cc", "Cf", "Cs", "Zl", "Zp"}
_JOINERS = "\u200c\u200d"  # Ordinary spelling in Persian, Indic scripts and emoji.
# Leading apostrophes count too, so that the escape can be undone.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|[\s\x00-\x1f\ufeff]*[=+\-@＝＋－＠])")
_HARMLESS = re.compile(r"-+|[+-](?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_DRAFT = ".gec-{}.part"


def as_path(path: FilePath, flag: str) -> Path:
    """The path, refused if no file could have it."""
    with suppress(TypeError, ValueError):
        if os.fsencode(path) and "\0" not in os.fspath(path):
            return Path(os.path.expanduser(path))  # noqa: PTH111  (It leaves a tilde that is nobody's home.)
    raise InputError(f"{flag} must be the path of a file, not {quoted(path)}.")


def printable(text: object) -> str:
    """The text with control and escape codes spelt out, such as `\\x1b`."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in _HIDDEN and letter not in _JOINERS else letter
        for letter in str(text)
    )


def plot_text(text: object) -> str:
    """The text as matplotlib must be given it to draw it literally, without mathtext."""
    return printable(text).replace("$", r"\$")


def quoted(text: object) -> str:
    """A cell or a name as messages show it: printable, in quotes and of bounded length."""
    return f"'{printable(str(text)[:60])}{'...' if len(str(text)) > 60 else ''}'"


def listing(entries: Iterable[object], most: int = 20) -> str:
    """The first entries, separated by commas, and how many more there are."""
    every = list(entries)
    rest = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(map(str, every[:most])) + rest


class LineCount:
    """A count of lines that remembers only the first few, for a message about any number of them."""

    def __init__(self) -> None:
        self._first: list[int] = []
        self._count = 0

    def add(self, *lines: int) -> None:
        self._count += len(lines)
        self._first += lines[: 5 - len(self._first)]

    def __len__(self) -> int:
        return self._count

    def __str__(self) -> str:
        return listing(self._first) + (f" and {self._count - 5:,} more" if self._count > 5 else "")


def inert(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would run it as a formula."""
    return "'" + text if _FORMULA.match(text) and not _HARMLESS.fullmatch(text) else text


def unescaped(text: str) -> str:
    """The text that `inert` was given."""
    return text[1:] if text.startswith("'") and inert(text[1:]) == text else text


def check_writable(path: FilePath, flag: str) -> None:
    """Refuse, before a run, a path that `whole_file` could not write. Every process must call this."""

    def try_a_draft() -> None:
        with writing(path, flag):
            _, draft = _target_and_draft(path, flag)
            draft.touch(exist_ok=False)
            draft.unlink()

    hosts.on_first(try_a_draft)


def make_folder(folder: Path, flag: str) -> None:
    """Every process must call this."""

    def make() -> None:
        with writing(folder, flag):
            if folder.exists() and not folder.is_dir():
                raise InputError(f"{flag} {printable(folder)} is a file. Give a folder.")
            folder.mkdir(parents=True, exist_ok=True)

    hosts.on_first(make)


@contextmanager
def whole_file(path: FilePath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only once the block has ended without an error."""
    if not hosts.is_first():
        with Path(os.devnull).open("wb") as nowhere:
            yield nowhere
        return
    with writing(path, "Output"):
        target, draft = _target_and_draft(path, "Output")
        try:
            with draft.open("xb") as file:
                with suppress(OSError):  # There is no old file, or the file system has no modes.
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def write_csv(path: FilePath, header: Sequence[str], rows: Iterable[Iterable[str | float | None]]) -> None:
    """Write UTF-8 CSV. Text that a spreadsheet would run as a formula gains a leading apostrophe."""
    with whole_file(path) as file:
        # With its own line ending, the writer quotes both \r and \n in a cell. That ending is then replaced.
        lines = SimpleNamespace(write=lambda line: file.write(line[:-2].encode(errors="backslashreplace") + b"\n"))
        cells = ([inert(cell) if isinstance(cell, str) else cell for cell in row] for row in chain([header], rows))
        csv.writer(lines).writerows(cells)


def write_json(path: FilePath, obj: Values) -> None:
    """Write strict JSON, with NumPy and JAX values as numbers and lists."""
    try:
        text = json.dumps(obj, indent=2, allow_nan=False, default=lambda array: array.tolist())
    except ValueError as error:
        raise InputError(f"Cannot write {printable(path)}: {error}.") from None
    with whole_file(path) as file:
        file.write(text.encode() + b"\n")


def remove_drafts(folder: Path) -> None:
    """Remove what writers that were killed left in a folder."""
    for draft in folder.glob(_DRAFT.format("*")):
        draft.unlink(missing_ok=True)


def _target_and_draft(path: FilePath, flag: str) -> tuple[Path, Path]:
    """The file to replace, behind any link and never a folder or a device; and a new name beside it."""
    given = as_path(path, flag)
    if given.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise OSError(errno.EISDIR, "it is a folder, not a file")
    with suppress(FileNotFoundError):
        if not stat.S_ISREG(given.stat().st_mode) or not os.access(given, os.W_OK):
            raise OSError(errno.EACCES, "it is read-only, or is not an ordinary file")
    target = given.resolve()
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, f"the folder {printable(target.parent)} does not exist")
    return target, target.with_name(_DRAFT.format(secrets.token_hex(8)))


@contextmanager
def writing(path: FilePath, flag: str) -> Iterator[None]:
    """Turn a failure to write `path` into an `InputError`."""
    try:
        yield
    except OSError as error:
        remedy = "Free some space or choose" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Choose"
        raise InputError(
            f"{flag}: cannot write {printable(path)}: {error.strerror or error}. {remedy} another path."
        ) from None
