import json
import math
import re
import types
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import gec_jax
from gec_jax import theory
from gec_jax.cli.main import main
from gec_jax.cli.terminal import Terminal
from gec_jax.engine import hosts as threads
from gec_jax.settings.commands import CompareSettings
from gec_jax.sizing.solver import least_budget

HEARD = 0.1 * np.pi * 9
SMALL = {"side": 50, "items": 12, "zipf": 0.7}
SITES = np.random.default_rng(0).random((40, 2)) * 10
quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)


def test_the_command_prints_a_table_and_draws_a_figure(tmp_path):
    flags = ["--side=50", "--items=12", "--policies=independent,hec", f"--plot={tmp_path / 'sizes.png'}"]
    lines = CliRunner().invoke(main, ["compare", *flags], catch_exceptions=False).stdout.splitlines()
    slots = {line[:13].strip(): int(line[13:].split()[0]) for line in lines[2:5]}
    assert slots["lower bound"] < slots["independent"] < slots["hec"]
    assert (tmp_path / "sizes.png").read_bytes().startswith(b"\x89PNG")


def test_sizes_that_cannot_be_told_apart_are_both_named():
    edge = 1 - math.exp(-HEARD * 4 / 12)
    unclear, clear = (gec_jax.compare(hit=hit, policies=[AtRandom], **SMALL) for hit in (edge, edge - 0.02))
    assert {unclear["AtRandom"].slots, unclear["AtRandom"].also} == {4, 5}
    assert "cannot be told apart" in repr(unclear)
    assert (clear["AtRandom"].slots, clear["AtRandom"].also) == (4, None)


@pytest.mark.full_size
def test_a_large_size_has_an_error_that_matches_the_scatter_between_seeds():
    runs = [
        gec_jax.compare(policies=["hec"], items=20_000, zipf=0.8, side=40, realizations=24, seed=seed)
        for seed in range(12)
    ]
    slots, errors = np.array([(run["hec"].slots, run["hec"].slots_se) for run in runs]).T
    assert 0.4 < slots.std(ddof=1) / errors.mean() < 1.7
    assert re.search(r"hec +\d,\d{3} ± \d+ ", repr(runs[0])) and runs[0]["hec"].also is None
    assert "bundles" in repr(runs[0])


@pytest.mark.full_size
@pytest.mark.parametrize("scenario", [SMALL, {**SMALL, "nodes": "thomas"}, {"sites": SITES, "range": 2, "items": 12}])
def test_closed_forms_agree_with_simulation(scenario):
    rows = gec_jax.compare(hit=0.5, policies=["most-popular", "independent"], precision=0.003, **scenario)
    for row in rows.policies:
        simulated = gec_jax.simulate(row.policy, capacity=row.slots, seed=1, realizations=64, **scenario)
        assert abs(row.hit - simulated.hit) <= 4 * math.hypot(row.hit_se, simulated.hit_se) + 1e-6
        assert row.hit_se <= 0.003


def test_the_figure_shows_the_slots_and_the_limit_beside_the_mean():
    answer = gec_jax.compare(policies=["independent", "hec"], curves=True, **SMALL)
    needed, mean = gec_jax.plots.plot_comparison(answer).figure.axes
    lines = {line.get_label().split(":")[0]: line for line in needed.lines}
    for name in ("independent", "hec"):
        assert (answer[name].hit, answer[name].slots) in map(tuple, lines[name].get_xydata())
    assert np.interp(0.7, *lines["lower bound"].get_data()) <= answer.limit
    assert answer["hec"].cache_mean in mean.lines[0].get_ydata()
    assert not needed.collections


@pytest.mark.parametrize("as_json", [False, True])
def test_ctrl_c_prints_the_rows_that_are_finished(monkeypatch, as_json):
    def advance(self, label, done, total):
        if label == "hec" and done:
            raise KeyboardInterrupt

    monkeypatch.setattr(Terminal, "_advance", advance)
    flags = ["--side=50", "--items=12", "--policies=most-popular,hec,independent", *["--json"] * as_json]
    run = CliRunner().invoke(main, ["compare", *flags], catch_exceptions=False)
    names = (
        [row["policy"] for row in json.loads(run.stdout)["policies"]]
        if as_json
        else re.findall(r"(?m)^\S+", run.stdout)[2:]
    )
    assert (run.exit_code, names) == (130, ["most-popular", "independent"])


def test_a_long_step_says_how_long_it_will_take(monkeypatch, capsys):
    clock = iter(range(0, 1000, 10))
    monkeypatch.setattr("gec_jax.cli.terminal.time", types.SimpleNamespace(monotonic=lambda: next(clock)))
    with Terminal().running() as progress:
        for done in range(3):
            progress("hec", done, 8)
    assert capsys.readouterr().err == "hec: 2 of 8, about 60 s left\n"


@pytest.mark.full_size
def test_threads_change_no_row_and_give_way_to_the_callers_settings(monkeypatch):
    settings = {"policies": ["most-popular", "hec", "matern1", AtRandom], "hit": 0.4, **SMALL}
    side_by_side = gec_jax.compare(**settings).to_dict()
    with jax.default_matmul_precision("highest"):
        assert not threads._threads_are_safe()
    monkeypatch.setattr(threads, "_threads_are_safe", lambda: False)
    assert gec_jax.compare(**settings).to_dict() == side_by_side


