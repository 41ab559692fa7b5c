"""The result of `gec plan`. Free of JAX."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.studies.place_result import SiteResult, rounded_up
from gec_jax.studies.results import NOT_IN_JSON, with_error
from gec_jax.studies.wording import at_least, at_most, counted, few_bytes_warning, percent, served, size_range


class CurvePoint(NamedTuple):
    """For one `total`: the hit rate of a plan, the bound on all plans, and the hit rate of equal sizes."""

    total: int
    hit: float
    hit_se: float
    bound: float
    equal_hit: float
    equal_hit_se: float


class TierPlan(NamedTuple):
    """What the `sites` of one tier get. `smallest` and `largest` are among those that get a cache."""

    name: str
    sites: int
    sites_used: int
    smallest: int
    largest: int
    total: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StoragePlan(SiteResult):
    """The `sizes` of the sites, which add up to `total`, and what they store. Sizes are in the `unit`.

    No plan with that total and the same limits passes `bound`. With a `target`, no plan reaches it with less than
    `lower_bound`. `equal_hit` is what `equal_sites` caches of one size reach within the total, and `equal_total` what
    they need for the same hit rate, or None if no size will do. `added` has the ids of the candidates to build.
    """

    _uses_accelerator = False

    total: int
    equal_hit: float
    equal_hit_se: float
    equal_total: int | None
    equal_sites: int
    curve: list[CurvePoint]
    target: float | None = None
    lower_bound: int | None = None
    weigh: str = "requests"
    is_candidate: NDArray[np.bool_] = field(metadata=NOT_IN_JSON)
    _has_steps: bool = field(default=False, metadata=NOT_IN_JSON)

    @property
    def sites_used(self) -> int:
        return int(np.count_nonzero(self.sizes))

    @property
    def cache_max(self) -> int:
        return int(self.sizes.max())

    @property
    def added(self) -> list[str]:
        return [self.site_ids[site] for site in np.flatnonzero(self.is_candidate & (self.sizes > 0)).tolist()]

    @property
    def tiers(self) -> list[TierPlan]:
        """Without tiers, there is one entry with no name."""
        tier, plans = np.array(self.site_tiers or [""] * self.sites, object), []
        for name in dict.fromkeys(tier):
            sizes = self.sizes[(tier == name) & (self.sizes > 0)].tolist()
            sites = int(np.sum(tier == name))
            plans.append(TierPlan(name, sites, len(sizes), min(sizes, default=0), max(sizes, default=0), sum(sizes)))
        return plans

    @property
    def advice(self) -> str:
        """The recommendation in plain sentences."""
        if self.total == 0:
            return "No site can serve any request within these limits, so no storage is worth buying."
        warning = few_bytes_warning(self.weigh, self.request_hit, self.byte_hit)
        return " ".join([self._purchase(), self._against_equal_sizes(), self.certainty, *warning])

    @property
    def certainty(self) -> str:
        plan = "plan" if self.scored_requests is None else "plan that stores only items seen before"
        if self.lower_bound is not None:
            return f"The lower bound is {at_most(self.lower_bound, self.unit)}: no {plan} can do with less."
        return f"With this total, no {plan} can serve more than {percent(rounded_up(self.bound, 3))} of {self.weigh}."

    def _purchase(self) -> str:
        used = self.sizes[self.sizes > 0]
        each = size_range(used.min(), used.max(), self.unit)
        where = f"{self.sites_used:,} of the {counted(self.sites, 'site')}"
        if self.is_candidate.any():
            existing = f"{self.sites_used - len(self.added):,} of the {np.sum(~self.is_candidate):,} existing sites"
            where = f"{existing} and {counted(len(self.added), 'new one')}"
        return (
            f"To serve {served(self.hit, self.request_hit, self.byte_hit)}, put {at_least(self.total, self.unit)} "
            f"at {where}, {each} each."
        )

    def _against_equal_sizes(self) -> str:
        sizes = ", in sizes that --step rules out," if self.equal_hit > self.hit and self._has_steps else ""
        reach = f"Equal caches at {counted(self.equal_sites, 'site')}{sizes} would serve {percent(self.equal_hit)}"
        reach += " of bytes" if self.weigh == "bytes" else ""
        if self.equal_total is None:
            return f"{reach} with that total, and cannot reach the plan's hit rate."
        return f"{reach} with that total, and need {at_least(self.equal_total, self.unit)} to do as well."

    def _json_keys(self) -> list[str]:
        keys = ["total", "hit", "hit_se", "bound", "sites_used", "cache_max", "equal_hit", "equal_total"]
        keys += super()._json_keys()
        keys += ["weigh"] * (self.unit == "bytes") + ["added"] * bool(self.is_candidate.any())
        return list(dict.fromkeys([*keys, *["tiers"] * bool(self.site_tiers), "advice"]))

    def table(self) -> tuple[list[str], list[list[str]]]:
        def size(value: int | None) -> str:
            if value is None:
                return "none"
            return f"{value:,}" if self.unit == "items" else at_least(value, self.unit)

        rows = [*self._hit_rows(), ["upper bound at this total", f"{rounded_up(self.bound):.4f}"]]
        if self.lower_bound is not None:
            rows.append([f"lower bound on the total for {self.target:g}", at_most(self.lower_bound, self.unit)])
        rows.append(["sites with a cache", f"{self.sites_used:,} of {self.sites:,}"])
        if self.is_candidate.any():
            rows.append(["new sites", f"{len(self.added):,} of {self.is_candidate.sum():,} candidates"])
        for tier in self.tiers if self.site_tiers else []:
            rows.append([f"tier {tier.name}", f"{size(tier.total)} at {tier.sites_used:,} of {tier.sites:,} sites"])
        rows += [
            ["largest cache", size(self.cache_max)],
            ["equal sizes: hit rate at this total", with_error(self.equal_hit, self.equal_hit_se, 4)],
            ["equal sizes: total for this hit rate", size(self.equal_total)],
        ]
        rows += [] if self.backhaul is None else self.backhaul.rows()
        for point in self.curve:
            if point.total != self.total:
                rows.append([f"hit rate with a total of {size(point.total)}", with_error(point.hit, point.hit_se, 4)])
        return ["total" if self.unit == "bytes" else "total slots", size(self.total)], rows

    def remarks(self) -> list[str]:
        return [*super().remarks(), self.advice]
