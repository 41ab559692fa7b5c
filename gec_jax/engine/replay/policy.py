"""What a replay asks of anything that serves requests."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from gec_jax.engine.replay.network import ReplayNetwork, RequestBatch
from gec_jax.model.demand.arrivals import Numbers, Source
from gec_jax.model.demand.columns import Values


class Run(NamedTuple):
    """The requests of a `source` in some realizations. The first `warmup` of them are not scored.

    `preview` gives a function that reads a realization's requests from the start, apart from those being served.
    """

    source: Source
    networks: list[ReplayNetwork]
    warmup: int
    preview: Callable[[ReplayNetwork], Callable[[int], RequestBatch]]
    names_holder: bool = False


class Served(NamedTuple):
    """What became of a batch at each capacity: the copies that it wrote, and the space then `held` at each node.

    `hit` is (requests, capacities). Where a hit at one capacity is a hit at all larger ones, it may instead give the
    index of the least capacity at which each request hits. If the run asks for it, `holder` is the nearest node that
    had the item, or -1.
    """

    hit: NDArray[np.bool_] | NDArray[np.intp]
    writes: Values
    held: Values | None
    holder: Numbers | None = None

    def hits_by(self, group: NDArray[np.intp], groups: int, weight: Values) -> Values:
        """The weight of the hits in each group of requests at each capacity."""
        if self.hit.ndim == 2:
            return csc_array((weight, group, np.arange(len(group) + 1)), (groups, len(group))) @ self.hit
        width = len(self.writes) + 1
        return np.bincount(group * width + self.hit, weight, groups * width).reshape(groups, -1).cumsum(axis=1)[:, :-1]


class Server(Protocol):
    def __call__(self, batches: list[RequestBatch], *, with_held: bool) -> Callable[[], list[Served]]:
        """Begin to serve a batch in each realization. The result waits for the outcomes, and must be called before
        the next batches are given. Without `with_held`, the outcomes need not say what the nodes hold.
        """


class ReplayPolicy(abc.ABC):
    """A policy at some rising `capacities`, which are infinite where no capacity sizes it."""

    capacities: Values
    # How far in km nodes must know their neighbours.
    reach: float = 0.0
    needs_times: bool = False
    is_random: bool = True
    # Whether its caches fill as requests come, so that they can be cold.
    evicts: bool = True

    @abc.abstractmethod
    def start(self, run: Run) -> Server:
        """Begin with empty caches."""

    def shards_at(self, index: int) -> int:
        """The parts into which the items are split at that capacity."""
        return 1
