"""What `gec stats` takes."""

from collections.abc import Iterable
from dataclasses import replace
from typing import SupportsFloat

from gec_jax import limits
from gec_jax.settings.base import MaybeWhole, Real, Setting, Whole
from gec_jax.settings.kinds import COORDINATE, LENGTH_OR_ZERO, Number, Several
from gec_jax.settings.policy import PolicyChoice
from gec_jax.settings.running import Plotting, Reporting, Sampling
from gec_jax.settings.scenario import AnySetup

_Numbers = Setting[str | SupportsFloat | Iterable[SupportsFloat], tuple[float, ...] | None]


class StatsSettings(Plotting, PolicyChoice, AnySetup, Sampling, Reporting):
    command = "stats"

    window: _Numbers = Setting(
        Several(COORDINATE, "X0,X1,Y0,Y1", 4), None, "Rectangle in which the sites were observed.", needs=("sites",)
    )
    r: _Numbers = Setting(Several(LENGTH_OR_ZERO, "R,R,..."), None, "Distances in km.")
    envelopes: MaybeWhole = Setting(
        Number(0, 9999, whole=True), None, "Poisson patterns to compare with; --plot uses 99."
    )
    item: Whole = Setting(
        Number(1, limits.MAX_ITEMS, whole=True), 1, "With a policy: describe the nodes that store this rank's item."
    )
    realizations: MaybeWhole = replace(
        Sampling.table["realizations"], help="Simulated patterns to pool; 32 unless given."
    )
    precision: Real = replace(
        Sampling.table["precision"],
        default=None,
        help="Or run until F's standard error is this small at every distance.",
    )

    @property
    def needs_policy(self) -> bool:
        return False

    @property
    def is_served(self) -> bool:
        return self.has_policy
