"""Properties that hold over random mixes of bundles, bytes, node sizes, tiers and radios."""

from typing import NamedTuple

import jax
import numpy as np
import oracle
import pytest

import gec_jax

pytestmark = pytest.mark.tiny

SITES, USERS, ITEMS = 12, 60, 1500
RADIOS = [{}, {"outage": 0.2}, {"radio": "snr", "fading": "rayleigh"}]
MORE_SEEDS = [pytest.param(seed, marks=pytest.mark.full_size) for seed in (2, 5)]


class Case(NamedTuple):
    """A small town. Every fifth site is a macro site, and `hears` has the chance of each link."""

    settings: dict
    node_sizes: np.ndarray
    item_sizes: np.ndarray
    hears: np.ndarray
    site_rows: list
    folder: object

    def town(self, factor=1):
        path = self.folder / f"sites-{factor}.csv"
        rows = [f"{row},{size * factor:.12g}" for row, size in zip(self.site_rows, self.node_sizes, strict=True)]
        path.write_text("\n".join(["x_km,y_km,tier,reach_km,size", *rows]))
        return self.settings | {"sites": path}

    @property
    def capacity(self):
        return int(self.item_sizes.sum() / 200) * 10

    def amount(self, capacity):
        return f"{capacity}B" if "sizes" in self.settings else capacity


def random_case(seed, folder):
    """Consecutive seeds cover every radio, and items with and without sizes."""
    random = np.random.default_rng(seed)
    positions, users = random.random((SITES, 2)) * 3, random.random((USERS, 2)) * 3
    is_macro = np.arange(SITES) % 5 == 0
    ranges = np.where(is_macro, random.choice([0.8, 1.4]), 0.8)
    node_sizes = np.where(is_macro, 1, random.choice([0.05, 0.3, 2.5])) * (np.arange(SITES) != seed % SITES + 1)
    settings = {"users": users, "popularity": oracle.zipf(ITEMS, random.uniform(0.6, 1)), **RADIOS[seed % 3]}
    settings |= {"tier_column": "tier", "range_column": "reach_km", "size_column": "size"}
    item_sizes = np.ones(ITEMS)
    if seed % 2:
        item_sizes = settings["sizes"] = np.floor(random.lognormal(np.log(10.0 ** random.choice([3, 7])), 0.7, ITEMS))
    ratio = oracle.distances(users, positions) / ranges
    hears = (np.exp(-(ratio**4)) if "radio" in settings else ratio <= 1) * (1 - settings.get("outage", 0))
    tiers = np.where(is_macro, "macro", "small")
    rows = [f"{x},{y},{tier},{reach}" for (x, y), tier, reach in zip(positions, tiers, ranges, strict=True)]
    return Case(settings, node_sizes, item_sizes, hears, rows, folder)


@pytest.fixture(params=[0, pytest.param(1, marks=pytest.mark.full_size), *MORE_SEEDS])
def case(request, tmp_path):
    return random_case(request.param, tmp_path)


@pytest.mark.full_size
def test_a_size_from_compare_reaches_its_target_in_simulate_and_place(case):
    town = case.town()
    for row in gec_jax.compare(hit=0.4, policies=["most-popular", "best-response"], realizations=8, **town).policies:
        simulated = gec_jax.simulate(row.rule, realizations=8, **town)
        placed = gec_jax.place(row.policy, capacity=case.amount(row.slots), **town)
        assert 0.4 - 1e-6 <= row.hit < 0.41
        assert simulated.hit == pytest.approx(row.hit, abs=1e-3 + 4 * row.hit_se)
        assert placed.hit >= 0.4 - 1e-3 - 10 * row.hit_se  # One placement scatters √8 times as much as the mean.
        assert np.all(placed.stored @ case.item_sizes <= case.node_sizes * row.slots + 1e-6)


@pytest.mark.parametrize("policy", ["most-popular", "best-response"])
def test_larger_nodes_of_a_smaller_capacity_are_the_same_network(case, policy):
    first, second = (
        gec_jax.place(policy, capacity=case.amount(case.capacity // factor), bundles=12, **case.town(factor))
        for factor in (1, 10)
    )
    assert first.bundled and np.array_equal(first.stored, second.stored)


@pytest.mark.parametrize(("policy", "allowed"), [("most-popular", 0.002), ("best-response", 0.004)])
def test_bundles_agree_with_single_items(case, policy, allowed):
    town = case.town() | {"capacity": case.amount(case.capacity), "realizations": 8}
    bundled, single = (gec_jax.simulate(policy, bundles=bundles, **town) for bundles in (24, "none"))
    assert bundled.bundled and not single.bundled
    assert bundled.hit == pytest.approx(single.hit, abs=allowed + 4 * np.hypot(bundled.hit_se, single.hit_se))


@pytest.mark.parametrize("bundles", [12, "none"])
def test_a_cache_that_holds_the_catalogue_misses_nothing_in_range(case, bundles):
    capacity = case.amount(int(np.ceil(case.item_sizes.sum() / case.node_sizes[case.node_sizes > 0].min())))
    in_range = 1 - np.prod(1 - case.hears[:, case.node_sizes > 0], axis=1)
    for policy in ("most-popular", "independent", "best-response"):
        placed = gec_jax.place(policy, capacity=capacity, bundles=bundles, **case.town())
        assert placed.hit == pytest.approx(in_range.mean(), abs=1e-6), policy


@pytest.mark.parametrize("policy", ["hec", "capped-gec"])
def test_a_smoothed_rule_at_temperature_0_is_the_exact_rule(case, policy):
    sampler = gec_jax.sampler(policy, capacity=case.amount(case.capacity), **case.town())

    @jax.jit
    def both(key):
        network = sampler.sample(key).network
        return sampler.policy.place(key, network), sampler.policy.smoothed(key, network, 0.0)

    exact, chance = (np.asarray(each, float) * case.item_sizes[None, :] for each in both(jax.random.key(0)))
    # Given what the key decides, each copy is one more coin.
    variance = np.sum(chance * (case.item_sizes[None, :] - chance), axis=1)
    assert exact.any() and np.all(np.abs((exact - chance).sum(axis=1)) <= 5 * np.sqrt(variance) + 1e-3)
    assert not exact[chance == 0].any() and exact[chance == case.item_sizes[None, :]].all()
