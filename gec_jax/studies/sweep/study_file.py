"""Study files: TOML whose keys are the flags of `gec simulate` and `gec replay`."""

import hashlib
import re
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gec_jax import limits
from gec_jax.files.source import as_path, check_size, file_digest, open_source
from gec_jax.files.text import printable, quoted
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError, flag
from gec_jax.studies.sweep.grid import Axes, grid, overridden, study_axes
from gec_jax.studies.sweep.points import INPUTS, Input, Point

# The parser's memory grows with the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){16}""")


class Study(NamedTuple):
    axes: Axes
    points: list[Point]


def read_study(path: Path, everywhere: Values) -> Study:
    """The checked points of a study. `everywhere` holds clean settings that replace the file's own."""
    document, folder = _parse(path), as_path(path, "Study").parent
    try:
        if not isinstance(everywhere.get("radio", ""), str):
            raise InputError("--radio must be a name here, since a sweep saves its settings.")
        axes = overridden(study_axes(document), everywhere)
        for name in filter(axes.__contains__, INPUTS):
            axes[name] = [_input(name, value, Path() if name in everywhere else folder) for value in axes[name]]
        return Study(axes, grid(axes))
    except InputError as error:
        raise InputError(f"Study {printable(path)}: {error}") from None


def _parse(path: Path) -> Values:
    with open_source(path, "Study") as source:
        check_size(len(source.head(limits.MAX_STUDY_BYTES + 1)), source.name, limits.MAX_STUDY_BYTES)
        text = source.text()
    too_deep = InputError(f"{source.name} nests too deeply. Write each setting as name = value or name = [values].")
    if _LONG_DOTTED_KEY.search(text):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        raise InputError(
            f"{source.name} is not valid TOML: {printable(error)[:200]}, in {quoted(line.strip())}. Write each "
            "setting once, as name = value, with text in straight quotes ('single' for a path with backslashes), "
            "decimals like 0.5, and lists like [1, 2]."
        ) from None
    if not document:
        raise InputError(f'{source.name} has no settings. Start with policy = "gec" and capacity = [10, 20].')
    return document


def _input(name: str, value: Path | ArrayLike, folder: Path) -> Input:
    if not isinstance(value, Path):
        try:
            numbers = np.asarray(value, np.float64)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{flag(name)} must be a file or an array of numbers.") from None
        return Input(value, f"{name} array", hashlib.sha256(numbers.tobytes()).hexdigest())
    path = folder / as_path(value, flag(name))
    return Input(path, value.as_posix(), file_digest(path, flag(name)))
