"""Studies: TOML files or dicts whose keys are the flags of `gec simulate` and `gec replay`."""

import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gec_jax import limits
from gec_jax.files.source import as_path, check_size, file_digest, open_source
from gec_jax.files.text import printable, quoted
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError, flag
from gec_jax.studies.sweep.digests import digest_of
from gec_jax.studies.sweep.grid import Axes, grid, overridden, study_axes
from gec_jax.studies.sweep.points import INPUTS, Input, Point, is_plain

# The parser's memory grows with the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){16}""")


class Study(NamedTuple):
    axes: Axes
    points: list[Point]


def read_study(study: Path | Values, everywhere: Values) -> Study:
    """The checked points of a study file or of a dict. `everywhere` holds clean settings that replace its own."""
    if isinstance(study, Path):
        document = _parse(study)
        folder = as_path(study, "Study").parent
        title = f"Study {printable(study)}"
    else:
        document = study
        folder = Path()
        title = "Study"
    try:
        axes = overridden(study_axes(document), everywhere)
        axes = {name: _inputs(name, values, Path() if name in everywhere else folder) for name, values in axes.items()}
        return Study(axes, grid(axes))
    except InputError as error:
        raise InputError(f"{title}: {error}") from None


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


def _inputs(name: str, values: list[Any], folder: Path) -> list[Any]:
    """The values of an axis, with each file, array and object as an `Input` that has a name of its own."""
    entries = [_input(name, value, folder) for value in values]
    names = Counter(entry.name for entry in entries if isinstance(entry, Input))
    return [
        entry._replace(name=f"{entry.name} {entry.digest[:6]}")
        if isinstance(entry, Input) and names[entry.name] > 1
        else entry
        for entry in entries
    ]


def _input(name: str, value: Any, folder: Path) -> Any:
    if isinstance(value, Path):
        path = folder / as_path(value, flag(name))
        return Input(path, value.as_posix(), file_digest(path, flag(name)))
    if value is not None and (name in INPUTS or isinstance(value, np.ndarray)):
        try:
            return Input(value, f"{name} array", digest_of(np.asarray(value, np.float64)))
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{flag(name)} must be a file or an array of numbers.") from None
    if is_plain(value):
        return value
    return Input(value, (value if isinstance(value, type) else type(value)).__name__, digest_of(value), is_object=True)
