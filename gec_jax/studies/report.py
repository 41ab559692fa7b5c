"""--report: what fills report.html for a plan or a comparison. Users' text stays text."""

import base64
import io
import logging
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.axes import Axes

from gec_jax.core.errors import InputError, flag
from gec_jax.files.output import printable, whole_file
from gec_jax.model.places import Floats, Places
from gec_jax.policies.base import Policy
from gec_jax.settings.base import Values
from gec_jax.settings.commands import CompareSettings
from gec_jax.settings.kinds import File, NamedEdges, Object
from gec_jax.settings.names import RULES
from gec_jax.settings.planning import PlaceSettings, PlanSettings
from gec_jax.settings.running import Seed
from gec_jax.settings.scenario import Setup
from gec_jax.settings.units import Bytes, readable_bytes
from gec_jax.studies import wording
from gec_jax.studies.compare_figure import plot_comparison
from gec_jax.studies.compare_result import Comparison, recommended, still_filling, tier_size
from gec_jax.studies.place import run as place
from gec_jax.studies.place_map import draw_map, plot_plan, worst_served
from gec_jax.studies.place_result import Placement, SiteResult
from gec_jax.studies.plan_result import StoragePlan
from gec_jax.studies.request import Request
from gec_jax.studies.results import basis_sentence, with_error
from gec_jax.studies.style import new_axes
from gec_jax.studies.sweep import environment
from gec_jax.studies.wording import at_least, percent

Notes = list[logging.LogRecord]

# A report is passed on, so it does not repeat an address that a note quotes from a log.
_ADDRESS = re.compile(r"\b\d{1,3}(?:\.\d{1,3}){3}\b|(?i:[\da-f:]*::[\da-f:]+|(?:[\da-f]{1,4}:){7}[\da-f]{1,4})")
# The opening leaves such sentences to the last section.
_TECHNICAL = re.compile(r"(^| )--[a-z]|The lower bound| (bundles|shards)\b")
# Settings of `compare` that `place` has too, but that a policy object makes needless or that name an output.
_NOT_FOR_THE_MAP = ("warmup", "plot", "params", "marks", "mark_scale", "decay", "p0", "exchanges", "rounds")
# Hit rates that differ by no more than this are told as one result.
_ALIKE = 0.01


def write_plan_report(request: Request[PlanSettings], plan: StoragePlan, notes: Notes) -> None:
    curve = len(plan.curve) > 1 and _png(plot_plan(plan, new_axes(size=(5.4, 4.2))))
    new = np.flatnonzero(plan.is_candidate & (plan.sizes > 0)).tolist()
    _write(request, plan, notes, plan=plan, best=plan.total and plan, placed=plan, is_bought=True, curve=curve, new=new)


def write_comparison_report(request: Request[CompareSettings], comparison: Comparison, notes: Notes) -> None:
    panel = plot_comparison(comparison, new_axes(size=(5.4, 5.6)))
    panel.legend(loc="upper center", bbox_to_anchor=(0.45, -0.13), ncols=2, frameon=False, handlelength=3)
    best, rows = recommended(comparison.policies, comparison.target), {row.policy: row for row in comparison.policies}
    # The row that is most like what operators run now.
    today = next((rows[name] for name in ("lru", *RULES, "most-popular") if name in rows and name != "belady"), best)
    page: Values = {"best": best, "today": today, "curve": _png(panel)}
    try:
        if request.sites is not None:
            name, placed = _one_placement(request, comparison)
            is_bought = best is not None and best.policy == name and abs(placed.hit - best.hit) <= _ALIKE
            page |= {"placed": placed, "placed_by": name, "is_bought": is_bought}
    except InputError as refusal:
        page["refusal"] = str(refusal)
    _write(request, comparison, notes, **page)


def _one_placement(request: Request[CompareSettings], comparison: Comparison) -> tuple[str, Placement]:
    """By the best policy that places at once, with the parameters that earned its row, or else by best response."""
    names = [name for name in request.settings.given if name in PlaceSettings.table and name not in _NOT_FOR_THE_MAP]
    best = recommended([row for row in comparison.policies if isinstance(row.rule, Policy)], comparison.target)
    slots = min((row.slots for row in comparison.policies if row.slots), default=request.catalogue.item_sizes.sum())
    choice: Values = {"policy": "best-response", "capacity": slots} if best is None else {"policy": best.rule}
    placement = place(request.asking(PlaceSettings(**choice, **request.settings.among(names))))
    return "best-response" if best is None else best.policy, placement


def _site_list(result: SiteResult) -> list[tuple[str | None, ...]]:
    """A header, and a row for each site that has a cache, from the busiest. A column that is not known is left out."""
    order = [site for site in np.argsort(-result.site_served, kind="stable").tolist() if result.sizes[site]]
    columns: dict[str, Sequence[str | None]] = {
        "site": [result.site_ids[site] for site in order],
        "tier": [result.site_tiers[site] for site in order] if result.site_tiers else [],
        "size": [at_least(result.sizes[site], result.unit) for site in order],
        f"{result.weigh} served": [percent(result.site_served[site]) for site in order],
        "mean load": [result.site_rate(site) for site in order],
    }
    return list(zip(*([name, *cells] for name, cells in columns.items() if any(cells)), strict=True))


def _position(places: Places, planar: Floats) -> str:
    east, north = places.at(planar[None]).coordinates[0]
    return f"{north:.4f}, {east:.4f}" if places.degrees else f"{east:,.2f}, {north:,.2f}"


def _png(axes: Axes) -> str:
    figure = axes.get_figure(root=True)
    assert figure is not None
    figure.savefig(png := io.BytesIO(), format="png", dpi=220, bbox_inches="tight")
    return base64.b64encode(png.getvalue()).decode()


def _write(
    request: Request[PlanSettings | CompareSettings], result: StoragePlan | Comparison, notes: Notes, **page: object
) -> None:
    """`best` is what to buy, if anything, and `placed` what the map shows. It `is_bought` if the two agree."""
    assert request.settings.report is not None
    page = dict.fromkeys(["plan", "new", "today", "placed", "is_bought", "map", "refusal"]) | page
    if isinstance(placed := page["placed"], SiteResult):
        drawn = _png(draw_map(placed, new_axes(size=(5.4, 6.0))))
        page |= {"map": drawn, "areas": worst_served(placed), "sites": _site_list(placed)}
    levels = {_ADDRESS.sub("[an address]", note.getMessage()): note.levelno for note in notes}
    warnings = [message for message, level in levels.items() if level >= logging.WARNING]
    page |= {
        "answer": [part for part in re.split(r"(?<=\.) ", result.advice) if not _TECHNICAL.search(part)] or [""],
        "plain_warnings": ["See the warnings at the end." if _TECHNICAL.search(each) else each for each in warnings],
        "warnings": warnings,
        "notes": [message for message, level in levels.items() if level < logging.WARNING],
        "command": _command(request.given or request.settings),
    }
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("gec_jax", "studies"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda text: printable(text) if type(text) is str else text,
    )
    words = basis_sentence, environment, readable_bytes, still_filling, tier_size, with_error, _position
    templates.globals |= vars(wording) | {word.__name__.lstrip("_"): word for word in words} | {"RULES": RULES}
    with whole_file(request.settings.report) as file:
        file.write(templates.get_template("report.html").render(page, request=request, result=result).encode())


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
