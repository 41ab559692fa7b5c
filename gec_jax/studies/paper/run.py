"""`gec paper`: every figure of the paper that rests on the model, with the numbers behind it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from gec_jax.files.output import check_writable, make_folder, printable, write_csv
from gec_jax.settings.commands import PaperSettings
from gec_jax.settings.running import Progress
from gec_jax.studies.results import JsonObject, Result


class _Figure(NamedTuple):
    """A figure's file `name` without a suffix. Its CSV files have that name and each of the endings in `tables`."""

    name: str
    shows: str
    tables: tuple[str, ...] = ("",)


# In the paper's order.
_FIGURES = (
    _Figure("retention", "retention against pair distance"),
    _Figure("realizations", "GEC step by step"),
    _Figure("contact", "the contact distribution", ("", "-nodes")),
    _Figure("cache-size", "cache size against hit rate", ("", "-slots")),
    _Figure("traffic", "urban and rural traffic"),
    _Figure("tilted-demand", "cache size under tilted demand", ("", "-slots")),
)


class PaperFigure(NamedTuple):
    """The paper's figure of that `number`: its `image`, and the CSV `tables` behind it."""

    number: int
    shows: str
    image: Path
    tables: tuple[Path, ...]


@dataclass(frozen=True, repr=False)
class PaperFigures(Result):
    """The `figures` that were written to the folder `out`."""

    out: Path
    figures: list[PaperFigure]

    def table(self) -> tuple[list[str], list[list[str]]]:
        return ["figure", "shows", "image", "numbers"], [
            [str(number), shows, image.name, ", ".join(table.name for table in tables)]
            for number, shows, image, tables in self.figures
        ]

    def remarks(self) -> list[str]:
        return [f"Written to {printable(self.out)}."]


def run(settings: PaperSettings) -> PaperFigures:
    out = settings.out
    figures = [
        PaperFigure(number, shows, out / f"{name}.png", tuple(out / f"{name}{ending}.csv" for ending in tables))
        for number, (name, shows, tables) in enumerate(_FIGURES, 1)
    ]
    make_folder(out, "--out")
    for figure in figures:
        for path in (figure.image, *figure.tables):
            check_writable(path, "--out")

    from gec_jax.studies.paper import drawing
    from gec_jax.studies.style import save_figure

    effort = settings.among(["realizations", "precision", "truncation"])
    draws = (
        drawing.draw_retention,
        drawing.draw_realizations,
        drawing.draw_contact,
        drawing.draw_cache_size,
        drawing.draw_traffic,
        drawing.draw_tilted_demand,
    )
    for draw, figure in zip(draws, figures, strict=True):
        job = drawing.Job(settings.seed, effort, _labelled(settings.tell, f"figure {figure.number} of {len(figures)}"))
        drawn = draw(job)
        for path, rows in zip(figure.tables, drawn.tables, strict=True):
            _write_rows(path, rows)
        save_figure(drawn.axes, figure.image)
    return PaperFigures(out, figures)


def _labelled(progress: Progress, prefix: str) -> Progress:
    return lambda label, done, total: progress(f"{prefix}: {label}", done, total)


def _write_rows(path: Path, rows: Sequence[JsonObject]) -> None:
    header = list(rows[0])
    write_csv(path, header, ([_cell(row.get(name)) for name in header] for row in rows))


def _cell(value: str | float | None) -> str | float | None:
    """Seven figures are all that float32 holds, and what is undefined stays empty."""
    if not isinstance(value, float):
        return value
    return round(float(f"{value:.7g}"), 8) if math.isfinite(value) else None
