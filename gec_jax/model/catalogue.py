"""The items and how often each is requested, free of JAX."""

import functools
import logging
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
_MOST_STORED_NAMES = 1_000_000
_MOST_CELLS = 2**20 - 1
_log = logging.getLogger("gec_jax")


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


class SomeNames(Sequence[str]):
    """Some of a long list of names, which may stay in a compact form. They become text when they are read."""

    def __init__(self, names: Sequence[object], indices: np.ndarray) -> None:
        self._names, self._indices = names, indices

    def __len__(self) -> int:
        return len(self._indices)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[str, ...]: ...
    def __getitem__(self, index: int | slice) -> str | tuple[str, ...]:
        if isinstance(index, slice):
            return tuple(map(str, map(self._names.__getitem__, self._indices[index].tolist())))
        return str(self._names[int(self._indices[index])])


def zipf_catalogue(items: int, exponent: float, sizes: ArrayLike | None = None) -> Catalogue:
    """Popularity proportional to rank^(-exponent). The names are the ranks, from 1."""
    return counted_catalogue(np.arange(1.0, items + 1) ** -float(exponent), sizes=sizes)


def counted_catalogue(
    counts: ArrayLike, names: Sequence[str] | None = None, items: int | None = None, sizes: ArrayLike | None = None
) -> Catalogue:
    """Popularity proportional to `counts`, with ties in their given order.

    `items` keeps that many of the most popular, and requests for the rest count as misses. Without `names`,
    items are named by rank, from 1. `sizes` are in bytes, in the order of the counts.
    """
    weights = _amounts(counts, "--popularity")
    if not weights.any():
        raise InputError("--popularity: every count is 0. At least one item must be requested.")
    if (items or len(weights)) > limits.MAX_ITEMS:
        raise InputError(
            f"--popularity has {len(weights):,} items, above the limit of {limits.MAX_ITEMS:,}. "
            "Keep the most popular with --items."
        )
    order = np.argsort(-weights, kind="stable")[:items]
    some = SomeNames(range(1, len(order) + 1), np.arange(len(order))) if names is None else SomeNames(names, order)
    catalogue = weighted_catalogue(some if len(some) > _MOST_STORED_NAMES else some[:], weights, sizes, order)
    if len(order) < len(weights):
        _log.info(
            f"Kept the {len(order):,} most popular of {len(weights):,} items. They draw "
            f"{catalogue.popularity.sum():.2%} of the requests, and the rest count as misses."
        )
    elif (items or 0) > len(weights):
        _log.info(f"--items is {items:,} but --popularity has only {len(weights):,}, so all are kept.")
    return catalogue


def weighted_catalogue(
    names: Sequence[str], weights: np.ndarray, sizes: ArrayLike | None, order: np.ndarray
) -> Catalogue:
    """The items in this `order`, which the `names` are already in."""
    weights = np.ldexp(weights, -np.frexp(weights.max())[1])  # Exact, and keeps the sum finite.
    popularity = weights / weights.sum()
    if sizes is None:
        return Catalogue(names, popularity[order])

    whole = np.ceil(_amounts(sizes, "sizes"))
    if len(whole) != len(weights):
        raise InputError(f"sizes has {len(whole):,} numbers, but there are {len(weights):,} items. Give one for each.")
    if whole.sum() > limits.MAX_BYTES:
        raise InputError(
            f"The items add up to {whole.sum():.3g} bytes, and the limit is {limits.MAX_BYTES:.3g}. Check the sizes."
        )
    requested = popularity * whole
    if not requested[order].any():
        raise InputError("Every item that is requested has size 0. Check the sizes, or leave them out.")
    return Catalogue(names, popularity[order], whole[order], requested[order] / requested.sum())


def _amounts(given: ArrayLike, name: str) -> Float64[np.ndarray, " items"]:
    try:
        values = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a list of numbers, one for each item.") from None
    if values.ndim != 1 or not values.size:
        raise InputError(f"{name} needs one number for each item, not an array of shape {values.shape}.")
    for bad in np.flatnonzero(~np.isfinite(values) | (values < 0)):
        raise InputError(f"{name}: number {bad + 1} is {values[bad]}. Each must be finite and at least 0.")
    return values


class CategoricalSampler:
    """Turns uniform numbers into draws by `weight`, which may have several rows to draw from."""

    def __init__(self, weight: np.ndarray) -> None:
        total = np.cumsum(np.atleast_2d(weight), axis=1, dtype=float)
        rows, self._width = total.shape
        # Row r takes the numbers from r to r + 1. A table of even cells settles most draws without a search.
        self._total = (total / total[:, -1:] + np.arange(rows)[:, None]).ravel()
        self._cells = 1 << min(32 * self._width, _MOST_CELLS // rows).bit_length()
        self._guide = np.searchsorted(self._total, np.arange(rows * self._cells) / self._cells, side="right")

    def draw(self, level: np.ndarray, row: np.ndarray | int = 0) -> NDArray[np.int32]:
        level = np.minimum(row + level, np.nextafter(row + 1.0, 0))
        drawn = self._guide.take((level * self._cells).astype(np.intp))
        later = np.flatnonzero(level >= self._total.take(drawn))
        drawn[later] = np.searchsorted(self._total, level[later], side="right")
        return (drawn - row * self._width).astype(np.int32)
