"""The distribution of the size of a node's cache, pooled over all nodes of all realizations. NumPy."""

import math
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
_BINS_AT_ONCE = 1 << 20


def size_grid(total: float) -> NDArray[np.float64]:
    """The bins of the histogram of sizes: every whole size, or for a large `total`, steps of at most 0.1%."""
    if total <= _EVERY_SIZE_UP_TO:
        return np.arange(total + 1.0)
    doublings = 2.0 ** np.arange(math.ceil(math.log2(total / _STEPS_PER_DOUBLING)))
    steps = np.outer(doublings, np.arange(_STEPS_PER_DOUBLING, 2 * _STEPS_PER_DOUBLING)).ravel()
    return np.concatenate([np.arange(_STEPS_PER_DOUBLING), steps[steps < total], [total]])


def size_digits(sizes: NDArray) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """Whole sizes as rows of digits that are so small that a row's sum fits int32, and the value of each place."""
    bits = 31 - len(sizes).bit_length()
    shifts = np.arange(0, max(1, int(sizes.max()).bit_length()), bits)
    return (sizes.astype(np.int64) >> shifts[:, None] & (1 << bits) - 1).astype(np.int32), np.ldexp(1.0, shifts)


def size_sums(sizes: NDArray, nodes: NDArray, grid: NDArray[np.float64]) -> dict[str, NDArray]:
    """What `Moments` must sum for `cache_sizes`. In each realization, so many `nodes` have each of the `sizes`."""
    rows, bins = len(nodes), len(grid) + 1
    bin_of_each = np.searchsorted(grid, sizes) + bins * np.arange(rows)[:, None]
    counts = np.bincount(bin_of_each.ravel(), nodes.ravel(), rows * bins).reshape(rows, bins)
    total, stored = counts.sum(axis=1), nodes * np.asarray(sizes, float)
    return {
        "nodes": total,
        "stored": stored.sum(axis=1),
        "stored_squared": np.sum(stored * sizes, axis=1),
        "largest": np.max(sizes * (nodes > 0), axis=1, initial=0),
        "above": total[:, None] - np.cumsum(counts[:, :-1], axis=1),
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

    def add(self, held: NDArray, nodes: NDArray, tier: NDArray, size: NDArray, controls: NDArray) -> None:
        """Add realizations, a row each, in which so many `nodes` hold each amount. Tiers and sizes count in a mix."""
        groups = {"all": (held, nodes)} | {f"tier {n}": (held, nodes * (tier == n)) for n in range(self._tiers)}
        if "relative" in self._grids:
            # Sizes come in float32, which must not make 3 / 0.1 more than 30.
            ratio = np.ceil(held / np.where(size > 0, size, 1).astype(float) * (1 - 4e-7))
            groups["relative"] = np.minimum(ratio, self._grids["relative"][-1]), nodes * (size > 0)
        for name, (sizes, counts) in groups.items():
            grid = self._grids[name]
            for first in range(0, len(counts), step := max(1, _BINS_AT_ONCE // len(grid))):
                rows = slice(first, first + step)
                self._moments[name].add(size_sums(sizes[rows], counts[rows], grid) | {"controls": controls[rows]})

    def summary(self) -> CacheSizeSummary:
        sizes = {name: cache_sizes(moments, self._grids[name]) for name, moments in self._moments.items()}
        nodes = {name: float(moments.total("nodes")) / moments.count for name, moments in self._moments.items()}
        tiers = [(nodes[name], sizes[name]) for name in sizes if name.startswith("tier")]
        return CacheSizeSummary(sizes["all"], sizes.get("relative", sizes["all"]), tiers)

    @property
    def _tiers(self) -> int:
        return 0 if self._mix is None else len(self._mix.tier_names)
