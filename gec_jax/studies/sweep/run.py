"""Running the points of a study, and keeping each in the sweep's folder as it is finished."""

import errno
import logging
import platform
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import gec_jax
from gec_jax.core.errors import InputError, flag
from gec_jax.engine import hosts
from gec_jax.files.output import as_path, make_folder, printable, remove_drafts, write_csv, write_json, writing
from gec_jax.files.source import file_digest, read_json
from gec_jax.settings.base import Values, declared
from gec_jax.settings.commands import SimulateSettings
from gec_jax.settings.policy import POLICY_PARAMETERS, Cut, Hops
from gec_jax.settings.running import Plotting, Progress, Sampling
from gec_jax.settings.scenario import Setup
from gec_jax.studies.replay_checks import check_request
from gec_jax.studies.request import Request, check_amounts, check_outputs, prepare
from gec_jax.studies.sweep.result import Sweep, column_of, columns, plot_sweep, rows_of, summary
from gec_jax.studies.sweep.study import (
    Everywhere,
    Input,
    Part,
    Point,
    Study,
    SweepSettings,
    cell,
    check_continues,
    read_study,
)

if TYPE_CHECKING:
    from gec_jax.engine.simulator import Simulator

FORMAT = 1

_REFRESH_SECONDS = 10
# The settings on which `prepare` does not depend: those that choose a policy or a goal, and say how long to run.
_NOT_OF_SCENARIO = {
    *declared("policy", "hit", "quantile"),
    *POLICY_PARAMETERS,
    *Sampling.table,
    *Cut.table,
    *Hops.table,
}
_LONGEST_ERROR = 500
_PARAMS = "params"
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP}
_FIGURES = "hit", "hit_se", "cache_mean", "cache_mean_se"
# What a row of `simulate` or `tune`, of `replay` and of `compare` has besides.
_OWN_FIGURES = ["cache_p95"], ["writes", "writes_se", "warm"], ["policy", "slots", "slots_se"]
_log = logging.getLogger("gec_jax")


class SweepFolder:
    """Every file is replaced whole, so that a run may be killed at any moment."""

    def __init__(self, path: Path) -> None:
        self.path = as_path(path, "--out")
        self.name = f"--out {printable(path)}"
        self.results = self.path / "results.csv"
        self._manifest = self.path / "sweep.json"
        self._points = self.path / "points"
        self._environments: list[Values] = []

    def open(self, cleanup: ExitStack, *, is_part: bool) -> dict[str, Values]:
        """Lock the folder until `cleanup` closes, and return the finished points by key.

        Parts share the lock, since each writes other points. A whole sweep holds it alone.
        """
        if self.path.is_file():
            raise InputError(f"{self.name} is a file. Give a folder.")
        with writing(self.path, "--out"):
            # A sweep writes its manifest first, so testing for it last is safe beside one that is starting.
            if (self.results.exists() or self._points.exists()) and not self._manifest.exists():
                raise InputError(f"{self.name} has results.csv or points, but no sweep.json. Choose another folder.")
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                is_locked = _hold_lock(self.path / ".lock", cleanup, shared=is_part)
            except BlockingIOError:
                raise InputError(f"{self.name} is in use by another sweep. Wait, or choose another folder.") from None
            if not is_locked and not is_part:
                _log.warning(f"{self.name} is on a file system without locks. Run only one sweep at a time in it.")
            if self._manifest.exists():
                self._read_manifest()
            if not is_part:  # Beside a part, a draft may be one that another part is still writing.
                remove_drafts(self.path)
                remove_drafts(self._points)
                remove_drafts(self.path / _PARAMS)
        return self.finished_points()

    def finished_points(self) -> dict[str, Values]:
        with writing(self.path, "--out"):
            records = {path.stem: _read_point(path) for path in sorted(self._points.glob("[0-9a-f]*.json"))}
        return {key: record for key, record in records.items() if record is not None}

    def describe(self, study: Values, environment: Values | None) -> None:
        """Record the study, and what it is about to be run with, if anything."""
        if self._manifest.exists():  # Another part may have added to it.
            self._read_manifest()
        if environment is not None and environment not in self._environments:
            if self._environments and any(self._points.glob("*.json")):
                last = self._environments[-1]
                changes = [f"{name} {last.get(name)}" for name in environment if last.get(name) != environment[name]]
                _log.warning(
                    f"{self.name}: earlier points were run with {printable(', '.join(changes))}. They are kept, "
                    "though a fresh run might not give the same digits."
                )
            self._environments.append(environment)
        write_json(self._manifest, {"format": FORMAT, "study": study, "environments": self._environments})

    def save_point(self, key: str, record: Values) -> None:
        with writing(self._points, "--out"):
            self._points.mkdir(exist_ok=True)
        write_json(self._points / f"{key}.json", record)

    def save_results(self, rows: Sequence[Values]) -> None:
        if header := columns(rows):
            write_csv(self.results, header, (map(row.get, header) for row in rows))

    def _read_manifest(self) -> None:
        manifest = read_json(self._manifest, "--out")
        match manifest:
            case {"format": int(version)} if version > FORMAT:
                raise InputError(
                    f"{self.name} has format {version}, and this version reads up to {FORMAT}. Upgrade gec-jax."
                )
            case {"format": int(), "environments": list(found)} if all(isinstance(one, dict) for one in found):
                self._environments = found
            case _:
                raise InputError(f"{self.name} has a sweep.json that no sweep wrote. Choose another folder.")


