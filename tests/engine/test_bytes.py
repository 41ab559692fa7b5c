"""Items of unequal size."""

import csv
import itertools
import json
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import gec_jax
from gec_jax import InputError, theory
from gec_jax.cli.main import main
from gec_jax.policies.choice import highest
from gec_jax.settings.units import parse_bytes, readable_bytes

pytestmark = pytest.mark.tiny
RANDOM = np.random.default_rng(0)
# Sizes over six orders of magnitude, two of 0, and a popular one that no cache below holds.
SIZES = np.round(10 ** RANDOM.uniform(2, 8, 60))
SIZES[[3, 40]], SIZES[1] = 0, 5e9
POPULARITY = oracle.zipf(60, 0.8)
SHARES = {"requests": POPULARITY, "bytes": POPULARITY * SIZES / (POPULARITY @ SIZES)}
TOWN = {"sites": RANDOM.random((25, 2)) * 8, "users": RANDOM.random((150, 2)) * 8, "range": 1.6}
DISTANCE = oracle.distances(TOWN["users"], TOWN["sites"])
CATALOGUE = {"popularity": POPULARITY, "sizes": SIZES}
CAPPED = ["most-popular", "independent", "capped-gec", "best-response", "pipage"]
CAPACITY = 60_000_001


def greedy(score, sizes, room):
    taken = np.zeros(len(sizes), bool)
    for item in np.argsort(-score, kind="stable"):
        taken[item] = sizes[item] <= room
        room -= sizes[item] * taken[item]
    return taken


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("500MB", 5e8),
        ("1.5 GiB", 1.5 * 2**30),
        ("2kB", 2000),
        ("2KB", 2000),
        ("7B", 7),
        ("4.35tb", 435e10),
        ("5Mb", None),
    ],
)
def test_amounts_are_read(text, size):
    assert parse_bytes(text) == size


def test_amounts_are_shown_as_precisely_as_they_are_known():
    shown = [readable_bytes(*each) for each in [(1.4e9,), (999_999,), (0,), (1.4123e9, 3e6), (2.5e6, 2.6e5)]]
    assert shown == ["1.4 GB", "1 MB", "0 B", "1.412 ± 0.003 GB", "2.5 ± 0.3 MB"]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.tuples(st.integers(0, 3), st.sampled_from([0, 1, 2, 5, 40])), min_size=9, max_size=9),
    st.integers(0, 50),
)
def test_choosing_by_size_agrees_with_a_plain_loop(items, room):
    score, sizes = np.array(items, np.float32).T
    assert np.array_equal(jax.jit(highest)(score[None], room, sizes)[0], greedy(score, sizes, room))


@pytest.mark.parametrize("bundles", ["none", 6])
@pytest.mark.parametrize("policy", CAPPED)
def test_a_placement_fits_and_has_the_hit_rates_that_it_reports(policy, bundles):
    placed = gec_jax.place(policy, capacity=f"{CAPACITY}B", bundles=bundles, **CATALOGUE, **TOWN)
    assert 0.8 * CAPACITY < placed.cache_max == (placed.stored @ SIZES).max() <= CAPACITY == placed.slots
    assert placed.stored[:, SIZES == 0].all() and not placed.stored[:, 1].any()
    hits = [oracle.hit_rate(DISTANCE, 1.6, placed.stored, share) for share in SHARES.values()]
    assert [placed.request_hit, placed.byte_hit] == pytest.approx(hits, abs=1e-9)
    assert placed.hit == placed.request_hit <= placed.bound
    assert placed.to_dict()["unit"] == "bytes" and "60 MB" in repr(placed)


@pytest.mark.parametrize("weigh", SHARES)
def test_best_response_is_as_good_as_a_greedy_one_by_gain_per_byte(weigh):
    hears, stored = DISTANCE <= 1.6, np.zeros((25, 60), bool)
    for node in list(range(25)) * 10:
        stored[node] = False
        gain = hears[:, node] @ (hears @ stored.astype(float) == 0).astype(float) * SHARES[weigh]
        stored[node] = greedy(np.where(SIZES > 0, gain / np.maximum(SIZES, 1), np.inf), SIZES, CAPACITY)
    placed = gec_jax.place("best-response", capacity=CAPACITY, weigh=weigh, **CATALOGUE, **TOWN)
    assert (
        placed.hit
        == getattr(placed, f"{weigh[:-1]}_hit")
        > oracle.hit_rate(DISTANCE, 1.6, stored, SHARES[weigh]) - 0.005
    )


@pytest.mark.parametrize("seed", range(3))
def test_no_placement_passes_the_bound(seed):
    random = np.random.default_rng(seed)
    sizes, sites, users = random.integers(0, 9, 5) * 100, random.random((3, 2)), random.random((20, 2))
    fitting = [held for held in itertools.product([0, 1], repeat=5) if sizes @ held <= 700]
    best = max(
        oracle.hit_rate(oracle.distances(users, sites), 0.5, np.array(stored), oracle.zipf(5, 1))
        for stored in itertools.product(fitting, repeat=3)
    )
    placed = gec_jax.place("best-response", capacity="700B", sizes=sizes, zipf=1, sites=sites, users=users, range=0.5)
    assert placed.hit - 1e-9 <= best <= placed.bound


