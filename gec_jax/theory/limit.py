"""The limit that no policy passes, in NumPy."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special


def poisson_coverage(mean: float) -> NDArray[np.float64]:
    """The probabilities of hearing 0, 1, 2, ... Poisson nodes; the omitted tail is under 1e-15."""
    count = np.arange(math.ceil(mean + 9 * math.sqrt(mean) + 20))
    return np.exp(special.xlogy(count, mean) - mean - special.gammaln(count + 1))


def counting_bound(popularity: ArrayLike, capacity: int, heard: ArrayLike) -> float:
    """An upper bound on the hit rate of any placement with at most `capacity` N items a node.

    Who hears k nodes finds at best the kN most popular items, so hit ≤ Σ_k P(k) · top(kN). `heard` is the mean
    λπR² for Poisson nodes, or the probabilities P(0), P(1), ... for any others.
    """
    heard = np.asarray(heard, float)
    coverage = poisson_coverage(float(heard)) if heard.ndim == 0 else heard
    top = np.concatenate([[0.0], np.cumsum(np.sort(np.asarray(popularity, float))[::-1])])
    return float(coverage @ top[np.minimum(np.arange(len(coverage)) * capacity, len(top) - 1)])
