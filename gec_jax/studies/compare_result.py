"""The result of `gec compare`, and its answer in plain sentences. Free of JAX."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.model.places import Mix, node_capacities
from gec_jax.settings.base import Values
from gec_jax.settings.units import MANY_IN_DOUBT, Unit, readable_bytes
from gec_jax.studies.results import (
    NOT_IN_JSON,
    FittedResult,
    Record,
    amount,
    period_range,
    plain,
    with_error,
)
from gec_jax.studies.wording import at_least, at_most, few_bytes_warning, joined, percent, size_range

if TYPE_CHECKING:
    from gec_jax.policies.base import Policy
    from gec_jax.replay.rules import EvictionRule

_CONDITIONS = {
    "none": "with no coordination between {nodes}",
    "central planner": "if a central planner fills the caches",
    "lookups": "if a request may be served by any {node} in range",
    "rounds": "if {nodes} coordinate",
}
_LEAST_COORDINATION_FIRST = ("none", "one exchange", "two exchanges", "lookups", "rounds", "central planner")
# Caches that are cut may fall short of the target by this much, which is the usual error of a hit rate.
_ALLOWED_LOSS = 1e-3
# It knows the future, so it is a yardstick and cannot be deployed.
_NOT_DEPLOYABLE = ("belady",)


class Ceiling(NamedTuple):
    """The share of the requests that hear a cache, with its error, and the share that ask for a listed item."""

    covered: float
    covered_se: float
    offered: float

    @property
    def hit(self) -> float:
        return self.covered * self.offered


class TierSizes(NamedTuple):
    """The relative `sizes` of a tier's nodes that have a cache, and the number of nodes of each."""

    name: str
    sizes: NDArray[np.float64]
    counts: NDArray[np.float64]

    def total(self, slots: float) -> float:
        """Their storage, if a node of size 1 has these slots."""
        return float(self.counts @ node_capacities(self.sizes, slots))


class Equipment(NamedTuple):
    """The nodes that need a cache. Among random nodes, their numbers are means."""

    tiers: tuple[TierSizes, ...] = ()
    are_sites: bool = False

    @classmethod
    def of(cls, mix: Mix, nodes: float, are_sites: bool) -> "Equipment":
        tiers = []
        for number, name in enumerate(mix.tier_names or [""]):
            own = (mix.rows.tier == number) & (mix.rows.size > 0)
            if own.any():
                tiers.append(TierSizes(name, mix.rows.size[own], nodes * mix.share[own]))
        return cls(tuple(tiers), are_sites)

    @property
    def noun(self) -> str:
        return "site" if self.are_sites else "node"

    @property
    def is_uniform(self) -> bool:
        return all(np.all(tier.sizes == 1) for tier in self.tiers)

    def total(self, slots: float) -> float:
        return sum(tier.total(slots) for tier in self.tiers)


