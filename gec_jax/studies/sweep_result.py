"""The result of `gec sweep`, as a table and as a figure."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.errors import InputError, suggestion
from gec_jax.files.output import plot_text
from gec_jax.settings.base import Values
from gec_jax.settings.units import MANY_IN_DOUBT, Unit
from gec_jax.studies.results import Result, amount, with_error
from gec_jax.studies.sweep_study import Point, Study, cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIGURES = "hit", "hit_se", "cache_mean", "cache_mean_se"
# What a row of `simulate` or `tune`, of `replay` and of `compare` has besides.
_OWN_FIGURES = ["cache_p95"], ["writes", "writes_se", "warm"], ["policy", "slots", "slots_se"]
_TIER_FIGURES = "nodes", "cache_mean", "cache_mean_se", "cache_p95", "cache_max"
# Results have figures of these names: the mean count of nodes, and the hit rate that was measured.
_RENAMED = {"nodes": "node_process", "hit": "target"}
_LINES = ("-", "--", ":", "-.")
_FILLS = ("full", "none", "left", "bottom")
_LEGEND_ROWS = 18
_BOUND = "lower bound"
_LABELS = {
    "hit": "hit rate",
    "target": "hit rate to reach",
    "slots": "cache size needed (items per node)",
    "capacity": "capacity (items per node)",
    "cache_mean": "items per node: mean",
    "cache_p95": "items per node: 95th percentile",
    "density": "nodes per km²",
    **{name: f"{name} (hours)" for name in ("lifetime", "refit", "memory", "ttl")},
    **{name: f"{name.replace('_', ' ')} (km)" for name in ("range", "side", "radius", "mark_mean", "mark_scale")},
}


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result):
    """A row for each point: its settings, then the fields of its command's JSON, or an `error` if it failed.

    A point of `compare` has a row for each policy. In one of `tune`, `params` names its file within the folder.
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
        return 1 if self.failed else 0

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
        counts = {"computed": self.computed, "reused": self.reused, "failed": self.failed}
        counts = {"points": sum(counts.values())} | counts | ({"missing": self.missing} if self.missing else {})
        return {"results": self.results, **counts, "axes": self.axes, "rows": self.rows}

    def table(self) -> tuple[list[str], list[list[str]]]:
        figures = [_figures(row) for row in self.rows]
        headings = list({heading: None for each in figures for heading in each})
        rows = [
            ["-" if row.get(axis) is None else str(row[axis]) for axis in self.axes]
            + [each.get(heading, "") for heading in headings]
            for row, each in zip(self.rows, figures, strict=True)
        ]
        return [*self.axes, *headings], rows

    def remarks(self) -> list[str]:
        remarks = [f"{self.results}: {self.computed:,} computed, {self.reused:,} finished earlier."]
        if self.missing:
            remarks = [
                f"{self.computed:,} computed, and {self.missing:,} are left to other parts.",
                f"The last part to end writes {self.results}. If one is lost, run the sweep without --part.",
            ]
        if any("bundled" in row for row in self.rows):
            remarks.append("Where the column 'bundled' is filled, the items were placed in that many bundles.")
        if self.failed:
            remarks.append(f"{self.failed:,} failed: see the column 'error'. Running again retries them.")
        return [*remarks, "± is one standard error."]


def _figures(row: Values) -> dict[str, str]:
    if "error" in row:
        return {"hit rate": "failed"}
    unit = _unit(row)
    figures = {
        "hit rate": with_error(row["hit"], row["hit_se"], 4) + " (cold)" * (not row.get("warm", True)),
        "mean items" if unit == "items" else "mean stored": amount(row["cache_mean"], row["cache_mean_se"], 2, unit),
    }
    if "slots" in row:
        sizes = {"slots" if unit == "items" else "cache": _size(row, "slots"), "lower bound": _size(row, "limit")}
        return sizes | figures
    if "writes" in row:
        return figures | {"writes": with_error(row["writes"], row["writes_se"], 4)}
    return figures | {"95th percentile": amount(row["cache_p95"], 0, 0, unit)}


def _unit(row: Values) -> Unit:
    """Where items have no sizes, the column holds the setting of that name, if anything."""
    return "bytes" if row.get("unit") == "bytes" else "items"


def _size(row: Values, name: str) -> str:
    if row[name] is None:
        return "unknown" if name == "slots" and row.get("still_filling") else "none"
    error = row.get(f"{name}_se") or 0
    size = amount(row[name], error * (error >= MANY_IN_DOUBT), 0, _unit(row))
    return size + (f" or {row['also']:,}" if name == "slots" and row.get("also") else "")


def is_whole(result: Values, folder: Path) -> bool:
    """Whether a saved result has the figures of one of the commands, and the parameter file that it names is there."""
    rows = result.get("policies", [result])
    if not isinstance(rows, list) or ("params" in result and not (folder / str(result["params"])).is_file()):
        return False
    return all(
        isinstance(row, dict) and any(row.keys() >= {*_FIGURES, *own} for own in _OWN_FIGURES) for row in rows or [{}]
    )


def summary(outcome: Values) -> str:
    """A finished point's answer, in a few words."""
    if "policies" in outcome:
        return ", ".join(f"{row['policy']} {_size(row, 'slots')}" for row in _flattened(outcome))
    return f"hit rate {with_error(outcome['hit'], outcome['hit_se'], 4)}"


def _flattened(outcome: Values) -> list[Values]:
    """The JSON of `compare` as a row for each policy, with the fields that they share. Any other is one row."""
    shared = {name: value for name, value in outcome.items() if name != "policies"}
    return [policy | shared | policy for policy in outcome.get("policies", [{}])]


