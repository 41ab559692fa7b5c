"""What `gec plan` reads, and its result. Free of JAX."""

import functools
import logging
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.errors import InputError, flag
from gec_jax.files.source import FileOptions
from gec_jax.model.places import Attribute, Places
from gec_jax.settings.planning import PlanSettings
from gec_jax.studies.place_files import check_tables
from gec_jax.studies.place_result import SiteResult, rounded_up
from gec_jax.studies.request import Request, prepare, sites_of
from gec_jax.studies.results import NOT_IN_JSON, with_error
from gec_jax.studies.wording import at_least, at_most, counted, few_bytes_warning, percent, served, size_range

# These choose or describe rows of --sites that the candidates need not have.
_FOR_SITES_ONLY = ("site_filter", "tier")
_log = logging.getLogger("gec_jax")


def read(settings: PlanSettings) -> Request[PlanSettings]:
    request = prepare(settings, more_sites=functools.partial(_with_candidates, settings))
    check_tables(request, samples_users=settings.policy is None)
    sizes = request.catalogue.item_sizes
    smallest, step = sizes[(sizes > 0) & (request.catalogue.popularity > 0)].min(), settings.step or 1
    for name, size in settings.among(["max_size", "total"]).items():
        if size // step * step < smallest:
            raise InputError(
                f"{flag(name)}{' in whole steps of --step' if settings.step else ''} holds no item, since the "
                f"smallest takes {smallest:,.0f} bytes. Raise it."
            )
    return request


def _with_candidates(settings: PlanSettings, sites: Places, files: FileOptions) -> Places:
    """The sites and then the candidates, which are read in the same way. Every id of the result is different."""
    if settings.candidates is None:
        return sites
    left_out = {name: None for name in _FOR_SITES_ONLY if name in settings.given}
    try:
        candidates = sites_of(settings.replace(sites=settings.candidates, **left_out), files)
    except InputError as error:
        message = error.with_flags.replace("--sites", "--candidates")
        raise InputError(f"--candidates is read like --sites. {message}") from None
    assert candidates is not None
    if sites.attributes.keys() != candidates.attributes.keys():
        raise InputError("Only one of --sites and --candidates has a column of ranges. Add it, or give --range.")
    if sites.degrees != candidates.degrees:
        degrees, planar = ("--sites", "--candidates") if sites.degrees else ("--candidates", "--sites")
        raise InputError(f"{degrees} is in degrees but {planar} is in planar x and y. Give both in one system.")
    ids, taken = tuple(candidates.ids), set(sites.ids)
    if not taken.isdisjoint(ids):
        while not taken.isdisjoint(ids):
            ids = tuple(f"new-{name}" for name in ids)
        _log.info(f"--candidates has ids that --sites has too, so its sites are named like {ids[0]!r:.60}.")
    attributes = {}
    for name, (values, unit) in sites.attributes.items():
        new, new_unit = candidates.attributes[name]
        if new_unit != unit:
            raise InputError(f"{name} has different units in --sites and --candidates. Give both the same header.")
        if name == "--tier-column":
            spelling = {tier.casefold(): tier for tier in values.tolist()}
            new = np.array([spelling.get(tier.casefold(), tier) for tier in new.tolist()], object)
        attributes[name] = Attribute(np.concatenate([values, new]), unit)
    rows, before = None, sites.file_rows or len(sites)
    if sites.rows is not None and candidates.rows is not None:
        rows = np.concatenate([sites.rows, before + candidates.rows])
    coordinates, ids = np.concatenate([sites.coordinates, candidates.coordinates]), (*sites.ids, *ids)
    file_rows = before + (candidates.file_rows or len(candidates))
    return replace(sites, coordinates=coordinates, ids=ids, rows=rows, attributes=attributes, file_rows=file_rows)