def test_an_item_as_large_as_the_cache_fits_and_so_do_many_that_fill_it_exactly():
    alone = {"sites": [[0, 0]], "users": [[0, 0]], "zipf": 0}
    assert gec_jax.place("most-popular", capacity=10**9 + 7, sizes=[10**9 + 7, 10**9 + 8], **alone).hit == 0.5
    assert gec_jax.place("most-popular", capacity="200GB", sizes=[1e9] * 250, **alone).hit == pytest.approx(0.8)


@pytest.mark.parametrize("bundles", ["none", 16])
def test_coins_have_the_spread_of_their_sizes(bundles):
    sizes = np.ceil(RANDOM.lognormal(10, 1.5, 600))
    result = gec_jax.simulate(
        "bernoulli", capacity="4MB", sizes=sizes, zipf=0.8, side=40, realizations=64, bundles=bundles
    )
    chance, heard = result.rule.marginals, 0.9 * np.pi
    assert abs(result.cache_mean - 4e6) < 4 * result.cache_mean_se
    assert abs(result.cache_sd - np.sqrt(sizes**2 @ (chance * (1 - chance)))) < 4 * result.cache_sd_se
    tossed = (RANDOM.random((20_000, 600)) < chance) @ sizes
    assert result.cache_p95 == pytest.approx(np.quantile(tossed, 0.95), rel=0.01)
    asked = oracle.zipf(600, 0.8) * sizes
    assert (
        abs(result.byte_hit - theory.independent_hit_rate(asked / asked.sum(), chance, heard)) < 4 * result.byte_hit_se
    )


@pytest.mark.parametrize("policy", ["hec", "best-response"])
def test_a_cut_in_bytes_is_never_passed(policy):
    result = gec_jax.simulate(policy, capacity="100MB", cut_to="20MB", realizations=4, **CATALOGUE, **TOWN)
    assert 15e6 < result.cache_max <= 20e6 and result.hit < result.hit_uncut


@pytest.mark.full_size
def test_equal_sizes_are_slots_by_another_name():
    scenario = {
        "policies": ["most-popular", "independent", "hec", "best-response"],
        "items": 12,
        "zipf": 0.7,
        "side": 30,
        "realizations": 16,
    }
    slots, sized = gec_jax.compare(**scenario), gec_jax.compare(sizes=[1000] * 12, **scenario)
    assert [row.slots for row in sized.policies] == pytest.approx(
        [1000 * row.slots for row in slots.policies], rel=2e-3
    )
    assert sized.limit <= 1000 * slots.limit


def test_a_capped_policy_that_ignores_sizes_is_caught():
    class Counts(gec_jax.Policy):
        capacity: float
        capped: ClassVar[bool] = True

        def place(self, key, network):
            return jnp.broadcast_to(jnp.arange(network.shape[1]) < self.capacity, network.shape)

        @classmethod
        def from_budget(cls, survey, budget):
            return cls(budget)

    with pytest.raises(InputError, match=r"network\.sizes"):
        gec_jax.simulate(Counts, capacity="1MB", realizations=2, **CATALOGUE, **TOWN)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ([1, 2], "one for each"),
        ([1, -1, 2], "number 2 is -1"),
        ([0, 0, 0], "size 0"),
        ([1, np.nan, 1], "number 2"),
        ([1e18] * 3, "limit"),
    ],
)
def test_bad_sizes_are_refused(sizes, message):
    with pytest.raises(InputError, match=message):
        gec_jax.simulate("hec", radius=1, popularity=[3, 2, 1], sizes=sizes)


@pytest.mark.full_size
def test_the_commands_speak_in_bytes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (tmp_path / "items.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [
                ("item", "count", "bytes"),
                *zip(range(60), (POPULARITY * 1e5).astype(int), SIZES.astype(int), strict=True),
            ]
        )
    (tmp_path / "study.toml").write_text('policy = "hec"\ncapacity = ["10MB", "1GB"]\nrealizations = 8')

    def gec(line, sized=" --bytes-column bytes"):
        return CliRunner().invoke(
            main, f"{line} --popularity items.csv --side 30{sized}".split(), catch_exceptions=False
        )

    compared = "compare --hit 0.6 --policies most-popular,hec --realizations 8"
    assert " MB " in gec(f"{compared} --plot sizes.png").stdout
    answer = json.loads(gec(f"{compared} --json").stdout)
    assert answer["unit"] == "bytes" and answer["limit"] <= answer["policies"][0]["slots"]
    assert all(row["hit"] == row["request_hit"] > row["byte_hit"] for row in answer["policies"])
    rows = json.loads(gec("sweep study.toml --out out --json").stdout)["rows"]
    assert [(row["capacity"], row["unit"]) for row in rows] == [(10**7, "bytes"), (10**9, "bytes")]
    tuned = json.loads(
        gec("tune --policy capped-gec --capacity 30MB --steps 5 --realizations 8 --out t.json --json").stdout
    )
    assert json.loads(gec("simulate --params t.json --realizations 8 --json").stdout) == pytest.approx(tuned)
    assert 25e6 < tuned["cache_max"] <= 30e6
    unsized = gec("simulate --params t.json", sized="")
    assert unsized.exit_code == 2 and "capacity in bytes" in unsized.stderr and "give --bytes-column" in unsized.stderr
