"""Groups items into levels of about equal popularity for their size. NumPy."""

import heapq
import itertools

import numpy as np
from numpy.typing import NDArray

from gec_jax.model.demand.columns import Columns, Values, density, grouped

# A level's cost is its popularity times the variance of its log density, which is about what one parameter for all
# its items loses. This multiple of its squared popularity is added for the noise of one sample for all its items.
_NOISE = 0.2
# To keep the search short, levels are split only at steps of this size in log density, or at one of this many
# equal steps in cumulative popularity.
_FINEST_STEP = 0.005
_EVEN_CUTS = 2048


def levels_of(popularity: Values, sizes: Values | None, most: int) -> Columns:
    """At most `most` columns, each of which is a sample of items that are about equally popular for their size."""
    level = level_of_items(popularity, density(popularity, sizes), most)
    return grouped(level, int(level.max()) + 1, sizes, sampled=True)


def level_of_items(popularity: Values, densities: Values, most: int) -> NDArray[np.int32]:
    """Return each item's level, from 0 for the densest, by greedily splitting into at most `most` levels.

    Items of size 0 have a level of their own, and so do items of popularity 0.
    """
    order = np.argsort(-densities, kind="stable")
    ranked = densities[order]
    free = np.count_nonzero(np.isinf(ranked))
    requested = np.count_nonzero(ranked)
    log_density = np.log(np.where(np.isfinite(ranked) & (ranked > 0), ranked, 1))
    weight = np.maximum(popularity[order], 1e-12 * popularity.mean())
    sums = np.pad(np.cumsum([weight, weight * log_density, weight * log_density**2], axis=1), ((0, 0), (1, 0)))
    steps = 1 + np.flatnonzero(np.diff(np.floor(log_density / _FINEST_STEP)))
    even = np.searchsorted(sums[0], np.linspace(0, sums[0, -1], _EVEN_CUTS))
    cuts = np.unique(np.concatenate([steps, even, even - 1]))

    def cost(first: NDArray | int, stop: NDArray | int) -> Values:
        mass, moment, square = (row[stop] - row[first] for row in sums)
        return square - moment**2 / np.maximum(mass, 1e-300) + _NOISE * mass**2

    def queue_best_split(first: int, stop: int) -> None:
        inside = cuts[(cuts > first) & (cuts < stop)]
        if inside.size and first < requested:
            saving = cost(first, stop) - cost(first, inside) - cost(inside, stop)
            heapq.heappush(splits, (-saving.max(), first, int(inside[saving.argmax()]), stop))

    splits: list[tuple[float, int, int, int]] = []
    edges = sorted({0, int(free), int(requested), len(order)})
    for first, stop in itertools.pairwise(edges):
        queue_best_split(first, stop)
    while splits and len(edges) <= most:
        _, first, middle, stop = heapq.heappop(splits)
        edges.append(middle)
        queue_best_split(first, middle)
        queue_best_split(middle, stop)
    level = np.empty(len(order), np.int32)
    level[order] = np.repeat(np.arange(len(edges) - 1), np.diff(sorted(edges)))
    return level
