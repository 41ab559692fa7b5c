"""The distribution of the number of items a node stores, pooled over all nodes of all realizations."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool
from numpy.typing import NDArray

from gec_jax.estimators.moments import Estimate, Moments

BASES = ("nodes", "stored")


def count_sizes(placement: Bool[Array, "nodes items"], scored: Bool[Array, " nodes"]) -> dict[str, Array]:
    """How many scored nodes of one realization store 0, 1, ... items."""
    sizes = jnp.sum(placement, axis=1, dtype=jnp.int32)
    return {"sizes": jnp.zeros(placement.shape[1] + 1, jnp.int32).at[sizes].add(scored.astype(jnp.int32))}


def size_sums(histograms: NDArray) -> dict[str, NDArray]:
    """What `Moments` must sum for `cache_sizes`, from each realization's `count_sizes`. Exact in float64."""
    counts, size = histograms.astype(np.float64), np.arange(histograms.shape[1], dtype=np.float64)
    nodes = counts.sum(axis=1)
    above = nodes[:, None] - np.cumsum(counts, axis=1)
    return {"nodes": nodes, "stored": counts @ size, "stored_squared": counts @ size**2, "above": above}


@dataclass(frozen=True, eq=False)
class CacheSizes:
    """Items per node. `overflow[N]` is the probability that a node holds more than N items."""

    mean: float
    mean_se: float
    sd: float
    sd_se: float
    max: int
    overflow: NDArray[np.float64]
    overflow_se: NDArray[np.float64]

    def quantile(self, level: float) -> int:
        """The fewest slots that hold everything at that share of the nodes."""
        return self.max if level >= 1 else _first_below(self.overflow, 1 - level)

    def quantile_se(self, level: float) -> float:
        """Half the distance between the quantiles with `overflow` one standard error higher and lower."""
        if np.isnan(self.mean_se):
            return np.nan
        high, low = (_first_below(self.overflow + sign * self.overflow_se, 1 - level) for sign in (1, -1))
        return (high - low) / 2


def cache_sizes(moments: Moments) -> CacheSizes:
    mean, square = moments.ratio("stored", "nodes"), moments.ratio("stored_squared", "nodes")
    sd = np.sqrt(np.maximum(0.0, square.value - mean.value**2))
    sd_se = mean.se
    if sd > 0:
        linearised = moments.mean("stored_squared", stored=2 * mean.value, nodes=square.value - 2 * mean.value**2)
        sd_se = linearised.se / (moments.total("nodes") / moments.count) / (2 * sd)
    above: Estimate = moments.ratio("above", "nodes")
    overflow = np.minimum.accumulate(np.clip(above.value, 0, 1))
    largest = np.count_nonzero(moments.total("above"))
    return CacheSizes(float(mean.value), float(mean.se), float(sd), float(sd_se), int(largest), overflow, above.se)


def _first_below(overflow: NDArray, share: float) -> int:
    # The allowance keeps an exact tie, such as 1 node in 20, on the right side of 1 − 0.95.
    return int(np.argmax(overflow <= share + 1e-12))
