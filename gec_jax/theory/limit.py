"""The limit that no policy passes, in NumPy."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gec_jax.model.demand.hearing import poisson_coverage


def counting_bound(popularity: ArrayLike, capacity: float, heard: ArrayLike, sizes: ArrayLike | None = None) -> float:
    """An upper bound on the hit rate of any placement with at most `capacity` N items a node.

    Who hears k nodes finds at best the kN most popular items, so hit ≤ Σ_k P(k) · top(kN). `heard` is the mean
    λπR² for Poisson nodes, or the probabilities P(0), P(1), ... for any others. With `sizes`, N is in their unit,
    and top(kN) takes the items that fit a cache by popularity over size, and a part of the next.
    """
    heard = np.asarray(heard, float)
    coverage = poisson_coverage(float(heard)) if heard.ndim == 0 else heard
    return float(coverage @ best_found(popularity, capacity, np.arange(len(coverage)), sizes))


def best_found(
    popularity: ArrayLike, capacity: float, heard_sizes: NDArray, sizes: ArrayLike | None, largest: float | None = None
) -> NDArray[np.float64]:
    """top(kN) for each k in `heard_sizes`. No node holds more than `largest` × N."""
    popularity = np.asarray(popularity, float)
    item_size = np.ones(len(popularity)) if sizes is None else np.asarray(sizes, float)
    free = popularity[item_size == 0].sum()
    fits = (item_size > 0) & ((item_size <= capacity * (largest or 1)) | (sizes is None))
    order = np.argsort(-popularity[fits] / item_size[fits], kind="stable")
    used, top = (np.append(0, np.cumsum(values[fits][order])) for values in (item_size, popularity))
    return np.interp(heard_sizes * float(capacity), used, top) + free * (heard_sizes > 0)
