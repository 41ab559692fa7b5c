import csv
import dataclasses
import functools
import itertools
import json

import numpy as np
import pytest
from instances import Instance
from scipy.sparse import csr_array

import gec_jax
from gec_jax import InputError
from gec_jax.files.parameters import Saved, write_parameters
from gec_jax.policies import MostPopular
from gec_jax.settings import names
from gec_jax.sizing.changes import improve
from gec_jax.sizing.score import ExactDemand
from gec_jax.studies.place_map import plot_placement, worst_served
from gec_jax.studies.place_result import BackhaulMeter, Traffic
from gec_jax.studies.request import prepare
from gec_jax.studies.wording import course

pytestmark = pytest.mark.tiny

# More places than a k-d tree's leaf holds, so that the simulator's order differs from the files'.
RANDOM = np.random.default_rng(3)
SITES, USERS, WEIGHT = 10 * RANDOM.random((20, 2)), 10 * RANDOM.random((40, 2)), RANDOM.integers(1, 9, 40)
SITES[1], SITES[-1] = SITES[0], (30, 30)
COUNTS = {"plain": 30, "=1+1": 50, 'a, "b"': 20, "007": 12, "Zoë": 10, "-": 4}
NAMES = sorted(COUNTS, key=COUNTS.get, reverse=True)
IDS = ["@mast", *(f"{number:03}" for number in range(19))]
RANGE = 2.2
POPULARITY = np.array([[COUNTS[name] for name in NAMES]]) / sum(COUNTS.values())
PROBLEM = Instance(np.linalg.norm(USERS[:, None] - SITES[None], axis=2) <= RANGE, WEIGHT / WEIGHT.sum(), POPULARITY)
optimum = functools.cache(PROBLEM.optimum)


