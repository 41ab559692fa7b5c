"""`gec replay` as a whole, and the rows of `gec compare` for caches that evict."""

import gc
import json
import math
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner
from replay_oracle import Caches
from scipy import optimize

import gec_jax
from gec_jax import InputError
from gec_jax.cli.main import main
from gec_jax.model.catalogue import CategoricalSampler, zipf_catalogue
from gec_jax.replay.requests import Drawn
from gec_jax.studies.request import prepare

ONE = {"sites": [[0, 0]], "users": [[0, 0]]}
SMALL = {"side": 30, "items": 12, "zipf": 0.0}
HEARD = 0.1 * math.pi * 9


def zipf(items, exponent):
    return zipf_catalogue(items, exponent).popularity


def near(result, expected, slack=0.0):
    return abs(result.hit - expected) <= 4 * result.hit_se + slack and result.hit_se < 0.01


@pytest.fixture
def trace(tmp_path):
    def write(name="trace.csv", **columns):
        rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
        (tmp_path / name).write_text("\n".join([",".join(columns), *rows]) + "\n")
        return tmp_path / name

    return write


def names(numbers):
    return [f"item{number}" for number in numbers]


@pytest.mark.parametrize("policy", ["lru", "fifo", "ttl"])
def test_one_cache_on_a_trace_gives_exact_counts(trace, policy):
    rng = np.random.default_rng(0)
    item, time = rng.zipf(1.3, 3000) % 500, 1_700_000_000 + np.cumsum(rng.integers(0, 4, 3000))
    options = {"ttl": 0.025} if policy == "ttl" else {}
    path = trace(time=time, url=names(item))
    result = gec_jax.replay(policy, capacity=9, capacities=[40], trace=path, warmup=0, **ONE, **options)
    for point in result.curve:
        plain = Caches(policy, [point["capacity"]], ttl=90 if options else math.inf)
        hits, writes = np.sum([plain.serve(each, [0], now=now) for each, now in zip(item, time, strict=True)], axis=0)
        assert (round(point["hit"] * 3000), round(point["writes"] * 3000), point["hit_se"]) == (hits, writes, 0)
    assert (result.requests, result.realizations) == (3000, 1)


def test_bytes_are_counted_exactly(trace):
    rng = np.random.default_rng(1)
    item, size = rng.zipf(1.2, 2000) % 60, rng.integers(0, 30_000_000, 60)
    path = trace(url=names(item), bytes=size[item])
    result = gec_jax.replay("lru", capacity="100MB", trace=path, bytes_column="bytes", weigh="bytes", **ONE)
    plain = Caches("lru", [10**8])
    hit = np.array([plain.serve(each, [0], size=size[each])[0] for each in item])[1000:]
    assert result.request_hit == pytest.approx(hit.mean(), abs=1e-12)
    assert result.hit == result.byte_hit == pytest.approx(np.average(hit, weights=size[item[1000:]]), abs=1e-12)
    assert result.to_dict()["unit"] == "bytes" and 0.9e8 < result.cache_max <= 1e8


@pytest.mark.parametrize("policy", ["lru", "fifo", "qlru-delta"])
def test_one_cache_meets_the_approximation_of_che(policy):
    popularity, q = zipf(1000, 0.8), 0.1 if policy == "qlru-delta" else 1

    def stored(time):
        asked = q * np.expm1(np.minimum(popularity * time, 50)) if policy != "fifo" else popularity * time
        return asked / (1 + asked)

    expected = popularity @ stored(optimize.brentq(lambda time: stored(time).sum() - 100, 1, 1e5))
    assert near(gec_jax.replay(policy, capacity=100, items=1000, zipf=0.8, requests=200_000, **ONE), expected, 1e-3)


