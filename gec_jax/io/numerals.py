"""Numbers as people write them: decimal commas, thousands separators, degrees and minutes."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from gec_jax.errors import InputError

Complaint = Callable[[int, str], str]
"""Makes the message about the cell at an index, given what is wrong with it."""

_log = logging.getLogger("gec_jax")
_TIDY = str.maketrans("−–\u00a0\u202f\u2009’′″”º˚", "--   ''\"\"°°")
_ANGLE = re.compile(
    r"""([NSEW])?\ ?([+-])?([0-9]+(?:\.[0-9]*)?)
    (?:\ ?[°:d\ ]\ ?(?:([0-9]+(?:\.[0-9]+)?)(?:\ ?[':m\ ]\ ?(?:([0-9]+(?:\.[0-9]+)?)\ ?(?:"|'')?)?)?)?)?
    \ ?([NSEW])?""",
    re.VERBOSE,
)


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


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
    return bool(re.search("[°º]|[.,][0-9]+ ?[NSEW]$", text)) and not math.isnan(_angle(text, "NSEW"))


def parse_degrees(cells: Sequence[str], hemispheres: str, complain: Complaint) -> np.ndarray:
    """Angles such as -37.8, -37,8, 37.8 S or 37°48'S. No angle reaches 1000, so any mark is a decimal one."""
    values = np.array([_angle(cell, hemispheres) for cell in cells])
    _check_finite(values, complain, "is not an angle in degrees. Write it like -37.815.")
    return values


def parse_numbers(
    cells: Sequence[str], complain: Complaint, *, decimal: str | None, counts: bool
) -> np.ndarray:
    """Finite numbers that share one decimal mark.

    Any cell that can be read in only one way settles the mark. If none does, as with 1,234 and 987, the
    choice rests on `decimal`, the mark usual for the kind of file, and on `counts` being whole as a rule.
    """
    if counts and all(cell.endswith("%") for cell in cells):
        cells = [cell[:-1].rstrip() for cell in cells]
    point, comma = (np.array([_number(cell, mark) for cell in cells]) for mark in ".,")
    _check_finite(np.fmax(point, comma), complain, "is not a finite number. Correct it or remove the row.")
    if counts and (negative := np.flatnonzero(np.fmax(point, comma) < 0)).size:
        raise InputError(complain(int(negative[0]), "is negative. Give a number of at least 0."))
    if np.isnan(point).any() or np.isnan(comma).any():
        values = min(point, comma, key=lambda reading: np.isnan(reading).sum())
        _check_finite(values, complain, "has another decimal mark than the other rows. Use one throughout.")
        return values
    differing = np.flatnonzero(point != comma)
    if not differing.size:
        return point
    index = int(differing[0])
    mark = "." if "." in cells[index] else ","
    as_decimal, as_thousands = (point, comma) if mark == "." else (comma, point)
    if mark == decimal == ".":
        if not counts or differing.size == len(cells):
            return point
        values = None
    elif counts:
        values = as_thousands
    elif decimal is None:
        values = point if mark == "." else None
    else:
        values = point if mark == "." or decimal == "." else comma
    doubt = f"could be {as_decimal[index]:g} or {as_thousands[index]:.0f}"
    remedy = "Save the file with decimal points and no thousands separators"
    if values is None:
        raise InputError(complain(index, f"{doubt}. {remedy}, and a fourth decimal if it is a fraction."))
    _log.warning(complain(index, f"{doubt}, and was read as {values[index]:g}. {remedy} if that is wrong."))
    return values


def _angle(cell: str, hemispheres: str) -> float:
    if "_" not in cell:
        with suppress(ValueError):
            return float(cell.replace(",", "."))
    match = _ANGLE.fullmatch(cell.translate(_TIDY).replace(",", "."))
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
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        raise InputError(complain(int(bad[0]), problem))
