"""One column of a sweep against another."""

import itertools
from collections import defaultdict

from matplotlib.axes import Axes

from gec_jax.files.text import plot_text
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError, suggestion
from gec_jax.studies.style import new_axes, policy_style
from gec_jax.studies.sweep.result import Sweep, columns

_LINES = ("-", "--", ":", "-.")
_FILLS = ("full", "none", "left", "bottom")
_LEGEND_ROWS = 18
_LABELS = {
    "hit": "hit rate",
    "capacity": "capacity (items per node)",
    "cache_mean": "items per node: mean",
    "cache_p95": "items per node: 95th percentile",
    "density": "nodes per km²",
    **{name: f"{name} (hours)" for name in ("lifetime", "refit", "memory", "ttl")},
    **{name: f"{name.replace('_', ' ')} (km)" for name in ("range", "side", "radius", "mark_mean", "mark_scale")},
}


def plot_sweep(sweep: Sweep, axes: Axes | None = None, *, x: str | None = None, y: str = "hit") -> Axes:
    """Draw column `y` against column `x`, with a line for each combination of the other settings.

    Unless given, `x` is the numeric setting with the most values. Bars show one standard error.
    """
    rows = [row for row in sweep.rows if "error" not in row]
    if not rows:
        raise InputError("No point of this sweep has finished, so there is nothing to draw.")
    varying = max(sweep.axes, key=lambda name: _numbers(rows, name), default="policy")
    x = x or varying
    for name in (x, y):
        if name not in columns(rows):
            raise InputError(f"The sweep has no column {name!r}. {suggestion(name, columns(rows))}")
    # Against a measured figure, a line follows the setting that would otherwise have been on that axis.
    others = [name for name in sweep.axes if name != (x if x in sweep.axes else varying)]
    lines = defaultdict(list)
    for row in rows:
        if row.get(y) is not None:
            lines[tuple((name, row[name]) for name in others if row[name] is not None)].append(row)
    axes = axes or new_axes(size=(8.0, 4.8))
    is_numeric = all(not isinstance(row.get(x), str) for row in rows)
    for (settings, line), style in zip(lines.items(), _styles(list(lines)), strict=True):
        label = ", ".join(str(value) if name == "policy" else f"{name}={value}" for name, value in settings)
        _draw(axes, line, x, y, is_numeric, {**style, "label": plot_text(label)})
    unit = rows[0].get("unit", "items")
    axes.set(
        xlabel=_LABELS.get(x, x).replace("items per", f"{unit} per"),
        ylabel=_LABELS.get(y, y).replace("items per", f"{unit} per"),
    )
    if len(lines) > 1:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, ncols=1 + len(lines) // _LEGEND_ROWS)
    return axes


def _numbers(rows: list[Values], name: str) -> int:
    return len({row[name] for row in rows if isinstance(row[name], int | float)}) * (name != "seed")


def _styles(lines: list[tuple]) -> list[Values]:
    """A policy keeps its colour and marker, and the other settings change the dashes. With one policy, colours vary."""
    if not any("policy" in dict(line) for line in lines):
        return [{"color": f"C{i}", "marker": "osD^v"[i % 5], "linestyle": _LINES[i % 4]} for i in range(len(lines))]
    variants: Values = defaultdict(lambda: itertools.cycle(itertools.product(_FILLS, _LINES)))
    styles = []
    for line in lines:
        fill, dashes = next(variants[policy := dict(line)["policy"]])
        styles.append({**policy_style(policy), "linestyle": dashes, "fillstyle": fill})
    return styles


def _draw(axes: Axes, line: list[Values], x: str, y: str, is_numeric: bool, style: Values) -> None:
    if line[0].get(x) is None:  # The setting does not apply, so the figure holds for all of its values.
        level = line[0][y]
        error = line[0].get(f"{y}_se") or 0
        axes.axhline(level, **{**style, "marker": ""})
        axes.axhspan(level - error, level + error, color=style["color"], alpha=0.15, linewidth=0)
        return
    if is_numeric:
        line = sorted(line, key=lambda row: row[x])
    else:
        style["linestyle"] = ""
    across = [row[x] if is_numeric else plot_text(row[x]) for row in line]
    errors = [row.get(f"{y}_se") or 0 for row in line]
    axes.errorbar(across, [row[y] for row in line], errors, **style)
