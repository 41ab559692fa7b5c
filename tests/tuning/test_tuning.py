"""`gec tune` from end to end. The runs share one small scenario, and so their compilations."""

import json
import os
import subprocess
import sys

import jax
import jax.export
import numpy as np
import optax
import oracle
import pytest

import gec_jax
from gec_jax import InputError
from gec_jax.engine import stream
from gec_jax.engine.scenarios.random import RandomScenario
from gec_jax.space.device import ACCELERATOR
from gec_jax.studies.build import build_simulator
from gec_jax.studies.request import prepare
from gec_jax.studies.tune.plot import plot_tuning
from gec_jax.studies.tune.settings import TuneSettings
from gec_jax.theory import independent_hit_rate, independent_marginals
from gec_jax.tuning import batches
from gec_jax.tuning.descent import Target
from gec_jax.tuning.tuner import Tuner

SMALL = {"side": 40, "items": 12, "zipf": 0.8}
QUICK = {**SMALL, "realizations": 64, "batch": 4}


def small_tuner(policy="gec", **options):
    simulator = build_simulator(prepare(TuneSettings(**{**SMALL, "capacity": 3})))
    return Tuner(simulator, policy, Target(capacity=3), batch=4, **options)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """A run to a hit rate, its folder, and how often it traced its step."""
    folder, traces, loss = tmp_path_factory.mktemp("tuned"), [], batches.loss
    batches.devices._program.cache_clear()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batches, "loss", lambda *inputs: traces.append(1) or loss(*inputs))
        files = {"out": folder / "tuned.json", "plot": folder / "tuned.png"}
        return gec_jax.tune(hit=0.6, steps=120, **files, **SMALL, batch=4, precision=0.002), folder, len(traces)


def test_the_step_is_compiled_once(first_run):
    assert first_run[2] == 1


def test_the_file_meets_the_target_under_another_seed_with_less_cache_than_independence(first_run):
    tuned, folder, _ = first_run
    again = gec_jax.simulate(params=folder / "tuned.json", seed=5, realizations=128, **SMALL)
    assert again.hit == pytest.approx(0.6, abs=4 * np.hypot(again.hit_se, 0.0008))
    assert tuned.hit == pytest.approx(0.6, abs=4 * np.hypot(tuned.hit_se, 0.0008))
    assert tuned.to_dict().keys() == again.to_dict().keys()
    popularity, heard = oracle.zipf(12, 0.8), 0.9 * np.pi
    assert (
        independent_hit_rate(popularity, independent_marginals(popularity, 1.2 * again.cache_mean, heard), heard) < 0.6
    )


