"""Capped GEC keeps its cap, uses only its neighbours, and is sound without tuning."""

import dataclasses

import jax
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from planar import network_at
from scipy import special, stats

import gec_jax
from gec_jax.policies.capped_gec import CappedGEC
from gec_jax.theory import counting_bound, independent_hit_rate, independent_marginals

NODES, ITEMS = 16, 9
POSITION = 12 * np.random.default_rng(0).random((NODES, 2))
KEY = np.array([0, 1], np.uint32)
POLICY = CappedGEC(3.0, 4.0, -0.05 * np.arange(ITEMS), np.linspace(0, -1, ITEMS), 0.01)
place, scores = jax.jit(CappedGEC.place), jax.jit(CappedGEC.scores)


def weights(network):
    """Without neighbours or bias, and with keenness 1, the score is the weight."""
    return np.asarray(scores(CappedGEC(0.0, 1e-9, 0 * network.popularity, 0 * network.popularity, 1.0), KEY, network))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    cells=st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=NODES, max_size=NODES),
    spacing=st.sampled_from([0.0, 1.0, 50.0]),
    bias=st.lists(st.sampled_from([0.0, -1.0, -1e6]), min_size=ITEMS, max_size=ITEMS),
    keenness=st.sampled_from([0.0, 0.3]),
    slots=st.integers(0, ITEMS + 3),
)
def test_every_node_holds_exactly_its_capacity(cells, spacing, bias, keenness, slots):
    policy = dataclasses.replace(POLICY, capacity=float(slots), bias=np.array(bias), keenness=keenness)
    placement = np.asarray(place(policy, KEY, network_at(spacing * np.array(cells, float), ITEMS)))
    assert np.all(placement.sum(axis=1) == min(slots, ITEMS))


def test_nodes_store_the_best_items_by_the_documented_score():
    network = network_at(POSITION, ITEMS)
    z, apart = weights(network), oracle.between_nodes(POSITION)
    basis = stats.binom.pmf(np.arange(4), 3, np.minimum(apart / POLICY.reach, 1)[:, :, None])
    overlap, theirs, mine, offset = (
        (basis @ cubic)[:, :, None] for cubic in (POLICY.overlap, POLICY.theirs, POLICY.mine, POLICY.offset)
    )
    guess = special.expit(theirs * z[None] - mine * z[:, None] + offset + POLICY.prior)
    expected = POLICY.bias + POLICY.keenness * z - np.sum(overlap * guess * (apart <= POLICY.reach)[:, :, None], axis=1)
    assert scores(POLICY, KEY, network) == pytest.approx(expected, abs=1e-5)
    assert np.array_equal(place(POLICY, KEY, network), expected >= np.sort(expected)[:, [-3]])


def test_a_node_is_moved_by_its_neighbours_and_by_nobody_else():
    whole = np.asarray(scores(POLICY, KEY, network_at(POSITION, ITEMS)))
    for node, apart in enumerate(oracle.distances(POSITION, POSITION)):
        near = apart <= POLICY.reach
        alone, among_near = (network_at(POSITION, ITEMS, present=present) for present in (apart == 0, near))
        assert scores(POLICY, KEY, among_near)[node] == pytest.approx(whole[node], abs=1e-6)
        assert np.array_equal(scores(POLICY, KEY, alone)[node], whole[node]) == (near.sum() == 1)


def test_weights_are_evenly_spread_at_a_node_and_unrelated_between_nodes():
    uniform = special.expit(weights(network_at(np.arange(800.0).reshape(400, 2), 100)))
    assert np.diff(np.sort(uniform), axis=1).max() < 2.01 / 101
    assert stats.kstest(uniform[:, 17], "uniform").pvalue > 0.001
    products = np.mean((uniform[::2] - 0.5) * (uniform[1::2] - 0.5), axis=1)
    assert abs(products.mean()) < 4 * stats.sem(products)


@pytest.mark.parametrize(("zipf", "slots"), [(0, 4), (0.1, 1), (0.1, 8), (1.2, 3)])
def test_without_tuning_it_lies_between_independent_placement_and_the_limit(zipf, slots):
    result = gec_jax.simulate("capped-gec", capacity=slots, side=40, items=12, zipf=zipf, realizations=64)
    popularity, heard = oracle.zipf(12, zipf), 0.9 * np.pi
    independent = independent_hit_rate(popularity, independent_marginals(popularity, slots, heard), heard)
    assert independent + 4 * result.hit_se < result.hit < counting_bound(popularity, slots, heard)
    assert result.cache_max == slots


@pytest.mark.full_size
def test_three_exchanges_reach_the_default_target_with_32_slots():
    one, three = (gec_jax.simulate("capped-gec", capacity=32, exchanges=count) for count in (1, 3))
    assert one.hit + 4 * one.hit_se < 0.7 < three.hit - 4 * three.hit_se and three.cache_max == 32
