"""A hit rate that no placement beats on the given sites, users and popularity."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from gec_jax.engine.compiling import compiler_options
from gec_jax.engine.estimators.exact_demand import ExactDemand
from gec_jax.model.demand.users import Users
from gec_jax.policies.relaxation import relax
from gec_jax.space.reverse_links import reverse_links

# Sampling loosens a bound by about as much as this wider gap does.
_EXACT_GAP, _SAMPLED_GAP = 1e-3, 5e-3
_LEAST_STEPS, _MOST_STEPS = 20, 2000
# The solver's allowance, in array elements visited, and the (users + nodes) × items that it may hold.
WORK = 4e10
_MOST_CELLS = 40_000_000
# With 16 samples, the mean falls this many standard errors short about one time in 200.
SAFETY = 3
# Bounds are raised by this factor, so that rounding cannot put one under a placement that attains it.
ROUNDED_UP = 1 + 1e-12


class Certificate(NamedTuple):
    """No placement within the slots passes `bound`. `counting` is the counting bound alone.

    For sampled demand, both are means over the samples plus three standard errors, and `se` is that of `bound`.
    `solved` is false if the problem was too large for the dual, which leaves the counting bound.
    """

    bound: float
    counting: float
    se: float
    solved: bool


def certify(
    users: Users, demand: ExactDemand, slots: int, *, gap: float = _EXACT_GAP, work: float = WORK
) -> Certificate:
    """The smaller of the counting bound and the relaxation's dual, for exactly these users and their `demand`.

    The solver only proposes prices. The bound is computed from them in float64, and holds for any prices.
    """
    (count, nodes), items = demand.hears.shape, demand.popularity.shape[1]
    total, demand = items if demand.sizes is None else demand.sizes.sum(), demand.when_covered()
    if (size := demand.node_size) is not None:
        total = math.ceil(total / size[size > 0].min(initial=1))
    slots = int(min(slots, total))
    counting = min(1.0, ROUNDED_UP * demand.counting_bound(slots))
    if slots in (0, total):
        return Certificate(counting, counting, 0.0, True)
    # A step passes over the links twice, and bisects for each node's toll.
    steps = min(_MOST_STEPS, work / (items * (2 * demand.hears.nnz + 3 * count + 32 * nodes)))
    if steps < _LEAST_STEPS or (count + nodes) * items > _MOST_CELLS:
        return Certificate(counting, counting, 0.0, False)
    solve = jax.jit(_prices, static_argnums=1, compiler_options=compiler_options())
    asking, unit = users._replace(popularity=demand.popularity, taste=None), 1 if demand.sizes is None else slots
    sizes = None if demand.sizes is None else demand.sizes / unit
    room = slots / unit * (1 if size is None else size)
    dual = ROUNDED_UP * demand.dual_bound(solve(asking, nodes, room, gap, float(steps), sizes), slots)
    return Certificate(min(counting, dual), counting, 0.0, True)


def certify_samples(
    samples: Sequence[tuple[Users, ExactDemand]], slots: int, work: float, progress: Callable[[int], None]
) -> Certificate:
    """The certificate for demand that is known exactly, or that these samples stand for.

    The best placement for a sample does at least as well on it as any fixed one, so the mean of the samples' bounds
    errs on the high side of the true optimum. With no `work` for the solver, it is the counting bound.
    """
    found: list[Certificate] = []
    gap = _EXACT_GAP if len(samples) == 1 else _SAMPLED_GAP
    for users, demand in samples:
        progress(len(found))
        found.append(certify(users, demand, slots, gap=gap, work=work / len(samples)))
        if found[0].bound > (1 - _EXACT_GAP) * found[0].counting:
            work = 0  # The dual gains nothing here, as when the samples are too sparse to share sites.
    bounds, countings, _, solved = zip(*found, strict=True)
    (bound, se), (counting, counting_se) = mean_and_error(bounds), mean_and_error(countings)
    counting = min(1.0, counting + SAFETY * counting_se)
    return Certificate(min(counting, bound + SAFETY * se), counting, se, solved[0])


def mean_and_error(values: Sequence[float]) -> tuple[float, float]:
    """A single value stands for demand that is known exactly, so its error is 0."""
    return float(np.mean(values)), float(np.std(values, ddof=1) / len(values) ** 0.5) if len(values) > 1 else 0.0


def _prices(users: Users, nodes: int, slots: ArrayLike, gap: ArrayLike, steps: ArrayLike, sizes: Array | None) -> Array:
    return relax(users, reverse_links(users.chances, nodes), slots, gap, steps, sizes).price
