"""GEC by tiles against GEC by neighbour lists, as Markdown: python experiments/thinning.py"""

import statistics
import time
from typing import Any
from unittest import mock

import gec_jax
from gec_jax.policies import GEC

CASES: dict[str, dict[str, Any]] = {
    "range 10, mark mean 5.2": {"mark_mean": 5.2, "range": 10, "realizations": 128},
    "density 0.4, side 50": {"mark_mean": 1.2, "density": 0.4, "side": 50, "realizations": 128},
    "density 1, side 50": {"mark_mean": 1.2, "density": 1, "side": 50, "realizations": 32},
    "density 1, side 100": {"mark_mean": 1.2, "density": 1, "realizations": 16},
}


def timed(settings: dict[str, Any], *, by_tiles: bool) -> tuple[float, float]:
    """Processor seconds for each realization, and the hit rate."""
    with mock.patch.object(GEC, "finds_own_neighbours", lambda *arguments: by_tiles):
        start = time.process_time()
        result = gec_jax.simulate("gec", bundles="none", **settings)
    return (time.process_time() - start) / result.realizations, result.hit


def main() -> None:
    print("| case | lists, ms | tiles, ms | ratio | difference in hit rate |\n|---|---|---|---|---|")
    for name, settings in CASES.items():
        # The two take turns, and the first turn compiles.
        turns = [[timed(settings, by_tiles=each) for each in (False, True)] for _ in range(4)][1:]
        lists, tiles = (statistics.median(turn[side][0] for turn in turns) for side in range(2))
        gap = abs(turns[0][0][1] - turns[0][1][1])
        print(f"| {name} | {1e3 * lists:.1f} | {1e3 * tiles:.1f} | {lists / tiles:.2f} | {gap:.1g} |", flush=True)


if __name__ == "__main__":
    main()