def column_of(setting: str) -> str:
    return _RENAMED.get(setting, setting)


def rows_of(study: Study, outcomes: Mapping[str, Values]) -> list[Values]:
    """The rows of the finished points, in the study's order, with None for a setting that does not apply."""

    def row(point: Point, outcome: Values) -> Values:
        given = {column_of(name): cell(point.values.get(name)) for name in study.axes}
        # A result repeats some settings. It has None for an infinite one, and one name for all objects of a class.
        objects = set(map(column_of, point.inputs))
        own = {name: given.get(name) if value is None or name in objects else value for name, value in outcome.items()}
        tiers = itertools.product(outcome.get("tiers", []), _TIER_FIGURES)
        return given | own | {f"tier_{tier['name']}_{name}": tier[name] for tier, name in tiers}

    finished = (point for point in study.points if point.key in outcomes)
    return [row(point, each) for point in finished for each in _flattened(outcomes[point.key])]


def columns(rows: Sequence[Values]) -> list[str]:
    """Every field that fits a cell, with `error` last."""
    names = {name: None for row in rows for name, value in row.items() if not isinstance(value, list)}
    return sorted(names, key=lambda name: name == "error")


def plot_sweep(sweep: Sweep, axes: "Axes | None" = None, *, x: str | None = None, y: str | None = None) -> "Axes":
    """Draw column `y` against column `x`, with a line for each combination of the other settings.

    Unless given, `x` is the numeric setting with the most values, and `y` is the hit rate. Where that is the target,
    `y` is what it costs: the slots of `compare`, over their lower bound, or the cache of `tune`. Bars show one
    standard error.
    """
    from gec_jax.studies.style import new_axes

    rows = [row for row in sweep.rows if "error" not in row]
    if not rows:
        raise InputError("No point of this sweep has finished, so there is nothing to draw.")
    varying = max(sweep.axes, key=lambda name: _numbers(rows, name), default="policy")
    x, y = x or varying, y or _answer(rows[0])
    for name in (x, y):
        if name not in columns(rows):
            raise InputError(f"The sweep has no column {name!r}. {suggestion(name, columns(rows))}")
    # Against a measured figure, a line follows the setting that would otherwise have been on that axis.
    others = [name for name in sweep.axes if name != (x if x in sweep.axes else varying)]
    if y == "slots" and x in sweep.axes:
        bounds = (row | {"policy": _BOUND, "slots": row["limit"], "slots_se": 0} for row in rows)
        rows += {tuple(bound[name] for name in sweep.axes): bound for bound in bounds}.values()
    lines = defaultdict(list)
    for row in rows:
        if row.get(y) is not None:
            settings = [(name, row[name]) for name in others if row[name] is not None]
            lines[tuple(sorted(settings, key=lambda setting: setting[0] != "policy"))].append(row)
    axes = axes or new_axes(size=(8.0, 4.8))
    is_numeric = all(not isinstance(row.get(x), str) for row in rows)
    for (line_of, line), style in zip(lines.items(), _styles(list(lines)), strict=True):
        label = ", ".join(str(value) if name == "policy" else f"{name}={value}" for name, value in line_of)
        _draw(axes, line, x, y, is_numeric, {**style, "label": plot_text(label)})
    xlabel, ylabel = (_LABELS.get(name, name).replace("items per", f"{_unit(rows[0])} per") for name in (x, y))
    axes.set(xlabel=xlabel, ylabel=ylabel)
    if y == "slots":
        axes.set_ylim(bottom=0)
    if len(lines) > 1:
        count = 1 + len(lines) // _LEGEND_ROWS
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, ncols=count, handlelength=4)
    return axes


def _answer(row: Values) -> str:
    if "slots" in row:
        return "slots"
    if row.get("target") is None:
        return "hit"
    return "cache_p95" if row.get("objective") == "p95" else "cache_mean"


def _numbers(rows: list[Values], name: str) -> int:
    return len({row[name] for row in rows if isinstance(row[name], int | float)}) * (name != "seed")


def _styles(lines: list[tuple]) -> list[Values]:
    """A policy keeps its colour and marker, and the other settings change the dashes. With one policy, colours vary."""
    from gec_jax.studies.style import policy_style

    if not any("policy" in dict(line) for line in lines):
        return [{"color": f"C{i}", "marker": "osD^v"[i % 5], "linestyle": _LINES[i % 4]} for i in range(len(lines))]
    variants: Values = defaultdict(lambda: itertools.cycle(itertools.product(_FILLS, _LINES)))
    styles = []
    for line in lines:
        fill, dashes = next(variants[policy := dict(line)["policy"]])
        styles.append({**policy_style("limit" if policy == _BOUND else policy), "linestyle": dashes, "fillstyle": fill})
    return styles


def _draw(axes: "Axes", line: list[Values], x: str, y: str, is_numeric: bool, style: Values) -> None:
    line = sorted(line, key=lambda row: row.get(x) or 0) if is_numeric else line
    values, errors = [row[y] for row in line], [row.get(f"{y}_se") or 0 for row in line]
    if line[0].get(x) is None:  # The setting does not apply, so the figure holds for all of its values.
        axes.axhline(values[0], **style).set_marker("")
        axes.axhspan(values[0] - errors[0], values[0] + errors[0], color=style["color"], alpha=0.15, linewidth=0)
    else:
        style["linestyle"] = style["linestyle"] if is_numeric else ""
        axes.errorbar([row[x] if is_numeric else plot_text(row[x]) for row in line], values, errors, **style)
