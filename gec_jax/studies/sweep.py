"""`gec sweep`: running the points of a study, and keeping each in the sweep's folder as it is finished."""

import errno
import itertools
import json
import logging
import platform
import sys
import time
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import gec_jax
from gec_jax.core.errors import InputError, flag
from gec_jax.engine import hosts
from gec_jax.files.output import (
    as_path,
    make_folder,
    printable,
    remove_drafts,
    whole_file,
    write_csv,
    write_json,
    writing,
)
from gec_jax.files.source import file_digest, read_json
from gec_jax.settings.base import Values, declared
from gec_jax.settings.commands import SimulateSettings
from gec_jax.settings.policy import POLICY_PARAMETERS, Cut, Hops
from gec_jax.settings.running import Plotting, Progress, Sampling
from gec_jax.settings.scenario import Setup
from gec_jax.studies.replay_result import check_request
from gec_jax.studies.request import Request, check_amounts, check_outputs, prepare
from gec_jax.studies.sweep_result import Sweep, column_of, columns, is_whole, plot_sweep, rows_of, summary
from gec_jax.studies.sweep_study import Everywhere, Point, Study, SweepSettings, cell, check_continues, read_study

if TYPE_CHECKING:
    from gec_jax.engine.simulator import Simulator

_FORMAT = 1
_REFRESH_SECONDS = 10
# The settings on which `prepare` does not depend: those that choose a policy or a goal, and say how long to run.
_NOT_OF_SCENARIO = declared("policy", "hit", "quantile", *POLICY_PARAMETERS, *Sampling.table, *Cut.table, *Hops.table)
# An accelerator takes this many points in one call, if they differ only in the parameters of their policy.
_BESIDE = 8
_LONGEST_ERROR = 500
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP}
_log = logging.getLogger("gec_jax")


def run(settings: SweepSettings) -> Sweep:
    with _each_note_once(), ExitStack() as cleanup:
        study = read_study(settings.study, settings.among(Everywhere.table))
        folder = _Folder(as_path(settings.out, "--out"), study, is_part=settings.part is not None)
        runner = _Runner(study.points, folder.path)
        points = {point.key: point for point in study.points}
        hosts.check_same(list(points), "the study or its files")
        make_folder(folder.path, "--out")
        check_outputs(Plotting(plot=settings.plot))
        outcomes = hosts.on_first(lambda: folder.open(cleanup))
        # A part's share does not depend on what is finished, so that parts may start at any time.
        number, parts = settings.part or (1, 1)
        share = _grouped(_grouped(list(points.values())[number - 1 :: parts], _all_but_parameters), _scenario)
        pending = [point for point in share if point.key not in outcomes]
        hosts.on_first(partial(folder.describe, environment() if pending else None))
        make_folder(folder.path / "points", "--out")
        try:
            _finish(pending, len(share), runner.outcomes(share, set(outcomes)), folder, outcomes, settings.tell)
        except (InputError, KeyboardInterrupt):
            with suppress(InputError):
                folder.save_table(outcomes)
            _log.warning(f"Finished points are safe in {printable(folder.path)}. Run the same command to go on.")
            raise
    result = Sweep(
        results=str(folder.path / "results.csv"),
        axes=[column_of(name) for name in study.varying] + ["policy"] * (study.axes.get("command") == ["compare"]),
        rows=rows_of(study, outcomes),
        computed=sum("error" not in outcomes[point.key] for point in pending),
        reused=len(outcomes) - len(pending),
        missing=len(points) - len(outcomes),
    )
    if settings.plot is not None and result.failed < len(result.rows) and not result.missing:
        from gec_jax.studies.style import save_figure

        save_figure(plot_sweep(result), settings.plot)
    return result


def _finish(
    pending: list[Point], total: int, running: Iterator[Values], folder: "_Folder", outcomes: Values, progress: Progress
) -> None:
    """Add the last `pending` of this process's `total` points to the folder and the `outcomes`, as they are run."""
    refreshed, varying = -float("inf"), folder.study.varying
    for done, point in enumerate(pending, total - len(pending)):
        label = printable(" ".join(f"{name}={cell(point.values[name])}" for name in varying if name in point.values))
        progress(label, done, total)
        outcome, heading = next(running), f"Point {done + 1} of {total} {label}".rstrip()
        if "error" in outcome:
            _log.warning(f"{heading} failed: {outcome['error']}")
        else:
            hosts.on_first(partial(folder.save_point, point, outcome))
            _log.info(f"{heading}: {summary(outcome)}")
        outcomes[point.key] = outcome
        if time.monotonic() > refreshed + _REFRESH_SECONDS:
            with suppress(InputError):  # The points matter more, and the last attempt reports the trouble.
                folder.save_table(outcomes)
            refreshed = time.monotonic()
    if folder.is_part:
        outcomes |= hosts.on_first(lambda: folder.results(folder.records()))
    hosts.on_first(lambda: folder.save_table(outcomes))
    progress("done", total, total)


