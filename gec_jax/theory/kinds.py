"""The best independent placement where nodes are of several kinds. NumPy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.model.demand.columns import Values, density
from gec_jax.model.demand.levels import level_of_items
from gec_jax.model.survey import HeardByKind

# The marginals at which the hit rate is tabulated. They are densest near 0, where it changes fastest.
_SHARES = np.linspace(0, 1, 161) ** 2
# A larger catalogue is grouped into this many levels, to keep that table small.
_MAX_ITEMS = 256
# Sweeps over the kinds end when one raises the hit rate by less than this share, or at the limit.
_TOLERANCE = 1e-5
_MAX_SWEEPS = 16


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
