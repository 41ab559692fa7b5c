"""What a cell that is not one number looks like: a time, a shape or a pair of coordinates."""

import re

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