def test_the_plot_shows_the_history_and_the_marks(first_run):
    tuned, folder, _ = first_run
    (loss, _), (marks, _) = plot_tuning(tuned)
    assert np.array_equal(loss.lines[0].get_ydata(), tuned.history["loss"])
    assert marks.lines[0].get_ydata()[0] == tuned.rule.mark_mean[0]
    assert (folder / "tuned.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("optimizer", [None, optax.rmsprop(0.01), optax.sgd(-1.0)], ids=["own", "other", "uphill"])
def test_a_capacity_is_kept_and_no_untuned_policy_does_better(optimizer):
    tuned = gec_jax.tune(capacity=3, steps=60, optimizer=optimizer, **QUICK)
    assert tuned.cache_mean == pytest.approx(3, abs=4 * tuned.cache_mean_se)
    # HEC is the best of the untuned policies here. As fixed marks, it needs no compilation of its own.
    survey = gec_jax.sampler(**SMALL).survey
    hec = gec_jax.policies.HEC.from_budget(survey, 3)
    assert tuned.rule.mean_cache(survey) == pytest.approx(3, rel=1e-3)
    marks = gec_jax.policies.GEC(hec.radius / 2, np.zeros(12), np.inf, hec.p0)
    untuned = gec_jax.simulate(marks, realizations=64, **SMALL)
    assert tuned.hit > untuned.hit - 3 * np.hypot(tuned.hit_se, untuned.hit_se)


def test_tuning_and_calibration_never_see_the_realizations_that_score(monkeypatch):
    purposes, measure = [], stream.Streams.measure

    def spy(self, what, needs, purpose, *span):
        purposes.append(purpose)
        return measure(self, what, needs, purpose, *span)

    descended_on, on_devices = [], stream.Streams.on_devices
    monkeypatch.setattr(stream.Streams, "measure", spy)
    monkeypatch.setattr(stream.Streams, "on_devices", lambda *args: descended_on.append(args[2]) or on_devices(*args))
    gec_jax.tune(hit=0.6, steps=3, **QUICK)
    assert set(purposes[:-1]) == {stream.Purpose.CALIBRATE}
    assert purposes[-1] == stream.Purpose.SCORE
    assert set(descended_on) == {stream.Purpose.TUNE}


@pytest.mark.parametrize("again", [False, True])
def test_ctrl_c_keeps_the_best_parameters_so_far(tmp_path, again):
    def interrupt(label, done, total):
        if (label, done) == ("tuning", 25) or (again and label == "calibrating"):
            raise KeyboardInterrupt

    def run():
        return gec_jax.tune(hit=0.6, steps=60, out=tmp_path / "kept.json", progress=interrupt, **QUICK)

    if again:
        with pytest.raises(KeyboardInterrupt):
            run()
    else:
        assert run().exit_status == 130
    record = json.loads((tmp_path / "kept.json").read_text())["tuning"]
    assert (record["steps"], record["interrupted"], record["calibrated"]) == (25, True, not again)
    kept = gec_jax.simulate(params=tmp_path / "kept.json", realizations=64, **SMALL)
    assert kept.hit == pytest.approx(0.6, abs=0.03)


@pytest.mark.parametrize(("capacity", "hit"), [(0, 0), (40, 1 - np.exp(-0.9 * np.pi))])
def test_an_empty_or_a_full_cache_needs_no_steps(capacity, hit):
    tuner = Tuner(
        build_simulator(prepare(TuneSettings(**{**SMALL, "hit": 0.5}))), "hec", Target(capacity=min(capacity, 12))
    )
    tuner.descend(label="")
    assert not tuner.descent.history
    assert np.all(tuner.best().policy.p0 == (hit > 0))
    assert hit == 0 or np.all(tuner.best().policy.radius == 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"hit": 0.95}, "the limit is 0.9408"),
        ({"hit": 0.6, "optimizer": "adam"}, "Give an Optax optimiser"),
        ({"hit": 0.6, "optimizer": optax.sgd(np.nan)}, "not finite at step 1"),
        ({"hit": 0.8, "p0": 0.2, "mark_mean": 1, "mark_scale": 0, "decay": 5}, "no nearer to --hit 0.8 than 0.2"),
        ({"capacity": 1, "p0": 1, "mark_mean": 1, "mark_scale": 0, "decay": 5}, "no nearer to --capacity 1 than"),
    ],
)
def test_what_cannot_be_done_is_refused_and_leaves_no_file(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        gec_jax.tune(out=tmp_path / "none.json", **settings, **QUICK)
    assert not list(tmp_path.iterdir())


def test_hec_tuned_for_the_multi_hop_gain_beats_its_recipe(tmp_path):
    scenario = {"items": 12, "zipf": 0.8, "range": 1, "hops": 3, "realizations": 128}
    sites = 25 * np.random.default_rng(0).random((60, 2))
    scenario |= {"sites": sites, "users": sites + 0.5}
    tuned = gec_jax.tune("hec", capacity=3, objective="gain", steps=80, out=tmp_path / "hec.json", **scenario)
    recipe = gec_jax.simulate("hec", capacity=3, **scenario)
    assert tuned.cache_mean == pytest.approx(3, rel=0.01)
    assert tuned.extras["gain"] > recipe.extras["gain"] + 4 * recipe.extras["gain_se"]
    assert gec_jax.simulate(params=tmp_path / "hec.json", **scenario).hit == pytest.approx(tuned.hit)


@pytest.mark.full_size
def test_compare_sizes_the_tuned_policies():
    rows = gec_jax.compare(policies=["gec-tuned", "capped-gec"], hit=0.75, realizations=64, **SMALL)
    assert 12 > rows["gec-tuned"].slots >= rows["capped-gec"].slots >= rows.limit
    assert rows["capped-gec"].cache_max == rows["capped-gec"].slots
    assert min(row.hit for row in rows.policies) >= 0.75 - 1e-6


def test_a_full_buffer_is_regrown_and_gives_the_same_realizations(monkeypatch):
    expected = small_tuner().batches.draw(0, 6.0).drawn
    monkeypatch.setattr(RandomScenario, "_crowd", lambda self, mean, radius, most: 1)
    drawn = small_tuner().batches.draw(0, 6.0).drawn
    assert drawn.neighbours.links.node.shape != expected.neighbours.links.node.shape
    assert np.array_equal(drawn.neighbours.links.length, expected.neighbours.links.length)
    assert np.array_equal(drawn.nodes.position, expected.nodes.position)


def short_descent():
    tuner = small_tuner()
    tuner.descend(5, label="")
    return np.ravel(tuner.descent.history).tolist()


@pytest.mark.full_size
def test_three_devices_take_the_same_steps_as_one():
    code = "from test_tuning import *; print(jax.device_count(), *short_descent())"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "PYTHONPATH": os.pathsep.join(sys.path)}
    environment["XLA_FLAGS"] = "--xla_backend_optimization_level=0"  # It compiles sooner.
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
    assert list(map(float, run.stdout.split())) == pytest.approx([3, *short_descent()], rel=1e-4)


@pytest.mark.parametrize("policy", ["gec", "capped-gec"])
def test_the_step_lowers_for_cuda(policy, act_as):
    tuner = small_tuner(policy, **{"quantile": 0.95} if policy == "gec" else {})
    batch, query = tuner.batches.draw(0, 4.0), batches.Query(tuner.descent.best(), np.ones(2), 1.0)
    act_as(ACCELERATOR)
    step = jax.jit(lambda *inputs: batches.gradient_chunk(*inputs))
    exported = jax.export.export(step, platforms=["cuda"])(
        *jax.device_get(((tuner.batches.task, query, batch.fixed), batch[:2]))
    )
    assert exported.out_avals[-1].shape == (4, 2)
    assert "callback" not in exported.mlir_module()
