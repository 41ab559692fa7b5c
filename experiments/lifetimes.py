"""As items' lifetimes shorten, where does placing ahead stop beating eviction?

Placements are made every hour from the requests so far, which lose half their weight every quarter of an hour.
Run as `python experiments/lifetimes.py [FIGURE]`.
"""

import sys
from pathlib import Path

import numpy as np

import gec_jax
from gec_jax.studies.style import new_axes, policy_style, save_figure

LIFETIMES = [64, 32, 16, 8, 4, 1]
SCENARIO = {"side": 30, "zipf": 0.8, "capacity": 20, "rate": 20_000, "requests": 400_000, "realizations": 4}
PLACING, EVICTING = ("best-response", "independent"), ("qlru-delta", "multi-lru-one")


def measure(policy: str, lifetime: float) -> tuple[float, float, float]:
    learning = {"refit": 1, "memory": 0.25} if policy in PLACING else {}
    result = gec_jax.replay(policy, lifetime=lifetime, **learning, **SCENARIO)
    return result.hit, result.hit_se, result.writes


def main() -> None:
    gec_jax.use_all_cores()
    axes = new_axes()
    print(f"{'lifetime (hours)':16}", *(f"{lifetime:>22}" for lifetime in LIFETIMES))
    for policy in (*PLACING, *EVICTING):
        hit, se, writes = np.array([measure(policy, lifetime) for lifetime in LIFETIMES]).T
        cells = (f"{h:.3f} ± {e:.3f} ({w:.2f})".rjust(22) for h, e, w in zip(hit, se, writes, strict=True))
        print(f"{policy:16}", *cells, flush=True)
        label = policy + ", placed hourly" * (policy in PLACING)
        axes.errorbar(LIFETIMES, hit, 2 * se, **policy_style(policy), label=label)
    print("In brackets: copies written for each request.")
    axes.set(xscale="log", xlabel="lifetime of an item in hours", ylabel="hit rate")
    axes.set_xticks(LIFETIMES, list(map(str, LIFETIMES)))
    axes.minorticks_off()
    axes.grid(color="0.93")
    axes.legend(frameon=False)
    if sys.argv[1:]:
        save_figure(axes, Path(sys.argv[1]))


if __name__ == "__main__":
    main()
