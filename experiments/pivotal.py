"""Pivotal sampling against the paper's claims, and its cost. Run: python experiments/pivotal.py claims|cost|tuning"""

import math
import sys
import time

import numpy as np
from paper_formulas import measured, show

import gec_jax

MEAN = 34


def claims() -> None:
    """The default scenario at a mean of 34 items, beside coins with the same marginals."""
    rows, results = [], {}
    for name in ("bernoulli", "pivotal"):
        result = results[name] = gec_jax.simulate(name, capacity=MEAN, realizations=256)
        pattern = gec_jax.stats(policy=name, capacity=MEAN, item=50, r=[3, 10], realizations=128)
        variances = map(measured, pattern.count_variance, pattern.count_variance_se)
        sizes = measured(result.cache_sd, result.cache_sd_se), result.cache_p95
        rows.append([name, measured(result.hit, result.hit_se), *variances, *sizes])
    header = ["policy", "hit rate", "variance of copies within 3 km", "within 10 km", "cache sd", "95th percentile"]
    show("With equal marginals", header, rows)
    print("\nPaired gain:", measured(*gec_jax.difference(results["pivotal"], results["bernoulli"])))

    result, rows = results["pivotal"], []
    marginals = np.asarray(result.rule.marginals)
    variance = marginals @ (1 - marginals)
    for slots in (38, 42, 46, 50):
        excess = slots - MEAN
        chernoff = math.exp(excess - slots * math.log(slots / MEAN))
        bernstein = math.exp(-(excess**2) / (variance + excess / 3))
        rows.append([slots, measured(result.overflow[slots], result.overflow_se[slots]), chernoff, bernstein])
    show("Overflow", ["slots", "simulated", "printed Chernoff", "printed Bernstein"], rows)


def seconds_each(policy: str, few: int, many: int, **scenario: float) -> float:
    """Processor time for one more realization, which leaves out compiling and sizing."""
    spent = []
    for realizations in (few, few, many):
        start = time.process_time()
        gec_jax.simulate(policy, capacity=MEAN, realizations=realizations, **scenario)
        spent.append(time.process_time() - start)
    return (spent[2] - spent[1]) / (many - few)


def cost() -> None:
    rows = []
    for nodes, few, many in ((1_000, 32, 288), (100_000, 1, 5)):
        pivotal, gec = (seconds_each(name, few, many, side=math.sqrt(10 * nodes)) for name in ("pivotal", "gec"))
        rows.append([f"{nodes:,}", 1000 * pivotal, 1000 * gec, pivotal / gec])
    show("Processor milliseconds for a realization", ["nodes", "pivotal", "gec", "ratio"], rows)


def tuning() -> None:
    """Zipf 0.8 and a mean of 20 items. Both policies are scored on realizations that tuning never saw."""
    scenario = {"zipf": 0.8, "capacity": 20, "realizations": 128}
    untuned, tuned = gec_jax.simulate("pivotal", **scenario), gec_jax.tune("pivotal", **scenario)
    rows = [
        [name, measured(each.hit, each.hit_se), each.cache_mean, each.cache_p95, *each.rule.marginals[[0, 9, 29, 59]]]
        for name, each in (("untuned", untuned), ("tuned", tuned))
    ]
    show("Tuning", ["policy", "hit rate", "mean", "95th percentile", "item 1", "10", "30", "60"], rows)
    print("\nPaired gain:", measured(*gec_jax.difference(tuned, untuned)))


if __name__ == "__main__":
    gec_jax.use_all_cores()
    {"claims": claims, "cost": cost, "tuning": tuning}[sys.argv[1]]()
