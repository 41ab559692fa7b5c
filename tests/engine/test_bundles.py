"""Bundled catalogues against the same problems placed item by item."""

import csv
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import cKDTree

import gec_jax
from gec_jax import InputError, theory
from gec_jax.core.network import Users
from gec_jax.engine.simulator import _neighbour_counts
from gec_jax.model.catalogue import zipf_catalogue
from gec_jax.model.grouping import Bundler, Columns, density, first_fit, grouped, level_of_items
from gec_jax.model.places import alike_mix
from gec_jax.model.survey import poisson_coverage, sizes_of_counts
from gec_jax.model.traffic import Requests
from gec_jax.policies import GEC, HEC, Bernoulli
from gec_jax.settings.planning import PlaceSettings
from gec_jax.sizing.limit import Limit
from gec_jax.studies.build import build_simulator
from gec_jax.studies.request import prepare

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
LARGE = {"side": 30, "items": 640, "zipf": 0.8, "realizations": 16}
TILTED = {"traffic": "rural", "tilt": "zipf"}
CAPPED = ["most-popular", "independent", "capped-gec", "best-response", "pipage"]
RANDOM = np.random.default_rng(0)
TOWN = {"sites": RANDOM.random((30, 2)) * 10, "users": RANDOM.random((200, 2)) * 10, "range": 1.8}


def apart(first, second, name):
    """The difference, and its standard error if the two were independent."""
    return getattr(first, name) - getattr(second, name), np.hypot(*(getattr(r, f"{name}_se") for r in (first, second)))


@pytest.mark.full_size
@pytest.mark.parametrize(
    ("policy", "is_tilted"),
    [
        *((policy, False) for policy in ["hec", "gec", "independent", "capped-gec"]),
        ("best-response", True),
        *(pytest.param(policy, True, marks=pytest.mark.full_size) for policy in ["matern1", "most-popular"]),
        pytest.param("pipage", False, marks=pytest.mark.full_size),
    ],
)
def test_bundles_give_what_items_give(policy, is_tilted):
    scenario = (
        LARGE | (TILTED if is_tilted else {}) | ({"realizations": 4} if policy in ("pipage", "best-response") else {})
    )
    bundled, by_item = (gec_jax.simulate(policy, capacity=97, bundles=how, **scenario) for how in (16, "none"))
    assert 1 < bundled.bundled < 200 and by_item.bundled is None and "bundles" in repr(bundled)
    # Both meet the same nodes and users, so most of their error is common to them.
    gap, se = apart(bundled, by_item, "hit")
    assert abs(gap) < min(0.006, 0.001 + 2 * se)
    assert bundled.item_hit.shape == (640,) and bundled.overflow.shape == (641,)
    if policy in CAPPED:
        assert bundled.cache_max == by_item.cache_max == 97
        return
    for name in ("cache_mean", "cache_sd", "cache_p95"):
        gap, se = apart(bundled, by_item, name)
        assert abs(gap) <= 4 * se + (name == "cache_p95")


@pytest.mark.full_size
@pytest.mark.parametrize("policy", ["hec", "best-response"])
def test_a_cut_costs_bundles_what_it_costs_items(policy):
    bundled, by_item = (gec_jax.simulate(policy, capacity=96, cut_to=60, bundles=how, **LARGE) for how in (16, "none"))
    assert bundled.cache_max <= 60
    assert bundled.hit_uncut - bundled.hit == pytest.approx(by_item.hit_uncut - by_item.hit, abs=0.004)
    assert bundled.hit_uncut - bundled.hit > 0.04


@pytest.mark.parametrize(
    "policy", [GEC(0.15, 1.5), GEC(2.0, 0.2, np.inf, 0.6, "lognormal"), GEC(1.5, 0.0, 2.0), HEC(3.0, 0.5)]
)
def test_a_nodes_retention_is_the_mean_of_the_oracles(policy):
    random, nodes = np.random.default_rng(1), RANDOM.random((40, 2)) * 14
    survey = gec_jax.sampler(sites=nodes, items=1).survey
    chance = policy.retention(survey)(lambda radii: _neighbour_counts(cKDTree(nodes), np.arange(40), radii))[:, 0]
    if isinstance(policy, HEC):
        kept = oracle.matern2(oracle.between_nodes(nodes), random.random((40, 4000)), np.array(3.0))
    else:
        mean, scale = (jnp.full(4000, value) for value in (policy.mark_mean, policy.mark_scale))
        marks = np.asarray(policy.marks.sample(jax.random.key(0), mean, scale, 40))
        kept = oracle.gec_retention(oracle.between_nodes(nodes), marks, random.random((40, 4000)), policy.decay)
    se = policy.p0 * kept.std(axis=1) / np.sqrt(4000)
    assert np.all(np.abs(chance - policy.p0 * kept.mean(axis=1)) <= 4 * se + 0.002)


