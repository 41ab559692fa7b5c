"""Text in any encoding as UTF-8, in blocks of whole lines."""

import codecs
import logging
import re
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

from gec_jax import limits
from gec_jax.files.tables import headings
from gec_jax.settings.errors import InputError

_log = logging.getLogger("gec_jax")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1256", "cp874", "cp1253", "cp1255", "koi8_r")
_LATIN_CODE_PAGES = ("cp1252", "cp1250", "cp1254")
# Files said to be in one of these usually hold a few characters of its extension.
_EXTENSIONS = {"gb2312": "gb18030", "gbk": "gb18030", "shift_jis": "cp932", "euc_kr": "cp949", "big5": "cp950"}


class Decoder:
    """Takes the encoding from a byte-order mark or valid UTF-8 if it can, then from `given`, and else guesses it."""

    def __init__(self, name: str, given: str | None) -> None:
        known = given and codecs.lookup(given).name.removesuffix("-sig")
        self._name, self._given = name, known and _EXTENSIONS.get(known, known)
        self._valid, self._has_warned = 0, False
        self.guessed: str | None = None

    def blocks(self, chunks: Iterator[bytes], *, is_table: bool) -> Iterator[bytes]:
        """Every line break becomes a line feed, and every block but the last ends in one."""
        head = next(chunks, b"")
        chunks = chain([head.removeprefix(codecs.BOM_UTF8)], chunks)
        is_marked = head.startswith(codecs.BOM_UTF8)
        if wide := None if is_marked else self._wide_encoding(head[:4096]):
            chunks = self._recoded(chunks, wide)
        for block in self._whole_lines(filter(None, chunks), is_table):
            text = block if wide or block.isascii() else self.as_utf8(block, is_marked)
            yield text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text

    def as_utf8(self, block: bytes, is_marked: bool = False) -> bytes:
        text = block.decode(errors="replace")
        invalid = text.count("\ufffd") - block.count("\ufffd".encode())
        self._valid += len(text) - len(text.encode("ascii", "ignore")) - invalid
        if not invalid:
            return block
        if not is_marked and self._given not in (None, "utf-8"):
            return b"".join(self._recoded([block], str(self._given)))
        if not (self.guessed or is_marked or self._given):
            self.guessed = _by_headings(block)
        # In a legacy code page, bytes that happen to be valid UTF-8 are the exception.
        if not self.guessed and (is_marked or self._given or self._valid > invalid):
            self._warn("has bytes that are not UTF-8. They are read as text such as \\xe9.")
            return block.decode(errors="backslashreplace").encode()
        self.guessed = self.guessed or _by_letters(block)
        self._warn(f"is not UTF-8, so it is read as {self.guessed}. If names look wrong, give --encoding.")
        return block.decode(self.guessed, "backslashreplace").encode()

    def _warn(self, remark: str) -> None:
        if not self._has_warned:
            _log.warning(f"{self._name} {remark}")
        self._has_warned = True

    def _wide_encoding(self, head: bytes) -> str | None:
        """The encoding, if it is one such as UTF-16 that does not store ASCII characters as single ASCII bytes."""
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        even, odd = head[::2].count(0), head[1::2].count(0)
        if abs(even - odd) > len(head) / 8:
            return "utf-16-be" if even > odd else "utf-16-le"
        is_wide = self._given and re.match(r"utf-(16|32)|iso2022|cp(037|500|1140)", self._given)
        return self._given if is_wide and re.search(rb"[\0\x1b\xf0-\xf9]", head) else None

    def _recoded(self, chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
        try:
            for text in codecs.iterdecode(chunks, encoding):
                yield text.encode()
        except UnicodeError:
            if encoding == self._given:
                raise InputError(f"{self._name} is not {encoding} text throughout. Check --encoding.") from None
            raise InputError(f"{self._name} is {encoding} text that is damaged or cut short. Get a new copy.") from None

    def _whole_lines(self, chunks: Iterator[bytes], is_table: bool) -> Iterator[bytes]:
        rest = b""
        for chunk, following in pairwise(chain(chunks, [b""])):
            # A carriage return at the very end may yet be followed by its line feed.
            end = chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r", 0, -1) + 1
            if is_table and not end and len(rest) + len(chunk) >= limits.MAX_LINE_BYTES:
                raise InputError(
                    f"{self._name} has a line that is longer than the limit of {limits.MAX_LINE_BYTES / 2**20:g} "
                    "MiB. Put each row on a line of its own."
                )
            if not following:
                yield rest + chunk
            elif end:
                yield b"".join([rest, memoryview(chunk)[:end]])
                rest = chunk[end:]
            else:
                rest += chunk


def _by_headings(block: bytes) -> str | None:
    """The code page in which the first lines have headings of a known meaning, if there is one."""
    top = b",".join(block[:4096].splitlines()[:5])

    def known(encoding: str) -> int:
        cells = (cell for cell in re.split(r'[,;|\t"]', top.decode(encoding, "replace")) if "\ufffd" not in cell)
        return sum(headings.is_known(cell) and not headings.is_known(re.sub("[^ -~]", " ", cell)) for cell in cells)

    best = max(_LATIN_CODE_PAGES + _CODE_PAGES, key=known)
    return best if known(best) > known("utf-8") else None


def _by_letters(block: bytes) -> str:
    """A detector's choice if there is enough to go on, else Windows-1252."""
    lines = block[: 2**16].splitlines()
    foreign = b"\n".join(line for line in lines if not line.isascii())
    high, in_runs = (b"".join(re.findall(run, foreign)) for run in (rb"[\x80-\xff]", rb"[\x80-\xff]{3,}"))
    if len(set(high)) < 12 or 3 * len(in_runs) < len(high):  # Accents in Latin text stand alone.
        return "cp1252"
    import charset_normalizer

    match = charset_normalizer.from_bytes(foreign, cp_isolation=list(_CODE_PAGES)).best()
    return match.encoding if match else "cp1252"
