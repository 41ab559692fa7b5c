"""--report: what fills report.html for a plan or a comparison. Users' text stays text."""

import base64
import io
import logging
import re
import shlex
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.axes import Axes

from gec_jax.core.errors import InputError, flag
from gec_jax.files.output import printable, whole_file
from gec_jax.policies.base import Policy
from gec_jax.settings.base import Values
from gec_jax.settings.commands import CompareSettings
from gec_jax.settings.kinds import File, NamedEdges, Object
from gec_jax.settings.names import RULES
from gec_jax.settings.nodes import RandomNodes
from gec_jax.settings.planning import PlaceSettings, PlanSettings
from gec_jax.settings.running import Seed
from gec_jax.settings.scenario import Setup
from gec_jax.settings.units import Bytes, readable_bytes
from gec_jax.studies.compare_figure import plot_comparison
from gec_jax.studies.compare_result import Comparison, PolicySize, recommended, still_filling, tier_size
from gec_jax.studies.place import run as place
from gec_jax.studies.place_map import draw_map, plot_plan, worst_served
from gec_jax.studies.place_result import Placement, SiteResult
from gec_jax.studies.plan_result import StoragePlan
from gec_jax.studies.request import Request
from gec_jax.studies.results import basis_sentence, with_error
from gec_jax.studies.style import new_axes
from gec_jax.studies.sweep import environment
from gec_jax.studies.wording import at_least, bit_rate, counted, course, percent, served, size_range

Notes = list[logging.LogRecord]

# A report is passed on, so it does not repeat an address that a note quotes from a log.
_ADDRESS = re.compile(r"\b\d{1,3}(?:\.\d{1,3}){3}\b|(?i:[\da-f:]*::[\da-f:]+|(?:[\da-f]{1,4}:){7}[\da-f]{1,4})")
# The opening paragraph leaves sentences with a flag or a bound to the last section.
_TECHNICAL = re.compile(r" --[a-z]|The lower bound")
# Settings of `compare` that `place` has too, but that a policy object makes needless or that name an output.
_NOT_FOR_THE_MAP = ("warmup", "plot", "params", "marks", "mark_scale", "decay", "p0", "exchanges", "rounds")
# Hit rates that differ by no more than this are told as one result.
_ALIKE = 0.01


def write_plan_report(request: Request[PlanSettings], plan: StoragePlan, notes: Notes) -> None:
    tiers = [["tier", "sites", "each", "in all"]] if plan.total else []
    for tier in (tier for tier in plan.tiers if tier.total):
        each, total = size_range(tier.smallest, tier.largest, plan.unit), at_least(tier.total, plan.unit)
        tiers.append([tier.name or "all", f"{tier.sites_used:,} of {tier.sites:,}", each, total])
    if len(tiers) > 2:
        tiers.append(["all", f"{plan.sites_used:,} of {plan.sites:,}", "", at_least(plan.total, plan.unit)])
    new = np.flatnonzero(plan.is_candidate & (plan.sizes > 0))
    adds = plan.site_figures["served"] if plan.site_loss is None else plan.site_loss
    positions = _positions(plan, plan.site_position[new])
    achieved = f"The caches serve {served(plan.hit, plan.request_hit, plan.byte_hit)}."
    page = _mapped(plan) | {
        "title": "Which sites get how much storage?",
        "tiers": tiers,
        "is_bought": True,
        "new_sites": [
            (plan.site_ids[s], at, f"{100 * adds[s]:.2f} points") for s, at in zip(new, positions, strict=True)
        ],
        "achievements": [achieved, plan.baseline, *_backhaul(plan)],
        "certainty": [*_basis(request, plan), *plan.certainty],
        "curve": len(plan.curve) > 1 and _png(plot_plan(plan, new_axes(size=(5.4, 4.2)))),
        "details": ["The curve's other totals are planned more quickly, so a full plan may do a little better."],
    }
    _write(request, plan, notes, page)