@dataclass(frozen=True)
class PolicySize(Record):
    """The `slots` that one policy needs, or None, and what it measured there (or at its best).

    `hit_cut` is the hit rate when every cache is cut to that size, which under a cap is `hit`.
    `also` is a neighbouring size that cannot be told from `slots`, if there is just one. `hit_bias` bounds the effect
    of truncated neighbour lists. `curve` holds points of cache size against hit rate, if they were asked for.
    `bundled` counts the bundles that stood for the items. Sizes are in the `unit`. `rule` is the policy object
    that earned the row, with any parameters that were tuned for it. With a trace, `period_hits` is the hit rate in
    consecutive parts of the scored requests.
    """

    policy: str
    slots: float | None
    hit: float
    hit_se: float
    hit_cut: float
    hit_cut_se: float
    cache_mean: float
    cache_mean_se: float
    cache_max: int
    capped: bool
    coordination: str
    also: float | None
    hit_bias: float
    realizations: int
    curve: list[dict[str, float]] | None = None
    slots_se: float | None = None
    bundled: int | None = None
    # For caches that evict: the shards into which they were split, and whether only a sample of those was replayed.
    shards: int | None = None
    sampled: bool = False
    # Whether there is no size because the log ended while its caches were filling.
    still_filling: bool = False
    unit: Unit = field(default="items", metadata=NOT_IN_JSON)
    request_hit: float | None = None
    request_hit_se: float | None = None
    byte_hit: float | None = None
    byte_hit_se: float | None = None
    period_hits: list[float] | None = None
    # With a trace: whether the lower bound applies, which it does to a policy that places once.
    bounded: bool | None = None
    _has_periods: bool = False
    rule: "Policy | EvictionRule | None" = field(default=None, metadata=NOT_IN_JSON, repr=False, compare=False)

    def _json_keys(self) -> list[str]:
        # A size with no error to state, such as one that is out of reach, still has the key.
        return list(dict.fromkeys([*super()._json_keys(), "slots_se"]))

    def header(self) -> list[str]:
        periods = ["over periods"] * self._has_periods
        if self.unit == "bytes":
            figures = ["cache", "request hit rate", "byte hit rate", "cut to size", *periods, "mean stored"]
        else:
            figures = ["slots", "hit rate", "cut to size", *periods, "mean items"]
        return ["policy", *figures, "capped", "coordination"]

    def cells(self) -> list[str]:
        if self.unit == "bytes":
            rates = [
                with_error(self.request_hit, self.request_hit_se, 4),
                with_error(self.byte_hit, self.byte_hit_se, 4),
            ]
        else:
            rates = [with_error(self.hit, self.hit_se, 4)]
        rates.append("same" if self.capped else with_error(self.hit_cut, self.hit_cut_se, 4))
        if self._has_periods:
            rates.append(period_range(self.period_hits))
        mean = amount(self.cache_mean, self.cache_mean_se, 2, self.unit)
        return [self.policy, self.size(), *rates, mean, "yes" if self.capped else "no", self.coordination]

    def size(self) -> str:
        """Such as "43", "59 or 60", "2,071 ± 3" or "1.4 GB"."""
        if self.slots is None:
            return "unknown" if self.still_filling else "none"
        if isinstance(self.slots, float):  # A multiple of the sites' own sizes.
            return f"{self.slots:g}" + (f" ± {self.slots_se:.1g}" if self.slots_se else "")
        if self.unit == "bytes":
            return readable_bytes(self.slots, self.slots_se or 0)
        if (self.slots_se or 0) >= MANY_IN_DOUBT:
            return f"{self.slots:,} ± {self.slots_se:,.0f}"
        return f"{self.slots:,}" + (f" or {self.also:,}" if self.also else "")


