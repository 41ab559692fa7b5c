"""Means, standard errors and distributions over realizations. NumPy."""

import collections
import functools
import math
from collections.abc import Mapping
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gec_jax.core.errors import InputError
from gec_jax.model.places import Floats, Mix

T = TypeVar("T")
# With fewer realizations, fitting control variates costs more precision than it gains.
LEAST_FOR_CONTROLS = 24
# A control that varies less than this is a constant seen through rounding.
_CONSTANT = 1e-6
_FLOAT32_ERROR = float(np.finfo(np.float32).eps)
# The histogram has a bin for every whole size up to this. Above it, so many bins in each doubling keep it small.
_EVERY_SIZE_UP_TO, _STEPS_PER_DOUBLING = 1 << 16, 1024
_BINS_AT_ONCE = 1 << 20
# Users' hit rates are counted at these. They come in float32, whose rounding must not move 0.3 past the grid's 0.3.
_RATES, _ROUNDING = np.linspace(0, 1, 1001), 1e-6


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
            for name, array in values.items():
                first = sum(earlier.size for earlier in self._columns.values())
                self._columns[name] = np.arange(first, first + array[0].size).reshape(array.shape[1:])
            # Sums are taken about the first realization, so that a constant has an error of exactly zero.
            self._origin, self._cross, self._squares = table[0].copy(), np.zeros(1), np.zeros(1)
        for name, array in values.items():
            if array.ndim == 1 or name == "controls":
                self._kept[name].append(array)
        table -= self._origin
        design = np.column_stack([np.ones(len(table)), table[:, : len(self._bases) + self._columns["controls"].size]])
        self._cross = self._cross + np.einsum("rk,rc->kc", design, table)
        self._squares = self._squares + np.einsum("rc,rc->c", table, table)
        self.count += len(table)
        vars(self).pop("_fit", None)

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def samples(self, name: str) -> Floats:
        """The value of a single number in each realization, as it was measured; or for "controls", their rows."""
        return np.concatenate(self._kept[name])

    def total(self, name: str) -> Floats:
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
        mean = self._origin + sums / count
        scatter = self._cross[1:] - np.outer(sums[: len(self._cross) - 1], sums) / count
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
        se = np.where(residual.se < 1e-8 * np.abs(plain) * typical, 0, residual.se / typical)
        correction = residual.value / typical
        return Estimate(plain + np.where(np.abs(correction) > 1e-13 * np.abs(plain), correction, 0), se)


def size_digits(sizes: NDArray) -> tuple[NDArray[np.int32], Floats]:
    """Whole sizes as rows of digits that are so small that a row's sum fits int32, and the value of each place."""
    bits = 31 - len(sizes).bit_length()
    shifts = np.arange(0, max(1, int(sizes.max()).bit_length()), bits)
    return (sizes.astype(np.int64) >> shifts[:, None] & (1 << bits) - 1).astype(np.int32), np.ldexp(1.0, shifts)