def test_timers_and_lifetimes_meet_their_closed_forms():
    demand, popularity = {"items": 50, "zipf": 0.8, "rate": 20, "requests": 60_000, **ONE}, zipf(50, 0.8)
    timed, live = gec_jax.replay("ttl", ttl=1.5, precision=0.003, **demand), -np.expm1(-20 * popularity * 1.5)
    assert near(timed, popularity @ live) and abs(timed.cache_mean - live.sum()) < 4 * timed.cache_mean_se
    assert timed.warm
    # In a cache that holds everything, only the first request for each item misses.
    fading, asked = gec_jax.replay("lru", capacity=5000, lifetime=2, precision=0.003, **demand), 20 * popularity * 2
    assert near(fading, popularity @ (asked / (1 + asked)))


def test_the_error_of_one_run_allows_for_dependence():
    """Under a slow rule the hit rate wanders, so the binomial error would be too small."""
    demand = {"items": 30, "zipf": 1.5, "q": 0.02, "requests": 40_000, "realizations": 1, **ONE}
    runs = [gec_jax.replay("qlru-delta", capacity=2, seed=seed, **demand) for seed in range(30)]
    scatter, hit = np.std([run.hit for run in runs], ddof=1), np.mean([run.hit for run in runs])
    assert 0.6 < scatter / math.sqrt(np.mean([run.hit_se**2 for run in runs])) < 1.5
    assert scatter > 2 * math.sqrt(hit * (1 - hit) / 20_000)


@pytest.mark.parametrize(
    ("scenario", "heard"),
    [
        ({}, HEARD),
        pytest.param({"outage": 0.5, "edge": "middle"}, HEARD / 2, marks=pytest.mark.full_size),
        pytest.param({"radio": "snr", "fading": "rayleigh"}, HEARD * math.gamma(1.5), marks=pytest.mark.full_size),
        pytest.param({"radio": "sinr", "no_noise": True}, -math.log(1 - 2 / math.pi), marks=pytest.mark.full_size),
    ],
)
def test_lru_with_equal_items_holds_its_share_of_them(scenario, heard):
    result = gec_jax.replay("lru", capacity=3, requests=100_000, realizations=12, **SMALL, **scenario)
    assert near(result, -math.expm1(-heard) * 3 / 12, 5e-4) and result.cache_max == 3


def test_sizes_of_nodes_and_unsure_links(tmp_path):
    (sites := tmp_path / "sites.csv").write_text("id,x,y,size\na,0,0,2\nb,1,0,0.5\n")
    (users := tmp_path / "users.csv").write_text("x,y\n0.9,0\n")
    (links := tmp_path / "links.csv").write_text("user,site,probability\n1,a,1\n1,b,0.25\n")
    files = {"sites": sites, "users": users, "links": links, "size_column": "size"}
    result = gec_jax.replay("lru", capacity=4, items=16, zipf=0, requests=40_000, precision=0.003, **files)
    assert near(result, 0.75 * 8 / 16 + 0.25 * 2 / 16) and (result.cache_mean, result.cache_max) == (5, 8)


@pytest.mark.parametrize(("serve", "hit"), [("any", 3 / 4), ("nearest", 2 / 4)])
def test_only_the_nearest_site_answers_if_it_must(trace, serve, hit):
    """The second cell hears the first, which has the item by then."""
    sites, log = trace("sites.csv", id="ab", x=[0, 1], y=[0, 0]), trace(cell="aabb", url=["/a"] * 4)
    scenario = {"sites": sites, "trace": log, "location": "site=cell", "warmup": 0, "serve": serve}
    assert gec_jax.replay("multi-lru-one", capacity=1, **scenario).hit == hit


def test_a_client_stays_at_one_place(trace):
    apart, client = {"sites": [[0, 0], [50, 0]], "users": [[0, 0], [50, 0]], "warmup": 0}, np.arange(400) // 2
    path = trace(client=client, url=names(client))
    assert gec_jax.replay("lru", capacity=1, trace=path, realizations=4, **apart).hit == 0.5
    assert near(gec_jax.replay("lru", capacity=1, trace=path, client_column="none", precision=0.005, **apart), 0.25)


def test_items_that_are_cut_off_miss_and_evict_nothing():
    result = gec_jax.replay("fifo", capacity=2, popularity=[3, 3, 2, 2], items=2, requests=20_000, **ONE)
    assert near(result, 0.6) and result.writes == 0


