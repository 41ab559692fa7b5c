"""One look for every figure, with a colour, a line and a marker for each policy; and saving figures."""

import zlib
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gec_jax.files.output import whole_file
from gec_jax.settings.base import Values

# Colours after Okabe and Ito, and Tol; lines and markers tell the policies apart in grey as well.
_STYLES = {
    "most-popular": ("#777777", ":", "x"),
    "independent": ("#0072B2", "--", "s"),
    "bernoulli": ("#56B4E9", "-.", "D"),
    "matern1": ("#999933", (0, (1, 3)), "<"),
    "hec": ("#E69F00", (0, (5, 1, 1, 1, 1, 1)), "^"),
    "gec": ("#D55E00", "-", "o"),
    "gec-tuned": ("#882255", (0, (3, 1)), "*"),
    "gec-adaptive": ("#AA3377", (0, (4, 1, 1, 1)), "X"),
    "pivotal": ("#6699CC", (0, (6, 1)), "H"),
    "capped-gec": ("#CC79A7", (0, (8, 2)), "P"),
    "best-response": ("#009E73", (0, (2, 1)), "v"),
    "annealed": ("#117733", (0, (1, 1)), "d"),
    "pipage": ("#332288", (0, (6, 3, 1, 3)), ">"),
    "lru": ("#661100", ":", "d"),
    "fifo": ("#AA4499", (0, (1, 2)), "p"),
    "multi-lru-one": ("#000080", (0, (5, 2)), "h"),
    "multi-lru-all": ("#44AA99", "-.", "H"),
    "qlru-delta": ("#117733", (0, (3, 1, 1, 1)), "8"),
    "ttl": ("#997700", (0, (2, 2)), "1"),
    "gec-ttl": ("#CC3311", (0, (7, 1, 1, 1)), "2"),
    "limit": ("#000000", "-", "_"),
}
_OTHER_STYLES = (("#44AA99", "-", "h"), ("#AA4499", "--", "p"), ("#117733", "-.", "d"), ("#661100", ":", "X"))
# By default Matplotlib writes letters as Type 3 drawings, which publishers refuse. Type 42 embeds the TrueType font.
_EMBEDDED_FONTS: dict[Any, int] = {"pdf.fonttype": 42, "ps.fonttype": 42}


class _Figure(Figure):
    """A figure that embeds its fonts whoever saves it, and leaves the user's own settings alone."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(_EMBEDDED_FONTS):
            super().savefig(*arguments, **options)


def policy_style(policy: str) -> Values:
    """`color`, `linestyle` and `marker` for Matplotlib's `plot`."""
    other = _OTHER_STYLES[zlib.crc32(policy.encode()) % len(_OTHER_STYLES)]
    return dict(zip(("color", "linestyle", "marker"), _STYLES.get(policy, other), strict=True))


def new_axes(rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (7.0, 4.6)) -> Any:
    """Axes on a figure that pyplot does not know of, so that no display is needed and nothing leaks."""
    return _Figure(figsize=size, layout="constrained").subplots(rows, columns)


def save_figure(axes: Axes | np.ndarray, path: Path) -> None:
    """Write the figure that holds these axes, whole or not at all, in the format of the path's suffix."""
    with whole_file(path) as file:
        np.ravel(np.asarray(axes, object))[0].figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