class CacheSizes:
    """Items or bytes per node, pooled over all nodes of all realizations. No node holds more than the `total`.

    `grid` has every whole size, or for a large total, steps of at most 0.1%.
    """

    def __init__(self, total: float) -> None:
        self.grid, self.moments = np.arange(min(total, _EVERY_SIZE_UP_TO) + 1.0), Moments(("nodes", "stored"))
        if total > _EVERY_SIZE_UP_TO:
            doublings = 2.0 ** np.arange(math.ceil(math.log2(total / _STEPS_PER_DOUBLING)))
            steps = np.outer(doublings, np.arange(_STEPS_PER_DOUBLING, 2 * _STEPS_PER_DOUBLING)).ravel()
            self.grid = np.concatenate([np.arange(_STEPS_PER_DOUBLING), steps[steps < total], [total]])

    def add(self, sizes: NDArray, nodes: NDArray, controls: NDArray) -> None:
        """Add realizations, a row each, in which so many `nodes` have each of the `sizes`."""
        bins = len(self.grid) + 1
        for rows in np.array_split(np.arange(len(nodes)), min(len(nodes), 1 + len(nodes) * bins // _BINS_AT_ONCE)):
            size, count = sizes[rows].astype(float), nodes[rows]
            place = np.searchsorted(self.grid, size) + bins * np.arange(len(rows))[:, None]
            up_to = np.bincount(place.ravel(), count.ravel(), len(rows) * bins).reshape(-1, bins).cumsum(axis=1)
            sums = {"nodes": up_to[:, -1], "above": up_to[:, -1:] - up_to[:, :-1], "controls": controls[rows]}
            sums |= {"stored": np.sum(count * size, axis=1), "squared": np.sum(count * size**2, axis=1)}
            self.moments.add(sums | {"largest": np.max(size * (count > 0), axis=1, initial=0)})

    def summarise(self) -> Self:
        """Work out the figures. `overflow[k]` is the probability that a node holds more than `grid[k]`."""
        moments = self.moments
        self.nodes, self.max = float(moments.samples("nodes").mean()), round(moments.samples("largest").max())
        self.mean, self.mean_se = moments.ratio("stored", "nodes").as_floats()
        square, self.sd, self.sd_se = float(moments.ratio("squared", "nodes").value), 0.0, self.mean_se
        # Squares of billions of bytes are rounded, which must not pass for a spread.
        if square - self.mean**2 > 1e-13 * square:
            self.sd = math.sqrt(square - self.mean**2)
            linearised = moments.mean("squared", stored=2 * self.mean, nodes=square - 2 * self.mean**2)
            self.sd_se = float(linearised.se) / self.nodes / (2 * self.sd)
        above, self.overflow_se = moments.ratio("above", "nodes")
        self.overflow = np.minimum.accumulate(np.clip(above, 0, 1))
        return self

    def quantile(self, level: float, errors: float = 0) -> int:
        """The least size that holds everything at that share of the nodes, were `overflow` so many `errors` higher."""
        overflow = self.overflow + errors * self.overflow_se if errors else self.overflow
        # The allowance keeps an exact tie, such as 1 node in 20, on the right side of 1 − 0.95.
        return self.max if level >= 1 else min(self.max, int(self.grid[np.argmax(overflow <= 1 - level + 1e-12)]))

    def quantile_se(self, level: float) -> float:
        return np.nan if np.isnan(self.mean_se) else (self.quantile(level, 1) - self.quantile(level, -1)) / 2

    def smooth_quantile_se(self, level: float) -> float:
        """The quantile's standard error by the delta method. Unlike `quantile_se`, it is not tied to whole sizes."""
        window = min(0.01, (1 - level) / 2, level / 2)  # The share of the nodes on each side that gives the density.
        if window == 0:
            return 0.0 if self.sd == 0 else np.nan
        slope = (self.quantile(level + window) - self.quantile(level - window)) / (2 * window)
        return float(slope * self.above(self.quantile(level)).se)

    def above(self, size: ArrayLike) -> Estimate:
        """The probability that a node holds more than that."""
        step = np.searchsorted(self.grid, np.where(np.less(size, self.max), size, np.inf), side="right") - 1
        return Estimate(self.overflow[step], self.overflow_se[step])


class CacheTotals(NamedTuple):
    """The sizes of the caches: over `all` nodes, `relative` to each node's own size, and in each of the `tiers`."""

    all: CacheSizes
    relative: CacheSizes
    tiers: list[CacheSizes]

    @classmethod
    def empty(cls, total: float, mix: Mix) -> Self:
        pooled, tiers = CacheSizes(total), [CacheSizes(total) for _ in mix.tier_names]
        return cls(pooled, CacheSizes(math.ceil(total / mix.smallest)) if mix.has_sizes else pooled, tiers)

    def add(self, held: NDArray, nodes: NDArray, tier: NDArray, size: NDArray, controls: NDArray) -> None:
        """Add realizations, a row each, in which so many `nodes` of a `tier` and `size` hold each amount."""
        self.all.add(held, nodes, controls)
        for number, sizes in enumerate(self.tiers):
            sizes.add(held, nodes * (tier == number), controls)
        if self.relative is not self.all:
            # Sizes come in float32, which must not make 3 / 0.1 more than 30.
            ratio = np.ceil(held / np.where(size > 0, size, 1).astype(float) * (1 - 4e-7))
            self.relative.add(np.minimum(ratio, self.relative.grid[-1]), nodes * (size > 0), controls)


def user_hit_sums(hits: NDArray, weights: NDArray) -> dict[str, Floats]:
    """What `Moments` must sum for `UserHits`, from arrays of (realizations, users).

    At each rate t, these are the share of the users at or below t, and the mean of max(0, t − hit).
    """
    hits, weights = np.clip(np.asarray(hits, float), 0, 1), np.asarray(weights, float)
    steps = np.searchsorted(_RATES, hits - _ROUNDING)

    def cumulated(values: NDArray) -> NDArray:
        return np.cumsum([np.bincount(*one, len(_RATES)) for one in zip(steps, values, strict=True)], axis=1)

    share = cumulated(weights)
    return {"user_share": share, "user_shortfall": _RATES * share - cumulated(weights * hits)}


class UserHits:
    """`share[k]` of the requests come from users whose own hit rate is at most `rates[k]`, in steps of 0.001."""

    def __init__(self, moments: Moments) -> None:
        self.rates, (self.share, self.share_se) = _RATES.copy(), moments.mean("user_share")
        shortfall, self._shortfall_se = moments.mean("user_shortfall")
        self._hits_up_to = self.rates * self.share - shortfall
        # The mean hit rate of the users in each step, which is exact if they all have the same.
        hits, inside = np.diff(self._hits_up_to, prepend=0), np.diff(self.share, prepend=0)
        mean = np.divide(hits, inside, out=self.rates.copy(), where=inside > 0)
        self._mean_in = np.clip(mean, np.append(0, self.rates[:-1]), self.rates)

    def quantile(self, share: float) -> Estimate[float]:
        """The hit rate at or below which that share of the users lies, to within one step."""
        step = _first_reaching(self.share, share)
        low, high = (self._mean_in[_first_reaching(self.share + sign * self.share_se, share)] for sign in (1, -1))
        return Estimate(self._mean_in[step], np.nan if np.isnan(self.share_se[step]) else (high - low) / 2).as_floats()

    def mean_of_worst(self, share: float) -> Estimate[float]:
        """The mean hit rate of that share of the users, the worst served. For all users it is the hit rate."""
        step = _first_reaching(self.share, share)
        hits = self._hits_up_to[step] - (self.share[step] - share) * self._mean_in[step]
        return Estimate(np.clip(hits / share, 0, 1), self._shortfall_se[step] / share).as_floats()


def _first_reaching(cumulated: Floats, share: float) -> int:
    if not 0 < share <= 1:
        raise InputError(f"The share of the users is {share:g}. Give a number above 0 and at most 1, such as 0.1.")
    return int(np.argmax(cumulated >= min(share, cumulated[-1]) - _ROUNDING))
