"""Only the nearest node that a user hears may answer: against plain NumPy, and closed forms."""

import jax
import numpy as np
import oracle
import pytest

import gec_jax

pytestmark = pytest.mark.tiny

RANDOM = np.random.default_rng(5)
SITES, USERS = RANDOM.random((12, 2)) * 4, RANDOM.random((60, 2)) * 4
SITES[7] = SITES[2]
RANGES, POPULARITY = RANDOM.uniform(0.5, 1.6, 12), oracle.zipf(9, 0.6)
APART = oracle.distances(USERS, SITES)


def nearest_hit_rate(chance, stored, apart=APART):
    hits = np.zeros(len(apart))
    for user, sites in enumerate(np.argsort(apart, axis=1, kind="stable")):
        unserved = 1.0
        for site in sites:
            hits[user] += unserved * chance[user, site] * (stored[site] @ POPULARITY)
            unserved *= 1 - chance[user, site]
    return hits.mean()


@pytest.fixture
def town(tmp_path):
    rows = [f"s{number},{x!r},{y!r},{km!r}" for number, (x, y, km) in enumerate(np.c_[SITES, RANGES].tolist())]
    (tmp_path / "sites.csv").write_text("\n".join(["id,x_km,y_km,range_km", *rows]))
    return {"sites": tmp_path / "sites.csv", "range_column": "range_km", "serve": "nearest"}


@pytest.mark.parametrize(
    ("radio", "chance"),
    [
        ({}, APART <= RANGES),
        ({"radio": "snr", "fading": "rayleigh", "outage": 0.3}, 0.7 * np.exp(-((APART / RANGES) ** 4))),
    ],
)
def test_a_placement_on_real_sites_is_scored_at_the_nearest_that_is_heard(town, radio, chance):
    placed = gec_jax.place("hec", radius=1, users=USERS, popularity=POPULARITY, **town, **radio)
    assert placed.hit == pytest.approx(nearest_hit_rate(chance, placed.stored), abs=1e-6 + 4 * placed.hit_se)
    assert placed.hit_nearest == pytest.approx(placed.hit) and (placed.hit_se > 0) == bool(radio)
    anywhere = gec_jax.place("hec", radius=1, users=USERS, popularity=POPULARITY, **town | {"serve": "any"}, **radio)
    assert anywhere.hit > anywhere.hit_nearest == pytest.approx(nearest_hit_rate(chance, anywhere.stored), abs=1e-5)


@pytest.mark.parametrize("scenario", [{"side": 30}, {"sites": SITES, "range": 1.2}])
def test_drawn_users_keep_their_link_to_the_nearest_node(scenario):
    drawn = gec_jax.sampler(serve="nearest", items=9, **scenario).sample(jax.random.key(0))
    users, network = jax.device_get((drawn.users, drawn.network))
    apart = oracle.distances(users.position, network.position[network.present], scenario.get("side"))
    is_heard = apart.min(axis=1) <= scenario.get("range", 3)
    assert is_heard.any() and users.heard.tolist() == is_heard.tolist()
    assert users.coverage.node[is_heard].tolist() == apart.argmin(axis=1)[is_heard].tolist()


@pytest.mark.parametrize("outage", [0, 0.4])
def test_poisson_nodes_follow_the_closed_form(outage):
    scenario = {"serve": "nearest", "outage": outage, "side": 30, "popularity": POPULARITY}
    covered = -np.expm1(-(1 - outage) * 0.1 * np.pi * 9)
    found = gec_jax.simulate(gec_jax.policies.Bernoulli(0.3), realizations=32, **scenario)
    assert found.hit == pytest.approx(0.3 * covered, abs=4 * found.hit_se) and found.hit_se < 0.01
    # With one node to ask, nothing beats the most popular items.
    found = gec_jax.simulate("independent", capacity=3, realizations=32, **scenario)
    assert found.hit == pytest.approx(POPULARITY[:3].sum() * covered, abs=1e-5 + 4 * found.hit_se)


def test_the_site_that_a_log_names_is_the_nearest_on_its_mast(town, tmp_path):
    rows = [f"{time},s{site},item{site}" for time, site in enumerate([2, 7] * 20)]
    (tmp_path / "log.csv").write_text("\n".join(["time,cell,item", *rows]))
    log = {"trace": tmp_path / "log.csv", "location": "site=cell"}
    assert gec_jax.replay("lru", capacity=1, **log, **town).hit == 1
    assert gec_jax.place("best-response", capacity=1, **log, **town).hit == pytest.approx(1)
