"""How many CPU devices JAX should have. XLA keeps only about one core busy with each."""

import logging
import math
import os
from contextlib import suppress
from pathlib import Path

_MOST_DEVICES = 32
_THREADS_PER_DEVICE = 4
_CONTAINER_QUOTA = Path("/sys/fs/cgroup/cpu.max")
_log = logging.getLogger("gec_jax")


def use_all_cores() -> None:
    """Give JAX one CPU device for each core, as the `gec` command does. Call it before JAX computes anything.

    A count that `JAX_NUM_CPU_DEVICES`, `XLA_FLAGS` or `jax.config` has set is left alone.
    """
    import jax

    if is_count_chosen() or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    try:
        jax.config.update("jax_num_cpu_devices", usable_cores())
        # A batched `jnp.linalg` call waits for other threads of XLA's pool. With one for each device, all may wait.
        os.environ.setdefault("PJRT_NPROC", str(_THREADS_PER_DEVICE * usable_cores()))
    except RuntimeError:
        _log.warning("JAX has already started, so its devices stay as they are. Call use_all_cores() earlier.")


def is_count_chosen() -> bool:
    return "JAX_NUM_CPU_DEVICES" in os.environ or "host_platform_device_count" in os.environ.get("XLA_FLAGS", "")


def usable_cores() -> int:
    """The cores that the operating system, a container and Slurm allow this process."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, _CONTAINER_QUOTA.read_text().split())
        cores = min(cores, math.ceil(quota / period))
    with suppress(KeyError, ValueError):
        cores = min(cores, int(os.environ["SLURM_CPUS_PER_TASK"]))
    return max(1, min(cores, _MOST_DEVICES))
