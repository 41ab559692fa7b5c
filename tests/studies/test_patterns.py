"""The statistics of one pattern, against sums over all its pairs and against closed forms."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from pyproj import Geod
from scipy import stats

import gec_jax
from gec_jax.plots import plot_stats
from gec_jax.studies import stats_patterns as patterns
from gec_jax.studies.stats_patterns import PatternPool, Rectangle

WINDOW = Rectangle(-7.0, 13.0, 100.0, 110.0)


def uniform(seed, count, window=WINDOW):
    return window.at(np.random.default_rng(seed).random((count, 2)))


def described(points, window, r):
    """`gec_jax.stats` has no torus for given points."""
    return patterns.statistics_of(np.array(points, float), window, np.array(r, float))


def association(points, r, placement):
    pool = PatternPool(WINDOW, np.array(r), len(points), len(points))
    pool.add(points, shared=patterns.shared_items(points, WINDOW, np.array(r), placement))
    return pool.statistics()["association"]


@pytest.fixture
def in_degrees(tmp_path):
    def write(points):
        np.savetxt(tmp_path / "sites.csv", points, delimiter=",", header="lon,lat", comments="")
        return tmp_path / "sites.csv"

    return write


def dense_pairs(points, window):
    """Distance and translation weight of every ordered pair, with an infinite distance on the diagonal."""
    offset = np.abs(points[:, None] - points[None])
    if window.torus:
        offset = np.minimum(offset, window.sides - offset)
    distance = np.hypot(*offset.T)
    np.fill_diagonal(distance, np.inf)
    return distance, np.ones_like(distance) if window.torus else window.area / (window.sides - offset).prod(axis=2)


def dense_k(points, window, r):
    distance, weight = dense_pairs(points, window)
    return [window.area * weight[distance <= radius].sum() / len(points) / (len(points) - 1) for radius in r]


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(2, 60), st.floats(-1e4, 1e4), st.floats(0.01, 100), st.floats(0.1, 10), st.booleans())
def test_k_matches_a_sum_over_all_pairs_in_any_window(count, corner, width, aspect, torus):
    window = Rectangle(corner, corner + width, -corner, width * aspect - corner, torus)
    points = uniform(count, count, window)
    r = window.reach * np.array([0.9, 0.0, 0.2, 0.5, 0.2])
    np.testing.assert_allclose(described(points, window, r)["k"], dense_k(points, window, r), rtol=1e-9)


def test_k_counts_coincident_sites_and_pairs_at_exactly_r():
    k = gec_jax.stats(sites=[[1, 1], [1, 1], [4, 5]], window=(0, 10, 0, 8), r=[0, 4.999, 5]).k
    np.testing.assert_allclose(k, 80 / 6 * np.array([2, 2, 2 + 4 * 80 / (7 * 4)]))


@pytest.mark.parametrize("corner", [0.0, 5432.1])
def test_a_grid_has_its_pairs_at_exactly_its_spacing(corner):
    sites, r = 0.3 * np.indices((20, 20)).reshape(2, -1).T + corner, [0.3 - 1e-8, 0.3, 0.3 * np.sqrt(2)]
    result = gec_jax.stats(sites=sites, window=[corner - 0.15, corner + 5.85] * 2, r=r)
    # Each of the four steps has 19 × 20 pairs, of translation weight 20 / 19, and so for the diagonals.
    assert result.k == pytest.approx(np.array([0, 4, 8]) * 36 / 399)
    assert result.g.tolist() == [0, 1, 1]


def test_batches_are_bounded_and_lose_no_pair(monkeypatch):
    monkeypatch.setattr(patterns, "_PAIRS_AT_ONCE", 1000)
    points = np.vstack([uniform(0, 100), uniform(1, 200, Rectangle(0, 0.1, 105, 105.1))])
    assert max(len(batch[0]) for batch in patterns._close_pairs(WINDOW.tree(points), WINDOW, [3])) <= 1000 + len(points)
    asked = {"sites": points, "window": WINDOW[:4], "r": [0.05, 3]}
    np.testing.assert_allclose(gec_jax.stats(**asked).k, dense_k(points, WINDOW, [0.05, 3]))
    monkeypatch.setattr(patterns, "_MAX_PAIRS", 10_000)
    with pytest.raises(gec_jax.InputError, match="Lower --r"):
        gec_jax.stats(**asked)


@pytest.mark.parametrize("torus", [False, True])
def test_uniform_points_match_the_closed_forms(torus, monkeypatch):
    monkeypatch.setattr(patterns, "_PROBES", 2048)
    window, count, r = WINDOW._replace(torus=torus), 200, np.array([0.3, 0.6, 0.9])
    share = np.pi * r**2 / window.area
    runs = [described(uniform(seed, count), window, r) for seed in range(80)]
    expected = {
        "k": np.pi * r**2,
        "pair_correlation": 1,
        "f": 1 - (1 - share) ** count,
        "g": 1 - (1 - share) ** (count - 1),
        "count_variance": count * share * (1 - share),
    }
    for name, value in expected.items():
        values = np.array([run[name] for run in runs])
        assert np.all(np.abs(values.mean(axis=0) - value) < 4 * stats.sem(values)), name


def test_a_grid_has_its_known_f_g_and_count_variance():
    found = described(
        np.indices((5, 5)).reshape(2, -1).T + 0.5, Rectangle(0, 5, 0, 5, torus=True), [0.4, 0.71, 0.99, 1]
    )
    covered = np.pi * 0.4**2
    assert found["f"][:2] == pytest.approx([covered, 1], abs=0.005)
    assert found["g"][2:].tolist() == [0, 1]
    assert found["count_variance"][0] == pytest.approx(covered * (1 - covered), abs=1e-3)


def test_the_border_correction_drops_points_near_the_edge():
    points = [[0.1, 5], [0.2, 5], [5, 5]]
    g = gec_jax.stats(sites=points, window=(0, 10, 0, 10), r=[0.05, 0.15, 1, 4.9, 6]).g
    np.testing.assert_array_equal(g, [0, 0.5, 0, 1, np.nan])


def test_content_association_matches_a_sum_over_all_pairs():
    points, r = uniform(0, 80), [1.0, 2.0, 6.0]
    placement = np.random.default_rng(1).random((80, 70)) < (points[:, :1] + 7) / 20
    distance, weight = dense_pairs(points, WINDOW)
    common = placement.astype(float) @ placement.T
    rings = [(low < distance) & (distance <= high) for low, high in zip([-1, 1, 2], r, strict=True)]
    expected = [np.average(common[ring], weights=weight[ring]) for ring in rings]
    found = association(points, r, np.asfortranarray(placement))
    np.testing.assert_allclose(found, expected / common[np.isfinite(distance)].mean())


def test_content_association_is_zero_inside_a_hard_core():
    points, rank = uniform(0, 150), np.random.default_rng(1).random((150, 40))
    near = dense_pairs(points, WINDOW)[0] <= 1.5
    kept = ~np.any(near[:, :, None] & (rank[None] < rank[:, None]), axis=1)
    inside, outside = association(points, [1.5, 5], kept)
    assert inside == 0 and outside > 0.8


def test_verdicts_tell_the_three_kinds_apart():
    rng = np.random.default_rng(0)
    clustered = np.repeat(uniform(0, 20, Rectangle(-6, 12, 101, 109)), 5, axis=0) + rng.uniform(-0.5, 0.5, (100, 2))
    regular = np.array([[-7, 100]]) + np.indices((14, 7)).reshape(2, -1).T * 1.42 + rng.uniform(0.5, 0.9, (98, 2))
    for points, verdict in [(clustered, "clustered"), (regular, "regular"), (uniform(1, 100), "poisson")]:
        result = gec_jax.stats(sites=points, window=WINDOW[:4], envelopes=19)
        low, high = result.envelopes["global_l"].values()
        assert result.to_dict()["verdict"] == verdict
        assert np.all((low <= result.l) & (result.l <= high)) == (verdict == "poisson")
        assert (result.p_value > 0.05) == (verdict == "poisson")


def test_p_values_of_random_patterns_are_uniform(monkeypatch):
    monkeypatch.setattr(patterns, "_PROBES", 1)
    r = np.array([1.0, 2.0, 3.0])
    p = np.array(
        [patterns.against_poisson(uniform(seed, 30), WINDOW, r, 19, 1000 + seed)["p_value"] for seed in range(80)]
    )
    assert stats.chisquare(np.bincount((np.round(20 * p).astype(int) - 1) // 4, minlength=5)).pvalue > 0.001


def test_the_report_is_plain_json_and_follows_the_seed():
    def report(seed):
        return gec_jax.stats(sites=uniform(0, 30), window=WINDOW[:4], r=[0, 1, 8], envelopes=19, seed=seed)

    first = report(0)
    values = json.loads(json.dumps(first.to_dict(), allow_nan=False))
    assert values == report(0).to_dict() != report(1).to_dict()
    assert values["k"] == pytest.approx(dense_k(uniform(0, 30), WINDOW, [0, 1, 8]))
    assert (values["sites"], values["intensity"], values["window"]) == (30, 0.15, [-7, 13, 100, 110])
    assert values["pair_correlation"][0] is values["f"][2] is values["envelopes"]["g"]["low"][2] is None
    header, rows = first.table()
    assert [len(row) for row in rows] == [len(header)] * 3 and rows[2][-3:] == ["-"] * 3


def test_defaults_surround_the_sites_and_stay_within_a_quarter_of_the_window():
    result = gec_jax.stats(sites=[[0, 0], [4, 2], [1, 1]])
    assert result.window == (-2, 6, -1, 3)
    assert result.r[[0, -1]].tolist() == [0.04, 1.0]


@pytest.mark.parametrize(("west", "east"), [(5.9, 6.1), (179.9, -179.9)])
def test_degrees_give_true_areas_and_distances_even_across_the_date_line(west, east, in_degrees):
    sites, geod = in_degrees([[west, 49.98], [east, 50.03]]), Geod(ellps="WGS84")
    apart = geod.inv(west, 49.98, east, 50.03)[2] / 1000
    result = gec_jax.stats(sites=sites, window=(west, east, 49.9, 50.1), r=[1])
    area = geod.polygon_area_perimeter([west, east, east, west], [49.9, 49.9, 50.1, 50.1])[0] / 1e6
    assert (result.area, result.window_unit) == (pytest.approx(area, rel=1e-5), "degrees")
    for points in (result.points, gec_jax.stats(sites=sites).points):
        assert np.linalg.norm(points[0] - points[1]) == pytest.approx(apart, rel=1e-3)


def test_a_tall_window_in_degrees_warns_of_its_distortion_and_one_off_the_globe_is_refused(caplog, in_degrees):
    sites = in_degrees([[1, 40], [5, 45], [10, 50]])
    gec_jax.stats(sites=sites)
    assert "distances near its edges are off" in caplog.text
    with pytest.raises(gec_jax.InputError, match="not on the globe"):
        gec_jax.stats(sites=sites, window=(0, 11, 0, 100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": [[0, 0]]}, "at least two sites"),
        ({"sites": [[0, 0], [0, 1]]}, "one line.*--window"),
        ({"window": (0, 1, 0)}, "--window has 3 values"),
        ({"window": (0, np.inf, 0, 1)}, "--window is inf"),
        ({"window": (3, 0, 0, 3)}, "--window.*empty"),
        ({"window": (5, 6, 5, 6)}, "leaves out 3 of the 3"),
        ({"window": (0, 1, 0, 1)}, r"leaves out 1 .* at 2,2\..*--bbox"),
        ({"window": (0, 2, 0, 3), "r": [1, 2]}, "--r 2 .*below 2 km"),
        ({"r": [-1]}, "--r"),
        ({"r": [np.nan]}, "--r"),
        ({"r": []}, "--r"),
        ({"envelopes": 5}, "--envelopes"),
    ],
)
def test_refusals_name_the_cause(options, message):
    with pytest.raises(gec_jax.InputError, match=message):
        gec_jax.stats(**{"sites": [[0, 0], [1, 1], [2, 2]]} | options)


def test_the_plot_shows_the_reported_values():
    result = gec_jax.stats(sites=uniform(0, 50), r=[2, 1], envelopes=19)
    axes = plot_stats(result)
    np.testing.assert_allclose(axes[1].lines[0].get_xydata(), [[1, result.l[1] - 1], [2, result.l[0] - 2]])
    assert [len(panel.collections) for panel in axes[1:]] == [1, 1, 1, 1, 0]
    own = Figure().subplots(3, 2)
    assert plot_stats(gec_jax.stats(sites=uniform(0, 50)), own) == list(own.flat)
