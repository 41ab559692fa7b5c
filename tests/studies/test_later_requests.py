"""--trace in the commands that place ahead: learnt from the first part of a log, and scored on the rest."""

import json
import logging

import numpy as np
import oracle
import pandas as pd
import pytest

import gec_jax
from gec_jax.studies.request import prepare

pytestmark = pytest.mark.tiny

SITES, ITEMS, REQUESTS, RANGE = 12, 200, 6000, 1.2
POSITIONS = np.column_stack([np.arange(SITES) * 0.9, np.zeros(SITES)])
HEARS = oracle.distances(POSITIONS, POSITIONS) <= RANGE


def generated_log(seed=0, local_share=0.6, requests=REQUESTS):
    """Three districts of four sites. Every tenth item is replaced half way."""
    random = np.random.default_rng(seed)
    site, rank = random.integers(SITES, size=requests), random.choice(ITEMS, requests, p=oracle.zipf(ITEMS, 0.9))
    item = np.where(random.random(requests) < local_share, (rank + 67 * (site // 4)) % ITEMS, rank)
    item += ITEMS * ((item % 10 == 3) & (np.arange(requests) >= requests // 2))
    columns = {"time": np.arange(requests), "item": [f"i{each}" for each in item], "bytes": 100 + 37 * (item % 23)}
    return pd.DataFrame(columns | {"cell": [f"s{each}" for each in site], "x_km": POSITIONS[site, 0], "y_km": 0.0})


@pytest.fixture
def town(tmp_path):
    pd.DataFrame({"site_id": [f"s{n}" for n in range(SITES)], "x_km": POSITIONS[:, 0], "y_km": 0.0}).to_csv(
        tmp_path / "sites.csv", index=False
    )

    def with_log(log, name="log.csv", **more):
        log.to_csv(tmp_path / name, index=False)
        return {"sites": tmp_path / "sites.csv", "range": RANGE, "trace": tmp_path / name, **more}

    return with_log


def later_hits(placed, log):
    """Whether each request of the second half is served at its own cell."""
    later = log[len(log) // 2 :]
    found = np.pad(HEARS @ placed.stored, [(0, 0), (0, 1)])
    column = pd.Index(list(placed.item_names)).get_indexer(later["item"])
    return later.assign(hit=found[later["cell"].str[1:].astype(int), column], unseen=column < 0)


def test_one_cache_is_scored_on_the_later_requests(town):
    log, one = generated_log(), {"sites": np.zeros((1, 2)), "users": np.zeros((1, 2))}
    first, later = log["item"][: REQUESTS // 2], log["item"][REQUESTS // 2 :]
    ranked = first.groupby(first, sort=False).size().sort_values(ascending=False, kind="stable").index
    hits = np.array([later.isin(ranked[:size]).mean() for size in range(len(ranked) + 1)])

    simulated = gec_jax.simulate("most-popular", capacity=20, **town(log) | one)
    assert simulated.hit == pytest.approx(hits[20], abs=1e-6) and simulated.unseen == pytest.approx(1 - hits[-1])
    periods = later.isin(ranked[:20]).to_numpy().reshape(8, -1).mean(axis=1)
    assert simulated.period_hits == pytest.approx(periods, abs=1e-6)

    comparison = gec_jax.compare(policies="most-popular", hit=0.6, **town(log) | one)
    assert comparison.limit <= comparison["most-popular"].slots == np.argmax(hits >= 0.6)

    beyond = gec_jax.compare(policies="most-popular", hit=0.99, **town(log) | one)
    assert beyond["most-popular"].slots is None and beyond.limit is None
    assert beyond.to_dict()["reachable"] == pytest.approx(hits[-1])
    assert f"{1 - hits[-1]:.1%} of the scored requests" in beyond.advice


@pytest.mark.parametrize("location", ["site=cell", "x=x_km,y=y_km"])
def test_requests_arise_where_the_log_says(town, location):
    log = generated_log()
    placed = gec_jax.place("best-response", capacity="9kB", **town(log, location=location, bytes_column="bytes"))
    later = later_hits(placed, log)
    assert placed.request_hit == pytest.approx(later["hit"].mean(), abs=1e-9) and placed.hit <= placed.bound
    assert placed.byte_hit == pytest.approx(np.average(later["hit"], weights=later["bytes"]), abs=1e-9)
    assert placed.unseen == pytest.approx(later["unseen"].mean())
    assert placed.period_hits == pytest.approx(later["hit"].to_numpy().reshape(8, -1).mean(axis=1))


@pytest.mark.parametrize("settings", [{}, {"location": "site=cell"}, {"location": "x=x_km,y=y_km", "bundles": 4}])
def test_the_scored_part_never_changes_a_placement(town, settings):
    log, other = generated_log(), generated_log(seed=1, local_share=0.1)
    other["x_km"] += 0.2
    changed = pd.concat([log[: REQUESTS // 2], other[REQUESTS // 2 :]])
    first, second = (gec_jax.place("best-response", capacity=12, **town(each, **settings)) for each in (log, changed))
    assert first.hit != second.hit
    assert list(first.item_names) == list(second.item_names) and np.array_equal(first.stored, second.stored)


@pytest.mark.parametrize(("local_share", "gain"), [(0.8, 0.05), (0.0, -0.003)])
def test_local_tastes_are_trusted_as_far_as_they_are_real(town, local_share, gain):
    log = generated_log(local_share=local_share, requests=20_000)
    local = gec_jax.place("best-response", capacity=12, **town(log, location="site=cell"))
    pooled = gec_jax.place("best-response", capacity=12, **town(log, users=POSITIONS))
    assert local.hit > later_hits(pooled, log)["hit"].mean() + gain


@pytest.mark.full_size
@pytest.mark.parametrize("location", [None, "site=cell"])
def test_a_size_from_compare_holds_in_a_replay(town, location):
    settings = town(generated_log(), location=location, realizations=8)
    comparison = gec_jax.compare(policies=["best-response", "lru"], hit=0.55, **settings)
    assert [row.bounded for row in comparison.policies] == [True, False]
    for row in comparison.policies:
        assert gec_jax.replay(row.policy, capacity=row.slots, **settings).hit == pytest.approx(0.555, abs=0.01)
        assert np.mean(row.period_hits) == pytest.approx(row.hit, abs=2e-3)


def test_a_plan_is_fitted_on_the_first_part_and_scored_on_the_rest(town):
    log = generated_log()
    plan = gec_jax.plan(total=150, **town(log, location="site=cell"))
    assert plan.hit == pytest.approx(later_hits(plan, log)["hit"].mean()) and plan.equal_hit < plan.hit <= plan.bound


def test_rows_without_a_known_place_are_reported_and_too_many_refused(town, caplog):
    log = generated_log()
    log.loc[log.index % 40 == 0, "cell"], log.loc[log.index % 40 == 1, "cell"] = "", "elsewhere"
    placed = gec_jax.place("most-popular", capacity=12, **town(log, location="site=cell"))
    assert "150 have no place and 150 name a site that is not in --sites ('elsewhere')" in caplog.text
    assert placed.learnt_requests + placed.scored_requests == REQUESTS - 300
    log.loc[log.index % 10 == 5, "cell"] = "elsewhere"
    with pytest.raises(gec_jax.InputError, match="more than a tenth"):
        gec_jax.place("most-popular", capacity=12, **town(log, location="site=cell"))


def test_a_log_as_popularity_is_warned_of_and_its_places_are_noted(town, caplog):
    log = generated_log(requests=1000)
    settings = town(log.rename(columns={"cell": "cell_id"}).drop(columns=["x_km", "y_km"]))
    with caplog.at_level(logging.INFO, "gec_jax"):
        gec_jax.place("most-popular", capacity=12, **settings)
    assert "--location site=cell_id" in caplog.text and "same requests" not in caplog.text

    path = settings.pop("trace")
    placed = gec_jax.place("most-popular", capacity=12, popularity=path, **settings)
    assert "fitted and scored on the same requests" in caplog.text and f"gec place --trace {path}" in caplog.text
    assert json.loads(json.dumps(placed.to_dict()))["unseen"] == (log["item"].value_counts() == 1).sum() / len(log)


ONE = {"sites": np.zeros((1, 2)), "users": np.zeros((1, 2)), "range": RANGE}


def least_size(**settings):
    return gec_jax.compare(policies="most-popular", hit=0.6, **ONE | settings)


def test_a_size_from_a_log_as_popularity_is_scored_on_its_later_requests(town):
    log = generated_log()
    path = town(log)["trace"]
    assert least_size(popularity=path).to_dict() == least_size(trace=path).to_dict()
    assert gec_jax.plan(hit=0.6, popularity=path, **ONE).total == least_size(trace=path)["most-popular"].slots
    few = least_size(popularity=path, items=150)
    assert (few.items, few["most-popular"].slots) == (150, least_size(trace=path)["most-popular"].slots)
    fitted = 1 + np.argmax(log["item"].value_counts(normalize=True).cumsum() >= 0.6)
    for flag in ("popularity", "trace"):
        assert least_size(warmup=0, **{flag: path})["most-popular"].slots == fitted < few["most-popular"].slots


def test_sparse_counts_are_split_at_random_and_weights_are_not(tmp_path):
    truth = oracle.zipf(5000, 1.0)
    counts = pd.Series(np.random.default_rng(0).multinomial(20_000, truth), name="views").rename_axis("item")
    counts[counts > 0].to_csv(path := tmp_path / "counts.csv")
    plan = gec_jax.plan(hit=0.75, popularity=path, **ONE)
    assert (plan.learnt_requests, plan.scored_requests, plan.scored_on) == (10_000, 10_000, "random")
    assert truth[[int(plan.item_names[item]) for item in plan.items_at(0)]].sum() == pytest.approx(0.75, abs=0.012)
    fitted = gec_jax.plan(hit=0.75, popularity=path, warmup=0, **ONE)
    assert truth[[int(fitted.item_names[item]) for item in fitted.items_at(0)]].sum() < 0.735

    def split(**settings):
        return prepare(gec_jax.tune.settings(popularity=path, **settings)).held_out

    first, again, other = (split(hit=0.5, seed=seed).later.catalogue.popularity for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other) and split(capacity=9) is None
    for same in (counts.rename("weight"), 2 * counts):
        same.to_csv(path)
        assert split(hit=0.5) is None


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"location": "cell"}, "site=COLUMN"),
        ({"location": "site=cell", "users": POSITIONS}, "--users does not apply"),
        ({"location": "user=cell"}, "needs --users"),
        ({"location": "lat=y_km,lon=x_km"}, "in degrees, but --sites is not"),
        ({"warmup": 0}, "no request to learn from"),
        ({"zipf": 1}, "--zipf does not apply with --trace"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(town, settings, complaint):
    with pytest.raises(gec_jax.InputError, match=complaint):
        gec_jax.place("most-popular", capacity=12, **town(generated_log(requests=100), **settings))
