"""Cache size against hit rate."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter, StrMethodFormatter
from matplotlib.transforms import offset_copy

from gec_jax.core.errors import InputError
from gec_jax.files.output import plot_text
from gec_jax.settings.base import Values
from gec_jax.studies.compare_result import Comparison, PolicySize
from gec_jax.studies.style import new_axes, policy_style

# Sizes that differ by more than this factor get a logarithmic axis.
_WIDE = 6
_MARKER_POINTS = 7


def plot_comparison(
    comparison: Comparison, axes: Axes | Sequence[Axes] | np.ndarray | None = None, *, bands: bool = False
) -> Axes:
    """Draw a result of `compare(curves=True)`: the size that each policy needs for each hit rate, and the limit.

    A second panel shows the mean that nodes store, unless one axes is given. The first panel is returned.
    With `bands` there is one panel, as in the paper: a line is a policy's mean cache, its band holds the central
    95% of the nodes, and a marker at the target shows the size that it needs.
    """
    if any(row.curve is None for row in comparison.policies):
        raise InputError("This comparison has no curves to draw. Call compare(curves=True).")
    if axes is None:
        axes = new_axes(size=(8.6, 5.0)) if bands else new_axes(1, 2, size=(11.5, 5.0))
    panels = list(np.ravel(np.asarray(axes, object)))[: 1 if bands else 2]
    noun = "slots" if comparison.unit == "items" else "cache size"
    if bands:
        _draw_bands(panels[0], comparison)
    else:
        titles = {"slots": f"{noun} needed", "cache_mean": f"mean {comparison.unit} stored"}
        for panel, (name, title) in zip(panels, titles.items(), strict=False):
            _draw_curves(panel, comparison, name)
            panel.set(title=title.capitalize(), ylabel=f"{title} at a node")
    for panel in panels:
        panel.set_xlabel("hit rate" if comparison.unit == "items" else f"{comparison.weigh[:-1]} hit rate")
        panel.axvline(comparison.target, color="0.6", linewidth=0.8, zorder=0)
        panel.grid(color="0.93")
        panel.set_axisbelow(True)
    _scale(panels, comparison)
    lines, labels = panels[0].get_legend_handles_labels()
    title = f"{noun} for {comparison.target:g}"
    panels[-1].legend(
        lines, labels, title=title, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, handlelength=4
    )
    return panels[0]


def _draw_curves(panel: Axes, comparison: Comparison, name: str) -> None:
    for row in _largest_first(comparison):
        hit, size = _columns(row.curve, "hit", name)
        at_target = [] if row.slots is None else [int(np.argmin(np.abs(hit - row.hit)))]
        panel.plot(hit, size, **policy_style(row.policy), markevery=at_target, markersize=6, label=_label(row))
    if name == "slots" and comparison.limit is not None and comparison.limit_curve:
        hit, size = _columns(comparison.limit_curve, "hit", "slots")
        panel.plot(hit, size, color="black", linewidth=2, label=_limit_label(comparison), zorder=1)


def _draw_bands(panel: Axes, comparison: Comparison) -> None:
    for row in _largest_first(comparison):
        style = policy_style(row.policy)
        line: Values = style | {"marker": ""}
        hit, mean, low, high = _columns(row.curve, "hit", "cache_mean", "cache_low", "cache_high")
        panel.plot(hit, mean, **line)
        if np.any(high > low):
            panel.fill_between(hit, low, high, color=style["color"], alpha=0.07, linewidth=0)
            # The edges carry the policy's own dashes, which tell the bands apart in grey.
            panel.plot(hit, np.column_stack([low, high]), **line, linewidth=0.6, alpha=0.8)
        reached = ([], []) if row.slots is None else ([comparison.target], [row.slots])
        (marker,) = panel.plot(*reached, **style, markersize=_MARKER_POINTS, label=_label(row), zorder=3)
        # Markers of equal size stand side by side.
        equals = [other.policy for other in comparison.policies if other.slots == row.slots]
        shift = 1.4 * _MARKER_POINTS * (equals.index(row.policy) - (len(equals) - 1) / 2)
        marker.set_transform(offset_copy(panel.transData, panel.figure.figure, shift, 0, "points"))
    if comparison.limit is not None:
        style = policy_style("limit") | {"linestyle": "", "markersize": 22, "markeredgewidth": 1.5}
        panel.plot(comparison.target, comparison.limit, **style, label=_limit_label(comparison))
    panel.set_ylabel(f"{comparison.unit} per node (mean, and central 95% of nodes)")


def _largest_first(comparison: Comparison) -> list[PolicySize]:
    """The legend then has the order of the curves."""
    return sorted(comparison.policies, key=lambda row: -(row.slots or np.inf))


def _columns(curve: list[dict[str, float]] | None, *names: str) -> list[np.ndarray]:
    return [np.array([point[name] for point in curve or []]) for name in names]


def _label(row: PolicySize) -> str:
    return plot_text(f"{row.policy}: {'out of reach' if row.size() == 'none' else row.size()}")


def _limit_label(comparison: Comparison) -> str:
    return f"lower bound: {comparison.limit_size()}"


def _scale(panels: list[Axes], comparison: Comparison) -> None:
    """Give all panels one scale: a logarithmic one if the largest size would flatten the others."""
    slots = [row.slots for row in comparison.policies if row.slots]
    top = max(panel.dataLim.y1 for panel in panels) or 1
    is_wide = bool(slots) and (max(slots) > _WIDE * min(slots) or top > 2 * _WIDE * min(slots))
    least = min(panel.dataLim.minposy for panel in panels)
    for panel in panels:
        if is_wide:
            panel.set(yscale="log", ylim=(0.8 * least, 1.2 * top))
            panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if top < 1000 * least else (1,)))
            panel.yaxis.set_minor_formatter(NullFormatter())
        else:
            panel.set_ylim(0, 1.03 * top)
        panel.set_xlim(panels[0].get_xlim())
        panel.yaxis.set_major_formatter(
            EngFormatter("B") if comparison.unit == "bytes" else StrMethodFormatter("{x:,.10g}")
        )
