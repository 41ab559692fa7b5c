"""Each formula beside a simulation, and beside what the paper prints. Run: python experiments/paper_formulas.py"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import stats
from scipy.spatial import cKDTree

import gec_jax
from gec_jax import theory
from gec_jax.core.hit_rate import found_items
from gec_jax.policies import GEC, HEC

DENSITY, SIDE, ITEMS = 0.1, 100.0, 100
SCENARIO: dict[str, Any] = {"density": DENSITY, "side": SIDE, "items": ITEMS, "zipf": 0}
# Policy, its radius or mean mark, and the range, in km.
CASES = [("hec", radius, 3.0) for radius in (1.0, 2.0, 3.0, 4.5, 6.0)] + [("hec", 10.0, 10.0)]
CASES += [("gec", mean, 3.0) for mean in (0.7, 1.5, 2.1, 4.0)] + [("gec", 7.0, 10.0)]
FORMULAS = {
    "hec": (theory.matern2_intensity, theory.approximate_matern2_contact, theory.matern2_hit_rate_bounds),
    "gec": (theory.gec_intensity, theory.approximate_gec_contact, theory.gec_hit_rate_bounds),
}
CACHE_VARIANCE = {"hec": theory.matern2_cache_variance, "gec": theory.gec_cache_variance}
POLICIES = {"hec": HEC, "gec": GEC}


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(cell if isinstance(cell, str) else f"{float(cell):.4g}" for cell in row) + " |")


def measured(value: float, se: float) -> str:
    decimals = max(0, -int(np.floor(np.log10(se / 2))))
    return f"{value:.{decimals}f} ± {se:.{decimals}f}"


def hit_rates_and_cache_sizes() -> dict[tuple[str, float, float], Any]:
    results, hits, sizes = {}, [], []
    for case in CASES:
        name, size, reach = case
        result = results[case] = gec_jax.simulate(POLICIES[name](size), range=reach, realizations=256, **SCENARIO)
        intensity, contact, bounds = map(jax.jit, FORMULAS[name])
        kept, formula = float(intensity(DENSITY, size)) / DENSITY, float(contact(DENSITY, size, reach))
        low, high = bounds(np.ones(1), DENSITY, size, reach)
        independent = -np.expm1(-kept * DENSITY * np.pi * reach**2)
        error = f"{formula - result.hit:+.3f}"
        hits.append([name, size, reach, measured(result.hit, result.hit_se), formula, error, low, high, independent])
        variance = jax.jit(CACHE_VARIANCE[name])(DENSITY, size, copies=ITEMS)
        mean = measured(result.cache_mean, result.cache_mean_se)
        spread = measured(result.cache_sd**2, 2 * result.cache_sd * result.cache_sd_se)
        sizes.append([name, size, ITEMS * kept, mean, variance.within_items, variance.total, spread])
    header = ["policy", "size", "range", "simulated", "through η", "error", "lower", "upper", "independent"]
    show("Hit rate", header, hits)
    header = ["policy", "size", "exact mean", "simulated", "printed variance", "exact variance", "simulated"]
    show("Items per node", header, sizes)
    return results


def eta_and_counts() -> None:
    """The true η is the hazard of the contact distribution, over that of all nodes."""
    r, half = np.array([1.0, 2.0, 3.0, 4.0]), 0.125
    distances, rows = [*(r - half), *(r + half), 10.0], []
    for name, size, eta in (("hec", 3.0, theory.approximate_matern2_eta), ("gec", 1.5, theory.approximate_gec_eta)):
        settings = {**SCENARIO, "policy": POLICIES[name](size), "items": 1, "r": distances, "realizations": 32}
        runs: list[Any] = [gec_jax.stats(seed=seed, **settings) for seed in range(12)]
        inner, outer = np.log1p(-np.array([run.f[:-1] for run in runs])).reshape(len(runs), 2, -1).swapaxes(0, 1)
        hazard = (inner - outer) / (DENSITY * 4 * np.pi * r * half)
        for distance, formula, values in zip(r, jax.jit(eta)(DENSITY, size, r), hazard.T, strict=True):
            rows.append([name, size, distance, measured(values.mean(), stats.sem(values)), formula])
        if name == "hec":
            counts = np.array([run.count_variance[-1] for run in runs])
    show("Conditional thinning probability", ["policy", "size", "r", "simulated", "approximate η"], rows)
    printed = theory.matern2_intensity(DENSITY, 3.0) * np.pi * 10**2 * np.exp(-DENSITY * np.pi * 3**2)
    exact = jax.jit(theory.matern2_second_order)(DENSITY, 3.0, 10.0).count_variance
    row = [printed, exact, measured(counts.mean(), stats.sem(counts))]
    show("Variance of the count within 10 km, hec with radius 3", ["printed bound", "exact", "simulated"], [row])


def gain_and_overflow(result: Any, radius: float = 3.0) -> None:
    policy, popularity = HEC(radius), np.full(ITEMS, 1 / ITEMS)
    sampler = gec_jax.sampler(policy, range=3.0, **SCENARIO)

    @jax.jit
    def realize(key: jax.Array) -> tuple[jax.Array, ...]:
        node_key, policy_key = jax.random.split(key)
        network, users, *_ = sampler.sample(node_key)
        found = found_items(policy.place(policy_key, network), users)
        return *theory.sampled_gain_variance(popularity, found), network.position, network.present

    totals, rivals = [], []
    for key in jax.random.split(jax.random.key(0), 128):
        within, between, position, present = jax.device_get(realize(key))
        totals.append(within + between)
        nodes = position[present].astype(float) % SIDE
        rivals.append(cKDTree(nodes, boxsize=SIDE).query_ball_point(nodes, radius, return_length=True))
    hit = result.hit
    row = [hit * (1 - hit) / ITEMS, 1 / (np.e * ITEMS), measured(np.mean(totals), stats.sem(totals))]
    header = ["printed", "printed bound", "simulated", "bound"]
    show("Variance of the gain, hec with radius 3", header, [[*row, theory.gain_variance_bound(popularity, hit)]])

    slots, chance = np.array([50, 70, 90]), np.tile(1 / np.concatenate(rivals)[:, None], (1, ITEMS))
    overall = np.full(ITEMS, float(theory.matern2_intensity(DENSITY, radius)) / DENSITY)
    variance = jax.jit(theory.matern2_cache_variance)(DENSITY, radius, copies=ITEMS).total
    columns = {
        "slots": slots,
        "simulated": [measured(result.overflow[n], result.overflow_se[n]) for n in slots],
        "printed Chernoff": theory.chernoff_overflow_bound(overall, slots),
        "printed Bernstein": theory.bernstein_overflow_bound(overall, slots) ** 2,
        "Chernoff": theory.chernoff_overflow_bound(chance, slots),
        "Bernstein": theory.bernstein_overflow_bound(chance, slots),
        "Cantelli": theory.cantelli_overflow_bound(overall.sum(), variance, slots),
    }
    show("Overflow, hec with radius 3", list(columns), list(zip(*columns.values(), strict=True)))


def random_against_fixed_marks() -> None:
    means, intensity = np.array([0.7, 1.5, 2.1]), jax.jit(theory.gec_intensity)
    columns = [intensity(DENSITY, means, scale, np.inf) / DENSITY for scale in (0.0, 1.0)]
    show(
        "Share retained under a hard kernel",
        ["mean mark", "fixed", "scale 1"],
        np.column_stack([means, *columns]).tolist(),
    )


if __name__ == "__main__":
    results = hit_rates_and_cache_sizes()
    eta_and_counts()
    gain_and_overflow(results["hec", 3.0, 3.0])
    random_against_fixed_marks()
