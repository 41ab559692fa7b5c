from functools import partial

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.spatial import cKDTree

import gec_jax
from gec_jax.core.errors import InputError
from gec_jax.core.sample import Poisson
from gec_jax.model.nodes import Binomial, Ginibre, Lattice, MaternCluster, Thomas, sample_levels

FAMILIES = [Poisson, Binomial, Thomas, MaternCluster, Ginibre, Lattice]
RUNS = 200
KEYS = np.random.default_rng(1).integers(2**32, size=(RUNS, 2), dtype=np.uint32)
R = np.array([1.0, 2.0, 3.0, 4.0, 6.0, 9.0])


@partial(jax.jit, static_argnums=3)
def _sample(process, key, side, size):
    return process.sample(key, side, size)


_ripley_k = jax.jit(lambda process, r: process.ripley_k(r))


def buffers(process, side, size=200, runs=RUNS):
    """Every call shares one compilation for each family and size, which keeps this file quick."""
    process = jax.tree.map(np.float32, process)
    return [jax.device_get(_sample(process, key, np.float32(side), size)) for key in KEYS[:runs]]


def draw(process, side):
    patterns = []
    for position, count, _ in buffers(process, side, 96 if isinstance(process, Ginibre) else 200):
        assert count <= len(position) and np.all((position >= 0) & (position < np.float32(side)))
        patterns.append(position[:count].astype(float))
    return patterns


def exact_k(process, r):
    return np.asarray(_ripley_k(process, r))


