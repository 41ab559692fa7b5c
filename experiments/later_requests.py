"""How far `--location` should trust local counts: best response on a generated log, scored on its later half.

python experiments/later_requests.py
"""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pyarrow as pa
from pyarrow import csv

import gec_jax
from gec_jax.policies import BestResponse

DISTRICTS, ZIPF = 3, 0.8
SITES, ITEMS, REQUESTS, SLOTS, RANGE = 60, 2000, 200_000, 40, 0.3
PLACE = jax.jit(BestResponse.place)


def write_log(
    path: Path, sites: np.ndarray, items: int, requests: int, local_share: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The site and the item of each request. Districts are strips, and each ranks the items in its own way."""
    district = np.argsort(np.argsort(sites[:, 0])) * DISTRICTS // len(sites)
    popularity = np.arange(1.0, items + 1) ** -ZIPF
    rank = random.choice(items, requests, p=popularity / popularity.sum())
    site = random.integers(len(sites), size=requests)
    rankings = np.array([random.permutation(items) for _ in range(DISTRICTS)])
    item = np.where(random.random(requests) < local_share, rankings[district[site], rank], rank)
    csv.write_csv(pa.table({"time": np.arange(requests), "item": item, "cell": site + 1}), path)
    return site, item


def scores(local_share: float, seed: int, folder: Path) -> list[float]:
    """From pooled counts, from each site's raw counts, and with --location."""
    random = np.random.default_rng(seed)
    sites, log = random.uniform(0, 1, (SITES, 2)) * [3, 1], folder / "log.csv"
    site, item = write_log(log, sites, ITEMS, REQUESTS, local_share, random)
    first, later = (
        np.histogram2d(site[half], item[half], (np.arange(SITES + 1), np.arange(ITEMS + 1)))[0]
        for half in np.split(np.arange(REQUESTS), 2)
    )
    key = jax.random.key(seed)
    hears = np.linalg.norm(sites[:, None] - sites[None], axis=2) <= RANGE
    drawn = gec_jax.realize(sites, sites, first.sum(axis=0) / first.sum(), range=RANGE)

    def placed_from(counts: np.ndarray) -> float:
        users = drawn.users._replace(popularity=counts / counts.sum(axis=1, keepdims=True))
        stored = np.asarray(PLACE(BestResponse(SLOTS), key, drawn.network._replace(users=users)))
        return float(np.sum(later * (hears @ stored)) / later.sum())

    located = gec_jax.place("best-response", capacity=SLOTS, sites=sites, range=RANGE, trace=log, location="site=cell")
    return [placed_from(np.tile(first.sum(axis=0), (SITES, 1))), placed_from(first), located.hit]


if __name__ == "__main__":
    print(
        "| share of demand that is local | pooled counts | each site's raw counts | `--location` |\n|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as name:
        for share in (0.6, 0.0):
            runs = np.array([scores(share, seed, Path(name)) for seed in range(4)])
            cells = (f"{mean:.4f} ± {se:.4f}" for mean, se in zip(runs.mean(0), runs.std(0, ddof=1) / 2, strict=True))
            print(f"| {share:.0%} |", " | ".join(cells), "|")
