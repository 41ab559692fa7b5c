"""`gec simulate`: what one policy does."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gec_jax.commands.build import build_policy, build_simulator, effort_of, warn_of_truncation
from gec_jax.commands.request import Request
from gec_jax.policies.base import Policy
from gec_jax.results import Result, plain, with_error
from gec_jax.simulation.hops import multi_hop_for
from gec_jax.simulation.simulator import Evaluation, Simulator

_EXTRA_LABELS = {
    "hit_uncut": "hit rate before the cut",
    "over_capacity": "share of nodes over capacity",
    "gain": "multi-hop gain (km^path loss)",
    "gain_share": "share of the path's cost saved",
}
_ARRAYS = ("item_hit", "item_hit_se", "overflow", "overflow_se")


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """Figures over all realizations; a name ending in `_se` is a standard error.

    Cache figures are items per node, pooled over the nodes. `nodes` is their mean count. `reach` (km),
    `missed_deletions` (items per node) and `hit_bias` bound what truncated neighbour lists lose. `item_hit[i]`
    is the share of traffic that can reach the item of rank i + 1, and `overflow[N]` the probability that a node
    holds more than N items. `rule` is the policy object, and `extras` holds figures that settings asked for.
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

    def to_dict(self) -> dict[str, Any]:
        names = [entry.name for entry in dataclasses.fields(Simulation)]
        scalars = {name: getattr(self, name) for name in names[: names.index(_ARRAYS[0])]}
        return plain(scalars | self.extras | {name: getattr(self, name) for name in _ARRAYS if self.details})

    def table(self) -> tuple[list[str], list[list[str]]]:
        extras = [
            [label, with_error(self.extras[name], self.extras[f"{name}_se"], 4)]
            for name, label in _EXTRA_LABELS.items()
            if name in self.extras
        ]
        return ["policy", self.policy], [
            ["hit rate", with_error(self.hit, self.hit_se, 4)],
            *extras,
            ["items per node: mean", with_error(self.cache_mean, self.cache_mean_se, 2)],
            ["items per node: standard deviation", with_error(self.cache_sd, self.cache_sd_se, 2)],
            ["items per node: 95th percentile", with_error(self.cache_p95, self.cache_p95_se, 0)],
            ["items per node: most seen", str(self.cache_max)],
            ["nodes", f"{self.nodes:,.1f}"],
            ["items", f"{self.items:,}"],
            ["realizations", f"{self.realizations:,}"],
        ]

    def remarks(self) -> list[str]:
        remarks = ["± is one standard error."]
        if self.missed_deletions:
            remarks.append(
                f"Neighbours beyond {self.reach:.3g} km are ignored. That adds at most "
                f"{self.missed_deletions:.2g} items per node and {self.hit_bias:.2g} to the hit rate."
            )
        return remarks


def run(request: Request) -> Simulation:
    simulator = build_simulator(request)
    name, policy = build_policy(request, simulator)
    return score(request, simulator, name, policy)


def score(request: Request, simulator: Simulator, name: str, policy: Policy) -> Simulation:
    """Evaluate a policy by its exact rule, with the effort and the extra figures that the request asks for."""
    settings = request.settings
    measures = settings.among(["cut_to"])
    if "hops" in settings.given:
        measures["multi_hop"] = multi_hop_for(simulator.scenario, settings.hops, settings.path_loss)
    evaluation = simulator.evaluate(policy, effort_of(settings), label=name, **measures)
    warn_of_truncation(name, evaluation, simulator)
    cache, moments = evaluation.cache, evaluation.moments
    item_hit = moments.mean("item_hit")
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
        item_hit=np.clip(item_hit.value, 0, 1),
        item_hit_se=item_hit.se,
        overflow=cache.overflow,
        overflow_se=cache.overflow_se,
        rule=policy,
        extras=_extras(request, evaluation),
        details="details" in settings.given,
    )


def _extras(request: Request, evaluation: Evaluation) -> dict[str, float]:
    settings, cache, extras = request.settings, evaluation.cache, {}
    if "cut_to" in settings.given:
        extras["hit_uncut"], extras["hit_uncut_se"] = map(float, evaluation.moments.mean("hit_uncut"))
    if "hops" in settings.given:
        for name in ("gain", "gain_share"):
            extras[name], extras[f"{name}_se"] = map(float, evaluation.moments.mean(name))
    if settings.capacity is not None and not evaluation.policy.capped:
        slots = min(int(settings.capacity), len(request.catalogue))
        extras["over_capacity"], extras["over_capacity_se"] = cache.overflow[slots], cache.overflow_se[slots]
    return extras
