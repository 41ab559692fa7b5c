"""A map of the sites and of each user's hit rate."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from gec_jax.files.text import plot_text
from gec_jax.settings.base import Values
from gec_jax.studies.place.result import Placement
from gec_jax.studies.results import amount, with_error
from gec_jax.studies.style import new_axes

# Places this many times the width of the central 96% beyond it would shrink the rest to a dot.
_FAR = 2
_RASTERIZED_FROM = 5000
_SITE_STYLES = (("^", "#D55E00"), ("s", "#000000"), ("D", "#CC79A7"), ("v", "#0072B2"), ("P", "#882255"))


def plot_placement(placement: Placement, axes: Axes | None = None) -> Axes:
    """Draw a result of `place`: sites as triangles, and users coloured by their hit rate."""
    axes = axes or new_axes(size=(7.5, 6.0))
    sites, users = placement.site_position, placement.user_position
    low, high = _frame(sites if placement.sampled else np.concatenate([sites, users]))
    site_shown, user_shown = (np.all((places >= low) & (places <= high), axis=1) for places in (sites, users))
    dots = axes.scatter(
        users[user_shown, 0],
        users[user_shown, 1],
        c=placement.user_hit[user_shown],
        s=np.clip(60_000 / len(users), 2, 24),
        vmin=0,
        vmax=placement.user_hit.max() or 1,
        cmap="viridis",
        linewidths=0,
        rasterized=len(users) > _RASTERIZED_FROM,
    )
    size = np.clip(8000 / len(sites), 0.6, 36)
    tier = np.array(placement.site_tiers or ["site"] * len(sites), object)
    # The rarest tier is drawn last and largest, or the others would hide it.
    tiers = sorted(dict.fromkeys(tier), key=lambda name: -np.sum(tier == name))
    styles = {name: _SITE_STYLES[number % len(_SITE_STYLES)] for number, name in enumerate(tiers)}
    for number, (name, (marker, colour)) in enumerate(styles.items()):
        marks: Values = {"marker": marker, "color": colour, "edgecolors": "white", "linewidths": size / 60}
        x, y = sites[site_shown & (tier == name)].T
        axes.scatter(x, y, s=size * (1 + min(number, 1)), **marks, rasterized=len(sites) > _RASTERIZED_FROM)
    axes.figure.colorbar(dots, ax=axes, label="hit rate of a user")
    hit = with_error(placement.hit, placement.hit_se, 3)
    axes.set_title(
        plot_text(f"{placement.policy}, capacity {amount(placement.slots, 0, 0, placement.unit)}: hit rate {hit}")
    )
    axes.set(xlabel="east (km)", ylabel="north (km)")
    axes.set_aspect("equal", adjustable="datalim")
    keys = [
        Line2D([], [], linestyle="", marker=marker, color=color) for marker, color in (*styles.values(), ("o", "0.5"))
    ]
    labels = [
        plot_text(_label(f"{name} site" if placement.site_tiers else name, site_shown[tier == name])) for name in tiers
    ]
    labels.append("sample users" if placement.sampled else _label("user", user_shown))
    axes.legend(keys, labels, loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3, frameon=False)
    return axes


def _frame(places: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    low, high = np.quantile(places, 0.02, axis=0, method="lower"), np.quantile(places, 0.98, axis=0, method="higher")
    width = (high - low).max()
    has_outliers = width > 0 and np.any((places < low - _FAR * width) | (places > high + _FAR * width))
    margin = width / 2 if has_outliers else np.inf
    return low - margin, high + margin


def _label(noun: str, shown: NDArray[np.bool_]) -> str:
    hidden = len(shown) - shown.sum()
    return f"{len(shown):,} {noun}{'s' * (len(shown) != 1)}" + (f" ({hidden:,} off the map)" if hidden else "")
