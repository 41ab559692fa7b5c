"""Tiers, outage and radio against closed forms and plain NumPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy import integrate, special, stats

import gec_jax
from gec_jax import tuning
from gec_jax.model.radio import SINR, SNR, Gain, Reception, profile_of
from gec_jax.model.survey import poisson_sizes
from gec_jax.policies import GEC

DISC = 0.1 * math.pi * 9
TIERS = {"macro": {"density": 0.02, "range": 5, "size": 4}, "small": {"density": 0.1, "range": 2}}
SMALL = {"side": 40, "items": 2, "zipf": 0}


def covered(**scenario):
    return gec_jax.simulate("most-popular", capacity=2, **SMALL | scenario)


def gain(fading, shadowing):
    return Gain(fading == "rayleigh", shadowing * math.log(10) / 10 or None)


def assert_agrees(result, expected):
    assert abs(result.hit - expected) <= 4 * result.hit_se + result.hit_bias + 2e-6


@pytest.mark.parametrize(
    ("fading", "shadowing", "moment"),
    [("rayleigh", 0, 0.886227), ("none", 8, 1.528294), ("rayleigh", 8, 0.886227 * 1.528294)],
)
def test_a_node_is_heard_over_its_disc_times_a_moment_of_the_gain(fading, shadowing, moment):
    assert profile_of(Reception(SNR(4.0, gain(fading, shadowing)))).area(np.inf) == pytest.approx(moment, rel=1e-5)


def test_fading_under_shadowing_is_the_integral():
    ratio, sigma = np.array([0.2, 0.9, 1.0, 2.5]), 0.8 * math.log(10)
    exact = [
        integrate.quad(lambda z, x=x: stats.norm.pdf(z) * math.exp(-(x**3) / math.exp(sigma * z)), -9, 9)[0]
        for x in ratio
    ]
    np.testing.assert_allclose(SNR(3.0, gain("rayleigh", 8)).chance(jnp.asarray(ratio)), exact, atol=2e-6)


@pytest.mark.parametrize(
    ("scenario", "heard"),
    [
        ({"outage": 0.3}, 0.7 * DISC),
        ({"tier": TIERS}, math.pi * (0.02 * 25 + 0.1 * 4)),
        ({"radio": "snr", "fading": "rayleigh"}, 0.886227 * DISC),
        pytest.param({"radio": "snr", "shadowing": 8, "side": 60}, 1.528294 * DISC, marks=pytest.mark.full_size),
    ],
)
def test_independent_links_are_heard_in_poisson_numbers(scenario, heard):
    assert_agrees(covered(**scenario), -math.expm1(-heard))


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        ({}, 2 / math.pi),
        ({"threshold": 3}, 0.450692),
        pytest.param(
            {"fading": "rayleigh", "outage": 0.5, "reuse": 3}, 1 - (1 - 2 / math.pi) ** 3, marks=pytest.mark.full_size
        ),
    ],
)
def test_interference_covers_a_share_that_depends_on_the_threshold_alone(scenario, expected):
    assert_agrees(covered(radio="sinr", no_noise=True, precision=0.003, **scenario), expected)


@pytest.mark.full_size
def test_a_low_threshold_lets_a_user_hear_several_nodes():
    radio = {"radio": "sinr", "no_noise": True, "threshold": 10 * math.log10(0.25)}
    assert_agrees(gec_jax.simulate("bernoulli", capacity=1, precision=0.002, **SMALL | radio), 0.559185)


def test_noise_and_interference_under_fading_match_the_integral():
    """With α = 4, T = 1 and fading, a node r away is heard with chance exp(−(r/R)⁴ − λπ²r²/2)."""
    exact = 0.1 * math.pi * 9 * math.sqrt(math.pi) / 2 * special.erfcx(0.1 * math.pi**2 * 9 / 4)
    assert_agrees(covered(radio="sinr", fading="rayleigh", precision=0.003), exact)


def test_the_far_field_has_its_mean_and_a_bound_that_falls():
    model, random = SINR(4.0, gain("rayleigh", 0), 1.0, 0.0, 1), np.random.default_rng(0)
    distance = np.sqrt(random.uniform(10**2, 300**2, (200, round(0.1 * np.pi * (300**2 - 10**2)))))
    power = np.sum(random.exponential(size=distance.shape) * (3 / distance) ** 4, axis=1)
    tier = np.array([0.1]), np.array([3.0])
    assert model.far_field(*tier, 10) == pytest.approx(power.mean(), abs=4 * stats.sem(power))
    assert model.far_field_bias(*tier, 20) == pytest.approx(model.far_field_bias(*tier, 10) / 8, rel=0.1)


def test_tiers_add_up_to_a_compound_poisson_size():
    size, share = poisson_sizes(np.array([1.5, 0.7]), np.array([0.3, 4.0]))
    assert (share.sum(), share @ size, share[0]) == pytest.approx((1, 1.5 * 0.3 + 0.7 * 4, math.exp(-2.2)))


@pytest.mark.full_size
@pytest.mark.parametrize("policy", ["hec", pytest.param("gec", marks=pytest.mark.full_size)])
def test_exclusion_under_tiers_and_fading_agrees_with_the_oracle(policy):
    side, items, random, hits = 30, 6, np.random.default_rng(1), []
    for _ in range(400):
        counts = random.poisson([0.02 * side**2, 0.1 * side**2])
        nodes, ranges = random.random((counts.sum(), 2)) * side, np.repeat([5.0, 2.0], counts)
        apart, weights = oracle.between_nodes(nodes, side), random.random((len(nodes), items))
        stored = oracle.matern2(apart, weights, 3.0)
        if policy == "gec":
            stored = random.random(weights.shape) < oracle.gec_retention(
                apart, random.gamma(1.2, 1, weights.shape), weights, 10
            )
        heard = 0.8 * np.exp(-((oracle.distances(random.random((60, 2)) * side, nodes, side) / ranges) ** 4))
        hits.append(np.mean(1 - np.prod(1 - heard[:, :, None] * stored[None], axis=1)))
    size = {"radius": 3} if policy == "hec" else {"mark_mean": 1.2}
    radio = {"radio": "snr", "fading": "rayleigh", "outage": 0.2}
    result = gec_jax.simulate(policy, tier=TIERS, side=side, items=items, realizations=96, **size, **radio)
    assert abs(result.hit - np.mean(hits)) <= 4 * math.hypot(result.hit_se, stats.sem(hits))
    assert [tier["name"] for tier in result.tiers] == ["macro", "small"]
    assert sum(tier["nodes"] for tier in result.tiers) == pytest.approx(result.nodes)


def test_gradients_under_snr_match_finite_differences():
    drawn = gec_jax.sampler(GEC(2.0), side=24, items=4, radio="snr", fading="rayleigh").sample(jax.random.key(0))

    @jax.jit
    @jax.value_and_grad
    def hit(point):
        stored = tuning.smoothed_placement(
            GEC(point[0], 0.0, point[1], point[2]), jax.random.key(1), drawn.network, 0.2
        )
        return tuning.expected_hit_rate(stored, drawn.users)

    point = np.array([1.2, 2.0, 0.8])
    differences = [(hit(point + step)[0] - hit(point - step)[0]) / 0.02 for step in 0.01 * np.eye(3)]
    np.testing.assert_allclose(hit(point)[1], differences, rtol=0.02, atol=1e-4)


class Blocked(gec_jax.Coverage):
    steepness: float

    def chance(self, ratio):
        return jnp.exp(-self.steepness * ratio)


def test_a_coverage_of_the_users_own():
    assert_agrees(covered(radio=Blocked(3.0)), -math.expm1(-DISC * 2 / 9))
    with pytest.raises(gec_jax.InputError, match=r"Blocked\.chance must return a probability"):
        covered(radio=Blocked(-1.0))


class Nearest(gec_jax.Coverage):
    """Only the nearest node that is up is heard, if it is in range."""

    couples_links = True

    def heard(self, ratio, uniforms, far_field):
        return (ratio <= 1) & (ratio == ratio.min(axis=1, keepdims=True))

    def far_field_bias(self, density, ranges, radius):
        return float(radius < ranges.max())


def test_a_radio_of_the_users_own_may_couple_the_links():
    result = gec_jax.simulate("bernoulli", capacity=1, radio=Nearest(), outage=0.3, **SMALL)
    assert_agrees(result, -math.expm1(-0.7 * DISC) / 2)


def test_a_radio_without_a_rule_is_refused():
    with pytest.raises(gec_jax.InputError, match="Coverage has no method chance"):
        covered(radio=gec_jax.Coverage())
