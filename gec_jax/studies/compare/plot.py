"""Cache size against hit rate."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter, StrMethodFormatter

from gec_jax.files.text import plot_text
from gec_jax.settings.errors import InputError
from gec_jax.studies.compare.result import Comparison
from gec_jax.studies.results import amount
from gec_jax.studies.style import new_axes, policy_style

# Sizes that differ by more than this factor get a logarithmic axis.
_WIDE = 6


def plot_comparison(comparison: Comparison, axes: Axes | Sequence[Axes] | np.ndarray | None = None) -> Axes:
    """Draw a result of `compare(curves=True)`: the size that each policy needs for each hit rate, and the limit.

    A second panel shows the mean that nodes store, unless one axes is given. The first panel is returned.
    """
    if any(row.curve is None for row in comparison.policies):
        raise InputError("This comparison has no curves to draw. Call compare(curves=True).")
    panels = list(np.ravel(np.asarray(new_axes(1, 2, size=(11.5, 5.0)) if axes is None else axes, object)))
    noun = "slots" if comparison.unit == "items" else "cache size"
    titles = {"slots": f"{noun} needed", "cache_mean": f"mean {comparison.unit} stored"}
    for panel, (name, title) in zip(panels, titles.items(), strict=False):
        _draw(panel, comparison, name)
        weighed = "" if comparison.unit == "items" else f"{comparison.weigh[:-1]} "
        panel.set(title=title.capitalize(), xlabel=f"{weighed}hit rate", ylabel=f"{title} at a node")
    _scale(panels, comparison)
    lines, labels = panels[0].get_legend_handles_labels()
    title = f"{noun} for {comparison.target:g}"
    panels[-1].legend(
        lines, labels, title=title, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, handlelength=4
    )
    return panels[0]


def _draw(panel: Axes, comparison: Comparison, name: str) -> None:
    for row in sorted(comparison.policies, key=lambda row: -(row.slots or np.inf)):
        hit, size = (np.array([point[key] for point in row.curve or []]) for key in ("hit", name))
        at_target = [] if row.slots is None else [int(np.argmin(np.abs(hit - row.hit)))]
        label = plot_text(f"{row.policy}: {'out of reach' if row.slots is None else row.size()}")
        panel.plot(hit, size, **policy_style(row.policy), markevery=at_target, markersize=6, label=label)
    if name == "slots" and comparison.limit is not None and comparison.limit_curve:
        hit, size = (np.array([point[key] for point in comparison.limit_curve]) for key in ("hit", "slots"))
        label = f"limit: {amount(comparison.limit, 0, 0, comparison.unit)}"
        panel.plot(hit, size, color="black", linewidth=2, label=label, zorder=1)
    panel.axvline(comparison.target, color="0.6", linewidth=0.8, zorder=0)
    panel.grid(color="0.93")


def _scale(panels: list[Axes], comparison: Comparison) -> None:
    """Both panels get one scale. One policy that needs ten times the others' slots would flatten a linear one."""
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
