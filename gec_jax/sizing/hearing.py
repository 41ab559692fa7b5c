"""How many nodes the requests hear, and figures that are linear in that."""

import numpy as np

from gec_jax.engine.estimators.moments import Estimate, Moments
from gec_jax.engine.layout import Audience
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.demand.columns import Values
from gec_jax.model.demand.hearing import HeardSizes, heard_sizes, sizes_of_counts


class Hearing:
    """Exact where the scenario knows it, and otherwise from the users of so many realizations.

    Nodes count by their sizes.
    """

    def __init__(self, simulator: Simulator, purpose: Purpose, realizations: int) -> None:
        simulator = simulator.scored
        self._simulator, self._purpose = simulator, purpose
        scenario, self._by_size = simulator.scenario, bool(simulator.survey.largest)
        self.realizations, self._rooms, self._controls = 0, list[HeardSizes](), list[Values]()
        if not self._by_size and (exact := scenario.exact_coverage()) is not None:
            self._rooms = [sizes_of_counts(exact)]
        elif self._by_size and (by_kind := scenario.exact_by_kind()) is not None:
            self._rooms = [by_kind[1]]
        else:
            self.extend(realizations)

    def extend(self, realizations: int) -> None:
        for parts in self._simulator.streams.each(Needs(), self._purpose, self.realizations, realizations):
            assert isinstance(parts.scoring, Audience)
            self._simulator.progress("coverage", len(self._rooms), realizations)
            users, controls = parts.scoring
            sizes = parts.nodes.traits.size if self._by_size and parts.nodes and parts.nodes.traits else None
            self._rooms.append(heard_sizes(users, None if sizes is None else np.asarray(sizes, float)))
            self._controls.append(np.asarray(controls))
        self.realizations = realizations

    @property
    def rooms(self) -> Values:
        """Each amount of nodes that some request hears, in rising order."""
        return np.unique(np.concatenate([room for room, _ in self._rooms]))

    def each(self, by_room: Values) -> Values:
        """In each realization, the mean of a figure that is given for those who hear each of the `rooms`."""
        rooms = self.rooms
        return np.array([share @ by_room[np.searchsorted(rooms, room)] for room, share in self._rooms])

    def mean(self, each: Values) -> Estimate:
        if not self.realizations:
            return Estimate(each[0], np.zeros(()))
        moments = Moments()
        moments.add({"figure": each, "controls": self._controls})
        return moments.mean("figure")
