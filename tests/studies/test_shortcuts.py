"""Skewed problems, on which every default must give what the same run gives without its shortcuts."""

import logging
import math

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy.sparse import csr_array

import gec_jax
from gec_jax.engine import planning
from gec_jax.model import radio
from gec_jax.model.grouping import Columns, density, first_fit
from gec_jax.model.tastes import LocalBundler, Tastes, fit_borrowing
from gec_jax.policies import MostPopular
from gec_jax.settings.commands import SimulateSettings
from gec_jax.settings.planning import PlaceSettings
from gec_jax.studies.build import build_simulator
from gec_jax.studies.request import prepare

pytestmark = pytest.mark.tiny

ALLOWED = 0.003


@pytest.fixture
def as_if_large(monkeypatch):
    """Small problems take the shortcuts of large ones."""
    monkeypatch.setattr(planning, "_SMALL_WORK", 1)
    monkeypatch.setattr(planning, "_SMALL_TASTE_TABLE", 1)
    monkeypatch.setattr(radio, "_MOST_PLACES", 900)


def skewed_catalogue(random, items):
    """Popularity from flat to steep, perhaps with very hot and very large items, and a capacity."""
    popularity, capacity = oracle.zipf(items, random.choice([0, 0.7, 1.3])), int(10 ** random.uniform(1.5, 3))
    popularity[: random.choice([0, 1, 20])] *= 100
    if random.random() < 0.25:
        return {"popularity": popularity}, capacity
    sizes, capacity = np.ceil(random.lognormal(8, random.choice([0.5, 2]), items)), 3000 * capacity
    sizes[random.choice(100, 10)] = np.ceil(capacity * random.uniform(0.02, 1.1, 10))
    return {"popularity": popularity, "sizes": sizes, "weigh": random.choice(["requests", "bytes"])}, f"{capacity}B"


def local_requests(random, places, requests, local_share, items=150):
    """The place and the item of each request. Every place has items of its own, and some places are far busier."""
    load = random.lognormal(0, 0.7, places)
    place = random.choice(places, requests, p=load / load.sum())
    rank = random.choice(items, requests, p=oracle.zipf(items, 0.9))
    return place, rank + items * (1 + place) * (random.random(requests) < local_share)


def tastes_of(place, item, position):
    def counts(part):
        return csr_array((np.ones(len(place[part])), (place[part], item[part])), (len(position), item.max() + 1))

    third, half = len(place) // 3, len(place) // 2
    early, late, later = counts(slice(third)), counts(slice(third, half)), counts(slice(half, None))
    shares, borrowing = (early + late) / half, fit_borrowing(position, np.arange(len(position)), early, late)
    return Tastes({"requests": shares}, {}, shares.sum(axis=1), borrowing), later.toarray() / later.sum()


def best_that_fit(worth, sizes, capacity):
    order = np.argsort(-density(worth, sizes), kind="stable")
    return order[first_fit(sizes[order], capacity)]


@pytest.mark.parametrize("seed", range(30))
def test_bundles_fill_caches_of_any_size_as_well_as_items(seed, as_if_large, tmp_path):
    random = np.random.default_rng(seed)
    catalogue, capacity = skewed_catalogue(random, 20_000)
    node_sizes = np.array([[1, 1, 1], [1, 1, 8], [5, 5, 5]][seed % 3])
    pd.DataFrame({"x_km": [0, 5, 10], "y_km": 0, "size": node_sizes}).to_csv(tmp_path / "s.csv", index=False)
    town = {"sites": tmp_path / "s.csv", "size_column": "size", "users": [[0, 0], [5, 0], [10, 0]], "range": 1}
    settings = PlaceSettings(policy="most-popular", capacity=capacity, **town, **catalogue)
    simulator = build_simulator(prepare(settings))
    survey, caches = simulator.survey, node_sizes * int(settings.capacity)
    columns = simulator.planner.sized(MostPopular, settings.capacity).columns
    by_item, bundled = (
        np.mean([worth[best_that_fit(worth, sizes, cache)].sum() for cache in caches])
        for worth, sizes in (
            (survey.popularity, survey.item_sizes),
            (columns.total(survey.popularity), columns.sizes),
        )
    )
    assert columns.count < survey.items and bundled == pytest.approx(by_item, abs=ALLOWED)