def write_comparison_report(request: Request[CompareSettings], comparison: Comparison, notes: Notes) -> None:
    panel = plot_comparison(comparison, new_axes(size=(5.4, 5.6)))
    panel.legend(loc="upper center", bbox_to_anchor=(0.45, -0.13), ncols=2, frameon=False, handlelength=3)
    page: Values = {"title": "How large must each cache be?", "curve": _png(panel), "details": []}
    best, placement = recommended(comparison.policies, comparison.target), None
    if all(row.policy != "lru" for row in comparison.policies):
        page["details"].append("To compare with a plain LRU cache at each site, add lru to --policies.")
    if request.sites is not None:
        page["details"].append("gec plan gives each site a size of its own, which usually needs less storage in all.")
        try:
            name, placement = _one_placement(request, comparison)
        except InputError as refusal:
            page["details"].append(f"There is no map. {refusal}")
    if best is not None:
        page |= _recommendation(request, comparison, best)
    if placement is not None:
        page |= _mapped(placement)
        hit = served(placement.hit, placement.request_hit, placement.byte_hit)
        page["caption"] = f"The map shows one placement by {name}, which serves {hit}."
        page["is_bought"] = best is not None and best.policy == name and abs(placement.hit - best.hit) <= _ALIKE
        if page["is_bought"]:
            page["achievements"] += [*placement.rests_on(), *_backhaul(placement)]
        else:
            page["caption"] = " ".join([page["caption"], *_backhaul(placement)])
    _write(request, comparison, notes, page)


def _recommendation(request: Request, comparison: Comparison, best: PolicySize) -> Values:
    equipment, slots, unit = comparison.equipment, best.slots or 0, comparison.unit
    tiers = [["tier", "sites" if equipment.are_sites else "nodes, on average", "each", "in all"]]
    for tier in equipment.tiers:
        tiers.append(
            [tier.name or "all", f"{tier.nodes:,.0f}", tier_size(tier, slots, unit), at_least(tier.total * slots, unit)]
        )
    if len(tiers) > 2:
        tiers.append(
            ["all", f"{sum(tier.nodes for tier in equipment.tiers):,.0f}", "", at_least(equipment.total(slots), unit)]
        )

    achievements = [f"With {best.policy}, the caches serve {served(best.hit, best.request_hit, best.byte_hit)}."]
    rows = {row.policy: row for row in comparison.policies if row.policy != "belady"}
    # The row that is most like what operators run now.
    today = next((rows[name] for name in ("lru", *RULES, "most-popular") if name in rows), best)
    start = f"Caches that {'evict' if today.policy in RULES else 'all store the same items'}, as many do today"
    if today.still_filling:
        achievements += still_filling([today])
    elif today.slots is None:
        achievements.append(
            f"{start} ({today.policy}), cannot reach the target. They serve at most {percent(today.hit)}."
        )
    elif today is not best:
        total = at_least(equipment.total(today.slots), unit)
        achievements.append(
            f"{start} ({today.policy}), need {today.slots / (slots or 1):.3g} times as much, {total} in all."
        )

    certainty = _basis(request, best)
    if not best.capped:
        certainty.append(
            f"{best.policy} has no cap: that size holds all at {percent(comparison.quantile)} of the nodes."
        )
    elif comparison.limit and slots and request.held_out is None:
        saving = max(0.0, 1 - comparison.limit / slots)
        certainty.append(
            f"By the lower bound, a perfect placement would save at most {percent(saving)} of this storage."
        )
    return {"tiers": tiers, "achievements": achievements, "certainty": certainty}


