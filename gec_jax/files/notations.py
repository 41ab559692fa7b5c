"""Cells as people write them: numbers with any decimal mark, angles, times, shapes and ids."""

import logging
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.files.output import unescaped

Complaint = Callable[[int, str], str]
"""Makes the message about the cell at an index, given what is wrong with it."""

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", "\\n"})
"""What programs write, in any case, where a number is not known."""

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?", re.IGNORECASE)
DATE = re.compile(
    r"\[?(?:(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)"
    rf"|(?P<first>\d\d?)(?P<mark>[-/. ])(?P<second>\d\d?|{_MONTHS})(?P=mark)(?P<last>\d{{4}}))"
    r"(?:[T:, ]+(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?P<half>[AP]M)?"
    r" ?(?:Z|UTC|GMT)?(?P<zone>[+-]\d\d(?::?\d\d)?)?)?\]?",
    re.IGNORECASE,
)
# As in mail, HTTP, C's ctime and Twitter's API.
WITH_WEEKDAY = re.compile(r"(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun),? .*\d\d:\d\d(?!.*[AP]M).*", re.IGNORECASE)
SHAPE = re.compile(
    r"(?:SRID=\d+;)?(?:MULTI)?(?:POINT|POLYGON|LINESTRING|GEOMETRYCOLLECTION) ?[ZM]{0,2} ?(?:\(|EMPTY)"
    r"|(?:\\x|0x)?(?:01[0-9a-f]{4}00[02468ace]0|00[02468ace]000[0-9a-f]{4})[0-9a-f]{32}"
    r'|\{(?=.*"coordinates")',
    re.IGNORECASE | re.DOTALL,
)
_DECIMAL = r"[-+−]?\d+(?:\.\d+)?(?:e-?\d+)?"
_WITH_COMMA = r"[-+−]?\d+,\d+"
_SIDED = r"[NSEW] ?\d[^NSEW;]*?|\d[^NSEW;]*[NSEW]"
_PAIRS = [
    re.compile(rf"[(\[]? ?({half})(?:{gap})({half})(?:, ?{_DECIMAL})? ?[)\]]?")
    for half, gap in ((_DECIMAL, " ?[,;/] ?| +"), (_WITH_COMMA, " ?[;/] ?|,? +"), (_SIDED, " ?[,;] ?| +"))
]
_WHOLE_NUMBER = re.compile(r"0*([0-9]+)(?:\.0*)?")
_log = logging.getLogger("gec_jax")
_TIDY = str.maketrans("−–\u00a0\u202f\u2009’′″”º˚", "--   ''\"\"°°")
_ANGLE = re.compile(
    r"""([NSEW])?\ ?([+-])?([0-9]+(?:\.[0-9]*)?)
    (?:\ ?[°:d\ ]\ ?(?:([0-9]+(?:\.[0-9]+)?)(?:\ ?[':m\ ]\ ?(?:([0-9]+(?:\.[0-9]+)?)\ ?(?:"|'')?)?)?)?)?
    \ ?([NSEW])?""",
    re.VERBOSE,
)
_LETTER_INSIDE = re.compile(r"([0-9]+)([NSEW]) ?([0-9.]+'.*)")  # As in 48N51'39".


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:(?:{grouped})(?:[{decimal}]\d*)?|{plain})", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def _number(cell: str, decimal: str) -> float:
    """The value with that decimal mark, or NaN."""
    text = cell if cell.isascii() else cell.translate(_TIDY)
    return float(text.translate(_PLAIN[decimal])) if _GRAMMARS[decimal].fullmatch(text) else math.nan


def is_number(cell: str) -> bool:
    """Whether a cell is a number, a percentage or an angle in any notation."""
    text = cell.strip().removesuffix("%").rstrip()
    if any(not math.isnan(_number(text, decimal)) for decimal in ".,"):
        return True
    return bool(re.search("[°º]|[0-9][NSEW] ?[0-9]+['’′]|[.,][0-9]+ ?[NSEW]$", text)) and not math.isnan(
        _angle(text, "NSEW")
    )


def mostly(fits: Callable[[str], object], cells: Iterable[str]) -> bool:
    """Whether at least half of the filled cells fit."""
    filled = [cell for cell in cells if cell]
    return 2 * len(list(filter(fits, filled))) >= len(filled) > 0


def parse_degrees(cells: Sequence[str], hemispheres: str, complain: Complaint) -> np.ndarray:
    """Angles such as -37.8, -37,8, 37.8 S or 37°48'S. No angle reaches 1000, so any mark is a decimal one."""
    values = _plain(cells)
    if values is None:
        values = np.array([_angle(cell, hemispheres) for cell in cells])
    _check_finite(values, complain, "is not an angle in degrees. Write it like -37.815, or remove the row.")
    return values