def _read_point(path: Path) -> Values | None:
    try:
        record = read_json(path, "--out")
    except InputError:
        record = None
    match record:
        case {"settings": dict(), "files": dict(), "result": dict(result)} if _is_whole(result, path.parents[1]):
            return record
    _log.warning(f"{printable(path)} is damaged, so its point counts as missing.")
    return None


def _is_whole(result: Values, folder: Path) -> bool:
    """Whether a saved result has the figures of one of the commands, and the parameter file that it names is there."""
    if "params" in result and not (folder / str(result["params"])).is_file():
        return False
    rows = result.get("policies", [result])
    return isinstance(rows, list) and all(
        isinstance(row, dict) and any(row.keys() >= {*_FIGURES, *own} for own in _OWN_FIGURES) for row in rows or [{}]
    )


def _hold_lock(path: Path, cleanup: ExitStack, *, shared: bool) -> bool:
    """Hold a lock until `cleanup` closes, or raise `BlockingIOError` if another does. False where there are no locks.

    The operating system frees the lock when its holder dies. A file's mere presence would outlive a kill.
    """
    file = cleanup.enter_context(path.open("a+b"))  # NFS gives a shared lock only on a file that is open for reading.
    if sys.platform == "win32":
        import msvcrt

        if shared:  # msvcrt has no such lock.
            return False
        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        except PermissionError:
            raise BlockingIOError from None
        return True
    import fcntl

    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return False
    return True


class PointRunner:
    """Runs each point as its command would. The files of all are read and checked first, before JAX is imported.

    Consecutive points of one scenario share what was read and drawn, but no result depends on what ran before it.
    """

    def __init__(self, points: Sequence[Point], folder: Path) -> None:
        self._folder = folder
        self._read: tuple[str, Request] | None = None
        self._simulator: Simulator | None = None
        # Backwards, so that the scenario which is read last is the one that is run first.
        for point in reversed(_by_scenario(points)):
            self._request(point)

    def run(self, point: Point) -> Values:
        """The command's JSON, or else an `error`."""
        request = self._own_request(point) if point.settings.command in ("compare", "tune") else self._request(point)
        try:
            return self._outcome(request)
        except InputError as error:
            return {"error": printable(error)}
        except Exception as error:
            # Lack of memory, say, may strike one process alone, and the others could not follow it to the next point.
            if hosts.is_shared():
                raise
            return {"error": printable(f"{type(error).__name__}: {error}"[:_LONGEST_ERROR])}

    def _request(self, point: Point) -> Request:
        settings = point.settings
        if self._read is None or self._read[0] != _scenario(point):
            self._read = self._simulator = None  # Frees them before the next are made.
            self._read = _scenario(point), _prepared(point, settings)
        check_amounts(settings, self._read[1].catalogue)
        request: Request = self._read[1].asking(settings)
        if settings.command == "replay":
            check_request(request)
        return request

    def _own_request(self, point: Point) -> Request:
        """`compare` and `tune` share nothing, since their files may change their settings, and their seed the split."""
        settings = point.settings
        if settings.command == "tune":
            make_folder(self._folder / _PARAMS, "--out")
            settings = settings.replace(out=self._folder / _PARAMS / f"{point.key}.json")
        return _prepared(point, settings)

    def _outcome(self, request: Request) -> Values:
        match request.settings.command:
            case "simulate":
                from gec_jax.studies.simulate import run as simulate

                return simulate.run(request, self._simulator_for(request)).to_dict()
            case "replay":
                from gec_jax.studies import replay

                return replay.run(request).to_dict()
            case "compare":
                from gec_jax.studies.compare import run as compare

                return compare.run(request).to_dict()
            case _:
                from gec_jax.studies import tune

                if (tuning := tune.run(request)).interrupted:
                    raise KeyboardInterrupt
                return tuning.to_dict() | {"params": f"{_PARAMS}/{request.settings.out.name}"}

    def _simulator_for(self, request: Request[SimulateSettings]) -> "Simulator":
        from gec_jax.studies.build import build_simulator

        settings = request.settings
        if self._simulator is None or self._simulator.tolerance != settings.tolerance:
            self._simulator = build_simulator(request)
        return self._simulator.again(settings.seed, settings.cut_to)


