"""Means and standard errors over realizations, with control variates. NumPy."""

import collections
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

T = TypeVar("T")

# With fewer realizations, fitting control variates costs more precision than it gains.
LEAST_FOR_CONTROLS = 24
# A control that varies less than this is a constant seen through rounding.
_CONSTANT = 1e-6
_CANCELLATION = 1e-8
_ROUNDING = float(np.finfo(np.float32).eps)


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
        self.count = 0
        self._bases = bases
        self._origin: dict[str, NDArray] = {}
        self._cross: dict[str, NDArray] = {}
        self._squares: dict[str, NDArray] = {}
        self._most: dict[str, float] = {}
        self._kept: dict[str, list[NDArray]] = collections.defaultdict(list)
        self._inverse: tuple[NDArray, NDArray] | None = None

    def add(self, samples: Mapping[str, ArrayLike]) -> None:
        """Take in a batch: each array has one leading entry for each realization."""
        values = {name: np.asarray(array, np.float64) for name, array in samples.items()}
        for name, array in values.items():
            if array.ndim == 1 or name == "controls":
                self._kept[name].append(array)
        controls = values.pop("controls")
        regressors = np.column_stack([*(values[name] for name in self._bases), controls])
        values["regressors"] = regressors
        # Sums are taken about the first realization, so that a constant has an error of exactly zero.
        self._origin = self._origin or {name: array[0] for name, array in values.items()}
        design = np.column_stack([np.ones(len(regressors)), regressors - self._origin["regressors"]])
        for name, array in values.items():
            shifted = array - self._origin[name]
            self._cross[name] = self._cross.get(name, 0) + np.einsum("rk,r...->k...", design, shifted)
            self._squares[name] = self._squares.get(name, 0) + np.sum(shifted**2, axis=0)
            self._most[name] = array.max(initial=self._most.get(name, -np.inf))
        self.count += len(regressors)
        self._inverse = None

    def __contains__(self, name: str) -> bool:
        return name in self._origin

    def samples(self, name: str) -> NDArray[np.float64]:
        """The value of a single number in each realization, as it was measured; or for "controls", their rows."""
        return np.concatenate(self._kept[name])

    def most(self, name: str) -> float:
        """The greatest value in any realization."""
        return float(self._most[name])

    def total(self, name: str) -> NDArray[np.float64]:
        """The plain sum over realizations."""
        return self._cross[name][0] + self.count * self._origin[name]

    def mean(self, name: str, **less: ArrayLike) -> Estimate:
        """The mean of `name` less the given multiples of bases, as in `mean("stored", nodes=3.0)`."""
        count = self.count
        shape = np.shape(self._origin[name])
        sums = self._cross["regressors"][0]
        scatter = self._cross["regressors"][1:] - np.outer(sums, sums) / count
        regressor_mean = self.total("regressors") / count
        cross = self._cross[name].reshape(len(sums) + 1, -1)
        with_regressors = cross[1:] - np.outer(sums, cross[0]) / count
        multiples = np.zeros_like(with_regressors)
        for base, multiple in less.items():
            multiples[self._bases.index(base)] = np.ravel(multiple)

        value = np.ravel(self.total(name)) / count - regressor_mean @ multiples
        spread = np.ravel(self._squares[name]) - cross[0] ** 2 / count
        spread = spread + np.sum(multiples * (scatter @ multiples - 2 * with_regressors), axis=0)
        with_regressors = with_regressors - scatter @ multiples

        used, inverse = self._inverse = self._inverse or self._inverted(scatter)
        slopes = inverse @ with_regressors[used]
        residual = np.maximum(spread - np.sum(slopes * with_regressors[used], axis=0), 0)
        freedom = count - 1 - used.sum() or np.nan
        leverage = 1 / count + regressor_mean[used] @ inverse @ regressor_mean[used]
        # Where the controls explain everything, what is left is their own rounding.
        rounding = 4 * _ROUNDING * np.abs(slopes).sum(axis=0)
        se = np.hypot(np.sqrt(residual / freedom * leverage), rounding)
        return Estimate((value - regressor_mean[used] @ slopes).reshape(shape), se.reshape(shape))

    def _inverted(self, scatter: NDArray) -> tuple[NDArray, NDArray]:
        """The controls that vary, and the pseudo-inverse of their scatter, scaled so that it treats them alike."""
        used = (np.arange(len(scatter)) >= len(self._bases)) & (np.diag(scatter) > self.count * _CONSTANT**2)
        used &= self.count >= LEAST_FOR_CONTROLS
        size = np.sqrt(np.diag(scatter)[used])
        scale = np.outer(size, size)
        return used, np.linalg.pinv(scatter[np.ix_(used, used)] / scale, 1e-8, True) / scale

    def ratio(self, name: str, base: str) -> Estimate:
        """Σ `name` / Σ `base`, with its error by the delta method; 0 where the base is always 0."""
        if self.total(base) == 0:
            return Estimate(*np.zeros((2, *np.shape(self._origin[name]))))
        plain = self.total(name) / self.total(base)
        residual = self.mean(name, **{base: plain})
        typical = self.total(base) / self.count
        # A ratio that is the same in every realization has no error but that of rounding in float64.
        se = np.where(residual.se < _CANCELLATION * np.abs(plain) * typical, 0, residual.se / typical)
        return Estimate(plain + residual.value / typical, se)
