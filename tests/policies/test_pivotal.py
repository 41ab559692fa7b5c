"""Pivotal sampling: its exact law on a small pattern, its order of games, and the paper's claims for it."""

import ast
import functools
import inspect
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy import stats

import gec_jax
from gec_jax.core.network import Links
from gec_jax.core.traits import Traits
from gec_jax.policies import Pivotal, pivotal

pytestmark = pytest.mark.tiny
# The last node is out of everyone's reach.
NODES = np.array([[0, 0], [5, 1], [0.4, 0.1], [1.3, 0.2], [5.2, 1.5], [3.6, 1], [2, 3], [30, 30]])
REACH = 4
SHARES = {
    "alike": np.full(8, 0.34),
    "whole sums": np.full(8, 0.5),
    "rare": np.full(8, 0.02),
    "mixed": np.array([0.9, 0.25, 0.7, 0.0, 0.6, 1.0, 0.45, 0.3]),
}
PATTERNS = np.array(list(itertools.product([0, 1], repeat=8)))
SMALL = {"side": 30, "items": 16, "realizations": 32}


def network_of(nodes, items, reach=REACH, kind=None):
    count, apart = len(nodes), oracle.between_nodes(nodes)
    row, other = np.nonzero(apart <= reach)
    length = np.bincount(row, minlength=count)
    lists = (jnp.asarray(each, jnp.int32) for each in (np.cumsum(length) - length, length, other))
    traits = None if kind is None else Traits(kind, kind, jnp.ones(count), jnp.ones(count))
    links = Links(*lists, jnp.asarray(apart[row, other]))
    return gec_jax.Network(nodes, jnp.ones(count, bool), links, reach, jnp.ones(items) / items, None, traits=traits)


def plain_games(nodes):
    """Pairs of groups in the order of play. A group is named after its first node."""
    apart, groups = oracle.between_nodes(nodes), {node: [node] for node in range(len(nodes))}
    apart[apart > REACH] = np.inf

    def distance(pair):
        first, second = groups[pair[0]], groups[pair[1]]
        return apart[np.ix_(first, second)].min() * math.sqrt(len(first) * len(second))

    while np.isfinite(distance(pair := min(itertools.combinations(groups, 2), key=distance))):
        groups[pair[0]] += groups.pop(pair[1])
        yield pair


@functools.cache
def plain_law(name):
    """The chance of each of the `PATTERNS`, by following every result of every game as the textbook has it."""
    states = [(1.0, dict(enumerate(SHARES[name])), list(range(8)))]
    for first, second in plain_games(NODES):
        before, states = states, []
        for chance, share, holder in before:
            x, y = holder[first], holder[second]
            a, b = share[x], share[y]
            if a + b < 1:
                results = [(a, {x: a + b, y: 0}, x), (b, {x: 0, y: a + b}, y)]
            else:
                results = [(1 - b, {x: 1, y: a + b - 1}, y), (1 - a, {x: a + b - 1, y: 1}, x)]
            total = results[0][0] + results[1][0]
            for odds, change, plays_on in results:
                holders = [*holder[:first], plays_on, *holder[first + 1 :]]
                states.append((chance * (odds / total if total else 0.5), share | change, holders))
    left = [(chance, np.array(list(share.values()))) for chance, share, _ in states]
    return sum(chance * np.prod(np.where(PATTERNS, share, 1 - share), axis=1) for chance, share in left)


@jax.jit
def every_result(shares):
    """The package's placement for every combination of results, as if each were an item, and its chance."""
    games = pivotal.tournament(network_of(NODES, 1).neighbours, jnp.eye(8, dtype=jnp.uint32))
    fills, odds = pivotal._odds(games, pivotal._in_units(shares[:, None]))
    won = pivotal._hand_down(games, jnp.broadcast_to(fills, (8, 256)), jnp.asarray(PATTERNS.T))
    return (won > 0) | (shares == 1)[:, None], jnp.prod(jnp.where(PATTERNS.T, odds, 1 - odds), axis=0)


def frequencies(stored, weights=None):
    return np.bincount(2 ** np.arange(7, -1, -1) @ np.asarray(stored), weights, 256)


def exact_law(name):
    return frequencies(*every_result(SHARES[name]))


@pytest.mark.parametrize("name", SHARES)
def test_the_exact_law_is_the_plain_one_and_has_the_marginals(name):
    np.testing.assert_allclose(exact_law(name), plain_law(name), atol=1e-6)
    np.testing.assert_allclose(exact_law(name) @ PATTERNS, SHARES[name], atol=1e-6)