def test_a_refit_sees_the_past_and_counts_its_writes(trace):
    """Hour by hour: a, then b twice as often, then c, which is never placed though it is the most popular."""
    hour = np.repeat([0, 1, 2, 3], [10, 20, 5, 100])
    path = trace(time_s=hour * 3600, url=names([0] * 10 + [1] * 25 + [2] * 100))
    result = gec_jax.replay("most-popular", capacity=1, capacities=[5], refit=1, trace=path, warmup=0, **ONE)
    assert [(round(each["hit"] * 135), round(each["writes"] * 135)) for each in result.curve] == [(5, 2), (5, 2)]
    assert [point["cache_max"] for point in result.curve] == [1, 2]


def test_a_refit_plans_for_the_items_that_were_seen():
    """Far more items come and go than the catalogue has. The cache holds half of them, but for those that faded."""
    demand = {"items": 4, "zipf": 0, "lifetime": 20, "rate": 100, "requests": 10_000, "realizations": 2, **ONE}
    result = gec_jax.replay("most-popular", capacity=2, refit=1, memory=0.5, **demand)
    assert 0.44 < result.hit < 0.51 and result.cache_max == 2


def test_memory_lets_a_placement_forget(trace):
    path = trace(time_s=np.repeat([0, 1, 2], [30, 10, 40]) * 3600, url=names([0] * 30 + [1] * 50))
    hits = [gec_jax.replay("most-popular", capacity=1, trace=path, memory=each, **ONE).hit for each in (None, 0.25)]
    assert hits == [0, 1]


def test_a_static_policy_has_the_hit_rate_of_its_closed_form():
    result = gec_jax.replay("independent", capacity=3, requests=40_000, realizations=12, **SMALL)
    assert near(result, -math.expm1(-HEARD * 3 / 12)) and (result.writes, result.cache_mean) == (0, 3)


@pytest.mark.full_size
def test_fitted_exclusion_beats_plain_timers():
    scenario = {"capacity": 4, "requests": 100_000, "realizations": 6, **SMALL}
    plain, fitted = gec_jax.replay("ttl", ttl=math.inf, **scenario), gec_jax.replay("gec-ttl", **scenario)
    assert fitted.hit - plain.hit > 3 * math.hypot(fitted.hit_se, plain.hit_se)
    assert gec_jax.replay(fitted.rule, **scenario).hit == fitted.hit


def test_a_short_warm_up_is_seen_and_lengthened_where_it_may_be(caplog):
    large = {"capacity": 30_000, "items": 100_000, "zipf": 0.5, "realizations": 2, **ONE}
    assert not gec_jax.replay("lru", requests=40_000, **large).warm and "still cold" in caplog.text
    assert gec_jax.replay("lru", requests=300_000, **large).warm
    with pytest.raises(InputError, match="still cold after a warm-up of 300 requests"):
        gec_jax.compare(policies=["lru"], hit=0.1, requests=600, realizations=2, **SMALL)


def test_compare_finds_the_size_of_the_closed_form():
    covered = -math.expm1(-HEARD)
    answer = gec_jax.compare(hit=covered * 5.5 / 12, policies=["lru"], requests=100_000, realizations=6, **SMALL)
    row = answer["lru"]
    assert (row.slots, row.also, row.capped, row.cache_max) == (6, None, True, 6) and near(row, covered / 2, 5e-4)


def test_compare_finds_a_large_size_between_those_that_it_measures():
    demand = {"items": 2000, "zipf": 0, "requests": 40_000, "realizations": 8, **ONE}
    row = gec_jax.compare(hit=0.3, policies=["lru"], curves=True, **demand)["lru"]
    assert abs(row.slots - 600) < 1 + 4 * row.slots_se < 30
    assert all(abs(point["hit"] - point["slots"] / 2000) < 0.02 for point in row.curve)


