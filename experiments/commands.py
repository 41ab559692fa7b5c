"""How long each command takes on a town, and with ten times its requests, items or sites. `benchmark.py` runs this."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from later_requests import write_log
from pyarrow import csv
from rich.table import Table

# Sites, items and requests. Sites are equally dense in all.
INPUTS = {
    "town": (120, 10_000, 100_000),
    "requests": (120, 10_000, 1_000_000),
    "items": (120, 100_000, 100_000),
    "sites": (1200, 10_000, 100_000),
}
TOWN = "--sites sites.csv --range 0.25 --trace log.csv --location site=cell"
COMMANDS = {
    "compare": f"compare {TOWN} --hit 0.4",
    "simulate": f"simulate {TOWN} --policy gec --capacity 100",
    "tune": f"tune {TOWN} --capacity 100 --steps 100 --out tuned.json",
    "place": f"place {TOWN} --policy best-response --capacity 100 --out placed.csv",
    "plan": f"plan {TOWN} --hit 0.4",
    "plan --policy lru": f"plan {TOWN} --hit 0.2 --policy lru",
    "replay": f"replay {TOWN} --policy multi-lru-one --capacity 100",
    "stats": "stats --sites sites.csv",
}
ONE_CACHE = "--sites one.csv --users one.csv --range 1"
# The first is the yardstick. The last ones span the size from which shards are sampled.
WAITS = {
    "default `compare`": "compare",
    "`compare --trace --location`": COMMANDS["compare"],
    "`place --start --changes 2500`": f"place {TOWN} --start start.csv --capacity 100 --changes 2500 --out next.csv",
    "`replay` with 15 hot files of 120 MB": f"replay {ONE_CACHE} --trace files.csv --bytes-column bytes --policy lru "
    "--capacity 3GB",
    **{
        f"`compare` of one LRU cache, {items:,} items": f"compare {ONE_CACHE} --policies lru --zipf 0.8 --items {items}"
        for items in (100_000, 300_000, 1_000_000, 3_000_000)
    },
}
# The command as a shell runs it, and then the same again in that process, as a second call from Python would be.
TWICE = """
import contextlib, io, json, sys, time
clock, times = getattr(time, sys.argv[1]), []
start = clock()
from gec_jax.cli.main import main
for _ in range(2):
    with contextlib.redirect_stdout(io.StringIO()):
        try:
            main(sys.argv[2:])
        except SystemExit as end:
            assert not end.code
    times.append(clock() - start - sum(times))
print(json.dumps(times))
"""


def write_town(folder: Path, sites: int, items: int, requests: int) -> None:
    random = np.random.default_rng(sites + items + requests)
    positions = random.uniform(0, np.sqrt(sites / 30), (sites, 2))
    rows = np.column_stack([np.arange(1, sites + 1), positions])
    np.savetxt(folder / "sites.csv", rows, ["%d", "%.5f", "%.5f"], ",", header="cell,x_km,y_km", comments="")
    write_log(folder / "log.csv", positions, items, requests, 0.3, random)


def write_large_files(folder: Path) -> None:
    """A million requests for items of about 1 MB, of which one in fifty is for one of 15 large files."""
    random = np.random.default_rng(0)
    sizes = np.append(np.full(15, 120_000_000), random.lognormal(np.log(6e5), 1, 100_000).astype(int) + 1)
    popularity = np.arange(1.0, 100_001) ** -0.8
    popularity = np.append(np.full(15, 0.02 / 15), 0.98 * popularity / popularity.sum())
    item = random.choice(len(sizes), 1_000_000, p=popularity)
    csv.write_csv(pa.table({"time": np.arange(len(item)), "item": item, "bytes": sizes[item]}), folder / "files.csv")


def seconds(folder: Path, command: str) -> list[float]:
    """With nothing compiled, and again. With GEC_PROCESSOR_TIME set, in processor time, for a busy machine."""
    clock = "process_time" if "GEC_PROCESSOR_TIME" in os.environ else "perf_counter"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        arguments = [sys.executable, "-c", TWICE, clock, *command.split()]
        run = subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"gec {command} failed:\n{run.stderr[-2000:]}")
    print(command, run.stdout, end="", file=sys.stderr)
    return json.loads(run.stdout)


def commands() -> Table:
    """Seconds from a shell with nothing compiled, and for a second call from Python."""
    times: dict[str, list[str]] = {name: [] for name in COMMANDS}
    for sizes in INPUTS.values():
        with tempfile.TemporaryDirectory() as folder:
            write_town(Path(folder), *sizes)
            for name, command in COMMANDS.items():
                times[name].append("{:.1f} / {:.1f}".format(*seconds(Path(folder), command)))
    table = Table("command: shell / Python, s", "town", *(f"10 × {name}" for name in list(INPUTS)[1:]))
    for name, row in times.items():
        table.add_row(f"`{name}`", *row)
    return table


def waits() -> Table:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_town(folder, *INPUTS["town"])
        write_large_files(folder)
        (folder / "one.csv").write_text("x_km,y_km\n0,0\n")
        seconds(folder, f"place {TOWN} --policy independent --capacity 100 --out start.csv")
        warm = [seconds(folder, command)[1] for command in WAITS.values()]
    table = Table("job, warm", "against the default `compare`")
    for job, taken in zip(WAITS, warm, strict=True):
        table.add_row(job, f"{taken / warm[0]:.2f}")
    return table
