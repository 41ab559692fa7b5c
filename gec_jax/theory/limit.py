"""The limit that no policy passes, in NumPy."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special


def poisson_coverage(mean: float) -> NDArray[np.float64]:
    """The probabilities of hearing 0, 1, 2, ... Poisson nodes; the omitted tail is under 1e-15."""
    count = np.arange(math.ceil(mean + 9 * math.sqrt(mean) + 20))
    return np.exp(special.xlogy(count, mean) - mean - special.gammaln(count + 1))


def counting_bound(popularity: ArrayLike, capacity: float, heard: ArrayLike, sizes: ArrayLike | None = None) -> float:
    """An upper bound on the hit rate of any placement with at most `capacity` N items a node.

    Who hears k nodes finds at best the kN most popular items, so hit ≤ Σ_k P(k) · top(kN). `heard` is the mean
    λπR² for Poisson nodes, or the probabilities P(0), P(1), ... for any others. With `sizes`, N is in their unit,
    and top(kN) takes the items that fit a cache by popularity over size, and a part of the next.
    """
    heard = np.asarray(heard, float)
    coverage = poisson_coverage(float(heard)) if heard.ndim == 0 else heard
    return float(coverage @ best_found(popularity, capacity, len(coverage), sizes))


def best_found(popularity: ArrayLike, capacity: float, counts: int, sizes: ArrayLike | None) -> NDArray[np.float64]:
    """top(kN) for k from 0 up to `counts`."""
    popularity = np.asarray(popularity, float)
    room = np.ones(len(popularity)) if sizes is None else np.asarray(sizes, float)
    free, fits = popularity[room == 0].sum(), (room > 0) & ((room <= capacity) | (sizes is None))
    order = np.argsort(-popularity[fits] / room[fits], kind="stable")
    used, top = (np.append(0, np.cumsum(values[fits][order])) for values in (room, popularity))
    nodes = np.arange(counts)
    return np.interp(nodes * float(capacity), used, top) + free * (nodes > 0)
