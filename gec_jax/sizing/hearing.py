"""How many nodes the requests hear, and figures that are linear in that."""

import numpy as np

from gec_jax.engine.estimators.moments import Estimate, Moments
from gec_jax.engine.layout import Audience
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.demand.columns import Values


class Hearing:
    """Exact where the scenario knows it, and otherwise from the users of so many realizations."""

    def __init__(self, simulator: Simulator, purpose: Purpose, realizations: int) -> None:
        self._simulator, self._purpose = simulator, purpose
        exact = simulator.scenario.exact_coverage()
        self.realizations = 0
        self._shares: list[Values] = [] if exact is None else [exact]
        self._controls: list[Values] = []
        if exact is None:
            self.extend(realizations)

    def extend(self, realizations: int) -> None:
        for parts in self._simulator.streams.each(Needs(), self._purpose, self.realizations, realizations):
            assert isinstance(parts.scoring, Audience)
            self._simulator.progress("coverage", len(self._shares), realizations)
            users, controls = parts.scoring
            shares = np.bincount(users.heard, users.weight)
            self._shares.append(shares / shares.sum())
            self._controls.append(np.asarray(controls))
        self.realizations = realizations

    @property
    def counts(self) -> int:
        """One more than the most nodes that any request hears."""
        return max(map(len, self._shares))

    def each(self, by_count: Values) -> Values:
        """In each realization, the mean of a figure that is given for those who hear 0, 1, 2, ... nodes."""
        return np.array([shares @ by_count[: len(shares)] for shares in self._shares])

    def mean(self, each: Values) -> Estimate:
        if not self.realizations:
            return Estimate(each[0], np.zeros(()))
        moments = Moments()
        moments.add({"figure": each, "controls": self._controls})
        return moments.mean("figure")
