"""Eviction orders, shards, samples and limits, as users of `gec replay` and `gec compare` meet them."""

import csv
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from replay_oracle import Caches
from scipy import optimize

import gec_jax
from gec_jax import InputError
from gec_jax.engine.replay.shards import NodeCapacities, shard_count, split_items
from gec_jax.model.demand.catalogue import zipf_catalogue
from gec_jax.policies.evicting.steady_state import SteadyState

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


def test_only_large_caches_get_shards_and_one_that_holds_everything_evicts_nothing(tmp_path):
    item = np.random.default_rng(0).integers(50_000, size=100_000)
    distinct, log = len(np.unique(item)), write(tmp_path / "log.csv", item=item)
    result = gec_jax.replay("fifo", capacity=10, capacities=[distinct], trace=log, item_column="item", warmup=0, **ONE)
    assert [point["shards"] for point in result.curve] == [None, 256]
    assert round(result.curve[1]["hit"] * len(item)) == len(item) - distinct


def test_shards_are_alike_and_large_items_make_them_fewer():
    sizes = np.ceil(1000 * np.random.default_rng(0).lognormal(0, 1.5, 100_000))
    plain, sized = zipf_catalogue(100_000, 0.8), zipf_catalogue(100_000, 0.8, sizes)
    shard, number = split_items(sized, 16)
    assert len(np.unique(shard + 16 * number)) == 100_001 and np.ptp(np.bincount(shard)) == 1
    assert np.ptp(np.bincount(shard[:-1], sizes)) < 1.2 * sizes.max()
    slots, space = NodeCapacities(*[20_000] * 3), NodeCapacities(*[20_000 * sizes.mean()] * 3)
    assert shard_count(sized, space, "bytes") < shard_count(plain, slots, "requests") / 4 == 32
    assert shard_count(plain, slots._replace(smallest=2000), "requests") == 8


def test_an_item_too_large_for_a_shard_is_reported(tmp_path, caplog):
    log = write(tmp_path / "log.csv", url=["/big", "/a", "/b", "/c"] * 5, bytes=[600, 100, 200, 300] * 5)
    result = gec_jax.replay("lru", capacity="1kB", shards=2, trace=log, bytes_column="bytes", **ONE)
    assert result.shards == 2 and "by at most 0.25 in requests and 0.5 in bytes" in caplog.text


@pytest.mark.full_size
@pytest.mark.parametrize("has_sizes", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_compare_sizes_large_caches_from_a_sample_of_the_shards(has_sizes):
    items, rng = 1_000_000, np.random.default_rng(0)
    sizes = np.ceil(100 * rng.lognormal(0, 1, items)) if has_sizes else np.ones(items)
    capacity, popularity = 450_000 * sizes.mean(), zipf_catalogue(items, 0.8).popularity
    stored = che(popularity, sizes, capacity)
    options = {"items": items, "zipf": 0.8, "realizations": 6, **ONE} | ({"sizes": sizes} if has_sizes else {})
    row = gec_jax.compare(hit=popularity @ stored, policies=["lru"], **options)["lru"]
    assert row.sampled and row.shards >= 256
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


def test_the_gradient_of_the_steady_state_is_that_of_its_hit_rate():
    edges = np.linspace(0, 3, 49)
    popularity, radius = zipf_catalogue(4, 0.8).popularity, (edges[1:] + edges[:-1]) / 2
    rings = radius, 2.8 * np.diff(edges**2), 1 / (1 + np.exp(5 * (radius - 1)))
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
        ({"policy": "fifo", "capacity": 10**6, "items": 10**6, "requests": 10**8, "shards": "none"}, "Leave --shards"),
        ({"capacity": 10**6, "items": 10**6, "sites": None, "users": None}, "1,000,000,000 slots in all"),
        ({"policy": NeverEvicts, "requests": 100}, "NeverEvicts.evict .* marked no copy"),
        ({"policy": GivesAnIndex}, "GivesAnIndex.evict must return .* a boolean for each slot"),
        ({"policy": LosesItsShape}, "LosesItsShape.on_hit returned a state of shape"),
    ],
)
def test_mistakes_and_limits_are_named(options, message):
    with pytest.raises(InputError, match=message):
        gec_jax.replay(**{"policy": "lru", "capacity": 2, **ONE} | options)
