"""Estimates how much cache the requests can reach, and the means of figures that depend only on that."""

import numpy as np

from gec_jax.core.sample import Audience
from gec_jax.engine.estimators.moments import Estimate, Moments
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.demand.columns import Values
from gec_jax.model.demand.hearing import HeardSizes, heard_sizes, sizes_of_counts


class Hearing:
    """The distribution of the total size of the nodes that a request hears.

    It is exact where the scenario has a closed form, and is otherwise estimated from the users of `realizations`.
    """

    def __init__(self, simulator: Simulator, purpose: Purpose, realizations: int) -> None:
        simulator = simulator.scored
        self._simulator = simulator
        self._purpose = purpose
        scenario = simulator.scenario
        self._by_size = bool(simulator.survey.largest)
        self.realizations = 0
        self._samples = list[HeardSizes]()
        self._controls = list[Values]()
        if not self._by_size and (exact := scenario.exact_coverage()) is not None:
            self._samples = [sizes_of_counts(exact)]
        elif self._by_size and (by_kind := scenario.exact_by_kind()) is not None:
            self._samples = [by_kind[1]]
        else:
            self.extend(realizations)

    def extend(self, realizations: int) -> None:
        for parts in self._simulator.streams.each(Needs(), self._purpose, self.realizations, realizations):
            assert isinstance(parts.scoring, Audience)
            self._simulator.progress("coverage", len(self._samples), realizations)
            users, controls = parts.scoring
            sizes = parts.nodes.traits.size if self._by_size and parts.nodes and parts.nodes.traits else None
            self._samples.append(heard_sizes(users, None if sizes is None else np.asarray(sizes, float)))
            self._controls.append(np.asarray(controls))
        self.realizations = realizations

    @property
    def rooms(self) -> Values:
        """Every total size of nodes that some request hears, in rising order."""
        return np.unique(np.concatenate([size for size, _ in self._samples]))

    def each(self, by_size: Values) -> Values:
        """Average a figure that is given for each of the `rooms` over the requests of each realization."""
        sizes = self.rooms
        return np.array([share @ by_size[np.searchsorted(sizes, size)] for size, share in self._samples])

    def mean(self, each: Values) -> Estimate:
        if not self.realizations:
            return Estimate(each[0], np.zeros(()))
        moments = Moments()
        moments.add({"figure": each, "controls": self._controls})
        return moments.mean("figure")
