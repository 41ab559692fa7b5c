"""Joining the other processes of a run, when the environment asks for that. Nothing is probed."""

import inspect
import logging
import os
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

import gec_jax
from gec_jax.engine import hosts
from gec_jax.files.source import file_digest
from gec_jax.files.text import quoted
from gec_jax.settings.base import Settings, Values
from gec_jax.settings.errors import InputError, flag
from gec_jax.settings.kinds import Number
from gec_jax.studies.sweep.points import INPUTS

_VARIABLES = _COUNT, _NUMBER, _COORDINATOR = "GEC_PROCESSES", "GEC_PROCESS_ID", "GEC_COORDINATOR"
_SLURM = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")
_VISIBLE_GPUS = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
_MOST_PROCESSES = 100_000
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
    if given.get(_COUNT) == "1":
        return None
    if not given:
        # A batch script has SLURM_NTASKS too, but only the tasks that srun starts have a step.
        if not all(name in os.environ for name in _SLURM) or os.environ.get("SLURM_STEP_NUM_TASKS", "1") == "1":
            return None
        return _checked("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", None)
    if missing := [name for name in _VARIABLES if name not in given]:
        raise InputError(f"{next(iter(given))} is set, but not {' or '.join(missing)}. Set all three, or none.")
    address = re.fullmatch(r"(?:[\w.-]+|\[[\da-fA-F:]+\]):([0-9]{1,5})", given[_COORDINATOR])
    if address is None or not 0 < int(address[1]) < 2**16:
        raise InputError(f"{_COORDINATOR} is {quoted(given[_COORDINATOR])}. Give HOST:PORT of process 0.")
    return _checked(_NUMBER, _COUNT, given[_COORDINATOR])


def _checked(number: str, count: str, coordinator: str | None) -> Membership:
    processes = int(Number(1, _MOST_PROCESSES, whole=True).clean(count, os.environ[count]))
    return Membership(
        int(Number(0, processes - 1, whole=True).clean(number, os.environ[number])), processes, coordinator
    )


def own_gpus() -> list[int] | None:
    """This Slurm task's share of the GPUs that it can see; None leaves the choice to JAX.

    JAX takes the GPU numbered as the task's rank on its node, but a task that is bound to its GPUs counts them from 0.
    """
    visible = next((os.environ[name].split(",") for name in _VISIBLE_GPUS if os.environ.get(name)), None)
    if visible is None or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    asked = re.search(r"gpu(?::[^,=:]+)?[:=]([0-9]+)(?:,|$)", os.environ.get("SLURM_TRES_PER_TASK", "")) or re.search(
        r"([0-9]+)$", os.environ.get("SLURM_GPUS_PER_TASK", "")
    )
    each = max(1, int(asked[1])) if asked else 1
    rank = int(Number(0, _MOST_PROCESSES, whole=True).clean("SLURM_LOCALID", os.environ["SLURM_LOCALID"]))
    first = rank * each % len(visible)
    return list(range(first, min(first + each, len(visible))))


def join(member: Membership, settings: Settings) -> None:
    """Wait for the other processes, and make sure that all were asked the same."""
    _log.info(f"Waiting for {member.processes} processes to join. To run each by itself, set {_COUNT}=1.")
    _reserve_standard_output()
    # That service would swallow the SIGTERM with which a scheduler ends a job.
    os.environ.setdefault("JAX_ENABLE_PREEMPTION_SERVICE", "false")
    import jax

    accepted = inspect.signature(jax.distributed.initialize).parameters
    is_local = re.match(r"(localhost|127\.[0-9.]+|\[::1\]):", member.coordinator or "")
    jax.distributed.initialize(
        member.coordinator,
        member.processes,
        member.number,
        local_device_ids=own_gpus() if member.coordinator is None else None,
        cluster_detection_method="slurm" if member.coordinator is None else "deactivate",
        coordinator_bind_address=member.coordinator if is_local else None,
        **{name: value for name, value in _NEWER_OPTIONS.items() if name in accepted},
    )
    hosts.check_same([gec_jax.__version__, jax.__version__, jax.config.values["jax_enable_x64"]], "versions or floats")
    question = {name: _comparable(name, value) for name, value in settings.arguments().items()}
    hosts.check_same([settings.command, question], "their flags or input files")
    _log.info(f"Running on {jax.device_count()} devices in {member.processes} processes.")


def _comparable(name: str, value: Any) -> str:
    """Paths may differ between hosts, but not what the input files hold."""
    if not isinstance(value, Path):
        return repr(value)
    try:
        return file_digest(value, flag(name)) if name in INPUTS else name
    except InputError:  # Reported when the file is read, if all processes have that trouble.
        return "unreadable"


def _reserve_standard_output() -> None:
    """Gloo prints from C++ to standard output. That now leads to standard error, and only Python keeps the real one."""
    sys.stdout.flush()
    real = os.dup(1)
    os.dup2(2, 1)
    sys.stdout = os.fdopen(real, "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors)
