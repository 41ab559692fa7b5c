"""The result of `gec replay`."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gec_jax.policies.evicting.base import EvictionRule
from gec_jax.settings.base import Values
from gec_jax.settings.units import Unit
from gec_jax.studies.place_result import Backhaul
from gec_jax.studies.results import NOT_IN_JSON, Result, amount, with_error
from gec_jax.studies.simulate.result import Draws

_MOST_ROWS = 32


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
