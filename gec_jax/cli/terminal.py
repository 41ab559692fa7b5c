"""Tables on standard output; progress and notes on standard error."""

import contextlib
import io
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple, cast

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn
from rich.table import Table
from rich.text import Text

from gec_jax.files.output import printable
from gec_jax.studies.results import Result

# Wide enough that a table sent to a file or a pipe is never wrapped.
_UNLIMITED_WIDTH = 1000
# Without a terminal, progress is noted after this long a silence.
_QUIET_SECONDS = 15
# A bar that has not moved for this long is removed.
_STALE_SECONDS = 10


class _Step(NamedTuple):
    """A bar, the time and count from which its pace is measured, and its latest count and time."""

    task: TaskID
    first: tuple[float, int] | None
    done: int
    seen: float


class _Stream:
    """Standard output or error. A failure to write is remembered and not raised, so that the run goes on."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> object:
        return getattr(getattr(sys, self._name), name)

    def write(self, text: str) -> int:
        stream = getattr(sys, self._name)
        try:
            stream.write(text)
            stream.flush()
        except OSError as error:
            self.error = self.error or error
            discard(stream)
        return len(text)

    def flush(self) -> None:
        """Every write is flushed."""


def discard(stream: IO[str]) -> None:
    """Send a failed stream nowhere. Python would otherwise report the failure again when it exits."""
    with contextlib.suppress(OSError), Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Terminal(logging.Handler):
    """Everything that a command shows. All text goes through `Text`, so none of it is read as markup."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        for name in ("stdout", "stderr"):
            if getattr(sys, name) is None:  # The caller closed it.
                setattr(sys, name, Path(os.devnull).open("w"))  # noqa: SIM115
        if isinstance(sys.stdout, io.TextIOWrapper):  # A code page without ± must not cost a finished run its table.
            sys.stdout.reconfigure(errors="backslashreplace")
        self._stdout = _Stream("stdout")
        self._out = Console(file=cast(IO[str], self._stdout), highlight=False)
        if not self._out.is_terminal:
            self._out.width = _UNLIMITED_WIDTH
        self._err = Console(file=cast(IO[str], _Stream("stderr")), highlight=False, soft_wrap=True)
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[state]}"),
            console=self._err,
            transient=True,
            redirect_stdout=False,
            disable=not self._err.is_terminal,
        )
        self._steps: dict[str, _Step] = {}
        self._last_output = time.monotonic()
        self._streamed_rows = 0
        self._widths: Sequence[int | None] = []

    @contextlib.contextmanager
    def running(self) -> Iterator[Callable[[str, int, int], None]]:
        """Show the package's notes and a progress bar, and yield the function that moves the bar."""
        log = logging.getLogger("gec_jax")
        level = log.level
        log.addHandler(self)
        log.setLevel(logging.INFO)
        self.show_bar(True)
        try:
            yield self._advance
        finally:
            self.show_bar(False)
            log.setLevel(level)
            log.removeHandler(self)

    def _advance(self, label: str, done: int, total: int) -> None:
        """A bar for each step under way. Without a terminal, a line now and then."""
        now = time.monotonic()
        step = self._steps.get(label)
        for name, other in list(self._steps.items()):
            if name != label and now > other.seen + _STALE_SECONDS:
                self._bar.remove_task(self._steps.pop(name).task)
        if step is None or done < step.done or step.first is None:
            # The first piece of a step also pays for compiling, so the pace is measured from its end.
            task = self._bar.add_task(printable(label), state="") if step is None else step.task
            step = _Step(task, (now, done) if done else None, done, now)
        self._steps[label] = step._replace(done=done, seen=now)
        state = f"{done:,} of {total:,}"
        if step.first is not None and step.first[1] < done < total:
            state += f", about {_duration((now - step.first[0]) * (total - done) / (done - step.first[1]))} left"
            if self._bar.disable and now > self._last_output + _QUIET_SECONDS:
                self.note(f"{label}: {state}")
        self._bar.update(step.task, completed=done, total=total, state=state, visible=done < total)

    def emit(self, record: logging.LogRecord) -> None:
        self.note(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())

    def note(self, text: str) -> None:
        self._last_output = time.monotonic()
        self._err.print(Text("\n".join(map(printable, text.split("\n")))))

    def print_line(self, text: str) -> None:
        self._stdout.write(text + "\n")

    @property
    def output_error(self) -> OSError | None:
        """Why standard output could not be written. A reader that has left, as `head` does, is no error."""
        return None if isinstance(self._stdout.error, BrokenPipeError) else self._stdout.error

    def stream_row(self, header: list[str], widths: list[int], row: list[str]) -> None:
        """Print one row of a table now; `show` will later print only the rows that remain."""
        self._widths = widths
        self._last_output = time.monotonic()
        was_shown = self._bar.live.is_started
        self.show_bar(False)
        self._print_rows(header, [row])
        self._streamed_rows += 1
        self.show_bar(was_shown)

    def show(self, result: Result) -> None:
        header, rows = result.table()
        self._print_rows(header, rows[self._streamed_rows :])
        for remark in result.remarks():
            self._out.print(Text(printable(remark)), soft_wrap=True)  # A command must stay one line, to be copied.

    def _print_rows(self, header: list[str], rows: list[list[str]]) -> None:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        table.show_header = self._streamed_rows == 0
        for title, width in zip(header, self._widths or [None] * len(header), strict=True):
            table.add_column(Text(printable(title)), width=width, overflow="fold")
        for row in rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        self._out.print(table)

    def show_bar(self, visible: bool) -> None:
        if self._bar.disable:
            return
        if visible:
            self._bar.start()
        else:
            self._bar.stop()
