"""`benchmark.py gpu`: whether a GPU agrees with the CPU, and how fast it does the main jobs.

Each measurement has a process of its own with an empty compilation cache, so that its first run is cold.
"""

import contextlib
import importlib.util
import math
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from cold_runs import clustered
from gec_case import Case
from rich.table import Table

import gec_jax
from gec_jax.settings.names import POLICIES

Figures = dict[str, float]

SMALL = {"side": 30, "items": 16, "zipf": 0.8, "realizations": 8}
# Rounding may tip one coin. Where it tips a choice between two gains, the rest of a placement or a descent follows.
EXACT, TIPPED = 1e-3, 5e-3
TOLERANCES = dict.fromkeys(["best-response", "annealed", "pipage", "pivotal", "tuning"], TIPPED)
# In a rehearsal, the jobs are only large enough to show that they run.
REHEARSED = {"side": 20.0, "items": 8}
_kept = contextlib.ExitStack()


class Timing(NamedTuple):
    cold: float
    warm: float
    result: tuple[float, float] | str


@contextlib.contextmanager
def process(kind: str) -> Iterator[ProcessPoolExecutor]:
    """A new process on the "gpu", on the "cpu", or for a "rehearsal", in which the CPU takes a GPU's paths."""
    spawning = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as cache, ProcessPoolExecutor(1, spawning, _set_up, (kind, cache)) as pool:
        yield pool


def _set_up(kind: str, cache: str) -> None:
    os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAX_PLATFORMS": "" if kind == "gpu" else "cpu"}
    import jax

    from gec_jax.core.xla import ACCELERATOR, acting_as

    jax.config.update("jax_platforms", os.environ["JAX_PLATFORMS"] or None)
    jax.config.update("jax_compilation_cache_dir", cache)
    gec_jax.use_all_cores()
    if kind == "rehearsal":
        _kept.enter_context(acting_as(ACCELERATOR._replace(narrow=8)))


def device_name() -> str:
    from gec_jax.core.xla import device_name

    return device_name()


def _simulated(policy: str, **settings: object) -> Figures:
    result = gec_jax.simulate(policy, **SMALL | settings)
    over = {"items over the cap": max(0, result.cache_max - 4)} if result.rule.capped else {}
    return {"hit": result.hit, "share stored": result.cache_mean / result.items, **over}


def _gradient() -> Figures:
    import jax

    sampler = gec_jax.sampler(gec_jax.policies.GEC(1.5), side=30, items=16)

    def hit(parameters: dict[str, float]) -> jax.Array:
        drawn = sampler.sample(jax.random.key(0))
        policy = gec_jax.policies.GEC(**parameters)
        stored = gec_jax.tuning.smoothed_placement(policy, jax.random.key(1), drawn.network, 0.1)
        return gec_jax.tuning.expected_hit_rate(stored, drawn.users)

    slopes = jax.jit(jax.grad(hit))({"mark_mean": 1.2, "mark_scale": 0.8, "p0": 0.9})
    return {name: float(slope) for name, slope in slopes.items()}


def figures() -> dict[str, Figures]:
    """What must come out the same on every device. The checks compile side by side."""
    crowded = clustered(600, 4, np.random.default_rng(0))
    checks: dict[str, Callable[[], Figures]] = {name: partial(_simulated, name, capacity=4) for name in POLICIES}
    checks |= {
        "a cap in bytes": lambda: {
            "hit": (
                sized := gec_jax.simulate("capped-gec", capacity="3GB", sizes=np.geomspace(1e3, 2e9, 16), **SMALL)
            ).hit,
            "bytes over the cap": max(0, sized.cache_max - 3e9),
        },
        "all pairs": lambda: {"hit": gec_jax.simulate("gec", mark_mean=0.3, sites=crowded, range=0.3, items=8).hit},
        "gradient": _gradient,
        "tuning": lambda: {"hit": gec_jax.tune("gec", capacity=4, steps=10, **SMALL).hit},
        "replay": lambda: {"hit": gec_jax.replay("multi-lru-one", capacity=4, requests=40_000, **SMALL).hit},
    }
    with ThreadPoolExecutor(8) as threads:
        return dict(zip(checks, threads.map(lambda check: check(), checks.values()), strict=True))


def differences(
    found: dict[str, Figures], expected: dict[str, Figures]
) -> Iterator[tuple[str, str, float, float, bool]]:
    """Each check and figure, its value here and on the CPU, and whether it is right. Nothing may pass a cap."""
    for check, own in found.items():
        for name, value in own.items():
            other = expected[check][name]
            is_right = value == 0 if "over the cap" in name else abs(value - other) <= TOLERANCES.get(check, EXACT)
            yield check, name, value, other, is_right


def twice(job: Callable[..., tuple[float, float] | str], *arguments: object) -> Timing:
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = job(*arguments)
        seconds.append(time.perf_counter() - start)
    return Timing(*seconds, result)


def _gec(realizations: int, scenario: dict) -> tuple[float, float]:
    result = gec_jax.simulate("gec", mark_mean=1.2, realizations=realizations, **scenario)
    return result.hit, result.hit_se


def _peer(module: str, realizations: int, scenario: dict) -> tuple[float, float]:
    return importlib.import_module(module).simulate(Case(**scenario), realizations)


