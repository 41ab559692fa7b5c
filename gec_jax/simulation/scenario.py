"""A scenario: where nodes and users are and what is requested. It sizes layouts, outside `jit`."""

import abc
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gec_jax.demand.catalogue import Catalogue
from gec_jax.demand.requests import Demand
from gec_jax.simulation.layout import Layout

# From a buffer's name and its usual size to the size that it is given.
Room = Callable[[str, float], float]

_GROWTH = 1.25
_SMALL_NETWORK = 4096


class Scenario(abc.ABC):
    """What random networks and site files have in common. Lengths are in km."""

    # A typical distance between nodes, the greatest one, and the greatest that edges or wrapping leave true.
    spacing: float
    diameter: float
    true_reach: float
    # The mean number of nodes, scored or not.
    nodes: float
    # Set where the nodes are Poisson; the second only if every user's disc is whole.
    poisson_density: float | None = None
    poisson_heard: float | None = None
    # Set where users are given: the most weight that any one node covers, times the number of nodes.
    copy_gain: float | None = None

    def __init__(self, range_km: float, catalogue: Catalogue, demand: Demand) -> None:
        self.range = range_km
        self.catalogue = catalogue
        self.demand = demand
        self._grown: dict[tuple[float, int], dict[str, int]] = {}

    def layout(
        self, reach: float, users_per_disc: int, popularity: NDArray, *, headroom: float = 1.0, coarse: bool = False
    ) -> Layout:
        """A sampler whose neighbour lists hold every pair within `reach`, telling policies of `popularity`.

        With `coarse`, a small network gets roomier buffers, so that a search over reaches seldom compiles.
        """
        sized_for = self._buffer_reach(reach, coarse)
        grown = self._grown.get((sized_for, users_per_disc), {})

        def room(name: str, size: float) -> float:
            return max(size, grown.get(name, 0)) * headroom

        return self._layout(reach, sized_for, users_per_disc, popularity, room)

    def grow(self, reach: float, users_per_disc: int, shortfall: dict[str, int], *, coarse: bool = False) -> None:
        """Give later layouts of this kind more room than the buffers that were too small needed."""
        grown = self._grown.setdefault((self._buffer_reach(reach, coarse), users_per_disc), {})
        grown.update({name: math.ceil(size * _GROWTH) for name, size in shortfall.items()})

    def reach_class(self, reach: float, least_neighbours: int = 16, area_step: int = 2) -> float:
        """The next radius up on a ladder of growing discs. Reaches on one rung share a compilation."""
        if reach == 0:
            return 0.0
        smallest = self.spacing * math.sqrt(least_neighbours / math.pi)
        return smallest * area_step ** (max(0, math.ceil(2 * math.log(reach / smallest, area_step) - 1e-9)) / 2)

    def _buffer_reach(self, reach: float, coarse: bool) -> float:
        """A small network spends longer compiling than running, so its sizes take longer steps."""
        if self.nodes > _SMALL_NETWORK:
            return self.reach_class(reach)
        return self.reach_class(reach, least_neighbours=128 if coarse else 16, area_step=4)

    @abc.abstractmethod
    def _layout(
        self, reach: float, sized_for: float, users_per_disc: int, popularity: NDArray, room: Room
    ) -> Layout: ...

    @abc.abstractmethod
    def neighbours_within(self, radii: NDArray[np.float64]) -> NDArray[np.float64]:
        """The mean number of other nodes within each radius of a node."""

    @abc.abstractmethod
    def nearest_distances(self, neighbours: int) -> NDArray[np.float64]:
        """For a sample of nodes, the distances to that many nearest neighbours; infinite where they run out."""
