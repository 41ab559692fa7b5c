"""Every rule against a plain dictionary version, request by request."""

import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from replay_oracle import Caches
from scipy import stats

import gec_jax
from gec_jax.engine.replay import fleet
from gec_jax.engine.replay.evicting import Evicting
from gec_jax.engine.replay.ground import Batch, CoveringNodes, Ground
from gec_jax.engine.replay.lists import Lists
from gec_jax.engine.replay.serving import Queue, Wiring, coin, serve
from gec_jax.engine.replay.stack import Stack
from gec_jax.model.demand.arrivals import HOUR, Drawn
from gec_jax.model.demand.catalogue import zipf_catalogue
from gec_jax.policies.evicting.exclusion import Exclusion
from gec_jax.policies.evicting.named import RULES
from gec_jax.space.device import ACCELERATOR
from gec_jax.space.links import Links

NODES, ITEMS, REQUESTS, TTL, DECAY, P0 = 5, 14, 400, 40, 2.0, 0.9
MARKS = np.linspace(0.05, 0.6, ITEMS)
OPTIONS = {
    "qlru-delta": {"q": 0.4},
    "ttl": {"ttl": TTL / HOUR},
    "gec-ttl": {"ttl": TTL / HOUR, "mark_mean": MARKS, "mark_scale": 0.3, "decay": DECAY, "p0": P0},
}


@pytest.fixture(autouse=True)
def every_node_is_a_neighbour(monkeypatch):
    monkeypatch.setattr(Exclusion, "reach", lambda self, survey: math.inf)


def instance(rng, items, requests):
    """A realization in which each request hears its own few nodes, some of which have no cache."""
    position = rng.random((NODES, 2)) * 2
    distance = np.linalg.norm(position[:, None] - position[None, :], axis=2).astype(np.float32)
    others = ~np.eye(NODES, dtype=bool)
    rows = np.arange(NODES, dtype=np.int32)
    links = Links(rows * (NODES - 1), 0 * rows + NODES - 1, np.nonzero(others)[1].astype(np.int32), distance[others])
    ground = Ground(0, 0, rng.choice([0, 0.5, 1, 1, 2], NODES), np.ones(NODES, bool), links, *[None] * 4)
    heard = rng.integers(0, NODES, requests).astype(np.int32)
    node = np.concatenate([rng.permutation(NODES)[:count] for count in heard]).astype(np.int32)
    item = (items * rng.random(requests) ** 2).astype(np.int32)
    time, luck = np.cumsum(rng.integers(0, 3, requests)).astype(float), rng.integers(1 << 32, size=requests, dtype="u4")
    hearers = CoveringNodes((np.cumsum(heard) - heard).astype(np.int32), heard, node)
    return ground, Batch(item, item, time, hearers, heard, None, luck), distance


def part_of(batch, part):
    hearers = CoveringNodes(batch.hearers.start[part], batch.hearers.heard[part], batch.hearers.node)
    return Batch(batch.item[part], batch.rank[part], batch.time[part], hearers, None, None, batch.luck[part])


def check(policy, seed, capacities, *, has_sizes=False, items=ITEMS, realizations=1, rule=None):
    rng, rule = np.random.default_rng(seed), rule or RULES[policy](**OPTIONS.get(policy, {}))
    sizes = np.append([1, 0], rng.choice([0, 1, 2, 3, 7, 30], items - 2)) if has_sizes else None
    source = Drawn(zipf_catalogue(items, 0, sizes), REQUESTS, HOUR / 2)
    grounds, batches, distances = zip(*(instance(rng, items, REQUESTS) for _ in range(realizations)), strict=True)
    contender = Evicting(rule, np.array(capacities, float), SimpleNamespace(largest=2.0))
    server, cut = contender.start(source, list(grounds), 0), int(rng.integers(1, REQUESTS))
    halves = [server([part_of(batch, part) for batch in batches])() for part in (slice(cut), slice(cut, None))]
    for ground, batch, distance, *served in zip(grounds, batches, distances, *halves, strict=True):
        coins = np.asarray(coin(batch.luck[:, None], np.arange(-3, NODES)[None, :]))
        marks = np.zeros(REQUESTS)
        if rule.exclusion is not None:
            marks = np.asarray(jax.jit(Exclusion.draw)(rule.exclusion, coins[:, 2], coins[:, 1], batch.rank))
        for lane, capacity in enumerate(capacities):
            ttl = TTL if rule.lifetime else math.inf
            plain = Caches(policy, np.floor(ground.size * capacity), q=0.4, ttl=ttl, decay=DECAY, distance=distance)
            expected = [
                plain.serve(
                    item,
                    batch.hearers.node[start : start + heard].tolist(),
                    size=1 if sizes is None else sizes[item],
                    now=now,
                    coins=own[3:],
                    mark=mark,
                    luck=own[0] / P0,
                )
                for item, start, heard, now, own, mark in zip(
                    batch.item, *batch.hearers[:2], batch.time, coins, marks, strict=True
                )
            ]
            assert np.concatenate([half.hit[:, lane] for half in served]).tolist() == [hit for hit, _ in expected]
            assert sum(half.writes[lane] for half in served) == sum(writes for _, writes in expected)
            assert served[1].held[:, lane].tolist() == list(map(plain.held, range(NODES)))


