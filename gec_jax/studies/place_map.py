"""The figures of `place` and `plan`: a map of the sites and each user's hit rate, and hit rate against storage."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import EngFormatter, MaxNLocator, StrMethodFormatter
from numpy.typing import NDArray

from gec_jax.files.output import plot_text
from gec_jax.model.places import Floats
from gec_jax.studies.place_result import Placement, SiteResult
from gec_jax.studies.plan_result import StoragePlan
from gec_jax.studies.results import amount, with_error
from gec_jax.studies.style import new_axes
from gec_jax.studies.wording import at_least, counted

# Places this many times the width of the central 96% beyond it would shrink the rest to a dot.
_FAR = 2
_RASTERIZED_FROM = 5000
_TIER_STYLES = (("^", "#D55E00"), ("s", "#000000"), ("D", "#CC79A7"), ("v", "#0072B2"), ("P", "#882255"))
# The worst-served areas are cells of a grid with this many across the map.
_CELLS = 10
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
    hit = with_error(placement.hit, placement.hit_se, 3)
    axes.set_title(plot_text(f"{placement.policy}{capacity}: hit rate {hit}"))
    return axes


def plot_plan(plan: StoragePlan, axes: Axes | Sequence[Axes] | np.ndarray | None = None) -> Axes:
    """Draw a result of `plan`: hit rate against total storage, beside the bound and equal sizes.

    A second panel shows the map, unless one axes is given. The first panel is returned.
    """
    curve, *others = np.ravel(np.asarray(new_axes(1, 2, size=(12.0, 5.4)) if axes is None else axes, object))
    total, hit, hit_se, bound, equal, equal_se = np.array(plan.curve, float).reshape(-1, 6).T
    if np.isfinite(bound).any():
        curve.plot(total, bound, "k:", linewidth=1, label="upper bound")
    curve.errorbar(total, hit, hit_se, fmt="o-", color="#009E73", markersize=4, label="planned sizes")
    curve.errorbar(total, equal, equal_se, fmt="s--", color="#0072B2", markersize=4, label=plan.baseline_name)
    label, is_bytes = f"this plan: {at_least(plan.total, plan.unit)}", plan.unit == "bytes"
    curve.plot(plan.total, plan.hit, "*", color="#D55E00", markersize=14, label=label, zorder=3)
    if plan.target is not None:
        curve.axhline(plan.target, color="0.6", linewidth=0.8, zorder=0)
    labels = ("total storage", f"{plan.weigh[:-1]} hit rate") if is_bytes else ("total slots", "hit rate")
    curve.set(xlim=(0, None), xlabel=labels[0], ylabel=labels[1])
    curve.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))
    curve.xaxis.set_major_formatter(EngFormatter("B") if is_bytes else StrMethodFormatter("{x:,.10g}"))
    curve.grid(color="0.93")
    curve.legend(frameon=False)
    for panel in others[:1]:
        draw_map(plan, panel).set_title("Sizes, and each user's hit rate")
    return curve


def draw_map(result: SiteResult, axes: Axes) -> Axes:
    """The map is in km. On the Earth, its axes name the longitude and latitude from which those are measured."""
    low, high = _frame(result)
    shown = _inside(result.user_position, low, high)
    x, y = result.user_position[shown].T
    size, edge = np.clip(13_000 / max(len(shown), 1), 2, 160), 0.2 * (len(shown) <= _RASTERIZED_FROM)
    dots = axes.scatter(x, y, size, result.user_hit[shown], cmap="YlGnBu_r", linewidths=edge, edgecolors="0.55")
    dots.set(clim=(0, result.user_hit.max(initial=0) or 1), label="users" if result.sampled else _count("user", shown))
    _draw_sites(axes, result, _inside(result.site_position, low, high))
    for area in worst_served(result):
        (x, y), label = area.centre - area.side / 2, None if axes.patches else "worst-served areas"
        axes.add_patch(Rectangle((x, y), area.side, area.side, fill=False, color="#c1121f", lw=1.5, label=label))
        axes.text(x, y + area.side, area.name, color="#c1121f", weight="bold", va="top", bbox=_LABEL_BOX, zorder=5)
    for markers in axes.collections:
        markers.set_rasterized(len(np.asarray(markers.get_offsets())) > _RASTERIZED_FROM)
    east, north = result.places.at(np.zeros((1, 2))).coordinates[0]
    origin = (f" of longitude {east:.4f}°", f" of latitude {north:.4f}°") if result.places.degrees else ("", "")
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", facecolor="0.96")
    axes.set(xlabel=f"km east{origin[0]}", ylabel=f"km north{origin[1]}")
    axes.figure.colorbar(dots, cax=axes.inset_axes((1.02, 0, 0.03, 1)), label="hit rate of a user")
    keys = [*axes.collections[1:], dots, *axes.patches[:1]]
    axes.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False, borderaxespad=3.6)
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
        for name, cell in zip("ABC", np.lexsort((-share, hit.round(9))).tolist(), strict=False)
        if hit[cell] < result.user_weight @ result.user_hit - 1e-9
    ]


def _draw_sites(axes: Axes, result: SiteResult, shown: NDArray[np.bool_]) -> None:
    """A marker's area follows the site's size, and all cover about the same share of the map however many they are."""
    sizes, has_cache, (x, y) = result.sizes, result.sizes > 0, result.site_position.T
    relative, differ = sizes / max(sizes.max(), 1), len(np.unique(sizes[has_cache])) > 1
    largest = np.clip(4500 / max(relative[shown].sum(), 1), 2, 120 if differ else 40)
    areas, edge = np.maximum(largest * relative, min(largest / 4, 14)), min(0.6, largest / 60)
    tier = np.array(result.site_tiers or [""] * result.sites, object)
    # The rarest tier is drawn last, or the others would hide it.
    for number, name in enumerate(sorted(dict.fromkeys(tier[has_cache]), key=lambda name: -np.sum(tier == name))):
        (marker, colour), own = _TIER_STYLES[number % len(_TIER_STYLES)], (tier == name) & has_cache
        label, at = _count(f"{name} site".strip(), shown[own], " with a cache" * (not has_cache.all())), own & shown
        axes.scatter(x[at], y[at], areas[at], colour, marker=marker, edgecolors="white", linewidths=edge, label=label)
    if not has_cache.all():
        label, at = _count("site", shown[~has_cache], " without"), shown & ~has_cache
        axes.scatter(x[at], y[at], np.clip(1500 / len(x), 0.5, 10), "0.35", marker="x", linewidths=0.6, label=label)
    for site in {sizes.argmax(), np.abs(np.where(has_cache, relative, -1) - 0.25).argmin()} if differ else ():
        axes.scatter([], [], areas[site], "0.45", marker="^", label=f"a cache of {at_least(sizes[site], result.unit)}")


def _count(noun: str, shown: NDArray[np.bool_], detail: str = "") -> str:
    hidden = len(shown) - shown.sum()
    return plot_text(counted(len(shown), noun) + detail + (f" ({hidden:,} off the map)" if hidden else ""))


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
