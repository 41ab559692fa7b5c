"""`gec compare --report`: one page that stands alone."""

import logging
from typing import Any

from gec_jax.core.errors import InputError
from gec_jax.policies.base import Policy
from gec_jax.settings.commands import CompareSettings
from gec_jax.settings.names import RULES
from gec_jax.settings.planning import PlaceSettings
from gec_jax.studies.compare.advice import Equipment, recommended, still_filling, tier_size
from gec_jax.studies.compare.plot import plot_comparison
from gec_jax.studies.compare.result import Comparison, PolicySize
from gec_jax.studies.place import page
from gec_jax.studies.place.result import Placement
from gec_jax.studies.place.run import run as place
from gec_jax.studies.place.wording import at_least, percent, served
from gec_jax.studies.request import Request
from gec_jax.studies.results import with_error
from gec_jax.studies.style import new_axes

# Settings of `compare` that `place` has too, but that a policy object makes needless or that name an output.
_NOT_FOR_THE_MAP = ("warmup", "plot", "params", "marks", "mark_scale", "decay", "p0", "exchanges", "rounds")
# Hit rates that differ by no more than this are told as one result.
_ALIKE = 0.01


def write_report(request: Request[CompareSettings], comparison: Comparison, notes: list[logging.LogRecord]) -> None:
    assert request.settings.report is not None
    panel = plot_comparison(comparison, new_axes(size=(5.4, 5.6)))
    handles, labels = panel.get_legend_handles_labels()
    panel.legend(
        handles, labels, loc="upper center", bbox_to_anchor=(0.45, -0.13), ncols=2, frameon=False, handlelength=3
    )
    best = recommended(comparison.policies, comparison.target)
    mapped, placement = _coverage_map(request, comparison)
    body = [page.element("p", comparison.advice, "answer")]
    if best is not None:
        achievements = _achievements(comparison, best)
        if placement is not None and _is_like(placement, best):
            achievements += page.backhaul_sentences(placement)
        body += [
            page.heading("What to buy"),
            _purchase(comparison, best),
            page.heading("What it achieves"),
            page.bullets(achievements),
            page.heading("How sure this is"),
            page.bullets(_certainty(request, comparison, best)),
        ]
    body += [
        *page.warnings(notes),
        page.heading("All policies"),
        page.table(*comparison.table(), wraps=False),
        page.element("p", " ".join(remark for remark in comparison.remarks() if remark != comparison.advice), "small"),
        page.heading("Size against hit rate"),
        page.image(panel, "The size that each policy needs for each hit rate, and the lower bound"),
        *mapped,
    ]
    page.write(request.settings.report, "How large must each cache be?", body, request, notes)


def _is_like(placement: Placement, row: PolicySize) -> bool:
    """Whether the placement's other figures can stand for those of the row."""
    return isinstance(row.rule, Policy) and abs(placement.hit - row.hit) <= _ALIKE


def _purchase(comparison: Comparison, best: PolicySize) -> str:
    equipment, slots, unit = comparison.equipment or Equipment(), best.slots or 0, comparison.unit
    rows = [
        [tier.name or "all", f"{tier.nodes:,.0f}", tier_size(tier, slots, unit), at_least(tier.total * slots, unit)]
        for tier in equipment.tiers
    ]
    if len(rows) > 1:
        nodes = sum(tier.nodes for tier in equipment.tiers)
        rows.append(["all", f"{nodes:,.0f}", "", at_least(equipment.total(slots), unit)])
    return page.table(["tier", "sites" if equipment.are_sites else "nodes, on average", "each", "in all"], rows)


def _achievements(comparison: Comparison, best: PolicySize) -> list[str]:
    entries = [f"With {best.policy}, the caches serve {served(best.hit, best.request_hit, best.byte_hit)}."]
    today = _todays_row(comparison)
    if today is not None and today is not best:
        what = "evict on their own" if today.policy in RULES else "all store the same items"
        if today.policy in RULES and today.coordination != "none":
            what = "evict"
        start = f"Caches that {what}, as many do today ({today.policy}),"
        if today.still_filling:
            entries += still_filling([today])
        elif today.slots is None:
            entries.append(f"{start} cannot reach the target. They serve at most {percent(today.hit)}.")
        else:
            equipment = comparison.equipment or Equipment()
            total = at_least(equipment.total(today.slots), comparison.unit)
            entries.append(f"{start} need {today.slots / (best.slots or 1):.3g} times as much, {total} in all.")
    if today is None or today.policy != "lru":
        entries.append("To compare with a plain LRU cache at each site, add lru to --policies.")
    return entries


def _todays_row(comparison: Comparison) -> PolicySize | None:
    """The row that is most like what operators run now."""
    rows = {row.policy: row for row in comparison.policies}
    usual = ["lru", *(name for name in RULES if name != "belady"), "most-popular"]
    return next((rows[name] for name in usual if name in rows), None)


def _certainty(request: Request[CompareSettings], comparison: Comparison, best: PolicySize) -> list[str]:
    entries = page.basis(request, best.period_hits)
    if best.hit_se > 0:
        entries.append(
            f"The simulation gives a size of {best.size()} and a hit rate of {with_error(best.hit, best.hit_se, 4)}, "
            "where ± is one standard error."
        )
    if not best.capped:
        entries.append(f"{best.policy} has no cap: that size holds all at {percent(comparison.quantile)} of the nodes.")
    elif comparison.limit and best.slots and request.held_out is None:
        saving = max(0.0, 1 - comparison.limit / best.slots)
        entries.append(f"By the lower bound, a perfect placement would save at most {percent(saving)} of this storage.")
    if request.sites is not None:
        entries.append("gec plan gives each site a size of its own, which usually needs less storage in all.")
    return entries


def _coverage_map(request: Request[CompareSettings], comparison: Comparison) -> tuple[list[str], Placement | None]:
    """One placement by the best policy that places at once, with the parameters that earned its row."""
    if request.sites is None:
        return [], None
    settings = request.settings
    names = [name for name in settings.given if name in PlaceSettings.table and name not in _NOT_FOR_THE_MAP]
    best = recommended([row for row in comparison.policies if isinstance(row.rule, Policy)], comparison.target)
    choice: dict[str, Any]
    if best is not None:
        name, choice = best.policy, {"policy": best.rule}
    else:
        sizes = request.catalogue.sizes
        everything = len(request.catalogue) if sizes is None else sizes.sum()
        slots = min((row.slots for row in comparison.policies if row.slots), default=everything)
        name, choice = "best-response", {"policy": "best-response", "capacity": slots}
    try:
        placement = place(request.asking(PlaceSettings(**choice, **settings.among(names))), with_loads=True)
    except InputError as refusal:
        return [page.element("p", f"There is no map. {refusal}")], None
    hit = served(placement.hit, placement.request_hit, placement.byte_hit)
    caption = f"The map shows one placement by {name}, which serves {hit}."
    if best is not None and best.bundled and placement.hit > best.hit + _ALIKE:
        caption += " It does better than its row, which was sized with coarser bundles, so that size has some to spare."
    if (advised := recommended(comparison.policies, comparison.target)) is None or not _is_like(placement, advised):
        caption = " ".join([caption, *page.backhaul_sentences(placement)])
    return [page.heading("Coverage"), page.element("p", caption), *page.map_and_sites(placement)], placement