@dataclass(frozen=True, repr=False)
class Comparison(FittedResult):
    """The size that each policy needs for the `target` hit rate, and the `limit` under which none can go."""

    target: float
    quantile: float
    limit: float | None
    items: int
    policies: list[PolicySize]
    unit: Unit = "items"
    weigh: str = "requests"
    # Points of the hit rate that no policy passes against the size, if curves were asked for.
    limit_curve: list[dict[str, float]] | None = None
    _has_sizes: bool = False
    _ceiling: Ceiling | None = None
    equipment: Equipment = field(default=Equipment(), metadata=NOT_IN_JSON)

    @property
    def advice(self) -> str:
        """The recommendation in plain sentences."""
        return _advice(self)

    @property
    def _measured_unseen(self) -> float | None:
        """With a trace, the share of the scored requests for items that were not learnt."""
        return None if self.scored_requests is None else self.unseen

    def __getitem__(self, policy: str) -> PolicySize:
        return {row.policy: row for row in self.policies}[policy]

    def to_dict(self) -> Values:
        if self._ceiling is None:
            return super().to_dict()
        return super().to_dict() | plain(self._ceiling) | plain({"reachable": self._ceiling.hit})

    def _json_keys(self) -> list[str]:
        keys = [name for name in super()._json_keys() if name not in ("weigh", "policies")]
        if self.unit == "bytes":
            keys.append("weigh")
        return [*keys, "advice", "policies"]

    def table(self) -> tuple[list[str], list[list[str]]]:
        header = self.policies[0].header()
        limit = ["lower bound", self.limit_size(), *[""] * (len(header) - 2)]
        return header, [*(row.cells() for row in self.policies), limit]

    def limit_size(self) -> str:
        if self.limit is None:
            return "none"
        return f"{self.limit:g}" if isinstance(self.limit, float) else amount(self.limit, 0, 0, self.unit)

    def remarks(self) -> list[str]:
        what = "Slots per node for" if self.unit == "items" else f"Cache size per node for {self.weigh[:-1]}"
        remarks = [f"{what} hit rate {self.target:g}; ± is one standard error."]
        remarks += self._basis_remarks()
        if self.policies[0]._has_periods:
            remarks.append(
                "'Over periods' is the lowest and highest hit rate in consecutive parts of the scored requests. A "
                "standard error covers only the simulation."
            )
        if self.scored_requests is not None:
            bounded = ", ".join(row.policy for row in self.policies if row.bounded)
            rows = f": {bounded}" if bounded else ", and so for none of these rows"
            remarks.append(f"The lower bound holds for policies that place the learnt items once{rows}.")
        if self._has_sizes:
            remarks.append("Sizes are those of a node of size 1, and means are over all nodes.")
        if not all(row.capped for row in self.policies):
            remarks.append(
                f"Without a cap, that size holds everything at {100 * self.quantile:g}% of the nodes. 'Cut to size' is "
                "the hit rate when the others drop what does not fit."
            )
        if any(row.bundled for row in self.policies):
            remarks.append(f"The {self.items:,} items are placed in bundles; --bundles none places them one by one.")
        if any(row.also for row in self.policies):
            remarks.append("Sizes joined by 'or' cannot be told apart; a smaller --precision may settle them.")
        has_a_size = any(row.slots is not None for row in self.policies)
        if has_a_size:
            remarks += still_filling(self.policies)
        if any(row.size() == "none" for row in self.policies):
            remarks.append("'none': the policy cannot reach that hit rate, and its row shows its best.")
            if self._ceiling is not None and has_a_size and self._ceiling.hit < self.target:
                remarks.append(_out_of_reach(self.target, self._ceiling, self._measured_unseen))
        return [*remarks, self.advice]


def recommended(rows: Sequence[PolicySize], target: float) -> PolicySize | None:
    """Of the rows whose caches deliver the target at their size, the least. A tie goes to less coordination."""
    sized = [row for row in rows if row.slots is not None and (row.capped or _reaches_when_cut(row, target))]
    sized = [row for row in sized if row.policy not in _NOT_DEPLOYABLE] or sized
    if not sized:
        return None
    least = min(sized, key=lambda row: row.slots or 0)

    def is_tied(row: PolicySize) -> bool:
        errors = np.nan_to_num([row.slots_se or 0, least.slots_se or 0])
        return (row.slots or 0) - (least.slots or 0) <= math.hypot(*errors)

    return min(filter(is_tied, sized), key=lambda row: (_effort(row.coordination), row.slots, -row.hit_cut))


def _reaches_when_cut(row: PolicySize, target: float) -> bool:
    return row.hit_cut >= target - _ALLOWED_LOSS


def _effort(coordination: str) -> int:
    """A user's own label counts as a few exchanges."""
    return _LEAST_COORDINATION_FIRST.index(
        coordination if coordination in _LEAST_COORDINATION_FIRST else "two exchanges"
    )


