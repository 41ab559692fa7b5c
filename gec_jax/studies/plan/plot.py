"""The figures of a plan: the map of its sizes, and hit rate against total storage."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator, StrMethodFormatter

from gec_jax.studies.place.plot import draw_map
from gec_jax.studies.place.wording import at_least
from gec_jax.studies.plan.result import StoragePlan
from gec_jax.studies.style import new_axes


def plot_plan(plan: StoragePlan, axes: Axes | Sequence[Axes] | np.ndarray | None = None) -> Axes:
    """Draw a result of `plan`: hit rate against total storage, beside the bound and equal sizes.

    A second panel shows the map, unless one axes is given. The first panel is returned.
    """
    panels = list(np.ravel(np.asarray(new_axes(1, 2, size=(12.0, 5.4)) if axes is None else axes, object)))
    _draw_curve(plan, panels[0])
    for panel in panels[1:2]:
        draw_map(plan, panel).set_title("Sizes, and each user's hit rate")
    return panels[0]


def _draw_curve(plan: StoragePlan, axes: Axes) -> None:
    total, hit, hit_se, bound, equal, equal_se = np.array(plan.curve, float).T
    axes.plot(total, bound, color="black", linewidth=1, linestyle=":", label="upper bound")
    axes.errorbar(total, hit, hit_se, color="#009E73", marker="o", markersize=4, label="planned sizes")
    axes.errorbar(
        total, equal, equal_se, color="#0072B2", marker="s", markersize=4, linestyle="--", label="equal sizes"
    )
    label = f"this plan: {at_least(plan.total, plan.unit)}"
    axes.plot(plan.total, plan.hit, "*", color="#D55E00", markersize=14, label=label, zorder=3)
    if plan.target is not None:
        axes.axhline(plan.target, color="0.6", linewidth=0.8, zorder=0)
    is_bytes = plan.unit == "bytes"
    axes.set_xlim(left=0)
    axes.set_xlabel("total storage" if is_bytes else "total slots")
    axes.set_ylabel(f"{plan.weigh[:-1]} hit rate" if is_bytes else "hit rate")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))
    axes.xaxis.set_major_formatter(EngFormatter("B") if is_bytes else StrMethodFormatter("{x:,.10g}"))
    axes.grid(color="0.93")
    axes.legend(loc="lower right", frameon=False)
