"""Runs of items that are worth about the same for their size. NumPy."""

import heapq
import itertools

import numpy as np
from numpy.typing import NDArray

from gec_jax.model.demand.columns import Columns, Values, density, grouped

# A level's cost is its worth times the variance of its log density, which is about what one parameter for all its
# items loses, plus this much of its squared worth, which is the noise of one sample for all.
_NOISE = 0.2
_FINEST_STEP = 0.005
_EVEN_CUTS = 2048


def levels_of(popularity: Values, sizes: Values | None, most: int) -> Columns:
    """At most `most` columns, each of which is a sample of items that are about equally popular for their size."""
    level = level_of_items(popularity, density(popularity, sizes), most)
    return grouped(level, int(level.max()) + 1, sizes, sampled=True)


def level_of_items(worth: Values, densities: Values, most: int) -> NDArray[np.int32]:
    """Each item's level, from 0 for the densest, in at most `most` levels.

    Items without size, and items without worth, share a level with no others.
    """
    order = np.argsort(-densities, kind="stable")
    ranked = densities[order]
    free, wanted = np.count_nonzero(np.isinf(ranked)), np.count_nonzero(ranked)
    log_density = np.log(np.where(np.isfinite(ranked) & (ranked > 0), ranked, 1))
    weight = np.maximum(worth[order], 1e-12 * worth.mean())
    sums = np.pad(np.cumsum([weight, weight * log_density, weight * log_density**2], axis=1), ((0, 0), (1, 0)))
    steps = 1 + np.flatnonzero(np.diff(np.floor(log_density / _FINEST_STEP)))
    even = np.searchsorted(sums[0], np.linspace(0, sums[0, -1], _EVEN_CUTS))
    places = np.unique(np.concatenate([steps, even, even - 1]))

    def cost(first: NDArray | int, stop: NDArray | int) -> Values:
        mass, moment, square = (row[stop] - row[first] for row in sums)
        return square - moment**2 / np.maximum(mass, 1e-300) + _NOISE * mass**2

    def offer(first: int, stop: int) -> None:
        inside = places[(places > first) & (places < stop)]
        if inside.size and first < wanted:
            saving = cost(first, stop) - cost(first, inside) - cost(inside, stop)
            heapq.heappush(offers, (-saving.max(), first, int(inside[saving.argmax()]), stop))

    offers: list[tuple[float, int, int, int]] = []
    edges = sorted({0, int(free), int(wanted), len(order)})
    for first, stop in itertools.pairwise(edges):
        offer(first, stop)
    while offers and len(edges) <= most:
        _, first, middle, stop = heapq.heappop(offers)
        edges.append(middle)
        offer(first, middle)
        offer(middle, stop)
    level = np.empty(len(order), np.int32)
    level[order] = np.repeat(np.arange(len(edges) - 1), np.diff(sorted(edges)))
    return level
