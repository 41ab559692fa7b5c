"""Formulas against a plain NumPy simulation of the thinning rule."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial import cKDTree

from gec_jax import theory

pytestmark = pytest.mark.tiny

DENSITY, SIDE, REALIZATIONS, REACH = 0.1, 60.0, 200, 20.0
RANGES = np.array([1.0, 3.0, 5.0])
RADII = np.array([1.0, 2.0, 3.0, 4.5, 6.0, 3.0])
HEC_P0 = np.array([1, 1, 1, 1, 1, 0.6])
MEANS, SCALES, GEC_P0 = np.array([[0.7, 1.5, 2.1, 1.5], [1.0, 1.0, 0.5, 0.0], [1.0, 1.0, 1.0, 0.7]])
MARGINALS = np.array([0.1, 0.4, 0.9])
MATERN1_RADIUS, DECAY = 2.0, 2.0
jit = functools.cache(jax.jit)


class Thinned(NamedTuple):
    nodes: cKDTree
    kept: dict
    # Distance from each of some users to the nearest copy of each item.
    contact: dict


def thin(rng):
    nodes = cKDTree(rng.random((rng.poisson(DENSITY * SIDE**2), 2)) * SIDE, boxsize=SIDE)
    pairs = nodes.sparse_distance_matrix(nodes, REACH, output_type="ndarray")
    node, rival, distance = (pairs[name][pairs["i"] != pairs["j"]] for name in "ijv")

    def survivors(deletion, p0):
        weight, coin = rng.random((2, nodes.n))
        lost = node[(weight[rival] < weight[node]) & (rng.random(len(node)) < deletion)]
        return (np.bincount(lost, minlength=nodes.n) == 0) & (coin < p0)

    def soft(mean, scale):
        mark = rng.gamma(mean / scale, scale, nodes.n) if scale else np.full(nodes.n, mean)
        return np.exp(-DECAY * np.maximum(0, distance - mark[node] - mark[rival]))

    kept = {
        "hec": [survivors(distance <= radius, p0) for radius, p0 in zip(RADII, HEC_P0, strict=True)],
        "gec": [survivors(soft(*marks), p0) for *marks, p0 in zip(MEANS, SCALES, GEC_P0, strict=True)],
        "bernoulli": rng.random((len(MARGINALS), nodes.n)) < MARGINALS[:, None],
        "matern1": [np.bincount(node[distance <= MATERN1_RADIUS], minlength=nodes.n) == 0],
    }
    users = rng.random((400, 2)) * SIDE
    contact = {
        name: np.stack([cKDTree(nodes.data[item], boxsize=SIDE).query(users)[0] for item in items], axis=1)
        for name, items in kept.items()
    }
    return Thinned(nodes, {name: np.stack(items, axis=1) for name, items in kept.items()}, contact)


@pytest.fixture(scope="module")
def runs():
    rng = np.random.default_rng(0)
    return [thin(rng) for _ in range(REALIZATIONS)]


def mean_and_error(samples):
    return np.mean(samples, axis=0), 4 * stats.sem(samples, axis=0)


def assert_agrees(exact, samples, *, within=0.05):
    mean, error = mean_and_error(samples)
    assert np.all(np.abs(mean - np.asarray(exact)) <= error + 1e-6), (exact, mean, error)
    assert np.all(error <= within * np.abs(mean)), "too noisy to tell"


def contact(runs, policy):
    """(realizations, ranges, items)"""
    return np.array([np.mean(run.contact[policy][None] <= RANGES[:, None, None], axis=1) for run in runs])


def retention(policy):
    if policy == "hec":
        return HEC_P0 * np.asarray(jit(theory.matern2_intensity)(DENSITY, RADII)) / DENSITY
    if policy == "gec":
        return np.asarray(jit(theory.gec_intensity)(DENSITY, MEANS, SCALES, DECAY, GEC_P0)) / DENSITY
    return np.asarray(jit(theory.matern1_intensity)(DENSITY, np.array([MATERN1_RADIUS]))) / DENSITY


@pytest.mark.parametrize("policy", ["hec", "gec", "matern1"])
def test_intensities(runs, policy):
    assert_agrees(DENSITY * retention(policy), [run.kept[policy].sum(axis=0) / SIDE**2 for run in runs])


def test_the_hit_rate_of_independent_thinning(runs):
    exact = jit(theory.poisson_contact)(DENSITY, RANGES[:, None], MARGINALS)
    popularity = np.array([0.5, 0.3, 0.2])
    assert_agrees(exact, contact(runs, "bernoulli"), within=0.1)
    assert_agrees(jit(theory.hit_rate_from_contact)(popularity, exact), contact(runs, "bernoulli") @ popularity)


def test_approximate_contact_stays_near_simulation(runs):
    hec, error = (values[:, :5] for values in mean_and_error(contact(runs, "hec")))
    excess = jit(theory.approximate_matern2_contact)(DENSITY, RADII[:5], RANGES[:, None]) - hec
    assert np.all((excess > -0.07) & (excess < error)) and excess[1, 2] < -0.03
    formula = jit(theory.approximate_gec_contact)(DENSITY, MEANS, RANGES[:, None], SCALES, DECAY, GEC_P0)
    assert np.abs(formula - contact(runs, "gec").mean(axis=0)).max() < 0.04


@pytest.mark.parametrize("policy", ["hec", "gec"])
def test_hit_rate_bounds_hold(runs, policy):
    def bounds(popularity, r):
        if policy == "hec":
            return theory.matern2_hit_rate_bounds(popularity, DENSITY, RADII, r, HEC_P0)
        return theory.gec_hit_rate_bounds(popularity, DENSITY, MEANS, r, SCALES, DECAY, GEC_P0)

    hit, error = mean_and_error(contact(runs, policy))
    each_item = np.eye(hit.shape[1])
    low, high = map(np.asarray, jax.jit(jax.vmap(jax.vmap(bounds, (0, None)), (None, 0)))(each_item, RANGES))
    assert np.all((low > 0) & (low <= hit + error) & (hit - error <= high) & (high < 1))
    if policy == "hec":
        np.testing.assert_allclose(*(bound[2 * RANGES[:, None] <= RADII] for bound in (low, high)), rtol=1e-5)
        assert np.max(hit - low) < 0.2


@pytest.mark.parametrize("process", ["poisson", "matern1", "matern2"])
def test_second_order_properties(runs, process):
    policy, item, intensity, formula = {
        "poisson": ("bernoulli", 1, 0.04, lambda r: theory.poisson_second_order(0.04, r)),
        "matern1": ("matern1", 0, DENSITY * retention("matern1")[0], lambda r: theory.matern1_second_order(0.1, 2, r)),
        "matern2": ("hec", 2, DENSITY * retention("hec")[2], lambda r: theory.matern2_second_order(0.1, 3, r)),
    }[process]
    edges = np.array([1.5, 3.0, 3.5, 4.5, 7.0])
    exact = jax.jit(formula)(np.concatenate([edges, (edges[1:] + edges[:-1]) / 2]))
    centres = np.random.default_rng(1).random((200, 2)) * SIDE
    trees = [cKDTree(run.nodes.data[run.kept[policy][:, item]], boxsize=SIDE) for run in runs]
    pairs = np.array([tree.count_neighbors(tree, edges) - tree.n for tree in trees]) / SIDE**2
    assert_agrees(exact.k[:5], pairs / intensity**2, within=0.15)
    in_ring = np.diff(pairs)[:, 1:3] / np.diff(np.pi * edges**2)[1:3]
    assert_agrees(exact.product_density[6:8], in_ring, within=0.15)
    assert_agrees(exact.pair_correlation[6:8], in_ring / intensity**2, within=0.15)
    counts = np.array([[tree.query_ball_point(centres, r, return_length=True) for r in edges] for tree in trees])
    deviations = counts - intensity * np.pi * edges[:, None] ** 2
    assert_agrees(exact.count_variance[:5], np.mean(deviations**2, axis=2), within=0.1)


def test_boolean_covariance(runs):
    apart, places = np.array([0.0, 1.0, 2.5, 5.0]), np.random.default_rng(1).random((300, 2)) * SIDE
    shifted = places[None] + apart[:, None, None] * np.array([0.6, 0.8])
    covered = np.array([run.nodes.query(shifted % SIDE)[0] <= 2.0 for run in runs])
    assert_agrees(jit(theory.boolean_covariance)(DENSITY, 2.0, apart), np.mean(covered & covered[:, :1], axis=2))


def cache_variance(policy):
    if policy == "hec":
        return jit(theory.matern2_cache_variance)(DENSITY, RADII, HEC_P0)
    return jit(theory.gec_cache_variance)(DENSITY, MEANS, SCALES, DECAY, GEC_P0)


@pytest.mark.parametrize("policy", ["hec", "gec"])
def test_cache_variance_has_a_term_between_items(runs, policy):
    variance, nodes = cache_variance(policy), DENSITY * SIDE**2
    deviations = [run.kept[policy] - retention(policy) for run in runs]
    within = np.array([np.sum(deviation**2) for deviation in deviations]) / nodes
    total = np.array([np.sum(deviation.sum(axis=1) ** 2) for deviation in deviations]) / nodes
    assert_agrees(variance.within_items, within)
    assert_agrees(variance.between_items, total - within, within=0.2)
    assert_agrees(variance.total, total)


def test_gain_variance_has_a_term_between_items(runs):
    popularity, heard = np.array([0.5, 0.3, 0.2]), DENSITY * np.pi * 9
    exact = jit(theory.bernoulli_gain_variance)(popularity, MARGINALS, heard)
    found = np.array([run.contact["bernoulli"] <= 3 for run in runs]).reshape(20, -1, 3)
    sampled = jax.jit(jax.vmap(theory.sampled_gain_variance, (None, 0)))(popularity, found)
    assert_agrees(exact.within_items, np.asarray(sampled.within_items))
    assert_agrees(exact.between_items, np.asarray(sampled.between_items), within=0.15)
    np.testing.assert_allclose(sampled.total, np.var(found @ popularity, axis=1), rtol=1e-4)


@pytest.mark.parametrize("policy", ["hec", "gec", "bernoulli"])
def test_the_gain_variance_bound_holds(runs, policy):
    distance = np.concatenate([run.contact[policy] for run in runs])
    popularity = stats.zipfian.pmf(np.arange(1, distance.shape[1] + 1), 0.8, distance.shape[1])
    for r in RANGES:
        found = distance <= r
        assert np.var(found @ popularity) <= jit(theory.gain_variance_bound)(popularity, found.mean(axis=0))
    # Items that are always found together reach the bound.
    together = np.full(len(popularity), found[:, -1].mean())
    assert jit(theory.gain_variance_bound)(popularity, together) == pytest.approx(np.var(found[:, -1]), abs=1e-6)


@pytest.mark.parametrize("radius", [1.0, 3.0, 6.0])
def test_overflow_bounds_hold_given_the_pattern(runs, radius):
    rivals = np.concatenate([run.nodes.query_ball_point(run.nodes.data, radius, return_length=True) for run in runs])
    chance, slots = np.tile(1 / rivals[:2000, None], (1, 50)), np.arange(51)
    overflow = stats.binom.sf(slots[:, None], 50, chance[:, 0]).mean(axis=1)
    sizes = 50 * chance[:, 0]
    variance = np.var(sizes) + np.mean(sizes * (1 - chance[:, 0]))
    assert np.all(overflow <= jit(theory.cantelli_overflow_bound)(sizes.mean(), variance, slots) + 1e-6)
    for bound in (theory.chernoff_overflow_bound, theory.bernstein_overflow_bound):
        assert np.all(overflow <= jit(bound)(chance, slots) + 1e-6)
        # The same formula on the overall probabilities is no bound.
        assert np.any(overflow > jit(bound)(np.full_like(chance, chance.mean()), slots))
