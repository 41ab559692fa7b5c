"""Joining the other processes of a run, when the environment asks for that. Nothing is probed."""

import inspect
import logging
import os
import re
import secrets
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import gec_jax
from gec_jax.core.errors import InputError, flag
from gec_jax.engine import hosts
from gec_jax.files.output import quoted
from gec_jax.files.source import file_digest
from gec_jax.settings.base import Setting, Settings, Values
from gec_jax.settings.kinds import Number, Output

_VARIABLES = _COUNT, _NUMBER, _COORDINATOR = "GEC_PROCESSES", "GEC_PROCESS_ID", "GEC_COORDINATOR"
_SLURM = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")
_VISIBLE_GPUS = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
# How long a process that has ended waits for the others, before it takes them down with it. JAX 0.7 fixes it at 300.
_NEWER_OPTIONS: Values = {"shutdown_timeout_seconds": 60}
_log = logging.getLogger("gec_jax")


class Membership(NamedTuple):
    """This process's place in a run. Without a `coordinator`, Slurm's variables name it."""

    number: int
    processes: int
    coordinator: str | None


def membership() -> Membership | None:
    """What the environment asks for, or None for a run of one process."""
    given = {name: os.environ[name] for name in _VARIABLES if os.environ.get(name)}
    # A batch script has SLURM_NTASKS too, but only the tasks that srun starts have a step.
    is_step = all(name in os.environ for name in _SLURM) and os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1"
    if given.get(_COUNT) == "1" or not (given or is_step):
        return None
    if given and (missing := [name for name in _VARIABLES if name not in given]):
        raise InputError(f"{next(iter(given))} is set, but not {' or '.join(missing)}. Set all three, or none.")
    address = re.fullmatch(r"(?:[\w.-]+|\[[\da-fA-F:]+\]):([0-9]{1,5})", given.get(_COORDINATOR, ""))
    if given and (address is None or not 0 < int(address[1]) < 2**16):
        raise InputError(f"{_COORDINATOR} is {quoted(given[_COORDINATOR])}. Give HOST:PORT of process 0.")
    processes = _whole(_COUNT if given else "SLURM_STEP_NUM_TASKS", 1, 100_000)
    return Membership(
        _whole(_NUMBER if given else "SLURM_PROCID", 0, processes - 1), processes, given.get(_COORDINATOR)
    )


def _whole(variable: str, low: int = 0, high: int = 2**32) -> int:
    """The variable's value, or 0 if it is not set."""
    return int(Number(low, high, whole=True).clean(variable, os.environ.get(variable) or 0))


def _slurm_coordinator() -> str:
    """The first node of a list such as node[07-15],other, and a port that JAX would also choose for the job."""
    node = re.sub(r"\[([0-9]+)[^\]]*\]", r"\1", os.environ["SLURM_STEP_NODELIST"]).partition(",")[0]
    port = os.environ.get("JAX_COORDINATOR_PORT") or 2**16 - 2**12 + _whole("SLURM_JOB_ID") % 2**12
    return os.environ.get("JAX_COORDINATOR_ADDRESS") or f"{node}:{port}"