def _tune(steps: int, scenario: dict) -> str:
    return f"hit rate {gec_jax.tune('gec', capacity=scenario.get('items', 100) * 0.3, steps=steps, **scenario).hit:.4f}"


def _compare(scenario: dict) -> str:
    return " ".join(str(row.slots) for row in gec_jax.compare(**scenario).policies)


def _grid(points: int, scenario: dict) -> str:
    study = {"policy": "gec", "mark_mean": np.linspace(0.8, 1.6, points // 4), "p0": [0.7, 0.8, 0.9, 1], **scenario}
    with tempfile.TemporaryDirectory() as folder:
        hits = gec_jax.sweep(study, out=folder)["hit"]
    return f"hit rates {hits.min():.4f} to {hits.max():.4f}"


def _once(job: Callable[[dict], str], scenario: dict) -> tuple[float, str]:
    start = time.perf_counter()
    result = job(scenario)
    return time.perf_counter() - start, result


def run(is_rehearsal: bool) -> Iterator[tuple[str, Table]]:
    """The table of agreement and then that of speed. It ends with `SystemExit` if anything disagrees."""
    kind, scenario = ("rehearsal", REHEARSED) if is_rehearsal else ("gpu", {})
    city = {"sites": clustered(3000, 30, np.random.default_rng(0)), "range": 0.8, "items": 1000, "zipf": 0.8}
    if is_rehearsal:
        city |= {"sites": city["sites"][:60], "items": 8, "policies": ["gec", "best-response"]}
    with process(kind) as gpu, process("cpu") as cpu:
        if (name := gpu.submit(device_name).result()) == "cpu" and not is_rehearsal:
            raise SystemExit("JAX finds no GPU. `benchmark.py gpu rehearse` takes a GPU's paths on the CPU.")
        checked = [pool.submit(figures) for pool in (gpu, cpu)]
        compiled = [pool.submit(_compare, city) for pool in (gpu, cpu)]
        agreement, faults = Table("check", "figure", name, "CPU", "agrees"), []
        for check, figure, value, other, is_right in differences(*(each.result() for each in checked)):
            agreement.add_row(check, figure, f"{value:.6f}", f"{other:.6f}", "yes" if is_right else "NO")
            faults += [check] * (not is_right)
        yield "agreement", agreement
        for each in compiled:
            each.result()
        on_gpu, on_cpu = (pool.submit(_once, _compare, city).result() for pool in (gpu, cpu))

    def measured(kind: str, job: Callable[..., tuple[float, float] | str], *arguments: object) -> Timing:
        with process(kind) as pool:
            return pool.submit(twice, job, *arguments).result()

    speed = Table("job", "cold, s", "warm, s", "warm, a second", "result", "gec_jax against it")
    count, steps, points = (256, 20, 8) if is_rehearsal else (65_536, 1000, 1000)
    own = measured(kind, _gec, count, scenario)
    hit, se = map(float, own.result)

    def add(job: str, timing: Timing, units: int | None = None, against: str = "") -> None:
        result = timing.result if isinstance(timing.result, str) else "{:.5f} ± {:.5f}".format(*timing.result)
        rate = "" if units is None else f"{units / timing.warm:,.0f}"
        speed.add_row(job, f"{timing.cold:.1f}", f"{timing.warm:.2f}", rate, result, against)

    add(f"GEC, {count:,} realizations", own, count)
    peers = {"Numba on all cores": ("baseline", "numba", count // 64), "CUDA kernel": ("cuda_peer", "cupy", count)}
    for title, (module, package, realizations) in peers.items():
        if importlib.util.find_spec(package) is None or (is_rehearsal and package == "cupy"):
            speed.add_row(title, "", "", "", f"not run: it needs {package}")
            continue
        peer = measured("cpu", _peer, module, max(16, realizations), scenario)
        peer_hit, peer_se = map(float, peer.result)
        ratio, sooner = (
            count / own.warm * peer.warm / max(16, realizations),
            peer.warm * peer_se**2 / (own.warm * se**2),
        )
        add(
            title,
            peer,
            max(16, realizations),
            f"{ratio:.2f} times its rate, {sooner:.1f} times sooner to the same error",
        )
        # Neighbour lists are cut off where that moves the hit rate by 1e-4.
        faults += [title] * (abs(hit - peer_hit) > 4 * math.hypot(se, peer_se) + 1e-4)
    add(f"tune gec, {steps:,} steps, with calibration and scoring", measured(kind, _tune, steps, scenario), steps)
    effort = {"realizations": 8} if is_rehearsal else {}
    add(f"sweep of {points:,} GEC points", measured(kind, _grid, points, scenario | effort), points)
    add("default compare", measured(kind, _compare, scenario))
    speed.add_row("compare on 3,000 crowded sites", "", f"{on_gpu[0]:.2f}", "", on_gpu[1])
    speed.add_row(
        "the same on all cores", "", f"{on_cpu[0]:.2f}", "", on_cpu[1], f"{on_cpu[0] / on_gpu[0]:.1f} times as fast"
    )
    yield f"speed on {name}", speed
    if faults:
        raise SystemExit(f"These disagree: {', '.join(dict.fromkeys(faults))}.")