class _Folder:
    """The files of a study's sweep. Each is replaced whole, so that a run may be killed at any moment."""

    def __init__(self, path: Path, study: Study, *, is_part: bool) -> None:
        self.path, self.study, self.is_part = path, study, is_part
        self._name = f"--out {printable(path)}"
        self._table, self._manifest, self._points = path / "results.csv", path / "sweep.json", path / "points"

    def open(self, cleanup: ExitStack) -> dict[str, Values]:
        """Lock the folder until `cleanup` closes, and return the results of the study's finished points by key."""
        with writing(self.path, "--out"):
            # A sweep writes its manifest first, so testing for it last is safe beside one that is starting.
            if (self._table.exists() or self._points.exists()) and not self._manifest.exists():
                raise InputError(f"{self._name} has results.csv or points, but no sweep.json. Choose another folder.")
            # NFS gives a shared lock only on a file that is open for reading.
            self._lock(cleanup.enter_context((self.path / ".lock").open("a+b")))
            self._environments()  # A folder of another format is refused before anything in it changes.
            # Beside a part, a draft may be one that another part is still writing.
            for folder in () if self.is_part else (self.path, self._points, self.path / "params"):
                remove_drafts(folder)
        records = self.records()
        check_continues(self.study.points, records, self._name)
        results = self.results(records)
        if len(results) < len(records):
            _log.warning(
                f"{self._name}: the study no longer has {len(records) - len(results):,} of the finished points. "
                "They stay in the folder, but are left out of results.csv."
            )
        return results

    def _lock(self, file: BinaryIO) -> None:
        """Parts share the lock, since each writes other points. A whole sweep holds it alone.

        The operating system frees it when its holder dies, where a file's mere presence would outlive a kill.
        """
        try:
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(file, (fcntl.LOCK_SH if self.is_part else fcntl.LOCK_EX) | fcntl.LOCK_NB)
            elif not self.is_part:  # Windows has no shared lock.
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        except (BlockingIOError, PermissionError):
            raise InputError(f"{self._name} is in use by another sweep. Wait, or choose another folder.") from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            if not self.is_part:
                _log.warning(f"{self._name} is on a file system without locks. Run only one sweep at a time in it.")

    def records(self) -> dict[str, Values]:
        """What is saved of each finished point, of this study or an earlier one, by key."""
        records = {}
        with writing(self.path, "--out"):
            paths = sorted(self._points.glob("[0-9a-f]*.json"))
        for path in paths:
            with suppress(InputError):
                match record := read_json(path, "--out"):
                    case {"settings": dict(), "files": dict(), "result": dict(result)} if is_whole(result, self.path):
                        records[path.stem] = record
            if path.stem not in records:
                _log.warning(f"{printable(path)} is damaged, so its point counts as missing.")
        return records

    def results(self, records: dict[str, Values]) -> dict[str, Values]:
        return {point.key: records[point.key]["result"] for point in self.study.points if point.key in records}

    def describe(self, environment: Values | None) -> None:
        """Record the study, and what it is about to be run with, if anything."""
        earlier = self._environments()
        if environment is not None and environment not in earlier:
            if earlier and any(self._points.glob("*.json")):
                old = [f"{name} {value}" for name, value in earlier[-1].items() if value != environment.get(name)]
                _log.warning(
                    f"{self._name}: earlier points were run with {printable(', '.join(old))}. They are kept, though a "
                    "fresh run might not give the same digits."
                )
            earlier.append(environment)
        study = {name: list(map(cell, values)) for name, values in self.study.axes.items()}
        write_json(self._manifest, {"format": _FORMAT, "study": study, "environments": earlier})

    def _environments(self) -> list[Values]:
        """Those of the manifest, to which another part may add at any time."""
        if not self._manifest.exists():
            return []
        match read_json(self._manifest, "--out"):
            case {"format": int(found)} if found > _FORMAT:
                raise InputError(f"{self._name} has format {found}, and this version reads {_FORMAT}. Upgrade gec-jax.")
            case {"format": int(), "environments": list(earlier)} if all(isinstance(one, dict) for one in earlier):
                return earlier
        raise InputError(f"{self._name} has a sweep.json that no sweep wrote. Choose another folder.")

    def save_point(self, point: Point, result: Values) -> None:
        files = {entry.name: entry.digest for entry in point.inputs.values()}
        with whole_file(self._points / f"{point.key}.json") as file:
            # Indenting would take Python's slow encoder.
            file.write(json.dumps({"settings": point.identity, "files": files, "result": result}).encode() + b"\n")

    def save_table(self, outcomes: Values) -> None:
        """A part writes only a complete table. Otherwise a slow part could put an older table over a newer one."""
        is_due = not self.is_part or all(point.key in outcomes for point in self.study.points)
        if is_due and (rows := rows_of(self.study, outcomes)):
            header = columns(rows)
            write_csv(self._table, header, (map(row.get, header) for row in rows))


