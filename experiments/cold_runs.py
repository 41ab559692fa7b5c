"""`gec compare` as a new user meets it: in a fresh process, with nothing compiled. `benchmark.py compare` runs this."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from later_requests import write_log
from rich.table import Table

ROOT = Path(__file__).parents[1]
CASES = {
    "default": "",
    "million": "--items 1000000 --zipf 0.8",
    "tiers": "--tier macro:density=0.02,range=5,size=2 --tier small:density=0.1,range=2",
    "snr": "--radio snr --shadowing 8",
    "town": "--sites {town}",
    "city": "--sites {city} --range 0.8 --items 1000 --zipf 0.8",
    "city-catalogue": "--sites {city} --range 0.8 --items 26000 --zipf 0.8 --hit 0.5",
    "metropolis": "--sites {metropolis} --range 0.2",
    "log": "--sites {town} --range 0.2 --trace {log} --location site=cell --hit 0.4 --policies "
    "most-popular,independent,bernoulli,hec,gec,gec-tuned,capped-gec,best-response",
}
# The command, and then its peak memory. On Linux, `getrusage` would include that of this process.
COMMAND = """
import atexit, re, resource, runpy, sys
def peak():
    if sys.platform == "linux":
        return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
atexit.register(lambda: print("peak bytes", peak(), file=sys.stderr))
runpy.run_module("gec_jax", run_name="__main__")
"""


class Run(NamedTuple):
    seconds: float
    first_row: float
    peak_bytes: int
    sizes: str


def clustered(count: int, across: float, random: np.random.Generator) -> np.ndarray:
    """Districts of 50 sites and of many widths, which crowd towards the centre of a city about `across` km wide."""
    centres = random.normal(0, across / 4, (count // 50, 2))
    widths = across / 50 * random.lognormal(0, 0.6, (len(centres), 1))
    district = random.integers(len(centres), size=count)
    return centres[district] + widths[district] * random.normal(size=(count, 2))


def write_cities(folder: Path, with_log: bool) -> dict[str, Path]:
    random = np.random.default_rng(0)
    sites = {
        "town": random.uniform(0, 2, (125, 2)),
        "city": clustered(3_000, 30, random),
        "metropolis": clustered(21_000, 40, random),
    }
    for name, positions in sites.items():
        np.savetxt(folder / f"{name}.csv", positions, "%.5f", ",", header="x_km,y_km", comments="")
    if with_log:
        write_log(folder / "log.csv", sites["town"], 1_000_000, 5_000_000, 0.6, random)
    return {name: folder / f"{name}.csv" for name in [*sites, "log"]}


def run(code: Path, flags: list[str]) -> Run | None:
    """None if it fails."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as output:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache, "PYTHONPATH": str(code)}
        command, start = [sys.executable, "-c", COMMAND, "compare", "--json", *flags], time.perf_counter()
        with subprocess.Popen(
            command, cwd=code, env=environment, stdout=output, stderr=subprocess.PIPE, text=True
        ) as gec:
            notes = [(time.perf_counter() - start, line) for line in gec.stderr or ()]
        seconds = time.perf_counter() - start
        if gec.returncode:
            print(f"{code.name}: compare {' '.join(flags)}", *(line for _, line in notes[-3:]), file=sys.stderr)
            return None
        output.seek(0)
        result = json.load(output)
    first = next(when for when, line in notes if line.startswith(f"{result['policies'][0]['policy']}: "))
    peak = next(int(line.split()[-1]) for _, line in notes if line.startswith("peak bytes"))
    return Run(seconds, first, peak, " ".join(str(row["slots"]) for row in result["policies"]))


def against(revision: str, names: list[str]) -> Table:
    table = Table("case", "seconds", "of the revision's default", "share before the first row", "peak GB", "sizes")
    with tempfile.TemporaryDirectory() as folder:
        older, cities = Path(folder, "older"), write_cities(Path(folder), "log" in names)
        archive = subprocess.check_output(["git", "archive", revision, "gec_jax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as members:
            members.extractall(older, filter="data")
        then = run(older, []) or sys.exit(f"The default run of {revision} failed.")
        runs = {name: run(ROOT, [flag.format(**cities) for flag in CASES[name].split()]) for name in names}
    for name, now in {f"default at {revision}": then, **runs}.items():
        if now is None:
            table.add_row(name, "failed")
            continue
        ratios = f"{now.seconds / then.seconds:.2f}", f"{now.first_row / now.seconds:.2f}"
        table.add_row(name, f"{now.seconds:.1f}", *ratios, f"{now.peak_bytes / 1e9:.2f}", now.sizes)
    return table
