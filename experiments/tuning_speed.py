"""The time and the figures of `gec tune --hit 0.7` here, beside those of another checkout.

python experiments/tuning_speed.py OTHER_CHECKOUT
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COMMAND = [sys.executable, "-m", "gec_jax", "tune", "--hit", "0.7", "--json", "--out"]


def seconds_in(checkout: Path, scratch: Path) -> float:
    began, used = time.perf_counter(), os.times()
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_COMPILATION_CACHE_DIR": str(scratch / "compiled")}
    command = [*COMMAND, str(scratch / "tuned.json")]
    run = subprocess.run(command, cwd=checkout, env=environment, capture_output=True, text=True, check=True)
    seconds, result = time.perf_counter() - began, json.loads(run.stdout)
    processor = sum(os.times()[2:4]) - sum(used[2:4])
    print(
        f"{checkout}: {seconds:.1f} s, {processor:.1f} s of processor time, hit {result['hit']:.4f} ± "
        f"{result['hit_se']:.4f}, mean cache {result['cache_mean']:.2f} ± {result['cache_mean_se']:.2f}",
        flush=True,
    )
    return seconds


if __name__ == "__main__":
    here, other = Path(__file__).resolve().parents[1], Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        for run in ("first run", "with compiled steps kept"):
            ratio = seconds_in(here, Path(ours)) / seconds_in(other, Path(theirs))
            print(f"{run}: this checkout takes {ratio:.2f} times as long")
