"""Sites with ranges, sizes, tiers and links of their own, against plain NumPy."""

import csv
import itertools

import numpy as np
import oracle
import pytest
from scipy import optimize

import gec_jax
from gec_jax import InputError
from gec_jax.model.survey import HeardByKind
from gec_jax.theory.independent import hit_rate_by_kind, marginals_by_kind

pytestmark = pytest.mark.tiny

RANDOM = np.random.default_rng(3)
SITES, USERS = RANDOM.random((12, 2)) * 4, RANDOM.random((60, 2)) * 4
METRES, SIZES = RANDOM.integers(600, 1600, 12), np.array([0, 0.5, 1, 1, 1, 1, 1, 1, 1.5, 2, 2, 3])
POPULARITY, APART = oracle.zipf(9, 0.6), oracle.distances(USERS, SITES)


def write(path, header, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return path


@pytest.fixture
def town(tmp_path):
    rows = [[f"s{n}", *SITES[n], METRES[n], SIZES[n], "big" if SIZES[n] > 1 else "=small"] for n in range(12)]
    sites = write(tmp_path / "sites.csv", ["id", "x_km", "y_km", "reach_m", "disks", "kind"], rows)
    return {"sites": sites, "users": write(tmp_path / "users.csv", ["x_km", "y_km"], USERS), "popularity": POPULARITY}


def hit_rate(chance, stored):
    return np.mean((1 - np.prod(1 - chance[:, :, None] * stored[None], axis=1)) @ POPULARITY)


@pytest.mark.parametrize(
    "policy",
    [
        "best-response",
        *(pytest.param(name, marks=pytest.mark.full_size) for name in ("independent", "pipage", "annealed")),
    ],
)
def test_each_site_keeps_its_own_size_and_range(town, policy):
    columns = {"range_column": "reach_m", "size_column": "disks", "tier_column": "kind"}
    placed = gec_jax.place(policy, capacity=3, radio="snr", fading="rayleigh", outage=0.1, **columns, **town)
    chance = 0.9 * np.exp(-((APART / (METRES / 1000)) ** 4))
    assert placed.stored.sum(axis=1).tolist() == np.floor(3 * SIZES).tolist()
    assert placed.hit == pytest.approx(hit_rate(chance, placed.stored), abs=1e-6)
    assert placed.hit <= placed.bound < hit_rate(chance, np.ones((12, 9)))
    assert placed.site_tiers[:2] == ["=small", "=small"]


def test_a_site_of_size_0_stores_nothing_under_a_rule_for_all(town):
    placed = gec_jax.place("hec", radius=0, size_column="disks", range=1, **town)
    assert placed.stored.sum(axis=1).tolist() == (9 * (SIZES > 0)).tolist() and placed.hit <= placed.bound


def test_measured_links_replace_the_radio_and_guide_the_policy(town, tmp_path):
    chance = np.zeros((60, 12))
    chance[:40, :3] = RANDOM.random((40, 3)).round(3)
    rows = [[f"s{site}", user + 1, chance[user, site]] for user, site in zip(*np.nonzero(chance), strict=True)]
    links = write(tmp_path / "links.csv", ["site", "user", "probability"], [*rows, rows[0]])
    placed = gec_jax.place("best-response", capacity=1, links=links, **town)
    choices = itertools.product(range(9), repeat=3)
    best = max(hit_rate(chance[:, :3], np.eye(9)[list(choice)]) for choice in choices)
    assert placed.hit == pytest.approx(hit_rate(chance, placed.stored), abs=1e-6)
    assert placed.hit <= best + 1e-6 <= placed.bound + 1e-6
    for site, item in itertools.product(range(3), range(9)):
        other = np.where(np.arange(12)[:, None] == site, np.eye(9)[item], placed.stored)
        assert hit_rate(chance, other) <= 1.002 * placed.hit


def test_sampled_users_cover_the_union_of_unequal_discs(town):
    result = gec_jax.simulate(gec_jax.policies.Bernoulli(0.4), sites=town["sites"], range_column="reach_m", items=40)
    heard = np.sum(oracle.distances(np.random.default_rng(0).uniform(-2, 6, (200_000, 2)), SITES) <= METRES / 1000, 1)
    assert result.hit == pytest.approx(np.mean(1 - 0.6 ** heard[heard > 0]), abs=4 * result.hit_se + 0.002)


@pytest.mark.parametrize("seed", range(3))
def test_each_tier_gets_its_best_marginals(seed):
    random = np.random.default_rng(seed)
    means, budgets = random.uniform(0.3, 3, 2), random.integers(1, 6, 2).astype(float)
    heard = HeardByKind(means[None, :])
    found = marginals_by_kind(POPULARITY, budgets, heard, None)
    best = optimize.minimize(
        lambda flat: POPULARITY @ np.exp(-means @ flat.reshape(2, 9)),
        np.repeat(budgets / 9, 9),
        bounds=[(0, 1)] * 18,
        constraints={"type": "eq", "fun": lambda flat: flat.reshape(2, 9).sum(axis=1) - budgets},
        tol=1e-12,
    )
    np.testing.assert_allclose(found.sum(axis=1), budgets)
    assert hit_rate_by_kind(POPULARITY, found, heard) == pytest.approx(1 - best.fun, abs=3e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tier": "macro"}, "--tier 'macro' is not NAME"),
        ({"tier": "a:density=1,colour=2"}, "no setting 'colour'"),
        ({"tier": "a:density=-1"}, "density is -1"),
        ({"tier": "a:range=2"}, "needs density"),
        ({"tier": ["a:density=1", "a:density=2"]}, "names 'a' twice"),
        ({"tier": "a:density=1", "density": 1}, "--density does not apply with --tier"),
        ({"tier": "a:density=0.1,size=0"}, "no node has a cache"),
        ({"fading": "rayleigh"}, "--fading has no effect without --radio snr or --radio sinr"),
        ({"radio": "snr", "reuse": 3}, "--reuse has no effect without --radio sinr"),
        ({"radio": "sinr", "path_loss": 2}, "--path-loss is 2"),
        ({"path_loss": 3}, "--path-loss has no effect"),
        ({"links": "links.csv"}, "--links needs --sites and --users"),
        ({"range_column": "range"}, "--range-column has no effect without --sites"),
        ({"hops": 2, "outage": 0.1}, "--outage does not apply with --hops"),
    ],
)
def test_contradictions_are_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        gec_jax.simulate("independent", capacity=1, **settings)


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        ([[1, "s1", 1], [2, "s99", 1]], {}, r"line 3.*'s99'.*is no site"),
        ([[61, "s1", 1], [1, "s1", 1]], {}, r"line 2.*is no user"),
        ([[1, "s1", 1.2]], {}, "out of range"),
        ([[1, "s1", 0.2], [1, "s1", 0.3]], {}, "second probability"),
        ([[1, "s1", 1]], {"radio": "snr"}, "--radio does not apply with --links"),
        ([[1, "s1", 1]], {"tier": "huge:size=9", "tier_column": "kind"}, "'huge' is not in --tier-column"),
    ],
)
def test_bad_links_are_refused_with_their_line(town, tmp_path, rows, settings, message):
    links = write(tmp_path / "links.csv", ["user", "site", "probability"], rows)
    with pytest.raises(InputError, match=message):
        gec_jax.simulate("independent", capacity=1, links=links, **settings, **town)


