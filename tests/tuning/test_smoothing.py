"""The smoothed rules and expected figures: against the exact rules, finite differences and closed forms."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from planar import links_within, network_at, users_at
from scipy import stats

import gec_jax
from gec_jax import InputError, tuning
from gec_jax.core.network import Links
from gec_jax.core.sums import sum_over_links
from gec_jax.core.xla import OptimizationLevel, compiler_options
from gec_jax.policies import GEC, HEC, Independent, MaternI, MostPopular
from gec_jax.policies.capped_gec import CappedGEC
from gec_jax.theory import gec_intensity

pytestmark = pytest.mark.tiny

NODES, ITEMS = 24, 4
RNG = np.random.default_rng(3)
POSITION, USER_POSITION = 14 * RNG.random((NODES, 2)), 14 * RNG.random((50, 2))
NETWORK = network_at(POSITION, ITEMS)
USERS = users_at(USER_POSITION, NETWORK, 3.0)
MARKS, WEIGHTS = RNG.gamma(2, 0.5, (NODES, ITEMS)), RNG.random((NODES, ITEMS))
KEY = np.array([0, 7], np.uint32)
SPREAD = np.linspace(0.6, 0.9, ITEMS)
POLICIES = {
    "gec": GEC(2 * SPREAD, 0.5 * SPREAD, np.array(3.0), SPREAD),
    "capped": CappedGEC(2.25, 5.0, SPREAD, -SPREAD, 0.02, theirs=(3.0, 2.0, 2.0, 1.0), mine=(3.0, 2.0, 1.0, 0.5)),
}
WHOLE_CAP = dataclasses.replace(POLICIES["capped"], capacity=2.0)

# These arrays are tiny, so compiling is all the cost.
jit = functools.partial(jax.jit, compiler_options=compiler_options(OptimizationLevel.SOME))


@pytest.fixture
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def figures(policy, network, users, temperature):
    stored = tuning.smoothed_placement(policy, KEY, network, temperature)
    return jnp.stack(
        [
            tuning.expected_hit_rate(stored, users),
            tuning.expected_cache_size(stored, network.present),
            tuning.cache_size_quantile(stored, network.present, 0.9),
            tuning.cache_size_distribution(stored, network.present)[1],
        ]
    )


@jit
@jax.value_and_grad
def mixture(policy, network, users, temperature, amounts):
    return figures(policy, network, users, temperature) @ amounts


retention = jit(tuning.smoothed_retention)


@pytest.mark.parametrize("decay", [0.7, 10.0, np.inf])
def test_smoothed_retention_converges_to_the_exact_rule(decay):
    exact = oracle.gec_retention(oracle.between_nodes(POSITION), MARKS, WEIGHTS, decay)
    errors = [np.abs(retention(NETWORK, MARKS, WEIGHTS, decay, t) - exact).mean() for t in (0.3, 0.03, 0.003, 0.0)]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[0] > 1e-3
    assert errors[3] < 1e-6


def test_at_temperature_zero_marks_of_zero_spare_coincident_nodes_only_under_the_hard_rule():
    together = network_at(np.zeros((NODES, 2)), ITEMS)
    assert np.all(retention(together, 0 * MARKS, WEIGHTS, np.inf, 0.0) == 1)
    assert np.allclose(retention(together, 0 * MARKS, WEIGHTS, 10.0, 0.0), WEIGHTS.min(axis=0) == WEIGHTS)


@pytest.mark.parametrize("policy", [GEC(1.0, 0.5, np.inf), HEC(2.5), WHOLE_CAP], ids=["gec", "hec", "capped"])
def test_the_smoothed_placement_becomes_the_policys_own(policy):
    smoothed = jit(tuning.smoothed_placement)
    exact = np.asarray(jit(type(policy).place)(policy, KEY, NETWORK))
    assert 0.1 < exact.mean() < 0.9
    errors = [np.abs(smoothed(policy, KEY, NETWORK, t) - exact).mean() for t in (0.3, 0.003, 0.0)]
    assert errors[0] > 10 * errors[1]
    assert errors[2] < 1e-6


def test_expected_figures_agree_with_every_toss_of_the_coins():
    network = network_at(POSITION[:3] / 4, 3)
    users, scored = users_at(USER_POSITION / 2, network, 3.0), np.array([True, False, True])
    chance = np.array([[0.2, 1.0, 0.5], [0.7, 0.4, 0.0], [0.9, 0.3, 0.6]])
    hit, sizes, apart = 0.0, np.zeros(4), oracle.distances(users.position, network.position)
    for tosses in itertools.product([False, True], repeat=9):
        placement = np.reshape(tosses, (3, 3))
        probability = np.prod(np.where(placement, chance, 1 - chance))
        hit += probability * oracle.hit_rate(apart, 3.0, placement, network.popularity)
        sizes += probability * np.bincount(placement[scored].sum(axis=1), minlength=4) / 2
    assert jit(tuning.expected_hit_rate)(chance, users) == pytest.approx(hit, abs=1e-6)
    assert jit(tuning.cache_size_distribution)(chance, scored) == pytest.approx(sizes, abs=1e-6)
    assert jit(tuning.expected_cache_size)(chance, scored) == pytest.approx(sizes @ np.arange(4), abs=1e-6)


def test_the_smooth_quantile_of_like_coins_is_the_normal_one():
    size = jit(tuning.cache_size_quantile)(np.full((5, 2), 0.4), np.ones(5, bool), 0.95, copies=np.array([70, 30]))
    assert size == pytest.approx(stats.norm.ppf(0.95, 40, np.sqrt(24.25)), abs=1e-3)


@pytest.mark.parametrize("name", ["gec", "capped"])
def test_gradients_match_finite_differences_on_common_random_numbers(name, float64):
    policy = POLICIES[name]
    leaves, structure = jax.tree.flatten(policy)
    for index in range(len(leaves)):
        for entry, amounts in itertools.product(np.ndindex(np.shape(leaves[index])), np.eye(4)):

            def at(change, index=index, entry=entry, amounts=amounts):
                moved = [np.array(leaf, float) for leaf in leaves]
                moved[index][entry] += change
                return jax.device_get(mixture(structure.unflatten(moved), NETWORK, USERS, 0.2, amounts))

            slope = jax.tree.leaves(at(0)[1])[index][entry]
            assert slope == pytest.approx((at(1e-6)[0] - at(-1e-6)[0]) / 2e-6, rel=1e-4, abs=1e-6)
            assert abs(slope) > 1e-6 or amounts[0] == 0


def test_the_gradient_of_the_simulated_intensity_is_that_of_the_closed_form():
    density, side, rows, parameters = 0.1, 36.0, 192, np.array([0.6, 0.3, 3.0, 0.8], np.float32)

    @jit
    @jax.grad
    def simulated(parameters, key, network):
        return tuning.smoothed_placement(GEC(*parameters), key, network, 0.0).sum() / (32 * side**2)

    rng, slopes = np.random.default_rng(0), []
    for number in range(60):
        present = np.arange(rows) < rng.poisson(density * side**2)
        network = network_at(side * rng.random((rows, 2)), 32, reach=12.0, present=present, side=side)
        slopes.append(simulated(parameters, np.array([1, number], np.uint32), network))
    exact = np.asarray(jit(jax.grad(lambda values: gec_intensity(density, *values)))(parameters))
    se = np.std(slopes, axis=0, ddof=1) / np.sqrt(len(slopes))
    assert np.all(np.abs(np.mean(slopes, axis=0) - exact) < 4 * se)
    assert np.all(se < 0.15 * np.abs(exact))


COINCIDENT = network_at(np.repeat(POSITION[:6], 4, axis=0), ITEMS)
EMPTY = network_at(POSITION, ITEMS, present=np.zeros(NODES, bool))
UNREQUESTED = NETWORK._replace(popularity=np.array([1.0, 0, 0, 0]))


@pytest.mark.parametrize("network", [COINCIDENT, EMPTY, UNREQUESTED], ids=["coincident", "empty", "unrequested"])
def test_gradients_are_finite_at_the_edges(network):
    users, p0 = users_at(USER_POSITION, network, 3.0), np.array([0.0, 1.0, 1.0, 0.5])
    for mean, scale, decay, temperature in itertools.product(
        [0, 1e-3, 1, 50], [0, 1e-12, 1e-4, 5], [1e-3, 10, np.inf], [0.0, 1e-4, 0.1]
    ):
        if (scale == 0 < mean) or (decay, temperature) == (np.inf, 0):
            continue  # These raise.
        policy = GEC(np.full(ITEMS, mean, float), np.full(ITEMS, scale, float), np.array(decay, float), p0)
        value, gradient = mixture(policy, network, users, temperature, np.ones(4))
        assert np.isfinite(np.hstack([value, *jax.tree.leaves(gradient)])).all(), (mean, scale, decay, temperature)
    for temperature in (1e-4, 0.1):
        results = mixture(POLICIES["capped"], network, users, temperature, np.ones(4))
        assert np.isfinite(np.hstack(jax.tree.leaves(results))).all()


def test_the_hit_rate_has_its_true_slope_where_a_node_is_certain_to_store():
    network = network_at(np.zeros((2, 2)), 1)
    users = users_at(np.zeros((1, 2)), network, 1.0)
    slope = jit(jax.grad(tuning.expected_hit_rate))(np.array([[1.0], [0.25]]), users)
    assert slope[:, 0] == pytest.approx([0.75, 0], abs=1e-5)


def test_a_sum_over_uneven_and_repeated_rows_and_its_gradient():
    rng = np.random.default_rng(1)
    distance = rng.random((30, 200)) / np.linspace(0.02, 1, 30)[:, None] ** 2
    table, chosen = links_within(distance, 1.0), rng.integers(0, 30, 45)
    links = Links(table.start[chosen], table.length[chosen], table.node, table.distance)
    own, other, amounts = rng.random((45, 3)), rng.random((200, 3)), rng.random((45, 3))

    def total(*inputs):
        return jnp.sum(amounts * sum_over_links(lambda a, b, c, apart: a * b * c * apart, links, *inputs))

    value, (by_own, by_other, by_factor) = jit(jax.value_and_grad(total, (0, 1, 2)))(own, other, 2.0)
    near = np.where(distance <= 1, distance, 0)[chosen]
    assert np.count_nonzero(near) > 2048, "The links should fill several chunks."
    assert value == pytest.approx(2 * np.sum(amounts * own * (near @ other)), rel=1e-5)
    assert by_own == pytest.approx(2 * amounts * (near @ other), rel=1e-5)
    assert by_other == pytest.approx(2 * near.T @ (amounts * own), rel=1e-5)
    assert by_factor == pytest.approx(float(value) / 2, rel=1e-5)


@pytest.mark.parametrize("policy", [MostPopular(2), MaternI(1.0), Independent(0.5)], ids=lambda p: type(p).__name__)
def test_a_policy_without_a_smoothed_rule_is_refused(policy):
    with pytest.raises(InputError, match=f"{type(policy).__name__} has no smoothed rule"):
        tuning.smoothed_placement(policy, KEY, NETWORK, 0.1)


def test_a_smoothed_rule_of_the_wrong_shape_is_refused():
    class OneRow(HEC):
        def smoothed(self, key, network, temperature):
            return jnp.full(network.shape[1], 0.5)

    with pytest.raises(InputError, match=r"OneRow.smoothed returned float32 of shape \(4,\)"):
        tuning.smoothed_placement(OneRow(1.0), KEY, NETWORK, 0.1)


BYTES = np.array([300.0, 100, 400, 200, 300, 500, 100, 200])
TIERS = ["small:density=0.08,size=1", "large:density=0.04,size=2", "none:density=0.02,size=0"]


@pytest.fixture(scope="module")
def unequal():
    """A network with tiers and items in bytes."""
    sampler = gec_jax.sampler(HEC(5.0), side=20, tier=TIERS, sizes=BYTES)
    return jax.device_get(sampler.sample(jax.random.key(0)).network)


@jit
def both_rules(policy, network, temperature):
    exact = policy.place(KEY, network) & network.present[:, None]
    return exact, tuning.smoothed_placement(policy, KEY, network, temperature)


def test_a_smoothed_cap_honours_bytes_and_node_sizes(unequal):
    policy, size = CappedGEC(700.0, 4.0, -0.1 * np.arange(8)), unequal.traits.size * unequal.present
    assert set(size) == {0, 1, 2}
    for temperature in (0.01, 0.3):
        assert both_rules(policy, unequal, temperature)[1] @ BYTES == pytest.approx(700 * size, abs=0.1)
    exact, smoothed = both_rules(policy, unequal, 0.0)
    assert np.array_equal(exact, smoothed)
    assert np.all(exact @ BYTES <= 700 * size) and np.max(exact @ BYTES) == 1400

    def stored(capacity):
        resized = dataclasses.replace(policy, capacity=capacity)
        return jnp.sum(tuning.smoothed_placement(resized, KEY, unequal, 0.1) @ BYTES)

    assert jit(jax.grad(stored))(700.0) == pytest.approx(size.sum(), rel=1e-4)


@pytest.mark.parametrize("kind", [GEC, HEC])
def test_exclusion_with_a_row_for_each_tier_is_smoothed_to_its_exact_rule(unequal, kind):
    lengths = np.array([[2.0], [0.8], [1.0]]) * np.linspace(0.5, 1, 8)
    policy = GEC(lengths, 0.05, np.inf) if kind is GEC else HEC(2 * lengths)
    exact, smoothed = both_rules(policy, unequal, 0.0)
    assert np.allclose(smoothed, exact, atol=1e-6)
    share = [exact[unequal.present & (unequal.traits.tier == tier)].mean() for tier in range(3)]
    assert share[2] == 0 < share[0] < share[1] < 1
    assert 0.005 < np.abs(both_rules(policy, unequal, 0.2)[1] - exact).mean() < 0.2
