import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from pyproj import Geod
from scipy import stats

from gec_jax.core.errors import InputError
from gec_jax.model.places import Places
from gec_jax.studies.stats import envelopes, pairs, patterns
from gec_jax.studies.stats.pairs import Rectangle
from gec_jax.studies.stats.plot import plot_stats
from gec_jax.studies.stats.run import describe

WINDOW = Rectangle(-7.0, 13.0, 100.0, 110.0)


def uniform(seed, count, window=WINDOW):
    return window.corner + np.random.default_rng(seed).random((count, 2)) * window.sides


def places(points, degrees=False):
    return Places(np.array(points, dtype=float), degrees, [f"s{row}" for row in range(len(points))])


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


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(2, 60), st.floats(-1e4, 1e4), st.floats(0.01, 100), st.floats(0.1, 10), st.booleans())
def test_k_matches_a_sum_over_all_pairs_in_any_window(count, corner, width, aspect, torus):
    window = Rectangle(corner, corner + width, -corner, width * aspect - corner, torus)
    points = uniform(count, count, window)
    r = window.reach * np.array([0.9, 0.0, 0.2, 0.5, 0.2])
    np.testing.assert_allclose(patterns.ripley_k(points, window, r), dense_k(points, window, r), rtol=1e-9)


def test_k_counts_coincident_sites_and_pairs_at_exactly_r():
    k = patterns.ripley_k([[1, 1], [1, 1], [4, 5]], Rectangle(0, 10, 0, 8), [0, 4.999, 5])
    np.testing.assert_allclose(k, 80 / 6 * np.array([2, 2, 2 + 4 * 80 / (7 * 4)]))


def test_batches_are_bounded_and_lose_no_pair(monkeypatch):
    monkeypatch.setattr(pairs, "_PAIRS_AT_ONCE", 1000)
    points = np.vstack([uniform(0, 100), uniform(1, 200, Rectangle(0, 0.1, 105, 105.1))])
    assert max(len(batch.first) for batch in pairs.close_pairs(points, WINDOW, 3)) <= 1000 + len(points)
    np.testing.assert_allclose(patterns.ripley_k(points, WINDOW, [0.05, 3]), dense_k(points, WINDOW, [0.05, 3]))
    monkeypatch.setattr(pairs, "MAX_PAIRS", 10_000)
    with pytest.raises(InputError, match="Lower --r"):
        patterns.ripley_k(points, WINDOW, [3])


@pytest.mark.parametrize("torus", [False, True])
def test_uniform_points_match_the_closed_forms(torus):
    window, count, r = WINDOW._replace(torus=torus), 200, np.array([0.3, 0.6, 0.9])
    share = np.pi * r**2 / window.area
    runs = []
    for seed in range(80):
        points = uniform(seed, count)
        variance = patterns.count_variance(points, window, r)
        runs.append({**envelopes.pattern_curves(points, window, r), "variance": variance})
    expected = {
        "k": np.pi * r**2,
        "pair_correlation": 1,
        "f": 1 - (1 - share) ** count,
        "g": 1 - (1 - share) ** (count - 1),
        "variance": count * share * (1 - share),
    }
    for name, value in expected.items():
        values = np.array([run[name] for run in runs])
        assert np.all(np.abs(values.mean(axis=0) - value) < 4 * stats.sem(values)), name


def test_a_grid_has_its_known_f_g_and_count_variance():
    points, torus = np.indices((5, 5)).reshape(2, -1).T + 0.5, Rectangle(0, 5, 0, 5, torus=True)
    covered = np.pi * 0.4**2
    assert patterns.empty_space(points, torus, [0.4, 0.71]) == pytest.approx([covered, 1], abs=0.005)
    assert patterns.nearest_neighbour(points, torus, [0.99, 1]).tolist() == [0, 1]
    assert patterns.count_variance(points, torus, [0.4]) == pytest.approx([covered * (1 - covered)], abs=1e-3)


def test_the_border_correction_drops_points_near_the_edge():
    points = [[0.1, 5], [0.2, 5], [5, 5]]
    g = patterns.nearest_neighbour(points, Rectangle(0, 10, 0, 10), [0.05, 0.15, 1, 4.9, 6])
    np.testing.assert_array_equal(g, [0, 0.5, 0, 1, np.nan])


def test_content_association_matches_a_sum_over_all_pairs():
    points, r = uniform(0, 80), [1.0, 2.0, 6.0]
    placement = np.random.default_rng(1).random((80, 70)) < (points[:, :1] + 7) / 20
    distance, weight = dense_pairs(points, WINDOW)
    common = placement.astype(float) @ placement.T
    rings = [(low < distance) & (distance <= high) for low, high in zip([-1, 1, 2], r, strict=True)]
    expected = [np.average(common[ring], weights=weight[ring]) for ring in rings]
    found = patterns.content_association(points, WINDOW, r, np.asfortranarray(placement))
    np.testing.assert_allclose(found, expected / common[np.isfinite(distance)].mean())


def test_content_association_is_zero_inside_a_hard_core():
    points, rank = uniform(0, 150), np.random.default_rng(1).random((150, 40))
    near = dense_pairs(points, WINDOW)[0] <= 1.5
    kept = ~np.any(near[:, :, None] & (rank[None] < rank[:, None]), axis=1)
    inside, outside = patterns.content_association(points, WINDOW, [1.5, 5], kept)
    assert inside == 0 and outside > 0.8


