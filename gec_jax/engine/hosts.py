"""This machine's cores, threads and compilation cache, and the other processes of a run. Free of JAX until used."""

import bisect
import glob
import itertools
import json
import logging
import math
import os
import queue
import re
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from gec_jax.core.errors import InputError
from gec_jax.settings.base import Values

T = TypeVar("T")
# Called with what is being done, how much of it is done, and how much there is.
Progress = Callable[[str, int, int], None]

_MOST_DEVICES, _THREADS_PER_DEVICE = 32, 4
_CONTAINER_QUOTA = Path("/sys/fs/cgroup/cpu.max")
# The compilation cache holds this many bytes. A program that compiles faster than this is not worth storing.
_CACHE_BYTES, _LEAST_SECONDS = 1 << 30, 0.1
_UNREADABLE = r"Error reading persistent compilation cache entry for '([^']+)'"
_log = logging.getLogger("gec_jax")
_THREADS = 4


def use_all_cores(*, cache: bool = True) -> None:
    """Give JAX a CPU device for each core and a compilation cache, as the `gec` command does. Call it first.

    A count or a cache folder that the environment or `jax.config` has set is left alone. With `cache=False`,
    JAX's settings for the cache are not touched.
    """
    import jax

    # Joined processes that do not share the cache's folder can wait for each other for ever.
    if cache and jax.config.values["jax_compilation_cache_dir"] is None and not jax.distributed.is_initialized():
        keep_compiled_code(jax.config.update, None)
    leave_spare_threads()
    if is_count_chosen() or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    try:
        jax.config.update("jax_num_cpu_devices", usable_cores())
    except RuntimeError:
        _log.warning("JAX has already started, so its devices stay as they are. Call use_all_cores() earlier.")


def leave_spare_threads() -> None:
    """A batched `jnp.linalg` call waits for other threads of XLA's pool. With one for each device, all may wait."""
    os.environ.setdefault("PJRT_NPROC", str(_THREADS_PER_DEVICE * usable_cores()))


def is_count_chosen() -> bool:
    return "JAX_NUM_CPU_DEVICES" in os.environ or "host_platform_device_count" in os.environ.get("XLA_FLAGS", "")


def usable_cores() -> int:
    """The cores that the operating system, a container and Slurm allow this process."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, _CONTAINER_QUOTA.read_text().split())
        cores = min(cores, math.ceil(quota / period))
    with suppress(KeyError, ValueError):
        cores = min(cores, int(os.environ["SLURM_CPUS_PER_TASK"]))
    return max(1, min(cores, _MOST_DEVICES))


def keep_compiled_code(set_option: Callable[[str, str | float], None], folder: str | None) -> None:
    """Turn JAX's compilation cache on, in the user's cache folder unless they have chosen another."""
    if folder is None:
        from platformdirs import user_cache_path

        with suppress(OSError, RuntimeError):
            folder = str(user_cache_path("gec_jax", appauthor=False, ensure_exists=True))
        if folder is None or not os.access(folder, os.W_OK):
            return
        set_option("jax_compilation_cache_dir", folder)
        _trim(Path(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        set_option("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
    _replace_damaged_entries(Path(folder))


def _trim(folder: Path) -> None:
    """Drop the least recently used entries. JAX's own limit needs a lock, which may outlive a kill."""
    with suppress(OSError):
        paths = sorted(folder.glob("*-cache"), key=lambda path: -max(path.stat().st_atime, path.stat().st_mtime))
        totals = list(itertools.accumulate(path.stat().st_size for path in paths))
        for path in paths[bisect.bisect(totals, _CACHE_BYTES) :]:
            path.unlink()


def _replace_damaged_entries(folder: Path) -> None:
    """JAX warns of an entry that it cannot read and compiles again, but stores the result only if the entry is gone."""
    show_others = warnings.showwarning

    def show(message: Warning | str, *details: Any) -> None:
        if (damaged := re.match(_UNREADABLE, str(message))) is None:
            show_others(message, *details)
            return
        with suppress(OSError):  # The warning names only the program, so its entries for other sizes go too.
            for path in folder.glob(f"{glob.escape(damaged[1])}-*cache"):
                path.unlink(missing_ok=True)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = show  # type: ignore[assignment]


def is_shared() -> bool:
    """Whether this process has joined others through `jax.distributed`."""
    jax = sys.modules.get("jax")
    return jax is not None and jax.distributed.is_initialized() and jax.process_count() > 1


def is_first() -> bool:
    """Whether this is the process that writes and prints."""
    return not is_shared() or sys.modules["jax"].process_index() == 0


def gather(value: T) -> list[T]:
    """Each process's value, which JSON must be able to hold. Every process must call this."""
    if not is_shared():
        return [value]
    from gec_jax.engine.devices import exchange

    return [json.loads(message) for message in exchange(json.dumps(value).encode())]


def on_first(action: Callable[[], T]) -> T:
    """Act in the first process only, and give every process the outcome: a value for JSON, or an `InputError`."""
    if not is_shared():
        return action()
    try:
        outcome: Values = {"value": action() if is_first() else None}
    except InputError as error:
        outcome = {"error": str(error)}
    outcome = gather(outcome)[0]
    if "error" in outcome:
        raise InputError(outcome["error"])
    return outcome["value"]


def check_same(value: Sequence[T], what: str) -> None:
    """Refuse, in every process, to pool realizations that belong to different questions."""
    values = gather(value)
    for number, other in enumerate(values):
        if other != values[0]:
            raise InputError(
                f"Processes 0 and {number} differ in {what}. Give all the same, or set GEC_PROCESSES=1 to run "
                "each by itself."
            )


def run_side_by_side(
    jobs: Sequence[Callable[[Progress], T]], progress: Progress, deliver: Callable[[int, Callable[[], T]], None]
) -> None:
    """Call `deliver(number, outcome)` for each job in order, where `outcome()` gives its result or raises its error.

    `progress` and `deliver` are called on this thread. After Ctrl-C, the jobs that had finished are still delivered.
    """
    if not _threads_are_safe():
        for number, job in enumerate(jobs):
            deliver(number, lambda job=job: job(progress))  # type: ignore[misc]
        return
    reports: queue.SimpleQueue[tuple[str, int, int] | None] = queue.SimpleQueue()
    stopped = threading.Event()

    def report(label: str, done: int, total: int) -> None:
        if stopped.is_set():
            raise CancelledError
        reports.put((label, done, total))

    pool = ThreadPoolExecutor(_THREADS)
    waiting: dict[int, Future[T]] = {}
    is_interrupted = False
    try:
        for number, job in enumerate(jobs):
            waiting[number] = pool.submit(job, report)
            waiting[number].add_done_callback(lambda _: reports.put(None))
        for number in range(len(jobs)):
            while not waiting[number].done() or not reports.empty():
                if (news := reports.get()) is not None:
                    progress(*news)
            deliver(number, waiting.pop(number).result)
    except KeyboardInterrupt:
        is_interrupted = True
        stopped.set()
        for number, future in waiting.items():
            if future.done() and future.exception() is None:
                deliver(number, future.result)
        raise
    finally:
        stopped.set()
        # A job stops at its next report, which may be a whole compilation away. Ctrl-C does not wait for that.
        pool.shutdown(wait=not is_interrupted, cancel_futures=True)


def _threads_are_safe() -> bool:
    """Processes must meet in one order, and a setting made by `with jax.enable_x64()` holds on one thread."""
    import jax

    if is_shared():
        return False
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: dict(jax.config.values)).result() == dict(jax.config.values)