def own_gpus() -> list[int] | None:
    """This Slurm task's share of the GPUs that it can see, or None to leave the choice to JAX.

    JAX takes only the GPU whose number is the task's rank on its node. That leaves the others idle if there are fewer
    tasks than GPUs, and does not exist for a task that is bound to its GPUs, since it counts them from 0.
    """
    listed = next(filter(None, map(os.environ.get, _VISIBLE_GPUS)), "-1")
    if (
        listed in ("-1", "NoDevFiles")
        or os.environ.get("JAX_LOCAL_DEVICE_IDS")
        or os.environ.get("JAX_PLATFORMS") == "cpu"
    ):
        return None
    # Slurm writes the numbers of tasks 2, 2, 2 and 1 of four nodes as 2(x3),1.
    runs = re.findall(r"([0-9]+)(?:\(x([0-9]+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(count) for count, repeats in runs for _ in range(int(repeats or 1))]
    visible, rank, node = len(listed.split(",")), _whole("SLURM_LOCALID"), _whole("SLURM_NODEID")
    tasks = by_node[node] if node < len(by_node) else max(rank + 1, visible)
    if tasks > 1 and _sees_only_its_own(visible, tasks):
        _log.warning(
            "Each task sees only its own GPUs, as under --gpus-per-task or --gpu-bind, and NCCL then often fails "
            "between the tasks of a node. Ask Slurm for --gpus-per-node instead."
        )
        return list(range(visible))
    if tasks > visible:
        raise InputError(
            f"Slurm started {tasks} tasks on a node with {visible} GPUs, but NCCL allows only one task on a GPU. "
            f"Ask Slurm for --ntasks-per-node={visible} or fewer, or run the parts of a sweep as a job array."
        )
    return list(range(rank * (visible // tasks), (rank + 1) * (visible // tasks)))


def _sees_only_its_own(visible: int, tasks: int) -> bool:
    asked = re.search(r"gpu(?::[^,=:]+)?[:=]([0-9]+)(?:,|$)", os.environ.get("SLURM_TRES_PER_TASK", ""))
    if asked := asked or re.search(r"([0-9]+)$", os.environ.get("SLURM_GPUS_PER_TASK", "")):
        return visible < int(asked[1]) * tasks
    on_node = _whole("SLURM_GPUS_ON_NODE")
    is_bound = not (os.environ.get("SLURM_GPU_BIND") or os.environ.get("SLURM_TRES_BIND") or "none").endswith("none")
    return (visible < on_node and tasks <= on_node) or (
        visible < tasks and (is_bound or (visible == 1 and not on_node))
    )


def join(member: Membership, settings: Settings) -> None:
    """Wait for the other processes, and make sure that all were asked the same."""
    _log.info(f"Waiting for {member.processes} processes to join. To run each by itself, set {_COUNT}=1.")
    _reserve_standard_output()
    # That service would swallow the SIGTERM with which a scheduler ends a job.
    os.environ.setdefault("JAX_ENABLE_PREEMPTION_SERVICE", "false")
    import jax

    wants_cache = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    accepted = inspect.signature(jax.distributed.initialize).parameters
    coordinator = member.coordinator or _slurm_coordinator()
    jax.distributed.initialize(
        coordinator,
        member.processes,
        member.number,
        local_device_ids=own_gpus() if member.coordinator is None else None,
        cluster_detection_method="slurm" if member.coordinator is None else "deactivate",
        # Left to itself, JAX would listen on every interface.
        coordinator_bind_address=os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or coordinator,
        **{name: value for name, value in _NEWER_OPTIONS.items() if name in accepted},
    )
    hosts.check_same([gec_jax.__version__, jax.__version__, jax.config.values["jax_enable_x64"]], "versions or floats")
    question = {name: _comparable(settings.table[name], value) for name, value in settings.arguments().items()}
    hosts.check_same([settings.command, question], "their flags or input files")
    if all(hosts.gather(wants_cache)):
        _use_cache_if_shared()
    _log.info(f"Running on {jax.device_count()} devices in {member.processes} processes.")


def _use_cache_if_shared() -> None:
    """Turn the compilation cache on if every process sees the same folder.

    Only process 0 writes to the cache. With a folder on each host, it would later load a program while the others
    compile it, and on GPUs they would wait up to 24 hours for its share of the autotuning.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    marker = Path(folder, hosts.on_first(lambda: f"gec-{secrets.token_hex(8)}"))
    is_remote = "://" in folder  # An object store, which all hosts reach.
    with suppress(OSError):
        if folder and not is_remote and hosts.is_first():
            marker.mkdir(parents=True)
    hosts.gather(None)  # The others must not look before the marker is there.
    is_shared = all(hosts.gather(is_remote or os.path.exists(marker)))  # noqa: PTH110
    with suppress(OSError):
        marker.rmdir()
    if is_shared:
        jax.config.update("jax_enable_compilation_cache", True)
        compilation_cache.reset_cache()
    else:
        _log.info("No compiled code is kept, since the processes share no JAX_COMPILATION_CACHE_DIR.")


def _comparable(setting: Setting, value: object) -> str:
    """Paths may differ between hosts, but not what the input files hold."""
    if not isinstance(value, Path):
        return repr(value)
    with suppress(InputError):  # Reported when the file is read, if all processes have that trouble.
        return "output" if isinstance(setting.kind, Output) else file_digest(value, flag(setting.name))
    return "unreadable"


def _reserve_standard_output() -> None:
    """Gloo prints from C++ to standard output. That now leads to standard error, and only Python keeps the real one."""
    sys.stdout.flush()
    real = os.dup(1)
    os.dup2(2, 1)
    sys.stdout = os.fdopen(real, "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors)
