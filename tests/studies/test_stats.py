import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import gec_jax
from gec_jax.plots import plot_stats
from gec_jax.studies.stats_patterns import PatternPool, Rectangle

pytestmark = pytest.mark.tiny

WINDOW = Rectangle(-7.0, 13.0, 100.0, 110.0)
SITES = WINDOW.at(np.random.default_rng(0).random((80, 2)))


def agrees(result, name, exact):
    return np.all(np.abs(getattr(result, name) - exact) <= 4 * getattr(result, f"{name}_se") + 1e-9)


@pytest.mark.full_size
def test_a_site_file_is_described_and_drawn_without_jax(tmp_path):
    np.savetxt(tmp_path / "sites.csv", SITES, delimiter=",", header="x,y", comments="")
    code = "import sys; sys.modules['jax'] = None; from gec_jax.cli.main import main; main()"
    flags = ["--sites", "sites.csv", "--window", "-7,13,100,110", "--r", "2,1", "--plot", "sites.svg", "--json"]
    done = subprocess.run([sys.executable, "-c", code, "stats", *flags], cwd=tmp_path, capture_output=True, check=True)
    values = json.loads(done.stdout)
    assert values["k"] == pytest.approx(gec_jax.stats(sites=SITES, window=WINDOW[:4], r=[2, 1]).k, rel=1e-10)
    assert (values["simulations"], values["verdict"]) == (99, "poisson")
    assert "<svg" in (tmp_path / "sites.svg").read_text("utf-8")


def test_pooled_errors_match_the_scatter_even_when_patterns_are_nearly_empty():
    rng, r, window = np.random.default_rng(0), np.array([2.0]), Rectangle(0, 10, 0, 10, torus=True)
    pools = [PatternPool(window, r, 3.0, np.inf, probes=512) for _ in range(20)]
    for pool in pools:
        for points in (10 * rng.random((rng.poisson(3), 2)) for _ in range(70)):
            pool.add(points)
    estimates, disc = [pool.statistics() | pool.errors() for pool in pools], 0.03 * 4 * np.pi
    exact = {"sites": 3, "k": 4 * np.pi, "f": -np.expm1(-disc), "g": -np.expm1(-disc), "count_variance": disc}
    for name, value in exact.items():
        values, errors = np.array([(estimate[name], estimate[f"{name}_se"]) for estimate in estimates]).reshape(-1, 2).T
        assert abs(values.mean() - value) < 4 * stats.sem(values), name
        assert 0.6 < values.std(ddof=1) / errors.mean() < 1.6, name


def test_simulated_nodes_match_their_closed_forms_at_the_precision_asked():
    result = gec_jax.stats(nodes="thomas", side=40, edge="middle", r=[3, 1], precision=0.02, envelopes=19)
    assert result.realizations > 32 and result.f_se.max() <= 0.02
    assert agrees(result, "intensity", 0.1) and agrees(result, "k", result.k_exact)
    assert np.all(result.k - 4 * result.k_se > np.pi * result.r**2)
    assert result.area == pytest.approx((40 / 3) ** 2) and "association" not in result.to_dict()


def test_a_thinned_pattern_is_that_of_the_chosen_item():
    policy = gec_jax.policies.HEC(np.array([2.0, 4.0]))
    result = gec_jax.stats(policy=policy, items=2, item=2, side=40, r=[6, 1.9, 3.9], realizations=48)
    assert agrees(result, "intensity", -np.expm1(-0.1 * 16 * np.pi) / (16 * np.pi))
    assert agrees(result, "k", result.k_exact) and result.k[0] > 0 == result.k[2]
    # Only the item with the smaller core is shared between 1.9 and 3.9 km.
    assert result.association[1] == 0 < result.association[2] < result.association[0]
    values = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert all(np.allclose(values[name], getattr(result, name)) for name in ("k_se", "association_se", "intensity_se"))
    np.testing.assert_allclose(plot_stats(result)[6].lines[0].get_ydata(), result.association[[1, 2, 0]])


def test_thinning_real_sites_keeps_each_site_in_its_place():
    scenario = {"sites": SITES, "window": WINDOW[:4], "r": [0.9, 2], "items": 1, "realizations": 2}
    result = gec_jax.stats(policy="matern1", radius=1, **scenario)
    alone = np.sort(np.linalg.norm(SITES[:, None] - SITES[None], axis=2))[:, 1] > 1
    assert sorted(map(tuple, result.points)) == sorted(map(tuple, SITES[alone]))
    everything = gec_jax.stats(policy="matern1", radius=0, **scenario)
    np.testing.assert_allclose(everything.k, gec_jax.stats(sites=SITES, window=WINDOW[:4], r=[0.9, 2]).k)
    assert everything.k_exact is None and not everything.k_se.any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"item": 2}, "--item has no effect"),
        ({"policy": "hec", "radius": 1, "item": 101}, "--item is 101"),
        ({"envelopes": 5}, "--envelopes"),
        ({"r": [50]}, "--r 50 .*below 50"),
    ],
)
def test_refusals_name_the_flag(settings, message):
    with pytest.raises(gec_jax.InputError, match=message):
        gec_jax.stats(**settings)