def environment() -> Values:
    """The versions and the devices with which points are run."""
    import jax

    return {
        "gec_jax": gec_jax.__version__,
        "python": platform.python_version(),
        **{library: version(library) for library in ("jax", "jaxlib", "numpy", "scipy")},
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "processes": jax.process_count(),
        "floats": jax.dtypes.canonicalize_dtype(float).name,
    }


def _scenario(point: Point) -> str:
    return repr({name: value for name, value in point.identity.items() if name not in _NOT_OF_SCENARIO})


def _by_scenario(points: Iterable[Point]) -> list[Point]:
    """The same points, each moved up to the earlier ones of its scenario."""
    groups: dict[str, list[Point]] = {}
    for point in points:
        groups.setdefault(_scenario(point), []).append(point)
    return [point for group in groups.values() for point in group]


def _prepared(point: Point, settings: Setup) -> Request:
    """The settings with their files, which must still be those by which the point is known."""
    request = prepare(settings)
    for name, value in point.values.items():
        is_file = isinstance(value, Input) and isinstance(value.source, Path)
        if is_file and file_digest(value.source, flag(name)) != value.digest:
            raise InputError(f"{flag(name)} {printable(value.source)} changed during the sweep. Restore it.")
    return request


def run(settings: SweepSettings) -> Sweep:
    with _each_note_once(), ExitStack() as cleanup:
        study = read_study(settings.study, settings.among(Everywhere.table))
        folder = SweepFolder(settings.out)
        runner = PointRunner(study.points, folder.path)
        points = {point.key: point for point in study.points}
        hosts.check_same(list(points), "the study or its files")
        figure = Plotting(plot=settings.plot)
        if figure.plot is not None and figure.plot.parent != settings.out:  # That folder may not exist yet.
            check_outputs(figure)
        outcomes = hosts.on_first(lambda: _resume(folder, study, cleanup, is_part=settings.part is not None))
        check_outputs(figure)
        # A part's share does not depend on what is finished, so that parts may start at any time.
        number, parts = settings.part or Part(1, 1)
        share = list(points.values())[number - 1 :: parts]
        pending = _by_scenario(point for point in share if point.key not in outcomes)
        described = {name: list(map(cell, values)) for name, values in study.axes.items()}
        hosts.on_first(partial(folder.describe, described, environment() if pending else None))
        sweep = _RunningSweep(study, folder, outcomes, is_part=settings.part is not None)
        sweep.finish(pending, len(share), runner, settings.tell)
    computed = sum("error" not in outcomes[point.key] for point in pending)
    result = Sweep(
        results=str(folder.results),
        axes=[column_of(name) for name in _varying(study)] + ["policy"] * (study.axes.get("command") == ["compare"]),
        rows=rows_of(study.points, study.axes, outcomes),
        computed=computed,
        reused=len(outcomes) - len(pending),
        missing=len(points) - len(outcomes),
    )
    if settings.plot is not None and result.failed < len(result.rows) and not result.missing:
        from gec_jax.studies.style import save_figure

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
            _log.info(f"{heading}: {summary(outcome)}")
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
