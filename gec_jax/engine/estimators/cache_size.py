"""The distribution of the size of a node's cache, pooled over all nodes of all realizations. NumPy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gec_jax.engine.estimators.moments import Estimate, Moments
from gec_jax.model.traits import Mix

# The quantities that other sums are divided by or combined with, so `Moments` must keep their covariances.
BASES = ("nodes", "stored")

# The histogram has a bin for every whole size up to this. Above it, geometric bins keep the histogram small.
_EVERY_SIZE_UP_TO = 1 << 16
_STEPS_PER_DOUBLING = 1024
# The density at a quantile is measured over this share of the nodes on each side.
_WINDOW = 0.01


def size_grid(total: float) -> NDArray[np.float64]:
    """The bins of the histogram of sizes: every whole size, or for a large `total`, steps of at most 0.1%."""
    if total <= _EVERY_SIZE_UP_TO:
        return np.arange(total + 1.0)
    doublings = 2.0 ** np.arange(math.ceil(math.log2(total / _STEPS_PER_DOUBLING)))
    steps = np.outer(doublings, np.arange(_STEPS_PER_DOUBLING, 2 * _STEPS_PER_DOUBLING)).ravel()
    return np.concatenate([np.arange(_STEPS_PER_DOUBLING), steps[steps < total], [total]])


def size_sums(realizations: Sequence[NDArray], grid: NDArray[np.float64]) -> dict[str, NDArray]:
    """What `Moments` must sum for `cache_sizes`, from the sizes of each realization's nodes."""
    sizes = [np.asarray(each, np.float64) for each in realizations]
    counts = np.array([np.bincount(np.searchsorted(grid, each), minlength=len(grid) + 1) for each in sizes])
    nodes = counts.sum(axis=1)
    return {
        "nodes": nodes,
        "stored": np.array([each.sum() for each in sizes]),
        "stored_squared": np.array([np.sum(each**2) for each in sizes]),
        "largest": np.array([each.max(initial=0) for each in sizes]),
        "above": nodes[:, None] - np.cumsum(counts[:, :-1], axis=1),
    }


@dataclass(frozen=True, eq=False)
class CacheSizes:
    """Items or bytes per node. `overflow[k]` is the probability that a node holds more than `grid[k]`."""

    mean: float
    mean_se: float
    sd: float
    sd_se: float
    max: int
    grid: NDArray[np.float64]
    overflow: NDArray[np.float64]
    overflow_se: NDArray[np.float64]

    def quantile(self, level: float) -> int:
        """The least size that holds everything at that share of the nodes."""
        return self.max if level >= 1 else self._first_below(self.overflow, 1 - level)

    def quantile_se(self, level: float) -> float:
        """Half the distance between the quantiles with `overflow` one standard error higher and lower."""
        if np.isnan(self.mean_se):
            return np.nan
        high, low = (self._first_below(self.overflow + sign * self.overflow_se, 1 - level) for sign in (1, -1))
        return (high - low) / 2

    def smooth_quantile_se(self, level: float) -> float:
        """The quantile's standard error by the delta method. Unlike `quantile_se`, it is not tied to whole sizes."""
        window = min(_WINDOW, (1 - level) / 2, level / 2)
        if window == 0:
            return 0.0 if self.sd == 0 else np.nan
        slope = (self.quantile(level + window) - self.quantile(level - window)) / (2 * window)
        return float(slope * self.above(self.quantile(level)).se)

    def above(self, size: ArrayLike) -> Estimate:
        """The probability that a node holds more than that."""
        step = np.searchsorted(self.grid, np.where(np.less(size, self.max), size, np.inf), side="right") - 1
        return Estimate(self.overflow[step], self.overflow_se[step])

    def _first_below(self, overflow: NDArray, share: float) -> int:
        # The allowance keeps an exact tie, such as 1 node in 20, on the right side of 1 − 0.95.
        return min(self.max, int(self.grid[np.argmax(overflow <= share + 1e-12)]))


def cache_sizes(moments: Moments, grid: NDArray[np.float64]) -> CacheSizes:
    mean = moments.ratio("stored", "nodes")
    square = moments.ratio("stored_squared", "nodes")
    variance = square.value - mean.value**2
    # Squares of billions of bytes are rounded, which must not pass for a spread.
    sd = np.sqrt(variance) if variance > 1e-13 * square.value else 0.0
    sd_se = mean.se
    if sd > 0:
        linearised = moments.mean("stored_squared", stored=2 * mean.value, nodes=square.value - 2 * mean.value**2)
        sd_se = linearised.se / (moments.total("nodes") / moments.count) / (2 * sd)
    above = moments.ratio("above", "nodes")
    overflow = np.minimum.accumulate(np.clip(above.value, 0, 1))
    largest = round(moments.most("largest"))
    return CacheSizes(float(mean.value), float(mean.se), float(sd), float(sd_se), largest, grid, overflow, above.se)


class CacheSizeSummary(NamedTuple):
    """The distributions of cache size over `all` nodes, and `relative` to each node's own size.

    `tiers` holds each tier's mean number of nodes and its distribution.
    """

    all: CacheSizes
    relative: CacheSizes
    tiers: list[tuple[float, CacheSizes]]


class CacheSizeTotals:
    """Accumulates the nodes' cache sizes over realizations. No node holds more than `total`."""

    def __init__(self, total: float, mix: Mix | None) -> None:
        self._mix = mix
        self._grids = {"all": size_grid(total)} | {f"tier {n}": size_grid(total) for n in range(self._tiers)}
        if mix is not None and mix.largest:
            self._grids["relative"] = size_grid(math.ceil(total / mix.smallest))
        self._moments = {name: Moments(BASES) for name in self._grids}

    def add(self, held: Sequence[NDArray], tier: Sequence[NDArray], size: Sequence[NDArray], controls: NDArray) -> None:
        """Add some realizations: what their scored nodes hold and, if nodes differ, their tiers and sizes."""
        groups = {"all": held}
        for number in range(self._tiers):
            groups[f"tier {number}"] = [each[of == number] for each, of in zip(held, tier, strict=True)]
        if "relative" in self._grids:
            # Sizes come in float32, which must not make 3 / 0.1 more than 30.
            ratios = [each[of > 0] / of[of > 0].astype(float) for each, of in zip(held, size, strict=True)]
            groups["relative"] = [
                np.minimum(np.ceil(each * (1 - 4e-7)), self._grids["relative"][-1]) for each in ratios
            ]
        for name, sizes in groups.items():
            self._moments[name].add(size_sums(sizes, self._grids[name]) | {"controls": controls})

    def summary(self) -> CacheSizeSummary:
        sizes = {name: cache_sizes(moments, self._grids[name]) for name, moments in self._moments.items()}
        nodes = {name: float(moments.total("nodes")) / moments.count for name, moments in self._moments.items()}
        tiers = [(nodes[name], sizes[name]) for name in sizes if name.startswith("tier")]
        return CacheSizeSummary(sizes["all"], sizes.get("relative", sizes["all"]), tiers)

    @property
    def _tiers(self) -> int:
        return 0 if self._mix is None else len(self._mix.tier_names)
