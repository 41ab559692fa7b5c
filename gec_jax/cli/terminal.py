"""Tables on standard output; progress and notes on standard error."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from gec_jax.io.text import printable
from gec_jax.results import Result

# Wide enough that a table sent to a file or a pipe is never wrapped.
_UNLIMITED_WIDTH = 1000


class Terminal(logging.Handler):
    """Everything that a command shows. All text goes through `Text`, so none of it is read as markup."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._out = Console(highlight=False)
        if not self._out.is_terminal:
            self._out.width = _UNLIMITED_WIDTH
        self._err = Console(stderr=True, highlight=False, soft_wrap=True)
        columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
        self._bar = Progress(
            *columns,
            TimeElapsedColumn(),
            console=self._err,
            transient=True,
            redirect_stdout=False,
            disable=not self._err.is_terminal,
        )
        self._task = self._bar.add_task("starting", total=None)
        self._streamed_rows = 0
        self._widths: Sequence[int | None] = []

    @contextlib.contextmanager
    def running(self) -> Iterator[Callable[[str, int, int], None]]:
        """Show the package's notes and a progress bar, and yield the function that moves the bar."""
        log = logging.getLogger("gec_jax")
        level = log.level
        log.addHandler(self)
        log.setLevel(logging.INFO)
        self._show_bar(True)
        try:
            yield lambda label, done, total: self._bar.update(
                self._task, description=printable(label), completed=done, total=total
            )
        finally:
            self._show_bar(False)
            log.setLevel(level)
            log.removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self.note(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())

    def note(self, text: str) -> None:
        self._err.print(Text("\n".join(map(printable, text.split("\n")))))

    def stream_row(self, header: list[str], widths: list[int], row: list[str]) -> None:
        """Print one row of a table now; `show` will later print only the rows that remain."""
        self._widths = widths
        self._show_bar(False)
        self._print_rows(header, [row])
        self._streamed_rows += 1
        self._show_bar(True)

    def show(self, result: Result) -> None:
        header, rows = result.table()
        self._print_rows(header, rows[self._streamed_rows :])
        for remark in result.remarks():
            self._out.print(Text(printable(remark)))

    def _print_rows(self, header: list[str], rows: list[list[str]]) -> None:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        table.show_header = self._streamed_rows == 0
        for title, width in zip(header, self._widths or [None] * len(header), strict=True):
            table.add_column(Text(printable(title)), width=width, overflow="fold")
        for row in rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        self._out.print(table)

    def _show_bar(self, visible: bool) -> None:
        if not self._bar.disable:
            self._bar.start() if visible else self._bar.stop()
