"""Speed and memory on whatever device JAX finds, as Markdown. Times are ratios within one run.

python experiments/benchmark.py [growth] [speed] [floor] [gradient] [sweep]
python experiments/benchmark.py [commands] [waits]
python experiments/benchmark.py gpu [rehearse]
python experiments/benchmark.py compare REVISION [CASE ...]

Only the first line's parts run by default, and they leave out the time of compiling.
"""

import logging
import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import cold_runs
import commands
import gpu
import jax
import jax.numpy as jnp
import numpy as np
from gec_case import Case
from rich import box
from rich.console import Console
from rich.table import Table

import gec_jax
from gec_jax.core.marks import uniform_pair
from gec_jax.policies import GEC

CASES = {
    "default, mark mean 1.2": Case(),
    "range 10, mark mean 5.2": Case(mark_mean=5.2, range=10.0),
    "density 0.4, side 50": Case(density=0.4, side=50.0),
    "density 1, side 32": Case(density=1.0, side=32.0),
    "Zipf 1.2": Case(zipf=1.2),
    "500 items": Case(items=500),
    "mark scale 0.1": Case(mark_scale=0.1),
    "decay 1": Case(decay=1.0),
    "decay 100": Case(decay=100.0),
}
# Side in km, items and realizations.
GROWTH = [(100.0, 100, 512), (100.0, 100, 2048), (316.2, 100, 64), (1000.0, 100, 8), (100.0, 1000, 64)]


