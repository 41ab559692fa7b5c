"""GEC that follows the node."""

import dataclasses

import jax
import numpy as np
import oracle
import pytest

import gec_jax
from gec_jax.policies import AdaptiveGEC

SIDE, TIERS = 20, ["big:density=0.03,range=4,size=2", "small:density=0.12,range=2"]
SLOPES = np.random.default_rng(0).normal(0, 0.1, (4, 7))
POLICY = AdaptiveGEC(
    np.array([[1.5], [0.8]]) * np.ones(12),
    np.array([np.linspace(0.95, 0.5, 12), np.linspace(0.1, 0.7, 12)]),
    5.0,
    decay=4.0,
    offsets=np.array([[0.1, 0, 0.5, 0], [0, 0, 0, -0.1]]),
    slopes=SLOPES,
    spans=np.array([1.5, 3.0]),
    usual=np.array([0.5, 1.5]),
    range=3.0,
    tiers=("big", "small"),
)


@pytest.fixture(scope="module")
def network():
    return gec_jax.sampler(POLICY, tier=TIERS, side=SIDE, items=12).sample(jax.random.key(0)).network


@pytest.mark.full_size
def test_laws_follow_the_formula_and_the_chances_are_those_of_the_rule(network):
    policy, present = dataclasses.replace(POLICY, evenly=False), np.asarray(network.present)

    @jax.jit
    def run(policy, network):
        placed = jax.lax.map(lambda key: policy.place(key, network), jax.random.split(jax.random.key(1), 1000))
        parameters = policy._adapted_to(network)[1]
        return parameters, policy.storage_probability(network), placed.mean(axis=0)

    laws, chances, seen = jax.tree.map(lambda array: np.asarray(array)[present], run(policy, network))
    tier, _, ranges, sizes = (np.asarray(values)[present] for values in network.traits)
    apart = oracle.between_nodes(network.position[present], SIDE)
    a, b = (
        np.log1p((apart <= 5) * np.exp(-((apart / span) ** 4)) @ sizes) - usual
        for span, usual in [(1.5, 0.5), (3, 1.5)]
    )
    factors = np.exp(
        POLICY.offsets[tier]
        + np.column_stack([np.log(ranges / 3), np.log(sizes), a, b, a * a, b * b, a * b]) @ SLOPES.T
    )
    np.testing.assert_allclose(laws.mark_mean, POLICY.mark_mean[tier] * factors[:, :1], rtol=1e-4)
    np.testing.assert_allclose(laws.rate, factors[:, 2:3], rtol=1e-4)
    np.testing.assert_allclose(
        laws.p0.sum(axis=1), np.minimum(12, POLICY.p0.sum(axis=1)[tier] * factors[:, 3]), rtol=0.01
    )
    assert np.max(np.abs(seen - chances) / np.sqrt(chances * (1 - chances) / 1000 + 1e-5)) < 4.5


@pytest.mark.full_size
def test_without_marks_a_node_holds_its_load_and_smoothing_ends_at_the_rule(network):
    plain = dataclasses.replace(
        POLICY, mark_mean=0 * POLICY.mark_mean, decay=np.inf, slopes=0 * SLOPES, offsets=np.zeros((2, 4))
    )

    @jax.jit
    def both(policy, network):
        return policy.place(jax.random.key(2), network), gec_jax.tuning.smoothed_placement(
            policy, jax.random.key(2), network, 0.0
        )

    present, load = np.asarray(network.present), POLICY.p0.sum(axis=1)[np.asarray(network.traits.tier)]
    assert np.all(np.abs(both(plain, network)[0].sum(axis=1) - load)[present] < 1)
    exact, smoothed = both(dataclasses.replace(POLICY, decay=np.inf), network)
    np.testing.assert_allclose(smoothed[present], exact[present], atol=1e-3)


def test_parameters_come_back_and_follow_their_tiers_by_name(tmp_path):
    gec_jax.save_policy(POLICY, tmp_path / "p.json")
    restored = gec_jax.load_policy(tmp_path / "p.json")
    assert restored.tiers == POLICY.tiers and np.array_equal(restored.slopes, SLOPES)
    survey = gec_jax.sampler(tier=TIERS[::-1], side=SIDE, items=12).survey
    assert np.array_equal(restored.for_scenario(survey).p0, POLICY.p0[::-1])
    with pytest.raises(gec_jax.InputError, match="for the tiers big, small, but this network has none"):
        gec_jax.simulate(params=tmp_path / "p.json", items=12, side=SIDE)


@pytest.mark.full_size
def test_following_the_crowding_needs_fewer_slots_than_independent_placement():
    comparison = gec_jax.compare(policies=["independent", "gec-adaptive"])
    assert comparison["gec-adaptive"].slots <= 41 and comparison["independent"].slots == 43
