"""Each rule against the oracle, on the very same nodes, marks and weights."""

import functools

import jax
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gec_jax
from gec_jax.core.gec import retention_probability
from gec_jax.core.marks import uniform_pair
from gec_jax.core.network import Network
from gec_jax.core.sample import no_links
from gec_jax.policies import GEC, HEC, Bernoulli, Independent, MaternI, MostPopular
from gec_jax.policies.independent import keep_most_popular

pytestmark = pytest.mark.tiny

SIDE, ITEMS = 30.0, 12
KEY = jax.random.key(5)
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
place = jax.jit(lambda policy, network: policy.place(KEY, network))
retain = jax.jit(retention_probability)
draw = jax.jit(lambda policy, rows: policy.draw(KEY, rows.shape[0], policy.mark_mean, policy.mark_scale))


@functools.cache
def sampler():
    return gec_jax.sampler("hec", radius=SIDE, side=SIDE, items=ITEMS, zipf=0.7)


def realization(seed):
    """Its neighbour lists hold every pair."""
    drawn = sampler().sample(jax.random.key(seed))
    present = np.asarray(drawn.network.present)
    return drawn, present, oracle.between_nodes(np.asarray(drawn.network.position)[present], SIDE)


@quick
@given(
    seed=st.integers(0, 99),
    mean=st.floats(0.05, 6),
    scale=st.sampled_from([0, 0.1, 1, 5]),
    decay=st.sampled_from([0.01, 1, 10, 35, 500, np.inf]),
)
def test_gec_matches_the_oracle(seed, mean, scale, decay):
    drawn, present, distance = realization(seed)
    p0 = np.linspace(0, 1, ITEMS)
    policy = GEC(mean * np.linspace(0.5, 1, ITEMS), np.full(ITEMS, float(scale)), float(decay), p0)
    marks, weights, coins = draw(policy, present)
    expected = oracle.gec_retention(distance, *(np.asarray(x, float)[present] for x in (marks, weights)), decay)
    # The rounding of float32 distances is magnified by the decay.
    rounding = 1e-5 * (1 + (decay if np.isfinite(decay) else 0))
    np.testing.assert_allclose(retain(drawn.network, marks, weights, float(decay))[present], expected, atol=rounding)
    margin = p0 * expected - np.asarray(coins)[present]
    clear = np.abs(margin) > rounding
    assert np.array_equal(np.asarray(place(policy, drawn.network))[present][clear], margin[clear] > 0)


@pytest.mark.full_size
@quick
@given(seed=st.integers(0, 99), largest=st.floats(0.1, 12))
def test_the_matern_rules_match_the_oracle_and_hard_gec(seed, largest):
    drawn, present, distance = realization(seed)
    radius = np.linspace(0, largest, ITEMS)
    weights = uniform_pair(KEY, drawn.network.shape)[0]
    expected = oracle.matern2(distance, np.asarray(weights)[present], radius)
    assert np.array_equal(place(HEC(radius), drawn.network)[present], expected)
    fixed_marks = np.broadcast_to(radius / 2, weights.shape)
    assert np.array_equal(retain(drawn.network, fixed_marks, weights, np.inf)[present], expected)
    assert np.array_equal(place(MaternI(radius), drawn.network)[present], oracle.matern1(distance, radius))


@quick
@given(seed=st.integers(0, 99), share=st.floats(0, 1))
def test_the_hit_rate_matches_the_oracle(seed, share):
    drawn, present, _ = realization(seed)
    placement = np.random.default_rng(seed).random(drawn.network.shape) < share
    distance = oracle.distances(drawn.users.position, drawn.network.position[present], SIDE)
    expected = oracle.hit_rate(distance, 3.0, placement[present], oracle.zipf(ITEMS, 0.7))
    assert float(jax.jit(gec_jax.hit_rate)(placement, drawn.users)) == pytest.approx(expected, abs=1e-5)


@quick
@given(capacity=st.integers(0, ITEMS))
def test_capped_rules_hold_exactly_their_capacity(capacity):
    network, survey = realization(0)[0].network, sampler().survey
    assert np.all(np.sum(place(Independent.from_budget(survey, capacity), network), axis=1) == capacity)
    assert np.all(np.asarray(place(MostPopular(float(capacity)), network)) == (np.arange(ITEMS) < capacity))


@pytest.mark.parametrize("rule", [Bernoulli, Independent])
def test_independent_rules_have_their_marginals(rule):
    policy, network = rule.from_budget(sampler().survey, 5), realization(0)[0].network
    stored = jax.jit(jax.vmap(policy.place, (0, None)))(jax.random.split(KEY, 200), network).reshape(-1, ITEMS)
    error = np.sqrt(policy.marginals * (1 - policy.marginals) / len(stored))
    assert np.all(np.abs(np.mean(np.asarray(stored), axis=0) - policy.marginals) <= 4 * error)


def test_a_cut_drops_the_least_popular_first():
    placement = np.array([[1, 1, 1, 1], [1, 0, 0, 1], [1, 0, 1, 1]], bool)
    network = Network(np.zeros((3, 2)), np.ones(3, bool), no_links(3), 0.0, np.array([0.1, 0.4, 0.25, 0.25]), None)
    kept = jax.jit(keep_most_popular)(placement, network, 2)
    assert np.array_equal(kept, [[0, 1, 1, 0], [1, 0, 0, 1], [0, 0, 1, 1]])


@pytest.mark.full_size
def test_a_whole_realization_can_be_vmapped_from_outside():
    def hit(key):
        node_key, policy_key = jax.random.split(key)
        drawn = sampler().sample(node_key)
        return gec_jax.hit_rate(GEC(1.2).place(policy_key, drawn.network), drawn.users)

    hits = jax.jit(jax.vmap(hit))(jax.random.split(KEY, 64))
    simulated = gec_jax.simulate("gec", mark_mean=1.2, side=50, items=ITEMS, zipf=0.7)
    assert abs(hits.mean() - simulated.hit) < 4 * np.hypot(hits.std() / 8, simulated.hit_se)
