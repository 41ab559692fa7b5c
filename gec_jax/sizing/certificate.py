"""A hit rate that no placement beats on the given nodes, users and popularity."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from gec_jax.core.network import Links, Users
from gec_jax.core.sample import bucket
from gec_jax.core.xla import compiler_options
from gec_jax.policies.relaxation import relax
from gec_jax.policies.turns import reverse_links
from gec_jax.sizing.score import ExactDemand

# From slots to a hit rate that no placement within them passes.
Bound = Callable[[int], float]

EXACT_GAP = 1e-3
_LEAST_STEPS = 20
_MOST_STEPS = 2000
# The most array elements that the solver may visit.
WORK = 4e10
# The most pairs of an item and a user or node that it may hold.
_MOST_CELLS = 40_000_000
# Bounds are raised by this factor, so that rounding cannot put one under a placement that attains it.
ROUNDED_UP = 1 + 1e-12


def affordable_steps(users: int, nodes: int, links: int, items: int, work: float) -> float:
    """How many steps fit the `work`. A step passes over the links twice, and bisects for each node's multiplier."""
    return 0 if (users + nodes) * items > _MOST_CELLS else work / (items * (2 * links + 3 * users + 32 * nodes))


def dual_bound(demand: ExactDemand, slots: int, *, gap: float = EXACT_GAP, work: float = WORK) -> Bound | None:
    """The relaxation's dual for exactly this demand: tight at these `slots`, and true at any. None if it is too large.

    The solver only proposes multipliers. The bound is computed from them in float64, and holds for any multipliers.
    """
    demand = demand.when_covered().merged()
    count, nodes = demand.hears.shape
    items = demand.popularity.shape[1]
    if (steps := affordable_steps(count, nodes, demand.hears.nnz, items, work)) < _LEAST_STEPS:
        return None
    unit = 1 if demand.sizes is None else max(slots, 1)
    capacity = slots / unit * (np.ones(nodes) if demand.node_size is None else demand.node_size)
    sizes = None if demand.sizes is None else demand.sizes / unit
    multipliers = _solver()(_as_users(demand), capacity, gap, float(min(steps, _MOST_STEPS)), sizes)
    bound = demand.dual_bound(np.asarray(multipliers)[:count])
    return lambda slots: ROUNDED_UP * bound(slots)


def mean_and_error(values: Sequence[float]) -> tuple[float, float]:
    """A single value stands for demand that is known exactly, so its error is 0."""
    return float(np.mean(values)), float(np.std(values, ddof=1) / math.sqrt(len(values))) if len(values) > 1 else 0.0


def _as_users(demand: ExactDemand) -> Users:
    """The demand as the solver takes it, padded so that samples of similar size share a compilation."""
    hears, is_shared = demand.hears, len(demand.popularity) == 1

    def padded(values: np.ndarray, fill: float = 0) -> np.ndarray:
        spare = bucket(len(values), 1 << max(6, len(values).bit_length() - 3)) - len(values)
        return np.pad(values, [(0, spare)] + [(0, 0)] * (values.ndim - 1), constant_values=fill)

    start = padded(hears.indptr[:-1], hears.nnz).astype(np.int32)
    length = padded(np.diff(hears.indptr)).astype(np.int32)
    links = Links._make((start, length, padded(hears.indices).astype(np.int32), padded(hears.data, np.inf)))
    popularity = demand.popularity if is_shared else padded(demand.popularity)
    fields = np.zeros((len(start), 2)), padded(demand.weight), links, length, popularity
    return Users(*fields, chance=None if demand.is_deterministic else padded(hears.data))  # type: ignore[arg-type]


@functools.cache
def _solver() -> Callable[..., Array]:
    return jax.jit(_multipliers, compiler_options=compiler_options())


def _multipliers(users: Users, slots: Array, gap: ArrayLike, steps: ArrayLike, sizes: Array | None) -> Array:
    served = reverse_links(users.chances, len(slots))
    return relax(users, served, slots, gap, steps, sizes, is_covered=True).price
