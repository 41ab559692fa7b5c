"""Kinds of value. Each takes what was typed or passed, and returns it clean or raises `InputError`."""

import math
import numbers
import os
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from gec_jax.core.errors import InputError, suggestion
from gec_jax.limits import MAX_BYTES
from gec_jax.settings.units import Bytes, parse_bytes


class Kind(Protocol):
    @property
    def metavar(self) -> str | None:
        """What stands for the value in --help; None if only Python callers can pass one."""

    def clean(self, flag: str, value: object) -> object: ...


def shown(value: Any) -> str:
    """A value for a message: numbers read the same typed or passed, and text is quoted, escaped and short."""
    try:
        return f"{float(value):.10g}" if not isinstance(value, bool) else str(value)
    except (TypeError, ValueError, OverflowError):
        text = repr(value)
        return text if len(text) <= 60 else text[:57] + "..."


@dataclass(frozen=True)
class Number:
    """A number between `low` and `high`, or with `above`, strictly above `low`."""

    low: float = 0.0
    high: float = 1e9
    above: bool = False
    whole: bool = False
    infinite: bool = False

    @property
    def metavar(self) -> str:
        return "N" if self.whole else "X"

    def clean(self, flag: str, value: object) -> float | int:
        number = _as_float(value)
        if self.infinite and number == math.inf:
            return number
        inside = self.low <= number <= self.high and not (self.above and number == self.low)
        if not inside or (self.whole and not number.is_integer()):
            lower = f"above {self.low:g} and at most" if self.above else f"from {self.low:g} to"
            upper = f"{self.high:,.0f}" if self.high >= 1 else f"{self.high:g}"
            kind = "a whole number" if self.whole else "a number"
            raise InputError(
                f"{flag} is {shown(value)}. Give {kind} {lower} {upper}{', or inf' if self.infinite else ''}."
            )
        return int(number) if self.whole else number


# float32 squares lengths and multiplies them by densities, so both stay well inside its range.
LENGTH = Number(1e-6, 1e6)
LENGTH_OR_ZERO = Number(0, 1e6)
COORDINATE = Number(-1e9, 1e9)
SHARE = Number(0, 1, above=True)
DENSITY = Number(1e-12, 1e12)
# A size may be a site's own capacity in bytes, with --capacity 1B.
NODE_SIZE = Number(0, 1e15)


@dataclass(frozen=True)
class Amount:
    """A number of items, or of bytes with a unit such as 500MB."""

    whole: bool = False
    metavar: str = "SIZE"

    def clean(self, flag: str, value: object) -> float:
        size = value if isinstance(value, Bytes) else parse_bytes(value) if isinstance(value, str) else None
        if size is None and isinstance(value, str) and value.strip()[:1].isdigit() and math.isnan(_as_float(value)):
            raise InputError(f"{flag} is {shown(value)}. Give a number, or bytes in B, kB, MB, GB, TB or KiB to TiB.")
        number = Number(0, MAX_BYTES, whole=self.whole).clean(flag, value if size is None else size)
        return number if size is None else size


@dataclass(frozen=True)
class NumberOrNone:
    """A `number`, or the word none."""

    number: Number
    metavar: str = "N|none"

    def clean(self, flag: str, value: object) -> float | str:
        if isinstance(value, str) and value == "none":
            return value
        try:
            return self.number.clean(flag, value)
        except InputError as error:
            raise InputError(f"{str(error).removesuffix('.')}, or none.") from None


@dataclass(frozen=True)
class Numbers:
    """An array, which only Python callers can pass."""

    metavar: None = None

    def clean(self, flag: str, value: object) -> object:
        if not isinstance(value, Iterable) or isinstance(value, str | bytes):
            raise InputError(f"{flag[2:]} is {shown(value)}. Give an array in Python, or else --bytes-column.")
        return value


@dataclass(frozen=True)
class Object:
    """A function or another object of the caller's own, which is checked where it is used."""

    metavar: None = None

    def clean(self, flag: str, value: object) -> object:
        return value


def _as_float(value: Any) -> float:
    scalar = isinstance(value, str | numbers.Real) or getattr(value, "shape", None) == ()
    try:
        return float(value) if scalar and not isinstance(value, bool) else math.nan
    except (TypeError, ValueError, OverflowError):
        return math.nan