def agrees(samples, expected, slack=1e-4):
    samples = np.asarray(samples, dtype=float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return np.all(np.abs(samples.mean(axis=0) - expected) <= 4 * error + slack * np.abs(expected))


def measured_k(patterns, density, side):
    trees = [cKDTree(points, boxsize=side) for points in patterns]
    return [(tree.count_neighbors(tree, R) - tree.n) / (density * side) ** 2 for tree in trees]


@pytest.mark.parametrize(
    "process",
    [
        Poisson(0.1),
        Thomas(0.1),
        Thomas(0.1, 2.0, 0.7),
        MaternCluster(0.1),
        MaternCluster(0.1, 3.0, 1.5),
        Ginibre(0.1),
        Ginibre(0.1, 0.5),
        Ginibre(0.1, 1e-4),
        Lattice(0.1, 0.6),
        Lattice(0.1, 1.2),
    ],
    ids=str,
)
def test_intensity_and_k_match_their_closed_forms(process):
    side = 610**0.5  # 61 = 5² + 6² nodes, so that a lattice closes with its own spacing.
    patterns = draw(process, side)
    assert agrees([len(points) for points in patterns], 61)
    assert agrees(measured_k(patterns, 0.1, side), exact_k(process, R))


def test_a_wrong_sampler_fails_the_same_check():
    patterns = draw(Ginibre(0.1, 0.7), 25.0)
    assert not agrees(measured_k(patterns, 0.1, 25.0), exact_k(Ginibre(0.1), R))


def test_binomial_has_a_fixed_count_and_no_interaction():
    patterns = draw(Binomial(0.25), 20.0)
    assert {len(points) for points in patterns} == {100}
    assert agrees(measured_k(patterns, 0.25, 20.0), 0.99 * exact_k(Binomial(0.25), R))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("side", [2.0, 14.9])
def test_every_part_of_an_awkward_torus_has_the_exact_mean_count(family, side):
    patterns = draw(family(0.1), side)
    counts = [[np.all(points < share * side, axis=1).sum() for share in (0.5, 1)] for points in patterns]
    assert agrees(counts, 0.1 * side**2 * np.array([0.25, 1]))
    assert np.mean([len(points) > family(0.1).buffer_size(side) for points in patterns]) < 0.01


@pytest.mark.parametrize(
    ("process", "small", "large"),
    [(Thomas(0.1), 40, 200), (Ginibre(0.1, 0.5), 40, 96), (Lattice(0.1), 40, 200)],
)
def test_a_small_buffer_reports_overflow_and_a_larger_one_gives_the_same_nodes(process, small, large):
    fitted = []
    for few, many in zip(buffers(process, 20.1, small, 20), buffers(process, 20.1, large, 20), strict=True):
        fitted.append(many.count <= small)
        assert few.count == many.count if fitted[-1] else few.count > small
        if fitted[-1]:
            np.testing.assert_allclose(few.position[: few.count], many.position[: few.count], atol=1e-5)
    assert any(fitted) and not all(fitted)


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_lowers_for_a_gpu_with_every_parameter_traced(family):
    sample = jax.jit(jax.vmap(lambda process, key, side: process.sample(key, side, 40), (None, 0, None)))
    exported = jax.export.export(sample, platforms=["cuda"])(family(0.1), KEYS, 15.0)
    assert exported.out_avals[0].shape == (RUNS, 40, 2)
    assert len(exported.in_avals) == len(vars(family(0.1))) + 2


@pytest.mark.parametrize("family", FAMILIES)
def test_defaults_scale_with_the_node_spacing(family):
    np.testing.assert_allclose(exact_k(family(10.0), R / 10) * 100, exact_k(family(0.1), R), rtol=1e-3, atol=1e-4)


def test_more_regular_patterns_give_higher_hit_rates():
    users = np.random.default_rng(0).random((400, 2)) * 25
    hits = []
    for family in (Lattice, Ginibre, Poisson, Thomas):
        trees = [cKDTree(points, boxsize=25) for points in draw(family(0.1), 25.0)]
        hits.append([np.mean(1 - 0.6 ** tree.query_ball_point(users, 3, return_length=True)) for tree in trees])
    error = np.std(hits, axis=1) / np.sqrt(RUNS)
    assert np.all(-np.diff(np.mean(hits, axis=1)) > 4 * np.hypot(error[1:], error[:-1]))


@pytest.mark.parametrize("count", [1, 2, 25, 40, 200, 1414**2 + 1])
def test_an_unjittered_lattice_is_square_across_the_seam(count):
    position, drawn, _ = buffers(Lattice(float(count), 0.0), 1.0, max(count, 200), 1)[0]
    assert drawn == count
    if count > 4:
        tree = cKDTree(position[:count], boxsize=1, balanced_tree=False)
        distance = tree.query(tree.data[:: count // 25], k=6)[0] * count**0.5
        np.testing.assert_allclose(distance, np.tile([0, 1, 1, 1, 1, 2**0.5], (len(distance), 1)), atol=1e-3)


@pytest.mark.parametrize("jitter", [0.0, 0.01, 0.3, 2.0])
def test_lattice_k_matches_a_sum_of_noncentral_chi_squares(jitter):
    r = np.array([0.0, 0.5, 1.01, 1.5, 2.1, 4.2])
    squares = np.sum((np.indices((61, 61)) - 30) ** 2, axis=0).ravel()
    squares = squares[squares > 0, None]
    variance = 2 * jitter**2
    within = stats.ncx2.cdf(r**2 / variance, 2, squares / variance) if jitter else squares <= r**2
    np.testing.assert_allclose(exact_k(Lattice(1.0, jitter), r), within.sum(axis=0), rtol=2e-4, atol=1e-6)


def test_matern_cluster_k_matches_the_integral_of_disc_overlaps():
    def distance_density(d):
        return 2 * d / np.pi * (2 * np.arccos(d / 2) - d * np.sqrt(1 - d**2 / 4))

    r = np.array([0.0, 0.4, 1.0, 1.9, 2.0, 3.0])
    siblings = np.array([integrate.quad(distance_density, 0, min(radius, 2))[0] for radius in r])
    np.testing.assert_allclose(exact_k(MaternCluster(0.5, 4.0, 1.0), r), np.pi * r**2 + 8 * siblings, rtol=1e-5)


def test_ginibre_keeps_its_long_range_order_through_a_long_elimination():
    # The structure factor 1 − exp(−π|k|²/N) is 0.005 at the longest waves: a few misplaced points would show.
    total = 600
    sample = jax.jit(lambda key: sample_levels(key, jnp.arange(total), jnp.int32(total)))
    waves = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [2, 0], [0, 2], [2, 1], [1, 2], [2, -1], [1, -2]])
    expected = 1 - np.exp(-np.pi * np.sum(waves**2, axis=1) / total)
    points = np.array([sample(jax.random.key(seed)) for seed in range(8)], dtype=float)
    factor = np.abs(np.exp(2j * np.pi * points @ waves.T).sum(axis=1)) ** 2 / total
    assert np.mean(factor / expected) == pytest.approx(1, abs=4 / np.sqrt(factor.size))


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"nodes": "ginibre", "side": 1000}, "--side"),
        ({"nodes": "ginibre", "repulsion": 1e-9}, "--repulsion"),
        ({"nodes": "ginibre", "repulsion": 0}, "--repulsion"),
        ({"nodes": "ginibre", "repulsion": 1.5}, "--repulsion"),
        ({"nodes": "thomas", "cluster_size": 1e-9}, "--cluster-size"),
        ({"nodes": "matern-cluster", "cluster_radius": float("nan")}, "--cluster-radius"),
        ({"nodes": "lattice", "jitter": -1}, "--jitter"),
        ({"nodes": "lattice", "density": 1, "side": 2000}, "--side"),
    ],
)
def test_refusals_name_the_flag(settings, named):
    with pytest.raises(InputError, match=named):
        gec_jax.sampler(**settings)
