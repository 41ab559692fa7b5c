"""Tuned GEC beside the untuned policies at one mean cache, on the same realizations.

python experiments/tuning_gains.py [--sites FILE --users FILE --popularity FILE --range KM --capacity N]
"""

import argparse

import gec_jax

SCENARIOS = [
    {"capacity": 30},
    {"capacity": 3, "range": 10},
    {"capacity": 20, "zipf": 0.8},
    {"capacity": 30, "density": 0.02, "side": 200},
    {"capacity": 10, "density": 400, "side": 1.6, "range": 0.1},
]
UNTUNED = ("independent", "gec", "hec")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("sites", "users", "popularity", "range", "capacity"):
        parser.add_argument(f"--{name}")
    given = {name: value for name, value in vars(parser.parse_args()).items() if value is not None}
    if given and "capacity" not in given:
        parser.error("A scenario of your own needs --capacity.")
    for scenario in [given] if given else SCENARIOS:
        print(" ".join(f"--{name} {value}" for name, value in scenario.items()), flush=True)
        results = {name: gec_jax.simulate(name, realizations=128, **scenario) for name in UNTUNED}
        results["tuned"] = gec_jax.tune("gec", realizations=128, **scenario)
        for name, result in results.items():
            print(
                f"  {name:12} hit {result.hit:.4f} ± {result.hit_se:.4f}"
                f"  mean cache {result.cache_mean:.3f} ± {result.cache_mean_se:.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
