"""`gec plan --report`: one page that stands alone."""

import logging

from gec_jax.settings.planning import PlanSettings
from gec_jax.studies.place import page
from gec_jax.studies.place.result import rounded_up
from gec_jax.studies.place.wording import at_least, counted, percent, served
from gec_jax.studies.plan.plot import plot_plan
from gec_jax.studies.plan.result import StoragePlan
from gec_jax.studies.request import Request
from gec_jax.studies.results import with_error
from gec_jax.studies.style import new_axes

_LISTED_NEW_SITES = 30


def write_report(request: Request[PlanSettings], plan: StoragePlan, notes: list[logging.LogRecord]) -> None:
    assert request.settings.report is not None
    body = [
        page.element("p", plan.advice, "answer"),
        page.heading("What to buy"),
        *_purchase(plan),
        page.heading("What it achieves"),
        page.bullets(_achievements(plan)),
        page.heading("How sure this is"),
        page.bullets(_certainty(request, plan)),
        *page.warnings(notes),
        page.heading("Hit rate against storage"),
        page.image(plot_plan(plan, new_axes(size=(5.4, 4.2))), "Hit rate against total storage"),
        page.element("p", "The other totals are planned more quickly, so a full plan may do a little better.", "small"),
        page.heading("Where the storage goes"),
        *page.map_and_sites(plan),
    ]
    page.write(request.settings.report, "Which sites get how much storage?", body, request, notes)


def _purchase(plan: StoragePlan) -> list[str]:
    rows = []
    for tier in plan.tiers:
        smallest, largest = at_least(tier.smallest, plan.unit), at_least(tier.largest, plan.unit)
        each = largest if smallest == largest else f"{smallest} to {largest}"
        equipped = f"{tier.sites_used:,} of {tier.sites:,}"
        rows.append([tier.name or "all", equipped, each if tier.total else "none", at_least(tier.total, plan.unit)])
    if len(rows) > 1:
        rows.append(["all", f"{plan.sites_used:,} of {plan.sites:,}", "", at_least(plan.total, plan.unit)])
    parts = [page.table(["tier", "sites", "each", "in all"], rows)]
    if added := plan.added:
        rest = f", and {len(added) - _LISTED_NEW_SITES:,} more" if len(added) > _LISTED_NEW_SITES else ""
        parts.append(page.element("p", f"Build these new sites: {', '.join(added[:_LISTED_NEW_SITES])}{rest}."))
    return [*parts, page.element("p", "--site-table lists the size of every site.", "small")]


def _achievements(plan: StoragePlan) -> list[str]:
    entries = [f"The caches serve {served(plan.hit, plan.request_hit, plan.byte_hit)}."]
    entries.append(
        f"Caches of one size, as are usual today, serve {percent(plan.equal_hit)} of {plan.weigh} with the same "
        f"storage at {counted(plan.equal_sites, 'site')}, even if those coordinate."
    )
    if plan.equal_total is not None and plan.equal_total > plan.total:
        entries.append(
            f"The plan needs {percent(1 - plan.total / plan.equal_total)} less storage than equal caches with the "
            f"same hit rate, which take {at_least(plan.equal_total, plan.unit)}."
        )
    return entries + page.backhaul_sentences(plan)


def _certainty(request: Request[PlanSettings], plan: StoragePlan) -> list[str]:
    entries = [*page.basis(request, plan.period_hits), plan.certainty]
    if plan.lower_bound is None:
        gap = max(0.0, rounded_up(plan.bound) - plan.hit)
        entries[-1] += f" A perfect plan would gain at most {100 * gap:.2f} percentage points."
    if request.held_out is not None:
        entries[-1] += " The bound allows for knowing the later requests, so no real plan may come near it."
    if plan.hit_se > 0:
        entries.append(f"The hit rate is {with_error(plan.hit, plan.hit_se, 4)}, with one standard error of sampling.")
    entries.append(
        "The figures are for caches that store what the plan lists. To try the sizes under eviction, replay "
        "the site table with gec replay."
    )
    return entries + plan.method_remarks()
