"""The paths that an accelerator takes, run on a CPU against the CPU's own, under strict dtype promotion."""

import counting
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import gec_jax
from gec_jax import InputError
from gec_jax.core.neighbours import pack_bits, set_bits
from gec_jax.core.xla import ACCELERATOR, CPU, acting_as, stable_order
from gec_jax.engine import devices, steps
from gec_jax.engine.simulator import Effort
from gec_jax.engine.stream import NetworkCache, Streams
from gec_jax.policies.choice import cut_off
from gec_jax.settings import names
from gec_jax.settings.commands import SimulateSettings
from gec_jax.studies.build import build_simulator
from gec_jax.studies.request import prepare

pytestmark = pytest.mark.tiny

NARROW = ACCELERATOR._replace(narrow=8)
TINY = {"side": 20, "items": 8, "zipf": 0.8, "realizations": 4}
HEC = {**TINY, "policy": "hec", "radius": 3}
SITES = np.random.default_rng(0).random((40, 2)) * 20
TIERS = ["macro:density=0.03,range=5,size=2", "pico:density=0.1,range=2"]
# Every policy, process and radio comes up once.
RUNS = {
    "gec": {"mark_mean": 1.2},
    "best-response": {"capacity": 2},
    "most-popular": {"capacity": 2, "nodes": "ginibre"},
    "independent": {"capacity": 2, "nodes": "binomial", "radio": "sinr", "threshold": -3},
    "bernoulli": {"capacity": 2, "nodes": "thomas", "traffic": "rural", "tilt": "zipf"},
    "matern1": {"radius": 2, "nodes": "lattice", "radio": "snr", "hops": 2},
    "hec": {"radius": 3, "nodes": "matern-cluster", "cut_to": 3},
    "capped-gec": {"capacity": 2, "tier": TIERS},
    "pivotal": {"capacity": 2, "tier": TIERS},
    "annealed": {"capacity": 2, "rounds": 2},
    "pipage": {"capacity": 2, "side": None, "sites": SITES, "outage": 0.2},
}
# Rounding may tip a choice between two items of nearly equal gain, and the rest of that placement with it.
FITTED = {"best-response", "annealed", "pipage"}


def on_both(work):
    """What it gives on the CPU's paths and on the accelerator's, and the programs that the latter ran."""
    with jax.numpy_dtype_promotion("strict"):
        expected = work()
        with acting_as(NARROW), counting.recording() as calls:
            found = work()
            return expected, found, {call.program.function: (call, call.traced()) for call in calls}.values()


def test_the_runs_leave_nothing_out():
    assert set(RUNS) >= set(names.POLICIES)
    assert {run.get("nodes", "poisson") for run in RUNS.values()} == set(names.PROCESSES)


@pytest.mark.full_size
@pytest.mark.parametrize(
    "policy", [pytest.param(name, marks=[] if name == "best-response" else [pytest.mark.full_size]) for name in RUNS]
)
def test_a_simulation_agrees_repeats_exactly_and_lowers_for_cuda(policy):
    run = {name: value for name, value in (TINY | RUNS[policy]).items() if value is not None}
    expected, found, programs = on_both(lambda: gec_jax.simulate(policy, **run))
    tolerance = expected.hit_se + 1e-3 if policy in FITTED else 1e-5
    assert (found.hit, found.cache_mean) == pytest.approx((expected.hit, expected.cache_mean), abs=tolerance)
    for call, traced in programs:
        assert call.realizations <= 16
        for equation in counting.equations(traced.jaxpr):
            if equation.primitive.name == "scatter-add" and not equation.params["unique_indices"]:
                # Nodes that move at once share no user, so no two of their floats meet.
                assert policy == "pipage" or jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)
        function = jax.jit(jax.extend.core.jaxpr_as_fun(traced))
        exported = jax.export.export(function, platforms=["cuda"])(*jax.device_get(jax.tree.leaves(call[1:])))
        assert "callback" not in exported.mlir_module()


