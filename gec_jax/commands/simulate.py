"""`gec simulate`: what one policy does."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gec_jax.commands.build import build_plan, build_simulator, effort_of, warn_of_truncation
from gec_jax.commands.request import Request
from gec_jax.policies.base import Policy
from gec_jax.results import Result, amount, bundling_remark, plain, sizing_keys, with_error
from gec_jax.simulation.hops import multi_hop_for
from gec_jax.simulation.planning import Plan
from gec_jax.simulation.simulator import Evaluation, Simulator
from gec_jax.units import Unit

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
    bundles that stood for the items, and `extras` holds figures that settings asked for.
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

    def __getattr__(self, name: str) -> float:
        if name not in self.__dict__.get("extras", {}):
            raise AttributeError(name)
        return self.extras[name]

    def to_dict(self) -> dict[str, Any]:
        names = [entry.name for entry in dataclasses.fields(Simulation)]
        scalars = {name: getattr(self, name) for name in names[: names.index(_ARRAYS[0])]}
        arrays = [*_ARRAYS, *["overflow_at"] * (self.unit == "bytes")] * self.details
        return plain(
            scalars
            | self.extras
            | sizing_keys(self.unit, self.bundled)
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
            ["items", f"{self.items:,}"],
            ["realizations", f"{self.realizations:,}"],
        ]

    def remarks(self) -> list[str]:
        remarks = ["± is one standard error.", *bundling_remark(self.bundled)]
        if self.missed_deletions:
            remarks.append(
                f"Neighbours beyond {self.reach:.3g} km are ignored. That adds at most "
                f"{self.missed_deletions:.2g} {self.unit} per node and {self.hit_bias:.2g} to the hit rate."
            )
        return remarks


def run(request: Request) -> Simulation:
    simulator = build_simulator(request)
    return score(request, simulator, *build_plan(request, simulator))


def score(request: Request, simulator: Simulator, name: str, plan: Plan) -> Simulation:
    """Evaluate a policy by its exact rule, with the effort and the extra figures that the request asks for."""
    settings = request.settings
    hops = multi_hop_for(simulator.scenario, settings.hops, settings.path_loss) if settings.hops else None
    evaluation = simulator.evaluate(plan, effort_of(settings), label=name, multi_hop=hops, cut=True)
    cache, moments = evaluation.cache, evaluation.moments
    warn_of_truncation(name, evaluation.neighbourhood, cache.mean, simulator)
    overflow_at = np.arange(len(request.catalogue) + 1.0)
    if request.catalogue.sizes is not None:
        overflow_at = cache.grid[: np.searchsorted(cache.grid, cache.max) + 1]
    item_hit, overflow = moments.mean("item_hit"), cache.above(overflow_at)
    return Simulation(
        policy=name,
        hit=evaluation.hit,
        hit_se=evaluation.hit_se,
        cache_mean=cache.mean,
        cache_mean_se=cache.mean_se,
        cache_sd=cache.sd,
        cache_sd_se=cache.sd_se,
        cache_p95=cache.quantile(0.95),
        cache_p95_se=cache.quantile_se(0.95),
        cache_max=cache.max,
        nodes=float(moments.total("nodes")) / moments.count,
        items=len(request.catalogue),
        realizations=moments.count,
        **{bound: float(value) for bound, value in evaluation.neighbourhood._asdict().items()},
        item_hit=plan.columns.for_items(np.clip(item_hit.value, 0, 1)).copy(),
        item_hit_se=plan.columns.for_items(item_hit.se).copy(),
        overflow=overflow.value,
        overflow_se=overflow.se,
        rule=plan.rule(),
        unit=request.catalogue.unit,
        bundled=plan.bundled,
        overflow_at=overflow_at,
        extras=_extras(request, evaluation),
        details="details" in settings.given,
    )


def _extras(request: Request, evaluation: Evaluation) -> dict[str, float]:
    extras = evaluation.figures("request_hit", "byte_hit", "hit_uncut", "gain", "gain_share")
    if (capacity := request.settings.capacity) is not None and not evaluation.plan.policy.capped:
        extras["over_capacity"], extras["over_capacity_se"] = map(float, evaluation.cache.above(int(capacity)))
    return extras
