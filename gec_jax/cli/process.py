"""How the command sets up its process, and ends it promptly after Ctrl-C."""

import gc
import os
import shutil
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from gec_jax.engine.hosts import is_count_chosen, keep_compiled_code, leave_spare_threads, usable_cores

# Importing and tracing make millions of objects that all stay alive. Python's default looks for garbage after 700.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
EXIT_INTERRUPTED = 130
# Time for the run to save what it has and end by itself.
_GRACE_SECONDS = 2


def configure_jax() -> None:
    """Give JAX a CPU device for each core and a compilation cache, unless the user has chosen otherwise.

    This goes through the environment, so that JAX need not be imported for it.
    """
    if not is_count_chosen():
        os.environ["JAX_NUM_CPU_DEVICES"] = str(usable_cores())
    leave_spare_threads()
    keep_compiled_code(_set_option, os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    # The command runs no code of the user's, so compiled programs need not say which line each step came from.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def _set_option(name: str, value: str | float) -> None:
    os.environ[name.upper()] = str(value)


@contextmanager
def prompt_interrupts(report: Callable[[], None], *, presses: int = 1) -> Iterator[None]:
    """Soon after that many presses of Ctrl-C, call `report` from another thread and end the process.

    Python handles a signal only between the main thread's instructions, and waits for other threads before it exits.
    A compilation or a long kernel delays both, and cannot be cancelled. So a thread hears of the signal directly.
    """
    is_main = threading.current_thread() is threading.main_thread()
    # A program that calls the command with streams of its own, as a test does, must outlive it.
    is_embedded = sys.stderr is not sys.__stderr__
    if not is_main or is_embedded or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    listener, sender = socket.socketpair()
    sender.setblocking(False)
    with sender, _own_temporary_folder() as folder:
        threading.Thread(target=_watch, args=(listener, presses, report, folder), daemon=True).start()
        previous = signal.set_wakeup_fd(sender.fileno())
        try:
            yield
        finally:
            signal.set_wakeup_fd(previous)


def _watch(listener: socket.socket, presses: int, report: Callable[[], None], folder: str | None) -> None:
    with listener:
        while presses > 0:
            if not (signals := listener.recv(64)):  # The run has ended.
                return
            presses -= signals.count(signal.SIGINT)
    time.sleep(_GRACE_SECONDS)
    try:
        report()
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)
    finally:
        os._exit(EXIT_INTERRUPTED)


@contextmanager
def _own_temporary_folder() -> Iterator[str | None]:
    """Gather the run's temporary files in one folder, which a forced exit can remove."""
    previous = tempfile.tempdir
    folder = None
    with ExitStack() as cleanup:
        with suppress(OSError):  # Many runs need no temporary file, and the others report this themselves.
            folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="gec.", ignore_cleanup_errors=True))
            tempfile.tempdir = folder
        try:
            yield folder
        finally:
            tempfile.tempdir = previous
