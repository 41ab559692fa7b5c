"""How fast a log is counted, and in how much memory, as ratios to an older revision within one run.

python experiments/reading.py REVISION [--requests N] [--repeats N]

Each reading runs in a new process, and its time includes loading the readers' libraries.
"""

import argparse
import io
import json
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.table import Table

ROOT = Path(__file__).parents[1]
READ = """
import hashlib, importlib.util, json, re, resource, sys, time
import numpy
wall, processor = time.perf_counter(), time.process_time()
folder = "files.requests" if importlib.util.find_spec("gec_jax.files") else "io"
catalogue = importlib.import_module(f"gec_jax.{folder}.popularity").read_popularity(sys.argv[1])
times = [time.perf_counter() - wall, time.process_time() - processor]
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
if sys.platform == "linux":  # Where the figure above includes the parent's memory.
    peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 2**10
digest = hashlib.sha256(repr(catalogue.names).encode() + catalogue.popularity.tobytes()).hexdigest()
print(json.dumps([*times, peak, len(catalogue), digest]))
"""


class Reading(NamedTuple):
    wall: float
    processor: float
    mebibytes: float
    items: int
    digest: str


def write_log(path: Path, requests: int, items: int) -> None:
    """Requests by 50,000 clients for items of Zipf popularity, with exponent 0.8."""
    random = np.random.default_rng(0)
    shares = np.cumsum(np.arange(1, items + 1) ** -0.8)
    with path.open("w") as file:
        file.write("time,client,url,bytes\n")
        for start in range(0, requests, 10**5):
            count = min(10**5, requests - start)
            ranks = np.searchsorted(shares, shares[-1] * random.random(count)).tolist()
            rows = zip(range(start, start + count), random.integers(50_000, size=count).tolist(), ranks, strict=True)
            file.writelines(f"{1_700_000_000 + n // 100},c{c},/video/{r}.mp4,{r * 7 % 99_991}\n" for n, c, r in rows)


def read(code: Path, log: Path) -> Reading:
    return Reading(*json.loads(subprocess.check_output([sys.executable, "-c", READ, log], cwd=code)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="the git revision to compare with")
    parser.add_argument("--requests", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    table = Table("requests", "items", "seconds then", "now", "faster", "in processor time", "MiB then", "now")
    with tempfile.TemporaryDirectory() as folder:
        older, log = Path(folder, "older"), Path(folder, "log.csv")
        archive = subprocess.check_output(["git", "archive", arguments.revision, "gec_jax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as members:
            members.extractall(older, filter="data")
        full = arguments.requests
        for requests, items in [(full // 4, full // 100), (full, full // 100), (full, full // 10)]:
            write_log(log, requests, items)
            turns = [(read(older, log), read(ROOT, log)) for _ in range(arguments.repeats)]
            then, now = map(min, zip(*turns, strict=True))
            if then.digest != now.digest:
                raise SystemExit("The two revisions give different catalogues.")
            table.add_row(
                f"{requests:,}",
                f"{now.items:,}",
                f"{then.wall:.2f}",
                f"{now.wall:.2f}",
                f"{then.wall / now.wall:.1f}×",
                f"{then.processor / now.processor:.1f}×",
                f"{then.mebibytes:.0f}",
                f"{now.mebibytes:.0f}",
            )
    Console(width=110).print(table)


if __name__ == "__main__":
    main()
