"""`gec tune` from end to end. The runs share one small scenario, and so their compilations."""

import dataclasses
import json
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.export
import numpy as np
import optax
import oracle
import pytest

import gec_jax
from gec_jax import InputError
from gec_jax.core.xla import ACCELERATOR
from gec_jax.engine import stream
from gec_jax.engine.random_nodes import RandomScenario
from gec_jax.settings.commands import TuneSettings
from gec_jax.studies.build import build_simulator
from gec_jax.studies.request import prepare
from gec_jax.studies.tune_result import plot_tuning
from gec_jax.theory import independent_hit_rate, independent_marginals
from gec_jax.tuning import batches
from gec_jax.tuning.objective import Objective
from gec_jax.tuning.steps import Target
from gec_jax.tuning.tuner import Tuner

SMALL = {"side": 40, "items": 12, "zipf": 0.8}
QUICK = {**SMALL, "realizations": 64, "batch": 4}
SCORED = {**SMALL, "realizations": 256}


def small_tuner(policy="gec", **options):
    simulator = build_simulator(prepare(TuneSettings(**{**SMALL, "capacity": 3})))
    return Tuner(simulator, policy, Target(capacity=3), batch=4, **options)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """A run to a hit rate, its folder, and how often it traced its step."""
    folder, traces, objective = tmp_path_factory.mktemp("tuned"), [], Objective.__call__
    batches.devices._program.cache_clear()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Objective, "__call__", lambda *inputs: traces.append(1) or objective(*inputs))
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


@pytest.fixture(scope="module")
def untuned():
    """HEC is the best of the untuned policies here. As fixed marks, it needs no compilation of its own."""
    hec = gec_jax.policies.HEC.from_budget(gec_jax.sampler(**SMALL).survey, 3)
    return gec_jax.simulate(gec_jax.policies.GEC(hec.radius / 2, np.zeros(12), np.inf, hec.p0), **SCORED)


@pytest.mark.full_size
@pytest.mark.parametrize("optimizer", [None, optax.sgd(-1.0)], ids=["own", "uphill"])
def test_a_descent_beats_the_untuned_policies_and_an_ascent_falls_back_to_them(untuned, optimizer, request):
    tuned = gec_jax.tune(capacity=3, steps=60, optimizer=optimizer, batch=4, **SCORED)
    assert tuned.cache_mean == pytest.approx(3, abs=4 * tuned.cache_mean_se)
    assert tuned.rule.mean_cache(gec_jax.sampler(**SMALL).survey) == pytest.approx(3, rel=1e-3)
    gain = gec_jax.difference(tuned, untuned)
    if "uphill" in request.node.name:
        assert gain.value == pytest.approx(0, abs=0.003)
    else:
        assert gain.value > 0.004 + 3 * gain.se


MIXED = {
    "tiers": {"tier": ["small:density=0.08,size=1", "large:density=0.02,range=5,size=2"], "side": 30, "capacity": 3},
    "radio": {"radio": "snr", "fading": "rayleigh", "side": 30, "capacity": 3},
    "bytes": {"sizes": np.tile([100, 400, 200], 4), "side": 40, "capacity": "700B"},
}


@pytest.mark.full_size
@pytest.mark.parametrize(
    ("policy", "feature"),
    [
        ("gec", "bytes"),
        pytest.param("gec", "tiers", marks=pytest.mark.full_size),
        *(
            pytest.param(*case, marks=pytest.mark.full_size)
            for case in [("gec", "radio"), ("capped-gec", "tiers"), ("capped-gec", "bytes")]
        ),
    ],
)
def test_tuning_keeps_its_size_and_beats_independent_placement(tmp_path, policy, feature):
    scenario = {"items": 12, "zipf": 0.8, "realizations": 48} | MIXED[feature]
    tuned = gec_jax.tune(policy, steps=40, batch=2, out=tmp_path / "tuned.json", **scenario)
    independent = gec_jax.simulate("bernoulli" if policy == "gec" else "independent", **scenario)
    mean = {"tiers": 3.6, "radio": 3, "bytes": 700}[feature]
    if policy == "gec":
        assert tuned.cache_mean == pytest.approx(mean, abs=4 * tuned.cache_mean_se + 0.003 * mean)
    else:
        assert tuned.cache_max == {"tiers": 6, "bytes": 700}[feature]
    gain = gec_jax.difference(tuned, independent)
    assert gain.value > 0.015 + 3 * gain.se
    del scenario["capacity"]
    assert gec_jax.simulate(params=tmp_path / "tuned.json", **scenario).hit == pytest.approx(tuned.hit, abs=1e-6)


def test_tuning_and_calibration_never_see_the_realizations_that_score(monkeypatch):
    purposes, measure = [], stream.Streams.measure

    def spy(self, what, needs, purpose, *span):
        purposes.append(purpose)
        return measure(self, what, needs, purpose, *span)

    descended_on, derive = [], batches.derive_keys
    monkeypatch.setattr(stream.Streams, "measure", spy)
    monkeypatch.setattr(batches, "derive_keys", lambda *args: descended_on.append(args[0]) or derive(*args))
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
    tuner.descend("")
    assert not tuner.history
    assert np.all(tuner.uncalibrated().policy.p0 == (hit > 0))
    assert hit == 0 or np.all(tuner.uncalibrated().policy.radius == 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"hit": 0.95}, "the limit is 0.9408"),
        ({"hit": 0.6, "optimizer": "adam"}, "Give an Optax optimiser"),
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
    assert tuned.gain > recipe.gain + 4 * recipe.gain_se
    assert gec_jax.simulate(params=tmp_path / "hec.json", **scenario).hit == pytest.approx(tuned.hit)


