"""Run every point of a study, and keep each as it is finished."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from gec_jax.engine import hosts
from gec_jax.files.text import printable
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError
from gec_jax.settings.running import Plotting, Progress
from gec_jax.studies.request import check_outputs
from gec_jax.studies.results import with_error
from gec_jax.studies.sweep.folder import SweepFolder
from gec_jax.studies.sweep.points import Point, cell, check_continues
from gec_jax.studies.sweep.result import Sweep, column_of, rows_of
from gec_jax.studies.sweep.runner import PointRunner, environment
from gec_jax.studies.sweep.settings import Everywhere, Part, SweepSettings
from gec_jax.studies.sweep.study_file import Study, read_study

_REFRESH_SECONDS = 10
_log = logging.getLogger("gec_jax")


def run(settings: SweepSettings) -> Sweep:
    with _each_note_once(), ExitStack() as cleanup:
        study = read_study(settings.study, settings.among(Everywhere.table))
        runner = PointRunner(study.points)
        points = {point.key: point for point in study.points}
        hosts.check_same(list(points), "the study or its files")
        folder = SweepFolder(settings.out)
        figure = Plotting(plot=settings.plot)
        if figure.plot is not None and figure.plot.parent != settings.out:  # That folder may not exist yet.
            check_outputs(figure)
        outcomes = hosts.on_first(lambda: _resume(folder, study, cleanup, is_part=settings.part is not None))
        check_outputs(figure)
        # A part's share does not depend on what is finished, so that parts may start at any time.
        number, parts = settings.part or Part(1, 1)
        share = list(points.values())[number - 1 :: parts]
        pending = [point for point in share if point.key not in outcomes]
        described = {name: list(map(cell, values)) for name, values in study.axes.items()}
        hosts.on_first(partial(folder.describe, described, environment() if pending else None))
        sweep = _RunningSweep(study, folder, outcomes, is_part=settings.part is not None)
        sweep.finish(pending, len(share), runner, settings.tell)
    computed = sum("error" not in outcomes[point.key] for point in pending)
    result = Sweep(
        results=str(folder.results),
        axes=[column_of(name) for name in _varying(study)],
        rows=rows_of(study.points, study.axes, outcomes),
        computed=computed,
        reused=len(outcomes) - len(pending),
        missing=len(points) - len(outcomes),
    )
    if settings.plot is not None and result.failed < len(result.rows) and not result.missing:
        from gec_jax.studies.style import save_figure
        from gec_jax.studies.sweep.plot import plot_sweep

        save_figure(plot_sweep(result), settings.plot)
    return result


def _resume(folder: SweepFolder, study: Study, cleanup: ExitStack, *, is_part: bool) -> dict[str, Values]:
    """The results in the folder that belong to the study, by key."""
    finished = folder.open(cleanup, is_part=is_part)
    try:
        check_continues(study.points, finished)
    except InputError as error:
        raise InputError(f"{folder.name} {error}") from None
    kept = _results_of(study, finished)
    if len(kept) < len(finished):
        _log.warning(
            f"{folder.name}: the study no longer has {len(finished) - len(kept):,} of the finished points. "
            "They stay in the folder, but are left out of results.csv."
        )
    return kept


def _results_of(study: Study, finished: dict[str, Values]) -> dict[str, Values]:
    return {point.key: finished[point.key]["result"] for point in study.points if point.key in finished}


@dataclass
class _RunningSweep:
    study: Study
    folder: SweepFolder
    # Each point's result or error, by key.
    outcomes: dict[str, Values]
    is_part: bool

    def finish(self, pending: list[Point], total: int, runner: PointRunner, progress: Progress) -> None:
        """Run the last `pending` of this process's `total` points, and add them to the outcomes and the folder."""
        varying = _varying(self.study)
        refreshed = -float("inf")
        try:
            for done, point in enumerate(pending, total - len(pending)):
                label = printable(" ".join(f"{n}={cell(point.values[n])}" for n in varying if n in point.values))
                progress(label, done, total)
                self._keep(point, runner.run(point), f"Point {done + 1} of {total} {label}".rstrip())
                if time.monotonic() > refreshed + _REFRESH_SECONDS:
                    with suppress(InputError):  # The points matter more, and the last attempt reports the trouble.
                        self._save_table()
                    refreshed = time.monotonic()
            if self.is_part:
                self.outcomes |= hosts.on_first(lambda: _results_of(self.study, self.folder.finished_points()))
            hosts.on_first(self._save_table)
            progress("done", total, total)
        except (InputError, KeyboardInterrupt):
            with suppress(InputError):
                self._save_table()
            _log.warning(f"Finished points are safe in {printable(self.folder.path)}. Run the same command to go on.")
            raise

    def _keep(self, point: Point, outcome: Values, heading: str) -> None:
        if "error" in outcome:
            _log.warning(f"{heading} failed: {outcome['error']}")
        else:
            hosts.on_first(partial(self.folder.save_point, point.key, point.record(outcome)))
            _log.info(f"{heading}: hit rate {with_error(outcome['hit'], outcome['hit_se'], 4)}")
        self.outcomes[point.key] = outcome

    def _save_table(self) -> None:
        """A part writes only a complete table. Otherwise a slow part could put an older table over a newer one."""
        if not self.is_part or all(point.key in self.outcomes for point in self.study.points):
            self.folder.save_results(rows_of(self.study.points, self.study.axes, self.outcomes))


def _varying(study: Study) -> list[str]:
    return [name for name, values in study.axes.items() if len(values) > 1]


@contextmanager
def _each_note_once() -> Iterator[None]:
    """Points share their files and most of their settings, and would repeat each other's notes."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        before = len(seen)
        seen.add(record.getMessage())
        return len(seen) > before

    _log.addFilter(is_new)
    try:
        yield
    finally:
        _log.removeFilter(is_new)
