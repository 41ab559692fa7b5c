"""A pattern's statistics beside those of a Poisson pattern."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from gec_jax.core.errors import InputError
from gec_jax.files.output import plot_text
from gec_jax.studies.stats.result import PatternStats, PooledStats
from gec_jax.studies.style import new_axes

_SITES = "#0072B2"
_EXACT = "#D55E00"


def plot_stats(stats: PatternStats, axes: Sequence[Axes] | np.ndarray | None = None) -> list[Axes]:
    """Draw the sites, L − r, the pair correlation, F, G and the count variance on six axes.

    A result with a policy takes a seventh, for the association between the nodes' contents. Bars are two standard
    errors each way. Without `axes` it makes a figure of its own, which is `plot_stats(stats)[0].figure`.
    """
    order = np.argsort(stats.r)
    r = stats.r[order]
    in_disc = stats.intensity * np.pi * r**2
    curves = {
        "l": ("L function: above 0 is clustered", "L(r) − r (km)", r),
        "pair_correlation": ("Pair correlation: above 1 is clustered", "g(r)", np.ones_like(r)),
        "f": ("Empty space: low is clustered", "F(r)", -np.expm1(-in_disc)),
        "g": ("Nearest neighbour: high is clustered", "G(r)", -np.expm1(-in_disc)),
        "count_variance": ("Sites in a disc: high is clustered", "variance of the count", in_disc),
    }
    if getattr(stats, "association", None) is not None:
        curves["association"] = ("Contents: below 1 is exclusion", "items in common, relative", np.ones_like(r))
    panels = _own_axes(stats, len(curves)) if axes is None else list(np.ravel(np.asarray(axes, dtype=object)))
    if len(panels) != len(curves) + 1:
        raise InputError(f"plot_stats draws {len(curves) + 1} panels here, and was given {len(panels)} axes.")
    _draw_sites(panels[0], stats)
    for panel, (name, (title, label, poisson)) in zip(panels[1:], curves.items(), strict=True):
        origin = r if name == "l" else 0
        values = getattr(stats, name)[order] - origin
        panel.plot(r, values, ".-", color=_SITES, label="pooled" if isinstance(stats, PooledStats) else "sites")
        reference = "independent" if name == "association" else "Poisson"
        panel.plot(r, poisson - origin, "--", color="black", linewidth=1, label=reference)
        if isinstance(stats, PooledStats):
            panel.errorbar(r, values, 2 * getattr(stats, f"{name}_se")[order], fmt="none", color=_SITES, linewidth=1)
            if name == "l" and stats.k_exact is not None:
                panel.plot(r, np.sqrt(stats.k_exact[order] / np.pi) - r, ":", color=_EXACT, label="exact", zorder=3)
        if stats.envelopes and name in stats.envelopes.pointwise:
            band, kind = stats.envelopes.pointwise[name], "pointwise"
            if name == "l":
                band, kind = stats.envelopes.global_l, "global 95%"
            low, high = band.low[order] - origin, band.high[order] - origin
            panel.fill_between(r, low, high, color="0.82", label=f"{kind} envelope")
        panel.set(title=title, xlabel="distance r (km)", ylabel=label)
        panel.set_xlim(left=0)
        panel.legend(fontsize="small")
    return panels


def _own_axes(stats: PatternStats, curves: int) -> list[Axes]:
    columns = curves // 2 + 1
    grid = list(new_axes(2, columns, size=(4.0 * columns, 7.8)).flat)
    grid[0].figure.suptitle("\n".join(map(plot_text, stats.remarks())), fontsize="medium")
    for spare in grid[curves + 1 :]:
        spare.remove()
    return grid[: curves + 1]


def _draw_sites(panel: Axes, stats: PatternStats) -> None:
    window = stats.rectangle
    area = float(np.clip(2000 / max(1, len(stats.points)), 0.5, 14))
    panel.scatter(
        stats.points[:, 0],
        stats.points[:, 1],
        s=area,
        color=_SITES,
        linewidths=0,
        rasterized=len(stats.points) > 5000,
    )
    panel.add_patch(Rectangle((window.x0, window.y0), *window.sides, fill=False, linewidth=0.8))
    x, y = ("east", "north") if stats.degrees else ("x", "y")
    title = "The first realization" if isinstance(stats, PooledStats) else "Sites and window"
    panel.set(title=title, xlabel=f"{x} (km)", ylabel=f"{y} (km)")
    panel.set_aspect("equal", adjustable="datalim")