@dataclass(frozen=True)
class Choice:
    """One of some `names`; with `objects`, Python callers may pass an object in place of a name."""

    names: Collection[str]
    objects: bool = False
    metavar: str = "NAME"

    def clean(self, flag: str, value: object) -> object:
        if isinstance(value, str) and value in self.names:
            return value
        if self.objects and not isinstance(value, str | numbers.Number | Iterable):
            return value
        raise InputError(f"{flag} {shown(value)} is not known. {suggestion(str(value), self.names)}")


@dataclass(frozen=True)
class Several:
    """A list, typed with commas, of exactly `length` values or of any number but none."""

    each: Kind
    metavar: str
    length: int | None = None

    def clean(self, flag: str, value: object) -> tuple:
        if isinstance(value, str):
            value = [part.strip() for part in value.split(",") if part.strip()]
        values = list(value) if isinstance(value, Iterable) and getattr(value, "shape", None) != () else [value]
        if not values or (self.length is not None and len(values) != self.length):
            raise InputError(f"{flag} has {len(values)} values. Give {self.metavar}.")
        return tuple(self.each.clean(flag, part) for part in values)


@dataclass(frozen=True)
class File:
    """A path; with `arrays`, Python callers may pass the numbers themselves."""

    arrays: bool = False
    metavar: str = "FILE"

    def clean(self, flag: str, value: object) -> object:
        if isinstance(value, str | os.PathLike) and os.fspath(value) and "\0" not in str(value):
            return Path(value)
        if self.arrays and isinstance(value, Iterable) and not isinstance(value, str | bytes):
            return value
        raise InputError(f"{flag} is {shown(value)}. Give a path{' or an array' if self.arrays else ''}.")


class Output(File):
    """A path to write to."""


@dataclass(frozen=True)
class Text:
    metavar: str = "TEXT"

    def clean(self, flag: str, value: object) -> str:
        if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
            raise InputError(f"{flag} is {shown(value)}. Give {self.metavar} as text.")
        return str(value)


@dataclass(frozen=True)
class Pairs:
    """Pairs such as a=1,b=2, or in Python a mapping, which become a tuple of texts NAME=VALUE.

    If `names` are listed, each may come once. Otherwise any name may come any number of times.
    """

    metavar: str
    names: Collection[str] = ()

    def clean(self, flag: str, value: object) -> tuple[str, ...]:
        if isinstance(value, Mapping):
            several = {name: each if isinstance(each, list | tuple | set) else [each] for name, each in value.items()}
            parts: list = [f"{name}={one}" for name, each in several.items() for one in each]
        elif isinstance(value, str):
            parts = re.split(r",(?=[^,=]+=)", value)  # Any other comma belongs to a value.
        else:
            parts = list(value) if isinstance(value, list | tuple) else []
        pairs = [[half.strip() for half in str(part).split("=", 1)] for part in parts]
        if not pairs or not all(len(pair) == 2 and pair[0] for pair in pairs):
            raise InputError(f"{flag} is {shown(value)}. Write it as {self.metavar}.")
        names = [name for name, _ in pairs]
        for name in names if self.names else ():
            if name not in self.names:
                raise InputError(f"{flag} has no part {shown(name)}. {suggestion(name, self.names)}")
            if names.count(name) > 1:
                raise InputError(f"{flag} sets {name} twice. Keep one.")
        return tuple(f"{name}={text}" for name, text in pairs)


@dataclass(frozen=True)
class Switch:
    metavar: str = ""

    def clean(self, flag: str, value: object) -> bool:
        if not isinstance(value, bool):
            raise InputError(f"{flag} is {shown(value)}. Give true or false.")
        return value


class NamedEdges(NamedTuple):
    """A box whose edges were given by name, so that their order is beyond doubt."""

    west: float
    east: float
    south: float
    north: float


@dataclass(frozen=True)
class Box(Several):
    """Four edges in order, or each by name."""

    each: Kind = COORDINATE
    metavar: str = "X0,X1,Y0,Y1"
    length: int | None = 4

    def clean(self, flag: str, value: object) -> tuple:
        if isinstance(value, NamedEdges):
            return value
        if isinstance(value, Mapping):
            pairs = list(value.items())
        elif isinstance(value, str) and "=" in value:
            pairs = [part.partition("=")[::2] for part in value.split(",")]
        else:
            return super().clean(flag, value)
        edges = {str(key).strip().lower(): edge for key, edge in pairs}
        if len(pairs) != 4 or edges.keys() != set(NamedEdges._fields):
            raise InputError(f"{flag} is {shown(value)}. Name each edge once: west=W,south=S,east=E,north=N.")
        return NamedEdges(*super().clean(flag, [edges[name] for name in NamedEdges._fields]))
