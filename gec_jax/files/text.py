"""Users' text, made safe for terminals, messages, plots and spreadsheets."""

import re
import unicodedata
from collections.abc import Iterable

# Controls, invisible formatting such as right-to-left overrides, lone surrogates, and line breaks.
_HIDDEN = {"Cc", "Cf", "Cs", "Zl", "Zp"}
_JOINERS = "\u200c\u200d"  # Ordinary spelling in Persian, Indic scripts and emoji.
_QUOTED_LENGTH = 60
# Leading apostrophes count too, so that the escape can be undone.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|[\s\x00-\x1f\ufeff]*[=+\-@＝＋－＠])")
_HARMLESS = re.compile(r"-+|[+-](?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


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
    whole = str(text)
    return f"'{printable(whole[:_QUOTED_LENGTH])}{'...' if len(whole) > _QUOTED_LENGTH else ''}'"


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
