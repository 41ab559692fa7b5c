"""The result of `gec stats`, and its figure. Free of JAX."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.files.output import plot_text
from gec_jax.studies.results import NOT_IN_JSON, Result
from gec_jax.studies.stats_patterns import Curve, Points, Rectangle

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Bounds = tuple[float, float, float, float]

_COLUMNS = {
    "r": "r (km)",
    "k": "K (km²)",
    "k_exact": "exact K",
    "l": "L (km)",
    "pair_correlation": "pair correlation",
    "f": "F",
    "g": "G",
    "count_variance": "count variance",
    "association": "association",
}
_BLUE = "#0072B2"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PatternStats(Result):
    """Statistics of `sites` points at the distances `r` (km), NaN where undefined. docs/networks.md defines each.

    `points` and `rectangle` are in km. `window` is that rectangle in the file's own coordinates, which for degrees are
    (west, east, south, north). `envelopes` has a "low" and a "high" curve for each statistic and for "global_l".

    Simulated patterns are pooled over `realizations`, and have standard errors. Their `points` and their `verdict` are
    the first realization's. With a `policy`, the pattern is the nodes that store the `item` of that rank, and
    `missed_deletions` (items per node) bounds what truncated neighbour lists lose.
    """

    _json_properties = ("area",)

    r: Curve
    k: Curve
    l: Curve  # noqa: E741
    pair_correlation: Curve
    f: Curve
    g: Curve
    count_variance: Curve
    sites: float
    intensity: float
    window: Bounds
    window_unit: str
    verdict: str | None
    p_value: float | None
    simulations: int
    envelopes: dict[str, dict[str, Curve]] | None
    realizations: int | None = None
    sites_se: float | None = None
    intensity_se: float | None = None
    k_se: Curve | None = None
    l_se: Curve | None = None
    pair_correlation_se: Curve | None = None
    f_se: Curve | None = None
    g_se: Curve | None = None
    count_variance_se: Curve | None = None
    k_exact: Curve | None = None
    policy: str | None = None
    item: int | None = None
    missed_deletions: float | None = None
    association: Curve | None = None
    association_se: Curve | None = None
    points: Points = field(metadata=NOT_IN_JSON)
    rectangle: Rectangle = field(metadata=NOT_IN_JSON)

    @property
    def area(self) -> float:
        """In km²."""
        return self.rectangle.area

    @property
    def device(self) -> str:
        return super().device if self.realizations else "cpu"

    def table(self) -> tuple[list[str], list[list[str]]]:
        names = [name for name in _COLUMNS if getattr(self, name) is not None]
        columns = [map(_cell, getattr(self, name), self._errors(name)) for name in names]
        return [_COLUMNS[name] for name in names], [list(row) for row in zip(*columns, strict=True)]

    def _errors(self, name: str) -> Curve:
        errors = getattr(self, f"{name}_se", None)
        return np.full(len(self.r), np.nan) if errors is None else errors

    def remarks(self) -> list[str]:
        where = "in {:,.5g} × {:,.5g} km, {:.4g} per km².".format(*self.rectangle.sides, self.intensity)
        remarks = [f"{self.sites:,} sites {where}"]
        if self.realizations:
            holding = f" store item {self.item} under {self.policy}" if self.policy else ""
            remarks = [
                f"{_cell(self.sites, self.sites_se or 0)} nodes{holding} {where}",
                f"Pooled over {self.realizations:,} realizations; ± is one standard error.",
            ]
        if self.verdict:
            remarks.append(
                f"The {'first realization' if self.realizations else 'pattern'} is "
                f"{self.verdict.replace('poisson', 'consistent with Poisson')} at distances up to "
                f"{self.r.max():.4g} km (p = {self.p_value:.3g} against {self.simulations:,} random patterns)."
            )
        if self.missed_deletions:
            remarks.append(f"Ignoring far neighbours adds at most {self.missed_deletions:.2g} items per node.")
        return remarks


def _cell(value: float, se: float) -> str:
    """A value down to the first figure of its error, or to six figures if it has none to speak of."""
    if not se > 1e-9 * abs(value):
        return f"{value:.6g}" if math.isfinite(value) else "-"
    decimals = max(0, -math.floor(math.log10(se / 2)))
    return f"{value:.{decimals}f} ± {se:.{decimals}f}"


def plot_stats(stats: PatternStats, axes: "Sequence[Axes] | np.ndarray | None" = None) -> "list[Axes]":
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
    if stats.association is not None:
        curves["association"] = ("Contents: below 1 is exclusion", "items in common, relative", np.ones_like(r))
    panels = _own_axes(stats, len(curves) + 1) if axes is None else list(np.ravel(np.asarray(axes, dtype=object)))
    if len(panels) != len(curves) + 1:
        raise InputError(f"plot_stats draws {len(curves) + 1} panels here, and was given {len(panels)} axes.")
    _draw_sites(panels[0], stats)
    for panel, (name, (title, label, poisson)) in zip(panels[1:], curves.items(), strict=True):
        origin, band, kind = (r, "global_l", "global 95%") if name == "l" else (0, name, "pointwise")
        values = getattr(stats, name)[order] - origin
        panel.plot(r, values, ".-", color=_BLUE, label="pooled" if stats.realizations else "sites")
        reference = "independent" if name == "association" else "Poisson"
        panel.plot(r, poisson - origin, "--", color="black", linewidth=1, label=reference)
        if stats.realizations:
            panel.errorbar(r, values, 2 * stats._errors(name)[order], fmt="none", color=_BLUE, linewidth=1)
        if name == "l" and stats.k_exact is not None:
            panel.plot(r, np.sqrt(stats.k_exact[order] / np.pi) - r, ":", color="#D55E00", label="exact", zorder=3)
        if stats.envelopes and band in stats.envelopes:
            low, high = (edge[order] - origin for edge in stats.envelopes[band].values())
            panel.fill_between(r, low, high, color="0.82", label=f"{kind} envelope")
        panel.set(title=title, xlabel="distance r (km)", ylabel=label, xlim=(0, None))
        panel.legend(fontsize="small")
    return panels


def _own_axes(stats: PatternStats, panels: int) -> "list[Axes]":
    from gec_jax.studies.style import new_axes

    columns = (panels + 1) // 2
    grid = list(new_axes(2, columns, size=(4.0 * columns, 7.8)).flat)
    grid[0].figure.suptitle("\n".join(map(plot_text, stats.remarks())), fontsize="medium")
    for spare in grid[panels:]:
        spare.remove()
    return grid[:panels]


def _draw_sites(panel: "Axes", stats: PatternStats) -> None:
    (x0, x1, y0, y1), count = stats.rectangle[:4], len(stats.points)
    area = float(np.clip(2000 / max(1, count), 0.5, 14))
    panel.scatter(stats.points[:, 0], stats.points[:, 1], area, color=_BLUE, linewidths=0, rasterized=count > 5000)
    panel.fill([x0, x1, x1, x0], [y0, y0, y1, y1], fill=False, linewidth=0.8)
    x, y = ("east", "north") if stats.window_unit == "degrees" else ("x", "y")
    title = "The first realization" if stats.realizations else "Sites and window"
    panel.set(title=title, xlabel=f"{x} (km)", ylabel=f"{y} (km)", aspect="equal", adjustable="datalim")
