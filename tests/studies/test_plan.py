import csv
import html
import json
import re
import shlex

import numpy as np
import pytest
from click.testing import CliRunner
from plan_optima import LIMITS, RANGE, SITES, problem

import gec_jax
from gec_jax import InputError
from gec_jax.cli.main import main

pytestmark = pytest.mark.tiny

TWO_SITES = {"sites": [[0, 0], [5, 0]], "users": [[0, 0.1], [0, 0.2], [0.1, 0], [5, 0.1]], "range": 1}


@pytest.fixture(autouse=True)
def short_curve(monkeypatch):
    monkeypatch.setattr("gec_jax.studies.plan._CURVE_MULTIPLES", (0.5,))


def check_limits(plan, case, total):
    settings = case.settings
    assert plan.total == plan.sizes.sum() <= total
    assert np.all(plan.stored @ case.sizes <= plan.sizes) and not plan.stored[plan.sizes == 0].any()
    assert plan.cache_max == plan.sizes.max() <= settings.get("max_size", total)
    assert np.all(plan.sizes % settings.get("step", 1) == 0)
    assert plan.sites_used == np.count_nonzero(plan.sizes) <= settings.get("max_sites", np.inf)
    assert len(plan.added) == np.count_nonzero(plan.sizes[SITES:]) <= settings.get("add", 0)
    assert plan.hit == pytest.approx(case.hit(plan.stored), abs=1e-7)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.full_size)])
@pytest.mark.parametrize("kind", LIMITS)
def test_limits_hold_and_the_optimum_lies_between_the_plan_and_the_bound(kind, seed):
    case, total = problem(kind, seed)
    plan, best = gec_jax.plan(total=total, **case.settings), case.optimum(total)
    check_limits(plan, case, total)
    assert best - 0.01 <= plan.hit <= best + 1e-7 and best <= plan.bound + 1e-9
    assert plan.equal_hit <= plan.hit + 1e-9
    assert "bytes" in kind or plan.bound <= best + 0.02
    half = plan.curve[0]
    assert half.hit - 1e-7 <= case.optimum(half.total) <= half.bound + 1e-9


@pytest.mark.parametrize("kind", ["total alone", "every limit", "bytes"])
def test_no_total_under_the_lower_bound_reaches_the_target(kind):
    case, total = problem(kind, 2)
    target = 0.97 * case.optimum(total)
    plan = gec_jax.plan(hit=target, **case.settings)
    check_limits(plan, case, total)
    assert plan.hit >= target - 1e-9 and plan.lower_bound <= plan.total
    assert case.optimum(plan.lower_bound - 1) < target
    assert plan.equal_total is None or plan.equal_total >= plan.total


def test_the_busier_of_two_isolated_sites_gets_more():
    # Copies gain 3/4 of 0.5, 0.3 and 0.2 at the first site, and 1/4 of those at the second.
    plan = gec_jax.plan(total=4, popularity=[5, 3, 2], **TWO_SITES)
    assert plan.sizes.tolist() == [3, 1]
    assert (plan.hit, plan.equal_hit, plan.equal_total) == pytest.approx((0.875, 0.8, 6))
    assert plan.bound == pytest.approx(0.875, abs=1e-3)
    assert plan.advice.startswith("To serve 87.5% of requests, put 4 slots at 2 of the 2 sites, from 1 to 3 slots")
    assert gec_jax.plan(hit=1, popularity=[5, 3, 2], **TWO_SITES).total == 6


def test_a_large_catalogue_in_bundles_comes_near_the_closed_form():
    items, total = 200_000, 30_000
    plan = gec_jax.plan(total=total, items=items, zipf=0.8, bundles=32, **TWO_SITES)
    popularity = np.arange(1, items + 1) ** -0.8
    popularity /= popularity.sum()
    best = np.sort(np.concatenate([0.75 * popularity, 0.25 * popularity]))[-total:].sum()
    rescored = sum(share * popularity[plan.items_at(site)].sum() for site, share in enumerate((0.75, 0.25)))
    assert plan.bundled and plan.hit == pytest.approx(rescored) and plan.total <= total
    assert best - 0.001 < plan.hit <= best <= plan.bound < best + 0.003


def test_items_of_size_0_go_only_where_there_is_a_cache():
    plan = gec_jax.plan(total="10B", max_sites=1, popularity=[5, 3, 2], sizes=[10, 0, 50], **TWO_SITES)
    assert plan.stored.tolist() == [[True, True, False], [False] * 3]
    assert (plan.hit, plan.byte_hit) == pytest.approx((0.6, 0.25)) and plan.bound >= 0.6
    assert "byte hit rate is only 25%" in plan.advice


