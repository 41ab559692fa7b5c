"""The folder of a sweep. docs/batch-runs.md describes its format."""

import errno
import logging
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from gec_jax.files.output import remove_drafts, write_csv, write_json, writing
from gec_jax.files.source import as_path, read_json
from gec_jax.files.text import printable
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError
from gec_jax.studies.sweep.result import columns

FORMAT = 1

_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP}
_FIGURES = {"hit", "hit_se", "cache_mean", "cache_mean_se"}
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
        case {"settings": dict(), "files": dict(), "result": dict(result)} if result.keys() >= _FIGURES:
            if "cache_p95" in result or result.keys() >= {"writes", "writes_se", "warm"}:
                return record
    _log.warning(f"{printable(path)} is damaged, so its point counts as missing.")
    return None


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
