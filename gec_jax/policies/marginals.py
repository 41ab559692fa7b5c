"""The best marginals of independent placement, and the exclusion radii that keep those shares of the nodes. NumPy."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from gec_jax.model.survey import Survey
from gec_jax.theory.independent import hit_rate_by_kind, independent_hit_rate, independent_marginals, marginals_by_kind

# Without a closed form, a radius stops growing once it holds this many neighbours and twice the range.
_MOST_RIVALS = 256


def kind_marginals(survey: Survey, budget: float, *, whole: bool = False) -> NDArray[np.float64]:
    """The best independent marginals for the survey's demand and coverage; where nodes differ, a row for each kind.

    With `whole`, each kind's budget is rounded down to its slots.
    """
    if survey.mix is None or survey.heard_by_kind is None:
        heard = survey.coverage if survey.poisson_density is None or survey.couples_links else survey.mean_heard
        return independent_marginals(survey.popularity, budget, heard, survey.sizes)
    budgets = survey.mix.kind_size * budget
    budgets = np.floor(budgets * (1 + 1e-12)) if whole else budgets
    return marginals_by_kind(survey.popularity, budgets, survey.heard_by_kind, survey.sizes)


def best_marginals(survey: Survey, budget: float) -> NDArray[np.float64]:
    """The share of all nodes that store each item under `kind_marginals`."""
    marginals = kind_marginals(survey, budget)
    return marginals if survey.mix is None else survey.mix.kind_share @ marginals


def hit_rate_of(survey: Survey, marginals: NDArray[np.float64]) -> float:
    if survey.heard_by_kind is None:
        return independent_hit_rate(survey.popularity, marginals, survey.coverage)
    return hit_rate_by_kind(survey.popularity, marginals, survey.heard_by_kind)


def radii_keeping(survey: Survey, share: NDArray[np.float64], *, by_weight: bool) -> tuple[NDArray, NDArray]:
    """Radii in km and thinning probabilities p0 with which a node is kept with probability `share`.

    Among k nodes within the radius, a node survives with chance 1 / (1 + k) if the lowest weight wins (Matérn
    II), and only if k = 0 otherwise (Matérn I). p0 is 0 for a share of 0, and otherwise 1 wherever a radius
    alone can give the share.
    """
    wanted = (share > 0) & (share < 1)
    if survey.poisson_density is None:
        radius, kept = _measured_radii(survey, share, by_weight)
        return np.where(wanted, radius, 0), np.where(wanted, np.minimum(1, share / kept), share)
    safe = np.where(wanted, share, 0.5)
    rivals = _rivals_for_survival(safe) if by_weight else -np.log(safe)
    return np.where(wanted, np.sqrt(rivals / (np.pi * survey.poisson_density)), 0), (share > 0).astype(float)


def _rivals_for_survival(share: NDArray) -> NDArray:
    """The q with (1 − e^−q) / q = share. Lambert's W loses its digits near share = 1, where a series takes over."""
    inverse = 1 / np.minimum(share, 0.999)
    lost = 1 - share
    exact = inverse + special.lambertw(-inverse * np.exp(-inverse)).real
    return np.where(share > 0.999, 2 * lost + 4 / 3 * lost**2, exact)


def _measured_radii(survey: Survey, share: NDArray, by_weight: bool) -> tuple[NDArray, NDArray]:
    """The largest radius that keeps at least `share` of the surveyed nodes, and the share that it keeps."""
    distances = survey.nearest_distances()
    nodes, neighbours = distances.shape
    rank = np.arange(1, neighbours + 1)
    loss = np.broadcast_to(1 / (rank * (rank + 1)) if by_weight else rank == 1, distances.shape) / max(nodes, 1)
    known = np.isfinite(distances)
    steps, step = np.unique(distances[known], return_inverse=True)
    kept = 1 - np.cumsum(np.bincount(step, loss[known], len(steps)))
    rivals = np.cumsum(np.bincount(step, minlength=len(steps))) / max(nodes, 1)
    # Radii lie halfway between two distances, where rounding cannot change who is within them.
    radius = (steps + np.append(steps[1:], steps[-1:] * 1.01)) / 2
    usable = ((rivals <= _MOST_RIVALS) | (radius <= 2 * survey.range)) & (radius <= survey.true_reach) & (radius > 0)
    radius = np.append(0.0, radius[usable])
    kept = np.append(1.0, kept[usable])
    chosen = np.searchsorted(-kept, -share, side="right") - 1
    return radius[chosen], np.maximum(kept[chosen], 1e-300)
