"""Fit again the weights of capped GEC's further exchanges, and print them as policies/capped_gec.py holds them.

Three exchanges are tuned in the default scenario, which gives one earlier revision and the last. The descent starts
from the present weights, or with --plain from round numbers that owe nothing to them. The fitted weights are then
scored beside the present ones, with every other parameter untuned, as `--policy capped-gec --exchanges 3` runs them.
"""

import argparse
import dataclasses

import numpy as np

import gec_jax
from gec_jax.policies import CappedGEC
from gec_jax.policies.capped_gec import REVISIONS

CAPACITY = 31
PLAIN = np.hstack([(2.0, 1.0, 0.3, 0.1), np.repeat([3.0, 2.0, -1.0, 0.0, 0.0], 4), (2.0, 0.0)])


def show(revisions: np.ndarray) -> None:
    for name, values in zip(REVISIONS, np.split(revisions, [4, 8, 12, 16, 20, 24, 25], axis=1), strict=True):
        print(name, *(tuple(float(f"{value:.2g}") for value in row) for row in values))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plain", action="store_true")
    parser.add_argument("--steps", type=int, default=600)
    given = parser.parse_args()
    present = CappedGEC.from_budget(gec_jax.sampler().survey, CAPACITY, exchanges=3)
    start = dataclasses.replace(present, revisions=np.array([PLAIN] * 2)) if given.plain else present
    revisions = gec_jax.tune(start, capacity=CAPACITY, steps=given.steps, realizations=8).rule.revisions
    show(revisions)
    old, new = (
        gec_jax.simulate(policy, seed=1, realizations=32)
        for policy in (present, dataclasses.replace(present, revisions=revisions))
    )
    gain = gec_jax.difference(new, old)
    print(f"The present weights reach {old.hit:.4f} ± {old.hit_se:.4f}; these add {gain.value:.4f} ± {gain.se:.4f}.")


if __name__ == "__main__":
    main()
