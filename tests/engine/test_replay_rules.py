"""Every rule and every eviction order against a plain version, request by request."""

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
from gec_jax.core.network import Links
from gec_jax.model.catalogue import zipf_catalogue
from gec_jax.replay import evicting
from gec_jax.replay.counts import CoveringNodes, RequestBatch, Run
from gec_jax.replay.loop import uniform
from gec_jax.replay.requests import HOUR, Drawn, shard_of_ranks
from gec_jax.replay.rules import ORDERS, RULES, with_order

NODES, ITEMS, REQUESTS, TTL, DECAY, P0 = 5, 14, 400, 40, 2.0, 0.9
MARKS = np.linspace(0.05, 0.6, ITEMS)
OPTIONS = {
    "qlru-delta": {"q": 0.4},
    "ttl": {"ttl": TTL / HOUR},
    "gec-ttl": {"ttl": TTL / HOUR, "mark_mean": MARKS, "mark_scale": 0.3, "decay": DECAY, "p0": P0},
}
COOPERATING = ("multi-lru-one", "multi-lru-all", "qlru-delta", "ttl", "gec-ttl")


@pytest.fixture(autouse=True)
def every_node_is_a_neighbour(monkeypatch):
    monkeypatch.setattr(evicting.GEC, "neighbourhood", lambda self, survey: gec_jax.Neighbourhood(math.inf))


def instance(rng, items):
    """A realization in which each request hears its own few nodes, some of which have no cache."""
    position = rng.random((NODES, 2)) * 2
    distance = np.linalg.norm(position[:, None] - position[None, :], axis=2).astype(np.float32)
    others = ~np.eye(NODES, dtype=bool)
    rows = np.arange(NODES, dtype=np.int32)
    links = Links(rows * (NODES - 1), 0 * rows + NODES - 1, np.nonzero(others)[1].astype(np.int32), distance[others])
    size = np.append([0.5, 2], rng.choice([0, 0, 1, 1, 2], NODES - 2))
    network = SimpleNamespace(number=0, size=size, neighbours=links)
    heard = rng.integers(0, NODES, REQUESTS).astype(np.int32)
    node = np.concatenate([rng.permutation(NODES)[:count] for count in heard]).astype(np.int32)
    item = (items * rng.random(REQUESTS) ** 2).astype(np.int32)
    time = np.cumsum(rng.integers(0, 3, REQUESTS)).astype(float)
    bits = rng.integers(1 << 32, size=REQUESTS, dtype=np.uint32)
    covering = CoveringNodes((np.cumsum(heard) - heard).astype(np.int32), heard, node)
    return network, RequestBatch(item, item, None, time, None, covering, heard, bits), distance


def part_of(batch, part):
    item, time, bits = batch.item[part], batch.time[part], batch.random_bits[part]
    return RequestBatch(item, item, None, time, None, batch.covering.rows(part), None, bits)


def build(policy, evict):
    if policy not in RULES:
        policy, evict = "lru", policy
    return with_order(RULES[policy](**OPTIONS.get(policy, {})), None if evict == "lru" else ORDERS[evict]())


def check(policy, seed, capacities, *, evict="lru", has_sizes=False, items=ITEMS, shards=1, **own):
    """`own` may give a `rule`, and the class of its `plain` version."""
    rng, rule = np.random.default_rng(seed), own.get("rule") or build(policy, evict)
    if "s3-fifo" in (policy, evict) and has_sizes:  # Smaller caches would admit next to nothing.
        items, capacities = 5 * items, [6 * each for each in capacities]
    sizes = np.append([1, 0], rng.choice([0, 1, 2, 3, 7, 30], items - 2)) if has_sizes else None
    source = Drawn(zipf_catalogue(items, 0, sizes), REQUESTS, HOUR / 2)
    networks, batches, distances = zip(instance(rng, items), strict=True)
    survey = SimpleNamespace(range=1.0)
    engine = evicting.EvictingPolicy(rule, np.array(capacities, float), survey, shards)
    serve = engine.start(Run(source, list(networks), 0, lambda _: lambda count: batches[0], names_holder=True))
    cut = int(rng.integers(1, REQUESTS))
    parts = slice(cut), slice(cut, None)
    halves = [serve([part_of(batch, part) for batch in batches], True)() for part in parts]
    shard_of = shard_of_ranks(source.catalogue, shards)
    for network, batch, distance, *served in zip(networks, batches, distances, *halves, strict=True):
        coins = np.asarray(uniform(batch.random_bits[:, None], np.arange(-3, NODES)[None, :]))
        marks = np.zeros(REQUESTS)
        if rule.exclusion is not None:
            marks = np.asarray(jax.jit(RULES["gec-ttl"].draw)(rule.exclusion, list(coins.T[2::-1]), batch.rank)[0])
        heard = [each.tolist() for each in np.split(batch.covering.node, batch.covering.start[1:])]
        for index, capacity in enumerate(capacities):
            options = {"evict": evict, "q": 0.4, "ttl": TTL if rule.lifetime else math.inf, "decay": DECAY}
            space = np.floor(network.size * capacity) // shards
            plain = [own.get("plain", Caches)(policy, space, **options, distance=distance) for _ in range(shards)]
            asked = list(zip(batch.item, ([node for node in near if space[node]][:1] for near in heard), strict=True))
            holders, writes = [], 0
            for number, item in enumerate(batch.item):
                caches = plain[shard_of[item]]
                next_use = [*asked, asked[number]].index(asked[number], number + 1) if policy == "belady" else None
                request = {
                    "size": None if sizes is None else sizes[item],
                    "now": batch.time[number],
                    "next_use": next_use,
                }
                draws = {"coins": coins[number, 3:], "mark": marks[number], "threshold": coins[number, 0] / P0}
                writes += caches.serve(item, heard[number], **request, **draws)[1]
                holders.append(caches.holder)
            for caches in plain:  # Copies that have expired by the end go.
                caches.serve(0, [], now=batch.time[-1])
            assert np.concatenate([half.holder[:, index] for half in served]).tolist() == holders
            assert np.concatenate([half.hit[:, index] for half in served]).tolist() == [each >= 0 for each in holders]
            assert sum(half.writes[index] for half in served) == writes
            held = [sum(caches.nodes[node].held for caches in plain) for node in range(NODES)]
            assert served[1].held[:, index].tolist() == held


