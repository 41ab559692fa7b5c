"""Dense site files: even samples of users, and exclusion that reaches across a city."""

import jax
import numpy as np
import oracle
import pytest

import gec_jax
from gec_jax.core.xla import ACCELERATOR, CPU
from gec_jax.engine.sites import SiteScenario
from gec_jax.policies.tiled import survives_by_tiles


def city(seed, sites):
    """A dense core in sparse country, with some sites at one place."""
    random = np.random.default_rng(seed)
    places = random.normal(size=(sites, 2)) * random.choice([0.3, 2, 12], (sites, 1))
    places[:5] = places[5]
    return places


@pytest.mark.tiny
@pytest.mark.parametrize("kind", [CPU, ACCELERATOR], ids=["cpu", "accelerator"])
def test_the_rule_over_all_pairs_is_the_oracles(kind, act_as):
    act_as(kind)
    random, nodes = np.random.default_rng(0), city(0, 203)
    nodes = nodes[np.argsort(nodes[:, 0])]
    network = gec_jax.Network(nodes, np.ones(203, bool), None, 200.0, None, None, space=np.pad(nodes, ((0, 0), (0, 1))))
    survives = jax.jit(survives_by_tiles)
    for decay, scale in [(10.0, 1.0), (0.5, 1.0), (900.0, 1.0), (np.inf, 1.0), (np.inf, 0.0)]:
        marks, (weights, coins) = scale * random.gamma(0.2, 1, (203, 6)), random.random((2, 203, 6))
        expected = coins < oracle.gec_retention(oracle.between_nodes(nodes) + 1e-300, marks, weights, decay)
        assert np.array_equal(survives(network, marks, weights, coins, decay), expected)


@pytest.mark.full_size
def test_all_pairs_give_what_long_lists_give(monkeypatch):
    scenario = {"sites": city(1, 500), "range": 0.5, "items": 12, "mark_mean": 0.3, "p0": 0.8, "realizations": 4}
    paired = gec_jax.simulate("gec", **scenario)
    monkeypatch.setattr(SiteScenario, "prefers_all_pairs", lambda self, reach: False)
    listed = gec_jax.simulate("gec", **scenario)
    assert paired.missed_deletions == 0 < listed.missed_deletions
    assert (paired.hit, paired.cache_mean) == pytest.approx((listed.hit, listed.cache_mean), rel=1e-3)


@pytest.mark.full_size
@pytest.mark.parametrize("reach", [0.4, 6.0])
def test_sample_users_hear_as_many_sites_as_the_covered_area_does(reach):
    sites = city(2, 60) / 3
    low, high = sites.min(axis=0) - reach, sites.max(axis=0) + reach
    heard = np.sum(oracle.distances(np.random.default_rng(0).uniform(low, high, (400_000, 2)), sites) <= reach, axis=1)
    heard = heard[heard > 0]
    users = jax.vmap(gec_jax.sampler(sites=sites, range=reach, items=1).sample)(
        jax.random.split(jax.random.key(0), 32)
    ).users
    for figure in (lambda count: count, lambda count: count == 1):
        sampled = np.sum(np.asarray(users.weight) * figure(np.asarray(users.heard)), axis=1)
        se = np.hypot(sampled.std() / np.sqrt(32), figure(heard).std() / np.sqrt(len(heard)))
        assert abs(sampled.mean() - figure(heard).mean()) < 4 * se


@pytest.mark.full_size
def test_a_large_city_is_tuned_on_some_of_its_sites():
    scenario = {"sites": city(3, 1600), "range": 0.4, "items": 12, "zipf": 0.8, "capacity": 3, "realizations": 8}
    tuned, untuned = gec_jax.tune("hec", steps=20, **scenario), gec_jax.simulate("bernoulli", **scenario)
    assert tuned.cache_mean == pytest.approx(3, rel=0.02)
    assert tuned.hit > untuned.hit + 4 * np.hypot(tuned.hit_se, untuned.hit_se)
