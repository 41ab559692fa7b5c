"""The answer of `gec compare` in plain sentences. Free of JAX."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from gec_jax.model.traits import Mix
from gec_jax.settings.units import Unit
from gec_jax.studies.wording import at_least, at_most, few_bytes_warning, joined, percent, size_range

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


class Row(Protocol):
    """What the advice reads of a row of the comparison."""

    @property
    def policy(self) -> str: ...
    @property
    def slots(self) -> int | None: ...
    @property
    def hit(self) -> float: ...
    @property
    def slots_se(self) -> float | None: ...
    @property
    def hit_cut(self) -> float: ...
    @property
    def capped(self) -> bool: ...
    @property
    def coordination(self) -> str: ...
    @property
    def still_filling(self) -> bool: ...
    @property
    def request_hit(self) -> float | None: ...
    @property
    def byte_hit(self) -> float | None: ...


class Compared(Protocol):
    """What the advice reads of a comparison."""

    @property
    def target(self) -> float: ...
    @property
    def limit(self) -> int | None: ...
    @property
    def unit(self) -> Unit: ...
    @property
    def weigh(self) -> str: ...
    @property
    def policies(self) -> Sequence[Row]: ...


AnyRow = TypeVar("AnyRow", bound=Row)


class Ceiling(NamedTuple):
    """The share of the requests that hear a cache, with its error, and the share that ask for a listed item."""

    covered: float
    covered_se: float
    offered: float

    @property
    def hit(self) -> float:
        return self.covered * self.offered


class TierSizes(NamedTuple):
    """The `nodes` of a tier that have a cache, and the least, the greatest and the sum of their relative sizes."""

    name: str
    nodes: float
    smallest: float
    largest: float
    total: float


class Equipment(NamedTuple):
    """The nodes that need a cache. Among random nodes, their numbers are means."""

    tiers: tuple[TierSizes, ...] = ()
    are_sites: bool = False

    @classmethod
    def of(cls, mix: Mix | None, nodes: float, are_sites: bool) -> "Equipment":
        if mix is None:
            return cls((TierSizes("", nodes, 1.0, 1.0, nodes),), are_sites)
        tiers = []
        for number, name in enumerate(mix.tier_names or [""]):
            own = (mix.rows.tier == number) & (mix.rows.size > 0)
            if own.any():
                sizes, counts = mix.rows.size[own], nodes * mix.share[own]
                figures = counts.sum(), sizes.min(), sizes.max(), np.dot(counts, sizes)
                tiers.append(TierSizes(name, *map(float, figures)))
        return cls(tuple(tiers), are_sites)

    @property
    def noun(self) -> str:
        return "site" if self.are_sites else "node"

    @property
    def is_uniform(self) -> bool:
        return all(tier.smallest == tier.largest == 1 for tier in self.tiers)

    def total(self, slots: float) -> float:
        """The storage of all nodes, if one of size 1 has these slots."""
        return slots * sum(tier.total for tier in self.tiers)


def recommended(rows: Sequence[AnyRow], target: float) -> AnyRow | None:
    """Of the rows whose caches deliver the target at their size, the least. A tie goes to less coordination."""
    sized = [row for row in rows if row.slots is not None and (row.capped or _reaches_when_cut(row, target))]
    sized = [row for row in sized if row.policy not in _NOT_DEPLOYABLE] or sized
    if not sized:
        return None
    least = min(sized, key=lambda row: row.slots or 0)

    def is_tied(row: Row) -> bool:
        errors = np.nan_to_num([row.slots_se or 0, least.slots_se or 0])
        return (row.slots or 0) - (least.slots or 0) <= math.hypot(*errors)

    return min(filter(is_tied, sized), key=lambda row: (_effort(row.coordination), row.slots, -row.hit_cut))


def _reaches_when_cut(row: Row, target: float) -> bool:
    return row.hit_cut >= target - _ALLOWED_LOSS


def _effort(coordination: str) -> int:
    """A user's own label counts as a few exchanges."""
    return _LEAST_COORDINATION_FIRST.index(
        coordination if coordination in _LEAST_COORDINATION_FIRST else "two exchanges"
    )


def advice(
    comparison: Compared, ceiling: Ceiling | None, equipment: Equipment | None = None, unseen: float | None = None
) -> str:
    """With a trace, `unseen` is the share of the scored requests for items that were not learnt."""
    equipment, best = equipment or Equipment(), recommended(comparison.policies, comparison.target)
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
        return out_of_reach(comparison.target, ceiling, unseen)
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


def still_filling(rows: Sequence[Row]) -> list[str]:
    """A sentence for each row whose caches had not filled by the end of the log."""
    return [
        f"The log is too short to size {row.policy}: its caches are still filling when it ends. They have served "
        f"{percent(row.hit)} so far, with space to spare, and the size that they need takes a longer log to find."
        for row in rows
        if row.still_filling
    ]


def tier_size(tier: TierSizes, slots: float, unit: Unit) -> str:
    """What each node of the tier needs, if one of size 1 has these slots."""
    smallest, largest = (math.floor(size * slots + 1e-6) for size in (tier.smallest, tier.largest))
    return size_range(smallest, largest, unit)


def _needs(equipment: Equipment, slots: int, unit: Unit) -> str:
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


def _size(equipment: Equipment, slots: int, unit: Unit, *, is_bound: bool) -> str:
    """For each node if all are alike, and otherwise in all."""
    shown = at_most if is_bound else at_least
    if equipment.is_uniform:
        return f"{shown(slots, unit)} for each {equipment.noun}"
    return f"{'' if equipment.are_sites and not is_bound else 'about '}{shown(equipment.total(slots), unit)} in all"


def out_of_reach(target: float, ceiling: Ceiling, unseen: float | None) -> str:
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
