"""Neighbour searches against all pairs, and buffers that fill."""

import jax
import jax.export
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import cKDTree

import gec_jax
from gec_jax.core.neighbours import Search, find_links
from gec_jax.core.network import Window
from gec_jax.core.sample import Layout
from gec_jax.core.xla import CPU
from gec_jax.engine import steps
from gec_jax.engine.random_nodes import RandomScenario
from gec_jax.model.radio import site_links

pytestmark = pytest.mark.tiny

ROWS = 96
quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)
search = jax.jit(find_links, static_argnames="search")


def as_matrix(links, nodes):
    start, length, node, distance = map(np.asarray, links)
    matrix = np.full((len(start), nodes), np.inf)
    for row, (first, count) in enumerate(zip(start, length, strict=True)):
        assert len(set(node[first : first + count])) == count
        matrix[row, node[first : first + count]] = distance[first : first + count]
    return matrix


def scattered(seed, count):
    """On a grid of quarters, so that coincident nodes and distances of exactly the radius are common."""
    return np.random.default_rng(seed).integers(0, 40, (count, 2)) / 4


@pytest.mark.parametrize(("periodic", "cells"), [(True, 3), (False, 4), (True, 1)])
@quick
@given(seed=st.integers(0, 999), count=st.integers(0, ROWS), radius=st.sampled_from([0.25, 1.0, 1.25, 2.5]))
def test_cell_lists_find_exactly_the_near_pairs(periodic, cells, seed, count, radius):
    nodes, present = scattered(seed, ROWS), np.arange(ROWS) < count
    links, _, slots = search(Window(10.0, 0.0, periodic), nodes, present, radius, Search(cells, ROWS, 48))
    distance = oracle.between_nodes(nodes, 10.0 if periodic else None)
    expected = np.where((distance <= radius) & present & present[:, None], distance, np.inf)
    np.testing.assert_allclose(as_matrix(links, ROWS), expected, rtol=1e-6)
    assert slots == np.isfinite(expected).sum(axis=1).max()


@quick
@given(seed=st.integers(0, 999), count=st.integers(1, 60), radius=st.sampled_from([0.25, 1.25, 20.0]))
def test_site_links_find_exactly_the_near_pairs(seed, count, radius):
    sites = scattered(seed, count)
    distance = oracle.between_nodes(sites)
    links = site_links(cKDTree(sites), radius, remedy="")
    np.testing.assert_allclose(as_matrix(links, count), np.where(distance <= radius, distance, np.inf))


@pytest.mark.parametrize("as_large_network", [False, True])
def test_a_full_buffer_regrows_and_changes_no_result(monkeypatch, act_as, as_large_network):
    run = {"radius": 3, "side": 30, "items": 12, "realizations": 12}
    roomy = gec_jax.simulate("hec", **run)
    if as_large_network:
        act_as(CPU._replace(chunk_bytes=1))
        monkeypatch.setattr(steps, "place_items", None)
    shortfalls, shortfall = [], Layout.shortfall
    monkeypatch.setattr(RandomScenario, "_rare_count", lambda self, mean, radius, most: 3 * mean if mean > 8 else 1)
    monkeypatch.setattr(Layout, "shortfall", lambda *args: shortfalls.append(shortfall(*args)) or shortfalls[-1])
    cramped = gec_jax.simulate("hec", **run)
    assert any(shortfalls)
    assert cramped.to_dict() == pytest.approx(roomy.to_dict(), abs=1e-6)


def test_a_full_buffer_raises_in_the_users_own_code(monkeypatch):
    monkeypatch.setattr(RandomScenario, "_rare_count", lambda self, mean, radius, most: 1)
    with pytest.raises(RuntimeError, match="headroom"):
        jax.block_until_ready(gec_jax.sampler(side=30, items=12).sample(jax.random.key(0)))
