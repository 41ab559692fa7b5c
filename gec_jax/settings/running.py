"""The settings that say how much work a run does, and where its progress and figures go."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Literal, SupportsFloat

from gec_jax import limits
from gec_jax.settings.base import MaybeReal, MaybeWhole, Real, Setting, Settings, Whole
from gec_jax.settings.kinds import Number, NumberOrNone, Object, Output

# Called with what is being done, how much of it is done, and how much there is.
Progress = Callable[[str, int, int], None]
MaybePath = Setting[str | os.PathLike[str], Path | None]
RequiredPath = Setting[str | os.PathLike[str], Path]

_TRUNCATION = 1e-4


class Bundling(Settings):
    bundles: Setting[SupportsFloat | Literal["none"], int | Literal["none"] | None] = Setting(
        NumberOrNone(Number(1, 1024, whole=True)),
        None,
        "About how many bundles of like items a cache holds; none places item by item. Chosen unless given.",
    )


class Seed(Settings):
    seed: Whole = Setting(Number(0, 2**32 - 1, whole=True), 0, "Same seed, same numbers.")


class Truncation(Settings):
    truncation: MaybeReal = Setting(
        Number(1e-7, 0.1),
        None,
        f"Most bias that cut neighbour lists may add to the hit rate. Unless given it is {_TRUNCATION:g}, or a tenth "
        "of --precision if that is less.",
        implied=_TRUNCATION,
        default_depends_on=("precision",),
    )

    @property
    def tolerance(self) -> float:
        """The truncation, with its default."""
        if self.truncation is not None:
            return self.truncation
        sampling = self.part(Sampling)
        return min(_TRUNCATION, sampling.precision / 10) if sampling.is_given(Sampling.precision) else _TRUNCATION


class Sampling(Seed, Truncation):
    realizations: MaybeWhole = Setting(
        Number(1, limits.MAX_REALIZATIONS, whole=True), None, "Run exactly this many.", excludes=("precision",)
    )
    precision: Real = Setting(Number(1e-6, 1), 1e-3, "Or run until the hit rate's standard error is this small.")


class Reporting(Settings):
    progress: Setting[Progress, Progress | None] = Setting(
        Object(), None, "Called with a label, the steps done and the steps there are."
    )

    @property
    def tell(self) -> Progress:
        return self.progress or (lambda label, done, total: None)


class Plotting(Settings):
    plot: MaybePath = Setting(Output(), None, "Draw a figure: a .png, .pdf or .svg file.")


class Folder(Settings):
    out: RequiredPath = Setting(Output(metavar="DIR"), Path(), "Folder to write to.", required=True)