class CurvePoint(NamedTuple):
    """For one `total`: the hit rate of a plan, the bound on all plans, and the hit rate of the baseline."""

    total: int
    hit: float
    hit_se: float
    bound: float | None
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
    """The `sizes` of the sites, which add up to `total`. Sizes are in the `unit`.

    The caches are filled ahead, unless they evict by a `policy`. No plan with that total and the same limits that is
    filled ahead passes `bound`, or reaches the `target` with less than `lower_bound`.

    `total_searched` reached the target on the requests that chose it, and at least `hit_confirmed` on others. The total
    has the `margin` that it took to reach the target on those too.

    The baseline is `equal_sites` caches of one size, or in the proportions of the site file. `equal_hit` is what it
    reaches within the total, and `equal_total` what it needs for the same hit rate, or None if no size will do.
    `added` has the ids of the candidates to build.
    """

    _uses_accelerator = False

    total: int
    policy: str | None = None
    evict: str | None = None
    target: float | None = None
    total_searched: int | None = None
    hit_confirmed: float | None = None
    lower_bound: int | None = None
    equal_hit: float
    equal_hit_se: float
    equal_total: int | None
    equal_sites: int
    curve: list[CurvePoint]
    is_candidate: NDArray[np.bool_] = field(metadata=NOT_IN_JSON)
    _is_proportional: bool
    _baseline_is_allowed: bool

    @property
    def margin(self) -> int | None:
        return None if self.total_searched is None else self.total - self.total_searched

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
        used, added = self.sizes[self.sizes > 0], len(self.added)
        where = f"{self.sites_used:,} of the {counted(self.sites, 'site')}"
        if self.is_candidate.any():
            existing = f"{self.sites_used - added:,} of the {np.sum(~self.is_candidate):,} existing sites"
            where = f"{existing} and {counted(added, 'new one') if added else 'no new one'}"
        rule = " with ".join(filter(None, [self.policy, self.evict]))
        purchase = (
            f"To serve {served(self.hit, self.request_hit, self.byte_hit)}, put {at_least(self.total, self.unit)} "
            f"at {where}, {size_range(used.min(), used.max(), self.unit)} each"
            f"{rule and f', in caches that evict by {rule}'}."
        )
        margin = [f"That includes a margin of {at_least(self.margin, self.unit)}."] if self.margin else []
        warning = few_bytes_warning(self.weigh, self.request_hit, self.byte_hit)
        return " ".join([purchase, *margin, *self.rests_on(), self.baseline, *warning])

    @property
    def baseline_name(self) -> str:
        return "today's proportions" if self._is_proportional else "equal sizes"

    @property
    def baseline(self) -> str:
        """How the baseline does, in a sentence."""
        caches = "Caches in today's proportions" if self._is_proportional else "Equal caches"
        barred = ", which the plan's limits rule out," * (self.equal_hit > self.hit and not self._baseline_is_allowed)
        need = "cannot reach the plan's hit rate"
        if self.equal_total is not None:
            need = f"need {at_least(self.equal_total, self.unit) if self.equal_total else 'none'} to do as well"
        return (
            f"{caches} at {counted(self.equal_sites, 'site')}{barred} would serve {percent(self.equal_hit)}"
            f"{' of bytes' * (self.weigh == 'bytes')} with that total, and {need}."
        )

    @property
    def certainty(self) -> str:
        """What confirms the total and what bounds it, in sentences."""
        sentences = []
        if self.hit_confirmed is not None:
            tried = f"The plan served at least {percent(self.hit_confirmed)} on requests that did not choose it"
            sentences.append(tried + (", before its margin." if self.margin else ", so it needs no margin."))
        elif self.target is not None and (self.sampled or self.scored_requests or self.policy):
            sentences.append("The total has no margin, and was tried only on the requests that chose it.")
        plan = "plan" if self.scored_requests is None else "plan that stores only items seen before"
        if self.lower_bound:
            sentences.append(f"The lower bound is {at_most(self.lower_bound, self.unit)}: no {plan} can do with less.")
        elif self.bound is not None and self.bound < 1:
            most = percent(rounded_up(self.bound, 3))
            sentences.append(f"With this total, no {plan} can serve more than {most} of {self.weigh}.")
        return " ".join(sentences)

    def _json_keys(self) -> list[str]:
        keys = ["total", "hit", "hit_se", "bound", "sites_used", "cache_max", "equal_hit", "equal_total"]
        optional = {"margin": self.target, "added": self.is_candidate.any(), "tiers": self.site_tiers, "advice": True}
        return list(dict.fromkeys([*keys, *super()._json_keys(), *(key for key, has in optional.items() if has)]))

    def table(self) -> tuple[list[str], list[list[str]]]:
        def size(value: int | None) -> str:
            return "none" if value is None else f"{value:,}" if self.unit == "items" else at_least(value, self.unit)

        rows = self.figure_rows() + [["margin in the total", size(self.margin)]] * bool(self.margin)
        if self.bound is not None:
            rows.append(["upper bound at this total", f"{rounded_up(self.bound):.4f}"])
        if self.lower_bound is not None:
            rows.append([f"lower bound on the total for {self.target:g}", at_most(self.lower_bound, self.unit)])
        rows.append(["sites with a cache", f"{self.sites_used:,} of {self.sites:,}"])
        if self.is_candidate.any():
            rows.append(["new sites", f"{len(self.added):,} of {self.is_candidate.sum():,} candidates"])
        for tier in self.tiers if self.site_tiers else []:
            rows.append([f"tier {tier.name}", f"{size(tier.total)} at {tier.sites_used:,} of {tier.sites:,} sites"])
        rows += [
            ["largest cache", size(self.cache_max)],
            [f"{self.baseline_name}: hit rate at this total", with_error(self.equal_hit, self.equal_hit_se, 4)],
            [f"{self.baseline_name}: total for this hit rate", size(self.equal_total)],
            *([] if self.backhaul is None else self.backhaul.rows()),
        ]
        for point in self.curve:
            if point.total != self.total:
                rows.append([f"hit rate with a total of {size(point.total)}", with_error(point.hit, point.hit_se, 4)])
        return ["total" if self.unit == "bytes" else "total slots", size(self.total)], rows

    def remarks(self) -> list[str]:
        return [*super().remarks(), *filter(None, [self.certainty]), self.advice]
