"""The result of `gec replay`, and its figure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gec_jax.files.output import plot_text
from gec_jax.replay.rules import EvictionRule
from gec_jax.settings.base import Values
from gec_jax.settings.units import Unit
from gec_jax.studies.place_result import Backhaul
from gec_jax.studies.results import NOT_IN_JSON, Result, amount, with_error
from gec_jax.studies.simulate_result import Draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 32
# Capacities that differ by more than this factor get a logarithmic axis.
_WIDE = 200


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Replay(Result):
    """Figures of the last `scored` of each realization's `requests`; a name ending in `_se` is a standard error.

    `writes` is the copies written for each request. Cache figures are in the `unit`, over the nodes and 20 moments.
    `warm` is false if the caches had not settled when scoring began. `shards` is None if the caches were served
    whole, and if they were `sampled`, each realization served the requests of one shard. `curve` has the same figures
    at each capacity, and `over_time` the hit rate of each block of requests. `samples` has each realization's hit
    rates, "writes", "cache_mean" and "nodes".

    `rule` is the rule of caches that evict, with its order and its fitted parameters. If each item has a mark of its
    own, `mark_mean` is their mean, and `mark_range` has the least and the greatest.
    """

    _uses_accelerator = False

    policy: str
    evict: str | None = None
    capacity: float = field(metadata=NOT_IN_JSON)
    hit: float
    hit_se: float
    requests: int
    scored: int
    writes: float
    writes_se: float
    cache_mean: float
    cache_mean_se: float
    cache_max: int
    realizations: int
    warm: bool
    shards: int | None
    sampled: bool = False
    request_hit: float | None = None
    request_hit_se: float | None = None
    byte_hit: float | None = None
    byte_hit_se: float | None = None
    ttl: float | None = None
    mark_mean: float | None = None
    mark_range: tuple[float, float] | None = None
    unit: Unit = "items"
    backhaul: Backhaul | None = None
    curve: list[Values] = field(metadata=NOT_IN_JSON)
    over_time: list[Values] = field(metadata=NOT_IN_JSON)
    rule: EvictionRule | None = field(metadata=NOT_IN_JSON)
    samples: dict[str, NDArray[np.float64]] = field(metadata=NOT_IN_JSON)
    _draws: Draws
    _remarks: tuple[str, ...] = ()
    # The curves that were asked for.
    _shows: tuple[str, ...] = ()

    @property
    def parameters(self) -> Values:
        """The timer and the mean mark, where the rule has them, as keywords of `replay`."""
        values = {"ttl": self.ttl, "mark_mean": self.mark_mean}
        return {name: value for name, value in values.items() if value is not None}

    def _json_keys(self) -> list[str]:
        return [*super()._json_keys(), *self._shows]

    def table(self) -> tuple[list[str], list[list[str]]]:
        rows = [["hit rate", with_error(self.hit, self.hit_se, 4)]]
        if self.unit == "bytes":
            rows.append(["hit rate by requests", with_error(self.request_hit, self.request_hit_se, 4)])
            rows.append(["hit rate by bytes", with_error(self.byte_hit, self.byte_hit_se, 4)])
        rows += [
            ["copies written per request", with_error(self.writes, self.writes_se, 4)],
            [f"{self.unit} per node: mean", amount(self.cache_mean, self.cache_mean_se, 2, self.unit)],
            [f"{self.unit} per node: most seen", amount(self.cache_max, 0, 0, self.unit)],
        ]
        if self.evict is not None:
            rows.append(["eviction order", self.evict])
        if self.ttl is not None:
            rows.append(["timer (hours)", f"{self.ttl:g}"])
        if self.mark_range is not None:
            rows.append(["marks of the items (km)", "{:.3g} to {:.3g}".format(*self.mark_range)])
        elif self.mark_mean is not None:
            rows.append(["mean mark (km)", f"{self.mark_mean:g}"])
        if self.backhaul is not None:
            rows += self.backhaul.rows()
        rows.append(["requests", f"{self.requests:,}, of which {self.scored:,} are scored"])
        rows.append(["realizations", f"{self.realizations:,}"])
        if len(self.curve) > 1:
            rows += map(self._curve_row, self.curve[:: math.ceil(len(self.curve) / _MOST_ROWS)])
        return ["policy", self.policy], rows

    def remarks(self) -> list[str]:
        remarks = ["± is one standard error."]
        if self.realizations == 1 and self.hit_se == 0:
            remarks = ["Nothing was left to chance" + ("." if self.shards else ", so the counts are exact.")]
        if not self.warm:
            remarks.append("The caches were still cold when scoring began.")
        return [*remarks, *self._remarks, *([] if self.backhaul is None else self.backhaul.remarks())]

    def _curve_row(self, point: Values) -> list[str]:
        hit = with_error(point["hit"], point["hit_se"], 4) + " (cold)" * (self.warm and not point["warm"])
        return [f"hit rate at {amount(point['capacity'], 0, 0, self.unit)}", hit]


def plot_replay(replay: Replay, axes: "Axes | Sequence[Axes] | np.ndarray | None" = None) -> "Axes":
    """Draw the hit rate over time, with a band of two standard errors and the warm-up shaded.

    If the result has several capacities, a second panel has the hit rate against those, unless one axes is given.
    The first panel is returned. Drawing other results on the same axes compares them.
    """
    from gec_jax.studies.style import new_axes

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


def _over_time(panel: "Axes", replay: Replay) -> None:
    from gec_jax.studies.style import policy_style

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


def _against_capacity(panel: "Axes", replay: Replay) -> None:
    from matplotlib.ticker import EngFormatter, StrMethodFormatter

    from gec_jax.studies.style import policy_style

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
