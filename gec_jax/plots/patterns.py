"""A pattern's statistics beside those of a Poisson pattern."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from gec_jax.errors import InputError
from gec_jax.estimators.pattern_stats import PatternStats

_SITES = "#0072B2"
_PANELS = 6


def plot_stats(stats: PatternStats, axes: Sequence[Axes] | np.ndarray | None = None) -> list[Axes]:
    """Draw the sites, L − r, the pair correlation, F, G and the count variance on six axes.

    Without `axes` it makes a figure of its own, which is `plot_stats(stats)[0].figure`.
    """
    if axes is None:
        figure = Figure(figsize=(12, 7.5), layout="constrained")
        figure.suptitle(stats.summary())
        axes = figure.subplots(2, 3)
    panels = list(np.ravel(np.asarray(axes, dtype=object)))
    if len(panels) != _PANELS:
        raise InputError(f"plot_stats draws {_PANELS} panels, and was given {len(panels)} axes.")
    _draw_sites(panels[0], stats)
    r = np.sort(stats.r)
    order = np.argsort(stats.r)
    in_disc = stats.intensity * np.pi * r**2
    curves = {
        "l": ("L function: above 0 is clustered", "L(r) − r (km)", r),
        "pair_correlation": ("Pair correlation: above 1 is clustered", "g(r)", np.ones_like(r)),
        "f": ("Empty space: low is clustered", "F(r)", -np.expm1(-in_disc)),
        "g": ("Nearest neighbour: high is clustered", "G(r)", -np.expm1(-in_disc)),
        "count_variance": ("Sites in a disc: high is clustered", "variance of the count", in_disc),
    }
    for panel, (name, (title, label, poisson)) in zip(panels[1:], curves.items(), strict=True):
        origin = r if name == "l" else 0
        panel.plot(r, getattr(stats, name)[order] - origin, ".-", color=_SITES, label="sites", zorder=3)
        panel.plot(r, poisson - origin, "--", color="black", linewidth=1, label="Poisson")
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


def _draw_sites(panel: Axes, stats: PatternStats) -> None:
    window = stats.rectangle
    area = float(np.clip(2000 / len(stats.points), 0.5, 14))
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
    panel.set(title="Sites and window", xlabel=f"{x} (km)", ylabel=f"{y} (km)")
    panel.set_aspect("equal", adjustable="datalim")
