"""Every node holds what its capacity allows: whatever its size, however items are bundled, and to the byte."""

import jax
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gec_jax
from gec_jax.core.network import Network
from gec_jax.core.sample import no_links
from gec_jax.core.traits import Traits
from gec_jax.model.grouping import Columns
from gec_jax.model.places import site_mix
from gec_jax.policies import fill_caches

pytestmark = pytest.mark.tiny

MILLION = {"items": 1_000_000, "zipf": 0.8}
TOP = np.append(0, np.cumsum(oracle.zipf(1_000_000, 0.8)))
ODD_ITEMS = {"popularity": [40, 35, 25], "sizes": [10_000_001, 10_000_003, 30_000_001]}


@pytest.fixture
def isolated(tmp_path):
    """Sites of the given sizes, far apart, with a user at each of the first few."""

    def town(*sizes, users=None):
        rows = [f"{100 * number},0,{size}" for number, size in enumerate(sizes)]
        (tmp_path / "sites.csv").write_text("\n".join(["x_km,y_km,size", *rows]))
        positions = np.array([[100.0 * number, 0] for number in range(users or len(sizes))])
        return {"sites": tmp_path / "sites.csv", "size_column": "size", "users": positions, "range": 1}

    return town


def test_a_small_site_beside_a_large_one_holds_its_share(isolated):
    result = gec_jax.simulate("most-popular", capacity=10_000, **MILLION, **isolated(1, 0.01))
    assert (result.cache_max, result.cache_mean) == (10_000, (10_000 + 100) / 2)
    assert result.hit == pytest.approx((TOP[10_000] + TOP[100]) / 2, abs=1e-6) == pytest.approx(0.2356, abs=1e-4)


@pytest.mark.full_size
def test_a_small_site_beside_a_large_one_is_sized_as_by_hand(isolated):
    capacity = np.arange(100_000)
    least = np.argmax(TOP[capacity] + TOP[capacity // 100] >= 2 * 0.3)
    row = gec_jax.compare(hit=0.3, policies="most-popular", **MILLION, **isolated(1, 0.01))["most-popular"]
    assert least <= row.slots <= 1.01 * least


def test_sizes_may_carry_the_whole_capacity(isolated):
    result = gec_jax.simulate("most-popular", capacity=1, **MILLION, **isolated(2000, 2000))
    assert result.cache_max == result.cache_mean == 2000
    assert result.hit == pytest.approx(TOP[2000], abs=1e-6) == pytest.approx(0.2464, abs=1e-4)


def test_tiers_hold_the_same_however_their_sizes_are_written():
    def run(large, small, capacity):
        tiers = [f"large:density=0.02,size={large}", f"small:density=0.1,size={small}"]
        return gec_jax.simulate("most-popular", tier=tiers, capacity=capacity, side=20, realizations=4, items=50_000)

    first, second = run(1, 0.1, 10_000), run(10, 1, 1000)
    assert [tier["cache_max"] for tier in first.tiers] == [tier["cache_max"] for tier in second.tiers] == [10_000, 1000]
    assert first.hit == pytest.approx(second.hit, abs=1e-6)


def test_a_cache_larger_than_the_catalogue_holds_it_to_the_last_byte(isolated):
    town = isolated(1, 2, users=1) | ODD_ITEMS
    assert gec_jax.simulate("most-popular", capacity="1GB", **town).hit == pytest.approx(1)
    assert gec_jax.compare(hit=0.9, policies="most-popular", **town)["most-popular"].slots <= 50_000_005 * 1.002


@pytest.mark.parametrize("policy", ["most-popular", "best-response", "pipage"])
def test_a_size_in_bytes_from_compare_is_enough_and_one_byte_less_is_not(policy):
    town = {"sites": np.zeros((1, 2)), "users": np.zeros((1, 2)), **ODD_ITEMS}
    assert gec_jax.compare(hit=0.7, policies="most-popular", **town)["most-popular"].slots == 20_000_004
    enough, short = (gec_jax.simulate(policy, capacity=f"{size}B", **town).hit for size in (20_000_004, 20_000_003))
    assert enough == pytest.approx(0.75) and 0.34 < short < 0.41


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**16), st.sampled_from([3, 7, 10, 14]), st.integers(-1, 1))
def test_caches_are_filled_as_by_python_integers(seed, digits, offset):
    random, node_sizes = np.random.default_rng(seed), np.array([1, 0.29, 3, 0])
    sizes, score = np.floor(10 ** random.uniform(0, digits, 24)), random.random((4, 24)).astype(np.float32)
    # The first node's best items fit exactly, or miss by a byte.
    capacity = int(sizes[np.argsort(-score[0])[: random.integers(1, 25)]].sum()) + offset
    mix = site_mix([], np.zeros(4, np.int32), np.ones(4), node_sizes)
    cap = Columns(24, sizes=sizes).under(capacity, mix)
    traits = Traits(*mix.rows)
    network = Network(
        np.zeros((4, 2)), np.ones(4, bool), no_links(4), 0.0, sizes, None, cap.sizes, None, traits, cap[2]
    )
    filled = jax.jit(fill_caches)(network, score, cap.budget)
    for node, left in enumerate([capacity, capacity * 29 // 100, 3 * capacity, 0]):
        for item in np.argsort(-score[node], kind="stable"):
            assert filled[node, item] == (sizes[item] <= left)
            left -= int(sizes[item]) * bool(filled[node, item])
