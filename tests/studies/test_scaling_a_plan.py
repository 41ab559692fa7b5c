"""A fraction multiplies a column of sizes, and compare searches such multiples."""

import numpy as np
import pytest

import gec_jax

pytestmark = pytest.mark.tiny
SIZES = np.array([10, 25, 0, 37])
POPULARITY = np.arange(1, 101) ** -0.8 / np.sum(np.arange(1, 101) ** -0.8)


@pytest.fixture
def apart(tmp_path):
    """Four sites, each with one user who hears no other."""

    def scenario(unit=1):
        path = tmp_path / "sites.csv"
        path.write_text("x,y,size\n" + "".join(f"{10 * n},0,{size * unit}\n" for n, size in enumerate(SIZES)))
        users = np.array([[10.0 * n, 0] for n in range(4)])
        sizes = {"sizes": np.full(100, unit)} if unit > 1 else {}
        return {"sites": path, "size_column": "size", "users": users, "range": 1, "items": 100, "zipf": 0.8} | sizes

    return scenario


def hit_at(multiple):
    return np.mean([POPULARITY[: int(size * multiple + 1e-9)].sum() for size in SIZES])


@pytest.mark.parametrize(("unit", "capacity"), [(1, 1.1), (1000, 1.1), (1000, "1.1B")])
def test_each_size_is_multiplied_and_rounded_down(apart, unit, capacity):
    placed = gec_jax.place("most-popular", capacity=capacity, **apart(unit))
    assert placed.sizes.tolist() == [int(1.1 * size * unit + 1e-9) for size in SIZES]
    assert placed.item_counts.tolist() == [11, 27, 0, 40]
    assert placed.hit == pytest.approx(hit_at(1.1), abs=1e-6) and placed.bound >= placed.hit
    assert gec_jax.replay("lru", capacity=capacity, requests=4000, realizations=1, **apart(unit)).cache_max == 40 * unit


@pytest.mark.full_size
def test_compare_finds_the_least_multiple_and_its_rule_has_that_size(apart):
    target = hit_at(1.1) - 1e-4
    comparison = gec_jax.compare(hit=target, policies=["most-popular", "lru"], **apart())
    row = comparison["most-popular"]
    assert comparison.limit <= row.slots == pytest.approx(1.1) and comparison["lru"].slots > 1.1
    assert "78 slots in all" in comparison.advice
    assert gec_jax.simulate(row.rule, realizations=2, **apart()).hit == pytest.approx(hit_at(1.1), abs=1e-6)


def test_without_a_column_of_sizes_a_fraction_is_refused():
    with pytest.raises(gec_jax.InputError, match="whole number of slots"):
        gec_jax.replay("lru", capacity=1.1)
