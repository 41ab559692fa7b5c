"""Eviction orders, shards, samples and limits, as users of `gec replay` and `gec compare` meet them."""

import csv
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from replay_oracle import Caches
from scipy import optimize, stats

import gec_jax
from gec_jax import InputError
from gec_jax.engine.simulator import Effort
from gec_jax.model.catalogue import counted_catalogue, zipf_catalogue
from gec_jax.replay.requests import Drawn, shard_count
from gec_jax.replay.run import Replayer
from gec_jax.studies.build import build_simulator
from gec_jax.studies.request import prepare
from gec_jax.tuning.timers import SteadyState

ONE = {"sites": [[0, 0]], "users": [[0, 0]]}


def write(path, **columns):
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    path.write_text("\n".join([",".join(columns), *rows]) + "\n")
    return path


def zipf_requests(items, requests, seed=0):
    return np.random.default_rng(seed).choice(items, requests, p=zipf_catalogue(items, 0.8).popularity)


def che(popularity, sizes, capacity):
    """The chance that one LRU cache holds each item, by Che's approximation."""
    time = optimize.brentq(lambda time: -np.expm1(-popularity * time) @ sizes - capacity, 1, 1e10)
    return -np.expm1(-popularity * time)


class LargestFirst(gec_jax.EvictionOrder):
    def start(self, slots):
        return jnp.zeros(slots, int)

    def on_insert(self, written, slot, cache):
        return jnp.where(slot, cache.clock, written)

    def evict(self, written, cache):
        return written, cache.least(written, among=cache.least(-cache.size))


def test_an_order_is_a_policy_or_joins_a_rule(tmp_path):
    item = zipf_requests(300, 2000)
    options = {"capacity": 20, "trace": write(tmp_path / "log.csv", url=[f"/{each}" for each in item]), "warmup": 0}
    for order, plain in (("sieve", "sieve"), (LargestFirst, "fifo")):
        caches = Caches(plain, [20])
        hits = sum(caches.serve(each, [0])[0] for each in item)
        alone = gec_jax.replay(order, **options, **ONE)
        assert (round(alone.hit * 2000), alone.shards, alone.evict) == (hits, None, None)
        assert gec_jax.replay(alone.rule, **options, **ONE).policy == alone.policy
    joined = gec_jax.replay("multi-lru-one", evict=LargestFirst(), **options, **ONE).to_dict()
    assert (joined["hit"], joined["evict"], joined["shards"]) == (alone.hit, "LargestFirst", None)


@pytest.mark.parametrize("policy", ["multi-lru-one", "lru"])
def test_the_nearest_node_that_has_a_cache_inserts(tmp_path, policy):
    sites = write(tmp_path / "sites.csv", x=[0, 1], y=[0, 0], size=[0, 1])
    scenario = {"sites": sites, "size_column": "size", "users": [[0, 0]], "items": 16, "zipf": 0}
    result = gec_jax.replay(policy, capacity=4, requests=20_000, realizations=4, **scenario)
    assert abs(result.hit - 4 / 16) < 4 * result.hit_se < 0.03


def test_bytes_that_were_sent_count_and_sites_get_their_figures(tmp_path):
    sites = write(tmp_path / "sites.csv", id=["far", "east", "west"], x=[50, 1, 0], y=[0, 0, 0])
    users = write(tmp_path / "users.csv", id=["e", "w"], x=[1, 0], y=[0, 0])
    log = {"time": [0, 600, 1200, 3600], "user": "wwee", "url": ["/a", "/a", "/a", "/b"], "bytes": [1000, 10, 90, 400]}
    tables = {"site_table": tmp_path / "by_site.csv", "user_table": tmp_path / "by_user.csv"}
    options = {"trace": write(tmp_path / "log.csv", **log), "location": "user=user", "bytes_column": "bytes"}
    result = gec_jax.replay("multi-lru-one", capacity="2kB", sites=sites, users=users, warmup=0, **options, **tables)
    assert (result.request_hit, result.byte_hit, result.hit_se) == (0.5, pytest.approx(100 / 1500), 0)
    assert (result.backhaul.in_all.busiest_hour, result.backhaul.in_all.busiest_hour_uncached) == (1000, 1100)
    by_site, by_user = (list(csv.DictReader(path.read_text().splitlines())) for path in tables.values())
    figures = [(row["site"], *(float(row[name]) for name in ("size", "stored", "served", "load"))) for row in by_site]
    assert figures == [("far", 2000, 0, 0, 0), ("east", 2000, 400, 0, 0.5), ("west", 2000, 1000, 0.5, 0.5)]
    assert [(row["user"], float(row["hit"])) for row in by_user] == [("e", 0.5), ("w", 0.5)]


