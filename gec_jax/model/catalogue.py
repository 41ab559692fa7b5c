"""The items and how often each is requested, free of JAX."""

import functools
import logging
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np
from jaxtyping import Float64
from numpy.typing import ArrayLike, NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.settings.units import Unit

# Above this many items, names are made only when they are read, to save memory.
_MAX_STORED_NAMES = 1_000_000
_log = logging.getLogger("gec_jax")
_CELLS_EACH, _MOST_CELLS = 32, 1 << 20


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Items, most popular first. `popularity` is a share of all requests, so it sums to under 1 if items were dropped.

    Where items differ in size, `sizes` holds whole bytes, and `byte_share` each one's share of all bytes requested.
    """

    names: Sequence[str]
    popularity: Float64[np.ndarray, " items"]
    sizes: Float64[np.ndarray, " items"] | None = None
    byte_share: Float64[np.ndarray, " items"] | None = None

    def __len__(self) -> int:
        return len(self.popularity)

    @functools.cached_property
    def item_sizes(self) -> Float64[np.ndarray, " items"]:
        """What each item takes of a cache, in the `unit`: its bytes, or 1."""
        return np.ones(len(self)) if self.sizes is None else self.sizes

    @property
    def unit(self) -> Unit:
        return "items" if self.sizes is None else "bytes"


def check_items(items: int) -> None:
    """Refuse a catalogue size that is not a whole number within the limit."""
    if isinstance(items, bool) or not isinstance(items, numbers.Integral) or items < 1:
        raise InputError(f"--items must be a whole number of at least 1, not {items!r}.")
    if items > limits.MAX_ITEMS:
        raise InputError(f"--items is {items:,}, above the limit of {limits.MAX_ITEMS:,}. Lower it.")


def zipf_catalogue(items: int, exponent: float, sizes: ArrayLike | None = None) -> Catalogue:
    """Popularity proportional to rank^(-exponent). The names are the ranks, from 1."""
    check_items(items)
    if not isinstance(exponent, numbers.Real) or not 0 <= exponent < np.inf:
        raise InputError(f"--zipf must be a finite number of at least 0, not {exponent!r}.")
    weights = np.arange(1.0, items + 1) ** -float(exponent)
    return _with_sizes(_ranks(items), weights / weights.sum(), sizes, np.arange(items))


def counted_catalogue(
    counts: ArrayLike, names: Sequence[str] | None = None, items: int | None = None, sizes: ArrayLike | None = None
) -> Catalogue:
    """Popularity proportional to `counts`, with ties in their given order.

    `items` keeps that many of the most popular, and requests for the rest count as misses. Without `names`,
    items are named by rank, from 1. `sizes` are in bytes, in the order of the counts.
    """
    if items is not None:
        check_items(items)
    weights = _checked_counts(counts)
    if names is not None and len(names) != len(weights):
        raise InputError(f"--popularity has {len(weights):,} counts but {len(names):,} names. Give one each.")
    if items is None and len(weights) > limits.MAX_ITEMS:
        raise InputError(
            f"--popularity has {len(weights):,} items, above the limit of {limits.MAX_ITEMS:,}. "
            "Keep the most popular with --items."
        )
    order = np.argsort(-weights, kind="stable")[:items]
    weights = np.ldexp(weights, -np.frexp(weights.max())[1])  # Exact, and keeps the sum finite.
    popularity = weights / weights.sum()
    if len(order) < len(weights):
        _log.info(
            f"Kept the {len(order):,} most popular of {len(weights):,} items. They draw "
            f"{popularity[order].sum():.2%} of the requests, and the rest count as misses."
        )
    elif items is not None and items > len(weights):
        _log.info(f"--items is {items:,} but --popularity has only {len(weights):,}, so all are kept.")
    kept_names = _ranks(len(order)) if names is None else tuple(str(names[i]) for i in order)
    return _with_sizes(kept_names, popularity, sizes, order)


def _with_sizes(names: Sequence[str], popularity: np.ndarray, sizes: ArrayLike | None, kept: np.ndarray) -> Catalogue:
    if sizes is None:
        return Catalogue(names, popularity[kept])
    whole = _checked_sizes(sizes, len(popularity))
    requested = popularity * whole
    if not requested[kept].any():
        raise InputError("Every item that is requested has size 0. Check the sizes, or leave them out.")
    return Catalogue(names, popularity[kept], whole[kept], requested[kept] / requested.sum())


def _checked_sizes(sizes: ArrayLike, items: int) -> Float64[np.ndarray, " items"]:
    try:
        whole = np.ceil(np.asarray(sizes, dtype=np.float64))
    except (TypeError, ValueError, OverflowError):
        raise InputError("sizes must be a list of numbers of bytes, one for each item.") from None
    if whole.shape != (items,):
        raise InputError(f"sizes has shape {whole.shape}, but there are {items:,} items. Give one size for each.")
    if (bad := np.flatnonzero(~(np.asarray(sizes, dtype=np.float64) >= 0))).size:
        raise InputError(f"sizes: size {bad[0] + 1} is {np.asarray(sizes)[bad[0]]}. Give a number of at least 0.")
    if not whole.sum() <= limits.MAX_BYTES:
        raise InputError(
            f"The items add up to {whole.sum():.3g} bytes, and the limit is {limits.MAX_BYTES:.3g}. Check the sizes."
        )
    return whole


class _Ranks(Sequence[str]):
    """The names "1", "2", ..., made only when they are read."""

    def __init__(self, items: int) -> None:
        self._ranks = range(1, items + 1)

    def __len__(self) -> int:
        return len(self._ranks)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[str, ...]: ...
    def __getitem__(self, index: int | slice) -> str | tuple[str, ...]:
        return tuple(map(str, self._ranks[index])) if isinstance(index, slice) else str(self._ranks[index])


def _ranks(items: int) -> Sequence[str]:
    return _Ranks(items) if items > _MAX_STORED_NAMES else _Ranks(items)[:]


def _checked_counts(counts: ArrayLike) -> Float64[np.ndarray, " items"]:
    try:
        weights = np.asarray(counts, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError("--popularity must be a file or a list of numbers, one for each item.") from None
    if weights.ndim != 1 or not weights.size:
        raise InputError(f"--popularity needs one count for each item, not an array of shape {weights.shape}.")
    bad = np.flatnonzero(~np.isfinite(weights) | (weights < 0))
    if bad.size:
        raise InputError(
            f"--popularity: count {bad[0] + 1} is {weights[bad[0]]}. Counts must be finite and at least 0."
        )
    if not weights.any():
        raise InputError("--popularity: every count is 0. At least one item must be requested.")
    return weights


class CategoricalSampler:
    """The inverse of the cumulative weights. A table of even cells settles most draws without a search."""

    def __init__(self, weight: NDArray[np.float64]) -> None:
        self._total = np.cumsum(weight, dtype=float)
        self._total /= self._total[-1]
        self._is_even = bool(np.all(weight == weight[0]))
        if not self._is_even:
            cells = min(_MOST_CELLS, 1 << (_CELLS_EACH * len(weight)).bit_length())
            self._guide = np.searchsorted(self._total, np.arange(cells) / cells, side="right").astype(np.int32)

    def draw(self, level: NDArray[np.float64]) -> NDArray[np.int32]:
        if self._is_even:
            return (level * len(self._total)).astype(np.int32)
        drawn = self._guide.take((level * len(self._guide)).astype(np.intp))
        later = np.flatnonzero(level >= self._total.take(drawn))
        drawn[later] = np.searchsorted(self._total, level[later], side="right")
        return drawn


class RowCategoricalSampler:
    """The same with a row of weights for each kind of draw."""

    def __init__(self, weight: NDArray[np.float64]) -> None:
        total = np.cumsum(weight, axis=1)
        self._width = weight.shape[1]
        self._total = (total / total[:, -1:] + np.arange(len(weight))[:, None]).ravel()

    def draw(self, row: NDArray[np.intp], level: NDArray[np.float64]) -> NDArray[np.int32]:
        at = np.minimum(row + level, np.nextafter(row + 1.0, 0))
        return (np.searchsorted(self._total, at, side="right") - row * self._width).astype(np.int32)
