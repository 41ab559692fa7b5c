"""What `gec replay` needs without JAX: the refusals that follow from its files, its result, and its figure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError, flag
from gec_jax.files.output import plot_text
from gec_jax.replay.requests import Logged, Source
from gec_jax.settings.base import Values
from gec_jax.settings.commands import ReplaySettings
from gec_jax.settings.policy import Refitting
from gec_jax.settings.units import Unit
from gec_jax.studies.place_files import check_tables
from gec_jax.studies.request import Request
from gec_jax.studies.results import NOT_IN_JSON, Result, amount, figure, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from gec_jax.replay.rules import EvictionRule
    from gec_jax.studies.place_result import Backhaul
    from gec_jax.studies.simulate_result import Draws

_MOST_ROWS = 32


def check_request(request: Request[ReplaySettings]) -> None:
    settings, saved, trace = request.settings, request.saved, request.trace
    if settings.policy == "gec-ttl" and saved is not None and (saved.policy != "gec" or saved.is_adaptive):
        raise InputError("--policy gec-ttl takes its marks from a plain gec. Make --params by `gec tune --policy gec`.")
    check_tables(request)
    if trace is not None:
        has_timer = settings.policy in ("ttl", "gec-ttl") and settings.ttl != math.inf
        check_refits(settings, trace, [f"--policy {settings.policy}"] * has_timer)


def check_refits(settings: Refitting, source: Source, timed: Sequence[str] = ()) -> None:
    """`timed` names what else needs the times of the requests."""
    hours = source.hours_at(source.count)
    for name in [*timed, *map(flag, settings.among(["refit", "memory"]))] if hours is None else ():
        raise InputError(f"{name} needs the time of each request, but --trace has none. Give --time-column.")
    if settings.refit is None or hours is None:
        return
    if min(hours / settings.refit, source.count) > limits.MAX_REFITS:
        raise InputError(
            f"--refit {settings.refit:g} over {hours:.4g} hours is {hours / settings.refit:,.0f} placements, and the "
            f"limit is {limits.MAX_REFITS:,}. Raise --refit."
        )
    if settings.refit > hours:
        raise InputError(
            f"--refit is {settings.refit:g} hours, but the requests span only {hours:.4g}, so nothing would ever be "
            "placed. Lower --refit" + ("." if isinstance(source, Logged) else " or --rate, or raise --requests.")
        )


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
    hit: float = field(metadata=figure("hit rate"))
    hit_se: float
    request_hit: float | None = field(default=None, metadata=figure("hit rate by requests"))
    request_hit_se: float | None = None
    byte_hit: float | None = field(default=None, metadata=figure("hit rate by bytes"))
    byte_hit_se: float | None = None
    requests: int
    scored: int
    writes: float = field(metadata=figure("copies written per request"))
    writes_se: float
    cache_mean: float = field(metadata=figure("{unit} per node: mean", 2, is_size=True))
    cache_mean_se: float
    cache_max: int = field(metadata=figure("{unit} per node: most seen", 0, is_size=True))
    realizations: int
    warm: bool
    shards: int | None
    sampled: bool = False
    ttl: float | None = None
    mark_mean: float | None = None
    mark_range: tuple[float, float] | None = None
    unit: Unit = "items"
    backhaul: "Backhaul | None" = None
    curve: list[Values] = field(metadata=NOT_IN_JSON)
    over_time: list[Values] = field(metadata=NOT_IN_JSON)
    rule: "EvictionRule | None" = field(metadata=NOT_IN_JSON)
    samples: dict[str, NDArray[np.float64]] = field(metadata=NOT_IN_JSON)
    _draws: "Draws"
    _remarks: list[str]
    # The curves that were asked for.
    _shows: tuple[str, ...] = ()

    @property
    def parameters(self) -> Values:
        """The timer and the mean mark, where the rule has them, as keywords of `replay`."""
        return {name: getattr(self, name) for name in ("ttl", "mark_mean") if getattr(self, name) is not None}

    def _json_keys(self) -> list[str]:
        return [*super()._json_keys(), *self._shows]

    def table(self) -> tuple[list[str], list[list[str]]]:
        settings = {
            "eviction order": self.evict,
            "timer (hours)": self.ttl and f"{self.ttl:g}",
            "marks of the items (km)": self.mark_range and "{:.3g} to {:.3g}".format(*self.mark_range),
            "mean mark (km)": None if self.mark_mean is None or self.mark_range else f"{self.mark_mean:g}",
        }
        rows = [
            *self.figure_rows(),
            *([label, text] for label, text in settings.items() if text),
            *([] if self.backhaul is None else self.backhaul.rows()),
            ["requests", f"{self.requests:,}, of which {self.scored:,} are scored"],
            ["realizations", f"{self.realizations:,}"],
        ]
        for point in self.curve[:: math.ceil(len(self.curve) / _MOST_ROWS)] if len(self.curve) > 1 else ():
            hit = with_error(point["hit"], point["hit_se"], 4) + " (cold)" * (self.warm and not point["warm"])
            rows.append([f"hit rate at {_shown(point['capacity'], self.unit)}", hit])
        return ["policy", self.policy], rows

    def remarks(self) -> list[str]:
        exact = "Nothing was left to chance" + ("." if self.shards else ", so the counts are exact.")
        return [
            exact if self.realizations == 1 and self.hit_se == 0 else "± is one standard error.",
            *["The caches were still cold when scoring began."] * (not self.warm),
            *self._remarks,
            *([] if self.backhaul is None else self.backhaul.remarks()),
        ]


def _shown(capacity: float, unit: Unit) -> str:
    return amount(capacity, 0, 0, unit) if capacity.is_integer() else f"{capacity:g} × the sizes"


def plot_replay(replay: Replay, axes: "Axes | Sequence[Axes] | np.ndarray | None" = None) -> "Axes":
    """Draw the hit rate over time, with a band of two standard errors and the warm-up shaded.

    If the result has several capacities, a second panel has the hit rate against those, unless one axes is given.
    The first panel is returned. Drawing other results on the same axes compares them.
    """
    from gec_jax.studies.style import new_axes, policy_style

    if axes is None:
        axes = new_axes(1, 2, size=(11.5, 4.6)) if len(replay.curve) > 1 else new_axes()
    panels, style = list(np.ravel(np.asarray(axes, object))), policy_style(replay.policy)
    for panel, draw, points in zip(panels, (_over_time, _by_capacity), (replay.over_time, replay.curve), strict=False):
        hit, se = np.array([[point["hit"], point["hit_se"]] for point in points]).T
        along = draw(panel, replay, hit, style)
        panel.fill_between(along, hit - 2 * se, hit + 2 * se, color=style["color"], alpha=0.2, linewidth=0)
        panel.set(ylabel="hit rate", ylim=(0, min(1.02, 1.1 * panel.dataLim.y1) or 1))
        panel.grid(color="0.93")
        panel.legend(loc="lower right", frameon=False)
    return panels[0]


def _over_time(panel: "Axes", replay: Replay, hit: NDArray, style: Values) -> NDArray:
    clock = "hours" if replay.over_time[-1]["hours"] else "requests"
    ends = np.array([block[clock] for block in replay.over_time], float)
    is_slots = replay.unit == "items" and replay.capacity.is_integer()
    size = f", {_shown(replay.capacity, replay.unit)}{' slots' * is_slots}" if math.isfinite(replay.capacity) else ""
    middles, label = (ends + np.append(0, ends[:-1])) / 2, replay.policy + size
    panel.plot(middles, hit, **style, markersize=3, label=plot_text(label))
    warming = sum(block["requests"] <= replay.requests - replay.scored for block in replay.over_time)
    if warming and not panel.patches:
        panel.axvspan(0, ends[warming - 1], color="0.92", zorder=0, label="warm-up")
    panel.set(title="Over time", xlabel=clock, xlim=(0, panel.dataLim.x1))
    return middles


def _by_capacity(panel: "Axes", replay: Replay, hit: NDArray, style: Values) -> NDArray:
    from matplotlib.ticker import EngFormatter, StrMethodFormatter

    size = np.array([point["capacity"] for point in replay.curve])
    marked = np.flatnonzero(size == replay.capacity).tolist() if len(size) > 40 else None
    panel.plot(size, hit, **style, markevery=marked, label=plot_text(replay.policy))
    cold = np.array([not point["warm"] for point in replay.curve]) & (replay.scored < replay.requests)
    if cold.any():
        label = None if "still cold" in panel.get_legend_handles_labels()[1] else "still cold"
        panel.plot(size[cold], hit[cold], ".", color="0.65", markersize=14, zorder=1, label=label)
    if size[-1] > 200 * size[0] > 0:
        panel.set_xscale("log")
    panel.xaxis.set_major_formatter(EngFormatter("B") if replay.unit == "bytes" else StrMethodFormatter("{x:,.10g}"))
    panel.set(title="Against capacity", xlabel="cache size at a node" if replay.unit == "bytes" else "slots at a node")
    return size
