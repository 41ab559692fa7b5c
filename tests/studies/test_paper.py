import json

import numpy as np
import pandas as pd
import pytest

import gec_jax
from gec_jax.studies import paper

pytestmark = pytest.mark.full_size


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Every figure, with the four comparisons cut down to one policy on a small window."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(paper._SETUP, "side", 40.0)
        patch.setattr(paper, "_POLICIES", ("independent",))
        return gec_jax.paper(out=tmp_path_factory.mktemp("paper") / "new" / "figures", realizations=8)


def table(written, name):
    return pd.read_csv(written.out / f"{name}.csv")


def test_six_figures_are_written_with_their_numbers(written):
    figures = json.loads(json.dumps(written.to_dict()))["figures"]
    assert [figure["number"] for figure in figures] == [1, 2, 3, 4, 5, 6]
    listed = {path for figure in figures for path in (figure["image"], *figure["tables"])}
    assert listed == set(map(str, written.out.iterdir()))
    assert all(figure.image.read_bytes().startswith(b"\x89PNG") for figure in written.figures)
    assert callable(gec_jax.paper)


def test_retention_follows_the_kernel(written):
    rows = table(written, "retention")
    gec, hec = rows[rows.policy == "gec"], rows[rows.policy == "hec"]
    np.testing.assert_allclose(gec.retention, -np.expm1(-gec.decay_per_km * (gec.distance_km - 4).clip(0)), atol=1e-5)
    assert np.array_equal(hec.retention, hec.distance_km > 4)


def test_realizations_obey_the_rule(written):
    for _, nodes in table(written, "realizations").groupby("mark_scale_km"):
        position, mark, weight = nodes[["x_km", "y_km"]].to_numpy(), nodes.mark_km.to_numpy(), nodes.weight.to_numpy()
        offset = np.abs(position[:, None] - position[None])
        gap = np.linalg.norm(np.minimum(offset, 40 - offset), axis=2) - mark[:, None] - mark[None]
        nearest_rival = np.where(weight[None] < weight[:, None], gap, np.inf).min(axis=1)
        assert not nodes.retained[nearest_rival < 0].any() and nodes.retained[nearest_rival > 0.2].all()


def test_contact_curves_lie_near_their_formulas(written):
    rows = table(written, "contact")
    error, exact = (rows.formula - rows.contact).abs(), rows.formula_is == "exact"
    assert set(rows.policy[exact]) == {"independent"} and error.max() < 0.07
    assert np.all(error[exact] <= 5 * rows.contact_se[exact] + 1e-3)


def test_cache_sizes_fall_with_range_and_tilt(written):
    even, tilted = (table(written, f"{name}-slots") for name in ("cache-size", "tilted-demand"))
    assert even.slots[even.policy == "limit"].tolist() == [29, 3]
    (near, far), (two_level, exponential) = (rows.slots[rows.policy == "independent"] for rows in (even, tilted))
    assert near > two_level > far and two_level > exponential
    assert all(curve.hit.is_monotonic_increasing for _, curve in table(written, "cache-size").groupby("range"))


def test_traffic_maps_have_their_means_and_spreads(written):
    maps = table(written, "traffic").groupby("map").ln_kb_per_km2
    assert maps.mean().to_dict() == pytest.approx({"rural": 10.25, "urban": 16, "urban close-up": 16}, abs=0.3)
    assert maps.std().to_dict() == pytest.approx({"rural": 1.3, "urban": 1.41, "urban close-up": 1.41}, abs=0.1)


def test_an_unusable_folder_is_refused_before_anything_is_drawn(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "taken" / "traffic.png").mkdir(parents=True)
    for out in ("file", "file/inside", "taken"):
        with pytest.raises(gec_jax.InputError, match="--out"):
            gec_jax.paper(out=tmp_path / out)
    assert len(list(tmp_path.rglob("*"))) == 3
