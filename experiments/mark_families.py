"""Which family of marks is best? Each is tuned for the best hit rate at one mean cache.

Once the scale is free, and once it is held, so that the families have equal variance and differ only in shape.
"""

import numpy as np

import gec_jax
from gec_jax.settings.names import MARKS

SETTINGS = {"capacity": 30, "realizations": 128, "steps": 150}
HELD_SCALE = 0.4


def main() -> None:
    for scale in (None, HELD_SCALE):
        print("scale tuned" if scale is None else f"scale held at {scale} km")
        for family in MARKS:
            if family == "fixed" and scale:
                continue
            tuned = gec_jax.tune("gec", marks=family, mark_scale=scale, **SETTINGS)
            print(
                f"  {family:10} hit {tuned.hit:.4f} ± {tuned.hit_se:.4f}"
                f"  mean cache {tuned.cache_mean:.2f} ± {tuned.cache_mean_se:.2f}  p95 {tuned.cache_p95}"
                f"  median mark {np.median(tuned.rule.mark_mean):.2f} km,"
                f" scale {np.median(tuned.rule.mark_scale):.3f} km",
                flush=True,
            )


if __name__ == "__main__":
    main()
