"""The result of `gec replay`."""

import math
from dataclasses import dataclass

from gec_jax.policies.evicting.base import EvictionRule
from gec_jax.settings.base import Values
from gec_jax.settings.units import Unit
from gec_jax.studies.results import Result, amount, plain, sizing_keys, with_error

_KEYS = "policy hit hit_se requests scored writes writes_se cache_mean cache_mean_se cache_max realizations warm"
_BYTE_KEYS = "request_hit request_hit_se byte_hit byte_hit_se"
_LABELS = {"ttl": "timer (hours)", "mark_mean": "mean mark (km)"}
_MOST_ROWS = 32


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Replay(Result):
    """Figures of the last `scored` of each realization's `requests`; a name ending in `_se` is a standard error.

    `writes` is the copies written for each request. Cache figures are in the `unit`, over the nodes and 20 moments.
    `warm` is false if the caches had not settled when scoring began. `curve` has the same figures at each capacity,
    and `over_time` the hit rate of each block of requests. `rule` is the rule of caches that evict, and `parameters`
    has its timer and mark.
    """

    policy: str
    capacity: float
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
    curve: list[Values]
    over_time: list[Values]
    rule: EvictionRule | None
    parameters: Values
    unit: Unit = "items"
    request_hit: float | None = None
    request_hit_se: float | None = None
    byte_hit: float | None = None
    byte_hit_se: float | None = None
    _shows: tuple[str, ...] = ()

    def to_dict(self) -> Values:
        names = [*_KEYS.split(), *_BYTE_KEYS.split() * (self.unit == "bytes"), *self._shows]
        return plain({name: getattr(self, name) for name in names} | self.parameters | sizing_keys(self.unit, None))

    def table(self) -> tuple[list[str], list[list[str]]]:
        by_bytes = [
            ["hit rate by requests", with_error(self.request_hit, self.request_hit_se, 4)],
            ["hit rate by bytes", with_error(self.byte_hit, self.byte_hit_se, 4)],
        ]
        curve = self.curve[:: math.ceil(len(self.curve) / _MOST_ROWS)] if len(self.curve) > 1 else []
        return ["policy", self.policy], [
            ["hit rate", with_error(self.hit, self.hit_se, 4)],
            *by_bytes * (self.unit == "bytes"),
            ["copies written per request", with_error(self.writes, self.writes_se, 4)],
            [f"{self.unit} per node: mean", amount(self.cache_mean, self.cache_mean_se, 2, self.unit)],
            [f"{self.unit} per node: most seen", amount(self.cache_max, 0, 0, self.unit)],
            *([_LABELS[name], f"{value:g}"] for name, value in self.parameters.items()),
            ["requests", f"{self.requests:,}, of which {self.scored:,} are scored"],
            ["realizations", f"{self.realizations:,}"],
            *map(self._curve_row, curve),
        ]

    def remarks(self) -> list[str]:
        is_exact = self.realizations == 1 and self.hit_se == 0
        remarks = ["Nothing was left to chance, so the counts are exact." if is_exact else "± is one standard error."]
        if not self.warm:
            remarks.append("The caches were still cold when scoring began.")
        return remarks

    def _curve_row(self, point: Values) -> list[str]:
        hit = with_error(point["hit"], point["hit_se"], 4) + " (cold)" * (self.warm and not point["warm"])
        return [f"hit rate at {amount(point['capacity'], 0, 0, self.unit)}", hit]