def _one_placement(request: Request[CompareSettings], comparison: Comparison) -> tuple[str, Placement]:
    """By the best policy that places at once, with the parameters that earned its row, or else by best response."""
    names = [name for name in request.settings.given if name in PlaceSettings.table and name not in _NOT_FOR_THE_MAP]
    best = recommended([row for row in comparison.policies if isinstance(row.rule, Policy)], comparison.target)
    slots = min((row.slots for row in comparison.policies if row.slots), default=request.catalogue.item_sizes.sum())
    choice: Values = {"policy": "best-response", "capacity": slots} if best is None else {"policy": best.rule}
    placement = place(request.asking(PlaceSettings(**choice, **request.settings.among(names))))
    return "best-response" if best is None else best.policy, placement


def _mapped(result: SiteResult) -> Values:
    """The map, its worst-served areas, and the table of the sites that have a cache."""
    areas, shares = worst_served(result), result.site_figures["served"]
    shares = result.site_figures.get("byte_served", shares) if result.weigh == "bytes" else shares
    order = [site for site in np.argsort(-shares, kind="stable").tolist() if result.sizes[site]]
    columns = {
        "site": [result.site_ids[site] for site in order],
        "tier": [result.site_tiers and result.site_tiers[site] for site in order],
        "size": [at_least(result.sizes[site], result.unit) for site in order],
        f"{result.weigh} served": [percent(shares[site]) for site in order],
        "mean load": [result.site_rate(site) for site in order],
    }
    positions = _positions(result, np.reshape([area.centre for area in areas], (-1, 2)))
    return {
        "placed": result,
        "map": _png(draw_map(result, new_axes(size=(5.4, 6.0)))),
        "areas": [(a.name, at, percent(a.share), percent(a.hit)) for a, at in zip(areas, positions, strict=True)],
        "sites": list(zip(*([name, *cells] for name, cells in columns.items() if any(cells)), strict=True)),
    }


def _positions(result: SiteResult, planar: np.ndarray) -> list[str]:
    pattern = "{1:.4f}, {0:.4f}" if result.places.degrees else "{0:,.2f}, {1:,.2f}"
    return [pattern.format(*position) for position in result.places.at(planar).coordinates.tolist()]


def _png(axes: Axes) -> str:
    figure = axes.get_figure(root=True)
    assert figure is not None
    figure.savefig(png := io.BytesIO(), format="png", dpi=220, bbox_inches="tight")
    return base64.b64encode(png.getvalue()).decode()


def _backhaul(result: SiteResult) -> list[str]:
    if (backhaul := result.backhaul) is None:
        return []
    places = {"In all": backhaul.in_all, f"At today's busiest site, {backhaul.busiest_site}": backhaul.at_busiest_site}
    return [
        f"{where}, the backhaul carries {readable_bytes(traffic.per_day)} a day, against "
        f"{readable_bytes(traffic.per_day_uncached)} without caches. In the busiest hour it carries "
        f"{bit_rate(traffic.busiest_hour, 1)}, against {bit_rate(traffic.busiest_hour_uncached, 1)}."
        for where, traffic in places.items()
    ]


def _basis(request: Request, result: SiteResult | PolicySize) -> list[str]:
    """What the figures were fitted on and scored on, how they vary in time, and their error."""
    if (split := request.held_out) is not None:
        sentences = [basis_sentence(split.scored_on, split.learnt_requests, split.scored_requests, split.unseen)]
    elif request.trace is not None:
        sentences = ["The figures are for the requests of the log, so they hold only while demand stays like those."]
    elif request.settings.popularity is None:
        sentences = ["Demand follows an assumed Zipf law, so the figures hold only as far as real demand does."]
    else:
        sentences = ["The caches were fitted and scored on the same counts, so later requests may hit less."]
        if unseen := request.basis.get("unseen"):
            sentences.append(f"About {percent(unseen)} of later requests will be for items that are not in the counts.")
    if result.period_hits and len(result.period_hits) > 1:
        sentences.append(
            f"Over {len(result.period_hits)} consecutive periods, the hit rate {course(result.period_hits)}."
        )
    if result.hit_se > 0:
        sentences.append(f"The hit rate is {with_error(result.hit, result.hit_se, 4)}, with one standard error.")
    return sentences