class OnlyTheFavourite(gec_jax.EvictionRule):
    def keeps(self, lookup):
        return lookup.rank == 0


def test_a_rank_in_a_trace_comes_from_the_warm_up_alone(tmp_path):
    log = write(tmp_path / "log.csv", url=["/b", "/a", "/a", "/a", "/c"] + ["/b"] * 4 + ["/a"])
    assert gec_jax.replay(OnlyTheFavourite, capacity=3, trace=log, **ONE).hit == 1 / 5


@pytest.mark.parametrize(
    "policy", ["lru", *(pytest.param(name, marks=pytest.mark.full_size) for name in ("lfu", "s3-fifo"))]
)
@pytest.mark.parametrize("has_sizes", [False, pytest.param(True, marks=pytest.mark.full_size)])
def test_shards_come_close_to_whole_caches(tmp_path, policy, has_sizes):
    item, size = zipf_requests(40_000, 120_000), np.ceil(100 * np.random.default_rng(1).lognormal(0, 1, 40_000))
    log = write(tmp_path / "log.csv", item=item, bytes=size[item].astype(int))
    options = {"capacity": "650kB", "bytes_column": "bytes"} if has_sizes else {"capacity": 4000}
    options |= {"trace": log, "item_column": "item", **ONE}
    whole, split = (gec_jax.replay(policy, shards=each, **options) for each in ("none", 8 if has_sizes else 16))
    assert whole.shards is None and split.shards > 1 and "shards" in str(split) and "exact." not in str(split)
    assert abs(split.hit - whole.hit) < 0.002 and abs((split.byte_hit or 0) - (whole.byte_hit or 0)) < 0.003
    assert 0.97 * whole.cache_max < split.cache_max <= split.capacity


def test_shards_that_hold_everything_evict_nothing(tmp_path):
    item = np.random.default_rng(0).integers(5000, size=10_000)
    distinct, log = len(np.unique(item)), write(tmp_path / "log.csv", item=item)
    result = gec_jax.replay("fifo", capacity=distinct, shards=7, trace=log, item_column="item", warmup=0, **ONE)
    assert round(result.hit * len(item)) == len(item) - distinct


