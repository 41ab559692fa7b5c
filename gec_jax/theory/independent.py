"""The best independent placement (Błaszczyszyn and Giovanidis), and the bound that no policy passes. NumPy.

`heard` is the number of nodes in range of a request: a mean λπR² for Poisson nodes, or the probabilities of
0, 1, 2, ... for any others.
"""

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

from gec_jax.model.grouping import density, level_of_items
from gec_jax.model.survey import HeardByKind, poisson_coverage

# Added to the slope of the marginal value, so that it can be inverted where nobody hears two nodes.
_LEAST_SLOPE = 1e-6
# The marginals at which the hit rate is tabulated for a kind of node. They are densest near 0, where it changes most.
_SHARES = np.linspace(0, 1, 161) ** 2
# A larger catalogue is grouped into this many levels, to keep that table small.
_MAX_ITEMS = 256
# Rounds over the kinds end when one raises the hit rate by less than this share, or at the limit.
_TOLERANCE = 1e-5
_MAX_ROUNDS = 16


def independent_hit_rate(popularity: ArrayLike, marginals: ArrayLike, heard: ArrayLike) -> float:
    """Σ p_i (1 − E (1 − b_i)^K), exact when nodes store item i independently with probability b_i."""
    marginals, heard = np.asarray(marginals, float), np.asarray(heard, float)
    missed = np.exp(-heard * marginals) if heard.ndim == 0 else polynomial.polyval(1 - marginals, heard)
    return float(np.asarray(popularity, float) @ (1 - missed))


def independent_marginals(
    popularity: ArrayLike, capacity: float, heard: ArrayLike, sizes: ArrayLike | None = None
) -> NDArray[np.float64]:
    """The b_i in [0, 1] with Σ s_i b_i = `capacity` that maximise `independent_hit_rate`; `sizes` s_i are 1 if None.

    They equalise the items' marginal values. For Poisson nodes, b_i = clip((ln(p_i / s_i) − ν) / (λπR²), 0, 1).
    """
    popularity, size = _items(popularity, sizes)
    if not 0 < capacity < size.sum():
        return np.maximum(float(capacity > 0), size == 0)
    log_density = np.log(np.maximum(popularity / np.where(size > 0, size, 1), 1e-100))
    share, decline = _decline_of_value(np.asarray(heard, float))

    def marginals(level: float) -> NDArray:
        return np.interp(log_density - level, decline, share)

    bracket = log_density.min() - decline[-1] - 1, log_density.max() + 1
    found = marginals(brentq(lambda level: (size * marginals(level)).sum() - capacity, *bracket, xtol=1e-15))
    found[size == 0] = 1
    # Where the value is nearly flat, the root's last bits leave a remainder, which the fractional items share.
    fractional = found * (1 - found)
    return found + (capacity - np.sum(size * found)) * fractional / (np.sum(size * fractional) or 1)


def _items(popularity: ArrayLike, sizes: ArrayLike | None) -> tuple[NDArray, NDArray]:
    return np.asarray(popularity, float), np.ones(np.size(popularity)) if sizes is None else np.asarray(sizes, float)


def _decline_of_value(heard: NDArray) -> tuple[NDArray, NDArray]:
    """Return a grid of marginals b, and how far the log of the value of one more copy has fallen at each."""
    if heard.ndim == 0:
        return np.array([0.0, 1.0]), np.array([0.0, max(float(heard), _LEAST_SLOPE)])
    share = np.linspace(0, 1, 1025) ** 2
    log_value = np.log(np.maximum(polynomial.polyval(1 - share, polynomial.polyder(heard)), 1e-100))
    return share, log_value[0] - log_value + _LEAST_SLOPE * share


def hit_rate_by_kind(popularity: NDArray, marginals: NDArray, heard: HeardByKind) -> float:
    """Σ p_i (1 − E ∏_k (1 − b_ki)^K_k), where a user hears K_k nodes of kind k."""
    return float(popularity @ (1 - _missed(marginals, heard, 0, np.zeros(1))[:, 0]))


def marginals_by_kind(popularity: NDArray, budgets: NDArray, heard: HeardByKind, sizes: NDArray | None) -> NDArray:
    """For each kind and item, the b_ki with Σ_i s_i b_ki = `budgets[k]` that maximise `hit_rate_by_kind`.

    Each kind in turn takes its best response to the others. For Poisson tiers the hit rate is concave, so that ends
    at the optimum. Items of a large catalogue share their marginals with those of similar popularity.
    """
    popularity, size = _items(popularity, sizes)
    is_large = len(size) > _MAX_ITEMS
    level = level_of_items(popularity, density(popularity, size), _MAX_ITEMS) if is_large else np.arange(len(size))
    popularity, size = np.bincount(level, popularity), np.bincount(level, size)
    marginals, hit = np.zeros((len(budgets), len(size))), -1.0
    for _ in range(_MAX_ROUNDS):
        for kind in np.argsort(-np.average(heard.counts, axis=0, weights=heard.weight), kind="stable"):
            marginals[kind] = 0
            marginals[kind] = _best_response(popularity, size, _missed(marginals, heard, kind, _SHARES), budgets[kind])
        before, hit = hit, hit_rate_by_kind(popularity, marginals, heard)
        if hit - before <= _TOLERANCE * hit:
            break
    return marginals[:, level]


def _missed(marginals: NDArray, heard: HeardByKind, kind: int, shares: NDArray) -> NDArray:
    """The chance that each item is missed if this kind also stores it with each of `shares`: (items, shares)."""
    if heard.weight is None:
        return np.outer(np.exp(-heard.counts[0] @ marginals), np.exp(-heard.counts[0, kind] * shares))
    so_far = heard.weight[:, None] * np.exp(heard.counts @ np.log(np.maximum(1 - marginals, 1e-300)))
    return so_far.T @ (1 - shares[None, :]) ** heard.counts[:, kind, None]


def _best_response(popularity: NDArray, sizes: NDArray, missed: NDArray, budget: float) -> NDArray:
    """Fill the budget with the steps of `_SHARES` that gain most for their size."""
    width = np.diff(_SHARES)
    # The floor spends what is left, once nothing gains any more, on what is most popular.
    slope = np.minimum.accumulate(-np.diff(missed, axis=1) / width[None, :], axis=1) + 1e-12 * (2 - _SHARES[None, 1:])
    with np.errstate(invalid="ignore"):
        order = np.argsort(-(density(popularity + 1e-30, sizes)[:, None] * slope), axis=None, kind="stable")
    size = np.outer(sizes, width).ravel()[order]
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
    popularity, item_size = _items(popularity, sizes)
    fits = (item_size > 0) & ((item_size <= capacity * (largest or 1)) | (sizes is None))
    order = np.argsort(-popularity[fits] / item_size[fits], kind="stable")
    used, top = (np.append(0, np.cumsum(values[fits][order])) for values in (item_size, popularity))
    return np.interp(heard_sizes * float(capacity), used, top) + popularity[item_size == 0].sum() * (heard_sizes > 0)
