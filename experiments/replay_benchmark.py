"""Requests served in a second, beside a Numba replay; and one cache's LRU curve, beside libCacheSim if it is there.

Each side runs once to compile, and is then timed whole: drawing or reading the requests, and serving them.
"""

import importlib.util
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
TRACE_REQUESTS, TRACE_ITEMS, SIZES = 2_000_000, 200_000, np.geomspace(10, 100_000, 20).astype(int).tolist()


def timed(work: Callable[[], T]) -> tuple[T, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def network() -> None:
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


def one_cache(trace: Path) -> None:
    popularity = np.arange(1, TRACE_ITEMS + 1) ** -0.8
    items = np.random.default_rng(0).choice(TRACE_ITEMS, TRACE_REQUESTS, p=popularity / popularity.sum())
    trace.write_text("time,item\n" + "".join(f"{second},{item + 1}\n" for second, item in enumerate(items.tolist())))
    scenario = {"sites": [[0, 0]], "users": [[0, 0]], "trace": trace, "warmup": 0}

    print(f"LRU at one cache, {TRACE_REQUESTS:,} requests from CSV")
    ours = gec_jax.replay("lru", capacity=SIZES[0], capacities=SIZES[1:], **scenario).curve
    whole, seconds = timed(lambda: gec_jax.replay("lru", capacity=SIZES[0], curves=True, **scenario))
    print(f"  gec_jax     {seconds:5.1f} s for {len(whole.curve)} sizes")
    if importlib.util.find_spec("libcachesim") is None:
        print("  libCacheSim is not installed")
        return
    misses, seconds = timed(lambda: [libcachesim_misses(trace, size) for size in SIZES])
    apart = max(abs(1 - miss - point["hit"]) for miss, point in zip(misses, ours, strict=True)) * TRACE_REQUESTS
    print(f"  libCacheSim {seconds:5.1f} s for {len(SIZES)} sizes, whose hits differ from ours by at most {apart:.0f}")


def libcachesim_misses(trace: Path, size: int) -> float:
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
    return libcachesim.LRU(size).process_trace(reader)[0]


if __name__ == "__main__":
    gec_jax.use_all_cores()
    network()
    with tempfile.TemporaryDirectory() as folder:
        one_cache(Path(folder) / "trace.csv")
