"""GEC by tiles, without neighbour lists, against the dense rule."""

import jax
import numpy as np
import oracle
import pytest

import gec_jax
from gec_jax.core.network import Window
from gec_jax.policies import GEC, thinning
from gec_jax.policies.tiled import survives_by_tiles

NODES, ROWS, ITEMS, SIDE = 500, 640, 8, 40.0


@pytest.mark.tiny
@pytest.mark.parametrize("periodic", [True, pytest.param(False, marks=pytest.mark.full_size)])
def test_tiles_keep_the_copies_that_the_dense_rule_keeps(periodic):
    survives = jax.jit(survives_by_tiles)
    for seed, (mean, decay, reach) in enumerate(
        [(1.2, 10.0, 9.0), (0.2, 0.7, 6.0), (4.0, 30.0, 60.0), (0.0, 50.0, 1.0)]
    ):
        random = np.random.default_rng(seed)
        nodes = random.random((NODES, 2)) * SIDE
        nodes[1] = nodes[0]
        # Any order is right, and one along strips lets far tiles be skipped.
        nodes = nodes[np.argsort(nodes[:, 1] // 10 * SIDE + nodes[:, 0])] if seed != 2 else nodes
        marks, (weights, coins) = mean * random.exponential(size=(ROWS, ITEMS)), random.random((2, ROWS, ITEMS))
        apart = oracle.between_nodes(nodes, SIDE if periodic else 10 * SIDE)
        retention = oracle.gec_retention(np.where(apart <= reach, apart, np.inf), marks[:NODES], weights[:NODES], decay)
        position, present = np.pad(nodes, ((0, ROWS - NODES), (0, 0))), np.arange(ROWS) < NODES
        network = gec_jax.Network(position, present, None, reach, None, None, window=Window(SIDE, 0.0, periodic))
        kept = np.asarray(survives(network, marks, weights, coins, decay))
        is_clear = np.abs(coins[:NODES] - retention) > 1e-4
        np.testing.assert_array_equal(kept[:NODES][is_clear], (coins[:NODES] < retention)[is_clear])
        assert 0 < kept.sum() < NODES * ITEMS and not kept[NODES:].any()


@pytest.mark.full_size
def test_a_simulation_with_long_lists_goes_by_tiles_to_the_same_result(monkeypatch):
    run = {"mark_mean": 1.2, "density": 0.6, "side": 30, "items": 12, "p0": 0.8, "realizations": 4}
    with monkeypatch.context() as patch:
        patch.delattr(thinning, "retention_probability")
        by_tiles = gec_jax.simulate("gec", **run)
    monkeypatch.setattr(GEC, "finds_own_neighbours", lambda *arguments: False)
    by_lists = gec_jax.simulate("gec", **run)
    assert (by_tiles.hit, by_tiles.cache_mean) == pytest.approx((by_lists.hit, by_lists.cache_mean), rel=1e-3)
    assert by_tiles.hit_bias == by_lists.hit_bias > 0
