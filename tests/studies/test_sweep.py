"""Sweeps of real simulations."""

import json
import shutil
from pathlib import Path

import jax
import pandas as pd
import pytest

import gec_jax
from gec_jax.studies.sweep.study import Point

SMALL = {"side": 20, "items": 4, "realizations": 6}


@pytest.fixture
def sweep(tmp_path):
    def run(text, **settings):
        (tmp_path / "study.toml").write_text(text)
        return gec_jax.sweep(tmp_path / "study.toml", out=tmp_path / "out", **SMALL, **settings)

    return run


def test_a_row_is_what_simulate_gives(sweep, tmp_path):
    rows = sweep('policy = "hec"\nradius = [1, 2]\nseed = [0, 1]').rows
    for row in reversed(rows):
        settings = {"radius": row["radius"], "seed": row["seed"], **SMALL}
        assert row == settings | gec_jax.simulate("hec", **settings).to_dict()
    assert len({row["hit"] for row in rows}) == 4
    (environment,) = json.loads((tmp_path / "out/sweep.json").read_text())["environments"]
    assert (environment["jax"], environment["device"]) == (jax.__version__, jax.devices()[0].device_kind)


@pytest.mark.tiny
def test_caches_that_evict_are_replayed_beside_simulated_ones(sweep):
    study = 'policy = ["most-popular", "ttl"]\ncapacity = 2\nrequests = 2000\nttl = [0.5, inf]\ncut-to = 1'
    first = sweep(study)
    placed, timed, endless = first.rows
    assert placed["hit"] == gec_jax.simulate("most-popular", capacity=2, cut_to=1, **SMALL).to_dict()["hit"]
    assert (placed["requests"], timed["cut_to"], endless["ttl"]) == (None, None, "inf")
    assert timed.items() >= gec_jax.replay("ttl", capacity=2, requests=2000, ttl=0.5, **SMALL).to_dict().items()
    assert first.table()[0][-2:] == ["95th percentile", "writes"]
    again = sweep(study)
    assert (again.reused, again.rows) == (3, first.rows)


@pytest.mark.tiny
def test_each_trace_of_a_study_is_served(tmp_path):
    (tmp_path / "a.csv").write_text("item\n" + "x\ny\nx\ny\n")
    (tmp_path / "b.csv").write_text("item\n" + "x\nx\nx\ny\n")
    (tmp_path / "study.toml").write_text('policy = "lru"\ntrace = ["a.csv", "b.csv"]\ncapacity = [1, 2]\nwarmup = 0')
    result = gec_jax.sweep(tmp_path / "study.toml", out=tmp_path / "out", sites=[[0, 0]], users=[[0, 0]])
    assert result["hit"].tolist() == [0, 0.5, 0.5, 0.5]


@pytest.mark.parametrize(
    ("study", "cause"),
    [
        ('policy = "lru"\nhops = 2', "--hops does not apply to caches that evict"),
        ('policy = "independent"\nrequests = 100', "--requests does not apply without caches that evict"),
        ('policy = ["lru", "fifo"]\nq = 0.5', "--q does not apply to --policy lru"),
        ('policy = "lru"\ncapacities = [1, 3]', "no setting 'capacities'"),
    ],
)
def test_a_setting_that_no_point_can_use_is_refused(sweep, study, cause):
    with pytest.raises(gec_jax.InputError, match=cause):
        sweep(study + "\ncapacity = 2")


@pytest.mark.full_size
def test_parts_give_every_digit_of_the_whole(tmp_path):
    study = {"policy": "hec", "radius": 1, "density": [0.1, 0.2, 0.4], **SMALL}
    gec_jax.sweep(study, out=tmp_path / "whole")
    for part in ("3/3", "1/3", None):
        gec_jax.sweep(study, out=tmp_path / "parts", part=part)
    assert (tmp_path / "parts/results.csv").read_text() == (tmp_path / "whole/results.csv").read_text()


def test_a_policy_object_gives_the_row_of_simulate(tmp_path):
    (row,) = gec_jax.sweep({"policy": gec_jax.policies.HEC(1.0), **SMALL}, out=tmp_path).rows
    assert row["hit"] == gec_jax.simulate("hec", radius=1, **SMALL).to_dict()["hit"]


def test_a_point_that_cannot_be_run_leaves_the_others(tmp_path):
    (tmp_path / "study.toml").write_text('policy = "hec"\nradius = 1\nprecision = [1e-6, 0.1]')
    result = gec_jax.sweep(tmp_path / "study.toml", out=tmp_path / "out", side=20, items=4)
    assert result.exit_status == 1
    assert "Raise --precision" in result.rows[0]["error"]
    assert 0 < result.rows[1]["hit"] < 1


def test_new_values_need_no_compilation(sweep):
    compilations, seen = [], []

    def listen(event, seconds, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compilations.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda value: value + 1)(1.0)
    assert compilations
    study = """
        policy = "gec"
        mark-mean = [0.5, 0.6]
        mark-scale = [0.05, 0.06]
        decay = [20, inf]
        p0 = [1, 0.5]
        range = [2.9, 3]
        zipf = [0, 1]
        seed = [0, 1]
    """
    assert sweep(study, progress=lambda *_: seen.append(len(compilations))).computed == 128
    assert seen[-1] == seen[1]


def test_the_defaults_that_a_sweep_assumes_are_the_real_ones():
    bare = {"mark_mean": 0.5, "side": 20.0, "realizations": 2}
    spelt_out = {**bare, "items": 100, "marks": "gamma", "mark_scale": 1.0, "decay": 10.0, "p0": 1.0}
    assert Point({"policy": "gec", **bare}).key == Point({"policy": "gec", **spelt_out}).key
    assert gec_jax.simulate("gec", **bare).to_dict() == gec_jax.simulate("gec", **spelt_out).to_dict()


def test_a_folder_of_format_1_can_be_extended(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored/sweep-1", tmp_path / "copy")
    study, before = folder / "study.toml", pd.read_csv(folder / "out/results.csv")
    study.write_text(study.read_text().replace("[1, 2]", "[1, 2, 1.5]"))
    result = gec_jax.sweep(study, out=folder / "out")
    after = pd.read_csv(folder / "out/results.csv")
    assert (result.reused, result.computed) == (2, 1)
    pd.testing.assert_frame_equal(after.loc[:1, list(before)], before, check_dtype=False)
    assert before.cache_mean[1] < after.cache_mean[2] < before.cache_mean[0]
