"""The reports of compare and plan."""

import base64
import io
import logging
import re
import shlex
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gec_jax.core.errors import InputError, flag
from gec_jax.files.output import printable, whole_file
from gec_jax.policies.base import Policy
from gec_jax.settings.commands import CompareSettings
from gec_jax.settings.kinds import File, NamedEdges, Object
from gec_jax.settings.names import RULES
from gec_jax.settings.nodes import RandomNodes
from gec_jax.settings.planning import PlaceSettings, PlanSettings
from gec_jax.settings.running import Seed
from gec_jax.settings.scenario import Setup
from gec_jax.settings.units import Bytes, readable_bytes
from gec_jax.studies.compare_figure import plot_comparison
from gec_jax.studies.compare_result import Comparison, Equipment, PolicySize, recommended, still_filling, tier_size
from gec_jax.studies.place import run as place
from gec_jax.studies.place_map import draw_map, plot_plan, worst_served
from gec_jax.studies.place_result import Placement, SiteResult, rounded_up
from gec_jax.studies.plan_result import StoragePlan
from gec_jax.studies.request import Request
from gec_jax.studies.results import basis_sentence, with_error
from gec_jax.studies.style import new_axes
from gec_jax.studies.sweep import environment
from gec_jax.studies.wording import at_least, counted, percent, served

_BUSIEST_SITES = 10
_ADDRESS = re.compile(r"\b\d{1,3}(?:\.\d{1,3}){3}\b|(?i:[\da-f:]*::[\da-f:]+|(?:[\da-f]{1,4}:){7}[\da-f]{1,4})")
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,"><style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 50rem; margin: 0 auto;
  padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25 } h2 { font-size: 1.15rem; margin-top: 2rem } ul { padding-left: 1.2rem }