def test_a_million_coins_spread_a_cache_no_more_than_they_should():
    result = gec_jax.simulate(Bernoulli(0.1), items=10**6, zipf=0.8, side=30, realizations=32)
    assert abs(result.cache_sd - 300) < 4 * result.cache_sd_se
    assert result.cache_p95 == pytest.approx(100_000 + 1.645 * 300, rel=1e-3)


def test_parameters_that_differ_between_like_items_are_kept_apart():
    p0 = (np.arange(5000) % 7 == 0).astype(float)
    result = gec_jax.simulate(HEC(2.0, p0), side=30, items=5000, realizations=4, bundles=8)
    assert result.bundled and np.array_equal(result.item_hit > 0, p0 > 0)


def test_small_problems_use_no_bundles():
    assert "bundled" not in gec_jax.simulate("hec", capacity=30, items=400, side=30, realizations=2).to_dict()


class TopItems(gec_jax.Policy):
    capacity: float
    capped: ClassVar[bool] = True

    def place(self, key, network):
        room = jnp.ones(network.shape[1]) if network.sizes is None else network.sizes
        return jnp.broadcast_to(jnp.cumsum(room) <= self.capacity, network.shape)

    @classmethod
    def from_budget(cls, survey, budget):
        return cls(budget)


class TopBundles(TopItems):
    takes_bundles: ClassVar[bool] = True


class OwnHEC(HEC):
    pass


@pytest.mark.full_size
def test_a_users_policy_sees_every_item_unless_it_asks_for_bundles():
    scenario = {"items": 20_000, "zipf": 0.8, "side": 20, "realizations": 2}
    by_item, bundled = (gec_jax.simulate(kind, capacity=1001, **scenario) for kind in (TopItems, TopBundles))
    assert by_item.bundled is None and bundled.bundled
    assert (bundled.hit, bundled.cache_max) == pytest.approx((by_item.hit, 1001))
    assert gec_jax.simulate(OwnHEC(1.0), **scenario).bundled is None
    with pytest.raises(InputError, match="--bundles does not apply to TopItems"):
        gec_jax.simulate(TopItems, capacity=10, bundles=4, **scenario)
    with pytest.raises(InputError, match=r"one by one.*limit"):
        gec_jax.simulate(TopItems, capacity=10, items=2_000_000)


@pytest.mark.parametrize("policy", ["best-response", "hec"])
def test_a_bundled_placement_lists_each_item_and_has_its_hit_rate(policy, tmp_path):
    placed = gec_jax.place(policy, capacity=203, items=3000, zipf=0.8, bundles=12, out=tmp_path / "p.csv", **TOWN)
    stored = np.zeros((30, 3000), bool)
    for site, item in list(csv.reader((tmp_path / "p.csv").open()))[1:]:
        stored[int(site) - 1, int(item) - 1] = True
    assert np.array_equal(stored, placed.stored) and placed.copies == stored.sum()
    hit = oracle.hit_rate(oracle.distances(TOWN["users"], TOWN["sites"]), 1.8, stored, oracle.zipf(3000, 0.8))
    assert placed.hit == pytest.approx(hit, abs=1e-9) and hit <= placed.bound
    # Each item has its own coin, so neighbours in rank are seldom at the very same sites.
    assert placed.cache_max == 203 if policy == "best-response" else len(np.unique(stored, axis=1).T) > 300


@pytest.mark.full_size
@pytest.mark.parametrize("demand", [{}, TILTED, {"sizes": RANDOM.lognormal(8, 1, 400)}], ids=["even", "tilt", "bytes"])
def test_the_bound_from_levels_is_above_that_from_items_and_near_it(demand):
    def bounds(bundles):
        request = prepare(PlaceSettings(policy="hec", radius=1, items=400, zipf=0.8, bundles=bundles, **TOWN, **demand))
        return Limit(build_simulator(request)).certificate(100_000 if "sizes" in demand else 30)

    levels, items = bounds(8), bounds("none")
    assert items.counting - 1e-9 <= levels.counting < items.counting + 0.003
    # The solver stops within 0.1% of the relaxation's optimum, which no valid bound is under.
    assert 0.999 * items.bound <= levels.bound < min(items.bound + 0.005, levels.counting - 0.005)


