"""The result of `gec tune`."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gec_jax.studies.simulate.result import Simulation

_EXIT_INTERRUPTED = 130


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Simulation):
    """The `Simulation` of the tuned policy `rule`, on realizations that tuning never saw.

    `objective` and `target` (a hit rate or a capacity) say what was asked. `history` has an entry for each step
    under "cost" (items per node), "worth" (hit rate or gain) and "loss". Those are smoothed values on small
    batches: they show how the descent went, and are not results.
    """

    objective: str = "mean"
    target: float = 0.0
    history: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    interrupted: bool = False

    @property
    def exit_status(self) -> int:
        return _EXIT_INTERRUPTED if self.interrupted else 0

    def remarks(self) -> list[str]:
        ending = "Interrupted after" if self.interrupted else "Tuned in"
        steps = len(self.history["cost"])
        return [f"{ending} {steps:,} steps, and scored by the exact rule on other realizations.", *super().remarks()]
