"""Every rule for caches that evict, in the steady state. Timers and marks are fitted.

python experiments/replay_rules.py [--sites FILE --users FILE --popularity FILE --range KM --capacity N]
"""

import argparse

import gec_jax

SCENARIOS = [{"capacity": 31, "side": 50}, {"capacity": 20, "zipf": 0.8, "side": 50}]
POLICIES = ("lru", "fifo", "sieve", "multi-lru-all", "multi-lru-one", "qlru-delta", "ttl", "gec-ttl", "independent")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("sites", "users", "popularity", "range", "capacity"):
        parser.add_argument(f"--{name}")
    given = {name: value for name, value in vars(parser.parse_args()).items() if value is not None}
    gec_jax.use_all_cores()
    for scenario in [given] if given else SCENARIOS:
        print(scenario)
        for policy in POLICIES:
            result = gec_jax.replay(policy, realizations=6, **scenario)
            figures = f"{result.hit:.4f} ± {result.hit_se:.4f}  writes {result.writes:.3f} ± {result.writes_se:.3f}"
            print(f"  {policy:14}{figures}  {result.parameters or ''} {result.mark_range or ''}", flush=True)


if __name__ == "__main__":
    main()