def test_caches_that_a_short_log_leaves_filling_are_not_said_to_be_out_of_reach(trace, tmp_path):
    rng, apart = np.random.default_rng(0), [[0, 0], [50, 0]]
    log = {"trace": trace(url=names(rng.integers(300, size=600))), "hit": 0.9, "realizations": 2}
    both = gec_jax.compare(policies=["lru"], sites=apart, users=apart, **log)
    assert both["lru"].slots is None and both.to_dict()["policies"][0]["still_filling"]
    assert "still filling" in both.advice and "cannot reach" not in str(both)
    # No length of log helps users who hear no cache.
    half = gec_jax.compare(policies=["lru"], sites=apart[:1], users=apart, **log)
    assert not half["lru"].still_filling and "cannot reach" in str(half)


@pytest.mark.parametrize("items", [700, 707, 716])
def test_a_size_is_not_interpolated_across_a_step(trace, items):
    row = gec_jax.compare(policies=["lru"], hit=0.3, trace=trace(url=names(np.arange(9000) % items)), **ONE)["lru"]
    assert (row.slots, row.hit) == (items, 1)


def test_a_short_timer_is_kept_over_a_long_log(trace):
    time = np.append(0, 3e7 + np.cumsum([0.004, 0.006] * 20))
    log = trace(time_s=np.round(time, 3), url=["/a"] * 41)
    for evict in ("lru", "sieve"):
        assert gec_jax.replay("ttl", ttl=0.005 / 3600, evict=evict, trace=log, warmup=0, **ONE).hit == 19 / 41


def test_a_search_goes_on_until_s3_fifo_admits_a_large_file(trace):
    path = trace(url=["/large", "/small"] * 20, bytes=[1000, 10] * 20)
    row = gec_jax.compare(policies=["s3-fifo"], hit=0.9, trace=path, bytes_column="bytes", **ONE)["s3-fifo"]
    assert row.hit > 0.9 and row.slots == pytest.approx(10_015, abs=5)


@pytest.mark.full_size
def test_replays_are_paired_by_their_samples():
    scenario = {"capacity": 3, "requests": 100_000, "realizations": 12, **SMALL}
    lru, fifo = (gec_jax.replay(policy, **scenario) for policy in ("lru", "fifo"))
    hits = lru.samples["hit"]
    assert (hits.mean(), hits.std(ddof=1) / math.sqrt(12)) == pytest.approx((lru.hit, lru.hit_se))
    assert lru.samples["writes"].mean() == pytest.approx(lru.writes)
    gap = gec_jax.difference(lru, fifo)  # Among equal items, every order hits as often.
    assert gap.value == pytest.approx(lru.hit - fifo.hit) and abs(gap.value) < 4 * gap.se < 0.004
    placed = gec_jax.difference(lru, gec_jax.simulate("most-popular", capacity=3, realizations=12, **SMALL))
    assert abs(placed.value) < 4 * placed.se < 0.02
    with pytest.raises(InputError, match="their nodes differ"):
        gec_jax.difference(lru, gec_jax.replay("lru", **scenario | {"side": 29}))


def test_exact_replays_differ_exactly(trace):
    log = {"capacity": 2, "trace": trace(url=names([0, 1, 0, 2, 0])), "warmup": 0, **ONE}
    gap = gec_jax.difference(gec_jax.replay("lru", **log), gec_jax.replay("fifo", **log))
    assert (gap.value, gap.se) == (pytest.approx(1 / 5), 0)


def test_the_default_leaves_out_caches_that_take_too_long_to_fill(monkeypatch, caplog):
    monkeypatch.setattr(gec_jax.compare.settings.policies, "default", ("most-popular", "multi-lru-one"))
    assert [row.policy for row in gec_jax.compare(items=20_000, zipf=0.5).policies] == ["most-popular"]
    assert "gec compare --policies multi-lru-one" in caplog.text


def test_the_command_prints_json_and_draws(trace, tmp_path):
    (sites := tmp_path / "sites.csv").write_text("x,y\n0,0\n")
    path, plot = trace(key=names(np.arange(900) % 30)), tmp_path / "replay.png"
    flags = ["replay", "--policy=lru", "--capacity=30", f"--sites={sites}", f"--users={sites}", f"--trace={path}"]
    answer = json.loads(CliRunner().invoke(main, [*flags, f"--plot={plot}", "--json"]).stdout)
    assert (answer["hit"], answer["writes"], answer["scored"], answer["cache_max"]) == (1, 0, 450, 30)
    assert [point["hit"] for point in answer["curve"]] == [0] * 29 + [1] and plot.stat().st_size > 10_000
    assert answer["over_time"][0] == {"requests": 22, "hours": None, "hit": 0, "hit_se": 0}
    assert "the counts are exact" in CliRunner().invoke(main, flags).stdout


