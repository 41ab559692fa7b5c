"""How often the fitted policies find the optimum of a small problem, which an integer programme gives."""

import numpy as np
from scipy import optimize, sparse
from scipy.spatial.distance import cdist

import gec_jax

PROBLEMS, SITES, USERS, ITEMS, SLOTS, RANGE = 40, 12, 40, 8, 2, 0.3
# The solver's tolerances are absolute.
SCALE = 1e4


def optimum(hears: np.ndarray, popularity: np.ndarray) -> float:
    """The variables are who stores what, and then who finds what."""
    found = sparse.hstack([-sparse.kron(hears * 1.0, sparse.eye(ITEMS)), sparse.eye(USERS * ITEMS)])
    held = sparse.hstack([sparse.kron(sparse.eye(SITES), np.ones((1, ITEMS))), np.zeros((SITES, USERS * ITEMS))])
    solved = optimize.milp(
        np.append(np.zeros(SITES * ITEMS), -SCALE * np.tile(popularity, USERS) / USERS),
        integrality=np.arange((SITES + USERS) * ITEMS) < SITES * ITEMS,
        bounds=(0, 1),
        constraints=[optimize.LinearConstraint(found, ub=0), optimize.LinearConstraint(held, ub=SLOTS)],
        options={"mip_rel_gap": 0},
    )
    return -solved.fun / SCALE


def main() -> None:
    shortfalls, excess = {name: [] for name in ("best-response", "pipage", "annealed")}, []
    for random in map(np.random.default_rng, range(PROBLEMS)):
        sites, users, popularity = (
            random.random((SITES, 2)),
            random.random((USERS, 2)),
            random.dirichlet(np.full(ITEMS, 2)),
        )
        best = optimum(cdist(users, sites) <= RANGE, popularity)
        for name, values in shortfalls.items():
            placed = gec_jax.place(name, capacity=SLOTS, sites=sites, users=users, popularity=popularity, range=RANGE)
            values.append(best - placed.hit)
        excess.append(placed.bound - best)
    for name, values in shortfalls.items():
        print(
            f"{name:14} optimal in {np.sum(np.less(values, 1e-7))} of {PROBLEMS}, and at worst {max(values):.4f} short"
        )
    print(f"The certificate is from {min(excess):.2g} to {max(excess):.2g} above the optimum.")


if __name__ == "__main__":
    main()
