"""Means, standard errors and distributions over realizations. NumPy."""

import collections
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gec_jax.core.errors import InputError
from gec_jax.model.places import Mix

T = TypeVar("T")
# With fewer realizations, fitting control variates costs more precision than it gains.
LEAST_FOR_CONTROLS = 24
# A control that varies less than this is a constant seen through rounding.
_CONSTANT = 1e-6
_CANCELLATION = 1e-8
_FLOAT32_ERROR = float(np.finfo(np.float32).eps)
# The quantities that other sums are divided by or combined with, so `Moments` must keep their covariances.
BASES = ("nodes", "stored")
# The histogram has a bin for every whole size up to this. Above it, geometric bins keep the histogram small.
_EVERY_SIZE_UP_TO = 1 << 16
_STEPS_PER_DOUBLING = 1024
# The density at a quantile is measured over this share of the nodes on each side.
_WINDOW = 0.01
_BINS_AT_ONCE = 1 << 20
_STEPS = 1000
_GRID = np.linspace(0, 1, _STEPS + 1)
# Hit rates come in float32, whose rounding must not move 0.3 past the grid's 0.3.
_ROUNDING = 1e-6


class Estimate(NamedTuple, Generic[T]):
    """A simulated number or array and its standard error, which is NaN after a single realization."""

    value: T
    se: T

    def as_floats(self: "Estimate") -> "Estimate[float]":
        """The estimate of one number, in Python's own type."""
        return Estimate(float(self.value), float(self.se))


class Moments:
    """Running sums of what each realization measured.

    Each mean is corrected by least squares on `controls`, quantities whose true mean is zero, and its standard
    error is that of the fitted intercept. `bases` names scalars that may be combined with any other quantity,
    which is how ratios get their errors. Arrays are only summed, but single numbers are also kept as `samples`.
    """

    def __init__(self, bases: tuple[str, ...] = ()) -> None:
        self.count, self._bases = 0, bases
        # All quantities share one table, in which the bases and the controls come first.
        self._columns: dict[str, NDArray[np.intp]] = {}
        self._kept: dict[str, list[NDArray]] = collections.defaultdict(list)

    def add(self, samples: Mapping[str, ArrayLike]) -> None:
        """Take in a batch: each array has one leading entry for each realization."""
        names = self._columns or dict.fromkeys([*self._bases, "controls", *samples])
        values = {name: np.asarray(samples[name], np.float64) for name in names}
        table = np.hstack([array.reshape(len(array), -1) for array in values.values()])
        if not self.count:
            columns = np.split(np.arange(table.shape[1]), np.cumsum([array[0].size for array in values.values()]))
            self._columns = {
                name: own.reshape(values[name].shape[1:]) for name, own in zip(names, columns, strict=False)
            }
            # Sums are taken about the first realization, so that a constant has an error of exactly zero.
            self._origin, self._cross, self._squares = table[0].copy(), np.zeros(1), np.zeros(1)
        for name in (name for name, array in values.items() if array.ndim == 1 or name == "controls"):
            self._kept[name].append(values[name])
        table -= self._origin
        design = np.column_stack([np.ones(len(table)), table[:, : len(self._bases) + self._columns["controls"].size]])
        self._cross = self._cross + np.einsum("rk,rc->kc", design, table)
        self._squares = self._squares + np.einsum("rc,rc->c", table, table)
        self.count += len(table)
        vars(self).pop("_fit", None)

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def samples(self, name: str) -> NDArray[np.float64]:
        """The value of a single number in each realization, as it was measured; or for "controls", their rows."""
        return np.concatenate(self._kept[name])

    def total(self, name: str) -> NDArray[np.float64]:
        """The plain sum over realizations."""
        return self._cross[0, self._columns[name]] + self.count * self._origin[self._columns[name]]

    def mean(self, name: str, **less: ArrayLike) -> Estimate:
        """The mean of `name` less the given multiples of bases, as in `mean("stored", nodes=3.0)`."""
        (value, spread, with_bases, slopes, variance), own = self._fit, self._columns[name]
        bases, columns, multiples = len(self._bases), own.ravel(), np.zeros((len(self._bases), own.size))
        for base, multiple in less.items():
            multiples[self._bases.index(base)] = np.ravel(multiple)
        more = np.sum(multiples * (with_bases[:, :bases] @ multiples - 2 * with_bases[:, columns]), axis=0)
        # Where the controls explain everything, what is left is their own rounding.
        rounding = 4 * _FLOAT32_ERROR * np.abs(slopes[:, columns] - slopes[:, :bases] @ multiples).sum(axis=0)
        se = np.hypot(np.sqrt(np.maximum(spread[columns] + more, 0) * variance), rounding)
        return Estimate((value[columns] - value[:bases] @ multiples).reshape(own.shape), se.reshape(own.shape))

    @functools.cached_property
    def _fit(self) -> tuple[NDArray, NDArray, NDArray, NDArray, float]:
        """For every column: its corrected mean, the sum of its squared residuals, the sums of their products with
        those of each base, and its slopes. Last comes the variance of a mean for each unit of squared residuals.
        """
        count, bases, sums = self.count, len(self._bases), self._cross[0]
        mean, scatter = (
            self._origin + sums / count,
            self._cross[1:] - np.outer(sums[: len(self._cross) - 1], sums) / count,
        )
        varies = (np.arange(len(scatter)) >= bases) & (np.diag(scatter) > count * _CONSTANT**2)
        used = np.flatnonzero(varies & (count >= LEAST_FOR_CONTROLS))
        # The pseudo-inverse is scaled so that it treats all controls alike.
        scale = np.sqrt(np.outer(np.diag(scatter)[used], np.diag(scatter)[used]))
        inverse = np.linalg.pinv(scatter[np.ix_(used, used)] / scale, 1e-8, True) / scale
        slopes = inverse @ scatter[used]
        spread = self._squares - sums**2 / count - np.sum(slopes * scatter[used], axis=0)
        variance = (1 / count + mean[used] @ inverse @ mean[used]) / (count - 1 - len(used) or np.nan)
        return mean - mean[used] @ slopes, spread, scatter[:bases] - scatter[:bases, used] @ slopes, slopes, variance

    def ratio(self, name: str, base: str) -> Estimate:
        """Σ `name` / Σ `base`, with its error by the delta method; 0 where the base is always 0."""
        if self.total(base) == 0:
            return Estimate(*np.zeros((2, *self._columns[name].shape)))
        plain = self.total(name) / self.total(base)
        residual = self.mean(name, **{base: plain})
        typical = self.total(base) / self.count
        # A ratio that is the same in every realization has no error but that of rounding in float64.
        se = np.where(residual.se < _CANCELLATION * np.abs(plain) * typical, 0, residual.se / typical)
        return Estimate(plain + residual.value / typical, se)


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
        high, low = (self._first_below(self.overflow + sign * self.overflow_se, 1 - level) for sign in (1, -1))
        return np.nan if np.isnan(self.mean_se) else (high - low) / 2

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
    largest = round(moments.samples("largest").max())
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

    def __init__(self, total: float, mix: Mix) -> None:
        self._tiers = range(len(mix.tier_names))
        self._grids = dict.fromkeys(["all", *self._tiers], size_grid(total))
        if mix.has_sizes:
            self._grids["relative"] = size_grid(math.ceil(total / mix.smallest))
        self._moments = {name: Moments(BASES) for name in self._grids}

    def add(self, held: NDArray, nodes: NDArray, tier: NDArray, size: NDArray, controls: NDArray) -> None:
        """Add realizations, a row each, in which so many `nodes` of a `tier` and `size` hold each amount."""
        groups: dict[object, tuple[NDArray, NDArray]] = {"all": (held, nodes)}
        groups |= {number: (held, nodes * (tier == number)) for number in self._tiers}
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
        tiers = [(float(self._moments[tier].samples("nodes").mean()), sizes[tier]) for tier in self._tiers]
        return CacheSizeSummary(sizes["all"], sizes.get("relative", sizes["all"]), tiers)