class _Runner:
    """Runs each point as its command would. The files of all are read and checked first, before JAX is imported.

    Points of one scenario share what was read and drawn, but no result depends on what ran before it.
    """

    def __init__(self, points: list[Point], folder: Path) -> None:
        self._folder = folder
        self._read: tuple[str, Request] | None = None
        self._simulator: Simulator | None = None
        # Backwards, so that the scenario which is read last is the one that is run first.
        for point in reversed(_grouped(points, _scenario)):
            self._request(point)

    def outcomes(self, points: list[Point], finished: Container[str]) -> Iterator[Values]:
        """The JSON, or else an `error`, of each point whose key is not `finished`. None runs before it is asked for.

        Batches do not depend on what is finished, so that a resumed run gives the same digits.
        """
        for _, group in itertools.groupby(points, _all_but_parameters):
            while batch := list(itertools.islice(group, _BESIDE)):
                due = [point for point in batch if point.key not in finished]
                found = self._in_one_call(batch) if due and len(batch) > 1 else {}
                yield from (found.get(point) or self._outcome(point) for point in due)

    def _in_one_call(self, points: list[Point]) -> dict[Point, Values]:
        """What an accelerator finds for these points together. It is empty where they must run one by one."""
        from gec_jax.core.xla import device
        from gec_jax.studies.build import build_plan, effort_of
        from gec_jax.studies.simulate import simulation_of

        settings = points[0].settings
        if device().sequential or not isinstance(settings, SimulateSettings) or settings.among(["hops", "by_user"]):
            return {}
        with suppress(InputError if hosts.is_shared() else Exception):  # Alone, each point shows whose fault it is.
            requests = list(map(self._request, points))
            simulator = self._simulator_for(requests[0])
            names, plans = zip(*(build_plan(each.settings, each.saved, simulator) for each in requests), strict=True)
            evaluations = simulator.evaluate_each(plans, effort_of(settings), names[0])
            return {
                point: simulation_of(request, simulator, names[0], evaluation, request.settings.capacity).to_dict()
                for point, request, evaluation in zip(points, requests, evaluations, strict=True)
            }
        return {}

    def _request(self, point: Point) -> Request:
        if self._read is None or self._read[0] != _scenario(point):
            self._read = self._simulator = None  # Frees them before the next are made.
            self._read = _scenario(point), _prepared(point, point.settings)
        request: Request = self._read[1].asking(point.settings)
        check_amounts(point.settings, request)
        if point.settings.command == "replay":
            check_request(request)
        return request

    def _outcome(self, point: Point) -> Values:
        settings = point.settings
        if settings.command == "tune":
            make_folder(self._folder / "params", "--out")
            settings = settings.replace(out=self._folder / "params" / f"{point.key}.json")
        # `compare` and `tune` share nothing, since their files may change their settings, and their seed the split.
        request = _prepared(point, settings) if settings.command in ("compare", "tune") else self._request(point)
        try:
            return self._json(request)
        except InputError as error:
            return {"error": printable(error)}
        except Exception as error:
            # Lack of memory, say, may strike one process alone, and the others could not follow it to the next point.
            if hosts.is_shared():
                raise
            return {"error": printable(f"{type(error).__name__}: {error}"[:_LONGEST_ERROR])}

    def _json(self, request: Request) -> Values:
        match request.settings.command:
            case "simulate":
                from gec_jax.studies import simulate

                return simulate.run(request, self._simulator_for(request)).to_dict()
            case "replay":
                from gec_jax.studies import replay

                return replay.run(request).to_dict()
            case "compare":
                from gec_jax.studies import compare

                return compare.run(request).to_dict()
        from gec_jax.studies import tune

        if (tuning := tune.run(request)).interrupted:
            raise KeyboardInterrupt
        return tuning.to_dict() | {"params": f"params/{request.settings.out.name}"}

    def _simulator_for(self, request: Request) -> "Simulator":
        from gec_jax.studies.build import build_simulator

        if self._simulator is None or self._simulator.tolerance != request.settings.tolerance:
            self._simulator = build_simulator(request)
        return self._simulator.again(request.settings.seed, request.settings.cut_to)


def _scenario(point: Point) -> str:
    return repr({name: value for name, value in point.identity.items() if name not in _NOT_OF_SCENARIO})


def _all_but_parameters(point: Point) -> str:
    return repr({name: value for name, value in point.identity.items() if name not in POLICY_PARAMETERS})


def _grouped(points: Iterable[Point], key: Callable[[Point], str]) -> list[Point]:
    """The same points, each moved up to the earlier ones of its key."""
    place: dict[str, int] = {}
    return sorted(points, key=lambda point: place.setdefault(key(point), len(place)))


def _prepared(point: Point, settings: Setup) -> Request:
    """The settings with their files, which must still be those by which the point is known."""
    request = prepare(settings)
    for name, entry in point.inputs.items():
        if isinstance(entry.source, Path) and file_digest(entry.source, flag(name)) != entry.digest:
            raise InputError(f"{flag(name)} {printable(entry.source)} changed during the sweep. Restore it.")
    return request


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


@contextmanager
def _each_note_once() -> Iterator[None]:
    """Points share their files and most of their settings, and would repeat each other's notes."""
    first: dict[str, logging.LogRecord] = {}

    def is_new(record: logging.LogRecord) -> bool:
        return first.setdefault(record.getMessage(), record) is record

    _log.addFilter(is_new)
    try:
        yield
    finally:
        _log.removeFilter(is_new)
