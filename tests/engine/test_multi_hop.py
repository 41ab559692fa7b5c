import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gec_jax
from gec_jax.core.network import Network, Users, Window
from gec_jax.engine.steps import MultiHop
from gec_jax.theory import poisson_hop_costs

pytestmark = pytest.mark.tiny

SIDE, NODES, USERS, ITEMS, HOPS = 10.0, 40, 60, 5, 3
KEY = jax.random.key(0)
hop_costs = jax.jit(poisson_hop_costs, static_argnums=2)


def realization(seed, present=30):
    rng = np.random.default_rng(seed)
    network = Network(rng.random((NODES, 2)) * SIDE, np.arange(NODES) < present, None, 0.0, np.ones(ITEMS), None)
    weight, popularity = rng.dirichlet(np.ones(USERS)), rng.dirichlet(np.ones(ITEMS), USERS)
    return network, Users(rng.random((USERS, 2)) * SIDE, weight, None, None, popularity), rng.random((NODES, ITEMS))


@jax.jit
def gains(multi_hop, key, network, users, stored):
    paths = multi_hop.paths(key, network, users)
    return paths.gain(stored), paths.relaxed_gain(stored)


def plain_gains(network, users, stored, path_loss, torus):
    def distance(first, second):
        gap = np.abs(first - second)
        return np.linalg.norm(np.minimum(gap, SIDE - gap) if torus else gap, axis=-1)

    nodes = network.position[network.present]
    order = np.argsort(distance(users.position[:, None], nodes[None]), axis=1)[:, : HOPS + 1]
    cost = users.weight @ distance(nodes[order[:, :-1]], nodes[order[:, 1:]]) ** path_loss
    on_path = stored[order[:, :-1]].astype(float)
    brackets = 1 - np.cumprod(1 - on_path, axis=1), np.minimum(1, np.cumsum(on_path, axis=1))
    return [np.einsum("u,ui,k,uki->", users.weight, users.popularity, cost, found) for found in brackets]


@pytest.mark.parametrize("torus", [False, True])
@pytest.mark.parametrize("present", [30, 3, 1])
def test_the_gain_and_its_relaxation_match_a_plain_sum(torus, present):
    network, users, chance = realization(present, present)
    multi_hop = MultiHop(HOPS, 3.0, Window(SIDE, 0.0, periodic=True) if torus else None)
    for stored in (chance, (chance < 0.3).astype(float)):
        gain, relaxed = gains(multi_hop, KEY, network, users, stored)
        np.testing.assert_allclose([gain, relaxed], plain_gains(network, users, stored, 3, torus), rtol=1e-4)
        assert (1 - 1 / np.e) * relaxed <= gain <= relaxed
    assert gain == relaxed


def test_a_sample_of_users_is_unbiased():
    network, users, chance = realization(0)
    costs = np.array([1.0, 2.0, 4.0])
    exact = gains(MultiHop(HOPS, costs=costs), KEY, network, users, chance)[0]
    sampled = jax.vmap(gains, (None, 0, None, None, None))(
        MultiHop(HOPS, costs=costs, users=8), jax.random.split(KEY, 500), network, users, chance
    )[0]
    assert 0 < abs(np.mean(sampled) - exact) < 4 * stats.sem(np.asarray(sampled))


def test_the_gradient_is_the_gain_of_one_more_copy():
    network, users, chance = realization(0)
    slope = jax.jit(jax.grad(lambda stored: gains(MultiHop(HOPS, 3.0), KEY, network, users, stored)[0]))(chance)
    ends = []
    for value in (0, 1):
        chance[7, 2] = value
        ends.append(plain_gains(network, users, chance, 3, False)[0])
    assert slope[7, 2] == pytest.approx(ends[1] - ends[0], rel=1e-3) and not jnp.any(slope[30:])


def test_poisson_costs_have_their_closed_forms():
    k, area = np.arange(1, 65), np.pi * 0.1
    np.testing.assert_allclose(hop_costs(0.1, 0.0, 64), 1, rtol=1e-5)
    np.testing.assert_allclose(hop_costs(0.1, 2.0, 64), (2 * k + 1) / area, rtol=1e-5)
    np.testing.assert_allclose(hop_costs(0.1, 4.0, 64), (6 * k**2 + 12 * k + 2) / area**2, rtol=1e-5)


@pytest.mark.parametrize("path_loss", [0.5, 3.0])
def test_poisson_costs_match_simulated_paths(path_loss):
    rng = np.random.default_rng(0)
    radius = np.sqrt(np.cumsum(rng.exponential(size=(100_000, 5)), axis=1) / (np.pi * 0.1))
    cost = np.abs(np.diff(radius * np.exp(2j * np.pi * rng.random(radius.shape)), axis=1)) ** path_loss
    assert np.all(np.abs(cost.mean(axis=0) - hop_costs(0.1, path_loss, 64)[:4]) < 4 * stats.sem(cost))


def test_simulate_gives_the_exact_gain_of_independent_placement():
    result = gec_jax.simulate("independent", capacity=3, items=10, zipf=0, hops=3, side=40, realizations=64).to_dict()
    k = np.arange(1, 4)
    cost = (2 * k + 1) / (np.pi * 0.1)
    assert abs(result["gain"] - cost @ (1 - 0.7**k)) < 4 * result["gain_se"] + 1e-4
    assert result["gain_share"] == pytest.approx(result["gain"] / cost.sum(), rel=1e-5)


def test_real_sites_have_their_own_link_costs():
    scenario = {"sites": [[0, 0], [1, 0], [4, 0]], "users": [[-1, 0]], "items": 4, "zipf": 0, "realizations": 2}
    result = gec_jax.simulate("most-popular", capacity=1, hops=2, **scenario)
    assert (result.gain, result.gain_share) == pytest.approx(((1 + 9) / 4, 1 / 4))
    with pytest.raises(gec_jax.InputError, match="Lower --hops"):
        gec_jax.simulate("most-popular", capacity=1, hops=3, **scenario)
    with pytest.raises(gec_jax.InputError, match="--path-loss 8"):
        gec_jax.simulate("most-popular", capacity=1, hops=1, path_loss=8, sites=[[0, 0], [1e5, 0]])


def test_paths_that_leave_a_window_meant_for_the_plane_are_refused():
    with pytest.raises(gec_jax.InputError, match="reach farther than this window"):
        gec_jax.simulate("most-popular", capacity=1, items=2, density=0.001, hops=6)
