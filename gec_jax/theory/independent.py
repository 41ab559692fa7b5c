"""The best independent placement, and the counting bound. NumPy."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

from gec_jax.model.grouping import Values, density, level_of_items
from gec_jax.model.hearing import poisson_coverage
from gec_jax.model.survey import HeardByKind

# Added to the slope of the marginal value, so that it can be inverted where nobody hears two nodes.
_LEAST_SLOPE = 1e-6
# The marginals at which the hit rate is tabulated. They are densest near 0, where it changes fastest.
_SHARES = np.linspace(0, 1, 161) ** 2
# A larger catalogue is grouped into this many levels, to keep that table small.
_MAX_ITEMS = 256
# Sweeps over the kinds end when one raises the hit rate by less than this share, or at the limit.
_TOLERANCE = 1e-5
_MAX_SWEEPS = 16


def independent_hit_rate(popularity: ArrayLike, marginals: ArrayLike, heard: ArrayLike) -> float:
    """Σ p_i (1 − E (1 − b_i)^K), exact when nodes store item i independently with probability b_i."""
    marginals = np.asarray(marginals, float)
    heard = np.asarray(heard, float)
    missed = np.exp(-heard * marginals) if heard.ndim == 0 else polynomial.polyval(1 - marginals, heard)
    return float(np.asarray(popularity, float) @ (1 - missed))


def independent_marginals(
    popularity: ArrayLike, capacity: float, heard: ArrayLike, sizes: ArrayLike | None = None
) -> NDArray[np.float64]:
    """The b_i in [0, 1] with Σ s_i b_i = `capacity` that maximise `independent_hit_rate`; `sizes` s_i are 1 if None.

    They equalise the items' marginal values. For Poisson nodes, b_i = clip((ln(p_i / s_i) − ν) / (λπR²), 0, 1).
    """
    popularity = np.asarray(popularity, float)
    item_size = np.ones(len(popularity)) if sizes is None else np.asarray(sizes, float)
    if not 0 < capacity < item_size.sum():
        return np.maximum(float(capacity > 0), item_size == 0)
    log_density = np.log(np.maximum(popularity / np.where(item_size > 0, item_size, 1), 1e-100))
    share, decline = _decline_of_value(np.asarray(heard, float))

    def marginals(level: float) -> NDArray[np.float64]:
        return np.interp(log_density - level, decline, share)

    lowest = log_density.min() - decline[-1] - 1
    highest = log_density.max() + 1
    found = marginals(
        brentq(lambda level: np.sum(item_size * marginals(level)) - capacity, lowest, highest, xtol=1e-15)
    )
    found[item_size == 0] = 1
    # Where the value is nearly flat, the root's last bits leave a remainder, which the fractional items share.
    fractional = found * (1 - found)
    return (
        found + (capacity - np.sum(item_size * found)) * fractional / np.sum(item_size * fractional)
        if fractional.any()
        else found
    )


def _decline_of_value(heard: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return a grid of marginals b, and how far the log of the value of one more copy has fallen at each."""
    if heard.ndim == 0:
        return np.array([0.0, 1.0]), np.array([0.0, max(float(heard), _LEAST_SLOPE)])
    share = np.linspace(0, 1, 1025) ** 2
    log_value = np.log(np.maximum(polynomial.polyval(1 - share, polynomial.polyder(heard)), 1e-100))
    return share, log_value[0] - log_value + _LEAST_SLOPE * share


class _Items(NamedTuple):
    popularity: Values
    size: Values


def hit_rate_by_kind(popularity: Values, marginals: Values, heard: HeardByKind) -> float:
    """Σ p_i (1 − E ∏_k (1 − b_ki)^K_k), where a user hears K_k nodes of kind k."""
    if heard.weight is None:
        return float(popularity @ -np.expm1(-heard.counts[0] @ marginals))
    return float(popularity @ (1 - heard.weight @ np.exp(heard.counts @ _log_absent(marginals))))


def marginals_by_kind(popularity: Values, budgets: Values, heard: HeardByKind, sizes: Values | None) -> Values:
    """For each kind and item, the b_ki with Σ_i s_i b_ki = `budgets[k]` that maximise `hit_rate_by_kind`.

    Each kind in turn takes its best response to the others. For Poisson tiers the hit rate is concave, so that ends
    at the optimum. Items of a large catalogue share their marginals with those of similar popularity.
    """
    size = np.ones(len(popularity)) if sizes is None else sizes
    is_large = len(popularity) > _MAX_ITEMS
    level = level_of_items(popularity, density(popularity, sizes), _MAX_ITEMS) if is_large else np.arange(len(size))
    items = _Items(np.bincount(level, popularity).astype(float), np.bincount(level, size).astype(float))
    marginals = np.zeros((len(budgets), len(items.size)))
    hit = -1.0
    order = np.argsort(-np.average(heard.counts, axis=0, weights=heard.weight), kind="stable")
    for _ in range(_MAX_SWEEPS):
        for kind in order:
            marginals[kind] = 0
            marginals[kind] = _best_response(items, _missed(marginals, heard, kind), budgets[kind])
        before = hit
        hit = hit_rate_by_kind(items.popularity, marginals, heard)
        if hit - before <= _TOLERANCE * hit:
            break
    return marginals[:, level]


def _log_absent(marginals: Values) -> Values:
    return np.log(np.maximum(1 - marginals, 1e-300))


def _missed(others: Values, heard: HeardByKind, kind: int) -> Values:
    """The chance that each item is missed if this kind stores it with each of `_SHARES`: (items, shares)."""
    if heard.weight is None:
        return np.outer(np.exp(-heard.counts[0] @ others), np.exp(-heard.counts[0, kind] * _SHARES))
    elsewhere = heard.weight[:, None] * np.exp(heard.counts @ _log_absent(others))
    return elsewhere.T @ (1 - _SHARES[None, :]) ** heard.counts[:, kind, None]


def _best_response(items: _Items, missed: Values, budget: float) -> NDArray[np.float64]:
    """Fill the budget with the steps of `_SHARES` that gain most for their size."""
    width = np.diff(_SHARES)
    # The floor spends what is left, once nothing gains any more, on what is most popular.
    slope = np.minimum.accumulate(-np.diff(missed, axis=1) / width[None, :], axis=1) + 1e-12 * (2 - _SHARES[None, 1:])
    with np.errstate(invalid="ignore"):
        order = np.argsort(-(density(items.popularity + 1e-30, items.size)[:, None] * slope), axis=None, kind="stable")
    size = np.outer(items.size, width).ravel()[order]
    taken = np.empty(size.shape)
    taken[order] = np.clip(np.divide(budget - np.cumsum(size) + size, size, np.ones_like(size), where=size > 0), 0, 1)
    return np.minimum(taken.reshape(slope.shape) @ width, 1) * (budget > 0)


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