QUICK = [
    *((policy, "lru", False) for policy in {**RULES, **ORDERS}),
    *((policy, "lru", True) for policy in ("multi-lru-all", "gec-ttl")),
    ("gec-ttl", "fifo", False),
    ("multi-lru-all", "lfu", True),
    ("ttl", "sieve", True),
    ("ttl", "lfu", False),
    ("qlru-delta", "s3-fifo", True),
]
OTHER_PAIRS = [
    pytest.param(policy, evict, (row + column) % 2 == 0, marks=pytest.mark.full_size)
    for row, policy in enumerate(COOPERATING)
    for column, evict in enumerate(("fifo", "lfu", "sieve", "s3-fifo"))
    if (policy, evict) not in [case[:2] for case in QUICK]
]


@pytest.mark.parametrize(("policy", "evict", "has_sizes"), QUICK + OTHER_PAIRS)
def test_a_rule_equals_its_plain_version(policy, evict, has_sizes):
    for seed, capacities in enumerate([(2, 5), (0, 3), (4, 8), (3, 7), (0, 8)]):
        check(policy, seed, capacities, evict=evict, has_sizes=has_sizes)


def test_a_node_that_is_too_small_for_one_slot_is_not_asked():
    check("multi-lru-one", 5, [1, 2])


@pytest.mark.parametrize(
    ("policy", "evict", "has_sizes"),
    [
        ("multi-lru-all", "lru", True),
        ("ttl", "lru", False),
        ("multi-lru-all", "s3-fifo", False),
        pytest.param("multi-lru-all", "lfu", False, marks=pytest.mark.full_size),
        pytest.param("ttl", "sieve", True, marks=pytest.mark.full_size),
    ],
)
def test_a_cache_without_a_free_slot_gets_more(monkeypatch, policy, evict, has_sizes):
    monkeypatch.setattr(evicting.CachesOnCores, "_row_lengths", lambda self, capacity: (4, 64))
    monkeypatch.setattr(evicting.CachesOnCores, "_first_records", lambda self: 128)
    check(policy, 1, [4, 16], evict=evict, has_sizes=has_sizes, items=40)


@pytest.mark.parametrize(("policy", "has_sizes"), [("multi-lru-all", False), ("gec-ttl", True)])
def test_linked_caches_keep_the_default_order(monkeypatch, policy, has_sizes):
    monkeypatch.setattr(evicting, "LONGEST_LIST", 0)
    for seed in range(3):
        check(policy, seed, [3, 9], has_sizes=has_sizes)


@pytest.mark.parametrize(("policy", "evict", "has_sizes"), [("ttl", "lru", True), ("multi-lru-all", "sieve", False)])
def test_shards_are_separate_caches(policy, evict, has_sizes):
    check(policy, 6, [6, 12], evict=evict, has_sizes=has_sizes, items=40, shards=3)


def test_a_catalogue_too_large_for_narrow_numbers():
    check("multi-lru-one", 2, [5], items=70_000)


def test_the_loop_keeps_its_form_beside_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    kernel, arguments = kernel_call(monkeypatch, "multi-lru-all")
    assert {core.platform for leaf in jax.tree.leaves((arguments[0], *arguments[2:])) for core in leaf.devices()} == {
        "cpu"
    }
    assert 'xla_cpu_small_call="true"' in kernel.lower(*arguments).compile().as_text()


def test_a_missing_cpu_back_end_is_named(monkeypatch):
    def devices(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "devices", devices)
    with pytest.raises(gec_jax.InputError, match="JAX_PLATFORMS=cuda,cpu"):
        check("lru", 0, [3])