def test_a_radio_and_ranges_of_their_own_are_scored_exactly(tmp_path):
    case, total = problem("total alone", 3)
    sites, ranges = case.settings["sites"], RANGE * np.linspace(0.6, 1.4, SITES)
    np.savetxt(tmp_path / "s.csv", np.column_stack([sites, ranges]), "%.12f", ",", header="x_km,y_km,r", comments="")
    settings = case.settings | {"sites": tmp_path / "s.csv", "range_column": "r"}
    plan = gec_jax.plan(total=total, radio="snr", fading="rayleigh", **settings)
    apart = np.linalg.norm(case.settings["users"][:, None] - sites[None], axis=2)
    assert plan.hit == pytest.approx(case._replace(chance=np.exp(-((apart / ranges) ** 4))).hit(plan.stored), abs=1e-5)
    assert plan.equal_hit < plan.hit <= plan.bound < plan.hit + 0.05


def test_links_may_name_candidates(tmp_path):
    (tmp_path / "sites.csv").write_text("id,x_km,y_km\na,0,0\n")
    (tmp_path / "new.csv").write_text("id,x_km,y_km\nb,1,0\nc,2,0\n")
    (tmp_path / "links.csv").write_text("user,site,probability\n1,a,0.5\n2,b,0.25\n2,c,1\n")
    files = {"sites": tmp_path / "sites.csv", "candidates": tmp_path / "new.csv", "links": tmp_path / "links.csv"}
    plan = gec_jax.plan(total=3, add=1, users=[[0, 0.1], [1, 0.1]], popularity=[1], **files)
    assert plan.added == ["c"] and plan.hit == pytest.approx(0.75)


def test_the_bound_holds_for_bundled_items_under_tilted_tastes(monkeypatch):
    case, _ = problem("total alone", 4)
    settings = case.settings | {"popularity": None, "items": 120, "zipf": 0.8, "traffic": "urban", "tilt": "zipf"}
    exact = gec_jax.plan(total=150, **settings)
    monkeypatch.setattr("gec_jax.sizing.limit._LEVELS", (24,))
    bundled = gec_jax.plan(total=150, bundles=8, **settings)
    assert exact.hit <= exact.bound < exact.hit + 0.01 and exact.bound - 1e-3 <= bundled.bound


def test_bundles_follow_a_catalogue_whose_popularity_falls_in_steps():
    places, people = np.array([[5 * k, 0] for k in range(6)]), 3 ** np.arange(6)
    popularity = np.repeat([300, 20, 1], [7, 130, 20_000])
    plan = gec_jax.plan(
        total=400, sites=places, users=np.repeat(places, people, 0), range=1, popularity=popularity, bundles=2, warmup=0
    )
    served = np.outer(people, popularity).ravel()
    assert plan.bundled and plan.hit == pytest.approx(np.sort(served)[-400:].sum() / served.sum(), abs=0.003)


def served_by_site(case, stored):
    """The share of the requests for which each site is the nearest holder."""
    apart = np.linalg.norm(case.settings["users"][:, None] - case.settings["sites"][None], axis=2)
    served = np.zeros(SITES)
    for distance, chance in zip(apart, case.chance, strict=True):
        missed = case.popularity / len(apart)
        for site in np.argsort(distance):
            served[site] += missed @ stored[site] * chance[site]
            missed = missed * (1 - stored[site] * chance[site])
    return served


@pytest.mark.parametrize("kind", ["total alone", "bytes", "outage"])
def test_no_site_serves_more_than_its_limit(kind):
    case, total = problem(kind, 0)
    free = gec_jax.plan(total=total, **case.settings)
    limit = 0.7 * served_by_site(case, free.stored).max()
    plan = gec_jax.plan(total=total, max_load=limit, **case.settings)
    check_limits(plan, case, total)
    assert plan.load_max == pytest.approx(served_by_site(case, plan.stored).max(), abs=1e-6)
    assert plan.load_max <= limit + 1e-6 and 0.8 * free.hit < plan.hit <= free.bound


@pytest.mark.full_size
def test_a_site_that_everyone_hears_leaves_the_best_item_to_nearer_ones():
    scenario = {
        "sites": [[0, 0], [-1, 0], [1, 0]],
        "users": [[-1.1, 0], [1.1, 0]],
        "range": 1.2,
        "popularity": [6, 2, 1, 1],
    }
    assert gec_jax.plan(hit=1, **scenario).sizes.tolist() == [4, 0, 0]
    plan = gec_jax.plan(hit=1, max_load=0.4, **scenario)
    assert plan.sizes.tolist() == [3, 1, 1] and plan.load_max == pytest.approx(0.4)
    with pytest.raises(InputError, match=r"within --max-load.*raise --max-load to 0\.\d+") as refusal:
        gec_jax.plan(hit=1, max_load=0.2, **scenario)
    load = float(re.search(r"--max-load to (0\.\d+)", str(refusal.value))[1])
    assert gec_jax.plan(hit=1, max_load=load, **scenario).load_max <= load


