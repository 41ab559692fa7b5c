"""The result of `gec tune`."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gec_jax.studies.results import NOT_IN_JSON
from gec_jax.studies.simulate_result import Simulation

_EXIT_INTERRUPTED = 130


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tuning(Simulation):
    """The `Simulation` of the tuned policy `rule`, on realizations that tuning never saw.

    `objective` and `target` (a hit rate or a capacity) say what was asked. `tuned` names the parameters that were
    free, and `held` the Python numbers of a policy object, which were not. `history` has an entry for each step
    under "cost" (items per node), "worth" (hit rate or gain) and "loss". Those are smoothed values on small
    batches: they show how the descent went, and are not results.
    """

    objective: str = field(default="mean", metadata=NOT_IN_JSON)
    target: float = field(default=0.0, metadata=NOT_IN_JSON)
    history: dict[str, NDArray[np.float64]] = field(default_factory=dict, metadata=NOT_IN_JSON)
    interrupted: bool = field(default=False, metadata=NOT_IN_JSON)
    tuned: tuple[str, ...] = field(default=(), metadata=NOT_IN_JSON)
    held: tuple[str, ...] = field(default=(), metadata=NOT_IN_JSON)
    # Which of "hit" and "capacity" the target is, if there is one.
    _constraint: str | None = None

    @property
    def exit_status(self) -> int:
        return _EXIT_INTERRUPTED if self.interrupted else 0

    def remarks(self) -> list[str]:
        ending = "Interrupted after" if self.interrupted else "Tuned in"
        remarks = [f"{ending} {len(self.history['cost']):,} steps, and scored by the exact rule on other realizations."]
        if self.held:
            remarks.append(f"Held as Python numbers: {', '.join(self.held)}. To tune one, give it as an array.")
        return [*remarks, *super().remarks()]
