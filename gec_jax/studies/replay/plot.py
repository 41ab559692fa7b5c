"""The hit rate over time, and against capacity."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, StrMethodFormatter

from gec_jax.files.text import plot_text
from gec_jax.studies.replay.result import Replay
from gec_jax.studies.results import amount
from gec_jax.studies.style import new_axes, policy_style

# Capacities that differ by more than this factor get a logarithmic axis.
_WIDE = 200


def plot_replay(replay: Replay, axes: Axes | Sequence[Axes] | np.ndarray | None = None) -> Axes:
    """Draw the hit rate over time, with a band of two standard errors and the warm-up shaded.

    If the result has several capacities, a second panel has the hit rate against those, unless one axes is given.
    The first panel is returned. Drawing other results on the same axes compares them.
    """
    if axes is None:
        axes = new_axes(1, 2, size=(11.5, 4.6)) if len(replay.curve) > 1 else new_axes()
    panels = list(np.ravel(np.asarray(axes, object)))
    for panel, draw in zip(panels, (_over_time, _against_capacity), strict=False):
        draw(panel, replay)
        panel.set_ylabel("hit rate")
        panel.set_ylim(0, min(1.02, 1.1 * panel.dataLim.y1) or 1)
        panel.grid(color="0.93")
        panel.legend(loc="lower right", frameon=False)
    return panels[0]


def _over_time(panel: Axes, replay: Replay) -> None:
    has_hours = bool(replay.over_time[-1]["hours"])
    ends, hit, se = (
        np.array([block[name] for block in replay.over_time], float)
        for name in ("hours" if has_hours else "requests", "hit", "hit_se")
    )
    middles, style = (ends + np.append(0, ends[:-1])) / 2, policy_style(replay.policy)
    size = f", {amount(replay.capacity, 0, 0, replay.unit)}" if np.isfinite(replay.capacity) else ""
    label = replay.policy + size + " slots" * (bool(size) and replay.unit == "items")
    panel.plot(middles, hit, **style, markersize=3, label=plot_text(label))
    panel.fill_between(middles, hit - 2 * se, hit + 2 * se, color=style["color"], alpha=0.2, linewidth=0)
    warming = sum(block["requests"] <= replay.requests - replay.scored for block in replay.over_time)
    if warming and not panel.patches:
        panel.axvspan(0, ends[warming - 1], color="0.92", zorder=0, label="warm-up")
    panel.set(title="Over time", xlabel="hours" if has_hours else "requests", xlim=(0, panel.dataLim.x1))


def _against_capacity(panel: Axes, replay: Replay) -> None:
    size, hit, se = (np.array([point[name] for point in replay.curve]) for name in ("capacity", "hit", "hit_se"))
    style, own = policy_style(replay.policy), int(np.searchsorted(size, replay.capacity))
    panel.plot(size, hit, **style, markevery=[own] if len(size) > 40 else None, label=plot_text(replay.policy))
    panel.fill_between(size, hit - 2 * se, hit + 2 * se, color=style["color"], alpha=0.2, linewidth=0)
    cold = np.array([not point["warm"] for point in replay.curve]) & (replay.scored < replay.requests)
    if cold.any():
        label = None if "still cold" in panel.get_legend_handles_labels()[1] else "still cold"
        panel.plot(size[cold], hit[cold], ".", color="0.65", markersize=14, zorder=1, label=label)
    if size[-1] > _WIDE * size[0] > 0:
        panel.set_xscale("log")
    panel.xaxis.set_major_formatter(EngFormatter("B") if replay.unit == "bytes" else StrMethodFormatter("{x:,.10g}"))
    panel.set(title="Against capacity", xlabel="cache size at a node" if replay.unit == "bytes" else "slots at a node")