@pytest.mark.full_size
def test_the_other_commands_agree(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text('policy = "hec"\nradius = [2.9, 3]')
    folders = iter(["first", "second"])

    def commands():
        comparison = gec_jax.compare(**TINY, policies=["hec"], hit=0.5)
        return [
            comparison.policies[0].slots,
            comparison.policies[0].hit,
            gec_jax.place("hec", radius=3, sites=SITES, items=8).to_dict()["hit"],
            *gec_jax.stats(**HEC, r=[2, 4]).k,
            *gec_jax.sweep(study, out=tmp_path / next(folders), **TINY)["hit"],
        ]

    expected, found, _ = on_both(commands)
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.full_size
def test_tuning_agrees_when_a_batch_does_not_fit_at_once(monkeypatch):
    monkeypatch.setattr(devices, "_least_memory", lambda: 4)
    expected, found, programs = on_both(lambda: gec_jax.tune(**TINY, capacity=2, steps=3, batch=2))
    assert found.hit == pytest.approx(expected.hit, abs=2e-3)
    assert "take_steps_in_turn" in {call.program.function.__name__ for call, _ in programs}


@pytest.mark.parametrize("kind", [CPU, ACCELERATOR], ids=["cpu", "accelerator"])
@pytest.mark.parametrize("width", [150, 1500])
def test_both_forms_of_each_step_match_numpy(kind, width, monkeypatch):
    monkeypatch.setattr("gec_jax.core.xla._replacements", [kind])
    random = np.random.default_rng(0)
    flags = random.random((9, width)) < np.linspace(0, 1, 9)[:, None] ** 3
    count, places = jax.jit(lambda flags: set_bits(pack_bits(flags), 70))(flags)
    for row, found in enumerate(np.asarray(places)):
        assert count[row] == flags[row].sum()
        np.testing.assert_array_equal(found[: count[row]], np.flatnonzero(flags[row])[:70])
    keys = random.choice(random.integers(0, 2**31, 300, np.int32), 5000)
    np.testing.assert_array_equal(jax.jit(lambda keys: stable_order(keys))(keys), np.argsort(keys, kind="stable"))
    score, slots = random.integers(0, 6, (12, 10)).astype(np.float32), np.arange(12)
    expected = np.pad(-np.sort(-score), ((0, 0), (0, 2)))[slots, slots]
    np.testing.assert_array_equal(jax.jit(lambda *inputs: cut_off(*inputs))(score, slots), expected)


class TestMemory:
    @pytest.fixture(scope="class")
    @classmethod
    def expected(cls):
        figures = gec_jax.simulate(**HEC | {"realizations": 6}).to_dict()
        with acting_as(NARROW):
            yield pytest.approx(figures, abs=1e-5)

    def widths(self, expected):
        with counting.recording() as calls:
            assert gec_jax.simulate(**HEC | {"realizations": 6}).to_dict() == expected
        return [call for call in calls if call.program.function is steps.measure_placement], calls

    @pytest.mark.full_size
    def test_no_program_runs_that_needs_more_than_a_batch_may_take(self, expected, monkeypatch):
        allowed = max(call.program.bytes_needed(*call[1:]) for call in self.widths(expected)[1]) // 2
        monkeypatch.setattr(devices, "chunk_bytes", lambda: allowed)
        monkeypatch.setattr(Streams, "_width", lambda *guess: 8)
        measured, calls = self.widths(expected)
        assert sum(call.realizations for call in measured) >= 6 > measured[0].realizations
        assert all(0 < call.program.bytes_needed(*call[1:]) <= allowed for call in calls)

    def test_running_out_of_memory_loses_nothing(self, expected, monkeypatch):
        fetch = devices.fetch

        def fetch_few(tree, most=2):
            if len(jax.tree.leaves(tree)[0]) > most:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes.")
            return fetch(tree)

        monkeypatch.setattr(devices, "fetch", fetch_few)
        assert [call.realizations for call in self.widths(expected)[0]] == [8, 4, 4, 2, 2, 2]
        monkeypatch.setattr(devices, "fetch", lambda tree: fetch_few(tree, 0))
        with pytest.raises(InputError, match="one realization at a time does not fit"):
            gec_jax.simulate(**HEC | {"realizations": 2})


def test_a_part_too_large_for_the_cache_evicts_no_other():
    cache, small = NetworkCache(100), (np.zeros(10), {})
    cache.get("small", lambda: small)
    cache.get("large", lambda: (np.zeros(20), {}))
    assert cache.get("small", lambda: None) is small


class TestCounts:
    """On an accelerator, each call and each pass of a loop whose count depends on the data waits for the host."""

    @pytest.fixture(autouse=True)
    def _on_an_accelerator(self, act_as):
        act_as(ACCELERATOR._replace(narrow=4, wide=64))

    def test_gec_takes_two_wide_batches_that_wait_once_and_return_little(self):
        with counting.recording() as calls:
            gec_jax.simulate("gec", mark_mean=1.2, users=SITES, **TINY | {"realizations": 100})
        assert [call.realizations for call in calls] == [64] * 10
        assert sum(map(counting.waits, calls[:5])) == 1  # It chooses GEC's kernel.
        fetched = jax.eval_shape(calls[-1].program.function, *calls[-1][1:])
        assert sum(leaf.size for leaf in jax.tree.leaves(fetched)) / 64 < 3 * TINY["items"] + 10

    @pytest.mark.full_size
    def test_points_that_share_their_shapes_take_one_call_and_keep_their_own_figures(self):
        simulator = build_simulator(prepare(SimulateSettings(**HEC)))
        policies = [*map(gec_jax.policies.HEC, (2.5, 3.0, 3.5)), gec_jax.policies.Bernoulli(0.4)]
        plans, effort = list(map(simulator.planner.given, policies)), Effort(precision=0.008, first_look=4)
        with counting.recording() as calls:
            together = simulator.evaluate_each(plans, effort, "")
        assert [call.shared[0].reach.size for call in calls if call.program.function is steps.all_in_one] == [3]
        assert len({found.moments.count for found in together}) > 1
        for plan, found in zip(plans, together, strict=True):
            alone = simulator.evaluate(plan, effort, is_result=True)
            assert found.moments.count == alone.moments.count
            assert (found.hit, found.cache.mean) == pytest.approx((alone.hit, alone.cache.mean), abs=1e-5)

    @pytest.mark.full_size
    def test_a_search_tries_three_sizes_at_once_in_one_shape(self):
        with counting.recording() as calls:
            row = gec_jax.compare(**TINY, policies=["best-response"], hit=0.7).policies[0]
        placing = [call for call in calls if call.program.function is steps.all_in_one]
        assert 1 <= len(placing) <= 2 and len(calls) <= 8
        assert row.slots in placing[-1].shared[0].policy.capacity.tolist()
        assert row.hit == pytest.approx(gec_jax.simulate("best-response", capacity=row.slots, **TINY).hit, abs=1e-4)
        # The loops over rounds and turns, and the form for nodes with many users, which is seldom entered.
        assert counting.waits(placing[0]) <= 8