def write(path, header, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def read(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.fixture
def files(tmp_path):
    return {
        "sites": write(tmp_path / "sites.csv", ["id", "x", "y"], zip(IDS, *SITES.T, strict=True)),
        "users": write(tmp_path / "users.csv", ["x", "y", "weight"], zip(*USERS.T, WEIGHT, strict=True)),
        "popularity": write(tmp_path / "counts.csv", ["item", "count"], COUNTS.items()),
        "range": RANGE,
    }


@pytest.mark.parametrize("policy", names.POLICIES)
def test_the_written_file_has_the_reported_hit_rate_and_the_optimum_is_under_the_bound(policy, files, tmp_path):
    placed = gec_jax.place(policy, capacity=2, out=tmp_path / "out.csv", **files)
    header, *rows = read(tmp_path / "out.csv")
    stored = np.zeros((len(IDS), len(NAMES)), bool)
    for site, item in rows:
        stored[IDS.index(site.removeprefix("'")), NAMES.index(item.removeprefix("'"))] = True
    assert header == ["site", "item"]
    assert len(rows) == stored.sum()
    np.testing.assert_array_equal(stored, placed.stored)

    figures = placed.to_dict()
    assert figures["hit"] == pytest.approx(PROBLEM.hit(stored), abs=1e-11)
    assert figures["hit_se"] == 0
    assert figures["cache_max"] == stored.sum(axis=1).max()
    assert figures["slots"] == (2 if names.POLICIES[policy].capped else figures["cache_max"])
    assert figures["hit"] - 1e-9 <= optimum(figures["slots"]) <= figures["bound"] + 1e-9
    if policy == "pipage":
        assert figures["hit"] >= (1 - 1 / np.e) * optimum(2)
        assert 0 <= placed.gap <= 0.005


def test_names_that_a_spreadsheet_would_run_are_escaped(files, tmp_path):
    gec_jax.place("most-popular", capacity=9, out=tmp_path / "out.csv", **files)
    assert read(tmp_path / "out.csv")[1:7] == [["'@mast", name] for name in ["'=1+1", *NAMES[1:]]]


def test_arrays_are_named_by_row_and_rank(tmp_path):
    gec_jax.place(MostPopular(2), sites=SITES, users=USERS, items=6, range=RANGE, out=tmp_path / "out.csv")
    assert read(tmp_path / "out.csv")[1:] == [[str(site), item] for site in range(1, 21) for item in "12"]


def test_no_slots_write_only_the_header(files, tmp_path):
    placed = gec_jax.place("best-response", capacity=0, out=tmp_path / "out.csv", plot=tmp_path / "map.png", **files)
    assert (placed.hit, placed.bound, placed.cache_max) == (0, 0, 0)
    assert read(tmp_path / "out.csv") == [["site", "item"]]
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_users_keep_the_order_of_their_file_and_are_mapped(files):
    placed = gec_jax.place("best-response", capacity=2, **files)
    expected = (PROBLEM.hears @ placed.stored) @ POPULARITY[0]
    np.testing.assert_allclose(placed.user_hit, expected, atol=1e-12)
    axes = plot_placement(placed)
    users, sites = axes.collections
    np.testing.assert_allclose(users.get_array(), expected, atol=1e-12)
    np.testing.assert_allclose(users.get_offsets(), USERS, atol=1e-9)
    np.testing.assert_allclose(sites.get_offsets(), SITES[:-1])
    assert axes.get_legend().get_texts()[0].get_text() == "20 sites (1 off the map)"


def test_saved_parameters_are_placed(files, tmp_path):
    parameters = {"radius": [0, 99, 99, 99, 99, 99], "p0": [1, 1, 1, 0, 0, 0]}
    write_parameters(tmp_path / "tuned.json", Saved("hec", 6, parameters), {})
    placed = gec_jax.place(params=tmp_path / "tuned.json", **files)
    assert placed.policy == "hec"
    assert placed.stored.sum(axis=0).tolist() == [20, 1, 1, 0, 0, 0]


def test_the_seed_decides_the_placement(files):
    first, again, other = (gec_jax.place("independent", capacity=2, seed=seed, **files).stored for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_the_cut_drops_the_least_popular_items(files):
    whole, cut = (gec_jax.place("bernoulli", capacity=3, cut_to=slots, **files) for slots in (None, 2))
    np.testing.assert_array_equal(cut.stored, whole.stored & (np.cumsum(whole.stored, axis=1) <= 2))
    assert cut.hit == pytest.approx(PROBLEM.hit(cut.stored))
    assert cut.hit < cut.hit_uncut == whole.hit
    assert cut.cache_max == cut.slots == 2 < whole.cache_max


def test_geojson_has_a_point_and_the_items_of_each_site(files, tmp_path):
    corner = np.array([179.95, -17.0])
    files["sites"] = write(files["sites"], ["id", "lon", "lat"], zip(IDS, *(corner + SITES / 100).T, strict=True))
    files["users"] = write(files["users"], ["lon", "lat"], corner + USERS / 100)
    placed = gec_jax.place("best-response", capacity=2, out=tmp_path / "out.GeoJSON", **files)
    features = json.loads((tmp_path / "out.GeoJSON").read_text())["features"]
    assert [feature["properties"] for feature in features] == [
        {"site": site, "items": np.array(NAMES)[row].tolist()} for site, row in zip(IDS, placed.stored, strict=True)
    ]
    points = np.array([feature["geometry"]["coordinates"] for feature in features])
    assert np.abs(points).max() <= 180
    np.testing.assert_allclose((points - corner) % 360, SITES / 100, atol=1e-9)


@pytest.mark.parametrize(("name", "cause"), [("out.geojson", "latitude"), ("out.xlsx", "CSV or GeoJSON")])
def test_a_format_that_cannot_be_written_is_refused(name, cause, files, tmp_path):
    with pytest.raises(InputError, match=f"--out .*{cause}"):
        gec_jax.place("most-popular", capacity=2, out=tmp_path / name, **files)
    assert not (tmp_path / name).exists()


def test_users_sampled_from_two_discs_match_the_closed_form():
    placed = gec_jax.place("best-response", capacity=1, sites=[[0, 0], [1, 0]], range=1, popularity=[3, 2])
    assert sorted(placed.stored.tolist()) == [[False, True], [True, False]]
    lens = 2 * np.pi / 3 - np.sqrt(3) / 2
    best = np.pi / (2 * np.pi - lens)
    assert 0 < placed.hit_se < 0.0015
    assert abs(placed.hit - best) < 4 * placed.hit_se
    assert best <= placed.bound <= 1.005 * best + 7 * placed.bound_se
    assert placed.bound < placed.counting_bound
    # Each site is the nearest for half of the users, and is the only one to hold its item.
    for name, exact in {"hit_nearest": 0.5, "hit_worst_outage": 0.4 * best, "load_max": 0.6 * best}.items():
        assert abs(getattr(placed, name) - exact) < 4 * getattr(placed, f"{name}_se") < 0.01


def test_under_tilted_traffic_the_placement_is_scored_on_the_map_it_was_fitted_to(files):
    settings = {"capacity": 1, "traffic": "urban", "tilt": "exponential", **files}
    placed = gec_jax.place("best-response", **settings)
    assert placed.hit_se == 0
    assert 0.95 * placed.bound < placed.hit <= placed.bound


def test_the_limit_of_a_site_file_comes_from_the_certificate(files):
    placed = gec_jax.place("most-popular", capacity=2, **files)
    assert placed.counting_bound - placed.bound > 0.002
    between = (placed.bound + placed.counting_bound) / 2
    limits = [gec_jax.compare(hit=hit, policies=["most-popular"], **files).limit for hit in (optimum(2), between, 1)]
    assert limits == [2, 3, None]


def rescored(stored, chance, weight=PROBLEM.weight, popularity=POPULARITY[0]):
    """What each site serves as the nearest holder, each user's hit rate, and the hit rate at the nearest site heard."""
    served, user_hit, at_nearest = np.zeros(len(SITES)), [], 0
    for distance, share in zip(np.linalg.norm(USERS[:, None] - SITES[None], axis=2), weight, strict=True):
        unserved = popularity.copy()
        for rank, site in enumerate(np.argsort(distance, kind="stable")[: np.sum(distance <= RANGE)]):
            found = unserved * stored[site] * chance
            served[site] += share * found.sum()
            unserved -= found
            at_nearest += share * chance * (1 - chance) ** rank * (popularity @ stored[site])
        user_hit.append(1 - unserved.sum())
    return served, user_hit, at_nearest


@pytest.mark.parametrize("outage", [0, 0.25])
def test_what_a_placement_rests_on_agrees_with_plain_rescoring(outage, files, monkeypatch):
    monkeypatch.setattr("gec_jax.sizing.score._BLOCK_CELLS", 100)
    monkeypatch.setattr("gec_jax.sizing.score._BLOCK_COPIES", 1)
    placed = gec_jax.place("independent", capacity=2, outage=outage, **files)
    served, _, at_nearest = rescored(placed.stored, 1 - outage)
    without = [rescored(placed.stored * (np.arange(20) != site)[:, None], 1 - outage)[0].sum() for site in range(20)]
    nearest = np.linalg.norm(USERS[:, None] - SITES[None], axis=2).argmin(axis=1)
    expected = {
        "hit_nearest": at_nearest,
        "hit_worst_outage": min(without),
        "worst_site": IDS[np.argmin(without)],
        "load_max": served.max(),
        "load_max_site": IDS[served.argmax()],
        "load_max_today": np.bincount(nearest, PROBLEM.weight * PROBLEM.hears.any(axis=1)).max(),
        "hit_nearest_se": 0,
    }
    assert {key: placed.to_dict()[key] for key in expected} == pytest.approx(expected, abs=1e-7)
    np.testing.assert_allclose(placed.site_loss, placed.hit - np.array(without), atol=1e-7)
    assert "refill_hours" not in placed.to_dict()


def test_the_hit_rate_at_the_nearest_site_is_that_of_serving_there_alone(files, tmp_path):
    placed = gec_jax.place("best-response", capacity=2, out=tmp_path / "out.csv", **files)
    alone = gec_jax.place(start=tmp_path / "out.csv", changes=0, serve="nearest", **files)
    assert alone.hit == pytest.approx(placed.hit_nearest) == pytest.approx(alone.hit_nearest)
    assert placed.hit_nearest < placed.hit


def test_a_rare_miss_among_few_users_shows_in_the_error():
    """Both users hear two sites that are each down one time in ten, so one request in a hundred misses."""
    scenario = {"sites": [[0, 0], [1, 0]], "users": [[0.4, 0], [0.6, 0]], "range": 1, "items": 1, "outage": 0.1}
    placed = gec_jax.place("most-popular", capacity=1, serve="nearest", **scenario)
    assert abs(placed.hit - 0.99) < 4 * placed.hit_se < 0.02


def test_a_timed_log_says_when_to_refill_and_calls_a_fall_a_fall(tmp_path):
    """Two hours are learnt from. Each of the next eight asks for the old item less often."""
    rows = [(90 * n, "/old", 4500) for n in range(1, 81)]
    rows += [(7200 + 360 * n, "/old" if (n - 1) % 10 > (n - 1) // 10 else f"/{n}", 4500) for n in range(1, 81)]
    log = write(tmp_path / "log.csv", ["time", "url", "bytes"], rows)
    scenario = {"sites": [[0, 0], [9, 0]], "users": [[0, 0]], "range": 1, "trace": log, "bytes_column": "bytes"}
    placed = gec_jax.place("most-popular", capacity="4500B", **scenario)
    assert (placed.refill_hours, placed.learnt_hours, placed.refill_per_day) == pytest.approx((8, 1.975, 27000))
    assert placed.period_hits == pytest.approx(np.arange(9, 1, -1) / 10)
    sentences = " ".join(placed.rests_on())
    assert "every 8 hours" in sentences and "27 kB a day, or 0.0000025 Mbit/s" in sentences
    assert "falls steadily from 90% to 20%" in sentences
    assert course([0.5, 0.52, 0.49, 0.51, 0.5, 0.48, 0.51, 0.49]) == "varies from 48% to 52%"


@pytest.mark.parametrize("outage", [0, 0.25])
def test_tables_give_each_site_the_requests_for_which_it_is_the_nearest_holder(outage, files, tmp_path):
    tables = {"site_table": tmp_path / "s.csv", "user_table": tmp_path / "u.csv"}
    placed = gec_jax.place("independent", capacity=2, outage=outage, **files, **tables)
    served, user_hit, _ = rescored(placed.stored, 1 - outage)
    (site_header, *site_rows), (user_header, *user_rows) = map(read, tables.values())
    assert site_header == ["site", "x_km", "y_km", "size", "stored", "items", "served", "load", "hit"]
    assert user_header == ["user", "x_km", "y_km", "weight", "hit"]
    assert [row[0] for row in site_rows] == ["'@mast", *IDS[1:]] and site_rows[-1][3:] == [
        "2",
        "2",
        "2",
        "0.0",
        "0.0",
        "",
    ]
    written = np.array([row[6] for row in site_rows], float)
    np.testing.assert_allclose(written, served, atol=1e-7)
    np.testing.assert_allclose(np.array(user_rows, float)[:, 1:], np.column_stack([USERS, WEIGHT, user_hit]), atol=1e-7)


def test_an_update_keeps_each_sites_capacity_and_lists_its_changes(files, tmp_path):
    start = {(IDS[2], "-"), (IDS[2], "Zoë"), (IDS[2], "gone"), (IDS[3], "-"), (IDS[5], "007")}
    files["start"] = write(tmp_path / "start.csv", ["site", "item"], sorted(start))
    placed = gec_jax.place(out=tmp_path / "next.csv", changes_out=tmp_path / "changes.csv", **files)
    assert placed.sizes.tolist() == [0, 0, 3, 1, 0, 1] + [0] * 14 and np.all(placed.cache_sizes <= placed.sizes)
    assert placed.hit_start < placed.hit <= placed.bound + 1e-9 < placed.hit + 0.02
    changes = list(csv.DictReader((tmp_path / "changes.csv").open(encoding="utf-8")))
    added, deleted = (
        {(row["site"], row["item"]) for row in changes if row["change"] == kind} for kind in ("add", "delete")
    )
    assert (IDS[2], "gone") in deleted and (len(added), len(deleted)) == (placed.changes, placed.deletions)
    assert (start - deleted) | added == set(map(tuple, read(tmp_path / "next.csv")[1:]))


@pytest.mark.parametrize("name", ["none.csv", "none.parquet", "none.gpkg"])
def test_a_deployed_placement_is_scored_without_changes(name, files, tmp_path):
    placed = gec_jax.place("most-popular", capacity=2, out=tmp_path / "out.csv", **files)
    again = gec_jax.place(start=tmp_path / "out.csv", changes=0, changes_out=tmp_path / name, **files)
    assert (again.hit, again.changes, again.deletions) == (pytest.approx(placed.hit), 0, 0) and (
        tmp_path / name
    ).exists()


@pytest.mark.parametrize("sizes", [{}, {"bytes_column": "bytes"}])
def test_deployed_copies_stay_and_score_though_they_were_not_learnt(sizes, tmp_path):
    rows = [(n, "/new" if n >= 30 else "/old", 10) for n in range(40)]
    log = write(tmp_path / "log.csv", ["time", "url", "bytes"], rows)
    start = write(tmp_path / "start.csv", ["site", "item"], [(1, "/new"), (1, "/never"), (2, "/old")])
    scenario = {"sites": [[0, 0], [9, 0]], "users": [[0, 0]], "range": 1, "trace": log, "start": start, **sizes}
    kept = gec_jax.place(changes=0, out=tmp_path / "out.csv", **scenario)
    assert (kept.hit_start, kept.hit, kept.deletions) == (0.5, 0.5, 0)
    assert sorted(read(tmp_path / "out.csv")) == sorted(read(start))
    # In bytes, nobody knows whether the copy that is never asked for would still fit.
    grown = gec_jax.place(changes=1, capacity="30B" if sizes else 3, **scenario)
    assert (grown.hit, grown.changes, grown.deletions) == (1, 1, 1 if sizes else 0)


@pytest.mark.parametrize("chance", [1.0, 0.7])
def test_each_change_is_the_swap_that_gains_most(chance):
    random = np.random.default_rng(5)
    hears, popularity = chance * PROBLEM.hears, random.dirichlet(np.ones(9), len(USERS))
    demand = ExactDemand(csr_array(hears), PROBLEM.weight, popularity, None)
    start = random.random((len(SITES), 9)).argsort(axis=1) < 2

    def hit(stored):
        return PROBLEM.weight @ np.sum(popularity * (1 - np.prod(1 - hears[:, :, None] * stored, axis=1)), axis=1)

    def swaps(stored):
        for site, row in enumerate(stored):
            for pair in itertools.product(np.flatnonzero(row), np.flatnonzero(~row)):
                (other := stored.copy())[site, pair] = False, True
                yield other

    greedy = start
    for _ in range(6):
        greedy = max(swaps(greedy), key=hit)
    few, best = (improve(demand, start, np.full(len(SITES), 2), most, print) for most in (6, None))
    assert np.sum(few & ~start) == 6 and hit(few) >= hit(greedy) - 1e-9
    assert hit(best) >= max(map(hit, swaps(best))) - 1e-6
    assert improve(demand, start, np.ones(len(SITES)), 0, print).sum(axis=1).tolist() == [1] * len(SITES)


def test_a_user_table_in_bytes_adds_up_and_a_site_table_reads_back(tmp_path):
    rows = [(n, *(("/big", "-A", 90) if n % 2 else (f"/{n}", "C", 10))) for n in range(20)]
    log = write(tmp_path / "log.csv", ["time", "url", "cell", "bytes"], rows)
    sites = write(
        tmp_path / "in.csv", ["id", "x_km", "y_km", "range_m"], [("-A", 0, 0, 300), ("B", 2, 0, 300), ("C", 2, 0, 300)]
    )
    scenario = {"trace": log, "location": "site=cell", "bytes_column": "bytes", "weigh": "bytes"}
    tables = {"site_table": tmp_path / "s.csv", "user_table": tmp_path / "u.csv"}
    placed = gec_jax.place("most-popular", capacity="90B", sites=sites, merge_coincident=True, **scenario, **tables)
    weight, hit = np.array([row[-2:] for row in read(tables["user_table"])[1:]], float).T
    assert np.average(hit, weights=weight) == pytest.approx(placed.hit) == 0.9
    again = prepare(gec_jax.place.settings(policy="most-popular", capacity="90B", sites=tmp_path / "s.csv", **scenario))
    assert (again.sites.ids, again.range, again.trace.count) == (("-A", "B"), pytest.approx(0.3), 20)


def test_the_worst_served_areas_have_the_lowest_hit_rates(files):
    placed = gec_jax.place("most-popular", capacity=2, **files)
    position = np.array([[0.0, 0], [3, 0], [6, 0], [9, 0], [9, 9]])
    users = {"user_hit": np.array([0.4, 0, 0.1, 0.2, 1]), "user_weight": np.array([0.47, 0.01, 0.01, 0.01, 0.5])}
    areas = worst_served(dataclasses.replace(placed, user_position=position, **users))
    assert [area.hit for area in areas] == pytest.approx([0, 0.1, 0.2])


def test_the_busiest_hour_may_start_at_any_time():
    meter = BackhaulMeter(["a", "b"])
    meter.add(np.array([0.0, 3000, 3700]), np.array([0, 1, 1]), np.array([100.0, 300, 200]), np.array([1, 0, 0.5]))
    meter.add(np.array([7200.0]), np.array([-1]), np.array([50.0]), np.array([1.0]))
    backhaul = meter.result()
    assert (backhaul.hours, backhaul.busiest_site) == (2, "b")
    assert backhaul.in_all == Traffic(12 * 250, 12 * 650, 150, 500)
    assert backhaul.at_busiest_site == Traffic(12 * 100, 12 * 500, 100, 500)


@pytest.mark.parametrize(("location", "at_first_site"), [("site=cell", 800), (None, 0.75 * 1000)])
def test_backhaul_is_that_of_the_whole_logs_day(location, at_first_site, tmp_path):
    """A busy morning at one site is learnt from. The rest of the day is quiet, and half of it hits."""
    rows = [(60 * n, "/a", "A", 60) for n in range(10)]
    rows += [(8640 * n, "/a" if n % 2 else f"/{n}", "AB"[n > 5], 40) for n in range(1, 11)]
    log = write(tmp_path / "log.csv", ["time", "url", "cell", "bytes"], rows)
    sites = write(tmp_path / "sites.csv", ["id", "x_km", "y_km"], [("A", 0, 0), ("B", 9, 0)])
    where = {"location": location} if location else {"users": [[0, 0]] * 3 + [[9, 0]]}
    settings = {"capacity": "60B", "sites": sites, "range": 1, "trace": log, "bytes_column": "bytes", **where}
    backhaul = gec_jax.place("most-popular", **settings).backhaul
    assert backhaul.in_all.to_dict() == pytest.approx(Traffic(500, 1000, 300, 600).to_dict())
    assert (backhaul.busiest_site, backhaul.at_busiest_site.per_day_uncached) == ("A", pytest.approx(at_first_site))
