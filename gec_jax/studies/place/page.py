"""The parts of a report: one HTML page that loads nothing from elsewhere, and in which users' text stays text."""

import base64
import io
import logging
import re
import shlex
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from gec_jax.core.errors import flag
from gec_jax.files.output import whole_file
from gec_jax.files.text import printable
from gec_jax.settings.kinds import File, NamedEdges, Object
from gec_jax.settings.nodes import RandomNodes
from gec_jax.settings.running import Seed
from gec_jax.settings.scenario import Setup
from gec_jax.settings.units import Bytes, readable_bytes
from gec_jax.studies.place.plot import draw_map, worst_served
from gec_jax.studies.place.result import SiteResult
from gec_jax.studies.place.wording import at_least, counted, percent
from gec_jax.studies.request import Request
from gec_jax.studies.results import basis_sentence
from gec_jax.studies.style import new_axes
from gec_jax.studies.sweep.run import environment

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
