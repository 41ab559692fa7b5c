"""The result of `gec sweep`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gec_jax.settings.base import Values
from gec_jax.studies.results import Result, amount, with_error
from gec_jax.studies.sweep.points import Input, Point, cell

_EXIT_FAILED_POINTS = 1
# `simulate` reports the mean count of nodes under the setting's own name.
_RENAMED = {"nodes": "node_process"}


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result):
    """A row for each point: its settings, then the fields of `simulate` or `replay`, or an `error` if it failed.

    `axes` names the columns of the settings that vary. `computed` counts the points that this call ran, and
    `reused` those that it found finished. `missing` counts those that other parts have yet to finish, which have no
    row. `sweep["hit"]` is a column as an array.
    """

    results: str
    axes: list[str]
    rows: list[Values]
    computed: int
    reused: int
    missing: int = 0

    @property
    def failed(self) -> int:
        return sum("error" in row for row in self.rows)

    @property
    def exit_status(self) -> int:
        return _EXIT_FAILED_POINTS if self.failed else 0

    def __getitem__(self, column: str) -> NDArray:
        if column not in columns(self.rows):
            raise KeyError(column)
        values = [row.get(column) for row in self.rows]
        if any(isinstance(value, str) and value != "inf" for value in values):
            return np.array([value or "" for value in values])
        return np.array(values, float if None in values or "inf" in values else None)

    def to_arrays(self) -> dict[str, NDArray]:
        """The columns of results.csv. An empty cell is NaN among numbers and "" among text."""
        return {column: self[column] for column in columns(self.rows)}

    def to_dict(self) -> Values:
        counts = {"points": len(self.rows), "computed": self.computed, "reused": self.reused, "failed": self.failed}
        if self.missing:
            counts["missing"] = self.missing
        return {"results": self.results, **counts, "axes": self.axes, "rows": self.rows}

    def table(self) -> tuple[list[str], list[list[str]]]:
        figures = [_figures(row) for row in self.rows]
        headings = list({heading: None for each in figures for heading in each})
        rows = [
            ["-" if row[axis] is None else str(row[axis]) for axis in self.axes]
            + [each.get(heading, "") for heading in headings]
            for row, each in zip(self.rows, figures, strict=True)
        ]
        return [*self.axes, *headings], rows

    def remarks(self) -> list[str]:
        remarks = [
            f"{self.results}: {self.computed:,} computed, {self.reused:,} finished earlier. ± is one standard error."
        ]
        if self.missing:
            remarks = [
                f"{self.computed:,} computed, and {self.missing:,} are left to other parts. ± is one standard error.",
                f"The last part to end writes {self.results}. If one is lost, run the sweep without --part.",
            ]
        if any("bundled" in row for row in self.rows):
            remarks.append("Where the column 'bundled' is filled, the items were placed in that many bundles.")
        if self.failed:
            remarks.append(f"{self.failed:,} failed: see the column 'error'. Running again retries them.")
        return remarks


def _figures(row: Values) -> dict[str, str]:
    if "error" in row:
        return {"hit rate": "failed"}
    unit = row.get("unit", "items")
    figures = {
        "hit rate": with_error(row["hit"], row["hit_se"], 4) + " (cold)" * (not row.get("warm", True)),
        "mean items" if unit == "items" else "mean stored": amount(row["cache_mean"], row["cache_mean_se"], 2, unit),
    }
    if "writes" in row:
        return figures | {"writes": with_error(row["writes"], row["writes_se"], 4)}
    return figures | {"95th percentile": amount(row["cache_p95"], 0, 0, unit)}


def column_of(setting: str) -> str:
    return _RENAMED.get(setting, setting)


def rows_of(points: Sequence[Point], settings: Iterable[str], outcomes: Mapping[str, dict]) -> list[Values]:
    """A row for each point that has an outcome, in the study's order, with None for a setting that does not apply."""
    names = list(settings)

    def row(point: Point, outcome: Values) -> Values:
        given = {column_of(name): cell(point.values.get(name)) for name in names}
        # A result repeats some settings. It has None for an infinite one, and one name for all objects of a class.
        objects = {column_of(name) for name, value in point.values.items() if isinstance(value, Input)}
        return given | {
            name: given.get(name) if value is None or name in objects else value for name, value in outcome.items()
        }

    finished = ((point, outcomes[point.key]) for point in points if point.key in outcomes)
    return [row(point, outcome) | _tier_columns(outcome) for point, outcome in finished]


def _tier_columns(outcome: Values) -> Values:
    figures = "nodes", "cache_mean", "cache_mean_se", "cache_p95", "cache_max"
    return {f"tier_{tier['name']}_{name}": tier[name] for tier in outcome.get("tiers", []) for name in figures}


def columns(rows: Sequence[Values]) -> list[str]:
    """Every field that fits a cell, with `error` last."""
    names = {name: None for row in rows for name, value in row.items() if not isinstance(value, list)}
    return sorted(names, key=lambda name: name == "error")