@pytest.mark.full_size
def test_compare_sizes_the_tuned_policies_and_their_rules_earn_their_rows():
    scenario = {"side": 40, "items": 40, "zipf": 0.3, "realizations": 64}
    rows = gec_jax.compare(policies=["gec", "gec-tuned", "independent", "capped-gec"], **scenario)
    assert rows["gec"].slots - 3 >= rows["gec-tuned"].slots >= rows["independent"].slots
    assert rows["independent"].slots - 3 >= rows["capped-gec"].slots > rows.limit
    for name in ("gec-tuned", "capped-gec"):
        again = gec_jax.simulate(rows[name].rule, **scenario)
        assert again.hit == pytest.approx(rows[name].hit, abs=4 * again.hit_se)
        assert again.cache_p95 == rows[name].slots
    assert rows["gec-tuned"].hit == pytest.approx(0.7, abs=0.002)
    one_less = dataclasses.replace(rows["capped-gec"].rule, capacity=rows["capped-gec"].slots - 1)
    assert gec_jax.simulate(one_less, **scenario).hit < 0.7 <= rows["capped-gec"].hit


def short_descent():
    tuner = small_tuner(steps=7)
    tuner.descend("")
    return np.ravel(tuner.history).tolist()


@pytest.mark.full_size
def test_steps_do_not_depend_on_how_many_share_a_call(monkeypatch):
    def one_by_one(self, stepper, leg, first, run=batches.Batches.run):
        state, trails = leg.state, []
        for step in range(leg.steps):
            state, trail = run(self, stepper, leg._replace(state=state, steps=np.int32(1)), first + step)
            trails.append(trail)
        sums = jax.tree.map(lambda *values: sum(values), *(trail[1:] for trail in trails))
        return state, batches.Trail(np.concatenate([trail.figures for trail in trails]), *sums)

    expected = short_descent()
    monkeypatch.setattr(batches.Batches, "run", one_by_one)
    assert short_descent() == pytest.approx(expected, rel=1e-5)


def test_a_name_its_class_and_its_first_start_take_the_same_path():
    by_name, by_class = (gec_jax.tune(each, capacity=3, steps=40, **QUICK) for each in ("gec", gec_jax.policies.GEC))
    assert eqx.tree_equal(by_name.rule, by_class.rule)
    start = gec_jax.policies.GEC.starts(gec_jax.sampler(**SMALL).survey, 3, None)[0]
    by_object = gec_jax.tune(start, capacity=3, steps=40, **QUICK)
    assert by_object.tuned == by_name.tuned == ("mark_mean", "mark_scale", "decay", "p0")
    assert by_object.hit == pytest.approx(by_name.hit, abs=0.003)


@pytest.mark.full_size
def test_held_and_shared_parameters_stay_so_and_meet_the_capacity_on_a_lattice():
    result = gec_jax.tune(capacity=3, steps=20, mark_scale=0, decay=40, shared=["mark-mean"], nodes="lattice", **QUICK)
    assert (result.rule.mark_scale, result.rule.decay, np.size(result.rule.mark_mean)) == (0, 40, 1)
    assert result.cache_mean == pytest.approx(3, abs=4 * result.cache_mean_se + 0.01)


@pytest.mark.full_size
def test_a_full_buffer_is_regrown_and_gives_the_same_steps(monkeypatch):
    expected = short_descent()
    monkeypatch.setattr(RandomScenario, "_rare_count", lambda self, mean, radius, most: 1)
    assert short_descent() == pytest.approx(expected, rel=1e-4)


@pytest.mark.full_size
def test_three_devices_take_the_same_steps_as_one():
    code = "from test_tuning import *; print(jax.device_count(), *short_descent())"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "PYTHONPATH": os.pathsep.join(sys.path)}
    environment["XLA_FLAGS"] = "--xla_backend_optimization_level=0"  # It compiles sooner.
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
    assert list(map(float, run.stdout.split())) == pytest.approx([3, *short_descent()], rel=1e-4)


@pytest.mark.full_size
@pytest.mark.parametrize("policy", ["gec", "capped-gec"])
def test_an_accelerator_gets_many_steps_in_a_call_that_lowers_for_cuda(policy, act_as, monkeypatch):
    def lower(program, *inputs):
        exported = jax.export.export(program._compiled, platforms=["cuda"])(*inputs)
        assert (1, 25, 4, 2) in [each.shape for each in exported.out_avals]
        assert "failure" not in str(program._compiled.trace(*inputs).jaxpr), "A check would call back to the host."
        raise KeyboardInterrupt

    act_as(ACCELERATOR)
    tuner = small_tuner(policy, **{"quantile": 0.95} if policy == "gec" else {})
    monkeypatch.setattr(batches.devices.Program, "if_it_fits", lower)
    with pytest.raises(KeyboardInterrupt):
        tuner.descend("")


@pytest.mark.full_size
def test_the_later_requests_of_a_log_score_the_rule_but_do_not_shape_it(tmp_path):
    first = np.random.default_rng(0).choice(12, 2000, p=oracle.zipf(12, 0.8))

    def tuned_with(later):
        (tmp_path / "log.csv").write_text("item\n" + "".join(f"/{item}\n" for item in (*first, *later)))
        quick = {"steps": 10, "side": 40, "realizations": 32, "batch": 4}
        return gec_jax.tune("capped-gec", trace=tmp_path / "log.csv", capacity=3, **quick)

    same, reversed_ranks = tuned_with(first), tuned_with(11 - first)
    assert eqx.tree_equal(same.rule, reversed_ranks.rule)
    assert same.hit > reversed_ranks.hit + 0.2
