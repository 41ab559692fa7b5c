"""Run every point of a study, and keep each as it is finished."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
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
from gec_jax.studies.sweep.runner import PointRunner, environment, in_running_order
from gec_jax.studies.sweep.settings import Everywhere, SweepSettings
from gec_jax.studies.sweep.study_file import Study, read_study

_REFRESH_SECONDS = 10
_log = logging.getLogger("gec_jax")


def run(settings: SweepSettings) -> Sweep:
    with _each_note_once(), ExitStack() as cleanup:
        study = read_study(settings.study, settings.among(Everywhere.table))
        runner = PointRunner(study.points)
        points = {point.key: point for point in study.points}
        hosts.check_same(list(points), "the study or its files")
        folder, figure = SweepFolder(settings.out), Plotting(plot=settings.plot)
        if figure.plot is not None and figure.plot.parent != settings.out:  # That folder may not exist yet.
            check_outputs(figure)
        outcomes = hosts.on_first(lambda: _resume(folder, study, cleanup))
        check_outputs(figure)
        missing = in_running_order([point for key, point in points.items() if key not in outcomes])
        described = {name: list(map(cell, values)) for name, values in study.axes.items()}
        hosts.on_first(partial(folder.describe, described, environment() if missing else None))
        reused = len(outcomes)
        _finish(study, missing, runner, folder, outcomes, settings.tell)
    axes = [column_of(name) for name in _varying(study)]
    computed = sum("error" not in outcome for outcome in outcomes.values()) - reused
    sweep = Sweep(str(folder.results), axes, rows_of(study.points, study.axes, outcomes), computed, reused)
    if settings.plot is not None and sweep.failed < len(sweep.rows):
        from gec_jax.studies.style import save_figure
        from gec_jax.studies.sweep.plot import plot_sweep

        save_figure(plot_sweep(sweep), settings.plot)
    return sweep


def _resume(folder: SweepFolder, study: Study, cleanup: ExitStack) -> dict[str, Values]:
    """The results in the folder that belong to the study, by key."""
    finished = folder.open(cleanup)
    try:
        check_continues(study.points, finished)
    except InputError as error:
        raise InputError(f"{folder.name} {error}") from None
    kept = {key: finished[key]["result"] for key in (point.key for point in study.points) if key in finished}
    if len(kept) < len(finished):
        _log.warning(
            f"{folder.name}: the study no longer has {len(finished) - len(kept):,} of the finished points. "
            "They stay in the folder, but are left out of results.csv."
        )
    return kept


def _finish(
    study: Study,
    missing: list[Point],
    runner: PointRunner,
    folder: SweepFolder,
    outcomes: dict[str, Values],
    progress: Progress,
) -> None:
    """Add the missing points to `outcomes` and to the folder."""

    def save_results() -> None:
        folder.save_results(rows_of(study.points, study.axes, outcomes))

    total, refreshed = len(outcomes) + len(missing), -float("inf")
    try:
        for point in missing:
            label = printable(" ".join(f"{n}={cell(point.values[n])}" for n in _varying(study) if n in point.values))
            progress(label, len(outcomes), total)
            outcome, heading = runner.run(point), f"Point {len(outcomes) + 1} of {total} {label}".rstrip()
            if "error" in outcome:
                _log.warning(f"{heading} failed: {outcome['error']}")
            else:
                hosts.on_first(partial(folder.save_point, point.key, point.record(outcome)))
                _log.info(f"{heading}: hit rate {with_error(outcome['hit'], outcome['hit_se'], 4)}")
            outcomes[point.key] = outcome
            if time.monotonic() > refreshed + _REFRESH_SECONDS:
                with suppress(InputError):  # The points matter more, and the last attempt reports the trouble.
                    save_results()
                refreshed = time.monotonic()
        hosts.on_first(save_results)
        progress("done", total, total)
    except (InputError, KeyboardInterrupt):
        with suppress(InputError):
            save_results()
        _log.warning(f"Finished points are safe in {printable(folder.path)}. Run the same command to go on.")
        raise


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
