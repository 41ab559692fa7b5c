"""The result of `gec simulate`."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from gec_jax.engine.estimates import UserHits
from gec_jax.policies.base import Policy
from gec_jax.settings.units import Unit
from gec_jax.studies.results import NOT_IN_JSON, FittedResult, amount, bundling_remark, figure


class CacheFigures(TypedDict):
    """How much a node stores, over some set of nodes."""

    cache_mean: float
    cache_mean_se: float
    cache_sd: float
    cache_sd_se: float
    cache_p95: int
    cache_p95_se: float
    cache_max: int


class TierFigures(CacheFigures):
    """The same for one tier, with its name and its mean number of nodes."""

    name: str
    nodes: float


class Draws(NamedTuple):
    """What pairs one run with another: its seed, and each realization's control variates and checksum of nodes."""

    seed: int
    controls: NDArray[np.float64]
    checksum: NDArray[np.float64]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation(FittedResult):
    """Figures over all realizations; a name ending in `_se` is a standard error.

    Cache figures are in the `unit`, per node, and pooled over the nodes. `nodes` is their mean count. `reach` (km),
    `missed_deletions` (items per node) and `hit_bias` bound what truncated neighbour lists lose. `item_hit[i]`
    is the share of traffic that can reach the item of rank i + 1, and `overflow[N]` the probability that a node
    holds more than `overflow_at[N]`, which for items is N. `rule` is the policy object, and `bundled` counts the
    bundles that stood for the items. `tiers` has the `name`, `nodes` and cache figures of each tier.

    The optional figures are None unless a setting asks for them: items with sizes,
    `cut_to`, `hops`, a capacity for a policy without a cap, `by_user`, or a radio whose faint links are left out.
    With `by_user`, `user_hits` is the whole distribution of the hit rate over users. With a trace, `period_hits` is
    the hit rate in consecutive parts of the scored requests.

    `samples` has an array for "hit", "cache_mean", "nodes" and any other rate or gain, with the value of each
    realization. They are as measured, while the figures above are corrected by control variates.
    """

    policy: str
    hit: float = field(metadata=figure("hit rate"))
    hit_se: float
    nodes: float
    items: int
    realizations: int
    reach: float
    missed_deletions: float
    hit_bias: float
    request_hit: float | None = field(default=None, metadata=figure("hit rate by requests"))
    request_hit_se: float | None = None
    byte_hit: float | None = field(default=None, metadata=figure("hit rate by bytes"))
    byte_hit_se: float | None = None
    hit_uncut: float | None = field(default=None, metadata=figure("hit rate before the cut"))
    hit_uncut_se: float | None = None
    gain: float | None = field(default=None, metadata=figure("multi-hop gain (km^path loss)"))
    gain_se: float | None = None
    gain_share: float | None = field(default=None, metadata=figure("share of the path's cost saved"))
    gain_share_se: float | None = None
    over_capacity: float | None = field(default=None, metadata=figure("share of nodes over capacity"))
    over_capacity_se: float | None = None
    user_hit_median: float | None = field(default=None, metadata=figure("hit rate of a user: median"))
    user_hit_median_se: float | None = None
    user_hit_p10: float | None = field(default=None, metadata=figure("hit rate of a user: 10th percentile"))
    user_hit_p10_se: float | None = None
    worst_tenth_hit: float | None = field(default=None, metadata=figure("hit rate of the worst tenth of users"))
    worst_tenth_hit_se: float | None = None
    cache_mean: float = field(metadata=figure("{unit} per node: mean", 2, is_size=True))
    cache_mean_se: float
    cache_sd: float = field(metadata=figure("{unit} per node: standard deviation", 2, is_size=True))
    cache_sd_se: float
    cache_p95: int = field(metadata=figure("{unit} per node: 95th percentile", 0, is_size=True))
    cache_p95_se: float
    cache_max: int = field(metadata=figure("{unit} per node: most seen", 0, is_size=True))
    coverage_reach: float | None = None
    coverage_bias: float | None = None
    period_hits: list[float] | None = None
    unit: Unit = "items"
    bundled: int | None = None
    tiers: list[TierFigures] = field(default_factory=list)
    item_hit: NDArray[np.float64] = field(metadata=NOT_IN_JSON)
    item_hit_se: NDArray[np.float64] = field(metadata=NOT_IN_JSON)
    overflow: NDArray[np.float64] = field(metadata=NOT_IN_JSON)
    overflow_se: NDArray[np.float64] = field(metadata=NOT_IN_JSON)
    overflow_at: NDArray[np.float64] = field(metadata=NOT_IN_JSON)
    rule: Policy = field(metadata=NOT_IN_JSON)
    samples: dict[str, NDArray[np.float64]] = field(metadata=NOT_IN_JSON)
    user_hits: UserHits | None = field(default=None, metadata=NOT_IN_JSON)
    _draws: Draws
    details: bool = field(default=False, metadata=NOT_IN_JSON)

    def _json_keys(self) -> list[str]:
        keys = super()._json_keys()
        if self.details:
            keys += ["item_hit", "item_hit_se", "overflow", "overflow_se"]
        if self.details and self.unit == "bytes":
            keys.append("overflow_at")
        return keys

    def table(self) -> tuple[list[str], list[list[str]]]:
        return ["policy", self.policy], [
            *self.figure_rows(),
            ["nodes", f"{self.nodes:,.1f}"],
            *([f"tier {tier['name']}", self._tier_summary(tier)] for tier in self.tiers),
            ["items", f"{self.items:,}"],
            ["realizations", f"{self.realizations:,}"],
        ]

    def _tier_summary(self, tier: TierFigures) -> str:
        mean = amount(tier["cache_mean"], tier["cache_mean_se"], 2, self.unit)
        high = amount(tier["cache_p95"], tier["cache_p95_se"], 0, self.unit)
        return f"{tier['nodes']:,.1f} nodes; mean {mean}, 95th percentile {high}"

    def remarks(self) -> list[str]:
        remarks = ["± is one standard error.", *self._basis_remarks(self.period_hits), *bundling_remark(self.bundled)]
        if self.missed_deletions:
            remarks.append(
                f"Neighbours beyond {self.reach:.3g} km are ignored. That adds at most "
                f"{self.missed_deletions:.2g} {self.unit} per node and {self.hit_bias:.2g} to the hit rate."
            )
        if self.coverage_bias is not None and self.coverage_bias > 1e-8:
            remarks.append(
                f"Nodes beyond about {self.coverage_reach:.3g} km of a user are not heard. That moves the hit rate "
                f"by at most {self.coverage_bias:.2g}."
            )
        return remarks
