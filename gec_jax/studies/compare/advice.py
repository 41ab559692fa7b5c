"""The answer of `gec compare` in one sentence. Free of JAX."""

import math
from typing import TYPE_CHECKING, NamedTuple

from gec_jax.studies.results import amount

if TYPE_CHECKING:
    from gec_jax.studies.compare.result import Comparison, PolicySize

_PHRASES = {"none": "no coordination", "central planner": "a central planner", "lookups": "lookups in range"}


class Ceiling(NamedTuple):
    """The share of the requests that hear a cache, with its error, and the share that ask for an item on offer."""

    covered: float
    covered_se: float
    offered: float

    @property
    def hit(self) -> float:
        return self.covered * self.offered


def advice(comparison: "Comparison", ceiling: Ceiling | None) -> str:
    target, sized = comparison.target, [row for row in comparison.policies if row.slots is not None]
    if not sized and ceiling is not None and ceiling.hit < target + 3 * ceiling.covered_se:
        return _out_of_reach(target, ceiling)
    if not sized:
        best = max(comparison.policies, key=lambda row: row.hit)
        return f"None of these policies reaches hit rate {target:g}; the nearest is {best.policy}, at {best.hit:.3f}."
    least: dict[str, PolicySize] = {}
    for row in sorted(sized, key=lambda row: (row.slots, not row.capped, -row.hit)):
        least.setdefault(row.coordination, row)
    parts = [_part(comparison, row) for row in reversed(least.values())]
    listed = parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"
    limit = "" if comparison.limit is None else f", against a limit of {_size(comparison, comparison.limit)}"
    return f"For hit rate {target:g}, the least is {listed}{limit}."


def _part(comparison: "Comparison", row: "PolicySize") -> str:
    slots, limit = row.slots or 0, comparison.limit
    distance = "" if not limit else ", at the limit" if slots == limit else f", {slots / limit - 1:+.0%}"
    return (
        f"{_size(comparison, slots)} with {_PHRASES.get(row.coordination, row.coordination)} ({row.policy}{distance})"
    )


def _size(comparison: "Comparison", slots: int) -> str:
    return amount(slots, 0, 0, comparison.unit) + (f" slot{'s' * (slots != 1)}" if comparison.unit == "items" else "")


def _out_of_reach(target: float, ceiling: Ceiling) -> str:
    error = f" ± {100 * ceiling.covered_se:.1f}%" * (ceiling.covered_se >= 5e-4)
    offered = f" and the catalogue holds {ceiling.offered:.1%} of the demand" * (ceiling.offered < 1 - 1e-9)
    reachable = math.floor(1000 * (ceiling.hit - 2 * ceiling.covered_se) + 1e-6) / 1000
    return (
        f"No cache of any size reaches hit rate {target:g}, since {ceiling.covered:.1%}{error} of the users are "
        f"covered{offered}; {max(0.0, reachable):g} can be reached."
    )
