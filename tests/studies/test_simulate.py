"""Whole simulations against closed forms and against the oracle's own simulation."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import gec_jax
from gec_jax import theory
from gec_jax.core.sample import Poisson
from gec_jax.policies import GEC

SMALL = {"side": 50, "items": 12, "zipf": 0.7}
POPULARITY = oracle.zipf(12, 0.7)
HEARD = 0.1 * np.pi * 9


def simulate(policy, **settings):
    return gec_jax.simulate(policy, **{**SMALL, "realizations": 128, **settings})


def test_intensities_have_their_known_values():
    assert float(theory.gec_intensity(0.1, 2.1, 1, 10)) == pytest.approx(0.018538, abs=1e-6)
    assert float(theory.matern2_intensity(0.1, 3)) == pytest.approx(0.033275, abs=1e-6)
    assert float(theory.gec_intensity(0.1, 1.5, 0, np.inf)) == pytest.approx(0.033275, abs=1e-6)


@pytest.mark.parametrize(
    "marks",
    [
        {"mark_mean": 1.2},
        {"mark_mean": 0.15, "mark_scale": 1.5},
        {"mark_mean": 2.5, "mark_scale": 0.25, "p0": 0.6},
        {"mark_mean": 1.0, "mark_scale": 0.5, "decay": 1},
        {"mark_mean": 1.2, "decay": np.inf},
        {"mark_mean": 2.0, "mark_scale": 0.2, "marks": "lognormal"},
    ],
)
def test_gec_keeps_the_share_that_its_intensity_says(marks):
    result = simulate("gec", **marks)
    expected = 12 * float(theory.gec_intensity(0.1, **marks)) / 0.1
    assert abs(result.cache_mean - expected) < 4 * result.cache_mean_se + result.missed_deletions


@pytest.mark.parametrize("edge", ["torus", "middle"])
@pytest.mark.parametrize(
    ("policy", "intensity"), [("hec", theory.matern2_intensity), ("matern1", theory.matern1_intensity)]
)
def test_the_matern_rules_keep_the_share_that_their_intensity_says(policy, intensity, edge):
    result = simulate(policy, radius=2.5, edge=edge)
    assert abs(result.cache_mean - 12 * float(intensity(0.1, 2.5)) / 0.1) < 4 * result.cache_mean_se


@pytest.mark.parametrize("policy", ["independent", "bernoulli"])
def test_independent_nodes_have_their_closed_form_hit_rates(policy):
    result = simulate(policy, capacity=4)
    marginals = theory.independent_marginals(POPULARITY, 4, HEARD)
    assert abs(result.hit - theory.independent_hit_rate(POPULARITY, marginals, HEARD)) < 4 * result.hit_se
    assert np.all(np.abs(result.item_hit + np.expm1(-HEARD * marginals)) <= 4 * result.item_hit_se + 1e-6)
    spread = 0 if policy == "independent" else np.sqrt(marginals @ (1 - marginals))
    assert abs(result.cache_sd - spread) <= 4 * result.cache_sd_se


def test_gec_matches_the_oracles_own_simulation():
    rng, hits, sizes = np.random.default_rng(0), [], []
    for _ in range(150):
        nodes = rng.uniform(0, 50, (rng.poisson(250), 2))
        marks, weights, coins = rng.gamma(1.2, 1, (len(nodes), 12)), *rng.random((2, len(nodes), 12))
        stored = coins < oracle.gec_retention(oracle.between_nodes(nodes, 50), marks, weights, 10)
        hits.append(oracle.hit_rate(oracle.distances(rng.uniform(0, 50, (500, 2)), nodes, 50), 3, stored, POPULARITY))
        sizes.append(stored.sum(axis=1))
    result = simulate("gec", mark_mean=1.2)
    assert abs(result.hit - np.mean(hits)) < 4 * np.hypot(result.hit_se, np.std(hits) / np.sqrt(150))
    spreads = [each.std(ddof=1) for each in sizes]
    assert abs(result.cache_sd - np.concatenate(sizes).std()) < 4 * np.hypot(result.cache_sd_se, np.std(spreads) / 12)


@pytest.mark.parametrize("unit", [1 / 64, 1024])
def test_lengths_scale_without_changing_the_result(unit):
    base = simulate("gec", mark_mean=1.2)
    lengths = {"side": 50 * unit, "range": 3 * unit, "mark_mean": 1.2 * unit, "mark_scale": unit}
    scaled = simulate("gec", density=0.1 / unit**2, decay=10 / unit, **lengths)
    assert (scaled.hit, scaled.cache_mean) == pytest.approx((base.hit, base.cache_mean), rel=1e-4)


@pytest.mark.parametrize("effort", [{"realizations": 8}, {"realizations": None, "precision": 0.002}])
def test_the_standard_error_matches_the_scatter_between_seeds(effort):
    runs = [simulate("hec", radius=2.5, seed=seed, **effort) for seed in range(80)]
    for name in ("hit", "cache_mean"):
        values, errors = np.array([(getattr(run, name), getattr(run, f"{name}_se")) for run in runs]).T
        assert values.std(ddof=1) / np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=3.5 / np.sqrt(2 * 80))
    assert all(run.hit_se <= effort.get("precision", 1) for run in runs)


def test_the_truncation_bound_covers_what_a_short_reach_misses():
    short, long = (simulate("gec", mark_mean=1.2, truncation=tolerance) for tolerance in (0.02, 1e-4))
    assert short.reach < long.reach
    assert 0 < short.cache_mean - long.cache_mean <= short.missed_deletions
    assert 0 < short.hit - long.hit <= short.hit_bias <= 0.02


@pytest.mark.full_size
def test_a_window_too_small_for_the_marks_is_reported(caplog):
    assert simulate("gec", mark_mean=15, realizations=2).missed_deletions > 0.001
    assert "Raise --side" in caplog.text


@pytest.mark.full_size
@pytest.mark.parametrize("policy", ["gec", "independent"])
def test_a_window_without_nodes(policy):
    result = simulate(policy, capacity=3, density=1e-12, realizations=4)
    assert (result.hit, result.hit_se, result.nodes, result.cache_mean, result.cache_max) == (0, 0, 0, 0, 0)


@pytest.mark.full_size
@pytest.mark.parametrize(("policy", "size"), [("gec", "mark_mean"), ("hec", "radius")])
def test_one_site_keeps_everything_and_coincident_sites_share_it_out(policy, size):
    one, three = (gec_jax.simulate(policy, sites=np.ones((n, 2)), items=12, **{size: 1}) for n in (1, 3))
    assert (one.hit, one.cache_mean, one.cache_sd) == pytest.approx((1, 12, 0))
    assert (three.hit, three.cache_mean) == pytest.approx((1, 4))


def test_sites_without_users_are_scored_on_the_area_that_they_cover():
    class FirstOnly(gec_jax.Policy):
        def place(self, key, network):
            return jnp.broadcast_to(network.position[:, :1] < network.position[:, 0].mean(), network.shape)

    result = gec_jax.simulate(FirstOnly(), sites=[[0, 0], [3, 0]], range=3, items=2)
    lens = 18 * np.pi / 3 - 1.5 * np.sqrt(27)
    assert abs(result.hit - 9 * np.pi / (18 * np.pi - lens)) < 4 * result.hit_se


def test_a_user_at_exactly_the_range_is_served():
    users = [[0.3, 0.4], [0.3, 0.4001]]
    assert gec_jax.simulate("most-popular", capacity=100, sites=[[0, 0]], users=users, range=0.5).hit == pytest.approx(
        0.5
    )


@pytest.mark.full_size
def test_a_process_that_cannot_wrap_gets_a_guard_region(monkeypatch):
    monkeypatch.setattr(Poisson, "wraps", False)
    result = simulate("hec", radius=2.5, side=20)
    assert abs(result.nodes - 40) < 4 * np.sqrt(40 / result.realizations)
    assert abs(result.cache_mean - 120 * float(theory.matern2_intensity(0.1, 2.5))) < 4 * result.cache_mean_se


@pytest.mark.full_size
def test_a_large_catalogue_keeps_each_items_own_parameters():
    p0 = (np.arange(300) % 7 == 0).astype(float)
    result = gec_jax.simulate(GEC(0.5, 0.1, p0=p0), side=20, items=300, realizations=4)
    assert np.array_equal(result.item_hit > 0, p0 > 0)


def test_capacity_is_the_mean_of_a_policy_without_a_cap():
    result = simulate("gec", capacity=5)
    assert abs(result.cache_mean - 5) < 4 * result.cache_mean_se
    assert result.over_capacity == result.overflow[5] > 0.1


@pytest.mark.full_size
def test_importing_changes_no_setting_and_float64_works():
    program = """
import jax
before = dict(jax.config.values)
import gec_jax.policies, gec_jax.theory, gec_jax.tuning
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_enable_x64", True)
result = gec_jax.simulate("gec", mark_mean=1.2, side=50, items=12, realizations=64)
assert abs(result.cache_mean - 120 * gec_jax.theory.gec_intensity(0.1, 1.2)) < 4 * result.cache_mean_se
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
