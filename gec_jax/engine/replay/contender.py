"""What a replay asks of anything that serves requests."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from gec_jax.engine.replay.ground import Batch, Ground
from gec_jax.model.demand.arrivals import Source
from gec_jax.model.demand.columns import Values


class Served(NamedTuple):
    """What became of a batch in each lane: the copies that it wrote, and then the room `held` at each node.

    `hit` is (requests, lanes), or where a hit in one lane is a hit in all later ones, the first lane of each request.
    """

    hit: NDArray[np.bool_] | NDArray[np.intp]
    writes: Values
    held: Values

    def hits_by(self, group: NDArray[np.intp], groups: int, weight: Values) -> Values:
        """The weight of the hits in each group of requests and each lane."""
        if self.hit.ndim == 2:
            return csc_array((weight, group, np.arange(len(group) + 1)), (groups, len(group))) @ self.hit
        width = len(self.writes) + 1
        return np.bincount(group * width + self.hit, weight, groups * width).reshape(groups, -1).cumsum(axis=1)[:, :-1]


# Starts on a batch for each realization, and gives what waits for their outcomes. That is called before the next.
Server = Callable[[list[Batch]], Callable[[], list[Served]]]


class Contender(abc.ABC):
    """A policy at some rising `capacities`, each a lane. They are infinite where no capacity sizes it."""

    capacities: Values
    # How far in km nodes must know their neighbours.
    reach: float = 0.0
    needs_times: bool = False
    is_random: bool = True
    # Whether its caches fill as requests come, so that they can be cold.
    evicts: bool = True

    @abc.abstractmethod
    def start(self, source: Source, grounds: list[Ground], warmup: int) -> Server:
        """Empty caches in these realizations. The first `warmup` requests are not scored."""
