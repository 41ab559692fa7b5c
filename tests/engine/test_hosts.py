"""Several devices, and several processes on loopback, give what one gives."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

from gec_jax import InputError
from gec_jax.cli.hosts import Membership, join, membership, own_gpus
from gec_jax.engine import hosts as cores

SCENARIO = ["--side", "20", "--items", "4", "--realizations", "22", "--json"]
SIMULATE = ["simulate", "--policy", "hec", "--radius", "2", *SCENARIO]
OURS = {"GEC_COORDINATOR": "127.0.0.1:1234", "GEC_PROCESSES": "2", "GEC_PROCESS_ID": "1"}
BATCH_SCRIPT = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
STEP = {**BATCH_SCRIPT, "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_STEP_NUM_TASKS": "2"}


def own_environment():
    """Nothing that would choose devices, join a job or lead traffic off this machine."""
    foreign = ("GEC_", "SLURM_", "JAX_", "XLA_", "PJRT_")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    return {name: value for name, value in kept.items() if "_proxy" not in name.lower()} | {"JAX_PLATFORMS": "cpu"}


@pytest.fixture(scope="module")
def gec(tmp_path_factory):
    """Run each command line in a process and a folder of its own. Gives (status, output, notes, folder) of each."""
    cache = str(tmp_path_factory.mktemp("compiled"))

    def run(*commands, devices=(1, 1), slurm=False, caches=(cache, cache)):
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        with ExitStack() as cleanup:
            started = []
            for number, command in enumerate(commands):
                ours = {"GEC_COORDINATOR": address, "GEC_PROCESSES": len(commands), "GEC_PROCESS_ID": number}
                step = {**STEP, "SLURM_PROCID": number, "SLURM_LOCALID": number}
                step |= {"JAX_COORDINATOR_ADDRESS": address}
                jax = {"JAX_NUM_CPU_DEVICES": devices[number], "JAX_COMPILATION_CACHE_DIR": caches[number]}
                variables = {name: str(value) for name, value in (jax | (step if slurm else ours)).items()}
                folder = tmp_path_factory.mktemp("host")
                process = subprocess.Popen(
                    [sys.executable, "-m", "gec_jax", *map(str, command)],
                    env=own_environment() | variables,
                    cwd=folder,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.PIPE,
                    text=True,
                )
                cleanup.enter_context(process)
                cleanup.callback(process.kill)
                started.append((process, folder))
            texts = [process.communicate(timeout=280) for process, _ in started]
        return [(process.returncode, *text, folder) for (process, folder), text in zip(started, texts, strict=True)]

    return run


@pytest.fixture(scope="module")
def alone(gec):
    ((status, output, notes, _),) = gec(SIMULATE)
    assert status == 0, notes
    return pytest.approx(json.loads(output), abs=1e-5)


@pytest.mark.full_size
def test_four_devices_agree_with_one_on_a_count_that_four_does_not_divide(gec, alone):
    assert json.loads(gec(SIMULATE, devices=[4])[0][1]) == alone


@pytest.mark.full_size
def test_two_slurm_tasks_print_one_result(gec, alone):
    first, second = gec(SIMULATE, SIMULATE, devices=(1, 2), slurm=True)
    assert (first[0], second[:2]) == (0, (0, "")), first[2] + second[2]
    assert json.loads(first[1]) == alone
    assert "3 devices in 2 processes" in first[2]
    assert "No compiled code is kept" not in first[2]


@pytest.mark.full_size
def test_two_processes_replay_what_one_does(gec):
    command = ["replay", "--policy=ttl", "--ttl=9", "--evict=sieve", "--side=20", "--items=9000", "--requests=900000"]
    command += ["--rate=99999", "--realizations=4", "--json"]
    (one,), (first, second) = gec(command), gec(command, command, devices=(1, 2))
    assert (one[0], first[0], second[0]) == (0, 0, 0), one[2] + first[2] + second[2]
    assert json.loads(first[1])["hit"] == json.loads(one[1])["hit"]


@pytest.mark.full_size
@pytest.mark.parametrize("second", ["a", "b"])
def test_compiled_code_is_kept_only_in_a_folder_that_all_processes_share(gec, tmp_path, second):
    first, _ = gec(SIMULATE, SIMULATE, caches=(tmp_path / "a", tmp_path / second))
    assert first[0] == 0, first[2]
    assert any(tmp_path.glob("a/*-cache")) == (second == "a") == ("No compiled code is kept" not in first[2])
    assert not any(tmp_path.glob("a/gec-*"))


@pytest.mark.full_size
def test_two_hosts_extend_a_sweep_that_only_the_first_holds(gec, alone, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text('policy = "hec"\nradius = 2\nseed = 1')
    gec(["sweep", study, "--out", tmp_path / "out", *SCENARIO])
    study.write_text('policy = "hec"\nradius = 2\nseed = [0, 1]')
    commands = [["sweep", study, "--out", out, *SCENARIO] for out in (tmp_path / "out", "out")]
    first, second = gec(*commands, devices=(1, 2))
    assert (first[0], second[:2]) == (0, (0, "")), first[2] + second[2]
    result = json.loads(first[1])
    assert (result["reused"], result["computed"]) == (1, 1)
    assert {name: result["rows"][0][name] for name in alone.expected} == alone
    assert not list(second[3].iterdir())


@pytest.mark.full_size
@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ([SIMULATE, [*SIMULATE, "--seed", "1"]], "differ in their flags"),
        ([["compare", "--plot", "missing/a.png"], ["compare", "--plot", "a.png"]], "--plot: cannot write missing"),
    ],
)
def test_all_processes_refuse_together(gec, commands, message):
    for status, output, notes, _ in gec(*commands):
        assert (status, output) == (2, "")
        assert message in notes


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, None),
        (BATCH_SCRIPT, None),
        ({**STEP, "SLURM_STEP_NUM_TASKS": "1"}, None),
        ({**STEP, "GEC_PROCESSES": "1"}, None),
        (STEP, Membership(0, 2, None)),
        ({**STEP, **OURS}, Membership(1, 2, "127.0.0.1:1234")),
    ],
)
def test_processes_join_only_when_asked(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", variables)
    assert membership() == expected


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, None),
        ({"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ({"ROCR_VISIBLE_DEVICES": "0"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [3]),
        ({"CUDA_VISIBLE_DEVICES": "6,7", "SLURM_GPUS_PER_TASK": "a100:2"}, [0, 1]),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7", "SLURM_TRES_PER_TASK": "cpu=4,gres/gpu:a100=2"}, [6, 7]),
        ({"CUDA_VISIBLE_DEVICES": "0,1", "JAX_PLATFORMS": "cpu"}, None),
        ({"CUDA_VISIBLE_DEVICES": "0,1", "JAX_LOCAL_DEVICE_IDS": "0"}, None),
    ],
)
def test_the_fourth_task_of_a_node_asks_for_gpus_that_it_can_see(monkeypatch, caplog, variables, expected):
    monkeypatch.setattr(
        os, "environ", {**STEP, "SLURM_LOCALID": "3", "SLURM_STEP_TASKS_PER_NODE": "4(x2)", **variables}
    )
    assert own_gpus() == expected
    assert ("NCCL" in caplog.text) == (expected is not None and expected[0] == 0)


def on_a_node_with_four_gpus(monkeypatch, tasks, node, rank):
    slurm = {"SLURM_STEP_TASKS_PER_NODE": tasks, "SLURM_NODEID": str(node), "SLURM_LOCALID": str(rank)}
    monkeypatch.setattr(os, "environ", {**STEP, **slurm, "CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": "4"})
    return own_gpus()


def test_fewer_tasks_than_gpus_share_them_all(monkeypatch):
    assert on_a_node_with_four_gpus(monkeypatch, "1(x2)", node=1, rank=0) == [0, 1, 2, 3]
    assert on_a_node_with_four_gpus(monkeypatch, "4(x3),2,1", node=3, rank=1) == [2, 3]


@pytest.mark.parametrize("rank", [0, 7])
def test_two_tasks_on_one_gpu_are_refused(monkeypatch, rank):
    with pytest.raises(InputError, match=r"8 tasks on a node with 4 GPUs.*--ntasks-per-node=4"):
        on_a_node_with_four_gpus(monkeypatch, "8", node=0, rank=rank)


@pytest.mark.parametrize(
    ("name", "value"),
    [("GEC_PROCESS_ID", "2"), ("GEC_PROCESS_ID", ""), ("GEC_PROCESSES", "two"), ("GEC_COORDINATOR", "127.0.0.1")],
)
def test_a_bad_variable_is_named(monkeypatch, name, value):
    monkeypatch.setattr(os, "environ", {**OURS, name: value})
    with pytest.raises(InputError, match=name):
        membership()


@pytest.mark.parametrize(
    ("variables", "named", "bound"),
    [
        ({**OURS, "GEC_COORDINATOR": "host-a:7531"}, "host-a:7531", "host-a:7531"),
        ({**OURS, "JAX_COORDINATOR_BIND_ADDRESS": "127.0.0.2:1234"}, "127.0.0.1:1234", "127.0.0.2:1234"),
        ({**STEP, "SLURM_STEP_NODELIST": "r[2,4]n[07-15],other"}, "r2n07:61447", "r2n07:61447"),
        ({**STEP, "JAX_COORDINATOR_PORT": "99"}, "127.0.0.1:99", "127.0.0.1:99"),
    ],
)
def test_the_coordinator_listens_only_where_it_was_named(monkeypatch, variables, named, bound):
    def initialize(address, *_, coordinator_bind_address, **options):
        raise SystemExit(address, coordinator_bind_address)

    monkeypatch.setattr(os, "environ", dict(variables))
    monkeypatch.setattr("jax.distributed.initialize", initialize)
    monkeypatch.setattr("jax.config.update", lambda name, value: None)
    monkeypatch.setattr("gec_jax.cli.hosts._reserve_standard_output", lambda: None)
    with pytest.raises(SystemExit) as stop:
        join(membership(), None)
    assert stop.value.args == (named, bound)


@pytest.mark.full_size
@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc, and XDG_CACHE_HOME moves the cache only there.")
@pytest.mark.parametrize(("variables", "devices", "cache"), [({}, 5, True), ({"JAX_NUM_CPU_DEVICES": "3"}, 3, False)])
def test_python_uses_every_core_and_keeps_compiled_code_unless_asked_not_to(variables, devices, cache, tmp_path):
    script = f"""if True:
        import pathlib, jax
        before = dict(jax.config.values)
        import gec_jax.studies.simulate
        assert before.items() <= jax.config.values.items()
        gec_jax.engine.hosts.usable_cores = lambda: 5
        gec_jax.use_all_cores(cache={cache})
        jax.jit(lambda x: x + 1)(1)
        names = pathlib.Path("/proc/self/task").glob("*/comm")
        print(jax.device_count(), sum("XLAEigen" in name.read_text() for name in names))
        gec_jax.use_all_cores(cache={cache})
    """
    folder = {"XDG_CACHE_HOME": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    output = subprocess.check_output([sys.executable, "-c", script], env=own_environment() | folder | variables)
    found, threads = map(int, output.split())
    assert found == devices
    assert variables or threads > 2 * devices  # Batched linear algebra needs threads that no device holds.
    assert any(tmp_path.glob("gec_jax/*-cache")) == cache


@pytest.mark.parametrize(
    ("quota", "slurm", "expected"), [("max 100000", "", 8), ("250000 100000", "", 3), ("", "2", 2)]
)
def test_cores_are_those_that_the_process_may_use(monkeypatch, tmp_path, quota, slurm, expected):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(cores, "_CONTAINER_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    assert cores.usable_cores() == expected