.answer { font-size: 1.1rem; background: #eef5fa; border-left: 4px solid #0072b2; padding: .8rem 1rem }
.warning { background: #fdf3e7; border-left: 4px solid #d55e00; padding: .6rem 1rem }
.wide { overflow-x: auto } table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; overflow-wrap: normal; padding: .3rem 1.2rem .3rem 0;
  border-bottom: 1px solid #ddd }
.wide.rigid td { white-space: nowrap }
img { max-width: 100%; height: auto } pre { white-space: pre-wrap; background: #f4f4f4; padding: .8rem }
.small { font-size: .9rem; color: #555 }
@media (max-width: 480px) { th, td { padding-right: .6rem } table { font-size: .85rem } }
</style>"""
_LISTED_NEW_SITES = 30
# Settings of `compare` that `place` has too, but that a policy object makes needless or that name an output.
_NOT_FOR_THE_MAP = ("warmup", "plot", "params", "marks", "mark_scale", "decay", "p0", "exchanges", "rounds")
# Hit rates that differ by no more than this are told as one result.
_ALIKE = 0.01


def write(path: Path, title: str, body: list[str], request: Request, notes: list[logging.LogRecord]) -> None:
    """Write the page, which ends with the inputs and the command that makes it again."""
    understood = dict.fromkeys(_message(note) for note in notes if note.levelno < logging.WARNING)
    versions = ", ".join(f"{name} {value}" for name, value in environment().items())
    parts = [
        f"{_HEAD}{element('title', title)}</head><body>",
        element("h1", title),
        *body,
        heading("Inputs, as they were understood"),
        bullets([*_scenario(request), *understood]),
        heading("To reproduce this"),
        element("pre", _command(request.given or request.settings)),
        element("p", f"Seed {request.settings.part(Seed).seed}; {versions}.", "small"),
        "</body></html>\n",
    ]
    with whole_file(path) as file:
        file.write("\n".join(parts).encode())


def element(tag: str, text: str, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(printable(text))}</{tag}>"


def heading(text: str) -> str:
    return element("h2", text)


def bullets(entries: Iterable[str]) -> str:
    return f"<ul>{''.join(element('li', entry) for entry in entries)}</ul>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], *, wraps: bool = True) -> str:
    """A table that does not wrap scrolls sideways on a narrow screen."""
    lines = [[element("th", cell) for cell in header], *([element("td", cell) for cell in row] for row in rows)]
    body = "".join(f"<tr>{''.join(line)}</tr>" for line in lines)
    return f'<div class="{"wide" if wraps else "wide rigid"}"><table>{body}</table></div>'


def image(axes: Axes, description: str) -> str:
    figure = axes.get_figure(root=True)
    assert figure is not None
    figure.savefig(png := io.BytesIO(), format="png", dpi=220, bbox_inches="tight")
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img width="640" alt="{escape(description)}" src="data:image/png;base64,{data}">'


def warnings(notes: list[logging.LogRecord]) -> list[str]:
    messages = dict.fromkeys(_message(note) for note in notes if note.levelno >= logging.WARNING)
    return [element("p", f"Warning: {message}", "warning") for message in messages]


def _message(note: logging.LogRecord) -> str:
    """A report is passed on, so it does not repeat an address that a note quotes from a log."""
    return _ADDRESS.sub("[an address]", note.getMessage())


def basis(request: Request, period_hits: Sequence[float] | None) -> list[str]:
    """What the figures were fitted on and scored on, and how they vary in time."""
    if (split := request.held_out) is not None:
        sentences = [basis_sentence(split.scored_on, split.learnt_requests, split.scored_requests, split.unseen)]
        if period_hits is not None and len(period_hits) > 1:
            sentences.append(
                f"Over {len(period_hits)} consecutive periods, the hit rate varies from {percent(min(period_hits))} to "
                f"{percent(max(period_hits))}."
            )
        return sentences
    if request.settings.popularity is None:
        return ["Demand follows an assumed Zipf law, so the figures hold only as far as real demand does."]
    sentence = (
        "Contents were chosen from the given counts and scored on the same counts, so later requests may hit less."
    )
    if unseen := request.basis.get("unseen"):
        sentence += f" About {percent(unseen)} of them will be for items that are not in the counts."
    return [f"{sentence} With a log, --trace measures this."]


def backhaul_sentences(result: SiteResult) -> list[str]:
    if (backhaul := result.backhaul) is None:
        return []
    places = (("In all", backhaul.in_all), (f"At the busiest site, {backhaul.busiest_site}", backhaul.at_busiest_site))
    return [
        f"{where}, the backhaul carries {readable_bytes(traffic.per_day)} a day, against "
        f"{readable_bytes(traffic.per_day_uncached)} without caches. In the busiest hour it carries "
        f"{readable_bytes(traffic.busiest_hour)}, against {readable_bytes(traffic.busiest_hour_uncached)}."
        for where, traffic in places
    ]


def map_and_sites(result: SiteResult) -> list[str]:
    """The map, its worst-served areas, and the sites that serve most."""
    parts = [image(draw_map(result, new_axes(size=(5.4, 6.0))), "A map of the sites and of each user's hit rate")]
    if areas := worst_served(result):
        centres = result.places.at(np.array([area.centre for area in areas])).coordinates
        rows = []
        for area, (east, north) in zip(areas, centres.tolist(), strict=True):
            position = f"{north:.4f}, {east:.4f}" if result.places.degrees else f"{east:,.2f}, {north:,.2f}"
            rows.append([area.name, position, percent(area.share), percent(area.hit)])
        where = "latitude, longitude" if result.places.degrees else "east, north (km)"
        parts += [
            heading("The worst-served areas"),
            table(["area", where, *_share_and_hit(result)], rows),
        ]
    return [*parts, heading("The busiest sites"), *_busiest_sites(result)]


def _share_and_hit(result: SiteResult) -> tuple[str, str]:
    by_bytes = result.unit == "bytes" and result.hit != result.request_hit
    return ("share of bytes", "byte hit rate") if by_bytes else ("share of requests", "hit rate")


def _busiest_sites(result: SiteResult) -> list[str]:
    figures = result.site_figures
    shares = {"served": "requests served", "byte_served": "bytes served"}
    shares = {name: title for name, title in shares.items() if name in figures}
    rows = []
    count = min(_BUSIEST_SITES, np.count_nonzero(figures["served"]))
    for site in np.argsort(-figures["served"], kind="stable")[:count].tolist():
        tier = [result.site_tiers[site]] if result.site_tiers else []
        size = at_least(result.sizes[site], result.unit)
        rows.append([result.site_ids[site], *tier, size, *(percent(figures[name][site]) for name in shares)])
    header = ["site", *(["tier"] if result.site_tiers else []), "size", *shares.values()]
    note = "A request counts at the nearest site that stores its item. Shares are of the whole network's."
    return [table(header, rows, wraps=False), element("p", note, "small")]


def _scenario(request: Request) -> list[str]:
    settings, catalogue, mix = request.settings, request.catalogue, request.mix
    if request.sites is not None:
        nodes = counted(len(request.sites) - request.candidates, "site")
        nodes += f" and {counted(request.candidates, 'candidate')}" if request.candidates else ""
    else:
        pattern = settings.part(RandomNodes)
        kind = pattern.nodes if isinstance(pattern.nodes, str) else "given in Python"
        nodes = f"Random nodes ({kind}), {pattern.mean_density:g} per km², in a square of {pattern.side:g} km"
    if mix is not None and mix.tier_names:
        nodes += f", in the tiers {', '.join(mix.tier_names)}"
    radio = settings.radio if isinstance(settings.radio, str) else type(settings.radio).__name__
    radio = "measured links" if request.links else radio
    typical = "typical " if mix is not None or request.links is not None else ""
    if request.tastes is not None and request.users is not None:
        users = f"Requests at {counted(len(request.users), 'place')} of the log"
    elif request.users is not None:
        users = counted(len(request.users), "user")
    else:
        users = "Users spread evenly" + ("" if request.sites is None else " over the area that the sites cover")
    law = f"Zipf popularity {settings.zipf:g}" if settings.popularity is None else "the popularity given"
    law = law if request.trace is None else "the requests of the log"
    sizes = "one size" if catalogue.sizes is None else f"{readable_bytes(catalogue.sizes.sum())} in all"
    return [
        f"{nodes}.",
        f"Coverage: {radio}, {typical}range {request.range:.4g} km, outage {settings.outage:g}.",
        f"{users}." if settings.traffic == "uniform" else f"{users}, under {settings.traffic} traffic.",
        f"{len(catalogue):,} items of {sizes}, with {law}.",
    ]


def _command(settings: Setup) -> str:
    words, from_python = ["gec", settings.command], []
    for name, value in (settings.arguments() | {"seed": settings.part(Seed).seed}).items():
        kind = settings.table[name].kind
        if isinstance(kind, Object):
            continue
        takes_list = not isinstance(kind, File) and kind.metavar is not None
        parts = list(value) if takes_list and isinstance(value, tuple) else [value]
        if name == "tier":
            words += [word for tier in parts for word in ("--tier", str(tier))]
        elif not all(isinstance(part, str | Path | int | float) for part in parts):
            from_python.append(name)
        else:
            texts = [_typed(part) for part in parts]
            if isinstance(value, NamedEdges):
                texts = list(map("{}={}".format, NamedEdges._fields, texts))
            words += [flag(name)] if value is True else [flag(name), ",".join(texts)]
    return shlex.join(words) + (f"  # With {', '.join(from_python)} given in Python." if from_python else "")


def _typed(value: object) -> str:
    if isinstance(value, Bytes):
        return f"{value:.0f}B"
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def write_plan_report(request: Request[PlanSettings], plan: StoragePlan, notes: list[logging.LogRecord]) -> None:
    assert request.settings.report is not None
    body = [
        element("p", plan.advice, "answer"),
        heading("What to buy"),
        *_plan_purchase(plan),
        heading("What it achieves"),
        bullets(_plan_achievements(plan)),
        heading("How sure this is"),
        bullets(_plan_certainty(request, plan)),
        *warnings(notes),
        heading("Hit rate against storage"),
        image(plot_plan(plan, new_axes(size=(5.4, 4.2))), "Hit rate against total storage"),
        element("p", "The other totals are planned more quickly, so a full plan may do a little better.", "small"),
        heading("Where the storage goes"),
        *map_and_sites(plan),
    ]
    write(request.settings.report, "Which sites get how much storage?", body, request, notes)


def _plan_purchase(plan: StoragePlan) -> list[str]:
    rows = []
    for tier in plan.tiers:
        smallest, largest = at_least(tier.smallest, plan.unit), at_least(tier.largest, plan.unit)
        each = largest if smallest == largest else f"{smallest} to {largest}"
        equipped = f"{tier.sites_used:,} of {tier.sites:,}"
        rows.append([tier.name or "all", equipped, each if tier.total else "none", at_least(tier.total, plan.unit)])
    if len(rows) > 1:
        rows.append(["all", f"{plan.sites_used:,} of {plan.sites:,}", "", at_least(plan.total, plan.unit)])
    parts = [table(["tier", "sites", "each", "in all"], rows)]
    if added := plan.added:
        rest = f", and {len(added) - _LISTED_NEW_SITES:,} more" if len(added) > _LISTED_NEW_SITES else ""
        parts.append(element("p", f"Build these new sites: {', '.join(added[:_LISTED_NEW_SITES])}{rest}."))
    return [*parts, element("p", "--site-table lists the size of every site.", "small")]


def _plan_achievements(plan: StoragePlan) -> list[str]:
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
    return entries + backhaul_sentences(plan)


def _plan_certainty(request: Request[PlanSettings], plan: StoragePlan) -> list[str]:
    entries = [*basis(request, plan.period_hits), plan.certainty]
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


def write_comparison_report(
    request: Request[CompareSettings], comparison: Comparison, notes: list[logging.LogRecord]
) -> None:
    assert request.settings.report is not None
    panel = plot_comparison(comparison, new_axes(size=(5.4, 5.6)))
    handles, labels = panel.get_legend_handles_labels()
    panel.legend(
        handles, labels, loc="upper center", bbox_to_anchor=(0.45, -0.13), ncols=2, frameon=False, handlelength=3
    )
    best = recommended(comparison.policies, comparison.target)
    mapped, placement = _coverage_map(request, comparison)
    body = [element("p", comparison.advice, "answer")]
    if best is not None:
        achievements = _achievements(comparison, best)
        if placement is not None and _is_like(placement, best):
            achievements += backhaul_sentences(placement)
        body += [
            heading("What to buy"),
            _purchase(comparison, best),
            heading("What it achieves"),
            bullets(achievements),
            heading("How sure this is"),
            bullets(_certainty(request, comparison, best)),
        ]
    body += [
        *warnings(notes),
        heading("All policies"),
        table(*comparison.table(), wraps=False),
        element("p", " ".join(remark for remark in comparison.remarks() if remark != comparison.advice), "small"),
        heading("Size against hit rate"),
        image(panel, "The size that each policy needs for each hit rate, and the lower bound"),
        *mapped,
    ]
    write(request.settings.report, "How large must each cache be?", body, request, notes)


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
    return table(["tier", "sites" if equipment.are_sites else "nodes, on average", "each", "in all"], rows)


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
    entries = basis(request, best.period_hits)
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
        placement = place(request.asking(PlaceSettings(**choice, **settings.among(names))))
    except InputError as refusal:
        return [element("p", f"There is no map. {refusal}")], None
    hit = served(placement.hit, placement.request_hit, placement.byte_hit)
    caption = f"The map shows one placement by {name}, which serves {hit}."
    if best is not None and best.bundled and placement.hit > best.hit + _ALIKE:
        caption += " It does better than its row, which was sized with coarser bundles, so that size has some to spare."
    if (advised := recommended(comparison.policies, comparison.target)) is None or not _is_like(placement, advised):
        caption = " ".join([caption, *backhaul_sentences(placement)])
    return [heading("Coverage"), element("p", caption), *map_and_sites(placement)], placement