def clocked(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(work(*arguments))
    return time.perf_counter() - start, result


def timed(work: Callable[[], Any], repeats: int = 2) -> float:
    """The best time of some repeats, after one call that compiles."""
    return min([clocked(work)[0] for _ in range(repeats + 1)][1:])


def product(case: Case, realizations: int) -> tuple[float, float]:
    result = gec_jax.simulate("gec", **case._asdict(), realizations=realizations, bundles="none")
    return result.hit, result.hit_se


def speed() -> Table:
    """The two take turns, so that a machine whose speed drifts slows both alike."""
    from baseline import simulate

    table = Table("case", "hit rate", "baseline's", "a second", "baseline's", "ratio", "to the same error")
    for name, case in CASES.items():
        product(case, 256), simulate(case, 2)
        turns = [(clocked(product, case, 256), clocked(simulate, case, 64)) for _ in range(3)]
        (_, (hit, se)), (_, (base_hit, base_se)) = turns[0]
        rate, base_rate = (statistics.median(n / turn[side][0] for turn in turns) for side, n in enumerate((256, 64)))
        ratio, variances = rate / base_rate, 64 * base_se**2 / (256 * se**2)
        hits = f"{hit:.4f} ± {se:.4f}", f"{base_hit:.4f} ± {base_se:.4f}"
        table.add_row(name, *hits, f"{rate:.0f}", f"{base_rate:.0f}", f"{ratio:.1f}", f"{ratio * variances:.0f}")
    return table


def floor() -> Table:
    """GEC needs four uniforms for each node and item: two for the mark, a weight and a coin."""
    keys = jax.random.split(jax.random.key(0), (jax.local_device_count(), 256))
    draw = jax.pmap(lambda keys: jax.lax.map(lambda key: sum(uniform_pair(key, (2000, 100))).sum(), keys))
    seconds = timed(lambda: draw(keys)) / keys.size
    whole = timed(lambda: product(Case(), 256)) / 256
    table = Table("random numbers, ms", "whole realization, ms", "ratio")
    table.add_row(f"{1e3 * seconds:.2f}", f"{1e3 * whole:.2f}", f"{whole / seconds:.1f}")
    return table


def gradient() -> Table:
    policy = GEC(jnp.full(100, 1.2), jnp.ones(100), jnp.array(10.0), jnp.ones(100))
    drawn = gec_jax.sampler(policy).sample(jax.random.key(0))

    def smoothed_hit(policy: GEC, drawn: Any) -> jax.Array:
        stored = gec_jax.tuning.smoothed_placement(policy, jax.random.key(1), drawn.network, 0.1)
        return gec_jax.tuning.expected_hit_rate(stored, drawn.users)

    forward, both = (
        timed(lambda step=step: step(policy, drawn), repeats=10)
        for step in (jax.jit(smoothed_hit), jax.jit(jax.value_and_grad(smoothed_hit)))
    )
    table = Table("smoothed forward pass, ms", "with its gradient, ms", "ratio")
    table.add_row(f"{1e3 * forward:.1f}", f"{1e3 * both:.1f}", f"{both / forward:.1f}")
    return table


def sweep() -> Table:
    """Processor time for a point of GEC on 14 nodes. Each realization's cost is the slope between two longer runs."""
    axes = {"mark_mean": np.linspace(1, 1.5, 100), "capacity": np.linspace(10, 30, 100)}
    logging.getLogger("gec_jax").setLevel(logging.ERROR)  # So small a window earns a warning at every point.

    def each_point(axis: str, realizations: int, *, alone: bool = False) -> float:
        fixed = {"policy": "gec", "side": 12, "realizations": realizations}
        start = time.process_time()
        if alone:
            for value in axes[axis]:
                gec_jax.simulate(**fixed, **{axis: value})
        else:
            with tempfile.TemporaryDirectory() as folder:
                gec_jax.sweep(fixed | {axis: axes[axis]}, out=folder)
        return 1e3 * (time.process_time() - start) / len(axes[axis])

    table = Table("axis", "beyond its realizations, ms", "with 2 realizations, ms", "`simulate` alone, ms", "ratio")
    for axis in axes:
        turns = [[*(each_point(axis, n) for n in (2, 32, 96)), each_point(axis, 2, alone=True)] for _ in range(4)]
        least, short, long, alone = np.median(turns[1:], axis=0)  # The first turn compiles.
        table.add_row(axis, *(f"{each:.1f}" for each in (short - (long - short) / 2, least, alone, alone / least)))
    return table


def grown(side: float, items: int, realizations: int) -> tuple[float, float]:
    """Time a realization against the first case's, and peak GB. Run it in a process of its own."""
    gec_jax.use_all_cores()

    def seconds_each(side: float, items: int, realizations: int) -> float:
        start = time.perf_counter()
        product(Case(side=side, items=items), realizations)
        return (time.perf_counter() - start) / realizations

    seconds_each(side, items, realizations)
    on_host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", on_host)
    seconds_each(*GROWTH[0])
    # The two cases take turns, so that a machine whose speed drifts slows both alike.
    ratios = [seconds_each(side, items, realizations) / seconds_each(*GROWTH[0]) for _ in range(3)]
    return statistics.median(ratios), peak / 1e9


def growth() -> Table:
    table = Table("nodes", "items", "realizations", "time a realization, relative", "peak memory, GB")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        results = list(pool.map(grown, *zip(*GROWTH, strict=True)))
    for (side, items, realizations), (ratio, peak) in zip(GROWTH, results, strict=True):
        sizes = (f"{count:,.0f}" for count in (round(0.1 * side**2, -2), items, realizations))
        table.add_row(*sizes, f"{ratio:.1f}", f"{peak:.2f}")
    return table


def show(name: str, table: Table) -> None:
    table.box = box.MARKDOWN
    Console(width=170, color_system=None).print(f"### {name}", table)


def main(arguments: list[str]) -> None:
    if arguments[:1] == ["compare"]:
        if len(arguments) < 2 or not set(arguments[2:]) <= set(cold_runs.CASES):
            sys.exit(f"Give a git revision, and any of the cases {', '.join(cold_runs.CASES)}.")
        show("compare", cold_runs.against(arguments[1], arguments[2:] or list(cold_runs.CASES)))
        return
    if arguments[:1] == ["gpu"]:
        for name, table in gpu.run("rehearse" in arguments):
            show(name, table)
        return
    gec_jax.use_all_cores()
    # Growth comes first: its processes need an accelerator's memory before this one takes it.
    parts = {part.__name__: part for part in (growth, speed, floor, gradient, sweep)}
    chosen = arguments or list(parts)
    parts |= {"commands": commands.commands, "waits": commands.waits}
    if unknown := set(arguments) - set(parts):
        sys.exit(f"There is no part {unknown.pop()}. Choose from {', '.join(parts)}, or start with gpu or compare.")
    for name, part in parts.items():
        if name in chosen:
            show(name, part())
    print(
        f"gec-jax {gec_jax.__version__}, jax {jax.__version__}, numpy {np.__version__} on {jax.device_count()} × "
        f"{jax.devices()[0].device_kind}, with {os.cpu_count()} CPU cores"
    )


if __name__ == "__main__":
    main(sys.argv[1:])
