"""`gec sweep`: simulate every point of a study, and keep each as it is finished."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from gec_jax import hosts
from gec_jax.commands.request import check_outputs
from gec_jax.commands.sweep_points import PointRunner, environment
from gec_jax.errors import InputError
from gec_jax.io.study import Study, read_study
from gec_jax.io.sweep_folder import SweepFolder
from gec_jax.io.text import printable
from gec_jax.results import with_error
from gec_jax.settings.checks import Settings
from gec_jax.settings.table import EFFORT, SCENARIO
from gec_jax.sweeps.points import Point, cell, check_continues
from gec_jax.sweeps.result import Sweep, column_of, rows_of

_REFRESH_SECONDS = 10
_log = logging.getLogger("gec_jax")


def run(settings: Settings, progress: Callable[[str, int, int], None] | None = None) -> Sweep:
    with _each_note_once(), ExitStack() as cleanup:
        study = read_study(settings.study, settings.among([*SCENARIO, *EFFORT]))
        runner = PointRunner(study.points)
        points = {point.key: point for point in study.points}
        hosts.check_same(list(points), "the study or its files")
        folder, figure = SweepFolder(settings.out), Settings("sweep", settings.among(["plot"]))
        if figure.given and figure.plot.parent != settings.out:  # That folder may not exist yet.
            check_outputs(figure)
        outcomes = hosts.on_first(lambda: _resume(folder, study, cleanup))
        check_outputs(figure)
        missing = [point for key, point in points.items() if key not in outcomes]
        described = {name: list(map(cell, values)) for name, values in study.axes.items()}
        hosts.on_first(partial(folder.describe, described, environment() if missing else None))
        reused = len(outcomes)
        _finish(study, missing, runner, folder, outcomes, progress or (lambda label, done, total: None))
    axes = [column_of(name) for name in _varying(study)]
    computed = sum("error" not in outcome for outcome in outcomes.values()) - reused
    sweep = Sweep(str(folder.results), axes, rows_of(study.points, study.axes, outcomes), computed, reused)
    if "plot" in settings.given and sweep.failed < len(sweep.rows):
        from gec_jax.plots.style import save_figure
        from gec_jax.plots.sweep import plot_sweep

        save_figure(plot_sweep(sweep), settings.plot)
    return sweep


def _resume(folder: SweepFolder, study: Study, cleanup: ExitStack) -> dict[str, dict[str, Any]]:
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
    outcomes: dict[str, dict[str, Any]],
    progress: Callable[[str, int, int], None],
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