def user_hit_sums(hits: NDArray, weights: NDArray) -> dict[str, NDArray[np.float64]]:
    """What `Moments` must sum for `user_hits`, from arrays of (realizations, users).

    At each rate t of the grid, these are the share of the users at or below t, and the mean of max(0, t − hit).
    """
    hits, weights = np.clip(np.asarray(hits, float), 0, 1), np.asarray(weights, float)
    steps = np.ceil((hits - _ROUNDING) * _STEPS).astype(np.intp)

    def cumulated(values: NDArray) -> NDArray:
        return np.cumsum([np.bincount(*one, _STEPS + 1) for one in zip(steps, values, strict=True)], axis=1)

    share = cumulated(weights)
    return {"user_share": share, "user_shortfall": _GRID * share - cumulated(weights * hits)}


@dataclass(frozen=True, eq=False)
class UserHits:
    """`share[k]` of the requests come from users whose own hit rate is at most `rates[k]`, in steps of 0.001."""

    rates: NDArray[np.float64] = field(repr=False)
    share: NDArray[np.float64] = field(repr=False)
    share_se: NDArray[np.float64] = field(repr=False)
    _shortfall: Estimate = field(repr=False)

    def quantile(self, share: float) -> Estimate[float]:
        """The hit rate at or below which that share of the users lies, to within one step."""
        step = _first_reaching(self.share, share)
        low, high = (_first_reaching(self.share + sign * self.share_se, share) for sign in (1, -1))
        se = np.nan if np.isnan(self.share_se[step]) else (self._mean_in(high) - self._mean_in(low)) / 2
        return Estimate(self._mean_in(step), se)

    def mean_of_worst(self, share: float) -> Estimate[float]:
        """The mean hit rate of that share of the users, the worst served. For all users it is the hit rate."""
        step = _first_reaching(self.share, share)
        surplus = (self.share[step] - share) * self._mean_in(step)
        mean = np.clip((self._hits_up_to(step) - surplus) / share, 0, 1)
        return Estimate(mean, self._shortfall.se[step] / share).as_floats()

    def _hits_up_to(self, step: int) -> float:
        return self.rates[step] * self.share[step] - self._shortfall.value[step]

    def _mean_in(self, step: int) -> float:
        """The mean hit rate of the users in one step, which is exact if they all have the same."""
        if step == 0 or (inside := self.share[step] - self.share[step - 1]) <= 0:
            return float(self.rates[step])
        mean = (self._hits_up_to(step) - self._hits_up_to(step - 1)) / inside
        return float(np.clip(mean, self.rates[step - 1], self.rates[step]))


def user_hits(moments: Moments) -> UserHits:
    share = moments.mean("user_share")
    return UserHits(_GRID.copy(), share.value, share.se, moments.mean("user_shortfall"))


def _first_reaching(cumulated: NDArray[np.float64], share: float) -> int:
    if not 0 < share <= 1:
        raise InputError(f"The share of the users is {share:g}. Give a number above 0 and at most 1, such as 0.1.")
    return int(np.argmax(cumulated >= min(share, cumulated[-1]) - _ROUNDING))