@pytest.mark.full_size
def test_a_trace_is_not_kept_in_memory(tmp_path):
    (path := tmp_path / "trace.csv").write_text("url\n" + "/a\n/b\n/a\n/c\n" * 250_000)
    settings = gec_jax.replay.settings(policy="lru", capacity=2, trace=path, **ONE)
    prepare(settings)
    tracemalloc.start()
    request = prepare(settings)
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 500_000 and request.trace.read(999_998, 2)["item"].tolist() == [0, 2]


def test_requests_do_not_depend_on_how_many_are_taken_at_a_time():
    source, demand = (
        Drawn(zipf_catalogue(9, 1.0), 500, 10.0, lifetime=3.0),
        SimpleNamespace(weight=np.array([1.0, 0, 3]), taste=None),
    )
    whole, parts = (source.open(np.random.default_rng(0), demand, True) for _ in range(2))
    for at_once, *pieces in zip(whole(500)[:4], parts(1)[:4], parts(99)[:4], parts(400)[:4], strict=True):
        assert np.array_equal(at_once, np.concatenate(pieces))


def test_categorical_samplers_invert_their_weights():
    rng = np.random.default_rng(0)
    weight, level, row = rng.random((3, 40)) ** 8 * (rng.random((3, 40)) < 0.7), rng.random(5000), np.arange(5000) % 3
    expected = np.array([np.searchsorted(np.cumsum(each) / each.sum(), level, side="right") for each in weight])
    assert np.array_equal(CategoricalSampler(weight[0]).draw(level), expected[0])
    assert np.array_equal(CategoricalSampler(weight).draw(level, row), expected[row, np.arange(5000)])


class Wrong(gec_jax.EvictionRule):
    def keeps(self, lookup):
        return lookup.coin


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("url\na\nb\n", {"policy": "ttl", "ttl": 1}, "--policy ttl needs the time of each request.*--time-column"),
        ("url\na\nb\n", {"policy": "independent", "refit": 1}, "--refit needs the time of each request"),
        ("time,url\n", {}, "--trace.*no (request|rows)"),
        ("", {}, "--trace.*empty"),
        ("time,url\n1,a\n2,b\n", {"policy": "pipage", "refit": 1}, "nothing would ever be placed"),
        ("url\na\n", {"policy": "pipage", "warmup": 0}, "no request to place from"),
        ("url\na\n", {"requests": 5}, "--requests does not apply with --trace"),
        (None, {"q": 0.5}, "--q does not apply to --policy lru"),
        (None, {"rate": 5}, "--rate does not apply to --policy lru"),
        (None, {"refit": 5}, "--refit does not apply to --policy lru, whose caches evict"),
        (None, {"mark_mean": 1}, "--mark-mean does not apply to --policy lru"),
        (None, {"time_column": "t"}, "--time-column has no effect without --trace"),
        (None, {"warmup": 1}, "leaves no request to score"),
        (None, {"capacity": None}, "--policy lru needs a size"),
        (None, {"capacity": 2.5}, "whole number of slots"),
        (None, {"capacities": "1MB"}, "the items have no sizes"),
        (None, {"capacities": range(40)}, "the limit is 31"),
        (None, {"policy": Wrong, **ONE}, "Wrong.keeps returned.*one boolean"),
    ],
)
def test_mistakes_are_named(tmp_path, text, options, message):
    if text is not None:
        (tmp_path / "trace.csv").write_text(text)
        options = options | {"trace": tmp_path / "trace.csv"}
    with pytest.raises(InputError, match=message):
        gec_jax.replay(**{"policy": "lru", "capacity": 2} | options)