@pytest.mark.parametrize(
    ("policy", "has_sizes"),
    [*((policy, False) for policy in RULES), *((policy, True) for policy in ("fifo", "multi-lru-all", "gec-ttl"))],
)
def test_a_rule_equals_its_plain_version(policy, has_sizes):
    @settings(max_examples=12, deadline=None, derandomize=True, database=None)
    @given(st.integers(0, 2**32), st.lists(st.integers(0, 16), min_size=2, max_size=2, unique=True))
    def holds(seed, capacities):
        check(policy, seed, sorted(capacities), has_sizes=has_sizes)

    holds()


@pytest.mark.parametrize(("policy", "has_sizes"), [("multi-lru-all", False), ("multi-lru-all", True), ("ttl", False)])
def test_a_list_that_fills_is_lengthened(monkeypatch, policy, has_sizes):
    monkeypatch.setattr(fleet, "_FIRST_SLOTS", 2)
    monkeypatch.setattr(fleet, "_FEW_SLOTS", 1)
    check(policy, 1, [16], has_sizes=has_sizes)


def test_a_catalogue_too_large_for_narrow_numbers():
    check("multi-lru-one", 2, [5], items=70_000)


@pytest.mark.parametrize("policy", ["qlru-delta", "gec-ttl"])
def test_realizations_side_by_side_on_an_accelerator(act_as, policy):
    act_as(ACCELERATOR)
    check(policy, 3, [3, 8], has_sizes=policy == "gec-ttl", realizations=3)


class Sorting(gec_jax.EvictionRule):
    """multi-lru-all, by an operation that XLA cannot put inside a kernel."""

    def keeps(self, lookup):
        return jnp.sort(jnp.stack([lookup.holds, lookup.holders == 0]).astype(int))[-1] > 0


class Untidy(gec_jax.EvictionRule):
    """multi-lru-all, with a parameter, a table and random numbers that come to nothing."""

    unused: float = 3.0

    def keeps(self, lookup):
        jnp.asarray(np.arange(50.0))[lookup.heard] * self.unused
        level = jax.random.uniform(jax.random.fold_in(jax.random.key(0), lookup.heard))
        return (lookup.holds | (lookup.holders == 0)) & (level < jnp.asarray(np.arange(2.0, 50))[lookup.nearer])


@pytest.mark.parametrize("kind", [Sorting, Untidy])
def test_a_users_rule_may_use_any_operation(kind):
    check("multi-lru-all", 4, [4], rule=kind())


def test_the_loop_lowers_for_a_gpu():
    numbers = np.zeros(8, np.int32)
    caches, queue = Lists(np.zeros((4, 8), np.int32), None, None, None), Queue(numbers[0], *[numbers] * 3, *[None] * 4)
    wiring = Wiring(numbers, np.zeros((2, 2), np.int32), numbers, None, None)
    loop = jax.jit(lambda *state: serve(RULES["multi-lru-one"](), *state, 4))
    assert jax.export.export(loop, platforms=["cuda"])(caches, wiring, queue).platforms == ("cuda",)


def test_coins_are_uniform_and_independent():
    luck = np.random.default_rng(0).integers(1 << 32, size=20_000, dtype=np.uint32)
    coins = np.asarray(coin(luck[:, None], np.arange(-3, 5)[None, :]), float)
    assert stats.kstest(coins.ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(coins.T) - np.eye(8)).max() < 4 / math.sqrt(len(luck))


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.lists(st.integers(0, 25), max_size=70), min_size=1, max_size=4), st.integers(0, 30))
def test_stack_distances_are_the_depths_in_one_list(batches, deepest):
    stack, recent = Stack(deepest), []
    for batch in batches:
        for item, depth in zip(batch, stack.depths(np.array(batch, np.int32)), strict=True):
            assert min(depth, deepest + 1) == min(recent.index(item) + 1 if item in recent else 99, deepest + 1)
            recent = [item, *(other for other in recent if other != item)]
