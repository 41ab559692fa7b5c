"""GEC on Poisson nodes without JAX: k-d trees, a compiled loop over pairs, and a thread for each core."""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from gec_case import Case
from numpy.typing import NDArray
from scipy.spatial import cKDTree

# Deletions less likely than exp(-12) are skipped.
NEGLIGIBLE = 12.0
USERS = 4096


@numba.njit(nogil=True, fastmath=True)
def survival(pairs: NDArray, apart: NDArray, marks: NDArray, weights: NDArray, decay: float) -> NDArray:
    chance = np.ones(marks.shape)
    for (first, second), distance in zip(pairs, apart):  # noqa: B905
        for item in range(marks.shape[1]):
            exponent = decay * (marks[first, item] + marks[second, item] - distance)
            if exponent > -NEGLIGIBLE:
                loser = first if weights[first, item] > weights[second, item] else second
                chance[loser, item] *= 1 - np.exp(exponent) if exponent < 0 else 0.0
    return chance


@numba.njit(nogil=True)
def found_by_users(users: NDArray, nodes: NDArray, stored: NDArray) -> NDArray:
    found = np.zeros((USERS, stored.shape[1]), np.bool_)
    for user, node in zip(users, nodes):  # noqa: B905
        found[user] |= stored[node]
    return found


def one_hit_rate(case: Case, seed: int) -> float:
    rng = np.random.default_rng(seed)
    nodes = cKDTree(rng.uniform(0, case.side, (rng.poisson(case.density * case.side**2), 2)), boxsize=case.side)
    marks = rng.gamma(case.mark_mean / case.mark_scale, case.mark_scale, (nodes.n, case.items))
    weights, coins = rng.random((2, *marks.shape))
    reach = np.partition(marks, -2, axis=0)[-2:].sum(axis=0).max() + NEGLIGIBLE / case.decay
    pairs = nodes.query_pairs(reach, output_type="ndarray")
    offset = np.abs(nodes.data[pairs[:, 0]] - nodes.data[pairs[:, 1]])
    apart = np.sqrt(np.square(np.minimum(offset, case.side - offset)).sum(axis=1))
    stored = coins < survival(pairs, apart, marks, weights, case.decay)
    users = cKDTree(rng.uniform(0, case.side, (USERS, 2)), boxsize=case.side)
    heard = users.sparse_distance_matrix(nodes, case.range, output_type="ndarray")
    popularity = np.arange(1, case.items + 1) ** -case.zipf
    return float(np.average(found_by_users(heard["i"], heard["j"], stored).mean(axis=0), weights=popularity))


def simulate(case: Case, realizations: int) -> tuple[float, float]:
    """The hit rate and its standard error."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        hits = np.array(list(pool.map(lambda seed: one_hit_rate(case, seed), range(realizations))))
    return float(hits.mean()), float(hits.std(ddof=1) / np.sqrt(realizations))