def _advice(comparison: Comparison) -> str:
    equipment, best = comparison.equipment, recommended(comparison.policies, comparison.target)
    ceiling, unseen = comparison._ceiling, comparison._measured_unseen
    goal = f"{percent(comparison.target)} of {comparison.weigh}"
    if best is None and (sized := [row for row in comparison.policies if row.slots is not None]):
        row = max(sized, key=lambda row: row.hit_cut)
        size = _size(equipment, row.slots or 0, comparison.unit, is_bound=False)
        return (
            f"None of these sizes serves {goal} once every cache must keep to it: with {size}, {row.policy} serves "
            f"{percent(row.hit_cut)}. Add a policy with a cap, such as capped-gec, or give --quantile 1."
        )
    if best is None and (filling := still_filling(comparison.policies)):
        return " ".join([f"On this log, none of these policies serves {goal}.", *filling])
    if best is None and ceiling is not None and ceiling.hit < comparison.target + 3 * ceiling.covered_se:
        return _out_of_reach(comparison.target, ceiling, unseen)
    if best is None:
        nearest = max(comparison.policies, key=lambda row: row.hit)
        return f"None of these policies serves {goal}. The nearest is {nearest.policy}, with {percent(nearest.hit)}."

    unit, slots = comparison.unit, best.slots or 0
    condition = _CONDITIONS.get(best.coordination, "if {nodes} exchange messages with their neighbours")
    condition = condition.format(node=equipment.noun, nodes=f"{equipment.noun}s")
    sentences = [f"To serve {goal}, {_needs(equipment, slots, unit)}, {condition} ({best.policy})."]
    alone = recommended([row for row in comparison.policies if row.coordination == "none"], comparison.target)
    if alone is not None and best.coordination != "none" and alone.policy not in _NOT_DEPLOYABLE:
        size = _size(equipment, alone.slots or 0, unit, is_bound=False)
        sentences.append(f"With no coordination it takes {size} ({alone.policy}).")
    if comparison.limit is not None:
        size = _size(equipment, comparison.limit, unit, is_bound=True)
        placement = "placement" if unseen is None else "placement made once from the learnt requests"
        proportions = "" if equipment.is_uniform else "with sizes in these proportions, "
        sentences.append(f"The lower bound is {size}: {proportions}no {placement} can do with less.")
    return " ".join(sentences + few_bytes_warning(comparison.weigh, best.request_hit, best.byte_hit))


def still_filling(rows: Sequence[PolicySize]) -> list[str]:
    """A sentence for each row whose caches had not filled by the end of the log."""
    return [
        f"The log is too short to size {row.policy}: its caches are still filling when it ends. They have served "
        f"{percent(row.hit)} so far, with space to spare, and the size that they need takes a longer log to find."
        for row in rows
        if row.still_filling
    ]


def tier_size(tier: TierSizes, slots: float, unit: Unit) -> str:
    """What each node of the tier needs, if one of size 1 has these slots."""
    each = node_capacities(tier.sizes, slots)
    return size_range(each.min(), each.max(), unit)


def _needs(equipment: Equipment, slots: float, unit: Unit) -> str:
    if equipment.is_uniform:
        each = f"each {equipment.noun} needs {at_least(slots, unit)}"
    else:
        parts = []
        for number, tier in enumerate(equipment.tiers):
            words = ["each", tier.name, equipment.noun, "" if number else "needs", tier_size(tier, slots, unit)]
            parts.append(" ".join(filter(None, words)))
        each = joined(parts)
    if not equipment.tiers:
        return each
    return f"{each}, {'' if equipment.are_sites else 'about '}{at_least(equipment.total(slots), unit)} in all"


def _size(equipment: Equipment, slots: float, unit: Unit, *, is_bound: bool) -> str:
    """For each node if all are alike, and otherwise in all."""
    shown = at_most if is_bound else at_least
    if equipment.is_uniform:
        return f"{shown(slots, unit)} for each {equipment.noun}"
    return f"{'' if equipment.are_sites and not is_bound else 'about '}{shown(equipment.total(slots), unit)} in all"


def _out_of_reach(target: float, ceiling: Ceiling, unseen: float | None) -> str:
    error = f" ± {100 * ceiling.covered_se:.1f}%" if ceiling.covered_se >= 5e-4 else ""
    causes = [f"{ceiling.covered:.1%}{error} of the users are covered"]
    if unseen is not None:
        causes = causes * (ceiling.covered < 1 - 1e-9)
        causes.append(f"{unseen:.1%} of the scored requests are for items that were not learnt")
    elif ceiling.offered < 1 - 1e-9:
        causes.append(f"the catalogue holds {ceiling.offered:.1%} of the demand")
    cache = "cache of any size" if unseen is None else "cache that is filled once, whatever its size,"
    reachable = math.floor(1000 * (ceiling.hit - 2 * ceiling.covered_se) + 1e-6) / 1000
    return f"No {cache} reaches hit rate {target:g}, since {joined(causes)}; {max(0.0, reachable):g} can be reached."