def parse_numbers(cells: Sequence[str], complain: Complaint, *, decimal: str | None, counts: bool) -> np.ndarray:
    """Finite numbers that share one decimal mark.

    Any cell that can be read in only one way settles the mark. If none does, as with 1,234 and 987, the
    choice rests on `decimal`, the mark usual for the kind of file, and on `counts` being whole as a rule.
    """
    if counts and all(cell.endswith("%") for cell in cells):
        cells = [cell[:-1].rstrip() for cell in cells]
    plain = _plain(cells)
    is_settled = "." not in "".join(cells) or any(math.isnan(_number(cell, ",")) for cell in cells[:100])
    if plain is not None and is_settled and np.isfinite(plain).all():
        return plain
    point, comma = (np.array([_number(cell, mark) for cell in cells]) for mark in ".,")
    _check_finite(np.fmax(point, comma), complain, "is not a finite number. Correct it or remove the row.")
    if np.isnan(point).any() or np.isnan(comma).any():
        values = min(point, comma, key=lambda reading: np.isnan(reading).sum())
        _check_finite(values, complain, "has another decimal mark than the other rows. Use one throughout.")
        return values
    differing = np.flatnonzero(point != comma)
    if not differing.size:
        return point
    index = int(differing[0])
    is_point = "." in cells[index]
    as_fraction, as_thousands = (point, comma) if is_point else (comma, point)
    if is_point and decimal != "," and (not counts or differing.size == len(cells)):
        return as_fraction  # Counts that all have the mark give the same shares in either reading.
    doubt = f"could be {as_fraction[index]:g} or {as_thousands[index]:.0f}"
    remedy = "Write thousands with no separator, and fractions with a point and four decimals"
    if (is_point and counts and decimal != ",") or not (counts or decimal):
        raise InputError(complain(index, f"{doubt}. {remedy}."))
    values = as_thousands if counts or (not is_point and decimal == ".") else as_fraction
    # Beside 900, 1.150 is far nearer as 1150. Beside 2, it is not.
    if is_point and (whole := np.abs(point[(point == comma) & (point != 0)])).size:
        values = as_thousands if np.median(whole) > 32 * np.abs(as_fraction[differing]).min() else values
    _log.warning(complain(index, f"{doubt}, and was read as {values[index]:g}. {remedy} if that is wrong."))
    return values


def _plain(cells: Sequence[str]) -> np.ndarray | None:
    """The values of cells that are all written as programs write them, several times faster."""
    if re.fullmatch(r"[0-9.eE+-]*", "".join(cells)):
        with suppress(ValueError):
            return np.fromiter(map(float, cells), np.float64, len(cells))
    return None


def _angle(cell: str, hemispheres: str) -> float:
    text = (cell if cell.isascii() else cell.translate(_TIDY)).replace(",", ".")
    if "_" not in text:
        with suppress(ValueError):
            return float(text)
    inside = _LETTER_INSIDE.fullmatch(text)
    match = _ANGLE.fullmatch(inside.expand(r"\1°\3\2") if inside else text)
    if match is None:
        return math.nan
    before, sign, degrees, minutes, seconds, after = match.groups("")
    side, parts = before + after, [float(part or 0) for part in (degrees, minutes, seconds)]
    if side and (sign or len(side) > 1 or side not in hemispheres):
        return math.nan
    if max(parts[1:]) > 60 or (minutes and "." in degrees) or (seconds and "." in minutes):
        return math.nan
    return (parts[0] + parts[1] / 60 + parts[2] / 3600) * (-1 if sign == "-" or side in ("S", "W") else 1)


def _check_finite(values: np.ndarray, complain: Complaint, problem: str) -> None:
    if not np.isfinite(values).all():
        raise InputError(complain(int(np.isfinite(values).argmin()), problem))


def month_number(month: str) -> int:
    return int(month) if month.isdigit() else _MONTHS.split("|").index(month.lower()) + 1


def split_pair(cell: str) -> tuple[str, str] | None:
    """The two coordinates in a cell such as `48.86, 2.31` or `48°52'N 2°19'E`."""
    for pattern in _PAIRS if len(cell) < 100 else ():
        if match := pattern.fullmatch(cell.replace("°,", ",").removesuffix("°")):
            return match[1], match[2]
    return None


def is_time(cell: str) -> bool:
    return bool(DATE.fullmatch(cell) or TIME_OF_DAY.fullmatch(cell) or WITH_WEEKDAY.fullmatch(cell))


def is_position(cell: str) -> bool:
    pair = split_pair(cell)
    return bool(SHAPE.match(cell)) or (pair is not None and not any(half.lstrip("-").isdigit() for half in pair))


def find_names(texts: Sequence[str], names: Sequence[str], aliases: Mapping[str, str]) -> NDArray[np.int32]:
    """Where in `names` each text is, or -1. `aliases` gives other names for some of them.

    A text may be escaped as the CSV output is. `101.0` and `0101` find `101`, if only one name has that value.
    """
    index = {name: place for place, name in enumerate(names)}
    index |= {alias: index[name] for alias, name in aliases.items() if name in index}
    found = np.array([index[text] if text in index else index.get(unescaped(text), -1) for text in texts], np.int32)
    numbers = {row: value for row in np.flatnonzero(found < 0).tolist() if (value := _whole_number(texts[row]))}
    by_value: dict[str | None, int] = {}
    for name, place in index.items() if numbers else ():
        value = _whole_number(name)
        by_value[value] = place if by_value.get(value, place) == place else -1
    found[list(numbers)] = [by_value.get(value, -1) for value in numbers.values()]
    return found


def comparable(text: str) -> str:
    """Text without regard to case or spacing, and a number by its value, so that 01 is 1."""
    return _whole_number(text) or " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removesuffix(".")


def _whole_number(text: str) -> str | None:
    """The digits of a whole number, without zeros before them or after a point."""
    return number[1] if (number := _WHOLE_NUMBER.fullmatch(text)) else None
