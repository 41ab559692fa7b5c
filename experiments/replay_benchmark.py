"""Replay's speed: a network beside Numba, large caches beside small ones, and one cache beside libCacheSim.

    python experiments/replay_benchmark.py [network] [lru] [s3-fifo] [growth]

Each side runs once to compile, and is then timed whole: drawing or reading the requests, and serving them.
"""

import importlib.util
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
import replay_baseline

import gec_jax

T = TypeVar("T")

CAPACITIES, REQUESTS, REALIZATIONS = [8, 16, 24, 32, 40, 48, 56, 64], 2_000_000, 4
LRU_SIZES = np.geomspace(10, 100_000, 20).astype(int).tolist()
S3_FIFO_SIZES = list(range(30_000, 100_001, 10_000))
ONE_CACHE = {"sites": [[0, 0]], "users": [[0, 0]], "warmup": 0}
HAS_PEER = importlib.util.find_spec("libcachesim") is not None


def timed(work: Callable[[], T]) -> tuple[T, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def network(folder: Path) -> None:
    def product(requests: int) -> tuple[list[float], list[float]]:
        sizes = {"capacity": CAPACITIES[0], "capacities": CAPACITIES[1:]}
        curve = gec_jax.replay("multi-lru-one", **sizes, requests=requests, realizations=REALIZATIONS).curve
        return [point["hit"] for point in curve], [point["hit_se"] for point in curve]

    print(f"multi-lru-one on the default network, {len(CAPACITIES)} capacities at once")
    for name, side in {
        "gec_jax": product,
        "Numba": lambda n: replay_baseline.replay(CAPACITIES, n, REALIZATIONS),
    }.items():
        side(REQUESTS // 8)
        (hit, se), seconds = timed(lambda side=side: side(REQUESTS))
        pace = REQUESTS * REALIZATIONS / seconds / 1e6
        print(f"  {name:8}{pace:6.2f} million requests a second; at {CAPACITIES[3]} slots {hit[3]:.4f} ± {se[3]:.4f}")


def zipf_trace(folder: Path, requests: int, items: int) -> Path:
    path = folder / f"{requests}-{items}.csv"
    if not path.exists():
        popularity = np.arange(1, items + 1) ** -0.8
        drawn = np.random.default_rng(0).choice(items, requests, p=popularity / popularity.sum())
        path.write_text("time,item\n" + "".join(f"{second},{item + 1}\n" for second, item in enumerate(drawn.tolist())))
    return path


def lru(folder: Path) -> None:
    requests = 2_000_000
    trace = zipf_trace(folder, requests, 200_000)
    print(f"LRU at one cache, {requests:,} requests from CSV")
    ours = gec_jax.replay("lru", capacity=LRU_SIZES[0], capacities=LRU_SIZES[1:], trace=trace, **ONE_CACHE).curve
    whole, seconds = timed(lambda: gec_jax.replay("lru", capacity=LRU_SIZES[0], curves=True, trace=trace, **ONE_CACHE))
    print(f"  gec_jax     {seconds:5.1f} s for {len(whole.curve)} sizes")
    if HAS_PEER:
        hits, seconds = timed(lambda: [libcachesim_hit("LRU", trace, size) for size in LRU_SIZES])
        apart = max(abs(hit - point["hit"]) for hit, point in zip(hits, ours, strict=True)) * requests
        print(
            f"  libCacheSim {seconds:5.1f} s for {len(hits)} sizes, whose hits differ from ours by at most {apart:.0f}"
        )


def s3_fifo(folder: Path) -> None:
    trace = zipf_trace(folder, 3_000_000, 1_000_000)
    print("S3-FIFO at one cache, 3,000,000 requests from CSV")
    for sizes in (S3_FIFO_SIZES[-1:], S3_FIFO_SIZES):

        def ours(sizes: list[int] = sizes) -> list[float]:
            result = gec_jax.replay("s3-fifo", capacity=sizes[0], capacities=sizes, trace=trace, **ONE_CACHE)
            return [point["hit"] for point in result.curve]

        ours()
        hits, seconds = timed(ours)
        line = f"  {len(sizes)} of up to {sizes[-1]:,} slots: {seconds:.1f} s"
        if HAS_PEER:
            theirs, peer = timed(lambda sizes=sizes: [libcachesim_hit("S3FIFO", trace, size) for size in sizes])
            apart = np.abs(np.subtract(hits, theirs)).max()
            line += f", {seconds / peer:.2f} of libCacheSim's {peer:.1f} s; hit rates within {apart:.4f}"
        print(line)


def growth(folder: Path) -> None:
    """125 sites in 2 by 1.3 km, of which a user hears about three."""
    sites = np.random.default_rng(0).random((125, 2)) * [2, 1.3]
    scenario = {"sites": sites, "range": 0.15, "trace": zipf_trace(folder, 3_000_000, 1_000_000), "realizations": 2}
    print("multi-lru-one on 125 sites, 3,000,000 requests from CSV")
    times = []
    for slots in (200, 200_000):
        gec_jax.replay("multi-lru-one", capacity=slots, **scenario)
        _, seconds = timed(lambda slots=slots: gec_jax.replay("multi-lru-one", capacity=slots, **scenario))
        times.append(seconds)
        print(f"  {slots:7,} slots: {seconds:.1f} s, {seconds / times[0]:.2f} times")


def libcachesim_hit(order: str, trace: Path, size: int) -> float:
    import libcachesim

    layout = libcachesim.ReaderInitParam(
        has_header=True,
        has_header_set=True,
        delimiter=",",
        obj_id_is_num=True,
        obj_id_is_num_set=True,
        ignore_obj_size=True,
    )
    layout.time_field, layout.obj_id_field = 1, 2
    reader = libcachesim.TraceReader(str(trace), libcachesim.TraceType.CSV_TRACE, layout)
    return 1 - getattr(libcachesim, order)(size).process_trace(reader)[0]


if __name__ == "__main__":
    gec_jax.use_all_cores()
    parts = {"network": network, "lru": lru, "s3-fifo": s3_fifo, "growth": growth}
    if not HAS_PEER:
        print("libCacheSim is not installed.")
    with tempfile.TemporaryDirectory() as temporary:
        for part in sys.argv[1:] or parts:
            parts[part](Path(temporary))