@pytest.mark.parametrize("seed", range(3))
def test_a_skewed_log_is_replayed_exactly(tmp_path, seed):
    """Scans that nearly fit, a few very large files and a very hot one, at sites whose caches pass 32 bits or not."""
    rng, policy = np.random.default_rng(seed), ("lru", "fifo", "multi-lru-one")[seed % 3]
    items, requests, unit = 14_000, 120_000, (1, 10**4)[seed % 2]
    size = np.ceil(unit * 100 * rng.lognormal(0, 1, items)).astype(int)
    capacity = int(size[100:].sum() * rng.uniform(0.97, 1.03))
    size[:3] = capacity * rng.uniform(0.001, 0.3, 3)
    scan = 100 + np.arange(requests) // 2 % (items - 100)
    item = np.choose(rng.choice(3, requests, p=[0.899, 0.1, 0.001]), [scan, 50, rng.integers(3, size=requests)])
    cell = np.arange(requests) % 2
    log = write(tmp_path / "log.csv", item=item, bytes=size[item], cell=np.array(["a", "b"])[cell])
    sites = write(tmp_path / "sites.csv", id="ab", x=[0, 50], y=[0, 0])
    options = {"item_column": "item", "bytes_column": "bytes", "location": "site=cell", "range": 1}
    result = gec_jax.replay(policy, capacity=f"{capacity}B", trace=log, sites=sites, **options)
    plain = Caches(policy, [capacity] * 2)
    hit = np.array([plain.serve(each, [at], size=size[each])[0] for each, at in zip(item, cell, strict=True)])
    later = slice(requests // 2, None)
    expected = hit[later].mean(), np.average(hit[later], weights=size[item[later]])
    assert (result.request_hit, result.byte_hit) == pytest.approx(expected, abs=1e-12) and result.shards is None


@pytest.mark.parametrize("policy", ["lru", LargestFirst])
def test_a_scan_fits_a_large_cache_to_the_byte(tmp_path, policy):
    size = np.random.default_rng(0).integers(10**9, 10**10, 30)
    log = write(tmp_path / "log.csv", url=[f"/{each}" for each in range(30)] * 4, bytes=np.tile(size, 4))
    sizes = {"capacity": f"{size.sum() - 1}B", "capacities": [f"{size.sum()}B"]}
    curve = gec_jax.replay(policy, **sizes, trace=log, bytes_column="bytes", **ONE).curve
    assert curve[0]["hit"] <= (0 if policy == "lru" else 29 / 30) and curve[1]["hit"] == 1


def test_a_column_of_sizes_gives_caches_to_the_byte(tmp_path):
    """Neither size is a float32. The first site's file just fits, and the second's just does not."""
    sites = write(tmp_path / "sites.csv", id="ab", x=[0, 50], y=[0, 0], size=[3_000_000_001, 5_000_000_255])
    log = write(tmp_path / "log.csv", cell="aabb", url="xxyy", bytes=[3_000_000_001] * 2 + [5_000_000_256] * 2)
    scenario = {"sites": sites, "size_column": "size", "trace": log, "location": "site=cell", "bytes_column": "bytes"}
    result = gec_jax.replay("lru", capacity="1B", warmup=0, **scenario)
    assert (result.request_hit, result.cache_max) == (1 / 4, 3_000_000_001)


def skewed_catalogue(kind, rng, items=20_000):
    counts, sizes = np.arange(1.0, items + 1) ** -rng.uniform(0, 0.9), None
    if kind == "hot":
        counts[: rng.integers(1, 40)] = counts.sum() / 20
    if kind in ("spread", "large"):
        sizes = np.ceil(100 * rng.lognormal(0, 0.7, items))
    if kind == "large":
        sizes[rng.integers(300, size=2)] = sizes.sum() * rng.uniform(0.002, 0.004)
    return counts, sizes


@pytest.mark.parametrize(
    ("kind", "policy", "least_shards"),
    [("plain", "fifo", 32), ("hot", "lru", 1), ("spread", "fifo", 4), ("large", "lru", 1)],
)
def test_a_sampled_shard_hits_as_often_as_the_whole(kind, policy, least_shards):
    counts, sizes = skewed_catalogue(kind, np.random.default_rng(0))
    capacity = 8000 if sizes is None else int(0.4 * sizes.sum())
    catalogue = counted_catalogue(counts, sizes=sizes)
    shards = shard_count(catalogue, capacity, capacity, heard=1, parts=1, longest=math.inf, most=math.inf)
    scenario = {"popularity": counts, "requests": 600_000, "realizations": 2, **ONE}
    scenario |= {"capacity": capacity} if sizes is None else {"capacity": f"{capacity}B", "sizes": sizes}
    whole = gec_jax.replay(policy, shards="none", **scenario)
    settings = gec_jax.replay.settings(policy=policy, **scenario)
    simulator = build_simulator(prepare(settings))
    replayer = Replayer(simulator, Drawn(catalogue, 600_000, 1.0, sampled_shards=shards))
    sample = replayer.run(replayer.policy(whole.rule, np.array([capacity], float)), Effort(2), label="")
    assert shards >= least_shards
    for name, (value, se) in {"hit": sample.hit, **sample.hits_with_sizes}.items():
        assert abs(value[0] - getattr(whole, name)) < 0.003 + 2 * math.hypot(se[0], getattr(whole, f"{name}_se")) < 0.02


def test_items_that_a_sample_would_misjudge_make_the_shards_fewer():
    def shards(counts, sizes=None, longest=math.inf):
        catalogue, capacity = counted_catalogue(counts, sizes=sizes), 32_768 * (1 if sizes is None else 100)
        return shard_count(catalogue, capacity, capacity, heard=1, parts=1, longest=longest, most=math.inf)

    flat, zipf, sizes = np.ones(50_000), np.arange(1.0, 50_001) ** -0.8, np.full(50_000, 100.0)
    assert shards(flat) == shards(zipf) == shards(flat, sizes) == 256
    assert shards(zipf, longest=100) < 16
    assert shards(flat, np.append(10**6, sizes[1:])) == 1


def test_an_item_too_large_for_a_shard_is_reported(tmp_path, caplog):
    log = write(tmp_path / "log.csv", url=["/big", "/a", "/b", "/c"] * 5, bytes=[600, 100, 200, 300] * 5)
    result = gec_jax.replay("lru", capacity="1kB", shards=2, trace=log, bytes_column="bytes", **ONE)
    assert result.shards == 2 and "by at most 0.25 in requests and 0.5 in bytes" in caplog.text


@pytest.mark.full_size
@pytest.mark.parametrize("has_sizes", [False, pytest.param(True, marks=pytest.mark.full_size)])
def test_compare_sizes_large_caches_from_a_sample_of_the_shards(has_sizes):
    items, rng = 1_000_000, np.random.default_rng(0)
    sizes = np.ceil(100 * rng.lognormal(0, 1, items)) if has_sizes else np.ones(items)
    capacity, popularity = 450_000 * sizes.mean(), zipf_catalogue(items, 0.8).popularity
    stored = che(popularity, sizes, capacity)
    options = {"items": items, "zipf": 0.8, "realizations": 6, **ONE} | ({"sizes": sizes} if has_sizes else {})
    row = gec_jax.compare(hit=popularity @ stored, policies=["lru"], **options)["lru"]
    assert row.sampled and row.shards >= 16
    assert abs(row.slots - capacity) < 4 * row.slots_se + 0.003 * capacity < 0.06 * capacity


@pytest.mark.full_size
def test_a_sample_of_the_shards_agrees_with_all_the_items_under_cooperation():
    scenario = {"capacity": 600, "items": 6000, "zipf": 0.8, "side": 50, "realizations": 4}
    sample = gec_jax.replay("multi-lru-one", **scenario)
    whole = gec_jax.replay("multi-lru-one", requests=12_000_000, **scenario | {"realizations": 2})
    assert sample.sampled and not whole.sampled and sample.cache_mean == pytest.approx(whole.cache_mean, rel=0.02)
    assert abs(sample.hit - whole.hit) < 4 * math.hypot(sample.hit_se, whole.hit_se) + 0.002 < 0.02


def test_a_precision_that_nobody_asked_for_is_given_up(tmp_path):
    log = write(tmp_path / "log.csv", url=["/a"] * 2)
    options = {"capacity": 2, "trace": log, "sites": [[0, 0], [50, 0]], "users": [[0, 0], [50, 0]]}
    result = gec_jax.replay("lru", **options)
    assert result.realizations == 128 and result.hit_se > 0.004 and "--precision 0.001 would take about" in str(result)
    asked = gec_jax.replay("lru", precision=0.8 * result.hit_se, **options)
    assert asked.realizations > 128 and asked.hit_se <= 0.8 * result.hit_se


@pytest.fixture
def two_towns(tmp_path):
    """Each town asks for its own four items, and for four others from the fourth hour on."""
    rng, time = np.random.default_rng(0), np.arange(1600) * 18
    town = rng.integers(2, size=len(time))
    item = 8 * town + 4 * (time >= 3 * 3600) + rng.integers(4, size=len(time))
    log = write(tmp_path / "log.csv", time=time, cell=np.array(["a", "b"])[town], url=[f"/{each}" for each in item])
    return {"sites": write(tmp_path / "sites.csv", id="ab", x=[0, 50], y=[0, 0]), "trace": log, "location": "site=cell"}


def test_a_fitted_policy_learns_local_tastes(two_towns):
    once = gec_jax.replay("best-response", capacity=8, realizations=2, **two_towns)
    assert once.hit == gec_jax.place("best-response", capacity=8, **two_towns).hit == 1


@pytest.mark.full_size
def test_compare_sizes_a_policy_that_is_placed_again(two_towns):
    options = {"refit": 1, "memory": 0.2, "realizations": 2, **two_towns}
    answer = gec_jax.compare(hit=0.95, policies=["most-popular", "best-response"], **options)
    assert [(row.slots, row.hit, row.bounded) for row in answer.policies] == [(8, 1, False), (4, 1, False)]
    assert answer["best-response"].period_hits == [1] * 8
    assert gec_jax.replay("best-response", capacity=4, **options).hit == 1


def test_a_policy_without_a_cap_that_is_placed_again_is_also_scored_cut(tmp_path):
    """Each of 20 equal items is stored with chance p, so a cache of that size holds E min(binomial, size) of them."""
    log = write(tmp_path / "log.csv", time=np.arange(2000) * 18, url=[f"/{each % 20}" for each in range(2000)])
    options = {"hit": 0.5, "quantile": 0.5, "refit": 1, "realizations": 16, "trace": log, **ONE}
    row = gec_jax.compare(policies=["bernoulli"], **options)["bernoulli"]
    stored = np.arange(21)
    loss = stats.binom.pmf(stored, 20, row.hit) @ np.maximum(stored - row.slots, 0) / 20
    assert row.hit - row.hit_cut == pytest.approx(loss, abs=0.02) and row.hit_cut < row.hit - 0.01


def test_the_gradient_of_the_steady_state_is_that_of_its_hit_rate():
    edges = np.linspace(0, 3, 49)
    popularity, radius = zipf_catalogue(4, 0.8).popularity, (edges[1:] + edges[:-1]) / 2
    rings = 2.8 * np.diff(edges**2), 1 / (1 + np.exp(5 * (radius - 1)))
    model = SteadyState(*rings, 2.8, 0.94, 12.0, popularity, popularity, np.ones(4), 1.0)
    marks, evaluate = np.array([0.35, 0.45, 0.5, 0.6]), jax.jit(jax.value_and_grad(model.hit_rate))
    differences = [(evaluate(marks + step)[0] - evaluate(marks - step)[0]) / 0.02 for step in 0.01 * np.eye(4)]
    assert np.abs(differences).max() > 0.01
    assert np.allclose(evaluate(marks)[1], differences, atol=1e-3, rtol=0.03)


@pytest.mark.full_size
def test_marks_for_each_item_beat_one_for_all():
    scenario = {"capacity": 20, "zipf": 0.8, "side": 30, "ttl": math.inf, "requests": 300_000, "realizations": 4}
    fitted = gec_jax.replay("gec-ttl", **scenario)
    uniform = gec_jax.replay("gec-ttl", mark_mean=1.2, mark_scale=0, **scenario)
    assert fitted.mark_range[1] > 1.5 * fitted.mark_range[0]
    assert fitted.hit - uniform.hit > 0.005 + 3 * math.hypot(fitted.hit_se, uniform.hit_se)


class NeverEvicts(LargestFirst):
    def evict(self, written, cache):
        return written, ~cache.held


class GivesAnIndex(LargestFirst):
    def evict(self, written, cache):
        return written, jnp.argmin(written)


class LosesItsShape(LargestFirst):
    def on_hit(self, written, slot, cache):
        return cache.clock


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"evict": "sieve"}, "--evict does not apply to --policy lru"),
        ({"policy": "multi-lru-one", "evict": "belady"}, "--evict.*belady.*not known"),
        ({"policy": "multi-lru-one", "evict": object()}, "subclass of gec_jax.EvictionOrder"),
        ({"policy": "independent", "shards": 4}, "--shards does not apply to --policy independent"),
        ({"shards": 4}, "--shards 4 is too many for a cache of 2"),
        ({"policy": "belady", "sizes": [1, 2], "capacity": "2B"}, "only for items of one size"),
        ({"policy": "belady", "requests": 10**9}, "keeps all 1,000,000,000 requests in memory"),
        ({"policy": LargestFirst, "capacity": 10**6, "items": 10**6, "requests": 10**8}, "lookups.*--shards"),
        ({"capacity": 10**6, "items": 10**6, "sites": None, "users": None, "shards": "none"}, "requests to settle"),
        (
            {
                "policy": LargestFirst,
                "capacity": 10**5,
                "items": 10**5,
                "requests": 10**7,
                "capacities": range(1, 32),
                "sites": None,
                "users": None,
            },
            "slots in all",
        ),
        ({"policy": NeverEvicts, "requests": 100}, "NeverEvicts.evict .* marked no copy"),
        ({"policy": GivesAnIndex}, "GivesAnIndex.evict must return .* a boolean for each slot"),
        ({"policy": LosesItsShape}, "LosesItsShape.on_hit returned a state of shape"),
    ],
)
def test_mistakes_and_limits_are_named(options, message):
    with pytest.raises(InputError, match=message):
        gec_jax.replay(**{"policy": "lru", "capacity": 2, **ONE} | options)
