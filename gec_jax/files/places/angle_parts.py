"""Angles spread over columns of degrees, minutes, seconds and hemisphere, as regulators' registers have them."""

import dataclasses
import logging
from collections.abc import Callable

from gec_jax.files.tables import headings
from gec_jax.files.tables.numerals import MISSING
from gec_jax.files.tables.table import Cells, Table, as_list

_PARTS = {
    "hemisphere": {"dir", "direction", "hem", "hemisphere", "ns", "ew", "ref"},
    "minutes": {"m", "mn", "min", "mins", "minute", "minutes"},
    "seconds": {"s", "sc", "sec", "secs", "second", "seconds"},
    "degrees": {"d", "dg", "deg", "degree", "degrees"},
}
_log = logging.getLogger("gec_jax")


def join_angle_parts(table: Table) -> Table:
    """The table with each whole angle in its column of degrees. The other parts' columns lose their names."""
    angles = [parts for axis in ("lat", "lon") if len(parts := _parts(table, axis)) > 1]
    if not angles:
        return table
    for parts in angles:
        _log.info(f"{table.name}: columns {table.labels(sorted(parts.values()))} are the parts of one angle.")
        table = table.with_column(parts["degrees"], table.header[parts["degrees"]], [*parts.values()], _joiner(parts))
        used = set(parts.values()) - {parts["degrees"]}
        table = dataclasses.replace(table, header=["" if i in used else name for i, name in enumerate(table.header)])
    return table


def _joiner(parts: dict[str, int]) -> Callable[..., Cells]:
    def join(*columns: Cells) -> Cells:
        return [_angle(**dict(zip(parts, row, strict=True))) for row in zip(*map(as_list, columns), strict=True)]

    return join


def _parts(table: Table, axis: str) -> dict[str, int]:
    found: dict[str | None, list[int]] = {}
    for column, name in enumerate(table.header):
        if (headings.axis(name) or [None])[0] == axis and "total" not in (words := headings.words(name)):
            part = next((part for part, names in _PARTS.items() if names.intersection(words)), None)
            found.setdefault(part, []).append(column)
    degrees = found.get("degrees") or found.get(None, [])
    if len(degrees) != 1:
        return {}
    parts = {part: columns[0] for part, columns in found.items() if part and len(columns) == 1}
    # Beside decimal degrees, `lat_min` is a minimum.
    if any(mark in row[degrees[0]].rstrip("0").rstrip(".,") for row in table.sample for mark in ".,"):
        parts.pop("minutes", None)
    if "minutes" not in parts:
        parts.pop("seconds", None)
    if "hemisphere" in parts and not any(row[parts["hemisphere"]].upper() in set("NSEW") for row in table.sample):
        del parts["hemisphere"]
    return parts | {"degrees": degrees[0]}


def _angle(degrees: str, minutes: str = "", seconds: str = "", hemisphere: str = "") -> str:
    if degrees.lower() in MISSING:
        return degrees
    degrees, minutes = (part.removesuffix(".0") for part in (degrees, minutes))
    side = "" if degrees.startswith("-") else hemisphere.upper()
    return f"{degrees}°" + (f"{minutes or 0}'" if minutes or seconds else "") + (seconds and f'{seconds}"') + side
