"""How fast a log is read, and in how much memory, as ratios to an older revision within one run.

python experiments/reading.py REVISION [--requests N] [--repeats N]

Each reading runs in a new process, and its time includes loading the readers' libraries. A log that must be sorted is
compared with the older revision's reading of the same requests in order.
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
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from rich.console import Console
from rich.table import Table

ROOT = Path(__file__).parents[1]
READ = """
import hashlib, json, re, resource, sys, time
import logging, numpy
logging.disable()
wall, processor = time.perf_counter(), time.process_time()
try:
    from gec_jax.files import logs as requests
except ImportError:  # Older revisions have the readers in several modules.
    from gec_jax.files import requests
if not hasattr(requests, "read_trace"):
    from gec_jax.files.requests import popularity, spool, trace as opening
    def read_trace(path):
        with opening.open_trace(path) as stream:
            return spool.spool_trace(stream)
    requests.read_trace, requests.read_popularity = read_trace, popularity.read_popularity
if sys.argv[2] == "trace":
    trace = requests.read_trace(sys.argv[1])
else:
    catalogue = requests.read_popularity(sys.argv[1])
times = [time.perf_counter() - wall, time.process_time() - processor]
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
if sys.platform == "linux":  # Where the figure above includes the parent's memory.
    peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 2**10
if sys.argv[2] == "trace":
    content = trace.read(0, trace.count).tobytes()
else:
    content = repr(catalogue.names).encode() + catalogue.popularity.tobytes()
print(json.dumps([*times, peak, hashlib.sha256(content).hexdigest()]))
"""


class Reading(NamedTuple):
    wall: float
    processor: float
    mebibytes: float
    digest: str


def make_requests(count: int) -> pa.Table:
    """A hundred requests a second by 50,000 clients, for a tenth as many items of Zipf popularity with exponent 0.8."""
    random = np.random.default_rng(0)
    shares = np.cumsum(np.arange(1, count // 10 + 1) ** -0.8)
    ranks = random.permutation(np.searchsorted(shares, shares[-1] * np.sort(random.random(count))))
    times = 1_700_000_000 + np.arange(count) // 100
    clients = random.integers(50_000, size=count)
    return pa.table({"time": times, "client": clients, "item": ranks, "bytes": ranks * 7 % 99_991})


def write_text(path: Path, requests: pa.Table, *, as_apache: bool = False) -> Path:
    with path.open("wb") as file:
        file.write(b"" if as_apache else b"time,client,url,bytes\n")
        for batch in requests.to_batches(10**6):
            time, client, item, size = (column.cast(pa.string()) for column in batch.columns)
            parts = [time, ",c", client, ",/video/", item, ".mp4,", size, "\n"]
            if as_apache:
                seconds = batch["time"].dictionary_encode()
                time = pc.strftime(seconds.dictionary.cast(pa.timestamp("s")), "%d/%b/%Y:%H:%M:%S").take(
                    seconds.indices
                )
                parts = ["c", client, " - - [", time, ' +0000] "GET /video/', item, '.mp4 HTTP/1.1" 200 ', size]
                parts.append(' "-" "Mozilla/5.0 (X11; Linux x86_64)"\n')
            lines = pc.binary_join_element_wise(*parts, "")
            file.write(lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()])
    return path


def shuffled(requests: pa.Table) -> pa.Table:
    """In a random order, except that the requests of one second keep theirs, so that sorting restores the log."""
    seconds = len(requests) // 100
    places = np.random.default_rng(1).permutation(seconds * 100).reshape(seconds, 100)
    order = np.empty(seconds * 100, np.int64)
    order[np.sort(places, axis=1).ravel()] = np.arange(seconds * 100)
    return requests.take(order)


def read(code: Path, log: Path, purpose: str) -> Reading:
    return Reading(*json.loads(subprocess.check_output([sys.executable, "-c", READ, log, purpose], cwd=code)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="the git revision to compare with")
    parser.add_argument("--requests", type=int, default=10_000_000, help="a multiple of 1,000")
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    table = Table("log", "as", "seconds then", "now", "now / then", "in processor time", "MiB then", "now")
    with tempfile.TemporaryDirectory() as name:
        folder, requests = Path(name), make_requests(arguments.requests)
        archive = subprocess.check_output(["git", "archive", arguments.revision, "gec_jax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as members:
            members.extractall(folder / "older", filter="data")
        csv = write_text(folder / "log.csv", requests)
        apache = write_text(folder / "access.log", requests[: len(requests) // 10], as_apache=True)
        pq.write_table(requests, parquet := folder / "log.parquet")
        cases = [
            ("CSV", "popularity", csv, csv),
            ("CSV", "trace", csv, csv),
            ("CSV, shuffled", "trace", csv, write_text(folder / "shuffled.csv", shuffled(requests))),
            ("Parquet", "trace", parquet, parquet),
            ("Apache, a tenth", "trace", apache, apache),
        ]
        for label, purpose, older_log, log in cases:
            turns = [
                (read(folder / "older", older_log, purpose), read(ROOT, log, purpose)) for _ in range(arguments.repeats)
            ]
            then, now = map(min, zip(*turns, strict=True))
            if then.digest != now.digest:
                raise SystemExit(f"The two revisions read different requests from: {label}.")
            ratios = [f"{now.wall / then.wall:.2f}", f"{now.processor / then.processor:.2f}"]
            memory = [f"{then.mebibytes:.0f}", f"{now.mebibytes:.0f}"]
            table.add_row(label, purpose, f"{then.wall:.2f}", f"{now.wall:.2f}", *ratios, *memory)
    Console(width=110).print(table)


if __name__ == "__main__":
    main()
