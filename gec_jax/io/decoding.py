"""The text encoding of a file, from one pass that also checks the limits on lines."""

import codecs
import logging
from collections.abc import Callable, Iterator

from gec_jax import limits
from gec_jax.errors import InputError

_log = logging.getLogger("gec_jax")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def find_encoding(chunks: Callable[[], Iterator[bytes]], name: str, *, is_table: bool) -> str:
    """The encoding of the bytes that each call of `chunks` gives afresh.

    Any bytes that are invalid in it have been warned of, and are to be decoded with `backslashreplace`.
    """
    head = next(chunks(), b"")[:4096]
    encoding = next((known for mark, known in _MARKS.items() if head.startswith(mark)), "utf-8")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if encoding == "utf-8" and abs(even - odd) > len(head) / 8:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        valid, invalid = _scan(chunks(), encoding, name, is_table)
    except UnicodeError:
        raise InputError(f"{name} is {encoding} text that is damaged or cut short. Get a new copy.") from None
    if not invalid:
        return encoding
    # In a legacy code page, bytes that happen to be valid UTF-8 are the exception.
    if valid > invalid or encoding == "utf-8-sig":
        _log.warning(f"{name} has {invalid:,} bytes that are not UTF-8. They are read as text such as \\xe9.")
        return encoding
    _log.warning(f"{name} is not UTF-8, so it is read as Windows-1252. If names look wrong, save it as UTF-8.")
    return "cp1252"


def _scan(chunks: Iterator[bytes], encoding: str, name: str, is_table: bool) -> tuple[int, int]:
    """How many characters beyond ASCII are valid, and how many bytes are not."""
    is_utf8 = encoding.startswith("utf-8")
    decoder = codecs.getincrementaldecoder(encoding)("replace" if is_utf8 else "strict")
    beyond_ascii = invalid = lines = unbroken = 0
    for chunk in chunks:
        text = decoder.decode(chunk)
        if "\0" in text:
            line = lines + _breaks(text[: text.index("\0")]) + 1
            raise InputError(
                f"{name}, line {line} has a zero byte, so the file is damaged or is not text. "
                "Save it as CSV, XLSX or JSON."
            )
        if is_utf8 and not text.isascii():
            beyond_ascii += len(text) - len(text.encode("ascii", "ignore"))
            invalid += text.count("\ufffd") - chunk.count("\ufffd".encode())
        breaks = _breaks(text)
        lines, unbroken = lines + breaks, 0 if breaks else unbroken + len(chunk)
        if is_table and unbroken >= limits.MAX_LINE_BYTES:
            raise InputError(
                f"{name}, line {lines + 1} is longer than the limit of {limits.MAX_LINE_BYTES / 2**20:g} "
                "MiB. Put each row on a line of its own."
            )
        if lines > limits.MAX_LINES:
            raise InputError(f"{name} has more than the limit of {limits.MAX_LINES:,} lines. Give a part of it.")
    return beyond_ascii - invalid, invalid + len(decoder.decode(b"", final=True))


def _breaks(text: str) -> int:
    return text.count("\n") or text.count("\r")
