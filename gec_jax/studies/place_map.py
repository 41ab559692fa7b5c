"""The figures of `place` and `plan`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import EngFormatter, MaxNLocator, StrMethodFormatter
from numpy.typing import NDArray

from gec_jax.files.output import plot_text
from gec_jax.model.places import Places
from gec_jax.studies.place_result import Placement, SiteResult
from gec_jax.studies.plan_result import StoragePlan
from gec_jax.studies.results import amount, with_error
from gec_jax.studies.style import new_axes
from gec_jax.studies.wording import at_least

Floats = NDArray[np.float64]
# Places this many times the width of the central 96% beyond it would shrink the rest to a dot.
_FAR = 2
_RASTERIZED_FROM = 5000
_TIER_STYLES = (("^", "#D55E00"), ("s", "#000000"), ("D", "#CC79A7"), ("v", "#0072B2"), ("P", "#882255"))
# The worst-served areas are cells of a grid with this many across the map.
_CELLS = 10
_AREA_NAMES = "ABC"
_LABEL_BOX = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}


class Area(NamedTuple):
    """A square of the map, with its `share` of all requests and their hit rate."""

    name: str
    centre: Floats
    side: float
    share: float
    hit: float


def plot_placement(placement: Placement, axes: Axes | None = None) -> Axes:
    """Draw a result of `place`: the sites by their size, and the users coloured by their hit rate."""
    axes = draw_map(placement, axes or new_axes(size=(7.5, 6.5)))
    capacity = f", capacity {amount(placement.slots, 0, 0, placement.unit)}" * bool(np.ptp(placement.sizes) == 0)
    axes.set_title(
        plot_text(f"{placement.policy}{capacity}: hit rate {with_error(placement.hit, placement.hit_se, 3)}")
    )
    return axes


def draw_map(result: SiteResult, axes: Axes) -> Axes:
    low, high = _frame(result)
    user_shown = _inside(result.user_position, low, high)
    dots = axes.scatter(
        result.user_position[user_shown, 0],
        result.user_position[user_shown, 1],
        c=result.user_hit[user_shown],
        s=np.clip(13_000 / len(user_shown), 2, 160),
        vmin=0,
        vmax=result.user_hit.max() or 1,
        cmap="YlGnBu_r",
        linewidths=0.2 * (len(user_shown) <= _RASTERIZED_FROM),
        edgecolors="0.55",
        rasterized=len(user_shown) > _RASTERIZED_FROM,
    )
    keys = _draw_sites(axes, result, _inside(result.site_position, low, high))
    keys.append(_key("sample users" if result.sampled else _count("user", user_shown), "o", "#41b6c4", 16))
    areas = worst_served(result)
    for area in areas:
        corner = area.centre - area.side / 2
        axes.add_patch(Rectangle(tuple(corner), area.side, area.side, fill=False, color="#c1121f", linewidth=1.5))
        x, y = area.centre + np.array([-0.44, 0.44]) * area.side
        axes.text(x, y, area.name, color="#c1121f", weight="bold", va="top", bbox=_LABEL_BOX, zorder=5)
    if areas:
        keys.append(_key("worst-served areas", "s", "none", 70, markeredgecolor="#c1121f"))
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", facecolor="0.96")
    _label_axes(axes, result.places, low, high)
    _draw_scale(axes, low, high)
    axes.figure.colorbar(dots, cax=axes.inset_axes((1.02, 0, 0.03, 1)), label="hit rate of a user")
    legend = axes.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    legend.borderaxespad = 3.2
    return axes


def worst_served(result: SiteResult) -> list[Area]:
    """The few squares of the map with the lowest hit rates, if those are under the mean. On a tie, the busiest."""
    low, high = _frame(result)
    side, shown = float((high - low).max()) / _CELLS, _inside(result.user_position, low, high)
    cells, which = np.unique((result.user_position[shown] - low) // side, axis=0, return_inverse=True)
    share = np.bincount(which.ravel(), result.user_weight[shown], len(cells))
    served = np.bincount(which.ravel(), (result.user_weight * result.user_hit)[shown], len(cells))
    hit = np.divide(served, share, out=np.full(len(cells), np.inf), where=share > 0)
    return [
        Area(name, low + (cells[cell] + 0.5) * side, side, float(share[cell]), float(hit[cell]))
        for name, cell in zip(_AREA_NAMES, np.lexsort((-share, hit.round(9))).tolist(), strict=False)
        if hit[cell] < result.user_weight @ result.user_hit - 1e-9
    ]


def _draw_sites(axes: Axes, result: SiteResult, shown: NDArray[np.bool_]) -> list[Line2D]:
    """A marker's area follows the site's size. Returns the entries of the legend."""
    sizes, has_cache = result.sizes, result.sizes > 0
    differ = has_cache.any() and np.ptp(sizes[has_cache]) > 0
    relative = sizes / max(sizes.max(), 1)
    # The markers together cover about the same share of the map, however many there are.
    largest = np.clip(4500 / max(relative[shown].sum(), 1), 2, 120 if differ else 40)
    areas = np.maximum(largest * relative, min(largest / 4, 14))
    tier = np.array(result.site_tiers or ["site"] * result.sites, object)
    is_rasterized, keys = result.sites > _RASTERIZED_FROM, []
    # The rarest tier is drawn last, or the others would hide it.
    tiers = sorted(dict.fromkeys(tier[has_cache]), key=lambda name: -np.sum(tier == name))
    for number, name in enumerate(tiers):
        marker, colour = _TIER_STYLES[number % len(_TIER_STYLES)]
        own = (tier == name) & has_cache
        style: dict[str, Any] = {"marker": marker, "color": colour, "edgecolors": "white", "rasterized": is_rasterized}
        drawn = own & shown
        x, y = result.site_position[drawn].T
        axes.scatter(x, y, s=areas[drawn], linewidths=min(0.6, largest / 60), **style)
        label = _count(
            f"{name} site" if result.site_tiers else name, shown[own], " with a cache" * (not has_cache.all())
        )
        keys.append(_key(label, marker, colour, 36))
    if not has_cache.all():
        x, y = result.site_position[shown & ~has_cache].T
        area = np.clip(1500 / result.sites, 0.5, 10)
        axes.scatter(x, y, s=area, marker="x", color="0.35", linewidths=0.6, rasterized=is_rasterized)
        keys.append(_key(_count("site", shown[~has_cache], " without"), "x", "0.35", 16))
    if differ:
        for site in dict.fromkeys([sizes.argmax(), np.abs(np.where(has_cache, relative, -1) - 0.25).argmin()]):
            keys.append(_key(f"a cache of {at_least(sizes[site], result.unit)}", "^", "0.45", areas[site]))
    return keys


def _key(label: str, marker: str, colour: str, area: float, **style: Any) -> Line2D:
    size = math.sqrt(area)
    return Line2D([], [], linestyle="", marker=marker, color=colour, markersize=size, label=plot_text(label), **style)


def _count(noun: str, shown: NDArray[np.bool_], detail: str = "") -> str:
    hidden = len(shown) - shown.sum()
    return f"{len(shown):,} {noun}{'s' * (len(shown) != 1)}{detail}" + (f" ({hidden:,} off the map)" if hidden else "")


def _inside(places: Floats, low: Floats, high: Floats) -> NDArray[np.bool_]:
    return np.all((places >= low) & (places <= high), axis=1)


def _frame(result: SiteResult) -> tuple[Floats, Floats]:
    """The corners of the map, which leaves out far outliers and is never a thin strip."""
    everything = np.concatenate([result.site_position, result.user_position])
    places = result.site_position if result.sampled else everything
    low, high = np.quantile(places, 0.02, axis=0, method="lower"), np.quantile(places, 0.98, axis=0, method="higher")
    width = (high - low).max()
    if width > 0 and not _inside(places, low - _FAR * width, high + _FAR * width).all():
        everything = everything[_inside(everything, low - width / 2, high + width / 2)]
    low, high = everything.min(axis=0), everything.max(axis=0)
    longest = (high - low).max() or 1.0
    half = np.maximum(high - low, 0.5 * longest) / 2 + 0.05 * longest
    return (low + high) / 2 - half, (low + high) / 2 + half


def _label_axes(axes: Axes, sites: Places, low: Floats, high: Floats) -> None:
    """The map is drawn in km. On the Earth, its lower and left edges are marked in degrees."""
    if not sites.degrees:
        axes.set(xlabel="east (km)", ylabel="north (km)")
        return
    for number, (axis, name) in enumerate([(axes.xaxis, "longitude"), (axes.yaxis, "latitude")]):
        edge = np.tile(low, (33, 1))
        edge[:, number] = np.linspace(low[number], high[number], len(edge))
        degrees = np.unwrap(sites.at(edge).coordinates[:, number], period=360)
        ticks = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(degrees.min(), degrees.max()))
        ticks = ticks[(ticks >= degrees[0]) & (ticks <= degrees[-1])]
        labels = [f"{round((tick + 180) % 360 - 180, 8):.10g}°".replace("-", "−") for tick in ticks]
        axis.set_ticks(np.interp(ticks, degrees, edge[:, number]), labels)
        axis.set_label_text(name)


def _draw_scale(axes: Axes, low: Floats, high: Floats) -> None:
    width, height = high - low
    power = 10 ** math.floor(math.log10(width / 4))
    length = max(multiple * power for multiple in (1, 2, 5) if multiple * power <= width / 4 * (1 + 1e-9))
    x, y = high[0] - 0.03 * width - length, low[1] + 0.03 * height
    axes.plot([x, x + length], [y, y], color="black", linewidth=2.5, solid_capstyle="butt", zorder=6)
    label = f"{length:g} km" if length >= 1 else f"{1000 * length:g} m"
    axes.annotate(label, (x + length / 2, y), (0, 5), textcoords="offset points", ha="center", bbox=_LABEL_BOX)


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
