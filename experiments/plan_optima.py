"""How near `gec plan` comes to the optimum of small problems, which an integer programme solves exactly.

python experiments/plan_optima.py [SEEDS]
"""

import itertools
import sys
from typing import NamedTuple

import numpy as np
from scipy import optimize

import gec_jax

SITES, CANDIDATES, USERS, ITEMS, RANGE = 7, 3, 24, 8, 0.33
# Sizes are in units of one item, or of the mean item where items have sizes.
LIMITS = {
    "total alone": {},
    "largest size": {"max_size": 2},
    "steps": {"step": 3},
    "sites": {"max_sites": 3},
    "candidates": {"add": 1, "max_size": 3},
    "every limit": {"max_size": 4, "step": 2, "max_sites": 4, "add": 1},
    "bytes": {"bytes": True},
    "bytes, every limit": {"bytes": True, "max_size": 4, "step": 2, "max_sites": 4, "add": 1},
    "outage": {"outage": 0.3, "max_sites": 4},
}
_MEAN_BYTES = 100


class Problem(NamedTuple):
    """The `settings` of `gec_jax.plan`, and the same problem as plain arrays. Candidates are the last sites."""

    settings: dict
    chance: np.ndarray
    popularity: np.ndarray
    sizes: np.ndarray

    def hit(self, stored):
        missed = np.prod(1 - self.chance[:, :, None] * stored[None], axis=1)
        return float(np.mean((1 - missed) @ self.popularity))

    def optimum(self, total):
        """Variables: each copy, each user's chance of finding each item, each site's steps, and whether it is open."""
        (users, sites), items, settings = self.chance.shape, len(self.sizes), self.settings
        step, largest = settings.get("step", 1), min(total, settings.get("max_size", total))
        ends = np.cumsum([sites * items, users * items, sites, sites])
        copy, found, steps, is_open = np.split(np.arange(ends[-1]), ends[:-1])
        copy, found = copy.reshape(sites, items), found.reshape(users, items)
        rows, most = [], []

        def at_most(limit, *terms):
            rows.append(np.zeros(ends[-1]))
            most.append(limit)
            for variables, factors in terms:
                rows[-1][variables] = factors

        for user, chance in enumerate(self.chance):
            heard = np.flatnonzero(chance)
            # One inequality for each set of holders describes a submodular function exactly at whole placements.
            counts = [0] if np.all(chance[heard] == 1) else range(len(heard) + 1)
            for holders in (list(each) for count in counts for each in itertools.combinations(heard, count)):
                missed, others = np.prod(1 - chance[holders]), np.setdiff1d(heard, holders).astype(int)
                for item in range(items):
                    at_most(1 - missed, (found[user, item], 1), (copy[others, item], -missed * chance[others]))
        for site in range(sites):
            at_most(0, (copy[site], self.sizes), (steps[site], -step))
            at_most(0, (steps[site], 1), (is_open[site], -(largest // step)))
        at_most(total // step, (steps, 1))
        at_most(settings.get("max_sites", sites), (is_open, 1))
        at_most(settings.get("add", 0), (is_open[SITES:], 1))
        scale, gain, highest, is_whole = 1e4, np.zeros(ends[-1]), np.ones(ends[-1]), np.ones(ends[-1])
        gain[found], highest[steps], is_whole[found] = scale * self.popularity / users, np.inf, 0
        solved = optimize.milp(
            -gain,
            integrality=is_whole,
            bounds=optimize.Bounds(0, highest),
            constraints=optimize.LinearConstraint(np.array(rows), ub=most),
            options={"mip_rel_gap": 0},
        )
        assert solved.success
        return -solved.fun / scale


def problem(kind, seed):
    """A problem with that kind of limit, and its total."""
    random, limits = np.random.default_rng(seed), dict(LIMITS[kind])
    sites, users = random.random((SITES + CANDIDATES * ("add" in limits), 2)), random.random((USERS, 2))
    popularity = np.sort(random.dirichlet(np.ones(ITEMS)))[::-1]
    settings = {"sites": sites[:SITES], "users": users, "popularity": popularity, "range": RANGE}
    sizes, unit = np.ones(ITEMS), 1
    if limits.pop("bytes", False):
        sizes, unit = random.integers(10, 2 * _MEAN_BYTES, ITEMS), _MEAN_BYTES
        settings["sizes"] = sizes
    if "add" in limits:
        settings["candidates"] = sites[SITES:]
    settings |= {name: value * unit if name in ("max_size", "step") else value for name, value in limits.items()}
    chance = (np.linalg.norm(users[:, None] - sites[None], axis=2) <= RANGE) * (1 - limits.get("outage", 0.0))
    return Problem(settings, chance, popularity, sizes), unit * int(random.integers(8, 15))


def main(seeds):
    print("| limits | at the optimum | mean shortfall | worst shortfall | bound above the optimum: mean | least |")
    print("|---|---|---|---|---|---|")
    for kind in LIMITS:
        short, above = [], []
        for seed in range(seeds):
            case, total = problem(kind, seed)
            plan, best = gec_jax.plan(total=total, **case.settings), case.optimum(total)
            short.append(max(0, best - case.hit(plan.stored)))
            above.append(plan.bound - best)
        exact = sum(each < 1e-7 for each in short)
        figures = " | ".join(f"{value:.4f}" for value in (np.mean(short), max(short), np.mean(above), min(above)))
        print(f"| {kind} | {exact} of {seeds} | {figures} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5)