class Spaced(gec_jax.EvictionRule):
    """Popular items keep less distance between their copies, and a copy is refreshed only while it is young."""

    reach = 1.5

    def keeps(self, lookup):
        is_apart = lookup.holder_distance > 0.5 + 0.1 * lookup.rank
        return jnp.where(lookup.holds, lookup.age * HOUR < 20.5, is_apart)


class PlainSpaced(Caches):
    def decide(self, item, near, holders, now, coins):
        young = [node for node in holders if now - self.nodes[node].copies[item].written < 20.5]
        least = min(1.5, 0.5 + 0.1 * item)
        apart = [node for node in near if all(distance > least for distance, _ in self.rivals(node, item))]
        return young, [node for node in apart if node not in holders]


@pytest.mark.parametrize("evict", ["lru", pytest.param("lfu", marks=pytest.mark.full_size)])
def test_a_users_rule_sees_rank_distance_and_age(evict):
    rule = with_order(Spaced(), None if evict == "lru" else ORDERS[evict]())
    for seed in range(3):
        check("own", seed, [3, 6], evict=evict, rule=rule, plain=PlainSpaced)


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


class OldestFirst(gec_jax.EvictionOrder):
    def start(self, slots):
        return jnp.zeros(slots, int)

    def on_insert(self, state, slot, cache):
        return jnp.where(slot, cache.clock, state)

    def evict(self, state, cache):
        return state, cache.least(state)


def test_a_users_order_meets_sizes_and_timers_and_gets_more_slots(monkeypatch):
    monkeypatch.setattr(evicting.CachesOnCores, "_row_lengths", lambda self, capacity: (4, 64))
    check("ttl", 1, [4, 16], evict="fifo", has_sizes=True, rule=with_order(build("ttl", "lru"), OldestFirst()))


class IndexedFIFO(gec_jax.EvictionOrder):
    """FIFO, by a sort and a scatter, which XLA cannot put inside a kernel."""

    def start(self, slots):
        return {"written": jnp.zeros(slots)}

    def on_insert(self, state, slot, cache):
        return {"written": state["written"].at[jnp.argmax(slot)].set(cache.clock)}

    def evict(self, state, cache):
        return state, state["written"] == jnp.sort(jnp.where(cache.held, state["written"], jnp.inf))[0]


def test_a_users_order_may_use_any_operation():
    check("multi-lru-all", 4, [4], evict="fifo", rule=with_order(RULES["multi-lru-all"](), IndexedFIFO()))


def kernel_call(monkeypatch, policy, **options):
    """The compiled loop, and the arguments of its first call in a checked replay."""
    calls, kernel = [], evicting.kernel

    def recording(*static, **named):
        def call(*arguments):
            calls.append((kernel(*static, **named), jax.tree.map(jnp.copy, arguments)))
            return calls[-1][0](*arguments)

        return call

    monkeypatch.setattr(evicting, "kernel", recording)
    check(policy, 0, [3, 5], **options)
    return calls[0]


@pytest.mark.parametrize(
    ("policy", "options"),
    [
        ("multi-lru-one", {}),
        ("lfu", {}),
        ("qlru-delta", {"evict": "s3-fifo", "has_sizes": True}),
        ("gec-ttl", {"evict": "fifo"}),
        ("ttl", {"evict": "sieve", "has_sizes": True}),
        ("fifo", {"rule": with_order(RULES["lru"](), OldestFirst())}),
    ],
)
def test_the_loop_is_one_kernel_that_never_copies_the_caches(monkeypatch, policy, options):
    kernel, arguments = kernel_call(monkeypatch, policy, **options)
    text = kernel.lower(*arguments).compile().as_text()
    entry = text[text.index("ENTRY") :]
    assert 'xla_cpu_small_call="true"' in entry and " while(" not in entry
    shape = str(list(jax.tree.leaves(arguments[0])[1].shape)).replace(" ", "")
    of_caches = [line for line in text.splitlines() if shape in line.partition("(")[0]]
    assert any("dynamic-update-slice" in line for line in of_caches)
    assert not [line for line in of_caches if " copy(" in line]


def test_coins_are_uniform_and_independent():
    bits = np.random.default_rng(0).integers(1 << 32, size=20_000, dtype=np.uint32)
    coins = np.asarray(uniform(bits[:, None], np.arange(-3, 5)[None, :]), float)
    assert stats.kstest(coins.ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(coins.T) - np.eye(8)).max() < 4 / math.sqrt(len(bits))


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.lists(st.integers(0, 25), max_size=70), min_size=1, max_size=4), st.integers(0, 30))
def test_stack_distances_are_the_depths_in_one_list(batches, deepest):
    stack, recent = evicting.Stack(deepest), []
    for batch in batches:
        for item, depth in zip(batch, stack.depths(np.array(batch, np.int32)), strict=True):
            assert min(depth, deepest + 1) == min(recent.index(item) + 1 if item in recent else 99, deepest + 1)
            recent = [item, *(other for other in recent if other != item)]
