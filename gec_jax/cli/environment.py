"""How the command sets up JAX. It goes through the environment, so that JAX need not be imported for it."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from platformdirs import user_cache_path

from gec_jax.engine.cores import is_count_chosen, usable_cores

_CACHE_BYTES = 1 << 30
_UNREADABLE = r"Error reading persistent compilation cache entry for '([^']+)'"


def configure_jax() -> None:
    """Give JAX a CPU device for each core and a compilation cache, unless the user has chosen otherwise."""
    if not is_count_chosen():
        os.environ["JAX_NUM_CPU_DEVICES"] = str(usable_cores())
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = user_cache_path("gec_jax", appauthor=False, ensure_exists=True)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        _trim(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    _replace_damaged_entries()


def _trim(folder: Path) -> None:
    """Drop the least recently used entries. JAX's own limit needs a lock, which may outlive a kill."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
            if (total := total + status.st_size) > _CACHE_BYTES:
                path.unlink()


def _replace_damaged_entries() -> None:
    """JAX warns of an entry that it cannot read and compiles again, but stores the result only if the entry is gone."""
    show_others = warnings.showwarning

    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if (damaged := re.match(_UNREADABLE, str(message))) is None:
            show_others(message, category, filename, lineno, file, line)
            return
        # The warning names only the program, so its entries for other sizes go too.
        with suppress(OSError):
            for path in Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).glob("*-cache"):
                if path.name.startswith(f"{damaged[1]}-"):
                    path.unlink(missing_ok=True)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = show