def _write(
    request: Request[PlanSettings | CompareSettings], result: StoragePlan | Comparison, notes: Notes, page: Values
) -> None:
    assert request.settings.report is not None
    levels = {_ADDRESS.sub("[an address]", note.getMessage()): note.levelno for note in notes}
    template = jinja2.Environment(
        autoescape=True, trim_blocks=True, finalize=lambda text: printable(text) if type(text) is str else text
    ).from_string(files(__package__).joinpath("report.html").read_text("utf-8"))
    text = template.render(
        **page,
        result=result,
        counted=counted,
        answer=" ".join(part for part in re.split(r"(?<=\.) ", result.advice) if not _TECHNICAL.search(part)),
        warnings=[message for message, level in levels.items() if level >= logging.WARNING],
        inputs=[*_scenario(request), *(message for message, level in levels.items() if level < logging.WARNING)],
        command=_command(request.given or request.settings),
        seed=request.settings.seed,
        versions=", ".join(f"{name} {value}" for name, value in environment().items()),
    )
    with whole_file(request.settings.report) as file:
        file.write(text.encode())


def _scenario(request: Request) -> list[str]:
    settings, catalogue, mix = request.settings, request.catalogue, request.mix
    if request.sites is not None:
        nodes = counted(len(request.sites) - request.candidates, "site")
        nodes += f" and {counted(request.candidates, 'candidate')}" if request.candidates else ""
    else:
        pattern = settings.part(RandomNodes)
        kind = pattern.nodes if isinstance(pattern.nodes, str) else "given in Python"
        nodes = f"Random nodes ({kind}), {pattern.mean_density:g} per km², in a square of {pattern.side:g} km"
    radio = settings.radio if isinstance(settings.radio, str) else type(settings.radio).__name__
    users = "Users spread evenly" + ("" if request.sites is None else " over the area that the sites cover")
    if request.users is not None:
        users = counted(len(request.users), "user" if request.tastes is None else "logged place")
    law = f"Zipf popularity {settings.zipf:g}" if settings.popularity is None else "the popularity given"
    sizes = "one size" if catalogue.sizes is None else f"{readable_bytes(catalogue.sizes.sum())} in all"
    return [
        f"{nodes}, in the tiers {', '.join(mix.tier_names)}." if mix and mix.tier_names else f"{nodes}.",
        f"Coverage: {'measured links' if request.links else radio}, {'typical ' if mix or request.links else ''}range "
        f"{request.range:.4g} km, outage {settings.outage:g}.",
        f"{users}, under {settings.traffic} traffic.",
        f"{len(catalogue):,} items of {sizes}, with {law if request.trace is None else 'the requests of the log'}.",
    ]


def _command(settings: Setup) -> str:
    words, from_python = ["gec", settings.command], []
    for name, value in (settings.arguments() | {"seed": settings.part(Seed).seed}).items():
        kind = settings.table[name].kind
        takes_list = not isinstance(kind, File) and kind.metavar is not None
        parts = list(value) if takes_list and isinstance(value, tuple) else [value]
        if name == "tier":
            words += [word for tier in parts for word in ("--tier", str(tier))]
        elif all(isinstance(part, str | Path | int | float) for part in parts):
            texts = [_typed(part) for part in parts]
            if isinstance(value, NamedEdges):
                texts = list(map("{}={}".format, NamedEdges._fields, texts))
            words += [flag(name)] if value is True else [flag(name), ",".join(texts)]
        elif not isinstance(kind, Object):
            from_python.append(name)
    return shlex.join(words) + (f"  # With {', '.join(from_python)} given in Python." if from_python else "")


def _typed(value: object) -> str:
    if isinstance(value, Bytes):
        return f"{value:.0f}B"
    return f"{value:.15g}" if isinstance(value, float) else str(value)
