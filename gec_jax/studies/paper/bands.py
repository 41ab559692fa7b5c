"""Cache size against hit rate on the paper's axes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from gec_jax.files.text import plot_text
from gec_jax.studies.compare.result import Comparison, PolicySize
from gec_jax.studies.style import policy_style

_MARKER_POINTS = 7


def plot_bands(comparison: Comparison, axes: Axes) -> Axes:
    """Draw a result of `compare(curves=True)`.

    A line is a policy's mean items per node, and its band holds the central 95% of the nodes. A marker on the
    target shows the slots that the policy needs; markers of equal size stand side by side.
    """
    for row in comparison.policies:
        equals = [other.policy for other in comparison.policies if other.slots == row.slots]
        _draw_policy(axes, row, comparison.target, equals.index(row.policy) - (len(equals) - 1) / 2)
    if comparison.limit is not None:
        style = {**policy_style("limit"), "linestyle": ""}
        axes.plot(comparison.target, comparison.limit, **style, ms=22, mew=1.5, label=f"limit: {comparison.limit}")
    axes.axvline(comparison.target, color="0.6", linewidth=0.8, zorder=0)
    axes.set(xlabel="hit rate", ylabel="items per node (mean, and central 95% of nodes)")
    _fit_height(axes, comparison)
    axes.legend(
        title=f"slots for {comparison.target:g}",
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        handlelength=3.5,
    )
    return axes


def _draw_policy(axes: Axes, row: PolicySize, target: float, sideways: float) -> None:
    style = policy_style(row.policy)
    names = "hit", "cache_mean", "cache_low", "cache_high"
    hit, mean, low, high = (np.array([point[name] for point in row.curve or []]) for name in names)
    axes.plot(hit, mean, **{**style, "marker": ""})
    if np.any(high > low):
        # The edges carry the policy's own dashes, which tell the bands apart in grey.
        axes.fill_between(hit, low, high, color=style["color"], alpha=0.07, linewidth=0)
        axes.plot(hit, np.column_stack([low, high]), **{**style, "marker": ""}, linewidth=0.6, alpha=0.8)
    label = plot_text(f"{row.policy}: {'out of reach' if row.slots is None else row.slots}")
    line = {**style, "linestyle": style["linestyle"] if len(hit) > 1 else ""}
    reached = ([], []) if row.slots is None else ([target], [row.slots])
    (marker,) = axes.plot(*reached, **line, markersize=_MARKER_POINTS, label=label, zorder=3)
    marker.set_transform(offset_copy(axes.transData, axes.figure.figure, 1.4 * _MARKER_POINTS * sideways, 0, "points"))


def _fit_height(axes: Axes, comparison: Comparison) -> None:
    """One policy that needs ten times the others' slots would flatten them, so the axis turns logarithmic."""
    slots = [row.slots for row in comparison.policies if row.slots]
    if slots and max(slots) > 6 * min(slots):
        axes.set_yscale("symlog", linthresh=1, linscale=0.3)
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylim(bottom=0)
