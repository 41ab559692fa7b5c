"""Cache size against hit rate."""

from typing import Any

from matplotlib.axes import Axes

from gec_jax.errors import InputError
from gec_jax.io.text import plot_text
from gec_jax.plots.style import new_axes, policy_style


def plot_comparison(comparison: Any, axes: Axes | None = None) -> Axes:
    """Draw a result of `compare(curves=True)`.

    A line is a policy's mean items per node, and its band holds the central 95% of the nodes. A marker on the
    target shows the slots that the policy needs.
    """
    if any(row.curve is None for row in comparison.policies):
        raise InputError("This comparison has no curves to draw. Call compare(curves=True).")
    axes = axes or new_axes(size=(8.0, 4.8))
    for row in comparison.policies:
        style = policy_style(row.policy)
        hit, mean, low, high = (
            [point[name] for point in row.curve] for name in ("hit", "cache_mean", "cache_low", "cache_high")
        )
        axes.plot(hit, mean, **{**style, "marker": ""})
        axes.fill_between(hit, low, high, color=style["color"], alpha=0.12, linewidth=0)
        label = plot_text(f"{row.policy}: {'out of reach' if row.slots is None else row.slots}")
        line = {**style, "linestyle": style["linestyle"] if len(hit) > 1 else ""}
        reached = ([], []) if row.slots is None else ([comparison.target], [row.slots])
        axes.plot(*reached, **line, markersize=7, label=label, zorder=3)
    if comparison.limit is not None:
        style = {**policy_style("limit"), "linestyle": ""}
        axes.plot(comparison.target, comparison.limit, **style, ms=16, mew=2, label=f"limit: {comparison.limit}")
    axes.axvline(comparison.target, color="0.6", linewidth=0.8, zorder=0)
    axes.set(xlabel="hit rate", ylabel="items per node (mean, and central 95% of nodes)")
    _fit_height(axes, comparison)
    axes.legend(title=f"slots for {comparison.target:g}", loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return axes


def _fit_height(axes: Axes, comparison: Any) -> None:
    """One policy that needs ten times the others' slots would flatten them, so the axis turns logarithmic."""
    slots = [row.slots for row in comparison.policies if row.slots]
    if slots and max(slots) > 6 * min(slots):
        axes.set_yscale("symlog", linthresh=1, linscale=0.3)
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylim(bottom=0)
