"""Samples of each realization, paired differences, and the distribution of the hit rate over users."""

import functools
import math

import numpy as np
import pytest
from scipy import stats

import gec_jax
from gec_jax import InputError
from gec_jax.engine.estimates import Moments, UserHits, user_hit_sums
from gec_jax.policies import HEC, Bernoulli

pytestmark = pytest.mark.tiny
SMALL = {"side": 20, "items": 8, "zipf": 0, "realizations": 32}
HEARD = 0.1 * math.pi * 3**2


@functools.cache
def coins(chance, **settings):
    return gec_jax.simulate(Bernoulli(chance), **SMALL | settings)


def test_samples_are_what_each_realization_measured():
    few = coins(0.3, realizations=8)
    assert set(few.samples) == {"hit", "nodes", "cache_mean"}
    assert few.samples["hit"].mean() == pytest.approx(few.hit)
    assert few.samples["hit"].std(ddof=1) / math.sqrt(8) == pytest.approx(few.hit_se)
    assert np.average(few.samples["cache_mean"], weights=few.samples["nodes"]) == pytest.approx(few.cache_mean)
    np.testing.assert_allclose(coins(0.3).samples["hit"][:8], few.samples["hit"], rtol=1e-5)


def test_a_paired_difference_is_right_and_quieter_than_its_parts():
    a, b = coins(0.35), coins(0.3)
    hit, mean = gec_jax.difference(a, b), gec_jax.difference(a, b, "cache_mean")
    assert abs(hit.value - (math.exp(-0.3 * HEARD) - math.exp(-0.35 * HEARD))) < 4 * hit.se
    assert hit.se < math.hypot(a.hit_se, b.hit_se) / 2
    assert abs(mean.value - 0.4) < 4 * mean.se < 0.1
    assert gec_jax.difference(b, a) == pytest.approx((-hit.value, hit.se))
    assert gec_jax.difference(a, a) == (0, 0)


def test_a_difference_keeps_the_control_variates():
    a, nothing = coins(0.3), coins(0.0)
    assert gec_jax.difference(a, nothing) == pytest.approx((a.hit, a.hit_se), rel=1e-6)
    assert a.hit_se < 0.7 * stats.sem(a.samples["hit"])


def test_runs_of_unequal_length_are_paired_as_far_as_both_go():
    long, short = coins(0.3), coins(0.5, realizations=8)
    changes = long.samples["hit"][:8] - short.samples["hit"]
    assert gec_jax.difference(long, short) == pytest.approx((changes.mean(), stats.sem(changes)))


@pytest.mark.full_size
def test_the_error_of_a_difference_matches_its_scatter_between_seeds():
    seeds = 150
    runs = [
        [gec_jax.simulate(rule, seed=seed, **SMALL) for rule in (HEC(3.0), Bernoulli(0.33))] for seed in range(seeds)
    ]
    for figure in ("hit", "cache_mean"):
        values, errors = np.array([gec_jax.difference(*pair, figure) for pair in runs]).T
        assert values.std(ddof=1) == pytest.approx(np.sqrt(np.mean(errors**2)), rel=3.5 / math.sqrt(2 * seeds))


def test_results_that_are_not_paired_are_refused():
    with pytest.raises(InputError, match="seeds are 0 and 1"):
        gec_jax.difference(coins(0.3), coins(0.3, seed=1))
    with pytest.raises(InputError, match="nodes differ"):
        gec_jax.difference(coins(0.3), coins(0.3, density=0.101))
    here, there = (coins(0.3, side=None, sites=((0, 0), (apart, 0)), users=((0, 0),)) for apart in (1, 2))
    with pytest.raises(InputError, match="nodes differ"):
        gec_jax.difference(here, there)
    with pytest.raises(InputError, match="Choose from hit, cache_mean"):
        gec_jax.difference(coins(0.3), coins(0.3), "gain")
    with pytest.raises(InputError, match="not a float"):
        gec_jax.difference(coins(0.3), 0.5)


def test_the_distribution_over_users_and_its_errors_match_a_known_law():
    random = np.random.default_rng(0)

    def study():
        moments = Moments()
        sums = user_hit_sums(random.random((20, 50)), np.full((20, 50), 1 / 50))
        moments.add(sums | {"controls": np.zeros((20, 0))})
        return UserHits(moments).quantile(0.1), UserHits(moments).mean_of_worst(0.1)

    values, errors = np.array([study() for _ in range(200)]).transpose(2, 0, 1)
    np.testing.assert_allclose(values.mean(axis=0), [0.1, 0.05], atol=4 * errors.mean() / math.sqrt(200))
    np.testing.assert_allclose(values.std(axis=0), errors.mean(axis=0), rtol=4 / math.sqrt(400))


def test_the_worst_tenth_of_users_is_those_out_of_range_and_then_the_others():
    result = gec_jax.simulate("most-popular", capacity=3, by_user=True, **SMALL | {"items": 7})
    uncovered = math.exp(-HEARD)
    assert abs(result.user_hits.share[0] - uncovered) <= 4 * result.user_hits.share_se[0] + 1e-6
    assert abs(result.worst_tenth_hit - 3 / 7 * (1 - uncovered / 0.1)) <= 4 * result.worst_tenth_hit_se + 1e-5
    assert (result.user_hit_p10, result.user_hit_median) == pytest.approx((3 / 7, 3 / 7), abs=1e-5)
    assert result.user_hits.mean_of_worst(1).value == pytest.approx(result.hit, abs=1e-5)
    assert result.to_dict()["worst_tenth_hit"] == pytest.approx(result.worst_tenth_hit)
    assert "worst_tenth_hit" not in coins(0.3).to_dict()
    with pytest.raises(InputError, match="above 0 and at most 1"):
        result.user_hits.quantile(10)


def test_a_user_of_a_large_catalogue_is_scored_on_every_item():
    alone = {"sites": [[0, 0]], "users": [[0, 0]], "items": 10_000, "zipf": 0, "bundles": 4, "realizations": 32}
    result = gec_jax.simulate("bernoulli", capacity=5000, by_user=True, **alone)
    assert result.user_hit_p10 == pytest.approx(0.5 - 1.28 * 0.005, abs=0.006)
