"""`gec plan` for a generated city of 3,042 sites and a million items, against a revision's default `gec compare`.

python experiments/plan_city.py REVISION [CASE ...]

Each runs in a fresh process with nothing compiled. The case `total` runs unless others are named.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
from cold_runs import COMMAND, ROOT, clustered

SITES = 3042
CATALOGUE = "--range 1 --items 1000000 --zipf 0.8"
CASES = {
    "total": "--total 30000000",
    "hit": "--hit 0.45",
    "limits": "--total 20000000 --max-size 40000 --step 5000 --max-sites 1500",
}


def timed(code: Path, arguments: list[str]) -> tuple[float, float, dict]:
    """The seconds, the peak GB and the JSON of one command."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache, "PYTHONPATH": str(code)}
        command, start = [sys.executable, "-c", COMMAND, *arguments, "--json"], time.perf_counter()
        done = subprocess.run(command, cwd=code, env=environment, capture_output=True, text=True, check=True)
    return time.perf_counter() - start, int(done.stderr.split("peak bytes")[-1]) / 1e9, json.loads(done.stdout)


def main(revision: str, names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        older, city = Path(folder, "older"), Path(folder, "city.csv")
        archive = subprocess.check_output(["git", "archive", revision, "gec_jax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as members:
            members.extractall(older, filter="data")
        positions = clustered(SITES, 60, np.random.default_rng(0))
        np.savetxt(city, positions, "%.5f", ",", header="x_km,y_km", comments="")
        then = timed(older, ["compare"])[0]
        print(f"The default compare of {revision} took {then:.1f} s.\n")
        print("| case | of that time | peak GB | total | hit rate | bound | equal sizes |\n" + "|---" * 7 + "|")
        for name in names:
            seconds, peak, plan = timed(ROOT, ["plan", "--sites", str(city), *f"{CATALOGUE} {CASES[name]}".split()])
            hits = f"{plan['hit']:.4f} ± {plan['hit_se']:.4f} | {plan['bound']:.4f} | {plan['equal_hit']:.4f}"
            print(f"| {name} | {seconds / then:.2f} | {peak:.2f} | {plan['total']:,} | {hits} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:] or ["total"])
