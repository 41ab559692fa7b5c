"""`gec compare --report`: one page that stands alone."""

import base64
import io
import logging
import shlex
from collections.abc import Iterable
from html import escape
from pathlib import Path

from matplotlib.axes import Axes

from gec_jax.files.output import whole_file
from gec_jax.files.text import printable
from gec_jax.settings import names
from gec_jax.settings.errors import InputError, flag
from gec_jax.settings.kinds import NamedEdges, Object
from gec_jax.settings.scenario import AnySetup, RandomNodes
from gec_jax.studies.compare.plot import plot_comparison
from gec_jax.studies.compare.result import Comparison
from gec_jax.studies.compare.settings import CompareSettings
from gec_jax.studies.place.plot import plot_placement
from gec_jax.studies.place.run import run as place
from gec_jax.studies.place.settings import PlaceSettings
from gec_jax.studies.request import Request
from gec_jax.studies.results import amount, with_error
from gec_jax.studies.style import new_axes
from gec_jax.studies.sweep.runner import environment

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,"><title>Cache sizes</title><style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 58rem; margin: 0 auto;
  padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin-top: 2rem } ul { padding-left: 1.2rem }
.answer { font-size: 1.15rem; background: #eef5fa; border-left: 4px solid #0072b2; padding: .8rem 1rem }
.wide { overflow-x: auto } table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { text-align: left; white-space: nowrap; padding: .3rem 1rem .3rem 0; border-bottom: 1px solid #ddd }
img { max-width: 100%; height: auto } pre { white-space: pre-wrap; background: #f4f4f4; padding: .8rem }
.small { font-size: .9rem; color: #555 }
</style></head><body>"""


def write_report(request: Request[CompareSettings], comparison: Comparison, notes: list[logging.LogRecord]) -> None:
    settings = request.settings
    assert settings.report is not None
    panel = plot_comparison(comparison, new_axes(size=(6.4, 6.0)))
    handles, labels = panel.get_legend_handles_labels()
    panel.legend(
        handles, labels, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2, frameon=False, handlelength=3
    )
    coverage, (header, rows) = _coverage_map(request, comparison), comparison.table()
    warnings = dict.fromkeys(note.getMessage() for note in notes if note.levelno >= logging.WARNING)
    understood = dict.fromkeys(note.getMessage() for note in notes if note.levelno < logging.WARNING)
    versions = ", ".join(f"{name} {value}" for name, value in environment().items())
    page = [
        _HEAD,
        "<h1>How large must each cache be?</h1>",
        _element("p", comparison.advice, "answer"),
        f'<div class="wide"><table>{_row("th", header)}{"".join(_row("td", row) for row in rows)}</table></div>',
        _element("p", " ".join(remark for remark in comparison.remarks() if remark != comparison.advice), "small"),
        "<h2>Size against hit rate</h2>",
        _image(panel, "The size that each policy needs for each hit rate, and the limit"),
        *coverage,
        f"<h2>Inputs, as they were understood</h2>{_list([*_scenario(request), *understood])}",
        f"<h2>Warnings</h2>{_list(warnings) if warnings else '<p>None.</p>'}",
        f"<h2>To reproduce this</h2>{_element('pre', _command(settings))}",
        _element("p", f"Seed {settings.seed}; {versions}.", "small"),
        "</body></html>\n",
    ]
    with whole_file(settings.report) as file:
        file.write("\n".join(page).encode())


def _coverage_map(request: Request[CompareSettings], comparison: Comparison) -> list[str]:
    """Random nodes have no map. The best policy is the one of least size that a cap and a name describe."""
    settings = request.settings
    if request.sites is None:
        return []
    rows = [row for row in comparison.policies if row.slots and row.capped and row.policy in names.POLICIES]
    best = min(rows, key=lambda row: (row.slots, -row.hit), default=None)
    policy, sizes = "best-response" if best is None else best.policy, request.catalogue.sizes
    everything = len(request.catalogue) if sizes is None else sizes.sum()
    slots = best.slots if best else min((row.slots for row in comparison.policies if row.slots), default=everything)
    given = settings.among(
        [*AnySetup.table, *names.POLICIES[policy].options, "bundles", "seed", "truncation", "progress"]
    )
    try:
        placement = place(request.asking(PlaceSettings(policy=policy, capacity=slots, **given)))
    except InputError as refusal:
        return [_element("p", f"There is no map. {refusal}")]
    size, hit = amount(placement.slots, 0, 0, placement.unit), with_error(placement.hit, placement.hit_se, 4)
    caption = f"One placement by {policy} at capacity {size} has hit rate {hit}. Colours show each user's hit rate."
    drawn = plot_placement(placement, new_axes(size=(6.4, 6.0)))
    return [
        "<h2>Coverage</h2>",
        _element("p", caption),
        _image(drawn, "A map of the sites and of each user's hit rate"),
    ]


def _scenario(request: Request[CompareSettings]) -> list[str]:
    settings, catalogue, mix = request.settings, request.catalogue, request.mix
    if request.sites is not None:
        nodes = f"{len(request.sites):,} sites"
    else:
        pattern = settings.part(RandomNodes)
        density = sum(tier.density or 0 for tier in settings.tier) or pattern.density
        nodes = f"Random nodes ({pattern.nodes}), {density:g} per km², in a square of {pattern.side:g} km"
    tiers = f", in the tiers {', '.join(mix.tier_names)}" if mix and mix.tier_names else ""
    radio = settings.radio if isinstance(settings.radio, str) else type(settings.radio).__name__
    typical = "typical " * (mix is not None or request.links is not None)
    users = "Users spread evenly" if request.users is None else f"{len(request.users):,} users"
    law = f"Zipf popularity {settings.zipf:g}" if settings.popularity is None else "the popularity given"
    sizes = "one size" if catalogue.sizes is None else f"{amount(catalogue.sizes.sum(), 0, 0, 'bytes')} in all"
    users += " over the area that the sites cover" * (request.users is None and request.sites is not None)
    radio = "measured links" if request.links else radio
    return [
        f"{nodes}{tiers}.",
        f"Coverage: {radio}, {typical}range {request.range:.4g} km, outage {settings.outage:g}.",
        f"{users}, under {settings.traffic} traffic.",
        f"{len(catalogue):,} items of {sizes}, with {law}.",
    ]


def _command(settings: CompareSettings) -> str:
    words, from_python = ["gec", "compare"], []
    for name, value in (settings.arguments() | {"seed": settings.seed}).items():
        if isinstance(settings.table[name].kind, Object):
            continue
        parts = value if isinstance(value, tuple) and name not in ("sites", "users", "popularity", "sizes") else [value]
        if name == "tier":
            words += [word for tier in parts for word in ("--tier", str(tier))]
        elif not all(isinstance(part, str | Path | int | float) for part in parts):
            from_python.append(name)
        else:
            texts = [f"{part:.15g}" if isinstance(part, float) else str(part) for part in parts]
            texts = list(map("{}={}".format, NamedEdges._fields, texts)) if isinstance(value, NamedEdges) else texts
            words += [flag(name)] if value is True else [flag(name), ",".join(texts)]
    return shlex.join(words) + f"  # With {', '.join(from_python)} given in Python." * bool(from_python)


def _element(tag: str, text: str, style: str = "") -> str:
    attribute = f' class="{style}"' * bool(style)
    return f"<{tag}{attribute}>{escape(printable(text))}</{tag}>"


def _row(tag: str, cells: list[str]) -> str:
    return f"<tr>{''.join(_element(tag, cell) for cell in cells)}</tr>"


def _list(entries: Iterable[str]) -> str:
    return f"<ul>{''.join(_element('li', entry) for entry in entries)}</ul>"


def _image(axes: Axes, description: str) -> str:
    figure = axes.get_figure(root=True)
    assert figure is not None
    figure.savefig(png := io.BytesIO(), format="png", dpi=160)
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img width="640" alt="{escape(description)}" src="data:image/png;base64,{data}">'
