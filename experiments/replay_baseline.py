"""multi-lru-one on Poisson nodes without JAX: a k-d tree, a compiled loop over requests, and a thread for each core."""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

DENSITY, SIDE, RANGE, ITEMS, ZIPF = 0.1, 100.0, 3.0, 100, 0.1
USERS, MOST_HEARD = 48_000, 16


@numba.njit(nogil=True)
def scored_hits(nodes: int, slots: int, near: NDArray, heard: NDArray, users: NDArray, items: NDArray) -> int:
    """Each cache is a list, the most recent first. The second half of the requests is scored."""
    caches, hits = np.full((nodes, slots), -1, np.int32), 0
    for request in range(len(items)):
        user, item = users[request], items[request]
        if heard[user] == 0:
            continue
        node, last, is_hit = near[user, 0], slots - 1, False
        for link in range(heard[user]):
            for slot in range(slots):
                if caches[near[user, link], slot] == item:
                    node, last, is_hit = near[user, link], slot, True
                    break
            if is_hit:
                break
        for slot in range(last, 0, -1):
            caches[node, slot] = caches[node, slot - 1]
        caches[node, 0] = item
        hits += is_hit and 2 * request >= len(items)
    return hits


def one_realization(capacities: list[int], requests: int, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    nodes = cKDTree(rng.uniform(0, SIDE, (rng.poisson(DENSITY * SIDE**2), 2)), boxsize=SIDE)
    distance, near = nodes.query(rng.uniform(0, SIDE, (USERS, 2)), MOST_HEARD, distance_upper_bound=RANGE)
    near, heard = near.astype(np.int32), np.isfinite(distance).sum(axis=1)
    popularity = np.arange(1, ITEMS + 1) ** -ZIPF
    users, items = rng.integers(USERS, size=requests), rng.choice(ITEMS, requests, p=popularity / popularity.sum())
    return [scored_hits(nodes.n, slots, near, heard, users, items) / (requests // 2) for slots in capacities]


def replay(capacities: list[int], requests: int, realizations: int) -> tuple[NDArray, NDArray]:
    """The hit rate at each capacity, and its standard error."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        hits = np.array(list(pool.map(lambda seed: one_realization(capacities, requests, seed), range(realizations))))
    return hits.mean(axis=0), hits.std(axis=0, ddof=1) / np.sqrt(realizations)
