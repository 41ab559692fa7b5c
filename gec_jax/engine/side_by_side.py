"""Running a few jobs on threads, so that one compiles while another computes."""

import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from gec_jax.engine import hosts
from gec_jax.engine.simulator import Progress

T = TypeVar("T")

_THREADS = 4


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
    if hosts.is_shared():
        return False
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: dict(jax.config.values)).result() == dict(jax.config.values)