def test_the_baseline_keeps_the_proportions_of_the_site_file(tmp_path):
    (tmp_path / "sites.csv").write_text("x_km,y_km,size\n0,0,1\n5,0,3\n")
    plan = gec_jax.plan(
        total=4, popularity=[5, 3, 2], **TWO_SITES | {"sites": tmp_path / "sites.csv"}, size_column="size"
    )
    assert plan.sizes.tolist() == [3, 1] and "today's proportions" in plan.advice
    # One item at the busy site and three at the other; and then two and three, which is not enough, or three and three.
    assert (plan.equal_hit, plan.equal_total) == (pytest.approx(0.75 * 0.5 + 0.25), 6)


def test_a_total_grows_until_the_requests_that_did_not_choose_it_reach_the_target(tmp_path):
    # Of eight later periods, the first, fourth, sixth and seventh choose. They ask for x more often than the others.
    periods = ["xxxy", "xxyz", "xxyz", "xxxy", "xxyz", "xxxy", "xxxy", "xxyz"]
    (tmp_path / "log.csv").write_text("url\n" + "".join(f"/{item}\n" for item in "".join(periods) * 2))
    plan = gec_jax.plan(hit=0.6, trace=tmp_path / "log.csv", sites=[[0, 0]], users=[[0, 0]], range=1)
    figures = plan.to_dict()
    assert [figures[key] for key in ("total_searched", "hit_confirmed", "margin", "total", "hit")] == [
        1,
        0.5,
        1,
        2,
        0.875,
    ]


@pytest.mark.full_size
def test_sampled_users_of_two_discs_match_the_closed_form():
    plan = gec_jax.plan(total=2, sites=[[0, 0], [1, 0]], range=1, popularity=[3, 2])
    best = np.pi / (2 * np.pi - (2 * np.pi / 3 - np.sqrt(3) / 2))
    assert abs(plan.hit - best) < 4 * plan.hit_se < 0.006 and best <= plan.bound < best + 0.035


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "needs --total.*or --hit"),
        ({"total": 4, "hit": 0.5}, "--hit does not apply with --total"),
        ({"total": 9, "step": 4, "max_size": 3}, "--step 4 is more than --max-size 3"),
        ({"total": 3, "step": 4}, "--step 4 is more than --total 3"),
        ({"total": 3, "max_size": 0}, "--max-size is 0"),
        ({"total": 3, "add": 1}, "--add has no effect without --candidates"),
        ({"total": 3, "candidates": [[1, 1]]}, "--candidates has no effect without --add"),
        ({"total": 3, "candidates": [1, 1], "add": 1}, "--candidates must have the shape"),
        ({"total": 3, "candidates": [[1, 1]], "add": 1, "radio": "sinr"}, "--candidates does not apply.*sinr"),
        ({"total": 3, "candidates": [[1, 1]], "add": 1, "serve": "nearest"}, "--candidates does not apply.*nearest"),
        ({"total": 3, "evict": "sieve"}, "--evict does not apply without --policy"),
        ({"total": 3, "policy": "lru", "evict": "sieve"}, "--evict does not apply to --policy lru"),
        ({"total": 3, "policy": "lru", "out": "copies.csv"}, "--out does not apply to --policy lru"),
        ({"total": 3, "policy": gec_jax.Policy}, "only a rule that evicts"),
        ({"hit": 0.9, "policy": "lru", "range": 0.15}, r"No total reaches --hit 0.9: 75% of the users hear a site"),
        ({"total": "1kB", "max_size": "9B", "sizes": [10, 20, 30]}, "--max-size holds no item"),
        ({"hit": 0.9, "range": 0.15}, r"No total reaches --hit 0.9: 75% of the users hear a site.*0\.75 or less"),
        ({"hit": 0.9, "items": 2}, r"No total reaches --hit 0.9: .*draw 80% of the demand"),
        ({"hit": 0.8, "max_sites": 1}, r"No total reaches --hit 0.8 within --max-sites.*reaches 0\.75"),
        ({"hit": 0.6, "max_size": 1}, r"No total reaches --hit 0.6 within --max-size.*reaches 0\.5"),
    ],
)
def test_contradictions_and_targets_out_of_reach_are_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        gec_jax.plan(**TWO_SITES | {"popularity": [5, 3, 2]} | settings)