@pytest.mark.parametrize("policy", ["gec", "capped-gec"])
@pytest.mark.full_size
def test_tuning_a_bundled_catalogue_writes_parameters_for_each_item(policy, tmp_path):
    scenario = LARGE | {"items": 3000}
    tuned = gec_jax.tune(policy, capacity=300, steps=10, bundles=8, out=tmp_path / "t.json", **scenario)
    again = gec_jax.simulate(params=tmp_path / "t.json", bundles=8, **scenario)
    by_item = gec_jax.simulate(params=tmp_path / "t.json", bundles="none", **scenario | {"realizations": 4})
    assert again.hit == pytest.approx(tuned.hit, abs=1e-6) and tuned.bundled
    assert abs(by_item.hit - tuned.hit) < 4 * by_item.hit_se
    assert tuned.cache_mean == pytest.approx(300, abs=4 * tuned.cache_mean_se + 1e-6)


def test_a_sweep_can_vary_the_bundles(tmp_path):
    (tmp_path / "s.toml").write_text('policy = "independent"\ncapacity = 97\nbundles = [16, "none"]')
    rows = gec_jax.sweep(tmp_path / "s.toml", out=tmp_path / "out", **LARGE).rows
    assert [(row["bundles"], "bundled" in row) for row in rows] == [(16, True), ("none", False)]


@pytest.mark.parametrize("tilt", ["exponential", "zipf", "two-level"])
def test_a_columns_tilted_share_is_the_sum_of_its_items(tilt):
    requests = Requests(zipf_catalogue(30_000, 0.8, RANDOM.lognormal(8, 1, 30_000)), tilt, "bytes")
    columns = grouped(RANDOM.integers(0, 11, 30_000).astype(np.int32), 10, None)
    users = Users(None, np.full(5, 0.2), None, None, taste=np.array([-2, -1e-4, 0, 3e-4, 1.5]))
    by_item = requests.shares(Columns(30_000), "bytes").of(users, np)
    assert np.sum(users.weight @ by_item) == pytest.approx(1)
    np.testing.assert_allclose(
        requests.shares(columns, "bytes").of(users, np), list(map(columns.total, by_item)), atol=3e-4
    )


catalogues = st.builds(
    lambda seed, items, spread, zipf: (
        oracle.zipf(items, zipf),
        None if spread is None else np.floor(10 ** np.random.default_rng(seed).uniform(-0.2, spread, items)),
    ),
    st.integers(0, 99),
    st.sampled_from([1, 7, 300, 5000]),
    st.sampled_from([None, 1, 6, 11]),
    st.sampled_from([0, 0.8, 3]),
)


@quick
@given(catalogues, st.floats(0, 1.2), st.sampled_from([None, 1, 5, 40]), st.booleans(), st.floats(0, 1))
def test_whatever_fits_in_units_fits_the_cache(catalogue, share, per_cache, by_rank, cut):
    worth, sizes = catalogue
    room = np.ones(len(worth)) if sizes is None else sizes
    capacity = int(share**4 * room.sum())
    bundler = Bundler(worth, sizes, sizes_of_counts(poisson_coverage(3)), alike_mix(1), per_cache, by_rank)
    packed = bundler.pack(capacity, bundler.count_for(capacity), int(cut * capacity))
    for columns in (packed, Columns(len(worth), sizes=room)):
        assert np.array_equal(columns.sizes, columns.total(room))
        for size in (capacity, int(cut * capacity)):
            units, slots, _ = columns.under(size, alike_mix(1))
            order = np.random.default_rng(0).permutation(columns.count)
            assert columns.sizes[order[first_fit(units[order], slots)]].sum() <= size
            assert slots <= 2**24 and (size < room.sum() or units.sum() <= slots)


@quick
@given(catalogues)
def test_levels_lose_next_to_nothing_of_the_best_independent_placement(catalogue):
    worth, sizes = catalogue
    level = level_of_items(worth, density(worth, sizes), 64)
    columns = grouped(level, level.max() + 1, sizes)
    capacity = columns.sizes.sum() / 20
    fine, coarse = (
        theory.independent_hit_rate(share, theory.independent_marginals(share, capacity, 3, room), 3)
        for share, room in ((worth, sizes), (columns.total(worth), columns.sizes))
    )
    assert level.max() < 64 and -1e-9 <= fine - coarse < 1e-3
