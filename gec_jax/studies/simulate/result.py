"""The result of `gec simulate`."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gec_jax.policies.base import Policy
from gec_jax.settings.base import Values
from gec_jax.settings.units import Unit
from gec_jax.studies.results import Result, amount, bundling_remark, plain, sizing_keys, with_error

_EXTRA_LABELS = {
    "request_hit": "hit rate by requests",
    "byte_hit": "hit rate by bytes",
    "hit_uncut": "hit rate before the cut",
    "over_capacity": "share of nodes over capacity",
    "gain": "multi-hop gain (km^path loss)",
    "gain_share": "share of the path's cost saved",
}
_ARRAYS = ("item_hit", "item_hit_se", "overflow", "overflow_se")


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """Figures over all realizations; a name ending in `_se` is a standard error.

    Cache figures are in the `unit`, per node, and pooled over the nodes. `nodes` is their mean count. `reach` (km),
    `missed_deletions` (items per node) and `hit_bias` bound what truncated neighbour lists lose. `item_hit[i]`
    is the share of traffic that can reach the item of rank i + 1, and `overflow[N]` the probability that a node
    holds more than `overflow_at[N]`, which for items is N. `rule` is the policy object, `bundled` counts the
    bundles that stood for the items, and `extras` holds figures that settings asked for. `tiers` has the
    `name`, `nodes` and cache figures of each tier.
    """

    policy: str
    hit: float
    hit_se: float
    cache_mean: float
    cache_mean_se: float
    cache_sd: float
    cache_sd_se: float
    cache_p95: int
    cache_p95_se: float
    cache_max: int
    nodes: float
    items: int
    realizations: int
    reach: float
    missed_deletions: float
    hit_bias: float
    item_hit: NDArray[np.float64]
    item_hit_se: NDArray[np.float64]
    overflow: NDArray[np.float64]
    overflow_se: NDArray[np.float64]
    rule: Policy
    extras: dict[str, float] = field(default_factory=dict)
    details: bool = False
    unit: Unit = "items"
    bundled: int | None = None
    overflow_at: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    tiers: list[Values] = field(default_factory=list, kw_only=True)

    def __getattr__(self, name: str) -> float:
        if name not in self.__dict__.get("extras", {}):
            raise AttributeError(name)
        return self.extras[name]

    def to_dict(self) -> Values:
        names = [entry.name for entry in dataclasses.fields(Simulation)]
        scalars = {name: getattr(self, name) for name in names[: names.index(_ARRAYS[0])]}
        arrays = [*_ARRAYS, *["overflow_at"] * (self.unit == "bytes")] * self.details
        return plain(
            scalars
            | self.extras
            | sizing_keys(self.unit, self.bundled)
            | ({"tiers": self.tiers} if self.tiers else {})
            | {name: getattr(self, name) for name in arrays}
        )

    def table(self) -> tuple[list[str], list[list[str]]]:
        extras = [
            [label, with_error(self.extras[name], self.extras[f"{name}_se"], 4)]
            for name, label in _EXTRA_LABELS.items()
            if name in self.extras
        ]
        return ["policy", self.policy], [
            ["hit rate", with_error(self.hit, self.hit_se, 4)],
            *extras,
            [f"{self.unit} per node: mean", amount(self.cache_mean, self.cache_mean_se, 2, self.unit)],
            [f"{self.unit} per node: standard deviation", amount(self.cache_sd, self.cache_sd_se, 2, self.unit)],
            [f"{self.unit} per node: 95th percentile", amount(self.cache_p95, self.cache_p95_se, 0, self.unit)],
            [f"{self.unit} per node: most seen", amount(self.cache_max, 0, 0, self.unit)],
            ["nodes", f"{self.nodes:,.1f}"],
            *([f"tier {tier['name']}", self._tier_summary(tier)] for tier in self.tiers),
            ["items", f"{self.items:,}"],
            ["realizations", f"{self.realizations:,}"],
        ]

    def _tier_summary(self, tier: Values) -> str:
        mean = amount(tier["cache_mean"], tier["cache_mean_se"], 2, self.unit)
        high = amount(tier["cache_p95"], tier["cache_p95_se"], 0, self.unit)
        return f"{tier['nodes']:,.1f} nodes; mean {mean}, 95th percentile {high}"

    def remarks(self) -> list[str]:
        remarks = ["± is one standard error.", *bundling_remark(self.bundled)]
        if self.missed_deletions:
            remarks.append(
                f"Neighbours beyond {self.reach:.3g} km are ignored. That adds at most "
                f"{self.missed_deletions:.2g} {self.unit} per node and {self.hit_bias:.2g} to the hit rate."
            )
        if self.extras.get("coverage_bias", 0) > 1e-8:
            remarks.append(
                f"Nodes beyond about {self.coverage_reach:.3g} km of a user are not heard. That moves the hit rate "
                f"by at most {self.coverage_bias:.2g}."
            )
        return remarks
