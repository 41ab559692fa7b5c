"""Sweeps of real simulations."""

import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import counting
import jax
import numpy as np
import pandas as pd
import pytest

import gec_jax
from gec_jax.core.xla import ACCELERATOR
from gec_jax.engine import steps
from gec_jax.plots import plot_sweep
from gec_jax.studies import build
from gec_jax.studies.sweep_study import Point

pytestmark = pytest.mark.tiny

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


def test_points_share_their_networks_but_not_their_results(tmp_path, monkeypatch):
    study = {"policy": "hec", "seed": [0, 1], "cut_to": [None, 1], "radius": [1, 1.1], "zipf": [0, 1], **SMALL}
    batches, derive = [], steps.derive_keys
    monkeypatch.setattr(steps, "derive_keys", lambda *arguments: batches.append(arguments[1]) or derive(*arguments))
    rows = gec_jax.sweep(study, out=tmp_path).rows
    shared = len(batches)
    for row in rows:
        settings = {name: row[name] for name in study}
        assert row == settings | gec_jax.simulate(**settings).to_dict()
    assert len(batches) - shared == 4 * shared > 0


@pytest.mark.full_size
def test_an_accelerator_takes_several_points_in_one_call_and_resumes_to_the_same_table(tmp_path, act_as):
    act_as(ACCELERATOR._replace(narrow=8))
    study = {"policy": "hec", "radius": np.linspace(2, 2.15, 16), **SMALL}
    with counting.recording() as calls:
        rows = gec_jax.sweep(study, out=tmp_path).rows
    assert [call.program.function for call in calls].count(steps.all_in_one) == 2 and len(calls) <= 8
    for row in rows[::5]:
        alone = gec_jax.simulate(**study | {"radius": row["radius"]}).to_dict()
        assert {name: row[name] for name in alone} == pytest.approx(alone, abs=1e-6)
    min(tmp_path.glob("points/*")).unlink()
    again = gec_jax.sweep(study, out=tmp_path)
    assert (again.computed, again.rows) == (1, rows)


def test_on_an_accelerator_too_a_point_that_fails_leaves_the_others(tmp_path, act_as, monkeypatch):
    def build_plan(settings, *others, build=build.build_plan):
        if settings.radius == 2:
            raise gec_jax.InputError("Not this one.")
        return build(settings, *others)

    act_as(ACCELERATOR._replace(narrow=8))
    for module in ("build", "simulate"):
        monkeypatch.setattr(f"gec_jax.studies.{module}.build_plan", build_plan)
    result = gec_jax.sweep({"policy": "hec", "radius": np.linspace(2, 2.15, 8), **SMALL}, out=tmp_path)
    assert result["error"].tolist() == ["Not this one."] + [""] * 7


@pytest.fixture
def counts(tmp_path):
    """So many items are requested once that `compare` scores on a part of the counts, which the seed chooses."""
    path = tmp_path / "counts.csv"
    path.write_text("item,count\n" + "".join(f"i{rank},{max(1, 60 >> rank)}\n" for rank in range(12)))
    return path


def test_compare_has_a_row_and_a_line_for_each_policy(tmp_path, counts):
    fixed = {"policies": ["most-popular", "independent"], "popularity": counts, **SMALL, "items": None}
    result = gec_jax.sweep({"command": "compare", "hit": [0.3, 0.5, 1], "seed": [0, 1], **fixed}, out=tmp_path / "out")
    assert (result.to_dict()["points"], len(result.rows), result.axes) == (6, 12, ["target", "seed", "policy"])
    for rows in zip(result.rows[::2], result.rows[1::2], strict=True):
        alone = gec_jax.compare(hit=rows[0]["target"], seed=rows[0]["seed"], **fixed).to_dict()
        for row, policy in zip(rows, alone.pop("policies"), strict=True):
            assert row.items() >= (alone | policy).items()
    assert len(set(result["learnt_requests"].tolist()) | set(result["unseen"].tolist())) > 2
    assert pd.read_csv(tmp_path / "out/results.csv").slots.isna().tolist() == [False] * 8 + [True] * 4
    assert result.table()[1][-1][:5] == ["1.0", "1", "independent", "none", "none"]
    axes = plot_sweep(result)
    drawn = {line.get_label(): line[0].get_xydata().T.tolist() for line in axes.containers}
    assert len(drawn) == 6
    assert drawn["independent, seed=1"] == [[0.3, 0.5], result["slots"][[3, 7]].tolist()]
    assert drawn["lower bound, seed=0"] == [[0.3, 0.5], result["limit"][[0, 4]].tolist()]


KILLED = """
import os, signal, sys, jax, gec_jax
jax.config.update("jax_num_cpu_devices", int(sys.argv[3]))
jax.config.update("jax_disable_most_optimizations", True)
def progress(label, done, total):
    if done == 2:
        os.kill(os.getpid(), signal.SIGKILL)
gec_jax.sweep(sys.argv[1], out=sys.argv[2], side=20, items=4, realizations=6, progress=progress)
"""


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")
def test_a_sweep_of_compare_that_is_killed_and_resumed_gives_the_same_table(sweep, tmp_path):
    study, killed = tmp_path / "study.toml", tmp_path / "killed"
    sweep('command = "compare"\npolicies = "most-popular,independent"\nhit = [0.3, 0.5]\nzipf = [0, 1]')
    ended = subprocess.run([sys.executable, "-c", KILLED, study, killed, str(jax.device_count())], check=False)
    assert ended.returncode == -signal.SIGKILL
    resumed = gec_jax.sweep(study, out=killed, **SMALL)
    assert (resumed.reused, resumed.computed) == (2, 2)
    assert (killed / "results.csv").read_text() == (tmp_path / "out/results.csv").read_text()


@pytest.mark.full_size
def test_tune_saves_a_file_for_each_point_and_an_interrupted_one_is_not_finished(sweep, tmp_path, monkeypatch):
    study = 'command = "tune"\npolicy = "hec"\nsteps = 2\ncapacity = [1, 2]'
    rows = sweep(study).rows
    alone = gec_jax.tune("hec", steps=2, capacity=2, out=tmp_path / "alone.json", **SMALL)
    assert rows[1].items() >= alone.to_dict().items()
    first, second = (tmp_path / "out" / row["params"] for row in rows)
    assert first.read_text() != second.read_text() == (tmp_path / "alone.json").read_text()
    second.unlink()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("gec_jax.studies.tune.run", lambda _: dataclasses.replace(alone, interrupted=True))
        sweep(study)
    again = sweep(study)
    assert (again.reused, again.rows, second.exists()) == (1, rows, True)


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
        ("hit = 0.5", 'It goes with command = "compare" or "tune"'),
        ('command = "tune"\nout = "a.json"', "no setting 'out'"),
        ('command = "tunes"', "Did you mean tune"),
        ('command = ["tune", "compare"]', "one command"),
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