@pytest.mark.full_size
def test_a_cut_costs_levels_with_large_items_what_it_costs_single_items(as_if_large):
    catalogue, capacity = skewed_catalogue(np.random.default_rng(9), 600)
    scenario = {"capacity": capacity, "cut_to": capacity, "side": 20, "realizations": 128, **catalogue}
    levels, by_item = (gec_jax.simulate("bernoulli", bundles=how, **scenario) for how in (None, "none"))
    assert levels.bundled and by_item.hit_uncut - by_item.hit > 0.01
    assert levels.hit_uncut - levels.hit == pytest.approx(by_item.hit_uncut - by_item.hit, abs=ALLOWED)


@pytest.mark.parametrize("seed", range(3))
def test_a_plan_of_bundles_serves_what_one_of_items_does(seed, as_if_large):
    random = np.random.default_rng(seed)
    catalogue, total = skewed_catalogue(random, 3000)
    town = {"sites": random.random((5, 2)), "users": random.random((30, 2)), "range": 0.35}
    bundled, by_item = (gec_jax.plan(total=total, bundles=how, **town, **catalogue) for how in (None, "none"))
    assert by_item.hit - ALLOWED <= bundled.hit <= by_item.bound and by_item.hit <= bundled.bound


@pytest.mark.parametrize("items", [3000, 12_000, 50_000])
def test_a_plan_uses_its_total_on_equally_popular_items(items, as_if_large):
    plan = gec_jax.plan(total=2500, sites=[[0, 0], [5, 0]], users=[[0, 0], [5, 0]], range=1, items=items, zipf=0)
    assert plan.hit == pytest.approx(1250 / items)


@pytest.mark.parametrize(("seed", "command"), [(1, "place"), pytest.param(3, "plan", marks=pytest.mark.full_size)])
def test_local_tastes_at_scattered_positions_are_served_as_without_shortcuts(
    seed, command, as_if_large, monkeypatch, tmp_path
):
    random = np.random.default_rng(seed)
    towns = 40 * random.random((8, 2))
    town, item = local_requests(random, 8, 60_000, 0.6)
    position = np.round(towns[town] + random.normal(0, 0.2, (len(town), 2)), 1)
    sites = np.vstack([towns, towns[: 3 * (seed % 2)] + 0.25])
    pd.DataFrame({"time": range(len(item)), "item": item, "px": position[:, 0], "py": position[:, 1]}).to_csv(
        tmp_path / "log.csv", index=False
    )
    scenario = {"sites": sites, "range": 0.3, "trace": tmp_path / "log.csv", "location": "x=px,y=py"}
    scenario |= {"policy": "best-response", "capacity": 37} if command == "place" else {"total": 300}

    def rescored(result):
        column = pd.Index(list(result.item_names)).get_indexer(item[30_000:].astype(str))
        holds = np.pad(result.stored, [(0, 0), (0, 1)])[:, column].T
        return np.mean(np.any(holds & (oracle.distances(position[30_000:], sites) <= 0.3), axis=1))

    default = getattr(gec_jax, command)(**scenario)
    monkeypatch.setattr(radio, "_MOST_PLACES", math.inf)
    plain = getattr(gec_jax, command)(bundles="none", **scenario)
    assert len(default.user_hit) < len(plain.user_hit) and (default.bundled or command == "plan")
    assert default.hit == pytest.approx(rescored(default), abs=1e-9)
    assert rescored(plain) - ALLOWED <= default.hit and max(default.hit, rescored(plain)) <= default.bound