def test_verdicts_tell_the_three_kinds_apart():
    rng = np.random.default_rng(0)
    clustered = np.repeat(uniform(0, 20, Rectangle(-6, 12, 101, 109)), 5, axis=0) + rng.uniform(-0.5, 0.5, (100, 2))
    regular = WINDOW.corner + np.indices((14, 7)).reshape(2, -1).T * 1.42 + rng.uniform(0.5, 0.9, (98, 2))
    for points, verdict in [(clustered, "clustered"), (regular, "regular"), (uniform(1, 100), "poisson")]:
        result = describe(places(points), window=WINDOW[:4], envelopes=19)
        low, high = result.envelopes.global_l
        assert result.to_dict()["verdict"] == verdict
        assert np.all((low <= result.l) & (result.l <= high)) == (verdict == "poisson")
        assert (result.envelopes.p_value > 0.05) == (verdict == "poisson")


def test_p_values_of_random_patterns_are_uniform(monkeypatch):
    monkeypatch.setattr(patterns, "_EMPTY_SPACE_PROBES", 1)
    rng, r = np.random.default_rng(1000), np.array([1.0, 2.0, 3.0])
    observed = [patterns.second_order(uniform(seed, 30), WINDOW, r).l for seed in range(150)]
    p = np.array([envelopes.random_envelopes(rng, curve, 30, WINDOW, r, 19).p_value for curve in observed])
    assert stats.chisquare(np.bincount((np.round(20 * p).astype(int) - 1) // 4, minlength=5)).pvalue > 0.001


def test_the_report_is_plain_json_and_follows_the_seed():
    def report(seed):
        return describe(places(uniform(0, 30)), window=WINDOW[:4], r=[0, 1, 8], envelopes=19, seed=seed)

    first = report(0)
    values = json.loads(json.dumps(first.to_dict(), allow_nan=False))
    assert values == report(0).to_dict() != report(1).to_dict()
    assert values["k"] == pytest.approx(dense_k(uniform(0, 30), WINDOW, [0, 1, 8]))
    assert (values["sites"], values["intensity"], values["window"]) == (30, 0.15, [-7, 13, 100, 110])
    assert values["pair_correlation"][0] is values["f"][2] is values["envelopes"]["g"]["low"][2] is None
    header, rows = first.table()
    assert [len(row) for row in rows] == [len(header)] * 3 and rows[2][-3:] == ["-"] * 3


def test_defaults_surround_the_sites_and_stay_within_a_quarter_of_the_window():
    result = describe(places([[0, 0], [4, 2], [1, 1]]))
    assert result.window == (-2, 6, -1, 3)
    assert result.r[[0, -1]].tolist() == [0.04, 1.0]


@pytest.mark.parametrize(("west", "east"), [(5.9, 6.1), (179.9, -179.9)])
def test_degrees_give_true_areas_and_distances_even_across_the_date_line(west, east):
    sites = places([[west, 49.98], [east, 50.03]], degrees=True)
    geod = Geod(ellps="WGS84")
    apart = geod.inv(*sites.coordinates.ravel())[2] / 1000
    result = describe(sites, window=(west, east, 49.9, 50.1), r=[1])
    area = geod.polygon_area_perimeter([west, east, east, west], [49.9, 49.9, 50.1, 50.1])[0] / 1e6
    assert result.rectangle.area == pytest.approx(area, rel=1e-5)
    for points in (result.points, describe(sites).points):
        assert np.linalg.norm(points[0] - points[1]) == pytest.approx(apart, rel=1e-3)


def test_a_tall_window_in_degrees_warns_of_its_distortion(caplog):
    describe(places([[0, 40], [5, 45], [10, 50]], degrees=True))
    assert "distances near its edges are off" in caplog.text


@pytest.mark.parametrize(
    ("sites", "options", "message"),
    [
        (places([[0, 0]]), {}, "at least two sites"),
        (places([[0, 0], [0, 1]]), {}, "one line.*--window"),
        (places([[0, 0], [1, 1]], True), {"window": (0, 1, 0, 100)}, "not on the globe"),
        (None, {"window": (0, 1, 0)}, "--window.*four"),
        (None, {"window": (0, np.inf, 0, 1)}, "--window.*finite"),
        (None, {"window": (3, 0, 0, 3)}, "--window.*empty"),
        (None, {"window": (5, 6, 5, 6)}, "leaves out 3 of the 3"),
        (None, {"window": (0, 1, 0, 1)}, "leaves out 1 .*site s2.*--bbox"),
        (None, {"window": (0, 2, 0, 3), "r": [1, 2]}, "--r 2 .*below 2 km"),
        (None, {"r": [-1]}, "--r"),
        (None, {"r": [np.nan]}, "--r"),
        (None, {"r": []}, "--r"),
        (None, {"envelopes": 5}, "--envelopes"),
    ],
)
def test_refusals_name_the_cause(sites, options, message):
    with pytest.raises(InputError, match=message):
        describe(sites or places([[0, 0], [1, 1], [2, 2]]), **options)


def test_the_plot_shows_the_reported_values():
    result = describe(places(uniform(0, 50)), r=[2, 1], envelopes=19)
    axes = plot_stats(result)
    np.testing.assert_allclose(axes[1].lines[0].get_xydata(), [[1, result.l[1] - 1], [2, result.l[0] - 2]])
    assert [len(panel.collections) for panel in axes[1:]] == [1, 1, 1, 1, 0]
    own = Figure().subplots(3, 2)
    assert plot_stats(describe(places(uniform(0, 50))), own) == list(own.flat)