@pytest.mark.parametrize("name", SHARES)
def test_no_pair_has_a_positive_covariance(name):
    covariance = np.cov(PATTERNS.T, aweights=exact_law(name), ddof=0)
    assert covariance[~np.eye(8, dtype=bool)].max() < 1e-7
    # The nearest two play first, which gives them the least covariance that their marginals allow.
    a, b = SHARES[name][[0, 2]]
    assert covariance[0, 2] == pytest.approx(max(0, a + b - 1) - a * b, abs=1e-6)


def rayleigh_gap(law, points):
    """The least of ∂g/∂x ∂g/∂y − g ∂²g/∂x∂y over pairs, for the generating polynomial g at real points.

    A law is strongly Rayleigh just if this is nowhere negative (Brändén, 2007).
    """
    terms = law * np.prod(np.where(PATTERNS, points[:, None, :], 1), axis=2)
    slopes = terms @ PATTERNS / points
    mixed = np.einsum("pk,ki,kj->pij", terms, PATTERNS, PATTERNS) / (points[:, :, None] * points[:, None, :])
    gap = slopes[:, :, None] * slopes[:, None, :] - terms.sum(axis=1)[:, None, None] * mixed
    return gap[:, ~np.eye(8, dtype=bool)].min()


def test_the_law_passes_a_check_of_the_strong_rayleigh_property_that_systematic_sampling_fails():
    points = np.random.default_rng(0).uniform(-1.5, 1.5, (300, 8))
    assert min(rayleigh_gap(exact_law(name), points) for name in SHARES) > -1e-6
    systematic = np.diff(np.floor(np.arange(9)[:, None] * 0.34 + np.arange(0.005, 1, 0.01)), axis=0).astype(int)
    assert rayleigh_gap(frequencies(systematic) / 100, points) < -0.01


def test_placements_follow_the_law_and_the_smoothed_rule_ends_in_them():
    network, key = network_of(NODES, 20_000, kind=jnp.arange(8)), jax.random.key(1)
    place, smoothed = jax.jit(Pivotal.place), jax.jit(Pivotal.smoothed)
    for name, shares in SHARES.items():
        policy, expected = Pivotal(shares[:, None]), 20_000 * plain_law(name)
        stored = place(policy, key, network)
        seen, possible = frequencies(stored), expected > 1e-6
        assert seen[~possible].sum() == 0
        assert stats.chisquare(seen[possible], expected[possible]).pvalue > 1e-3
        assert np.abs(smoothed(policy, key, network, 0.0) - stored).max() < 1e-6
        warm = np.asarray(smoothed(policy, key, network, 0.5))
        assert warm.min() >= 0 and warm.max() <= 1 + 1e-6
        assert np.all(np.abs(warm.mean(axis=1) - shares) <= 4 * warm.std(axis=1) / math.sqrt(20_000) + 1e-5)


@pytest.mark.parametrize("marginal", [0.0, 0.1, 0.45, 0.9])
def test_the_smoothed_gradient_is_the_slope_of_the_exact_hit_rate(marginal):
    heard, items = [2, 3, 5, 6], 100_000

    def exact(marginal):
        stored, chance = every_result(np.full(8, marginal))
        return np.asarray(stored)[heard].any(axis=0) @ np.asarray(chance, float)

    slopes = np.asarray(smoothed_slopes(jnp.full(items, marginal)))
    assert abs(slopes.mean() - (exact(marginal + 1e-3) - exact(marginal)) / 1e-3) < 4 * stats.sem(slopes) + 0.1


@jax.jit
@jax.grad
def smoothed_slopes(marginals):
    stored = Pivotal(marginals).smoothed(jax.random.key(0), network_of(NODES, len(marginals)), 0.05)
    return jnp.sum(1 - jnp.prod(1 - stored[jnp.array([2, 3, 5, 6])], axis=0))


@pytest.mark.parametrize(
    "nodes",
    [np.indices((16, 16)).reshape(2, -1).T, np.zeros((256, 2)), np.cumsum(1 + np.arange(256) / 1e3)[:, None] * [1, 0]],
    ids=["lattice", "one mast", "road"],
)
def test_ties_and_chains_do_not_hold_up_the_rounds(nodes):
    games = jax.jit(pivotal.tournament)(network_of(nodes, 1).neighbours, jnp.ones((256, 1), jnp.uint32))
    assert games.is_last.sum() == 1


@pytest.mark.full_size
def test_each_tier_keeps_its_marginals_and_a_node_without_a_cache_stores_nothing():
    tiers = ["big:density=0.03,range=4,size=3", "small:density=0.1,range=2", "bare:density=0.02,size=0"]
    result = gec_jax.simulate("pivotal", capacity=3, tier=tiers, **SMALL)
    for tier, mean in zip(result.tiers, (9, 3, 0), strict=True):
        assert abs(tier["cache_mean"] - mean) <= 4 * tier["cache_mean_se"] + 1e-3