def deployed(tmp_path, stored):
    return write(
        tmp_path / "old.csv", ["site", "item"], [[f"s{s}", i + 1] for s, i in zip(*np.nonzero(stored), strict=True)]
    )


def test_a_few_changes_improve_a_deployed_placement(town, tmp_path):
    start, hears, hits = np.tile(np.arange(9) < 2, (12, 1)), (APART <= 1) * 1.0, []
    for changes in (0, 1, 5, None):
        placed = gec_jax.place(start=deployed(tmp_path, start), changes=changes, range=1, **town)
        assert placed.changes == np.sum(placed.stored & ~start) == (placed.changes if changes is None else changes)
        assert (placed.hit, placed.hit_start) == pytest.approx((hit_rate(hears, placed.stored), hit_rate(hears, start)))
        assert placed.cache_max == placed.slots == 2
        hits.append(placed.hit)
    swaps = itertools.product(range(12), range(2), range(2, 9))
    best = max(hit_rate(hears, start ^ np.outer(np.arange(12) == s, np.isin(range(9), pair))) for s, *pair in swaps)
    assert hits[0] < hits[1] == pytest.approx(best) and hits[1] < hits[2] < hits[3]


def test_changes_in_bytes_fit_and_a_start_that_does_not_evicts(town, tmp_path):
    sizes, start = np.array([900, 100, 500, 0, 300, 2000, 200, 100, 400]), np.tile(np.arange(9) < 2, (12, 1))
    settings = {"start": deployed(tmp_path, start), "sizes": sizes, "range": 1, **town}
    placed = gec_jax.place("best-response", capacity="1kB", changes=7, **settings)
    assert placed.changes == 7 and np.all(placed.stored @ sizes <= 1000) and placed.hit > placed.hit_start
    evicted = gec_jax.place(capacity="999B", changes=0, **settings)
    assert evicted.deletions == 12 and np.all(evicted.stored @ sizes <= 999) and evicted.hit < evicted.hit_start
    with pytest.raises(InputError, match="--start needs --policy best-response"):
        gec_jax.place("hec", capacity="1kB", **settings)
