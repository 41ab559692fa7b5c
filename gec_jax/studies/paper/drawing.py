"""What a figure is given, and what it gives back."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from gec_jax.settings.base import Values

# The paper's nodes per km².
DENSITY = 0.1

Rows = list[Values]


class Job(NamedTuple):
    """`effort` holds the settings that the user gave among realizations, precision and truncation."""

    seed: int
    effort: Values
    progress: Callable[[str, int, int], None] | None = None


class Drawing(NamedTuple):
    """Any `axes` of the figure, and the `tables` of numbers behind it."""

    axes: Axes
    tables: Sequence[Rows]


def rows_of(**columns: ArrayLike | None) -> Rows:
    """Rows from named columns. A single value fills its column."""
    arrays = [array.ravel().tolist() for array in np.broadcast_arrays(*map(np.asarray, columns.values()))]
    return [dict(zip(columns, row, strict=True)) for row in zip(*arrays, strict=True)]
