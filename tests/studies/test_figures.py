"""The options of compare's figure."""

import matplotlib
import numpy as np
import pytest

import gec_jax
from gec_jax.plots import plot_comparison

pytestmark = pytest.mark.tiny
SMALL = {"policies": ["independent", "bernoulli"], "hit": 0.4, "side": 20}


@pytest.mark.full_size
@pytest.mark.parametrize("points", [3, 12])
def test_a_curve_has_the_points_asked_for_and_one_is_the_answer(points):
    row = gec_jax.compare(curves=True, points=points, **SMALL)["bernoulli"]
    assert len(row.curve) == points
    assert [point["slots"] for point in row.curve if point["hit"] == row.hit] == [row.slots]


def test_the_lines_of_a_curve_stay_within_a_slot_of_the_sizes_between_its_points():
    asked = SMALL | {"policies": ["independent"], "items": 30, "hit": 0.8, "curves": True, "realizations": 64}
    drawn, dense = (gec_jax.compare(**asked, points=points)["independent"].curve for points in (None, 100))
    hits, slots = ([point[name] for point in drawn] for name in ("hit", "slots"))
    assert len(drawn) < len(dense)
    assert max(abs(np.interp(point["hit"], hits, slots) - point["slots"]) for point in dense) <= 1


@pytest.mark.full_size
def test_the_band_holds_the_central_nodes_of_a_policy_without_a_cap():
    comparison = gec_jax.compare(curves=True, **SMALL)
    (band,) = plot_comparison(comparison, bands=True).collections
    edges = {
        (point["hit"], point[edge]) for point in comparison["bernoulli"].curve for edge in ("cache_low", "cache_high")
    }
    assert set(map(tuple, np.asarray(band.get_paths()[0].vertices))) == edges


@pytest.mark.full_size
def test_a_pdf_embeds_true_type_fonts_and_leaves_the_settings_alone(tmp_path):
    before = matplotlib.rcParams["pdf.fonttype"]
    comparison = gec_jax.compare(plot=tmp_path / "ours.pdf", bands=True, **SMALL)
    plot_comparison(comparison).figure.savefig(tmp_path / "theirs.pdf")
    for name in ("ours.pdf", "theirs.pdf"):
        data = (tmp_path / name).read_bytes()
        assert b"/FontFile2" in data and b"/Type3" not in data
    assert matplotlib.rcParams["pdf.fonttype"] == before


@pytest.mark.parametrize("setting", [{"points": 5}, {"bands": True}])
def test_options_of_a_figure_are_refused_without_one(setting):
    with pytest.raises(gec_jax.InputError, match="--plot"):
        gec_jax.compare(**setting, **SMALL)