@pytest.mark.parametrize("seed", range(4))
def test_each_of_many_sites_finds_its_own_best_items_among_the_bundles(seed):
    random = np.random.default_rng(seed)
    sites, slots = random.choice([6, 80]), random.choice([9, 101])
    place, item = local_requests(random, sites, 1500 * sites, random.choice([0.1, 0.7]))
    tastes, later = tastes_of(place, item, np.column_stack([np.arange(sites), np.zeros(sites)]))
    sizes = np.ceil(random.lognormal(0, 1.5, item.max() + 1) * 100) if seed % 2 else np.ones(item.max() + 1)
    caches = np.floor(slots * np.median(sizes)) * random.choice([1, 3], sites)
    bundler = LocalBundler(tastes, "requests", sizes, csr_array(np.eye(sites)), None)

    def served(columns):
        """Of the estimated demand and of the later requests. Single items may only fit the noise of the first."""
        rows = zip(tastes.demand("requests").table(columns), map(columns.total, later), caches, strict=True)
        return sum(np.stack(pair)[:, best_that_fit(pair[0], columns.sizes, cache)].sum(axis=1) for *pair, cache in rows)

    assert np.any(served(bundler.columns(caches, are_fixed=True)) > served(Columns(len(sizes), sizes=sizes)) - ALLOWED)


@pytest.mark.parametrize("local_share", [0, 0.2, 0.5, 0.8])
def test_estimated_tastes_do_as_well_as_the_better_of_pooled_and_raw_counts(local_share):
    place, item = local_requests(np.random.default_rng(4), 20, 100_000, local_share, items=1500)
    tastes, later = tastes_of(place, item, np.column_stack([np.arange(20), np.zeros(20)]))
    raw = tastes.shares["requests"].toarray()
    estimated, pooled = tastes.demand("requests").table(Columns(raw.shape[1])), np.tile(raw.sum(axis=0), (20, 1))
    estimated, pooled, raw = (
        np.take_along_axis(later, np.argsort(-counts, axis=1)[:, :400], 1).sum(axis=0).cumsum()
        for counts in (estimated, pooled, raw + 1e-7 * pooled)
    )
    assert np.all(estimated > np.maximum(pooled, raw) - ALLOWED)


def test_equal_sizes_get_the_whole_total_of_a_plan_in_steps(as_if_large):
    places = [[5 * number, 0] for number in range(6)]
    plan = gec_jax.plan(total=90, step=10, sites=places, users=places, range=1, items=100, zipf=0.7)
    assert plan.total == 90 and not np.any(plan.sizes % 10) and "limits rule out" in plan.advice
    assert plan.equal_hit == pytest.approx(oracle.zipf(100, 0.7)[:15].sum()) and plan.equal_total <= 90


def test_a_plan_may_serve_no_later_request(tmp_path):
    (tmp_path / "log.csv").write_text("time,url\n" + "".join(f"{time},/{time // 10}\n" for time in range(20)))
    plan = gec_jax.plan(total=3, sites=[[0, 0]], users=[[0, 0]], range=1, trace=tmp_path / "log.csv")
    assert (plan.hit, plan.equal_hit, plan.equal_total) == (0, 0, 0)


def test_the_middle_of_a_square_meets_the_interference_of_the_plane():
    radio = {"radio": "sinr", "path_loss": 2.5, "no_noise": True, "items": 1}
    result = gec_jax.simulate("most-popular", capacity=1, edge="middle", side=60, realizations=200, **radio)
    assert result.hit == pytest.approx(np.sinc(2 / 2.5), abs=4 * result.hit_se) and result.hit_se < 0.003


def test_a_window_for_the_plane_is_widened_or_refused_and_a_torus_of_a_given_side_is_kept(caplog):
    def scenario(**settings):
        asked = SimulateSettings(policy="most-popular", capacity=1, **settings)
        return build_simulator(prepare(asked)).scenario

    far = {"radio": "snr", "shadowing": 12}
    with caplog.at_level(logging.WARNING):
        assert scenario(**far).window.side > 100 and scenario(**far).coverage_bias <= ALLOWED and not caplog.text
        assert scenario(side=30, **far).window.side == 30 and "Raise --side" in caplog.text
    for settings in (far | {"path_loss": 2}, far | {"edge": "middle", "side": 90}, {"edge": "middle", "side": 6}):
        with pytest.raises(gec_jax.InputError, match="larger --side"):
            scenario(**settings)
    with pytest.raises(gec_jax.InputError, match="exclusion reaches farther"):
        gec_jax.simulate("hec", radius=60, range=30, density=0.01, items=2, realizations=2)
