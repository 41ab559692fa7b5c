"""Keeping compiled code between runs."""

import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TextIO

_CACHE_BYTES = 1 << 30
# A program that compiles faster than this is not worth storing.
_LEAST_SECONDS = 0.1
_UNREADABLE = r"Error reading persistent compilation cache entry for '([^']+)'"


def keep_compiled_code(set_option: Callable[[str, str | float], None], chosen_folder: str | None) -> None:
    """Turn JAX's compilation cache on, in the user's cache folder unless they have chosen another."""
    if (folder := chosen_folder) is None:
        from platformdirs import user_cache_path

        try:
            folder = str(user_cache_path("gec_jax", appauthor=False, ensure_exists=True))
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        set_option("jax_compilation_cache_dir", folder)
        _trim(Path(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        set_option("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
    _replace_damaged_entries(Path(folder))


def _trim(folder: Path) -> None:
    """Drop the least recently used entries. JAX's own limit needs a lock, which may outlive a kill."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
            if (total := total + status.st_size) > _CACHE_BYTES:
                path.unlink()


def _replace_damaged_entries(folder: Path) -> None:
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
            for path in folder.glob("*-cache"):
                if path.name.startswith(f"{damaged[1]}-"):
                    path.unlink(missing_ok=True)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = show