def test_the_papers_claims_hold_for_the_hit_rate_and_for_overflow():
    result, coins = (gec_jax.simulate(name, capacity=5, **SMALL) for name in ("pivotal", "bernoulli"))
    np.testing.assert_allclose(result.rule.marginals, coins.rule.marginals)
    gain = gec_jax.difference(result, coins)
    assert gain.value > 0.05 + 4 * gain.se
    slots = np.arange(6, 17)
    chernoff = np.exp(slots - 5 - slots * np.log(slots / 5))
    assert np.all(result.overflow[slots] <= chernoff)
    # The size of a cache has the very law that coins give it.
    law = functools.reduce(np.convolve, ([1 - b, b] for b in result.rule.marginals))
    assert np.all(np.abs(result.overflow - (1 - np.cumsum(law))) < 4 * result.overflow_se + 1e-3)


@pytest.mark.parametrize("name", SHARES)
def test_any_set_of_nodes_has_the_item_more_often_and_a_steadier_count_than_with_coins(name):
    law, shares, counts = exact_law(name), SHARES[name], PATTERNS @ PATTERNS.T
    assert np.all(law @ (counts == 0) <= np.prod(np.where(PATTERNS, 1 - shares, 1), axis=1) + 1e-6)
    assert np.all(law @ (counts - PATTERNS @ shares) ** 2 <= PATTERNS @ (shares * (1 - shares)) + 1e-6)


def test_the_variance_of_the_gain_can_still_be_greater_than_with_coins():
    hit, coins = exact_law("rare") @ PATTERNS[:, [0, 2]].any(axis=1), 1 - 0.98**2
    assert hit * (1 - hit) > coins * (1 - coins) + 1e-4


@pytest.mark.full_size
def test_bundles_and_bytes_agree_with_placing_item_by_item():
    sizes = np.random.default_rng(0).integers(1, 5, 400) * 100
    catalogue = SMALL | {"items": None, "popularity": oracle.zipf(400, 0.6), "sizes": sizes, "capacity": 20_000}
    bundled, each = (gec_jax.simulate("pivotal", bundles=bundles, **catalogue) for bundles in (8, "none"))
    assert bundled.bundled and not each.bundled
    assert abs(bundled.hit - each.hit) < 4 * math.hypot(bundled.hit_se, each.hit_se)
    assert (bundled.cache_mean, each.cache_mean) == pytest.approx((20_000, 20_000), rel=0.01)
    assert bundled.cache_sd == pytest.approx(each.cache_sd, rel=0.06)


@pytest.mark.parametrize(
    ("marginals", "message"), [(1.5, "from 0 to 1"), ([0.1, 0.2], "shape"), ([[0.1], [0.2]], "shape")]
)
def test_wrong_marginals_are_refused(marginals, message):
    with pytest.raises(gec_jax.InputError, match=message):
        gec_jax.simulate(Pivotal(np.array(marginals)), **SMALL)


def test_it_imports_only_what_a_user_can():
    imports = [node for node in ast.walk(ast.parse(inspect.getsource(pivotal))) if isinstance(node, ast.ImportFrom)]
    names = {alias.name for node in imports if node.module.startswith("gec_jax") for alias in node.names}
    assert "Policy" in names and names <= {*gec_jax.__all__, *gec_jax.policies.__all__}


def test_it_needs_no_implicit_promotion():
    network, policy = network_of(NODES, 2, kind=jnp.arange(8)), Pivotal(SHARES["mixed"][:, None])
    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(Pivotal.place, policy, jax.random.key(0), network).dtype == bool
        assert jax.eval_shape(Pivotal.smoothed, policy, jax.random.key(0), network, 0.1).shape == (8, 2)


@pytest.mark.full_size
def test_tuning_beats_the_marginals_of_independent_placement():
    scenario = SMALL | {"zipf": 0.8, "capacity": 3.5, "realizations": 128}
    tuned, untuned = gec_jax.tune("pivotal", steps=100, **scenario), gec_jax.simulate("pivotal", **scenario)
    gain = gec_jax.difference(tuned, untuned)
    assert gain.value > 0.002 + 4 * gain.se
    assert tuned.cache_mean == pytest.approx(3.5, rel=0.003)


@pytest.mark.full_size
def test_the_default_scenario_needs_at_most_43_slots():
    assert gec_jax.simulate("pivotal", capacity=34).hit >= 0.693
    row = gec_jax.compare(policies="pivotal")["pivotal"]
    assert row.slots <= 43 and row.coordination == "rounds"