@pytest.fixture
def town(tmp_path):
    (tmp_path / "sites.csv").write_text("id,lon,lat,tier\n=a,10,50,<b>\nb,10.1,50,small\nc,10.2,50,small\n")
    (tmp_path / "users.csv").write_text("lon,lat,weight\n10,50.001,6\n10.1,50.001,3\n10.3,50,1\n")
    (tmp_path / "counts.csv").write_text("item,count,bytes\nx,5,2000003\ny,3,3000001\nz,2,7000001\n")
    files = {name: tmp_path / f"{name}.csv" for name in ("sites", "users")}
    return files | {"popularity": tmp_path / "counts.csv", "bytes_column": "bytes", "range": 1}


@pytest.mark.parametrize("suffix", ["csv", "parquet", "geojson", "gpkg"])
def test_the_sizes_can_be_fed_back(town, tmp_path, suffix):
    table = tmp_path / f"sizes.{suffix}"
    plan = gec_jax.plan(total="15MB", site_table=table, out=tmp_path / "copies.csv", **town)
    assert plan.sizes.tolist() == [12_000_005, 2_000_003, 0]
    town |= {"sites": table, "size_column": "size", "capacity": "1B"}
    again = gec_jax.place(start=tmp_path / "copies.csv", changes=0, **town)
    assert again.sizes.tolist() == plan.sizes.tolist() and again.hit == plan.hit == pytest.approx(0.75)
    if suffix == "csv":
        assert gec_jax.place("most-popular", **town).hit == pytest.approx(0.75)


@pytest.mark.full_size
def test_the_command_writes_its_files_and_the_report_gives_the_same_plan_again(town, tmp_path):
    outputs = {"report": tmp_path / "r.html", "plot": tmp_path / "p.png", "site_table": tmp_path / "s.csv"}
    plan = gec_jax.plan(hit=0.7, step="1MB", tier_column="tier", **town, **outputs)
    page = outputs["report"].read_text("utf-8")
    opening = html.unescape(page.partition("<table")[0])
    assert (
        all(sentence in opening for sentence in plan.advice.split(". ")) and "<b>" not in page and "&lt;b&gt;" in page
    )
    assert "lower bound" in plan.certainty and "bound" not in plan.advice == plan.remarks()[-1]
    assert [int(row["size"]) for row in csv.DictReader(outputs["site_table"].open())] == plan.sizes.tolist()
    assert outputs["plot"].read_bytes().startswith(b"\x89PNG")
    command = shlex.split(html.unescape(re.search("<pre>(.*)</pre>", page)[1]))
    again = json.loads(CliRunner().invoke(main, [*command[1:], "--json"], catch_exceptions=False).stdout)
    assert again == plan.to_dict()
    assert {"total", "hit", "hit_se", "bound", "sites_used", "cache_max", "equal_hit", "equal_total"} <= again.keys()


@pytest.mark.parametrize("is_located", [False, True])
def test_a_log_gives_the_hit_rate_and_the_backhaul_of_its_later_requests(is_located, tmp_path):
    (tmp_path / "sites.csv").write_text("id,x_km,y_km\na,0,0\nb,5,0\n")
    (tmp_path / "users.csv").write_text("id,x_km,y_km,weight\nu,0,0.1,3\nv,5,0.1,1\n")
    early = [(minute, "x", "u", 100) for minute in range(5)] + [(5, "y", "v", 400)]
    later = [(60, "x", "u", 100), (70, "x", "u", 100), (80, "x", "v", 100), (130, "new", "u", 900)]
    later += [(170, "y", "u", 400), (180, "x", "u", 100)]
    lines = [f"{1_700_000_000 + 60 * minute},{item},{user},{size}\n" for minute, item, user, size in early + later]
    (tmp_path / "log.csv").write_text("timestamp,url,place,bytes\n" + "".join(lines))
    files = {name: tmp_path / f"{name}.csv" for name in ("sites", "users")}
    files |= {"trace": tmp_path / "log.csv", "bytes_column": "bytes", "user_table": tmp_path / "hits.csv"}
    plan = gec_jax.plan(total="100B", range=1, location="user=place" if is_located else None, **files)
    assert plan.sizes.tolist() == [100, 0] and plan.unseen == pytest.approx(1 / 6)
    # Three of the four requests for x arise at the first site: by the log, or on average by the users' weights.
    assert plan.hit == pytest.approx(0.5) and plan.bound >= 0.5
    in_all, site = plan.backhaul.in_all, plan.backhaul.at_busiest_site
    assert (plan.backhaul.hours, plan.backhaul.busiest_site) == (3, "a")
    assert (in_all.per_day, in_all.per_day_uncached) == pytest.approx((8 * 2600 * 14 / 17, 8 * 2600))
    assert site.per_day_uncached == pytest.approx(8 * (2100 if is_located else 0.75 * 2600))
    assert len(files["user_table"].read_text().splitlines()) == 3