def test_a_target_beyond_the_covered_share_has_no_size():
    answer = gec_jax.compare(hit=0.96, policies=["independent"], **SMALL)
    assert (answer.limit, answer.to_dict()["policies"][0]["slots"]) == (None, None)
    assert answer["independent"].hit == pytest.approx(1 - math.exp(-HEARD), abs=1e-4)


def test_a_default_policy_past_a_limit_is_left_out_but_a_named_one_is_refused(monkeypatch, caplog):
    monkeypatch.setattr("gec_jax.engine.random_nodes.MAX_LINKS", 30_000)
    monkeypatch.setattr(CompareSettings.policies, "default", ("independent", "hec"))
    assert [row.policy for row in gec_jax.compare(**SMALL).policies] == ["independent"]
    assert "hec is left out" in caplog.text
    with pytest.raises(gec_jax.InputError, match="the limit is 30,000"):
        gec_jax.compare(policies=["independent", "hec"], **SMALL)


class AtRandom(gec_jax.Policy):
    capacity: float
    capped: ClassVar[bool] = True

    def place(self, key, network):
        return jnp.argsort(jax.random.uniform(key, network.shape), axis=1) < self.capacity

    @classmethod
    def from_budget(cls, survey, budget):
        return cls(budget)


def test_a_users_own_policy_is_sized_like_any_other():
    answer = gec_jax.compare(hit=0.65, policies=[AtRandom], **SMALL)
    assert answer["AtRandom"].slots == math.ceil(-12 * math.log(0.35) / HEARD)


def test_a_policy_that_returns_the_wrong_thing_is_named():
    class Numbers(gec_jax.Policy):
        def place(self, key, network):
            return jnp.ones(network.shape)

    with pytest.raises(gec_jax.InputError, match=r"Numbers\.place returned float32"):
        gec_jax.simulate(Numbers(), **SMALL)


@quick
@given(answer=st.floats(0.01, 120), start=st.floats(0.01, 100), power=st.floats(0.2, 3))
def test_the_solver_finds_the_least_budget(answer, start, power):
    whole = least_budget(lambda budget: budget**power, answer**power, start=start, most=100, slack=None).budget
    assert whole == (math.ceil(answer) if answer <= 100 else None)
    found = least_budget(lambda budget: (budget / answer) ** power, 1, start=start, most=200, slack=1e-3).budget
    assert 1 <= (found / answer) ** power <= 1.003


@settings(quick, max_examples=15)
@given(exponent=st.floats(0, 2), capacity=st.floats(0.1, 7.9), heard=st.floats(0.2, 20))
def test_no_optimiser_beats_the_independent_marginals(exponent, capacity, heard):
    popularity = oracle.zipf(8, exponent)
    marginals = theory.independent_marginals(popularity, capacity, heard)
    rival = optimize.minimize(
        lambda shares: popularity @ np.exp(-heard * shares),
        np.full(8, capacity / 8),
        bounds=[(0, 1)] * 8,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - capacity},
    )
    assert marginals.sum() == pytest.approx(capacity) and np.all((marginals >= 0) & (marginals <= 1))
    assert theory.independent_hit_rate(popularity, marginals, heard) >= 1 - rival.fun - 1e-7


def test_the_counting_bound_has_its_known_values():
    bounds = [theory.counting_bound(oracle.zipf(100, 0.1), slots, HEARD) for slots in (28, 29)]
    assert bounds == pytest.approx([0.6974, 0.7098], abs=5e-5)


@pytest.mark.full_size
def test_a_size_without_a_cap_shows_what_it_delivers_and_is_not_recommended():
    scenario = {"side": 30, "items": 12, "realizations": 64}
    result = gec_jax.compare(policies=["hec"], **scenario)
    row = result["hec"]
    cut = gec_jax.simulate(row.rule, cut_to=row.slots, seed=1, **scenario)
    assert row.hit_cut < row.hit - 0.005
    assert row.hit_cut == pytest.approx(cut.hit, abs=4 * np.hypot(cut.hit_se, row.hit_cut_se))
    assert "None of these sizes serves 70%" in result.advice


def test_a_tie_goes_to_the_policy_that_needs_less_coordination():
    result = gec_jax.compare(policies=["best-response", "most-popular"], sites=[[0, 0]], users=[[0, 0]], items=12)
    assert result["best-response"].slots == result["most-popular"].slots
    assert result["most-popular"].hit_cut == result["most-popular"].hit
    assert "no coordination between sites (most-popular)" in result.advice
    assert result.to_dict()["device"] == "cpu"


def test_sparse_counts_are_replayed_as_they_are_and_not_drawn_from(tmp_path):
    """Half of the requests are for ten items, and the others for items that never come again."""
    rows = [f"hot{k},200" for k in range(10)] + [f"once{k},1" for k in range(2000)]
    (tmp_path / "counts.csv").write_text("\n".join(["item,count", *rows]))
    one = {"sites": [[0, 0]], "users": [[0, 0]], "popularity": tmp_path / "counts.csv"}
    result = gec_jax.compare(hit=0.6, policies=["lru"], **one)
    assert result["lru"].slots is None and result["lru"].hit == pytest.approx(0.5, abs=0.03)
    assert "over periods" not in result.table()[0]
